"""Arithmetic on the terms of an equation, which may be numbers, arrays or symbols."""

from collections.abc import Iterable
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np

from tubeway import Array, Terms
from tubeway_plugins.integrators.tracing import Tracer
from tubeway_plugins.spice.windows import TERMS


def total(terms: Iterable[Any]) -> Any:
    """A sum that does not start from zero, which a compiled step would pay for."""
    return reduce(add, terms)


def dot(first: Terms, second: Terms) -> Any:
    """The scalar product."""
    return reduce(add, map(mul, first, second))


def squared(vector: Terms) -> Any:
    """The square of the length of the first three components."""
    return vector[0] ** 2 + vector[1] ** 2 + vector[2] ** 2


def offset(point: Terms, origin: Terms) -> list[Any]:
    """The position of a point from an origin, which is often zero itself."""
    pairs = zip(point[:3], origin[:3], strict=True)
    return [x if type(o) is float and o == 0 else x - o for x, o in pairs]


def stacked(terms: Terms, t: Array, states: Array) -> Array:
    """Three terms as an array of vectors, one for each of some times and states."""
    return np.stack(np.broadcast_arrays(*terms, t, states[..., 0])[:3], axis=-1)


def switch(m: Any, edge: Any, above: Any, below: Any) -> Any:
    """`above` where `edge` is positive, and else `below`. A compiled step ends at the edge.

    Keep the size of `edge` near 1 or below, as with an event's function.
    """
    if isinstance(m, Tracer):
        return m.switch(edge, above, below)
    return np.where(np.real(edge) > 0, above, below)


def polynomials(t: Any, p: Terms, *, rates: bool) -> list[list[Any]]:
    """Each track's vector, and with `rates` its rate too, from `Windows.parameters`.

    All the tracks share the powers of the scaled time, because a Taylor integrator pays dearly for
    a product of two series and hardly at all for a series times a parameter.
    """
    powers = [1.0, (t - p[0]) * p[1]]
    for k in range(2, TERMS):
        powers.append(powers[k // 2] ** 2 if k % 2 == 0 else powers[k - 1] * powers[1])
    slopes = [k * p[1] * powers[k - 1] for k in range(1, TERMS)] if rates else []
    series = [p[start : start + TERMS] for start in range(2, len(p), TERMS)]
    return [
        [dot(s, powers) for s in track] + [dot(s[1:], slopes) for s in track if rates]
        for track in zip(series[::3], series[1::3], series[2::3], strict=True)
    ]

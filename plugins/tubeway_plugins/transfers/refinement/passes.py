"""The close passes of a body along some legs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tubeway import Leg, norm


class Pass(NamedTuple):
    """A periapsis: the indices of its leg and its nearest sample, and its radius."""

    leg: int
    sample: int
    radius_km: float


def passes(legs: Sequence[Leg], body: str) -> list[Pass]:
    """Each periapsis at a body, in order, except at the path's two ends.

    The legs need not meet. Where two do so at a pass, it belongs to the later one.
    """
    found = [
        (k, i, radius_km)
        for k, leg in enumerate(legs)
        if body in leg.model.masses
        for i, radius_km in enumerate(norm(leg.model.relative(body, leg.t, leg.states)[:, :3]))
        if i < len(leg.t) - 1 or k == len(legs) - 1
    ]
    km = np.array([radius_km for *_, radius_km in found])
    minima = 1 + np.flatnonzero((km[1:-1] < km[:-2]) & (km[1:-1] <= km[2:]))
    return [_interpolate_pass(legs, body, *found[low][:2]) for low in minima]


def _interpolate_pass(legs: Sequence[Leg], body: str, k: int, i: int) -> Pass:
    """The pass at a sample, with its radius interpolated between the neighbouring samples."""
    near = slice(max(i - 1, 0), i + 2)
    return Pass(
        k, i, Leg(legs[k].model, legs[k].t[near], legs[k].states[near]).distances_km(body)[0]
    )

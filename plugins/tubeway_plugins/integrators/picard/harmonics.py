"""A gravity field's acceleration at all the nodes of a step, in machine code.

It is the recursion of `forces.harmonics`, with a node in each SIMD lane. The coefficients are data,
so the one routine serves every field.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from tubeway import Array
from tubeway_plugins.integrators.machine_code import (
    Compiled,
    Pointer,
    Routine,
    Value,
    Variable,
    square,
)
from tubeway_plugins.integrators.picard.nodes import NODES

LANES = 4  # the doubles in a register of AVX2. With more, the six sums would not stay in registers


@dataclass(frozen=True)
class CoarseSumSettings:
    """The degrees of a field in the first pass, which need only bring the path near."""

    divisor: int = 4
    """A quarter of the degrees gives most of a field's acceleration for a sixteenth of the work."""
    least_degrees: int = 10
    """So few cost too little to omit."""


SETTINGS = CoarseSumSettings()


def summed(packed: Array, points: Array) -> Array:
    """The accelerations of a `Series.packed` at 3 × n points, for callers in Python."""
    count = points.shape[1]
    padded = points[:, np.minimum(np.arange(count + -count % NODES), count - 1)]
    places = np.ascontiguousarray(padded.reshape(3, -1, NODES).swapaxes(0, 1), float)
    found, coarse, routine = np.empty_like(places), np.zeros(1), field_sum().call
    source, target, *rest = (array.ctypes.data for array in (places, found, packed, coarse))
    for offset in range(0, places.nbytes, 3 * NODES * places.itemsize):
        routine(source + offset, target + offset, *rest)
    return found.swapaxes(0, 1).reshape(3, -1)[:, :count]


@cache
def field_sum() -> Compiled:
    """The routine of three rows of places, three for the result, a `Series.packed`, and a number
    that is 1 for a coarse sum and else 0.

    It gives the distance of the nearest place, and omits the degrees that are negligible there.
    """
    routine = Routine(4)
    places, results, packed, wants_coarse = routine.arrays
    degree, order, reaches = packed[0].whole(), packed[1].whole(), packed + 2
    terms = reaches + (degree + 1)

    squares = square(places.rows(NODES)[axis] for axis in range(3))
    squares = (squares < np.inf).where(squares, np.inf)  # a NaN must not affect its neighbours
    nearest = squares.reduced(Value.at_most).sqrt()
    significant = Variable(routine, 0)
    with routine.loop() as leave_if:
        leave_if(~(reaches[significant.value] > nearest))
        significant.value += 1
    size = significant.value + 2  # the harmonics of the gradient are of one degree more
    coarse = (size // SETTINGS.divisor).at_least(SETTINGS.least_degrees).at_most(size)
    size = (wants_coarse[0] > 0.0).where(coarse, size)

    with routine.count(NODES // LANES) as group:
        source, found = ((rows + group * LANES).rows(LANES) for rows in (places, results))
        position = [source[axis * NODES // LANES] for axis in range(3)]
        orders = size.at_most(order + 2)
        for axis, total in enumerate(_sum_harmonics(position, terms, degree + 2, size, orders)):
            found[axis * NODES // LANES] = total
    routine.returns(nearest)
    return routine.compiled()


def _sum_harmonics(
    position: list[Value], terms: Pointer, stride: Value, size: Value, orders: Value
) -> list[Value]:
    """The acceleration at some points, from the harmonics below a degree and an order."""
    routine = terms.routine
    inverse = 1.0 / square(position)
    x, y, z = (coordinate * inverse for coordinate in position)
    totals = [Variable(routine, 0.0, LANES) for _ in range(3)]
    cos, sin = Variable(routine, 1.0, LANES), Variable(routine, 0.0, LANES)
    with routine.count(orders) as m:
        sums = [Variable(routine, 0.0, LANES) for _ in range(6)]
        q, before = Variable(routine, 1.0, LANES), Variable(routine, 0.0, LANES)
        with routine.count(size - m) as j:
            term = terms + (m * stride + j) * 7
            for k, weighted in enumerate(sums):
                weighted.value += term[k] * q.value
            # Fused this way round, each harmonic waits for only one instruction on the last.
            after = routine.intrinsic("fmuladd", term[6] * z, q.value, -inverse * before.value)
            before.value, q.value = q.value, after
        c, s = cos.value, sin.value
        for axis, total in enumerate(totals):
            total.value += c * sums[axis].value + s * sums[3 + axis].value
        cos.value, sin.value = x * c - y * s, x * s + y * c
    return [total.value * inverse.sqrt() for total in totals]

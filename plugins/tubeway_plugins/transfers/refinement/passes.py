"""The close passes of a body along some legs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tubeway import Leg, norm


class Pass(NamedTuple):
    """The sample at which a path is nearest to a body, for a while."""

    leg: int
    sample: int
    radius_km: float


def passes(legs: Sequence[Leg], body: str) -> list[Pass]:
    """Each least distance from a body, in order, but for those at the path's two ends.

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
    lows = 1 + np.flatnonzero((km[1:-1] < km[:-2]) & (km[1:-1] <= km[2:]))
    return [_sharpened(legs, body, *found[low][:2]) for low in lows]


def _sharpened(legs: Sequence[Leg], body: str, k: int, i: int) -> Pass:
    """The pass at a sample, with the least distance between that sample's neighbours."""
    near = slice(max(i - 1, 0), i + 2)
    return Pass(
        k, i, Leg(legs[k].model, legs[k].t[near], legs[k].states[near]).distances_km(body)[0]
    )

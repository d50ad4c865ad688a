"""Arrows along a path that show where its engine pushes."""

from collections.abc import Sequence

import numpy as np

from tubeway.report.figure import joined
from tubeway.report.viewpoint import Viewpoint
from tubeway.space.arrays import Array, norm, unit
from tubeway.space.leg import Leg

SPACING = 0.045  # of the path's extent, between two arrows along an arc
LENGTH = 0.07  # of that extent; near the scene's centre an arrow is shorter, for a zoomed view
MOST = 60  # in all, or a spiral would be hidden by them
BARB = 0.25  # of an arrow's length


def thrust_arrows(view: Viewpoint, legs: Sequence[Leg]) -> Array:
    """The arrows as one line with gaps, in the view's coordinates. Each arc has at least one."""
    powered = [leg for leg in legs if leg.thrust is not None and norm(leg.thrust).min() > 0]
    if not powered:
        return np.empty((0, 3))
    paths = {id(leg): view.see(leg.model, leg.t, leg.states) for leg in legs}
    extent = np.ptp(np.vstack(list(paths.values()))[:, :3], axis=0).max()
    tails, aims = [], []
    for leg in powered:
        seen = paths[id(leg)]
        way = np.r_[0.0, np.cumsum(norm(np.diff(seen[:, :3], axis=0)))]
        count = max(int(way[-1] / (SPACING * extent)), 1)
        rows = np.searchsorted(way, way[-1] * (np.arange(count) + 0.5) / count)
        nudge = np.pad(unit(np.asarray(leg.thrust)[rows]), [(0, 0), (3, 0)]) / leg.model.speed_m_s
        tails.append(seen[rows, :3])
        aims.append(
            (view.see(leg.model, leg.t[rows], leg.states[rows] + nudge) - seen[rows])[:, 3:]
        )
    tail, aim = (np.vstack(own)[:: 1 + sum(map(len, own)) // MOST] for own in (tails, aims))
    scale = view.system.length_km if view.system else 1.0
    shaft = unit(aim) * np.minimum(LENGTH * extent, 0.6 * norm(view.drawn(tail)) / scale)[:, None]
    normal = np.eye(3)[np.where(np.abs(unit(aim)[:, 2]) < 0.7, 2, 1)]  # of the barbs' plane
    tip, aside = tail + shaft, 0.4 * BARB * np.cross(normal, shaft)
    back = tip - BARB * shaft
    return joined(np.stack([tail, tip, back + aside, tip, back - aside], axis=1))

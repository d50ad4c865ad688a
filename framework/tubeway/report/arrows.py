"""Arrows along a path that show the direction of the thrust."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tubeway.report.figure import join_curves
from tubeway.report.viewpoint import Viewpoint
from tubeway.space.arrays import Array, norm, unit
from tubeway.space.leg import Leg


@dataclass(frozen=True)
class ArrowSettings:
    """The look of the thrust arrows."""

    spacing: float = 0.045
    """The distance between two arrows along an arc, as a fraction of the path's extent."""
    length: float = 0.07
    """An arrow's length, likewise. Near the scene's centre it is shorter, for a zoomed view."""
    max_count: int = 60
    """The most arrows in all, or they would hide a spiral."""
    barb: float = 0.25
    """The length of the head, as a fraction of the arrow's."""


SETTINGS = ArrowSettings()


def thrust_arrows(view: Viewpoint, legs: Sequence[Leg]) -> Array:
    """The arrows as one line with gaps, in the view's coordinates. Each arc has at least one."""
    powered = [leg for leg in legs if leg.thrust is not None and norm(leg.thrust).min() > 0]
    if not powered:
        return np.empty((0, 3))
    paths = {id(leg): view.transform(leg.model, leg.t, leg.states) for leg in legs}
    extent = np.ptp(np.vstack(list(paths.values()))[:, :3], axis=0).max()
    tails, directions = [], []
    for leg in powered:
        seen = paths[id(leg)]
        arc_length = np.r_[0.0, np.cumsum(norm(np.diff(seen[:, :3], axis=0)))]
        count = max(int(arc_length[-1] / (SETTINGS.spacing * extent)), 1)
        rows = np.searchsorted(arc_length, arc_length[-1] * (np.arange(count) + 0.5) / count)
        delta_v = np.pad(unit(np.asarray(leg.thrust)[rows]), [(0, 0), (3, 0)]) / leg.model.speed_m_s
        tails.append(seen[rows, :3])
        directions.append(
            (view.transform(leg.model, leg.t[rows], leg.states[rows] + delta_v) - seen[rows])[:, 3:]
        )
    tail, direction = (
        np.vstack(own)[:: 1 + sum(map(len, own)) // SETTINGS.max_count]
        for own in (tails, directions)
    )
    scale = view.system.length_km if view.system else 1.0
    shaft = (
        unit(direction)
        * np.minimum(SETTINGS.length * extent, 0.6 * norm(view.drawn(tail)) / scale)[:, None]
    )
    normal = np.eye(3)[np.where(np.abs(unit(direction)[:, 2]) < 0.7, 2, 1)]  # of the barbs' plane
    tip, aside = tail + shaft, 0.4 * SETTINGS.barb * np.cross(normal, shaft)
    back = tip - SETTINGS.barb * shaft
    return join_curves(np.stack([tail, tip, back + aside, tip, back - aside], axis=1))

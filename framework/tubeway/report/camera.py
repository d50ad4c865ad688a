"""Placing Plotly's camera so that a three-dimensional figure fills its panel."""

from itertools import product
from typing import Any

import numpy as np

from tubeway.report.packing import decoded
from tubeway.space.arrays import Array, unit

PANEL = 1.3  # a panel's width over its height, as the style sheet has it
FIELD = np.tan(np.pi / 8)  # Plotly's field of view is 45° high
FILL = np.array([0.82, 0.89])  # of the panel's width and height: the rest is for the axes' labels
LIFT = 0.06  # of half its height, since those labels are mostly below the box
# Azimuths and elevations that show all three axes, the most familiar first. A flat box needs the
# steeper ones.
DIRECTIONS = np.radians([(a, e) for a in (-60, -72, -30) for e in (24, 32, 40, 48)])
GOOD_AREA = 0.85  # of the greatest area that any of those gives
THINNEST = 0.05  # of the longest side, for data that lie in a plane


def with_camera(scene: dict[str, Any], traces: list[dict[str, Any]]) -> dict[str, Any]:
    """A scene's layout, with a camera that fits its box to the panel, unless it has one."""
    sides = None if "camera" in scene else _sides(scene, traces)
    if sides is None:
        return scene
    corners = np.array(list(product([-0.5, 0.5], repeat=3))) * sides
    fits = [_fit_camera(corners, *direction) for direction in DIRECTIONS]
    _, eye, center = next(fit for fit in fits if fit[0] >= GOOD_AREA * max(f[0] for f in fits))

    def xyz(vector: Array) -> dict[str, float]:
        return dict(zip("xyz", vector.tolist(), strict=True))

    camera = {"eye": xyz(eye), "center": xyz(center)}
    return scene | {"aspectmode": "manual", "aspectratio": xyz(sides), "camera": camera}


def _sides(scene: dict[str, Any], traces: list[dict[str, Any]]) -> Array | None:
    """The lengths of the box's sides, if they can be known before Plotly draws it."""
    mode = scene.get("aspectmode")
    if mode == "cube":
        return np.ones(3)
    if mode == "manual":
        return np.array([scene.get("aspectratio", {}).get(axis, 1.0) for axis in "xyz"])
    ranged = any("range" in scene.get(f"{axis}axis", {}) for axis in "xyz")
    columns = [[decoded(trace.get(axis)) for trace in traces] for axis in "xyz"]
    if mode != "data" or ranged or not all(isinstance(c, np.ndarray) for a in columns for c in a):
        return None
    values = [np.concatenate([[], *(column.ravel() for column in axis)]) for axis in columns]
    spans = np.array([np.ptp(v[np.isfinite(v)]) if np.isfinite(v).any() else 0 for v in values])
    return spans / spans.max() if spans.min() > THINNEST * spans.max() else None


def _fit_camera(corners: Array, azimuth: float, elevation: float) -> tuple[float, Array, Array]:
    """The area that the box covers in the panel, the camera's place, and what it looks at."""
    from shapely import MultiPoint

    back = unit(np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)]))
    right = unit(np.cross([0.0, 0.0, 1.0], back))
    screen = np.array([right, np.cross(back, right)])
    across, depth = corners @ screen.T, corners @ back
    half = FIELD * np.array([PANEL, 1.0])
    low, high = half * ([0, LIFT] - FILL), half * ([0, LIFT] + FILL)
    # From a distance d and a shift s, a corner is in view if low ≤ (across − s)/(d − depth) ≤ high.
    least = (across + high * depth[:, None]).max(axis=0)
    most = (across + low * depth[:, None]).min(axis=0)
    distance = ((least - most) / (high - low)).max()
    shift = (least + most - (high + low) * distance) / 2
    seen = (across - shift) / (distance - depth)[:, None]
    return MultiPoint(seen).convex_hull.area, shift @ screen + distance * back, shift @ screen

"""The Keplerian map of a moon, as a table: what one revolution does to an orbit about the planet.

Ross and Scheeres, "Multiple Gravity Assists, Capture, and Escape in the Restricted Three-Body
Problem", give this map to first order in the moon's mass. Here each node is integrated in the
three-body problem, so it holds for close flybys too. Its peaks are the lobes of Koon, Lo, Marsden
and Ross, §10.3: the narrow bands of angle that carry an orbit across a resonance in one revolution.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import log, pi, tau
from typing import Any

import numpy as np

from tubeway import Array, Event, Model, System, propagate
from tubeway_plugins.tours.ellipses import nearest_apse, state_at_apse, wrapped
from tubeway_plugins.tours.moons import CLEAR_HILL_RADII


@dataclass(frozen=True)
class FlybyTableSettings:
    """The extent and the resolution of the table. Lengths and angles are in Hill radii."""

    nodes: tuple[int, int, int] = 36, 20, 91
    """In the gap, the width and the angle. The change of an apse is then right to about 1%."""
    gap_scale: float = 1.0
    """The gap's nodes are evenly spaced up to here, and geometrically beyond."""
    angle_scale: float = 1.0
    """The same for the angle. It is about the width of a lobe."""
    min_gap: float = 0.2
    """An apse that is nearer to the moon's orbit takes the values of this one."""
    max_overlap: float = 1.5
    """Where the orbit crosses the moon's by more, a flyby may come far from the apse."""
    min_width: float = 4.0
    """The line of apsides of a rounder orbit is ill defined."""
    width_margin: tuple[float, float] = 1.3, 6.0
    """The greatest width, as a factor on the moons' separation and a term added to it, so that
    orbits which overshoot both moons are in the table."""
    min_flyby_distance: float = 0.2
    """A closer flyby changes too fast with the angle to be interpolated."""
    max_errors: tuple[float, float] = 0.02, 0.15
    """The errors of interpolation in the near and the far apse at which a cell is dropped."""
    tolerance: float = 1e-8
    """Of the integration: far below the error of interpolation."""


SETTINGS = FlybyTableSettings()


@dataclass(frozen=True, eq=False)
class FlybyTable:
    """The effect of one pass of a moon, interpolated on a grid with three axes.

    - gap: the logarithm of the ratio of the near apse's radius to that of the moon's orbit.
    - width: that of the ratio of the far apse to the near one.
    - angle: the longitude of the near apse less the moon's.

    The four values are the changes of the near and the far apse's logarithms, of the apse's
    longitude, and of its time in radians of the moon's motion. They are NaN where the flyby is too
    close.
    """

    hill: float
    low: Array
    high: Array
    """The corners of the table, in the coordinates of `_grid_coordinates`."""
    values: Array

    def __call__(self, gap: Array, width: Array, angle: Array) -> Array:
        """The four changes, as rows, from the Taylor series about the nearest node."""
        shape, series = self._series
        index, offsets = np.zeros(len(gap), np.float32), []
        for axis, place in enumerate(_grid_coordinates(self.hill, gap, width, angle)):
            low, cells = float(self.low[axis]), shape[axis] - 1
            place = ((place - low) * float(cells / (self.high[axis] - low))).clip(0, cells)
            node = np.rint(place)
            index = index * shape[axis] + node
            offsets.append(place - node)
        rows = series.take(index.astype(np.intp), axis=0, mode="clip").T
        changes = np.empty((4, len(gap)), np.float32)
        for k, change in enumerate(changes):
            np.multiply(rows[4 + k], offsets[0], out=change)
            change += rows[k]
            change += rows[8 + k] * offsets[1]
            change += rows[12 + k] * offsets[2]
        changes[
            0, (gap < -SETTINGS.max_overlap * self.hill) | (width < SETTINGS.min_width * self.hill)
        ] = np.nan
        return changes

    @cached_property
    def _series(self) -> tuple[tuple[int, ...], Array]:
        """The shape of a grid twice as fine, and the values and slopes at each of its nodes."""
        fine = self.values
        for axis in range(3):
            fine = _refine(fine, axis, self.hill * np.array(SETTINGS.max_errors))
        series = np.concatenate([fine, *(_slopes(fine, axis) for axis in range(3))], axis=-1)
        return fine.shape[:3], series.reshape(-1, 16)

    def __getstate__(self) -> dict[str, Any]:
        return {key: part for key, part in vars(self).items() if key != "_series"}


@lru_cache(maxsize=8)
def flyby_table(system: System, side: int, separation: float, floor_km: float) -> FlybyTable:
    """Integrate the table for orbits outside the moon's (`side` = 1) or inside it (−1).

    Each node is one revolution from the far apse. `separation` is the logarithm of the ratio of the
    leg's two moons' orbits, and `floor_km` the least distance from this moon's centre.
    """
    hill, model = system.hill_radius, Model.three_body(system)
    factor, added = SETTINGS.width_margin
    corners = hill * np.array(
        [
            [SETTINGS.min_gap, separation / hill],
            [SETTINGS.min_width, factor * separation / hill + added],
        ]
    )
    low, high = np.array(_grid_coordinates(hill, corners[0], corners[1], np.array([-pi, pi]))).T
    grid = np.meshgrid(*map(np.linspace, low, high, SETTINGS.nodes), indexing="ij")
    gap, width, angle_coordinate = (part.ravel() for part in grid)
    near = side * hill * SETTINGS.gap_scale * np.expm1(gap)
    far = near + side * np.exp(width)
    angle = (
        np.sign(angle_coordinate) * hill * SETTINGS.angle_scale * np.expm1(np.abs(angle_coordinate))
    )

    planet, radii_km = system.primary, system.length_km * np.exp([far, near])
    half = pi * np.sqrt(radii_km.mean(axis=0) ** 3 / planet.gm) / system.time_s
    starts = state_at_apse(planet.gm, radii_km[0], radii_km[1], angle - pi)
    starts = model.absolute(planet.name, -half, starts)
    closest = max(SETTINGS.min_flyby_distance * hill, floor_km / system.length_km)
    too_close = Event.sphere(system.secondary.name, closest, stop=1, record=False)
    arcs = propagate(model, starts, -half, half, events=too_close, tolerance=SETTINGS.tolerance)
    seen = model.relative(planet.name, arcs.t, arcs.states)
    far_km, near_km, longitude, until_s = nearest_apse(planet.gm, seen, side)
    with np.errstate(invalid="ignore"):
        since_s = pi * np.sqrt(((far_km + near_km) / 2) ** 3 / planet.gm) - until_s
        changes = [
            np.log(near_km / radii_km[1]),
            np.log(far_km / radii_km[0]),
            (longitude - angle) % tau - pi,
            half - since_s / system.time_s,
        ]
    clear = np.hypot(arcs.states[:, 0] - 1, arcs.states[:, 1]) > CLEAR_HILL_RADII * hill
    values = (
        np.where(arcs.arrived & clear, changes, np.nan)
        .T.reshape(*SETTINGS.nodes, 4)
        .astype(np.float32)
    )
    return FlybyTable(hill, low, high, values)


def _grid_coordinates(
    hill: float, gap: Array, width: Array, angle: Array
) -> tuple[Array, Array, Array]:
    """The coordinates in which the grid is even: logarithmic, so nodes crowd near the moon."""
    angle = wrapped(angle)
    return (
        np.log(np.maximum(gap, 0) + SETTINGS.gap_scale * hill) - log(SETTINGS.gap_scale * hill),
        np.log(width),
        np.copysign(np.log(1 + np.abs(angle) * (1 / SETTINGS.angle_scale / hill)), angle),
    )


def _refine(values: Array, axis: int, max_error: Array) -> Array:
    """The table with midpoints added along one axis, by cubic interpolation.

    Next to a NaN it is quadratic. A midpoint is NaN where it departs from the chord by `max_error`.
    """
    v = np.moveaxis(values, axis, 0)
    chord, curvature = (v[:-1] + v[1:]) / 2, np.full((len(v), *v.shape[1:]), np.nan, v.dtype)
    curvature[1:-1] = np.diff(v, 2, axis=0)
    worst, curvature = (
        np.fmax(np.abs(curvature[:-1]), np.abs(curvature[1:])) / 8,
        _nan_mean(curvature[:-1], curvature[1:]) / 8,
    )
    fine = np.empty((2 * len(v) - 1, *v.shape[1:]), v.dtype)
    smooth = (worst[..., :2] < max_error).all(axis=-1, keepdims=True)
    fine[::2], fine[1::2] = v, np.where(smooth, chord - curvature, np.nan)
    return np.moveaxis(fine, 0, axis)


def _slopes(values: Array, axis: int) -> Array:
    """Central differences along one axis, which are one-sided next to a NaN."""
    steps = np.diff(
        np.moveaxis(values, axis, 0), axis=0, prepend=np.float32("nan"), append=np.float32("nan")
    )
    return np.moveaxis(_nan_mean(steps[:-1], steps[1:]), 0, axis)


def _nan_mean(one: Array, other: Array) -> Array:
    """The mean of two arrays, or whichever is not NaN."""
    return (np.fmin(one, other) + np.fmax(one, other)) / 2

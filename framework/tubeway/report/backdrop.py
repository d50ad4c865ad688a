"""What a scene shows behind its paths: the bodies, and the forbidden region."""

from functools import lru_cache

import numpy as np

from tubeway.report.figure import Figure, join_curves
from tubeway.space.arrays import Array
from tubeway.space.bodies import Body
from tubeway.space.model import Model
from tubeway.space.systems import System

FORBIDDEN = "#94a3b8"
COLORS = {
    "sun": "#f2b200",
    "venus": "#d9b779",
    "earth": "#2f7fc1",
    "mars": "#c1572f",
    "jupiter": "#c98f5a",
    "saturn": "#cdb37a",
    "uranus": "#7cc4cf",
    "neptune": "#4666d1",
    "io": "#c9b032",
    "europa": "#a58a6a",
    "titan": "#d19a3f",
}


def color_of(body: str) -> str:
    """The colour in which a body is drawn."""
    return COLORS.get(body, "#6b7280")


def draw_body(figure: Figure, body: Body, place: Array, extent: float) -> None:
    """A body at its true size, over a marker that shows it from afar, in a view `extent` wide."""
    color, radius = color_of(body.name), body.radius_km
    spatial = len(place) == 3
    figure.points(place, color=color, size=4 if spatial else 7)
    figure._update_trace(hoverinfo="text", hovertext=body.name.title())
    turn = np.linspace(0, 2 * np.pi, 33 if spatial else 181)
    if radius and not spatial:
        rim = place + radius * np.column_stack([np.cos(turn), np.sin(turn)])
        figure.region(rim, color=color, opacity=1)
    elif radius > 0.004 * extent:
        around, down = np.meshgrid(turn, turn[:17])
        ball = [np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down)]
        axes = {axis: at + radius * part for axis, at, part in zip("xyz", place, ball, strict=True)}
        paint = {"colorscale": [[0, color], [1, color]], "showscale": False, "hoverinfo": "skip"}
        figure._traces.append({"type": "surface", **axes, **paint})
    top = place + radius * np.eye(len(place))[-1]
    figure.labels(top, [body.name.title()])


def forbidden_outline(system: System, jacobi: float, model: Model | None = None) -> Array:
    """The zero-velocity curves in the plane z = 0, nondimensional, with NaN between them.

    They are contours on a polar grid about the primary that is finest near the secondary.
    What a `model` adds to the CR3BP is slow to find, so it is interpolated from a coarser one.
    """
    # The figures of one orbit's stages ask for the same curves, to within rounding.
    return _outline(system, jacobi, model) if model else _plain_outline(system, round(jacobi, 11))


def _outline(system: System, jacobi: float, model: Model | None = None) -> Array:
    from contourpy import contour_generator

    fine = system.hill_radius / 3

    def graded(low: float, high: float, count: int) -> Array:
        return fine * np.sinh(np.linspace(np.arcsinh(low / fine), np.arcsinh(high / fine), count))

    radius = 1 + graded(-0.999, np.sqrt(max(jacobi, 4.0)), 360)
    angle = np.union1d(graded(-np.pi, np.pi, 400), np.linspace(-np.pi, np.pi, 361)[1:-1])
    r, theta = np.broadcast_to(radius, (len(angle), len(radius))), angle[:, None]
    at_rest = np.moveaxis(np.zeros((6, *r.shape)), 0, -1)  # each coordinate is contiguous
    at_rest[..., 0], at_rest[..., 1] = r * np.cos(theta) - system.mu, r * np.sin(theta)
    jacobi_at_rest = system.jacobi(at_rest)
    if model:
        from scipy.interpolate import RectBivariateSpline

        i, j = (np.r_[: n - 1 : 5, n - 1] for n in r.shape)
        added = model.jacobi_constant(at_rest[np.ix_(i, j)]) - jacobi_at_rest[np.ix_(i, j)]
        clipped = np.clip(added, -1, 1)  # inside a body, a field's series grows without bound
        spline = RectBivariateSpline(angle[i], radius[j], np.nan_to_num(clipped))
        jacobi_at_rest = jacobi_at_rest + spline(angle, radius)
    grid = contour_generator(at_rest[..., 0], at_rest[..., 1], jacobi_at_rest)
    rings = []
    for points, starts in zip(*grid.filled(min(jacobi, 0.0) - 1, jacobi), strict=True):
        rings += np.split(points, starts[1:-1])
    return join_curves(rings)[:, :2]


_plain_outline = lru_cache(maxsize=16)(_outline)


def without_seam(outline: Array) -> Array:
    """An outline less the cut that the polar grid makes along the negative x axis."""
    seam = (np.abs(outline[:, 1]) < 1e-12) & (outline[:, 0] < -0.5)
    return np.where(seam[:, None], np.nan, outline)

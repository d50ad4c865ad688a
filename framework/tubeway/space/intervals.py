"""The intervals of time in which a function of a trajectory is negative.

Eclipses and contacts are such intervals. A scan at a fixed step misses any that is shorter than
the step. Here the function comes with a bound on its rate, a Lipschitz constant, which proves that
a step holds no root, as in Shubert, "A Sequential Method Seeking the Global Maximum of a Function".
Every other step is bisected.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from math import inf

import numpy as np

from tubeway.errors import SolverError
from tubeway.space.arrays import Array
from tubeway.space.leg import Leg
from tubeway.space.trajectory import Trajectory


@dataclass(frozen=True)
class BisectionSettings:
    """The tuning of `find_intervals`."""

    shortest_s: float = 1e-3
    """No step is halved below this, so only a shorter interval can be missed."""
    bracket_s: float = 0.5
    """Within this a margin is so straight that the secant gives its root to 0.1 ms."""
    rate_safety: float = 1.5
    """A factor on the rate at a step's ends, for what it gains between two samples of a leg."""
    leg_gap_s: float = 1.0
    """Legs may be this far apart in time and still meet, as `verify` allows."""
    max_steps: int = 4_000_000
    """More undecided steps at once mean that the path runs along the boundary."""
    batch: int = 20_000
    """Times in one call of the margin, which bounds the memory."""


SETTINGS = BisectionSettings()
Margin = Callable[[Leg, Array, Array], tuple[Array, Array]]


def find_intervals(trajectory: Trajectory, margin: Margin, *, step_s: float = inf) -> Array:
    """The intervals in which a margin is negative: a row of start and end for each, in seconds.

    `margin(leg, t, states)` gives n values and n bounds on their rates of change per second. The
    bounds must vary little between two samples of a leg, or within `step_s` if that is less. Then
    no interval longer than a millisecond is missed. One that runs on into the next leg is one
    interval, and one that is open at an end of the trajectory is cut there.
    """
    found: list[list[float]] = []
    for leg in (leg for leg in trajectory.legs if len(leg.t) > 1):
        rows = _bisect(partial(_evaluate, leg, margin), _grid(leg.seconds, step_s)).tolist()
        if found and rows and rows[0][0] - found[-1][1] < SETTINGS.leg_gap_s:
            found[-1][1] = rows.pop(0)[1]
        found += rows
    intervals = np.reshape(found, (-1, 2))
    return intervals[intervals[:, 1] - intervals[:, 0] >= SETTINGS.shortest_s]


def merge_intervals(intervals: Iterable[tuple[float, float]]) -> list[tuple[float, float]]:
    """The union of some (start, end) intervals, as disjoint ones in ascending order."""
    union: list[tuple[float, float]] = []
    for start, end in sorted(intervals):
        if union and start <= union[-1][1]:
            union[-1] = union[-1][0], max(union[-1][1], end)
        else:
            union.append((start, end))
    return union


def _grid(seconds: Array, step_s: float) -> Array:
    """The samples' times, with more wherever two are over `step_s` apart."""
    parts = np.maximum(np.ceil(np.diff(seconds) / step_s), 1)
    marks = np.append(0, np.cumsum(parts))
    return np.interp(np.arange(marks[-1] + 1), marks, seconds)


def _evaluate(leg: Leg, margin: Margin, seconds: Array) -> Array:
    """Three rows: the times, the margin then, and the bound on its rate."""
    parts = []
    for some in np.array_split(seconds, 1 + len(seconds) // SETTINGS.batch):
        t = leg.model.time_at(some)
        parts.append(np.array([some, *margin(leg, t, leg.interpolate(t))]))
    return np.hstack(parts)


def _bisect(evaluate: Callable[[Array], Array], grid: Array) -> Array:
    """The intervals between the first and the last time of a grid, all steps bisected at once."""
    points = evaluate(grid)
    if not np.isfinite(points).all():
        raise SolverError("A margin is not finite along the trajectory, so it has no intervals.")
    edges = [grid[[0, -1]][points[1, [0, -1]] < 0]]
    left, right = points[:, :-1], points[:, 1:]
    while True:
        width, crossed = right[0] - left[0], (left[1] < 0) != (right[1] < 0)
        variation = np.abs(left[1]) + np.abs(right[1])  # to zero and back, or across it
        found = crossed & (width <= SETTINGS.bracket_s)
        edges.append(left[0, found] + width[found] * np.abs(left[1, found]) / variation[found])
        reachable = variation < SETTINGS.rate_safety * np.maximum(left[2], right[2]) * width
        undecided = np.where(crossed, ~found, reachable & (width > SETTINGS.shortest_s))
        if not undecided.any():
            return np.sort(np.concatenate(edges)).reshape(-1, 2)
        if undecided.sum() > SETTINGS.max_steps:
            raise SolverError(
                "The path runs along the edge of a shadow or a horizon, as one on a body's surface "
                "does, so its crossings cannot be told apart. Leave that part out."
            )
        left, right = left[:, undecided], right[:, undecided]
        middle = evaluate((left[0] + right[0]) / 2)
        left, right = np.hstack([left, middle]), np.hstack([middle, right])

"""Newton's method on a few unknowns, from many guesses at once, with derivatives by differences.

The function maps n rows of unknowns to n rows of residuals, which are NaN where it is not defined,
as where an arc misses a section. All guesses go through one call, so their arcs are propagated as
one batch. Each guess has its own trust radius, which grows with each step and shrinks when a step
leaves the function's domain.

For a whole trajectory use `tubeway.shoot`, and for a periodic orbit `periodic.corrector`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from tubeway import Array, norm

Residuals = Callable[[Array], Array]


@dataclass(frozen=True, kw_only=True)
class NewtonSettings:
    """The tuning of `newton`. Each user sets what depends on the scale of its problem."""

    tolerance: float
    """The norm of the residuals at which a guess has converged."""
    max_iterations: int
    """The most steps from one guess."""
    difference_step: float
    """The change of each unknown for the Jacobian."""
    central: bool = False
    """Whether the differences are central, which costs twice as much as forward ones."""
    acceptable: float = 0.0
    """Below this norm a guess stops at its first stall, which is then due to rounding."""
    max_stalls: float = inf
    """A guess is given up at this many stalls. A stall is a step that does not halve the norm."""
    initial_radius: float = 1.0
    """The first trust radius."""
    max_radius: float = 1.0
    """The largest."""
    min_radius: float = 1.0
    """A guess is given up below this. At `max_radius`, that is as soon as it leaves the domain."""
    growth: float = 1.5
    """The factor on the radius after a step that stays in the domain."""
    shrinkage: float = 0.25
    """The factor after one that leaves it. One failure undoes several successes."""


class Linearisation(NamedTuple):
    """The function about the n points that are still being iterated."""

    points: Array
    """n × unknowns."""
    residuals: Array
    """n × residuals."""
    jacobians: Array
    """n × residuals × unknowns, with NaN where a difference left the domain."""
    radii: Array
    """Each point's trust radius."""
    iteration: int
    """The number of steps so far."""


class Roots(NamedTuple):
    """For each guess, the best point that it reached."""

    points: Array
    """The points, which are NaN if the function is not defined at the guess."""
    errors: Array
    """The norm of the residuals at each, or infinity."""


def minimum_norm_step(at: Linearisation) -> Array:
    """The points after the shortest least-squares step, cut to the trust radius."""
    inverses = np.linalg.pinv(np.nan_to_num(at.jacobians).mT, rcond=1e-9)
    steps = (at.residuals[:, None] @ inverses)[:, 0]
    return at.points - steps * (at.radii / np.maximum(norm(steps), at.radii))[:, None]


def newton(
    function: Residuals,
    guesses: Array,
    settings: NewtonSettings,
    step: Callable[[Linearisation], Array] = minimum_norm_step,
    equations: slice = slice(None),
) -> Roots:
    """Iterate toward a zero from each row of `guesses`. The caller judges the errors that remain.

    `step` gives the next points, with NaN for those to give up. Only the residuals `equations` must
    vanish: any others are there for `step` to use.
    """
    count, points, residuals = len(guesses), guesses.copy(), function(guesses)
    best = Roots(np.full(guesses.shape, np.nan), np.full(count, inf))
    radii, stalls = np.full(count, settings.initial_radius), np.zeros(count, int)
    active = np.arange(count)
    for iteration in range(settings.max_iterations + 1):
        errors, least = norm(residuals[active, equations]), best.errors[active]
        better, stalled = active[errors < least], errors > least / 2
        best.points[better], best.errors[active] = points[better], np.fmin(least, errors)
        stalls[active] += stalled
        converged = (errors <= settings.tolerance) | (stalled & (least < settings.acceptable))
        stuck = (stalls[active] >= settings.max_stalls) | (radii[active] < settings.min_radius)
        active = active[np.isfinite(errors) & ~converged & ~stuck]
        if iteration == settings.max_iterations or not len(active):
            break

        here, values = points[active], residuals[active]
        known = None if settings.central else values
        derivatives = jacobians(function, here, settings.difference_step, known)
        trials = step(Linearisation(here, values, derivatives, radii[active], iteration))
        stepped = np.isfinite(trials).all(axis=1)
        active, trials = active[stepped], trials[stepped]
        if not len(active):
            break
        inside = np.isfinite(values := function(trials)).all(axis=1)
        points[active[inside]], residuals[active[inside]] = trials[inside], values[inside]
        factors = np.where(inside, settings.growth, settings.shrinkage)
        radii[active] = np.minimum(factors * radii[active], settings.max_radius)
    return best


def jacobians(
    function: Residuals, points: Array, step: float, residuals: Array | None = None
) -> Array:
    """The Jacobian at each point: by forward differences from `residuals`, or by central ones."""
    count, size = points.shape
    offsets = step * (np.eye(size) if residuals is not None else np.r_[np.eye(size), -np.eye(size)])
    values = function((points[:, None] + offsets).reshape(-1, size))
    values = values.reshape(count, len(offsets), -1)
    if residuals is None:
        return (values[:, :size] - values[:, size:]).mT / (2 * step)
    return (values - residuals[:, None]).mT / step

"""Conversions between the corrector's `Cycle`, the `Orbit` of stages, and a bare state."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tubeway import Array, Leg, Model, Orbit, SolverError, System, fly, propagate, states_at
from tubeway_plugins.phase_space.periodic.corrector import correct, gaps, jacobian, keep_planar
from tubeway_plugins.phase_space.periodic.cycle import INSTANT, Cycle, arc_count, distances, remesh


@dataclass(frozen=True)
class RoughGuessSettings:
    """The tuning of `correct_rough_guess`. Gaps and steps are relative to the orbit's size."""

    iterations: int = 60
    """With the longest step, they can move the guess by three times its size."""
    longest_step: float = 0.05
    """Short steps keep to the nearest family."""
    handover_gap: float = 1e-6
    """Below it the tangent is well defined, and the square corrector takes over."""
    max_gap: float = 1e3
    """Beyond it the guess is no orbit at all."""
    at_rest: float = 1e-10
    """With rates below this the guess has collapsed onto a libration point."""


SETTINGS = RoughGuessSettings()


def phase_zero(cycle: Cycle) -> tuple[float, Array]:
    """The time and state of the crossing of y = 0 farthest from the secondary.

    For an orbit that never crosses, it is the point farthest from the secondary.
    """
    path, secondary = cycle.path, np.array([1 - cycle.system.mu, 0, 0])
    crosses = path.states[:, 1].min() < 0 < path.states[:, 1].max()

    def height_and_rate(states: Array) -> tuple[Array, Array]:
        if crosses:
            return states[:, 1], states[:, 4]
        r, v, a = states[:, :3] - secondary, states[:, 3:], path.model.field(0.0, states)[:, 3:]
        return np.vecdot(r, v), np.vecdot(v, v) + np.vecdot(r, a)

    height = height_and_rate(path.states)[0]
    k = np.flatnonzero((height[:-1] < 0) != (height[1:] < 0))
    t = path.t[k] + np.diff(path.t)[k] * height[k] / (height[k] - height[k + 1])
    states = states_at(path, t)
    for _ in range(2):
        height, rate = height_and_rate(states)
        if (np.abs(height) <= INSTANT * cycle.period * np.abs(rate)).all():
            break
        t = np.clip(t - height / rate, path.t[k], path.t[k + 1])
        states = states_at(path, t)
    best = phase_zero_rank(cycle.system, states).argmax()
    return float(t[best]), states[best]


def phase_zero_rank(system: System, states: Array) -> Array:
    """The distance of crossings from the secondary, with ties broken. The greatest is phase zero.

    Of two mirror images, the one above the plane, or else rising through it, counts as farther. On
    a circle, so does the side away from the primary.
    """
    return distances(system, states)[:, 1] + states @ [1e-6, 0, 1e-6, 0, 0, 1e-7]


def as_orbit(cycle: Cycle, model: Model | None = None, **names: str | None) -> Orbit:
    """The orbit from its phase zero. `names` are its family, point and branch."""
    period, path = cycle.period, cycle.path
    if cycle.model.autonomous:
        start, state = phase_zero(cycle)
    else:
        start = period * math.ceil(path.t[0] / period)
        state = states_at(path, start)
    t = (path.t[:-1] - start) % period
    order = np.argsort(t)
    order = order[np.abs(t[order] / period - 0.5) < 0.5 - 1e-10]
    times, states = np.r_[0.0, t[order], period], np.vstack([state, path.states[order], state])
    closure = float(np.linalg.norm(propagate(cycle.model, state, 0.0, period).states - state))
    monodromy = cycle.monodromy(start, state)
    return Orbit(Leg(model or cycle.model, times, states), monodromy, closure, **names)


def null_direction(guess: Cycle, held: Array | None = None) -> Array:
    """The null vector of the Jacobian, perpendicular to `held`: the tangent of a family."""
    if held is None:  # one equation fewer than unknowns leaves an exact direction
        rows = jacobian(guess, guess.weights)[:-1]
        direction = np.linalg.qr(rows.T, "complete")[0][:-1, -1]
    else:
        direction = np.linalg.svd(jacobian(guess, held))[2][-1, :-1]
    direction[np.abs(direction) < 1e-11] = 0.0  # so that a planar family stays exactly planar
    return direction / guess.weights


def as_cycle(orbit: Orbit, tolerance: float | None = None) -> Cycle:
    """An `Orbit` as a corrected `Cycle`, whose tangent points to lower Jacobi constants."""
    path = orbit.path
    arcs = arc_count(orbit.period, count_loops(path.states))
    guess = Cycle.along(orbit.model, orbit.period, lambda t: states_at(path, t), arcs)
    return correct_rough_guess(replace(guess, tolerance=tolerance))


def guess_through(model: Model, state: Array, period: float) -> Cycle:
    """A first guess: half a period each way from a state, which keeps its errors smallest."""
    ahead, behind = fly(model, state, 0.0, [period / 2, -period / 2])
    path = Leg(model, np.r_[behind.t[:-1], ahead.t], np.vstack([behind.states[:-1], ahead.states]))
    arcs = arc_count(period, count_loops(path.states))
    return Cycle.along(
        model, period, lambda t: states_at(path, t - period * (t > period / 2)), arcs
    )


def count_loops(states: Array) -> float:
    """About how many loops a path makes, rounded down a little."""
    heading = states[:, 3:] / np.linalg.norm(states[:, 3:], axis=1, keepdims=True).clip(1e-300)
    return float(np.linalg.norm(np.diff(heading, axis=0), axis=1).sum() / (2 * np.pi) - 0.5)


def correct_rough_guess(guess: Cycle) -> Cycle:
    """The periodic orbit near a rough guess, by short minimum-norm Newton steps, then `correct`."""
    cycle, least = remesh(guess), math.inf
    for _ in range(SETTINGS.iterations):
        residual = gaps(cycle) * cycle.weights[:-1]
        gap = float(np.linalg.norm(residual))
        if not gap < SETTINGS.max_gap or np.abs(cycle.node_rates).max() < SETTINGS.at_rest:
            break
        least = min(least, gap)
        if gap < SETTINGS.handover_gap and (
            found := correct(cycle.with_tangent(null_direction(cycle)))
        ):
            return found.with_tangent(-found.tangent) if found.rates[0] > 0 else found
        matrix = jacobian(cycle, cycle.weights)[:-1]
        matrix[:, -1] *= cycle.model.has_jacobi  # without it, only the nodes can close the gaps
        side = np.append(-residual, [0.0, 0.0])
        step = keep_planar(np.linalg.lstsq(matrix, side[:-1])[0], side)[:-1]
        step *= SETTINGS.longest_step / max(float(np.linalg.norm(step)), SETTINGS.longest_step)
        cycle = remesh(cycle.with_unknowns(cycle.unknowns + step / cycle.weights))
    near = f"its arcs still miss by {least:.2g} of its size"
    near = near if least < SETTINGS.max_gap else "it is no orbit"
    raise SolverError(
        f"No periodic orbit is near this state and period: {near}. "
        "Check the system's mu, and that the state is in its rotating frame."
    )

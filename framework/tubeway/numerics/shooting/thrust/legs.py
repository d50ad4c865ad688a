"""A solved plan as legs: one for each coast and each arc of thrust."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tubeway.numerics.shooting.thrust.collocation import Collocation, steering_rotations
from tubeway.numerics.shooting.thrust.plan import Plan
from tubeway.space.arrays import Array, norm, unit
from tubeway.space.leg import Leg


@dataclass(frozen=True)
class SamplingSettings:
    """How densely a solution is sampled, and how large its integration error may be."""

    samples: int = 8
    """Per segment. Hermite's cubics between them are good to 1e-7 of the local distance."""
    max_kink: float = 0.01
    """At a sharper kink in the thrust, in rad, a new leg starts, or its spline would overshoot."""
    coast_error_m_s: float = 2e-3
    """The summed velocity error of all coasts: a tenth of what `verify` allows."""
    coast_error_km: float = 0.1
    """The same for the position."""
    coast_error_share: float = 1e-9
    """Or this share of the distance from the origin, if that is more, as in `verify`."""
    thrust_error_share: float = 2e-5
    """The velocity error that the thrust arcs may add, as a share of the Δv."""


SETTINGS = SamplingSettings()


class SampledLegs(NamedTuple):
    """A plan's legs, and each segment's error, as a share of what is allowed for them all."""

    legs: list[Leg]
    errors: Array


def sample_legs(plan: Plan) -> SampledLegs:
    """Sample a plan as legs, and estimate the collocation's error.

    Each segment is flown again in short steps. A leg ends where the engine switches, and where the
    thrust has a kink that a cubic spline could not follow.
    """
    model, engine, segments = plan.problem.model, plan.problem.engine, plan.segments
    shares, on = np.linspace(0, 1, SETTINGS.samples + 1), plan.impulses > 0
    masses = _masses_kg(plan)
    points = [np.c_[plan.states[:-1], masses[:-1]]]
    for first, last in pairwise(shares):
        part = segments._replace(states=points[-1][:, :6], mass_kg=points[-1][:, 6])
        points.append(Collocation(model, engine, part, first, last).ends)
    errors = _relative_errors(plan, points[-1][:, :6], masses)

    points[-1] = np.c_[plan.states[1:], masses[1:]]
    path, t = np.stack(points, axis=1), plan.t[:-1, None] + np.diff(plan.t)[:, None] * shares
    t[:, -1] = plan.t[1:]
    rotations = steering_rotations(segments.turns, np.broadcast_to(shares, t.shape))
    directions = np.vecdot(rotations, plan.directions[:, 1, None, None])
    sizes = engine.thrust_n * engine.power_share(model, t, path[..., :6]) / path[..., 6]

    flown = np.flatnonzero(np.diff(t, axis=1).min(axis=1) > 0)
    before, after = flown[:-1], flown[1:]
    kinks = _kinks(directions[flown], t[flown, 1] - t[flown, 0])
    breaks = (on[after] != on[before]) | (on[after] & (kinks > SETTINGS.max_kink))
    directions[after[~breaks], 0] = unit(directions[after, 0] + directions[before, -1])[~breaks]
    legs = []
    for rows in np.split(flown, 1 + np.flatnonzero(breaks)):
        times, states, acceleration = (
            _concatenate(column[rows]) for column in (t, path, sizes[..., None] * directions)
        )
        thrust = acceleration if on[rows[0]] else None
        legs.append(Leg(model, times, states[:, :6], thrust=thrust, mass_kg=states[:, 6]))
    for leg, following in pairwise(legs):  # across any segment that is too short to be sampled
        leg.t[-1], leg.states[-1] = following.t[0], following.states[0]
    return SampledLegs(legs, errors)


def _relative_errors(plan: Plan, ends: Array, masses_kg: Array) -> Array:
    """How far each segment's end is from the next node, over the error allowed for them all."""
    model, on = plan.problem.model, plan.impulses > 0
    misses = norm((ends - plan.states[1:]).reshape(-1, 2, 3))
    km, m_s = (misses * [model.length_km, model.speed_m_s]).T
    dv_m_s = plan.problem.engine.exhaust_m_s * np.log(masses_kg[0] / masses_kg[-1])
    share_km = SETTINGS.coast_error_share * norm(plan.states[0, :3]) * model.length_km
    errors = np.maximum(m_s / SETTINGS.coast_error_m_s, km / max(SETTINGS.coast_error_km, share_km))
    errors[on] = m_s[on] / (SETTINGS.coast_error_m_s + SETTINGS.thrust_error_share * dv_m_s)
    return errors


def _kinks(directions: Array, steps: Array) -> Array:
    """The angle by which a spline of the thrust's direction may overshoot at each inner node.

    It is the jump in the rate of turning, or in the direction itself, carried through the longer of
    the two neighbouring sample steps.
    """
    before, after = steps[:-1], steps[1:]
    closing = (directions[:-1, -1] - directions[:-1, -2]) / before[:, None]
    opening = (directions[1:, 1] - directions[1:, 0]) / after[:, None]
    jumps = norm(directions[1:, 0] - directions[:-1, -1])
    return (norm(opening - closing) + jumps / np.minimum(before, after)) * np.maximum(before, after)


def _masses_kg(plan: Plan) -> Array:
    """The mass at each node, with the power along each segment as it is flown."""
    problem = plan.problem
    ends = Collocation(problem.model, problem.engine, plan.segments).ends
    return problem.engine.mass.value - np.r_[0.0, np.cumsum(plan.segments.mass_kg - ends[:, 6])]


def _concatenate(samples: Array) -> Array:
    """The samples of consecutive segments as one row, with each node once."""
    return np.concatenate([samples[:, :-1].reshape(-1, *samples.shape[2:]), samples[-1, -1:]])

"""A solved plan as legs: one for each coast and each arc of thrust."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tubeway.numerics.shooting.thrust.collocation import Flown, steering
from tubeway.numerics.shooting.thrust.plan import Plan
from tubeway.space.arrays import Array, norm, unit
from tubeway.space.leg import Leg

SAMPLES = 8  # to a segment: Hermite's cubics between them are good to 1e-7 of the local distance
KINK = 0.01  # rad; at a sharper one a new leg starts, lest a spline through the thrust overshoot
COAST_M_S, COAST_KM = 2e-3, 0.1  # a tenth of what `verify` lets all the coasts hide
THRUST_SHARE = 2e-5  # of the Δv: the same for the arcs of thrust


class Sampled(NamedTuple):
    """A plan's legs, and each segment's error, as a share of what is allowed for them all."""

    legs: list[Leg]
    errors: Array


def sampled(plan: Plan) -> Sampled:
    """Each segment is flown again in short steps, which also measures the collocation's error."""
    model, engine, segments = plan.problem.model, plan.problem.engine, plan.segments
    shares, on = np.linspace(0, 1, SAMPLES + 1), plan.impulses > 0
    masses = _masses_kg(plan)
    points = [np.c_[plan.states[:-1], masses[:-1]]]
    for first, last in pairwise(shares):
        part = segments._replace(states=points[-1][:, :6], mass_kg=points[-1][:, 6])
        points.append(Flown(model, engine, part, first, last).ends)
    misses = norm((points[-1][:, :6] - plan.states[1:]).reshape(-1, 2, 3))
    km, m_s = (misses * [model.length_km, model.speed_m_s]).T
    dv_m_s = engine.exhaust_m_s * np.log(masses[0] / masses[-1])
    allowed = max(COAST_KM, 1e-9 * norm(plan.states[0, :3]) * model.length_km)
    errors = np.maximum(m_s / COAST_M_S, km / allowed)
    errors[on] = m_s[on] / (COAST_M_S + THRUST_SHARE * dv_m_s)

    points[-1] = np.c_[plan.states[1:], masses[1:]]
    path, t = np.stack(points, axis=1), plan.t[:-1, None] + np.diff(plan.t)[:, None] * shares
    t[:, -1] = plan.t[1:]
    rotations = steering(segments.turns, np.broadcast_to(shares, t.shape))
    aims = np.vecdot(rotations, plan.directions[:, 1, None, None])
    sizes = engine.thrust_n * engine.power_share(model, t, path[..., :6]) / path[..., 6]

    flown = np.flatnonzero(np.diff(t, axis=1).min(axis=1) > 0)
    before, after = flown[:-1], flown[1:]
    kinks = _kinks(aims[flown], t[flown, 1] - t[flown, 0])
    breaks = (on[after] != on[before]) | (on[after] & (kinks > KINK))
    aims[after[~breaks], 0] = unit(aims[after, 0] + aims[before, -1])[~breaks]
    legs = []
    for rows in np.split(flown, 1 + np.flatnonzero(breaks)):
        times, own, push = (_joined(column[rows]) for column in (t, path, sizes[..., None] * aims))
        thrust = push if on[rows[0]] else None
        legs.append(Leg(model, times, own[:, :6], thrust=thrust, mass_kg=own[:, 6]))
    for leg, following in pairwise(legs):  # across any segment that is too short to be sampled
        leg.t[-1], leg.states[-1] = following.t[0], following.states[0]
    return Sampled(legs, errors)


def _kinks(aims: Array, steps: Array) -> Array:
    """Between consecutive segments, the angle by which a spline through their aims may swing.

    A jump, or a change in the rate of turning, goes on through the longer of the two sample steps.
    """
    before, after = steps[:-1], steps[1:]
    closing = (aims[:-1, -1] - aims[:-1, -2]) / before[:, None]
    opening = (aims[1:, 1] - aims[1:, 0]) / after[:, None]
    jumps = norm(aims[1:, 0] - aims[:-1, -1])
    return (norm(opening - closing) + jumps / np.minimum(before, after)) * np.maximum(before, after)


def _masses_kg(plan: Plan) -> Array:
    """The mass at each node, with the power along each segment as it is flown."""
    problem = plan.problem
    ends = Flown(problem.model, problem.engine, plan.segments).ends
    return problem.engine.mass.value - np.r_[0.0, np.cumsum(plan.segments.mass_kg - ends[:, 6])]


def _joined(samples: Array) -> Array:
    """The samples of consecutive segments as one row, with each node once."""
    return np.concatenate([samples[:, :-1].reshape(-1, *samples.shape[2:]), samples[-1, -1:]])

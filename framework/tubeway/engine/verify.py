"""Verification: propagate a design again, with another integrator, and measure its defects."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from tubeway import registry
from tubeway.engine.progress import bar
from tubeway.engine.run import Run
from tubeway.engine.stage import Result
from tubeway.errors import InputError
from tubeway.numerics.flow import propagate
from tubeway.numerics.replay import fly_under_thrust
from tubeway.numerics.settings import load_integrator, using
from tubeway.numerics.shooting.spans import oversample
from tubeway.space.arrays import Array, norm
from tubeway.space.leg import Leg, jump
from tubeway.space.model import Model
from tubeway.space.orbit import Orbit
from tubeway.space.shadows import find_eclipses
from tubeway.space.trajectory import Trajectory
from tubeway.space.trajectory_table import TrajectoryTable


@dataclass(frozen=True)
class VerificationSettings:
    """How trajectories are propagated again, and the defects that they may have."""

    segments_per_leg: int = 200
    """Each leg is restarted this often, so that unstable motion does not count as a defect."""
    tightest_tolerance: float = 2.3e-14
    """For a check with the same integrator: the best that SciPy's integrators accept."""
    max_defect_km: float = 1.0
    """The summed defects in position, which is about the accuracy of navigation."""
    max_relative_defect: float = 1e-8
    """The same as a fraction of the distance from the origin, if that is more."""
    max_defect_m_s: float = 0.02
    """The summed defects in velocity: a Δv that is well under the 0.1 m/s to which designs
    compare."""
    max_gap_s: float = 1.0
    """The summed gaps in time between legs, which only rounding should leave."""
    max_nondimensional: float = 1e-6
    """All three limits, in a system that has no units."""
    max_thrust_error: float = 0.02
    """The fraction of a thrust arc's Δv that may be unexplained, as its thrust is interpolated."""
    max_engine_error: float = 1e-4
    """A spline through a thrust at its limit overshoots by up to about 1e-5, which must pass."""


SETTINGS = VerificationSettings()


class Defects(NamedTuple):
    """Sums over a trajectory's segments and joins. They are nondimensional in a system of mu alone.

    `gap_km` is the jump in position where legs meet, or where an orbit should close. `thrust_error`
    is the velocity that the thrust leaves unexplained, as a share of its Δv. `engine_error` is the
    share by which the thrust exceeds its engine's, or the fuel is not what that thrust burns.
    """

    legs: int
    defect_km: float
    defect_m_s: float
    gap_km: float
    gap_s: float
    thrust_error: float
    engine_error: float
    ok: bool


def other_integrator(used: str) -> tuple[str, float | None]:
    """Another integrator that can run here, or else the same one and a tighter tolerance."""
    for name in registry.entries("integrator"):
        try:
            if name != used and load_integrator(name):
                return name, None
        except InputError:
            continue
    return used, SETTINGS.tightest_tolerance


def verify(run: Run, cases: Mapping[str, Result] | None = None) -> dict[str, Defects]:
    """The defects of each orbit and trajectory of a run and of its cases, but for imported legs."""
    (name, tolerance), found = other_integrator(run.integrator), {}
    results = ChainMap[str, Result](cases or {}, run.stages)  # type: ignore[arg-type]
    with using(name), bar("verify", len(results)) as advance:
        for stage in results:
            advance(0, stage)
            found[stage] = defects(value := results[stage].value, tolerance)
            rows = value.trajectories if isinstance(value, TrajectoryTable) else ()
            found |= {f"{stage}.{k}": defects(own, tolerance) for k, own in enumerate(rows, 1)}
            advance()
    return {stage: row for stage, row in found.items() if row}


def defects(value: Any, tolerance: float | None = None) -> Defects | None:
    """The defects of an orbit or a trajectory under the current integrator, or else None."""
    if isinstance(value, Orbit):
        legs, joins = [value.path], []
        gap_km, gap_m_s = _sum_misses(value.model, value.path.states[-1] - value.state).tolist()
    elif isinstance(value, Trajectory):
        legs = [leg for leg in value.legs if not leg.imported]
        gap_km = gap_m_s = 0.0  # where legs meet, a jump in velocity is a burn
        joins = [(a, b) for a, b in pairwise(value.legs) if not (a.imported or b.imported)]
    else:
        return None
    if not legs:
        return None
    gap_km += sum(float(norm(jump(a, b)[:3])) for a, b in joins)
    gap_s = sum(abs(float(b.seconds[0] - a.seconds[-1])) for a, b in joins)
    coasts = [_coast_defects(leg, tolerance) for leg in legs if leg.thrust is None]
    km, m_s = np.vstack([[0.0, gap_m_s], *coasts]).sum(axis=0).tolist()
    thrust_errors = [_thrust_error(leg, leg.thrust) for leg in legs if leg.thrust is not None]
    thrust_error = float(np.max([0.0, *thrust_errors]))

    model = legs[0].model
    if model.system and not model.system.dimensional:
        m_s /= 1e3
        max_km = max_m_s = max_s = SETTINGS.max_nondimensional
    else:
        size_km = float(norm(legs[0].states[0, :3])) * model.length_km
        max_km = max(SETTINGS.max_defect_km, SETTINGS.max_relative_defect * size_km)
        max_m_s, max_s = SETTINGS.max_defect_m_s, SETTINGS.max_gap_s
    ok = km + gap_km < max_km and m_s < max_m_s and gap_s < max_s
    engine_error = _engine_error(value) if isinstance(value, Trajectory) else 0.0
    ok = (
        ok and thrust_error < SETTINGS.max_thrust_error and engine_error < SETTINGS.max_engine_error
    )
    return Defects(len(legs), km, m_s, gap_km, gap_s, thrust_error, engine_error, ok)


def _coast_defects(leg: Leg, tolerance: float | None) -> Array:
    """The summed defects of a coast's segments, in km and m/s."""
    marks = np.unique(np.linspace(0, len(leg.t) - 1, SETTINGS.segments_per_leg + 1).astype(int))
    t, states = leg.t[marks], leg.states[marks]
    arcs = propagate(leg.model, states[:-1], t[:-1], t[1:], tolerance=tolerance)
    return _sum_misses(leg.model, np.where(arcs.failed[:, None], np.nan, states[1:] - arcs.states))


def _sum_misses(model: Model, differences: Array) -> Array:
    """The summed sizes of some differences of states, in km and in m/s."""
    return norm(differences.reshape(-1, 2, 3)).sum(axis=0) * [model.length_km, model.speed_m_s]


def _thrust_error(leg: Leg, thrust: Array) -> float:
    """What short segments under the leg's thrust miss by, as a share of its Δv.

    A miss in position counts as the velocity that would make it up within its segment.
    """
    if len(leg.t) < 2:
        return 0.0
    first = np.unique(np.linspace(0, len(leg.t) - 2, 2 * SETTINGS.segments_per_leg).astype(int))
    t0, t1, model = leg.t[first], leg.t[first + 1], leg.model
    miss = fly_under_thrust(leg, leg.states[first], t0, t1, np.ones(1))[0] - leg.states[first + 1]
    rounding = 1e-13 * norm(leg.states[first, :3]) + 4 * np.spacing(t1) * norm(
        leg.states[first, 3:]
    )
    drift = np.maximum(norm(miss[:, :3]) - rounding, 0.0) / (t1 - t0)
    spent_m_s = norm(thrust).max() * (t1 - t0).sum() * model.time_s + SETTINGS.max_defect_m_s
    return float(np.maximum(norm(miss[:, 3:]), drift).sum() * model.speed_m_s / spent_m_s)


def _engine_error(path: Trajectory) -> float:
    """The share by which the thrust exceeds the engine's, or the fuel is not the rocket equation's.

    The thrust is looked at between the samples too, and must be off in the engine's shadows.
    """
    from scipy.interpolate import CubicSpline

    if not (engine := path.engine):
        return 0.0
    errors, dv_m_s, masses = [0.0], 0.0, []
    for leg in path.legs:
        spent_m_s = np.zeros(len(leg.t))
        if leg.thrust is not None and len(leg.t) > 1:
            spent_m_s = CubicSpline(leg.seconds, norm(leg.thrust)).antiderivative()(leg.seconds)
            t, states = oversample(leg)
            mass_kg = engine.mass.value - engine.fuel_kg(dv_m_s + CubicSpline(leg.t, spent_m_s)(t))
            max_n = engine.thrust_n * engine.power_share(leg.model, t, states)
            errors.append((norm(CubicSpline(leg.t, leg.thrust)(t)) * mass_kg / max_n).max() - 1)
            arc = Trajectory((leg,))
            errors += [1.0 for body in engine.shadows if find_eclipses(arc, body)]
        if leg.mass_kg is not None:
            masses.append(engine.mass.value - leg.mass_kg - engine.fuel_kg(dv_m_s + spent_m_s))
        dv_m_s += spent_m_s[-1]
    fuel_kg = engine.fuel_kg(dv_m_s + SETTINGS.max_defect_m_s)
    return float(np.max([*errors, *(np.abs(own).max() / fuel_kg for own in masses)]))

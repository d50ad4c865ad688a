"""Flying a designed trajectory again, with another integrator, to measure its defects."""

from collections import ChainMap
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from tubeway import registry
from tubeway.engine.progress import bar
from tubeway.engine.run import Run
from tubeway.engine.stage import Result
from tubeway.errors import InputError
from tubeway.numerics.flow import propagate
from tubeway.numerics.replay import pushed
from tubeway.numerics.settings import load_integrator, using
from tubeway.numerics.shooting.spans import oversample
from tubeway.space.arrays import Array, norm
from tubeway.space.leg import Leg, jump
from tubeway.space.model import Model
from tubeway.space.orbit import Orbit
from tubeway.space.shadows import find_eclipses
from tubeway.space.trajectory import Trajectory
from tubeway.space.trajectory_table import TrajectoryTable

SEGMENTS_PER_LEG = 200
TIGHTEST = 2.3e-14  # the best that SciPy's integrators accept
MOST_HIDDEN_M_S = 0.02
MOST_THRUST_ERROR = 0.02
MOST_ENGINE_ERROR = 1e-4  # a spline through a thrust at its limit overshoots by up to about 1e-5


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
    return used, TIGHTEST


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
    """What the integrator in force finds, or None if there is nothing to fly."""
    if isinstance(value, Orbit):
        legs, joins = [value.path], []
        gap_km, gap_m_s = _miss(value.model, value.path.states[-1] - value.state).tolist()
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
    coasts = [_coast(leg, tolerance) for leg in legs if leg.thrust is None]
    km, m_s = np.vstack([[0.0, gap_m_s], *coasts]).sum(axis=0).tolist()
    pushes = [_thrust(leg, leg.thrust) for leg in legs if leg.thrust is not None]
    thrust_error = float(np.max([0.0, *pushes]))

    model = legs[0].model
    if model.system and not model.system.dimensional:
        m_s, most_km, most_m_s, most_s = m_s / 1e3, 1e-6, 1e-6, 1e-6
    else:
        size_km = float(norm(legs[0].states[0, :3])) * model.length_km
        most_km, most_m_s, most_s = max(1.0, 1e-8 * size_km), MOST_HIDDEN_M_S, 1.0
    ok = km + gap_km < most_km and m_s < most_m_s and gap_s < most_s
    engine_error = _engine(value) if isinstance(value, Trajectory) else 0.0
    ok = ok and thrust_error < MOST_THRUST_ERROR and engine_error < MOST_ENGINE_ERROR
    return Defects(len(legs), km, m_s, gap_km, gap_s, thrust_error, engine_error, ok)


def _coast(leg: Leg, tolerance: float | None) -> Array:
    """Short segments, so that the instability of the motion does not count as a defect."""
    marks = np.unique(np.linspace(0, len(leg.t) - 1, SEGMENTS_PER_LEG + 1).astype(int))
    t, states = leg.t[marks], leg.states[marks]
    arcs = propagate(leg.model, states[:-1], t[:-1], t[1:], tolerance=tolerance)
    return _miss(leg.model, np.where(arcs.failed[:, None], np.nan, states[1:] - arcs.states))


def _miss(model: Model, differences: Array) -> Array:
    """The summed sizes of some differences of states, in km and in m/s."""
    return norm(differences.reshape(-1, 2, 3)).sum(axis=0) * [model.length_km, model.speed_m_s]


def _thrust(leg: Leg, thrust: Array) -> float:
    """What short segments under the leg's thrust miss by, as a share of its Δv.

    A miss in position counts as the velocity that would make it up within its segment.
    """
    if len(leg.t) < 2:
        return 0.0
    first = np.unique(np.linspace(0, len(leg.t) - 2, 2 * SEGMENTS_PER_LEG).astype(int))
    t0, t1, model = leg.t[first], leg.t[first + 1], leg.model
    miss = pushed(leg, leg.states[first], t0, t1, np.ones(1))[0] - leg.states[first + 1]
    rounding = 1e-13 * norm(leg.states[first, :3]) + 4 * np.spacing(t1) * norm(
        leg.states[first, 3:]
    )
    drift = np.maximum(norm(miss[:, :3]) - rounding, 0.0) / (t1 - t0)
    spent_m_s = norm(thrust).max() * (t1 - t0).sum() * model.time_s + MOST_HIDDEN_M_S
    return float(np.maximum(norm(miss[:, 3:]), drift).sum() * model.speed_m_s / spent_m_s)


def _engine(path: Trajectory) -> float:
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
            most_n = engine.thrust_n * engine.power_share(leg.model, t, states)
            errors.append((norm(CubicSpline(leg.t, leg.thrust)(t)) * mass_kg / most_n).max() - 1)
            arc = Trajectory((leg,))
            errors += [1.0 for body in engine.shadows if find_eclipses(arc, body)]
        if leg.mass_kg is not None:
            masses.append(engine.mass.value - leg.mass_kg - engine.fuel_kg(dv_m_s + spent_m_s))
        dv_m_s += spent_m_s[-1]
    fuel_kg = engine.fuel_kg(dv_m_s + MOST_HIDDEN_M_S)
    return float(np.max([*errors, *(np.abs(own).max() / fuel_kg for own in masses)]))

"""What `transfer` and `refine` share under thrust: checks, metrics, the table of arcs, a figure."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tubeway import DAY_S, Array, Engine, Figure, InputError, Leg, Model, Table, Trajectory, norm
from tubeway_plugins.results import columns_of, table_in

METRICS = {
    "fuel_kg": "With an engine, the fuel that it spends.",
    "thrust_days": "With an engine, the time on its arcs of thrust.",
}
TABLES = {"arcs": "With an engine, each arc of thrust: its start, its length, its Δv and its fuel."}


def check_keys(engine: Engine | None, minimize: str, model: Model | None) -> None:
    """Refuse `minimize = "time"` without an engine, and an engine that the model cannot fly."""
    if minimize == "time" and not engine:
        raise InputError(
            "Impulses make any flight as short as you like. Add an engine.", "minimize"
        )
    if engine and model:
        engine.check(model)


def check_engine(engine: Engine, model: Model, longest: float) -> None:
    """Refuse an engine that a model cannot fly, or whose coasts take all of the longest flight."""
    engine.check(model)
    coasts = sum(own.of(model) for own in (engine.start_coast, engine.end_coast) if own)
    if coasts >= longest:
        raise InputError(
            f"Its coasts take {coasts * model.time_days:.4g} d of the "
            f"{longest * model.time_days:.4g} that are allowed. Shorten them, or allow more time.",
            "engine",
        )


def arcs_of(path: Trajectory) -> list[Trajectory]:
    """The thrust arcs: each run of consecutive legs under thrust."""
    runs: list[list[Leg]] = [[]]
    for leg in path.legs:
        if leg.thrust is not None:
            runs[-1].append(leg)
        elif runs[-1]:
            runs.append([])
    return [Trajectory(tuple(run)) for run in runs if run]


def metrics_of(path: Trajectory) -> dict[str, Any]:
    """The values of `METRICS`, if the path has an engine."""
    return {"fuel_kg": path.fuel_kg, "thrust_days": path.thrust_days} if path.engine else {}


def tables_of(path: Trajectory) -> dict[str, Table]:
    """The table of arcs, if the path has an engine that runs."""
    rows = [
        {
            "start_days": days_into(path, arc.legs[0].seconds[0]),
            "days": arc.days,
            "dv_m_s": arc.midcourse_m_s,
            "fuel_kg": arc.fuel_kg,
        }
        for arc in arcs_of(path)
    ]
    return {"arcs": table_in(None, columns_of(rows))} if path.engine and rows else {}


def days_into(path: Trajectory, seconds: Any) -> Any:
    """Times on a path's clock, in days from its start."""
    return (seconds - path.legs[0].seconds[0]) / DAY_S


def figures(path: Trajectory, switching: Array | None) -> Iterator[Figure]:
    """The throttle with the switching function, and the mass, if the path has an engine."""
    if not path.engine:
        return
    days = np.concatenate([days_into(path, leg.seconds) for leg in path.legs])
    masses = np.concatenate([np.asarray(leg.mass_kg) for leg in path.legs])
    accelerations = [0 * leg.t if leg.thrust is None else norm(leg.thrust) for leg in path.legs]
    throttle = np.concatenate(accelerations) * masses / path.engine.thrust.value
    label = f"share of {path.engine.thrust}, and switching function"
    figure = Figure("Thrust and switching function", "days", label)
    figure.line(np.c_[days, throttle], "thrust", "burn")
    if switching is not None:
        when = days_into(path, path.model.seconds(switching[:, 0]))
        shown = np.c_[when, switching[:, 1]][(when >= 0) & (when <= days[-1])]
        figure.line(shown, "switching function", "path").rule(y=0.0)
    yield figure
    yield Figure("Mass", "days", "mass (kg)").line(np.c_[days, masses], "mass", "path")

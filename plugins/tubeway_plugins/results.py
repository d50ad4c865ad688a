"""Metrics and tables that several stages give alike."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tubeway import DAY_S, Array, Epoch, Leg, Model, System, Table, Trajectory, norm

# The columns of a state: nondimensional, and in km and km/s.
COMPONENTS = ("x", "y", "z", "vx", "vy", "vz")
COMPONENTS_KM = ("x_km", "y_km", "z_km", "vx_km_s", "vy_km_s", "vz_km_s")
YEAR_DAYS = 365.25  # the Julian year
YEAR_S = YEAR_DAYS * DAY_S
DELAY = {"delay_days": "The time to the start from the model's epoch, or from its given phases."}
NOTICE = {"notice": "What else to know of the result, such as that it is on the edge of a limit."}
LIFTOFF = {
    "liftoff_date": "When the launch lifts off, if the start has a `site`.",
    "azimuth_deg": "Its inertial heading then, east of north.",
    "coast_minutes": "The time from then to the start.",
}
FIRST_LEAP_S = -28 * YEAR_S  # 1972, before which UTC had no leap seconds
# With mu alone the units of length and time are taken as 1 km and 1 s.
BARE = {"days": ("time", DAY_S), "_m_s": ("", 1e-3), "_km": ("", 1.0)}


def delay(trajectory: Trajectory, model: Model | None) -> dict[str, float]:
    """The metric in `DELAY`, if the `model` that was asked for has a time from which to count."""
    leg = trajectory.legs[0]
    if not any(
        getattr(model, key, None) for key in ("epoch", "phase", "sun_phase", "moon_phase", "phases")
    ):
        return {}
    return {"delay_days": float(leg.seconds[0] - leg.model.seconds(leg.model.start_time)) / DAY_S}


def liftoff(trajectory: Trajectory) -> dict[str, Any]:
    """The metrics in `LIFTOFF`, if the trajectory starts from a launch site."""
    if not (trajectory.start and trajectory.start.site):
        return {}
    leg = trajectory.legs[0]
    t, azimuth = trajectory.start.liftoff(leg.model, float(leg.t[0]), leg.states[0])
    dates = dates_of(leg.model, np.array([t]))
    assert dates is not None
    return dict(
        zip(LIFTOFF, (str(dates[0]), np.degrees(azimuth), (leg.t[0] - t) / 60), strict=True)
    )


def c3_km2_s2(leg: Leg, index: int, body: str) -> float:
    """Twice the two-body energy about a body, at one sample of a leg."""
    r, v = np.split(leg.model.relative(body, leg.t[index], leg.states[index]), 2)
    return float(v @ v - 2 * leg.model.body(body).gm / norm(r))


def dates_of(model: Model, seconds: Array) -> Array | None:
    """The dates of some of a model's seconds, in a trajectory's form, if it has a calendar."""
    if (zero := model.date(0.0)) is None:
        return None
    seconds = zero.seconds + np.asarray(seconds, float)
    scale = "UTC" if (seconds > FIRST_LEAP_S).all() else "TDB"
    return np.array([f"{date} {scale}" for date in Epoch.iso_all(seconds, scale, digits=0)], str)


def columns_of(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """Rows with the same keys, as columns."""
    return {key: [row[key] for row in rows] for key in rows[0]}


def table_in(system: System | None, columns: Mapping[str, Any]) -> Table:
    """A table whose columns lose their units, in name and in size, if the system has only a mu."""
    found = {}
    for name, column in columns.items():
        column = np.asarray(column)
        for suffix, (bare, factor) in BARE.items():
            if system and not system.dimensional and name.endswith(suffix):
                name, column = name.removesuffix(suffix) + bare, factor * column
        found[name] = column
    return Table(found)

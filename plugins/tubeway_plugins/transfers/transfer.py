"""The `transfer` stage: from any start to any end, in any model."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from math import inf
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tubeway import (
    Altitude,
    AtTerminus,
    Context,
    End,
    Engine,
    InputError,
    Model,
    Orbit,
    PositiveDuration,
    Rendezvous,
    Result,
    Route,
    Stage,
    Stay,
    Trajectory,
    search,
    search_with_thrust,
)
from tubeway_plugins.keys import blamed
from tubeway_plugins.models.checks import check_dated
from tubeway_plugins.phase_space.termini import check_flight_path_angle
from tubeway_plugins.results import DELAY, LIFTOFF, NOTICE, c3_km2_s2, delay, liftoff
from tubeway_plugins.transfers import findings, powered
from tubeway_plugins.transfers.ends import On, Place, State, StayOn, min_altitudes_km
from tubeway_plugins.transfers.low_thrust.spiral_ends import SpiralEnds
from tubeway_plugins.transfers.max_eclipse import MaxEclipse, eclipse_limit

EFFORT = Field(1.0, ge=0.05, le=1000)


class Transfer(Stage[Trajectory]):
    """The cheapest transfer between any two ends, found in the stage's own model with no guess.

    It tries direct arcs, powered flybys, tubes and the way out toward the libration points, with
    every body that the model has, over the dates of the window.
    """

    start: Orbit | Trajectory | Place | On | State
    """A terminus, an orbit, `{ on, phase }`, a rendezvous `{ on }`, or `{ state }`."""
    end: Orbit | Trajectory | Place | On | State
    """The same. A terminus with neither `orbit` nor `c3` is a flyby, or an entry, at any speed."""
    via: list[Place | StayOn] = Field([], max_length=8)
    """What must happen on the way, in order: a periapsis, or a stay on an orbit."""
    max_duration: PositiveDuration | None = None
    """The longest flight."""
    duration: PositiveDuration | None = None
    """The exact flight time, in place of `max_duration`. Two dates need neither."""
    window: PositiveDuration | None = None
    """Start within this time after the model's epoch. Without it or a date, start at the epoch."""
    burns: int = Field(4, ge=0, le=20)
    """The most midcourse burns, those on an orbit included."""
    minimize: Literal["dv", "midcourse", "time"] = "dv"
    """Whether the burns at the termini count too, or only the others. With an engine, the time."""
    engine: Engine | None = None
    """Finite thrust in place of every burn that counts: `{ thrust, mass, specific_impulse }`."""
    min_altitude: Altitude | None = None
    """The least height of a pass of any body. By default a twentieth of its radius."""
    max_eclipse: MaxEclipse | None = None
    """The longest eclipse, penumbra included: a time, or `{ earth = "0 min", moon = "1 h" }`."""
    effort: float = EFFORT
    """A factor on the length of the search."""

    metrics: ClassVar = {
        "c3_km2_s2": "Twice the two-body energy about the start's body, after any burn there.",
        "apoapsis_km": "The greatest distance from the heavier of the bodies at the two ends.",
        "stay_days": "The length of the stay, or a list if there are several.",
        "stray_km": "Its largest distance from the orbit's three-body path, or a list.",
        **DELAY,
        **LIFTOFF,
        **NOTICE,
        **powered.METRICS,
    }
    tables: ClassVar = {
        "front": "The corrected transfers that are cheaper than every quicker one.",
        "families": "One corrected transfer of each family that was found, the cheapest first.",
        **powered.TABLES,
    }

    @model_validator(mode="after")
    def _possible(self) -> Self:
        """Refuse what shows before any orbit exists."""
        self.one_of("max_duration", "duration", required=False)
        powered.check_keys(self.engine, self.minimize, self.model)
        if self.engine and "burns" in self.model_fields_set:
            raise InputError("An engine's arcs are as many as pay. Remove it.", "burns")
        if self.minimize == "time" and self.duration:
            raise InputError("The least time is asked for. Give a max_duration.", "duration")
        if isinstance(self.start, Place) and not (self.start.orbit or self.start.c3):
            words = 'Give it an orbit, such as "circular", or the c3 that a launcher gives.'
            raise InputError(f"Nothing sets the speed at the start. {words}", "start")
        for number, stop in enumerate(self.via):
            if isinstance(stop, Place) and (stop.orbit or stop.date or stop.site):
                key = "orbit" if stop.orbit else "date" if stop.date else "site"
                raise InputError(f"A flyby has no {key}. Remove it.", f"via.{number}.{key}")
        if self.window and getattr(self.start, "date", None):
            raise InputError("The start has a date. Remove the one or the other.", "window")
        for key, end in ("start", self.start), ("end", self.end):
            if isinstance(end, Place):
                check_flight_path_angle(end, key)
                if end.site and key == "end":
                    raise InputError("Only a transfer's start is launched. Remove it.", "end.site")
            if isinstance(end, Place | State) and self.model:
                self._ends(self.model, key)
        return self

    def check(self, context: Context) -> None:
        route = self.route(context.model)
        if self.engine:
            powered.check_engine(self.engine, route.model, route.duration[1])
            SpiralEnds(route, self.engine).check()

    def route(self, model: Model) -> Route:
        """What the keys ask for, in a model."""
        starts, ends = self._ends(model, "start"), self._ends(model, "end")
        via: list[AtTerminus | Stay] = []
        for number, stop in enumerate(self.via):
            with under(f"via.{number}"):
                via.append(
                    stop.stop(model, number) if isinstance(stop, StayOn) else stop.end(model, False)
                )
        with blamed("window"):
            window = model_duration(model, self.window.of(model), 0.0) if self.window else None
        (opens, closes), (soonest, latest) = starts[0].dates, ends[0].dates
        limit = self.duration or self.max_duration
        if isinstance(starts[0], Rendezvous) and not (window or getattr(model, "epoch", None)):
            window = closes - model.start_time  # any time along the other's trajectory
        elif opens != closes and not (soonest == latest and limit and not window):
            check_dated(model)
        if window and model.autonomous and not model.date(model.start_time):
            raise InputError("This model is the same at every time. Leave it out.", "window")
        if limit:
            with blamed("duration" if self.duration else "max_duration"):
                first = opens if opens == closes else None
                longest = model_duration(model, limit.of(model), window, first, bool(self.duration))
                duration = longest * bool(self.duration), longest
        elif latest < inf:
            first = opens if opens == closes else max(opens, model.start_time)
            duration, window = (0.0, latest - first), window or 0.0
            if latest <= first:
                raise InputError("The end is not after the start. Change a date.", "end")
        else:
            raise InputError(
                "Nothing limits the flight time. Give this, a duration, or a date to the end.",
                "max_duration",
            )
        if opens == closes and soonest == latest and duration[0] <= latest - opens <= duration[1]:
            duration = latest - opens, latest - opens
        altitudes_km = min_altitudes_km(model, self.min_altitude)
        keys: dict[str, Any] = {
            "window": window,
            "burns": self.burns,
            "min_altitude_km": altitudes_km,
            "max_eclipse": eclipse_limit(model, self.max_eclipse),
        }
        return Route(model, starts, ends, duration, via=via, **keys)

    def _ends(self, model: Model, key: str) -> list[End]:
        given = getattr(self, key)
        with under(key):
            if isinstance(given, Place):
                return [given.end(model, self.minimize != "midcourse")]
            if isinstance(given, State):
                return [given.end(model)]
            orbits = sum(not isinstance(end, Place | State) for end in (self.start, self.end))
            given = given if isinstance(given, On) else On(on=given)
            return given.ends(model, key, tubes=self.burns < orbits)

    def run(self, context: Context) -> Result:
        route = self.route(context.model)
        if self.engine:
            keys: dict[str, Any] = {"quickest": self.minimize == "time", "effort": self.effort}
            if spirals := SpiralEnds(route, self.engine):
                found = spirals.search(context, **keys)
            else:
                found = search_with_thrust(route, self.engine, context, **keys)
        else:
            found = search(route, context, effort=self.effort)
        best = found.designs[0]
        path, stays = best.trajectory, [stop for stop in route.via if isinstance(stop, Stay)]
        flown = next((leg for leg in path.legs if len(leg.t) > 1), path.legs[0])
        metrics: dict[str, Any] = {
            "c3_km2_s2": c3_km2_s2(path.legs[0] if path.start else flown, 0, best.start.center),
            "apoapsis_km": findings.apoapsis_km(path, findings.center_of(best)),
            **delay(path, self.model),
            **liftoff(path),
            **findings.notice(route, best),
            **powered.metrics_of(path),
        }
        if stays:
            days = [Trajectory((leg,)).days for leg in best.stays]
            strays = [stay.stray_km(leg) for stay, leg in zip(stays, best.stays, strict=True)]
            for key, each in ("stay_days", days), ("stray_km", strays):
                metrics[key] = each if len(each) > 1 else each[0]
        tables = {
            "front": findings.table_of(found.front),
            "families": findings.table_of(found.designs),
            **powered.tables_of(path),
        }
        return Result(path, metrics, tables, partial(findings.figures, route, found))


def model_duration(
    model: Model, time: float, window: float | None, start: float | None = None, exact: bool = False
) -> float:
    """The span of the model's own time that takes no longer than `time` of its units.

    The two differ where that time is an anomaly, and then the span depends on the start.
    """
    if model.has_dates:
        return time
    reach = window if window is not None else model.free_phase * (model.period or 0.0)
    starts = np.linspace(0, reach, 100) + (model.start_time if start is None else start)
    spans = model.time_at(model.seconds(starts) + time * model.time_s) - starts
    if exact and np.ptp(spans) > 1e-9 * time:
        raise InputError("This model's time is uneven, so the start must be fixed. Remove window.")
    return time if np.allclose(spans, time, rtol=1e-9, atol=0) else float(spans.min())


@contextmanager
def under(key: str) -> Iterator[None]:
    """Put the key of a table before that of any bad input inside the block."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error), ".".join(filter(None, [key, error.key]))) from None

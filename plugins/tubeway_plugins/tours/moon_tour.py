"""The `moon-tour` stage: given the moons to visit and a time limit, design the tour."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import tau
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from tubeway import (
    Altitude,
    BodyName,
    Context,
    Epoch,
    InputError,
    Length,
    Model,
    PositiveDuration,
    PositiveLength,
    Result,
    SolverError,
    Spec,
    Speed,
    Stage,
    Trajectory,
    TrajectoryTable,
)
from tubeway_plugins.keys import blamed
from tubeway_plugins.models.checks import check_dated
from tubeway_plugins.results import DELAY, NOTICE, delay
from tubeway_plugins.spice.origins import is_ephemeris
from tubeway_plugins.tours.figures import tour_figures
from tubeway_plugins.tours.leveraging import planner as leveraging
from tubeway_plugins.tours.moons import Moon, moons_of
from tubeway_plugins.tours.planner import Planner
from tubeway_plugins.tours.request import Plan, Request
from tubeway_plugins.tours.stops import Stop, check_moons, check_route
from tubeway_plugins.tours.summary import days_within, flybys, merit_m_s, patched_conic_m_s

RADIATION_RADII = 12.0  # of the planet; at Jupiter, midway between Europa and Ganymede
LEAST_ALTITUDE_KM = 100.0
SLACK_KM = 0.002  # by which a floor lies below a periapsis that is asked for at the same height


class Weights(Spec):
    """What counts besides Δv."""

    radiation_day: Speed
    """The Δv that is worth paying to spend one day less within `radiation_radius`."""


class MoonTour(Stage[Trajectory]):
    """One continuous trajectory that visits moons in turn, for the least Δv within a time limit."""

    stops: tuple[Stop, ...] = Field(min_length=2, max_length=8)
    """Moons of one planet, in any order."""
    max_duration: PositiveDuration
    """The longest flight, with its stays. More time allows more gravity assists."""
    window: PositiveDuration | None = None
    """Start within this time after the epoch. By default the first two moons' synodic period."""
    begin: Literal["exterior", "interior"] | None = None
    """The realm from which a first capture is entered. By default that away from the next stop."""
    assists: tuple[BodyName, ...] | None = None
    """Further moons that may be used for flybys. By default those between the stops."""
    min_altitude: Altitude | dict[BodyName, Altitude] = Length(LEAST_ALTITUDE_KM)
    """The least height of any pass of any moon, or a table by moon. One left out has 100 km."""
    radiation_radius: PositiveLength | None = None
    """The distance from the planet within which time is counted. By default 12 of its radii."""
    minimize: Literal["dv"] | Weights = "dv"
    """Δv alone, or a table that weighs the time within `radiation_radius` against it."""
    front: int = Field(0, ge=0, le=20)
    """The quicker tours to correct too, in place of the estimates in the table `front`."""
    beam: int = Field(300, ge=30, le=20_000)
    """The paths that each beam of the search keeps. Its time and memory grow in proportion."""

    metrics: ClassVar = {
        "capture_loops": "The whole turns about the moon in each temporary capture, in order.",
        "lowest_altitude_km": "The least height above any moon.",
        "patched_conic_m_s": "The same stops, joined by Hohmann ellipses and burns at periapsis.",
        "radiation_days": "The time spent within `radiation_radius`.",
        "flybys": "The gravity assists between the stops: passes within 8 Hill radii that change "
        "the orbit. The report's timeline marks only those within 3.",
        "stay_days": "The time in orbit at each middle stop that has one, in order.",
        **DELAY,
        **NOTICE,
    }
    tables: ClassVar = {
        "front": "The least Δv at each flight time. A row whose `status` is `corrected` is a true "
        "tour, `STAGE.front.N` for its `tour` N. Any other is an `estimate` of the search.",
        "flybys": "Each gravity assist, with the orbit and the nearest resonance that it leads to.",
    }

    def check(self, context: Context) -> None:
        model = context.model
        check_dated(model)
        check_route(model, self.stops, self._least_km(model))
        for key in ("assists", "min_altitude"):
            if isinstance(names := getattr(self, key), tuple | dict):
                with blamed(key):
                    check_moons(model, names)
        if self.begin and not self.stops[0].required_loops:
            raise InputError("The tour does not start with a capture. Remove begin.", "begin")
        if isinstance(self.minimize, Weights) and self.minimize.radiation_day.of(model) < 0:
            raise InputError(
                "A weight cannot be negative. Give 0 or more.", "minimize.radiation_day"
            )
        _check_times(request := self.request(model))
        if leveraging.applies(request):
            leveraging.check(request)

    def run(self, context: Context) -> Result:
        model, request = context.model, self.request(context.model)
        plans = [_plan(request, context)]
        notes = list(_add_quicker(plans, self.front, request, context))
        plan = min(plans, key=lambda own: merit_m_s(request, own.tour))
        tour, captures = plan.tour, [plan.captures[number] for number in sorted(plan.captures)]
        assists = flybys(tour, [*(capture.path for capture in captures), *plan.stays.values()])
        lowest_km = {name: tour.closest_km(name) for name in request.floors_km}
        notes += [
            f"The stay dips {floor_km - lowest_km[name]:.1f} km below min_altitude at {name}."
            for name, floor_km in request.floors_km.items()
            if plan.stays and lowest_km[name] < floor_km - 0.05
        ]
        baseline_m_s = patched_conic_m_s(request, plan)
        metrics = {
            "capture_loops": [capture.loops for capture in captures],
            "lowest_altitude_km": min(km - model.body(n).radius_km for n, km in lowest_km.items()),
            "patched_conic_m_s": baseline_m_s,
            "radiation_days": float(days_within(tour, request.radiation_km)[-1]),
            "flybys": len(assists),
            **(
                {"stay_days": [Trajectory((leg,)).days for leg in plan.stays.values()]}
                if plan.stays
                else {}
            ),
            **delay(tour, self.model),
            **({"notice": " ".join(notes)} if notes else {}),
        }
        front, drawn = (_front(request, plans, estimated) for estimated in (not self.front, True))
        figures = partial(tour_figures, request, plan, assists, drawn, baseline_m_s)
        return Result(tour, metrics, {"front": front, "flybys": assists}, figures)

    def request(self, model: Model) -> Request:
        """The keys as the planners take them."""
        moons = sorted(moons_of(model), key=lambda moon: moon.system.length_km)
        names, stopped = [moon.name for moon in moons], [stop.body for stop in self.stops]
        between = names[min(map(names.index, stopped)) : max(map(names.index, stopped))]
        allowed = {*stopped, *(between if self.assists is None else self.assists)}
        first, second = (Moon(model, name) for name in stopped[:2])
        window = self.window.of(model) if self.window else tau / abs(first.rate - second.rate)
        radiation_km = RADIATION_RADII * first.system.primary.radius_km
        if self.radiation_radius:
            radiation_km = self.radiation_radius.of(model) * model.length_km
        dose = self.minimize.radiation_day.of(model) if isinstance(self.minimize, Weights) else 0.0
        return Request(
            model=model,
            stops=self.stops,
            assists=tuple(name for name in names if name in allowed),
            floors_km=self._floors_km(model),
            limit=self.max_duration.of(model),
            window=(model.start_time, model.start_time + window),
            beam=self.beam,
            any_date=model.free_phase and not self.window,
            begin=self.begin,
            radiation_km=radiation_km,
            dose_m_s_per_day=dose * model.speed_m_s,
        )

    def _least_km(self, model: Model) -> dict[str, float]:
        """The least altitude at each body."""
        given = self.min_altitude
        table = given if isinstance(given, dict) else dict.fromkeys(model.masses, given)
        asked = {name: height.of(model) * model.length_km for name, height in table.items()}
        return dict.fromkeys(model.masses, LEAST_ALTITUDE_KM) | asked

    def _floors_km(self, model: Model) -> dict[str, float]:
        """The least distance from each moon. No pass is below a capture's lowest periapsis."""
        least_km, moons = self._least_km(model), moons_of(model)
        floors_km = {m.name: m.system.secondary.radius_km + least_km[m.name] for m in moons}
        for name, floor_km in floors_km.items():
            own = [stop for stop in self.stops if stop.body == name]
            asked_km = [s.periapsis.radius_km(model) - SLACK_KM for s in own if s.periapsis]
            raised = own and all(stop.required_loops and stop.periapsis for stop in own)
            floors_km[name] = min(asked_km if raised else [floor_km, *asked_km])
        return floors_km


def _check_times(request: Request) -> None:
    """Refuse stays that leave no time to travel, and dates that the model does not cover."""
    model, (earliest, latest) = request.model, request.window
    if request.stays >= request.limit:
        raise InputError(
            f"The stays alone take {request.stays * model.time_days:g} days. Allow more.",
            "max_duration",
        )
    if latest + request.limit > model.span[1]:
        first, last, end = (Epoch(t).iso("TDB")[:10] for t in (*model.span, latest + request.limit))
        key = "window" if latest > model.span[1] else "max_duration"
        remedy = "a kernel with later dates"
        if is_ephemeris(model):
            bodies = [body.naif for body in model.masses.values()]
            if command := model.spice.fetch_command(bodies, earliest, latest + request.limit):
                remedy = f"more dates, by {command}"
        raise InputError(
            f"The tour may last until {end}, but the kernels cover {first} to {last}. "
            f"Give an earlier epoch, a shorter {key}, or {remedy}.",
            key,
        )


def _plan(request: Request, context: Context) -> Plan:
    """The tour, by the method that suits it."""
    if leveraging.applies(request):
        return leveraging.plan(request, context)
    return Planner(request, context).plan()


def _add_quicker(
    plans: list[Plan], count: int, request: Request, context: Context
) -> Iterator[str]:
    """Add tours at even steps of time below the first one's, and tell of those that fail."""
    day = request.model.time_days
    quickest, slowest = plans[0].estimates[:, 0].min(), plans[0].tour.days / day
    for limit in np.linspace(quickest, slowest, count + 2)[1:-1]:
        try:
            plans.append(_plan(replace(request, limit=min(limit, request.limit)), context))
        except SolverError:
            yield f"No tour was found for the front within {limit * day:.1f} days."


def _front(request: Request, plans: Sequence[Plan], estimated: bool) -> TrajectoryTable:
    """The tours in order of time, with the search's estimates among them if `estimated`."""
    rows: list[tuple[float, float, Trajectory | None]] = [
        (plan.tour.days, plan.tour.dv_m_s, plan.tour) for plan in plans
    ]
    if estimated:
        rows += [(time * request.model.time_days, m_s, None) for time, m_s in plans[0].estimates]
    days, dv_m_s, tours = zip(*sorted(rows, key=lambda row: row[0]), strict=True)
    flown = np.array([tour is not None for tour in tours])
    columns = {
        "days": np.array(days),
        "dv_m_s": np.array(dv_m_s),
        "status": np.where(flown, "corrected", "estimate"),
        "tour": flown * np.arange(1, len(rows) + 1),
    }
    return TrajectoryTable(columns, trajectories=tours)

"""`transfer` with an engine, where an end lies too deep in a well for the search under thrust.

Between two orbits about bodies the whole is a `Voyage`. Where the other end is of any other kind, a
spiral leads from the deep end to a high orbit, and the search does the rest.
"""

from collections.abc import Mapping
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from tubeway import (
    Angle,
    AtState,
    AtTerminus,
    Context,
    Design,
    End,
    Engine,
    InputError,
    JacobiOrbit,
    Leg,
    Length,
    Route,
    SearchResult,
    Terminus,
    Trajectory,
    search_with_thrust,
)
from tubeway_plugins.transfers.low_thrust import wells
from tubeway_plugins.transfers.low_thrust.orbit_change import spiral
from tubeway_plugins.transfers.low_thrust.qlaw import Conic, Goal
from tubeway_plugins.transfers.low_thrust.sampling import thinned
from tubeway_plugins.transfers.low_thrust.steering import Point
from tubeway_plugins.transfers.low_thrust.trip import Trip, revolutions_from
from tubeway_plugins.transfers.low_thrust.voyage import SLACK, Voyage, check_limits, travelled

DEEP = 15  # revolutions from an end, beyond which the search under thrust has no guesses
BELOW_MOON = 0.45  # of a moon's distance: the orbit from which the search can reach its realm
ORBIT_KEYS = {"body", "altitude", "radius", "inclination", "orbit", "c3"}


class DeepEnds:
    """A route as spirals see it. It is false if the search under thrust can do without them."""

    def __init__(self, route: Route, engine: Engine) -> None:
        self.route, self.engine, self.model = route, engine, route.model
        self.km_s2 = engine.thrust_n / engine.mass.value / 1e3
        start, end = _place(route.starts[0], route.ends[0]), _place(route.ends[0], route.starts[0])
        self.places = start, end = start, end if end and end.orbit else None
        self.deep = [self._is_deep(start, end), self._is_deep(end, start)]
        self.whole = False
        if start and end and not (route.via or _extras(start) or _extras(end) or self._timed):
            up, hub, down = wells.wells_between(self.model, start.body, end.body)
            nested = max(len(up), len(down)) > 1
            self.whole = bool(hub and (start.orbit or (len(up) == 1 and down)))
            self.whole &= nested or any(self.deep)

    def __bool__(self) -> bool:
        return self.whole or any(self.deep)

    def _is_deep(self, place: Terminus | None, other: Terminus | None) -> bool:
        if not (place and place.orbit):
            return False
        other = other if other and other.orbit else None
        return revolutions_from(self.model, place, self.km_s2, other) > DEEP

    @property
    def _timed(self) -> bool:
        return bool(self.route.duration[0] or np.isfinite(self.route.ends[0].dates).any())

    def check(self) -> None:
        """Refuse what a spiral cannot meet."""
        for key, place, deep in zip(("start", "end"), self.places, self.deep, strict=True):
            if place and deep and (extras := _extras(place)):
                words = "This end is a spiral's, which meets only a height and an inclination."
                raise InputError(f"{words} Leave it out.", f"{key}.{extras[0]}")
        if self and self.route.max_eclipse:
            words = "A spiral cannot avoid eclipses. To coast through them, give engine.shadows."
            raise InputError(words, "max_eclipse")
        if self.deep[1] and self._timed:
            raise InputError(
                "The transfer ends in a spiral of many revolutions, which cannot be timed exactly. "
                "Give a max_duration, in place of a duration or a date of the end.",
                "duration" if self.route.duration[0] else "end.date",
            )
        for trip in self._trips(False, 1.0, np.random.default_rng(0)):
            if trip:
                trip.check()

    def _trips(self, quickest: bool, effort: float, rng: np.random.Generator) -> list[Trip | None]:
        """The whole, or the spiral at each end that has one."""
        route, floors = self.route, self.route.min_altitude_km
        if not isinstance(floors, Mapping):
            floors = dict.fromkeys(self.model.masses, floors)
        keys: dict[str, Any] = {
            "model": self.model,
            "engine": self.engine,
            "opens": route.departure[0],
            "window": float(np.ptp(route.departure)),
            "longest": route.duration[1],
            "quickest": quickest,
            "min_altitude_km": floors,
            "effort": effort,
            "rng": rng,
        }
        start, end = self.places
        if self.whole and start and end:
            return [Trip(start=start, end=end, **keys)]
        return [
            Trip(start=place, end=place, **keys) if place and deep else None
            for place, deep in zip(self.places, self.deep, strict=True)
        ]

    def search(self, context: Context, *, quickest: bool, effort: float) -> SearchResult:
        """The one transfer that is found."""
        first, *last = self._trips(quickest, effort, context.rng())
        if last:
            design = self._around_search(first, last[0], context, quickest, effort)
        else:
            assert first
            path, switching = travelled(first, context)
            ends = self.route.starts[0], self.route.ends[0]
            design = Design(
                trajectory=path,
                cost_m_s=path.dv_m_s,
                guess_m_s=path.dv_m_s,
                start=ends[0],
                end=ends[1],
                stays=[],
                counterpart_legs=(None, None),
                nodes=[],
                switching=switching,
                _met=ends,
            )
        return SearchResult([design], np.array([[design.trajectory.days, design.cost_m_s]]))

    def _around_search(
        self, out: Trip | None, down: Trip | None, context: Context, quickest: bool, effort: float
    ) -> Design:
        model, route, engine = self.model, self.route, self.engine
        legs, reserve = list[Leg](), 0.0
        if down:
            radius_km = wells.handover_km(model, down.end.body, self.km_s2)
            high = down.end.replace(altitude=None, radius=Length(radius_km), orbit="circular")
            km_s = wells.speed_at(model, down.end) - wells.speed_at(model, high)
            reserve = min(SLACK * km_s / self.km_s2 / model.time_s, 0.9 * route.duration[1])
            route = replace(route, ends=[AtTerminus(model, high)])
            engine = engine.replace(end_coast=None)
        if out:
            voyage, goal = Voyage(out), self._toward(out, route.ends[0])
            voyage.begin(goal)
            with context.progress(f"Spiralling out from {out.start.body}"):
                body = out.start.body
                legs = voyage.legs + thinned(spiral(out, voyage.point, body, goal, inf), body)
            t, state, mass_kg = Point.on(legs[-1], -1) if legs else voyage.point
            spent = t - out.opens
            if spent + reserve >= route.duration[1]:
                raise InputError(
                    f"The spirals alone take {(spent + reserve) * model.time_days:.4g} days. "
                    "Allow more, or raise the thrust.",
                    "max_duration",
                )
            route = replace(
                route,
                starts=[AtState(model, state, dates=(t, t))],
                window=None,
                duration=(max(route.duration[0] - spent, 0.0), route.duration[1] - spent),
            )
            engine = engine.replace(mass=f"{mass_kg!r} kg", fuel=None, start_coast=None)
        route = replace(route, duration=(route.duration[0], route.duration[1] - reserve))
        found = search_with_thrust(route, engine, context, quickest=quickest, effort=effort)
        design = found.designs[0]
        legs += design.trajectory.legs
        ends = (out.start if out else design.trajectory.start), design.trajectory.end
        if down:
            voyage = Voyage(down)
            voyage.legs, ends = legs, (ends[0], down.end)
            with context.progress(f"Spiralling down to {down.end.body}"):
                voyage.descend()
            legs = voyage.legs
        path = Trajectory(tuple(legs), *ends, engine=self.engine)
        check_limits(path, self.engine, self.route.duration[1])
        cost_m_s = design.cost_m_s + path.midcourse_m_s - design.trajectory.midcourse_m_s
        start = self.route.starts[0] if out else design.start
        return replace(design, trajectory=path, cost_m_s=cost_m_s, start=start)

    def _toward(self, trip: Trip, end: End) -> Goal:
        """The orbit about the start's body from which the search goes on to an end."""
        model, body, t = self.model, trip.start.body, trip.opens
        gm, radius_km = model.body(body).gm, wells.handover_km(model, body, self.km_s2)
        if isinstance(end, AtState) and end.center == body:
            when = float(np.clip(t, *end.dates))
            conic = Conic.of(gm, model.relative(body, when, end.state))
            axis_km, e = gm / float(conic.speed) ** 2, float(conic.eccentricity)
            if axis_km < radius_km:
                return Goal(gm, axis_km * (1 - e), axis_km * (1 + e), conic.normal, 0.0)
        up, _, down = wells.wells_between(model, body, end.center)
        if down and not up:
            radius_km = min(radius_km, BELOW_MOON * model.body(down[0]).distance_km)
            return Goal(gm, radius_km, radius_km, wells.plane_of(model, down[0], t), 0.0)
        return Goal(gm, radius_km, radius_km, model.pole(body, t), None)


def _place(end: End, other: End) -> Terminus | None:
    """The terminus of an end that thrust must leave or reach, at the cheapest of any ranges."""
    if not isinstance(end, AtTerminus) or isinstance(end.terminus.orbit, JacobiOrbit):
        return None
    place = end.upper or end.terminus
    if place.orbit and not end.count_burn:
        return None
    if end.upper and end.terminus.inclination and place.inclination:
        wanted = (
            isinstance(other, AtTerminus)
            and other.center == end.center
            and other.terminus.inclination
        )
        tilt = np.clip(
            wanted.value if wanted else 0.0, end.terminus.inclination.value, place.inclination.value
        )
        place = place.replace(inclination=Angle(float(tilt)))
    return place if place.orbit or place.c3 else None


def _extras(place: Terminus) -> list[str]:
    """The keys of a terminus that a spiral cannot meet."""
    return [key for key, given in place if given and key not in ORBIT_KEYS]

"""`transfer` with an engine, where an end takes too many revolutions for the search under thrust.

Between two orbits about bodies, `SpiralBuilder` designs the whole. Where the other end is of any
other kind, a spiral joins the low orbit to a high one, and the search does the rest.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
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
from tubeway_plugins.transfers.low_thrust import geometry
from tubeway_plugins.transfers.low_thrust.builder import (
    BUILDER,
    SpiralBuilder,
    check_limits,
    design_spiral,
)
from tubeway_plugins.transfers.low_thrust.orbit_change import fly_spiral
from tubeway_plugins.transfers.low_thrust.problem import SpiralProblem, revolutions_from
from tubeway_plugins.transfers.low_thrust.qlaw import Conic, TargetOrbit
from tubeway_plugins.transfers.low_thrust.sampling import thin_samples
from tubeway_plugins.transfers.low_thrust.steering import Point

ORBIT_KEYS = {"body", "altitude", "radius", "inclination", "orbit", "c3"}


@dataclass(frozen=True)
class SpiralEndSettings:
    """When an end of `transfer` is flown as a spiral, and where that spiral ends."""

    min_revolutions: int = 15
    """From an end. Beyond so many, the search under thrust has no guesses."""
    below_moon: float = 0.45
    """The share of a moon's distance from which the search can reach its realm."""
    max_reserve: float = 0.9
    """The most of the flight time that is set aside for a spiral at the end."""


SETTINGS = SpiralEndSettings()


class SpiralEnds:
    """Which ends of a route are flown as spirals. It is false if none is."""

    def __init__(self, route: Route, engine: Engine) -> None:
        self.route, self.engine, self.model = route, engine, route.model
        self.km_s2 = engine.thrust_n / engine.mass.value / 1e3
        start, end = (
            _terminus_of(route.starts[0], route.ends[0]),
            _terminus_of(route.ends[0], route.starts[0]),
        )
        self.places = start, end = start, end if end and end.orbit else None
        self.spirals = [self._needs_spiral(start, end), self._needs_spiral(end, start)]
        self.whole = False
        if (
            start
            and end
            and not (route.via or _unmet_keys(start) or _unmet_keys(end) or self._timed)
        ):
            up, central, down = geometry.bodies_between(self.model, start.body, end.body)
            nested = max(len(up), len(down)) > 1
            self.whole = bool(central and (start.orbit or (len(up) == 1 and down)))
            self.whole &= nested or any(self.spirals)

    def __bool__(self) -> bool:
        return self.whole or any(self.spirals)

    def _needs_spiral(self, place: Terminus | None, other: Terminus | None) -> bool:
        if not (place and place.orbit):
            return False
        other = other if other and other.orbit else None
        return revolutions_from(self.model, place, self.km_s2, other) > SETTINGS.min_revolutions

    @property
    def _timed(self) -> bool:
        return bool(self.route.duration[0] or np.isfinite(self.route.ends[0].dates).any())

    def check(self) -> None:
        """Refuse what a spiral cannot meet."""
        for key, place, spirals in zip(("start", "end"), self.places, self.spirals, strict=True):
            if place and spirals and (unmet := _unmet_keys(place)):
                words = "This end is a spiral's, which meets only a height and an inclination."
                raise InputError(f"{words} Leave it out.", f"{key}.{unmet[0]}")
        if self and self.route.max_eclipse:
            words = "A spiral cannot avoid eclipses. To coast through them, give engine.shadows."
            raise InputError(words, "max_eclipse")
        if self.spirals[1] and self._timed:
            raise InputError(
                "The transfer ends in a spiral of many revolutions, which cannot be timed exactly. "
                "Give a max_duration, in place of a duration or a date of the end.",
                "duration" if self.route.duration[0] else "end.date",
            )
        for problem in self._problems(False, 1.0, np.random.default_rng(0)):
            if problem:
                problem.check()

    def _problems(
        self, quickest: bool, effort: float, rng: np.random.Generator
    ) -> list[SpiralProblem | None]:
        """One problem for the whole route, or else one for each end: None if it has no spiral."""
        route, floors = self.route, self.route.min_altitude_km
        if not isinstance(floors, Mapping):
            floors = dict.fromkeys(self.model.masses, floors)
        keys: dict[str, Any] = {
            "model": self.model,
            "engine": self.engine,
            "earliest_start": route.departure[0],
            "window": float(np.ptp(route.departure)),
            "longest": route.duration[1],
            "quickest": quickest,
            "min_altitude_km": floors,
            "effort": effort,
            "rng": rng,
        }
        start, end = self.places
        if self.whole and start and end:
            return [SpiralProblem(start=start, end=end, **keys)]
        return [
            SpiralProblem(start=place, end=place, **keys) if place and spirals else None
            for place, spirals in zip(self.places, self.spirals, strict=True)
        ]

    def search(self, context: Context, *, quickest: bool, effort: float) -> SearchResult:
        """The one transfer that is found."""
        first, *last = self._problems(quickest, effort, context.rng())
        if last:
            design = self._search_between_spirals(first, last[0], context, quickest, effort)
        else:
            assert first
            path, switching = design_spiral(first, context)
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

    def _search_between_spirals(
        self,
        out: SpiralProblem | None,
        down: SpiralProblem | None,
        context: Context,
        quickest: bool,
        effort: float,
    ) -> Design:
        """A spiral out from the start, the search under thrust, and a spiral down to the end."""
        route, engine, legs, reserve = self.route, self.engine, list[Leg](), 0.0
        if down:
            high, reserve = self._handover_orbit(down.end)
            route = replace(route, ends=[AtTerminus(self.model, high)])
            engine = engine.replace(end_coast=None)
        if out:
            legs, point = self._spiral_out(out, route.ends[0], context)
            route = _route_after(route, point, point.t - out.earliest_start, reserve)
            engine = engine.replace(mass=f"{point.mass_kg!r} kg", fuel=None, start_coast=None)
        route = replace(route, duration=(route.duration[0], route.duration[1] - reserve))
        found = search_with_thrust(route, engine, context, quickest=quickest, effort=effort)
        design = found.designs[0]
        legs += design.trajectory.legs
        ends = (out.start if out else design.trajectory.start), design.trajectory.end
        if down:
            builder = SpiralBuilder(down)
            builder.legs, ends = legs, (ends[0], down.end)
            with context.progress(f"Spiralling down to {down.end.body}"):
                builder.descend()
            legs = builder.legs
        path = Trajectory(tuple(legs), *ends, engine=self.engine)
        check_limits(path, self.engine, self.route.duration[1])
        cost_m_s = design.cost_m_s + path.midcourse_m_s - design.trajectory.midcourse_m_s
        start = self.route.starts[0] if out else design.start
        return replace(design, trajectory=path, cost_m_s=cost_m_s, start=start)

    def _handover_orbit(self, end: Terminus) -> tuple[Terminus, float]:
        """The high orbit on which the search ends, and the time to leave for the spiral from it."""
        model = self.model
        radius_km = geometry.handover_km(model, end.body, self.km_s2)
        high = end.replace(altitude=None, radius=Length(radius_km), orbit="circular")
        km_s = geometry.speed_at(model, end) - geometry.speed_at(model, high)
        needed = BUILDER.time_slack * km_s / self.km_s2 / model.time_s
        return high, min(needed, SETTINGS.max_reserve * self.route.duration[1])

    def _spiral_out(
        self, problem: SpiralProblem, end: End, context: Context
    ) -> tuple[list[Leg], Point]:
        """The spiral from the start to where the search takes over, and its last point."""
        builder, target, body = (
            SpiralBuilder(problem),
            self._handover_target(problem, end),
            problem.start.body,
        )
        builder.begin(target)
        with context.progress(f"Spiralling out from {body}"):
            builder.legs += thin_samples(
                fly_spiral(problem, builder.point, body, target, inf), body
            )
        return builder.legs, builder.point

    def _handover_target(self, problem: SpiralProblem, end: End) -> TargetOrbit:
        """The orbit about the start's body from which the search goes on to an end."""
        model, body, t = self.model, problem.start.body, problem.earliest_start
        gm, radius_km = model.body(body).gm, geometry.handover_km(model, body, self.km_s2)
        if isinstance(end, AtState) and end.center == body:
            when = float(np.clip(t, *end.dates))
            conic = Conic.of(gm, model.relative(body, when, end.state))
            axis_km, e = gm / float(conic.speed) ** 2, float(conic.eccentricity)
            if axis_km < radius_km:
                return TargetOrbit(gm, axis_km * (1 - e), axis_km * (1 + e), conic.normal, 0.0)
        up, _, down = geometry.bodies_between(model, body, end.center)
        if down and not up:
            radius_km = min(radius_km, SETTINGS.below_moon * model.body(down[0]).distance_km)
            return TargetOrbit(gm, radius_km, radius_km, geometry.plane_of(model, down[0], t), 0.0)
        return TargetOrbit(gm, radius_km, radius_km, model.pole(body, t), None)


def _route_after(route: Route, point: Point, spent: float, reserve: float) -> Route:
    """What is left of a route from a point that took some time to reach."""
    model, (shortest, longest) = route.model, route.duration
    if spent + reserve >= longest:
        raise InputError(
            f"The spirals alone take {(spent + reserve) * model.time_days:.4g} days. "
            "Allow more, or raise the thrust.",
            "max_duration",
        )
    start = AtState(model, point.state, dates=(point.t, point.t))
    duration = max(shortest - spent, 0.0), longest - spent
    return replace(route, starts=[start], window=None, duration=duration)


def _terminus_of(end: End, other: End) -> Terminus | None:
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


def _unmet_keys(place: Terminus) -> list[str]:
    """The keys of a terminus that a spiral cannot meet."""
    return [key for key, given in place if given and key not in ORBIT_KEYS]

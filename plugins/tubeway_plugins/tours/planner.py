"""The planner of tours by tubes and resonances, which designs one leg after another.

Each leg gets a share of the time that is left. Its ends are sampled, the map is searched between
them, and the best routes are corrected together with the end of the leg before. At each stay in
orbit, and at the end, the legs so far are optimised as one.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf

import numpy as np

from tubeway import Array, Context, Leg, SolverError, Trajectory
from tubeway_plugins.tours.captures import Capture, truncate_at_periapsis
from tubeway_plugins.tours.correction import SETTINGS as CORRECTION
from tubeway_plugins.tours.correction import correct_leg, is_short
from tubeway_plugins.tours.matching import Routes
from tubeway_plugins.tours.moons import moons_of
from tubeway_plugins.tours.parking import ParkingOrbit
from tubeway_plugins.tours.partial_tour import PartialTour, capture_of
from tubeway_plugins.tours.patched_map import PatchedMap
from tubeway_plugins.tours.request import Plan, Request
from tubeway_plugins.tours.search import best_departures, search
from tubeway_plugins.tours.selection import pareto_front
from tubeway_plugins.tours.summary import merit_m_s
from tubeway_plugins.tours.visits import Visits, sample_visits
from tubeway_plugins.tours.waypoints import (
    Waypoint,
    crossing_time,
    legs_of,
    log_separation,
    mean_period,
)

logger = logging.getLogger("tubeway.tours")


@dataclass(frozen=True)
class PlannerSettings:
    """How the legs' ends are sampled, and how the time is shared among the legs."""

    max_v_infinity: float = 0.3
    """At a terminus, over the moon's speed and the moons' `log_separation`. A Hohmann transfer has
    about 0.25."""
    captures_per_path: int = 1
    """The captures that are sampled for each path of the beam. They are slow to find."""
    visits_per_path: int = 8
    """The same for other visits."""
    inherited_inclination_time: float = 2.0
    """In units of `crossing_time`. A longer leg has hardly any burns with which to combine a plane
    change, so the tour carries the inclination from its start."""
    estimate_noise: float = 4e-4
    """Over the moons' speed. Estimates that differ by less come out alike once corrected."""
    overrun: float = 1.1
    """A leg that cannot keep to its share may take so many times its quickest route."""
    time_slack: float = 1.05
    """A leg may take so many times its chosen route, which gives the corrector room."""
    paths_per_restart: int = 200
    """The paths of the beam for each time that a short leg is searched again from its middle."""
    paths_per_search: int = 100
    """The paths of the beam for each independent search of a tour that is one long leg."""
    midcourse_share: float = 0.1
    """Below this share of midcourse burns the ends set that tour's cost, and one search will do."""
    direct_revolutions: int = 8
    """The most on a leg that crosses the orbit of a moon which it may not use. The map leaves that
    moon out, and so holds only briefly."""
    front_step: float = 0.01
    """The least relative saving between two rows of the front."""


SETTINGS = PlannerSettings()


@dataclass
class Planner:
    """The design of one tour. Times are the model's."""

    request: Request
    context: Context
    legs: list[Leg] = field(default_factory=list)
    """The tour up to the end of its last stay."""
    captures: dict[int, Capture] = field(default_factory=dict)
    stays: dict[int, Leg] = field(default_factory=dict)
    front: Array = field(default_factory=lambda: np.zeros((1, 2)))
    """The duration and the estimated cost of the best tours at each duration."""
    found: list[tuple[str, PartialTour, tuple[Leg, ...]]] = field(default_factory=list)
    """The name of each leg so far, the partial tour that it ends, and the arcs before that."""

    def plan(self) -> Plan:
        """The cheapest tour that was found, or a `SolverError` that names the leg that failed."""
        request, legs = self.request, legs_of(self.request)
        shares = np.array([crossing_time(origin.moon, target.moon) for origin, target in legs])
        so_far = PartialTour(request, legs[0][:1])
        for number, (origin, target) in enumerate(legs):
            name = f"{origin.moon.name.title()} to {target.moon.name.title()}"
            try:
                if number and not origin.entry_realm:
                    so_far = self._after_stay(so_far, origin)
                later = sum(_stay_time(request, own) for _, own in legs[number:-1])
                share = shares[number] / shares[number:].sum()
                so_far = self._add_leg(so_far, target, later, share, number)
            except SolverError as error:
                if len(legs) == 1:
                    raise
                done = "".join(map(self._describe, self.found))
                raise SolverError(f"Leg {number + 1}, {name}, failed. {error}{done}") from None
            self.found.append((name, so_far, tuple(self.legs)))

        last = self._optimize_whole(so_far)
        tour = Trajectory((*self.legs, *last.legs), request.stops[0].terminus, last.end)
        if target.required_loops:
            tour = truncate_at_periapsis(tour, self.captures[target.number])
        return Plan(tour, self.front + np.array([request.stays, 0.0]), self.captures, self.stays)

    def _add_leg(
        self, so_far: PartialTour, target: Waypoint, later: float, share: float, number: int
    ) -> PartialTour:
        """The tour with one more leg, which gets a `share` of the time left.

        `later` is the time that is set aside for the stays to come.
        """
        request, moons = self.request, (so_far.waypoints[-1].moon, target.moon)
        elapsed, period = self._elapsed(so_far), mean_period(*moons)
        left = request.limit - later - elapsed
        time = max(left * share, 1e-3 * period)
        if target.inclined and time > SETTINGS.inherited_inclination_time * crossing_time(*moons):
            free = not (so_far.parking or any(own.inclined for own in so_far.waypoints))
            target = replace(target, inherits_inclination=free)

        inner, outer = sorted(moon.system.length_km for moon in moons)
        direct = any(inner < moon.system.length_km < outer for moon in moons_of(request.model))
        searched = min(time, SETTINGS.direct_revolutions * period) if direct else time
        ends, start_time = self._sample_ends(so_far, target, number)
        leg_map = PatchedMap.between(*moons, request)
        found = search(request, leg_map, ends, start_time, searched, self.context, (number,))

        routes = found.routes
        self._extend_front(routes[routes.duration <= max(time, routes.duration.min())])
        if not target.last:
            time = _useful_time(routes, time, left, SETTINGS.estimate_noise * leg_map.speed_m_s)
        longer = replace(so_far, waypoints=(*so_far.waypoints, target))
        best = correct_leg(longer, found, elapsed + time, elapsed, self.context)
        retry = partial(self._search_again, leg_map, ends[1], elapsed + time)
        if not direct and is_short(longer, time):
            return self._restart_midway(best, retry, start_time, number)
        if not direct and target.last and not number:
            return self._repeat(best, partial(retry, longer, ends[0]))
        return best

    def _restart_midway(
        self, best: PartialTour, retry: Callable[..., PartialTour], since: float | None, number: int
    ) -> PartialTour:
        """Search a short leg, which began at `since`, again from states along its best route.

        Such a leg has large burns close to its first moon, which the map cannot represent, so its
        estimates say little about the arrivals. From a corrected state they are much sharper.
        """
        restarts = self.request.beam // SETTINGS.paths_per_restart
        for k in range(1, restarts + 1):
            cruise = [i for i in best.cruise_indices() if since is None or best.nodes[i].t > since]
            if cruise:
                nodes = best.nodes[: cruise[len(cruise) * k // (restarts + 2)] + 1]
                departure = Visits.ending(best.waypoints[-2].moon, nodes[-1].t, nodes[-1].state)
                best = retry(replace(best, nodes=nodes), departure, best, (number, 3, k))
        return best

    def _repeat(self, best: PartialTour, retry: Callable[..., PartialTour]) -> PartialTour:
        """Search a tour of one long leg again from its start, while chance sets much of its cost.

        The best routes of one search share their first flybys, so only another search finds others.
        """
        for k in range(1, self.request.beam // SETTINGS.paths_per_search):
            tour = best.correct_whole().trajectory
            least_m_s = max(SETTINGS.midcourse_share * tour.dv_m_s, CORRECTION.negligible_m_s)
            if tour.midcourse_m_s < least_m_s:
                break
            best = retry(best, (0, 3, k))
        return best

    def _search_again(
        self,
        leg_map: PatchedMap,
        arrivals: Visits,
        limit: float,
        head: PartialTour,
        departures: Visits,
        best: PartialTour,
        key: tuple[int, ...],
    ) -> PartialTour:
        """The better of `best` and a tour that goes on from `head`, by the random streams `key`."""
        request, elapsed, ends = self.request, self._elapsed(head), (departures, arrivals)
        start_time = head.nodes[-1].t if head.nodes else None
        try:
            found = search(request, leg_map, ends, start_time, limit - elapsed, self.context, key)
            other = correct_leg(head, found, limit, elapsed, self.context)
            return min(
                best, other, key=lambda own: merit_m_s(request, own.correct_whole().trajectory)
            )
        except SolverError as error:
            logger.debug("A further search failed: %s", error)
            return best

    def _sample_ends(
        self, so_far: PartialTour, target: Waypoint, number: int
    ) -> tuple[tuple[Visits, Visits], float | None]:
        """A leg's departures and arrivals, and the time at which it starts if that is settled."""
        request, origin, rng = self.request, so_far.waypoints[-1], self.context.rng(number)
        excess = SETTINGS.max_v_infinity * log_separation(origin.moon, target.moon)

        def sample(waypoint: Waypoint, orbit: Leg | None = None) -> Visits:
            each = (
                SETTINGS.captures_per_path if waypoint.required_loops else SETTINGS.visits_per_path
            )
            return sample_visits(waypoint, excess, request.beam * each, rng, orbit)

        start_time: float | None = None
        if so_far.nodes:
            start_time = so_far.nodes[-1].t
            departures = Visits.ending(origin.moon, start_time, so_far.nodes[-1].state)
        elif so_far.parking:
            start_time, departures = (
                so_far.parking.end,
                sample(origin, so_far.parking.departure_arc),
            )
        else:
            departures = sample(origin)
        arrivals = sample(target)
        if target.exit_realm and not target.last:
            following = legs_of(request)[number + 1][1].moon
            next_map = PatchedMap.between(target.moon, following, request)
            arrivals = best_departures(next_map, arrivals, rng)
        return (departures, arrivals), start_time

    def _elapsed(self, so_far: PartialTour) -> float:
        """The time from the start of the tour to where its next leg begins."""
        if not so_far.nodes:
            return so_far.parking.end - self.legs[0].t[0] if so_far.parking else 0.0
        return so_far.nodes[-1].t - (self.legs[0].t[0] if self.legs else so_far.nodes[0].t)

    def _describe(self, leg: tuple[str, PartialTour, tuple[Leg, ...]]) -> str:
        """The time and the cost of the tour up to the end of a leg that was found."""
        name, so_far, before = leg
        own = so_far.correct_whole().trajectory
        stay = [so_far.parking.until(so_far.nodes[0])] if so_far.parking else []
        tour = Trajectory((*before, *stay, *own.legs), self.request.stops[0].terminus, own.end)
        return f" {name} was found: day {tour.days:.1f}, and {tour.dv_m_s:.1f} m/s so far."

    def _optimize_whole(self, so_far: PartialTour) -> Trajectory:
        """Optimise a partial tour's legs as one, and record its captures and its stay."""
        limit = self.request.limit if so_far.waypoints[-1].last else self._elapsed(so_far)
        best = so_far.correct_whole()
        as_one = len(so_far.waypoints) == 2 or so_far.waypoints[-1].inherits_inclination
        if not as_one and best.trajectory.midcourse_m_s > CORRECTION.negligible_m_s:
            with suppress(SolverError), self.context.progress("Correcting the legs as one"):
                whole = so_far.shoot(best.nodes, 0, limit, CORRECTION.final_rounds)
                logger.debug("As one, %.2f m/s became %.2f", best.cost_m_s, whole.cost_m_s)
                best = min(best, whole, key=lambda own: merit_m_s(self.request, own.trajectory))
        for waypoint in so_far.waypoints:
            if capture := capture_of(waypoint, best.nodes, best.trajectory):
                self.captures[waypoint.number] = capture
        if so_far.parking:
            self.legs.append(so_far.parking.until(best.nodes[0]))
            self.stays[so_far.waypoints[0].number] = so_far.parking.until(
                next(node for node in best.nodes if node.burn)
            )
        return best.trajectory

    def _after_stay(self, so_far: PartialTour, origin: Waypoint) -> PartialTour:
        """Finish a partial tour that ends in an orbit, and start the next from that orbit."""
        arrival = self._optimize_whole(so_far)
        self.legs += arrival.legs
        assert origin.stop
        parking = ParkingOrbit(origin, arrival, origin.stop.stay_time(self.request.model))
        origin = replace(origin, floor_km=min(origin.floor_km, parking.least_km - 1.0))
        return PartialTour(self.request, (origin,), parking, float(self.legs[0].t[0]))

    def _extend_front(self, routes: Routes) -> None:
        """Combine the front so far with that of one more leg."""
        own = np.column_stack([routes.duration, routes.cost_m_s])
        sums = (self.front[:, None] + own[pareto_front(*own.T)]).reshape(-1, 2)
        best = sums[pareto_front(*sums.T)]
        levels = np.floor(np.log(np.maximum(best[:, 1], 1e-3)) / SETTINGS.front_step)
        self.front = best[np.diff(levels, prepend=inf) < 0]


def _useful_time(routes: Routes, share: float, left: float, noise_m_s: float) -> float:
    """The time for a leg that is not the last, whose `share` it is of the time `left`.

    The later legs make up for one that needs more, and get the time that would buy it nothing.
    """
    time = max(share, min(SETTINGS.overrun * routes.duration.min(), left))
    timely = routes[routes.duration <= time]
    as_good = timely.merit_m_s < timely.merit_m_s.min(initial=inf) + noise_m_s
    return min(time, SETTINGS.time_slack * timely.duration[as_good].min(initial=inf))


def _stay_time(request: Request, waypoint: Waypoint) -> float:
    """The time to set aside for a waypoint's orbit."""
    return waypoint.stop.stay_time(request.model) if waypoint.stop else 0.0

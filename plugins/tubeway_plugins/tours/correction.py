"""The correction of a leg: the search's best routes become true trajectories of least Δv.

The search's estimates are rough, and each route leads to a local minimum of its own. So several
distinct routes are raced: each gets one round of the corrector's convex method, and the best go on.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf, tau

import numpy as np

from tubeway import Context, Node, Solution, SolverError, Terminus, Trajectory, shoot
from tubeway_plugins.tours.captures import Capture, flown_capture
from tubeway_plugins.tours.guess import SETTINGS as GUESS
from tubeway_plugins.tours.guess import capture_span, cruise_nodes, visit_nodes
from tubeway_plugins.tours.matching import Routes
from tubeway_plugins.tours.parking import ParkingOrbit
from tubeway_plugins.tours.request import Request
from tubeway_plugins.tours.search import Search
from tubeway_plugins.tours.summary import merit_m_s
from tubeway_plugins.tours.waypoints import Waypoint, mean_period

logger = logging.getLogger("tubeway.tours")


@dataclass(frozen=True)
class CorrectionSettings:
    """How many routes are corrected, and how far."""

    batch: int = 2
    """The routes that are tried between two looks at the results. It is not the number of workers,
    so that the tour does not depend on that."""
    routes: int = 6
    """Those that get a first round, on a long leg."""
    short_leg_routes: int = 12
    """The same on a short leg, which is quick to correct and whose estimates are rougher."""
    max_routes: int = 18
    """Those that are tried before the leg fails."""
    short_leg: int = 20
    """The revolutions below which a leg is short."""
    finalists: int = 2
    """The routes that get the final rounds."""
    final_rounds: int = 4
    """At most. The corrector stops sooner once the cost has settled."""
    negligible_m_s: float = 0.3
    """A cost, or a difference of costs, that is not worth more work."""
    pool: int = 4000
    """The cheapest routes, among which distinct ones are sought."""
    same_duration: float = 0.5
    """The radians of the target's motion within which two routes' durations make them one."""
    max_overrun: float = 1.25
    """The factor by which the corrector may be able to shorten a route."""
    reopened_revolutions: int = 12
    """Those at the end of the leg before that are corrected again, since a small burn before its
    last flybys does much for the next leg."""


SETTINGS = CorrectionSettings()


@dataclass(frozen=True)
class PartialTour:
    """A tour from its start, or from a stay in orbit, as far as it has been corrected."""

    request: Request
    waypoints: tuple[Waypoint, ...]
    parking: ParkingOrbit | None = None
    """The orbit from which it starts, unless it starts the tour."""
    start: float | None = None
    """The time at which the tour started, if that was before this part."""
    nodes: Sequence[Node] = ()

    @property
    def floors_km(self) -> Mapping[str, float]:
        """The least altitude at each moon."""
        floors_km = {**self.request.floors_km, **{w.moon.name: w.floor_km for w in self.waypoints}}
        return {
            name: km - self.request.model.body(name).radius_km for name, km in floors_km.items()
        }

    @property
    def termini(self) -> tuple[Terminus | None, Terminus | None]:
        """The orbits at its two ends, whose burns the corrector is to find."""
        first, last = self.waypoints[0].stop, self.waypoints[-1].stop
        return (
            first.terminus if first and not self.parking else None,
            last.terminus if last else None,
        )

    def shoot(self, nodes: Sequence[Node], frozen: int, limit: float, rounds: int) -> Solution:
        """Correct the nodes from the index `frozen` on, so that the tour lasts `limit` at most."""
        start, end = self.termini
        since, nodes = nodes[0].t if self.start is None else self.start, list(nodes[frozen:])
        anchored = bool(frozen or self.parking)
        if anchored:
            nodes[0] = replace(nodes[0], fixed=True)
            nodes[-1] = replace(nodes[-1], latest=since + limit)
        elif not self.request.any_date:
            earliest, latest = self.request.window
            nodes[0] = replace(nodes[0], earliest=earliest, latest=latest)
        solution = shoot(
            self.request.model,
            nodes,
            start=None if anchored else start,
            end=end,
            max_duration=inf if anchored else limit,
            free_start=True,
            min_altitude_km=self.floors_km,
            stride=GUESS.stride,
            rounds=rounds,
            method="convex",
        )
        for waypoint in self.waypoints:
            capture = capture_of(waypoint, solution.nodes, solution.trajectory)
            if capture and capture.realms != (waypoint.entry_realm, waypoint.exit_realm):
                raise SolverError(f"The corrector turned the capture by {waypoint.moon.name} back.")
        return solution


def capture_of(waypoint: Waypoint, nodes: Sequence[Node], tour: Trajectory) -> Capture | None:
    """A waypoint's capture if it is among the nodes, or `SolverError` if it has lost its loops."""
    name = capture_span(waypoint).name
    times = [node.t for node in nodes if any(span.name == name for span in node.spans)]
    if not (waypoint.required_loops and times):
        return None
    capture = flown_capture(waypoint.moon, tour, times[0], times[1], waypoint.last)
    if not capture or capture.loops < waypoint.required_loops:
        raise SolverError(f"The corrector undid the capture by {waypoint.moon.name}.")
    return capture


def correct_leg(
    so_far: PartialTour, search: Search, limit: float, spent: float, context: Context
) -> PartialTour:
    """The tour with nodes up to its last waypoint, by the cheapest of a leg's best routes.

    The tour has lasted for `spent` before the leg, and may last for `limit` with it.
    """
    frozen, name = _frozen_nodes(so_far), so_far.waypoints[-1].moon.name.title()
    before = list(so_far.nodes[:frozen])

    def attempt(guess: Routes | list[Node]) -> tuple[float, list[Node] | str]:
        try:
            fresh = isinstance(guess, Routes)
            nodes = _first_guess(so_far, search, guess) if isinstance(guess, Routes) else guess
            solution = so_far.shoot(nodes, frozen, limit, 1 if fresh else SETTINGS.final_rounds)
        except SolverError as error:
            logger.debug("A route to %s failed: %s", name, error)
            return inf, str(error)
        own_m_s, (head, *middle, last) = (
            merit_m_s(so_far.request, solution.trajectory),
            solution.nodes,
        )
        logger.debug("To %s: %s became %.2f m/s", name, getattr(guess, "merit_m_s", ""), own_m_s)
        return own_m_s, [
            *before,
            nodes[frozen] if frozen else head,
            *middle,
            replace(last, latest=inf),
        ]

    routes, tried = _shortlist(search, limit - spent), list[tuple[float, list[Node] | str]]()
    moons = (waypoint.moon for waypoint in so_far.waypoints[-2:])
    enough = (
        SETTINGS.short_leg_routes
        if limit - spent < SETTINGS.short_leg * mean_period(*moons)
        else SETTINGS.routes
    )
    if so_far.nodes and so_far.waypoints[-1].inherits_inclination:  # each takes all the legs
        enough -= SETTINGS.batch
    found: list[tuple[float, list[Node]]] = []
    with context.progress(f"Correcting the way to {name}") as advance:
        while len(tried) < len(routes) and (len(tried) < enough or len(found) < SETTINGS.finalists):
            # A cheap first pair may end the work.
            more = max(enough - len(tried), SETTINGS.batch) if tried else SETTINGS.batch
            for outcome in context.map(attempt, routes[len(tried) : len(tried) + more]):
                tried.append(outcome)
                advance(note=f"{min(own for own, _ in tried):.1f} m/s")
            found = [(own, nodes) for own, nodes in tried if isinstance(nodes, list)]
            found.sort(key=lambda own: own[0])
            if found and found[0][0] < SETTINGS.negligible_m_s:
                return replace(so_far, nodes=found[0][1])
            if len(found) > 1 and found[1][0] - found[0][0] < SETTINGS.negligible_m_s:
                break  # two families agree, so this is likely the floor that the ends set
        finished = context.map(attempt, [nodes for _, nodes in found[: SETTINGS.finalists]])
        found += [(own, nodes) for own, nodes in finished if isinstance(nodes, list)]
    if found:
        return replace(so_far, nodes=min(found, key=lambda own: own[0])[1])
    quickest, day = (
        search.routes[int(search.routes.duration.argmin())],
        so_far.request.model.time_days,
    )
    failure = f" The last route that was tried failed. {tried[-1][1]}" if tried else ""
    raise SolverError(
        f"No tour reached {name} within {limit * day:.1f} days. The quickest that the search "
        f"found takes {(spent + quickest.duration) * day:.1f} days and about "
        f"{quickest.cost_m_s:.0f} m/s. Raise max_duration.{failure}"
    )


def _shortlist(search: Search, limit: float) -> list[Routes]:
    """The cheapest distinct routes within the limit, and then the least late of the others."""
    routes = search.routes
    late = np.maximum(routes.duration / max(limit, 1e-9), 1)
    order = np.lexsort((routes.merit_m_s, late))
    order = order[late[order] < SETTINGS.max_overrun][: SETTINGS.pool]
    chosen: list[Routes] = []
    seen: set[object] = set()
    for route in (routes[int(row)] for row in order):
        marks = {
            search.family(route),
            round(
                float(route.duration) * search.leg_map.moons[1].moon.rate / SETTINGS.same_duration
            ),
        }
        if not marks & seen:
            chosen.append(route)
            seen |= marks
        if len(chosen) == SETTINGS.max_routes:
            break
    return chosen


def _frozen_nodes(so_far: PartialTour) -> int:
    """The number of nodes that the next leg leaves as they are. The next one is in no capture."""
    nodes = so_far.nodes
    if not nodes or so_far.waypoints[-1].inherits_inclination:
        return 0
    since = nodes[-1].t - SETTINGS.reopened_revolutions * tau / so_far.waypoints[-2].moon.rate
    inside = np.cumsum([len(node.spans) for node in nodes]) % 2
    return max(
        (i for i, n in enumerate(nodes) if n.t < since and n.plain and not inside[i]), default=0
    )


def _first_guess(so_far: PartialTour, search: Search, route: Routes) -> list[Node]:
    """The nodes so far, and after them those of a route."""
    (origin, target), (forward, backward) = so_far.waypoints[-2:], search.paths(route)
    nodes, date = list(so_far.nodes), float(forward.visit.date)
    if not nodes:
        nodes = visit_nodes(origin, forward.visit, date)
        if so_far.parking:
            nodes[:1] = [so_far.parking.node_before(date), replace(nodes[0], burn=True)]
    end = forward.start_time + float(route.duration)
    arrival = visit_nodes(
        target, backward.visit, end - float(backward.visit.after) / target.moon.rate
    )
    if arrival[0].t <= nodes[-1].t:
        raise SolverError("The two visits overlap in time.")
    return [
        *nodes,
        *cruise_nodes(search.leg_map, forward, backward, end, nodes[-1], arrival[0]),
        *arrival,
    ]

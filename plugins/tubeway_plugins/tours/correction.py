"""The correction of a leg: the search's best routes become true trajectories of least Δv.

The search's estimates are rough, and each route leads to a local minimum of its own. So the routes
are raced.

1. A shortlist is drawn from the cheapest routes, with fitness sharing among the kinds of arrival.
2. Each gets one round of the corrector's convex method.
3. The best that lead to distinct minima are corrected until their cost settles.
"""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from math import inf, tau
from typing import NamedTuple

import numpy as np

from tubeway import Context, Node, SolverError
from tubeway_plugins.tours.matching import Routes
from tubeway_plugins.tours.partial_tour import PartialTour
from tubeway_plugins.tours.patched_map import PatchedMap
from tubeway_plugins.tours.search import Path, Search
from tubeway_plugins.tours.selection import rank_in_group
from tubeway_plugins.tours.summary import merit_m_s
from tubeway_plugins.tours.waypoints import mean_period

logger = logging.getLogger("tubeway.tours")


@dataclass(frozen=True)
class CorrectionSettings:
    """How many routes are corrected, and how far."""

    min_routes: int = 6
    """Those that get a first round, however narrow the beam."""
    paths_per_route: int = 50
    """The paths of the beam for each such route, so that a wider beam widens the race too."""
    routes_per_finalist: int = 3
    """Those that get a first round, for each that is corrected to the end."""
    short_leg: int = 20
    """The revolutions below which a leg is short: quick to correct, and with rough estimates."""
    short_leg_factor: int = 3
    """So many times as many routes are raced on a short leg."""
    spare_routes: int = 12
    """Further routes that are tried while too few have converged, before the leg fails."""
    batch: int = 2
    """The routes that are tried between two looks at the results. It is not the number of workers,
    so that the tour does not depend on that."""
    final_rounds: int = 4
    """At most. The corrector stops sooner once the cost has settled."""
    negligible_m_s: float = 0.3
    """A cost, or a difference of costs, that is not worth more work."""
    pool: int = 4000
    """The cheapest routes, among which the shortlist is sought."""
    same_duration: float = 0.5
    """The radians of the target's motion within which two routes' durations make them one."""
    same_minimum: float = 0.02
    """The share of their cost within which two corrected routes of one duration are one."""
    arrival_niche: float = 0.01
    """Over the moons' speed: arrivals whose costs differ by less are of one kind."""
    sharing: float = 0.02
    """The share that is added to an estimate for each better route with that kind of arrival. The
    estimates of slow arrivals run highest, and these would otherwise never be tried."""
    max_overrun: float = 1.25
    """The factor by which the corrector may be able to shorten a route."""
    reopened_revolutions: int = 12
    """Those at the end of the leg before that are corrected again, since a small burn before its
    last flybys does much for the next leg."""


SETTINGS = CorrectionSettings()


class Candidate(NamedTuple):
    """A tour up to the end of the leg, after some rounds of the corrector."""

    merit_m_s: float
    nodes: list[Node]
    failure: str = ""
    """Why the corrector failed, if it did. There are then no nodes."""


@dataclass(frozen=True)
class LegCorrector:
    """What a worker needs to correct routes: much less than the whole search."""

    so_far: PartialTour
    leg_map: PatchedMap
    limit: float

    def start(self, route: tuple[Path, Path, float]) -> Candidate:
        """Give a route, as its two paths and its duration, its first round."""
        return self._shoot(lambda: self.so_far.first_guess(self.leg_map, *route), 1)

    def finish(self, candidate: Candidate) -> Candidate:
        """Correct a candidate until its cost settles."""
        return self._shoot(lambda: candidate.nodes, SETTINGS.final_rounds)

    def _shoot(self, guess: Callable[[], list[Node]], rounds: int) -> Candidate:
        frozen = _frozen_nodes(self.so_far)
        try:
            nodes = guess()
            solution = self.so_far.shoot(nodes, frozen, self.limit, rounds)
        except SolverError as error:
            logger.debug("A route failed: %s", error)
            return Candidate(inf, [], str(error))
        own_m_s = merit_m_s(self.so_far.request, solution.trajectory)
        logger.debug("%.2f m/s in %.1f days, %d rounds", own_m_s, solution.trajectory.days, rounds)
        head, *middle, last = solution.nodes
        before = nodes[: frozen + 1] if frozen else [head]
        return Candidate(own_m_s, [*before, *middle, replace(last, latest=inf)])


def correct_leg(
    so_far: PartialTour, search: Search, limit: float, spent: float, context: Context
) -> PartialTour:
    """The tour with nodes up to its last waypoint, by the cheapest of a leg's best routes.

    The tour has lasted for `spent` before the leg, and may last for `limit` with it.
    """
    target, short = so_far.waypoints[-1].moon, is_short(so_far, limit - spent)
    share = SETTINGS.short_leg_factor if short else 1
    count = max(share * so_far.request.beam // SETTINGS.paths_per_route, SETTINGS.min_routes)
    finalists = count // SETTINGS.routes_per_finalist
    if so_far.nodes and so_far.waypoints[-1].inherits_inclination:  # each takes all the legs
        count -= SETTINGS.batch
    routes = _shortlist(search, limit - spent, count + SETTINGS.spare_routes)

    corrector = LegCorrector(so_far, search.leg_map, limit)
    tried: list[Candidate] = []
    with context.progress(f"Correcting the way to {target.name.title()}") as advance:
        while batch := routes[len(tried) : len(tried) + _next_batch(tried, count, short)]:
            paths = [(*search.paths(route), float(route.duration)) for route in batch]
            for candidate in context.map(corrector.start, paths):
                tried.append(candidate)
                advance(note=f"{min(own.merit_m_s for own in tried):.1f} m/s")
        found = _ranked(tried)
        if not found:
            raise _no_route_error(so_far, search, limit, spent, tried)
        if found[0].merit_m_s >= SETTINGS.negligible_m_s:
            distinct = list(_distinct(found, target.rate))[:finalists]
            found += context.map(corrector.finish, distinct)
    return replace(so_far, nodes=_ranked(found)[0].nodes)


def is_short(so_far: PartialTour, time: float) -> bool:
    """Whether the leg to the last waypoint, which has so much time, counts as short."""
    return time < SETTINGS.short_leg * mean_period(*(own.moon for own in so_far.waypoints[-2:]))


def _ranked(candidates: Iterable[Candidate]) -> list[Candidate]:
    """Those that converged, the best first."""
    return sorted((own for own in candidates if own.nodes), key=lambda own: own.merit_m_s)


def _next_batch(tried: list[Candidate], count: int, short: bool) -> int:
    """How many more routes to try, of the `count` that are planned. The first batch may suffice."""
    costs = [own.merit_m_s for own in _ranked(tried)]
    if costs and costs[0] < SETTINGS.negligible_m_s:
        return 0
    if len(costs) > 1:
        # On a long leg two routes agree only at the floor that its ends set.
        at_floor = not short and costs[1] - costs[0] < SETTINGS.negligible_m_s
        if at_floor or len(tried) >= count:
            return 0
    return max(count - len(tried), SETTINGS.batch) if tried else SETTINGS.batch


def _distinct(ranked: list[Candidate], rate: float) -> Iterator[Candidate]:
    """The candidates that differ from each better one in cost or in duration."""
    for index, own in enumerate(ranked):
        if not any(
            own.merit_m_s < (1 + SETTINGS.same_minimum) * better.merit_m_s
            and rate * abs(_duration(own) - _duration(better)) < SETTINGS.same_duration
            for better in ranked[:index]
        ):
            yield own


def _duration(candidate: Candidate) -> float:
    return candidate.nodes[-1].t - candidate.nodes[0].t


def _shortlist(search: Search, limit: float, count: int) -> list[Routes]:
    """Up to `count` distinct routes: the best within the limit, and then the least late."""
    routes, rate = search.routes, search.leg_map.moons[1].moon.rate
    late = np.maximum(routes.duration / max(limit, 1e-9), 1)
    order = np.lexsort((routes.merit_m_s, late))
    niche_m_s = SETTINGS.arrival_niche * search.leg_map.speed_m_s
    rows, niches, seen = [], [], set[object]()
    for row in order[late[order] < SETTINGS.max_overrun][: SETTINGS.pool]:
        route = routes[int(row)]
        niche = int(search.arrival_m_s(route) / niche_m_s)
        date = round(float(route.duration) * rate / SETTINGS.same_duration)
        if not (marks := {search.family(route), (niche, date)}) & seen:
            rows.append(row)
            niches.append(niche)
            seen |= marks
    chosen = np.array(rows, int)
    shared = routes.merit_m_s[chosen] * (1 + SETTINGS.sharing * rank_in_group(np.array(niches)))
    return [routes[int(row)] for row in chosen[np.lexsort((shared, late[chosen]))][:count]]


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


def _no_route_error(
    so_far: PartialTour, search: Search, limit: float, spent: float, tried: list[Candidate]
) -> SolverError:
    """The error for a leg none of whose routes could be corrected within the limit."""
    name, day = so_far.waypoints[-1].moon.name.title(), so_far.request.model.time_days
    quickest = search.routes[int(search.routes.duration.argmin())]
    failure = f" The last route that was tried failed. {tried[-1].failure}" if tried else ""
    return SolverError(
        f"No tour reached {name} within {limit * day:.1f} days. The quickest that the search "
        f"found takes {(spent + quickest.duration) * day:.1f} days and about "
        f"{quickest.cost_m_s:.0f} m/s. Raise max_duration.{failure}"
    )

"""The planner of tours by hyperbolic flybys and v∞ leveraging.

1. The transfers between flybys, and a lower bound on the cost to go, are computed once.
2. Several beam searches run from different first flybys. One would not do: its paths soon share
   their ancestors, so its best tours are all one tour with different endings.
3. The best tour of each gets a round of the corrector, and the best of those are finished. What
   patched conics leave out costs some tours a third more than others of the same estimate.
"""

import logging
from dataclasses import dataclass
from functools import cached_property, partial
from math import ceil, tau
from typing import NamedTuple

import numpy as np

from tubeway import (
    Array,
    Context,
    InputError,
    SolverError,
)
from tubeway_plugins.tours.leveraging.correction import TourCorrector
from tubeway_plugins.tours.leveraging.cost_to_go import CostToGo, Graph
from tubeway_plugins.tours.leveraging.search import Paths, Search
from tubeway_plugins.tours.leveraging.tisserand import Grid
from tubeway_plugins.tours.leveraging.transfers import return_transfers
from tubeway_plugins.tours.moons import Moon, is_concentric
from tubeway_plugins.tours.request import Plan, Request
from tubeway_plugins.tours.selection import pareto_front
from tubeway_plugins.tours.stops import Stop

logger = logging.getLogger("tubeway.tours")


@dataclass(frozen=True)
class LeveragingSettings:
    """When this planner is used, and how its search is started and its tours are corrected."""

    light_moon: float = 1e-5
    """The mass ratio below which a moon's tubes change an orbit too slowly to be of use."""
    roots_per_path: int = 100
    """The first flybys that are drawn for each path of the beam."""
    free_window: int = 20
    """The synodic periods from which a start is drawn, where the moons' phases are free."""
    typical_cost: float = 0.03
    """A tour's Δv over the moons' speed. It is only the first guess of the price of time."""
    time_share: float = 0.998
    """Of the limit, for the search, since the corrector moves the last flyby a little."""
    paths_per_search: int = 35
    """The paths of the beam for each independent search, and so for each tour that is corrected."""
    min_searches: int = 2
    """However narrow the beam, so that one tour which cannot be flown is not the end."""
    searches_per_finalist: int = 3
    """The tours that get a first round, for each that is corrected to the end."""
    front_step: float = 0.01
    """The share of the time limit that has one row of the front."""


SETTINGS = LeveragingSettings()


def applies(request: Request) -> bool:
    """Whether a tour is one for this planner: it starts with a flyby, or joins light moons."""
    stops = request.stops
    light = any(Moon(request.model, stop.body).system.mu < SETTINGS.light_moon for stop in stops)
    return bool(stops[0].c3 or (light and len(stops) == 2 and all(stop.orbit for stop in stops)))


def check(request: Request) -> None:
    """Refuse what this planner cannot do."""
    model, stops = request.model, request.stops
    if len(stops) > 2:
        words = "A tour from a flyby has one more stop. List the moons on the way in `assists`."
        raise InputError(words, "stops")
    if not stops[1].orbit:
        words = 'A tour from a flyby ends in an orbit. Add one, such as orbit = "circular".'
        raise InputError(words, "stops.1")
    if request.dose_m_s_per_day:
        words = 'A tour by hyperbolic flybys cannot weigh radiation. Give minimize = "dv".'
        raise InputError(words, "minimize")
    if "forces" in model.exported() or not is_concentric(model, Moon(model, stops[0].body).planet):
        raise InputError(
            "A tour by hyperbolic flybys is designed in a concentric model with no forces. Use "
            "one, and carry the result into another model with `refine`.",
            "model",
        )


class Itinerary(NamedTuple):
    """A tour in patched conics, with the search's estimate of its cost."""

    cost_m_s: float
    transfers: Paths


def plan(request: Request, context: Context) -> Plan:
    """The cheapest tour that is found, and the searches' front of duration and Δv."""
    planner = Planner(request, context)
    itineraries, front = planner.search()
    corrector, found, failure = TourCorrector(request, planner.grid), [], ""
    with context.progress("Correcting the tours", len(itineraries)) as advance:
        outcomes = context.map(corrector.start, [own.transfers for own in itineraries])
        for own, outcome in zip(itineraries, outcomes, strict=True):
            if isinstance(outcome, str):
                failure = outcome
            else:
                found.append(outcome)
            logger.debug("%.1f m/s became %s", own.cost_m_s, getattr(outcome, "cost_m_s", outcome))
            advance()
    if not found:
        raise SolverError(
            f"The search found a tour of about {itineraries[0].cost_m_s:.0f} m/s in patched "
            f"conics, but none could be flown in the model. {failure} Try a wider beam."
        )
    found.sort(key=lambda own: own.cost_m_s)
    finalists = [
        own.nodes for own in found[: ceil(len(itineraries) / SETTINGS.searches_per_finalist)]
    ]
    with context.progress("Correcting the best of them"):
        for outcome in context.map(corrector.finish, finalists):
            logger.debug("A finalist became %s", getattr(outcome, "cost_m_s", outcome))
            if not isinstance(outcome, str):
                found.append(outcome)
    return Plan(corrector.trajectory(min(found, key=lambda own: own.cost_m_s)), front)


@dataclass(frozen=True)
class Planner:
    """The search for tours in patched conics."""

    request: Request
    context: Context

    @cached_property
    def grid(self) -> Grid:
        """The levels of v∞, with the least C3 of a first flyby among them."""
        model, first = self.request.model, self.request.stops[0]
        needed = {stop.body: np.zeros(1) for stop in self.request.stops}
        if first.c3:
            needed[first.body] = self._first_m_s / Moon(model, first.body).speed_m_s
        moons = [Moon(model, name) for name in self.request.assists]
        return Grid.for_moons(moons, self.request.floors_km, needed)

    @cached_property
    def _first_m_s(self) -> Array:
        """The least and the greatest v∞ of a first flyby."""
        model, first = self.request.model, self.request.stops[0]
        c3 = [place.c3.of(model) for place in (first.at("min"), first.at("max")) if place.c3]
        return np.sqrt(c3) * model.speed_m_s

    def burns_m_s(self, stop: Stop) -> Array:
        """The burn that joins a stop to each level. It is infinite where none can."""
        model, grid, place = self.request.model, self.grid, stop.at("min")
        own = grid.moon == self.request.assists.index(stop.body)
        v_m_s = grid.v_infinity * grid.speed_m_s
        if stop.c3:
            least, most = self._first_m_s
            return np.where(own & (v_m_s > least - 1e-3) & (v_m_s < most + 1e-3), 0.0, np.inf)
        seen = np.zeros((len(own), 6))
        seen[:, 0] = radius_km = place.radius_km(model)
        seen[:, 4] = np.sqrt((v_m_s / 1e3) ** 2 + 2 * model.body(stop.body).gm / radius_km)
        burn_m_s = place.burn_m_s(model, 0.0, model.absolute(stop.body, 0.0, seen))
        return np.where(own, np.abs(burn_m_s), np.inf)

    def search(self) -> tuple[list[Itinerary], Array]:
        """The best tour of each search, the cheapest first, and their front of duration and Δv."""
        beam = self.request.beam
        count = max(beam // SETTINGS.paths_per_search, SETTINGS.min_searches)
        start_m_s, finish_m_s = map(self.burns_m_s, self.request.stops)
        roots = (self._roots(start_m_s, SETTINGS.roots_per_path * beam, k) for k in range(count))
        found = []
        with self.context.progress("Searching the Tisserand graph", count) as advance:
            search = self._prepare(start_m_s, finish_m_s)
            for outcome in self.context.map(partial(_run_search, search), roots):
                found += [outcome] if outcome else []
                advance()
        if not found:
            raise self._no_tour_error(search.cost_to_go)
        rows = np.concatenate([front for _, front in found])
        front = rows[pareto_front(*rows.T)]
        periods = np.floor(front[:, 0] / (SETTINGS.front_step * self.request.limit))
        thinned = front[np.diff(periods, append=np.inf) > 0]
        return sorted((best for best, _ in found), key=lambda own: own.cost_m_s), thinned

    def _prepare(self, start_m_s: Array, finish_m_s: Array) -> Search:
        """A search with its transfers and its cost to go."""
        grid, limit = self.grid, SETTINGS.time_share * self.request.limit
        transfers = return_transfers(grid)
        price = SETTINGS.typical_cost * grid.speed_m_s.mean() / limit
        graph = Graph(grid, transfers, finish_m_s)
        cost_to_go = CostToGo.around(graph, start_m_s[grid.centers[0]], limit, price)
        return Search(grid, transfers, cost_to_go, finish_m_s, limit, self.request.beam)

    def _roots(self, start_m_s: Array, count: int, number: int) -> Paths:
        """First flybys at random dates, levels and angles, for the search `number`."""
        rng, (opens, closes) = self.context.rng(number), self.request.window
        if self.request.any_date:
            closes = opens + SETTINGS.free_window * tau / np.abs(np.diff(self.grid.rates)).min()
        level = rng.choice(np.flatnonzero(np.isfinite(start_m_s)), count)
        pump, t = rng.uniform(-tau / 2, tau / 2, count), rng.uniform(opens, closes, count)
        return Paths.roots(level, pump, t, start_m_s[level])

    def _no_tour_error(self, cost_to_go: CostToGo) -> SolverError:
        """The error for a search that ended no tour."""
        request, day = self.request, self.request.model.time_days
        first, last = (stop.body.title() for stop in request.stops)
        start_m_s = self.burns_m_s(request.stops[0])[self.grid.centers[0]]
        totals = (start_m_s + cost_to_go.costs[-2:]).min(axis=1)
        if not np.isfinite(totals).all():
            return SolverError(
                f"No sequence of flybys leads from {first} to {last}. Add the moons between them "
                "to the model and to `assists`, or change the first stop's c3."
            )
        duration = float(np.diff(totals)[0] / np.diff(cost_to_go.prices[-2:])[0])
        cost_m_s = totals[-1] - cost_to_go.prices[-1] * duration
        return SolverError(
            f"No tour reached {last} within {request.limit * day:.1f} days. If the moons' phases "
            f"were always right, a hurried one would take about {duration * day:.0f} days and "
            f"{cost_m_s:.0f} m/s. Raise max_duration, or widen the beam."
        )


def _run_search(search: Search, roots: Paths) -> tuple[Itinerary, Array] | None:
    """The best tour from some first flybys and the front of duration and Δv, if any tour ends."""
    search.run(roots)
    tree, costs_m_s = search.tree, search.costs_m_s
    ended = np.flatnonzero(np.isfinite(costs_m_s) & (tree.parent >= 0))
    if not len(ended):
        return None
    best = ended[costs_m_s[ended].argmin()]
    rows = np.column_stack([tree.t - tree.start, costs_m_s])[ended]
    return Itinerary(float(costs_m_s[best]), search.itinerary(best)), rows[pareto_front(*rows.T)]

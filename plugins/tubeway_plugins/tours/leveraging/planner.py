"""A leveraged tour from end to end: the transfers, the guide, the search and the correction."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from math import sqrt, tau

import numpy as np

from tubeway import (
    Array,
    AtTerminus,
    Context,
    InputError,
    SolverError,
    Trajectory,
    shoot,
)
from tubeway_plugins.tours.leveraging.cost_to_go import CostToGo, Graph
from tubeway_plugins.tours.leveraging.guess import SETTINGS as GUESS
from tubeway_plugins.tours.leveraging.guess import Flyby, tour_nodes
from tubeway_plugins.tours.leveraging.search import SETTINGS as SEARCH
from tubeway_plugins.tours.leveraging.search import Paths, Search
from tubeway_plugins.tours.leveraging.tisserand import Grid
from tubeway_plugins.tours.leveraging.transfers import return_transfers
from tubeway_plugins.tours.moons import Moon, is_concentric
from tubeway_plugins.tours.request import Plan, Request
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
    attempts: int = 3
    """The tours that the corrector is given before the stage fails."""
    rounds: int = 8
    """Of the corrector, at most. Each costs nearly as much as the whole search."""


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


def plan(request: Request, context: Context) -> Plan:
    """The cheapest tour that is found, and the search's front of duration and Δv."""
    planner = Planner(request, context)
    search = planner.search()
    costs_m_s, tree = search.costs_m_s, search.tree
    ended = np.flatnonzero(np.isfinite(costs_m_s) & (tree.parent >= 0))
    ended = ended[np.argsort(costs_m_s[ended])]
    durations = (tree.t - tree.start)[ended]
    distinct = ended[np.sort(np.unique(tree.start[ended], return_index=True)[1])]
    if not len(ended):
        raise planner.no_tour_error(search.cost_to_go)
    quicker = np.diff(np.minimum.accumulate(durations), prepend=np.inf) < -0.01 * request.limit
    front = np.column_stack([durations, costs_m_s[ended]])[quicker][::-1]
    itineraries = [search.itinerary(row) for row in distinct[: SETTINGS.attempts]]
    del search
    for transfers in itineraries:
        try:
            return Plan(planner.correct(transfers), front)
        except SolverError as error:
            failure = error
            logger.debug("A tour of %d transfers failed: %s", len(transfers), error)
    raise SolverError(
        f"The search found a tour of about {costs_m_s[ended[0]]:.0f} m/s in patched conics, but "
        f"none could be flown in the model. {failure} Try another seed."
    )


@dataclass(frozen=True)
class Planner:
    """The steps of one design."""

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

    def search(self) -> Search:
        """The finished search."""
        grid, limit, width = self.grid, SETTINGS.time_share * self.request.limit, self.request.beam
        start_m_s, finish_m_s = map(self.burns_m_s, self.request.stops)
        with self.context.progress("Searching the Tisserand graph", SEARCH.slices + 1) as advance:
            transfers = return_transfers(grid)
            usual_m_s = SETTINGS.typical_cost * grid.speed_m_s.mean()
            graph = Graph(grid, transfers, finish_m_s)
            cost_to_go = CostToGo.around(
                graph, start_m_s[grid.centers[0]], limit, usual_m_s / limit
            )
            del graph
            search = Search(grid, transfers, cost_to_go, finish_m_s, limit, width)
            search.run(self._roots(start_m_s, SETTINGS.roots_per_path * width), advance)
        return search

    def _roots(self, start_m_s: Array, count: int) -> Paths:
        """First flybys at random dates, levels and angles."""
        rng, (opens, closes) = self.context.rng(0), self.request.window
        if self.request.any_date:
            closes = opens + SETTINGS.free_window * tau / np.abs(np.diff(self.grid.rates)).min()
        level = rng.choice(np.flatnonzero(np.isfinite(start_m_s)), count)
        pump, t = rng.uniform(-tau / 2, tau / 2, count), rng.uniform(opens, closes, count)
        return Paths.roots(level, pump, t, start_m_s[level])

    def no_tour_error(self, cost_to_go: CostToGo) -> SolverError:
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

    def correct(self, transfers: Paths) -> Trajectory:
        """The cheapest true trajectory near a patched-conic tour."""
        request, model = self.request, self.request.model
        start, end = (AtTerminus(model, s.at("min"), upper=s.at("max")) for s in request.stops)
        nodes = tour_nodes(self.grid, transfers, self._flybys(transfers))
        first, last = nodes[0], nodes[-1]
        nodes[0], nodes[-1] = start.node(first.t, first.state, 0), end.node(last.t, last.state, 0)
        if not request.any_date:
            nodes[0] = replace(nodes[0], earliest=request.window[0], latest=request.window[1])
        floors = {name: km - model.body(name).radius_km for name, km in request.floors_km.items()}
        with self.context.progress(f"Correcting {len(transfers)} transfers") as advance:
            solution = shoot(
                model,
                nodes,
                max_duration=request.limit,
                free_start=True,
                min_altitude_km=floors,
                stride=GUESS.stride,
                rounds=SETTINGS.rounds,
                method="convex",
                callback=lambda m_s: advance(note=f"{m_s:.1f} m/s"),
            )
        first = solution.nodes[0]
        return replace(
            solution.trajectory, start=start.terminus_at(first.t, first.state), end=end.terminus
        )

    def _flybys(self, transfers: Paths) -> list[Flyby]:
        """The hyperbolas of the first stop, of each flyby, and of the last stop."""
        grid, model, (first, last) = self.grid, self.request.model, self.request.stops

        def shape(stop: Stop) -> tuple[float, float]:
            radius_km = sqrt(stop.at("min").radius_km(model) * stop.at("max").radius_km(model))
            return radius_km, stop.inclination.value if stop.inclination else 0.0

        level, t, before, after = (
            getattr(transfers, key) for key in ("next_level", "t", "next_pump", "pump")
        )
        return [
            Flyby.at_stop(grid, transfers.level[0], transfers.start[0], after[0], 1, *shape(first)),
            *(Flyby.between(grid, *own) for own in zip(level, t, before, after[1:], strict=False)),
            Flyby.at_stop(grid, level[-1], t[-1], before[-1], -1, *shape(last)),
        ]

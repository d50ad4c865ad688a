"""The correction of `refine`'s guess, on each of the dates that suit it."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tubeway import (
    Context,
    EclipseLimit,
    Engine,
    Leg,
    Node,
    Solution,
    SolverError,
    Terminus,
    Trajectory,
    Transition,
    continue_to,
)
from tubeway_plugins.transfers.max_eclipse import eclipse_limit, sunniest
from tubeway_plugins.transfers.refinement.finite_burns import longest_flight
from tubeway_plugins.transfers.refinement.holding import Holding
from tubeway_plugins.transfers.refinement.rerouting import Rerouting

if TYPE_CHECKING:
    from tubeway_plugins.transfers.refinement.refine import Refine

log = logging.getLogger("tubeway.shooting")

DATES_TRIED = 3  # within a window
DATES_SEARCHED = 6  # for another route; one that needs a moon is there on few of them
ROUTES_TRIED = 2  # on each date, beside the guess's own
PROMISING = 0.1  # rad; a route that misses the end by more waits until more dates are searched
ROUNDS, FIRST_ROUNDS = 30, 1  # of the corrector: in all, and to see whether a route is dear
SLIGHT_M_S = 1.0  # a guess whose burns add up to less is first tried without them
SLIGHT_JOINS = 0.1  # the same for a list between termini, in Hill radii per unit of time


class Refined(NamedTuple):
    """A solution, the guess on its date, and whether it left that guess for another route."""

    solution: Solution
    guess: list[Leg]
    rerouted: bool = False


@dataclass(frozen=True)
class Refinement:
    """A `refine` stage at work on its pieces."""

    stage: "Refine"
    context: Context
    pieces: list[Trajectory]
    holding: Holding
    transition: Transition
    engine: Engine | None = None
    """The engine, in a pass that has thrust."""
    impulses_m_s: float = 0.0
    """The impulses of that pass's guess, which the engine is to replace."""

    @property
    def window(self) -> float | None:
        """The stage's, in the model's units."""
        return self.stage.window.of(self.context.model) if self.stage.window else None

    @property
    def max_duration(self) -> float:
        """The stage's, in the model's units."""
        return self.stage.max_duration.of(self.context.model) if self.stage.max_duration else np.inf

    def over_dates(self) -> list[Refined]:
        """The solutions from the best starts."""
        window_s = self.window and self.window * self.context.model.time_s
        if window_s and self._limit:
            starts = sunniest(self._limit, self.transition, self.pieces, window_s)[:DATES_SEARCHED]
        else:
            starts = self.transition.start_times(window_s)[: DATES_SEARCHED if window_s else 1]
        guesses = [self.transition.guess(start) for start in starts]
        coasts = len(guesses[0]) > 1 and _may_coast(self.pieces, all(self._termini), self._paid)
        coasts = coasts and not self.engine
        if coasts and (end := self._termini[1]) and self._may_reroute(end):
            return [self._by_any_route(guesses, end)]
        found, failures, guesses = [], [], guesses[:DATES_TRIED]
        with self.context.progress("Trying dates", len(guesses)) as advance:
            for guess in guesses:
                try:
                    solution = self._without_burns_or_with(guess, self._sunlit, coasts)
                    found.append(Refined(solution, guess))
                except SolverError as failure:
                    log.debug("A date is dropped. %s", failure)
                    failures.append(failure)
                advance()
                if self._limit and found and not found[-1].solution.cost_m_s:
                    break  # the dates are in order of sunlight, and none can be cheaper
        if not found:
            raise self._explained(failures[0], guesses[0])
        return found

    @cached_property
    def _limit(self) -> EclipseLimit | None:
        return eclipse_limit(self.transition.model, self.stage.max_eclipse)

    def _sunlit(self, nodes: list[Node]) -> Solution:
        """The corrected nodes, within `max_eclipse`."""
        solution = self._corrected(nodes)
        return self._limit.impose(solution, self._corrected) if self._limit else solution

    def with_finite_burns(self, impulsive: Solution, engine: Engine) -> Solution:
        """A solution with its impulses flown by an engine."""
        powered = replace(self, engine=engine, impulses_m_s=impulsive.cost_m_s)
        return powered._sunlit(impulsive.nodes)

    def _explained(self, failure: SolverError, guess: list[Leg]) -> SolverError:
        """The failure and, if `within` is in the way, how far the stays stray without it."""
        stays = [piece.stay(guess) for piece in self.holding.held]
        if not stays or str(failure).startswith("max_eclipse"):
            return failure
        try:
            nodes = self._corrected(self._nodes(guess, burns=True, near=False), rounds=0).nodes
        except SolverError:
            return failure
        km = max(stay.stray_km(stay.leg(nodes)) for stay in stays)
        return SolverError(f"{failure} One that strays {km:.6g} km exists. Raise `within`.")

    @cached_property
    def _termini(self) -> tuple[Terminus | None, Terminus | None]:
        return self.stage._termini(self.pieces)

    @property
    def _paid(self) -> bool:
        return self.stage.minimize != "midcourse" and any(p and p.orbit for p in self._termini)

    def _may_reroute(self, end: Terminus) -> bool:
        """Whether an end with angles follows a held orbit about its body, with nothing between."""
        holding = self.holding
        if not (holding.held and (end.latitude or end.inclination)):
            return False
        last = holding.orbits[-1]
        flyby_follows = any(flyby.leg >= last.leg for flyby, _ in holding.flybys)
        about_it = last.asked.orbit.system.secondary.name == end.body
        return last is holding.held[-1] and about_it and not flyby_follows

    def _without_burns_or_with(
        self, guess: list[Leg], correct: Callable[[list[Node]], Solution], coasts: bool = True
    ) -> Solution:
        if coasts:
            try:
                return correct(self._nodes(guess, burns=False))
            except SolverError as failure:
                log.debug("The guess needs its burns. %s", failure)
        return correct(self._nodes(guess, burns=True))

    def _by_any_route(self, guesses: list[list[Leg]], end: Terminus) -> Refined:
        """The first route that costs next to nothing more than the design, or else the cheapest."""
        found, failures = [], []
        with self.context.progress("Trying routes") as advance:
            for nodes, guess, rerouted in self._routes(guesses, end):
                advance()
                try:
                    found.append(Refined(self._corrected(nodes, FIRST_ROUNDS), guess, rerouted))
                except SolverError as failure:
                    log.debug("A route is dropped. %s", failure)
                    failures.append(failure)
                    continue
                if self._slight(found[-1].solution):
                    break
        if not found:
            raise self._explained(failures[0], guesses[0])
        best = min(found, key=lambda one: one.solution.cost_m_s)
        return best._replace(solution=self._sunlit(best.solution.nodes))

    def _routes(
        self, guesses: list[list[Leg]], end: Terminus
    ) -> Iterator[tuple[list[Node], list[Leg], bool]]:
        """Nodes to try, the guess on their date, and whether they leave it, the likeliest first."""
        yield self._nodes(guesses[0], burns=True), guesses[0], False
        for first in range(0, len(guesses), DATES_TRIED):
            doubtful = []
            for guess in guesses[first : first + DATES_TRIED]:
                for miss, nodes in islice(self._other_routes(guess, end), ROUTES_TRIED):
                    log.debug("Another route misses the end by %.3f rad.", miss)
                    if miss < PROMISING:
                        yield nodes, guess, True
                    else:
                        doubtful.append((miss, nodes, guess))
            for _, nodes, guess in sorted(doubtful, key=lambda route: route[0])[:ROUTES_TRIED]:
                yield nodes, guess, True
        for guess in guesses[1:DATES_TRIED]:
            yield self._nodes(guess, burns=True), guess, False

    def _other_routes(self, guess: list[Leg], end: Terminus) -> Iterator[tuple[float, list[Node]]]:
        anywhere = end.replace(inclination=None, latitude=None, longitude=None, daylight=False)
        try:
            base = self._without_burns_or_with(guess, lambda n: self._corrected(n, 0, anywhere))
        except SolverError as failure:
            log.debug("There is nothing from which to seek another route. %s", failure)
            return iter(())
        search = Rerouting(base, self.holding.held[-1].stay(guess), end, self.max_duration)
        return search.guesses(self.context.rng())

    def _slight(self, solution: Solution) -> bool:
        designed_m_s = sum(piece.midcourse_m_s for piece in self.pieces)
        return solution.trajectory.midcourse_m_s < designed_m_s + SLIGHT_M_S

    def _nodes(self, guess: list[Leg], burns: bool, near: bool = True) -> list[Node]:
        (start, end), nodes = self._termini, self.holding.nodes(guess, burns, near)
        # An end with no terminus is held, or the cheapest trajectory would be any coast at all.
        nodes[0], nodes[-1] = replace(nodes[0], held=not start), replace(nodes[-1], held=not end)
        if self.window:
            opens = self.transition.model.start_time
            nodes[0] = replace(nodes[0], earliest=opens, latest=opens + self.window)
        return nodes

    def _corrected(
        self, nodes: list[Node], rounds: int = ROUNDS, end: Terminus | None = None
    ) -> Solution:
        stage, model, pieces = self.stage, self.transition.model, self.pieces
        start, end = self._termini[0], end or self._termini[1]
        kept = _jacobi(start, pieces[0].legs[0], 0), _jacobi(end, pieces[-1].legs[-1], -1)
        costly = self._paid or any(node.burn for node in nodes) or bool(self.engine)
        minimize, longest = stage.minimize, self.max_duration
        if not self.engine:
            minimize = "dv" if minimize == "time" else minimize
        elif longest == np.inf and minimize != "time":
            longest = longest_flight(model, self.engine, nodes, self.impulses_m_s)
        with self.context.progress("Correcting") as advance:
            return continue_to(
                model,
                nodes,
                start=start,
                end=end,
                jacobi=kept,
                minimize=minimize,
                max_duration=longest,
                engine=self.engine,
                free_start=self.context.model.free_phase and costly,
                burns=stage.burns,
                min_altitude_km=stage.min_altitude.of(model) * model.length_km,
                rounds=rounds,
                callback=lambda cost_m_s: advance(note=f"{cost_m_s:.3f} m/s"),
            )


def _may_coast(pieces: list[Trajectory], anchored: bool, paid: bool) -> bool:
    """Whether a guess's burns are so small that it is worth trying without them.

    Between two termini a list has much room to absorb them. A free end would just give way.
    """
    total_m_s, model = sum(piece.midcourse_m_s for piece in pieces), pieces[0].model
    if anchored and len(pieces) > 1 and model.is_cr3bp and model.system:
        return total_m_s < SLIGHT_JOINS * model.system.hill_radius * model.speed_m_s
    return not paid and total_m_s < SLIGHT_M_S


def _jacobi(place: Terminus | None, leg: Leg, index: int) -> float | None:
    """The Jacobi constant that the guess has at a terminus, where that is to be kept."""
    if place is None or place.orbit or place.flight_path_angle:
        return None
    if place.body not in leg.model.masses:
        return None
    return float(place.jacobi(leg.model, leg.t[index], leg.states[index]))

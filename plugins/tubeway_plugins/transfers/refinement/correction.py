"""The work of `refine`: correct its guess on each of the dates that suit it.

A guess whose burns are small is first tried as a pure coast. If it ends, after a held orbit, at a
latitude or an inclination that its own route cannot meet cheaply, `rerouting` seeks other routes.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from itertools import islice
from typing import Literal, NamedTuple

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
from tubeway_plugins.transfers.max_eclipse import starts_by_eclipse
from tubeway_plugins.transfers.refinement.finite_burns import longest_flight
from tubeway_plugins.transfers.refinement.holding import Holds
from tubeway_plugins.transfers.refinement.rerouting import Rerouting

log = logging.getLogger("tubeway.shooting")


@dataclass(frozen=True)
class RefineSettings:
    """How many dates and routes `refine` tries, and what it takes for a small burn."""

    dates: int = 3
    """Of a window, on which the guess is corrected. Each is a whole run of the corrector."""
    route_dates: int = 6
    """On which another route is sought. One that needs a moon exists on few of them."""
    routes: int = 2
    """On each date, beside the guess's own. They come in order of their miss."""
    promising_miss: float = 0.1
    """In radians. A route that misses the end by more waits until more dates are searched."""
    rounds: int = 30
    """Of the corrector, which is the default of `shoot`."""
    trial_rounds: int = 1
    """Enough to see whether a route is expensive."""
    small_m_s: float = 1.0
    """A guess whose burns add up to less is first tried without them. A route that costs less than
    this over the design ends the search."""
    small_joins: float = 0.1
    """The first limit for a list of pieces between two termini, which has more room to absorb its
    burns. It is in Hill radii per unit of time."""


SETTINGS = RefineSettings()


class RefinedGuess(NamedTuple):
    """A solution, the guess on its date, and whether it left that guess for another route."""

    solution: Solution
    guess: list[Leg]
    rerouted: bool = False


@dataclass(frozen=True)
class Refinement:
    """The problem that a `refine` stage states. Times and lengths are in the model's units."""

    context: Context
    pieces: list[Trajectory]
    holds: Holds
    transition: Transition
    _: KW_ONLY
    termini: tuple[Terminus | None, Terminus | None]
    minimize: Literal["dv", "midcourse", "time"]
    window: float | None
    max_duration: float
    burns: int
    min_altitude_km: float
    eclipse_limit: EclipseLimit | None
    engine: Engine | None = None
    """The engine, in a pass that has thrust."""
    impulses_m_s: float = 0.0
    """The impulses of that pass's guess, which the engine is to replace."""

    def solve_on_dates(self) -> list[RefinedGuess]:
        """The solution on each of the best start dates on which there is one."""
        guesses = [self.transition.guess(start) for start in self._start_times()]
        coasts = len(guesses[0]) > 1 and _may_coast(
            self.pieces, all(self.termini), self._terminus_burns_count
        )
        coasts = coasts and not self.engine
        if coasts and (end := self.termini[1]) and self._may_reroute(end):
            return [self._cheapest_route(guesses, end)]
        found, failures, guesses = [], [], guesses[: SETTINGS.dates]
        with self.context.progress("Trying dates", len(guesses)) as advance:
            for guess in guesses:
                try:
                    solution = self._coast_or_burn(guess, self._correct_in_sunlight, coasts)
                    found.append(RefinedGuess(solution, guess))
                except SolverError as failure:
                    log.debug("A date is dropped. %s", failure)
                    failures.append(failure)
                advance()
                if self.eclipse_limit and found and not found[-1].solution.cost_m_s:
                    break  # the dates are in order of sunlight, and none can be cheaper
        if not found:
            raise self._explain(failures[0], guesses[0])
        return found

    def _start_times(self) -> list[float]:
        """The starts to try, in seconds, the best first. Without a window there is one."""
        if not self.window:
            return self.transition.start_times()[:1]
        window_s, limit = self.window * self.context.model.time_s, self.eclipse_limit
        if limit:
            starts = starts_by_eclipse(limit, self.transition, self.pieces, window_s)
        else:
            starts = self.transition.start_times(window_s)
        return starts[: SETTINGS.route_dates]

    def _correct_in_sunlight(self, nodes: list[Node]) -> Solution:
        """The corrected nodes, within `max_eclipse`."""
        solution = self._correct(nodes)
        return (
            self.eclipse_limit.impose(solution, self._correct) if self.eclipse_limit else solution
        )

    def with_finite_burns(self, impulsive: Solution, engine: Engine) -> Solution:
        """A solution with its impulses flown by an engine."""
        powered = replace(self, engine=engine, impulses_m_s=impulsive.cost_m_s)
        return powered._correct_in_sunlight(impulsive.nodes)

    def _explain(self, failure: SolverError, guess: list[Leg]) -> SolverError:
        """The failure and, if `within` is in the way, how far the stays stray without it."""
        stays = [piece.stay(guess) for piece in self.holds.held]
        if not stays or str(failure).startswith("max_eclipse"):
            return failure
        try:
            nodes = self._correct(self._nodes(guess, burns=True, near=False), rounds=0).nodes
        except SolverError:
            return failure
        km = max(stay.stray_km(stay.leg(nodes)) for stay in stays)
        return SolverError(f"{failure} One that strays {km:.6g} km exists. Raise `within`.")

    @property
    def _terminus_burns_count(self) -> bool:
        """Whether a burn at a terminus is part of the cost."""
        return self.minimize != "midcourse" and any(p and p.orbit for p in self.termini)

    def _may_reroute(self, end: Terminus) -> bool:
        """Whether an end with angles follows a held orbit about its body, with nothing between."""
        holds = self.holds
        if not (holds.held and (end.latitude or end.inclination)):
            return False
        last = holds.orbits[-1]
        flyby_follows = any(flyby.leg >= last.leg for flyby, _ in holds.flybys)
        about_it = last.asked.orbit.system.secondary.name == end.body
        return last is holds.held[-1] and about_it and not flyby_follows

    def _coast_or_burn(
        self, guess: list[Leg], correct: Callable[[list[Node]], Solution], coasts: bool = True
    ) -> Solution:
        """The guess corrected as a coast if `coasts` and that works, or else with its burns."""
        if coasts:
            try:
                return correct(self._nodes(guess, burns=False))
            except SolverError as failure:
                log.debug("The guess needs its burns. %s", failure)
        return correct(self._nodes(guess, burns=True))

    def _cheapest_route(self, guesses: list[list[Leg]], end: Terminus) -> RefinedGuess:
        """The first route that costs next to nothing more than the design, or else the cheapest."""
        found, failures = [], []
        with self.context.progress("Trying routes") as advance:
            for nodes, guess, rerouted in self._routes(guesses, end):
                advance()
                try:
                    found.append(
                        RefinedGuess(self._correct(nodes, SETTINGS.trial_rounds), guess, rerouted)
                    )
                except SolverError as failure:
                    log.debug("A route is dropped. %s", failure)
                    failures.append(failure)
                    continue
                if self._near_design_cost(found[-1].solution):
                    break
        if not found:
            raise self._explain(failures[0], guesses[0])
        best = min(found, key=lambda one: one.solution.cost_m_s)
        return best._replace(solution=self._correct_in_sunlight(best.solution.nodes))

    def _routes(
        self, guesses: list[list[Leg]], end: Terminus
    ) -> Iterator[tuple[list[Node], list[Leg], bool]]:
        """Routes, likeliest first: their nodes, that date's guess, and whether they leave it."""
        yield self._nodes(guesses[0], burns=True), guesses[0], False
        for first in range(0, len(guesses), SETTINGS.dates):
            deferred = []
            for guess in guesses[first : first + SETTINGS.dates]:
                for miss, nodes in islice(self._other_routes(guess, end), SETTINGS.routes):
                    log.debug("Another route misses the end by %.3f rad.", miss)
                    if miss < SETTINGS.promising_miss:
                        yield nodes, guess, True
                    else:
                        deferred.append((miss, nodes, guess))
            for _, nodes, guess in sorted(deferred, key=lambda route: route[0])[: SETTINGS.routes]:
                yield nodes, guess, True
        for guess in guesses[1 : SETTINGS.dates]:
            yield self._nodes(guess, burns=True), guess, False

    def _other_routes(self, guess: list[Leg], end: Terminus) -> Iterator[tuple[float, list[Node]]]:
        """Routes from the last stay to the end on the guess's date, each with its miss."""
        anywhere = end.replace(inclination=None, latitude=None, longitude=None, daylight=False)
        try:
            base = self._coast_or_burn(guess, lambda n: self._correct(n, 0, anywhere))
        except SolverError as failure:
            log.debug("There is nothing from which to seek another route. %s", failure)
            return iter(())
        search = Rerouting(base, self.holds.held[-1].stay(guess), end, self.max_duration)
        return search.guesses(self.context.rng())

    def _near_design_cost(self, solution: Solution) -> bool:
        """Whether a solution's midcourse burns are little more than those of the pieces."""
        designed_m_s = sum(piece.midcourse_m_s for piece in self.pieces)
        return solution.trajectory.midcourse_m_s < designed_m_s + SETTINGS.small_m_s

    def _nodes(self, guess: list[Leg], burns: bool, near: bool = True) -> list[Node]:
        """`Holds.nodes`, with the conditions on the two ends."""
        (start, end), nodes = self.termini, self.holds.nodes(guess, burns, near)
        # An end with no terminus is held, or the cheapest trajectory would be any coast at all.
        nodes[0], nodes[-1] = replace(nodes[0], held=not start), replace(nodes[-1], held=not end)
        if self.window:
            epoch = self.transition.model.start_time
            nodes[0] = replace(nodes[0], earliest=epoch, latest=epoch + self.window)
        return nodes

    def _correct(
        self, nodes: list[Node], rounds: int = SETTINGS.rounds, end: Terminus | None = None
    ) -> Solution:
        """The cheapest trajectory near some nodes, to the stage's end or to another."""
        model, pieces = self.transition.model, self.pieces
        start, end = self.termini[0], end or self.termini[1]
        jacobi = _jacobi(start, pieces[0].legs[0], 0), _jacobi(end, pieces[-1].legs[-1], -1)
        costly = self._terminus_burns_count or any(node.burn for node in nodes) or bool(self.engine)
        minimize, longest = self.minimize, self.max_duration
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
                jacobi=jacobi,
                minimize=minimize,
                max_duration=longest,
                engine=self.engine,
                free_start=self.context.model.free_phase and costly,
                burns=self.burns,
                min_altitude_km=self.min_altitude_km,
                rounds=rounds,
                callback=lambda cost_m_s: advance(note=f"{cost_m_s:.3f} m/s"),
            )


def _may_coast(pieces: list[Trajectory], anchored: bool, paid: bool) -> bool:
    """Whether a guess's burns are so small that it is worth trying without them.

    Between two termini a list has much room to absorb them. A free end would just give way.
    """
    total_m_s, model = sum(piece.midcourse_m_s for piece in pieces), pieces[0].model
    if anchored and len(pieces) > 1 and model.is_cr3bp and model.system:
        return total_m_s < SETTINGS.small_joins * model.system.hill_radius * model.speed_m_s
    return not paid and total_m_s < SETTINGS.small_m_s


def _jacobi(place: Terminus | None, leg: Leg, index: int) -> float | None:
    """The Jacobi constant that the guess has at a terminus, where that is to be kept."""
    if place is None or place.orbit or place.flight_path_angle:
        return None
    if place.body not in leg.model.masses:
        return None
    return float(place.jacobi(leg.model, leg.t[index], leg.states[index]))

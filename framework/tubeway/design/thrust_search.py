"""The search for a transfer under thrust: many guesses, thinned out by successive halving.

The guesses are the families of the impulsive search, steered arcs from the ends and their tubes,
and any that the caller brings. Each gets a few rounds of the corrector, the worse half is dropped,
and so on (Jamieson and Talwalkar, "Non-stochastic Best Arm Identification and Hyperparameter
Optimization"). The last few are optimised to the end.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from math import ceil, inf
from typing import Any

import numpy as np

from tubeway.design.candidates import distinct
from tubeway.design.correction import Design, trim_idle_coasts
from tubeway.design.counterparts import OnCounterpart, needs_counterpart, next_counterparts
from tubeway.design.ends import AtState, End
from tubeway.design.route import FLIGHT, Route
from tubeway.design.search import SearchResult, search_once
from tubeway.design.stays import Stay
from tubeway.design.terminus_end import AtTerminus
from tubeway.design.thrust_guesses import GUESSES, Guess, given_guess, steered_guesses
from tubeway.engine.context import Context
from tubeway.errors import SolverError, TubewayError
from tubeway.numerics.shooting.coasts import clean_nodes
from tubeway.numerics.shooting.nodes import Node, nodes_along
from tubeway.numerics.shooting.solve import Solution, solution_of
from tubeway.numerics.shooting.thrust.corrector import (
    InsufficientThrust,
    OutOfFuel,
    optimise,
    round_up,
    run_round,
)
from tubeway.numerics.shooting.thrust.guess import initial_plan
from tubeway.numerics.shooting.thrust.plan import Plan, ThrustProblem
from tubeway.numerics.shooting.transcription import Limits
from tubeway.space.propulsion import Engine
from tubeway.space.trajectory import Trajectory
from tubeway.space.units import DAY_S

log = logging.getLogger("tubeway.search")


@dataclass(frozen=True)
class ThrustSearchSettings:
    """How the search shares out its work."""

    steered_guesses: int = 24
    """Guesses from random arcs, at an effort of 1."""
    min_steered_guesses: int = 4
    """And at any effort, so that each final family can come from one."""
    impulsive_effort: float = 0.25
    """Of the impulsive search, whose families matter and not its last m/s."""
    families: int = 4
    """Those taken from the impulsive search, and those that this one optimises to the end."""
    halving_rounds: tuple[int, ...] = 2, 3, 4
    """The rounds of the corrector before each halving. Fewer candidates can afford more."""
    final_rounds: int = 30
    """The most for a final family: the default of `shoot`."""
    thrust_factor_power: float = 1.5
    """A plan is ranked by its cost times this power of its thrust factor, since its cost will rise
    as that falls."""
    tasks: int = 4
    """Among which the plans are shared, so that results do not depend on the number of workers."""


SETTINGS = ThrustSearchSettings()


@dataclass(frozen=True, eq=False)
class Candidate:
    """A plan, the ends that it is held to, and the Δv that its guess promised."""

    plan: Plan
    start: End
    end: End
    guess_m_s: float

    @property
    def merit(self) -> float:
        """The cost that it is ranked by."""
        return (
            abs(self.plan.cost)
            * self.plan.thrust_factor**SETTINGS.thrust_factor_power
            * (1 + self.plan.violation)
        )


def search_with_thrust(
    route: Route,
    engine: Engine,
    context: Context,
    *,
    quickest: bool = False,
    effort: float = 1.0,
    guesses: Sequence[Trajectory] = (),
) -> SearchResult:
    """The transfers along a route that take an engine the least fuel, found with no guess.

    Thrust replaces every burn that counts, so the route's `burns` is not used.

    - `quickest`: minimise the flight time instead. The designs are then in the order of that.
    - `effort`: a factor on the arcs that are flown and on the guesses that are tried.
    - `guesses`: further paths in the route's model, from near a start to near an end. The search's
      own make at most about 25 revolutions, so a longer spiral needs one, as from a feedback law.

    If the engine is too weak, the `SolverError` gives the least thrust that would do and any
    least time that it finds.
    """
    engine.check(route.model)
    problem = ThrustProblem(
        route.model, engine, Limits(free_start=True), route._floors_km, quickest
    )
    with context.progress("Searching under thrust", 2 + len(SETTINGS.halving_rounds)) as advance:
        with np.errstate(all="ignore"):
            found = _guesses(route, problem, context, effort, guesses)
            tried = [_start_candidate(route, problem, guess) for guess in found]
        candidates = [candidate for candidate in tried if isinstance(candidate, Candidate)]
        estimates = np.reshape(
            [(np.ptp(candidate.plan.t), candidate.guess_m_s) for candidate in candidates], (-1, 2)
        )
        for rounds in SETTINGS.halving_rounds:
            advance(note=f"{len(candidates)} guesses")
            candidates = _map_candidates(context, partial(_run_rounds, rounds), candidates)
            candidates = _best_distinct(
                route, candidates, max(ceil(len(candidates) / 2), SETTINGS.families)
            )
        advance(note=f"{len(candidates[: SETTINGS.families])} families")
        outcomes = _map_candidates(
            context, partial(_optimise_candidate, route), candidates[: SETTINGS.families]
        )
    designs = [found for found in outcomes if isinstance(found, Design)]
    if not designs:
        raise _most_useful_error(
            route, [found for found in outcomes or tried if isinstance(found, SolverError)]
        )
    designs.sort(key=lambda design: design.trajectory.days if quickest else design.cost_m_s)
    kept = distinct(route, [nodes_along(design.trajectory, stride=0.3) for design in designs])
    return SearchResult([designs[k] for k in kept], estimates * [route.model.time_days, 1.0])


def _guesses(
    route: Route,
    problem: ThrustProblem,
    context: Context,
    effort: float,
    given: Sequence[Trajectory],
) -> list[Guess]:
    """The caller's guesses, those from random arcs, and the impulsive search's families."""
    rng, found = context.rng(1, 0, 0, 0), []
    if not route.via:  # only the impulsive search can place flybys and stays
        found += [given_guess(route, path, rng) for path in given]
        arcs = ceil(GUESSES.arcs * np.sqrt(max(effort, 0.1)))
        steered = steered_guesses(route, problem.engine, problem.quickest, arcs, rng)
        count = max(ceil(SETTINGS.steered_guesses * effort), SETTINGS.min_steered_guesses)
        found += islice(steered, count)
    return found + _impulsive_guesses(route, context, effort)


def _impulsive_guesses(route: Route, context: Context, effort: float) -> list[Guess]:
    """The best families with impulses. With `via` they are the only guesses, so twice as many."""
    factor, found = 2 if route.via else 1, []
    effort = np.sqrt(effort) * SETTINGS.impulsive_effort * factor
    designs = search_once(replace(route, burns=4), context, effort, 2)[0].designs
    for design in designs[: SETTINGS.families * factor]:
        # A design of the front has a time limit of its own.
        nodes = _with_flight_time(clean_nodes(design.nodes), *route.duration)
        found.append(Guess(nodes, *design._met, design.cost_m_s))
    return found


def _with_flight_time(nodes: Sequence[Node], shortest: float, longest: float) -> list[Node]:
    """The nodes with other bounds on the time from the first to the last."""
    found = list(nodes)
    for k in 0, -1:
        spans = (
            replace(span, shortest=shortest, longest=longest) if span.name == FLIGHT else span
            for span in found[k].spans
        )
        found[k] = replace(found[k], spans=tuple(spans))
    return found


def _start_candidate(route: Route, problem: ThrustProblem, guess: Guess) -> Candidate | SolverError:
    """A guess's first plan, or the reason why it has none."""
    nodes = list(guess.nodes)
    if nodes[0].earliest == nodes[0].latest:  # a fixed node takes far less work than a condition
        times = nodes[0].earliest + np.array([0.0, route.duration[1]])
        for k, end in (0, guess.start), (-1, guess.end):
            if isinstance(end, AtState) and not (k and np.ptp(route.duration)):
                nodes[k] = replace(nodes[k], t=times[k], state=end.state, conditions=(), fixed=True)
    try:
        return Candidate(initial_plan(problem, nodes), guess.start, guess.end, guess.m_s)
    except SolverError as failure:
        log.debug("Dropped a guess of %.1f m/s: %s", guess.m_s, failure)
        return failure


def _map_candidates(
    context: Context, work: Callable[[Candidate], Any], candidates: list[Candidate]
) -> list:
    """Apply a function to each candidate on the workers, and drop the results that are None."""

    def task(share: list[Candidate]) -> list:
        with np.errstate(all="ignore"):
            return [work(candidate) for candidate in share]

    shares = [candidates[k :: SETTINGS.tasks] for k in range(min(SETTINGS.tasks, len(candidates)))]
    return [found for done in context.map(task, shares) for found in done if found is not None]


def _run_rounds(rounds: int, candidate: Candidate) -> Candidate | None:
    """A candidate after some rounds of the corrector, or None if no step succeeded."""
    plan = candidate.plan
    try:
        for _ in range(rounds):
            if not (plan.converged and plan.within_limit):
                plan = run_round(plan)
    except TubewayError as failure:  # also a step beyond the dates that the model covers
        log.debug("Dropped a guess of %.1f m/s: %s", candidate.guess_m_s, failure)
    return replace(candidate, plan=plan) if plan.cost < inf else None


def _best_distinct(route: Route, candidates: list[Candidate], count: int) -> list[Candidate]:
    """The best `count` candidates that belong to distinct families."""
    candidates = sorted(candidates, key=lambda candidate: candidate.merit)
    kept = [
        candidates[k] for k in distinct(route, [candidate.plan.nodes for candidate in candidates])
    ]
    described = (
        f"{o.plan.cost:.5g} × {o.plan.thrust_factor:.2f} from {o.guess_m_s:.0f}" for o in kept
    )
    log.debug("Of %d plans, %d are distinct: %s.", len(candidates), len(kept), ", ".join(described))
    return kept[:count]


def _optimise_candidate(route: Route, candidate: Candidate) -> Design | SolverError:
    """A candidate at its optimum, or the reason why it has none."""
    try:
        while needs_counterpart(candidate.start) or needs_counterpart(candidate.end):
            candidate = _move_to_counterparts(route, candidate)
            candidate = _run_rounds(2, candidate) or candidate
        solution, again = _optimum(candidate.plan), partial(initial_plan, candidate.plan.problem)
        if route.max_eclipse:
            solution = route.max_eclipse.impose(solution, lambda nodes: _optimum(again(nodes)))
        return _design(route, candidate, solution)
    except SolverError as failure:
        log.debug("Dropped a plan of %.5g: %s", candidate.plan.cost, failure)
        return failure


def _optimum(plan: Plan) -> Solution:
    return solution_of(
        optimise(plan, SETTINGS.final_rounds, plan.converged and plan.within_limit), None, None
    )


def _move_to_counterparts(route: Route, candidate: Candidate) -> Candidate:
    """The candidate with each orbit of another model replaced by its next counterpart."""
    ends, nodes = [candidate.start, candidate.end], list(candidate.plan.nodes)
    for k, sense in (0, 1), (-1, -1):
        if needs_counterpart(ends[k]):
            if (found := next_counterparts(route.model, [(ends[k], nodes[k])], sense)[0]) is None:  # type: ignore[list-item]
                raise SolverError("The orbit has no counterpart in the model there.")
            ends[k], nodes[k] = found
    return Candidate(
        replace(candidate.plan, nodes=nodes, converged=False), ends[0], ends[1], candidate.guess_m_s
    )


def _design(route: Route, candidate: Candidate, solution: Solution) -> Design:
    """A solution as a design, without the idle coasts at its ends."""
    met, engine = (candidate.start, candidate.end), candidate.plan.problem.engine
    coasts = engine.start_coast or engine.end_coast  # which must not be trimmed away
    timed = replace(route, duration=(route.duration[1],) * 2) if coasts else route
    legs = [
        leg
        for leg in trim_idle_coasts(timed, solution.trajectory, met, solution.nodes).legs
        if len(leg.t) > 1
    ]
    places = [
        end.terminus_at(leg.t[k], leg.states[k]) if isinstance(end, AtTerminus) else None
        for end, leg, k in zip(met, (legs[0], legs[-1]), (0, -1), strict=True)
    ]
    path, switching = Trajectory(tuple(legs), *places, engine=engine), solution.switching
    if switching is not None:
        switching = switching + [_first_thrust(path) - _first_thrust(solution.trajectory), 0.0]
    start, end = (end.origin if isinstance(end, OnCounterpart) else end for end in met)
    first, last = (end.other.legs[0] if isinstance(end, OnCounterpart) else None for end in met)
    return Design(
        trajectory=path,
        cost_m_s=path.midcourse_m_s,
        guess_m_s=candidate.guess_m_s,
        start=start,
        end=end,
        stays=[stop.leg(solution.nodes) for stop in route.via if isinstance(stop, Stay)],
        counterpart_legs=(first, last),
        nodes=solution.nodes,
        switching=switching,
        _met=met,
    )


def _first_thrust(path: Trajectory) -> float:
    """The time at which the engine first starts, which shows how trimming has moved the clock."""
    return next((float(leg.t[0]) for leg in path.legs if leg.thrust is not None), 0.0)


def _most_useful_error(route: Route, failures: list[SolverError]) -> SolverError:
    """The error to report: a lack of fuel, or else the least thrust and time, or else the first."""
    if lacking := [error for error in failures if isinstance(error, OutOfFuel)]:
        return SolverError(str(lacking[0]))
    if weak := [error for error in failures if isinstance(error, InsufficientThrust)]:
        least = min(weak, key=lambda error: error.plan.thrust_factor)
        days = _least_days(route, least.plan)
        more = f" The least time found for this engine is {round_up(days):g} d." if days else ""
        return SolverError(f"{least}{more}")
    reason = failures[0] if failures else "No guess could be flown."
    return SolverError(f"No transfer was found. {reason}")


def _least_days(route: Route, plan: Plan) -> float | None:
    """The flight time to which a plan with too much thrust must grow, if the corrector finds it.

    The corrector adds no revolutions, so it finds none for an engine that is far too weak.
    """
    end, nodes = route.ends[0], _with_flight_time(plan.nodes, 0.0, inf)
    if route.max_eclipse or np.isfinite(end.dates).any():
        return None
    if (last := nodes[-1]).fixed:
        nodes[-1] = replace(end.node(last.t, last.state, 0.0), spans=last.spans)
    problem = replace(plan.problem, quickest=True)
    longer = Plan(problem, nodes, plan.impulses, plan.directions, thrust_factor=plan.thrust_factor)
    try:
        with np.errstate(all="ignore"):
            return optimise(longer, SETTINGS.final_rounds).cost / DAY_S
    except TubewayError:  # also a flight beyond the dates that the model covers
        return None

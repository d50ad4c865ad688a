"""The search for a transfer under thrust: many guesses, halved in rounds of the corrector.

The guesses are the families of the impulsive search, steered arcs from the ends and their tubes,
and any that the caller brings. Each gets a few rounds of convex steps, the worse half is dropped,
and so on: the successive halving of Jamieson and Talwalkar, "Non-stochastic Best Arm
Identification and Hyperparameter Optimization". The last few are taken to their optima.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from math import ceil, inf
from typing import Any

import numpy as np

from tubeway.design.contenders import distinct
from tubeway.design.correction import Design, _trimmed
from tubeway.design.counterparts import Meeting, is_foreign, nearer
from tubeway.design.ends import AtState, End
from tubeway.design.route import FLIGHT, Route
from tubeway.design.search import SearchResult, _searched
from tubeway.design.stays import Stay
from tubeway.design.terminus_end import AtTerminus
from tubeway.design.thrust_guesses import ARCS, Guess, given_guess, steered_guesses
from tubeway.engine.context import Context
from tubeway.errors import SolverError, TubewayError
from tubeway.numerics.shooting.coasts import clean_nodes
from tubeway.numerics.shooting.nodes import nodes_along
from tubeway.numerics.shooting.solve import Solution, solution_of
from tubeway.numerics.shooting.thrust.corrector import (
    OutOfFuel,
    TooWeak,
    advanced,
    optimised,
)
from tubeway.numerics.shooting.thrust.guess import first_plan
from tubeway.numerics.shooting.thrust.plan import Plan, Problem
from tubeway.numerics.shooting.transcription import Limits
from tubeway.space.propulsion import Engine
from tubeway.space.trajectory import Trajectory

log = logging.getLogger("tubeway.search")

STEERED, FEWEST = 24, 4  # guesses of steered arcs: at an effort of 1, and at least
IMPULSIVE = 0.25  # the effort of the impulsive search, whose families matter and not its last m/s
FAMILIES = 4  # of that search, and of this one at the end
HALVING = 2, 3, 4  # the rounds of the corrector before each halving
LAST_ROUNDS = 30  # for a finalist
OVERDRIVEN = 1.5  # the power of its overdrive by which a plan's cost is raised when it is ranked
TASKS = 4  # among which the plans are shared, whatever the number of workers


@dataclass(frozen=True, eq=False)
class Candidate:
    """A plan, the ends that it is now held to, and its guess's estimate."""

    plan: Plan
    start: End
    end: End
    guess_m_s: float

    @property
    def merit(self) -> float:
        """The cost that it is ranked by."""
        return abs(self.plan.cost) * self.plan.overdrive**OVERDRIVEN * (1 + self.plan.gap)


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

    If the engine is too weak, the `SolverError` gives the least thrust that would do.
    """
    engine.check(route.model)
    problem = Problem(route.model, engine, Limits(free_start=True), route._floors_km, quickest)
    with context.progress("Searching under thrust", 2 + len(HALVING)) as advance:
        with np.errstate(all="ignore"):
            found = _guesses(route, problem, context, effort, guesses)
            tried = [_candidate(route, problem, guess) for guess in found]
        field = [own for own in tried if isinstance(own, Candidate)]
        estimates = np.reshape([(np.ptp(own.plan.t), own.guess_m_s) for own in field], (-1, 2))
        for rounds in HALVING:
            advance(note=f"{len(field)} guesses")
            field = _shared(context, partial(_advanced, rounds), field)
            field = _survivors(route, field, max(ceil(len(field) / 2), FAMILIES))
        advance(note=f"{len(field[:FAMILIES])} families")
        outcomes = _shared(context, partial(_finished, route), field[:FAMILIES])
    designs = [own for own in outcomes if isinstance(own, Design)]
    if not designs:
        raise _failure([own for own in outcomes or tried if isinstance(own, SolverError)])
    designs.sort(key=lambda own: own.trajectory.days if quickest else own.cost_m_s)
    kept = distinct(route, [nodes_along(own.trajectory, stride=0.3) for own in designs])
    return SearchResult([designs[k] for k in kept], estimates * [route.model.time_days, 1.0])


def _guesses(
    route: Route, problem: Problem, context: Context, effort: float, given: Sequence[Trajectory]
) -> list[Guess]:
    rng, found = context.rng(1, 0, 0, 0), []
    if not route.via:  # only the impulsive search can place flybys and stays
        found += [given_guess(route, path, rng) for path in given]
        arcs = ceil(ARCS * np.sqrt(max(effort, 0.1)))
        steered = steered_guesses(route, problem.engine, problem.quickest, arcs, rng)
        found += islice(steered, max(ceil(STEERED * effort), FEWEST))
    impulsive = replace(route, burns=4)
    designs = _searched(impulsive, context, np.sqrt(effort) * IMPULSIVE * (1 + bool(route.via)), 2)[
        0
    ].designs
    for design in designs[: FAMILIES * (1 + bool(route.via))]:
        nodes = clean_nodes(design.nodes)
        for k in 0, -1:  # a design of the front has a time limit of its own
            spans = (
                replace(s, longest=route.duration[1]) if s.name == FLIGHT else s
                for s in nodes[k].spans
            )
            nodes[k] = replace(nodes[k], spans=tuple(spans))
        found.append(Guess(nodes, *design._met, design.cost_m_s))
    return found


def _candidate(route: Route, problem: Problem, guess: Guess) -> Candidate | SolverError:
    nodes = list(guess.nodes)
    if nodes[0].earliest == nodes[0].latest:  # a fixed node takes far less work than a condition
        times = nodes[0].earliest + np.array([0.0, route.duration[1]])
        for k, end in (0, guess.start), (-1, guess.end):
            if isinstance(end, AtState) and not (k and np.ptp(route.duration)):
                nodes[k] = replace(nodes[k], t=times[k], state=end.state, conditions=(), fixed=True)
    try:
        return Candidate(first_plan(problem, nodes), guess.start, guess.end, guess.m_s)
    except SolverError as failure:
        log.debug("Dropped a guess of %.1f m/s: %s", guess.m_s, failure)
        return failure


def _shared(context: Context, work: Callable[[Candidate], Any], field: list[Candidate]) -> list:
    """What some work makes of each candidate, on the workers, less any None."""

    def task(share: list[Candidate]) -> list:
        with np.errstate(all="ignore"):
            return [work(own) for own in share]

    shares = [field[k::TASKS] for k in range(min(TASKS, len(field)))]
    return [own for done in context.map(task, shares) for own in done if own is not None]


def _advanced(rounds: int, own: Candidate) -> Candidate | None:
    plan = own.plan
    try:
        for _ in range(rounds):
            if not (plan.settled and plan.fits):
                plan = advanced(plan)
    except TubewayError as failure:  # also a step beyond the dates that the model covers
        log.debug("Dropped a guess of %.1f m/s: %s", own.guess_m_s, failure)
    return replace(own, plan=plan) if plan.cost < inf else None


def _survivors(route: Route, field: list[Candidate], count: int) -> list[Candidate]:
    """The best of distinct families."""
    field = sorted(field, key=lambda own: own.merit)
    kept = [field[k] for k in distinct(route, [own.plan.nodes for own in field])]
    described = (f"{o.plan.cost:.5g} × {o.plan.overdrive:.2f} from {o.guess_m_s:.0f}" for o in kept)
    log.debug("Of %d plans, %d are distinct: %s.", len(field), len(kept), ", ".join(described))
    return kept[:count]


def _finished(route: Route, own: Candidate) -> Design | SolverError:
    """A candidate at its optimum, or the reason why it has none."""
    try:
        while is_foreign(own.start) or is_foreign(own.end):
            own = _on_counterparts(route, own)
            own = _advanced(2, own) or own
        solution, again = _optimum(own.plan), partial(first_plan, own.plan.problem)
        if route.max_eclipse:
            solution = route.max_eclipse.impose(solution, lambda nodes: _optimum(again(nodes)))
        return _design(route, own, solution)
    except SolverError as failure:
        log.debug("Dropped a plan of %.5g: %s", own.plan.cost, failure)
        return failure


def _optimum(plan: Plan) -> Solution:
    return solution_of(optimised(plan, LAST_ROUNDS, plan.settled and plan.fits), None, None)


def _on_counterparts(route: Route, own: Candidate) -> Candidate:
    """The candidate with each orbit of another model replaced by its next counterpart."""
    ends, nodes = [own.start, own.end], list(own.plan.nodes)
    for k, sense in (0, 1), (-1, -1):
        if is_foreign(ends[k]):
            if (found := nearer(route.model, [(ends[k], nodes[k])], sense)[0]) is None:  # type: ignore[list-item]
                raise SolverError("The orbit has no counterpart in the model there.")
            ends[k], nodes[k] = found
    return Candidate(replace(own.plan, nodes=nodes, settled=False), ends[0], ends[1], own.guess_m_s)


def _design(route: Route, own: Candidate, solution: Solution) -> Design:
    met, engine = (own.start, own.end), own.plan.problem.engine
    coasts = engine.start_coast or engine.end_coast  # which are no idle ones
    timed = replace(route, duration=(route.duration[1],) * 2) if coasts else route
    legs = [
        leg
        for leg in _trimmed(timed, solution.trajectory, met, solution.nodes).legs
        if len(leg.t) > 1
    ]
    places = [
        end.terminus_at(leg.t[k], leg.states[k]) if isinstance(end, AtTerminus) else None
        for end, leg, k in zip(met, (legs[0], legs[-1]), (0, -1), strict=True)
    ]
    path, switching = Trajectory(tuple(legs), *places, engine=engine), solution.switching
    if switching is not None:
        shift = [
            leg.t[0]
            for p in (path, solution.trajectory)
            for leg in p.legs
            if leg.thrust is not None
        ]
        switching = switching + [shift[0] - shift[len(shift) // 2] if shift else 0.0, 0.0]
    start, end = (end.origin if isinstance(end, Meeting) else end for end in met)
    first, last = (end.other.legs[0] if isinstance(end, Meeting) else None for end in met)
    return Design(
        trajectory=path,
        cost_m_s=path.midcourse_m_s,
        guess_m_s=own.guess_m_s,
        start=start,
        end=end,
        stays=[stop.leg(solution.nodes) for stop in route.via if isinstance(stop, Stay)],
        counterpart_legs=(first, last),
        nodes=solution.nodes,
        switching=switching,
        _met=met,
    )


def _failure(failures: list[SolverError]) -> SolverError:
    """The most telling reason: a lack of fuel, then the least thrust, then any other."""
    weak = sorted(
        (own for own in failures if isinstance(own, TooWeak)), key=lambda own: own.plan.overdrive
    )
    lacking = [own for own in failures if isinstance(own, OutOfFuel)]
    reason = next(iter([*lacking, *weak, *failures]), "No guess could be flown.")
    return SolverError(str(reason) if lacking or weak else f"No transfer was found. {reason}")

"""The search for a transfer: sample from both ends, match, shortlist, screen and correct.

1. `evolution` finds, for each hop, the arcs that come nearest to making a transfer.
2. `chains` joins those of successive hops, and the most promising become guesses.
3. `selection` screens the guesses side by side, and drops the dear ones. Where arcs of two ends
   are matched, independent restarts add guesses that evolution has not narrowed.
4. `correction` makes true transfers of what is left, and takes the cheapest to their optimum.

The work is cut into a fixed number of tasks, each with random numbers of its own, so that the
result depends on the seed and not on the workers.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil, inf
from operator import call
from typing import NamedTuple

import numpy as np

from tubeway.design.burn_choice import choose_burns
from tubeway.design.candidates import TIE_M_S, Candidate, distinct
from tubeway.design.chains import Chains, chain_guesses, join_hops
from tubeway.design.correction import Design, close_design, correct
from tubeway.design.eclipse_avoidance import avoid_eclipses
from tubeway.design.evolution import evolution_tasks, evolve_matches, fresh_matches
from tubeway.design.hops import Hop
from tubeway.design.matches import Matches, duration_bins
from tubeway.design.polishing import may_gain, polish
from tubeway.design.route import Route
from tubeway.design.selection import (
    pareto_steps,
    race,
    race_entries,
    relax,
    shortlist,
    tighten,
)
from tubeway.engine.context import Context
from tubeway.errors import SolverError
from tubeway.numerics.shooting.nodes import nodes_along
from tubeway.space.arrays import Array, norm

log = logging.getLogger("tubeway.search")


@dataclass(frozen=True)
class SearchSettings:
    """How much each part of the search does, at an effort of 1."""

    guesses: int = 360
    """Those that are screened. Further down the list of matches, few become cheap transfers."""
    least_guesses: int = 60
    """At any effort, so that a short search still has several families and a front."""
    tasks: int = 4
    """Among which they are shared. Each batch is then large enough to hide Python's overhead."""
    restarts: int = 6
    """Most reach the cheapest families, and together they take about as long as all the rest."""
    quicker: float = 0.3
    """The share of the guesses that is spread over the flight times, for the front."""
    date_cell: float = 0.004
    """Of the longest flight. Guesses that start and end this close together are near copies..."""
    cost_cell: float = 0.05
    """...if their estimates also differ by less than this share."""
    families: int = 8
    """The cheapest that are corrected, beside those of the front."""
    finalists: int = 6
    """The fewest that one task's successive halving keeps."""
    relaxed: int = 24
    """The cheapest with a burn at any node, for which every choice of burns is tried."""
    last_resorts: int = 3
    """If none closes quickly, as happens with one burn, so many get the corrector's full effort."""
    last_rounds: int = 12
    """Of `shoot` for them, since screening could not settle them and cannot polish them."""
    late_tasks: int = 2
    """For the phases after successive halving, whose batches are small."""
    eased_effort: float = 0.5
    """The most for a search that only has to show which requirement is in the way."""


SETTINGS = SearchSettings()


@dataclass(frozen=True, eq=False)
class SearchResult:
    """What a search has found."""

    designs: list[Design]
    """One of each family, the cheapest first."""
    estimates: Array
    """The flight time in days and the estimated cost in m/s of each of the search's elites."""

    @property
    def front(self) -> list[Design]:
        """The designs that are cheaper than every quicker one, the quickest first."""
        front: list[Design] = []
        for design in sorted(self.designs, key=lambda own: own.trajectory.days):
            if not front or design.cost_m_s < front[-1].cost_m_s - TIE_M_S:
                front.append(design)
        return front


def search(route: Route, context: Context, *, effort: float = 1.0, front: int = 8) -> SearchResult:
    """The cheapest transfers along a route, found with no guess.

    - `effort`: a factor on the arcs that are flown and on the guesses that are screened.
    - `front`: about how many quicker transfers to correct beside the cheapest.

    If there is none, the `SolverError` names the requirement in the way and the best transfer
    without it. An interrupt logs the least cost so far.
    """
    found, reason = search_once(route, context, effort, front)
    designs, shadowed = avoid_eclipses(route, context, found.designs)
    if designs:
        return SearchResult(designs, found.estimates)
    if found.designs:
        raise SolverError(f"{shadowed} Without it, {_describe(found.designs[0])}.")
    effort = min(effort, SETTINGS.eased_effort)
    for key, eased in route._relaxations():
        if designs := search_once(eased, context, effort, front)[0].designs:
            raise SolverError(f"No transfer meets the {key}. Without it, {_describe(designs[0])}.")
    raise SolverError(f"No transfer was found, even with any one requirement eased. {reason}")


def search_once(
    route: Route, context: Context, effort: float, front: int
) -> tuple[SearchResult, str]:
    """What a search finds with no regard to eclipses, and the reason to give if that is nothing."""
    work = _Search(route, context, effort, front)
    with context.progress("Searching for a transfer", work.steps) as work.advance:
        try:
            return work.run()
        except KeyboardInterrupt:
            log.warning("The search was interrupted: %s.", work.best)
            raise


class Finalists(NamedTuple):
    """What successive halving leaves."""

    relaxed: list[Candidate]
    """With a burn at any node."""
    tightened: list[Candidate]
    """With no more burns than the route allows."""


class _Search:
    """The phases of one search, and its progress."""

    advance: Callable[..., None]

    def __init__(self, route: Route, context: Context, effort: float, front: int) -> None:
        self.route, self.context, self.effort, self.front = route, context, effort, front
        self.tasks, pair = max(round(SETTINGS.tasks * effort), 2), SETTINGS.late_tasks
        self.restarts = int(SETTINGS.restarts * effort / pair) * pair
        self.restarts *= any(map(_needs_restarts, route._hops))
        # A task of screening or correction takes about twice as long as one of evolution.
        self.steps = len(route._hops) * evolution_tasks(effort)
        self.steps += 2 * (self.tasks + self.restarts + 3 * pair)
        self.best = "nothing was found yet"

    def run(self) -> tuple[SearchResult, str]:
        route = self.route
        matches = [
            evolve_matches(route, number, self.context, self.effort, self.report)
            for number in range(len(route._hops))
        ]
        chains = join_hops(route, matches)
        estimates = np.c_[np.diff(chains.dates) * route.model.time_days, chains.cost_m_s]
        if not len(chains):
            return SearchResult([], estimates), "No arc comes near both ends in the time."
        designs, reasons = self._correct(
            self._race(self._choose_burns(self._screen(matches, chains)))
        )
        words = f"The best guess, of about {chains.cost_m_s[0]:.1f} m/s, failed."
        return SearchResult(self._polish(designs), estimates), " ".join([words, *reasons[:1]])

    def report(self, steps: float, cost_m_s: float, estimated: bool = True) -> None:
        """Advance the progress, and show the least cost so far if there is one."""
        if cost_m_s < inf:
            self.best = f"the best so far costs {'about ' * estimated}{cost_m_s:.1f} m/s"
        self.advance(steps, self.best)

    def _screen(self, matches: list[Matches], chains: Chains) -> Finalists:
        count = max(ceil(SETTINGS.guesses * self.effort), SETTINGS.least_guesses)
        chosen, found = _most_promising(chains, count, bool(self.front)), Finalists([], [])
        shares = [chosen[k :: self.tasks] for k in range(min(self.tasks, len(chosen)))]
        jobs = [partial(_screen_chains, self.route, matches, self.front, own) for own in shares]
        streams = map(self.context.rng, range(self.restarts))
        jobs += [partial(_restart, self.route, matches, rng) for rng in streams]
        for finalists in self.context.map(call, jobs):
            found.relaxed.extend(finalists.relaxed)
            found.tightened.extend(finalists.tightened)
            self.report(2, min((own.merit_m_s for own in found.tightened), default=inf))
        return found

    def _choose_burns(self, finalists: Finalists) -> list[Candidate]:
        """The tightened finalists, and the best relaxed ones with each choice of their burns."""
        best, found = shortlist(self.route, finalists.relaxed, SETTINGS.relaxed, 0), []
        lead_m_s = best[0].merit_m_s if best else inf
        for chosen in self.context.map(partial(choose_burns, self.route, lead_m_s), _dealt(best)):
            found += chosen
            self.report(2, min((own.merit_m_s for own in finalists.tightened + found), default=inf))
        return finalists.tightened + found

    def _race(self, candidates: list[Candidate]) -> list[Candidate]:
        entries, lead_m_s = race_entries(self.route, candidates, SETTINGS.families)
        for improved in self.context.map(partial(race, self.route, lead_m_s), _dealt(entries)):
            candidates = candidates + improved
            self.report(0, min(own.merit_m_s for own in candidates))
        return shortlist(self.route, candidates, SETTINGS.families, self.front)

    def _correct(self, candidates: list[Candidate]) -> tuple[list[Design], list[str]]:
        designs, reasons = [], []
        for outcomes in self.context.map(partial(correct, self.route), _dealt(candidates)):
            designs += [own for own in outcomes if isinstance(own, Design)]
            reasons += [own for own in outcomes if isinstance(own, str)]
            self.report(2, min((own.cost_m_s for own in designs), default=inf), False)
        for own in candidates[: SETTINGS.last_resorts]:
            if not designs and own.iterate.error_m_s < own.iterate.cost_m_s:
                outcome = close_design(self.route, own.nodes, own, SETTINGS.last_rounds, True)
                designs += [outcome] if isinstance(outcome, Design) else []
        return _one_of_each_family(self.route, designs), reasons

    def _polish(self, designs: list[Design]) -> list[Design]:
        chosen = [
            k for k, own in enumerate(designs[: SETTINGS.late_tasks]) if may_gain(own, designs[0])
        ]
        polished = self.context.map(partial(polish, self.route), [designs[k] for k in chosen])
        for index, design in zip(chosen, polished, strict=True):
            designs[index] = design
            self.report(2, min(own.cost_m_s for own in designs), False)
        return _one_of_each_family(self.route, designs)


def _dealt(candidates: list[Candidate]) -> list[list[Candidate]]:
    """The candidates, dealt in turn to the late tasks."""
    tasks = SETTINGS.late_tasks
    return [candidates[k::tasks] for k in range(min(tasks, len(candidates)))]


def _most_promising(chains: Chains, count: int, front: bool) -> Chains:
    """The cheapest chains and some along the front, but no near copy of a cheaper one."""
    duration = np.diff(chains.dates)[:, 0]
    dates = chains.dates / (SETTINGS.date_cell * duration.max())
    cells = np.c_[dates, np.log(chains.cost_m_s + 1e-9) / SETTINGS.cost_cell] // 1
    rows = np.sort(np.unique(cells, axis=0, return_index=True)[1])
    quicker = int(SETTINGS.quicker * count)
    steps = pareto_steps(duration[rows], chains.cost_m_s[rows], quicker // 2 * front)
    # Then come the best few of each bin of flight time, and more where the bin is cheap.
    bins = duration_bins(duration[rows], duration.max())
    ranks = np.array([np.count_nonzero(bins[:k] == own) for k, own in enumerate(bins)])
    spread = np.argsort((1 + ranks) * np.sqrt(1 + np.arange(len(rows))), kind="stable")
    quick = rows[np.union1d(steps, spread[:quicker])]
    return chains[np.r_[rows[~np.isin(rows, quick)][: count - len(quick)], quick]]


def _screen_chains(route: Route, matches: list[Matches], front: int, chains: Chains) -> Finalists:
    """The finalists of successive halving among the guesses of some chains."""
    with np.errstate(all="ignore"):
        guesses = chain_guesses(route, matches, chains)
        rows = zip(guesses, chains.cost_m_s, chains.midcourse_m_s, strict=True)
        candidates = [Candidate.of(*guess, *estimates) for guess, *estimates in rows]
        relaxed = relax(route, candidates, SETTINGS.finalists, front)
        return Finalists(relaxed, tighten(route, relaxed, SETTINGS.finalists, front))


def _needs_restarts(hop: Hop) -> bool:
    """Whether a hop matches arcs of both its ends, and may close the gap with several burns.

    An estimate can then be twice the optimum, so that evolution fills every niche with the family
    that is easiest to match, and not with the cheapest.
    """
    return len(hop.senses) == 2 and hop.burns > 1


def _restart(route: Route, matches: list[Matches], rng: np.random.Generator) -> Finalists:
    """The finalists among guesses from fresh arcs. A hop that needs none keeps its matches."""
    fresh = {
        k: fresh_matches(route, h, rng) for k, h in enumerate(route._hops) if _needs_restarts(h)
    }
    matches = [fresh.get(k, own) for k, own in enumerate(matches)]
    chains = join_hops(route, matches)[: max(map(len, fresh.values()))]
    return _screen_chains(route, matches, 0, chains) if len(chains) else Finalists([], [])


def _one_of_each_family(route: Route, designs: list[Design]) -> list[Design]:
    """The cheapest design of each family, in order, with the quickest of equals first."""
    designs = sorted(designs, key=lambda own: own.cost_m_s)
    ties = [own for own in designs if own.cost_m_s < designs[0].cost_m_s + TIE_M_S]
    designs[: len(ties)] = sorted(ties, key=lambda own: own.trajectory.days)
    paths = [nodes_along(own.trajectory, stride=0.3) for own in designs]
    return [designs[index] for index in distinct(route, paths)]


def _describe(design: Design) -> str:
    """What an error says of the best transfer without some requirement."""
    path, model = design.trajectory, design.trajectory.model
    time, dv = f"{path.days:.1f} d", f"{path.midcourse_m_s:.1f} m/s"
    if model.system and not model.system.dimensional:
        time = f"{path.days / model.time_days:.4g}"
        dv = f"{path.midcourse_m_s / model.speed_m_s:.4g}"
    words = f"the best found takes {time} and {dv} of midcourse burns"
    for terminus, k in (path.start, 0), (path.end, -1):
        if terminus:
            t, state = path.legs[k].t[k], path.legs[k].states[k]
            seen, pole = model.relative(terminus.body, t, state), model.pole(terminus.body, t)
            normal = np.cross(seen[:3], seen[3:])
            angle = np.degrees(np.arctan2(norm(np.cross(normal, pole)), normal @ pole))
            words += f", at an inclination of {angle:.1f} deg at {terminus.body}"
    return words

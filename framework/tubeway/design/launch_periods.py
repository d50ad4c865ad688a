"""A launch period: the cheapest transfer along a route from each of a row of dates.

It is natural-parameter continuation in the date. A transfer, stretched to start one step later or
earlier, is the guess for that step, and goes through the screening and correction of `search`. A
family is followed until it fails or a cheaper one is known. Where steps are left empty or costly,
a search over those steps alone finds new families, which are followed in turn.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from math import ceil, inf

import numpy as np

from tubeway.design.candidates import TIE_M_S, Candidate
from tubeway.design.correction import Design, close_design, correct
from tubeway.design.eclipse_avoidance import (
    DETOUR,
    avoid_eclipses,
    polish_within_limit,
    within_limit,
)
from tubeway.design.eclipse_limit import without_eclipse_conditions
from tubeway.design.ends import End
from tubeway.design.guesses import retime
from tubeway.design.orbit_end import OnOrbit
from tubeway.design.route import FLIGHT, Route
from tubeway.design.search import search_once
from tubeway.design.selection import select
from tubeway.engine.context import Context
from tubeway.errors import InputError
from tubeway.numerics.shooting.coasts import clean_nodes
from tubeway.numerics.shooting.nodes import Node, nodes_along
from tubeway.space.arrays import norm
from tubeway.space.trajectory import Trajectory

log = logging.getLogger("tubeway.search")


@dataclass(frozen=True)
class LaunchPeriodSettings:
    """How families are followed from date to date, and when new ones are sought."""

    beam: int = 2
    """The transfers that are carried from step to step, since a family may fork."""
    leaps: int = 2
    """Steps with no gain that a family may leap, as where a moon crosses the way out."""
    costly_share: float = 0.05
    """Of the best step's onboard burns. A step that costs so much more may have a better family."""
    costly_m_s: float = 15.0
    """The least excess that counts so, since a nearly free transfer varies by that much."""
    longest_run: int = 7
    """The most steps in one search, so that each gets a fair share of its dates."""
    second_run: int = 3
    """The same for steps that stay costly, as where the Moon is in the way and families are few."""
    search_effort: float = 0.2
    """Enough to find a family, which continuation and polishing then improve."""
    families: int = 3
    """The cheapest of a search's that are followed, since their order changes with the date."""
    phases: int = 400
    """Places on an orbit among which a guess's own is sought. Screening closes the rest."""
    margin: float = 1e-4
    """Of a step. A start keeps this far from the next step's, so that its date is its own."""


SETTINGS = LaunchPeriodSettings()


def search_launch_period(
    route: Route,
    context: Context,
    step: float,
    *,
    known: Trajectory | None = None,
    effort: float = 1.0,
) -> list[Design | str]:
    """For each `step` of a route's window, the cheapest transfer that starts in it, or why none.

    - `step`: a time in the model's units. The last step may be shorter.
    - `known`: a transfer along the route, from which to continue. Without it a search comes first.
    - `effort`: a factor on the searches for new families.
    """
    if not (route.window and step > 0):
        raise InputError("A launch period needs a window and a positive step.", "window")
    period = _Period(route, step)
    with context.progress("Following transfers from date to date", 2 * len(period)) as advance:
        continuation = _Continuation(period, context, effort, advance)
        if known and not route.via:  # with stops on the way its nodes would lack their conditions
            continuation.follow(period.through(known))
        continuation.search_where(continuation.is_costly, SETTINGS.longest_run)
        continuation.fill()
        continuation.search_where(continuation.is_costly, SETTINGS.second_run)
        continuation.fill()
        continuation.search_where(continuation.is_empty, 1)
        return continuation.polish()


@dataclass(frozen=True)
class _Period:
    """A route whose window is cut into steps, which are numbered from 0."""

    route: Route
    step: float

    def __len__(self) -> int:
        return ceil((self.route.window or 0.0) / self.step - 1e-9)

    def number(self, t: float) -> int:
        """The step that holds a time."""
        return int((t - self.route.model.start_time) / self.step + SETTINGS.margin / 2)

    def over(self, first: int, last: int) -> Route | None:
        """The route that starts in one of some steps, or None if its limits allow no such start."""
        opens = self.route.model.start_time + first * self.step
        closes = self.route.model.start_time + (last + 1 - SETTINGS.margin) * self.step
        starts = [
            replace(end, dates=(max(opens, end.dates[0]), min(closes, end.dates[1])))
            for end in self.route.starts
        ]
        try:
            return replace(self.route, starts=starts)
        except InputError:
            return None

    def through(self, known: Trajectory) -> list[Design]:
        """A transfer as a design: in its own step, or else in the nearest that it can reach."""
        nodes = nodes_along(known)
        number = int(np.clip(self.number(nodes[0].t), 0, len(self) - 1))
        designs = self.continue_to([(nodes, known)], number)
        if (route := self.over(number, number)) and number == self.number(nodes[0].t):
            own = Candidate.of(*_between_ends(route, nodes), known.dv_m_s, known.midcourse_m_s)
            kept = close_design(route, own.nodes, own)  # as it is, lest screening spoil it
            if isinstance(kept, Design) and isinstance(kept := within_limit(route, kept), Design):
                designs.append(kept)
        return sorted(designs, key=lambda own: own.cost_m_s)[:1]

    def continue_to(
        self, parents: Sequence[tuple[list[Node], Trajectory]], number: int
    ) -> list[Design]:
        """The cheapest transfers of one step that continue some others, given with their nodes."""
        if (route := self.over(number, number)) is None:
            return []
        guesses = []
        for nodes, path in parents:
            late = (number - self.number(nodes[0].t)) * self.step
            for moved in _shifted_guesses(
                route, nodes, np.clip(nodes[0].t + late, *route.departure)
            ):
                guesses.append(
                    Candidate.of(
                        *_between_ends(route, moved),
                        path.dv_m_s,
                        path.midcourse_m_s + DETOUR * path.dv_m_s,
                    )
                )
        with np.errstate(all="ignore"):
            outcomes = correct(route, select(route, guesses, SETTINGS.beam, 0))
        lit = [within_limit(route, own) for own in outcomes if isinstance(own, Design)]
        designs = [own for own in lit if isinstance(own, Design)]
        return sorted(designs, key=lambda own: own.cost_m_s)[: SETTINGS.beam]

    def polish(self, design: Design) -> Design:
        """A design at its optimum within its step."""
        number = self.number(design.nodes[0].t)
        return polish_within_limit(self.over(number, number) or self.route, design)

    def follow_family(
        self, costs_m_s: Sequence[float], patient: bool, task: tuple[Design, int]
    ) -> list[Design]:
        """A design's family in the steps after it (1) or before it (−1), for as long as it gains.

        It gains where it is below `costs_m_s` and, unless `patient`, not costly beside the design.
        """
        (seed, sense), found = task, list[Design]()
        number, parents, last_good, idle = self.number(seed.nodes[0].t), [seed], seed, 0
        while 0 <= (number := number + sense) < len(self) and idle <= SETTINGS.leaps:
            designs = self.continue_to(
                [(clean_nodes(without_eclipse_conditions(p.nodes)), p.trajectory) for p in parents],
                number,
            )
            log.debug("Step %d: %s m/s.", number, [round(own.cost_m_s, 1) for own in designs])
            found, idle = found + designs[:1], idle + 1
            if designs and (patient or not _is_costly(designs[0], seed)):
                last_good = designs[0]
                idle = 0 if last_good.cost_m_s < costs_m_s[number] - TIE_M_S else idle
            parents = list(dict.fromkeys([*(designs or parents), last_good]))
        return found


@dataclass
class _Continuation:
    """The best design of each step so far, and what is done to find better ones."""

    period: _Period
    context: Context
    effort: float
    advance: Callable[..., None]
    best: dict[int, Design] = field(default_factory=dict)
    reasons: dict[int, str] = field(default_factory=dict)

    def is_empty(self, number: int) -> bool:
        """Whether a step has no transfer."""
        return number not in self.best

    def is_costly(self, number: int) -> bool:
        """Whether a step has none, or one so far above the best that another family may beat it."""
        cheapest = min(self.best.values(), key=lambda own: own.cost_m_s, default=None)
        return cheapest is None or self.is_empty(number) or _is_costly(self.best[number], cheapest)

    def follow(self, seeds: list[Design]) -> None:
        """Continue each of some designs both ways, unless its step has a far cheaper one."""
        for seed in seeds:
            self._keep(seed)
            if not _is_costly(seed, self.best[self.period.number(seed.nodes[0].t)]):
                self._extend([(seed, 1), (seed, -1)], patient=False)

    def fill(self) -> None:
        """Continue each step's design into a neighbour that is empty, or costly beside it."""
        for sense in (1, -1):
            for number in range(len(self.period))[::sense][:-1]:
                own, beside = self.best.get(number), self.best.get(number + sense)
                if own and (beside is None or _is_costly(beside, own)):
                    self._extend([(own, sense)], patient=True)

    def _extend(self, tasks: list[tuple[Design, int]], patient: bool) -> None:
        steps = range(len(self.period))
        costs_m_s = [self.best[k].cost_m_s if k in self.best else inf for k in steps]
        for found in self.context.map(
            partial(self.period.follow_family, costs_m_s, patient), tasks
        ):
            for design in found:
                self._keep(design)

    def search_where(self, wanting: Callable[[int], bool], longest: int) -> None:
        """Search each run of up to `longest` steps that are `wanting`, once. Follow the finds."""
        left = set(range(len(self.period)))
        while run := next(_runs(sorted(filter(wanting, left)), longest), None):
            left -= set(run)
            if (route := self.period.over(run[0], run[-1])) is None:
                words = "The dates of the two ends cannot be met within the time limit."
                self.reasons |= dict.fromkeys(run, words)
                continue
            found, reason = search_once(
                route, self.context, SETTINGS.search_effort * self.effort, 0
            )
            designs, shadowed = avoid_eclipses(route, self.context, found.designs)
            log.debug("Steps %s: %s m/s.", run, [round(own.cost_m_s, 1) for own in designs])
            self.reasons |= dict.fromkeys(run, shadowed or reason)
            self.follow(designs[: SETTINGS.families])

    def polish(self) -> list[Design | str]:
        """Each step's design at its optimum, or the reason why it has none."""
        done = self.context.map(self.period.polish, list(self.best.values()))
        for number, design in zip(list(self.best), done, strict=True):
            self.best[number] = design
            self.advance()
        return [self.best.get(k) or self.reasons[k] for k in range(len(self.period))]

    def _keep(self, design: Design) -> None:
        """Keep a design if it is the best of its step."""
        number = self.period.number(design.nodes[0].t)
        if (rival := self.best.get(number)) is None or design.cost_m_s < rival.cost_m_s:
            self.best[number] = design
            self.advance(rival is None, f"{len(self.best)} of {len(self.period)} have a transfer")


def _is_costly(design: Design, best: Design) -> bool:
    onboard_m_s = best.trajectory.dv_m_s - best.trajectory.start_m_s
    return design.cost_m_s - best.cost_m_s > max(
        SETTINGS.costly_share * onboard_m_s, SETTINGS.costly_m_s
    )


def _runs(numbers: list[int], longest: int) -> Iterator[list[int]]:
    """Runs of consecutive numbers, each cut evenly into parts of at most `longest`."""
    for _, pairs in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        run = [number for _, number in pairs]
        yield from (part.tolist() for part in np.array_split(run, ceil(len(run) / longest)))


def _shifted_guesses(route: Route, nodes: list[Node], start: float) -> Iterator[list[Node]]:
    """Guesses from another start: with the arrival kept, and with the flight time kept.

    The first suits a slow transfer that meets a moon, and the second a quick one. Each node keeps
    its place beside the body that governs it.
    """
    t = np.array([node.t for node in nodes])
    soonest, latest = np.add(start, route.duration).clip(*route.arrival)
    for end in dict.fromkeys(np.clip([t[-1], t[-1] + start - t[0]], soonest, latest).tolist()):
        if end > start:
            yield retime(route.model, nodes, np.interp(t, t[[0, -1]], [start, end]))


def _between_ends(route: Route, nodes: list[Node]) -> tuple[list[Node], End, End]:
    """Another route's nodes with this one's ends and limits, and which of its ends those are."""
    (first, start), (last, end) = _on(route.starts, nodes[0]), _on(route.ends, nodes[-1])
    return route._with_time_bounds([first, *nodes[1:-1], last], end), start, end


def _on(ends: Sequence[End], node: Node) -> tuple[Node, End]:
    """A node on the nearest of some ends, at the nearest phase if they are orbits."""
    nearest, phase, least = ends[0], 0.0, inf
    for end in (end for end in ends if isinstance(end, OnOrbit)):
        t, phases = (
            np.full(SETTINGS.phases, node.t),
            end._phase(np.linspace(*end._anomalies, SETTINGS.phases)),
        )
        misses = norm(
            end._miss(t, np.tile(node.state, (SETTINGS.phases, 1)), end.states(t, phases))
        )
        if misses.min() < least:
            nearest, phase, least = end, float(phases[misses.argmin()]), misses.min()
    spans = tuple(span for span in node.spans if span.name != FLIGHT)
    return replace(nearest.node(node.t, node.state, phase), burn=node.burn, spans=spans), nearest

"""The contest of the guesses: rounds of screening that halve them, and a race of the rest."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, inf

import numpy as np

from tubeway.design.ends import End
from tubeway.design.route import FLIGHT, Route
from tubeway.design.terminus_end import AtTerminus
from tubeway.numerics.screening.drafts import Draft
from tubeway.numerics.screening.rounds import Round, screened
from tubeway.numerics.shooting.nodes import Node
from tubeway.space.arrays import Array, norm

log = logging.getLogger("tubeway.search")

# Any node may burn at first, and the smoothing is wide so that useful burns can grow.
HALVING = (Round(3, 0.03, 1), Round(3, 0.02, 1), Round(5, 0.01, 2, 3), Round(6, 0.005, 8, 10))
SINGLE = 4.0  # the least surcharge where there may be only one burn
SETTLING = Round(7, 0.002, inf, 100)
RACE = 12  # rounds at most. A draft that has lost a burn takes about eight to recover
WORTH = 0.01  # of the midcourse burns: a smaller gain in the whole race is left to polishing
LEAST_WORTH_M_S = 0.5  # the same, for transfers that are all but free
TIE_M_S = 0.01  # costs that differ by less are equal
FIRST_DAMPING = 20.0  # times the estimate of the midcourse burns: a move of a third costs as much
SLOWER = 1.02  # the factor by which a transfer of the front may lengthen in a round
ALIKE = 0.03  # of the distance from the centre, and of the flight time: two drafts are one family
SHARES = np.linspace(0.1, 0.9, 7)  # of the flight time, at which that is judged


@dataclass(frozen=True, eq=False)
class Contender:
    """A draft, and the ends that it is now held to."""

    draft: Draft
    start: End
    end: End
    guess_m_s: float
    before_m_s: float = inf
    """Its merit before the last round."""

    @staticmethod
    def of(
        nodes: list[Node], start: End, end: End, cost_m_s: float, midcourse_m_s: float
    ) -> "Contender":
        """A guess, with its estimated burns shared among the nodes that have one."""
        flags = np.array([node.burn for node in nodes])
        least_m_s = max(midcourse_m_s, 0.003 * cost_m_s, 1e-9)
        burns_m_s = least_m_s * (flags / max(flags.sum(), 1) + 0.1 / len(nodes))
        return Contender(Draft(nodes, burns_m_s, FIRST_DAMPING * least_m_s), start, end, cost_m_s)

    @property
    def duration(self) -> float:
        """The flight time."""
        return self.draft.nodes[-1].t - self.draft.nodes[0].t

    def prospect_m_s(self, rounds: int) -> float:
        """What it may reach in so many rounds: at its last rate, or else where it was before."""
        merit_m_s = self.draft.merit_m_s
        if self.before_m_s == inf:
            return merit_m_s
        return min(self.before_m_s, merit_m_s - rounds * (self.before_m_s - merit_m_s))

    def described(self, time_days: float) -> str:
        """Its cost, the doubt in that, and its flight time."""
        costs = f"{self.draft.cost_m_s:.2f}+{self.draft.doubt_m_s:.2f}"
        return f"{costs} m/s in {self.duration * time_days:.1f} d"


def halved(route: Route, field: list[Contender], best: int, front: int) -> list[Contender]:
    """The `best` cheapest and `front` quicker ones, after rounds that each drop half."""
    return survivors(route, finalists(route, field, best, front), best, front)


def finalists(route: Route, field: list[Contender], best: int, front: int) -> list[Contender]:
    """All that reach the last round of `halved`, in which only the marked burns are left."""
    for settings in HALVING:
        kept = max(ceil(len(field) / 2), best)
        if route.burns == 1:  # or it would spread, and settle where several burns do best
            settings = settings._replace(surcharge=max(settings.surcharge, SINGLE))
        field = survivors(route, after_round(route, field, settings), kept, front)
    return after_round(route, field, SETTLING)


def runners(route: Route, field: list[Contender], count: int) -> tuple[list[Contender], float]:
    """Up to `count` contenders of distinct families that may yet lead, and the merit to beat."""
    field = [own for own in _flown(field) if meets_apse_constraint(route, own.draft.nodes)]
    lead_m_s = min((own.draft.merit_m_s for own in field), default=inf)
    field = [own for own in field if _may_lead(own, lead_m_s, RACE)]
    field.sort(key=lambda own: min(own.before_m_s, own.draft.merit_m_s))
    kept = distinct(route, [own.draft.nodes for own in field])[:count]
    return [time_limited(route, field[index], inf) for index in kept], lead_m_s


def raced(route: Route, lead_m_s: float, field: list[Contender]) -> list[Contender]:
    """The best that each contender reaches, in rounds that go on while it may yet lead.

    A draft that has just lost its spare burns can be dear for several rounds, and one in a long
    valley gains steadily for as many. So a rank after one round says little.
    """
    best, running = list(field), dict(enumerate(field))
    for left in range(RACE, 0, -1):
        if not running:
            break
        running = dict(zip(running, after_round(route, [*running.values()], SETTLING), strict=True))
        for index, own in running.items():
            if own.draft.merit_m_s < best[index].draft.merit_m_s and meets_apse_constraint(
                route, own.draft.nodes
            ):
                best[index], lead_m_s = own, min(lead_m_s, own.draft.merit_m_s)
        log.debug("Racing: %s", _listed(route, [*running.values()]))
        running = {k: own for k, own in running.items() if _may_lead(own, lead_m_s, left - 1)}
    return best


def _may_lead(own: Contender, lead_m_s: float, rounds: int) -> bool:
    worth_m_s = WORTH * min(own.draft.burns_m_s.sum(), lead_m_s) + LEAST_WORTH_M_S
    return own.draft.merit_m_s < inf and max(own.prospect_m_s(rounds), 0.0) < lead_m_s - worth_m_s


def _flown(field: list[Contender]) -> list[Contender]:
    return [own for own in field if own.draft.merit_m_s < inf and own.duration > 0]


def _listed(route: Route, field: list[Contender]) -> str:
    return ", ".join(own.described(route.model.time_days) for own in field[:8])


def distinct(route: Route, guesses: Sequence[Sequence[Node]]) -> list[int]:
    """The indices of the guesses that are not of the same family as an earlier one."""
    hop, shapes, clocks, kept = route._hops[0], list[Array](), list[Array](), list[int]()
    for index, nodes in enumerate(guesses):
        t, states = np.array([n.t for n in nodes]), np.array([n.state for n in nodes])
        places = route.model.relative(hop.center, t if hop.cycle == inf else 0 * t, states)[:, :3]
        shape = np.column_stack([np.interp(t[0] + SHARES * np.ptp(t), t, x) for x in places.T])
        apart = norm(np.reshape(shapes, (-1, *shape.shape)) - shape).mean(axis=1)
        # With a single burn, another time for it is another family, even on a like path.
        burns = [node.t - t[0] for node in nodes if node.burn and route.burns == 1]
        clock = np.array([np.ptp(t), sum(burns) / 4])
        later = np.abs(np.reshape(clocks, (-1, 2)) - clock).max(axis=1)
        if not ((apart < 2 * ALIKE * norm(shape).mean()) & (later <= ALIKE * clock[0])).any():
            shapes, clocks, kept = [*shapes, shape], [*clocks, clock], [*kept, index]
    return kept


def steps_of_front(duration: Array, cost: Array, count: int) -> Array:
    """Up to `count` rows that beat every quicker one: those that stay the best for longest."""
    order = np.argsort(duration, kind="stable")
    order = order[cost[order] <= np.minimum.accumulate(cost[order])]
    lasts = np.diff(np.sqrt(np.abs(duration[order])))
    return order[np.argsort(-lasts, kind="stable")[:count]]


def after_round(route: Route, field: list[Contender], settings: Round) -> list[Contender]:
    if not field:
        return []
    drafts = [
        own.draft.with_burns(route.burns, *wanted_burns(route))
        if own.draft.cost_m_s < inf
        else own.draft
        for own in field
    ]  # a fresh guess keeps its own burns, whose sizes are not known yet
    drafts = screened(route.model, drafts, route._floors_km, settings)
    return [
        replace(own, draft=draft, before_m_s=own.draft.merit_m_s)
        for own, draft in zip(field, drafts, strict=True)
    ]


def wanted_burns(route: Route) -> tuple[list[int], list[int]]:
    """The nodes that must have a burn, and those where one makes a transfer easy to close."""
    sides = (1, route.starts), (-1, route.ends)
    kept = [index for (index, _), asked in zip(sides, route.burn_at, strict=True) if asked]
    return kept, [index for index, ends in sides if not isinstance(ends[0], AtTerminus)]


def survivors(route: Route, field: list[Contender], best: int, front: int) -> list[Contender]:
    """The cheapest of distinct families, then some that are quicker."""
    flown = _flown(field)
    onward = [own for own in flown if meets_apse_constraint(route, own.draft.nodes)]
    onward.sort(key=lambda own: (max(own.draft.merit_m_s, TIE_M_S), own.duration))
    ranked = [onward[i] for i in distinct(route, [own.draft.nodes for own in onward])]
    durations, merits = np.array([[o.duration, o.draft.merit_m_s] for o in ranked]).reshape(-1, 2).T
    merits = merits.clip(TIE_M_S)
    quick = [ranked[i] for i in steps_of_front(durations, merits, front) if i >= best]
    kept = [time_limited(route, own, inf) if front else own for own in ranked[:best]]
    kept += [time_limited(route, own, SLOWER * own.duration) for own in quick]
    log.debug(
        "Of %d drafts, %d cannot be flown, %d miss the milestone, %d repeat a family "
        "and %d cost more. Left: %s",
        *(len(field), len(field) - len(flown), len(flown) - len(onward), len(onward) - len(ranked)),
        len(ranked) - len(kept),
        _listed(route, kept),
    )
    return kept


def time_limited(route: Route, own: Contender, longest: float) -> Contender:
    """A contender with a time limit of its own, so that it does not slide down the front."""
    longest = float(np.clip(longest, *route.duration))
    nodes = list(own.draft.nodes)
    for index in (0, -1):
        spans = (replace(s, longest=longest) if s.name == FLIGHT else s for s in nodes[index].spans)
        nodes[index] = replace(nodes[index], spans=tuple(spans))
    return replace(own, draft=replace(own.draft, nodes=nodes))


def meets_apse_constraint(route: Route, nodes: Sequence[Node]) -> bool:
    """Whether the nodes have the route's milestone, as told by those beside each apse."""
    if not (apse_constraint := route.apse_constraint):
        return True
    t, states = np.array([n.t for n in nodes]), np.array([n.state for n in nodes])
    seen = route.model.relative(apse_constraint.body, t, states)
    rising = np.vecdot(seen[1:-1, :3], seen[1:-1, 3:]) > 0
    turns = 1 + np.flatnonzero(
        np.diff(rising) & (rising[1:] == (apse_constraint.apse == "periapsis"))
    )
    counts = apse_constraint.test(t[turns], states[turns]) | apse_constraint.test(
        t[turns + 1], states[turns + 1]
    )
    return bool(counts.sum() >= apse_constraint.count)

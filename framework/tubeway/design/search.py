"""The search for a transfer: sample from both ends, match, shortlist and correct.

Its work is cut into a fixed number of tasks, each with random numbers of its own, so that the
result depends on the seed and not on the workers.
"""

import logging
from dataclasses import dataclass
from functools import partial
from math import ceil, inf
from operator import call

import numpy as np

from tubeway.design.breeding import (
    ISLANDS,
    bred_elites,
    epochs,
    unrelated_matches,
)
from tubeway.design.chains import Chains, chained, chains
from tubeway.design.contenders import (
    TIE_M_S,
    Contender,
    distinct,
    finalists,
    raced,
    runners,
    steps_of_front,
    survivors,
)
from tubeway.design.correction import Design, corrected, polished
from tubeway.design.hops import Hop
from tubeway.design.matching import TIME_BINS, Candidates
from tubeway.design.route import Route
from tubeway.design.sunlit import sunlit
from tubeway.engine.context import Context
from tubeway.errors import SolverError
from tubeway.numerics.shooting.nodes import nodes_along
from tubeway.space.arrays import Array, unit
from tubeway.space.trajectory import Trajectory

log = logging.getLogger("tubeway.search")

SHORTLIST, FEWEST = 360, 60  # the guesses that are screened: at an effort of 1, and at least
# Where arcs of two ends are matched, an estimate can be twice the optimum, and breeding fills every
# niche with the one family that is easiest to match. So the search also restarts, and screens
# matches that were hardly bred.
RESTARTS = 8  # at an effort of 1: about as many as fit in two minutes on two cores
QUICKER = 0.3  # the share of the shortlist that is spread over the flight times
FAMILIES = 8  # the cheapest, which are corrected beside those of the front
SHARED = 2  # the tasks that do so, and the cheapest that are then taken to their optimum
POLISH = 0.05  # about the most that this gains: a share of the midcourse burns, squared of the rest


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
    found, reason = _searched(route, context, effort, front)
    designs, shadowed = sunlit(route, context, found.designs)
    if designs:
        return SearchResult(designs, found.estimates)
    if found.designs:
        raise SolverError(f"{shadowed} Without it, {_described(found.designs[0])}.")
    for key, eased in route._eased():
        if designs := _searched(eased, context, min(effort, 0.5), front)[0].designs:
            raise SolverError(f"No transfer meets the {key}. Without it, {_described(designs[0])}.")
    raise SolverError(f"No transfer was found, even with any one requirement eased. {reason}")


def _searched(
    route: Route, context: Context, effort: float, front: int
) -> tuple[SearchResult, str]:
    """What one search finds, and why its best guess failed."""
    tasks, best = max(round(ISLANDS * effort), 2), "nothing was found yet"
    restarts = int(RESTARTS * effort / SHARED) * SHARED * any(map(_matches, route._hops))
    steps = len(route._hops) * ISLANDS * epochs(effort) + 2 * (tasks + restarts + 2 * SHARED)
    with context.progress("Searching for a transfer", steps) as advance:

        def tell(steps: float, m_s: float, kind: str = "") -> None:
            nonlocal best
            best = f"the best so far costs {kind}{m_s:.1f} m/s" if m_s < inf else best
            advance(steps, best)

        try:
            elites = [bred_elites(route, k, context, effort, tell) for k in range(len(route._hops))]
            whole = chains(route, elites)
            estimates = np.c_[np.diff(whole.dates) * route.model.time_days, whole.cost_m_s]
            if not len(whole):
                return SearchResult([], estimates), "No arc comes near both ends in the time."
            chosen = _shortlist(whole, max(ceil(SHORTLIST * effort), FEWEST), bool(front))
            field, shares = [], [chosen[k::tasks] for k in range(min(tasks, len(chosen)))]
            jobs = [partial(_halved, route, elites, front, share) for share in shares]
            jobs += [partial(_restarted, route, elites, context.rng(k)) for k in range(restarts)]
            for left in context.map(call, jobs):
                field += left
                tell(2, min((own.draft.merit_m_s for own in field), default=inf), "about ")
            racing, lead_m_s = runners(route, field, FAMILIES)
            heats = [racing[k::SHARED] for k in range(min(SHARED, len(racing)))]
            for left in context.map(partial(raced, route, lead_m_s), heats):
                field += left
                tell(0, min(own.draft.merit_m_s for own in field), "about ")
            field, designs, reasons = survivors(route, field, FAMILIES, front), [], []
            for outcomes in context.map(
                partial(corrected, route), [field[k::SHARED] for k in range(SHARED)]
            ):
                designs += [own for own in outcomes if isinstance(own, Design)]
                reasons += [own for own in outcomes if isinstance(own, str)]
                tell(2, min((own.cost_m_s for own in designs), default=inf))
            designs = _families(route, designs)
            rivals = [own for own in designs[:SHARED] if _may_win(own, designs[0])]
            for own, better in zip(
                rivals, context.map(partial(polished, route), rivals), strict=True
            ):
                designs[designs.index(own)] = better
                tell(2, min(own.cost_m_s for own in designs))
        except KeyboardInterrupt:
            log.warning("The search was interrupted: %s.", best)
            raise
    reason = f"The best guess, of about {whole.cost_m_s[0]:.1f} m/s, failed. {(reasons or [''])[0]}"
    return SearchResult(_families(route, designs), estimates), reason


def _shortlist(whole: Chains, count: int, front: bool) -> Chains:
    """The cheapest chains and some along the front, but none beside a cheaper one."""
    duration = np.diff(whole.dates)[:, 0]
    cells = np.c_[whole.dates / (0.004 * duration.max()), np.log(whole.cost_m_s + 1e-9) / 0.05] // 1
    rows = np.sort(np.unique(cells, axis=0, return_index=True)[1])
    steps = steps_of_front(duration[rows], whole.cost_m_s[rows], int(QUICKER * count / 2) * front)
    bins = np.sqrt(duration[rows] / duration.max()) * TIME_BINS // 1
    ranks = np.array([np.count_nonzero(bins[:k] == own) for k, own in enumerate(bins)])
    spread = np.argsort((1 + ranks) * np.sqrt(1 + np.arange(len(rows))), kind="stable")
    quick = rows[np.union1d(steps, spread[: int(QUICKER * count)])]
    return whole[np.r_[rows[~np.isin(rows, quick)][: count - len(quick)], quick]]


def _halved(route: Route, elites: list[Candidates], front: int, chosen: Chains) -> list[Contender]:
    with np.errstate(all="ignore"):
        guesses = zip(
            chained(route, elites, chosen), chosen.cost_m_s, chosen.midcourse_m_s, strict=True
        )
        field = [Contender.of(*guess, *prices) for guess, *prices in guesses]
        return finalists(route, field, FAMILIES, front)


def _matches(hop: Hop) -> bool:
    """Whether a hop matches arcs of both its ends, and may close the gap with several burns."""
    return len(hop.senses) == 2 and hop.burns > 1


def _restarted(route: Route, elites: list[Candidates], rng: np.random.Generator) -> list[Contender]:
    """The best guesses from fresh arcs. A hop that matches none keeps its elites."""
    pairs = list(zip(route._hops, elites, strict=True))
    found = [unrelated_matches(route, hop, rng) if _matches(hop) else own for hop, own in pairs]
    count = max(len(own) for hop, own in zip(route._hops, found, strict=True) if _matches(hop))
    chosen = chains(route, found)[:count]
    return _halved(route, found, 0, chosen) if len(chosen) else []


def _may_win(design: Design, best: Design) -> bool:
    """Whether polishing could gain anything, and make a design the best."""
    reach_m_s = POLISH * design.trajectory.midcourse_m_s + POLISH**2 * design.cost_m_s
    return design.cost_m_s > 0 and design.cost_m_s - reach_m_s < best.cost_m_s + TIE_M_S


def _families(route: Route, designs: list[Design]) -> list[Design]:
    """The cheapest design of each family, in order, with the quickest of equals first."""
    designs = sorted(designs, key=lambda own: own.cost_m_s)
    ties = [own for own in designs if own.cost_m_s < designs[0].cost_m_s + TIE_M_S]
    designs[: len(ties)] = sorted(ties, key=lambda own: own.trajectory.days)
    return [
        designs[i]
        for i in distinct(route, [nodes_along(own.trajectory, stride=0.3) for own in designs])
    ]


def _described(design: Design) -> str:
    path: Trajectory = design.trajectory
    model = path.model
    if model.system and not model.system.dimensional:
        time, dv = (
            f"{path.days / model.time_days:.4g}",
            f"{path.midcourse_m_s / model.speed_m_s:.4g}",
        )
    else:
        time, dv = f"{path.days:.1f} d", f"{path.midcourse_m_s:.1f} m/s"
    words = f"the best found takes {time} and {dv} of midcourse burns"
    for place, k in (path.start, 0), (path.end, -1):
        if place:
            leg = path.legs[k]
            r, v = np.split(model.relative(place.body, leg.t[k], leg.states[k]), 2)
            angle = np.arccos(
                np.clip(unit(np.cross(r, v)) @ model.pole(place.body, leg.t[k]), -1, 1)
            )
            words += f", at an inclination of {np.degrees(angle):.1f} deg at {place.body}"
    return words

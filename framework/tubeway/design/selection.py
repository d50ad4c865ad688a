"""Which candidates are worth correcting: successive halving, and then a race.

Successive halving screens every candidate for a short round, drops the dearer part, and repeats.
It judges too early for a candidate that has just lost a burn, or that gains steadily along a
valley. So the race screens a candidate on for as long as its last gain, kept up, would make it the
cheapest.
"""

import logging
from dataclasses import dataclass
from math import ceil, inf

import numpy as np

from tubeway.design.candidates import (
    TIE_M_S,
    Candidate,
    distinct,
    meets_apse_constraint,
    screen_round,
)
from tubeway.design.route import Route
from tubeway.numerics.screening.settings import EXPLORING, Round
from tubeway.space.arrays import Array

log = logging.getLogger("tubeway.search")


@dataclass(frozen=True)
class SelectionSettings:
    """The rounds of screening, and who is dropped after each."""

    relaxed: tuple[Round, ...] = (
        Round(7, 0.01, trust_region=EXPLORING),
        Round(7, 0.01, trust_region=EXPLORING),
        Round(7, 0.005, concavity=0.05, trust_region=EXPLORING),
    )
    """Rounds in which any node may burn. A guess often halves its cost in their twenty steps."""
    tightening: tuple[Round, ...] = (Round(5, 0.005, 2, 3), Round(6, 0.005, 8, 10))
    """Rounds that then drive the burns to the nodes that have the largest."""
    final: Round = Round(7, 0.002, inf, 100)
    """The round after those, in which only the marked burns are left."""
    kept: float = 0.4
    """The share of the candidates that go on after each round."""
    single_surcharge: float = 4.0
    """The least where only one burn is allowed. Else it would settle where several do best."""
    lengthening: float = 1.02
    """The most in one round for a quicker transfer, so that it stays a quicker one."""
    race_rounds: int = 12
    """At most. A candidate that has lost a burn takes about eight to recover."""
    race_margin: float = 0.01
    """Of the midcourse burns. A smaller gain over the leader is left to polishing."""
    race_margin_m_s: float = 0.5
    """What is added to that, for transfers that are all but free."""


SETTINGS = SelectionSettings()


def select(route: Route, candidates: list[Candidate], best: int, front: int) -> list[Candidate]:
    """The `best` cheapest and `front` quicker ones, after all rounds of successive halving."""
    candidates = tighten(route, relax(route, candidates, best, front), best, front)
    return shortlist(route, candidates, best, front)


def relax(route: Route, candidates: list[Candidate], best: int, front: int) -> list[Candidate]:
    """What successive halving leaves while any node may burn: at least `best` and `front`."""
    return _halve(route, candidates, SETTINGS.relaxed, best, front)


def tighten(route: Route, candidates: list[Candidate], best: int, front: int) -> list[Candidate]:
    """What it leaves of those as they come down to the route's number of burns."""
    return final_round(route, _halve(route, candidates, SETTINGS.tightening, best, front))


def _halve(
    route: Route, candidates: list[Candidate], rounds: tuple[Round, ...], best: int, front: int
) -> list[Candidate]:
    for settings in rounds:
        count = max(ceil(SETTINGS.kept * len(candidates)), best)
        if route.burns == 1:
            surcharge = max(settings.surcharge, SETTINGS.single_surcharge)
            settings = settings._replace(surcharge=surcharge)
        candidates = shortlist(route, screen_round(route, candidates, settings), count, front)
    return candidates


def final_round(route: Route, candidates: list[Candidate]) -> list[Candidate]:
    """The candidates after a round with no more burns than the route allows."""
    return screen_round(route, candidates, SETTINGS.final)


def shortlist(route: Route, candidates: list[Candidate], best: int, front: int) -> list[Candidate]:
    """The `best` cheapest of distinct families, then up to `front` that are quicker."""
    flown = _flown(candidates)
    valid = [own for own in flown if meets_apse_constraint(route, own.nodes)]
    valid.sort(key=lambda own: (max(own.merit_m_s, TIE_M_S), own.duration))
    ranked = [valid[i] for i in distinct(route, [own.nodes for own in valid])]
    durations, merits = np.array([[own.duration, own.merit_m_s] for own in ranked]).reshape(-1, 2).T
    quick = [ranked[i] for i in pareto_steps(durations, merits.clip(TIE_M_S), front) if i >= best]
    kept = [own.with_time_limit(route) if front else own for own in ranked[:best]]
    kept += [own.with_time_limit(route, SETTINGS.lengthening * own.duration) for own in quick]
    log.debug(
        "Of %d candidates, %d cannot be flown, %d lack the apses asked for, %d repeat a family "
        "and %d cost more. Left: %s",
        *(
            len(candidates),
            *-np.diff([len(own) for own in (candidates, flown, valid, ranked, kept)]),
        ),
        _describe(route, kept),
    )
    return kept


def pareto_steps(duration: Array, cost: Array, count: int) -> Array:
    """Up to `count` rows that beat every quicker one: those that stay the best for longest."""
    order = np.argsort(duration, kind="stable")
    order = order[cost[order] <= np.minimum.accumulate(cost[order])]
    lasts = np.diff(np.sqrt(np.abs(duration[order])))
    return order[np.argsort(-lasts, kind="stable")[:count]]


def race_entries(
    route: Route, candidates: list[Candidate], count: int
) -> tuple[list[Candidate], float]:
    """Up to `count` candidates of distinct families that may yet lead, and the merit to beat."""
    valid = [own for own in _flown(candidates) if meets_apse_constraint(route, own.nodes)]
    lead_m_s = min((own.merit_m_s for own in valid), default=inf)
    hopeful = [own for own in valid if _may_lead(own, lead_m_s, SETTINGS.race_rounds)]
    hopeful.sort(key=lambda own: min(own.previous_m_s, own.merit_m_s))
    kept = distinct(route, [own.nodes for own in hopeful])[:count]
    return [hopeful[index].with_time_limit(route) for index in kept], lead_m_s


def race(route: Route, lead_m_s: float, candidates: list[Candidate]) -> list[Candidate]:
    """The best that each candidate reaches, in rounds that go on while it may yet lead."""
    best, running = list(candidates), dict(enumerate(candidates))
    for left in range(SETTINGS.race_rounds - 1, -1, -1):
        if not running:
            break
        running = dict(zip(running, final_round(route, [*running.values()]), strict=True))
        for index, own in running.items():
            if own.merit_m_s < best[index].merit_m_s and meets_apse_constraint(route, own.nodes):
                best[index], lead_m_s = own, min(lead_m_s, own.merit_m_s)
        log.debug("Racing: %s", _describe(route, [*running.values()]))
        running = {k: own for k, own in running.items() if _may_lead(own, lead_m_s, left)}
    return best


def _may_lead(own: Candidate, lead_m_s: float, rounds: int) -> bool:
    margin_m_s = SETTINGS.race_margin * min(own.iterate.burns_m_s.sum(), lead_m_s)
    margin_m_s += SETTINGS.race_margin_m_s
    return own.merit_m_s < inf and max(own.extrapolated_m_s(rounds), 0.0) < lead_m_s - margin_m_s


def _flown(candidates: list[Candidate]) -> list[Candidate]:
    return [own for own in candidates if own.merit_m_s < inf and own.duration > 0]


def _describe(route: Route, candidates: list[Candidate]) -> str:
    """The cost, its error and the flight time of the first few, for the log."""
    return ", ".join(
        f"{own.iterate.cost_m_s:.2f}+{own.iterate.error_m_s:.2f} m/s "
        f"in {own.duration * route.model.time_days:.1f} d"
        for own in candidates[:8]
    )

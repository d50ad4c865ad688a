"""Which candidates are worth correcting: successive halving, and then a race.

Successive halving screens every candidate for a short round, drops the dearer part, and repeats.
It judges too early for a candidate that has just lost a burn, or that gains steadily along a
valley. So the race screens a candidate on for as long as its recent gains, kept up, would make it
the cheapest.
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
    relaxed_race: Round = Round(10, 0.002, least_price=3, concavity=0.05, trust_region=EXPLORING)
    """A round of the race in which any node may burn. That with limited burns is `final`."""
    race_rounds: int = 24
    """At most. A valley that leads through several flybys can take as many."""
    patience: int = 3
    """The rounds over which a gain is measured, since any one of them may go astray."""
    race_margin: float = 0.005
    """Of the midcourse burns. A smaller gain is left to polishing."""
    race_margin_m_s: float = 0.5
    """What is added to that, for transfers that are all but free."""
    near: float = 10.0
    """In such margins: about what a limit on the burns adds to a relaxed cost."""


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
        moved = screen_round(route, candidates, _for_route(route, settings))
        candidates = shortlist(route, moved, count, front)
    return candidates


def _for_route(route: Route, settings: Round) -> Round:
    least = SETTINGS.single_surcharge if route.burns == 1 else 1.0
    return settings._replace(surcharge=max(settings.surcharge, least))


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
    hopeful = [
        own
        for own in valid
        if max(own.extrapolated_m_s(SETTINGS.race_rounds), 0)
        < lead_m_s - _margin_m_s(own, lead_m_s)
    ]
    hopeful.sort(key=lambda own: min(own.previous_m_s, own.merit_m_s))
    kept = distinct(route, [own.nodes for own in hopeful])[:count]
    return [hopeful[index].with_time_limit(route) for index in kept], lead_m_s


def race(
    route: Route, lead_m_s: float, candidates: list[Candidate], relaxed: bool = False
) -> list[Candidate]:
    """The best that each candidate reaches, in rounds that go on while it may yet lead.

    If `relaxed`, any node may burn. Then one that is near the lead goes on too, since it may lose
    less than the leader when its burns are limited.
    """
    settings = _for_route(route, SETTINGS.relaxed_race if relaxed else SETTINGS.final)
    best, running = list(candidates), dict(enumerate(candidates))
    histories = [[inf] * SETTINGS.patience + [own.merit_m_s] for own in candidates]
    for left in range(SETTINGS.race_rounds - 1, -1, -1):
        moved = screen_round(route, list(running.values()), settings)
        running = {k: own for k, own in zip(running, moved, strict=True) if own.merit_m_s < inf}
        for k, own in list(running.items()):
            if own.merit_m_s < best[k].merit_m_s and meets_apse_constraint(route, own.nodes):
                best[k], lead_m_s = own, min(lead_m_s, own.merit_m_s)
            histories[k].append(best[k].merit_m_s)
            gain_m_s = histories[k][-1 - SETTINGS.patience] - best[k].merit_m_s
            reach_m_s = best[k].merit_m_s - gain_m_s * (1 + left / SETTINGS.patience)
            margin_m_s = _margin_m_s(best[k], lead_m_s)
            if gain_m_s < margin_m_s or reach_m_s > lead_m_s + relaxed * SETTINGS.near * margin_m_s:
                del running[k]
        if not running:
            break
        log.debug("Racing: %s", _describe(route, [*running.values()]))
    return best


def _margin_m_s(own: Candidate, lead_m_s: float) -> float:
    """The least gain that is worth a race."""
    burns_m_s = min(own.iterate.burns_m_s.sum(), lead_m_s)
    return SETTINGS.race_margin * burns_m_s + SETTINGS.race_margin_m_s


def _flown(candidates: list[Candidate]) -> list[Candidate]:
    return [own for own in candidates if own.merit_m_s < inf and own.duration > 0]


def _describe(route: Route, candidates: list[Candidate]) -> str:
    """The cost, its error and the flight time of the first few, for the log."""
    return ", ".join(
        f"{own.iterate.cost_m_s:.2f}+{own.iterate.error_m_s:.2f} m/s "
        f"in {own.duration * route.model.time_days:.1f} d"
        for own in candidates[:8]
    )

"""Which of a candidate's burns to keep, where it has more than its route allows.

With a burn at any node, many guesses slide to the same few optima. Keeping the largest burns of
such an optimum often fails, since a small one early on can do the work of a large one later. So the
burns are first gathered onto single nodes, and then each choice among the largest is screened, with
a rising surcharge on the rest.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from math import ceil, inf

from tubeway.design.candidates import Candidate, ranked_burns, screen_round
from tubeway.design.route import Route
from tubeway.design.selection import final_round, race, shortlist
from tubeway.numerics.screening.rounds import screen
from tubeway.numerics.screening.settings import EXPLORING, Round


@dataclass(frozen=True)
class BurnChoiceSettings:
    """The rounds before and after the choice, and how many choices there are."""

    gathering: tuple[Round, ...] = (
        Round(6, 0.001, least_price=3, concavity=0.1),
        Round(6, 0.001, least_price=3, concavity=0.2),
    )
    """With more concavity, burns merge that the optimum needs apart."""
    surcharging: tuple[Round, ...] = (
        Round(6, 0.002, 2, 3, trust_region=EXPLORING),
        Round(6, 0.002, 5, 10, trust_region=EXPLORING),
        Round(7, 0.002, inf, 100),
    )
    """The surcharge rises slowly enough for the other burns to move and take over."""
    spare: int = 2
    """The choice is among so many more burns than are allowed..."""
    open: int = 4
    """...but for the largest, beyond so many. That makes 15 choices at most."""
    kept: float = 0.4
    """The share of all choices that go on after each round."""


SETTINGS = BurnChoiceSettings()


def choose_burns(route: Route, lead_m_s: float, candidates: list[Candidate]) -> list[Candidate]:
    """From candidates that may burn at any node, the cheapest with the route's number of burns.

    They first race to their optima, against the least merit of any such candidate.
    """
    count = len(candidates)
    candidates = race(route, lead_m_s, candidates, relaxed=True)
    for settings in SETTINGS.gathering:
        candidates = shortlist(route, screen_round(route, candidates, settings), count, 0)
    choices = [choice for own in candidates for choice in _choices(route, own)]
    for settings in SETTINGS.surcharging if choices else ():
        iterates = screen(route.model, [own.iterate for own in choices], route._floors_km, settings)
        choices = [replace(own, iterate=new) for own, new in zip(choices, iterates, strict=True)]
        choices.sort(key=lambda own: own.merit_m_s)
        choices = choices[: max(ceil(SETTINGS.kept * len(choices)), count)]
    return choices + final_round(route, [own for own in choices if own.merit_m_s < inf])


def _choices(route: Route, candidate: Candidate) -> list[Candidate]:
    """The candidate with each choice of burns marked."""
    ranked = ranked_burns(route, candidate.iterate)[: route.burns + SETTINGS.spare]
    count = min(route.burns, len(ranked))
    sure = min(max(count - SETTINGS.open, sum(route.burn_at)), count)
    return [
        replace(candidate, iterate=candidate.iterate.with_burns({*ranked[:sure], *chosen}))
        for chosen in combinations(ranked[sure:], count - sure)
    ]

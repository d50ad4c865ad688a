"""A corrected transfer taken to its optimum, with as few burns as cost no more."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from tubeway.design.candidates import TIE_M_S, Candidate, with_route_burns
from tubeway.design.correction import Design, close_design
from tubeway.design.route import Route
from tubeway.numerics.screening.iterates import Iterate
from tubeway.numerics.screening.rounds import screen
from tubeway.numerics.screening.settings import Round
from tubeway.numerics.shooting.coasts import clean_nodes


@dataclass(frozen=True)
class PolishingSettings:
    """How far a design is optimised, and when a burn is not worth making."""

    first_round: Round = Round(8, 0.002, 3, 100)
    """A burn may still move to another node in it."""
    later_round: Round = Round(10, 3e-4, inf, 100)
    """With little smoothing, so that the optimum is nearly that of the true sum of burns."""
    rounds: int = 12
    """At most. A long, curved valley needs them."""
    fewer_burns: int = 3
    """Up to so many burns fewer are tried, side by side with the design itself."""
    dearer: float = 1.02
    """An iterate that ends at more than this times the design's cost is not corrected."""
    burn_price: float = 3e-4
    """Of the midcourse burns. A burn that saves less is not worth making, nor a round."""
    terminus_share: float = 0.05
    """How much the whole cost counts in that, so that a ballistic transfer has such a price too."""
    shooting_rounds: int = 3
    """Of `shoot`, where screening has not settled, or closing has cost more than it foresaw."""
    few_nodes: int = 30
    """With no more, those rounds take under a second, and are always made for the last digits."""
    greatest_gain: float = 0.05
    """About the most that polishing saves of the midcourse burns. Of the rest it is the square."""


SETTINGS = PolishingSettings()


def may_gain(design: Design, best: Design) -> bool:
    """Whether polishing could gain anything, and make a design the best."""
    share = SETTINGS.greatest_gain
    gain_m_s = share * design.trajectory.midcourse_m_s + share**2 * design.cost_m_s
    return design.cost_m_s > 0 and design.cost_m_s - gain_m_s < best.cost_m_s + TIE_M_S


def polish(route: Route, design: Design) -> Design:
    """The design at its optimum: screened until it settles, with its burns and with fewer."""
    burns = [burn.dv_m_s for burn in design.trajectory.burns if burn.kind == "midcourse"]
    nodes, trifle_m_s = clean_nodes(design.nodes), SETTINGS.burn_price * sum(burns)
    candidate = Candidate.of(nodes, *design._met, design.guess_m_s, sum(burns))
    candidate = candidate.with_time_limit(route)
    sizes, marked = candidate.iterate.burns_m_s.copy(), np.flatnonzero([n.burn for n in nodes])
    if len(burns) == len(marked):
        sizes[marked] = burns
    limits = [route.burns, *range(len(burns) - 1, -1, -1)][: SETTINGS.fewer_burns + 1]
    first = replace(candidate.iterate, burns_m_s=sizes)
    iterates, settled = _settle(route, first, limits, trifle_m_s + TIE_M_S / 10)

    highest_m_s = SETTINGS.dearer * design.cost_m_s + TIE_M_S
    hopeful = [own.nodes for own in iterates if own.merit_m_s < highest_m_s]
    best = _simplest([design, *(close_design(route, own, candidate) for own in hopeful)])
    foreseen_m_s = min(own.merit_m_s for own in iterates) * (1 + SETTINGS.burn_price)
    settled &= best.cost_m_s < foreseen_m_s + SETTINGS.fewer_burns * trifle_m_s + TIE_M_S
    if settled and len(nodes) > SETTINGS.few_nodes:
        return best
    return _simplest([close_design(route, best.nodes, candidate, SETTINGS.shooting_rounds), best])


def _settle(
    route: Route, first: Iterate, limits: list[int], least_gain_m_s: float
) -> tuple[list[Iterate], bool]:
    """An iterate for each limit on the burns, and whether the best had stopped gaining."""
    iterates = [first] * len(limits)
    for number in range(SETTINGS.rounds):
        marked = [with_route_burns(route, *pair) for pair in zip(iterates, limits, strict=True)]
        settings = SETTINGS.later_round if number else SETTINGS.first_round
        moved = screen(route.model, marked, route._floors_km, settings)
        gain_m_s = min(own.merit_m_s for own in iterates) - min(own.merit_m_s for own in moved)
        if number < 2:  # the merits of the first round are not those of the later ones
            iterates = moved
            continue
        iterates = [
            new if new.merit_m_s < old.merit_m_s else replace(old, radius=old.radius / 4)
            for old, new in zip(iterates, moved, strict=True)
        ]
        if abs(gain_m_s) < least_gain_m_s:
            return iterates, True
    return iterates, False


def _simplest(outcomes: list[Design | str]) -> Design:
    """The cheapest of the designs, if each burn costs a little more."""
    designs = [own for own in outcomes if isinstance(own, Design)]
    scale_m_s = min(
        own.trajectory.midcourse_m_s + SETTINGS.terminus_share * own.cost_m_s for own in designs
    )
    price_m_s = SETTINGS.burn_price * scale_m_s + TIE_M_S / 10
    return min(designs, key=lambda own: own.cost_m_s + price_m_s * len(own.trajectory.burns))

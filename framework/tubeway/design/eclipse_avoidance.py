"""The transfers of a search, brought within their route's limit on eclipses."""

from dataclasses import replace
from functools import partial

import numpy as np

from tubeway.design.candidates import Candidate
from tubeway.design.correction import Design, correct
from tubeway.design.polishing import polish
from tubeway.design.route import Route
from tubeway.design.selection import select
from tubeway.engine.context import Context
from tubeway.errors import SolverError
from tubeway.numerics.shooting.nodes import Node

DETOUR = 0.01  # of a transfer's Δv: a first estimate of the burns that steer it round a shadow


def avoid_eclipses(
    route: Route, context: Context, designs: list[Design]
) -> tuple[list[Design], str]:
    """The designs that can be made to meet the limit, and why the first other cannot.

    The limit may change their order, so the cheapest is then taken to its optimum.
    """
    if route.max_eclipse is None or not designs:
        return designs, ""
    with context.progress("Avoiding shadows", len(designs)) as advance:
        outcomes = []
        for outcome in context.map(partial(within_limit, route), designs):
            outcomes.append(outcome)
            advance()
    kept = sorted((own for own in outcomes if isinstance(own, Design)), key=lambda d: d.cost_m_s)
    reason = next((own for own in outcomes if isinstance(own, str)), "")
    return [polish_within_limit(route, own) for own in kept[:1]] + kept[1:], reason


def within_limit(route: Route, design: Design) -> Design | str:
    """A design whose eclipses meet the route's limit, or else how near it came."""
    if route.max_eclipse is None:
        return design
    try:
        return route.max_eclipse.impose(design, partial(_reclose, route, design))
    except SolverError as failure:
        return str(failure)


def polish_within_limit(route: Route, design: Design) -> Design:
    """A design that meets the limit, at its optimum, unless that runs into a shadow for good."""
    better = within_limit(route, best := polish(route, design))
    gains = isinstance(better, Design) and (better is best or better.cost_m_s < design.cost_m_s)
    return better if gains and isinstance(better, Design) else design


def _reclose(route: Route, design: Design, nodes: list[Node]) -> Design:
    """The transfer through a design's changed nodes. Screening needs them to meet nothing yet."""
    path = design.trajectory
    guess = Candidate.of(
        nodes, *design._met, path.dv_m_s, path.midcourse_m_s + DETOUR * path.dv_m_s
    )
    with np.errstate(all="ignore"):
        outcome, *_ = *correct(route, select(route, [guess], 1, 0)), "It cannot be flown."
    if isinstance(outcome, str):
        raise SolverError(outcome)
    return replace(outcome, guess_m_s=design.guess_m_s)

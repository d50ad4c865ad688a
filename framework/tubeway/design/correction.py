"""From the contenders that screening leaves to true transfers, and those to their optimum."""

import logging
from dataclasses import dataclass, field, replace
from math import inf
from typing import cast

import numpy as np

from tubeway.design.contenders import (
    SETTLING,
    TIE_M_S,
    Contender,
    after_round,
    meets_apse_constraint,
    raced,
    runners,
    survivors,
    time_limited,
    wanted_burns,
)
from tubeway.design.counterparts import Meeting, is_foreign, nearer, revolutions
from tubeway.design.ends import End, Rendezvous
from tubeway.design.orbit_end import OnOrbit
from tubeway.design.route import FLIGHT, Route
from tubeway.design.stays import Stay
from tubeway.design.terminus_end import AtTerminus
from tubeway.errors import SolverError
from tubeway.numerics.screening.rounds import Round, screened
from tubeway.numerics.shooting.coasts import clean_nodes, legs_of
from tubeway.numerics.shooting.newton import newton
from tubeway.numerics.shooting.nodes import Node, Span, nodes_along
from tubeway.numerics.shooting.solve import Solution, shoot
from tubeway.numerics.shooting.transcription import Limits, Transcription
from tubeway.space.arrays import Array, norm
from tubeway.space.leg import Leg
from tubeway.space.trajectory import Trajectory

log = logging.getLogger("tubeway.search")

POLISHING = Round(8, 0.002, 3, 100), Round(10, 3e-4, inf, 100)  # the first round, and the others
POLISHING_ROUNDS = 12  # at most; a long, curved valley needs them
FEWER = 3  # burns, with which polishing tries to do as well
NEWTON = 12  # steps in which a draft must close
ROUNDS = 3  # of `shoot`, where that has not settled, or closing has cost more than it should
TRIFLE = 3e-4  # of the midcourse burns: a burn that saves less is not worth making
IDLE = 1e-7  # of the distance and the speed: a coast that is no farther from an orbit is on it
DRIFT = 0.05  # of its distance from the body, by which an end with no burn may leave a counterpart
NATIVE_DRIFT = 3e-4  # the same for an orbit of the model itself: about a tube's usual offset


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """A true transfer that a search has found."""

    trajectory: Trajectory
    """The trajectory, from the one end to the other."""
    cost_m_s: float
    """The sum of the burns that count."""
    guess_m_s: float
    """The search's estimate for the guess that it came from."""
    start: End
    """Which of the route's starts it has."""
    end: End
    """Which of its ends."""
    stays: list[Leg]
    """The coast of each stay."""
    counterpart_legs: tuple[Leg | None, Leg | None]
    """At each end that is an orbit's counterpart, the revolutions over which that was corrected."""
    nodes: list[Node] = field(repr=False)
    """Its nodes, with the route's conditions and limits. `shoot` can go on from them."""
    switching: Array | None = field(default=None, repr=False)
    """Under thrust, rows of a time and the switching function, as a `Solution` has."""
    _met: tuple[End, End] = field(repr=False)


def corrected(route: Route, field: list[Contender]) -> list[Design | str]:
    """Each contender as a design, or else the reason why it is none."""
    reasons: list[Design | str] = []
    for _ in range(2):
        settled = [own for own in field if not (is_foreign(own.start) or is_foreign(own.end))]
        moved = _nearer(route, field)
        reasons += ["The orbit has no counterpart in the model there."] * (len(field) - len(moved))
        field = settled + after_round(route, moved, SETTLING)  # both, since a round may go astray
        if not settled:  # a move to a counterpart can upset a draft for several rounds
            racing, lead_m_s = runners(route, field, 1)
            field += raced(route, lead_m_s, racing)
        field = survivors(route, field, len(field), 0)
    return [*(_shot(route, own.draft.nodes, own, 0) for own in field), *reasons]


def polished(route: Route, design: Design) -> Design:
    """The design at its optimum, with as few burns as cost no more."""
    nodes, burns = (
        clean_nodes(design.nodes),
        [b.dv_m_s for b in design.trajectory.burns if b.kind == "midcourse"],
    )
    own = time_limited(route, Contender.of(nodes, *design._met, design.guess_m_s, sum(burns)), inf)
    sizes = own.draft.burns_m_s.copy()
    flagged = np.flatnonzero([node.burn for node in nodes])
    sizes[flagged] = burns if len(burns) == len(flagged) else sizes[flagged]
    drafts = [replace(own.draft, burns_m_s=sizes)] * (len(burns) + 1)
    limits = [route.burns, *range(len(burns) - 1, -1, -1)][: FEWER + 1]
    for number in range(POLISHING_ROUNDS):
        marked = [
            d.with_burns(most, *wanted_burns(route))
            for d, most in zip(drafts, limits, strict=False)
        ]
        moved = screened(route.model, marked, route._floors_km, POLISHING[number > 0])
        gain_m_s = min(d.merit_m_s for d in drafts) - min(d.merit_m_s for d in moved)
        drafts = [
            new
            if number < 2 or new.merit_m_s < old.merit_m_s
            else replace(old, radius=old.radius / 4)
            for old, new in zip(drafts, moved, strict=False)
        ]
        if settled := number > 1 and abs(gain_m_s) < TRIFLE * sum(burns) + TIE_M_S / 10:
            break
    found: list[Design | str] = [design]
    for draft in drafts:
        if draft.merit_m_s < 1.02 * design.cost_m_s + TIE_M_S:
            found.append(_shot(route, draft.nodes, own, 0))
    best = _simplest([each for each in found if isinstance(each, Design)])
    hoped_m_s = min(draft.merit_m_s for draft in drafts)
    if settled and best.cost_m_s < hoped_m_s * (1 + TRIFLE) + 3 * TRIFLE * sum(burns) + TIE_M_S:
        return best
    better = _shot(route, best.nodes, own, ROUNDS)
    return _simplest([better, best]) if isinstance(better, Design) else best


def _simplest(designs: list[Design]) -> Design:
    """The cheapest, if each burn costs a trifle more."""
    trifle_m_s = TRIFLE * min(own.trajectory.midcourse_m_s + own.cost_m_s / 20 for own in designs)
    return min(
        designs,
        key=lambda own: own.cost_m_s + (trifle_m_s + TIE_M_S / 10) * len(own.trajectory.burns),
    )


def _nearer(route: Route, field: list[Contender]) -> list[Contender]:
    """The contenders with each orbit of another model replaced by its next counterpart."""
    for key, index, sense in ("start", 0, 1), ("end", -1, -1):
        foreign = [own for own in field if is_foreign(getattr(own, key))]
        field = [own for own in field if own not in foreign]
        asked = [(getattr(own, key), own.draft.nodes[index]) for own in foreign]
        for own, found in zip(foreign, nearer(route.model, asked, sense), strict=True):
            if found is None:
                log.debug(
                    "Dropped a draft of %.2f m/s: its %s has no counterpart.",
                    own.draft.cost_m_s,
                    key,
                )
                continue
            nodes = list(own.draft.nodes)
            nodes[index] = found[1]
            field.append(replace(own, draft=replace(own.draft, nodes=nodes), **{key: found[0]}))  # type: ignore[arg-type]
    return field


def _shot(route: Route, nodes: list[Node], contender: Contender, rounds: int) -> Design | str:
    """The true transfer through some nodes, or the reason why there is none."""
    met = contender.start, contender.end
    try:
        closed, shortfall = _closed(route, nodes)
        if closed:
            solution = _shoot(route, closed, rounds)
            flown = nodes = solution.nodes
        elif any(_yields(route, end) for end in met):
            flown = _absorbed(route, nodes, met)
        else:
            raise SolverError(f"The corrector did not converge: {shortfall}.")
        path = Trajectory(tuple(legs_of(route.model, clean_nodes(flown))))
        if route.apse_constraint and not meets_apse_constraint(
            route, nodes_along(path, stride=0.1)
        ):
            raise SolverError(
                f"The corrected transfer no longer meets the {route.apse_constraint.key}."
            )
    except SolverError as failure:
        log.debug("Dropped a draft of %.2f m/s: %s", contender.draft.cost_m_s, failure)
        return str(failure)
    path = _trimmed(route, path, met, nodes)
    log.debug("Corrected a draft of %.2f m/s: %.2f.", contender.draft.cost_m_s, path.dv_m_s)
    places = [
        end.terminus_at(leg.t[k], leg.states[k]) if isinstance(end, AtTerminus) else None
        for end, leg, k in zip(met, (path.legs[0], path.legs[-1]), (0, -1), strict=True)
    ]
    path = Trajectory(path.legs, *places)
    paid = [isinstance(end, AtTerminus) and end.count_burn for end in met]
    start, end = (own.origin if isinstance(own, Meeting) else own for own in met)
    first, last = (own.other.legs[0] if isinstance(own, Meeting) else None for own in met)
    return Design(
        trajectory=path,
        cost_m_s=path.midcourse_m_s + paid[0] * path.start_m_s + paid[1] * path.end_m_s,
        guess_m_s=contender.guess_m_s,
        start=start,
        end=end,
        stays=[stop.leg(flown) for stop in route.via if isinstance(stop, Stay)],
        counterpart_legs=(first, last),
        nodes=nodes,
        _met=met,
    )


def _closed(route: Route, nodes: list[Node]) -> tuple[list[Node], str]:
    """The nodes after a few steps of Newton's method, or none and what is left.

    A draft that needs more is no transfer, and `shoot` would spend long on it.
    """
    with np.errstate(all="ignore"):
        problem = Transcription(route.model, nodes, Limits(free_start=True))
        x, converged = newton(problem, problem.start, NEWTON)
        return (problem.moved(x), "") if converged else ([], problem.shortfall(x))


def _shoot(route: Route, nodes: list[Node], rounds: int) -> Solution:
    model = route.model
    return shoot(
        model,
        nodes,
        free_start=True,
        burns=route.burns,
        min_altitude_km={b: km - model.body(b).radius_km for b, km in route._floors_km.items()},
        rounds=rounds,
    )


def _yields(route: Route, end: End) -> bool:
    """Whether an end is a counterpart, or an orbit that may as well be met along its tube."""
    if not isinstance(end, OnOrbit) or end.tube:
        return isinstance(end, Meeting)
    return any(isinstance(own, OnOrbit) and own.tube for own in (*route.starts, *route.ends))


def _absorbed(route: Route, nodes: list[Node], met: tuple[End, End]) -> list[Node]:
    """A transfer with too few burns to meet its orbits, whose revolutions are corrected with it."""
    longer, lines = list(nodes), {}
    for end, index in zip(met, (0, -1), strict=True):
        if _yields(route, end):
            own, longer[index] = nodes[index], replace(nodes[index], conditions=())
            if isinstance(end, OnOrbit):
                line = revolutions(end, own, 1 + 2 * index)
                end = Rendezvous(
                    route.model, Trajectory(tuple(legs_of(route.model, clean_nodes(line))))
                )
            assert isinstance(end, Rendezvous)
            beyond = [node for node in nodes_along(end.other) if (node.t > own.t) == bool(index)]
            longer, lines[index] = [*longer, *beyond] if index else [*beyond, *longer], end
    closed, shortfall = _closed(route, longer)
    if not closed:
        raise SolverError(f"The corrector did not converge: {shortfall}.")
    solved = _shoot(route, closed, 0).nodes
    first, last = Span(FLIGHT).indices(solved)
    for index, end in lines.items():
        node = solved[last if index else first]
        t, most = np.array([node.t]), DRIFT if isinstance(end, Meeting) else NATIVE_DRIFT
        if (drift := norm(end._miss(t, node.state[None], end.states(t))[0, :3])) > most:
            words = f"the orbit moves by {drift:.2%} of its distance from {end.center}"
            raise SolverError(f"With so few burns {words}.")
    return solved[first : last + 1]


def _trimmed(route: Route, path: Trajectory, met: tuple[End, End], nodes: list[Node]) -> Trajectory:
    """The transfer without an idle coast on an orbit at either end, and from the model's start."""
    legs, model = list(path.legs), route.model
    for end, k in zip(met, (0, -1), strict=True):
        origin = end.origin if isinstance(end, Meeting) else end
        loose = isinstance(origin, OnOrbit) and not (origin.phases or origin.tube)
        timed = route.duration[0] or (
            route._cycle if k == 0 else origin.dates[0] == origin.dates[1]
        )
        if loose and not timed and len(legs) > 1 and legs[k].thrust is None:
            t, states = legs[k].t[[-1 - k]], legs[k].states[[-1 - k]]
            if isinstance(end, OnOrbit):
                own = end.states(t, end._phase_of(nodes[k]) + t - nodes[k].t)
            else:
                own = cast(Meeting, end).states(t)
            if norm(end._miss(t, states, own)[0]) < IDLE:  # and not just winding onto it
                legs[k] = Leg(model, t, states)
    if not route._cycle:
        if len(legs) > 1 and np.ptp(legs[0].t) < 1e-12 * route.duration[1]:  # a burn at the start
            legs[0] = Leg(model, legs[1].t[:1], legs[0].states[:1])
        late = legs[0].t[0] - model.start_time
        legs = [replace(leg, t=leg.t - late) for leg in legs]
    return Trajectory(tuple(legs))

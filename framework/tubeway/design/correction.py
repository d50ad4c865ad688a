"""From the candidates that screening leaves to true transfers."""

import logging
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from tubeway.design.candidates import Candidate, meets_apse_constraint
from tubeway.design.counterparts import (
    OnCounterpart,
    needs_counterpart,
    next_counterparts,
    revolutions,
    trajectory_through,
)
from tubeway.design.ends import End, Rendezvous
from tubeway.design.orbit_end import OnOrbit
from tubeway.design.route import FLIGHT, Route
from tubeway.design.selection import final_round, race, race_entries, shortlist
from tubeway.design.stays import Stay
from tubeway.design.terminus_end import AtTerminus
from tubeway.errors import SolverError
from tubeway.numerics.shooting.newton import newton
from tubeway.numerics.shooting.nodes import Node, Span, nodes_along
from tubeway.numerics.shooting.solve import Solution, shoot
from tubeway.numerics.shooting.transcription import Limits, Transcription
from tubeway.space.arrays import Array, norm
from tubeway.space.leg import Leg
from tubeway.space.trajectory import Trajectory

log = logging.getLogger("tubeway.search")


@dataclass(frozen=True)
class ClosingSettings:
    """When a candidate counts as closed, and as on its orbit."""

    newton_steps: int = 12
    """A candidate that needs more is no transfer, and `shoot` would spend long on it."""
    on_orbit: float = 1e-7
    """Of the distance and the speed. A coast that is no farther from an orbit is on it."""
    counterpart_drift: float = 0.05
    """Of its distance from the body: how far an end with no burn may move a counterpart."""
    orbit_drift: float = 3e-4
    """The same for an orbit of the model itself. It is about a tube's usual offset."""


SETTINGS = ClosingSettings()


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


def correct(route: Route, candidates: list[Candidate]) -> list[Design | str]:
    """Each candidate as a design, or else the reason why it is none.

    An orbit of another model is first replaced by its counterpart, in two moves.
    """
    reasons: list[Design | str] = []
    for _ in range(2):
        settled = [
            own
            for own in candidates
            if not (needs_counterpart(own.start) or needs_counterpart(own.end))
        ]
        moved = _to_counterparts(route, candidates)
        lost = len(candidates) - len(moved)
        reasons += ["The orbit has no counterpart in the model there."] * lost
        candidates = settled + final_round(route, moved)  # both, since a round may go astray
        if not settled:  # a move to a counterpart can upset a candidate for several rounds
            entries, lead_m_s = race_entries(route, candidates, 1)
            candidates += race(route, lead_m_s, entries)
        candidates = shortlist(route, candidates, len(candidates), 0)
    return [*(close_design(route, own.nodes, own) for own in candidates), *reasons]


def _to_counterparts(route: Route, candidates: list[Candidate]) -> list[Candidate]:
    """The candidates with each orbit of another model replaced by its next counterpart."""
    for key, index, sense in ("start", 0, 1), ("end", -1, -1):
        foreign = [own for own in candidates if needs_counterpart(getattr(own, key))]
        candidates = [own for own in candidates if own not in foreign]
        asked = [(getattr(own, key), own.nodes[index]) for own in foreign]
        for own, found in zip(foreign, next_counterparts(route.model, asked, sense), strict=True):
            if found is None:
                words = "Dropped a candidate of %.2f m/s: its %s has no counterpart."
                log.debug(words, own.iterate.cost_m_s, key)
                continue
            nodes = list(own.nodes)
            end, nodes[index] = found
            moved = own.with_nodes(nodes)
            candidates.append(replace(moved, end=end) if index else replace(moved, start=end))
    return candidates


def close_design(
    route: Route, nodes: list[Node], candidate: Candidate, rounds: int = 0, persistent: bool = False
) -> Design | str:
    """The true transfer through some nodes to a candidate's ends, or why there is none.

    `rounds` of `shoot` then make it cheaper. If `persistent`, it gets nodes that are not closed.
    """
    met, cost_m_s = (candidate.start, candidate.end), candidate.iterate.cost_m_s
    try:
        closed, shortfall = (nodes, "") if persistent else _close_gaps(route, nodes)
        if closed:
            flown = nodes = _shoot(route, closed, rounds).nodes
        elif any(_may_move(route, end) for end in met):
            flown = _correct_with_orbits(route, nodes, met)
        else:
            raise SolverError(f"The corrector did not converge: {shortfall}.")
        path, wanted = trajectory_through(route.model, flown), route.apse_constraint
        if wanted and not meets_apse_constraint(route, nodes_along(path, stride=0.1)):
            raise SolverError(f"The corrected transfer no longer meets the {wanted.key}.")
    except SolverError as failure:
        log.debug("Dropped a candidate of %.2f m/s: %s", cost_m_s, failure)
        return str(failure)
    path = trim_idle_coasts(route, path, met, nodes)
    termini = [
        end.terminus_at(leg.t[k], leg.states[k]) if isinstance(end, AtTerminus) else None
        for end, leg, k in zip(met, (path.legs[0], path.legs[-1]), (0, -1), strict=True)
    ]
    path = Trajectory(path.legs, *termini)
    counted = [isinstance(end, AtTerminus) and end.count_burn for end in met]
    total_m_s = path.midcourse_m_s + counted[0] * path.start_m_s + counted[1] * path.end_m_s
    log.debug("Corrected a candidate of %.2f m/s: %.2f.", cost_m_s, total_m_s)
    start, end = (own.origin if isinstance(own, OnCounterpart) else own for own in met)
    first, last = (own.other.legs[0] if isinstance(own, OnCounterpart) else None for own in met)
    return Design(
        trajectory=path,
        cost_m_s=total_m_s,
        guess_m_s=candidate.guess_m_s,
        start=start,
        end=end,
        stays=[stop.leg(flown) for stop in route.via if isinstance(stop, Stay)],
        counterpart_legs=(first, last),
        nodes=nodes,
        _met=met,
    )


def _close_gaps(route: Route, nodes: list[Node]) -> tuple[list[Node], str]:
    """The nodes after a few steps of Newton's method, or none and how far they got."""
    with np.errstate(all="ignore"):
        problem = Transcription(route.model, nodes, Limits(free_start=True))
        x, converged = newton(problem, problem.start, SETTINGS.newton_steps)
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


def _may_move(route: Route, end: End) -> bool:
    """Whether an end is a counterpart, or an orbit that may as well be met along its tube."""
    if not isinstance(end, OnOrbit) or end.tube:
        return isinstance(end, OnCounterpart)
    return any(isinstance(own, OnOrbit) and own.tube for own in (*route.starts, *route.ends))


def _correct_with_orbits(route: Route, nodes: list[Node], met: tuple[End, End]) -> list[Node]:
    """A transfer with too few burns to meet its orbits, whose revolutions are corrected with it."""
    longer, lines = list(nodes), {}
    for end, index in zip(met, (0, -1), strict=True):
        if _may_move(route, end):
            own, longer[index] = nodes[index], replace(nodes[index], conditions=())
            if isinstance(end, OnOrbit):
                line = revolutions(end, own, 1 + 2 * index)
                end = Rendezvous(route.model, trajectory_through(route.model, line))
            assert isinstance(end, Rendezvous)
            beyond = [node for node in nodes_along(end.other) if (node.t > own.t) == bool(index)]
            longer, lines[index] = [*longer, *beyond] if index else [*beyond, *longer], end
    closed, shortfall = _close_gaps(route, longer)
    if not closed:
        raise SolverError(f"The corrector did not converge: {shortfall}.")
    solved = _shoot(route, closed, 0).nodes
    first, last = Span(FLIGHT).indices(solved)
    for index, end in lines.items():
        node = solved[last if index else first]
        t = np.array([node.t])
        most = (
            SETTINGS.counterpart_drift if isinstance(end, OnCounterpart) else SETTINGS.orbit_drift
        )
        if (drift := norm(end._miss(t, node.state[None], end.states(t))[0, :3])) > most:
            words = f"the orbit moves by {drift:.2%} of its distance from {end.center}"
            raise SolverError(f"With so few burns {words}.")
    return solved[first : last + 1]


def trim_idle_coasts(
    route: Route, path: Trajectory, met: tuple[End, End], nodes: list[Node]
) -> Trajectory:
    """The transfer without an idle coast on an orbit at either end, and from the model's start."""
    legs, model = list(path.legs), route.model
    for end, k in zip(met, (0, -1), strict=True):
        origin = end.origin if isinstance(end, OnCounterpart) else end
        loose = isinstance(origin, OnOrbit) and not (origin.phases or origin.tube)
        timed = route.duration[0] or (
            route._cycle if k == 0 else origin.dates[0] == origin.dates[1]
        )
        if loose and not timed and len(legs) > 1 and legs[k].thrust is None:
            t, states = legs[k].t[[-1 - k]], legs[k].states[[-1 - k]]
            if isinstance(end, OnOrbit):
                own = end.states(t, end._phase_of(nodes[k]) + t - nodes[k].t)
            else:
                own = cast(OnCounterpart, end).states(t)
            if (
                norm(end._miss(t, states, own)[0]) < SETTINGS.on_orbit
            ):  # and not just winding onto it
                legs[k] = Leg(model, t, states)
    if not route._cycle:
        if len(legs) > 1 and np.ptp(legs[0].t) < 1e-12 * route.duration[1]:  # a burn at the start
            legs[0] = Leg(model, legs[1].t[:1], legs[0].states[:1])
        late = legs[0].t[0] - model.start_time
        legs = [replace(leg, t=leg.t - late) for leg in legs]
    return Trajectory(tuple(legs))

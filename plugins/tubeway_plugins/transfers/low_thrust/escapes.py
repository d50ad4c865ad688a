"""The escape from a body into its parent's realm. It meets no condition, so needs no corrector.

The thrust is along the velocity out to about the Hill sphere, and then follows the feedback law
about the parent. Several escapes are flown, and the one with the least Δv, spent and still to go,
is kept.
"""

from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, product
from math import inf
from typing import NamedTuple

import numpy as np

from tubeway import Leg, SolverError
from tubeway_plugins.transfers.low_thrust import geometry
from tubeway_plugins.transfers.low_thrust.guidance import Guidance, coast
from tubeway_plugins.transfers.low_thrust.problem import SpiralProblem
from tubeway_plugins.transfers.low_thrust.qlaw import Conic, QLaw, TargetOrbit
from tubeway_plugins.transfers.low_thrust.sampling import merge_arcs, thin_samples
from tubeway_plugins.transfers.low_thrust.steering import Point


@dataclass(frozen=True)
class EscapeSettings:
    """The escapes that are tried."""

    waits: int = 12
    """Coasts within a revolution before the escape. Each leaves in another direction."""
    nodes: int = 6
    """Of an inclined orbit, which is left within its own plane."""
    switch_radii: tuple[float, float] = (0.5, 1.0)
    """In Hill radii: where the steering turns from the body to its parent."""
    clear: float = 2.0
    """In Hill radii: where the orbit about the parent shows what is left to do."""
    max_arcs: int = 400
    """Many times what an escape from a high orbit takes."""


SETTINGS = EscapeSettings()


class Escape(NamedTuple):
    """One escape."""

    km_s: float
    """Its Δv, and the estimate of that from there to the target."""
    legs: list[Leg]


def solve_escape(problem: SpiralProblem, point: Point, body: str, target: TargetOrbit) -> list[Leg]:
    """The legs from a high orbit of a body to clear of it, with the least Δv on to a target."""
    best = _cheapest_escape(problem, point, body, target, SETTINGS.waits)
    if not best.legs:
        raise SolverError(f"Every spiral out from {body} falls back or hits it. Raise the thrust.")
    return thin_samples(best.legs, body)


def best_node(problem: SpiralProblem, point: Point, body: str, target: TargetOrbit) -> float:
    """The angle by which an orbit should be turned about its body's pole for the best escape."""

    def cost(angle: float) -> float:
        state = geometry.rotate_node(problem.model, body, point.t, point.state, angle)
        return _cheapest_escape(
            problem, point._replace(state=state), body, target, SETTINGS.waits // 2
        ).km_s

    return min((2 * np.pi * np.arange(SETTINGS.nodes) / SETTINGS.nodes).tolist(), key=cost)


def _cheapest_escape(
    problem: SpiralProblem, point: Point, body: str, target: TargetOrbit, waits: int
) -> Escape:
    model, gm = problem.model, problem.model.body(body).gm
    period = Conic.of(gm, model.relative(body, point.t, point.state)).period_s(gm) / model.time_s
    found = [Escape(inf, [])]
    for wait, switch_radius in product(np.arange(waits) / waits * period, SETTINGS.switch_radii):
        with suppress(SolverError):
            found.append(_fly_escape(problem, point, body, target, wait, switch_radius))
    return min(found, key=lambda escape: escape.km_s)


def _fly_escape(
    problem: SpiralProblem,
    point: Point,
    body: str,
    target: TargetOrbit,
    wait: float,
    switch_radius: float,
) -> Escape:
    model, central = problem.model, geometry.parent_chain(problem.model, body)[1]
    arcs = [coast(model, point, wait)] if wait else []

    def here() -> Point:
        return Point.on(arcs[-1], -1) if arcs else point

    def conic() -> Conic:
        return Conic.of(target.gm, model.relative(central, here().t, here().state))

    def fly_to(hill_radii: float, guidance: Guidance) -> None:
        radius_km = hill_radii * geometry.hill_km(model, body)
        for arc, _ in islice(guidance.arcs(here()), SETTINGS.max_arcs):
            arcs.append(arc)
            if geometry.distance_km(model, body, arc.t[-1], arc.states[-1]) > radius_km:
                return
        raise SolverError("It stays bound.")

    fly_to(switch_radius, Guidance(model, body, problem.engine))
    law = QLaw(target, conic(), min(problem.floor_km(central), 0.99 * target.periapsis_km), inf)
    fly_to(SETTINGS.clear, Guidance(model, central, problem.engine, law))
    legs = merge_arcs(arcs)
    if min(leg.distances_km(body)[0] for leg in legs) < problem.floor_km(body):
        raise SolverError("It passes too low.")
    spent = problem.engine.exhaust_m_s / 1e3 * np.log(point.mass_kg / here().mass_kg)
    return Escape(float(spent + target.dv_to_go(conic())), legs)

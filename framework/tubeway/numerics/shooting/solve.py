"""The entry point to the corrector."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from tubeway.errors import InputError, SolverError
from tubeway.numerics.shooting.conditions import at_terminus
from tubeway.numerics.shooting.convex import minimize_convex
from tubeway.numerics.shooting.corrector import FLOOR_TOLERANCE, Corrector, Descent, Iterate
from tubeway.numerics.shooting.nodes import Condition, Node
from tubeway.numerics.shooting.spans import check_coasts
from tubeway.numerics.shooting.thrust.plan import ThrustProblem
from tubeway.numerics.shooting.transcription import Limits
from tubeway.space.arrays import Array
from tubeway.space.model import Model
from tubeway.space.propulsion import Engine
from tubeway.space.terminus import Terminus
from tubeway.space.trajectory import Trajectory

if TYPE_CHECKING:
    from tubeway.numerics.shooting.thrust.corrector import FeasiblePlan


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """A true trajectory, its nodes, and what its cost is sensitive to."""

    trajectory: Trajectory
    """The trajectory."""
    nodes: list[Node]
    """Its nodes, with the termini among their conditions. `shoot` can go on from them."""
    cost_m_s: float
    """The sum of the burns that were minimised."""
    optimal: bool
    """Whether the minimisation ended at an optimum, and not at its limit of rounds."""
    costates: Array
    """The cost's gradient, in m/s per unit, with respect to a disturbance of each node's state.

    It is zero unless these nodes come straight from a round of minimisation, as `optimal` ones do,
    and it is zero under thrust.
    """
    switching: Array | None = None
    """Under thrust, rows of a time and the switching function, which is positive where thrust pays.

    For the least fuel it is the primer vector's length, over that at which thrust breaks even, less
    1. It is None if no round was run.
    """


class _TerminusCondition(Condition):
    """A condition that a terminus put on its node. Another terminus there replaces it."""


def shoot(
    model: Model,
    nodes: Sequence[Node],
    *,
    start: Terminus | dict[str, Any] | None = None,
    end: Terminus | dict[str, Any] | None = None,
    jacobi: tuple[float | None, float | None] = (None, None),
    minimize: Literal["dv", "midcourse", "time"] = "dv",
    max_duration: float = inf,
    free_start: bool = False,
    burns: int = 0,
    spacing: float = 0.0,
    min_altitude_km: float | Mapping[str, float] | None = 0.0,
    stride: float = 1.0,
    rounds: int = 30,
    callback: Callable[[float], None] | None = None,
    engine: Engine | dict[str, Any] | None = None,
    method: Literal["ipopt", "convex"] = "ipopt",
) -> Solution:
    """Correct a guess into the cheapest trajectory near it, or raise `SolverError`.

    - `nodes`: the guess, in forward time.
    - `start`, `end`: the termini, or their keys, on which the first and the last node are put.
    - `jacobi`: the constants that each keeps if it is a periapsis with no `orbit`. By default its
      node's own.
    - `minimize`: every burn, or all but those of the termini. With an engine, also the time.
    - `max_duration`: the longest time from the first node to the last.
    - `free_start`: whether the first node may move in time although it has no bounds.
    - `burns`: while there are fewer midcourse burns, one is added where the primer vector says
      that it pays. Those that vanish are always dropped, and two that coincide are merged.
    - `spacing`: the least time between two of them.
    - `min_altitude_km`: the lowest pass, for all bodies or by name, unless a terminus or a
      flyby is lower. None lets the path go through the bodies.
    - `stride`: that of `nodes_along`, for the fresh nodes of each round.
    - `rounds`: the most rounds of minimisation. With 0 the guess is only made continuous.
    - `callback`: given the least cost so far, in m/s, after each round.
    - `engine`: the engine, or its keys, whose thrust replaces every burn that counts. Its mass is
      that at the first node. The guess may have impulses, gaps and too much thrust. `burns`,
      `spacing` and `stride` are not used.
    - `method`: `"convex"` suits long paths with many small burns. It puts one wherever it pays,
      whatever `burns` and `spacing` say, stops short of the exact optimum, and gives no costates.
    """
    engine, nodes = Engine._checked(**engine) if isinstance(engine, dict) else engine, list(nodes)
    _check_problem(nodes, minimize, engine, method)
    start, end, paid = _terminus(start), _terminus(end), minimize != "midcourse"
    for index, place in ((0, start), (-1, end)):
        if place:
            asked = at_terminus(model, place, nodes[index], jacobi[index], paid)
            own = [c for c in nodes[index].conditions if not isinstance(c, _TerminusCondition)]
            added = [_TerminusCondition(**vars(condition)) for condition in asked]
            nodes[index] = replace(nodes[index], conditions=(*own, *added))

    places = filter(None, (start, end, *(node.flyby for node in nodes)))
    floors_km = _floors_km(model, min_altitude_km, [(p.body, p.radius_km(model)) for p in places])
    limits = Limits(max_duration, spacing, free_start)
    if engine:
        problem = ThrustProblem(model, engine, limits, floors_km, quickest=minimize == "time")
        return _under_thrust(problem, nodes, rounds, callback, start, end)
    corrector = Corrector(model, limits, floors_km, stride)
    with np.errstate(all="ignore"):
        if convex := method == "convex" and rounds > 0:
            nodes = minimize_convex(corrector, nodes, rounds, callback)
        best, optimal = corrector.make_feasible(nodes, persistent=not convex), False
        if rounds and best.problem.costs and not convex:
            best, optimal = Descent(corrector, best, burns).run(rounds, callback)
        else:
            best = corrector.simplify(best)
        return _solution(best, optimal or not (convex or best.problem.costs), start, end)


def _check_problem(nodes: list[Node], minimize: str, engine: Engine | None, method: str) -> None:
    if method not in ("ipopt", "convex"):
        raise InputError(f"There is no method '{method}'. Give 'ipopt' or 'convex'.", "method")
    if minimize not in ("dv", "midcourse") and not (engine and minimize == "time"):
        words = "Give 'dv' or 'midcourse', or with an engine 'time'."
        raise InputError(f"'{minimize}' cannot be minimised. {words}", "minimize")
    if not all(isinstance(node, Node) for node in nodes):
        raise InputError("Give a list of Nodes. `nodes_along` makes them from legs.", "nodes")
    if len(nodes) < 2:
        raise SolverError("The guess has no duration, so there is nothing to correct.")
    if nodes[-1].t < nodes[0].t:
        raise InputError("The nodes run backward in time. List the earliest first.", "nodes")
    if not engine and any(node.thrust is not None for node in nodes):
        raise InputError("The guess has thrust. Give the engine that is to fly it.", "engine")
    check_coasts(nodes)


def _under_thrust(
    problem: ThrustProblem,
    nodes: list[Node],
    rounds: int,
    callback: Callable[[float], None] | None,
    *termini: Terminus | None,
) -> Solution:
    from tubeway.numerics.shooting.thrust.corrector import SETTINGS, optimise
    from tubeway.numerics.shooting.thrust.guess import initial_plan

    problem.engine.check(problem.model)
    with np.errstate(all="ignore"):
        plan = initial_plan(problem, nodes)
        # Impulses that the engine can fly as short burns stay the burns that they are.
        impulsive = all(node.thrust is None for node in nodes)
        bang_bang = (
            impulsive
            and bool(plan.impulses.any())
            and plan.thrust_factor < SETTINGS.short_burn_factor
        )
        flight = optimise(plan, rounds, bang_bang, callback and (lambda own: callback(own.dv_m_s)))
        return solution_of(flight, *termini)


def solution_of(flight: "FeasiblePlan", start: Terminus | None, end: Terminus | None) -> Solution:
    """A true trajectory under thrust as a solution."""
    from tubeway.numerics.shooting.thrust.guess import nodes_with_thrust

    plan, switching = flight.plan, flight.plan.switching
    trajectory = Trajectory(tuple(flight.legs), start, end, engine=plan.problem.engine)
    return Solution(
        trajectory=trajectory,
        nodes=nodes_with_thrust(plan),
        cost_m_s=trajectory.midcourse_m_s,
        optimal=flight.optimal,
        costates=np.zeros((len(plan.nodes), 6)),
        switching=None if switching is None else np.c_[(plan.t[1:] + plan.t[:-1]) / 2, switching],
    )


def _terminus(given: Terminus | dict[str, Any] | None) -> Terminus | None:
    return Terminus._checked(**given) if isinstance(given, dict) else given


def _floors_km(
    model: Model, altitude_km: float | Mapping[str, float] | None, passes: list[tuple[str, float]]
) -> dict[str, float]:
    """The least distance from the centre of each body that has a surface.

    It yields to the lower of the `passes` that were asked for, each a body and a radius in km.
    """
    if altitude_km is None:
        return {}
    if not isinstance(altitude_km, Mapping):
        altitude_km = dict.fromkeys(model.masses, altitude_km)
    solid = (body for body in model.masses.values() if body.radius_km > 0)
    floors_km = {body.name: body.radius_km + altitude_km.get(body.name, 0.0) for body in solid}
    for name, radius_km in passes:
        if name in floors_km:
            floors_km[name] = min(floors_km[name], radius_km * (1 - FLOOR_TOLERANCE))
    return floors_km


def _solution(
    best: Iterate, optimal: bool, start: Terminus | None, end: Terminus | None
) -> Solution:
    problem, nodes = best.problem, best.nodes
    costates = np.zeros((len(nodes), 6))
    if best.multipliers is not None:
        costates = problem.costates(best.x, best.multipliers)
    return Solution(
        trajectory=Trajectory(best.legs, start, end),
        nodes=nodes,
        cost_m_s=best.cost_m_s,
        optimal=optimal,
        costates=costates,
    )

"""The corrector under thrust: from a guess to an optimal bang-bang trajectory, in rounds.

A round makes a new mesh and takes some convex steps on it. There are three phases.

1. Relaxed: the throttle may take any value, and the steps find the pattern of the arcs. A guess may
   need more thrust than the engine has. An exact penalty on that thrust factor brings it down, as
   in a continuation in the thrust.
2. Bang-bang: each segment is held on or off, and the steps move the switches and the steering.
3. Feasibility: Newton's method closes the last defects, and the result is checked between its
   nodes. If the switching function shows that another arc would pay, the throttle is relaxed once
   more.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import ceil, floor, log10
from typing import NamedTuple

import numpy as np

from tubeway.errors import SolverError
from tubeway.numerics.shooting.corrector import FLOOR_TOLERANCE
from tubeway.numerics.shooting.newton import newton
from tubeway.numerics.shooting.spans import spans_of, violations
from tubeway.numerics.shooting.thrust.convex import take_convex_steps
from tubeway.numerics.shooting.thrust.legs import sample_legs
from tubeway.numerics.shooting.thrust.mesh import refine_mesh, remesh
from tubeway.numerics.shooting.thrust.plan import PLAN, Plan
from tubeway.numerics.shooting.thrust.transcription import ThrustTranscription
from tubeway.space.arrays import Array
from tubeway.space.leg import Leg
from tubeway.space.shadows import find_eclipses
from tubeway.space.trajectory import Trajectory

log = logging.getLogger("tubeway.shooting")


@dataclass(frozen=True)
class ThrustCorrectorSettings:
    """The tuning of the rounds."""

    steps: int = 6
    """Convex steps in a round. The steering within the segments is renewed only between rounds."""
    penalty_growth: float = 10.0
    """The factor on the penalty whenever the steps converge with too much thrust."""
    max_penalty: float = 300.0
    """At this penalty the remaining thrust factor is taken as the least possible."""
    removable_factor: float = 1.02
    """A thrust factor that bang-bang rounds can remove by moving the switches."""
    short_burn_factor: float = 3.0
    """Below it, a guess's impulses last up to 1.5 time scales and can stay separate burns."""
    bang_bang_rounds: int = 3
    """The rounds kept for the bang-bang phase, if the relaxed one does not converge."""
    switching_tolerance: float = 0.01
    """A switching function of the wrong sign by more than this calls for another arc or coast."""
    min_switching_angle: float = 0.05
    """Shorter segments, in time scales, are left out of that test: little is gained on them."""
    nearly_feasible: float = 1e-3
    """A plan with too much thrust and a smaller violation shows that the engine is too weak."""
    thrust_margin: float = 1.002
    """On the least thrust that an error reports, so that it also does on another mesh."""
    newton_steps: int = 12
    """In which the defects must close. More would mean that the plan is not near a solution."""
    max_repairs: int = 8
    """Attempts at closing the defects and meeting the path constraints between the nodes."""
    repair_margin: float = 1.3
    """A path constraint is tightened at the nodes by this many times its violation between them."""


SETTINGS = ThrustCorrectorSettings()


def round_up(value: float) -> float:
    """A positive value rounded up to three digits, so that the figure in a message is enough."""
    digit = 10.0 ** (floor(log10(value)) - 2)
    return ceil(value / digit) * digit


class InsufficientThrust(SolverError):
    """The engine cannot fly a guess. `plan` is the one that needs the least thrust."""

    def __init__(self, plan: Plan) -> None:
        engine, model = plan.problem.engine, plan.problem.model
        least = engine.thrust.value * plan.thrust_factor * SETTINGS.thrust_margin
        super().__init__(
            f"The engine is too weak: {engine.thrust} cannot do it in "
            f"{np.ptp(plan.t) * model.time_days:.4g} d. The least thrust found that can is "
            f"{round_up(least):g} N. Raise the thrust, or allow more time."
        )
        self.plan = plan

    def __reduce__(self) -> tuple:
        return InsufficientThrust, (self.plan,)


class OutOfFuel(SolverError):
    """A trajectory takes more fuel than is on board."""


class FeasiblePlan(NamedTuple):
    """A plan that meets every constraint, its legs, and whether it is an optimum."""

    plan: Plan
    legs: list[Leg]
    optimal: bool = False

    @property
    def cost(self) -> float:
        """The fuel in kg, or the time in seconds."""
        path = Trajectory(tuple(self.legs))
        return 86400 * path.days if self.plan.problem.quickest else path.fuel_kg or 0.0


def run_round(plan: Plan, bang_bang: bool = False, steps: int = SETTINGS.steps) -> Plan:
    """One round: a new mesh, and up to `steps` convex steps on it."""
    if plan.converged and not plan.within_limit:
        plan = replace(
            plan, penalty=min(SETTINGS.penalty_growth * plan.penalty, SETTINGS.max_penalty)
        )
    found = take_convex_steps(remesh(plan, bang_bang), steps)
    log.debug(
        "%d nodes, %s, thrust × %.4f, weight %.1e: cost %.7g, violation %.0e, gain %.0e%s",
        *(
            len(found.nodes),
            "bang-bang" if bang_bang else "relaxed",
            found.thrust_factor,
            found.weight,
        ),
        *(found.cost, found.violation, found.predicted_gain, ", converged" * found.converged),
    )
    return found


def optimise(
    plan: Plan,
    rounds: int,
    bang_bang: bool = False,
    callback: Callable[[Plan], None] | None = None,
) -> FeasiblePlan:
    """The best feasible trajectory within some rounds, or `SolverError`.

    With `bang_bang` the relaxed phase is skipped, so the plan keeps its arcs, unless those cannot
    meet the constraints. `callback` is given the plan after each round.
    """
    best, relaxations_left, streak = None, int(not bang_bang), 0
    for left in range(rounds, 0, -1):
        finishing = (
            left <= SETTINGS.bang_bang_rounds and plan.thrust_factor < SETTINGS.removable_factor
        )
        try:
            plan = run_round(plan, bang_bang or finishing)
        except SolverError:
            if best:
                return best
            if not bang_bang:
                raise
            bang_bang = False
            continue
        if callback:
            callback(plan)
        streak = streak + 1 if plan.bang_bang and plan.within_limit else 0
        if not plan.within_limit:
            least_thrust = plan.converged and plan.penalty >= SETTINGS.max_penalty
            if least_thrust and not plan.bang_bang:
                break
            bang_bang &= not least_thrust
        elif not plan.bang_bang:
            bang_bang, streak = plan.converged, 0
        elif plan.converged and streak > 1:  # the round before gave it an optimum's steering
            found = make_feasible(plan)._replace(optimal=True)
            best = found if best is None or found.cost < best.cost else best
            if not (relaxations_left and _another_arc_pays(plan)):
                return best
            plan, bang_bang, streak = replace(plan, converged=False), False, 0
            relaxations_left -= 1
    try:
        if rounds and plan.thrust_factor > SETTINGS.removable_factor:
            raise (
                InsufficientThrust(plan)
                if plan.violation < SETTINGS.nearly_feasible
                else _unconverged(plan)
            )
        found = make_feasible(plan)
    except SolverError:
        if best is None:
            raise
        return best
    return best if best and best.cost < found.cost else found


def make_feasible(plan: Plan) -> FeasiblePlan:
    """The feasible trajectory nearest a plan, at exactly full thrust or none, or `SolverError`."""
    fault = ""
    for _ in range(SETTINGS.max_repairs):
        problem = ThrustTranscription(remesh(plan, True), exact=True)
        x, closes = newton(problem, problem.start, SETTINGS.newton_steps)
        if closes:
            found = problem.plan_at(x)
            legs, errors = sample_legs(found)
            if (repair := next(_repairs(found, legs, errors), None)) is None:
                return _check_fuel(FeasiblePlan(_copy_switching(plan, found), legs))
            fault, plan = repair[0], _copy_switching(plan, repair[1])
        else:
            fault = problem.shortfall(x)
            plan = replace(
                plan, weight=max(plan.weight, PLAN.initial_weight), converged=not plan.within_limit
            )
        log.debug("The plan is not yet feasible: %s.", fault)
        if not closes:
            try:
                plan = run_round(plan, bang_bang=True)
            except SolverError:  # its arcs are too few
                plan = run_round(plan)
    if not plan.within_limit and plan.violation < SETTINGS.nearly_feasible:
        raise InsufficientThrust(plan)
    raise SolverError(f"The corrector did not converge: {fault}.")


def _repairs(plan: Plan, legs: list[Leg], errors: Array) -> Iterator[tuple[str, Plan]]:
    """The violations between the nodes, each in words and with a plan that should remove it."""
    problem, path = plan.problem, Trajectory(tuple(legs))
    if not errors.sum() < 1:
        yield "its segments are too long for these forces", refine_mesh(plan, errors)
    for body, floor_km in problem.floors_km.items():
        if (lacking := 1 - path.closest_km(body) / floor_km) > 2 * FLOOR_TOLERANCE:
            margin = plan.floor_margins.get(body, 0.0) + SETTINGS.repair_margin * lacking
            words = f"it passes {lacking * floor_km:.3g} km too near to {body}"
            yield words, replace(plan, floor_margins={**plan.floor_margins, body: margin})
    for span, first, last in spans_of(plan.nodes):
        for condition in span.along:
            excess = [violations(condition, leg) for leg in legs]
            t, beyond = (np.concatenate(column) for column in zip(*excess, strict=True))
            if (worst := beyond[(t >= plan.t[first]) & (t <= plan.t[last])].max(initial=0)) > 1e-8:
                wider = replace(span, margin=span.margin + SETTINGS.repair_margin * worst)
                nodes = list(plan.nodes)
                for k in first, last:
                    spans = tuple(wider if s.name == span.name else s for s in nodes[k].spans)
                    nodes[k] = replace(nodes[k], spans=spans)
                yield f"it does not keep to {condition.name}", replace(plan, nodes=nodes)
    powered = [leg for leg in legs if leg.thrust is not None]
    for body in problem.engine.shadows:
        if any(find_eclipses(Trajectory((leg,)), body) for leg in powered):
            yield f"it has thrust in the shadow of {body}", plan


def _check_fuel(feasible: FeasiblePlan) -> FeasiblePlan:
    """Return the trajectory, or raise `OutOfFuel` if its fuel is not on board."""
    engine, needed_kg = (
        feasible.plan.problem.engine,
        Trajectory(tuple(feasible.legs)).fuel_kg or 0.0,
    )
    if needed_kg > engine._most_fuel_kg:
        held = f"{engine.fuel} is on board" if engine.fuel else f"the whole mass is {engine.mass}"
        raise OutOfFuel(
            f"It takes {needed_kg:.6g} kg of fuel, and {held}. "
            "Raise the fuel or the specific_impulse, or allow more time."
        )
    return feasible


def _copy_switching(source: Plan, plan: Plan) -> Plan:
    """A plan with the switching function that another of nearly the same path has."""
    if source.switching is None:
        return plan
    old, new = ((own.t[1:] + own.t[:-1]) / 2 - own.t[0] for own in (source, plan))
    return replace(plan, switching=np.interp(new, old, source.switching))


def _another_arc_pays(plan: Plan) -> bool:
    """Whether Pontryagin's principle asks for thrust on a coast, or for a coast within an arc."""
    assert plan.switching is not None and plan.eclipsed is not None
    wrong = np.where(plan.impulses > 0, -1.0, ~(plan.eclipsed | plan.coasting)) * plan.switching
    return bool(
        (wrong * (plan.angles > SETTINGS.min_switching_angle)).max() > SETTINGS.switching_tolerance
    )


def _unconverged(plan: Plan) -> SolverError:
    problem = ThrustTranscription(plan)
    return SolverError(f"The corrector did not converge: {problem.shortfall(problem.start)}.")

"""Make a guess an optimal trajectory whose thrust is on or off, in rounds of convex steps.

1. While the throttle is free, the steps find the pattern of the arcs. A guess may need more thrust
   than the engine has. That overdrive has a price, so it falls as in a continuation in the thrust.
2. Each segment is then locked on or off, and the steps move the switches and the steering.
3. Newton's method closes the last gaps, and the result is checked between its nodes. If the
   switching function shows that another arc would pay, the throttle is freed once more.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from math import floor, log10
from typing import NamedTuple

import numpy as np

from tubeway.errors import SolverError
from tubeway.numerics.shooting.corrector import LEEWAY
from tubeway.numerics.shooting.newton import newton
from tubeway.numerics.shooting.spans import spans_of, violations
from tubeway.numerics.shooting.thrust.convex import descended
from tubeway.numerics.shooting.thrust.legs import sampled
from tubeway.numerics.shooting.thrust.mesh import refined, remeshed
from tubeway.numerics.shooting.thrust.plan import FIRST_WEIGHT, Plan
from tubeway.numerics.shooting.thrust.transcription import ThrustTranscription
from tubeway.space.arrays import Array
from tubeway.space.leg import Leg
from tubeway.space.shadows import find_eclipses
from tubeway.space.trajectory import Trajectory

log = logging.getLogger("tubeway.shooting")

STEPS = 6  # in a round; the steering within the segments is renewed only between rounds
DEAREST = 300.0  # the price of the overdrive at which what is left of it is the least possible
NEARLY_FITS = 1.02  # an overdrive that the locked rounds can take away by moving the switches
SHORT_BURNS = 3.0  # the overdrive of impulses that take up to 1.5 time scales, and can stay apart
LOCKED_ROUNDS = 3  # that are kept for the end, if the free ones do not settle
PAYING = 0.01  # a coast whose switching function is above this is worth an arc
REPAIRS = 8  # the most rounds for closing a plan and mending what happens between its nodes
NEWTON = 12  # steps in which a plan must close


class TooWeak(SolverError):
    """The engine cannot fly a guess. `plan` is the one that needs the least thrust."""

    def __init__(self, plan: Plan) -> None:
        engine, model = plan.problem.engine, plan.problem.model
        least = engine.thrust.value * plan.overdrive * 1.002  # with room for a change of the mesh
        digit = 10.0 ** (floor(log10(least)) - 2)
        super().__init__(
            f"The engine is too weak: {engine.thrust} cannot do it in "
            f"{np.ptp(plan.t) * model.time_days:.4g} d. The least thrust found that can is "
            f"{np.ceil(least / digit) * digit:.3g} N. Raise the thrust, or allow more time."
        )
        self.plan = plan

    def __reduce__(self) -> tuple:
        return TooWeak, (self.plan,)


class OutOfFuel(SolverError):
    """A trajectory takes more fuel than is on board."""


class Flight(NamedTuple):
    """A true trajectory: its plan, its legs, and whether it is an optimum."""

    plan: Plan
    legs: list[Leg]
    optimal: bool = False

    @property
    def cost(self) -> float:
        """The fuel in kg, or the time in seconds."""
        path = Trajectory(tuple(self.legs))
        return 86400 * path.days if self.plan.problem.quickest else path.fuel_kg or 0.0


def advanced(plan: Plan, lock: bool = False, steps: int = STEPS) -> Plan:
    """The plan after one round: fresh nodes, and some convex steps on them."""
    if plan.settled and not plan.fits:
        plan = replace(plan, price=min(10 * plan.price, DEAREST))
    found = descended(remeshed(plan, lock), steps)
    log.debug(
        "%d nodes, %s, overdrive %.4f, weight %.1e: cost %.7g, gap %.0e, gain %.0e%s",
        *(len(found.nodes), "locked" if lock else "free", found.overdrive, found.weight),
        *(found.cost, found.gap, found.gain, ", settled" * found.settled),
    )
    return found


def optimised(
    plan: Plan,
    rounds: int,
    lock: bool = False,
    callback: Callable[[Plan], None] | None = None,
) -> Flight:
    """The best true trajectory within some rounds. With `lock` it keeps its arcs if it can."""
    best, reopenings, quiet = None, int(not lock), 0
    for left in range(rounds, 0, -1):
        try:
            plan = advanced(plan, lock or (left <= LOCKED_ROUNDS and plan.overdrive < NEARLY_FITS))
        except SolverError:
            if best:
                return best
            if not lock:
                raise
            lock = False
            continue
        if callback:
            callback(plan)
        quiet = quiet + 1 if plan.locked and plan.fits else 0
        if not plan.fits:
            if plan.settled and plan.price >= DEAREST and not plan.locked:
                break
            lock &= not (plan.settled and plan.price >= DEAREST)
        elif not plan.locked:
            lock, quiet = plan.settled, 0
        elif plan.settled and quiet > 1:  # once more on fresh nodes, whose steering is that of the optimum
            found = closed(plan)._replace(optimal=True)
            best = found if best is None or found.cost < best.cost else best
            if not (reopenings and _another_arc_pays(plan)):
                return best
            plan, lock, reopenings, quiet = replace(plan, settled=False), False, reopenings - 1, 0
    try:
        if rounds and plan.overdrive > NEARLY_FITS:
            raise TooWeak(plan) if plan.gap < 1e-3 else _unconverged(plan)
        found = closed(plan)
    except SolverError:
        if best is None:
            raise
        return best
    return best if best and best.cost < found.cost else found


def closed(plan: Plan) -> Flight:
    """The true trajectory nearest a plan, at exactly full thrust or none, or `SolverError`."""
    fault = ""
    for _ in range(REPAIRS):
        problem = ThrustTranscription(remeshed(plan, True), exact=True)
        x, converged = newton(problem, problem.start, NEWTON)
        if converged:
            found = problem.plan_at(x)
            legs, errors = sampled(found)
            if (repair := next(_repairs(found, legs, errors), None)) is None:
                return _with_fuel(Flight(_switching_of(plan, found), legs))
            fault, plan = repair[0], _switching_of(plan, repair[1])
        else:
            fault = problem.shortfall(x)
            plan = replace(plan, weight=max(plan.weight, FIRST_WEIGHT), settled=not plan.fits)
        log.debug("The plan is not yet true: %s.", fault)
        if not converged:
            try:
                plan = advanced(plan, lock=True)
            except SolverError:  # its arcs are too few
                plan = advanced(plan)
    if not plan.fits and plan.gap < 1e-3:
        raise TooWeak(plan)
    raise SolverError(f"The corrector did not converge: {fault}.")


def _repairs(plan: Plan, legs: list[Leg], errors: Array) -> Iterator[tuple[str, Plan]]:
    """What is wrong between the nodes, each in words and with a plan that should mend it."""
    problem, path = plan.problem, Trajectory(tuple(legs))
    if not errors.sum() < 1:
        yield "its segments are too long for these forces", refined(plan, errors)
    for body, floor_km in problem.floors_km.items():
        if (lacking := 1 - path.closest_km(body) / floor_km) > 2 * LEEWAY:
            lifts = {**plan.lifts, body: plan.lifts.get(body, 0.0) + 1.3 * lacking}
            words = f"it passes {lacking * floor_km:.3g} km too near to {body}"
            yield words, replace(plan, lifts=lifts)
    for span, first, last in spans_of(plan.nodes):
        for condition in span.along:
            excess = [violations(condition, leg) for leg in legs]
            t, beyond = (np.concatenate(column) for column in zip(*excess, strict=True))
            if (worst := beyond[(t >= plan.t[first]) & (t <= plan.t[last])].max(initial=0)) > 1e-8:
                wider, nodes = replace(span, margin=span.margin + 1.3 * worst), list(plan.nodes)
                for k in first, last:
                    spans = tuple(wider if s.name == span.name else s for s in nodes[k].spans)
                    nodes[k] = replace(nodes[k], spans=spans)
                yield f"it does not keep to {condition.name}", replace(plan, nodes=nodes)
    powered = [leg for leg in legs if leg.thrust is not None]
    for body in problem.engine.shadows:
        if any(find_eclipses(Trajectory((leg,)), body) for leg in powered):
            yield f"it has thrust in the shadow of {body}", plan


def _with_fuel(flight: Flight) -> Flight:
    """The flight, if its fuel is on board."""
    engine, needed_kg = flight.plan.problem.engine, Trajectory(tuple(flight.legs)).fuel_kg or 0.0
    if needed_kg > engine._most_fuel_kg:
        held = f"{engine.fuel} is on board" if engine.fuel else f"the whole mass is {engine.mass}"
        raise OutOfFuel(
            f"It takes {needed_kg:.6g} kg of fuel, and {held}. "
            "Raise the fuel or the specific_impulse, or allow more time."
        )
    return flight


def _switching_of(source: Plan, plan: Plan) -> Plan:
    """A plan with the switching function that another of nearly the same path has."""
    if source.switching is None:
        return plan
    old, new = ((own.t[1:] + own.t[:-1]) / 2 - own.t[0] for own in (source, plan))
    return replace(plan, switching=np.interp(new, old, source.switching))


def _another_arc_pays(plan: Plan) -> bool:
    """Whether Pontryagin's principle asks for thrust on a coast, or for a coast within an arc."""
    assert plan.switching is not None and plan.dark is not None
    wrong = np.where(plan.impulses > 0, -1.0, ~(plan.dark | plan.coasting)) * plan.switching
    return bool((wrong * (plan.angles > 0.05)).max() > PAYING)


def _unconverged(plan: Plan) -> SolverError:
    problem = ThrustTranscription(plan)
    return SolverError(f"The corrector did not converge: {problem.shortfall(problem.start)}.")

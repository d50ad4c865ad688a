"""Make a guess a trajectory with Newton's method, then minimise its Δv in rounds of IPOPT.

It is a proximal-point method, with a continuation on the smoothing of the burns. In each round:

1. IPOPT minimises the smoothed burns plus a proximal term, which keeps the nodes near the round's
   first point. Newton's method closes the gaps that it leaves.
2. The nodes are placed afresh on the result. If that fails, or the round has lost ground, it is
   rejected and the proximal weight is raised.
3. Burns that vanish are removed, and one is added where the primer vector shows that it pays.
4. The smoothing is reduced, and the proximal weight too if IPOPT converged.

A gain is the fall of the cost as a share of what can change, which is mostly the midcourse burns.
"""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tubeway.errors import SolverError
from tubeway.numerics.shooting.burns import add_burn, merge_burns, remove_burns
from tubeway.numerics.shooting.coasts import (
    clean_nodes,
    fly_segments,
    legs_of,
    path_violation,
    remesh,
)
from tubeway.numerics.shooting.newton import levenberg_marquardt, nearest_solution, newton
from tubeway.numerics.shooting.nodes import Node
from tubeway.numerics.shooting.transcription import Limits, Transcription
from tubeway.space.arrays import Array, norm
from tubeway.space.leg import Leg
from tubeway.space.model import Model
from tubeway.space.trajectory import Trajectory

if TYPE_CHECKING:
    from tubeway.numerics.shooting.optimizer import Objective

log = logging.getLogger("tubeway.shooting")

FLOOR_TOLERANCE = 1e-6  # the share of its radius by which a pass may be too low


@dataclass(frozen=True)
class FeasibilitySettings:
    """The effort that goes into closing gaps. The counts are of Newton steps."""

    first_iterations: int = 60
    """From a user's guess, whose gaps may need many shortened steps."""
    convex_iterations: int = 15
    """After convex steps, which leave small gaps or none that can be closed."""
    remesh_iterations: int = 20
    """On fresh nodes, where a new guard may have to lift a pass."""
    round_iterations: int = 12
    """After IPOPT. A point that needs more is too far from a trajectory to be worth its gain."""
    fallback_weight: float = 100.0
    """The proximal weight where IPOPT stands in for Newton: so high that it only closes gaps."""
    fallback_smoothing: float = 0.1
    """The smoothing then, as a share of the burns: so wide that none has a kink."""
    floor_attempts: int = 2
    """At lifting low passes, since lifting one may lower another."""
    path_attempts: int = 5
    """The same under a condition along the path, which may have many peaks."""


@dataclass(frozen=True)
class RoundSettings:
    """The tuning of the rounds of minimisation."""

    initial_weight: float = 1.0
    """Of the proximal term. At 1, a move of a local unit costs half of what can change."""
    final_weight: float = 2e-3
    """A round with a higher weight may gain nothing because of it, and so shows no optimum."""
    min_weight: float = 1e-4
    """Some weight must remain, since the cost is flat in some directions."""
    easy_iterations: int = 12
    """A round that takes IPOPT fewer was held back by its weight."""
    weight_divisors: tuple[float, float, float] = 8.0, 3.0, 0.5
    """After an easy round, after any other that converged, and after one that did not."""
    rejection_factor: float = 10.0
    """On the weight after a rejected round."""
    max_rejections: int = 5
    """By then the weight is so high that no round could move."""

    initial_smoothing: float = 0.03
    """As a share of the midcourse burns. It lets a burn pass through zero and change direction."""
    new_burn_smoothing: float = 0.01
    """After a burn is added, so that it can grow from zero."""
    sharp_smoothing: float = 1e-3
    """From here down, a useless burn can be told from a small one."""
    min_smoothing: float = 1e-4
    """The last. The error that it leaves in the cost is of the order of `least_gain`."""
    smoothing_divisor: float = 5.0
    """After each round. With more, IPOPT would start far from the next optimum."""

    terminus_share: float = 0.01
    """The share of the termini's burns that counts as able to change."""
    least_scale_m_s: float = 0.01
    """The least that counts as able to change, so that a free transfer has a scale."""
    least_gain: float = 1e-4
    """A gain that counts as none."""
    slow_gain: float = 3e-3
    """A gain so small that another burn is worth trying."""

    least_primer: float = 1.02
    """A burn pays above 1. The margin keeps out those that would vanish again."""
    vanishing: tuple[float, float] = 10.0, 0.5
    """Smoothings below which a burn is removed: once that is sharp, and earlier to make room.

    A burn whose primer is p settles at p/√(1 − p²) smoothings, so these are p = 0.995 and 0.45.
    """
    removal_allowance: float = 2e-3
    """The share of that size by which a removal may raise the cost. A useful burn costs more."""
    negligible_m_s: float = 1e-4
    """A burn, or a rise of the cost, that counts as none."""
    least_burn_m_s: float = 0.01
    """A smaller burn is lost in any engine's errors, and the result does without it if it can."""
    least_burn_share: float = 1e-4
    """Of the local speed: the same limit near a small body, where all speeds are low."""
    coincident: float = 0.01
    """Two burns that are closer than this share of the local time scale are tried as one."""
    simplicity_m_s: float = 1e-3
    """What it may cost to do without a burn for either of those reasons."""


FEASIBILITY, SETTINGS = FeasibilitySettings(), RoundSettings()


@dataclass(frozen=True)
class Iterate:
    """A point that meets a problem's constraints, and the multipliers if it was optimised."""

    problem: Transcription
    x: Array
    multipliers: Array | None = None

    @cached_property
    def cost_m_s(self) -> float:
        """The sum of the burns that count."""
        return self.problem.dv_m_s(self.x)

    @cached_property
    def burns_m_s(self) -> dict[int, float]:
        """The size of each midcourse burn, by the index of its node."""
        return self.problem.midcourse_m_s(self.x)

    @cached_property
    def nodes(self) -> list[Node]:
        """The problem's nodes, moved to this point."""
        return self.problem.moved(self.x)

    @cached_property
    def segments(self) -> list[Leg]:
        """The coast from each of the `clean_nodes` to the next."""
        return fly_segments(self.problem.model, clean_nodes(self.nodes))

    @cached_property
    def legs(self) -> tuple[Leg, ...]:
        """The coasts between the burns."""
        return tuple(legs_of(self.problem.model, clean_nodes(self.nodes), self.segments))


@dataclass(frozen=True)
class Corrector:
    """A shooting problem apart from its nodes, and the ways to make nodes feasible in it."""

    model: Model
    limits: Limits
    floors_km: Mapping[str, float]
    """The least distance from the centre of each body."""
    stride: float
    """The spacing of fresh nodes, in local time scales."""

    def make_feasible(self, nodes: list[Node], persistent: bool = True) -> Iterate:
        """A trajectory near the guess that clears the bodies. If `persistent`, IPOPT helps."""
        problem = Transcription(self.model, nodes, self.limits)
        x = problem.start if problem.costs else levenberg_marquardt(problem, problem.start)
        steps = FEASIBILITY.first_iterations if persistent else FEASIBILITY.convex_iterations
        x, converged = newton(problem, x, steps)
        if not converged:
            if not persistent or (closed := _close_with_ipopt(problem, x)) is None:
                raise problem.failure(x)
            x = closed
        found = Iterate(problem, x if problem.costs else nearest_solution(problem, x))
        attempts = FEASIBILITY.path_attempts if problem.along else FEASIBILITY.floor_attempts
        for left in range(attempts, -1, -1):
            if not (violation := self.violation(found)):
                return found
            if not (left and (lifted := self.restore(found.nodes, found.segments))):
                break
            found = lifted
        raise SolverError(f"The corrector found no way to {violation}.")

    def remesh(self, nodes: list[Node], segments: list[Leg] | None = None) -> list[Node]:
        """Fresh nodes on the path through the given ones, whose `segments` may be known."""
        return remesh(self.model, nodes, self.floors_km, self.stride, segments)

    def restore(self, nodes: list[Node], segments: list[Leg] | None = None) -> Iterate | None:
        """The trajectory through fresh nodes near the given ones, if Newton's method finds it."""
        problem = Transcription(self.model, self.remesh(nodes, segments), self.limits)
        x, converged = newton(problem, problem.start, FEASIBILITY.remesh_iterations)
        return Iterate(problem, x) if converged else None

    def simplify(self, found: Iterate, small_too: bool = False) -> Iterate:
        """The trajectory with coincident burns merged and, if asked, without tiny ones.

        Each change is kept only if it costs next to nothing. If none is, the result is `found`.
        """
        for nodes in _without_one_burn(found, small_too):
            simpler = self.restore(nodes)
            cheap = simpler and simpler.cost_m_s < found.cost_m_s + SETTINGS.simplicity_m_s
            if simpler and cheap and not self.violation(simpler):
                return self.simplify(simpler, small_too)
        return found

    def violation(self, found: Iterate) -> str | None:
        """What is left to do if a pass is below its floor, or the path outside a span's bounds."""
        if found.problem.along:
            nodes = clean_nodes(found.nodes)
            if words := path_violation(self.model, nodes, found.segments):
                return words
        for body, floor_km in self.floors_km.items():
            closest_km = Trajectory(found.legs).closest_km(body)
            if closest_km < floor_km * (1 - 2 * FLOOR_TOLERANCE):
                return (
                    f"clear a body: the path passes {closest_km:.1f} km from {body}'s centre, "
                    f"and the limit is {floor_km:.1f}"
                )
        return None


def _close_with_ipopt(problem: Transcription, stalled: Array) -> Array | None:
    """A feasible point near the guess. IPOPT's filter and restoration pass where Newton stalls."""
    from tubeway.numerics.shooting.optimizer import Objective, minimize

    if log.isEnabledFor(logging.DEBUG):
        log.debug("Newton's method stalls, so IPOPT tries: %s.", problem.shortfall(stalled))
    scale_m_s = max(problem.dv_m_s(problem.start), 1.0)
    smoothing_m_s, weight = FEASIBILITY.fallback_smoothing * scale_m_s, FEASIBILITY.fallback_weight
    x = minimize(Objective(problem, problem.start, scale_m_s, smoothing_m_s, weight)).x
    x, converged = newton(problem, x, FEASIBILITY.first_iterations)
    return x if converged else None


class _Round(NamedTuple):
    """A round that was accepted."""

    found: Iterate
    remeshed: Iterate
    objective: "Objective"
    solved: bool
    iterations: int


class Descent:
    """The rounds of minimisation from a feasible point, with up to `max_burns` midcourse burns."""

    def __init__(self, corrector: Corrector, start: Iterate, max_burns: int) -> None:
        self.corrector, self.best, self.max_burns = corrector, start, max_burns
        self.weight, self.smoothing = SETTINGS.initial_weight, SETTINGS.initial_smoothing
        self.additions, self.rejections = max_burns, 0

    def run(self, rounds: int, callback: Callable[[float], None] | None) -> tuple[Iterate, bool]:
        """The cheapest trajectory found, and whether it is an optimum."""
        current = self.corrector.restore(self.best.nodes, self.best.segments)
        for _ in range(rounds):
            if current is None or self.rejections > SETTINGS.max_rejections:
                break
            if not current.problem.costs:
                return (self.best, False) if self.corrector.violation(current) else (current, True)
            if (done := self._minimize(current)) is None:
                self.weight *= SETTINGS.rejection_factor
                self.rejections += 1
                continue
            clear = self._keep_best(done)
            if callback:
                callback(self.best.cost_m_s)

            gain = abs(current.cost_m_s - done.found.cost_m_s) / done.objective.scale_m_s
            final = self.weight < SETTINGS.final_weight and self.smoothing <= SETTINGS.min_smoothing
            current = done.remeshed
            if fewer := self._remove_vanishing_burns(done):
                current = fewer
            elif gain < SETTINGS.slow_gain and (more := self._add_burn(done.found)):
                current = more
                continue
            elif done.solved and clear and final and gain < SETTINGS.least_gain:
                if (simpler := self.corrector.simplify(self.best, small_too=True)) is self.best:
                    return self.best, self.best is done.found
                current = self.best = simpler
            self._tighten(done)
        return self.corrector.simplify(self.best, small_too=True), False

    def _objective(self, start: Iterate) -> "Objective":
        from tubeway.numerics.shooting.optimizer import Objective

        midcourse = sum(start.burns_m_s.values())
        changeable = midcourse + SETTINGS.terminus_share * (start.cost_m_s - midcourse)
        scale = max(changeable, SETTINGS.least_scale_m_s)
        smoothing = max(self.smoothing * max(midcourse, 0.1 * scale), SETTINGS.negligible_m_s / 10)
        return Objective(start.problem, start.x, scale, smoothing, self.weight)

    def _minimize(self, start: Iterate) -> _Round | None:
        """One round, or None if it is rejected."""
        from tubeway.numerics.shooting.optimizer import minimize

        problem, objective = start.problem, self._objective(start)
        x, multipliers, solved, iterations = minimize(objective)
        x, converged = newton(problem, x, FEASIBILITY.round_iterations)
        found = Iterate(problem, x, multipliers)
        log.debug(
            "%d nodes, weight %.1e, smoothing %.0e: %.5f m/s after %d iterations, %s, burns %s",
            *(len(problem.nodes), self.weight, self.smoothing, found.cost_m_s, iterations),
            *((solved, converged), np.round(list(found.burns_m_s.values()), 4)),
        )
        if not converged:
            reason = "its gaps do not close"
        elif not objective.evaluate(x)[0] < objective.evaluate(start.x)[0] + SETTINGS.least_gain:
            reason = "it gained nothing"
        elif remeshed := self.corrector.restore(found.nodes, found.segments):
            return _Round(found, remeshed, objective, solved, iterations)
        else:
            reason = "fresh nodes fail"
        log.debug("The round is dropped: %s.", reason)
        return None

    def _keep_best(self, done: _Round) -> bool:
        """Keep a round's result if it is the best. Return whether it is clear of every limit."""
        found, remeshed, violation = done.found, done.remeshed, self.corrector.violation
        clear, tie_m_s = not violation(found), SETTINGS.least_gain * done.objective.scale_m_s
        if clear and found.cost_m_s < self.best.cost_m_s + tie_m_s:
            self.best = found
        elif found.problem.along and remeshed.cost_m_s < self.best.cost_m_s:
            # The path may have bulged between the old nodes, and been mended by the new ones.
            self.best = self.best if violation(remeshed) else remeshed
        return clear

    def _tighten(self, done: _Round) -> None:
        """Move the smoothing and the proximal weight toward their final values."""
        easy, solved, unsolved = SETTINGS.weight_divisors
        divisor = solved if done.solved else unsolved
        divisor = easy if done.iterations < SETTINGS.easy_iterations else divisor
        self.weight = max(self.weight / divisor, SETTINGS.min_weight)
        self.smoothing = max(self.smoothing / SETTINGS.smoothing_divisor, SETTINGS.min_smoothing)

    def _remove_vanishing_burns(self, done: _Round) -> Iterate | None:
        """The trajectory without its vanishing burns, if there are any and it can do without."""
        found, (sharp, early) = done.found, SETTINGS.vanishing
        factor = (
            sharp if self.smoothing <= SETTINGS.sharp_smoothing else early * (self.additions > 0)
        )
        least_m_s, negligible_m_s = factor * done.objective.smoothing_m_s, SETTINGS.negligible_m_s
        small = [i for i, size in found.burns_m_s.items() if size < max(least_m_s, negligible_m_s)]
        fewer = self.corrector.restore(remove_burns(found.nodes, small)) if small else None
        allowed_m_s = found.cost_m_s + negligible_m_s + SETTINGS.removal_allowance * least_m_s
        if not (fewer and fewer.cost_m_s < allowed_m_s):
            return None
        tie_m_s = 10 * SETTINGS.least_gain * done.objective.scale_m_s  # fewer burns win a near tie
        if fewer.cost_m_s < self.best.cost_m_s + tie_m_s and not self.corrector.violation(fewer):
            self.best = fewer
        return fewer

    def _add_burn(self, found: Iterate) -> Iterate | None:
        """The trajectory with a new burn where the primer vector is longest, if one is allowed."""
        burns = sum(node.burn for node in found.nodes)
        if not self.additions or burns >= self.max_burns or found.multipliers is None:
            return None
        corrector, costates = self.corrector, found.problem.costates(found.x, found.multipliers)
        primer = norm(costates[:, 3:]) / corrector.model.speed_m_s
        nodes = add_burn(found.nodes, primer, SETTINGS.least_primer, corrector.limits.spacing)
        if more := corrector.restore(nodes) if nodes else None:
            self.additions, self.smoothing = self.additions - 1, SETTINGS.new_burn_smoothing
        return more


def _without_one_burn(found: Iterate, small_too: bool) -> Iterator[list[Node]]:
    """The nodes with each pair of coincident burns merged, and then without each tiny burn."""
    nodes, scaling, sizes = found.nodes, found.problem.scaling, found.burns_m_s
    for first, second in pairwise(sizes):
        if nodes[second].t - nodes[first].t < SETTINGS.coincident * scaling.time_scale[first]:
            yield merge_burns(nodes, first, second)
    for i in sorted(sizes, key=sizes.__getitem__) if small_too else ():
        local_m_s = 1e3 * scaling.units[i, 3]
        if sizes[i] < min(SETTINGS.least_burn_m_s, SETTINGS.least_burn_share * local_m_s):
            yield remove_burns(nodes, [i])

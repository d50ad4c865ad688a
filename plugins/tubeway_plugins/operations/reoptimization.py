"""The minimum-Δv correction of one launch error, and the sensitivities of its cost.

The method is that of Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and
Space Mission Design", §8.3 to §8.5. The spacecraft coasts from the perturbed launch until the first
burn is allowed. From there the transfer is optimised again by multiple shooting, with the nominal
as the first guess. If that fails, the error is brought in by continuation.

For a target orbit the guess goes on along the orbit, so that the optimiser may delay the insertion
or split it. The sensitivities come from the costates of the optimum.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from tubeway import (
    DAY_S,
    Array,
    Leg,
    Model,
    Node,
    Solution,
    SolverError,
    Trajectory,
    fly,
    nodes_along,
    norm,
    propagate,
    shoot,
    states_at,
)
from tubeway_plugins.operations.destination import Destination


@dataclass(frozen=True)
class ReoptimizationSettings:
    """The tuning of the correction of a launch error."""

    duality_gap: float = 1e-3
    """A solution that the optimiser did not certify is accepted if its cost and the one that its
    costates imply differ by less than this fraction."""
    negligible_burn_m_s: float = 0.1
    """A smaller burn may be dropped. It is the threshold of Koon, Lo, Marsden and Ross."""
    warm_start_cutoff: float = 20.0
    """A warm start is given up if its cost is off by this many times the tolerance, since one round
    of minimisation seldom gains more."""
    final_burn_fraction: float = 0.01
    """The nominal's own burn at a terminus is kept only above this fraction of the insertion burn.
    A smaller one would only take over a part of the insertion."""
    continuation_steps: int = 6
    """The steps of the continuation in the launch error, if it is too large to correct at once."""
    continuation_rounds: int = 2
    """The corrector's rounds at each step, which need only give the guess for the next."""
    active_bound_slack: float = 1e-3
    """A burn within this fraction of the flight time of its earliest time counts as held there."""


SETTINGS = ReoptimizationSettings()


class Optimum(NamedTuple):
    """A fully optimised correction, as kept to warm-start those of similar errors."""

    nodes: list[Node]
    cost_m_s: float
    gradient: Array
    """The cost's gradient with respect to the state at the first node."""


@dataclass(frozen=True)
class CorrectedTransfer:
    """A corrected transfer from the launch on, and the corrector's solution behind it."""

    trajectory: Trajectory
    solution: Solution
    cost_per_delay: float
    """The cost's derivative by the earliest time of a burn, in m/s per unit of time."""
    optimum: Optimum | None
    """None if it was warm-started from a neighbour, in which case it has no derivatives."""

    def costates(self) -> Array:
        """The cost's gradient by a disturbance of the state at each sample, in m/s per unit.

        Each is the costate of the next node, carried back by the state transition matrix.
        """
        times, parts = np.array([node.t for node in self.solution.nodes]), []
        for leg in self.trajectory.legs:
            following = np.searchsorted(times, leg.t).clip(max=len(times) - 1)
            stm = propagate(leg.model, leg.states, leg.t, times[following], stm=True).stm
            parts.append(np.einsum("nij,ni->nj", stm, self.solution.costates[following]))
        return np.concatenate(parts)


@dataclass(frozen=True, kw_only=True)
class Reoptimization(ABC):
    """The correction problem: a nominal and the limits on its burns. Times are the model's."""

    nominal: Trajectory
    earliest: float
    latest: float
    spacing: float
    burns: int
    """The most burns between two coasts, or at the last node."""
    min_altitude_km: float
    callback: Callable[[float], None] | None = None
    """Given the least cost so far, in m/s, after each round of the corrector."""
    neighbour: Optimum | None = None
    """The optimum for a similar error, which is tried as a warm start."""
    tolerance: float = 0.0
    """A warm start is accepted if its cost is within this fraction of the midcourse Δv of the
    optimum's estimate."""

    @property
    def model(self) -> Model:
        """The model in which everything is flown."""
        return self.nominal.model

    @property
    def planned(self) -> list[Leg]:
        """The nominal's coasts that are not over before the first burn."""
        return [leg for leg in self.nominal.legs if leg.t[-1] > max(leg.t[0], self.earliest)]

    def corrected(self, error: Array) -> CorrectedTransfer:
        """The cheapest correction of an error in the launch state, or `SolverError`."""
        solve, launch_coast = self._solve, self._coast_from_launch(error)
        if self.neighbour and (
            solution := self._warm_start(self.neighbour, _fixed_end_node(launch_coast))
        ):
            return CorrectedTransfer(
                self._join_launch_coast(launch_coast, solution), solution, np.nan, None
            )
        nodes = self._guess()
        try:
            solution = solve([_fixed_end_node(launch_coast), *nodes])
        except SolverError:
            for fraction in np.arange(1, SETTINGS.continuation_steps) / SETTINGS.continuation_steps:
                nodes = solve(
                    [_fixed_end_node(self._coast_from_launch(fraction * error)), *nodes],
                    rounds=SETTINGS.continuation_rounds,
                ).nodes[1:]
            solution = solve([_fixed_end_node(launch_coast), *nodes])
        if not _is_stationary(solution):
            solution = solve(solution.nodes, add_burns=False)
        if not _is_stationary(solution):
            raise SolverError(
                f"A correction of {solution.cost_m_s:.3f} m/s was found, but the search did not "
                "settle at an optimum. Try other values of burns or max_duration."
            )
        solution = self._drop_negligible_insertion(solution)
        optimum = Optimum(solution.nodes, solution.cost_m_s, solution.costates[0])
        return CorrectedTransfer(
            self._join_launch_coast(launch_coast, solution),
            solution,
            self._cost_per_delay(solution),
            optimum,
        )

    def _warm_start(self, neighbour: Optimum, start: Node) -> Solution | None:
        """Solve from a neighbour's optimum. Returns None unless the result is nearly optimal.

        The neighbour's costate gives a linear estimate of the least cost, which by duality is a
        lower bound as far as the motion is linear. Any feasible transfer is an upper bound, so the
        two together bound the excess cost. Restoring continuity alone is tried first, and then one
        round of minimisation.
        """
        first, *nodes = neighbour.nodes
        least_m_s = neighbour.cost_m_s + neighbour.gradient @ (start.state - first.state)
        with suppress(SolverError):
            for rounds in (0, 1):
                found = self._solve([start, *nodes], add_burns=False, rounds=rounds)
                allowed_m_s = self.tolerance * found.trajectory.midcourse_m_s
                if (excess_m_s := abs(found.cost_m_s - least_m_s)) <= allowed_m_s:
                    return found
                if excess_m_s > SETTINGS.warm_start_cutoff * allowed_m_s:
                    break
                nodes = found.nodes[1:]
        return None

    def _solve(self, nodes: list[Node], add_burns: bool = True, **options: Any) -> Solution:
        return shoot(
            self.model,
            nodes,
            spacing=self.spacing,
            burns=self.burns if add_burns else 0,
            min_altitude_km=self.min_altitude_km,
            callback=self.callback,
            **options,
        )

    @abstractmethod
    def _guess(self) -> list[Node]:
        """The nodes from the first burn on."""

    def _drop_negligible_insertion(self, solution: Solution) -> Solution:
        """An optimum with fewer burns and the same cost, or else the one given."""
        return solution

    @property
    def _target_moves(self) -> bool:
        """Whether the target moves with time, as it does unless its phase is fixed."""
        return True

    def _coast_from_launch(self, error: Array) -> Leg:
        """Propagate the perturbed launch state until the first burn is allowed."""
        first = self.nominal.legs[0]
        (leg,) = fly(self.model, first.states[0] + error, first.t[0], self.earliest, impacts=True)
        if leg.t[-1] < self.earliest:
            days = (leg.seconds[-1] - leg.seconds[0]) / DAY_S
            raise SolverError(f"The spacecraft crashes after {days:.3g} d, before it may burn.")
        return leg

    def _cost_per_delay(self, solution: Solution) -> float:
        """The cost's derivative with respect to `earliest`.

        It is the sum of the jumps in the Hamiltonian λ · f at the burns that `earliest` and
        `spacing` hold in place. A burn whose time is free has no jump.
        """
        nodes, total, limit = solution.nodes, 0.0, self.earliest
        slack = SETTINGS.active_bound_slack * (nodes[-1].t - nodes[0].t)
        burns = [i for i, node in enumerate(nodes) if node.burn]
        for i, coast in zip(burns, solution.trajectory.legs, strict=False):
            if nodes[i].t > limit + slack:
                break
            states = np.array([coast.states[-1], nodes[i].state])
            before, after = self.model.field(np.full(2, nodes[i].t), states)
            target_fixed = nodes[i] is nodes[-1] and not self._target_moves
            total += solution.costates[i] @ (before if target_fixed else before - after)
            limit = nodes[i].t + self.spacing
        return float(total)

    def _join_launch_coast(self, launch_coast: Leg, solution: Solution) -> Trajectory:
        """The whole trajectory: the coast from the launch, then the solution."""
        first, *rest = solution.trajectory.legs
        t, states = (
            np.r_[launch_coast.t[:-1], first.t],
            np.vstack([launch_coast.states[:-1], first.states]),
        )
        return Trajectory((Leg(self.model, t, states), *rest), end=solution.trajectory.end)


@dataclass(frozen=True, kw_only=True)
class TerminusReoptimization(Reoptimization):
    """The correction of a transfer to its terminus, with the time of arrival free."""

    @property
    def planned(self) -> list[Leg]:
        """The nominal's remaining coasts, merged across negligible burns."""
        first, *rest = super().planned
        legs = [first]
        for leg in rest:
            if self._jump_m_s(last := legs[-1], leg) > SETTINGS.negligible_burn_m_s:
                legs.append(leg)
            else:
                t, states = np.r_[last.t[:-1], leg.t], np.vstack([last.states[:-1], leg.states])
                legs[-1] = Leg(self.model, t, states)
        return legs

    def _guess(self) -> list[Node]:
        """The nominal from the first burn on. A burn at its very end is kept, unless small."""
        legs, last = self.planned, self.nominal.legs[-1]
        first, *inner, end = nodes_along([_clip_leg(leg, self.earliest, np.inf) for leg in legs])
        threshold_m_s = max(
            SETTINGS.negligible_burn_m_s, SETTINGS.final_burn_fraction * self.nominal.end_m_s
        )
        burn = len(last.t) == 1 and self._jump_m_s(legs[-1], last) > threshold_m_s
        end = Node(end.t, last.states[-1], burn=burn and self.burns > len(legs), latest=self.latest)
        return [replace(first, burn=True), *inner, end]

    def _solve(self, nodes: list[Node], add_burns: bool = True, **options: Any) -> Solution:
        return super()._solve(nodes, add_burns, end=self.nominal.end, **options)

    def _jump_m_s(self, before: Leg, after: Leg) -> float:
        return float(norm((after.states[0] - before.states[-1])[3:])) * self.model.speed_m_s


@dataclass(frozen=True, kw_only=True)
class OrbitReoptimization(Reoptimization):
    """The correction of a transfer to an orbit, or to its stable manifold."""

    destination: Destination
    phase: float | None
    """The phase of the insertion, if that is fixed."""

    @property
    def _target_moves(self) -> bool:
        return self.phase is None

    def _drop_negligible_insertion(self, solution: Solution) -> Solution:
        """End the transfer at the burn before a negligible last one, if that costs no more.

        The corrector cannot drop the insertion itself, and a coast along the orbit before it is
        free.
        """
        target, nodes, burns = self.destination, solution.nodes, solution.trajectory.burns
        if (
            target.tube
            or self.phase is not None
            or len(burns) < 3
            or burns[-1].dv_m_s > SETTINGS.negligible_burn_m_s
        ):
            return solution
        last = max(i for i, node in enumerate(nodes[:-1]) if node.burn)
        t = nodes[last].t
        phase = target.arrival + t - self.nominal.legs[-1].t[-1]
        if not target.span[0] <= phase <= target.span[1]:
            return solution
        try:
            sooner = self._solve([*nodes[:last], self._insertion(t, phase)], add_burns=False)
        except SolverError:
            return solution
        costs_no_more = (
            sooner.cost_m_s
            < solution.cost_m_s + SETTINGS.duality_gap * SETTINGS.negligible_burn_m_s
        )
        return sooner if costs_no_more and _is_stationary(sooner) else solution

    def _guess(self) -> list[Node]:
        """The nominal from the first burn on, then the orbit for as long as is allowed."""
        target, legs = self.destination, self.planned
        arrival = legs[-1].t[-1]
        spare = self.burns > len(legs) + 1
        if self.phase is not None:
            stay = max(self.phase - target.arrival, (self.earliest - arrival) / 2)
        else:
            stay = target.span[1] - target.arrival if spare or target.tube else 0.0
        end = min(arrival + stay, self.latest)
        phase = target.arrival + end - arrival if self.phase is None else self.phase
        if end > arrival:
            legs.append(target.coast(arrival, end - arrival))
        legs = [_clip_leg(leg, self.earliest, end) for leg in legs if leg.t[0] < end]
        nodes = nodes_along(legs)
        nodes[0] = replace(nodes[0], burn=True)
        if target.tube and sum(node.burn for node in nodes) < 2:
            nodes[len(nodes) // 2] = replace(nodes[len(nodes) // 2], burn=True)
        if not target.tube and sum(node.burn for node in nodes) >= self.burns:
            nodes = [replace(n, burn=n.burn and n.t < arrival) for n in nodes]
        return [*nodes[:-1], self._insertion(end, phase)]

    def _insertion(self, t: float, phase: float) -> Node:
        """The last node, at a first guess of its time and of its phase on the orbit."""
        target = self.destination
        return Node(
            t,
            target.states(np.array(phase)),
            burn=not target.tube,
            conditions=(target.condition(phase, free=self.phase is None),),
            earliest=target.times[0],
            latest=min(self.latest, target.times[1]),
        )

    def _join_launch_coast(self, launch_coast: Leg, solution: Solution) -> Trajectory:
        """The trajectory from the launch. It ends with its last burn, if that reaches the orbit."""
        whole = super()._join_launch_coast(launch_coast, solution)
        *legs, last = whole.legs
        if not legs or self.destination.tube or self.phase is not None:
            return whole
        return Trajectory((*legs, Leg(self.model, last.t[:1], last.states[:1])))


def _is_stationary(solution: Solution) -> bool:
    """Whether a solution is optimal, or at least its primer vector is each burn's unit vector."""
    legs, burns = solution.trajectory.legs, [node.burn for node in solution.nodes]
    impulses = [after.states[0, 3:] - before.states[-1, 3:] for before, after in pairwise(legs)]
    dual_m_s = -np.sum(solution.costates[burns, 3:] * np.reshape(impulses, (-1, 3)))
    spent_m_s = solution.trajectory.midcourse_m_s
    return solution.optimal or abs(dual_m_s - spent_m_s) < SETTINGS.duality_gap * spent_m_s


def _fixed_end_node(leg: Leg) -> Node:
    return Node(float(leg.t[-1]), leg.states[-1], fixed=True)


def _clip_leg(leg: Leg, first: float, last: float) -> Leg:
    """The part of a leg between two times."""
    ends = np.clip([first, last], leg.t[0], leg.t[-1])
    inside, (start, end) = (leg.t > ends[0]) & (leg.t < ends[1]), states_at(leg, ends)
    t = np.r_[ends[0], leg.t[inside], ends[1]]
    return Leg(leg.model, t, np.vstack([start, leg.states[inside], end]))

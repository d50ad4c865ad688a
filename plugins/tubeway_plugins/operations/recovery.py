"""The cheapest recovery from one launch error, and what its cost is sensitive to.

Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and Space Mission Design",
§8.3 to §8.5. The nominal is the first guess. On the way to an orbit it is followed by a stay there,
so that the optimiser may put off the insertion, or split it.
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

GAP = 1e-3  # the share by which the cost may differ from what the costates make it
TINY_M_S = 0.1  # the book's threshold for a burn that may not be needed
HOPELESS = 20.0  # times the tolerance: one round seldom takes more off an adapted transfer
SLIGHT = 0.01  # of a terminus's burn: a smaller one beside it would only take a part of it over
STEPS = 6  # in which an error is let grow, if it is too large to correct at once


class Optimum(NamedTuple):
    """What a later sample needs of one that was optimised in full."""

    nodes: list[Node]
    cost_m_s: float
    gradient: Array
    """That of the cost, by the state at the first node."""


@dataclass(frozen=True)
class CorrectedTransfer:
    """A corrected transfer from the launch on, and the corrector's solution behind it."""

    trajectory: Trajectory
    solution: Solution
    per_delay: float
    """The cost's derivative by the earliest time of a burn, in m/s per unit of time."""
    optimum: Optimum | None
    """None if it was only adapted from a neighbour, and then it has no derivatives."""

    def costates(self) -> Array:
        """The cost's gradient by a disturbance of the state at each sample, in m/s per unit.

        Each is the costate of the next node, carried back by the state transition matrix.
        """
        times, parts = np.array([node.t for node in self.solution.nodes]), []
        for leg in self.trajectory.legs:
            ahead = np.searchsorted(times, leg.t).clip(max=len(times) - 1)
            stm = propagate(leg.model, leg.states, leg.t, times[ahead], stm=True).stm
            parts.append(np.einsum("nij,ni->nj", stm, self.solution.costates[ahead]))
        return np.concatenate(parts)


@dataclass(frozen=True, kw_only=True)
class Recovery(ABC):
    """All that is given but the error. Times are the model's."""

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
    """The optimum for a like error, which is adapted if that comes within `tolerance`."""
    tolerance: float = 0.0
    """The share of the midcourse burns by which the cost may then differ from its estimate."""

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
        solve, drift = self._solve, self._drift(error)
        if self.neighbour and (solution := self._adapted(self.neighbour, _end_of(drift))):
            return CorrectedTransfer(self._whole(drift, solution), solution, np.nan, None)
        nodes = self._guess()
        try:
            solution = solve([_end_of(drift), *nodes])
        except SolverError:
            for share in np.arange(1, STEPS) / STEPS:
                nodes = solve([_end_of(self._drift(share * error)), *nodes], rounds=2).nodes[1:]
            solution = solve([_end_of(drift), *nodes])
        if not _settled(solution):
            solution = solve(solution.nodes, add_burns=False)
        if not _settled(solution):
            raise SolverError(
                f"A correction of {solution.cost_m_s:.3f} m/s was found, but the search did not "
                "settle at an optimum. Try other values of burns or max_duration."
            )
        solution = self._simplified(solution)
        optimum = Optimum(solution.nodes, solution.cost_m_s, solution.costates[0])
        return CorrectedTransfer(
            self._whole(drift, solution), solution, self._per_delay(solution), optimum
        )

    def _adapted(self, neighbour: Optimum, start: Node) -> Solution | None:
        """A neighbour's transfer from another start, if it is all but the cheapest.

        The neighbour's costate gives the tangent of the least cost, which by duality is a lower
        bound as far as the motion is linear. Any true transfer is an upper bound. Closing the gap
        is tried first, and then one round of minimisation.
        """
        first, *nodes = neighbour.nodes
        least_m_s = neighbour.cost_m_s + neighbour.gradient @ (start.state - first.state)
        with suppress(SolverError):
            for rounds in (0, 1):
                found = self._solve([start, *nodes], add_burns=False, rounds=rounds)
                allowed_m_s = self.tolerance * found.trajectory.midcourse_m_s
                if (excess_m_s := abs(found.cost_m_s - least_m_s)) <= allowed_m_s:
                    return found
                if excess_m_s > HOPELESS * allowed_m_s:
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

    def _simplified(self, solution: Solution) -> Solution:
        """An optimum with fewer burns and the same cost, or else the one given."""
        return solution

    @property
    def _end_moves(self) -> bool:
        """Whether what is aimed at moves on with time, as it does unless its phase is fixed."""
        return True

    def _drift(self, error: Array) -> Leg:
        """The flight from the faulty launch until the first burn is allowed."""
        first = self.nominal.legs[0]
        (leg,) = fly(self.model, first.states[0] + error, first.t[0], self.earliest, impacts=True)
        if leg.t[-1] < self.earliest:
            days = (leg.seconds[-1] - leg.seconds[0]) / DAY_S
            raise SolverError(f"The spacecraft crashes after {days:.3g} d, before it may burn.")
        return leg

    def _per_delay(self, solution: Solution) -> float:
        """The jumps in the Hamiltonian, λ · f, at the burns that a longer wait would push along."""
        nodes, total, limit = solution.nodes, 0.0, self.earliest
        slack = 1e-3 * (nodes[-1].t - nodes[0].t)  # a burn that is free to move has no jump
        burns = [i for i, node in enumerate(nodes) if node.burn]
        for i, coast in zip(burns, solution.trajectory.legs, strict=False):
            if nodes[i].t > limit + slack:
                break
            states = np.array([coast.states[-1], nodes[i].state])
            before, after = self.model.field(np.full(2, nodes[i].t), states)
            stands = nodes[i] is nodes[-1] and not self._end_moves
            total += solution.costates[i] @ (before if stands else before - after)
            limit = nodes[i].t + self.spacing
        return float(total)

    def _whole(self, drift: Leg, solution: Solution) -> Trajectory:
        """The trajectory from the launch."""
        first, *rest = solution.trajectory.legs
        t, states = np.r_[drift.t[:-1], first.t], np.vstack([drift.states[:-1], first.states])
        return Trajectory((Leg(self.model, t, states), *rest), end=solution.trajectory.end)


@dataclass(frozen=True, kw_only=True)
class TerminusRecovery(Recovery):
    """A recovery to the nominal's terminus, at any time and with whatever that leaves free."""

    @property
    def planned(self) -> list[Leg]:
        """The same, with those that only a tiny burn parts joined into one."""
        first, *rest = super().planned
        legs = [first]
        for leg in rest:
            if self._jump_m_s(last := legs[-1], leg) > TINY_M_S:
                legs.append(leg)
            else:
                t, states = np.r_[last.t[:-1], leg.t], np.vstack([last.states[:-1], leg.states])
                legs[-1] = Leg(self.model, t, states)
        return legs

    def _guess(self) -> list[Node]:
        """The nominal from the first burn on. A burn at its very end is kept, unless slight."""
        legs, last = self.planned, self.nominal.legs[-1]
        first, *inner, end = nodes_along([_between(leg, self.earliest, np.inf) for leg in legs])
        slight_m_s = max(TINY_M_S, SLIGHT * self.nominal.end_m_s)
        burn = len(last.t) == 1 and self._jump_m_s(legs[-1], last) > slight_m_s
        end = Node(end.t, last.states[-1], burn=burn and self.burns > len(legs), latest=self.latest)
        return [replace(first, burn=True), *inner, end]

    def _solve(self, nodes: list[Node], add_burns: bool = True, **options: Any) -> Solution:
        return super()._solve(nodes, add_burns, end=self.nominal.end, **options)

    def _jump_m_s(self, before: Leg, after: Leg) -> float:
        return float(norm((after.states[0] - before.states[-1])[3:])) * self.model.speed_m_s


@dataclass(frozen=True, kw_only=True)
class OrbitRecovery(Recovery):
    """A recovery to an orbit, or to its stable tube."""

    destination: Destination
    phase: float | None
    """The phase of the insertion, if that is fixed."""

    @property
    def _end_moves(self) -> bool:
        return self.phase is None

    def _simplified(self, solution: Solution) -> Solution:
        """The transfer that ends at the burn before a tiny last one, if that costs no more.

        The corrector cannot drop the insertion itself, and a stay on the orbit before it is free.
        """
        goal, nodes, burns = self.destination, solution.nodes, solution.trajectory.burns
        if goal.tube or self.phase is not None or len(burns) < 3 or burns[-1].dv_m_s > TINY_M_S:
            return solution
        last = max(i for i, node in enumerate(nodes[:-1]) if node.burn)
        t = nodes[last].t
        phase = goal.arrival + t - self.nominal.legs[-1].t[-1]
        if not goal.span[0] <= phase <= goal.span[1]:
            return solution
        try:
            sooner = self._solve([*nodes[:last], self._insertion(t, phase)], add_burns=False)
        except SolverError:
            return solution
        no_dearer = sooner.cost_m_s < solution.cost_m_s + GAP * TINY_M_S
        return sooner if no_dearer and _settled(sooner) else solution

    def _guess(self) -> list[Node]:
        """The nominal from the first burn on, then the orbit for as long as is allowed."""
        goal, legs = self.destination, self.planned
        arrival = legs[-1].t[-1]
        spare = self.burns > len(legs) + 1
        if self.phase is not None:
            stay = max(self.phase - goal.arrival, (self.earliest - arrival) / 2)
        else:
            stay = goal.span[1] - goal.arrival if spare or goal.tube else 0.0
        end = min(arrival + stay, self.latest)
        phase = goal.arrival + end - arrival if self.phase is None else self.phase
        if end > arrival:
            legs.append(goal.stay(arrival, end - arrival))
        legs = [_between(leg, self.earliest, end) for leg in legs if leg.t[0] < end]
        nodes = nodes_along(legs)
        nodes[0] = replace(nodes[0], burn=True)
        if goal.tube and sum(node.burn for node in nodes) < 2:
            nodes[len(nodes) // 2] = replace(nodes[len(nodes) // 2], burn=True)
        if not goal.tube and sum(node.burn for node in nodes) >= self.burns:
            nodes = [replace(n, burn=n.burn and n.t < arrival) for n in nodes]
        return [*nodes[:-1], self._insertion(end, phase)]

    def _insertion(self, t: float, phase: float) -> Node:
        """The last node, at a first guess of its time and of its phase on the orbit."""
        goal = self.destination
        return Node(
            t,
            goal.states(np.array(phase)),
            burn=not goal.tube,
            conditions=(goal.condition(phase, free=self.phase is None),),
            earliest=goal.times[0],
            latest=min(self.latest, goal.times[1]),
        )

    def _whole(self, drift: Leg, solution: Solution) -> Trajectory:
        """The trajectory from the launch. It ends with its last burn, if that reaches the orbit."""
        whole = super()._whole(drift, solution)
        *legs, last = whole.legs
        if not legs or self.destination.tube or self.phase is not None:
            return whole
        return Trajectory((*legs, Leg(self.model, last.t[:1], last.states[:1])))


def _settled(solution: Solution) -> bool:
    """Whether it is optimal, or at least the primer vector lies along each burn with length 1."""
    legs, burns = solution.trajectory.legs, [node.burn for node in solution.nodes]
    impulses = [after.states[0, 3:] - before.states[-1, 3:] for before, after in pairwise(legs)]
    priced_m_s = -np.sum(solution.costates[burns, 3:] * np.reshape(impulses, (-1, 3)))
    spent_m_s = solution.trajectory.midcourse_m_s
    return solution.optimal or abs(priced_m_s - spent_m_s) < GAP * spent_m_s


def _end_of(leg: Leg) -> Node:
    return Node(float(leg.t[-1]), leg.states[-1], fixed=True)


def _between(leg: Leg, first: float, last: float) -> Leg:
    """The part of a leg between two times."""
    ends = np.clip([first, last], leg.t[0], leg.t[-1])
    inside, (start, end) = (leg.t > ends[0]) & (leg.t < ends[1]), states_at(leg, ends)
    t = np.r_[ends[0], leg.t[inside], ends[1]]
    return Leg(leg.model, t, np.vstack([start, leg.states[inside], end]))

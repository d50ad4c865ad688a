"""A periodic orbit in a rotating frame, discretised for multiple shooting.

The unknowns are the states at some nodes and the period. Each node starts an arc, and the last arc
leads back to the first node. No symmetry is needed, and the nodes keep away from close approaches,
so the equations stay well conditioned even for an orbit that all but hits a body's centre. All
quantities are nondimensional.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np

from tubeway import Array, Leg, Model, Orbit, System, fly, norm, propagate, states_at


@dataclass(frozen=True)
class MeshSettings:
    """How an orbit is divided into arcs."""

    arc_multiple: int = 8
    """The number of arcs is a multiple of this, which fills the SIMD lanes of any processor."""
    max_multiples: int = 8
    """It bounds the corrector's dense matrix, at 64 arcs."""
    period_per_multiple: float = 7.0
    """A little over 2π, so that one set of arcs covers one revolution of the frame."""
    loops_per_multiple: float = 2.0
    """It gives each loop about a body at least four arcs."""
    max_steps: int = 20_000
    """Of the integrator on one arc. A guess that needs more has fallen toward a body."""
    longest_arc: float = 1.5
    """In units of √(r³/GM) at a node. Beyond it the node lies in a close approach, where a small
    error grows large, and it is moved."""
    node_places: tuple[float, ...] = (0.15, 0.5, 0.85)
    """Where a node may lie within its even share of the period. They are symmetric about the
    middle, so a symmetric orbit keeps a symmetric mesh."""
    move_penalty: float = 1.5
    """A node moves only for a gain of this factor, so that the mesh does not flip to and fro."""
    safe_travel: float = 0.4
    """Of a node's distance from a body. If half an arc covers more, the nodes may miss a close
    approach, and the path is sampled for it."""


SETTINGS = MeshSettings()
INSTANT = 1e-14  # of the period: a time so short is lost in the rounding of the states
_POSITION_AND_VELOCITY_SUMS = np.kron(np.eye(2), np.ones((3, 3)))

three_body = lru_cache(maxsize=64)(Model.three_body)


@dataclass(frozen=True, eq=False)
class Cycle:
    """A periodic orbit, or a guess at one: its nodes, its period and the tangent of its family.

    `phases` are the nodes' fixed fractions of the period, and are called the mesh. In a model that
    changes with time, the phases times the period are the nodes' own times. The arcs are flown when
    first needed, and the results are kept.

    With a first axis on `unknowns` and `tangent` it is a stack of orbits on one mesh, which cost
    far less together than apart. A stack has all but the `period`, the `path` and what needs them.
    """

    model: Model
    phases: Array
    unknowns: Array
    """The nodes' states, and then the period."""
    tangent: Array
    """The direction of the family among the unknowns, of length 1 in the metric of `weights`."""
    tolerance: float | None = None
    """The integrator's, for this orbit and for those that follow from it."""

    @staticmethod
    def along(model: Model, period: float, states: Callable[[Array], Array], arcs: int) -> "Cycle":
        """A first guess from the states at any times. No node lies at t = 0 or half a period on."""
        phases = (np.arange(arcs) + 0.5) / arcs
        unknowns = np.append(states(phases * period), period)
        return Cycle(model, phases, unknowns, np.zeros_like(unknowns))

    @staticmethod
    def stack(cycles: Sequence["Cycle"]) -> "Cycle":
        """A stack of orbits, which keeps their flights. A new flight is on the first one's mesh."""
        parts = ((c.unknowns, c.tangent, c.ends, c.stms) for c in cycles)
        unknowns, tangent, *flown = map(np.array, zip(*parts, strict=True))
        return cycles[0].with_unknowns(unknowns, tangent, _propagated=flown)

    def __getitem__(self, which: Any) -> "Cycle":
        """Part of a stack, or with None a stack of this one orbit."""
        known = {"weights": self.weights[which]}
        if "_propagated" in vars(self):
            known["_propagated"] = self.ends[which], self.stms[which]
        return self.with_unknowns(self.unknowns[which], self.tangent[which], **known)

    def with_unknowns(self, unknowns: Array, tangent: Array | None = None, **known: Any) -> "Cycle":
        """Another orbit on the same mesh. `known` are cached properties that need no new work."""
        tangent = self.tangent if tangent is None else tangent
        cycle = Cycle(self.model, self.phases, unknowns, tangent, self.tolerance)
        vars(cycle).update(known, arc_fractions=self.arc_fractions)
        return cycle

    def with_small_change(self, change: Array) -> "Cycle":
        """The orbit after a change of the unknowns that is too small to need a new flight."""
        return self.with_unknowns(self.unknowns + change, _propagated=self._propagated)

    def with_tangent(self, direction: Array) -> "Cycle":
        """The same orbit with another tangent, which is normalised."""
        known = {k: v for k, v in vars(self).items() if k in ("_propagated", "path", "node_rates")}
        tangent = direction / self.length(direction)[..., None]
        return self.with_unknowns(self.unknowns, tangent, weights=self.weights, **known)

    @property
    def system(self) -> System:
        assert self.model.system
        return self.model.system

    @property
    def nodes(self) -> Array:
        return self.unknowns[..., :-1].reshape(*self.unknowns.shape[:-1], -1, 6)

    @property
    def period(self) -> float:
        return self.unknowns[-1].item()

    @cached_property
    def jacobi(self) -> Any:
        """The Jacobi constant, as the mean over the nodes. If the model has none, the CR3BP's."""
        return self.model.jacobi_constant(self.nodes).sum(axis=-1) / len(self.phases)

    @property
    def gradients(self) -> Array:
        """The gradients of the Jacobi constant and of the period with respect to the unknowns."""
        gradients = np.zeros((2, len(self.unknowns)))
        gradients[0, :-1] = jacobi_gradient(self.model, self.nodes, self.node_rates).ravel() / len(
            self.phases
        )
        gradients[1, -1] = 1.0
        return gradients

    @cached_property
    def rates(self) -> Array:
        """How the Jacobi constant and the period change along the tangent."""
        return self.gradients @ self.tangent

    @cached_property
    def node_rates(self) -> Array:
        """The time derivative at each node."""
        return self.model.field(self.start_times, self.nodes)

    @property
    def start_times(self) -> Any:
        """The times from which the arcs are flown."""
        return 0.0 if self.model.autonomous else self.phases * self.unknowns[..., -1:]

    @cached_property
    def arc_fractions(self) -> Array:
        """Each arc's fraction of the period."""
        return np.append(self.phases[1:], self.phases[0] + 1) - self.phases

    @property
    def arc_times(self) -> Array:
        """Each arc's time."""
        return self.arc_fractions * self.unknowns[..., -1:]

    @cached_property
    def _propagated(self) -> tuple[Array, Array]:
        """Each arc's last state and transition matrix."""
        arcs = propagate(
            self.model,
            self.nodes,
            self.start_times,
            self.start_times + self.arc_times,
            stm=True,
            tolerance=self.tolerance,
            max_steps=SETTINGS.max_steps,
        )
        return np.where(arcs.failed[..., None], np.nan, arcs.states), arcs.stm

    @property
    def ends(self) -> Array:
        """Each arc's last state, or NaN if it failed."""
        return self._propagated[0]

    @property
    def stms(self) -> Array:
        """Each arc's transition matrix, which may be that before the corrector's last step."""
        return self._propagated[1]

    @cached_property
    def weights(self) -> Array:
        """The metric of the unknowns, in which a step of 1 changes the orbit by its own size."""
        offsets = self.nodes - [1 - self.system.mu, 0, 0, 0, 0, 0]
        sizes = np.sqrt(np.vecdot(offsets.mT, offsets.mT) @ _POSITION_AND_VELOCITY_SUMS)
        scales = np.maximum(sizes, sizes[..., :1])  # a speed counts as at least the size
        return 1 / np.concatenate([*[scales] * len(self.phases), self.unknowns[..., -1:]], axis=-1)

    def length(self, change: Array) -> Any:
        """The size of a change in the unknowns."""
        return norm(self.weights * change)

    @cached_property
    def path(self) -> Leg:
        """One period, from the first node."""
        starts = self.phases * self.period
        legs = fly(self.model, self.nodes, starts, starts + self.arc_times)
        t = np.concatenate([*(leg.t[:-1] for leg in legs), legs[-1].t[-1:]])
        states = np.concatenate([*(leg.states[:-1] for leg in legs), self.nodes[:1]])
        return Leg(self.model, t, states)

    @cached_property
    def amplitudes(self) -> Array:
        """Half the extent in x, and the largest |y| and |z|."""
        return Orbit(self.path, np.empty(0), 0.0).amplitudes

    @cached_property
    def closest_approaches(self) -> Array:
        """The least distances from the primary and the secondary, to a tenth or so."""
        radii, time = distances(self.system, self.nodes), self.arc_times.max() / 2
        travel = time * norm(self.nodes[:, 3:]) + time**2 * norm(self.node_rates[:, 3:]) / 2
        if (
            travel[:, None] > SETTINGS.safe_travel * radii
        ).any():  # it may pass much closer between two nodes
            radii = distances(self.system, self.path.states)
        return radii.min(axis=0)

    def monodromy(self, t: float, state: Array | None = None) -> Array:
        """The transition matrix over one period from the time `t`, whose `state` may be known."""
        starts = self.phases * self.period
        t = (t - starts[0]) % self.period + starts[0]
        k = int(np.searchsorted(starts, t, "right")) - 1
        order = np.arange(k, k + len(starts) + 1) % len(starts)  # arc k is flown in two parts
        states, spans = self.nodes[order], self.arc_times[order]
        states[0] = states_at(self.path, t) if state is None else state
        spans[0], spans[-1] = spans[0] + starts[k] - t, t - starts[k]
        t0 = np.zeros(len(order)) if self.model.autonomous else np.r_[t, starts[order[1:]]]
        flown = np.abs(spans) > INSTANT * self.period  # an empty part would cost a batch of its own
        arcs = propagate(self.model, states[flown], t0[flown], (t0 + spans)[flown], stm=True)
        return compose_stms(arcs.stm)


def compose_stms(stms: Array) -> Array:
    """The transition matrix of arcs flown one after another."""
    return reduce(lambda total, stm: stm @ total, stms)


def distances(system: System, states: Array) -> Array:
    """The distances from the primary and the secondary, along a last axis."""
    x = states[..., :1] + [system.mu, system.mu - 1]
    return np.sqrt(x * x + states[..., 1:2] ** 2 + states[..., 2:3] ** 2)


def jacobi_gradient(model: Model, states: Array, flow: Array) -> Array:
    """The gradient of the model's `jacobi_constant`, from the states and their time derivatives."""
    if not model.is_cr3bp:
        assert model.system
        conserving = model if model.has_jacobi else three_body(model.system)
        at_rest = conserving.field(0.0, states * [1, 1, 1, 0, 0, 0])
        return 2 * np.concatenate([at_rest[..., 3:], -states[..., 3:]], axis=-1)
    gradient = 2 * np.concatenate([flow[..., 3:], -states[..., 3:]], axis=-1)
    gradient[..., 0] -= 4 * states[..., 4]
    gradient[..., 1] += 4 * states[..., 3]
    return gradient


def arc_count(period: float, turns: float = 1) -> int:
    """The number of arcs for an orbit with this period and this many loops about a body."""
    multiples = max(period / SETTINGS.period_per_multiple, turns / SETTINGS.loops_per_multiple)
    return SETTINGS.arc_multiple * min(math.ceil(multiples), SETTINGS.max_multiples)


def remesh(cycle: Cycle) -> Cycle:
    """The same orbit, with any node that has drifted into a close approach moved out of it."""
    count, mu = len(cycle.phases), cycle.system.mu

    def inverse_time_scale(states: Array) -> Array:
        return np.sqrt(distances(cycle.system, states) ** -3 @ [1 - mu, mu])

    if inverse_time_scale(cycle.nodes).max() * cycle.period / count < SETTINGS.longest_arc:
        return cycle
    shifts = (np.arange(count)[:, None] + SETTINGS.node_places) / count - cycle.phases[:, None]
    tried = propagate(cycle.model, cycle.nodes[:, None], 0.0, shifts * cycle.period).states
    costs = inverse_time_scale(tried) * np.where(np.abs(shifts) < 1e-9, 1.0, SETTINGS.move_penalty)
    shift = shifts[np.arange(count), costs.argmin(axis=1)]
    if np.abs(shift).max() < 1e-9:
        return cycle
    moved = propagate(cycle.model, cycle.nodes, 0.0, shift * cycle.period, stm=True)
    tangent = (moved.stm @ cycle.tangent[:-1].reshape(-1, 6, 1))[..., 0]
    tangent += cycle.model.field(0.0, moved.states) * shift[:, None] * cycle.tangent[-1]
    unknowns, tangent = np.append(moved.states, cycle.period), np.append(tangent, cycle.tangent[-1])
    return replace(cycle, phases=cycle.phases + shift, unknowns=unknowns, tangent=tangent)

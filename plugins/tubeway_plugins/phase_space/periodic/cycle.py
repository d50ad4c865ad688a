"""A closed orbit in a rotating frame as a ring of arcs.

No symmetry is needed, and the nodes keep away from close approaches, so that the corrector's
equations stay mild for an orbit that all but hits a body's centre.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np

from tubeway import Array, Leg, Model, Orbit, System, fly, norm, propagate, states_at

LANES = 8  # arcs that cost the same as one
INSTANT = 1e-14  # of the period: a time so short is lost in the rounding of the states
_TRIPLES = np.kron(np.eye(2), np.ones((3, 3)))  # sums over a position, and over a velocity

three_body = lru_cache(maxsize=64)(Model.three_body)


@dataclass(frozen=True, eq=False)
class Cycle:
    """Nodes at fixed fractions of a period, and the direction in which their family goes on.

    In a model that changes with time, the phases times the period are the nodes' own times.

    With a first axis on `unknowns` and `tangent` it is a stack of orbits on one mesh, which cost
    far less together than apart. A stack has all but the `period`, the `path` and what needs them.
    """

    model: Model
    phases: Array
    unknowns: Array
    """The nodes' states, and then the period."""
    tangent: Array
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
        """Orbits with their flights. Any new flight of the stack is on the first one's mesh."""
        parts = ((c.unknowns, c.tangent, c.ends, c.stms) for c in cycles)
        unknowns, tangent, *flown = map(np.array, zip(*parts, strict=True))
        return cycles[0].moved(unknowns, tangent, _flown=flown)

    def __getitem__(self, which: Any) -> "Cycle":
        """Part of a stack, or with None a stack of this one orbit."""
        known = {"weights": self.weights[which]}
        if "_flown" in vars(self):
            known["_flown"] = self.ends[which], self.stms[which]
        return self.moved(self.unknowns[which], self.tangent[which], **known)

    def moved(self, unknowns: Array, tangent: Array | None = None, **known: Any) -> "Cycle":
        """Another orbit on the same mesh. `known` are cached properties that need no new work."""
        tangent = self.tangent if tangent is None else tangent
        cycle = Cycle(self.model, self.phases, unknowns, tangent, self.tolerance)
        vars(cycle).update(known, shares=self.shares)
        return cycle

    def nudged(self, change: Array) -> "Cycle":
        """The orbit after a change so slight that its flight still holds."""
        return self.moved(self.unknowns + change, _flown=self._flown)

    def toward(self, direction: Array) -> "Cycle":
        """The same orbit with another tangent."""
        known = {k: v for k, v in vars(self).items() if k in ("_flown", "path", "flow")}
        tangent = direction / self.length(direction)[..., None]
        return self.moved(self.unknowns, tangent, weights=self.weights, **known)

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
        """The mean over the nodes. In a model that has no such constant, that of the CR3BP's."""
        return self.model.jacobi_constant(self.nodes).sum(axis=-1) / len(self.phases)

    @property
    def gradients(self) -> Array:
        """Those of the Jacobi constant and of the period, by the unknowns."""
        gradients = np.zeros((2, len(self.unknowns)))
        gradients[0, :-1] = jacobi_gradient(self.model, self.nodes, self.flow).ravel() / len(
            self.phases
        )
        gradients[1, -1] = 1.0
        return gradients

    @cached_property
    def rates(self) -> Array:
        """How the Jacobi constant and the period change along the tangent."""
        return self.gradients @ self.tangent

    @cached_property
    def flow(self) -> Array:
        """The time derivative at each node."""
        return self.model.field(self.starts, self.nodes)

    @property
    def starts(self) -> Any:
        """The times from which the arcs are flown."""
        return 0.0 if self.model.autonomous else self.phases * self.unknowns[..., -1:]

    @cached_property
    def shares(self) -> Array:
        """Each arc's fraction of the period."""
        return np.append(self.phases[1:], self.phases[0] + 1) - self.phases

    @property
    def spans(self) -> Array:
        """Each arc's time."""
        return self.shares * self.unknowns[..., -1:]

    @cached_property
    def _flown(self) -> tuple[Array, Array]:
        arcs = propagate(
            self.model,
            self.nodes,
            self.starts,
            self.starts + self.spans,
            stm=True,
            tolerance=self.tolerance,
            max_steps=20_000,
        )
        return np.where(arcs.failed[..., None], np.nan, arcs.states), arcs.stm

    @property
    def ends(self) -> Array:
        """Each arc's last state, or NaN if it failed."""
        return self._flown[0]

    @property
    def stms(self) -> Array:
        """Each arc's transition matrix, which may be that before the corrector's last step."""
        return self._flown[1]

    @cached_property
    def weights(self) -> Array:
        """The metric of the unknowns, in which a step of 1 changes the orbit by its own size."""
        offsets = self.nodes - [1 - self.system.mu, 0, 0, 0, 0, 0]
        sizes = np.sqrt(np.vecdot(offsets.mT, offsets.mT) @ _TRIPLES)
        scales = np.maximum(sizes, sizes[..., :1])  # a speed counts as at least the size
        return 1 / np.concatenate([*[scales] * len(self.phases), self.unknowns[..., -1:]], axis=-1)

    def length(self, change: Array) -> Any:
        """The size of a change in the unknowns."""
        return norm(self.weights * change)

    @cached_property
    def path(self) -> Leg:
        """One period, from the first node."""
        starts = self.phases * self.period
        legs = fly(self.model, self.nodes, starts, starts + self.spans)
        t = np.concatenate([*(leg.t[:-1] for leg in legs), legs[-1].t[-1:]])
        states = np.concatenate([*(leg.states[:-1] for leg in legs), self.nodes[:1]])
        return Leg(self.model, t, states)

    @cached_property
    def amplitudes(self) -> Array:
        """Half the extent in x, and the largest |y| and |z|."""
        return Orbit(self.path, np.empty(0), 0.0).amplitudes

    @cached_property
    def closest(self) -> Array:
        """The least distances from the primary and the secondary, to a tenth or so."""
        apart, time = distances(self.system, self.nodes), self.spans.max() / 2
        travel = time * norm(self.nodes[:, 3:]) + time**2 * norm(self.flow[:, 3:]) / 2
        if (travel[:, None] > 0.4 * apart).any():  # it may pass much closer between two nodes
            apart = distances(self.system, self.path.states)
        return apart.min(axis=0)

    def monodromy(self, t: float, state: Array | None = None) -> Array:
        """The transition matrix over one period from the time `t`, whose `state` may be known."""
        starts = self.phases * self.period
        t = (t - starts[0]) % self.period + starts[0]
        k = int(np.searchsorted(starts, t, "right")) - 1
        order = np.arange(k, k + len(starts) + 1) % len(starts)  # arc k is flown in two parts
        states, spans = self.nodes[order], self.spans[order]
        states[0] = states_at(self.path, t) if state is None else state
        spans[0], spans[-1] = spans[0] + starts[k] - t, t - starts[k]
        t0 = np.zeros(len(order)) if self.model.autonomous else np.r_[t, starts[order[1:]]]
        flown = np.abs(spans) > INSTANT * self.period  # an empty part would cost a batch of its own
        arcs = propagate(self.model, states[flown], t0[flown], (t0 + spans)[flown], stm=True)
        return chain(arcs.stm)


def chain(stms: Array) -> Array:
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


def arcs_for(period: float, turns: float = 1) -> int:
    """How many arcs suit an orbit with so many turns about a body."""
    return LANES * min(math.ceil(max(period / 7, turns / 2)), 8)


def remeshed(cycle: Cycle) -> Cycle:
    """The same orbit, with any node that has drifted into a close approach moved out of it."""
    count, mu = len(cycle.phases), cycle.system.mu

    def pace(states: Array) -> Array:
        return np.sqrt(distances(cycle.system, states) ** -3 @ [1 - mu, mu])

    if pace(cycle.nodes).max() * cycle.period / count < 1.5:
        return cycle
    shifts = (np.arange(count)[:, None] + [0.15, 0.5, 0.85]) / count - cycle.phases[:, None]
    tried = propagate(cycle.model, cycle.nodes[:, None], 0.0, shifts * cycle.period).states
    costs = pace(tried) * np.where(np.abs(shifts) < 1e-9, 1.0, 1.5)
    shift = shifts[np.arange(count), costs.argmin(axis=1)]
    if np.abs(shift).max() < 1e-9:
        return cycle
    moved = propagate(cycle.model, cycle.nodes, 0.0, shift * cycle.period, stm=True)
    tangent = (moved.stm @ cycle.tangent[:-1].reshape(-1, 6, 1))[..., 0]
    tangent += cycle.model.field(0.0, moved.states) * shift[:, None] * cycle.tangent[-1]
    unknowns, tangent = np.append(moved.states, cycle.period), np.append(tangent, cycle.tangent[-1])
    return replace(cycle, phases=cycle.phases + shift, unknowns=unknowns, tangent=tangent)

"""The groups of constraints that make up a shooting problem, with their derivatives.

A block holds n like constraints. Each has k rows and depends on m unknowns: `columns` is n × m,
`values` gives n × k, `jacobian` n × k × m, and `hessian` n × m × m for given multipliers.
"""

from typing import Protocol

import numpy as np

from tubeway.errors import InputError
from tubeway.numerics.flow import propagate
from tubeway.numerics.shooting.nodes import Condition
from tubeway.numerics.shooting.scaling import LocalScaling
from tubeway.space.arrays import Array

MAX_STEPS = 2000  # in one segment; a trial step that needs more has gone astray


class Block(Protocol):
    """A nonlinear term of some rows. A node's unknowns are its scaled time, then its z."""

    rows: Array
    columns: Array

    def values(self, x: Array) -> Array: ...
    def jacobian(self, x: Array) -> Array: ...


class CurvedBlock(Block, Protocol):
    """A block with second derivatives, which IPOPT needs and convex steps do not."""

    def hessian(self, x: Array, multipliers: Array) -> Array: ...


class CoastBlock:
    """Where each coast ends, in the chart of the next node: a function of t₀, z₀ and t₁.

    First derivatives come from the state transition matrix. Second derivatives are differences of
    those, one unknown to a SIMD lane.
    """

    def __init__(self, scaling: LocalScaling, time_unit: float, axes: list[int]) -> None:
        self.scaling, self.time_unit, self.axes = scaling, time_unit, axes
        self.first = np.arange(len(scaling.t) - 1)
        width = 1 + len(axes)
        self.rows = self.first[:, None] * len(axes) + np.arange(len(axes))
        self.columns = self.first[:, None] * width + np.arange(width + 1)
        self._last: tuple[Array, Array] = (np.empty(0), np.empty(0))

    def values(self, x: Array) -> Array:
        return self._fly(self.first, x, stm=False)

    def jacobian(self, x: Array) -> Array:
        if not np.array_equal(x, self._last[0]):
            self._last = x.copy(), self._fly(self.first, x, stm=True)
        return self._last[1]

    def hessian(self, x: Array, multipliers: Array) -> Array:
        count, size = x.shape
        steps = np.full(x.shape, 1e-5)
        steps[:, 0] *= self.scaling.time_scale[:-1] / self.time_unit
        steps[:, -1] *= self.scaling.time_scale[1:] / self.time_unit
        stepped = (x[:, None] + steps[:, :, None] * np.eye(size)).reshape(-1, size)
        jacobians = self._fly(self.first.repeat(size), stepped, stm=True)
        change = jacobians.reshape(count, size, -1, size) - self.jacobian(x)[:, None]
        second = np.einsum("nk,nikj->nij", multipliers, change) / steps[:, :, None]
        return (second + second.mT) / 2

    def _fly(self, node: Array, x: Array, stm: bool) -> Array:
        return self.propagate(node, x, stm)[stm]

    def propagate(
        self, node: Array, x: Array, stm: bool, tolerance: float | None = None
    ) -> tuple[Array, Array]:
        """The ends of the coasts from some nodes and, with `stm`, their derivatives."""
        scaling, model, axes = self.scaling, self.scaling.model, self.axes
        t0 = scaling.t[node] + self.time_unit * x[:, 0]
        t1 = scaling.t[node + 1] + self.time_unit * x[:, -1]
        z0 = np.zeros((len(node), 6))
        z0[:, axes] = x[:, 1:-1]
        origin0, matrix0 = scaling.affine(node, t0)
        origin1, matrix1 = scaling.affine(node + 1, t1)
        start = origin0 + (matrix0 @ z0[..., None])[..., 0]
        arcs = propagate(model, start, t0, t1, stm=stm, tolerance=tolerance, max_steps=MAX_STEPS)
        end = np.where(arcs.failed[:, None], np.nan, arcs.states)
        inverse1 = np.linalg.inv(matrix1)
        z1 = (inverse1 @ (end - origin1)[..., None])[..., 0]
        if not stm:
            return z1[:, axes], np.empty(0)

        leave = (scaling.drift(node, t0, z0) - model.field(t0, start)) * self.time_unit
        arrive = (model.field(t1, end) - scaling.drift(node + 1, t1, z1)) * self.time_unit
        by_start = arcs.stm @ np.concatenate([leave[..., None], matrix0[..., axes]], axis=-1)
        slopes = inverse1 @ np.concatenate([by_start, arrive[..., None]], axis=-1)
        return z1[:, axes], slopes[:, axes]


class ConditionBlock:
    """A condition at nodes. It needs no propagation, so high-order differences serve.

    `nodes` has a row of indices for each place where it is imposed: one node, or the two it ties.
    """

    STEP = 1e-3

    def __init__(
        self, segments: CoastBlock, nodes: Array, condition: Condition, extras: Array, scale: float
    ) -> None:
        self.segments, self.nodes, self.condition, self.scale = segments, nodes, condition, scale
        width = 1 + len(segments.axes)
        own = (nodes[..., None] * width + np.arange(width)).reshape(len(nodes), -1)
        self.columns = np.hstack([own, np.tile(extras, (len(nodes), 1))])
        self.rows = np.empty((len(nodes), 0), int)
        self.kept: Array | slice = slice(None)
        self.steps = np.full(self.columns.shape, self.STEP)
        self.steps[:, : own.shape[1] : width] *= (
            segments.scaling.time_scale[nodes] / segments.time_unit
        )

    def values(self, x: Array) -> Array:
        """The rows at x, which may hold several trials for all the places, one after another."""
        scaling, axes, tied = self.segments.scaling, self.segments.axes, self.nodes.shape[1]
        node = np.tile(self.nodes.ravel(), len(x) // len(self.nodes))
        own, extras = np.split(x, [tied * (1 + len(axes))], axis=1)
        own, z = own.reshape(len(node), -1), np.zeros((len(node), 1, 6))
        t, z[:, 0, axes] = scaling.t[node] + self.segments.time_unit * own[:, 0], own[:, 1:]
        states = scaling.states(node, t, z)[:, 0]
        if tied > 1:
            t, states = t.reshape(-1, tied), states.reshape(-1, tied, 6)
        found = self.condition.function(t, states, self.condition.extras + extras)
        if np.shape(found)[:1] != (len(x),):
            raise InputError(
                f"The condition '{self.condition.name}' gives the shape {np.shape(found)} for "
                f"states of the shape {states.shape}. "
                "Give a number or a row for each, as states[:, 1] does."
            )
        return np.reshape(found, (len(x), -1))[:, self.kept] / self.scale

    def jacobian(self, x: Array) -> Array:
        found = self.shifted(x, np.multiply.outer([1.0, -1.0, 2.0, -2.0], np.eye(x.shape[1])))
        slopes = np.tensordot([8, -8, -1, 1], found, 1).transpose(1, 2, 0)
        return slopes / (12 * self.steps[:, None])

    def hessian(self, x: Array, multipliers: Array) -> Array:
        size = x.shape[1]
        (i, j), eye = np.triu_indices(size), np.eye(size)
        along, across = eye[i] + eye[j], eye[i] - eye[j]
        found = self.shifted(x, np.array([along, -along, across, -across]))
        sums = np.tensordot([1, 1, -1, -1], np.vecdot(found, multipliers), 1).T
        second = np.empty((len(x), size, size))
        second[:, i, j] = second[:, j, i] = sums / (4 * self.steps[:, i] * self.steps[:, j])
        return second

    def shifted(self, x: Array, shifts: Array) -> Array:
        """The rows by shift and by place, for shifts that are counted in steps."""
        trials = x + shifts[..., None, :] * self.steps
        return self.values(trials.reshape(-1, x.shape[1])).reshape(*trials.shape[:-1], -1)


class PathConditionBlock(ConditionBlock):
    """A condition at every node of a span. A corridor may be narrow, so the steps are shorter."""

    STEP = 1e-4

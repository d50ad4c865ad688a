"""The groups of constraints that make up a shooting problem, with their derivatives.

A block holds n like constraints. Each has k rows and depends on m unknowns: `columns` is n × m,
`values` gives n × k, `jacobian` n × k × m, and `hessian` n × m × m for given multipliers.
A node's unknowns are its scaled time and then its local coordinates z.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, pairwise
from typing import Protocol

import numpy as np

from tubeway.errors import InputError
from tubeway.numerics.flow import propagate
from tubeway.numerics.shooting.nodes import Condition
from tubeway.numerics.shooting.scaling import LocalScaling
from tubeway.space.arrays import Array
from tubeway.space.model import Model

MAX_STEPS = 2000  # of the integrator in one segment; a trial point that needs more has diverged


@dataclass(frozen=True)
class DifferenceSettings:
    """The steps of finite differences, in local distances, speeds and time scales."""

    coast_step: float = 1e-5
    """Of forward differences of the state transition matrix, whose own error is far smaller."""
    node_step: float = 1e-3
    """Of fourth-order differences of a condition: about the fifth root of the rounding."""
    path_step: float = 1e-4
    """The same along a path, where it is shorter since a corridor may be narrow."""


SETTINGS = DifferenceSettings()


class Block(Protocol):
    """A nonlinear term of some rows."""

    rows: Array
    columns: Array

    def values(self, x: Array) -> Array: ...
    def jacobian(self, x: Array) -> Array: ...


class CoastBlock:
    """Where each coast ends, in the coordinates of the next node: a function of t₀, z₀ and t₁.

    First derivatives come from the state transition matrix, and second derivatives from forward
    differences of those, all propagated as one batch.
    """

    def __init__(self, scaling: LocalScaling, time_unit: float, axes: list[int]) -> None:
        self.scaling, self.time_unit, self.axes = scaling, time_unit, axes
        self.first = np.arange(len(scaling.t) - 1)
        width = 1 + len(axes)
        self.rows = self.first[:, None] * len(axes) + np.arange(len(axes))
        self.columns = self.first[:, None] * width + np.arange(width + 1)
        self._values = self._jacobian = np.empty(0), np.empty(0)  # the last x, and the result
        self._maps: tuple[Array, ...] = (np.empty(0),)

    def values(self, x: Array) -> Array:
        if not np.array_equal(x, self._values[0]):
            self._values = x.copy(), self.propagate(self.first, x, stm=False)[0]
        return self._values[1]

    def jacobian(self, x: Array) -> Array:
        if not np.array_equal(x, self._jacobian[0]):
            self._jacobian = x.copy(), self.propagate(self.first, x, stm=True)[1]
        return self._jacobian[1]

    def hessian(self, x: Array, multipliers: Array) -> Array:
        count, size = x.shape
        steps = np.full(x.shape, SETTINGS.coast_step)
        steps[:, 0] *= self.scaling.time_scale[:-1] / self.time_unit
        steps[:, -1] *= self.scaling.time_scale[1:] / self.time_unit
        stepped = (x[:, None] + steps[:, :, None] * np.eye(size)).reshape(-1, size)
        base = self.jacobian(x)
        jacobians = self.propagate(self.first.repeat(size), stepped, stm=True)[1]
        change = jacobians.reshape(count, size, -1, size) - base[:, None]
        second = np.einsum("nk,nikj->nij", multipliers, change) / steps[:, :, None]
        return (second + second.mT) / 2

    def propagate(
        self, node: Array, x: Array, stm: bool, tolerance: float | None = None
    ) -> tuple[Array, Array]:
        """The ends of the coasts from some nodes and, with `stm`, their derivatives."""
        scaling, model, axes, count = self.scaling, self.scaling.model, self.axes, len(node)
        nodes = np.concatenate([node, node + 1])
        t = scaling.t[nodes] + self.time_unit * np.concatenate([x[:, 0], x[:, -1]])
        origins, matrices, inverses = self._affine(nodes, t)
        matrix0, inverse1, z0 = matrices[:count], inverses[count:], np.zeros((count, 6))
        z0[:, axes] = x[:, 1:-1]
        start = origins[:count] + np.vecdot(matrix0, z0[:, None])
        t0, t1 = t[:count], t[count:]
        arcs = propagate(model, start, t0, t1, stm=stm, tolerance=tolerance, max_steps=MAX_STEPS)
        end = np.where(arcs.failed[:, None], np.nan, arcs.states)
        z1 = np.vecdot(inverse1, (end - origins[count:])[:, None])
        if not stm:
            return z1[:, axes], np.empty(0)

        flow = model.field(t, np.concatenate([start, end]))
        rates = (flow - scaling.drift(nodes, t, np.concatenate([z0, z1])))[..., None]
        rates *= self.time_unit
        by_start = arcs.stm @ np.concatenate([-rates[:count], matrix0[..., axes]], axis=-1)
        return z1[:, axes], inverse1[:, axes] @ np.concatenate([by_start, rates[count:]], axis=-1)

    def _affine(self, node: Array, t: Array) -> tuple[Array, ...]:
        """`LocalScaling.affine` and the matrices' inverses, found once for each node and time.

        A node ends one coast and starts the next, and a Jacobian follows the values at its point.
        """
        keys = node + 1j * t
        if not np.array_equal(keys, self._maps[0]):
            _, first, index = np.unique(keys, return_index=True, return_inverse=True)
            origins, matrices = self.scaling.affine(node[first], t[first])
            self._maps = keys, origins[index], matrices[index], np.linalg.inv(matrices)[index]
        return self._maps[1:]


@dataclass(frozen=True, eq=False)
class BodyRelative:
    """A condition's function that depends on the time and the inertial r and v about a body.

    Conditions in this form share one conversion to the body's frame.
    """

    model: Model
    body: str
    function: Callable[[Array, Array, Array], Array]

    def __call__(self, t: Array, states: Array, extras: Array) -> Array:
        relative = self.model.relative(self.body, t, states)
        return self.function(t, relative[:, :3], relative[:, 3:])


class ConditionBlock:
    """A condition at nodes. It needs no propagation, so its derivatives are finite differences.

    `nodes` has a row of indices for each place where it is imposed: one node, or the two it ties.
    The functions `condition_values`, `condition_jacobians` and `condition_hessians` evaluate many
    such blocks at once, which costs little more than one.
    """

    step = SETTINGS.node_step

    def __init__(
        self, segments: CoastBlock, nodes: Array, condition: Condition, extras: Array, scale: float
    ) -> None:
        self.segments, self.nodes, self.condition, self.scale = segments, nodes, condition, scale
        width = 1 + len(segments.axes)
        own = (nodes[..., None] * width + np.arange(width)).reshape(len(nodes), -1)
        self.columns = np.concatenate([own, extras[None].repeat(len(nodes), axis=0)], axis=1)
        self.rows = np.empty((len(nodes), 0), int)
        self.kept: Array | slice = slice(None)
        """Which of the function's numbers are rows of the problem."""
        self.steps: Array = np.full(self.columns.shape, self.step)
        time_scales = segments.scaling.time_scale[nodes]
        self.steps[:, : own.shape[1] : width] *= time_scales / segments.time_unit

    def values(self, x: Array) -> Array:
        """The rows at x, whose leading axes may hold several trial points for all the places."""
        return condition_values([self], [x])[0]

    def jacobian(self, x: Array) -> Array:
        return condition_jacobians([self], [x])[0]

    def _trials(self, x: Array, shifts: Array) -> Array:
        return x + shifts[..., None, :] * self.steps

    def _rows(self, found: Array, x: Array, states: Array) -> Array:
        """The block's rows from what its function gave for the trial points x."""
        if np.shape(found)[:1] != (len(states),):
            raise InputError(
                f"The condition '{self.condition.name}' gives the shape {np.shape(found)} for "
                f"states of the shape {states.shape}. "
                "Give a number or a row for each, as states[:, 1] does."
            )
        return np.asarray(found).reshape(*x.shape[:-1], -1)[..., self.kept] / self.scale


class PathConditionBlock(ConditionBlock):
    """A condition at every node of a span."""

    step = SETTINGS.path_step


def condition_values(blocks: Sequence[ConditionBlock], points: Sequence[Array]) -> list[Array]:
    """The rows of some blocks of one problem, each at its own trial points."""
    if not blocks:
        return []
    t, states, edges = _trial_states(blocks, points)
    relative, found = _relative_states(blocks, t, states, edges), []
    for block, x, (first, last) in zip(blocks, points, pairwise(edges), strict=True):
        condition, tied = block.condition, block.nodes.shape[1]
        times, own = t[first:last], states[first:last]
        if isinstance(condition.function, BodyRelative):
            r, v = relative[first:last, :3], relative[first:last, 3:]
            values = condition.function.function(times, r, v)
        else:
            if tied > 1:
                times, own = times.reshape(-1, tied), own.reshape(-1, tied, 6)
            extras = x.reshape(len(own), -1)[:, tied * (1 + len(block.segments.axes)) :]
            values = condition.function(times, own, condition.extras + extras)
        found.append(block._rows(values, x, own))
    return found


def condition_jacobians(blocks: Sequence[ConditionBlock], points: Sequence[Array]) -> list[Array]:
    """Their first derivatives, by central differences of the fourth order."""
    trials = [b._trials(x, _first_stencil(x.shape[1])) for b, x in zip(blocks, points, strict=True)]
    return [
        (8 * (f[0] - f[1]) - (f[2] - f[3])).transpose(1, 2, 0) / (12 * block.steps[:, None])
        for block, f in zip(blocks, condition_values(blocks, trials), strict=True)
    ]


def condition_hessians(
    blocks: Sequence[ConditionBlock], points: Sequence[Array], multipliers: Array
) -> list[Array]:
    """The second derivatives of each one's share of multipliers @ rows, by central differences."""
    stencils = [_second_stencil(x.shape[1]) for x in points]
    trials = [b._trials(x, s[2]) for b, x, s in zip(blocks, points, stencils, strict=True)]
    values, hessians = condition_values(blocks, trials), []
    for block, found, (i, j, _) in zip(blocks, values, stencils, strict=True):
        f = np.vecdot(found, multipliers[block.rows])
        count, size = block.steps.shape
        second, areas = np.empty((count, size, size)), 4 * block.steps[:, i] * block.steps[:, j]
        second[:, i, j] = second[:, j, i] = (f[0] + f[1] - f[2] - f[3]).T / areas
        hessians.append(second)
    return hessians


@cache
def _first_stencil(size: int) -> Array:
    return np.multiply.outer([1.0, -1.0, 2.0, -2.0], np.eye(size))


@cache
def _second_stencil(size: int) -> tuple[Array, Array, Array]:
    """Each pair of unknowns i <= j, and its four diagonal shifts."""
    (i, j), eye = np.triu_indices(size), np.eye(size)
    along, across = eye[i] + eye[j], eye[i] - eye[j]
    return i, j, np.array([along, -along, across, -across])


def _trial_states(
    blocks: Sequence[ConditionBlock], points: Sequence[Array]
) -> tuple[Array, Array, list[int]]:
    """The times and states of every node of every trial point, and where each block's begin."""
    segments = blocks[0].segments
    width, nodes, unknowns = 1 + len(segments.axes), [], []
    for block, x in zip(blocks, points, strict=True):
        unknowns.append(x[..., : block.nodes.shape[1] * width].reshape(-1, width))
        nodes.append(block.nodes[None].repeat(len(unknowns[-1]) // block.nodes.size, 0).ravel())
    node, own = np.concatenate(nodes), np.concatenate(unknowns)
    t, z = segments.scaling.t[node] + segments.time_unit * own[:, 0], np.zeros((len(node), 1, 6))
    z[:, 0, segments.axes] = own[:, 1:]
    return t, segments.scaling.states(node, t, z)[:, 0], [0, *accumulate(map(len, nodes))]


def _relative_states(
    blocks: Sequence[ConditionBlock], t: Array, states: Array, edges: list[int]
) -> Array:
    """Those states about the body of each block that is `BodyRelative`. The others are unset."""
    groups, relative = defaultdict(list), np.empty_like(states)
    for block, span in zip(blocks, pairwise(edges), strict=True):
        if isinstance(function := block.condition.function, BodyRelative):
            groups[id(function.model), function.body].append((function.model, np.arange(*span)))
    for (_, body), members in groups.items():
        model, own = members[0][0], np.concatenate([indices for _, indices in members])
        relative[own] = model.relative(body, t[own], states[own])
    return relative

"""A list of nodes as a sparse problem: lower <= linear @ x + blocks(x) <= upper.

The unknowns x are zero at the guess, but for the burns. They are each node's time and chart
coordinates, then the burns and the conditions' extras.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import inf
from typing import cast

import numpy as np
from scipy import sparse

from tubeway.errors import InputError
from tubeway.numerics.shooting.blocks import (
    Block,
    CoastBlock,
    ConditionBlock,
    CurvedBlock,
    PathConditionBlock,
)
from tubeway.numerics.shooting.conditions import at_flyby, without_guards
from tubeway.numerics.shooting.nodes import Condition, Node, Span, breakpoints
from tubeway.numerics.shooting.scaling import LocalScaling
from tubeway.numerics.shooting.spans import spans_of, time_shares
from tubeway.space.arrays import Array, norm
from tubeway.space.model import Model

BURN_UNIT = 0.2  # of the local speed, so that Newton's method would rather move a node than burn
GROWTH = 0.5  # of a leg's time, in one round, under a condition along the path


@dataclass(frozen=True)
class Limits:
    """Bounds on the times of a whole trajectory, in the model's units."""

    max_duration: float = inf
    spacing: float = 0.0
    free_start: bool = False


@dataclass(frozen=True)
class Cost:
    """The unknowns that hold one burn, and the m/s in their unit. `node` is None at a terminus."""

    columns: Array
    unit_m_s: float
    node: int | None

    def m_s(self, x: Array) -> float:
        """The size of the burn."""
        return float(norm(x[self.columns])) * self.unit_m_s


class Transcription:
    """The problem for one set of nodes."""

    def __init__(self, model: Model, nodes: Sequence[Node], limits: Limits) -> None:
        self.model, self.nodes, self.scaling = model, nodes, LocalScaling(model, nodes)
        self.time_unit = float(self.scaling.time_scale.max())
        self.axes = [0, 1, 3, 4] if is_planar(model, nodes) else list(range(6))
        self.width = 1 + len(self.axes)
        self.segments = CoastBlock(self.scaling, self.time_unit, self.axes)
        self.blocks: list[Block] = [self.segments]
        self.costs: list[Cost] = []
        self.names: list[str] = []
        self.along: list[int] = []
        """The rows of the conditions along paths, of which few can be at their bounds at once."""
        self._extras: dict[tuple[int, Condition], Array] = {}
        self._start = [0.0] * (len(nodes) * self.width)
        self._bounds: list[tuple[float, float]] = []
        self._terms: list[tuple[int, int, float]] = []

        self._join()
        for index, node in enumerate(nodes):
            for condition in (*node.conditions, *at_flyby(model, node)):
                self._impose(condition, index)
        for span, first, last in spans_of(nodes):
            self._span(span, first, last)
        self._schedule(limits)

        self.start = np.array(self._start)
        self.lower, self.upper = np.array(self._bounds).T
        rows, columns, weights = zip(*self._terms, strict=True)
        self.linear = sparse.coo_array(
            (weights, (rows, columns)), (len(self.lower), len(self.start))
        )

    # ---- The rows

    def _row(self, name: str, terms: dict[int, float], lower: float = 0, upper: float = 0) -> int:
        row = len(self.names)
        self.names.append(name)
        self._bounds.append((lower, upper))
        self._terms += [(row, column, weight) for column, weight in terms.items()]
        return row

    def _unknowns(self, values: Array) -> Array:
        self._start += values.tolist()
        return np.arange(len(self._start) - len(values), len(self._start))

    def _join(self) -> None:
        """Each coast, and the burn after it if there is one, ends at the next node."""
        half = len(self.axes) // 2
        ends = self.segments.values(np.zeros(self.segments.columns.shape))
        for index, node in enumerate(self.nodes[1:], 1):
            terms = [{index * self.width + 1 + axis: -1.0} for axis in range(2 * half)]
            if node.burn:
                burn = self._unknowns(-np.nan_to_num(ends[index - 1, half:]) / BURN_UNIT)
                self.costs.append(Cost(burn, BURN_UNIT * 1e3 * self.scaling.units[index, 3], index))
                for axis, column in enumerate(burn):
                    terms[half + axis][column] = BURN_UNIT
            for row in terms:
                self._row("continuity", row)

    def _impose(self, condition: Condition, index: int, *tied: int) -> None:
        extras = self._extras[index, condition] = self._unknowns(np.zeros(len(condition.extras)))
        scale = 1e3 * self.scaling.units[index, 3] if condition.cost else 1.0
        point = ConditionBlock(self.segments, np.array([[index, *tied]]), condition, extras, scale)
        guess = np.zeros(point.columns.shape)
        values = point.values(guess)[0]
        if condition.cost:
            burn = self._unknowns(values)
            self.costs.append(Cost(burn, scale, None))
            rows = [self._row(condition.name, {column: -1.0}) for column in burn]
        else:  # A row that holds whatever the unknowns are, as z = 0 in the plane, is left out.
            lower, upper, _ = np.broadcast_arrays(*condition._bounds, values)
            met = np.abs(values - np.clip(values, lower, upper)) < 1e-13
            point.kept = np.flatnonzero(~met | (norm(point.jacobian(guess)[0]) > 1e-11))
            rows = [self._row(condition.name, {}, lower[k], upper[k]) for k in point.kept]
        if rows:
            point.rows = np.array([rows])
            self.blocks.append(point)

    def _span(self, span: Span, first: int, last: int) -> None:
        if span.shortest > 0 or span.longest < inf:
            self._apart(f"the length of {span.name}", first, last, span.shortest, span.longest)
        for condition in span.ends:
            self._impose(condition, first, last)
        inside = np.arange(first, last + 1)
        margins = [span.margin * node.plain for node in self.nodes[first : last + 1]]
        for condition in span.along:
            path = PathConditionBlock(
                self.segments, inside[:, None], condition, np.empty(0, int), 1.0
            )
            values = path.values(np.zeros(path.columns.shape))[0]
            lower, upper, _ = np.broadcast_arrays(*condition._bounds, values)
            bounds = [zip(lower + margin, upper - margin, strict=True) for margin in margins]
            path.rows = np.array([[self._row(condition.name, {}, *b) for b in at] for at in bounds])
            self.blocks.append(path)
            self.along += path.rows.ravel().tolist()
        # A leg may grow only so far before its nodes are renewed, or it would pass between them.
        t, marks = self.scaling.t, first + np.array(breakpoints(self.nodes[first : last + 1]))
        lacking = max(span.shortest - (t[last] - t[first]), 0.0)
        for a, b in pairwise(marks.tolist() if span.along else ()):
            most = (1 + GROWTH) * (t[b] - t[a]) + GROWTH / 2 * self.scaling.time_scale[a] + lacking
            self._apart(f"the length of {span.name}", a, b, -inf, most)

    def _apart(self, name: str, first: int, second: int, least: float, most: float) -> None:
        """Bound the time from one node to another."""
        now, unit = self.nodes[second].t - self.nodes[first].t, self.time_unit
        terms = {second * self.width: 1.0, first * self.width: -1.0}
        self._row(name, terms, (least - now) / unit, (most - now) / unit)

    def _schedule(self, limits: Limits) -> None:
        """Bound the times, keep the burns in order, and stop idle nodes from sliding along."""
        nodes, last, unit = self.nodes, len(self.nodes) - 1, self.time_unit
        tangents, shares = self._tangents(), time_shares(nodes)
        for index, node in enumerate(nodes):
            time = index * self.width
            earliest, latest = node.earliest, node.latest
            unbounded = (earliest, latest) == (-inf, inf)
            if node.fixed or (index == 0 and unbounded and not limits.free_start):
                earliest = latest = node.t
            if (earliest, latest) != (-inf, inf):
                bounds = (earliest - node.t) / unit, (latest - node.t) / unit
                self._row("a bound on a time", {time: 1.0}, *bounds)
            elif index in shares:
                self._row("continuity", {i * self.width: w for i, w in shares[index].items()})
            elif node.plain:
                self._row("continuity", dict(enumerate(tangents[index], time)))
            for axis in range(1, self.width) if node.fixed else ():
                self._row("a fixed state", {time + axis: 1.0})

        burns = [i for i, node in enumerate(nodes) if node.burn]
        spaced = set(pairwise(burns)) if limits.spacing else set()
        for first, second in sorted(spaced):
            self._apart("the spacing of the burns", first, second, limits.spacing, inf)
        for first, second in pairwise(breakpoints([without_guards(node) for node in nodes])):
            if (first, second) not in spaced:
                self._apart("the order of the burns", first, second, 0.0, inf)
        if limits.max_duration < inf:
            self._apart("max_duration", 0, last, -inf, limits.max_duration)

    def _tangents(self) -> Array:
        """The direction in which each node's unknowns move when it slides along its coast."""
        scaling, every = self.scaling, np.arange(len(self.nodes))
        origin, matrix = scaling.affine(every, scaling.t)
        rate = self.model.field(scaling.t, origin) - scaling.drift(every, scaling.t, 0 * origin)
        dz = np.linalg.solve(matrix, rate[..., None])[:, self.axes, 0] * self.time_unit
        tangents = np.column_stack([np.ones(len(dz)), dz])
        return tangents / norm(tangents)[:, None]

    # ---- Values and derivatives

    def values(self, x: Array) -> Array:
        """The rows at x. They are NaN where x cannot be flown."""
        values = self.linear @ x
        try:
            for block in self.blocks:
                values[block.rows] += block.values(x[block.columns])
        except InputError:  # a trial step has left the dates that the model covers
            values[:] = np.nan
        return values

    def excess(self, values: Array) -> Array:
        """How far each row lies outside its bounds."""
        return values - np.clip(values, self.lower, self.upper)

    def jacobian(self, x: Array) -> sparse.coo_array:
        """The rows' derivatives. The pattern and the order of the entries never change."""
        parts = [(self.linear.data, self.linear.row, self.linear.col)] + [
            (block.jacobian(x[block.columns]), block.rows[:, :, None], block.columns[:, None])
            for block in self.blocks
        ]
        return assemble(parts, self.linear.shape)

    def hessian(self, x: Array, multipliers: Array | None) -> list[tuple[Array, Array, Array]]:
        """The second derivatives of multipliers @ rows, for `assemble`. None gives the pattern."""

        def second(block: Block) -> Array:
            if multipliers is None:
                return np.zeros(1)
            return cast(CurvedBlock, block).hessian(x[block.columns], multipliers[block.rows])

        return [(second(b), b.columns[:, :, None], b.columns[:, None]) for b in self.blocks]

    # ---- Reading a solution

    def dv_m_s(self, x: Array) -> float:
        """The sum of the burns that count."""
        return sum(cost.m_s(x) for cost in self.costs)

    def moved(self, x: Array) -> list[Node]:
        """The nodes at x."""
        count = len(self.nodes)
        own, z = x[: count * self.width].reshape(count, -1), np.zeros((count, 1, 6))
        t, z[:, 0, self.axes] = self.scaling.t + self.time_unit * own[:, 0], own[:, 1:]
        states = self.scaling.states(np.arange(count), t, z)[:, 0]

        def updated(index: int, old: Condition) -> Condition:
            extras = tuple(old.extras + x[self._extras[index, old]])
            return replace(old, extras=extras) if extras else old

        def placed(index: int, node: Node) -> Node:
            conditions = tuple(updated(index, condition) for condition in node.conditions)
            if node.fixed:
                return replace(node, conditions=conditions)
            return replace(node, t=float(t[index]), state=states[index], conditions=conditions)

        return [placed(index, node) for index, node in enumerate(self.nodes)]

    def costates(self, x: Array, multipliers: Array) -> Array:
        """The cost's gradient with respect to a disturbance of the state at each node."""
        count, segments = len(self.nodes), self.segments
        gradient = np.zeros((count, 6))
        gradient[1:, self.axes] = joins = multipliers[segments.rows]
        gradient[0, self.axes] = joins[0] @ segments.jacobian(x[segments.columns])[0, :, 1:-1]
        t = self.scaling.t + self.time_unit * x[: count * self.width : self.width]
        matrix = self.scaling.affine(np.arange(count), t)[1]
        return np.linalg.solve(matrix.mT, gradient[..., None])[..., 0]

    def shortfall(self, x: Array) -> str:
        """What is still wrong at x, in words."""
        excess = np.abs(self.excess(self.values(x)))
        if not (finite := np.isfinite(excess)).all():
            if finite[self.segments.rows].all():
                names = sorted({self.names[row] for row in np.flatnonzero(~finite)})
                return f"these conditions are not finite at the guess: {', '.join(names)}"
            return "the guess cannot be flown; it may pass through a body's centre"
        gaps = excess[self.segments.rows] * self.scaling.units[1:, self.axes]
        km, m_s = (float(norm(half).max()) for half in np.split(gaps, 2, axis=1))
        words = f"the segments still miss by up to {km:.3g} km and {1e3 * m_s:.3g} m/s"
        unmet = {name for name, size in zip(self.names, excess, strict=True) if size > 1e-7}
        unmet.discard("continuity")
        return words + (f", and these are not met: {', '.join(sorted(unmet))}" if unmet else "")


def assemble(parts: Sequence[tuple[Array, ...]], shape: tuple[int, int]) -> sparse.coo_array:
    """A sparse matrix from values, rows and columns that broadcast together."""
    spread = [[array.ravel() for array in np.broadcast_arrays(*part)] for part in parts]
    values, rows, columns = map(np.concatenate, zip(*spread, strict=True))
    return sparse.coo_array((values, (rows, columns)), shape)


def is_planar(model: Model, nodes: Sequence[Node]) -> bool:
    """Whether the nodes lie in the plane z = 0, and no force takes them out of it."""
    t, states = np.array([node.t for node in nodes]), np.array([node.state for node in nodes])
    flat = np.abs(states[:, 2::3]).max() <= 1e-14 * np.abs(states).max()
    return bool(flat and not model.field(t, states * [1, 1, 0, 1, 1, 0])[:, 5].any())

"""A list of nodes as a sparse nonlinear program: lower <= linear @ x + blocks(x) <= upper.

The unknowns x are each node's time and local coordinates, then the burns and the conditions'
extras. All but the burns are zero at the guess. The rows are the continuity of each segment, the
conditions, and the bounds on times.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from math import inf

import numpy as np
from scipy import sparse

from tubeway.errors import InputError, SolverError
from tubeway.numerics.shooting.blocks import (
    Block,
    CoastBlock,
    ConditionBlock,
    PathConditionBlock,
    condition_hessians,
    condition_jacobians,
    condition_values,
)
from tubeway.numerics.shooting.conditions import at_flyby, without_guards
from tubeway.numerics.shooting.nodes import Condition, Node, Span, breakpoints
from tubeway.numerics.shooting.scaling import LocalScaling
from tubeway.numerics.shooting.spans import spans_of, time_shares
from tubeway.space.arrays import Array, norm
from tubeway.space.model import Model


@dataclass(frozen=True)
class TranscriptionSettings:
    """The scaling of the burns, and what is added to or left out of the constraints."""

    burn_unit: float = 0.2
    """A burn's unknowns count in this share of the local speed, so that a minimum-norm step would
    rather move a node than burn."""
    max_growth: float = 0.5
    """The share by which a leg may lengthen in a round under a condition along the path. With more
    the path could pass between its nodes."""
    trivial_value: float = 1e-13
    """A row that is met to this, as z = 0 is in the plane, is left out if it is also flat."""
    trivial_slope: float = 1e-11
    """The rounding of a finite difference, below which a row is flat."""


SETTINGS = TranscriptionSettings()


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


class Transcription:
    """The nonlinear program for one set of nodes. In the plane it leaves out z and ż."""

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
        self._last: dict[Callable, tuple[Array, list[Array]]] = {}

        self._join()
        asked = enumerate(nodes)
        self._impose([(c, [i]) for i, n in asked for c in (*n.conditions, *at_flyby(model, n))])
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
        half, burn_unit = len(self.axes) // 2, SETTINGS.burn_unit
        ends = self.segments.values(np.zeros(self.segments.columns.shape))
        for index, node in enumerate(self.nodes[1:], 1):
            terms = [{index * self.width + 1 + axis: -1.0} for axis in range(2 * half)]
            if node.burn:
                burn = self._unknowns(-np.nan_to_num(ends[index - 1, half:]) / burn_unit)
                self.costs.append(Cost(burn, burn_unit * 1e3 * self.scaling.units[index, 3], index))
                for axis, column in enumerate(burn):
                    terms[half + axis][column] = burn_unit
            for row in terms:
                self._row("continuity", row)

    def _impose(self, conditions: list[tuple[Condition, list[int]]]) -> None:
        """Add conditions, each at one node or between two."""
        blocks = []
        for condition, indices in conditions:
            extras = self._unknowns(np.zeros(len(condition.extras)))
            self._extras[indices[0], condition] = extras
            scale = 1e3 * self.scaling.units[indices[0], 3] if condition.cost else 1.0
            blocks += [ConditionBlock(self.segments, np.array([indices]), condition, extras, scale)]
        guesses = [np.zeros(block.columns.shape) for block in blocks]
        at_guess = condition_values(blocks, guesses), condition_jacobians(blocks, guesses)
        for block, (values,), (slopes,) in zip(blocks, *at_guess, strict=True):
            name = block.condition.name
            if block.condition.cost:
                burn = self._unknowns(values)
                self.costs.append(Cost(burn, block.scale, None))
                rows = [self._row(name, {column: -1.0}) for column in burn]
            else:
                lower, upper, _ = np.broadcast_arrays(*block.condition._bounds, values)
                met = np.abs(values - np.clip(values, lower, upper)) < SETTINGS.trivial_value
                block.kept = np.flatnonzero(~met | (norm(slopes) > SETTINGS.trivial_slope))
                rows = [self._row(name, {}, lower[k], upper[k]) for k in block.kept]
            if rows:
                block.rows = np.array([rows])
                self.blocks.append(block)

    def _span(self, span: Span, first: int, last: int) -> None:
        if span.shortest > 0 or span.longest < inf:
            self._apart(f"the length of {span.name}", first, last, span.shortest, span.longest)
        self._impose([(condition, [first, last]) for condition in span.ends])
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
        t, marks = self.scaling.t, first + np.array(breakpoints(self.nodes[first : last + 1]))
        lacking = max(span.shortest - (t[last] - t[first]), 0.0)
        for a, b in pairwise(marks.tolist() if span.along else ()):
            growth = SETTINGS.max_growth * (t[b] - t[a] + self.scaling.time_scale[a] / 2)
            most = t[b] - t[a] + growth + lacking
            self._apart(f"the length of {span.name}", a, b, -inf, most)

    def _apart(self, name: str, first: int, second: int, least: float, most: float) -> None:
        """Bound the time from one node to another."""
        now, unit = self.nodes[second].t - self.nodes[first].t, self.time_unit
        terms = {second * self.width: 1.0, first * self.width: -1.0}
        self._row(name, terms, (least - now) / unit, (most - now) / unit)

    def _schedule(self, limits: Limits) -> None:
        """Bound the times, keep the burns in order, and stop plain nodes from sliding along."""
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
        values, (others, conditions) = self.linear @ x, self._groups
        try:
            for block in others:
                values[block.rows] += block.values(x[block.columns])
            for block, own in zip(conditions, self._evaluate(condition_values, x), strict=True):
                values[block.rows] += own
        except InputError:  # a trial step has left the dates that the model covers
            values[:] = np.nan
        return values

    def excess(self, values: Array) -> Array:
        """How far each row lies outside its bounds."""
        return values - np.clip(values, self.lower, self.upper)

    def jacobian(self, x: Array) -> sparse.coo_array:
        """The rows' derivatives. The pattern and the order of the entries never change."""
        parts = [self.linear.data, *(b.jacobian(x[b.columns]) for b in self._groups[0])]
        parts += self._evaluate(condition_jacobians, x)
        entries = np.concatenate([part.ravel() for part in parts])
        return sparse.coo_array((entries, self._pattern.coords), self.linear.shape)

    def hessian(self, x: Array, multipliers: Array | None) -> list[tuple[Array, Array, Array]]:
        """The second derivatives of multipliers @ rows, for `assemble`. None gives the pattern."""
        coasts, conditions = self.segments, self._groups[1]
        blocks: list[Block] = [coasts, *conditions]
        if multipliers is None:
            parts = [np.zeros(1)] * len(blocks)
        else:
            parts = [coasts.hessian(x[coasts.columns], multipliers[coasts.rows])]
            parts += condition_hessians(conditions, [x[b.columns] for b in conditions], multipliers)
        pairs = zip(parts, blocks, strict=True)
        return [(part, b.columns[:, :, None], b.columns[:, None]) for part, b in pairs]

    @cached_property
    def _groups(self) -> tuple[list[Block], list[ConditionBlock]]:
        """The blocks that are evaluated one by one, and the conditions, which go together."""
        others = [block for block in self.blocks if not isinstance(block, ConditionBlock)]
        return others, [block for block in self.blocks if isinstance(block, ConditionBlock)]

    @cached_property
    def _pattern(self) -> sparse.coo_array:
        blocks: list[Block] = [*self._groups[0], *self._groups[1]]
        parts = [(np.zeros(1), b.rows[:, :, None], b.columns[:, None]) for b in blocks]
        return assemble([(self.linear.data, *self.linear.coords), *parts], self.linear.shape)

    def _evaluate(self, function: Callable[..., list[Array]], x: Array) -> list[Array]:
        """The values or the Jacobians of the conditions. Those at the last x are remembered."""
        if function not in self._last or not np.array_equal(x, self._last[function][0]):
            conditions = self._groups[1]
            self._last[function] = (
                x.copy(),
                function(conditions, [x[b.columns] for b in conditions]),
            )
        return self._last[function][1]

    # ---- Reading a solution

    def dv_m_s(self, x: Array) -> float:
        """The sum of the burns that count."""
        return float(self._sizes_m_s(x).sum())

    def midcourse_m_s(self, x: Array) -> dict[int, float]:
        """The size of each midcourse burn, by the index of its node."""
        sizes = zip(self.costs, self._sizes_m_s(x).tolist(), strict=True)
        return {cost.node: size for cost, size in sizes if cost.node}

    def _sizes_m_s(self, x: Array) -> Array:
        columns, owners, units_m_s = self._cost_columns
        return units_m_s * np.sqrt(np.bincount(owners, x[columns] ** 2, len(units_m_s)))

    @cached_property
    def _cost_columns(self) -> tuple[Array, Array, Array]:
        """The columns of all the burns, the burn that each belongs to, and each burn's unit."""
        columns = [cost.columns for cost in self.costs]
        owners = np.repeat(np.arange(len(columns)), np.array([len(own) for own in columns], int))
        units_m_s = np.array([cost.unit_m_s for cost in self.costs])
        return np.concatenate([np.empty(0, int), *columns]), owners, units_m_s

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

    def failure(self, x: Array) -> SolverError:
        """The error to raise when a solver can get no further than x."""
        return SolverError(f"The corrector did not converge: {self.shortfall(x)}.")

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

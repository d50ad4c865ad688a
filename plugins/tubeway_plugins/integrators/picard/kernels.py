"""A model's equations as machine code for all the nodes of a step, split by how often each part
is needed. Every kernel takes the workspace and the parameters.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from tubeway import Model
from tubeway_plugins.integrators.graph import Graph, Node, ancestors, instructions
from tubeway_plugins.integrators.machine_code import Compiled, Routine
from tubeway_plugins.integrators.picard.harmonics import LANES, field_sum
from tubeway_plugins.integrators.picard.nodes import NODES
from tubeway_plugins.integrators.picard.workspace import Cell, Row


class Kernels:
    """The compiled equations of all models of one form."""

    def __init__(self, model: Model) -> None:
        graph = self._graph = Graph(len(model.parameters(model.start_time)))
        self._bodies = model.body_states(graph.t, graph.p, graph)
        terms = model.accelerations(graph.t, graph.state, graph.p, graph)
        self._accelerations, self.edges = list(map(graph.term, terms)), list(graph.edges)
        self._inputs = {x: Row.STATES + axis for axis, x in enumerate(graph.state)}
        self._inputs[graph.t] = Row.TIMES
        self.watches: dict[tuple, Compiled] = {}

        nodes = ancestors(self._accelerations)
        self.reads_velocity = any(x in nodes for x in graph.state[3:])
        self.fields = [node for node in nodes if node.name == "field" and node.moves]
        preparing = Kernel(self._inputs, Row.FREE)
        preparing.keep([x for node in nodes if node.moves for x in node.operands if not x.moves])
        for field in self.fields:
            preparing.write([0.0] * 3, preparing.allot(field))
        self._known, self._free = preparing.known, preparing.free
        self.prepare = preparing.compiled()
        """Once in a step: all that depends on time alone. It also sets the fields to zero."""

        summing, accelerating = Kernel(self._known, self._free), Kernel(self._known, self._free)
        for field in self.fields:
            summing.sum_field(field)
        self.sum_fields = summing.compiled()
        """A few times in a step: the fields that pull the spacecraft."""
        accelerating.write(self._accelerations, Row.ACCELERATIONS)
        self.accelerate = accelerating.compiled()
        """At each iteration: the accelerations, with the fields as they were last summed."""
        self.watched = self._free + 9 * len(self.fields)  # beyond the fields' gradients
        """The first row of what `watch` writes."""

    @cached_property
    def linearise(self) -> Compiled:
        """Once in a step: the Jacobian of the accelerations."""
        graph, kernel = self._graph, Kernel(self._known, self._free)
        columns = [graph.derivatives(self._accelerations, x) for x in graph.state]
        kernel.write([x for row in zip(*columns, strict=True) for x in row], Row.JACOBIAN)
        return kernel.compiled()

    def watch(self, shapes: tuple) -> Compiled:
        """The edges and then the functions of some events, from the times and states alone."""
        if shapes not in self.watches:
            values = [*self.edges, *self._graph.events(shapes, self._bodies)]
            kernel = Kernel(self._inputs, self._free)
            kernel.write(values, self.watched)
            self.watches[shapes] = kernel.compiled()
        return self.watches[shapes]


class Kernel(Routine):
    """A routine that computes nodes of a graph into rows of the workspace.

    `known` has the rows of the nodes that are there already, and `free` is the first unused row.
    """

    def __init__(self, known: dict[Node, Any], free: int) -> None:
        super().__init__(2)
        self.known, self.free = dict(known), free

    def allot(self, node: Node) -> int:
        """Give a node its row, or a field its three."""
        self.known[node] = row = self.free
        self.free += 3 if node.name == "field" else 1
        return row

    def keep(self, nodes: Sequence[Node]) -> None:
        """Compute some nodes into rows of their own, for later kernels to read."""
        wanted = [x for x in dict.fromkeys(nodes) if x.operands and x not in self.known]
        # What no field enters goes first, since the fields' own places are made of it.
        early = [x for x in wanted if all(y.name != "field" for y in ancestors([x]))]
        for batch in (early, [x for x in wanted if x not in early]):
            self._sum_missing_fields(batch)
            self.write(batch, self.free)
            for node in batch:
                self.allot(node)

    def sum_field(self, field: Node) -> None:
        """Compute a field's acceleration into its rows.

        Where the series is useless they get NaN instead, so that no step can end there.
        """
        work, series, row = self.arrays[0], field.detail, self.known[field]
        self.write(field.operands, Row.PLACES)
        arrays = work + Row.PLACES * NODES, work + row * NODES, self.table(series.packed())
        with self.when(self.call(field_sum(), *arrays, work + Cell.COARSE) < series.core):
            work.rows(NODES)[row] = math.nan

    def write(self, terms: Sequence[Any], first_row: int) -> None:
        """Compute some nodes, or copy some numbers, into consecutive rows."""
        nodes = [term for term in terms if isinstance(term, Node)]
        self._sum_missing_fields(nodes)
        with self.count(NODES // LANES) as group:
            self._columns = (self.arrays[0] + group * LANES).rows(LANES)
            values: dict[Any, Any] = {}
            for node in ancestors(nodes, self.known):
                values[node] = self._value(node, [values.get(x) for x in node.operands])
            for row, term in enumerate(terms, first_row):
                self._columns[row * NODES // LANES] = values.get(term, term)

    def _sum_missing_fields(self, nodes: Sequence[Node]) -> None:
        for node in ancestors(nodes, self.known):
            if node.name == "field" and node not in self.known:
                self.allot(node)
                self.sum_field(node)

    def _value(self, node: Node, operands: list[Any]) -> Any:
        """A node's instructions, for one group of lanes."""
        if node.name == "field":
            return self.known[node]
        if node in self.known:
            return self._columns[self.known[node] * NODES // LANES]
        match node.name:
            case "component":
                return self._columns[(operands[0] + node.detail) * NODES // LANES]
            case "parameter":
                return self.alike(self.arrays[1][node.detail], width=LANES)[0]
        return instructions(self, node, operands, LANES)

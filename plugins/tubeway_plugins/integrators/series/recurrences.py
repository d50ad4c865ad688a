"""The recurrences of automatic differentiation for a model's equations.

Jorba and Zou, "A Software Package for the Numerical Integration of ODEs by Means of High-Order
Taylor Methods". The n-th Taylor coefficient of a product, a quotient, a power or a function is a
convolution of coefficients that are already known. This module finds which are needed.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from tubeway_plugins.integrators.graph import PARTIALS, SLOPES, Graph, Node, ancestors

LINEAR = ("add", "sub", "neg")


class SeriesGraph(Graph):
    """A graph whose whole powers are products, since a power's recurrence divides by its base."""

    def node(self, name: str, *operands: Any, detail: Any = None) -> Node:
        if name == "sqrt":
            name, detail = "power", 0.5
        if name == "power" and detail > 1 and detail % 1 == 0:
            half = operands[0] ** (detail // 2)
            return half * half * operands[0] if detail % 2 else half * half
        return super().node(name, *operands, detail=detail)


class Convolution(NamedTuple):
    """Σ w(k) aₖ bₙ₋ₖ. With a `slope`, w(k) = slope k / n + offset, and otherwise it is 1."""

    a: Node
    b: Node
    slope: float | None = None
    offset: float = 0.0

    @property
    def is_square(self) -> bool:
        """Whether its terms are equal in pairs, so that half of them will do."""
        return self.a is self.b and self.slope is None


class Recurrences:
    """All that is computed at each order, for the state, some events and the transition matrix."""

    def __init__(
        self, graph: Graph, accelerations: Sequence[Node], events: Sequence[Node], stm: bool
    ) -> None:
        self.graph, self.events, self.size = graph, events, 42 if stm else 6
        self.degrees: dict[Node, float] = {}
        """0 for a constant, 1 for a linear function of time, and otherwise infinity."""
        self.convolutions: dict[Node, list[Convolution]] = {}
        self.rates = dict(zip(graph.state, [*graph.state[3:], *accelerations], strict=True))
        """The time derivative of each coordinate of the state."""
        self.column_rates: dict[Node, Node] = {}
        """The same for any one column of the transition matrix."""
        jacobian = self._add_variational_equations(accelerations) if stm else []
        self.nodes = self._required([*graph.state, *accelerations, *events, *jacobian])
        """The operations to be done once at each order, in sequence."""
        shared = set(self.nodes)
        columns = self._required([*self.column_rates, *self.column_rates.values()])
        self.column_nodes = [node for node in columns if node not in shared]
        """Those to be done for each column."""

        self.places = {x: axis for axis, x in enumerate(graph.state)}
        """The place on the tape of each series that is kept. For a column, that of the first."""
        self.places |= {x: 6 + 6 * axis for axis, x in enumerate(self.column_rates)}
        self.tape_length = self.size + len(events)
        factors = (x for c in self.convolutions_of([*self.nodes, *columns]) for x in (c.a, c.b))
        for node in (*jacobian, *factors):
            if node not in self.places:
                self.places[node] = self.tape_length
                self.tape_length += 1

    def convolutions_of(self, nodes: Iterable[Node]) -> list[Convolution]:
        """The distinct convolutions of some nodes."""
        return list(dict.fromkeys(c for node in nodes for c in self.convolutions[node]))

    def _add_variational_equations(self, accelerations: Sequence[Node]) -> list[Node]:
        """Set `column_rates`, and give the entries of the Jacobian that are not plain numbers."""
        graph = self.graph
        column = [graph.node("variation", detail=axis) for axis in range(6)]
        rows = list(zip(*(graph.derivatives(accelerations, x) for x in graph.state), strict=True))
        changes = [sum(x * entry for x, entry in zip(column, row, strict=True)) for row in rows]
        self.column_rates = dict(zip(column, map(graph.term, [*column[3:], *changes]), strict=True))
        return [entry for row in rows for entry in row if isinstance(entry, Node)]

    def _required(self, outputs: list[Node]) -> list[Node]:
        """The nodes behind some outputs and behind the derivatives of their functions, in order."""
        nodes = ancestors(outputs)
        while new := [node for node in nodes if node not in self.degrees]:
            for node in new:
                self.degrees[node] = self._degree(node)
                self.convolutions[node] = self._convolutions(node)
            nodes = ancestors([*nodes, *(c.b for c in self.convolutions_of(new))])
        return nodes

    def _degree(self, node: Node) -> float:
        if not node.operands:
            return {"constant": 0, "parameter": 0, "time": 1}.get(node.name, math.inf)
        degrees = [self.degrees[x] for x in node.operands]
        scaled = node.name == "mul" and 0 in degrees or node.name == "div" and not degrees[1]
        return max(degrees) if node.name in LINEAR or scaled or not any(degrees) else math.inf

    def _convolutions(self, node: Node) -> list[Convolution]:
        operands, degrees = node.operands, self.degrees
        if node.name in LINEAR or not operands or not degrees[node]:
            return []
        if node.name == "mul":
            a, b = sorted(operands, key=degrees.__getitem__)
            return [Convolution(a, b)] if degrees[a] else []
        if node.name == "div":  # from a = y b
            return [Convolution(operands[1], node)] if degrees[operands[1]] else []
        if node.name == "power":  # from a y′ = α a′ y
            return [Convolution(operands[0], node, node.detail + 1, -1.0)]
        partials: Sequence[Any]  # from y′ = Σ a′ ∂y/∂a
        if node.name in SLOPES:
            partials = [SLOPES[node.name](self.graph, operands[0], node)]
        else:
            partials = PARTIALS[node.name](self.graph, operands[0], operands[1], node)
        pairs = zip(operands, partials, strict=True)
        return [Convolution(x, self.graph.term(partial), 1.0) for x, partial in pairs if degrees[x]]

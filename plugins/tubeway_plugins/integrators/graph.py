"""A model's equations as a graph of operations, and their derivatives by the chain rule."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partialmethod
from typing import Any

from tubeway import Event, Terms
from tubeway_plugins.integrators.machine_code import Routine, Value
from tubeway_plugins.integrators.tracing import Tracer

OPERATORS = {name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")}
OPERATORS |= {"div": operator.truediv, "sqrt": Value.sqrt}
HIGHEST_POWER = 16  # that is multiplied out, which is several times as quick as the library's `pow`


class Node:
    """One operation. Equal operations on the same operands are one node, so each is done once.

    `detail` is a constant's value, an input's or a parameter's index, an exponent, a field's
    series, or which component of a field is meant.
    """

    def __init__(
        self, graph: "Graph", name: str, operands: tuple["Node", ...], detail: Any
    ) -> None:
        self.graph, self.name, self.operands, self.detail = graph, name, operands, detail
        self.number = len(graph.nodes)
        self.moves: bool = name == "state" or any(x.moves for x in operands)
        """Whether it depends on the state, and so changes from one iteration to the next."""

    def _combined(self, name: str, other: Any, reverse: bool = False) -> Any:
        if getattr(other, "ndim", 0):
            return NotImplemented
        return self.graph.apply(name, *(self, other)[:: -1 if reverse else 1])

    __add__ = __radd__ = partialmethod(_combined, "add")
    __mul__ = __rmul__ = partialmethod(_combined, "mul")
    __sub__ = partialmethod(_combined, "sub")
    __rsub__ = partialmethod(_combined, "sub", reverse=True)
    __truediv__ = partialmethod(_combined, "div")
    __rtruediv__ = partialmethod(_combined, "div", reverse=True)
    __pow__ = partialmethod(_combined, "pow")
    __rpow__ = partialmethod(_combined, "pow", reverse=True)

    def __neg__(self) -> "Node":
        return self.graph.node("neg", self)

    def __pos__(self) -> "Node":
        return self


# The derivative of each function of one argument, from `m`, the argument and the value.
SLOPES: dict[str, Callable[[Any, Any, Any], Any]] = {
    "neg": lambda m, x, y: -1.0,
    "sqrt": lambda m, x, y: 0.5 / y,
    "exp": lambda m, x, y: y,
    "log": lambda m, x, y: 1.0 / x,
    "sin": lambda m, x, y: m.cos(x),
    "cos": lambda m, x, y: -m.sin(x),
    "tan": lambda m, x, y: 1.0 + y * y,
    "asin": lambda m, x, y: (1.0 - x * x) ** -0.5,
    "acos": lambda m, x, y: -((1.0 - x * x) ** -0.5),
    "atan": lambda m, x, y: 1.0 / (1.0 + x * x),
    "sinh": lambda m, x, y: m.cosh(x),
    "cosh": lambda m, x, y: m.sinh(x),
    "tanh": lambda m, x, y: 1.0 - y * y,
    "erf": lambda m, x, y: 2 / math.sqrt(math.pi) * m.exp(-(x * x)),
}
# The partial derivatives of each function of two, from `m`, both arguments and the value.
PARTIALS: dict[str, Callable[[Any, Any, Any, Any], tuple]] = {
    "add": lambda m, a, b, y: (1.0, 1.0),
    "sub": lambda m, a, b, y: (1.0, -1.0),
    "mul": lambda m, a, b, y: (b, a),
    "div": lambda m, a, b, y: (1.0 / b, -y / b),
    "pow": lambda m, a, b, y: (b * y / a, y * m.log(a)),
    "atan2": lambda m, a, b, y: (b / (a * a + b * b), -a / (a * a + b * b)),
}


class Graph(Tracer):
    """The `m` that records equations as nodes, in an order in which they can be computed."""

    def __init__(self, parameters: int) -> None:
        self.nodes: dict[tuple, Node] = {}
        self.edges: list[Node] = []
        self.t = self.node("time")
        self.state = [self.node("state", detail=axis) for axis in range(6)]
        self.p = [self.node("parameter", detail=index) for index in range(parameters)]

    def node(self, name: str, *operands: Any, detail: Any = None) -> Node:
        """The node of an operation, whose operands are nodes or numbers."""
        key = name, tuple(map(self.term, operands)), detail
        if key not in self.nodes:
            self.nodes[key] = Node(self, *key)
        return self.nodes[key]

    def term(self, x: Any) -> Node:
        """A node as it is, or a number as a constant."""
        return x if isinstance(x, Node) else self.node("constant", detail=float(x))

    def apply(self, name: str, *arguments: Any) -> Any:
        if not any(isinstance(x, Node) for x in arguments):
            return float(super().apply(name, *arguments))
        first, last = arguments[0], arguments[-1]
        if not isinstance(last, Node):
            if last == 0 and name in ("add", "sub", "mul"):
                return 0.0 if name == "mul" else first
            if last == 1 and name in ("mul", "div", "pow"):
                return first
            if name == "pow":
                return self.node("power", first, detail=float(last)) if last else 1.0
        return self.node(name, *arguments)

    def switch(self, edge: Any, above: Any, below: Any) -> Any:
        if (edge := self.term(edge)) not in self.edges:
            self.edges.append(edge)
        return self.node("switch", edge, above, below)

    def field(self, series: Any, position: Any) -> list[Any]:
        whole = self.node("field", *position, detail=series)
        return [self.node("component", whole, detail=axis) for axis in range(3)]

    def events(self, shapes: tuple, bodies: Mapping[str, Terms]) -> list[Node]:
        """The functions of some events. Their values follow the model's parameters."""
        functions, used = [], len(self.p)
        for function, count, body, *_ in shapes:
            q = [self.node("parameter", detail=used + i) for i in range(count)]
            event, used = Event(function, body=body), used + count
            functions.append(self.term(event.value(self.t, self.state, bodies, q, self)))
        return functions

    def derivatives(self, outputs: Sequence[Node], variable: Node) -> list[Any]:
        """The derivatives of some nodes by a coordinate of the state, in forward mode."""
        slopes: dict[Node, Any] = {variable: 1.0}
        for node in ancestors(outputs):
            if node.moves and node.operands and node.name != "field":
                slopes[node] = self._derivative(node, slopes)
        return [slopes.get(node, 0.0) for node in outputs]

    def _derivative(self, node: Node, slopes: dict[Node, Any]) -> Any:
        operands: Sequence[Node] = node.operands
        partials: Sequence[Any]
        if node.name == "switch":
            return self.node("switch", operands[0], *(slopes.get(x, 0.0) for x in operands[1:]))
        if node.name == "component":
            series, operands = operands[0].detail, operands[0].operands
            partials = self.field(series.components[node.detail], operands)
        elif node.name == "power":
            partials = [node.detail * operands[0] ** (node.detail - 1)]
        elif node.name in SLOPES:
            partials = [SLOPES[node.name](self, operands[0], node)]
        else:
            partials = PARTIALS[node.name](self, operands[0], operands[1], node)
        return sum(by * slopes.get(x, 0.0) for by, x in zip(partials, operands, strict=True))


def ancestors(outputs: Iterable[Node], known: Any = ()) -> list[Node]:
    """Some nodes and all that they are computed from, in order, going no further than `known`."""
    found: set[Node] = set()
    waiting = list(outputs)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += () if node in known else node.operands
    return sorted(found, key=lambda node: node.number)


def instructions(routine: Routine, node: Node, operands: Sequence[Value], width: int) -> Value:
    """The machine code of a constant or an operation, on vectors of some width."""
    match node.name:
        case "constant":
            return routine.alike(node.detail, width=width)[0]
        case "switch":
            return (operands[0] > 0.0).where(*operands[1:])
        case "power":
            return _power(operands[0], node.detail)
        case name if name in OPERATORS:
            return OPERATORS[name](*operands)
        case name:
            return routine.library(name, *operands)


def _power(base: Value, exponent: float) -> Value:
    if (2 * exponent) % 1 or abs(exponent) > HIGHEST_POWER:
        return base.routine.library("pow", base, exponent)
    whole, half = divmod(abs(exponent), 1)
    product, *factors = [base] * int(whole) + ([base.sqrt()] if half else [])
    for factor in factors:
        product = product * factor
    return product if exponent > 0 else 1.0 / product

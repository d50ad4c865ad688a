"""The machine code that fills the tape with a step's Taylor coefficients, in every lane at once.

The inner terms of a convolution, those with 0 < k < n, need only lower orders. So at each order the
inner terms of many convolutions are summed in one loop, and the two outer terms are added as the
operations are then done in sequence. The order is a run-time number, which keeps the code short,
quick to compile, and the same for every tolerance.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from tubeway_plugins.integrators.graph import Node, instructions
from tubeway_plugins.integrators.machine_code import Pointer, Routine, Value, Variable, simd_width
from tubeway_plugins.integrators.series.layout import TERMS, Control, Field
from tubeway_plugins.integrators.series.recurrences import Convolution, Recurrences

SUMS_PER_LOOP = 9  # with their operands, they fit in the 16 vector registers of AVX2


class Expansion(Routine):
    """The routine of the control array, the lanes and the tape.

    It finds the state's series up to the order, and the events' up to one less.
    """

    def __init__(self, recurrences: Recurrences) -> None:
        super().__init__(3)
        control, lanes, tape = self.arrays
        self.plan, self.width = recurrences, simd_width()
        self.lanes, self.tape = lanes.rows(self.width), tape.rows(self.width)
        self.constants: dict[Node, Value] = {}
        self.reciprocals: dict[Node, Value] = {}
        """Those of the values of the divisors and of the bases of powers."""
        self.column: Any = 0
        with self.count(recurrences.size) as k:
            self.tape[k * TERMS] = self.lanes[k + Field.STATE]
        self._expand(0)
        with self.count(control[Control.ORDER].whole() - 1) as k:
            self._expand(k + 1)

    def _expand(self, n: Any) -> None:
        """Find the n-th coefficients of the operations, and from them the state's next."""
        plan, share = self.plan, 1.0 / (self.alike(n)[0] + 1).real()
        found = self._integrate(plan.nodes, plan.rates, n, share)
        for place, event in enumerate(plan.events, plan.size):
            (self.tape + n * self.width)[place * TERMS] = found[event]
        if plan.column_rates:
            with self.count(6) as self.column:
                self._integrate(plan.column_nodes, plan.column_rates, n, share, found)

    def _integrate(
        self,
        nodes: Sequence[Node],
        rates: Mapping[Node, Node],
        n: Any,
        share: Value,
        known: Mapping[Node, Any] | None = None,
    ) -> dict[Node, Any]:
        """Do some operations at order n, and give the variables their coefficients n + 1."""
        found, first = dict(known or {}), isinstance(n, int)
        inner = {} if first else self._inner_sums(self.plan.convolutions_of(nodes), n)
        for node in nodes:
            if node in rates:
                found[node] = self._place(node, n)[0]
                continue
            if first:
                found[node] = self._value(node, [found[x] for x in node.operands])
            else:
                found[node] = self._coefficient(node, n, found, inner)
            if node in self.plan.places:
                self._place(node, n)[0] = found[node]
        for variable, rate in rates.items():
            self._place(variable, n + 1)[0] = found[rate] * share
        return found

    def _place(self, node: Node, n: Any) -> Pointer:
        """Where on the tape a node's n-th coefficient is."""
        start = (
            self.tape + self.column * (TERMS * self.width)
            if node in self.plan.column_rates
            else self.tape
        )
        return start + n * self.width + self.plan.places[node] * TERMS * self.width

    def _value(self, node: Node, operands: list[Value]) -> Value:
        """A node's coefficient of order zero."""
        plan = self.plan
        if node.name == "time":
            value = self.lanes[Field.TIME]
        elif node.name == "parameter":
            value = self.lanes[Field.STATE + plan.size + 2 * len(plan.events) + node.detail]
        else:
            value = instructions(self, node, operands, self.width)
        if not plan.degrees[node]:
            self.constants[node] = value
        elif node.name in ("div", "power"):
            self.reciprocals[node] = 1.0 / operands[-1]
        return value

    def _coefficient(
        self, node: Node, n: Value, found: dict[Node, Any], inner: dict[Convolution, Value]
    ) -> Any:
        """A node's coefficient of order n > 0, from its operands' and the inner sums."""
        if node in self.constants:
            return 0.0
        if node.name == "time":
            return n.equals(1).where(1.0, 0.0)
        convolutions, terms = self.plan.convolutions[node], [found[x] for x in node.operands]
        match node.name:
            case "add" | "sub" if node.operands[1] in self.constants:
                return terms[0]
            case "add":
                return terms[1] if node.operands[0] in self.constants else terms[0] + terms[1]
            case "sub":
                return terms[0] - terms[1]
            case "neg":
                return -terms[0]
            case "mul" if not convolutions:
                factor, other = sorted(node.operands, key=self.plan.degrees.__getitem__)
                return self.constants[factor] * found[other]
            case "div" if not convolutions:
                return terms[0] * self.reciprocals[node]

        def up_to_n(c: Convolution) -> Value:
            """The terms with k > 0."""
            last = self._place(c.b, 0)[0]
            if c.slope is not None and c.slope + c.offset != 1:
                last = last * (c.slope + c.offset)
            return inner[c] + found[c.a] * last

        total = up_to_n(one := convolutions[0])
        match node.name:
            case "mul":
                return total + self._place(one.a, 0)[0] * found[one.b]
            case "div":
                return (terms[0] - total) * self.reciprocals[node]
            case "power":
                return total * self.reciprocals[node]
        return sum(map(up_to_n, convolutions[1:]), total)

    def _inner_sums(self, convolutions: list[Convolution], n: Value) -> dict[Convolution, Value]:
        """The sums over 0 < k < n."""
        sums, step = {}, 1.0 / n.real()
        linear = [c for c in convolutions if self.plan.degrees[c.a] == 1]
        for c in linear:  # only k = 1 counts
            term = self._place(c.a, 1)[0] * self._place(c.b, n - 1)[0]
            weight = 1.0 if c.slope is None else c.slope * step + c.offset
            sums[c] = (n > 1).where(term * weight, 0.0)
        squares = [c for c in convolutions if c.is_square and c not in sums]
        for c, half in self._sums(squares, n, (n - 1) // 2, step).items():
            middle = self._place(c.a, n // 2)[0]
            sums[c] = (n & 1).equals(0).where(middle * middle, 0.0) + 2.0 * half
        return sums | self._sums([c for c in convolutions if c not in sums], n, n - 1, step)

    def _sums(
        self, convolutions: list[Convolution], n: Value, last: Value, step: Value
    ) -> dict[Convolution, Value]:
        """The sums from k = 1 to `last`, several in each loop. `step` is 1/n."""
        found: dict[Convolution, Value] = {}
        for start in range(0, len(convolutions), SUMS_PER_LOOP):
            group = convolutions[start : start + SUMS_PER_LOOP]
            sums = {c: Variable(self, 0.0, self.width) for c in group}
            shapes = dict.fromkeys((c.slope, c.offset) for c in group if c.slope is not None)
            weights = {shape: Variable(self, shape[1], self.width) for shape in shapes}
            rises = {shape: self.alike(shape[0] * step, width=self.width)[0] for shape in shapes}
            with self.count(last) as index:
                k = index + 1
                for shape, weight in weights.items():
                    weight.value += rises[shape]
                low = {a: self._place(a, k)[0] for a in dict.fromkeys(c.a for c in group)}
                high = {b: self._place(b, n - k)[0] for b in dict.fromkeys(c.b for c in group)}
                for c, total in sums.items():
                    a = low[c.a] if c.slope is None else low[c.a] * weights[c.slope, c.offset].value
                    total.value += a * high[c.b]
            found |= {c: total.value for c, total in sums.items()}
        return found

"""The zeros of the events' functions within a step, in machine code.

They are those of the functions themselves, on the polynomial through the states at the nodes.
"""

from collections.abc import Callable
from functools import cache

from tubeway_plugins.integrators.machine_code import Compiled, Value, Variable
from tubeway_plugins.integrators.picard import nodes
from tubeway_plugins.integrators.picard.nodes import NODES
from tubeway_plugins.integrators.picard.step_routine import StepRoutine
from tubeway_plugins.integrators.picard.workspace import Cell, Row

MAX_ZEROS = 2 * NODES  # of one event in a step: a pair between each two nodes
ROOT_ITERATIONS = 100  # a simple root takes ten. One at which the function jumps takes the most
ROOT_WIDTH = 4e-16  # of a step: the rounding of a fraction


@cache
def zero_finder() -> Compiled:
    """The routine of the workspace, the parameters, a spare workspace and a table for the zeros.

    Each zero gets a row with its fraction of the step, its event, and the function's value just
    before it. The routine gives their number.
    """
    return ZeroFinder().compiled()


class ZeroFinder(StepRoutine):
    """It looks between each two nodes for a change of sign, and for a pair about an extreme."""

    def __init__(self) -> None:
        super().__init__(4)
        self.spare, self.found = self.arrays[2:]
        self.zeros = Variable(self, 0)
        with self.count(self.cells[Cell.EVENTS].whole()) as k:
            self.event = k.real()
            self.row = (self.cells[Cell.WATCHED] + self.cells[Cell.EDGES]).whole() + k
            (crosses, _), (turns, slopes) = self.sign_changes(self.row)
            with self.when((crosses | turns).any()):
                self.rows[Row.PLACES] = turns.where(slopes, 0.0)
                self.rows[Row.PLACES + 1] = slopes
                with self.count(NODES - 1) as i:
                    self._search_after(i, slopes)
        self.returns(self.zeros.value.real())

    def _search_after(self, i: Value, slopes: Value) -> None:
        """Note the zeros between a node and the next, on either side of any extreme there."""
        fractions, values = self.table(nodes.FRACTIONS), self.cells + self.row * NODES
        low, high = (fractions[i], values[i]), (fractions[i + 1], values[i + 1])
        middle, at_middle = Variable(self, high[0]), Variable(self, high[1])
        rises = self.cells + (Row.PLACES + 1) * NODES
        with self.when(~self.cells[Row.PLACES * NODES + i].equals(0.0)):
            ends = (low[0], rises[i]), (high[0], rises[i + 1])
            middle.value = self._root(lambda s: (self._weights(s) * slopes).sum(), *ends)
            at_middle.value = self._function(middle.value)
        extreme = middle.value, at_middle.value
        for first, last in (low, extreme), (extreme, high):
            with self.when((first[1] * last[1] <= 0.0) & ~first[1].equals(0.0)):
                row = self.found + 3 * self.zeros.value
                row[0], row[1] = self._root(self._function, first, last), self.event
                row[2] = first[1]
                self.zeros.value += 1

    def _root(self, function: Callable[[Value], Value], *ends: tuple[Value, Value]) -> Value:
        """The zero between two points with their values, by the Illinois form of regula falsi."""
        (a, at_a), (b, at_b) = ([Variable(self, x) for x in end] for end in ends)
        count = Variable(self, 0)
        with self.loop() as leave_if:
            wide = (abs(b.value - a.value) > ROOT_WIDTH) & (abs(at_b.value) > 0.0)
            leave_if(~wide | (count.value >= ROOT_ITERATIONS))
            c = b.value - (b.value - a.value) * (at_b.value / (at_b.value - at_a.value))
            leave_if(c.equals(b.value))
            at_c = function(c)
            flips = at_c * at_b.value < 0.0
            a.value = flips.where(b.value, a.value)
            at_a.value = flips.where(at_b.value, 0.5 * at_a.value)
            b.value, at_b.value, count.value = c, at_c, count.value + 1
        return b.value

    def _weights(self, fraction: Value) -> Value:
        """As `nodes.weights`."""
        shares = self.table(nodes.BARYCENTRIC, NODES)[0] / (fraction - self.fractions + nodes.TINY)
        return shares / shares.sum()

    def _function(self, fraction: Value) -> Value:
        """The event's function at a fraction of the step."""
        weights, spare, times = (
            self._weights(fraction),
            self.spare.rows(NODES),
            self.rows[Row.TIMES],
        )
        spare[Row.TIMES] = times[0] + fraction * (times[NODES - 1] - times[0])
        for row in range(Row.STATES, Row.STATES + 6):
            states = self.rows[row]
            spare[row] = states[0] + (weights * (states - states[0])).sum()
        self.call(self.cells + Cell.WATCH, self.spare, self.p)
        return self.spare[self.row * NODES]

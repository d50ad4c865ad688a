"""The base of the compiled routines that work on the rows of a step."""

from typing import Any

from tubeway import Array
from tubeway_plugins.integrators.machine_code import Routine, Value, Variable
from tubeway_plugins.integrators.picard import nodes
from tubeway_plugins.integrators.picard.nodes import NODES

NEXT = [*range(1, NODES), NODES - 1]  # each node's successor; the last is its own


class StepRoutine(Routine):
    """A routine whose first two arrays are the workspace and the model's parameters."""

    def __init__(self, arrays: int) -> None:
        super().__init__(arrays)
        self.cells, self.p = self.arrays[:2]
        self.rows = self.cells.rows(NODES)
        self.fractions = self.table(nodes.FRACTIONS, NODES)[0]
        self.gaps = self.fractions[NEXT] - self.fractions

    def products(self, first: Any, count: int, matrix: Array) -> list[Value]:
        """Some consecutive rows times a matrix."""
        table, sums = self.table(matrix, NODES), [Variable(self, 0.0, NODES) for _ in range(count)]
        with self.count(NODES) as j:
            weights = table[j]
            for i, total in enumerate(sums):
                total.value += self.cells[(first + i) * NODES + j] * weights
        return [total.value for total in sums]

    def sign_changes(self, row: Value) -> list[tuple[Value, Value]]:
        """The nodes after which a row changes sign, and those after which it turns near zero.

        With each go the values that vanish there: the row's own, and its slopes. Such a turn may
        hide a pair of zeros between two nodes.
        """
        values, (slopes,) = self.rows[row], self.products(row, 1, nodes.SLOPES)
        reach = 2.0 * self.gaps * abs(slopes).at_least(abs(slopes[NEXT]))
        crosses = (values * values[NEXT] <= 0.0) & ~values.equals(0.0)
        turns = (slopes * slopes[NEXT] < 0.0) & (abs(values[NEXT]) < reach)
        return [(crosses, values), (turns, slopes)]

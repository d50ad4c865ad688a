"""The stepping loop of Picard iteration, in machine code that is the same for every model.

A step is collocation at the Gauss–Lobatto nodes: the accelerations there are integrated twice, to
give the next positions, until these settle. Bai and Junkins, "Modified Chebyshev–Picard Iteration
Methods for Orbit Propagation". The gravity fields are weak and costly, so they are held at their
last values while the rest converges, and are summed anew only two to five times in a step. That is
the idea of Macomber, Probe, Woollands, Read and Junkins, "Enhancements to Modified
Chebyshev–Picard Iteration Efficiency for Perturbed Orbit Propagation". The step's length is
controlled by the last Chebyshev coefficients of the acceleration.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from tubeway_plugins.integrators.machine_code import (
    Compiled,
    Value,
    Variable,
    square,
)
from tubeway_plugins.integrators.picard import nodes
from tubeway_plugins.integrators.picard.nodes import NODES
from tubeway_plugins.integrators.picard.step_routine import NEXT, StepRoutine
from tubeway_plugins.integrators.picard.workspace import (
    LOGGED_ROWS,
    LOGGED_STEPS,
    Cell,
    Outcome,
    Row,
)

BEST = 1e-14  # the tolerance below which rounding decides
# ---- The iteration
SETTLED = 1e-2  # its last change, over the tolerance: unlike the error between nodes, this adds up
ROUNDING = 4 * np.finfo(float).eps  # the change that rounding alone can keep up
PASS_SHARE = 1e-4  # a pass settles to this share of its move: the next moves the path about as far
CAUTION = 4.0  # the factor by which the passes may shrink more slowly than they have so far
EASY, MOST = (
    24.0,
    40.0,
)  # iterations in a pass: steps are sized for the first, and fail at the other
GRACE = 8.0  # iterations for which the change may grow before the step counts as divergent
PASSES = 10.0  # the most in a step
# ---- The length of a step
SAFETY = 0.85  # the error goes as the 16th power of the length, so this aims at 7% of the allowed
SHRINK, GROW = 0.25, 4.0  # the most by which it changes at once
RESOLVED = 1e-4  # the tail's greatest share of the acceleration: no tolerance may leap a flyby
MATRIX_TOLERANCE = 1e-11  # between nodes. At a step's end the transition matrix is far better
WATCH_TOLERANCE = 1e-6  # of an event's or an edge's size: enough for its extremes to be seen
WATCH_FLOOR = 1e-3  # the size that such a function is taken to have at least
WATCH_SHORTEST = 1e3  # instants. No function shortens a step further, since it may have a jump
SHORTEST = 1e-3  # instants. An arc that needs shorter steps has hit a singularity
EDGE_MARGIN = 1e-5  # the share of a step at either end within which an edge does no harm


@cache
def stepper() -> Compiled:
    """The routine of the workspace, the parameters and the log, which gives an `Outcome`."""
    return Stepper().compiled()


class Stepper(StepRoutine):
    """Steps from `Cell.TIME` toward `Cell.UNTIL`, which move `Cell.START` along."""

    def __init__(self) -> None:
        super().__init__(3)
        self.log = self.arrays[2].rows(NODES)
        self.goal = Variable(self, self.cells[Cell.UNTIL])
        """The time that no step may pass: the end of the window, or an edge before it."""
        self.cells[Cell.LOGGED] = 0.0
        with self.loop():
            self._give_if(self.cells[Cell.TIME].equals(self.cells[Cell.UNTIL]), Outcome.ARRIVED)
            self._give_if(self.cells[Cell.LOGGED] >= LOGGED_STEPS, Outcome.PAUSED)
            with self.loop() as abandon_if:
                self._attempt(abandon_if)
                abandon_if(True)

    def _attempt(self, abandon_if: Any) -> None:
        """Try one step, take it if it is good, and plan the next."""
        cells = self.cells
        self._place_nodes()
        self._kernel(Cell.PREPARE)
        converged, iterations = self._solve()
        with self.when(~converged):
            cells[Cell.STEP] = SHRINK * abs(self.h)
        abandon_if(~converged)

        self._kernel(Cell.WATCH)
        abandon_if(self._meets_edge())
        error = Variable(self, self._error().at_least(self._watch_error()))
        self.rows[Row.TURNS] = self._turns()
        with self.when((error.value <= 1.0) & self._wants_matrix()):
            error.value = self._solve_matrix().at_least(error.value)
        factor = SAFETY * self.library("pow", error.value, -1 / NODES)
        factor = factor.at_most(EASY / iterations).at_most(GROW).at_least(SHRINK)
        # A step that a window or an edge has cut short is no reason to shorten the next.
        earlier = ((factor > 1.0) & (cells[Cell.STEP] < np.inf)).where(cells[Cell.STEP], 0.0)
        cells[Cell.STEP] = (factor * abs(self.h)).at_least(earlier)
        abandon_if(error.value > 1.0)
        self._take()
        self._give_if(self._may_cross(), Outcome.CROSSING)

    def _place_nodes(self) -> None:
        """Cut the way to the goal into equal steps no longer than planned, and set the first."""
        cells, goal = self.cells, self.goal.value
        t, planned = cells[Cell.TIME], cells[Cell.STEP]
        pieces = self.intrinsic("ceil", abs(goal - t) / planned)
        self.end = (pieces > 1.0).where(t + (goal - t) / pieces, goal)
        self.h = self.end - t
        singular = (pieces > 1.0) & (planned < SHORTEST * cells[Cell.INSTANT]) | self.h.equals(0.0)
        self._give_if(singular | (cells[Cell.TAKEN] > cells[Cell.MAX_STEPS]), Outcome.FAILED)
        cells[Cell.TAKEN] += 1.0
        self.elapsed = self.h * self.fractions
        self.rows[Row.TIMES] = (self.fractions < 1.0).where(t + self.elapsed, self.end)

    # ---- The iteration

    def _solve(self) -> tuple[Value, Value]:
        """Iterate in passes, between which the fields are summed.

        It gives whether that has converged, and the most iterations of a pass. A step that is
        plainly too long stops early, and counts as converged so that its error sizes the next.
        """
        cells, state = self.cells, range(6)
        converged, last = Variable(self, False), Variable(self, False)
        passes, count, most, moved, target = (Variable(self, 0.0) for _ in range(5))
        self._coast(state)
        with self.loop() as leave_if:
            self._kernel(Cell.ACCELERATE)
            change = self._integrate(state)
            count.value += 1.0
            most.value = most.value.at_least(count.value)
            with self.when(count.value.equals(1.0)):
                size = _size([self.rows[Row.STATES + axis] for axis in range(3)])
                settled = size * (SETTLED * cells[Cell.TOLERANCE]).at_least(ROUNDING)
                left = change * (CAUTION * change / moved.value).at_most(1.0)
                whole = passes.value >= 2.0  # the fields have been summed to their full degree
                last.value = cells[Cell.FIELDS].equals(0.0) | whole & (left <= settled)
                target.value = last.value.where(settled, (PASS_SHARE * change).at_least(settled))
                moved.value = change
            diverges = (count.value > GRACE) & (change > moved.value) | ~(change < np.inf)
            leave_if(diverges | (count.value > MOST) | (passes.value > PASSES))
            with self.when(change <= target.value):
                converged.value = last.value | (self._error() > 2.0)
                leave_if(converged.value)
                cells[Cell.COARSE] = passes.value.equals(0.0).where(1.0, 0.0)
                self._kernel(Cell.SUM_FIELDS)
                cells[Cell.COARSE] = 0.0
                passes.value, count.value = passes.value + 1.0, 0.0
        self._integrate_velocities(state)
        return converged.value, most.value

    def _coast(self, entries: Sequence[Any]) -> None:
        """The first guess for a state, or for a column of the matrix: a straight line."""
        start = [self.cells[Cell.START + entry] for entry in entries]
        for axis in range(3):
            self.rows[Row.STATES + entries[axis]] = start[axis] + start[3 + axis] * self.elapsed
            self.rows[Row.STATES + entries[3 + axis]] = start[3 + axis]

    def _integrate(self, entries: Sequence[Any]) -> Value:
        """Replace the same by the integrals of the accelerations, and give how far it moves.

        The velocities wait until the iteration has ended, unless the accelerations depend on them.
        """
        with self.when(self.cells[Cell.READS_VELOCITY] > 0.0):
            self._integrate_velocities(entries)
        start, changes = [self.cells[Cell.START + entry] for entry in entries], []
        for axis, fallen in enumerate(self.products(Row.ACCELERATIONS, 3, nodes.TWICE)):
            position = start[axis] + (start[3 + axis] * self.elapsed + self.h * self.h * fallen)
            changes.append(position - self.rows[Row.STATES + entries[axis]])
            self.rows[Row.STATES + entries[axis]] = position
        return _size(changes)

    def _integrate_velocities(self, entries: Sequence[Any]) -> None:
        gains = self.products(Row.ACCELERATIONS, 3, nodes.ONCE)
        for entry, gained in zip(entries[3:], gains, strict=True):
            self.rows[Row.STATES + entry] = self.cells[Cell.START + entry] + self.h * gained

    def _solve_matrix(self) -> Value:
        """Solve the variational equations along the step, and give their error over the allowed."""
        self._kernel(Cell.LINEARISE)
        worst = Variable(self, 0.0)
        tolerance = self.cells[Cell.TOLERANCE].at_least(MATRIX_TOLERANCE)
        with self.count(6) as column:
            entries, error = [6 + 6 * i + column for i in range(6)], Variable(self, np.inf)
            self._coast(entries)
            count = Variable(self, 0.0)
            with self.loop() as leave_if:
                for i in range(3):
                    slopes = [self.rows[Row.JACOBIAN + 6 * i + k] for k in range(6)]
                    terms = zip(slopes, entries, strict=True)
                    total = sum(slope * self.rows[Row.STATES + entry] for slope, entry in terms)
                    self.rows[Row.ACCELERATIONS + i] = total
                change = self._integrate(entries)
                size = _size([self.rows[Row.STATES + entry] for entry in entries[:3]])
                with self.when(change <= SETTLED * SETTLED * tolerance * size):
                    error.value = self._displacement(self._tail()) / (tolerance * size)
                    leave_if(True)
                count.value += 1.0
                leave_if(count.value > MOST)
            self._integrate_velocities(entries)
            worst.value = error.value.at_least(worst.value)
        return worst.value

    # ---- The errors, each over what is allowed

    def _error(self) -> Value:
        """That of the positions between the nodes."""
        size = _size([self.rows[Row.STATES + axis] for axis in range(3)])
        strength = _size([self.rows[Row.ACCELERATIONS + axis] for axis in range(3)])
        allowed = self._displacement(RESOLVED * strength).at_most(self.cells[Cell.TOLERANCE] * size)
        return (self._displacement(self._tail()) / allowed.at_least(BEST * size)).at_least(0.0)

    def _watch_error(self) -> Value:
        """That of the edges' and the events' functions."""
        cells, worst = self.cells, Variable(self, 0.0)
        with self.count((cells[Cell.EDGES] + cells[Cell.EVENTS]).whole()) as k:
            row = cells[Cell.WATCHED].whole() + k
            allowed = WATCH_TOLERANCE * _size([self.rows[row]]).at_least(WATCH_FLOOR)
            worst.value = (self._tail(row, 1) / allowed).at_least(worst.value)
        return (abs(self.h) > WATCH_SHORTEST * cells[Cell.INSTANT]).where(worst.value, 0.0)

    def _tail(self, first: Any = Row.ACCELERATIONS, count: int = 3) -> Value:
        """The size of the last Chebyshev coefficients of some rows."""
        weights = self.table(nodes.TAIL, NODES)
        last = [(self.rows[first + i] * weights[k]).sum() for i in range(count) for k in range(2)]
        return square(last).sqrt()

    def _displacement(self, acceleration: Value) -> Value:
        """How far a neglected coefficient moves the path, allowing for its error in velocity."""
        return acceleration * self.h * self.h / NODES

    # ---- Edges and events

    def _meets_edge(self) -> Value:
        """Whether the equations may switch well inside the step. The goal is then moved there.

        The place is that of a secant, which the next attempt improves. A step also ends where an
        edge's function turns near zero, so that no brief eclipse falls between two nodes.
        """
        cells, first = self.cells, Variable(self, 1.0)
        margin = (cells[Cell.INSTANT] / abs(self.h)).at_least(EDGE_MARGIN)
        with self.count(cells[Cell.EDGES].whole()) as k:
            for found, values in self.sign_changes(cells[Cell.WATCHED].whole() + k):
                places = self.fractions + self.gaps * values / (values - values[NEXT])
                inside = found & (places > margin) & (places < 1.0 - margin)
                first.value = inside.where(places, 1.0).reduced(Value.at_most).at_most(first.value)
        meets = first.value < 1.0
        self.goal.value = meets.where(cells[Cell.TIME] + first.value * self.h, self.goal.value)
        return meets

    def _may_cross(self) -> Value:
        """Whether any event's function changes sign in the step, or turns near zero."""
        cells, suspect = self.cells, Variable(self, False)
        with self.count(cells[Cell.EVENTS].whole()) as k:
            (crosses, _), (turns, _) = self.sign_changes(
                (cells[Cell.WATCHED] + cells[Cell.EDGES]).whole() + k
            )
            suspect.value |= (crosses | turns).any()
        return suspect.value

    # ---- A good step

    def _turns(self) -> Value:
        """The relative change of the acceleration from node to node, which measures an angle."""
        rows = [self.rows[Row.ACCELERATIONS + axis] for axis in range(3)]
        floor = 1e-2 * _size(rows) + 1e-300  # for where the acceleration passes through zero
        changes = square(a[NEXT] - a for a in rows).sqrt()
        return changes / (square(rows).sqrt() + floor)

    def _take(self) -> None:
        """Log the step, and start the next at its end."""
        cells = self.cells
        with self.count(LOGGED_ROWS) as k:
            self.log[cells[Cell.LOGGED].whole() * LOGGED_ROWS + k] = self.rows[Row.TURNS + k]
        with self.count(self._wants_matrix().where(42, 6)) as k:
            cells[Cell.START + k] = cells[(Row.STATES + k) * NODES + (NODES - 1)]
        cells[Cell.TIME] = self.end
        cells[Cell.LOGGED] += 1.0
        cells[Cell.TAKEN] += 6.0 * self.rows[Row.TURNS].sum()
        goal = self.goal.value
        self.goal.value = self.end.equals(goal).where(cells[Cell.UNTIL], goal)

    # ---- What those share

    def _wants_matrix(self) -> Value:
        return self.cells[Cell.MATRIX] > 0.0

    def _kernel(self, address: Cell) -> None:
        self.call(self.cells + address, self.cells, self.p)

    def _give_if(self, condition: Value, outcome: Outcome) -> None:
        with self.when(condition):
            self.give(outcome)


def _size(rows: Sequence[Value]) -> Value:
    """The root mean square, over the nodes, of the length of a vector."""
    return (square(rows).sum() / NODES).sqrt()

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
from dataclasses import dataclass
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

ROUNDING = 4 * np.finfo(float).eps  # the relative change that rounding alone can keep up


@dataclass(frozen=True)
class PicardSettings:
    """The tuning of the iteration and of the length of a step. An instant is `Flight.instant`."""

    best_tolerance: float = 1e-14
    """Below it rounding decides."""
    convergence: float = 1e-2
    """The iteration's last change, over the tolerance. Unlike the error between nodes, it adds up
    from step to step."""
    pass_share: float = 1e-4
    """A pass converges to this share of its first change, since the next moves the path about as
    far."""
    contraction_margin: float = 4.0
    """The factor by which the passes may contract more slowly than they have so far."""
    target_iterations: float = 24.0
    """The iterations in a pass for which steps are sized. A longer step needs more."""
    max_iterations: float = 40.0
    """A pass that needs more fails, and the step is shortened."""
    transient_iterations: float = 8.0
    """For so many the change may grow, as Picard's does at first, before the step counts as
    divergent."""
    max_passes: float = 10.0
    """A step needs two to five. More show that the fields are not weak over its length."""
    safety: float = 0.85
    """The error goes as the 16th power of the length, so this aims at 7% of what is allowed."""
    least_factor: float = 0.25
    """The most by which a step shrinks at once. The error estimate of a failed step is crude."""
    greatest_factor: float = 4.0
    """The most by which it grows, since an estimate at the level of rounding says little."""
    resolution: float = 1e-4
    """The last coefficients' greatest share of the acceleration, so that no tolerance lets a step
    leap a flyby."""
    matrix_tolerance: float = 1e-11
    """Of the transition matrix between nodes. At a step's end it is far better."""
    event_tolerance: float = 1e-6
    """Of an event's or an edge's function, relative to its size: enough for its extremes to be
    seen."""
    event_floor: float = 1e-3
    """The size that such a function is taken to have at least, so that a zero does not stall the
    steps."""
    shortest_event_step: float = 1e3
    """In instants. No such function shortens a step further, since it may have a jump."""
    shortest_step: float = 1e-3
    """In instants. An arc that needs shorter steps has hit a singularity."""
    edge_margin: float = 1e-5
    """The share of a step at either end within which an edge does no harm."""


SETTINGS = PicardSettings()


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
            self._return_if(self.cells[Cell.TIME].equals(self.cells[Cell.UNTIL]), Outcome.ARRIVED)
            self._return_if(self.cells[Cell.LOGGED] >= LOGGED_STEPS, Outcome.PAUSED)
            with self.loop() as abandon_if:
                self._attempt_step(abandon_if)
                abandon_if(True)

    def _attempt_step(self, abandon_if: Any) -> None:
        """Try one step, take it if it is good, and plan the next."""
        cells = self.cells
        self._place_nodes()
        self._call_kernel(Cell.PREPARE)
        converged, iterations = self._solve()
        with self.when(~converged):
            cells[Cell.STEP] = SETTINGS.least_factor * abs(self.h)
        abandon_if(~converged)

        self._call_kernel(Cell.WATCH)
        abandon_if(self._meets_edge())
        error = Variable(self, self._error().at_least(self._event_error()))
        self.rows[Row.TURNS] = self._turns()
        with self.when((error.value <= 1.0) & self._wants_matrix()):
            error.value = self._solve_matrix().at_least(error.value)
        factor = SETTINGS.safety * self.library("pow", error.value, -1 / NODES)
        factor = (
            factor.at_most(SETTINGS.target_iterations / iterations)
            .at_most(SETTINGS.greatest_factor)
            .at_least(SETTINGS.least_factor)
        )
        # A step that a window or an edge has cut short is no reason to shorten the next.
        earlier = ((factor > 1.0) & (cells[Cell.STEP] < np.inf)).where(cells[Cell.STEP], 0.0)
        cells[Cell.STEP] = (factor * abs(self.h)).at_least(earlier)
        abandon_if(error.value > 1.0)
        self._accept_step()
        self._return_if(self._may_cross(), Outcome.CROSSING)

    def _place_nodes(self) -> None:
        """Cut the way to the goal into equal steps no longer than planned, and set the first."""
        cells, goal = self.cells, self.goal.value
        t, planned = cells[Cell.TIME], cells[Cell.STEP]
        pieces = self.intrinsic("ceil", abs(goal - t) / planned)
        self.end = (pieces > 1.0).where(t + (goal - t) / pieces, goal)
        self.h = self.end - t
        singular = (pieces > 1.0) & (
            planned < SETTINGS.shortest_step * cells[Cell.INSTANT]
        ) | self.h.equals(0.0)
        self._return_if(singular | (cells[Cell.TAKEN] > cells[Cell.MAX_STEPS]), Outcome.FAILED)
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
        self._guess_straight_line(state)
        with self.loop() as leave_if:
            self._call_kernel(Cell.ACCELERATE)
            change = self._integrate(state)
            count.value += 1.0
            most.value = most.value.at_least(count.value)
            with self.when(count.value.equals(1.0)):
                size = _rms([self.rows[Row.STATES + axis] for axis in range(3)])
                settled = size * (SETTINGS.convergence * cells[Cell.TOLERANCE]).at_least(ROUNDING)
                left = change * (SETTINGS.contraction_margin * change / moved.value).at_most(1.0)
                whole = passes.value >= 2.0  # the fields have been summed to their full degree
                last.value = cells[Cell.FIELDS].equals(0.0) | whole & (left <= settled)
                target.value = last.value.where(
                    settled, (SETTINGS.pass_share * change).at_least(settled)
                )
                moved.value = change
            diverges = (count.value > SETTINGS.transient_iterations) & (change > moved.value) | ~(
                change < np.inf
            )
            leave_if(
                diverges
                | (count.value > SETTINGS.max_iterations)
                | (passes.value > SETTINGS.max_passes)
            )
            with self.when(change <= target.value):
                converged.value = last.value | (self._error() > 2.0)
                leave_if(converged.value)
                cells[Cell.COARSE] = passes.value.equals(0.0).where(1.0, 0.0)
                self._call_kernel(Cell.SUM_FIELDS)
                cells[Cell.COARSE] = 0.0
                passes.value, count.value = passes.value + 1.0, 0.0
        self._integrate_velocities(state)
        return converged.value, most.value

    def _guess_straight_line(self, entries: Sequence[Any]) -> None:
        """The first guess for a state, or for a column of the matrix: a straight line."""
        start = [self.cells[Cell.START + entry] for entry in entries]
        for axis in range(3):
            self.rows[Row.STATES + entries[axis]] = start[axis] + start[3 + axis] * self.elapsed
            self.rows[Row.STATES + entries[3 + axis]] = start[3 + axis]

    def _integrate(self, entries: Sequence[Any]) -> Value:
        """One Picard iteration of a state or a column: it integrates the accelerations twice.

        It gives how far the positions move. The velocities wait until the iteration has ended,
        unless the accelerations depend on them.
        """
        with self.when(self.cells[Cell.READS_VELOCITY] > 0.0):
            self._integrate_velocities(entries)
        start, changes = [self.cells[Cell.START + entry] for entry in entries], []
        for axis, displacement in enumerate(self.products(Row.ACCELERATIONS, 3, nodes.TWICE)):
            position = start[axis] + (
                start[3 + axis] * self.elapsed + self.h * self.h * displacement
            )
            changes.append(position - self.rows[Row.STATES + entries[axis]])
            self.rows[Row.STATES + entries[axis]] = position
        return _rms(changes)

    def _integrate_velocities(self, entries: Sequence[Any]) -> None:
        integrals = self.products(Row.ACCELERATIONS, 3, nodes.ONCE)
        for entry, integral in zip(entries[3:], integrals, strict=True):
            self.rows[Row.STATES + entry] = self.cells[Cell.START + entry] + self.h * integral

    def _solve_matrix(self) -> Value:
        """Solve the variational equations along the step, and give their error over the allowed."""
        self._call_kernel(Cell.LINEARISE)
        worst = Variable(self, 0.0)
        tolerance = self.cells[Cell.TOLERANCE].at_least(SETTINGS.matrix_tolerance)
        with self.count(6) as column:
            entries, error = [6 + 6 * i + column for i in range(6)], Variable(self, np.inf)
            self._guess_straight_line(entries)
            count = Variable(self, 0.0)
            with self.loop() as leave_if:
                for i in range(3):
                    slopes = [self.rows[Row.JACOBIAN + 6 * i + k] for k in range(6)]
                    terms = zip(slopes, entries, strict=True)
                    total = sum(slope * self.rows[Row.STATES + entry] for slope, entry in terms)
                    self.rows[Row.ACCELERATIONS + i] = total
                change = self._integrate(entries)
                size = _rms([self.rows[Row.STATES + entry] for entry in entries[:3]])
                with self.when(
                    change <= SETTINGS.convergence * SETTINGS.convergence * tolerance * size
                ):
                    error.value = self._displacement(self._tail()) / (tolerance * size)
                    leave_if(True)
                count.value += 1.0
                leave_if(count.value > SETTINGS.max_iterations)
            self._integrate_velocities(entries)
            worst.value = error.value.at_least(worst.value)
        return worst.value

    # ---- The errors, each over what is allowed

    def _error(self) -> Value:
        """The error of the positions between the nodes."""
        size = _rms([self.rows[Row.STATES + axis] for axis in range(3)])
        strength = _rms([self.rows[Row.ACCELERATIONS + axis] for axis in range(3)])
        allowed = self._displacement(SETTINGS.resolution * strength).at_most(
            self.cells[Cell.TOLERANCE] * size
        )
        return (
            self._displacement(self._tail()) / allowed.at_least(SETTINGS.best_tolerance * size)
        ).at_least(0.0)

    def _event_error(self) -> Value:
        """The error of the edges' and the events' functions between the nodes."""
        cells, worst = self.cells, Variable(self, 0.0)
        with self.count((cells[Cell.EDGES] + cells[Cell.EVENTS]).whole()) as k:
            row = cells[Cell.WATCHED].whole() + k
            allowed = SETTINGS.event_tolerance * _rms([self.rows[row]]).at_least(
                SETTINGS.event_floor
            )
            worst.value = (self._tail(row, 1) / allowed).at_least(worst.value)
        return (abs(self.h) > SETTINGS.shortest_event_step * cells[Cell.INSTANT]).where(
            worst.value, 0.0
        )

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
        margin = (cells[Cell.INSTANT] / abs(self.h)).at_least(SETTINGS.edge_margin)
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
        floor = 1e-2 * _rms(rows) + 1e-300  # for where the acceleration passes through zero
        changes = square(a[NEXT] - a for a in rows).sqrt()
        return changes / (square(rows).sqrt() + floor)

    def _accept_step(self) -> None:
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

    # ---- Helpers

    def _wants_matrix(self) -> Value:
        return self.cells[Cell.MATRIX] > 0.0

    def _call_kernel(self, address: Cell) -> None:
        self.call(self.cells + address, self.cells, self.p)

    def _return_if(self, condition: Value, outcome: Outcome) -> None:
        with self.when(condition):
            self.returns(outcome)


def _rms(rows: Sequence[Value]) -> Value:
    """The root mean square, over the nodes, of the length of a vector."""
    return (square(rows).sum() / NODES).sqrt()

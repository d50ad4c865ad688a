"""Arcs flown by the compiled stepper, which returns to Python only for windows, events and samples.

The SIMD lanes hold the nodes of one step, so one arc is flown as efficiently as many, and its
result does not depend on which others are flown with it.
"""

import threading
from collections.abc import Iterator

import numpy as np

from tubeway import Array, Flight, Integrator
from tubeway_plugins.integrators.picard import nodes
from tubeway_plugins.integrators.picard.kernels import Kernels
from tubeway_plugins.integrators.picard.stepper import SETTINGS, stepper
from tubeway_plugins.integrators.picard.workspace import (
    LOGGED_ROWS,
    LOGGED_STEPS,
    Cell,
    Outcome,
    Row,
    new_table,
)
from tubeway_plugins.integrators.picard.zeros import MAX_ZEROS, zero_finder
from tubeway_plugins.integrators.tracing import Equations, event_zeros, shapes_of, trace

_kernels: dict[Equations, Kernels] = {}
_compiling = threading.Lock()
IDENTITY = np.eye(6).ravel()


class Picard(Integrator):
    """Picard iteration, which `taylor` uses for a model with a gravity field beyond J2."""

    threaded = True

    def fly(self, flight: Flight, arcs: Iterator[int]) -> None:
        with _compiling:
            propagator = Propagator(flight)
        for arc in arcs:
            propagator.fly(arc)


class Propagator:
    """One thread's workspace for the arcs of a flight."""

    def __init__(self, flight: Flight) -> None:
        equations, shapes = trace(flight.model), shapes_of(flight.events)
        if equations not in _kernels:
            _kernels[equations] = Kernels(flight.model)
        kernels, self.flight, self.advance = _kernels[equations], flight, stepper().call
        if shapes not in kernels.watches:
            event_zeros(equations, shapes)  # it gives the remedy for what cannot be compiled
        self.work = new_table(kernels.watched + len(kernels.edges) + len(shapes))
        self.log = new_table(LOGGED_STEPS * LOGGED_ROWS)
        self.addresses = self.work.ctypes.data, self.log.ctypes.data
        if shapes:
            self.spare, self.zeros = (
                new_table(len(self.work)),
                np.empty((MAX_ZEROS * len(shapes), 3)),
            )
            self.find_zeros = zero_finder().call
        cells = self.cells = self.work.ravel()
        self.start = cells[Cell.START : Cell.START + (42 if flight.stm else 6)]
        cells[Cell.MAX_STEPS], cells[Cell.INSTANT] = flight.max_steps, flight.instant
        cells[Cell.TOLERANCE] = max(flight.tolerance or 0.0, SETTINGS.best_tolerance)
        cells[Cell.MATRIX] = flight.stm
        cells[Cell.FIELDS], cells[Cell.WATCHED] = len(kernels.fields), kernels.watched
        cells[Cell.EDGES], cells[Cell.EVENTS] = len(kernels.edges), len(shapes)
        cells[Cell.READS_VELOCITY] = kernels.reads_velocity
        addresses = cells.view(np.uint64)
        addresses[Cell.PREPARE], addresses[Cell.WATCH] = (
            kernels.prepare.address,
            kernels.watch(shapes).address,
        )
        addresses[Cell.SUM_FIELDS] = kernels.sum_fields.address
        addresses[Cell.ACCELERATE] = kernels.accelerate.address
        if flight.stm:
            addresses[Cell.LINEARISE] = kernels.linearise.address

    def fly(self, arc: int) -> None:
        """Fly an arc to its end."""
        flight, cells, (work, log) = self.flight, self.cells, self.addresses
        t, end = flight.t0.item(arc), flight.t1.item(arc)
        cells[Cell.TIME], cells[Cell.STEP], cells[Cell.TAKEN] = t, np.inf, 0.0
        self.start[:6], self.start[6:] = flight.states[arc], IDENTITY[: len(self.start) - 6]
        while t != end:
            cells[Cell.UNTIL], p = flight.window(t, end)
            outcome, t = self.advance(work, p.ctypes.data, log), cells.item(Cell.TIME)
            stop = self._stop(arc, p) if outcome == Outcome.CROSSING else None
            if flight.density:
                self._sample(arc, stop[0] if stop else t)
            if stop or outcome == Outcome.FAILED:
                flight.end(arc, *(stop or (t, self.start, flight.FAILED)))
                return
        flight.end(arc, t, self.start, flight.ARRIVED)

    def _stop(self, arc: int, p: Array) -> tuple[float, Array, int] | None:
        """Report the last step's zeros. Of one that ends the arc, give time, state and event."""
        flight, work = self.flight, self.work
        tables = (table.ctypes.data for table in (p, self.spare, self.zeros))
        count = int(self.find_zeros(self.addresses[0], *tables))
        t, step = work.item(Row.TIMES, 0), work.item(Row.TIMES, -1) - work.item(Row.TIMES, 0)
        for fraction, event, before in sorted(self.zeros[:count].tolist()):
            index, states = int(event), work[Row.STATES : Row.STATES + len(self.start)]
            if flight.events[index].direction * before * step > 0:
                continue
            when = t + fraction * step
            state = states[:, 0] + (states - states[:, :1]) @ nodes.weights(fraction)
            if flight.cross(arc, index, when, state[:6].copy()):
                return when, state, index
        return None

    def _sample(self, arc: int, until: float) -> None:
        """Sample the logged steps up to a time, evenly in the angle that the acceleration turns."""
        if not (count := int(self.cells[Cell.LOGGED])):
            return
        steps = self.log.reshape(-1, LOGGED_ROWS, nodes.NODES)[:count]
        turns, times, states = steps[:, 0, :-1], steps[:, 1], steps[:, 2:]
        # In sixths of a radian, and at least one to a step. The clock counts the steps.
        angles = np.r_[0.0, np.maximum(6 * turns, np.diff(nodes.FRACTIONS)).cumsum()]
        clock = np.r_[(np.arange(count)[:, None] + nodes.FRACTIONS[:-1]).ravel(), count]
        first, lengths = times[:, 0], times[:, -1] - times[:, 0]
        whole = np.interp(count - 1 + (until - first[-1]) / lengths[-1], clock, angles)
        wanted = np.linspace(0, whole, int(np.ceil(self.flight.density * whole)), endpoint=False)
        chosen = np.interp(wanted, angles, clock)
        step = np.minimum(chosen.astype(int), count - 1)
        t = first[step] + (chosen - step) * lengths[step]
        shares = nodes.weights((t - first[step]) / lengths[step])  # of the times as rounded
        changes = np.vecdot((states - states[..., :1])[step], shares[:, None])
        self.flight.sample(arc, t, states[step, :, 0] + changes)

"""The Python side: which models are compiled, and the passing of arcs to and from the driver."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from tubeway import Array, Event, Flight, Model, Terms
from tubeway_plugins.integrators.graph import Node
from tubeway_plugins.integrators.machine_code import Compiled, aligned, simd_width
from tubeway_plugins.integrators.series.driver import driver
from tubeway_plugins.integrators.series.expansion import Expansion
from tubeway_plugins.integrators.series.layout import FLYING, MAX_ORDER, TERMS, Control, Field, Hit
from tubeway_plugins.integrators.series.recurrences import Recurrences, SeriesGraph
from tubeway_plugins.integrators.tracing import Same


@dataclass(frozen=True)
class StepperSettings:
    """The tuning of the passage between Python and the driver."""

    largest_model: int = 4000
    """The most operations in a model's equations. The time to compile grows with them, unlike that
    of heyoka's compact mode. An ephemeris has about 225 for each body beside its centre."""
    least_order: int = 4
    """The rule for the step needs two terms beyond the slope, and an event's series is shorter."""
    least_rows: int = 128
    """The arcs that a thread draws from the queue at once: enough to hide the cost of a call."""
    most_rows: int = 4096
    """The same in a large flight. It bounds the memory, and leaves work for the other threads."""
    log_length: int = 2048
    """The hits or samples after which the driver returns, so that the logs stay in the cache."""


SETTINGS = StepperSettings()
IDENTITY = np.eye(6).ravel()


class Traced(NamedTuple):
    """A model's equations as nodes of a new graph."""

    graph: SeriesGraph
    bodies: Mapping[str, Terms]
    accelerations: list[Node]

    @staticmethod
    def of(model: Model) -> "Traced":
        graph = SeriesGraph(len(model.parameters(model.start_time)))
        bodies = model.body_states(graph.t, graph.p, graph)
        terms = model.accelerations(graph.t, graph.state, graph.p, graph)
        return Traced(graph, bodies, list(map(graph.term, terms)))

    def signature(self) -> tuple:
        """A value that is equal for equal equations."""
        graph = self.graph
        bodies = [
            (name, *[(x.number,) if isinstance(x, Node) else float(x) for x in state])
            for name, state in self.bodies.items()
        ]
        steps = [(x.name, x.detail, *[y.number for y in x.operands]) for x in graph.nodes.values()]
        return (*steps, *bodies, *[x.number for x in self.accelerations])


class Form:
    """The steppers of all models with the same equations as a given one."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._programs: dict[tuple, tuple[Recurrences, Compiled] | None] = {}
        self._idle: dict[tuple, list[Stepper]] = defaultdict(list)

    def stepper(self, events: Sequence[Event], stm: bool) -> "Stepper | None":
        """An idle stepper, or None if the events cannot be compiled here."""
        key = tuple([(event.function, len(event.values), event.body) for event in events]), stm
        if idle := self._idle[key]:
            return idle.pop()
        if key not in self._programs:
            self._programs[key] = self._compile(*key)
        program = self._programs[key]
        return program and Stepper(*program, idle)

    def _compile(self, shapes: tuple, stm: bool) -> tuple[Recurrences, Compiled] | None:
        # A new graph, so that the code does not depend on what was compiled before.
        graph, bodies, accelerations = Traced.of(self.model)
        try:
            events = graph.events(shapes, bodies)
        except TypeError:
            return None
        if not _is_smooth(graph):
            return None
        recurrences = Recurrences(graph, accelerations, events, stm)
        return recurrences, Expansion(recurrences).compiled(cached=True)


def _is_smooth(graph: SeriesGraph) -> bool:
    return not any(node.name in ("switch", "field") for node in graph.nodes.values())


_by_signature: dict[tuple, Form] = {}
_by_key: dict[str, Form | None] = {}


def form_of(model: Model) -> Form | None:
    """A model's form, or None if it is huge, has a switch or a field, or cannot be traced."""
    if not (key := getattr(model, "form_key", None)):
        return _traced_form(Same(model))
    if key not in _by_key:
        _by_key[key] = _traced_form(Same(model))
    return _by_key[key]


@lru_cache(maxsize=256)
def _traced_form(key: Same) -> Form | None:
    model = key.model
    try:
        traced = Traced.of(model)
    except TypeError:  # heyoka's tracing will give the remedy
        return None
    if len(traced.graph.nodes) > SETTINGS.largest_model or not _is_smooth(traced.graph):
        return None
    return _by_signature.setdefault(traced.signature(), Form(model))


class Stepper:
    """The arrays with which one thread flies. After each flight it joins the list `idle`."""

    def __init__(self, recurrences: Recurrences, code: Compiled, idle: list["Stepper"]) -> None:
        self.size, events, self.width = recurrences.size, len(recurrences.events), simd_width()
        self.state = slice(Field.STATE, Field.STATE + self.size)
        self.remaining = slice(self.state.stop + events, self.state.stop + 2 * events)
        self.parameters, self.idle = slice(self.remaining.stop, None), idle
        self.driver = driver()
        self.control = np.zeros(Control.DIRECTIONS + events)
        self.control[Control.SIZE], self.control[Control.EVENTS] = self.size, events
        self.control.view(np.uint64)[Control.EXPANSION] = code.address
        self.tape = aligned(recurrences.tape_length * TERMS * self.width)
        self.control[Control.HIT_ROOM] = room = SETTINGS.log_length + events * TERMS * self.width
        self.hits = np.empty((room, Hit.STATE + self.size))
        self.samples, self.table = np.empty((0, 8, self.width)), np.empty((0, 0))

    def fly(self, flight: Flight, queue: Iterator[int], order: int) -> None:
        """Fly arcs from the queue until it is empty."""
        control, count = self.control, len(flight.states)
        control[Control.ORDER] = min(max(order, SETTINGS.least_order), MAX_ORDER)
        control[Control.MAX_STEPS] = flight.max_steps
        if flight.events:
            control[Control.DIRECTIONS :] = [event.direction for event in flight.events]
        rows = min(max(count // 16, SETTINGS.least_rows), SETTINGS.most_rows)
        while arcs := list(islice(queue, rows)):
            whole = len(arcs) == count  # a slice is quicker than a list of indices
            self._fly_rows(flight, index := np.array(arcs), slice(None) if whole else index)
        self.idle.append(self)

    def _fly_rows(self, flight: Flight, arcs: Array, chosen: Array | slice) -> None:
        table = self._fill_table(flight, chosen)
        while True:
            self.control[Control.DENSITY] = flight.density
            unfinished = self.driver.call(*self.addresses)
            stopped = self.control[Control.HITS] and self._report_hits(flight, arcs, table)
            if flight.density:
                self._report_samples(flight, arcs, table, stopped)
            if not flight.steady:
                self._enter_windows(flight, flight.t1[chosen], table)
            if flight.steady and not unfinished or FLYING not in table[:, Field.STATUS]:
                break
        flight.end(chosen, table[:, Field.TIME], table[:, self.state], table[:, Field.STATUS])

    def _fill_table(self, flight: Flight, chosen: Array | slice) -> Array:
        """The rows of some arcs at their starts."""
        t0, t1 = flight.t0[chosen], flight.t1[chosen]
        parameters = flight.window(t0.item(0), t1.item(0))[1]
        if len(t0) > len(self.table) or flight.density > len(self.samples):
            self._allocate(len(t0), self.parameters.start + len(parameters), flight.density)
        table, self.control[Control.ROWS] = self.table[: len(t0)], len(t0)
        self.blank[self.parameters] = parameters
        if flight.events:
            self.blank[self.remaining] = [event.stop or math.inf for event in flight.events]
        table[:] = self.blank
        table[:, Field.TIME], table[:, Field.UNTIL] = t0, t1
        table[:, Field.STATE : Field.STATE + 6] = flight.states[chosen]
        if not flight.steady:
            table[:, Field.STATUS] = flight.ARRIVED
            self._enter_windows(flight, t1, table)
        return table

    def _allocate(self, rows: int, fields: int, density: int) -> None:
        self.table = np.empty((max(rows, len(self.table), SETTINGS.least_rows), fields))
        self.samples = np.empty((max(density, SETTINGS.log_length), 8, self.width))
        self.lanes, self.blank = aligned(fields * self.width), np.zeros(fields)
        self.blank[Field.STATUS] = FLYING
        self.blank[self.state][6:] = IDENTITY[: self.size - 6]
        self.control[Control.FIELDS], self.control[Control.SAMPLE_ROOM] = fields, len(self.samples)
        arrays = self.control, self.table, self.lanes, self.tape, self.hits, self.samples
        self.addresses = [array.ctypes.data for array in arrays]

    def _enter_windows(self, flight: Flight, ends: Array, table: Array) -> None:
        """Give the next parameters to the arcs that have come to the end of a window."""
        waiting = (table[:, Field.STATUS] == flight.ARRIVED) & (table[:, Field.TIME] != ends)
        for k in np.flatnonzero(waiting).tolist():
            row = table[k]
            row[Field.UNTIL], row[self.parameters] = flight.window(
                row.item(Field.TIME), ends.item(k)
            )
            row[Field.STATUS] = FLYING

    def _report_hits(self, flight: Flight, arcs: Array, table: Array) -> bool:
        """Tell the flight of the logged zeros in the order flown, and say if any ended an arc."""
        hits = self.hits[: int(self.control[Control.HITS])]
        rows, events = hits[:, : Hit.TIME].T.astype(int)
        order = np.abs(hits[:, Hit.TIME] - flight.t0[arcs[rows]]).argsort(kind="stable")
        hits, rows, stops = hits[order], rows[order], {}
        columns = rows, arcs[rows], events[order], hits[:, Hit.TIME]
        logged = zip(*(x.tolist() for x in columns), hits[:, Hit.STATE :][:, :6], strict=True)
        for k, (row, arc, event, t, state) in enumerate(logged):
            if row not in stops and flight.cross(arc, event, t, state):
                stops[row] = k
        if stops:
            ended, last = np.array(list(stops)), hits[list(stops.values())]
            table[ended, Field.TIME], table[ended, self.state] = (
                last[:, Hit.TIME],
                last[:, Hit.STATE :],
            )
            table[ended, Field.STATUS] = last[:, Hit.EVENT]
        return bool(stops)

    def _report_samples(self, flight: Flight, arcs: Array, table: Array, stopped: bool) -> None:
        logged = self.samples[: int(self.control[Control.SAMPLES])]
        samples = logged.transpose(2, 0, 1)[logged[:, 0].T >= 0]
        rows = samples[:, 0].astype(int)
        if stopped:  # a step runs on past the zero that ends its arc
            t0 = flight.t0[arcs]
            kept = np.abs(samples[:, 1] - t0[rows]) < np.abs(table[:, Field.TIME] - t0)[rows]
            samples, rows = samples[kept], rows[kept]
        flight.sample(arcs[rows], samples[:, 1], samples[:, 2:])

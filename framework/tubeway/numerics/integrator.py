"""The contract between `propagate` and an integrator plugin, and the arcs that result."""

import math
import threading
from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from tubeway.errors import SolverError, TubewayError
from tubeway.numerics.events import Event
from tubeway.space.arrays import Array
from tubeway.space.model import Model

ARRIVED, FAILED, UNFLOWN = -1, -2, -3


class Hits(NamedTuple):
    """The crossings of one event, by arc and then in the order flown."""

    arc: Array
    """The index of each crossing's arc among the flattened starts."""
    t: Array
    """Their times."""
    states: Array
    """Their states."""

    @property
    def number(self) -> Array:
        """Each crossing's place on its arc, counted from 1."""
        return np.arange(len(self.arc)) - np.searchsorted(self.arc, self.arc) + 1


@dataclass(frozen=True, eq=False)
class Arcs:
    """Where arcs ended and why. The arrays have the shape of the starts that were given."""

    t: Array
    """The times at which they ended."""
    states: Array
    """Their last states."""
    stm: Array
    """The state transition matrices at fixed times, if they were asked for."""
    ended: Array
    """The index of the event that ended each arc.

    It is negative if the arc `arrived` or `failed`, and beyond the last event's if it `crashed`.
    """
    counts: Array
    """The number of crossings of each event, along the last axis."""
    hits: tuple[Hits, ...]
    """The crossings of each event."""
    _model: Model = field(repr=False)
    _surfaces: dict[str, int] = field(repr=False)

    @property
    def arrived(self) -> Array:
        """Which arcs flew for the whole time."""
        return self.ended == ARRIVED

    @property
    def failed(self) -> Array:
        """Which arcs the integrator gave up on."""
        return self.ended == FAILED

    def crashed(self, body: str | None = None) -> Array:
        """Which arcs ended on the surface of the given body, or of any. It needs `impacts`."""
        names = self._surfaces if body is None else [self._model.body(body).name]
        return np.isin(self.ended, [k for name, k in self._surfaces.items() if name in names])


class Flight:
    """Arcs for an integrator to fly, and the log in which it writes what happens to them.

    An integrator flies each arc with the parameters that `window` gives, reports each zero of an
    event to `cross`, and ends the arc with `end`.
    """

    model: Model
    """The model whose equations are integrated."""
    states: Array
    """The n × 6 states from which the arcs start."""
    t0: Array
    """The times at which they start."""
    t1: Array
    """The times toward which they fly, forward or backward."""
    events: Sequence[Event]
    """The events, with those of impacts."""
    stm: bool
    """Whether to append the transition matrix, row by row, to the state that `end` is given."""
    tolerance: float | None
    """The tolerance, or None for the integrator's best."""
    max_steps: int
    """How many steps an arc may take before it fails. A step means a Taylor step of order 20, which
    covers about a sixth of a radian of an orbit."""
    density: int
    """About how many samples `sample` should get for each such step, which may be none."""
    instant: float
    """The resolution in time: zeros closer than this to an arc's start are not crossings."""
    steady: bool
    """Whether one window holds for all arcs and times."""
    ARRIVED = ARRIVED
    """The reason for the end of an arc that flew for its whole time."""
    FAILED = FAILED
    """The reason for the end of an arc that could not be flown."""

    def __init__(
        self,
        model: Model,
        states: Array,
        times: Array,
        events: Sequence[Event],
        *,
        stm: bool,
        tolerance: float | None,
        max_steps: int,
        density: int = 0,
        samples: int | None = None,
    ) -> None:
        self.model, self.states, self.events = model, states, events
        self.t0, self.t1 = times[0], times[1]
        self.stm, self.tolerance, self.max_steps, self.density = stm, tolerance, max_steps, density
        count = len(states)
        self._t, self._final = np.empty(count), np.empty((count, 42 if stm else 6))
        self._final.fill(np.nan)
        self._ended = np.full(count, UNFLOWN, np.int16)
        self._counts = np.zeros((count, len(events)), np.int32)
        self._hits: list[list[tuple[int, float, bytes]]] = [[] for _ in events]
        self._samples: list[tuple[Any, Array, Array]] = []
        self._sampled, self._max_samples = 0, samples

        first = last = model.start_time
        if count:  # either finds any NaN
            first, last = times.item(times.argmin()), times.item(times.argmax())
        if not math.isfinite(last - first):
            raise SolverError("A propagation was asked for with a time that is not finite.")
        self._edges: list[float] = [first, *model.breaks(first, last).tolist(), last]
        self.steady = len(self._edges) == 2
        self._parameters: dict[int, Array] = {}
        self._lock = threading.Lock()
        self._values = [value for event in events for value in event.values]
        self.instant = 1e-9 * (model.system.time_s if model.system else 1e6) / model.time_s

    def window(self, t: float, end: float) -> tuple[float, Array]:
        """The window from `t` toward `end`: the time at which it ends, and its values.

        A window is a span between two of the model's `breaks`, in which its parameters are
        constant. The values are those parameters followed by the events' `values`, as `split` takes
        them.
        """
        edges = self._edges
        if end >= t:
            index = bisect_right(edges, t, 1, len(edges) - 1) - 1
            until = min(end, edges[index + 1])
        else:
            index = bisect_left(edges, t, 1, len(edges) - 1) - 1
            until = max(end, edges[index])
        if index not in self._parameters:
            with self._lock:
                own = self.model.parameters((edges[index] + edges[index + 1]) / 2)
                self._parameters[index] = np.concatenate([own, self._values], dtype=float)
        return until, self._parameters[index]

    def split(self, values: Array) -> tuple[list[float], list[list[float]]]:
        """A window's values as the model's `p`, which comes first, and each event's `q`."""
        numbers, sizes = values.tolist(), [len(event.values) for event in self.events]
        edges = list(accumulate(sizes, initial=len(numbers) - sum(sizes)))
        return numbers[: edges[0]], [numbers[first:last] for first, last in pairwise(edges)]

    def cross(self, arc: int, index: int, t: float, state: Array) -> bool:
        """Log a zero, in the right direction, of event `index`. True if the arc must end there."""
        event = self.events[index]
        if abs(t - self.t0[arc]) < self.instant or (event.where and not event.where(t, state)):
            return False
        self._counts[arc, index] = count = self._counts.item(arc, index) + 1
        if event.record:
            self._hits[index].append((arc, t, state.tobytes()))
        return count == event.stop

    def end(
        self, arc: int | Array | slice, t: float | Array, state: Array, reason: int | Array
    ) -> None:
        """Log the end of an arc, or of several: at the event `reason`, `ARRIVED` or `FAILED`."""
        try:
            self._t[arc], self._final[arc], self._ended[arc] = t, state, reason
        except ValueError as error:
            words = "42 numbers if `stm` is asked for, and otherwise 6"
            raise TubewayError(f"An integrator must end an arc with {words}: {error}.") from error

    def sample(self, arc: int | Array, t: Array, states: Array) -> None:
        """Log states at times `t` of one arc, or of an arc for each time, in any order."""
        self._samples.append((arc if np.ndim(arc) else np.full(len(t), arc), t, states))
        self._sampled += len(t)
        while self._max_samples and self._sampled > self._max_samples and self.density > 1:
            arcs, t, states = map(np.concatenate, zip(*self._samples, strict=True))
            kept = np.lexsort((t, arcs))[::2]
            self._samples, self._sampled = [(arcs[kept], t[kept], states[kept])], len(kept)
            self.density //= 2

    def _paths(self) -> Iterator[tuple[Array, Array]]:
        """Each arc's times and states from end to end, in forward time, with no time twice."""
        count, every = len(self.states), np.arange(len(self.states))
        logged = (every, self.t0, self.states), *self._samples, (every, self._t, self._final[:, :6])
        arc, t, states = map(np.concatenate, zip(*logged, strict=True))
        keep = np.minimum(np.abs(t - self.t0[arc]), np.abs(t - self._t[arc])) > self.instant
        keep[:count], keep[-count:] = True, self._t != self.t0
        order = keep.nonzero()[0]
        # Samples mostly come in the order flown, and then it is enough to sort them by arc.
        order = order[arc[order].argsort(kind="stable")]
        backward = self._t < self.t0
        arc, elapsed = arc[order], np.where(backward[arc], -t, t)[order]
        if ((elapsed[1:] <= elapsed[:-1]) & (arc[1:] == arc[:-1])).any():
            by_time = np.lexsort((elapsed, arc))
            distinct = np.append(True, (np.diff(elapsed[by_time]) != 0) | (np.diff(arc) != 0))
            order, arc = order[by_time][distinct], arc[distinct]
        edges = pairwise([*arc.searchsorted(every).tolist(), len(arc)])
        for (a, b), reverse in zip(edges, backward.tolist(), strict=True):
            rows = order[a:b][::-1] if reverse else order[a:b]
            yield t.take(rows), states.take(rows, axis=0)

    def _arcs(self, shape: tuple[int, ...], surfaces: dict[str, int]) -> Arcs:
        """The log, once every arc has ended."""
        if not np.isfinite(self._final).all():
            if (self._ended == UNFLOWN).any():
                raise TubewayError("The integrator left an arc without calling `Flight.end`.")
            self._ended[~np.isfinite(self._final).all(axis=1)] = FAILED
        asked = len(self.events) - len(surfaces)
        return Arcs(
            t=self._t.reshape(shape),
            states=self._final[:, :6].reshape(*shape, 6),
            stm=self._final[:, 6:].reshape(*shape, 6, 6 if self.stm else 0),
            ended=self._ended.reshape(shape),
            counts=self._counts[:, :asked].reshape(*shape, asked),
            hits=tuple(map(_sorted_hits, self._hits[:asked])),
            _model=self.model,
            _surfaces=surfaces,
        )


def _sorted_hits(hits: list[tuple[int, float, bytes]]) -> Hits:
    arcs, times, states = zip(*hits, strict=True) if hits else ((), (), ())
    arc = np.array(arcs, int)
    order = np.argsort(arc, kind="stable")
    packed = np.frombuffer(b"".join(states)).reshape(-1, 6)
    return Hits(arc[order], np.array(times, float)[order], packed[order])


class Integrator(ABC):
    """A method of integration."""

    threaded: bool = False
    """Whether `fly` may be called from several threads at once, which then share the arcs."""

    @classmethod
    def unavailable(cls) -> str | None:
        """Why it cannot run on this machine, with the remedy, or None."""
        return None

    def arcs_per_thread(self, flight: Flight) -> int:
        """The fewest arcs of a flight that repay the start of a thread, if it is `threaded`."""
        return 128

    @abstractmethod
    def fly(self, flight: Flight, arcs: Iterator[int]) -> None:
        """Fly the given arcs of a flight, as `Flight` describes."""

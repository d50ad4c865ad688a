"""heyoka's batch integrator for one form of model, and the queueing of arcs through its lanes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from tubeway import Array, Flight
from tubeway_plugins.integrators.code_cache import use_this_processors_cache
from tubeway_plugins.integrators.tracing import Equations, event_zeros, variables


@dataclass(frozen=True)
class LaneSettings:
    """The tuning of the use of heyoka's batch integrator."""

    steps_per_call: int = 128
    """The steps between looks at the lanes, so that a finished one is soon refilled."""
    series_kept: int = 256
    """The steps whose series are sampled together, which hides NumPy's cost for each call."""
    largest_unrolled: int = 1000
    """The nodes in the equations beyond which they compile far quicker as loops, in compact
    mode."""
    matrix_lanes: int = 8
    """The least batch with transition matrices. The loops of compact mode cost less for each arc in
    a batch of two vectors."""
    edge_band: float = 1e-8
    """Steps end this far on either side of an edge: more than the rounding of a date can move a
    shadow."""


SETTINGS = LaneSettings()


class EventCallback:
    """The callback of one surface. heyoka copies it, but the copy must share the same `Lanes`."""

    def __init__(self, lanes: "Lanes", directions: dict[int, int]) -> None:
        self.lanes, self.directions = lanes, directions  # of the surface's events, by index

    def __deepcopy__(self, memo: Any) -> "EventCallback":
        return self

    def __call__(self, stepper: Any, sign: int, lane: int) -> bool:
        lanes = self.lanes
        arc, t, state = lanes.arcs[lane], lanes.time.item(lane), lanes.lane_states[lane]
        last, then = lanes.crossed.get(lane, (None, 0.0))
        if last is self and abs(t - then) < lanes.flight.instant:
            return True  # heyoka 7.15 forgets every lane's cooldown when one is refilled
        lanes.crossed[lane] = self, t
        for index, direction in self.directions.items() if arc >= 0 else ():
            if direction * sign >= 0 and lanes.flight.cross(arc, index, t, state):
                lanes.stopped[lane] = index
                return False
        return True


def _continue(stepper: Any, sign: int, lane: int) -> bool:
    return True


class Lanes:
    """One compiled stepper. When an arc ends, the next takes its lane and the others fly on."""

    flight: Flight

    def __init__(
        self, equations: Equations, shapes: tuple, stm: bool, order: int, cooldown: float
    ) -> None:
        import heyoka as hy

        hy.set_logger_level_critical()
        use_this_processors_cache()
        compact = stm or sum(map(len, equations.accelerations)) > SETTINGS.largest_unrolled
        state, self.width = (
            variables(),
            max(hy.recommended_simd_size(), SETTINGS.matrix_lanes if stm else 4),
        )
        system = list(zip(state, [*state[3:], *equations.accelerations], strict=True))
        events = []
        for index, zero in enumerate(event_zeros(equations, shapes)):
            if directions := {k: shape[3] for k, shape in enumerate(shapes) if shape[4] == index}:
                sign = sum(set(directions.values())) if all(directions.values()) else 0
                sense = getattr(hy.event_direction, ("any", "positive", "negative")[sign])
                options = {"callback": EventCallback(self, directions), "direction": sense}
                events.append(hy.t_event_batch(zero, cooldown=cooldown, **options))
        # A step ends on both sides of an edge, so that in either direction of time the next one
        # starts past it, and takes the new branch.
        for beside in (
            edge + side
            for edge in equations.edges
            for side in (-SETTINGS.edge_band, SETTINGS.edge_band)
        ):
            events.append(hy.t_event_batch(beside, cooldown=cooldown, callback=_continue))

        self.stepper = hy.taylor_adaptive_batch(
            hy.var_ode_sys(system, hy.var_args.vars) if stm else system,
            np.zeros((6, self.width)),
            t_events=events,
            tol=math.exp(1 - 2 * order),
            compact_mode=compact,
        )
        self.time, self.pars, self.state = self.stepper.time, self.stepper.pars, self.stepper.state
        self.columns = list(self.state.T)
        self.lane_states = [column[:6] for column in self.columns]
        # A lane without an arc rests at a harmless state.
        self.rest = np.append(np.full(6, 0.123), np.eye(6))[: len(self.state), None]
        self.not_finite = hy.taylor_outcome.err_nf_state

    def fly(self, flight: Flight, queue: Iterator[int]) -> None:
        """Fly arcs from the queue until it is empty."""
        self.flight, self.loaded = flight, [0] * self.width  # the id of each lane's parameters
        self.series: list[tuple[Array, ...]] = []
        self.options: dict[str, Any] = {"max_steps": min(SETTINGS.steps_per_call, flight.max_steps)}
        if flight.density:
            self.options |= {"write_tc": True, "callback": self._keep_series}
        while arcs := list(islice(queue, self.width)):
            count = len(arcs)
            index = np.array(arcs + arcs[-1:] * (self.width - count))
            ends = self._load_all(arcs, index)
            self.stepper.propagate_until(self.until, **self.options)
            if not self.stopped and self.time.tolist() == ends:
                flight.end(index[:count], self.time[:count], self.state.T[:count], flight.ARRIVED)
            else:
                self._fly_and_refill(queue)
        if self.series:
            self._sample()
        del self.flight

    def _load_all(self, arcs: list[int], index: Array) -> list[float]:
        """Load all lanes at once, which costs far less than one by one, and give their ends."""
        flight, count = self.flight, len(arcs)
        starts, ends = flight.t0[index].tolist(), flight.t1[index].tolist()
        ends[count:] = starts[count:]  # a spare lane holds the last arc's start, and stands still
        self.state[:6] = flight.states.take(index, axis=0).T
        if flight.stm:
            self.state[6:] = self.rest[6:]
        self.stepper.set_time(starts)
        self.arcs, self.until = arcs + [-1] * (self.width - count), ends.copy()
        self.stopped: dict[int, int] = {}  # the event that has ended a lane's arc
        self.crossed: dict[int, tuple[EventCallback, float]] = {}  # each lane's last crossing
        if self.stepper.with_events:
            self.stepper.reset_cooldowns()
        if not flight.steady:
            for lane, (start, end) in enumerate(zip(starts, ends, strict=True)):
                self._enter_window(lane, start, end)
        elif not all(self.loaded):
            values = flight.window(starts[0], ends[0])[1]
            self.pars[:], self.loaded = values[: len(self.pars), None], [id(values)] * self.width
        return ends

    def _fly_and_refill(self, queue: Iterator[int]) -> None:
        """Fly on, giving each lane its next arc as it comes free, until all are free at once."""
        flight, arcs, until, steps = self.flight, self.arcs, self.until, [0] * self.width
        free = [lane for lane, arc in enumerate(arcs) if arc < 0]
        while True:
            times = self.time.tolist()
            for lane, (outcome, _, _, taken) in enumerate(self.stepper.propagate_res):
                if (arc := arcs[lane]) < 0:
                    continue
                steps[lane] += taken
                reason, t = self.stopped.pop(lane, None), times[lane]
                if outcome == self.not_finite or steps[lane] > flight.max_steps:
                    reason = flight.FAILED
                elif reason is None and t == until[lane]:
                    if t == (end := flight.t1.item(arc)):
                        reason = flight.ARRIVED
                    else:
                        self._enter_window(lane, t, end)
                if reason is not None:
                    flight.end(arc, t, self.columns[lane], reason)
                    arcs[lane], steps[lane] = -1, 0
                    free.append(lane)
            if max(arcs) < 0:
                return
            if free:
                self._refill(free, queue)
                free = []
            self.stepper.propagate_until(until, **self.options)

    def _refill(self, lanes: list[int], queue: Iterator[int]) -> None:
        flight, stepper = self.flight, self.stepper
        high, low = (part.tolist() for part in stepper.dtime)
        for lane in lanes:
            self.arcs[lane] = arc = next(queue, -1)
            self.crossed.pop(lane, None)
            low[lane] = 0.0
            if flight.stm or arc < 0:
                self.columns[lane][:] = self.rest[:, 0]
            if stepper.with_events:
                stepper.reset_cooldowns(lane)
            if arc >= 0:
                self.lane_states[lane][:] = flight.states[arc]
                high[lane] = flight.t0.item(arc)
                self._enter_window(lane, high[lane], flight.t1.item(arc))
            else:
                high[lane] = self.until[lane] = 0.0
                self.pars[:, lane], self.loaded[lane] = 0.5, 0
        stepper.set_dtime(high, low)

    def _enter_window(self, lane: int, t: float, end: float) -> None:
        self.until[lane], values = self.flight.window(t, end)
        if id(values) != self.loaded[lane]:
            self.pars[:, lane], self.loaded[lane] = values[: len(self.pars)], id(values)

    def _keep_series(self, stepper: Any) -> bool:
        step = (np.array(self.arcs), self.time.copy(), stepper.last_h.copy(), stepper.tc.copy())
        self.series.append(step)
        if len(self.series) == SETTINGS.series_kept:
            self._sample()
        return True

    def _sample(self) -> None:
        """Evaluate each step's series at even fractions of the step."""
        arcs, ends, sizes, series = (np.array(part) for part in zip(*self.series, strict=True))
        self.series = []
        taken = (arcs >= 0) & (sizes != 0)
        arcs, ends, sizes = arcs[taken], ends[taken], sizes[taken]
        series = series.transpose(0, 3, 2, 1)[taken]
        offsets = sizes[:, None] * np.arange(self.flight.density) / self.flight.density
        powers = np.vander(offsets.ravel(), series.shape[1], increasing=True)
        states = powers.reshape(*offsets.shape, series.shape[1]) @ series
        t = (ends - sizes)[:, None] + offsets
        self.flight.sample(arcs.repeat(self.flight.density), t.ravel(), states.reshape(-1, 6))

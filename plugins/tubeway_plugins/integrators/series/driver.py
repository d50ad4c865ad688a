"""The stepping loop of Taylor's method, in machine code that is the same for every model.

Each SIMD lane holds an arc, and takes the next row of the arc table when that arc ends. A step
calls the model's expansion, takes its length from the last two coefficients by the rule of Jorba
and Zou, looks for zeros of the events' polynomials, and sums the series. No lane reads another, so
an arc's result does not depend on which others are flown with it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from tubeway import Flight
from tubeway_plugins.integrators.machine_code import (
    Compiled,
    Pointer,
    Routine,
    Value,
    Variable,
    simd_width,
)
from tubeway_plugins.integrators.series.layout import FLYING, TERMS, Control, Field, Hit


@dataclass(frozen=True)
class DriverSettings:
    """The tuning of the stepping loop and of its search for zeros."""

    steps_per_call: int = 20_000
    """After so many steps, a small part of a second, it returns so that interrupts are heard."""
    finest_interval: float = 1e-9
    """The share of a step within which two zeros are not told apart: such a dip is rounding."""
    subdivisions: int = 500
    """The intervals after which `coarse_interval` takes over. A simple extreme needs under 100."""
    coarse_interval: float = 1e-3
    """It bounds the work at a zero of high multiplicity, where the function is flat."""
    root_iterations: int = 60
    """Newton's method takes about five. Bisection alone would reach rounding in this many."""


SETTINGS = DriverSettings()


@cache
def driver() -> Compiled:
    """The routine of the control array, the arc table, the lanes, the tape and the two logs.

    It flies each row whose status is `FLYING`, and gives 1 if some may still have that status: an
    event may end them, a log is full, or it has run for long.
    """
    return Driver().compiled(cached=True)


class Driver(Routine):
    """The loop over the steps of all lanes."""

    def __init__(self) -> None:
        super().__init__(6)
        self.width = width = simd_width()
        self.control, self.arcs, lanes, tape, self.hits, samples = self.arrays
        self.lanes, self.tape, self.samples = (x.rows(width) for x in (lanes, tape, samples))
        self.order, self.size, self.events, self.fields = (
            self.control[k].whole()
            for k in (Control.ORDER, Control.SIZE, Control.EVENTS, Control.FIELDS)
        )
        self.held, self.leaving, self.h, self.suspect = (self.scratch(width) for _ in range(4))
        """For each lane: its row or −1, whether to unload it, its step, and if it may hit zero."""
        self.next_row, self.unfinished = Variable(self, 0), Variable(self, 0.0)
        self.held[0], self.leaving[0] = -1.0, 1.0
        self.control[Control.HITS] = self.control[Control.SAMPLES] = 0.0
        steps = Variable(self, 0)
        with self.loop() as leave_if:
            with self.when(must_return := self._must_return(steps.value)):
                self.leaving[0], self.unfinished.value = 1.0, 1.0
                self.next_row.value = self.control[Control.ROWS].whole()
            with self.when((self.leaving[0] > 0.0).any()):
                with self.count(width) as lane, self.when(self.leaving.rows(1)[lane] > 0.0):
                    self._unload(lane)
                    self._load(lane)
                self.leaving[0] = 0.0
                leave_if(must_return | ~(self.held[0] >= 0.0).any())
            self._step()
            steps.value += 1
        self.returns(self.unfinished.value)

    def _must_return(self, steps: Value) -> Value:
        """Whether it has run for long, or the next step might overfill a log."""
        control = self.control
        hits = control[Control.HITS] + (self.events * self.order * self.width).real()
        samples = control[Control.SAMPLES] + control[Control.DENSITY]
        full = (hits > control[Control.HIT_ROOM]) | (samples > control[Control.SAMPLE_ROOM])
        return full | (steps >= SETTINGS.steps_per_call)

    # ---- Between the arc table and the lanes

    def _field(self, field: Any, lane: Value) -> Pointer:
        return self.lanes.rows(1) + (lane + field * self.width)

    def _unload(self, lane: Value) -> None:
        held = self.held.rows(1)
        with self.when(held[lane] >= 0.0):
            row = self.arcs + held[lane].whole() * self.fields
            with self.count(self.size + 2 * self.events + Field.STATE) as k:
                row[k] = self._field(k, lane)[0]
            held[lane] = -1.0

    def _load(self, lane: Value) -> None:
        """Give a lane the next row that has still to fly, if there is one."""
        with self.loop() as leave_if:
            leave_if((index := self.next_row.value) >= self.control[Control.ROWS].whole())
            row, self.next_row.value = self.arcs + index * self.fields, index + 1
            with self.when(row[Field.STATUS].equals(FLYING)):
                with self.when(~row[Field.TIME].equals(row[Field.UNTIL])):
                    with self.count(self.fields) as k:
                        self._field(k, lane)[0] = row[k]
                    self.held.rows(1)[lane] = index.real()
                    leave_if(True)
                row[Field.STATUS] = Flight.ARRIVED

    # ---- A step

    def _step(self) -> None:
        lanes, control = self.lanes, self.control
        self.call(control + Control.EXPANSION, control, lanes, self.tape)
        t, until, busy = lanes[Field.TIME], lanes[Field.UNTIL], self.held[0] >= 0.0
        longest = self._longest_step()
        end = (abs(until - t) <= longest).where(until, t + (until > t).where(longest, -longest))
        # The step is the exact difference of two times, so that no rounding of time builds up.
        # One that is lost in that rounding has met a singularity.
        self.h[0] = h = end.equals(t).where(math.nan, end - t)
        check = Variable(self, 0.0, self.width)  # it turns NaN with any result that is not finite
        with self.count(self.events) as event:
            check.value += 0.0 * self._check_event(event, busy)
        self._log_samples()
        with self.count(self.size // 6) as group:
            for k, x in enumerate(self._sum(6 * group, h)):
                lanes[6 * group + (Field.STATE + k)] = x
                check.value += 0.0 * x

        lanes[Field.TIME], lanes[Field.STEPS] = end, lanes[Field.STEPS] + 1.0
        failed = ~check.value.equals(0.0) | (lanes[Field.STEPS] > control[Control.MAX_STEPS])
        status = failed.where(Flight.FAILED, end.equals(until).where(1.0 * Flight.ARRIVED, FLYING))
        lanes[Field.STATUS] = status
        self.leaving[0] = (busy & ~status.equals(FLYING)).where(1.0, self.leaving[0])

    def _longest_step(self) -> Value:
        """The least radius of convergence, divided by e², which is best for the order.

        The state, the transition matrix and the events are each measured by their own size, or
        absolutely where that is below 1.
        """
        order, radius = self.order, Variable(self, 60.0, self.width)
        for first, count, top in (
            (0, 6, order),
            (6, self.size - 6, order),
            (self.size, self.events, order - 1),
        ):
            with self.when(self.alike(count)[0] > 0):
                sizes = [Variable(self, least, self.width) for least in (1.0, 0.0, 0.0)]
                with self.count(count) as k:
                    for size, n in zip(sizes, (0, top - 1, top), strict=True):
                        size.value = abs(self.tape[(k + first) * TERMS + n]).at_least(size.value)
                scale, *last = (size.value.rough_log2() for size in sizes)
                for n, size_n in zip((top - 1, top), last, strict=True):
                    radius.value = ((scale - size_n) * (1.0 / n.real())).at_most(radius.value)
        # The last term keeps the rough power from ever exceeding the true one.
        margin = (2.0 + 0.7 / (order - 1).real()) / math.log(2) + 0.087
        return (radius.value - margin).rough_exp2()

    def _sum(self, first: Any, h: Value, lane: Value | None = None) -> list[Value]:
        """Six consecutive series at a time h into the step, by Horner's rule."""
        start = self.tape + first * (TERMS * self.width)
        start = start if lane is None else (start + lane).rows(1)
        sums = [Variable(self, 0.0, h.width) for _ in range(6)]
        with self.count(self.order + 1) as k:
            terms = start + (self.order - k) * self.width
            for i, total in enumerate(sums):
                total.value = total.value * h + (terms + i * TERMS * self.width)[0]
        return [total.value for total in sums]

    def _log_samples(self) -> None:
        density = self.control[Control.DENSITY]
        with self.count(density.whole()) as k:
            h = self.h[0] * (k.real() / density)
            sample = self.samples + self.control[Control.SAMPLES].whole() * (8 * self.width)
            for row, x in enumerate([self.held[0], self.lanes[Field.TIME] + h, *self._sum(0, h)]):
                sample[row] = x
            self.control[Control.SAMPLES] += 1.0

    # ---- Events

    def _check_event(self, event: Value, busy: Value) -> Value:
        """Log an event's zeros in the step. It gives a bound on the size of its function.

        Each arc carries the sign with which its last step ended, and only a change of that sign is
        a zero. So one that falls between two steps is neither lost nor counted twice.
        """
        series, h = self.tape + (self.size + event) * (TERMS * self.width), abs(self.h[0])
        change = Variable(self, 0.0, self.width)
        with self.count(self.order - 1) as k:
            change.value = (change.value + abs(series[self.order - 1 - k])) * h
        field = self.size + event + Field.STATE
        carried = self.lanes[field]
        self.lanes[field] = side = carried.equals(0.0).where(_sign(series[0]), carried)
        suspect = busy & (side * series[0] <= change.value)
        with self.when(suspect.any()):
            self.suspect[0] = suspect.where(1.0, 0.0)
            with self.count(self.width) as lane, self.when(self.suspect.rows(1)[lane] > 0.0):
                self._find_zeros(event, lane, series.rows(1) + lane, self._field(field, lane))
        return change.value + series[0]

    def _find_zeros(self, event: Value, lane: Value, series: Pointer, side: Pointer) -> None:
        """March over a step in intervals in which the function is monotonic or cannot vanish.

        A bound on its second derivative over the whole step proves either.
        """
        h = self.h.rows(1)[lane]
        bound = Variable(self, 0.0)
        with self.count(self.order - 2) as k:
            n = self.order - 1 - k
            bound.value = bound.value * abs(h) + (n * (n - 1)).real() * abs(series[n * self.width])
        curvature = bound.value * h * h

        def function(fraction: Value) -> tuple[Value, Value]:
            value, slope = Variable(self, 0.0), Variable(self, 0.0)
            with self.count(self.order) as k:
                slope.value = slope.value * (fraction * h) + value.value
                value.value = (
                    value.value * (fraction * h) + series[(self.order - 1 - k) * self.width]
                )
            return value.value, slope.value * h

        start, span, tried, zeros = (Variable(self, x) for x in (0.0, 1.0, 0, 0))
        value, slope = Variable(self, series[0]), Variable(self, series[self.width] * h)
        with self.loop() as leave_if:
            leave_if((start.value >= 1.0) | (zeros.value >= self.order))
            tried.value += 1
            w = span.value.at_most(1.0 - start.value)
            within_budget = tried.value < SETTINGS.subdivisions
            simple = (
                (abs(slope.value) >= curvature * w)
                | (side[0] * value.value > (abs(slope.value) + 0.5 * curvature * w) * w)
                | (w <= within_budget.where(SETTINGS.finest_interval, SETTINGS.coarse_interval))
            )
            span.value = simple.where(2.0, 0.5) * w
            with self.when(simple):
                end = start.value + w
                value.value, slope.value = function(end)
                before = side[0]
                side[0] = _sign(value.value)
                with self.when(~before.equals(0.0) & (before * value.value <= 0.0)):
                    zeros.value += 1
                    direction = self.control[event + Control.DIRECTIONS]
                    with self.when(direction * before * h <= 0.0):
                        root = self._root(function, start.value, end, before)
                        self._log_hit(event, lane, root * h)
                start.value = end

    def _root(
        self, function: Callable[[Value], tuple[Value, Value]], a: Value, b: Value, before: Value
    ) -> Value:
        """The zero in a bracket, by Newton's method, which bisects when it would leave that."""
        low, high, x = Variable(self, a), Variable(self, b), Variable(self, 0.5 * (a + b))
        count = Variable(self, 0)
        with self.loop() as leave_if:
            value, slope = function(here := x.value)
            early = before * value > 0.0
            low.value, high.value = early.where(here, low.value), early.where(high.value, here)
            newton = here - value / slope
            inside = (newton >= low.value) & (newton <= high.value)
            x.value = inside.where(newton, 0.5 * (low.value + high.value))
            count.value += 1
            settled = abs(x.value - here) <= 2 * math.ulp(1.0)
            leave_if(settled | (count.value >= SETTINGS.root_iterations))
        return x.value

    def _log_hit(self, event: Value, lane: Value, h: Value) -> None:
        """Log a zero, and have the lane unloaded after this step if the zero may end its arc."""
        hit = self.hits + self.control[Control.HITS].whole() * (self.size + Hit.STATE)
        self.control[Control.HITS] += 1.0
        hit[Hit.ROW], hit[Hit.EVENT] = self.held.rows(1)[lane], event.real()
        hit[Hit.TIME] = self._field(Field.TIME, lane)[0] + h
        with self.count(self.size // 6) as group:
            for k, x in enumerate(self._sum(6 * group, h, lane)):
                hit[6 * group + (Hit.STATE + k)] = x
        remaining = self._field(self.size + self.events + event + Field.STATE, lane)
        remaining[0] -= 1.0
        with self.when(remaining[0] <= 0.0):
            self.leaving.rows(1)[lane], self.unfinished.value = 1.0, 1.0


def _sign(x: Value) -> Value:
    return (x > 0.0).where(1.0, (x < 0.0).where(-1.0, 0.0))

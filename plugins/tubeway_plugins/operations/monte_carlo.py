"""Closed-loop Monte Carlo simulation of guidance along a reference trajectory.

The reference is cut into segments, each of which begins at a control point. There, for each sample:

1. Orbit determination, if it is scheduled, estimates the deviation with a navigation error.
2. A feedback gain turns the estimate into a correction.
3. The burn is made with an execution error.
4. The sample is propagated in the full nonlinear model to the next control point.

`budget` and `station-keeping` differ only in their control points and gains. Everything is in km,
km/s and s.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tubeway import DAY_S, Arcs, Array, Context, Model, norm, propagate
from tubeway_plugins.operations.dispersions import Dispersions
from tubeway_plugins.operations.local_dynamics import Conic
from tubeway_plugins.operations.segments import Segment

BATCH_SIZE = 1000  # samples that share a stream of random numbers, and a process


@dataclass(frozen=True)
class ControlPoint:
    """The start of a segment: the orbit determination, burn and disturbance that happen there."""

    column: int
    """The column of the log in which the burn and the segment are entered."""
    tracked: bool = False
    """Whether the deviation is estimated anew. Otherwise the last estimate is carried forward."""
    conic: Conic | None = None
    """If given, the estimate is converted to curvilinear coordinates along this conic."""
    gain: Array | None = None
    """The 3 × 6 matrix that turns the estimate into a correction, if one may be made."""
    error_map: Array | None = None
    """With `BurnRules`, the matrix E for which |E δ| is the error of a deviation δ."""
    planned: Array = field(default_factory=lambda: np.zeros(3))
    """The reference's own Δv here. It is charged with the correction, and shares its error."""
    thrust_axes: Array | None = None
    """If that Δv is a piece of a thrust arc, the axes (columns) on which the engine's bias acts."""
    max_correction: float = np.inf
    """The size at which a correction saturates."""
    unloading: bool = False
    """Whether the reaction wheels are unloaded."""
    max_distance: float = np.inf
    """A sample is lost if it ends the segment farther from the reference than this."""


class BurnRules(NamedTuple):
    """Station-keeping's thresholds for skipping a burn, and its limit on the distance."""

    min_spacing: float
    min_error: float
    max_error: float
    """Below this, there is no burn while the error shrinks."""
    min_burn: float
    max_distance: float


class SampleLog(NamedTuple):
    """The history of each sample, a row each.

    The first four arrays have a column for each maneuver, which is NaN or false after a loss.
    """

    burns: Array
    """The size of the burns as made."""
    errors: Array
    """The true error, as `ControlPoint.error_map` measures it, before the burn."""
    distances: Array
    """The greatest distance from the reference. Within a segment it is by linear theory."""
    lost: Array
    """Whether the sample is lost there."""
    reasons: Array
    """Why a sample is lost, or an empty text."""
    deviations: Array
    """The deviation at the end of the last segment."""


@dataclass(frozen=True)
class MonteCarlo:
    """A simulation: the segments, the control point that begins each, and the dispersions."""

    segments: list[Segment]
    points: list[ControlPoint]
    dispersions: Dispersions
    rules: BurnRules | None = None

    def run(self, context: Context, samples: int) -> SampleLog:
        """Fly all samples, in batches. The result does not depend on the number of workers."""
        firsts, logs = range(0, samples, BATCH_SIZE), []
        batches = [(min(BATCH_SIZE, samples - first), context.rng(first)) for first in firsts]
        with context.progress("Flying the samples", samples) as advance:
            for log in context.map(lambda batch: self.fly_batch(*batch), batches):
                logs.append(log)
                advance(len(log.lost))
        return SampleLog(*map(np.concatenate, zip(*logs, strict=True)))

    def fly_batch(self, count: int, rng: np.random.Generator) -> SampleLog:
        """Fly up to `BATCH_SIZE` samples. A sample's errors do not depend on `count`."""
        batch = _Batch(self, count, rng)
        for point, segment in zip(self.points, self.segments, strict=True):
            if len(batch.alive):
                batch.maneuver(point, float(segment.model.seconds(segment.t[0])))
                batch.coast(point, segment)
        batch.log.deviations[batch.alive] = batch.deviation
        return batch.log

    def day(self, model: Model, t: Array) -> Array:
        """The days from the start of the flight to some times of a model."""
        first = self.segments[0]
        return (model.seconds(t) - first.model.seconds(first.t[0])) / DAY_S


def describe_failure(model: Model, arcs: Arcs, index: int) -> str | None:
    """A phrase such as "hits moon" if the arc `index` crashed or failed, and otherwise None."""
    if arcs.failed[index]:
        return "cannot be integrated further"
    return next((f"hits {body}" for body in model.masses if arcs.crashed(body)[index]), None)


class _Batch:
    """The state of one batch of samples in flight. `alive` indexes those not yet lost."""

    def __init__(self, plan: MonteCarlo, count: int, rng: np.random.Generator) -> None:
        self.plan, self.sigmas, self.rng = plan, plan.dispersions, rng
        shape = count, plan.points[-1].column + 1
        self.log = SampleLog._make(
            [
                *np.full((3, *shape), np.nan),
                np.zeros(shape, bool),
                np.full(count, "", object),
                np.full((count, 6), np.nan),
            ]
        )
        self.alive = np.arange(count)
        self.deviation = self.noise(6) @ self.sigmas.insertion
        self.estimate = np.zeros((count, 6))
        self.last_burn_s, self.last_error = np.full(count, -np.inf), np.zeros(count)
        # Streams of their own, so that adding one of these errors leaves the others' draws alone.
        biases, self.unloading_rng = rng.spawn(2)
        drawn = biases.standard_normal((BATCH_SIZE, 4))
        self.engine_bias, self.solar_pressure_bias = drawn[:, :3], drawn[:, 3:]

    def noise(self, size: int, rng: np.random.Generator | None = None) -> Array:
        """Standard normal numbers for each sample that is left."""
        return (rng or self.rng).standard_normal((BATCH_SIZE, size))[self.alive]

    def maneuver(self, point: ControlPoint, seconds: float) -> None:
        """Estimate each sample's deviation, then execute and log its burn."""
        alive, sigmas, at = self.alive, self.sigmas, (self.alive, point.column)
        self.log.burns[at] = np.nan_to_num(self.log.burns[at])
        if point.unloading:
            self.deviation[:, 3:] += sigmas.unloading * self.noise(3, self.unloading_rng)
        if point.tracked:
            self.estimate = self.deviation + sigmas.navigation * self.noise(6)
            if point.conic:
                self.estimate = point.conic.to_curvilinear(self.estimate)
        if point.gain is None and not point.planned.any():
            return

        correction = (
            np.zeros((len(alive), 3)) if point.gain is None else self.estimate @ point.gain.T
        )
        if np.isfinite(point.max_correction):
            correction *= (
                point.max_correction / np.maximum(norm(correction), point.max_correction)[:, None]
            )
        if point.error_map is not None and self.plan.rules:
            self.log.errors[at] = norm(self.deviation @ point.error_map.T)
            correction = self._apply_rules(correction, point.error_map, self.plan.rules, seconds)
        commanded = point.planned + correction
        if point.thrust_axes is None:
            draw = self.noise(3)
        else:
            draw = self.engine_bias[alive] @ point.thrust_axes.T
        error = sigmas.burn * norm(commanded)[:, None] * draw
        self.estimate[:, 3:] += correction
        self.deviation[:, 3:] += correction + error
        self.log.burns[at] += norm(commanded + error)

    def _apply_rules(
        self, correction: Array, error_map: Array, rules: BurnRules, seconds: float
    ) -> Array:
        """The corrections, with zero for those that the rules skip."""
        alive, error = self.alive, norm(self.estimate @ error_map.T)
        due = (seconds - self.last_burn_s[alive] >= rules.min_spacing) & (error >= rules.min_error)
        due &= (error >= self.last_error[alive]) | (error >= rules.max_error)
        due &= norm(correction) >= rules.min_burn
        correction = correction * due[:, None]
        self.last_error[alive] = norm(self.estimate @ error_map.T + correction @ error_map[:, 3:].T)
        self.last_burn_s[alive[due]] = seconds
        return correction

    def coast(self, point: ControlPoint, segment: Segment) -> None:
        """Fly the samples to the end of a segment, and drop those that are lost on the way."""
        model, at = segment.model, (self.alive, point.column)
        states = segment.perturbed_states(self.deviation)
        arcs = propagate(model, states, segment.t[0], segment.t[-1], impacts=True)
        between = np.linalg.norm(segment.transitions[1:-1, :3] @ self.deviation.T, axis=1)
        self.deviation = (arcs.states - segment.states[-1]) @ segment.axes[-1].T
        self.deviation += self.solar_pressure_bias[self.alive] * segment.response
        self.estimate = self.estimate @ segment.transitions[-1].T

        last = np.where(arcs.arrived, norm(self.deviation[:, :3]), 0.0)
        farthest = np.maximum(between.max(axis=0, initial=0.0), last)
        self.log.distances[at] = np.fmax(self.log.distances[at], farthest)
        lost = ~arcs.arrived | (last > point.max_distance)
        if rules := self.plan.rules:
            lost |= farthest > rules.max_distance
        if not lost.any():
            return
        self.log.lost[at] = lost
        for index, day in zip(
            np.flatnonzero(lost), self.plan.day(model, arcs.t[lost]), strict=True
        ):
            fault = describe_failure(model, arcs, int(index))
            distance = (farthest if rules else last)[index]
            self.log.reasons[self.alive[index]] = (
                f"It {fault} on day {day:.2f}."
                if fault
                else f"It strays {distance:,.0f} km from the reference by day {day:.2f}."
            )
        kept = ~lost
        self.alive, self.deviation = self.alive[kept], self.deviation[kept]
        self.estimate = self.estimate[kept]

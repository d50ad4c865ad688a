"""Monte Carlo samples, flown in closed loop along a reference, each with errors of its own.

At a stop a sample may be tracked, which gives an estimate of its deviation with an error. A gain
turns the estimate into a burn, the burn is made with an error, and the sample coasts in the full
model to the next stop. `budget` and `station-keeping` differ only in their stops and gains.
Everything is in km, km/s and s.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tubeway import DAY_S, Arcs, Array, Context, Model, norm, propagate
from tubeway_plugins.operations.dispersions import Dispersions
from tubeway_plugins.operations.segments import Segment
from tubeway_plugins.operations.surroundings import Conic

BATCH = 1000  # samples that share a stream of random numbers, and a process


@dataclass(frozen=True)
class Stop:
    """What happens to every sample at the start of a segment."""

    column: int
    """The column of the log in which the burn and the segment are entered."""
    tracked: bool = False
    """Whether the deviation is estimated anew. Otherwise the last estimate is carried forward."""
    conic: Conic | None = None
    """If given, that estimate is made curvilinear along this conic."""
    gain: Array | None = None
    """The 3 × 6 matrix that turns the estimate into a correction, if one may be made."""
    gauge: Array | None = None
    """With `Rules`, the matrix whose product with a deviation has the size of its error."""
    planned: Array = field(default_factory=lambda: np.zeros(3))
    """The reference's own Δv here. It is charged with the correction, and shares its error."""
    thrust_axes: Array | None = None
    """If that Δv is a piece of a thrust arc, the axes (columns) on which the engine's bias acts."""
    largest: float = np.inf
    """The size to which a correction is cut."""
    unloading: bool = False
    """Whether the reaction wheels are unloaded."""
    max_distance: float = np.inf
    """A sample is lost if it ends the segment farther from the reference than this."""


class Rules(NamedTuple):
    """When station-keeping skips a burn, and when it loses a sample between two stops."""

    spacing: float
    min_error: float
    max_error: float
    """Below this, there is no burn while the error shrinks."""
    min_burn: float
    max_distance: float


class Log(NamedTuple):
    """What befell each sample. The first four have columns, which are NaN or false after a loss."""

    burns: Array
    """The size of the burns as made."""
    errors: Array
    """The true error, as `Stop.gauge` measures it, before the burn."""
    distances: Array
    """The greatest distance from the reference. Between two stops it is by linear theory."""
    lost: Array
    """Whether the sample is lost there."""
    reasons: Array
    """Why a sample is lost, or an empty text."""
    deviations: Array
    """The deviation at the end of the last segment."""


@dataclass(frozen=True)
class MonteCarlo:
    """A flight plan: the segments, the stop that begins each, and the sizes of the errors."""

    segments: list[Segment]
    stops: list[Stop]
    dispersions: Dispersions
    rules: Rules | None = None

    def run(self, context: Context, samples: int) -> Log:
        """The log of all samples. A seed gives the same on any number of workers."""
        firsts, logs = range(0, samples, BATCH), []
        batches = [(min(BATCH, samples - first), context.rng(first)) for first in firsts]
        with context.progress("Flying the samples", samples) as advance:
            for log in context.map(lambda batch: self.flown(*batch), batches):
                logs.append(log)
                advance(len(log.lost))
        return Log(*map(np.concatenate, zip(*logs, strict=True)))

    def flown(self, count: int, rng: np.random.Generator) -> Log:
        """The log of up to `BATCH` samples. A sample's errors do not depend on the count."""
        batch = _Batch(self, count, rng)
        for stop, segment in zip(self.stops, self.segments, strict=True):
            if len(batch.alive):
                batch.maneuver(stop, float(segment.model.seconds(segment.t[0])))
                batch.coast(stop, segment)
        batch.log.deviations[batch.alive] = batch.deviation
        return batch.log

    def day(self, model: Model, t: Array) -> Array:
        """The days from the start of the flight to some times of a model."""
        first = self.segments[0]
        return (model.seconds(t) - first.model.seconds(first.t[0])) / DAY_S


def mishap(model: Model, arcs: Arcs, index: int) -> str | None:
    """The words for an arc that ended on a surface or in a failure of the integrator."""
    if arcs.failed[index]:
        return "cannot be integrated further"
    return next((f"hits {body}" for body in model.masses if arcs.crashed(body)[index]), None)


class _Batch:
    """The samples of one stream of random numbers, in flight. Lost ones leave `alive`."""

    def __init__(self, plan: MonteCarlo, count: int, rng: np.random.Generator) -> None:
        self.plan, self.sigmas, self.rng = plan, plan.dispersions, rng
        shape = count, plan.stops[-1].column + 1
        self.log = Log._make(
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
        biases, self.wheels = rng.spawn(2)
        drawn = biases.standard_normal((BATCH, 4))
        self.engine_bias, self.sunlight_bias = drawn[:, :3], drawn[:, 3:]

    def noise(self, size: int, rng: np.random.Generator | None = None) -> Array:
        """Standard normal numbers for each sample that is left."""
        return (rng or self.rng).standard_normal((BATCH, size))[self.alive]

    def maneuver(self, stop: Stop, seconds: float) -> None:
        """Track the samples, and make and log their burns."""
        alive, sigmas, at = self.alive, self.sigmas, (self.alive, stop.column)
        self.log.burns[at] = np.nan_to_num(self.log.burns[at])
        if stop.unloading:
            self.deviation[:, 3:] += sigmas.unloading * self.noise(3, self.wheels)
        if stop.tracked:
            self.estimate = self.deviation + sigmas.navigation * self.noise(6)
            if stop.conic:
                self.estimate = stop.conic.straightened(self.estimate)
        if stop.gain is None and not stop.planned.any():
            return

        correction = np.zeros((len(alive), 3)) if stop.gain is None else self.estimate @ stop.gain.T
        if np.isfinite(stop.largest):
            correction *= stop.largest / np.maximum(norm(correction), stop.largest)[:, None]
        if stop.gauge is not None and self.plan.rules:
            self.log.errors[at] = norm(self.deviation @ stop.gauge.T)
            correction = self._allowed(correction, stop.gauge, self.plan.rules, seconds)
        commanded = stop.planned + correction
        if stop.thrust_axes is None:
            draw = self.noise(3)
        else:
            draw = self.engine_bias[alive] @ stop.thrust_axes.T
        error = sigmas.burn * norm(commanded)[:, None] * draw
        self.estimate[:, 3:] += correction
        self.deviation[:, 3:] += correction + error
        self.log.burns[at] += norm(commanded + error)

    def _allowed(self, correction: Array, gauge: Array, rules: Rules, seconds: float) -> Array:
        """The corrections, with zero for those that the rules skip."""
        alive, error = self.alive, norm(self.estimate @ gauge.T)
        due = (seconds - self.last_burn_s[alive] >= rules.spacing) & (error >= rules.min_error)
        due &= (error >= self.last_error[alive]) | (error >= rules.max_error)
        due &= norm(correction) >= rules.min_burn
        correction = correction * due[:, None]
        self.last_error[alive] = norm(self.estimate @ gauge.T + correction @ gauge[:, 3:].T)
        self.last_burn_s[alive[due]] = seconds
        return correction

    def coast(self, stop: Stop, segment: Segment) -> None:
        """Fly the samples to the end of a segment, and drop those that are lost on the way."""
        model, at = segment.model, (self.alive, stop.column)
        states = segment.displaced(self.deviation)
        arcs = propagate(model, states, segment.t[0], segment.t[-1], impacts=True)
        between = np.linalg.norm(segment.transitions[1:-1, :3] @ self.deviation.T, axis=1)
        self.deviation = (arcs.states - segment.states[-1]) @ segment.axes[-1].T
        self.deviation += self.sunlight_bias[self.alive] * segment.response
        self.estimate = self.estimate @ segment.transitions[-1].T

        last = np.where(arcs.arrived, norm(self.deviation[:, :3]), 0.0)
        farthest = np.maximum(between.max(axis=0, initial=0.0), last)
        self.log.distances[at] = np.fmax(self.log.distances[at], farthest)
        lost = ~arcs.arrived | (last > stop.max_distance)
        if rules := self.plan.rules:
            lost |= farthest > rules.max_distance
        if not lost.any():
            return
        self.log.lost[at] = lost
        for index, day in zip(
            np.flatnonzero(lost), self.plan.day(model, arcs.t[lost]), strict=True
        ):
            fault = mishap(model, arcs, int(index))
            distance = (farthest if rules else last)[index]
            self.log.reasons[self.alive[index]] = (
                f"It {fault} on day {day:.2f}."
                if fault
                else f"It strays {distance:,.0f} km from the reference by day {day:.2f}."
            )
        kept = ~lost
        self.alive, self.deviation = self.alive[kept], self.deviation[kept]
        self.estimate = self.estimate[kept]

"""The stage `long-capture`: a ballistic capture through a neck that lasts for a given time.

Howell, Davis and Haapala, "Application of Periapse Maps for the Design of Trajectories Near the
Smaller Primary in Multi-Body Regimes", §4.3, pick the arrival lobe's longest-lived point by eye.
Here an evolutionary search mutates the longest-lived points, at all scales, until some last for the
whole time. Of these the least sensitive is taken, and checked with each integrator.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from pydantic import Field

from tubeway import (
    Altitude,
    Array,
    Context,
    Elites,
    Event,
    Figure,
    InputError,
    Leg,
    Length,
    PositiveDuration,
    Result,
    SolverError,
    Stage,
    Trajectory,
    evolve,
    norm,
    states_at,
    using,
)
from tubeway_plugins.keys import check_duration
from tubeway_plugins.maps.arrival_lobe import ArrivalLobe
from tubeway_plugins.maps.grid_map import MAX_DURATION
from tubeway_plugins.maps.periapse_figures import path_figure
from tubeway_plugins.maps.periapses import Neck, Periapses
from tubeway_plugins.models.checks import check_autonomous
from tubeway_plugins.phase_space.energy import AtEnergy

# The integrators of the final check, at tolerances that the search does not use.
CHECK_TOLERANCES = {"taylor": 1e-14, "dop853": 2.3e-14}


@dataclass(frozen=True)
class CaptureSettings:
    """The tuning of the evolutionary search for a long capture. Lengths are in Hill radii."""

    grid: int = 160
    """The cells along each side of the first population, a grid over the arrival lobe."""
    parents: int = 24
    """The longest-lived points that are kept in each generation."""
    offspring: int = 480
    """The points that are tried near them: twenty for each."""
    log_mutation: tuple[int, int] = (-9, -2)
    """The range of a mutation's log₁₀ size, relative to the lobe. Long-lived points lie in bands of
    every width, so all scales are tried."""
    perturbation: float = 1e-10
    """The offset that measures an arc's sensitivity. It is more than two integrators differ by
    after one revolution."""
    insensitive: float = 1e-4
    """An arc whose end that offset moves by less than this needs no improving."""
    extra_generations: int = 6
    """The generations spent on lowering the sensitivity, once an arc lasts the whole time."""
    agreement: float = 0.01
    """The distance beyond which two integrators' arcs count as different."""


SETTINGS = CaptureSettings()


@dataclass(frozen=True)
class Candidates(Elites):
    """A population of first periapses. The genes are x and y, and the cost is minus the fitness."""

    start: Array


class LongCapture(AtEnergy, Stage[Trajectory]):
    """A ballistic capture through a neck that stays near the secondary for a given time."""

    through: Neck = "L1"
    """The neck through which it arrives."""
    duration: PositiveDuration
    """How long it must stay after its first periapsis."""
    min_altitude: Altitude = Length(0.0, dimensional=False)
    """The least height above the secondary."""
    rounds: int = Field(60, ge=1, le=1000)
    """The most rounds of the search."""

    metrics: ClassVar = {
        "captured_days": "The time from passing the libration point's x to the end.",
        "confirmed_days": "The part of that time for which every integrator keeps it bound.",
        "agreement_days": "The part for which they all stay within 1% of a Hill radius of it.",
        "revolutions": "The number of periapses after the first.",
    }

    def check(self, context: Context) -> None:
        check_autonomous(context.model)
        self.check_open(context.model, self.through)
        check_duration(self.duration.of(context.model), limit=MAX_DURATION)
        if self.min_altitude.of(context.model) > context.system.hill_radius / 2:
            raise InputError("No arrival stays above half a Hill radius. Lower it.", "min_altitude")

    def run(self, context: Context) -> Result:
        model, system = context.model, context.system
        lobe = ArrivalLobe.of(model, self.jacobi_in(system), self.through)
        definition = replace(lobe.definition, duration=self.duration.of(model), revolutions=0)
        floor, ends = definition.surface + self.min_altitude.of(model), definition.exits
        if floor > definition.surface:
            ends.append(Event.sphere(system.secondary.name, floor, stop=1, record=False))

        def evaluate(starts: Array) -> Candidates:
            fitness = _fitness(definition, starts, ends, floor)
            return Candidates(starts[:, :2], -fitness, np.zeros(len(starts), int), starts)

        grid, cells, starts = lobe.sample(SETTINGS.grid)
        first = evaluate(starts)
        start = self._search(context, lobe, definition, first, evaluate)
        capture = definition.leg(start, ends)
        with context.progress("Flying it with each integrator"):
            gaps = dict(_cross_check(definition, capture, ends))
        trajectory = lobe.with_approach(capture)

        def figures() -> Iterator[Figure]:
            title = f"Captured through {self.through}"
            yield path_figure(title, definition, trajectory, start[None])
            scene = lobe.scene("How long each arrival stays", start)
            share = np.minimum(-first.cost / definition.duration, 1)
            yield scene.image(*grid.image_data(cells, share), "share of the duration", log=True)
            yield _cross_check_figure(gaps, definition.duration)

        return Result(trajectory, _metrics(lobe, start, capture, gaps), figures=figures)

    def _search(
        self,
        context: Context,
        lobe: ArrivalLobe,
        definition: Periapses,
        first: Candidates,
        evaluate: Callable[[Array], Candidates],
    ) -> Array:
        """Evolve the population `first`, and return the fittest periapsis state if it lasts."""

        def trial(genes: Array) -> Candidates:
            starts = definition.starts({"x": genes[:, 0], "y": genes[:, 1]})
            return evaluate(starts[lobe.contains(starts)])

        def mutate(parents: Candidates, count: int, rng: np.random.Generator) -> Array:
            exponents = rng.uniform(*SETTINGS.log_mutation, (count, 1))
            scales = np.ptp(lobe.contour, axis=0).max() * 10**exponents
            steps = scales * rng.normal(size=(count, 2))
            return rng.choice(parents.genes, count) + steps

        size, keep, remaining = SETTINGS.offspring, SETTINGS.parents, SETTINGS.extra_generations
        generations = evolve(trial, first, context.rng(), size=size, keep=keep, offspring=mutate)
        with context.progress("Long capture", self.rounds) as advance:
            for done, elites in enumerate(generations):
                best = -elites.cost[0] / definition.duration
                advance(min(done, 1), f"{min(best, 1):.0%} of the time")
                remaining -= best >= 1
                if best >= 2 or remaining < 0 or done == self.rounds:
                    break
        if best < 1:
            raise SolverError(
                f"The longest stay found is {best:.1%} of the duration. "
                "Shorten that, raise the Jacobi constant, or allow more rounds."
            )
        return elites.start[0]


def _fitness(definition: Periapses, starts: Array, ends: list[Event], floor: float) -> Array:
    """Each arc's lifetime. One that lasts gets up to twice that, the less sensitive it is."""
    arcs, hill_radius = definition.arcs(starts, ends), definition.system.hill_radius
    times = np.where(definition.radius(starts) > floor, arcs.t, 0.0)
    lasts, offset = times == definition.duration, SETTINGS.perturbation
    perturbed = definition.arcs(starts[lasts] + offset * hill_radius * np.eye(6)[0], ends)
    moved = norm(perturbed.states[:, :3] - arcs.states[lasts, :3]) / hill_radius
    times[lasts] *= 1 + np.minimum(SETTINGS.insensitive / np.maximum(moved, offset), 1)
    return times


def _metrics(
    lobe: ArrivalLobe, start: Array, capture: Leg, gaps: Mapping[str, tuple[Array, Array]]
) -> dict[str, float]:
    confirmed = min(t[-1] for t, _ in gaps.values())
    agreed = min(t[gap > SETTINGS.agreement].min(initial=t[-1]) for t, gap in gaps.values())
    spans = {"captured_days": capture.t[-1], "confirmed_days": confirmed, "agreement_days": agreed}
    approach, radii = lobe.time_since_neck(start), lobe.definition.radius(capture.states)
    periapses = (radii[1:-1] < radii[:-2]) & (radii[1:-1] <= radii[2:])
    days = {name: (approach + span) * capture.model.time_days for name, span in spans.items()}
    return days | {"revolutions": int(periapses.sum())}


def _cross_check_figure(gaps: Mapping[str, tuple[Array, Array]], duration: float) -> Figure:
    title = "The same start, flown by each integrator"
    figure = Figure(title, "share of the duration", "distance (Hill radii)", log_y=True)
    for name, (t, gap) in gaps.items():
        figure.line(np.column_stack([t / duration, np.maximum.accumulate(gap)])[1:], name)
    return figure.rule(y=SETTINGS.agreement, name="agreement")


def _cross_check(
    definition: Periapses, capture: Leg, ends: list[Event]
) -> Iterator[tuple[str, tuple[Array, Array]]]:
    """Propagate `capture` again with each available integrator, for as long as it stays bound.

    Yields the integrator's name, with its times and its distances from `capture` in Hill radii.
    """
    for name, tolerance in CHECK_TOLERANCES.items():
        other = None
        with suppress(InputError), using(name):
            other = replace(definition, tolerance=tolerance).leg(capture.states[0], ends)
        if other:
            gap = norm(other.states[:, :3] - states_at(capture, other.t)[:, :3])
            yield name, (other.t, gap / definition.system.hill_radius)

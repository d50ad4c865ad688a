"""The stage `long-capture`: an arrival through a neck that stays, with no burn.

Howell, Davis and Haapala, "Application of Periapse Maps for the Design of Trajectories Near the
Smaller Primary in Multi-Body Regimes", §4.3, pick the arrival lobe's longest-lived point by eye.
Here the longest-lived points are perturbed, at all scales, until some last for the whole time.
Of these the least sensitive is taken.
"""

from collections.abc import Iterator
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
from tubeway_plugins.maps.arrival_lobe import Lobe
from tubeway_plugins.maps.periapse_figures import path_figure
from tubeway_plugins.maps.periapses import Neck, Periapses
from tubeway_plugins.maps.survey import MAX_DURATION
from tubeway_plugins.models.checks import check_autonomous
from tubeway_plugins.phase_space.energy import AtEnergy

GRID = 160  # cells a side, over the arrival lobe
PARENTS, CHILDREN = 24, 480  # in each round: the points that are kept, and those tried near them
NUDGE = 1e-10  # in Hill radii: more than two integrators differ by after one revolution
CALM = 1e-4  # an arc that the nudge moves by less than this, in Hill radii, needs no improving
PATIENCE = 6  # rounds spent on a calmer arc, once one lasts
APART = 0.01  # in Hill radii: two flights no longer agree
CHECKS = {"taylor": 1e-14, "dop853": 2.3e-14}  # integrators, at tolerances that no search uses


@dataclass(frozen=True)
class Arrivals(Elites):
    """First periapses, in one niche. The genes are x and y, and the cost is minus the lifetime."""

    start: Array


class LongCapture(AtEnergy, Stage[Trajectory]):
    """An arrival through a neck that stays near the secondary for a given time."""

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
        lobe = Lobe.of(model, self.jacobi_in(system), self.through)
        rule = replace(lobe.rule, duration=self.duration.of(model), revolutions=0)
        floor, ends = rule.surface + self.min_altitude.of(model), rule.exits
        if floor > rule.surface:
            ends.append(Event.sphere(system.secondary.name, floor, stop=1, record=False))

        def lifetimes(starts: Array) -> Array:
            """The time for which each stays. For one that lasts, more the calmer it is."""
            arcs = rule.arcs(starts, ends)
            times = np.where(rule.radius(starts) > floor, arcs.t, 0.0)
            lasts = times == rule.duration
            twins = rule.arcs(starts[lasts] + NUDGE * system.hill_radius * np.eye(6)[0], ends)
            moved = norm(twins.states[:, :3] - arcs.states[lasts, :3]) / system.hill_radius
            times[lasts] *= 1 + np.minimum(CALM / np.maximum(moved, NUDGE), 1)
            return times

        def arrivals(starts: Array) -> Arrivals:
            return Arrivals(starts[:, :2], -lifetimes(starts), np.zeros(len(starts), int), starts)

        def trial(genes: Array) -> Arrivals:
            starts = rule.starts({"x": genes[:, 0], "y": genes[:, 1]})
            return arrivals(starts[lobe.holds(starts)])

        def offspring(parents: Arrivals, count: int, rng: np.random.Generator) -> Array:
            scales = np.ptp(lobe.contour, axis=0).max() * 10 ** rng.uniform(-9, -2, (count, 1))
            steps = scales * rng.normal(size=(count, 2))
            return rng.choice(parents.genes, count) + steps

        grid, cells, starts = lobe.sample(GRID)
        first, patience = arrivals(starts), PATIENCE
        bred = evolve(trial, first, context.rng(), size=CHILDREN, keep=PARENTS, offspring=offspring)
        with context.progress("Long capture", self.rounds) as advance:
            for done, elites in enumerate(bred):
                longest = -elites.cost[0] / rule.duration
                advance(min(done, 1), f"{min(longest, 1):.0%} of the time")
                patience -= longest >= 1
                if longest >= 2 or patience < 0 or done == self.rounds:
                    break
        if longest < 1:
            raise SolverError(
                f"The longest stay found is {longest:.1%} of the duration. "
                "Shorten that, raise the Jacobi constant, or allow more rounds."
            )

        start = elites.start[0]
        stay = rule.leg(start, ends)
        with context.progress("Flying it with each integrator"):
            gaps = dict(_gaps(rule, stay, ends))
        confirmed = min(t[-1] for t, _ in gaps.values())
        agreed = min(t[gap > APART].min(initial=t[-1]) for t, gap in gaps.values())
        spans = {"captured_days": stay.t[-1], "confirmed_days": confirmed, "agreement_days": agreed}
        before, trajectory = lobe.time_since_neck(start), lobe.arriving(stay)
        radii = rule.radius(stay.states)
        lowest = (radii[1:-1] < radii[:-2]) & (radii[1:-1] <= radii[2:])

        def figures() -> Iterator[Figure]:
            yield path_figure(f"Captured through {self.through}", rule, trajectory, start[None])
            scene = lobe.scene("How long each arrival stays", start)
            share = np.minimum(-first.cost / rule.duration, 1)
            yield scene.image(*grid.picture(cells, share), "share of the duration", log=True)
            title = "The same start, flown by each integrator"
            figure = Figure(title, "share of the duration", "distance (Hill radii)", log_y=True)
            for name, (t, gap) in gaps.items():
                figure.line(
                    np.column_stack([t / rule.duration, np.maximum.accumulate(gap)])[1:], name
                )
            yield figure.rule(y=APART, name="agreement")

        metrics = {name: (before + span) * model.time_days for name, span in spans.items()}
        return Result(trajectory, metrics | {"revolutions": int(lowest.sum())}, figures=figures)


def _gaps(
    rule: Periapses, stay: Leg, ends: list[Event]
) -> Iterator[tuple[str, tuple[Array, Array]]]:
    """For each integrator that runs here, its distance from `stay` for as long as it stays too."""
    for name, tolerance in CHECKS.items():
        other = None
        with suppress(InputError), using(name):
            other = replace(rule, tolerance=tolerance).leg(stay.states[0], ends)
        if other:
            gap = norm(other.states[:, :3] - states_at(stay, other.t)[:, :3])
            yield name, (other.t, gap / rule.system.hill_radius)

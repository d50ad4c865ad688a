"""Another route from a held orbit to the end, where the guess's own cannot meet its angles cheaply.

The latitude at which a free return arrives depends on its route, and with the orbit held little can
change it. But an unstable orbit has many routes home, in thin strips of its tube. The search gives
the corrected trajectory a small burn after its stay, in the final model.

1. Burns of a few random times and directions are tried over a range of sizes.
2. The size is bisected wherever two neighbouring arcs diverge, which finds strips that even
   sampling would miss.
3. The best burn for each time of arrival is varied, as in Mouret and Clune's MAP-Elites.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from tubeway import (
    Array,
    Elites,
    Event,
    Hits,
    Model,
    Node,
    Solution,
    Stay,
    Terminus,
    evolve,
    fly,
    nodes_along,
    norm,
    propagate,
    states_at,
    unit,
)


@dataclass(frozen=True)
class ReroutingSettings:
    """The tuning of the search. Times are in a libration orbit's periods, and misses in radians."""

    lines: int = 8
    """Pairs of a time and a direction. Few serve, since a burn acts mostly through the one unstable
    mode."""
    initial_sizes: int = 80
    """On each line, before any bisection."""
    max_burn: float = 0.01
    """In Hill radii per unit of time: 3 m/s at the Sun–Earth points."""
    size_range: float = 5.0
    """The sizes are spread as the sinh of up to this, since their effect is logarithmic."""
    batch: int = 300
    """Arcs in each round of bisection and in each generation."""
    bisections: int = 10
    """Rounds, which can find a strip a thousandth as wide as the first spacing."""
    generations: int = 3
    """Few serve, since the corrector does the rest."""
    niches: int = 60
    """To a period, in the time of arrival. Two arcs diverge if a periapsis differs by more than
    one."""
    parents: int = 12
    """The best niches, whose burns are varied."""
    mutation_decades: float = 3.5
    """How far below a burn's size the changes to it reach, since strips are of all widths."""
    passes: int = 6
    """The close periapses by which two arcs are compared."""
    close_hill_radii: float = 0.5
    """Within which a periapsis is close, and so no part of a libration orbit."""
    escape_hill_radii: float = 1.6
    """An arc that gets so far has left through a neck."""
    low_radii: float = 10.0
    """Times the end's radius. An arc ends after so low a pass, since chaos follows it."""
    radius_weight: float = 0.25
    """A periapsis that is e times too high is as bad as this angle."""
    burn_weight: float = 0.02
    """The miss that the largest burn counts for. It only breaks ties."""
    max_miss: float = 0.3
    """The largest miss that is worth correcting."""
    distinct: float = 0.1
    """Arrivals closer than this belong to one route."""
    tolerance: float = 1e-9
    """Of the integrator. An arc is only a guess."""
    max_steps: int = 3000
    """Of the integrator, which ends an arc that is captured."""


SETTINGS = ReroutingSettings()


@dataclass(frozen=True)
class Arrivals(Elites):
    """Close periapses. The genes are a burn's time and its vector, and the cost is the miss."""

    t: Array


def _offspring(elites: Arrivals, count: int, rng: np.random.Generator) -> Array:
    """Mutations of the best burns: at the same times, and in proportion to their sizes."""
    genes = rng.choice(elites.genes[: SETTINGS.parents], count)
    steps = norm(genes[:, 1:])[:, None] * 10 ** rng.uniform(
        -SETTINGS.mutation_decades, 0, (count, 1)
    )
    genes[:, 1:] += steps * rng.normal(size=(count, 3)) / 2
    return genes


@dataclass(frozen=True)
class Rerouting:
    """A search from `base`, a true trajectory that holds `stay` but lacks the angles of `end`.

    The end is at the secondary of the orbit's system.
    """

    base: Solution
    stay: Stay
    end: Terminus
    max_duration: float

    def guesses(self, rng: np.random.Generator) -> Iterator[tuple[float, list[Node]]]:
        """Distinct routes, the best first: each one's miss in radians, and all its nodes."""
        first = self._bisect(rng).fittest()
        if not len(first):
            return
        generations = evolve(
            lambda g: self._arrivals(g)[0], first, rng, size=SETTINGS.batch, offspring=_offspring
        )
        elites = next(islice(generations, SETTINGS.generations, None))
        taken: list[float] = []
        for miss, arrival, genes in zip(elites.cost, elites.t, elites.genes, strict=True):
            if miss < SETTINGS.max_miss and all(
                abs(arrival - t) > SETTINGS.distinct * self._period for t in taken
            ):
                taken.append(arrival)
                yield float(miss), self._nodes(genes[None], arrival)

    def _bisect(self, rng: np.random.Generator) -> Arrivals:
        """The arrivals from burns along some lines. The earliest divergence is bisected first."""
        times, directions = (
            rng.uniform(*self._burn_times, SETTINGS.lines),
            unit(rng.normal(size=(SETTINGS.lines, 3))),
        )
        line, level = np.empty(0, int), np.empty(0)
        new_line = np.arange(SETTINGS.lines).repeat(SETTINGS.initial_sizes)
        new_level = np.tile(
            np.linspace(-SETTINGS.size_range, SETTINGS.size_range, SETTINGS.initial_sizes),
            SETTINGS.lines,
        )
        passes, arrivals = np.empty((0, SETTINGS.passes)), []
        for _ in range(1 + SETTINGS.bisections):
            sizes = self._max_burn * np.sinh(new_level) / np.sinh(SETTINGS.size_range)
            rows, more = self._arrivals(
                np.c_[times[new_line], sizes[:, None] * directions[new_line]]
            )
            arrivals.append(rows)
            line, level, passes = (
                np.r_[line, new_line],
                np.r_[level, new_level],
                np.r_[passes, more],
            )
            order = np.lexsort((level, line))
            line, level, passes = line[order], level[order], passes[order]

            apart = ~np.isclose(
                passes[:-1], passes[1:], rtol=0, atol=self._period / SETTINGS.niches
            )
            apart &= (np.diff(line) == 0)[:, None]
            divergence = np.where(apart, np.minimum(passes[:-1], passes[1:]), np.inf).min(axis=1)
            split = np.argsort(divergence, kind="stable")[
                : min(SETTINGS.batch, apart.any(axis=1).sum())
            ]
            if not len(split):
                break
            new_line, new_level = line[split], (level[split] + level[split + 1]) / 2
        return Arrivals.joined(*arrivals)

    @property
    def _model(self) -> Model:
        return self.stay.model

    @cached_property
    def _scales(self) -> tuple[float, float]:
        """The Hill radius and the system's unit of time, in the model's units."""
        system, model = self.stay.orbit.system, self._model
        assert system
        return system.hill_radius * system.length_km / model.length_km, system.time_s / model.time_s

    @property
    def _max_burn(self) -> float:
        return SETTINGS.max_burn * self._scales[0] / self._scales[1]

    @property
    def _period(self) -> float:
        """The period, roughly, of any orbit near a collinear point."""
        return np.pi * self._scales[1]

    @cached_property
    def _burn_times(self) -> tuple[float, float]:
        """The range of the burn's time: after the stay, and well before the arrival."""
        first = float(self.stay.leg(self.base.nodes).t[-1])
        return first, first + min(self._period, (self.base.nodes[-1].t - first) / 2)

    def _departures(self, genes: Array) -> Array:
        """The states just after the burns. A row of `genes` is a burn's time and its vector."""
        states = np.empty((len(genes), 6))
        for leg in self.base.trajectory.legs:
            if (own := (genes[:, 0] >= leg.t[0]) & (genes[:, 0] <= leg.t[-1])).any():
                states[own] = states_at(leg, genes[own, 0])
        return states + np.c_[np.zeros((len(genes), 3)), genes[:, 1:]]

    def _arrivals(self, genes: Array) -> tuple[Arrivals, Array]:
        """The close periapses after some burns, and the times of the first few by arc."""
        model, body, nodes, hill = self._model, self.end.body, self.base.nodes, self._scales[0]
        latest = min(nodes[0].t + self.max_duration, nodes[-1].t + self._period, model.span[1])
        low = SETTINGS.low_radii * self.end.radius_km(model) / model.length_km
        events = [Event.periapsis(body)]
        events += [
            Event.sphere(body, r, direction=1, stop=1)
            for r in (low, SETTINGS.escape_hill_radii * hill)
        ]
        hits = propagate(
            model,
            self._departures(genes),
            genes[:, 0],
            latest,
            events=events,
            tolerance=SETTINGS.tolerance,
            max_steps=SETTINGS.max_steps,
        ).hits[0]
        km = norm(model.relative(body, hits.t, hits.states)[:, :3])
        kept = km < SETTINGS.close_hill_radii * hill * model.length_km
        hits = Hits(*(column[kept] for column in hits))

        passes, early = (
            np.full((len(genes), SETTINGS.passes), np.inf),
            hits.number <= SETTINGS.passes,
        )
        passes[hits.arc[early], hits.number[early] - 1] = hits.t[early]
        miss = self._miss(hits.t, hits.states)
        miss += SETTINGS.burn_weight * norm(genes[hits.arc, 1:]) / self._max_burn
        niches = np.floor(hits.t * SETTINGS.niches / self._period).astype(int)
        return Arrivals(genes[hits.arc], miss, niches, hits.t), passes

    def _miss(self, t: Array, states: Array) -> Array:
        """How far some periapses are from the end's, in radians. A longitude costs nothing."""
        model, end = self._model, self.end
        r, v = np.split(model.relative(end.body, t, states), 2, axis=-1)
        pole, miss = model.pole(end.body, t), np.abs(np.log(norm(r) / end.radius_km(model)))
        # On a near-parabolic path the true anomaly is twice the flight-path angle.
        anomaly = 2 * end.flight_path_angle.value if end.flight_path_angle else 0.0
        direction, miss = (
            np.cos(anomaly) * unit(r) + np.sin(anomaly) * unit(v),
            SETTINGS.radius_weight * miss,
        )
        if end.latitude:
            miss += np.abs(np.arcsin(np.vecdot(direction, pole)) - end.latitude.value)
        if end.inclination:
            miss += np.abs(np.arccos(np.vecdot(unit(np.cross(r, v)), pole)) - end.inclination.value)
        if end.daylight:
            sun = unit(model.relative(end.body, t, model.state_of("sun", t))[:, :3])
            miss += np.maximum(-np.arcsin(np.vecdot(direction, sun)), 0.0)
        return miss

    def _nodes(self, genes: Array, arrival: float) -> list[Node]:
        """The nodes of the base up to a burn, and of the arc from there to an arrival."""
        t = genes[0, 0]
        arc = fly(self._model, self._departures(genes), t, arrival, tolerance=SETTINGS.tolerance)
        first, *rest = nodes_along(arc)
        return [*(node for node in self.base.nodes if node.t < t), replace(first, burn=True), *rest]

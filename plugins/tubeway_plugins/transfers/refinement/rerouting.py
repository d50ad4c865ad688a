"""Another way from a held orbit to the end, where the guess's own cannot meet its angles cheaply.

The latitude at which a free return arrives belongs to its route, and with the orbit held little can
change it. But an unstable orbit has many routes home, in thin strips of its tube. They are found by
giving the corrected trajectory a slight burn after its stay, in the final model. The burn's size is
bisected wherever two neighbouring arcs part ways, which finds strips that even sampling would miss.
The best arc for each time of arrival is then varied, as in Mouret and Clune's MAP-Elites.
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

LINES, FIRST_SIZES = 8, 80  # burns of one time and direction, and their sizes before any bisection
ARCS, BISECTIONS, GENERATIONS = 300, 10, 3  # in a round, and the rounds of each kind
NICHES = 60  # to each period of the orbit, in the time of arrival
ELITES = 12  # the niches that are varied
LARGEST_BURN = 0.01  # in Hill radii per unit of time: 3 m/s at the Sun–Earth points
SIZE_RANGE = (
    5.0  # the sizes are spread as the sinh of up to this, since their effect is logarithmic
)
STEP_DECADES = 3.5  # how far below an elite's burn the changes to it reach
PASSES, CLOSE = 6, 0.5  # an arc is known by this many periapses within this many Hill radii
FARTHEST = 1.6  # Hill radii; an arc that gets so far has left through a neck
LOW = 10.0  # times the end's radius; an arc ends after so low a pass, as chaos follows it
RADIUS_WEIGHT = 0.25  # a periapsis that is e times too high is as bad as this angle, in radians
NEAR_ENOUGH = 0.3  # the largest miss that is worth correcting
UNLIKE = 0.1  # of the period, between the arrivals of two routes
TOLERANCE, MOST_STEPS = 1e-9, 3000  # of an arc, which is only a guess


@dataclass(frozen=True)
class Arrivals(Elites):
    """Close periapses. The genes are a burn's time and its vector, and the cost is the miss."""

    t: Array


def _offspring(elites: Arrivals, count: int, rng: np.random.Generator) -> Array:
    """The best burns at the same times, each changed in proportion to its own size."""
    genes = rng.choice(elites.genes[:ELITES], count)
    steps = norm(genes[:, 1:])[:, None] * 10 ** rng.uniform(-STEP_DECADES, 0, (count, 1))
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
        """Unlike routes, the best first: each one's miss in radians, and all its nodes."""
        first = self._bisected(rng).fittest()
        if not len(first):
            return
        bred = evolve(lambda g: self._arrivals(g)[0], first, rng, size=ARCS, offspring=_offspring)
        elites = next(islice(bred, GENERATIONS, None))
        taken: list[float] = []
        for miss, arrival, genes in zip(elites.cost, elites.t, elites.genes, strict=True):
            if miss < NEAR_ENOUGH and all(abs(arrival - t) > UNLIKE * self._period for t in taken):
                taken.append(arrival)
                yield float(miss), self._nodes(genes[None], arrival)

    def _bisected(self, rng: np.random.Generator) -> Arrivals:
        """The arrivals from burns along some lines. Arcs that part soonest are bisected first."""
        times, ways = rng.uniform(*self._burn_times, LINES), unit(rng.normal(size=(LINES, 3)))
        line, place = np.empty(0, int), np.empty(0)
        new_line = np.arange(LINES).repeat(FIRST_SIZES)
        new_place = np.tile(np.linspace(-SIZE_RANGE, SIZE_RANGE, FIRST_SIZES), LINES)
        passes, arrivals = np.empty((0, PASSES)), []
        for _ in range(1 + BISECTIONS):
            sizes = self._largest * np.sinh(new_place) / np.sinh(SIZE_RANGE)
            rows, more = self._arrivals(np.c_[times[new_line], sizes[:, None] * ways[new_line]])
            arrivals.append(rows)
            line, place, passes = (
                np.r_[line, new_line],
                np.r_[place, new_place],
                np.r_[passes, more],
            )
            order = np.lexsort((place, line))
            line, place, passes = line[order], place[order], passes[order]

            apart = ~np.isclose(passes[:-1], passes[1:], rtol=0, atol=self._period / NICHES)
            apart &= (np.diff(line) == 0)[:, None]
            parting = np.where(apart, np.minimum(passes[:-1], passes[1:]), np.inf).min(axis=1)
            split = np.argsort(parting, kind="stable")[: min(ARCS, apart.any(axis=1).sum())]
            if not len(split):
                break
            new_line, new_place = line[split], (place[split] + place[split + 1]) / 2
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
    def _largest(self) -> float:
        return LARGEST_BURN * self._scales[0] / self._scales[1]

    @property
    def _period(self) -> float:
        """About that of any orbit near a collinear point."""
        return np.pi * self._scales[1]

    @cached_property
    def _burn_times(self) -> tuple[float, float]:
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
        low = LOW * self.end.radius_km(model) / model.length_km
        events = [Event.periapsis(body)]
        events += [Event.sphere(body, r, direction=1, stop=1) for r in (low, FARTHEST * hill)]
        hits = propagate(
            model,
            self._departures(genes),
            genes[:, 0],
            latest,
            events=events,
            tolerance=TOLERANCE,
            max_steps=MOST_STEPS,
        ).hits[0]
        km = norm(model.relative(body, hits.t, hits.states)[:, :3])
        kept = km < CLOSE * hill * model.length_km
        hits = Hits(*(column[kept] for column in hits))

        passes, early = np.full((len(genes), PASSES), np.inf), hits.number <= PASSES
        passes[hits.arc[early], hits.number[early] - 1] = hits.t[early]
        miss = self._miss(hits.t, hits.states)
        miss += 0.02 * norm(genes[hits.arc, 1:]) / self._largest  # among equals, the cheaper
        niches = np.floor(hits.t * NICHES / self._period).astype(int)
        return Arrivals(genes[hits.arc], miss, niches, hits.t), passes

    def _miss(self, t: Array, states: Array) -> Array:
        """How far some periapses are from the end's, in radians. A longitude costs nothing."""
        model, end = self._model, self.end
        r, v = np.split(model.relative(end.body, t, states), 2, axis=-1)
        pole, miss = model.pole(end.body, t), np.abs(np.log(norm(r) / end.radius_km(model)))
        # On a near-parabolic path the true anomaly is twice the flight-path angle.
        anomaly = 2 * end.flight_path_angle.value if end.flight_path_angle else 0.0
        place, miss = np.cos(anomaly) * unit(r) + np.sin(anomaly) * unit(v), RADIUS_WEIGHT * miss
        if end.latitude:
            miss += np.abs(np.arcsin(np.vecdot(place, pole)) - end.latitude.value)
        if end.inclination:
            miss += np.abs(np.arccos(np.vecdot(unit(np.cross(r, v)), pole)) - end.inclination.value)
        if end.daylight:
            sun = unit(model.relative(end.body, t, model.state_of("sun", t))[:, :3])
            miss += np.maximum(-np.arcsin(np.vecdot(place, sun)), 0.0)
        return miss

    def _nodes(self, genes: Array, arrival: float) -> list[Node]:
        t = genes[0, 0]
        arc = fly(self._model, self._departures(genes), t, arrival, tolerance=TOLERANCE)
        first, *rest = nodes_along(arc)
        return [*(node for node in self.base.nodes if node.t < t), replace(first, burn=True), *rest]

"""Arcs that nearly make a transfer, with estimates of their cost, and the niches that they fill."""

from dataclasses import dataclass
from math import inf
from typing import Self

import numpy as np

from tubeway.design.arcs import GENES, Gene, Points
from tubeway.design.elites import Elites, rank_weights
from tubeway.design.hops import Hop, whole_cycles
from tubeway.space.arrays import Array, norm, unit


@dataclass(frozen=True)
class MatchSettings:
    """How a near miss is priced, and how finely the niches divide the matches."""

    gap_price: float = 0.7
    """In typical speeds: that of a gap in position as long as the distance from the centre."""
    delay_price: float = 2.0
    """In typical speeds: that of a miss in time as long as the flight. It takes two burns."""
    grazing: float = 0.9
    """Of the least distance from a body. A pass that is no lower can be lifted by screening."""
    duration_bins: int = 24
    """Even in the square root of the flight time, since the cost falls fastest at first."""
    date_bins: int = 10
    """Across the window. Families that use the Sun come and go within a tenth of a month."""
    place_bins: int = 6
    """Around an end, which tells apart arcs that leave it in different directions."""
    quicker: float = 0.3
    """The share of the offspring that goes to the front of cost against time."""


SETTINGS = MatchSettings()


@dataclass(frozen=True)
class Matches(Elites):
    """Possible transfers, with `cost` in m/s. Their second axis is the start, then the end."""

    midcourse_m_s: Array
    end_index: Array
    """Which of the side's ends it is."""
    t: Array
    """The time there, on the clock of the arc that was flown."""
    shift: Array
    """What is added to that clock, which changes nothing in the model."""
    meet: Array
    """The time to which the arc is used. At a terminus that was aimed at, that of the lever."""
    states: Array
    """The end's own."""
    phase: Array
    assist: Array
    """The index among `Hop.bodies` of a moon whose flyby was aimed at too, or else −1."""
    flyby: Array
    """The state there, at the time at which the arc is met."""

    @property
    def dates(self) -> Array:
        """The times of the two ends."""
        return self.t + self.shift

    @property
    def duration(self) -> Array:
        """The flight time."""
        return np.diff(self.dates)[:, 0]

    def _selection_weights(self) -> Array:
        ranks = np.argsort(np.argsort(above_front(self.cost, self.duration), kind="stable"))
        by_cost = super()._selection_weights()
        return (1 - SETTINGS.quicker) * by_cost + SETTINGS.quicker * rank_weights(ranks)

    def unrelated(self, count: int) -> Self:
        """Up to `count` of the cheapest, of which no two share an arc."""
        order = np.argsort(self.cost, kind="stable")[: np.isfinite(self.cost).sum()]
        used, rows = set[float](), list[int]()
        # The gene of its place names an arc, and those that repeat it with a burn at a pass.
        names = self.genes[:, Gene.PLACE :: GENES]
        while len(order) and len(rows) < count:
            head, order = np.split(order, [count])
            for row, arcs in zip(head, names[head].tolist(), strict=True):
                if used.isdisjoint(arcs):
                    used.update(arcs)
                    rows.append(row)
            order = order[~np.isin(names[order], list(used)).any(axis=1)]
        return self[np.array(rows[:count], int)]


def above_front(cost: Array, duration: Array) -> Array:
    """How much dearer each row is than the cheapest that takes no longer."""
    order, excess = np.argsort(duration, kind="stable"), np.empty(len(cost))
    excess[order] = cost[order] - np.minimum.accumulate(cost[order])
    return excess


def priced_coordinates(seen: Array, speed_m_s: float) -> Array:
    """Coordinates, four of place and four of velocity, in which a distance is a price in m/s.

    Near a body a turn of the velocity is priced at the typical speed, since it can be made far off.
    """
    r, v = seen[:, :3], 1e3 * seen[:, 3:]
    place = SETTINGS.gap_price * speed_m_s * np.c_[unit(r), np.log(norm(r))]
    slow = np.minimum(norm(v), speed_m_s)
    return np.c_[place, slow[:, None] * unit(v), norm(v) - slow]


def delay_m_s(share: Array, speed_m_s: Array | float) -> Array:
    """The price of a miss in time, given as a share of the flight."""
    return SETTINGS.delay_price * speed_m_s * share


def lateness_m_s(hop: Hop, dates: Array, speed_m_s: Array | float) -> Array:
    """The price of bringing some first and last times within a hop's bounds."""
    return delay_m_s(hop.lateness(*dates.T) / np.diff(dates)[:, 0], speed_m_s)


def into_first_cycle(hop: Hop, t: Array) -> Array:
    """The shift that brings times into the hop's first cycle."""
    middle = hop.departure[0] + (hop.cycle / 2 if hop.cycle < inf else 0.0)
    return whole_cycles(middle - t, hop.cycle)


def apse_distances_km(hop: Hop, points: Points) -> Array:
    """Each apse's distance from its own body. That of any other point is infinite."""
    distances = np.full(len(points), inf)
    for index, name in enumerate(hop.bodies):
        own = points.body == index
        distances[own] = norm(hop.model.relative(name, points.t[own], points.states[own])[:, :3])
    return distances


def usable(hop: Hop, points: Points, distances_km: Array) -> Array:
    """Which points come before any pass that is too low, and after the apses that are asked for.

    Where two sides are matched the point itself must be high enough, and the apses may come later.
    """
    matched = len(hop.senses) == 2
    floors = np.array([hop.floors_km.get(name, 0.0) for name in hop.bodies])
    low = distances_km < SETTINGS.grazing * floors[points.body]
    found = (count_before(points, low) == 0) & ~(low & matched)
    if (wanted := hop.apse_constraint) and not matched:
        counts = points.body == hop.bodies.index(wanted.body)
        counts &= points.is_periapsis == (wanted.apse == "periapsis")
        counts[counts] = wanted.test(points.t[counts], points.states[counts])
        found &= count_before(points, counts) >= wanted.count
    return found & np.isfinite(points.states).all(axis=1)


def count_before(points: Points, flags: Array) -> Array:
    """For each point, how many earlier ones of its arc are flagged."""
    counts = np.cumsum(flags) - flags
    starts = np.where(np.diff(points.arc, prepend=-1), counts, 0)
    return counts - np.maximum.accumulate(starts)


def duration_bins(duration: Array, longest: float) -> Array:
    """The bin of each flight time."""
    return np.sqrt(duration.clip(0, longest) / longest) * SETTINGS.duration_bins // 1


def niches(
    hop: Hop, dates: Array, end_index: Array, genes: Array, *kinds: tuple[Array, int]
) -> Array:
    """One number for the bins of flight time, date, ends and places, and any kinds of so many."""
    longest, (first, last) = hop.duration[1], hop.times(1)
    width = max((last - first) / SETTINGS.date_bins, longest / SETTINGS.duration_bins / 2)
    bins = [
        ((dates[:, 0].clip(first, last) - first) / width, SETTINGS.date_bins + 1),
        (end_index @ [len(hop.ends), 1], len(hop.starts) * len(hop.ends)),
        *((SETTINGS.place_bins * g, SETTINGS.place_bins) for g in genes[:, Gene.PLACE :: GENES].T),
    ]
    niche = duration_bins(np.diff(dates)[:, 0], longest)
    for kind, count in (*bins, *kinds):
        niche = niche * count + kind // 1
    return np.nan_to_num(niche).astype(int)

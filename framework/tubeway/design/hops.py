"""A hop from one end to the next, and the arcs that fly from either."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, log, pi
from typing import Any, Literal

import numpy as np

from tubeway.design.ends import End, EndSamples, SamplingHints, hill
from tubeway.design.rows import Rows
from tubeway.design.terminus_end import AtTerminus
from tubeway.numerics.events import Event
from tubeway.numerics.flow import _run
from tubeway.space.arrays import Array, norm, unit
from tubeway.space.leg import Leg
from tubeway.space.model import Model, Terms

GENES = 9  # of an arc: which end, the time, five for the end, and two for a burn at a periapsis
VARIANT, FLYBY = 0, 7  # the genes that are choices: which end, and at which periapsis
TOLERANCE = 1e-7  # an arc is only a guess, and is flown again the same way
OVERTIME = 1.15  # an arc flies this share of its time, since screening can shorten a transfer
UNPOWERED = 0.9  # the share of the random arcs that have no burn at a periapsis
COASTING = 0.4  # the share of the arcs along a tube that have no burn on it
GENTLER = 0.7  # of the gene for that burn's size, so that it is at most a quarter of an end's
PASSES = 8  # the last periapsis of a body at which one may be
LOW = 0.2  # of a Hill radius, and of the distance between the ends: a pass that is worth a burn
RETRIED = 0.4  # as many arcs again, at most, are flown with a burn at such a pass
STEPS = 500, 15  # an arc's most, at least and for each unit of time; then it is stuck at a body
TICKS = 16  # in the longest flight: the times at which arcs of both ends are compared
SPHERES = 1.7  # the ratio of the radii at which they are, where time does not matter
SECTION = -1  # the `body` of a point that is no apse


@dataclass(frozen=True)
class ApseConstraint:
    """Something that a transfer must do on the way, told by its apses about a body."""

    key: str
    """What an error calls it."""
    body: str
    """The body."""
    apse: Literal["periapsis", "apoapsis"]
    """Which of its apses may count."""
    test: Callable[[Array, Array], Array]
    """From n times and states of apses to whether each counts."""
    count: int = 1
    """How many must."""


@dataclass(frozen=True)
class Points(Rows):
    """Apses and crossings of sections, by arc and then in the order flown."""

    arc: Array
    t: Array
    states: Array
    body: Array
    """The index among `Hop.bodies` of the body whose apse it is, or `SECTION`."""
    lowest: Array
    """Whether it is a periapsis."""


@dataclass(frozen=True)
class Cloud:
    """Arcs from one side of a hop."""

    genes: Array
    t: Array
    samples: EndSamples
    burn_t: Array
    """The time of each arc's burn at a periapsis, or NaN."""
    burn_m_s: Array
    points: Points
    legs: list[list[Leg]]
    """If they were asked for, each arc's coasts in the order flown."""

    def beside(self, other: "Cloud") -> "Cloud":
        """These arcs, then the other's, with no legs."""
        later = replace(other.points, arc=other.points.arc + len(self.t))
        keys = "genes", "t", "burn_t", "burn_m_s"
        arrays = {key: np.concatenate([getattr(self, key), getattr(other, key)]) for key in keys}
        samples, points = (
            EndSamples.joined(self.samples, other.samples),
            Points.joined(self.points, later),
        )
        return Cloud(samples=samples, points=points, legs=[], **arrays)


@dataclass(frozen=True, eq=False)
class Hop:
    """A part of a route with no stop on the way. Its times are bounded in the model's units."""

    model: Model
    starts: tuple[End, ...]
    ends: tuple[End, ...]
    departure: tuple[float, float]
    arrival: tuple[float, float]
    duration: tuple[float, float]
    cycle: float
    """A shift in time that changes nothing: zero if any does so, and infinite if none."""
    floors_km: Mapping[str, float]
    burns: int
    apse_constraint: ApseConstraint | None = None

    def side(self, sense: int) -> tuple[End, ...]:
        """The ends from which arcs fly forward (1) or backward (−1)."""
        return self.starts if sense > 0 else self.ends

    @cached_property
    def senses(self) -> tuple[int, ...]:
        """Which ways arcs fly. None do from a terminus that can be aimed at instead."""
        first, last = self.starts[0], self.ends[0]
        if isinstance(first, AtTerminus) and isinstance(last, AtTerminus):
            sizes = [(self.model.body(end.center).gm, end._radii_km[0]) for end in (first, last)]
            return (1,) if sizes[0] < sizes[1] else (-1,)
        return (
            (-1,)
            if isinstance(first, AtTerminus)
            else (1,)
            if isinstance(last, AtTerminus)
            else (1, -1)
        )

    @cached_property
    def bodies(self) -> list[str]:
        """The bodies whose passes matter: the ends', what lies between them, and their moons."""
        masses = self.model.masses
        homes = {end.center for end in (*self.starts, *self.ends)}
        homes |= {self.apse_constraint.body} if self.apse_constraint else set()
        planets = {masses[name].parent for name in homes} & masses.keys() - {"sun"}
        homes |= {name for name in planets if name}
        return [n for n, b in masses.items() if n in homes or b.parent in homes - {"sun"}]

    @cached_property
    def center(self) -> str:
        """The body about which the arcs of both sides are compared."""
        homes = {self.model.body(side[0].center) for side in (self.starts, self.ends)}
        heavy, *light = sorted(homes, key=lambda body: -body.gm)
        siblings = light and light[0].parent == heavy.parent and heavy.parent in self.model.masses
        return (siblings and heavy.parent) or heavy.name

    def times(self, sense: int) -> tuple[float, float]:
        """The range of times from which arcs fly."""
        if self.cycle < inf:
            return self.departure[0], self.departure[0] + self.cycle
        return self.departure if sense > 0 else self.arrival

    @cached_property
    def crossing(self) -> SamplingHints:
        """That of the start."""
        model, genes = self.model, np.linspace(0.05, 0.95, 10)[:, None].repeat(5, axis=1)
        places = []
        for sense in (1, -1):
            t, end = np.full(len(genes), sum(self.times(sense)) / 2), self.side(sense)[0]
            own = end.sample(t, genes, SamplingHints(sense, 1.0, 0.0, False, False)).states
            places.append(model.relative(self.center, t, own)[:, :3])
        distance_km = float(np.median(norm(places[0][:, None] - places[1])))
        level = not model.field(t, own * [1, 1, 0, 1, 1, 0])[:, 5].any() and not model.has_dates
        planar = level and all(end.planar for end in (*self.starts, *self.ends))
        return SamplingHints(
            1, distance_km, distance_km / self.duration[1] / model.time_s, planar, self.burns > 0
        )

    def lateness(self, first: Array, last: Array) -> Array:
        """By how much the times of some transfers miss their bounds."""
        misses = [(last - first, self.duration)]
        misses += [(first, self.departure), (last, self.arrival)] * (self.cycle == inf)
        return np.max([np.abs(t - t.clip(*bounds)) for t, bounds in misses], axis=0)

    def variants(self, sense: int, genes: Array) -> Array:
        """Which of a side's ends each row of genes is on."""
        return (genes[:, VARIANT] * len(self.side(sense))).astype(int)

    def fly(self, sense: int, genes: Array, density: int = 0) -> Cloud:
        """The arcs for rows of `GENES` numbers. With a `density` their legs are kept too."""
        t = np.interp(genes[:, 1], [0, 1], self.times(sense))
        samples = self._sampled(sense, t, genes)
        until = t + sense * OVERTIME * self.duration[1]
        if self.cycle == inf:
            slack = (OVERTIME - 1) * self.duration[1]
            last = self.arrival[1] + slack if sense > 0 else self.departure[0] - slack
            until = (sense * np.minimum(sense * until, sense * last)).clip(*self.model.span)
        slots = (genes[:, FLYBY] - UNPOWERED) / (1 - UNPOWERED) * len(self.bodies) * PASSES
        body, number = np.divmod(np.floor(slots).astype(int), PASSES)
        number = (1 + number) * (body >= 0) * (self.burns > 0)

        legs: list[list[Leg]] = [[] for _ in t]
        parts: list[Points] = []
        burn_t, burn_m_s = np.full(len(t), np.nan), np.zeros(len(t))
        end = self.side(sense)[0]
        # An arc that leaves along a tube has the genes of its end's burn to spare for one later on.
        later = (number == 0) & (samples.dv_m_s == 0) & (genes[:, 3] > COASTING)
        later &= self.burns > 0 and not isinstance(end, AtTerminus)
        plain, own = (number == 0) & ~later, np.flatnonzero(later)
        going = [(np.flatnonzero(plain), t[plain], samples.transfer_states[plain])]
        if len(own):
            pause = t + genes[:, FLYBY + 1] * (until - t)
            arcs = self._flown(
                own, t[own], samples.transfer_states[own], pause, self._events, density, parts, legs
            )
            own, times, states = own[arcs.arrived], arcs.t[arcs.arrived], arcs.states[arcs.arrived]
            burn = np.c_[(genes[own, 3] - COASTING) / (1 - COASTING) * GENTLER, genes[own, 4:6]]
            after = end._burned(times, states, burn, self.crossing, times)
            burn_t[own], burn_m_s[own] = times, after.dv_m_s
            going.append((own, times, after.transfer_states))
        for index, count in sorted({*zip(body[number > 0], number[number > 0], strict=True)}):
            own, events = np.flatnonzero((body == index) & (number == count)), list(self._events)
            events[2 * index] = replace(events[2 * index], stop=int(count))
            arcs = self._flown(
                own, t[own], samples.transfer_states[own], until, events, density, parts, legs
            )
            there = arcs.ended == 2 * index
            burn_t[own[there]], own = arcs.t[there], own[there]
            states, burn_m_s[own] = self._boosted(
                index, burn_t[own], arcs.states[there], genes[own, FLYBY + 1]
            )
            going.append((own, burn_t[own], states))
        own, times, states = map(np.concatenate, zip(*going, strict=True))
        self._flown(own, times, states, until, self._events, density, parts, legs)
        points = Points.joined(*parts)
        points = points[np.lexsort((sense * points.t, points.arc))]
        return Cloud(genes, t, samples, burn_t, burn_m_s, points, legs)

    def cloud(self, sense: int, genes: Array) -> Cloud:
        """The arcs of some genes, and again with burns of several sizes those that pass low."""
        cloud = self.fly(sense, genes)
        points, rows = cloud.points, []
        aimed = [end.center for end in self.side(-sense)] * (len(self.senses) == 1)
        for index, name in enumerate(self.bodies):
            passes = points[(points.body == index) & points.lowest]
            earlier = np.arange(len(passes)) - np.searchsorted(passes.arc, passes.arc)
            height = norm(self.model.relative(name, passes.t, passes.states)[:, :3])
            highest = LOW * min(float(hill(self.model, name, inf)[0]), self.crossing.distance_km)
            low = (height < highest) & (height > self.floors_km.get(name, 0.0) / 2)
            low &= (earlier < PASSES) & (genes[passes.arc, FLYBY] < UNPOWERED) & (name not in aimed)
            rows.append(genes[passes.arc[low]])
            slots = (index * PASSES + earlier[low] + 0.5) / len(self.bodies) / PASSES
            rows[-1][:, FLYBY] = UNPOWERED + (1 - UNPOWERED) * slots
        again, most = np.vstack(rows), int(RETRIED * len(genes))
        if not (len(again) and most and self.burns):
            return cloud
        again = again[
            np.linspace(0, len(again), min(most, 8 * len(again)), endpoint=False).astype(int)
        ]
        again[:, FLYBY + 1] = (again[:, FLYBY + 1] + 0.618 * np.arange(len(again))) % 1
        return cloud.beside(self.fly(sense, again))

    def _sampled(self, sense: int, t: Array, genes: Array) -> EndSamples:
        variants, crossing = self.variants(sense, genes), self.crossing._replace(sense=sense)
        parts = [
            end.sample(t[variants == k], genes[variants == k, 2:7], crossing)
            for k, end in enumerate(self.side(sense))
            if (variants == k).any()
        ]
        samples = EndSamples.joined(*parts)[np.argsort(np.argsort(variants, kind="stable"))]
        if crossing.planar:
            samples.states[:, 2::3] = samples.transfer_states[:, 2::3] = 0.0
        return samples

    def _boosted(self, index: int, t: Array, states: Array, gene: Array) -> tuple[Array, Array]:
        """States after a burn along their velocity about one of the bodies, and its size."""
        seen = self.model.relative(self.bodies[index], t, states)
        most = (
            3 * hill(self.model, self.bodies[index], norm(seen[:, :3]))[1]
            + self.crossing.speed_km_s
        )
        burn = most * (2 * gene - 1) * np.abs(2 * gene - 1)
        after = seen + np.c_[0 * seen[:, :3], burn[:, None] * unit(seen[:, 3:])]
        return self.model.absolute(self.bodies[index], t, after), 1e3 * np.abs(burn)

    def _flown(
        self,
        own: Array,
        t: Array,
        states: Array,
        until: Array,
        events: list[Event],
        density: int,
        parts: list[Points],
        legs: list[list[Leg]],
    ) -> Any:
        """Fly some arcs, and add their points to `parts` and their coasts to `legs`."""
        model = self.model
        units = self.duration[1] * model.time_s / model.system.time_s if model.system else 0.0
        options = {"max_steps": int(max(STEPS[0], STEPS[1] * units)), "density": density}
        flight, arcs = _run(
            model, states, t, until[own], events, False, stm=False, tolerance=TOLERANCE, **options
        )
        for index, hits in enumerate(arcs.hits):
            body = index // 2 if index < 2 * len(self.bodies) else SECTION
            kinds = np.full(len(hits.t), body), np.full(len(hits.t), body >= 0 and index % 2 == 0)
            parts.append(Points(own[hits.arc], hits.t, hits.states, *kinds))
        if len(self.senses) == 2:  # a short hop may cross no section
            parts.append(Points(own, t, states, np.full(len(t), SECTION), np.zeros(len(t), bool)))
        if density and len(own):
            for arc, path in zip(own, flight._paths(), strict=True):
                legs[arc].append(Leg(model, *path))
        return arcs

    @cached_property
    def _events(self) -> list[Event]:
        events = [kind(body) for body in self.bodies for kind in (Event.periapsis, Event.apoapsis)]
        if len(self.senses) == 1:
            return events
        if not self.cycle:
            rate = pi / 2 / log(SPHERES)
            return [
                *events,
                Event(_spheres, (rate,), self.center),
                Event(_quarters, (), self.center),
            ]
        tick = self.duration[1] / TICKS
        tick = self.cycle / np.ceil(self.cycle / tick) if self.cycle < inf else tick
        return [*events, Event(_ticks, (self.departure[0], pi / tick))]


def _spheres(t: Any, s: Terms, q: Terms, m: Any) -> Any:
    return m.sin(q[0] * m.log(s[0] ** 2 + (s[1] ** 2 + s[2] ** 2)))


def _quarters(t: Any, s: Terms, q: Terms, m: Any) -> Any:
    return (s[0] ** 2 - s[1] ** 2) / (s[0] ** 2 + (s[1] ** 2 + s[2] ** 2))


def _ticks(t: Any, s: Terms, q: Terms, m: Any) -> Any:
    return m.sin(q[1] * (t - q[0]))


def whole_cycles(shift: Array, cycle: float) -> Array:
    """The nearest shift in time that changes nothing."""
    return shift if not cycle else 0 * shift if cycle == inf else np.round(shift / cycle) * cycle

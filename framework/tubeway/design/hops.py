"""A hop from one end to the next: its bodies, its times, and which way its arcs fly."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import inf, log, pi
from typing import Any, Literal

import numpy as np

from tubeway.design.ends import End, SamplingHints
from tubeway.design.terminus_end import AtTerminus
from tubeway.numerics.events import Event
from tubeway.space.arrays import Array, norm
from tubeway.space.model import Model, Terms

# Arcs of two ends are compared on sections. Closer ones only repeat the same pairs.
INSTANTS = 16  # in the longest flight
SPHERE_RATIO = 1.7  # of the radii of successive spheres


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


@dataclass(frozen=True, eq=False)
class Hop:
    """The part of a route between two successive ends, flybys or stays.

    Its times are bounded in the model's units.
    """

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
        if isinstance(first, AtTerminus):
            return (-1,)
        return (1,) if isinstance(last, AtTerminus) else (1, -1)

    @cached_property
    def bodies(self) -> list[str]:
        """The bodies whose passes matter: the ends', what lies between them, and their moons."""
        masses = self.model.masses
        centers = {end.center for end in (*self.starts, *self.ends)}
        centers |= {self.apse_constraint.body} if self.apse_constraint else set()
        planets = {masses[name].parent for name in centers} & masses.keys() - {"sun"}
        centers |= {name for name in planets if name}
        return [n for n, b in masses.items() if n in centers or b.parent in centers - {"sun"}]

    @cached_property
    def center(self) -> str:
        """The body about which the arcs of both sides are compared."""
        centers = {self.model.body(side[0].center) for side in (self.starts, self.ends)}
        heavy, *light = sorted(centers, key=lambda body: -body.gm)
        siblings = light and light[0].parent == heavy.parent and heavy.parent in self.model.masses
        return (siblings and heavy.parent) or heavy.name

    def times(self, sense: int) -> tuple[float, float]:
        """The range of times from which arcs fly."""
        if self.cycle < inf:
            return self.departure[0], self.departure[0] + self.cycle
        return self.departure if sense > 0 else self.arrival

    @cached_property
    def hints(self) -> SamplingHints:
        """What an end needs to know of the hop to sample itself, as its start."""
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

    @cached_property
    def events(self) -> list[Event]:
        """Each body's periapsis and apoapsis and, if two sides fly, the sections where they meet.

        Those are spheres and planes about `center` where time does not matter, and else instants.
        """
        events = [kind(body) for body in self.bodies for kind in (Event.periapsis, Event.apoapsis)]
        if len(self.senses) == 1:
            return events
        if not self.cycle:
            rate = pi / 2 / log(SPHERE_RATIO)
            return [
                *events,
                Event(_spheres, (rate,), self.center),
                Event(_quarters, (), self.center),
            ]
        interval = self.duration[1] / INSTANTS
        interval = self.cycle / np.ceil(self.cycle / interval) if self.cycle < inf else interval
        return [*events, Event(_instants, (self.departure[0], pi / interval))]


def _spheres(t: Any, s: Terms, q: Terms, m: Any) -> Any:
    return m.sin(q[0] * m.log(s[0] ** 2 + (s[1] ** 2 + s[2] ** 2)))


def _quarters(t: Any, s: Terms, q: Terms, m: Any) -> Any:
    return (s[0] ** 2 - s[1] ** 2) / (s[0] ** 2 + (s[1] ** 2 + s[2] ** 2))


def _instants(t: Any, s: Terms, q: Terms, m: Any) -> Any:
    return m.sin(q[1] * (t - q[0]))


def whole_cycles(shift: Array, cycle: float) -> Array:
    """The nearest shift in time that changes nothing."""
    return shift if not cycle else 0 * shift if cycle == inf else np.round(shift / cycle) * cycle

"""What a transfer must do: its ends, what happens on the way, and its limits."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from itertools import pairwise
from math import inf

import numpy as np

from tubeway.design.eclipse_limit import EclipseLimit
from tubeway.design.ends import End
from tubeway.design.hops import ApseConstraint, Hop
from tubeway.design.orbit_end import OnOrbit
from tubeway.design.stays import Stay
from tubeway.design.terminus_end import AtTerminus
from tubeway.errors import InputError
from tubeway.numerics.shooting.nodes import Node, Span
from tubeway.numerics.shooting.solve import _floors_km
from tubeway.space.model import Model

FLIGHT = "the flight time"  # the name of the span from the first node to the last


@dataclass(frozen=True, eq=False)
class Route:
    """The statement of a transfer, which `search` solves. Times are in the model's units."""

    model: Model
    """The model, in which the search itself runs."""
    starts: Sequence[End]
    """The ends from which it may start: alternatives of one kind, such as an orbit's tubes."""
    ends: Sequence[End]
    """Those at which it may end."""
    duration: tuple[float, float]
    """The least and the greatest flight time."""
    _: KW_ONLY
    via: Sequence[AtTerminus | Stay] = ()
    """The flybys and stays on the way, in order."""
    window: float | None = None
    """How long after the model's start time it may begin, where no end's `dates` decide.

    With None it begins at that time, or at any if the model has left a phase free.
    """
    burns: int = 4
    """The most midcourse burns."""
    min_altitude_km: float | Mapping[str, float] = 0.0
    """The lowest pass, for all bodies or by name, unless a terminus or a flyby is lower."""
    apse_constraint: ApseConstraint | None = None
    """Something else that it must do, in a route with no `via`."""
    burn_at: tuple[bool, bool] = (False, False)
    """Whether the first burn must be at the very start, and the last at the very end."""
    max_eclipse: EclipseLimit | None = None
    """The longest eclipses, to which each family that the search finds is then brought."""

    def __post_init__(self) -> None:
        (shortest, longest), days = self.duration, self.model.time_days
        if not 0 <= shortest <= longest < inf or not longest:
            raise InputError("A route needs a positive limit on its flight time.", "max_duration")
        if self._staying >= longest:
            words = f"The stays alone take {self._staying * days:.6g} d"
            raise InputError(f"{words}, and the limit is {longest * days:.6g}. Allow more.", "via")
        if self.departure[0] > self.departure[1]:
            raise InputError(
                "The dates of the two ends cannot be met within the window and the time limit. "
                "Change a date, the epoch, the window or the limit.",
                "end",
            )
        self.model.breaks(self.departure[0], self.arrival[1])  # refuses dates beyond the kernels

    @cached_property
    def departure(self) -> tuple[float, float]:
        """The first and the last time at which it may start."""
        model, own, other = self.model, self.starts[0].dates, self.ends[0].dates
        if own[0] == own[1] or (other[0] == other[1] and self.window is None):
            first, last = own  # a date decides
        elif self.window is None and model.free_phase:
            first, last = model.start_time, model.start_time + (model.period or self.duration[1])
        else:
            first, last = model.start_time, model.start_time + (self.window or 0.0)
        first = max(first, own[0], other[0] - self.duration[1])
        return first, min(last, own[1], other[1] - max(self.duration[0], self._staying))

    @property
    def arrival(self) -> tuple[float, float]:
        """The first and the last time at which it may end."""
        first, last = np.add(self.departure, self.duration).clip(*self.ends[0].dates)
        return float(first), float(last)

    @cached_property
    def _cycle(self) -> float:
        model = self.model
        if any(np.isfinite(end.dates).any() for end in (*self.starts, *self.ends)):
            return inf
        if model.autonomous:
            return 0.0
        return (
            model.period
            if model.period and np.ptp(self.departure) >= model.period * (1 - 1e-9)
            else inf
        )

    @property
    def _staying(self) -> float:
        return sum(stop.duration for stop in self.via if isinstance(stop, Stay))

    @cached_property
    def _floors_km(self) -> dict[str, float]:
        ends = (*self.starts, *self.ends, *self.via)
        passes = [(end.center, end._radii_km[0]) for end in ends if isinstance(end, AtTerminus)]
        return _floors_km(self.model, self.min_altitude_km, passes)

    @cached_property
    def _hops(self) -> list[Hop]:
        stops = [(OnOrbit(self.model, s.orbit) if isinstance(s, Stay) else s,) for s in self.via]
        stays = np.cumsum([0.0, *(s.duration if isinstance(s, Stay) else 0.0 for s in self.via)])
        (earliest, _), (_, latest), hops = self.departure, self.arrival, []
        duration = (0.0, self.duration[1] - self._staying) if self.via else self.duration
        for index, sides in enumerate(pairwise([tuple(self.starts), *stops, tuple(self.ends)])):
            between = earliest + stays[index], latest - (stays[-1] - stays[index])
            departure = between if index else self.departure
            arrival = between if index < len(stops) else self.arrival
            hop = Hop(
                self.model,
                *sides,
                departure=departure,
                arrival=arrival,
                duration=duration,
                cycle=self._cycle,
                floors_km=self._floors_km,
                burns=self.burns,
                apse_constraint=self.apse_constraint,
            )
            hops.append(hop)
        return hops

    def _with_time_bounds(self, nodes: list[Node], end: End) -> list[Node]:
        """A guess with the bounds on its times."""
        first, *between, last = nodes
        unbound = self.window is None and self.model.free_phase and 0 < self._cycle < inf
        if not (first.fixed or unbound):
            earliest, latest = self.departure if self._cycle else (first.t, first.t)
            first = replace(first, earliest=earliest, latest=latest)
        if not last.fixed:
            last = replace(last, earliest=end.dates[0], latest=end.dates[1])
        nodes = [first, *between, last]
        if np.ptp(self.departure) or np.ptp(self.arrival) or self._cycle < inf or not last.fixed:
            shortest, longest = self.duration
            nodes = Span(FLIGHT, shortest=shortest, longest=longest).over(nodes)
        if self.burn_at[0]:
            nodes = Span("the first burn", longest=0.0).over(nodes, 0, 1)
        return nodes

    def _relaxations(self) -> Iterator[tuple[str, "Route"]]:
        """Each requirement that could be in a search's way, and the route without it."""
        for side in ("starts", "ends"):
            relaxed = [dict(end._relaxations()) for end in getattr(self, side)]
            for key in relaxed[0]:
                yield key, replace(self, **{side: [own[key] for own in relaxed]})  # type: ignore[arg-type]
        if self.ends[0].dates[0] < self.ends[0].dates[1]:
            key = "duration" if self.duration[0] else "max_duration"
            typical = self.model.system.time_s / self.model.time_s if self.model.system else 0.0
            room = self.model.span[1] - self.departure[1]
            yield (
                key,
                replace(self, duration=(0.0, min(max(2.5 * self.duration[1], 2 * typical), room))),
            )
        if self.apse_constraint:
            yield self.apse_constraint.key, replace(self, apse_constraint=None)
        if self.via:
            yield "via", replace(self, via=())
        if self.burns < 4:
            yield "burns", replace(self, burns=4)
        if self.min_altitude_km:
            yield "min_altitude", replace(self, min_altitude_km=0.0)

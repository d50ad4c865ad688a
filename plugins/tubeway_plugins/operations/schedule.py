"""The stops of a budget's flight: the nominal's burns and thrust, and the times of corrections."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from tubeway import Array, Leg, Trajectory, nodes_along, norm, unit
from tubeway_plugins.operations.monte_carlo import Stop
from tubeway_plugins.operations.segments import Disturbance, Segment, inertial_axes, segments_of
from tubeway_plugins.operations.surroundings import conic_of, nearest_body

# Strides, in local time scales: the time in which a body turns the motion by a radian.
KNOT_STRIDE = 0.1  # the trapezoidal rule is then good to about 0.1%
PIECE_STRIDE = 0.3  # of a thrust arc, whose deviations are then good to about 1% an orbit
CANDIDATE_STRIDE = 0.4  # a correction's cost is flat about its best time, so no finer grid pays
LEAST_BURN_KM_S = 1e-9  # a smaller jump between two legs is rounding, as in `Trajectory.burns`
SMALL_BURN_KM_S = 1e-4  # the book's threshold: a smaller burn does not upset the tracking
INSTANT_S = 1e-3  # times closer than this are the same: a date's rounding is far less

Kind = Literal["statistical", "planned", "thrust", "insertion"]


class Maneuver(NamedTuple):
    """A row of the budget. Column k + 1 of the log is that of the maneuver k."""

    kind: Kind
    seconds: float
    planned_km_s: float


class Schedule(NamedTuple):
    """A flight plan whose gains are still zero, and what its burns are."""

    segments: list[Segment]
    stops: list[Stop]
    maneuvers: list[Maneuver]


@dataclass(frozen=True)
class _Mark:
    """A stop, before its column and its segment are known."""

    leg: int
    t: float
    kind: Kind | None = None
    stop: Stop = field(default_factory=lambda: Stop(0))


@dataclass(frozen=True)
class Timeline:
    """A nominal, and the limits on correcting it. Times are in seconds on the nominal's clock."""

    nominal: Trajectory
    earliest: float
    """The first time at which a burn may be corrected."""
    spacing: float
    """The least time between a placed correction and another burn, and between two trackings."""
    trim: float
    """The largest change of the thrust, as a share of its peak."""
    unloadings: Array
    disturbance: Disturbance | None
    handover: float | None
    """If given, the last segment has no burn, and starts then or as soon after as it can."""

    @property
    def span(self) -> tuple[float, float]:
        """The nominal's first and last time."""
        return float(self.nominal.legs[0].seconds[0]), float(self.nominal.legs[-1].seconds[-1])

    def candidates(self) -> Array:
        """Times at which a correction may be made, `spacing` from each other and from any burn."""
        (first, last), spacing = self.span, self.spacing
        busy = [
            (self._seconds(m),) * 2
            for m in self._planned
            if m.kind == "planned" and norm(m.stop.planned) > SMALL_BURN_KM_S
        ]
        busy += [(leg.seconds[0], leg.seconds[-1]) for leg in self.nominal.legs if _powered(leg)]
        busy += [(last, last)] * bool(self.nominal.end)
        grid = np.concatenate(
            [leg.model.seconds(_times(leg, CANDIDATE_STRIDE)) for leg in self.nominal.legs]
        )
        opening, found = self.earliest, []
        for begin, end in [*sorted(busy), (last + spacing, np.inf)]:
            if (closing := begin - spacing) >= opening:
                times = [opening]
                for t in grid[(grid > opening) & (grid <= closing - spacing)]:
                    times += [t] * int(t >= times[-1] + spacing)
                found += times + [closing] * int(closing >= times[-1] + spacing)
            opening = max(opening, end + spacing)
        return np.array(found).clip(first, last)

    def schedule(self, corrections: Array) -> Schedule:
        """The stops, with statistical corrections at the given times."""
        marks = [
            *self._planned,
            *(self._mark(s, None, Stop(0, unloading=True)) for s in self.unloadings),
            *(self._mark(s, "statistical", Stop(0)) for s in corrections),
        ]
        marks.sort(key=lambda mark: (mark.leg, mark.t))
        if self.handover is not None:
            handover = self._mark(self.handover, None, Stop(0))
            last = max(marks[-1], handover, key=lambda mark: (mark.leg, mark.t))
            marks.append(_Mark(last.leg, last.t))
        segments = []
        for index, own in groupby(marks, lambda mark: mark.leg):
            leg = self.nominal.legs[index]
            times = np.array([*(mark.t for mark in own), leg.t[-1]])
            segments += segments_of(leg, times, self._knots[index], inertial_axes, self.disturbance)
        return Schedule(segments, *self._stops(marks, segments))

    def _stops(
        self, marks: list[_Mark], segments: list[Segment]
    ) -> tuple[list[Stop], list[Maneuver]]:
        """Give each mark its column, and decide which are corrected and which are tracked."""
        stops: list[Stop] = []
        maneuvers: list[Maneuver] = []
        tracked_s, last_leg = -np.inf, -2
        for mark, segment in zip(marks, segments, strict=True):
            stop, seconds = mark.stop, self._seconds(mark)
            if mark.kind:
                size, thrust = float(norm(stop.planned)), mark.kind == "thrust"
                if thrust and mark.leg - last_leg <= 1 and maneuvers[-1].kind == "thrust":
                    arc = maneuvers[-1]
                    maneuvers[-1] = arc._replace(planned_km_s=arc.planned_km_s + size)
                else:
                    maneuvers.append(Maneuver(mark.kind, seconds, size))
                last_leg = mark.leg if thrust else -2
                if seconds >= self.earliest - INSTANT_S:
                    due = seconds >= tracked_s + self.spacing - INSTANT_S
                    tracked = bool(due or mark.kind == "statistical")
                    tracked_s = seconds if tracked else tracked_s
                    conic = conic_of(segment.model, mark.t, segment.states[0]) if tracked else None
                    stop = replace(stop, tracked=tracked, gain=np.zeros((3, 6)), conic=conic)
            stops.append(replace(stop, column=len(maneuvers)))
        for k, (segment, stop) in enumerate(zip(segments, stops[1:], strict=False)):
            if stop.tracked:  # no linear gain steers a sample as far off as the nearest body
                limit = nearest_body(segment.model, segment.t[-1], segment.states[-1]).distance_km
                stops[k] = replace(stops[k], max_distance=limit)
        return stops, maneuvers

    @cached_property
    def _knots(self) -> list[Array]:
        return [_times(leg, KNOT_STRIDE) for leg in self.nominal.legs]

    @cached_property
    def _planned(self) -> list[_Mark]:
        """A mark at the start of each leg, with its burn if any, and at each piece of thrust."""
        legs, marks, across = self.nominal.legs, [], np.array([0.0, 0.0, 1.0])
        for index, leg in enumerate(legs):
            burn = _impulse(legs[index - 1], leg) if index else np.zeros(3)
            if norm(burn) > LEAST_BURN_KM_S:
                marks.append(_Mark(index, leg.t[0], "planned", Stop(0, planned=burn)))
            else:
                marks.append(_Mark(index, leg.t[0]))
            for t, dv, peak in _pieces(leg) if _powered(leg) else ():
                if norm(dv) <= LEAST_BURN_KM_S:
                    marks.append(_Mark(index, t))
                    continue
                axes = _transported(unit(dv), across)
                stop = Stop(0, planned=dv, thrust_axes=axes, largest=self.trim * peak)
                marks.append(_Mark(index, t, "thrust", stop))
                across = axes[:, 2]
        return marks

    def _mark(self, seconds: float, kind: Kind | None, stop: Stop) -> _Mark:
        """A mark in the last leg that has begun by some time."""
        legs = self.nominal.legs
        index = max(int(np.searchsorted([g.seconds[0] for g in legs], seconds, "right")) - 1, 0)
        t = np.clip(legs[index].model.time_at(seconds), *legs[index].t[[0, -1]])
        return _Mark(index, float(t), kind, stop)

    def _seconds(self, mark: _Mark) -> float:
        return float(self.nominal.legs[mark.leg].model.seconds(mark.t))


def _powered(leg: Leg) -> bool:
    return leg.thrust is not None and len(leg.t) > 1


def _times(leg: Leg, stride: float) -> Array:
    """Times of a leg's samples, its ends included, about `stride` local time scales apart."""
    return (
        np.array([node.t for node in nodes_along(leg, stride=stride)]) if len(leg.t) > 1 else leg.t
    )


def _impulse(before: Leg, after: Leg) -> Array:
    """The burn between two legs, in inertial km/s, as seen from the nearest body of both."""
    shared = [name for name in before.model.masses if name in after.model.masses]
    seen = {name: before.model.relative(name, before.t[-1], before.states[-1]) for name in shared}
    body = min(shared, key=lambda name: float(norm(seen[name][:3])))
    return (after.model.relative(body, after.t[0], after.states[0]) - seen[body])[3:]


def _pieces(leg: Leg) -> list[tuple[float, Array, float]]:
    """A thrust arc as small impulses, in the manner of Sims and Flanagan.

    Each has its time, its Δv in inertial km/s, and the Δv of the arc's peak thrust over the same
    stretch. It stands for the thrust from halfway to the one before to halfway to the next.
    """
    assert leg.thrust is not None
    t, size = _times(leg, PIECE_STRIDE), norm(leg.thrust) / 1e3
    edges = leg.model.seconds(np.r_[t[0], (t[:-1] + t[1:]) / 2, t[-1]])
    spent = np.diff(
        np.interp(edges, leg.seconds, cumulative_trapezoid(size, leg.seconds, initial=0))
    )
    # Where the thrust is off at a piece's own time, the nearest sample with any gives the way.
    lit = np.flatnonzero(size > 0)
    if not len(lit):
        return [(float(time), np.zeros(3), 0.0) for time in t]
    rows = lit[np.searchsorted((leg.t[lit][1:] + leg.t[lit][:-1]) / 2, t)]
    turn = inertial_axes(leg.model, leg.t[rows], leg.states[rows])[:, 3:, 3:]
    directions = unit((turn @ leg.thrust[rows, :, None])[..., 0])
    peaks = size.max() * np.diff(edges)
    return list(zip(t.tolist(), spent[:, None] * directions, peaks.tolist(), strict=True))


def _transported(along: Array, across: Array) -> Array:
    """Axes (columns) whose first is `along`, and whose third is as near `across` as it can be."""
    if norm(second := np.cross(across, along)) < 1e-6:
        second = np.cross(np.eye(3)[np.argmin(np.abs(along))], along)
    return np.column_stack([along, unit(second), np.cross(along, unit(second))])

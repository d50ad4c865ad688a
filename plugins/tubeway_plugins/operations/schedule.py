"""The control points of a budget: planned burns, thrust arcs and statistical corrections."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from tubeway import Array, Leg, Trajectory, nodes_along, norm, unit
from tubeway_plugins.operations.local_dynamics import local_scales, osculating_conic
from tubeway_plugins.operations.monte_carlo import ControlPoint
from tubeway_plugins.operations.segments import Disturbance, Segment, inertial_axes, segments_of

INSTANT_S = 1e-3  # times closer than this are the same: a date's rounding is far less

Kind = Literal["statistical", "planned", "thrust", "insertion"]


@dataclass(frozen=True)
class ScheduleSettings:
    """The tuning of a budget's time grids.

    Strides are in local time scales: the time in which a body turns the motion by a radian.
    """

    knot_stride: float = 0.1
    """Between the points of linearisation. The trapezoidal rule is then good to about 0.1%."""
    thrust_stride: float = 0.3
    """Between the impulses that model a thrust arc. Its deviations are then good to about 1% an
    orbit."""
    candidate_stride: float = 0.4
    """Between candidate corrections. The cost is flat about the best time, so a finer grid gains
    little."""
    min_burn_km_s: float = 1e-9
    """A smaller jump in velocity between two legs is rounding, as in `Trajectory.burns`."""
    small_burn_km_s: float = 1e-4
    """A correction may be placed beside a planned burn smaller than this, which does not upset
    orbit determination. It is the threshold for a negligible burn in Koon, Lo, Marsden and Ross."""


SETTINGS = ScheduleSettings()


class Maneuver(NamedTuple):
    """A row of the budget. Column k + 1 of the log is that of the maneuver k."""

    kind: Kind
    seconds: float
    planned_km_s: float


class Schedule(NamedTuple):
    """The segments and control points of a flight, with gains still zero, and its maneuvers."""

    segments: list[Segment]
    points: list[ControlPoint]
    maneuvers: list[Maneuver]


@dataclass(frozen=True)
class _Event:
    """A control point at a time in a leg, before its log column and its segment are known."""

    leg: int
    t: float
    kind: Kind | None = None
    point: ControlPoint = field(default_factory=lambda: ControlPoint(0))


@dataclass(frozen=True)
class Scheduler:
    """Lays out the control points along a nominal. Times are in seconds on the nominal's clock."""

    nominal: Trajectory
    earliest: float
    """The first time at which a burn may be corrected."""
    spacing: float
    """The least time between a placed correction and another burn, and between two trackings."""
    thrust_margin: float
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
            for m in self._planned_events
            if m.kind == "planned" and norm(m.point.planned) > SETTINGS.small_burn_km_s
        ]
        busy += [(leg.seconds[0], leg.seconds[-1]) for leg in self.nominal.legs if _powered(leg)]
        busy += [(last, last)] * bool(self.nominal.end)
        grid = np.concatenate(
            [
                leg.model.seconds(_sample_times(leg, SETTINGS.candidate_stride))
                for leg in self.nominal.legs
            ]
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
        """The schedule with statistical corrections at the given times."""
        events = [
            *self._planned_events,
            *(self._event_at(s, None, ControlPoint(0, unloading=True)) for s in self.unloadings),
            *(self._event_at(s, "statistical", ControlPoint(0)) for s in corrections),
        ]
        events.sort(key=lambda event: (event.leg, event.t))
        if self.handover is not None:
            handover = self._event_at(self.handover, None, ControlPoint(0))
            last = max(events[-1], handover, key=lambda event: (event.leg, event.t))
            events.append(_Event(last.leg, last.t))
        segments = []
        for index, own in groupby(events, lambda event: event.leg):
            leg = self.nominal.legs[index]
            times = np.array([*(event.t for event in own), leg.t[-1]])
            segments += segments_of(leg, times, self._knots[index], inertial_axes, self.disturbance)
        return Schedule(segments, *self._control_points(events, segments))

    def _control_points(
        self, events: list[_Event], segments: list[Segment]
    ) -> tuple[list[ControlPoint], list[Maneuver]]:
        """Give each event its log column, and decide which have a gain and which an estimate."""
        points: list[ControlPoint] = []
        maneuvers: list[Maneuver] = []
        tracked_s, last_leg = -np.inf, -2
        for event, segment in zip(events, segments, strict=True):
            point, seconds = event.point, self._seconds(event)
            if event.kind:
                size, thrust = float(norm(point.planned)), event.kind == "thrust"
                if thrust and event.leg - last_leg <= 1 and maneuvers[-1].kind == "thrust":
                    arc = maneuvers[-1]
                    maneuvers[-1] = arc._replace(planned_km_s=arc.planned_km_s + size)
                else:
                    maneuvers.append(Maneuver(event.kind, seconds, size))
                last_leg = event.leg if thrust else -2
                if seconds >= self.earliest - INSTANT_S:
                    due = seconds >= tracked_s + self.spacing - INSTANT_S
                    tracked = bool(due or event.kind == "statistical")
                    tracked_s = seconds if tracked else tracked_s
                    conic = (
                        osculating_conic(segment.model, event.t, segment.states[0])
                        if tracked
                        else None
                    )
                    point = replace(point, tracked=tracked, gain=np.zeros((3, 6)), conic=conic)
            points.append(replace(point, column=len(maneuvers)))
        for k, (segment, point) in enumerate(zip(segments, points[1:], strict=False)):
            if point.tracked:  # no linear gain steers a sample as far off as the nearest body
                limit = local_scales(segment.model, segment.t[-1], segment.states[-1]).distance_km
                points[k] = replace(points[k], max_distance=limit)
        return points, maneuvers

    @cached_property
    def _knots(self) -> list[Array]:
        return [_sample_times(leg, SETTINGS.knot_stride) for leg in self.nominal.legs]

    @cached_property
    def _planned_events(self) -> list[_Event]:
        """An event at the start of each leg, with its burn if any, and at each thrust impulse."""
        legs, events, across = self.nominal.legs, [], np.array([0.0, 0.0, 1.0])
        for index, leg in enumerate(legs):
            burn = _impulse(legs[index - 1], leg) if index else np.zeros(3)
            if norm(burn) > SETTINGS.min_burn_km_s:
                events.append(_Event(index, leg.t[0], "planned", ControlPoint(0, planned=burn)))
            else:
                events.append(_Event(index, leg.t[0]))
            for t, dv, peak in _discretize_thrust(leg) if _powered(leg) else ():
                if norm(dv) <= SETTINGS.min_burn_km_s:
                    events.append(_Event(index, t))
                    continue
                axes = _transport_axes(unit(dv), across)
                point = ControlPoint(
                    0, planned=dv, thrust_axes=axes, max_correction=self.thrust_margin * peak
                )
                events.append(_Event(index, t, "thrust", point))
                across = axes[:, 2]
        return events

    def _event_at(self, seconds: float, kind: Kind | None, point: ControlPoint) -> _Event:
        """An event at a time in seconds, in the last leg that has begun by then."""
        legs = self.nominal.legs
        index = max(int(np.searchsorted([g.seconds[0] for g in legs], seconds, "right")) - 1, 0)
        t = np.clip(legs[index].model.time_at(seconds), *legs[index].t[[0, -1]])
        return _Event(index, float(t), kind, point)

    def _seconds(self, event: _Event) -> float:
        return float(self.nominal.legs[event.leg].model.seconds(event.t))


def _powered(leg: Leg) -> bool:
    return leg.thrust is not None and len(leg.t) > 1


def _sample_times(leg: Leg, stride: float) -> Array:
    """Times of a leg's samples, its ends included, about `stride` local time scales apart."""
    return (
        np.array([node.t for node in nodes_along(leg, stride=stride)]) if len(leg.t) > 1 else leg.t
    )


def _impulse(before: Leg, after: Leg) -> Array:
    """The burn between two legs, in inertial km/s, as seen from the nearest body of both."""
    shared = [name for name in before.model.masses if name in after.model.masses]
    relative = {
        name: before.model.relative(name, before.t[-1], before.states[-1]) for name in shared
    }
    body = min(shared, key=lambda name: float(norm(relative[name][:3])))
    return (after.model.relative(body, after.t[0], after.states[0]) - relative[body])[3:]


def _discretize_thrust(leg: Leg) -> list[tuple[float, Array, float]]:
    """Model a thrust arc as a series of small impulses, as in the Sims-Flanagan transcription.

    Each entry is an impulse's time, its Δv in inertial km/s, and the Δv that the arc's peak thrust
    would give over the same interval. The interval reaches halfway to each neighbouring impulse.
    """
    assert leg.thrust is not None
    t, size = _sample_times(leg, SETTINGS.thrust_stride), norm(leg.thrust) / 1e3
    edges = leg.model.seconds(np.r_[t[0], (t[:-1] + t[1:]) / 2, t[-1]])
    spent = np.diff(
        np.interp(edges, leg.seconds, cumulative_trapezoid(size, leg.seconds, initial=0))
    )
    # Where the thrust is off at an impulse's time, the nearest sample with any gives the direction.
    thrusting = np.flatnonzero(size > 0)
    if not len(thrusting):
        return [(float(time), np.zeros(3), 0.0) for time in t]
    rows = thrusting[np.searchsorted((leg.t[thrusting][1:] + leg.t[thrusting][:-1]) / 2, t)]
    rotation = inertial_axes(leg.model, leg.t[rows], leg.states[rows])[:, 3:, 3:]
    directions = unit((rotation @ leg.thrust[rows, :, None])[..., 0])
    peaks = size.max() * np.diff(edges)
    return list(zip(t.tolist(), spent[:, None] * directions, peaks.tolist(), strict=True))


def _transport_axes(along: Array, across: Array) -> Array:
    """Orthonormal axes (columns): the first is `along`, and the third is closest to `across`.

    Carried from one impulse to the next, they keep the engine's pointing bias continuous.
    """
    if norm(second := np.cross(across, along)) < 1e-6:
        second = np.cross(np.eye(3)[np.argmin(np.abs(along))], along)
    return np.column_stack([along, unit(second), np.cross(along, unit(second))])

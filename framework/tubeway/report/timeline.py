"""What happens along a trajectory: its burns, thrust arcs, flybys and eclipses."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from tubeway.report.digits import format_value, format_with_unit
from tubeway.report.display_units import units_of
from tubeway.report.encounters import SETTINGS as ENCOUNTER
from tubeway.report.encounters import RelativeMotion
from tubeway.space.arrays import Array, extremes, norm
from tubeway.space.shadows import find_eclipses
from tubeway.space.systems import System
from tubeway.space.trajectory import Trajectory
from tubeway.space.units import DAY_S

Kind = Literal["burn", "thrust arc", "flyby", "eclipse"]


@dataclass(frozen=True)
class TimelineSettings:
    """The thresholds for what counts as an event."""

    min_burn_m_s: float = 1e-3
    """A smaller jump in velocity is the corrector's residual, and no burn that could be flown."""
    conic_radius: float = 0.5
    """Within this fraction of the Hill radius, a conic about the secondary describes a pass."""
    max_flyby_distance: float = 0.25
    """A pass beyond this fraction of the two bodies' distance is no flyby, even of the Moon."""
    max_gap_s: float = 1.0
    """Two legs meet if their times are within this, as `verify` allows."""


SETTINGS = TimelineSettings()


class TimelineEvent(NamedTuple):
    """An instant or a span, in seconds from the start. `weight` ranks it among its kind."""

    kind: Kind
    start_s: float
    end_s: float
    what: str
    size: str
    weight: float


def burns(trajectory: Trajectory) -> Iterator[TimelineEvent]:
    """The impulses, named by their role."""
    if not trajectory.burns:
        return
    table, units = trajectory.burn_table(), units_of(trajectory.system)
    central = max(trajectory.model.masses.values(), key=lambda body: body.gm).name
    for burn, role, body in zip(trajectory.burns, table["role"], table["body"], strict=True):
        if burn.dv_m_s < SETTINGS.min_burn_m_s:
            continue
        what = f"{role.title()} burn at {body.title()}"
        taken = {"departure": trajectory.start_m_s, "insertion": trajectory.end_m_s}
        if burn.kind == "midcourse" and taken.get(role, True):  # no terminus has two such burns
            what = "Midcourse burn" + f" near {body.title()}" * (role != "midcourse")
        elif burn.kind == "midcourse" and body == central:  # far from any body, as into a halo
            what = f"{role.title()} burn"
        when = burn.days * DAY_S
        yield TimelineEvent("burn", when, when, what, units.format_speed(burn.dv_m_s), burn.dv_m_s)


def thrust_arcs(trajectory: Trajectory) -> Iterator[TimelineEvent]:
    """The spans in which an engine runs, each with the integral of its acceleration."""
    arcs: list[list[float]] = []
    for leg in trajectory.legs:
        if leg.thrust is None:
            continue
        size, seconds = norm(leg.thrust), leg.seconds - trajectory.legs[0].seconds[0]
        for first, end in _runs(size[:-1] + size[1:] > 0):
            dv = float(np.trapezoid(size[first : end + 1], seconds[first : end + 1]))
            if arcs and seconds[first] - arcs[-1][1] < SETTINGS.max_gap_s:
                arcs[-1][1:] = seconds[end], arcs[-1][2] + dv
            else:
                arcs.append([seconds[first], seconds[end], dv])
    units = units_of(trajectory.system)
    for start_s, end_s, dv in arcs:
        what = f"Thrust for {units.format_time(end_s - start_s)}"
        yield TimelineEvent("thrust arc", start_s, end_s, what, units.format_speed(dv), dv)


def flybys(relative: RelativeMotion, seconds: Array, gaps: Array) -> Iterator[TimelineEvent]:
    """The closest approach of each pass of a body that the trajectory comes to and leaves again.

    A pass is a hyperbolic one deep in the body's realm or, failing that, a whole visit to its
    neighbourhood. So an orbit's periapses, a departure and an arrival are not flybys.
    One whose periapsis may lie in one of the `gaps` is left out.
    """
    for encounter in relative.encounters:
        system = encounter.system
        hill_km = system.hill_radius * system.length_km
        states = relative.relative_states(system.secondary.name)
        distance = norm(states[:, :3])
        energy = np.vecdot(states[:, 3:], states[:, 3:]) / 2 - system.secondary.gm / distance
        deep = [
            row
            for row, _ in _passes(distance, SETTINGS.conic_radius * hill_km)
            if energy[row - 1 : row + 2].max() > 0  # a burn there may end or start the hyperbola
        ]
        wide = [
            row
            for row, rows in _passes(
                distance,
                min(ENCOUNTER.near * hill_km, SETTINGS.max_flyby_distance * system.length_km),
            )
            if not any(found in rows for found in deep)
        ]
        for row in deep + wide:
            if not (np.abs(gaps - row) <= 2).any():
                yield _flyby(system, seconds[row - 2 : row + 3], states[row - 2 : row + 3])


def eclipses(trajectory: Trajectory) -> Iterator[TimelineEvent]:
    """The passages through any body's shadow. Every leg's model must have the Sun."""
    zero = trajectory.legs[0].seconds[0]
    for found in find_eclipses(trajectory):
        what = f"{'Eclipse' if found.umbra_s else 'Partial eclipse'} by {found.body.title()}"
        size = format_with_unit(found.minutes, "minutes")
        if found.minutes > 2 * 24 * 60:
            size = format_with_unit(found.minutes * 60 / DAY_S, "days")
        start, end = found.start_s - zero, found.end_s - zero
        yield TimelineEvent("eclipse", start, end, what, size, found.minutes)


def _runs(holds: Array) -> list[list[int]]:
    """The first index of each run of True, and the index after its last."""
    return np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2).tolist()


def _passes(distance: Array, radius: float) -> Iterator[tuple[int, range]]:
    """For each interval within a radius, but at the path's ends: its closest row, and its rows."""
    for first, end in _runs(distance < radius):
        if first > 1 and end < len(distance) - 1:
            yield first + int(distance[first:end].argmin()), range(first, end)


def _flyby(system: System, seconds: Array, states: Array) -> TimelineEvent:
    """The periapsis among a few samples, where the radial speed passes through zero."""
    r, v = states[:, None, :3], states[:, None, 3:]
    (square,), _ = extremes(seconds, np.vecdot(r, r), 2 * np.vecdot(r, v))
    radius = float(np.sqrt(max(square, 0.0)))
    when = float(np.interp(0.0, np.maximum.accumulate(np.vecdot(r, v)[:, 0]), seconds))
    body = system.secondary
    size = (
        f"alt. {format_with_unit(radius - body.radius_km, 'km')}"
        if system.dimensional
        else format_value(radius)
    )
    return TimelineEvent("flyby", when, when, f"{body.name.title()} flyby", size, -radius)

"""The data of the player in the browser: paths as Hermite knots, and the frames to show.

A path is sent once, as the spacecraft's state relative to each body that matters. Every frame and
every body's position follow from those by differences, so a further frame costs nothing, and single
precision is finest where it is needed: near a body.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tubeway.report import backdrop
from tubeway.report.encounters import SETTINGS as ENCOUNTER
from tubeway.report.encounters import Encounter, title_of
from tubeway.report.mission import Mission
from tubeway.report.packing import encoded
from tubeway.report.viewpoint import Viewpoint
from tubeway.space.arrays import Array, norm
from tubeway.space.bodies import Body
from tubeway.space.systems import POINTS

MAX_BYTES = 2_400_000  # for all the paths of a report, of the 10 MB that it may have
BYTES_PER_STATE, BYTES_PER_TIME = 32, 11  # in base64


@dataclass(frozen=True)
class PlaybackSettings:
    """The sampling of a path for the player, and the choice of its first frame."""

    step: float = 0.25
    """Radians of motion between knots, for which a cubic errs by 1e-5 of a circle's radius."""
    max_step: float = 1.2
    """The widest step, for a path of many revolutions. It errs by 0.5%, and a wider by far more."""
    far: float = 2.5
    """Beyond this many times its bodies' distance, a path is shaped by a larger system, as a
    low-energy lunar transfer is by the Sun and the Earth."""


SETTINGS = PlaybackSettings()


def playback(missions: Sequence[Mission], max_bytes: float = MAX_BYTES) -> dict[str, Any] | None:
    """The frames that all the missions can be seen in, and their paths. None if there are none."""
    known = [_bodies(mission) for mission in missions]
    frames: dict[str, dict[str, Any]] = {}
    for mission in missions:
        for frame in _frames(mission):
            if all(name in bodies for bodies in known for name in _frame_bodies(frame)):
                frames.setdefault(frame["name"], frame)
    if not frames or len({mission.units for mission in missions}) > 1:
        return None
    wanted = {name for frame in frames.values() for name in _frame_bodies(frame)}
    paths = []
    for mission, bodies in zip(missions, known, strict=True):
        names = wanted | {"sun", mission.relative.center, *_in_view(mission)}
        shown = [body for name, body in bodies.items() if name in names]
        paths.append(_path(mission, shown, max_bytes / len(missions)))
    units = missions[0].units
    return {"frames": list(frames.values()), "paths": paths, "bare": not units.length}


def _bodies(mission: Mission) -> dict[str, Body]:
    return {name: b for leg in mission.trajectory.legs for name, b in leg.model.masses.items()}


def _frame_bodies(frame: dict[str, Any]) -> list[str]:
    return frame.get("pair", [frame["center"]])


def _in_view(mission: Mission) -> list[str]:
    """The bodies that circle the central one, not far beyond the path."""
    relative = mission.relative
    reach = 1.5 * norm(relative.relative_states(relative.center)[:, :3]).max()
    systems = [encounter.system for encounter in relative.encounters]
    circling = [system for system in systems if system.primary.name == relative.center]
    return [system.secondary.name for system in circling if system.length_km < reach]


def _frames(mission: Mission) -> Iterator[dict[str, Any]]:
    """The frame that shows the whole path best comes first."""
    relative = mission.relative
    visited = [encounter for encounter in relative.encounters if encounter.closest < ENCOUNTER.near]
    circling = [
        encounter for encounter in visited if encounter.system.primary.name == relative.center
    ]
    significant = sorted(
        relative.significant,
        key=lambda v: (v.farthest * v.system.hill_radius > SETTINGS.far, v.system.length_km),
    )
    rotating = [frame for encounter in significant for frame in _rotating(mission, encounter)]
    centers = [relative.center, *(v.system.secondary.name for v in visited)]
    centers += [encounter.system.primary.name for encounter in significant]
    inertial = [
        {"name": f"Inertial, about {name.title()}", "center": name, "include": [name]}
        for name in dict.fromkeys(centers)
    ]
    tour = len(circling) > 1  # which no one rotating frame suits
    yield from [inertial[0], *rotating, *inertial[1:]] if tour else [*rotating, *inertial]


def _rotating(mission: Mission, encounter: Encounter) -> list[dict[str, Any]]:
    """A system's rotating frame, and a close view of the secondary if the path goes far from it.

    The close view comes first for a capture, which ends there and uses its engine only there.
    """
    system, model = encounter.system, mission.trajectory.model
    view = Viewpoint(model if model.system == system else system, None)
    points = {name: view.fixed(name)[0] for name in POINTS}
    frame = {
        "name": f"{title_of(system)} rotating",
        "center": view.center,
        "pair": view.frame_bodies,
        "length": system.length_km,
        "points": {name: at.tolist() for name, at in points.items() if np.isfinite(at).all()},
        "include": [encounter.center, view.center]
        if encounter.closest < ENCOUNTER.near
        else [encounter.center],
    }
    if not (encounter.leaves and encounter.closest < ENCOUNTER.near):
        return [frame]
    name, radius = (
        f"{frame['name']}, near {view.center.title()}",
        encounter.close_radius * system.length_km,
    )
    close = frame | {"name": name, "radius": radius, "include": [view.center]}
    spans = [(e.start_s, e.end_s) for e in mission.events if e.kind in ("burn", "thrust arc")]
    distances = norm(mission.relative.relative_states(view.center)[:, :3])
    local = spans and np.interp(np.ravel(spans), mission.seconds, distances).max() < radius
    return [close, frame] if local and distances[-1] < radius else [frame, close]


def _path(mission: Mission, bodies: list[Body], max_bytes: float) -> dict[str, Any]:
    """One mission's knots. `breaks` are those that are not joined to the one before."""
    seconds, legs = mission.seconds, mission.relative.trajectory.legs
    states = {body.name: mission.relative.relative_states(body.name) for body in bodies}
    starts = np.cumsum([0, *(len(leg.t) for leg in legs[:-1])])
    gaps = mission.gaps
    corners = np.r_[starts, starts[1:] - 1, len(seconds) - 1]

    most = int(max_bytes / (BYTES_PER_STATE * len(bodies) + BYTES_PER_TIME))
    swept = np.append(0.0, np.cumsum(_swept_angles(seconds, states, bodies)))
    step = np.clip(swept[-1] / max(most - len(corners), 1), SETTINGS.step, SETTINGS.max_step)
    kept = np.union1d(np.flatnonzero(np.diff(swept // step)) + 1, corners)
    note = ""
    if len(kept) > most:
        kept = np.r_[kept[: most // 2], kept[-(most // 2) :]]
        gaps = np.append(gaps, kept[most // 2])
        since, until = map(mission.elapsed, seconds[kept[most // 2 - 1 : most // 2 + 1]])
        note = f"Too many revolutions to draw: {mission.units.time} {since} to {until} are left out"

    systems = [encounter.system for encounter in mission.relative.encounters]
    realms = {s.secondary.name: 1.5 * s.hill_radius * s.length_km for s in systems}  # and necks
    return {
        "name": mission.name,
        "center": mission.relative.center,
        "start": mission.epoch and mission.epoch._civil(),
        "note": note,
        "seconds": encoded(seconds[kept], "f8"),
        "breaks": np.flatnonzero(np.isin(kept, gaps)).tolist(),
        "bodies": {
            body.name: {
                "radius": body.radius_km,
                "realm": realms.get(body.name, 0.0),
                "color": backdrop.color_of(body.name),
                "states": encoded(states[body.name][kept], "f4"),
            }
            for body in bodies
        },
        "events": [event._asdict() for event in mission.events],
    }


def _swept_angles(seconds: Array, states: dict[str, Array], bodies: list[Body]) -> Array:
    """How far, in radians, the fastest motion advances between each two samples.

    The motions are the spacecraft's about each body, and each body's about its parent. The rate of
    one is v/r or, where that is less, as at an apoapsis, √(a/r).
    """
    motions = list(states.values())
    motions += [states[b.name] - states[b.parent] for b in bodies if b.parent in states]
    step, angles = np.diff(seconds), np.zeros(len(seconds) - 1)
    for motion in motions:
        distance = norm(motion[:, :3])
        least = np.maximum(np.minimum(distance[:-1], distance[1:]), 1e-12 * distance.max())
        sweep = norm(motion[:-1, 3:]) * step / least
        bend = np.sqrt(norm(np.diff(motion[:, 3:], axis=0)) * step / least)
        angles = np.fmax(angles, np.fmax(sweep, bend))
    return np.minimum(angles, SETTINGS.max_step)

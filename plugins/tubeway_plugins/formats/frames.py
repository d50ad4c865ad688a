"""The legs of a value, and their states in the frame in which a file is written."""

import logging
from collections.abc import Iterable
from typing import NamedTuple

from tubeway import (
    Array,
    BodyName,
    Format,
    InputError,
    Leg,
    Model,
    Orbit,
    Trajectory,
    Tube,
    Value,
    fly,
    view,
)
from tubeway_plugins.spice.kernels import Kernels
from tubeway_plugins.spice.origins import is_ephemeris, is_unplaced, origin_of, recentered

log = logging.getLogger("tubeway")
FROM_BARYCENTER_KM = {599: 230, 699: 310, 799: 45, 899: 75, 999: 2130}
"""The greatest offset of each planet from its system's barycentre, where it is over a metre."""


class FramedFormat(Format):
    """A format that writes states in any frame."""

    frame: str | None = None
    """The frame to write in: `inertial`, `rotating`, a system, or axes such as `ECLIPJ2000`."""
    center: BodyName | None = None
    """The body at the origin."""


class FramedLeg(NamedTuple):
    """A leg's states in a named frame. They are nondimensional if it is `rotating`."""

    leg: Leg
    states: Array
    frame: str
    center: str
    rotating: bool


def legs_of(value: Value, kind: str) -> list[Leg]:
    """The legs of a trajectory, one period of an orbit, or the arcs of a tube."""
    if isinstance(value, Trajectory):
        return list(value.legs)
    if isinstance(value, Orbit):
        return [value.path]
    if isinstance(value, Leg):
        return [value]
    if isinstance(value, Tube):
        return fly(
            value.model, value.starts, value.phases, value.phases + value.durations, density=2
        )
    raise InputError(
        f"{kind} cannot hold a value of type {type(value).__name__}. "
        "Export a trajectory or an orbit, or one of the stage's tables as CSV."
    )


def warn_of_unplaced(legs: Iterable[Leg], model: Model | None = None) -> None:
    """Warn if, in recentring imported legs, a planet's barycentre must stand in for it."""
    dated = [leg for leg in legs if leg.imported and is_ephemeris(leg.model)]
    planets = {origin_of(g): g.model for g in dated if is_unplaced(g, model or g.model)}
    for naif in planets.keys() & FROM_BARYCENTER_KM.keys():
        log.warning(
            "No kernel places the centre of %s, so its barycentre stands in, up to %d km away. "
            "Add an SPK of its moons to `kernels`.",
            *(Kernels.of().name(naif), FROM_BARYCENTER_KM[naif]),
        )


def leg_in_frame(leg: Leg, frame: str | None, center: str | None) -> FramedLeg:
    """One leg in a frame, without the warnings that `in_frame` gives."""
    return _transform(leg, [leg.model], frame, center)


def in_frame(legs: list[Leg], frame: str | None, center: str | None) -> list[FramedLeg]:
    """Each leg in a frame, which by default is its model's own."""
    models = list({id(leg.model): leg.model for leg in legs}.values())
    if frame and frame.lower() == "inertial" and center is None and len(models) > 1:
        shared = [b for b in models[0].masses.values() if all(b.name in m.masses for m in models)]
        center = max(shared, key=lambda body: body.gm).name  # each has a barycentre of its own
        center = None if is_ephemeris(models[0]) else center
    framed = [_transform(leg, models, frame, center) for leg in legs]
    warn_of_unplaced(s.leg for s in framed if _leaves_its_center(s.leg, s.rotating, center))
    return framed


def _leaves_its_center(leg: Leg, rotating: bool, center: str | None) -> bool:
    """Whether an imported leg is to be given about any origin but its own."""
    if not (leg.imported and is_ephemeris(leg.model)):
        return False
    return rotating or origin_of(leg, center) != origin_of(leg)


def _transform(leg: Leg, models: list[Model], frame: str | None, center: str | None) -> FramedLeg:
    model, t, states = leg.model, leg.t, leg.states
    frame = (
        (frame or ("inertial" if is_ephemeris(model) else "rotating"))
        .strip()
        .replace("\u2013", "-")
    )
    if frame.lower() == "rotating" and model.system:
        frame = model.system.name
    pair = frame.lower().split("-")
    hosts = [m for m in (model, *models) if len(pair) == 2 and all(b in m.masses for b in pair)]
    if _leaves_its_center(leg, bool(hosts), center):
        states = recentered(leg, model)
    if hosts and hosts[0] is not model:  # a patched design: go through the body that is shared
        model, (t, states) = hosts[0], hosts[0].from_model(model, t, states)

    own = model.system if model.system and model.system.name == frame.lower() else None
    if center or not own or is_ephemeris(model):
        states = view(model, t, states, own or frame, center=center)
    if hosts:
        return FramedLeg(leg, states, frame.lower(), center or "barycenter", rotating=True)
    if not is_ephemeris(model):
        return FramedLeg(leg, states, "inertial", center or "barycenter", rotating=False)
    axes = "J2000" if frame.lower() == "inertial" else frame.upper()
    return FramedLeg(leg, states, axes, model.spice.name(origin_of(leg, center)), rotating=False)

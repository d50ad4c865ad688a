"""The bodies that a transfer leaves and enters, and the orbits at which its spirals end."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from tubeway import Array, Model, Terminus, norm, unit
from tubeway_plugins.transfers.low_thrust.qlaw import TargetOrbit, cross, perpendicular_toward


@dataclass(frozen=True)
class HandoverSettings:
    """Where the feedback law hands over to an escape, or takes over from a capture."""

    thrust_to_gravity: float = 0.02
    """At this ratio an escape has two revolutions left, too few for a feedback law."""
    hill_share: float = 0.2
    """Within this share of the Hill radius even a polar orbit keeps its shape for some turns."""


HANDOVER = HandoverSettings()


def parent_chain(model: Model, body: str) -> list[str]:
    """A body, the one that it circles, and so on, as far as the model has them."""
    names = [model.body(body).name]
    while (parent := model.masses[names[-1]].parent) in model.masses:
        names.append(str(parent))
    return names


def bodies_between(model: Model, start: str, end: str) -> tuple[list[str], str | None, list[str]]:
    """The bodies to escape from, the central body, and those to be captured by, each in order.

    The central body is the least one that both ends circle or are at. It is None if the model has
    none.
    """
    up, down = parent_chain(model, start), parent_chain(model, end)
    central = next((name for name in up if name in down), None)
    if central is None:
        return up, None, down
    return up[: up.index(central)], central, down[: down.index(central)][::-1]


def orbit_of(model: Model, body: str, t: float | Array) -> Array:
    """A body's state relative to the one that it circles, in inertial km and km/s."""
    return model.relative(parent_chain(model, body)[1], t, model.state_of(body, t))


def plane_of(model: Model, body: str, t: float) -> Array:
    """The normal of a body's own orbit."""
    return unit(cross(*np.split(orbit_of(model, body, t), 2)))


def hill_km(model: Model, body: str) -> float:
    """The radius of a body's Hill sphere, which has no end if the model lacks its parent."""
    system = model.system_of(body)
    return system.hill_radius * system.length_km if system else np.inf


def handover_km(model: Model, body: str, km_s2: float) -> float:
    """The radius of the highest circular orbit about a body on which a feedback law works well."""
    return min(
        float(np.sqrt(HANDOVER.thrust_to_gravity * model.body(body).gm / km_s2)),
        HANDOVER.hill_share * hill_km(model, body),
    )


def apses_km(model: Model, place: Terminus) -> tuple[float, float]:
    """The periapsis and the apoapsis of a terminus's orbit. With a `c3` that may be infinite."""
    gm, low = model.body(place.body).gm, place.radius_km(model)
    inverse_axis = 2 / low - speed_at(model, place) ** 2 / gm
    return low, max(2 / inverse_axis - low, low) if inverse_axis > 1e-12 / low else np.inf


def speed_at(model: Model, place: Terminus) -> float:
    """The speed of a terminus's orbit at its periapsis, or that of its `c3`, in km/s."""
    gm, radius = model.body(place.body).gm, place.radius_km(model)
    if place.c3:
        return float(np.sqrt(2 * gm / radius + place.c3.of(model) * (model.speed_m_s / 1e3) ** 2))
    t, escape = model.start_time, np.sqrt(2 * gm / radius)
    state = model.absolute(place.body, t, np.array([radius, 0, 0, 0, escape, 0]))
    return float(escape - place.burn_m_s(model, t, state) / 1e3)


def target_of(model: Model, place: Terminus, t: float) -> TargetOrbit:
    """A terminus's orbit as the feedback law's target."""
    inclination = place.inclination.value if place.inclination else None
    gm, pole = model.body(place.body).gm, model.pole(place.body, t)
    return TargetOrbit(gm, *apses_km(model, place), pole, inclination)


def best_start(model: Model, place: Terminus, t: float, target: TargetOrbit) -> Array:
    """The state on a terminus's orbit from which a target is cheapest, in the model's frame.

    The node is the one that leaves the least plane change. The periapsis is on the line about which
    the plane must turn, since thrust near the apoapsis then turns it best.
    """
    pole = model.pole(place.body, t)
    if place.inclination:
        normal = _tilt_toward(pole, target.pole, place.inclination.value)
    else:
        normal = _tilt_toward(target.pole, pole, target.inclination or 0.0)
    along = cross(normal, perpendicular_toward(normal, target.pole))
    relative = np.r_[place.radius_km(model) * along, speed_at(model, place) * cross(normal, along)]
    return model.absolute(place.body, t, relative)


def rotate_node(model: Model, body: str, t: float, state: Array, angle: float) -> Array:
    """A state after a turn about a body's pole, which moves its orbit's node and nothing else."""
    turn = Rotation.from_rotvec(angle * model.pole(body, t))
    return model.absolute(body, t, turn.apply(model.relative(body, t, state).reshape(2, 3)).ravel())


def _tilt_toward(axis: Array, toward: Array, angle: float) -> Array:
    return np.cos(angle) * axis + np.sin(angle) * perpendicular_toward(axis, toward)


def periapses(radius_km: float, km_s: float, pole: Array, tilt: float, turns: Array) -> Array:
    """Relative states at periapsis, in km and km/s, on orbits inclined by `tilt` to a pole.

    Each row of `turns` is a node and an argument of periapsis, in revolutions.
    """
    first = perpendicular_toward(pole, np.array([1.0, 0.0, 0.0]))
    node, argument = 2 * np.pi * turns.T
    angles = np.c_[node, np.full(len(node), tilt), argument]
    axes = np.c_[first, cross(pole, first), pole] @ Rotation.from_euler("ZXZ", angles).as_matrix()
    return np.c_[radius_km * axes[..., 0], km_s * axes[..., 1]]


def distance_km(model: Model, body: str, t: float | Array, states: Array) -> Array:
    """The distance of states from a body."""
    return norm(states[..., :3] - model.state_of(body, t)[..., :3]) * model.length_km

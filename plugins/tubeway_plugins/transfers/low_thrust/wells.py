"""The gravity wells on a transfer's way, and the orbits at which their spirals end."""

import numpy as np
from scipy.spatial.transform import Rotation

from tubeway import Array, Model, Terminus, norm, unit
from tubeway_plugins.transfers.low_thrust.qlaw import Goal, across_of, cross

WEAK = 0.02  # of gravity: under this thrust an escape has two revolutions left, too few for a law
STEADY = 0.2  # of the Hill radius: within it even a polar orbit keeps its shape for some turns


def lineage(model: Model, body: str) -> list[str]:
    """A body, the one that it circles, and so on, as far as the model has them."""
    names = [model.body(body).name]
    while (parent := model.masses[names[-1]].parent) in model.masses:
        names.append(str(parent))
    return names


def wells_between(model: Model, start: str, end: str) -> tuple[list[str], str | None, list[str]]:
    """The bodies to escape from, the one that both ends circle, and those to be captured by."""
    up, down = lineage(model, start), lineage(model, end)
    hub = next((name for name in up if name in down), None)
    if hub is None:
        return up, None, down
    return up[: up.index(hub)], hub, down[: down.index(hub)][::-1]


def orbit_of(model: Model, body: str, t: float | Array) -> Array:
    """A body's state relative to the one that it circles, in inertial km and km/s."""
    return model.relative(lineage(model, body)[1], t, model.state_of(body, t))


def plane_of(model: Model, body: str, t: float) -> Array:
    """The normal of a body's own orbit."""
    return unit(cross(*np.split(orbit_of(model, body, t), 2)))


def hill_km(model: Model, body: str) -> float:
    """The radius of a body's Hill sphere, which has no end if the model lacks its parent."""
    system = model.system_of(body)
    return system.hill_radius * system.length_km if system else np.inf


def handover_km(model: Model, body: str, km_s2: float) -> float:
    """The radius of the highest circular orbit about a body on which a feedback law works well."""
    return min(float(np.sqrt(WEAK * model.body(body).gm / km_s2)), STEADY * hill_km(model, body))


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


def goal_of(model: Model, place: Terminus, t: float) -> Goal:
    """A terminus's orbit as the feedback law's goal."""
    inclination = place.inclination.value if place.inclination else None
    gm, pole = model.body(place.body).gm, model.pole(place.body, t)
    return Goal(gm, *apses_km(model, place), pole, inclination)


def best_start(model: Model, place: Terminus, t: float, goal: Goal) -> Array:
    """The state at a terminus from which a goal is nearest, in the model's frame.

    The node is the one that leaves the least to turn, and the periapsis is on the line about which
    the plane must turn, since thrust near the apoapsis then turns it best.
    """
    pole = model.pole(place.body, t)
    if place.inclination:
        normal = _tilted(pole, goal.pole, place.inclination.value)
    else:
        normal = _tilted(goal.pole, pole, goal.inclination or 0.0)
    along = cross(normal, across_of(normal, goal.pole))
    seen = np.r_[place.radius_km(model) * along, speed_at(model, place) * cross(normal, along)]
    return model.absolute(place.body, t, seen)


def turned(model: Model, body: str, t: float, state: Array, angle: float) -> Array:
    """A state after a turn about a body's pole, which moves its orbit's node and nothing else."""
    turn = Rotation.from_rotvec(angle * model.pole(body, t))
    return model.absolute(body, t, turn.apply(model.relative(body, t, state).reshape(2, 3)).ravel())


def _tilted(axis: Array, toward: Array, angle: float) -> Array:
    return np.cos(angle) * axis + np.sin(angle) * across_of(axis, toward)


def periapses(radius_km: float, km_s: float, pole: Array, tilt: float, turns: Array) -> Array:
    """Relative states at an inclination from a pole, for rows of node and argument in turns."""
    first = across_of(pole, np.array([1.0, 0.0, 0.0]))
    node, argument = 2 * np.pi * turns.T
    angles = np.c_[node, np.full(len(node), tilt), argument]
    axes = np.c_[first, cross(pole, first), pole] @ Rotation.from_euler("ZXZ", angles).as_matrix()
    return np.c_[radius_km * axes[..., 0], km_s * axes[..., 1]]


def distance_km(model: Model, body: str, t: float | Array, states: Array) -> Array:
    """The distance of states from a body."""
    return norm(states[..., :3] - model.state_of(body, t)[..., :3]) * model.length_km

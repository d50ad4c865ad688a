"""The Sun–Earth–spacecraft angle. Where it is small, the Sun's noise drowns a radio link."""

from functools import partial

import numpy as np

from tubeway import Array, Leg, Trajectory, find_intervals, norm


def sun_angle(leg: Leg, t: Array, states: Array) -> Array:
    """The angle at the Earth's centre between the Sun and each of some states."""
    return _angle(*_from_earth(leg, t, states))


def conjunctions(path: Trajectory, min_angle: float) -> Array:
    """The intervals in which the angle is below `min_angle`: rows of start and end, in seconds."""
    return find_intervals(path, partial(_cone_distance, min_angle))


def _cone_distance(min_angle: float, leg: Leg, t: Array, states: Array) -> tuple[Array, Array]:
    """The signed distance from the cone about the Sun's direction, and a bound on its rate."""
    spacecraft, sun = _from_earth(leg, t, states)
    distance, sun_rate = norm(spacecraft[:, :3]), norm(sun[:, 3:]) / norm(sun[:, :3])
    outside = (_angle(spacecraft, sun) - min_angle).clip(-np.pi / 2, np.pi / 2)
    return distance * np.sin(outside), norm(spacecraft[:, 3:]) + distance * sun_rate


def _from_earth(leg: Leg, t: Array, states: Array) -> list[Array]:
    return [leg.model.relative("earth", t, s) for s in (states, leg.model.state_of("sun", t))]


def _angle(spacecraft: Array, sun: Array) -> Array:
    one, other = spacecraft[:, :3], sun[:, :3]
    return np.arctan2(norm(np.cross(one, other)), np.vecdot(one, other))

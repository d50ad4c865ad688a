"""The Sun–Earth–spacecraft angle. Where it is small, the Sun's noise drowns a radio link."""

from functools import partial

import numpy as np

from tubeway import Array, Leg, Trajectory, find_intervals, norm


def sun_angle(leg: Leg, t: Array, states: Array) -> Array:
    """The angle at the Earth's centre between the Sun and each of some states."""
    return _angle(*_from_earth(leg, t, states))


def conjunctions(path: Trajectory, least: float) -> Array:
    """The seconds at which the angle falls below `least`, and at which it is above again."""
    return find_intervals(path, partial(_from_cone, least))


def _from_cone(least: float, leg: Leg, t: Array, states: Array) -> tuple[Array, Array]:
    """The signed distance from the cone about the Sun's direction, and a bound on its rate."""
    craft, sun = _from_earth(leg, t, states)
    distance, turning = norm(craft[:, :3]), norm(sun[:, 3:]) / norm(sun[:, :3])
    outside = (_angle(craft, sun) - least).clip(-np.pi / 2, np.pi / 2)
    return distance * np.sin(outside), norm(craft[:, 3:]) + distance * turning


def _from_earth(leg: Leg, t: Array, states: Array) -> list[Array]:
    return [leg.model.relative("earth", t, s) for s in (states, leg.model.state_of("sun", t))]


def _angle(craft: Array, sun: Array) -> Array:
    one, other = craft[:, :3], sun[:, :3]
    return np.arctan2(norm(np.cross(one, other)), np.vecdot(one, other))

"""Osculating ellipses about the planet, given by their apses: the states of the Keplerian map."""

from dataclasses import dataclass
from math import pi, tau

import numpy as np

from tubeway import Array, Rows
from tubeway_plugins.phase_space.conics import semi_major_axis


@dataclass(frozen=True)
class Ellipses(Rows):
    """Half revolutions, each from an apse. The units are those of a `PatchedMap`."""

    this_apse: Array
    """The logarithm of that apse's radius."""
    next_apse: Array
    """The logarithm of the opposite apse's radius."""
    origin_angle: Array
    """The apse's longitude, less the mean longitude of the moon that the path has left."""
    target_angle: Array
    """The same, less that of the moon that it is to reach."""
    t: Array
    """The time since the path began."""
    cost_m_s: Array
    """The burns so far."""
    dose_m_s: Array
    """The penalty so far for the time within the radiation radius."""
    target_flybys_m_s: Array
    """The Δv that the target's flybys have been worth: how much its phase matters to the path."""


def state_at_apse(gm: float, here_km: Array, opposite_km: Array, longitude: Array) -> Array:
    """Inertial states at an apse of prograde ellipses in the plane z = 0."""
    speed = np.sqrt(2 * gm * opposite_km / here_km / (here_km + opposite_km))
    cos, sin, zero = np.cos(longitude), np.sin(longitude), np.zeros(np.shape(longitude))
    return np.stack([here_km * cos, here_km * sin, zero, -speed * sin, speed * cos, zero], axis=-1)


def nearest_apse(gm: float, seen: Array, side: int) -> tuple[Array, Array, Array, Array]:
    """The nearest apoapsis (`side` = 1) or periapsis (−1) of inertial states' osculating ellipses.

    That is its radius, the opposite radius, its longitude, and the seconds until it is reached.
    They are NaN on a hyperbola.
    """
    r, v = seen[..., :3], seen[..., 3:]
    axis, radius = semi_major_axis(gm, seen), np.linalg.norm(r, axis=-1)
    with np.errstate(invalid="ignore"):
        cos, sin = 1 - radius / axis, np.vecdot(r, v) / np.sqrt(gm * axis)  # times the eccentricity
        e, anomaly = -side * np.hypot(cos, sin), np.arctan2(-side * sin, -side * cos)
        true = np.arctan2(np.sqrt(1 - e**2) * np.sin(anomaly), np.cos(anomaly) - e)
        until_s = (sin - anomaly) * np.sqrt(axis**3 / gm)
    return axis * (1 - e), axis * (1 + e), np.arctan2(r[..., 1], r[..., 0]) - true, until_s


def tisserand(one: Array, other: Array) -> Array:
    """Tisserand's estimate of the Jacobi constant, from the apses over the moon's distance."""
    return 2 / (one + other) + 2 * np.sqrt(2 * one * other / (one + other))


def share_within(one: Array, other: Array, radius: float) -> Array:
    """The share of their time that ellipses with these two apses spend within a radius."""
    axis, spread = (one + other) / 2, np.abs(one - other) / 2
    anomaly = np.arccos(((axis - radius) / spread).clip(-1, 1))
    return (anomaly - spread / axis * np.sin(anomaly)) / pi


def wrapped(angle: Array) -> Array:
    """Angles reduced to the range from −π to π."""
    return angle - tau * np.rint(angle * (1 / tau))

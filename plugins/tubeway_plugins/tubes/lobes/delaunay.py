"""A section of the planar problem in Delaunay's variables: the apse far from the secondary.

There the mean anomaly is fixed. The angle of the apse from the rotating x axis and the angular
momentum G about the primary are canonical, so the return map keeps areas in (angle, G).
"""

from dataclasses import dataclass
from functools import cached_property
from math import hypot

import numpy as np
from scipy.optimize import newton

from tubeway import Array, Event, Model, Orbit, System, norm, propagate
from tubeway_plugins.phase_space.patching import frame_rate


@dataclass(frozen=True)
class ApseSection:
    """The periapses about the primary in the interior realm, or the apoapses in the exterior."""

    model: Model
    system: System
    jacobi: float
    interior: bool

    @staticmethod
    def of(orbit: Orbit) -> "ApseSection":
        """The section of a resonant orbit's realm, at its energy."""
        interior = bool(norm(orbit.path.states[:, :2]).mean() < 1)
        return ApseSection(orbit.model, orbit.system, orbit.jacobi, interior)

    @cached_property
    def rate(self) -> float:
        """The rate at which the frame turns."""
        return frame_rate(self.model)

    @cached_property
    def gm(self) -> float:
        """The GM of the Kepler problem that is nearest to the model: 1 in the CR3BP.

        What the model adds is measured at rest, on the far side of the secondary's circle.
        """
        state, plain = np.array([-1.0, 0, 0, 0, 0, 0]), Model.three_body(self.system)
        return self.rate**2 + float((self.model.field(0.0, state) - plain.field(0.0, state))[3])

    def returns(
        self, states: Array, count: int, duration: float, impacts: bool = False
    ) -> tuple[Array, Array]:
        """The times and states of each arc's next crossings. They are NaN where it makes none."""
        kind = Event.periapsis if self.interior else Event.apoapsis
        event = kind(self.system.primary.name, stop=count, where=self._clear_of_secondary)
        hits = propagate(self.model, states, 0.0, duration, events=[event], impacts=impacts).hits[0]
        found = np.full((len(states), count, 7), np.nan)
        found[hits.arc, hits.number - 1] = np.c_[hits.t, hits.states]
        return found[..., 0], found[..., 1:]

    def _clear_of_secondary(self, t: float, state: Array) -> bool:
        """A close pass of the secondary can bend the path into an apse that is not the conic's."""
        return hypot(state[0] - 1 + self.system.mu, state[1]) > 3 * self.system.hill_radius

    def points(self, states: Array) -> Array:
        """The angle and G of states on the section."""
        x, y, _, vx, vy, _ = np.moveaxis(states + [self.system.mu, 0, 0, 0, 0, 0], -1, 0)
        return np.stack(
            [np.arctan2(y, x), x * (vy + self.rate * x) - y * (vx - self.rate * y)], axis=-1
        )

    def states(self, points: Array) -> Array:
        """The inverse of `points`."""
        (angle, momentum), zero = points.T, np.zeros(len(points))
        cos, sin = np.cos(angle), np.sin(angle)

        def at(r: Array) -> Array:
            speed = momentum / r - self.rate * r
            return np.c_[r * cos - self.system.mu, r * sin, zero, -speed * sin, speed * cos, zero]

        axis = self.semi_major_axis(momentum)
        eccentricity = np.sqrt(np.maximum(1 - momentum**2 / (self.gm * axis), 1e-6))
        kepler = axis * (1 - eccentricity if self.interior else 1 + eccentricity)
        return at(
            newton(lambda r: self.model.jacobi_constant(at(r)) - self.jacobi, kepler, tol=1e-13)
        )

    def semi_major_axis(self, momentum: Array) -> Array:
        """By Tisserand's relation."""
        return self.gm / (self.jacobi - 2 * self.rate * momentum)

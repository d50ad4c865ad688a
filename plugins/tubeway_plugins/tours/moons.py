"""A moon of a tour: its mean orbit, and the map between its three-body problem and the model."""

from dataclasses import dataclass
from functools import cached_property
from math import tau

import numpy as np
from numpy.typing import ArrayLike

from tubeway import Array, Model, System, norm, unit
from tubeway_plugins.phase_space.conics import semi_major_axis

VISIT_HILL_RADII = 3.0  # the distance from a moon at which a visit begins and ends
CLEAR_HILL_RADII = 4.0  # beyond this the osculating conic about the planet is meaningful
SEARCH_TOLERANCE = 1e-10  # of the integration; what a search finds is flown again exactly
FIT_REVOLUTIONS, FIT_SAMPLES = 60, 401  # over which a mean orbit is fitted


@dataclass(frozen=True, eq=False)
class Moon:
    """One of a model's moons."""

    model: Model
    name: str

    @cached_property
    def system(self) -> System:
        """The moon and its planet."""
        system = self.model.system_of(self.name)
        assert system
        return system

    @cached_property
    def three_body(self) -> Model:
        """The three-body model of `system`."""
        return Model.three_body(self.system)

    @property
    def planet(self) -> str:
        """The body that it circles."""
        return self.system.primary.name

    @property
    def center(self) -> Array:
        """Its state in `three_body`."""
        return np.array([1 - self.system.mu, 0, 0, 0, 0, 0])

    @property
    def hill_km(self) -> float:
        """The radius of its Hill sphere."""
        return self.system.hill_radius * self.system.length_km

    @property
    def speed_m_s(self) -> float:
        """Its speed about the planet."""
        return self.three_body.speed_m_s

    @property
    def rate(self) -> float:
        """Its mean motion. That is also the model's unit of time in those of `three_body`."""
        return self._mean_longitude[0]

    @property
    def radius_km(self) -> float:
        """The radius that Kepler's third law gives for its mean motion."""
        kepler = self.model.time_s / self.system.time_s
        return self.system.length_km * (kepler / self.rate) ** (2 / 3)

    def longitude(self, t: ArrayLike) -> Array:
        """Its mean longitude, on the axes of `plane`."""
        rate, first = self._mean_longitude
        return first + rate * (np.asarray(t) - self.model.start_time)

    def eccentricity(self, t: Array) -> Array:
        """Its osculating eccentricity vector as a complex number, seen from its mean longitude."""
        state, gm = self.state(t), self.system.primary.gm + self.system.secondary.gm
        axis = semi_major_axis(gm, state)
        return (
            1
            - norm(state[:, :3]) / axis
            - 1j * np.vecdot(state[:, :3], state[:, 3:]) / (gm * axis) ** 0.5
        )

    def state(self, t: ArrayLike) -> Array:
        """Its inertial state about the planet."""
        return self.model.relative(self.planet, t, self.model.state_of(self.name, t))

    def axes(self, t: ArrayLike) -> Array:
        """The inertial directions of its rotating frame's axes, as rows."""
        state = self.state(t)
        x, z = unit(state[..., :3]), unit(np.cross(state[..., :3], state[..., 3:]))
        return np.stack([x, np.cross(z, x), z], axis=-2)

    @cached_property
    def plane(self) -> Array:
        """Fixed axes that all moons share, as rows. The first two span the first moon's orbit."""
        z = moons_of(self.model)[0].axes(self.model.start_time)[2]
        x = unit(np.array([1.0, 0.0, 0.0]) - z[0] * z)
        return np.array([x, np.cross(z, x), z])

    @cached_property
    def sample_times(self) -> Array:
        """The times to which its mean orbit is fitted."""
        start, period = self.model.start_time, tau * self.system.time_s / self.model.time_s
        return np.linspace(
            start, min(start + FIT_REVOLUTIONS * period, self.model.span[1] - 1), FIT_SAMPLES
        )

    def from_rotating(self, t: ArrayLike, states: Array) -> Array:
        """States of `three_body` as the model's, with the same distance and speed from the moon."""
        seen = self.three_body.relative(self.name, 0.0, states)
        return self.model.absolute(self.name, t, rotate(seen, self.axes(t)))

    def rotating(self, t: ArrayLike, states: Array) -> Array:
        """The model's states as those of `three_body`: the inverse of `from_rotating`."""
        seen = rotate(self.model.relative(self.name, t, states), self.axes(t).mT)
        return self.three_body.absolute(self.name, 0.0, seen)

    @cached_property
    def _mean_longitude(self) -> tuple[float, float]:
        """The slope of the line that fits its longitude, and its value at the model's start."""
        since = self.sample_times - self.model.start_time
        x, y, _ = self.plane @ self.state(self.sample_times)[:, :3].T
        return tuple(np.polyfit(since, np.unwrap(np.arctan2(y, x)), 1).tolist())


def rotate(states: Array, axes: Array) -> Array:
    """States given on some `axes`, as states in the frame in which those are the rows."""
    found = states.reshape(*states.shape[:-1], 2, 3) @ axes
    return found.reshape(*found.shape[:-2], 6)


def planet_of(model: Model) -> str | None:
    """The body that the moons circle. In the ephemeris it is the centre, or the centre's planet."""
    if not model.has_dates:
        return model.system.primary.name if model.system else None
    center, *others = model.masses.values()
    return center.name if any(body.parent == center.name for body in others) else center.parent


def moons_of(model: Model) -> list[Moon]:
    """The bodies that circle the planet."""
    planet = planet_of(model)
    return [Moon(model, name) for name, body in model.masses.items() if body.parent == planet]


def is_concentric(model: Model, planet: str | None) -> bool:
    """Whether a model's other bodies are two or more moons on circles about a planet."""
    if not (model.has_rotating_frame and planet_of(model) == planet):
        return False
    moons, t = moons_of(model), np.array([0.0, 0.7, 2.9])
    if not 2 <= len(moons) == len(model.masses) - 1:
        return False
    radii_km = norm(np.array([moon.state(t)[:, :3] for moon in moons]))
    return bool(np.allclose(radii_km, [[moon.system.length_km] for moon in moons], rtol=1e-3))

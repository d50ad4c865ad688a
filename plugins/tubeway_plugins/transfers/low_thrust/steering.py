"""Steered thrust in any model, as a model of its own, so that every integrator can fly it.

The thrust points along `qlaw.primer`. Its multipliers and the force change linearly over an arc,
and are run-time parameters, so one compiled integrator serves every law and every engine. The mass
is then a known function of time, and needs no state.
"""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tubeway import Array, InputError, Leg, Math, Model, Terms, fly
from tubeway_plugins.forces.wrapper import ModelWrapper
from tubeway_plugins.integrators.tracing import Same
from tubeway_plugins.transfers.low_thrust.qlaw import primer

CONTROLS = 19  # the start time; the force, the mass rate and seven multipliers, each with its rate
DENSITY = 8  # samples to a step, which put them under 0.1 rad apart, for the thrust's spline
TANGENTIAL = np.eye(7)[0]
"""The multipliers of thrust along the velocity."""


class Point(NamedTuple):
    """A spacecraft's time and state, in a model's units, and its mass."""

    t: float
    state: Array
    mass_kg: float

    @classmethod
    def on(cls, leg: Leg, index: int) -> "Point":
        """One sample of a leg."""
        assert leg.mass_kg is not None
        return cls(float(leg.t[index]), leg.states[index], float(leg.mass_kg[index]))


class Ramp(NamedTuple):
    """The controls at the start and the end of one arc, between which they change linearly."""

    duration: float
    """In the model's units. It is negative for an arc that is flown backward."""
    multipliers: tuple[Array, Array]
    """For km and km/s on inertial axes."""
    newtons: tuple[float, float]
    exhaust_m_s: float


class SteeredModel(ModelWrapper):
    """Another model with an engine, steered with respect to one body. `load` sets the controls."""

    about: str

    @property
    def extra_parameters(self) -> int:
        return CONTROLS

    @cached_property
    def controls(self) -> Array:
        """The run-time parameters after the base's, which `load` overwrites."""
        return np.eye(CONTROLS)[5]

    @cached_property
    def rate(self) -> float:
        """The rate at which the base's frame turns about z."""
        return frame_rate(self.base)

    def load(self, start: Point, ramp: Ramp) -> None:
        """Set the controls for the arcs that are flown next."""
        base, t = self.base, np.full(4, start.t)
        corners = base.to_inertial(t, np.eye(4, 6, -1))[1]
        axes, speed = (corners[1:, :3] - corners[0, :3]) / base.length_km, base.speed_m_s / 1e3
        units = np.repeat([speed, base.length_km, base.length_km * speed], [1, 3, 3])
        first, last = (units * np.r_[k[0], axes @ k[1:4], axes @ k[4:]] for k in ramp.multipliers)
        force = np.array([ramp.newtons[0], (ramp.newtons[1] - ramp.newtons[0]) / ramp.duration])
        force *= base.time_s / start.mass_kg
        self.controls[:] = np.r_[
            start.t,
            force / base.speed_m_s,
            force / ramp.exhaust_m_s * [1, 0.5],
            first,
            (last - first) / ramp.duration,
        ]

    def arc(self, start: Point, ramp: Ramp, share: float = 1.0) -> Leg:
        """Fly a ramp, or the first `share` of it, as a leg of the base. It stops at any surface."""
        self.load(start, ramp)
        return self.legs(start.state, start.t, start.t + share * ramp.duration, start.mass_kg)[0]

    def legs(self, states: Array, t0: ArrayLike, t1: ArrayLike, mass_kg: float) -> list[Leg]:
        """Arcs under the controls that are loaded, as legs of the base."""
        base, legs = self.base, []
        for leg in fly(self, states, t0, t1, impacts=True, density=DENSITY):
            relative = leg.states - base.state_of(self.about, leg.t)
            thrust, mass_share = self._thrust(leg.t, list(relative.T), self.controls, Math())
            m_s2 = np.transpose(thrust) * base.speed_m_s / base.time_s
            legs.append(Leg(base, leg.t, leg.states, thrust=m_s2, mass_kg=mass_kg * mass_share))
        return legs

    def _thrust(self, t: Any, relative: Terms, q: Terms, m: Any) -> tuple[Terms, Any]:
        """The engine's acceleration, and the share of the arc's first mass that is left."""
        elapsed, (x, y, z, vx, vy, vz) = t - q[0], relative
        weights = [q[5 + k] + q[12 + k] * elapsed for k in range(7)]
        if rate := self.rate:
            vx, vy = vx - rate * y, vy + rate * x
            cos, sin = m.cos(rate * elapsed), m.sin(rate * elapsed)
            for k in (1, 4):
                along, across = weights[k : k + 2]
                weights[k : k + 2] = cos * along + sin * across, cos * across - sin * along
        vector = primer(weights, (x, y, z), (vx, vy, vz))
        mass_share = 1.0 - elapsed * (q[3] + q[4] * elapsed)
        size = (q[1] + q[2] * elapsed) / mass_share
        size = size * (vector[0] ** 2 + vector[1] ** 2 + vector[2] ** 2) ** -0.5
        return [size * part for part in vector], mass_share

    def parameters(self, t: float) -> Array:
        return np.concatenate([self.base.parameters(t), self.controls])

    def accelerations(self, t: Any, state: Terms, p: Terms, m: Any) -> Terms:
        center = self.body_states(t, p, m)[self.about]
        relative = [own - its for own, its in zip(state, center, strict=True)]
        thrust = self._thrust(t, relative, p[-CONTROLS:], m)[0]
        coasting = self.base.accelerations(t, state, p[:-CONTROLS], m)
        return [own + more for own, more in zip(coasting, thrust, strict=True)]


def steered_model(model: Model, about: str) -> SteeredModel:
    """The one `SteeredModel` of a model and a body, so that its equations are traced only once."""
    return _steered(Same(model), about)


@lru_cache(maxsize=16)
def _steered(key: Same, about: str) -> SteeredModel:
    return SteeredModel(base=key.model, about=about, system=key.model.system)


def frame_rate(model: Model) -> float:
    """The rate at which a model's frame turns about z. It refuses any other motion."""
    unit = (model.system.time_s if model.system else 1.0) / model.time_s
    t = np.repeat(model.start_time + unit * np.array([[0.0], [0.7], [1.9]]), 2, axis=1)
    seconds, corners = model.to_inertial(t, np.broadcast_to(np.eye(2, 6, -1), (3, 2, 6)).copy())
    r, v = np.split((corners[:, 1] - corners[:, 0]) / model.length_km, 2, axis=-1)
    rates = np.cross(r, v)[:, 2] * model.time_s
    rigid = np.allclose(np.hypot(r[:, 0], r[:, 1]), 1) and np.allclose(rates, rates[0])
    if not (rigid and np.allclose(np.diff(seconds[:, 0]), np.diff(t[:, 0]) * model.time_s)):
        raise InputError(
            f"The frame of the model '{model.use}' pulsates or turns unevenly, and a spiral cannot "
            "be steered in it. Design the spiral in 'cr3bp' or in the ephemeris.",
            "model",
        )
    return round(float(rates[0]), 12)

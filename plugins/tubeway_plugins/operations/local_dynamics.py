"""Two-body approximations near a reference: local scales, osculating conics and nonlinearity."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tubeway import Array, Model, norm, unit


@dataclass(frozen=True)
class LocalDynamicsSettings:
    """The tuning of the two-body approximations."""

    min_height: float = 0.01
    """A pass is treated as at least this fraction of its radius above the surface, so that an
    impact has a finite weight."""
    min_speed_squared: float = 0.25
    """The floor on the squared speed, as a fraction of the circular one. On a slower path an
    along-track offset says little about a lead in time."""
    kepler_steps: int = 4
    """Runge-Kutta steps along the conic. A lead of a radian is then good to a few parts in
    100,000."""


SETTINGS = LocalDynamicsSettings()


class LocalScales(NamedTuple):
    """The distance to the nearest body, and the shortest time for a radian of motion about any."""

    distance_km: float
    time_scale_s: float


def local_scales(model: Model, t: float, state: Array) -> LocalScales:
    """The local scales of length and time at one state."""
    relative = np.array([model.relative(name, t, state) for name in model.masses])
    gm, distance = np.array([body.gm for body in model.masses.values()]), norm(relative[:, :3])
    rate = np.maximum(np.sqrt(gm / distance**3), norm(relative[:, 3:]) / distance)
    return LocalScales(float(distance.min()), float(1 / rate.max()))


class Conic(NamedTuple):
    """The reference's osculating two-body orbit: GM and the state, in km and km/s."""

    gm: float
    state: Array

    def to_curvilinear(self, deviations: Array) -> Array:
        """Convert deviations to curvilinear coordinates, which agree with them to first order.

        A sample that only leads on a curved path is also below the tangent, and a linear gain would
        take that for an error in energy. So each is propagated back along its own conic until it is
        abreast of the reference, and its lead is added again along the tangent.
        """
        r, v = self.state[:3], self.state[3:]
        squared = max(v @ v, SETTINGS.min_speed_squared * self.gm / norm(r))
        lead_s = (deviations[:, :3] @ v / squared)[:, None]
        states, step = self.state + deviations, -lead_s / SETTINGS.kepler_steps
        for _ in range(SETTINGS.kepler_steps):  # the classical Runge-Kutta method
            k1 = self._rates(states)
            k2 = self._rates(states + step / 2 * k1)
            k3 = self._rates(states + step / 2 * k2)
            k4 = self._rates(states + step * k3)
            states = states + step / 6 * (k1 + 2 * (k2 + k3) + k4)
        return states - self.state + lead_s * self._rates(self.state)

    def _rates(self, states: Array) -> Array:
        gravity = -self.gm * states[..., :3] / norm(states[..., :3])[..., None] ** 3
        return np.concatenate([states[..., 3:], gravity], axis=-1)


def osculating_conic(model: Model, t: float, state: Array) -> Conic:
    """The conic about the body whose gravity gradient is the greatest at a state."""
    conics = (Conic(body.gm, model.relative(name, t, state)) for name, body in model.masses.items())
    return max(conics, key=lambda conic: conic.gm / float(norm(conic.state[:3])) ** 3)


def nonlinearity(model: Model, t: Array, states: Array) -> Array:
    """The 3 × 3 matrices N for which δrᵀ N δr, in km/s², is about what linear theory leaves out.

    Gravity's second-order term is up to 3 GM δr² / r⁴. Along the vertical, the height replaces two
    of the r, so that a low pass is also kept off the surface.
    """
    total = np.zeros((len(t), 3, 3))
    for body in model.masses.values():
        position = model.relative(body.name, t, states)[:, :3]
        r, up = norm(position)[:, None, None], unit(position)
        height = np.maximum(r - body.radius_km, SETTINGS.min_height * r)
        vertical = up[:, :, None] * up[:, None]
        total += 3 * body.gm / r**2 * (np.eye(3) / r**2 + vertical * (height**-2 - r**-2))
    return total

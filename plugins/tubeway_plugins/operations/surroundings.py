"""How near a path is to the bodies, which sets the scales of its deviations."""

from typing import NamedTuple

import numpy as np

from tubeway import Array, Model, norm, unit

LOWEST = 0.01  # radii: a pass is treated as no lower than this, so that an impact has a weight
SLOWEST = 0.25  # of the circular speed squared: on a slower path, a lead in time means little
KEPLER_STEPS = 4  # a lead of a radian is then flown to a few parts in 100,000


class Surroundings(NamedTuple):
    """The distance from the nearest body, and the shortest time in which any turns the motion."""

    distance_km: float
    time_scale_s: float


def nearest_body(model: Model, t: float, state: Array) -> Surroundings:
    """The scales of length and time at one state. The time is that of a turn by one radian."""
    seen = np.array([model.relative(name, t, state) for name in model.masses])
    gm, distance = np.array([body.gm for body in model.masses.values()]), norm(seen[:, :3])
    rate = np.maximum(np.sqrt(gm / distance**3), norm(seen[:, 3:]) / distance)
    return Surroundings(float(distance.min()), float(1 / rate.max()))


class Conic(NamedTuple):
    """The two-body orbit of the reference about the body that bends it most, in km and km/s."""

    gm: float
    state: Array

    def straightened(self, deviations: Array) -> Array:
        """The deviations in curvilinear form, which is the same to first order.

        A sample that is only ahead on a curved path is also below its tangent, and a linear gain
        would take that for an error in energy. So each is flown back along its own conic until it
        is abreast of the reference, and its lead is added again along the tangent.
        """
        r, v = self.state[:3], self.state[3:]
        squared = max(v @ v, SLOWEST * self.gm / norm(r))
        lead_s = (deviations[:, :3] @ v / squared)[:, None]
        states, step = self.state + deviations, -lead_s / KEPLER_STEPS
        for _ in range(KEPLER_STEPS):  # the classical Runge-Kutta method
            first = self._rates(states)
            second = self._rates(states + step / 2 * first)
            third = self._rates(states + step / 2 * second)
            fourth = self._rates(states + step * third)
            states = states + step / 6 * (first + 2 * (second + third) + fourth)
        return states - self.state + lead_s * self._rates(self.state)

    def _rates(self, states: Array) -> Array:
        gravity = -self.gm * states[..., :3] / norm(states[..., :3])[..., None] ** 3
        return np.concatenate([states[..., 3:], gravity], axis=-1)


def conic_of(model: Model, t: float, state: Array) -> Conic:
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
        arm = model.relative(body.name, t, states)[:, :3]
        r, up = norm(arm)[:, None, None], unit(arm)
        height = np.maximum(r - body.radius_km, LOWEST * r)
        vertical = up[:, :, None] * up[:, None]
        total += 3 * body.gm / r**2 * (np.eye(3) / r**2 + vertical * (height**-2 - r**-2))
    return total

"""The elliptic restricted three-body problem, in its rotating and pulsating frame.

The unit of length is the distance between the two bodies at each instant. The independent variable
is the true anomaly, counted from its value at the start.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import Field

from tubeway import Angle, Array, Model, System, Terms


class Elliptic(Model):
    """The restricted three-body problem with its two bodies on ellipses."""

    system: System
    """The three-body system. Its length is the semi-major axis."""
    eccentricity: float = Field(ge=0, le=0.9)
    """The eccentricity of the two bodies' orbit."""
    anomaly: Angle = Angle(0.0)
    """Their true anomaly at t = 0."""

    def parameters(self, t: float) -> Sequence[float]:
        return [self.system.mu, self.eccentricity, self.anomaly.value]

    def accelerations(self, t: Any, state: Terms, p: Terms, m: Any) -> Terms:
        (x, y, z, vx, vy, _), (mu, e, anomaly) = state, p
        secondary = mu * ((x + mu - 1.0) ** 2 + y**2 + z**2) ** -1.5
        primary = (1.0 - mu) * ((x + mu) ** 2 + y**2 + z**2) ** -1.5
        pulsation, outward = 1.0 / (1.0 + e * m.cos(t + anomaly)), 1.0 - secondary - primary
        return (
            2.0 * vy + pulsation * (outward * x - mu * primary + (1.0 - mu) * secondary),
            -2.0 * vx + pulsation * outward * y,
            -z + pulsation * outward * z,
        )

    def body_states(self, t: Any, p: Terms, m: Any) -> Mapping[str, Terms]:
        places = {self.system.primary.name: -p[0], self.system.secondary.name: 1.0 - p[0]}
        return {name: [x, 0.0, 0.0, 0.0, 0.0, 0.0] for name, x in places.items()}

    def to_inertial(self, t: Array, states: Array) -> tuple[Array, Array]:
        mean = self._mean_anomaly(t + self.anomaly.value) - self._mean_anomaly(self.anomaly.value)
        return mean * self.time_s, np.einsum("...ij,...j->...i", self._frame(t), states)

    def from_inertial(self, seconds: Array, states: Array) -> tuple[Array, Array]:
        t = (
            self._true_anomaly(seconds / self.time_s + self._mean_anomaly(self.anomaly.value))
            - self.anomaly.value
        )
        return t, np.linalg.solve(self._frame(t), states[..., None])[..., 0]

    def _frame(self, t: Array) -> Array:
        """The 6×6 matrices that turn the model's states into inertial km and km/s."""
        e, t = self.eccentricity, np.asarray(t)[..., None, None]
        p_over_r = 1 + e * np.cos(t + self.anomaly.value)
        spin = np.array([[0.0, -1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 0.0]])
        turn = np.eye(3) + np.sin(t) * spin + (1 - np.cos(t)) * (spin @ spin)
        axes = turn * self.length_km * (1 - e * e) / p_over_r
        expansion = e * np.sin(t + self.anomaly.value) / p_over_r
        rate = p_over_r**2 / (1 - e * e) ** 1.5 / self.time_s  # of the anomaly, per second
        return np.block([[axes, 0 * axes], [rate * (spin @ axes + expansion * axes), rate * axes]])

    @property
    def _beta(self) -> float:
        return self.eccentricity / (1 + (1 - self.eccentricity**2) ** 0.5)

    def _mean_anomaly(self, true: Any) -> Any:
        """The mean anomaly, in a form that runs on through any number of revolutions."""
        eccentric = true - 2 * np.arctan2(self._beta * np.sin(true), 1 + self._beta * np.cos(true))
        return eccentric - self.eccentricity * np.sin(eccentric)

    def _true_anomaly(self, mean: Any) -> Any:
        """The inverse of `_mean_anomaly`, by Newton's method on Kepler's equation."""
        e = self.eccentricity
        angle = mean + 0.85 * e * np.sign(np.sin(mean))
        for _ in range(12):
            angle = angle - (angle - e * np.sin(angle) - mean) / (1 - e * np.cos(angle))
        return angle + 2 * np.arctan2(self._beta * np.sin(angle), 1 - self._beta * np.cos(angle))

"""The neighbourhood of L1 or L2: its local coordinates, and its linear motion.

Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and Space Mission Design",
§9.2. Local coordinates have their origin at the point, the axes of the rotating frame, and the
distance γ from the point to the secondary as their unit of length.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from tubeway import Array, System


@dataclass(frozen=True)
class Neck:
    """The equilibrium region about L1 or L2, with the constants of its linearised motion."""

    system: System
    point: str

    @cached_property
    def state(self) -> Array:
        """The state of the point."""
        return self.system.point(self.point)

    @property
    def gamma(self) -> float:
        """The distance to the secondary."""
        return float(abs(1 - self.system.mu - self.state[0]))

    @property
    def jacobi(self) -> float:
        """The Jacobi constant below which the neck is open."""
        return float(self.system.jacobi(self.state))

    @property
    def bodies(self) -> tuple[Array, Array]:
        """The masses of the primary and the secondary, and their x, in local units."""
        mu, gamma = self.system.mu, self.gamma
        return np.array([1 - mu, mu]) / gamma**3, (np.array([-mu, 1 - mu]) - self.state[0]) / gamma

    def c(self, n: int) -> float:
        """The coefficient cₙ of ρⁿ Pₙ(x/ρ) in the Legendre expansion of the potential."""
        mass, x = self.bodies
        return float(np.sum(mass / (np.abs(x) * x**n)))

    @cached_property
    def rates(self) -> tuple[float, float, float]:
        """The saddle's rate λ, and the planar and vertical frequencies."""
        c2 = self.c(2)
        root = (9 * c2 * c2 - 8 * c2) ** 0.5
        return ((c2 - 2 + root) / 2) ** 0.5, ((2 - c2 + root) / 2) ** 0.5, c2**0.5

    def height(self, jacobi: ArrayLike) -> Array:
        """The energy above the point's, in local units."""
        return (self.jacobi - np.asarray(jacobi)) / (2 * self.gamma**2)

    @cached_property
    def modes(self) -> Array:
        """The map from (q₁, q₂, q₃, p₁, p₂, p₃) to local positions and velocities.

        It is symplectic, and it makes the quadratic Hamiltonian λq₁p₁ + Σ ωⱼ(qⱼ² + pⱼ²)/2.
        """
        (saddle, planar, vertical), c2 = self.rates, self.c(2)

        def mode(rate: complex) -> Array:
            position = np.array([2 * rate, rate * rate - 2 * c2 - 1, 0])
            return np.concatenate([position, rate * position])

        def symplectic_form(q: Array, p: Array) -> float:
            return q[:3] @ p[3:] - q[3:] @ p[:3] - 2 * (q[0] * p[1] - q[1] * p[0])

        center, axes = mode(1j * planar), np.eye(6)
        pairs = [
            (mode(saddle), mode(-saddle)),
            (center.real, center.imag),
            (axes[2], vertical * axes[5]),
        ]
        q, p = np.stack(
            [np.array(pair) / np.sqrt(symplectic_form(*pair)) for pair in pairs], axis=-1
        )
        return np.hstack([q, p])

    def states(self, linear: Array) -> Array:
        """Rotating states, from coordinates along the modes."""
        return self.state + self.gamma * linear @ self.modes.T

    def linear(self, states: Array) -> Array:
        """The inverse of `states`."""
        return (states - self.state) @ np.linalg.inv(self.modes).T / self.gamma

"""The libration points of an autonomous model, by continuation from those of the CR3BP.

The homotopy parameter is the share of the model's further forces, from 0 to 1. At each value
Newton's method finds where the acceleration at rest vanishes. A step that fails is shortened, and a
point whose steps shrink to nothing has vanished in a fold or merged with another.
"""

from dataclasses import dataclass

import numpy as np

from tubeway.errors import SolverError
from tubeway.space.arrays import Array, norm
from tubeway.space.probes import Dynamics, accelerations


@dataclass(frozen=True)
class EquilibriumSettings:
    """The tuning of the continuation. Lengths are shares of the distance from the nearer body."""

    max_move: float = 0.15
    """A point that moves further in one step may have jumped to another point."""
    min_step: float = 1e-9
    """The least first step in the homotopy. If the secondary is light, even a faint force sweeps
    L3 to L5 away."""
    min_relative_step: float = 1e-3
    """The least later step, over the share reached. An error gives that share to three digits."""
    difference_step: float = 1e-4
    """That of the central differences. Its error only slows Newton's method a little."""
    iterations: int = 12
    """Newton's method converges quadratically, so a step that needs more is too long."""
    tolerance: float = 1e-14
    """The acceleration that counts as zero, which is near its rounding."""
    merge_angle: float = 1e-4
    """In a symmetric model, L4 or L5 has merged with L3 if it is about this near the x axis."""


SETTINGS = EquilibriumSettings()


class Equilibria:
    """A model's libration points, each found when it is first asked for.

    The unknowns are cylindrical coordinates about the primary. L3 to L5 lie in a shallow valley
    along a circle, which Newton's method could not follow in x and y.
    """

    def __init__(self, model: Dynamics) -> None:
        assert model.system
        self.model, self.system, self.cr3bp = model, model.system, model.three_body(model.system)
        self.found: dict[str, tuple[Array, float]] = {}

    def state(self, name: str) -> Array:
        """The state of a point."""
        if name not in self.found:
            self.found[name] = self._continue(self.system.point(name))
        state, share = self.found[name]
        if share < 1:
            raise SolverError(
                f"This model has no {name}: followed from the CR3BP, it vanishes at "
                f"{100 * share:.3g}% of the further forces. Weaken them, or use another point."
            )
        return state.copy()

    def _continue(self, start: Array) -> tuple[Array, float]:
        """The last state that is reached, and the share of the further forces there."""
        x, y = start[0] + self.system.mu, start[1]
        polar, share, step = np.array([np.hypot(x, y), np.arctan2(y, x), 0.0]), 0.0, 1.0
        symmetric = bool(self.model.mirror_symmetries & {"x", "xz"})
        while share < 1 and step > max(SETTINGS.min_step, SETTINGS.min_relative_step * share):
            solved = self._newton(polar, min(share + step, 1.0))
            if solved is None or (y and symmetric and np.sin(solved[1]) / y < SETTINGS.merge_angle):
                step /= 3
            else:
                polar, share, step = solved, min(share + step, 1.0), 2 * step
        state = self._states(polar)
        if symmetric and not y:
            state[1] = 0.0  # not the rounding of sin π
        if "xy" in self.model.mirror_symmetries:
            state[2] = 0.0
        return state, share

    def _newton(self, guess: Array, share: float) -> Array | None:
        """The equilibrium near a guess in polar coordinates, or None if Newton's method fails."""
        polar, first = guess, self._states(guess)[:3]
        distance = min(guess[0], norm(first - [1 - self.system.mu, 0, 0]))
        h = SETTINGS.difference_step * distance
        for _ in range(SETTINGS.iterations):
            stencil = polar + h * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
            states, t = self._states(stencil), self.model.start_time
            cr3bp = accelerations(self.cr3bp, t, states)
            ax, ay, az = (cr3bp + share * (accelerations(self.model, t, states) - cr3bp)).T
            cos, sin = np.cos(stencil[:, 1]), np.sin(stencil[:, 1])
            force = np.array([cos * ax + sin * ay, cos * ay - sin * ax, az])
            if not np.isfinite(force).all():
                return None
            jacobian = (force[:, 1:4] - force[:, 4:]) / (2 * h)
            polar = polar - np.linalg.lstsq(jacobian, force[:, 0])[0]
            if not norm(self._states(polar)[:3] - first) < SETTINGS.max_move * distance:
                return None
            if norm(force[:, 0]) < SETTINGS.tolerance * max(1, np.abs(jacobian).max()):
                return polar
        return None

    def _states(self, polar: Array) -> Array:
        """States at rest, from the radius, the angle and the height about the primary."""
        radius, angle, z = np.moveaxis(polar, -1, 0)
        x, y = radius * np.cos(angle) - self.system.mu, radius * np.sin(angle)
        return np.stack([x, y, z, *[np.zeros_like(z)] * 3], axis=-1)

"""The libration points of a steady model, followed from the CR3BP's as its further forces grow."""

import numpy as np

from tubeway.errors import SolverError
from tubeway.space.arrays import Array, norm
from tubeway.space.trials import Dynamics, accelerations

LEAP = 0.15  # of its distance from the nearer body: a point that moves more may be another point
FINEST = 1e-9  # of the forces: about a light secondary, even a faint one sweeps L3 to L5 away
STEP = 1e-4  # of the same distance: that of the central differences


class Equilibria:
    """The points, each found when it is first asked for.

    They are sought by radius, angle and height about the primary. L3 to L5 lie in a shallow valley
    along a circle, which Newton's method could not follow in x and y.
    """

    def __init__(self, model: Dynamics) -> None:
        assert model.system
        self.model, self.system, self.plain = model, model.system, model.three_body(model.system)
        self.found: dict[str, tuple[Array, float]] = {}

    def state(self, name: str) -> Array:
        """The state of a point."""
        if name not in self.found:
            self.found[name] = self._followed(self.system.point(name))
        state, share = self.found[name]
        if share < 1:
            raise SolverError(
                f"This model has no {name}: followed from the CR3BP, it vanishes at "
                f"{100 * share:.3g}% of the further forces. Weaken them, or use another point."
            )
        return state.copy()

    def _followed(self, start: Array) -> tuple[Array, float]:
        """The last state that is reached, and the share of the further forces there."""
        x, y = start[0] + self.system.mu, start[1]
        place, share, stride = np.array([np.hypot(x, y), np.arctan2(y, x), 0.0]), 0.0, 1.0
        mirrored = bool(self.model.mirror_symmetries & {"x", "xz"})
        while share < 1 and stride > max(FINEST, 1e-3 * share):
            there = self._balanced(place, min(share + stride, 1.0))
            if there is None or (
                y and mirrored and np.sin(there[1]) / y < 1e-4
            ):  # it has joined L3
                stride /= 3
            else:
                place, share, stride = there, min(share + stride, 1.0), 2 * stride
        state = self._states(place)
        if mirrored and not y:
            state[1] = 0.0  # not the rounding of sin π
        if "xy" in self.model.mirror_symmetries:
            state[2] = 0.0
        return state, share

    def _balanced(self, guess: Array, share: float) -> Array | None:
        """The equilibrium near a guess, by Newton's method, or None."""
        place, first = guess, self._states(guess)[:3]
        near = min(guess[0], norm(first - [1 - self.system.mu, 0, 0]))
        for _ in range(12):
            stepped = place + STEP * near * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
            states, t = self._states(stepped), self.model.start_time
            plain = accelerations(self.plain, t, states)
            ax, ay, az = (plain + share * (accelerations(self.model, t, states) - plain)).T
            cos, sin = np.cos(stepped[:, 1]), np.sin(stepped[:, 1])
            force = np.array([cos * ax + sin * ay, cos * ay - sin * ax, az])
            if not np.isfinite(force).all():
                return None
            slopes = (force[:, 1:4] - force[:, 4:]) / (2 * STEP * near)
            place = place - np.linalg.lstsq(slopes, force[:, 0])[0]
            if not norm(self._states(place)[:3] - first) < LEAP * near:
                return None
            if norm(force[:, 0]) < 1e-14 * max(1, np.abs(slopes).max()):
                return place
        return None

    def _states(self, places: Array) -> Array:
        radius, angle, z = np.moveaxis(places, -1, 0)
        x, y = radius * np.cos(angle) - self.system.mu, radius * np.sin(angle)
        return np.stack([x, y, z, *[np.zeros_like(z)] * 3], axis=-1)

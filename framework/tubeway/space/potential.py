"""The potential of the forces that a model adds to the CR3BP, as the work that they do."""

from functools import cache, cached_property

import numpy as np

from tubeway.space.arrays import Array, norm, unit
from tubeway.space.trials import ROUNDING, Dynamics, accelerations, trial_states

# Gauss's nodes on a path's two parts. The least are enough for 1e-12 of J2's potential, but the
# steep part needs more where it skims a gravity field of high degree.
STEEP, LEVEL = (56, 224, 672), 24
CHUNK = 1000  # positions whose paths fit the processor's cache together
UP = np.array([0.0, 0.0, 1.0])


class Potential:
    """W, whose gradient is a steady model's acceleration at rest less the CR3BP's.

    It is integrated from a point on the z axis, across to one unit above or below a position, and
    straight on to it. That path comes no nearer to a body than the position itself. W is zero far
    up the z axis or, for a force that does not fade there, at z = 1.
    """

    def __init__(self, model: Dynamics) -> None:
        assert model.system
        self.model, self.plain = model, model.three_body(model.system)
        self.bodies = np.outer(np.array([0, 1]) - model.system.mu, [1, 0, 0])
        self.steep = STEEP[0]

    def at(self, positions: Array) -> Array:
        """W at any array of positions."""
        flat = positions.reshape(-1, 3)
        found = np.empty(len(flat))
        for first in range(0, len(flat), CHUNK):
            part = flat[first : first + CHUNK]
            sides = np.where(part[:, 2] < 0, -1.0, 1.0)
            found[first : first + CHUNK] = self._from_axis(part, sides)
        above, below = self._on_axis
        return (found + np.where(flat[:, 2] < 0, below, above)).reshape(positions.shape[:-1])

    def exists(self) -> bool:
        """Whether the work is the same along any path, and at any speed.

        It leaves `steep` at the fewest nodes that show this.
        """
        states = trial_states(self.model)
        r, v = states[:, :3], states[:, 3:]
        force, noise = self._force(r), ROUNDING * norm(accelerations(self.plain, 0.0, states))
        if not (np.abs(np.vecdot(self._further(states) - force, unit(v))) <= 10 * noise).all():
            return False
        ahead = r + 0.005 * self._clearance(r)[:, None] * np.eye(3)[:, None]
        work = self._work(np.broadcast_to(r, ahead.shape), ahead)
        for self.steep in STEEP:  # noqa: B020
            here = self.at(r)
            allowed = 1e-6 * (norm(force) * norm(ahead - r) + 1e-3 * np.abs(here)) + 1e-14
            if (np.abs(self.at(ahead) - here - work) <= allowed).all():
                return True
        return False

    @cached_property
    def _on_axis(self) -> tuple[float, float]:
        """W at z = 1 and at z = −1."""
        u, weights = _gauss(LEVEL)
        outward = self._force(UP / u[:, None])[:, 2] / u**2
        fades = abs(outward[0]) <= 10 * np.abs(outward[LEVEL // 4 :]).max()
        above = -float(outward @ weights) if fades else 0.0
        over, under = self._from_axis(np.array([[0.0, 1.0, 0.0]] * 2), np.array([1.0, -1.0]))
        return above, above + float(over - under)

    def _from_axis(self, r: Array, sides: Array) -> Array:
        """The work from z = ±1 on the axis. The last part's nodes crowd toward a nearby body."""
        (u, weights), up = _gauss(self.steep), sides[:, None] * UP
        near = np.maximum(self._clearance(r), 1e-300)[:, None]
        reach = np.arcsinh(1 / near)
        heights, rates = near * np.sinh(reach * u), near * reach * np.cosh(reach * u)
        lift = self._force(r[:, None] + heights[..., None] * up[:, None])[..., 2]
        return self._work(up, r + up) - sides * ((lift * rates) @ weights)

    def _work(self, start: Array, end: Array) -> Array:
        """That along straight lines."""
        (u, weights), chord = _gauss(LEVEL), (end - start)[..., None, :]
        return np.vecdot(self._force(start[..., None, :] + u[:, None] * chord), chord) @ weights

    def _clearance(self, r: Array) -> Array:
        return norm(r[:, None] - self.bodies).min(axis=1)

    def _force(self, r: Array) -> Array:
        return self._further(np.concatenate([r, np.zeros_like(r)], axis=-1))

    def _further(self, states: Array) -> Array:
        t = self.model.start_time
        return accelerations(self.model, t, states) - accelerations(self.plain, t, states)


@cache
def _gauss(count: int) -> tuple[Array, Array]:
    """Gauss and Legendre's nodes and weights, from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2

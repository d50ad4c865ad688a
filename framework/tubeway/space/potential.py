"""The potential of the forces that a model adds to the CR3BP, as a line integral.

A force gives only its acceleration. Gauss–Legendre quadrature of its work gives the potential, and
with it the model's Jacobi constant.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from tubeway.space.arrays import Array, norm, unit
from tubeway.space.probes import ROUNDING, Dynamics, accelerations, probe_states

UP = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True)
class QuadratureSettings:
    """The tuning of the line integral, and of the test that it is a potential."""

    vertical_nodes: tuple[int, ...] = (56, 224, 672)
    """Nodes on the vertical part of the path, tried in turn. The first is enough for 1e-12 of J2's
    potential. More are needed where the path skims a gravity field of high degree."""
    level_nodes: int = 24
    """Nodes on the other parts, along which the force is smooth."""
    chunk: int = 1000
    """Positions whose paths fit the processor's cache together."""
    test_step: float = 0.005
    """The side step that closes a test loop, over the distance from the nearer body."""
    test_tolerance: float = 1e-6
    """The work that such a loop may leave, over that of its side step."""


SETTINGS = QuadratureSettings()


class Potential:
    """W, whose gradient is an autonomous model's acceleration at rest less the CR3BP's.

    It is integrated from a point on the z axis, across to one unit above or below a position, and
    straight on to it. That path comes no nearer to a body than the position itself. W is zero far
    up the z axis or, for a force that does not fade there, at z = 1.
    """

    def __init__(self, model: Dynamics) -> None:
        assert model.system
        self.model, self.cr3bp = model, model.three_body(model.system)
        self.bodies = np.outer(np.array([0, 1]) - model.system.mu, [1, 0, 0])
        self.vertical_nodes = SETTINGS.vertical_nodes[0]

    def at(self, positions: Array) -> Array:
        """W at any array of positions."""
        flat = positions.reshape(-1, 3)
        found, chunk = np.empty(len(flat)), SETTINGS.chunk
        for first in range(0, len(flat), chunk):
            part = flat[first : first + chunk]
            sides = np.where(part[:, 2] < 0, -1.0, 1.0)
            found[first : first + chunk] = self._from_axis(part, sides)
        above, below = self._on_axis
        return (found + np.where(flat[:, 2] < 0, below, above)).reshape(positions.shape[:-1])

    def exists(self) -> bool:
        """Whether the forces are conservative: their work depends on neither path nor speed.

        It leaves `vertical_nodes` at the fewest nodes that show this.
        """
        states = probe_states(self.model)
        r, v = states[:, :3], states[:, 3:]
        force, noise = (
            self._added_at_rest(r),
            ROUNDING * norm(accelerations(self.cr3bp, 0.0, states)),
        )
        if not (
            np.abs(np.vecdot(self._added_acceleration(states) - force, unit(v))) <= 10 * noise
        ).all():
            return False
        ahead = r + SETTINGS.test_step * self._body_distance(r)[:, None] * np.eye(3)[:, None]
        work = self._work(np.broadcast_to(r, ahead.shape), ahead)
        for self.vertical_nodes in SETTINGS.vertical_nodes:  # noqa: B020
            here = self.at(r)
            size = norm(force) * norm(ahead - r) + 1e-3 * np.abs(here)
            allowed = SETTINGS.test_tolerance * size + 1e-14
            if (np.abs(self.at(ahead) - here - work) <= allowed).all():
                return True
        return False

    @cached_property
    def _on_axis(self) -> tuple[float, float]:
        """W at z = 1 and at z = −1."""
        u, weights = _gauss_legendre(SETTINGS.level_nodes)
        outward = self._added_at_rest(UP / u[:, None])[:, 2] / u**2
        fades = abs(outward[0]) <= 10 * np.abs(outward[SETTINGS.level_nodes // 4 :]).max()
        above = -float(outward @ weights) if fades else 0.0
        over, under = self._from_axis(np.array([[0.0, 1.0, 0.0]] * 2), np.array([1.0, -1.0]))
        return above, above + float(over - under)

    def _from_axis(self, r: Array, sides: Array) -> Array:
        """The work from z = ±1 on the axis. A sinh map crowds the nodes toward a nearby body."""
        (u, weights), up = _gauss_legendre(self.vertical_nodes), sides[:, None] * UP
        near = np.maximum(self._body_distance(r), 1e-300)[:, None]
        reach = np.arcsinh(1 / near)
        heights, rates = near * np.sinh(reach * u), near * reach * np.cosh(reach * u)
        vertical = self._added_at_rest(r[:, None] + heights[..., None] * up[:, None])[..., 2]
        return self._work(up, r + up) - sides * ((vertical * rates) @ weights)

    def _work(self, start: Array, end: Array) -> Array:
        """The work along straight lines."""
        (u, weights), chord = _gauss_legendre(SETTINGS.level_nodes), (end - start)[..., None, :]
        return (
            np.vecdot(self._added_at_rest(start[..., None, :] + u[:, None] * chord), chord)
            @ weights
        )

    def _body_distance(self, r: Array) -> Array:
        return norm(r[:, None] - self.bodies).min(axis=1)

    def _added_at_rest(self, r: Array) -> Array:
        return self._added_acceleration(np.concatenate([r, np.zeros_like(r)], axis=-1))

    def _added_acceleration(self, states: Array) -> Array:
        t = self.model.start_time
        return accelerations(self.model, t, states) - accelerations(self.cr3bp, t, states)


@cache
def _gauss_legendre(count: int) -> tuple[Array, Array]:
    """The nodes and weights of Gauss–Legendre quadrature from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2

"""Coordinates in which the shooting problem is nearly linear and evenly scaled.

A node's coordinates z are its departure from the guess, relative to the body that governs it, on
axes that turn with that body's orbit, in units of the local distance and speed. So when the time of
a flyby changes, its nodes move with the moon, and a perigee and a libration point weigh alike.
"""

from collections.abc import Sequence

import numpy as np

from tubeway.numerics.shooting.nodes import Node, local_scales
from tubeway.space.arrays import Array, norm
from tubeway.space.model import Model

REALM = 4.0  # Hill radii within which a body governs
WIDEST_REALM = 0.45  # of the distance to its parent, for a moon as heavy as ours


class LocalScaling:
    """The charts of all nodes. Methods take an array of node indices, with times that match it."""

    def __init__(self, model: Model, nodes: Sequence[Node]) -> None:
        self.model, self.t = model, np.array([node.t for node in nodes])
        states = np.array([node.state for node in nodes])
        self.names, distances, pace_s = local_scales(model, self.t, states)
        self.seconds = model.seconds(self.t)
        self.time_scale = pace_s / model.time_s
        """Each node's time scale, in the model's units."""
        length_km = distances.min(axis=0)
        self.units = np.repeat(np.stack([length_km, length_km / pace_s], axis=-1), 3, axis=-1)

        bodies = list(model.masses.values())
        self.anchor = np.argmax(np.array([[b.gm] for b in bodies]) / distances**3, axis=0)
        spins = np.zeros((len(bodies), len(nodes), 3))
        for k in np.argsort([-body.gm for body in bodies]):  # the smallest body has the last word
            if (parent := model.masses.get(bodies[k].parent or "")) is not None:
                arm = model.relative(parent.name, self.t, model.state_of(bodies[k].name, self.t))
                apart = norm(arm[:, :3])
                spins[k] = np.cross(arm[:, :3], arm[:, 3:]) / apart[:, None] ** 2
                reach = min(REALM * (bodies[k].gm / parent.gm / 3) ** (1 / 3), WIDEST_REALM)
                self.anchor[distances[k] < reach * apart] = k
        self.spin = spins[self.anchor, np.arange(len(nodes))]
        self.guess = model.to_inertial(self.t, states)[1] - self._centers(self.anchor, self.t)

    def states(self, node: Array, t: Array, z: Array) -> Array:
        """The model's states for the coordinates `z[i, j]` of node `node[i]` at time `t[i]`."""
        seconds = self.model.seconds(t)
        seen = self.guess[node, None] + self.units[node, None] * z
        turn = rotation_matrices(self.spin[node] * (seconds - self.seconds[node])[:, None])
        seen = (seen.reshape(len(t), -1, 3) @ turn.mT).reshape(z.shape)
        inertial = self._centers(self.anchor[node], t)[:, None] + seen
        seconds = np.broadcast_to(seconds[:, None], z.shape[:-1])
        return self.model.from_inertial(seconds, inertial)[1]

    def affine(self, node: Array, t: Array) -> tuple[Array, Array]:
        """The origin and the matrix of each chart: state = origin + matrix @ z."""
        corners = self.states(node, t, np.broadcast_to(np.eye(7, 6), (len(t), 7, 6)))
        return corners[:, 6], (corners[:, :6] - corners[:, 6:]).mT

    def drift(self, node: Array, t: Array, z: Array) -> Array:
        """The rate at which the state moves when the time changes and z does not."""
        step = 2e-5 * self.time_scale.max()
        late, early = t + step, t - step
        both = self.states(np.tile(node, 2), np.append(late, early), np.tile(z, (2, 1))[:, None])
        after, before = np.split(both[:, 0], 2)
        return (after - before) / (late - early)[:, None]

    def _centers(self, anchor: Array, t: Array) -> Array:
        centers = np.empty((len(t), 6))
        for k in np.unique(anchor):
            centers[anchor == k] = self.model.state_of(self.names[k], t[anchor == k])
        return self.model.to_inertial(t, centers)[1]


def rotation_matrices(vectors: Array) -> Array:
    """Rodrigues's matrices for rotation vectors."""
    angle = norm(vectors)[:, None, None] / np.pi
    cross = np.cross(np.eye(3), vectors[:, None])
    return np.eye(3) + np.sinc(angle) * cross + 0.5 * np.sinc(angle / 2) ** 2 * (cross @ cross)

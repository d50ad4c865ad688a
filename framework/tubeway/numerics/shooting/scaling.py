"""Local coordinates, in which the shooting problem is nearly linear and evenly scaled.

A node's coordinates z are its offset from the guess, relative to its central body, on axes that
turn with that body's orbit, in units of the local distance and speed. So when the time of a flyby
changes, its nodes move with the moon, and a perigee and a libration point have equal weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tubeway.numerics.shooting.nodes import Node, local_scales
from tubeway.space.arrays import Array, norm
from tubeway.space.model import Model

_SKEW = np.cross(np.eye(3), np.eye(3)[:, None]).reshape(3, 9)  # a vector's cross-product matrix


@dataclass(frozen=True)
class ScalingSettings:
    """The choice of each node's central body, and the step of the derivative by time."""

    hill_radii: float = 4.0
    """A body is central within this distance, which takes in its libration orbits and approach."""
    max_share: float = 0.45
    """But only within this share of the distance to its parent, for a moon as heavy as ours."""
    time_step: float = 2e-5
    """Of central differences, in the longest time scale: about the cube root of the rounding."""


SETTINGS = ScalingSettings()


class LocalScaling:
    """The coordinates of all nodes. Methods take an array of node indices, and a time for each."""

    def __init__(self, model: Model, nodes: Sequence[Node]) -> None:
        self.model, self.t = model, np.array([node.t for node in nodes])
        states = np.array([node.state for node in nodes])
        self.names, distances, time_scale_s = local_scales(model, self.t, states)
        self.time_scale = time_scale_s / model.time_s
        """Each node's time scale, in the model's units."""
        length_km = distances.min(axis=0)
        self.units = np.repeat(np.stack([length_km, length_km / time_scale_s], axis=-1), 3, axis=-1)
        """The km and km/s in one unit of each coordinate."""

        bodies = list(model.masses.values())
        self.anchor = np.argmax(np.array([[b.gm] for b in bodies]) / distances**3, axis=0)
        """The index in `names` of each node's central body."""
        spins = np.zeros((len(bodies), len(nodes), 3))
        for k in np.argsort([-body.gm for body in bodies]):  # a lighter body overrides a heavier
            if (parent := model.masses.get(bodies[k].parent or "")) is not None:
                arm = model.relative(parent.name, self.t, model.state_of(bodies[k].name, self.t))
                apart = norm(arm[:, :3])
                spins[k] = np.cross(arm[:, :3], arm[:, 3:]) / apart[:, None] ** 2
                hill = (bodies[k].gm / parent.gm / 3) ** (1 / 3)
                reach = min(SETTINGS.hill_radii * hill, SETTINGS.max_share)
                self.anchor[distances[k] < reach * apart] = k
        self.spin = spins[self.anchor, np.arange(len(nodes))]
        """The angular velocity of each node's axes, in rad/s."""
        self.seconds, centers = self._centers(self.anchor, self.t)
        self.guess = model.to_inertial(self.t, states)[1] - centers

    def states(self, node: Array, t: Array, z: Array) -> Array:
        """The model's states for the coordinates `z[i, j]` of node `node[i]` at time `t[i]`."""
        seconds, centers = self._centers(self.anchor[node], t)
        relative = self.guess[node, None] + self.units[node, None] * z
        turn = rotation_matrices(self.spin[node] * (seconds - self.seconds[node])[:, None])
        relative = (relative.reshape(len(t), -1, 3) @ turn.mT).reshape(z.shape)
        seconds = seconds[:, None].repeat(z.shape[1], axis=1)
        return self.model.from_inertial(seconds, centers[:, None] + relative)[1]

    def affine(self, node: Array, t: Array) -> tuple[Array, Array]:
        """The origin and the matrix of each node's map: state = origin + matrix @ z."""
        corners = self.states(node, t, np.broadcast_to(np.eye(7, 6), (len(t), 7, 6)))
        return corners[:, 6], (corners[:, :6] - corners[:, 6:]).mT

    def drift(self, node: Array, t: Array, z: Array) -> Array:
        """The derivative of the state by time, at fixed z."""
        step, count = SETTINGS.time_step * self.time_scale.max(), len(t)
        late, early = t + step, t - step
        twice = np.concatenate([node, node]), np.concatenate([late, early])
        both = self.states(*twice, np.concatenate([z, z])[:, None])[:, 0]
        return (both[:count] - both[count:]) / (late - early)[:, None]

    def _centers(self, anchor: Array, t: Array) -> tuple[Array, Array]:
        """The times in seconds, and the inertial states of the central bodies."""
        centers = np.empty((len(t), 6))
        for k in np.flatnonzero(np.bincount(anchor)):
            own = anchor == k
            centers[own] = self.model.state_of(self.names[k], t[own])
        return self.model.to_inertial(t, centers)


def rotation_matrices(vectors: Array) -> Array:
    """The matrices of n rotation vectors, by Rodrigues's formula."""
    half = np.maximum(norm(vectors), 1e-30)[:, None, None] / 2
    sinc, cross = np.sin(half) / half, (vectors @ _SKEW).reshape(-1, 3, 3)
    return np.eye(3) + sinc * np.cos(half) * cross + sinc**2 / 2 * (cross @ cross)

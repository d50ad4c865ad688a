"""The symmetries of the CR3BP, as they act on the nodes of a closed orbit.

A corrector that keeps the symmetries of its guess cannot stray onto a family that breaks them. It
also stays regular about a light secondary, where an orbit can almost freely turn about the primary.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from tubeway import Array, Model

SYMMETRIC = 1e-7  # an asymmetry up to the corrector's `noise` counts as none

ABOUT_XZ_PLANE = np.array([1, -1, 1, -1, 1, -1])  # with time reversed
ABOUT_X_AXIS = np.array([1, -1, -1, -1, 1, 1])  # with time reversed
ABOUT_XY_PLANE = np.array([1, 1, -1, 1, 1, -1])  # half a period later


def has_every_symmetry(model: Model) -> bool:
    """Whether a model keeps all three, so that its families branch as the CR3BP's do."""
    return len(model.mirror_symmetries) == 3


@lru_cache(maxsize=64)
def _mesh_symmetries(mesh: bytes, kept: frozenset[str]) -> list[tuple[Array, Array]]:
    """Each kept symmetry that maps a mesh onto itself: an order and signs of the unknowns."""
    phases, found = np.frombuffer(mesh), []
    nodes = np.arange(len(phases))
    later = (nodes + len(nodes) // 2) % len(nodes)
    for name, order, image, signs in [
        ("xz", nodes[::-1], 1 - phases, ABOUT_XZ_PLANE),
        ("x", nodes[::-1], 1 - phases, ABOUT_X_AXIS),
        ("xy", later, (phases + 0.5) % 1, ABOUT_XY_PLANE),
    ]:
        if name in kept and np.abs(phases[order] - image).max() < 1e-12:
            unknowns = np.append(6 * order[:, None] + np.arange(6), 6 * len(nodes))
            found.append((unknowns, np.append(np.tile(signs, len(nodes)), 1.0)))
    return found


def symmetries(model: Model, phases: Array, scaled: Array) -> list[tuple[Array, Array]]:
    """The model's symmetries that all rows of `scaled` have, which are unknowns times weights.

    Each is a permutation of the unknowns, and their signs.
    """
    return [
        (order, signs)
        for order, signs in _mesh_symmetries(phases.tobytes(), model.mirror_symmetries)
        if np.abs(scaled.take(order, -1) * signs - scaled).max() < SYMMETRIC
    ]


def is_mirrored(model: Model, phases: Array, scaled: Array) -> bool:
    """Whether a symmetry reverses time, which pins the nodes to their places on the orbit."""
    return any(order[0] == len(order) - 7 for order, _ in symmetries(model, phases, scaled))


def symmetriser(model: Model, phases: Array, scaled: Array) -> Callable[[Array], Array]:
    """A function that projects unknowns onto those that have the `symmetries` of `scaled`."""
    kept = symmetries(model, phases, scaled)

    def project(unknowns: Array) -> Array:
        for order, signs in kept:
            unknowns = (unknowns + unknowns.take(order, -1) * signs) / 2
        return unknowns

    return project

"""How far a corrected trajectory lies from its guess."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from tubeway import Array, Leg, RotatingFrame, System, norm

BLOCK = 20_000  # samples handled at once, which bounds the memory


def shift_km(legs: Sequence[Leg], guess: Sequence[Leg], system: System | None) -> float:
    """The largest distance from some legs to the path of others, in a system's rotating frame."""
    corners = np.concatenate(
        [[p.min(axis=0), p.max(axis=0)] for p in _positions_km(guess, system, 1)]
    )
    cell = np.ptp(corners, axis=0).max() / 1e6 or 1.0
    path = np.empty((0, 3, 3))  # each point, between its two neighbours
    for positions in _positions_km(guess, system, 16):
        padded = np.vstack([positions[0], positions, positions[-1]])
        path = np.concatenate([path, np.stack([padded[:-2], positions, padded[2:]], axis=1)])
        # The revolutions of an orbit repeat their samples, and each repeat would slow the search.
        cells = np.rint((path[:, 1] - corners.min(axis=0)) / cell).astype(np.int64)
        path = path[np.unique(cells @ [1, 1 << 21, 1 << 42], return_index=True)[1]]

    tree, largest = KDTree(path[:, 1]), 0.0
    for points in _positions_km(legs, system, 1):
        near = path[tree.query(points, k=min(16, len(path)))[1].reshape(len(points), -1)]
        chord = near[:, :, ::2] - near[:, :, 1:2]
        offset = points[:, None, None] - near[:, :, 1:2]
        share = np.clip(np.vecdot(offset, chord) / (np.vecdot(chord, chord) + 1e-300), 0, 1)
        largest = max(largest, norm(offset - share[..., None] * chord).min(axis=(1, 2)).max())
    return float(largest)


def _positions_km(legs: Sequence[Leg], system: System | None, fine: int) -> Iterator[Array]:
    """Interpolated positions in km, `fine` for each sample, in blocks."""
    for leg in legs:
        for first in range(0, max(len(leg.t) - 1, 1), BLOCK):
            t, states = leg.t[first : first + BLOCK + 1], leg.states[first : first + BLOCK + 1]
            model, at = leg.model, np.arange(fine * (len(t) - 1) + 1) / fine
            if system:
                states = RotatingFrame(model, system).from_model(t, states)
                t = model.seconds(t) / system.time_s
            between = Leg(model, t, states).interpolate(np.interp(at, np.arange(len(t)), t))
            yield between[:, :3] * (system or model).length_km

"""Station-keeping's control laws. Each gives, for every tracking, a burn linear in the deviation.

Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and Space Mission Design",
§8.6 and §8.7. Everything here is nondimensional, in the rotating frame.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tubeway import Array, InputError, norm, unit
from tubeway_plugins.operations.dispersions import root
from tubeway_plugins.operations.reference import Reference

TIMING = 0.05  # the weight of a crossing's delay, where a burn's is 1
FIRM = 1e4  # the weight of an aim that must be met
UNSTABLE = 1.01  # the least eigenvalue that counts as an unstable mode


class Law(NamedTuple):
    """At tracking k the burn is `gains[k] @ deviation`, and the error `|gauges[k] @ deviation|`."""

    gains: Array
    gauges: Array


def floquet(reference: Reference, t: Array, axes: list[int]) -> Law:
    """The smallest burn that cancels the unstable component α = Π · deviation.

    Π is carried backward, the way in which it grows, so errors in it fade. On a path that does not
    close it starts as the direction of greatest growth beyond the last tracking.
    """
    ahead = t[-1] + reference.period if reference.period else reference.t[-1]
    *steps, last = reference.transitions(t, np.r_[t[1:], ahead])
    if reference.period:
        values, vectors = np.linalg.eig(last.T)
        largest = np.argmax(np.abs(values))
        if abs(values[largest]) < UNSTABLE or values[largest].imag:
            raise InputError(
                "The orbit has no real unstable mode to cancel. Choose 'target-point'.", "strategy"
            )
        factors = [unit(vectors[:, largest].real)]
    else:
        factors = [np.linalg.svd(last)[2][0]]
    for step in steps[::-1]:
        factors.append(unit(factors[-1] @ step))
    projection = np.array(factors[::-1])[:, None]
    if norm(projection[..., 3:][..., axes]).min() < 1e-6:
        raise InputError("Burns on these axes cannot move the unstable mode. Add x.", "axes")
    return Law(_least_squares(projection, np.zeros((3, 3)), axes), projection)


def target_point(
    reference: Reference,
    t: Array,
    axes: list[int],
    targets: Sequence[tuple[float, Array]],
    burn_weight: Array,
) -> Law:
    """The burn that minimises Δvᵀ Q Δv + Σ δᵢᵀ Rᵢ δᵢ, given each target's delay and 6 × 6 Rᵢ."""
    delays, weights = map(np.array, zip(*targets, strict=True))
    ends = np.minimum(t[:, None] + delays, reference.t[-1])
    stm = reference.transitions(t.repeat(len(delays)), ends.ravel()).reshape(*ends.shape, 6, 6)
    misses = (root(weights) @ stm).reshape(len(t), -1, 6)
    return Law(_least_squares(misses, root(burn_weight), axes), _position(t))


def x_crossing(reference: Reference, t: Array, axes: list[int], horizon: int) -> Law:
    """The burn that restores vx where the path crosses y = 0, `horizon` periapses later.

    That alone would let the phase drift, so the burn's other freedom goes to lessen the delay.
    """
    crossings = reference.crossings()
    if not len(crossings) or crossings[-1] <= t[-1]:
        raise InputError(
            "The reference does not keep crossing y = 0. Choose 'target-point'.", "strategy"
        )
    aims = crossings[np.minimum(np.searchsorted(crossings, t) + horizon, len(crossings)) - 1]
    stm, step = reference.transitions(t, aims), 1e-5
    late, early = (
        reference.frame.from_model(when, reference.states(when))
        for when in (aims + step * reference.time_unit, aims - step * reference.time_unit)
    )
    rate = (late - early) / (2 * step)
    delay = -stm[:, 1] / rate[:, [1]]
    vx = stm[:, 3] + rate[:, [3]] * delay
    reach = norm(vx[:, 3:][:, axes])[:, None]
    # After a great growth, the delay differs from a multiple of vx by little but rounding.
    misses = np.stack([FIRM * vx / reach, TIMING * delay / np.maximum(reach / FIRM, 1)], axis=1)
    return Law(_least_squares(misses, np.eye(3), axes), _position(t))


def _least_squares(misses: Array, penalty: Array, axes: list[int]) -> Array:
    """The gains of the smallest burn that minimises |misses @ (δ + Δv)|² + |penalty @ Δv|²."""
    rows = np.concatenate([misses[..., 3:], np.tile(penalty, (len(misses), 1, 1))], axis=1)
    gains = np.zeros((len(misses), 3, 6))
    gains[:, axes] = -np.linalg.pinv(rows[..., axes])[..., :-3] @ misses
    return gains


def _position(t: Array) -> Array:
    return np.tile(np.eye(3, 6), (len(t), 1, 1))

"""Station-keeping's control laws. Each gives, for every tracking, a burn linear in the deviation.

Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and Space Mission Design",
§8.6 and §8.7. Everything here is nondimensional, in the rotating frame.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tubeway import Array, InputError, norm, unit
from tubeway_plugins.operations.dispersions import matrix_sqrt
from tubeway_plugins.operations.reference import Reference


@dataclass(frozen=True)
class StrategySettings:
    """The tuning of the control laws. Weights are relative to a weight of 1 on the burn."""

    delay_weight: float = 0.05
    """The weight of the delay at the crossing. It is small, since it need only stop the phase from
    drifting."""
    constraint_weight: float = 1e4
    """The weight of vx at the crossing: large enough to act as an equality constraint."""
    min_unstable_eigenvalue: float = 1.01
    """The least eigenvalue of the monodromy matrix that counts as unstable. It is clear of the
    trivial pair, which rounding moves off 1."""
    min_controllability: float = 1e-6
    """The least size of the unit projection on the burn's axes. The gain grows as its inverse."""
    difference_step: float = 1e-5
    """The step in time of the central difference for the state's rate in the rotating frame, near
    the cube root of machine precision."""


SETTINGS = StrategySettings()


class ControlLaw(NamedTuple):
    """At tracking k the burn is `gains[k] @ δ`, and the error is `|error_maps[k] @ δ|`."""

    gains: Array
    error_maps: Array


def floquet(reference: Reference, t: Array, axes: list[int]) -> ControlLaw:
    """Floquet mode control: the smallest burn that cancels the unstable component α = Π · δ.

    The projection Π starts as the unstable left eigenvector of the monodromy matrix, and is
    propagated backward, the direction in which errors in it decay. On a non-periodic reference it
    starts as the direction of greatest growth beyond the last tracking.
    """
    end = t[-1] + reference.period if reference.period else reference.t[-1]
    *steps, last = reference.transitions(t, np.r_[t[1:], end])
    if reference.period:
        values, vectors = np.linalg.eig(last.T)
        largest = np.argmax(np.abs(values))
        if abs(values[largest]) < SETTINGS.min_unstable_eigenvalue or values[largest].imag:
            raise InputError(
                "The orbit has no real unstable mode to cancel. Choose 'target-point'.", "strategy"
            )
        covectors = [unit(vectors[:, largest].real)]
    else:
        covectors = [np.linalg.svd(last)[2][0]]
    for step in steps[::-1]:
        covectors.append(unit(covectors[-1] @ step))
    projection = np.array(covectors[::-1])[:, None]
    if norm(projection[..., 3:][..., axes]).min() < SETTINGS.min_controllability:
        raise InputError("Burns on these axes cannot move the unstable mode. Add x.", "axes")
    return ControlLaw(_least_squares(projection, np.zeros((3, 3)), axes), projection)


def target_point(
    reference: Reference,
    t: Array,
    axes: list[int],
    targets: Sequence[tuple[float, Array]],
    burn_weight: Array,
) -> ControlLaw:
    """The target point method: the burn that minimises Δvᵀ Q Δv + Σ δᵢᵀ Rᵢ δᵢ.

    Each target is its time after the burn and its 6 × 6 weight Rᵢ. Q is `burn_weight`.
    """
    delays, weights = map(np.array, zip(*targets, strict=True))
    ends = np.minimum(t[:, None] + delays, reference.t[-1])
    stm = reference.transitions(t.repeat(len(delays)), ends.ravel()).reshape(*ends.shape, 6, 6)
    misses = (matrix_sqrt(weights) @ stm).reshape(len(t), -1, 6)
    return ControlLaw(_least_squares(misses, matrix_sqrt(burn_weight), axes), _position(t))


def x_crossing(reference: Reference, t: Array, axes: list[int], horizon: int) -> ControlLaw:
    """X-axis crossing control: the burn that restores vx at y = 0, `horizon` periapses later.

    That alone would let the phase drift, so the burn's remaining freedom reduces the delay of the
    crossing.
    """
    crossings = reference.crossings()
    if not len(crossings) or crossings[-1] <= t[-1]:
        raise InputError(
            "The reference does not keep crossing y = 0. Choose 'target-point'.", "strategy"
        )
    crossing_times = crossings[
        np.minimum(np.searchsorted(crossings, t) + horizon, len(crossings)) - 1
    ]
    stm, step = reference.transitions(t, crossing_times), SETTINGS.difference_step
    late, early = (
        reference.frame.from_model(when, reference.states(when))
        for when in (
            crossing_times + step * reference.time_unit,
            crossing_times - step * reference.time_unit,
        )
    )
    rate = (late - early) / (2 * step)
    delay = -stm[:, 1] / rate[:, [1]]
    vx = stm[:, 3] + rate[:, [3]] * delay
    sensitivity = norm(vx[:, 3:][:, axes])[:, None]
    # After a great growth, the delay differs from a multiple of vx by little but rounding.
    misses = np.stack(
        [
            SETTINGS.constraint_weight * vx / sensitivity,
            SETTINGS.delay_weight * delay / np.maximum(sensitivity / SETTINGS.constraint_weight, 1),
        ],
        axis=1,
    )
    return ControlLaw(_least_squares(misses, np.eye(3), axes), _position(t))


def _least_squares(misses: Array, penalty: Array, axes: list[int]) -> Array:
    """The gains of the smallest burn that minimises |misses @ (δ + Δv)|² + |penalty @ Δv|²."""
    rows = np.concatenate([misses[..., 3:], np.tile(penalty, (len(misses), 1, 1))], axis=1)
    gains = np.zeros((len(misses), 3, 6))
    gains[:, axes] = -np.linalg.pinv(rows[..., axes])[..., :-3] @ misses
    return gains


def _position(t: Array) -> Array:
    return np.tile(np.eye(3, 6), (len(t), 1, 1))

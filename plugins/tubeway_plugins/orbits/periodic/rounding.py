"""The periodic orbit that a state and a period were rounded from.

Rounding to a few significant digits leaves a small z far better known than x. Near a bifurcation
only that z tells a halo orbit from the planar one beside it, so a fit must weigh each number by its
last digit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from tubeway import Array, Model, propagate


@dataclass(frozen=True)
class DigitFitSettings:
    """The tuning of `fit_to_digits`."""

    iterations: int = 30
    """Convergence is slow near a bifurcation, which is where this fit is needed."""
    unit_gap: float = 1e-9
    """The gap that weighs as much as half a last digit. The corrector removes what is left."""
    gap_share: float = 1e-3
    """While the gap is large, this share of it takes that place, which damps the first steps."""
    last_step: float = 1e-2
    """In half digits. A shorter step changes nothing that was given."""
    max_gap: float = 1e-7
    """The gap must by then be below this, or no orbit was found."""


SETTINGS = DigitFitSettings()


def rounding_errors(numbers: Sequence[float]) -> Array:
    """The most by which rounding has moved each of some numbers that were printed alike.

    They may share a count of significant digits or of decimals, and trailing zeros are lost.
    """
    printed = [Decimal(repr(float(number))).normalize() for number in numbers]
    significant = max(len(number.as_tuple().digits) for number in printed)
    finest = min(int(number.as_tuple().exponent) for number in printed)
    places = [max(n.adjusted() - significant + 1, finest) if n else finest for n in printed]
    return 10.0 ** np.array(places) / 2


def fit_to_digits(model: Model, given: Array, errors: Array) -> Array | None:
    """The state and period of a closed orbit that are nearest to `given`, in units of `errors`.

    It is the Gauss–Newton method on the gap between half a period forward and half backward, and
    gives None if that does not close.
    """
    shift = np.zeros(7)
    for _ in range(SETTINGS.iterations):
        *state, period = found = given + errors * shift
        arcs = propagate(model, [state, state], 0.0, [period / 2, -period / 2], stm=True)
        if arcs.failed.any() or period <= 0:
            break
        gap, stretch = arcs.states[0] - arcs.states[1], model.field(0.0, arcs.states).mean(axis=0)
        slopes = np.column_stack([arcs.stm[0] - arcs.stm[1], stretch]) * errors
        weight = 1 / max(SETTINGS.unit_gap, SETTINGS.gap_share * float(np.linalg.norm(gap)))
        rows, sides = np.vstack([weight * slopes, np.eye(7)]), -np.r_[weight * gap, shift]
        step = np.linalg.lstsq(rows, sides)[0]
        if np.abs(step).max() < SETTINGS.last_step and np.linalg.norm(gap) < SETTINGS.max_gap:
            return found
        shift += step
    return None

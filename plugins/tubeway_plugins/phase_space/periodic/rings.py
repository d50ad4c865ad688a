"""Newton's method on a ring of arcs at fixed times, in a model that repeats in time.

The period is the model's to decide, so the share of the further forces takes its place among the
unknowns. A ring has many revolutions, so the matrix is sparse. One equation pins the orbit's phase,
which faint forces hardly determine, and in exchange the gaps may keep a part along the gradient of
the energy: the `gain`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from tubeway import Array, Model, norm, propagate, unit
from tubeway_plugins.phase_space.periodic.corrector import gaps
from tubeway_plugins.phase_space.periodic.cycle import Cycle, jacobi_gradient
from tubeway_plugins.phase_space.periodic.homotopy import Blend

ROUNDS = 10
LAST_STEP = 1e-9  # of the orbit's size: its square is lost in rounding
ON_THE_WAY = 1e-5  # the same for a ring that only leads on to the next
ROUGH = 1e-11  # the integrator's tolerance for such a ring, which halves its cost
CAUTIOUS = 0.05  # of its size: the longest step from a rough start
WHOLE = 0.1  # the change of shape that counts as much as all of the further forces
NUDGE = 1e-5  # of those forces, for a difference


class Ring(NamedTuple):
    """An orbit that closes, but for its `gain`, under a `share` of a model's further forces."""

    cycle: Cycle
    share: float
    gain: float
    tangent: Array
    """The direction in which it goes on, in the coordinates of `place`."""


def place(cycle: Cycle, share: float, weights: Array) -> Array:
    """The nodes and the share, scaled to sizes near one."""
    return np.append(cycle.unknowns[:-1] * weights, WHOLE * share)


def ring_at(
    cycle: Cycle,
    model: Model,
    start: Array,
    weights: Array,
    along: Array | None = None,
    rough: bool = False,
) -> Ring | None:
    """The ring with a cycle's times near a `place`, or None if Newton's method fails.

    The correction is perpendicular to `along`. Without that, the model is the whole one.
    From a `rough` start the steps are kept short, and need not shrink.
    """
    here, size, last = start.copy(), len(weights), np.inf
    tolerance = None if along is None else ROUGH

    def flown(share: float) -> Cycle:
        unknowns = np.append(here[:-1] / weights, cycle.period)
        return replace(cycle, model=Blend.of(model, share), unknowns=unknowns, tolerance=tolerance)

    ring = flown(1.0 if along is None else here[-1] / WHOLE)
    pin = unit(ring.flow.ravel() * weights)
    ahead = np.roll(ring.nodes, -1, axis=0)
    across = unit(jacobi_gradient(ring.model, ahead, ahead).ravel() / weights)
    row = np.append(np.zeros(size), 1.0) if along is None else along
    borders = scipy.sparse.csr_array(np.array([np.r_[pin, 0.0, 0.0], np.r_[row, 0.0]]))
    for _ in range(3 * ROUNDS if rough else ROUNDS):
        gap, rate = gaps(ring) * weights, np.zeros(size)
        if along is not None:
            stronger, times = Blend.of(model, here[-1] / WHOLE + NUDGE), ring.starts
            ends = propagate(
                stronger, ring.nodes, times, times + ring.spans, tolerance=ROUGH, max_steps=20_000
            )
            rate = (ends.states - ring.ends).ravel() * weights / (NUDGE * WHOLE)
        if not norm(gap) + NUDGE * norm(rate) < 10:
            return None
        top = scipy.sparse.hstack([_closing(ring, weights), np.column_stack([rate, across])])
        sides = np.column_stack([np.r_[-gap, 0.0, 0.0], np.r_[np.zeros(size + 1), 1.0]])
        try:
            solved = scipy.sparse.linalg.splu(scipy.sparse.vstack([top, borders], "csc")).solve(
                sides
            )
        except RuntimeError:  # it is singular
            return None
        step, tangent = solved[:-1].T
        if not (length := float(norm(step))) < (np.inf if rough else min(2 * last, 0.5)):
            return None
        here, last = here + step * (CAUTIOUS / max(length, CAUTIOUS) if rough else 1), length
        ring = flown(share := 1.0 if along is None else here[-1] / WHOLE)
        if length < (LAST_STEP if along is None else ON_THE_WAY):
            return Ring(ring, share, -solved[-1, 0], unit(tangent))
    return None


def _closing(ring: Cycle, weights: Array) -> "scipy.sparse.sparray":
    """The derivatives of the gaps by the nodes."""
    count, scales = len(ring.phases), weights[:6]
    own = scipy.sparse.bsr_array(
        (ring.stms * scales[:, None] / scales, range(count), range(count + 1))
    )
    rows = np.arange(6 * count)
    return own - scipy.sparse.coo_array((np.ones(6 * count), (rows, (rows + 6) % (6 * count))))

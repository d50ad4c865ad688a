"""Newton's method for a periodic orbit of a periodically forced model, with nodes at fixed times.

The model fixes the period, so the homotopy's share of the further forces takes its place among the
unknowns. The orbit has many revolutions, so the Jacobian is sparse. Faint forces hardly determine
the phase, so one equation pins it. In exchange the gaps may keep a part along the gradient of the
energy, the `energy_gain`, which `resonance` then brings to zero.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from tubeway import Array, Model, norm, propagate, unit
from tubeway_plugins.phase_space.periodic.corrector import gaps
from tubeway_plugins.phase_space.periodic.cycle import SETTINGS as MESH
from tubeway_plugins.phase_space.periodic.cycle import Cycle, jacobi_gradient
from tubeway_plugins.phase_space.periodic.homotopy import HomotopyModel


@dataclass(frozen=True)
class ForcedCorrectorSettings:
    """The tuning of `correct_forced`. Steps are relative to the orbit's size."""

    iterations: int = 10
    """Convergence is quadratic, so if these do not suffice, a shorter continuation step is due."""
    rough_iterations: int = 30
    """From a rough start the steps are clipped, so more are needed."""
    rough_step: float = 0.05
    """The length to which they are clipped, which keeps to the nearest orbit."""
    max_step: float = 0.5
    """Otherwise a step this long, or twice the last, counts as divergence."""
    max_gap: float = 10.0
    """So do gaps of this size."""
    last_step: float = 1e-9
    """The square of so short a step is lost in rounding."""
    intermediate_step: float = 1e-5
    """The same for an orbit that only predicts the next one."""
    intermediate_tolerance: float = 1e-11
    """The integrator's tolerance for such an orbit, which lowers its order and its cost."""
    share_scale: float = 0.1
    """In the arclength, the change of shape that counts as much as all of the further forces."""
    share_difference: float = 1e-5
    """The step of the difference quotient by the share: about the root of the integrator's
    tolerance."""


SETTINGS = ForcedCorrectorSettings()


class ForcedOrbit(NamedTuple):
    """An orbit that closes, but for its `energy_gain`, under a `share` of the further forces."""

    cycle: Cycle
    share: float
    energy_gain: float
    tangent: Array
    """The direction in which it goes on, in the coordinates of `scaled_unknowns`."""


def scaled_unknowns(cycle: Cycle, share: float, weights: Array) -> Array:
    """The nodes and the share, scaled to sizes near one."""
    return np.append(cycle.unknowns[:-1] * weights, SETTINGS.share_scale * share)


def correct_forced(
    cycle: Cycle,
    model: Model,
    start: Array,
    weights: Array,
    along: Array | None = None,
    rough: bool = False,
) -> ForcedOrbit | None:
    """The orbit on a cycle's mesh near `start`, or None if Newton's method fails.

    `start` is in `scaled_unknowns`. The correction is perpendicular to `along`. Without that, the
    share stays at 1. From a `rough` start the steps are kept short, and need not shrink.
    """
    here, size, last = start.copy(), len(weights), np.inf
    tolerance = None if along is None else SETTINGS.intermediate_tolerance

    def at_share(share: float) -> Cycle:
        unknowns = np.append(here[:-1] / weights, cycle.period)
        return replace(
            cycle, model=HomotopyModel.of(model, share), unknowns=unknowns, tolerance=tolerance
        )

    orbit = at_share(1.0 if along is None else here[-1] / SETTINGS.share_scale)
    phase_row = unit(orbit.node_rates.ravel() * weights)
    ahead = np.roll(orbit.nodes, -1, axis=0)
    unfolding = unit(jacobi_gradient(orbit.model, ahead, ahead).ravel() / weights)
    row = np.append(np.zeros(size), 1.0) if along is None else along
    borders = scipy.sparse.csr_array(np.array([np.r_[phase_row, 0.0, 0.0], np.r_[row, 0.0]]))
    for _ in range(SETTINGS.rough_iterations if rough else SETTINGS.iterations):
        gap, rate = gaps(orbit) * weights, np.zeros(size)
        if along is not None:
            rate = _share_derivative(orbit, model, here[-1] / SETTINGS.share_scale, weights)
        if not norm(gap) + SETTINGS.share_difference * norm(rate) < SETTINGS.max_gap:
            return None
        top = scipy.sparse.hstack(
            [_gap_jacobian(orbit, weights), np.column_stack([rate, unfolding])]
        )
        sides = np.column_stack([np.r_[-gap, 0.0, 0.0], np.r_[np.zeros(size + 1), 1.0]])
        try:
            solved = scipy.sparse.linalg.splu(scipy.sparse.vstack([top, borders], "csc")).solve(
                sides
            )
        except RuntimeError:  # it is singular
            return None
        step, tangent = solved[:-1].T
        if not (length := float(norm(step))) < (
            np.inf if rough else min(2 * last, SETTINGS.max_step)
        ):
            return None
        here, last = (
            here + step * (SETTINGS.rough_step / max(length, SETTINGS.rough_step) if rough else 1),
            length,
        )
        orbit = at_share(share := 1.0 if along is None else here[-1] / SETTINGS.share_scale)
        if length < (SETTINGS.last_step if along is None else SETTINGS.intermediate_step):
            return ForcedOrbit(orbit, share, -solved[-1, 0], unit(tangent))
    return None


def _share_derivative(orbit: Cycle, model: Model, share: float, weights: Array) -> Array:
    """The derivative of the gaps by the scaled share, as a forward difference."""
    step, times = SETTINGS.share_difference, orbit.start_times
    options: dict[str, Any] = {"tolerance": orbit.tolerance, "max_steps": MESH.max_steps}
    stronger = HomotopyModel.of(model, share + step)
    ends = propagate(stronger, orbit.nodes, times, times + orbit.arc_times, **options).states
    return (ends - orbit.ends).ravel() * weights / (step * SETTINGS.share_scale)


def _gap_jacobian(orbit: Cycle, weights: Array) -> "scipy.sparse.sparray":
    """The derivatives of the gaps by the nodes."""
    count, scales = len(orbit.phases), weights[:6]
    own = scipy.sparse.bsr_array(
        (orbit.stms * scales[:, None] / scales, range(count), range(count + 1))
    )
    rows = np.arange(6 * count)
    return own - scipy.sparse.coo_array((np.ones(6 * count), (rows, (rows + 6) % (6 * count))))

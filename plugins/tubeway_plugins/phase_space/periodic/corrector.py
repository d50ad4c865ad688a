"""Newton's method on the multiple-shooting equations of one periodic orbit, or of a stack.

The equations are the gaps between the arcs, a phase condition that keeps the nodes from sliding
along the orbit, and one linear condition that selects a member of the family.

The energy integral makes one equation redundant. An unfolding parameter, which is zero at every
solution, squares the system again: Muñoz-Almaraz et al., "Continuation of periodic orbits in
conservative and Hamiltonian systems". Continuation asks for thousands of such small, square, dense
problems and their tangents, which the general corrector `shoot` would solve many times slower.

Without that integral the unfolding is the energy that a revolution gains. A symmetry that reverses
time still makes it zero.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from tubeway import Array, norm, unit
from tubeway_plugins.phase_space.periodic.cycle import Cycle, jacobi_gradient
from tubeway_plugins.phase_space.periodic.symmetry import symmetriser


@dataclass(frozen=True)
class CorrectorSettings:
    """The tuning of Newton's method. Gaps and steps are relative to the orbit's size."""

    iterations: int = 12
    """Convergence is quadratic, so if these do not suffice, a shorter continuation step is due."""
    tolerance: float = 1e-12
    """The gaps of a closed orbit: a little above the rounding of its arcs."""
    noise: float = 1e-7
    """The largest gaps that are accepted once Newton steps no longer reduce them. A close approach
    can magnify rounding this far."""
    max_unfolding: float = 1e-10
    """Where no integral makes the unfolding parameter zero, a larger one means that the orbit gains
    energy on each revolution, and so does not close."""
    last_step: float = 1e-8
    """The square of so short a step is lost in rounding, so it is taken without another flight."""
    max_tangent_error: float = 1e-7
    """That flight is still made if the step times the norm of the Jacobian's inverse exceeds this,
    since the tangent would then be stale."""
    max_gap: float = 10.0
    """With gaps so much larger than the orbit, the iteration has diverged."""
    max_step: float = 0.7
    """A step of nearly the size of the orbit leads to some other orbit."""
    damping_onset: float = 100.0
    """A step that exceeds the gaps by this factor shows a nearly singular Jacobian, and is
    damped."""
    damping: float = 3.0
    """Levenberg and Marquardt's parameter is the square of this times the gaps, so it vanishes with
    them and convergence stays quadratic."""
    least_reduction: float = 4.0
    """An iteration that reduces the gaps by less than this factor has stalled."""
    curvature: float = 1e3
    """An allowance for the second derivatives: gaps below this times the step's square are put down
    to nonlinearity, and not to rounding."""


SETTINGS = CorrectorSettings()


def gaps(cycle: Cycle) -> Array:
    """The defects: each arc's last state less the next node, as one vector."""
    starts = cycle.unknowns[..., :-1]
    return cycle.ends.reshape(starts.shape) - np.concatenate([starts[..., 6:], starts[..., :6]], -1)


@cache
def _diagonal_blocks(count: int) -> tuple[Array, Array]:
    indices = np.arange(6 * count).reshape(count, 6)
    return indices[:, :, None], indices[:, None, :]


@cache
def _right_hand_sides(size: int) -> Array:
    """Three columns: room for the gaps, the tangent's, and one that gauges the condition."""
    sides = np.zeros((1, size, 3))
    sides[0, -1, 1], sides[0, :, 2] = 1.0, unit(np.cos(np.arange(size) ** 2))
    return sides


def _constant_blocks(guess: Cycle, held: Array) -> Array:
    """The constant blocks of the Jacobian: the next nodes, the phase condition and `held`."""
    weights, size = guess.weights, 6 * len(guess.phases)
    matrix, rows = np.zeros((*weights.shape[:-1], size + 2, size + 2)), np.arange(size)
    matrix[..., rows, (rows + 6) % size] = -1.0
    matrix[..., size, :size] = unit(guess.node_rates.reshape(-1, size) * weights[..., :-1])
    matrix[..., -1, :-1] = unit(held / weights)
    return matrix


def _fill_variable_blocks(matrix: Array, cycle: Cycle, weights: Array) -> Array:
    """Write the transition matrices, and the columns of the period and the unfolding."""
    count, scales = len(cycle.phases), weights[..., None, :6]
    flow, flat = cycle.model.field(0.0, cycle.ends), weights[..., :-1].shape
    matrix[..., *_diagonal_blocks(count)] = cycle.stms * (scales[..., None] / scales[..., None, :])
    matrix[..., :-2, -2] = (flow * scales * cycle.arc_fractions[:, None]).reshape(flat) / weights[
        ..., -1:
    ]
    matrix[..., :-2, -1] = unit(
        (jacobi_gradient(cycle.model, cycle.ends, flow) / scales).reshape(flat)
    )
    return matrix


def jacobian(cycle: Cycle, held: Array) -> Array:
    """The derivatives of the gaps, the phase and `held` by the unknowns and the unfolding.

    Rows and columns are scaled by the orbit's weights.
    """
    return _fill_variable_blocks(_constant_blocks(cycle, held), cycle, cycle.weights)


@lru_cache(maxsize=256)  # a member is asked as two steps' end, and again for bifurcations
def determinant(cycle: Cycle) -> float:
    """The Jacobian's determinant. It changes sign at a branch point, or on a jump to another
    branch.
    """
    return float(np.linalg.det(jacobian(cycle, cycle.tangent * cycle.weights**2)))


def correct(guess: Cycle, held: Array | None = None) -> Cycle | None:
    """The periodic orbit near a guess, with its tangent, or None if Newton's method fails.

    The product of `held` and the unknowns keeps its value. By default the correction is
    perpendicular to the guess's tangent.
    """
    return correct_all(guess[None], held)[0]


@np.errstate(all="ignore")  # an orbit that fails leaves NaN in its own rows
def correct_all(guess: Cycle, held: Array | None = None) -> list[Cycle | None]:
    """`correct` for each orbit of a stack."""
    weights, active = guess.weights, np.arange(len(guess.unknowns))
    matrix = _constant_blocks(guess, guess.tangent * weights**2 if held is None else held)
    symmetrise = symmetriser(
        guess.model, guess.phases, np.array([guess.unknowns, guess.tangent]) * weights
    )
    cycle, stall_levels = (
        guess.with_unknowns(symmetrise(guess.unknowns)),
        np.full(len(active), np.inf),
    )
    found: list[Cycle | None] = [None] * len(active)
    max_unfolding = np.inf if guess.model.has_jacobi else SETTINGS.max_unfolding
    for _ in range(SETTINGS.iterations):
        sides = np.repeat(_right_hand_sides(matrix.shape[1]), len(active), axis=0)
        sides[:, :-2, 0] = -gaps(cycle) * weights[:, :-1]
        try:
            solved = np.linalg.solve(_fill_variable_blocks(matrix, cycle, weights), sides)
        except np.linalg.LinAlgError:
            break
        steps, tangents = symmetrise(solved[:, :-1, :2].transpose(2, 0, 1))
        errors, sizes = norm(sides[..., 0]), norm(steps)
        short = sizes < SETTINGS.last_step
        done = short & (sizes * norm(solved[..., 2]) < SETTINGS.max_tangent_error)
        done |= (errors < SETTINGS.tolerance) | (
            (stall_levels < errors) & (errors < SETTINGS.noise)
        )
        if done.any():
            closed = cycle.with_small_change(steps / weights * short[:, None]).with_tangent(
                tangents / weights
            )
            for k in np.flatnonzero(done & (np.abs(solved[:, -1, 0]) < max_unfolding)):
                found[active[k]] = closed[k]

        going = ~done & (errors < SETTINGS.max_gap)
        for k in np.flatnonzero(going & (sizes > SETTINGS.damping_onset * errors)):
            steps[k] = symmetrise(_damped_step(matrix[k], sides[k, :, 0], errors[k])[:-1])
            sizes[k] = norm(steps[k])
        if not (going := going & (sizes < SETTINGS.max_step)).any():
            break
        # If the next gaps exceed these, rounding has taken over.
        stall_levels = np.maximum(errors / SETTINGS.least_reduction, SETTINGS.curvature * sizes**2)[
            going
        ]
        cycle = cycle.with_unknowns((cycle.unknowns + steps / weights)[going])
        active, matrix, weights = active[going], matrix[going], weights[going]
    return found


def _damped_step(matrix: Array, side: Array, error: float) -> Array:
    """Levenberg and Marquardt's step, which leaves alone what the equations hardly determine yet.

    About a light secondary an orbit is nearly Kepler's, and those come in families of their own.
    """
    left, sigma, right = np.linalg.svd(matrix)
    return keep_planar(
        (side @ left * sigma / (sigma**2 + (SETTINGS.damping * error) ** 2)) @ right, side
    )


def keep_planar(step: Array, side: Array) -> Array:
    """The step with its z and ż set to zero, if those of the residual `side` all are."""
    if not side[2:-2:3].any():
        step[2:-2:3] = 0.0
    return step

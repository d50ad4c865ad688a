"""Newton's method on a ring of arcs, for one periodic orbit or for a stack of them.

The energy integral makes one equation redundant. An unfolding parameter, which is zero at every
solution, squares the system again: Muñoz-Almaraz et al., "Continuation of periodic orbits in
conservative and Hamiltonian systems". Continuation asks for thousands of such small, square, dense
problems and their tangents, which the general corrector `shoot` would solve many times slower.

Without that integral the unfolding is the energy that a revolution gains. A symmetry that reverses
time still makes it zero.
"""

from functools import cache, lru_cache

import numpy as np

from tubeway import Array, norm, unit
from tubeway_plugins.phase_space.periodic.cycle import Cycle, jacobi_gradient
from tubeway_plugins.phase_space.periodic.symmetry import symmetriser

ROUNDS = 12
TOLERANCE = 1e-12  # of the gaps between arcs, relative to the orbit's size
NOISE = 1e-7  # the most that rounding in a close approach may leave of them
LEAK = 1e-10  # the most unfolding of a closed orbit, where no integral makes it zero
LAST_STEP = 1e-8  # the square of one so short is lost in rounding, so it is taken and not flown,
STEADY = 1e-7  # unless the problem is so near singular that this would turn the tangent by more


def gaps(cycle: Cycle) -> Array:
    """How far each arc ends from the next node."""
    starts = cycle.unknowns[..., :-1]
    return cycle.ends.reshape(starts.shape) - np.concatenate([starts[..., 6:], starts[..., :6]], -1)


@cache
def _diagonal_blocks(count: int) -> tuple[Array, Array]:
    indices = np.arange(6 * count).reshape(count, 6)
    return indices[:, :, None], indices[:, None, :]


@cache
def _sides(size: int) -> Array:
    """Right-hand sides: room for the gaps, the tangent's, and any other to probe the condition."""
    sides = np.zeros((1, size, 3))
    sides[0, -1, 1], sides[0, :, 2] = 1.0, unit(np.cos(np.arange(size) ** 2))
    return sides


def _frame(guess: Cycle, held: Array) -> Array:
    """What of the Jacobian stays as it is: the next nodes, and the rows of the phase and `held`."""
    weights, size = guess.weights, 6 * len(guess.phases)
    matrix, rows = np.zeros((*weights.shape[:-1], size + 2, size + 2)), np.arange(size)
    matrix[..., rows, (rows + 6) % size] = -1.0
    matrix[..., size, :size] = unit(guess.flow.reshape(-1, size) * weights[..., :-1])
    matrix[..., -1, :-1] = unit(held / weights)
    return matrix


def _fill(matrix: Array, cycle: Cycle, weights: Array) -> Array:
    count, scales = len(cycle.phases), weights[..., None, :6]
    flow, flat = cycle.model.field(0.0, cycle.ends), weights[..., :-1].shape
    matrix[..., *_diagonal_blocks(count)] = cycle.stms * (scales[..., None] / scales[..., None, :])
    matrix[..., :-2, -2] = (flow * scales * cycle.shares[:, None]).reshape(flat) / weights[..., -1:]
    matrix[..., :-2, -1] = unit(
        (jacobi_gradient(cycle.model, cycle.ends, flow) / scales).reshape(flat)
    )
    return matrix


def jacobian(cycle: Cycle, held: Array) -> Array:
    """The derivatives of the gaps, the phase and `held` by the unknowns and the unfolding.

    Rows and columns are scaled by the orbit's weights.
    """
    return _fill(_frame(cycle, held), cycle, cycle.weights)


@lru_cache(maxsize=256)  # a member is asked as two steps' end, and again for bifurcations
def determinant(cycle: Cycle) -> float:
    """That of the Jacobian, whose sign changes only at a bifurcation or by a jump over one."""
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
    weights, live = guess.weights, np.arange(len(guess.unknowns))
    matrix = _frame(guess, guess.tangent * weights**2 if held is None else held)
    symmetric = symmetriser(
        guess.model, guess.phases, np.array([guess.unknowns, guess.tangent]) * weights
    )
    cycle, floors = guess.moved(symmetric(guess.unknowns)), np.full(len(live), np.inf)
    found: list[Cycle | None] = [None] * len(live)
    leak = np.inf if guess.model.has_jacobi else LEAK
    for _ in range(ROUNDS):
        sides = np.repeat(_sides(matrix.shape[1]), len(live), axis=0)
        sides[:, :-2, 0] = -gaps(cycle) * weights[:, :-1]
        try:
            solved = np.linalg.solve(_fill(matrix, cycle, weights), sides)
        except np.linalg.LinAlgError:
            break
        steps, tangents = symmetric(solved[:, :-1, :2].transpose(2, 0, 1))
        errors, sizes = norm(sides[..., 0]), norm(steps)
        short = sizes < LAST_STEP
        done = short & (sizes * norm(solved[..., 2]) < STEADY)
        done |= (errors < TOLERANCE) | ((floors < errors) & (errors < NOISE))
        if done.any():
            closed = cycle.nudged(steps / weights * short[:, None]).toward(tangents / weights)
            for k in np.flatnonzero(done & (np.abs(solved[:, -1, 0]) < leak)):
                found[live[k]] = closed[k]

        going = ~done & (errors < 10)
        for k in np.flatnonzero(going & (sizes > 100 * errors)):
            steps[k] = symmetric(_damped(matrix[k], sides[k, :, 0], errors[k])[:-1])
            sizes[k] = norm(steps[k])
        if not (going := going & (sizes < 0.7)).any():
            break
        # Rounding has taken over once a step too short to bend the equations does not help.
        floors = np.maximum(errors / 4, 1e3 * sizes**2)[going]
        cycle = cycle.moved((cycle.unknowns + steps / weights)[going])
        live, matrix, weights = live[going], matrix[going], weights[going]
    return found


def _damped(matrix: Array, side: Array, error: float) -> Array:
    """Levenberg and Marquardt's step, which leaves alone what the equations hardly determine yet.

    About a light secondary an orbit is nearly Kepler's, and those come in families of their own.
    """
    left, sigma, right = np.linalg.svd(matrix)
    return exact_zeros((side @ left * sigma / (sigma**2 + (3 * error) ** 2)) @ right, side)


def exact_zeros(step: Array, side: Array) -> Array:
    """A step with no motion out of the plane, if the residual has none."""
    if not side[2:-2:3].any():
        step[2:-2:3] = 0.0
    return step

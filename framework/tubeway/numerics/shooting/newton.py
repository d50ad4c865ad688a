"""Minimum-norm Newton steps: the smallest move that makes a guess a trajectory.

A shooting problem has more unknowns than equations. Each step is the shortest that meets the
linearised equations, from a sparse LU factorisation of the KKT system, and is followed by a
backtracking line search on the norm of the residuals.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tubeway.numerics.machine import check_memory
from tubeway.numerics.shooting.transcription import Transcription
from tubeway.space.arrays import Array


@dataclass(frozen=True)
class MinimumNormSettings:
    """The tuning of the Newton steps. Lengths are in local distances, speeds and time scales."""

    tolerance: float = 2e-9
    """The largest residual that counts as zero. Rounding allows that in every model."""
    target: float = 1e-13
    """Steps go on to this while they halve the residual, since an unstable path amplifies gaps."""
    max_step: float = 0.5
    """The longest move of any unknown. Beyond it the dynamics are far from linear."""
    backtracks: int = 10
    """The most trials of a line search, the last of which is under a thousandth of the step."""
    backtrack_divisor: float = 2.5
    """By which each trial shortens the step."""
    sufficient_decrease: float = 0.05
    """Armijo's constant: the share of the predicted decrease that a trial must achieve."""
    bound_margin: float = 1e-10
    """How far inside its bound a violated inequality is aimed, so that rounding leaves it met."""
    regularisation: float = 1e-16
    """On the diagonal of the KKT system, which repeated rows would make singular."""
    damped_iterations: int = 15
    """Of Levenberg–Marquardt steps. If those do not converge, Newton's start from the guess."""
    projections: int = 5
    """The most moves along the solutions toward the guess."""
    projection_iterations: int = 8
    """Of Newton's method after each such move, which leaves gaps of only the second order."""
    projection_gain: float = 1e-3
    """The share of the squared distance from the guess that such a move must gain."""
    active_tolerance: float = 1e-8
    """A row so near a bound keeps its value in such a move."""


SETTINGS = MinimumNormSettings()


def newton(problem: Transcription, x: Array, iterations: int = 60) -> tuple[Array, bool]:
    """The point that meets the constraints, or else the best one reached, and whether it does.

    An inequality joins the active set when it is violated, and stays in it. Those along a path
    never do, since a coast cannot be at its bound at every node: each step keeps within them anew.
    Below the tolerance the last factorisation is used again, as in the chord method.
    """
    active = problem.lower == problem.upper
    targets = np.where(active, problem.lower, 0.0)
    along = np.zeros(len(active), bool)
    along[problem.along] = True

    def merit(values: Array) -> float:
        residuals = np.where(active, values - targets, problem.excess(values))
        return float(np.linalg.norm(residuals[active | along]))

    values, solve = problem.values(x), None
    for _ in range(iterations):
        excess = problem.excess(values)
        worst = np.abs(excess).max()
        if not worst > SETTINGS.target:
            break
        violated, converged = ~active & ~along & (excess != 0), worst < SETTINGS.tolerance
        targets[violated] = (values - excess - SETTINGS.bound_margin * np.sign(excess))[violated]
        active |= violated

        if solve is None or not converged or violated.any():
            jacobian = problem.jacobian(x)
            solve = _minimum_norm_solver(jacobian, active)
        step = solve((values - targets)[active])
        if along.any():
            rows = jacobian.tocsr()[along]
            room = [problem.lower[along], problem.upper[along]] - (values[along] + rows @ step)
            step += _least_distance_step(jacobian.tocsr()[active], solve, rows, *room)
        length, before = min(1.0, SETTINGS.max_step / np.abs(step).max()), merit(values)
        for _ in range(1 if converged else SETTINGS.backtracks):
            trial = problem.values(x + length * step)
            decrease = 0.5 if converged else SETTINGS.sufficient_decrease * length
            if merit(trial) < (1 - decrease) * before:
                break
            length /= SETTINGS.backtrack_divisor
        else:
            break
        x, values = x + length * step, trial
    return x, bool(np.abs(problem.excess(values)).max() < SETTINGS.tolerance)


def levenberg_marquardt(problem: Transcription, x: Array) -> Array:
    """A point that meets the equations by damped steps, or else `x`.

    A long coast has a slow mode, its drift along the path, which undamped steps excite the more the
    longer it is. With damping that fades with the residual, their number does not depend on that.
    """
    equal, trial = problem.lower == problem.upper, x
    for _ in range(SETTINGS.damped_iterations):
        residual = (problem.values(trial) - problem.lower)[equal]
        if (worst := np.abs(residual).max()) < SETTINGS.tolerance:
            return trial
        if not worst < SETTINGS.max_step:
            break
        trial = trial + _minimum_norm_solver(problem.jacobian(trial), equal, worst**2 / 4)(residual)
    return x


def nearest_solution(problem: Transcription, x: Array) -> Array:
    """From a solution, the one nearest the guess, by gradient projection. The guess is x = 0."""
    for _ in range(SETTINGS.projections):
        slack = np.abs(problem.values(x) - [problem.lower, problem.upper]).min(axis=0)
        active, jacobian = slack < SETTINGS.active_tolerance, problem.jacobian(x)
        move = -x - _minimum_norm_solver(jacobian, active)((jacobian @ x)[active])
        if move @ move < SETTINGS.projection_gain * (x @ x) + 1e-20:
            break
        nearer, converged = newton(problem, x + move, SETTINGS.projection_iterations)
        if not converged or nearer @ nearer >= x @ x:
            break
        x = nearer
    return x


def _least_distance_step(
    kept: sparse.csr_array,
    solve: Callable[[Array], Array],
    rows: sparse.csr_array,
    low: Array,
    high: Array,
) -> Array:
    """The shortest step with kept @ step = 0 and low <= rows @ step <= high, or else zero.

    It is the least-distance problem of Lawson and Hanson, "Solving Least Squares Problems", which
    they reduce to non-negative least squares. `solve` is the minimum-norm solver of `kept`.
    """
    from scipy.optimize import nnls

    zero, needs = np.zeros(rows.shape[1]), np.r_[low, -high]
    if not needs.max() > 0:
        return zero
    check_memory(32 * rows.shape[0] * rows.shape[1], "within")  # it is dense from here on
    normals = sparse.vstack([rows, -rows]).toarray()[np.isfinite(needs)].T
    normals += solve(kept @ normals)  # their projection on the null space of the equations
    system = np.vstack([normals, needs[np.isfinite(needs)] / needs.max()])
    if not np.isfinite(system).all():
        return zero
    weights, distance = nnls(system, np.r_[zero, 1.0], maxiter=30 * system.shape[1])
    feasible = distance > 1e-7  # the residual of the dual problem vanishes if there is no such step
    return needs.max() * (normals @ weights) / distance**2 if feasible else zero


def _minimum_norm_solver(
    jacobian: sparse.coo_array, active: Array, damping: float = SETTINGS.regularisation
) -> Callable[[Array], Array]:
    """The map from residuals of the active rows to the shortest step that cancels them.

    It takes one vector or several columns, and gives NaN if the system is singular or not finite.
    """
    columns, own = jacobian.shape[1], active[jacobian.row]
    size = columns + int(active.sum())
    i, j = (columns - 1 + active.cumsum())[jacobian.row[own]], jacobian.col[own]
    every, entries = np.arange(size), jacobian.data[own]
    data = np.concatenate([np.where(every < columns, 1.0, -damping), entries, entries])
    places = np.concatenate([every, i, j]), np.concatenate([every, j, i])
    try:
        factors = splu(sparse.csc_array((data, places), (size, size)))
    except RuntimeError:
        factors = None

    def solve(residual: Array) -> Array:
        zeros = np.zeros((columns, *residual.shape[1:]))
        if factors is None:
            return zeros + np.nan
        return factors.solve(np.concatenate([zeros, -residual]))[:columns]

    return solve

"""From two arcs that nearly meet to a true join with the least burn.

`misses` maps rows of unknowns to rows of nine numbers: the gap in position, the gap in velocity,
and three limits, each of which is zero where it is kept and negative where it is broken.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from tubeway import Array, norm
from tubeway_plugins.phase_space.newton import Linearisation, NewtonSettings, jacobians, newton

Misses = Callable[[Array], Array]

GAP, BURN, LIMITS = slice(0, 3), slice(3, 6), slice(6, 9)
NEWTON = NewtonSettings(tolerance=1e-11, max_iterations=11, difference_step=1e-8, central=True)
SLACK = 1e-3  # by which the limits are drawn in, since a penalty keeps them only nearly
DAMPING = 0.1  # phase and time all but undo each other, and an undamped step runs away along both
SMOOTHING = 1e-3  # rounds off the burn's size at zero, in the units of `descended`
PENALTY = 10.0  # on the square of a broken limit


def slopes(misses: Misses, x: Array) -> Array:
    """The derivatives of the misses, by central differences."""
    return jacobians(misses, x[None], NEWTON.difference_step)[0]


def closed(misses: Misses, x: Array, bounds: Array, times: list[int] | None) -> Array | None:
    """The nearby unknowns with no gap, by Newton steps that change the burn least, or None.

    A new arc brings new, much amplified rounding, so the last steps move only the unknowns
    `times`, if those are given.
    """
    weights = np.repeat([1e6, 1.0, 1.0], 3)

    def least_change(at: Linearisation) -> Array:
        free = times if times and at.iteration > 5 else slice(None)
        matrix, step = weights[:, None] * at.jacobians[0][:, free], np.zeros(len(x))
        if not (np.isfinite(matrix).all() and np.isfinite(at.residuals).all()):
            return np.nan * at.points  # an arc cannot be flown
        matrix = np.vstack([matrix, DAMPING * np.eye(matrix.shape[1])])
        wanted = np.r_[weights[GAP] * at.residuals[0, GAP], np.zeros(len(matrix) - 3)]
        step[free] = np.linalg.lstsq(matrix, wanted)[0]
        return np.clip(at.points - step, *bounds)

    points, (gap,) = newton(misses, x[None], NEWTON, least_change, equations=GAP)
    met = gap <= NEWTON.tolerance and misses(points)[0, LIMITS].min() >= -SLACK
    return points[0] if met else None


def descended(misses: Misses, x: Array, bounds: Array, unit: float) -> Array:
    """Some steps of SLSQP toward the least burn.

    Phase and time move a point much alike, so the steps are taken on axes that are orthogonal in
    phase space, of which `unit` is a modest length.
    """
    if not np.isfinite(first := slopes(misses, x)).all():
        return x
    _, sizes, turn = np.linalg.svd(first, full_matrices=False)
    axes = turn.T / np.maximum(sizes, 1e-6) * unit
    moving = np.flatnonzero(norm(first[GAP]) > 1e-9)  # in the plane, the height cannot change

    def moved(u: Array | tuple[float, ...]) -> Array:
        return np.clip(x + axes @ u, *bounds)

    @lru_cache(maxsize=1)
    def miss(*u: float) -> Array:
        return misses(moved(u)[None])[0] / unit

    @lru_cache(maxsize=1)
    def slope(*u: float) -> Array:
        return slopes(misses, moved(u)) @ axes / unit

    def size(u: Array) -> float:
        return float(np.hypot(norm(miss(*u)[BURN]), SMOOTHING))

    def cost(u: Array) -> float:
        return size(u) + float(PENALTY * miss(*u)[LIMITS] @ miss(*u)[LIMITS])

    def gradient(u: Array) -> Array:
        values, rates = miss(*u), slope(*u)
        return values[BURN] @ rates[BURN] / size(u) + 2 * PENALTY * values[LIMITS] @ rates[LIMITS]

    found = minimize(
        cost,
        np.zeros(len(x)),
        method="SLSQP",
        jac=gradient,
        bounds=[(-3.0, 3.0)] * len(x),
        constraints={
            "type": "eq",
            "fun": lambda u: miss(*u)[moving],
            "jac": lambda u: slope(*u)[moving],
        },
        options={"maxiter": 10, "ftol": 1e-6},
    )
    return moved(found.x) if np.isfinite(found.x).all() else x

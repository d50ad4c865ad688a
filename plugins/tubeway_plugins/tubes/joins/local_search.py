"""From two arcs that nearly meet to a true join with the least burn.

`close_gap` makes the arcs meet by Newton's method, and `reduce_burn` takes some steps of SLSQP.
Both are given `misses`, which maps rows of unknowns to rows of nine numbers: the gap in position,
the gap in velocity, and three limits, each zero where it is kept and negative where it is violated.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from tubeway import Array, norm
from tubeway_plugins.phase_space.newton import (
    Linearisation,
    NewtonSettings,
    Residuals,
    jacobians,
    newton,
)

GAP, BURN, LIMITS = slice(0, 3), slice(3, 6), slice(6, 9)


@dataclass(frozen=True)
class LocalSearchSettings:
    """The tuning of both methods. The misses are in the first tube's units."""

    limit_margin: float = 1e-3
    """By which the limits are drawn in, since a penalty keeps them only nearly."""
    gap_weight: float = 1e6
    """Of the gap in position in a Newton step, so that the burn only breaks ties."""
    damping: float = 0.1
    """Phase and time all but undo each other, and an undamped step runs away along both."""
    free_iterations: int = 6
    """Newton steps that move every unknown. A new arc brings new, much amplified rounding, so later
    steps may move only the times."""
    smoothing: float = 1e-3
    """Rounds off the burn's size at zero, in the `unit` of `reduce_burn`."""
    penalty: float = 10.0
    """On the square of a violated limit."""
    trust_radius: float = 3.0
    """Of one run of SLSQP, in the same unit. Its axes hold only near where they were found."""
    slsqp_iterations: int = 10
    """In one run. Only the best candidates are given further runs."""
    slsqp_tolerance: float = 1e-6
    """On the burn and the gap, in the same unit. `close_gap` removes what is left of the gap."""


SETTINGS = LocalSearchSettings()
NEWTON = NewtonSettings(tolerance=1e-11, max_iterations=11, difference_step=1e-8, central=True)
"""The gap must be so small that the two legs count as one trajectory."""


def prefetching(misses: Residuals) -> Residuals:
    """The same function, which evaluates one point together with its central differences.

    Both methods mostly ask for the Jacobian next, and the arcs share SIMD lanes, so one call for
    all costs little more than a call for the point alone.
    """
    known: dict[bytes, Array] = {}

    def evaluate(rows: Array) -> Array:
        if len(rows) == 1 and rows.tobytes() not in known:
            steps = NEWTON.difference_step * np.eye(rows.shape[1])
            neighbours = rows + np.concatenate([steps, -steps])
            values = misses(np.concatenate([rows, neighbours]))
            known[rows.tobytes()], known[neighbours.tobytes()] = values[:1], values[1:]
        return known[key].copy() if (key := rows.tobytes()) in known else misses(rows)

    return evaluate


def _jacobian(misses: Residuals, x: Array) -> Array:
    """The derivatives of the misses, by central differences."""
    return jacobians(misses, x[None], NEWTON.difference_step)[0]


def close_gap(misses: Residuals, x: Array, bounds: Array, times: list[int] | None) -> Array | None:
    """The nearby unknowns with no gap, by Newton steps that change the burn least, or None.

    The last steps move only the unknowns `times`, if those are given.
    """
    weights = np.repeat([SETTINGS.gap_weight, 1.0, 1.0], 3)

    def least_change(at: Linearisation) -> Array:
        free = times if times and at.iteration >= SETTINGS.free_iterations else slice(None)
        matrix, step = weights[:, None] * at.jacobians[0][:, free], np.zeros(len(x))
        if not (np.isfinite(matrix).all() and np.isfinite(at.residuals).all()):
            return np.nan * at.points  # an arc cannot be flown
        matrix = np.vstack([matrix, SETTINGS.damping * np.eye(matrix.shape[1])])
        wanted = np.r_[weights[GAP] * at.residuals[0, GAP], np.zeros(len(matrix) - 3)]
        step[free] = np.linalg.lstsq(matrix, wanted)[0]
        return np.clip(at.points - step, *bounds)

    points, (gap,) = newton(misses, x[None], NEWTON, least_change, equations=GAP)
    met = gap <= NEWTON.tolerance and misses(points)[0, LIMITS].min() >= -SETTINGS.limit_margin
    return points[0] if met else None


def reduce_burn(misses: Residuals, x: Array, bounds: Array, unit: float) -> Array:
    """The unknowns after some steps of SLSQP toward the least burn with no gap.

    Phase and time move a point much alike, so the steps are taken along the singular vectors of
    the Jacobian, each scaled to change the misses by `unit`.
    """
    if not np.isfinite(first := _jacobian(misses, x)).all():
        return x
    _, singular, right = np.linalg.svd(first, full_matrices=False)
    axes = right.T / np.maximum(singular, 1e-6) * unit
    equations = np.flatnonzero(norm(first[GAP]) > 1e-9)  # in the plane, the height cannot change

    def moved(u: Array | tuple[float, ...]) -> Array:
        return np.clip(x + axes @ u, *bounds)

    @lru_cache(maxsize=1)
    def miss(*u: float) -> Array:
        return misses(moved(u)[None])[0] / unit

    @lru_cache(maxsize=1)
    def jacobian(*u: float) -> Array:
        return (_jacobian(misses, moved(u)) if any(u) else first) @ axes / unit

    def size(u: Array) -> float:
        return float(np.hypot(norm(miss(*u)[BURN]), SETTINGS.smoothing))

    def cost(u: Array) -> float:
        return size(u) + float(SETTINGS.penalty * miss(*u)[LIMITS] @ miss(*u)[LIMITS])

    def gradient(u: Array) -> Array:
        values, rates = miss(*u), jacobian(*u)
        return (
            values[BURN] @ rates[BURN] / size(u)
            + 2 * SETTINGS.penalty * values[LIMITS] @ rates[LIMITS]
        )

    found = minimize(
        cost,
        np.zeros(len(x)),
        method="SLSQP",
        jac=gradient,
        bounds=[(-SETTINGS.trust_radius, SETTINGS.trust_radius)] * len(x),
        constraints={
            "type": "eq",
            "fun": lambda u: miss(*u)[equations],
            "jac": lambda u: jacobian(*u)[equations],
        },
        options={"maxiter": SETTINGS.slsqp_iterations, "ftol": SETTINGS.slsqp_tolerance},
    )
    return moved(found.x) if np.isfinite(found.x).all() else x

"""Sequential convex programming, for long trajectories with many small burns.

Malyuta and others, "Convex Optimization for Trajectory Generation". Every free node may have a
burn. Each step linearises the constraints and minimises the sum of the burns with a proximal term,
which is a second-order cone program. Its solutions are sparse, so it chooses the burns by itself.
It needs no second derivatives, and no continuous guess.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tubeway.errors import SolverError
from tubeway.numerics.shooting.coasts import remesh
from tubeway.numerics.shooting.corrector import Corrector
from tubeway.numerics.shooting.nodes import Node
from tubeway.numerics.shooting.spans import burn_free_nodes
from tubeway.numerics.shooting.transcription import Transcription
from tubeway.space.arrays import Array

log = logging.getLogger("tubeway.shooting")


@dataclass(frozen=True)
class Tuning:
    """The method's constants. Gaps and steps are in local distances, speeds and time scales."""

    steps: int = 10
    """In a round. Nodes drift little in so many, and spreading them afresh costs about three."""
    first_weight: float = 0.1
    """Of the proximal term, in local speeds. At 1 it matches the curvature of a costly coast."""
    time_weight: float = 0.03
    """That of a node's time over that of its state: a delay alone bends nothing."""
    held_weight: float = 1e6
    """The factor for a node that must not move to save fuel."""
    gap: float = 0.03
    """The largest gap that a step may open. The next step closes one so small at once."""
    closed: float = 1e-4
    """Gaps from which Newton's method converges without a change of cost."""
    speck: float = 3e-3
    """The share of the midcourse burns below which one is dropped at the end."""
    least_burn_m_s: float = 1e-3
    """A smaller burn is the cone solver's rounding."""
    settled: float = 1e-3
    """The share of the midcourse burns that a step must gain, twice running, for more to follow."""
    settled_m_s: float = 0.01
    """The same as a speed, since no one cares for less."""


TUNING = Tuning()


def convexified(
    corrector: Corrector, nodes: list[Node], rounds: int, callback: Callable[[float], None] | None
) -> list[Node]:
    """Nodes near a cheap trajectory, with burns only where they pay, for Newton's method."""
    weight = TUNING.first_weight
    for left in range(rounds - 1, -1, -1):
        barred = burn_free_nodes(nodes)
        nodes = [
            replace(node, burn=True) if i and node.plain and i not in barred else node
            for i, node in enumerate(nodes)
        ]
        problem = Transcription(corrector.model, nodes, corrector.limits)
        x, weight, settled = _descend(problem, weight, closing=False)
        if callback:
            callback(problem.dv_m_s(x))
        last = settled or not left
        nodes = _pruned(problem, x, last * TUNING.speck * _midcourse_m_s(problem, x))
        nodes = remesh(corrector.model, nodes, corrector.floors_km, corrector.stride)
        if last:
            break
    problem = Transcription(corrector.model, nodes, corrector.limits)
    return problem.moved(_descend(problem, weight, closing=True)[0])


def _midcourse_m_s(problem: Transcription, x: Array) -> float:
    return sum(cost.m_s(x) for cost in problem.costs if cost.node)


def _pruned(problem: Transcription, x: Array, least_m_s: float) -> list[Node]:
    """The nodes at x, without the burns that are smaller than `least_m_s`."""
    nodes = problem.moved(x)
    for cost in problem.costs:
        if cost.node and cost.m_s(x) < max(least_m_s, TUNING.least_burn_m_s):
            nodes[cost.node] = replace(nodes[cost.node], burn=False)
    return nodes


def _descend(problem: Transcription, weight: float, closing: bool) -> tuple[Array, float, bool]:
    """The point after a round, the proximal weight, and whether the cost has settled.

    `closing` steps grow ever shorter. Otherwise the weight follows the ratio of the Lagrangian's
    fall to that which the linear model predicts, as in Levenberg and Marquardt's method.
    """
    x, metric = problem.start, _metric(problem)
    values, idle = problem.values(x), 0
    for _ in range(TUNING.steps):
        gap = np.abs(problem.excess(values)).max()
        if idle == 2 or (closing and gap < TUNING.closed):
            break
        jacobian = problem.jacobian(x).tocsr()
        step, multipliers = _subproblem(problem, x, values, jacobian, weight * metric)
        for share in 0.5 ** np.arange(6):
            trial = problem.values(x + share * step)
            if np.abs(problem.excess(trial)).max() < max(gap * (1 - share / 4), TUNING.gap):
                break
        else:
            raise SolverError(f"The corrector did not converge: {problem.shortfall(x)}.")
        surprise = multipliers @ (trial - values - share * (jacobian @ step))
        ratio = 1 - surprise / max(weight * (metric @ step**2), 1e-12)
        gain_m_s = abs(problem.dv_m_s(x) - problem.dv_m_s(x + share * step)) + abs(surprise)
        x, values = x + share * step, trial
        least_m_s = TUNING.settled * _midcourse_m_s(problem, x) + TUNING.settled_m_s
        idle = idle + 1 if gain_m_s < least_m_s and share == 1 and not closing else 0
        log.debug(
            "%d nodes, weight %.1e, gap %.1e, share %.2f, ratio %.2f: %.4f m/s %+.3f",
            *(len(problem.nodes), weight, gap, share, ratio, problem.dv_m_s(x), surprise),
        )
        if closing or share < 1 or ratio < 0:
            weight *= 4
        else:
            weight *= float(np.clip(2.5 * (1 - ratio), 0.25, 2.5))
    return x, weight, idle == 2


def _metric(problem: Transcription) -> Array:
    """The weight of each unknown's square in the proximal term, in m/s. A burn has none."""
    speeds_m_s = 1e3 * problem.scaling.units[:, 3]
    own = np.outer(speeds_m_s, np.ones(problem.width))
    own[:, 0] *= TUNING.time_weight
    own[[node.held for node in problem.nodes], 1:] *= TUNING.held_weight
    metric = np.full(len(problem.start), speeds_m_s.min())
    metric[: own.size] = own.ravel()
    for cost in problem.costs:
        metric[cost.columns] = 0.0
    return metric


def _subproblem(
    problem: Transcription, x: Array, values: Array, jacobian: sparse.csr_array, weights: Array
) -> tuple[Array, Array]:
    """The step that solves the cone program, and the rows' multipliers in m/s.

    Its unknowns are the step and then the size of each burn, which a cone ties to the burn itself.
    """
    import clarabel

    if not (np.isfinite(values).all() and np.isfinite(jacobian.data).all()):
        raise SolverError(f"The corrector did not converge: {problem.shortfall(x)}.")
    size, costs = len(x), problem.costs
    equal = problem.lower == problem.upper
    above, below = ~equal & np.isfinite(problem.lower), ~equal & np.isfinite(problem.upper)
    rows = np.concatenate([np.flatnonzero(kind) for kind in (equal, below, above)])
    signs = np.where(np.arange(len(rows)) < len(rows) - above.sum(), 1.0, -1.0)
    room = signs * (np.where(signs > 0, problem.upper[rows], problem.lower[rows]) - values[rows])
    linear = sparse.diags_array(signs) @ jacobian[rows]
    linear.resize(len(rows), size + len(costs))
    picked = np.array([c for k, cost in enumerate(costs) for c in (size + k, *cost.columns)], int)
    conic = -sparse.eye_array(size + len(costs), format="csr")[picked]

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.max_iter = False, 1, 40
    settings.tol_gap_rel, settings.tol_gap_abs, settings.tol_feas = 1e-5, 1e-9, 1e-7
    settings.iterative_refinement_enable = False
    unit_m_s = max([cost.unit_m_s for cost in costs], default=1.0)
    found = clarabel.DefaultSolver(
        sparse.diags_array(np.pad(weights / unit_m_s, (0, len(costs))), format="csc"),
        np.r_[np.zeros(size), [cost.unit_m_s / unit_m_s for cost in costs]],
        sparse.vstack([linear, conic], format="csc"),
        np.r_[room, np.pad(x, (0, len(costs)))[picked]],
        [
            clarabel.ZeroConeT(int(equal.sum())),
            clarabel.NonnegativeConeT(len(rows) - int(equal.sum())),
            *(clarabel.SecondOrderConeT(1 + len(cost.columns)) for cost in costs),
        ],
        settings,
    ).solve()
    duals = unit_m_s * signs * np.array(found.z[: len(rows)])
    return np.nan_to_num(found.x[:size]), np.bincount(rows, duals, len(values))

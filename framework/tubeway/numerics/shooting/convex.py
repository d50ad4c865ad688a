"""Sequential convex programming, for long trajectories with many small burns.

Malyuta and others, "Convex Optimization for Trajectory Generation". It needs no second derivatives
and no continuous guess. A round goes as follows.

1. Every free node is given a burn.
2. Each step linearises the constraints and minimises the sum of the burns plus a proximal term.
   That is a second-order cone program, whose solutions are sparse, so it chooses the burns.
3. A line search keeps the gaps small, and the proximal weight follows the linear model's accuracy.
4. Burns that vanished are removed, and the nodes are placed afresh.

After the last round, steps with an ever higher weight close the gaps for Newton's method.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tubeway.numerics.shooting.cones import ConeProgram
from tubeway.numerics.shooting.corrector import Corrector
from tubeway.numerics.shooting.nodes import Node
from tubeway.numerics.shooting.spans import burn_free_nodes
from tubeway.numerics.shooting.transcription import Transcription
from tubeway.space.arrays import Array

log = logging.getLogger("tubeway.shooting")


@dataclass(frozen=True)
class ConvexSettings:
    """The tuning of the steps. Gaps and moves are in local distances, speeds and time scales."""

    steps: int = 10
    """In a round. Nodes drift little in so many, and placing them afresh costs as much as a few."""
    initial_weight: float = 0.1
    """Of the proximal term, in local speeds. At 1 it matches the curvature of a costly coast."""
    weight_growth: float = 4.0
    """Its factor after a step that was cut short or lost ground, and the most that it may fall."""
    weight_gain: float = 2.5
    """Otherwise the factor is this times the share of the predicted gain that a step missed."""
    time_weight: float = 0.03
    """That of a node's time over that of its state: a delay alone bends nothing."""
    held_weight: float = 1e6
    """The factor for a node that must not move to save fuel."""
    max_gap: float = 0.03
    """The largest gap that a step may open. The next step closes one so small at once."""
    backtracks: int = 6
    """Trials of the line search, each half as long. If the last fails, the guess is given up."""
    closed_gap: float = 1e-4
    """Gaps from which Newton's method converges without a change of cost."""
    least_burn_share: float = 3e-3
    """The share of the midcourse burns below which one is dropped at the end."""
    least_burn_m_s: float = 1e-3
    """A smaller burn is the cone solver's rounding."""
    least_gain: float = 1e-3
    """The share of the midcourse burns that one of two steps running must gain for more to follow.
    """
    least_gain_m_s: float = 0.01
    """The same as a speed, below what a burn can be executed to."""


SETTINGS = ConvexSettings()
CLARABEL_OPTIONS = {"max_iter": 40, "tol_gap_rel": 1e-5, "tol_gap_abs": 1e-9, "tol_feas": 1e-7}
"""A linearisation's optimum need not be exact, but its gaps must be well below `closed_gap`."""


def minimize_convex(
    corrector: Corrector, nodes: list[Node], rounds: int, callback: Callable[[float], None] | None
) -> list[Node]:
    """Nodes near a cheap trajectory, with burns only where they pay, for Newton's method."""
    weight = SETTINGS.initial_weight
    for left in range(rounds - 1, -1, -1):
        barred = burn_free_nodes(nodes)
        nodes = [
            replace(node, burn=True) if i and node.plain and i not in barred else node
            for i, node in enumerate(nodes)
        ]
        problem = Transcription(corrector.model, nodes, corrector.limits)
        x, weight, settled = _take_steps(problem, weight, closing=False)
        if callback:
            callback(problem.dv_m_s(x))
        last = settled or not left
        least_m_s = last * SETTINGS.least_burn_share * _midcourse_m_s(problem, x)
        nodes = corrector.remesh(_drop_small_burns(problem, x, least_m_s))
        if last:
            break
    problem = Transcription(corrector.model, nodes, corrector.limits)
    return problem.moved(_take_steps(problem, weight, closing=True)[0])


def _midcourse_m_s(problem: Transcription, x: Array) -> float:
    return sum(problem.midcourse_m_s(x).values())


def _drop_small_burns(problem: Transcription, x: Array, least_m_s: float) -> list[Node]:
    """The nodes at x, without the burns that are smaller than `least_m_s`."""
    nodes = problem.moved(x)
    for index, size_m_s in problem.midcourse_m_s(x).items():
        if size_m_s < max(least_m_s, SETTINGS.least_burn_m_s):
            nodes[index] = replace(nodes[index], burn=False)
    return nodes


def _take_steps(problem: Transcription, weight: float, closing: bool) -> tuple[Array, float, bool]:
    """The point after a round, the proximal weight, and whether the cost has settled.

    `closing` steps grow ever shorter. Otherwise the weight follows the ratio of the Lagrangian's
    fall to that which the linear model predicts, as in Levenberg and Marquardt's method.
    """
    x, metric, subproblem = problem.start, _proximal_metric(problem), None
    values, idle = problem.values(x), 0
    for _ in range(SETTINGS.steps):
        gap = np.abs(problem.excess(values)).max()
        if idle == 2 or (closing and gap < SETTINGS.closed_gap):
            break
        jacobian = problem.jacobian(x)
        if not (np.isfinite(values).all() and np.isfinite(jacobian.data).all()):
            raise problem.failure(x)
        subproblem = subproblem or _Subproblem(problem, jacobian)
        step, multipliers = subproblem.solve(x, values, jacobian, weight * metric)
        share, trial = _line_search(problem, x, step, gap)

        error_m_s = multipliers @ (trial - values - share * (jacobian @ step))  # of the model
        ratio = 1 - error_m_s / max(weight * (metric @ step**2), 1e-12)
        gain_m_s = abs(problem.dv_m_s(x) - problem.dv_m_s(x + share * step)) + abs(error_m_s)
        x, values = x + share * step, trial
        least_m_s = SETTINGS.least_gain * _midcourse_m_s(problem, x) + SETTINGS.least_gain_m_s
        idle = idle + 1 if gain_m_s < least_m_s and share == 1 and not closing else 0
        log.debug(
            "%d nodes, weight %.1e, gap %.1e, share %.2f, ratio %.2f: %.4f m/s %+.3f",
            *(len(problem.nodes), weight, gap, share, ratio, problem.dv_m_s(x), error_m_s),
        )
        if closing or share < 1 or ratio < 0:
            weight *= SETTINGS.weight_growth
        else:
            weight *= max(SETTINGS.weight_gain * float(1 - ratio), 1 / SETTINGS.weight_growth)
    return x, weight, idle == 2


def _line_search(problem: Transcription, x: Array, step: Array, gap: float) -> tuple[float, Array]:
    """The share of a step that leaves the gaps small or smaller than before, and the rows there."""
    for share in 0.5 ** np.arange(SETTINGS.backtracks):
        values = problem.values(x + share * step)
        if np.abs(problem.excess(values)).max() < max(gap * (1 - share / 4), SETTINGS.max_gap):
            return share, values
    raise problem.failure(x)


def _proximal_metric(problem: Transcription) -> Array:
    """The weight of each unknown's square in the proximal term, in m/s. A burn has none."""
    speeds_m_s = 1e3 * problem.scaling.units[:, 3]
    own = np.outer(speeds_m_s, np.ones(problem.width))
    own[:, 0] *= SETTINGS.time_weight
    own[[node.held for node in problem.nodes], 1:] *= SETTINGS.held_weight
    metric = np.full(len(problem.start), speeds_m_s.min())
    metric[: own.size] = own.ravel()
    for cost in problem.costs:
        metric[cost.columns] = 0.0
    return metric


class _Subproblem:
    """The cone program in epigraph form: each burn has one more unknown, a bound on its size."""

    def __init__(self, problem: Transcription, pattern: sparse.coo_array) -> None:
        size, costs = len(problem.start), problem.costs
        self.unit_m_s = max([cost.unit_m_s for cost in costs], default=1.0)
        self.padding = np.zeros(len(costs))
        cones = [np.append(size + k, cost.columns) for k, cost in enumerate(costs)]
        gradient = np.r_[np.zeros(size), [cost.unit_m_s / self.unit_m_s for cost in costs]]
        bounds, free = (problem.lower, problem.upper), np.ones(len(gradient), bool)
        self.program = ConeProgram(pattern, bounds, cones, gradient, free)

    def solve(
        self, x: Array, values: Array, jacobian: sparse.coo_array, weights: Array
    ) -> tuple[Array, Array]:
        """The step, and the rows' multipliers in m/s. The line search judges an unfinished step."""
        hessian = sparse.diags_array(np.append(weights / self.unit_m_s, self.padding), format="csc")
        point = np.append(x, self.padding)
        step = self.program.solve(point, values, jacobian.data, hessian, **CLARABEL_OPTIONS)
        return np.nan_to_num(step.move[: len(x)]), self.unit_m_s * step.multipliers

"""The convex subproblem of a batch of guesses: a sum of penalties, and a proximal term.

It is solved by iteratively reweighted least squares. A term involves one node or two neighbours,
so the normal equations of the whole batch are one banded matrix, which Cholesky's method solves.
The few terms that tie two distant times are added by Woodbury's identity.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpbsv

from tubeway.numerics.screening.penalties import (
    Defects,
    Intervals,
    NodePenalties,
    NormalEquations,
    Penalties,
)
from tubeway.space.arrays import Array

ROUNDING = 3e-15  # of the diagonal: what is added to it, so that rounding leaves it definite


@dataclass(eq=False)
class Subproblem:
    """The terms of a batch. Whatever is given or returned by guess has one number for each."""

    owner: Array
    """The guess of each node, in ascending order."""
    metric: Array
    """The weight of each unknown in the proximal term."""
    defects: Defects
    conditions: NodePenalties
    order: Intervals
    """That no coast runs backward."""
    spans: Sequence[Intervals]
    """Bounds on longer intervals. Each has one term for every guess."""

    @property
    def terms(self) -> list[Penalties]:
        """All the penalties."""
        return [self.defects, self.conditions, self.order, *self.spans]

    def linearise(self, x: Array) -> Array:
        """Take the values and derivatives at x, and say which guesses cannot be flown there."""
        lost = np.concatenate([term.linearise(x) for term in self.terms])
        return np.bincount(lost, minlength=self.owner[-1] + 1) > 0

    def solve(self, proximal_weight: Array, sweeps: int) -> Array:
        """The step, after so many sweeps of reweighting."""
        damping = (self.metric * proximal_weight[self.owner, None]).T
        for _ in range(sweeps):
            for term in self.terms:
                term.reweight()
            step = self._least_squares(damping)
            for term in self.terms:
                term.predict(step)
        return step

    def proximal_term(self, proximal_weight: Array, step: Array) -> Array:
        """By guess, what a step costs in the proximal term."""
        return proximal_weight * self.by_guess(self.owner, np.vecdot(self.metric, step**2)) / 2

    def predicted_cost(self) -> Array:
        """By guess, the sum of the penalties after the last step."""
        return np.sum([self.by_guess(term.owner, term.cost()) for term in self.terms], axis=0)

    def violation(self) -> Array:
        """By guess, the most by which a constraint is missed before the step."""
        worst = np.zeros(self.owner[-1] + 1)
        for term in self.terms:
            np.maximum.at(worst, term.owner, term.violation())
        return worst

    def predictions(self, share: Array) -> list[tuple[Array, Array]]:
        """Each nonlinear term's values after a share of the last step, and its multipliers."""
        return [
            (term.values + share[term.owner] * (term.predicted - term.values), term.multipliers)
            for term in (self.defects, self.conditions)
        ]

    def linearisation_error(self, predictions: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        """By guess, the error of `predictions` in the Lagrangian, and its size in the defects."""
        (jumps, jump_multipliers), (values, multipliers) = predictions
        errors = self.defects.values - jumps
        lagrangian = self.by_guess(self.owner, (jump_multipliers * errors).sum(axis=0))
        lagrangian += self.by_guess(
            self.conditions.owner, multipliers * (self.conditions.values - values)
        )
        return lagrangian, np.sqrt(self.by_guess(self.owner, (errors**2).sum(axis=0)))

    def by_guess(self, owner: Array, values: Array) -> Array:
        """The sum of some values for each guess."""
        return np.bincount(owner, values, self.owner[-1] + 1).astype(float)

    def _least_squares(self, damping: Array) -> Array:
        width, count = damping.shape
        blocks = np.zeros((width, 3 * width, count))  # a node's own, the next node's, and zeros
        sides = np.zeros((1 + len(self.spans), width, count))
        equations = NormalEquations(blocks[:, :width], blocks[:, width : 2 * width], sides[0])
        for term in self.defects, self.conditions, self.order:
            term.add_to(equations)
        for side, span in zip(sides[1:], self.spans, strict=True):
            side[0, span.last], side[0, span.first] = span.scale, -span.scale
        rows = np.arange(width)[:, None]
        bands = blocks[rows, rows + np.arange(2 * width)]
        bands[:, 0] += damping
        solved = _solve_banded(bands, sides)
        return self._with_spans(-solved[0], solved[1:]) if self.spans else -solved[0]

    def _with_spans(self, step: Array, responses: Array) -> Array:
        """Woodbury's correction of a step, given the band's solution for each span's slopes."""
        weights = np.stack([span.weights for span in self.spans], axis=1)
        misses = np.stack([s.values - s.targets + s.change(step[:, 0]) for s in self.spans], axis=1)
        coupling = np.stack([span.change(responses[..., 0]).T for span in self.spans], axis=1)
        system = np.eye(len(self.spans)) + weights[..., None] * coupling
        multipliers = np.linalg.solve(system, (weights * misses)[..., None])[..., 0]
        return step - np.einsum("sni,ns->ni", responses, multipliers[self.owner])


def _solve_banded(bands: Array, sides: Array) -> Array:
    """For each right-hand side, a row of unknowns for each node.

    The diagonal is raised until Cholesky's method works. If it never does, the solution is zero.
    """
    (count, width, nodes), share = sides.shape, ROUNDING
    while share < 1:
        matrix = bands.transpose(2, 0, 1).reshape(nodes * width, -1).T  # a copy, in LAPACK's order
        matrix[0] *= 1 + share
        columns = sides.transpose(0, 2, 1).reshape(count, -1).T
        _, solved, failed = dpbsv(matrix, columns, lower=1, overwrite_ab=1, overwrite_b=1)
        if not failed:
            return solved.T.reshape(count, nodes, width)
        share *= 30
    return np.zeros((count, nodes, width))

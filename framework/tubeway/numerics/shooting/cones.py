"""The subproblem of sequential convex programming: a second-order cone program, for Clarabel."""

from collections.abc import Sequence
from math import inf
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tubeway.space.arrays import Array


class Step(NamedTuple):
    """The solution of one cone program."""

    move: Array
    """The change of each unknown."""
    multipliers: Array
    """Those of the linearised rows."""
    status: str
    """Clarabel's. Unless it is `Solved` or `AlmostSolved`, these are only its last iterate."""


class ConeProgram:
    """Minimise ½ sᵀ H s + gradient @ s over steps s from a point x, such that

    - lower <= values + J s <= upper, where J has the sparsity of `pattern`;
    - in each of `cones`, a list of columns, the first of x + s is at least the norm of the others;
    - only the unknowns marked as `free` change.

    The sparsity is the same in each step of a round, and is found once.
    """

    def __init__(
        self,
        pattern: sparse.coo_array,
        bounds: tuple[Array, Array],
        cones: Sequence[Array] | Array,
        gradient: Array,
        free: Array,
    ) -> None:
        import clarabel

        (self.lower, self.upper), self.free, self.gradient = bounds, free, gradient[free]
        fixed = self.lower == self.upper
        equal, below, above = map(
            np.flatnonzero, (fixed, ~fixed & (self.upper < inf), ~fixed & (self.lower > -inf))
        )
        self.rows = np.concatenate([equal, below, above])
        self.columns = np.concatenate([np.empty(0, int), *cones])
        # The cones' rows are those of an identity matrix, below the Jacobian.
        picks = len(fixed) + np.arange(len(self.columns))
        places = np.r_[pattern.row, picks], np.r_[pattern.col, self.columns]
        self.matrix = Submatrix(*places, np.r_[self.rows, picks], free)
        self.signs = np.where(np.arange(self.matrix.shape[0]) < len(equal) + len(below), 1.0, -1.0)
        self.kinds = [
            clarabel.ZeroConeT(len(equal)),
            clarabel.NonnegativeConeT(len(below) + len(above)),
            *(clarabel.SecondOrderConeT(len(cone)) for cone in cones),
        ]

    def solve(
        self, x: Array, values: Array, entries: Array, hessian: sparse.csc_array, **options: Any
    ) -> Step:
        """The best step, given J's `entries` and the upper triangle of H in the free unknowns.

        `options` are Clarabel's settings. Iterative refinement is off unless they ask for it.
        """
        import clarabel

        rows, signs = self.rows, self.signs[: len(self.rows)]
        matrix = self.matrix.filled(np.concatenate([entries, np.ones(len(self.columns))]))
        matrix.data *= self.signs[matrix.indices]
        room = signs * (np.where(signs > 0, self.upper[rows], self.lower[rows]) - values[rows])
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "qdldl"
        for name, value in ({"iterative_refinement_enable": False} | options).items():
            setattr(settings, name, value)
        data = hessian, self.gradient, matrix, np.concatenate([room, x[self.columns]]), self.kinds
        found = clarabel.DefaultSolver(*data, settings).solve()
        move, duals = np.zeros(len(x)), signs * np.array(found.z[: len(rows)])
        move[self.free] = found.x
        return Step(move, np.bincount(rows, duals, len(values)), str(found.status))


class Submatrix:
    """Some rows, which may repeat, and some columns of a matrix whose entries keep their places."""

    def __init__(self, row: Array, column: Array, rows: Array, columns: Array) -> None:
        every = np.flatnonzero(columns[column])
        shape = max(row.max(), rows.max(initial=0)) + 1, len(row)
        picked = sparse.csr_array((np.ones(len(every)), (row[every], every)), shape)[rows].tocoo()
        self.entries, self.shape = picked.col, (len(rows), int(columns.sum()))
        keys = (np.cumsum(columns) - 1)[column[self.entries]] * np.int64(len(rows)) + picked.row
        places, self.slots = np.unique(keys, return_inverse=True)
        self.starts = np.searchsorted(places, len(rows) * np.arange(self.shape[1] + 1))
        self.indices = places % len(rows)

    def filled(self, entries: Array) -> sparse.csc_array:
        """The submatrix for given values of the entries."""
        data = np.bincount(self.slots, entries[self.entries], len(self.indices))
        return sparse.csc_array((data, self.indices, self.starts), self.shape)

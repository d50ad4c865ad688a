"""One round of Δv minimisation with IPOPT, through CasADi, on sparse first and second derivatives.

Wächter and Biegler, "On the implementation of an interior-point filter line-search algorithm for
large-scale nonlinear programming". Each burn's size is smoothed at zero, and a proximal term keeps
the nodes near the round's first point, where their local coordinates are nearly linear.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy import sparse

from tubeway.numerics.shooting.transcription import Transcription, assemble
from tubeway.space.arrays import Array


@dataclass(frozen=True)
class IpoptSettings:
    """The tuning of a round. The cost is scaled to about 1, and the rows to local units."""

    held_weight: float = 1e11
    """The proximal weight of a node that must not move to save fuel."""
    burn_weight: float = 0.3
    """Times the root of the proximal weight: that added at burns, whose times are arbitrary as they
    vanish."""
    violation: tuple[float, float] = 0.05, 0.005
    """The filter's bound on the sum of the gaps, as a constant and for each node. It keeps IPOPT
    near a trajectory."""


SETTINGS = IpoptSettings()
IPOPT_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    # A round need not be exact, since Newton's method closes its gaps and another round follows.
    "max_iter": 40,
    "tol": 1e-5,
    "constr_viol_tol": 1e-8,
    # It also ends when two iterations running leave the cost unchanged.
    "acceptable_tol": 1.0,
    "acceptable_obj_change_tol": 3e-6,
    "acceptable_constr_viol_tol": 1e-5,
    "acceptable_iter": 2,
    # It starts from a feasible point near the optimum, which the barrier must not push away.
    "mu_init": 1e-6,
    "slack_bound_push": 1e-4,
    "bound_mult_init_method": "mu-based",
    "constr_mult_init_max": 1e8,
    # The bounds are exact, and the problem is already scaled.
    "bound_relax_factor": 0.0,
    "nlp_scaling_method": "none",
}


@dataclass(frozen=True)
class Objective:
    """Σ √(burn² + smoothing²) / scale, plus weight/2 times the nodes' mean square move."""

    problem: Transcription
    center: Array
    """The round's first point, from which the moves count."""
    scale_m_s: float
    smoothing_m_s: float
    proximal_weight: float

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """The value and the gradient."""
        gradient = self._weights * (x - self.center)
        value = gradient @ (x - self.center) / 2
        for columns, weight, size in self._burns(x):
            value += weight * size
            gradient[columns] += weight * x[columns] / size
        return value, gradient

    def hessian(self, x: Array) -> list[tuple[Array, Array, Array]]:
        """The second derivatives, for `assemble`."""
        parts = [(self._weights, np.arange(len(x)), np.arange(len(x)))]
        for columns, weight, size in self._burns(x):
            across = np.eye(len(columns)) - np.outer(x[columns], x[columns]) / size**2
            parts.append((weight / size * across, columns[:, None], columns))
        return parts

    def _burns(self, x: Array) -> Iterator[tuple[Array, float, float]]:
        """Each burn's columns, its factor in the objective, and its smoothed size."""
        for cost in self.problem.costs:
            burn, smoothing = x[cost.columns], self.smoothing_m_s / cost.unit_m_s
            yield cost.columns, cost.unit_m_s / self.scale_m_s, np.sqrt(burn @ burn + smoothing**2)

    @cached_property
    def _weights(self) -> Array:
        """The proximal weight of each unknown."""
        nodes, width = self.problem.nodes, self.problem.width
        weights = np.full(len(self.center), self.proximal_weight / len(nodes))
        own, burns = weights[: len(nodes) * width].reshape(-1, width), [n.burn for n in nodes]
        own[burns] += SETTINGS.burn_weight * np.sqrt(self.proximal_weight) / max(sum(burns), 1)
        own[[node.held for node in nodes], 1:] += SETTINGS.held_weight
        return weights


class Minimum(NamedTuple):
    """IPOPT's last point."""

    x: Array
    multipliers: Array
    """Those of the rows, in m/s."""
    solved: bool
    iterations: int


def minimize(objective: Objective) -> Minimum:
    """Run IPOPT from the objective's centre."""
    problem, errors = objective.problem, list[BaseException]()
    functions, derivatives = _callbacks(objective, errors)
    constant, per_node = SETTINGS.violation
    ipopt = IPOPT_OPTIONS | {"theta_max_fact": constant + per_node * len(problem.nodes)}
    quiet = {"print_time": False, "show_eval_warnings": False, "inputs_check": False}
    options: Any = derivatives | quiet | {"no_nlp_grad": True, "calc_lam_p": False, "ipopt": ipopt}
    x = casadi.MX.sym("x", len(objective.center))
    nlp: Any = {"x": x} | {name: function(x) for name, function in functions.items()}
    solver = casadi.nlpsol("shoot", "ipopt", nlp, options)
    found = solver(x0=objective.center, lbg=problem.lower, ubg=problem.upper)
    stats = solver.stats()
    if errors:
        raise errors[0]
    if stats["return_status"] in ("User_Requested_Stop", "NonIpopt_Exception_Thrown"):
        raise KeyboardInterrupt  # CasADi has caught it
    point, multipliers = found["x"].full().ravel(), found["lam_g"].full().ravel()
    iterations = stats.get("iter_count", 0)
    return Minimum(point, multipliers * objective.scale_m_s, stats["success"], iterations)


def _callbacks(objective: Objective, errors: list) -> tuple[dict[str, Any], dict[str, Any]]:
    """The objective and the rows, and their derivatives, under the names that CasADi gives them."""
    problem, start = objective.problem, objective.center
    rows, size = problem.linear.shape

    def hessian(x: Array, sigma: float, multipliers: Array | None) -> sparse.coo_array:
        own = [(sigma * values, *where) for values, *where in objective.hessian(x)]
        return sparse.triu(assemble([*own, *problem.hessian(x, multipliers)], (size, size)))

    first, second = Pattern(problem.jacobian(start)), Pattern(hessian(start, 1.0, None))
    one, x, g, p = (casadi.Sparsity.dense(n, 1) for n in (1, size, rows, 0))
    level = objective.evaluate(start)[0]  # taken off, so that IPOPT sees the change alone
    functions = {
        "f": Callback(errors, [x], [one], lambda x: [objective.evaluate(x)[0] - level]),
        "g": Callback(errors, [x], [g], lambda x: [problem.values(x)]),
    }
    return functions, {
        "grad_f": Callback(errors, [x, p], [one, x], objective.evaluate),
        "jac_g": Callback(
            errors, [x, p], [g, first.sparsity], lambda x: [0.0, first.fill(problem.jacobian(x))]
        ),
        "hess_lag": Callback(
            errors,
            [x, p, one, g],
            [second.sparsity],
            lambda x, sigma, multipliers: [second.fill(hessian(x, sigma[0], multipliers))],
        ),
    }


class Pattern:
    """The map from a matrix's entries, which may repeat, to CasADi's compressed columns."""

    def __init__(self, matrix: sparse.coo_array) -> None:
        height, width = matrix.shape
        places, self._slots = np.unique(
            matrix.col * np.int64(height) + matrix.row, return_inverse=True
        )
        columns, rows = np.divmod(places, height)
        self.sparsity = casadi.Sparsity.triplet(height, width, rows.tolist(), columns.tolist())

    def fill(self, matrix: sparse.coo_array) -> Array:
        """The compressed values of a matrix with the same entries."""
        return np.bincount(self._slots, matrix.data)


class Callback(casadi.Callback):
    """A Python function that CasADi can call. What it raises is kept in `errors`, for later."""

    def __init__(self, errors: list, inputs: list, outputs: list, function: Callable) -> None:
        super().__init__()
        self._inputs, self._outputs = inputs, outputs
        self._errors, self._function = errors, function
        self.construct("call", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> Any:
        return self._inputs[index]

    def get_sparsity_out(self, index: int) -> Any:
        return self._outputs[index]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Any, outputs: Any) -> int:
        results = [np.nan] * len(outputs)
        if not self._errors:
            try:
                given = zip(inputs, self._inputs, strict=True)
                results = self._function(*(np.frombuffer(b).copy() for b, s in given if s.nnz()))
            except BaseException as error:
                self._errors.append(error)
        for buffer, result in zip(outputs, results, strict=True):
            if buffer is not None:
                np.frombuffer(buffer)[:] = result
        return 0

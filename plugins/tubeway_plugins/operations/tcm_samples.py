"""A Monte Carlo study of launch errors, in which each sample's correction is optimised.

The least cost is nearly linear in the error between two similar samples. So the samples are taken
in batches, and each is warm-started from the nearest that an earlier batch optimised in full. The
batches do not depend on the number of workers, and so neither does the result.
"""

from dataclasses import dataclass, replace

import numpy as np

from tubeway import Array, Context, SolverError, norm, propagate
from tubeway_plugins.operations.reoptimization import Optimum, Reoptimization


@dataclass(frozen=True)
class SamplingSettings:
    """The tuning of the warm starts in a Monte Carlo study of launch errors."""

    first_batch: int = 6
    """The samples in the first batch: enough for an optimum on each side of the dominant error."""
    batch_growth: float = 0.3
    """A later batch's size, as a fraction of all before it. More gives more parallel work, and less
    gives closer neighbours."""
    max_optima: int = 2000
    """The most optima that are kept as neighbours. Each takes some tens of kB."""


SETTINGS = SamplingSettings()


def correct_samples(
    problem: Reoptimization, errors: Array, context: Context
) -> tuple[Array, Array]:
    """Correct each launch error. Returns the Δv in m/s, NaN on failure, and each failure's text."""
    first = problem.nominal.legs[0]
    coasted = propagate(first.model, first.states[0] + errors, first.t[0], problem.earliest).states
    scale = np.repeat([1 / (problem.earliest - first.t[0]), 1.0], 3)  # to the burns that undo them
    optima: list[Optimum] = []

    def neighbour(state: Array) -> Optimum | None:
        if not (optima and problem.tolerance):
            return None
        offsets = np.array([optimum.nodes[0].state for optimum in optima]) - state
        return optima[int(np.argmin(norm(offsets * scale)))]

    def correct_one(task: tuple[Array, Optimum | None]) -> tuple[float, str, Optimum | None]:
        try:
            found = replace(problem, neighbour=task[1]).corrected(task[0])
        except SolverError as failure:
            return np.nan, str(failure), None
        return found.trajectory.dv_m_s, "", found.optimum if problem.tolerance else None

    costs, reasons = list[float](), list[str]()
    with context.progress("Correcting the samples", len(errors)) as advance:
        while (done := len(costs)) < len(errors):
            size = (
                max(SETTINGS.first_batch, int(SETTINGS.batch_growth * done))
                if problem.tolerance
                else len(errors)
            )
            batch = range(done, min(done + size, len(errors)))
            tasks = [(errors[k], neighbour(coasted[k])) for k in batch]
            for cost, reason, optimum in context.map(correct_one, tasks):
                costs.append(cost)
                reasons.append(reason)
                optima += [optimum] if optimum and len(optima) < SETTINGS.max_optima else []
                advance()
    return np.array(costs), np.array(reasons)

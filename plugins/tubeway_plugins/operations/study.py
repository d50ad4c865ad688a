"""A Monte Carlo study of launch errors, in which each sample is corrected as if it were alone.

The least cost is nearly linear in the error between two samples that are alike. So the samples are
taken in waves, and each is first tried from the nearest that an earlier wave optimised in full. The
waves do not depend on the workers, and so neither does the result.
"""

from dataclasses import replace

import numpy as np

from tubeway import Array, Context, SolverError, norm, propagate
from tubeway_plugins.operations.recovery import Optimum, Recovery

FIRST_WAVE = 6  # samples: enough for an optimum on each side of the error that matters most
GROWTH = 0.3  # a later wave, as a share of those before it: more is parallel, and less is thrifty
MOST_OPTIMA = 2000  # that are kept as neighbours, each of some tens of kB


def costs_of(recovery: Recovery, errors: Array, context: Context) -> tuple[Array, Array]:
    """The Δv of each error in m/s, or else NaN, and the reason why it has none."""
    first = recovery.nominal.legs[0]
    drifted = propagate(first.model, first.states[0] + errors, first.t[0], recovery.earliest).states
    scale = np.repeat([1 / (recovery.earliest - first.t[0]), 1.0], 3)  # to the burns that undo them
    optima: list[Optimum] = []

    def neighbour(state: Array) -> Optimum | None:
        if not (optima and recovery.tolerance):
            return None
        apart = np.array([optimum.nodes[0].state for optimum in optima]) - state
        return optima[int(np.argmin(norm(apart * scale)))]

    def outcome(task: tuple[Array, Optimum | None]) -> tuple[float, str, Optimum | None]:
        try:
            found = replace(recovery, neighbour=task[1]).corrected(task[0])
        except SolverError as failure:
            return np.nan, str(failure), None
        return found.trajectory.dv_m_s, "", found.optimum if recovery.tolerance else None

    costs, reasons = list[float](), list[str]()
    with context.progress("Correcting the samples", len(errors)) as advance:
        while (done := len(costs)) < len(errors):
            size = max(FIRST_WAVE, int(GROWTH * done)) if recovery.tolerance else len(errors)
            wave = range(done, min(done + size, len(errors)))
            tasks = [(errors[k], neighbour(drifted[k])) for k in wave]
            for cost, reason, optimum in context.map(outcome, tasks):
                costs.append(cost)
                reasons.append(reason)
                optima += [optimum] if optimum and len(optima) < MOST_OPTIMA else []
                advance()
    return np.array(costs), np.array(reasons)

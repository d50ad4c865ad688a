"""Sequential convex programming: each step solves a second-order cone program, with Clarabel.

Malyuta and others, "Convex Optimization for Trajectory Generation". The dynamics and conditions are
linearised, and the engine's cones are kept whole, so one step finds any pattern of arcs. A proximal
term stands in for the curvature that is left out. Its weight follows the Lagrangian's curvature
along the last step, as in Barzilai and Borwein's method.
"""

import logging
from dataclasses import replace
from math import inf
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tubeway.errors import SolverError
from tubeway.numerics.shooting.thrust.collocation import turn_between
from tubeway.numerics.shooting.thrust.plan import Plan
from tubeway.numerics.shooting.thrust.transcription import THRUST, ThrustTranscription, _steered
from tubeway.space.arrays import Array, norm, unit

log = logging.getLogger("tubeway.shooting")


class Tuning:
    """The constants of a step. Lengths are in local distances, speeds and time scales."""

    LONGEST_STEP = 0.4  # beyond this nothing is linear
    LINEAR = 5e-3  # the largest error of the linearisation that a step may leave
    FARTHEST = 0.7  # from a round's first point; the nodes are then renewed
    GROWTH = 0.3, 8.0  # the least and the greatest factor on the proximal weight in a step
    LEAST_WEIGHT = 1e-3  # at which a move of a whole unit costs a negligible share of the fuel
    CORRECTED = 3e-5, 1e-3  # the errors that call for a first second-order correction, and another
    DAMPING = 3e-3  # of those corrections, with which they mend errors over some ten nodes
    THROTTLE = 0.03  # what an error in a throttle counts for, beside one in a state
    TRIES = 5  # at shortening a step
    CLOSED = 1e-4  # a gap whose cost the multipliers give to well within the tolerances
    FREE_GAIN, LOCKED_GAIN = 1e-4, 1e-5  # the shares of the cost at which steps stop
    FUEL_WEIGHT = 1e-3  # of the fuel beside the time, which keeps the relaxation lossless
    TOLERANCE = 1e-7  # of a cone program; Newton's method closes what that leaves
    STILL = 1e-6  # the proximal weight of the controls, which only makes the optimum unique


class Step(NamedTuple):
    """The solution of one cone program."""

    move: Array
    multipliers: Array


def descended(plan: Plan, steps: int) -> Plan:
    """The plan after up to some steps on its own nodes. It raises `SolverError` if none is made."""
    problem = ThrustTranscription(plan)
    gradient, metric, lengths = _gradient(problem), *_metric(problem)
    x, weight, taken = problem.start, plan.weight, None
    values, settled, gain = problem.values(x), False, np.inf
    importance = np.where(np.equal(problem.names, THRUST), Tuning.THROTTLE, 1.0)
    jacobian = problem.jacobian(x)
    program = ConeProgram(problem, jacobian, gradient, metric)
    corrected = SecondOrderCorrection(problem, jacobian)
    for number in range(steps):
        jacobian, excess = problem.jacobian(x) if number else jacobian, problem.excess(values)
        gap = np.abs(excess * importance).max()
        if not np.isfinite(gap + jacobian.data.sum()):
            break
        if (step := program.solve(x, values, jacobian.data, weight)) is None:
            break
        move, multipliers = step
        length, change = np.abs(lengths @ move).max(), jacobian @ move
        proximal = weight * move @ (metric @ move)
        gain = max(multipliers @ excess - gradient @ move, proximal)
        share = min(1.0, Tuning.LONGEST_STEP / length)
        for _ in range(Tuning.TRIES):
            ahead, trial = corrected(x + share * move, values + share * change, jacobian.data)
            errors = trial - values - share * change
            curvature = multipliers @ errors / share**2
            worst = np.abs(errors * importance).max()
            error = worst / max(Tuning.LINEAR, share * gap / 2)
            closing = worst < share * gap / 4 and gap > Tuning.CLOSED
            if error < 1 and (closing or share * curvature < gain):
                break
            share *= np.nanmax([np.min([0.7 / np.sqrt(error), 0.5]), 0.15])
        else:
            weight *= Tuning.GROWTH[1]
            continue
        x, values, taken = ahead, trial, step
        growth = max(2.4 * curvature / (proximal + 1e-300), 1.5 * np.sqrt(error) / share)
        growth = min(growth, 1.5) if gap > 0.3 * length else growth  # the gap set this length
        weight = max(weight * np.clip(growth, *Tuning.GROWTH), Tuning.LEAST_WEIGHT)
        tolerance = Tuning.LOCKED_GAIN if plan.locked else Tuning.FREE_GAIN
        held_back = growth < Tuning.GROWTH[0] and weight > Tuning.LEAST_WEIGHT
        settled = bool(gap < Tuning.CLOSED and gain < tolerance * (0.03 if held_back else 1))
        if settled or np.abs(lengths @ (x - problem.start)).max() > Tuning.FARTHEST:
            break
    if taken is None:
        raise SolverError(f"The corrector did not converge: {problem.shortfall(x)}.")

    found, excess = problem.plan_at(x), problem.excess(values)
    cost, unit_cost = x[problem.fuel[-1]] * problem.fuel_unit_kg, problem.fuel_unit_kg
    if plan.problem.quickest:
        cost, unit_cost = (float(np.ptp(problem.model.seconds(p.t))) for p in (found, plan))
    cost += unit_cost * (taken.multipliers @ excess)
    gap = np.abs(excess * importance).max()
    found = replace(found, weight=weight, cost=cost, gap=gap, settled=settled)
    return _along_primer(problem, replace(found, gain=gain), taken.multipliers)


def _gradient(problem: ThrustTranscription) -> Array:
    """That of the cost, which is linear, and is about 1 at the start."""
    plan, gradient = problem.plan, np.zeros(len(problem.start))
    gradient[problem.fuel[-1]] = Tuning.FUEL_WEIGHT if plan.problem.quickest else 1.0
    gradient[problem.overdrive] = plan.price
    if plan.problem.quickest:
        rate = problem.time_unit / np.ptp(plan.t)
        gradient[[0, len(plan.impulses) * problem.width]] = -rate, rate
    return gradient


def _metric(problem: ThrustTranscription) -> tuple[sparse.csc_array, sparse.csr_array]:
    """The proximal term's matrix, and the map from a step to the moves that must stay short.

    Those are each node's coordinates, each segment's duration and the conditions' extras. The times
    themselves count for little, since a spiral's revolutions stay in place while its clock shifts.
    """
    plan, size, count = problem.plan, len(problem.start), len(problem.nodes)
    times, scales = problem.width * np.arange(count), np.ones(size)
    scales[times] = min(1.0, 4 * problem.time_unit / np.ptp(plan.t))
    scales[problem.controls] = scales[problem.fuel] = scales[problem.overdrive] = 0.0
    rates, rows = problem.time_unit / plan.segments.scales[:, 2], np.arange(count - 1)
    entries = np.r_[-rates, rates], (np.r_[rows, rows], np.r_[times[:-1], times[1:]])
    durations = sparse.coo_array(entries, (count - 1, size))
    lengths = sparse.vstack([sparse.diags_array(scales), durations], format="csr")
    metric = lengths.T @ lengths + Tuning.STILL * sparse.eye_array(size)
    return sparse.csc_array(metric / count), lengths


class ConeProgram:
    """The subproblem of a round's steps. Its sparsity is the same in each, and is found once."""

    def __init__(
        self,
        problem: ThrustTranscription,
        pattern: sparse.coo_array,
        gradient: Array,
        metric: sparse.csc_array,
    ) -> None:
        self.problem, free, fixed = problem, problem.free, problem.lower == problem.upper
        self.equal, self.below, self.above = map(
            np.flatnonzero, (fixed, ~fixed & (problem.upper < inf), ~fixed & (problem.lower > -inf))
        )
        self.cones = np.roll(problem.controls[problem.powered], 1, axis=1)  # s, and then J
        # The cones' rows are those of an identity matrix, below the Jacobian.
        picks = len(fixed) + np.arange(self.cones.size)
        places = np.r_[pattern.row, picks], np.r_[pattern.col, self.cones.ravel()]
        rows = np.r_[self.equal, self.below, self.above, picks]
        self.matrix = Submatrix(*places, rows, free)
        self.signs = np.where(np.arange(len(rows)) < len(self.equal) + len(self.below), 1.0, -1.0)
        self.gradient, self.metric = (
            gradient[free],
            sparse.triu(metric[free][:, free], format="csc"),
        )

    def solve(self, x: Array, values: Array, slopes: Array, weight: float) -> Step | None:
        """The best step within the linearised constraints and the cones, if there is one."""
        problem, equal, below, above = self.problem, self.equal, self.below, self.above
        lower, upper = problem.lower - values, problem.upper - values
        matrix = self.matrix.filled(np.r_[slopes, np.ones(self.cones.size)])
        matrix.data *= self.signs[matrix.indices]
        sides = np.r_[upper[equal], upper[below], -lower[above], x[self.cones.ravel()]]
        kinds = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(below) + len(above))]
        kinds += [clarabel.SecondOrderConeT(self.cones.shape[1])] * len(self.cones)

        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_iter, settings.max_threads = False, 60, 1
        settings.direct_solve_method = "qdldl"
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = Tuning.TOLERANCE
        data = weight * self.metric, self.gradient, matrix, sides, kinds
        for settings.iterative_refinement_enable in False, True:
            found = clarabel.DefaultSolver(*data, settings).solve()
            if str(found.status) == "Solved":
                break
        if str(found.status) not in ("Solved", "AlmostSolved"):
            log.debug("A convex step fails: %s.", found.status)
            return None
        move, multipliers = np.zeros(len(x)), np.zeros(len(values))
        duals = np.split(np.array(found.z), np.cumsum([len(equal), len(below), len(above)]))
        move[problem.free], multipliers[equal], multipliers[below] = found.x, duals[0], duals[1]
        multipliers[above] -= duals[2]
        return Step(move, multipliers)


class SecondOrderCorrection:
    """Moves of the nodes' states that make the equations what a step expected them to be.

    A node that slides along a curved path leaves it at second order. Left in place, those gaps
    would outweigh a weak engine's thrust, and the next step would profit from them. The moves are
    damped least squares, which leave the small errors that only thrust can mend.
    """

    def __init__(self, problem: ThrustTranscription, pattern: sparse.coo_array) -> None:
        self.problem, self.rows = problem, np.flatnonzero(problem.lower == problem.upper)
        self.columns = np.zeros(len(problem.start), bool)
        self.columns[: len(problem.nodes) * problem.width].reshape(-1, problem.width)[:, 1:] = True
        self.matrix = Submatrix(pattern.row, pattern.col, self.rows, self.columns)
        self.damping = Tuning.DAMPING * sparse.eye_array(len(self.rows), format="csc")

    def __call__(self, x: Array, expected: Array, slopes: Array) -> tuple[Array, Array]:
        """From a step's end, the corrected point and its values."""
        values, solve = self.problem.values(x), None
        for enough in Tuning.CORRECTED:
            errors = (values - expected)[self.rows]
            if not np.abs(errors).max() > enough:
                break
            if solve is None:
                matrix = self.matrix.filled(slopes)
                solve = splu(matrix @ matrix.T + self.damping).solve
            x[self.columns] -= solve(errors) @ matrix
            values = self.problem.values(x)
        return x, values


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


def _along_primer(problem: ThrustTranscription, plan: Plan, multipliers: Array) -> Plan:
    """The plan with its switching function, and its thrust turning as the primer vector does."""
    primers, price = problem.primers(multipliers)
    sizes = norm(primers[:, 1])
    scale = sizes.mean() if plan.problem.quickest else 1 / problem.fuel_unit_kg
    scale /= 1 if plan.problem.quickest else problem.engine.exhaust_m_s
    wanted = np.where(norm(primers)[..., None] > 0, unit(primers), plan.directions)
    thrusting = plan.impulses > 1e-4 * problem.impulse_units
    middle = np.where(thrusting[:, None], plan.directions[:, 1], wanted[:, 1])
    directions = _steered(turn_between(wanted[:, 1:2], wanted[:, ::2]), middle)
    return replace(plan, directions=directions, switching=(sizes - price) / scale)

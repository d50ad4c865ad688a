"""Sequential convex programming: each step solves a second-order cone program, with Clarabel.

Malyuta and others, "Convex Optimization for Trajectory Generation". One step goes as follows.

1. The dynamics and the conditions are linearised, and the engine's cones are kept exact, so a
   single step can find any pattern of arcs. A proximal term stands in for the curvature that is
   left out.
2. A backtracking line search, with a second-order correction of each trial point, keeps the step
   where the linearisation holds.
3. The proximal weight is set from the Lagrangian's curvature along the step, as in Barzilai and
   Borwein's method.
"""

import logging
from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tubeway.errors import SolverError
from tubeway.numerics.shooting.cones import ConeProgram, Step, Submatrix
from tubeway.numerics.shooting.thrust.collocation import rotation_between
from tubeway.numerics.shooting.thrust.plan import Plan
from tubeway.numerics.shooting.thrust.transcription import (
    THRUST,
    ThrustTranscription,
    segment_directions,
)
from tubeway.space.arrays import Array, norm, unit

log = logging.getLogger("tubeway.shooting")


@dataclass(frozen=True)
class ConvexStepSettings:
    """The tuning of a step. Lengths are in local distances, speeds and time scales."""

    max_step: float = 0.4
    """The longest move of a node. Beyond it the dynamics are far from linear."""
    max_distance: float = 0.7
    """The farthest from a round's first point. The mesh and the scaling are then renewed."""
    max_linear_error: float = 5e-3
    """The largest error of the linearisation that a step may leave."""
    max_backtracks: int = 5
    """After so many, the proximal weight is raised and the program is solved again."""
    backtrack_aim: float = 0.7
    """A rejected step is cut to this share of the length at which its error would be allowed."""
    backtrack_range: tuple[float, float] = 0.15, 0.5
    """The least and the greatest factor of one such cut."""
    weight_growth: tuple[float, float] = 0.3, 8.0
    """The least and the greatest factor on the proximal weight in a step."""
    min_weight: float = 1e-3
    """At it, a move of a whole unit costs a negligible share of the fuel."""
    curvature_margin: float = 2.4
    """At 2 the proximal term would equal the last step's curvature. The rest is a margin."""
    error_margin: float = 1.5
    """The weight is also raised until the next step should be this far within its allowed length.
    """
    restoration_share: float = 0.3
    """A step whose violation exceeds this share of its length is long because of that violation."""
    restoration_growth: float = 1.5
    """A higher weight would not shorten such a step, so it grows by at most this factor."""
    correction_errors: tuple[float, float] = 3e-5, 1e-3
    """The errors that call for a first second-order correction, and for a second."""
    correction_damping: float = 3e-3
    """With it, a correction spreads an error over some ten nodes."""
    throttle_weight: float = 0.03
    """What an error in a throttle counts for, beside one in a state."""
    feasible: float = 1e-4
    """A violation whose cost the multipliers give to well within the tolerances below."""
    relaxed_gain: float = 3e-4
    """The share of the cost that a step must gain while the throttle is free to vary."""
    bang_bang_gain: float = 1e-5
    """The same once it is on or off. This sets the accuracy of the fuel."""
    damped_gain_share: float = 0.03
    """The factor on both while too high a weight keeps the steps short, and so their gains small.
    """
    fuel_weight: float = 1e-3
    """Of the fuel when the time is minimised. It keeps the convexification lossless."""
    control_weight: float = 1e-6
    """The proximal weight of the controls, which only makes the optimum unique."""
    time_freedom: float = 4.0
    """A node's time counts as a move once it shifts by the flight time over this."""
    cone_tolerance: float = 1e-7
    """Of a cone program. Newton's method closes what that leaves."""
    cone_iterations: int = 60
    """A program takes about ten, so one that needs more has no useful solution."""


SETTINGS = ConvexStepSettings()


def take_convex_steps(plan: Plan, steps: int) -> Plan:
    """The plan after up to `steps` steps on its own mesh. It raises `SolverError` if none works."""
    descent = Descent(ThrustTranscription(plan))
    for _ in range(steps):
        if not descent.step():
            break
    return descent.result()


class Trial(NamedTuple):
    """The point that the line search accepts."""

    x: Array
    values: Array
    share: float
    """The fraction of the full step that leads there."""
    error: float
    """The error of the linearisation, over the largest that is allowed."""
    curvature: float
    """The Lagrangian's second-order term along the full step."""


class Descent:
    """The steps of one round, and the point and the proximal weight that they have reached."""

    def __init__(self, problem: ThrustTranscription) -> None:
        self.problem, self.x, self.weight = problem, problem.start, problem.plan.weight
        self.gradient, self.metric, self.lengths = _gradient(problem), *_metric(problem)
        self.values, self.converged, self.gain = problem.values(self.x), False, inf
        self.row_weights = np.where(np.equal(problem.names, THRUST), SETTINGS.throttle_weight, 1.0)
        self.multipliers: Array | None = None
        """Those of the last step that was accepted."""
        pattern = problem.jacobian(self.x)
        self.jacobian: sparse.coo_array | None = pattern
        """That at x, or None until it is needed."""
        self.program = Subproblem(problem, pattern, self.gradient, self.metric)
        self.correct = SecondOrderCorrection(problem, pattern)

    @property
    def violation(self) -> float:
        """The largest weighted violation of a constraint."""
        return float(np.abs(self.problem.excess(self.values) * self.row_weights).max())

    def step(self) -> bool:
        """Solve one cone program and search along its step. It returns whether to go on."""
        problem, violation = self.problem, self.violation
        jacobian = problem.jacobian(self.x) if self.jacobian is None else self.jacobian
        self.jacobian = None
        if not np.isfinite(violation + jacobian.data.sum()):
            return False
        if (step := self.program.solve(self.x, self.values, jacobian.data, self.weight)) is None:
            return False
        length = np.abs(self.lengths @ step.move).max()
        proximal = self.weight * step.move @ (self.metric @ step.move)
        restoring = step.multipliers @ problem.excess(self.values)
        self.gain = max(restoring - self.gradient @ step.move, proximal)
        if (trial := self._line_search(step, jacobian, length, violation)) is None:
            self.weight *= SETTINGS.weight_growth[1]
            return True
        self.x, self.values, self.multipliers = trial.x, trial.values, step.multipliers

        restoration = violation > SETTINGS.restoration_share * length
        tolerance = SETTINGS.bang_bang_gain if problem.plan.bang_bang else SETTINGS.relaxed_gain
        if self._update_weight(trial, proximal, restoration):
            tolerance *= SETTINGS.damped_gain_share
        self.converged = bool(violation < SETTINGS.feasible and self.gain < tolerance)
        distance = np.abs(self.lengths @ (self.x - problem.start)).max()
        return not (self.converged or distance > SETTINGS.max_distance)

    def _line_search(
        self, step: Step, jacobian: sparse.coo_array, length: float, violation: float
    ) -> Trial | None:
        """Backtrack until the linearisation holds, and the cost or the violation falls."""
        share, change = min(1.0, SETTINGS.max_step / length), jacobian @ step.move
        for _ in range(SETTINGS.max_backtracks):
            expected = self.values + share * change
            x, values = self.correct(self.x + share * step.move, expected, jacobian.data)
            errors = values - self.values - share * change
            curvature = step.multipliers @ errors / share**2
            worst = np.abs(errors * self.row_weights).max()
            error = worst / max(SETTINGS.max_linear_error, share * violation / 2)
            restores = worst < share * violation / 4 and violation > SETTINGS.feasible
            if error < 1 and (restores or share * curvature < self.gain):
                return Trial(x, values, share, error, curvature)
            least, most = SETTINGS.backtrack_range
            share *= np.nanmax([np.min([SETTINGS.backtrack_aim / np.sqrt(error), most]), least])
        return None

    def _update_weight(self, trial: Trial, proximal: float, restoration: bool) -> bool:
        """Match the weight to the curvature, and return whether it is still too high."""
        growth = max(
            SETTINGS.curvature_margin * trial.curvature / (proximal + 1e-300),
            SETTINGS.error_margin * np.sqrt(trial.error) / trial.share,
        )
        if restoration:
            growth = min(growth, SETTINGS.restoration_growth)
        self.weight = max(
            self.weight * np.clip(growth, *SETTINGS.weight_growth), SETTINGS.min_weight
        )
        return bool(growth < SETTINGS.weight_growth[0] and self.weight > SETTINGS.min_weight)

    def result(self) -> Plan:
        """The plan at the point reached, with its cost and its switching function."""
        problem, x = self.problem, self.x
        if self.multipliers is None:
            raise SolverError(f"The corrector did not converge: {problem.shortfall(x)}.")
        found = problem.plan_at(x)
        cost, unit_cost = x[problem.fuel[-1]] * problem.fuel_unit_kg, problem.fuel_unit_kg
        if found.problem.quickest:
            seconds = problem.model.seconds
            cost, unit_cost = (float(np.ptp(seconds(p.t))) for p in (found, problem.plan))
        found = replace(
            found,
            weight=self.weight,
            cost=cost + unit_cost * (self.multipliers @ problem.excess(self.values)),
            violation=self.violation,
            predicted_gain=self.gain,
            converged=self.converged,
        )
        return _steer_along_primer(problem, found, self.multipliers)


def _gradient(problem: ThrustTranscription) -> Array:
    """The gradient of the cost, which is linear in the unknowns and scaled to about 1."""
    plan, gradient = problem.plan, np.zeros(len(problem.start))
    gradient[problem.fuel[-1]] = SETTINGS.fuel_weight if plan.problem.quickest else 1.0
    gradient[problem.thrust_factor] = plan.penalty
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
    scales[times] = min(1.0, SETTINGS.time_freedom * problem.time_unit / np.ptp(plan.t))
    scales[problem.controls] = scales[problem.fuel] = scales[problem.thrust_factor] = 0.0
    rates, rows = problem.time_unit / plan.segments.scales[:, 2], np.arange(count - 1)
    entries = np.r_[-rates, rates], (np.r_[rows, rows], np.r_[times[:-1], times[1:]])
    durations = sparse.coo_array(entries, (count - 1, size))
    lengths = sparse.vstack([sparse.diags_array(scales), durations], format="csr")
    metric = lengths.T @ lengths + SETTINGS.control_weight * sparse.eye_array(size)
    return sparse.csc_array(metric / count), lengths


class Subproblem:
    """The cone program of a round's steps, with a cone |J| <= s for each segment under thrust."""

    def __init__(
        self,
        problem: ThrustTranscription,
        pattern: sparse.coo_array,
        gradient: Array,
        metric: sparse.csc_array,
    ) -> None:
        free, cones = problem.free, np.roll(problem.controls[problem.powered], 1, axis=1)
        self.program = ConeProgram(pattern, (problem.lower, problem.upper), cones, gradient, free)
        self.metric = sparse.triu(metric[free][:, free], format="csc")

    def solve(self, x: Array, values: Array, entries: Array, weight: float) -> Step | None:
        """The best step within the linearised constraints and the cones, if there is one."""
        options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), SETTINGS.cone_tolerance)
        options["max_iter"] = SETTINGS.cone_iterations
        for options["iterative_refinement_enable"] in False, True:
            step = self.program.solve(x, values, entries, weight * self.metric, **options)
            if step.status == "Solved":
                return step
        if step.status == "AlmostSolved":
            return step
        log.debug("A convex step fails: %s.", step.status)
        return None


class SecondOrderCorrection:
    """Moves the nodes' states so that the equations take the values that the step predicted.

    A node that slides along a curved path leaves it at second order. Left in place, those defects
    would outweigh a weak engine's thrust, and the next step would exploit them. The moves are
    damped least squares, which leave the small errors that only thrust can remove.
    """

    def __init__(self, problem: ThrustTranscription, pattern: sparse.coo_array) -> None:
        self.problem, self.rows = problem, np.flatnonzero(problem.lower == problem.upper)
        self.columns = np.zeros(len(problem.start), bool)
        self.columns[: len(problem.nodes) * problem.width].reshape(-1, problem.width)[:, 1:] = True
        self.matrix = Submatrix(pattern.row, pattern.col, self.rows, self.columns)
        self.damping = SETTINGS.correction_damping * sparse.eye_array(len(self.rows), format="csc")

    def __call__(self, x: Array, expected: Array, entries: Array) -> tuple[Array, Array]:
        """From a step's end, the corrected point and its values."""
        values, solve = self.problem.values(x), None
        for enough in SETTINGS.correction_errors:
            errors = (values - expected)[self.rows]
            if not np.abs(errors).max() > enough:
                break
            if solve is None:
                matrix = self.matrix.filled(entries)
                solve = splu(matrix @ matrix.T + self.damping).solve
            x[self.columns] -= solve(errors) @ matrix
            values = self.problem.values(x)
        return x, values


def _steer_along_primer(problem: ThrustTranscription, plan: Plan, multipliers: Array) -> Plan:
    """The plan with its switching function, and its thrust turning as the primer vector does."""
    primers, threshold = problem.primers(multipliers)
    sizes = norm(primers[:, 1])
    scale = sizes.mean() if plan.problem.quickest else 1 / problem.fuel_unit_kg
    scale /= 1 if plan.problem.quickest else problem.engine.exhaust_m_s
    wanted = np.where(norm(primers)[..., None] > 0, unit(primers), plan.directions)
    thrusting = plan.impulses > 1e-4 * problem.impulse_units
    middle = np.where(thrusting[:, None], plan.directions[:, 1], wanted[:, 1])
    directions = segment_directions(rotation_between(wanted[:, 1:2], wanted[:, ::2]), middle)
    return replace(plan, directions=directions, switching=(sizes - threshold) / scale)

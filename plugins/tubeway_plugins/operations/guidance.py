"""The guidance of a Δv budget: feedback gains, and the choice of correction times.

The objective is the sum of the burns' root-mean-square sizes. It is minimised by iteratively
reweighted least squares:

1. With a fixed weight on each burn's square the problem is a linear-quadratic regulator, whose
   gains come from a backward Riccati recursion.
2. A forward linear covariance analysis of the closed loop gives each burn's size.
3. The inverse of that size is the burn's next weight.

Each miss at arrival is weighted in the same way, as the burn that would remove it. To choose the
times, the iteration starts from a dense grid, adds a sparsity penalty, and prunes the corrections
that save too little. Everything is in km, km/s and s.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from tubeway import Array, SolverError, norm
from tubeway_plugins.operations.dispersions import Dispersions
from tubeway_plugins.operations.local_dynamics import nonlinearity
from tubeway_plugins.operations.monte_carlo import ControlPoint
from tubeway_plugins.operations.schedule import Schedule
from tubeway_plugins.operations.segments import Segment


@dataclass(frozen=True)
class GuidanceSettings:
    """The tuning of the reweighted linear-quadratic regulator."""

    miss_weight: float = 10.0
    """A miss counts as this many times the burn that would remove it, so that it is corrected."""
    nonlinearity_weight: float = 3.0
    """The same for the error of linear theory, which has grown by the time it is corrected."""
    min_execution_error: float = 0.01
    """A linear correction is off by about this share even if the engine is perfect."""
    min_navigation_error: tuple[float, float] = (1e-3, 1e-8)
    """In km and km/s. With no errors at all, the gains would have no scale."""
    sparsity_weight: float = 0.03
    """The weight of the sparsity penalty, as a fraction of the average correction. It makes one of
    two neighbouring corrections take over the other's work."""
    saving_factor: float = 5.0
    """By about this factor a saving is overstated, when the other gains are not designed anew."""
    first_pruning: int = 8
    """The iteration from which corrections are pruned. By then the best times stand out."""
    pruning_interval: int = 2
    """The iterations between prunings, in which the remaining corrections adjust."""
    negligible_size: float = 0.01
    """A correction under this fraction of the velocity's navigation error is pruned at once."""
    min_size: float = 0.01
    """The floor on a correction's size in its weight, as a fraction of the average correction. It
    leaves each one enough gain for the errors that linear theory omits."""
    trim_sigmas: float = 2.5
    """A trim of the thrust is held to its limit over this, so that few samples reach the limit."""
    trim_reweighting: tuple[float, float] = (0.5, 4)
    """The bounds on the factor by which one iteration changes a trim's weight, as damping."""
    min_miss: float = 1e-6
    """The floor on a miss, as a fraction of the initial errors, so that its weight is finite."""
    max_iterations: int = 80
    """The most reweightings. The sum is within a percent of its least well before that."""
    tolerance: float = 0.01
    """The reweighting ends when no burn's size changes by more than this share."""


SETTINGS = GuidanceSettings()
# The augmented state: the deviation, its estimate, and the biases of engine and solar pressure.
TRUE, ESTIMATE, ENGINE, SOLAR_PRESSURE, SIZE = slice(0, 6), slice(6, 12), slice(12, 15), 15, 16
VELOCITY, ESTIMATED_VELOCITY = slice(3, 6), slice(9, 12)


class CovarianceAnalysis(NamedTuple):
    """The results of a linear covariance analysis, by control point."""

    sizes: Array
    """The root-mean-square size of each correction."""
    shrinkage: Array
    """The factor, from 0 to 1, on the regulator's gain that allows for navigation error."""
    savings: Array
    """What each correction saves, if no other gain changes."""
    final: Array
    """The covariance of the deviation at the end."""


class Regulator:
    """The linear-quadratic regulator of a schedule of corrections.

    `misses` is `Arrival.miss_matrix`: it maps the final deviation to the Δv that would remove the
    miss in each targeted quantity.
    """

    def __init__(self, schedule: Schedule, misses: Array, dispersions: Dispersions) -> None:
        self.points, self.misses = schedule.points, SETTINGS.miss_weight * misses
        floor = np.repeat(SETTINGS.min_navigation_error, 3)
        self.sigmas = dispersions._replace(
            insertion=np.vstack([dispersions.insertion, np.diag(floor)]),
            navigation=np.maximum(dispersions.navigation, floor),
            burn=max(dispersions.burn, SETTINGS.min_execution_error),
        )
        self.transitions = [_augmented_transition(segment) for segment in schedule.segments]
        self.penalties = [
            SETTINGS.nonlinearity_weight * p for p in _nonlinear_costs(schedule.segments)
        ]
        self.planned = np.array([norm(point.planned) for point in self.points])
        impulses = np.array([point.planned * (point.thrust_axes is None) for point in self.points])
        directions = impulses / np.maximum(self.planned, 1e-100)[:, None]
        self.along_burn = directions[:, :, None] * directions[:, None]  # the projections along them
        self.max_correction = np.array([point.max_correction for point in self.points])
        self.active = np.array([point.gain is not None for point in self.points])
        self.statistical = self.active & (self.planned == 0)

    def design_gains(self) -> list[ControlPoint]:
        """The schedule's control points, with their gains filled in."""
        gains, _ = self._reweight(None)
        return [
            replace(point, gain=gain) if active else point
            for point, gain, active in zip(self.points, gains, self.active, strict=True)
        ]

    def select_corrections(self, min_saving: float) -> Array:
        """A mask of the statistical corrections that save at least `min_saving`, in km/s."""
        return self._reweight(min_saving)[1][self.statistical]

    def _reweight(self, min_saving: float | None) -> tuple[Array, Array]:
        """Iterate the weights to convergence. Returns the gains and a mask of the active points.

        With a `min_saving`, corrections that save less are pruned. One of size s then costs s + c
        log(1 + s / ε), the penalty of reweighted ℓ₁ minimisation, which favours few of them.
        """
        active, count, prune = self.active.copy(), len(self.points), min_saving is not None
        thrust = active & np.isfinite(self.max_correction)
        floor = SETTINGS.negligible_size * float(norm(self.sigmas.navigation[3:]))
        scale = float(
            norm(self.sigmas.navigation[3:]) + np.linalg.norm(self.sigmas.insertion[:, 3:])
        )
        scale += self.sigmas.burn * self.planned.max()
        sizes, shrinkage, min_weights = np.full(count, scale), np.ones(count), np.zeros(count)
        weights, misses = self._weights(sizes, min_weights), np.full(len(self.misses), scale)
        for iteration in range(1, SETTINGS.max_iterations + 1):
            gains, analysis = self._design_and_analyze(weights, shrinkage, misses, active)
            change, sizes, shrinkage = (
                np.abs(analysis.sizes - sizes),
                analysis.sizes,
                analysis.shrinkage,
            )
            average = max(sizes[~thrust].sum() / max(np.count_nonzero(active & ~thrust), 1), floor)
            least = floor if prune else SETTINGS.min_size * average
            unprofitable = active & self.statistical
            unprofitable &= analysis.savings < SETTINGS.saving_factor * (min_saving or 0.0)
            converged = (change <= SETTINGS.tolerance * np.hypot(self.planned, sizes + least)).all()
            if (converged and not unprofitable.any()) or iteration == SETTINGS.max_iterations:
                break

            misses = np.einsum("ij,jk,ik->i", self.misses, analysis.final, self.misses)
            misses = np.sqrt(misses.clip((SETTINGS.min_miss * scale) ** 2))
            excess = SETTINGS.trim_sigmas * sizes[thrust] / self.max_correction[thrust]
            # A trim's size is about inversely proportional to its weight.
            min_weights[thrust] = weights[thrust, 0, 0] * excess.clip(*SETTINGS.trim_reweighting)
            weights = self._weights(sizes + least, min_weights)
            if prune:
                sparsity = 1 + self.statistical * SETTINGS.sparsity_weight * average / (
                    sizes + floor
                )
                weights *= sparsity[:, None, None]
                if iteration > SETTINGS.first_pruning and iteration % SETTINGS.pruning_interval:
                    weakest = _local_minima(analysis.savings, active & self.statistical)
                    active &= ~(unprofitable & (weakest | (sizes < floor)))
        return gains * shrinkage[:, None, None], active

    def _weights(self, sizes: Array, min_weights: Array) -> Array:
        """The 3 × 3 weight of each correction: the inverse of its size, or `min_weights` if more.

        Across a planned burn a small correction is nearly free. Along it, it widens the spread of
        the burn's size, and is free only within the burn's own execution error.
        """
        across = np.maximum(1 / np.hypot(self.planned, sizes), min_weights)
        along = np.maximum(1 / np.hypot(self.sigmas.burn * self.planned, sizes), across)
        return across[:, None, None] * np.eye(3) + (along - across)[:, None, None] * self.along_burn

    def _design_and_analyze(
        self, weights: Array, shrinkage: Array, misses: Array, active: Array
    ) -> tuple[Array, CovarianceAnalysis]:
        """One iteration: the Riccati recursion, then the covariance analysis of its gains."""
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            final = (self.misses.T / misses) @ self.misses
            gains, hessians = self._riccati(weights, shrinkage, final, active)
            analysis = self._propagate_covariance(gains, hessians, active)
            if np.isfinite(analysis.sizes).all() and np.isfinite(analysis.final).all():
                return gains, analysis
        raise SolverError(
            "A deviation grows beyond measure from one correction to the next. Give more "
            "corrections, or leave them to the stage with a shorter spacing."
        )

    def _riccati(
        self, weights: Array, shrinkage: Array, final: Array, active: Array
    ) -> tuple[Array, Array]:
        """The backward Riccati recursion: each gain, and the cost's Hessian in that correction.

        Execution error is proportional to a burn's size, so its expected cost adds to the burn's
        weight. The cost-to-go is updated in Joseph form, which keeps it positive semi-definite.
        """
        count, cost, identity = len(self.points), final, np.eye(3)
        gains, hessians = np.zeros((count, 3, 6)), np.zeros((count, 3, 3))
        for k in reversed(range(count)):
            transition = self.transitions[k][TRUE, TRUE]
            cost = transition.T @ cost @ transition + self.penalties[k]
            if active[k]:
                weight = (
                    weights[k] + self.sigmas.burn**2 * cost[VELOCITY, VELOCITY].trace() * identity
                )
                hessians[k] = weight + cost[VELOCITY, VELOCITY]
                gains[k] = -np.linalg.solve(hessians[k], cost[VELOCITY])
                gain, closed_loop = shrinkage[k] * gains[k], np.eye(6)
                closed_loop[VELOCITY] += gain
                cost = closed_loop.T @ cost @ closed_loop + gain.T @ weight @ gain
        return gains, hessians

    def _propagate_covariance(
        self, gains: Array, hessians: Array, active: Array
    ) -> CovarianceAnalysis:
        """The linear covariance analysis of the closed loop.

        Where navigation error dominates an estimate, a partial correction costs less than the full
        one. The shrinkage factor is the regression of the ideal correction on the estimated one.
        """
        sigmas, count = self.sigmas, len(self.points)
        covariance = np.diag(np.r_[np.zeros(12), np.ones(4)])
        covariance[TRUE, TRUE] = sigmas.insertion.T @ sigmas.insertion
        navigation, identity = np.diag(sigmas.navigation**2), np.eye(3)
        sizes, shrinkage, savings = np.zeros(count), np.ones(count), np.zeros(count)
        for k, point in enumerate(self.points):
            if point.unloading:
                covariance[VELOCITY, VELOCITY] += sigmas.unloading**2 * identity
            if point.tracked:
                covariance[ESTIMATE] = covariance[TRUE]
                covariance[:, ESTIMATE] = covariance[:, TRUE]
                covariance[ESTIMATE, ESTIMATE] += navigation
            if active[k] or self.planned[k]:
                burn = np.eye(SIZE)
                if active[k]:
                    gain = gains[k]
                    estimated = gain @ covariance[ESTIMATE, ESTIMATE] @ gain.T
                    if point.thrust_axes is None and (whole := np.vdot(hessians[k], estimated)) > 0:
                        shared = gain @ covariance[TRUE, ESTIMATE] @ gain.T
                        shrinkage[k] = min(max(np.vdot(hessians[k], shared) / whole, 0.0), 1.0)
                        savings[k] = shrinkage[k] ** 2 * whole / 2
                    factor = shrinkage[k]
                    sizes[k] = factor * abs(estimated.trace()) ** 0.5
                    burn[VELOCITY, ESTIMATE] = factor * gain
                    burn[ESTIMATED_VELOCITY, ESTIMATE] += factor * gain
                error = sigmas.burn * (self.planned[k] ** 2 + sizes[k] ** 2) ** 0.5
                if point.thrust_axes is not None:
                    burn[VELOCITY, ENGINE] = error * point.thrust_axes
                covariance = burn @ covariance @ burn.T
                if point.thrust_axes is None:
                    covariance[VELOCITY, VELOCITY] += error**2 * identity
            covariance = self.transitions[k] @ covariance @ self.transitions[k].T
        return CovarianceAnalysis(sizes, shrinkage, savings, covariance[TRUE, TRUE])


def _local_minima(savings: Array, active: Array) -> Array:
    """A mask of the active points that save no more than their active neighbours."""
    own, least = np.pad(savings[active], 1, constant_values=np.inf), np.zeros(len(active), bool)
    least[active] = (own[1:-1] < own[:-2]) & (own[1:-1] <= own[2:])
    return least


def _augmented_transition(segment: Segment) -> Array:
    """The transition matrix of the deviation, its estimate and the biases together."""
    matrix = np.eye(SIZE)
    matrix[TRUE, TRUE] = matrix[ESTIMATE, ESTIMATE] = segment.transitions[-1]
    matrix[TRUE, SOLAR_PRESSURE] = segment.response
    return matrix


def _nonlinear_costs(segments: list[Segment]) -> list[Array]:
    """For each segment, a matrix C that prices the error of linearisation.

    For a deviation δ at the segment's start, δᵀ C δ estimates the Δv of gravity's second-order term
    over the segment.
    """
    costs = []
    for _, group in groupby(segments, lambda segment: id(segment.model)):
        own = list(group)
        model, edges = own[0].model, np.cumsum([0, *(len(segment.t) for segment in own)])
        t, states = np.concatenate([s.t for s in own]), np.concatenate([s.states for s in own])
        positions = np.concatenate([segment.transitions[:, :3] for segment in own])
        rates, seconds = positions.mT @ nonlinearity(model, t, states) @ positions, model.seconds(t)
        costs += [
            np.trapezoid(rates[a:b], seconds[a:b], axis=0)
            for a, b in zip(edges[:-1], edges[1:], strict=True)
        ]
    return costs

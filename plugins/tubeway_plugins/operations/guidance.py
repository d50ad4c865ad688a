"""The gains of a budget's corrections, and the times at which corrections pay.

The aim is the least sum of the burns' root-mean-square sizes. With a fixed weight on each burn's
square that is a linear-quadratic regulator, whose gains come from a backward Riccati recursion. A
forward linear covariance analysis then gives each burn's size, and one over that size is its next
weight: iteratively reweighted least squares. Each miss at arrival is weighted in the same way, as
the burn that would remove it. Everything is in km, km/s and s.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from tubeway import Array, SolverError, norm
from tubeway_plugins.operations.dispersions import Dispersions
from tubeway_plugins.operations.monte_carlo import Stop
from tubeway_plugins.operations.schedule import Schedule
from tubeway_plugins.operations.segments import Segment
from tubeway_plugins.operations.surroundings import nonlinearity


@dataclass(frozen=True)
class Tuning:
    """The numbers that steer the design."""

    miss_price: float = 10.0
    """A miss counts as this many times the burn that would remove it, so that it is corrected."""
    nonlinear_price: float = 3.0
    """The same for the error of linear theory, which has grown by the time it is corrected."""
    least_burn_error: float = 0.01
    """A linear correction is off by about this share even if the engine is perfect."""
    least_navigation: tuple[float, float] = (1e-3, 1e-8)
    """In km and km/s. With no errors at all, the gains would have no scale."""
    charge: float = 0.03
    """Of the average correction: the weight of the penalty that leaves one of two rival times."""
    overstatement: float = 5.0
    """By about this factor a saving is overstated, when the other gains are not designed anew."""
    first_drop: int = 8
    """The round from which corrections are dropped. By then the best times stand out."""
    drop_every: int = 2
    """The rounds from one drop to the next, in which the others take over the dropped work."""
    vanished: float = 0.01
    """A correction under this share of the error in the known velocity is dropped at once."""
    least_size: float = 0.01
    """Of the average correction: none is weighted as less, so each can meet what theory omits."""
    trim_sigmas: float = 2.5
    """A trim of the thrust is held to its limit over this, so that few samples reach the limit."""
    rounds: int = 80
    """The most reweightings. The sum is within a percent of its least well before that."""
    settled: float = 0.01
    """The reweighting ends when no burn's size changes by more than this share."""


TUNING = Tuning()
# The rows of the covariance: the deviation, its estimate, the engine's bias and that in sunlight.
TRUE, KNOWN, ENGINE, SUNLIGHT, SIZE = slice(0, 6), slice(6, 12), slice(12, 15), 15, 16
VELOCITY, KNOWN_VELOCITY = slice(3, 6), slice(9, 12)


class Covariances(NamedTuple):
    """What a linear covariance analysis finds."""

    sizes: Array
    """The root-mean-square correction at each stop."""
    shares: Array
    """The share of the regulator's correction that is made there."""
    savings: Array
    """What each correction saves, if no other gain changes."""
    final: Array
    """The covariance of the deviation at the end."""


class Regulator:
    """The design of the gains for a schedule.

    `misses` has a row for each condition at arrival, whose product with the last deviation is the
    burn that would remove that miss.
    """

    def __init__(self, schedule: Schedule, misses: Array, dispersions: Dispersions) -> None:
        self.stops, self.misses = schedule.stops, TUNING.miss_price * misses
        floor = np.repeat(TUNING.least_navigation, 3)
        self.sigmas = dispersions._replace(
            insertion=np.vstack([dispersions.insertion, np.diag(floor)]),
            navigation=np.maximum(dispersions.navigation, floor),
            burn=max(dispersions.burn, TUNING.least_burn_error),
        )
        self.transitions = [_augmented(segment) for segment in schedule.segments]
        self.penalties = [TUNING.nonlinear_price * p for p in _nonlinear_costs(schedule.segments)]
        self.planned = np.array([norm(stop.planned) for stop in self.stops])
        impulses = np.array([stop.planned * (stop.thrust_axes is None) for stop in self.stops])
        directions = impulses / np.maximum(self.planned, 1e-100)[:, None]
        self.lines = directions[:, :, None] * directions[:, None]  # the projections along them
        self.largest = np.array([stop.largest for stop in self.stops])
        self.active = np.array([stop.gain is not None for stop in self.stops])
        self.statistical = self.active & (self.planned == 0)

    def steered(self) -> list[Stop]:
        """The stops, with their gains."""
        gains, _ = self._reweighted(None)
        return [
            replace(stop, gain=gain) if active else stop
            for stop, gain, active in zip(self.stops, gains, self.active, strict=True)
        ]

    def paying(self, least_saving: float) -> Array:
        """Which of the statistical corrections, in order, save at least this much."""
        return self._reweighted(least_saving)[1][self.statistical]

    def _reweighted(self, least_saving: float | None) -> tuple[Array, Array]:
        """The gains at which the weights settle, and the stops that still have one.

        With a `least_saving`, corrections that save less are dropped. One of size s then costs
        s + c log(1 + s / ε), the penalty of reweighted ℓ₁ minimisation, which favours few of them.
        """
        active, count, prune = self.active.copy(), len(self.stops), least_saving is not None
        thrust = active & np.isfinite(self.largest)
        floor = TUNING.vanished * float(norm(self.sigmas.navigation[3:]))
        scale = float(
            norm(self.sigmas.navigation[3:]) + np.linalg.norm(self.sigmas.insertion[:, 3:])
        )
        scale += self.sigmas.burn * self.planned.max()
        sizes, shares, stiffness = np.full(count, scale), np.ones(count), np.zeros(count)
        weights, misses = self._weights(sizes, stiffness), np.full(len(self.misses), scale)
        for number in range(1, TUNING.rounds + 1):
            gains, found = self._sweep(weights, shares, misses, active)
            change, sizes, shares = np.abs(found.sizes - sizes), found.sizes, found.shares
            average = max(sizes[~thrust].sum() / max(np.count_nonzero(active & ~thrust), 1), floor)
            least = floor if prune else TUNING.least_size * average
            idle = active & self.statistical
            idle &= found.savings < TUNING.overstatement * (least_saving or 0.0)
            steady = (change <= TUNING.settled * np.hypot(self.planned, sizes + least)).all()
            if (steady and not idle.any()) or number == TUNING.rounds:
                break

            misses = np.einsum("ij,jk,ik->i", self.misses, found.final, self.misses)
            misses = np.sqrt(misses.clip((1e-6 * scale) ** 2))
            excess = TUNING.trim_sigmas * sizes[thrust] / self.largest[thrust]
            stiffness[thrust] = weights[thrust, 0, 0] * excess.clip(0.5, 4)  # a size goes as 1 / it
            weights = self._weights(sizes + least, stiffness)
            if prune:
                sparsity = 1 + self.statistical * TUNING.charge * average / (sizes + floor)
                weights *= sparsity[:, None, None]
                if number > TUNING.first_drop and number % TUNING.drop_every:
                    weakest = _least_nearby(found.savings, active & self.statistical)
                    active &= ~(idle & (weakest | (sizes < floor)))
        return gains * shares[:, None, None], active

    def _weights(self, sizes: Array, stiffness: Array) -> Array:
        """The weight of each correction, given its size, and the least that it may be.

        Across a planned burn a small correction is nearly free. Along it, it widens the spread of
        the burn's size, and is free only within the burn's own error.
        """
        across = np.maximum(1 / np.hypot(self.planned, sizes), stiffness)
        along = np.maximum(1 / np.hypot(self.sigmas.burn * self.planned, sizes), across)
        return across[:, None, None] * np.eye(3) + (along - across)[:, None, None] * self.lines

    def _sweep(
        self, weights: Array, shares: Array, misses: Array, active: Array
    ) -> tuple[Array, Covariances]:
        """The gains for some weights and sizes of the misses, and what they lead to."""
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            final = (self.misses.T / misses) @ self.misses
            gains, curvatures = self._riccati(weights, shares, final, active)
            found = self._covariances(gains, curvatures, active)
            if np.isfinite(found.sizes).all() and np.isfinite(found.final).all():
                return gains, found
        raise SolverError(
            "A deviation grows beyond measure from one correction to the next. Give more "
            "corrections, or leave them to the stage with a shorter spacing."
        )

    def _riccati(
        self, weights: Array, shares: Array, final: Array, active: Array
    ) -> tuple[Array, Array]:
        """Each stop's gain, and the Hessian of the cost in its correction.

        A burn's error is in proportion to its size, so what that error will cost adds to the
        burn's weight. The cost to go is updated in Joseph's form, which keeps it positive.
        """
        count, cost, identity = len(self.stops), final, np.eye(3)
        gains, curvatures = np.zeros((count, 3, 6)), np.zeros((count, 3, 3))
        for k in reversed(range(count)):
            transition = self.transitions[k][TRUE, TRUE]
            cost = transition.T @ cost @ transition + self.penalties[k]
            if active[k]:
                weight = (
                    weights[k] + self.sigmas.burn**2 * cost[VELOCITY, VELOCITY].trace() * identity
                )
                curvatures[k] = weight + cost[VELOCITY, VELOCITY]
                gains[k] = -np.linalg.solve(curvatures[k], cost[VELOCITY])
                gain, closed = shares[k] * gains[k], np.eye(6)
                closed[VELOCITY] += gain
                cost = closed.T @ cost @ closed + gain.T @ weight @ gain
        return gains, curvatures

    def _covariances(self, gains: Array, curvatures: Array, active: Array) -> Covariances:
        """The linear covariance analysis of the closed loop.

        Where much of an estimate is the error of navigation, a part of the correction costs less
        than all of it. That share is the regression of the right correction on the estimated one.
        """
        sigmas, count = self.sigmas, len(self.stops)
        covariance = np.diag(np.r_[np.zeros(12), np.ones(4)])
        covariance[TRUE, TRUE] = sigmas.insertion.T @ sigmas.insertion
        navigation, identity = np.diag(sigmas.navigation**2), np.eye(3)
        sizes, shares, savings = np.zeros(count), np.ones(count), np.zeros(count)
        for k, stop in enumerate(self.stops):
            if stop.unloading:
                covariance[VELOCITY, VELOCITY] += sigmas.unloading**2 * identity
            if stop.tracked:
                covariance[KNOWN] = covariance[TRUE]
                covariance[:, KNOWN] = covariance[:, TRUE]
                covariance[KNOWN, KNOWN] += navigation
            if active[k] or self.planned[k]:
                burn = np.eye(SIZE)
                if active[k]:
                    gain = gains[k]
                    estimated = gain @ covariance[KNOWN, KNOWN] @ gain.T
                    if (
                        stop.thrust_axes is None
                        and (whole := np.vdot(curvatures[k], estimated)) > 0
                    ):
                        shared = gain @ covariance[TRUE, KNOWN] @ gain.T
                        shares[k] = min(max(np.vdot(curvatures[k], shared) / whole, 0.0), 1.0)
                        savings[k] = shares[k] ** 2 * whole / 2
                    share = shares[k]
                    sizes[k] = share * abs(estimated.trace()) ** 0.5
                    burn[VELOCITY, KNOWN] = share * gain
                    burn[KNOWN_VELOCITY, KNOWN] += share * gain
                error = sigmas.burn * (self.planned[k] ** 2 + sizes[k] ** 2) ** 0.5
                if stop.thrust_axes is not None:
                    burn[VELOCITY, ENGINE] = error * stop.thrust_axes
                covariance = burn @ covariance @ burn.T
                if stop.thrust_axes is None:
                    covariance[VELOCITY, VELOCITY] += error**2 * identity
            covariance = self.transitions[k] @ covariance @ self.transitions[k].T
        return Covariances(sizes, shares, savings, covariance[TRUE, TRUE])


def _least_nearby(savings: Array, active: Array) -> Array:
    """Which active stops save no more than those next to them, which can then do their work."""
    own, least = np.pad(savings[active], 1, constant_values=np.inf), np.zeros(len(active), bool)
    least[active] = (own[1:-1] < own[:-2]) & (own[1:-1] <= own[2:])
    return least


def _augmented(segment: Segment) -> Array:
    """The transition matrix of the deviation, its estimate and the biases together."""
    matrix = np.eye(SIZE)
    matrix[TRUE, TRUE] = matrix[KNOWN, KNOWN] = segment.transitions[-1]
    matrix[TRUE, SUNLIGHT] = segment.response
    return matrix


def _nonlinear_costs(segments: list[Segment]) -> list[Array]:
    """For each segment, the C for which δᵀ C δ at its start is the Δv that linear theory omits."""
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

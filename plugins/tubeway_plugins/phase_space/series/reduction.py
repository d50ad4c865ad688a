"""The centre manifold of L1 or L2, and the flow of two degrees of freedom upon it.

Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and Space Mission Design",
§6.8 and §9.8. A point of the manifold is (q₂, q₃, p₂, p₃): normal coordinates with q₁ = p₁ = 0.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tubeway import Array, Model, SolverError, System, Value, norm, propagate
from tubeway_plugins.phase_space.series.neck import Neck
from tubeway_plugins.phase_space.series.polynomials import (
    degree_of,
    evaluate,
    exponents,
    gradient,
    span,
)

CENTERS = [1, 2, 4, 5]


@dataclass(frozen=True)
class ReductionSettings:
    """The tuning of the computations on a centre manifold."""

    flow_tolerance: float = 1e-12
    """The integrator's tolerance for the reduced flow, small so that it measures the series."""
    max_iterations: int = 30
    """Newton iterations along a ray to an energy. Steps are clipped, so the first few are slow."""
    step_tolerance: float = 1e-13
    """The relative step at which they stop, a little above rounding."""
    energy_tolerance: float = 1e-10
    """The relative error in energy above which a ray counts as never reaching it."""
    accuracy_samples: int = 24
    """The directions in which the error is measured at each amplitude."""
    max_error: float = 0.03
    """The error, in γ, at which the table of accuracy ends. It is past any that a stage accepts."""


SETTINGS = ReductionSettings()


@dataclass(frozen=True, eq=False)
class CenterManifold(Value):
    """A normal form in (q₁, q₂, q₃, p₁, p₂, p₃), whose saddle enters only as the product q₁p₁.

    `change` gives the coordinates along the linear modes from the normal ones, and `inverse`
    undoes it. All are polynomials in the local units of `neck`.
    """

    model: Model
    point: str
    hamiltonian: Array
    change: Array
    inverse: Array

    tag = "center-manifold/1"
    metrics: ClassVar[Mapping[str, str]] = {
        "rates": "The saddle's rate, and the planar and vertical frequencies, at the point."
    }

    @property
    def system(self) -> System:
        assert self.model.system
        return self.model.system

    @cached_property
    def neck(self) -> Neck:
        return Neck(self.system, self.point)

    @property
    def order(self) -> int:
        """The degree of the Hamiltonian."""
        return degree_of(6, self.hamiltonian)

    def measure(self, system: System | None) -> dict[str, Any]:
        return {"rates": list(self.neck.rates)}

    def truncated(self, order: int) -> Self:
        """The same series, to a lower order."""
        own, changes = slice(span(6, order).stop), slice(span(6, order - 1).stop)
        return replace(
            self,
            hamiltonian=self.hamiltonian[own],
            change=self.change[changes],
            inverse=self.inverse[changes],
        )

    def to_states(self, coordinates: ArrayLike) -> Array:
        """Rotating states, from six normal coordinates or from the four of the centre manifold."""
        points = np.asarray(coordinates, float)
        change = self.change if points.shape[-1] == 6 else self._embedding
        return self.neck.states(evaluate(change, points))

    def from_states(self, states: ArrayLike) -> Array:
        """The six normal coordinates of rotating states."""
        return evaluate(self.inverse, self.neck.linear(np.asarray(states, float)))

    @cached_property
    def reduced(self) -> Array:
        """The Hamiltonian on the centre manifold."""
        return restricted(self.hamiltonian)

    @cached_property
    def _embedding(self) -> Array:
        return restricted(self.change)

    @cached_property
    def _field(self) -> Array:
        return gradient(4, self.reduced)[:, [2, 3, 0, 1]] * [1, 1, -1, -1]

    def field(self, points: Array) -> Array:
        """The reduced flow's rates of change."""
        return evaluate(self._field, points)

    def flow(self, points: Array, time: float) -> Array:
        """Where the reduced flow takes some points."""
        return integrate(self.field, points, np.array([time]), SETTINGS.flow_tolerance)[0]

    def at_energy(self, jacobi: ArrayLike, directions: Array, origins: ArrayLike = 0.0) -> Array:
        """The first point at a Jacobi constant along each ray, by a safeguarded Newton method.

        It is NaN for a ray that starts above that energy or never reaches it.
        """
        height = self.neck.height(jacobi)
        distance = np.full(len(directions), np.sqrt(2 * height / self.neck.rates[2]))
        with np.errstate(all="ignore"):
            for _ in range(SETTINGS.max_iterations):
                points = origins + distance[:, None] * directions
                miss = evaluate(self.reduced, points) - height
                rates = self.field(points)
                derivative = np.vecdot(rates[:, [2, 3, 0, 1]] * [-1, -1, 1, 1], directions)
                step = np.clip(miss / np.abs(derivative), -distance / 4, distance / 2)
                if not (np.abs(step) > SETTINGS.step_tolerance * distance).any():
                    break
                distance -= step
        return np.where(
            (np.abs(miss) < SETTINGS.energy_tolerance * height)[:, None], points, np.nan
        )

    def errors(self, points: Array) -> Array:
        """The distance between the true and the reduced flow after unit time, in units of γ."""
        flown = propagate(self.model, self.to_states(points), 0.0, 1.0, max_steps=10_000).states
        return norm((flown - self.to_states(self.flow(points, 1.0)))[:, :3]) / self.neck.gamma

    @cached_property
    def accuracy(self) -> Array:
        """Rows of amplitude, Jacobi constant, distance from the point and error, until that is 3%.

        The amplitude is the radius of a sphere in (q₂, q₃, p₂, p₃), over which the Jacobi constant
        is the mean. The distance and the error are the largest, in units of γ.
        """
        rows, places = [], sphere_points(SETTINGS.accuracy_samples)
        for amplitude in np.r_[1, 2, 5, 10:60:10, 60:170:5] / 100:
            try:
                states, error = self.to_states(amplitude * places), self.errors(amplitude * places)
            except SolverError:
                break
            distance = norm((states - self.neck.state)[:, :3]).max() / self.neck.gamma
            rows.append((amplitude, self.system.jacobi(states).mean(), distance, error.max()))
            if not error.max() < SETTINGS.max_error:
                break
        return np.array(rows)


def restricted(polynomial: Array, q1: int = 0) -> Array:
    """A polynomial in the centres alone: the factor of one power of q₁, where p₁ = 0."""
    powers = exponents(6, degree_of(6, polynomial))
    return polynomial[(powers[:, 0] == q1) & (powers[:, 3] == 0)]


def integrate(
    field: Callable[[Array], Array], points: Array, times: Array, tolerance: float
) -> Array:
    """Integrate a polynomial vector field with SciPy's DOP853, and give the points at `times`."""
    with np.errstate(all="ignore"):
        flown = scipy.integrate.solve_ivp(
            lambda _, flat: field(flat.reshape(points.shape)).ravel(),
            (0.0, times[-1]),
            points.ravel(),
            "DOP853",
            t_eval=times,
            rtol=tolerance,
            atol=tolerance * np.abs(points).max(),
        )
    if not flown.success:
        raise SolverError("The reduced flow diverges at this energy. Go nearer to the point's own.")
    return flown.y.T.reshape(len(times), *points.shape)


def hopf(angles: Array) -> Array:
    """Unit vectors in (q₂, q₃, p₂, p₃), from rows of Hopf coordinates: a tilt and two phases."""
    tilt, planar, vertical = angles.T
    phasors = np.array([np.cos(tilt) * np.exp(1j * planar), np.sin(tilt) * np.exp(1j * vertical)])
    return np.vstack([phasors.imag, phasors.real]).T


def sphere_angles(count: int) -> Array:
    """Hopf coordinates from a Kronecker sequence. Any prefix covers the three-sphere evenly."""
    root = 1.2207440846057596  # of x⁴ = x + 1
    height_squared, planar, vertical = (
        0.5 + np.outer(root ** -np.arange(1, 4), np.arange(count))
    ) % 1
    return np.column_stack(
        [np.arcsin(np.sqrt(height_squared)), 2 * np.pi * planar, 2 * np.pi * vertical]
    )


def sphere_points(count: int) -> Array:
    """A low-discrepancy sequence of unit vectors on the three-sphere."""
    return hopf(sphere_angles(count))

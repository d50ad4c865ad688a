"""Two-dimensional invariant tori, computed as invariant curves of a stroboscopic map.

The method is Gómez and Mondelo's, in the form of Olikara and Scheeres, known as GMOS. After the
stroboscopic time T, the flow maps a closed curve u(θ) on the torus to itself, rotated by ρ:

    φ_T(u(θ)) = u(θ + ρ)

The curve is a trigonometric polynomial, given by its states at an odd number of evenly spaced
angles. Newton's method solves for those states, T and ρ, by multiple shooting. Natural-parameter
continuation then grows a small torus to the size wanted.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lstsq

from tubeway import Arcs, Array, Context, Model, Node, SolverError, Trajectory, propagate, shoot

FamilyConstraints: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""From a torus's first curve to two values that select it within its two-parameter family, and
their gradients."""


@dataclass(frozen=True)
class TorusSettings:
    """The tuning of the GMOS corrector and of its continuation."""

    segments: int = 9
    """The multiple-shooting segments along one period, so that none magnifies an error much."""
    curve_points: tuple[int, ...] = (15, 25, 41, 65, 101)
    """The numbers of states on a curve, tried in turn. They are odd, so that no harmonic is cut in
    half."""
    spectral_tolerance: float = 1e-8
    """A curve is resolved when its last harmonics are under this fraction of its first."""
    max_iterations: int = 12
    """Newton iterations. Convergence is quadratic, so more would not rescue a bad guess."""
    max_steps: int = 2000
    """The integrator's steps on one segment, so that a guess that hits a singularity fails
    quickly."""
    max_step_growth: int = 2
    """Newton's method has diverged if a step is this many times the one before."""
    max_step_size: int = 10
    """It has also diverged if a step is this many times the curve's extent."""
    tolerance: tuple[float, float] = (1e-6, 1e-11)
    """The last Newton step, relative to the curve's extent and absolute. The error left is about
    its square."""
    initial_step: float = 0.4
    """The first continuation step, in the logarithm of the amplitudes."""
    step_limits: tuple[float, float] = (0.01, 0.7)
    """The least and the greatest step. The greatest doubles the torus, and the least marks the end
    of the family."""
    step_factors: tuple[float, float] = (1.3, 2.5)
    """The step grows by the first after a success, and shrinks by the second after a failure."""
    max_failures: int = 8
    """The failed steps after which the family is taken to end, as at a resonance."""
    max_continuation_steps: int = 80
    """A guard against a continuation that stalls."""
    size_tolerance: float = 1e-5
    """The relative error in the amplitudes at which the continuation stops."""


SETTINGS = TorusSettings()


def angles(count: int) -> Array:
    """Evenly spaced angles around a circle, from zero."""
    return 2 * np.pi * np.arange(count) / count


def interpolation(count: int, at: ArrayLike, derivative: int = 0) -> Array:
    """The matrix from a curve's `count` states to its values, or derivatives, at any angles."""
    k = np.fft.fftfreq(count, 1 / count)
    waves = (1j * k) ** derivative * np.exp(1j * np.multiply.outer(at, k))
    return np.fft.fft(waves).real / count


@dataclass(frozen=True, eq=False)
class Torus:
    """An invariant torus. `curves[j]` is the invariant curve after j / len(curves) of `period`.

    `period` is the stroboscopic time, after which the state at each angle of the first curve has
    reached the one at that angle plus `rotation`.
    """

    model: Model
    curves: Array
    period: float
    rotation: float

    @property
    def count(self) -> int:
        """The number of states on a curve."""
        return self.curves.shape[1]

    def states(self, angle: ArrayLike, t: ArrayLike) -> Array:
        """The states at times `t` of the orbits that start from the first curve at `angle`."""
        step = self.period / len(self.curves)
        node = np.rint(np.asarray(t) / step).astype(int)
        revolutions, section = np.divmod(node, len(self.curves))
        weights = interpolation(self.count, angle + revolutions * self.rotation)
        starts = (weights[..., None, :] @ self.curves[section])[..., 0, :]
        return propagate(self.model, starts, node * step, t).states

    def surface(self, around: int = 48, along: int = 72) -> Array:
        """States all over the torus, by angle and then by time."""
        return self.states(angles(around)[:, None], np.linspace(0, self.period, along + 1))

    def resampled(self, count: int) -> Self:
        return replace(self, curves=interpolation(self.count, angles(count)) @ self.curves)

    @property
    def resolved(self) -> bool:
        """Whether the first curve has enough states for its shape."""
        spectrum = np.abs(np.fft.rfft(self.curves[0], axis=0)).max(axis=1) / self.count
        return bool(spectrum[-2:].max() < max(SETTINGS.spectral_tolerance * spectrum[1], 1e-12))


def correct_torus(torus: Torus, constraints: FamilyConstraints, levels: Array) -> Torus | None:
    """Correct a guess by Newton's method, with `constraints` at `levels`. None if that fails."""
    previous, (relative, absolute) = np.inf, SETTINGS.tolerance
    for _ in range(SETTINGS.max_iterations):
        curves = torus.curves
        duration = torus.period / len(curves)
        arcs = propagate(torus.model, curves, 0.0, duration, stm=True, max_steps=SETTINGS.max_steps)
        if arcs.failed.any():
            return None
        *sensitivities, final = _condense(torus, arcs)
        matrix, target, scales = _newton_system(torus, arcs.states[-1], final, constraints, levels)
        step = lstsq(matrix, target, lapack_driver="gelsy", check_finite=False)[0]
        (d_period, d_rotation), count = step[-2:] * scales, torus.count
        unknowns = [step[:-2].reshape(count, 6), np.full(count, d_period), np.ones(count)]
        d_curves = (np.array(sensitivities) @ np.column_stack(unknowns)[..., None])[..., 0]

        size, extent = np.abs(d_curves).max(), np.ptp(curves, axis=1).max()
        if not size < min(SETTINGS.max_step_growth * previous, SETTINGS.max_step_size * extent):
            return None
        period, rotation = torus.period + d_period, torus.rotation + d_rotation
        torus = Torus(torus.model, curves + d_curves, period, rotation)
        if size < (tolerance := relative * extent + absolute):
            # A vanishing step may also be a least-squares fit to a torus that does not exist.
            return torus if np.abs(matrix @ step - target).max() < tolerance else None
        previous = size
    return None


def _condense(torus: Torus, arcs: Arcs) -> list[Array]:
    """Eliminate the inner curves from the linearised multiple-shooting equations.

    For each curve, and last for the end of the period, there is a 6 × 8 matrix for each state. It
    gives the state's change from the change in the first curve's state (six columns) and in the
    period (one). The last column is the change that closes the defects on the way.
    """
    segments, count, _ = torus.curves.shape
    defects = np.concatenate([arcs.states[:-1] - torus.curves[1:], np.zeros((1, count, 6))])
    rates = torus.model.field(0.0, arcs.states)
    sensitivities = [np.broadcast_to(np.eye(6, 8), (count, 6, 8))]
    for stm, rate, defect in zip(arcs.stm, rates, defects, strict=True):
        sensitivities.append(stm @ sensitivities[-1])
        sensitivities[-1][..., 6] += rate / segments
        sensitivities[-1][..., 7] += defect
    return sensitivities


def _newton_system(
    torus: Torus, ends: Array, final: Array, constraints: FamilyConstraints, levels: Array
) -> tuple[Array, Array, Array]:
    """The matrix and the right-hand side of a Newton step, and the scales of its last two unknowns.

    The unknowns are the first curve, the period and the rotation. The equations are the invariance
    of the curve, the two family constraints, and a phase condition for each angle. Two of them
    follow from the others, as the flow is Hamiltonian, so the system is solved by least squares.
    """
    first, count = torus.curves[0], torus.count
    back = angles(count) - torus.rotation
    unrotate = interpolation(count, back)
    by_curve = np.einsum("ab,bij->aibj", unrotate, final[..., :6]).reshape(6 * count, -1)
    by_rotation = -interpolation(count, back, 1) @ ends
    columns = np.column_stack([(unrotate @ final[..., 6]).ravel(), by_rotation.ravel()])
    scales = 1 / np.linalg.norm(columns, axis=0)
    values, gradients = constraints(first)
    rows = np.stack([*gradients, by_rotation, torus.model.field(0.0, first)]).reshape(4, -1)
    sizes = np.linalg.norm(rows, axis=1)
    matrix = np.block([
        [by_curve - np.eye(6 * count), columns * scales],
        [rows / sizes[:, None], np.zeros((4, 2))],
    ])  # fmt: skip
    residual = first - unrotate @ (ends + final[..., 7])
    return matrix, np.append(residual, np.append(levels - values, [0, 0]) / sizes), scales


def _correct_and_refine(
    torus: Torus, constraints: FamilyConstraints, levels: Array
) -> Torus | None:
    """Correct a torus, and add states to its curves until they are resolved."""
    for count in SETTINGS.curve_points[SETTINGS.curve_points.index(torus.count) :]:
        found = correct_torus(torus.resampled(count), constraints, levels)
        if found is None or found.resolved:
            return found
        torus = found
    return None


def continue_family(
    context: Context,
    seed: Torus,
    constraints: FamilyConstraints,
    levels: Array,
    growth_needed: Callable[[Torus], Array],
) -> tuple[Torus, bool]:
    """Continue a family of tori from a guess until one has the size wanted, or the family ends.

    `growth_needed` gives the factors by which the constraints' levels must still grow. Returns the
    last torus, and whether it has the size wanted.
    """
    step, failures = SETTINGS.initial_step, 0
    (min_step, max_step), (grow, shrink) = SETTINGS.step_limits, SETTINGS.step_factors
    if (torus := _correct_and_refine(seed, constraints, levels)) is None:
        return seed, False
    miss = np.log(growth_needed(torus))
    with context.progress("Growing the torus") as advance:
        for _ in range(SETTINGS.max_continuation_steps):
            if (worst := np.abs(miss).max()) < SETTINGS.size_tolerance:
                return torus, True
            trial = levels * np.exp(miss * min(1.0, step / worst))
            if found := _correct_and_refine(torus, constraints, trial):
                torus, levels, step = found, trial, min(grow * step, max_step)
                miss = np.log(growth_needed(torus))
            else:
                step, failures = min(step, worst) / shrink, failures + 1
                if step < min_step or failures > SETTINGS.max_failures:
                    break
            advance(note=f"{np.exp(-worst):.0%} of its size")
    return torus, False


def correct_trajectory(model: Model, t: Array, states: Array) -> Trajectory:
    """Correct states into a continuous trajectory by multiple shooting. It starts at time zero."""
    nodes = [Node(float(time), state) for time, state in zip(t - t[0], states, strict=True)]
    trajectory = shoot(model, nodes, min_altitude_km=None).trajectory
    for body in model.masses.values():
        if (closest_km := trajectory.closest_km(body.name)) < body.radius_km:
            raise SolverError(
                f"The orbit hits {body.name}: it comes within {closest_km:.5g} km of the centre. "
                "Make it smaller."
            )
    return trajectory


def node_times(period: float, revolutions: float) -> Array:
    """The times of the multiple-shooting nodes over some revolutions."""
    return np.linspace(0, revolutions * period, 1 + int(np.ceil(revolutions * SETTINGS.segments)))

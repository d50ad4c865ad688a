"""The `lissajous` stage: a Lindstedt–Poincaré series, corrected into a true trajectory."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.optimize import brentq

from tubeway import (
    Angle,
    Array,
    Context,
    Figure,
    InputError,
    Model,
    PositiveLength,
    Result,
    SolverError,
    Stage,
    Table,
    Trajectory,
    norm,
    propagate,
)
from tubeway_plugins.models.checks import check_conservative
from tubeway_plugins.orbits.quasi.results import (
    METRICS,
    format_length,
    projections,
    trajectory_metrics,
)
from tubeway_plugins.orbits.quasi.torus import SETTINGS as TORUS
from tubeway_plugins.orbits.quasi.torus import (
    Torus,
    angles,
    continue_family,
    correct_trajectory,
    node_times,
)
from tubeway_plugins.phase_space.modes import linear_modes
from tubeway_plugins.phase_space.series.lindstedt import Series, lindstedt
from tubeway_plugins.phase_space.series.neck import Neck

RADII = np.geomspace(1e-4, 1.2, 160)  # the amplitudes at which convergence is tested, 6% apart


@dataclass(frozen=True)
class LissajousSettings:
    """The tuning of the Lindstedt–Poincaré first guess. Lengths are fractions of γ."""

    convergence_tolerance: float = 1e-4
    """The series converges in practice where it stays this close to the true flow for π units of
    time. It is the test of Koon, Lo, Marsden and Ross, scaled to any system."""
    linear_amplitude: float = 0.02
    """An amplitude at which the linear motion is close enough for Newton's method."""
    max_steps: int = 1000
    """The integrator's steps in that test, so that an arc from a divergent series fails quickly."""


SETTINGS = LissajousSettings()


class Lissajous(Stage[Trajectory]):
    """A Lissajous orbit about L1 or L2, or a halo orbit, from a Lindstedt–Poincaré series.

    Beyond the series' reach a Lissajous orbit is continued numerically, as an invariant torus. In
    another model with a Jacobi constant there is no series, and the torus grows from the point.
    """

    point: Literal["L1", "L2"]
    """The libration point."""
    ay: PositiveLength | None = None
    """The largest |y| on the torus that the orbit fills."""
    az: PositiveLength
    """The largest |z|."""
    halo: Literal["north", "south"] | None = None
    """In place of `ay`: the series of the halo orbit on this branch."""
    revolutions: float = Field(10, gt=0, le=1000)
    """The length of the trajectory, in periods of z."""
    phases: tuple[Angle, Angle] = (Angle(0.0), Angle(0.0))
    """The first values of θ₁ and θ₂ in x = −α cos θ₁ and z = β cos θ₂. A halo has only θ₁."""
    order: int = Field(25, ge=1, le=60)
    """The order of the series."""

    metrics = METRICS | {
        "reach": "How far the series converges toward these amplitudes, as a multiple of them.",
    }
    tables = {
        "series": "The coefficient of αⁱβʲ cos(kθ₁ + mθ₂) in x and z, and of the sine in y.",
        "frequencies": "The coefficient of αⁱβʲ in ω and in ν, or for a halo orbit in ω and Δ.",
        "convergence": "The edge of the series' domain of practical convergence, in α and β.",
    }

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        self.one_of("ay", "halo")
        if self.halo and self.order < 3:
            raise InputError("Halo orbits first appear at order 3. Raise the order.", "order")
        return self

    def check(self, context: Context) -> None:
        model = context.model
        check_conservative(model, "Orbits wind on tori only where the energy is kept")
        if self.halo and not model.is_cr3bp:
            words = "The series is the CR3BP's. In this model, use the stage 'halo'."
            raise InputError(words, "halo")
        offsets = dict(
            zip(("ay", "az"), np.abs(model.libration_point(self.point)[1:3]), strict=True)
        )
        gamma = Neck(context.system, self.point).gamma
        for key, amplitude in ("ay", self.ay), ("az", self.az):
            if amplitude and not 1e-7 * gamma <= amplitude.of(context.model) <= 1.5 * gamma:
                low, high = (format_length(share * gamma, context.system) for share in (1e-7, 1.5))
                raise InputError(f"About {self.point} it must be from {low} to {high}.", key)
            if amplitude and amplitude.of(model) <= offsets[key]:
                offset = format_length(offsets[key], context.system)
                raise InputError(
                    f"This model moves {self.point} itself by {offset}. Give more.", key
                )

    def run(self, context: Context) -> Result:
        model, neck = context.model, Neck(context.system, self.point)
        if not model.is_cr3bp:
            path, rates = self._on_torus(context, self._linear_torus(model, neck.gamma))
            return Result(
                path, trajectory_metrics(path, rates), figures=lambda: projections(path, self.point)
            )
        with context.progress("Lindstedt–Poincaré series", self.order) as advance:
            series = lindstedt(neck, self.order, bool(self.halo), advance)
        solve = self._halo if self.halo else self._lissajous
        trajectory, frequencies, amplitudes, reach = solve(context, series)
        tables = _coefficients(series) | {"convergence": _convergence_domain(model, series)}
        metrics = trajectory_metrics(trajectory, frequencies) | {"reach": reach}

        def figures() -> Iterator[Figure]:
            yield from projections(trajectory, self.point)
            yield _domain_figure(model, series, self.order, amplitudes)

        return Result(trajectory, metrics, tables, figures)

    def _lissajous(
        self, context: Context, series: Series
    ) -> tuple[Trajectory, Array, Array, float]:
        """Seed a torus from the series, within its domain of convergence, and continue it.

        Returns the trajectory, its frequencies, the amplitudes (α, β) and the metric `reach`.
        """
        model, neck, wanted = context.model, series.neck, self._amplitudes(context.model)
        linear = wanted / neck.gamma / [series.harmonics[1, 0, 1].sum(), 1]
        reach = _convergence_radius(model, series, lambda r: r * linear / norm(linear)) / norm(
            linear
        )
        alpha, beta = min(1.0, reach) * linear
        omega, nu = series.rates(alpha, beta)
        t = 2 * np.pi / nu * np.arange(TORUS.segments)[:, None] / TORUS.segments
        curves = series.states(alpha, beta, angles(TORUS.curve_points[0]) + omega * t, nu * t)
        seed = Torus(model, curves, 2 * np.pi / nu, 2 * np.pi * (omega / nu - 1))
        return *self._on_torus(context, seed), linear, float(reach)

    def _amplitudes(self, model: Model) -> Array:
        assert self.ay
        return np.array([self.ay.of(model), self.az.of(model)])

    def _linear_torus(self, model: Model, gamma: float) -> Torus:
        """A small torus of the wanted shape, from the two oscillations about the point."""
        point, (planar, vertical, *_) = (
            model.libration_point(self.point),
            linear_modes(model, self.point),
        )
        amplitudes = self._amplitudes(model) - np.abs(point[1:3])
        ay, az = amplitudes * min(1.0, SETTINGS.linear_amplitude * gamma / amplitudes.max())
        period = 2 * np.pi / vertical.frequency
        t = period * np.arange(TORUS.segments)[:, None] / TORUS.segments
        around = planar.at(t + angles(TORUS.curve_points[0]) / planar.frequency) / abs(
            planar.vector[1]
        )
        curves = point - ay * around + az * vertical.at(t)
        return Torus(model, curves, period, planar.frequency * period - 2 * np.pi)

    def _on_torus(self, context: Context, seed: Torus) -> tuple[Trajectory, Array]:
        """The trajectory, and its two frequencies, on the torus that grows from a seed."""
        model, wanted = context.model, self._amplitudes(context.model)
        point = model.libration_point(self.point)
        offsets = np.abs(point[1:3])

        def size(torus: Torus) -> Array:
            return np.abs(torus.surface()[..., 1:3]).max(axis=(0, 1))

        def constraints(curve: Array) -> tuple[Array, Array]:
            return _first_harmonics(curve - point * [0, 0, 1, 0, 0, 0])

        def growth_needed(torus: Torus) -> Array:
            return (wanted - offsets) / (size(torus) - offsets)

        torus, done = continue_family(
            context, seed, constraints, constraints(seed.curves[0])[0], growth_needed
        )
        if not done:
            ay, az = (format_length(length, context.system) for length in size(torus))
            raise SolverError(
                f"On the way to this Lissajous orbit, the last that was found has ay = {ay} and "
                f"az = {az}. Wide, flat ones give way to halo and quasi-halo orbits: lower ay."
            )
        omega, nu = (2 * np.pi + np.array([torus.rotation, 0])) / torus.period
        start = self.phases[1].value / nu
        t = start + node_times(torus.period, self.revolutions)
        states = torus.states(self.phases[0].value - omega * start, t)
        return correct_trajectory(model, t, states), np.array([omega, nu])

    def _halo(self, context: Context, series: Series) -> tuple[Trajectory, Array, Array, float]:
        """Solve the halo series for `az`, and correct it. Returns the same as `_lissajous`."""
        model, wanted = context.model, self.az.of(context.model)

        def heights(beta: float) -> Array:
            return series.states(series.halo_alpha(beta), beta, angles(2), 0.0)[:, 2]

        edge = _convergence_radius(
            model, series, lambda beta: np.array([series.halo_alpha(beta), beta])
        )
        if not wanted < (max_az := np.abs(heights(edge)).max() if edge else 0.0):
            raise SolverError(
                f"The halo series of order {self.order} converges only to az = "
                f"{format_length(max_az, context.system)}. "
                "Raise the order, or use the stage 'halo'."
            )
        beta = brentq(lambda beta: np.abs(heights(beta)).max() - wanted, 0.0, edge)
        beta *= np.sign(heights(beta).sum()) * (1 if self.halo == "north" else -1)
        alpha = series.halo_alpha(beta)
        omega = series.rates(alpha, beta)[0]
        t = node_times(2 * np.pi / omega, self.revolutions)
        states = series.states(alpha, beta, self.phases[0].value + omega * t, 0.0)
        return (
            correct_trajectory(model, t, states),
            np.full(2, omega),
            np.abs([alpha, beta]),
            max_az / wanted,
        )


def _first_harmonics(curve: Array) -> tuple[Array, Array]:
    """Proxies for α and β on the curve θ₂ = 0, with gradients: y's first harmonic and z's mean."""
    weights = np.zeros((2, *curve.shape))
    weights[0, :, 1], weights[1, :, 2] = 2 * np.sin(angles(len(curve))), 1.0
    return np.tensordot(weights, curve) / len(curve), weights / len(curve)


def _convergence_radius(
    model: Model, series: Series, amplitudes: Callable[[float], Array]
) -> float:
    """The series' radius of practical convergence along a path of amplitudes, by bisection."""

    def converges(radius: float) -> bool:
        alpha, beta = amplitudes(radius)
        phases = np.multiply.outer(series.rates(alpha, beta), [[0.0], [np.pi]])
        start, end = series.states(alpha, beta, *(phases + [[[0, 2, 4]], [[0, 1, 2]]]))
        miss = propagate(model, start, 0.0, np.pi, max_steps=SETTINGS.max_steps).states - end
        return bool(norm(miss[:, :3]).max() < SETTINGS.convergence_tolerance * series.neck.gamma)

    good = bisect_left(RADII, True, key=lambda radius: not converges(radius))
    return float(RADII[good - 1]) if good else 0.0 if series.halo else float(RADII[0])


def _convergence_domain(model: Model, series: Series) -> Table:
    if series.halo:
        edge = _convergence_radius(
            model, series, lambda beta: np.array([series.halo_alpha(beta), beta])
        )
        rows = [(series.halo_alpha(beta), beta) for beta in np.linspace(0, edge, 20 * (edge > 0))]
    else:
        directions = np.linspace(0, np.pi / 2, 19)
        rays = np.column_stack([np.cos(directions) / 3, np.sin(directions)])
        rows = [ray * _convergence_radius(model, series, ray.__mul__) for ray in rays]
    return Table(dict(zip(("alpha", "beta"), np.reshape(rows, (-1, 2)).T, strict=True)))


def _coefficients(series: Series) -> dict[str, Table]:
    i, j, axis, k, m = present = np.nonzero(series.harmonics)
    terms = {"axis": np.array(list("xyz"))[axis], "i": i, "j": 2 * j + (axis == 2), "k": k}
    terms |= {"m": m - series.harmonics.shape[-1] // 2, "coefficient": series.harmonics[present]}
    i, j = np.nonzero(series.frequencies.any(axis=-1))
    names = ("omega", "delta" if series.halo else "nu")
    rates = dict(zip(names, series.frequencies[i, j].T, strict=True))
    notes = {"mu": series.neck.system.mu, "gamma": series.neck.gamma}
    return {
        "series": Table(terms, notes),
        "frequencies": Table({"i": i, "j": 2 * j} | rates, notes),
    }


def _domain_figure(model: Model, series: Series, order: int, amplitudes: Array) -> Figure:
    figure = Figure("The series' domain of practical convergence", "α (in γ)", "β (in γ)")
    for lower in [order, *(n for n in (15, 5) if n < order)]:
        own = lindstedt(series.neck, lower, series.halo, lambda: None) if lower < order else series
        edge = _convergence_domain(model, own)
        figure.line(np.column_stack([edge["alpha"], edge["beta"]]), f"order {lower}")
    return figure.points(amplitudes[None], "this orbit", size=9)

"""Lindstedt–Poincaré series for the Lissajous and halo orbits about L1 and L2.

Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and Space Mission Design",
§6.9. In local units x, y and z/β are double series in α and β², whose coefficients are sums of
cosines (of sines, for y) of kθ₁ + mθ₂. Derivatives are taken on those harmonics, and products on a
grid of the angles. A halo orbit has one angle, and the term Δz in its third equation, which
vanishes where α and β belong together.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tubeway import Array
from tubeway_plugins.phase_space.series.neck import Neck


@dataclass(frozen=True, eq=False)
class Series:
    """Coefficients of αⁱβ²ʲ, along the axes i and j.

    `harmonics[i, j, axis, k, m]` counts k from zero and m from −M to M. `frequencies[i, j]` holds
    the rates of θ₁ and θ₂, and for a halo orbit the second is Δ instead.
    """

    neck: Neck
    harmonics: Array
    frequencies: Array

    @property
    def halo(self) -> bool:
        return self.harmonics.shape[-1] == 1

    def _evaluate(self, coefficients: Array, alpha: float, beta: float) -> Array:
        i, j = map(np.arange, coefficients.shape[:2])
        return np.tensordot(np.outer(alpha**i, beta ** (2 * j)), coefficients)

    def rates(self, alpha: float, beta: float) -> Array:
        """The rates of θ₁ and θ₂."""
        return self._evaluate(self.frequencies, alpha, beta) * [1, not self.halo]

    def states(self, alpha: float, beta: float, first: ArrayLike, second: ArrayLike) -> Array:
        """The rotating states at angles θ₁ and θ₂, which broadcast together."""
        terms = (
            self._evaluate(self.harmonics, alpha, beta) * np.array([1, -1j, beta])[:, None, None]
        )
        k, m = np.arange(terms.shape[1]), np.arange(terms.shape[2]) - terms.shape[2] // 2
        omega, nu = self.rates(alpha, beta)
        terms = np.concatenate([terms, 1j * np.add.outer(omega * k, nu * m) * terms])
        first, second = np.broadcast_arrays(first, second)
        inner = np.tensordot(np.exp(1j * np.multiply.outer(first, k)), terms, (-1, 1))
        local = (inner * np.exp(1j * np.multiply.outer(second, m))[..., None, :]).sum(axis=-1).real
        return self.neck.state + self.neck.gamma * local

    def halo_alpha(self, beta: float) -> float:
        """The least α at which Δ vanishes, or NaN."""
        in_alpha_squared = self.frequencies[::2, :, 1] @ beta ** (
            2 * np.arange(len(self.frequencies[0]))
        )
        roots = np.roots(in_alpha_squared[::-1])
        return float(np.sqrt(min(roots[(roots.imag == 0) & (roots.real > 0)].real, default=np.nan)))


class AngleGrid:
    """Transforms between harmonics and values on a grid of (θ₁, θ₂).

    The grid covers a quarter of the torus, and the orbits' symmetries give the rest.
    """

    def __init__(self, order: int, halo: bool) -> None:
        angles, self.halo = np.pi * (np.arange(order + 1) + 0.5) / (order + 1), halo
        self.k = np.arange(order + 1)[:, None]
        self.m = np.zeros(1, int) if halo else np.arange(-order, order + 1)
        self.first = np.exp(1j * np.outer(angles, self.k))
        self.second = np.exp(1j * np.outer(self.m, angles[: 1 if halo else None]))
        self.phase = np.array([1, -1j, 1])[:, None, None]  # y is a sum of sines

    def values(self, harmonics: Array) -> Array:
        """Sum the harmonics of x, y and z on the grid."""
        return (self.phase * (self.first @ harmonics @ self.second)).real

    def harmonics(self, values: Array, i: int, j: int) -> Array:
        """The inverse of `values`, keeping only the harmonics that a term in αⁱβ²ʲ can have."""
        sums = (self.phase * (self.first.T @ values @ self.second.T)).real / values[0].size
        beta = 2 * j + np.array([0, 0, 1])[:, None, None]
        max_k, max_m = (i + beta, 0 * beta) if self.halo else (i, beta)
        possible = (self.k <= max_k) & (np.abs(self.m) <= max_m)
        possible &= ((self.k - max_k) % 2 == 0) & ((self.m - max_m) % 2 == 0)
        return sums * possible * np.where(self.k > 0, 2, 1)


def _cauchy_term(f: Array, g: Array, i: int, j: int) -> Array:
    """The coefficient of αⁱβ²ʲ in the product of two series."""
    return np.einsum("ij...,ij...->...", f[: i + 1, : j + 1], g[i::-1, j::-1])


def lindstedt(neck: Neck, order: int, halo: bool, advance: Callable[[], None]) -> Series:
    """Compute the Lindstedt–Poincaré series to an order. `advance` is called after each order.

    At each order the lower terms force the linearised equations, which are solved harmonic by
    harmonic. At the resonant harmonic the amplitude is held, and a correction of the frequency
    removes the secular term. Gravity's r⁻³ is expanded by the recurrence for a power of a series.
    """
    angles, (masses, body_x), c2 = AngleGrid(order, halo), neck.bodies, neck.c(2)
    k, m, (_, planar, vertical) = angles.k, angles.m, neck.rates
    shape, grid, middle = (order + 1, order // 2 + 1), angles.first.shape[:1], len(m) // 2
    grid += angles.second.shape[1:]
    degrees = np.add.outer(np.arange(shape[0]), 2 * np.arange(shape[1]))[..., None, None, None]

    position, velocity = np.zeros((2, *shape, 3, len(k), len(m)))  # the harmonics of x, y and z/β
    frequencies, rate = np.zeros((*shape, 2)), np.zeros((*shape, 1, len(k), len(m)))
    sign = np.array([-1, 1, -1])[:, None, None]  # of the derivatives of cos, sin and cos
    values = np.zeros((*shape, 3, *grid))
    squared, inverse_cube, graded = np.zeros((3, *shape, 2, *grid))  # r² and r⁻³ from each body
    masses, body_x = masses[:, None, None], body_x[:, None, None]
    squared[0, 0], inverse_cube[0, 0] = body_x**2, np.abs(body_x) ** -3
    gravity_factor = np.zeros((*shape, 1, *grid))  # Σ mass/r³
    gravity_factor[0, 0] = c2

    def set_frequencies(i: int, j: int, omega: float, nu: float) -> None:
        frequencies[i, j], rate[i, j] = (omega, nu), k * omega + m * nu

    def update_products(i: int, j: int) -> None:
        """Update the velocity, r² and r⁻³ at αⁱβ²ʲ, after a change of the position there."""
        values[i, j] = angles.values(position[i, j])
        velocity[i, j] = sign * _cauchy_term(rate, position, i, j)
        if n := i + 2 * j:
            radius = _cauchy_term(values[:, :, :2], values[:, :, :2], i, j).sum(axis=0)
            radius += _cauchy_term(values[:, :, 2], values[:, :, 2], i, j - 1) if j else 0.0
            squared[i, j], inverse_cube[i, j], graded[i, j] = (
                radius - 2 * body_x * values[i, j, 0],
                0,
                0,
            )
            # From r² d(r⁻³) = −(3/2) r⁻³ d(r²), where d multiplies each term by its degree.
            numerator = _cauchy_term(squared, graded, i, j) / (2 * n) - 1.5 * _cauchy_term(
                squared, inverse_cube, i, j
            )
            inverse_cube[i, j] = numerator / body_x**2
            graded[i, j], gravity_factor[i, j] = (
                degrees[i, j] * inverse_cube[i, j],
                (masses * inverse_cube[i, j]).sum(0),
            )

    def residual(i: int, j: int) -> Array:
        """The forces less the accelerations, with the unknown terms still zero."""
        update_products(i, j)
        gravity = -_cauchy_term(gravity_factor, values, i, j)
        gravity[0] += (masses * body_x * inverse_cube[i, j]).sum(axis=0)
        forces = angles.harmonics(gravity, i, j) + sign * _cauchy_term(rate, velocity, i, j)
        forces[0] += 2 * velocity[i, j, 1]
        forces[1] -= 2 * velocity[i, j, 0]
        return forces

    kappa = (planar**2 + 1 + 2 * c2) / (2 * planar)
    set_frequencies(0, 0, planar, c2 - planar**2 if halo else vertical)
    linear_z = (1, 0) if halo else (0, [middle - 1, middle + 1])  # the harmonic of the linear z
    position[0, 0, 2][linear_z] = 1.0 if halo else 0.5
    position[1, 0, :2, 1, middle] = -1.0, kappa
    update_products(0, 0)

    w = rate[0, 0, 0]
    xx, xy, yy, zz = -w * w - 1 - 2 * c2, -2 * w, c2 - 1 - w * w, c2 - w * w
    zz = zz - frequencies[0, 0, 1] if halo else zz
    determinant = xx * yy - xy * xy
    determinant[1, middle] = zz[linear_z] = np.inf
    # At the linear harmonic x stays as it is, and the unknowns are y and the frequency.
    by_y = [xy[1, middle], yy[1, middle]]
    resonant = np.column_stack([by_y, [2 * (planar - kappa), 2 * (1 - kappa * planar)]])

    def solve_in_plane(n: int) -> None:
        """The terms of degree n in x and y, and the corrections of ω."""
        for j in range(n // 2 + 1):
            if (i := n - 2 * j) + j > 1 or j:
                fx, fy, _ = forces = residual(i, j)
                position[i, j, :2] = np.array([yy * fx - xy * fy, xx * fy - xy * fx]) / determinant
                if i % 2:
                    solved = np.linalg.solve(resonant, forces[:2, 1, middle])
                    position[i, j, 1, 1, middle] = solved[0]
                    set_frequencies(i - 1, j, solved[1], 0.0)
        for j in range(n // 2 + 1):
            update_products(n - 2 * j, j)

    def solve_out_of_plane(n: int) -> None:
        """The terms of degree n in z, and the corrections of ν or Δ."""
        for j in range((n - 1) // 2 + 1 if n > 1 else 0):  # z is one degree ahead of z/β
            i = n - 1 - 2 * j
            fz = residual(i, j)[2]
            fz += _cauchy_term(frequencies[:, :, 1], position[:, :, 2], i, j) if halo else 0.0
            position[i, j, 2] = fz / zz
            second = -fz[linear_z].sum() / (1.0 if halo else 2 * vertical)
            set_frequencies(i, j, frequencies[i, j, 0], second)
            update_products(i, j)

    for n in range(1, order + 1):
        solve_in_plane(n)
        solve_out_of_plane(n)
        advance()
    return Series(neck, position, frequencies)

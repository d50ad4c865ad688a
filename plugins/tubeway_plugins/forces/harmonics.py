"""The gradient of a series of spherical harmonics, with no singularity at the poles.

Cunningham's recursion (Montenbruck and Gill, "Satellite Orbits", §3.2.4 and 3.2.5), normalised.
A solid harmonic of degree n and order m is written as Q[n − m, m] · ((x + iy)/r²)^m / r, so that
one real recursion in z/r² and 1/r² serves the cosine and the sine alike. Lengths are in reference
radii, and accelerations in GM over the square of that radius.
"""

from functools import cache, cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np

from tubeway import Array, Terms
from tubeway_plugins.forces.terms import squared, total

# Of the gravity at the surface. A degree whose acceleration stays below this is left out of a
# flight: at the Earth it moves a spacecraft by under a millimetre in a day.
NEGLIGIBLE = 1e-14
# The same for `evaluated`, where what is left out must be lost in the rounding of even a distant
# body's gravity. A jump there would look like a force that has no potential.
BELOW_ROUNDING = 1e-22
COMPILED = bool(find_spec("llvmlite"))
ROWS, POINTS = 12, 260  # of the recursion that are held at once, so that they stay in the cache


class Series:
    """A field without its central term, from fully normalised coefficients by degree and order."""

    def __init__(self, cosines: Array, sines: Array) -> None:
        self.degree, self.order = len(cosines) - 1, cosines.shape[1] - 1
        self._factors, scales = _recursion(self.degree + 2, self.order + 2)
        self._gradient = _gradient(cosines, sines)
        self._weights = self._gradient * scales.T[:, None, :]
        n = np.arange(self.degree + 1)
        largest = self._largest = (n + 1) * np.sqrt(
            (2 * n + 1) * (cosines**2 + sines**2).sum(axis=1)
        )
        self.core = (largest[1:] ** (1 / n[1:])).max()
        """The distance within which a term may outweigh the central one: the series is useless."""

    def reaches(self, negligible: float) -> Array:
        """For each degree, the distance beyond which every higher one is `negligible`."""
        ranges = (self._largest / negligible) ** (1 / (np.arange(self.degree + 1) + 2))
        return np.append(np.maximum.accumulate(ranges[:0:-1])[::-1], 0.0)

    @cached_property
    def components(self) -> list["Series"]:
        """The three components of the acceleration, each as the potential of another series.

        The accelerations of those are the rows of this one's gravity gradient.
        """
        orders, _, rows = self._gradient.shape
        by_degree = np.zeros((6, rows, orders))
        for m in range(orders):
            by_degree[:, m:, m] = self._gradient[m, :, : rows - m]
        components = [Series(by_degree[axis], by_degree[3 + axis]) for axis in range(3)]
        for component in components:
            component.core = 0.0
        return components

    @cache  # noqa: B019 (a series lives as long as the code that is compiled for it)
    def packed(self, negligible: float = NEGLIGIBLE) -> Array:
        """All that compiled code needs: the degree, the order and the `reaches`, and then, by
        order and by degree less order, each harmonic's six weights and the factor of the next.
        """
        factors = np.roll(self._factors, -1, axis=0).T[:, None, :]
        terms = np.concatenate([self._weights, factors], axis=1).transpose(0, 2, 1)
        return np.concatenate([[self.degree, self.order], self.reaches(negligible), terms.ravel()])

    def expanded(self, position: Terms) -> list[Any]:
        """The acceleration term by term, as symbols need it."""
        square = squared(position)
        inverse = square**-1.0
        x, y, z = (coordinate * inverse for coordinate in position)
        parts: list[list[Any]] = [[0.0], [0.0], [0.0]]
        turns = [1.0, 0.0]
        for m in range(self.order + 2):
            q = [1.0, self._factors.item(1, m) * z]
            for j in range(2, self.degree + 2 - m):
                q.append(self._factors.item(j, m) * (z * q[-1]) - inverse * q[-2])
            for row, weights in enumerate(self._weights[m, :, : self.degree + 2 - m].tolist()):
                if any(weights) and (m or row < 3):
                    column = total(w * term for w, term in zip(weights, q, strict=False) if w)
                    parts[row % 3].append(column * turns[row // 3])
            cos, sin = turns
            turns = [x * cos - y * sin, x * sin + y * cos] if m else [x, y]
        return [total(part) * square**-0.5 for part in parts]

    def evaluated(self, points: Array) -> Array:
        """The accelerations at 3 × n points, to the degree that counts at the nearest of them.

        NumPy is ten times as slow as the compiled sum, but takes complex steps and needs no LLVM.
        """
        if COMPILED and not np.iscomplexobj(points):
            from tubeway_plugins.integrators.picard.harmonics import summed

            return summed(self.packed(BELOW_ROUNDING), points)
        found = np.empty_like(points)
        for first in range(0, points.shape[1], POINTS):
            found[:, first : first + POINTS] = self._sum_with_numpy(
                points[:, first : first + POINTS]
            )
        return found

    def _sum_with_numpy(self, points: Array) -> Array:
        inverse = 1 / (points * points).sum(axis=0)
        size = int((self.reaches(BELOW_ROUNDING) > np.fmax.reduce(inverse.real) ** -0.5).sum()) + 2
        if size <= 2:
            return np.zeros_like(points)
        (x, y, z), orders = points * inverse, min(size, self.order + 2)
        factors, weights, kind = self._factors, self._weights, points.dtype
        sums = np.zeros((orders, 6, len(z)), kind)
        q = np.empty((ROWS + 2, orders, len(z)), kind)
        q[0], q[1] = -1 / inverse, 0.0  # from which the recursion gives 1 for its first row
        inverses, spare = np.empty((2, *q.shape[1:]), kind)
        inverses[:] = inverse  # NumPy is quicker on a block than on its rows
        for first in range(0, size, ROWS):
            count, width = min(ROWS, size - first), min(orders, size - first)
            block, scale, behind = q[: count + 2, :width], inverses[:width], spare[:width]
            np.einsum("jm,p->jmp", factors[first : first + count, :width], z, out=block[2:])
            rows = list(block)
            for older, old, new in zip(rows, rows[1:], rows[2:], strict=False):
                new *= old
                new -= np.multiply(scale, older, out=behind)
            sums[:width] += weights[:width, :, first : first + count] @ block[2:].transpose(1, 0, 2)
            block[:2] = block[-2:]
        summed = np.einsum(
            "mkap,kmp->ap", sums.reshape(orders, 2, 3, -1), _complex_powers(x, y, orders)
        )
        return summed * np.sqrt(inverse)


def _complex_powers(x: Array, y: Array, count: int) -> Array:
    """The real and the imaginary parts of the first powers of x + iy."""
    if np.iscomplexobj(x):  # the tiny steps of complex-step differentiation must be kept apart
        parts = [(np.ones_like(x), np.zeros_like(x))]
        for _ in range(count - 1):
            cos, sin = parts[-1]
            parts.append((x * cos - y * sin, x * sin + y * cos))
        return np.array(parts).transpose(1, 0, 2)
    powers = np.ones((count, len(x)), complex)
    powers[1:] = x + 1j * y
    np.cumprod(powers, axis=0, out=powers)
    return np.array([powers.real, powers.imag])


def _recursion(rows: int, orders: int) -> tuple[Array, Array]:
    """The factors f of Q[j] = f[j] · z/r² · Q[j − 1] − Q[j − 2]/r², from Q[0] = 1, by j and order.

    Each Q is a normalised harmonic over a scale, which is given too.
    """
    m = np.arange(orders, dtype=float)
    factors, scales = np.zeros((rows, orders)), np.ones((rows, orders))
    scales[:2, 1:] = np.sqrt(2 * np.cumprod((2 * m[1:] + 1) / (2 * m[1:])))
    for j in range(1, rows):
        n = m + j
        if j > 1:
            ratio = (2 * n + 1) * ((n - 1) ** 2 - m**2) / ((2 * n - 3) * (n**2 - m**2))
            scales[j] = scales[j - 2] * np.sqrt(ratio)
        factors[j] = np.sqrt((4 * n**2 - 1) / (n**2 - m**2)) * scales[j - 1] / scales[j]
    return factors, scales


def _gradient(cosines: Array, sines: Array) -> Array:
    """The gradient as a sum of the harmonics of one degree more: their weights.

    They are by order; then for x, y and z of the cosine and of the sine; then by degree less order.
    """
    rows, orders = cosines.shape
    weights = np.zeros((orders + 1, 6, rows + 1))
    for m in range(orders):
        n = np.arange(max(m, 1), rows)
        c, s, j, zero = cosines[n, m], sines[n, m] * (m > 0), n - m, np.zeros(len(n))
        share = (2 * n + 1) / (2 * n + 3)
        up = np.sqrt(share * (n + m + 1) * (n + m + 2) / (4 if m else 2))
        weights[m + 1][:, j] += up * np.array([-c, s, zero, -s, -c, zero])
        level = np.sqrt(share * (n + m + 1) * (j + 1))
        weights[m][:, j + 1] += level * np.array([zero, zero, -c, zero, zero, -s])
        if m:
            down = np.sqrt(share * (j + 1) * (j + 2) / (4 if m > 1 else 2))
            weights[m - 1][:, j + 2] += down * np.array([c, s, zero, s, -c, zero])
    return weights

"""Polynomials in several variables, as arrays of coefficients.

Monomials are ordered by degree, and within a degree by falling powers of the first variable, then
of the second, and so on. A second axis, if there is one, holds several polynomials side by side.
"""

from functools import cache
from math import comb

import numpy as np
import scipy

from tubeway import Array

WORKSPACE = 400_000  # values of monomials held at once, few enough to stay in the cache


def span(variables: int, degree: int) -> slice:
    """The slice of a coefficient array that holds the monomials of one degree."""
    return slice(comb(degree + variables - 1, variables), comb(degree + variables, variables))


def degree_of(variables: int, polynomial: Array) -> int:
    """The highest degree that an array of coefficients has room for."""
    return next(n for n in range(len(polynomial)) if span(variables, n).stop >= len(polynomial))


@cache
def _monomial_recurrence(variables: int, degree: int) -> list[tuple[int, slice, slice]]:
    """Steps (variable, source, target) that build every monomial up to a degree.

    The monomials in `target` are that variable times those in `source`, of the degree before.
    """
    steps, filled = [], 1
    for n in range(1, degree + 1):
        end = span(variables, n - 1).stop
        for variable in range(variables):
            count = comb(n + variables - variable - 2, n - 1)
            steps.append((variable, slice(end - count, end), slice(filled, filled + count)))
            filled += count
    return steps


@cache
def exponents(variables: int, degree: int) -> Array:
    """The exponents of every monomial up to a degree, one in each row."""
    powers = np.zeros((span(variables, degree).stop, variables), int)
    for variable, source, target in _monomial_recurrence(variables, degree):
        powers[target] = powers[source]
        powers[target, variable] += 1
    return powers


def monomials(points: Array, degree: int) -> Array:
    """The value of every monomial up to a degree, with a column for each row of `points`."""
    coordinates = np.ascontiguousarray(points.T)
    values = np.empty((span(len(coordinates), degree).stop, len(points)))
    values[0] = 1.0
    for variable, source, target in _monomial_recurrence(len(coordinates), degree):
        np.multiply(values[source], coordinates[variable], out=values[target])
    return values


def evaluate(polynomial: Array, points: Array) -> Array:
    """The values at points whose coordinates lie along the last axis."""
    variables, batch = points.shape[-1], max(WORKSPACE // len(polynomial), 64)
    rows, degree = points.reshape(-1, variables), degree_of(variables, polynomial)
    values = np.empty((len(rows), *polynomial.shape[1:]))
    for start in range(0, len(rows), batch):
        part = slice(start, start + batch)
        values[part] = monomials(rows[part], degree).T @ polynomial
    return values.reshape(points.shape[:-1] + polynomial.shape[1:])


def homogeneous(polynomials: Array, points: Array) -> Array:
    """The values at rows of points, degree by degree along a new second axis."""
    variables, batch = points.shape[1], max(WORKSPACE // len(polynomials), 64)
    degree = degree_of(variables, polynomials)
    parts = np.empty((len(points), degree + 1, polynomials.shape[1]))
    for start in range(0, len(points), batch):
        values = monomials(points[start : start + batch], degree)
        for n in range(degree + 1):
            terms = span(variables, n)
            parts[start : start + batch, n] = values[terms].T @ polynomials[terms]
    return parts


def gradient(variables: int, polynomial: Array) -> Array:
    """The partial derivatives of one polynomial, side by side."""
    powers = exponents(variables, degree_of(variables, polynomial))
    # Dividing by a variable keeps the order of the monomials that have it.
    return np.column_stack([(polynomial * power)[power > 0] for power in powers.T])


class Algebra:
    """Products and Poisson brackets in (q₁, q₂, q₃, p₁, p₂, p₃), truncated at `order`.

    A monomial's exponents are the digits of its key, so that multiplying monomials adds their keys,
    and one table gives the place of a key within its degree.
    """

    def __init__(self, order: int) -> None:
        self.order, self.powers = order, exponents(6, order)
        self.digits = np.array([0, *(order + 1) ** np.arange(5)])
        self.keys = self.powers @ self.digits
        top = self.keys[span(6, order)]
        self.indices = np.zeros(top.max() + 1, np.int32)
        self.indices[top] = np.arange(len(top))

    def product(self, f: Array, m: int, g: Array, n: int) -> Array:
        """The product of homogeneous polynomials of degrees `m` and `n`."""
        indices = self.indices[np.add.outer(self.keys[span(6, m)], self.keys[span(6, n)])]
        return np.bincount(indices.ravel(), np.outer(f, g).ravel())

    def brackets(self, m: int, g: Array, n: int) -> list["scipy.sparse.csc_array"]:
        """Three matrices whose sum maps f of degree `m` to {f, g}, for g of degree `n`."""
        present = np.flatnonzero(g)
        a, b = self.powers[span(6, m)], self.powers[span(6, n)][present]
        keys = np.add.outer(self.keys[span(6, m)], self.keys[span(6, n)][present])
        columns = np.arange(len(a) + 1, dtype=np.int32) * np.int32(len(b))
        shape, parts = (comb(m + n + 3, 5), len(a)), []
        for q, p in [(0, 3), (1, 4), (2, 5)]:
            weights = a[:, [q, p]] @ (b[:, [p, q]].T * g[present] * [[1], [-1]])
            # A key with a negative digit has no weight, so it may point anywhere in range.
            rows = self.indices.take(keys - self.digits[q] - self.digits[p], mode="clip")
            np.minimum(rows, shape[0] - 1, out=rows)
            parts.append(scipy.sparse.csc_array((weights.ravel(), rows.ravel(), columns), shape))
        return parts

    def transform(self, f: Array, g: Array, n: int) -> None:
        """Replace the columns of f by their Lie series, f + {f, g} + {{f, g}, g}/2! + …"""
        order = degree_of(6, f)
        terms: dict[int, list[Array]] = {}
        for m in range(1, order + 1):
            # The terms of degree m, by the number of brackets that made them.
            stack = np.stack([f[span(6, m)], *terms.pop(m, ())], axis=1)
            f[span(6, m)] = stack.sum(axis=1)
            if m + n - 2 <= order:
                flat = stack.reshape(len(stack), -1)
                first, second, third = (part @ flat for part in self.brackets(m, g, n))
                made = (first + second + third).reshape(-1, *stack.shape[1:])
                terms[m + n - 2] = [made[:, k] / (k + 1) for k in range(made.shape[1])]

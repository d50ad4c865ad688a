"""The array type, and the few vector operations that everything uses."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
"""A NumPy array of any shape and type, for annotations."""


def norm(vectors: Array) -> Array:
    """The Euclidean length of each vector along the last axis."""
    return np.sqrt(np.vecdot(vectors, vectors))


def unit(vectors: Array) -> Array:
    """The unit vector of each vector along the last axis."""
    return vectors / norm(vectors)[..., None]


def hermite_cubics(t: Array, values: Array, rates: Array) -> tuple[Array, Array, Array]:
    """The cubic Hermite polynomial of each column on each step between the rows.

    It gives the coefficients of s, s² and s³, where s runs from 0 to 1 over the step. The constant
    term is the row at the step's start.
    """
    step, rise = np.diff(t)[:, None], np.diff(values, axis=0)
    first, last = rates[:-1] * step, rates[1:] * step
    return first, 3 * rise - 2 * first - last, first + last - 2 * rise


def extremes(t: Array, values: Array, rates: Array) -> tuple[Array, Array]:
    """The least and the greatest of each column, on the `hermite_cubics` between the rows.

    A step has an interior extremum where the rate changes sign between its ends.
    """
    linear, square, cube = hermite_cubics(t, values, rates)
    root = np.copysign(np.sqrt(np.abs(square**2 - 3 * linear * cube)), linear) - square
    turns = (rates[:-1] * rates[1:] < 0) & (linear != 0)
    s = np.divide(linear, root, out=np.zeros_like(linear), where=turns)
    every = np.concatenate([values, values[:-1] + s * (linear + s * (square + s * cube))])
    return every.min(axis=0), every.max(axis=0)

"""Curves on a surface of section, as polylines: where they cross, and what they enclose."""

from functools import reduce

import numpy as np
import shapely

from tubeway import Array


def crossings(first: Array, second: Array) -> tuple[Array, Array]:
    """Where two curves cross, as a fractional row number of each. A row of NaN is a gap."""
    a, b = (np.stack([curve[:-1], curve[1:]], axis=1) for curve in (first, second))
    rows_a, rows_b = (np.flatnonzero(np.isfinite(ends).all(axis=(1, 2))) for ends in (a, b))
    tree = shapely.STRtree(shapely.linestrings(b[rows_b]))
    i, j = tree.query(shapely.linestrings(a[rows_a]), predicate="crosses")
    i, j = rows_a[i], rows_b[j]
    matrices = np.stack([a[i, 1] - a[i, 0], b[j, 0] - b[j, 1]], axis=-1)
    shares = (np.linalg.pinv(matrices) @ (b[j, 0] - a[i, 0])[..., None])[..., 0]
    return i + shares[:, 0], j + shares[:, 1]


def at_rows(values: Array, rows: Array) -> Array:
    """The values at fractional row numbers."""
    return np.interp(rows, np.arange(len(values)), values)


def signed_area(outline: Array) -> float:
    """Positive for an outline that runs anticlockwise."""
    x, y = (outline - outline[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def enclosed(outlines: list[Array]) -> shapely.Geometry:
    """What lies within an odd number of some closed curves."""
    insides = (shapely.make_valid(shapely.Polygon(outline)).buffer(0) for outline in outlines)
    return reduce(shapely.symmetric_difference, insides, shapely.Polygon())

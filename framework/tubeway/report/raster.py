"""Images of grids and of dense clouds of points, as paletted PNG files."""

import base64
import struct
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from tubeway.report.theme import VIRIDIS, rgb
from tubeway.space.arrays import Array

SHADES = 255
"""Colours in a picture's palette. One more entry, the first, is clear."""


def ramp() -> Array:
    """The continuous colour scale, as `SHADES` rows of red, green and blue."""
    stops = np.array([rgb(color) for color in VIRIDIS])
    places = np.linspace(0, len(stops) - 1, SHADES)
    return np.column_stack([np.interp(places, range(len(stops)), part) for part in stops.T])


def shades(values: Array, low: float, high: float) -> Array:
    """Each value's entry in a palette of `ramp`: 0 where it is not finite."""
    share = np.clip((values - low) / ((high - low) or 1.0), 0, 1)
    return np.where(np.isfinite(values), 1.5 + (SHADES - 1) * share, 0).astype(np.uint8)


def stipple(points: Array, entries: Array | int, box: Array, dot: int = 1) -> Array:
    """A grid of palette entries with a dot at each point. `box` is [[left, right], [low, high]]."""
    size = np.array([1400, 1000])
    cells = (points - box[:, 0]) / np.diff(box).ravel() * (size - dot)
    inside = ((cells >= 0) & (cells <= size - dot)).all(axis=1)
    column, row = cells[inside].astype(np.intp).T
    grid = np.zeros(size[::-1], np.uint8)
    grid[row, column] = entries if isinstance(entries, int) else entries[inside]
    centres = grid.copy()
    for shift in np.ndindex(dot, dot):
        grid = np.where(grid, grid, np.roll(centres, shift, axis=(0, 1)))
    return grid


def png(grid: Array, colors: Sequence[Sequence[float]] | Array) -> str:
    """A data URI of a grid of palette entries, its first row at the bottom. Entry 0 is clear."""
    height, width = grid.shape
    rows = np.pad(grid[::-1].astype(np.uint8), [(0, 0), (1, 0)])  # a row starts with its filter
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, height, 8, 3, 0, 0, 0),
        b"PLTE": np.vstack([[255, 255, 255], colors]).round().astype(np.uint8).tobytes(),
        b"tRNS": b"\0",
        b"IDAT": zlib.compress(rows.tobytes()),
        b"IEND": b"",
    }
    data = b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        for kind, body in chunks.items()
    )
    return "data:image/png;base64," + base64.b64encode(data).decode()


def picture(source: str, box: Array) -> dict[str, Any]:
    """Plotly's entry for a picture that fills a box, under the traces."""
    (left, right), (bottom, top) = box.tolist()
    place = {"x": left, "y": top, "sizex": right - left, "sizey": top - bottom}
    return {
        "source": source,
        "xref": "x",
        "yref": "y",
        "sizing": "stretch",
        "layer": "below",
        **place,
    }


def span(values: Array) -> tuple[float, float]:
    """The least and greatest finite values, or some range where these do not differ."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    return low, high if high > low else low + 1.0

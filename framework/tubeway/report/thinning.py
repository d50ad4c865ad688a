"""Keeping figures small: long curves are decimated, and dense markers become images."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tubeway.report import raster
from tubeway.report.packing import decoded, packed
from tubeway.report.theme import PALETTE, rgb
from tubeway.space.arrays import Array, norm


@dataclass(frozen=True)
class ThinningSettings:
    """The limits that keep a figure quick to draw in a browser."""

    max_vertices: int = 30_000
    """The most vertices of one curve."""
    max_svg_markers: int = 5_000
    """More markers than this are drawn with WebGL, since SVG has an element for each."""
    max_markers: int = 60_000
    """More than this are drawn as an image or, where that is impossible, sampled."""
    min_thinned_points: int = 1_000
    """A trace with fewer points is too small to be worth thinning for the report's size."""
    max_turn: float = np.radians(2.0)
    """A curve keeps a vertex each time that it turns by this angle, which still looks smooth."""


SETTINGS = ThinningSettings()


def decimate(
    trace: dict[str, Any], layout: dict[str, Any], logs: list[bool], equal: bool
) -> dict[str, Any]:
    """A trace that looks the same with fewer numbers. It may add a picture to `layout`."""
    columns = [trace[axis] for axis in "xyz" if axis in trace]
    if trace.get("mode") not in ("lines", "markers") or not all(map(_numeric, columns)):
        return trace
    rows, spatial = np.column_stack(columns), len(columns) == 3
    if trace["mode"] == "lines":
        with np.errstate(all="ignore"):
            seen = np.where(logs[: len(columns)], np.log(rows), rows) if any(logs) else rows
        return _rows_of(trace, vertices(seen, equal), len(rows))
    if len(rows) <= SETTINGS.max_svg_markers:
        return trace
    marker = {"size": 2, "color": PALETTE[0]} | trace.get("marker", {})
    trace = trace | {"marker": marker, "type": "scatter3d" if spatial else "scattergl"}
    if len(rows) <= SETTINGS.max_markers:
        return trace
    if spatial or any(logs) or not (isinstance(marker["color"], str) or _numeric(marker["color"])):
        chosen = np.random.default_rng(0).choice(len(rows), SETTINGS.max_markers, replace=False)
        return _rows_of(trace, np.sort(chosen), len(rows))
    return _rasterize(trace, rows, layout)


def vertices(points: Array, equal: bool, most: int = SETTINGS.max_vertices) -> Array:
    """The rows that keep a curve's shape: one for each small turn or stretch, ends and breaks."""
    finite = np.isfinite(points.sum(axis=1))
    if finite.sum() < 500:
        return np.arange(len(points))
    extent = np.ptp(points[finite], axis=0)
    scale = np.full_like(extent, extent.max()) if equal else extent
    steps = np.diff(np.where(finite[:, None], points, np.nan), axis=0) / np.where(scale, scale, 1)
    lengths = norm(steps)
    headings = steps / np.where(lengths, lengths, np.nan)[:, None]
    detail = np.nan_to_num(norm(np.diff(headings, axis=0)) / SETTINGS.max_turn + 50 * lengths[1:])
    budgeted = np.floor(np.cumsum(detail) * min(1.0, most / max(detail.sum(), 1.0)))
    keep = np.concatenate([[True], np.diff(budgeted, prepend=0) > 0, [True]])
    edges = np.flatnonzero(np.diff(finite))
    keep[edges] = keep[edges + 1] = True
    return np.flatnonzero(keep)


def thin_figure(figure: dict[str, Any], share: float) -> dict[str, Any]:
    """A figure's JSON with a share of the points of its long traces, and a title that says so."""

    def unpacked(item: Any) -> Any:
        nested = isinstance(item, dict) and "bdata" not in item
        return {key: unpacked(part) for key, part in item.items()} if nested else decoded(item)

    def thinner(stored: dict[str, Any]) -> dict[str, Any]:
        trace = unpacked(stored)
        columns = [trace[axis] for axis in "xyz" if axis in trace]
        scatter = trace.get("type", "scatter").startswith("scatter")
        if not (scatter and columns and all(map(_numeric, columns))):
            return stored
        if (count := len(columns[0])) < SETTINGS.min_thinned_points or any(
            len(c) != count for c in columns
        ):
            return stored
        most = max(int(share * count), SETTINGS.min_thinned_points // 2)
        if trace.get("mode") == "markers":
            chosen = np.sort(np.random.default_rng(0).choice(count, most, replace=False))
        else:
            chosen = vertices(np.column_stack(columns), False, most)
        return packed(_rows_of(trace, chosen, count))

    data = [thinner(trace) for trace in figure["data"]]
    title = figure["title"] + " (thinned to fit the report)" * (data != figure["data"])
    return figure | {"title": title, "data": data}


def _rasterize(trace: dict[str, Any], rows: Array, layout: dict[str, Any]) -> dict[str, Any]:
    """Add markers to `layout` as a picture. What is left of the trace holds its place."""
    marker, axes = trace["marker"], ("xaxis", "yaxis")
    spans = [
        layout.get(a, {}).get("range") or raster.span(c) for a, c in zip(axes, rows.T, strict=True)
    ]
    box, dot = np.array(spans, float), int(np.clip(np.mean(marker["size"]), 1, 4))
    if isinstance(marker["color"], str):
        source = raster.png(raster.stipple(rows, 1, box, dot), [rgb(marker["color"])])
        marker = {"color": marker["color"], "size": 8}
    else:
        low, high = raster.span(marker["color"])
        low, high = marker.get("cmin", low), marker.get("cmax", high)
        entries = raster.shades(marker["color"], low, high)
        source = raster.png(raster.stipple(rows, entries, box, dot), raster.ramp())
        marker = marker | {"color": [low, high], "cmin": low, "cmax": high, "size": 8}
    layout["images"] = [*layout.get("images", []), raster.picture(source, box)]
    for axis in axes:
        layout[axis] = layout.get(axis, {}) | {"showgrid": False}
    x, y = box
    return trace | {"type": "scatter", "x": x, "y": y, "marker": marker | {"opacity": [0, 0]}}


def _rows_of(trace: dict[str, Any], chosen: Array, count: int) -> dict[str, Any]:
    """A trace with only the chosen rows of everything that it has for each point."""

    def part(item: Any) -> Any:
        if isinstance(item, dict):
            return _rows_of(item, chosen, count)
        each = isinstance(item, list | np.ndarray) and len(item) == count
        return np.asarray(item)[chosen] if each else item

    return {key: part(item) for key, item in trace.items()} if len(chosen) < count else trace


def _numeric(column: Any) -> bool:
    return isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype.kind == "f"

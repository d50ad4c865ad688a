"""A figure, held as Plotly's plain data so that drawing one imports nothing."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tubeway.errors import InputError
from tubeway.report import notebook, raster
from tubeway.report.camera import with_camera
from tubeway.report.packing import encoded, packed, zipped
from tubeway.report.theme import FAINT, LOG_AXIS, PALETTE, TEMPLATE, hex_of, rgb
from tubeway.report.thinning import decimate
from tubeway.space.arrays import Array

Dash: TypeAlias = Literal["solid", "dash", "dot"]
Symbol: TypeAlias = Literal[
    "circle", "circle-open", "square", "square-open", "diamond", "star", "x"
]
_ROWS = "Give a row for each point, as np.column_stack([x, y]) does."


class Figure:
    """An interactive plot. With a `z` label it is three-dimensional; `equal` keeps shapes true.

    Every method returns the figure. Names and labels are plain text, and what has one name shares
    a colour and an entry in the legend. A colour is `#rrggbb`, or one of `path`, `stable`,
    `unstable`, `burn`, `ink`, `faint` and `pale`, which mean the same in every figure.
    """

    title: str
    """The caption."""

    def __init__(
        self,
        title: str,
        x: str = "x",
        y: str = "y",
        z: str | None = None,
        *,
        equal: bool = False,
        log_x: bool = False,
        log_y: bool = False,
    ) -> None:
        self.title, self._equal, self._spatial = title, equal, bool(z)
        self._labels, self._logs = [x, y, z], [log_x, log_y, False]
        self._traces: list[dict[str, Any]] = []
        self._layout: dict[str, Any] = {}
        self._colors: dict[str, str] = {}

    def line(
        self,
        points: ArrayLike,
        name: str = "",
        color: str | None = None,
        *,
        width: float = 2.0,
        dash: Dash = "solid",
        steps: bool = False,
        opacity: float = 1.0,
    ) -> Self:
        """A curve through rows of coordinates, broken at rows of NaN. `steps` makes it stairs."""
        line = {"color": self._color(name, color), "width": width, "dash": dash}
        line["shape"] = "hv" if steps and not self._spatial else None
        return self._scatter(points, name, mode="lines", line=line, opacity=opacity)

    def points(
        self,
        points: ArrayLike,
        name: str = "",
        color: str | ArrayLike | None = None,
        *,
        label: str = "",
        size: float | None = None,
        symbol: Symbol = "circle",
    ) -> Self:
        """Markers at rows of coordinates. Very many are drawn as a picture.

        `color` may hold a colour for each point, or a number whose meaning is `label`.
        """
        marker: dict[str, Any] = {"symbol": symbol} | ({"size": size} if size else {})
        if color is None or isinstance(color, str):
            marker["color"] = self._color(name, color)
        elif (each := np.asarray(color)).dtype.kind in "US":
            kinds, which = np.unique(each, return_inverse=True)
            marker["color"] = np.array([hex_of(kind) for kind in kinds])[which]
        else:
            marker |= {"color": each.astype(float), **_color_bar(label)}
        return self._scatter(points, name, mode="markers", marker=marker)

    def labels(self, points: ArrayLike, texts: Iterable[str], color: str = "faint") -> Self:
        """A text above each of some points."""
        font = {"color": hex_of(color)}
        style = {"textposition": "top center", "textfont": font, "hoverinfo": "skip"}
        room = {"mode": "markers+text", "marker": {"size": 7, "opacity": 0}}
        return self._scatter(points, "", text=[_text(t) for t in texts], **room, **style)

    def region(
        self, outline: Any, name: str = "", color: str | None = None, *, opacity: float = 0.35
    ) -> Self:
        """A filled area: rows of coordinates with NaN between its rings, or a Shapely shape."""
        color = self._color(name, color)
        rows = _rings(outline) if hasattr(outline, "geom_type") else outline
        fill = {
            "fill": "toself",
            "fillcolor": "rgba({}, {}, {}, {})".format(*rgb(color), opacity),
        }
        line = {"color": color, "width": 1}
        return self._scatter(rows, name, mode="lines", line=line, hoverinfo="skip", **fill)

    def image(
        self,
        values: ArrayLike,
        x: ArrayLike,
        y: ArrayLike,
        label: str = "",
        *,
        categories: Sequence[str] | Mapping[str, str] | None = None,
        log: bool = False,
    ) -> Self:
        """A map of `values[row, column]` over evenly spaced `y[row]` and `x[column]`.

        NaN is clear. With `categories`, names or a mapping from names to colours, the values count
        them from 0 and a negative one is clear. Otherwise `label` titles the colour bar.
        """
        grid, nowhere = np.asarray(values, float), np.full((1, 2), np.nan)
        if categories is not None:
            given = categories if isinstance(categories, Mapping) else dict.fromkeys(categories)
            colors = {name: self._color(name, color) for name, color in given.items()}
            entries = np.where((grid >= 0) & (grid < len(colors)), grid + 1, 0)
            source = raster.png(entries, [rgb(color) for color in colors.values()])
            for name, color in colors.items():
                self.points(nowhere, name, color, symbol="square", size=11)
        else:
            if log:
                grid, label = np.log10(np.where(grid > 0, grid, np.nan)), f"log₁₀ {label}"
            low, high = raster.span(grid)
            source = raster.png(raster.shades(grid, low, high), raster.ramp())
            self.points(nowhere, color=[low], label=label)._update_trace(
                marker={"cmin": low, "cmax": high}
            )

        edges = np.column_stack([_edges(x, grid.shape[1]), _edges(y, grid.shape[0])])
        box = self._to_axes(edges)[:, :2].T
        self._layout.setdefault("images", []).append(raster.picture(source, box))
        self.points(edges, color="ink")._update_trace(marker={"opacity": 0}, hoverinfo="skip")
        for axis, span in zip(("xaxis", "yaxis"), box, strict=True):
            style = {"range": span.tolist(), "showgrid": False, "constrain": "domain"}
            self._layout[axis] = style | self._layout.get(axis, {})
        return self

    def bars(
        self, labels: Iterable[Any], heights: ArrayLike, name: str = "", color: str | None = None
    ) -> Self:
        """A bar at each label or number."""
        x = [_text(label) if isinstance(label, str) else label for label in labels]
        bars = {
            "x": x,
            "y": np.asarray(heights, float),
            "marker": {"color": self._color(name, color)},
        }
        self._traces.append({"type": "bar", **self._legend(name), **bars})
        return self

    def histogram(
        self, values: ArrayLike, name: str = "", color: str | None = None, *, bins: Any = 40
    ) -> Self:
        """Bars that count the finite values in `bins`: a number of them, or their edges."""
        values = np.asarray(values, float)
        counts, edges = np.histogram(values[np.isfinite(values)], bins)
        self.bars((edges[:-1] + edges[1:]) / 2, counts, name, color)
        self._update_trace(width=np.diff(edges), opacity=0.75)
        self._layout["barmode"] = "overlay"
        return self

    def rule(self, *, x: float | None = None, y: float | None = None, name: str = "") -> Self:
        """A dashed line across the figure at a value of `x` or of `y`."""
        along, across, at = ("x", "y", x) if y is None else ("y", "x", y)
        ends = {f"{along}0": at, f"{along}1": at, f"{across}0": 0, f"{across}1": 1}
        label = {"text": _text(name), "textposition": "end", "font": {"size": 11, "color": FAINT}}
        style = {"line": {"color": FAINT, "width": 1, "dash": "dash"}, "label": label}
        shape = {"type": "line", f"{across}ref": "paper", **ends, **style}
        self._layout.setdefault("shapes", []).append(shape)
        return self

    def limits(self, x: ArrayLike | None = None, y: ArrayLike | None = None) -> Self:
        """The least and greatest values that the axes show at first."""
        for index, (span, log) in enumerate(zip((x, y), self._logs, strict=False)):
            if span is not None:
                ends = self._to_axes(np.column_stack([np.asarray(span, float)] * 3))[:, index]
                axis = self._layout.setdefault("xy"[index] + "axis", {})
                axis["range"] = (np.log10(ends) if log else ends).tolist()
        return self

    def on_click(
        self,
        keys: str,
        values: ArrayLike,
        x: ArrayLike,
        y: ArrayLike | None = None,
        *,
        categories: Iterable[str],
    ) -> Self:
        """Let a click in a report pick the nearest cell of a grid, and show `keys` to copy.

        The grid is given as to `image`, or with no `y` as one row. In `keys`, `$x` and `$y` become
        the cell's own coordinates, to the last digit, and `$stage` the name of the figure's stage.
        The cell's category is shown above them. A cell that has none gives no keys.
        """
        names = list(categories)
        axes = [np.ravel(np.asarray(axis, float)) for axis in (x, y) if axis is not None]
        grid = np.asarray(values, float)
        if grid.shape != tuple(map(len, axes[::-1])) or len(names) > 255:
            raise InputError("Give values[row, column] for each y and x, in up to 255 categories.")
        edges = np.zeros((2, 2))
        for index, axis in enumerate(axes):
            edges[:, index] = _edges(axis, len(axis))
        cells = np.where((grid >= 0) & (grid < len(names)), grid + 1, 0).astype(np.uint8)
        self._layout["meta"] = {
            "pick": {
                "keys": keys,
                "categories": names,
                "cells": zipped(cells.tobytes()),
                "centres": [encoded(axis, "f8") for axis in axes],
                "edges": self._to_axes(edges).T[: len(axes)].tolist(),
            }
        }
        return self

    def to_plotly(self) -> Any:
        """A `plotly.graph_objects.Figure`, to show, to save or to style further."""
        from plotly.graph_objects import Figure as Plot

        plain = self._json()
        heading = {"title": {"text": _text(self.title)}, "margin": {"t": 90}, "template": TEMPLATE}
        return Plot(plain["data"], heading | plain["layout"], skip_invalid=True)

    def _repr_html_(self) -> str:
        return notebook.show(figures=[self._json()])

    # ---- How traces are made

    def _json(self) -> dict[str, Any]:
        layout = merge_nested(self._axes(), self._layout)
        traces = [decimate(trace, layout, self._logs, self._equal) for trace in self._traces]
        if "scene" in layout:
            layout["scene"] = with_camera(layout["scene"], traces)
        return packed({"title": self.title, "data": traces, "layout": layout})

    def _update_trace(self, **keys: Any) -> Self:
        """Lay some of Plotly's keys over the last trace."""
        self._traces[-1] = merge_nested(self._traces[-1], keys)
        return self

    def _to_axes(self, rows: Array) -> Array:
        """Rows of coordinates as the axes measure them."""
        return rows

    def _color(self, name: str, color: str | None) -> str:
        if isinstance(name, np.ndarray | list):  # as from line(x, y)
            raise InputError(f"The points are one argument, and the next is their name. {_ROWS}")
        if color is not None:
            return hex_of(color)
        return self._colors.setdefault(name, PALETTE[len(self._colors) % len(PALETTE)])

    def _legend(self, name: str) -> dict[str, Any]:
        name = _text(name)
        first = bool(name) and all(trace.get("name") != name for trace in self._traces)
        return {"name": name, "legendgroup": name or None, "showlegend": first}

    def _scatter(self, points: ArrayLike, name: str, **trace: Any) -> Self:
        given = np.asarray(points, float)
        rows = np.atleast_2d(given) if given.size else np.empty((0, 3))
        if rows.ndim > 2 or (len(rows) <= 3 and rows.shape[1] not in (2, 3, 6)):
            raise InputError(f"Points of the shape {given.shape} cannot be drawn. {_ROWS}")
        columns = self._to_axes(rows).T
        axes = dict(zip("xyz" if self._spatial else "xy", columns, strict=False))
        kind = "scatter3d" if self._spatial else "scatter"
        self._traces.append({"type": kind, **self._legend(name), **axes, **trace})
        return self

    def _axes(self) -> dict[str, Any]:
        axes: dict[str, Any] = {
            f"{axis}axis": {"title": {"text": _text(label)}}
            | (LOG_AXIS if log else {})
            | ({"tickformat": "~f"} if label == "year" else {})  # 2030.5, and not 2,030.5
            for axis, label, log in zip("xyz", self._labels, self._logs, strict=True)
            if label
        }
        if self._spatial:
            axes = {"scene": axes | {"aspectmode": "data" if self._equal else "cube"}}
        elif self._equal:
            axes = merge_nested(axes, {"yaxis": {"scaleanchor": "x"}})
        return axes | {"showlegend": any(t.get("showlegend") for t in self._traces) or None}


def figure_json(figure: Any) -> dict[str, Any]:
    """The `title`, `data` and `layout` of a figure of ours or of Plotly's, as plain JSON."""
    if isinstance(figure, Figure):
        return figure._json()
    plain = figure.to_plotly_json() if hasattr(figure, "to_plotly_json") else figure
    if not isinstance(plain, dict) or "data" not in plain:
        raise TypeError(f"A figure must be a tubeway.Figure or Plotly's, not {type(figure)}.")
    layout = dict(plain.get("layout", {}))
    heading = layout.pop("title", "")
    title = plain.get("title") or (
        heading.get("text", "") if isinstance(heading, dict) else heading
    )
    return packed({"title": title, "data": plain["data"], "layout": layout})


def figure_from(stored: Mapping[str, Any]) -> Figure:
    """The inverse of `figure_json`."""
    figure = Figure(stored["title"], "", "", "z" if "scene" in stored["layout"] else None)
    figure._traces, figure._layout = list(stored["data"]), dict(stored["layout"])
    return figure


def _color_bar(label: str) -> dict[str, Any]:
    bar = {"title": {"text": _text(label), "side": "right"}, "thickness": 12, "outlinewidth": 0}
    return {"colorscale": "Viridis", "showscale": True, "colorbar": bar}


def _rings(shape: Any) -> Array:
    """The rings of a Shapely shape's polygons, holes turning the other way, with NaN between."""
    from shapely.geometry.polygon import orient

    polygons = [orient(p) for p in getattr(shape, "geoms", [shape]) if p.area > 0]
    rings = [ring for p in polygons for ring in (p.exterior, *p.interiors)]
    return join_curves(np.array(ring.coords) for ring in rings)


def join_curves(curves: Iterable[Array]) -> Array:
    """Curves as one, with a row of NaN after each."""
    parts = [np.vstack([curve, np.full(curve.shape[1], np.nan)]) for curve in curves]
    return np.vstack(parts) if parts else np.empty((0, 3))


def _edges(centres: ArrayLike, count: int) -> list[float]:
    first, last = np.ravel(np.asarray(centres, float))[[0, -1]]
    half = (last - first) / (count - 1) / 2 if count > 1 else 0.5
    return [first - half, last + half]


def merge_nested(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Nested dictionaries, with `changes` laid over `base`."""
    both = {k for k in changes if isinstance(changes[k], dict) and isinstance(base.get(k), dict)}
    return base | changes | {key: merge_nested(base[key], changes[key]) for key in both}


def _text(words: Any) -> str:
    """Words that Plotly shows as they are, where it would take some for markup."""
    return escape(str(words), quote=False)

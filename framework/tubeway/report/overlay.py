"""Two runs' figures on the same axes."""

from collections.abc import Iterator, Sequence
from html import escape
from typing import Any

import numpy as np

from tubeway.report.camera import with_camera
from tubeway.report.theme import ROLES, RUNS, rgb

DASHES = ("solid", "dash", "dot", "dashdot", "longdash")  # the colour tells the run, these the name
CURVES = ("scatter", "scattergl", "scatter3d", "bar", "histogram")
MARKS = ("start", "end", "burn")  # which need no legend
Plot = dict[str, Any]


def overlay_figures(first: list[Plot], second: list[Plot], names: Sequence[str]) -> Iterator[Plot]:
    """Figures with one title and the same axes as one figure, and the rest side by side."""
    left = list(second)
    for figure in first:
        twin = next((other for other in left if other["title"] == figure["title"]), None)
        twin = twin or next((o for o in left if _axes(o) == _axes(figure) and _is_map(o)), None)
        if twin:
            left.remove(twin)
        if twin == figure:
            yield figure | {"title": f"{figure['title']} · both runs"}
        elif twin and _axes(twin) == _axes(figure) and not (_is_map(twin) or _is_map(figure)):
            yield _combine(figure, twin, names)
        else:
            yield _with_run_name(figure, names[0])
            yield from [_with_run_name(twin, names[1])] if twin else ()
    yield from (_with_run_name(figure, names[1]) for figure in left)


def _with_run_name(figure: Plot, run: str) -> Plot:
    return figure | {"title": f"{figure['title']} · {run}"}


def _frame(figure: Plot) -> dict[str, Any]:
    return figure["layout"].get("scene", figure["layout"])


def _axes(figure: Plot) -> dict[str, Any]:
    """What each axis measures."""
    axes = {key: axis for key, axis in _frame(figure).items() if key[1:] == "axis"}
    return {key: [a.get(k) for k in ("title", "type", "ticktext")] for key, a in axes.items()}


def _is_map(figure: Plot) -> bool:
    """Whether a figure is an image or uses colour for data, so that two cannot share axes.

    A body's sphere does not count. It is recognised by having no hover text.
    """
    return "images" in figure["layout"] or any(
        not isinstance(trace.get("marker", {}).get("color", ""), str)
        or (trace.get("type", "scatter") not in CURVES and trace.get("hoverinfo") != "skip")
        for trace in figure["data"]
    )


def _combine(one: Plot, other: Plot, names: Sequence[str]) -> Plot:
    """What the two have in common is drawn once, as it was, and the rest in each run's colour."""
    data = [trace for trace in one["data"] if trace in other["data"]]
    own = [[trace for trace in figure["data"] if trace not in data] for figure in (one, other)]
    curves = [t for t in own[0] + own[1] if t.get("mode") == "lines" and not _is_context(t)]
    series = dict.fromkeys(trace.get("name") for trace in curves if "fill" not in trace)
    dashes = {name: DASHES[k % len(DASHES)] for k, name in enumerate(series)}
    data += [t | {"showlegend": False} for t in own[0] + own[1] if _is_context(t)]
    for traces, run, color in zip(own, names, RUNS, strict=True):
        listed: set[str] = set()
        for trace in (trace for trace in traces if not _is_context(trace)):
            given = trace.get("name")
            name = " · ".join(filter(None, [given, escape(run)]))
            shown = given not in MARKS if given else "text" not in trace.get("mode", "")
            legend = {"name": name, "legendgroup": name, "showlegend": shown and name not in listed}
            listed |= {name} if shown else set()
            data.append(_recolor(trace, color, dashes.get(given, "solid")) | legend)

    # Only one of the two may have an axis for burns.
    base = max(one, other, key=lambda figure: len(figure["layout"]))
    layout, frame = dict(base["layout"]), dict(_frame(base))
    for key in _axes(one):
        ranges = [_frame(figure)[key].get("range") for figure in (one, other)]
        frame[key] = {name: part for name, part in frame[key].items() if name != "range"}
        if all(map(_is_rising, ranges)):
            frame[key]["range"] = [float(np.min(ranges)), float(np.max(ranges))]
    if "scene" in layout:
        frame.pop("camera", None)
        ranges = [frame.get(f"{axis}axis", {}).get("range") for axis in "xyz"]
        if set(frame.get("aspectratio", {}).values()) - {1.0}:  # true to shape, and not a cube
            frame["aspectmode"] = "manual" if all(ranges) else "data"
            sides = np.ptp(ranges, axis=1) if all(ranges) else np.ones(3)
            frame["aspectratio"] = dict(zip("xyz", (sides / sides.max()).tolist(), strict=True))
        frame = layout | {"scene": with_camera(frame, data)}
    return {"title": one["title"], "data": data, "layout": frame | {"showlegend": True}}


def _is_rising(span: Any) -> bool:
    """Whether an axis's range is two numbers, and not dates, reversed, or left to Plotly."""
    return bool(span) and all(isinstance(end, int | float) for end in span) and span[0] < span[1]


def _is_context(trace: dict[str, Any]) -> bool:
    """Whether a trace is only background, as a first guess or a moon's dotted track is."""
    line = trace.get("line", {})
    return line.get("color") == ROLES["pale"] or (line.get("dash"), line.get("width")) == ("dot", 1)


def _recolor(trace: dict[str, Any], color: str, dash: str) -> dict[str, Any]:
    changes: dict[str, Any] = {
        part: trace.get(part, {}) | {"color": color} for part in ("line", "marker", "textfont")
    }
    if "fill" in trace:
        changes["fillcolor"] = "rgba({}, {}, {}, 0.1)".format(*rgb(color))
    elif trace.get("mode") == "lines":
        changes["line"]["dash"] = dash
    return trace | changes

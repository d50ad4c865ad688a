"""A sweep's metrics against its one or two main keys."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tubeway.engine.sweep_values import split_quantity
from tubeway.errors import InputError
from tubeway.report.figure import Figure
from tubeway.space.arrays import Array
from tubeway.space.values import Table

MAX_FIGURES = 8
MAX_CURVES = 10


def sweep_figures(table: Table, keys: list[str], metrics: list[str]) -> Iterator[Figure]:
    """A figure for each of the first few metrics."""
    across, *others = sorted(keys, key=lambda key: -len(set(table[key])))
    others = [key for key in others if len(set(table[key])) > 1]
    for metric in metrics[:MAX_FIGURES]:
        many = len(others) == 1 and len(set(table[others[0]])) > MAX_CURVES
        yield (
            _map(table, across, others[0], metric)
            if many
            else _curves(table, across, others, metric)
        )


def _axis(table: Table, key: str) -> tuple[Array, str, dict[str, Any]]:
    """A key's place in each case, its label, and the ticks that name values that are no numbers."""
    label = key.removeprefix("stages.").removeprefix("models.")
    try:
        numbers, units = zip(*map(split_quantity, table[key].tolist()), strict=True)
        if len(set(units)) == 1:
            return np.array(numbers), f"{label} ({units[0]})" if units[0] else label, {}
    except InputError:
        pass
    places = {value: place for place, value in enumerate(dict.fromkeys(table[key].tolist()))}
    shown = list(places)[:: 1 + len(places) // 12]
    texts = [str(value).replace("<", "&lt;") for value in shown]
    ticks = {"tickvals": [places[value] for value in shown], "ticktext": texts}
    return np.array([places[value] for value in table[key].tolist()]), label, ticks


def _curves(table: Table, across: str, others: list[str], metric: str) -> Figure:
    """A curve for each combination of the other keys; past a few, points alone."""
    x, label, ticks = _axis(table, across)
    figure = Figure(f"{metric} against {label}", label, metric)
    figure._layout["xaxis"] = ticks
    rows = np.column_stack([x, table[metric]])
    parts = [[f"{key.rpartition('.')[2]} = {value}" for value in table[key]] for key in others]
    names = np.array([", ".join(words) for words in zip(*parts, strict=True)] or [""] * len(x))
    if len(set(names)) > MAX_CURVES:
        return figure.points(rows)
    for name in dict.fromkeys(names.tolist()):
        curve = rows[names == name]
        figure.line(curve[np.argsort(curve[:, 0])], name).points(curve, name, size=5)
    return figure


def _map(table: Table, across: str, up: str, metric: str) -> Figure:
    (x, x_label, x_ticks), (y, y_label, y_ticks) = _axis(table, across), _axis(table, up)
    (xs, column), (ys, row) = np.unique(x, return_inverse=True), np.unique(y, return_inverse=True)
    values = np.full((len(ys), len(xs)), np.nan)
    values[row, column] = table[metric]
    figure = Figure(f"{metric} against {x_label} and {y_label}", x_label, y_label)
    figure._layout |= {"xaxis": x_ticks, "yaxis": y_ticks}
    if all(np.allclose(np.diff(steps), steps[1] - steps[0], 1e-6, 0) for steps in (xs, ys)):
        return figure.image(values, xs, ys, metric)
    return figure.points(np.column_stack([x, y]), color=table[metric], label=metric, size=12)

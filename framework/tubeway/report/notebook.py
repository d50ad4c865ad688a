"""How values, figures and results show themselves in a notebook."""

from collections.abc import Iterable, Mapping
from typing import Any

from tubeway.report import markup
from tubeway.report.digits import unit_of
from tubeway.report.display_units import units_of
from tubeway.report.markup import Html, tag
from tubeway.space.values import Table, Value

FIGURE_PX = 530


def show(
    value: Value | None = None,
    metrics: Mapping[str, Any] | None = None,
    tables: Mapping[str, Table] | None = None,
    figures: Iterable[dict[str, Any]] = (),
) -> str:
    """Metrics and tables as plain HTML, then figures, as `figure_json` gives them.

    The metrics are by default the value's.
    """
    if not metrics and isinstance(value, Value) and not isinstance(value, Table):
        bare = not units_of(value.system).length
        measured = value.measure(value.system).items()
        metrics = {name: found for name, found in measured if not (bare and unit_of(name))}
    text = tag(
        "div",
        markup.metrics(metrics or {}, value.metrics if isinstance(value, Value) else {}),
        markup.value_tables(value),
        [markup.table_head(name, table) for name, table in (tables or {}).items()],
        class_="tubeway",
    )
    figures = list(figures)
    if not figures:
        return markup.style() + text
    page = markup.document("Figures", markup.plots(figures))
    return markup.style() + text + framed(page, FIGURE_PX * min(len(figures), 2))


def framed(page: str, height: int) -> Html:
    """A page in a frame of its own, which works offline and in every kind of notebook."""
    style = f"width:100%;height:{height}px;border:0"
    return tag("iframe", srcdoc=page, style=style, sandbox="allow-scripts allow-downloads")

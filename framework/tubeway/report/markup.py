"""Pieces of HTML that the report and the notebook share. Every text is escaped here."""

import json
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np

from tubeway.report.digits import format_exact, format_value, is_key, unit_of
from tubeway.report.display_units import burns_of, units_of
from tubeway.report.packing import zipped
from tubeway.report.theme import TEMPLATE
from tubeway.space.trajectory import Trajectory
from tubeway.space.values import Table

HEAD_ROWS = 12
MAX_BURNS = 500
MAX_CARDS = 24


class Html(str):
    """Markup, which `tag` does not escape again."""


class Number(str):
    """A number that is already written out, which a table sets to the right."""


def tag(name: str, *children: Any, **attributes: Any) -> Html:
    """An element. Children are text, `Html`, or lists of these. A trailing `_` leaves a name."""
    given = {key.rstrip("_").replace("_", "-"): v for key, v in attributes.items() if v}
    opening = "".join(f' {key}="{escape(str(value))}"' for key, value in given.items())
    return Html(f"<{name}{opening}>{_inner(children)}</{name}>")


def _inner(child: Any) -> str:
    if isinstance(child, list | tuple):
        return "".join(map(_inner, child))
    return child if isinstance(child, Html) else "" if child is None else escape(str(child))


def grid(
    header: Sequence[str],
    rows: Iterable[Sequence[Any]],
    caption: str = "",
    *,
    names: Sequence[str] = (),
) -> Html:
    """A table with its numbers to the right, rounded by their columns' `names` or headers."""
    body = [list(row) for row in rows]
    sides = [
        "number" if isinstance(first, Number) or not isinstance(first, str) else None
        for first in (body[0] if body else header)
    ]

    def line(kind: str, cells: Sequence[Any]) -> Html:
        named = zip(cells, names or header, strict=True)
        texts = [
            cell if isinstance(cell, str) else format_value(cell, name) for cell, name in named
        ]
        return tag("tr", [tag(kind, t, class_=s) for t, s in zip(texts, sides, strict=True)])

    table = tag(
        "table", tag("thead", line("th", header)), tag("tbody", [line("td", r) for r in body])
    )
    return tag("div", tag("h3", caption) if caption else None, tag("div", table, class_="scroll"))


def metrics(found: Mapping[str, Any], meanings: Mapping[str, str]) -> Html:
    """A card for each metric, with its unit. Its meaning and its digits show under the pointer."""
    cards = []
    for name, value in found.items():
        text, unit = format_value(value, name), unit_of(name)
        full = isinstance(value, float) and format_exact(value)
        parts = tag("dt", name), tag("dd", text, unit and tag("small", f" {unit}"), title=full)
        cards.append(tag("div", *parts, title=meanings.get(name), class_=len(text) > 22 and "long"))
    if len(cards) > 1.5 * MAX_CARDS:
        more = tag("summary", f"{len(cards) - MAX_CARDS} more metrics")
        rest = tag("details", more, tag("dl", cards[MAX_CARDS:], class_="metrics"), class_="more")
        return Html(tag("dl", cards[:MAX_CARDS], class_="metrics") + rest)
    return tag("dl", cards, class_="metrics") if cards else Html()


def table_head(name: str, table: Table, most: int = HEAD_ROWS) -> Html:
    """A table's first rows, or all of them if few are left over, and its notes."""
    if not len(table):
        return tag("h3", f"{name} · no rows" if name else "no rows")
    count = len(table) if len(table) <= 2 * most else most
    size = "1 row" if len(table) == 1 else f"{len(table):,} rows"
    size = size if count == len(table) else f"first {count} of {size}"
    notes = [f"{key} = {format_value(note, key):.80}" for key, note in table.notes.items()]
    columns = {key: column[:count].tolist() for key, column in table.columns.items()}
    for key, column in columns.items():
        if is_key(key) and table[key].dtype.kind == "f":  # one that a sweep varies
            columns[key] = [Number(format_exact(cell)) for cell in column]
    rows = zip(*columns.values(), strict=True)
    return grid(list(table.columns), rows, " · ".join(filter(None, [name, size, *notes])))


def value_tables(value: Any) -> Html:
    """A trajectory's burns, or a table's head."""
    if isinstance(value, Table):
        return table_head("", value)
    if not isinstance(value, Trajectory) or not value.burns:
        return Html()
    units, table, (times, sizes) = units_of(value.system), value.burn_table(), burns_of(value).T
    labels = {key: table[key] for key in ("kind", "role", "body", "date") if key in table.columns}
    header = [
        "#",
        *labels,
        units.time,
        f"Δv{units.speed}",
        f"so far{units.speed}",
    ]
    columns = range(1, len(table) + 1), *labels.values(), times, sizes, np.cumsum(sizes)
    speed = "m_s" if units.speed else ""
    names = ["", *labels, units.time, speed, speed]
    caption = "Burns" + f" · first {MAX_BURNS} of {len(table):,}" * (len(table) > MAX_BURNS)
    return grid(header, list(zip(*columns, strict=True))[:MAX_BURNS], caption, names=names)


def data_script(data: Any, **attributes: Any) -> Html:
    """Plain data as JSON, for a script to read."""
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return tag("script", Html(text), type="application/json", **attributes)


def plots(figures: Iterable[dict[str, Any]]) -> Html:
    """Places for figures, as `figure_json` gives them, which are drawn when they come into view."""
    cells = [
        tag(
            "figure",
            tag("figcaption", figure["title"]),
            tag("div", class_="plot"),
            data_script(figure),
            class_="scene" in figure["layout"] and "spatial",
        )
        for figure in figures
    ]
    return tag("div", cells, class_="figures") if cells else Html()


def header(title: str, *facts: Any, error: str | None = None) -> Html:
    """A page's title, with a line of badges and facts, and what went wrong."""
    return tag(
        "header", tag("h1", title), tag("p", facts), error and tag("p", error, class_="error")
    )


def badge(text: str, kind: str) -> Html:
    """A word or two on a colour, such as that of `ok` or `unmet`."""
    return tag("span", text, class_=f"badge {kind}")


def section(anchor: str, heading: Any, *content: Any, unfolded: bool, stage: str = "") -> Html:
    """A part of a page, which folds away to its heading."""
    details = tag("details", tag("summary", heading), *content, open=unfolded)
    return tag("section", details, id=anchor, data_stage=stage)


def style(name: str = "report") -> Html:
    """A style sheet. It applies inside an element of the class `tubeway`."""
    return tag("style", Html(_asset("tubeway.report", f"{name}.css")))


def _scripts(body: Html) -> list[Html]:
    """The scripts that a page's body needs. Plotly is unzipped when a figure first wants it."""
    names, library = ["page.js"], []
    if 'class="playback"' in body:
        names += ["flight.js", "camera.js", "player.js"]
    if "<figure" in body:
        names += ["figures.js", "picking.js"]
        library = [tag("script", Html(_zipped_plotly()), type="application/gzip", id="plotly")]
    code = "".join(_asset("tubeway.report", f"scripts/{name}") for name in names)
    code = f'"use strict";\n{{\nconst template = {json.dumps(TEMPLATE)};\n{code}}}'
    return [tag("script", Html(code)), *library]


@cache
def _zipped_plotly() -> str:
    return zipped(_asset("plotly", "package_data/plotly.min.js").encode())


def document(title: str, body: Html) -> str:
    """A whole page, which may fetch nothing."""
    policy = "default-src 'unsafe-inline' 'unsafe-eval' data: blob:"
    head = Html(
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<link rel="icon" href="data:,">'
    )
    head = tag("head", head, tag("title", title), style(), style("opening"))
    page = tag("body", body, _scripts(body), class_="tubeway")
    return f"<!DOCTYPE html>\n{tag('html', head, page, lang='en')}\n"


def _asset(package: str, name: str) -> str:
    return files(package).joinpath(name).read_text(encoding="utf-8")

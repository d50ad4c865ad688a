"""Reading CSV as spreadsheets save it, and escaping cells that one would run as formulas."""

import csv
import io
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from tubeway import Array, Format, InputError

FORMULA = re.compile(r"\s*[-=+@]|[\t\r]")
"""A spreadsheet may run a cell that starts like this, unless an apostrophe comes first."""

_QUANTITY = re.compile(r"[-+][\d.]+([eE][-+]?\d+)? [A-Za-z]{1,4}(/[a-z]\d?)?")  # as "-7 m/s"
_GROUPS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_POINT_GROUPS = re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+")
_SHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#{3,})")  # as #REF!, which starts no comment


def escape_formula(cell: Any) -> Any:
    """Prefix an apostrophe to a cell that a spreadsheet would take for a formula."""
    is_formula = isinstance(cell, str) and FORMULA.match(cell) and not _QUANTITY.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


def read_columns(path: Path) -> tuple[dict[str, Array], list[int]]:
    """A file's columns, as numbers where they can be, and the line of each row.

    Commas, semicolons, tabs or bars may separate the cells. Titles, empty rows and comments,
    which start with #, are skipped.
    """
    text = Format.text(path)
    delimiter = _detect_delimiter(text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        found = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Mend its quotes.") from None
    rows = _drop_comments([(line, row) for line, row in found if any(row)], delimiter)
    filled = {line: sum(map(bool, row)) for line, row in rows.items()}
    if not rows:
        raise InputError(f"'{path}' has no header row. Check that it is the right file.")
    widths = Counter(filled.values()).most_common()
    width = max(widths, key=lambda entry: entry[::-1])[0]
    first = next(line for line in rows if filled[line] >= width)
    header = rows[first]
    body = {line: row for line, row in rows.items() if line > first and row != header}
    named = {index: _unescape_formula(name) for index, name in enumerate(header) if name}
    if repeated := [name for name, count in Counter(named.values()).items() if count > 1]:
        raise InputError(
            f"{path}, line {first}: two columns are named '{repeated[0]}'. Rename one."
        )
    for line, row in body.items():
        if len(row) <= max(named) or any(row[len(header) :]):
            raise InputError(
                f"{path}, line {line}: there are {len(row)} cells under a header of {len(header)}. "
                "Check that the file is whole, and that no comma is inside a bare number."
            )
    cells = {name: [row[index] for row in body.values()] for index, name in named.items()}
    return {name: parse_column(column, delimiter) for name, column in cells.items()}, list(body)


def _drop_comments(found: list[tuple[int, list[str]]], delimiter: str) -> dict[int, list[str]]:
    """The rows by line number, without comments.

    A comment just above the first row of numbers is their header, as `numpy.savetxt` writes it.
    """
    rows = {
        line: row
        for line, row in found
        if not row[0].startswith("#") or (_SHEET_ERROR.fullmatch(row[0]) and any(row[1:]))
    }
    first = next((index for index, (line, _) in enumerate(found) if line in rows), 0)
    if first:
        (line, above), (_, cells) = found[first - 1 : first + 1]
        if len(above) == len(cells) and parse_column(cells, delimiter).dtype.kind == "f":
            return {line: [above[0].lstrip("# "), *above[1:]]} | rows
    return rows


def _detect_delimiter(text: str) -> str:
    """The delimiter that gives the most lines one width. A comma, maybe decimal, loses a tie."""
    lines = [re.sub(r'"[^"]*"', "", line) for line in text[:100_000].split("\n")[:60]]

    def consistency(mark: str) -> int:
        counts = Counter(line.count(mark) for line in lines if mark in line)
        return max(counts.values(), default=0)

    return max(";\t|,", key=consistency) if any(map(consistency, ";\t|,")) else ","


def parse_column(cells: list[str], delimiter: str) -> Array:
    """A column as floats if every cell is an unambiguous number or empty (NaN), or else as text.

    Thousands separators and decimal commas are understood.
    """
    digits = [re.sub(r"^'|(?<=\d)[\s'’](?=\d{3})", "", c.replace("\u2212", "-")) for c in cells]
    if commas := [cell for cell in digits if "," in cell]:
        grouped = all(map(_GROUPS.fullmatch, commas))
        if grouped and any("." in cell for cell in digits):
            digits = [cell.replace(",", "") for cell in digits]
        elif all(cell.rfind(".") < cell.find(",") for cell in commas) and (
            delimiter == ";" or not grouped
        ):
            digits = _with_decimal_points(digits)
    try:
        return np.array([cell or "nan" for cell in digits], float)
    except ValueError:
        return np.array([_unescape_formula(cell) for cell in cells], str)


def _with_decimal_points(cells: list[str]) -> list[str]:
    """Convert decimal commas. 7.000 is read as 7000 only if another cell is like 7.000,5."""
    grouped = [bool(_POINT_GROUPS.fullmatch(cell)) for cell in cells]
    if any(grouped) and not any("." in cell and "," in cell for cell in cells):
        return cells
    return [
        cell.replace(".", "").replace(",", ".") if whole or "," in cell else cell
        for cell, whole in zip(cells, grouped, strict=True)
    ]


def _unescape_formula(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell, 1) else cell

"""Files of a gravity field's coefficients: ICGEM's .gfc, the PDS's .tab and GMAT's .cof."""

import math
import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tubeway import Array, Format, InputError
from tubeway_plugins.spice.files import stamp

Lines = Iterator[tuple[int, str]]
Rows = Iterator[tuple[int, list[str]]]  # a line's number, and its degree, order, C and S
NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?")
FORMATS = "Give an ICGEM .gfc, a PDS .tab or a GMAT .cof file."


class Coefficients(NamedTuple):
    """A field's GM in km³/s², its reference radius, and its C and S by degree and order."""

    gm: float
    radius_km: float
    cosines: Array
    sines: Array

    @property
    def j2(self) -> float:
        """The second zonal harmonic, unnormalised."""
        return -math.sqrt(5) * self.cosines.item(2, 0)


class Header(NamedTuple):
    """What a file says of itself. `line` is where it gives its greatest degree."""

    gm: float
    radius_km: float
    degree: float
    order: float
    line: int


class FileFault(Exception):
    """What is wrong with a file: the line or 0, the words, and the key to change."""


def read(path: Path, degree: int, order: int) -> Coefficients:
    """A file's coefficients up to a degree and an order. All from degree 2 must be there."""
    if not path.is_file():
        raise InputError(f"There is no file '{path}'. Restore it, or correct the path.", "file")
    return _read(path, stamp(path), degree, order)


@lru_cache(maxsize=32)
def _read(path: Path, _: tuple, degree: int, order: int) -> Coefficients:
    try:
        text = Format.text(path)
        found = enumerate((match[0] for match in re.finditer(r"(?m)^.*$", text)), 1)
        lines = ((number, line) for number, line in found if line.strip())
        first = next(lines, (0, "?"))
        header, rows = _format_of(first[1])(chain([first], lines))
        _check_not_truncated(text)
        if degree > header.degree or order > header.order:
            key = "degree" if degree > header.degree else "order"
            words = f"it goes only to {key} {getattr(header, key):g}. Give that or less."
            raise FileFault(header.line, words, key)
        return Coefficients(header.gm, header.radius_km, *_table(rows, degree, order))
    except InputError as error:
        raise InputError(str(error), "file") from None
    except FileFault as fault:
        line, words, key = (*fault.args, "file")[:3]
        raise InputError(f"'{path}'{f', line {line}' if line else ''}: {words}", key) from None


def _check_not_truncated(text: str) -> None:
    """Refuse a last line that has no end, unless its numbers are like those of the one before."""
    before, last = ["", *text[-2000:].split("\n")][-2:]
    if last.strip() not in ("", "END") and _form(last) != _form(before):
        words = "the file ends in the middle of this line. Get it again, or end the line."
        raise FileFault(text.count("\n") + 1, words)


def _form(line: str) -> tuple[int, str]:
    """How many fractions a line has, and how its last is written."""
    fractions = re.findall(r"\.\d*(?:[eEdD][-+]?\d*)?", line)
    return len(fractions), re.sub(r"[-+\d]", "0", "".join(fractions[-1:]))


def _format_of(first: str) -> Callable[[Lines], tuple[Header, Rows]]:
    if re.match(r"COMMENT\s+\d+\s*$|POTFIELD|CCCC", first):
        return _gmat
    fields = first.split(",")
    return _pds if len(fields) > 5 and NUMBER.fullmatch(fields[0].strip()) else _icgem


def _icgem(lines: Lines) -> tuple[Header, Rows]:
    keys: dict[str, tuple[int, str]] = {}
    for number, line in lines:
        key, value, *_ = [*line.lower().split(), ""]
        if key.startswith("end_of_head"):
            break
        keys["gravity_constant" if key.endswith("gravity_constant") else key] = number, value
    else:
        raise FileFault(0, f"it is not a gravity field, or ends within its header. {FORMATS}")
    if missing := {"gravity_constant", "radius"} - keys.keys():
        raise FileFault(number, f"the header ends without {min(missing)}. Add it.")
    if (norm := keys.get("norm", (0, "fully_normalized")))[1] != "fully_normalized":
        raise _unnormalised(norm[0])
    gm, radius = (_number(*keys[key]) for key in ("gravity_constant", "radius"))
    most = _number(*keys["max_degree"]) if "max_degree" in keys else math.inf

    def rows() -> Rows:
        for number, line in lines:
            key, *fields = line.split()
            if key.lower() in ("gfc", "gfct"):
                yield number, fields
            elif key.lower() not in ("trnd", "dot", "asin", "acos"):  # the variations with time
                raise FileFault(number, f"'{key:.20}' is no coefficient's key. Start it with gfc.")

    return Header(gm / 1e9, radius / 1e3, most, most, keys.get("max_degree", (0,))[0]), rows()


def _pds(lines: Lines) -> tuple[Header, Rows]:
    number, line = next(lines)
    radius, gm, _, degree, order, norm = (_number(number, x) for x in line.split(",")[:6])
    if norm != 1:
        raise _unnormalised(number)
    km = 1e3 if radius > 1e5 else 1.0  # the standard says km, but some files are in metres
    rows = ((number, line.split(",")) for number, line in lines)
    return Header(gm / km**3, radius / km, degree, order, number), rows


def _gmat(lines: Lines) -> tuple[Header, Rows]:
    number, line = next((pair for pair in lines if pair[1].startswith("POTFIELD")), (0, ""))
    if len(fields := [line[8:11], line[11:14], *line[14:].split()]) < 5:
        raise FileFault(number, "it has no whole POTFIELD line. Get the file again.")
    degree, order, _, gm, radius, norm = (_number(number, x) for x in [*fields, "1"][:6])
    if norm != 1:
        raise _unnormalised(number)

    def rows() -> Rows:
        for number, line in lines:
            if line.startswith("RECOEF"):  # its numbers may touch, and S is absent at order 0
                order, values = line[11:14].strip(), NUMBER.findall(line[14:])
                yield number, [line[8:11], order, *values, *["0"] * (order == "0")]

    return Header(gm / 1e9, radius / 1e3, degree, order, number), rows()


def _table(rows: Rows, degree: int, order: int) -> Array:
    """C and S. It reads no further than it must, since a file may have a million lines."""
    table = np.zeros((2, degree + 1, order + 1))
    missing = {(n, m) for n in range(2, degree + 1) for m in range(min(n, order) + 1)}
    number, highest = 0, 0
    for number, fields in rows:
        if len(fields) < 4:
            raise FileFault(number, "it must have a degree, an order, C and S. Get the file again.")
        n, m = (int(_number(number, field)) for field in fields[:2])
        if not 0 <= m <= n:
            raise FileFault(number, f"there is no order {m} at degree {n}. Get the file again.")
        highest = max(highest, n)
        if 1 <= n <= degree and m <= order:
            if n > 1 and (n, m) not in missing:
                raise FileFault(
                    number, f"degree {n} and order {m} come a second time. Keep one line."
                )
            table[:, n, m] = [_number(number, field) for field in fields[2:4]]
            if np.abs(table[:, n, m]).max() >= 1:
                raise _unnormalised(number)
            missing.discard((n, m))
            if not missing:
                return table
    n, m = min(missing)
    if n < highest:
        raise FileFault(
            0, f"it lacks the coefficients of degree {n} and order {m}. Add their line."
        )
    remedy = f"Give a degree of {n - 1} or less, or get the whole file." if n > 2 else FORMATS
    raise FileFault(
        number, f"the file ends here, before degree {n} and order {m}. {remedy}", "degree"
    )


def _number(line: int, text: str) -> float:
    text = text.strip()
    if NUMBER.fullmatch(text) and math.isfinite(found := float(text.lower().replace("d", "e"))):
        return found
    raise FileFault(line, f"'{text:.30}' is not a number. Correct it, or get the file again.")


def _unnormalised(line: int) -> FileFault:
    return FileFault(line, "the coefficients are unnormalised. Give a fully normalised file.")

"""The metadata of a CSV ephemeris, from columns or from lines such as `# TIME_SYSTEM = TDB`."""

import logging
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from tubeway import Array, Epoch, InputError
from tubeway_plugins.formats.segments import center_id, errors_at, file_error, parse_dates
from tubeway_plugins.spice import frame_names
from tubeway_plugins.spice.kernels import Kernels

log = logging.getLogger("tubeway")
NAMES = {
    "time scale": r"(time|epoch|date)_?(system|scale|sys|standard)|scale",
    "frame": r"((ref|reference|coord|coordinate)_?)?frame|coordinate_?system|axes",
    "center": r"cent(er|re)(_?(name|body))?|central_?body|origin",
    "object": r"(object|target|spacecraft|satellite|sat|sc|vehicle|naif|norad)(_?(name|id))?|arc",
    "units": r"((length|distance|position|velocity|speed)_?)?units?",
}
"""The names under which each is given, in lower case with underscores."""
SCALES = "UTC|UT1|TAI|TT|TDT|TDB|ET|GPST?"
_PAIR = re.compile(r"([A-Za-z][A-Za-z _]*?)\s*[:=][\s,;\"]*([^,;|\t=:\"]+?)\s*(?=[,;|\t\"]|$)")
_OTHER_UNITS = re.compile(r"(?i)\b(?<![/\w])(m|met(er|re)s?|au|ft|feet|n?mi|miles)\b|/\s*(h|d|min)")


class CsvMetadata:
    """The time scale, frame, centre, object and units of each row, wherever the file gives them."""

    def __init__(self, path: Path, text: str, columns: dict[str, Array], lines: list[int]) -> None:
        self.path, self.columns, self.lines = path, columns, np.array(lines)
        rows = set(lines)
        self._comments = {
            number: line
            for number, line in enumerate(text.split("\n"), 1)
            if number not in rows and line.strip() and not re.search("(?i)vx.*vy.*vz", line)
        }

    def has(self, kind: str) -> bool:
        """Whether the file gives one of `NAMES`."""
        return bool(self._columns(kind) or self._from_comments(kind))

    def objects(self) -> Array | None:
        """Each row's object. A bare `name` or `id` is one only if it labels no single row."""
        bare = [
            _as_text(self.columns[key]) for key in ("name", "id", "body") if key in self.columns
        ]
        found = self._columns("object") + self._comment_columns("object")
        found += [c for c in bare if all(c) and min(Counter(c.tolist()).values()) > 1]
        return max(found, key=lambda column: len(set(np.char.upper(column))), default=None)

    def frames(self, kernels: Kernels) -> Array:
        """Each row's frame."""

        def known(name: str) -> str:
            kernels.axes(name, 0.0)
            return frame_names.usual(name)

        return np.char.upper(self._reconcile("frame", known)[0])

    def centers(self, kernels: Kernels) -> Array:
        """Each row's NAIF id of its centre."""
        return self._reconcile("center", lambda name: center_id(name, kernels))[1]

    def require_km(self) -> None:
        """Refuse units that contradict the names of the columns."""
        for column in self._columns("units") + self._comment_columns("units"):
            for words in filter(_OTHER_UNITS.search, dict.fromkeys(column.tolist())):
                problem = f"The units are given as '{words}', but the columns are in km and km/s."
                line = self.lines[(column == words).argmax()]
                raise file_error(self.path, line, f"{problem} Convert them, or remove that.")

    def seconds(self, dates: list[str], scale: str | None) -> Array:
        """The times of the rows' dates. `scale` is the one in the name of their column."""
        own = np.array([_SCALE_AT_END.search(date)[1] or "" for date in dates])  # type: ignore[index]
        bare = [date[: len(date) - len(end)].rstrip() for date, end in zip(dates, own, strict=True)]
        given = [own, *[np.full(len(dates), scale)] * bool(scale)]
        scales, _ = self._reconcile("time scale", _scale_signature, given, "UTC")
        if not ((own != "").any() or scale or self.has("time scale")):
            self._warn_of_a_scale()
        seconds = np.empty(len(dates))
        for name in set(scales.tolist()):
            rows = np.flatnonzero(scales == name)
            some = [bare[row] for row in rows]
            seconds[rows] = parse_dates(some, name, self.path, self.lines[rows].tolist())
        return seconds

    def _warn_of_a_scale(self) -> None:
        for number, line in self._comments.items():
            if (named := re.findall(rf"\b({SCALES})\b", line)) and "UTC" not in named:
                log.warning(
                    "%s, line %d names %s, but the dates are read as UTC. "
                    "If that is wrong, add the line '# TIME_SYSTEM = %s'.",
                    *(self.path, number, named[0], named[0]),
                )
                return

    def _reconcile(
        self,
        kind: str,
        resolve: Callable[[str], Any],
        given: list[Array] | None = None,
        default: str = "",
    ) -> tuple[Array, Array]:
        """Each row's text for a kind of metadata, and what `resolve` makes of it.

        All columns and comments that give it must agree. A comment about a frame or a centre that
        cannot be resolved is taken for prose, if a column gives that too.
        """
        sources = [*(given or []), *self._columns(kind)]
        for column in self._comment_columns(kind):
            with suppress(*[InputError] * bool(sources and not default)):
                self._resolve(column, resolve)
                sources.append(column)
        words = np.full(len(self.lines), "")
        for column in sources:
            both = (words != "") & (column != "")
            differ = both & (self._resolve(words, resolve) != self._resolve(column, resolve))
            if differ.any():
                row = differ.argmax()
                problem = f"The {kind} is given as '{words[row]}' and as '{column[row]}'."
                raise file_error(self.path, self.lines[row], f"{problem} Remove the wrong one.")
            words = np.where(words == "", column, words)
        if (blank := words == "").any() and (not default or self.has(kind)):
            raise file_error(
                self.path, self.lines[blank.argmax()], f"The row has no {kind}. Add it."
            )
        words = np.where(blank, default, words)
        return words, self._resolve(words, resolve)

    def _resolve(self, words: Array, resolve: Callable[[str], Any]) -> Array:
        names, firsts, back = np.unique(words, return_index=True, return_inverse=True)
        found = np.full(len(names), None)
        for index in np.flatnonzero(names != ""):
            with errors_at(self.path, self.lines[firsts[index]]):
                found[index] = resolve(str(names[index]))
        return found[back]

    def _columns(self, kind: str) -> list[Array]:
        found = [c for name, c in self.columns.items() if re.fullmatch(NAMES[kind], name)]
        return [_as_text(c) for c in found if c.dtype.kind == "U" or kind in ("center", "object")]

    def _comment_columns(self, kind: str) -> list[Array]:
        """The comments' values as columns. A row takes the last one above it, or else the first."""
        columns = []
        for entries in self._from_comments(kind).values():
            above = np.maximum(np.searchsorted(list(entries), self.lines) - 1, 0)
            columns.append(np.array(list(entries.values()))[above])
        return columns

    def _from_comments(self, kind: str) -> dict[str, dict[int, str]]:
        entries: dict[str, dict[int, str]] = {}
        for number, line in self._comments.items():
            pairs = list(_PAIR.finditer(line[:1000]))
            for pair, following in zip(pairs, [*pairs[1:], None], strict=False):
                key, value = pair.groups()
                if kind == "units":  # a list, as in "km, km/s"
                    value = line[pair.start(2) : following and following.start()].strip(' ,;|\t"')
                name = "_".join(key.lower().split()).removeprefix("comment_")
                scale = re.match(rf"(?i)({SCALES})\b", value) if kind == "time scale" else None
                if re.fullmatch(NAMES[kind], name) and (scale or name != "scale"):
                    entries.setdefault(name, {})[number] = scale[0] if scale else value
        return entries


_SCALE_AT_END = re.compile(rf"(?i)(?:(?<=[\d ])({SCALES}|Z))?$")


def _scale_signature(scale: str) -> float:
    """A number that is the same for all names of one time scale: a fixed date read in it."""
    return Epoch.parse_all(["2020-04-01T00:00:00"], scale)[0]


def _as_text(column: Array) -> Array:
    """A column as text, with whole numbers as they were written and nothing for an empty cell."""
    if column.dtype.kind == "U":
        return column
    return np.array(["" if x != x else f"{x:.15g}" for x in column.tolist()])

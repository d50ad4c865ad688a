"""Vector tables from JPL's Horizons system."""

import json
import re
from pathlib import Path

import numpy as np

from tubeway import DAY_S, Array, Epoch, Trajectory
from tubeway_plugins.formats.dated import EphemerisFormat
from tubeway_plugins.formats.segments import Segment, file_error, normalize_segment, parse_dates

AU_KM = 149_597_870.7
UNITS = {"KM-S": (1.0, 1.0), "KM-D": (1.0, DAY_S), "AU-D": (AU_KM, DAY_S)}
SCALES = {"JDTDB": "TDB", "JDCT": "TDB", "JDTT": "TT", "JDUT": "UTC"}
FIRST_UTC = "1962-01-20"  # Horizons' UT is UT1 before it
COLUMNS = ("X", "Y", "Z", "VX", "VY", "VZ")
_DATE = re.compile(r"A\.D\. (\d{4}-\w{3}-\d\d \d\d:\d\d(?::[\d.]+)?)")


class Horizons(EphemerisFormat):
    """Geometric states, plain or CSV, in km or au, on ICRF or ecliptic axes. It is only read."""

    @classmethod
    def sniff(cls, head: str) -> bool:
        return bool(
            re.search(r"\$\$SOE|Target body name|/ Horizons|JPL/HORIZONS| Revised ?:", head)
        )

    def read(self, path: Path) -> Trajectory:
        lines = _lines(self.text(path))
        if "$$SOE" not in lines:
            raise file_error(
                path, None, "It has no $$SOE line, so it is not a whole Horizons table."
            )
        first = lines.index("$$SOE")
        if "$$EOE" not in lines[first:]:
            raise file_error(path, len(lines), "The table is cut short before $$EOE. Get it again.")
        if "$$SOE" in lines[first + 1 :]:
            second = lines.index("$$SOE", first + 1) + 1
            raise file_error(path, second, "A second table starts. Give each a file of its own.")
        header = _Header(path, lines[:first])
        header.require_geometric()
        (length_km, time_s), (names, scale) = header.units(), header.columns()

        rows = _rows(lines, first + 1, lines.index("$$EOE", first), names)
        if not rows:
            raise file_error(path, first + 1, "The table is empty. Ask Horizons for other dates.")
        states = np.empty((len(rows), 6))
        for state, (line, cells) in zip(states, rows.items(), strict=True):
            try:
                state[:] = [float(cells[index]) for index in range(6)]
            except (ValueError, IndexError):
                raise file_error(path, line, "The entry lacks one of its six numbers.") from None
        dates = [_date(lines[line - 1]) for line in rows]
        seconds = parse_dates(dates, scale, path, list(rows))
        if scale == "UTC" and (early := seconds < Epoch.parse(FIRST_UTC).seconds).any():
            numbers = np.compress(early, list(rows)).tolist()
            clock = parse_dates(np.compress(early, dates).tolist(), "TDB", path, numbers)
            seconds[early] = clock + _delta_t(lines, numbers, names, path)
        states *= np.repeat([length_km, length_km / time_s], 3)
        segment = Segment(header.center(), seconds, states, header.frame())
        return self.trajectory([normalize_segment(segment, path, list(rows), self.spice)], path)


class _Header:
    """The lines above the table."""

    def __init__(self, path: Path, lines: list[str]) -> None:
        self.path, self.lines = path, lines

    def find(self, key: str, needed: bool = True) -> tuple[str, int | None]:
        """The value of a key, and its line."""
        for number, line in reversed(list(enumerate(self.lines, 1))):
            name, _, value = line.partition(":")
            if " ".join(name.split()) == key:
                return value.split("{")[0].strip(), number
        if needed:
            raise file_error(self.path, None, f"The header has no '{key}'. Keep the whole header.")
        return "", None

    def require_geometric(self) -> None:
        kind, line = self.find("Output type", needed=False)
        if "CORRECTED" in kind.upper():
            raise file_error(
                self.path,
                line,
                "The states are corrected for light time, so they are not where the body is and "
                "obey no equations of motion. Ask Horizons for geometric states (VEC_CORR=NONE).",
            )
        if "cartesian" not in kind.lower():
            raise file_error(
                self.path, line, "This is not a vector table. Ask for EPHEM_TYPE=VECTORS."
            )

    def center(self) -> int:
        name, line = self.find("Center body name")
        site, site_line = self.find("Center-site name", needed=False)
        if site.upper() not in ("", "BODY CENTER", "GEOCENTRIC"):
            raise file_error(self.path, site_line, "The origin is a site. Ask for a body's centre.")
        if not (code := re.search(r"\((-?\d+)\)$", name)):
            raise file_error(
                self.path, line, f"The centre '{name}' has no NAIF id. Ask for another."
            )
        return int(code[1])

    def units(self) -> tuple[float, float]:
        name, line = self.find("Output units")
        if name.upper() not in UNITS:
            raise file_error(
                self.path, line, f"The units '{name}' are not one of {', '.join(UNITS)}."
            )
        return UNITS[name.upper()]

    def frame(self) -> str:
        """Older tables give the plane on a line of its own."""
        plane, line = self.find("Coordinate systm", needed=False)
        remedy = "Ask Horizons for ICRF axes (REF_SYSTEM=ICRF and REF_PLANE=FRAME)."
        if re.search("(?i)body|date", plane):
            raise file_error(self.path, line, f"The plane '{plane}' cannot be read. {remedy}")
        name, line = self.find("Reference frame")
        words = f"{name} {plane}".strip()
        if re.search("(?i)FK4|B1950|body|date", words) or not re.search("ICRF|J2000", words):
            raise file_error(self.path, line, f"The frame '{words}' is unknown. {remedy}")
        return "ECLIPJ2000" if "ecliptic" in words.lower() else "J2000"

    def columns(self) -> tuple[list[str], str]:
        """The names of the columns of a CSV table, none for a plain one, and the time scale."""
        line = max(
            (n for n, text in enumerate(self.lines) if re.match(r"JD[A-Z]+\b", text)), default=-1
        )
        words = re.split(r"[\s,]+", " ".join(self.lines[line:]))
        if line < 0 or not set(COLUMNS) <= set(words):
            problem = "The table lacks dates, positions or velocities. Ask for VEC_TABLE=2."
            raise file_error(self.path, line + 1, problem)
        if (scale := SCALES.get(words[0])) is None:
            raise file_error(
                self.path, line + 1, f"The time scale of {words[0]} is unknown. Ask for TDB."
            )
        if zone := re.search(r"UT[-+](?!00:?00)\d[\d:]*", " ".join(words)):
            raise file_error(self.path, line + 1, f"The dates are in {zone[0]}. Ask for TDB.")
        names = [name.strip() for name in self.lines[line].split(",")]
        return names if "VZ" in names else [], scale


def _lines(text: str) -> list[str]:
    """A table's lines, out of the JSON of Horizons' API or the quotes of a spreadsheet."""
    if match := re.match(r'(?s)\s*\{.*?"result"\s*:\s*("(?:[^"\\]|\\.)*+")', text):
        text = json.loads(match[1], strict=False)
    if re.search(r"(?m)^\W*JD[A-Z]+\W*;", text):
        text = re.sub(r"(?<=\d),(?=\d)", ".", text).replace(";", ",")
    text = text.replace('"', "").replace("\u2212", "-")
    return [line.strip().rstrip(", \t") for line in text.split("\n")]


def _rows(lines: list[str], first: int, last: int, names: list[str]) -> dict[int, list[str]]:
    """The cells of each entry, from X on, by the line on which it starts. A short one has none."""
    numbered = [(number, line) for number, line in enumerate(lines[first:last], first + 1) if line]
    if names:
        return {number: line.split(",")[names.index("X") :] for number, line in numbered}
    rows: dict[int, list[str]] = {}
    for number, line in numbered:
        if re.match(r"\d+\.\d*\s*=", line) or not rows:
            cells = rows[number] = []
        else:
            cells += re.sub(r"[A-Za-z_]+\s*=", " ", line).split()
    full = max(map(len, rows.values()), default=0)
    return {number: cells if len(cells) == full else [] for number, cells in rows.items()}


def _delta_t(lines: list[str], numbers: list[int], names: list[str], path: Path) -> Array:
    """TDB less UT in the entries on some lines, which only the table itself can tell."""
    found = []
    for number in numbers:
        cells = dict(zip(names, lines[number - 1].split(","), strict=False))
        plain = re.search(r"(?i)del\w*[-_]T\s*=\s*([-+.\dE]+)", lines[number - 1])
        try:
            found.append(float(plain[1] if plain else cells["delta-T"]))
        except (KeyError, ValueError):
            problem = "UT before 1962 is UT1, and the entry has no delta-T to convert it."
            raise file_error(path, number, f"{problem} Ask for TDB, or VEC_DELTA_T=YES.") from None
    return np.array(found)


def _date(line: str) -> str:
    """An entry's calendar date, which is exact, if it is Gregorian, or else its Julian date."""
    date = _DATE.search(line)
    return date[1] if date and date[1] > "1583" else f"JD {re.split('[ ,=]', line)[0]}"

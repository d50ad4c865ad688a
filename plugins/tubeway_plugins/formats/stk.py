"""STK's ephemeris files: "Ephemeris File Format (*.e)" in its help."""

import logging
import re
from collections import Counter
from itertools import pairwise
from pathlib import Path

import numpy as np

from tubeway import DAY_S, Array, Epoch, InputError, Value
from tubeway_plugins.formats.exchange import Block, ExchangeFormat
from tubeway_plugins.formats.horizons import AU_KM
from tubeway_plugins.formats.sampling import LAGRANGE_POINTS, lagrange
from tubeway_plugins.formats.segments import (
    EARTH,
    SAME_TIME_S,
    Segment,
    center_id,
    check_frame,
    errors_at,
    file_error,
    normalize_segment,
    parse_dates,
)
from tubeway_plugins.spice import frame_names
from tubeway_plugins.spice.kernels import Kernels

log = logging.getLogger("tubeway")
UNITS_KM = {
    "meters": 1e-3,
    "kilometers": 1.0,
    "feet": 0.3048e-3,
    "kilofeet": 0.3048,
    "nauticalmiles": 1.852,
    "statutemiles": 1.609344,
    "astronomicalunits": AU_KM,
}
ELAPSED_S = {"epsec": 1.0, "epmin": 60.0, "ephr": 3600.0, "epday": DAY_S}
DATES = {
    "utcg": ("", "UTC"),
    "iso-ymd": ("", "UTC"),
    "iso-yd": ("", "UTC"),
    "taig": ("", "TAI"),
    "tdtg": ("", "TT"),
    "tdbg": ("", "TDB"),
    "jdate": ("JD ", "UTC"),
    "modjdate": ("MJD ", "UTC"),
}
"""The label and the scale of the dates in each `TimeFormat`."""
SYSTEMS = {"J2000": "ICRF", "TEME": "TEMEOfDate", "TOD": "TrueOfDate", "MOD": "MeanOfDate"}
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
SUN = 10
_TABLE = re.compile(r"ephemeris(|eci|ecf|j2000)timeposvel(acc)?")


class Stk(ExchangeFormat):
    """STK's ephemeris: Cartesian positions and velocities, with a segment boundary at each burn."""

    extensions = (".e",)
    for_writing = (*ExchangeFormat.for_writing, "as_planet")

    @classmethod
    def sniff(cls, head: str) -> bool:
        return bool(re.search(r"(?im)^\s*stk\.v\.\d", head))

    def read(self, path: Path) -> Value:
        file, kernels = _File(path, self.text(path)), self.spice
        with errors_at(path, file.line("centralbody")):
            center = center_id(file.keys.get("centralbody", "earth"), kernels)
        cells, lines = file.rows()
        seconds = file.seconds([row[: -file.width] for row in cells], lines)
        states = np.array(
            [_numbers(row[-file.width :][:6], path, n) for row, n in zip(cells, lines, strict=True)]
        )
        states *= file.lookup("DistanceUnit", UNITS_KM, "meters")
        with errors_at(path, file.line("coordinatesystem")):
            frame, frozen = file.frame(center, kernels)
            check_frame(frame, center, seconds[0], kernels)

        whole, numbers = Segment(center, seconds, states, frame), np.array(lines)
        bounds = file.seconds(list(file.boundaries.values()), list(file.boundaries))
        parts = _split_rows(seconds, bounds)
        found = [normalize_segment(whole.rows(p), path, numbers[p], kernels, frozen) for p in parts]
        return self.trajectory(found, path)

    def write(self, value: Value, path: Path) -> None:
        from tubeway_plugins.spice.earth import tdb_less_tt

        blocks = self.blocks(value, "STK's format", lagrange)
        center, system = self._center(blocks), self._system(blocks[0])
        t = np.concatenate([block.segment.seconds for block in blocks])
        states = np.vstack([block.segment.states for block in blocks]) + 0.0  # no negative zero
        day = Epoch(t[0]).iso("UTC", digits=9)[:10]
        start = np.array(Epoch.parse(day).seconds)
        elapsed = [f"{x:.9f}" for x in t - start - (tdb_less_tt(t) - tdb_less_tt(start))]
        joins = np.cumsum([len(block.segment.seconds) for block in blocks])[:-1]
        lines = [
            "stk.v.11.0",
            "# WrittenBy tubeway",
            *[f"# The origin is the barycentre of {center} and its moons."] * blocks[0].renamed,
            "BEGIN Ephemeris",
            f"NumberOfEphemerisPoints {len(t)}",
            f"ScenarioEpoch {day[8:]} {MONTHS[int(day[5:7]) - 1]} {day[:4]} 00:00:00.000",
            "InterpolationMethod Lagrange",
            f"InterpolationSamplesM1 {LAGRANGE_POINTS - 1}",
            f"CentralBody {center}",
            f"CoordinateSystem {system}",
            "DistanceUnit Kilometers",
        ]
        if len(joins):
            times = dict.fromkeys(elapsed[row] for join in joins for row in (join - 1, join))
            lines += ["BEGIN SegmentBoundaryTimes", *times, "END SegmentBoundaryTimes"]
        lines.append("EphemerisTimePosVel")
        rows = zip(elapsed, states.tolist(), strict=True)
        lines += [time + "".join(f" {x:.15e}" for x in state) for time, state in rows]
        path.write_text("\n".join([*lines, "END Ephemeris", ""]), encoding="ascii")

    def _center(self, blocks: list[Block]) -> str:
        name, *others = dict.fromkeys(block.center for block in blocks)
        if others:
            raise InputError("STK's format has one central body. Choose it with --center.")
        if "barycenter" in name:
            raise InputError(
                f"The states are about the {name}, and STK needs a body. Give --center sun, or "
                "--option as_planet=true to call it by its planet's name."
            )
        return name.title().replace(" ", "_")

    def _system(self, block: Block) -> str:
        frame, earth = frame_names.usual(block.segment.frame), block.center == "earth"
        if frame == ("ITRF" if earth else f"IAU_{block.center.upper()}"):
            return "Fixed"
        if frame == "J2000" and self.frame and "2000" in self.frame:
            return "J2000"
        if frame == "J2000" or (earth and frame in SYSTEMS):
            return SYSTEMS[frame]
        choices = "ITRF, TEME, TOD, MOD" if earth else f"IAU_{block.center.upper()}"
        raise InputError(f"STK has no {frame} about {block.center}. Choose {choices} or ICRF.")


class _File:
    """A file's keywords in lower case, and the cells of its boundaries and its table by line."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.table = path, ""
        self.keys: dict[str, str] = {}
        self._lines: dict[str, int] = {}
        self.boundaries: dict[int, list[str]] = {}
        self._rows: dict[int, list[str]] = {}
        block: dict[int, list[str]] = {}
        for number, line in enumerate(text.replace("\u2212", "-").split("\n"), 1):
            if not (cells := line.partition("#")[0].split()):
                continue
            key = (" ".join(cells) if cells[0].lower() in ("begin", "end") else cells[0]).lower()
            if not key[0].isalpha():
                block[number] = cells
                continue
            if key in self.keys and not key.startswith(("begin", "end")):
                raise file_error(
                    path, number, f"{cells[0]} is given twice. Give a file one ephemeris."
                )
            if block is self._rows and not re.match("end|begin|cov|stateerr|numberof", key):
                raise file_error(
                    path, number, f"'{line.strip():.40}' is not a row. Remove or mend it."
                )
            self.keys[key], self._lines[key] = " ".join(cells[1:]), number
            block = self.boundaries if key == "begin segmentboundarytimes" else {}
            if key.startswith("ephemeris") and "time" in key:
                self.table, block = key, self._rows
        if "begin ephemeris" not in self.keys:
            raise file_error(path, None, "It has no BEGIN Ephemeris, so it is not STK's ephemeris.")
        if "end ephemeris" not in self.keys:
            raise file_error(path, number, "It is cut short before END Ephemeris. Get it again.")
        if not _TABLE.fullmatch(self.table):
            problem = "It has no Cartesian states. Have STK write EphemerisTimePosVel."
            raise file_error(path, self.line(self.table), problem)
        self.width = 9 if self.table.endswith("acc") else 6

    def line(self, key: str) -> int | None:
        return self._lines.get(key.lower())

    def lookup(self, key: str, choices: dict[str, float], default: str) -> float:
        """The number for a keyword's value."""
        if (given := self.keys.get(key.lower(), default).lower()) not in choices:
            problem = f"The {key} '{given}' is unknown. Use one of {', '.join(choices)}."
            raise file_error(self.path, self.line(key), problem)
        return choices[given]

    def rows(self) -> tuple[list[list[str]], list[int]]:
        """The cells of the rows that STK reads, and their lines."""
        lines, key = list(self._rows), "numberofephemerispoints"
        if not lines:
            raise file_error(self.path, self.line(self.table), "The table is empty. Get it again.")
        declared = int(count) if (count := self.keys.get(key, "")).isdecimal() else 0
        if declared and declared != len(lines):
            words = "%s, line %d: NumberOfEphemerisPoints is %d and there are %d rows. %d are read."
            log.warning(
                words, self.path, self.line(key), declared, len(lines), len(lines[:declared])
            )
            lines = lines[:declared]
        usual = Counter(len(self._rows[line]) for line in lines).most_common(1)[0][0]
        for line in lines:
            if len(self._rows[line]) != usual or usual <= self.width:
                problem = f"A row is a time and {self.width} numbers, with blanks between them."
                raise file_error(self.path, line, f"{problem} Mend it.")
        return [self._rows[line] for line in lines], lines

    def seconds(self, cells: list[list[str]], lines: list[int]) -> Array:
        """Times in TDB. Those that count from the epoch are in TAI's seconds, unless it says."""
        from tubeway_plugins.spice.earth import tdb_less_tt

        times, form = [" ".join(row) for row in cells], self.keys.get("timeformat", "").lower()
        if form in DATES:
            label, scale = DATES[form]
            return parse_dates([label + time for time in times], scale, self.path, lines)
        unit_s = self.lookup("TimeFormat", ELAPSED_S | dict.fromkeys(DATES, 0.0), "epsec")
        start = np.array(self.epoch("ScenarioEpoch"))
        counts = [_numbers([time], self.path, n)[0] for time, n in zip(times, lines, strict=True)]
        elapsed = unit_s * np.array(counts)
        if self.lookup("TimeScale", {"tai": 1.0, "tdb": 0.0}, "tai"):
            elapsed += tdb_less_tt(start + elapsed) - tdb_less_tt(start)
        return start + elapsed

    def epoch(self, key: str) -> float:
        """A keyword's date, which is in UTC."""
        if key.lower() not in self.keys:
            raise file_error(
                self.path, None, f"It has no {key}. Add one, as 1 Jan 2030 00:00:00.0."
            )
        with errors_at(self.path, self.line(key)):
            return Epoch.parse(self.keys[key.lower()].removesuffix("UTCG")).seconds

    def frame(self, center: int, kernels: Kernels) -> tuple[str, float | None]:
        """Our name for the axes, and the time at which they are frozen. By default they turn."""
        default = "J2000" if re.search("eci|j2000", self.table) else "Fixed"
        given, body = self.keys.get("coordinatesystem", default), kernels.name(center)
        if given.lower() == "fixed":
            return "ITRF" if center == EARTH else f"IAU_{body.upper()}", None
        if given.lower() == "inertial" and center in (EARTH, SUN):
            return "J2000", None
        if center != EARTH and re.fullmatch("(?i)inertial|.*of(date|epoch)", given):
            raise InputError(f"{given} is STK's own frame for {body}. Have STK write ICRF.")
        if given.lower().endswith("ofepoch"):
            return f"{given[:-5]}Date", self.epoch("CoordinateSystemEpoch")
        return "FK4" if given.upper() == "B1950" else given, None


def _numbers(cells: list[str], path: Path, line: int) -> list[float]:
    try:
        numbers = [float(cell.upper().replace("D", "E")) for cell in cells]
    except ValueError:
        numbers = [np.nan]
    if not np.isfinite(sum(numbers)):
        raise file_error(path, line, f"'{' '.join(cells):.60}' is not plain numbers. Mend the row.")
    return numbers


def _split_rows(seconds: Array, boundaries: Array) -> list[slice]:
    """The rows of each segment.

    At a burn two rows have the same time. A boundary with one row is within a path, unless the
    next row is at a boundary too: then there are no states between the two.
    """
    bounded = np.zeros(len(seconds), bool)
    for time in boundaries:
        bounded |= np.abs(seconds - time) < SAME_TIME_S
    twice = np.diff(seconds) == 0
    alone = bounded & ~np.append(twice, True) & ~np.append(True, twice)
    starts = 1 + np.flatnonzero(twice | (alone[:-1] & alone[1:]))
    return [slice(*ends) for ends in pairwise([0, *starts, len(seconds)])]

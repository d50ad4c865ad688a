"""CCSDS Orbit Ephemeris Messages: "Orbit Data Messages", CCSDS 502.0-B, versions 1 to 3.

Section numbers are those of issue 3.
"""

import io
import logging
import re
import unicodedata
from datetime import UTC, datetime
from itertools import compress
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from tubeway import Epoch, Value
from tubeway_plugins.formats.exchange import ExchangeFormat
from tubeway_plugins.formats.sampling import LAGRANGE_POINTS, Interpolator, hermite, lagrange
from tubeway_plugins.formats.segments import (
    SAME_TIME_S,
    Segment,
    center_id,
    check_frame,
    errors_at,
    file_error,
    normalize_segment,
    parse_dates,
    select_object,
)
from tubeway_plugins.spice import frame_names
from tubeway_plugins.spice.kernels import Kernels

log = logging.getLogger("tubeway")
REQUIRED_KEYS = ("CENTER_NAME", "REF_FRAME", "TIME_SYSTEM")
MAX_VALUE_LENGTH = 200  # characters, which leaves room for a key on a line of 254
INTERPOLATORS: dict[str, Interpolator] = {"HERMITE": hermite, "LAGRANGE": lagrange}
_ACCELERATIONS = re.compile(
    r"(?m)^([ \t]*\d{4}-\S+(?:[ \t]+\S+){6})(?:[ \t]+[-+.\d][-+.\deE]*){3}[ \t]*$"
    r"|<([XYZ]_DDOT)\b[^<\n]*</\2>"
)
"""Optional accelerations, which are removed: the `oem` package wants them in all rows or none."""
_OTHER_UNITS = re.compile(
    r"""<(?:\w+:)?[XYZ](?:_DOT)?\s+units\s*=\s*["'](?!km(?:/s)?["'])([\w/]+)"""
)


def _with_point(version: Any) -> str:
    return str(version) if "." in str(version) else f"{version}.0"


class Oem(ExchangeFormat):
    """Reads KVN and XML, skipping covariances. Writes KVN, with a segment for each leg."""

    target: Annotated[str, BeforeValidator(str)] | None = None
    """The object's name. By default the only one to read, and the file's name to write."""
    time_system: Literal["TDB", "UTC", "TT", "TAI", "GPS"] = "TDB"
    """To write: the scale of the dates."""
    interpolation: Literal["HERMITE", "LAGRANGE"] = "HERMITE"
    """To write: the method, of degree 7, for which the rows are placed."""
    version: Annotated[Literal["1.0", "2.0", "3.0"], BeforeValidator(_with_point)] = "2.0"
    """To write: the version of the standard."""

    extensions = (".oem",)
    for_writing = (
        *ExchangeFormat.for_writing,
        "as_planet",
        "time_system",
        "interpolation",
        "version",
    )

    @classmethod
    def sniff(cls, head: str) -> bool:
        return "CCSDS_OEM_VERS" in head

    def read(self, path: Path) -> Value:
        source = _Source(path, self.text(path))
        parts = source.parse()
        found = [_segment(part["header"], part["data"], source, self.spice) for part in parts]
        names = [part["header"].get("OBJECT_NAME") or "" for part in parts]
        wanted = select_object(names, self.target, path, source.name_lines)
        return self.trajectory(list(compress(found, wanted)), path)

    def write(self, value: Value, path: Path) -> None:
        name, interpolator = _one_line(self.target or path.stem), INTERPOLATORS[self.interpolation]
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S")
        lines = [
            f"CCSDS_OEM_VERS = {self.version}",
            f"CREATION_DATE = {now}",
            "ORIGINATOR = TUBEWAY",
        ]
        for segment, center, renamed, only in self.blocks(value, "An OEM", interpolator):
            dates = Epoch.iso_all(segment.seconds, self.time_system, digits=9)
            useable = () if only is None else ("USEABLE_START_TIME", "USEABLE_STOP_TIME")
            keys = {
                "OBJECT_NAME": name,
                "OBJECT_ID": "UNKNOWN",
                "CENTER_NAME": _one_line(center),
                "REF_FRAME": "ICRF" if segment.frame == "J2000" else _one_line(segment.frame),
                "TIME_SYSTEM": self.time_system,
                "START_TIME": dates[0],
                **dict.fromkeys(useable, dates[only or 0]),
                "STOP_TIME": dates[-1],
                "INTERPOLATION": self.interpolation,
                "INTERPOLATION_DEGREE": LAGRANGE_POINTS - 1 if len(dates) > 1 else 1,
            }
            lines += ["", "META_START"]
            lines += [f"COMMENT The origin is the barycentre of the {center} system."] * renamed
            lines += [*(f"{key} = {given}" for key, given in keys.items()), "META_STOP", ""]
            rows = zip(dates, (segment.states + 0.0).tolist(), strict=True)  # no negative zero
            lines += [date + "".join(f" {x:.15e}" for x in state) for date, state in rows]
        path.write_text("\n".join(lines) + "\n", encoding="ascii")


class _Source:
    """A message's text. The `oem` package parses it, and this finds the lines of what it gives."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.text = path, text.replace("\u2212", "-").replace("\xa0", " ")
        self._at, self._line = 0, 1
        self.name_lines: list[int] = []

    def parse(self) -> list[dict[str, Any]]:
        """Each segment's `header` and `data`."""
        from oem.parsers import parse_kvn_oem, parse_xml_oem

        body = self.text.lstrip()
        skipped = self.text.count("\n", 0, len(self.text) - len(body))
        if "CCSDS_OEM_VERS" not in body:
            raise file_error(self.path, None, "It has no CCSDS_OEM_VERS, so it is not an OEM.")
        if other := _OTHER_UNITS.search(body):
            problem = f"The unit is '{other[1]}'. An OEM holds km and km/s, so convert its states."
            raise file_error(self.path, self.line_of(other[0]), problem)
        try:
            if body.startswith("<"):
                messages = map(io.StringIO, _xml_messages(body))
                segments = [part for message in messages for part in parse_xml_oem(message)[1]]
            else:
                spaced = re.sub(r"(?m)^[ \t]*([A-Z_]+)[ \t]*=[ \t]*", r"\1 = ", body)
                segments = parse_kvn_oem(io.StringIO(_ACCELERATIONS.sub(r"\1", spaced)))[1]
        except (ValueError, SyntaxError, LookupError, AttributeError) as error:
            place = re.search(r"(?:Error on|:) line (\d+)(?:: |, column \d+)", str(error))
            reason = str(error).replace(place[0], "") if place else str(error)
            remedy = f"This is not a valid OEM ({reason:.80}). Check that the file is whole."
            raise file_error(self.path, place and skipped + int(place[1]), remedy) from None
        if not segments:
            raise file_error(
                self.path, None, "It ends before its first segment. Get it again, whole."
            )
        return segments

    def line_of(self, words: str, advance: bool = False) -> int:
        """The line on which some words next appear."""
        found = max(self.text.find(words, self._at), self._at)
        line = self._line + self.text.count("\n", self._at, found)
        if advance:
            self._at, self._line = found + 1, line
        return line

    def skip_to(self, *marks: str) -> int:
        """Move on to the first of some marks that the text has, and give its line."""
        return self.line_of(next((m for m in marks if m in self.text), ""), advance=True)


def _xml_messages(text: str) -> list[str]:
    """The message, or each OEM of a combined one on its own lines, with no namespaces."""
    text = re.sub(r'^<\?xml.*?\?>|\bxmlns="[^"]*"|(?<=<)\w+:|(?<=</)\w+:', "", text)
    text = _ACCELERATIONS.sub("", text)
    inner = re.finditer(r"(?s)<oem\b.*?(</oem>|\Z)", text) if "<ndm" in text else ()
    return ["\n" * text.count("\n", 0, found.start()) + found[0] for found in inner] or [text]


def _segment(header: dict[str, Any], rows: Any, source: _Source, kernels: Kernels) -> Segment:
    path = source.path
    keys = {key: (value or "").strip() for key, value in header.items()}
    start = source.skip_to("META_START", "<metadata", ":metadata")
    if missing := [key for key in REQUIRED_KEYS if not keys.get(key)] + ["states"] * (not rows):
        raise file_error(
            path, start, f"The segment has no {missing[0]}. Check that the file is whole."
        )
    source.name_lines.append(source.line_of("OBJECT_NAME"))
    with errors_at(path, source.line_of("CENTER_NAME")):
        center = center_id(keys["CENTER_NAME"], kernels)
    with errors_at(path, source.line_of("TIME_SYSTEM")):
        scale = keys["TIME_SYSTEM"]
        Epoch.parse_all([], scale)  # an unknown scale is the fault of this line
    bounds = {}
    for key in keys.keys() & {
        "USEABLE_START_TIME",
        "USEABLE_STOP_TIME",
        "STOP_TIME",
        "REF_FRAME_EPOCH",
    }:
        with errors_at(path, source.line_of(key)):
            bounds[key] = Epoch.parse(keys[key].removesuffix("Z"), scale).seconds
    frame_line, frame = source.line_of("REF_FRAME"), keys["REF_FRAME"]

    source.skip_to("META_STOP", "</metadata", ":metadata")
    # A date may end in Z, but TIME_SYSTEM alone gives its scale (§7.5.11).
    dates = [(row[0] or "").strip().removesuffix("Z") for row in rows]
    lines = [source.line_of(date, advance=True) for date in dates]
    seconds = parse_dates(dates, scale, path, lines)
    with errors_at(path, frame_line):
        check_frame(frame, center, seconds[0], kernels)
    frozen = bounds.get("REF_FRAME_EPOCH")
    if frozen is not None and frame_names.usual(frame) not in frame_names.OF_DATE:
        frozen = None
        if kernels.axes(frame, seconds[0])[3:, :3].any():
            words = "%s, line %d: %s is read as turning with its body, despite REF_FRAME_EPOCH."
            log.warning(words, path, frame_line, frame)
    states = np.array([row[1:7] for row in rows])
    segment = normalize_segment(
        Segment(center, seconds, states, frame), path, lines, kernels, frozen
    )

    if segment.seconds[-1] < bounds.get("STOP_TIME", -np.inf) - 1.0:
        log.warning("%s, line %d: the states end before STOP_TIME. Is it whole?", path, lines[-1])
    useable = bounds.get("USEABLE_START_TIME", -np.inf), bounds.get("USEABLE_STOP_TIME", np.inf)
    inside = (useable[0] <= segment.seconds) & (segment.seconds <= useable[1])
    if inside.any() and useable[1] - useable[0] < SAME_TIME_S:
        return segment.rows(inside)
    # With under two states in the useable span, its ends would be guesses. Then all are kept.
    return (segment.between(*useable, path) or segment) if inside.sum() > 1 else segment


def _one_line(text: str) -> str:
    """Text as the value of one key: printable ASCII in capitals, on one short line."""
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return (
        " ".join(re.sub(r"[^!-~]|=", " ", letters).upper().split())[:MAX_VALUE_LENGTH] or "UNKNOWN"
    )

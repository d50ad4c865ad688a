"""The segments of an ephemeris file: validation, clipping, and detection of burns and jumps."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from tubeway import Array, Epoch, InputError, interpolate_states
from tubeway_plugins.spice import frame_names
from tubeway_plugins.spice.kernels import Kernels

log = logging.getLogger("tubeway")
EARTH = 399
SAME_TIME_S = 1e-4
"""An end of a span that is this near a sample is that sample."""
_OTHER_NAMES = {"LUNA": "MOON", "EARTH MOON": "EARTH BARYCENTER", "EARTH-MOON": "EARTH BARYCENTER"}


@dataclass(frozen=True)
class SegmentSettings:
    """The thresholds by which burns, gaps and jumps are recognised in a file's rows."""

    max_gap_s: float = 1.001
    """The longest gap across which a path is extrapolated, and the longest step that can be an
    impulse. It covers files that date the two sides of a burn a second apart."""
    min_impulse_km_s: float = 2e-4
    """The least impulse within a segment. A smaller jump may be the rounding of the rows."""
    impulse_ratio: int = 10
    """An impulse's step has this many times its neighbours' acceleration, as gravity's does not."""
    max_trapezoid_error: float = 0.2
    """A step is undersampled if the trapezoidal rule misses its end by this fraction of its length,
    as it does over about a quarter of a circular orbit."""
    min_chord: float = 0.5
    """It is also undersampled if its chord is under this fraction of its length, as after nearly a
    whole revolution."""
    jump_ratio: int = 30
    """A jump in position has this many times its neighbours' trapezoidal error, which on a smooth
    path varies slowly."""


SETTINGS = SegmentSettings()


class Segment(NamedTuple):
    """States in km and km/s about a NAIF id, at TDB seconds past J2000."""

    center: int
    seconds: Array
    states: Array
    frame: str = "J2000"

    def rows(self, kept: Array | slice) -> "Segment":
        """Some of its rows."""
        return self._replace(seconds=self.seconds[kept], states=self.states[kept])

    def between(self, first: float, last: float, path: Path) -> "Segment | None":
        """The part from one time to another, with interpolated ends, if there is any."""
        t, slack = self.seconds, SAME_TIME_S
        kept = (first - slack <= t) & (t <= last + slack)
        cuts = [end for end in (first, last) if t[0] < end < t[-1] and abs(t - end).min() > slack]
        times = np.concatenate([t[kept], cuts])
        if len(times) < min(len(t), 2):
            return None
        if not cuts:
            return self.rows(kept)
        for cut in np.compress(undersampled_steps(t, self.states)[t.searchsorted(cuts) - 1], cuts):
            words = "%s: the rows about %s are too far apart to tell the state. Cut it at a row."
            log.warning(words, path, Epoch(cut))
        states = np.vstack([self.states[kept], interpolate_states(t, self.states, cuts)])
        return self._replace(seconds=np.sort(times), states=states[times.argsort()])

    def split_at_impulses(self) -> list["Segment"]:
        """Split the segment at impulses: short steps with a sudden change of velocity."""
        steps, changes = np.diff(self.seconds), norm(np.diff(self.states[:, 3:], axis=0), axis=1)
        if len(steps) < 2:
            return [self]
        rates = np.pad(changes / steps, 1)
        sudden = (
            changes
            > SETTINGS.impulse_ratio * steps * np.maximum(rates[:-2], rates[2:])
            + SETTINGS.min_impulse_km_s
        )
        starts = 1 + np.flatnonzero(sudden & (steps < SETTINGS.max_gap_s))
        return [self.rows(part) for part in np.split(np.arange(len(self.seconds)), starts)]

    def extrapolate_to(self, end: float) -> "Segment":
        """Extend or trim the segment to a time very near its end, so that it meets the next one.

        The velocity is extrapolated by Newton's backward differences. A segment is returned
        unchanged if the gap is too long.
        """
        t, gap = self.seconds, end - self.seconds[-1]
        if gap == 0 or abs(gap) > SETTINGS.max_gap_s or (len(t) > 1 and end <= t[-2]):
            return self
        r, v = self.states[-1, :3], self.states[-1, 3:]
        if len(t) > 1:
            back = min(abs(gap), (t[-1] - t[0]) / 2)
            earlier = interpolate_states(t, self.states, t[-1] - np.array([back, 2 * back]))[:, 3:]
            u, first, second = gap / back, v - earlier[0], v - 2 * earlier[0] + earlier[1]
            change = u * first + u * (u + 1) / 2 * second
        elif abs(gap) < 100 * SAME_TIME_S:
            change = np.zeros(3)
        else:
            return self
        state = np.concatenate([r + gap * (v + change / 2), v + change])
        moved = len(t) == 1 or gap < 0.1 * (t[-1] - t[-2])  # a row more would crowd the last
        kept = slice(len(t) - moved)
        return self._replace(
            seconds=np.append(t[kept], end), states=np.vstack([self.states[kept], state])
        )


def undersampled_steps(t: Array, states: Array) -> Array:
    """A mask of the steps that are too long to interpolate, such as a quarter revolution."""
    speeds, chords = norm(states[:, 3:], axis=1), norm(np.diff(states[:, :3], axis=0), axis=1)
    shortest, longest = np.sort([speeds[:-1], speeds[1:]], axis=0) * np.diff(t)
    turned = (_trapezoid_errors(t, states) > SETTINGS.max_trapezoid_error * longest) | (
        chords < SETTINGS.min_chord * shortest
    )
    return turned & (longest > 1.0)  # in km, below which rounding could do as much


def position_jumps(t: Array, states: Array) -> Array:
    """How far the position jumps in each step, as where two orbit solutions meet. Mostly zero."""
    errors, changes = _trapezoid_errors(t, states), norm(np.diff(states[:, 3:], axis=0), axis=1)
    beside = np.pad(errors, 1)
    expected = SETTINGS.jump_ratio * np.maximum(beside[:-2], beside[2:]) + changes * np.diff(t)
    return np.where((len(t) > 3) & (errors > expected + rounding_km(states[1:])), errors, 0.0)


def rounding_km(states: Array) -> Array:
    """How far off a row may be in a file that rounds its places to 10 m and its dates to 1 ms."""
    return 1e-2 + 1e-3 * norm(states[..., 3:], axis=-1)


def _trapezoid_errors(t: Array, states: Array) -> Array:
    """The distance by which the trapezoidal rule on the velocities misses each next position."""
    moved = np.diff(t)[:, None] * (states[1:, 3:] + states[:-1, 3:]) / 2
    return norm(np.diff(states[:, :3], axis=0) - moved, axis=1)


@contextmanager
def errors_at(path: Path, line: int | None = None) -> Iterator[None]:
    """Add the file and the line to any `InputError` that is raised inside the block."""
    try:
        yield
    except InputError as error:
        raise file_error(path, line, str(error)) from None


def file_error(path: Path, line: int | None, message: str) -> InputError:
    """An error that names a file and, if it is known, the line."""
    return InputError(f"{path}{f', line {line}' if line else ''}: {message}")


def normalize_name(value: str | None) -> str:
    """A name in capitals, in which an underscore is a blank and several blanks are one."""
    return " ".join((value or "").replace("_", " ").upper().split())


def center_id(name: str, kernels: Kernels) -> int:
    """The NAIF id of a file's centre."""
    try:
        return kernels.code(name)
    except InputError:
        return kernels.code(_OTHER_NAMES.get(normalize_name(name), normalize_name(name)))


def select_object(
    names: Sequence[str], target: str | None, path: Path, lines: Sequence[int]
) -> Array:
    """Which of a file's rows or segments are those of `target`, or else of its only object."""
    normalized = {name: normalize_name(name) for name in dict.fromkeys(names)}
    held, each = (
        list(dict.fromkeys(normalized.values())),
        np.array([normalized[name] for name in names]),
    )
    wanted = held[0] if target is None else normalize_name(target)
    if wanted not in held or (target is None and len(held) > 1):
        listed = ", ".join(f"'{name:.40}'" for name in held[:20]) + ", …" * (len(held) > 20)
        line = lines[int((each != wanted).argmax())]
        raise InputError(
            str(file_error(path, line, f"It holds {listed}. Set target to one.")), "target"
        )
    return each == wanted


def parse_dates(dates: Sequence[str], scale: str, path: Path, lines: Sequence[int]) -> Array:
    """The dates of a file's rows, in TDB seconds. A bad one is named by its line."""
    try:
        return Epoch.parse_all(dates, scale)
    except InputError:
        for date, line in zip(dates, lines, strict=True):
            with errors_at(path, line):
                Epoch.parse(date, scale)
        raise


def check_frame(frame: str, center: int, t: float, kernels: Kernels) -> None:
    """Refuse an unknown frame, and an equator of date that may be the centre's or the Earth's."""
    kernels.axes(frame, t)
    usual = frame_names.usual(frame)
    if usual in ("TOD", "MOD") and center != EARTH and "EARTH" not in frame.upper():
        raise InputError(
            f"'{frame}' about {kernels.name(center)} may mean its equator or the Earth's. "
            f"Write {usual}_EARTH for the Earth's, or have the file made on ICRF axes."
        )


def normalize_segment(
    segment: Segment,
    path: Path,
    lines: Sequence[int] | Array,
    kernels: Kernels,
    frozen: float | None = None,
) -> Segment:
    """Validate a segment as read, rotate it to J2000, sort it by time and drop repeated rows.

    If its frame is `frozen` at a time, it has the axes of that time throughout.
    """
    t, states = segment.seconds, segment.states
    if not (finite := np.isfinite(states).all(axis=1) & np.isfinite(t)).all():
        raise file_error(
            path, lines[int(finite.argmin())], "A number is missing or not finite. Mend the row."
        )
    order = np.arange(len(t))[:: -1 if t[-1] < t[0] else 1]
    steps, changed = np.diff(t[order]), np.diff(states[order], axis=0).any(axis=1)
    if (wrong := (steps < 0) | ((steps == 0) & changed)).any():
        problem = "The date is out of order, or repeats. A burn must start a new segment."
        raise file_error(path, lines[order[wrong.argmax() + 1]], problem)
    order = order[np.concatenate([[True], steps > 0])]
    if frozen is None:
        axes = kernels.axes(segment.frame, t[order])
    else:
        axes = np.kron(np.eye(2), kernels.axes(segment.frame, frozen)[:3, :3])
    return Segment(segment.center, t[order], np.linalg.solve(axes, states[order, :, None])[..., 0])

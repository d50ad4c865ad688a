"""A set of kernels that no other disturbs, with what it covers and what it answers."""

import math
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tubeway import DAY_S, Array, Epoch, InputError, SolverError, file_sha256, merge_intervals
from tubeway_plugins.spice import catalog, files, frame_names, pool
from tubeway_plugins.spice.files import Segment

Spans = list[tuple[float, float]]
SOLAR_SYSTEM_BARYCENTER = 0
SPARE_S = 30 * DAY_S, 365 * DAY_S  # advised before and after a missing date, for the flight on


@dataclass(frozen=True)
class Kernels:
    """Kernel files in the order of loading, so that a later one overrides an earlier."""

    paths: tuple[Path, ...]
    stamps: tuple[tuple[int, int], ...]

    @staticmethod
    def of(*given: str | Path, bodies: Iterable[int] = ()) -> "Kernels":
        """The installed kernels, then the given files, meta-kernels and names in the manifest.

        Beneath them go the fetched kernels that hold any of `bodies` that is still missing.
        """
        named = [path for name in given for path in catalog.located(name)]
        added = [path for file in named for path in files.expanded(file)]
        paths = (*catalog.installed(), *added)
        held = _shared(paths, tuple(map(files.stamp, paths))).segments
        wanted = {name for naif in bodies if naif not in held and (name := catalog.holder(naif))}
        paths = (*(path for name in sorted(wanted) for path in catalog.fetched(name)), *paths)
        return _shared(paths, tuple(map(files.stamp, paths)))

    def loaded(self) -> AbstractContextManager[Any]:
        """SpiceyPy, with exactly these kernels."""
        return pool.loaded(self.paths, "the kernels")

    # ---- What they answer

    def states(self, target: int, center: int, t: ArrayLike) -> Array:
        """Geometric states on J2000 axes, in km and km/s, at TDB seconds past J2000."""
        from spiceypy import cyice

        t = np.asarray(t, float)
        self.require([target, center], t, t)
        with self.loaded():
            return cyice.spkgeo_v(target, t.flatten(), "J2000", center)[0].reshape(*t.shape, 6)

    def axes(self, frame: str, t: ArrayLike) -> Array:
        """The 6×6 matrices that turn J2000 states onto a frame's axes.

        A frame that the kernels define prevails over the Earth's frame of the same name.
        """
        from spiceypy import cyice

        t, name = np.asarray(t, float), frame.strip().upper()
        if (usual := frame_names.usual(name)) == "J2000":
            return np.broadcast_to(np.eye(6), (*t.shape, 6, 6))
        with pool.loaded(self._frame_paths, f"the frame '{frame}'") as spice:
            if known := next((n for n in (name, usual) if n and spice.namfrm(n)), None):
                try:
                    return cyice.sxform_v("J2000", known, t.flatten()).reshape(*t.shape, 6, 6)
                except spice.SpiceyError:
                    if known != "ITRF93":  # whose name is built in, though its kernel is not
                        raise
            elif usual not in frame_names.OF_THE_EARTH:
                raise InputError(f"There is no frame '{frame}'. {frame_names.advice(frame, spice)}")
        from tubeway_plugins.spice import earth

        return earth.with_rates(getattr(earth, frame_names.OF_THE_EARTH[usual]), t)

    def code(self, name: str) -> int:
        """A body's NAIF id."""
        with self.loaded() as spice, spice.no_found_check():
            code, found = spice.bods2c(name or "?")
        if not found:
            raise InputError(f"There is no body '{name}'. Give its NAIF name or id.")
        return int(code)

    def name(self, naif: int) -> str:
        """A body's NAIF name, or else its id."""
        with self.loaded() as spice:
            return str(spice.bodc2s(naif)).lower()

    @cached_property
    def constants(self) -> dict[str, list[float]]:
        """The GMs, radii and J2s, under names such as `BODY399_GM`."""
        with self.loaded() as spice, spice.no_found_check():
            patterns = ("BODY*_GM", "BODY*_RADII", "BODY*_J2*")
            names = [name for pattern in patterns for name in spice.gnpool(pattern, 0, 5000, 33)[0]]
            return {name: spice.gdpool(name, 0, 3)[0].tolist() for name in names}

    def provenance(self) -> dict[str, str]:
        """Each file's SHA-256, under its name or, if two share that, its path."""
        names = [path.name for path in set(self.paths)]
        return {p.name if names.count(p.name) == 1 else str(p): file_sha256(p) for p in self.paths}

    # ---- What they cover

    @cached_property
    def segments(self) -> dict[int, list[Segment]]:
        """Each body's segments, with the one that SPICE prefers first."""
        found: dict[int, list[Segment]] = {}
        for path in reversed(self.paths):
            for segment in reversed(files.segments(path) if files.kind_of(path) == "spk" else []):
                found.setdefault(segment.target, []).append(segment)
        return found

    def coverage(self, naif: int) -> Spans:
        """The spans of time, in order, over which a body can be placed in the solar system."""
        if naif == SOLAR_SYSTEM_BARYCENTER:
            return [(-math.inf, math.inf)]
        return merge_intervals(
            (piece.start, piece.end) for piece in self.chain(naif) if piece.target == naif
        )

    def chain(self, naif: int) -> list[Segment]:
        """The parts of segments that SPICE uses to place a body, and those of their centres."""
        if naif not in self._chains:
            self._chains[naif] = self._resolve(naif, -math.inf, math.inf, ())
        return self._chains[naif]

    def require(self, bodies: Iterable[int], first: ArrayLike, last: ArrayLike) -> None:
        """Refuse unless each body is covered from each `first` to its `last`."""
        first, last = np.atleast_1d(first, last)
        if not (np.isfinite(first).all() and np.isfinite(last).all()):
            raise SolverError("The ephemeris was asked for a time that is not finite.")
        for naif in bodies:
            spans, outside = self.coverage(naif), np.ones(first.shape, bool)
            for start, end in spans:
                outside &= (first < start) | (last > end)
            if not spans or outside.any():
                raise InputError(
                    self._coverage_message(naif, first[outside][:1], last[outside][:1])
                )

    def _coverage_message(self, naif: int, first: Array, last: Array) -> str:
        spans, holder = self.coverage(naif), catalog.holder(naif)
        unused = holder and catalog.cached(holder) not in self.paths
        fetch = f"`tubeway kernels fetch {holder}`"
        if not spans:
            add = f"Run {fetch}, or add an SPK" if unused else "Add an SPK that has it"
            return f"No kernel holds {self.name(naif)} (NAIF id {naif}). {add} to `kernels`."
        remedy = f"run {fetch} and add {holder}" if unused else "add a longer SPK"
        if command := self.fetch_command([naif], first[0], last[0]):
            remedy = f"run {command}"
        else:
            remedy += " to `kernels`"
        t = last[0] if any(start <= first[0] <= end for start, end in spans) else first[0]
        return (
            f"The kernels cover {self.name(naif)} only {dates(spans)}, and not on {Epoch(t)}. "
            f"Keep within those dates, or {remedy}."
        )

    def fetch_command(self, bodies: Iterable[int], first: float, last: float) -> str | None:
        """The command that fetches some dates, if any of the bodies comes from an excerpt."""
        needed = {piece.target for naif in bodies for piece in self.chain(naif)}
        own = {s.target for s in files.segments(catalog.installed()[-1])}
        for name in catalog.manifest():
            parts = [path for path in catalog.excerpts(name) if path in self.paths]
            held = {segment.target for path in parts for segment in files.segments(path)}
            if held & needed - own or (held and held <= own):  # a moon, or else a longer DE
                days = catalog.day(first - SPARE_S[0]), catalog.day(last + SPARE_S[1])
                return f"`tubeway kernels fetch {name} --from {days[0]} --to {days[1]}`"
        return None

    def _resolve(self, naif: int, first: float, last: float, below: tuple) -> list[Segment]:
        own = [s for s in self.segments.get(naif, ()) if s.start < last and s.end > first]
        cuts = sorted({min(max(t, first), last) for s in own for t in (s.start, s.end)})
        pieces = []
        for start, end in pairwise(cuts):
            used = next((s for s in own if s.start <= start and end <= s.end), None)
            if used is None or used.center in below:
                continue
            spans = [(start, end)]
            if used.center != SOLAR_SYSTEM_BARYCENTER:
                above = self._resolve(used.center, start, end, (*below, naif))
                spans = merge_intervals((s.start, s.end) for s in above if s.target == used.center)
                pieces += above
            pieces += [used._replace(start=a, end=b) for a, b in spans]
        return pieces

    @cached_property
    def _chains(self) -> dict[int, list[Segment]]:
        return {}

    @cached_property
    def _frame_paths(self) -> tuple[Path, ...]:
        """The built-in frames need only the constants, which load much the quickest."""
        return (catalog.CONSTANTS,) if list(self.paths) == catalog.installed() else self.paths


@lru_cache(maxsize=64)
def _shared(paths: tuple[Path, ...], stamps: tuple[tuple[int, int], ...]) -> Kernels:
    return Kernels(paths, stamps)


def dates(spans: Spans) -> str:
    """Spans of time in words."""
    words = [f"from {Epoch(start)} to {Epoch(end)}" for start, end in spans[:3]]
    return " and ".join(words + [f"in {len(spans) - 3} more spans"] * (len(spans) > 3))

"""SPICE's SPK files: read whatever their type, and written as Hermite segments of type 13."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tubeway import Array, InputError, Value
from tubeway_plugins.formats.dated import EphemerisFormat, is_instant
from tubeway_plugins.formats.sampling import HERMITE_POINTS, densify, hermite
from tubeway_plugins.formats.segments import Segment, file_error
from tubeway_plugins.spice import files, frame_names, pool
from tubeway_plugins.spice.kernels import Kernels

SPACECRAFT = -999


@dataclass(frozen=True)
class SpkSettings:
    """The tuning of the sampling of an SPK that is read."""

    tolerance_km: float = 1e-3
    """The most by which a cubic between the samples may miss the file's path."""
    relative_tolerance: float = 1e-8
    """The same as a fraction of the distance from the centre, if that is more. It bounds the rows
    of an interplanetary path."""
    initial_samples: int = 200
    """The samples, over all segments, from which refinement starts, so that it is unlikely to
    step over a feature of the path."""
    inset_s: float = 1e-3
    """The time from a segment's ends within which SPICE is not asked for a state."""


SETTINGS = SpkSettings()


class Spk(EphemerisFormat):
    """A segment for each leg. A file is read into samples that a cubic joins to about a metre."""

    target: str | int | None = None
    """The body's NAIF name or id. By default the file's only spacecraft, and −999 to write."""

    extensions = (".bsp", ".spk")

    @classmethod
    def sniff(cls, head: str) -> bool:
        return head.startswith(("DAF/", "NAIF/DAF"))

    def read(self, path: Path) -> Value:
        held = files.segments(path)
        target = self._select_target({segment.target for segment in held}, path)
        own = [segment for segment in reversed(held) if segment.target == target]
        first, last = self.span_within(
            min(s.start for s in own), max(s.end for s in own), f"'{path}'"
        )
        cuts = np.unique(np.clip([t for s in own for t in (s.start, s.end)], first, last))

        if len({segment.center for segment in own}) > 1:
            own = [
                segment._replace(center=_barycenter_if_needed(segment.center)) for segment in own
            ]

        found, cubic = [], partial(hermite, window=2)
        with pool.loaded([*self.spice.paths, path], f"the file '{path}'"):
            for start, end in pairwise(cuts):
                if used := next((s for s in own if s.start <= start and end <= s.end), None):
                    exact = partial(_states_at, target, used.center, start, end)
                    times = np.unique(
                        np.linspace(start, end, 2 + SETTINGS.initial_samples // len(cuts))
                    )
                    samples = densify(
                        exact,
                        times,
                        [cubic],
                        SETTINGS.tolerance_km,
                        relative=SETTINGS.relative_tolerance,
                        check_velocity=False,
                    )
                    found.append(Segment(used.center, *samples))
        if not found:
            raise file_error(path, None, "It has no states within the span. Choose another.")
        return self.trajectory(found, path)

    def write(self, value: Value, path: Path) -> None:
        legs = self.dated_legs(value, "An SPK")
        segments = [self.sample_leg(leg, [hermite]) for leg in legs if not is_instant(leg)]
        if not segments:
            raise InputError("An SPK needs a path that takes some time. Export it as CSV.")
        target = SPACECRAFT if self.target is None else Kernels.of().code(str(self.target))
        kernels = value.model.spice  # type: ignore[attr-defined]
        # SPICE will not replace a file, and takes only short paths.
        with TemporaryDirectory() as folder, pool.loaded(kernels.paths, f"'{path}'") as spice:
            handle = spice.spkopn(str(scratch := Path(folder, "new.bsp")), "tubeway", 0)
            try:
                for number, (center, t, states, frame) in enumerate(segments):
                    usual = frame_names.usual(frame)
                    axes = frame if usual != "J2000" and spice.namfrm(frame) else usual
                    if not spice.namfrm(axes):
                        raise InputError(f"SPICE has no frame {frame}. Choose another, or OEM.")
                    about = target, center, axes, t[0], t[-1], f"leg {number}"
                    spice.spkw13(
                        handle, *about, 2 * min(HERMITE_POINTS, len(t)) - 1, len(t), states, t
                    )
            finally:
                spice.dafcls(handle)
            path.write_bytes(scratch.read_bytes())

    def _select_target(self, targets: set[int], path: Path) -> int:
        kernels = self.spice
        if self.target is not None:
            wanted = {kernels.code(str(self.target))} & targets
        else:
            wanted = {naif for naif in targets if naif < 0} or targets
        if len(wanted) != 1:
            names = ", ".join(f"{kernels.name(naif)} ({naif})" for naif in sorted(targets)[:40])
            raise InputError(f"'{path}' holds {names or 'nothing'}. Set target to one.", "target")
        return wanted.pop()


def _barycenter_if_needed(center: int) -> int:
    """The barycentre for a planet or a moon beyond the Earth, which only the file itself places."""
    return center // 100 if 400 < center < 1000 else center


def _states_at(target: int, center: int, start: float, end: float, t: Array) -> Array:
    """A loaded segment's states. Its ends are extrapolated from just inside.

    At the very end SPICE takes the next segment, and just before it some files have no record.
    """
    from spiceypy import cyice

    inset = min(SETTINGS.inset_s, (end - start) / 4)
    inside = np.clip(t, start + inset, end - inset)
    states, edge = cyice.spkgeo_v(target, inside, "J2000", center)[0], inside != t
    if edge.any():
        mirrored = cyice.spkgeo_v(target, inside[edge] + (inside - t)[edge], "J2000", center)[0]
        states[edge] = 2 * states[edge] - mirrored
    return states

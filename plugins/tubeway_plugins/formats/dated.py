"""The base of the ephemeris formats: from a file's segments to a trajectory, and back."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Annotated, ClassVar

import numpy as np
from numpy.linalg import norm
from pydantic import AfterValidator

from tubeway import (
    Array,
    Epoch,
    InputError,
    Leg,
    Model,
    Trajectory,
    Value,
    interpolate_states,
    states_at,
)
from tubeway_plugins.formats.frames import FramedFormat, in_frame, leg_in_frame, legs_of
from tubeway_plugins.formats.sampling import (
    LAGRANGE_POINTS,
    Interpolator,
    densify,
    drop_crowded,
    pad_times,
)
from tubeway_plugins.formats.segments import (
    SAME_TIME_S,
    Segment,
    errors_at,
    position_jumps,
    rounding_km,
    undersampled_steps,
)
from tubeway_plugins.spice.catalog import KernelName
from tubeway_plugins.spice.kernels import Kernels
from tubeway_plugins.spice.origins import is_ephemeris, origin_of

log = logging.getLogger("tubeway")


@dataclass(frozen=True)
class ExportSettings:
    """The accuracy of a written ephemeris."""

    tolerance_km: float = 1e-4
    """The most by which interpolation in the file may miss the path, midway between samples: well
    under any navigation error."""
    imported_tolerance_km: float = 5e-4
    """The same for a path that was read from a file, whose own rounding would otherwise take many
    rows to follow."""
    max_break_fraction: float = 0.2
    """An imported leg is split at steps that cannot be interpolated, unless over this fraction of
    its steps are such. The file is then a sparse table, and is written whole."""


SETTINGS = ExportSettings()


def _check_order(span: tuple[Epoch, Epoch]) -> tuple[Epoch, Epoch]:
    if span[1] <= span[0]:
        raise InputError("A span is two dates, the earlier first.")
    return span


Span = Annotated[tuple[Epoch, Epoch], AfterValidator(_check_order)]


class EphemerisFormat(FramedFormat):
    """A format whose files hold states on real dates."""

    span: Span | None = None
    """The first and last dates to read or write. By default all."""
    kernels: tuple[KernelName, ...] = ()
    """To read: further kernels, which define the file's frame or its centre."""

    for_writing: ClassVar[tuple[str, ...]] = ("frame", "center")
    """The options that a file states for itself when it is read."""

    @property
    def spice(self) -> Kernels:
        """The kernels with which a file is read."""
        return Kernels.of(*self.kernels)

    # ---- Reading

    def trajectory(self, segments: list[Segment], path: Path) -> Trajectory:
        """A leg for each segment in the span. Of two that overlap, the later wins."""
        for key in self.model_fields_set.intersection(self.for_writing):
            if getattr(self, key) is not None:
                raise InputError(f"A file is read as it says. Give {key} when you write one.", key)
        segments = sorted(segments, key=lambda segment: segment.seconds[0])
        for outer, inner in pairwise(segments):
            if inner.seconds[-1] < outer.seconds[-1] - SAME_TIME_S:
                raise InputError(
                    f"In '{path}' the segment from {Epoch(inner.seconds[0])} lies wholly inside "
                    "another. Put the two in separate files."
                )
        first, last = self.span_within(
            segments[0].seconds[0], segments[-1].seconds[-1], f"'{path}'"
        )
        ends = [min(segment.seconds[0], last) for segment in segments[1:]] + [last]
        parts = [
            coast.between(first, end, path)
            for segment, end in zip(segments, ends, strict=True)
            for coast in (segment.split_at_impulses() if end >= first else ())
        ]
        if not (kept := [_recenter_on_sun(part, self.spice) for part in parts if part]):
            raise InputError(f"The span falls in a gap between the segments of '{path}'.", "span")
        kept[:-1] = [part.extrapolate_to(after.seconds[0]) for part, after in pairwise(kept)]
        with errors_at(path):
            models = {c: self._model_about(c, first, last) for c in {part.center for part in kept}}
            if len(models) > 1 and any("sun" not in model.masses for model in models.values()):
                raise InputError("It has centres that no kernel places. Take a span about one.")
        legs = tuple(Leg(models[p.center], p.seconds, p.states, imported=True) for p in kept)
        _warn_of_breaks(legs, path)
        return Trajectory(legs)

    def span_within(self, first: float, last: float, subject: str) -> tuple[float, float]:
        """The ends of `span`, checked against the times that `subject` covers."""
        start, end = (epoch.seconds for epoch in self.span) if self.span else (first, last)
        if start < first - 10 * SAME_TIME_S or end > last + 10 * SAME_TIME_S:
            covered = f"{subject} covers only {Epoch(first)} to {Epoch(last)}"
            raise InputError(f"{covered}. Keep the span within that.", "span")
        return start, end

    def _model_about(self, naif: int, first: float, last: float) -> Model:
        """An ephemeris model about a centre: with its default bodies if the kernels cover them."""
        keys = {"center": self.spice.name(naif)} | (
            {"kernels": self.kernels} if self.kernels else {}
        )
        try:
            model = Model.named("tubeway:ephemeris", **keys)
            model.state_of("sun", [first, last])
        except InputError:
            model = Model.named("tubeway:ephemeris", **keys, bodies=[keys["center"]])
        return model

    # ---- Writing

    def clip_to_span(self, legs: list[Leg]) -> list[Leg]:
        """The parts of some legs that are to be written."""
        if self.kernels:
            raise InputError("A trajectory is written with its model's. Leave it out.", "kernels")
        if not self.span:
            return legs
        if not all(is_ephemeris(leg.model) for leg in legs):
            raise InputError("This path has no dates. Leave out the span.", "span")
        ends = min(leg.t[0] for leg in legs), max(leg.t[-1] for leg in legs)
        first, last = self.span_within(*ends, "The trajectory")
        if not (kept := [part for leg in legs if (part := _clip_leg(leg, first, last))]):
            raise InputError("The span falls in a gap between the legs. Choose another.", "span")
        return kept

    def dated_legs(self, value: Value, kind: str) -> list[Leg]:
        """The legs to be written in a format that has only real dates and axes."""
        legs = legs_of(value, kind) if isinstance(value, Trajectory | Leg) else []
        if not legs or not all(is_ephemeris(leg.model) for leg in legs):
            raise InputError(
                f"{kind} holds a trajectory on real dates. "
                "Refine this one into an ephemeris model first, or export it as JSON or CSV."
            )
        legs = [part for leg in self.clip_to_span(legs) for part in _split_at_breaks(leg)]
        if any(framed.rotating for framed in in_frame(legs, self.frame, self.center)):
            raise InputError(
                f"{kind} has no rotating frames. Export as CSV, or choose axes such as "
                "J2000, ECLIPJ2000 or IAU_MOON."
            )
        return legs

    def sample_leg(self, leg: Leg, interpolators: Sequence[Interpolator]) -> Segment:
        """A leg in the chosen frame, sampled densely enough for each of the interpolators."""
        framed = leg_in_frame(leg, self.frame, self.center)
        segment = Segment(origin_of(leg, self.center), leg.t, framed.states, framed.frame.upper())
        if is_instant(leg):
            return segment.rows(slice(1))
        if leg.imported:
            rows = drop_crowded(leg.t)
            leg = replace(leg, t=leg.t[rows], states=leg.states[rows])
        times = np.linspace(leg.t[0], leg.t[-1], LAGRANGE_POINTS)
        times = times if is_ballistic(leg) else pad_times(leg.t[drop_crowded(leg.t)])
        if (
            leg.imported and undersampled_steps(leg.t, leg.states).any()
        ):  # more rows would be made up
            return segment._replace(seconds=times, states=self._states_at(leg, times))
        within_km = SETTINGS.imported_tolerance_km if leg.imported else SETTINGS.tolerance_km
        t, states = densify(partial(self._states_at, leg), times, interpolators, within_km)
        return segment._replace(seconds=t, states=states)

    def _states_at(self, leg: Leg, t: Array) -> Array:
        filled = Leg(leg.model, t, _interpolate(leg, t), imported=leg.imported)
        return leg_in_frame(filled, self.frame, self.center).states


def is_ballistic(leg: Leg) -> bool:
    """Whether a leg is a coast in its model, so that propagation gives any state on it."""
    return not leg.imported and leg.thrust is None


def is_instant(leg: Leg) -> bool:
    """Whether a leg is too short for dates to tell its rows apart."""
    return bool(leg.t[-1] - leg.t[0] < SAME_TIME_S)


def _interpolate(leg: Leg, t: Array) -> Array:
    return states_at(leg, t) if is_ballistic(leg) else interpolate_states(leg.t, leg.states, t)


def _split_at_breaks(leg: Leg) -> list[Leg]:
    """Split an imported leg, so that each step that cannot be interpolated stands alone."""
    if not leg.imported:
        return [leg]
    sparse = undersampled_steps(leg.t, leg.states)
    if sparse.any():
        log.warning(
            "The rows after %s do not tell the path between them, so neither will this file's.",
            Epoch(leg.t[sparse.argmax()]),
        )
    breaks = np.flatnonzero(sparse | (position_jumps(leg.t, leg.states) > 0))
    if not 0 < len(breaks) < SETTINGS.max_break_fraction * len(sparse):
        return [leg]
    parts = [slice(a, b + 1) for a, b in pairwise(sorted({0, *breaks, *(breaks + 1), len(sparse)}))]
    return [replace(leg, t=leg.t[rows], states=leg.states[rows]) for rows in parts]


def _clip_leg(leg: Leg, first: float, last: float) -> Leg | None:
    if first - SAME_TIME_S <= leg.t[0] and leg.t[-1] <= last + SAME_TIME_S:
        return leg
    first, last = max(first, leg.t[0]), min(last, leg.t[-1])
    if last - first < SAME_TIME_S:
        return None
    t = np.array(
        [first, *leg.t[(first + SAME_TIME_S < leg.t) & (leg.t < last - SAME_TIME_S)], last]
    )
    mass_kg = None if leg.mass_kg is None else np.interp(t, leg.t, leg.mass_kg)
    cut = replace(leg, t=t, states=_interpolate(leg, t), mass_kg=mass_kg)
    if leg.thrust is None:
        return cut
    return replace(cut, thrust=np.column_stack([np.interp(t, leg.t, a) for a in leg.thrust.T]))


def _recenter_on_sun(segment: Segment, kernels: Kernels) -> Segment:
    """A segment about the Sun, if it was about the solar system's barycentre."""
    if segment.center != 0:
        return segment
    return Segment(10, segment.seconds, segment.states - kernels.states(10, 0, segment.seconds))


def _warn_of_breaks(legs: Sequence[Leg], path: Path) -> None:
    """Warn of gaps in time and of jumps in position, naming the three largest of each."""
    gaps, jumps_km = [], []
    for leg in legs:
        sizes = position_jumps(leg.t, leg.states)
        jumps_km += [
            (sizes[k], f"{sizes[k]:.4g} km after {Epoch(leg.t[k])}") for k in sizes.nonzero()[0]
        ]
    for before, after in pairwise(legs):
        if gap_s := after.t[0] - before.t[-1]:
            gaps.append((gap_s, f"{gap_s:,.3f} s after {Epoch(before.t[-1])}"))
            continue
        state, where = before.states[-1], f"at {Epoch(after.t[0])}"
        if after.model is not before.model:
            state = after.model.from_model(before.model, before.t[-1], state)[1]
            where += " (if our kernels place its two centres)"
        jump_km = float(norm(after.states[0, :3] - state[:3]))
        if jump_km > rounding_km(state):
            jumps_km.append((jump_km, f"{jump_km:.4g} km {where}"))
    for found, words in [
        (gaps, "%s has no states for %s. A burn in such a gap is not counted."),
        (jumps_km, "%s jumps in position by %s. A jump in velocity there may not be a real burn."),
    ]:
        if found:
            worst = [place for _, place in sorted(found, reverse=True)[:3]]
            more = [f"less in {len(found) - 3} more places"] * (len(found) > 3)
            log.warning(words, path, ", and ".join(worst + more))

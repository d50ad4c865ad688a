"""The cuts of a tube on a Poincaré section, sampled more finely where they stretch."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tubeway import Array, Manifold, Orbit, Table, norm, propagate
from tubeway_plugins.models.collisions import stopping_radii
from tubeway_plugins.phase_space.sections import Section
from tubeway_plugins.results import COMPONENTS


@dataclass(frozen=True)
class CutSettings:
    """The tuning of the adaptive sampling of the cuts."""

    max_arcs: int = 4000
    """It bounds the work on a late cut, which stretches without end."""
    max_spacing: float = 15.0
    """Of two neighbours, in spreads of the cut divided by the first number of arcs. It is about
    three times the mean spacing on a smooth closed curve."""
    least_spread: float = 1e-3
    """Of a coordinate, relative to the largest, so that one which is constant on the section does
    not count."""
    finest_gap: float = 1e-7
    """Of the range of phase. The halving stops here at a true break in a cut."""


SETTINGS = CutSettings()


class Cuts(NamedTuple):
    """Arc i, at `phases[i]`, makes its k-th crossing after `times[i, k]`, or never if NaN."""

    phases: Array
    times: Array
    states: Array

    def table(self) -> Table:
        """One row for each crossing, cut by cut."""
        cut, arc = np.nonzero(np.isfinite(self.times.T))
        columns = {"cut": cut + 1, "phase": self.phases[arc], "time": self.times[arc, cut]}
        return Table(columns | dict(zip(COMPONENTS, self.states[arc, cut].T, strict=True)))


def crossings_at(
    manifold: Manifold,
    phases: Array,
    section: Section,
    crossings: int,
    duration: float,
    tolerance: float | None,
) -> Cuts:
    """The first crossings of the arcs at the given phases. An arc ends where it hits a body."""
    model, end = manifold.model, phases + manifold.sense * duration
    event, radii = section.event(model, stop=crossings), stopping_radii(model)
    arcs = propagate(
        model, manifold.seeds(phases), phases, end, events=event, impacts=radii, tolerance=tolerance
    )
    hits, times = arcs.hits[0], np.full((len(phases), crossings), np.nan)
    states = np.full((len(phases), crossings, 6), np.nan)
    times[hits.arc, hits.number - 1] = hits.t - phases[hits.arc]
    states[hits.arc, hits.number - 1] = hits.states
    return Cuts(phases, times, states)


def cuts_of(
    manifold: Manifold,
    section: Section,
    crossings: int,
    duration: float,
    count: int = 200,
    most: int = SETTINGS.max_arcs,
    tolerance: float | None = None,
) -> Cuts:
    """The cuts of `count` even arcs, and of up to `most` in all.

    A gap in phase is halved while its ends are over thrice the mean spacing apart on a cut, or
    while only one of them crosses.
    """
    if not crossings:
        return Cuts(np.empty(0), np.empty((0, 0)), np.empty((0, 0, 6)))
    cuts = crossings_at(manifold, manifold.phases(count), section, crossings, duration, tolerance)
    first, last = manifold.span
    if len(cuts.phases) < 3 or np.isnan(cuts.times).all():
        return cuts
    crossed = np.isfinite(cuts.times)
    size = np.ones((crossings, 6))
    for k in np.flatnonzero(crossed.any(axis=0)):
        spread = np.subtract(*np.percentile(cuts.states[crossed[:, k], k], [90, 10], axis=0))
        size[k] = np.maximum(spread, SETTINGS.least_spread * spread.max() + 1e-12)

    while room := max(most - len(cuts.phases), 0):
        gaps = np.diff(cuts.phases, append=last)
        apart = (
            norm((np.roll(cuts.states, -1, axis=0) - cuts.states) / size)
            * count
            / SETTINGS.max_spacing
        )
        edge = np.isnan(cuts.times) != np.isnan(np.roll(cuts.times, -1, axis=0))
        stretch = np.where(edge, 2.0, np.nan_to_num(apart)).max(axis=1)
        stretch[-1] *= isinstance(manifold.source, Orbit)  # only then does the cut close
        wanted = np.flatnonzero((stretch > 1) & (gaps > SETTINGS.finest_gap * (last - first)))
        if not len(wanted):
            break
        wanted = wanted[np.argsort(-gaps[wanted], kind="stable")[:room]]
        middles = cuts.phases[wanted] + gaps[wanted] / 2
        more = crossings_at(manifold, middles, section, crossings, duration, tolerance)
        order = np.argsort(np.append(cuts.phases, middles))
        cuts = Cuts(*(np.concatenate(pair)[order] for pair in zip(cuts, more, strict=True)))
    return cuts

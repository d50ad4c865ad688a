"""Piecewise polynomials that stand in for SPICE, so that compiled code can place the bodies.

A window is an interval of time with one polynomial for each coordinate, fitted at Chebyshev nodes.
A track is one fitted vector: a body's position, or an axis. The windows start as the kernels' own
records, within which DE440 is a polynomial already, and are halved until the fit meets its
tolerance. They depend on the kernels and the bodies alone, never on the order of the requests, and
are fitted a block at a time when first needed.
"""

import math
import threading
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from tubeway import DAY_S, Array, merge_intervals
from tubeway_plugins.spice.kernels import Kernels

SUN = 10
TERMS = 14  # degree 13, the highest in DE440
SHORTEST_S = 60.0  # a window is not halved below this
BLOCK_S = 32 * DAY_S  # DE440's longest record
ORIGIN_S = -14200747200.0  # the start of DE440, so that blocks end where its records do

NODES = chebyshev.chebpts1(TERMS + 2)  # two to spare, whose coefficients measure the error
TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(NODES, TERMS + 1))
TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(row), (0, TERMS))[:TERMS] for row in np.eye(TERMS)]
)


class Fitted(NamedTuple):
    """Windows in order, and the coefficients of the powers of a time scaled to [−1, 1] in each."""

    starts: Array
    ends: Array
    coefficients: Array  # by window, track, axis and power


class Windows:
    """The fit of some tracks: the places of `targets` from `center`, then the pole of `frame`."""

    tolerance = 1e-11  # of a body's distance from the centre

    def __init__(self, kernels: Kernels, center: int, targets: tuple, frame: str | None) -> None:
        self.kernels, self.center, self.targets, self.frame = kernels, center, targets, frame
        # A lone centre needs no kernel, and a lone pole keeps to the Sun's dates.
        self.bodies = (*targets, center) if targets else (SUN,) * bool(frame)
        self.spans = [(-math.inf, math.inf)]
        for body in self.bodies:
            pairs = ((own, its) for own in self.spans for its in kernels.coverage(body))
            self.spans = merge_intervals(
                (max(a, c), min(b, d)) for (a, b), (c, d) in pairs if a < d and c < b
            )
        self._pieces = {piece for body in self.bodies for piece in kernels.chain(body)}
        self._blocks: set[int] = set()
        self._lock = threading.Lock()
        before_all = np.array([-math.inf])
        self._fitted = Fitted(before_all, before_all, np.zeros((1, self.tracks, 3, TERMS)))

    @property
    def tracks(self) -> int:
        """How many vectors are fitted."""
        return len(self.targets) + bool(self.frame)

    def breaks(self, first: float, last: float) -> Array:
        """The ends of the windows between two times."""
        if not self.tracks:
            return np.empty(0)
        self.kernels.require(self.bodies, first, last)
        self._extend(range(int(_block(first)), int(_block(last)) + 1))
        starts = self._fitted.starts
        return starts[starts.searchsorted(first, "right") : starts.searchsorted(last)]

    def parameters(self, t: float) -> Array:
        """A window's middle, the rate of its scaled time, and its coefficients."""
        if not self.tracks:  # which has no breaks, so nothing may change
            return np.zeros(2)
        fitted = self._fitted  # a flight asks at every window, so the usual case is kept short
        index: Any = fitted.starts.searchsorted(t, "right") - 1
        if not t < fitted.ends.item(index):
            fitted, index = self._find(np.asarray(t, float))
        start, end = fitted.starts.item(index), fitted.ends.item(index)
        scaling = (start + end) / 2, 2 / (end - start)
        return np.concatenate([scaling, fitted.coefficients[index].ravel()])

    def places(self, t: Array) -> Array:
        """Every track's vector, with the shape of `t`, then the tracks, then 3."""
        fitted, index = self._find(t)
        powers, _ = _powers(fitted, index, t)
        return np.vecdot(fitted.coefficients[index], powers[..., None, None, :])

    def states(self, track: int, t: Array) -> Array:
        """One track's vector and its rate."""
        fitted, index = self._find(t)
        powers, rate = _powers(fitted, index, t)
        coefficients, slopes = fitted.coefficients[index, track], np.arange(1, TERMS) * rate
        place = np.vecdot(coefficients, powers[..., None, :])
        velocity = np.vecdot(coefficients[..., 1:], (slopes * powers[..., :-1])[..., None, :])
        return np.concatenate([place, velocity], axis=-1)

    def _find(self, t: Array) -> tuple[Fitted, Array]:
        fitted = self._fitted
        index = fitted.starts.searchsorted(t, "right") - 1
        if (t < fitted.ends[index]).all():
            return fitted, index
        self.kernels.require(self.bodies, t, t)
        self._extend(np.unique(_block(np.append(t, t - SHORTEST_S))).astype(int).tolist())
        fitted = self._fitted
        return fitted, fitted.starts.searchsorted(t, "right") - 1

    def _extend(self, blocks: range | list[int]) -> None:
        with self._lock:
            if not (new := [block for block in blocks if block not in self._blocks]):
                return
            starts, ends = np.concatenate([self._records(block) for block in new]).T
            parts = [self._fitted]
            while len(starts):
                coefficients, close = self._fit(starts, ends)
                good = close | (ends - starts < 2 * SHORTEST_S)
                parts.append(Fitted(starts[good], ends[good], coefficients[good]))
                starts, ends = starts[~good], ends[~good]
                middles = (starts + ends) / 2
                starts, ends = np.append(starts, middles), np.append(middles, ends)
            columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
            order = columns[0].argsort()
            self._fitted = Fitted(*(column[order] for column in columns))
            self._blocks.update(new)

    def _records(self, block: int) -> Array:
        """The starts and ends of a block's covered spans within which no kernel changes record."""
        first, last = ORIGIN_S + block * BLOCK_S, ORIGIN_S + (block + 1) * BLOCK_S
        boundaries = {first, last}
        for piece in self._pieces:
            start, end = max(piece.start, first), min(piece.end, last)
            if start < end:
                boundaries |= {start, end}
            if start < end and (step := piece.record_s):
                low, high = ((t - piece.origin) / step for t in (start + 1, end - 1))
                boundaries |= {
                    piece.origin + k * step for k in range(math.ceil(low), math.ceil(high))
                }
        edges = np.array(sorted(boundaries))
        records = np.column_stack([edges[:-1], edges[1:]])
        inside = [(records[:, 0] >= start) & (records[:, 1] <= end) for start, end in self.spans]
        return records[np.any(inside, axis=0)]

    def _fit(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """Each window's coefficients, and whether they are close enough."""
        middles, offsets = (starts + ends)[:, None] / 2, (ends - starts)[:, None] / 2 * NODES
        t = middles + offsets
        states = self._sample(t.ravel()).reshape(self.tracks, *t.shape, 6)
        # The nodes' times were rounded, by more than the fit's error.
        places = states[..., :3] + states[..., 3:] * (offsets - (t - middles))[..., None]
        series = TO_CHEBYSHEV @ places
        error = np.abs(series[:, :, TERMS:]).max(axis=(2, 3))
        close = (error <= self.tolerance * np.abs(places).max(axis=(2, 3))).all(axis=0)
        return series[:, :, :TERMS].transpose(1, 0, 3, 2) @ TO_POWERS, close

    def _sample(self, t: Array) -> Array:
        from spiceypy import cyice

        with self.kernels.loaded():
            tracks = [cyice.spkgeo_v(body, t, "J2000", self.center)[0] for body in self.targets]
        if self.frame:
            turn = self.kernels.axes(self.frame, t)
            tracks.append(np.hstack([turn[:, 2, :3], turn[:, 5, :3]]))
        return np.array(tracks)


shared_windows = lru_cache(maxsize=32)(Windows)
"""Models that differ only in their epoch or their system share one fit."""


def _block(t: Array | float) -> Array:
    return np.floor_divide(np.subtract(t, ORIGIN_S), BLOCK_S)


def _powers(fitted: Fitted, index: Array, t: Array) -> tuple[Array, Array]:
    """The powers of the scaled time, and its rate, along a new last axis."""
    starts, ends = fitted.starts[index], fitted.ends[index]
    rate = (2 / (ends - starts))[..., None]
    powers = np.ones((*t.shape, TERMS))
    powers[..., 1:] = (t - (starts + ends) / 2)[..., None] * rate
    return powers.cumprod(axis=-1), rate

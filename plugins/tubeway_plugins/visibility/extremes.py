"""A quantity along a trajectory at any seconds of its clock, and its maxima."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tubeway import Array, Leg, Trajectory

Quantity = Callable[[Leg, Array, Array], Array]


@dataclass(frozen=True)
class ScanSettings:
    """The tuning of the search for a maximum by repeated scans."""

    points: int = 13
    """The samples in each scan, which then narrows the bracket sixfold."""
    scans: int = 5
    """The number of scans. They narrow a day to 11 s, and a pass to 0.1 s."""


SETTINGS = ScanSettings()


def evaluate_at(path: Trajectory, quantity: Quantity, seconds: Array) -> Array:
    """`quantity(leg, t, states)` at any array of seconds, each on the leg that holds it."""
    legs, flat = [leg for leg in path.legs if len(leg.t) > 1], seconds.ravel()
    which, found = np.searchsorted([leg.seconds[0] for leg in legs[1:]], flat), np.empty(len(flat))
    for index in np.unique(which):
        leg, own = legs[index], which == index
        t = leg.model.time_at(flat[own]).clip(*leg.t[[0, -1]])
        found[own] = quantity(leg, t, leg.interpolate(t))
    return found.reshape(seconds.shape)


def maxima(path: Trajectory, quantity: Quantity, intervals: Array) -> Array:
    """The greatest value in each interval, by scans that narrow a bracket about the best sample."""
    (first, last), rows = intervals.T, np.arange(len(intervals))
    for _ in range(SETTINGS.scans):
        seconds = np.linspace(first, last, SETTINGS.points, axis=1)
        values = evaluate_at(path, quantity, seconds)
        best = values.argmax(axis=1)
        first, last = (
            seconds[rows, (best + side).clip(0, SETTINGS.points - 1)] for side in (-1, 1)
        )
    return values[rows, best]


def global_maximum(path: Trajectory, quantity: Quantity) -> float:
    """The greatest value of a quantity that the samples resolve: the best of its local maxima."""
    seconds = np.unique(np.concatenate([leg.seconds for leg in path.legs]))
    values = np.pad(evaluate_at(path, quantity, seconds), 1, constant_values=-np.inf)
    peaks = np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:]))
    brackets = seconds[np.add.outer(peaks, [-1, 1]).clip(0, len(seconds) - 1)]
    return float(maxima(path, quantity, brackets).max())

"""Adaptive sampling of an ephemeris, so that the programs that read it interpolate it well."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tubeway import Array, InputError

HERMITE_POINTS = 4
"""The samples that each polynomial passes through, with their velocities: its degree is 7."""
LAGRANGE_POINTS = 2 * HERMITE_POINTS
"""The samples of a Lagrange polynomial of that degree, and so the fewest in a segment."""
MAX_SAMPLES = 1_000_000

Interpolator = Callable[[Array, Array, Array], Array]
"""How a program finds the states at some times, from the times and the states of a file."""


@dataclass(frozen=True)
class SamplingSettings:
    """The tuning of the adaptive sampling of an ephemeris."""

    min_step_s: float = 0.5
    """A step is not halved below this, or refinement would never end at a jump in a file."""
    max_step_ratio: float = 2.001
    """The greatest ratio of neighbouring steps, with room for rounding. Polynomials of high degree
    oscillate on very uneven nodes."""
    crowded_ratio: float = 0.02
    """A step under `min_step_s` and this fraction of its neighbour adds only rounding noise."""


SETTINGS = SamplingSettings()


def _nearest(times: Array, t: Array, count: int) -> Array:
    first = np.clip(np.searchsorted(times, t, "right") - count // 2, 0, len(times) - count)
    return first + np.arange(count)[:, None]


def hermite(
    times: Array, states: Array, t: Array, window: int = HERMITE_POINTS, terrestrial: bool = False
) -> Array:
    """Hermite interpolation on the `window` nearest samples, as in an SPK segment of type 13.

    A `terrestrial` reader measures the time between samples in TT, though the velocities are per
    second of TDB.
    """
    picked = np.repeat(_nearest(times, t, min(window, len(times))), 2, axis=0)
    nodes, table = (times[picked] - t)[..., None], states[picked, :3]
    if terrestrial:
        from tubeway_plugins.spice.earth import tdb_less_tt

        nodes = nodes - (tdb_less_tt(times)[picked] - tdb_less_tt(t))[..., None]
    for order in range(1, len(picked)):  # Newton's divided differences, each node counted twice
        gaps = nodes[order:] - nodes[:-order]
        table[order:] = (table[order:] - table[order - 1 : -1]) / np.where(gaps, gaps, 1.0)
        if order == 1:
            table[1::2] = states[picked[::2], 3:]
    r, v = table[-1], np.zeros_like(table[-1])
    for node, difference in zip(nodes[-2::-1], table[-2::-1], strict=True):
        r, v = difference - node * r, r - node * v
    return np.concatenate([r, v], axis=-1)


def lagrange(times: Array, states: Array, t: Array) -> Array:
    """Lagrange interpolation by Neville's scheme, of each of the six components by itself."""
    picked = _nearest(times, t, min(LAGRANGE_POINTS, len(times)))
    nodes, table = (times[picked] - t)[..., None], states[picked]
    for order in range(1, len(picked)):
        early, late = nodes[:-order], nodes[order:]
        table = (late * table[:-1] - early * table[1:]) / (late - early)
    return table[0]


orekit = partial(hermite, window=LAGRANGE_POINTS, terrestrial=True)
"""Orekit takes one row more than the stated degree, with the velocities, whatever the method."""


def densify(
    states_at: Callable[[Array], Array],
    times: Array,
    interpolators: Sequence[Interpolator],
    within_km: float,
    *,
    relative: float = 1e-14,
    check_velocity: bool = True,
) -> tuple[Array, Array]:
    """Sample a path, halving steps until every interpolator is within tolerance at each midpoint.

    Steps much longer than their neighbours are halved too. Far from the origin, the tolerance grows
    to `relative` times the distance. With `check_velocity` the velocity must be right too, which
    reveals an error that changes sign at the midpoint. Returns the times and the states.
    """
    states, is_new = states_at(times), np.ones(len(times), bool)
    while is_new.any():
        steps, middles = np.diff(times), (times[:-1] + times[1:]) / 2
        neighbours = np.minimum(np.append(steps[1:], np.inf), np.append(np.inf, steps[:-1]))
        steep = steps > SETTINGS.max_step_ratio * neighbours
        near = (
            np.convolve(is_new, np.ones(2 * LAGRANGE_POINTS))[
                LAGRANGE_POINTS : LAGRANGE_POINTS + len(steps)
            ]
            > 0
        )
        if not len(tried := np.flatnonzero(steep | (near & (steps > SETTINGS.min_step_s)))):
            break
        found, wrong = states_at(middles[tried]), steep[tried]
        allowed = np.maximum(within_km, relative * np.linalg.norm(found[:, :3], axis=1))
        for interpolator in interpolators:
            miss = interpolator(times, states, middles[tried]) - found
            wrong |= np.linalg.norm(miss[:, :3], axis=1) > allowed
            if check_velocity:
                wrong |= np.linalg.norm(miss[:, 3:], axis=1) * steps[tried] / 8 > allowed
        positions = tried[wrong] + 1
        is_new = np.insert(np.zeros(len(times), bool), positions, True)
        times = np.insert(times, positions, middles[tried][wrong])
        states = np.insert(states, positions, found[wrong], axis=0)
        if len(times) > MAX_SAMPLES:
            raise InputError(f"The path needs over {MAX_SAMPLES:,} samples. Take a shorter span.")
    return times, states


def drop_crowded(times: Array) -> Array:
    """The indices of the rows to keep: both ends, and none that crowds the one before."""
    steps = np.diff(times)
    neighbours = np.maximum(np.append(steps[1:], 0), np.append(0, steps[:-1]))
    crowded = np.flatnonzero(
        (steps < SETTINGS.min_step_s) & (steps < SETTINGS.crowded_ratio * neighbours)
    )
    return np.delete(np.arange(len(times)), np.minimum(crowded + 1, len(times) - 2))


def pad_times(times: Array) -> Array:
    """Halve the longest steps until there are enough times for one Lagrange polynomial."""
    while len(times) < LAGRANGE_POINTS:
        longest = np.diff(times).argmax()
        times = np.insert(times, longest + 1, times[longest : longest + 2].mean())
    return times

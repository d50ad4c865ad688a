"""Interpolation between states as files hold them: unevenly spaced, rounded, and across burns.

Each step has a Hermite polynomial through its two ends and two more rows. Of the rows on either
side it takes those that give the smoothest one, as the essentially non-oscillatory schemes do.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tubeway.space.arrays import Array, norm


@dataclass(frozen=True)
class StencilSettings:
    """The tuning of the choice of rows for each step."""

    min_spacing: float = 0.4
    """Over the step. A nearer row would magnify the rounding of its date and its position."""
    central_bias: float = 30.0
    """By this factor a one-sided polynomial must be smoother to win, since it is less accurate."""
    noise_factor: float = 3.0
    """The slope of the positions is noise if it differs from the interpolated velocities by this
    many times their estimated error."""


SETTINGS = StencilSettings()


def interpolate_states(times: Array, states: Array, t: ArrayLike) -> Array:
    """States at `t`, by polynomials of degree 7 through two or more states at ascending `times`.

    Rows that crowd a step, or lie beyond a burn, are passed over. Where a step is so short that
    rounding spoils the slope of the positions, the velocities are interpolated by themselves.
    """
    t = np.asarray(t, float)
    before = np.clip(np.searchsorted(times, t.ravel(), "right") - 1, 0, len(times) - 2)
    steps, back = np.unique(before, return_inverse=True)
    middles = (times[steps] + times[steps + 1]) / 2
    nodes, positions, velocities = _polynomials(times, states, steps, middles)

    velocity, _ = _evaluate(nodes, velocities, middles)
    slope = _evaluate(np.repeat(nodes, 2, axis=0), positions, middles)[1]
    noisy = norm(slope - velocity) > SETTINGS.noise_factor * _error_estimate(
        nodes, velocities, middles, 1
    )
    r, v = _evaluate(np.repeat(nodes, 2, axis=0)[:, back], positions[:, back], t.ravel())
    if noisy.any():
        velocity, _ = _evaluate(nodes[:, back], velocities[:, back], t.ravel())
        v = np.where(noisy[back, None], velocity, v)
    return np.concatenate([r, v], axis=-1).reshape(*t.shape, 6)


def _polynomials(times: Array, states: Array, steps: Array, middles: Array) -> list[Array]:
    """Each step's four times, and its divided differences of position and of velocity."""
    room = SETTINGS.min_spacing * (times[steps + 1] - times[steps])
    padded = np.concatenate([times, [np.nan, np.nan]])  # for the rows beyond either end

    def earlier(rows: Array) -> Array:
        return np.where(rows < 0, -1, np.searchsorted(times, padded[rows] - room, "right") - 1)

    def later(rows: Array) -> Array:
        return np.searchsorted(times, padded[rows] + room)

    left, right = earlier(steps), later(steps + 1)
    choices, roughness = [], []
    for outer in (right, left), (left, earlier(left)), (right, later(right)):
        rows = np.array([steps, steps + 1, *outer])
        nodes, known = padded[rows], states[np.clip(rows, 0, len(times) - 1)]
        twice = np.repeat(nodes, 2, axis=0)
        positions = _divided_differences(
            twice, np.repeat(known[..., :3], 2, axis=0), known[..., 3:]
        )
        choices.append([nodes, positions, _divided_differences(nodes, known[..., 3:])])
        roughness.append(_error_estimate(twice, positions, middles, 2))
    roughness[0] = np.where(
        np.isnan(choices[0][0]).any(axis=0), np.inf, roughness[0] / SETTINGS.central_bias
    )
    best, each = np.argmin(roughness, axis=0), np.arange(len(steps))
    return [np.array(part)[best, :, each].swapaxes(0, 1) for part in zip(*choices, strict=True)]


def _divided_differences(nodes: Array, values: Array, slopes: Array | None = None) -> Array:
    """Newton's divided differences, NaN from the first missing node on. `slopes` are at pairs."""
    table = values.copy()
    for order in range(1, len(nodes)):
        gaps = (nodes[order:] - nodes[:-order])[..., None]
        table[order:] = (table[order:] - table[order - 1 : -1]) / np.where(gaps, gaps, 1.0)
        if order == 1 and slopes is not None:
            table[1::2] = np.where(np.isnan(gaps[::2]), np.nan, slopes)
    return table


def _evaluate(nodes: Array, differences: Array, t: Array) -> tuple[Array, Array]:
    """A polynomial in Newton's form, and its derivative."""
    value = slope = np.zeros(differences.shape[1:])
    arms = np.nan_to_num(t - nodes)[..., None]
    for arm, difference in zip(arms[::-1], np.nan_to_num(differences)[::-1], strict=True):
        value, slope = difference + arm * value, value + arm * slope
    return value, slope


def _error_estimate(nodes: Array, differences: Array, t: Array, count: int) -> Array:
    """The size of the terms that a polynomial's last row adds, which estimates its error."""
    sizes = norm(differences[1:]) * np.abs(np.cumprod(t - nodes[:-1], axis=0))
    last = np.isfinite(sizes).sum(axis=0) - 1
    return np.take_along_axis(sizes, last - np.arange(count)[:, None], axis=0).sum(axis=0)

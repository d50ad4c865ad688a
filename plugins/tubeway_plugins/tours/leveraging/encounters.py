"""Allowances for what patched conics leave out: chance encounters, and the width of a flyby."""

from dataclasses import dataclass
from math import tau

import numpy as np

from tubeway import Array
from tubeway_plugins.tours.ellipses import wrapped
from tubeway_plugins.tours.leveraging.tisserand import Conics, Grid
from tubeway_plugins.tours.leveraging.transfers import Transfers


@dataclass(frozen=True)
class EncounterSettings:
    """The Δv that is set aside for errors of patched conics. The shares are empirical."""

    impulse_share: float = 0.3
    """Of a chance encounter's impulse that has to be paid for. The flybys absorb the rest."""
    max_gap: float = 0.4
    """In radii of a moon's orbit. A path that keeps farther from it is hardly disturbed."""
    min_crossing_sine: float = 0.3
    """At a shallower crossing of a moon's orbit, the paths' curvature sets the miss distance."""
    planned_window: float = 0.5
    """The radians of a moon's motion from a transfer's end, within which a pass is that flyby."""
    free_width: float = 0.01
    """In radii of a moon's orbit: the periapsis distance that the corrector absorbs for nothing."""
    width_share: float = 0.1
    """Of the change of velocity that a wider flyby stands for, which has to be paid for."""


SETTINGS = EncounterSettings()


def wide_flyby_m_s(grid: Grid, level: Array, turn: Array) -> Array:
    """An allowance for flybys that turn so little that they must pass far from the moon.

    Patched conics send both ellipses through the moon's centre. To pass a share of the orbit's
    radius away from it takes a change of velocity of about that share of the orbital speed.
    """
    width = grid.periapsis_km(level, turn) / grid.radii_km[grid.moon[level]]
    return SETTINGS.width_share * np.maximum(width - SETTINGS.free_width, 0) * grid.speed_m_s[level]


def disturbance_m_s(grid: Grid, transfers: Transfers, t: Array) -> Array:
    """An allowance for the chance encounters of transfers that start at the times t.

    Wherever the path crosses a moon's orbit, or comes nearest to it, that moon gives the impulse
    2GM/bv of a straight pass at the distance b. The impulses add like random errors.
    """
    end, burn, squares = t + transfers.duration, t + transfers.burn_time, np.zeros(len(t))
    arcs = (
        _Arcs(grid, transfers.level, transfers.pump, t, (t, burn)),
        _Arcs(grid, transfers.next_level, transfers.next_pump, end, (burn, end)),
    )
    for k, moon in enumerate(grid.moons):
        for row, when, impulse in (
            arc.passes(k, direction) for arc in arcs for direction in (1, -1)
        ):
            flyby = (arcs[0].home[row] == k) & (
                (when - t[row]) * moon.rate < SETTINGS.planned_window
            )
            flyby |= (arcs[1].home[row] == k) & (
                (end[row] - when) * moon.rate < SETTINGS.planned_window
            )
            squares += np.bincount(row, ~flyby * impulse**2, len(t))
    return SETTINGS.impulse_share * np.sqrt(squares)


class _Arcs:
    """Parts of ellipses, between two times, that each meet a moon at the time t."""

    def __init__(
        self, grid: Grid, level: Array, pump: Array, t: Array, span: tuple[Array, Array]
    ) -> None:
        self.grid, self.home, self.span = grid, grid.moon[level], span
        v, rate = grid.v_infinity[level], grid.rates[self.home]
        self.orbits = Conics.at_encounter(v, pump)
        mean, true = self.orbits.anomalies(1, v * np.sin(pump))
        self.time_scale = self.orbits.time_scale / rate
        self.periapsis_t = t - mean * self.time_scale
        self.periapsis_longitude = grid.longitudes[self.home] + rate * t - true

    def passes(self, k: int, direction: int) -> tuple[Array, Array, Array]:
        """The arc, the time and the impulse of each crossing of a moon's orbit in one direction."""
        grid, moon = self.grid, self.grid.moons[k]
        radius = grid.radii_km[k] / grid.radii_km[self.home]
        nearest = np.clip(radius, self.orbits.apse(-1), self.orbits.apse(1))
        near = np.flatnonzero(
            (np.abs(nearest / radius - 1) < SETTINGS.max_gap)
            & ((nearest == radius) | (direction > 0))
        )
        orbits, radius, nearest = self.orbits[near], radius[near], nearest[near]
        radial_speed, period = orbits.radial_speed(nearest), tau * self.time_scale[near]
        mean, true = orbits.anomalies(nearest, direction * radial_speed)
        first = self.periapsis_t[near] + mean * self.time_scale[near]
        first += period * np.ceil((self.span[0][near] - first) / period)
        count = np.ceil((self.span[1][near] - first) / period).astype(int).clip(0)
        i = np.repeat(np.arange(len(near)), count)
        t = first[i] + period[i] * (np.arange(len(i)) - np.repeat(np.cumsum(count) - count, count))

        # From here on in the moon's own units, and in its rotating frame.
        along, radial_speed = (
            orbits.momentum / nearest * np.sqrt(radius),
            radial_speed * np.sqrt(radius),
        )
        gap, speed = (nearest / radius - 1)[i], np.hypot(along - nearest / radius, radial_speed)[i]
        lead = np.abs(
            wrapped(
                grid.longitudes[k] + moon.rate * t - self.periapsis_longitude[near[i]] - true[i]
            )
        )
        crossing_sine = np.maximum(
            radial_speed[i] / speed, lead.clip(SETTINGS.min_crossing_sine, 1)
        )
        miss = np.hypot(gap, lead * crossing_sine) + 1e-9
        return near[i], t, 2 * moon.system.mu * moon.speed_m_s / (miss * np.maximum(speed, miss))

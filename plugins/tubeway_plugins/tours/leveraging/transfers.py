"""Transfers from one flyby to the next, in patched conics.

Those that return to the same moon are the non-tangent v∞-leveraging transfers of Strange,
Campagnola and Russell: a tangent burn at the apse far from the moon's orbit changes v∞ by several
times its own size. Without the burn they are the resonant and the nearly resonant returns. They do
not depend on the date, so they are solved once, between the levels of a `Grid`. Those to another
moon are ballistic, and are solved for each path at its own date.
"""

from dataclasses import dataclass
from itertools import product
from math import pi, sqrt, tau

import numpy as np

from tubeway import Array, Rows
from tubeway_plugins.tours.ellipses import wrapped
from tubeway_plugins.tours.leveraging.tisserand import Conics, Grid, pump_with_apse


@dataclass(frozen=True)
class TransferSettings:
    """Which transfers are considered, and how finely their phase is bracketed."""

    level_jumps: tuple[int, ...] = 0, 1, 2, 4, 7, 11
    """The levels of v∞ that one burn may cross. A larger burn loses its leverage."""
    pump_samples: int = 48
    """On each side of the moon's orbit. The phase is nearly linear between them."""
    pump_overlap: float = 0.15
    """The radians past a right angle that are sampled, since there either apse gives leverage."""
    revolutions: float = 4.0
    """The longest transfer, over √(orbital speed ÷ circular speed at the flyby radius). A lighter
    moon turns v∞ less, and so needs resonances that lie closer together."""
    axis_margins: tuple[float, float] = 1.12, 2.2
    """The factors by which a semi-major axis may be below the inner moon's and above the outer's.
    """
    min_periapsis: float = 1.1
    """In radii of the planet, to stay clear of it."""
    intermoon_samples: int = 6
    """The pump angles within a flyby's reach between which another moon's phase is bracketed."""
    leverage: float = 5.0
    """The usual change of v∞ for a unit of burn, which prices the rounding to a level."""


SETTINGS = TransferSettings()


@dataclass(frozen=True)
class Transfers(Rows):
    """Transfers between levels of a grid. Times are the model's."""

    level: Array
    pump: Array
    """The pump angle after the flyby from which it starts."""
    next_level: Array
    next_pump: Array
    """The pump angle before the flyby at which it ends."""
    duration: Array
    cost_m_s: Array
    burn_time: Array
    """The time from the start to the burn, which may be of size zero."""


def max_revolutions(grid: Grid, moon: int) -> int:
    """The revolutions of the longest transfer from a moon that is considered."""
    return round(SETTINGS.revolutions / sqrt(grid.circular_speed(grid.moons[moon])))


def in_bounds(grid: Grid, moon: int, orbits: Conics) -> Array:
    """Whether orbits are of a size that a tour can use, and well clear of the planet."""
    system = grid.moons[moon].system
    inner, outer = (grid.moons[k].system.length_km / system.length_km for k in (0, -1))
    clear = orbits.apse(-1) * system.length_km > SETTINGS.min_periapsis * system.primary.radius_km
    return (
        clear
        & (orbits.axis > inner / SETTINGS.axis_margins[0])
        & (orbits.axis < outer * SETTINGS.axis_margins[1])
    )


def return_transfers(grid: Grid) -> Transfers:
    """Every transfer back to the same moon, in order of level and then of pump angle."""
    found = []
    for moon, jump, side in product(range(len(grid.moons)), SETTINGS.level_jumps, (1, -1)):
        down = _leveraging_transfers(grid, moon, jump, side)
        found.append(down)
        if jump:  # flown backward and mirrored, a transfer that lowers v∞ is one that raises it
            ends = down.next_level, -down.next_pump, down.level, -down.pump
            found.append(
                Transfers(*ends, down.duration, down.cost_m_s, down.duration - down.burn_time)
            )
    every = Transfers.joined(*found)
    del found
    return every[np.argsort(sort_key(every.level, every.pump))]


def sort_key(level: Array, pump: Array) -> Array:
    """One number that orders by level and then by pump angle, whose range is below 8."""
    return 8.0 * level + pump


def _leveraging_transfers(grid: Grid, moon: int, jump: int, side: int) -> Transfers:
    """The returns that lower v∞ by `jump` levels, with a burn at the apse on one `side`.

    The arrival's pump angle fixes both ellipses, since they share that apse. The transfers are the
    angles at which the moon is a whole number of turns from the place of arrival.
    """
    slow = np.flatnonzero(grid.moon == moon)[: -jump or None]
    angles = np.linspace(1e-4, pi / 2 + SETTINGS.pump_overlap * bool(jump), SETTINGS.pump_samples)
    angles = angles if side > 0 else pi - angles
    sampled = _EllipsePair(
        grid.v_infinity[slow + jump, None], grid.v_infinity[slow, None], angles, side
    )
    usable = in_bounds(grid, moon, sampled.first) & in_bounds(grid, moon, sampled.second)
    usable = usable[:, 1:] & usable[:, :-1]

    counts = range(1, max_revolutions(grid, moon) + 1)
    plans = [(n, k) for n in counts for k in sorted({0, n // 2, n - 1} if jump else {0})]
    revolutions, before = np.array(plans).T
    found = []
    for leaving, arriving in product((1, -1), repeat=2):
        plan = revolutions[:, None, None], before[:, None, None]
        turns = sampled.timing(leaving, arriving, *plan)[2]
        whole = np.floor(turns)
        which, row, column = np.nonzero((whole[..., 1:] != whole[..., :-1]) & usable)
        low, high = turns[which, row, column], turns[which, row, column + 1]
        target = np.floor(np.maximum(low, high))
        level, n, pump, reached = slow[row], revolutions[which], angles[column], low
        for _ in range(2):  # steps of the chord method
            pump = pump + (target - reached) / (high - low) * (angles[1] - angles[0])
            arcs = _EllipsePair(grid.v_infinity[level + jump], grid.v_infinity[level], pump, side)
            burn_time, duration, reached = arcs.timing(leaving, arriving, n, before[which])
        rate, cost_m_s = grid.moons[moon].rate, arcs.burn * grid.speed_m_s[level]
        ends = level + jump, leaving * arcs.pump, level, arriving * pump
        columns = *ends, duration / rate, cost_m_s, burn_time / rate  # there are millions of rows
        every = Transfers(
            *(c.astype(np.float32 if c.dtype == float else np.int16) for c in columns)
        )
        # A multiple of a resonance would meet the moon on the way, or all but meet it.
        found.append(every[np.gcd(n, target.astype(int)) <= 1 + (leaving != arriving)])
    return Transfers.joined(*found)


class _EllipsePair:
    """Two ellipses that share their far apse, and meet the moon at two values of v∞."""

    def __init__(self, fast: Array, slow: Array, slow_pump: Array, side: int) -> None:
        self.second = Conics.at_encounter(slow, slow_pump)
        apse = self.second.apse(side)
        self.pump = pump_with_apse(fast, apse, side)
        self.first = Conics.at_encounter(fast, self.pump)
        self.burn = np.abs(self.second.momentum - self.first.momentum) / apse
        near = 0.0 if side > 0 else pi  # the anomalies below are outbound, and from the near apse
        self._start = np.subtract(self.first.anomalies(1, fast * np.sin(self.pump)), near)
        self._end = np.subtract(self.second.anomalies(1, slow * np.sin(slow_pump)), near)

    def timing(
        self, leaving: int, arriving: int, revolutions: Array, before: Array
    ) -> tuple[Array, Array, Array]:
        """The time of the burn, that of arrival, and the moon's turns beyond the spacecraft's.

        `leaving` and `arriving` are the pump angles' signs. `before` whole revolutions of all
        precede the one with the burn.
        """
        (mean, true), (last_mean, last_true) = leaving * self._start, arriving * self._end
        burn_time = (tau * before + (pi - mean)) * self.first.time_scale
        rest = (tau * (revolutions - before) + (last_mean - pi)) * self.second.time_scale
        duration = burn_time + rest
        return burn_time, duration, (duration - (last_true - true)) / tau - revolutions


class Crossings:
    """Where orbits that leave one moon cross another's orbit, outbound (1) or inbound (−1)."""

    def __init__(
        self, grid: Grid, moons: tuple[int, int], level: Array, pump: Array, direction: Array | int
    ) -> None:
        self.grid, self.target, self._from = grid, moons[1], (level, pump)
        self.here, self.there = (grid.moons[k] for k in moons)
        radius, v = self.there.system.length_km / self.here.system.length_km, grid.v_infinity[level]
        self.orbits = orbits = Conics.at_encounter(v, pump)
        radial_speed = direction * orbits.radial_speed(radius)
        mean, true = orbits.anomalies(1, v * np.sin(pump))
        last_mean, last_true = orbits.anomalies(radius, radial_speed)
        turn = tau * (
            pump > 0 if radius < 1 else np.less(direction, 0)
        )  # an apoapsis comes between
        self._time = (last_mean - mean + turn) * orbits.time_scale / self.here.rate
        self._angle = last_true - true + turn
        self.period = tau * orbits.time_scale / self.here.rate
        along, radial_speed = orbits.momentum / sqrt(radius) - 1, radial_speed * sqrt(radius)
        self.v_infinity, self.pump = np.hypot(along, radial_speed), np.arctan2(radial_speed, along)

    def phase_error(self, t: Array, revolutions: Array) -> Array:
        """The turns by which the other moon is ahead, after whole revolutions from a start at t."""
        arrival = t + self._time + revolutions * self.period
        return (self.there.longitude(arrival) - self.here.longitude(t) - self._angle) / tau

    def transfers(self, revolutions: Array | float) -> Transfers:
        """The transfers that end there. `next_level` is −1 where the v∞ is beyond the grid."""
        grid, duration = self.grid, self._time + revolutions * self.period
        level = grid.level(self.target, self.v_infinity)
        rounding = np.abs(self.v_infinity - grid.v_infinity[level]) * self.there.speed_m_s
        return Transfers(
            *self._from, level, self.pump, duration, rounding / SETTINGS.leverage, duration / 2
        )


def crossing_pumps(grid: Grid, moons: tuple[int, int], level: Array) -> tuple[Array, Array]:
    """The least and the greatest size of pump angle with which an orbit crosses another moon's."""
    here, there = (grid.moons[k].system.length_km for k in moons)
    tangent = pump_with_apse(grid.v_infinity[level], there / here, 1 if there > here else -1)
    return (0 * tangent, tangent) if there > here else (tangent, 0 * tangent + pi)


def reachable_pumps(grid: Grid, level: Array, pump: Array) -> tuple[Array, Array, Array, Array]:
    """What flybys can turn v∞ to: for each and each sign, its row, that sign, and the least and the
    greatest size of pump angle. The least is the greater where that sign is out of reach."""
    row, sign = np.tile(np.arange(len(level)), 2), np.repeat([1, -1], len(level))
    center, turn = wrapped(sign * pump[row] - pi / 2) + pi / 2, grid.turn[level[row]]
    return row, sign, np.maximum(center - turn, 0), np.minimum(center + turn, pi)


def intermoon_transfers(
    grid: Grid, moons: tuple[int, int], level: Array, pump: Array, t: Array
) -> tuple[Array, Transfers]:
    """The ballistic transfers to another moon after flybys at times t, and the flyby of each."""
    row, sign, low, high = reachable_pumps(grid, level, pump)
    least, most = crossing_pumps(grid, moons, level[row])
    low, high = np.maximum(low, least + 1e-6), np.minimum(high, most - 1e-6)
    row, sign, low, high = (part[low < high] for part in (row, sign, low, high))
    angles = sign[:, None] * np.linspace(low, high, SETTINGS.intermoon_samples, axis=-1)
    ways = np.array([1, -1])
    sampled = Crossings(grid, moons, level[row, None], angles, ways[:, None, None])
    usable = in_bounds(grid, moons[0], sampled.orbits)
    usable = usable & (grid.level(moons[1], sampled.v_infinity) >= 0)
    counts = np.arange(max_revolutions(grid, moons[0]))
    errors = sampled.phase_error(t[row, None], counts[:, None, None, None])
    whole = np.floor(errors)
    crossed = (whole[..., 1:] != whole[..., :-1]) & (usable[..., 1:] | usable[..., :-1])
    n, direction, i, k = np.nonzero(crossed & np.isfinite(errors[..., 1:] + errors[..., :-1]))

    # Regula falsi, in the Illinois form, from each bracket.
    target, row = np.maximum(whole[n, direction, i, k], whole[n, direction, i, k + 1]), row[i]
    a, b = angles[i, k], angles[i, k + 1]
    miss_a, miss_b = errors[n, direction, i, k] - target, errors[n, direction, i, k + 1] - target
    for _ in range(4):
        c = b - miss_b * (b - a) / np.where(miss_b == miss_a, 1, miss_b - miss_a)
        found = Crossings(grid, moons, level[row], c, ways[direction])
        miss = found.phase_error(t[row], n) - target
        same = miss * miss_b > 0
        a, miss_a = np.where(same, a, b), np.where(same, miss_a / 2, miss_b)
        b, miss_b = c, miss
    made = found.transfers(n)
    good = (np.abs(miss) < 1e-4) & (made.next_level >= 0) & in_bounds(grid, moons[0], found.orbits)
    return row[good], made[good]

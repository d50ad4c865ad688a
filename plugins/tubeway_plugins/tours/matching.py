"""Matching the paths that fly forward from one moon with those that fly backward from the next.

This is the forward-backward method of Schroer and Ott, "Targeting in Hamiltonian systems that have
mixed regular/chaotic phase spaces". Two half revolutions match if their apses and their angles from
both moons agree, and any mismatch is priced as burns. The moons' relative phase recurs, so a
backward path serves for any date.

There are millions of half revolutions on each side, so near pairs are found by spatial hashing:
both sets are put on a randomly shifted grid, and the best of each side in a cell are paired. The
grids go from coarse to fine, and each pass prunes what can no longer beat the best route.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from math import pi, tau

import numpy as np
from scipy.ndimage import minimum_filter

from tubeway import Array, Rows
from tubeway_plugins.tours.beam import Beam, Generation
from tubeway_plugins.tours.ellipses import Ellipses, wrapped
from tubeway_plugins.tours.patched_map import PatchedMap, half_period
from tubeway_plugins.tours.selection import pareto_front

HASH_PRIMES = np.array([73856093, 19349663, 83492791, 49979687, 86028121], np.int32)


@dataclass(frozen=True)
class MatchingSettings:
    """The tuning of the matching. Speeds are fractions of the moons' mean orbital speed."""

    cell_sizes: tuple[float, ...] = tuple(1.2e-4 * 2.2**k for k in range(9))
    """The mismatch that a cell spans on each grid: at Jupiter from 1.5 to 800 m/s."""
    phasing: tuple[float, float] = 25.0, 130.0
    """The radians of phase that a unit of Δv buys: in two revolutions, and at most in many."""
    lobe_width: float = 0.1
    """The radians of a moon's phase over which a flyby's effect changes by its own size."""
    origin_angle_weights: tuple[float, ...] = 0.03, 0.004, 0.0
    """The Δv that a radian of the origin's phase counts for. Each has its grids, since a backward
    path may depend on that moon strongly, weakly or not at all."""
    time_cells: int = 10
    """In a leg, on the grids that pair only those paths whose times add up to the limit."""
    coarse_sampling: int = 17
    """One half orbit in so many goes on the coarse grids, whose cells are full anyway."""
    wide_gap_sampling: int = 5
    """The same for the grids that ignore the apses, to join sides that fall short of each other."""
    wide_gap_cells: tuple[tuple[int, int, int], ...] = (
        (0, 60, 12),
        (0, 60, 40),
        (8, 20, 12),
        (8, 20, 40),
    )
    """Those grids' cells in a turn of the origin's and the target's angle, and in the leg's time.
    """
    cost_margin: float = 1.2
    """A route whose estimate is so much above the best may still be the cheapest once corrected."""
    shadowing: tuple[float, float] = 0.6, 0.002
    """The share of a mismatch that the corrector closes for nothing by moving the flybys, and the
    largest mismatch to which that applies."""
    routes_per_grid: int = 300
    """The cheapest that are kept, besides the grid's Pareto front."""


SETTINGS = MatchingSettings()


@dataclass(frozen=True)
class HalfOrbits(Rows):
    """The half revolutions that some beams flew, each taken at its middle."""

    first: Array
    second: Array
    """The logarithms of the apses, in the order of forward time."""
    origin_angle: Array
    target_angle: Array
    """The angles from the leg's two moons, in forward time."""
    t: Array
    cost_m_s: Array
    dose_m_s: Array
    target_flybys_m_s: Array
    address: Array
    """The beam, the generation, the row and the step, as one number."""

    SHAPE = 16, 1 << 12, 1 << 22, 1 << 8

    @classmethod
    def of(
        cls, beam: Beam, generations: list[Generation], number: int, backward: bool
    ) -> "HalfOrbits":
        """Those of one beam, whose index is `number`, up to each generation's lookahead."""
        parts = []
        for index, generation in enumerate(generations):
            branches = generation.branches
            with np.errstate(all="ignore"):
                flight = [branches, *beam.flight(branches, index * beam.stride, beam.lookahead)]
            paths = Ellipses.joined(*flight)
            kept = np.flatnonzero(np.isfinite(paths.this_apse) & (paths.t < beam.horizon))
            paths, (step, row) = paths[kept], np.divmod(kept, max(len(branches), 1))
            time = half_period(np.exp(paths.this_apse), np.exp(paths.next_apse)) / 2
            places = [paths.this_apse, paths.next_apse] + [
                wrapped(angle + (pi / 2 - moon.rate * time))
                for angle, moon in zip(
                    (paths.origin_angle, paths.target_angle), beam.leg_map.moons, strict=True
                )
            ]
            if backward:
                places = [places[1], places[0], -places[3], -places[2]]
            address = np.ravel_multi_index((number, index, row, step), cls.SHAPE)
            sums = paths.t + time, paths.cost_m_s, paths.dose_m_s, paths.target_flybys_m_s, address
            parts.append(cls(*places + list(sums)))
        return cls.joined(*parts)


@dataclass(frozen=True)
class Routes(Rows):
    """Whole paths from one moon to the next, by the addresses of the two half orbits that match."""

    forward: Array
    backward: Array
    match_time: Array
    """The time from the start to the match."""
    duration: Array
    cost_m_s: Array
    """An estimate of the burns."""
    merit_m_s: Array
    """That plus the penalty for radiation."""


def match_routes(
    leg_map: PatchedMap,
    forward: HalfOrbits,
    backward: HalfOrbits,
    limit: float,
    price_m_s: float,
    rng: np.random.Generator,
) -> Routes:
    """The cheapest routes within a time limit, and the Pareto front of duration and cost.

    Each cell of a grid holds one half orbit from each side: the cheapest, with time at `price_m_s`
    a unit. Times are in the map's units.
    """
    phasing = 1 / float(np.clip(4 * limit / tau, *SETTINGS.phasing))
    found: list[Routes] = []
    best_m_s, cell_sizes = np.inf, np.array(SETTINGS.cell_sizes)

    def ordered(side: HalfOrbits) -> HalfOrbits:
        """The best last, so that it overwrites the others in its cell."""
        return side[
            np.argsort(-(side.cost_m_s + side.dose_m_s + price_m_s * side.t), kind="stable")
        ]

    def match(sides: list[HalfOrbits], grids: Iterable[Array]) -> float:
        """Add the routes of some grids, and give the best merit so far."""
        for ones, others in _pairs(sides, grids, limit, rng):
            routes = _price_routes(leg_map, ones, others, phasing)
            within_limit = np.where(routes.duration <= limit, routes.merit_m_s, np.inf)
            best = np.argsort(within_limit, kind="stable")[: SETTINGS.routes_per_grid]
            found.append(routes[np.union1d(best, pareto_front(routes.duration, routes.merit_m_s))])
        return min(own.merit_m_s[own.duration <= limit].min(initial=np.inf) for own in found)

    # A sample on the coarse grids gives the whole front, and a bound for the fine grids.
    sides = [ordered(side[:: SETTINGS.coarse_sampling]) for side in (forward, backward)]
    for cell in cell_sizes[3:]:
        best_m_s = match(sides, _grid_scales(cell, phasing))
    # Where the two sides fall short of each other, the best of each is that which got farthest.
    sides = []
    for side, sense in (
        (forward[:: SETTINGS.wide_gap_sampling], 1),
        (backward[:: SETTINGS.wide_gap_sampling], -1),
    ):
        progress_m_s = (
            sense * leg_map.direction * leg_map.speed_m_s / 4 * (side.first + side.second)
        )
        sides.append(side[np.argsort(progress_m_s - side.cost_m_s - side.dose_m_s, kind="stable")])
    best_m_s = match(sides, np.pad(SETTINGS.wide_gap_cells, ((0, 0), (2, 0))) / [1, 1, tau, tau, 1])
    sides = [forward, backward]
    for cell in cell_sizes[-3::-1]:
        if cell * leg_map.speed_m_s < best_m_s < np.inf:
            pruned = _prune(sides, max(cell, cell_sizes[2]), SETTINGS.cost_margin * best_m_s, limit)
            sides = list(map(ordered, pruned)) if sides[0] is forward else pruned
            best_m_s = match(sides, _grid_scales(cell, phasing))
    return Routes.joined(*found)


def _prune(sides: list[HalfOrbits], cell: float, most_m_s: float, limit: float) -> list[HalfOrbits]:
    """The half orbits that could keep within both bounds with a neighbour from the other side."""
    apses = [(np.array([side.first, side.second]).clip(-1, 1) + 1) / (4 * cell) for side in sides]
    count = int(0.5 / cell) + 1
    cells = [first.astype(int) * count + second.astype(int) for first, second in apses]
    kept = [np.ones(len(side), bool) for side in sides]
    for sums, most in [
        ([side.cost_m_s + side.dose_m_s for side in sides], most_m_s),
        ([side.t for side in sides], limit),
    ]:
        for own, other in (0, 1), (1, 0):
            least = np.full(count * count, np.inf, np.float32)
            np.minimum.at(least, cells[other], sums[other])
            least = minimum_filter(least.reshape(count, count), 3).ravel()
            kept[own] &= sums[own] + least[cells[own]] <= most
    return [side[np.flatnonzero(own)] for side, own in zip(sides, kept, strict=True)]


def _grid_scales(cell: float, phasing: float) -> Iterator[Array]:
    """For grids of one size, the cells in a unit of each apse and each angle, and in the leg."""
    for turn, timed in product(SETTINGS.origin_angle_weights, (0, 1)):
        counts = np.rint(tau * np.array([turn, 2 * phasing]) / cell)  # whole cells in a turn
        yield np.r_[[0.25 / cell] * 2, counts / tau, timed * SETTINGS.time_cells]


def _pairs(
    sides: list[HalfOrbits], grids: Iterable[Array], limit: float, rng: np.random.Generator
) -> Iterator[tuple[HalfOrbits, HalfOrbits]]:
    """For each grid, the last half orbit of either side in every cell that has both."""
    size = 4 << max(map(len, sides)).bit_length()
    for scales in grids:
        clocks = sides[0].t / limit, 1 - 0.5 / max(float(scales[4]), 1) - sides[1].t / limit
        shifts, occupants = rng.random(5), np.full((2, size), -1, np.int32)
        for side, clock, table in zip(sides, clocks, occupants, strict=True):
            axes = side.first, side.second, side.origin_angle, side.target_angle, clock
            slots = 2 * _hash(axes, scales, shifts) + (side.first > side.second)
            table[slots & (size - 1)] = np.arange(len(side), dtype=np.int32)
        ones, others = occupants[:, np.flatnonzero((occupants[0] | occupants[1]) >= 0)]
        yield sides[0][ones], sides[1][others]


def _hash(axes: tuple[Array, ...], scales: Array, shifts: Array) -> Array:
    """A hash of each point's cell. An axis whose scale is zero is ignored."""
    slots = np.zeros(len(axes[0]), np.int32)
    for axis, scale, shift, prime in zip(axes, scales, shifts, HASH_PRIMES, strict=True):
        if scale:
            slots += np.floor(axis * float(scale) + float(shift)).astype(np.int32) * prime
    return slots


def _price_routes(
    leg_map: PatchedMap, forward: HalfOrbits, backward: HalfOrbits, phasing: float
) -> Routes:
    """The routes through pairs of half orbits, with their mismatch priced as burns.

    A delay brings the target to the right angle. The origin's angle is then wrong, which costs in
    proportion to that moon's flybys on the backward path, but no more than turning the line of
    apsides.
    """
    (origin, target), speed = leg_map.moons, leg_map.speed_m_s
    target_error = wrapped(forward.target_angle - backward.target_angle)
    origin_error = wrapped(
        forward.origin_angle - backward.origin_angle - target_error * origin.rate / target.rate
    )
    turning_m_s = speed / 4 * np.abs(forward.first - forward.second)
    sizes = np.abs(forward.first - backward.first) + np.abs(forward.second - backward.second)
    mismatch_m_s = speed * (sizes / 4 + phasing * np.abs(target_error))
    mismatch_m_s += np.minimum(
        backward.target_flybys_m_s / SETTINGS.lobe_width, turning_m_s
    ) * np.abs(origin_error)
    mismatch_m_s -= SETTINGS.shadowing[0] * np.minimum(mismatch_m_s, SETTINGS.shadowing[1] * speed)
    cost_m_s = forward.cost_m_s + backward.cost_m_s + mismatch_m_s
    match_time = forward.t + target_error / target.rate
    merit_m_s = cost_m_s + forward.dose_m_s + backward.dose_m_s
    return Routes(
        forward.address, backward.address, match_time, match_time + backward.t, cost_m_s, merit_m_s
    )

"""The least cost from every cell of the Tisserand graph to the end of a tour.

The moons' phases are left out: a transfer to another moon is taken to come after a fixed wait. What
is left is a shortest-path problem, which Dijkstra's method solves for a given price of time. With
the cost J(λ) at a few prices λ, the Δv still needed with a time T left is at least the largest J(λ)
− λT. That is the Lagrangian dual of the time limit, and it is the search's heuristic.
"""

from dataclasses import dataclass
from itertools import permutations
from math import isqrt, tau

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from tubeway import Array
from tubeway_plugins.tours.leveraging.tisserand import Grid
from tubeway_plugins.tours.leveraging.transfers import (
    Crossings,
    Transfers,
    crossing_pumps,
    in_bounds,
    max_revolutions,
)


@dataclass(frozen=True)
class CostToGoSettings:
    """The tuning of the search's lower bound."""

    phasing_wait: float = 0.3
    """The revolutions that a transfer to another moon is taken to wait for it, as a share of the
    longest transfer."""
    price_ratio: float = 1.6
    """Between two neighbouring prices of time."""
    prices_aside: int = 2
    """On each side of the best price. Paths that run early or late need them."""
    max_price_steps: int = 12
    """Beyond so many, either time is worth nothing or no tour is quick enough."""


SETTINGS = CostToGoSettings()


class Graph:
    """The cells of a grid as a graph, with its edges reversed.

    Each cell is three nodes: before, in and after a flyby. The last node is the end of the tour,
    which `finish_m_s` joins to each level.
    """

    def __init__(self, grid: Grid, return_transfers: Transfers, finish_m_s: Array) -> None:
        level = grid.centers[0]
        self.cells = count = len(level)
        transfers = Transfers.joined(return_transfers, *_intermoon_edges(grid))
        before, after = _flyby_edges(grid)
        last = np.flatnonzero(np.isfinite(finish_m_s[level]))
        arrivals = grid.cell(transfers.next_level, transfers.next_pump)
        departures = 2 * count + grid.cell(transfers.level, transfers.pump)
        heads = np.concatenate([arrivals, after, np.full(len(last), 3 * count)], dtype=np.int32)
        order = np.argsort(heads, kind="stable")
        self._tails = np.concatenate([departures, before, last], dtype=np.int32)[order]
        self._rows = np.append(0, np.cumsum(np.bincount(heads))).astype(np.int32)
        free, finish_m_s = np.zeros(len(before), np.float32), finish_m_s[level[last]]
        self._cost = np.concatenate([transfers.cost_m_s, free, finish_m_s], dtype=np.float32)[order]
        self._time = np.concatenate([transfers.duration, free, 0.0 * last], dtype=np.float32)[order]
        self._solved: dict[float, Array] = {}

    def costs(self, price: float) -> Array:
        """The least Δv plus `price` times the time to the end, from before each cell's flyby."""
        if price not in self._solved:
            weights, size = self._cost + price * self._time, 3 * self.cells + 1
            graph = sparse.csr_array((weights, self._tails, self._rows), shape=(size, size))
            self._solved[price] = dijkstra(graph, indices=size - 1)[: self.cells]
        return self._solved[price]


@dataclass(frozen=True)
class CostToGo:
    """The graph's costs at a few prices of time, in m/s for a unit of the model's time."""

    prices: Array
    costs: Array
    """A row for each price, and a column for each cell."""

    @staticmethod
    def around(graph: Graph, start_m_s: Array, limit: float, price: float) -> "CostToGo":
        """The costs near the price at which the best tour lasts `limit`, sought from `price`.

        That price maximises the dual. `start_m_s` is the cost of starting in each cell.
        """

        def dual(step: int) -> float:
            own = price * SETTINGS.price_ratio**step
            return float((start_m_s + graph.costs(own)).min() - own * limit)

        best, direction = 0, 1 if dual(1) > dual(0) else -1
        while abs(best) < SETTINGS.max_price_steps and dual(best + direction) > dual(best):
            best += direction
        steps = range(best - SETTINGS.prices_aside, best + SETTINGS.prices_aside + 1)
        prices = [price * SETTINGS.price_ratio**step for step in steps]
        return CostToGo(np.array(prices), np.array([graph.costs(own) for own in prices]))

    def bounds(self, cell: Array, time_left: Array) -> Array:
        """The Δv that is still needed, as each price bounds it."""
        return self.costs[:, cell] - self.prices[:, None] * time_left


def _flyby_edges(grid: Grid) -> tuple[Array, Array]:
    """The edges from before each cell's flyby to after those that it is sure to reach.

    A turn is made in a long stride and a short one, through a second layer of nodes. That needs
    2√n edges where n cells are within reach.
    """
    count, tails, heads = int(grid.cells.sum()), [], []
    for first, cells, turn in zip(grid.first_cell, grid.cells, grid.turn, strict=True):
        width, own = int(turn * cells / tau) - 1, np.arange(cells, dtype=np.int32)[:, None]
        short = np.arange(isqrt(2 * width + 1))
        long = np.minimum(np.arange(-width, width + 1, len(short)), width - short[-1])
        for layer, strides in enumerate((long, short)):
            tails.append(np.repeat(layer * count + first + own, len(strides)))
            heads.append(((layer + 1) * count + first + (own + strides) % cells).ravel())
    return np.concatenate(tails), np.concatenate(heads)


def _intermoon_edges(grid: Grid) -> list[Transfers]:
    """The transfers from the middle of each cell to each other moon that its orbit crosses."""
    found, (levels, pumps) = [], grid.centers
    for pair in permutations(range(len(grid.moons)), 2):
        level, pump = (part[grid.moon[levels] == pair[0]] for part in (levels, pumps))
        least, most = crossing_pumps(grid, pair, level)
        crosses = (least < np.abs(pump)) & (np.abs(pump) < most)
        for direction in (1, -1):
            crossings = Crossings(grid, pair, level[crosses], pump[crosses], direction)
            made = crossings.transfers(SETTINGS.phasing_wait * max_revolutions(grid, pair[0]))
            found.append(made[(made.next_level >= 0) & in_bounds(grid, pair[0], crossings.orbits)])
    return found

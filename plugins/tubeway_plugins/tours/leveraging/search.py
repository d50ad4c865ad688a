"""A beam search over sequences of flybys, in patched conics with the moons at their true phases.

The time limit is cut into slices. Of the paths that arrive at a flyby within a slice, the best go
on by every transfer that the flyby can reach. They are ranked as in A*, by the Δv spent and the
bound of `CostToGo` on the rest. Slices of time, and not counts of flybys, keep a path from gaining
by short transfers that lead nowhere.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tubeway import Array
from tubeway_plugins.tours.leveraging.cost_to_go import CostToGo
from tubeway_plugins.tours.leveraging.encounters import disturbance_m_s, wide_flyby_m_s
from tubeway_plugins.tours.leveraging.tisserand import Grid
from tubeway_plugins.tours.leveraging.transfers import (
    Transfers,
    intermoon_transfers,
    reachable_pumps,
    sort_key,
)
from tubeway_plugins.tours.selection import first_in_group, rank_in_group


@dataclass(frozen=True)
class SearchSettings:
    """The tuning of the beam search over flybys."""

    slices: int = 150
    """Of the time limit. One should be no longer than a usual transfer."""
    first_slice_width: int = 8
    """Times the beam, since the first flybys must cover all the dates."""
    children: int = 30
    """The return transfers that are kept for each path, on average."""
    chunk: int = 300
    """The paths that branch at once, which bounds the memory."""
    cell_share: float = 0.05
    """The most of the beam in one cell. They differ in date, which reaching the next moon needs."""
    same_date: float = 0.3
    """The radians of a moon's motion within which two paths in a cell are duplicates."""
    preselection: int = 3
    """Times the beam: the paths whose chance encounters, which are slow to find, are priced."""
    prune_factor: float = 1.5
    """A path whose rank is so many times the best of its slice is dropped."""
    prune_slack_m_s: float = 100.0
    """Added to that threshold, since the best rank may be near zero."""


SETTINGS = SearchSettings()


@dataclass(frozen=True)
class Paths(Transfers):
    """Paths that have each just arrived at a flyby, with the transfer by which they came."""

    parent: Array
    """The row in `Search.tree` of the path that each continues, or −1 at the first flyby."""
    start: Array
    t: Array
    spent_m_s: Array
    """The burns so far, and the allowances for what patched conics leave out."""

    @staticmethod
    def roots(level: Array, pump: Array, t: Array, cost_m_s: Array) -> "Paths":
        """Paths that begin with a flyby."""
        none = np.zeros(len(t))
        return Paths(level, pump, level, pump, none, none, none, 0 * level - 1, t, t, cost_m_s)


@dataclass
class Search:
    """The search for tours that last no longer than `limit`."""

    grid: Grid
    returns: Transfers
    cost_to_go: CostToGo
    finish_m_s: Array
    """The cost of ending at each level."""
    limit: float
    width: int
    """The paths that go on from each moon in each slice."""
    tree: Paths = field(init=False)
    """Every path that went on in the last run."""
    _revisit_penalty: Array = field(init=False)
    """What is added to the rank in each cell for the paths that have gone on from it. Where the
    bound promises what no transfer gives, the beam would otherwise stay there for ever."""

    def run(self, roots: Paths) -> None:
        """Run the search afresh from some roots."""
        waiting: list[list[Paths]] = [[roots], *([] for _ in range(SETTINGS.slices))]
        expanded: list[Paths] = []
        self._revisit_penalty = np.zeros(self.grid.cells.sum())
        for now in range(SETTINGS.slices + 1):
            paths = Paths.joined(roots[:0], *waiting[now])
            paths = self._select(paths, self.width * (1 if now else SETTINGS.first_slice_width))
            if len(paths):
                children = self._children(paths, sum(map(len, expanded)))
                due = np.ceil((children.t - children.start) / self.limit * SETTINGS.slices)
                due = np.maximum(due, now + 1).astype(int)
                for later in np.unique(due[due <= SETTINGS.slices]):
                    waiting[later].append(children[due == later])
                expanded.append(paths)
            waiting[now] = []
        self.tree = Paths.joined(roots[:0], *expanded)

    @property
    def costs_m_s(self) -> Array:
        """The cost of ending the tour with each path of the tree. It is infinite if none can."""
        return self.tree.spent_m_s + self.finish_m_s[self.tree.next_level]

    def itinerary(self, row: int) -> Paths:
        """The transfers of one path of the tree, in order."""
        rows = []
        while self.tree.parent[row] >= 0:
            rows.append(row)
            row = int(self.tree.parent[row])
        return self.tree[np.array(rows[::-1])]

    @cached_property
    def _keys(self) -> Array:
        return sort_key(self.returns.level, self.returns.pump)

    @cached_property
    def _totals(self) -> Array:
        """The cost of each return and of the rest after it, at each price of time."""
        returns = self.returns
        cell = self.grid.cell(returns.next_level, returns.next_pump)
        totals = np.empty((len(self.cost_to_go.prices), len(returns)), np.float32)
        for own, price, costs in zip(
            totals, self.cost_to_go.prices, self.cost_to_go.costs, strict=True
        ):
            own[:] = returns.cost_m_s + price * returns.duration + costs[cell]
        return totals

    def _time_left(self, paths: Paths) -> Array:
        return self.limit - (paths.t - paths.start)

    def _bounds(self, paths: Paths) -> Array:
        cell = self.grid.cell(paths.next_level, paths.next_pump)
        return self.cost_to_go.bounds(cell, self._time_left(paths))

    def _select(self, paths: Paths, count: int) -> Paths:
        """The best paths, with the allowance for their last transfer's chance encounters added."""
        cell = self.grid.cell(paths.next_level, paths.next_pump)
        rank = paths.spent_m_s + self._bounds(paths).max(axis=0) + self._revisit_penalty[cell]
        kept = self._best(paths, rank, SETTINGS.preselection * count)
        paths = paths[kept]
        allowance = disturbance_m_s(self.grid, paths, paths.t - paths.duration)
        paths.spent_m_s[:] += allowance
        best = self._best(paths, rank[kept] + allowance, count)
        slice_m_s = np.median(self.cost_to_go.prices) * self.limit / SETTINGS.slices
        np.add.at(
            self._revisit_penalty, cell[kept[best]], slice_m_s / (SETTINGS.cell_share * count)
        )
        return paths[best]

    def _best(self, paths: Paths, rank: Array, count: int) -> Array:
        """The rows of the best distinct paths: `count` at each moon, so none starves another."""
        order = np.flatnonzero(
            rank < SETTINGS.prune_factor * abs(rank.min(initial=np.inf)) + SETTINGS.prune_slack_m_s
        )
        order = order[np.argsort(rank[order])]
        level = paths.next_level[order]
        cell, moon = self.grid.cell(level, paths.next_pump[order]), self.grid.moon[level]
        date = (paths.t[order] * self.grid.rates[moon] / SETTINGS.same_date).astype(int)
        kept = first_in_group(date * self.grid.cells.sum() + cell)
        kept = kept[rank_in_group(cell[kept]) <= SETTINGS.cell_share * count]
        return order[kept[rank_in_group(moon[kept]) < count]]

    def _children(self, paths: Paths, first_row: int) -> Paths:
        """The paths that continue some, which will stand in the tree from `first_row` on."""
        moon, found = self.grid.moon[paths.next_level], []
        for k in np.unique(moon):
            own = np.flatnonzero(moon == k)
            for rows in np.array_split(own, len(own) // SETTINGS.chunk + 1):
                row, transfers = self._best_returns(paths[rows])
                found.append((rows[row], transfers))
            some = paths[own]
            for other in set(range(len(self.grid.moons))) - {k}:
                row, transfers = intermoon_transfers(
                    self.grid, (k, other), some.next_level, some.next_pump, some.t
                )
                found.append((own[row], transfers))
        row, by = np.concatenate([f[0] for f in found]), Transfers.joined(*(f[1] for f in found))
        t, spent_m_s = paths.t[row] + by.duration, paths.spent_m_s[row] + by.cost_m_s
        allowance = wide_flyby_m_s(self.grid, by.level, by.pump - paths.next_pump[row])
        spent_m_s += np.where(paths.parent[row] < 0, 0, allowance)  # the first has its own height
        rest = {
            "parent": first_row + row,
            "start": paths.start[row],
            "t": t,
            "spent_m_s": spent_m_s,
        }
        return Paths(**vars(by), **rest)

    def _best_returns(self, paths: Paths) -> tuple[Array, Transfers]:
        """The best returns within each flyby's reach, at the price of time that binds its path."""
        row, sign, low, high = reachable_pumps(self.grid, paths.next_level, paths.next_pump)
        ends = np.sort([sign * low, sign * high], axis=0)
        first, last = self._keys.searchsorted(sort_key(paths.next_level[row], ends))
        count = np.where(low < high, last - first, 0)
        index = np.arange(count.sum()) + np.repeat(first - np.cumsum(count) + count, count)
        row, price = np.repeat(row, count), self._bounds(paths).argmax(axis=0)
        so_far = paths.spent_m_s - self.cost_to_go.prices[price] * self._time_left(paths)
        if len(row) > (most := SETTINGS.children * len(paths)):
            kept = np.argpartition(so_far[row] + self._totals[price[row], index], most)[:most]
            row, index = row[kept], index[kept]
        return row, self.returns[index]

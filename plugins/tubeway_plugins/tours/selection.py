"""Selection among the rows of a search: Pareto fronts, and ranks within groups."""

import numpy as np

from tubeway import Array


def pareto_front(duration: Array, cost: Array) -> Array:
    """The rows that no other beats in both, from the quickest to the cheapest."""
    order = np.lexsort((cost, duration))
    least = np.minimum.accumulate(cost[order])
    return order[np.diff(least, prepend=np.inf) < 0]


def rank_in_group(groups: Array) -> Array:
    """For each row, the number of earlier rows that have the same value in `groups`."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), int)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def first_in_group(groups: Array) -> Array:
    """The first row with each value in `groups`, in the rows' order."""
    return np.sort(np.unique(groups, return_index=True)[1])

"""Changes to the set of midcourse burns between rounds: removing them, and adding one."""

from collections.abc import Iterable
from dataclasses import replace
from math import inf

import numpy as np

from tubeway.numerics.shooting.nodes import Node
from tubeway.numerics.shooting.spans import burn_free_nodes
from tubeway.space.arrays import Array


def remove_burns(nodes: list[Node], indices: Iterable[int]) -> list[Node]:
    """The nodes without some burns. The next burn takes over the earliest time of each."""
    nodes = list(nodes)
    for i in sorted(indices):
        if i < len(nodes) - 1 and not nodes[i].fixed:
            following = next((k for k in range(i + 1, len(nodes)) if nodes[k].burn), None)
            if following and not nodes[following].fixed:
                earliest = max(nodes[following].earliest, nodes[i].earliest)
                nodes[following] = replace(nodes[following], earliest=earliest)
            nodes[i] = replace(nodes[i], earliest=-inf, latest=inf)
        nodes[i] = replace(nodes[i], burn=False)
    return nodes


def merge_burns(nodes: list[Node], first: int, second: int) -> list[Node]:
    """The nodes with a burn merged into the next: the coast before `first` runs on to `second`."""
    nodes = remove_burns(nodes, [first])
    return [node for i, node in enumerate(nodes) if not (first <= i < second and node.plain)]


def add_burn(nodes: list[Node], primer: Array, least: float, spacing: float) -> list[Node] | None:
    """The nodes with a new burn, of size zero, at the free node with the longest primer vector.

    By Lawden's condition a burn lowers the cost where that length exceeds 1. The result is None if
    it is no more than `least` at every node that is over `spacing` from the other burns.
    """
    times = np.array([node.t for node in nodes if node.burn])
    earliest = next((node.earliest for node in nodes if node.burn), -inf)  # binds a new one too
    barred = burn_free_nodes(nodes)
    for i in 1 + np.argsort(-primer[1:-1]):
        spaced = nodes[i].t > earliest and (np.abs(times - nodes[i].t) > spacing).all()
        free = i not in barred and replace(nodes[i], flyby=None, spans=()).plain
        if primer[i] > least and spaced and free:
            return [*nodes[:i], replace(nodes[i], burn=True, earliest=earliest), *nodes[i + 1 :]]
    return None

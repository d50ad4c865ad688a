"""A guess between two rounds of screening: where its nodes are, and which of them have burns."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tubeway.numerics.flow import propagate
from tubeway.numerics.screening.settings import CONVERGING, MESH
from tubeway.numerics.shooting.nodes import Node, local_scales
from tubeway.numerics.shooting.spans import burn_free_nodes, spans_of
from tubeway.space.arrays import Array
from tubeway.space.model import Model


@dataclass(frozen=True, eq=False)
class Iterate:
    """A guess that is being optimised, with the state of its trust region."""

    nodes: list[Node]
    burns_m_s: Array
    """The size of the burn at each node."""
    proximal_weight: float
    """The weight of the mean square move of the nodes, in m/s."""
    radius: float = CONVERGING.first_radius
    """The longest step that the model's curvature allows, in local distances and speeds."""
    cost_m_s: float = np.inf
    """What the burns that count should come to, once the gaps are closed."""
    error_m_s: float = np.inf
    """How far off that may be: the last step's penalties and second-order terms."""

    @property
    def merit_m_s(self) -> float:
        """The cost and its error, by which iterates are ranked."""
        return self.cost_m_s + self.error_m_s

    def ranked_burns(self, required: Sequence[int], preferred: Sequence[int]) -> list[int]:
        """The nodes that may have a burn: those at `required`, the largest, then `preferred`.

        A burn that is spread over neighbouring nodes counts in full at the one that has most of it.
        """
        sizes = self.burns_m_s.copy()
        sizes[[0, *burn_free_nodes(self.nodes)]] = 0.0
        sizes[sizes < MESH.least_burn * sizes.sum()] = 0.0
        padded, index = np.r_[0.0, sizes, 0.0], np.arange(len(sizes))
        peak = index + np.argmax([sizes, padded[:-2], padded[2:]], axis=0).choose([0, -1, 1])
        while (peak[peak] != peak).any():
            peak = peak[peak]
        sizes = np.maximum(np.bincount(peak, sizes, len(sizes)), MESH.neighbour_weight * sizes)
        sizes[list(preferred)] += 1e-300
        sizes[list(required)] = np.inf
        return np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)].tolist()

    def with_burns(self, indices: Collection[int]) -> "Iterate":
        """The iterate with burns marked on the nodes at some indices, and on no other."""
        nodes = [
            node if node.burn == (i in indices) else replace(node, burn=i in indices)
            for i, node in enumerate(self.nodes)
        ]
        return replace(self, nodes=nodes)


def remesh(model: Model, iterates: Sequence[Iterate]) -> list[Iterate]:
    """The iterates with long coasts split in two, and without the idle nodes that crowd others."""
    nodes = [node for iterate in iterates for node in iterate.nodes]
    t, states = np.array([n.t for n in nodes]), np.array([n.state for n in nodes])
    scale = local_scales(model, t, states)[2] / model.time_s
    lengths = np.diff(t) * (1 / scale[1:] + 1 / scale[:-1]) / 2  # in local time scales
    edges = np.cumsum([0, *(len(iterate.nodes) for iterate in iterates)])
    lengths[edges[1:-1] - 1] = 0.0
    for start, iterate in zip(edges, iterates, strict=False):
        for span, first, last in spans_of(iterate.nodes):
            lengths[start + first : start + last] *= MESH.path_density if span.along else 1

    long = np.flatnonzero(lengths > MESH.longest_coast)
    share = 1 / (1 + np.sqrt(scale[long + 1] / scale[long]))  # half, if the scale varies linearly
    middle = t[long] + share * np.diff(t)[long]
    states = propagate(model, states[long], t[long], middle, max_steps=MESH.max_steps).states
    flown = np.isfinite(states).all(axis=1)
    added = dict(
        zip(long[flown].tolist(), map(Node, middle[flown].tolist(), states[flown]), strict=True)
    )
    return [
        _with_nodes(iterate, first, [*lengths[first : last - 1].tolist(), np.inf], added)
        for iterate, first, last in zip(iterates, edges.tolist(), edges[1:].tolist(), strict=False)
    ]


def _with_nodes(
    iterate: Iterate, first: int, lengths: list[float], added: dict[int, Node]
) -> Iterate:
    """An iterate without crowded nodes, and with those `added`, whose keys count from `first`."""
    nodes, burns, behind = list[Node](), list[float](), np.inf
    idle_m_s = MESH.idle_burn * iterate.burns_m_s.max()
    rows = zip(iterate.nodes, iterate.burns_m_s.tolist(), lengths, strict=True)
    for index, (node, burn, ahead) in enumerate(rows, first):
        if behind + ahead < MESH.shortest_pair and burn < idle_m_s and node.plain:
            behind += ahead
            continue
        nodes.append(node)
        burns.append(burn)
        behind = ahead
        if index in added:
            nodes.append(added[index])
            burns.append(0.0)
    return replace(iterate, nodes=nodes, burns_m_s=np.array(burns))

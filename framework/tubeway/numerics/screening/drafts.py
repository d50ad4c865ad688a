"""A guess between two rounds of screening: where its nodes are, and which of them have burns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tubeway.numerics.flow import propagate
from tubeway.numerics.shooting.nodes import Node, local_scales
from tubeway.numerics.shooting.spans import burn_free_nodes, spans_of
from tubeway.space.arrays import Array
from tubeway.space.model import Model

LONGEST, SHORTEST = 1.5, 0.8  # local time scales: a coast that is split, and two that are merged
DENSER = 4  # under a condition along the path, which only the nodes are held to
TRIFLE = 0.004  # of the midcourse burns: a smaller one is the smoothing's, and no burn
BESIDE = 0.1  # how much a burn counts next to a larger one, since the two stand for one between


@dataclass(frozen=True, eq=False)
class Draft:
    """A guess on its way to a trajectory."""

    nodes: list[Node]
    burns_m_s: Array
    """The size of the burn at each node."""
    damping: float
    """The weight of the mean square move of the nodes, in m/s."""
    radius: float = 0.3
    """The longest step that the model's curvature allows, in local distances and speeds."""
    cost_m_s: float = np.inf
    """What the burns that count should come to, once the gaps are closed."""
    doubt_m_s: float = np.inf
    """What the last step was to gain, and the penalties that it left."""

    @property
    def merit_m_s(self) -> float:
        """The cost and the doubt, by which drafts are ranked."""
        return self.cost_m_s + self.doubt_m_s

    def with_burns(self, most: int, kept: Sequence[int], spare: Sequence[int]) -> "Draft":
        """The draft with its largest burns marked on its nodes.

        The nodes at `kept` have one in any case, and those at `spare` if any is left over.
        """
        claims, chosen = self.burns_m_s.copy(), set[int]()
        claims[[0, *burn_free_nodes(self.nodes)]] = 0.0
        claims[claims < TRIFLE * claims.sum()] = 0.0
        claims[list(spare)] += 1e-300
        claims[list(kept)] = np.inf
        while len(chosen) < most and claims.max() > 0:
            chosen.add(index := int(claims.argmax()))
            claims[index - 1 : index + 2] *= BESIDE
            claims[index] = 0.0
        nodes = [
            node if node.burn == (i in chosen) else replace(node, burn=i in chosen)
            for i, node in enumerate(self.nodes)
        ]
        return replace(self, nodes=nodes)


def remeshed(model: Model, drafts: Sequence[Draft]) -> list[Draft]:
    """The drafts with long coasts split in two, and without the idle nodes that crowd others."""
    nodes = [node for draft in drafts for node in draft.nodes]
    t, states = np.array([n.t for n in nodes]), np.array([n.state for n in nodes])
    pace = local_scales(model, t, states)[2] / model.time_s
    turns = np.diff(t) * (1 / pace[1:] + 1 / pace[:-1]) / 2
    edges = np.cumsum([0, *(len(draft.nodes) for draft in drafts)])
    turns[edges[1:-1] - 1] = 0.0
    for start, draft in zip(edges, drafts, strict=False):
        for span, first, last in spans_of(draft.nodes):
            turns[start + first : start + last] *= DENSER if span.along else 1

    long = np.flatnonzero(turns > LONGEST)
    share = 1 / (1 + np.sqrt(pace[long + 1] / pace[long]))  # half the turn, if the pace is linear
    middle = t[long] + share * np.diff(t)[long]
    arcs = propagate(model, states[long], t[long], middle, max_steps=500)
    added = {
        int(i): Node(float(time), s) for i, time, s in zip(long, middle, arcs.states, strict=True)
    }

    fresh = []
    for first, draft in zip(edges, drafts, strict=False):
        kept, burns, turned = list[Node](), list[float](), np.inf
        for index, (node, burn) in enumerate(zip(draft.nodes, draft.burns_m_s, strict=True), first):
            ahead = turns[index] if node is not draft.nodes[-1] else np.inf
            if node.plain and turned + ahead < SHORTEST and burn < 0.1 * draft.burns_m_s.max():
                turned += ahead
                continue
            kept, burns, turned = [*kept, node], [*burns, burn], ahead
            if index in added and np.isfinite(added[index].state).all():
                kept, burns = [*kept, added[index]], [*burns, 0.0]
        fresh.append(replace(draft, nodes=kept, burns_m_s=np.array(burns)))
    return fresh

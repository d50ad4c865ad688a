"""The conditions of a batch's nodes, grouped by function so that each is called once a step."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from tubeway.numerics.screening.penalties import NodeTerms
from tubeway.numerics.screening.settings import PENALTY
from tubeway.numerics.shooting.blocks import (
    BodyRelative,
    CoastBlock,
    ConditionBlock,
    condition_values,
)
from tubeway.numerics.shooting.nodes import Condition, Node, Span
from tubeway.numerics.shooting.scaling import LocalScaling
from tubeway.space.arrays import Array, norm
from tubeway.space.model import Model

Places = list[tuple[int, Condition]]
"""The nodes at which one function is imposed, each with its own condition and so its extras."""


class ConditionSet:
    """Conditions at many nodes, with their derivatives by forward differences.

    A burn is divided by its node's `speed_m_s`, and a constraint is priced at `price_m_s`.
    """

    def __init__(
        self, coasts: CoastBlock, functions: Sequence[Places], speed_m_s: Array, price_m_s: Array
    ) -> None:
        self.terms: list[NodeTerms] = []
        self.blocks: list[ConditionBlock] = []
        self.offsets: list[Array] = []
        self.speed_m_s = speed_m_s
        for places in functions:
            node, condition = np.array([index for index, _ in places]), places[0][1]
            extras = np.array([own.extras for _, own in places])
            centered = replace(condition, extras=(0.0,) * extras.shape[1])
            block = ConditionBlock(
                coasts, node[:, None], centered, np.zeros(extras.shape[1], int), 1
            )
            block.steps[:, 1:] = PENALTY.difference_step  # not the time's: a date has fewer digits
            self.blocks.append(block)
            self.offsets.append(np.hstack([np.zeros((len(node), 1 + len(coasts.axes))), extras]))
            if condition.cost:
                price = PENALTY.terminus_price * speed_m_s[node]
                terms = NodeTerms(node, price, PENALTY.terminus_smoothing, is_burn=True)
            else:
                (lower, upper), smoothing = condition._bounds, PENALTY.constraint_smoothing
                terms = NodeTerms(node, price_m_s[node], smoothing, lower=lower, upper=upper)
            self.terms.append(terms)

    def evaluate(self, x: Array) -> list[tuple[Array, Array]]:
        """Each function's values at x, and their derivatives."""
        trials, found = [], []
        for terms, block, offsets in zip(self.terms, self.blocks, self.offsets, strict=True):
            size = offsets.shape[1]
            trials.append(block._trials(x[terms.node, :size] + offsets, np.eye(size + 1, size)))
        rows = zip(self.terms, self.blocks, condition_values(self.blocks, trials), strict=True)
        for terms, block, values in rows:
            values = values / self.speed_m_s[terms.node, None] if terms.is_burn else values
            changes = (values[:-1] - values[-1]).transpose(1, 2, 0)
            slopes = np.zeros((*changes.shape[:2], x.shape[1]))
            slopes[..., : changes.shape[2]] = changes / block.steps[:, None]
            found.append((values[-1], slopes))
        return found


def condition_places(
    scaling: LocalScaling,
    nodes: Sequence[Node],
    edges: Array,
    spans: Sequence[Sequence[tuple[Span, int, int]]],
    floors_km: Mapping[str, float],
) -> list[Places]:
    """The conditions of the nodes, of the spans' paths and of the bodies' surfaces, by function.

    Each guess has its `spans`, and its nodes begin at one of the `edges`.
    """
    model, places = scaling.model, defaultdict[object, Places](list)
    for index, node in enumerate(nodes):
        for condition in node.conditions:
            places[condition.function].append((index, condition))
    for start, own in zip(edges, spans, strict=False):
        for span, first, last in own:
            for condition in span.along:
                inside = range(start + first, start + last + 1)
                places[condition.function] += [(index, condition) for index in inside]
    states = np.array([node.state for node in nodes])
    free = np.array([not node.conditions for node in nodes])  # a flyby sees to itself
    free[edges[:-1]] = free[edges - 1] = False
    for body, floor_km in floors_km.items():
        guard = _above(model, body, floor_km)
        passes = _low_passes(model.relative(body, scaling.t, states), free, floor_km)
        places[guard.function] = [(index, guard) for index in passes]
    return [own for own in places.values() if own]


def _low_passes(seen: Array, free: Array, floor_km: float) -> list[int]:
    """The `free` nodes on both sides of each low periapsis, given states seen from the body."""
    falling = np.vecdot(seen[:, :3], seen[:, 3:]) < 0
    low = norm(seen[:-1, :3]) < PENALTY.guarded_radii * floor_km
    before = np.flatnonzero(falling[:-1] & ~falling[1:] & free[:-1] & free[1:] & low)
    return np.r_[before, before + 1].tolist()


def _above(model: Model, body: str, floor_km: float) -> Condition:
    """To be above a floor or, on the way down, on a conic whose periapsis is."""
    gm = model.body(body).gm

    def height(t: Array, r: Array, v: Array) -> Array:
        distance, radial, squared = norm(r), np.vecdot(r, v), np.vecdot(v, v)
        rectum = np.abs(distance**2 * squared - radial**2) / gm
        eccentricity = np.sqrt(np.abs(1 + rectum * (squared / gm - 2 / distance)))
        return np.log(np.where(radial < 0, rectum / (1 + eccentricity), distance) / floor_km)

    # A smoothed penalty lets a pass sink by about its smoothing, which is hard to undo afterward.
    name, function = f"the least altitude at {body}", BodyRelative(model, body, height)
    return Condition(name, function, lower=PENALTY.constraint_smoothing / 3)

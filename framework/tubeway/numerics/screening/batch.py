"""Guesses side by side as one subproblem, in the corrector's own scaling and conditions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from tubeway.numerics.screening.conditions import ConditionSet, condition_places
from tubeway.numerics.screening.iterates import Iterate
from tubeway.numerics.screening.penalties import Defects, Intervals, NodePenalties, NodeTerms
from tubeway.numerics.screening.settings import PENALTY, Round
from tubeway.numerics.screening.subproblem import Subproblem
from tubeway.numerics.shooting.blocks import CoastBlock
from tubeway.numerics.shooting.nodes import Node
from tubeway.numerics.shooting.scaling import LocalScaling
from tubeway.numerics.shooting.spans import burn_free_nodes, spans_of
from tubeway.space.arrays import Array
from tubeway.space.model import Model


class Batch:
    """The unknowns are a row for each node: its time, its scaled coordinates, and any extras."""

    def __init__(
        self,
        model: Model,
        iterates: Sequence[Iterate],
        axes: list[int],
        floors_km: Mapping[str, float],
        settings: Round,
    ) -> None:
        self.model, self.iterates, self.axes = model, iterates, axes
        self.nodes = [node for own in iterates for node in own.nodes]
        self.spans = [list(spans_of(own.nodes)) for own in iterates]
        counts = np.array([len(own.nodes) for own in iterates])
        self.edges, self.owner = np.r_[0, counts.cumsum()], np.repeat(range(len(counts)), counts)
        self.scaling = LocalScaling(model, self.nodes)
        self.speed_m_s = 1e3 * self.scaling.units[:, 3]
        longest = np.maximum.reduceat(self.scaling.time_scale, self.edges[:-1])
        self.coasts = CoastBlock(self.scaling, float(np.median(longest)), axes)
        extras = max(sum(len(c.extras) for c in n.conditions) for n in self.nodes)
        self.width = 1 + len(axes) + extras
        self.scales = np.ones((len(self.nodes), self.width))
        """What makes each unknown comparable: a time counts in its guess's longest time scale."""
        self.scales[:, 0] = self.coasts.time_unit / longest[self.owner]

        slowest_m_s = np.minimum.reduceat(self.speed_m_s, self.edges[:-1])
        least_m_s = settings.least_price * slowest_m_s[self.owner]
        self.price_m_s = PENALTY.constraint_price * np.maximum(self.speed_m_s, least_m_s)
        """That of a constraint at each node."""
        self.mean_price_m_s = np.bincount(self.owner, self.price_m_s) / counts
        """Its mean over each guess, at which bounds on times are priced."""
        self.burns_m_s = np.maximum(
            [own.burns_m_s.sum() for own in iterates], PENALTY.least_burns * slowest_m_s
        )
        """The sum of each guess's midcourse burns, to which their smoothing is scaled."""

        metric = self.scales**2 / counts[self.owner, None]
        metric[[node.fixed for node in self.nodes]] *= PENALTY.fixed_weight
        conditions = self._conditions(floors_km)
        self.problem = Subproblem(
            self.owner, metric, self._defects(settings), conditions, self._order(), self._lengths()
        )

    def nodes_at(self, x: Array) -> Iterator[tuple[list[Node], Array]]:
        """Each guess's nodes at x, and the burn that the last step left at each."""
        z, own = np.zeros((len(x), 1, 6)), 1 + len(self.axes)
        z[:, 0, self.axes] = x[:, 1:own]
        t = self.scaling.t + self.coasts.time_unit * x[:, 0]
        states = self.scaling.states(np.arange(len(x)), t, z)[:, 0]
        nodes = list(map(_moved, self.nodes, t.tolist(), states, x[:, own:].tolist()))
        defects = self.problem.defects
        burns_m_s = np.roll(defects.norms(defects.predicted)[1], 1) * self.speed_m_s
        return ((nodes[a:b], burns_m_s[a:b]) for a, b in pairwise(self.edges))

    def length(self, step: Array) -> Array:
        """The largest move of any unknown of each guess."""
        return np.maximum.reduceat(np.abs(step * self.scales).ravel(), self.width * self.edges[:-1])

    def within_dates(self, x: Array) -> Array:
        """The unknowns, with no time outside the dates that the model covers."""
        first, last = (np.array(self.model.span)[:, None] - self.scaling.t) / self.coasts.time_unit
        times = np.clip(x[:, 0], first + PENALTY.date_margin, last - PENALTY.date_margin)
        return np.column_stack([times, x[:, 1:]])

    def _defects(self, settings: Round) -> Defects:
        """The jump at the end of each coast. That in velocity is a burn, where one is allowed."""
        size, exact = len(self.axes), PENALTY.constraint_smoothing

        def evaluate(first: Array, x: Array) -> tuple[Array, Array]:
            own = np.hstack([x[first, : 1 + size], x[first + 1, :1]])
            ends, slopes = self.coasts.propagate(first, own, True, PENALTY.tolerance)
            return ends - x[first + 1, 1 : 1 + size], slopes

        factors = np.where([node.burn for node in self.nodes], 1.0, settings.surcharge)
        sizes_m_s = np.concatenate([own.burns_m_s for own in self.iterates])
        floored = sizes_m_s + PENALTY.sparsity_floor * self.burns_m_s[self.owner]
        largest = np.maximum.reduceat(floored, self.edges[:-1])[self.owner]
        factors *= (largest / floored) ** settings.concavity
        for first, own in zip(self.edges, self.iterates, strict=False):
            factors[[first + index for index in burn_free_nodes(own.nodes)]] = np.inf
        allowed, speed = factors < PENALTY.constraint_price, self.speed_m_s
        smoothing = settings.smoothing * self.burns_m_s[self.owner] / speed
        smoothing = np.where(allowed, smoothing.clip(max=PENALTY.widest_smoothing), exact)
        price = np.where(allowed, factors * speed, self.price_m_s)
        # A jump is priced by the node at which it happens, and kept with the node before.
        by_node = self.price_m_s, price, np.full(len(speed), exact), smoothing, sizes_m_s / speed
        rows = np.roll(by_node, -1, axis=1)
        return Defects(
            self.owner, size, evaluate, rows[:2], rows[2:4], rows[4], ~np.roll(allowed, -1)
        )

    def _conditions(self, floors_km: Mapping[str, float]) -> NodePenalties:
        """The bounds on the nodes' times, and the conditions of nodes, paths and surfaces."""
        bounds = np.array([(node.earliest, node.latest) for node in self.nodes])
        dated = np.flatnonzero(np.isfinite(bounds).any(axis=1))
        scale, slopes = self.scales[dated, :1], np.zeros((len(dated), 1, self.width))
        slopes[..., 0] = scale
        bounds = (bounds[dated] - self.scaling.t[dated, None]) / self.coasts.time_unit * scale
        price, smoothing = self.mean_price_m_s[self.owner[dated]], PENALTY.constraint_smoothing
        dates = NodeTerms(dated, price, smoothing, lower=bounds[:, :1], upper=bounds[:, 1:])
        places = condition_places(self.scaling, self.nodes, self.edges, self.spans, floors_km)
        conditions = ConditionSet(self.coasts, places, self.speed_m_s, self.price_m_s)
        return NodePenalties(
            self.owner,
            [dates, *conditions.terms],
            lambda x: [(x[dated, :1] * scale, slopes), *conditions.evaluate(x)],
        )

    def _order(self) -> Intervals:
        """That no coast runs backward."""
        first, scales = np.flatnonzero(np.diff(self.owner) == 0), self.scaling.time_scale
        unit = np.minimum(scales[first], scales[first + 1])
        return self._intervals(first, first + 1, unit, self.price_m_s[first], 0.0, np.inf)

    def _lengths(self) -> list[Intervals]:
        """The bounds on the length of each span. Every guess has spans of the same names."""
        named, found = [{own[0].name: own for own in spans} for spans in self.spans], []
        for name, (span, _, _) in named[0].items():
            if span.shortest > 0 or span.longest < np.inf:
                first, last = np.array([own[name][1:] for own in named]).T + self.edges[:-1]
                limits = np.array([(own[name][0].shortest, own[name][0].longest) for own in named])
                unit = self.coasts.time_unit / self.scales[first, 0]
                found.append(self._intervals(first, last, unit, self.mean_price_m_s, *limits.T))
        return found

    def _intervals(
        self,
        first: Array,
        last: Array,
        unit: Array,
        price: Array,
        shortest: Array | float,
        longest: Array | float,
    ) -> Intervals:
        """Bounds on the times between some nodes, each counted in its own `unit`."""
        t = self.scaling.t
        return Intervals(
            owner=self.owner[first],
            first=first,
            last=last,
            scale=self.coasts.time_unit / unit,
            initial=(t[last] - t[first]) / unit,
            price=price,
            smoothing=PENALTY.constraint_smoothing,
            lower=shortest / unit,
            upper=longest / unit,
        )


def _moved(node: Node, t: float, state: Array, shifts: list[float]) -> Node:
    """A node at another time and state, with the extras of its conditions shifted."""
    if node.plain:
        return Node(t, state)
    if node.fixed:
        return node
    left = iter(shifts)
    conditions = tuple(
        replace(c, extras=tuple(e + next(left) for e in c.extras)) if c.extras else c
        for c in node.conditions
    )
    return replace(node, t=t, state=state, conditions=conditions)

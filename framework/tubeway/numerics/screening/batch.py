"""Guesses side by side as one subproblem, in the corrector's own charts and conditions."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from tubeway.numerics.screening.drafts import Draft
from tubeway.numerics.screening.subproblem import Penalty, Subproblem
from tubeway.numerics.shooting.blocks import CoastBlock, ConditionBlock
from tubeway.numerics.shooting.nodes import Condition
from tubeway.numerics.shooting.scaling import LocalScaling
from tubeway.numerics.shooting.spans import burn_free_nodes, spans_of
from tubeway.space.arrays import Array, norm
from tubeway.space.model import Model

TOLERANCE = 1e-9  # of the flights; their error is then far below the softness of a constraint
EXACT = 30.0  # a constraint's price, in local speeds: above most multipliers
STIFF = 3e-4  # a constraint's softness; with less, rounding spoils the normal equations
IMMOBILE = 1e12  # the damping of a fixed node, over that of any other
FREE = 1e-3  # of the least local speed: smaller burns are smoothed as if they were this large
PREFERRED = 0.98  # the price of a terminus's burn, lest a midcourse burn beside it tie with it
LOW = 8.0  # least radii within which a pass is kept above the body


class Batch:
    """The unknowns are a row for each node: its time, its chart's coordinates, and any extras."""

    def __init__(
        self,
        model: Model,
        drafts: Sequence[Draft],
        axes: list[int],
        floors_km: Mapping[str, float],
        softness: float,
        surcharge: float,
        rigor: float,
    ) -> None:
        self.model, self.drafts, self.axes = model, drafts, axes
        self.nodes = [node for draft in drafts for node in draft.nodes]
        counts = np.array([len(draft.nodes) for draft in drafts])
        self.edges, self.owner = np.r_[0, counts.cumsum()], np.repeat(range(len(drafts)), counts)
        self.scaling = LocalScaling(model, self.nodes)
        self.speed_m_s = 1e3 * self.scaling.units[:, 3]
        longest = np.maximum.reduceat(self.scaling.time_scale, self.edges[:-1])
        self.segments = CoastBlock(self.scaling, float(np.median(longest)), axes)
        extras = max(sum(len(c.extras) for c in node.conditions) for node in self.nodes)
        self.width = 1 + len(axes) + extras
        self.scales = np.ones((len(self.nodes), self.width))
        """What makes each unknown comparable: a time counts in its guess's longest time scale."""
        self.scales[:, 0] = self.segments.time_unit / longest[self.owner]

        metric = self.scales**2 / counts[self.owner, None]
        metric[[node.fixed for node in self.nodes]] *= IMMOBILE
        slowest_m_s = np.minimum.reduceat(self.speed_m_s, self.edges[:-1])
        self.price_m_s = EXACT * np.maximum(self.speed_m_s, rigor * slowest_m_s[self.owner])
        """That of a constraint at each node."""
        self.scale_m_s = np.maximum([draft.burns_m_s.sum() for draft in drafts], FREE * slowest_m_s)
        """The size of each guess's midcourse burns, to which their smoothing is scaled."""
        self.gaps, self.burns = self._continuity(softness * self.scale_m_s, surcharge)
        self.paid: list[Penalty] = []
        terms = [self.gaps, self.burns, *self._schedule(), *self._conditions(floors_km)]
        self.problem = Subproblem(self.owner, metric, terms, list(self._ties()))

    def moved(self, x: Array) -> Iterator[tuple[list, Array]]:
        """Each guess's nodes at x, and the burn that the last step left at each."""
        z = np.zeros((len(x), 1, 6))
        z[:, 0, self.axes] = x[:, 1 : 1 + len(self.axes)]
        t = self.scaling.t + self.segments.time_unit * x[:, 0]
        states, nodes = self.scaling.states(np.arange(len(x)), t, z)[:, 0], []
        for node, time, state, row in zip(self.nodes, t.tolist(), states, x, strict=True):
            shifts = iter(row[1 + len(self.axes) :])
            conditions = tuple(
                replace(c, extras=tuple(e + next(shifts) for e in c.extras)) if c.extras else c
                for c in node.conditions
            )
            moved = (
                node if node.fixed else replace(node, t=time, state=state, conditions=conditions)
            )
            nodes.append(moved)
        burns_m_s, after = np.zeros(len(x)), self.burns.node + 1
        burns_m_s[after] = norm(np.asarray(self.burns.predicted)) * self.speed_m_s[after]
        return ((nodes[a:b], burns_m_s[a:b]) for a, b in pairwise(self.edges))

    def length(self, step: Array) -> Array:
        """The largest move of any unknown of each guess."""
        return np.maximum.reduceat(np.abs(step * self.scales).max(axis=1), self.edges[:-1])

    def within_span(self, x: Array) -> Array:
        """The unknowns, with no time outside the dates that the model covers."""
        first, last = (
            np.array(self.model.span)[:, None] - self.scaling.t
        ) / self.segments.time_unit
        return np.column_stack([np.clip(x[:, 0], first + 1e-2, last - 1e-2), x[:, 1:]])

    def _continuity(self, softness_m_s: Array, surcharge: float) -> tuple[Penalty, Penalty]:
        """The gap in position at the end of each coast, and that in velocity, which is a burn."""
        node = np.flatnonzero(np.diff(self.owner) == 0)
        size, width = len(self.axes), self.width
        defects = np.empty((len(node), size))
        slopes = np.zeros((len(node), size, 2 * width))
        slopes[:, :, width + 1 : width + 1 + size] = -np.eye(size)

        def gaps(x: Array) -> tuple[Array, Array]:
            own = np.hstack([x[node, : 1 + size], x[node + 1, :1]])
            ends, found = self.segments.propagate(node, own, True, TOLERANCE)
            defects[:] = ends - x[node + 1, 1 : 1 + size]
            slopes[..., : 1 + size], slopes[..., width] = found[..., :-1], found[..., -1]
            return defects[:, : size // 2].copy(), slopes[:, : size // 2].copy()

        def burns(x: Array) -> tuple[Array, Array]:  # it is called after `gaps`
            return defects[:, size // 2 :].copy(), slopes[:, size // 2 :].copy()

        factors = np.array([1.0 if own.burn else surcharge for own in self.nodes])
        for first, draft in zip(self.edges, self.drafts, strict=False):
            factors[[first + index for index in burn_free_nodes(draft.nodes)]] = EXACT
        factors, speed = factors[node + 1].clip(max=EXACT), self.speed_m_s[node + 1]
        softness = np.minimum(softness_m_s[self.owner[node]] / speed, 100 * STIFF)
        known = np.zeros((len(node), size // 2))
        known[:, 0] = np.concatenate([d.burns_m_s for d in self.drafts])[node + 1] / speed
        return (
            Penalty(node, gaps, self.price_m_s[node + 1], STIFF, vector=True),
            Penalty(
                node,
                burns,
                np.where(factors < EXACT, factors * speed, self.price_m_s[node + 1]),
                np.where(factors < EXACT, softness, STIFF),
                vector=True,
                predicted=known,
                hard=factors == EXACT,
            ),
        )

    def _schedule(self) -> Iterator[Penalty]:
        """The bounds on the nodes' times, and their order."""
        t, unit = self.scaling.t, self.segments.time_unit
        bounds = np.array([(node.earliest, node.latest) for node in self.nodes])
        node = np.flatnonzero(np.isfinite(bounds).any(axis=1))
        slopes = np.zeros((len(node), 1, self.width))
        slopes[:, 0, 0] = self.scales[node, 0]
        lower, upper = ((bounds[node] - t[node, None]) / unit * slopes[:, :, 0]).T[..., None]
        yield Penalty(
            node,
            lambda x: (x[node, :1] * slopes[:, :, 0], slopes),
            self._time_price(node),
            STIFF,
            lower=lower,
            upper=upper,
        )

        first = self.gaps.node
        rate = unit / np.minimum(self.scaling.time_scale[first], self.scaling.time_scale[first + 1])
        both = np.zeros((len(first), 1, 2 * self.width))
        both[:, 0, 0], both[:, 0, self.width] = -rate, rate

        def durations(x: Array) -> tuple[Array, Array]:
            return (rate * np.diff(t / unit + x[:, 0])[first])[:, None], both

        yield Penalty(first, durations, self.price_m_s[first], STIFF, upper=np.inf)

    def _time_price(self, node: Array) -> Array:
        mean = np.bincount(self.owner, self.price_m_s) / np.diff(self.edges)
        return mean[self.owner[node]]

    def _ties(self) -> Iterator[tuple[Penalty, Array]]:
        """The bounds on the length of each span. Every guess has spans of the same names."""
        spans = [{found[0].name: found for found in spans_of(d.nodes)} for d in self.drafts]
        for name, (span, _, _) in spans[0].items():
            if span.shortest > 0 or span.longest < np.inf:
                first, last = np.array([own[name][1:] for own in spans]).T + self.edges[:-1]
                scale = self.scales[first, :1] / self.segments.time_unit
                lengths = partial(self._lengths, first, last)
                limits = np.array([(own[name][0].shortest, own[name][0].longest) for own in spans])
                bounds: dict[str, Any] = {
                    "lower": limits[:, :1] * scale,
                    "upper": limits[:, 1:] * scale,
                }
                yield Penalty(first, lengths, self._time_price(first), STIFF, **bounds), last

    def _lengths(self, first: Array, last: Array, x: Array) -> tuple[Array, Array]:
        t, scale = self.scaling.t / self.segments.time_unit + x[:, 0], self.scales[first, :1]
        return (t[last] - t[first])[:, None] * scale, scale[..., None]

    def _conditions(self, floors_km: Mapping[str, float]) -> Iterator[Penalty]:
        """Those of the nodes, of the spans' paths and of the bodies' surfaces, by function."""
        places = defaultdict(list)
        for index, node in enumerate(self.nodes):
            for condition in node.conditions:
                places[condition.function].append((index, condition))
        for start, draft in zip(self.edges, self.drafts, strict=False):
            for span, first, last in spans_of(draft.nodes):
                for condition in span.along:
                    inside = range(start + first, start + last + 1)
                    places[condition.function] += [(index, condition) for index in inside]
        for body, floor_km in floors_km.items():
            guard = _above(self.model, body, floor_km)
            places[guard.function] = [(index, guard) for index in self._passes(body, floor_km)]
        for found in filter(None, places.values()):
            indices, conditions = zip(*found, strict=True)
            yield self._condition(np.array(indices), conditions)

    def _passes(self, body: str, floor_km: float) -> Array:
        """The nodes on both sides of each low pass of a body."""
        states = np.array([node.state for node in self.nodes])
        seen = self.model.relative(body, self.scaling.t, states)
        distance, falling = norm(seen[:, :3]), np.vecdot(seen[:, :3], seen[:, 3:]) < 0
        inner = ~np.isin(np.arange(len(seen)), np.r_[self.edges, self.edges - 1])
        inner &= [not node.conditions for node in self.nodes]  # a flyby sees to itself
        before = falling[:-1] & ~falling[1:] & inner[:-1] & inner[1:]
        before = np.flatnonzero(before & (distance[:-1] < LOW * floor_km))
        return np.r_[before, before + 1]

    def _condition(self, node: Array, conditions: Sequence[Condition]) -> Penalty:
        """One condition at many nodes, with its derivatives by forward differences."""
        own, extras = 1 + len(self.axes), np.array([c.extras for c in conditions])
        condition, size = conditions[0], own + extras.shape[1]
        centered = replace(condition, extras=(0.0,) * extras.shape[1])
        point = ConditionBlock(
            self.segments, node[:, None], centered, np.zeros(extras.shape[1], int), 1.0
        )
        point.steps[:, 1:] = 1e-6  # a time keeps its longer step, since a date has fewer digits
        speed = self.speed_m_s[node]

        def evaluate(x: Array) -> tuple[Array, Array]:
            at = x[node, :size] + np.pad(extras, ((0, 0), (own, 0)))
            found = point.shifted(at, np.eye(size + 1, size))
            found = found / speed[:, None] if condition.cost else found
            slopes = np.zeros((*found.shape[1:], self.width))
            slopes[..., :size] = (found[:-1] - found[-1]).transpose(1, 2, 0) / point.steps[:, None]
            return found[-1], slopes

        if condition.cost:
            burns = evaluate(np.zeros(self.scales.shape))[0]
            self.paid.append(
                Penalty(
                    node,
                    evaluate,
                    PREFERRED * speed,
                    STIFF / 10,
                    predicted=np.nan_to_num(burns),
                    hard=False,
                )
            )
            return self.paid[-1]
        lower, upper = map(np.asarray, condition._bounds)
        return Penalty(node, evaluate, self.price_m_s[node], STIFF, lower=lower, upper=upper)


def _above(model: Model, body: str, floor_km: float) -> Condition:
    """To be above a floor or, on the way down, on a conic whose periapsis is."""
    gm = model.body(body).gm

    def height(t: Array, states: Array, extras: Array) -> Array:
        r, v = np.split(model.relative(body, t, states), 2, axis=1)
        rectum = norm(np.cross(r, v)) ** 2 / gm
        eccentricity = np.sqrt(np.abs(1 + rectum * (np.vecdot(v, v) / gm - 2 / norm(r))))
        return np.log(
            np.where(np.vecdot(r, v) < 0, rectum / (1 + eccentricity), norm(r)) / floor_km
        )

    return Condition(f"the least altitude at {body}", height, lower=0.0)

"""How the corrector keeps to spans: where they are, and where a path comes nearest to their bounds.

A condition along a path is imposed at every node of its span. Each round crowds nodes where the
path peaks near a bound, and only a trajectory that keeps within the bounds throughout is accepted.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tubeway.errors import InputError
from tubeway.numerics.flow import states_at
from tubeway.numerics.shooting.nodes import Condition, Node, Span, breakpoints
from tubeway.space.arrays import Array
from tubeway.space.leg import Leg


@dataclass(frozen=True)
class PathSettings:
    """How a path is checked against a span's bounds, and how nodes are placed at its peaks."""

    oversampling: int = 4
    """Points to each of a leg's samples at which it is checked, so that a peak is not missed."""
    tolerance: float = 1e-8
    """A violation that is no more than Newton's method leaves at a node."""
    peak_margins: float = 50.0
    """A peak that is more margins than this from its bound is left to the evenly spread nodes."""
    cluster: tuple[float, ...] = (-3.0, -1.5, -0.5, 0.5, 1.5, 3.0)
    """The nodes about a peak, in their least spacing. The outer ones catch it as it moves."""
    max_spacing: float = 1 / 8
    """That spacing at a flat peak, as a share of the leg, so that the cluster fits on it."""


SETTINGS = PathSettings()


def spans_of(nodes: Sequence[Node]) -> list[tuple[Span, int, int]]:
    """Each span, with the indices of its first and last node."""
    named = {span.name: span for node in nodes for span in node.spans}
    return [(span, *span.indices(nodes)) for span in named.values()]


def burn_free_nodes(nodes: Sequence[Node]) -> dict[int, Span]:
    """The nodes that may have no burn, by index, each with a span that forbids it."""
    coasts = (found for found in spans_of(nodes) if found[0].coast)
    return {index: span for span, first, last in coasts for index in range(first + 1, last)}


def check_coasts(nodes: Sequence[Node]) -> None:
    """Refuse a guess that has a burn inside a coast."""
    for index, span in burn_free_nodes(nodes).items():
        if nodes[index].burn:
            words = f"Node {index} has a burn, but lies inside the coast '{span.name}'."
            raise InputError(f"{words} Remove the burn, or end the span there.", "nodes")


def time_shares(nodes: Sequence[Node]) -> dict[int, dict[int, float]]:
    """For each plain node under a condition along the path, weights of times whose sum is fixed.

    They keep it at its share of the time between the nearest nodes that are not plain. Otherwise a
    burn could slide past it, and open a stretch of the path on which there is no node.
    """
    shares, spans = {}, spans_of(nodes)
    for a, b in pairwise(breakpoints(nodes)):
        if any(span.along and first <= a < last for span, first, last in spans):
            for i in range(a + 1, b):
                share = (nodes[i].t - nodes[a].t) / (nodes[b].t - nodes[a].t or 1.0)
                shares[i] = {a: share - 1, i: 1.0, b: -share}
    return shares


def oversample(leg: Leg, fine: int = SETTINGS.oversampling) -> tuple[Array, Array]:
    """Times and states of a leg, `fine` to each of its samples."""
    t = np.interp(np.arange(fine * (len(leg.t) - 1) + 1) / fine, np.arange(len(leg.t)), leg.t)
    states = leg.interpolate(t)
    states[::fine] = leg.states
    return t, states


def around_peaks(span: Span, leg: Leg) -> Iterator[Node]:
    """Plain nodes on both sides of each place where a leg peaks near or beyond a span's bounds.

    They are so close that the path bulges by half the margin between two. A single node would not
    do, since the optimiser would gain by sliding the peak away from it.
    """
    for condition in span.along:
        t, excess = violations(condition, leg)
        slopes, middle = np.diff(excess, axis=0) / np.diff(t)[:, None], excess[1:-1]
        near = middle > -SETTINGS.peak_margins * span.margin
        peaked = (slopes[:-1] > 0) & (slopes[1:] <= 0) & near
        for i, row in np.argwhere(peaked):
            curvature = 2 * (slopes[i, row] - slopes[i + 1, row]) / (t[i + 2] - t[i])
            peak = (t[i] + t[i + 1]) / 2 + slopes[i, row] / curvature
            spacing = min(2 * np.sqrt(span.margin / curvature), SETTINGS.max_spacing * np.ptp(t))
            times = peak + spacing * np.array(SETTINGS.cluster)
            times = np.unique(np.where((times > t[0]) & (times < t[-1]), times, peak))
            yield from map(Node, times.tolist(), states_at(leg, times))


def violated_condition(span: Span, legs: Sequence[Leg]) -> str | None:
    """The first condition along a span that its legs violate, in words."""
    for condition in span.along:
        worst = np.max([violations(condition, leg)[1].max() for leg in legs])
        if not worst <= SETTINGS.tolerance:
            return f"keep to {condition.name}: between two nodes it is {worst:.3g} beyond its bound"
    return None


def violations(condition: Condition, leg: Leg) -> tuple[Array, Array]:
    """Times along a leg, and how far each of a condition's rows is then beyond its bounds."""
    t, states = oversample(leg)
    values = np.reshape(condition.function(t, states, np.empty((len(t), 0))), (len(t), -1))
    lower, upper = condition._bounds
    return t, np.maximum(np.subtract(lower, values), np.subtract(values, upper))

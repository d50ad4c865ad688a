"""From solved nodes to legs, and from those to fresh nodes for the next round."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from tubeway.numerics.flow import fly
from tubeway.numerics.shooting.conditions import above, apse, without_guards
from tubeway.numerics.shooting.nodes import Node, breakpoints, nodes_on_leg
from tubeway.numerics.shooting.spans import around_peaks, breach, spans_of
from tubeway.space.arrays import norm
from tubeway.space.leg import Leg
from tubeway.space.model import Model

NEAR = 2.5  # a pass within this many times the least radius is guarded


def clean_nodes(nodes: Sequence[Node]) -> list[Node]:
    """The nodes without their guards, and without those that have slid off their own coast."""
    bare = [without_guards(node) for node in nodes]
    kept = bare[:1]
    for first, last in pairwise(breakpoints(bare)):
        inside = (node for node in bare[first + 1 : last] if bare[first].t < node.t < bare[last].t)
        kept += [*sorted(inside, key=lambda node: node.t), bare[last]]
    return kept


def coasts(model: Model, nodes: Sequence[Node], marks: Sequence[int]) -> list[Leg]:
    """The legs between the marked nodes, each flown from every node on it."""
    t = np.array([node.t for node in nodes])
    pieces = fly(model, [node.state for node in nodes[:-1]], t[:-1], np.maximum(t[:-1], t[1:]))
    legs = []
    for first, last in pairwise(marks):
        times = np.concatenate([piece.t for piece in pieces[first:last]])
        states = np.concatenate([piece.states for piece in pieces[first:last]])
        keep = np.append(np.diff(times) > 0, True)
        legs.append(Leg(model, times[keep], states[keep]))
    return legs


def legs_of(model: Model, nodes: Sequence[Node]) -> list[Leg]:
    """The legs between the burns. A burn at the last node is followed by that one sample."""
    last = nodes[-1]
    marks = [0, *(i for i, node in enumerate(nodes[:-1]) if i and node.burn), len(nodes) - 1]
    after = [Leg(model, np.array([last.t]), last.state[None])] if last.burn else []
    return coasts(model, nodes, marks) + after


def path_violation(model: Model, nodes: Sequence[Node]) -> str | None:
    """The first condition along a span that the path breaks, in words."""
    nodes = clean_nodes(nodes)
    for span, first, last in spans_of(nodes):
        if span.along and (words := breach(span, legs_of(model, nodes[first : last + 1]))):
            return words
    return None


def remesh(
    model: Model, nodes: Sequence[Node], floors_km: Mapping[str, float], stride: float
) -> list[Node]:
    """Evenly spread nodes on the same trajectory, with a guard at each low pass of a body.

    Under a condition along the path they are twice as dense, and denser still at its peaks.
    """
    nodes = clean_nodes(nodes)
    marks, fresh = breakpoints(nodes), nodes[:1]
    spans = [found for found in spans_of(nodes) if found[0].along]
    for mark, leg in zip(marks[1:], coasts(model, nodes, marks), strict=True):
        over = [span for span, first, last in spans if first < mark <= last]
        spread = nodes_on_leg(leg, stride / 2 if over else stride)[1:-1]
        spread += [node for span in over for node in around_peaks(span, leg)]
        inner, end = {node.t: node for node in spread}, nodes[mark]
        for body, floor_km in floors_km.items():
            height = norm(model.relative(body, leg.t, leg.states)[:, :3]) / floor_km
            lowest = (height[1:-1] < height[:-2]) & (height[1:-1] <= height[2:])
            guard = above(model, body, floor_km)
            for i in 1 + np.flatnonzero(lowest & (height[1:-1] < NEAR)):
                # A shallow dip next to an end of the leg is that end's own periapsis.
                if height[i] < min(height[0], height[-1]) - 1e-9 or 3 < i < len(height) - 4:
                    conditions = (apse(model, body), guard)
                    inner[leg.t[i]] = Node(leg.t[i], leg.states[i], conditions=conditions)
            if end.burn and height[-1] < NEAR:
                end = replace(end, conditions=(*end.conditions, guard))
        fresh += [*(inner[t] for t in sorted(inner)), end]
    return fresh

"""From solved nodes to legs, and from those to fresh nodes for the next round."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from tubeway.numerics.flow import fly
from tubeway.numerics.shooting.conditions import above, apse, without_guards
from tubeway.numerics.shooting.nodes import Node, breakpoints, local_scales, nodes_on_leg
from tubeway.numerics.shooting.spans import around_peaks, spans_of, violated_condition
from tubeway.space.arrays import Array
from tubeway.space.leg import Leg
from tubeway.space.model import Model


@dataclass(frozen=True)
class MeshSettings:
    """Where fresh nodes go."""

    guarded_radii: float = 2.5
    """A pass within this many times the floor's radius could reach it in a round, so is guarded."""
    end_samples: int = 4
    """A shallow dip within so many samples of a leg's end is that end's own periapsis."""
    path_density: float = 2.0
    """Nodes are this much denser under a condition along the path, which holds only at them."""


SETTINGS = MeshSettings()


def clean_nodes(nodes: Sequence[Node]) -> list[Node]:
    """The nodes in order, without their guards, and without those that slid off their own coast."""
    bare = [without_guards(node) for node in nodes]
    kept = bare[:1]
    for first, last in pairwise(breakpoints(bare)):
        inside = (node for node in bare[first + 1 : last] if bare[first].t < node.t < bare[last].t)
        kept += [*sorted(inside, key=lambda node: node.t), bare[last]]
    return kept


def fly_segments(model: Model, nodes: Sequence[Node]) -> list[Leg]:
    """The coast from each node to the time of the next."""
    t = np.array([node.t for node in nodes])
    return fly(model, [node.state for node in nodes[:-1]], t[:-1], np.maximum(t[:-1], t[1:]))


def legs_of(model: Model, nodes: Sequence[Node], segments: list[Leg] | None = None) -> list[Leg]:
    """The legs between the burns. A burn at the last node is followed by that one sample.

    `segments` are those of `fly_segments`, if they are known.
    """
    last = nodes[-1]
    marks = [0, *(i for i, node in enumerate(nodes[:-1]) if i and node.burn), len(nodes) - 1]
    after = [Leg(model, np.array([last.t]), last.state[None])] if last.burn else []
    return _join_segments(segments or fly_segments(model, nodes), marks) + after


def path_violation(model: Model, nodes: Sequence[Node], segments: list[Leg]) -> str | None:
    """The first condition along a span that the segments from the nodes violate, in words."""
    for span, first, last in spans_of(nodes):
        if span.along:
            legs = legs_of(model, nodes[first : last + 1], segments[first:last])
            if words := violated_condition(span, legs):
                return words
    return None


def remesh(
    model: Model,
    nodes: Sequence[Node],
    floors_km: Mapping[str, float],
    stride: float,
    segments: list[Leg] | None = None,
) -> list[Node]:
    """Evenly spread nodes on the same trajectory, with a guard at each low pass of a body.

    Under a condition along the path they are denser, and denser still at its peaks. `segments` are
    those from the `clean_nodes`, if they are known.
    """
    nodes = clean_nodes(nodes)
    marks, fresh = breakpoints(nodes), nodes[:1]
    spans = [found for found in spans_of(nodes) if found[0].along]
    legs = _join_segments(segments or fly_segments(model, nodes), marks)
    for mark, leg, (distances_km, scales_s) in zip(marks[1:], legs, _scales(legs), strict=True):
        over = [span for span, first, last in spans if first < mark <= last]
        spread = nodes_on_leg(leg, stride / SETTINGS.path_density if over else stride, scales_s)
        spread = spread[1:-1] + [node for span in over for node in around_peaks(span, leg)]
        inner, end = {node.t: node for node in spread}, nodes[mark]
        for body, floor_km in floors_km.items():
            radii = distances_km[body] / floor_km
            if radii.min() < SETTINGS.guarded_radii:
                guards = apse(model, body), above(model, body, floor_km)
                for i in _low_passes(radii):
                    inner[leg.t[i]] = Node(leg.t[i], leg.states[i], conditions=guards)
                if end.burn and radii[-1] < SETTINGS.guarded_radii:
                    end = replace(end, conditions=(*end.conditions, guards[1]))
        fresh += [*(inner[t] for t in sorted(inner)), end]
    return fresh


def _join_segments(segments: list[Leg], marks: Sequence[int]) -> list[Leg]:
    """One leg from each of the nodes with these indices to the next."""
    legs = []
    for first, last in pairwise(marks):
        times = np.concatenate([segment.t for segment in segments[first:last]])
        states = np.concatenate([segment.states for segment in segments[first:last]])
        keep = np.append(np.diff(times) > 0, True)
        legs.append(Leg(segments[first].model, times[keep], states[keep]))
    return legs


def _scales(legs: list[Leg]) -> Iterator[tuple[dict[str, Array], Array]]:
    """The `local_scales` along each leg: the distances by body, and the time scales."""
    t, states = np.concatenate([g.t for g in legs]), np.concatenate([g.states for g in legs])
    names, distances_km, scales_s = local_scales(legs[0].model, t, states)
    for first, last in pairwise(np.cumsum([0, *(len(leg.t) for leg in legs)])):
        yield dict(zip(names, distances_km[:, first:last], strict=True)), scales_s[first:last]


def _low_passes(radii: Array) -> Iterator[int]:
    """The samples at a leg's low periapses, given its distances as multiples of the floor."""
    inner, margin = radii[1:-1], SETTINGS.end_samples
    lowest = (inner < radii[:-2]) & (inner <= radii[2:]) & (inner < SETTINGS.guarded_radii)
    for i in 1 + np.flatnonzero(lowest):
        if radii[i] < min(radii[0], radii[-1]) - 1e-9 or margin <= i < len(radii) - margin:
            yield int(i)

"""The nodes of a hop's matches, from their arcs flown again."""

from dataclasses import replace

import numpy as np

from tubeway.design.arcs import GENES, fly_arcs
from tubeway.design.ends import hill
from tubeway.design.hops import Hop
from tubeway.design.matches import Matches
from tubeway.design.terminus_end import AtTerminus
from tubeway.numerics.flow import fly, propagate
from tubeway.numerics.shooting.blocks import MAX_STEPS
from tubeway.numerics.shooting.nodes import Node, nodes_on_leg
from tubeway.numerics.shooting.scaling import LocalScaling
from tubeway.space.arrays import Array, norm
from tubeway.space.leg import Leg
from tubeway.space.model import Model

DENSITY = 3  # samples to a step of the integrator, among which the nodes are chosen
SPLICE = 0.75  # of the way from a terminus out to the arc's last apse, where its own arc takes over


def hop_guesses(hop: Hop, chosen: Matches) -> list[list[Node]]:
    """For each match, nodes from its start to its end on the model's own clock."""
    halves = {}
    for column, sense in enumerate(hop.senses):
        arcs = fly_arcs(hop, sense, chosen.genes[:, column * GENES : (column + 1) * GENES], DENSITY)
        halves[sense] = [
            _until(legs, meet, sense)
            for legs, meet in zip(arcs.legs, chosen.meet[:, int(sense < 0)], strict=True)
        ]
    if len(hop.senses) == 1:
        halves[-sense] = _terminus_arcs(hop, chosen, halves[sense])
    return [
        _join_halves(hop, chosen[k : k + 1], halves[1][k], halves[-1][k])
        for k in range(len(chosen))
    ]


def retime(model: Model, nodes: list[Node], t: Array) -> list[Node]:
    """The nodes at slightly other times, each in the same place beside its nearest body."""
    states = LocalScaling(model, nodes).states(np.arange(len(t)), t, np.zeros((len(t), 1, 6)))[:, 0]
    moved = zip(nodes, t.tolist(), states, strict=True)
    return [node if node.t == time else replace(node, t=time, state=s) for node, time, s in moved]


def _until(legs: list[Leg], t: float, sense: int) -> list[Leg]:
    """What of an arc's coasts, in the order flown, comes before a time: a sample at least."""
    kept: list[Leg] = []
    for leg in legs:
        before = sense * (leg.t - t) < 0
        before[0 if sense > 0 else -1] |= not kept
        if before.any():
            kept.append(Leg(leg.model, leg.t[before], leg.states[before]))
    return kept


def _coasts(model: Model, states: Array, t: Array | float, until: Array) -> list[Leg]:
    """Coasts from estimated states. One that runs into a body's centre stays at its first."""
    failed = propagate(model, states, t, until, max_steps=MAX_STEPS).failed
    return fly(model, states, t, np.where(failed, t, until), density=DENSITY)


def _terminus_arcs(hop: Hop, chosen: Matches, flown: list[list[Leg]]) -> list[list[Leg]]:
    """Arcs from the terminus that was aimed at, out to where the flown ones are now cut.

    The gap is then far from the body, where it is small beside the distance.
    """
    (sense,), model = hop.senses, hop.model
    aimed, center, ends = int(sense > 0), hop.side(-sense)[0].center, []
    through: list[list[Leg]] = [[] for _ in flown]
    for index, (legs, t) in enumerate(zip(flown, chosen.t[:, aimed], strict=True)):
        if chosen.assist[index] >= 0:
            end, flown[index], through[index] = _flyby_arcs(hop, chosen[index : index + 1], legs)
            ends.append(end)
            continue
        leg = legs[-1]
        times, states = leg.t[::sense], leg.states[::sense]
        distance = norm(model.relative(center, times, states)[:, :3])
        away = np.abs(distance - distance[-1]) * (sense * (times - chosen.meet[index, aimed]) >= 0)
        far = np.flatnonzero((away >= SPLICE * away.max()) & (sense * (times - t) < 0))
        ends.append(times[far[-1]] if len(far) else t)
        flown[index] = _until(legs, ends[-1], sense)
    arcs = _coasts(model, chosen.states[:, aimed], chosen.t[:, aimed], np.array(ends))
    return [[leg, *more] for leg, more in zip(arcs, through, strict=True)]


def _flyby_arcs(hop: Hop, one: Matches, legs: list[Leg]) -> tuple[float, list[Leg], list[Leg]]:
    """Where the terminus's arc ends, the flown coasts up to the flyby's, and the flyby's own."""
    (sense,), model, moon = hop.senses, hop.model, hop.bodies[one.assist[0]]
    t, there = float(one.meet[0, int(sense < 0)]), float(one.t[0, int(sense > 0)])
    leg = legs[-1]
    seen = model.relative(moon, leg.t[::sense][-1], leg.states[::sense][-1])
    hill_km = float(hill(model, moon, np.inf)[0])
    spans = np.array([hill_km, hill_km + 3 * norm(seen[:3])]) / norm(seen[3:]) / model.time_s
    spans = np.minimum(spans, np.abs([there - t, one.t[0, int(sense < 0)] - t]) / 2)
    inner, outer = _coasts(model, one.flyby[0], t, t + sense * spans * [1, -1])
    return t + sense * spans[0], _until(legs, t - sense * spans[1], sense), [inner, outer]


def _join_halves(hop: Hop, one: Matches, forward: list[Leg], backward: list[Leg]) -> list[Node]:
    """The nodes of both halves, with a burn where a coast begins and the ends in their places."""
    halves = []
    for legs, shift in (forward, one.shift[0, 0]), (backward[::-1], one.shift[0, 1]):
        coasts = [[Node(n.t + shift, n.state) for n in nodes_on_leg(leg, 1.0)] for leg in legs]
        halves.append([n for first, *rest in coasts for n in (replace(first, burn=True), *rest)])
    first, second = halves
    if len(hop.senses) == 2 and (late := float(np.diff(one.meet + one.shift)[0, 0])):
        first, second = _synchronise(hop, first, second, late)
    nodes = [*first, *second]
    start, end = (
        side[one.end_index[0, k]].node(
            float(one.dates[0, k]), one.states[0, k], float(one.phase[0, k])
        )
        for k, side in enumerate((hop.starts, hop.ends))
    )
    burned = not isinstance(hop.ends[0], AtTerminus)
    nodes = [start, *nodes[isinstance(hop.starts[0], AtTerminus) : -1], replace(end, burn=burned)]
    return [n for n, ahead in zip(nodes, [*nodes[1:], None], strict=True) if _is_needed(n, ahead)]


def _is_needed(node: Node, ahead: Node | None) -> bool:
    """Whether a node is more than the last sample of a coast, just before the next one's first."""
    return ahead is None or not node.plain or node.t < ahead.t


def _synchronise(
    hop: Hop, first: list[Node], second: list[Node], late: float
) -> tuple[list[Node], list[Node]]:
    """The two halves, stretched so that they meet at one time although the second was `late`."""
    before, after = first[-1].t - first[0].t, second[-1].t - second[0].t
    share = late / max(before + after, abs(late), 1e-300)
    t = [n.t + share * (n.t - first[0].t) for n in first]
    t += [n.t - share * (second[-1].t - n.t) for n in second]
    nodes = retime(hop.model, [*first, *second], np.array(t))
    return nodes[: len(first)], nodes[len(first) :]

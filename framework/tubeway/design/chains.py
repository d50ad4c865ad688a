"""Whole transfers from the matches of a route's hops, joined at its flybys and stays."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from tubeway.design.ends import End
from tubeway.design.guesses import hop_guesses, retime
from tubeway.design.hops import Hop, whole_cycles
from tubeway.design.matches import (
    Matches,
    above_front,
    delay_m_s,
    into_first_cycle,
    priced_coordinates,
)
from tubeway.design.orbit_end import OnOrbit
from tubeway.design.route import Route
from tubeway.design.rows import Rows
from tubeway.design.stays import Stay
from tubeway.numerics.shooting.nodes import Node
from tubeway.space.arrays import Array, norm
from tubeway.space.orbit import Orbit

BEAM = 1200  # of a hop's matches and of the chains so far. All pairs are priced, in about 10 MB
STAY_STRIDE = 0.3  # local time scales between a stay's nodes, which alone are held near the orbit


@dataclass(frozen=True)
class Chains(Rows):
    """A match of each hop, along the second axis."""

    index: Array
    shift: Array
    """What is added to each hop's times, which changes nothing in the model."""
    on_orbit: Array
    """The time along the orbit of the stay before each hop, or zero."""
    dates: Array
    """The first and the last time."""
    cost_m_s: Array
    midcourse_m_s: Array


def join_hops(route: Route, matches: list[Matches]) -> Chains:
    """The cheapest chains, the cheapest first, from the matches of each hop."""
    own, zeros = matches[0], np.zeros((len(matches[0]), 1))
    found = Chains(
        np.arange(len(own))[:, None], zeros, zeros, own.dates, own.cost, own.midcourse_m_s
    )
    for number, (stop, hop) in enumerate(zip(route.via, route._hops[1:], strict=True), 1):
        found = found[_beam(found.cost_m_s, np.diff(found.dates)[:, 0])]
        rows = _beam(matches[number].cost, matches[number].duration)
        before, after = matches[number - 1][found.index[:, -1]], matches[number][rows]
        arrives = found.dates[:, 1:]
        if isinstance(stop, Stay):
            on_orbit, shift, price = _price_stay(hop, stop, arrives, before, after)
        else:
            on_orbit, shift, price = _price_flyby(hop, arrives, before, after)
        last = after.dates[:, 1] + shift
        late = (last - found.dates[:, :1] - route.duration[1]).clip(0)
        if number == len(route.via):
            late += (route.duration[0] - last + found.dates[:, :1]).clip(0)
        price += delay_m_s(late / route.duration[1], _speed_m_s(hop, after))
        cost = found.cost_m_s[:, None] + after.cost + price
        if not cost.size:
            return found[:0]
        # Each takes its best partner, so that no one match fills the list.
        best = np.r_[
            np.c_[range(len(found)), cost.argmin(1)], np.c_[cost.argmin(0), range(len(rows))]
        ]
        i, j = np.unique(best, axis=0).T
        found = Chains(
            np.c_[found.index[i], rows[j]],
            np.c_[found.shift[i], shift[i, j]],
            np.c_[found.on_orbit[i], on_orbit[i, j]],
            np.c_[found.dates[i, 0], last[i, j]],
            cost[i, j],
            found.midcourse_m_s[i] + after.midcourse_m_s[j] + price[i, j],
        )
    found = found[np.isfinite(found.cost_m_s)]
    return found[np.argsort(found.cost_m_s, kind="stable")]


def _beam(cost: Array, duration: Array) -> Array:
    """The rows that are nearest to the front of cost against time."""
    return np.argsort(above_front(cost, duration), kind="stable")[:BEAM]


def _speed_m_s(hop: Hop, after: Matches) -> float:
    """A typical speed where a hop starts."""
    seen = hop.model.relative(hop.starts[0].center, after.t[:, 0], after.states[:, 0])
    return 1e3 * float(np.median(norm(seen[:, 3:]))) if len(after) else 0.0


def _price_flyby(hop: Hop, arrives: Array, before: Matches, after: Matches) -> tuple[Array, ...]:
    """The same as `_price_stay`, for pairs that join at a periapsis, with no time on an orbit."""
    from scipy.spatial.distance import cdist

    shift, speed_m_s = whole_cycles(arrives - after.dates[:, 0], hop.cycle), _speed_m_s(hop, after)
    places = []
    for own, side in (before, 1), (after, 0):
        t = own.t[:, side] + into_first_cycle(hop, own.t[:, side])
        places.append(
            priced_coordinates(
                hop.model.relative(hop.starts[0].center, t, own.states[:, side]), speed_m_s / 2
            )
        )
    late = np.abs(arrives - after.dates[:, 0] - shift) / (before.duration[:, None] + after.duration)
    return 0 * shift, shift, cdist(*places) + delay_m_s(late, speed_m_s)


def _price_stay(
    hop: Hop, stay: Stay, arrives: Array, before: Matches, after: Matches
) -> tuple[Array, ...]:
    """The time along the orbit, the shift of the next hop, and the price of joining each pair."""
    end = hop.starts[0]
    assert isinstance(end, OnOrbit)
    scale = end.path.model.time_s / hop.model.time_s
    on_orbit, waits = after.phase[:, 0] - before.phase[:, 1:], after.dates[:, 0] - arrives
    if isinstance(end.orbit, Orbit):
        aim = (
            waits / scale - end.orbit.period / 2
            if hop.cycle == inf
            else 0.9 * stay.duration / scale
        )
        on_orbit = on_orbit + end.orbit.period * np.ceil(
            (np.maximum(aim, 0) - on_orbit) / end.orbit.period
        )
    shift = whole_cycles(on_orbit * scale - waits, hop.cycle)
    waits = waits + shift
    late = np.abs(waits - on_orbit * scale) + (stay.duration - waits).clip(0)
    price = delay_m_s(late / (before.duration[:, None] + after.duration), _speed_m_s(hop, after))
    return on_orbit, shift, np.where((waits > 0) & (on_orbit > 0), price, inf)


def chain_guesses(
    route: Route, matches: list[Matches], chosen: Chains
) -> list[tuple[list[Node], End, End]]:
    """Each chain's nodes, with its conditions and limits, and its two ends."""
    picked = [own[chosen.index[:, k]] for k, own in enumerate(matches)]
    picked = [
        replace(own, shift=own.shift + chosen.shift[:, k, None]) for k, own in enumerate(picked)
    ]
    parts = [hop_guesses(hop, own) for hop, own in zip(route._hops, picked, strict=True)]
    found = []
    for row, (nodes, *later) in enumerate(zip(*parts, strict=True)):
        for k, (stop, ahead) in enumerate(zip(route.via, later, strict=True)):
            if isinstance(stop, Stay):
                phase, on_orbit = picked[k].phase[row, 1], chosen.on_orbit[row, k + 1]
                nodes = [
                    *nodes[:-1],
                    *_stay_nodes(route._hops[k], stop, nodes[-1], ahead[0], phase, on_orbit),
                    *ahead[1:],
                ]
            else:
                nodes = _join_at_flyby(route, nodes, ahead)
        start, end = (
            route.starts[picked[0].end_index[row, 0]],
            route.ends[picked[-1].end_index[row, 1]],
        )
        found.append((route._with_time_bounds(nodes, end), start, end))
    return found


def _join_at_flyby(route: Route, nodes: list[Node], ahead: list[Node]) -> list[Node]:
    """Two hops, stretched so that they pass the periapsis at one time."""
    (first, arrives), (leaves, last) = ((own[0].t, own[-1].t) for own in (nodes, ahead))
    middle = (arrives + leaves) / 2
    t = np.interp([n.t for n in nodes[:-1]], [first, arrives], [first, middle])
    t = np.r_[t, np.interp([n.t for n in ahead], [leaves, last], [middle, last])]
    return retime(route.model, [*nodes[:-1], replace(ahead[0], burn=True), *ahead[1:]], t)


def _stay_nodes(
    hop: Hop, stay: Stay, opening: Node, closing: Node, phase: float, on_orbit: float
) -> list[Node]:
    """The nodes of a stay. With no limit on its distance it is on the orbit itself."""
    end = hop.ends[0]
    assert isinstance(end, OnOrbit)
    nodes = end._nodes(opening.t, phase, phase + on_orbit, phase, STAY_STRIDE)
    t = np.interp([n.t for n in nodes], [nodes[0].t, nodes[-1].t], [opening.t, closing.t])
    (first, *between, last), (before, after) = (
        retime(hop.model, nodes, t),
        stay._revolution_conditions,
    )
    first = opening if stay.within_km == inf else replace(first, burn=True, conditions=before)
    return stay._span.over([first, *between, replace(last, conditions=after)])

"""A candidate transfer under screening, and how candidates are compared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from tubeway.design.ends import End
from tubeway.design.route import FLIGHT, Route
from tubeway.design.terminus_end import AtTerminus
from tubeway.numerics.screening.iterates import Iterate
from tubeway.numerics.screening.rounds import screen
from tubeway.numerics.screening.settings import Round
from tubeway.numerics.shooting.nodes import Node
from tubeway.space.arrays import Array, norm

TIE_M_S = 0.01  # costs that differ by less are equal


@dataclass(frozen=True)
class CandidateSettings:
    """How a guess is started, and when two belong to one family."""

    first_weight: float = 2.0
    """The proximal weight, in midcourse burns: so low that the trust radius limits a first step."""
    least_burns: float = 0.003
    """Of the whole cost. A guess with no midcourse burns needs a scale for them all the same."""
    spread: float = 0.1
    """Of those burns, what is first spread over all nodes, so that a burn can grow at any."""
    family_distance: float = 0.06
    """Of the distance from the centre: the mean gap between two paths of one family."""
    family_time: float = 0.03
    """Of the flight time: the most by which theirs differ."""
    family_samples: int = 7
    """The places at which paths are compared. These few tell loops apart, but not small shifts."""


SETTINGS = CandidateSettings()


@dataclass(frozen=True, eq=False)
class Candidate:
    """An iterate of screening, and the ends that it is now held to."""

    iterate: Iterate
    start: End
    end: End
    guess_m_s: float
    """The estimate for the guess that it came from."""
    previous_m_s: float = inf
    """Its merit before the last round."""

    @staticmethod
    def of(
        nodes: list[Node], start: End, end: End, cost_m_s: float, midcourse_m_s: float
    ) -> "Candidate":
        """A guess, with its estimated burns shared among the nodes that have one."""
        flags = np.array([node.burn for node in nodes])
        total_m_s = max(midcourse_m_s, SETTINGS.least_burns * cost_m_s, 1e-9)
        burns_m_s = total_m_s * (flags / max(flags.sum(), 1) + SETTINGS.spread / len(nodes))
        iterate = Iterate(nodes, burns_m_s, SETTINGS.first_weight * total_m_s)
        return Candidate(iterate, start, end, cost_m_s)

    @property
    def nodes(self) -> list[Node]:
        """The iterate's nodes."""
        return self.iterate.nodes

    @property
    def merit_m_s(self) -> float:
        """The iterate's cost and error, by which candidates are ranked."""
        return self.iterate.merit_m_s

    @property
    def duration(self) -> float:
        """The flight time."""
        return self.nodes[-1].t - self.nodes[0].t

    def extrapolated_m_s(self, rounds: int) -> float:
        """The merit after so many more rounds at its last rate, or its previous one if less."""
        if self.previous_m_s == inf:
            return self.merit_m_s
        gain_m_s = self.previous_m_s - self.merit_m_s
        return min(self.previous_m_s, self.merit_m_s - rounds * gain_m_s)

    def with_nodes(self, nodes: list[Node]) -> "Candidate":
        """The candidate with as many other nodes."""
        return replace(self, iterate=replace(self.iterate, nodes=nodes))

    def with_time_limit(self, route: Route, longest: float = inf) -> "Candidate":
        """The candidate with a limit of its own, within the route's, on its flight time."""
        longest, nodes = float(np.clip(longest, *route.duration)), list(self.nodes)
        for k in (0, -1):
            spans = (replace(s, longest=longest) if s.name == FLIGHT else s for s in nodes[k].spans)
            nodes[k] = replace(nodes[k], spans=tuple(spans))
        return self.with_nodes(nodes)


def screen_round(route: Route, candidates: list[Candidate], settings: Round) -> list[Candidate]:
    """The candidates after one round of screening, with their largest burns marked before it."""
    if not candidates:
        return []
    iterates = [
        # A fresh guess keeps its own burns, whose sizes are not known yet.
        with_route_burns(route, own.iterate, route.burns) if own.merit_m_s < inf else own.iterate
        for own in candidates
    ]
    iterates = screen(route.model, iterates, route._floors_km, settings)
    return [
        replace(own, iterate=iterate, previous_m_s=own.merit_m_s)
        for own, iterate in zip(candidates, iterates, strict=True)
    ]


def with_route_burns(route: Route, iterate: Iterate, most: int) -> Iterate:
    """An iterate with up to `most` of its `ranked_burns` marked."""
    return iterate.with_burns(ranked_burns(route, iterate)[:most])


def ranked_burns(route: Route, iterate: Iterate) -> list[int]:
    """The nodes that may have a burn: those that the route requires, and then the largest.

    Last comes an end that is no terminus, where a burn makes a transfer easy to close.
    """
    sides = (1, route.starts), (-1, route.ends)
    required = [index for (index, _), asked in zip(sides, route.burn_at, strict=True) if asked]
    preferred = [index for index, ends in sides if not isinstance(ends[0], AtTerminus)]
    return iterate.ranked_burns(required, preferred)


def distinct(route: Route, guesses: Sequence[Sequence[Node]]) -> list[int]:
    """The indices of the guesses that are not of the same family as an earlier one."""
    if not guesses:
        return []
    hop, edges = route._hops[0], np.cumsum([len(nodes) for nodes in guesses])[:-1]
    t = np.array([node.t for nodes in guesses for node in nodes])
    states = np.array([node.state for nodes in guesses for node in nodes])
    clock, shapes = t if hop.cycle == inf else 0 * t, []
    for body in dict.fromkeys([hop.center, *_planets(route)]):
        places = route.model.relative(body, clock, states)[:, :3]
        shapes.append(list(map(_shape, np.split(t, edges), np.split(places, edges))))
    paths: Array = np.swapaxes(shapes, 0, 1)  # by guess, body, sample and axis
    # Between planets the path near each decides, however small it is beside the whole.
    sizes = norm(paths) if len(_planets(route)) > 1 else norm(paths).mean(axis=2, keepdims=True)
    times = np.array([_timing(route, nodes) for nodes in guesses])
    kept: list[int] = []
    for index, (path, size, timing) in enumerate(zip(paths, sizes, times, strict=True)):
        near = (norm(paths[kept] - path) / size).mean(axis=2).max(axis=1) < SETTINGS.family_distance
        near &= np.abs(times[kept] - timing).max(axis=1) <= SETTINGS.family_time * timing[0]
        if not near.any():
            kept.append(index)
    return kept


def _planets(route: Route) -> list[str]:
    """The planets at which, or at whose moons, a route starts and ends."""
    bodies = (route.model.body(side[0].center) for side in (route.starts, route.ends))
    moons_of = route.model.masses.keys() - {"sun"}
    return list(dict.fromkeys(str(b.parent) if b.parent in moons_of else b.name for b in bodies))


def _shape(t: Array, places: Array) -> Array:
    """A path's places at even shares of its time, without the ends, which all have in common."""
    times = t[0] + np.linspace(0.1, 0.9, SETTINGS.family_samples) * np.ptp(t)
    return np.column_stack([np.interp(times, t, x) for x in places.T])


def _timing(route: Route, nodes: Sequence[Node]) -> tuple[float, float]:
    """The flight time and, more loosely, that of a single burn: another makes another family."""
    burns = [node.t - nodes[0].t for node in nodes if route.burns == 1 and node.burn]
    return nodes[-1].t - nodes[0].t, sum(burns) / 4


def meets_apse_constraint(route: Route, nodes: Sequence[Node]) -> bool:
    """Whether the nodes have the apses that the route asks for, as told by those beside each."""
    if not (wanted := route.apse_constraint):
        return True
    t, states = np.array([n.t for n in nodes]), np.array([n.state for n in nodes])
    seen = route.model.relative(wanted.body, t, states)
    rising = np.vecdot(seen[1:-1, :3], seen[1:-1, 3:]) > 0
    before = 1 + np.flatnonzero(np.diff(rising) & (rising[1:] == (wanted.apse == "periapsis")))
    counts = wanted.test(t[before], states[before]) | wanted.test(t[before + 1], states[before + 1])
    return bool(counts.sum() >= wanted.count)

"""Where the cut of an unstable tube meets that of a stable one, and the flights through there."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tubeway import (
    Array,
    Event,
    Leg,
    Manifold,
    Model,
    Trajectory,
    fly,
    nodes_along,
    norm,
    propagate,
    shoot,
)
from tubeway_plugins.phase_space.newton import newton
from tubeway_plugins.tubes.curves import at_rows, crossings
from tubeway_plugins.tubes.cuts import cuts_of
from tubeway_plugins.tubes.spatial.cuts import NEWTON, VERTICAL, Cut


@dataclass(frozen=True)
class IntersectionSettings:
    """How the cuts are sampled, and when two connections are one."""

    initial_arcs: int = 400
    """Evenly spread on an orbit's cut, before it is refined where it stretches."""
    max_arcs: int = 6000
    """On each cut. A later cut spirals without end, so some limit is needed."""
    candidates: int = 60
    """Guesses for Newton's method, where the cuts are not curves in a plane."""
    candidate_spacing: float = 0.02
    """In Hill radii: the least between two of those, so that they do not all find one root."""
    continuous: float = 1e-10
    """Two arcs whose states meet so well need no corrector."""
    same_start: float = 1e-5
    """In Hill radii. Connections that start and end this near, and take as long, are one."""
    same_time: float = 1e-2
    """In time units: far less than the turn of a spiral, by which two distinct ones differ."""


SETTINGS = IntersectionSettings()


class Link(NamedTuple):
    """A connection: an arc of each tube, the unstable one first, which meet at `state`."""

    starts: Array
    times: Array
    """From each start to the section. The second is negative."""
    state: Array
    crossings: int
    closest_km: float

    @property
    def time(self) -> float:
        """The whole flight."""
        return float(self.times[0] - self.times[1])

    def trajectory(self, model: Model) -> Trajectory:
        """The continuous trajectory along the two arcs."""
        first, second = fly(model, self.starts, [0.0, self.time], self.times[0])
        t, states = np.r_[first.t[:-1], second.t], np.vstack([first.states[:-1], second.states])
        guess = Leg(model, t, states)
        if norm(first.states[-1] - second.states[0]) < SETTINGS.continuous:
            return Trajectory((guess,))
        nodes = nodes_along([guess], stride=2.0)
        return shoot(model, nodes, rounds=0, min_altitude_km=None).trajectory


class Intersection(NamedTuple):
    """The connections through two cuts, the cuts' numbers and samples, and how near these come."""

    links: list[Link]
    numbers: tuple[int, int]
    cuts: tuple[Array, Array]
    gap: float
    unresolved: int | None = None
    """In the plane, how many crossings of the sampled cuts led to no connection of their own."""


def intersect(leave: Cut, arrive: Cut, at: Array | None) -> Intersection:
    """The connections through two cuts, or with `at` through their slices at that z and ż."""
    (first, here), (second, there) = _sample_cut(leave, at), _sample_cut(arrive, at)
    numbers, cuts = (leave.number, arrive.number), (here, there)
    mine, theirs = (np.flatnonzero(np.isfinite(states).all(axis=1)) for states in cuts)
    if not (len(mine) and len(theirs)):
        return Intersection([], numbers, cuts, np.inf)
    apart, partner = KDTree(there[theirs]).query(here[mine])
    system, shown, split = leave.manifold.system, list(leave.section.coordinates), first.shape[1]
    flat = np.nanmax(np.abs(np.vstack(cuts)[:, VERTICAL])) < 1e-12
    if planar := flat and split == second.shape[1] == 1:
        i, j = crossings(here[:, shown], there[:, shown])
        guesses = np.column_stack([at_rows(first[:, 0], i), at_rows(second[:, 0], j)])
    else:
        picks = _nearest_samples(here[mine], apart, SETTINGS.candidate_spacing * system.hill_radius)
        guesses = np.hstack([first[mine[picks]], second[theirs[partner[picks]]]])

    def miss(pairs: Array) -> Array:
        one, other = leave.at(pairs[:, :split])[1], arrive.at(pairs[:, split:])[1]
        gaps = (one - other)[:, shown + VERTICAL]
        return gaps if at is None else np.hstack([gaps, one[:, VERTICAL] - at])

    # A later cut amplifies rounding far beyond the tolerance. Curves in a plane that come within
    # the tubes' own offset have crossed all the same. In space they may only have passed near.
    pairs, errors = newton(miss, guesses, NEWTON)
    pairs = pairs[errors < (Manifold.default_offset(system) if planar else NEWTON.acceptable)]
    links, distinct = _links(leave, arrive, pairs[:, :split], pairs[:, split:])
    unresolved = len(guesses) - distinct if planar else None
    return Intersection(links, numbers, cuts, float(apart.min()), unresolved)


def _sample_cut(cut: Cut, at: Array | None) -> tuple[Array, Array]:
    """Places all over a cut or its slice, and their states. An orbit's go once round, in order."""
    if isinstance(cut.manifold, Manifold):
        cuts = cuts_of(
            cut.manifold,
            cut.section,
            cut.number,
            cut.duration,
            SETTINGS.initial_arcs,
            SETTINGS.max_arcs,
        )
        places = np.append(cuts.phases, cut.manifold.span[1])[:, None]
    elif at is None:
        places = cut.places(SETTINGS.max_arcs)
    else:
        places = np.vstack([np.empty((0, 4)), *cut.slice(at)])
    return places, cut.at(places)[1]


def _nearest_samples(states: Array, apart: Array, spacing: float) -> list[int]:
    """The samples that are nearest to the other cut, leaving out the neighbours of each."""
    picks: list[int] = []
    cost = apart.copy()
    while len(picks) < SETTINGS.candidates and np.isfinite(cost).any():
        picks.append(best := int(cost.argmin()))
        cost[norm(states - states[best]) <= max(spacing, apart[best])] = np.inf
    return picks


def _links(leave: Cut, arrive: Cut, first: Array, second: Array) -> tuple[list[Link], int]:
    """The links at pairs of places that clear the bodies, and how many pairs are distinct."""
    if not len(first):
        return [], 0
    model, system = leave.manifold.model, leave.manifold.system
    (out, states), (back, others) = leave.at(first), arrive.at(second)
    starts, times = np.stack([leave.seeds(first), arrive.seeds(second)], 1), np.c_[out, back]

    # States cannot tell links apart: those on the turns of one spiral all but coincide.
    names = np.c_[
        starts.reshape(-1, 12) / (SETTINGS.same_start * system.hill_radius),
        times / SETTINGS.same_time,
    ]
    distinct = np.ones(len(names), bool)
    distinct[KDTree(names).query_pairs(1.0, output_type="ndarray")[:, 1]] = False
    # The section x = 1 − μ counts both ways, and the two arcs must cross it the same way.
    meet = (states[:, 3] * others[:, 3] > 0) | (leave.section.x is None)

    if not model.has_jacobi:  # nothing makes the speed across the section agree
        meet &= norm(states - others) < Manifold.default_offset(system)

    events = [Event.periapsis(system.secondary.name)]
    arcs = propagate(model, starts, 0.0, times, events=events, impacts=True)
    passes, secondary = arcs.hits[0], np.array([1 - system.mu, 0, 0])
    closest = norm(np.concatenate([starts, arcs.states], axis=1)[..., :3] - secondary).min(axis=1)
    np.minimum.at(closest, passes.arc // 2, norm(passes.states[:, :3] - secondary))
    count = leave.number + arrive.number - 1
    links = [
        Link(starts[k], times[k], states[k], count, closest[k] * model.length_km)
        for k in np.flatnonzero(distinct & meet & arcs.arrived.all(axis=1))
    ]
    return links, int(distinct.sum())

"""From rows of genes to matches. Arcs from two ends are paired where they cross one section."""

from math import inf

import numpy as np

from tubeway.design.aiming import aim_at_terminus
from tubeway.design.arcs import GENES, ArcSet, end_indices, fly_with_flyby_burns
from tubeway.design.hops import Hop, whole_cycles
from tubeway.design.matches import (
    Matches,
    apse_distances_km,
    delay_m_s,
    into_first_cycle,
    lateness_m_s,
    niches,
    priced_coordinates,
    usable,
)
from tubeway.space.arrays import Array, norm

PARTS = 3  # of the time limit. A partner is sought in each, so that some pairs fit the limit
SLACK = (
    3.0  # the neighbour search's tolerance. It is thrice as quick as 1, and 2% farther on average
)


def match(hop: Hop, genes: Array) -> Matches:
    """What the arcs of some rows of genes find. A row has `GENES` for each side that flies."""
    with np.errstate(all="ignore"):
        halves = zip(hop.senses, np.split(genes, len(hop.senses), axis=1), strict=True)
        sides = [fly_with_flyby_burns(hop, sense, own) for sense, own in halves]
        if len(sides) == 2:
            return _pair_sides(hop, sides)
        targets = range(len(hop.side(-hop.senses[0])))
        return Matches.joined(*(aim_at_terminus(hop, sides[0], index) for index in targets))


def _pair_sides(hop: Hop, sides: list[ArcSet]) -> Matches:
    """Each point of the forward arcs, with the backward points that are cheapest to join."""
    points, seen, spent, elapsed, clock = [], [], [], [], []
    for sense, arcs in zip(hop.senses, sides, strict=True):
        own = arcs.points[usable(hop, arcs.points, apse_distances_km(hop, arcs.points))]
        burned = sense * (own.t - arcs.burn_t[own.arc]) > 0
        points.append(own)
        clock.append(own.t + into_first_cycle(hop, own.t))
        seen.append(hop.model.relative(hop.center, clock[-1], own.states))
        spent.append(arcs.samples.dv_m_s[own.arc] + burned * arcs.burn_m_s[own.arc])
        elapsed.append(np.abs(own.t - arcs.t[own.arc]) / hop.duration[1])
    speed_m_s = 1e3 * float(np.median(norm(np.vstack(seen)[:, 3:])))
    delays = [delay_m_s((t - hop.departure[0]) / hop.duration[1], speed_m_s) for t in clock]
    places = [np.c_[priced_coordinates(s, speed_m_s), d] for s, d in zip(seen, delays, strict=True)]
    chosen = _nearest(places, spent[1], elapsed)

    def pair(values: list[Array], index: Array = chosen) -> Array:
        return np.stack([own[rows] for own, rows in zip(values, index, strict=True)], axis=1)

    arc, meet = pair([own.arc for own in points]), pair([own.t for own in points])
    t = pair([arcs.t for arcs in sides], arc.T)
    shift = np.c_[0 * meet[:, 0], whole_cycles(meet[:, 0] - meet[:, 1], hop.cycle)]
    gap = np.diff(pair(places), axis=1)[:, 0]
    cost = pair(spent).sum(axis=1) + norm(gap[:, :4]) + norm(gap[:, 4:])
    cost += lateness_m_s(hop, t + shift, speed_m_s)
    genes = np.hstack([arcs.genes[own] for arcs, own in zip(sides, arc.T, strict=True)])
    end_index = np.c_[end_indices(hop, 1, genes), end_indices(hop, -1, genes[:, GENES:])]
    return Matches(
        genes=genes,
        cost=np.where(np.diff(t + shift)[:, 0] > 0, cost, inf),
        niche=niches(hop, t + shift, end_index, genes),
        midcourse_m_s=cost,
        end_index=end_index,
        t=t,
        shift=shift,
        meet=meet,
        states=pair([arcs.samples.states for arcs in sides], arc.T),
        phase=pair([arcs.samples.phase for arcs in sides], arc.T),
        assist=np.full(len(arc), -1),
        flyby=np.zeros((len(arc), 6)),
    )


def _nearest(places: list[Array], spent_m_s: Array, elapsed: list[Array]) -> Array:
    """Two rows of indices: forward points, and a near backward point in each part of the time.

    What a backward arc has spent counts as one more coordinate. The neighbours are approximate.
    """
    from scipy.spatial import KDTree

    pairs = [np.empty((2, 0), int)]
    for part in range(PARTS):
        backward = np.flatnonzero((elapsed[1] * PARTS).astype(int).clip(max=PARTS - 1) == part)
        forward = np.flatnonzero(elapsed[0] + (part + 0.3) / PARTS < 1)  # else few would fit
        if len(backward):
            tree = KDTree(np.c_[places[1][backward], spent_m_s[backward]], balanced_tree=False)
            nearest = tree.query(np.c_[places[0][forward], 0 * forward], eps=SLACK)[1]
            pairs.append(np.array([forward, backward[nearest]]))
    return np.hstack(pairs)

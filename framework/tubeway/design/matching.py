"""Which arcs of a hop nearly make a transfer, and roughly what each would cost.

Arcs from two ends are matched where they cross the same sections. Toward a terminus only one side
flies, and each of its apses there is priced with two-body formulas.
"""

from dataclasses import dataclass
from math import inf
from typing import Self

import numpy as np

from tubeway.design.assists import assisted
from tubeway.design.elites import FAVOURED, Elites
from tubeway.design.ends import hill
from tubeway.design.hops import GENES, LOW, Cloud, Hop, Points, whole_cycles
from tubeway.design.terminus_end import Aim, AtTerminus
from tubeway.space.arrays import Array, norm, unit

TIME_BINS, DATE_BINS, PLACE_BINS = (
    24,
    10,
    6,
)  # niches by flight time, by date and by place on an end
QUICKER = 0.3  # the share of the offspring that goes to the front of cost against time
GRAZING = 0.9  # of a floor: a pass that is no lower can be lifted by screening
FLYBY = 0.7  # Hill radii
ASSIST = 2.5  # Hill radii: a pass of a moon that is no farther may become a flyby
GAP = 0.7  # typical speeds: the price of a gap in position as long as the distance from the centre
DELAY = 2.0  # typical speeds: the price of a miss in time as long as the flight
PARTS = 3  # of the time limit; a match is sought in each, so that some fit the limit


@dataclass(frozen=True)
class Candidates(Elites):
    """Possible transfers, with `cost` in m/s. Their second axis is the start, then the end."""

    midcourse_m_s: Array
    variant: Array
    """Which of the side's ends it is."""
    t: Array
    """The time there, on the clock of the arc that was flown."""
    shift: Array
    """What is added to that clock, which changes nothing in the model."""
    meet: Array
    """The time to which the arc is used or, at a terminus that was aimed at, that of the lever."""
    own: Array
    phase: Array
    assist: Array
    """The index among `Hop.bodies` of a moon whose flyby was aimed at too, or else −1."""
    flyby: Array
    """The state there, at the time at which the arc is met."""

    @property
    def dates(self) -> Array:
        """The times of the two ends."""
        return self.t + self.shift

    @property
    def duration(self) -> Array:
        """The flight time."""
        return np.diff(self.dates)[:, 0]

    def behind(self) -> Array:
        """How much dearer each is than the cheapest that takes no longer."""
        order, behind = np.argsort(self.duration, kind="stable"), np.empty(len(self))
        behind[order] = self.cost[order] - np.minimum.accumulate(self.cost[order])
        return behind

    def _selection_weights(self) -> Array:
        ranks = np.argsort(np.argsort(self.behind(), kind="stable"))
        return (1 - QUICKER) * super()._selection_weights() + QUICKER / (FAVOURED + ranks)

    def unrelated(self, count: int) -> Self:
        """Up to `count` of the cheapest, of which no two share an arc."""
        order = np.argsort(self.cost, kind="stable")[: np.isfinite(self.cost).sum()]
        used, rows = set[float](), []
        # The gene of its place names an arc, and those that repeat it with a burn at a pass.
        for row, arcs in zip(order, self.genes[order, 2::GENES].tolist(), strict=True):
            if used.isdisjoint(arcs):
                used.update(arcs)
                rows.append(row)
                if len(rows) == count:
                    break
        return self[np.array(rows, int)]


def candidates(hop: Hop, genes: Array) -> Candidates:
    """What the arcs of some rows of genes find. A row has `GENES` for each side that flies."""
    with np.errstate(all="ignore"):
        halves = np.split(genes, len(hop.senses), axis=1)
        clouds = [hop.cloud(sense, own) for sense, own in zip(hop.senses, halves, strict=True)]
        if len(clouds) == 2:
            return _matched(hop, clouds)
        targets = range(len(hop.side(-hop.senses[0])))
        return Candidates.joined(*(_aimed(hop, clouds[0], index) for index in targets))


def _aimed(hop: Hop, cloud: Cloud, index: int) -> Candidates:
    (sense,), model, points, genes = hop.senses, hop.model, cloud.points, cloud.genes
    target = hop.side(-sense)[index]
    assert isinstance(target, AtTerminus)
    heights = _heights(hop, points)
    seen = model.relative(target.center, points.t, points.states)
    distance, there = norm(seen[:, :3]), points.body == hop.bodies.index(target.center)
    hills = np.array([hill(model, name, inf)[0] for name in hop.bodies])[points.body]
    others = [name not in (target.center, model.body(target.center).parent) for name in hop.bodies]
    foreign = np.array(others)[points.body]
    close = foreign & points.lowest & (heights < FLYBY * hills)
    away, allowed = (
        _before(points, foreign & (heights > 2 * hills)) > 0,
        _allowed(hop, points, heights),
    )

    # The lever is the last apse, flyby or burn before each point, or else the arc's start.
    burned = points.t == cloud.burn_t[points.arc]
    deep = burned & (heights < LOW * np.minimum(hills, hop.crossing.distance_km))
    marks = np.where(there | close | burned, range(len(points)), -1)
    last = np.maximum.accumulate(np.r_[-1, marks])[:-1]
    first = (last < 0) | (points.arc[last] != points.arc)
    origin_km = norm(model.relative(target.center, cloud.t, cloud.samples.transfer_states)[:, :3])
    lever_km = np.where(first, origin_km[points.arc], distance[last])
    lever_t = np.where(first, cloud.t[points.arc], points.t[last])
    level = np.abs(np.log(distance / distance.clip(*target._radii_km))) < np.log(2)
    near = level | (points.lowest & (distance < lever_km / 2))
    used = np.flatnonzero(there & near & allowed)

    aims = [target._aim(points.t[used], seen[used], lever_km[used], sense)]
    assist, flyby = np.full(len(used), -1), np.zeros((len(used), 6))
    farthest_km = np.where(there & ~points.lowest, distance, 0.0)
    farthest_km = farthest_km[
        np.maximum.accumulate(np.where(farthest_km > 0, range(len(points)), 0))
    ]
    for number, name in enumerate(hop.bodies):
        passes = (points.body == number) & points.lowest & (heights < ASSIST * hills) & allowed
        passes = np.flatnonzero(
            passes & away & ~burned & (model.body(name).parent == target.center)
        )
        if len(passes):
            began, span_km = (
                cloud.t[points.arc[passes], None],
                np.maximum(farthest_km, distance)[passes],
            )

            def delay_m_s(t: Array, began: Array = began, span_km: Array = span_km) -> Array:
                dates = np.stack(np.broadcast_arrays(began, t)[::sense], axis=-1).reshape(-1, 2)
                speed_m_s = 1e3 * span_km[:, None] / np.abs(t - began) / model.time_s
                return _delay_m_s(hop, dates, speed_m_s.ravel()).reshape(t.shape)

            radii_km = hop.floors_km.get(name, 0.0) + 1e-3 * hills[passes[0]], hills[passes[0]]
            given = points.t[passes], points.states[passes], span_km, radii_km
            aim, states = assisted(target, name, *given, sense, hop.crossing.planar, delay_m_s)
            aims, flyby, lever_km[passes] = [*aims, aim], np.vstack([flyby, states]), span_km
            used, assist = np.r_[used, passes], np.r_[assist, np.full(len(passes), number)]
    aim, arc, hit = (
        Aim(*map(np.concatenate, zip(*aims, strict=True))),
        points.arc[used],
        points.t[used],
    )
    powered = sense * (hit - cloud.burn_t[arc]) > 0

    def pair(flown: Array, aimed: Array) -> Array:
        return np.stack([flown, aimed][::sense], axis=1)

    t = pair(cloud.t[arc], aim.t)
    shift = _folded(hop, t[:, 0])[:, None].repeat(2, axis=1)
    speed_m_s = (
        1e3 * np.maximum(lever_km, distance)[used] / np.abs(hit - cloud.t[arc]) / model.time_s
    )
    loose = aim.gap_m_s + powered * cloud.burn_m_s[arc] + _delay_m_s(hop, t + shift, speed_m_s)
    own_m_s = cloud.samples.dv_m_s[arc]
    variant = pair(hop.variants(sense, genes[arc]), np.full(len(arc), index))
    kinds = [
        (variant @ [len(hop.ends), 1], len(hop.starts) * len(hop.ends)),
        (aim.quadrant, 4),
        (powered * (1 + (_before(points, deep)[used] > 0)), 3),
        (np.where(assist < 0, _before(points, close & away)[used] > 0, 2), 3),
        (_before(points, there & points.lowest & near)[used].clip(max=2), 3),
        (genes[arc, 2] * PLACE_BINS, PLACE_BINS),
    ]
    return Candidates(
        genes[arc],
        np.where(t[:, 1] > t[:, 0], loose + own_m_s + target.burn_m_s(aim.t, aim.states), inf),
        _niche(hop, t + shift, kinds),
        loose + own_m_s * (not isinstance(hop.side(sense)[0], AtTerminus)),
        variant,
        t,
        shift,
        pair(hit, lever_t[used]),
        pair(cloud.samples.states[arc], aim.states),
        pair(cloud.samples.phase[arc], 0 * hit),
        assist,
        flyby,
    )


def _matched(hop: Hop, clouds: list[Cloud]) -> Candidates:
    from scipy.spatial import KDTree

    sides, seen, spent, elapsed, clock = [], [], [], [], []
    for sense, cloud in zip(hop.senses, clouds, strict=True):
        points = cloud.points
        points = points[_allowed(hop, points, _heights(hop, points), itself=True)]
        powered = sense * (points.t - cloud.burn_t[points.arc]) > 0
        sides.append(points)
        clock.append(points.t + _folded(hop, points.t))
        seen.append(hop.model.relative(hop.center, clock[-1], points.states))
        spent.append(cloud.samples.dv_m_s[points.arc] + powered * cloud.burn_m_s[points.arc])
        elapsed.append(np.abs(points.t - cloud.t[points.arc]) / hop.duration[1])
    speed_m_s = 1e3 * float(np.median(norm(np.vstack(seen)[:, 3:])))
    places = [
        np.c_[
            likeness(own, speed_m_s), DELAY * speed_m_s * (t - hop.departure[0]) / hop.duration[1]
        ]
        for own, t in zip(seen, clock, strict=True)
    ]
    pairs = [np.empty((2, 0), int)]
    for part in range(PARTS):
        far = np.flatnonzero((elapsed[1] * PARTS).astype(int).clip(max=PARTS - 1) == part)
        near = np.flatnonzero(elapsed[0] + (part + 0.3) / PARTS < 1)
        if len(far):
            tree = KDTree(np.c_[places[1][far], spent[1][far]], balanced_tree=False)
            nearest = tree.query(np.c_[places[0][near], 0 * near], eps=1.0)[1]
            pairs.append(np.array([near, far[nearest]]))
    chosen = np.hstack(pairs)

    def pair(values: list[Array], index: Array = chosen) -> Array:
        return np.stack([own[rows] for own, rows in zip(values, index, strict=True)], axis=1)

    arc, meet = pair([side.arc for side in sides]), pair([side.t for side in sides])
    t = pair([cloud.t for cloud in clouds], arc.T)
    shift = np.c_[0 * meet[:, 0], whole_cycles(meet[:, 0] - meet[:, 1], hop.cycle)]
    gap = np.diff(pair(places), axis=1)[:, 0]
    cost = pair(spent).sum(axis=1) + norm(gap[:, :4]) + norm(gap[:, 4:])
    cost += _delay_m_s(hop, t + shift, speed_m_s)
    genes = np.hstack([cloud.genes[own] for cloud, own in zip(clouds, arc.T, strict=True)])
    variant = np.c_[hop.variants(1, genes), hop.variants(-1, genes[:, GENES:])]
    kinds = [
        (variant @ [len(hop.ends), 1], len(hop.starts) * len(hop.ends)),
        (genes[:, 2] * PLACE_BINS, PLACE_BINS),
        (genes[:, GENES + 2] * PLACE_BINS, PLACE_BINS),
    ]
    return Candidates(
        genes,
        np.where(np.diff(t + shift)[:, 0] > 0, cost, inf),
        _niche(hop, t + shift, kinds),
        cost,
        variant,
        t,
        shift,
        meet,
        pair([cloud.samples.states for cloud in clouds], arc.T),
        pair([cloud.samples.phase for cloud in clouds], arc.T),
        np.full(len(arc), -1),
        np.zeros((len(arc), 6)),
    )


def likeness(seen: Array, speed_m_s: float) -> Array:
    """Coordinates, four of place and four of velocity, in which a distance is a price in m/s.

    Near a body a turn of the velocity is priced at the typical speed, since it can be made far off.
    """
    r, v = seen[:, :3], 1e3 * seen[:, 3:]
    slow = np.minimum(norm(v), speed_m_s)
    return np.c_[
        GAP * speed_m_s * np.c_[unit(r), np.log(norm(r))], slow[:, None] * unit(v), norm(v) - slow
    ]


def _heights(hop: Hop, points: Points) -> Array:
    """Each apse's distance from its own body, in km."""
    heights = np.full(len(points), inf)
    for index, name in enumerate(hop.bodies):
        own = points.body == index
        heights[own] = norm(hop.model.relative(name, points.t[own], points.states[own])[:, :3])
    return heights


def _allowed(hop: Hop, points: Points, heights: Array, itself: bool = False) -> Array:
    """Which points come before any pass that is too low, and after the milestone."""
    floors = np.array([hop.floors_km.get(name, 0.0) for name in hop.bodies])
    low = heights < GRAZING * floors[points.body]
    allowed = (_before(points, low) == 0) & ~(low & itself) & np.isfinite(points.states).all(axis=1)
    if apse_constraint := hop.apse_constraint:
        counts = points.body == hop.bodies.index(apse_constraint.body)
        counts &= points.lowest == (apse_constraint.apse == "periapsis")
        counts[counts] = apse_constraint.test(points.t[counts], points.states[counts])
        allowed &= (_before(points, counts) >= apse_constraint.count) | itself
    return allowed


def _before(points: Points, flags: Array) -> Array:
    """For each point, how many earlier ones of its arc are flagged."""
    counts = np.cumsum(flags) - flags
    return counts - counts[np.searchsorted(points.arc, points.arc)]


def _folded(hop: Hop, t: Array) -> Array:
    """The shift that brings times into the first cycle."""
    middle = hop.departure[0] + (hop.cycle / 2 if hop.cycle < inf else 0.0)
    return whole_cycles(middle - t, hop.cycle)


def _delay_m_s(hop: Hop, dates: Array, speed_m_s: Array | float) -> Array:
    return DELAY * speed_m_s * hop.lateness(*dates.T) / np.diff(dates)[:, 0]


def _niche(hop: Hop, dates: Array, kinds: list[tuple[Array, int]]) -> Array:
    """One number for a bin of the flight time, one of the date, and some kinds out of so many."""
    longest, (first, last) = hop.duration[1], hop.times(1)
    niche = np.sqrt(np.diff(dates)[:, 0].clip(0, longest) / longest) * TIME_BINS // 1
    width = max((last - first) / DATE_BINS, longest / TIME_BINS / 2)
    for kind, count in [((dates[:, 0].clip(first, last) - first) / width, DATE_BINS + 1), *kinds]:
        niche = niche * count + kind // 1
    return np.nan_to_num(niche).astype(int)

"""Matches toward a terminus, from which no arcs fly.

Each apse of an arc at the terminus's body is priced, by two-body formulas, as the burn that would
move it onto the terminus. That burn is taken to be at the arc's previous apse, whose distance is
its lever arm. Each pass of one of that body's moons is priced as the gravity assist that would
lead to the terminus.
"""

from dataclasses import dataclass
from functools import partial
from math import inf, log

import numpy as np

from tubeway.design import arcs as flown
from tubeway.design.arcs import ArcSet, end_indices
from tubeway.design.ends import hill
from tubeway.design.gravity_assists import aim_through_flyby
from tubeway.design.hops import Hop
from tubeway.design.matches import (
    Matches,
    apse_distances_km,
    count_before,
    into_first_cycle,
    lateness_m_s,
    niches,
    usable,
)
from tubeway.design.terminus_end import Aim, AtTerminus
from tubeway.space.arrays import Array, norm


@dataclass(frozen=True)
class AimingSettings:
    """Which apses are priced. Distances from another body are in its Hill radii."""

    reach: float = 2.0
    """An apse is priced if it is within this factor of the terminus, or of its lever arm less."""
    flyby: float = 0.7
    """A periapsis within this is a flyby, which turns the arc enough to be a lever of its own."""
    away: float = 2.0
    """An arc that has been this far from a body has left it, so that its next pass is a flyby."""
    assist: float = 2.5
    """A pass of a moon that is no farther is cheap to move into a gravity assist."""
    clearance: float = 1e-3
    """Above the least distance, for such an assist, since the conic is only an estimate."""


SETTINGS = AimingSettings()


def aim_at_terminus(hop: Hop, arcs: ArcSet, index: int) -> Matches:
    """The matches of a hop's arcs with the terminus at an index of its other side."""
    return _Aiming(hop, arcs, index).matches()


class _Aiming:
    """What is known of each point of some arcs, as they are seen from one terminus."""

    def __init__(self, hop: Hop, arcs: ArcSet, index: int) -> None:
        (self.sense,), model, points = hop.senses, hop.model, arcs.points
        target = hop.side(-self.sense)[index]
        assert isinstance(target, AtTerminus)
        self.hop, self.arcs, self.points, self.index, self.target = hop, arcs, points, index, target
        self.seen = model.relative(target.center, points.t, points.states)
        self.distance_km = norm(self.seen[:, :3])
        self.at_target = points.body == hop.bodies.index(target.center)

        apse_km = apse_distances_km(hop, points)
        self.hills_km = np.array([hill(model, name, inf)[0] for name in hop.bodies])
        self.in_hills = apse_km / self.hills_km[points.body]
        own = target.center, model.body(target.center).parent
        elsewhere = np.array([name not in own for name in hop.bodies])[points.body]
        self.flyby = elsewhere & points.is_periapsis & (self.in_hills < SETTINGS.flyby)
        self.has_left = count_before(points, elsewhere & (self.in_hills > SETTINGS.away)) > 0
        self.usable = usable(hop, points, apse_km)
        self.at_burn = points.t == arcs.burn_t[points.arc]
        realm_km = np.minimum(self.hills_km[points.body], hop.hints.distance_km)
        self.at_low_burn = self.at_burn & (apse_km < flown.SETTINGS.low_pass * realm_km)

        self.lever_km, self.lever_t = self._levers()
        ratio = self.distance_km / self.distance_km.clip(*target._radii_km)
        lower = points.is_periapsis & (self.distance_km < self.lever_km / SETTINGS.reach)
        self.near = (np.abs(np.log(ratio)) < log(SETTINGS.reach)) | lower

    def matches(self) -> Matches:
        """One for each apse that is near the terminus, and for each pass of one of its moons."""
        rows = np.flatnonzero(self.at_target & self.near & self.usable)
        aim = self.target._aim(
            self.points.t[rows], self.seen[rows], self.lever_km[rows], self.sense
        )
        parts = [self._priced(rows, aim, self.lever_km[rows], -1, np.zeros((len(rows), 6)))]
        passes = self.points.is_periapsis & (self.in_hills < SETTINGS.assist) & self.usable
        passes &= self.has_left & ~self.at_burn
        for body, name in enumerate(self.hop.bodies):
            rows = np.flatnonzero(passes & (self.points.body == body))
            if len(rows) and self.hop.model.body(name).parent == self.target.center:
                parts.append(self._assisted(rows, body))
        return Matches.joined(*parts)

    def _levers(self) -> tuple[Array, Array]:
        """The distance and the time of the last apse, flyby or burn, or else of the arc's start."""
        arcs, points = self.arcs, self.points
        marks = np.where(self.at_target | self.flyby | self.at_burn, np.arange(len(points)), -1)
        last = np.maximum.accumulate(np.r_[-1, marks])[:-1]
        none = (last < 0) | (points.arc[last] != points.arc)
        starts = self.hop.model.relative(self.target.center, arcs.t, arcs.samples.transfer_states)
        return (
            np.where(none, norm(starts[:, :3])[points.arc], self.distance_km[last]),
            np.where(none, arcs.t[points.arc], points.t[last]),
        )

    def _assisted(self, rows: Array, body: int) -> Matches:
        """The matches of some passes of a moon. Their lever arm is the last apoapsis."""
        points, name, hill_km = self.points, self.hop.bodies[body], self.hills_km[body]
        apoapses = self.at_target & ~points.is_periapsis
        last = np.maximum.accumulate(np.where(apoapses, np.arange(len(points)), 0))[rows]
        lever_km = np.maximum(self.distance_km[last] * apoapses[last], self.distance_km[rows])
        aim, flybys = aim_through_flyby(
            *(self.target, name, points.t[rows], points.states[rows], lever_km),
            radii_km=(self.hop.floors_km.get(name, 0.0) + SETTINGS.clearance * hill_km, hill_km),
            sense=self.sense,
            planar=self.hop.hints.planar,
            delay_m_s=partial(self._lateness_m_s, self.arcs.t[points.arc[rows]], lever_km),
        )
        return self._priced(rows, aim, lever_km, body, flybys)

    def _lateness_m_s(self, began: Array, lever_km: Array, t: Array) -> Array:
        """For n arcs, the price of missing the hop's times with each of m times at the terminus."""
        dates = np.stack(np.broadcast_arrays(began[:, None], t)[:: self.sense], axis=-1)
        speed_m_s = 1e3 * lever_km[:, None] / np.abs(t - began[:, None]) / self.hop.model.time_s
        return lateness_m_s(self.hop, dates.reshape(-1, 2), speed_m_s.ravel()).reshape(t.shape)

    def _priced(self, rows: Array, aim: Aim, lever_km: Array, assist: int, flyby: Array) -> Matches:
        """The matches of some points, given the terminus's states for them."""
        hop, arcs, points, sense = self.hop, self.arcs, self.points, self.sense
        arc, met = points.arc[rows], points.t[rows]

        def pair(own: Array, aimed: Array) -> Array:
            return np.stack([own, aimed][::sense], axis=1)

        t = pair(arcs.t[arc], aim.t)
        shift = into_first_cycle(hop, t[:, :1]).repeat(2, axis=1)
        seconds = np.abs(met - arcs.t[arc]) * hop.model.time_s
        speed_m_s = 1e3 * np.maximum(lever_km, self.distance_km[rows]) / seconds
        burned, first_m_s = sense * (met - arcs.burn_t[arc]) > 0, arcs.samples.dv_m_s[arc]
        between_m_s = aim.gap_m_s + burned * arcs.burn_m_s[arc]
        between_m_s += lateness_m_s(hop, t + shift, speed_m_s)
        cost = first_m_s + between_m_s + self.target.burn_m_s(aim.t, aim.states)
        end_index = pair(end_indices(hop, sense, arcs.genes[arc]), np.full(len(arc), self.index))

        def earlier(flags: Array, most: int) -> Array:
            return count_before(points, flags)[rows].clip(max=most)

        kinds = [
            (aim.quadrant, 4),
            (burned * (1 + earlier(self.at_low_burn, 1)), 3),
            (np.where(assist < 0, earlier(self.flyby & self.has_left, 1), 2), 3),
            (earlier(self.at_target & points.is_periapsis & self.near, 2), 3),
        ]
        return Matches(
            genes=arcs.genes[arc],
            cost=np.where(t[:, 1] > t[:, 0], cost, inf),
            niche=niches(hop, t + shift, end_index, arcs.genes[arc], *kinds),
            midcourse_m_s=between_m_s
            + first_m_s * (not isinstance(hop.side(sense)[0], AtTerminus)),
            end_index=end_index,
            t=t,
            shift=shift,
            meet=pair(met, self.lever_t[rows]),
            states=pair(arcs.samples.states[arc], aim.states),
            phase=pair(arcs.samples.phase[arc], 0 * met),
            assist=np.full(len(arc), assist),
            flyby=flyby,
        )

"""Fans of ways out of a well, and the first guesses that two of them give where they meet.

This is the method of Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and
Space Mission Design", §10.6: thrust along the velocity, forward from the start and backward from
the end, and look for a common state. A fan is many such arcs, each cut off at some time and
continued as a coast. That of a capture is flown once, in its body's three-body problem, where it is
the same on every date. The two are compared in that rotating frame, so a match also finds the date
of arrival.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial import KDTree

from tubeway import Array, Leg, Model, RotatingFrame, SolverError, fly, norm, unit
from tubeway_plugins.transfers.low_thrust.qlaw import cross
from tubeway_plugins.transfers.low_thrust.sampling import part_of
from tubeway_plugins.transfers.low_thrust.steering import TANGENTIAL, Point, Ramp, steered
from tubeway_plugins.transfers.low_thrust.wells import distance_km, hill_km

NECK = 1.5  # a neck opens when the two-body energy is above −1.5 GM over the Hill radius
APART = 1.5  # Hill radii from a body, beyond which a gap is priced as in the hub's field alone
SPACING = 0.08  # radians about the hub between the points that are compared
GAP_PRICE = 2.5  # closing a gap in six coordinates costs about this many times its size
NEIGHBOURS = 6  # of each point, among which a cheaper arc may beat the nearest


class Cut(NamedTuple):
    """Where an arc's thrust ends: its legs in the order flown, and a sample of the last of them."""

    legs: tuple[Leg, ...]
    row: int
    start: int
    """Which of the fan's starts it comes from."""


class Points(NamedTuple):
    """Points on a fan's coasts."""

    coast: Array
    t: Array
    states: Array


@dataclass(frozen=True, eq=False)
class Fan:
    """Thrust arcs from some states, forward (`sense` 1) or backward (−1), and coasts from them."""

    model: Model
    body: str
    """The body that the starts circle. It may be the hub."""
    hub: str
    t: Array
    states: Array
    sense: int
    km_s2: float
    """A steady acceleration, which is near enough for a guess."""
    km_s: float
    """The most Δv."""
    outward: bool
    """Whether the other end is farther from the hub."""

    @cached_property
    def burns(self) -> list[tuple[Leg, ...]]:
        """From each start, thrust away from the body and, beyond its Hill sphere, about the hub."""
        ends = self._within(self.t + self.sense * self.km_s / self.km_s2 / self.model.time_s)
        along = 1 if self.outward else -1
        if self.body == self.hub:
            return [(leg,) for leg in self._thrust(self.hub, along, self.t, self.states, ends)]
        inner = [self._inside(g) for g in self._thrust(self.body, 1, self.t, self.states, ends)]
        t, states = (np.array([getattr(g, k)[self._last] for g in inner]) for k in ("t", "states"))
        out = distance_km(self.model, self.body, t, states) > hill_km(self.model, self.body)
        # Braking must stop well before the speed does, for there the velocity has no direction.
        km_s = 0.6 * norm(self.model.relative(self.hub, t, states)[:, 3:])
        lasts = np.minimum(np.abs(ends - t), km_s / self.km_s2 / self.model.time_s)
        ends = t + self.sense * lasts * out
        return list(zip(inner, self._thrust(self.hub, along, t, states, ends), strict=True))

    @property
    def _last(self) -> int:
        return -1 if self.sense > 0 else 0

    def _within(self, t: Array) -> Array:
        return np.clip(t, self.model.span[0] + 1.0, self.model.span[1] - 1.0)

    def _thrust(self, about: str, along: int, t: Array, states: Array, ends: Array) -> list[Leg]:
        model, multipliers = steered(self.model, about), self.sense * along * TANGENTIAL
        ramp = Ramp(1.0, (multipliers,) * 2, (1e3 * self.km_s2,) * 2, np.inf)
        model.load(Point(float(t[0]), states[0], 1.0), ramp)
        return model.legs(states, t, ends, 1.0)

    def _inside(self, leg: Leg) -> Leg:
        """A leg as far as the Hill sphere."""
        out = distance_km(self.model, self.body, leg.t, leg.states) > hill_km(self.model, self.body)
        if not out.any():
            return leg
        first, last = np.flatnonzero(out)[[0, -1]]
        return part_of(leg, slice(first + 1) if self.sense > 0 else slice(last, None))

    def cuts(self, count: int, rng: np.random.Generator, reach_km: float = 0.0) -> list[Cut]:
        """Random ends of thrust, half of them soon after the neck opens, where captures are cheap.

        With `reach_km`, where most of the arcs' conics reach so far from the hub, only those count.
        """
        model, rows = self.model, []
        for start, legs in enumerate(self.burns):
            for k, leg in enumerate(legs):
                free = np.ones(len(leg.t), bool)
                if self.body != self.hub and not k:
                    seen = model.relative(self.body, leg.t, leg.states)
                    depth = 1 / norm(seen[:, :3]) - NECK / hill_km(model, self.body)
                    free = norm(seen[:, 3:]) ** 2 / 2 > model.body(self.body).gm * depth
                lasts = np.gradient(leg.t) if len(leg.t) > 1 else np.zeros(1)
                miss = _short_of(model, self.hub, leg, reach_km) if reach_km else 0 * leg.t
                index = np.flatnonzero(free)
                spent = np.abs(leg.t - self.t[start])
                rows.append(np.c_[0 * index + start, 0 * index + k, index, *(
                    column[index] for column in (lasts, spent, miss))])  # fmt: skip
        start_of, leg_of, index, lasts, spent, miss = np.concatenate(rows).T
        if not lasts.sum():
            raise SolverError(f"No spiral leaves {self.body}. Each hits it, or runs out of time.")
        spent = (spent - spent.min()) / np.ptp(spent)
        weights = lasts / (spent + 0.05) / (1 + (miss / 0.15) ** 4)
        drawn = np.unique(rng.choice(len(index), count, p=weights / weights.sum()))
        picks = np.c_[start_of, leg_of, index][drawn].astype(int).tolist()
        return [Cut(self.burns[start][: k + 1], index, start) for start, k, index in picks]

    def coasts(self, cuts: list[Cut], duration: float) -> list[Leg]:
        """The coast from each cut, until some time after its start."""
        t = np.array([cut.legs[-1].t[cut.row] for cut in cuts])
        states = [cut.legs[-1].states[cut.row] for cut in cuts]
        left = np.maximum(duration - np.abs(t - self.t[[cut.start for cut in cuts]]), 0)
        return fly(
            self.model, states, t, self._within(t + self.sense * left), impacts=True, density=2
        )

    def path(self, cut: Cut, coast: Leg, t: float) -> list[Leg]:
        """One arc and its coast as far as a time, in forward time."""
        *first, last = cut.legs
        forward, at = self.sense > 0, int(np.searchsorted(coast.t, t))
        burnt = part_of(last, slice(cut.row + 1) if forward else slice(cut.row, None))
        times = np.unique(np.r_[coast.t[:at] if forward else coast.t[at:], t])
        legs = [*first, burnt, Leg(self.model, times, coast.interpolate(times))]
        return [leg for leg in legs if len(leg.t) > 1][:: self.sense]


def _short_of(model: Model, hub: str, leg: Leg, reach_km: float) -> Array:
    """By what factor, as a logarithm, each conic's nearer apse misses a distance from the hub."""
    gm, seen = model.body(hub).gm, model.relative(hub, leg.t, leg.states)
    rectum = norm(cross(seen[:, :3], seen[:, 3:])) ** 2 / gm
    inverse_axis = 2 / norm(seen[:, :3]) - norm(seen[:, 3:]) ** 2 / gm
    e = np.sqrt(np.maximum(1 - rectum * inverse_axis, 0))
    apses = rectum / np.maximum([1 + e, 1 - e], 1e-3)
    return np.abs(np.log(apses / reach_km)).min(axis=0)


@dataclass(frozen=True, eq=False)
class Cloud:
    """A fan's cuts and coasts."""

    fan: Fan
    cuts: list[Cut]
    coasts: list[Leg]

    @cached_property
    def km_s(self) -> Array:
        """The Δv before each coast."""
        lasted = [cut.legs[-1].t[cut.row] - self.fan.t[cut.start] for cut in self.cuts]
        return np.abs(lasted) * self.fan.model.time_s * self.fan.km_s2

    def points(self, clear_of: list[str]) -> Points:
        """Evenly spread points of the coasts, away from some bodies."""
        model, hub, found = self.fan.model, self.fan.hub, []
        for number, coast in enumerate(self.coasts):
            if len(coast.t) > 1:
                km = distance_km(model, hub, coast.t, coast.states)
                rate = np.sqrt(model.body(hub).gm / km**3) * model.time_s
                turned = cumulative_trapezoid(rate, coast.t, initial=0)
                t = np.interp(np.arange(0, turned[-1], SPACING), turned, coast.t)
                found.append((np.full(len(t), number), t, coast.interpolate(t)))
        if not found:
            return Points(np.empty(0, int), np.empty(0), np.empty((0, 6)))
        points = Points(*(np.concatenate(column) for column in zip(*found, strict=True)))
        kept = np.ones(len(points.t), bool)
        for body in clear_of:
            kept &= distance_km(model, body, *points[1:]) > APART * hill_km(model, body)
        return Points(*(column[kept] for column in points))


class Match(NamedTuple):
    """A first guess, and what it promises."""

    start: int
    """The departure fan's start from which it comes."""
    departure: list[Leg]
    """In the departure fan's model."""
    arrival: list[Leg]
    """In the same model, and on its clock."""
    km_s: float
    gap_km_s: float


def matches(
    departure: Cloud, arrival: Cloud, waited: Array, limit: float, haste: float
) -> Iterator[Match]:
    """The meetings of two fans, the most promising first, and no two on one coast of either.

    `waited` is the time spent before each of the departure's starts, `limit` that within which the
    capture should end, and `haste` the Δv in km/s that one of the model's units of time is worth.
    """
    model, there, body = departure.fan.model, arrival.fan.model, arrival.fan.body
    assert there.system
    frame = RotatingFrame(model, there.system, kepler=True)
    wells = [body, *[departure.fan.body] * (departure.fan.body != departure.fan.hub)]
    ours, theirs = departure.points(wells), arrival.points([body])
    if not (len(ours.t) and len(theirs.t)):
        return
    features, speed = _features(there, frame.from_model(ours.t, ours.states))
    gap, nearest = _nearest(_features(there, theirs.states)[0], features)
    gap = gap * speed[:, None]
    starts = np.array([cut.start for cut in departure.cuts])[ours.coast]
    lasted = (ours.t - departure.fan.t[starts])[:, None] - theirs.t[
        nearest
    ] * there.time_s / model.time_s
    km_s = departure.km_s[ours.coast, None] + arrival.km_s[theirs.coast[nearest]]
    late = np.maximum((lasted := lasted + waited[starts, None]) / limit, 1)
    score = (km_s + GAP_PRICE * gap + haste * lasted) * late**4
    while np.isfinite(score.min()):
        i, k = divmod(int(score.argmin()), NEIGHBOURS)
        j = int(nearest[i, k])
        first, second = ours.coast[i], theirs.coast[j]
        out = departure.fan.path(departure.cuts[first], departure.coasts[first], ours.t[i])
        back = arrival.fan.path(arrival.cuts[second], arrival.coasts[second], theirs.t[j])
        yield Match(starts[i], out, _dated(frame, back, ours.t[i]), km_s[i, k], gap[i, k])
        score[(ours.coast == first)[:, None] | (theirs.coast[nearest] == second)] = np.inf


def _nearest(cloud: Array, points: Array) -> tuple[Array, Array]:
    """Each point's distances from its neighbours in a cloud, and their rows. Far ones are left out.

    A search from far away is slow, so a sample of the points first shows how near the nearest come.
    """
    tree, ranks = KDTree(cloud, balanced_tree=False), list(range(1, NEIGHBOURS + 1))
    sample = tree.query(points[:: 1 + len(points) // 1000], eps=1.0)[0]
    reach = float(np.quantile(sample, 0.05))
    distances, rows = tree.query(points, ranks, eps=1.0, distance_upper_bound=2 * reach)
    return distances, rows % len(cloud)


def _features(model: Model, rotating: Array) -> tuple[Array, Array]:
    """Coordinates in which a gap is a share of the local circular speed, and that speed in km/s."""
    assert model.system
    r = rotating[:, :3] + [model.system.mu, 0, 0]
    v, distance = rotating[:, 3:] + np.c_[-r[:, 1], r[:, 0], 0 * r[:, 2]], norm(r)
    along = cross(np.array([0.0, 0.0, 1.0]), unit(r))
    local = np.c_[np.vecdot(v, unit(r)), np.vecdot(v, along), v[:, 2]] * np.sqrt(distance)[:, None]
    # A gap along the track closes by itself with a slight change of period, so it weighs less.
    place = np.c_[unit(r) * [0.3, 0.3, 1], np.log(distance)]
    return np.c_[place, local], model.speed_m_s / 1e3 / np.sqrt(distance)


def _dated(frame: RotatingFrame, legs: list[Leg], start: float) -> list[Leg]:
    """Three-body legs in a frame's model, from a time on, at the pace of the real distance."""
    model, system, done = frame.model, frame.system, []
    for leg in legs:
        pace = np.full(len(leg.t), system.time_s / model.time_s)
        for _ in range(3):
            t = start + cumulative_trapezoid(pace, leg.t, initial=0)
            stretch = norm(frame.separation(np.clip(t, *model.span))[:, :3]) / system.length_km
            pace = stretch**1.5 * system.time_s / model.time_s
        t = np.minimum(t, model.span[1])
        states, thrust, start = frame.to_model(t, leg.states), None, t[-1]
        if leg.thrust is not None:
            nudged = frame.to_model(t, leg.states + np.c_[0 * leg.thrust, unit(leg.thrust)])
            thrust = unit((nudged - states)[:, 3:]) * norm(leg.thrust)[:, None]
        done.append(replace(leg, model=model, t=t, states=states, thrust=thrust))
    return done

"""First guesses for a capture, by matching forward and backward families of thrust arcs.

This is the method of Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and
Space Mission Design", §10.6: thrust along the velocity, forward from the start and backward from
the end, and look for a common state.

1. A family is many such arcs. Each is cut off at random times and continued as coasts.
2. The arrival family is flown once, in its body's three-body problem, where it is the same on every
   date.
3. The coasts of the two are compared in that rotating frame by a k-d tree, so a match also finds
   the date of arrival.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial import KDTree

from tubeway import Array, Leg, Model, RotatingFrame, SolverError, fly, norm, unit
from tubeway_plugins.transfers.low_thrust.geometry import distance_km, hill_km
from tubeway_plugins.transfers.low_thrust.qlaw import cross
from tubeway_plugins.transfers.low_thrust.sampling import part_of
from tubeway_plugins.transfers.low_thrust.steering import TANGENTIAL, Point, Ramp, steered_model


@dataclass(frozen=True)
class MatchingSettings:
    """The tuning of the families, and of the estimate of a match's cost."""

    neck_depth: float = 1.5
    """A neck opens when the two-body energy is above minus this times GM over the Hill radius."""
    max_braking: float = 0.6
    """The share of the speed that thrust may take away. At no speed the velocity has no direction.
    """
    early_cutoffs: float = 0.05
    """Cutoffs are drawn with a density of 1 / (this + the share of the thrust time after the neck
    opens), since cheap captures come early."""
    reach_tolerance: float = 0.15
    """A conic whose apse misses the other body's distance by this share is drawn half as often."""
    clearance: float = 1.5
    """In Hill radii. Only beyond it can a mismatch be costed in the central body's field alone."""
    spacing: float = 0.08
    """Radians about the central body between the points that are compared."""
    along_track_weight: float = 0.3
    """A mismatch along the track closes with a slight change of period, so it weighs less."""
    mismatch_cost: float = 2.5
    """Closing a mismatch in six coordinates costs about this many times its size."""
    lateness_power: int = 4
    """A match that ends late has its cost multiplied by this power of its time over the limit."""
    neighbours: int = 6
    """Of each point, among which a cheaper arc may beat the nearest."""
    search_quantile: float = 0.05
    """Neighbours are sought within twice this quantile of the nearest distances. Far ones are slow
    to find, and of no use."""


SETTINGS = MatchingSettings()


class Cutoff(NamedTuple):
    """Where an arc's thrust ends: its legs in the order flown, and a sample of the last of them."""

    legs: tuple[Leg, ...]
    row: int
    start: int
    """Which of the family's starts it comes from."""


class Points(NamedTuple):
    """Points on a family's coasts: the index of the coast, the time and the state."""

    coast: Array
    t: Array
    states: Array


@dataclass(frozen=True, eq=False)
class ArcFamily:
    """Thrust arcs from some states, forward (`sense` 1) or backward (−1), and coasts from them."""

    model: Model
    body: str
    """The body that the starts circle. It may be the central one."""
    central: str
    t: Array
    states: Array
    sense: int
    km_s2: float
    """A steady acceleration, which is near enough for a guess."""
    km_s: float
    """The most Δv."""
    outward: bool
    """Whether the other end is farther from the central body."""

    @cached_property
    def burns(self) -> list[tuple[Leg, ...]]:
        """From each start, thrust away from the body and, past its Hill sphere, about the central
        one."""
        ends = self._clip_to_span(self.t + self.sense * self.km_s / self.km_s2 / self.model.time_s)
        along = 1 if self.outward else -1
        if self.body == self.central:
            return [(leg,) for leg in self._thrust(self.central, along, self.t, self.states, ends)]
        inner = [
            self._up_to_hill_sphere(g)
            for g in self._thrust(self.body, 1, self.t, self.states, ends)
        ]
        t, states = (np.array([getattr(g, k)[self._last] for g in inner]) for k in ("t", "states"))
        out = distance_km(self.model, self.body, t, states) > hill_km(self.model, self.body)
        km_s = SETTINGS.max_braking * norm(self.model.relative(self.central, t, states)[:, 3:])
        duration = np.minimum(np.abs(ends - t), km_s / self.km_s2 / self.model.time_s)
        ends = t + self.sense * duration * out
        return list(zip(inner, self._thrust(self.central, along, t, states, ends), strict=True))

    @property
    def _last(self) -> int:
        return -1 if self.sense > 0 else 0

    def _clip_to_span(self, t: Array) -> Array:
        return np.clip(t, self.model.span[0] + 1.0, self.model.span[1] - 1.0)

    def _thrust(self, about: str, along: int, t: Array, states: Array, ends: Array) -> list[Leg]:
        model, multipliers = steered_model(self.model, about), self.sense * along * TANGENTIAL
        ramp = Ramp(1.0, (multipliers,) * 2, (1e3 * self.km_s2,) * 2, np.inf)
        model.load(Point(float(t[0]), states[0], 1.0), ramp)
        return model.legs(states, t, ends, 1.0)

    def _up_to_hill_sphere(self, leg: Leg) -> Leg:
        """A leg as far as the Hill sphere."""
        out = distance_km(self.model, self.body, leg.t, leg.states) > hill_km(self.model, self.body)
        if not out.any():
            return leg
        first, last = np.flatnonzero(out)[[0, -1]]
        return part_of(leg, slice(first + 1) if self.sense > 0 else slice(last, None))

    def cutoffs(self, count: int, rng: np.random.Generator, reach_km: float = 0.0) -> list[Cutoff]:
        """Draw random ends of thrust, mostly soon after the neck opens.

        With `reach_km`, those are favoured whose conic about the central body has an apse near that
        distance.
        """
        rows = [
            self._candidates(start, k, reach_km)
            for start, legs in enumerate(self.burns)
            for k in range(len(legs))
        ]
        start_of, leg_of, index, duration, spent, miss = np.concatenate(rows).T
        if not duration.sum():
            raise SolverError(f"No spiral leaves {self.body}. Each hits it, or runs out of time.")
        spent = (spent - spent.min()) / np.ptp(spent)
        weights = (
            duration
            / (spent + SETTINGS.early_cutoffs)
            / (1 + (miss / SETTINGS.reach_tolerance) ** 4)
        )
        drawn = np.unique(rng.choice(len(index), count, p=weights / weights.sum()))
        picks = np.c_[start_of, leg_of, index][drawn].astype(int).tolist()
        return [Cutoff(self.burns[start][: k + 1], index, start) for start, k, index in picks]

    def _candidates(self, start: int, k: int, reach_km: float) -> Array:
        """The samples of one leg at which the thrust may end.

        Each row is `start`, `k`, the sample, its step in time, the time since the start, and the
        result of `_apse_miss`.
        """
        model, leg = self.model, self.burns[start][k]
        free = np.ones(len(leg.t), bool)
        if self.body != self.central and not k:
            relative = model.relative(self.body, leg.t, leg.states)
            depth = 1 / norm(relative[:, :3]) - SETTINGS.neck_depth / hill_km(model, self.body)
            free = norm(relative[:, 3:]) ** 2 / 2 > model.body(self.body).gm * depth
        steps = np.gradient(leg.t) if len(leg.t) > 1 else np.zeros(1)
        miss = _apse_miss(model, self.central, leg, reach_km) if reach_km else 0 * leg.t
        columns = start, k, np.arange(len(leg.t)), steps, np.abs(leg.t - self.t[start]), miss
        return np.column_stack(np.broadcast_arrays(*columns))[free]

    def coasts(self, cutoffs: list[Cutoff], duration: float) -> list[Leg]:
        """The coast from each cutoff, until `duration` after its arc's start."""
        t = np.array([cutoff.legs[-1].t[cutoff.row] for cutoff in cutoffs])
        states = [cutoff.legs[-1].states[cutoff.row] for cutoff in cutoffs]
        left = np.maximum(duration - np.abs(t - self.t[[cutoff.start for cutoff in cutoffs]]), 0)
        return fly(
            self.model,
            states,
            t,
            self._clip_to_span(t + self.sense * left),
            impacts=True,
            density=2,
        )

    def path(self, cutoff: Cutoff, coast: Leg, t: float) -> list[Leg]:
        """One arc and its coast as far as a time, in forward time."""
        *first, last = cutoff.legs
        forward, at = self.sense > 0, int(np.searchsorted(coast.t, t))
        burnt = part_of(last, slice(cutoff.row + 1) if forward else slice(cutoff.row, None))
        times = np.unique(np.r_[coast.t[:at] if forward else coast.t[at:], t])
        legs = [*first, burnt, Leg(self.model, times, coast.interpolate(times))]
        return [leg for leg in legs if len(leg.t) > 1][:: self.sense]


def _apse_miss(model: Model, central: str, leg: Leg, reach_km: float) -> Array:
    """The logarithm of the factor by which each conic's nearer apse misses a distance."""
    gm, relative = model.body(central).gm, model.relative(central, leg.t, leg.states)
    semilatus = norm(cross(relative[:, :3], relative[:, 3:])) ** 2 / gm
    inverse_axis = 2 / norm(relative[:, :3]) - norm(relative[:, 3:]) ** 2 / gm
    e = np.sqrt(np.maximum(1 - semilatus * inverse_axis, 0))
    apses = semilatus / np.maximum([1 + e, 1 - e], 1e-3)
    return np.abs(np.log(apses / reach_km)).min(axis=0)


@dataclass(frozen=True, eq=False)
class CoastFamily:
    """A family's cutoffs, and the coast from each."""

    family: ArcFamily
    cutoffs: list[Cutoff]
    coasts: list[Leg]

    @cached_property
    def km_s(self) -> Array:
        """The Δv before each coast."""
        elapsed = [
            cutoff.legs[-1].t[cutoff.row] - self.family.t[cutoff.start] for cutoff in self.cutoffs
        ]
        return np.abs(elapsed) * self.family.model.time_s * self.family.km_s2

    def points(self, clear_of: list[str]) -> Points:
        """Evenly spread points of the coasts, away from some bodies."""
        model, central, found = self.family.model, self.family.central, []
        for number, coast in enumerate(self.coasts):
            if len(coast.t) > 1:
                km = distance_km(model, central, coast.t, coast.states)
                rate = np.sqrt(model.body(central).gm / km**3) * model.time_s
                angle = cumulative_trapezoid(rate, coast.t, initial=0)
                t = np.interp(np.arange(0, angle[-1], SETTINGS.spacing), angle, coast.t)
                found.append((np.full(len(t), number), t, coast.interpolate(t)))
        if not found:
            return Points(np.empty(0, int), np.empty(0), np.empty((0, 6)))
        points = Points(*(np.concatenate(column) for column in zip(*found, strict=True)))
        kept = np.ones(len(points.t), bool)
        for body in clear_of:
            kept &= distance_km(model, body, *points[1:]) > SETTINGS.clearance * hill_km(
                model, body
            )
        return Points(*(column[kept] for column in points))


class Match(NamedTuple):
    """A first guess, with the Δv of its arcs and the mismatch between them."""

    start: int
    """The departure family's start from which it comes."""
    departure: list[Leg]
    """In the departure family's model."""
    arrival: list[Leg]
    """In the same model, and on its clock."""
    km_s: float
    mismatch_km_s: float


def matches(
    departure: CoastFamily, arrival: CoastFamily, waited: Array, limit: float, time_cost: float
) -> Iterator[Match]:
    """The matches of two families, the cheapest first, and no two on one coast of either.

    `waited` is the time spent before each of the departure's starts, `limit` that within which the
    capture should end, and `time_cost` the Δv in km/s that one of the model's units of time is
    worth.
    """
    model, arrival_model, body = departure.family.model, arrival.family.model, arrival.family.body
    assert arrival_model.system
    frame = RotatingFrame(model, arrival_model.system, kepler=True)
    bodies = [body, *[departure.family.body] * (departure.family.body != departure.family.central)]
    outbound, inbound = departure.points(bodies), arrival.points([body])
    if not (len(outbound.t) and len(inbound.t)):
        return
    coordinates, speed = _match_coordinates(
        arrival_model, frame.from_model(outbound.t, outbound.states)
    )
    mismatch, nearest = _nearest(_match_coordinates(arrival_model, inbound.states)[0], coordinates)
    mismatch = mismatch * speed[:, None]
    starts = np.array([cutoff.start for cutoff in departure.cutoffs])[outbound.coast]
    arriving = -inbound.t[nearest] * arrival_model.time_s / model.time_s
    elapsed = (outbound.t - departure.family.t[starts])[:, None] + arriving
    km_s = departure.km_s[outbound.coast, None] + arrival.km_s[inbound.coast[nearest]]
    late = np.maximum((elapsed := elapsed + waited[starts, None]) / limit, 1)
    score = (
        km_s + SETTINGS.mismatch_cost * mismatch + time_cost * elapsed
    ) * late**SETTINGS.lateness_power
    while np.isfinite(score.min()):
        i, k = divmod(int(score.argmin()), SETTINGS.neighbours)
        j = int(nearest[i, k])
        first, second = outbound.coast[i], inbound.coast[j]
        out = departure.family.path(
            departure.cutoffs[first], departure.coasts[first], outbound.t[i]
        )
        back = arrival.family.path(arrival.cutoffs[second], arrival.coasts[second], inbound.t[j])
        yield Match(
            starts[i], out, _into_model(frame, back, outbound.t[i]), km_s[i, k], mismatch[i, k]
        )
        score[(outbound.coast == first)[:, None] | (inbound.coast[nearest] == second)] = np.inf


def _nearest(targets: Array, points: Array) -> tuple[Array, Array]:
    """Each point's distances from its neighbours among the targets, and their rows. Far ones are
    inf."""
    tree, ranks = KDTree(targets, balanced_tree=False), list(range(1, SETTINGS.neighbours + 1))
    sample = tree.query(points[:: 1 + len(points) // 1000], eps=1.0)[0]
    reach = float(np.quantile(sample, SETTINGS.search_quantile))
    distances, rows = tree.query(points, ranks, eps=1.0, distance_upper_bound=2 * reach)
    return distances, rows % len(targets)


def _match_coordinates(model: Model, rotating: Array) -> tuple[Array, Array]:
    """Coordinates in which distance is a share of the local circular speed, and that in km/s."""
    assert model.system
    r = rotating[:, :3] + [model.system.mu, 0, 0]
    v, distance = rotating[:, 3:] + np.c_[-r[:, 1], r[:, 0], 0 * r[:, 2]], norm(r)
    along = cross(np.array([0.0, 0.0, 1.0]), unit(r))
    local = np.c_[np.vecdot(v, unit(r)), np.vecdot(v, along), v[:, 2]] * np.sqrt(distance)[:, None]
    place = np.c_[
        unit(r) * [SETTINGS.along_track_weight, SETTINGS.along_track_weight, 1], np.log(distance)
    ]
    return np.c_[place, local], model.speed_m_s / 1e3 / np.sqrt(distance)


def _into_model(frame: RotatingFrame, legs: list[Leg], start: float) -> list[Leg]:
    """Carry three-body legs into a frame's model from a time on, timed by the real distance."""
    model, system, done = frame.model, frame.system, []
    for leg in legs:
        time_rate = np.full(len(leg.t), system.time_s / model.time_s)
        for _ in range(3):
            t = start + cumulative_trapezoid(time_rate, leg.t, initial=0)
            stretch = norm(frame.separation(np.clip(t, *model.span))[:, :3]) / system.length_km
            time_rate = stretch**1.5 * system.time_s / model.time_s
        t = np.minimum(t, model.span[1])
        states, thrust, start = frame.to_model(t, leg.states), None, t[-1]
        if leg.thrust is not None:
            nudged = frame.to_model(t, leg.states + np.c_[0 * leg.thrust, unit(leg.thrust)])
            thrust = unit((nudged - states)[:, 3:]) * norm(leg.thrust)[:, None]
        done.append(replace(leg, model=model, t=t, states=states, thrust=thrust))
    return done

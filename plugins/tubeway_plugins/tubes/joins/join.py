"""The cheapest impulse from one bundle of arcs to another.

Within one system the two must meet in the rotating frame. Between two systems the phase is free,
and turning one about the body that they share closes any angle. So they need only meet in distance
from that body's axis and in height, and the burn is the difference of the velocities there.

A k-d tree finds the pairs of samples that are nearest in phase space. A local search turns each of
the best distinct pairs into a true join, and the cheapest of those are searched further.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tubeway import Array, InputError, Leg, Model, SolverError, System, Tube, norm
from tubeway_plugins.models.checks import check_autonomous, check_same_model, same_dynamics
from tubeway_plugins.phase_space.patching import in_sequence, polar, when_aligned
from tubeway_plugins.tubes.joins.bundles import Bundle, Samples
from tubeway_plugins.tubes.joins.local_search import BURN, close_gap, prefetching, reduce_burn
from tubeway_plugins.tubes.joins.local_search import SETTINGS as LOCAL_SEARCH


@dataclass(frozen=True)
class JoinSettings:
    """The tuning of the search for a join."""

    candidates: int = 10
    """Pairs of samples from which a local search starts, since the burn has many local minima."""
    finalists: int = 2
    """The cheapest of their joins, which are searched twice more."""
    position_weight: float = 30.0
    """A miss in position weighs this many times the speed that covers it in a radian, since it must
    vanish while one in velocity is only a burn."""
    hill_radii: float = 2.0
    """From its moon, beyond which a patched model is a fair approximation."""
    separation: float = 1.5
    """Pairs this near in time, and a quarter as near in angle, lead to one join."""
    step_hill_radii: float = 0.1
    """The unit of the local search: a move over which the misses are nearly linear."""


SETTINGS = JoinSettings()


class Point(NamedTuple):
    """A place on an arc of a bundle."""

    arc: Array
    time: float


Join = tuple[float, Point, Point]  # the cost in m/s, and the places where it leaves and arrives


def check_models(given: Model | None, tubes: Sequence[Tube], key: str) -> None:
    """Refuse tubes that no free phase can join, and a stage's model that is none of theirs."""
    for tube in tubes:
        check_autonomous(tube.model, key)
        if any(t.system == tube.system and not same_dynamics(t.model, tube.model) for t in tubes):
            words = f"The tubes of {tube.system.name} have different models. Give them one."
            raise InputError(words, key)
    if given and not (given.is_cr3bp and all(tube.model.is_cr3bp for tube in tubes)):
        nearest = next((tube for tube in tubes if tube.system == given.system), tubes[0])
        check_same_model(given, nearest.model)


def shared_body(first: System, second: System, key: str) -> str | None:
    """The body about which two systems are patched, or None if they are one."""
    if first.name == second.name:
        if first != second:
            raise InputError(f"The tubes' constants of {first.name} differ. Use one system.", key)
        return None
    names = [{system.primary.name, system.secondary.name} for system in (first, second)]
    if not (shared := names[0] & names[1]):
        raise InputError(
            f"{first.name} and {second.name} share no body, so no join exists. "
            "Give tubes of one system, of two moons of a planet, or of a planet and its moon.",
            key,
        )
    return shared.pop()


@dataclass(frozen=True)
class Meeting:
    """Two bundles, and the coordinates in which they meet, in the first one's units."""

    origin: Bundle
    target: Bundle

    @cached_property
    def central_body(self) -> str | None:
        """The body that two systems share, or None within one system."""
        return shared_body(self.origin.system, self.target.system, "target")

    def coordinates(self, side: Bundle, states: Array) -> Array:
        """Three coordinates that must agree, then the velocity."""
        if self.central_body is None:
            return states
        return polar(side.model, self.central_body, states) / self._units

    @cached_property
    def _units(self) -> Array:
        model = self.origin.model
        return np.repeat([model.length_km, model.length_km / model.time_s], 3)

    def clearance(self, side: Bundle, states: Array) -> Array:
        """Positive where a patch may be: not so near a moon that leaving it out would matter."""
        if self.central_body in (None, side.system.secondary.name):
            return np.ones(states.shape[:-1])
        return (
            norm(states[..., :3] - [1 - side.system.mu, 0, 0]) / side.system.hill_radius
            - SETTINGS.hill_radii
        )

    def cheapest(self, max_days: float = np.inf) -> tuple[Point, Point]:
        """The two points of the best join."""
        return self.joins(max_days)[0][1:]

    def joins(self, max_days: float = np.inf) -> list[Join]:
        """Distinct joins, cheapest first, found from the nearest pairs of samples."""
        pairs, missed = self._near_pairs(max_days)
        searches = [self._local_joins(*pair, max_days) for pair in pairs]
        best = [next(search) for search in searches]
        for k in np.argsort([_cost(join) for join in best])[: SETTINGS.finalists]:
            if best[k]:
                *_, best[k] = islice(searches[k], 2)
        if not (joins := list(filter(None, best))):
            raise SolverError(f"The tubes do not meet: {missed}.")
        return sorted(joins, key=_cost)

    def legs(self, leave: Point, arrive: Point) -> tuple[Leg, Leg]:
        """The two arcs on one clock, with the systems at the angle at which they meet."""
        first, second = self.origin.leg(*leave), self.target.leg(*arrive)
        if self.central_body and not (first.model.is_cr3bp and second.model.is_cr3bp):
            return when_aligned(first, second, self.central_body)
        first, second = in_sequence([first, second])
        return first, second

    def _near_pairs(self, max_days: float) -> tuple[list[tuple[Point, Point]], str]:
        """Distinct pairs of samples that nearly meet cheaply, and what to say if none will join."""
        sides, model = (self.origin, self.target), self.origin.model
        sampled = [self._candidate_samples(side) for side in sides]
        places = [self.coordinates(side, c.states) for side, c in zip(sides, sampled, strict=True)]
        weights = np.repeat([SETTINGS.position_weight, 1.0], 3)
        tree, asked = KDTree(places[1] * weights, leafsize=64), places[0] * weights
        # Only the nearest tenth of the pairs can matter, and a bound makes the tree far quicker.
        reach = 1.1 * np.quantile(tree.query(asked[:: 1 + len(asked) // 500], eps=0.1)[0], 0.1)
        distance, partner = tree.query(asked, eps=0.02, distance_upper_bound=reach + 1e-12)
        own = np.flatnonzero(np.isfinite(distance))
        picks = own, partner[own]

        cost, days = distance[own] * model.speed_m_s, np.zeros(len(own))
        for side, samples, pick in zip(sides, sampled, picks, strict=True):
            cost = cost + side.burn_m_s(samples.arcs[pick])
            days = days + samples.times[pick] * side.model.time_days
        cost[days > max_days] += 1e9  # tried last, since the local search may shorten them
        keys = np.hstack(
            [np.c_[4 * c.arcs[k], c.times[k]] for c, k in zip(sampled, picks, strict=True)]
        )
        pairs: list[tuple[Point, Point]] = []
        while len(pairs) < SETTINGS.candidates and np.isfinite(cost).any():
            best = np.argmin(cost)
            a, b = (
                Point(c.arcs[k[best]], c.times[k[best]])
                for c, k in zip(sampled, picks, strict=True)
            )
            pairs.append((a, b))
            cost[np.abs(keys - keys[best]).max(axis=1) < SETTINGS.separation] = np.inf
        gap_km = norm((places[0][picks[0]] - places[1][picks[1]])[:, :3]).min() * model.length_km
        apart = f"their nearest samples are {gap_km:,.6g} km apart"
        if radial_gap := self._radial_gap(places[0][:, 0], places[1][:, 0]):
            return pairs, radial_gap
        if days.min() > max_days:
            late = f"take {days.min():.4g} d or more"
            return pairs, f"{apart}, and {late}. Raise max_duration, or add energy"
        return pairs, f"{apart}. Lengthen the tubes, or add energy"

    def _radial_gap(self, first: Array, second: Array) -> str | None:
        """What to say if two moons' arcs, at these distances from their planet, keep well apart."""
        systems = self.origin.system, self.target.system
        if any(system.primary.name != self.central_body for system in systems):
            return None
        gap = max(first.min() - second.max(), second.min() - first.max())
        gap_km = gap * self.origin.model.length_km
        if gap_km < min(system.hill_radius * system.length_km for system in systems):
            return None
        return (
            f"they stay {gap_km:,.0f} km apart in their distance from {self.central_body}. "
            "Longer tubes close such a gap only slowly, if at all. "
            "Use `moon-tour`, which crosses it by flybys"
        )

    def _candidate_samples(self, side: Bundle) -> Samples:
        """A bundle's samples at which a join may lie."""
        samples = side.samples()
        keep = self.clearance(side, samples.states) > 0
        if side.terminus and side.tube.realm == "secondary" and self.central_body:
            keep &= _after_neck_approach(side, samples)
        if not keep.any():
            raise SolverError(
                f"No arc on the {side.tube.kind} side gets clear of the neck into the "
                f"{side.tube.realm} realm in time. Lengthen the tubes."
            )
        return Samples(*(part[keep] for part in samples))

    def _local_joins(self, a: Point, b: Point, max_days: float) -> Iterator[Join | None]:
        """The cheapest true join near a pair of samples, after each further local search.

        The unknowns are each side's free numbers and time.
        """
        sides, split = (self.origin, self.target), len(a.arc)

        def points(x: Array) -> Iterator[tuple[Bundle, Array, Array]]:
            for side, own, near in (sides[0], x[:, :split], a), (sides[1], x[:, split:], b):
                arcs = own.copy()
                arcs[:, -1] = near.arc[-1]
                yield side, arcs, own[:, -1]

        @prefetching
        def misses(x: Array) -> Array:
            """The mismatch in position and velocity, and the excess over the limits."""
            ends = [(side, side.states(arcs, times)) for side, arcs, times in points(x)]
            days = x[:, split - 1] * sides[0].model.time_days + x[:, -1] * sides[1].model.time_days
            margins = np.array(
                [self.clearance(*ends[0]), self.clearance(*ends[1]), 1 - days / max_days]
            ).T
            miss = self.coordinates(*ends[0]) - self.coordinates(*ends[1])
            return np.concatenate(
                [miss, np.minimum(margins - LOCAL_SEARCH.limit_margin, 0)], axis=1
            )

        def joined(x: Array) -> Join | None:
            if (
                found := close_gap(misses, x, bounds, times if self.central_body else None)
            ) is None:
                return None
            ends = list(points(found[None]))
            first, second = (Point(arcs[0], float(time[0])) for _, arcs, time in ends)
            if not (self.origin.reaches_realm(*first) and self.target.reaches_realm(*second)):
                return None
            midcourse = norm(misses(found[None])[0, BURN]) * self.origin.model.speed_m_s
            termini = sum(side.burn_m_s(arcs)[0] for side, arcs, _ in ends)
            return float(midcourse + termini), first, second

        times, bounds = [split - 1, -1], np.full((2, split + len(b.arc)), [[-np.inf], [np.inf]])
        bounds[:, times] = [0, 0], [side.tube.duration for side in sides]
        x = np.clip(np.r_[a.arc[:-1], a.time, b.arc[:-1], b.time], *bounds)
        start, found = x, list[Join | None]()
        while True:
            x = reduce_burn(
                misses, x, bounds, SETTINGS.step_hill_radii * self.origin.system.hill_radius
            )
            found.append(joined(x) or (None if found else joined(start)))
            yield min(filter(None, found), key=_cost, default=None)


def _cost(join: Join | None) -> float:
    return join[0] if join else np.inf


def _after_neck_approach(side: Bundle, samples: Samples) -> Array:
    """Which samples come after their arc has been half way or more to the tube's own neck."""
    center = 1 - side.system.mu
    near = (samples.states[:, 0] - center) / (side.tube.starts[:, 0].mean() - center) > 0.5
    arc = np.unique(samples.arcs, axis=0, return_inverse=True)[1]
    since = np.full(len(arc), np.inf)
    np.minimum.at(since, arc[near], samples.times[near])
    return samples.times > since[arc]

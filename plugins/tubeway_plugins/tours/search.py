"""The search for one leg, between sets of departures and arrivals.

1. Each visit is flown to its first apse clear of its moon, where it becomes a state of the map.
2. Beams run forward from the departures and backward from the arrivals, at a few prices of time.
3. The half revolutions of the two sides are matched into routes.
"""

from dataclasses import dataclass, replace
from math import exp, pi, tau
from typing import NamedTuple

import numpy as np

from tubeway import Array, Context, Event, SolverError, norm, propagate
from tubeway_plugins.tours.beam import SETTINGS as BEAM
from tubeway_plugins.tours.beam import Beam, CostToGo, Generation
from tubeway_plugins.tours.ellipses import Ellipses, nearest_apse, wrapped
from tubeway_plugins.tours.matching import HalfOrbits, Routes, match_routes
from tubeway_plugins.tours.moons import CLEAR_HILL_RADII, SEARCH_TOLERANCE, Moon
from tubeway_plugins.tours.patched_map import ORIGIN, PatchedMap
from tubeway_plugins.tours.request import Request
from tubeway_plugins.tours.visits import Visits
from tubeway_plugins.tours.waypoints import crossing_time, log_separation, mean_period


@dataclass(frozen=True)
class SearchSettings:
    """How the beams of a leg are sized, and the prices of time at which they run."""

    price_decay: float = 0.8
    """The best price of time falls by about this power of e with each `crossing_time` allowed."""
    prices: tuple[float, ...] = (0.4, 1.0, 2.5)
    """The beams' prices over that one, which is only a rough fit."""
    least_price: float = 0.05
    """At a lower price the beam wastes time to save small burns that the corrector removes."""
    hurried_price: float = 0.6
    """That of a narrow beam which is added for the quick end of the front."""
    offspring: int = 30
    """The branches that are tried for each that goes on. A few in a hundred find a lobe."""
    strides: tuple[int, int] = (1, 7)
    """Half revolutions between two burns, on a short leg and a long one: under a synodic period."""
    generations: int = 8
    """The strides to which a leg is cut, within those bounds, in its revolutions."""
    lookahead: int = 4
    """Strides that a branch coasts before it is ranked, which hold about two flybys."""
    revolutions: tuple[float, float] = (6.0, 400.0)
    """The least and the most that are searched, whatever the time limit."""
    least_work: int = 250
    """Half revolutions for each branch. A leg that has fewer gets more branches."""
    probes: int = 60_000
    """The paths that are flown on from a middle stop's visits: hundreds from each capture."""
    probe_steps: int = 44
    """Their half revolutions, which hold the first two or three flybys."""
    probe_selectivity: int = 6
    """One visit in so many is kept, which leaves the leg before enough to choose from."""


SETTINGS = SearchSettings()


class Roots(NamedTuple):
    """The first ellipses of the forward or of the backward paths."""

    ellipses: Ellipses
    visits: Visits
    """The visit of each. Forward, each has its date."""
    start_time: Array
    """Forward, the model's time from which each one's time counts."""


class Path(NamedTuple):
    """One side of a route."""

    visit: Visits
    start_time: float
    ellipses: Ellipses


@dataclass(frozen=True)
class Search:
    """The routes of a leg, and the beams that retrace them. Durations are the model's."""

    leg_map: PatchedMap
    roots: tuple[Roots, Roots]
    beams: list[tuple[Beam, list[Generation]]]
    routes: Routes

    def family(self, route: Routes) -> tuple[int, int, int]:
        """A key that variations of one route share.

        It is the beam of the route's longer side, and that side's ancestor halfway back to its
        root.
        """
        sides = (np.unravel_index(own, HalfOrbits.SHAPE) for own in (route.forward, route.backward))
        number, generation, row, _ = map(int, max(sides, key=lambda side: side[1]))
        ancestor = generation // 8 * 4 + 1
        for own in self.beams[number][1][generation:ancestor:-1]:
            row = int(own.parent[row])
        return number, min(ancestor, generation), row

    def arrival_m_s(self, route: Routes) -> float:
        """The cost of the visit with which a route ends."""
        number, generation, row, _ = map(int, np.unravel_index(route.backward, HalfOrbits.SHAPE))
        for own in self.beams[number][1][generation::-1]:
            row = int(own.parent[row])
        return float(self.roots[1].visits.cost_m_s[row])

    def paths(self, route: Routes) -> tuple[Path, Path]:
        """A route's forward and backward path, each up to the half revolution they share."""

        def path(roots: Roots, address: Array) -> Path:
            number, generation, row, step = map(int, np.unravel_index(address, HalfOrbits.SHAPE))
            beam, generations = self.beams[number]
            root, ellipses = beam.trace_back(generations[: generation + 1], row, step)
            return Path(roots.visits[root], float(roots.start_time[root]), ellipses)

        return path(self.roots[0], route.forward), path(self.roots[1], route.backward)


def search(
    request: Request,
    leg_map: PatchedMap,
    ends: tuple[Visits, Visits],
    start_time: float | None,
    limit: float,
    context: Context,
    key: tuple[int, ...],
) -> Search:
    """Search a leg from its departures to its arrivals, which are the `ends`.

    The time `limit` counts from `start_time` or, if that is None, from any start in the window.
    `key` picks the random streams.
    """
    moons = [perturber.moon for perturber in leg_map.moons]
    sizes = _BeamSizes.for_leg(moons[0], moons[1], limit, request.beam)
    horizon = sizes.revolutions * mean_period(*moons) / leg_map.time

    rng, count = context.rng(*key, 1), SETTINGS.offspring * sizes.width // 2
    sides = leg_map, leg_map.backward
    firsts = [_first_ellipses(*pair) for pair in zip(sides, ends, (1, -1), strict=True)]
    roots = (
        _forward_roots(leg_map, *firsts[0], start_time, request.window, count, rng),
        _backward_roots(leg_map.backward, *firsts[1], count, rng),
    )
    steps, beams = (horizon, sizes.stride, SETTINGS.lookahead * sizes.stride), []
    for side, own, (_, goal) in zip(sides, roots, firsts[::-1], strict=True):
        cost_to_go = CostToGo(side, goal)
        beams += [
            Beam(side, own.ellipses, cost_to_go, price, *steps, width, SETTINGS.offspring * width)
            for price, width in sizes.widths_by_price.items()
        ]
    name = " to ".join(moon.name.title() for moon in moons)
    generations, forward, backward = _run_beams(beams, context, key, name)

    price_m_s = sizes.price * leg_map.speed_m_s * log_separation(*moons) / 2 / horizon
    routes = match_routes(leg_map, forward, backward, limit / leg_map.time, price_m_s, rng)
    if not len(routes):
        raise SolverError(f"Every way from {name} passes too low. Lower min_altitude.")
    routes = replace(routes, duration=leg_map.time * routes.duration.astype(float))
    return Search(leg_map, roots, list(zip(beams, generations, strict=True)), routes)


class _BeamSizes(NamedTuple):
    """The length, stride, width and central price of time of a leg's beams."""

    revolutions: float
    stride: int
    width: int
    price: float

    @staticmethod
    def for_leg(origin: Moon, target: Moon, limit: float, beam: int) -> "_BeamSizes":
        revolutions = float(np.clip(limit / mean_period(origin, target), *SETTINGS.revolutions))
        stride = int(np.clip(revolutions / SETTINGS.generations, *SETTINGS.strides)) | 1
        work = 2 * revolutions * SETTINGS.lookahead
        width = round(beam * max(SETTINGS.least_work / work, 1))
        price = exp(-SETTINGS.price_decay * limit / crossing_time(origin, target))
        return _BeamSizes(revolutions, stride, width, max(price, SETTINGS.least_price))

    @property
    def widths_by_price(self) -> dict[float, int]:
        widths = {min(self.price * factor, 1.0): self.width for factor in SETTINGS.prices}
        if max(widths) < SETTINGS.hurried_price / 2:
            widths[SETTINGS.hurried_price] = self.width // 4
        return widths


def _run_beams(
    beams: list[Beam], context: Context, key: tuple[int, ...], name: str
) -> tuple[list[list[Generation]], HalfOrbits, HalfOrbits]:
    """Each beam's generations, and the half orbits of the forward and of the backward beams.

    The first half of the beams fly forward. Each has a random stream of its own, so the result
    does not depend on the workers.
    """
    streams, half = [context.rng(*key, 2, index) for index in range(len(beams))], len(beams) // 2

    def run_beam(index: int) -> tuple[list[Generation], HalfOrbits]:
        generations = beams[index].run(streams[index])
        return generations, HalfOrbits.of(beams[index], generations, index, index >= half)

    generations, flown = [], []
    with context.progress(name, total=len(beams)) as advance:
        for own, half_orbits in context.map(run_beam, range(len(beams))):
            generations.append(own)
            flown.append(half_orbits)
            advance()
    return generations, HalfOrbits.joined(*flown[:half]), HalfOrbits.joined(*flown[half:])


def best_departures(leg_map: PatchedMap, visits: Visits, rng: np.random.Generator) -> Visits:
    """The visits to a middle stop from which the next leg, whose map is `leg_map`, starts best.

    That leg will have only the one departure with which the leg before it ends. So each visit is
    probed beforehand, with random small burns and phases, and ranked by the most progress that any
    makes.
    """
    visits, ellipses = _first_ellipses(leg_map, visits, 1)
    count, steps, price = SETTINGS.probes, SETTINGS.probe_steps, SETTINGS.least_price
    rows = np.arange(len(visits)).repeat(max(count // len(visits), 1))
    paths = replace(ellipses[rows], target_angle=rng.uniform(-pi, pi, len(rows)))
    changes = BEAM.max_burn[0] * price * rng.uniform(-1, 1, len(rows)).astype(np.float32)
    with np.errstate(all="ignore"):
        paths = leg_map.burn(_about_planet(leg_map, paths), changes)
        for step in range(steps):
            paths = leg_map.flyby(leg_map.coast(paths), step % 2)
    progress_m_s = leg_map.direction * leg_map.speed_m_s / 4 * (paths.this_apse + paths.next_apse)
    scores = np.full(len(visits), np.inf)
    np.fmin.at(scores, rows, paths.cost_m_s - price * progress_m_s)
    return visits[
        np.argsort(scores, kind="stable")[: len(visits) // SETTINGS.probe_selectivity + 1]
    ]


def _first_ellipses(leg_map: PatchedMap, visits: Visits, sense: int) -> tuple[Visits, Ellipses]:
    """The visits that get clear of the origin, and the ellipses at their first apses far from it.

    Their times count from the periapsis, and their eccentricities are relative to the moon's.
    """
    own, side = leg_map.moons[ORIGIN], leg_map.direction
    moon, system = own.moon, own.moon.system
    t, states = (visits.after, visits.exit) if sense > 0 else (visits.before, visits.entry)
    apse = (Event.apoapsis if side > 0 else Event.periapsis)(moon.planet, stop=1, record=False)
    near = Event.sphere(moon.name, system.hill_radius, stop=1, record=False)
    arcs = propagate(
        moon.three_body,
        states,
        t,
        t + sense * 2 * tau,
        events=[apse, near],
        tolerance=SEARCH_TOLERANCE,
    )
    seen = moon.three_body.relative(moon.planet, arcs.t, arcs.states)
    *radii_km, longitude, _ = nearest_apse(system.primary.gm, seen, side)
    clear = norm((arcs.states - moon.center)[:, :3]) > CLEAR_HILL_RADII * system.hill_radius
    kept = (arcs.ended == 0) & clear & np.isfinite(longitude)
    if not kept.any():
        raise SolverError(f"No visit to {moon.name} that was found gets clear of it.")
    radii = np.log(np.array(radii_km)[:, kept] / system.length_km) + own.radius
    angle, time = wrapped(sense * (longitude - arcs.t))[kept], sense * arcs.t[kept] / own.rate
    within = system.length_km < leg_map.radiation_radius * leg_map.length_km
    dose_m_s = leg_map.dose_rate_m_s * within * (visits.after - visits.before)[kept] / own.rate
    none = np.zeros(len(time))
    visits = visits[kept]
    return visits, Ellipses(radii[0], radii[1], angle, none, time, visits.cost_m_s, dose_m_s, none)


def _forward_roots(
    leg_map: PatchedMap,
    visits: Visits,
    ellipses: Ellipses,
    start_time: float | None,
    window: tuple[float, float],
    count: int,
    rng: np.random.Generator,
) -> Roots:
    """The departures on their own dates or, if they have none, on many in the window."""
    origin, target = (perturber.moon for perturber in leg_map.moons)
    if start_time is None:
        rows, start_times = np.arange(count) % len(visits), rng.uniform(*window, count)
        visits, ellipses = visits[rows], ellipses[rows]
        visits = replace(visits, date=start_times - visits.before / origin.rate)
    else:
        start_times = np.full(len(visits), start_time)
    t = visits.date + leg_map.time * ellipses.t
    target_angle = wrapped(ellipses.origin_angle + origin.longitude(t) - target.longitude(t))
    ellipses = replace(ellipses, target_angle=target_angle, t=(t - start_times) / leg_map.time)
    return Roots(_about_planet(leg_map, ellipses), visits, start_times)


def _backward_roots(
    leg_map: PatchedMap, visits: Visits, ellipses: Ellipses, count: int, rng: np.random.Generator
) -> Roots:
    """The arrivals at random phases of the other moon, with time counted back from their ends."""
    rows = np.arange(count) % len(visits)
    visits, ellipses = visits[rows], ellipses[rows]
    t = ellipses.t + visits.after / leg_map.moons[ORIGIN].rate
    ellipses = replace(ellipses, target_angle=rng.uniform(-pi, pi, count), t=t)
    return Roots(_about_planet(leg_map, ellipses), visits, np.zeros(count))


def _about_planet(leg_map: PatchedMap, ellipses: Ellipses) -> Ellipses:
    """Ellipses with the origin's eccentricity added back, in single precision."""
    found = leg_map.shift_eccentricity(ellipses, ORIGIN, 1)
    return Ellipses(*(column.astype(np.float32) for column in vars(found).values()))

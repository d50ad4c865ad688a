"""The search for one leg: beams forward from the departures and backward from the arrivals."""

from dataclasses import dataclass, replace
from math import exp, pi, tau
from typing import NamedTuple

import numpy as np

from tubeway import Array, Context, Event, SolverError, norm, propagate
from tubeway_plugins.tours.beam import BURNS, Beam, CostToGo, Generation, wrapped
from tubeway_plugins.tours.crossing import ORIGIN, Crossing
from tubeway_plugins.tours.ellipses import Ellipses, nearest_apse
from tubeway_plugins.tours.meeting import Coasts, Routes, meetings
from tubeway_plugins.tours.moons import CLEAR, ROUGH
from tubeway_plugins.tours.request import Request
from tubeway_plugins.tours.visits import Visits
from tubeway_plugins.tours.waypoints import distance, period, slowness


@dataclass(frozen=True)
class Tuning:
    """The constants of the search."""

    price_decay: float = 0.8
    """The best price of time falls by about this power of e for each `slowness` that is allowed."""
    prices: tuple[float, ...] = (0.4, 1.0, 2.5)
    """The beams' prices over that one, which is only known so well."""
    least_price: float = 0.05
    """With less the beam dawdles, to save small burns that the corrector removes anyway."""
    hurried_price: float = 0.6
    """That of a narrow beam which is added for the quick end of the front."""
    offspring: int = 30
    """The branches that are tried for each that breeds. A few in a hundred find a lobe."""
    strides: tuple[int, int] = (1, 7)
    """Half revolutions between two burns, in a hurry and at leisure: most of a synodic period."""
    generations: int = 8
    """The strides to which a leg is cut, within those bounds, in its revolutions."""
    foresight: int = 4
    """Strides that a branch coasts before it is judged, which hold about two flybys."""
    revolutions: tuple[float, float] = (6.0, 400.0)
    """Those that are searched, however short or long the time limit."""
    least_work: int = 250
    """Half revolutions for each branch. A leg that has fewer gets more branches."""
    scouts: int = 60_000
    """The paths that are flown on from a middle stop's visits: hundreds from each capture."""
    scouting: int = 44
    """Their half revolutions, which hold the first two or three flybys."""
    scouted: int = 6
    """One visit in so many is kept, which leaves the leg before enough to choose from."""


TUNING = Tuning()


class Roots(NamedTuple):
    """The first ellipses of the paths that fly one way."""

    ellipses: Ellipses
    visits: Visits
    """The visit of each. Forward, each has its date."""
    zero: Array
    """Forward, the model's time at which each one's clock starts."""


class Path(NamedTuple):
    """One side of a route."""

    visit: Visits
    zero: float
    ellipses: Ellipses


@dataclass(frozen=True)
class Search:
    """The routes of a leg, and what it takes to follow one again. Durations are the model's."""

    crossing: Crossing
    roots: tuple[Roots, Roots]
    beams: list[tuple[Beam, list[Generation]]]
    routes: Routes

    def family(self, route: Routes) -> tuple[int, int, int]:
        """The beam of a route's longer side, and that side's ancestor halfway back to its root."""
        sides = (np.unravel_index(own, Coasts.SHAPE) for own in (route.forward, route.backward))
        number, generation, row, _ = map(int, max(sides, key=lambda side: side[1]))
        elder = generation // 8 * 4 + 1
        for own in self.beams[number][1][generation:elder:-1]:
            row = int(own.parent[row])
        return number, min(elder, generation), row

    def paths(self, route: Routes) -> tuple[Path, Path]:
        """A route's forward and backward path, each up to the half revolution they share."""

        def path(roots: Roots, address: Array) -> Path:
            number, generation, row, step = map(int, np.unravel_index(address, Coasts.SHAPE))
            beam, generations = self.beams[number]
            root, ellipses = beam.lineage(generations[: generation + 1], row, step)
            return Path(roots.visits[root], float(roots.zero[root]), ellipses)

        return path(self.roots[0], route.forward), path(self.roots[1], route.backward)


def search(
    request: Request,
    crossing: Crossing,
    ends: tuple[Visits, Visits],
    zero: float | None,
    limit: float,
    context: Context,
    number: int,
) -> Search:
    """Search a leg from its departures to its arrivals, which are the `ends`, within `limit`.

    The time counts from `zero` or, if that is None, from a start anywhere in the request's window.
    """
    moons = [perturber.moon for perturber in crossing.moons]
    revolutions = float(np.clip(limit / period(*moons), *TUNING.revolutions))
    horizon = revolutions * period(*moons) / crossing.time
    stride = int(np.clip(revolutions / TUNING.generations, *TUNING.strides)) | 1
    foresight = TUNING.foresight * stride
    work = 2 * revolutions * TUNING.foresight
    width = round(request.beam * max(TUNING.least_work / work, 1))
    price = max(exp(-TUNING.price_decay * limit / slowness(*moons)), TUNING.least_price)
    prices = {min(price * factor, 1.0): width for factor in TUNING.prices}
    if max(prices) < TUNING.hurried_price / 2:
        prices[TUNING.hurried_price] = width // 4

    rng, count = context.rng(number, 1), TUNING.offspring * width // 2
    sides = crossing, crossing.backward
    firsts = [_first_ellipses(*pair) for pair in zip(sides, ends, (1, -1), strict=True)]
    roots = (
        _forward(crossing, *firsts[0], zero, request.window, count, rng),
        _backward(crossing.backward, *firsts[1], count, rng),
    )
    beams = []
    for side, own, (_, goal) in zip(sides, roots, firsts[::-1], strict=True):
        to_go, steps = CostToGo(side, goal), (horizon, stride, foresight)
        for own_price, own_width in prices.items():
            sizes = own_width, TUNING.offspring * own_width
            beams.append(Beam(side, own.ellipses, to_go, own_price, *steps, *sizes))
    streams = [context.rng(number, 2, index) for index in range(len(beams))]

    def grown(index: int) -> tuple[list[Generation], Coasts]:
        generations = beams[index].grow(streams[index])
        return generations, Coasts.of(beams[index], generations, index, index >= len(prices))

    found = []
    name = " to ".join(moon.name.title() for moon in moons)
    with context.progress(name, total=len(beams)) as advance:
        for outcome in context.map(grown, range(len(beams))):
            found.append(outcome)
            advance()
    generations, coasts = zip(*found, strict=True)
    forward, backward = Coasts.joined(*coasts[: len(prices)]), Coasts.joined(*coasts[len(prices) :])
    price_m_s = price * crossing.speed_m_s * distance(*moons) / 2 / horizon
    routes = meetings(crossing, forward, backward, limit / crossing.time, price_m_s, rng)
    if not len(routes):
        raise SolverError(f"Every way from {name} passes too low. Lower min_altitude.")
    routes = replace(routes, duration=crossing.time * routes.duration.astype(float))
    return Search(crossing, roots, list(zip(beams, generations, strict=True)), routes)


def promising(crossing: Crossing, visits: Visits, rng: np.random.Generator) -> Visits:
    """The visits from which small burns get farthest on the next leg, whose map is `crossing`.

    That leg has only the one departure that the leg before it ends with, so this is its say.
    """
    visits, ellipses = _first_ellipses(crossing, visits, 1)
    count, steps, price = TUNING.scouts, TUNING.scouting, TUNING.least_price
    rows = np.arange(len(visits)).repeat(max(count // len(visits), 1))
    paths = replace(ellipses[rows], from_target=rng.uniform(-pi, pi, len(rows)))
    changes = BURNS[0] * price * rng.uniform(-1, 1, len(rows)).astype(np.float32)
    with np.errstate(all="ignore"):
        paths = crossing.burnt(_absolute(crossing, paths), changes)
        for step in range(steps):
            paths = crossing.kicked(crossing.coasted(paths), step % 2)
    progress_m_s = crossing.heading * crossing.speed_m_s / 4 * (paths.here + paths.opposite)
    scores = np.full(len(visits), np.inf)
    np.fmin.at(scores, rows, paths.cost_m_s - price * progress_m_s)
    return visits[np.argsort(scores, kind="stable")[: len(visits) // TUNING.scouted + 1]]


def _first_ellipses(crossing: Crossing, visits: Visits, sense: int) -> tuple[Visits, Ellipses]:
    """The visits that get clear of the origin, and the ellipses at their first apses far from it.

    Their times count from the periapsis, and their eccentricities are relative to the moon's.
    """
    own, side = crossing.moons[ORIGIN], crossing.heading
    moon, system = own.moon, own.moon.system
    t, states = (visits.after, visits.exit) if sense > 0 else (visits.before, visits.entry)
    apse = (Event.apoapsis if side > 0 else Event.periapsis)(moon.planet, stop=1, record=False)
    near = Event.sphere(moon.name, system.hill_radius, stop=1, record=False)
    arcs = propagate(
        moon.alone, states, t, t + sense * 2 * tau, events=[apse, near], tolerance=ROUGH
    )
    seen = moon.alone.relative(moon.planet, arcs.t, arcs.states)
    *radii_km, longitude, _ = nearest_apse(system.primary.gm, seen, side)
    clear = norm((arcs.states - moon.center)[:, :3]) > CLEAR * system.hill_radius
    kept = (arcs.ended == 0) & clear & np.isfinite(longitude)
    if not kept.any():
        raise SolverError(f"No visit to {moon.name} that was found gets clear of it.")
    radii = np.log(np.array(radii_km)[:, kept] / system.length_km) + own.radius
    angle, time = wrapped(sense * (longitude - arcs.t))[kept], sense * arcs.t[kept] / own.rate
    within = system.length_km < crossing.radiation_radius * crossing.length_km
    dose_m_s = crossing.dose_rate_m_s * within * (visits.after - visits.before)[kept] / own.rate
    none = np.zeros(len(time))
    visits = visits[kept]
    return visits, Ellipses(radii[0], radii[1], angle, none, time, visits.cost_m_s, dose_m_s, none)


def _forward(
    crossing: Crossing,
    visits: Visits,
    ellipses: Ellipses,
    zero: float | None,
    window: tuple[float, float],
    count: int,
    rng: np.random.Generator,
) -> Roots:
    """The departures on their own dates or, if they have none, on many in the window."""
    origin, target = (perturber.moon for perturber in crossing.moons)
    if zero is None:
        rows, zeros = np.arange(count) % len(visits), rng.uniform(*window, count)
        visits, ellipses = visits[rows], ellipses[rows]
        visits = replace(visits, date=zeros - visits.before / origin.rate)
    else:
        zeros = np.full(len(visits), zero)
    t = visits.date + crossing.time * ellipses.t
    from_target = wrapped(ellipses.from_origin + origin.longitude(t) - target.longitude(t))
    ellipses = replace(ellipses, from_target=from_target, t=(t - zeros) / crossing.time)
    return Roots(_absolute(crossing, ellipses), visits, zeros)


def _backward(
    crossing: Crossing, visits: Visits, ellipses: Ellipses, count: int, rng: np.random.Generator
) -> Roots:
    """The arrivals at many phases of the other moon, with clocks that run back from their ends."""
    rows = np.arange(count) % len(visits)
    visits, ellipses = visits[rows], ellipses[rows]
    t = ellipses.t + visits.after / crossing.moons[ORIGIN].rate
    ellipses = replace(ellipses, from_target=rng.uniform(-pi, pi, count), t=t)
    return Roots(_absolute(crossing, ellipses), visits, np.zeros(count))


def _absolute(crossing: Crossing, ellipses: Ellipses) -> Ellipses:
    """Ellipses about the planet from those relative to the origin's, in single precision."""
    found = crossing.recentered(ellipses, ORIGIN, 1)
    return Ellipses(*(column.astype(np.float32) for column in vars(found).values()))

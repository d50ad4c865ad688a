"""The ways to visit a moon: arcs of its three-body problem that lie inside the necks' tubes.

Each is grown both ways from its lowest periapsis, so no arc is wasted on missing the moon. Howell,
Davis and Haapala, "Application of Periapse Maps for the Design of Trajectories Near the Smaller
Primary in Multi-Body Regimes", sort periapses by their fates in the same way.
"""

from dataclasses import dataclass, replace
from itertools import islice
from math import pi, tau

import numpy as np

from tubeway import (
    Arcs,
    Array,
    Elites,
    Event,
    Leg,
    Rows,
    SolverError,
    evolve,
    fly,
    norm,
    propagate,
    states_at,
)
from tubeway_plugins.phase_space.periapses import periapses
from tubeway_plugins.tours.captures import side_of, stay_of
from tubeway_plugins.tours.moons import EDGE, ROUGH, Moon
from tubeway_plugins.tours.stops import HIGHEST
from tubeway_plugins.tours.waypoints import Waypoint

DRAWS = 3000  # periapses tried for a capture in one round, at least; few have the loops
ROUNDS = 2, 8, 30  # for a flat visit, for an inclined one, and at most while too few are found
HEIGHTS = 24  # tried where the altitude is free
LOOSEST = 0.15  # the least C − 3 of a capture, as a share of that at which its necks close
PROGRADE = 0.7  # the share of the periapses, where the inclination is free
WIDEST = 0.95  # Hill radii: the highest apoapsis of a capture
SPARE_TURN = 0.02, 0.1  # lest the corrector unwind the last loop: at least, and to be safe
FRAIL = 1e4  # m/s: ranks a capture that is not safe below all that are
ENOUGH_SAFE = 20  # with so many safe captures the others are dropped
NICHES = 16  # of energy, so that the cheap visits do not crowd out the quick ones
TILT = 0.3, 0.05  # the speed that a radian of inclination costs: with other burns, and if free


@dataclass(frozen=True)
class Visits(Rows):
    """Arcs through a periapsis at time zero, in the moon's three-body model."""

    periapsis: Array
    before: Array
    """The time, not positive, of the arc's start."""
    entry: Array
    after: Array
    exit: Array
    cost_m_s: Array
    """The burn at the periapsis, and an estimate for the way back into the moons' plane."""
    date: Array
    """The model's time of the periapsis, or NaN if it may be any."""

    def paths(self, moon: Moon, density: int = 8) -> list[Leg]:
        """The arcs, each from its start to its end."""
        ends = np.column_stack([self.before, self.after])
        halves = fly(moon.alone, self.periapsis.reshape(-1, 1, 6), 0.0, ends, density=density)
        return [
            Leg(moon.alone, np.append(a.t[:-1], b.t), np.vstack([a.states[:-1], b.states]))
            for a, b in zip(halves[::2], halves[1::2], strict=True)
        ]

    @staticmethod
    def ending(moon: Moon, t: float, state: Array) -> "Visits":
        """The one visit that has been flown already, as its last instant."""
        rotating, zero = moon.rotating(t, state)[None], np.zeros(1)
        return Visits(rotating, zero, rotating, zero, rotating, zero, zero + t)


@dataclass(frozen=True)
class Found(Visits, Elites):
    """Visits with the draws that made them."""


def visits(
    waypoint: Waypoint,
    excess: float,
    count: int,
    rng: np.random.Generator,
    orbit: Leg | None = None,
) -> Visits:
    """About `count` visits. At a terminus the speed of escape goes up to `excess` × the moon's.

    Long captures are rare, and so are inclined visits that leave the moons' plane little. So later
    rounds draw half of their periapses near the best so far. With `orbit` they are burns on that.
    """
    turns, inclined = waypoint.turns, waypoint.inclined

    def trial(draws: Array) -> Found:
        jacobi = _jacobis(waypoint, draws[:, 0], excess)
        starts = (
            _escapes(waypoint, draws, jacobi, orbit)
            if orbit
            else _periapses(waypoint, draws, jacobi)
        )
        kept, more, frail = _flown(waypoint, starts, count // 2 if turns else len(draws))
        cost = FRAIL * frail + (more.cost_m_s if inclined else rng.random(len(kept)))
        return Found(draws[kept], cost, (NICHES * draws[kept, 0]).astype(int), **vars(more))

    size = max(DRAWS, 8 * count) if turns else count
    keep = count if turns and not inclined else count // NICHES // (1 + 3 * inclined) + 1
    first = trial(rng.random((size, 5)))
    rounds = evolve(trial, first, rng, size=size, fresh=0.5, keep=keep, offspring=_near)
    for number, found in enumerate(islice(rounds, ROUNDS[2]), 1):
        enough = len(found) >= count * (1 - number / ROUNDS[2]) ** 3 / (1 + 7 * inclined) / 2
        if number >= ROUNDS[inclined] and enough and len(found):
            safe = found[found.cost < FRAIL]
            return Visits.joined(safe if len(safe) >= ENOUGH_SAFE else found)
    what = f"capture with {turns} loops" if turns else "way through a neck"
    raise SolverError(
        f"The search found no {what} at {waypoint.moon.name} that keeps its altitude. "
        "Ask for fewer loops, or change the altitude or the inclination."
    )


def _near(found: Found, count: int, rng: np.random.Generator) -> Array:
    """Draws near any that worked. One that falls below zero is reflected, to stay at low energy."""
    spread = 10 ** rng.uniform(-3, -1.3, (count, 1)) * rng.normal(size=(count, 5))
    return np.abs(rng.choice(found.genes, count) + spread) % 1


def _inclination(waypoint: Waypoint) -> float | None:
    """The stop's, from the moon's orbit. Its north pole may be on the other side, as at Uranus."""
    if not (waypoint.stop and waypoint.stop.inclination):
        return None
    moon, given = waypoint.moon, waypoint.stop.inclination.value
    given = given if np.sin(given) > 1e-9 else pi * round(given / pi)
    return (
        given
        if moon.model.pole(moon.name, moon.model.start_time) @ moon.plane[2] > 0
        else pi - given
    )


def _jacobis(waypoint: Waypoint, draws: Array, excess: float) -> Array:
    """Jacobi constants at which the necks are open. Most are barely so, the more for many loops."""
    system, sides = waypoint.moon.system, {waypoint.came, waypoint.goes} - {0}
    closed = min(float(system.jacobi(system.point("L2" if side > 0 else "L1"))) for side in sides)
    if waypoint.came and waypoint.goes:
        return closed - (closed - 3) * draws ** min(max(waypoint.turns, 1), 3) * (1 - LOOSEST)
    return closed - (closed - 3) * draws**2 - excess**2 * draws**6


def _periapses(waypoint: Waypoint, draws: Array, jacobi: Array) -> Visits:
    """The periapses that points of the unit cube stand for, as visits that have yet to be flown."""
    moon, system = waypoint.moon, waypoint.moon.system
    _, argument, node, sense, height = draws.T
    inclination = np.where(sense < PROGRADE, 0.0, pi)
    if (given := _inclination(waypoint)) is not None:
        inclination[:] = given
    if not waypoint.inclined:
        node = 0 * node

    if place := waypoint.stop and waypoint.stop.periapsis:
        radii_km = np.array([place.radius_km(moon.model)])
    else:
        radii_km = np.geomspace(1.02 * waypoint.floor_km, HIGHEST * moon.hill_km, HEIGHTS)
    states = np.empty((len(draws), 6))
    for index, radius in enumerate(radii_km / system.length_km):
        at = (height * len(radii_km)).astype(int) == index
        angles = tau * argument[at], tau * node[at], inclination[at]
        states[at] = periapses(system, moon.center, radius, jacobi[at], *angles)
    zero = np.zeros(len(draws))
    burn_m_s = zero
    if place and place.orbit:  # in the moon's own system, whatever units the orbit is given in
        burn_m_s = np.abs(place.burn_m_s(moon.alone, 0.0, states))
    return Visits(states, zero, states, zero, states, burn_m_s, zero + np.nan)


def _escapes(waypoint: Waypoint, draws: Array, jacobi: Array, orbit: Leg) -> Visits:
    """Burns along the motion, at any time on a flown orbit, that lead to these Jacobi constants."""
    moon, t = waypoint.moon, orbit.t[0] + draws[:, 1] * np.ptp(orbit.t)
    states = moon.rotating(t, states_at(orbit, t))
    speed = norm(states[:, 3:])
    faster = np.sqrt(np.maximum(speed**2 + moon.system.jacobi(states) - jacobi, 0))
    states[:, 3:] *= (faster / speed)[:, None]
    return Visits(states, 0 * t, states, 0 * t, states, moon.speed_m_s * np.abs(faster - speed), t)


def _flown(waypoint: Waypoint, starts: Visits, most: int) -> tuple[Array, Visits, Array]:
    """Which periapses make the visit that is asked for, those visits, and which are frail."""
    moon, states = waypoint.moon, starts.periapsis
    kept = np.flatnonzero(np.isfinite(states).all(axis=1))
    times, ends = np.zeros((2, len(states))), np.array([states, states])
    crossings, tilt = np.zeros((2, len(states)))  # of the plane through the moon, two to a loop
    for half, (sense, side) in enumerate([(-1, waypoint.came), (1, waypoint.goes)]):
        if side:
            arcs = _to_edge(waypoint, states[kept], sense)
            times[half, kept], ends[half, kept] = arcs.t, arcs.states
            crossings[kept] += arcs.counts[:, 2:].sum(axis=1)
            tilt[kept] += norm(arcs.states[:, 2::3])
            kept = kept[(arcs.ended == 0) & (side_of(moon, arcs.states) == side)]

    cost_m_s = starts.cost_m_s + TILT[waypoint.tilt_is_free] * moon.speed_m_s * tilt
    every = replace(
        starts, before=times[0], entry=ends[0], after=times[1], exit=ends[1], cost_m_s=cost_m_s
    )
    spare = np.ones(len(states))
    if waypoint.turns:
        kept = kept[crossings[kept] > 2 * waypoint.turns][: 2 * most]
        spare[kept] = [_spare_turn(waypoint, path) for path in every[kept].paths(moon, 3)]
    kept = kept[spare[kept] >= SPARE_TURN[0]][:most]
    return kept, every[kept], spare[kept] < SPARE_TURN[1]


def _to_edge(waypoint: Waypoint, states: Array, sense: int) -> Arcs:
    system, name = waypoint.moon.system, waypoint.moon.name
    events = [
        Event.sphere(name, EDGE * system.hill_radius, stop=1, record=False),
        Event.sphere(name, waypoint.floor_km / system.length_km, stop=1, record=False),
        *[Event.plane("x", 1 - system.mu, record=False)] * bool(waypoint.turns),
    ]
    longest = sense * (1.5 * tau + pi * max(waypoint.turns - 1, 0))
    return propagate(waypoint.moon.alone, states, 0.0, longest, events=events, tolerance=ROUGH)


def _spare_turn(waypoint: Waypoint, path: Leg) -> float:
    """By how much of a turn a visit has its loops and no more. It is negative if it has not.

    Its lowest periapsis must be at time zero.
    """
    stay = stay_of(waypoint.moon, path.states)
    if stay is None or path.t[stay.lowest] != 0 or (stay.heights[stay.apoapses] > WIDEST).any():
        return -1.0
    over = stay.loops(waypoint.last) - waypoint.turns
    # A tour that ends at a shallow dip is frail too, since the corrector may smooth that away.
    shallow = waypoint.last and stay.heights[stay.periapses[-1]] > HIGHEST
    return min(over, 1 - over, SPARE_TURN[0] if shallow else 1.0)

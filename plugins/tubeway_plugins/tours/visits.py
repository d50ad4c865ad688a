"""Visits to a moon: arcs of its three-body problem that pass through its necks.

Periapses of random energy and orientation are flown forward and backward to the edge of the moon's
neighbourhood, and those that pass the right necks with the right loops are kept. So no arc is
wasted on missing the moon. Howell, Davis and Haapala, "Application of Periapse Maps for the Design
of Trajectories Near the Smaller Primary in Multi-Body Regimes", sort periapses in the same way.

A sample is a point of the unit cube in five dimensions: the energy, the argument of periapsis, the
node, the sense of motion and the altitude.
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
from tubeway_plugins.tours.captures import longest_transit, realm_of
from tubeway_plugins.tours.moons import SEARCH_TOLERANCE, VISIT_HILL_RADII, Moon
from tubeway_plugins.tours.stops import HIGHEST_PERIAPSIS
from tubeway_plugins.tours.waypoints import Waypoint

MARGINAL_M_S = 1e4  # added to the cost of a marginal capture: more than any visit costs


@dataclass(frozen=True)
class VisitSettings:
    """The tuning of the sampling of visits."""

    min_capture_samples: int = 3000
    """In one round. Few periapses have the loops that a capture needs."""
    planar_rounds: int = 2
    """The least rounds of sampling for a visit in the moons' plane."""
    inclined_rounds: int = 8
    """The same for an inclined one, where those that return to the plane are rare."""
    max_rounds: int = 30
    """While too few are found. The number that is asked for falls to one by then."""
    log_mutation: tuple[float, float] = -3.0, -1.3
    """The range of the decimal logarithm of a mutation's size. Long captures lie in thin bands."""
    altitudes: int = 24
    """Those that are tried where the altitude is free."""
    min_binding: float = 0.15
    """The least C − 3 of a capture, over that at which its necks close. Below it is a mere flyby.
    """
    prograde_share: float = 0.7
    """Of the periapses, where the inclination is free."""
    max_apoapsis: float = 0.95
    """Of a capture, in Hill radii, so that its loops stay in the Hill sphere."""
    min_loop_margin: float = 0.02
    """The part of a turn by which a capture must exceed its loops, which the corrector may unwind.
    """
    robust_loop_margin: float = 0.1
    """With less a capture is marginal, and ranks below all that are robust."""
    enough_robust: int = 20
    """With so many robust captures the marginal ones are dropped."""
    energy_niches: int = 16
    """Visits compete within these, so that the cheap ones do not crowd out the quick ones."""
    plane_change: float = 0.1
    """The Δv charged for a radian out of the moons' plane, over the moon's speed. It is far below
    1, since flybys and other burns make most of the plane change."""
    inherited_plane_change: float = 0.05
    """The same where the tour can bring the inclination along from its start."""


SETTINGS = VisitSettings()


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
        halves = fly(moon.three_body, self.periapsis.reshape(-1, 1, 6), 0.0, ends, density=density)
        return [
            Leg(moon.three_body, np.append(a.t[:-1], b.t), np.vstack([a.states[:-1], b.states]))
            for a, b in zip(halves[::2], halves[1::2], strict=True)
        ]

    @staticmethod
    def ending(moon: Moon, t: float, state: Array) -> "Visits":
        """The one visit that has been flown already, as its last instant."""
        rotating, zero = moon.rotating(t, state)[None], np.zeros(1)
        return Visits(rotating, zero, rotating, zero, rotating, zero, zero + t)


@dataclass(frozen=True)
class VisitElites(Visits, Elites):
    """Visits with the samples that made them."""


def sample_visits(
    waypoint: Waypoint,
    excess: float,
    count: int,
    rng: np.random.Generator,
    orbit: Leg | None = None,
) -> Visits:
    """About `count` visits. At a terminus v∞ goes up to `excess` times the moon's speed.

    Long captures are rare, and so are inclined visits that end near the moons' plane. So each later
    round draws half of its periapses near the best so far. With `orbit`, the visits start with
    burns on that parking orbit.
    """
    required_loops, inclined = waypoint.required_loops, waypoint.inclined

    def trial(samples: Array) -> VisitElites:
        jacobi = _jacobis(waypoint, samples[:, 0], excess)
        starts = (
            _departure_burns(waypoint, samples, jacobi, orbit)
            if orbit
            else _periapses(waypoint, samples, jacobi)
        )
        kept, more, marginal = _fly_and_filter(
            waypoint, starts, count // 2 if required_loops else len(samples)
        )
        cost = MARGINAL_M_S * marginal + (more.cost_m_s if inclined else rng.random(len(kept)))
        return VisitElites(
            samples[kept],
            cost,
            (SETTINGS.energy_niches * samples[kept, 0]).astype(int),
            **vars(more),
        )

    size = max(SETTINGS.min_capture_samples, 8 * count) if required_loops else count
    keep = (
        count
        if required_loops and not inclined
        else count // SETTINGS.energy_niches // (1 + 3 * inclined) + 1
    )
    min_rounds = SETTINGS.inclined_rounds if inclined else SETTINGS.planar_rounds
    first = trial(rng.random((size, 5)))
    rounds = evolve(trial, first, rng, size=size, fresh=0.5, keep=keep, offspring=_mutate)
    for number, found in enumerate(islice(rounds, SETTINGS.max_rounds), 1):
        enough = (
            len(found) >= count * (1 - number / SETTINGS.max_rounds) ** 3 / (1 + 7 * inclined) / 2
        )
        if number >= min_rounds and enough and len(found):
            robust = found[found.cost < MARGINAL_M_S]
            return Visits.joined(robust if len(robust) >= SETTINGS.enough_robust else found)
    what = f"capture with {required_loops} loops" if required_loops else "way through a neck"
    raise SolverError(
        f"The search found no {what} at {waypoint.moon.name} that keeps its altitude. "
        "Ask for fewer loops, or change the altitude or the inclination."
    )


def _mutate(found: VisitElites, count: int, rng: np.random.Generator) -> Array:
    """Samples near any that worked. One below zero is reflected, to stay at low energy."""
    spread = 10 ** rng.uniform(*SETTINGS.log_mutation, (count, 1)) * rng.normal(size=(count, 5))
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


def _jacobis(waypoint: Waypoint, samples: Array, excess: float) -> Array:
    """Jacobi constants at which the necks are open. Most are barely so, the more for many loops."""
    system, sides = waypoint.moon.system, {waypoint.entry_realm, waypoint.exit_realm} - {0}
    closed = min(float(system.jacobi(system.point("L2" if side > 0 else "L1"))) for side in sides)
    if waypoint.entry_realm and waypoint.exit_realm:
        return closed - (closed - 3) * samples ** min(max(waypoint.required_loops, 1), 3) * (
            1 - SETTINGS.min_binding
        )
    return closed - (closed - 3) * samples**2 - excess**2 * samples**6


def _periapses(waypoint: Waypoint, samples: Array, jacobi: Array) -> Visits:
    """The periapses that points of the unit cube stand for, as visits that have yet to be flown."""
    moon, system = waypoint.moon, waypoint.moon.system
    _, argument, node, sense, height = samples.T
    inclination = np.where(sense < SETTINGS.prograde_share, 0.0, pi)
    if (given := _inclination(waypoint)) is not None:
        inclination[:] = given
    if not waypoint.inclined:
        node = 0 * node

    if place := waypoint.stop and waypoint.stop.periapsis:
        radii_km = np.array([place.radius_km(moon.model)])
    else:
        radii_km = np.geomspace(
            1.02 * waypoint.floor_km, HIGHEST_PERIAPSIS * moon.hill_km, SETTINGS.altitudes
        )
    states = np.empty((len(samples), 6))
    for index, radius in enumerate(radii_km / system.length_km):
        at = (height * len(radii_km)).astype(int) == index
        angles = tau * argument[at], tau * node[at], inclination[at]
        states[at] = periapses(system, moon.center, radius, jacobi[at], *angles)
    zero = np.zeros(len(samples))
    burn_m_s = zero
    if place and place.orbit:  # in the moon's own system, whatever units the orbit is given in
        burn_m_s = np.abs(place.burn_m_s(moon.three_body, 0.0, states))
    return Visits(states, zero, states, zero, states, burn_m_s, zero + np.nan)


def _departure_burns(waypoint: Waypoint, samples: Array, jacobi: Array, orbit: Leg) -> Visits:
    """Burns along the motion, at any time on a flown orbit, that lead to these Jacobi constants."""
    moon, t = waypoint.moon, orbit.t[0] + samples[:, 1] * np.ptp(orbit.t)
    states = moon.rotating(t, states_at(orbit, t))
    speed = norm(states[:, 3:])
    faster = np.sqrt(np.maximum(speed**2 + moon.system.jacobi(states) - jacobi, 0))
    states[:, 3:] *= (faster / speed)[:, None]
    return Visits(states, 0 * t, states, 0 * t, states, moon.speed_m_s * np.abs(faster - speed), t)


def _fly_and_filter(waypoint: Waypoint, starts: Visits, most: int) -> tuple[Array, Visits, Array]:
    """The rows of up to `most` periapses that make the visit, those visits, and the marginal."""
    moon, states = waypoint.moon, starts.periapsis
    kept = np.flatnonzero(np.isfinite(states).all(axis=1))
    times, ends = np.zeros((2, len(states))), np.array([states, states])
    half_loops, tilt = np.zeros((2, len(states)))  # of the plane through the moon, two to a loop
    for half, (sense, side) in enumerate([(-1, waypoint.entry_realm), (1, waypoint.exit_realm)]):
        if side:
            arcs = _to_edge(waypoint, states[kept], sense)
            times[half, kept], ends[half, kept] = arcs.t, arcs.states
            half_loops[kept] += arcs.counts[:, 2:].sum(axis=1)
            tilt[kept] += norm(arcs.states[:, 2::3])
            kept = kept[(arcs.ended == 0) & (realm_of(moon, arcs.states) == side)]

    weight = (
        SETTINGS.inherited_plane_change if waypoint.inherits_inclination else SETTINGS.plane_change
    )
    cost_m_s = starts.cost_m_s + weight * moon.speed_m_s * tilt
    every = replace(
        starts, before=times[0], entry=ends[0], after=times[1], exit=ends[1], cost_m_s=cost_m_s
    )
    margins = np.ones(len(states))
    if waypoint.required_loops:
        kept = kept[half_loops[kept] > 2 * waypoint.required_loops][: 2 * most]
        margins[kept] = [_loop_margin(waypoint, path) for path in every[kept].paths(moon, 3)]
    kept = kept[margins[kept] >= SETTINGS.min_loop_margin][:most]
    return kept, every[kept], margins[kept] < SETTINGS.robust_loop_margin


def _to_edge(waypoint: Waypoint, states: Array, sense: int) -> Arcs:
    """Fly states to the edge of the visit or to the floor, and count a capture's half loops."""
    system, name = waypoint.moon.system, waypoint.moon.name
    events = [
        Event.sphere(name, VISIT_HILL_RADII * system.hill_radius, stop=1, record=False),
        Event.sphere(name, waypoint.floor_km / system.length_km, stop=1, record=False),
        *[Event.plane("x", 1 - system.mu, record=False)] * bool(waypoint.required_loops),
    ]
    longest = sense * (1.5 * tau + pi * max(waypoint.required_loops - 1, 0))
    return propagate(
        waypoint.moon.three_body, states, 0.0, longest, events=events, tolerance=SEARCH_TOLERANCE
    )


def _loop_margin(waypoint: Waypoint, path: Leg) -> float:
    """The part of a turn by which a visit is clear of having one loop fewer or more than asked.

    It is negative if the count is wrong, or if the lowest periapsis is not that at time zero.
    """
    transit = longest_transit(waypoint.moon, path.states)
    if (
        transit is None
        or path.t[transit.lowest] != 0
        or (transit.heights[transit.apoapses] > SETTINGS.max_apoapsis).any()
    ):
        return -1.0
    over = transit.loops(waypoint.last) - waypoint.required_loops
    # A tour that ends at a shallow dip is marginal too, since the corrector may smooth that away.
    shallow = waypoint.last and transit.heights[transit.periapses[-1]] > HIGHEST_PERIAPSIS
    return min(over, 1 - over, SETTINGS.min_loop_margin if shallow else 1.0)

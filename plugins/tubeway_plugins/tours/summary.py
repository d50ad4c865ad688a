"""What happened on a tour: its orbits, its flybys, its time near the planet, and its baseline."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from math import sqrt

import numpy as np

from tubeway import Array, Leg, Table, Trajectory, norm
from tubeway_plugins.phase_space.conics import eccentricity, hohmann_speeds, semi_major_axis
from tubeway_plugins.tours.captures import samples
from tubeway_plugins.tours.moons import CLEAR_HILL_RADII, VISIT_HILL_RADII, Moon, moons_of
from tubeway_plugins.tours.request import Plan, Request

FLYBY_HILL_RADII = 2 * CLEAR_HILL_RADII  # a pass that is nearer may be a gravity assist
LEAST_AXIS_CHANGE = 0.05  # in Hill radii, of the semi-major axis, which makes it one
MOST_REVOLUTIONS = 9  # of the moon, in a resonance that is named
RESONANCE_RESOLUTION = 0.15  # over the Hill radius: that limit for a light moon


def days_of(tour: Trajectory, t: Array) -> Array:
    """The days since the start."""
    return (t - tour.legs[0].t[0]) * tour.model.time_days


def cruise_apses(tour: Trajectory) -> tuple[Array, Array, Array]:
    """The times at which a tour is clear of the moons, and its two apses then, in km."""
    (t, states), moons = samples(tour), moons_of(tour.model)
    clear = np.all([_hill_distances(moon, t, states) > CLEAR_HILL_RADII for moon in moons], axis=0)
    seen, gm = tour.model.relative(moons[0].planet, t, states)[clear], moons[0].system.primary.gm
    axis, e = semi_major_axis(gm, seen), eccentricity(gm, seen)
    return t[clear], axis * (1 - e), axis * (1 + e)


def resonance(moon: Moon, axis_km: float) -> Fraction:
    """The simple ratio nearest to an orbit's revolutions over the moon's."""
    ratio = Fraction((moon.system.length_km / axis_km) ** 1.5)
    return ratio.limit_denominator(
        max(MOST_REVOLUTIONS, round(RESONANCE_RESOLUTION / moon.system.hill_radius))
    )


def flybys(tour: Trajectory, visits: Sequence[Leg]) -> Table:
    """The passes that change the orbit, other than those during the visits."""
    (t, states), (times, low, high) = samples(tour), cruise_apses(tour)
    rows = []
    for moon in moons_of(tour.model) if len(times) else ():
        distances = _hill_distances(moon, t, states)
        near = np.flatnonzero(np.diff(distances < FLYBY_HILL_RADII, prepend=False, append=False))
        for first, end in near.reshape(-1, 2):
            i = first + int(distances[first:end].argmin())
            visit = any(leg.t[0] <= t[end - 1] and t[first] <= leg.t[-1] for leg in visits)
            if visit or (distances[i] < VISIT_HILL_RADII and (first == 0 or end == len(t))):
                continue
            ends = np.searchsorted(times, t[[first, end - 1]]).clip(max=len(times) - 1)
            before, after = (low + high)[ends] / 2
            if abs(after - before) > LEAST_AXIS_CHANGE * moon.hill_km:
                ratio = resonance(moon, after)
                altitude_km = distances[i] * moon.hill_km - moon.system.secondary.radius_km
                name = f"{ratio.numerator}:{ratio.denominator}"
                orbit = low[ends[1]], high[ends[1]]
                gm, seen = moon.system.secondary.gm, tour.model.relative(moon.name, t[i], states[i])
                c3 = -gm / semi_major_axis(gm, seen)
                rows.append((days_of(tour, t[i]), moon.name, altitude_km, *orbit, name, c3))
    names = "days", "moon", "altitude_km", "periapsis_km", "apoapsis_km", "resonance", "c3_km2_s2"
    return Table({name: np.array([row[k] for row in sorted(rows)]) for k, name in enumerate(names)})


def days_within(tour: Trajectory, radius_km: float) -> Array:
    """The days spent within a distance of the planet, up to each of the tour's `samples`."""
    t, states = samples(tour)
    depth = radius_km - norm(tour.model.relative(moons_of(tour.model)[0].planet, t, states)[:, :3])
    ends = np.array([depth[:-1], depth[1:]])
    share = np.maximum(ends, 0).sum(axis=0) / np.abs(ends).sum(axis=0)
    return np.append(0.0, np.cumsum(share * np.diff(days_of(tour, t))))


def merit_m_s(request: Request, tour: Trajectory) -> float:
    """The objective: the Δv, plus the penalty for the time within the radiation radius."""
    rate = request.dose_m_s_per_day
    return tour.dv_m_s + (rate and rate * float(days_within(tour, request.radiation_km)[-1]))


def patched_conic_m_s(request: Request, plan: Plan) -> float:
    """Hohmann ellipses between the stops, with a burn at each one's lowest periapsis.

    The burn joins the hyperbola to a stop's orbit, or to the capture that the tour flies.
    """
    model, tour, lowest = request.model, plan.tour, []
    for number, stop in enumerate(request.stops):
        if capture := plan.captures.get(number):
            leg, i = capture.path, capture.transit.lowest
        elif number in plan.stays:
            leg, i = plan.stays[number], 0
        else:
            leg, i = (tour.legs[-1], -1) if number else (tour.legs[0], 0)
        r, v = np.split(model.relative(stop.body, leg.t[i], leg.states[i]), 2)
        burn = stop.terminus.burn_m_s(model, leg.t[i], leg.states[i]) if stop.terminus else 0.0
        lowest.append((Moon(model, stop.body).system, float(norm(r)), float(norm(v) - burn / 1e3)))

    total = 0.0
    for pair in pairwise(lowest):
        gm = pair[0][0].primary.gm
        speeds = hohmann_speeds(gm, *(system.length_km for system, _, _ in pair))
        for (system, radius_km, own), speed in zip(pair, speeds, strict=True):
            excess = speed - sqrt(gm / system.length_km)
            total += abs(sqrt(excess**2 + 2 * system.secondary.gm / radius_km) - own)
    return 1e3 * total


def _hill_distances(moon: Moon, t: Array, states: Array) -> Array:
    return norm(moon.model.relative(moon.name, t, states)[:, :3]) / moon.hill_km

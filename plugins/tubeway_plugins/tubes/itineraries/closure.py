"""The periodic orbit of an itinerary: a fixed point of the map that once round it makes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from tubeway import Array, Leg, SolverError, nodes_along, norm
from tubeway_plugins.phase_space.periodic.closing import as_orbit
from tubeway_plugins.phase_space.periodic.corrector import correct
from tubeway_plugins.phase_space.periodic.cycle import Cycle
from tubeway_plugins.tubes.itineraries.regions import Entry
from tubeway_plugins.tubes.itineraries.route import Route

GUESSES, ITERATIONS = 80, 40  # of Newton's method
NEAR, FIXED, NUDGE = 0.03, 1e-7, 1e-9  # of the entry's extent: a near return, a true one, a step


def nearness(route: Route, entry: Entry, points: Array) -> Array:
    """`Route.scores`, and up to 1 more for an orbit that comes back near its start."""
    scores = route.scores(entry.states(points))
    back = scores == len(route.stays)
    gaps = norm(_gaps(route, entry, points[back] / entry.extent))
    scores[back] += np.nan_to_num(NEAR / np.maximum(gaps, NEAR))
    return scores


def _gaps(route: Route, entry: Entry, scaled: Array) -> Array:
    """From points to their returns, in units of the entry's extent. NaN if they leave the route."""
    found = np.full(scaled.shape, np.nan)
    *_, last = replace(route, stays=route.stays[1:]).flown(entry.states(scaled * entry.extent))
    back = last.progress == 1
    found[last.orbits[back]] = last.ends[back][:, [1, 4]] / entry.extent
    return found - scaled


def closed_orbit(route: Route, entry: Entry, points: Array) -> tuple[Leg, float]:
    """One period of the shortest orbit found, and its stability index.

    `points` keep to the route, and the quickest come first.
    """
    loop, extent = replace(route, stays=route.stays[1:]), entry.extent
    gaps, scaled = partial(_gaps, route, entry), points / extent
    nearest = np.argsort(norm(gaps(scaled)))[:GUESSES]
    quick = np.arange(len(points) // 4 + 1)[:: 1 + len(points) // (4 * GUESSES)]
    many = slice(None, None, 1 + len(points) // (8 * GUESSES))
    for guesses in np.union1d(nearest, quick), many:
        fixed, least = _fixed_points(gaps, scaled[guesses])
        if len(fixed):
            break
    legs = [loop.leg(state) for state in entry.states(fixed * extent)]
    for leg in sorted(legs, key=lambda leg: leg.t[-1]):
        nodes = nodes_along([leg], stride=2.5)[:-1]
        unknowns = np.append([node.state for node in nodes], leg.t[-1])
        phases = np.array([node.t for node in nodes]) / leg.t[-1]
        guess = Cycle(route.model, phases, unknowns, 0 * unknowns)
        if cycle := correct(guess, guess.gradients[0]):
            orbit = as_orbit(cycle)
            visited, wanted = route.gates.along(orbit.path), [stay.realm for stay in loop.stays]
            visited = visited[:-1] if visited[0] == visited[-1] else visited
            if any(visited[k:] + visited[:k] == wanted for k in range(len(visited))):
                return orbit.path, orbit.stability
    raise SolverError(
        f"Orbits with this itinerary were found, but none could be closed: the best misses its "
        f"start by {least:.2g} of the tube's width. Try another seed, or other revolutions."
    )


def _fixed_points(gaps: Callable[[Array], Array], points: Array) -> tuple[Array, float]:
    """Newton's method from many points at once, and the least gap that it saw.

    Each lies in a thin, curved strip. The step across the strip is taken whole, and the step along
    it is kept within a radius that shrinks whenever the point falls out.
    """
    values, radius = gaps(points), np.full(len(points), 0.02)
    fixed, least = np.empty((0, 2)), np.inf
    for _ in range(ITERATIONS):
        nudged = gaps((points[:, None] + NUDGE * np.eye(2)).reshape(-1, 2)).reshape(-1, 2, 2)
        slopes = (nudged - values[:, None]).transpose(0, 2, 1) / NUDGE
        least, done = min(least, np.nanmin(norm(values))), norm(values) < FIXED
        fixed = np.vstack([fixed, points[done]])
        going = ~done & (radius > 1e-6) & np.isfinite(slopes).all(axis=(1, 2))
        points, values, radius = points[going], values[going], radius[going]
        if not len(points):
            break
        left, stretches, right = np.linalg.svd(slopes[going])
        steps = (values[:, None] @ left)[:, 0] / stretches
        steps[:, 1] = np.clip(steps[:, 1], -radius, radius)
        steps[:, 0] *= np.minimum(1, 1e3 * radius)
        trials = points - (steps[:, None] @ right)[:, 0]
        kept = np.isfinite(found := gaps(trials)).all(axis=1)
        points[kept], values[kept] = trials[kept], found[kept]
        radius = np.where(kept, np.minimum(1.5 * radius, 0.1), radius / 4)
    return fixed, float(least)

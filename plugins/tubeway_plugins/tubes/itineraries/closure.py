"""The periodic orbit of an itinerary: a fixed point of its return map.

Newton's method finds fixed points on the section from many samples at once. The shortest is then
closed by the corrector of periodic orbits.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from tubeway import Array, Leg, SolverError, nodes_along, norm
from tubeway_plugins.phase_space.newton import Linearisation, NewtonSettings, newton
from tubeway_plugins.phase_space.periodic.conversion import as_orbit
from tubeway_plugins.phase_space.periodic.corrector import correct
from tubeway_plugins.phase_space.periodic.cycle import Cycle
from tubeway_plugins.tubes.itineraries.regions import Entry
from tubeway_plugins.tubes.itineraries.route import Route

GUESSES = 80  # of Newton's method, of each kind: the nearest returns, and the quickest
NEAR = 0.03  # of the entry's extent: a return this near earns the full score
NEWTON = NewtonSettings(  # lengths are shares of the entry's extent
    tolerance=1e-7,  # near enough for the corrector of periodic orbits
    max_iterations=40,
    difference_step=1e-9,  # short enough to stay within a thin strip
    initial_radius=0.02,
    max_radius=0.1,
    min_radius=1e-6,
)


def closure_scores(route: Route, entry: Entry, points: Array) -> Array:
    """`Route.scores`, and up to 1 more for an orbit that comes back near its start."""
    scores = route.scores(entry.states(points))
    back = scores == len(route.stays)
    gaps = norm(_return_gaps(route, entry, points[back] / entry.extent))
    scores[back] += np.nan_to_num(NEAR / np.maximum(gaps, NEAR))
    return scores


def _return_gaps(route: Route, entry: Entry, scaled: Array) -> Array:
    """From points to their returns, in units of the entry's extent. NaN if they leave the route."""
    found = np.full(scaled.shape, np.nan)
    *_, last = replace(route, stays=route.stays[1:]).fly_stays(entry.states(scaled * entry.extent))
    back = last.progress == 1
    found[last.orbits[back]] = last.ends[back][:, [1, 4]] / entry.extent
    return found - scaled


def closed_orbit(route: Route, entry: Entry, points: Array) -> tuple[Leg, float]:
    """One period of the shortest orbit found, and its stability index.

    `points` keep to the route, and the quickest come first.
    """
    loop, extent = replace(route, stays=route.stays[1:]), entry.extent
    gaps, scaled = partial(_return_gaps, route, entry), points / extent
    nearest = np.argsort(norm(gaps(scaled)))[:GUESSES]
    quick = np.arange(len(points) // 4 + 1)[:: 1 + len(points) // (4 * GUESSES)]
    many = slice(None, None, 1 + len(points) // (8 * GUESSES))
    for guesses in np.union1d(nearest, quick), many:
        roots = newton(gaps, scaled[guesses], NEWTON, _step_in_strip)
        if len(fixed := roots.points[roots.errors <= NEWTON.tolerance]):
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
        f"start by {roots.errors.min():.2g} of the tube's width. "
        "Try another seed, or other revolutions."
    )


def _step_in_strip(at: Linearisation) -> Array:
    """The points after a Newton step, each within the thin, curved strip that keeps to the route.

    The Jacobian's singular vectors point across the strip and along it. The step along it is cut to
    the trust radius. The step across it is taken whole, unless that radius has all but collapsed.
    """
    trials, known = np.full(at.points.shape, np.nan), np.isfinite(at.jacobians).all(axis=(1, 2))
    left, stretches, right = np.linalg.svd(at.jacobians[known])
    steps, radii = (at.residuals[known, None] @ left)[:, 0] / stretches, at.radii[known]
    steps[:, 1] = np.clip(steps[:, 1], -radii, radii)
    steps[:, 0] *= np.minimum(1, 1e3 * radii)
    trials[known] = at.points[known] - (steps[:, None] @ right)[:, 0]
    return trials

"""Ballistic transfers at the Jacobi constant of a terminus's orbit, by resonant passes of the moon.

The transfer has the energy of that orbit from the start, so it burns only at the other terminus.
Arcs fly forward from all round the start and backward from all round the end. On the Poincaré
section of periapses about the planet each set is a folded curve, and where the two cross lies a
transfer. It is the problem of Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body
Problem and Space Mission Design", §10.4.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.spatial import KDTree

from tubeway import (
    Array,
    Event,
    JacobiOrbit,
    Model,
    Node,
    Solution,
    SolverError,
    Terminus,
    fly,
    nodes_along,
    norm,
    propagate,
    shoot,
)


@dataclass(frozen=True)
class CrossingSettings:
    """How the two curves on the section are sampled and crossed."""

    arcs: int = 3000
    """From each terminus. With so many, a year's curves have dozens of near crossings."""
    gap: float = 5e-4
    """On the section, in the system's lengths. The arcs' own sensitivity closes such a gap."""
    hill_radii: float = 2.0
    """Nearer the moon a periapsis about the planet is not counted, since the moon shapes it."""
    attempts: int = 10
    """The crossings that are corrected before the method gives up."""
    tolerance: float = 1e-11
    """Of the arcs, whose dozens of passes of the moon magnify every error."""


SETTINGS = CrossingSettings()


def at_one_energy(
    model: Model, start: Terminus, end: Terminus, limit: float, floors_km: Mapping[str, float]
) -> Solution | None:
    """The quickest such transfer that is found, in the planar CR3BP, or None.

    `floors_km` are the least altitudes. Both termini need orbits, one of them given by its energy.
    """
    places = start, end
    given = [isinstance(place.orbit, JacobiOrbit) for place in places]
    tilted = any(place.inclination or place.flight_path_angle for place in places)
    if not model.is_cr3bp or sum(given) != 1 or tilted or not (start.orbit and end.orbit):
        return None
    own = places[given.index(True)]
    state = _ring(model, own, None)[:1]
    state[:, 3:] *= 1 - own.burn_m_s(model, 0.0, state) / model.speed_m_s / norm(state[:, 3:])
    jacobi = float(model.jacobi_constant(state)[0])
    first, last = (place.replace(orbit=None) if place is own else place for place in places)
    for nodes in islice(_crossings(model, places, jacobi, limit, floors_km), SETTINGS.attempts):
        with suppress(SolverError):
            found = shoot(
                model,
                nodes,
                start=first,
                end=last,
                jacobi=(jacobi, jacobi),
                max_duration=limit,
                min_altitude_km=floors_km,
                rounds=0,
            )
            path = replace(found.trajectory, start=start, end=end)
            return replace(found, trajectory=path, cost_m_s=path.dv_m_s)
    return None


def _ring(model: Model, place: Terminus, jacobi: float | None) -> Array:
    """Prograde periapses all round a terminus, at a Jacobi constant or else at a great speed."""
    angle = np.linspace(0, 2 * np.pi, SETTINGS.arcs, endpoint=False)
    out = np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    states = model.state_of(place.body, 0 * angle)
    states[:, :3] += out * place.radius_km(model) / model.length_km
    squared = np.maximum(model.jacobi_constant(states) - (jacobi or 0.0), 0)
    states[:, 3:] = np.sqrt(squared)[:, None] * np.cross([0, 0, 1], out)
    return states


def _crossings(
    model: Model,
    places: tuple[Terminus, Terminus],
    jacobi: float,
    limit: float,
    floors_km: Mapping[str, float],
) -> Iterator[list[Node]]:
    """Guesses that are joined where the two curves nearly cross, the quickest first."""
    system = model.system
    assert system
    events = [Event.periapsis(system.primary.name)]
    for name, body in model.masses.items():
        own_km = [0.999 * place.radius_km(model) for place in places if place.body == name]
        lowest_km = min([body.radius_km + floors_km.get(name, 0.0), *own_km])
        events += [Event.sphere(name, lowest_km / model.length_km, stop=1)] * (lowest_km > 0)
    cuts = []
    for place, way in zip(places, (1, -1), strict=True):
        ring = _ring(model, place, jacobi)
        arcs = propagate(
            model, ring, 0.0, way * limit / 2, events=events, tolerance=SETTINGS.tolerance
        )
        arc, t, states = arcs.hits[0]
        kept = norm(states[:, :2] - [1 - system.mu, 0]) > SETTINGS.hill_radii * system.hill_radius
        cuts.append((ring[arc[kept]], t[kept], states[kept, :2]))
    (starts, out, here), (ends, back, there) = cuts
    if not (len(here) and len(there)):
        return
    pairs = KDTree(here).query_ball_tree(KDTree(there), SETTINGS.gap)
    near = [(out[i] - back[j], i, j) for i, own in enumerate(pairs) for j in own]
    for duration, i, j in sorted(near):
        legs = (
            *fly(model, starts[i], 0.0, out[i], events=events, tolerance=SETTINGS.tolerance),
            *fly(model, ends[j], duration, out[i], events=events, tolerance=SETTINGS.tolerance),
        )
        yield [replace(node, burn=False) for node in nodes_along(legs)]

"""The first guess for multiple shooting: a route's nodes, and the constraints of its captures."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from math import cos, inf, pi, sin

import numpy as np

from tubeway import Array, Condition, Leg, Node, Span, fly, nodes_along, norm, propagate, unit
from tubeway_plugins.tours.captures import longest_transit
from tubeway_plugins.tours.ellipses import state_at_apse
from tubeway_plugins.tours.moons import VISIT_HILL_RADII, Moon, rotate
from tubeway_plugins.tours.patched_map import PatchedMap, half_period
from tubeway_plugins.tours.search import Path
from tubeway_plugins.tours.visits import SETTINGS as VISITS
from tubeway_plugins.tours.visits import Visits
from tubeway_plugins.tours.waypoints import Waypoint


@dataclass(frozen=True)
class GuessSettings:
    """The spacing of the nodes, and the constraints that keep a capture in the Hill sphere."""

    stride: float = 2.0
    """The radians of motion between nodes: about three to a revolution, each a place for a burn."""
    constrained_apoapsis: float = 0.6
    """In Hill radii. A higher apoapsis of a capture gets a constraint, and a lower needs none."""
    max_apoapsis: float = 0.97
    """That constraint's bound, just above the highest apoapsis that is sampled."""


SETTINGS = GuessSettings()


def capture_span(waypoint: Waypoint) -> Span:
    """The coast through a stop's capture."""
    return Span(f"the capture at stops.{waypoint.number}", coast=True)


def visit_nodes(waypoint: Waypoint, visit: Visits, periapsis_t: float) -> list[Node]:
    """The nodes of a visit whose lowest periapsis is at the model's time `periapsis_t`."""
    moon, path = waypoint.moon, visit.paths(waypoint.moon)[0]
    marks: dict[int, tuple[Condition, ...]] = {0: (), len(path.t) - 1: ()}
    if waypoint.entry_realm and waypoint.exit_realm:
        marks = {
            0: _edge_conditions(moon, waypoint.entry_realm),
            len(path.t) - 1: _edge_conditions(moon, waypoint.exit_realm),
        }
    if waypoint.required_loops:
        transit = longest_transit(moon, path.states)
        assert transit
        apse = _relative_condition(
            moon, "an apse of a capture", lambda t, r, v: np.vecdot(unit(r), unit(v))
        )
        inside = _relative_condition(
            moon,
            "the Hill sphere",
            lambda t, r, v: norm(r) / moon.hill_km,
            -inf,
            SETTINGS.max_apoapsis,
        )
        marks |= {
            i: (apse, inside)
            for i in transit.apoapses
            if transit.heights[i] > SETTINGS.constrained_apoapsis
        }
        marks[transit.lowest] = (apse, *_periapsis_conditions(waypoint))

    t, nodes = periapsis_t + path.t / moon.rate, []
    states = moon.from_rotating(t, path.states)
    for first, last in pairwise(sorted(marks)):
        part = Leg(moon.model, t[first : last + 1], states[first : last + 1])
        head, *rest, end = nodes_along([part], stride=SETTINGS.stride)
        nodes += [replace(head, conditions=marks[first]), *rest]
    nodes.append(replace(end, conditions=marks[last]))
    return capture_span(waypoint).over(nodes) if waypoint.required_loops else nodes


def cruise_nodes(
    leg_map: PatchedMap, forward: Path, backward: Path, end: float, leaving: Node, arriving: Node
) -> list[Node]:
    """The nodes between the end of one visit and the start of the next, which ends at `end`.

    Each half revolution is flown in the model from whichever of its apses is farther from the
    moons, where the map's ellipse is nearest to the truth.
    """
    moons = [perturber.moon for perturber in leg_map.moons]
    model, ahead, behind = (
        moons[0].model,
        _apses(leg_map, forward, forward.start_time, 1),
        _apses(leg_map, backward, end, -1),
    )
    shared = np.stack([ahead[-1, 0], behind[0, 1]])[None]
    t, *elements = np.moveaxis(np.concatenate([ahead[:-1], shared, behind[1:]]), -1, 0)
    seen = _tilt_to_moon_planes(moons, t, state_at_apse(moons[0].system.primary.gm, *elements))
    states = model.absolute(moons[0].planet, t, seen)
    clearance = np.min(
        [norm(seen[..., :3] - m.state(t)[..., :3]) / m.hill_km for m in moons], axis=0
    )

    cuts = np.r_[t[0, 0], (t[:-1, 1] + t[1:, 0]) / 2, t[-1, 1]]
    cuts = np.maximum.accumulate(cuts.clip(leaving.t, arriving.t))
    rows, seed = np.arange(len(t)), clearance.argmax(axis=1)
    starts = propagate(model, states[rows, seed], t[rows, seed], cuts[rows + seed]).states
    legs = fly(
        model,
        [leaving.state, *starts, arriving.state],
        [leaving.t, *cuts[rows + seed], arriving.t],
        [cuts[0], *cuts[rows + 1 - seed], cuts[-1]],
        density=3,
    )
    return nodes_along([leg for leg in legs if len(leg.t) > 1], stride=SETTINGS.stride)[1:-1]


def _apses(leg_map: PatchedMap, path: Path, start_time: float, sense: int) -> Array:
    """For both ends of each half revolution, in forward time: its time, apses and longitude."""
    moon, ellipses = leg_map.moons[sense < 0].moon, path.ellipses
    this_apse, next_apse = np.exp(np.array([ellipses.this_apse, ellipses.next_apse], float))
    t = start_time + sense * leg_map.time * ellipses.t.astype(float)
    longitude = moon.longitude(t) + sense * ellipses.origin_angle
    later = t + sense * leg_map.time * half_period(this_apse, next_apse)
    this_apse, next_apse = leg_map.length_km * this_apse, leg_map.length_km * next_apse
    ends = np.array(
        [[t, this_apse, next_apse, longitude], [later, next_apse, this_apse, longitude + pi]]
    )
    return ends.transpose(2, 0, 1)[::sense, ::sense]


def _tilt_to_moon_planes(moons: list[Moon], t: Array, flat: Array) -> Array:
    """Planar states as inertial ones, in a plane that turns from the first moon's to the second's.

    It turns in step with the share of the perturbations that the second moon has given.
    """
    plane = moons[0].plane
    seen = rotate(flat, plane)
    perturbations = [
        (m.hill_km / norm(seen[..., :3] - m.state(t)[..., :3])).ravel() ** 3 for m in moons
    ]
    to_come, so_far = np.cumsum(perturbations[0][::-1])[::-1], np.cumsum(perturbations[1])
    share = (so_far / (so_far + to_come)).reshape(*t.shape, 1)
    pole = (1 - share) * moons[0].axes(t)[..., 2, :] + share * moons[1].axes(t)[..., 2, :]
    return rotate(seen, np.eye(3) - pole[..., :, None] * pole[..., None, :])


def _relative_condition(
    moon: Moon, name: str, function: Callable[..., Array], lower: float = 0.0, upper: float = 0.0
) -> Condition:
    """A condition on the time and the inertial position and velocity about a moon."""

    def relative(t: Array, states: Array, extras: Array) -> Array:
        seen = moon.model.relative(moon.name, t, states)
        return function(t, seen[:, :3], seen[:, 3:])

    return Condition(f"{name} at {moon.name}", relative, lower=lower, upper=upper)


def _periapsis_conditions(waypoint: Waypoint) -> list[Condition]:
    """The energy, altitude and inclination that a capture must have at its lowest periapsis."""
    moon, system, stop = waypoint.moon, waypoint.moon.system, waypoint.stop
    assert stop
    neck_closure = float(system.jacobi(system.point("L2"))) - 3

    def binding(t: Array, states: Array, extras: Array) -> Array:
        return (system.jacobi(moon.rotating(t, states)) - 3) / neck_closure / 10

    def inclination_error(t: Array, r: Array, v: Array) -> Array:
        return np.vecdot(unit(np.cross(r, v)), moon.model.pole(moon.name, t)) - cos(inclination)

    place = stop.periapsis
    radius_km = place.radius_km(moon.model) if place else waypoint.floor_km * (1 + 1e-6)
    asked = [
        Condition(
            f"the energy of a capture at {moon.name}",
            binding,
            lower=VISITS.min_binding / 10,
            upper=inf,
        ),
        _relative_condition(
            moon,
            "the altitude",
            lambda t, r, v: np.log(norm(r) / radius_km),
            0,
            0 if place else inf,
        ),
    ]
    if stop.inclination and sin(inclination := stop.inclination.value) > 1e-9:
        asked.append(_relative_condition(moon, "the inclination", inclination_error))
    return asked


def _edge_conditions(moon: Moon, side: int) -> tuple[Condition, ...]:
    """On the edge of a visit, and at least half a Hill radius into the realm on one `side`."""

    def edge(t: Array, states: Array, extras: Array) -> Array:
        seen, moon_position = moon.model.relative(moon.name, t, states)[:, :3], moon.state(t)[:, :3]
        beyond = side * (norm(moon_position + seen) - norm(moon_position))
        return np.column_stack([norm(seen), beyond]) / moon.hill_km / VISIT_HILL_RADII

    name = f"the way {'outside' if side > 0 else 'inside'} {moon.name}'s orbit"
    return (Condition(name, edge, lower=(1.0, 0.5 / VISIT_HILL_RADII), upper=(1.0, inf)),)

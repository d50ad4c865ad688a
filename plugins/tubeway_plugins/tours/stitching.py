"""From a route to the corrector's nodes, with the conditions that keep each capture real."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from math import cos, inf, pi, sin

import numpy as np

from tubeway import Array, Condition, Leg, Node, Span, fly, nodes_along, norm, propagate, unit
from tubeway_plugins.tours.captures import stay_of
from tubeway_plugins.tours.crossing import Crossing, half_period
from tubeway_plugins.tours.ellipses import state_at_apse
from tubeway_plugins.tours.moons import EDGE, Moon, turned
from tubeway_plugins.tours.search import Path
from tubeway_plugins.tours.visits import LOOSEST, Visits
from tubeway_plugins.tours.waypoints import Waypoint

STRIDE = 2.0  # radians of motion between nodes
WIDE = 0.6  # Hill radii; a loop that is wider is kept from leaving the Hill sphere
HELD_WITHIN = 0.97  # Hill radii: the bound on such a loop's apoapsis


def capture_span(waypoint: Waypoint) -> Span:
    """The coast through a stop's capture."""
    return Span(f"the capture at stops.{waypoint.number}", coast=True)


def visit_nodes(waypoint: Waypoint, visit: Visits, periapsis_t: float) -> list[Node]:
    """A visit whose lowest periapsis falls at a time of the model."""
    moon, path = waypoint.moon, visit.paths(waypoint.moon)[0]
    marks: dict[int, tuple[Condition, ...]] = {0: (), len(path.t) - 1: ()}
    if waypoint.came and waypoint.goes:
        marks = {0: _edge(moon, waypoint.came), len(path.t) - 1: _edge(moon, waypoint.goes)}
    if waypoint.turns:
        stay = stay_of(moon, path.states)
        assert stay
        apse = _about(moon, "an apse of a capture", lambda t, r, v: np.vecdot(unit(r), unit(v)))
        inside = _about(
            moon, "the Hill sphere", lambda t, r, v: norm(r) / moon.hill_km, -inf, HELD_WITHIN
        )
        marks |= {i: (apse, inside) for i in stay.apoapses if stay.heights[i] > WIDE}
        marks[stay.lowest] = (apse, *_lowest(waypoint))

    t, nodes = periapsis_t + path.t / moon.rate, []
    states = moon.placed(t, path.states)
    for first, last in pairwise(sorted(marks)):
        part = Leg(moon.model, t[first : last + 1], states[first : last + 1])
        head, *rest, end = nodes_along([part], stride=STRIDE)
        nodes += [replace(head, conditions=marks[first]), *rest]
    nodes.append(replace(end, conditions=marks[last]))
    return capture_span(waypoint).over(nodes) if waypoint.turns else nodes


def cruise_nodes(
    crossing: Crossing, forward: Path, backward: Path, end: float, leaving: Node, arriving: Node
) -> list[Node]:
    """The nodes between the end of one visit and the start of the next, which ends at `end`.

    Each half revolution is flown in the model from whichever of its apses is farther from the
    moons, where the map's ellipse is nearest to the truth.
    """
    moons = [perturber.moon for perturber in crossing.moons]
    model, ahead, behind = (
        moons[0].model,
        _apses(crossing, forward, forward.zero, 1),
        _apses(crossing, backward, end, -1),
    )
    shared = np.stack([ahead[-1, 0], behind[0, 1]])[None]
    t, *elements = np.moveaxis(np.concatenate([ahead[:-1], shared, behind[1:]]), -1, 0)
    seen = _in_their_planes(moons, t, state_at_apse(moons[0].system.primary.gm, *elements))
    states = model.absolute(moons[0].planet, t, seen)
    clearance = np.min([norm(seen[..., :3] - m.arm(t)[..., :3]) / m.hill_km for m in moons], axis=0)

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
    return nodes_along([leg for leg in legs if len(leg.t) > 1], stride=STRIDE)[1:-1]


def _apses(crossing: Crossing, path: Path, zero: float, sense: int) -> Array:
    """For both ends of each half revolution, in forward time: its time, apses and longitude."""
    moon, ellipses = crossing.moons[sense < 0].moon, path.ellipses
    here, opposite = np.exp(np.array([ellipses.here, ellipses.opposite], float))
    t = zero + sense * crossing.time * ellipses.t.astype(float)
    longitude = moon.longitude(t) + sense * ellipses.from_origin
    later = t + sense * crossing.time * half_period(here, opposite)
    here, opposite = crossing.length_km * here, crossing.length_km * opposite
    ends = np.array([[t, here, opposite, longitude], [later, opposite, here, longitude + pi]])
    return ends.transpose(2, 0, 1)[::sense, ::sense]


def _in_their_planes(moons: list[Moon], t: Array, flat: Array) -> Array:
    """Inertial states whose plane turns from the first moon's to the second's as their pulls do."""
    plane = moons[0].plane
    seen = turned(flat, plane)
    pulls = [(m.hill_km / norm(seen[..., :3] - m.arm(t)[..., :3])).ravel() ** 3 for m in moons]
    to_come, so_far = np.cumsum(pulls[0][::-1])[::-1], np.cumsum(pulls[1])
    share = (so_far / (so_far + to_come)).reshape(*t.shape, 1)
    pole = (1 - share) * moons[0].axes(t)[..., 2, :] + share * moons[1].axes(t)[..., 2, :]
    return turned(seen, np.eye(3) - pole[..., :, None] * pole[..., None, :])


def _about(
    moon: Moon, name: str, function: Callable[..., Array], lower: float = 0.0, upper: float = 0.0
) -> Condition:
    """A condition on the time and the inertial position and velocity about a moon."""

    def relative(t: Array, states: Array, extras: Array) -> Array:
        seen = moon.model.relative(moon.name, t, states)
        return function(t, seen[:, :3], seen[:, 3:])

    return Condition(f"{name} at {moon.name}", relative, lower=lower, upper=upper)


def _lowest(waypoint: Waypoint) -> list[Condition]:
    """What a capture asks of its lowest periapsis."""
    moon, system, stop = waypoint.moon, waypoint.moon.system, waypoint.stop
    assert stop
    closed = float(system.jacobi(system.point("L2"))) - 3

    def bound(t: Array, states: Array, extras: Array) -> Array:
        return (system.jacobi(moon.rotating(t, states)) - 3) / closed / 10

    def tilt(t: Array, r: Array, v: Array) -> Array:
        return np.vecdot(unit(np.cross(r, v)), moon.model.pole(moon.name, t)) - cos(inclination)

    place = stop.periapsis
    radius_km = place.radius_km(moon.model) if place else waypoint.floor_km * (1 + 1e-6)
    asked = [
        Condition(f"the energy of a capture at {moon.name}", bound, lower=LOOSEST / 10, upper=inf),
        _about(
            moon,
            "the altitude",
            lambda t, r, v: np.log(norm(r) / radius_km),
            0,
            0 if place else inf,
        ),
    ]
    if stop.inclination and sin(inclination := stop.inclination.value) > 1e-9:
        asked.append(_about(moon, "the inclination", tilt))
    return asked


def _edge(moon: Moon, side: int) -> tuple[Condition, ...]:
    """Three Hill radii from a moon, and at least half of one outside its orbit or inside."""

    def edge(t: Array, states: Array, extras: Array) -> Array:
        seen, arm = moon.model.relative(moon.name, t, states)[:, :3], moon.arm(t)[:, :3]
        beyond = side * (norm(arm + seen) - norm(arm))
        return np.column_stack([norm(seen), beyond]) / moon.hill_km / EDGE

    name = f"the way {'outside' if side > 0 else 'inside'} {moon.name}'s orbit"
    return (Condition(name, edge, lower=(1.0, 0.5 / EDGE), upper=(1.0, inf)),)

"""The conditions that termini and the bodies' surfaces put on nodes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import cos, inf, log, pi, sin, tau

import numpy as np

from tubeway.errors import InputError
from tubeway.numerics.shooting.blocks import BodyRelative
from tubeway.numerics.shooting.nodes import Condition, Node
from tubeway.space.arrays import Array, norm, unit
from tubeway.space.ascent import Ascent
from tubeway.space.model import Model
from tubeway.space.terminus import Terminus

LOWEST_SUN = sin(pi / 180)  # a degree above the horizon is safely daylight


class Guard(Condition):
    """A condition that only keeps a pass above a body. `remesh` places the guards afresh."""


@dataclass(frozen=True, eq=False)
class TerminusBurn:
    """The burn from or to a terminus's orbit, in m/s, as a condition's function."""

    model: Model
    place: Terminus

    def __call__(self, t: Array, states: Array, extras: Array) -> Array:
        return self.place.burn_m_s(self.model, t, states)

    def share(self, t: Array, states: Array, extras: Array) -> Array:
        """The burn at an apse over the speed. Unlike the burn itself it is smooth through zero."""
        model, relative = self.model, self.model.relative(self.place.body, t, states)
        up = unit(relative[:, :3])
        relative[:, 3:] -= up * np.vecdot(up, relative[:, 3:])[:, None]
        level = model.absolute(self.place.body, t, relative)
        return self.place.burn_m_s(model, t, level) / (1e3 * norm(relative[:, 3:]))

    def on_orbit(self, t: Array, states: Array) -> Array:
        """The states at the same places with the speed of the orbit."""
        relative = self.model.relative(self.place.body, t, states)
        relative[:, 3:] *= 1 - self.share(t, states, t)[:, None]
        return self.model.absolute(self.place.body, t, relative)


def above(model: Model, body: str, radius_km: float) -> Condition:
    """No nearer to a body's centre than `radius_km`."""
    height = BodyRelative(model, body, lambda t, r, v: norm(r) / radius_km - 1)
    return Guard(f"the least altitude at {body}", height, lower=0.0)


def apse(model: Model, body: str) -> Condition:
    """At a periapsis or an apoapsis: the sine of the flight-path angle is zero."""
    sine = BodyRelative(model, body, lambda t, r, v: np.vecdot(unit(r), unit(v)))
    return Guard(f"a periapsis at {body}", sine)


def without_guards(node: Node) -> Node:
    """A node without its guards."""
    if not node.conditions:
        return node
    kept = tuple(c for c in node.conditions if not isinstance(c, Guard))
    return node if kept == node.conditions else replace(node, conditions=kept)


def at_terminus(
    model: Model, place: Terminus, node: Node, jacobi: float | None, paid: bool
) -> Iterator[Condition]:
    """What a terminus asks of its node. `jacobi` replaces the node's own as the one to keep."""
    yield from terminus_conditions(model, place, place, paid)
    if place.site:
        yield from_launch_site(Ascent(model, place.body, place.site, place.radius_km(model)), node)
    if not (place.orbit or place.flight_path_angle or place.c3):
        kept = place.jacobi(model, node.t, node.state) if jacobi is None else jacobi
        velocity = place._rotating(model, node.t, node.state)[3:]
        yield Condition(
            f"the Jacobi constant at {place.body}",
            lambda t, s, _: (place.jacobi(model, t, s) - kept) / (velocity @ velocity),
        )


def from_launch_site(ascent: Ascent, node: Node) -> Condition:
    """To be reached from a launch site, after a coast that is an unknown of its own."""
    (lower, upper), coast = ascent.bounds, ascent.coast(node.t, node.state)
    return Condition("the launch site", ascent.misses, lower=lower, upper=upper, extras=(coast,))


def terminus_conditions(
    model: Model, place: Terminus, most: Terminus, paid: bool
) -> Iterator[Condition]:
    """The conditions of a terminus, whose altitude, inclination and C3 may rise to those of `most`.

    If `paid`, the burn from or to its orbit is among them as a cost.
    """
    body, radius_km = place.body, place.radius_km(model)
    sine = sin(place.flight_path_angle.value) if place.flight_path_angle else 0.0

    def condition(name: str, function: Callable[..., Array], upper: float = 0.0) -> Condition:
        return Condition(
            f"the {name} at {body}", BodyRelative(model, body, function), lower=0.0, upper=upper
        )

    def body_fixed(t: Array, r: Array) -> Array:
        return np.einsum("nij,nj->in", model.body_fixed_axes(body, t)[:, :3, :3], unit(r))

    higher = log(most.radius_km(model) / radius_km)
    yield condition("altitude", lambda t, r, v: np.log(norm(r) / radius_km), higher)
    yield condition("flight-path angle", lambda t, r, v: np.vecdot(unit(r), unit(v)) - sine)
    if place.inclination and most.inclination and most.inclination != place.inclination:
        highest, lowest = cos(place.inclination.value), cos(most.inclination.value)
        yield condition(
            "inclination",
            lambda t, r, v: np.vecdot(unit(np.cross(r, v)), model.pole(body, t)) - lowest,
            highest - lowest,
        )
    elif place.inclination:
        yield condition("inclination", _inclination_error(model, body, place.inclination.value))
    if place.c3:
        gm, least = model.body(body).gm, place._c3_km2_s2(model)
        scale = 2 * (least + 2 * gm / radius_km)  # so that the row is the speed's share
        yield condition(
            "c3",
            lambda t, r, v: (np.vecdot(v, v) - 2 * gm / norm(r) - least) / scale,
            (most._c3_km2_s2(model) - least) / scale,
        )
    if latitude := place.latitude:
        yield condition("latitude", lambda t, r, v: body_fixed(t, r)[2] - sin(latitude.value))
    if longitude := place.longitude:
        yield condition(
            "longitude",
            lambda t, r, v: (
                (np.arctan2(*body_fixed(t, r)[1::-1]) - longitude.value + pi) % tau - pi
            ),
        )
    if place.daylight:

        def sun(t: Array) -> Array:
            return unit(model.relative(body, t, model.state_of("sun", t))[:, :3])

        yield condition("daylight", lambda t, r, v: np.vecdot(unit(r), sun(t)) - LOWEST_SUN, inf)

    if place.orbit and paid:
        yield Condition(f"the burn at {body}", TerminusBurn(model, place), cost=True)


def at_flyby(model: Model, node: Node) -> Iterator[Condition]:
    """What a node's flyby asks of it: the same as a terminus, but no Jacobi constant is kept."""
    if place := node.flyby:
        if place.orbit:
            raise InputError(f"A flyby of {place.body} enters no orbit. Remove `orbit`.", "via")
        yield from terminus_conditions(model, place, place, False)


def _inclination_error(model: Model, body: str, inclination: float) -> Callable[..., Array]:
    def miss(t: Array, r: Array, v: Array) -> Array:
        pole = model.pole(body, t)
        if sin(inclination) > 1e-6:
            return np.vecdot(unit(np.cross(r, v)), pole) - cos(inclination)
        # In the equator the cosine has no slope. Its sense counts too: 2 is added if it is wrong.
        wrong = 2.0 * (np.vecdot(np.cross(r, v), pole) * cos(inclination) < 0)
        return np.stack([np.vecdot(unit(r), pole) + wrong, np.vecdot(unit(v), pole)], axis=-1)

    return miss

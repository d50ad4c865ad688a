"""From the names in an ephemeris model's `bodies` to NAIF ids and constants."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

from pydantic import BeforeValidator

from tubeway import Body, BodyName, InputError, System
from tubeway_plugins.keys import blamed
from tubeway_plugins.spice.kernels import Kernels

NameOrId = Annotated[BodyName, BeforeValidator(lambda n: str(n) if type(n) is int else n)]


def without_barycenter(name: str) -> str:
    """A body's name without the words that make it a barycentre."""
    return re.sub(r"([- ]moon)?[ _]barycent(er|re)$", "", name)


def identify(
    center: str, names: Sequence[str] | None, system: System | None, kernels: Kernels
) -> dict[str, Body]:
    """The centre and the other bodies. A planet is its whole system unless a moon is among them."""
    with blamed("center"):
        origin = _body(center, kernels)
    names = _default_bodies(origin, center, system) if names is None else names
    with blamed("bodies"):
        listed = [_body(name, kernels) for name in names]
    if twice := [body.name for body in listed if listed.count(body) > 1]:
        raise InputError(f"{twice[0]} is in the model twice. Remove it once.", "bodies")

    bodies = {body.name: body for body in [origin, *listed]}
    for planet in [body for body in bodies.values() if body.parent == "sun"]:
        family = planet.naif // 100
        moons = [b.name for b in bodies.values() if b.naif // 100 == family and b != planet]
        if not moons:
            bodies[planet.name] = replace(planet, naif=family)
        elif whole := [
            name for name in (center, *names) if planet.name == without_barycenter(name) != name
        ]:
            raise InputError(
                f"'{whole[0]}' includes {moons[0]}. Write '{planet.name}', or remove {moons[0]}.",
                "bodies",
            )
    return bodies


def require_mass(body: Body) -> None:
    """Refuse a body that has no GM."""
    if body.gm <= 0:
        raise InputError(
            f"No kernel gives the mass of {body.name}. "
            f"Add a text kernel with a positive BODY{body.naif}_GM to `kernels`.",
            "bodies",
        )


def with_constants(body: Body, kernels: Kernels, alone: bool = False) -> Body:
    """A body with the GM and the radius that the kernels give it.

    One that is `alone` needs no GM until something is flown, as it may just centre a file's states.
    """
    [gm, *_] = kernels.constants.get(f"BODY{body.naif}_GM", [0.0])
    if gm or not alone:
        require_mass(replace(body, gm=gm))
    radii = kernels.constants.get(f"BODY{shape_id(body)}_RADII") or [0.0]
    mean_km = round(sum(radii) / len(radii), 9)
    return replace(body, gm=gm, radius_km=radii[0] if shape_id(body) % 100 == 99 else mean_km)


def shape_id(body: Body) -> int:
    """The NAIF id under which a body's shape and rotation are given."""
    return 100 * body.naif + 99 if 0 < body.naif < 10 else body.naif


def _default_bodies(origin: Body, center: str, system: System | None) -> list[str]:
    """The centre and the system's bodies, whatever these circle, and with the Earth the Moon."""
    bodies = [origin, *([system.secondary] if system and system.secondary.naif else [])]
    names = [name for body in bodies for name in (body.name, body.parent) if name] + ["sun"]
    if "earth" in names and center == without_barycenter(center):
        names.append("moon")
    return list(dict.fromkeys(names))


def _body(name: str, kernels: Kernels) -> Body:
    """A built-in body, or one that only SPICE knows, by name or by NAIF id."""
    try:
        return Body.named(without_barycenter(name))
    except InputError as unknown:
        try:
            naif = kernels.code(name)
        except InputError:
            raise unknown from None
    if naif == 0:
        raise InputError("The solar system's barycentre is not a mass. Use 'sun'.")
    try:
        return Body.named(without_barycenter(kernels.name(naif)))
    except InputError:
        return Body(name, naif, 0.0, 0.0)

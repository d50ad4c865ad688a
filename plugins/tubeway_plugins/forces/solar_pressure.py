"""Solar radiation pressure, with conical shadows.

Montenbruck and Gill, "Satellite Orbits", §3.4.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

from pydantic import Field, model_validator

from tubeway import BodyName, Force, InputError, Model, Terms
from tubeway_plugins.forces.point_masses import gm_of
from tubeway_plugins.forces.relativity import LIGHT_M_S
from tubeway_plugins.forces.terms import offset, squared, switch
from tubeway_plugins.keys import blamed

SUNLIGHT_N = 3.828e26 / (4 * math.pi * LIGHT_M_S)  # the IAU's luminosity over 4πc
MAX_SINE = 1 - 1e-9  # the sine of a disc's radius, at the surface and below
PENUMBRA_MARGIN = 1e-9  # of the way into the penumbra, at whose rim the overlap is singular


class Sunlight(Force):
    """Solar radiation pressure, directed away from the Sun: on a sphere, or a Sun-facing sail."""

    area_m2: float | None = Field(None, gt=0)
    """The area that faces the Sun."""
    mass_kg: float | None = Field(None, gt=0)
    """The spacecraft's mass."""
    reflectivity: float = Field(1.3, ge=0, le=2)
    """The coefficient: 1 for a black body, and 2 for a mirror that faces the Sun."""
    beta: float | None = Field(None, ge=0)
    """In place of those three, the lightness number: the ratio of the force to solar gravity."""
    shadows: tuple[BodyName, ...] = ()
    """The bodies that block the light, as spheres with an umbra and a penumbra."""

    @model_validator(mode="after")
    def _check_strength(self) -> Self:
        if self.beta is None and None in (self.area_m2, self.mass_kg):
            raise InputError("Give area_m2 and mass_kg, or else beta.")
        if self.beta is not None and (self.area_m2 or self.mass_kg or self.reflectivity != 1.3):
            raise InputError("It replaces area_m2, mass_kg and reflectivity. Remove those.", "beta")
        return self

    def for_model(self, model: Model) -> Force:
        if (sun := _sun_name(model.masses)) not in model.masses:
            circular = 'Use the model "bicircular", or a system such as "sun-earth".'
            remedy = "Add it to bodies." if model.has_dates else circular
            raise InputError(f"Solar pressure needs the Sun. {remedy}")
        if self.beta is None and sun != "sun":
            raise InputError("The system's primary has no known luminosity. Give beta instead.")
        with blamed("shadows"):
            names = [model.body(name).name for name in self.shadows]
            for name in names:
                if name == sun or names.count(name) > 1:
                    raise InputError(f"{name} is the light itself, or is listed twice. Remove it.")
                if not (model.masses[name].radius_km and model.masses[sun].radius_km):
                    raise InputError(f"{name} or the Sun has no radius. Give both one.")
        return self.model_copy(update={"shadows": tuple(names)})

    def parameters(self, model: Model, t: float) -> Sequence[float]:
        """The acceleration at unit distance, and the radii of the Sun and the occulting bodies."""
        sun = _sun_name(model.masses)
        if self.area_m2 and self.mass_kg:
            km3_s2 = 1e-9 * SUNLIGHT_N * self.reflectivity * self.area_m2 / self.mass_kg
            strength = km3_s2 * model.time_s**2 / model.length_km**3
        else:
            strength = (self.beta or 0.0) * gm_of(model, sun)
        discs = (sun, *self.shadows) if self.shadows else ()
        return [strength, *(model.masses[name].radius_km / model.length_km for name in discs)]

    def accelerations(
        self, t: Any, state: Terms, bodies: Mapping[str, Terms], p: Terms, m: Any
    ) -> Terms:
        arm = offset(bodies[_sun_name(bodies)], state)
        size = -p[0] * squared(arm) ** -1.5
        for name, radius in zip(self.shadows, p[2:], strict=True):
            size = size * visible_share(arm, p[1], offset(bodies[name], state), radius, m)
        return [size * a for a in arm]


def _sun_name(bodies: Mapping[str, Any]) -> str:
    """The Sun, for which the primary stands in a system that has no name."""
    return "primary" if "primary" in bodies else "sun"


def visible_share(sun: Terms, sun_radius: Any, body: Terms, body_radius: Any, m: Any) -> Any:
    """The share of the Sun's disc that a body leaves uncovered. Both are seen from the spacecraft.

    `a` and `b` are the angular radii of the two discs, and `c` the angle between their centres.
    Each branch of a switch gets harmless arguments where it is not taken, so that none is NaN.
    """
    to_sun, to_body = squared(sun) ** -0.5, squared(body) ** -0.5
    a = m.asin(_clip_sine(m, sun_radius * to_sun))
    b = m.asin(_clip_sine(m, body_radius * to_body))
    chord = 0.25 * squared([s * to_sun - x * to_body for s, x in zip(sun, body, strict=True)])
    outer, inner = m.sin(0.5 * (a + b)) ** 2, m.sin(0.5 * (a - b)) ** 2
    in_penumbra = (outer - chord) / (outer + chord) - PENUMBRA_MARGIN
    rims_cross = (chord - inner) / (chord + inner) - PENUMBRA_MARGIN

    midway = 0.5 * (outer + inner)
    c = 2.0 * m.asin(m.sqrt(switch(m, in_penumbra, switch(m, rims_cross, chord, midway), midway)))
    twice_kite = m.sqrt(((a + b) ** 2 - c**2) * (c**2 - (a - b) ** 2))
    lens = a**2 * m.atan2(twice_kite, c**2 + a**2 - b**2) + b**2 * m.atan2(
        twice_kite, c**2 + b**2 - a**2
    )
    whole = switch(m, (b - a) / (b + a), 1.0, (b / a) ** 2)  # the umbra, or a ring of light
    covered = switch(m, rims_cross, (lens - 0.5 * twice_kite) / (m.pi * a**2), whole)
    nearer = (to_body - to_sun) / (to_body + to_sun)  # a body behind the Sun casts no shadow
    return 1.0 - switch(m, nearer, switch(m, in_penumbra, covered, 0.0), 0.0)


def _clip_sine(m: Any, sine: Any) -> Any:
    return switch(m, MAX_SINE - sine, sine, MAX_SINE)

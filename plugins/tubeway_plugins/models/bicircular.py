"""The bicircular model: the Sun, a planet and its moon, in the rotating frame of either pair.

Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and Space Mission Design",
§5.3.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

from pydantic import Field, model_validator

from tubeway import Angle, Body, BodyName, InputError, System
from tubeway_plugins.keys import blamed
from tubeway_plugins.models.perturbed import Perturbed, Perturber

# The book's mass, distance and rate of the third body, in each frame.
EARTH_MOON_SUN = 328900.54, 388.81114, -0.925195985520347
SUN_EARTH_MOON = 3.733998734625702e-8, 2.573565073532068e-3, 12.36886949284508
SUN_KEYS = "sun_phase", "sun_mass", "sun_distance", "sun_rate"
MOON_KEYS = "moon", "moon_phase", "moon_mass", "moon_distance", "moon_rate"


class Bicircular(Perturbed):
    """A planet–moon system perturbed by the Sun, or a Sun–planet system by the planet's moon.

    For the Sun, the Earth and the Moon the constants are the book's.
    """

    sun_phase: Angle | None = None
    """The Sun's angle from the rotating x axis at t = 0. If unset, `epoch` or a stage sets it."""
    sun_mass: float | None = Field(None, ge=0)
    """The Sun's mass, in units of the system's."""
    sun_distance: float | None = Field(None, gt=1)
    """The Sun's distance from the barycentre, in units of the system's length."""
    sun_rate: float | None = None
    """The Sun's angular rate in the rotating frame."""
    moon: BodyName | None = None
    """In a Sun–planet system, the moon that circles the planet. For the Earth, the Moon."""
    moon_phase: Angle | None = None
    """That moon's angle from the rotating x axis at t = 0, as the planet sees it."""
    moon_mass: float | None = Field(None, ge=0)
    """Its mass, in units of the system's."""
    moon_distance: float | None = Field(None, gt=0, lt=1)
    """Its distance from the planet, in units of the system's length."""
    moon_rate: float | None = None
    """Its angular rate in the rotating frame."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        system = self.system
        if "sun" not in (system.primary.parent, system.primary.name):
            raise InputError(
                f"The bicircular model needs a planet and its moon, or the Sun and a planet, not "
                f'{system.name}. Give it a system such as "earth-moon" or "sun-earth".',
                "system",
            )
        for key in SUN_KEYS if self.about_secondary else MOON_KEYS:
            if getattr(self, key) is not None:
                words = f"The {key.split('_')[0]} is one of the two bodies of {system.name}."
                raise InputError(f"{words} Remove the key, or change the system.", key)
        if self.about_secondary:
            planet = system.secondary.name
            if not self.moon and planet != "earth":
                raise InputError(f"Name the moon of {planet} that perturbs {system.name}.", "moon")
            with blamed("moon"):
                if Body.named(self.perturber_names[0]).parent != planet:
                    raise InputError(f"{self.moon} does not circle {planet}. Name one that does.")
        return super()._check_keys()  # type: ignore[operator]

    @property
    def about_secondary(self) -> bool:
        return self.system.primary.name == "sun"

    @property
    def free_phase(self) -> bool:
        return not (self.sun_phase or self.moon_phase or self.epoch)

    @property
    def perturber_names(self) -> tuple[str, ...]:
        return (self.moon or "moon",) if self.about_secondary else ("sun",)

    @cached_property
    def masses(self) -> dict[str, Body]:
        masses = super().masses
        if self.about_secondary:  # an orbit about the moon must have the mass that pulls it
            name, mass = self.perturber_names[0], self.moon_mass
            share = self._moon()[0] if mass is None else mass
            masses[name] = replace(masses[name], gm=share * self.length_km**3 / self.time_s**2)
        return masses

    def center_x(self, mu: Any) -> Any:
        return 1.0 - mu if self.about_secondary else 0.0

    def make_perturbers(self) -> list[Perturber]:
        name, usual = self.perturber_names[0], self._moon() if self.about_secondary else self._sun()
        keys = MOON_KEYS[1:] if self.about_secondary else SUN_KEYS
        phase, *given = (getattr(self, key) for key in keys)
        usual = (*usual[:2], usual[2] - (self.frame_rate - 1))
        mass, distance, rate = (u if g is None else g for g, u in zip(given, usual, strict=True))
        return [Perturber(name, mass, distance, rate, self.phase_of(name, phase))]

    def phased(self, angles: Mapping[str, float]) -> Self:
        model, planet, other = (
            super().phased(angles),
            self.system.primary.name,
            self.perturber_names[0],
        )
        if self.free_phase and planet in angles:
            return model.replace(sun_phase=(angles[planet] + math.pi - model.angle) % math.tau)
        if self.free_phase and self.about_secondary and other in angles:
            return model.replace(moon_phase=(angles[other] - model.angle) % math.tau)
        return model

    def _sun(self) -> tuple[float, ...]:
        if self.system.name == "earth-moon":
            return EARTH_MOON_SUN
        outer = System.parse(f"sun-{self.system.primary.name}")
        return self._circle(outer.primary, outer)

    def _moon(self) -> tuple[float, ...]:
        if self.system.name == "sun-earth":
            return SUN_EARTH_MOON
        inner = System.parse(f"{self.system.secondary.name}-{self.moon}")
        return self._circle(inner.secondary, inner)

    def _circle(self, body: Body, pair: System) -> tuple[float, ...]:
        """The mass, the distance and the rate of the third body, which is one of `pair`."""
        mass = body.gm * self.time_s**2 / self.length_km**3
        return mass, pair.length_km / self.length_km, self.time_s / pair.time_s - 1

"""The concentric circular model: a planet and a moon, with further moons on circles about it.

Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and Space Mission Design",
§5.2.
"""

import math
from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, model_validator

from tubeway import Angle, Body, BodyName, InputError, System
from tubeway_plugins.models.perturbed import Perturbed, Perturber


class Concentric(Perturbed):
    """A planet–moon system perturbed by any number of the planet's other moons."""

    moons: tuple[BodyName, ...] = Field(min_length=1, max_length=16)
    """The further moons, or the further planets if the primary is the Sun."""
    phases: dict[BodyName, Angle] = {}
    """Moons' angles from the rotating x axis at t = 0. `epoch` or a stage sets the others."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        primary, secondary = self.system.primary.name, self.system.secondary.name
        for moon in self.moons:
            if Body.named(moon).parent != primary:
                raise InputError(f"{moon} does not circle {primary}. Remove it.", "moons")
            if moon == secondary or self.moons.count(moon) > 1:
                raise InputError(f"{moon} is in the model twice. Remove it once.", "moons")
        if strangers := self.phases.keys() - set(self.moons):
            raise InputError(f"{min(strangers)} is not in moons. Add it there.", "phases")
        return super()._check_keys()  # type: ignore[operator]

    @property
    def free_phase(self) -> bool:
        return not (self.phases or self.epoch)

    @property
    def perturber_names(self) -> tuple[str, ...]:
        return self.moons

    def center_x(self, mu: Any) -> Any:
        return -mu

    def make_perturbers(self) -> list[Perturber]:
        systems = [System.parse(f"{self.system.primary.name}-{moon}") for moon in self.moons]
        return [
            Perturber(
                moon,
                system.secondary.gm * self.time_s**2 / self.length_km**3,
                system.length_km / self.length_km,
                self.time_s / system.time_s * self.j2_rate_factor(system.length_km)
                - self.frame_rate,
                self.phase_of(moon, self.phases.get(moon)),
            )
            for moon, system in zip(self.moons, systems, strict=True)
        ]

    def phased(self, angles: Mapping[str, float]) -> Self:
        if self.epoch:
            return self
        model = super().phased(angles)
        found = {m: (angles[m] - model.angle) % math.tau for m in self.moons if m in angles}
        return model.replace(phases=found | self.phases)

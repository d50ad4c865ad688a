"""A spacecraft's engine: its thrust, its exhaust speed, and the limits on when it may run."""

from collections.abc import Iterable
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import AfterValidator, Field, field_validator, model_validator

from tubeway.errors import InputError, did_you_mean
from tubeway.space.arrays import Array, norm
from tubeway.space.model import Model
from tubeway.space.spec import Spec
from tubeway.space.terminus import BodyName
from tubeway.space.units import Mass, PositiveDuration, PositiveLength, Thrust, _positive

STANDARD_GRAVITY_M_S2 = 9.80665


class Engine(Spec):
    """An engine of constant specific impulse, and the mass of the spacecraft that it drives."""

    thrust: Annotated[Thrust, AfterValidator(_positive)]
    """The force at full power."""
    mass: Annotated[Mass, AfterValidator(_positive)]
    """The spacecraft's mass at the start, with its fuel."""
    specific_impulse: PositiveDuration
    """The exhaust speed over standard gravity, such as "3000 s"."""
    fuel: Annotated[Mass, AfterValidator(_positive)] | None = None
    """The fuel on board. By default up to 99% of the mass may be spent."""
    duty_cycle: float = Field(1.0, gt=0, le=1)
    """The share of a thrust arc for which the engine runs. The arc is flown at the mean thrust."""
    shadows: tuple[BodyName, ...] = ()
    """The bodies in whose shadow, the penumbra included, the engine is off."""
    full_power_within: PositiveLength | None = None
    """The distance from the Sun beyond which the thrust falls with its inverse square."""
    start_coast: PositiveDuration | None = None
    """The least time from the start to the first thrust."""
    end_coast: PositiveDuration | None = None
    """The least time from the last thrust to the end."""

    @field_validator("shadows", mode="before")
    @classmethod
    def _one_body_or_many(cls, given: Any) -> Any:
        if isinstance(given, str):
            return (given,)
        if not isinstance(given, Iterable):
            raise ValueError('Name the bodies that cast them, such as ["earth", "moon"].')
        return given

    @model_validator(mode="after")
    def _possible(self) -> Self:
        for key, unit in ("specific_impulse", "s"), ("full_power_within", "au"):
            if (given := getattr(self, key)) and not given.dimensional:
                raise InputError(f'It needs a unit. Did you mean "{given.value:g} {unit}"?', key)
        if self.fuel and self.fuel.value >= self.mass.value:
            raise InputError(
                f"{self.fuel} of fuel is not less than the mass of {self.mass}, which includes it. "
                "Lower it, or raise the mass.",
                "fuel",
            )
        return self

    @property
    def thrust_n(self) -> float:
        """The mean force on a thrust arc at full power, in newtons: `thrust` × `duty_cycle`."""
        return self.thrust.value * self.duty_cycle

    @property
    def exhaust_m_s(self) -> float:
        """The exhaust speed."""
        return self.specific_impulse.value * STANDARD_GRAVITY_M_S2

    def fuel_kg(self, dv_m_s: ArrayLike) -> Array:
        """The fuel that a Δv from the start takes, by the rocket equation."""
        return -self.mass.value * np.expm1(-np.asarray(dv_m_s) / self.exhaust_m_s)

    def power_share(self, model: Model, t: ArrayLike, states: Array) -> Array:
        """The share of full thrust that the distance from the Sun leaves. Shadows do not count."""
        if self.full_power_within is None:
            return np.ones(states.shape[:-1])
        reach_km = self.full_power_within.of(model) * model.length_km
        return np.minimum((reach_km / norm(model.relative("sun", t, states)[..., :3])) ** 2, 1.0)

    def check(self, model: Model) -> None:
        """Refuse a limit that a model cannot evaluate, such as a shadow where there is no Sun."""
        for key in ("shadows", "full_power_within"):
            if getattr(self, key) and "sun" not in model.masses:
                words = 'Remove it, or use a model with the Sun, such as "bicircular".'
                raise InputError(f"The model '{model.use}' has no Sun. {words}", f"engine.{key}")
        for body in self.shadows:
            if body == "sun" or body not in model.masses or not model.masses[body].radius_km:
                casting = (name for name, own in model.masses.items() if own.radius_km)
                hint = did_you_mean(body, set(casting) - {"sun"})
                raise InputError(f"No '{body}' casts a shadow here. {hint}", "engine.shadows")
        if model.system and not model.system.dimensional:
            raise InputError(
                "An engine has units, but the system has only a mu. Add length and time to it.",
                "engine",
            )

    @property
    def _most_fuel_kg(self) -> float:
        return self.fuel.value if self.fuel else 0.99 * self.mass.value


def thrust_scales(model: Model, t: Array) -> tuple[Array, Array]:
    """The factors that put an acceleration in m/s² into a model's equations, at some times.

    They are 1 m/s in the model's unit of velocity, and the rate of its clock over the mean rate.
    They vary only where the frame pulsates. Multiply the acceleration by both, and by `time_s`.
    """
    if model.has_dates or model.is_cr3bp:
        return np.full(t.shape, 1 / model.speed_m_s), np.ones(t.shape)
    rest, early, late = np.zeros((*t.shape, 6)), t - 1e-4, t + 1e-4
    moving = model.to_inertial(t, rest + np.eye(6)[3])[1] - model.to_inertial(t, rest)[1]
    clock = (model.seconds(late) - model.seconds(early)) / ((late - early) * model.time_s)
    return 1e-3 / norm(moving[..., 3:]), clock

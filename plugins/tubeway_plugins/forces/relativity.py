"""The Schwarzschild term. Petit and Luzum (eds.), "IERS Conventions (2010)", eq. 10.12."""

from collections.abc import Mapping, Sequence
from typing import Any

from tubeway import Force, InputError, Model, Terms
from tubeway_plugins.forces.point_masses import gm_of
from tubeway_plugins.forces.terms import dot, offset, squared

LIGHT_M_S = 299_792_458.0


class Relativity(Force):
    """The Schwarzschild term of the ephemeris's centre, or of a circular model's primary."""

    def for_model(self, model: Model) -> Force:
        if model.system and not model.system.dimensional:
            raise InputError("The speed of light needs units. Add length and time to the system.")
        return self

    def parameters(self, model: Any, t: float) -> Sequence[float]:
        light = LIGHT_M_S / model.speed_m_s
        return [gm_of(model, next(iter(model.masses))), light**-2, model.frame_rate]

    def accelerations(
        self, t: Any, state: Terms, bodies: Mapping[str, Terms], p: Terms, m: Any
    ) -> Terms:
        gm, inverse_c2, rate = p
        r = offset(state, next(iter(bodies.values())))  # the centre rests in every model's frame
        v = [state[3] - rate * r[1], state[4] + rate * r[0], state[5]]
        size = gm * inverse_c2 * squared(r) ** -1.5
        radial = size * (4.0 * gm * squared(r) ** -0.5 - squared(v))
        along = 4.0 * size * dot(r, v)
        return [radial * x + along * u for x, u in zip(r, v, strict=True)]

"""Flight under steady thrust along the velocity, in the three-body model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tubeway import Array, Leg, Model, System, Terms, fly, propagate
from tubeway_plugins.models.cr3bp import Cr3bp


class TangentialThrust(Cr3bp):
    """The three-body model with a steady force along the rotating velocity.

    That direction changes the Jacobi constant fastest. The force gives `acceleration` / (1 −
    `mass_rate` t), in the model's units, since the mass falls from t = 0.
    """

    acceleration: float
    mass_rate: float

    def parameters(self, t: float) -> Sequence[float]:
        return [self.system.mu, self.acceleration, self.mass_rate]

    def accelerations(self, t: Any, state: Terms, p: Terms, m: Any) -> Terms:
        coasting = super().accelerations(t, state, p, m)
        return [own + more for own, more in zip(coasting, self.thrust(t, state, p), strict=True)]

    def thrust(self, t: Any, state: Terms, p: Terms) -> Terms:
        """The engine's acceleration."""
        (vx, vy, vz), (_, acceleration, mass_rate) = state[3:], p
        size = acceleration / (1.0 - mass_rate * t) * (vx**2 + vy**2 + vz**2) ** -0.5
        return size * vx, size * vy, size * vz


@dataclass(frozen=True)
class SteadyThrust:
    """An acceleration at ignition, in km/s², and the share of that mass spent each second."""

    km_s2: float
    mass_rate: float = 0.0

    def model(self, system: System, sign: float) -> TangentialThrust:
        """The model in which it acts along the velocity (`sign` 1) or against it (−1)."""
        acceleration = sign * self.km_s2 * system.time_s**2 / system.length_km
        return TangentialThrust(
            system=system, acceleration=acceleration, mass_rate=self.mass_rate * system.time_s
        )

    def seconds(self, km_s: Array) -> Array:
        """How long it takes to give a Δv."""
        steady = km_s / self.km_s2
        return -np.expm1(-self.mass_rate * steady) / self.mass_rate if self.mass_rate else steady


def _span(duration: Array | float, sense: float) -> tuple[Any, Any]:
    return (0.0, duration) if sense > 0 else (duration, 0.0)


def propagate_burn(
    model: TangentialThrust, states: Array, duration: Array | float, sense: float
) -> Array:
    """The states after (1) or before (−1) a burn. They are NaN where it hits a body."""
    arcs = propagate(model, states, *_span(duration, sense), impacts=True)
    return np.where(arcs.arrived[..., None], arcs.states, np.nan)


def burn_leg(model: TangentialThrust, state: Array, duration: float, sense: float) -> Leg:
    """The same burn, as a leg of the plain three-body model."""
    (leg,), plain = fly(model, state, *_span(duration, sense)), Model.three_body(model.system)
    thrust = np.transpose(model.thrust(leg.t, list(leg.states.T), model.parameters(0.0)))
    return Leg(plain, leg.t, leg.states, thrust=thrust * plain.speed_m_s / plain.time_s)

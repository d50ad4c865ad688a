"""A trajectory: legs in order, with the burns between them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Literal

import numpy as np

from tubeway.errors import InputError
from tubeway.space.arrays import norm
from tubeway.space.burns import Burn, burn_table
from tubeway.space.interchange import ORIGINS, sky_coordinates, sky_frame
from tubeway.space.leg import Leg, as_legs, jump, without_unset
from tubeway.space.model import Model
from tubeway.space.propulsion import Engine
from tubeway.space.systems import System
from tubeway.space.terminus import Terminus
from tubeway.space.units import DAY_S
from tubeway.space.values import Table, Value

LEAST_BURN_M_S = 1e-6  # a smaller jump is rounding


@dataclass(frozen=True, eq=False)
class Trajectory(Value):
    """Legs in order, and the termini at which they start and end, if any.

    Legs in different models share a clock in seconds and inertial axes. A jump in velocity between
    two legs is a midcourse burn. A leg may be a single sample, as after a final insertion.
    """

    legs: tuple[Leg, ...]
    """The legs, of which there is at least one."""
    start: Terminus | None = None
    """The terminus of the first sample."""
    end: Terminus | None = None
    """The terminus of the last sample."""
    engine: Engine | None = field(default=None, kw_only=True)
    """The engine that flies the legs under thrust, if it is known."""

    tag = "trajectory/1"
    metrics: ClassVar[Mapping[str, str]] = {
        "days": "The flight time.",
        "dv_m_s": "The sum of all burns.",
        "start_m_s": "The burn from the first terminus's orbit.",
        "midcourse_m_s": "Every other burn, and the integral of any thrust.",
        "end_m_s": "The burn into the last terminus's orbit.",
        "closest_km": "The least distance from the centre of the secondary.",
        "start_date": "The date on which it starts, in a model that has dates.",
        "end_date": "The date on which it ends.",
    }

    def __post_init__(self) -> None:
        object.__setattr__(self, "legs", as_legs(self.legs))
        if not self.legs:
            raise InputError("A trajectory needs at least one leg.")

    def pack(self) -> dict[str, Any]:
        return without_unset(super().pack(), "engine")

    @property
    def model(self) -> Model:
        """The model of the last leg."""
        return self.legs[-1].model

    @property
    def system(self) -> System | None:
        return self.model.system

    @property
    def days(self) -> float:
        """The flight time."""
        return float(self.legs[-1].seconds[-1] - self.legs[0].seconds[0]) / DAY_S

    @cached_property
    def burns(self) -> tuple[Burn, ...]:
        """Every impulse over 1 µm/s, in order."""
        first, last, burns = self.legs[0], self.legs[-1], []
        if self.start and self.start.orbit:
            dv = self.start.burn_m_s(first.model, first.t[0], first.states[0])
            burns.append(Burn("start", 0.0, abs(float(dv))))
        for before, after in pairwise(self.legs):
            if not (before.imported and after.seconds[0] != before.seconds[-1]):
                days = float(after.seconds[0] - first.seconds[0]) / DAY_S
                burns.append(Burn("midcourse", days, 1e3 * float(norm(jump(before, after)[3:]))))
        if self.end and self.end.orbit:
            dv = self.end.burn_m_s(last.model, last.t[-1], last.states[-1])
            burns.append(Burn("end", self.days, abs(float(dv))))
        return tuple(burn for burn in burns if not burn.dv_m_s <= LEAST_BURN_M_S)  # NaN stays

    def burn_table(self) -> Table:
        """Each burn's date, role and body, and its vector on inertial and on VNB axes."""
        return burn_table(self.burns, self.legs, self.start, self.end)

    def to_astropy(self, frame: Literal["gcrs", "icrs"] | None = None) -> Any:
        """An `astropy.coordinates.SkyCoord` of every sample, with its velocity and its `obstime`.

        It needs the ephemeris. By default the frame is the geocentric GCRS if the model's centre is
        the Earth or the Moon, and otherwise the barycentric ICRS. The states are geometric.
        """
        if not all(leg.model.has_dates for leg in self.legs):
            raise InputError(
                "The trajectory is not in the real solar system, so it has no place on the sky. "
                "Refine it into the ephemeris first."
            )
        name = sky_frame(frame, centers={next(iter(leg.model.masses)) for leg in self.legs})
        states = [
            leg.model.states_about(ORIGINS[name], leg.t, leg.states, imported=leg.imported)
            for leg in self.legs
        ]
        return sky_coordinates(np.hstack([leg.t for leg in self.legs]), np.vstack(states), name)

    @property
    def start_m_s(self) -> float:
        """The burn from the first terminus's orbit."""
        return sum((burn.dv_m_s for burn in self.burns if burn.kind == "start"), 0.0)

    @property
    def end_m_s(self) -> float:
        """The burn into the last terminus's orbit."""
        return sum((burn.dv_m_s for burn in self.burns if burn.kind == "end"), 0.0)

    @property
    def midcourse_m_s(self) -> float:
        """Every other burn, and the integral of any thrust."""
        thrust_m_s = [
            np.trapezoid(norm(g.thrust), g.seconds) for g in self.legs if g.thrust is not None
        ]
        return float(sum(b.dv_m_s for b in self.burns if b.kind == "midcourse") + sum(thrust_m_s))

    @property
    def dv_m_s(self) -> float:
        """The sum of all burns."""
        return self.start_m_s + self.midcourse_m_s + self.end_m_s

    @property
    def thrust_days(self) -> float:
        """The time on the legs under thrust."""
        powered = (leg for leg in self.legs if leg.thrust is not None)
        return sum((float(np.ptp(leg.seconds)) for leg in powered), 0.0) / DAY_S

    @property
    def fuel_kg(self) -> float | None:
        """The mass that is spent, or None if no leg has a `mass_kg`."""
        masses = [leg.mass_kg for leg in self.legs if leg.mass_kg is not None]
        return float(masses[0][0] - masses[-1][-1]) if masses else None

    def closest_km(self, body: str) -> float:
        """The least distance from a body's centre, over the legs whose model has that body."""
        distances = [leg.distances_km(body)[0] for leg in self.legs if body in leg.model.masses]
        return min(distances, default=np.inf)

    def measure(self, system: System | None) -> dict[str, Any]:
        names = ["days", "dv_m_s", "start_m_s", "midcourse_m_s", "end_m_s"]
        found = {name: getattr(self, name) for name in names}
        if system and np.isfinite(closest := self.closest_km(system.secondary.name)):
            found["closest_km"] = closest
        for name, k in ("start_date", 0), ("end_date", -1):
            if date := self.legs[k].model.date(float(self.legs[k].t[k])):
                found[name] = date._civil()
        return found

"""Where a trajectory starts or ends: a periapsis or an entry point, and the orbit beyond it."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import AfterValidator, model_validator

from tubeway.errors import InputError
from tubeway.space.arrays import Array, norm, unit
from tubeway.space.ascent import Ascent
from tubeway.space.model import Model
from tubeway.space.sites import LaunchSite
from tubeway.space.spec import Spec, plain
from tubeway.space.systems import System
from tubeway.space.units import Altitude, Angle, Energy, PositiveDuration, PositiveLength

BodyName = Annotated[str, AfterValidator(plain)]
"""A key that names a body. It is taken in any letter case, and kept in lower case."""


class JacobiOrbit(Spec):
    """An orbit that is known by its energy in the CR3BP of its body and the one it circles."""

    jacobi: float | Literal["L1", "L2"] | None = None
    """The Jacobi constant, or the libration point that has it."""
    energy: float | None = None
    """The energy E, where C = −2E − μ(1−μ), in place of `jacobi`."""

    @model_validator(mode="after")
    def _one_energy(self) -> Self:
        self.one_of("jacobi", "energy")
        return self

    def _jacobi_constant(self, system: System) -> float:
        """The Jacobi constant as a number."""
        if isinstance(self.jacobi, str):
            return float(system.jacobi(system.point(self.jacobi)))
        return system.jacobi_of(self.energy or 0.0) if self.jacobi is None else self.jacobi


class EllipticOrbit(Spec):
    """An orbit whose periapsis is at the terminus."""

    apoapsis_altitude: Altitude | None = None
    """The height of its apoapsis above the surface."""
    period: PositiveDuration | None = None
    """Its period, in place of `apoapsis_altitude`."""

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        self.one_of("apoapsis_altitude", "period")
        return self

    def _axis_km(self, model: Model, body: str, periapsis_km: Array | float) -> Array | float:
        """The semi-major axis."""
        center = model.body(body)
        if self.period:
            return (center.gm * (self.period.of(model) * model.time_s / math.tau) ** 2) ** (1 / 3)
        assert self.apoapsis_altitude
        apoapsis_km = center.radius_km + self.apoapsis_altitude.of(model) * model.length_km
        return (periapsis_km + apoapsis_km) / 2


class Terminus(Spec):
    """A periapsis at a body or, with `flight_path_angle`, an entry point."""

    body: BodyName
    """The name of the body, such as "moon"."""
    altitude: Altitude | None = None
    """The height above its surface."""
    radius: PositiveLength | None = None
    """The distance from its centre, in place of `altitude`."""
    inclination: Angle | None = None
    """From the primaries' plane or, in the ephemeris, the body's equator. Free by default."""
    orbit: Literal["circular"] | JacobiOrbit | EllipticOrbit | None = None
    """What the spacecraft flies before or after. Without it there is no burn."""
    flight_path_angle: Angle | None = None
    """The angle of the inertial velocity above the horizontal. Negative on entry."""
    latitude: Angle | None = None
    """The geocentric latitude of the place below. It needs the ephemeris."""
    longitude: Angle | None = None
    """The east longitude of the place below. It needs the ephemeris."""
    daylight: bool = False
    """Whether the Sun must be above the horizon at the place below."""
    c3: Energy | None = None
    """Twice the two-body energy, in place of `orbit`. At a start the launcher gives it."""
    site: LaunchSite | None = None
    """At a start, the launch site and its azimuths, in place of `inclination`. It needs dates."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        self.one_of("altitude", "radius")
        self.one_of("orbit", "c3", required=False)
        self.one_of("inclination", "site", required=False)
        if self.inclination and not 0 <= self.inclination.value <= np.pi:
            raise ValueError(f"The inclination {self.inclination} is not between 0 and 180 deg.")
        for key in ("flight_path_angle", "latitude"):
            if (angle := getattr(self, key)) and abs(angle.value) > np.pi / 2:
                raise ValueError(f"The {key} {angle} is not between -90 and 90 deg.")
        return self

    def radius_km(self, model: Model) -> float:
        """The distance from the body's centre. It refuses a body that the model lacks."""
        surface = model.body(self.body).radius_km
        if self.radius is None:
            return surface + (self.altitude.of(model) * model.length_km if self.altitude else 0.0)
        if (radius := self.radius.of(model) * model.length_km) < surface:
            raise InputError(f"The radius {self.radius} is inside {self.body}: {surface:g} km.")
        return radius

    def check(self, model: Model) -> None:
        """Refuse a terminus that a model cannot place, or an orbit that cannot pass through it."""
        radius_km = self.radius_km(model)
        if self.site and not model.has_dates:
            raise InputError("A launch site needs the ephemeris as the model. Remove it.", "site")
        if self.site:
            model.body_fixed_axes(self.body, np.array([model.start_time]))
        if isinstance(self.orbit, EllipticOrbit):
            if (axis_km := self.orbit._axis_km(model, self.body, radius_km)) < radius_km:
                raise InputError(
                    f"The orbit's apoapsis, {2 * axis_km - radius_km:.6g} km from {self.body}'s "
                    f"centre, is below its periapsis at {radius_km:.6g} km. Make the orbit larger."
                )
        elif self.c3 and self._c3_km2_s2(model) <= (least := -model.body(self.body).gm / radius_km):
            raise InputError(
                f"With c3 = {self.c3} this is no periapsis: a circular orbit there has "
                f"{least:.6g} km2/s2. Give more."
            )
        elif isinstance(self.orbit, JacobiOrbit):
            system = self._jacobi_system(model)
            center = (self.body == system.secondary.name) - system.mu
            x = center + np.array([-1, 1]) * radius_km / system.length_km
            most = system.jacobi(np.outer(x, np.eye(6)[0])).max()
            if (jacobi := self.orbit._jacobi_constant(system)) > most:
                raise InputError(
                    f"No orbit with jacobi = {jacobi:.6g} gets {radius_km:.6g} km from "
                    f"{self.body}. The most that does is {most:.6g}."
                )

    def jacobi(self, model: Model, t: ArrayLike, states: Array) -> Array:
        """The Jacobi constant of states, in the CR3BP of the body and the one that it circles."""
        return self._jacobi_system(model).jacobi(self._rotating(model, t, states))

    def liftoff(self, model: Model, t: float, state: Array) -> tuple[float, float]:
        """The time and the azimuth, in radians, of the launch from `site` that leads to a state."""
        if self.site is None:
            raise InputError("The terminus names no launch site. Give it one.", "site")
        ascent = Ascent(model, self.body, self.site, self.radius_km(model))
        coast = np.array([ascent.coast(t, state)])
        liftoff_t, _, _, azimuth = ascent.liftoff(np.array([t]), state[None], coast)
        return float(liftoff_t[0]), float(azimuth[0] % math.tau)

    def _c3_km2_s2(self, model: Model) -> float:
        assert self.c3
        return self.c3.of(model) * (model.length_km / model.time_s) ** 2

    def _jacobi_system(self, model: Model) -> System:
        """The system to which the Jacobi constants at this terminus belong."""
        if (system := model.system_of(self.body) or model.system) is None:
            raise InputError(f"A Jacobi constant at {self.body} needs the body that it circles.")
        return system

    def _rotating(self, model: Model, t: ArrayLike, states: Array) -> Array:
        """The states in the CR3BP of `_jacobi_system`, the same as seen from the body."""
        system, t = self._jacobi_system(model), np.broadcast_to(t, states.shape[:-1])
        arm = model.relative(system.primary.name, t, model.state_of(system.secondary.name, t))
        x, z = unit(arm[..., :3]), unit(np.cross(arm[..., :3], arm[..., 3:]))
        turn = np.stack([x, np.cross(z, x), z], axis=-1)
        relative = model.relative(self.body, t, states) / system.length_km
        r, v = np.moveaxis(relative.reshape(*t.shape, 2, 3) @ turn, -2, 0)
        v = v * system.time_s - np.cross([0.0, 0.0, 1.0], r)
        place = (self.body == system.secondary.name) - system.mu
        return np.concatenate([r + [place, 0.0, 0.0], v], axis=-1)

    def burn_m_s(self, model: Model, t: ArrayLike, states: Array) -> Array:
        """The impulse between each state and `orbit`, in m/s. Negative if the state is slower.

        For a circle or an ellipse it also removes the radial speed. For a `JacobiOrbit` it is along
        the velocity in the rotating frame.
        """
        if self.orbit is None:
            return np.zeros(states.shape[:-1])
        if isinstance(self.orbit, JacobiOrbit):
            system, rotating = self._jacobi_system(model), self._rotating(model, t, states)
            speed = norm(rotating[..., 3:])
            squared = speed**2 + system.jacobi(rotating) - self.orbit._jacobi_constant(system)
            excess = speed - np.sqrt(np.maximum(squared, 0))
            return excess * 1e3 * system.length_km / system.time_s
        relative = model.relative(self.body, t, states)
        r, v = relative[..., :3], relative[..., 3:]
        radial_speed = np.vecdot(unit(r), v)
        squared = model.body(self.body).gm / norm(r)
        if isinstance(self.orbit, EllipticOrbit):
            squared = squared * (2 - norm(r) / self.orbit._axis_km(model, self.body, norm(r)))
        excess = norm(np.cross(unit(r), v)) - np.sqrt(np.maximum(squared, 0))
        return 1e3 * np.copysign(np.hypot(excess, radial_speed), excess)

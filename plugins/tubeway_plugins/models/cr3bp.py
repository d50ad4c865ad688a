"""The circular restricted three-body problem, and the base of the models that perturb it.

Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and Space Mission Design",
eq. 2.3.8. The frame rotates about the barycentre, and the units are the system's.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import model_validator

from tubeway import Angle, Array, Body, Epoch, InputError, Math, System, Terms
from tubeway_plugins.forces import orientation
from tubeway_plugins.forces.gravity_field import GravityField
from tubeway_plugins.forces.terms import total
from tubeway_plugins.models.forced import Forced
from tubeway_plugins.models.phases import RealPhases
from tubeway_plugins.spice.catalog import KernelName
from tubeway_plugins.spice.kernels import Kernels


class Cr3bp(Forced):
    """The circular restricted three-body problem, planar and spatial."""

    system: System
    """The three-body system. By default the scenario's."""
    phase: Angle | None = None
    """The angle from the inertial x axis to the secondary at t = 0. It does not affect motion."""
    epoch: Epoch | None = None
    """The date of t = 0. The phases that are unset are then those of the real bodies."""
    kernels: tuple[KernelName, ...] = ()
    """Further kernels or meta-kernels that place the bodies at `epoch`."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        self._real_phases  # noqa: B018 (it refuses an epoch that the kernels do not cover)
        self.force_sum  # noqa: B018 (it refuses a force that cannot act here)
        if self.form_key:  # what is known need not be found by trial, which takes a millisecond
            known = dict.fromkeys(("is_cr3bp", "autonomous", "has_rotating_frame"), True)
            vars(self).update(known, has_dates=False, _fault=None)
        return self

    @property
    def form_key(self) -> str | None:
        """A name that all plain CR3BPs of two bodies share, so that `taylor` traces only one."""
        return self.system.name if type(self) is Cr3bp and not self.forces else None

    # ---- The equations. With `forces`, the frame's rate and their parameters follow its own.

    def parameters(self, t: float) -> Sequence[float]:
        if not self.forces:
            return self.gravity_parameters()
        return [
            *self.gravity_parameters(),
            self.frame_rate,
            *self.force_sum.parameters(self, t).tolist(),
        ]

    def accelerations(self, t: Any, state: Terms, p: Terms, m: Any) -> Terms:
        own = self.gravity_accelerations(t, state, p, m)
        if not self.forces:
            return own
        (x, y, _, vx, vy, _), rate = state, p[-self.force_sum.size - 1]
        centrifugal, coriolis = rate**2 - 1.0, 2.0 * (rate - 1.0)
        faster_frame = centrifugal * x + coriolis * vy, centrifugal * y - coriolis * vx, 0.0
        added = [terms for _, terms in Cr3bp.force_terms(self, t, state, p, m)]
        return [total(parts) for parts in zip(own, faster_frame, *added, strict=True)]

    def force_terms(self, t: Any, state: Terms, p: Terms, m: Any) -> Iterator[tuple[str, Terms]]:
        return self.force_sum.terms(t, state, self.body_states(t, p, m), p, m)

    def breaks(self, start: float, end: float) -> Array:
        return self.force_sum.breaks(self, start, end) if self.forces else np.empty(0)

    def parameters_at(self, t: ArrayLike) -> Terms:
        return super().parameters_at(t) if self.forces else self.parameters(0.0)

    def gravity_parameters(self) -> list[float]:
        """The parameters of the point masses alone, without `forces`."""
        return [self.system.mu]

    def gravity_accelerations(self, t: Any, state: Terms, p: Terms, m: Any) -> Terms:
        """The point masses' gravity and the frame's terms, without `forces`."""
        (x, y, z, vx, vy, _), mu = state, p[0]
        # A Taylor step pays for each product of two variables, so these are kept few: x1 = x2 + 1.
        x1, x2, off_axis2 = x - (-mu), x - (1.0 - mu), y**2 + z**2
        cube1, cube2 = (x1**2 + off_axis2) ** -1.5, (x2**2 + off_axis2) ** -1.5
        attraction1 = cube1 - mu * cube1
        attraction = attraction1 + mu * cube2
        return (
            x + 2.0 * vy - attraction * x2 - attraction1,
            y - 2.0 * vx - attraction * y,
            -(attraction * z),
        )

    def body_states(self, t: Any, p: Terms, m: Any) -> Mapping[str, Terms]:
        rest = [0.0] * 5
        return {
            self.system.primary.name: [-p[0], *rest],
            self.system.secondary.name: [1.0 - p[0], *rest],
        }

    # ---- The bodies, which a force may ask about before it has its parameters

    @cached_property
    def masses(self) -> dict[str, Body]:
        own = {body.name: body for body in (self.system.primary, self.system.secondary)}
        return own | {name: Body.named(name) for name in self.perturber_names}

    def state_of(self, body: str, t: ArrayLike) -> Array:
        t = np.asarray(t, float)
        states, bodies = (
            np.empty((*t.shape, 6)),
            self.body_states(t, self.gravity_parameters(), Math()),
        )
        for axis, term in enumerate(bodies[self.body(body).name]):
            states[..., axis] = term
        return states

    @cached_property
    def is_cr3bp(self) -> bool:
        """False if it has any `forces`, even ones too weak for the probes to detect."""
        return not self.forces and super().is_cr3bp

    def axes_of(self, body: Body, zonal: bool) -> orientation.Axes:
        """Every pole is along z. A moon faces its planet, and any other body spins evenly."""
        if zonal:
            return orientation.Axes()
        if body.parent and body.parent != "sun":
            return orientation.Synchronous(body.name, body.parent)
        rate = orientation.spin_rate(self.spice, body.naif) * self.time_s - self.frame_rate
        if not (self._real_phases and self.epoch):
            return orientation.UniformSpin(rate, -self.angle)
        meridian = orientation.body_axes(self.spice, body.naif, np.array([self.epoch.seconds]))[
            0, 0
        ]
        return orientation.UniformSpin(rate, self._real_phases.phase_of(meridian))

    @property
    def spice(self) -> Kernels:
        """The kernels that give the bodies' J2 and rotation."""
        return Kernels.of(*self.kernels)

    # ---- The frame

    @cached_property
    def frame_rate(self) -> float:
        return self.j2_rate_factor(self.length_km)

    def j2_rate_factor(self, distance_km: float) -> float:
        """The rate of a circular orbit under the primary's J2, over its Keplerian rate."""
        for force in self.forces:
            with suppress(InputError):  # `force_sum` reports it, with the force's place in the list
                if isinstance(force, GravityField) and force.body_in(self) == self.system.primary:
                    field = force.coefficients(self)
                    return math.sqrt(1 + 1.5 * field.j2 * (field.radius_km / distance_km) ** 2)
        return 1.0

    def to_inertial(self, t: Array, states: Array) -> tuple[Array, Array]:
        rate = self.frame_rate
        inertial = _rotate_about_z(_add_frame_velocity(states, rate), rate * t + self.angle)
        return t * self.time_s, inertial * self._units

    def from_inertial(self, seconds: Array, states: Array) -> tuple[Array, Array]:
        t, rate = seconds / self.time_s, self.frame_rate
        return t, _add_frame_velocity(
            _rotate_about_z(states / self._units, -rate * t - self.angle), -rate
        )

    def phased(self, angles: Mapping[str, float]) -> Self:
        if not (self.phase or self.epoch) and self.system.secondary.name in angles:
            return self.replace(phase=angles[self.system.secondary.name] % (2 * np.pi))
        return self

    def date(self, t: float) -> Epoch | None:
        return Epoch(self.epoch.seconds + t * self.time_s) if self.epoch else None

    def exported(self) -> dict[str, Any]:
        described: dict[str, Any] = {"use": self.use, "mu": self.system.mu}
        if self.system.dimensional:
            described |= {"length_km": self.length_km, "time_s": self.time_s}
        if self.forces:
            described |= self.exported_forces() | {"frame_rate": self.frame_rate}
        return described | {"system": self.system.name, "phase": self.angle}

    @property
    def angle(self) -> float:
        """The inertial angle of the x axis at t = 0."""
        if self.phase:
            return self.phase.value
        return self._real_phases.longitude if self._real_phases else 0.0

    def provenance(self) -> dict[str, str]:
        kernels = (
            self._real_phases.kernels
            if self._real_phases
            else self.forces and self.kernels and self.spice
        )
        return (kernels.provenance() if kernels else {}) | super().provenance()

    @property
    def perturber_names(self) -> tuple[str, ...]:
        """The names of the bodies beyond the system's two."""
        return ()

    @cached_property
    def _real_phases(self) -> RealPhases | None:
        return (
            RealPhases.at(self.epoch, self.system, self.perturber_names, self.kernels)
            if self.epoch
            else None
        )

    @property
    def _units(self) -> Array:
        return np.repeat([self.length_km, self.length_km / self.time_s], 3)


def _add_frame_velocity(states: Array, rate: float) -> Array:
    """Add the velocity of a frame that turns about z."""
    moving = np.array(states, float)
    moving[..., 3] -= rate * states[..., 1]
    moving[..., 4] += rate * states[..., 0]
    return moving


def _rotate_about_z(states: Array, angle: Array) -> Array:
    cos, sin = np.cos(angle)[..., None], np.sin(angle)[..., None]
    rotated, x, y = states.copy(), states[..., 0::3], states[..., 1::3]
    rotated[..., 0::3], rotated[..., 1::3] = cos * x - sin * y, sin * x + cos * y
    return rotated

"""The reference trajectory of station-keeping, and its state transition matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tubeway import (
    Array,
    InputError,
    Leg,
    Model,
    Orbit,
    RotatingFrame,
    System,
    Trajectory,
    fly,
    norm,
    propagate,
    states_at,
)
from tubeway_plugins.operations.segments import Disturbance, Segment, segments_of
from tubeway_plugins.phase_space.phases import along


@dataclass(frozen=True)
class ReferenceSettings:
    """The tuning of the linearisation about a reference. Strides count its samples."""

    restart_stride: int = 32
    """The samples between restarts of the variational equations from the reference. Restarts keep
    an unstable orbit's propagation from leaving it."""
    distance_stride: int = 8
    """The samples between checks of a spacecraft's distance: one step of the integrator."""
    initial_apoapsis: float = 0.25
    """An apoapsis within this fraction of a revolution of the start is skipped, since no deviation
    has grown by then."""


SETTINGS = ReferenceSettings()


@dataclass(frozen=True)
class Reference:
    """Coasts in one model. They extend past the flight, since the control laws look ahead.

    A deviation is a state less the reference's at the same time, in the system's rotating frame.
    """

    legs: tuple[Leg, ...]
    system: System
    period: float | None

    @staticmethod
    def of(source: Orbit | Trajectory, system: System, length: float) -> "Reference":
        """The reference over a time `length`: an orbit repeated, or a trajectory propagated on."""
        if isinstance(source, Orbit):
            return Reference((along(source, 0.0, length),), system, source.period)
        *legs, last = source.legs
        model, end = source.model, min(source.legs[0].t[0] + length, source.model.span[1])
        if end > last.t[-1]:
            (more,) = fly(model, last.states[-1], last.t[-1], end, impacts=True)
            t, states = np.r_[last.t, more.t[1:]], np.vstack([last.states, more.states[1:]])
            last = Leg(model, t, states)
        return Reference((*legs, last), system, None)

    @property
    def model(self) -> Model:
        """The dynamical model of the reference."""
        return self.legs[0].model

    @property
    def time_unit(self) -> float:
        """The system's unit of time, in the model's."""
        return self.system.time_s / self.model.time_s

    @cached_property
    def frame(self) -> RotatingFrame:
        """The frame of the deviations."""
        return RotatingFrame(self.model, self.system)

    @cached_property
    def t(self) -> Array:
        """The times of all samples."""
        return np.concatenate([leg.t for leg in self.legs])

    @cached_property
    def rotating(self) -> Array:
        """All samples, in the rotating frame and from the secondary."""
        states = np.concatenate([leg.states for leg in self.legs])
        return self.frame.from_model(self.t, states) - [1 - self.system.mu, 0, 0, 0, 0, 0]

    @cached_property
    def burn_times(self) -> Array:
        """The times of the reference's own burns."""
        return np.array([leg.t[0] for leg in self.legs[1:]])

    def states(self, t: Array, before: bool = False) -> Array:
        """The model's states, after any burn at that very time or else `before` it."""
        states = np.empty((len(t), 6))
        owner = np.searchsorted(self.burn_times, t, "left" if before else "right")
        for k in np.unique(owner):
            states[owner == k] = states_at(self.legs[k], t[owner == k])
        return states

    def axes(self, t: Array) -> Array:
        """The matrices that turn a difference of the model's states into a deviation."""
        probes = self.states(t)[:, None] + np.eye(7, 6)
        mapped = self.frame.from_model(t[:, None], probes)
        return (mapped[:, :6] - mapped[:, 6:]).mT

    def scales(self, t: Array) -> Array:
        """The km and km/s in a deviation's six units. They pulsate with the frame."""
        length_km = norm(self.frame.separation(t)[:, :3])
        return length_km[:, None] * np.repeat([1.0, 1 / self.system.time_s], 3)

    def segments(self, points: Array, disturbance: Disturbance | None) -> list[Segment]:
        """The segments between ascending times, which must include the reference's burns."""

        def axes(model: Model, t: Array, states: Array) -> Array:
            return self.scales(t)[..., None] * self.axes(t)

        segments, knots = [], self.t if disturbance else self.t[:: SETTINGS.distance_stride]
        for leg in self.legs:
            if len(own := points[(leg.t[0] <= points) & (points <= leg.t[-1])]) > 1:
                segments += segments_of(leg, own, knots, axes, disturbance)
        return segments

    def transitions(self, starts: Array, ends: Array) -> Array:
        """The state transition matrices of a deviation, from each start to its later end."""
        knots = np.r_[self.t[:: SETTINGS.restart_stride], self.burn_times]
        knots = knots[(knots > starts.min()) & (knots < ends.max())]
        t = np.unique(np.r_[starts, ends, knots])
        axes = self.axes(t)
        stm = propagate(self.model, self.states(t[:-1]), t[:-1], t[1:], stm=True).stm
        steps = axes[1:] @ stm @ np.linalg.inv(axes[:-1])
        first, last = np.searchsorted(t, [starts, ends])
        products = np.tile(np.eye(6), (len(starts), 1, 1))
        for taken in range((last - first).max()):
            unfinished = first + taken < last
            products[unfinished] = steps[first[unfinished] + taken] @ products[unfinished]
            if not np.abs(products).max() < 1e100:
                raise InputError(
                    "A deviation grows beyond measure from a burn to the next, or to its target. "
                    "Give shorter times."
                )
        return products

    def apoapses(self) -> Array:
        """The times of apoapsis about the secondary, without one at the very start."""
        radial_speed = np.vecdot(self.rotating[:, :3], self.rotating[:, 3:])
        t = self._interpolate_zeros(radial_speed, (radial_speed[:-1] > 0) & (radial_speed[1:] <= 0))
        return t[t > self.t[0] + SETTINGS.initial_apoapsis * np.diff(t).mean()] if len(t) > 1 else t

    def crossings(self) -> Array:
        """The times of crossing y = 0, in whichever direction passes closer to the secondary."""
        y, distance = self.rotating[:, 1], norm(self.rotating[:-1, :3])
        ways = [(y[:-1] < 0) & (y[1:] >= 0), (y[:-1] > 0) & (y[1:] <= 0)]
        return self._interpolate_zeros(
            y, min(ways, key=lambda w: distance[w].mean() if w.any() else np.inf)
        )

    def _interpolate_zeros(self, values: Array, changes: Array) -> Array:
        i = np.flatnonzero(changes)
        return self.t[i] + (self.t[i + 1] - self.t[i]) * values[i] / (values[i] - values[i + 1])

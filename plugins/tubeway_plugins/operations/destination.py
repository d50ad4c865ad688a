"""The target of a corrected transfer: a libration point orbit, or its stable manifold.

In the three-body model the insertion may be at any phase and time, unless a rendezvous is asked
for. In a time-dependent model the orbit is a single trajectory, so the insertion is always a
rendezvous: the time fixes the phase.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
from scipy.spatial import KDTree

from tubeway import (
    Array,
    Condition,
    InputError,
    Leg,
    Manifold,
    Orbit,
    System,
    Trajectory,
    fly,
    norm,
    states_at,
    view,
)
from tubeway_plugins.models.checks import is_autonomous_rotating, same_dynamics
from tubeway_plugins.operations.reference import Reference
from tubeway_plugins.phase_space.phases import along, phase_near
from tubeway_plugins.phase_space.sections import Realm


@dataclass(frozen=True)
class DestinationSettings:
    """The tuning of the target orbit of a correction. Distances are in Hill radii."""

    max_distance: float = 0.5
    """A nominal that ends farther than this from the orbit was not designed for it."""
    arrival_distance: float = 0.25
    """Within this distance of the orbit, the nominal counts as having arrived."""
    projection_steps: int = 8
    """Gauss-Newton steps to the closest point of the orbit. Each shrinks the error by the distance
    from the orbit over its radius of curvature."""
    coast_revolutions: tuple[float, float] = (-0.1, 2.0)
    """The span of the coast that stands in for an orbit of another model, in revolutions from the
    nominal's end. It lets the insertion come a little early or much later."""
    tube_lookahead: float = 1.5
    """Revolutions by which a non-periodic orbit is extended, since its stable direction at any time
    is found from the motion after that time."""


SETTINGS = DestinationSettings()


@dataclass(frozen=True)
class Destination:
    """The target orbit, in the nominal's model. A phase is a time along `path`."""

    orbit: Orbit | Trajectory
    path: Leg
    system: System
    arrival: float
    """The phase at which the nominal ends."""
    revolution: float
    """The period, or about that for an orbit that does not close."""
    time_near_orbit: float
    """How long the nominal has been near the orbit when it ends."""
    tube: Manifold | None = None
    phase_offset: float | None = None
    """For a rendezvous, the phase of the moving target less the time."""

    @staticmethod
    def of(nominal: Trajectory, orbit: Orbit | Trajectory, system: System) -> "Destination":
        """The target for a nominal that ends on `orbit`.

        If the orbit belongs to another model, the nominal's own coast after its arrival stands in
        for it.
        """
        model, last = nominal.model, nominal.legs[-1]
        closed, end = isinstance(orbit, Orbit), float(last.t[-1])
        path = orbit.path if isinstance(orbit, Orbit) else max(orbit.legs, key=lambda g: len(g.t))
        revolution = (path.t[-1] if closed else np.pi) * system.time_s / model.time_s
        tree = KDTree(view(path.model, path.t, path.states, system)[:, :3])

        def distances(leg: Leg) -> Array:
            return tree.query(view(model, leg.t, leg.states, system)[:, :3])[0]

        if (distance := distances(last)[-1]) > SETTINGS.max_distance * system.hill_radius:
            raise InputError(
                f"The nominal ends {distance * system.length_km:.6g} km from this orbit. "
                "Give the orbit for which it was designed.",
                "orbit",
            )
        far = np.concatenate(
            [
                leg.t[distances(leg) > SETTINGS.arrival_distance * system.hill_radius]
                for leg in nominal.legs
            ]
        )
        time_near_orbit = end - float(far.max(initial=nominal.legs[0].t[0]))
        if (
            is_autonomous_rotating(model)
            and same_dynamics(model, path.model)
            and model.system == path.model.system
        ):
            phase = (
                phase_near(orbit, last, -1)
                if isinstance(orbit, Orbit)
                else _closest_time(path, last)
            )
            return Destination(orbit, path, system, phase, revolution, time_near_orbit)
        if closed or path.model != model:
            ends = np.clip(end + revolution * np.array(SETTINGS.coast_revolutions), *model.span)
            before, after = fly(model, last.states[-1], end, ends, impacts=True)
            near = np.logical_and.accumulate(
                distances(after) <= SETTINGS.max_distance * system.hill_radius
            )
            t = np.r_[before.t[:-1], after.t[near]]
            path = Leg(model, t, np.vstack([before.states[:-1], after.states[near]]))
        if not path.t[0] <= end <= path.t[-1]:
            raise InputError("Its dates must include that of the nominal's arrival.", "orbit")
        phase_offset = None if is_autonomous_rotating(model) else 0.0
        return Destination(
            Trajectory((path,)),
            path,
            system,
            end,
            revolution,
            time_near_orbit,
            phase_offset=phase_offset,
        )

    def with_rendezvous(self, last: Leg, fraction: float | None) -> "Destination":
        """Make the target a point that moves along the orbit.

        When the leg `last` ends, the point is the closest one to it, or is at `fraction` of the
        orbit's period if that is given. This is the constraint of eq. 8.3.3 in Koon, Lo, Marsden
        and Ross.
        """
        if self.phase_offset is not None and fraction is None:
            return self
        phase = self.arrival if fraction is None else self.phase_at(fraction, "target_phase")
        for _ in range(
            SETTINGS.projection_steps if fraction is None else 0
        ):  # Gauss-Newton, on the distance
            r, v = np.split(self.states(np.array(phase)), 2)
            phase = float(np.clip(phase + (last.states[-1, :3] - r) @ v / (v @ v), *self.span))
        return replace(self, arrival=phase, phase_offset=phase - float(last.t[-1]))

    def with_tube(self) -> "Destination":
        """Make the target the orbit's stable manifold: both branches, up to the default offset."""
        model = self.path.model
        offset = Manifold.default_offset(self.system) * self.system.length_km / model.length_km
        model = model if model.system else model.replace(system=self.system)
        source = self.orbit
        if isinstance(source, Trajectory):  # the stable direction is found from what comes after
            length = np.ptp(self.path.t) + SETTINGS.tube_lookahead * self.revolution
            source = Trajectory(Reference.of(Trajectory((self.path,)), self.system, length).legs)
        *others, last = (Manifold(model, source, "stable", r, offset) for r in get_args(Realm))
        for tube in others:
            with suppress(InputError):  # it has no branch there
                tube.seeds(self.arrival)
                return replace(self, tube=tube)
        last.seeds(self.arrival)
        return replace(self, tube=last)

    @property
    def times(self) -> tuple[float, float]:
        """The times at which a trajectory may end."""
        if self.phase_offset is None:
            return -np.inf, np.inf
        return self.span[0] - self.phase_offset, self.span[1] - self.phase_offset

    @property
    def span(self) -> tuple[float, float]:
        """The phases at which a trajectory may end."""
        if isinstance(self.orbit, Orbit):
            return -np.inf, np.inf
        return self.path.t[0], min(self.path.t[-1], self.tube.span[1] if self.tube else np.inf)

    def phase_at(self, fraction: float, key: str) -> float:
        """The phase at a fraction of the period, at most a quarter revolution before arrival."""
        if self.phase_offset is not None:
            raise InputError(
                "Outside the three-body model the time sets the phase. Remove this.", key
            )
        phase = float(self.path.t[0] + fraction * np.ptp(self.path.t))
        if isinstance(self.orbit, Orbit):
            phase += self.revolution * np.ceil((self.arrival - phase) / self.revolution - 0.25)
        return phase

    def states(self, phases: Array) -> Array:
        """The states on the orbit."""
        closed = isinstance(self.orbit, Orbit)
        return states_at(self.path, phases % self.revolution if closed else phases)

    def coast(self, start: float, length: float) -> Leg:
        """The arc of the orbit that follows the nominal's arrival, with times from `start`."""
        if isinstance(self.orbit, Orbit):
            leg = along(self.orbit, self.arrival, length)
            return Leg(leg.model, start + leg.t, leg.states)
        elapsed = self.path.t - self.arrival
        elapsed = np.r_[0.0, elapsed[(elapsed > 0) & (elapsed < length)], length]
        return Leg(self.path.model, start + elapsed, self.states(self.arrival + elapsed))

    def condition(self, phase: float, free: bool) -> Condition:
        """The corrector's terminal constraint: the state equals the target's.

        `phase` is the phase of the insertion, or its first guess if it is `free`. The constraint
        adds up to two unknowns: the phase, if it is free and no rendezvous sets it, and for a
        manifold the signed step along the stable direction, as a fraction of the offset.
        """
        model, system = self.path.model, self.system
        size = system.hill_radius * system.length_km / model.length_km
        scale = size * np.repeat([1.0, model.time_s / system.time_s], 3)
        phase_is_unknown, limits = free and self.phase_offset is None, []
        if phase_is_unknown:
            limits.append(self.span)
        if self.tube:
            limits.append((-1.0, 1.0))

        def miss(t: Array, states: Array, extras: Array) -> Array:
            moving = extras[:, 0] if phase_is_unknown else t + (self.phase_offset or 0.0)
            phases = moving if free else np.full(len(t), phase)
            phases, index = np.unique(phases, return_inverse=True)
            goal = self.states(phases)[index]
            if self.tube:
                goal += extras[:, -1:] * (self.tube.seeds(phases)[index] - goal)
            return np.column_stack([(states - goal) / scale, extras])

        lower, upper = np.array([(0.0, 0.0)] * 6 + limits).T
        extras = (phase,) * phase_is_unknown + (0.0,) * bool(self.tube)
        return Condition("the arrival at the orbit", miss, lower=lower, upper=upper, extras=extras)


def _closest_time(path: Leg, leg: Leg) -> float:
    """The time at which `path` is closest in state to the end of `leg`."""
    i = np.argmin(norm(path.states - leg.states[-1]))
    rate = path.model.field(path.t[i], path.states[i])
    step = (leg.states[-1] - path.states[i]) @ rate / (rate @ rate)
    return float(np.clip(path.t[i] + step, path.t[0], path.t[-1]))

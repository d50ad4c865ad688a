"""Where a corrected transfer must end: on its orbit, or on that orbit's stable tube.

In the three-body model any place on the orbit will do at any time, unless a rendezvous is asked
for. In a model that depends on time the orbit is one trajectory, so the end is always a rendezvous:
the spacecraft must meet it where it is.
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
from tubeway_plugins.models.checks import flies_alike, is_steady
from tubeway_plugins.operations.reference import Reference
from tubeway_plugins.phase_space.phases import along, phase_near
from tubeway_plugins.phase_space.sections import Realm

FAR = 0.5  # Hill radii from the orbit, beyond which a trajectory is not on it
NEAR = 0.25  # and within which it has as good as arrived
FOOT_STEPS = 8  # each shrinks the error by the distance from the orbit over its radius of curvature


@dataclass(frozen=True)
class Destination:
    """An orbit in the nominal's model. A phase is a time along `path`."""

    orbit: Orbit | Trajectory
    path: Leg
    system: System
    arrival: float
    """The phase at which the nominal ends."""
    revolution: float
    """The period, or about that for an orbit that does not close."""
    lingering: float
    """How long the nominal has been near the orbit when it ends."""
    tube: Manifold | None = None
    lead: float | None = None
    """For a rendezvous, the phase of the moving target less the time."""

    @staticmethod
    def of(nominal: Trajectory, orbit: Orbit | Trajectory, system: System) -> "Destination":
        """The orbit itself, or if it is of another model, the nominal's coast after it arrives."""
        model, last = nominal.model, nominal.legs[-1]
        closed, end = isinstance(orbit, Orbit), float(last.t[-1])
        path = orbit.path if isinstance(orbit, Orbit) else max(orbit.legs, key=lambda g: len(g.t))
        revolution = (path.t[-1] if closed else np.pi) * system.time_s / model.time_s
        places = KDTree(view(path.model, path.t, path.states, system)[:, :3])

        def gaps(leg: Leg) -> Array:
            return places.query(view(model, leg.t, leg.states, system)[:, :3])[0]

        if (gap := gaps(last)[-1]) > FAR * system.hill_radius:
            raise InputError(
                f"The nominal ends {gap * system.length_km:.6g} km from this orbit. "
                "Give the orbit for which it was designed.",
                "orbit",
            )
        far = np.concatenate([leg.t[gaps(leg) > NEAR * system.hill_radius] for leg in nominal.legs])
        lingering = end - float(far.max(initial=nominal.legs[0].t[0]))
        if (
            is_steady(model)
            and flies_alike(model, path.model)
            and model.system == path.model.system
        ):
            phase = phase_near(orbit, last, -1) if isinstance(orbit, Orbit) else _foot(path, last)
            return Destination(orbit, path, system, phase, revolution, lingering)
        if closed or path.model != model:
            ends = np.clip(end + revolution * np.array([-0.1, 2.0]), *model.span)
            before, after = fly(model, last.states[-1], end, ends, impacts=True)
            near = np.logical_and.accumulate(gaps(after) <= FAR * system.hill_radius)
            t = np.r_[before.t[:-1], after.t[near]]
            path = Leg(model, t, np.vstack([before.states[:-1], after.states[near]]))
        if not path.t[0] <= end <= path.t[-1]:
            raise InputError("Its dates must include that of the nominal's arrival.", "orbit")
        lead = None if is_steady(model) else 0.0
        return Destination(Trajectory((path,)), path, system, end, revolution, lingering, lead=lead)

    def with_rendezvous(self, last: Leg, share: float | None) -> "Destination":
        """A target that moves along the orbit, and is nearest to a leg's end when that ends.

        With a `share` of the orbit's length, it is there instead. This is the constraint
        of eq. 8.3.3 in Koon, Lo, Marsden and Ross.
        """
        if self.lead is not None and share is None:
            return self
        phase = self.arrival if share is None else self.phase_at(share, "target_phase")
        for _ in range(FOOT_STEPS if share is None else 0):  # Gauss-Newton, on the distance
            r, v = np.split(self.states(np.array(phase)), 2)
            phase = float(np.clip(phase + (last.states[-1, :3] - r) @ v / (v @ v), *self.span))
        return replace(self, arrival=phase, lead=phase - float(last.t[-1]))

    def with_tube(self) -> "Destination":
        """The stable tube in place of the orbit: both branches, up to the usual offset."""
        model = self.path.model
        offset = Manifold.usual_offset(self.system) * self.system.length_km / model.length_km
        model = model if model.system else model.replace(system=self.system)
        source = self.orbit
        if isinstance(source, Trajectory):  # the stable direction is found from what comes after
            length = np.ptp(self.path.t) + 1.5 * self.revolution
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
        if self.lead is None:
            return -np.inf, np.inf
        return self.span[0] - self.lead, self.span[1] - self.lead

    @property
    def span(self) -> tuple[float, float]:
        """The phases at which a trajectory may end."""
        if isinstance(self.orbit, Orbit):
            return -np.inf, np.inf
        return self.path.t[0], min(self.path.t[-1], self.tube.span[1] if self.tube else np.inf)

    def phase_at(self, share: float, key: str) -> float:
        """The phase at a share of the orbit's length, and at most a quarter turn before arrival."""
        if self.lead is not None:
            raise InputError(
                "Outside the three-body model the time sets the phase. Remove this.", key
            )
        phase = float(self.path.t[0] + share * np.ptp(self.path.t))
        if isinstance(self.orbit, Orbit):
            phase += self.revolution * np.ceil((self.arrival - phase) / self.revolution - 0.25)
        return phase

    def states(self, phases: Array) -> Array:
        """The states on the orbit."""
        closed = isinstance(self.orbit, Orbit)
        return states_at(self.path, phases % self.revolution if closed else phases)

    def stay(self, start: float, length: float) -> Leg:
        """The orbit for some time after the nominal's arrival, on a clock that reads `start`."""
        if isinstance(self.orbit, Orbit):
            leg = along(self.orbit, self.arrival, length)
            return Leg(leg.model, start + leg.t, leg.states)
        elapsed = self.path.t - self.arrival
        elapsed = np.r_[0.0, elapsed[(elapsed > 0) & (elapsed < length)], length]
        return Leg(self.path.model, start + elapsed, self.states(self.arrival + elapsed))

    def condition(self, phase: float, free: bool) -> Condition:
        """To be there, at a phase or starting the search from it.

        The unknowns are the phase, if it is free and no rendezvous sets it, then the signed step
        off the orbit along its stable direction, in offsets.
        """
        model, system = self.path.model, self.system
        size = system.hill_radius * system.length_km / model.length_km
        scale = size * np.repeat([1.0, model.time_s / system.time_s], 3)
        loose, limits = free and self.lead is None, []
        if loose:
            limits.append(self.span)
        if self.tube:
            limits.append((-1.0, 1.0))

        def miss(t: Array, states: Array, extras: Array) -> Array:
            moving = extras[:, 0] if loose else t + (self.lead or 0.0)
            phases = moving if free else np.full(len(t), phase)
            phases, index = np.unique(phases, return_inverse=True)
            goal = self.states(phases)[index]
            if self.tube:
                goal += extras[:, -1:] * (self.tube.seeds(phases)[index] - goal)
            return np.column_stack([(states - goal) / scale, extras])

        lower, upper = np.array([(0.0, 0.0)] * 6 + limits).T
        extras = (phase,) * loose + (0.0,) * bool(self.tube)
        return Condition("the arrival at the orbit", miss, lower=lower, upper=upper, extras=extras)


def _foot(path: Leg, leg: Leg) -> float:
    """The time at which a path is nearest to the end of a leg."""
    i = np.argmin(norm(path.states - leg.states[-1]))
    rate = path.model.field(path.t[i], path.states[i])
    step = (leg.states[-1] - path.states[i]) @ rate / (rate @ rate)
    return float(np.clip(path.t[i] + step, path.t[0], path.t[-1]))

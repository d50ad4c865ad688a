"""A periodic or quasi-periodic orbit, or a branch of its tube, as an end."""

from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from math import pi
from typing import Any, ClassVar, get_args

import numpy as np

from tubeway.design.ends import End, EndSamples, SamplingHints
from tubeway.design.manifolds import Kind, Manifold, Realm
from tubeway.errors import InputError
from tubeway.numerics.flow import states_at
from tubeway.numerics.shooting.nodes import Condition, Node, local_scales
from tubeway.space.arrays import Array, norm
from tubeway.space.frames import RotatingFrame
from tubeway.space.leg import Leg
from tubeway.space.orbit import Orbit
from tubeway.space.systems import System
from tubeway.space.trajectory import Trajectory

ON_TUBES = 0.3  # the share of an unstable orbit's samples that leave it along a tube
KNOTS = 8  # to a radian, in the spline from the anomaly to the phase


@dataclass(frozen=True, eq=False)
class OnOrbit(End):
    """Anywhere on an orbit. In another model than its own, it is the orbit's counterpart there."""

    orbit: Orbit | Trajectory
    """A periodic orbit, or the one coast of a quasi-periodic one."""
    _: KW_ONLY
    phases: tuple[float, float] | None = None
    """The first and the last time along the orbit that may be used. By default any may."""
    tube: Manifold | None = None
    """A branch of the orbit's tube, on whose seeds the transfer ends with no burn instead."""

    counterpart_revolutions: ClassVar[float] = 4.0
    """The least number of revolutions beyond the transfer over which a counterpart is corrected."""

    @property
    def path(self) -> Leg:
        """The orbit in its own model."""
        return self.orbit.path if isinstance(self.orbit, Orbit) else self.orbit.legs[0]

    @property
    def system(self) -> System:
        """The system in whose rotating frame the orbit keeps its shape."""
        if self.orbit.system is None:
            raise InputError("An orbit needs a three-body system. Give its model one.")
        return self.orbit.system

    @cached_property
    def in_own_model(self) -> bool:
        """Whether the orbit is a trajectory of the transfer's model at any time."""
        own, model = self.path.model, self.model
        plain = own.is_cr3bp and model.is_cr3bp and own.system == model.system
        return plain or (own.autonomous and own == model)

    @cached_property
    def center(self) -> str:
        path, system = self.path, self.system
        away_km = norm(path.model.relative(system.secondary.name, path.t, path.states)[:, :3])
        return (system.secondary if away_km.mean() < system.length_km / 2 else system.primary).name

    @property
    def planar(self) -> bool:
        return bool(np.abs(self.path.states[:, 2::3]).max() < 1e-12)

    @property
    def revolution(self) -> float:
        """The period in the orbit's own time, or else about that of a libration orbit."""
        if isinstance(self.orbit, Orbit):
            return self.orbit.period
        return pi * self.system.time_s / self.path.model.time_s

    def tubes(self, kind: Kind) -> list[Manifold]:
        """The branches of the orbit's tube: none if it is stable, or of another model."""
        found = []
        for realm in get_args(Realm) if self.in_own_model else ():
            with suppress(InputError):
                branch = Manifold.of(self.orbit, kind, realm)
                found += [branch] * bool(branch.span)
        return found

    def states(self, t: Array, phases: Array) -> Array:
        """The model's states at some of its times, for times along the orbit."""
        if self.tube:
            return self.tube.seeds(phases)
        closed = isinstance(self.orbit, Orbit)
        phases = phases % self.path.t[-1] if closed else phases
        states = states_at(self.path, phases)
        if self.in_own_model:
            return states
        if not self.path.model.has_rotating_frame or self.path.model.system != self.system:
            states = RotatingFrame(self.path.model, self.system, kepler=True).from_model(
                phases, states
            )
        return self._frame.to_model(t, states)

    def sample(self, t: Array, genes: Array, hints: SamplingHints) -> EndSamples:
        phases = self._phase(np.interp(genes[:, 0], [0, 1], self._anomalies))
        own = self.states(t, phases)
        if self.tube:
            return EndSamples(own, own, 0 * t, phases)
        samples = self._with_burns(t, own, genes[:, 1:], hints, phases)
        branches = self._branches[hints.sense > 0]
        for index, branch in enumerate(branches):
            on = genes[:, 4] // (ON_TUBES / len(branches)) == index
            samples.transfer_states[on] = branch.seeds(phases[on].clip(*branch.span))
            samples.dv_m_s[on] = 0.0
        return samples

    def node(self, t: float, state: Array, phase: float) -> Node:
        first, last = self._anomalies
        if first == last:
            return Node(t, state, conditions=(Condition("the orbit", self._residuals),))
        bounds: dict[str, Any] = {}
        if self.phases or not isinstance(self.orbit, Orbit):
            bounds = {"lower": np.r_[np.zeros(6), first], "upper": np.r_[np.zeros(6), last]}
        function, extras = (
            self._residuals_and_anomaly if bounds else self._residuals,
            (self._anomaly(phase),),
        )
        return Node(
            t, state, conditions=(Condition("the orbit", function, extras=extras, **bounds),)
        )

    def _phase_of(self, node: Node) -> float:
        """The time along the orbit at which one of its nodes now is."""
        extras = [c.extras for c in node.conditions if c.name == "the orbit"][0]
        return float(self._phase(np.array(extras or self._anomalies[:1]))[0])

    def _nodes(
        self, t: float, first: float, last: float, through: float, stride: float
    ) -> list[Node]:
        """Plain nodes from one phase to another. That of the phase `through` is at the time t."""
        ends = np.array([self._anomaly(phase) for phase in (first, through, last)])
        counts = np.ceil(np.diff(ends) / stride).astype(int)
        before, after = (np.linspace(ends[k], ends[k + 1], counts[k] + 1) for k in (0, 1))
        phases = self._phase(np.r_[before[:-1], after])
        steps = np.diff(self.path.model.seconds(phases)) / self.model.time_s
        own = 1.0 if self.in_own_model else _clock_ratio(self.path.model, self.system, phases)
        rates = np.ones(len(phases))
        passes = 1 if self.in_own_model else 3  # the times depend on the clock's rate at them
        for _ in range(passes):
            times = np.r_[0.0, np.cumsum(steps * (rates[1:] + rates[:-1]) / 2)]
            times += t - times[counts[0]]
            rates = (
                rates if self.in_own_model else _clock_ratio(self.model, self.system, times) / own
            )
        return list(map(Node, times.tolist(), self.states(times, phases)))

    def _residuals(self, t: Array, states: Array, extras: Array) -> Array:
        anomalies = extras[:, 0] if extras.size else np.full(len(t), self._anomalies[0])
        return self._miss(t, states, self.states(t, self._phase(anomalies)))

    def _residuals_and_anomaly(self, t: Array, states: Array, extras: Array) -> Array:
        return np.hstack([self._residuals(t, states, extras), extras])

    @cached_property
    def _frame(self) -> RotatingFrame:
        there = self.model.system_of(self.system.secondary.name) or self.system
        return RotatingFrame(self.model, there, kepler=True)

    @cached_property
    def _branches(self) -> tuple[list[Manifold], list[Manifold]]:
        return self.tubes("stable"), self.tubes("unstable")

    # ---- The anomaly is a Sundman time: it counts local time scales, and is quick at a periapsis

    @cached_property
    def _anomalies(self) -> tuple[float, float]:
        first, last = self.phases or (self.tube.span if self.tube else self.path.t[[0, -1]])
        return self._anomaly(first), self._anomaly(last)

    def _phase(self, anomalies: Array) -> Array:
        spline, rate = self._spline
        return spline(anomalies) + rate * anomalies

    def _anomaly(self, phase: float) -> float:
        spline, rate = self._spline
        anomaly = float(spline.x[-1] * (phase // self.revolution)) * isinstance(self.orbit, Orbit)
        anomaly += np.interp(phase - rate * anomaly, self._phase(spline.x), spline.x)
        for _ in range(3):
            anomaly -= (self._phase(np.array(anomaly)) - phase) / (spline(anomaly, 1) + rate)
        return float(anomaly)

    @cached_property
    def _spline(self) -> tuple[Any, float]:
        """The phase less its mean growth, as a function of the anomaly, and the rate of that."""
        from scipy.integrate import cumulative_trapezoid
        from scipy.interpolate import CubicSpline

        path, closed = self.path, isinstance(self.orbit, Orbit)
        time_scale_s = local_scales(path.model, path.t, path.states)[2]
        anomaly = cumulative_trapezoid(1 / time_scale_s, path.seconds, initial=0)
        knots = np.linspace(0, anomaly[-1], int(KNOTS * anomaly[-1]) + 8)
        rate = float(np.ptp(path.t) / anomaly[-1])
        uneven = np.interp(knots, anomaly, path.t) - rate * knots
        uneven[-1] = uneven[0]
        return CubicSpline(knots, uneven, bc_type="periodic" if closed else "natural"), rate


def _clock_ratio(model: Any, system: System, t: Array) -> Array:
    """How much slower than on average things move in a system's pulsating frame."""
    return (norm(RotatingFrame(model, system).separation(t)[:, :3]) / system.length_km) ** 1.5

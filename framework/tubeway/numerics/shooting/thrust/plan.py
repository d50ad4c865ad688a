"""An optimal control problem under thrust, and one iterate of its solution."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from math import inf

import numpy as np

from tubeway.numerics.shooting.nodes import Node, local_scales
from tubeway.numerics.shooting.spans import spans_of
from tubeway.numerics.shooting.thrust.collocation import Segments, rotation_between
from tubeway.numerics.shooting.transcription import Limits
from tubeway.space.arrays import Array, norm
from tubeway.space.model import Model
from tubeway.space.propulsion import Engine


@dataclass(frozen=True)
class PlanSettings:
    """The tuning that the parts of the corrector under thrust share."""

    stride: float = 0.6
    """A segment's length in local time scales, which gives ten to a circular revolution."""
    max_turn: float = 1.2
    """The most that the thrust turns in half a segment, in rad. A sharper reversal is left as a
    jump."""
    initial_weight: float = 30.0
    """The proximal weight with which the first step moves the nodes by about a tenth."""
    initial_penalty: float = 4.0
    """The penalty on doubling the thrust, over the cost. Doubling saves less than this unless the
    engine is near its limit."""
    max_thrust_factor: float = 1 + 1e-5
    """An excess of thrust below this is the cone solver's rounding."""


PLAN = PlanSettings()


@dataclass(frozen=True)
class ThrustProblem:
    """The model, the engine, the limits and the cost: all that is the same in every round."""

    model: Model
    engine: Engine
    limits: Limits
    floors_km: Mapping[str, float]
    """The least distance from each body's centre."""
    quickest: bool = False
    """Whether the flight time is minimised, and not the fuel."""

    @property
    def impulse_rate(self) -> float:
        """The engine's impulse in the model's unit of time, in newton seconds."""
        return self.engine.thrust_n * self.model.time_s


@dataclass(frozen=True, eq=False)
class Plan:
    """An iterate: nodes, the thrust on the n segments between them, and the optimiser's state."""

    problem: ThrustProblem
    nodes: list[Node]
    impulses: Array
    """Each segment's force at full power times its duration, in newton seconds."""
    directions: Array
    """The n × 3 unit vectors of the thrust at the start, the middle and the end. On a coast they
    are those of the primer vector."""
    _: KW_ONLY
    thrust_factor: float = 1.0
    """The factor by which the thrust exceeds the engine's. A penalty brings it down to 1."""
    bang_bang: bool = False
    """Whether each segment is held on or off, so that only the times of the switches change."""
    eclipsed: Array | None = None
    """Which segments are in a shadow that stops the engine."""
    min_density: tuple[Array, Array] = (np.zeros(1), np.zeros(1))
    """Times since the start, and from each the least number of segments in a unit of time. It is
    raised where the collocation proves too coarse, as under a quick perturbation."""
    floor_margins: Mapping[str, float] = field(default_factory=dict)
    """By body, the share of its floor by which the nodes keep above it so that the path does."""
    weight: float = PLAN.initial_weight
    """The proximal weight."""
    penalty: float = PLAN.initial_penalty
    """The cost of doubling `thrust_factor`, as a share of the whole cost."""
    cost: float = inf
    """The fuel in kg, or the time in seconds, extrapolated to no violation of the constraints."""
    violation: float = inf
    """The largest violation of a constraint, in local units."""
    predicted_gain: float = inf
    """The share of the cost that the last step was predicted to save."""
    converged: bool = False
    """Whether further steps on these nodes would gain nothing."""
    switching: Array | None = None
    """The switching function on each segment: thrust pays where it is positive."""

    @property
    def within_limit(self) -> bool:
        """Whether the engine is strong enough for it."""
        return self.thrust_factor < PLAN.max_thrust_factor

    @cached_property
    def t(self) -> Array:
        """The nodes' times."""
        return np.array([node.t for node in self.nodes])

    @cached_property
    def states(self) -> Array:
        """The nodes' states."""
        return np.array([node.state for node in self.nodes])

    @cached_property
    def scales(self) -> Array:
        """Each node's distance from the nearest body, and its local speed and time scale."""
        model = self.problem.model
        _, distances_km, time_scale_s = local_scales(model, self.t, self.states)
        length, time_scale = distances_km.min(axis=0) / model.length_km, time_scale_s / model.time_s
        return np.column_stack([length, length / time_scale, time_scale])

    @cached_property
    def angles(self) -> Array:
        """Each segment's duration in local time scales, which is radians on a circular orbit."""
        rates = 1 / self.scales[:, 2]
        return np.diff(self.t) * (rates[1:] + rates[:-1]) / 2

    @cached_property
    def masses_kg(self) -> Array:
        """The mass at each node, with the power taken as linear between them."""
        engine = self.problem.engine
        share = engine.power_share(self.problem.model, self.t, self.states)
        fuel_kg = self.impulses * (share[1:] + share[:-1]) / 2 / engine.exhaust_m_s
        return engine.mass.value - np.r_[0.0, np.cumsum(fuel_kg)]

    @property
    def dv_m_s(self) -> float:
        """The integral of the acceleration."""
        return self.problem.engine.exhaust_m_s * np.log(self.masses_kg[0] / self.masses_kg[-1])

    @cached_property
    def coasting(self) -> Array:
        """Which segments lie in a span that allows no thrust."""
        found = np.zeros(len(self.impulses), bool)
        for span, first, last in spans_of(self.nodes):
            found[first:last] |= span.coast
        return found

    @cached_property
    def segments(self) -> Segments:
        """The segments, as `Collocation` takes them."""
        middle = self.directions[:, 1]
        turns = rotation_between(middle[:, None], self.directions[:, ::2])
        turns *= (PLAN.max_turn / np.maximum(norm(turns), PLAN.max_turn))[..., None]
        return Segments(
            t=self.t[:-1],
            duration=np.diff(self.t),
            states=self.states[:-1],
            mass_kg=self.masses_kg[:-1],
            impulse=self.impulses[:, None] * middle,
            slack=self.impulses,
            turns=turns,
            scales=np.minimum(self.scales[1:], self.scales[:-1]),
        )

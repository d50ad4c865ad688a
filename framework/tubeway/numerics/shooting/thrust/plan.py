"""A problem under thrust, and a guess or a solution of it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from math import inf

import numpy as np

from tubeway.numerics.shooting.nodes import Node, local_scales
from tubeway.numerics.shooting.spans import spans_of
from tubeway.numerics.shooting.thrust.collocation import Segments, turn_between
from tubeway.numerics.shooting.transcription import Limits
from tubeway.space.arrays import Array, norm
from tubeway.space.model import Model
from tubeway.space.propulsion import Engine

STRIDE = 0.6  # local time scales in a segment: ten segments to a circular revolution
SHARPEST_TURN = 1.2  # rad, in half a segment; a sharper reversal of the thrust is left as a jump
FIRST_WEIGHT = 30.0  # a proximal weight with which the first step moves the nodes by about a tenth
FIRST_PRICE = 4.0  # times the cost, for doubling the thrust: more than that saves, but near a limit
FITS = 1 + 1e-5  # an overdrive below this is the convex solver's rounding


@dataclass(frozen=True)
class Problem:
    """What stays the same from round to round."""

    model: Model
    engine: Engine
    limits: Limits
    floors_km: Mapping[str, float]
    quickest: bool = False
    """Whether the flight time is minimised, and not the fuel."""

    @property
    def full_rate(self) -> float:
        """The engine's impulse in the model's unit of time, in newton seconds."""
        return self.engine.thrust_n * self.model.time_s


@dataclass(frozen=True, eq=False)
class Plan:
    """Nodes, the thrust on each of the n segments between them, and the state of the descent."""

    problem: Problem
    nodes: list[Node]
    impulses: Array
    """Each segment's force at full power times its duration, in newton seconds."""
    directions: Array
    """The n × 3 unit vectors of the thrust at the start, the middle and the end. On a coast they
    are those of the primer vector."""
    _: KW_ONLY
    overdrive: float = 1.0
    """The factor by which the thrust exceeds the engine's. The descent brings it down to 1."""
    locked: bool = False
    """Whether each segment is held on or off, so that only the times of the switches change."""
    dark: Array | None = None
    """Which segments are in a shadow that stops the engine."""
    fineness: tuple[Array, Array] = (np.zeros(1), np.zeros(1))
    """Times since the start, and from each the least number of segments in a unit of time. It is
    raised where the collocation proves too coarse, as under a quick perturbation."""
    lifts: Mapping[str, float] = field(default_factory=dict)
    """By body, the share of its floor by which the nodes keep above it so that the path does."""
    weight: float = FIRST_WEIGHT
    """The proximal weight."""
    price: float = FIRST_PRICE
    """That of the overdrive."""
    cost: float = inf
    """The estimate of the fuel in kg, or of the time in seconds, once the gaps are closed."""
    gap: float = inf
    """The most by which a constraint is missed, in local units."""
    gain: float = inf
    """The share of the cost that the last step was to save."""
    settled: bool = False
    """Whether further steps on these nodes would gain nothing."""
    switching: Array | None = None
    """The switching function on each segment: thrust pays where it is positive."""

    @property
    def fits(self) -> bool:
        """Whether the engine is strong enough for it."""
        return self.overdrive < FITS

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
        _, distances_km, pace_s = local_scales(model, self.t, self.states)
        length, pace = distances_km.min(axis=0) / model.length_km, pace_s / model.time_s
        return np.column_stack([length, length / pace, pace])

    @cached_property
    def angles(self) -> Array:
        """Each segment's duration in local time scales."""
        rates = 1 / self.scales[:, 2]
        return np.diff(self.t) * (rates[1:] + rates[:-1]) / 2

    @cached_property
    def masses_kg(self) -> Array:
        """The mass at each node, with the power taken as linear between them."""
        engine = self.problem.engine
        share = engine.power_share(self.problem.model, self.t, self.states)
        spent = self.impulses * (share[1:] + share[:-1]) / 2 / engine.exhaust_m_s
        return engine.mass.value - np.r_[0.0, np.cumsum(spent)]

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
        """The segments, to be flown."""
        middle = self.directions[:, 1]
        turns = turn_between(middle[:, None], self.directions[:, ::2])
        turns *= (SHARPEST_TURN / np.maximum(norm(turns), SHARPEST_TURN))[..., None]
        return Segments(
            t=self.t[:-1],
            duration=np.diff(self.t),
            states=self.states[:-1],
            mass_kg=self.masses_kg[:-1],
            impulse=self.impulses[:, None] * middle,
            spent=self.impulses,
            turns=turns,
            scales=np.minimum(self.scales[1:], self.scales[:-1]),
        )

"""An end of a transfer: its states for given parameters, its conditions, and its burn."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from math import inf, pi, tau
from typing import NamedTuple

import numpy as np

from tubeway.design.rows import Rows
from tubeway.numerics.flow import states_at
from tubeway.numerics.shooting.nodes import Condition, Node
from tubeway.numerics.shooting.scaling import LocalScaling
from tubeway.space.arrays import Array, norm, unit
from tubeway.space.model import Model
from tubeway.space.trajectory import Trajectory

LONE_HILL = 15.0  # times a place's distance: stands for the Hill radius of a body with no parent


@dataclass(frozen=True)
class BurnSamplingSettings:
    """How the burns at an end are drawn."""

    hill_speeds: float = 5.0
    """The largest burn. It is enough to enter a lunar L1 orbit straight from the Earth."""
    mean_speeds: float = 2.0
    """What is added to that, in the transfer's least mean speed, for one that must hurry."""
    size_power: float = 4.0
    """A burn's size is its gene to this power, since the useful ones span several decades."""
    along_track: float = 0.35
    """How much the directions crowd about the velocity. At 0.5 their density there is infinite."""


SETTINGS = BurnSamplingSettings()


class SamplingHints(NamedTuple):
    """What an end needs to know of the transfer for which it is sampled."""

    sense: int
    """1 if the end is the start, so that arcs fly forward from it, and otherwise −1."""
    distance_km: float
    """A typical distance between the two ends."""
    speed_km_s: float
    """That distance over the longest flight time."""
    planar: bool
    """Whether everything lies in the plane z = 0."""
    burns: bool
    """Whether a midcourse burn is allowed."""


@dataclass(frozen=True)
class EndSamples(Rows):
    """States of an end, each with the state of the transfer that joins it there."""

    states: Array
    """The end's own states."""
    transfer_states: Array
    """The transfer's, which differ from them by a burn."""
    dv_m_s: Array
    """That burn, or the terminus's, if it counts."""
    phase: Array
    """A number that `End.node` needs beside the time and the state, or zero."""


@dataclass(frozen=True, eq=False)
class End(ABC):
    """Where a transfer may start or end. The search samples it, and the corrector keeps to it."""

    model: Model
    """The model of the transfer."""
    _: KW_ONLY
    dates: tuple[float, float] = (-inf, inf)
    """The first and the last of the model's times at which the transfer may be there."""

    @property
    @abstractmethod
    def center(self) -> str:
        """The body that governs the motion there."""

    @property
    @abstractmethod
    def planar(self) -> bool:
        """Whether a transfer in the plane z = 0 can meet it."""

    @abstractmethod
    def sample(self, t: Array, genes: Array, hints: SamplingHints) -> EndSamples:
        """The states for n times, and n × 5 numbers from 0 to 1 for the end's free parameters."""

    @abstractmethod
    def node(self, t: float, state: Array, phase: float) -> Node:
        """A node of a guess, with the conditions that put it on this end."""

    def _relaxations(self) -> Iterator[tuple[str, "End"]]:
        """Each of its keys that could be in a search's way, and the end without that key."""
        yield from ()

    def _with_burns(
        self, t: Array, own: Array, genes: Array, hints: SamplingHints, phase: Array
    ) -> EndSamples:
        """Samples with a burn from three genes. Most are small, and along the velocity."""
        seen = self.model.relative(self.center, t, own)
        most = SETTINGS.hill_speeds * hill(self.model, self.center, norm(seen[:, :3]))[1]
        size = (most + SETTINGS.mean_speeds * hints.speed_km_s) * hints.burns
        size = size * genes[:, 0] ** SETTINGS.size_power
        azimuth = tau * genes[:, 1] - SETTINGS.along_track * np.sin(2 * tau * genes[:, 1])
        tilt = 2 * genes[:, 2] - 1
        elevation = pi / 2 * tilt * np.abs(tilt) * (not hints.planar)
        along, normal = unit(seen[:, 3:]), unit(np.cross(seen[:, :3], seen[:, 3:]))
        level = np.cos(azimuth)[:, None] * along + np.sin(azimuth)[:, None] * np.cross(
            along, normal
        )
        burn = np.cos(elevation)[:, None] * level + np.sin(elevation)[:, None] * normal
        flown = self.model.absolute(self.center, t, seen + np.c_[0 * burn, size[:, None] * burn])
        return EndSamples(own, flown, 1e3 * size, phase)

    def _miss(self, t: Array, states: Array, targets: Array) -> Array:
        """The difference of states, over the targets' distance from `center` and speed there."""
        model = self.model
        wanted = model.relative(self.center, t, targets)
        distance = norm(wanted[:, :3])
        speed = np.sqrt(model.body(self.center).gm / distance + norm(wanted[:, 3:]) ** 2 / 4)
        scales = np.repeat(np.column_stack([distance, speed]), 3, axis=1)
        return (model.relative(self.center, t, states) - wanted) / scales


def hill(model: Model, body: str, distance_km: Array | float) -> tuple[Array, Array]:
    """A body's Hill radius in km, and the speed in km/s at which its frame turns there."""
    own = model.body(body)
    if (parent := model.masses.get(own.parent or "")) is None:
        radius_km = LONE_HILL * np.asarray(distance_km)
    else:
        t = model.start_time
        apart_km = norm(model.relative(parent.name, t, model.state_of(body, t))[:3])
        radius_km = apart_km * (own.gm / parent.gm / 3) ** (1 / 3)
    return radius_km, np.sqrt(own.gm / radius_km / 3)


def dominant_body(model: Model, t: float, state: Array) -> str:
    """The body whose gravity governs the motion at a state."""
    scaling = LocalScaling(model, [Node(t, state)])
    return scaling.names[scaling.anchor[0]]


@dataclass(frozen=True, eq=False)
class AtState(End):
    """A given state, in the model's frame."""

    state: Array
    """The six coordinates."""

    @cached_property
    def center(self) -> str:
        return dominant_body(
            self.model, float(np.clip(self.model.start_time, *self.dates)), self.state
        )

    @property
    def planar(self) -> bool:
        return not self.state[2::3].any()

    def sample(self, t: Array, genes: Array, hints: SamplingHints) -> EndSamples:
        return self._with_burns(t, np.tile(self.state, (len(t), 1)), genes[:, 1:], hints, 0 * t)

    def node(self, t: float, state: Array, phase: float) -> Node:
        if self.dates[0] == self.dates[1]:
            return Node(self.dates[0], self.state, fixed=True)
        return Node(t, state, conditions=(Condition("the state", self._residuals),))

    def _residuals(self, t: Array, states: Array, extras: Array) -> Array:
        return self._miss(t, states, np.broadcast_to(self.state, states.shape))


@dataclass(frozen=True, eq=False)
class Rendezvous(End):
    """Where another spacecraft is, when it is there."""

    other: Trajectory
    """Its trajectory, on the model's clock."""

    def __post_init__(self) -> None:
        first, last = self.model.time_at([leg.seconds[k] for leg, k in self._first_and_last])
        dates = max(self.dates[0], float(first)), min(self.dates[1], float(last))
        object.__setattr__(self, "dates", dates)

    @cached_property
    def center(self) -> str:
        middle = np.array([sum(self.dates) / 2])
        return dominant_body(self.model, middle[0], self.states(middle)[0])

    @property
    def planar(self) -> bool:
        return not any(leg.states[:, 2::3].any() for leg in self.other.legs)

    def states(self, t: Array) -> Array:
        """The other's states in the model. Beyond its ends they go on in a straight line."""
        seconds, legs, found = self.model.seconds(t), self.other.legs, np.empty((len(t), 6))
        which = np.searchsorted([leg.seconds[0] for leg in legs[1:]], seconds)
        for index in np.unique(which):
            leg, own = legs[index], which == index
            asked = leg.model.time_at(seconds[own])
            inside = asked.clip(leg.t[0], leg.t[-1])
            states = states_at(leg, inside)
            if (asked != inside).any():
                states = states + leg.model.field(inside, states) * (asked - inside)[:, None]
            same = leg.model is self.model
            found[own] = states if same else self.model.from_model(leg.model, asked, states)[1]
        return found

    def sample(self, t: Array, genes: Array, hints: SamplingHints) -> EndSamples:
        return self._with_burns(t, self.states(t), genes[:, 1:], hints, 0 * t)

    def node(self, t: float, state: Array, phase: float) -> Node:
        return Node(t, state, conditions=(Condition("the rendezvous", self._residuals),))

    def _residuals(self, t: Array, states: Array, extras: Array) -> Array:
        return self._miss(t, states, self.states(t))

    @property
    def _first_and_last(self) -> list:
        return [(self.other.legs[k], k) for k in (0, -1)]

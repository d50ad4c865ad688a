"""A low-thrust transfer between two termini as a problem, and its calls on the corrector."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np

from tubeway import (
    Condition,
    Engine,
    InputError,
    Leg,
    Model,
    Solution,
    Terminus,
    nodes_along,
    shoot,
)
from tubeway_plugins.transfers.low_thrust.averaging import Rocket
from tubeway_plugins.transfers.low_thrust.geometry import apses_km, bodies_between, hill_km
from tubeway_plugins.transfers.low_thrust.guidance import available_n
from tubeway_plugins.transfers.low_thrust.steering import Point, frame_rate


@dataclass(frozen=True)
class SpiralLimits:
    """What a spiral may be asked, and how it goes to the corrector."""

    max_revolutions: int = 5000
    """Of one spiral, which then takes a minute and exports as 30 MB."""
    max_circular_radius: float = 0.4
    """In Hill radii. Beyond it no orbit stays a circle."""
    low_orbit_floor: tuple[float, float] = 0.9, 0.5
    """A spiral oscillates about a low orbit. So a least altitude above the first share of a
    terminus's is lowered to the second."""
    stride: float = 0.5
    """Radians between the nodes of a guess: a little finer than the corrector's own mesh."""


LIMITS = SpiralLimits()


@dataclass(frozen=True, eq=False, kw_only=True)
class SpiralProblem:
    """The ends, the engine and the limits of a transfer. Times are in the model's units."""

    model: Model
    start: Terminus
    end: Terminus
    engine: Engine
    earliest_start: float
    window: float = 0.0
    """How much later the start may be."""
    longest: float = inf
    quickest: bool = False
    """Whether the time is minimised, and not the fuel."""
    min_altitude_km: Mapping[str, float]
    effort: float = 1.0
    rng: np.random.Generator

    @cached_property
    def floors_km(self) -> dict[str, float]:
        """The least altitudes, lowered where a terminus is at or near them."""
        floors = dict(self.min_altitude_km)
        for place in self.start, self.end:
            altitude = place.radius_km(self.model) - self.model.body(place.body).radius_km
            highest, lowered = LIMITS.low_orbit_floor
            if floors[place.body] > highest * altitude:
                floors[place.body] = lowered * altitude
        return floors

    def floor_km(self, body: str) -> float:
        """The least distance from a body's centre."""
        return self.model.body(body).radius_km + self.floors_km[body]

    def check(self, key: str = "engine") -> None:
        """Refuse what shows before anything is flown. `key` is that of the thrust."""
        model = self.model
        self.engine.check(model)
        frame_rate(model)
        if bodies_between(model, self.start.body, self.end.body)[1] is None:
            raise InputError(
                f"The model has no body that both {self.start.body} and {self.end.body} circle. "
                "Add it to the model's bodies.",
                "model",
            )
        km_s2 = self.engine.thrust_n / self.engine.mass.value / 1e3
        for name, place, other in ("start", self.start, self.end), ("end", self.end, self.start):
            check_orbit(model, place, name)
            check_revolutions(model, place, km_s2, other, key)

    def rocket(self, point: Point) -> Rocket:
        """The engine at a point, with the power that it has there."""
        newtons = float(available_n(self.model, self.engine, point.t, point.state))
        return Rocket(newtons / point.mass_kg / 1e3, self.engine.exhaust_m_s / 1e3)

    def correct(
        self,
        guess: Sequence[Leg],
        first: Point | None,
        last: Terminus,
        *,
        longest: float,
        rounds: int,
        conditions: tuple[Condition, ...] = (),
    ) -> Solution:
        """The optimum near a guess, from a point or else from the start, to the orbit `last`."""
        nodes = nodes_along(guess, stride=LIMITS.stride)
        if first:
            nodes[0] = replace(nodes[0], t=first.t, state=first.state, fixed=True)
        else:
            nodes[0] = replace(
                nodes[0], earliest=self.earliest_start, latest=self.earliest_start + self.window
            )
        nodes[-1] = replace(nodes[-1], conditions=conditions)
        engine = self.engine.replace(
            mass=f"{first.mass_kg if first else self.engine.mass.value!r} kg",
            fuel=None,
            start_coast=None if first else self.engine.start_coast,
            end_coast=self.engine.end_coast if last is self.end else None,
        )
        return shoot(
            self.model,
            nodes,
            engine=engine,
            start=None if first else self.start,
            end=last,
            minimize="time" if self.quickest else "dv",
            max_duration=longest,
            min_altitude_km=self.floors_km,
            stride=LIMITS.stride,
            rounds=rounds,
        )


def check_orbit(model: Model, place: Terminus, key: str) -> None:
    """Refuse a circular orbit that is too high for its body to hold."""
    if place.orbit == "circular" and place.radius_km(model) > LIMITS.max_circular_radius * hill_km(
        model, place.body
    ):
        raise InputError(
            f"The orbit of {place.body} is too high to be circular. Keep its radius "
            f"within {LIMITS.max_circular_radius} of the Hill radius.",
            key,
        )


def revolutions_from(
    model: Model, place: Terminus, km_s2: float, other: Terminus | None = None
) -> float:
    """The revolutions of a slow spiral from an orbit to escape, or to another of the same body."""

    def to_escape(orbit: Terminus) -> float:
        axis_km = sum(apses_km(model, orbit)) / 2
        return model.body(orbit.body).gm / (8 * np.pi * axis_km**2 * km_s2)

    return abs(to_escape(place) - (to_escape(other) if other and other.body == place.body else 0))


def check_revolutions(
    model: Model, place: Terminus, km_s2: float, other: Terminus | None = None, key: str = "engine"
) -> None:
    """Refuse a spiral that would be too long to fly."""
    if (turns := revolutions_from(model, place, km_s2, other)) > LIMITS.max_revolutions:
        raise InputError(
            f"The spiral would take {turns:,.0f} revolutions, and the limit is "
            f"{LIMITS.max_revolutions:,}. Raise the thrust or the orbit.",
            key,
        )

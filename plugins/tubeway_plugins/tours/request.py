"""The input and the output of a tour's planner. Times are in the model's units."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from tubeway import Array, Leg, Model, Trajectory
from tubeway_plugins.tours.captures import Capture
from tubeway_plugins.tours.stops import Stop


@dataclass(frozen=True)
class Request:
    """The keys of `moon-tour`, checked and with their defaults filled in."""

    model: Model
    stops: tuple[Stop, ...]
    assists: tuple[str, ...]
    """The moons that may give flybys, those of the stops included, from the innermost out."""
    floors_km: Mapping[str, float]
    """The least distance from the centre of each moon of the model."""
    limit: float
    """The longest flight."""
    window: tuple[float, float]
    """The first and the last time at which the tour may start."""
    beam: int
    any_date: bool = False
    """Whether the start may leave the window, since the model fixes no phase and none was given."""
    begin: Literal["exterior", "interior"] | None = None
    radiation_km: float = 0.0
    dose_m_s_per_day: float = 0.0
    """The Δv that a day within `radiation_km` of the planet counts for."""

    @property
    def stays(self) -> float:
        """The time that is to be spent in orbit at the middle stops."""
        return sum(stop.stay_time(self.model) for stop in self.stops)


@dataclass(frozen=True)
class Plan:
    """A tour that was found."""

    tour: Trajectory
    estimates: Array
    """The search's front: rows of a duration and a Δv."""
    captures: Mapping[int, Capture] = field(default_factory=dict)
    """By the index of the stop."""
    stays: Mapping[int, Leg] = field(default_factory=dict)
    """The orbits flown at the middle stops, likewise."""

"""The `visibility` stage."""

from collections.abc import Iterator
from functools import partial
from math import pi, radians
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from tubeway import (
    DAY_S,
    Angle,
    Array,
    Context,
    Figure,
    InputError,
    Leg,
    Orbit,
    Result,
    Shadow,
    Stage,
    Table,
    Trajectory,
    find_eclipses,
)
from tubeway_plugins.keys import blamed
from tubeway_plugins.models.checks import matches_given_keys
from tubeway_plugins.results import dates_of
from tubeway_plugins.visibility import figures
from tubeway_plugins.visibility.conjunctions import conjunctions, sun_angle
from tubeway_plugins.visibility.contacts import Station
from tubeway_plugins.visibility.extremes import global_maximum, maxima


class Visibility(Stage[Any]):
    """A trajectory's eclipses, its contacts with ground stations, and its angle from the Sun.

    They are found as roots, so none is missed for being short. With dates, a `model` may add bodies
    that the trajectory was flown without.
    """

    trajectory: Trajectory | Orbit
    """The trajectory, or one revolution of an orbit. Its model needs the Sun."""
    stations: list[Station] = Field([], max_length=100)
    """The ground stations. They need the ephemeris."""
    min_sun_angle: Angle = Angle(radians(3))
    """The Sun–Earth–spacecraft angle below which it is in conjunction."""

    metrics: ClassVar = {
        "eclipses": "The number of eclipses, each counted from entry into the penumbra.",
        "longest_eclipse_minutes": "The longest, or zero.",
        "longest_*_eclipse_minutes": "The longest by one body, such as `longest_moon_eclipse_…`.",
        "contacts": "The number of contacts, from all the stations.",
        "coverage": "The share of the flight in which some station has contact.",
        "longest_gap_hours": "The longest time in which none has.",
        "least_sun_angle_deg": "The least Sun–Earth–spacecraft angle, if the model has the Earth.",
        "greatest_sun_angle_deg": "The greatest.",
        "conjunctions": "How often it falls below `min_sun_angle`.",
    }
    tables: ClassVar = {
        "eclipses": "Each eclipse: its body, its start, its length and its time in the umbra.",
        "contacts": "Each contact: its station, its start, its length and its highest elevation.",
        "conjunctions": "Each time below `min_sun_angle`, and the least angle in it.",
    }

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if not 0 < self.min_sun_angle.value < pi:
            raise InputError("Give an angle between 0 and 180 deg.", "min_sun_angle")
        for number, name in enumerate(self._names):
            if name in self._names[:number]:
                words = f"An earlier station is called '{name}' too. Rename one of them."
                raise InputError(words, f"stations.{number}.name")
        return self

    def check(self, context: Context) -> None:
        path = self._path()
        if not path.days > 0:
            raise InputError("It takes no time, so nothing can be seen of it.", "trajectory")
        for leg in path.legs:
            with blamed("model" if self.model else "trajectory"):
                Shadow.all_in(leg.model)
            for number, station in enumerate(self.stations):
                if not leg.model.has_dates:
                    words = f"The model '{leg.model.use}' does not say how its bodies turn."
                    remedy = "Refine the trajectory into the ephemeris, or remove the stations."
                    raise InputError(f"{words} {remedy}", "stations")
                with blamed(f"stations.{number}.body"):
                    leg.model.body_fixed_axes(leg.model.body(station.body).name, leg.t[:1])

    def run(self, context: Context) -> Result:
        path, metrics, tables = self._path(), dict[str, Any](), dict[str, Table]()
        parts = {"eclipses": self._eclipses, "contacts": self._contacts}
        if all("earth" in leg.model.masses for leg in path.legs):
            parts["conjunctions"] = self._conjunctions
        for name, part in parts.items():
            tables[name], more = part(path)
            metrics |= {name: len(tables[name]), **more}
        return Result(None, metrics, tables, partial(self._figures, path, tables))

    @property
    def _names(self) -> list[str]:
        return [own.name or f"station {k}" for k, own in enumerate(self.stations, 1)]

    def _path(self) -> Trajectory:
        """The trajectory, among the bodies of the stage's model if it has one."""
        given, model = self.trajectory, self.model
        path = Trajectory((given.path,)) if isinstance(given, Orbit) else given
        if model and model.has_dates and all(leg.model.has_dates for leg in path.legs):
            with blamed("model"):
                legs = [
                    Leg(model, *model.from_model(g.model, g.t, g.states), imported=g.imported)
                    for g in path.legs
                ]
            return Trajectory(tuple(legs))
        if model and not matches_given_keys(model, path.model):
            words = "Leave it out, or use `refine` to carry the trajectory into it."
            raise InputError(f"It is not the trajectory's, and one has no dates. {words}", "model")
        return path

    def _eclipses(self, path: Trajectory) -> tuple[Table, dict[str, float]]:
        found = find_eclipses(path)
        intervals = np.reshape([(own.start_s, own.end_s) for own in found], (-1, 2))
        table = Table(
            {"body": np.array([own.body for own in found], str)}
            | _interval_columns(path, intervals)
            | {"umbra_minutes": np.array([own.umbra_s / 60 for own in found])}
        )
        longest = {"longest_eclipse_minutes": table["minutes"].max(initial=0)}
        for body in (shadow.body for leg in path.legs for shadow in Shadow.all_in(leg.model)):
            own = table["minutes"][table["body"] == body]
            longest[f"longest_{body.replace(' ', '_')}_eclipse_minutes"] = own.max(initial=0)
        return table, longest

    def _contacts(self, path: Trajectory) -> tuple[Table, dict[str, float]]:
        each = [station.contacts(path) for station in self.stations]
        highest = [
            maxima(path, s.elevation, own) for s, own in zip(self.stations, each, strict=True)
        ]
        intervals = np.concatenate([np.empty((0, 2)), *each])
        order = np.argsort(intervals[:, 0], kind="stable")
        table = Table(
            {"station": np.repeat(np.array(self._names, str), list(map(len, each)) or 0)[order]}
            | _interval_columns(path, intervals[order])
            | {"max_elevation_deg": np.degrees(np.concatenate([[], *highest]))[order]}
        )
        first, last = path.legs[0].seconds[0], path.legs[-1].seconds[-1]
        covered_until = np.maximum.accumulate(np.r_[first, intervals[order, 1]])
        gaps = (np.r_[intervals[order, 0], last] - covered_until).clip(0)
        found = {
            "coverage": 1 - gaps.sum() / (last - first),
            "longest_gap_hours": gaps.max() / 3600,
        }
        return table, found if self.stations else {}

    def _conjunctions(self, path: Trajectory) -> tuple[Table, dict[str, float]]:
        def negated(leg: Leg, t: Array, states: Array) -> Array:
            return -sun_angle(leg, t, states)

        intervals = conjunctions(path, self.min_sun_angle.value)
        least = {"least_angle_deg": -np.degrees(maxima(path, negated, intervals))}
        return Table(_interval_columns(path, intervals) | least), {
            "least_sun_angle_deg": -np.degrees(global_maximum(path, negated)),
            "greatest_sun_angle_deg": np.degrees(global_maximum(path, sun_angle)),
        }

    def _figures(self, path: Trajectory, tables: dict[str, Table]) -> Iterator[Figure]:
        if len(tables["eclipses"]):
            yield figures.eclipses(path, tables["eclipses"])
        if len(tables["contacts"]):
            yield figures.contacts(path, tables["contacts"])
        if "conjunctions" in tables:
            yield figures.sun_angles(path, self.min_sun_angle.value)


def _interval_columns(path: Trajectory, intervals: Array) -> dict[str, Array]:
    """The columns that place some intervals: dates if there is a calendar, days, and minutes."""
    start, end = intervals.T
    dates = {"start_date": dates_of(path.model, start), "end_date": dates_of(path.model, end)}
    return {key: column for key, column in dates.items() if column is not None} | {
        "start_days": (start - path.legs[0].seconds[0]) / DAY_S,
        "minutes": (end - start) / 60,
    }

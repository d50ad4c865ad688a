"""The stops of a tour, and which lists of them can be flown."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Literal, Self

from pydantic import Field, model_validator

from tubeway import (
    Angle,
    Body,
    BodyName,
    Energy,
    InputError,
    JacobiOrbit,
    Length,
    Model,
    PositiveDuration,
    PositiveLength,
    Spec,
    Terminus,
)
from tubeway_plugins.keys import blamed
from tubeway_plugins.phase_space.ranges import Altitudes, Energies
from tubeway_plugins.phase_space.termini import check_terminus
from tubeway_plugins.tours.moons import Moon, is_concentric, moons_of, planet_of

HIGHEST_PERIAPSIS = 0.5  # of the Hill radius; no periapsis above this belongs to a visit


class Stop(Spec):
    """A moon to visit: an orbit, a first flyby with a given `c3`, or else a temporary capture."""

    body: BodyName
    """The moon."""
    altitude: Length | Altitudes | None = None
    """The height of the lowest periapsis. A capture may leave it free, and a flyby give a range."""
    radius: PositiveLength | None = None
    """The distance from the moon's centre, in place of `altitude`."""
    inclination: Angle | None = None
    """At the lowest periapsis, from the plane of the moons. Free by default."""
    orbit: Literal["circular"] | JacobiOrbit | None = None
    """What the spacecraft flies before the first stop, after the last, or at one between."""
    loops: int | None = Field(None, ge=1, le=12)
    """The least number of turns about the moon in a capture. One by default."""
    c3: Energy | Energies | None = None
    """At the first stop, the square of a flyby's excess speed, or a range. It costs no burn."""
    stay: PositiveDuration | None = None
    """The least time in the `orbit` of a middle stop."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        self.one_of("orbit", "c3", required=False)
        if self.loops and (key := "orbit" if self.orbit else "c3" if self.c3 else None):
            raise ValueError(f"A stop with {key} is no temporary capture. Remove loops or {key}.")
        if self.stay and not self.orbit:
            raise ValueError('A stay needs an orbit. Add one, such as orbit = "circular".')
        self.one_of("altitude", "radius", required=bool(self.orbit or self.c3))
        if isinstance(self.altitude, Altitudes) and not self.c3:
            raise ValueError("Only a flyby, which has c3, takes a range. Give one altitude.")
        if isinstance(self.c3, Energies) and self.c3.min is None:
            raise ValueError("A flyby's range of c3 needs both ends. Add min.")
        Terminus(body=self.body, altitude=Length(0.0), inclination=self.inclination)  # checks it
        return self

    def at(self, bound: Literal["min", "max"]) -> Terminus:
        """The periapsis, with its altitude and its C3 at one end of their ranges."""
        given = {key: value for key, value in self if key in Terminus.model_fields}
        ranges = {k: v for k, v in given.items() if isinstance(v, Altitudes | Energies)}
        return Terminus(**given | {key: getattr(part, bound) for key, part in ranges.items()})

    @property
    def periapsis(self) -> Terminus | None:
        """The lowest periapsis, if its height is given."""
        return None if self.altitude is None and self.radius is None else self.at("min")

    @property
    def terminus(self) -> Terminus | None:
        """The stop as a terminus, if it has an orbit."""
        return self.periapsis if self.orbit else None

    @property
    def required_loops(self) -> int:
        """The loops that must be flown: none unless the stop is a capture."""
        return 0 if self.orbit or self.c3 else self.loops or 1

    def stay_time(self, model: Model) -> float:
        """The stay, in the model's units."""
        return self.stay.of(model) if self.stay else 0.0


def check_route(model: Model, stops: Sequence[Stop], least_km: Mapping[str, float]) -> None:
    """Refuse stops that are not moons of the model, with room for their periapses."""
    bodies = []
    for index, stop in enumerate(stops):
        with blamed(f"stops.{index}.body"):
            bodies.append(Body.named(stop.body))
    for index, body in enumerate(bodies):
        key = f"stops.{index}.body"
        if body.parent is None or body.parent != bodies[0].parent:
            raise InputError(
                f"{bodies[0].name} and {bodies[index or 1].name} do not circle the same body. "
                "List moons of one planet.",
                key,
            )
    planet, first, last = bodies[0].parent, bodies[0].name, bodies[-1].name
    if not (planet_of(model) == planet if model.has_dates else is_concentric(model, planet)):
        raise InputError(
            f"A tour needs a concentric model of {planet} that has every stop, such as "
            f'use = "concentric", system = "{planet}-{first}", moons = ["{last}"], '
            f'or an ephemeris with center = "{planet}".',
            "model",
        )
    for index, body in enumerate(bodies):
        if body.name not in model.masses:
            key = "bodies" if model.has_dates else "moons"
            remedy = f"The model has no {body.name}. Add it to the model's {key}."
            raise InputError(remedy, f"stops.{index}.body")
    for index, (before, after) in enumerate(pairwise(bodies), 1):
        if before == after:
            raise InputError(
                "A tour cannot repeat a moon without another between. Give one stop more loops.",
                f"stops.{index}.body",
            )
    for index, stop in enumerate(stops):
        if stop.stay and index in (0, len(stops) - 1):
            remedy = "The tour starts or ends in this orbit, so no stay is flown. Remove it."
            raise InputError(remedy, f"stops.{index}.stay")
        if stop.c3:
            _check_flyby(model, stop, index)
        _check_height(Moon(model, stop.body), stop, least_km[stop.body], f"stops.{index}")


def check_moons(model: Model, names: Iterable[str]) -> None:
    """Refuse a name that is not one of the model's moons."""
    moons = [moon.name for moon in moons_of(model)]
    for name in names:
        if name not in moons:
            raise InputError(
                f"The model has no moon '{name}'. Choose from {', '.join(moons)}, or add it there."
            )


def _check_flyby(model: Model, stop: Stop, index: int) -> None:
    if index:
        raise InputError("Only the first stop can be a flyby. Remove c3.", f"stops.{index}.c3")
    least, most = stop.at("min"), stop.at("max")
    for key in ("altitude", "c3"):
        if (low := getattr(least, key)) and low.of(model) > getattr(most, key).of(model):
            raise InputError("Its min is above its max. Swap them.", f"stops.0.{key}")
    if least.c3 and least.c3.of(model) <= 0:
        raise InputError("A flyby is a hyperbola. Give a c3 above zero.", "stops.0.c3")


def _check_height(moon: Moon, stop: Stop, min_altitude_km: float, key: str) -> None:
    surface_km, place = moon.system.secondary.radius_km, stop.periapsis
    if place:
        check_terminus(moon.model, place, key)
    altitude_km = place.radius_km(moon.model) - surface_km if place else min_altitude_km
    if altitude_km < min_altitude_km - 1e-6:
        raise InputError(
            f"The stop at {altitude_km:g} km is below min_altitude, {min_altitude_km:g} km. "
            "Raise the one or lower the other.",
            key,
        )
    most_km = (HIGHEST_PERIAPSIS if stop.required_loops else 1.0) * moon.hill_km - surface_km
    if altitude_km > most_km:
        raise InputError(
            f"{moon.name} holds no orbit at an altitude of {altitude_km:g} km. "
            + (f"Stay below {most_km:.0f} km." if most_km > 0 else "It is too light to visit."),
            key if place else "min_altitude",
        )

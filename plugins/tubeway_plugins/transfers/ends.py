"""The ends of a `transfer` and the stops on its way, as a scenario states them."""

from dataclasses import replace
from math import inf, pi
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from tubeway import (
    Altitude,
    Angle,
    AtState,
    AtTerminus,
    End,
    Energy,
    Epoch,
    InputError,
    Length,
    Model,
    OnOrbit,
    Orbit,
    PositiveDuration,
    PositiveLength,
    Rendezvous,
    Spec,
    Stay,
    Terminus,
    Trajectory,
)
from tubeway_plugins.keys import Coordinates, blamed, state_in
from tubeway_plugins.models.checks import check_outside_bodies, date_of
from tubeway_plugins.phase_space.ranges import Altitudes, Energies, Inclinations
from tubeway_plugins.phase_space.termini import check_terminus

CLEARANCE = 0.05  # of a body's radius: the lowest pass, unless `min_altitude` says otherwise
LOOSE = 0.1  # of an orbit's size: how near a stay keeps to it by default, in another model


class Dated(Spec):
    """An end that may have a date."""

    date: Epoch | None = None
    """When the transfer is there. The model needs dates, or an epoch."""

    def dates(self, model: Model) -> tuple[float, float]:
        """The first and the last of the model's times at which the transfer may be there."""
        if self.date is None:
            return -inf, inf
        if (zero := date_of(model)) is None:
            raise InputError("The model has no calendar. Give it an epoch.", "date")
        t = float(model.time_at(self.date.seconds - zero))
        with blamed("date"):
            model.breaks(t, t)  # refuses a date outside the kernels
        return t, t


class Place(Terminus, Dated):
    """A terminus, whose altitude, inclination and C3 may each be a range."""

    altitude: Altitude | Altitudes | None = None  # type: ignore[assignment]
    """The height above its surface, or `{ min, max }`."""
    inclination: Angle | Inclinations | None = None  # type: ignore[assignment]
    """From the primaries' plane or, in the ephemeris, the body's equator. Free by default."""
    c3: Energy | Energies | None = None  # type: ignore[assignment]
    """Twice the two-body energy, in place of `orbit`. At a start the launcher gives it."""

    @model_validator(mode="before")
    @classmethod
    def _from_terminus(cls, given: Any) -> Any:
        return dict(given) if isinstance(given, Terminus) else given

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        """In place of `Terminus`'s own check, which cannot read a range."""
        for bound in ("min", "max"):
            self._at(bound)
        return self

    def _at(self, bound: str) -> Terminus:
        """The terminus at one end of all the ranges."""
        given = {key: part for key, part in self if key != "date"}
        ranges = {
            k: p for k, p in given.items() if isinstance(p, Altitudes | Inclinations | Energies)
        }
        chosen = {key: getattr(part, bound) or part.max for key, part in ranges.items()}
        return Terminus(body=self.body, radius=Length(1.0)).replace(**given | chosen)

    def check(self, model: Model) -> None:
        self.end(model, False)

    def end(self, model: Model, paid: bool) -> AtTerminus:
        """The end in a model."""
        least, most = self._at("min"), self._at("max")
        with blamed("body"):
            body = model.body(self.body)
        if isinstance(self.c3, Energies) and self.c3.min is None:
            circular = -0.999 * body.gm / most.radius_km(model)
            dimensional = not model.system or model.system.dimensional
            least = least.replace(c3=Energy(circular, dimensional=dimensional))
        for key in ("altitude", "inclination", "c3"):
            if (low := getattr(least, key)) and low.of(model) > getattr(most, key).of(model):
                raise InputError("Its min is above its max. Swap them.", key)
        widest = (
            min(max(least.inclination.value, pi / 2), most.inclination.value)
            if least.inclination and most.inclination
            else None
        )
        for place in least, most:
            check_terminus(
                model, place.replace(inclination=None if widest is None else Angle(widest)), ""
            )
        if not least.radius_km(model) > 0:
            raise InputError("It is at the body's centre. Give it a radius.")
        ranged = None if most == least else most
        return AtTerminus(model, least, upper=ranged, count_burn=paid, dates=self.dates(model))


class On(Dated):
    """A place on an orbit, or a rendezvous."""

    on: Orbit | Trajectory
    """A periodic or quasi-periodic orbit, or the dated trajectory of a spacecraft to meet."""
    phase: float | None = Field(default=None, ge=0, le=1)
    """The place, as a share of the orbit's period from phase zero, or of a quasi-periodic orbit's
    length. Free by default."""

    def ends(self, model: Model, key: str, tubes: bool) -> list[End]:
        """The end in a model. With `tubes`, those of an unstable orbit stand for it."""
        if isinstance(self.on, Trajectory) and date_of(self.on.model) is not None:
            if self.phase is not None:
                raise InputError("A rendezvous has no phase. Give a date instead.", "phase")
            if (
                date_of(self.on.model) != date_of(model)
                or self.on.model.has_dates != model.has_dates
            ):
                raise InputError(
                    "A rendezvous needs the trajectory's calendar. Give this stage its model."
                )
            return [Rendezvous(model, self.on, dates=self.dates(model))]
        whole = on_orbit(model, self.on, key, self.phase, self.dates(model))
        return (tubes and self.phase is None and tubes_of(whole, key)) or [whole]


class State(Dated):
    """A given state."""

    state: Coordinates
    """Six coordinates in the model's own frame."""

    def end(self, model: Model) -> AtState:
        """The end in a model."""
        state = state_in(model, self.state)
        dates = self.dates(model)
        check_outside_bodies(model, float(np.clip(model.start_time, *dates)), state, "state")
        return AtState(model, state, dates=dates)


class StayOn(Spec):
    """A coast on an orbit."""

    on: Orbit | Trajectory
    """A periodic or quasi-periodic orbit."""
    stay: PositiveDuration
    """The least time."""
    within: PositiveLength | None = None
    """The limit on `stray_km`. By default the stay is on the orbit itself or, in another model than
    the orbit's, within a tenth of its size."""

    def stop(self, model: Model, number: int) -> Stay:
        """The stay in a model."""
        end = on_orbit(model, self.on, "via")
        size_km = float(np.ptp(end.path.states[:, :3], axis=0).max()) * end.path.model.length_km / 2
        within_km = inf if end.in_own_model else LOOSE * size_km
        within_km = self.within.of(model) * model.length_km if self.within else within_km
        keys: dict[str, Any] = {"duration": self.stay.of(model), "within_km": within_km}
        return Stay(model, self.on, name=f"the stay of via[{number}]", **keys)


def on_orbit(
    model: Model,
    orbit: Orbit | Trajectory,
    key: str,
    share: float | None = None,
    dates: tuple[float, float] = (-inf, inf),
) -> OnOrbit:
    """An orbit as the `start` or the `end`, at a share of its length if one is given."""
    if isinstance(orbit, Trajectory) and (len(orbit.legs) > 1 or orbit.legs[0].thrust is not None):
        raise InputError("An orbit is one coast, such as a halo or a lissajous stage gives.")
    end = OnOrbit(model, orbit, dates=dates)
    for body in end.system.primary, end.system.secondary:
        model.body(body.name)
    first, last = end.path.t[[0, -1]].tolist()
    if share is not None:
        return OnOrbit(model, orbit, dates=dates, phases=(first + share * (last - first),) * 2)
    if isinstance(orbit, Orbit):
        return end
    revolutions = 1 if end.in_own_model else end.counterpart_revolutions  # that are left to fly
    spare = min(revolutions * end.revolution, (last - first) / 2)
    phases = (first + spare, last) if key == "start" else (first, last - spare)
    return OnOrbit(model, orbit, dates=dates, phases=phases)


def tubes_of(end: OnOrbit, key: str, offset: float | None = None) -> list[End]:
    """The branches of the tube by which a `start` is left, or an `end` is reached, for nothing."""
    branches = end.tubes("unstable" if key == "start" else "stable")
    branches = [replace(own, offset=offset or own.offset) for own in branches]
    return [replace(end, tube=own, phases=None) for own in branches]


def min_altitudes_km(
    model: Model, given: Altitude | None, units: Model | None = None
) -> dict[str, float]:
    """The least height of a pass of each body. A bare number is in the units of either model."""
    units = units or model
    with blamed("min_altitude"):
        return {
            name: given.of(units) * units.length_km if given else CLEARANCE * body.radius_km
            for name, body in model.masses.items()
        }

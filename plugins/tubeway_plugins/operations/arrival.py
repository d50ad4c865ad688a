"""What a budget's samples must meet at the nominal's end, and by how much they miss it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import degrees, sin
from typing import NamedTuple

import numpy as np

from tubeway import Array, Event, Model, Terminus, Trajectory, norm, propagate, unit
from tubeway_plugins.operations.monte_carlo import mishap
from tubeway_plugins.operations.segments import Segment, inertial_axes
from tubeway_plugins.operations.surroundings import Surroundings, nearest_body

ROUNDEST = 0.1  # the eccentricity below which a periapsis is too ill-defined in time to wait for
EQUATORIAL = 0.02  # the sine of an inclination below which its error has two components
PATIENCE = 50.0  # local time scales that a sample may be early or late: half a day at the Moon
STEP = 1e-5  # of the local scales, for central differences


class Delivery(NamedTuple):
    """How the samples arrive."""

    errors: dict[str, Array]
    """Each sample's errors by name, with the unit in the name."""
    insertion_m_s: Array
    """The burn into the terminus's orbit, as commanded."""
    misses_m_s: Array
    """About the Δv that would remove the errors in what was aimed at."""
    reasons: Array
    """Why a sample did not arrive, or an empty text."""


@dataclass(frozen=True)
class Arrival:
    """The end of a nominal. At a terminus its keys are the aim, and otherwise the whole state.

    At a sharp periapsis or at an entry, each sample ends at its own, sooner or later than the
    nominal. Anywhere else it ends at the nominal's last time.
    """

    model: Model
    t: float
    state: Array
    place: Terminus | None

    @staticmethod
    def of(nominal: Trajectory) -> "Arrival":
        last = nominal.legs[-1]
        return Arrival(last.model, float(last.t[-1]), last.states[-1], nominal.end)

    @cached_property
    def scales(self) -> Surroundings:
        """The local scales of length and time."""
        return nearest_body(self.model, self.t, self.state)

    @cached_property
    def event(self) -> Event | None:
        """What ends a sample's flight, unless the time does."""
        if not (place := self.place):
            return None
        body = self.model.body(place.body)
        r, v = np.split(self.model.relative(body.name, self.t, self.state), 2)
        if self._is_entry:
            return Event.sphere(
                body.name, float(norm(r)) / self.model.length_km, direction=-1, stop=1
            )
        sharp = norm(r) * (v @ v) > (1 + ROUNDEST) * body.gm
        return Event.periapsis(body.name, stop=1) if sharp else None

    @property
    def _is_entry(self) -> bool:
        angle = self.place and self.place.flight_path_angle
        return bool(angle and angle.value < 0)

    @property
    def handover_s(self) -> float | None:
        """With an `event`, when to start watching for it: before any sample can have crashed."""
        return float(self.model.seconds(self.t)) - self.scales.time_scale_s if self.event else None

    def misses(self) -> Array:
        """The rows that turn the last deviation into the burns, in km/s, that remove its misses."""
        distance_km, time_s = self.scales
        if not self.place:
            return np.diag(np.repeat([1 / time_s, 1.0], 3))
        rows = self._gradient(self._conditions)
        if self.event:  # follow each sample to its own event
            (timing,) = self._gradient(self._timing)
            rows = rows - np.outer(rows[:, 6] / timing[6], timing)
        return rows[:, :6] * distance_km / time_s

    def reached(self, segment: Segment, deviations: Array) -> Delivery:
        """The delivery of samples that have these deviations in the last segment.

        With an `event` they are at its start, and are flown on. Otherwise they are at its end.
        """
        model, count = self.model, len(deviations)
        t, reasons = np.full(count, self.t), np.full(count, "", object)
        states = segment.displaced(deviations, 0 if self.event else -1)
        if self.event:
            t, states, reasons = self._flown(float(segment.t[0]), states)
        if not self.place:
            errors = {
                "position_km": norm(deviations[:, :3]),
                "velocity_m_s": 1e3 * norm(deviations[:, 3:]),
            }
            misses_m_s, insertion_m_s = 1e3 * norm(deviations @ self.misses().T), np.zeros(count)
        else:
            errors = self._errors(t, states)
            nominal = self._conditions(np.array([self.t]), self.state[None])
            speed_m_s = 1e3 * self.scales.distance_km / self.scales.time_scale_s
            misses_m_s = speed_m_s * norm(self._conditions(t, states) - nominal)
            insertion_m_s = np.abs(self.place.burn_m_s(model, t, states))
        for index in np.flatnonzero(errors["position_km"] > self.scales.distance_km / 2):
            far = f"It arrives {errors['position_km'][index]:,.0f} km from the nominal's end."
            reasons[index] = reasons[index] or far
        return Delivery(errors, insertion_m_s, misses_m_s, reasons)

    def _flown(self, start: float, states: Array) -> tuple[Array, Array, Array]:
        """The times and states at each sample's event, forward or back, and why it has none."""
        assert self.event and self.place
        model, t = self.model, np.full(len(states), start)
        past = self._timing(t, states)[:, 0] > 0
        patience = PATIENCE * self.scales.time_scale_s / model.time_s
        ends = np.clip(self.t + np.where(past, -patience, patience), *model.span)
        arcs = propagate(model, states, t, ends, events=self.event, impacts=True)
        goal = "entry altitude" if self._is_entry else "periapsis"
        reasons = np.full(len(states), "", object)
        for index in np.flatnonzero(arcs.ended != 0):
            fault = mishap(model, arcs, int(index)) or f"reaches no {goal} at {self.place.body}"
            reasons[index] = f"It {fault} on arrival."
        failed = arcs.failed  # these have no state, so they are given the nominal's
        return (
            np.where(failed, self.t, arcs.t),
            np.where(failed[:, None], self.state, arcs.states),
            reasons,
        )

    def _timing(self, t: Array, states: Array) -> Array:
        """A column that rises through zero at the `event`."""
        r, v = self._seen(t, states)
        if self._is_entry:
            return (1 - norm(r) / norm(self._seen(np.array(self.t), self.state)[0]))[:, None]
        return np.vecdot(unit(r), unit(v))[:, None]

    def _conditions(self, t: Array, states: Array) -> Array:
        """The columns that the terminus fixes. Each is an angle, or a share of a local scale."""
        assert self.place
        place, (r, v) = self.place, self._seen(t, states)
        columns = []
        if not (self.event and self._is_entry):
            columns.append(np.log(norm(r)))
        if self._is_entry or not self.event:
            columns.append(np.vecdot(unit(r), unit(v)))
        if place.c3 or (place.orbit and not self.event):  # no burn there takes up the speed
            columns.append(np.log(norm(v)))
        if place.inclination:
            pole = self.model.pole(place.body, t)
            if sin(place.inclination.value) < EQUATORIAL:
                columns += [np.vecdot(unit(r), pole), np.vecdot(unit(v), pole)]
            else:
                columns.append(self._inclination(t, r, v))
        latitude, longitude = self._ground(t, r) if place.latitude or place.longitude else (t, t)
        columns += [latitude] * bool(place.latitude) + [longitude] * bool(place.longitude)
        return np.column_stack(columns)

    def _errors(self, t: Array, states: Array) -> dict[str, Array]:
        """Each sample's time, place and path at the terminus, less the nominal's."""
        assert self.place
        t, states = np.r_[self.t, t], np.vstack([self.state, states])
        r, v = self._seen(t, states)
        values = {"time_s": self.model.seconds(t)} if self.event else {}
        if not (self.event and self._is_entry):
            values["altitude_km"] = norm(r)
        if self._is_entry or not self.event:
            values["flight_path_angle_deg"] = degrees(1) * np.arcsin(np.vecdot(unit(r), unit(v)))
        values["inclination_deg"] = degrees(1) * self._inclination(t, r, v)
        if self.place.latitude or self.place.longitude:
            values["latitude_deg"], values["longitude_deg"] = np.degrees(self._ground(t, r))
        errors = {name: column[1:] - column[0] for name, column in values.items()}
        return errors | {
            "position_km": norm(r[1:] - r[0]),
            "velocity_m_s": 1e3 * norm(v[1:] - v[0]),
        }

    def _seen(self, t: Array, states: Array) -> tuple[Array, Array]:
        assert self.place
        seen = self.model.relative(self.place.body, t, states)
        return seen[..., :3], seen[..., 3:]

    def _inclination(self, t: Array, r: Array, v: Array) -> Array:
        assert self.place
        normal, pole = unit(np.cross(r, v)), self.model.pole(self.place.body, t)
        return np.arctan2(norm(np.cross(normal, pole)), np.vecdot(normal, pole))

    def _ground(self, t: Array, r: Array) -> tuple[Array, Array]:
        """The latitude below, and the longitude less the terminus's, in radians."""
        assert self.place
        turn = self.model.fixed_axes(self.place.body, t)[:, :3, :3]
        x, y, z = np.einsum("nij,nj->in", turn, unit(r))
        aim = self.place.longitude.value if self.place.longitude else np.arctan2(y[0], x[0])
        return np.arcsin(z), np.angle((x + 1j * y) * np.exp(-1j * aim))

    def _gradient(self, function: Callable[[Array, Array], Array]) -> Array:
        """A function's derivatives by the six deviations, and then by time along the nominal."""
        model, (distance_km, time_s) = self.model, self.scales
        steps = STEP * np.r_[np.repeat([distance_km, distance_km / time_s], 3), 10 * time_s]
        axes = inertial_axes(model, np.array([self.t]), self.state[None])[0]
        along = model.field(self.t, self.state) / model.time_s
        shifts = np.vstack([np.linalg.inv(axes).T, along]) * steps[:, None]
        delays = np.eye(7)[6] * steps[6] / model.time_s
        after, before = (function(self.t + s * delays, self.state + s * shifts) for s in (1, -1))
        return ((after - before) / (2 * steps[:, None])).T

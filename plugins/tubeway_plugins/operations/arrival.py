"""The target conditions at the end of a nominal trajectory, and the samples' delivery errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import degrees, sin
from typing import NamedTuple

import numpy as np

from tubeway import Array, Event, Model, Terminus, Trajectory, norm, propagate, unit
from tubeway_plugins.operations.local_dynamics import LocalScales, local_scales
from tubeway_plugins.operations.monte_carlo import describe_failure
from tubeway_plugins.operations.segments import Segment, inertial_axes


@dataclass(frozen=True)
class ArrivalSettings:
    """The tuning of the targeting at arrival."""

    min_eccentricity: float = 0.1
    """The eccentricity below which the time of periapsis is ill-defined, so that samples are
    stopped at the nominal's last time instead."""
    equatorial_sine: float = 0.02
    """Below this sine of the inclination, the inclination is not smooth enough to target, and the
    out-of-plane position and velocity are targeted instead."""
    event_window: float = 50.0
    """How early or late a sample may arrive, in local time scales: half a day at the Moon."""
    difference_step: float = 1e-5
    """The step of central differences, as a fraction of the local scales. It is near the cube root
    of machine precision, where truncation and rounding balance."""
    max_position_error: float = 0.5
    """A sample counts as lost if it ends this far from the nominal, as a fraction of the distance
    to the nearest body. Linear guidance has then plainly failed."""


SETTINGS = ArrivalSettings()


class Delivery(NamedTuple):
    """The delivery errors of the Monte Carlo samples, with an entry for each sample."""

    errors: dict[str, Array]
    """Each sample's errors by name, with the unit in the name."""
    insertion_m_s: Array
    """The burn into the terminus's orbit, as commanded."""
    misses_m_s: Array
    """An estimate of the Δv that would remove the errors in the targeted quantities."""
    reasons: Array
    """Why a sample did not arrive, or an empty text."""


@dataclass(frozen=True)
class Arrival:
    """The final state of a nominal trajectory, and the quantities that guidance targets there.

    At a terminus the targets are those that its keys fix, such as altitude and inclination. Without
    one, the target is the whole final state.

    At the periapsis of an eccentric orbit, or at atmospheric entry, the time of arrival is free:
    each sample is propagated to its own periapsis or entry altitude. Anywhere else the time of
    arrival is fixed at the nominal's.
    """

    model: Model
    t: float
    state: Array
    terminus: Terminus | None

    @staticmethod
    def at_end_of(nominal: Trajectory) -> "Arrival":
        last = nominal.legs[-1]
        return Arrival(last.model, float(last.t[-1]), last.states[-1], nominal.end)

    @cached_property
    def scales(self) -> LocalScales:
        """The local scales of length and time."""
        return local_scales(self.model, self.t, self.state)

    @cached_property
    def event(self) -> Event | None:
        """The periapsis or entry event that ends a sample's flight, or None for a fixed time."""
        if not (terminus := self.terminus):
            return None
        body = self.model.body(terminus.body)
        r, v = np.split(self.model.relative(body.name, self.t, self.state), 2)
        if self._is_entry:
            return Event.sphere(
                body.name, float(norm(r)) / self.model.length_km, direction=-1, stop=1
            )
        eccentric = norm(r) * (v @ v) > (1 + SETTINGS.min_eccentricity) * body.gm
        return Event.periapsis(body.name, stop=1) if eccentric else None

    @property
    def _is_entry(self) -> bool:
        angle = self.terminus and self.terminus.flight_path_angle
        return bool(angle and angle.value < 0)

    @property
    def handover_s(self) -> float | None:
        """The time from which samples are propagated to `event`, if there is one.

        It is one local time scale before the nominal's arrival, ahead of any impact.
        """
        return float(self.model.seconds(self.t)) - self.scales.time_scale_s if self.event else None

    def miss_matrix(self) -> Array:
        """The linear map from the final deviation to the miss in each targeted quantity.

        Each miss is scaled by the local speed, so that it estimates the Δv in km/s that would
        remove it.
        """
        distance_km, time_s = self.scales
        if not self.terminus:
            return np.diag(np.repeat([1 / time_s, 1.0], 3))
        rows = self._jacobian(self._conditions)
        if self.event:  # follow each sample to its own event
            (timing,) = self._jacobian(self._event_function)
            rows = rows - np.outer(rows[:, 6] / timing[6], timing)
        return rows[:, :6] * distance_km / time_s

    def deliver(self, segment: Segment, deviations: Array) -> Delivery:
        """Compute the delivery errors of samples, given their deviations in the last segment.

        With an `event` the deviations are those at the segment's start, and each sample is
        propagated to the event. Otherwise they are those at its end.
        """
        model, count = self.model, len(deviations)
        t, reasons = np.full(count, self.t), np.full(count, "", object)
        states = segment.perturbed_states(deviations, 0 if self.event else -1)
        if self.event:
            t, states, reasons = self._propagate_to_event(float(segment.t[0]), states)
        if not self.terminus:
            errors = {
                "position_km": norm(deviations[:, :3]),
                "velocity_m_s": 1e3 * norm(deviations[:, 3:]),
            }
            misses_m_s, insertion_m_s = (
                1e3 * norm(deviations @ self.miss_matrix().T),
                np.zeros(count),
            )
        else:
            errors = self._errors(t, states)
            nominal = self._conditions(np.array([self.t]), self.state[None])
            speed_m_s = 1e3 * self.scales.distance_km / self.scales.time_scale_s
            misses_m_s = speed_m_s * norm(self._conditions(t, states) - nominal)
            insertion_m_s = np.abs(self.terminus.burn_m_s(model, t, states))
        limit_km = SETTINGS.max_position_error * self.scales.distance_km
        for index in np.flatnonzero(errors["position_km"] > limit_km):
            far = f"It arrives {errors['position_km'][index]:,.0f} km from the nominal's end."
            reasons[index] = reasons[index] or far
        return Delivery(errors, insertion_m_s, misses_m_s, reasons)

    def _propagate_to_event(self, start: float, states: Array) -> tuple[Array, Array, Array]:
        """Propagate each sample to `event`: its time, its state, and the reason for any failure."""
        assert self.event and self.terminus
        model, t = self.model, np.full(len(states), start)
        past = self._event_function(t, states)[:, 0] > 0
        window = SETTINGS.event_window * self.scales.time_scale_s / model.time_s
        ends = np.clip(self.t + np.where(past, -window, window), *model.span)
        arcs = propagate(model, states, t, ends, events=self.event, impacts=True)
        goal = "entry altitude" if self._is_entry else "periapsis"
        reasons = np.full(len(states), "", object)
        for index in np.flatnonzero(arcs.ended != 0):
            fault = (
                describe_failure(model, arcs, int(index))
                or f"reaches no {goal} at {self.terminus.body}"
            )
            reasons[index] = f"It {fault} on arrival."
        failed = arcs.failed  # these have no state, so they are given the nominal's
        return (
            np.where(failed, self.t, arcs.t),
            np.where(failed[:, None], self.state, arcs.states),
            reasons,
        )

    def _event_function(self, t: Array, states: Array) -> Array:
        """A function of each state that rises through zero at `event`, as a column."""
        r, v = self._relative_state(t, states)
        if self._is_entry:
            return (1 - norm(r) / norm(self._relative_state(np.array(self.t), self.state)[0]))[
                :, None
            ]
        return np.vecdot(unit(r), unit(v))[:, None]

    def _conditions(self, t: Array, states: Array) -> Array:
        """The targeted quantities, a column each, as angles or logarithms of radius and speed."""
        assert self.terminus
        terminus, (r, v) = self.terminus, self._relative_state(t, states)
        columns = []
        if not (self.event and self._is_entry):
            columns.append(np.log(norm(r)))
        if self._is_entry or not self.event:
            columns.append(np.vecdot(unit(r), unit(v)))
        if terminus.c3 or (terminus.orbit and not self.event):  # no insertion burn absorbs it
            columns.append(np.log(norm(v)))
        if terminus.inclination:
            pole = self.model.pole(terminus.body, t)
            if sin(terminus.inclination.value) < SETTINGS.equatorial_sine:
                columns += [np.vecdot(unit(r), pole), np.vecdot(unit(v), pole)]
            else:
                columns.append(self._inclination(t, r, v))
        latitude, longitude = (
            self._ground_point(t, r) if terminus.latitude or terminus.longitude else (t, t)
        )
        columns += [latitude] * bool(terminus.latitude) + [longitude] * bool(terminus.longitude)
        return np.column_stack(columns)

    def _errors(self, t: Array, states: Array) -> dict[str, Array]:
        """Each sample's arrival time, altitude, angles and state, less the nominal's."""
        assert self.terminus
        t, states = np.r_[self.t, t], np.vstack([self.state, states])
        r, v = self._relative_state(t, states)
        values = {"time_s": self.model.seconds(t)} if self.event else {}
        if not (self.event and self._is_entry):
            values["altitude_km"] = norm(r)
        if self._is_entry or not self.event:
            values["flight_path_angle_deg"] = degrees(1) * np.arcsin(np.vecdot(unit(r), unit(v)))
        values["inclination_deg"] = degrees(1) * self._inclination(t, r, v)
        if self.terminus.latitude or self.terminus.longitude:
            values["latitude_deg"], values["longitude_deg"] = np.degrees(self._ground_point(t, r))
        errors = {name: column[1:] - column[0] for name, column in values.items()}
        return errors | {
            "position_km": norm(r[1:] - r[0]),
            "velocity_m_s": 1e3 * norm(v[1:] - v[0]),
        }

    def _relative_state(self, t: Array, states: Array) -> tuple[Array, Array]:
        """Inertial positions and velocities relative to the terminus's body, in km and km/s."""
        assert self.terminus
        relative = self.model.relative(self.terminus.body, t, states)
        return relative[..., :3], relative[..., 3:]

    def _inclination(self, t: Array, r: Array, v: Array) -> Array:
        assert self.terminus
        normal, pole = unit(np.cross(r, v)), self.model.pole(self.terminus.body, t)
        return np.arctan2(norm(np.cross(normal, pole)), np.vecdot(normal, pole))

    def _ground_point(self, t: Array, r: Array) -> tuple[Array, Array]:
        """The latitude of the sub-spacecraft point and its longitude error, in radians."""
        assert self.terminus
        rotation = self.model.body_fixed_axes(self.terminus.body, t)[:, :3, :3]
        x, y, z = np.einsum("nij,nj->in", rotation, unit(r))
        aim = self.terminus.longitude.value if self.terminus.longitude else np.arctan2(y[0], x[0])
        return np.arcsin(z), np.angle((x + 1j * y) * np.exp(-1j * aim))

    def _jacobian(self, function: Callable[[Array, Array], Array]) -> Array:
        """Central differences of a function by the six deviations and by time along the nominal."""
        model, (distance_km, time_s) = self.model, self.scales
        steps = (
            SETTINGS.difference_step
            * np.r_[np.repeat([distance_km, distance_km / time_s], 3), 10 * time_s]
        )
        axes = inertial_axes(model, np.array([self.t]), self.state[None])[0]
        along = model.field(self.t, self.state) / model.time_s
        shifts = np.vstack([np.linalg.inv(axes).T, along]) * steps[:, None]
        delays = np.eye(7)[6] * steps[6] / model.time_s
        after, before = (function(self.t + s * delays, self.state + s * shifts) for s in (1, -1))
        return ((after - before) / (2 * steps[:, None])).T

"""Ground station contacts: the spacecraft is above the elevation mask, and not occulted."""

from functools import partial
from math import pi, sin
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from tubeway import Angle, Array, BodyName, InputError, Leg, Site, Trajectory, find_intervals, norm

# The longest step of the search. No planet turns by over 20° in it, so the bounds on rates hold.
STEP_S = 1800.0


class Station(Site):
    """A ground station. From Python it may be an `EarthLocation`, or have one as its `location`."""

    name: str | None = Field(None, min_length=1, max_length=100)
    """What the tables call it. By default its number in the list."""
    min_elevation: Angle = Angle(0.0)
    """The mask: the least elevation above its horizon, with no refraction."""
    body: BodyName = "earth"
    """The body on which it stands."""

    @model_validator(mode="after")
    def _check_mask(self) -> Self:
        if not -pi / 2 < self.min_elevation.value < pi / 2:
            words = f"{self.min_elevation} is no mask. Give one between -90 and 90 deg."
            raise InputError(words, "min_elevation")
        return self

    def elevation(self, leg: Leg, t: Array, states: Array) -> Array:
        """The angle of some states above the horizon."""
        line = self._topocentric(leg, t, states)[:, :3]
        return np.arctan2(line @ self.zenith, norm(np.cross(line, self.zenith)))

    def contacts(self, path: Trajectory) -> Array:
        """The seconds at which each contact starts and ends."""
        found = find_intervals(path, self._below_mask, step_s=STEP_S)
        bodies = {name: body for leg in path.legs for name, body in leg.model.masses.items()}
        for name, body in bodies.items():
            if name != self.body and body.radius_km and len(found):
                near = Trajectory(tuple(leg for leg in path.legs if name in leg.model.masses))
                hidden = find_intervals(near, partial(self._clearance, name), step_s=STEP_S)
                found = _subtract_intervals(found, hidden)
        return found

    def _topocentric(self, leg: Leg, t: Array, states: Array) -> Array:
        """States relative to the station, on body-fixed axes, in km and km/s."""
        model = leg.model
        turned = (
            model.body_fixed_axes(self.body, t) @ model.relative(self.body, t, states)[..., None]
        )
        return turned[..., 0] - np.pad(self.position_km(model.body(self.body)), (0, 3))

    def _below_mask(self, leg: Leg, t: Array, states: Array) -> tuple[Array, Array]:
        """The km by which states lie below the cone of the mask, and a bound on their rate."""
        topocentric, sine = self._topocentric(leg, t, states), sin(self.min_elevation.value)
        depth = norm(topocentric[:, :3]) * sine - topocentric[:, :3] @ self.zenith
        return depth, (1 + abs(sine)) * norm(topocentric[:, 3:])

    def _clearance(self, body: str, leg: Leg, t: Array, states: Array) -> tuple[Array, Array]:
        """The height of the line of sight above another body, and a bound on its rate."""
        model, site = leg.model, np.pad(self.position_km(leg.model.body(self.body)), (0, 3))
        spacecraft, host_body = (
            model.relative(body, t, s) for s in (states, model.state_of(self.body, t))
        )
        line = host_body + np.linalg.solve(model.body_fixed_axes(self.body, t), site) - spacecraft
        fraction = -np.vecdot(spacecraft[:, :3], line[:, :3]) / np.vecdot(line[:, :3], line[:, :3])
        nearest = spacecraft[:, :3] + fraction.clip(0, 1)[:, None] * line[:, :3]
        speed = np.maximum(norm(spacecraft[:, 3:]), norm(spacecraft[:, 3:] + line[:, 3:]))
        return norm(nearest) - model.body(body).radius_km, speed


def _subtract_intervals(intervals: Array, gaps: Array) -> Array:
    """The parts of `intervals` outside `gaps`. Each is sorted and disjoint."""
    edges = np.unique(np.concatenate([intervals, gaps]))
    pieces = np.column_stack([edges[:-1], edges[1:]])
    inside, hidden = (
        own.ravel().searchsorted(pieces.mean(axis=1)) % 2 for own in (intervals, gaps)
    )
    return pieces[inside > hidden]

"""The conical shadows of spherical bodies, and a trajectory's eclipses.

The cones are those of Montenbruck and Gill, "Satellite Orbits", §3.4.2. The geometry is that of one
instant: light time and aberration are left out, as they are from solar pressure.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from tubeway.errors import InputError
from tubeway.space.arrays import Array, norm
from tubeway.space.intervals import find_intervals
from tubeway.space.leg import Leg
from tubeway.space.model import Model
from tubeway.space.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Shadow:
    """The shadow that one of a model's bodies casts. It refuses a model with no Sun."""

    model: Model
    """The model."""
    body: str
    """The name of the body, which is taken as a sphere."""

    def __post_init__(self) -> None:
        _require_sun(self.model)
        body = self.model.body(self.body)
        if body.name == "sun" or not body.radius_km:
            others = ", ".join(_occulting_bodies(self.model)) or "none in this model"
            raise InputError(f"{body.name} casts no shadow. Those that do: {others}.")
        object.__setattr__(self, "body", body.name)

    @staticmethod
    def all_in(model: Model) -> list["Shadow"]:
        """The shadows of all the model's bodies that have a surface."""
        _require_sun(model)
        return [Shadow(model, name) for name in _occulting_bodies(model)]

    def margin_km(self, t: ArrayLike, states: Array, *, umbra: bool = False) -> Array:
        """The distance of states from the penumbra, or from the umbra. It is negative inside.

        A body and its shadow make one convex solid, and this is the signed distance from that: on
        the day side it is the altitude. Its slope is continuous everywhere but on the shadow's
        axis, so it serves in a `Condition`. Beyond the umbra's tip an eclipse is annular, and
        counts as penumbra.
        """
        return self._margin(t, states, umbra)[0]

    def _margin(self, t: ArrayLike, states: Array, umbra: bool) -> tuple[Array, Array]:
        """The margin, and a bound on its rate: the speed relative to the turning shadow."""
        model, t = self.model, np.broadcast_to(np.asarray(t, float), states.shape[:-1])
        center = model.to_inertial(t, model.state_of(self.body, t))[1]
        relative = model.to_inertial(t, states)[1] - center
        light = center - model.to_inertial(t, model.state_of("sun", t))[1]
        distance, sun_distance = norm(relative[..., :3]), norm(light[..., :3])
        axis = light[..., :3] / sun_distance[..., None]
        along_axis = np.vecdot(relative[..., :3], axis)
        off_axis = norm(relative[..., :3] - along_axis[..., None] * axis)

        radius, sun_radius = model.masses[self.body].radius_km, model.masses["sun"].radius_km
        cone_sine = ((sun_radius if umbra else -sun_radius) - radius) / sun_distance
        from_cone = off_axis * np.sqrt(1 - cone_sine**2) + along_axis * cone_sine
        margin = np.where(along_axis > cone_sine * distance, from_cone, distance) - radius
        return margin, norm(relative[..., 3:]) + distance * norm(light[..., 3:]) / sun_distance


@dataclass(frozen=True)
class Eclipse:
    """One passage through a body's shadow, from the first touch of the penumbra to the last."""

    body: str
    """The body that hides the Sun."""
    start_s: float
    """When it begins, on the clock of `Leg.seconds`."""
    end_s: float
    """When it ends."""
    umbra_s: float
    """How many of its seconds are spent in the umbra."""

    @property
    def minutes(self) -> float:
        """Its length."""
        return (self.end_s - self.start_s) / 60


def find_eclipses(trajectory: Trajectory, body: str | None = None) -> list[Eclipse]:
    """A trajectory's eclipses in order, by one body or by all. Every leg's model needs the Sun.

    They come from `find_intervals`, so none that lasts a millisecond is missed.
    """
    occulting = {
        shadow.body: None for leg in trajectory.legs for shadow in Shadow.all_in(leg.model)
    }
    if body is not None:
        holders = (leg.model for leg in trajectory.legs if body in leg.model.masses)
        occulting = {Shadow(next(holders, trajectory.model), body).body: None}
    eclipses = []
    for name in occulting:
        if len(penumbras := shaded(trajectory, name)):
            umbras = shaded(trajectory, name, umbra=True)
            within = np.searchsorted(penumbras[:, 0], umbras.mean(axis=1), "right") - 1
            umbra_s = np.bincount(within, umbras[:, 1] - umbras[:, 0], len(penumbras))
            eclipses += [Eclipse(name, *row) for row in np.c_[penumbras, umbra_s].tolist()]
    return sorted(eclipses, key=lambda eclipse: eclipse.start_s)


def shaded(trajectory: Trajectory, body: str, umbra: bool = False) -> Array:
    """The seconds at which a trajectory enters and leaves a body's penumbra, or its umbra."""
    near = Trajectory(tuple(leg for leg in trajectory.legs if body in leg.model.masses))
    return find_intervals(near, partial(_margin_along, body, umbra))


def _margin_along(body: str, umbra: bool, leg: Leg, t: Array, states: Array) -> tuple[Array, Array]:
    return Shadow(leg.model, body)._margin(t, states, umbra)


def _occulting_bodies(model: Model) -> list[str]:
    return [name for name, body in model.masses.items() if name != "sun" and body.radius_km]


def _require_sun(model: Model) -> None:
    if "sun" not in model.masses:
        circular = 'Use the model "bicircular" or "ephemeris", or a system such as "sun-earth".'
        remedy = "Add it to the model's bodies." if model.has_dates else circular
        raise InputError(f"The model '{model.use}' has no Sun, so it has no shadows. {remedy}")

"""The origin of a model whose bodies SPICE places, and the change from one origin to another."""

from abc import abstractmethod
from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from tubeway import Array, Epoch, Leg, Model, System, norm
from tubeway_plugins.spice.kernels import Kernels

# Between these distances from a planet, a path stops following it and follows its barycentre. For
# the Earth they are half and twice the Moon's distance.
FADE_HILL_RADII = 0.125, 0.5


class SpiceModel(Model):
    """For type checking: what a model has if it `is_ephemeris`, whatever its class."""

    center: str
    epoch: Epoch | None
    kernels: tuple[str, ...]

    @property
    @abstractmethod
    def spice(self) -> Kernels: ...

    @abstractmethod
    def perturbations(self, t: ArrayLike, states: Array) -> dict[str, Array]: ...


def is_ephemeris(model: Model) -> TypeGuard[SpiceModel]:
    """Whether a model has dates, and also the kernels and the centre that place its bodies."""
    return model.has_dates and hasattr(model, "spice") and hasattr(model, "center")


def origin_of(leg: Leg, center: str | None = None) -> int:
    """The NAIF id of a dated leg's origin, or of another of its model's bodies.

    A model with no moons takes a planet for its barycentre, but a file about the planet's centre
    stays about that.
    """
    assert is_ephemeris(leg.model)
    body = leg.model.body(center or leg.model.center)
    if leg.imported and body.name == leg.model.center:
        return leg.model.spice.code(body.name)
    return body.naif


def recentered(leg: Leg, model: Model) -> Array:
    """A dated leg's states about the origin of another ephemeris model."""
    assert is_ephemeris(leg.model) and is_ephemeris(model)
    origin, center = origin_of(leg), model.body(model.center)
    if origin == center.naif:
        return leg.states
    if is_unplaced(leg, model):
        return model.absolute(leg.model.center, leg.t, leg.states)  # a planet for its barycentre
    return leg.states + model.spice.states(origin, center.naif, leg.t)


def is_unplaced(leg: Leg, model: Model) -> bool:
    """Whether a leg is about a planet that a model's kernels know only by its barycentre."""
    assert is_ephemeris(leg.model) and is_ephemeris(model)
    origin, name = origin_of(leg), leg.model.body(leg.model.center).name
    known = origin in model.spice.segments or origin == model.body(model.center).naif
    return not known and name in model.masses


def shift_with_planets(leg: Leg, model: Model) -> Array:
    """What to add to a `recentered` leg so that a path near a planet keeps its orbit about it.

    An ephemeris with none of a planet's moons puts the planet at their common barycentre, 4,700 km
    from the centre in the Earth's case. If two models differ in this, a state near the planet moves
    with the planet, and a distant one keeps its place in the solar system. The shift fades smoothly
    in between. A file about a barycentre is a record of true places, and is not shifted.
    """
    assert is_ephemeris(leg.model) and is_ephemeris(model)
    shift = np.zeros_like(leg.states)
    for name, body in model.masses.items():
        if body.parent != "sun" or name not in leg.model.masses:
            continue
        source = origin_of(leg, name)
        if source == body.naif or (leg.imported and source < body.naif):
            continue
        if source == origin_of(leg) and is_unplaced(leg, model):  # `recentered` has moved it
            continue
        kernels = model.spice if source in model.spice.segments else leg.model.spice
        system = System.parse(f"sun-{name}")
        distance_km = norm(leg.model.relative(name, leg.t, leg.states)[:, :3])
        hill_radii = distance_km / (system.hill_radius * system.length_km)
        share = np.interp(hill_radii, FADE_HILL_RADII, [1.0, 0.0])
        weight = share**2 * (3 - 2 * share)
        shift += weight[:, None] * kernels.states(body.naif, source, leg.t)
    return shift

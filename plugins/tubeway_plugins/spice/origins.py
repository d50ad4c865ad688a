"""The origin of a model whose bodies SPICE places, and the change from one origin to another."""

from abc import abstractmethod
from typing import TypeGuard

from numpy.typing import ArrayLike

from tubeway import Array, Epoch, Leg, Model
from tubeway_plugins.spice.kernels import Kernels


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

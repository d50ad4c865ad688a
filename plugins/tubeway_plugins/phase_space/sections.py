"""Surfaces of section, as scenarios state them, and the realms that they lie in."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from tubeway import (
    Array,
    BodyName,
    Event,
    InputError,
    Length,
    Model,
    PositiveLength,
    Spec,
    System,
    norm,
)

Kind = Literal["stable", "unstable"]
Realm = Literal["interior", "secondary", "exterior"]
Axis = Literal["x", "y", "z"]
BookSection = Literal["U1", "U2", "U3", "U4"]


class Section(Spec):
    """A plane, a sphere or an apse, in the model's own frame, or a part of one."""

    x: Length | None = None
    """The plane at this x."""
    y: Length | None = None
    """The plane at this y."""
    z: Length | None = None
    """The plane at this z."""
    periapsis: BodyName | None = None
    """The periapses about this body."""
    apoapsis: BodyName | None = None
    """The apoapses about this body."""
    sphere: BodyName | None = None
    """The sphere of `radius` about this body."""
    radius: PositiveLength | None = None
    """The radius of `sphere`."""
    direction: Literal["rising", "falling", "both"] = "both"
    """Which crossings of a plane or a sphere count, as seen in forward time."""
    above: dict[Axis, Length] = {}
    """Count only the crossings whose coordinates exceed these."""
    below: dict[Axis, Length] = {}
    """Count only the crossings whose coordinates are less than these."""

    @model_validator(mode="after")
    def _one_surface(self) -> Self:
        self.one_of("x", "y", "z", "periapsis", "apoapsis", "sphere")
        if (self.sphere is None) != (self.radius is None):
            raise ValueError("Give sphere and radius together.")
        return self

    @staticmethod
    def in_model(given: "Section | BookSection", model: Model, key: str) -> "Section":
        """Like `of`, for a model whose frame may not rotate."""
        if isinstance(given, Section):
            return given
        if model.system is None or not model.has_rotating_frame:
            raise InputError(f"{given} lies in a rotating frame. Give an apse or a sphere.", key)
        return Section.of(given, model.system)

    @staticmethod
    def of(given: "Section | BookSection", system: System) -> "Section":
        """The section itself, or one of the four of the book's §3.7."""
        if isinstance(given, Section):
            return given
        keys: dict[str, dict[str, Any]] = {
            "U1": {"y": 0, "direction": "falling", "below": {"x": 0}},
            "U2": {"x": 1 - system.mu, "direction": "rising", "below": {"y": 0}},
            "U3": {"x": 1 - system.mu, "direction": "falling", "above": {"y": 0}},
            "U4": {"y": 0, "direction": "rising", "below": {"x": -1}},
        }
        return Section(**keys[given])

    def event(self, model: Model, stop: int = 0) -> Event:
        """The section as an event of a model."""
        low, high = np.full(3, -np.inf), np.full(3, np.inf)
        for bounds, given in ((low, self.above), (high, self.below)):
            for axis, bound in given.items():
                bounds["xyz".index(axis)] = bound.of(model)
        (x0, y0, z0), (x1, y1, z1) = low.tolist(), high.tolist()

        def inside(t: float, state: Array) -> bool:
            x, y, z = state[:3].tolist()
            return x0 < x < x1 and y0 < y < y1 and z0 < z < z1

        options: dict[str, Any] = {
            "stop": stop,
            "where": inside if self.above | self.below else None,
        }
        if self.periapsis:
            return Event.periapsis(model.body(self.periapsis).name, **options)
        if self.apoapsis:
            return Event.apoapsis(model.body(self.apoapsis).name, **options)
        options["direction"] = {"rising": 1, "falling": -1, "both": 0}[self.direction]
        if self.sphere and self.radius:
            return Event.sphere(model.body(self.sphere).name, self.radius.of(model), **options)
        axis = next(axis for axis in ("x", "y", "z") if getattr(self, axis) is not None)
        return Event.plane(axis, getattr(self, axis).of(model), **options)

    @property
    def coordinates(self) -> tuple[int, int]:
        """The two components of the state in which a cut is best seen."""
        return (1, 4) if self.x else (0, 3) if self.y else (0, 1)


def realm_of(system: System, states: Array) -> Array:
    """The realm of each rotating state: the secondary's reaches as far as L1 and L2."""
    x1, x2 = system.point("L1")[0], system.point("L2")[0]
    near = norm(states[..., :3] - [(x1 + x2) / 2, 0, 0]) < (x2 - x1) / 2
    inner = norm(states[..., :3] - [-system.mu, 0, 0]) < 1
    return np.where(near, "secondary", np.where(inner, "interior", "exterior"))

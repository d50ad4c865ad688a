"""The non-spherical part of a body's gravity: J2 alone, or a series of spherical harmonics."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import ConfigDict, Field, StrictInt, model_validator

from tubeway import Array, Body, FilePath, Force, InputError, Terms, norm
from tubeway_plugins.forces import coefficients
from tubeway_plugins.forces.coefficients import Coefficients
from tubeway_plugins.forces.harmonics import Series
from tubeway_plugins.forces.orientation import Axes
from tubeway_plugins.forces.terms import dot, offset, squared
from tubeway_plugins.integrators.tracing import Tracer
from tubeway_plugins.keys import blamed
from tubeway_plugins.spice.bodies import NameOrId, shape_id
from tubeway_plugins.spice.catalog import FOLDER
from tubeway_plugins.spice.files import stamp
from tubeway_plugins.spice.kernels import Kernels

BUILT_IN = {"earth": ("egm2008.gfc", 70), "moon": ("grgm1200a.gfc", 100)}
MAX_DEGREE = 360  # the recursion would overflow near degree 1,400, and is slow long before
# How far a file's GM may be from its body's. Pluto's differs by 12% with and without Charon, and
# the nearest two planets, Uranus and Neptune, by 15%; the radius tells Venus from the Earth.
GM_TOLERANCE, RADIUS_TOLERANCE = 0.13, 0.04


class GravityField(Force):
    """A body's spherical harmonics, on its own rotating axes, without the central term."""

    body: NameOrId
    """Any body of the model."""
    degree: StrictInt = Field(ge=2, le=MAX_DEGREE)
    """The highest degree. Far from the body, those that are negligible there are left out."""
    order: StrictInt | None = Field(None, ge=0)
    """The highest order. By default the degree."""
    file: FilePath | None = None
    """An ICGEM .gfc, PDS .tab or GMAT .cof file. By default the Earth has EGM2008 to degree 70,
    the Moon has GRGM1200A to degree 100, and any other body has its J2."""

    @model_validator(mode="after")
    def _order_within_degree(self) -> Self:
        if (self.order or 0) > self.degree:
            raise InputError(f"It cannot exceed the degree. Give {self.degree} or less.", "order")
        return self

    def for_model(self, model: Any) -> Force:
        body, field = self.body_in(model), self.coefficients(model)
        keys = {
            "body": body.name,
            "gm": field.gm * model.time_s**2 / model.length_km**3,
            "radius": field.radius_km / model.length_km,
            "axes": model.axes_of(body, zonal=field.cosines.shape[1] == 1),
            "indirect": model.has_dates and body.name != next(iter(model.masses)),
        }
        if field.cosines.shape == (3, 1) or not (path := self.path(body)):
            return Oblateness(j2=field.j2, **keys)
        return Harmonics(series=_series(path, stamp(path), *field.cosines.shape), **keys)

    def body_in(self, model: Any) -> Body:
        """The body, as the model has it."""
        with blamed("body"):
            return model.body(self.body)

    def path(self, body: Body) -> Path | None:
        """The file of coefficients, if there is one."""
        return self.file or (FOLDER / BUILT_IN[body.name][0] if body.name in BUILT_IN else None)

    def coefficients(self, model: Any) -> Coefficients:
        """The field's coefficients. It refuses a file that is another body's, or unnormalised."""
        body = self.body_in(model)
        most = BUILT_IN.get(body.name, ("", 2))[1]
        if not self.file and self.degree > most:
            words = f"The built-in field of {body.name} ends at degree {most}."
            raise InputError(f"{words} Give that, or a `file` that goes further.", "degree")
        if not (path := self.path(body)):
            j2, radius_km = oblateness(body, model.spice, "body", "Give a `file`.")
            cosines = np.array([[0.0], [0.0], [-j2 / math.sqrt(5)]])
            return Coefficients(body.gm, radius_km, cosines, 0 * cosines)
        field = coefficients.read(
            path, self.degree, self.degree if self.order is None else self.order
        )
        if self.file:
            _check_body(field, body, path)
            j2 = model.spice.constants.get(f"BODY{shape_id(body)}_J2", [math.inf])[0]
            if abs(field.j2 / math.sqrt(5) - j2) < 0.05 * j2 < math.inf:
                raise InputError(
                    f"'{path}': the coefficients look unnormalised, since that of degree 2 and "
                    f"order 0 is −J2 of {body.name} itself. Give a fully normalised file.",
                    "file",
                )
        return field


def oblateness(body: Body, kernels: Kernels, key: str, remedy: str) -> tuple[float, float]:
    """A body's J2 in the kernels, and the radius in km that it refers to."""
    name = f"BODY{shape_id(body)}_J2"
    if name not in kernels.constants:
        raise InputError(f"No kernel gives the J2 of {body.name}. {remedy}", key)
    return kernels.constants[name][0], reference_radius_km(body, kernels, key)


def reference_radius_km(body: Body, kernels: Kernels, key: str) -> float:
    """The radius that a body's J2 refers to."""
    name = f"BODY{shape_id(body)}_J2_RADIUS"
    if not (radius_km := kernels.constants.get(name, [body.radius_km])[0]):
        raise InputError(f"No kernel gives the radius of {body.name}. Add one.", key)
    return radius_km


def _check_body(field: Coefficients, body: Body, path: Path) -> None:
    """Refuse a file whose GM or radius is another body's. A small body may have any radius."""
    if body.parent and body.naif:  # its true constants, whatever a system overrides
        body = Body.named(body.name)
    round_body = body.radius_km > 1000
    if (
        abs(field.gm / body.gm - 1) > GM_TOLERANCE
        or field.radius_km <= 0
        or (round_body and abs(field.radius_km / body.radius_km - 1) > RADIUS_TOLERANCE)
    ):
        raise InputError(
            f"'{path}' is the field of another body: its GM is {field.gm:.7g} km³/s² and its "
            f"radius {field.radius_km:.7g} km, but {body.name} has {body.gm:.7g} and "
            f"{body.radius_km:.7g}. Give a field of {body.name}, or correct `body`.",
            "file",
        )


@lru_cache(maxsize=32)
def _series(path: Path, _: tuple, rows: int, orders: int) -> Series:
    """Models with one field share its series, and so their compiled code."""
    field = coefficients.read(path, rows - 1, orders - 1)
    return Series(field.cosines, field.sines)


class ScaledField(Force):
    """A field in a model's units. `indirect` subtracts the origin's own acceleration by it."""

    model_config = ConfigDict(arbitrary_types_allowed=True)

    body: str
    gm: float
    radius: float
    axes: Axes
    indirect: bool = False

    @abstractmethod
    def acceleration_at(self, t: Any, bodies: Mapping[str, Terms], p: Terms, m: Any) -> Callable:
        """The acceleration at this time, as a function of the position from the body."""

    def breaks(self, model: Any, start: float, end: float) -> Array:
        return self.axes.breaks(start, end)

    def validity_warning(self, model: Any, t: Array, states: Array) -> str | None:
        distances = norm((states - model.state_of(self.body, t))[..., :3])
        depth_km = (self.radius - np.fmin.reduce(distances, None, initial=np.inf)) * model.length_km
        if depth_km < 1e-3:
            return None
        return (
            f"A path goes {depth_km:.4g} km inside the reference sphere of the gravity field of "
            f"{self.body}, whose radius is {self.radius * model.length_km:.7g} km. The series need "
            "not converge there. Keep the path higher, or lower the degree."
        )

    def accelerations(
        self, t: Any, state: Terms, bodies: Mapping[str, Terms], p: Terms, m: Any
    ) -> Terms:
        acceleration, place = self.acceleration_at(t, bodies, p, m), bodies[self.body]
        direct = acceleration(offset(state, place))
        return offset(direct, acceleration([-x for x in place[:3]])) if self.indirect else direct


class Oblateness(ScaledField):
    """J2 alone, which needs only the pole."""

    j2: float

    def parameters(self, model: Any, t: float) -> Sequence[float]:
        return [self.gm, self.j2 * self.radius**2, *self.axes.parameters(t)]

    def acceleration_at(self, t: Any, bodies: Mapping[str, Terms], p: Terms, m: Any) -> Callable:
        pole = self.axes.rows(t, bodies, p[2:], m)[-1]

        def acceleration(r: Terms) -> Terms:
            square, height = squared(r), dot(r, pole)
            size = 1.5 * p[1] * (-p[0] * square**-1.5) / square
            radial, axial = size * (1.0 - 5.0 * height**2 / square), 2.0 * size * height
            return [radial * x + axial * k for x, k in zip(r, pole, strict=True)]

        return acceleration


class Harmonics(ScaledField):
    """A series of spherical harmonics, evaluated on the body's own axes."""

    series: Series

    def parameters(self, model: Any, t: float) -> Array:
        return np.concatenate(
            [[self.gm / self.radius**2, 1 / self.radius], self.axes.parameters(t)]
        )

    def acceleration_at(self, t: Any, bodies: Mapping[str, Terms], p: Terms, m: Any) -> Callable:
        rows = self.axes.rows(t, bodies, p[2:], m)
        cos, sin = self.axes.spin(t, bodies, p[2:], m) if self.series.order else (1.0, 0.0)

        def acceleration(r: Terms) -> Terms:
            x, y, z = (p[1] * dot(row, r) for row in rows)
            local = [cos * x + sin * y, cos * y - sin * x, z]
            x, y, z = (p[0] * a for a in self._body_fixed(local, m))
            turned = [cos * x - sin * y, sin * x + cos * y, z]
            return [dot(column, turned) for column in zip(*rows, strict=True)]

        return acceleration

    def _body_fixed(self, position: Terms, m: Any) -> Terms:
        if isinstance(m, Tracer):
            return m.field(self.series, position)
        points = np.array(np.broadcast_arrays(*position))
        if points.dtype == object:  # another integrator's symbols
            return self.series.expanded(position)
        return self.series.evaluated(points.reshape(3, -1)).reshape(points.shape)

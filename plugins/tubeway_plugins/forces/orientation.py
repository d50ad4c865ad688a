"""Body-fixed axes for a gravity field, as each kind of model can give them."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from tubeway import DAY_S, Array, Body, InputError, Terms
from tubeway_plugins.forces.terms import offset, polynomials, squared
from tubeway_plugins.spice import earth, files
from tubeway_plugins.spice.bodies import shape_id
from tubeway_plugins.spice.kernels import Kernels
from tubeway_plugins.spice.windows import Windows

EARTH, MOON = 399, 301
PRINCIPAL = range(31000, 31100)  # the ids under which NAIF's binary kernels give the Moon's axes
# From the Moon's mean-Earth axes to its principal axes: arcseconds about z, y and x, for DE421.
# Williams, Boggs and Folkner, "DE421 Lunar Orbit, Physical Librations, and Surface Coordinates".
TO_PRINCIPAL = (67.92, 78.56, 0.30)
POLE = "the centre's pole"  # its name among an ephemeris's bodies, where `j2` is set


class Axes:
    """A body's x, y and z axes in a model's frame. These are the frame's own."""

    def parameters(self, t: float) -> Sequence[float] | Array:
        """The numbers that `rows` takes."""
        return ()

    def breaks(self, start: float, end: float) -> Array:
        """The times at which those change."""
        return np.empty(0)

    def rows(self, t: Any, bodies: Mapping[str, Terms], p: Terms, m: Any) -> Sequence[Terms]:
        """The three axes, before the `spin` about the last."""
        return [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]]

    def spin(self, t: Any, bodies: Mapping[str, Terms], p: Terms, m: Any) -> Terms:
        """The cosine and the sine of the angle by which the body has turned from `rows`."""
        return 1.0, 0.0


class CentersPole(Axes):
    """The pole that an ephemeris fits along with its bodies. It has no other axes."""

    def rows(self, t: Any, bodies: Mapping[str, Terms], p: Terms, m: Any) -> Sequence[Terms]:
        return [bodies[POLE][:3]]


class UniformSpin(Axes):
    """A planet of a circular model, which turns evenly about z."""

    def __init__(self, rate: float, phase: float) -> None:
        self.rate, self.phase = rate, phase

    def parameters(self, t: float) -> Sequence[float]:
        return self.rate, self.phase

    def spin(self, t: Any, bodies: Mapping[str, Terms], p: Terms, m: Any) -> Terms:
        return m.cos(p[0] * t + p[1]), m.sin(p[0] * t + p[1])


class Synchronous(Axes):
    """A moon of a circular model, in synchronous rotation: its x axis points at its planet."""

    def __init__(self, moon: str, planet: str) -> None:
        self.moon, self.planet = moon, planet

    def spin(self, t: Any, bodies: Mapping[str, Terms], p: Terms, m: Any) -> Terms:
        arm = offset(bodies[self.planet], bodies[self.moon])
        return [x * squared(arm) ** -0.5 for x in arm[:2]]


class Tabulated(Axes):
    """A body of the ephemeris: an even spin, about axes that are polynomials in time."""

    def __init__(self, kernels: Kernels, body: Body) -> None:
        self.windows = _shared_windows(kernels, shape_id(body))

    def parameters(self, t: float) -> Array:
        return np.concatenate([[self.windows.rate], self.windows.parameters(t)])

    def breaks(self, start: float, end: float) -> Array:
        return self.windows.breaks(start, end)

    def rows(self, t: Any, bodies: Mapping[str, Terms], p: Terms, m: Any) -> Sequence[Terms]:
        return polynomials(t, p[1:], rates=False)

    def spin(self, t: Any, bodies: Mapping[str, Terms], p: Terms, m: Any) -> Terms:
        return m.cos(p[0] * t), m.sin(p[0] * t)


class AxesWindows(Windows):
    """The fit of a body's axes with its mean spin taken out, so that the windows stay long."""

    tolerance = 1e-9  # rad. The rounding of a fast spin's angle, after centuries, is not far below

    def __init__(self, kernels: Kernels, naif: int) -> None:
        self.naif, self.rate = naif, spin_rate(kernels, naif)
        super().__init__(kernels, 0, (), f"the axes of {naif}")

    @property
    def tracks(self) -> int:
        return 3

    def _sample(self, t: Array) -> Array:
        slow = _axis_rotation(-self.rate * t, 2) @ body_axes(self.kernels, self.naif, t)
        return np.pad(slow.transpose(1, 0, 2), [(0, 0), (0, 0), (0, 3)])


_shared_windows = lru_cache(maxsize=32)(AxesWindows)


def spin_rate(kernels: Kernels, naif: int) -> float:
    """A body's mean rate of rotation, in rad/s."""
    with kernels.loaded() as spice:
        if not spice.bodfnd(naif, "PM"):
            raise InputError(
                f"No kernel gives the rotation of {kernels.name(naif)}. Add a text kernel with "
                f"BODY{naif}_POLE_RA, _POLE_DEC and _PM to `kernels`.",
                "body",
            )
        return math.radians(spice.bodvcd(naif, "PM", 3)[1][1]) / DAY_S


def body_axes(kernels: Kernels, naif: int, t: Array) -> Array:
    """The matrices from J2000 to the axes on which a body's gravity field is given.

    They are those of the IAU's rotation model, but the Earth's are the ITRF, and the Moon's are its
    principal axes. Those come from a binary kernel if there is one.
    """
    if naif == EARTH:
        return earth.terrestrial(t)
    with kernels.loaded() as spice:
        held = spice.cell_int(1000)
        for path in kernels.paths if naif == MOON else ():
            if files.kind_of(path) == "binary" and spice.getfat(str(path))[1] == "PCK":
                spice.pckfrm(str(path), held)
        code = max((code for code in held if code in PRINCIPAL), default=naif)
        axes = np.array([spice.tipbod("J2000", code, time) for time in t])
    if code == MOON:
        z, y, x = np.radians(TO_PRINCIPAL) / 3600
        return _axis_rotation(z, 2) @ _axis_rotation(y, 1) @ _axis_rotation(x, 0) @ axes
    return axes


def _axis_rotation(angle: Array | float, axis: int) -> Array:
    """The matrices onto axes that are turned by an angle about one of their own."""
    cos, sin, i, j = np.cos(angle), np.sin(angle), (axis + 1) % 3, (axis + 2) % 3
    turn = np.zeros((*np.shape(angle), 3, 3))
    turn[..., axis, axis], turn[..., i, i], turn[..., j, j] = 1.0, cos, cos
    turn[..., i, j], turn[..., j, i] = sin, -sin
    return turn

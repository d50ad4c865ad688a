"""Three-body systems: two bodies on circles, their units, and the integral of motion."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field
from pydantic_core import core_schema

from tubeway.errors import InputError, did_you_mean
from tubeway.space.arrays import Array
from tubeway.space.bodies import BODIES, Body
from tubeway.space.spec import Spec, input_errors, plain
from tubeway.space.units import Length, PositiveDuration, PositiveLength

POINTS = ("L1", "L2", "L3", "L4", "L5")
PAIRS = {f"{body.parent}-{body.name}": body for body in BODIES.values() if body.parent}


class SystemTable(Spec):
    """A system's constants, each overriding that of the named system."""

    name: str | None = None
    """The system, as `primary-secondary`."""
    mu: float | None = Field(None, gt=0, le=0.5)
    """The secondary's share of the mass."""
    length: PositiveLength | None = None
    """The distance between the two bodies."""
    time: PositiveDuration | None = None
    """The unit of time: the period over 2π."""
    radii: tuple[Length, Length] | None = None
    """The radii of the primary and the secondary, such as `["6378 km", "1737 km"]`."""


@dataclass(frozen=True, kw_only=True)
class System:
    """A primary and a secondary that circle their barycentre. `System.parse` makes one."""

    mu: float
    """The secondary's share of the mass."""
    primary: Body
    """The larger body, at x = −μ."""
    secondary: Body
    """The smaller body, at x = 1 − μ."""
    length_km: float = 1.0
    """The unit of length: the distance between the two."""
    time_s: float = 1.0
    """The unit of time: their period over 2π."""
    dimensional: bool = True
    """Whether it has units. With `mu` alone it has none, and both are 1."""

    @property
    def name(self) -> str:
        """`primary-secondary`."""
        return f"{self.primary.name}-{self.secondary.name}"

    @property
    def hill_radius(self) -> float:
        """The secondary's Hill radius, (μ/3)^⅓, nondimensional."""
        return (self.mu / 3) ** (1 / 3)

    def jacobi(self, states: ArrayLike) -> Array:
        """The Jacobi constant of rotating states, in the convention of JPL's catalog."""
        states = np.asarray(states, float)
        x, y, z, vx, vy, vz = (states[..., k] for k in range(6))
        mu, across = self.mu, y * y + z * z
        r1, r2 = np.sqrt((x + mu) ** 2 + across), np.sqrt((x - 1 + mu) ** 2 + across)
        return x * x + y * y + 2 * (1 - mu) / r1 + 2 * mu / r2 - (vx * vx + vy * vy + vz * vz)

    def energy_of(self, jacobi: float) -> float:
        """The energy E of Koon, Lo, Marsden and Ross, for a Jacobi constant C = −2E − μ(1−μ)."""
        return -(jacobi + self.mu * (1 - self.mu)) / 2

    def jacobi_of(self, energy: float) -> float:
        """The inverse of `energy_of`."""
        return -2 * energy - self.mu * (1 - self.mu)

    def point(self, name: str) -> Array:
        """The state of a libration point, "L1" to "L5"."""
        if name.upper() not in POINTS:
            raise InputError(f"There is no libration point '{name}'. Choose from L1 to L5.")
        return self._points[POINTS.index(name.upper())].copy()

    @cached_property
    def _points(self) -> Array:
        mu, hill = self.mu, self.hill_radius

        def collinear_point(x: float) -> float:
            """Newton's method on the force along the axis, which is monotonic between bodies."""
            for _ in range(12):
                a, b = x + mu, x - 1 + mu
                first, second = (1 - mu) / abs(a) ** 3, mu / abs(b) ** 3
                x -= (x - first * a - second * b) / (1 + 2 * first + 2 * second)
            return x

        points = np.zeros((5, 6))
        points[:3, 0] = [collinear_point(x) for x in (1 - mu - hill, 1 - mu + hill, -1.0)]
        points[3:, :2] = [[0.5 - mu, math.sqrt(0.75)], [0.5 - mu, -math.sqrt(0.75)]]
        return points

    @staticmethod
    def parse(given: "str | dict[str, Any] | System") -> "System":
        """From a name, or a table with any of `name`, `mu`, `length`, `time` and `radii`."""
        with input_errors(SystemTable.model_fields):
            return _validate(given)

    def _dump(self) -> dict[str, Any]:
        """The table that `parse` reads back exactly."""
        radii = [
            Length(b.radius_km, dimensional=self.dimensional)
            for b in (self.primary, self.secondary)
        ]
        table: dict[str, Any] = {"name": self.name} if self.name in PAIRS else {}
        if self.dimensional:
            table |= {"length": f"{self.length_km!r} km", "time": f"{self.time_s!r} s"}
        return table | {"mu": self.mu, "radii": [radius._dump() for radius in radii]}

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> core_schema.CoreSchema:
        dump = core_schema.plain_serializer_function_ser_schema(cls._dump, when_used="json")
        return core_schema.no_info_plain_validator_function(_validate, serialization=dump)

    @classmethod
    def __get_pydantic_json_schema__(cls, schema: Any, handler: Any) -> dict[str, Any]:
        return {"anyOf": [{"type": "string", "format": "system"}, SystemTable.model_json_schema()]}


def _validate(given: Any) -> System:
    """`System.parse` inside a spec, where pydantic's own errors keep the path to the key."""
    if isinstance(given, System):
        return given
    if not isinstance(given, str | Mapping):
        wanted = 'a name such as "earth-moon", or a table with a key such as mu'
        raise InputError(f"Give a system as {wanted}, not as {given!r:.40}.")
    table = {"name": given} if isinstance(given, str) else given
    return _from_table(SystemTable.model_validate(table))


def _by_name(name: str) -> System:
    key = plain(name).replace("-", " ").replace("_", " ").replace("/", " ").split()
    if (secondary := PAIRS.get("-".join(key))) is None:
        turned = "-".join(key[::-1])
        hint = did_you_mean(turned if turned in PAIRS else name, PAIRS)
        raise InputError(f"There is no system '{name}'. {hint}")
    primary = BODIES[key[0]]
    secondary = replace(secondary, gm=secondary.system_gm or secondary.gm)
    gm, length = primary.gm + secondary.gm, secondary.distance_km
    mu, time = secondary.gm / gm, math.sqrt(length**3 / gm)
    return System(mu=mu, primary=primary, secondary=secondary, length_km=length, time_s=time)


def _from_table(table: SystemTable) -> System:
    """The named system, or a bare one, with the table's constants in place of its own."""
    for key, quantity in [("length", table.length), ("time", table.time)]:
        if quantity and not quantity.dimensional:
            raise InputError(f'A system\'s {key} needs a unit, such as "{quantity.example}".')
    if table.name is not None:
        base = _by_name(table.name)
    elif table.mu is None or (table.length is None) != (table.time is None):
        raise InputError("A system with no name needs mu, and both or neither of length and time.")
    else:
        base = System(
            mu=table.mu,
            primary=Body("primary", 0, 0.0, 0.0),
            secondary=Body("secondary", 0, 0.0, 0.0, "primary"),
            dimensional=table.length is not None,
        )

    mu = table.mu or base.mu
    length = table.length.value if table.length else base.length_km
    time = table.time.value if table.time else base.time_s * (length / base.length_km) ** 1.5
    radii = [base.primary.radius_km, base.secondary.radius_km]
    if table.radii:
        if not base.dimensional and any(r.dimensional and r.value for r in table.radii):
            raise InputError(
                "The radii have a unit, but the system has only a mu. "
                "Give bare numbers, or add length and time to the system."
            )
        radii = [r.value if r.dimensional else r.value * length for r in table.radii]
    if min(radii) < 0 or sum(radii) >= length:
        raise InputError("The radii must not be negative, and their sum must be below the length.")
    gm = length**3 / time**2
    primary = replace(base.primary, gm=(1 - mu) * gm, radius_km=radii[0])
    secondary = replace(base.secondary, gm=mu * gm, radius_km=radii[1], distance_km=length)
    return replace(base, mu=mu, primary=primary, secondary=secondary, length_km=length, time_s=time)

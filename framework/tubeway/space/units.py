"""Quantities as scenarios state them: a string with a unit, or a bare nondimensional number.

Units live only at the edge. `Length.of(model)` and its kin turn them into plain numbers.
"""

import math
import re
import unicodedata
from dataclasses import dataclass, field
from functools import cache
from numbers import Real
from typing import Annotated, Any, ClassVar, Protocol, Self

from pydantic import AfterValidator
from pydantic_core import core_schema

from tubeway.errors import InputError

DAY_S = 86400.0
"""The day, in seconds."""
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)", re.DOTALL)
_SPELLINGS = {
    "d": "day days",
    "yr": "y year years yrs",
    "h": "hr hrs hour hours",
    "min": "mins minute minutes",
    "s": "sec secs second seconds",
    "km": "kms kilometre kilometres kilometer kilometers",
    "m": "metre metres meter meters",
    "deg": "degree degrees degs",
    "rad": "radian radians",
    "week": "weeks",
    "au": "",
    "kg": "",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in [unit, *words.split()]}
_COMMON = {  # conversions that most scenarios need, which spare them the import of Astropy
    ("d", "s"): DAY_S,
    ("h", "s"): 3600.0,
    ("m", "km"): 1e-3,
    ("m/s", "km/s"): 1e-3,
    ("deg", "rad"): math.pi / 180,
}


class Scales(Protocol):
    """The units of length and time, which both a `Model` and a `System` have."""

    @property
    def length_km(self) -> float: ...

    @property
    def time_s(self) -> float: ...


@cache
def _factor(given: str, wanted: str) -> float:
    if given == wanted:
        return 1.0
    if (given, wanted) in _COMMON:
        return _COMMON[given, wanted]
    from astropy import units

    return float(units.Unit(given, format="generic").to(wanted))


@dataclass(frozen=True)
class Quantity:
    """A number as a scenario gives it. A subclass with a `unit` and an `example` is a new kind.

    `Length("100 km")` and `Length(100.0)` are the same.
    """

    value: float
    """The number: in `unit` if it is `dimensional`, and otherwise in the units of a system."""
    dimensional: bool = field(default=True, kw_only=True)
    """Whether it was given with a unit."""

    unit: ClassVar[str]
    """The unit of `value`, as Astropy writes it."""
    example: ClassVar[str]
    """A typical one, such as `"30 d"`, for messages and the reference."""
    _powers: ClassVar[tuple[int, int]] = (0, 0)  # of length and of time
    _largest_bare: ClassVar[float] = 0.0  # a larger bare number has surely lost its unit

    def __post_init__(self) -> None:
        if isinstance(self.value, str) or hasattr(self.value, "unit"):
            vars(self).update(vars(self.parse(self.value)))

    def of(self, scales: Scales) -> float:
        """The number in the units of a model or a system."""
        system: Any = getattr(scales, "system", scales)
        if self.value == 0 or self._powers == (0, 0):
            return self.value
        if self.dimensional:
            if not getattr(system, "dimensional", True):
                raise InputError(
                    f"'{self}' has a unit, but the system has only a mu. "
                    "Give a bare number, or add length and time to the system."
                )
            return self.value / self._size(scales)
        if system is None:
            raise InputError(f'{self} needs a unit, such as "{self.example}", or a system.')
        return self.value * (self._size(system) / self._size(scales))

    def _size(self, scales: Scales) -> float:
        return scales.length_km ** self._powers[0] * scales.time_s ** self._powers[1]

    def __str__(self) -> str:
        return f"{self.value:.10g} {self.unit if self.dimensional else ''}".strip()

    @classmethod
    def parse(cls, given: Any) -> Self:
        """From a string with a unit, an Astropy quantity, or a bare number."""
        if isinstance(given, cls):
            return given
        if isinstance(given, Real) and not isinstance(given, bool):
            return cls._bare(float(given))
        if hasattr(given, "unit") and hasattr(given, "value"):
            given = f"{given.value} {given.unit}"
        text = unicodedata.normalize("NFKC", given.replace("º", "°")) if type(given) is str else ""
        match = _QUANTITY.fullmatch(text.replace("\u2212", "-").strip())
        kind = cls.__name__.lower()
        if not match or len(text) > 100:
            raise InputError(f'{given!r:.60} is not a finite {kind}. Write it as "{cls.example}".')
        number, unit = float(match[1]), match[2].replace("°", "deg")
        if re.match(r"[,'.\d]", unit):
            raise InputError(
                f"'{given}' is ambiguous, because a comma or a space may group digits or mark "
                f'decimals. Write the number in one piece, with a point: "{cls.example}".'
            )
        if not unit:
            return cls._bare(number)
        unit = re.sub("[A-Za-z]+", lambda word: _UNITS.get(word[0].lower(), word[0]), unit)
        try:
            value = number * _factor(unit, cls.unit)
        except (ValueError, ArithmeticError):
            raise InputError(
                f"The unit of '{given}' is not one of {kind}. Write it as \"{cls.example}\"."
            ) from None
        if not math.isfinite(value):
            raise InputError(f"'{given}' is not finite. Write it as \"{cls.example}\".")
        return cls(value)

    @classmethod
    def _bare(cls, number: float) -> Self:
        if not math.isfinite(number):
            raise InputError(f'{number} is not a finite number. Write it as "{cls.example}".')
        if abs(number) > cls._largest_bare:
            fault = (
                f"A bare number is nondimensional, and {number:g} is too large for that."
                if cls._largest_bare
                else f"{number:g} needs a unit."
            )
            raise InputError(f'{fault} Did you mean "{number:.10g} {cls.example.split()[-1]}"?')
        return cls(number, dimensional=False)

    def _dump(self) -> str | float:
        """The form that `parse` reads back exactly."""
        return f"{self.value!r} {self.unit}" if self.dimensional else self.value

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> core_schema.CoreSchema:
        dump = core_schema.plain_serializer_function_ser_schema(
            lambda given: given._dump() if isinstance(given, Quantity) else given, when_used="json"
        )
        return core_schema.no_info_plain_validator_function(cls.parse, serialization=dump)

    @classmethod
    def __get_pydantic_json_schema__(cls, schema: Any, handler: Any) -> dict[str, Any]:
        kinds = ["string", "number"] if cls._largest_bare else "string"
        return {"type": kinds, "format": cls.__name__.lower(), "examples": [cls.example]}


class Length(Quantity):
    """A length, such as `"110000 km"`."""

    unit, example = "km", "110000 km"
    _powers, _largest_bare = (1, 0), 50.0


class Duration(Quantity):
    """A span of time, such as `"30 d"`."""

    unit, example = "s", "30 d"
    _powers, _largest_bare = (0, 1), math.inf


class Speed(Quantity):
    """A speed, such as `"3 m/s"`."""

    unit, example = "km/s", "3 m/s"
    _powers, _largest_bare = (1, -1), math.inf


class Acceleration(Quantity):
    """An acceleration, such as `"1 mm/s2"`."""

    unit, example = "km/s2", "1 mm/s2"
    _powers, _largest_bare = (1, -2), math.inf


class Energy(Quantity):
    """A characteristic energy C3, which is the square of a speed, such as `"-0.6 km2/s2"`."""

    unit, example = "km2/s2", "-0.6 km2/s2"
    _powers, _largest_bare = (2, -2), math.inf


class Mass(Quantity):
    """A mass, such as `"500 kg"`."""

    unit, example = "kg", "500 kg"


class Thrust(Quantity):
    """An engine's force, such as `"0.2 N"`."""

    unit, example = "N", "0.2 N"


class Angle(Quantity):
    """An angle, such as `"30 deg"`. Its `value` is in radians, and so is a bare number."""

    unit, example = "rad", "30 deg"
    _largest_bare = math.tau

    def __str__(self) -> str:
        return f"{math.degrees(self.value):.10g} deg"


def _positive(quantity: Quantity) -> Quantity:
    if quantity.value <= 0:
        raise InputError(f"It must be positive, not {quantity}.")
    return quantity


def _above_ground(height: Length) -> Length:
    if height.value < 0:
        raise InputError(f"The altitude {height} is below the surface. Give zero or more.")
    return height


Altitude = Annotated[Length, AfterValidator(_above_ground)]
"""A `Length` that is not negative."""
PositiveLength = Annotated[Length, AfterValidator(_positive)]
"""A `Length` above zero."""
PositiveDuration = Annotated[Duration, AfterValidator(_positive)]
"""A `Duration` above zero."""

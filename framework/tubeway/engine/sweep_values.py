"""The values that a key of `[sweep]` takes."""

import re
from typing import Any

import numpy as np
from pydantic import Field

from tubeway.engine.input_errors import validate
from tubeway.errors import InputError
from tubeway.space.spec import Spec
from tubeway.space.units import Quantity

MAX_CASES = 100_000
_AMOUNT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s,.:/'-][^:]*|)")
_DATE = re.compile(r"\s*(\d{4}-\d\d-\d\d(?:[T ]\d\d:[\d:.]+)?)\s*([A-Za-z]*)\s*")


class Range(Spec):
    """Evenly spaced numbers, quantities or epochs, with both ends."""

    first: int | float | str
    """The first value."""
    last: int | float | str
    """The last value."""
    count: int = Field(ge=2, le=MAX_CASES)
    """How many there are."""

    def values(self) -> list[Any]:
        """Each value, in the unit of the first."""
        if dates := self._dates():
            return dates
        (first, unit), (last, other) = split_quantity(self.first), split_quantity(self.last)
        if unit != other:
            last = self._converted(unit)
        steps = np.linspace(first, last, self.count)
        steps[np.abs(steps) < 1e-13 * np.abs(steps).max()] = 0.0  # zero, but for rounding
        if unit:
            return [f"{step:.14g} {unit}" for step in steps]
        whole = type(self.first) is type(self.last) is int and np.all(steps % 1 == 0)
        return [int(step) if whole else float(f"{step:.14g}") for step in steps]

    def _converted(self, unit: str) -> float:
        for kind in Quantity.__subclasses__():
            try:
                one, last = kind.parse(f"1 {unit}"), kind.parse(self.last)
            except InputError:
                continue
            if one.dimensional and last.dimensional:
                return last.value / one.value
        raise InputError(f"'{self.first}' and '{self.last}' differ in kind. Give both one unit.")

    def _dates(self) -> list[str] | None:
        first, last = _DATE.fullmatch(str(self.first)), _DATE.fullmatch(str(self.last))
        if not (first and last):
            return None
        if first[2].upper() != last[2].upper():
            raise InputError("The two epochs differ in time scale. Give both the same.")
        try:
            start, end = np.datetime64(first[1], "ms"), np.datetime64(last[1], "ms")
        except ValueError as error:
            raise InputError(f'{error}. Write an epoch as "2030-01-31T12:00:00 TDB".') from None
        steps = start + (end - start) * np.arange(self.count) // (self.count - 1)
        return [f"{str(step).removesuffix('.000')} {first[2]}".strip() for step in steps]


def split_quantity(value: Any) -> tuple[float, str]:
    """The number and the unit of `"3 m/s"`, or of a bare number."""
    match = _AMOUNT.fullmatch(str(value).replace("\u2212", "-"))
    if not (match and np.isfinite(float(match[1]))):
        raise InputError(
            f"{value!r} is not a number, a quantity or an epoch. Write numbers in one piece, with "
            "a point, and give other values as a list."
        )
    return float(match[1]), match[2].strip()


def sweep_values(given: Any) -> list[Any]:
    """The values of a list, or of a range."""
    if isinstance(given, dict):
        return validate(Range, given).values()
    if not (isinstance(given, list) and given):
        raise InputError("Give a list of values, or { first = ..., last = ..., count = ... }.")
    return given

"""Numbers as a reader is shown them, in the report and on the terminal.

A number's name ends in its unit, and the unit decides how many digits mean something. JSON, exports
and the store keep every digit, and do not come through here.
"""

import math
import re
from typing import Any, NamedTuple

import numpy as np

MAX_ITEMS = 12
ALL_DIGITS = 17  # tell any two doubles apart
TINY = 1e-4  # less is a residual or a tolerance, whose size matters and whose digits do not
HUGE = 1e12


class Precision(NamedTuple):
    """A unit's symbol, its significant digits, and the decimals that even a large value keeps."""

    unit: str
    digits: int
    decimals: int = 0


BY_ENDING = {
    "_km2_s2": Precision("km²/s²", 4),
    "_m_s2": Precision("m/s²", 3),
    "_km_s": Precision("km/s", 5),
    "_m_s": Precision("m/s", 3, 1),  # designs are compared to 0.1 m/s
    "_km": Precision("km", 4),
    "_days": Precision("d", 5),  # a period of 6.5624 d names Gateway's orbit
    "_minutes": Precision("min", 3),
    "_deg": Precision("°", 5),
    "_kg": Precision("kg", 4),
    "_seconds": Precision("", 3),
    "_fraction": Precision("", 4),
    "_probability": Precision("", 4),
    # Near a small moon, all that tells two energies or places apart is far behind the point.
    **dict.fromkeys(
        ["_jacobi", "_jacobi_min", "_jacobi_max", "_energy", "_mu", "_state", "_x", "_y", "_z"],
        Precision("", 9),
    ),
}
DEFAULT_PRECISION = Precision("", 6)


def precision_of(name: str) -> Precision:
    """The precision of a metric or a column. Its name may follow a stage's, as `tour.days`."""
    name = "_" + name.replace(".", "_")
    return next(
        (found for end, found in BY_ENDING.items() if name.endswith(end)), DEFAULT_PRECISION
    )


def unit_of(name: str) -> str:
    """The unit in which a name ends, if any."""
    return precision_of(name).unit


def format_value(value: Any, name: str = "", more: int = 0) -> str:
    """A value with the digits that its name's unit calls for, and `more`."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        items = [format_value(item, name, more) for item in value[:MAX_ITEMS]]
        items = [re.sub(r"(?<=\d),(?=\d)", "", item) for item in items]  # commas part the items
        return f"[{', '.join(items + [f'… ({len(value)} in all)'] * (len(value) > MAX_ITEMS))}]"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or value != value:
        return "–"
    if isinstance(value, int):
        return f"{value:,}" if abs(value) >= 10_000 else str(value)
    return _rounded(value, precision_of(name), more) if isinstance(value, float) else str(value)


def format_with_unit(value: Any, name: str) -> str:
    """A value and its unit."""
    return f"{format_value(value, name)} {unit_of(name)}".rstrip()


def is_key(name: str) -> bool:
    """Whether a dotted name is that of a scenario's key, whose value is `exact`."""
    return name.partition(".")[0] in ("stages", "models", "system", "seed")


def format_exact(value: Any) -> str:
    """A value that the user gave, such as a key's, which is not to be rounded."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(format_exact, value))}]"
    number = isinstance(value, int | float) and not isinstance(value, bool) and value == value
    return str(value).removesuffix(".0") if number else format_value(value)


def format_distinct(one: Any, other: Any, name: str) -> tuple[str, str]:
    """Two values, with as many more digits as it takes to show that they differ."""
    pairs = (
        (format_value(one, name, more), format_value(other, name, more))
        for more in range(ALL_DIGITS)
    )
    return next(
        (p for p in pairs if p[0] != p[1]), (format_value(one, name), format_value(other, name))
    )


def format_against_bound(value: Any, name: str, bound: str, met: bool | None) -> str:
    """A metric with enough digits to be checked by eye against a bound such as `631 ± 0.5`.

    Rounding moves it by less than a tolerance's tenth, and neither across a limit nor, if the bound
    is missed, on to one.
    """
    if isinstance(value, list):
        return format_value(value, name, 0 if met and "±" not in bound else 4)
    limits = [float(text) for text in re.findall(r"-?\d[\d.]*(?:e[-+]?\d+)?", bound)]
    if not isinstance(value, float) or not math.isfinite(value):
        return format_value(value, name)
    slack = math.inf
    if "±" in bound and len(limits) == 2:
        middle, within = limits
        limits, slack = [middle - within, middle + within], within / 10

    def faithful(text: str) -> bool:
        read = float(text.replace(",", ""))
        return abs(read - value) <= slack and all(
            (read - limit) * (value - limit) > 0 or (read == limit and met) for limit in limits
        )

    return next(
        filter(faithful, (format_value(value, name, k) for k in range(ALL_DIGITS))), repr(value)
    )


def _rounded(number: float, precision: Precision, more: int) -> str:
    """No digit before the point is rounded away, and no zero trails it."""
    if number == 0:
        return "0"
    if not TINY <= abs(number) < HUGE:
        return f"{number:.{max(precision.digits - 3, 2) + more}g}"
    leading = math.floor(math.log10(abs(number))) + 1
    decimals = max(precision.digits - leading, precision.decimals) + more
    text = f"{number:,.{decimals}f}"
    return text.rstrip("0").removesuffix(".") if decimals else text

"""Tables and dated trajectories as objects of Astropy and pandas, which load when asked for."""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from tubeway.errors import InputError, TubewayError, did_you_mean
from tubeway.space.arrays import Array
from tubeway.space.epochs import J2000_JD, Epoch
from tubeway.space.units import DAY_S

UNITS = {  # by the last words of a column's name. The first that fits counts
    "per_unit_m_s": None,  # each row of such a column has a unit of its own
    "per_day_m_s": "m / (s d)",
    "km3_s2": "km3 / s2",
    "km2_s2": "km2 / s2",
    "km_s2": "km / s2",
    "km_s": "km / s",
    "m_s2": "m / s2",
    "m_s": "m / s",
    "km": "km",
    "kg": "kg",
    "deg": "deg",
    "days": "d",
    "hours": "h",
    "minutes": "min",
    "seconds": "s",
    "thrust_n": "N",
}
ORIGINS = {"gcrs": 399, "icrs": 0}  # the NAIF ids of the Earth and the solar system's barycentre


def unit_of(name: str) -> str | None:
    """The unit that ends a column's name, as Astropy writes it. A sweep's may have an index."""
    words = "_" + re.sub(r"\[\d+\]$", "", name).rpartition(".")[2]
    seconds = "s" if words.endswith("_s") and words != "_s" else None
    return next((unit for end, unit in UNITS.items() if words.endswith(f"_{end}")), seconds)


def qtable(table: Mapping[str, Array], notes: dict[str, Any]) -> Any:
    """The `astropy.table.QTable` of a table's columns and notes."""
    from astropy import units
    from astropy.table import QTable

    columns: dict[str, Any] = {}
    for name, column in table.items():
        if (seconds := _dates(name, column)) is not None:
            columns[name] = _civil_times(seconds)
        elif column.dtype.kind in "iuf" and (unit := unit_of(name)):
            columns[name] = column * units.Unit(unit)
        else:
            columns[name] = column
    return QTable(columns, meta=notes)


def data_frame(table: Mapping[str, Array], notes: dict[str, Any]) -> Any:
    """The `pandas.DataFrame` of a table's columns and notes."""
    try:
        import pandas
    except ImportError:
        raise TubewayError("pandas is not installed. Get it with `pip install pandas`.") from None

    columns: dict[str, Any] = {}
    for name, column in table.items():
        if (seconds := _dates(name, column)) is not None:
            columns[name] = pandas.Series(_utc(seconds)).dt.tz_localize("UTC")
        else:
            columns[name] = column if column.ndim == 1 else list(column)
    frame = pandas.DataFrame(columns)
    numeric = (name for name, column in table.items() if column.dtype.kind in "iuf")
    frame.attrs = notes | {"units": {n: unit for n in numeric if (unit := unit_of(n))}}
    return frame


def sky_frame(frame: str | None, centers: set[str]) -> str:
    """One of `ORIGINS`: the given frame, or by default the one that suits these central bodies."""
    if frame is None:
        return "gcrs" if centers <= {"earth", "moon"} else "icrs"
    if (frame := str(frame).lower()) not in ORIGINS:
        hint = f"{did_you_mean(frame, ORIGINS)} Astropy's `transform_to` gives any other."
        raise InputError(f"There is no frame '{frame}' here. {hint}", "frame")
    return frame


def sky_coordinates(seconds: Array, states: Array, frame: str) -> Any:
    """The `astropy.coordinates.SkyCoord` of states in km and km/s about the frame's origin."""
    from astropy import units
    from astropy.coordinates import CartesianDifferential, CartesianRepresentation, SkyCoord

    velocity = CartesianDifferential(states.T[3:] * (units.km / units.s))
    position = CartesianRepresentation(states.T[:3] * units.km, differentials=velocity)
    return SkyCoord(position, frame=frame, obstime=_times(seconds))


def _dates(name: str, column: Array) -> Array | None:
    """The TDB seconds of a column of dates, with NaN for an empty one, or None for any other."""
    if column.dtype.kind != "U" or column.ndim != 1 or not re.search(r"(^|[_.])date$", name):
        return None
    with suppress(InputError):
        return np.array([Epoch.parse(text).seconds if text else np.nan for text in column.tolist()])
    return None


def _times(seconds: Array) -> Any:
    """Astropy's times in TDB. The days and their fraction stay apart, so that no digit is lost."""
    from astropy.time import Time

    days, rest_s = np.divmod(seconds, DAY_S)
    times = Time(J2000_JD + days, rest_s / DAY_S, format="jd", scale="tdb")
    times.format = "isot"
    return times


def _civil_times(seconds: Array) -> Any:
    """Astropy's times in UTC, as tables print them, and masked where there is none."""
    from astropy.time import Time

    texts = np.array(Epoch.iso_all(np.nan_to_num(seconds), "UTC", digits=6), str)
    with warnings.catch_warnings(action="ignore"):  # that future leap seconds are unknown
        times = Time(texts, format="isot", scale="utc")
    if (missing := np.isnan(seconds)).any():
        times[missing] = np.ma.masked
    return times


def _utc(seconds: Array) -> Array:
    """NumPy's dates in UTC. They have no leap second, so one becomes the second after it."""
    texts = Epoch.iso_all(np.nan_to_num(seconds), "UTC", digits=3)
    minutes = np.array([text[:16] for text in texts], "datetime64[ms]")
    dates = minutes + np.array([round(1e3 * float(text[17:])) for text in texts], "timedelta64[ms]")
    dates[np.isnan(seconds)] = np.datetime64("NaT")
    return dates

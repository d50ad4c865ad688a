"""The Earth's orientation, by ERFA's IAU 2006/2000A model with the IERS's UT1 and polar motion.

Petit and Luzum, "IERS Conventions (2010)", ch. 5. Each frame is a function from TDB seconds past
J2000 to the 3×3 matrices that turn J2000 vectors onto its axes.
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from erfa import DAS2R, DJ00, DJM0, DJM00, TTMTAI, ufunc

from tubeway import DAY_S, Array

KNOT_S = DAY_S / 8  # a cubic through such knots follows the nutation to 1e-12 rad
DIFFERENCE_S = 16.0  # balances rounding against the fifth derivative of the daily turn
FADE_DAYS = 365  # after the IERS's last prediction, over which UT1 becomes UTC


def terrestrial(t: Array) -> Array:
    """The International Terrestrial Reference Frame."""
    _, x, y = _orientation_parameters(t)
    return ufunc.pom00(x, y, ufunc.sp00(DJ00, t / DAY_S)) @ pseudo_fixed(t)


def pseudo_fixed(t: Array) -> Array:
    """The terrestrial frame without polar motion."""
    return ufunc.rz(ufunc.era00(*_ut1(t)), _interpolate_series(ufunc.c2i06a, t))


def teme(t: Array) -> Array:
    """The true equator and mean equinox of SGP4: Vallado, "Revisiting Spacetrack Report #3"."""
    ut1 = _ut1(t)
    return ufunc.rz(ufunc.era00(*ut1) - ufunc.gmst82(*ut1), _interpolate_series(ufunc.c2i06a, t))


def true_of_date(t: Array) -> Array:
    """The true equator and equinox."""
    return _interpolate_series(ufunc.pnm06a, t)


def mean_of_date(t: Array) -> Array:
    """The mean equator and equinox."""
    return ufunc.pmat06(DJ00, t / DAY_S)


def with_rates(frame: Callable[[Array], Array], t: Array) -> Array:
    """The 6×6 matrices that turn states onto a frame's axes."""
    turn, *near = frame(np.add.outer(DIFFERENCE_S * np.array([0, 1, -1, 2, -2]), t))
    both = np.zeros((*t.shape, 6, 6))
    both[..., :3, :3] = both[..., 3:, 3:] = turn
    both[..., 3:, :3] = (8 * (near[0] - near[1]) - (near[2] - near[3])) / (12 * DIFFERENCE_S)
    return both


def tdb_less_tt(t: Array) -> Array:
    """The seconds by which TDB is ahead of the Earth's own clocks, which are under 2 ms."""
    return _interpolate_series(lambda *date: ufunc.dtdb(*date, 0.0, 0.0, 0.0, 0.0), t)


def _ut1(t: Array) -> tuple[Array, Array]:
    """A Julian date in two parts."""
    days, rest = np.divmod(t, DAY_S)
    return DJ00 + days, (rest - tdb_less_tt(t) - TTMTAI + _orientation_parameters(t)[0]) / DAY_S


def _interpolate_series(series: Callable[[float, Array], Array], t: Array) -> Array:
    """One of ERFA's long series of a Julian date, by cubics between knots that times share."""
    knot, u = np.divmod(np.asarray(t, float) / KNOT_S, 1.0)
    knots = np.unique(np.add.outer(np.unique(knot), [-1, 0, 1, 2]))
    values, at = series(DJ00, knots * KNOT_S / DAY_S), knots.searchsorted(knot)
    a, b, c, d = (values[at + k] for k in (-1, 0, 1, 2))
    u = np.reshape(u, np.shape(u) + (1,) * (values.ndim - 1))
    return b + u * (c - b + (u - 1) / 6 * ((2 - u) * (a - 2 * b + c) + (1 + u) * (b - 2 * c + d)))


def _orientation_parameters(t: Array) -> Array:
    """UT1 − TAI in seconds, and the pole's x and y in radians."""
    spline = _iers()
    return np.moveaxis(spline(np.clip(DJM00 + t / DAY_S, *spline.x[[0, -1]])), -1, 0)


@cache
def _iers() -> Any:
    """A spline of Bulletin A by MJD. Outside its dates UT1 is UTC, without UTC's steps."""
    from astropy_iers_data import IERS_A_FILE
    from scipy.interpolate import CubicSpline

    lines = [row for row in Path(IERS_A_FILE).read_text("ascii").split("\n") if row[58:68].strip()]
    table = np.array([(row[7:15], row[58:68], row[18:27], row[37:46]) for row in lines], float)
    before = np.arange(36934.0, table[0, 0] - 100, 365)  # each year since UTC began, in 1960
    unknown = np.outer([*before, table[-1, 0] + FADE_DAYS], [1, 0, 0, 0])
    mjd, ut1, x, y = np.vstack([unknown[:-1], table, unknown[-1:]]).T
    ut1 = ut1 - ufunc.dat(*ufunc.jd2cal(DJM0, mjd)[:4])[0]
    days = np.arange(mjd[0] - 30, mjd[-1] + 30)  # a month of constant values ends it smoothly
    daily = [np.interp(days, mjd, column) for column in (ut1, x * DAS2R, y * DAS2R)]
    return CubicSpline(days, np.column_stack(daily))

"""The figures of `visibility`, each against the days of the flight."""

import numpy as np

from tubeway import DAY_S, Figure, Table, Trajectory
from tubeway_plugins.visibility.conjunctions import sun_angle
from tubeway_plugins.visibility.extremes import evaluate_at

DAYS = "days from the start"


def eclipses(path: Trajectory, table: Table) -> Figure:
    """The length of each eclipse, and of its part in the umbra."""
    figure = Figure("Eclipses", DAYS, "length (minutes)")
    for body in np.unique(table["body"]):
        own = table["body"] == body
        figure.points(np.c_[table["start_days"], table["minutes"]][own], body.title(), size=9)
    umbra = np.c_[table["start_days"], table["umbra_minutes"]][table["umbra_minutes"] > 0]
    figure.points(umbra, "of which in the umbra", "ink", size=4)
    return figure.limits(_time_axis(path), (0, 1.1 * table["minutes"].max()))


def contacts(path: Trajectory, table: Table) -> Figure:
    """A bar for each contact, as long as it lasts, at its highest elevation."""
    figure = Figure("Contacts", DAYS, "highest elevation (deg)")
    start, height = table["start_days"], table["max_elevation_deg"]
    bars = np.c_[
        start, height, start + table["minutes"] * 60 / DAY_S, height, np.nan * start, height
    ]
    for station in dict.fromkeys(table["station"].tolist()):
        figure.line(bars[table["station"] == station].reshape(-1, 2), station, width=6)
    return figure.limits(_time_axis(path), (min(height.min(), 0), 92))


def sun_angles(path: Trajectory, min_angle: float) -> Figure:
    """The Sun–Earth–spacecraft angle, and its limit."""
    seconds = np.unique(np.concatenate([leg.seconds for leg in path.legs]))
    curve = np.c_[(seconds - seconds[0]) / DAY_S, np.degrees(evaluate_at(path, sun_angle, seconds))]
    figure = Figure("Sun–Earth–spacecraft angle", DAYS, "angle (deg)").line(curve, color="path")
    return figure.rule(y=float(np.degrees(min_angle)), name="conjunction").limits(
        _time_axis(path), (0, 180)
    )


def _time_axis(path: Trajectory) -> tuple[float, float]:
    return -0.02 * path.days, 1.02 * path.days

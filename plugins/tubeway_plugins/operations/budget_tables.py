"""The tables and the figures of a Δv budget."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tubeway import DAY_S, Array, Figure, Table, Trajectory
from tubeway_plugins.operations.percentiles import histogram, p99
from tubeway_plugins.operations.schedule import Maneuver
from tubeway_plugins.results import dates_of

PREFIXES = {"statistical": "TCM", "planned": "Burn", "thrust": "Thrust"}
MAX_BARS = 24  # more burns than this are drawn against time, since their names would not fit
LABELS = {
    "time_s": "time (s)",
    "altitude_km": "altitude (km)",
    "flight_path_angle_deg": "flight-path angle (deg)",
    "inclination_deg": "inclination (deg)",
    "position_km": "position (km)",
    "velocity_m_s": "velocity (m/s)",
}
SCATTER_AXES = [  # the first pair of errors of which both are known is plotted
    ("flight_path_angle_deg", "time_s"),
    ("altitude_km", "inclination_deg"),
    ("position_km", "velocity_m_s"),
]


@dataclass(frozen=True)
class BudgetSamples:
    """The Monte Carlo results. Each array but `reasons` has a row for each sample that arrived."""

    nominal: Trajectory
    maneuvers: list[Maneuver]
    burns_m_s: Array
    """The size of each maneuver."""
    distances_km: Array
    """The greatest distance from the nominal, from the start and from each maneuver to the next."""
    errors: dict[str, Array]
    """The errors at the end."""
    misses_m_s: Array
    """An estimate of the Δv that would remove those errors."""
    reasons: Array
    """For every sample, why it was lost, or an empty text."""

    @property
    def totals_m_s(self) -> Array:
        """The sum of each sample's burns."""
        return self.burns_m_s.sum(axis=1)


def burns(outcome: BudgetSamples) -> Table:
    """The budget table, with a row for each burn.

    Percentiles do not add, so `running_p99_m_s` is the percentile of each sample's running sum.
    """
    first, counts, names = outcome.nominal.legs[0], Counter[str](), []
    for kind, _, _ in outcome.maneuvers:
        counts[kind] += 1
        names.append(f"{PREFIXES[kind]}-{counts[kind]}" if kind in PREFIXES else kind.capitalize())
    after_s = np.array([maneuver.seconds for maneuver in outcome.maneuvers]) - first.seconds[0]
    columns = {
        "burn": np.array(names, str),
        "kind": np.array([maneuver.kind for maneuver in outcome.maneuvers], str),
        "days": after_s / DAY_S,
    }
    if (dates := dates_of(first.model, first.seconds[0] + after_s)) is not None:
        columns["date"] = dates
    return Table(
        columns
        | {
            "planned_m_s": 1e3
            * np.array([maneuver.planned_km_s for maneuver in outcome.maneuvers]),
            "mean_m_s": outcome.burns_m_s.mean(axis=0),
            "sigma_m_s": outcome.burns_m_s.std(axis=0),
            "p99_m_s": p99(outcome.burns_m_s),
            "running_p99_m_s": p99(outcome.burns_m_s.cumsum(axis=1)),
        }
    )


def arrival(outcome: BudgetSamples) -> Table:
    """The mean and sigma of each delivery error, and the 99th percentile of its magnitude."""
    columns = {
        name: np.array([error.mean(), error.std(), p99(np.abs(error))])
        for name, error in outcome.errors.items()
    }
    return Table({"statistic": np.array(["mean", "sigma", "p99"])} | columns)


def samples(outcome: BudgetSamples) -> Table:
    """A row for each sample. A lost one has its reason and no numbers."""
    arrived, columns = outcome.reasons == "", {}
    for name, values in ({"dv_m_s": outcome.totals_m_s} | outcome.errors).items():
        columns[name] = np.full(len(arrived), np.nan)
        columns[name][arrived] = values
    return Table(columns | {"lost": (~arrived).astype(int), "reason": outcome.reasons})


def figures(outcome: BudgetSamples, table: Table) -> Iterator[Figure]:
    """Plot the total Δv, each burn's statistical part, and the en-route and final dispersions."""
    yield histogram("The Δv on board", "Δv (m/s)", outcome.totals_m_s)

    few, title = len(table) <= MAX_BARS, "What the errors add to each burn"
    figure = Figure(title, "burn" if few else "days", "Δv beyond the plan (m/s)")
    for name, column in ("99%", "p99_m_s"), ("mean", "mean_m_s"):
        added = table[column] - table["planned_m_s"]
        if few:
            figure.bars(table["burn"].tolist(), added, name)
        else:
            figure.points(np.column_stack([table["days"], added]), name)
    yield figure

    figure = Figure(
        "The greatest distance from the nominal after each burn", "days", "km", log_y=True
    )
    days = np.r_[0.0, table["days"]][: outcome.distances_km.shape[1]]
    for name, share in ("99%", 99), ("median", 50):
        distances = np.percentile(outcome.distances_km, share, axis=0)
        rows = np.column_stack([np.r_[days, outcome.nominal.days], np.r_[distances, distances[-1]]])
        figure.line(rows[rows[:, 1] > 0], name, steps=True)
    yield figure

    x, y = next(pair for pair in SCATTER_AXES if outcome.errors.keys() >= set(pair))
    figure = Figure("The errors at the end", LABELS[x], LABELS[y])
    yield figure.points(np.column_stack([outcome.errors[x], outcome.errors[y]]), "samples", size=4)

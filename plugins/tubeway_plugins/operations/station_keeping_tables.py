"""Station-keeping's tables and figures, from the log of its Monte Carlo samples."""

from collections.abc import Iterator

import numpy as np

from tubeway import Array, Figure, Table
from tubeway_plugins.operations.monte_carlo import SampleLog
from tubeway_plugins.results import YEAR_DAYS


def tables(log: SampleLog, days: Array) -> tuple[Table, Table]:
    """A row for each sample, and one for each coast that any of them began."""
    flown = np.isfinite(log.burns)
    lasted, dv_m_s = days[flown.sum(axis=1)], 1e3 * np.nansum(log.burns, axis=1)
    samples = {
        "dv_m_s": dv_m_s,
        "yearly_m_s": dv_m_s * YEAR_DAYS / lasted,
        "burns": (log.burns > 0).sum(axis=1),
        "farthest_km": np.nanmax(log.distances, axis=1),
        "lost": log.lost.any(axis=1).astype(int),
        "days": lasted,
        "reason": log.reasons.astype(str),
    }
    begun = flown.any(axis=0)
    median, p99, farthest = np.nanpercentile(log.distances[:, begun], [50, 99, 100], axis=0)
    history = {
        "days": days[1:][begun],
        "burn_m_s": 1e3 * np.nanmean(log.burns[:, begun], axis=0),
        "median_km": median,
        "p99_km": p99,
        "farthest_km": farthest,
        "lost": log.lost.mean(axis=0).cumsum()[begun],
    }
    return Table(samples), Table(history)


def history_figures(
    log: SampleLog, days: Array, history: Table, limit_km: float, error_name: str
) -> Iterator[Figure]:
    """Plot the samples' distance over time, and the first sample's error at each tracking."""
    figure = Figure("The distance from the reference", "days", "distance (km)", log_y=True)
    for name in ("median", "p99", "farthest"):
        figure.line(np.column_stack([history["days"], history[f"{name}_km"]]), name)
    yield figure.rule(y=limit_km, name="lost")

    figure = Figure("The first sample's error at each tracking", "days", f"{error_name} (km)")
    rows = np.column_stack([days[:-1], log.errors[0]])
    figure.line(rows[np.isfinite(rows[:, 1])], "error")
    yield figure.points(rows[log.burns[0] > 0], "burn")

"""The figures of `launch-period`: each day's cost and launch targets, and all the transfers."""

from collections.abc import Iterator

import numpy as np

from tubeway import Figure, Scene, TrajectoryTable, standard_figures

PLOTS = {
    "onboard_m_s": ("Δv on board", "Δv on board (m/s)"),
    "c3_km2_s2": ("Launch energy", "C3 (km²/s²)"),
    "declination_deg": ("Declination of the departure", "declination (deg)"),
    "days": ("Flight time", "flight time (days)"),
    "azimuth_deg": ("Launch azimuth", "azimuth (deg)"),
}


def figures(table: TrajectoryTable, best: int, step_days: float, epoch: str) -> Iterator[Figure]:
    """Each quantity against the date. `best` is the cheapest row's index, and `epoch` the epoch."""
    failed = np.isnan(table["onboard_m_s"])
    for column, (title, label) in ((c, words) for c, words in PLOTS.items() if c in table.columns):
        rows = np.column_stack([table["delay_days"], table[column]])
        figure = Figure(title, f"start (days after {epoch})", label)
        figure.line(rows, color="pale").points(rows[~failed], "each start", "path", size=7)
        if "in_best_run" in table.columns:
            figure.points(
                rows[table["in_best_run"]], "the best run", "burn", size=12, symbol="circle-open"
            )
        if failed.any():
            middles = step_days * (np.flatnonzero(failed) + 0.5)
            marks = np.column_stack([middles, np.full(failed.sum(), np.nanmax(table[column]))])
            figure.points(marks, "no transfer", "ink", size=9, symbol="x")
        yield figure.limits(x=step_days * np.array([-0.5, len(table) + 0.5]))

    first, *others = standard_figures(table.trajectories[best])
    scene = next((own for own in others if own.title.startswith("Sun–")), first)  # if it goes far
    for index, path in enumerate(table.trajectories):
        for leg in path.legs if path and index != best and isinstance(scene, Scene) else ():
            scene.leg(leg, "the other starts", "pale")  # type: ignore[attr-defined]
    yield scene

"""The `launch-period` stage."""

from dataclasses import replace
from functools import partial
from math import ceil
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from tubeway import (
    DAY_S,
    Array,
    Context,
    Design,
    InputError,
    Model,
    PositiveDuration,
    Result,
    Route,
    SolverError,
    Stage,
    Trajectory,
    TrajectoryTable,
    search_launch_period,
)
from tubeway_plugins.keys import blamed
from tubeway_plugins.models.checks import check_same_model
from tubeway_plugins.results import NOTICE, dates_of, liftoff
from tubeway_plugins.transfers.launch_period.figures import figures
from tubeway_plugins.transfers.launch_period.targets import launch_targets
from tubeway_plugins.transfers.transfer import EFFORT, Transfer

MAX_ROWS = 400  # over a year of days, and about an hour's work


class LaunchPeriod(Stage[TrajectoryTable]):
    """The cheapest transfer from each day of a period, by continuation and new searches.

    `"@STAGE.3"`, or `tubeway export RUN STAGE.3`, is the trajectory of the third row.
    """

    transfer: Trajectory
    """A `transfer` stage. Its keys apply, but for its `window` and the `date` of its start."""
    window: PositiveDuration
    """The length of the period, from the model's epoch."""
    step: PositiveDuration = Field("1 d")  # type: ignore[assignment]
    """The time that a row covers. Its transfer starts at the best time within that."""
    arrival: Literal["free", "fixed"] = "free"
    """Whether each transfer arrives when it is cheapest, or all when the given one does."""
    best_run: PositiveDuration | None = None
    """Find the run of rows of this length whose most expensive transfer is the cheapest."""
    effort: float = EFFORT
    """A factor on the searches for new families."""

    metrics: ClassVar = {
        "failed": "The number of rows with no transfer.",
        "best_m_s": "The least Δv on board: all burns but that from the first terminus's orbit.",
        "worst_m_s": "The greatest, of the rows that have a transfer.",
        "best_row": "The number of the row with the least.",
        "max_c3_km2_s2": "The greatest launch energy.",
        "run_first_row": "The first row of the best run.",
        "run_start_date": "The date on which that row's transfer starts.",
        "run_worst_m_s": "The greatest Δv on board in the best run.",
        **NOTICE,
    }

    def check(self, context: Context) -> None:
        self._route(context)

    def run(self, context: Context) -> Result:
        route = self._route(context)
        model, step = route.model, self.step.of(route.model)
        found = search_launch_period(route, context, step, known=self.transfer, effort=self.effort)
        if not (designs := [own for own in found if isinstance(own, Design)]):
            raise SolverError(f"No step of the period has a transfer. In the first: {found[0]}")
        columns = _columns(model, step, found)
        onboard_m_s = columns["onboard_m_s"]
        best = int(np.nanargmin(onboard_m_s))
        metrics = {
            "failed": len(found) - len(designs),
            "best_m_s": onboard_m_s[best],
            "worst_m_s": np.nanmax(onboard_m_s),
            "best_row": best + 1,
            "max_c3_km2_s2": np.nanmax(columns["c3_km2_s2"]),
        }
        if self.best_run:
            metrics |= _best_run(columns, _row_count(self.best_run.of(model), step))
        columns["reason"] = np.array([own if isinstance(own, str) else "" for own in found])
        paths = tuple(own.trajectory if isinstance(own, Design) else None for own in found)
        table = TrajectoryTable(columns, system=self.system, trajectories=paths)
        epoch = dates_of(model, model.seconds([model.start_time]))
        epoch_label = "the model's start" if epoch is None else epoch[0]
        return Result(
            table, metrics, {}, partial(figures, table, best, step * model.time_days, epoch_label)
        )

    def _route(self, context: Context) -> Route:
        """The route of the `transfer` stage, over this stage's window."""
        origin, path = context.stage_of(self.transfer), self.transfer
        if not isinstance(origin, Transfer):
            words = "Refer to one, or from Python give the result of solving one."
            raise InputError(f"Its keys must come from a `transfer` stage. {words}", "transfer")
        if origin.engine:
            words = "Sweep that stage's epoch instead, or `refine` its result to each date."
            raise InputError(f"It follows only transfers with impulses. {words}", "transfer")
        check_same_model(self.model, origin.model or path.model)
        model = self.model or origin.model or path.model  # its own may have another epoch
        if model.autonomous and not model.date(model.start_time):
            words = "Give that stage a model with dates or phases, such as the ephemeris."
            raise InputError(f"Its model is the same on every day. {words}", "transfer")
        if model.system and not model.system.dimensional:
            raise InputError("Its system has no units. Add its length and time.", "transfer")
        self._check_lengths(model)

        start = origin.start
        start = start.replace(date=None) if getattr(start, "date", None) else start  # type: ignore[union-attr]
        route = origin.replace(start=start, window=self.window).route(model)
        if self.arrival == "free":
            return route
        if origin.duration:
            words = "Give the transfer a max_duration, or leave the arrival free."
            raise InputError(
                f"With an exact duration only one start can meet it. {words}", "arrival"
            )
        dates = (float(path.legs[-1].t[-1]),) * 2
        with blamed("arrival"):
            return replace(route, ends=[replace(end, dates=dates) for end in route.ends])

    def _check_lengths(self, model: Model) -> None:
        window, step = self.window.of(model), self.step.of(model)
        if step > window:
            raise InputError(f"It is longer than the window, {self.window}. Shorten it.", "step")
        if (count := _row_count(window, step)) > MAX_ROWS:
            words = f"That makes {count:,} rows, and the limit is {MAX_ROWS}. Lengthen it."
            raise InputError(words, "step")
        if self.best_run and _row_count(self.best_run.of(model), step) > count:
            raise InputError("It is longer than the window. Shorten it.", "best_run")


def _row_count(length: float, step: float) -> int:
    return ceil(length / step - 1e-9)


def _columns(model: Model, step: float, found: list[Design | str]) -> dict[str, Array]:
    """A row for each step. One with no transfer has only its number and the date of its opening."""
    rows = [_row(model, own) if isinstance(own, Design) else {} for own in found]
    columns = {"row": np.arange(1, len(rows) + 1)}
    for key, sample in max(rows, key=len).items():
        blank = "" if isinstance(sample, str) else np.nan
        columns[key] = np.array([row.get(key, blank) for row in rows])
    opening = dates_of(model, model.seconds(model.start_time + step * np.arange(len(rows))))
    if opening is not None:
        columns["start_date"] = np.where(
            columns["start_date"] == "", opening, columns["start_date"]
        )
    return columns


def _row(model: Model, design: Design) -> dict[str, Any]:
    path = design.trajectory
    measured = path.measure(None)
    return (
        {key: measured[key] for key in ("start_date", "end_date") if key in measured}
        | {"onboard_m_s": path.dv_m_s - path.start_m_s}
        | launch_targets(design)
        | liftoff(path)
        | {
            key: measured[key]
            for key in ("days", "dv_m_s", "start_m_s", "midcourse_m_s", "end_m_s")
        }
        | {"delay_days": (path.legs[0].seconds[0] - model.seconds(model.start_time)) / DAY_S}
    )


def _best_run(columns: dict[str, Array], length: int) -> dict[str, Any]:
    """The metrics of the run of rows whose worst is the least. It adds the column `in_best_run`."""
    costs = np.nan_to_num(columns["onboard_m_s"], nan=np.inf)
    runs = np.lib.stride_tricks.sliding_window_view(costs, length)
    first = int(np.lexsort((runs.sum(axis=1), runs.max(axis=1)))[0])
    complete = np.isfinite(runs[first]).all()
    columns["in_best_run"] = (
        complete & (columns["row"] > first) & (columns["row"] <= first + length)
    )
    if not complete:
        return {
            "notice": f"No {length} consecutive rows all have a transfer, so there is no best run."
        }
    dated = {"run_start_date": columns["start_date"][first]} if "start_date" in columns else {}
    return {"run_first_row": first + 1, **dated, "run_worst_m_s": runs[first].max()}

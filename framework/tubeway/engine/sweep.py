"""A scenario over a grid of its keys: which stages change, each case, and the table of them all."""

import json
import math
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice, product
from typing import Any

import numpy as np

from tubeway.engine.document import Document, split_key
from tubeway.engine.input_errors import Invalid, Problem
from tubeway.engine.requirements import check_bound
from tubeway.engine.scenario import Scenario
from tubeway.engine.stage import Result
from tubeway.engine.steps import fingerprints, provenance, reuse, run_step
from tubeway.engine.workers import map_as_completed
from tubeway.errors import InputError, TubewayError
from tubeway.space.arrays import Array
from tubeway.space.values import Table
from tubeway.store.records import CaseRecord, StageRecord

MAX_CHECKED = 200  # values of one key, or cases, before the run
RECALLED_AT_ONCE = 100  # cases that are copied in one transaction


class Sweep:
    """The cases of a scenario. Making one checks the values of each swept key."""

    def __init__(self, scenario: Scenario) -> None:
        self.axes, self.bounds = scenario.axes, scenario.bounds
        self.count = math.prod(map(len, self.axes.values()))
        tables = scenario.document.tables
        bare = {key: part for key, part in tables.items() if key not in ("sweep", "require")}
        self.document = replace(scenario.document, tables=bare)

        first, base = {key: values[0] for key, values in self.axes.items()}, fingerprints(scenario)
        changed, problems = set(), []
        self.provenance: dict[str, str] = {}
        for key, values in self.axes.items():
            if (path := split_key(key))[0] == "stages":
                changed.update(path[1:2])
            for value in [*values[: MAX_CHECKED - 1], values[-1]]:
                try:
                    digests = fingerprints(case := _case(self.document, first | {key: value}))
                except InputError as error:
                    faults = error.problems if isinstance(error, Invalid) else [error]
                    problems += [Problem(("sweep", key), f"With {value!r}: {f}") for f in faults]
                    break
                changed |= {name for name in base if digests.get(name) != base[name]}
                for step in case.steps.values():
                    self.provenance |= provenance(step)
        if problems:
            raise Invalid(problems, scenario.document.source)
        swept = scenario.downstream(changed) if changed else set(base)
        self.stages = [name for name in scenario.steps if name in swept]
        self._check_stages()

    def _grid(self) -> Iterator[CaseRecord]:
        for number, values in enumerate(product(*self.axes.values()), 1):
            yield CaseRecord(number, dict(zip(self.axes, values, strict=True)))

    def _check_stages(self) -> None:
        """Raise if every case is invalid. A single invalid case is only a failed row."""
        refusals = []
        for case in islice(self._grid(), MAX_CHECKED):
            try:
                Scenario(self.document.overridden(case.settings))
            except Invalid as error:
                places = [problem.key[:2] for problem in error.problems]
                if any(key[0] == "stages" and key[-1] not in self.stages for key in places):
                    raise
                refusals.append(error)
            except InputError:
                continue
            else:
                return
        if len(refusals) == self.count:
            raise refusals[0]

    def cases(
        self, fixed: Mapping[str, Result], find: Callable[[str], StageRecord | None] | None
    ) -> Generator[list[CaseRecord], None, None]:
        """Every case, as they end. `fixed` are the results of the stages that no key changes."""
        fresh, grid = list[CaseRecord](), self._grid()
        while some := list(islice(grid, RECALLED_AT_ONCE)):
            known: list[CaseRecord] = []
            for case in some:
                (known if find and self._reuse_case(case, find) else fresh).append(case)
            if known:
                yield [self._check_requirements(case) for case in known]
        light = {name: Result(result.value, tables=result.tables) for name, result in fixed.items()}
        for batch in map_as_completed(_Job(self.document, self.stages, light), fresh):
            yield [self._check_requirements(case) for _, case in batch]

    def _reuse_case(self, case: CaseRecord, find: Callable[[str], StageRecord | None]) -> bool:
        try:
            digests = fingerprints(_case(self.document, case.settings))
        except InputError:
            return False
        stages = [reuse(found, name) for name in self.stages if (found := find(digests[name]))]
        case.stages = stages if len(stages) == len(self.stages) else []
        return bool(case.stages)

    def _check_requirements(self, case: CaseRecord) -> CaseRecord:
        metrics = metrics_of(case)
        case.requirements = [
            check_bound(name, bound, [metrics.get(name)])
            for name, bound in self.bounds.items()
            if name.partition(".")[0] in self.stages
        ]
        unmet = [f"{v['name']} is not {v['bound']}" for v in case.requirements if not v["met"]]
        if unmet and case.status == "ok":
            case.status, case.error = "unmet", "; ".join(unmet)
        return case

    def result(self, cases: list[CaseRecord]) -> Result:
        """The table of the cases: the swept keys, the status, the metrics and the number."""
        cases = sorted(cases, key=lambda case: case.number)
        columns = {key: _column([case.settings[key] for case in cases]) for key in self.axes}
        columns["status"] = np.array([case.status for case in cases], str)
        columns["reason"] = np.array([case.error or "" for case in cases], str)
        rows = [_expand_lists(metrics_of(case)) for case in cases]
        for name in dict.fromkeys(name for row in rows for name in row):
            columns[name] = _column([row.get(name) for row in rows])
        table = Table(columns | {"case": np.array([case.number for case in cases])})
        counts = {status: int(np.sum(table["status"] == status)) for status in ("failed", "unmet")}

        def figures() -> Iterator[Any]:
            from tubeway.engine.sweep_figures import sweep_figures

            keys = list(self.axes)
            return sweep_figures(table, keys, main_metrics(table, keys, list(self.bounds)))

        return Result(table, {"rows": len(cases), **counts}, figures=figures)


@dataclass
class _Job:
    """Runs a case, on any worker. A stage that the last case there left unchanged is not rerun."""

    document: Document
    stages: list[str]
    fixed: dict[str, Result]
    last: dict[str, tuple[Result, StageRecord]] = field(default_factory=dict)

    def __call__(self, case: CaseRecord) -> CaseRecord:
        results = dict(self.fixed)
        try:
            scenario = _case(self.document, case.settings)
            digests = fingerprints(scenario)
            for name in filter(self.stages.__contains__, scenario.steps):
                if name not in self.last or self.last[name][1].fingerprint != digests[name]:
                    self.last[name] = run_step(
                        scenario, scenario.steps[name], results, digests[name]
                    )
                results[name], record = self.last[name]
                case.stages.append(replace(record))
        except TubewayError as error:
            case.status, case.error = "failed", str(error).replace(f"{self.document.source}: ", "")
        return case


def _case(document: Document, settings: dict[str, Any]) -> Scenario:
    return Scenario(document.overridden(settings), checks=False)


def metrics_of(case: CaseRecord) -> dict[str, Any]:
    """A case's metrics, as `STAGE.METRIC`."""
    return {f"{s.name}.{name}": metric for s in case.stages for name, metric in s.metrics.items()}


def main_metrics(table: Table, keys: list[str], required: list[str]) -> list[str]:
    """The metrics of a sweep that vary, by importance: required, then Δv, then later stages."""
    numeric = [name for name, column in table.columns.items() if column.dtype.kind in "if"]
    varying = [name for name in numeric if name not in [*keys, "case"] and _varies(table[name])]
    stages = list(dict.fromkeys(name.partition(".")[0] for name in varying))

    def rank(name: str) -> tuple[bool, bool, int, bool]:
        stage, _, metric = name.partition(".")
        return (
            name not in required,
            not name.endswith("_m_s"),
            -stages.index(stage),
            metric != "dv_m_s",
        )

    return sorted(varying, key=rank)


def _varies(column: Array) -> bool:
    finite = column[np.isfinite(column)]
    return finite.size > 1 and np.ptp(finite) > 1e-9 * max(np.abs(finite).max(), 1.0)


def _expand_lists(metrics: dict[str, Any]) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for name, metric in metrics.items():
        items = enumerate(metric) if isinstance(metric, list) else None
        row |= {name: metric} if items is None else {f"{name}[{i}]": item for i, item in items}
    return row


def _column(cells: list[Any]) -> Any:
    if all(isinstance(cell, int | float | None) for cell in cells):
        return np.array([np.nan if cell is None else cell for cell in cells])
    texts = ["" if cell is None else cell for cell in cells]
    return np.array([c if isinstance(c, str) else json.dumps(c, default=str) for c in texts], str)

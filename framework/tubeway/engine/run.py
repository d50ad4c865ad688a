"""A run as the user sees it: its results, its summary and its report."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tubeway.engine.input_errors import dotted_key
from tubeway.engine.run_results import RunResults
from tubeway.engine.specs import leaves
from tubeway.engine.stage import Result
from tubeway.engine.steps import load_result, missing_plugins
from tubeway.errors import TubewayError, did_you_mean
from tubeway.space.outputs import note_input, replacing
from tubeway.space.spec import plain
from tubeway.store.records import CaseRecord, StageRecord

if TYPE_CHECKING:
    from tubeway.store.queries import Store


@dataclass(repr=False)
class Run(RunResults):
    """A scenario's run, from `tubeway.run` or `Run.load`."""

    @staticmethod
    def load(
        which: int | str = "last",
        store: str | os.PathLike[str] | None = None,
        case: int | None = None,
    ) -> "Run":
        """A stored run, by its number or as `last`.

        With `case`, it is that case of its sweep, as if it had been run alone.
        """
        from tubeway.store.queries import Store

        with closing(Store(store)) as database:
            run = Run(**vars(database.run(which)))
            run._records = database.stages(run.number)
            if case is not None:
                run._select_case(database.case(run.number, case))
        run.stages = StoredResults(database, run._records, run.versions)
        for path in filter(Path.is_absolute, map(Path, run.provenance)):
            note_input(path)
        return run

    def _select_case(self, case: CaseRecord) -> None:
        self._records.pop("sweep", None)
        fixed = [v for v in self.requirements if v["name"].partition(".")[0] in self._records]
        self.requirements = fixed + case.requirements
        self._records |= {stage.name: stage for stage in case.stages}
        self.overrides += [f"{key}={json.dumps(value)}" for key, value in case.settings.items()]
        self.seed = case.settings.get("seed", self.seed)
        self.integrator = plain(case.settings.get("integrator") or self.integrator)
        self.seconds = sum(stage.seconds for stage in self._records.values())
        if case.status == "failed":
            self.status, self.error = "failed", case.error
        else:
            self.status, self.error = "unmet" if self.unmet else "ok", None

    @property
    def unmet(self) -> list[str]:
        """The requirements that are not met."""
        return [verdict["name"] for verdict in self.requirements if not verdict["met"]]

    def summary(self) -> dict[str, Any]:
        """What `--json` prints. A number that is not finite is None."""
        stages = {
            name: {
                "use": s.plugin,
                "model": s.model,
                "seconds": s.seconds,
                "metrics": s.metrics,
                "reused": s.reused,
            }
            for name, s in self._records.items()
        }
        head = {"run": self.number, "status": self.status, "error": self.error, "unmet": self.unmet}
        more = {"title": self.title, "stages": stages, "requirements": self.requirements}
        return to_json_safe(head | more)

    def report(self, path: str | os.PathLike[str], *, against: "Run | None" = None) -> None:
        """Write the report: one HTML file that works offline.

        With `against`, it lays that run over this one, and lists how they differ.
        """
        from tubeway.engine.reporting import comparison_of, report_of

        page = comparison_of(self, against, differences(self, against)) if against else None
        html = (page or report_of(self)).html()
        inputs = self.provenance | (against.provenance if against else {})
        with replacing(Path(path), inputs) as scratch:
            scratch.write_text(html, "utf-8", errors="replace")

    def _repr_html_(self) -> str:
        from tubeway.engine.reporting import report_of

        return str(report_of(self).fragment())

    def __repr__(self) -> str:
        return f"<Run {self.number}, {self.status}: {self.title!r}, stages {list(self.stages)}>"


class StoredResults(Mapping[str, Result]):
    """Results that are read from the store when they are first asked for."""

    def __init__(
        self, store: "Store", records: dict[str, StageRecord], versions: Mapping[str, str]
    ) -> None:
        self._store, self._records, self._read = store, records, dict[str, Result]()
        self._versions = versions

    def __getitem__(self, name: str) -> Result:
        if name not in self._records:
            raise KeyError(f"There is no stage '{name}'. {did_you_mean(name, self._records)}")
        if name not in self._read:
            try:
                self._read[name] = load_result(self._store, self._records[name])
            except TubewayError as error:
                raise type(error)(f"{error}{missing_plugins(self._versions)}") from error
            finally:
                self._store.close()
        return self._read[name]

    def __contains__(self, name: object) -> bool:
        return name in self._records

    def __iter__(self) -> Iterator[str]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)


def differences(one: Run, other: Run) -> dict[str, list[Any]]:
    """Each setting, key and metric in which two runs differ, with both values."""
    first, second = _comparable_values(one, other), _comparable_values(other, one)
    pairs = {name: [first.get(name), second.get(name)] for name in first | second}
    return {name: [a, b] for name, (a, b) in pairs.items() if to_json_safe(a) != to_json_safe(b)}


def _comparable_values(run: Run, other: Run) -> dict[str, Any]:
    """A run's settings, keys and metrics by dotted name. A stage that `other` lacks has no keys."""
    names = ["title", "status", "seed", "integrator", "versions", "provenance"]
    facts, stages = {name: getattr(run, name) for name in names}, run._records.values()
    facts["stages"] = {
        s.name: {"use": s.plugin} | (s.spec if s.name in other._records else {}) for s in stages
    }
    metrics = {f"{s.name}.{name}": metric for s in stages for name, metric in s.metrics.items()}
    return {dotted_key(key): part for key, part in leaves(facts)} | metrics


def to_json_safe(data: Any) -> Any:
    """Plain data with None for each NaN or infinity, which JSON cannot hold."""
    if isinstance(data, dict):
        return {key: to_json_safe(part) for key, part in data.items()}
    if isinstance(data, list):
        return [to_json_safe(part) for part in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data

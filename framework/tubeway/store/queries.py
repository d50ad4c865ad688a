"""Writing runs to the store, and finding them again."""

import math
import operator
import os
import re
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields
from datetime import timedelta
from pathlib import Path
from threading import Event, Thread
from typing import Any

import sqlalchemy as sa

from tubeway.errors import InputError, StoreError, did_you_mean
from tubeway.store.database import Database
from tubeway.store.records import CaseRecord, RunRecord, StageRecord, now
from tubeway.store.tables import cases, metrics, results, runs, stages

HEARTBEAT = timedelta(seconds=20)
HEARTBEAT_TIMEOUT = 6 * HEARTBEAT  # after which a run on another machine counts as interrupted
_RUN_COLUMNS = [part.name for part in fields(RunRecord) if part.name in runs.c]
_CASE_COLUMNS = [part.name for part in fields(CaseRecord) if part.name in cases.c]
_STAGE_COLUMNS = [part.name for part in fields(StageRecord) if part.name in stages.c]
_CONDITION = re.compile(r"\s*(?:([^.<>=!\s]+)\.)?([^<>=!\s]+)\s*(<=|>=|==|!=|<|>|=)(.+)")
_OPERATORS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "=": "eq", "==": "eq", "!=": "ne"}


class Store(Database):
    """The runs in one database."""

    # ---- Writing

    @contextmanager
    def recording(self, run: RunRecord) -> Iterator[None]:
        """Insert a run, send heartbeats while the block lasts, and then record how it ended."""
        row = _columns(run, _RUN_COLUMNS)
        row |= {"host": socket.gethostname(), "pid": os.getpid(), "heartbeat": now()}
        try:
            with self.transaction(write=True) as connection:
                run.number = connection.scalar(runs.insert().returning(runs.c.id), row)
        except StoreError as error:
            raise InputError(str(error)) from None
        ended = Event()
        Thread(target=self._send_heartbeats, args=(run, ended), daemon=True).start()
        try:
            yield
        finally:
            ended.set()
            last = ["status", "error", "requirements", "provenance", "seconds"]
            self._update(run, **_columns(run, last))

    def _send_heartbeats(self, run: RunRecord, ended: Event) -> None:
        while not ended.wait(HEARTBEAT.total_seconds()):
            with suppress(StoreError):
                self._update(run)

    def _update(self, run: RunRecord, **values: Any) -> None:
        with self.transaction(write=True) as connection:
            change = runs.update().where(runs.c.id == run.number)
            connection.execute(change.values(heartbeat=now(), **values))

    def add_stage(self, run: RunRecord, stage: StageRecord) -> None:
        """Commit a finished stage."""
        with self.transaction(write=True) as connection:
            _insert(connection, run, stage)

    def add_cases(self, run: RunRecord, ended: Sequence[CaseRecord]) -> None:
        """Commit cases of a sweep, with their stages."""
        rows = [{"run_id": run.number} | _columns(case, _CASE_COLUMNS) for case in ended]
        with self.transaction(write=True) as connection:
            connection.execute(cases.insert(), rows)
            for case in ended:
                for stage in case.stages:
                    _insert(connection, run, stage, case.number)

    def delete(self, numbers: Sequence[int]) -> None:
        """Remove runs and all that belongs to them."""
        with self.transaction(write=True) as connection:
            removal = runs.delete().where(runs.c.id == sa.bindparam("number"))
            connection.execute(removal, [{"number": number} for number in numbers])

    # ---- Reading

    def run(self, which: int | str = "last") -> RunRecord:
        """A run, by its number or as `last`."""
        which = str(which).strip().lower()
        if not re.fullmatch("[0-9]{1,9}|last", which):
            raise InputError(f"'{which}' is not a run. Give its number, or 'last'.")
        query = sa.select(runs).order_by(runs.c.id.desc()).limit(1)
        found = self._rows(query if which == "last" else query.where(runs.c.id == int(which)))
        if not found:
            raise InputError(
                f"The store '{self.name}' has no runs. Run a scenario, or give --store."
                if which == "last"
                else f"The store '{self.name}' has no run {which}. List them with `tubeway runs`."
            )
        return _run(found[0])

    def case(self, run: int | None, number: int) -> CaseRecord:
        """One case of a run's sweep, with its stages."""
        query = sa.select(cases).where(cases.c.run_id == run, cases.c.number == number)
        if not (found := self._rows(query)):
            raise InputError(f"Run {run} has no case {number}. `tubeway show {run}` lists any.")
        finished = list(self.stages(run, number).values())
        return CaseRecord(**_columns(found[0], _CASE_COLUMNS), stages=finished)

    def stages(self, run: int | None, case: int | None = None) -> dict[str, StageRecord]:
        """The stages of a run, or of one case of its sweep, in the order in which they ran."""
        query = sa.select(stages).where(stages.c.run_id == run, stages.c.case_number == case)
        return {row.name: _stage(row) for row in self._rows(query.order_by(stages.c.id))}

    def swept(self, run: int | None) -> dict[str, StageRecord]:
        """The stages of all the cases of a run's sweep, as `STAGE[CASE]`."""
        query = sa.select(stages).where(stages.c.run_id == run, stages.c.case_number.is_not(None))
        rows = self._rows(query.order_by(stages.c.case_number, stages.c.id))
        return {f"{row.name}[{row.case_number}]": _stage(row) for row in rows}

    def runs(
        self, where: Sequence[str] = (), status: str | None = None, limit: int | None = None
    ) -> list[RunRecord]:
        """The newest runs that meet conditions such as `tour.days < 25`."""
        query = sa.select(runs).where(*map(_condition, where)).order_by(runs.c.id.desc())
        if status in ("running", "interrupted"):  # only `_status` can tell these two apart
            rows = self._rows(query.where(runs.c.status.in_(["running", status])))
            return [run for run in map(_run, rows) if run.status == status][:limit]
        query = query.where(runs.c.status == status) if status else query
        if not (rows := self._rows(query.limit(limit))) and where:
            self._check_metrics(where)
        return [_run(row) for row in rows]

    def inputs(self) -> dict[str, int]:
        """The path of each file that a run has read, with the last such run."""
        rows = self._rows(sa.select(runs.c.id, runs.c.provenance).order_by(runs.c.id))
        return {name: row.id for row in rows for name in row.provenance if Path(name).is_absolute()}

    def _check_metrics(self, where: Sequence[str]) -> None:
        """Refuse a condition on a metric that no run has, which is most likely a misspelling."""
        known = [row.name for row in self._rows(sa.select(metrics.c.name).distinct())]
        for match in filter(None, map(_CONDITION.fullmatch, where)):
            if known and (name := match[2]) not in known:
                raise InputError(f"No run has a number '{name}'. {did_you_mean(name, known)}")

    def find(self, fingerprint: str, in_cases: bool = False) -> StageRecord | None:
        """The newest stored result with this fingerprint. Those of a sweep's cases lack figures."""
        query = sa.select(stages).join(results).where(stages.c.fingerprint == fingerprint)
        query = query if in_cases else query.where(stages.c.case_number.is_(None))
        return next(map(_stage, self._rows(query.order_by(stages.c.id.desc()).limit(1))), None)

    def packed(self, stage: StageRecord) -> tuple[bytes | None, bytes | None]:
        """A stage's packed arrays and figures, as far as it has them."""
        query = sa.select(results.c.arrays, results.c.figures).outerjoin_from(stages, results)
        if not (rows := self._rows(query.where(stages.c.id == stage.id))):
            raise StoreError(f"The stage '{stage.name}' has been deleted from '{self.name}'.")
        return rows[0].arrays, rows[0].figures

    def _rows(self, query: Any) -> Sequence[Any]:
        if self.blank:
            return []
        with self.transaction() as connection:
            return connection.execute(query).all()


def _insert(
    connection: sa.Connection, run: RunRecord, stage: StageRecord, case: int | None = None
) -> None:
    row = {name: getattr(stage, name) for name in _STAGE_COLUMNS if name != "id"}
    row |= {"run_id": run.number, "case_number": case}
    stage.id = connection.scalar(stages.insert().returning(stages.c.id), row)
    numbers = [
        {
            "stage_id": stage.id,
            "name": name,
            "item": i,
            "value": None if math.isnan(x) else float(x),
        }
        for name, metric in stage.metrics.items()
        for i, x in enumerate(metric if isinstance(metric, list) else [metric])
        if isinstance(x, int | float)
    ]
    if numbers:
        connection.execute(metrics.insert(), numbers)
    if stage.copy_of is not None:
        copy = sa.select(sa.literal(stage.id), results.c.arrays, results.c.figures)
        copy = copy.where(results.c.stage_id == stage.copy_of)
        connection.execute(results.insert().from_select(list(results.c), copy))
    elif stage.arrays is not None:
        packed = {"stage_id": stage.id, "arrays": stage.arrays, "figures": stage.figures}
        connection.execute(results.insert(), packed)
    stage.arrays = stage.figures = None


def _columns(source: Any, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


def _stage(row: Any) -> StageRecord:
    return StageRecord(**_columns(row, _STAGE_COLUMNS))


def _run(row: Any) -> RunRecord:
    run = RunRecord(**_columns(row, _RUN_COLUMNS), number=row.id)
    run.status = _status(row)
    return run


def _status(row: Any) -> str:
    """A run's status. One marked as running was interrupted if its process has gone silent."""
    if row.status != "running":
        return row.status
    if os.name == "posix" and row.host == socket.gethostname():
        try:
            os.kill(row.pid, 0)
        except ProcessLookupError:
            return "interrupted"
        except PermissionError:
            pass
    return "interrupted" if now() - row.heartbeat > HEARTBEAT_TIMEOUT else "running"


def _condition(text: str) -> Any:
    try:
        stage, name, sign, number = _CONDITION.fullmatch(text).groups()  # type: ignore[union-attr]
        test = getattr(operator, _OPERATORS[sign])(metrics.c.value, float(number))
    except (AttributeError, ValueError):
        raise InputError(
            f"'{text}' is not a condition. Write it as 'tour.dv_m_s < 1500'."
        ) from None
    query = sa.select(stages.c.run_id).join(metrics).where(metrics.c.name == name, test)
    return runs.c.id.in_(query.where(stages.c.name == stage) if stage else query)

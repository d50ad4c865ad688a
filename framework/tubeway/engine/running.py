"""A whole scenario: each stage in turn, then the sweep, then the requirements, all recorded."""

import os
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from tubeway.engine import code_digests, steps
from tubeway.engine.document import Document
from tubeway.engine.progress import bar, bars
from tubeway.engine.requirements import check_bound
from tubeway.engine.run import Run
from tubeway.engine.scenario import Scenario, Step
from tubeway.engine.session import session
from tubeway.engine.stage import Result
from tubeway.engine.sweep import Sweep, metrics_of
from tubeway.engine.workers import connect
from tubeway.errors import SolverError, TubewayError
from tubeway.numerics.settings import integrator_name
from tubeway.store.packing import pack
from tubeway.store.records import CaseRecord, StageRecord

if TYPE_CHECKING:
    from tubeway.store.queries import Store

Address = str | os.PathLike[str]


def run(
    scenario: Address | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    *,
    store: Address | Literal[False] | None = None,
    reuse: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Run:
    """Run a scenario: a file, a shipped one by name, or its tables as a dict.

    `overrides` maps dotted keys to values, as `--set` does. With `store=False` nothing is recorded.
    Bad input raises `InputError` and a failed search `SolverError`, with the finished stages kept
    in the store. A requirement that is not met shows in the run's `status` and `unmet`.
    """
    runner = Runner(Document.read(scenario).overridden(overrides or {}))
    runner.execute(store, reuse, workers, scheduler, progress)
    return runner.run


class Runner:
    """Runs one scenario. Constructing it validates the scenario.

    The attribute `run` holds whatever has finished, however `execute` ends.
    """

    def __init__(self, document: Document) -> None:
        code_digests.clear_cache()
        self.scenario = scenario = Scenario(document)
        self.sweep = Sweep(scenario) if scenario.axes else None
        self.results: dict[str, Result] = {}
        self.cases: list[CaseRecord] = []
        self.store: Store | None = None
        self.run = Run(
            title=scenario.keys.title or Path(document.source).stem,
            source=document.source,
            scenario=document.text,
            overrides=list(document.overrides),
            seed=scenario.keys.seed,
            integrator=scenario.integrator or integrator_name(),
            versions=steps.versions(),
            provenance={},
            stages=self.results,
        )

    def inputs(self) -> dict[str, str]:
        """The digest of each kernel and input file, those of a sweep's cases too."""
        found = dict(self.sweep.provenance) if self.sweep else {}
        for step in self.scenario.steps.values():
            found |= steps.provenance(step)
        return found

    def execute(
        self,
        store: Address | Literal[False] | None,
        reuse: bool,
        workers: int | None,
        scheduler: str | None,
        progress: bool,
    ) -> None:
        """Run everything."""
        with ExitStack() as stack:
            shown = stack.enter_context(bars()) if progress else None
            stack.enter_context(session(workers=workers, scheduler=scheduler, bars=shown))
            if scheduler:
                connect(scheduler)
            fingerprints = steps.fingerprints(self.scenario)
            self.run.provenance |= self.inputs()
            if store is not False:
                from tubeway.store.queries import Store

                self.store = stack.enter_context(closing(Store(store)))
                stack.enter_context(self.store.recording(self.run))
            stack.enter_context(self._record_outcome())

            for name, step in self.scenario.steps.items():
                if not (self.sweep and name in self.sweep.stages):
                    with bar(name):
                        self._run_stage(step, fingerprints[name], reuse)
            if self.sweep:
                self._run_sweep(self.sweep, reuse)

    @contextmanager
    def _record_outcome(self) -> Iterator[None]:
        run, start = self.run, time.perf_counter()
        try:
            yield
        except KeyboardInterrupt:
            run.status, run.error = "interrupted", "It was interrupted. --reuse goes on from here."
            raise
        except BaseException as error:
            run.status, run.error = "failed", str(error)
            raise
        finally:
            run.seconds = time.perf_counter() - start
            run.requirements = list(self._verdicts())
        run.status = "unmet" if run.unmet else "ok"

    def _run_stage(self, step: Step, fingerprint: str, reuse: bool) -> None:
        if reuse and self.store and (found := self.store.find(fingerprint)):
            try:
                result = steps.load_result(self.store, found)
            except TubewayError as error:
                steps.log.warning("'%s' runs again. %s", step.name, error)
            else:
                self._record_stage(steps.reuse(found, step.name), result)
                return
        result, record = steps.run_step(self.scenario, step, self.results, fingerprint)
        self._record_stage(record, result)

    def _record_stage(self, record: StageRecord, result: Result) -> None:
        if self.store:
            if not record.reused:
                with session(integrator=self.scenario.integrator):
                    record.figures = steps.pack_figures(result, record.name)
                if record.figures:  # they are not drawn twice
                    result.figures = partial(steps.unpack_figures, record.figures)
            self.store.add_stage(self.run, record)
        record.arrays = None
        self.results[record.name], self.run._records[record.name] = result, record
        took = "reused" if record.reused else f"{record.seconds:.2f} s"
        steps.log.info("%s (%s): %s", record.name, record.plugin, took)

    def _run_sweep(self, sweep: Sweep, reuse: bool) -> None:
        find = partial(self.store.find, in_cases=True) if reuse and self.store else None
        start, failed = time.perf_counter(), 0
        try:
            with (
                bar("sweep", sweep.count) as advance,
                closing(sweep.cases(dict(self.results), find)) as batches,
            ):
                for batch in batches:
                    if self.store:
                        self.store.add_cases(self.run, batch)
                    self.cases += batch
                    failed += sum(case.status == "failed" for case in batch)
                    advance(len(batch), f"{failed} failed" if failed else None)
        finally:
            if self.cases:
                result, seconds = sweep.result(self.cases), time.perf_counter() - start
                record = StageRecord("sweep", "sweep", sweep.axes, None, seconds, result.metrics)
                record.arrays = pack([result.value, {}])
                self._record_stage(record, result)
        if failed == sweep.count:
            raise SolverError(f"Every case of the sweep failed. One of them: {self.cases[0].error}")

    def _verdicts(self) -> Iterator[dict[str, Any]]:
        """The verdict on each requirement whose stage has finished."""
        cases = [metrics_of(case) for case in sorted(self.cases, key=lambda case: case.number)]
        swept = [*self.sweep.stages, "sweep"] if self.sweep else []
        for name, bound in self.scenario.bounds.items():
            stage, _, metric = name.partition(".")
            if self.sweep and stage in swept and len(cases) < self.sweep.count:
                continue
            if stage in self.results:
                yield check_bound(name, bound, [self.results[stage].metrics.get(metric)])
            elif stage in swept:
                yield check_bound(name, bound, [case.get(name) for case in cases])

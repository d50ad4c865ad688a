"""A scenario, checked: its models built, its stages validated and ordered, its bounds read."""

import logging
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import cache
from graphlib import CycleError, TopologicalSorter
from typing import Any

from pydantic import Field

from tubeway import registry
from tubeway.engine.context import Context
from tubeway.engine.document import Document, split_key
from tubeway.engine.files import relative_to
from tubeway.engine.input_errors import (
    MISSING,
    Invalid,
    Key,
    Problem,
    dotted_key,
    problems_under,
    validate,
)
from tubeway.engine.requirements import Bound
from tubeway.engine.session import session
from tubeway.engine.solving import has_unit
from tubeway.engine.specs import (
    PendingValue,
    build_model,
    build_stage,
    declared_metrics,
    leaves,
    plugin_of,
    substitute,
    suspicious_durations,
    value_type,
)
from tubeway.engine.stage import Stage
from tubeway.engine.sweep_values import MAX_CASES, sweep_values
from tubeway.errors import InputError, did_you_mean
from tubeway.numerics.settings import load_integrator
from tubeway.space.model import Model
from tubeway.space.spec import Spec, plain
from tubeway.space.systems import System
from tubeway.space.terminus import Terminus
from tubeway.space.trajectory import Trajectory
from tubeway.space.trajectory_table import TrajectoryTable
from tubeway.space.values import Table

MAX_STAGES = 1000
SWEEP_METRICS = {
    "rows": "The number of cases.",
    "failed": "The cases in which a stage failed.",
    "unmet": "The cases that finished but fell short of a requirement.",
}


class ScenarioKeys(Spec):
    """The top level of a scenario."""

    title: str = ""
    """What the scenario is about."""
    system: System | None = None
    """The default system of its stages and models."""
    seed: int = Field(0, ge=0, lt=2**63)
    """The seed of all its random numbers."""
    integrator: str | None = None
    """The integrator. By default the fastest that can run here."""
    models: dict[str, dict[str, Any]] = Field({}, max_length=MAX_STAGES)
    """Models by name. `use` names each one's plugin."""
    stages: dict[str, dict[str, Any]] = Field(max_length=MAX_STAGES)
    """Stages by name, such as [stages.orbit]. `use` names each one's plugin."""
    require: dict[str, Any] = {}
    """Bounds, each under a name of the form "STAGE.METRIC"."""
    sweep: dict[str, Any] = {}
    """Dotted keys, each with a list or a range of values. Every combination is one case."""


@dataclass(frozen=True)
class Step:
    """A stage before it runs. In `table` and `draft`, each reference is a `PendingValue`."""

    name: str
    table: dict[str, Any]
    draft: Stage[Any]
    needs: frozenset[str]


class Scenario:
    """A validated scenario. Constructing it raises `Invalid` with every problem at once.

    With `checks`, each stage's own `check` is called too. Where there is a sweep, that is left to
    `Sweep`.
    """

    def __init__(self, document: Document, checks: bool = True) -> None:
        self.document = document
        self.models: dict[str, Model] = {}
        self.steps: dict[str, Step] = {}
        self.bounds: dict[str, Bound] = {}
        self.axes: dict[str, list[Any]] = {}
        self._classes: dict[str, type[Stage[Any]]] = {}
        self._problems: list[Problem] = []

        self.keys, self._system_is_valid = self._top_level(document)
        self._swept = bool(self.keys.sweep)
        self._read_sweep()
        if self.axes:  # it is checked as its first case, so a swept key needs no other value
            with self._collect_errors("sweep"):
                first = document.overridden({key: values[0] for key, values in self.axes.items()})
                self.keys, self._system_is_valid = self._top_level(first)
        self.integrator = plain(self.keys.integrator or "") or None
        with self._collect_errors("integrator"):
            if self.integrator:
                load_integrator(self.integrator)
        with relative_to(document.folder):
            self._read_models()
            self._read_stages()
        self._read_bounds()
        if checks and not self.axes:
            self._check_stages()
        if not self._system_is_valid:  # do not also report it as missing in each stage
            lacking = [p for p in self._problems if p.key[-1] == "system" and MISSING in p.message]
            self._problems = [problem for problem in self._problems if problem not in lacking]
        if self._problems:
            raise Invalid(self._problems, document.source)

    def context(self, stage: Stage[Any]) -> Context:
        """The context of one of its stages."""
        return Context(stage.system, stage.model, self.keys.seed, self.models)

    def downstream(self, names: set[str]) -> set[str]:
        """Some stages, and all that depend on them."""
        found = set(names)
        for step in self.steps.values():
            if step.needs & found:
                found.add(step.name)
        return found

    @contextmanager
    def _collect_errors(self, *key: str | int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._problems += problems_under(error, *key)

    def _add_problem(self, key: Key, message: str) -> None:
        self._problems.append(Problem(key, message))

    def _top_level(self, document: Document) -> tuple[ScenarioKeys, bool]:
        """The valid top-level keys, so that the rest can be checked, and if `system` is valid."""
        tables = {key: part for key, part in document.tables.items() if key != "$schema"}
        with self._collect_errors():
            keys = validate(ScenarioKeys, tables)
            if not keys.stages:
                self._add_problem(("stages",), "There are none. Add one, such as [stages.orbit].")
            return keys, True
        faulty = {problem.key[0] for problem in self._problems}
        if faulty & {"stages", "models"} or not tables.get("stages"):
            raise Invalid(self._problems, self.document.source)
        keys = ScenarioKeys(**{key: tables[key] for key in tables.keys() - faulty})
        return keys, keys.system is not None or not get_close_matches("system", map(str, faulty))

    def _read_models(self) -> None:
        for name, table in self.keys.models.items():
            if name in self.keys.stages:
                self._add_problem(
                    ("models", name), "A stage has this name too. Rename one of them."
                )
            with self._collect_errors("models", name):
                self.models[name] = build_model(table, self.keys.system)
        for kind, names in [("models", self.keys.models), ("stages", self.keys.stages)]:
            for name in names:
                if not re.fullmatch(r"[\w-]([\w -]{0,98}[\w-])?", name):
                    self._add_problem(
                        (kind, name), "Make the name of up to 100 letters, digits, _ and -."
                    )

    def _read_stages(self) -> None:
        needs: dict[str, set[str]] = {}
        for name, table in self.keys.stages.items():
            with self._collect_errors("stages", name):
                self._classes[name] = plugin_of("stage", table)
            targets = (self._target(part)[0] for _, part in leaves(table) if _is_reference(part))
            needs[name] = {target for target in targets if target in self.keys.stages}
        try:
            order = _topological_order(needs)
        except CycleError as error:
            loop = error.args[1][::-1]
            message = f"Its references go in a circle: {' → '.join(loop)}. Break it."
            self._add_problem(("stages", loop[0]), message)
            order = list(needs)
        for name in order:
            if name in self._classes:
                self._read_stage(name, frozenset(needs[name]))

    def _read_stage(self, name: str, needs: frozenset[str]) -> None:
        unresolved: list[Key] = []

        def resolve(part: Any, key: Key) -> Any:
            if isinstance(part, str) and key == ("model",) and part in self.keys.models:
                self._add_problem(("stages", name, *key), f"Did you mean '@{part}'?")
            elif not _is_reference(part):
                return part
            else:
                with self._collect_errors("stages", name, *key):
                    if found := self._resolve_reference(part):
                        return found
            unresolved.append(key)
            return part

        keys = {key: part for key, part in self.keys.stages[name].items() if key != "use"}
        table = substitute(keys, resolve)
        try:
            draft = build_stage(self._classes[name], table, self.keys.system)
        except Invalid as error:  # leave out what only follows from an unresolved reference
            fresh = [p for p in error.problems if not any(_overlap(p.key, k) for k in unresolved)]
            self._problems += [Problem(("stages", name, *p.key), p.message) for p in fresh]
        else:
            if not unresolved:
                self.steps[name] = Step(name, table, draft, needs)

    def _target(self, reference: str) -> tuple[str, str]:
        """The model or the stage that a reference names, in any letter case, and the table."""
        name, _, table = reference.strip()[1:].partition(".")
        return _match_spelling(name, [*self.keys.models, *self.keys.stages]), table

    def _resolve_reference(self, reference: str) -> Model | PendingValue | None:
        """The model or the pending value that a reference names. None for an invalid model."""
        name, table = self._target(reference)
        if name in self.keys.models and not table:
            return self.models.get(name)
        if name not in self.keys.stages:
            names = [f"@{known}" for known in [*self.keys.models, *self.keys.stages]]
            raise InputError(f"Nothing is called '@{name}'. {did_you_mean(f'@{name}', names)}")
        if (cls := self._classes.get(name)) is None:
            return PendingValue(name, None)
        system = self.steps[name].draft.system if name in self.steps else None
        if not table:
            return PendingValue(name, value_type(cls), system)
        if table.isdecimal() and value_type(cls) is TrajectoryTable:
            return PendingValue(f"{name}.{table}", Trajectory, system)
        owner, _, row = table.rpartition(".")
        if owner in cls.tables and row.isdecimal():
            return PendingValue(f"{name}.{table}", Trajectory, system)
        if cls.tables and not any(fnmatchcase(table, known) for known in cls.tables):
            raise InputError(f"'{name}' has no table '{table}'. {did_you_mean(table, cls.tables)}")
        return PendingValue(f"{name}.{table}", Table, system)

    def _read_sweep(self) -> None:
        for key, given in self.keys.sweep.items():
            with self._collect_errors("sweep", key):
                roots = ["stages", "models", "system", "seed", "integrator"]
                if (root := [*split_key(key), ""][0]) not in roots:
                    raise InputError(f"Begin the key with one of {', '.join(roots)}; not '{root}'.")
                self.axes[key] = sweep_values(given)
            if (count := math.prod(map(len, self.axes.values()))) > MAX_CASES:
                self._add_problem(
                    ("sweep",), f"{count} cases pass the limit of {MAX_CASES}. Take fewer."
                )
                break
        if self.keys.sweep and "sweep" in self.keys.stages:
            self._add_problem(
                ("stages", "sweep"), "[sweep] adds a stage of this name. Rename this one."
            )

    def _read_bounds(self) -> None:
        stages = [*self.keys.stages, *(["sweep"] if self._swept else [])]
        for key, given in self.keys.require.items():
            stage, _, metric = key.partition(".")
            stage = _match_spelling(stage, stages)
            with self._collect_errors("require", key):
                if not metric:
                    raise InputError('Name a metric as "STAGE.METRIC", in quotes.')
                if stage not in stages:
                    raise InputError(f"There is no stage '{stage}'. {did_you_mean(stage, stages)}")
                metric = self._metric(stage, metric)
            with self._collect_errors("require", key):
                self.bounds[f"{stage}.{metric}"] = validate(Bound, given)

    def _metric(self, stage: str, metric: str) -> str:
        """The metric's proper name. It is refused where the stage is sure not to have it."""
        known = SWEEP_METRICS if stage not in self.keys.stages else None
        if cls := self._classes.get(stage):
            known = declared_metrics(cls)
            if cls.metrics is None:  # it may have others
                _warn_of_misspelling(stage, metric, tuple(known))
                known = None
        if known is not None:
            metric = _match_spelling(metric, list(known))
            if not any(fnmatchcase(metric, pattern) for pattern in known):
                hint = did_you_mean(metric, known)
                raise InputError(f"'{stage}' has no metric '{metric}'. {hint}")
        system = self.steps[stage].draft.system if stage in self.steps else None
        if system and not system.dimensional and has_unit(metric):
            raise InputError("The system has only a mu, so no units. Add its length and time.")
        return metric

    def _check_stages(self) -> None:
        if not self._system_is_valid or any(p.key == ("integrator",) for p in self._problems):
            return
        for name, step in self.steps.items():
            for path, warning in suspicious_durations(step.draft):
                where = f"{self.document.source}: {dotted_key(('stages', name, *path))}"
                logging.getLogger("tubeway").warning("%s: %s", where, warning)
            if not step.needs:
                with self._collect_errors("stages", name), session(integrator=self.integrator):
                    step.draft.check(self.context(step.draft))
            elif model := step.draft.model:  # the rest must wait for the values that it refers to
                for key, place in step.draft:
                    if isinstance(place, Terminus):
                        with self._collect_errors("stages", name, key):
                            place.check(model)


def _is_reference(part: Any) -> bool:
    return isinstance(part, str) and part.lstrip().startswith("@")


def _overlap(one: Key, other: Key) -> bool:
    return all(a == b for a, b in zip(one, other, strict=False))


@cache  # or each case of a sweep would say it again
def _warn_of_misspelling(stage: str, metric: str, known: tuple[str, ...]) -> None:
    """Warn of what looks like one of the known metrics, misspelt."""
    if metric not in known and get_close_matches(metric.lower(), known, cutoff=0.7):
        hint = did_you_mean(metric, known)
        registry.log.warning("'%s' declares no metric '%s'. %s", stage, metric, hint)


def _match_spelling(name: str, known: list[str]) -> str:
    alike = [] if name in known else [other for other in known if plain(other) == plain(name)]
    return alike[0] if len(alike) == 1 else name


def _topological_order(needs: Mapping[str, set[str]]) -> list[str]:
    """The file's own order, but with each stage after those that it needs."""
    place: Callable[[str], int] = {name: index for index, name in enumerate(needs)}.__getitem__
    sorter, ready, order = TopologicalSorter(needs), list[str](), []
    sorter.prepare()
    while sorter.is_active():
        ready = sorted([*ready, *sorter.get_ready()], key=place)
        order.append(ready.pop(0))
        sorter.done(order[-1])
    return order

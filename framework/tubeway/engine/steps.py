"""One step of a scenario: its fingerprint for reuse, its execution, and its stored result."""

import hashlib
import json
import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tubeway import registry
from tubeway.engine import code_digests
from tubeway.engine.context import ORIGINS
from tubeway.engine.files import relative_to
from tubeway.engine.input_errors import Invalid, describe_crash, problems_under
from tubeway.engine.models_used import model_used
from tubeway.engine.scenario import Scenario, Step
from tubeway.engine.session import session
from tubeway.engine.solving import execute
from tubeway.engine.specs import PendingValue, build_stage, leaves, substitute
from tubeway.engine.stage import Result, Stage
from tubeway.errors import InputError, SolverError, TubewayError, did_you_mean
from tubeway.numerics.settings import chosen_integrator, integrator_name
from tubeway.space.model import Model
from tubeway.space.spec import Spec
from tubeway.space.text import file_sha256
from tubeway.space.trajectory import Trajectory
from tubeway.space.trajectory_table import TrajectoryTable
from tubeway.space.values import Value
from tubeway.store.packing import pack, pack_json, unpack, unpack_json
from tubeway.store.records import StageRecord

if TYPE_CHECKING:
    from tubeway.store.queries import Store

log = logging.getLogger("tubeway")
_LIBRARIES = ["numpy", "scipy", "heyoka", "casadi", "shapely", "spiceypy", "astropy"]


@cache
def versions() -> dict[str, str]:
    """The versions of tubeway, its plugins and the numerical libraries."""
    found = registry.versions()
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def missing_plugins(then: Mapping[str, str]) -> str:
    """A sentence to append, which names the distributions of plugins that a run had and we lack."""
    gone = [f"{k} {v}" for k, v in then.items() if k not in versions() and k not in _LIBRARIES]
    return f" The run was made with {' and '.join(gone)}, now missing." if gone else ""


def to_plain_data(part: Any) -> Any:
    """A spec as plain data, with its defaults, and with its references by name."""
    if isinstance(part, Model):
        return {"use": part.use, **part.model_dump(mode="json", exclude_none=True)}
    if isinstance(part, Spec | dict):
        return {key: to_plain_data(inner) for key, inner in dict(part).items() if inner is not None}
    if isinstance(part, list | tuple):
        return [to_plain_data(inner) for inner in part]
    if isinstance(part, PendingValue):
        return f"@{part.name}"
    if isinstance(part, bool | int | float | str | None):
        return part
    if isinstance(part, Value | np.ndarray):  # given from Python
        return hashlib.sha256(pack(part)).hexdigest()
    return part._dump() if hasattr(part, "_dump") else str(part)


def provenance(step: Step) -> dict[str, str]:
    """The digest of each file that a step names, and what its models say of their data."""
    found: dict[str, str] = {}
    for _, part in leaves(step.draft):
        if isinstance(part, Model):
            found |= (own := part.provenance())
            files = [] if own else [inner for _, inner in leaves(dict(part))]
        else:
            files = [part]
        found |= {str(f): file_sha256(f) for f in files if isinstance(f, Path) and f.is_file()}
    return found


def fingerprints(scenario: Scenario) -> dict[str, str]:
    """For each step, a digest of all that decides its result."""
    found: dict[str, str] = {}
    settings = [versions(), scenario.keys.seed, scenario.integrator or integrator_name()]
    integrator = registry.load("integrator", scenario.integrator or chosen_integrator())
    for name, step in scenario.steps.items():
        label = scenario.context(step.draft).label
        models = [label(part) for _, part in leaves(step.draft) if isinstance(part, Model)]
        own = [plugin_name(step), to_plain_data(step.draft), models, provenance(step)]
        reads_files = any(isinstance(part, Path) for _, part in leaves(step.draft))
        own.append(code_digests.digests([integrator, *_classes(step.draft)], reads_files))
        earlier = [found[need] for need in sorted(step.needs)]
        text = json.dumps([settings, own, earlier], sort_keys=True)
        found[name] = hashlib.sha256(text.encode()).hexdigest()
    return found


def _classes(part: Any) -> Iterator[type]:
    """The classes of a spec and of every spec inside it, such as a model and its forces."""
    if isinstance(part, Spec):
        yield type(part)
        part = [getattr(part, key) for key in type(part).model_fields]
    if isinstance(part, list | tuple | dict):
        for inner in part.values() if isinstance(part, dict) else part:
            yield from _classes(inner)


def plugin_name(step: Step) -> str:
    """The name under which a step's stage is registered."""
    return registry.name_of("stage", type(step.draft))


def run_step(
    scenario: Scenario, step: Step, earlier: Mapping[str, Result], fingerprint: str
) -> tuple[Result, StageRecord]:
    """Run a step on the results before it. The record holds the packed value and tables."""
    start = time.perf_counter()
    with (
        _locate_errors(scenario, step),
        session(integrator=scenario.integrator, seed=scenario.keys.seed),
    ):
        for name in step.needs:  # one that came from the store or another process has no origin yet
            if isinstance(value := earlier[name].value, Trajectory) and value not in ORIGINS:
                ORIGINS[value] = _resolve_stage(scenario, scenario.steps[name], earlier)
        stage = _resolve_stage(scenario, step, earlier)
        result = execute(stage, scenario.context(stage), _where(scenario, step))
    seconds = time.perf_counter() - start
    spec = to_plain_data(dict(step.draft) | {"system": stage.system})
    if "model" not in spec and (used := model_used(stage, result)):
        spec["model"] = {"use": used}
    record = StageRecord(step.name, plugin_name(step), spec, fingerprint, seconds, result.metrics)
    try:
        record.arrays = pack([result.value, dict(result.tables)])
    except (TypeError, ValueError) as error:
        log.warning("Only the metrics of '%s' are stored. %s", step.name, error)
        record.fingerprint = None
    return result, record


def _resolve_stage(scenario: Scenario, step: Step, earlier: Mapping[str, Result]) -> Stage[Any]:
    """A step's stage, with the values that it refers to in their places."""

    def fill(part: Any, _: Any) -> Any:
        if not isinstance(part, PendingValue):
            return part
        name, _, table = part.name.partition(".")
        return part_of(earlier[name], name, table)

    if not step.needs:
        return step.draft
    with relative_to(scenario.document.folder):
        return build_stage(type(step.draft), substitute(step.table, fill), scenario.keys.system)


def part_of(result: Result, name: str, table: str) -> Any:
    """A result's value, one of its further tables, or the trajectory of one of its rows."""
    if table.isdecimal() and isinstance(result.value, TrajectoryTable):
        return result.value.trajectory(int(table))
    owner, _, row = table.rpartition(".")
    if row.isdecimal() and owner in result.tables:
        if not isinstance(rows := result.tables[owner], TrajectoryTable):
            raise InputError(f"The rows of '{name}.{owner}' have no trajectories. Remove '.{row}'.")
        return rows.trajectory(int(row))
    if table and table not in result.tables:
        raise InputError(f"'{name}' has no table '{table}'. {did_you_mean(table, result.tables)}")
    if not table and result.value is None:
        others = "".join(f" It has the table '{name}.{other}'." for other in result.tables)
        raise InputError(f"The stage '{name}' has no value.{others}")
    return result.tables[table] if table else result.value


def _where(scenario: Scenario, step: Step) -> str:
    return f"{scenario.document.source}: stages.{step.name}"


@contextmanager
def _locate_errors(scenario: Scenario, step: Step) -> Iterator[None]:
    """Prefix any error raised in the block with the scenario's file and the stage's name."""
    where = _where(scenario, step)
    try:
        yield
    except InputError as error:
        raise Invalid(
            problems_under(error, "stages", step.name), scenario.document.source
        ) from error
    except SolverError as error:
        raise SolverError(f"{where}: {error}") from error
    except TubewayError as error:
        raise TubewayError(f"{where}: {error}") from error
    except Exception as error:
        raise TubewayError(
            f"{where}: {describe_crash(error, f'The stage {plugin_name(step)!r}')}"
        ) from error


def pack_figures(result: Result, name: str) -> bytes | None:
    """Draw and compress a result's own figures. If one fails, there is only a warning."""
    if not result.figures:
        return None
    from tubeway.report.figure import figure_json

    drawn = []
    try:
        for figure in result._own_figures():
            drawn.append(figure_json(figure))
    except Exception as error:
        log.warning("%s", describe_crash(error, f"A figure of '{name}'"))
    return pack_json(drawn)


def unpack_figures(data: bytes) -> list[Any]:
    """The inverse of `packed_figures`."""
    from tubeway.report.figure import figure_from

    return [figure_from(figure) for figure in unpack_json(data)]


def load_result(store: "Store", record: StageRecord) -> Result:
    """A stored stage's result."""
    arrays, figures = store.packed(record)
    if arrays is None:
        return Result(metrics=record.metrics)
    if len(registry.claims_to("stage", record.plugin)) == 1 and not registry.shadows(
        "stage", record.plugin
    ):
        registry.load("stage", record.plugin)  # it defines the types that it stored
    value, tables = unpack(arrays)
    return Result(
        value, record.metrics, tables, partial(unpack_figures, figures) if figures else ()
    )


def reuse(found: StageRecord, name: str) -> StageRecord:
    """The record of a stage that takes its result from a stored one."""
    parts = (found.plugin, found.spec, found.fingerprint, found.seconds, found.metrics)
    return StageRecord(name, *parts, reused=True, copy_of=found.id)

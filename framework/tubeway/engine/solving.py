"""One stage, from its keys to its result."""

import logging
import re
from dataclasses import replace
from typing import Any

import numpy as np

from tubeway.engine.context import ORIGINS, Context
from tubeway.engine.models_used import model_change_warning, validity_warnings
from tubeway.engine.session import session
from tubeway.engine.specs import build_stage, plugin_of
from tubeway.engine.stage import Result, Stage
from tubeway.numerics.integrator import Integrator
from tubeway.space.systems import System
from tubeway.space.trajectory import Trajectory
from tubeway.space.values import Table, Value

_HAS_UNIT = re.compile(r"(^|_)(km|km2|m|s|s2|days|years|kg)$")


def solve(
    use: "str | type[Stage[Any]]",
    /,
    *,
    integrator: str | type[Integrator] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **keys: Any,
) -> Result:
    """Run one stage by its name or its class, with no file and no store.

    The keys are those of its scenario table. Quantities may be Astropy's, a `model` may be a
    `Model` or a dict with `use`, and earlier results or their values stand in for references.
    """
    stage = build_stage(use if isinstance(use, type) else plugin_of("stage", {"use": use}), keys)
    with session(integrator=integrator, seed=seed, workers=workers, scheduler=scheduler) as now:
        return execute(stage, Context(stage.system, stage.model, now.seed))


def execute(stage: Stage[Any], context: Context, where: str | None = None) -> Result:
    """Check a stage, run it, and complete its metrics. A warning about it starts with `where`."""
    stage.check(context)
    result = stage.run(context)
    if not isinstance(result, Result):
        raise TypeError(f"{type(stage).__name__}.run must return a tubeway.Result.")
    for warning in filter(None, [model_change_warning(stage, result), *validity_warnings(result)]):
        logging.getLogger("tubeway").warning("%s: %s", where or type(stage).__name__, warning)
    if isinstance(result.value, Trajectory):
        ORIGINS.setdefault(result.value, stage)
    result.value = _with_system(result.value, stage.system)
    result.tables = {
        name: _with_system(table, stage.system) for name, table in result.tables.items()
    }
    measured = result.value.measure(stage.system) if isinstance(result.value, Value) else {}
    unitless = stage.system is not None and not stage.system.dimensional
    result.metrics = {
        name: _to_builtin(metric)
        for name, metric in (measured | result.metrics).items()
        if not (unitless and has_unit(name))
    }
    return result


def _with_system(value: Any, system: System | None) -> Any:
    return replace(value, system=system) if type(value) is Table and not value.system else value


def has_unit(metric: str) -> bool:
    """Whether a metric's name ends in a unit of length, time or mass."""
    return bool(_HAS_UNIT.search(metric))


def _to_builtin(metric: Any) -> Any:
    if isinstance(metric, np.ndarray | np.generic):
        return metric.tolist()
    return [_to_builtin(item) for item in metric] if isinstance(metric, list | tuple) else metric

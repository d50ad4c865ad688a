"""Which model a stage ran in, and warnings about that choice.

The model is not always named, and is not always that of the stage's inputs.
"""

from collections.abc import Iterable
from typing import Any

from tubeway.engine.specs import leaves
from tubeway.engine.stage import Result, Stage
from tubeway.space.model import Model
from tubeway.space.orbit import Orbit
from tubeway.space.trajectory import Trajectory
from tubeway.space.tube import Tube

DEFAULT = "cr3bp"
COMPARISON_KEY = "beside"  # the key of trajectories that a figure shows for comparison


def model_used(stage: Stage[Any], result: Result) -> str | None:
    """The name of a stage's model, or of its several, as far as its keys and its value tell."""
    parts = [part for _, part in leaves(stage)]
    found = [part for part in parts if isinstance(part, Model)] or _models_of([result.value])
    if found:
        return ", ".join(dict.fromkeys(model.use for model in found))
    return DEFAULT if stage.system and all(map(_is_default, _models_of(parts))) else None


def model_change_warning(stage: Stage[Any], result: Result) -> str | None:
    """A warning if a stage with no `model` has fallen back from its input's model to the CR3BP."""
    reached = _models_of([result.value])
    named = any(isinstance(part, Model) for _, part in leaves(stage))
    if named or not reached or not all(map(_is_default, reached)):
        return None
    for key, part in leaves(stage):
        left = [model for model in _models_of([part]) if not _is_default(model)]
        if left and key[0] != COMPARISON_KEY:
            added = sorted(_additions(left[-1])) if left[-1].use == DEFAULT else []
            return (
                f"Its {key[0]} is in the model '{left[-1].use}'{' with ' * bool(added)}"
                f"{' and '.join(added)}, but it has no `model`, so it ran in the plain "
                f"'{DEFAULT}'. Give it that model to stay there, or model = "
                f'{{ use = "{DEFAULT}" }} if the change is meant.'
            )
    return None


def validity_warnings(result: Result) -> list[str]:
    """The warnings for the first leg of a result that is outside its model's range of validity."""
    value = result.value
    legs = value.legs if isinstance(value, Trajectory) else ()
    flown = [value.path] if isinstance(value, Orbit) else [g for g in legs if not g.imported]
    return next(filter(None, (leg.model.validity_warnings(leg.t, leg.states) for leg in flown)), [])


def _models_of(values: Iterable[Any]) -> list[Model]:
    found = []
    for value in values:
        if isinstance(value, Trajectory):
            found += [leg.model for leg in value.legs]
        elif isinstance(value, Orbit | Tube):
            found.append(value.model)
    return list({id(model): model for model in found}.values())


def _additions(model: Model) -> set[str]:
    """The keys that change the motion in a CR3BP, such as added forces."""
    given = model.model_fields_set - {"system", "phase", "epoch", "kernels"}
    return {key for key in given if getattr(model, key)}


def _is_default(model: Model) -> bool:
    return model.use == DEFAULT and not _additions(model)

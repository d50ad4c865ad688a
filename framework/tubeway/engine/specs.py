"""From a table with `use` to a model or a stage, with its references and its system in place."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, get_args
from unicodedata import normalize

from tubeway import registry
from tubeway.engine.input_errors import Invalid, Key, Problem, problems_under, validate
from tubeway.engine.stage import Result, Stage
from tubeway.errors import InputError, did_you_mean
from tubeway.space.model import Model
from tubeway.space.reference import Pending
from tubeway.space.spec import Spec, plain
from tubeway.space.systems import System
from tubeway.space.units import DAY_S, Duration, Length
from tubeway.space.values import Value

_named_system = lru_cache(maxsize=256)(System.parse)


@dataclass(frozen=True)
class PendingValue(Pending):
    """A placeholder for the value of a stage that has not run yet, with its system."""

    system: System | None = None

    def __repr__(self) -> str:
        return repr(f"@{self.name}")


class _SystemKey(Spec):
    system: System


def parse_system(given: Any) -> System | None:
    """The system that a `system` key states."""
    if given is None or isinstance(given, System):
        return given
    try:
        if isinstance(given, str):
            return _named_system(given)
    except InputError as error:
        raise InputError(str(error), "system") from None
    return validate(_SystemKey, {"system": given}).system


def plugin_of(kind: registry.Kind, table: Mapping[str, Any]) -> Any:
    """The class that a table's `use` names."""
    if not isinstance(use := table.get("use"), str):
        choices = did_you_mean("", registry.entries(kind))
        raise InputError(f"It must name the {kind}'s plugin. {choices}", "use")
    if use not in registry.entries(kind) and ":" not in use:
        use = plain(normalize("NFKC", use)).replace("_", "-").replace(" ", "-")
    try:
        return registry.load(kind, use)
    except InputError as error:
        raise InputError(str(error), "use") from error


@cache
def value_type(stage: type[Stage[Any]]) -> type[Value] | None:
    """The type of value that a stage declares."""
    for base in stage.__mro__:
        generic = getattr(base, "__pydantic_generic_metadata__", {})
        if generic.get("origin") and isinstance(kind := generic["args"][0], type):
            return kind if issubclass(kind, Value) and kind is not Value else None
    return None


def declared_metrics(stage: type[Stage[Any]]) -> dict[str, str]:
    """Its value's metrics and its own, with their meanings. It has others if `metrics` is None."""
    kind = value_type(stage)
    return {**(kind.metrics if kind else {}), **(stage.metrics or {})}


def leaves(given: Any, key: Key = ()) -> Iterator[tuple[Key, Any]]:
    """Every leaf of nested tables, lists and specs, with its key. A model counts as a leaf."""
    if isinstance(given, list | tuple):
        for index, part in enumerate(given):
            yield from leaves(part, (*key, index))
    elif isinstance(given, dict) or (isinstance(given, Spec) and not isinstance(given, Model)):
        for name, part in dict(given).items():
            yield from leaves(part, (*key, name))
    else:
        yield key, given


def substitute(given: Any, swap: Callable[[Any, Key], Any], key: Key = ()) -> Any:
    """A copy of nested tables and lists with each part replaced by `swap`, the innermost first."""
    if type(given) is dict:
        given = {name: substitute(part, swap, (*key, name)) for name, part in given.items()}
    elif type(given) in (list, tuple):
        given = type(given)(substitute(part, swap, (*key, i)) for i, part in enumerate(given))
    return swap(given, key)


def build_model(table: Mapping[str, Any], system: System | None) -> Model:
    """The model that a table describes. `system` is the default."""
    cls = plugin_of("model", table)
    keys = {key: part for key, part in table.items() if key != "use"}
    if keys.get("system") is None and system is not None:
        keys["system"] = system
    return validate(cls, keys)


def build_stage(
    cls: type[Stage[Any]], table: Mapping[str, Any], default: System | None = None
) -> Stage[Any]:
    """A stage from keys whose references are resolved. `default` is the scenario's system.

    Its system is its own, else its model's, else its first reference's, else the default.
    """
    problems: list[Problem] = []
    keys = substitute(dict(table), lambda part, _: part.value if type(part) is Result else part)
    try:
        own = parse_system(keys.pop("system", None))
    except InputError as error:
        own, problems = None, problems_under(error)
    values = (part for _, part in leaves(keys) if isinstance(part, Value | PendingValue))
    inherited = next((value.system for value in values if value.system), None)
    broken: list[Key] = []

    def inline_model(part: Any, key: Key) -> Any:
        if not (type(part) is dict and ("use" in part or key == ("model",)) and key):
            return part
        if key[-2:-1] == ("forces",):  # its model builds it
            return part
        try:
            return build_model(part, own or default or inherited)
        except InputError as error:
            problems.extend(problems_under(error, *key))
            broken.append(key)
            return part

    keys = substitute(keys, inline_model)
    for key, part in leaves({name: keys[name] for name in keys.keys() & _model_keys(cls)}):
        if not isinstance(part, Model | None) and not any(key[: len(b)] == b for b in broken):
            hint = 'Give a model: "@NAME" for [models.NAME], or a table such as { use = "cr3bp" }.'
            problems.append(Problem(key, hint))
            broken.append(key)
    if own and isinstance(model := keys.get("model"), Model):
        pair, its = {own.primary.name, own.secondary.name}, model.system
        if not pair <= model.masses.keys() or (its and its.name == own.name and its != own):
            words = f"It is not the model's {its.name if its else 'system'}. Remove one of the two."
            problems.append(Problem(("system",), words))
    system = own or getattr(keys.get("model"), "system", None) or inherited or default
    try:
        stage = validate(cls, keys | {"system": system})
    except Invalid as error:
        problems += [p for p in error.problems if not any(p.key[: len(b)] == b for b in broken)]
    if problems:
        raise Invalid(problems)
    return stage


def suspicious_durations(stage: Stage[Any]) -> Iterator[tuple[Key, str]]:
    """Warnings for long bare durations in a stage that has units elsewhere: probably days."""
    given = list(leaves({name: getattr(stage, name) for name in sorted(stage.model_fields_set)}))
    real = any(isinstance(part, Length | Duration) and part.dimensional for _, part in given)
    if (
        stage.system
        and stage.system.dimensional
        and (real or (stage.model and stage.model.date(stage.model.start_time)))
    ):
        for key, part in given:
            if isinstance(part, Duration) and not part.dimensional and abs(part.value) >= 20:
                days = part.value * stage.system.time_s / DAY_S
                yield key, f'A bare {part} is {days:,.5g} days. If you mean days, write "{part} d".'


@cache
def _model_keys(cls: type[Stage[Any]]) -> set[str]:
    """The keys that take models and nothing else."""

    def ends(annotation: Any) -> set[Any]:
        return set().union(*map(ends, get_args(annotation))) or {annotation}

    kinds = {name: ends(field.annotation) for name, field in cls.model_fields.items()}
    return {name for name, kind in kinds.items() if kind - {type(None), ...} == {Model}}

"""Validation errors, each as a key, what is wrong with it, and the remedy."""

import re
import traceback
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple, get_args

from pydantic import BaseModel, ValidationError

from tubeway.errors import InputError, did_you_mean
from tubeway.numerics.machine import memory_bytes
from tubeway.space.force import Force, force_class
from tubeway.space.systems import System, SystemTable

Key = tuple[str | int, ...]
MAX_SHOWN = 40
MISSING = "It is missing."
_SHAPES = {
    "model": "a table",
    "dict": "a table",
    "list": "a list",
    "tuple": "a list",
    "int": "a whole number",
    "float": "a number",
    "string": "a string",
    "path": "a file's path",
    "bool": "true or false",
}
_REFERENCE = re.compile(r'A reference \("@NAME"\) of type (\w+) is needed, but (.*)\.')


class Problem(NamedTuple):
    """One thing that is wrong, and where."""

    key: Key
    message: str

    def __str__(self) -> str:
        return f"{dotted_key(self.key)}: {self.message}" if self.key else self.message


class Invalid(InputError):
    """Everything that is wrong with a scenario or a spec, a line each."""

    def __init__(self, problems: Iterable[Problem], source: str = "") -> None:
        self.problems, self.source = list(dict.fromkeys(problems)), source
        lines = [f"{source}: {p}" if source else str(p) for p in self.problems[:MAX_SHOWN]]
        if len(self.problems) > MAX_SHOWN:
            lines.append(f"There are {len(self.problems) - MAX_SHOWN} more.")
        super().__init__("\n".join(lines), dotted_key(self.problems[0].key) or None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Invalid, (self.problems, self.source)


def dotted_key(key: Key) -> str:
    """A key as a scenario writes it: `stages.tour.stops[1].body`."""
    words = [f'"{part}"' if isinstance(part, str) and "." in part else part for part in key]
    return "".join(f"[{w}]" if isinstance(w, int) else f".{w}" for w in words).lstrip(".")


def problems_under(error: Exception, *key: str | int) -> list[Problem]:
    """An error's problems, placed under `key`."""
    if isinstance(error, Invalid):
        return [Problem((*key, *problem.key), problem.message) for problem in error.problems]
    if isinstance(error, ValidationError):
        return [Problem((*key, *e["loc"][:1]), _message(e)) for e in error.errors()]
    return [Problem(_extend_key(key, error), str(error))]


def _extend_key(key: Key, error: Any) -> Key:
    own = getattr(error, "key", None)
    steps = [int(step) if step.isdecimal() else step for step in own.split(".")] if own else []
    return (*key, *steps) if key[-1:] != (own,) else key


def describe_crash(error: BaseException, culprit: str) -> str:
    """A one-line message for an unexpected exception in `culprit`, such as a stage."""
    if isinstance(error, MemoryError):
        return (
            f"{culprit} ran out of memory, of which this process may use "
            f"{memory_bytes() / 1e9:.1f} GB. Ask for less, or run it where there is more."
        )
    last = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"{culprit} crashed with {type(error).__name__}: {error} "
        f"({Path(last.filename).name}, line {last.lineno}). This is a bug; --traceback shows more."
    )


def validate(cls: Any, table: dict[str, Any]) -> Any:
    """Validate a table as a spec. Raises `Invalid` with all its problems."""
    try:
        return cls.model_validate(table)
    except ValidationError as error:
        found = [(detail["loc"], detail) for detail in error.errors(include_url=False)]
        raise Invalid(_explain(found, table, [cls], ())) from None


Errors = list[tuple[Key, Any]]  # pydantic's errors, each with what is left of its location


def _explain(errors: Errors, given: Any, specs: list[Any], key: Key) -> Iterator[Problem]:
    """Turn pydantic's errors into problems, by following their locations down the input.

    A step of a location that the input lacks names a member of a union.
    """
    if Force in specs and isinstance(given, dict):
        with suppress(InputError):
            specs = [force_class(given)]
    fields = {name: field for spec in specs for name, field in spec.model_fields.items()}
    unknown = {
        rest[0]: did_you_mean(str(rest[0]), fields)
        for rest, detail in errors
        if len(rest) == 1 and detail["type"] == "extra_forbidden"
    }
    members: dict[str, Errors] = {}
    for step, group in groupby(errors, lambda pair: pair[0][:1]):
        inner = [(rest[1:], detail) for rest, detail in group]
        if not step:
            yield from (_problem(detail, key) for _, detail in inner)
        elif (name := step[0]) in unknown:
            yield Problem((*key, name), f"There is no such key. {unknown[name]}")
        elif inner[0][1]["type"] == "missing" and not inner[0][0]:
            if f"Did you mean '{name}'?" not in unknown.values():
                about = fields[name].description if name in fields else None
                yield Problem((*key, name), f"{MISSING} Add it. {about or ''}".strip())
        elif isinstance(name, int) and isinstance(given, list | tuple):
            yield from _explain(inner, given[name], specs, (*key, name))
        elif name in fields or (isinstance(given, dict) and name in given):
            within = _specs_in(fields[name].annotation) if name in fields else specs
            part = given.get(name) if isinstance(given, dict) else given
            yield from _explain(inner, part, within, (*key, name))
        else:
            members.setdefault(str(name), []).extend(inner)
    if members:
        yield from _union(members, given, specs, key)


def _union(members: dict[str, Errors], given: Any, specs: list[Any], key: Key) -> list[Problem]:
    """The problems of the member that fits best, or else a list of what would fit."""
    fitting = [
        list(_explain(errors, given, [s for s in specs if s.__name__ in name] or specs, key))
        for name, errors in members.items()
        if any(rest or not _expected_kind(detail) for rest, detail in errors)
    ]
    if fitting:
        return min(fitting, key=len)
    errors = [detail for group in members.values() for _, detail in group]
    wanted = " or ".join(dict.fromkeys(_expected_kind(detail) for detail in errors))
    found = [m[2] for detail in errors if (m := _REFERENCE.search(detail["msg"]))]
    return [Problem(key, f"Give {wanted}; {found[0] if found else f'this is {given!r:.40}'}.")]


def _expected_kind(detail: Any) -> str:
    """What was expected, if the input is of another kind altogether."""
    shape, _, how = detail["type"].partition("_")
    if detail["type"] == "literal_error":
        return detail["ctx"]["expected"]
    if match := _REFERENCE.search(detail["msg"]):
        return f'a reference ("@NAME") of type {match[1]}'
    return _SHAPES.get(shape, "") if how in ("type", "parsing") else ""


def _problem(detail: Any, key: Key) -> Problem:
    return Problem(_extend_key(key, detail.get("ctx", {}).get("error")), _message(detail))


def _message(detail: Any) -> str:
    kind, given = detail["type"], detail["input"]
    if kind == "value_error":
        return str(detail["ctx"]["error"])
    if kind == "literal_error" and isinstance(given, str):
        choices = re.findall("'(.*?)'", detail["ctx"]["expected"])
        if choices:
            return f"{given!r:.40} is not a choice. {did_you_mean(given, choices)}"
    if wanted := _expected_kind(detail):
        return f"Give {wanted}, not {given!r:.40}."
    if detail["msg"].startswith("Input should"):
        return f"It must{detail['msg'].removeprefix('Input should')}, not {given!r:.40}."
    return f"{detail['msg'].replace(' after validation', '')}."


def _specs_in(annotation: Any) -> list[Any]:
    if annotation is System:
        return [SystemTable]
    if inner := get_args(annotation):
        return [spec for argument in inner for spec in _specs_in(argument)]
    return (
        [annotation] if isinstance(annotation, type) and issubclass(annotation, BaseModel) else []
    )

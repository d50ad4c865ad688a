"""The reference and the JSON Schema, both generated from the specs."""

import inspect
import json
from collections.abc import Iterator
from functools import cache
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from tubeway import registry
from tubeway.engine.requirements import Bound
from tubeway.engine.scenario import ScenarioKeys
from tubeway.engine.specs import declared_metrics, value_type
from tubeway.engine.stage import Stage
from tubeway.engine.sweep_values import Range
from tubeway.errors import InputError
from tubeway.space.spec import Spec
from tubeway.space.units import Quantity

KINDS: list[registry.Kind] = ["model", "force", "stage", "integrator", "format"]
_LIMITS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_SHARED = {"system", "model"}


class _Lenient(GenerateJsonSchema):
    """A plugin's field that has no schema takes anything, and defaults read as they are typed."""

    ignored_warning_kinds = {"skipped-choice", "non-serializable-default"}

    def encode_default(self, dft: Any) -> Any:
        if isinstance(dft, Quantity):  # as a scenario writes it
            return str(dft) if dft.dimensional else dft.value
        if isinstance(dft, list | tuple):
            return [self.encode_default(item) for item in dft]
        return super().encode_default(dft)

    def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> dict[str, Any]:
        return {}


def installed(kind: registry.Kind) -> dict[str, Any]:
    """The classes of one kind that load, by name."""
    found = {}
    for name in registry.entries(kind):
        try:
            found[name] = registry.load(kind, name)
        except InputError as error:
            registry.log.warning("%s", error)
    return found


def headline(cls: type) -> str:
    """The first paragraph of a class's docstring."""
    return " ".join(inspect.cleandoc(cls.__doc__ or "").split("\n\n")[0].split())


def schema() -> dict[str, Any]:
    """The JSON Schema of a scenario, with every installed model, force and stage."""
    plugins = {kind: installed(kind) for kind in KINDS[:3]}
    classes = [
        ScenarioKeys,
        Bound,
        Range,
        *(c for found in plugins.values() for c in found.values()),
    ]
    pairs: Any = [(cls, "validation") for cls in classes]
    references, whole = models_json_schema(pairs, schema_generator=_Lenient)
    definitions = whole["$defs"]

    def named(cls: type) -> str:
        return references[cls, "validation"]["$ref"].rpartition("/")[2]

    def one_of(kind: registry.Kind) -> dict[str, Any]:
        cases = []
        for name, cls in plugins[kind].items():
            definitions[named(cls)]["properties"]["use"] = {"type": "string"}
            required = definitions[named(cls)].get("required", [])  # the scenario may give `system`
            definitions[named(cls)]["required"] = [key for key in required if key != "system"]
            chosen = {"properties": {"use": {"const": name}}, "required": ["use"]}
            cases.append({"if": chosen, "then": references[cls, "validation"]})
        use = {"enum": list(plugins[kind])}
        return {"type": "object", "required": ["use"], "properties": {"use": use}, "allOf": cases}

    definitions["AnyModel"], inline = one_of("model"), {"$ref": "#/$defs/AnyModel"}
    definitions["Model"] = {"anyOf": [{"type": "string", "pattern": "^@"}, inline]}
    definitions["AnyForce"] = one_of("force")
    for table in definitions.values():
        for key in table.get("properties", {}).values():
            if key.get("items", {}).get("format") == "force":
                key["items"] = {"$ref": "#/$defs/AnyForce"}
    top = definitions.pop(named(ScenarioKeys))
    parts = {
        "models": inline,
        "stages": one_of("stage"),
        "require": references[Bound, "validation"],
        "sweep": {"anyOf": [{"type": "array"}, references[Range, "validation"]]},
    }
    for key, part in parts.items():
        top["properties"][key]["additionalProperties"] = part
    top["properties"]["$schema"] = {"type": "string"}
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "tubeway scenario"}
    return head | top | head | {"$defs": definitions}


def page(kind: registry.Kind, name: str) -> str:
    """One plugin's reference in Markdown, with the tables that its keys take."""
    cls = registry.load(kind, name)
    inner = [_inner_table(key, table) for key, table in _inner_tables([cls]).items()]
    return "\n\n".join([*_section(kind, name, cls), *inner]) + "\n"


def reference() -> str:
    """The reference of everything installed, in Markdown."""
    plugins = {kind: installed(kind) for kind in KINDS}
    parts = [
        "# Reference",
        "Generated from the specs by `make docs`. `tubeway plugins NAME` prints one entry. "
        "Every stage also takes `system` and `model`, and every model takes `system`.",
        *(
            f"{kind.capitalize()}s: " + ", ".join(f"[{name}](#{name})" for name in plugins[kind])
            for kind in KINDS
        ),
        "## Scenario",
        _keys(_schema(ScenarioKeys), set()),
    ]
    for kind in KINDS:
        parts.append(f"## {kind.capitalize()}s")
        for name, cls in plugins[kind].items():
            parts += _section(kind, name, cls)
    tables = _inner_tables([cls for found in plugins.values() for cls in found.values()])
    tables |= {cls.__name__: _schema(cls) for cls in (Bound, Range)}
    parts += ["## Tables", *(_inner_table(name, tables[name]) for name in sorted(tables))]
    return "\n\n".join(parts) + "\n"


@cache
def _schema(cls: Any) -> dict[str, Any]:
    return cls.model_json_schema(schema_generator=_Lenient) if issubclass(cls, Spec) else {}


def _section(kind: str, name: str, cls: Any) -> Iterator[str]:
    yield f"### {name}"
    yield inspect.cleandoc(cls.__doc__ or f"A {kind}.")
    if keys := _keys(_schema(cls), _SHARED):
        yield keys
    if extensions := getattr(cls, "extensions", None):
        yield f"Extensions: {', '.join(f'`{ending}`' for ending in extensions)}."
    if issubclass(cls, Stage):
        if value := value_type(cls):
            yield f"Its value is of type {value.__name__}."
        for title, meanings in [("Metric", declared_metrics(cls)), ("Table", cls.tables)]:
            if meanings:
                yield _table([title, "Meaning"], [[f"`{k}`", text] for k, text in meanings.items()])


def _inner_tables(classes: list[Any]) -> dict[str, Any]:
    found = {name: part for cls in classes for name, part in _schema(cls).get("$defs", {}).items()}
    return {name: part for name, part in found.items() if name != "Model" and "properties" in part}


def _inner_table(name: str, table: dict[str, Any]) -> str:
    return f"### {name}\n\n{table.get('description', '')}\n\n{_keys(table, set())}"


def _keys(table: dict[str, Any], hidden: set[str]) -> str:
    rows = []
    for key, part in table.get("properties", {}).items():
        default = part.get("default")
        shown = "" if default in (None, "", {}, []) else f"`{json.dumps(default)}`"
        shown = "required" if key in table.get("required", ()) else shown
        if key not in hidden:
            rows.append([f"`{key}`", _type(part), shown, part.get("description", "")])
    return _table(["Key", "Type", "Default", "Meaning"], rows) if rows else ""


def _type(part: dict[str, Any]) -> str:
    if "$ref" in part:
        name = part["$ref"].rpartition("/")[2]
        return "@Model" if name == "Model" else name
    if members := part.get("anyOf") or part.get("oneOf"):
        words = dict.fromkeys(_type(inner) for inner in members if inner.get("type") != "null")
        return "system" if "system" in words else " or ".join(words)
    if "enum" in part or "const" in part:
        return ", ".join(f"`{choice}`" for choice in part.get("enum") or [part["const"]])
    if "format" in part:
        return ("@" if part.get("pattern") == "^@" else "") + part["format"]
    if "prefixItems" in part:
        return f"[{', '.join(map(_type, part['prefixItems']))}]"
    if part.get("type") == "array":
        return f"list of {_type(part.get('items', {}))}"
    limits = [f"{sign} {part[key]:.10g}" for key, sign in _LIMITS.items() if key in part]
    word = str(part.get("type", "any")).replace("object", "table")
    return f"{word} {', '.join(limits)}".strip()


def _table(header: list[str], rows: list[list[str]]) -> str:
    cells = [[" ".join(cell.split()).replace("|", "\\|") for cell in row] for row in rows]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *cells])

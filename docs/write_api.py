"""Prints `api.md` from the docstrings of the public names: `python docs/write_api.py`."""

import ast
import inspect
import textwrap
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import tubeway

HEAD = """# The Python API

Every public name, all of which are in `tubeway` itself. `make docs` writes this page from the
docstrings. The [tutorial](tutorial.md) and [writing a plugin](plugins.md) show them in use.

Times, lengths and states are in a model's own units unless a name ends in a unit. A state is
x, y, z, vx, vy, vz along the last axis of an array."""

SECTIONS = {
    "Running and stages": "engine hookspecs store",
    "Errors": "errors",
    "Keys and quantities": "space.spec space.units space.epochs",
    "Systems, models and frames": "space.bodies space.systems space.model space.frames",
    "Values and files": "space",
    "Shadows and intervals": "space.shadows space.intervals",
    "Propagation": "numerics space.functions",
    "The corrector": "numerics.shooting",
    "The design layer": "design",
    "Figures": "report",
    "Testing": "testing",
}
"""The modules whose names each section lists. The longest match counts."""

HANDED_OUT = {
    "Arcs",
    "Burn",
    "Context",
    "Design",
    "Eclipse",
    "SearchResult",
    "Flight",
    "Hits",
    "Run",
    "Solution",
}
"""The classes that only tubeway makes, whose constructors are not public."""


class Name(NamedTuple):
    """A public name, the object if it is more than an attribute, and its docstring."""

    path: str
    thing: Any
    doc: str
    module: str


def names() -> Iterator[Name]:
    """Every public name, each followed by its members."""
    for line in ast.parse(Path(tubeway.__file__).with_suffix(".pyi").read_text("utf-8")).body:
        key, module = line.names[0].name, line.module or line.names[0].name
        thing = getattr(tubeway, key)
        if inspect.ismodule(thing):
            yield Name(key, thing, thing.__doc__, module)
            for inner in thing.__all__:
                member = getattr(thing, inner)
                yield Name(f"{key}.{inner}", member, inspect.getdoc(member) or "", module)
        elif getattr(thing, "__name__", None) == key and callable(thing):
            yield Name(key, thing, _definition(thing), module)
            if inspect.isclass(thing):
                yield from (Name(f"{key}.{k}", *part, module) for k, part in members(thing).items())
        else:
            source = ast.parse(inspect.getsource(import_module(f"tubeway.{module}")))
            yield Name(key, None, dict(_assigned(source.body))[key], module)


def public_bases(cls: type) -> list[type]:
    """The classes that it derives from and that a user can name."""
    exported = [getattr(tubeway, key) for key in tubeway.__all__]
    return [b for b in cls.__mro__[1:] if b in exported or b in (ValueError, RuntimeError)]


def members(cls: type) -> dict[str, tuple[Any, str]]:
    """The methods and attributes that a class adds to its public bases, with their docstrings."""
    inherited = {key for base in public_bases(cls) for key in members(base)}
    found: dict[str, tuple[Any, str]] = {}
    for owner in (c for c in reversed(cls.__mro__) if c.__module__.startswith("tubeway.")):
        body = _source(owner).body
        attributes = list(_assigned(body))
        for function in (line for line in body if isinstance(line, ast.FunctionDef)):
            member = vars(owner)[function.name]
            found[function.name] = getattr(member, "__func__", member), ast.get_docstring(function)
            if function.name in ("__init__", "__post_init__"):
                attributes += _assigned(function.body, on_self=True)
        for key, doc in attributes:
            found[key] = None, doc or found.get(key, (None, ""))[1]
    own = [key for key in found if not key.startswith(("_", "model_config"))]
    own.sort(key=lambda key: found[key][0] is not None)  # attributes first
    return {key: found[key] for key in own if key not in inherited}


def _source(thing: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def _definition(thing: Any) -> str:
    """The docstring as written, and not one that is inherited or that `dataclass` made up."""
    return ast.get_docstring(_source(thing)) or ""


def _assigned(body: list[ast.stmt], on_self: bool = False) -> Iterator[tuple[str, str]]:
    """The names that some statements assign, each with the string that follows it."""
    for line, after in zip(body, [*body[1:], None], strict=True):
        said = isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant)
        doc = inspect.cleandoc(after.value.value) if said else ""
        targets = [line.target] if isinstance(line, ast.AnnAssign) else getattr(line, "targets", [])
        for part in (part for target in targets for part in getattr(target, "elts", [target])):
            if on_self and ast.unparse(getattr(part, "value", part)) == "self":
                yield part.attr, doc
            elif not on_self and isinstance(part, ast.Name):
                yield part.id, doc


def parameters(thing: Any) -> list[inspect.Parameter] | None:
    """The public arguments of a function or a constructor. A spec has its keys instead."""
    if inspect.isclass(thing):
        unmade = issubclass(thing, tubeway.Spec) or thing.__name__ in HANDED_OUT
        if unmade or not inspect.isfunction(thing.__init__):
            return None
    elif not inspect.isfunction(thing):
        return None
    given = inspect.signature(thing).parameters.values()
    return [p for p in given if p.name not in ("self", "cls") and not p.name.startswith("_")]


def _call(name: Name) -> str:
    key = name.path.rpartition(".")[2]
    if (given := parameters(name.thing)) is None:
        return key
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in given])
    return key + str(bare).replace("<factory>", "...")


def _section(module: str) -> str:
    starts = {start: title for title, listed in SECTIONS.items() for start in listed.split()}
    return starts[max((start for start in starts if module.startswith(start)), key=len)]


def page() -> str:
    """The whole page."""
    parts = {title: f"\n\n## {title}" for title in SECTIONS}
    for name in names():
        title, doc = _section(name.module), name.doc or ""
        if "." in name.path:
            if not parts[title].endswith("|"):
                parts[title] += "\n\n| Member | Meaning |\n|---|---|"
            words = " ".join(doc.split()).replace("|", "\\|")
            parts[title] += f"\n| `{_call(name)}` | {words} |"
        else:
            bases = public_bases(name.thing)[:1] if inspect.isclass(name.thing) else []
            lines = [f"### {name.path}", parameters(name.thing) and f"`{_call(name)}`", doc.strip()]
            lines += [f"It derives from `{base.__name__}`." for base in bases]
            parts[title] += "".join(f"\n\n{line}" for line in lines if line)
    return HEAD + "".join(parts.values()) + "\n"


if __name__ == "__main__":
    print(page(), end="")

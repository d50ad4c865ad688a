"""What has been released stays: the public API, the scenario keys, the metrics and the flags.

`contract.txt` lists them, one to a line. A line is never removed or changed. After adding to the
product, append the new lines with `python tests/test_contract.py`.

The columns of tables are known only once they are made, so `columns.txt` lists those of the shipped
scenarios, and `test_scenarios.py` compares them. Its option `--pin` appends the new ones.
"""

import inspect
import re
import runpy
import typing
from pathlib import Path

import tubeway
from tubeway import registry
from tubeway.cli import program

ROOT = Path(__file__).parents[1]
PINNED = ROOT / "tests" / "contract.txt"
API = runpy.run_path(str(ROOT / "docs" / "write_api.py"))


def api():
    for name in API["names"]():
        yield f"api {name.path}"
        if inspect.isclass(name.thing):
            yield from (f"api {name.path} is {b.__name__}" for b in API["public_bases"](name.thing))
        for place, parameter in enumerate(API["parameters"](name.thing) or ()):
            position = "" if parameter.kind >= parameter.KEYWORD_ONLY else f" at {place}"
            yield f"api {name.path}({parameter.name}){position}"


def keys(name, annotation):
    """A spec's keys and choices, down through the tables inside it."""
    if typing.get_origin(annotation) is typing.Literal:
        yield from (f"{name} = {choice}" for choice in typing.get_args(annotation))
    elif inspect.isclass(annotation) and issubclass(annotation, tubeway.Spec):
        if annotation not in (tubeway.Model, tubeway.Terminus) or name == "table terminus":
            for key, field in annotation.model_fields.items():
                yield f"{name}.{key}"
                yield from keys(f"{name}.{key}", field.annotation)
    else:
        for inner in typing.get_args(annotation):
            yield from keys(name, inner)


def offered():
    yield from api()
    yield from keys("table terminus", tubeway.Terminus)
    for kind in ("model", "stage", "integrator", "format", "force"):
        for name, claims in registry.entries(kind).items():
            if claims[0].plugin == "tubeway":
                plugin = registry.load(kind, name)
                yield f"{kind} {name}"
                yield from keys(f"{kind} {name}", plugin)
                if kind == "stage":
                    yield from (f"metric {name}.{metric}" for metric in plugin.metrics or ())
                    yield from (f"table {name}.{table}" for table in plugin.tables)
    for value in (tubeway.Orbit, tubeway.Trajectory, tubeway.Tube, tubeway.Table):
        yield from (f"metric {value.__name__}.{metric}" for metric in value.metrics)
    for name, command in program.commands.items():
        yield f"command {name}"
        yield from (f"command {name} {flag}" for option in command.params for flag in option.opts)


def pinned():
    return set(PINNED.read_text("utf-8").splitlines())


def test_nothing_released_is_gone():
    assert sorted(pinned() - set(offered())) == []


def test_nothing_is_public_by_accident():
    assert sorted(set(offered()) - pinned()) == []


def test_every_shipped_scenario_has_its_columns_pinned():
    listed = {line.split()[0] for line in (ROOT / "tests" / "columns.txt").open(encoding="utf-8")}
    assert sorted({path.stem for path in ROOT.glob("scenarios/*.toml")} - listed) == []


def annotations(name):
    """The types of what a public name takes, returns or holds."""
    owner, _, key = name.path.rpartition(".")
    thing = getattr(name.thing, "fget", getattr(name.thing, "func", name.thing))
    if inspect.isfunction(thing):
        return [hint for k, hint in inspect.get_annotations(thing).items() if k != "self"]
    classes = getattr(getattr(tubeway, owner), "__mro__", ()) if owner else ()
    return [inspect.get_annotations(cls).get(key) for cls in classes]


def test_whatever_a_public_name_takes_or_gives_is_public_too():
    """Or else its members would be in use, but not pinned."""
    ours = re.compile(r"(?m)^class (\w+)\b(?!\(Protocol\))")  # public classes fulfil those
    sources = (path.read_text("utf-8") for path in Path(tubeway.__file__).parent.rglob("*.py"))
    private = {name for source in sources for name in ours.findall(source)} - set(tubeway.__all__)
    leaks = {
        name.path: private.intersection(re.findall(r"\w+", str(annotations(name))))
        for name in API["names"]()
    }
    assert {path: types for path, types in leaks.items() if types} == {}


def test_every_public_name_has_a_docstring():
    assert [name.path for name in API["names"]() if not name.doc] == []


def test_the_page_of_the_api_is_up_to_date():
    assert (ROOT / "docs" / "api.md").read_text("utf-8") == API["page"](), "Run `make docs`."


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted(pinned() | set(offered()))), "utf-8")

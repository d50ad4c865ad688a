"""A scenario as text and as nested tables: finding it, reading it, and overriding its keys."""

import json
import logging
import os
import re
import tomllib
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from datetime import date, time
from pathlib import Path
from typing import Any

from tubeway.errors import InputError, did_you_mean
from tubeway.space.outputs import note_input
from tubeway.space.text import read_text

log = logging.getLogger("tubeway")
MAX_MB = 2
MAX_NESTING = 20
_TYPOGRAPHY = str.maketrans("\u00a0\u202f\u2009\u3000“”„‘’\u2212", '    """\'\'-')
_DOTTED_KEY_TABLES = {
    "require": {"min", "max", "value", "within"},
    "sweep": {"first", "last", "count"},
}
_KEY_PART = re.compile(r'"([^"]*)"|\[(\d+)\]|([^.\[\]"]+)')


@dataclass(frozen=True)
class Document:
    """A scenario's tables, with where they came from and the overrides that they have had."""

    tables: dict[str, Any]
    source: str
    text: str
    folder: Path
    overrides: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name, ends in _DOTTED_KEY_TABLES.items():
            if isinstance(self.tables.get(name), dict):
                self.tables[name] = _flatten_dotted_keys(self.tables[name], ends)

    @staticmethod
    def read(scenario: str | os.PathLike[str] | Mapping[str, Any]) -> "Document":
        """From a file, the name of a shipped scenario, or the tables themselves."""
        if isinstance(scenario, Mapping):
            tables = _normalize(dict(scenario))
            return Document(tables, "scenario", json.dumps(tables, default=str), Path.cwd())
        path = _find(os.fspath(scenario))
        text = read_text(path, MAX_MB)
        note_input(path)
        if _is_code_page(path.read_bytes()):
            log.warning(
                "%s is not UTF-8, and was read as Windows-1252. If it is not, save it as UTF-8.",
                scenario,
            )
        try:
            return Document(_parse(text, path.suffix), str(scenario), text, path.resolve().parent)
        except InputError as error:
            raise InputError(f"{scenario}: {error}") from None

    def overridden(self, changes: Mapping[str, Any]) -> "Document":
        """A copy with some dotted keys set, or removed where the value is None."""
        tables = deepcopy(self.tables)
        for key, value in changes.items():
            try:
                _assign(tables, key, _normalize(value))
            except InputError as error:
                raise InputError(f"Cannot set {key}: {error}") from None
        notes = [f"{key}={json.dumps(value, default=str)}" for key, value in changes.items()]
        return Document(tables, self.source, self.text, self.folder, (*self.overrides, *notes))


def shipped() -> dict[str, Path]:
    """The scenarios that come with tubeway: inside the package, or at the top of its checkout."""
    package = Path(__file__).parents[1]
    folders = [package / "scenarios", package.parents[1] / "scenarios"]
    files = next(filter(None, (sorted(folder.glob("*.toml")) for folder in folders)), [])
    return {path.stem: path for path in files}


def _find(name: str) -> Path:
    known = shipped()
    try:
        for path in (Path(name), Path(f"{name}.toml")):
            if path.is_file():
                return path
    except OSError as error:
        raise InputError(f"'{name:.80}' cannot be read: {error.strerror}.") from None
    if name.lower() in known:
        return known[name.lower()]
    nearby = [path.name for path in Path().glob("*.toml")]
    hint = did_you_mean(name, [*known, *nearby])
    raise InputError(f"There is no file or shipped scenario '{name}'. {hint}")


def _is_code_page(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return b"\0" not in data  # else it is UTF-16 or UTF-32
    return False


def _parse(text: str, suffix: str) -> dict[str, Any]:
    text = re.sub(r"(?s)\A(\s*)```\w*(\n.*\n)```\s*\Z", r"\1\2", text)  # copied from Markdown
    try:
        if suffix.lower() == ".json" or text.lstrip().startswith("{"):
            tables = json.loads(text, object_pairs_hook=_reject_duplicates)
        else:
            tables = _parse_toml(text)
    except json.JSONDecodeError as error:
        hint = "JSON has no comments, and no comma after a last item."
        raise InputError(f"This is not valid JSON: {error}. {hint}") from None
    except RecursionError:
        raise InputError(f"Tables and lists nest deeper than {MAX_NESTING} levels.") from None
    except ValueError as error:
        raise InputError(str(error)) from None
    if not isinstance(tables, dict):
        raise InputError('A scenario is a table, such as {"stages": {...}}.')
    return _normalize(tables)


def _parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML. If that fails, try again with a word processor's quotes and spaces replaced."""
    if re.search(r"(?m)^[ \t\[]*(?:[\w-]+\.){100}", text):  # tomllib is slow on these
        raise RecursionError
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        pass
    try:
        return tomllib.loads(text.translate(_TYPOGRAPHY))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hint = ""
        if re.search(r"=\s*[-+]?\d+,\d", line):
            hint = " A comma in a number is ambiguous. Write it in one piece, with a point."
        elif "\\" in line:
            hint = " Write a path with forward slashes."
        elif re.search(r"=\s*(?:[-+\d.]+\s*[^\W\d_]|[^\W\d_]|@)", line):
            hint = ' Names and numbers with units go in quotes: az = "120000 km".'
        shown = f" The line is: {line:.120}" if line else ""
        raise InputError(f"This is not valid TOML: {error}.{hint}{shown}") from None


def _reject_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"The key '{key}' is given twice. Keep one.")
        table[key] = value
    return table


def _normalize(part: Any, depth: int = 0) -> Any:
    """Check the depth of nesting, and turn TOML's bare dates into the strings of JSON."""
    if depth > MAX_NESTING:
        raise InputError(f"Tables and lists nest deeper than {MAX_NESTING} levels.")
    if isinstance(part, dict):
        return {key: _normalize(inner, depth + 1) for key, inner in part.items()}
    if isinstance(part, list | tuple):
        return [_normalize(inner, depth + 1) for inner in part]
    return part.isoformat() if isinstance(part, date | time) else part


def parse_setting(setting: str) -> tuple[str, Any]:
    """`KEY=VALUE` from the command line. The value is TOML or else a string, and None if empty."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not (key and equals):
        raise InputError(
            f"--set takes KEY=VALUE, such as stages.orbit.az=\"1 km\", not '{setting}'."
        )
    try:
        return key, tomllib.loads(f"value = {text}")["value"] if text else None
    except (ValueError, RecursionError):
        return key, text


def split_key(key: str) -> list[str]:
    """The parts of `stages.tour.stops[1].body`."""
    return [quoted or index or bare.strip() for quoted, index, bare in _KEY_PART.findall(key)]


def _flatten_dotted_keys(
    table: Mapping[str, Any], ends: set[str], prefix: str = ""
) -> dict[str, Any]:
    """Rejoin dotted keys that were left unquoted, which TOML parses as nested tables.

    An inner table is a value if it has one of the keys `ends`, or holds no table or list.
    """
    flat: dict[str, Any] = {}
    for key, part in table.items():
        deeper = isinstance(part, dict) and not ends & part.keys()
        if deeper and any(isinstance(inner, dict | list) for inner in part.values()):
            flat |= _flatten_dotted_keys(part, ends, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = part
    return flat


def _assign(tables: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key in nested tables, or remove it if `value` is None."""
    path = split_key(key)
    if not 0 < len(path) <= MAX_NESTING:
        raise InputError("Give a dotted key, such as stages.orbit.az.")
    if path[0] in _DOTTED_KEY_TABLES and len(path) > 2 and "." not in path[1]:
        cut = len(path) - (path[-1] in _DOTTED_KEY_TABLES[path[0]])
        path = [path[0], ".".join(path[1:cut]), *path[cut:]]
    if path[0] in ("stages", "models") and path[2:] not in ([], ["use"]):
        known = tables.get(path[0], {})
        if isinstance(known, dict) and path[1] not in known:
            raise InputError(f"There is no [{path[0]}.{path[1]}]. {did_you_mean(path[1], known)}")
    if isinstance(sweep := tables.get("sweep"), dict):  # a key that is set is no longer swept
        for swept in [other for other in sweep if split_key(other) == path]:
            del sweep[swept]

    here: Any = tables
    for depth, part in enumerate(path):
        slot: Any = part
        if isinstance(here, list):
            if not (part.isdecimal() and int(part) < len(here)):
                raise InputError(f"'{part}' is not a place in a list of {len(here)}. Count from 0.")
            slot = int(part)
        elif not isinstance(here, dict):
            raise InputError(f"{'.'.join(path[:depth])} is not a table. Set it as a whole.")
        elif part not in here:
            if value is None:
                raise InputError(f"There is no '{part}' to remove. {did_you_mean(part, here)}")
            here[part] = {}
        if depth < len(path) - 1:
            if part == "system" and isinstance(here[slot], str):
                here[slot] = {"name": here[slot]}
            here = here[slot]
        elif value is None:
            del here[slot]
        else:
            here[slot] = value

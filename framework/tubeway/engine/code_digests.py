"""Digests of the code behind a result, so that none is reused once its code has been edited."""

import ast
import hashlib
import sys
import sysconfig
import uuid
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path

BUILT_IN = frozenset({"tubeway", "tubeway_plugins"})
CODE_SUFFIXES = (".py", ".so", ".pyd")
_LIBRARY_FOLDERS = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
_first_seen: dict[tuple[Path, ...], str] = {}


def clear_cache() -> None:
    """Forget the cached digests, so that the files are read again. Each run starts with this."""
    for cached in (_digest, _plugin_packages, _with_local_imports):
        cached.cache_clear()


def digests(classes: Iterable[type], reads_files: bool) -> dict[str, str]:
    """The digest of each package whose code a stage may run, given the classes of its parts.

    A stage with an outside part may call any plugin, and one that reads a file any format. Others
    run only built-in code, so they are still reused while an outside plugin is being written.
    """
    packages = {base.__module__.partition(".")[0] for cls in classes for base in cls.__mro__}
    packages -= {*BUILT_IN, "pydantic", *sys.stdlib_module_names}
    if packages or reads_files:
        packages = _with_local_imports(frozenset(packages | _plugin_packages()))
    return {package: _digest(package) for package in packages | BUILT_IN}


@cache
def _plugin_packages() -> set[str]:
    return {point.module.partition(".")[0] for point in entry_points(group="tubeway")} - BUILT_IN


@cache
def _with_local_imports(packages: frozenset[str]) -> set[str]:
    """Some packages, and all that they import in turn, except installed libraries."""
    found, waiting = set(packages), list(packages)
    while waiting:
        for name in {name for file in _files(waiting.pop()) for name in _imports(file)}:
            paths = [] if name in found | BUILT_IN else _package_paths(name)
            if paths and not any(map(paths[0].is_relative_to, _LIBRARY_FOLDERS)):
                found.add(name)
                waiting.append(name)
    return found


def _imports(file: Path) -> Iterator[str]:
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(file.read_bytes())) if file.suffix == ".py" else ():
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]


def _package_paths(package: str) -> list[Path]:
    """A package's folders, or a lone module's file. Nothing is imported to find them."""
    if module := sys.modules.get(package):
        folders, file = vars(module).get("__path__"), vars(module).get("__file__")
    elif spec := find_spec(package):
        folders, file = spec.submodule_search_locations, spec.origin
    else:
        return []
    return [path for path in map(Path, folders or [file or "built-in"]) if path.exists()]


def _files(package: str) -> list[Path]:
    inside = (
        sorted(path.rglob("*")) if path.is_dir() else [path] for path in _package_paths(package)
    )
    return [
        file
        for files in inside
        for file in files
        if file.suffix in CODE_SUFFIXES and file.is_file()
    ]


@cache
def _digest(package: str) -> str:
    """The SHA-256 of a package's code, or a random value if its files may not be what runs.

    That is so for a class defined in a notebook, and for a file that has changed since this process
    first read it, which may or may not have been imported again. A random value prevents reuse.
    """
    files, digest = tuple(_files(package)), hashlib.sha256()
    for file in files:
        digest.update(file.name.encode() + b"\0" + file.read_bytes())
    unchanged = (
        _first_seen.setdefault(tuple(_package_paths(package)), digest.hexdigest())
        == digest.hexdigest()
    )
    return (
        digest.hexdigest() if unchanged and (files or package != "__main__") else uuid.uuid4().hex
    )

"""Safe output: an atomic write that refuses to replace a store, scenario, kernel or input."""

import errno
import json
import os
import re
import shutil
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from tubeway.errors import InputError
from tubeway.space.text import decode, file_sha256

HEAD_BYTES = 2_000_000  # the largest scenario
_TOML_STAGES = re.compile(r"""(?m)^\s*(\[\s*["']?stages\b|["']?stages["']?\s*[.=])""")
_TEXT_KERNEL = re.compile(r"(?m)\AKPL/|^\s*\\begindata\s*$")
_OUR_EXPORT = re.compile(
    rb"(?is)\ADAF/SPK.{9}tubeway\b|\A.{0,300}(ORIGINATOR *=|# WrittenBy) *tubeway\b"
)

_read: set[Path] = set()
_written: dict[Path, tuple[int, int]] = {}


def note_input(path: Path) -> None:
    """Keep this process from replacing a file that it has read, unless it wrote that file too."""
    _read.add(path.resolve())


def check_output(path: Path, inputs: Mapping[str, str] | None = None) -> None:
    """Refuse to replace a store, a scenario, a kernel or an input, by whatever path or link.

    `inputs` is the provenance of the run that is being written out.
    """
    with _as_input_error(path):
        if not path.is_file():
            return
        if what := _protected_kind(path) or _input_kind(path, inputs or {}):
            raise refusal(path, what)


def refusal(path: Path, what: str) -> InputError:
    """The error for an output that would replace `what`."""
    return InputError(f"'{path}' is {what}, and is left as it was. Write to another file.")


def is_among(path: Path, inputs: Mapping[str, str]) -> bool:
    """Whether a file is in a run's provenance, which has paths or else names, with digests."""
    if any(_same(path, Path(name)) for name in inputs if Path(name).is_absolute()):
        return True
    digests = {digest for name, digest in inputs.items() if not Path(name).is_absolute()}
    return bool(digests) and path.is_file() and file_sha256(path) in digests


def is_our_export(path: Path) -> bool:
    """Whether a file says that tubeway wrote it, as an SPK, an OEM and STK's file do."""
    with path.open("rb") as file:
        return bool(_OUR_EXPORT.match(file.read(1024)))


@contextmanager
def replacing(path: Path, inputs: Mapping[str, str] | None = None) -> Iterator[Path]:
    """A scratch file of the same name, which takes the place of `path` once it is whole.

    Any other file that is written beside it comes along. A device or a pipe is written directly.
    """
    check_output(path, inputs)
    with _as_input_error(path):
        if path.is_dir():
            raise IsADirectoryError(errno.EISDIR, "Is a directory")
        if path.exists() and not path.is_file():
            yield path
            return
        if path.exists() and not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, "Permission denied")
        with TemporaryDirectory(prefix=".tubeway-", dir=path.resolve().parent) as folder:
            try:
                yield Path(folder, path.name)
            except InputError as error:
                words = str(error).replace(str(Path(folder, path.name)), str(path))
                raise InputError(words, error.key) from error
            moves = {new: path.with_name(new.name) for new in Path(folder).iterdir()}
            for place in set(moves.values()) - {path}:
                check_output(place, inputs)
            for new, place in moves.items():
                _move_into_place(new, place.resolve())


def _move_into_place(new: Path, place: Path) -> None:
    if place.is_file():
        shutil.copymode(place, new)
    new.replace(place)
    _written[place] = _stamp(place)


@contextmanager
def _as_input_error(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"'{path}' cannot be written: {error.strerror or error}.") from None


def _input_kind(path: Path, inputs: Mapping[str, str]) -> str | None:
    if is_among(path, inputs):
        return "an input of this run"
    ours = _written.get(path.resolve()) == _stamp(path)
    return "an input" if not ours and any(_same(path, read) for read in tuple(_read)) else None


def _protected_kind(path: Path) -> str | None:
    """What a file is, if its content shows that it is no output."""
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    if head.startswith(b"SQLite format 3\0"):
        return "a store" if _is_store(path) else None
    if head.startswith((b"DAF/", b"DAS/", b"NAIF/DAF")):
        return None if is_our_export(path) else "a SPICE kernel"
    if (text := decode(head).lstrip()).startswith("<!DOCTYPE html>"):  # a report quotes a scenario
        return None
    if _TEXT_KERNEL.search(text):
        return "a SPICE kernel"
    return "a scenario" if _is_scenario(text) else None


def _is_store(path: Path) -> bool:
    """A database that cannot be asked may be one too."""
    query = "SELECT 1 FROM sqlite_master WHERE name = 'alembic_version'"
    address = f"{path.resolve().as_uri()}?mode=ro"
    with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as database:
        return bool(database.execute(query).fetchone())
    return True


def _is_scenario(text: str) -> bool:
    if not text.startswith("{"):
        return bool(_TOML_STAGES.search(text))
    try:
        keys = json.loads(text).keys()
    except (ValueError, RecursionError):  # one with a fault is still somebody's work
        keys = re.findall(r'"(stages|status)"\s*:', text)
    return "stages" in keys and "status" not in keys  # the summary of a run has both


def _same(one: Path, other: Path) -> bool:
    with suppress(OSError):
        return one.samefile(other)
    return False


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns

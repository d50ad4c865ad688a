"""A user's files: where they are, relative to the scenario."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path, PureWindowsPath
from typing import Annotated

from pydantic import AfterValidator

from tubeway.errors import InputError
from tubeway.space.outputs import note_input

_folder: ContextVar[Path] = ContextVar("folder", default=Path())


@contextmanager
def relative_to(folder: Path) -> Iterator[None]:
    """Have every `FilePath` that is validated meanwhile start from `folder`."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def _locate(given: Path) -> Path:
    try:
        for spelling in (given, Path(PureWindowsPath(given).as_posix())):
            if (path := (_folder.get() / spelling.expanduser()).resolve()).is_file():
                note_input(path)
                return path
    except (OSError, RuntimeError, ValueError):
        pass
    raise InputError(
        f"There is no file '{given}'. A relative path starts from {_folder.get().resolve()}."
    )


FilePath = Annotated[Path, AfterValidator(_locate)]
"""A file that exists, named relative to the scenario. A stage is not reused once it has changed."""

"""A file format, and the choice of one for a file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

from tubeway import registry
from tubeway.errors import InputError, did_you_mean
from tubeway.space.outputs import note_input, replacing
from tubeway.space.spec import Spec, plain
from tubeway.space.text import decode, read_bytes, read_text
from tubeway.space.values import Value

HEAD_BYTES = 16384


class Format(Spec):
    """Reads or writes one kind of file. Its fields are its options.

    A subclass gives `extensions` and `write`, or `sniff` and `read`, or all four. One that
    converts states declares the fields `frame` and `center`; for any other, those are refused.
    """

    extensions: ClassVar[tuple[str, ...]] = ()
    """The endings of file names that choose this format, such as `".csv"`."""

    @classmethod
    def sniff(cls, head: str) -> bool:
        """Whether a file that begins with this text is of this format."""
        return False

    def read(self, path: Path) -> Value:
        """The value that a file holds."""
        raise InputError(f"The format '{self.use}' can be written but not read.")

    def write(self, value: Value, path: Path) -> None:
        """Write a value, or raise `InputError` if the format cannot hold it."""
        raise InputError(f"The format '{self.use}' can be read but not written.")

    @property
    def use(self) -> str:
        """The name of the format's plugin."""
        return registry.name_of("format", type(self))

    @staticmethod
    def text(path: Path) -> str:
        """A text file's content, whatever its encoding and line ends, and gzipped or not."""
        return read_text(path, unzip=True)

    @staticmethod
    def load(path: str | Path, *, use: "str | type[Format] | None" = None, **options: Any) -> Value:
        """Read a file. `use` is a format's name or class; else the content or extension decides."""
        path = Path(path)
        head = decode(read_bytes(path, HEAD_BYTES, unzip=True))
        note_input(path)
        if not head.strip():
            raise InputError(f"'{path}' is empty. Fetch or write it again.")
        use = use or next((name for name, cls in _formats() if cls.sniff(head)), None)
        use = use or _by_extension(path.with_suffix("") if path.suffix.lower() == ".gz" else path)
        if use is None:
            known = [name for name, cls in _formats() if cls.read is not Format.read]
            raise InputError(f"'{path}' is in none of the known formats: {', '.join(known)}.")
        return _with_options(use, options).read(path)

    @staticmethod
    def save(
        value: Any, path: str | Path, *, use: "str | type[Format] | None" = None, **options: Any
    ) -> None:
        """Write a value, or a result's. `use` is a format's name or class; else the extension's."""
        path = Path(path)
        if (use := use or _by_extension(path)) is None:
            endings = [ending for _, cls in _formats() for ending in cls.extensions]
            hint = did_you_mean(path.suffix, endings)
            raise InputError(f"No format has the extension of '{path.name}'. {hint}")
        writer = _with_options(use, options)
        with replacing(path) as scratch:
            writer.write(getattr(value, "value", value), scratch)


def _formats() -> Iterator[tuple[str, type[Format]]]:
    """The formats that load, one by one. A broken one does not stop the others."""
    for name in registry.entries("format"):
        try:
            yield name, registry.load("format", name)
        except InputError as error:
            registry.log.warning("%s", error)


def _by_extension(path: Path) -> str | None:
    ending = path.suffix.lower()
    return next((name for name, cls in _formats() if ending in cls.extensions), None)


def _with_options(use: str | type[Format], options: dict[str, Any]) -> Format:
    cls = registry.load("format", plain(use) if isinstance(use, str) else use)
    given = {key: value for key, value in options.items() if value is not None}
    for key in given.keys() - cls.model_fields.keys():
        name = registry.name_of("format", cls)
        hint = f" Its options are {', '.join(cls.model_fields)}." * bool(cls.model_fields)
        raise InputError(f"The format '{name}' takes no '{key}'. Leave it out.{hint}", key)
    return cls._checked(**given)

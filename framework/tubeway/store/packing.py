"""Values as NumPy arrays and one JSON outline, in a zip archive. Nothing is ever pickled.

The outline names types, but a name only chooses among the classes that installed plugins have
already defined: nothing in a store can cause a module to be imported.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from tubeway import registry
from tubeway.errors import InputError, StoreError
from tubeway.space import orbit, trajectory, trajectory_table, tube  # noqa: F401 (for their tags)
from tubeway.space.model import Model
from tubeway.space.spec import Spec
from tubeway.space.systems import System
from tubeway.space.units import Quantity
from tubeway.space.values import TYPES, Value

_FIRST_MODELS = ("cr3bp", "bicircular", "concentric", "ephemeris")


def pack(thing: Any) -> bytes:
    """Serialise values, specs, systems, arrays and plain data. Raises TypeError for all else."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        outline = _Packer(archive).outline(thing)
        archive.writestr("outline.json", json.dumps(outline))
    return buffer.getvalue()


def unpack(data: bytes) -> Any:
    """The inverse of `pack`."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return _Unpacker(archive).build(json.loads(archive.read("outline.json")))
    except (zipfile.BadZipFile, zlib.error, LookupError, TypeError, ValueError) as error:
        raise StoreError(f"A stored result cannot be read: {error}") from error


def pack_json(data: Any) -> bytes:
    """Plain data, compressed."""
    return zlib.compress(json.dumps(data).encode(), 3)


def unpack_json(data: bytes) -> Any:
    """The inverse of `pack_json`."""
    return json.loads(zlib.decompress(data))


class _Packer:
    """Each part that JSON lacks becomes a table with a `kind`."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive, self.arrays = archive, 0

    def outline(self, part: Any) -> Any:
        match part:
            case np.ndarray() if not part.dtype.hasobject:
                self.arrays += 1
                with self.archive.open(f"{self.arrays}.npy", "w", force_zip64=True) as file:
                    np.lib.format.write_array(file, part, allow_pickle=False)
                return {"kind": "array", "file": f"{self.arrays}.npy"}
            case np.generic():
                return self.outline(part.item())
            case None | bool() | int() | float() | str():
                return part
            case complex():
                return {"kind": "complex", "parts": [part.real, part.imag]}
            case Path():
                return str(part)
            case list():
                return [self.outline(item) for item in part]
            case tuple():
                return {"kind": "tuple", "parts": self.outline(list(part))}
            case Mapping():
                return {"kind": "dict", "parts": [self.outline([*pair]) for pair in part.items()]}
            case Value() if "tag" in vars(type(part)):
                return {"kind": "value", "tag": part.tag, "parts": self.outline(part.pack())}
            case System():
                return {"kind": "system", "keys": part._dump()}
            case Quantity():
                return {"kind": "quantity", "type": _type_name(type(part)), "keys": part._dump()}
            case Spec():
                keys = part.model_dump(mode="json", exclude_unset=True)
                if isinstance(part, Model):
                    full = registry.full_name("model", type(part))
                    return {"kind": "model", "use": part.use, "plugin": full, "keys": keys}
                return {"kind": "spec", "type": _type_name(type(part)), "keys": keys}
        raise TypeError(f"The store cannot hold a {type(part).__name__}.")


class _Unpacker:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.models: dict[str, Model] = {}  # the legs of a trajectory share theirs

    def build(self, part: Any) -> Any:
        match part:
            case list():
                return [self.build(item) for item in part]
            case {"kind": "array", "file": name}:
                with self.archive.open(name) as file:
                    return np.lib.format.read_array(file, allow_pickle=False)
            case {"kind": "complex", "parts": parts}:
                return complex(*parts)
            case {"kind": "tuple", "parts": parts}:
                return tuple(self.build(parts))
            case {"kind": "dict", "parts": parts}:
                return dict(self.build(parts))
            case {"kind": "value", "tag": tag, "parts": parts}:
                name, _, version = tag.partition("/")
                cls = _find_class(name, lambda: TYPES)
                if int(version) > int(cls.tag.partition("/")[2]):
                    raise InputError(f"'{tag}' is newer than '{cls.tag}'. Upgrade its plugin.")
                return cls.unpack(self.build(parts), int(version))
            case {"kind": "system", "keys": keys}:
                return System.parse(keys)
            case {"kind": "quantity", "type": name, "keys": keys}:
                return _find_class(name, lambda: dict(_subclasses(Quantity))).parse(keys)
            case {"kind": "spec", "type": name, "keys": keys}:
                return _find_class(name, lambda: dict(_subclasses(Spec))).model_validate(keys)
            case {"kind": "model", "use": use, "keys": keys}:
                if (key := json.dumps(part)) not in self.models:
                    self.models[key] = Model.named(_model_name(use, part.get("plugin")), **keys)
                return self.models[key]
            case dict():
                raise InputError(f"The kind '{part.get('kind')}' is unknown. Upgrade tubeway.")
        return part


def _model_name(use: str, full: str | None) -> str:
    """The name that means a stored model, whichever plugins have been installed since."""
    if full is None:  # as 1.0.0 wrote it, when no plugin could take a built-in name
        return f"{registry.BUILT_IN}:{use}" if use in _FIRST_MODELS else use
    return full if registry.claims_to("model", full) else use  # its plugin may have been renamed


def _type_name(cls: type) -> str:
    """A name that survives a class's move within its package."""
    return f"{cls.__module__.partition('.')[0]}.{cls.__name__}"


def _subclasses(cls: Any) -> Iterator[tuple[str, type]]:
    for child in cls.__subclasses__():
        yield _type_name(child), child
        yield from _subclasses(child)


def _find_class(name: str, known: Callable[[], Mapping[str, Any]]) -> Any:
    """The class of that name, after loading as many stages as it takes to define it."""
    stages = iter(registry.entries("stage"))
    while name not in known():
        if (stage := next(stages, None)) is None:
            raise InputError(f"No plugin defines the type '{name}'. Install the one that did.")
        with suppress(InputError):
            registry.load("stage", stage)
    return known()[name]

"""Kernel files: what kind each is, whether it is whole, and what it holds."""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache, wraps
from itertools import count, takewhile
from pathlib import Path, PureWindowsPath
from typing import Any, Literal, NamedTuple, TypeVar

from tubeway import InputError
from tubeway_plugins.spice.pool import loaded
from tubeway_plugins.spice.rotations import LARGEST_TEXT_BYTES, data_blocks

T = TypeVar("T")
RECORD_BYTES = 1024


class Segment(NamedTuple):
    """A part of an SPK. One of type 2 or 3 has records `record_s` long, counted from `origin`."""

    target: int
    center: int
    frame: int
    kind: int
    start: float
    end: float
    origin: float = 0.0
    record_s: float = 0.0


def stamp(path: Path) -> tuple[int, int]:
    """What changes when a file does."""
    try:
        status = path.stat()
    except OSError:
        raise InputError(f"There is no kernel '{path}'. Restore it, or correct the path.") from None
    return status.st_size, status.st_mtime_ns


def _cached_until_changed(read: Callable[[Path], T]) -> Callable[[Path], T]:
    cached = lru_cache(maxsize=256)(lambda path, _: read(path))
    return wraps(read)(lambda path: cached(path, stamp(path)))


@_cached_until_changed
def kind_of(path: Path) -> Literal["spk", "binary", "meta", "text"]:
    """The kind of a kernel. It refuses any other file, and one that is cut short."""
    try:
        with path.open("rb") as file:
            head = file.read(RECORD_BYTES)
            if head.startswith((b"DAF/", b"NAIF/DAF")):
                _require_complete(path, head)
                return "spk" if head.startswith((b"DAF/SPK", b"NAIF/DAF")) else "binary"
            text = head + file.read(LARGEST_TEXT_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read the kernel '{path}': {error.strerror}.") from None
    if head.startswith(b"\x1f\x8b"):
        raise InputError(f"The kernel '{path}' is gzipped, which SPICE cannot read. Unzip it.")
    if head.startswith(b"DAS/"):
        return "binary"
    if not (blocks := data_blocks(text)):
        raise InputError(
            f"'{path}' is not a SPICE kernel. Give a binary one, such as a .bsp file, or a text "
            "kernel with a \\begindata line."
        )
    data = re.sub(rb"'.*?'", b"", b"".join(blocks))
    if data.count(b"(") > data.count(b")"):
        raise InputError(f"The kernel '{path}' is truncated, or lacks a ')'. Get it again.")
    if blocks[-1].rpartition(b"\n")[2].strip():
        raise InputError(f"SPICE would skip the last line of '{path}'. End it with a line break.")
    if b"KERNELS_TO_LOAD" not in data:
        return "text"
    if re.search(rb"\b(BODY|FRAME|NAIF_BODY)", data):
        raise InputError(f"The meta-kernel '{path}' also sets constants. Move them to a kernel.")
    return "meta"


def _require_complete(path: Path, head: bytes) -> None:
    """A DAF's first record gives the first free address, counted in doubles from 1."""
    big, little = int.from_bytes(head[84:88], "big"), int.from_bytes(head[84:88], "little")
    free = {b"BIG": big, b"LTL": little}.get(head[88:91], min(big, little))  # old files do not say
    if (size := path.stat().st_size) < max(RECORD_BYTES, 8 * (free - 1)):
        raise InputError(f"The kernel '{path}' is truncated at {size:,} bytes. Get it again.")


@_cached_until_changed
def segments(path: Path) -> list[Segment]:
    """The segments of an SPK. Where two overlap, SPICE uses the later."""
    if kind_of(path) != "spk":
        raise InputError(f"'{path}' is a kernel, but not an SPK. Give a .bsp file.")
    with loaded([], f"the kernel '{path}'") as spice:
        handle = spice.dafopr(str(path))
        try:
            return list(_summaries(spice, handle))
        finally:
            spice.dafcls(handle)


def _summaries(spice: Any, handle: int) -> Iterator[Segment]:
    spice.dafbfs(handle)
    while spice.daffna():
        span, codes = spice.dafus(spice.dafgs(), 2, 6)
        target, center, frame, kind, _, last = codes.tolist()
        records = spice.dafgda(handle, last - 3, last - 2).tolist() if kind in (2, 3) else ()
        yield Segment(target, center, frame, kind, *span.tolist(), *records)


def expanded(path: Path) -> list[Path]:
    """A kernel or, for a meta-kernel, those that it lists, relative to its own folder."""
    if kind_of(path) != "meta":
        return [path]
    with loaded([], f"the meta-kernel '{path}'") as spice, spice.no_found_check():
        spice.ldpool(str(path))
        names, symbols, values = (
            _strings(spice, key) for key in ("KERNELS_TO_LOAD", "PATH_SYMBOLS", "PATH_VALUES")
        )
    if not names:
        raise InputError(f"The meta-kernel '{path}' lists no files. Put their names in quotes.")
    if len(symbols) != len(values):
        raise InputError(f"The meta-kernel '{path}' needs one PATH_VALUES entry for each symbol.")
    files = []
    for name in names:
        for symbol, value in sorted(zip(symbols, values, strict=True), reverse=True):
            name = name.replace(f"${symbol}", value)
        listed = Path(PureWindowsPath(name).as_posix())
        file = next((f for f in (path.parent / listed, listed) if f.is_file()), None)
        if file is None:
            raise InputError(f"The meta-kernel '{path}' lists '{name}', which does not exist.")
        if kind_of(file) == "meta":
            raise InputError(f"The meta-kernel '{path}' lists another, '{name}'. Give both.")
        files.append(file.resolve())
    return files


def _strings(spice: Any, key: str) -> list[str]:
    """A variable's strings, joined where one ends in a plus sign."""
    answers = (spice.stpool(key, index, "+", 1024) for index in count())
    return [text for text, _, _ in takewhile(lambda answer: answer[2], answers)]

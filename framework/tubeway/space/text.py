"""Reading a user's files: their bytes, their digest, and their text.

Text may have a byte-order mark or CRLF line ends, and be in UTF-8, UTF-16 or Windows-1252.
"""

import codecs
import gzip
import hashlib
import zlib
from functools import lru_cache
from pathlib import Path

from tubeway.errors import InputError

GZIP = b"\x1f\x8b"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def decode(data: bytes) -> str:
    """The text of a file's bytes, with plain newlines."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:200]
    if encoding is None and 3 * head.count(0) > len(head):  # UTF-16 that has no mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode(encoding or "cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_bytes(path: Path, count: int = -1, *, unzip: bool = False) -> bytes:
    """A file's first `count` bytes, or all of them. With `unzip`, gzip is undone first."""
    if path.exists() and not path.is_file():
        raise InputError(f"'{path}' is not a file. Give the path of one.")
    try:
        with path.open("rb") as file:
            zipped = unzip and file.peek(2).startswith(GZIP)
            return (gzip.GzipFile(fileobj=file) if zipped else file).read(count)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"'{path}' is gzipped, and cut short or damaged. Get it again.") from None
    except FileNotFoundError:
        raise InputError(f"There is no file '{path}'. Check the path.") from None
    except OSError as error:
        raise InputError(f"'{path}' cannot be read: {error.strerror}.") from None


def read_text(path: Path, most_mb: int = 500, *, unzip: bool = False) -> str:
    """A text file's content, whatever its encoding and line ends."""
    most = most_mb * 10**6
    large = path.is_file() and path.stat().st_size > most
    if large or len(data := read_bytes(path, most + 1, unzip=unzip)) > most:
        raise InputError(f"'{path}' is larger than the limit of {most_mb} MB. Split or thin it.")
    text = decode(data)
    if "\0" in text:
        raise InputError(f"'{path}' is not a text file. Check that it is the right one.")
    return text


def file_sha256(path: Path) -> str:
    """The SHA-256 of a file, in hexadecimal, as `Model.provenance` records it.

    The file is read again only if its size or its times have changed.
    """
    try:
        status = path.stat()
        return _cached_sha256(
            path.resolve(), status.st_size, status.st_mtime_ns, status.st_ctime_ns
        )
    except OSError as error:
        raise InputError(f"'{path}' cannot be read: {error.strerror}.") from None


@lru_cache(maxsize=256)
def _cached_sha256(path: Path, *stamps: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

"""Part of an SPK on a server, for a span of dates, fetched by HTTP range requests (RFC 9110).

jplephem reads the file's directory and writes the new one. The records are chosen here, since its
own excerpts claim the whole span for each segment, even for one that ends within it.
"""

import re
from collections.abc import Callable, Iterator
from http import HTTPStatus
from math import ceil, floor
from pathlib import Path
from urllib.request import Request, urlopen

import numpy as np
from jplephem.daf import DAF
from jplephem.excerpter import write_excerpt
from jplephem.spk import S_PER_DAY, SPK, T0

from tubeway import Context, InputError, TubewayError, merge_intervals
from tubeway_plugins.spice.files import RECORD_BYTES
from tubeway_plugins.spice.kernels import dates

CHUNK_BYTES = 1 << 18
TIMEOUT_S = 60
CHEBYSHEV = 2, 3  # the types of segment whose records are evenly spaced in time


class RemoteFile:
    """A file on a server, of which each `read` fetches only the bytes that it asks for."""

    def __init__(self, url: str) -> None:
        self.url, self.offset = url, 0
        self.advance: Callable[[int], None] = lambda count: None
        self._version: tuple | None = None

    def seek(self, offset: int) -> None:
        """Go to a byte, counted from the start."""
        self.offset = offset

    def read(self, size: int) -> bytes:
        """The next bytes. It refuses a server that sends others, or whose file has changed."""
        request = Request(
            self.url, headers={"Range": f"bytes={self.offset}-{self.offset + size - 1}"}
        )
        with urlopen(request, timeout=TIMEOUT_S) as reply:
            span = re.fullmatch(r"bytes (\d+)-\d+/(\d+|\*)", reply.headers.get("Content-Range", ""))
            if (
                reply.status != HTTPStatus.PARTIAL_CONTENT
                or not span
                or int(span[1]) != self.offset
            ):
                raise TubewayError(
                    f"The server does not send parts of {self.url}. Fetch the whole kernel, "
                    "without --from and --to."
                )
            version = span[2], reply.headers.get("ETag"), reply.headers.get("Last-Modified")
            if self._version not in (None, version):
                raise ConnectionError("the file changed on the server")
            self._version, data = version, bytearray()
            while chunk := reply.read(min(CHUNK_BYTES, size - len(data))):
                data += chunk
                self.advance(len(chunk))
        if len(data) < size:
            raise ConnectionError(f"the connection closed after {len(data):,} of {size:,} bytes")
        self.offset += size
        return bytes(data)


def download(url: str, path: Path, first: float, last: float, context: Context) -> None:
    """Write to a path what an SPK holds between two times, in TDB seconds past J2000."""
    remote = RemoteFile(url)
    source = DAF(remote)
    summaries = list(source.summaries())
    covered = merge_intervals(values[:2] for _, values in summaries)
    if not any(start <= first and last <= end for start, end in covered):
        name = url.rpartition("/")[2]
        raise InputError(f"{name} runs only {dates(covered)}. Keep --from and --to within that.")
    parts = list(_parts(source, summaries, first, last))
    total = 8 * sum(words[1] - words[0] + 1 for _, _, words, _ in parts)
    with path.open("w+b") as file:
        write_excerpt(SPK(source), file, T0 + first / S_PER_DAY, T0 + last / S_PER_DAY, [])
        excerpt = DAF(file)
        with context.progress(f"Fetching {total / 1e6:.0f} MB", total) as remote.advance:
            for name, values, words, directory in parts:
                excerpt.add_array(name, values, np.append(source.read_array(*words), directory))
        file.write(bytes(-file.seek(0, 2) % RECORD_BYTES))  # SPICE reads whole records


def _parts(source: DAF, summaries: list, first: float, last: float) -> Iterator[tuple]:
    """For each segment in the span: its name, its new summary, the first and the last word of its
    records there, and the four numbers that describe those."""
    for name, (start, end, target, center, frame, kind, head, tail) in summaries:
        start, end = max(start, first), min(end, last)
        if start >= end:
            continue
        if kind not in CHEBYSHEV:
            raise InputError(
                f"The kernel has a segment of type {kind}, which cannot be fetched in part. "
                "Fetch all of it, without --from and --to."
            )
        origin, length, size, count = source.read_array(tail - 3, tail)
        low, high = floor((start - origin) / length), min(ceil((end - origin) / length), int(count))
        words = head + int(size) * low, head + int(size) * high - 1
        summary = start, end, target, center, frame, kind
        yield name, summary, words, [origin + low * length, length, size, high - low]

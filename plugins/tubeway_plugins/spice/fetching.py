"""`tubeway kernels`: the list of kernels, and the one place where tubeway uses the network."""

import os
import re
import struct
from contextlib import suppress
from email.message import Message
from http import HTTPStatus
from http.client import HTTPException
from math import ceil, floor
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import numpy as np

from tubeway import DAY_S, Context, Epoch, InputError, Table, TubewayError, did_you_mean
from tubeway_plugins.spice import catalog, files
from tubeway_plugins.spice.excerpts import CHUNK_BYTES, TIMEOUT_S, download

NAIF = "https://naif.jpl.nasa.gov/pub/naif/generic_kernels"
INSTALLED = ["leap seconds", "GMs, radii, J2 and rotation", "the Sun, the Moon and the planets"]


def listing() -> Table:
    """Every kernel that is installed, fetched or can be fetched, with the dates that it covers."""
    rows = [
        (path.stem, "installed", holds, *_dates(path))
        for path, holds in zip(catalog.installed(), INSTALLED, strict=True)
    ]
    for name, entry in catalog.manifest().items():
        path, status, dates = catalog.cached(name), "not fetched", ("", "")
        if path.is_file():
            try:
                status, dates = "fetched", _dates(path)
            except InputError:
                status = "damaged"
        elif _partial(path).is_file():
            status = "partly fetched"
        parts = [] if path.is_file() else catalog.excerpts(name)
        if not parts or status != "not fetched":
            rows.append((name, status, entry["holds"], *dates))
        for part in parts:
            status, dates = (
                ("excerpt", _days(part)) if _is_complete(part) else ("damaged", ("", ""))
            )
            rows.append((name, status, entry["holds"], *dates))
    return Table(
        dict(zip(["name", "status", "holds", "from", "to"], np.array(rows).T, strict=True))
    )


def fetch(name: str, context: Context, span: tuple[Epoch, Epoch] | None = None) -> Path:
    """Download a kernel of the manifest into the user's cache, resuming an earlier attempt.

    With a `span`, only the whole days that hold it are downloaded, unless they are here already.
    """
    name = name.lower().removesuffix(".bsp")
    if here := [path for path in catalog.installed() if path.stem == name]:
        return here[0]
    if name not in catalog.manifest():
        raise InputError(f"There is no kernel '{name}'. {did_you_mean(name, catalog.manifest())}")
    path, server = catalog.cached(name), os.environ.get("TUBEWAY_KERNEL_SERVER", NAIF).rstrip("/")
    if _is_complete(path):
        return path
    if not server.lower().startswith(("http://", "https://")):
        raise InputError(
            f"TUBEWAY_KERNEL_SERVER is '{server}', which is no http or https address. For a "
            "kernel on this machine, set TUBEWAY_KERNELS to its folder, or list it in `kernels`."
        )

    urls = [f"{server}/{folder}/{path.name}" for folder in catalog.manifest()[name]["folders"]]
    if span:
        return _excerpt(name, urls, span, context)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        found = any(_download(url, _partial(path), context) for url in urls)
    except (OSError, HTTPException, ValueError) as error:
        raise TubewayError(
            f"The download of {name} from {server} stopped: {getattr(error, 'reason', error)}. "
            "Run the command again to resume it."
        ) from None
    if not found:
        raise TubewayError(f"There is no {urls[0]}. Download a successor and add it to `kernels`.")
    _source_note(_partial(path)).unlink(missing_ok=True)
    if not _is_complete(_partial(path)):
        _partial(path).unlink()
        raise TubewayError(f"What {server} sent for {name} is not a whole SPK. Try again later.")
    return _partial(path).replace(path)


def _excerpt(name: str, urls: list[str], span: tuple[Epoch, Epoch], context: Context) -> Path:
    """An excerpt that holds a span. Nothing is kept of one that fails."""
    if span[1].seconds <= span[0].seconds:
        raise InputError(f"--to, {span[1]}, is not after --from, {span[0]}. Swap them.")
    first = (floor(span[0].seconds / DAY_S + 0.5) - 0.5) * DAY_S
    last = (ceil(span[1].seconds / DAY_S + 0.5) - 0.5) * DAY_S
    for path in filter(_is_complete, catalog.excerpts(name)):
        held = files.segments(path)
        if min(s.start for s in held) <= first and last <= max(s.end for s in held):
            return path
    path = catalog.excerpt(name, first, last)
    for url in urls:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            download(url, _partial(path), first, last, context)
            return _partial(path).replace(path)
        except (OSError, HTTPException) as error:
            if getattr(error, "code", None) != HTTPStatus.NOT_FOUND:
                raise TubewayError(
                    f"The download of {url} stopped: {getattr(error, 'reason', error)}. "
                    "Run the command again."
                ) from None
        except TubewayError:
            raise
        except (ValueError, struct.error):
            raise TubewayError(f"{url} is not an SPK. Try again later.") from None
        finally:
            with suppress(OSError):
                _partial(path).unlink()
    raise TubewayError(f"There is no {urls[0]}. Download a successor and add it to `kernels`.")


def _download(url: str, partial: Path, context: Context) -> bool:
    """Complete a partial file, or begin it again if the server's has changed. False if it has none.

    A note beside the partial file says which version of which file it is a part of.
    """
    note = _source_note(partial)
    source, _, version = note.read_text("utf-8").partition("\n") if note.is_file() else ("", "", "")
    done = partial.stat().st_size if partial.is_file() and source == url and version else 0
    headers = {"Range": f"bytes={done}-", "If-Range": version} if done else {}
    try:
        reply = urlopen(Request(url, headers=headers), timeout=TIMEOUT_S)
    except HTTPError as error:
        error.close()
        if error.code == HTTPStatus.NOT_FOUND:
            return False
        if done and error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return _is_complete(partial) or _restart(url, partial, context)
        raise
    if not done or reply.status != HTTPStatus.PARTIAL_CONTENT:  # the server starts from the top
        done = 0
        partial.write_bytes(b"")
        note.write_text(f"{url}\n{_version(reply.headers)}", "utf-8")
    elif not _continues(reply.headers, version, done):
        reply.close()
        return _restart(url, partial, context)
    total = None if reply.length is None else done + reply.length
    with (
        reply,
        partial.open("r+b") as file,
        context.progress(f"Fetching {partial.stem}", total) as advance,
    ):
        file.seek(done)
        advance(done)
        while chunk := reply.read(CHUNK_BYTES):
            done += file.write(chunk)
            advance(len(chunk), f"{done / 1e6:.0f} MB")
    if total and done < total:
        raise ConnectionError(f"the connection closed after {done:,} of {total:,} bytes")
    return True


def _restart(url: str, partial: Path, context: Context) -> bool:
    partial.unlink()
    return _download(url, partial, context)


def _version(headers: Message) -> str:
    """What `If-Range` may name a file's version by: a strong ETag, or else its date (RFC 9110)."""
    tag = headers.get("ETag")
    if tag is None:
        return headers.get("Last-Modified", "")
    return "" if tag.startswith("W/") else tag


def _continues(headers: Message, version: str, done: int) -> bool:
    """Whether a part is the rest of that version. Some servers and proxies ignore `If-Range`."""
    span = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+|\*)", headers.get("Content-Range", ""))
    is_rest = span is not None and int(span[1]) == done and span[3] in ("*", str(int(span[2]) + 1))
    stated = [headers[name] for name in ("ETag", "Last-Modified") if name in headers]
    return is_rest and (version in stated or not stated)


def _source_note(partial: Path) -> Path:
    return partial.with_suffix(".source")


def _partial(path: Path) -> Path:
    return path.with_suffix(".part")


def _is_complete(path: Path) -> bool:
    try:
        return bool(files.segments(path))
    except InputError:
        return False


def _days(excerpt: Path) -> tuple[str, str]:
    _, first, last = excerpt.stem.split("@", 2)
    return first, last


def _dates(path: Path) -> tuple[str, str]:
    if path.suffix != ".bsp" or not (held := files.segments(path)):
        return "", ""
    first, last = min(s.start for s in held), max(s.end for s in held)
    return Epoch(first).iso().split("T")[0], Epoch(last).iso().split("T")[0]

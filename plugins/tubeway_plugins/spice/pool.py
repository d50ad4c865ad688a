"""All access to SPICE, which is not thread-safe and has one kernel pool for the whole process."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tubeway import InputError
from tubeway_plugins.spice.rotations import furnish

_LOCK = threading.RLock()


@contextmanager
def loaded(files: Sequence[Path], subject: str) -> Iterator[Any]:
    """SpiceyPy, for this thread alone and with exactly these kernels.

    Whatever was loaded before, by the user's own code too, is loaded again afterwards. An error
    of SPICE's becomes an `InputError` that names `subject`.
    """
    import spiceypy as spice

    with _LOCK:
        entries = [spice.kdata(index, "ALL") for index in range(spice.ktotal("ALL"))]
        before = [name for name, _, meta_kernel, _ in entries if not meta_kernel]
        try:
            spice.kclear()
            for file in files:
                furnish(spice, Path(file))
            yield spice
        except spice.SpiceyError as error:
            reason = " ".join((error.long or error.message or "").split())
            raise InputError(f"Cannot use {subject}: {reason}") from None
        finally:
            spice.kclear()
            for name in before:
                if Path(name).is_file():
                    spice.furnsh(name)

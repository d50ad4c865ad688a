"""The disk caches of compiled code, heyoka's and our own, kept apart for each kind of processor.

heyoka compiles for the processor at hand, but keys its disk cache by the equations alone. Machines
that share a home folder would run each other's code, and the older die of an illegal instruction.
"""

import hashlib
import os
import platform
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

CPU_INFO = Path("/proc/cpuinfo")


def cpu_features() -> set[str]:
    """The instruction sets that Linux lists, and those that NumPy finds by asking the processor.

    The first list is the fuller. The second exists on every system, and is true under an emulator.
    """
    found = np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found", [])
    with suppress(OSError), CPU_INFO.open() as lines:
        listed = next((line for line in lines if re.match(r"(flags|Features)\s*:", line)), "")
        found = [*found, *listed.partition(":")[2].split()]
    return set(found)


@cache
def use_this_processors_cache() -> None:
    """Move heyoka's disk cache into a folder that is named for the processor's features."""
    from heyoka import llvm_state

    if hasattr(llvm_state, "set_diskcache_path"):  # an older one from conda-forge has no such cache
        digest = hashlib.sha256(" ".join(sorted(cpu_features())).encode()).hexdigest()[:16]
        if (shared := Path(llvm_state.get_diskcache_path())).parts:  # it has none without a home
            llvm_state.set_diskcache_path(shared / f"{platform.machine()}-{digest}")


def cached_code(recipe: str, compile_it: Callable[[], bytes]) -> bytes:
    """The object code for a recipe, which names the source, the processor and the compiler.

    It is read from the user's cache, or else compiled and kept there if that can be written. A file
    starts with the digest of its code, so a damaged one is compiled again and never run.
    """
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    except RuntimeError:  # there is no home
        return compile_it()
    path = home / "tubeway" / "code" / hashlib.sha256(recipe.encode()).hexdigest()[:32]
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    code = compile_it()
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(hashlib.sha256(code).digest() + code)
    return code

"""Which integrator flies, and on how many cores."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

from tubeway import registry
from tubeway.errors import InputError
from tubeway.numerics.integrator import Integrator
from tubeway.numerics.machine import cores

_integrator: ContextVar[str | type[Integrator] | None] = ContextVar("integrator", default=None)
_workers: ContextVar[int | None] = ContextVar("workers", default=None)
in_stage: ContextVar[bool] = ContextVar("in_stage", default=False)
"""Whether arcs are a stage's trials, so that only its result deserves a model's cautions."""


@contextmanager
def using(
    integrator: str | type[Integrator] | None = None, workers: int | None = None
) -> Iterator[None]:
    """Choose the integrator, by its name or its class, or limit the cores, inside the block."""
    if integrator is not None:
        load_integrator(integrator)
    chosen = _integrator.set(integrator or _integrator.get())
    limited = _workers.set(workers or _workers.get())
    try:
        yield
    finally:
        _integrator.reset(chosen)
        _workers.reset(limited)


def workers() -> int:
    """The number of cores to use."""
    return _workers.get() or cores()


def chosen_integrator() -> str | type[Integrator]:
    """The integrator in use, as `using` takes it."""
    return _integrator.get() or _default_integrator()


def integrator_name() -> str:
    """The name of the integrator in use."""
    chosen = chosen_integrator()
    return chosen if isinstance(chosen, str) else registry.name_of("integrator", chosen)


@cache
def load_integrator(use: str | type[Integrator]) -> Integrator:
    """The one instance of an integrator. It refuses one that cannot run here."""
    kind = registry.load("integrator", use)
    if reason := kind.unavailable():
        name = registry.name_of("integrator", kind)
        raise InputError(f"The integrator '{name}' cannot run: {reason}", "integrator")
    return kind()


@cache
def _default_integrator() -> str:
    """The first registered integrator that can run here, with a notice if one was passed over."""
    reasons: list[str] = []
    for name in registry.entries("integrator"):
        if reason := registry.load("integrator", name).unavailable():
            reasons.append(reason)
            continue
        if reasons:
            logging.getLogger("tubeway").warning("Using the slower '%s': %s", name, reasons[0])
        return name
    raise InputError("No integrator is installed. Reinstall tubeway.")

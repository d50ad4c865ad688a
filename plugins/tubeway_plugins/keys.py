"""Checks of scenario keys that models, forces and stages share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

from pydantic import Field

from tubeway import InputError

Tolerance = Annotated[float, Field(ge=1e-16, le=1e-6)]
"""An integrator's tolerance, in the range that a stage accepts."""


@contextmanager
def blamed(key: str) -> Iterator[None]:
    """Attribute any `InputError` that the block raises to this key."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error), key) from None


def check_duration(duration: float, key: str = "duration", limit: float = 1e4) -> None:
    """Refuse a nondimensional time beyond `limit`, which a mistake in a unit would give."""
    if duration > limit:
        raise InputError(
            f"That is {duration:.4g} time units, and the limit is {limit:g}. Shorten it.", key
        )

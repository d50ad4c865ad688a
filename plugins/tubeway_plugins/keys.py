"""Checks of scenario keys that models, forces and stages share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import numpy as np
from pydantic import Field

from tubeway import Array, InputError, Length, Model, Speed

Tolerance = Annotated[float, Field(ge=1e-16, le=1e-6)]
"""An integrator's tolerance, in the range that a stage accepts."""
Coordinates = tuple[Length, Length, Length, Speed, Speed, Speed]
"""A position and a velocity in a model's own frame."""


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


def state_in(model: Model, coordinates: Coordinates) -> Array:
    """The key `state` in a model's units. In the ephemeris, any number but zero needs its unit."""
    if model.has_dates and any(q.value and not q.dimensional for q in coordinates):
        raise InputError('In the ephemeris give units, such as "3.07 km/s".', "state")
    with blamed("state"):
        return np.array([coordinate.of(model) for coordinate in coordinates])

"""Events: surfaces whose crossings a flight records, or at which it stops."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from tubeway.errors import InputError
from tubeway.space.arrays import Array
from tubeway.space.model import Terms

AXES = ("x", "y", "z", "vx", "vy", "vz")


@dataclass(frozen=True)
class Event:
    """A zero of `function(t, state, values, m)`, which is written like a model's accelerations.

    Define the function at module level and pass its numbers as `values`, so that it is compiled
    once, and keep its size near 1 or below, since it takes part in the control of the step.
    Any other number that it reads, such as a global, keeps the value that it had when compiled.
    A zero at the very start of an arc is not a crossing.
    """

    function: Callable[[Any, Terms, Terms, Any], Any]
    """The function of time, state, values and `m` whose zeros are sought."""
    values: tuple[float, ...] = ()
    """Its numbers, which can change without a new compilation."""
    body: str | None = None
    """If given, the function sees the state less this body's."""
    _: KW_ONLY
    direction: Literal[-1, 0, 1] = 0
    """Count only rising (1) or falling (−1) zeros, as seen in forward time."""
    where: Callable[[float, Array], Any] | None = None
    """Count only the crossings whose time and state pass this test."""
    stop: int = 0
    """End the arc at this crossing, counted from 1. Zero never ends it."""
    record: bool = True
    """Keep each crossing's time and state, and not just their number."""

    def __post_init__(self) -> None:
        if self.direction not in (-1, 0, 1):
            words = "Give 1 for rising, -1 for falling, or 0 for both."
            raise InputError(f"{self.direction!r} is not a direction. {words}", "direction")
        if type(self.values) is not tuple:
            object.__setattr__(self, "values", tuple(np.ravel(self.values).tolist()))

    def value(self, t: Any, state: Terms, bodies: Mapping[str, Terms], q: Terms, m: Any) -> Any:
        """The function, as an integrator calls it.

        `bodies` is what the model's `body_states` gives at `t`, and `q` stands for `values`: it is
        those numbers, or symbols for them.
        """
        if self.body:
            state = [own - its for own, its in zip(state, bodies[self.body], strict=True)]
        return self.function(t, state, q, m)

    @staticmethod
    def plane(axis: str, at: float = 0.0, **options: Any) -> "Event":
        """Where one of x, y, z, vx, vy and vz has a given value."""
        if axis not in AXES:
            raise InputError(f"There is no axis '{axis}'. Choose from {', '.join(AXES)}.")
        return Event(_plane, (*(float(axis == name) for name in AXES), at), **options)

    @staticmethod
    def sphere(body: str, radius: float, **options: Any) -> "Event":
        """Where the distance from a body is `radius`, in the model's units. Outward is rising."""
        return Event(_sphere, (radius**3,), body, **options)

    @staticmethod
    def periapsis(body: str, **options: Any) -> "Event":
        """Where the distance from a body is least."""
        return Event(_radial_rate, (), body, direction=1, **options)

    @staticmethod
    def apoapsis(body: str, **options: Any) -> "Event":
        """Where the distance from a body is greatest."""
        return Event(_radial_rate, (), body, direction=-1, **options)


def _plane(t: Any, s: Terms, q: Terms, m: Any) -> Any:
    return sum((q[i] * s[i] for i in range(6)), -q[6])


def _sphere(t: Any, s: Terms, q: Terms, m: Any) -> Any:
    # A model's gravity has the same term, so the compiled code finds it only once.
    return 1.0 - q[0] * (s[0] ** 2 + (s[1] ** 2 + s[2] ** 2)) ** -1.5


def _radial_rate(t: Any, s: Terms, q: Terms, m: Any) -> Any:
    # ṙ/r, which needs no root, and stays small far from the body.
    return (s[0] * s[3] + s[1] * s[4] + s[2] * s[5]) / (s[0] ** 2 + (s[1] ** 2 + s[2] ** 2))

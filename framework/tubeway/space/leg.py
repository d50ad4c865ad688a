"""A leg: one sampled arc of a trajectory."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tubeway.errors import InputError
from tubeway.space.arrays import Array, extremes, hermite_cubics, norm
from tubeway.space.interpolation import interpolate_states
from tubeway.space.model import Model
from tubeway.space.systems import System
from tubeway.space.values import Value


@dataclass(frozen=True, eq=False)
class Leg(Value):
    """An arc with no impulse, sampled in forward time, in its model's frame and units."""

    model: Model
    """The model."""
    t: Array
    """The n times of the samples, ascending."""
    states: Array
    """The n × 6 states."""
    _: KW_ONLY
    thrust: Array | None = None
    """The n × 3 accelerations of an engine, in m/s² on the model's axes."""
    mass_kg: Array | None = None
    """The n masses of the spacecraft, on the coasts too of a trajectory that has an engine."""
    imported: bool = False
    """Whether it was read from a file, so that its model places the bodies but did not fly it."""

    tag = "leg/1"

    def pack(self) -> dict[str, Any]:
        return without_unset(super().pack(), "mass_kg")

    @property
    def system(self) -> System | None:
        return self.model.system

    @cached_property
    def seconds(self) -> Array:
        """The times of the samples, in seconds."""
        return self.model.seconds(self.t)

    def interpolate(self, t: ArrayLike) -> Array:
        """Cubic Hermite states between the samples. `tubeway.states_at` is exact.

        A leg from a file goes by `interpolate_states`. It refuses a time that is further outside
        the leg than the samples' mean spacing.
        """
        if len(self.t) == 1:
            return np.broadcast_to(self.states[0], (*np.shape(t), 6)).copy()
        t, (first, last) = np.asarray(t, float), self.t[[0, -1]]
        spacing = (last - first) / (len(self.t) - 1)
        if (outside := t[(t < first - spacing) | (t > last + spacing)]).size:
            raise InputError(
                f"t = {outside[0]:.9g} is outside the leg, which runs from {first:.9g} to "
                f"{last:.9g}. Give times within it, or propagate from its end."
            )
        if self.imported:
            return interpolate_states(self.t, self.states, t)
        k = np.searchsorted(self.t[1:-1], t, "right")
        step = (self.t[k + 1] - self.t[k])[..., None]
        s, (a, b, c) = (t - self.t[k])[..., None] / step, (terms[k] for terms in self._cubics)
        r, v = self.states[k, :3] + s * (a + s * (b + s * c)), (a + s * (2 * b + 3 * s * c)) / step
        return np.concatenate([r, v], axis=-1)

    @cached_property
    def _cubics(self) -> tuple[Array, Array, Array]:
        return hermite_cubics(self.t, self.states[:, :3], self.states[:, 3:])

    def distances_km(self, body: str) -> tuple[float, float]:
        """The least and the greatest distance from a body's centre."""
        seen = self.model.relative(body, self.t, self.states)[:, None]
        r, v = seen[..., :3], seen[..., 3:]
        (least,), (most,) = extremes(self.seconds, np.vecdot(r, r), 2 * np.vecdot(r, v))
        return float(np.sqrt(max(least, 0.0))), float(np.sqrt(most))


def as_legs(given: Leg | Iterable[Leg]) -> tuple[Leg, ...]:
    """One leg or several, as a tuple."""
    legs = tuple(given) if isinstance(given, Iterable) else (given,)
    for leg in legs:
        if not isinstance(leg, Leg):
            words = "`fly` makes them, and an orbit's is its `path`."
            raise InputError(f"Give Legs, not a {type(leg).__name__}. {words}", "legs")
    return legs


def jump(before: Leg, after: Leg) -> Array:
    """The change of state where two legs meet, in inertial km and km/s.

    Between two models it is taken relative to the nearest body that they share.
    """
    shared = [name for name in before.model.masses if name in after.model.masses]
    if not shared:
        raise InputError("Two legs cannot meet, because their models share no body.")
    seen = {name: before.model.relative(name, before.t[-1], before.states[-1]) for name in shared}
    body = min(shared, key=lambda name: float(norm(seen[name][:3])))
    return after.model.relative(body, after.t[0], after.states[0]) - seen[body]


def without_unset(parts: dict[str, Any], key: str) -> dict[str, Any]:
    """The parts less an unset key, so that a value with no engine is stored as 1.0.0 stored it."""
    return {name: part for name, part in parts.items() if name != key or part is not None}

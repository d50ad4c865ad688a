"""A base for a model that changes another's accelerations and nothing else."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from tubeway import Array, Body, Model, Terms


class ModelWrapper(Model):
    """It has the bodies, the frame, the units and the dates of `base`.

    A subclass gives `accelerations`, and `parameters`, which are the base's followed by its own.
    """

    base: Model

    @property
    @abstractmethod
    def extra_parameters(self) -> int:
        """How many run-time parameters follow the base's. There is at least one."""

    def body_states(self, t: Any, p: Terms, m: Any) -> Mapping[str, Terms]:
        return self.base.body_states(t, p[: -self.extra_parameters], m)

    def breaks(self, start: float, end: float) -> Array:
        return self.base.breaks(start, end)

    def to_inertial(self, t: Array, states: Array) -> tuple[Array, Array]:
        return self.base.to_inertial(t, states)

    def from_inertial(self, seconds: Array, states: Array) -> tuple[Array, Array]:
        return self.base.from_inertial(seconds, states)

    @cached_property
    def masses(self) -> dict[str, Body]:
        return self.base.masses

    @property
    def length_km(self) -> float:
        return self.base.length_km

    @property
    def time_s(self) -> float:
        return self.base.time_s

    @property
    def start_time(self) -> float:
        return self.base.start_time

    @property
    def span(self) -> tuple[float, float]:
        return self.base.span

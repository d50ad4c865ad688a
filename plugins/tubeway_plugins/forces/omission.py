"""A model with one of its forces left out."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from tubeway import Array, Body, Math, Model, Terms, norm
from tubeway_plugins.forces.terms import dot, stacked


def sizes_m_s2(model: Model, t: Array, states: Array) -> dict[str, Array]:
    """The size of each acceleration that can be left out, at some times and states."""
    terms = model.force_terms(t, list(states.T), model.parameters_at(t), Math())
    unit = model.speed_m_s / model.time_s
    return {name: unit * norm(stacked(force, t, states)) for name, force in terms}


class Without(Model):
    """Which force is left out is a run-time parameter, so that all share one compilation."""

    base: Model
    names: tuple[str, ...]
    """All the forces that can be left out."""
    omitted: str | None

    def parameters(self, t: float) -> Array:
        return np.append(self.base.parameters(t), [name == self.omitted for name in self.names])

    def accelerations(self, t: Any, state: Terms, p: Terms, m: Any) -> Terms:
        own, shares = p[: -len(self.names)], p[-len(self.names) :]
        terms = zip(*(force for _, force in self.base.force_terms(t, state, own, m)), strict=True)
        whole = self.base.accelerations(t, state, own, m)
        return [a - dot(shares, parts) for a, parts in zip(whole, terms, strict=True)]

    def body_states(self, t: Any, p: Terms, m: Any) -> Mapping[str, Terms]:
        return self.base.body_states(t, p[: -len(self.names)], m)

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

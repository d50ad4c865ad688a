"""A model with one of its forces left out."""

from typing import Any

import numpy as np

from tubeway import Array, Math, Model, Terms, norm
from tubeway_plugins.forces.terms import dot, stacked
from tubeway_plugins.forces.wrapper import ModelWrapper


def sizes_m_s2(model: Model, t: Array, states: Array) -> dict[str, Array]:
    """The size of each acceleration that can be left out, at some times and states."""
    terms = model.force_terms(t, list(states.T), model.parameters_at(t), Math())
    unit = model.speed_m_s / model.time_s
    return {name: unit * norm(stacked(force, t, states)) for name, force in terms}


class Without(ModelWrapper):
    """Which force is left out is a run-time parameter, so that all share one compilation."""

    names: tuple[str, ...]
    """All the forces that can be left out."""
    omitted: str | None

    @property
    def extra_parameters(self) -> int:
        return len(self.names)

    def parameters(self, t: float) -> Array:
        return np.append(self.base.parameters(t), [name == self.omitted for name in self.names])

    def accelerations(self, t: Any, state: Terms, p: Terms, m: Any) -> Terms:
        own, shares = p[: -len(self.names)], p[-len(self.names) :]
        terms = zip(*(force for _, force in self.base.force_terms(t, state, own, m)), strict=True)
        whole = self.base.accelerations(t, state, own, m)
        return [a - dot(shares, parts) for a, parts in zip(whole, terms, strict=True)]

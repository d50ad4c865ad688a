"""A periodic orbit in a rotating frame."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from tubeway.space.arrays import Array, extremes
from tubeway.space.leg import Leg
from tubeway.space.model import Model
from tubeway.space.systems import System
from tubeway.space.values import Value


@dataclass(frozen=True, eq=False)
class Orbit(Value):
    """A periodic orbit. Its phase is zero where it crosses y = 0 farthest from the secondary.

    In a model that repeats in time, the phase is the model's time instead.
    """

    path: Leg
    """One period, from t = 0 at phase zero."""
    monodromy: Array
    """The state transition matrix over that period."""
    closure: float
    """The mismatch in state that its corrector left."""
    _: KW_ONLY
    family: str | None = None
    """Its family, such as `"halo"`, if that is known."""
    point: str | None = None
    """The libration point from which that family grows, if any."""
    branch: str | None = None
    """The branch of that family, such as `"north"`, if it has several."""

    tag = "orbit/1"
    metrics: ClassVar[Mapping[str, str]] = {
        "period": "The period, nondimensional.",
        "period_days": "The period, in days.",
        "jacobi": "The Jacobi constant C, if the model has one.",
        "energy": "The energy E, where C = −2E − μ(1−μ).",
        "stability": "(|λ| + 1/|λ|)/2 for the monodromy matrix's largest eigenvalue.",
        "closure": "The mismatch in state after one period.",
        "ax_km": "Half the extent in x.",
        "ay_km": "The largest |y|.",
        "az_km": "The largest |z|.",
        "periapsis_km": "The least distance from the centre of the secondary.",
        "apoapsis_km": "The greatest distance from it.",
    }

    @property
    def model(self) -> Model:
        """The model in which the orbit is periodic."""
        return self.path.model

    @property
    def system(self) -> System:
        assert self.model.system
        return self.model.system

    @property
    def state(self) -> Array:
        """The state at phase zero."""
        return self.path.states[0]

    @property
    def period(self) -> float:
        """The period, nondimensional."""
        return float(self.path.t[-1])

    @property
    def jacobi(self) -> float:
        """The Jacobi constant or, in a model that has none, the CR3BP's at phase zero."""
        return float(self.model.jacobi_constant(self.state))

    @property
    def stability(self) -> float:
        """(|λ| + 1/|λ|)/2 for the monodromy matrix's largest eigenvalue."""
        largest = float(np.abs(np.linalg.eigvals(self.monodromy)).max())
        return (largest + 1 / largest) / 2

    @property
    def amplitudes(self) -> Array:
        """Half the extent in x, and the largest |y| and |z|, nondimensional."""
        low, high = self._extremes
        return np.array([(high[0] - low[0]) / 2, max(high[1], -low[1]), max(high[2], -low[2])])

    @cached_property
    def _extremes(self) -> tuple[list[float], list[float]]:
        """The least and the greatest x, y, z and squared distance from x = 1 − μ."""
        r, v = self.path.states[:, :3], self.path.states[:, 3:]
        arm = r - [1 - self.system.mu, 0.0, 0.0]
        values = np.concatenate([r, np.vecdot(arm, arm)[:, None]], axis=1)
        rates = np.concatenate([v, 2 * np.vecdot(arm, v)[:, None]], axis=1)
        low, high = extremes(self.path.t, values, rates)
        return low.tolist(), high.tolist()

    def _distances_km(self) -> tuple[float, ...]:
        """The least and the greatest distance from the secondary."""
        if not self.model.is_cr3bp:
            return self.path.distances_km(self.system.secondary.name)
        return tuple(max(end[3], 0.0) ** 0.5 * self.system.length_km for end in self._extremes)

    def measure(self, system: System | None) -> dict[str, Any]:
        own, jacobi = self.system, self.jacobi
        figures = [
            *(self.period, self.period * self.model.time_days),
            *(jacobi, own.energy_of(jacobi), self.stability, self.closure),
            *(self.amplitudes * own.length_km),
            *self._distances_km(),
        ]
        found = dict(zip(Orbit.metrics, map(float, figures), strict=True))
        if not self.model.has_jacobi:
            del found["jacobi"], found["energy"]
        return found

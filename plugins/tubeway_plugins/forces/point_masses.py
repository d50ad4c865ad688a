"""Point masses, as seen from one of them. Montenbruck and Gill, "Satellite Orbits", eq. 3.37."""

from collections.abc import Mapping, Sequence
from typing import Any

from tubeway import Force, Model, Terms
from tubeway_plugins.forces.terms import offset, squared


def gm_of(model: Model, body: str) -> float:
    """A body's GM in the model's units."""
    return model.masses[body].gm * model.time_s**2 / model.length_km**3


class CentralBody(Force):
    """The gravity of the body at the origin."""

    body: str

    def parameters(self, model: Model, t: float) -> Sequence[float]:
        return [model.masses[self.body].gm]

    def accelerations(
        self, t: Any, state: Terms, bodies: Mapping[str, Terms], p: Terms, m: Any
    ) -> Terms:
        size = -p[0] * squared(state) ** -1.5
        return [size * x for x in state[:3]]


class ThirdBody(CentralBody):
    """A third-body perturbation: the direct term, less the acceleration of the origin."""

    def accelerations(
        self, t: Any, state: Terms, bodies: Mapping[str, Terms], p: Terms, m: Any
    ) -> Terms:
        place = bodies[self.body]
        arm = offset(place, state)
        direct, indirect = p[0] * squared(arm) ** -1.5, p[0] * squared(place) ** -1.5
        return [direct * a - indirect * x for a, x in zip(arm, place, strict=False)]

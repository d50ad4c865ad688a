"""The three-body problem with further bodies on circles in its plane."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from tubeway import Angle, Terms
from tubeway_plugins.models.cr3bp import Cr3bp


class Perturber(NamedTuple):
    """A body on a circle, in the rotating frame and the system's units. `phase` is at t = 0."""

    name: str
    mass: float
    distance: float
    rate: float
    phase: float


class Perturbed(Cr3bp):
    """The CR3BP with third-body perturbations, each with its direct and its indirect term.

    The indirect term is the perturber's attraction of the point that it circles. A moon of the
    secondary has none, since the secondary is held on its circle.
    """

    @abstractmethod
    def make_perturbers(self) -> list[Perturber]:
        """The further bodies."""

    @abstractmethod
    def center_x(self, mu: Any) -> Any:
        """The x of the point that they circle."""

    @property
    def about_secondary(self) -> bool:
        """Whether they circle the secondary."""
        return False

    @cached_property
    def perturbers(self) -> list[Perturber]:
        """`make_perturbers`, computed once."""
        return self.make_perturbers()

    def phase_of(self, body: str, given: Angle | None) -> float:
        """A perturber's phase: the given one, else the real one at `epoch`, else zero."""
        if given:
            return given.value
        return self._real_phases.phases[body] if self._real_phases else 0.0

    def gravity_parameters(self) -> list[float]:
        return [self.system.mu, *(number for body in self.perturbers for number in body[1:])]

    def gravity_accelerations(self, t: Any, state: Terms, p: Terms, m: Any) -> Terms:
        found = super().gravity_accelerations(t, state, p, m)
        for arm in self._perturber_positions(t, p, m):
            found = self._add_perturber(found, arm, state, p)
        return found

    def force_terms(self, t: Any, state: Terms, p: Terms, m: Any) -> Iterator[tuple[str, Terms]]:
        for arm in self._perturber_positions(t, p, m):
            yield arm[0], self._add_perturber([0.0] * 3, arm, state, p)
        yield from super().force_terms(t, state, p, m)

    def _add_perturber(self, accelerations: Terms, arm: tuple, state: Terms, p: Terms) -> Terms:
        """Some accelerations, with one perturber's added."""
        (ax, ay, az), (x, y, z) = accelerations, state[:3]
        _, mass, distance, _, arm_x, arm_y = arm
        dx, dy = x - (self.center_x(p[0]) + arm_x), y - arm_y
        direct = mass * (dx**2 + dy**2 + z**2) ** -1.5
        indirect = 0.0 if self.about_secondary else mass / distance**3
        return (
            ax - direct * dx - indirect * arm_x,
            ay - direct * dy - indirect * arm_y,
            az - direct * z,
        )

    def body_states(self, t: Any, p: Terms, m: Any) -> Mapping[str, Terms]:
        return dict(super().body_states(t, p, m)) | {
            name: [self.center_x(p[0]) + x, y, 0.0, -rate * y, rate * x, 0.0]
            for name, _, _, rate, x, y in self._perturber_positions(t, p, m)
        }

    def exported(self) -> dict[str, Any]:
        about = {"about": "secondary"} if self.about_secondary else {}
        return super().exported() | {"perturbers": [b._asdict() | about for b in self.perturbers]}

    def _perturber_positions(self, t: Any, p: Terms, m: Any) -> Iterator[tuple]:
        """Each perturber's name, mass, distance and rate, and its x and y about its centre."""
        for index, body in enumerate(self.perturbers):
            mass, distance, rate, phase = p[1 + 4 * index : 5 + 4 * index]
            angle = phase + rate * t
            yield body.name, mass, distance, rate, distance * m.cos(angle), distance * m.sin(angle)

"""The realm that an orbit is in: interior, secondary or exterior, as in the book's itineraries.

A non-transit orbit enters a neck and turns back. So each realm has a gate, a surface that lies too
deep in it for such an orbit to reach, and an orbit is in the realm whose gate it crossed last.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from tubeway import Event, Leg, Length, Model, System, norm
from tubeway_plugins.phase_space.sections import Realm, Section

REALMS: tuple[Realm, ...] = ("interior", "secondary", "exterior")
SIDES = {"L1": REALMS[:2], "L2": REALMS[1:]}  # of each neck, toward −x and +x


def neck_between(one: Realm, other: Realm) -> str:
    """The point through whose neck two neighbouring realms meet."""
    return "L1" if "interior" in (one, other) else "L2"


@dataclass(frozen=True)
class Gates:
    """Spheres about the primary, short of L1 and beyond L2, and the plane x = 1 − μ between."""

    model: Model

    @property
    def system(self) -> System:
        assert self.model.system
        return self.model.system

    @cached_property
    def _sizes(self) -> tuple[float, float, float]:
        """The radii of the spheres, and how far in y the plane reaches.

        Each is half as far again from the secondary as its libration point. The caps keep the gates
        clear of the primary where μ is large.
        """
        necks = (self.model.libration_point(point)[0] for point in ("L1", "L2"))
        inner, outer = (abs(x - 1 + self.system.mu) for x in necks)
        return 1 - min(1.5 * inner, inner + 0.1), 1 + 1.5 * outer, min(1.5 * outer, 0.5)

    @property
    def synodic(self) -> float:
        """A generous time in which an orbit from a neck goes round the primary."""
        return max(2 / self.system.hill_radius, 25.0)

    def event(self, realm: Realm, **options: Any) -> Event:
        """The gate of a realm."""
        inner, outer, reach = self._sizes
        if realm == "secondary":
            return Event.plane(
                "x", 1 - self.system.mu, where=lambda _, s: abs(s[1]) < reach, **options
            )
        radius = inner if realm == "interior" else outer
        return Event.sphere(self.system.primary.name, radius, **options)

    def exits(self, realm: Realm) -> list[Event]:
        """Events that end an arc when it reaches another realm."""
        return [self.event(other, stop=1, record=False) for other in REALMS if other != realm]

    def section(self, realm: Realm) -> Section:
        """The book's sections in a realm: U1, U2 and U3 together, or U4."""
        if realm == "secondary":
            return Section(x=Length.parse(1 - self.system.mu))
        return Section.of("U1" if realm == "interior" else "U4", self.system)

    def along(self, leg: Leg) -> list[Realm]:
        """The realms that a leg visits, judged from its samples alone."""
        (inner, outer, reach), mu, states = self._sizes, self.system.mu, leg.states
        radius, across = norm(states[:, :3] + [mu, 0, 0]), states[:, 0] - (1 - mu)
        crossing = (across * np.append(across[1:], across[-1]) <= 0) | (np.abs(across) < 1e-9)
        marks = [
            radius < inner + 1e-9,
            crossing & (np.abs(states[:, 1]) < reach),
            radius > outer - 1e-9,
        ]
        return [REALMS[k] for k, _ in groupby(np.nonzero(np.transpose(marks))[1])]

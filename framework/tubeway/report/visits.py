"""Which bodies a trajectory comes near, which decides the frames that are worth showing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tubeway.report.viewpoint import Viewpoint
from tubeway.space.arrays import Array, norm
from tubeway.space.leg import Leg
from tubeway.space.systems import PAIRS, System
from tubeway.space.trajectory import Trajectory

NEAR = 3.0
"""The distance from a secondary, in Hill radii, within which a path visits it."""
BOUND = 0.35
"""A path that stays within so many Hill radii of a secondary hardly feels its primary."""


class Visit(NamedTuple):
    """A trajectory's least and greatest distance from a system's secondary, in Hill radii."""

    system: System
    least: float
    most: float

    @staticmethod
    def of(distances_km: Array, system: System) -> "Visit":
        """From a path's distances to the secondary."""
        hill_km = system.hill_radius * system.length_km
        return Visit(system, distances_km.min() / hill_km, distances_km.max() / hill_km)

    @property
    def leaves(self) -> bool:
        """Whether the path also goes so far that the visit is lost in a view of the whole."""
        return self.most > 2 * NEAR

    @property
    def close_view(self) -> float:
        """The radius of a view that shows the visit alone, nondimensional."""
        return max(2.0, 1.5 * self.least) * self.system.hill_radius

    @property
    def center(self) -> str:
        """The secondary if the path stays near it, or else the primary."""
        near = self.most * self.system.hill_radius < 0.7
        return (self.system.secondary if near else self.system.primary).name


class Surroundings:
    """A trajectory as seen from the bodies of its models. Each view is worked out once."""

    def __init__(self, trajectory: Trajectory) -> None:
        self.trajectory, self._seen = trajectory, dict[str, Array]()
        self.visits = [
            Visit.of(norm(self.seen_from(system.secondary.name)[:, :3]), system)
            for system in _systems(trajectory)
        ]

    def seen_from(self, body: str) -> Array:
        """Every sample relative to a body, in inertial km and km/s."""
        if body not in self._seen:
            self._seen[body] = seen_from(self.trajectory.legs, body)
        return self._seen[body]

    @property
    def felt(self) -> list[Visit]:
        """The trajectory's own system, and any other whose two bodies both shape the path."""
        own = self.trajectory.system
        return [v for v in self.visits if v.system == own or (v.least < NEAR and v.most > BOUND)]

    @property
    def center(self) -> str:
        """The lightest body whose realm holds the whole path, or else the heaviest of all."""
        holding = [visit.system.secondary for visit in self.visits if visit.most < 2.0]
        if holding:
            return min(holding, key=lambda body: body.gm).name
        system = self.trajectory.system
        bodies = [body for leg in self.trajectory.legs for body in leg.model.masses.values()]
        if system and not any(body.name == "sun" for body in bodies):
            return system.primary.name
        return max(bodies, key=lambda body: body.gm).name


def seen_from(legs: Sequence[Leg], body: str) -> Array:
    """The samples of some legs relative to a body that at least one of their models has."""
    view = Viewpoint("inertial", body)
    view.anchor([leg.model for leg in legs])
    return np.vstack([view.see(leg.model, leg.t, leg.states) for leg in legs])


def title_of(system: System) -> str:
    """A system's name as a heading has it."""
    return system.name.title().replace("-", "–")


def _systems(trajectory: Trajectory) -> list[System]:
    """Every pair of a body and the one it circles in any leg's model, the last leg's own first."""
    models = list({id(leg.model): leg.model for leg in reversed(trajectory.legs)}.values())
    found: dict[str, System] = {}
    for model in models:
        if model.system and Viewpoint(model.system, None).holds(model):
            found.setdefault(model.system.name, model.system)
    for model in models:
        for body in model.masses.values():
            if (pair := f"{body.parent}-{body.name}") in PAIRS and body.parent in model.masses:
                found.setdefault(pair, System.parse(pair))
    return list(found.values())

"""Which bodies a trajectory comes near, which decides the frames that are worth showing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tubeway.report.viewpoint import Viewpoint
from tubeway.space.arrays import Array, norm
from tubeway.space.leg import Leg
from tubeway.space.systems import PAIRS, System
from tubeway.space.trajectory import Trajectory


@dataclass(frozen=True)
class EncounterSettings:
    """The distances from a secondary, in Hill radii, that decide which frames are shown."""

    near: float = 3.0
    """Within this a path encounters the secondary. It takes in both necks with room to spare."""
    bound: float = 0.35
    """A path that stays within this hardly feels the primary, so needs no rotating frame."""
    realm: float = 2.0
    """A path that stays within this is drawn about the secondary. It holds the orbits of L1 and
    L2."""


SETTINGS = EncounterSettings()


class Encounter(NamedTuple):
    """A trajectory's least and greatest distance from a system's secondary, in Hill radii."""

    system: System
    closest: float
    farthest: float

    @staticmethod
    def of(distances_km: Array, system: System) -> "Encounter":
        """From a path's distances to the secondary."""
        hill_km = system.hill_radius * system.length_km
        return Encounter(system, distances_km.min() / hill_km, distances_km.max() / hill_km)

    @property
    def leaves(self) -> bool:
        """Whether the path also goes so far that the encounter needs a close view of its own."""
        return self.farthest > 2 * SETTINGS.near

    @property
    def close_radius(self) -> float:
        """The radius of that close view, nondimensional."""
        return max(SETTINGS.realm, 1.5 * self.closest) * self.system.hill_radius

    @property
    def center(self) -> str:
        """The secondary if the path stays near it, or else the primary."""
        near = self.farthest * self.system.hill_radius < 0.7
        return (self.system.secondary if near else self.system.primary).name


class RelativeMotion:
    """A trajectory's states relative to each body of its models, computed once for each."""

    def __init__(self, trajectory: Trajectory) -> None:
        self.trajectory, self._seen = trajectory, dict[str, Array]()
        self.encounters = [
            Encounter.of(norm(self.relative_states(system.secondary.name)[:, :3]), system)
            for system in _systems(trajectory)
        ]

    def relative_states(self, body: str) -> Array:
        """Every sample relative to a body, in inertial km and km/s."""
        if body not in self._seen:
            self._seen[body] = relative_states(self.trajectory.legs, body)
        return self._seen[body]

    @property
    def significant(self) -> list[Encounter]:
        """The trajectory's own system, and any other whose two bodies both shape the path."""
        own = self.trajectory.system
        return [
            v
            for v in self.encounters
            if v.system == own or (v.closest < SETTINGS.near and v.farthest > SETTINGS.bound)
        ]

    @property
    def center(self) -> str:
        """The lightest body whose realm holds the whole path, or else the heaviest of all."""
        holding = [
            encounter.system.secondary
            for encounter in self.encounters
            if encounter.farthest < SETTINGS.realm
        ]
        if holding:
            return min(holding, key=lambda body: body.gm).name
        system = self.trajectory.system
        bodies = [body for leg in self.trajectory.legs for body in leg.model.masses.values()]
        if system and not any(body.name == "sun" for body in bodies):
            return system.primary.name
        return max(bodies, key=lambda body: body.gm).name


def relative_states(legs: Sequence[Leg], body: str) -> Array:
    """The samples of some legs relative to a body that at least one of their models has."""
    view = Viewpoint("inertial", body)
    view.anchor([leg.model for leg in legs])
    return np.vstack([view.transform(leg.model, leg.t, leg.states) for leg in legs])


def title_of(system: System) -> str:
    """A system's name as a heading has it."""
    return system.name.title().replace("-", "–")


def _systems(trajectory: Trajectory) -> list[System]:
    """Every pair of a body and the one it circles in any leg's model, the last leg's own first."""
    models = list({id(leg.model): leg.model for leg in reversed(trajectory.legs)}.values())
    found: dict[str, System] = {}
    for model in models:
        if model.system and Viewpoint(model.system, None).has_bodies(model):
            found.setdefault(model.system.name, model.system)
    for model in models:
        for body in model.masses.values():
            if (pair := f"{body.parent}-{body.name}") in PAIRS and body.parent in model.masses:
                found.setdefault(pair, System.parse(pair))
    return list(found.values())

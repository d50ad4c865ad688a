"""The phases of a circular model's bodies on a real date."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tubeway import Array, Epoch, InputError, System, unit
from tubeway_plugins.keys import blamed
from tubeway_plugins.spice.bodies import identify
from tubeway_plugins.spice.kernels import Kernels


class RealPhases(NamedTuple):
    """The real bodies' angles at an epoch, in the osculating plane of a system's two bodies."""

    longitude: float
    """Of the secondary, from the equinox."""
    phases: dict[str, float]
    """Of the other bodies, from the secondary."""
    kernels: Kernels
    secondary: Array
    """Its position from the primary, on J2000's axes."""
    pole: Array

    def phase_of(self, direction: Array) -> float:
        """The angle from the secondary to a direction on J2000's axes."""
        return _angle(self.secondary, direction, self.pole)

    @staticmethod
    def at(
        epoch: Epoch, system: System, others: Sequence[str], added: Sequence[str]
    ) -> "RealPhases":
        """Each angle is about the point that the body circles: for the Sun, the barycentre."""
        if not system.secondary.naif:
            raise InputError('An epoch needs a named system, such as "earth-moon".', "epoch")
        primary, secondary = system.primary.name, system.secondary.name
        with blamed("kernels"):
            bodies = identify(primary, [secondary, *set(others) - {secondary}], None, Kernels.of())
            kernels = Kernels.of(*added, bodies=[body.naif for body in bodies.values()])
        with blamed("epoch"):
            seen = {
                name: kernels.states(bodies[name].naif, bodies[primary].naif, epoch.seconds)
                for name in (secondary, *others)
            }
        r, v = np.split(seen[secondary], 2)
        pole = unit(np.cross(r, v))
        arms = {name: seen[name][:3] - (name == "sun") * system.mu * r for name in others}
        arms |= {n: a - r for n, a in arms.items() if bodies[n].parent == secondary}
        phases = {name: _angle(r, arm, pole) for name, arm in arms.items()}
        return RealPhases(_angle(np.array([1.0, 0.0, 0.0]), r, pole), phases, kernels, r, pole)


def _angle(start: Array, end: Array, pole: Array) -> float:
    """The angle about a pole between two vectors, one of which is normal to it."""
    return math.atan2(np.cross(start, end) @ pole, start @ end) % math.tau

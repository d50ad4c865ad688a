"""The arrival lobe: the first periapses of all trajectories that enter through one neck.

Howell, Davis and Haapala, "Application of Periapse Maps for the Design of Trajectories Near the
Smaller Primary in Multi-Body Regimes", §4.1 and §4.3.
"""

from dataclasses import dataclass

import numpy as np

from tubeway import Array, Leg, Model, Scene, SolverError, Trajectory
from tubeway_plugins.maps.grid_map import Grid
from tubeway_plugins.maps.periapse_figures import realm_scene
from tubeway_plugins.maps.periapses import NECKS, Neck, Periapses


@dataclass(frozen=True)
class LobeSettings:
    """The tuning of the arrival lobe's bounding box."""

    contour_arcs: int = 600
    """The arcs of the manifold that trace the contour. It only sizes the box and is drawn:
    membership is decided by propagation."""
    padding: float = 0.05
    """The box's margin, as a fraction of its size, for extremes that fall between those arcs."""


SETTINGS = LobeSettings()


@dataclass(frozen=True)
class ArrivalLobe:
    """The prograde periapses inside `contour`, the first contour of a neck's unstable manifold."""

    definition: Periapses
    neck: Neck
    contour: Array

    @staticmethod
    def of(model: Model, jacobi: float, neck: Neck) -> "ArrivalLobe":
        """The lobe of a neck that is open at this energy."""
        definition = Periapses.between_necks(model, jacobi)
        tube = definition.tube(neck, "unstable")
        contour = definition.contours(tube, tube.phases(SETTINGS.contour_arcs), 1).states[:, :2]
        if len(contour) < 3:
            raise SolverError(
                f"The tube of {neck} hits {definition.system.secondary.name}, or passes it by, "
                "before it has a periapsis. Try another energy, or the other neck."
            )
        return ArrivalLobe(definition, neck, contour)

    def contains(self, starts: Array) -> Array:
        """A mask of the periapsis states that, propagated backward, leave by the neck first."""
        return self.definition.with_revolutions(1, -1.0).arcs(starts).ended == NECKS.index(
            self.neck
        )

    def sample(self, count: int) -> tuple[Grid, Array, Array]:
        """A grid over the lobe, its cells within the lobe, and their states."""
        low, high = self.contour.min(axis=0), self.contour.max(axis=0)
        low, high = low - SETTINGS.padding * (high - low), high + SETTINGS.padding * (high - low)
        grid = Grid({"x": (low[0], high[0]), "y": (low[1], high[1])}, (count, count))
        starts = self.definition.starts(grid.at(np.arange(grid.size)))
        cells = np.flatnonzero(np.isfinite(starts).all(axis=1))
        cells = cells[self.contains(starts[cells])]
        if not len(cells):
            raise SolverError(f"No arrival through {self.neck} is prograde. Try another energy.")
        return grid, cells, starts[cells]

    def with_approach(self, leg: Leg) -> Trajectory:
        """Prepend to a leg that starts in the lobe its approach from beyond the neck."""
        before = self.definition.with_revolutions(1, -1.0).leg(leg.states[0])
        t = np.concatenate([before.t[:-1], leg.t - leg.t[0]])
        return Trajectory((Leg(leg.model, t, np.vstack([before.states[:-1], leg.states])),))

    def time_since_neck(self, start: Array) -> float:
        """The time from passing the libration point's x to a periapsis of the lobe."""
        return self.definition.with_revolutions(1, -1.0).time_to(self.neck, start)

    def scene(self, title: str, chosen: Array) -> Scene:
        """The contour and a chosen periapsis."""
        scene = realm_scene(title, self.definition)
        scene.points(self.contour, f"first contour of {self.neck}", "unstable", size=2)
        return scene.points(chosen[None], "chosen", "#e8590c", symbol="star", size=13)

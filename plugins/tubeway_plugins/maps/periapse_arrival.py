"""The stage `periapse-arrival`: a ballistic arc from a periapsis on to a Lyapunov orbit.

Howell, Davis and Haapala, "Application of Periapse Maps for the Design of Trajectories Near the
Smaller Primary in Multi-Body Regimes", §4.3: a periapsis on a contour of the orbit's stable tube.
"""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from pydantic import Field

from tubeway import Array, Context, Figure, Result, SolverError, Stage, Table, Trajectory, fly, norm
from tubeway_plugins.maps.arrival_lobe import ArrivalLobe
from tubeway_plugins.maps.grid_map import periodic_roots
from tubeway_plugins.maps.heights import AtHeight
from tubeway_plugins.maps.periapse_figures import path_figure
from tubeway_plugins.maps.periapses import PERIAPSIS, Neck, Periapses
from tubeway_plugins.models.checks import check_autonomous
from tubeway_plugins.phase_space.energy import AtEnergy

CONTOUR_ARCS = 4000  # the contour's samples, between which a given height is found by bisection


class PeriapseArrival(AtEnergy, AtHeight, Stage[Trajectory]):
    """The quickest coast from a periapsis, at a given height if any, on to a Lyapunov orbit."""

    point: Neck
    """The libration point of the orbit."""
    contour: int = Field(1, ge=1, le=30)
    """The stable tube's contour on which the periapsis lies: 1 is the last before the orbit."""
    through: Neck | None = None
    """Make it the first periapsis since this neck, and start the trajectory beyond the neck."""

    metrics: ClassVar = {
        "altitude_km": "The height of the periapsis.",
        "capture_m_s": "The burn that would enter a circular orbit there instead.",
    }
    tables: ClassVar = {"arrivals": "Each qualifying periapsis, and its time to the orbit."}

    def check(self, context: Context) -> None:
        check_autonomous(context.model)
        self.check_open(context.model, self.point, self.through or self.point)
        self.radius_in(context.model)

    def run(self, context: Context) -> Result:
        model, system = context.model, context.system
        definition = Periapses.between_necks(model, self.jacobi_in(system))
        tube = definition.tube(self.point, "stable")
        lobe = ArrivalLobe.of(model, definition.jacobi, self.through) if self.through else None

        def on_contour(phases: Array) -> tuple[Array, Array]:
            """The times to the orbit and the states, or NaN where an arc does not get so far."""
            arcs = definition.with_revolutions(self.contour, -1.0).arcs(tube.seeds(phases))
            return -arcs.t, np.where(arcs.ended[:, None] == PERIAPSIS, arcs.states, np.nan)

        phases = tube.phases(CONTOUR_ARCS)
        times, contour = on_contour(phases)
        states = contour
        if radius := self.radius_in(model):

            def excess(phases: Array) -> Array:
                return definition.radius(on_contour(phases)[1]) - radius

            phases = periodic_roots(
                excess, phases, definition.radius(contour) - radius, tube.span[1]
            )
            times, states = on_contour(phases)
        fits = lobe.contains(states) if lobe else np.isfinite(states[:, 0])
        if not fits.any():
            allowed = contour[lobe.contains(contour)] if lobe else contour
            raise SolverError(self._failure_message(definition, allowed))
        order = np.flatnonzero(fits)[np.argsort(times[fits])]
        phases, times, states = phases[order], times[order], states[order]

        leg = fly(model, tube.seeds(phases[0]), times[0], 0.0)[0]
        trajectory = lobe.with_approach(leg) if lobe else Trajectory((leg,))
        relative = model.relative(system.secondary.name, 0.0, states[0])
        distance, speed = norm(relative.reshape(2, 3))
        metrics = {
            "altitude_km": distance - system.secondary.radius_km,
            "capture_m_s": 1e3 * abs(speed - np.sqrt(system.secondary.gm / distance)),
        }
        columns = {"x": states[:, 0], "y": states[:, 1], "radius": definition.radius(states)}

        def figures() -> Iterator[Figure]:
            scene = path_figure(f"Arrival at {self.point}", definition, trajectory, states[:1])
            scene.points(contour, f"stable contour {self.contour}", "stable", size=2)
            yield scene.points(lobe.contour, "arrival lobe", "unstable", size=2) if lobe else scene

        return Result(trajectory, metrics, {"arrivals": Table(columns | {"time": times})}, figures)

    def _failure_message(self, definition: Periapses, allowed: Array) -> str:
        heights = (definition.radius(allowed) - definition.surface) * definition.system.length_km
        heights = heights[np.isfinite(heights)]
        where = f"Contour {self.contour} of the stable tube of {self.point}"
        within = f" in the arrival lobe of {self.through}" if self.through else ""
        unit = " km" if definition.system.dimensional else ""
        if not len(heights):
            return f"{where} has no periapsis{within}. Try another contour or energy."
        return (
            f"{where} has no periapsis at that height{within}. Its altitudes run from "
            f"{heights.min():.6g} to {heights.max():.6g}{unit}. Choose one, or another contour."
        )

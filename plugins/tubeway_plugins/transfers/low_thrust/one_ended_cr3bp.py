"""A spiral between a circular orbit and a neck, under steady thrust in the three-body problem.

Many spirals leave the orbit at once, a capture backward in time. The thrust is lengthened step by
step, until the coast after one of them passes through the neck.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import qmc

from tubeway import Array, Event, Leg, Model, SolverError, System, Terminus, fly, norm, propagate
from tubeway_plugins.phase_space.conics import semi_major_axis
from tubeway_plugins.transfers.low_thrust.tangential import SteadyThrust, burn_leg, propagate_burn


@dataclass(frozen=True)
class NeckSettings:
    """The tuning of the search for a spiral that gets through a neck."""

    max_dv: float = 1.3
    """The longest thrust that is tried, as Δv over the circular speed. A slow escape takes under 1.
    """
    dv_steps: int = 520
    """The lengths that are tried, which sets the resolution of the Δv at 0.25% of that speed."""
    max_coast: float = 4 * np.pi
    """In the moon's realm: two of its periods. A longer coast is chaotic."""
    clear: float = 2.5
    """The distance from the moon, in Hill radii, at which a coast has got out."""
    max_axis: float = 4.0
    """The closing revolution lasts no longer than one this many times as far out as the moon."""


NECK = NeckSettings()


@dataclass(frozen=True)
class Cr3bpSpiral:
    """A spiral between a circular orbit and a neck: an escape (`sense` 1) or a capture (−1)."""

    system: System
    engine: SteadyThrust
    place: Terminus
    sense: float
    neck: str

    @property
    def model(self) -> Model:
        """The three-body model."""
        return Model.three_body(self.system)

    @property
    def radius_km(self) -> float:
        """The circular orbit's radius."""
        return self.place.radius_km(self.model)

    @property
    def speed_km_s(self) -> float:
        """Its speed."""
        return np.sqrt(self.system.secondary.gm / self.radius_km)

    def shortest_exit(self, count: int) -> list[Leg]:
        """Among `count` starts, the shortest thrust whose coast gets through, and that coast."""
        model, system, starts = self.model, self.system, self._initial_states(count)
        powered, body = self.engine.model(system, self.sense), self.place.body
        durations = (
            self.engine.seconds(self.speed_km_s * np.linspace(0, NECK.max_dv, NECK.dv_steps + 1))
            / system.time_s
        )
        # Every tenth length shows where the neck opens, and the search begins just before that.
        closed = system.jacobi(propagate_burn(powered, starts[0], durations[::10], self.sense))
        closed = closed > system.jacobi(system.point(self.neck))
        events = [Event.sphere(body, NECK.clear * system.hill_radius, stop=1)]
        for duration in durations[max(10 * np.argmin(closed) - 10, 1) :]:
            ends = propagate_burn(powered, starts, duration, self.sense)
            inside = norm(ends[:, :3] - [1 - system.mu, 0, 0]) < NECK.clear * system.hill_radius
            arcs = propagate(
                model, ends, 0, self.sense * NECK.max_coast, events=events, impacts=True
            )
            outside = np.hypot(arcs.states[:, 0] + system.mu, arcs.states[:, 1]) > 1
            through = inside & (arcs.ended == 0) & (outside == (self.neck == "L2"))
            if through.any():
                best = np.argmin(np.where(through, np.abs(arcs.t), np.inf))
                thrust = burn_leg(powered, starts[best], duration, self.sense)
                return [thrust, *fly(model, ends[best], 0, arcs.t[best])]
        most_m_s = 1e3 * NECK.max_dv * self.speed_km_s
        raise SolverError(
            f"No spiral about {body} with up to {most_m_s:.0f} m/s of thrust coasts "
            f"through {self.neck}. Try more orbits, or less acceleration."
        )

    def with_revolution(self, legs: list[Leg]) -> list[Leg]:
        """Those legs in the order flown, with a revolution about the planet beyond the neck."""
        model, planet, state = self.model, self.system.primary, self.outer_state(legs[-1])
        axis_km = float(semi_major_axis(planet.gm, model.relative(planet.name, 0.0, state)))
        period = 2 * np.pi * min(abs(axis_km) / model.length_km, NECK.max_axis) ** 1.5
        return [*legs, *fly(model, state, 0, self.sense * period, impacts=True)][:: int(self.sense)]

    def outer_state(self, leg: Leg) -> Array:
        """The end of a leg that is farther from the circular orbit."""
        return leg.states[-1 if self.sense > 0 else 0]

    def _initial_states(self, count: int) -> Array:
        """States on the terminus's circular orbits, which by default are prograde."""
        argument, node = 2 * np.pi * qmc.Halton(2, scramble=False).random(count).T
        tilt = np.full(count, self.place.inclination.value if self.place.inclination else 0.0)
        turn = Rotation.from_euler("ZXZ", np.c_[node, tilt, argument]).as_matrix().round(15)
        relative = np.c_[self.radius_km * turn[..., 0], self.speed_km_s * turn[..., 1]]
        return self.model.absolute(self.place.body, 0.0, relative)

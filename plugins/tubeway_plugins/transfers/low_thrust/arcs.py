"""A spiral between a circular orbit and a neck, under steady thrust in the three-body problem."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import qmc

from tubeway import Array, Event, Leg, Model, SolverError, System, Terminus, fly, norm, propagate
from tubeway_plugins.phase_space.conics import semi_major_axis
from tubeway_plugins.transfers.low_thrust.thrust import Burner, pushed, pushed_leg

LONGEST_COAST = 4 * np.pi  # in the moon's realm
CLEAR = 2.5  # Hill radii from the moon, where a coast has got out
BUDGETS = np.linspace(0, 1.3, 521)  # the thrust's Δv that is tried, over the circular speed


@dataclass(frozen=True)
class SpiralArc:
    """A spiral between a circular orbit and a neck: an escape (`sense` 1) or a capture (−1)."""

    system: System
    engine: Burner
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

    def way_out(self, count: int) -> list[Leg]:
        """The shortest thrust after which a coast gets through the neck, and that coast."""
        model, system, starts = self.model, self.system, self._orbits(count)
        powered, body = self.engine.model(system, self.sense), self.place.body
        durations = self.engine.seconds(self.speed_km_s * BUDGETS) / system.time_s
        # Every tenth length shows where the neck opens, and the search begins just before that.
        closed = system.jacobi(pushed(powered, starts[0], durations[::10], self.sense))
        closed = closed > system.jacobi(system.point(self.neck))
        events = [Event.sphere(body, CLEAR * system.hill_radius, stop=1)]
        for duration in durations[max(10 * np.argmin(closed) - 10, 1) :]:
            ends = pushed(powered, starts, duration, self.sense)
            inside = norm(ends[:, :3] - [1 - system.mu, 0, 0]) < CLEAR * system.hill_radius
            arcs = propagate(
                model, ends, 0, self.sense * LONGEST_COAST, events=events, impacts=True
            )
            outer = np.hypot(arcs.states[:, 0] + system.mu, arcs.states[:, 1]) > 1
            through = inside & (arcs.ended == 0) & (outer == (self.neck == "L2"))
            if through.any():
                best = np.argmin(np.where(through, np.abs(arcs.t), np.inf))
                thrust = pushed_leg(powered, starts[best], duration, self.sense)
                return [thrust, *fly(model, ends[best], 0, arcs.t[best])]
        most_m_s = 1e3 * BUDGETS[-1] * self.speed_km_s
        raise SolverError(
            f"No spiral about {body} with up to {most_m_s:.0f} m/s of thrust coasts "
            f"through {self.neck}. Try more orbits, or less acceleration."
        )

    def circled(self, way: list[Leg]) -> list[Leg]:
        """The way out in the order flown, with a revolution about the planet beyond it."""
        model, planet, state = self.model, self.system.primary, self.outer(way[-1])
        axis_km = float(semi_major_axis(planet.gm, model.relative(planet.name, 0.0, state)))
        period = 2 * np.pi * min(abs(axis_km) / model.length_km, 4) ** 1.5
        return [*way, *fly(model, state, 0, self.sense * period, impacts=True)][:: int(self.sense)]

    def outer(self, leg: Leg) -> Array:
        """The end of a leg that is farther along the way out."""
        return leg.states[-1 if self.sense > 0 else 0]

    def _orbits(self, count: int) -> Array:
        """States on the terminus's circular orbits, which by default are prograde."""
        argument, node = 2 * np.pi * qmc.Halton(2, scramble=False).random(count).T
        tilt = np.full(count, self.place.inclination.value if self.place.inclination else 0.0)
        turn = Rotation.from_euler("ZXZ", np.c_[node, tilt, argument]).as_matrix().round(15)
        seen = np.c_[self.radius_km * turn[..., 0], self.speed_km_s * turn[..., 1]]
        return self.model.absolute(self.place.body, 0.0, seen)

"""Periapses about the secondary: their states, their fates, and the tubes' contours among them.

Howell, Davis and Haapala, "Application of Periapse Maps for the Design of Trajectories Near the
Smaller Primary in Multi-Body Regimes", §3.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from math import hypot
from typing import Any, ClassVar, Literal

import numpy as np

from tubeway import Array, Event, Manifold, Model, Orbit, SolverError, System, norm
from tubeway_plugins.maps.grid_map import Columns, MapDefinition
from tubeway_plugins.phase_space.energy import jacobi_at
from tubeway_plugins.phase_space.periodic.lookup import orbit_at
from tubeway_plugins.phase_space.sections import Kind

Neck = Literal["L1", "L2"]
NECKS: tuple[Neck, Neck] = ("L1", "L2")
L1, L2, IMPACT, BOUND, FAILED = range(5)  # the fates. The first two also number the exits' events
PERIAPSIS = 2  # the event after the exits


@dataclass(frozen=True)
class PeriapseSettings:
    """The limits that define an escape and a periapsis. All are nondimensional."""

    min_margin: float = 0.01
    """The least distance in x beyond L1 or L2 that counts as an escape. It is the paper's."""
    orbit_clearance: float = 1.5
    """The margin is at least this many times the Lyapunov orbit's reach, so that an arc that only
    circles the orbit has not escaped."""
    spare_revolutions: int = 5
    """Revolutions of the primaries added to an arc's time limit, for a long wait in a neck."""
    reach_to_orbit: float = 0.9
    """Along a tube, periapses count only within this fraction of the distance to the L1 Lyapunov
    orbit, whose own closest approach is not one."""
    reach_to_point: float = 0.75
    """They must also be within this fraction of the distance to L1, which matters for a small
    orbit."""


SETTINGS = PeriapseSettings()


def _min_margin(system: System) -> float:
    """The least escape margin, reduced where the secondary's realm is smaller than that."""
    return min(SETTINGS.min_margin, system.hill_radius)


def time_limit(revolutions: int) -> float:
    """A time long enough for an arc to make this many periapses."""
    return 2 * np.pi * (revolutions + SETTINGS.spare_revolutions)


def separating_necks(model: Model, jacobi: float) -> list[Neck]:
    """The open necks, provided that the forbidden region still separates the realms."""
    try:
        least = jacobi_at(model, "L3")
    except SolverError:  # a weak force can remove L3, but hardly changes the constant there
        assert model.system
        least = float(model.jacobi_constant(model.system.point("L3")))
    return [neck for neck in NECKS if least < jacobi < jacobi_at(model, neck)]


def escape_margin(model: Model, jacobi: float) -> float:
    """The distance in x beyond L1 or L2 that counts as an escape: clear of the Lyapunov orbit."""
    assert model.system
    margin = _min_margin(model.system)
    for neck in separating_necks(model, jacobi):
        with suppress(SolverError):
            x = orbit_at(model, neck, jacobi).path.states[:, 0] - model.libration_point(neck)[0]
            margin = max(
                margin, SETTINGS.orbit_clearance * float(x.max() if neck == "L2" else -x.min())
            )
    return margin


def _lyapunov(model: Model, neck: Neck, jacobi: float) -> Orbit:
    try:
        return orbit_at(model, neck, jacobi)
    except SolverError as error:
        raise SolverError(
            f"The neck at {neck} has no Lyapunov orbit, so no tubes. {error}"
        ) from None


@dataclass(frozen=True, eq=False)
class Periapses(MapDefinition):
    """The definition of a periapse map: planar arcs that start at a periapsis.

    An arc ends when it escapes, hits a body, or has made `revolutions` more periapses. `spin` is 1
    for prograde and −1 for retrograde motion. An arc has escaped when it is `margin` beyond L1 or
    L2 in x. Periapses farther than `reach` from the secondary are not counted. With a `ring`, the
    grid's points are angles on the circle of that radius.
    """

    margin: float
    revolutions: int = 0
    spin: float = 1.0
    reach: float | None = None
    ring: float | None = None

    tag = "periapses/1"
    fates: ClassVar[Mapping[str, str]] = {
        "L1": "#2563eb",
        "L2": "#e03131",
        "impact": "ink",
        "bound": "#f1e9d2",
        "failed": "#d946ef",
    }

    @staticmethod
    def between_necks(model: Model, jacobi: float, revolutions: int = 1) -> "Periapses":
        """The definition for following tubes, in which circling a Lyapunov orbit does not count."""
        orbit = _lyapunov(model, "L1", jacobi)
        system, x = orbit.system, orbit.path.states[:, 0]
        margin = max(_min_margin(system), SETTINGS.orbit_clearance * float(np.ptp(x)))
        to_orbit, to_point = 1 - system.mu - np.array([x.max(), model.libration_point("L1")[0]])
        reach = float(min(SETTINGS.reach_to_orbit * to_orbit, SETTINGS.reach_to_point * to_point))
        duration = time_limit(revolutions)
        return Periapses(model, jacobi, duration, None, margin, revolutions, reach=reach)

    def with_revolutions(self, revolutions: int, sign: float) -> "Periapses":
        """A copy that follows this many later (`sign` 1) or earlier (`sign` −1) periapses."""
        return replace(self, revolutions=revolutions, duration=sign * time_limit(revolutions))

    @property
    def exits(self) -> list[Event]:
        """The escape events: the planes beyond L1 and L2."""
        lines = (
            self.model.libration_point("L1")[0] - self.margin,
            self.model.libration_point("L2")[0] + self.margin,
        )
        return [Event.plane("x", x, stop=1, record=False) for x in lines]

    @property
    def events(self) -> list[Event]:
        return self._events(record=False)

    @property
    def expected_revolutions(self) -> float:
        return min(self.revolutions or np.inf, abs(self.duration) + 1)

    def starts(self, points: Columns) -> Array:
        if self.ring:
            angle = np.radians(points["angle_deg"])
            x, y = self.ring * np.cos(angle), self.ring * np.sin(angle)
        else:
            x, y = points["x"] - self.center[0], points["y"]
        position, r = np.column_stack([x, y, 0 * x]), np.hypot(x, y)
        with np.errstate(invalid="ignore", divide="ignore"):
            across = self.spin * np.column_stack([-y, x, 0 * x]) / r[:, None]
            states = self.states_at_energy(self.center + position, across)
            rates = self.model.field(0.0, states)
        # At an apsis r r̈ = v² + r·a, and it is a periapsis if that is not negative.
        radial_term = np.vecdot(states[:, 3:], states[:, 3:]) + np.vecdot(position, rates[:, 3:])
        left, right = (line.values[-1] for line in self.exits)
        within = (r > self.surface) & (left < states[:, 0]) & (states[:, 0] < right)
        states[~((radial_term >= 0) & within & (r < (self.reach or np.inf)))] = np.nan
        return states

    def outcomes(self, starts: Array) -> Columns:
        arcs = self.arcs(starts)
        ends = [arcs.ended == L1, arcs.ended == L2, arcs.crashed(), arcs.failed]
        first = arcs if self.revolutions == 1 else replace(self, revolutions=1).arcs(starts)
        change = self.radius(first.states) - self.radius(starts)
        return {
            "fate": np.select(ends, [L1, L2, IMPACT, FAILED], BOUND).astype(np.int8),
            "revolutions": arcs.counts[:, PERIAPSIS],
            "time": np.abs(arcs.t),
            "radius_change": np.where(first.ended == PERIAPSIS, change, np.nan),
        }

    def later_periapses(self, starts: Array) -> Any:
        """Every later periapsis of some starts, as the `Hits` of an event."""
        return self.arcs(starts, self._events(record=True)).hits[PERIAPSIS]

    def time_to(self, neck: Neck, start: Array) -> float:
        """The time until an arc first reaches the x of a libration point."""
        return abs(
            float(
                self.arcs(start, [Event.plane("x", self.model.libration_point(neck)[0], stop=1)]).t
            )
        )

    def radius(self, states: Array) -> Array:
        """Distances from the secondary's centre."""
        return norm(states[..., :3] - self.center)

    def tube(self, neck: Neck, kind: Kind) -> Manifold:
        """The branch, in the secondary's realm, of a Lyapunov orbit of this energy."""
        return Manifold.of(_lyapunov(self.model, neck, self.jacobi), kind, "secondary")

    def contours(self, tube: Manifold, phases: Array, count: int) -> Any:
        """The first `count` periapses along a tube's arcs. Those of one number form a contour Γ."""
        return self.with_revolutions(count, tube.sense).later_periapses(tube.seeds(phases))

    def _events(self, record: bool) -> list[Event]:
        x0, reach = float(self.center[0]), self.reach or np.inf

        def near(t: float, state: Array) -> bool:
            return hypot(state[0] - x0, state[1]) < reach

        body, where = self.system.secondary.name, near if self.reach else None
        return [
            *self.exits,
            Event.periapsis(body, stop=self.revolutions, record=record, where=where),
        ]

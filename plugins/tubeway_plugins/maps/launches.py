"""Launches from a sphere about the secondary, and what two-body theory says of them.

von Kirchbach, Zheng, Aristoff, Kavanagh, Villac and Lo, "Trajectories Leaving a Sphere in the
Restricted 3-Body Problem".
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from tubeway import Array, System, fly, norm
from tubeway_plugins.maps.grid_map import Columns, MapDefinition

ANGLES = ("alpha_deg", "beta_deg", "delta_deg", "gamma_deg")
PRIMARY, SECONDARY, FREE, FAILED = range(4)
SHORT_ARC = 1.0  # no shorter arc goes halfway round the primary and then hits a body


@dataclass(frozen=True, eq=False)
class Launches(MapDefinition):
    """The definition of an impact map: launches at `radius` from the secondary's centre.

    `fixed` holds the angles that the grid does not sweep. Backward, the velocity is reversed, so
    the angles point to where an arrival comes from.
    """

    radius: float
    fixed: dict[str, float]

    tag = "launches/1"
    fates: ClassVar[Mapping[str, str]] = {
        "primary": "#e03131",
        "secondary": "#2563eb",
        "free": "#f8fafc",
        "failed": "#d946ef",
    }

    @property
    def planar(self) -> bool:
        """Whether every launch stays in the plane of the primaries."""
        level = self.fixed.get("delta_deg") == self.fixed.get("gamma_deg") == 0
        return level and "xy" in self.model.mirror_symmetries

    @cached_property
    def shift(self) -> float:
        """How far the model's Jacobi constant exceeds the CR3BP's, in the mean over the equator."""
        up, _ = replace(self, fixed=dict.fromkeys(ANGLES, 0.0)).directions(
            {"alpha_deg": np.arange(0.0, 360.0, 45.0)}
        )
        at_rest = np.hstack([self.center + self.radius * up, 0 * up])
        return float(np.mean(self.model.jacobi_constant(at_rest) - self.system.jacobi(at_rest)))

    def directions(self, points: Columns) -> tuple[Array, Array]:
        """The unit vectors to the launch site and along the launch velocity: the paper's eq. 6."""
        angles = self.fixed | points
        alpha, beta, delta, gamma = np.broadcast_arrays(*(np.radians(angles[a]) for a in ANGLES))

        def outward(latitude: Array) -> Array:
            level = np.cos(latitude)
            return np.stack(
                [level * np.cos(alpha), level * np.sin(alpha), np.sin(latitude)], axis=-1
            )

        west = np.stack([np.sin(alpha), -np.cos(alpha), 0 * alpha], axis=-1)
        direction = (
            np.sin(beta)[..., None] * outward(delta + gamma) + np.cos(beta)[..., None] * west
        )
        return outward(delta), direction

    def starts(self, points: Columns) -> Array:
        up, direction = self.directions(points)
        return self.states_at_energy(
            self.center + self.radius * up, np.sign(self.duration) * direction
        )

    def outcomes(self, starts: Array) -> Columns:
        arcs, system = self.arcs(starts), self.system
        impacts = [arcs.crashed(body.name) for body in (system.primary, system.secondary)]
        x, y, z = arcs.states[:, :3].T
        x = x - np.select(impacts, [-system.mu, 1 - system.mu], np.nan)
        places = {"impact_longitude_deg": np.degrees(np.arctan2(y, x)) % 360}
        if not self.planar:
            places["impact_latitude_deg"] = np.degrees(np.arctan2(z, np.hypot(x, y)))
        fate = np.select([*impacts, arcs.failed], [PRIMARY, SECONDARY, FAILED], FREE)
        speed, revolutions = np.full((2, len(starts)), np.nan, np.float32)
        for body, rows in zip((system.primary, system.secondary), impacts, strict=True):
            t, ends = arcs.t[rows], arcs.states[rows]
            speed[rows] = norm(self.model.relative(body.name, t, ends)[:, 3:])
            revolutions[rows] = self._revolutions(starts[rows], t, ends)
        impact = places | {"impact_speed_km_s": speed, "revolutions": revolutions}
        return {"fate": fate.astype(np.int8), "time": np.abs(arcs.t)} | impact

    def _revolutions(self, starts: Array, t: Array, ends: Array) -> Array:
        """The revolutions about the primary, on inertial axes, of arcs that end at the times t.

        Long arcs are propagated again with the same steps, and their angle is summed along them.
        Counting with an event would slow every arc by half, including the many that hit nothing.
        """

        def places(t: Array | float, states: Array) -> Array:
            relative = self.model.relative(self.system.primary.name, t, states)
            return relative[:, 0] + 1j * relative[:, 1]

        angles = np.sign(self.duration) * np.angle(places(t, ends) / places(0.0, starts))
        if len(long := np.flatnonzero(np.abs(t) > SHORT_ARC)):
            legs = fly(self.model, starts[long], 0.0, self.duration, density=2, **self._options([]))
            path = places(*(np.concatenate([getattr(g, k) for g in legs]) for k in ("t", "states")))
            summed = np.append(0.0, np.cumsum(np.angle(path[1:] / path[:-1])))
            last = np.cumsum(counts := np.array([len(leg.t) for leg in legs])) - 1
            angles[long] = summed[last] - summed[last - counts + 1]
        return angles / (2 * np.pi)

    def angles(self, states: Array) -> Columns:
        """α and β of planar states on the sphere: the inverse of `starts`."""
        position = (states[:, 0] - self.center[0]) + 1j * states[:, 1]
        direction = np.sign(self.duration) * (states[:, 3] + 1j * states[:, 4])
        beta = np.angle(direction / position, deg=True) + 90
        return {"alpha_deg": np.angle(position, deg=True) % 360, "beta_deg": beta}

    def predict_primary_impact(self, points: Columns) -> Array:
        """Which launches hit the primary by two-body theory."""
        return hits_primary(
            self.system, self.jacobi - self.shift, self.directions(points)[1], self.duration
        )


def hits_primary(
    system: System, jacobi: Array | float, direction: Array, sign: float = 1.0
) -> Array:
    """Whether launches along unit vectors from a massless secondary hit the primary.

    The conic's periapsis is below the surface R where h² − 2ER² − 2R ≤ 0 (the paper's eq. 9), and a
    hyperbola must also be inbound. In the spatial problem vz adds to h.
    """
    radius = system.primary.radius_km / system.length_km
    speed = np.sqrt(np.maximum(3 - np.asarray(jacobi), 0))[..., None]
    vx, vy, vz = np.moveaxis(speed * direction + [0.0, np.sign(sign), 0.0], -1, 0)
    energy = (vx**2 + vy**2 + vz**2) / 2 - 1
    low = vy**2 + vz**2 - 2 * energy * radius**2 - 2 * radius <= 0
    return low & ((energy < 0) | (vx < 0))


def thresholds(system: System) -> tuple[float, float]:
    """The Jacobi constants below which the strip of impacts on the primary appears, and splits.

    At each, a launch against the secondary's motion enters an ellipse that grazes the
    primary: prograde at the first, and retrograde at the second.
    """
    radius = system.primary.radius_km / system.length_km
    grazing = (2 * radius / (1 + radius)) ** 0.5
    return 3 - (1 - grazing) ** 2, 3 - (1 + grazing) ** 2


def resonant_sine(jacobi: Array | float, spacecraft: int, secondary: int) -> Array:
    """sin θ of the launch direction that gives a resonant return, or NaN if there is none.

    The spacecraft makes `spacecraft` revolutions to the secondary's `secondary`, and θ is the angle
    from the x axis. The energy is 1 − C/2 + √(3 − C) sin θ, and must equal
    −(spacecraft/secondary)^(2/3) / 2. These are the paper's eq. 10 and 16, derived again.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        sine = (jacobi / 2 - 1 - (spacecraft / secondary) ** (2 / 3) / 2) / np.sqrt(3 - jacobi)
        return np.where(np.abs(sine) <= 1, sine, np.nan)

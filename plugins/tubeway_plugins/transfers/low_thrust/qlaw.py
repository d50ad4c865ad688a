"""A Lyapunov feedback law that steers an orbit's size, shape and plane toward a target.

It follows Petropoulos, "Low-Thrust Orbit Transfers Using Candidate Lyapunov Functions with a
Mechanism for Coasting". The proximity quotient Q estimates the square of the Δv that is still
needed, the thrust points where Q falls fastest, and the engine is off where it falls slowly. Here Q
is Edelbaum's exact Δv² between inclined circles, with a term for the eccentricity. It is written
with the eccentricity vector and the orbit's normal, so no orbit is singular.

Everything is in km and s on inertial axes, and works on arrays of orbits with gains of their own.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from tubeway import Array, Terms, norm, unit

ANOMALIES = np.linspace(0, 2 * np.pi, 32, endpoint=False) + 0.05
"""The eccentric anomalies at which an orbit is sampled, clear of the apses."""
ECCENTRICITY_COST = 2 / 3  # Δv = 2/3 v Δ(asin e), for thrust across the apse line (Burt)


@dataclass(frozen=True)
class QLawSettings:
    """The safeguards of the law. Its tunable weights are `Gains`."""

    max_plane_error: float = 1.8
    """In rad. Edelbaum's Δv stops growing at 2, where the law would no longer steer."""
    barrier_steepness: float = 6.0
    """The e-foldings of a penalty between the limit on an apse and the nearer end's apse."""
    min_effectivity: float = 0.05
    """Below it the thrust achieves nothing, and its direction flips."""
    max_eccentricity: float = 0.995
    """A perturbed orbit may be briefly unbound. The law then sees an ellipse of this shape."""


SETTINGS = QLawSettings()


class Conic(NamedTuple):
    """Osculating ellipses."""

    speed: Array
    """The circular speed at the semi-major axis."""
    e_vector: Array
    """The eccentricity vector."""
    normal: Array
    """The direction of the angular momentum."""

    @classmethod
    def of(cls, gm: float, states: Array) -> Self:
        """Those of states relative to a body."""
        r, v = states[..., :3], states[..., 3:]
        distance, squared = norm(r), np.vecdot(v, v)
        e_vector = ((squared - gm / distance)[..., None] * r - np.vecdot(r, v)[..., None] * v) / gm
        bound = np.maximum(
            2 * gm / distance - squared, (1 - SETTINGS.max_eccentricity) * gm / distance
        )
        return cls(np.sqrt(bound), e_vector, unit(cross(r, v)))

    @property
    def eccentricity(self) -> Array:
        """The length of `e_vector`."""
        return np.minimum(norm(self.e_vector), SETTINGS.max_eccentricity)

    def period_s(self, gm: float) -> Array:
        """Kepler's period."""
        return 2 * np.pi * gm / self.speed**3

    def sample(self, gm: float) -> tuple[list[Array], list[Array], Array]:
        """The components of position and velocity at `ANOMALIES`, and each one's share of time."""
        along = perpendicular_toward(self.normal, self.e_vector)
        across, e = cross(self.normal, along), self.eccentricity[..., None]
        cos, sin, minor = np.cos(ANOMALIES), np.sin(ANOMALIES), np.sqrt(1 - e**2)
        speed, height = self.speed[..., None], 1 - e * cos
        x, y = gm / speed**2 * (cos - e), gm / speed**2 * minor * sin
        vx, vy = -speed * sin / height, speed * minor * cos / height
        axes = [(along[..., k, None], across[..., k, None]) for k in range(3)]
        r, v = [x * a + y * b for a, b in axes], [vx * a + vy * b for a, b in axes]
        return r, v, height / len(ANOMALIES)


@dataclass(frozen=True, eq=False)
class TargetOrbit:
    """The orbit to reach. Its node, its apse line and the place on it are free."""

    gm: float
    periapsis_km: float
    apoapsis_km: float
    pole: Array
    inclination: float | None
    """The angle between its normal and `pole`, or None for any plane."""

    @property
    def speed(self) -> float:
        """The circular speed at its semi-major axis."""
        return float(np.sqrt(2 * self.gm / (self.periapsis_km + self.apoapsis_km)))

    @property
    def eccentricity(self) -> float:
        """Its eccentricity."""
        return (self.apoapsis_km - self.periapsis_km) / (self.apoapsis_km + self.periapsis_km)

    def errors(self, conic: Conic) -> tuple[Array, Array, Array]:
        """How far orbits are from it: in speed, in the arcsine of eccentricity, and in plane."""
        shape = np.arcsin(conic.eccentricity) - np.arcsin(self.eccentricity)
        tilt = np.arccos(np.clip(conic.normal @ self.pole, -1, 1))
        turn = 0 * tilt if self.inclination is None else tilt - self.inclination
        return (
            conic.speed - self.speed,
            shape,
            np.clip(turn, -SETTINGS.max_plane_error, SETTINGS.max_plane_error),
        )

    def dv_to_go(self, conic: Conic) -> Array:
        """The estimate of the Δv that is still needed, in km/s: the root of Q with plain gains."""
        size, shape, turn = self.errors(conic)
        angles = (ECCENTRICITY_COST * shape) ** 2 + 4 * np.sin(np.pi / 4 * turn) ** 2
        return np.sqrt(size**2 + conic.speed * self.speed * angles)


class Gains(NamedTuple):
    """The law's tunable weights. Each has three values: at the start, the middle and the end."""

    shape: Array = np.zeros(3)
    """The logarithm of the weight on the eccentricity."""
    plane: Array = np.zeros(3)
    """The logarithm of the weight on the plane."""
    raising: Array = np.ones(3)
    """How much the law raises the orbit, where plane and shape are cheaper to change."""
    elongation: Array = np.zeros(3)
    """How much it raises the eccentricity, since a plane is cheaper to turn at a far apoapsis."""
    relative: Array = np.zeros(3)
    """The cutoff on relative effectivity: 0 never coasts, 1 thrusts only at the best point."""
    absolute: Array = np.zeros(3)
    """The cutoff on the ratio of Q's rate to its best on the orbit."""

    def at(self, progress: Array) -> Array:
        """The gains along the first axis, interpolated linearly at a progress from 0 to 1."""
        basis = np.maximum(1 - np.abs(2 * progress[..., None] - np.arange(3)), 0)
        return np.vecdot(np.array(self), basis)


class Command(NamedTuple):
    """What the law asks of the engine on the present orbit."""

    multipliers: Array
    """Those of `primer`, along the last axis, scaled so that it is at most 1 on the orbit."""
    cutoff: Array
    """The length of the primer above which the engine runs."""
    dv_to_go: Array
    """`TargetOrbit.dv_to_go`."""


@dataclass(frozen=True, eq=False)
class QLaw:
    """The law for one transfer."""

    target: TargetOrbit
    first: Conic
    """The orbit from which it starts."""
    floor_km: float
    """A penalty keeps the periapsis above this distance."""
    ceiling_km: float
    """Another keeps the apoapsis below this one."""
    gains: Gains = Gains()  # noqa: RUF009

    def command(self, conic: Conic) -> Command:
        """The steering and the cutoff."""
        return self.evaluate(conic)[0]

    def evaluate(
        self, conic: Conic
    ) -> tuple[Command, list[Array], list[Array], Array, list[Array]]:
        """The command, the three results of `Conic.sample`, and the primer vector there."""
        dv_to_go = self.target.dv_to_go(conic)
        progress = np.clip(1 - dv_to_go / (self.target.dv_to_go(self.first) + 1e-12), 0, 1)
        *weights, relative, absolute = self.gains.at(progress)
        multipliers = self._descent_multipliers(conic, *weights)
        r, v, shares = conic.sample(self.target.gm)
        vector = primer([multipliers[..., k, None] for k in range(7)], r, v)
        length = np.sqrt(sum(part**2 for part in vector))
        most = length.max(axis=-1) + 1e-300
        least = length.min(axis=-1) / most
        cutoff = np.where(relative > 0, least + relative * (1 - least), 0.0)
        cutoff = np.maximum(cutoff, np.maximum(absolute, SETTINGS.min_effectivity))
        command = Command(multipliers / most[..., None], cutoff, dv_to_go)
        return command, r, v, shares, [part / most[..., None] for part in vector]

    def _descent_multipliers(
        self, conic: Conic, shape_gain: Array, plane_gain: Array, raising: Array, elongation: Array
    ) -> Array:
        """Minus Q's derivatives by the energy, the angular momentum and the Laplace vector."""
        target, speed, e = self.target, conic.speed, conic.eccentricity
        size, shape, turn = target.errors(conic)
        shape_weight = np.exp(shape_gain) * speed * target.speed * ECCENTRICITY_COST**2
        plane_weight = np.exp(plane_gain) * speed * target.speed
        of_shape = shape_weight * shape**2
        of_plane = 4 * plane_weight * np.sin(np.pi / 4 * turn) ** 2
        quotient, axis, minor = (
            size**2 + of_shape + of_plane,
            target.gm / speed**2,
            np.sqrt(1 - e**2),
        )

        lows, highs = self._apses_km
        by_low = -quotient * _barrier(axis * (1 - e) - self.floor_km, lows - self.floor_km)
        by_high = quotient * _barrier(self.ceiling_km - axis * (1 + e), self.ceiling_km - highs)
        by_axis = by_low * (1 - e) + by_high * (1 + e)
        by_speed = 2 * size + (raising * (of_shape + of_plane) - 2 * axis * by_axis) / speed
        by_e = 2 * shape_weight * shape / minor - elongation * of_plane + axis * (by_high - by_low)
        by_turn = np.pi * plane_weight * np.sin(np.pi / 2 * turn)
        of_momentum = (by_turn / (axis * speed * minor))[..., None]
        return np.concatenate(
            [
                (by_speed / speed)[..., None],
                of_momentum * perpendicular_toward(conic.normal, target.pole),
                -(by_e / target.gm)[..., None] * perpendicular_toward(conic.normal, conic.e_vector),
            ],
            axis=-1,
        )

    @property
    def _apses_km(self) -> tuple[float, float]:
        """The lower periapsis and the higher apoapsis of the two ends."""
        axis, e = self.target.gm / float(self.first.speed) ** 2, float(self.first.eccentricity)
        low, high = axis * (1 - e), axis * (1 + e)
        return min(low, self.target.periapsis_km), max(high, self.target.apoapsis_km)


def _barrier(clearance: Array, room: float) -> Array:
    """The slope of an exponential penalty that is 1 at no clearance, and slight at `room`."""
    if not np.isfinite(room):
        return np.zeros_like(clearance)
    scale = max(room, 1e-9) / SETTINGS.barrier_steepness
    return np.exp(np.minimum(-clearance / scale, SETTINGS.barrier_steepness)) / scale


def primer(multipliers: Terms, r: Terms, v: Terms) -> list[Any]:
    """The gradient by velocity of a weighted sum of the integrals of Kepler's motion.

    The seven weights are those of the energy, of r × v, and of the Laplace vector. This is also
    the form of Lawden's primer vector on a conic. The terms may be numbers, arrays or symbols.
    """
    energy, h, laplace = multipliers[0], multipliers[1:4], multipliers[4:7]
    along, outward, r_dot_v = energy + 2.0 * _dot(laplace, r), _dot(laplace, v), _dot(r, v)
    return [
        along * v[i] - outward * r[i] - r_dot_v * laplace[i] + h[j] * r[k] - h[k] * r[j]
        for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1))
    ]


def _dot(a: Terms, b: Terms) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(a: Array, b: Array) -> Array:
    """The cross product along the last axis, far quicker than NumPy's for a few vectors."""
    return a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]]


def perpendicular_toward(normal: Array, toward: Array) -> Array:
    """The unit vector across `normal` that is nearest `toward`, or some one if all are as near."""
    across = toward - np.vecdot(toward, normal)[..., None] * normal
    across = across + 1e-10 * np.array([0.81, 0.53, 0.25])
    return unit(across - np.vecdot(across, normal)[..., None] * normal)

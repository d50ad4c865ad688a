"""The Keplerian maps of two moons, patched into one map from each apse to the next.

The inner moon perturbs the orbit at every periapsis, and the outer one at every apoapsis, as in
Grover and Ross, "Designing Trajectories in a Planet-Moon Environment Using the Controlled Keplerian
Map". A step takes a few hundredths of the time of an integration. The map's paths are approximate,
but they are chaotic, so true trajectories shadow them closely.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import log, pi, sqrt
from typing import NamedTuple, Self

import numpy as np

from tubeway import Array
from tubeway_plugins.tours.ellipses import Ellipses, share_within
from tubeway_plugins.tours.flyby_table import FlybyTable, flyby_table
from tubeway_plugins.tours.moons import Moon
from tubeway_plugins.tours.request import Request

ORIGIN, TARGET = 0, 1


@dataclass(frozen=True)
class PatchedMapSettings:
    """How the eccentricity that two moons force on each other is detected."""

    max_harmonic: int = 3
    """The highest multiple of the moons' relative longitude that is tried. A first-order resonance
    p:(p − 1) forces an eccentricity at the multiple p or p − 1."""
    min_eccentricity: float = 1e-3
    """A smaller one moves a flyby by too little to matter."""


SETTINGS = PatchedMapSettings()


class Perturber(NamedTuple):
    """A moon, in the map's units."""

    moon: Moon
    radius: float
    """The logarithm of its orbit's radius."""
    rate: float
    """Its mean motion."""
    table: FlybyTable
    forced: complex
    """Its eccentricity vector, seen from its mean longitude, when the two moons are in line."""
    harmonic: int
    """The turns of that vector for each turn that it gains on the other moon."""


@dataclass(frozen=True)
class PatchedMap:
    """The map between two moons, in units in which the planet's GM is 1.

    The dynamics is reversible, so the same map flies backward in time with the moons exchanged and
    every angle mirrored.
    """

    moons: tuple[Perturber, Perturber]
    """The origin and the target."""
    length_km: float
    time: float
    """The unit of time, in the model's."""
    speed_m_s: float
    radiation_radius: float
    dose_rate_m_s: float
    """The charge for a unit of time within that radius."""

    @classmethod
    def between(cls, origin: Moon, target: Moon, request: Request) -> Self:
        """The map of a leg. It takes a second or two to tabulate a moon for the first time."""
        model, gm = request.model, origin.system.primary.gm
        length_km = sqrt(origin.radius_km * target.radius_km)
        time = sqrt(length_km**3 / gm) / model.time_s

        def perturber(moon: Moon, other: Moon) -> Perturber:
            separation = log(other.system.length_km / moon.system.length_km)
            floor_km = round(request.floors_km[moon.name])
            table = flyby_table(moon.system, 1 if separation > 0 else -1, abs(separation), floor_km)
            radius = log(moon.radius_km / length_km)
            return Perturber(
                moon, radius, moon.rate * time, table, *_forced_eccentricity(moon, other)
            )

        return cls(
            moons=(perturber(origin, target), perturber(target, origin)),
            length_km=length_km,
            time=time,
            speed_m_s=1e3 * sqrt(gm / length_km),
            radiation_radius=request.radiation_km / length_km,
            dose_rate_m_s=request.dose_m_s_per_day * time * model.time_days,
        )

    @cached_property
    def backward(self) -> Self:
        """The map that flies from the target back to the origin."""
        origin, target = (moon._replace(forced=moon.forced.conjugate()) for moon in self.moons)
        return replace(self, moons=(target, origin))

    @property
    def direction(self) -> int:
        """1 if the target is the outer moon, and −1 if the inner."""
        return 1 if self.moons[TARGET].radius > self.moons[ORIGIN].radius else -1

    def coast(self, paths: Ellipses) -> Ellipses:
        """Propagate the paths on their ellipses to the next apse, before the moon there acts."""
        one, other = np.exp(paths.this_apse), np.exp(paths.next_apse)
        time, dose = half_period(one, other), paths.dose_m_s
        if self.dose_rate_m_s:
            within = share_within(one, other, self.radiation_radius)
            dose = dose + self.dose_rate_m_s * time * within
        return self._advance(
            paths, pi, time, this_apse=paths.next_apse, next_apse=paths.this_apse, dose_m_s=dose
        )

    def flyby(self, paths: Ellipses, which: int) -> Ellipses:
        """Apply the perturbation of the moon on this apse's side, `ORIGIN` or `TARGET`."""
        moon, side = self.moons[which], self.direction * (-1 if which else 1)
        paths = self.shift_eccentricity(paths, which, -1)
        gap, width = (
            side * (paths.this_apse - moon.radius),
            side * (paths.next_apse - paths.this_apse),
        )
        near, far, turn, delay = moon.table(
            gap, width, (paths.origin_angle, paths.target_angle)[which]
        )
        target_flybys_m_s = (
            paths.target_flybys_m_s + self.speed_m_s / 4 * np.abs(far)
            if which
            else paths.target_flybys_m_s
        )
        this_apse, next_apse, delay = (
            paths.this_apse + near,
            paths.next_apse + far,
            delay * (1 / moon.rate),
        )
        paths = self._advance(
            paths,
            turn,
            delay,
            this_apse=this_apse,
            next_apse=next_apse,
            target_flybys_m_s=target_flybys_m_s,
        )
        return self.shift_eccentricity(paths, which, 1)

    def burn(self, paths: Ellipses, change: Array) -> Ellipses:
        """Apply tangential burns that change the logarithm of the next apse by `change`."""
        this_apse, next_apse = np.exp(paths.this_apse), paths.next_apse + change
        before, after = (
            np.sqrt(2 / this_apse - 2 / (this_apse + np.exp(o)))
            for o in (paths.next_apse, next_apse)
        )
        cost_m_s = paths.cost_m_s + self.speed_m_s * np.abs(after - before)
        return replace(paths, next_apse=next_apse, cost_m_s=cost_m_s)

    def shift_eccentricity(self, paths: Ellipses, which: int, sign: int) -> Ellipses:
        """Add a moon's eccentricity vector to the paths' (`sign` = 1), or subtract it (−1).

        In Hill's problem an encounter depends only on the difference of the two (Hénon and Petit,
        "Series Expansions for Encounter-Type Solutions of Hill's Problem"). So a table for a
        circular orbit serves for Europa's, whose eccentricity the Laplace resonance forces.
        """
        moon = self.moons[which]
        if not moon.forced:
            return paths
        own, other = (paths.origin_angle, paths.target_angle)[:: -1 if which else 1]
        angle = moon.harmonic * (other - own) - own + float(np.angle(moon.forced))
        this_apse, next_apse = np.exp(paths.this_apse), np.exp(paths.next_apse)
        axis, size = (
            (this_apse + next_apse) / 2,
            sign * abs(moon.forced) * float(np.exp(moon.radius)),
        )
        along = axis - this_apse + size * np.cos(angle)  # from the ellipse's centre to the planet
        slope = size * np.sin(angle) / along
        # `turn` is arctan(slope) to third order.
        along, turn = along * np.sqrt(1 + slope * slope), slope / np.sqrt(1 + slope * slope / 1.5)
        this_apse, next_apse = np.log(axis - along), np.log(axis + along)
        return self._advance(
            paths, turn, turn * axis * np.sqrt(axis), this_apse=this_apse, next_apse=next_apse
        )

    def _advance(
        self, paths: Ellipses, turn: Array | float, time: Array, **rest: Array
    ) -> Ellipses:
        """Move the apse by the angle `turn` and by `time`, and replace the fields in `rest`."""
        origin, target = self.moons
        return replace(
            paths,
            origin_angle=paths.origin_angle + (turn - origin.rate * time),
            target_angle=paths.target_angle + (turn - target.rate * time),
            t=paths.t + time,
            **rest,
        )


def half_period(one: Array, other: Array) -> Array:
    """The time between two apses of these radii."""
    major = one + other
    return pi / sqrt(8) * major * np.sqrt(major)


def _forced_eccentricity(moon: Moon, other: Moon) -> tuple[complex, int]:
    """The largest Fourier term of a moon's eccentricity vector in its longitude from another moon.

    The result is the term's complex amplitude and its harmonic, or zeros if it is negligible.
    """
    t, harmonics = moon.sample_times, np.arange(-SETTINGS.max_harmonic, SETTINGS.max_harmonic + 1)
    phases = np.outer(harmonics, moon.longitude(t) - other.longitude(t))
    amplitudes = np.mean(moon.eccentricity(t) * np.exp(-1j * phases), axis=1)
    best = np.abs(amplitudes).argmax()
    if abs(amplitudes[best]) <= SETTINGS.min_eccentricity:
        return 0j, 0
    return complex(amplitudes[best]), int(harmonics[best])

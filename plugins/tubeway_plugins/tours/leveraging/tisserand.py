"""The Tisserand graph: orbits about a planet, by the v∞ and pump angle with which they meet a moon.

Lengths are in radii of that moon's orbit and speeds in its orbital speed, so the planet's GM is 1
and the moon moves a radian in a unit of time. The pump angle is measured from the moon's velocity
to v∞. It is positive outbound, where the spacecraft moves away from the planet. All is planar.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import log, pi, sqrt, tau

import numpy as np

from tubeway import Array, Rows
from tubeway_plugins.phase_space.conics import hohmann_speeds
from tubeway_plugins.tours.moons import Moon

Numbers = Array | float


@dataclass(frozen=True)
class GridSettings:
    """The range and the resolution of the Tisserand graph."""

    level_step: float = 0.025
    """The relative step between levels of v∞. The corrector finds what lies between."""
    min_v_infinity: float = 2.5
    """In Hill velocities. A slower pass is a three-body problem, and no hyperbola."""
    max_v_infinity: float = 2.0
    """Over that of the Hohmann transfer to a neighbour. Faster flybys turn too little."""
    max_turn: float = pi / 2
    """Of one flyby. Patched conics are a poor guess of a sharper one."""
    max_periapsis: float = 5.0
    """In Hill radii: that of a flyby which hardly has to turn."""
    cells_per_turn: float = 20.05
    """The cells of pump angle in a flyby's largest turn, of which rounding loses one."""
    max_cell: float = 0.015
    """In radians, so that the resonances of a heavy moon stay apart."""


SETTINGS = GridSettings()


@dataclass(frozen=True)
class Conics(Rows):
    """Prograde ellipses about the planet."""

    axis: Array
    """The semi-major axis."""
    momentum: Array
    """The angular momentum."""

    @staticmethod
    def at_encounter(v_infinity: Numbers, pump: Numbers) -> "Conics":
        """The orbits with this v∞ and pump angle at the moon. An unbound one has an axis of NaN."""
        along = v_infinity * np.cos(pump)
        energy = 1 - np.square(v_infinity) - 2 * along
        return Conics(1 / np.where(energy > 0, energy, np.nan), 1 + along)

    @property
    def eccentricity(self) -> Array:
        """The eccentricity."""
        return np.sqrt(np.maximum(1 - self.momentum**2 / self.axis, 0))

    @property
    def time_scale(self) -> Array:
        """The time in which the mean anomaly grows by a radian."""
        return self.axis * np.sqrt(self.axis)

    def apse(self, side: Numbers) -> Array:
        """The radius of the apoapsis where `side` is 1, and of the periapsis where it is −1."""
        return self.axis * (1 + side * self.eccentricity)

    def radial_speed(self, radius: Numbers) -> Array:
        """Its size at a radius, or zero where the orbit does not reach that."""
        return np.sqrt(np.maximum(2 / radius - 1 / self.axis - (self.momentum / radius) ** 2, 0))

    def anomalies(self, radius: Numbers, radial_speed: Array) -> tuple[Array, Array]:
        """The mean and the true anomaly, from −π to π."""
        e_sin = radius * radial_speed / np.sqrt(self.axis)
        mean = np.arctan2(e_sin, 1 - radius / self.axis) - e_sin
        return mean, np.arctan2(self.momentum * radial_speed, self.momentum**2 / radius - 1)


def pump_with_apse(v_infinity: Numbers, apse: Numbers, side: Numbers) -> Array:
    """The size of the pump angle at which an orbit has an apse at a radius, or the nearest to it.

    `side` is that of `Conics.apse`. It follows from Tisserand's relation, 1/a + 2h = 3 − v∞².
    """
    root = np.sqrt(np.maximum(np.square(apse) + 2 / apse - 3 + np.square(v_infinity), 0))
    return np.arccos(np.clip((apse * (apse - side * root) - 1) / v_infinity, -1, 1))


@dataclass(frozen=True, eq=False)
class Grid:
    """Levels of v∞ at each moon, each cut into cells of pump angle.

    The levels of all moons are numbered together, and so are their cells.
    """

    moons: Sequence[Moon]
    floors_km: Mapping[str, float]
    speeds: Sequence[Array]
    """Each moon's levels, in a rising geometric series."""

    @staticmethod
    def for_moons(
        moons: Sequence[Moon], floors_km: Mapping[str, float], needed: Mapping[str, Array]
    ) -> "Grid":
        """The grid of some moons, from the innermost out.

        `needed` has, for the moons at the ends of a tour, values of v∞ that must be in its range.
        The first of them is a level, unless it is zero, which stands for the least there can be.
        """
        speeds, radii = [], [moon.system.length_km for moon in moons]
        for k, moon in enumerate(moons):
            others = [radii[j] / radii[k] for j in (k - 1, k + 1) if 0 <= j < len(moons)]
            hohmann_v_infinity = np.array(
                [abs(hohmann_speeds(1, 1, other)[0] - 1) for other in others]
            )
            own, slowest = (
                needed.get(moon.name, np.empty(0)),
                SETTINGS.min_v_infinity * moon.system.hill_radius,
            )
            exact = own[own > 0]
            least = exact.min(initial=max(own.min(initial=hohmann_v_infinity.min() / 2), slowest))
            most = exact.max(
                initial=max(SETTINGS.max_v_infinity * hohmann_v_infinity.max(), 1.5 * least)
            )
            anchor = exact[0] if len(exact) else least
            first, last = (round(log(v / anchor) / SETTINGS.level_step) for v in (least, most))
            speeds.append(anchor * np.exp(SETTINGS.level_step * np.arange(first, last + 1)))
        return Grid(moons, floors_km, speeds)

    @cached_property
    def radii_km(self) -> Array:
        """The radius of each moon's orbit."""
        return np.array([moon.system.length_km for moon in self.moons])

    @cached_property
    def rates(self) -> Array:
        """Each moon's angular rate, in the model's units."""
        return np.array([moon.rate for moon in self.moons])

    @cached_property
    def longitudes(self) -> Array:
        """Each moon's inertial angle at t = 0."""
        return np.array([moon.longitude(0.0) for moon in self.moons])

    @cached_property
    def moon(self) -> Array:
        """The index of each level's moon."""
        return np.repeat(np.arange(len(self.moons)), [len(own) for own in self.speeds])

    @cached_property
    def v_infinity(self) -> Array:
        """The v∞ of each level, over its moon's speed."""
        return np.concatenate(self.speeds)

    @cached_property
    def speed_m_s(self) -> Array:
        """Each level's unit of speed."""
        return np.array([moon.speed_m_s for moon in self.moons])[self.moon]

    @cached_property
    def turn(self) -> Array:
        """The largest angle by which a flyby at each level can turn v∞."""
        circular = np.array([self.circular_speed(moon) for moon in self.moons])[self.moon]
        turn = 2 * np.arcsin(1 / (1 + (self.v_infinity / circular) ** 2))
        return np.minimum(turn, SETTINGS.max_turn)

    @cached_property
    def cells(self) -> Array:
        """The number of cells in each level."""
        return np.rint(
            tau / np.minimum(self.turn / SETTINGS.cells_per_turn, SETTINGS.max_cell)
        ).astype(int)

    @cached_property
    def first_cell(self) -> Array:
        """The index of each level's first cell."""
        return np.cumsum(self.cells) - self.cells

    @cached_property
    def centers(self) -> tuple[Array, Array]:
        """The level of each cell, and the pump angle at its middle."""
        level = np.repeat(np.arange(len(self.cells)), self.cells)
        place = np.arange(len(level)) - self.first_cell[level] + 0.5
        return level, tau * place / self.cells[level] - pi

    def circular_speed(self, moon: Moon) -> float:
        """The circular speed at a moon's least flyby radius, which sets how far v∞ can turn."""
        return 1e3 * sqrt(moon.system.secondary.gm / self.floors_km[moon.name]) / moon.speed_m_s

    def periapsis_km(self, level: Array, turn: Numbers) -> Array:
        """The periapsis of the hyperbola that turns v∞ by an angle, up to a few Hill radii."""
        gm, hill_km = np.array([(m.system.secondary.gm, m.hill_km) for m in self.moons]).T
        axis_km = gm[self.moon[level]] / (self.v_infinity[level] * self.speed_m_s[level] / 1e3) ** 2
        eccentricity = 1 / np.maximum(np.abs(np.sin(turn / 2)), 1e-9)
        return np.minimum(
            axis_km * (eccentricity - 1), SETTINGS.max_periapsis * hill_km[self.moon[level]]
        )

    def cell(self, level: Array, pump: Array) -> Array:
        """The cell of each level and pump angle."""
        count = self.cells[level]
        return self.first_cell[level] + np.floor((pump + pi) / tau * count).astype(int) % count

    def level(self, moon: int, v_infinity: Array) -> Array:
        """The nearest level of a moon to each v∞, or −1 beyond its range."""
        own = self.speeds[moon]
        step = np.rint(
            np.log(np.nan_to_num(v_infinity, nan=1e9) / own[0]) / SETTINGS.level_step
        ).astype(int)
        return np.where((step >= 0) & (step < len(own)), step + self.moon.searchsorted(moon), -1)

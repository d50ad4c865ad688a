"""A patched-conic tour as nodes for the corrector.

The ellipses run from the centre of one moon to that of the next. Near each flyby the hyperbola's
departure from its asymptote is added to them, as in a matched asymptotic expansion.
"""

from dataclasses import dataclass
from math import ceil, cos, pi, sin, sqrt

import numpy as np
from scipy.spatial.transform import Rotation

from tubeway import Array, Condition, Node, norm
from tubeway_plugins.tours.ellipses import wrapped
from tubeway_plugins.tours.leveraging.tisserand import Conics, Grid
from tubeway_plugins.tours.leveraging.transfers import Transfers
from tubeway_plugins.tours.moons import Moon


@dataclass(frozen=True)
class GuessSettings:
    """The spacing of the nodes, and the blending of hyperbolas into ellipses."""

    stride: float = 2.0
    """The radians of local motion between nodes. Coasts between light moons are nearly linear."""
    blend_span: float = 1.0
    """The radians of a moon's motion, on each side of a flyby, over which its hyperbola is used."""
    constrained_radius: float = 3.0
    """Times the least radius. A lower flyby has its floor as a constraint from the start."""


SETTINGS = GuessSettings()


@dataclass(frozen=True)
class Flyby:
    """A hyperbola about a moon, whose periapsis is at the model's time t."""

    moon: Moon
    t: float
    v_infinity: float
    """In km/s."""
    radius_km: float
    longitude: float
    """The inertial direction of the periapsis."""
    sense: int
    """1 if it is flown anticlockwise, or else −1."""
    roll: Array
    """The rotation vector, along an asymptote, that takes it out of the moons' plane."""

    @staticmethod
    def between(grid: Grid, level: int, t: float, before: float, after: float) -> "Flyby":
        """The flyby that turns v∞ from one pump angle to another."""
        moon, v = _moon_and_v_infinity(grid, level)
        turn = float(wrapped(np.asarray(before - after)))  # the pump angle runs clockwise
        radius_km = max(
            float(grid.periapsis_km(np.asarray(level), turn)), grid.floors_km[moon.name]
        )
        sense = 1 if turn > 0 else -1
        heading = float(moon.longitude(t)) + pi / 2 - before + turn / 2
        return Flyby(moon, t, v, radius_km, heading - sense * pi / 2, sense, np.zeros(3))

    @staticmethod
    def at_stop(
        grid: Grid,
        level: int,
        t: float,
        pump: float,
        direction: int,
        radius_km: float,
        inclination: float,
    ) -> "Flyby":
        """The inclined hyperbola of a first stop (`direction` = 1) or of a last one (−1)."""
        moon, v = _moon_and_v_infinity(grid, level)
        half = np.arcsin(1 / (1 + radius_km * v**2 / moon.system.secondary.gm))
        heading, sense = float(moon.longitude(t)) + pi / 2 - pump, 1 if inclination < pi / 2 else -1
        roll = np.array([cos(heading), sin(heading), 0.0]) * (
            inclination if sense > 0 else pi - inclination
        )
        return Flyby(
            moon, t, v, radius_km, heading - sense * (direction * half + pi / 2), sense, roll
        )

    def offsets(self, direction: int, span: float) -> tuple[Array, Array]:
        """Times from the periapsis, forward (`direction` = 1) or back (−1) within `span`, and
        offsets.

        An offset is the state less that on the line through the moon's centre along the asymptote,
        in km and km/s.
        """
        gm, time_s = self.moon.system.secondary.gm, self.moon.model.time_s
        axis = gm / self.v_infinity**2
        e = 1 + self.radius_km / axis
        anomaly = direction * np.arange(0, 20, SETTINGS.stride / 2)
        seconds = (e * np.sinh(anomaly) - anomaly) * axis / self.v_infinity
        anomaly, seconds = (part[np.abs(seconds) < span * time_s] for part in (anomaly, seconds))
        width, rate = self.sense * sqrt(e**2 - 1), self.v_infinity / (e * np.cosh(anomaly) - 1)
        asymptote = self.v_infinity * complex(-direction, width) / e
        r = axis * (e - np.cosh(anomaly) + 1j * width * np.sinh(anomaly)) - asymptote * seconds
        v = rate * (-np.sinh(anomaly) + 1j * width * np.cosh(anomaly)) - asymptote
        flat = _states(r, v, self.longitude)
        rolled = Rotation.from_rotvec(self.roll).apply(flat.reshape(-1, 3)).reshape(-1, 6)
        return self.t + seconds / time_s, rolled


class _Ellipse:
    """The orbit about the planet that meets a moon at the time t."""

    def __init__(self, grid: Grid, level: int, pump: float, t: float) -> None:
        self.moon, v = grid.moons[grid.moon[level]], grid.v_infinity[level]
        self.orbit = Conics.at_encounter(v, pump)
        mean, true = self.orbit.anomalies(1, v * sin(pump))
        self.time_scale = float(self.orbit.time_scale) / self.moon.rate
        self.periapsis_t = t - float(mean) * self.time_scale
        self.longitude = float(self.moon.longitude(t) - true)

    def states(self, t: Array) -> Array:
        """As seen from the planet, in km and km/s."""
        axis, e = self.orbit.axis, self.orbit.eccentricity
        mean = wrapped((t - self.periapsis_t) / self.time_scale)
        anomaly = pi * np.sign(mean)
        for _ in range(12):  # Newton's method converges on Kepler's equation from the apoapsis
            anomaly -= (anomaly - e * np.sin(anomaly) - mean) / (1 - e * np.cos(anomaly))
        width, speed = np.sqrt(1 - e**2), 1 / (np.sqrt(axis) * (1 - e * np.cos(anomaly)))
        r = axis * (np.cos(anomaly) - e + 1j * width * np.sin(anomaly))
        v = speed * (-np.sin(anomaly) + 1j * width * np.cos(anomaly))
        return _states(
            r * self.moon.system.length_km, v * self.moon.speed_m_s / 1e3, self.longitude
        )

    def apses(self, first: float, last: float) -> Array:
        """The times of those between two times."""
        half = pi * self.time_scale
        return np.arange(first + (self.periapsis_t - first) % half, last, half)


def tour_nodes(grid: Grid, transfers: Transfers, flybys: list[Flyby]) -> list[Node]:
    """The nodes of some transfers between flybys, with places for burns on each."""
    nodes: list[Node] = []
    for k in range(len(transfers)):
        own = _transfer_nodes(grid, transfers[k], flybys[k], flybys[k + 1])
        nodes += own[1:] if k else own
        if k + 1 < len(transfers):
            nodes[-1] = _with_altitude_floor(
                nodes[-1], flybys[k + 1], grid.floors_km[flybys[k + 1].moon.name]
            )
    return nodes


def _transfer_nodes(grid: Grid, transfer: Transfers, first: Flyby, last: Flyby) -> list[Node]:
    """The nodes from one flyby's periapsis to the next's.

    A burn may come where the search put it, and at the first and the last apse, which can correct
    for the other moons.
    """
    before = _Ellipse(grid, int(transfer.level), float(transfer.pump), first.t)
    after = _Ellipse(grid, int(transfer.next_level), float(transfer.next_pump), last.t)
    if before.moon is not after.moon:  # its v∞ was rounded to a level
        after = before
    burn_t = first.t + float(transfer.burn_time)
    spans = [
        min(SETTINGS.blend_span / flyby.moon.rate, (last.t - first.t) / 4)
        for flyby in (first, last)
    ]
    (early, leaving), (late, arriving) = first.offsets(1, spans[0]), last.offsets(-1, spans[1])
    opens, closes = first.t + 1.5 * spans[0], last.t - 1.5 * spans[1]
    apses = np.r_[
        before.apses(opens, burn_t - 1e-3), after.apses(max(burn_t, opens) + 1e-3, closes)
    ]
    burns = np.unique(np.r_[apses[:1], apses[-1:], np.clip(burn_t, opens, closes)])
    marks = np.r_[early[-1], burns, late[-1]]
    step = SETTINGS.stride * before.time_scale * float(1 - before.orbit.eccentricity)
    gaps = zip(marks[:-1], marks[1:], strict=True)
    middle = np.concatenate([np.linspace(a, b, ceil((b - a) / step) + 1)[1:] for a, b in gaps])[:-1]

    t = np.r_[early, middle, late[::-1]]
    seen = np.where((t < burn_t)[:, None], before.states(t), after.states(t))
    seen[: len(early)] += leaving
    seen[-len(late) :] += arriving[::-1]
    model, planet = first.moon.model, first.moon.planet
    states = model.absolute(planet, t, seen)
    # The ellipses meet the moons only as well as the search solved them.
    for index, flyby, offset, direction in ((0, first, leaving, 1), (-1, last, arriving, -1)):
        miss = model.relative(flyby.moon.name, t[index], states[index]) - offset[0]
        seen[::direction][: len(offset), :3] -= miss[:3]
    states = model.absolute(planet, t, seen)
    return [Node(float(a), state, burn=a in burns) for a, state in zip(t, states, strict=True)]


def _with_altitude_floor(node: Node, flyby: Flyby, floor_km: float) -> Node:
    """The node of a low flyby, held at its periapsis and above the floor."""
    model, name = flyby.moon.model, flyby.moon.name

    def periapsis(t: Array, states: Array, _: Array) -> Array:
        r, v = np.split(model.relative(name, t, states), 2, axis=-1)
        return np.column_stack([np.vecdot(r, v) / (norm(r) * norm(v)), norm(r) / floor_km - 1])

    if flyby.radius_km > SETTINGS.constrained_radius * floor_km:
        return node
    floor = Condition(f"a flyby of {name}", periapsis, lower=0.0, upper=[0.0, np.inf])
    return Node(node.t, node.state, conditions=(floor,))


def _moon_and_v_infinity(grid: Grid, level: int) -> tuple[Moon, float]:
    """A level's moon, and its v∞ in km/s."""
    return grid.moons[grid.moon[level]], float(grid.v_infinity[level] * grid.speed_m_s[level]) / 1e3


def _states(r: Array, v: Array, longitude: float) -> Array:
    """States in the plane from complex positions and velocities, turned by an angle."""
    r, v, zero = r * np.exp(1j * longitude), v * np.exp(1j * longitude), np.zeros(len(r))
    return np.column_stack([r.real, r.imag, zero, v.real, v.imag, zero])

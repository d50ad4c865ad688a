"""Many short segments under thrust, flown at once by Gauss–Legendre collocation.

Hairer, Lubich and Wanner, "Geometric Numerical Integration", §II.1. Picard's iteration solves the
stage equations, and the same rule solves the variational equations, so the derivatives are those of
the rule itself. It calls only a model's `field`, so it serves every model and needs no integrator.
"""

from dataclasses import InitVar, dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tubeway.numerics.shooting.scaling import rotation_matrices
from tubeway.space.arrays import Array, norm
from tubeway.space.model import Model
from tubeway.space.propulsion import Engine, thrust_scales

STAGES = 6  # order 12: a segment of 0.6 rad is good to about 1e-11, even at a periapsis
SWEEPS = 30  # of Picard's iteration; a segment that needs more is too long to be accurate
DIVERGED = 1e-7  # a larger change in the last sweep marks a segment that cannot be flown
DIFFERENCE = 2e-5  # of the local scales: central differences are then good to about 1e-9

_roots, _weights = np.polynomial.legendre.leggauss(STAGES)
POINTS, WEIGHTS = (_roots + 1) / 2, _weights / 2
_powers = np.arange(1, STAGES + 1)
MATRIX = (POINTS[:, None] ** _powers / _powers) @ np.linalg.inv(np.vander(POINTS, increasing=True))

START, TIME, DURATION, IMPULSE, SPENT, MASS = slice(0, 6), 6, 7, slice(8, 11), 11, 12
"""The columns of `Flown.derivatives`."""


class Segments(NamedTuple):
    """n segments. Times and states are in the model's units, and vectors on its axes."""

    t: Array
    """The times at which they start."""
    duration: Array
    states: Array
    mass_kg: Array
    impulse: Array
    """The n × 3 forces at the middle, at full power, times the duration: newton seconds."""
    spent: Array
    """The impulse that the fuel pays for. It is the size of `impulse` in a true trajectory."""
    turns: Array
    """The n × 2 × 3 rotation vectors from the thrust at the middle to that at the two ends."""
    scales: Array
    """The n × 3 local distances, speeds and time scales."""

    def at(self, rows: Array) -> "Segments":
        """Some of them."""
        return Segments(*(column[rows] for column in self))


def steering(turns: Array, shares: Array) -> Array:
    """The n × k rotations of the thrust at n × k shares of the duration, quadratic in time."""
    s = 2 * shares[..., None] - 1
    vectors = s * (s - 1) / 2 * turns[:, :1] + s * (s + 1) / 2 * turns[:, 1:]
    return rotation_matrices(vectors.reshape(-1, 3)).reshape(*vectors.shape, 3)


@dataclass(eq=False)
class Flown:
    """The flight of some segments, each from the share `first` of its duration to `last`."""

    model: Model
    engine: Engine
    segments: Segments
    first: Array | float = 0.0
    last: Array | float = 1.0
    like: InitVar["Flown | None"] = None
    """A flight with the same steering and shares, from whose stages the iteration starts."""
    tolerance: float = 1e-13
    """The change, as a share of the local speed, at which it stops."""

    def __post_init__(self, like: "Flown | None") -> None:
        own = self.segments
        self._part = np.broadcast_to(self.last - self.first, own.t.shape)[:, None]
        self._shares = np.reshape(self.first, (-1, 1)) + self._part * POINTS
        self._t = own.t[:, None] + own.duration[:, None] * self._shares
        self._step = (own.duration[:, None] * self._part)[..., None]
        self._gain, self._clock = thrust_scales(self.model, self._t)
        self._rotations: Array = like._rotations if like else steering(own.turns, self._shares)
        self._aimed = (self._rotations @ own.impulse[:, None, :, None])[..., 0]
        self._flow = own.spent[:, None] / self.engine.exhaust_m_s
        self._newton: Array | None = like._newton if like else None
        """The inverse Jacobian of the stage equations, where `derivatives` was last called."""
        self.rates: Array = self._solved(np.nan_to_num(like.rates) if like else 0 * self._aimed)
        """At each stage point, the change of velocity in the whole flight at that rate."""

    @cached_property
    def ends(self) -> Array:
        """The n × 7 last states and masses. They are NaN where a segment cannot be flown."""
        own = self.segments
        moved = self._step[:, 0] * (WEIGHTS @ self._stages(self.rates)[..., 3:])
        spent_kg = self._flow[:, 0] * (self._power @ WEIGHTS)
        return np.c_[own.states + np.c_[moved, WEIGHTS @ self.rates], own.mass_kg - spent_kg]

    def derivatives(self) -> Array:
        """The n × 7 × 13 derivatives of `ends`, for a flight of the whole segments."""
        step, count = self._step[..., None], len(self._t)
        stages = self._stages(self.rates)
        natural, power = self._slopes(stages)
        pushed = self._aimed * self._per_impulse[..., None]
        slopes = step * natural + pushed[..., None] * power[:, :, None]
        by_r, by_v, by_t = slopes[..., :3], slopes[..., 3:6], slopes[..., 6]
        travel = MATRIX @ stages[..., 3:]

        direct = np.empty((count, STAGES, 3, 13))
        direct[..., :3], direct[..., 3:6] = by_r, by_v + step * POINTS[:, None, None] * by_r
        direct[..., TIME] = by_t
        direct[..., DURATION] = self.model.field(self._t, stages)[..., 3:] + POINTS[:, None] * by_t
        direct[..., DURATION] += (by_r @ travel[..., None])[..., 0]
        direct[..., IMPULSE] = self._rotations * self._per_impulse[..., None, None]
        direct[..., MASS] = -pushed / self._masses[..., None]
        burnt = self._power @ MATRIX.T / self.engine.exhaust_m_s
        direct[..., SPENT] = -direct[..., MASS] * burnt[..., None]

        coupling = by_v[:, :, :, None] * MATRIX[:, None, :, None]
        coupling += (step * by_r)[:, :, :, None] * (MATRIX @ MATRIX)[:, None, :, None]
        system = np.eye(3 * STAGES) - np.nan_to_num(coupling).reshape(count, 3 * STAGES, -1)
        self._newton = np.linalg.inv(system)
        rates = (self._newton @ direct.reshape(count, -1, 13)).reshape(count, STAGES, -1)
        velocities = (MATRIX @ rates).reshape(direct.shape) + np.eye(3, 13, 3)

        found = np.tile(np.eye(7, 13), (count, 1, 1))
        found[:, :3] += step[:, 0] * np.tensordot(velocities, WEIGHTS, (1, 0))
        found[:, :3, DURATION] += WEIGHTS @ stages[..., 3:]
        found[:, 3:6] += (WEIGHTS @ rates).reshape(count, 3, 13)
        found[:, 6] = np.eye(13)[MASS]
        found[:, 6, SPENT] = -self._power @ WEIGHTS / self.engine.exhaust_m_s
        if self.engine.full_power_within:
            places = step * np.einsum("ij,njab->niab", MATRIX, velocities) + np.eye(3, 13)
            places[..., DURATION] += travel
            shares = (power[..., None, :3] @ places)[:, :, 0]
            shares[..., TIME] += power[..., 6]
            shares[..., DURATION] += POINTS * power[..., 6]
            found[:, 6] -= self._flow * np.einsum("ni,nij->nj", self._power * WEIGHTS, shares)
        return found

    def _stages(self, rates: Array) -> Array:
        start = self.segments.states[:, None]
        velocities = start[..., 3:] + MATRIX @ rates
        return np.concatenate([start[..., :3] + self._step * (MATRIX @ velocities), velocities], -1)

    def _solved(self, rates: Array) -> Array:
        own = self.segments
        for sweep in range(SWEEPS):
            stages, before = self._stages(rates), rates
            if not sweep or self.engine.full_power_within:
                share = self.engine.power_share(self.model, self._t, stages)
                self._power = self._part * self._clock * share
                self._masses = own.mass_kg[:, None] - self._flow * (self._power @ MATRIX.T)
                self._per_impulse = self._power * self._gain / self._masses
            rates = self._step * self.model.field(self._t, stages)[..., 3:]
            rates += self._aimed * self._per_impulse[..., None]
            if self._newton is not None:
                step = self._newton @ (rates - before).reshape(len(rates), -1, 1)
                rates = before + step.reshape(rates.shape)
            change = np.abs(rates - before).max(axis=(1, 2)) / own.scales[:, 1]
            if not (change > self.tolerance).any():
                break
        flown = np.logical_and(change < DIVERGED, self._masses.min(axis=1) > 0)
        return np.where(np.reshape(flown, (-1, 1, 1)), rates, np.nan)

    def _slopes(self, stages: Array) -> tuple[Array, Array]:
        """The derivatives by the state and the time of the acceleration, and of log(power)."""
        model, engine, t = self.model, self.engine, self._t
        steps = DIFFERENCE * self.segments.scales[:, None, [0, 0, 0, 1, 1, 1, 2]]
        natural, power = np.zeros((*t.shape, 3, 7)), np.zeros((*t.shape, 7))
        shifts = np.eye(6)[:, None, None] * steps[..., :6]
        trials = np.stack([stages + shifts, stages - shifts])
        widths = np.einsum("knik->nik", trials[0] - trials[1])
        rise = np.subtract(*model.field(t, trials)[..., 3:])
        natural[..., :6] = np.moveaxis(rise, 0, -1) / widths[:, :, None]
        times = np.stack([t + steps[..., 6], t - steps[..., 6]])
        both = np.stack([stages, stages])
        if not model.autonomous:
            rise = np.subtract(*model.field(times, both)[..., 3:])
            natural[..., 6] = rise / np.subtract(*times)[..., None]
        if engine.full_power_within:
            rise = np.subtract(*np.log(engine.power_share(model, t, trials[:, :3])))
            power[..., :3] = np.moveaxis(rise, 0, -1) / widths[..., :3]
            rise = np.subtract(*np.log(engine.power_share(model, times, both)))
            power[..., 6] = rise / np.subtract(*times)
        return natural, power


def turn_between(first: Array, second: Array) -> Array:
    """The rotation vectors that take unit vectors to others by the shortest way."""
    axis = np.cross(first, second)
    sine = norm(axis)[..., None]
    return axis * np.arctan2(sine, np.vecdot(first, second)[..., None]) / (sine + 1e-300)

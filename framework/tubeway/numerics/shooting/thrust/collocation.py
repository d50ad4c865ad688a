"""Many short segments under thrust, flown at once by Gauss–Legendre collocation.

Hairer, Lubich and Wanner, "Geometric Numerical Integration", §II.1. The stage equations are solved
by fixed-point iteration, or by the simplified Newton method where the Jacobian of a nearby flight
is at hand. The same rule solves the variational equations, so the derivatives are those of the rule
itself. It calls only a model's `field`, so it serves every model and needs no integrator.
"""

from dataclasses import InitVar, dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tubeway.numerics.shooting.scaling import rotation_matrices
from tubeway.space.arrays import Array, norm
from tubeway.space.model import Model
from tubeway.space.propulsion import Engine, thrust_scales

STAGES = 6  # the rule's order is twice this

_roots, _weights = np.polynomial.legendre.leggauss(STAGES)
POINTS, WEIGHTS = (_roots + 1) / 2, _weights / 2
_powers = np.arange(1, STAGES + 1)
MATRIX = (POINTS[:, None] ** _powers / _powers) @ np.linalg.inv(np.vander(POINTS, increasing=True))

START, TIME, DURATION, IMPULSE, SLACK, MASS = slice(0, 6), 6, 7, slice(8, 11), 11, 12
"""The columns of `Collocation.derivatives`."""


@dataclass(frozen=True)
class CollocationSettings:
    """The tuning of the iteration on the stage equations, in shares of the local scales."""

    tolerance: float = 1e-13
    """The change of the stages at which it stops. A segment of 0.6 rad is then good to 1e-11."""
    max_iterations: int = 30
    """A segment that needs more is too long to be accurate."""
    diverged: float = 1e-7
    """A larger change in the last iteration marks a segment that cannot be flown."""
    difference_step: float = 2e-5
    """Of the central differences of the forces, which are then good to about 1e-9."""


SETTINGS = CollocationSettings()


class Segments(NamedTuple):
    """The initial states and the controls of n segments, in the model's units and on its axes."""

    t: Array
    """The times at which they start."""
    duration: Array
    states: Array
    mass_kg: Array
    impulse: Array
    """The n × 3 force at the middle, at full power, times the duration, in newton seconds."""
    slack: Array
    """The impulse that the fuel is charged for. It is at least the length of `impulse`, and equals
    it in a solution."""
    turns: Array
    """The n × 2 × 3 rotation vectors from the thrust at the middle to that at the two ends."""
    scales: Array
    """The n × 3 local distances, speeds and time scales."""

    def at(self, rows: Array) -> "Segments":
        """The segments with the given indices."""
        return Segments(*(column[rows] for column in self))


def steering_rotations(turns: Array, shares: Array) -> Array:
    """The matrices that turn each segment's mid-segment thrust to that at other times.

    `turns` are those of `Segments`, and `shares` are n × k fractions of the duration. The rotation
    vector is quadratic in time. The result is n × k × 3 × 3.
    """
    s = 2 * shares[..., None] - 1
    vectors = s * (s - 1) / 2 * turns[:, :1] + s * (s + 1) / 2 * turns[:, 1:]
    return rotation_matrices(vectors.reshape(-1, 3)).reshape(*vectors.shape, 3)


@dataclass(eq=False)
class Collocation:
    """The flight of some segments, each from the fraction `first` of its duration to `last`."""

    model: Model
    engine: Engine
    segments: Segments
    first: Array | float = 0.0
    last: Array | float = 1.0
    warm_start: InitVar["Collocation | None"] = None
    """A nearby flight with the same steering and fractions, whose stages are the first guess."""
    tolerance: float = SETTINGS.tolerance
    """The change, as a share of the local speed, at which it stops."""

    def __post_init__(self, warm_start: "Collocation | None") -> None:
        segments = self.segments
        self._part = np.broadcast_to(self.last - self.first, segments.t.shape)[:, None]
        self._shares = np.reshape(self.first, (-1, 1)) + self._part * POINTS
        self._t = segments.t[:, None] + segments.duration[:, None] * self._shares
        self._step = (segments.duration[:, None] * self._part)[..., None]
        self._per_m_s, self._clock_rate = thrust_scales(self.model, self._t)
        self._rotations: Array = (
            warm_start._rotations
            if warm_start
            else steering_rotations(segments.turns, self._shares)
        )
        self._impulses = (self._rotations @ segments.impulse[:, None, :, None])[..., 0]
        self._fuel_kg = segments.slack[:, None] / self.engine.exhaust_m_s
        self._inverse_jacobian: Array | None = warm_start._inverse_jacobian if warm_start else None
        """The inverse Jacobian of the stage equations, where `derivatives` was last called."""
        self.stage_dv: Array = self._solve_stages(
            np.nan_to_num(warm_start.stage_dv) if warm_start else 0 * self._impulses
        )
        """The acceleration at each collocation point, times the duration that is flown."""

    @cached_property
    def ends(self) -> Array:
        """The n × 7 last states and masses. They are NaN where a segment cannot be flown."""
        segments = self.segments
        moved = self._step[:, 0] * (WEIGHTS @ self._stage_states(self.stage_dv)[..., 3:])
        spent_kg = self._fuel_kg[:, 0] * (self._power @ WEIGHTS)
        return np.c_[
            segments.states + np.c_[moved, WEIGHTS @ self.stage_dv], segments.mass_kg - spent_kg
        ]

    def derivatives(self) -> Array:
        """The n × 7 × 13 derivatives of `ends`, for a flight of the whole segments.

        The columns are START, TIME, DURATION, IMPULSE, SLACK and MASS. They follow from the stage
        equations by implicit differentiation: `direct` holds the partial derivatives of `stage_dv`
        at fixed stages, and `coupling` those by the stages.
        """
        step, count = self._step[..., None], len(self._t)
        stages = self._stage_states(self.stage_dv)
        natural, power = self._force_gradients(stages)
        thrust_dv = self._impulses * self._per_impulse[..., None]
        slopes = step * natural + thrust_dv[..., None] * power[:, :, None]
        by_r, by_v, by_t = slopes[..., :3], slopes[..., 3:6], slopes[..., 6]
        travel = MATRIX @ stages[..., 3:]

        direct = np.empty((count, STAGES, 3, 13))
        direct[..., :3], direct[..., 3:6] = by_r, by_v + step * POINTS[:, None, None] * by_r
        direct[..., TIME] = by_t
        direct[..., DURATION] = self.model.field(self._t, stages)[..., 3:] + POINTS[:, None] * by_t
        direct[..., DURATION] += (by_r @ travel[..., None])[..., 0]
        direct[..., IMPULSE] = self._rotations * self._per_impulse[..., None, None]
        direct[..., MASS] = -thrust_dv / self._masses[..., None]
        burnt = self._power @ MATRIX.T / self.engine.exhaust_m_s
        direct[..., SLACK] = -direct[..., MASS] * burnt[..., None]

        coupling = by_v[:, :, :, None] * MATRIX[:, None, :, None]
        coupling += (step * by_r)[:, :, :, None] * (MATRIX @ MATRIX)[:, None, :, None]
        system = np.eye(3 * STAGES) - np.nan_to_num(coupling).reshape(count, 3 * STAGES, -1)
        self._inverse_jacobian = np.linalg.inv(system)
        stage_dv = (self._inverse_jacobian @ direct.reshape(count, -1, 13)).reshape(
            count, STAGES, -1
        )
        velocities = (MATRIX @ stage_dv).reshape(direct.shape) + np.eye(3, 13, 3)

        found = np.tile(np.eye(7, 13), (count, 1, 1))
        found[:, :3] += step[:, 0] * np.tensordot(velocities, WEIGHTS, (1, 0))
        found[:, :3, DURATION] += WEIGHTS @ stages[..., 3:]
        found[:, 3:6] += (WEIGHTS @ stage_dv).reshape(count, 3, 13)
        found[:, 6] = np.eye(13)[MASS]
        found[:, 6, SLACK] = -self._power @ WEIGHTS / self.engine.exhaust_m_s
        if self.engine.full_power_within:
            places = step * np.einsum("ij,njab->niab", MATRIX, velocities) + np.eye(3, 13)
            places[..., DURATION] += travel
            shares = (power[..., None, :3] @ places)[:, :, 0]
            shares[..., TIME] += power[..., 6]
            shares[..., DURATION] += POINTS * power[..., 6]
            found[:, 6] -= self._fuel_kg * np.einsum("ni,nij->nj", self._power * WEIGHTS, shares)
        return found

    def _stage_states(self, stage_dv: Array) -> Array:
        """The n × STAGES × 6 states at the collocation points."""
        start = self.segments.states[:, None]
        velocities = start[..., 3:] + MATRIX @ stage_dv
        return np.concatenate([start[..., :3] + self._step * (MATRIX @ velocities), velocities], -1)

    def _solve_stages(self, stage_dv: Array) -> Array:
        """Iterate the stage equations from a guess. A segment that diverges gets NaN."""
        segments = self.segments
        for iteration in range(SETTINGS.max_iterations):
            stages, before = self._stage_states(stage_dv), stage_dv
            if not iteration or self.engine.full_power_within:
                share = self.engine.power_share(self.model, self._t, stages)
                self._power = self._part * self._clock_rate * share
                self._masses = segments.mass_kg[:, None] - self._fuel_kg * (self._power @ MATRIX.T)
                self._per_impulse = self._power * self._per_m_s / self._masses
            stage_dv = self._step * self.model.field(self._t, stages)[..., 3:]
            stage_dv += self._impulses * self._per_impulse[..., None]
            if self._inverse_jacobian is not None:
                step = self._inverse_jacobian @ (stage_dv - before).reshape(len(stage_dv), -1, 1)
                stage_dv = before + step.reshape(stage_dv.shape)
            change = np.abs(stage_dv - before).max(axis=(1, 2)) / segments.scales[:, 1]
            if not (change > self.tolerance).any():
                break
        flown = np.logical_and(change < SETTINGS.diverged, self._masses.min(axis=1) > 0)
        return np.where(np.reshape(flown, (-1, 1, 1)), stage_dv, np.nan)

    def _force_gradients(self, stages: Array) -> tuple[Array, Array]:
        """The derivatives by the state and the time of the acceleration, and of log(power)."""
        model, engine, t = self.model, self.engine, self._t
        steps = SETTINGS.difference_step * self.segments.scales[:, None, [0, 0, 0, 1, 1, 1, 2]]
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


def rotation_between(first: Array, second: Array) -> Array:
    """The rotation vectors that take unit vectors to others by the shortest way."""
    axis = np.cross(first, second)
    sine = norm(axis)[..., None]
    return axis * np.arctan2(sine, np.vecdot(first, second)[..., None]) / (sine + 1e-300)

"""A model's properties, such as autonomy, period and symmetry, found from its equations.

Each compares accelerations at the states and times of `probes`, so a model need declare none.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from tubeway.space.arrays import Array, norm
from tubeway.space.equilibria import Equilibria
from tubeway.space.functions import NUMERIC
from tubeway.space.potential import Potential
from tubeway.space.probes import (
    PROBE_TIMES,
    ROUNDING,
    Dynamics,
    accelerations,
    agree,
    is_inertial,
    probe_states,
    probe_times,
    time_unit,
)

T = TypeVar("T")

# The signs with which each reflection maps a state.
MIRRORS = {"xz": [1, -1, 1, -1, 1, -1], "x": [1, -1, -1, -1, 1, 1], "xy": [1, 1, -1, 1, 1, -1]}


@dataclass(frozen=True)
class PeriodSearchSettings:
    """The tuning of `period_of`."""

    spans: tuple[float, ...] = (0.1, 4.0, 160.0, 6400.0)
    """The spans that are scanned, in time units. Short ones come first, since a long one's grid
    would alias a short period. The last is about a thousand revolutions of the system."""
    grid_points: int = 4001
    """Times in a scan. Each span is 40 times the one before, so a period that the earlier scan was
    too short for has at least 100 of them."""
    candidate_depth: float = 0.2
    """A local minimum of the mismatch is a candidate if it is below this share of the largest."""
    max_candidates: int = 40
    """Bounds the work on a quasi-periodic model, which has many near-returns and no period."""
    iterations: int = 8
    """Gauss–Newton steps on a candidate. They converge quadratically from within one grid step."""
    tolerance: float = 1e-9
    """The mismatch that a period may leave, as a share of how much the accelerations vary."""


SETTINGS = PeriodSearchSettings()


class trait(cached_property[T]):
    """A cached property that a subclass may replace with a field of the same name.

    pydantic takes whatever a base class has under a field's name for that field's default, so
    this is visible on instances alone.
    """

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            raise AttributeError(self.attrname)
        return super().__get__(instance, owner)


class Traits:
    """What a model can do. Each is found from its five methods, unless a property overrides it."""

    @trait
    def has_dates(self: Any) -> bool:
        """Whether its times are TDB seconds past J2000, and its states km and km/s on J2000's axes.

        A circular model with an `epoch` has a `date` for each time, but not the real bodies.
        """
        date = self.date(self.start_time) if is_inertial(self) else None
        return date is not None and date.seconds == self.start_time

    @trait
    def autonomous(self: Any) -> bool:
        """Whether its equations are the same at every time."""
        return not self.has_dates and is_autonomous(self)

    @trait
    def period(self: Any) -> float | None:
        """The least time after which its equations repeat. None if they never do or never vary."""
        return None if self.has_dates or self.autonomous else period_of(self)

    @trait
    def has_rotating_frame(self: Any) -> bool:
        """Whether its frame is its system's, in which the two bodies rest at x = −μ and 1 − μ."""
        return not self.has_dates and is_rotating(self)

    @trait
    def is_cr3bp(self: Any) -> bool:
        """Whether it is the circular restricted three-body problem, with no further force."""
        return not self.has_dates and is_cr3bp(self)

    @trait
    def has_jacobi(self: Any) -> bool:
        """Whether it keeps a Jacobi constant: any further forces are steady, with a potential."""
        steady = self.is_cr3bp or (self.autonomous and self.has_rotating_frame)
        return steady and (self.is_cr3bp or self._potential.exists())

    @trait
    def mirror_symmetries(self: Any) -> frozenset[str]:
        """The reflections that it keeps, if it is autonomous, among `"xy"`, `"xz"` and `"x"`.

        The last two, in the xz plane and about the x axis, also reverse time.
        """
        if self.is_cr3bp or not self.autonomous:
            return frozenset(MIRRORS if self.is_cr3bp else ())
        states = probe_states(self)
        found = accelerations(self, self.start_time, states)
        return frozenset(
            name
            for name, signs in MIRRORS.items()
            if agree(accelerations(self, self.start_time, states * signs) * signs[:3], found)
        )

    def jacobi_constant(self: Any, states: ArrayLike) -> Array:
        """The Jacobi constant of states in its rotating frame. Without one, it is the CR3BP's.

        With further forces it is the CR3BP's constant plus twice their potential, which is taken
        as zero far up the z axis.
        """
        states = np.asarray(states, float)
        cr3bp = self.system.jacobi(states)
        if self.is_cr3bp or not self.has_jacobi:
            return cr3bp
        return cr3bp + 2 * self._potential.at(states[..., :3])

    def libration_point(self: Any, name: str) -> Array:
        """The state of "L1" to "L5", continued from the CR3BP's if the model is autonomous.

        A `SolverError` says how far it got if the point vanishes on the way.
        """
        if self.is_cr3bp or not (self.autonomous and self.has_rotating_frame):
            return self.system.point(name)
        return self._equilibria.state(name.upper())

    @cached_property
    def _potential(self: Any) -> Potential:
        return Potential(self)

    @cached_property
    def _equilibria(self: Any) -> Equilibria:
        return Equilibria(self)


def is_tabulated(model: Dynamics) -> bool:
    """Whether the bodies' paths come from tables that change with time, as a kernel's do."""
    t = model.start_time
    places = [np.array([*model.body_states(t, p, NUMERIC).values()]) for _, p in probe_times(model)]
    return any(not np.array_equal(place, places[0]) for place in places)


def is_rotating(model: Dynamics) -> bool:
    """Whether the system's two bodies rest at x = −μ and x = 1 − μ."""
    if not (system := model.system):
        return False
    wanted = {system.primary.name: -system.mu, system.secondary.name: 1 - system.mu}
    for t, p in probe_times(model):
        bodies = model.body_states(t, p, NUMERIC)
        for name, x in wanted.items():
            if name not in bodies or norm(np.subtract(bodies[name], [x, 0, 0, 0, 0, 0])) > 1e-12:
                return False
    return True


def is_autonomous(model: Dynamics) -> bool:
    """Whether the accelerations are the same at every time."""
    states = probe_states(model)
    first, *later = (accelerations(model, t, states, p) for t, p in probe_times(model))
    return all(agree(other, first) for other in later)


def is_cr3bp(model: Dynamics) -> bool:
    """Whether the bodies, the units and the accelerations are those of the system's CR3BP."""
    system = model.system
    if system and model == (cr3bp := model.three_body(system)):
        return True
    if not system or len(model.masses) != 2 or not is_rotating(model):
        return False
    if (model.length_km, model.time_s) != (system.length_km, system.time_s):
        return False
    states = probe_states(model)
    wanted = accelerations(cr3bp, 0.0, states)
    return all(agree(accelerations(model, t, states, p), wanted) for t, p in probe_times(model))


def period_of(model: Dynamics) -> float | None:
    """The least time after which the accelerations repeat, within a thousand revolutions.

    The accelerations at a few fixed states are a function of time. Each local minimum of their
    distance from the initial ones is a candidate. Gauss–Newton steps refine it, and it is the
    period if the accelerations then repeat at all the probe times.
    """
    t0, unit, states = model.start_time, time_unit(model), probe_states(model)[-4:]
    if any(not np.array_equal(p, model.parameters(t0)) for _, p in probe_times(model)):
        return None

    def signal(t: Array) -> Array:
        return accelerations(model, t0 + t[:, None], states).reshape(len(t), -1)

    probes = unit * PROBE_TIMES
    initial = signal(probes)
    for span in unit * np.array(SETTINGS.spans):
        grid = np.linspace(0, span, SETTINGS.grid_points)
        spacing, gap = grid[1], norm(signal(grid) - initial[0])
        minima = (gap[1:-1] <= gap[:-2]) & (gap[1:-1] < gap[2:])
        minima &= gap[1:-1] < SETTINGS.candidate_depth * gap.max()
        allowed = SETTINGS.tolerance * gap.max() + ROUNDING * np.abs(initial).max()
        for period in grid[1:-1][minima][: SETTINGS.max_candidates]:
            for _ in range(SETTINGS.iterations):
                times, step = probes + period, 1e-3 * spacing
                rate = (signal(times + step) - signal(times - step)) / step / 2
                residual = signal(times) - initial
                period -= np.clip(np.vdot(rate, residual) / np.vdot(rate, rate), -spacing, spacing)
            if period > spacing and np.abs(signal(probes + period) - initial).max() < allowed:
                return float(period)
    return None

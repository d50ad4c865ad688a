"""Where a tube's arcs start: a small step off an orbit, along its stable or unstable direction.

Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and Space Mission Design",
§4.3 and §7.2.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from tubeway.errors import InputError
from tubeway.numerics.flow import propagate, states_at
from tubeway.space.arrays import Array, hermite_cubics, norm, unit
from tubeway.space.leg import Leg
from tubeway.space.model import Model
from tubeway.space.orbit import Orbit
from tubeway.space.systems import System
from tubeway.space.trajectory import Trajectory
from tubeway.space.tube import Tube

Realm = Literal["interior", "secondary", "exterior"]
Kind = Literal["stable", "unstable"]
CONVERGED = 1e4  # the growth after which any vector points along the fastest-growing direction
SEEDS_AT_ONCE = 200_000  # bounds the memory of a large tube
RENORMALISED = 200  # steps over which a vector may grow, far short of overflow


@dataclass(frozen=True, eq=False)
class Directions:
    """Unit vectors along a path, and their rates of change."""

    t: Array
    vectors: Array
    rates: Array

    @cached_property
    def _cubics(self) -> tuple[Array, Array, Array]:
        return hermite_cubics(self.t, self.vectors, self.rates)

    def at(self, t: Array) -> Array:
        """The vectors at any times, by Hermite's cubics."""
        k = np.searchsorted(self.t[1:-1], t)
        first, square, cube = self._cubics
        s = ((t - self.t[k]) / (self.t[k + 1] - self.t[k]))[..., None]
        return self.vectors[k] + s * (first[k] + s * (square[k] + s * cube[k]))


@dataclass(frozen=True, eq=False)
class Manifold:
    """One branch of the manifold of an orbit, of a bounded trajectory, or of a libration point."""

    model: Model
    """The model in which the source is flown."""
    source: Orbit | Trajectory | str
    """Whose manifold it is. A libration point goes by its name."""
    kind: Kind
    """Whether the arcs approach the source or leave it."""
    realm: Realm
    """The realm that they come from or lead to."""
    offset: float
    """The distance of the seeds from the source."""

    @staticmethod
    def default_offset(system: System) -> float:
        """A step that is far above an orbit's own error, and well within the linear range."""
        return 1e-4 * system.hill_radius

    @staticmethod
    def of(orbit: Orbit | Trajectory, kind: Kind, realm: Realm) -> "Manifold":
        """The branch with the usual offset."""
        assert orbit.system
        return Manifold(orbit.model, orbit, kind, realm, Manifold.default_offset(orbit.system))

    @staticmethod
    def of_tube(tube: Tube) -> "Manifold":
        """The manifold that a tube samples."""
        if not isinstance(tube.source, Orbit | Trajectory | str):
            raise InputError("This needs the tube of an orbit, not that of a centre manifold.")
        return Manifold(tube.model, tube.source, tube.kind, tube.realm, tube.offset)

    @property
    def system(self) -> System:
        """The three-body system."""
        assert self.model.system
        return self.model.system

    @property
    def sense(self) -> float:
        """The direction of time away from the source."""
        return 1.0 if self.kind == "unstable" else -1.0

    @property
    def span(self) -> tuple[float, float]:
        """The range of the phase, which is the time along the source."""
        return (0.0, 0.0) if isinstance(self.source, str) else tuple(self._directions.t[[0, -1]])

    def phases(self, count: int) -> Array:
        """Phases spread evenly in time. A libration point has only one."""
        return np.linspace(*self.span, 1 if isinstance(self.source, str) else count, endpoint=False)

    def seeds(self, phases: ArrayLike) -> Array:
        """The first states of the arcs at any phases."""
        phases = np.asarray(phases, float)
        if phases.size > SEEDS_AT_ONCE:
            parts = np.array_split(phases.ravel(), 1 + phases.size // SEEDS_AT_ONCE)
            return np.concatenate([self.seeds(part) for part in parts]).reshape(*phases.shape, 6)
        if isinstance(self.source, str):
            point = self.model.libration_point(self.source)
            base = np.broadcast_to(point, (*phases.shape, 6))
            flow = propagate(self.model, point, 0, self.sense, stm=True)
            growths, modes = np.linalg.eig(flow.stm)
            along = modes[:, np.abs(growths).argmax()].real
            along = along * self._side(base.reshape(-1, 6)[:1], along[None])
        else:
            if isinstance(self.source, Orbit):
                phases = phases % self.source.period
            base, along = states_at(self._path, phases), self._directions.at(phases)
        return base + self.offset * along / norm(along[..., :3])[..., None]

    @cached_property
    def _path(self) -> Leg:
        if isinstance(self.source, Orbit):
            return self.source.path
        assert isinstance(self.source, Trajectory)
        return max(self.source.legs, key=lambda leg: leg.t[-1] - leg.t[0])

    @cached_property
    def _directions(self) -> Directions:
        """The eigenvector along the source. It is propagated the way it grows, so errors fade."""
        path, order = self._path, slice(None, None, int(self.sense))
        t, states = path.t[order], path.states[order]
        steps = propagate(self.model, states[:-1], t[:-1], t[1:], stm=True).stm
        vectors, growth = _propagate_direction(self._first_direction(steps), steps)

        if isinstance(self.source, Trajectory):  # the first direction was a guess
            first = np.argmax(growth > np.log(CONVERGED))
            if not 0 < first < len(t) - 4:
                raise InputError(
                    "The trajectory is too short, or too stable, to show its unstable direction. "
                    "Give it more revolutions.",
                    "orbit",
                )
            t, states, vectors = t[first:], states[first:], vectors[first:]
        weights = np.abs(np.gradient(t))[:, None]
        vectors *= self._side(states, weights * vectors / norm(vectors[:, :3])[:, None])
        # The variational equation, by central differences, less the part that only stretches.
        nudge = 1e-6 * norm(states[:, 3:]).max()
        ahead, behind = (self.model.field(t, states + way * vectors) for way in (nudge, -nudge))
        rates = (ahead - behind) / (2 * nudge)
        rates -= vectors * np.vecdot(vectors, rates)[:, None]
        return Directions(t[order], vectors[order], rates[order])

    def _first_direction(self, steps: Array) -> Array:
        if not isinstance(self.source, Orbit):
            return unit(np.array([1.0, 0.0, 0.0, self.sense, 0.0, 0.0]))
        matrix = self.source.monodromy
        if self.kind == "stable" and self.model.is_cr3bp:
            matrix = _inverse(matrix)
        elif self.kind == "stable":  # another model's flow need not be symplectic
            matrix = reduce(lambda total, step: step @ total, steps)
        values, vectors = np.linalg.eig(matrix)
        largest = np.argmax(np.abs(values))
        if abs(values[largest]) < 1.01 or abs(values[largest].imag) > 1e-6:
            raise InputError(
                f"The orbit has no tube: its stability index is {self.source.stability:.4g}, and "
                "it has no real unstable direction. Choose a more unstable member of its family.",
                "orbit",
            )
        return vectors[:, largest].real

    def _side(self, states: Array, vectors: Array) -> float:
        """The sign that turns the vectors toward the realm."""
        arms = states[:, :3] + [self.system.mu, 0, 0]
        middle = (arms.max(axis=0) + arms.min(axis=0)) / 2
        point = getattr(self.source, "point", None) or self.source
        if point == "L3" or middle[0] < -0.5:
            inward, outward = "interior", "exterior"
        elif point == "L1" or (point != "L2" and norm(arms).mean() < 1):
            inward, outward = "interior", "secondary"
        else:
            inward, outward = "secondary", "exterior"
        if self.realm not in (inward, outward):
            raise InputError(
                f"This tube has no branch in the {self.realm} realm. "
                f"Choose '{inward}' or '{outward}'.",
                "realm",
            )
        rises = np.vecdot(unit(arms), vectors[:, :3]).sum() > 0
        return 1.0 if rises == (self.realm == outward) else -1.0


def _propagate_direction(first: Array, stms: Array) -> tuple[Array, Array]:
    """A vector's direction after each of many steps, and the logarithm of its growth."""
    vectors, growth = np.empty((len(stms) + 1, 6)), np.zeros(len(stms) + 1)
    vectors[0] = first
    for start in range(0, len(stms), RENORMALISED):
        for k, stm in enumerate(stms[start : start + RENORMALISED], start):
            vectors[k + 1] = stm.dot(vectors[k])
        run = slice(start + 1, start + 1 + RENORMALISED)
        sizes = norm(vectors[run])
        vectors[run] /= sizes[:, None]
        growth[run] = growth[start] + np.log(sizes)
    return vectors, growth


def _inverse(monodromy: Array) -> Array:
    """The inverse by symplecticity, which loses no digits to a large eigenvalue."""
    form = np.block([[np.zeros((3, 3)), np.eye(3)], [-np.eye(3), np.zeros((3, 3))]])
    form[0, 1], form[1, 0] = -2.0, 2.0
    return np.linalg.solve(form, monodromy.T @ form)

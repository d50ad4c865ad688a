"""The tubes of a three-sphere, and the slices of their four-dimensional cuts at given z and ż.

Gómez, Koon, Lo, Marsden, Masdemont and Ross, "Invariant Manifolds, the Spatial Three-Body Problem
and Space Mission Design". The paper slices a cut by keeping those of a million arcs that fall in a
small box. Here the slice is traced through a mesh of the sphere, and Newton's method puts each of
its points exactly on it, so it is a curve with an inside.

A "place" names an arc: a unit vector of four numbers on a three-sphere, or a phase on an orbit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
import scipy
import shapely

from tubeway import (
    Array,
    Event,
    InputError,
    Length,
    Manifold,
    Model,
    Spec,
    Speed,
    System,
    norm,
    propagate,
    unit,
)
from tubeway_plugins.phase_space.newton import NewtonSettings, newton
from tubeway_plugins.phase_space.realms import SIDES
from tubeway_plugins.phase_space.sections import Kind, Realm, Section
from tubeway_plugins.phase_space.series.reduction import sphere_points
from tubeway_plugins.phase_space.three_sphere import ThreeSphere
from tubeway_plugins.tubes.curves import enclosed


@dataclass(frozen=True)
class SliceSettings:
    """How a slice is traced."""

    vertices: int = 6000
    """Of the mesh on the sphere. Each is one arc, and a curve smaller than a cell may be missed."""
    points: int = 500
    """A curve with fewer has its points doubled, so that its polygon follows it closely."""
    doublings: int = 2
    """At most, which bounds the work on a very small curve."""
    max_move: float = 0.1
    """In radians on the sphere. A point that Newton's method moves further is on another curve."""
    offset_errors: float = 20.0
    """A tube starts at least this many times the sphere's own error away from it."""


SETTINGS = SliceSettings()
NEWTON = NewtonSettings(
    tolerance=1e-8 / 300,  # well below what is acceptable, so that two arcs need no corrector
    acceptable=1e-8,
    max_iterations=13,
    max_stalls=5,
    difference_step=1e-7,
    initial_radius=0.15,  # in phase, or in radians on the sphere
    max_radius=0.15,
    min_radius=0.15,
)
"""The tuning of Newton's method on a cut, whose residuals are in the model's units."""
VERTICAL = [2, 5]  # z and ż


class Slice(Spec):
    """The part of a section on which the motion out of the plane is given."""

    z: Length
    """The height above the plane."""
    vz: Speed = Speed(0.0, dimensional=False)
    """Its rate of change."""

    def of(self, model: Model) -> Array:
        """z and ż, in the model's units."""
        return np.array([self.z.of(model), self.vz.of(model)])


def sliceable(section: Section) -> bool:
    """Whether z and ż are two of a section's four coordinates."""
    return bool(section.x or section.y)


def inward_section(system: System, point: str, kind: Kind) -> Section:
    """The plane x = 1 − μ, the way that a tube first crosses it, on either side of the body."""
    rising = (point == "L1") == (kind == "unstable")
    return Section(x=Length.parse(1 - system.mu), direction="rising" if rising else "falling")


def side_of(point: str, realm: Realm) -> int:
    """The direction in x from L1 or L2 to a realm."""
    if realm not in (sides := SIDES[point]):
        raise InputError(
            f"The tubes of {point} have no branch in the {realm} realm. "
            f"Choose '{sides[0]}' or '{sides[1]}'.",
            "realm",
        )
    return 1 if realm == sides[1] else -1


@dataclass(frozen=True, eq=False)
class SpatialManifold:
    """One branch of the stable or unstable manifold of a three-sphere."""

    source: ThreeSphere
    kind: Kind
    realm: Realm
    offset: float

    @staticmethod
    def of(sphere: ThreeSphere, kind: Kind, realm: Realm) -> "SpatialManifold":
        """The branch with an offset that is well above the sphere's own error."""
        offset = max(Manifold.default_offset(sphere.system), SETTINGS.offset_errors * sphere.error)
        return SpatialManifold(sphere, kind, realm, offset)

    @property
    def model(self) -> Model:
        return self.source.model

    @property
    def system(self) -> System:
        return self.source.system

    @property
    def sense(self) -> float:
        """The direction of time away from the sphere."""
        return 1.0 if self.kind == "unstable" else -1.0

    def seeds(self, places: Array) -> Array:
        """The first states of the arcs from rows of places, which need not have unit length."""
        side = side_of(self.source.point, self.realm)
        return self.source.stepped(unit(places), self.kind, side * self.offset)


@dataclass(frozen=True)
class Cut:
    """One crossing of a section by the arcs of a manifold, which fly through the bodies."""

    manifold: SpatialManifold | Manifold
    section: Section
    number: int
    duration: float
    stop_events: Sequence[Event] = ()
    """Events that end an arc short of the cut."""

    def places(self, count: int) -> Array:
        """Rows that name arcs all over the manifold: places on a sphere, or phases on an orbit."""
        return (
            self.manifold.phases(count)[:, None]
            if isinstance(self.manifold, Manifold)
            else sphere_points(count)
        )

    def seeds(self, places: Array) -> Array:
        """The first states of those arcs."""
        return self.manifold.seeds(places[:, 0] if isinstance(self.manifold, Manifold) else places)

    def at(self, places: Array) -> tuple[Array, Array]:
        """The signed flight times and the states, which are NaN where an arc does not get there."""
        model, end = self.manifold.model, self.manifold.sense * self.duration
        events = [
            replace(self.section.event(model, stop=self.number), record=False),
            *self.stop_events,
        ]
        arcs = propagate(model, self.seeds(places), 0.0, end, events=events, max_steps=100_000)
        return arcs.t, np.where((arcs.ended == 0)[:, None], arcs.states, np.nan)

    def slice(self, at: Array) -> list[Array]:
        """The places whose arcs cross with given z and ż, in order around each closed curve."""

        def miss(places: Array) -> Array:
            return self.at(places)[1][:, VERTICAL] - at

        loops = []
        for loop in _zero_loops(miss):
            for doubling in range(1 + SETTINGS.doublings):
                if doubling:
                    middles = unit(loop + np.roll(loop, -1, axis=0))
                    loop = np.stack([loop, middles], axis=1).reshape(-1, 4)
                found, errors = newton(miss, loop, NEWTON)
                near = norm(found - loop) < SETTINGS.max_move
                loop = unit(found[near & (errors < NEWTON.acceptable)])
                if not 2 < len(loop) < SETTINGS.points:
                    break
            if len(loop) > 2:
                loops.append(loop)
        return loops

    def region(self, at: Array) -> shapely.Geometry:
        """The inside of a slice, in the section's two other coordinates."""
        return enclosed(
            [self.at(loop)[1][:, list(self.section.coordinates)] for loop in self.slice(at)]
        )


@cache
def _mesh() -> tuple[Array, Array, Array]:
    """The sphere as tetrahedra: their vertices, their triangles, and which four bound each."""
    places = sphere_points(SETTINGS.vertices)
    corners = np.sort(scipy.spatial.ConvexHull(places).simplices)[
        :, list(combinations(range(4), 3))
    ]
    keys = corners.astype(np.int64) @ SETTINGS.vertices ** np.arange(3)
    _, first, faces = np.unique(keys, return_index=True, return_inverse=True)
    return places, corners.reshape(-1, 3)[first], faces.reshape(-1, 4)


def _zero_loops(function: Callable[[Array], Array]) -> list[Array]:
    """The curves on the sphere where two functions vanish, by marching tetrahedra."""
    places, triangles, faces = _mesh()
    weights = np.cross(*function(places)[triangles].transpose(2, 0, 1))
    pierced: Any = (weights > 0).all(axis=1) | (weights < 0).all(axis=1)
    through = faces[pierced[faces].sum(axis=1) == 2]
    if not len(through):
        return []
    used, links = np.unique(through[pierced[through]], return_inverse=True)
    points = unit((np.abs(weights[used, None]) @ places[triangles[used]])[:, 0])
    edges = np.ones(len(through)), (links[::2], links[1::2])
    graph, search = scipy.sparse.csr_array(edges, (len(used),) * 2), scipy.sparse.csgraph
    count, labels = search.connected_components(graph, directed=False)
    ends_first = np.argsort(np.bincount(links), kind="stable")
    starts = (ends_first[labels[ends_first] == label][0] for label in range(count))
    return [points[search.depth_first_order(graph, start, False, False)] for start in starts]

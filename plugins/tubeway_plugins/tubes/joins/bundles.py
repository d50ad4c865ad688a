"""The arcs on one side of a patch point: a tube's, or those from a periapsis at its energy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from tubeway import (
    Array,
    InputError,
    Leg,
    Manifold,
    Model,
    System,
    Terminus,
    Tube,
    fly,
    norm,
    propagate,
)
from tubeway_plugins.phase_space.periapses import periapses
from tubeway_plugins.phase_space.sections import realm_of
from tubeway_plugins.phase_space.series.reduction import hopf, sphere_angles
from tubeway_plugins.phase_space.three_sphere import ThreeSphere
from tubeway_plugins.tubes.spatial.cuts import SpatialManifold


@dataclass(frozen=True)
class BundleSettings:
    """How densely a bundle is sampled. The local search needs only a start near each minimum."""

    orbit_arcs: int = 240
    """Around a periodic orbit's tube, whose arcs have one parameter."""
    sphere_arcs: int = 2000
    """Over a three-sphere's tube, whose arcs have three."""
    refinements: int = 6
    """Rounds of bisection between the arcs from a terminus. Together they at most double the
    grid."""
    max_gap: float = 0.1
    """In Hill radii. Two neighbouring arcs that end closer than this are not bisected."""
    tolerance: float = 1e-9
    """Of the flights that only show where arcs diverge."""


SETTINGS = BundleSettings()


class Samples(NamedTuple):
    """Points on a bundle's arcs. A row of `arcs` names an arc, and `times` count from its start."""

    arcs: Array
    times: Array
    states: Array


@dataclass(frozen=True)
class Bundle:
    """Arcs that depend smoothly on all but the last of some numbers, of size about 2π.

    `starts` gives the first state for each row of numbers, and `grid` has rows all over the bundle.
    """

    tube: Tube
    starts: Callable[[Array], Array]
    grid: Array
    terminus: Terminus | None = None

    @property
    def model(self) -> Model:
        """The tube's model."""
        return self.tube.model

    @property
    def system(self) -> System:
        """Its system."""
        return self.tube.system

    def states(self, arcs: Array, times: Array) -> Array:
        """Where arcs are after some time, which counts away from their start."""
        return propagate(self.model, self.starts(arcs), 0.0, self.tube.sense * times).states

    def leg(self, arc: Array, time: float) -> Leg:
        """One arc, up to a time."""
        return fly(self.model, self.starts(arc[None]), 0.0, self.tube.sense * time)[0]

    def burn_m_s(self, arcs: Array) -> Array:
        """What each arc costs at its terminus."""
        if self.terminus is None:
            return np.zeros(len(arcs))
        return np.abs(self.terminus.burn_m_s(self.model, 0.0, self.starts(arcs)))

    def reaches_realm(self, arc: Array, time: float) -> bool:
        """Whether an arc is in the tube's realm at a time, without having hit a body."""
        start, end = self.starts(arc[None]), self.tube.sense * time
        flown = propagate(self.model, start, 0.0, end, impacts=True)
        return bool(flown.arrived[0] and realm_of(self.system, flown.states[0]) == self.tube.realm)

    def samples(self) -> Samples:
        """Points all along the arcs, where they are in the tube's realm."""
        arcs, end = self._refine_grid(), self.tube.sense * self.tube.duration
        legs = fly(self.model, self.starts(arcs), 0.0, end, impacts=True, density=3)
        every = Samples(
            arcs.repeat([len(leg.t) for leg in legs], axis=0),
            np.abs(np.concatenate([leg.t for leg in legs])),
            np.concatenate([leg.states for leg in legs]),
        )
        inside = realm_of(self.system, every.states) == self.tube.realm
        return Samples(*(part[inside] for part in every))

    def _refine_grid(self) -> Array:
        """The grid, with more arcs where neighbours diverge: along the tube's wall, on either side.

        Those that never get out of the secondary's realm are left out, unless the join lies there.
        """
        arcs, end = self.grid, self.tube.sense * self.tube.duration
        if self.terminus is None or arcs.shape[1] > 2:
            return arcs

        def ends(arcs: Array) -> Array:
            """Each arc's last state, and then 1 if it has hit no body."""
            starts, tolerance = self.starts(arcs), SETTINGS.tolerance
            flown = propagate(self.model, starts, 0.0, end, impacts=True, tolerance=tolerance)
            return np.column_stack([flown.states, flown.arrived])

        last = ends(arcs)
        for _ in range(SETTINGS.refinements):
            apart = norm(np.diff(last[:, :3], axis=0)) / self.system.hill_radius
            apart *= (np.diff(arcs[:, 1]) == 0) & (last[1:, 6] + last[:-1, 6] > 0)
            widest = np.argsort(-apart * np.sqrt(np.abs(np.diff(arcs[:, 0]))))
            gaps = widest[: len(self.grid) // SETTINGS.refinements]
            gaps = np.sort(gaps[apart[gaps] > SETTINGS.max_gap])
            middles = (arcs[gaps] + arcs[gaps + 1]) / 2
            arcs = np.insert(arcs, gaps + 1, middles, axis=0)
            last = np.insert(last, gaps + 1, ends(middles), axis=0)
        if self.tube.realm == "secondary":
            return arcs
        left = realm_of(self.system, last[:, :6]) != "secondary"
        return arcs[left] if left.any() else arcs[:1]


def on_tube(tube: Tube) -> Bundle:
    """The tube's own arcs, named by their phase, or by Hopf's three angles on a three-sphere."""
    if isinstance(tube.source, ThreeSphere):
        branch = SpatialManifold(tube.source, tube.kind, tube.realm, tube.offset)
        grid = np.column_stack(
            [sphere_angles(SETTINGS.sphere_arcs), np.zeros(SETTINGS.sphere_arcs)]
        )
        planar = SETTINGS.orbit_arcs // 2  # the planar orbit's arcs
        grid[:planar, :2] = np.linspace([0, 0], [0, 2 * np.pi], planar)
        return Bundle(tube, lambda arcs: branch.seeds(hopf(arcs[:, :3])), grid)
    manifold = Manifold.of_tube(tube)
    first, last = manifold.span
    angles = np.linspace(0, 2 * np.pi, SETTINGS.orbit_arcs if last > first else 1, endpoint=False)

    def starts(arcs: Array) -> Array:
        return manifold.seeds(first + (last - first) * arcs[:, 0] / (2 * np.pi))

    return Bundle(tube, starts, np.column_stack([angles, 0 * angles]))


def from_terminus(tube: Tube, terminus: Terminus, key: str) -> Bundle:
    """The arcs with the tube's energy that have the terminus as a periapsis.

    They are named by the periapsis's angle, its node if it is inclined, and the inclination.
    """
    system, model = tube.system, tube.model
    jacobi, center = (
        float(model.jacobi_constant(tube.starts[0])),
        model.state_of(terminus.body, 0.0),
    )
    radius = terminus.radius_km(model) / system.length_km
    flight_path_angle = terminus.flight_path_angle.value if terminus.flight_path_angle else 0.0

    def starts(arcs: Array) -> Array:
        node = arcs[:, 1] if arcs.shape[1] > 2 else 0 * arcs[:, 0]
        return periapses(
            model, center, radius, jacobi, arcs[:, 0], node, arcs[:, -1], flight_path_angle
        )

    if terminus.inclination and np.sin(terminus.inclination.value) > 1e-9:
        angles = 2 * np.pi * scipy.stats.qmc.Sobol(2, scramble=False).random_base2(12)
        grid = np.column_stack([angles, np.full(len(angles), terminus.inclination.value)])
    else:
        senses = [terminus.inclination.value] if terminus.inclination else [0.0, np.pi]
        grid = np.array([(a, i) for i in senses for a in np.linspace(0, 2 * np.pi, 361)])
    if np.isnan(starts(grid)).any():
        raise InputError(
            f"At the tube's Jacobi constant, {jacobi:.6f}, nothing can move that far from "
            f"{terminus.body}. Lower the terminus, or give the orbit more energy.",
            key,
        )
    return Bundle(tube, starts, grid, terminus)

"""An itinerary's regions on the sections: the first, and its images in each realm."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import shapely
from shapely.affinity import scale

from tubeway import (
    Array,
    Context,
    Figure,
    Manifold,
    Scene,
    SolverError,
    Table,
    Trajectory,
    norm,
    propagate,
    standard_figures,
)
from tubeway_plugins.phase_space.centers import sphere_at
from tubeway_plugins.phase_space.periodic.lookup import orbit_at
from tubeway_plugins.phase_space.realms import neck_between
from tubeway_plugins.phase_space.sections import Kind, Realm
from tubeway_plugins.phase_space.series.reduction import sphere_points
from tubeway_plugins.results import COMPONENTS
from tubeway_plugins.tubes.curves import enclosed
from tubeway_plugins.tubes.itineraries.route import Route
from tubeway_plugins.tubes.itineraries.subset_simulation import LevelSet
from tubeway_plugins.tubes.spatial.cuts import Cut, SpatialManifold, inward_section

CUT_ARCS, CUT_DURATION = 1000, 20.0  # the time is ample to leave the orbit and reach x = 1 − μ
MAX_SHOWN = 1500  # samples of each region


@dataclass(frozen=True)
class Entry:
    """The plane (y, ẏ) of x = 1 − μ at given z and ż, and the inside of a tube's first cut on it.

    `curves` gives the first cut there of the tube of any neck, stable or unstable.
    """

    route: Route
    jacobi: float
    at: Array
    """z and ż."""
    rising: bool
    """Whether ẋ is positive on it."""
    inside: shapely.Geometry
    extent: Array
    """The cut's width in y and in ẏ."""
    curves: Callable[[str, Kind], list[Array]]

    @staticmethod
    def of(context: Context, route: Route, jacobi: float, at: Array | None) -> "Entry":
        """The entry of a route: in the plane, or with `at` on a slice of the spatial tubes."""
        model, system, first = route.model, context.system, route.stays[0]
        sphere = cache(lambda point: sphere_at(context, point, jacobi))

        def cut(point: str, kind: Kind) -> Cut:
            branch = (
                Manifold.of(orbit_at(model, point, jacobi), kind, "secondary")
                if at is None
                else SpatialManifold.of(sphere(point), kind, "secondary")
            )
            return Cut(branch, inward_section(system, point, kind), 1, CUT_DURATION)

        @cache
        def curves(point: str, kind: Kind) -> list[Array]:
            own = cut(point, kind)
            loops = [own.places(CUT_ARCS)] if at is None else own.slice(at)
            return [own.at(loop)[1] for loop in loops]

        assert first.next
        tube: tuple[str, Kind] = (
            neck_between("secondary", first.next),
            "unstable" if first.sense < 0 else "stable",
        )
        states = np.vstack([np.empty((0, 6)), *curves(*tube)])
        nearest = max(route.floor, system.hill_radius / 50)  # within it ẏ swings too fast to follow
        clear = norm(states[:, :3] - [1 - system.mu, 0, 0]) > nearest
        if clear.sum() < 3:
            raise SolverError(_no_cut_message(cut(*tube), tube[0], len(states) == 0))
        crossed = [curve[np.isfinite(curve[:, 1])][:, [1, 4]] for curve in curves(*tube)]
        inside = enclosed([curve for curve in crossed if len(curve) > 2])
        if not clear.all():  # the cut has gaps, so take a wider region for the flights to sort
            box = shapely.MultiPoint(states[clear][:, [1, 4]]).envelope
            escape = np.sqrt(2 * system.mu / route.floor)
            inside = shapely.box(-1, -escape, 1, escape) & inside | scale(box, 1.1, 1.1)
        rising = cut(*tube).section.direction == "rising"
        extent = np.subtract(*np.percentile(states[clear][:, [1, 4]], [95, 5], axis=0))
        return Entry(
            route, jacobi, np.zeros(2) if at is None else at, rising, inside, extent, curves
        )

    def states(self, points: Array) -> Array:
        """The states at points of the plane: NaN where the energy or the secondary forbids one."""
        system, rows = self.route.gates.system, np.zeros((len(points), 6))
        rows[:, 0], rows[:, [1, 4]], rows[:, [2, 5]] = 1 - system.mu, points, self.at
        squared = self.route.model.jacobi_constant(rows) - self.jacobi
        squared[(squared <= 0) | (norm(rows[:, 1:3]) <= self.route.floor)] = np.nan
        rows[:, 3] = np.sqrt(squared) * (1 if self.rising else -1)
        return rows


def _no_cut_message(cut: Cut, point: str, by_slice: bool) -> str:
    tube = f"the {cut.manifold.kind} tube of {point}"
    if not by_slice:
        return (
            f"No arc of {tube} reaches x = 1 - mu clear of the secondary. "
            "Add energy, or lower min_altitude."
        )
    return (
        f"The slice misses {tube}, whose cut reaches |z| = "
        f"{np.nanmax(np.abs(cut.at(sphere_points(CUT_ARCS))[1][:, 2])):.4g}. "
        "Move the slice toward z = vz = 0, or add energy."
    )


class Region(NamedTuple):
    """The orbits with the itinerary `label`, on the section of the realm that it brackets."""

    label: str
    area: float
    realm: Realm
    points: Array
    """Samples on the entry's plane."""
    states: Array
    """Their images on the section."""


def map_regions(route: Route, entry: Entry, parts: list[LevelSet]) -> list[Region]:
    """The region after each change of realm. The flow keeps areas, so they hold on any section."""
    regions, visited = [], ["secondary"]
    for count, (stay, part) in enumerate(zip(route.stays, parts, strict=False), 1):
        if stay.next is None:
            continue
        points = part.points[:MAX_SHOWN]
        states, realm = entry.states(points), stay.realm if stay.direct else stay.next
        if not stay.direct:
            *_, last = replace(route, stays=route.stays[:count]).fly_stays(states)
            states = last.ends
        if realm != "secondary":
            events = [route.gates.section(realm).event(route.model, stop=1)]
            end = stay.sense * route.gates.synodic
            states = propagate(route.model, states, 0.0, end, events=events).hits[0].states
        visited.insert(0 if stay.sense < 0 else len(visited), stay.next)
        here = -1 if (stay.sense > 0) != stay.direct else 0
        names = [*visited]
        names[here] = f"[{names[here]}]"
        regions.append(Region(", ".join(names), part.area, realm, points, states))
    return regions


def tables(regions: list[Region]) -> dict[str, Table]:
    """The regions' areas, and their samples."""
    numbers, areas = 1 + np.arange(len(regions)), np.array([region.area for region in regions])
    summary = {
        "region": numbers,
        "itinerary": np.array([region.label for region in regions]),
        "area": areas,
        "probability": areas / areas[0],
        "conditional_probability": areas / np.append(areas[0], areas[:-1]),
    }
    states = np.concatenate([region.states for region in regions])
    samples = {"region": numbers.repeat([len(region.states) for region in regions])}
    samples |= dict(zip(COMPONENTS, states.T, strict=True))
    return {"regions": Table(summary), "points": Table(samples)}


def figures(
    trajectory: Trajectory, route: Route, entry: Entry, regions: list[Region]
) -> Iterator[Figure]:
    """The trajectory, the regions among the tubes' first cuts, and each on its own section."""
    yield from standard_figures(trajectory)
    if entry.at.any():
        system, near = route.gates.system, trajectory.legs[0].states[:, :3].copy()
        near[norm(near - [1 - system.mu, 0, 0]) > 2.5 * system.hill_radius] = np.nan
        for plane in ("xy", "xz"):
            scene = Scene(f"The passage, seen in the {plane} plane", route.model, plane=plane)
            yield scene.bodies().libration_points().line(near, "trajectory")

    where = f", at z = {entry.at[0]:.3g} and vz = {entry.at[1]:.3g}" if entry.at.any() else ""
    figure = Figure(f"The regions on x = 1 − μ{where}", "y", "vy")
    for region in regions:
        figure.points(region.points, region.label, size=3)
    tubes: dict[Kind, str] = {"unstable": "L2", "stable": "L1"}  # those that cross the same way
    if entry.rising:
        tubes = {"unstable": "L1", "stable": "L2"}
    fastest = 3 * np.percentile(np.abs(regions[0].points[:, 1]), 90) + entry.extent[1]
    necks = {neck_between(stay.realm, stay.next) for stay in route.stays if stay.next}
    for kind, point in tubes.items():
        for curve in entry.curves(point, kind) if point in necks else ():
            ring = np.vstack([curve, curve[0]])[:, [1, 4]]
            ring[np.abs(ring[:, 1]) > fastest] = np.nan  # ẏ has no bound at a collision
            figure.line(ring, f"{kind} tube of {point}", kind)
    yield figure
    for region in regions[1:]:
        shown = list(route.gates.section(region.realm).coordinates)
        figure = Figure(
            f"({region.label}): area {region.area:.3g}", *(COMPONENTS[k] for k in shown)
        )
        yield figure.points(region.states[:, shown], size=3)

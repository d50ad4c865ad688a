"""The `connection` stage: the free flights from one orbit to another, or back to itself.

Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and Space Mission Design",
§3.3 to §3.6 and §9.4. A connection is a point that an unstable tube's cut shares with a stable
one's. In the plane the cuts are curves on a surface, and cross at points. In space a section has
four dimensions and a three-sphere's cut has three: it meets an orbit's cut in points, and another
sphere's in a surface, which a slice at given z and ż reduces to points.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from tubeway import (
    Context,
    Figure,
    InputError,
    Manifold,
    Orbit,
    PositiveDuration,
    Result,
    Scene,
    SolverError,
    Stage,
    System,
    Table,
    Trajectory,
    norm,
    standard_figures,
)
from tubeway_plugins.keys import blamed, check_duration
from tubeway_plugins.models.checks import (
    check_autonomous,
    check_same_model,
    check_same_system,
    same_dynamics,
)
from tubeway_plugins.phase_space.energy import AtEnergy, check_open
from tubeway_plugins.phase_space.realms import Gates
from tubeway_plugins.phase_space.sections import Kind, Realm
from tubeway_plugins.phase_space.series.reduction import CenterManifold
from tubeway_plugins.phase_space.three_sphere import three_sphere
from tubeway_plugins.results import COMPONENTS
from tubeway_plugins.tubes.connections.intersections import Intersection, Link, intersect
from tubeway_plugins.tubes.spatial.cuts import Cut, Slice, SpatialManifold, side_of

DEPARTURE_TIME = 12.0  # time units, about four periods, in which an arc leaves its orbit
MIRROR_TIME = 1e-5  # time units: flights that differ by less are taken to be as long
SECONDARY_TURN = 6.0  # time units: ample between two crossings of x = 1 − μ


class Connection(AtEnergy, Stage[Trajectory]):
    """The homoclinic or heteroclinic connections through a realm, at one energy.

    Each starts a small step off its origin and ends as near its target, so `refine` can chain them.
    """

    origin: Orbit | CenterManifold
    """The orbit to leave, or a centre manifold, for any of its orbits at the energy."""
    target: Orbit | CenterManifold
    """Where to arrive. Between two centre manifolds, give `jacobi` or `energy`."""
    realm: Realm = "secondary"
    """The realm that the connections keep to."""
    crossings: int = Field(1, ge=1, le=10)
    """The most cuts of each tube: on U1, on U4, or about the secondary on U2 and U3 together."""
    slice: Slice | None = None
    """Between two centre manifolds, the z and ż at which the tubes must meet."""
    duration: PositiveDuration | None = None
    """The longest flight of each tube. By default ample for its cuts."""
    row: int = Field(1, ge=1)
    """Which row of the table is the stage's trajectory. The first is the quickest."""
    beside: list[Trajectory] = Field([], max_length=20)
    """Other trajectories to draw with it, such as the rest of a chain or a comet's real path."""

    needs_energy: ClassVar[bool] = False
    metrics: ClassVar = {
        "count": "The number of connections found.",
        "unresolved": "In the plane, the crossings of the sampled cuts that could not be resolved.",
    }
    tables: ClassVar = {
        "connections": "Each one's flight time, crossings and least distance from the secondary, "
        "and at its middle crossing its state and its semi-major axis about the primary."
    }

    def _jacobi(self) -> float:
        """The one Jacobi constant of the orbits and the keys."""
        system = self.origin.system
        known = [end.jacobi for end in (self.origin, self.target) if isinstance(end, Orbit)]
        known += [self.jacobi_in(system)] if self.has_energy else []
        if not known:
            raise InputError("Between two centre manifolds, give jacobi or energy.", "jacobi")
        if np.ptp(known) > 1e-8 and self.origin.model.has_jacobi:
            raise InputError(
                f"No free flight joins the Jacobi constants {min(known):.9f} and {max(known):.9f}. "
                "Give both ends one energy, or join their tubes with a burn, by `patch-point`.",
                "target",
            )
        return known[0]

    def check(self, context: Context) -> None:
        ends = self.origin, self.target
        for key, end in zip(("origin", "target"), ends, strict=True):
            check_autonomous(end.model, key)
            if isinstance(end, Orbit):
                with blamed(key):  # it may be stable, or have no branch in the realm
                    Manifold.of(end, "unstable", self.realm).seeds([0.0])
        if self.origin.system != self.target.system:
            raise InputError("The two ends are in different systems. Use `patch-point`.", "target")
        if not same_dynamics(self.origin.model, self.target.model):
            raise InputError("The two ends are in different models. Give both one.", "target")
        check_same_system(context, self.origin)
        check_same_model(self.model, self.origin.model)
        self.check_conserved(self.origin.model)
        jacobi, spheres = self._jacobi(), [end for end in ends if isinstance(end, CenterManifold)]
        energy_key = "jacobi" if self.energy is None else "energy"
        for end in spheres:
            check_open(end.system, jacobi, end.point, key=energy_key)
            side_of(end.point, self.realm)
        if self.slice and len(spheres) < 2:
            raise InputError("Only the connections of two centre manifolds are sliced.", "slice")
        if self.duration:
            check_duration(self.duration.of(self.origin.model))

    def _branch(self, end: Orbit | CenterManifold, kind: Kind) -> Manifold | SpatialManifold:
        if isinstance(end, Orbit):
            return Manifold.of(end, kind, self.realm)
        return SpatialManifold.of(three_sphere(end, self._jacobi()), kind, self.realm)

    def run(self, context: Context) -> Result:
        model, gates = self.origin.model, Gates(self.origin.model)
        section, at = gates.section(self.realm), self.slice.of(model) if self.slice else None
        between = SECONDARY_TURN if self.realm == "secondary" else gates.synodic
        duration = (
            self.duration.of(model) if self.duration else DEPARTURE_TIME + between * self.crossings
        )
        leave, arrive = (
            Cut(branch, section, 1, duration, gates.exits(self.realm))
            for branch in (
                self._branch(self.origin, "unstable"),
                self._branch(self.target, "stable"),
            )
        )
        # Any other pair of cuts with the same sum has the same orbits, at another crossing.
        found: list[Intersection] = []
        with context.progress("Intersecting the cuts", 2 * self.crossings - 1) as advance:
            for total in range(2, 2 * self.crossings + 1):
                cuts = replace(leave, number=(total + 1) // 2), replace(arrive, number=total // 2)
                found.append(intersect(*cuts, at))
                advance(note=f"{sum(len(each.links) for each in found)} connections")
        links = _sort_links([link for each in found for link in each.links])
        if not links:
            gap = min(each.gap for each in found)
            how = (
                f"their samples come within {gap:.3g} in state" if gap < np.inf else "one has none"
            )
            raise SolverError(
                f"The tubes' cuts, up to number {self.crossings}, do not meet clear of the bodies: "
                f"{how}. Allow more crossings, add energy, or join the tubes by `patch-point`."
            )
        if self.row > len(links):
            raise SolverError(
                f"Row {self.row} was asked for, but only {len(links)} were found. "
                "Choose a lower one, or allow more crossings."
            )
        try:
            trajectory = links[self.row - 1].trajectory(model)
        except SolverError as error:
            raise SolverError(f"Row {self.row} cannot be flown. Choose another. {error}") from None
        metrics = {"count": len(links)}
        if unresolved := [each.unresolved for each in found if each.unresolved is not None]:
            metrics["unresolved"] = sum(unresolved)
        tables = {"connections": _table(self.origin.system, links, self.row, trajectory)}
        return Result(trajectory, metrics, tables, lambda: self._figures(trajectory, found))

    def _figures(self, trajectory: Trajectory, found: list[Intersection]) -> Iterator[Figure]:
        model, system = self.origin.model, self.origin.system
        if self.beside:
            scene = Scene("With the other trajectories", model, system.primary.name, plane="xy")
            scene.bodies().libration_points().forbidden(self._jacobi())
            for other in self.beside:
                use = other.model.use
                color, width = (
                    ("path", 1.2) if same_dynamics(other.model, model) else ("#e8590c", 2.0)
                )
                for leg in other.legs:
                    scene.leg(leg, use, color, width=width)
            yield scene.leg(trajectory.legs[0], model.use, "path", width=1.2)
        first, *rest = standard_figures(trajectory)
        for end in self.origin, self.target:
            if isinstance(end, Orbit) and isinstance(first, Scene):
                first.orbit(end, "orbits", "ink")
        yield from (first, *rest)

        shown = list(Gates(self.origin.model).section(self.realm).coordinates)
        for each in [each for each in found if each.links][:4]:
            title = "Cut {} of the unstable tube and cut {} of the stable one".format(*each.numbers)
            figure = Figure(title, *(COMPONENTS[k] for k in shown))
            for kind, states in zip(("unstable", "stable"), each.cuts, strict=True):
                figure.points(states[:, shown], f"{kind} tube", kind, size=2.5)
            joints = np.array([link.state for link in each.links])
            yield figure.points(joints[:, shown], "connections", "ink", size=7)


def _sort_links(links: list[Link]) -> list[Link]:
    """By flight time. Mirror images take as long, so ẋ orders them, and not rounding."""
    links = sorted(links, key=lambda link: link.time)
    ranks = np.cumsum(np.diff([link.time for link in links], prepend=0.0) > MIRROR_TIME)
    return [links[k] for k in np.lexsort(([link.state[3] for link in links], ranks))]


def _table(system: System, links: list[Link], row: int, chosen: Trajectory) -> Table:
    states, (leg,) = np.array([link.state for link in links]), chosen.legs
    time = np.array([link.time for link in links])
    columns: dict[str, Any] = {"row": 1 + np.arange(len(links)), "time": time}
    time[row - 1] = leg.t[-1] - leg.t[0]  # the corrector has moved it by a hair
    if system.dimensional:
        columns["days"] = time * leg.model.time_days
        columns["days"][row - 1] = chosen.days
    columns["crossings"] = [link.crossings for link in links]
    columns["closest_km" if system.dimensional else "closest"] = [k.closest_km for k in links]
    arm = states[:, :3] + [system.mu, 0, 0]
    speed = norm(states[:, 3:] + np.cross([0, 0, 1], arm))
    columns["semi_major_axis"] = 1 / (2 / norm(arm) - speed**2 / (1 - system.mu))
    return Table(columns | dict(zip(COMPONENTS, states.T, strict=True)), {"mu": system.mu})

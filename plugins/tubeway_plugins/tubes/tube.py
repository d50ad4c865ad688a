"""The `tube` stage: a stable or unstable manifold, flown out from its orbit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tubeway import (
    Context,
    Figure,
    InputError,
    Manifold,
    Model,
    Orbit,
    PositiveDuration,
    PositiveLength,
    Result,
    Stage,
    Trajectory,
    Tube,
    check_memory,
    standard_figures,
)
from tubeway_plugins.keys import Tolerance
from tubeway_plugins.models.checks import check_autonomous, check_same_model, check_same_system
from tubeway_plugins.phase_space.energy import AtEnergy
from tubeway_plugins.phase_space.sections import BookSection, Kind, Realm, Section
from tubeway_plugins.phase_space.series.reduction import CenterManifold
from tubeway_plugins.phase_space.three_sphere import three_sphere
from tubeway_plugins.results import COMPONENTS
from tubeway_plugins.tubes.cuts import Cuts, cuts_of
from tubeway_plugins.tubes.fly_out import fly_out
from tubeway_plugins.tubes.spatial.cuts import (
    Cut,
    Slice,
    SpatialManifold,
    inward_section,
    side_of,
    sliceable,
)
from tubeway_plugins.tubes.spatial.tube import spatial_tube

LONGEST_DURATION = 1e4  # time units; a longer one has most likely lost its unit
CUT_ARCS = 400  # the most even arcs from which the cuts start; more are added where they stretch
BYTES_PER_ARC = 110  # a lower bound, so that no tube that fits in memory is refused


class TubeStage(AtEnergy, Stage[Tube]):
    """One branch of the stable or unstable manifold of an orbit, a point or a three-sphere."""

    orbit: Orbit | Trajectory | None = None
    """A periodic orbit, or a trajectory that stays near one, such as a Lissajous orbit."""
    point: Literal["L1", "L2", "L3"] | None = None
    """A libration point, in place of `orbit`. Its tube is a single arc."""
    manifold: CenterManifold | None = None
    """A centre manifold, in place of `orbit`: the tube of all its orbits at the given energy."""
    kind: Kind
    """A stable tube leads to the orbit, and an unstable one away."""
    realm: Realm
    """The realm that the branch leads to or comes from."""
    duration: PositiveDuration
    """How long each arc flies from its offset point, unless it hits a body."""
    count: int | None = Field(None, ge=1, le=10_000_000)
    """The number of arcs: by default 200 even in time along an orbit, or 20,000 over a sphere."""
    offset: PositiveLength | None = None
    """The step off the orbit. By default 1/10,000 of the Hill radius, or more off a sphere."""
    section: BookSection | Section | None = None
    """Where to cut the tube. By default the book's section that this branch meets first."""
    crossings: int = Field(1, ge=0, le=100)
    """How many cuts to find. A tube with none is quicker."""
    tolerance: Tolerance | None = None
    """The integrator's tolerance, except off a `manifold`. By default its best."""
    slice: Slice | None = None
    """With `manifold`, the z and ż at which to slice the cuts."""

    needs_energy: ClassVar[bool] = False
    metrics: ClassVar = {
        "impacts": "The number of arcs that hit a body.",
        "cut_points": "The number of points on the cuts.",
    }
    tables: ClassVar = {
        "cuts": "Each crossing of the section: cut, phase, time and state.",
        "slice": "With `slice`, the closed curves in which it meets the cuts.",
    }

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.one_of("orbit", "point", "manifold") == "manifold":
            self.one_of("jacobi", "energy")
            if not self.crossings or self.tolerance:
                key = "tolerance" if self.tolerance else "crossings"
                raise InputError("A `manifold` needs precise cuts. Leave this key out.", key)
        elif self.has_energy or self.slice:
            raise ValueError("Only the tube of a `manifold` takes an energy or a slice.")
        if self.slice and isinstance(self.section, Section) and not sliceable(self.section):
            raise InputError("Only a plane of constant x or y can be sliced.", "slice")
        return self

    def check(self, context: Context) -> None:
        model = self._model(context)
        check_same_model(self.model, model)
        if not model.has_rotating_frame:
            raise InputError(
                "A tube is flown in the three-body or circular model of its own orbit. "
                "Use `refine` to carry one of its trajectories into another.",
                "model",
            )
        if source := self.orbit or self.manifold:
            check_same_system(context, source)
        if self.duration.of(model) > LONGEST_DURATION:
            raise InputError(
                f"The limit is {LONGEST_DURATION:g} time units. Shorten it.", "duration"
            )
        if self.point:
            check_autonomous(model)
        elif self.count:
            check_memory(BYTES_PER_ARC * self.count, "count")
        if self.manifold:
            self.check_open(self.manifold.system, self.manifold.point)
            side_of(self.manifold.point, self.realm)
        error = self.orbit.closure if isinstance(self.orbit, Orbit) else 0.0
        if isinstance(self.orbit, Orbit) and not model.autonomous:
            error /= max(1.0, self.orbit.stability / 1e3)  # many revolutions magnify its rounding
        self._offset(model, 100 * error)

    def _model(self, context: Context) -> Model:
        source = self.orbit or self.manifold
        return source.model if source else context.model

    def _offset(self, model: Model, least: float) -> float:
        """The nondimensional offset, which must be at least `least` and well inside the neck."""
        assert model.system
        offset = self.offset.of(model) if self.offset else Manifold.default_offset(model.system)
        least, most = max(least, 1e-13), 0.1 * model.system.hill_radius
        if not least <= offset <= most:
            raise InputError(
                f"The offset must be well above the orbit's own error and small beside the neck: "
                f"from {least:.2g} to {most:.2g}, not {offset:.2g}.",
                "offset",
            )
        return offset

    def _run_from_three_sphere(self, context: Context, manifold: CenterManifold) -> Result:
        model, system = manifold.model, manifold.system
        with context.progress(f"Three-sphere at {manifold.point}"):
            sphere = three_sphere(manifold, self.jacobi_in(system))
        branch = SpatialManifold.of(sphere, self.kind, self.realm)
        if self.offset:
            branch = replace(branch, offset=self._offset(model, 5 * sphere.error))
        section = Section.of(self.section or _first_section(branch), system)
        last = Cut(branch, section, self.crossings, self.duration.of(model))
        at = self.slice.of(model) if self.slice else None
        return spatial_tube(context, last, self.count or 20_000, at)

    def run(self, context: Context) -> Result:
        if self.manifold:
            return self._run_from_three_sphere(context, self.manifold)
        model, count = self._model(context), self.count or 200
        source, duration = self.orbit or self.point or "", self.duration.of(model)
        manifold = Manifold(model, source, self.kind, self.realm, self._offset(model, 0.0))
        phases = manifold.phases(count)
        starts = manifold.seeds(phases)
        flown = fly_out(context, model, starts, phases, manifold.sense * duration, self.tolerance)
        tube = Tube(
            model=model,
            source=manifold.source,
            kind=self.kind,
            realm=self.realm,
            offset=manifold.offset,
            duration=duration,
            phases=phases,
            starts=starts,
            durations=flown.durations,
            closest_km=flown.closest_km,
        )

        section = Section.of(self.section or _first_section(manifold), manifold.system)
        cuts = cuts_of(
            manifold,
            section,
            self.crossings,
            duration,
            min(count, CUT_ARCS),
            tolerance=self.tolerance,
        )
        table = cuts.table()
        metrics = {"impacts": flown.impacts, "cut_points": len(table)}
        return Result(tube, metrics, {"cuts": table}, lambda: _figures(tube, section, cuts))


def _first_section(manifold: Manifold | SpatialManifold) -> BookSection | Section:
    """The section of the book's §3.7 that a branch meets first."""
    if manifold.realm != "secondary":
        return "U1" if manifold.realm == "interior" else "U4"
    if isinstance(manifold, SpatialManifold):  # its arcs may pass over the secondary
        return inward_section(manifold.system, manifold.source.point, manifold.kind)
    at_l1 = manifold.seeds(manifold.phases(8))[:, 0].mean() < 1 - manifold.system.mu
    return "U2" if at_l1 == (manifold.kind == "unstable") else "U3"


def _figures(tube: Tube, section: Section, cuts: Cuts) -> Iterator[Figure]:
    scene, *rest = standard_figures(tube)
    crossed = np.isfinite(cuts.times)
    if crossed.any():
        scene.points(cuts.states[crossed], "cuts", "ink", size=2)
    yield from (scene, *rest)
    if crossed.any():
        across, along = section.coordinates
        figure = Figure("Cuts on the section", COMPONENTS[across], COMPONENTS[along])
        for k in np.flatnonzero(crossed.any(axis=0)):
            figure.points(cuts.states[crossed[:, k], k][:, [across, along]], f"cut {k + 1}", size=3)
        yield figure

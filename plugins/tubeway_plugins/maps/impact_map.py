"""The stage `impact-map`: where launches from the secondary's surface end."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import ValidationInfo, field_validator, model_validator

from tubeway import (
    Angle,
    Context,
    Event,
    InputError,
    Manifold,
    Orbit,
    PositiveDuration,
    Result,
    Stage,
    Table,
    TubewayError,
)
from tubeway_plugins.keys import Tolerance, check_duration
from tubeway_plugins.maps.grid_map import (
    MAX_DURATION,
    SIGNS,
    Count,
    Direction,
    Grid,
    GridResults,
    Map,
    compute_map,
)
from tubeway_plugins.maps.heights import AtHeight
from tubeway_plugins.maps.impact_figures import impact_figures
from tubeway_plugins.maps.launches import PRIMARY, Launches, thresholds
from tubeway_plugins.maps.periapses import NECKS
from tubeway_plugins.models.checks import check_autonomous
from tubeway_plugins.phase_space.energy import AtEnergy
from tubeway_plugins.phase_space.periodic.lookup import orbit_at
from tubeway_plugins.phase_space.realms import SIDES
from tubeway_plugins.phase_space.sections import Kind

LIMITS_DEG = {"alpha": (-360, 360), "beta": (0, 180), "delta": (-90, 90), "gamma": (-90, 90)}

AngleOrRange = Angle | tuple[Angle, Angle]


@dataclass(frozen=True)
class ImpactMapSettings:
    """The tuning of an impact map."""

    start_height: float = 1e-6
    """The height of a surface launch, as a fraction of the radius. A horizontal launch that sinks
    must start above the surface for its impact to be detected."""
    tube_arcs: int = 1000
    """The arcs that trace each branch of a tube: enough to draw as a curve."""
    unwinding_periods: int = 3
    """The periods added to those arcs' duration, since they circle the orbit before they leave."""
    min_stability: float = 1.1
    """The least stability index of an orbit whose tubes are traced. Nearer 1, arcs hardly leave."""
    rows_per_batch: int = 200_000
    """The rows for which two-body theory is evaluated at once, to bound its memory."""


SETTINGS = ImpactMapSettings()


class ImpactMap(AtEnergy, AtHeight, Stage[Map]):
    """The fates of launches from the secondary's surface, or from a sphere above it.

    Each of the four angles is one value, or a range that the grid sweeps. The table has the swept
    angles, `fate` (primary, secondary, free or failed), the nondimensional `time` flown, and the
    point of impact on the rotating axes, as `impact_longitude_deg` and `impact_latitude_deg`.
    An impact also has `impact_speed_km_s`, and the `revolutions` about the primary before it.
    """

    grid: Count | list[Count] = 180
    """The number of cells along every swept angle, or along each: α, β, δ, γ."""
    duration: PositiveDuration = 200  # type: ignore[assignment]
    """The longest flight."""
    direction: Direction = "forward"
    """Forward follows launches, and backward traces arrivals from the given directions."""
    alpha: AngleOrRange = ("0 deg", "360 deg")  # type: ignore[assignment]
    """The longitude of the launch site, from the +x axis."""
    beta: AngleOrRange = ("0 deg", "180 deg")  # type: ignore[assignment]
    """The launch angle from the tangent: 0 is retrograde, 90 deg vertical, 180 deg prograde."""
    delta: AngleOrRange = "0 deg"  # type: ignore[assignment]
    """The latitude of the launch site."""
    gamma: AngleOrRange = "0 deg"  # type: ignore[assignment]
    """The tilt of the launch plane toward the north."""
    tolerance: Tolerance = 1e-12
    """The integrator's tolerance."""

    metrics: ClassVar = {
        "primary_fraction": "The share of the launches that hit the primary.",
        "secondary_fraction": "The share that hit the secondary.",
        "free_fraction": "The share that hit neither.",
        "failures": "The number of arcs on which the integrator failed.",
        "two_body_fraction": "The share that hit the primary by two-body theory.",
        "two_body_agreement": "The share for which that theory's prediction is right.",
        "primary_threshold_jacobi": "By that theory, nothing reaches the primary above this.",
        "split_threshold_jacobi": "Below this, the strip of those impacts splits in two.",
    }
    tables: ClassVar = {"tubes": "Where the tubes of L1 and L2 meet the sphere of a planar map."}

    @field_validator(*LIMITS_DEG, mode="wrap")
    @classmethod
    def _within_limits(cls, given: Any, parse: Any, info: ValidationInfo) -> Any:
        low, high = LIMITS_DEG[str(info.field_name)]
        ends = tuple(map(Angle.parse, given if isinstance(given, list | tuple) else [given]))
        if isinstance(given, list | tuple) and not (
            len(ends) == 2 and ends[0].value < ends[1].value
        ):
            raise ValueError("A range is two angles, and runs from a lower to a higher one.")
        for angle in ends:
            if not low <= _degrees(angle) <= high:
                raise ValueError(f"{angle} is not between {low} and {high} deg.")
        return parse(given)

    @model_validator(mode="after")
    def _needs_a_range(self) -> Self:
        if not self._grid().spans:
            raise ValueError('Give some angle a range, such as alpha = ["0 deg", "360 deg"].')
        return self

    def check(self, context: Context) -> None:
        check_autonomous(context.model)
        system, definition, grid = context.system, self._definition(context), self._grid()
        check_duration(abs(definition.duration), limit=MAX_DURATION)
        if not definition.radius:
            raise InputError("The secondary has no surface. Give the system radii.", "system")
        is_site_axis = [name in ("alpha_deg", "delta_deg") for name in grid.spans]
        sites = replace(grid, shape=tuple(np.where(is_site_axis, grid.shape, 1).tolist()))
        max_sites = 10**6 if context.model.is_cr3bp else 10**4  # another model's potential is slow
        up, _ = definition.directions(
            sites.at(np.arange(0, sites.size, sites.size // max_sites + 1))
        )
        limit = context.model.jacobi_constant(
            np.hstack([definition.center + definition.radius * up, 0 * up])
        ).max()
        if definition.jacobi >= limit:
            where = "sphere about" if self.has_height else "surface of"
            raise InputError(
                f"Nothing can move on the {where} {system.secondary.name} at jacobi = "
                f"{definition.jacobi:.10g}. Give a Jacobi constant below {limit:.8g}, "
                f"which is an energy above {system.energy_of(limit):.8g}.",
                "jacobi" if self.energy is None else "energy",
            )

    def run(self, context: Context) -> Result:
        definition = self._definition(context)
        results = compute_map(context, definition, self._grid(), "Launches")
        tubes = _tube_intersections(definition)
        onset_jacobi, split_jacobi = thresholds(context.system)
        metrics = results.metrics() | _two_body_metrics(definition, results)
        metrics |= {
            "primary_threshold_jacobi": onset_jacobi + definition.shift,
            "split_threshold_jacobi": split_jacobi + definition.shift,
        }
        return Result(
            results.table(),
            metrics,
            {"tubes": tubes},
            lambda: impact_figures(definition, results, tubes),
        )

    def _angles(self) -> dict[str, Any]:
        return {f"{name}_deg": getattr(self, name) for name in LIMITS_DEG}

    def _grid(self) -> Grid:
        swept = {name: ends for name, ends in self._angles().items() if isinstance(ends, tuple)}
        return Grid.over({n: (_degrees(a), _degrees(b)) for n, (a, b) in swept.items()}, self.grid)

    def _definition(self, context: Context) -> Launches:
        system = context.system
        surface = (1 + SETTINGS.start_height) * system.secondary.radius_km / system.length_km
        return Launches(
            context.model,
            self.jacobi_in(system),
            SIGNS[self.direction] * self.duration.of(context.model),
            self.tolerance,
            radius=self.radius_in(context.model) or surface,
            fixed={n: _degrees(a) for n, a in self._angles().items() if isinstance(a, Angle)},
        )


def _degrees(angle: Angle) -> float:
    return round(math.degrees(angle.value), 11)


def _two_body_metrics(definition: Launches, results: GridResults) -> dict[str, float]:
    hits = agreed = 0
    for first in range(0, len(results.cells), SETTINGS.rows_per_batch):
        rows = slice(first, first + SETTINGS.rows_per_batch)
        predicted = definition.predict_primary_impact(
            {axis: results.columns[axis][rows] for axis in results.grid.spans}
        )
        hits += int(predicted.sum())
        agreed += int((predicted == (results.columns["fate"][rows] == PRIMARY)).sum())
    count = len(results.cells)
    return {"two_body_fraction": hits / count, "two_body_agreement": agreed / count}


def _tube_intersections(definition: Launches) -> Table:
    """The launches that end on a Lyapunov orbit or, backward, the arrivals that began on one."""
    system = definition.system
    kind: Kind = "stable" if definition.duration > 0 else "unstable"
    rising: Any = int(np.sign(definition.duration))
    sphere = Event.sphere(system.secondary.name, definition.radius, direction=rising)
    parts = [(np.empty(0, str), np.empty(0, str), *np.empty((3, 0)))]
    for neck, orbit in (
        _lyapunov_orbits(definition) if definition.planar and definition.model.has_jacobi else ()
    ):
        unwinding = SETTINGS.unwinding_periods * orbit.period
        back = replace(definition, duration=-definition.duration - rising * unwinding)
        for realm in SIDES[neck]:
            tube = Manifold.of(orbit, kind, realm)
            hits = back.arcs(tube.seeds(tube.phases(SETTINGS.tube_arcs)), [sphere]).hits[0]
            names = (np.full(len(hits.t), name) for name in (neck, realm))
            parts.append((*names, *definition.angles(hits.states).values(), np.abs(hits.t)))
    columns = map(np.concatenate, zip(*parts, strict=True))
    return Table(
        dict(zip(["point", "realm", "alpha_deg", "beta_deg", "time"], columns, strict=True))
    )


def _lyapunov_orbits(definition: Launches) -> Iterator[tuple[str, Orbit]]:
    """The unstable Lyapunov orbits of the map's energy, where they exist and miss the sphere."""
    system = definition.system
    for neck in NECKS:
        try:
            orbit = orbit_at(definition.model, neck, definition.jacobi)
        except TubewayError:
            continue
        lowest = orbit.path.distances_km(system.secondary.name)[0] / system.length_km
        if lowest > definition.radius and orbit.stability > SETTINGS.min_stability:
            yield neck, orbit

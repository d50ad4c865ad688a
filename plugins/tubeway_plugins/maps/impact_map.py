"""The stage `impact-map`: where launches from the secondary's surface end."""

import math
from collections.abc import Iterator
from dataclasses import replace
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
from tubeway_plugins.maps.heights import AtHeight
from tubeway_plugins.maps.impact_figures import impact_figures
from tubeway_plugins.maps.launches import PRIMARY, Launches, thresholds
from tubeway_plugins.maps.periapses import NECKS
from tubeway_plugins.maps.survey import (
    MAX_DURATION,
    SIGNS,
    Count,
    Direction,
    Grid,
    Map,
    Survey,
    survey,
)
from tubeway_plugins.models.checks import check_autonomous
from tubeway_plugins.phase_space.energy import AtEnergy
from tubeway_plugins.phase_space.periodic.lookup import orbit_at
from tubeway_plugins.phase_space.realms import SIDES
from tubeway_plugins.phase_space.sections import Kind

LIMITS_DEG = {"alpha": (-360, 360), "beta": (0, 180), "delta": (-90, 90), "gamma": (-90, 90)}
LIFT = 1e-6  # of the radius: a level throw that sinks must start above the surface to cross it
TUBE_ARCS = 1000
ROWS_AT_ONCE = 200_000  # bounds the memory of the two-body theory

Sweep = Angle | tuple[Angle, Angle]


class ImpactMap(AtEnergy, AtHeight, Stage[Map]):
    """The fates of launches from the secondary's surface, or from a sphere above it.

    Each of the four angles is one value, or a range that the grid sweeps. The table has the swept
    angles, `fate` (primary, secondary, free or failed), the nondimensional `time` flown, and the
    place of impact on the rotating axes, as `impact_longitude_deg` and `impact_latitude_deg`.
    An impact also has `impact_speed_km_s`, and the `revolutions` about the primary before it.
    """

    grid: Count | list[Count] = 180
    """The number of cells along every swept angle, or along each: α, β, δ, γ."""
    duration: PositiveDuration = 200  # type: ignore[assignment]
    """The longest flight."""
    direction: Direction = "forward"
    """Forward follows what leaves, and backward what arrives from the given directions."""
    alpha: Sweep = ("0 deg", "360 deg")  # type: ignore[assignment]
    """The longitude of the place, from the +x axis."""
    beta: Sweep = ("0 deg", "180 deg")  # type: ignore[assignment]
    """The angle of the throw from the tangent: 0 is retrograde, 90 deg up, 180 deg prograde."""
    delta: Sweep = "0 deg"  # type: ignore[assignment]
    """The latitude of the place."""
    gamma: Sweep = "0 deg"  # type: ignore[assignment]
    """The tilt of the throw's plane toward the north."""
    tolerance: Tolerance = 1e-12
    """The integrator's tolerance."""

    metrics: ClassVar = {
        "primary_fraction": "The share of the launches that hit the primary.",
        "secondary_fraction": "The share that hit the secondary.",
        "free_fraction": "The share that hit neither.",
        "failures": "The number of arcs on which the integrator failed.",
        "two_body_fraction": "The share that hit the primary by two-body theory.",
        "two_body_agreement": "The share of which that theory tells rightly whether they do.",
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
    def _sweeps(self) -> Self:
        if not self._grid().spans:
            raise ValueError('Give some angle a range, such as alpha = ["0 deg", "360 deg"].')
        return self

    def check(self, context: Context) -> None:
        check_autonomous(context.model)
        system, release, grid = context.system, self._release(context), self._grid()
        check_duration(abs(release.duration), limit=MAX_DURATION)
        if not release.radius:
            raise InputError("The secondary has no surface. Give the system radii.", "system")
        places = [name in ("alpha_deg", "delta_deg") for name in grid.spans]
        sites = replace(grid, shape=tuple(np.where(places, grid.shape, 1).tolist()))
        most = 10**6 if context.model.is_cr3bp else 10**4  # another model's potential is slow
        up, _ = release.directions(sites.at(np.arange(0, sites.size, sites.size // most + 1)))
        limit = context.model.jacobi_constant(
            np.hstack([release.center + release.radius * up, 0 * up])
        ).max()
        if release.jacobi >= limit:
            where = "sphere about" if self.has_height else "surface of"
            raise InputError(
                f"Nothing can move on the {where} {system.secondary.name} at jacobi = "
                f"{release.jacobi:.10g}. Give a Jacobi constant below {limit:.8g}, "
                f"which is an energy above {system.energy_of(limit):.8g}.",
                "jacobi" if self.energy is None else "energy",
            )

    def run(self, context: Context) -> Result:
        release = self._release(context)
        found = survey(context, release, self._grid(), "Launches")
        tubes = _tubes(release)
        appears, splits = thresholds(context.system)
        metrics = found.metrics() | _two_body(release, found)
        metrics |= {
            "primary_threshold_jacobi": appears + release.shift,
            "split_threshold_jacobi": splits + release.shift,
        }
        return Result(
            found.table(), metrics, {"tubes": tubes}, lambda: impact_figures(release, found, tubes)
        )

    def _angles(self) -> dict[str, Any]:
        return {f"{name}_deg": getattr(self, name) for name in LIMITS_DEG}

    def _grid(self) -> Grid:
        swept = {name: ends for name, ends in self._angles().items() if isinstance(ends, tuple)}
        return Grid.over({n: (_degrees(a), _degrees(b)) for n, (a, b) in swept.items()}, self.grid)

    def _release(self, context: Context) -> Launches:
        system = context.system
        surface = (1 + LIFT) * system.secondary.radius_km / system.length_km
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


def _two_body(release: Launches, found: Survey) -> dict[str, float]:
    hits = agreed = 0
    for first in range(0, len(found.cells), ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        predicted = release.predicted(
            {axis: found.columns[axis][rows] for axis in found.grid.spans}
        )
        hits += int(predicted.sum())
        agreed += int((predicted == (found.columns["fate"][rows] == PRIMARY)).sum())
    count = len(found.cells)
    return {"two_body_fraction": hits / count, "two_body_agreement": agreed / count}


def _tubes(release: Launches) -> Table:
    """The launches that end on a Lyapunov orbit or, backward, the arrivals that began on one."""
    system = release.system
    kind: Kind = "stable" if release.duration > 0 else "unstable"
    rising: Any = int(np.sign(release.duration))
    sphere = Event.sphere(system.secondary.name, release.radius, direction=rising)
    parts = [(np.empty(0, str), np.empty(0, str), *np.empty((3, 0)))]
    for neck, orbit in (
        _clear_orbits(release) if release.planar and release.model.has_jacobi else ()
    ):
        unwinding = 3 * orbit.period  # arcs circle the orbit before they leave it
        back = replace(release, duration=-release.duration - rising * unwinding)
        for realm in SIDES[neck]:
            tube = Manifold.of(orbit, kind, realm)
            hits = back.arcs(tube.seeds(tube.phases(TUBE_ARCS)), [sphere]).hits[0]
            names = (np.full(len(hits.t), name) for name in (neck, realm))
            parts.append((*names, *release.angles(hits.states).values(), np.abs(hits.t)))
    columns = map(np.concatenate, zip(*parts, strict=True))
    return Table(
        dict(zip(["point", "realm", "alpha_deg", "beta_deg", "time"], columns, strict=True))
    )


def _clear_orbits(release: Launches) -> Iterator[tuple[str, Orbit]]:
    """The unstable Lyapunov orbits of the map's energy, where they exist and miss the sphere."""
    system = release.system
    for neck in NECKS:
        try:
            orbit = orbit_at(release.model, neck, release.jacobi)
        except TubewayError:
            continue
        lowest = orbit.path.distances_km(system.secondary.name)[0] / system.length_km
        if lowest > release.radius and orbit.stability > 1.1:
            yield neck, orbit

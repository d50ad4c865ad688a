"""The stage `periapse-map`: what becomes of each periapsis on a grid or on a ring."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from tubeway import (
    Array,
    Context,
    InputError,
    PositiveDuration,
    PositiveLength,
    Result,
    SolverError,
    Stage,
    Table,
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
    periodic_roots,
)
from tubeway_plugins.maps.heights import AtHeight
from tubeway_plugins.maps.periapse_figures import grid_figures, ring_figures
from tubeway_plugins.maps.periapses import (
    BOUND,
    NECKS,
    Periapses,
    escape_margin,
    separating_necks,
    time_limit,
)
from tubeway_plugins.models.checks import check_autonomous
from tubeway_plugins.phase_space.energy import AtEnergy


@dataclass(frozen=True)
class PeriapseMapSettings:
    """The sampling of a periapse map's tables."""

    contour_arcs: int = 1500
    """The arcs of each tube, whose periapses must be dense enough to draw as curves."""
    max_contours: int = 6
    """The most contours that are traced by default. Later ones are too folded for those arcs."""
    long_term_points: int = 150_000
    """About the most rows of the table `periapses`, which bounds the size of its figure."""


SETTINGS = PeriapseMapSettings()


class PeriapseMap(AtEnergy, AtHeight, Stage[Map]):
    """The fates of periapses about the secondary, on a grid or, at one height, on a ring.

    The table has `x` and `y` (or `angle_deg`), `fate` (L1, L2, impact, bound or failed), the number
    of later periapses as `revolutions`, the `time` flown, and the `radius_change` to the next
    periapsis, all nondimensional. Places where there can be no periapsis have no row.
    """

    grid: Count | list[Count] = 300
    """The number of cells along each side, or along x and y, or around the ring."""
    x: tuple[float, float] | None = None
    """The range of x, nondimensional and barycentric. By default from L1 to L2."""
    y: tuple[float, float] | None = None
    """The range of y. By default as wide as that of x, about the x axis."""
    sense: Literal["prograde", "retrograde"] = "prograde"
    """The sense of motion about the secondary, in the rotating frame."""
    direction: Direction = "forward"
    """Forward shows where each periapsis leads, and backward where it came from."""
    revolutions: int | None = Field(None, ge=1, le=10_000)
    """The most periapses to fly after the first. One, unless a duration is given."""
    duration: PositiveDuration | None = None
    """The longest flight. It makes the map a long-term one, with the table `periapses`."""
    margin: PositiveLength | None = None
    """How far beyond L1 or L2 in x an escape is. By default 0.01, scaled to fit the neck."""
    contours: int | None = Field(None, ge=0, le=100)
    """How many periapses of the tubes to trace. By default the revolutions, up to 6."""
    next_radius: PositiveLength | None = None
    """On a ring: find the angles from which the next periapsis has this radius."""
    tolerance: Tolerance = 1e-12
    """The integrator's tolerance."""

    metrics: ClassVar = {
        "l1_fraction": "The share of the periapses that escape through L1.",
        "l2_fraction": "The share that escape through L2.",
        "impact_fraction": "The share that hit a body.",
        "bound_fraction": "The share that remain.",
        "failures": "The number of arcs on which the integrator failed.",
        "angles_deg": "The angles from the +x axis that lead to `next_radius`.",
    }
    tables: ClassVar = {
        "contours": "The tubes' periapses: point, contour (counted from the neck), x and y.",
        "periapses": "With a duration: every periapsis of a sample of the rows that stay bound.",
    }

    @field_validator("x", "y")
    @classmethod
    def _rising(cls, span: tuple[float, float] | None) -> tuple[float, float] | None:
        if span and span[0] >= span[1]:
            raise ValueError("A range must run from a lower to a higher value.")
        return span

    @model_validator(mode="after")
    def _grid_or_ring(self) -> Self:
        if self.has_height and (self.x or self.y):
            raise ValueError("A ring has no range of x or y. Give those, or a height.")
        if self.next_radius and not self.has_height:
            raise ValueError("next_radius needs a ring. Give an altitude or a radius.")
        return self

    def check(self, context: Context) -> None:
        check_autonomous(context.model)
        definition, grid = self._definition(context), self._grid(context)
        check_duration(abs(definition.duration), limit=MAX_DURATION)
        for first in range(0, grid.size, 100_000):
            points = grid.at(np.arange(first, min(first + 100_000, grid.size)))
            if np.isfinite(definition.starts(points)).any():
                return
        shape = "ring" if definition.ring else "grid"
        raise InputError(
            f"No {self.sense} periapsis is possible on this {shape} "
            f"at jacobi = {definition.jacobi:.10g}. {_energy_remedy(definition, grid)}",
            "jacobi" if self.energy is None else "energy",
        )

    def run(self, context: Context) -> Result:
        definition = self._definition(context)
        results = compute_map(context, definition, self._grid(context), "Periapses")
        metrics, tables = results.metrics(), {"contours": self._contours(definition)}
        if self.duration:
            tables["periapses"] = _long_term_periapses(definition, results)
        if not definition.ring:
            figures = partial(grid_figures, definition, results, **tables)
        elif not self.next_radius:
            figures = partial(ring_figures, definition, results)
        else:
            wanted = self.next_radius.of(context.model)
            angles = _solve_angles(definition, results, wanted - definition.ring)
            metrics["angles_deg"] = angles
            figures = partial(ring_figures, definition, results, wanted, angles)
        return Result(results.table(), metrics, tables, figures)

    def _definition(self, context: Context) -> Periapses:
        model, jacobi = context.model, self.jacobi_in(context.system)
        revolutions = self.revolutions or (0 if self.duration else 1)
        duration = self.duration.of(model) if self.duration else time_limit(revolutions)
        return Periapses(
            model,
            jacobi,
            SIGNS[self.direction] * duration,
            self.tolerance,
            margin=self.margin.of(model) if self.margin else escape_margin(model, jacobi),
            revolutions=revolutions,
            spin=1.0 if self.sense == "prograde" else -1.0,
            ring=self.radius_in(model),
        )

    def _grid(self, context: Context) -> Grid:
        if self.has_height:
            return Grid.over({"angle_deg": (0.0, 360.0)}, self.grid)
        left, right = self.x or (context.model.libration_point(neck)[0] for neck in NECKS)
        half = (right - left) / 2
        return Grid.over({"x": (left, right), "y": self.y or (-half, half)}, self.grid)

    def _contours(self, definition: Periapses) -> Table:
        """Stable tubes bound the escapes of a forward map, and unstable ones of a backward map."""
        limit = SETTINGS.max_contours
        default = 0 if definition.ring else min(definition.revolutions or limit, limit)
        count = default if self.contours is None else self.contours
        parts = [(np.empty(0, str), np.empty(0, int), np.empty(0), np.empty(0))]
        # Only a conserved energy, in the plane, makes the tubes separate the fates.
        model = definition.model
        bounding = model.has_jacobi and "xy" in model.mirror_symmetries
        try:
            for neck in separating_necks(model, definition.jacobi) if count and bounding else ():
                necks = Periapses.between_necks(definition.model, definition.jacobi)
                tube = necks.tube(neck, "stable" if definition.duration > 0 else "unstable")
                hits = necks.contours(tube, tube.phases(SETTINGS.contour_arcs), count)
                x, y, _, vx, vy, _ = hits.states.T
                same = definition.spin * ((x - necks.center[0]) * vy - y * vx) > 0
                parts.append((np.full(same.sum(), neck), hits.number[same], x[same], y[same]))
        except SolverError as error:
            logging.getLogger("tubeway").warning("The map lacks some contours. %s", error)
        columns = map(np.concatenate, zip(*parts, strict=True))
        return Table(dict(zip(["point", "contour", "x", "y"], columns, strict=True)))


def _long_term_periapses(definition: Periapses, results: GridResults) -> Table:
    """The later periapses of an even sample of the rows that stay bound."""
    rows = np.flatnonzero(results.columns["fate"] == BOUND)
    total = int(results.columns["revolutions"][rows].sum())
    rows = rows[:: total // SETTINGS.long_term_points + 1]
    hits = definition.later_periapses(definition.starts(results.grid.at(results.cells[rows])))
    x, y = hits.states[:, :2].T
    return Table({"row": rows[hits.arc] + 1, "time": np.abs(hits.t), "x": x, "y": y})


def _solve_angles(definition: Periapses, results: GridResults, change: float) -> Array:
    """The angles on a ring from which the next periapsis is higher by `change`."""
    once = replace(definition, revolutions=1)

    def excess(angles: Array) -> Array:
        return once.outcomes(once.starts({"angle_deg": angles}))["radius_change"] - change

    changes = results.columns["radius_change"]
    angles = periodic_roots(excess, results.columns["angle_deg"], changes - change, 360.0)
    if len(angles):
        return angles
    reached = (changes[np.isfinite(changes)] + definition.ring) * definition.system.length_km
    unit = " km" if definition.system.dimensional else ""
    known = f"from {reached.min():.6g} to {reached.max():.6g}{unit}" if len(reached) else "nowhere"
    raise SolverError(
        f"No angle on the ring leads to next_radius: the next periapses lie {known}. "
        "Change the energy, or make the grid finer."
    )


def _energy_remedy(definition: Periapses, grid: Grid) -> str:
    """Advice for an empty map: the highest Jacobi constant with a periapsis, by bisection."""
    max_points = 50_000 if definition.model.is_cr3bp else 1000  # another model's potential is slow
    points = grid.at(np.arange(0, grid.size, grid.size // max_points + 1))
    low, high = min(definition.jacobi, 0.0) - 1e3, definition.jacobi

    def possible(jacobi: float) -> bool:
        return bool(np.isfinite(replace(definition, jacobi=jacobi).starts(points)).any())

    if not possible(low):
        return "Move it between L1 and L2, above the secondary's surface."
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if possible(middle) else (low, middle)
    return f"Give a Jacobi constant below {low:.8g}."

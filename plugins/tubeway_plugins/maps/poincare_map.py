"""The `poincare-map` stage: the returns to a section, of the reduced flow or of any states."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import gcd
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from tubeway import (
    Array,
    Context,
    Figure,
    InputError,
    Model,
    PositiveDuration,
    Result,
    Scene,
    SolverError,
    Stage,
    Table,
    propagate,
    unit,
)
from tubeway_plugins.keys import check_duration
from tubeway_plugins.models.checks import (
    check_dated,
    check_outside_bodies,
    check_same_system,
    check_three_body,
)
from tubeway_plugins.models.collisions import stopping_radii
from tubeway_plugins.phase_space.conics import eccentricity, periapsis_longitude, semi_major_axis
from tubeway_plugins.phase_space.energy import AtEnergy
from tubeway_plugins.phase_space.sections import BookSection, Section
from tubeway_plugins.phase_space.series import portrait
from tubeway_plugins.phase_space.series.reduction import CenterManifold
from tubeway_plugins.results import COMPONENTS

MAX_POINTS, MAX_DURATION = 20_000_000, 1e6
RESONANCES = [(p, q) for p in range(1, 12) for q in range(1, 12) if gcd(p, q) == 1]
MAX_RESONANCES = 6  # that are marked in a figure, the simplest first


@dataclass(frozen=True)
class PoincareSettings:
    """The defaults and limits of a Poincaré map."""

    max_series_error: float = 0.01
    """The reduced flow's error in unit time, as a fraction of γ, beyond which its map is refused.
    That is about the size that shows in a plot."""
    orbits: int = 30
    """The default number of orbits of a centre manifold: enough to show its islands."""
    time_per_crossing: float = 20.0
    """The default time allowed for each crossing: about three revolutions of the primaries."""


SETTINGS = PoincareSettings()


class PoincareMap(AtEnergy, Stage[Table]):
    """Where orbits cross a section: those of a centre manifold at one energy, or any given ones.

    The table has a row for each crossing, with the numbers of its orbit and crossing and its state.
    With `states` and a system it also has the osculating conic about the primary: `semi_major_axis`
    in the system's units, `eccentricity`, and `apse_angle_deg` from the secondary to the periapsis.
    """

    manifold: CenterManifold | None = None
    """A centre manifold, whose reduced flow is cut where it rises through z = 0."""
    orbits: int | None = Field(None, ge=1, le=1000)
    """With `manifold`, the number of orbits. By default 30."""
    states: list[tuple[float, float, float, float, float, float]] | Table | None = None
    """In place of `manifold`: states in the model's units, or a table with x … vz and maybe t."""
    section: BookSection | Section | None = None
    """With `states`, the section."""
    crossings: int = Field(100, ge=1, le=100_000)
    """The most crossings of each orbit."""
    duration: PositiveDuration | None = None
    """With `states`, the longest flight. By default 20 units of time for each crossing."""

    needs_energy: ClassVar[bool] = False
    metrics: ClassVar = {
        "orbits": "The number of orbits that cross the section.",
        "impacts": "With `states`, the number that end on a body.",
        "failures": "With `states`, the number on which the integrator failed.",
        "error_km": "With `manifold`, how far the reduced flow strays from the true in unit time.",
    }

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        given = self.one_of("manifold", "states")
        others = ("section", "duration") if given == "manifold" else ("jacobi", "energy", "orbits")
        for key in others:
            if getattr(self, key) is not None:
                raise InputError(f"It has no meaning with `{given}`. Leave it out.", key)
        if given == "manifold":
            self.one_of("jacobi", "energy")
        elif self.section is None:
            raise InputError('Give a section, such as { y = 0, direction = "rising" }.', "section")
        return self

    def check(self, context: Context) -> None:
        if self.manifold:
            check_three_body(self.model or self.manifold.model)
            check_same_system(context, self.manifold)
            system, key = self.manifold.system, "jacobi" if self.energy is None else "energy"
            self.check_open(system, self.manifold.point)
            _, jacobi, _, errors = self.manifold.accuracy[-6:].T
            limit = np.interp(np.log(SETTINGS.max_series_error), np.log(errors), jacobi)
            if self.jacobi_in(system) < limit:
                bounds = {
                    "jacobi": f"above {limit:.7g}",
                    "energy": f"below {system.energy_of(limit):.7g}",
                }
                raise InputError(
                    f"The series of order {self.manifold.order} does not reach this energy. "
                    f"Keep it {bounds[key]}, or raise the order.",
                    key,
                )
        else:
            self._check_flight(context)
        count = (self.orbits or SETTINGS.orbits) if self.manifold else len(self._starts(context)[0])
        if count * self.crossings > MAX_POINTS:
            raise InputError(
                f"A map holds at most {MAX_POINTS:,} points. Ask for fewer.", "crossings"
            )

    def _check_flight(self, context: Context) -> None:
        model, (starts, t0) = context.model, self._starts(context)
        assert self.section
        if not (isinstance(self.states, Table) and "t" in self.states.columns):
            check_dated(model)
        Section.in_model(self.section, model, "section")
        check_outside_bodies(model, t0, starts, "states")  # type: ignore[arg-type]
        if self.duration:
            check_duration(self.duration.of(model) / self._time_unit(context), limit=MAX_DURATION)
        elif model.has_dates or not context.has_system:
            raise InputError('In this model give a duration, such as "2 yr".', "duration")

    def run(self, context: Context) -> Result:
        return (
            self._map_reduced_flow(context, self.manifold)
            if self.manifold
            else self._map_states(context)
        )

    def _map_reduced_flow(self, context: Context, manifold: CenterManifold) -> Result:
        system, jacobi = manifold.system, self.jacobi_in(manifold.system)
        points = portrait.initial_points(manifold, jacobi, self.orbits or SETTINGS.orbits)[None]
        with context.progress("Mapping the reduced flow", self.crossings) as advance:
            while left := min(self.crossings - len(points), 20):
                points = np.concatenate([points, portrait.returns(manifold, points[-1], left)])
                advance(left)
        rows = points.transpose(1, 0, 2).reshape(-1, 4)
        orbit, crossing = np.divmod(np.arange(len(rows)), self.crossings)
        columns = {"orbit": orbit + 1, "crossing": crossing + 1, "q2": rows[:, 0], "p2": rows[:, 2]}
        states = portrait.to_section_states(manifold, rows)
        table = _table(columns, states, {"mu": system.mu, "jacobi": jacobi})
        error_km = manifold.errors(points[0]).max() * manifold.neck.gamma * system.length_km
        metrics = {"orbits": points.shape[1], "error_km": error_km}
        return Result(table, metrics, figures=lambda: _portraits(manifold, jacobi, table, states))

    def _map_states(self, context: Context) -> Result:
        model, (starts, t0), given = context.model, self._starts(context), self.section
        assert given
        section = Section.in_model(given, model, "section")
        event, radii = section.event(model, stop=self.crossings), stopping_radii(model)
        t1 = t0 + self._duration(context)
        parts, impacts, failures = [], 0, 0
        with context.progress("Mapping", len(starts)) as advance:
            for part in np.array_split(np.arange(len(starts)), 1 + len(starts) // 512):
                arcs = propagate(
                    model, starts[part], t0[part], t1[part], events=event, impacts=radii
                )
                hits = arcs.hits[0]
                parts.append((part[hits.arc] + 1, hits.number, hits.t, hits.states))
                impacts, failures = impacts + (arcs.ended > 0).sum(), failures + arcs.failed.sum()
                advance(len(part))
        orbit, crossing, t, states = map(np.concatenate, zip(*parts, strict=True))
        if not len(t):
            raise SolverError(
                f"None of the {len(starts)} orbits crosses the section: {impacts} hit a body and "
                f"{failures} could not be flown. Move the section, or lengthen the duration."
            )
        notes = {"mu": context.system.mu} if context.has_system else {}
        conics = _osculating_elements(model, t, states)
        table = _table({"orbit": orbit, "crossing": crossing, "t": t}, states, notes, **conics)
        metrics = {"orbits": len(np.unique(orbit)), "impacts": impacts, "failures": failures}

        def figures() -> Iterator[Figure]:
            shown = list(section.coordinates)
            figure = Figure("The Poincaré map", *(COMPONENTS[k] for k in shown))
            yield figure.points(states[:, shown], "", orbit, label="orbit", size=2)
            if conics:
                yield _resonance_figure(conics, orbit)

        return Result(table, metrics, figures=figures)

    def _starts(self, context: Context) -> tuple[Array, Array]:
        columns = self.states.columns if isinstance(self.states, Table) else None
        try:
            given = np.transpose([columns[name] for name in COMPONENTS]) if columns else self.states
            starts = np.array(given, float).reshape(-1, 6)
            t0 = np.full(len(starts), (columns or {}).get("t", context.model.start_time), float)
        except (KeyError, ValueError, TypeError):
            raise InputError(
                "The table needs numbers in x, y, z, vx, vy and vz.", "states"
            ) from None
        if not (len(starts) and np.isfinite(starts).all() and np.isfinite(t0).all()):
            raise InputError("Give at least one state, and only finite numbers.", "states")
        return starts, t0

    def _duration(self, context: Context) -> float:
        if self.duration:
            return self.duration.of(context.model)
        return min(SETTINGS.time_per_crossing * self.crossings, MAX_DURATION) * self._time_unit(
            context
        )

    @staticmethod
    def _time_unit(context: Context) -> float:
        """The system's unit of time, or about 12 days without one, in the model's units."""
        return (context.system.time_s if context.has_system else 1e6) / context.model.time_s


def _table(
    columns: dict[str, Array], states: Array, notes: dict[str, float], **last: Array
) -> Table:
    return Table(columns | dict(zip(COMPONENTS, states.T, strict=True)) | last, notes)


def _osculating_elements(model: Model, t: Array, states: Array) -> dict[str, Array]:
    """The osculating conics about the primary, in the plane of the secondary's orbit."""
    system = model.system
    if not system or {system.primary.name, system.secondary.name} - model.masses.keys():
        return {}
    planet, gm = system.primary.name, system.primary.gm
    secondary_state = model.relative(planet, t, model.state_of(system.secondary.name, t))
    x, z = (
        unit(secondary_state[:, :3]),
        unit(np.cross(secondary_state[:, :3], secondary_state[:, 3:])),
    )
    axes = np.stack([x, np.cross(z, x), z], axis=-1)
    relative = (model.relative(planet, t, states).reshape(-1, 2, 3) @ axes).reshape(-1, 6)
    return {
        "semi_major_axis": semi_major_axis(gm, relative) / system.length_km,
        "eccentricity": eccentricity(gm, relative),
        "apse_angle_deg": np.degrees(periapsis_longitude(gm, relative)),
    }


def _resonance_figure(conics: dict[str, Array], orbit: Array) -> Figure:
    """The map in the quasi-action-angle coordinates of Koon, Lo, Marsden and Ross's Fig. 10.2.1."""
    axis, bound = conics["semi_major_axis"], conics["semi_major_axis"] > 0
    figure = Figure("The same by resonance", "apse angle (deg)", "semi-major axis")
    xy = np.column_stack([conics["apse_angle_deg"], axis])
    figure.points(xy[bound], "", orbit[bound], label="orbit", size=2).limits(x=(-180, 180))
    if bound.any():
        low, high = np.percentile(axis[bound], [0.5, 99.5])  # close passes scatter a few far off
        ratios = sorted(RESONANCES, key=sum)
        inside = [(p, q) for p, q in ratios if low < (q / p) ** (2 / 3) < high]
        for p, q in inside[:MAX_RESONANCES]:
            figure.rule(y=(q / p) ** (2 / 3), name=f"{p}:{q}")
        figure.limits(y=(low - 0.05 * (high - low), high + 0.05 * (high - low)))
    return figure


def _portraits(
    manifold: CenterManifold, jacobi: float, table: Table, states: Array
) -> Iterator[Figure]:
    boundary, name = portrait.boundary(manifold, jacobi), "planar Lyapunov orbit"
    title = f"The centre manifold of {manifold.point} on z = 0, at C = {jacobi:.7g}"
    scene = Scene(title, manifold.model, plane="xy").libration_points(manifold.point)
    scene.points(states, "", table["orbit"], label="orbit", size=2.5)
    yield scene.line(manifold.to_states(boundary), name, "ink")
    figure = Figure("The same in normal coordinates, on q₃ = 0", "q₂", "p₂", equal=True)
    figure.points(
        np.column_stack([table["q2"], table["p2"]]), "", table["orbit"], label="orbit", size=2.5
    )
    yield figure.line(boundary[:, [0, 2]], name, "ink")

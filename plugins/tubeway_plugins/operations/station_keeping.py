"""The `station-keeping` stage: what it costs to stay near a reference, by Monte Carlo."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal, Self, TypeAlias

import numpy as np
from pydantic import AfterValidator, Field, model_validator
from scipy.linalg import block_diag

from tubeway import (
    DAY_S,
    Array,
    Context,
    Duration,
    Figure,
    InputError,
    Length,
    Orbit,
    PositiveDuration,
    PositiveLength,
    Result,
    Spec,
    Speed,
    Stage,
    Table,
    Trajectory,
    solve,
    standard_figures,
    unit,
)
from tubeway_plugins.operations import strategies
from tubeway_plugins.operations.dispersions import (
    Errors,
    NotNegative,
    dimensional_system,
    validate_semidefinite,
)
from tubeway_plugins.operations.monte_carlo import BurnRules, ControlPoint, MonteCarlo
from tubeway_plugins.operations.percentiles import histogram, p99, warn_if_few
from tubeway_plugins.operations.reference import Reference
from tubeway_plugins.operations.solar_pressure import solar_pressure_error
from tubeway_plugins.operations.station_keeping_tables import history_figures, tables
from tubeway_plugins.results import YEAR_DAYS

MAX_DURATION = 5000.0  # units of time
MAX_TRACKINGS = 20_000
MAX_COASTS = 20_000_000  # of all samples together, whose log is held in memory
STRATEGY_KEYS = {"target-point": ("targets", "burn_weight"), "x-crossing": ("horizon",)}


@dataclass(frozen=True)
class StationKeepingSettings:
    """The defaults of the strategies. Times are in the system's unit."""

    horizon: int = 7
    """The crossing at which `x-crossing` aims. On Gateway's orbit 4 and 7 cost least."""
    min_target_spacing: float = 0.5
    """The least time between default target points. Over a shorter time a burn has little effect on
    the position."""
    lookahead: float = 3.0
    """Stands in for the period of a non-periodic reference. It is long enough for the unstable mode
    to dominate, and about the longest revolution of a libration point orbit."""
    clock_margin: float = 1.02
    """The factor on the revolutions that are refined into another model, in which the orbit's
    period may be a little shorter."""


SETTINGS = StationKeepingSettings()


def _weight_matrix(weight: float | list[float] | list[list[float]]) -> Array:
    given: list[Any] = weight if isinstance(weight, list) else [weight] * 3
    diagonal = not any(isinstance(entry, list) for entry in given)
    return validate_semidefinite(np.diag(given).tolist() if diagonal else given, 3)


def _validate_weight(weight: float | list[float] | list[list[float]]) -> object:
    _weight_matrix(weight)
    return weight


Weight: TypeAlias = Annotated[
    float | list[float] | list[list[float]], AfterValidator(_validate_weight)
]


def _coast_on_orbit(mission: Trajectory) -> Trajectory:
    """The part of a mission that station-keeping follows: its longest coast, if it has termini.

    Errors at a terminus would swamp those on the orbit.
    """
    if not (mission.start or mission.end):
        return mission
    longest = max(mission.legs, key=lambda leg: np.ptp(leg.seconds))
    for terminus, leg in (mission.start, mission.legs[0]), (mission.end, mission.legs[-1]):
        if terminus and leg is longest:
            raise InputError(
                f"Its longest coast reaches the terminus at {terminus.body}, so no burn marks off "
                "the stay on the orbit. Give the orbit itself, with the mission's model as "
                "`model`.",
                "reference",
            )
    return Trajectory((longest,))


def _snap_to_edges(times: Array, edges: Array) -> Array:
    """Move each time onto the nearest edge, if they differ only by rounding."""
    nearest = edges[np.searchsorted((edges[1:] + edges[:-1]) / 2, times)]
    return np.where(np.abs(nearest - times) < 1e-9 * np.ptp(edges), nearest, times)


class Target(Spec):
    """A target point. A weight is a number, a diagonal or a 3 × 3 matrix, and is nondimensional."""

    after: PositiveDuration
    """The time from the burn."""
    position: Weight = 1.0
    """The weight of the deviation in position."""
    velocity: Weight = 0.0
    """The weight of the deviation in velocity."""


class StationKeeping(Stage[Table]):
    """The yearly Δv of staying near a reference, with errors of navigation, burns and forces.

    Each sample is flown in the full model. The value has a row for each, lost or not.
    """

    reference: Orbit | Trajectory
    """A periodic orbit or a propagated trajectory. It is first refined into `model`, if that
    differs. Of a mission with a `start` or an `end`, only the longest coast between its burns is
    flown."""
    strategy: Literal["floquet", "target-point", "x-crossing"] = "floquet"
    """The control law: cancel the unstable Floquet mode, minimise the deviations at later target
    points, or restore vx at a later crossing of y = 0."""
    errors: Errors
    """One sigma on each axis of the rotating frame."""
    interval: PositiveDuration | None = None
    """The time between orbit determinations (trackings), each of which may be followed by a burn.
    By default, at each apoapsis."""
    duration: PositiveDuration | None = None
    """How long to fly. By default a year of an orbit, or all that is flown of a trajectory."""
    samples: int = Field(1000, ge=1, le=1_000_000)
    """The number of Monte Carlo samples."""
    max_distance: PositiveLength | None = None
    """A sample is lost beyond this. By default a tenth of the reference's half-extent in y."""
    axes: Literal["xyz", "xy", "xz", "yz", "x", "y", "z"] = "xyz"
    """The axes of the rotating frame along which a burn may be."""
    spacing: NotNegative[Duration] = Duration(0.0)
    """The least time between two burns."""
    min_burn: NotNegative[Speed] = Speed(0.0)
    """A smaller burn is cancelled."""
    min_error: NotNegative[Length] = Length(0.0)
    """No burn is made for a smaller error: the distance, or for `floquet` the unstable part."""
    skip_shrinking: bool = False
    """Make no burn if the error is smaller than at the last tracking."""
    max_error: PositiveLength | None = None
    """With `skip_shrinking`, an error beyond this is corrected even if it shrinks."""
    targets: Annotated[list[Target], Field(min_length=1, max_length=20)] | None = None
    """For `target-point`. By default three, an interval or half a unit of time apart if more."""
    burn_weight: Weight | None = None
    """For `target-point`, the weight Q of the burn. By default 1."""
    horizon: int | None = Field(None, ge=1, le=20)
    """For `x-crossing`, which of the crossings near periapsis to aim at. By default the seventh."""

    metrics: ClassVar = {
        "yearly_m_s": "The mean Δv per year. A lost sample counts with its rate until then.",
        "yearly_p99_m_s": "Its 99th percentile.",
        "farthest_km": "The largest distance of any sample from the reference at the same time.",
        "lost": "The fraction of the samples that strayed beyond `max_distance`, or crashed.",
        "burns": "The mean number of burns.",
    }
    tables: ClassVar = {
        "history": "For each coast: its end, the mean burn before it, the distances, and the lost.",
    }

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for strategy, keys in STRATEGY_KEYS.items():
            for key in keys:
                if getattr(self, key) is not None and self.strategy != strategy:
                    raise InputError(f"It is only for strategy = '{strategy}'. Remove it.", key)
        if self.max_error and not self.skip_shrinking:
            raise InputError("It has no effect alone. Add skip_shrinking = true.", "max_error")
        if (
            self.burn_weight is not None
            and np.linalg.eigvalsh(_weight_matrix(self.burn_weight))[0] <= 0
        ):
            raise InputError("It must be positive definite. Give a number above 0.", "burn_weight")
        return self

    def check(self, context: Context) -> None:
        system = dimensional_system(context)
        legs = self.reference.legs if isinstance(self.reference, Trajectory) else ()
        if any(leg.thrust is not None for leg in legs):
            raise InputError("It must be made of coasts and impulses, not thrust.", "reference")
        if not self.model and any(g.imported or g.model != legs[0].model for g in legs):
            raise InputError(
                "It is no true trajectory of one model. Refine it first, or give a model.",
                "reference",
            )
        if max(self._flight_time(context), self._lookahead(context)) > MAX_DURATION:
            limit = f"{MAX_DURATION * system.time_s / DAY_S:.6g} d"
            raise InputError(f"The flight and its targets are limited to {limit}.", "duration")
        if self.interval and self._flight_time(context) > MAX_TRACKINGS * self.interval.of(system):
            raise InputError(f"It makes over {MAX_TRACKINGS} trackings. Lengthen it.", "interval")
        if self.max_error and self.max_error.of(system) < self.min_error.of(system):
            raise InputError("It is below min_error. Raise it.", "max_error")
        solar_pressure_error(self.errors.solar_pressure, self.model or self.reference.model)

    def run(self, context: Context) -> Result:
        system, source, length = (
            context.system,
            self._reference_in_model(context),
            self._flight_time(context),
        )
        time_unit = system.time_s / source.model.time_s
        if isinstance(source, Trajectory):
            whole = (source.legs[-1].t[-1] - source.legs[0].t[0]) / time_unit
            if self.duration and length > whole * (1 + 1e-9):
                raise InputError(
                    f"The reference lasts only {source.days:.6g} d. Ask for no more.", "duration"
                )
            length = min(length, whole) if self.duration or self._periodic else whole
        reference = Reference.of(source, system, (length + self._lookahead(context)) * time_unit)
        end = reference.t[0] + length * time_unit
        rules = self._rules(reference, end)
        plan, edges = self._simulation(reference, end, rules)
        log, days = plan.run(context, self.samples), plan.day(reference.model, edges)
        samples, history = tables(log, days)
        metrics = {
            "yearly_m_s": samples["yearly_m_s"].mean(),
            "yearly_p99_m_s": p99(samples["yearly_m_s"]),
            "farthest_km": samples["farthest_km"].max(),
            "lost": samples["lost"].mean(),
            "burns": samples["burns"].mean(),
        }

        warn_if_few(self.samples)
        if lost := samples["lost"].sum():
            logging.getLogger("tubeway").warning(
                "%d of %d samples were lost, so the yearly cost is not that of staying within "
                "%.6g km. Try a shorter interval, or another strategy.",
                *(lost, self.samples, rules.max_distance),
            )

        def figures() -> Iterator[Figure]:
            yield histogram(
                "The cost of station-keeping", "Δv per year (m/s)", samples["yearly_m_s"]
            )
            what = "unstable component" if self.strategy == "floquet" else "distance"
            yield from history_figures(log, days, history, rules.max_distance, what)
            yield standard_figures(source)[0]

        return Result(samples, metrics, {"history": history}, figures)

    @property
    def _periodic(self) -> bool:
        return isinstance(self.reference, Orbit)

    def _flight_time(self, context: Context) -> float:
        """The time to fly, in the system's unit."""
        days = (
            _coast_on_orbit(self.reference).days
            if isinstance(self.reference, Trajectory)
            else YEAR_DAYS
        )
        return (self.duration or Duration(DAY_S * days)).of(context.system)

    def _lookahead(self, context: Context) -> float:
        """How far beyond the last burn the strategy may look, in the system's unit."""
        revolution = (
            self.reference.period if isinstance(self.reference, Orbit) else SETTINGS.lookahead
        )
        if self.strategy == "x-crossing":
            return (
                revolution * (self.horizon or SETTINGS.horizon)
                if self._periodic
                else 2 * revolution
            )
        if self.targets:
            return max(target.after.of(context.system) for target in self.targets)
        if self.strategy == "target-point":
            return 3 * max(
                self.interval.of(context.system) if self.interval else revolution,
                SETTINGS.min_target_spacing,
            )
        return revolution

    def _reference_in_model(self, context: Context) -> Orbit | Trajectory:
        """The reference, in the stage's model if it has one."""
        source = (
            self.reference if isinstance(self.reference, Orbit) else _coast_on_orbit(self.reference)
        )
        legs = (source.path,) if isinstance(source, Orbit) else source.legs
        if not self.model or all(leg.model == self.model and not leg.imported for leg in legs):
            return source
        guess: object = source
        if isinstance(source, Orbit):
            revolutions = np.ceil(
                SETTINGS.clock_margin * self._flight_time(context) / source.period + 0.5
            )
            guess = {"orbit": source, "revolutions": revolutions}
        return solve("tubeway:refine", trajectory=guess, model=self.model, system=self.system).value

    def _simulation(
        self, reference: Reference, end: float, rules: BurnRules
    ) -> tuple[MonteCarlo, Array]:
        """The Monte Carlo simulation, and the times that bound the coasts of its log.

        A coast begins with the insertion, a tracking, or one of the reference's own burns.
        """
        model, system, start = reference.model, reference.system, reference.t[0]
        trackings = self._tracking_times(reference, end)
        edges = np.unique(
            np.r_[start, trackings, reference.burn_times[reference.burn_times < end], end]
        )
        unloadings_s = self.errors.unloadings_s(system, (end - start) * model.time_s)
        times = np.union1d(
            edges, unloadings := _snap_to_edges(start + unloadings_s / model.time_s, edges)
        )
        columns = np.searchsorted(edges, times[:-1], "right") - 1
        points = [
            ControlPoint(int(column), unloading=bool(unloads))
            for column, unloads in zip(columns, np.isin(times[:-1], unloadings), strict=True)
        ]
        law, scales = self._control_law(reference, trackings), reference.scales(trackings)[:, None]
        gains, error_maps = (
            scales.mT[:, 3:] * law.gains / scales,
            system.length_km * law.error_maps / scales,
        )
        for k, gain, error_map in zip(
            np.searchsorted(times, trackings), gains, error_maps, strict=True
        ):
            points[k] = replace(points[k], tracked=True, gain=gain, error_map=error_map)
        segments = reference.segments(
            times, solar_pressure_error(self.errors.solar_pressure, model)
        )
        dispersions = self.errors.dispersions(system, unit(reference.rotating[0, 3:]))
        return MonteCarlo(segments, points, dispersions, rules), edges

    def _tracking_times(self, reference: Reference, end: float) -> Array:
        if self.interval:
            step = self.interval.of(reference.system) * reference.time_unit
            t = reference.t[0] + step * np.arange(1, (end - reference.t[0]) / step)
        else:
            t = reference.apoapses()
        if not len(t := t[t < end - 1e-6 * reference.time_unit]):
            raise InputError("The flight ends before any burn. Give a short interval.", "interval")
        if len(t) * self.samples > MAX_COASTS:
            most = MAX_COASTS // len(t)
            raise InputError(f"With {len(t)} trackings, the limit is {most}.", "samples")
        return t

    def _rules(self, reference: Reference, end: float) -> BurnRules:
        system = reference.system
        half_extent = np.ptp(reference.rotating[reference.t <= end, 1]) / 2
        max_error = self.max_error.of(system) if self.max_error else np.inf
        max_distance = self.max_distance.of(system) if self.max_distance else half_extent / 10
        return BurnRules(
            self.spacing.of(system) * system.time_s * (1 - 1e-7),  # seconds past J2000 are rounded
            self.min_error.of(system) * system.length_km,
            max_error * system.length_km if self.skip_shrinking else 0.0,
            self.min_burn.of(system) * system.length_km / system.time_s,
            max_distance * system.length_km,
        )

    def _control_law(self, reference: Reference, t: Array) -> strategies.ControlLaw:
        axes, system = ["xyz".index(axis) for axis in self.axes], reference.system
        if self.strategy == "floquet":
            return strategies.floquet(reference, t, axes)
        if self.strategy == "x-crossing":
            return strategies.x_crossing(reference, t, axes, self.horizon or SETTINGS.horizon)
        step = max(
            (t[-1] - reference.t[0]) / len(t) / reference.time_unit, SETTINGS.min_target_spacing
        )
        given = self.targets or [
            Target(after=Duration(n * step, dimensional=False)) for n in (1, 2, 3)
        ]
        targets = [
            (
                target.after.of(system) * reference.time_unit,
                block_diag(_weight_matrix(target.position), _weight_matrix(target.velocity)),
            )
            for target in given
        ]
        return strategies.target_point(
            reference, t, axes, targets, _weight_matrix(self.burn_weight or 1.0)
        )

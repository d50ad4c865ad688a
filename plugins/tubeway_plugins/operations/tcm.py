"""The `tcm` stage: the cheapest correction of a launch error, or of many drawn at random."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from tubeway import (
    DAY_S,
    Array,
    Context,
    Duration,
    Figure,
    InputError,
    Leg,
    Length,
    Orbit,
    PositiveDuration,
    Result,
    Scene,
    SolverError,
    Speed,
    Stage,
    Table,
    Trajectory,
    norm,
    standard_figures,
    unit,
)
from tubeway_plugins.models.checks import same_dynamics
from tubeway_plugins.operations.destination import Destination
from tubeway_plugins.operations.dispersions import (
    Covariance,
    LaunchSigmas,
    NotNegative,
    dimensional_system,
    launch_error_factor,
)
from tubeway_plugins.operations.percentiles import histogram, p99, warn_if_few
from tubeway_plugins.operations.reoptimization import (
    CorrectedTransfer,
    OrbitReoptimization,
    Reoptimization,
    TerminusReoptimization,
)
from tubeway_plugins.operations.segments import inertial_axes
from tubeway_plugins.operations.tcm_samples import correct_samples
from tubeway_plugins.results import COMPONENTS_KM

Fraction: TypeAlias = Annotated[float, Field(ge=0, le=1)]


@dataclass(frozen=True)
class TcmSettings:
    """The defaults and limits of `tcm`."""

    samples: int = 100
    """The default number of samples, which is small since each is an optimisation."""
    tolerance: float = 0.005
    """The default tolerance of a warm start: a tenth of the sampling error of a mean of that
    many."""
    max_revolutions: int = 10
    """The latest arrival that may be asked for, in revolutions after the nominal's. Each adds nodes
    to the problem."""
    approach_revolutions: int = 2
    """A nominal that is near the orbit for more revolutions than this is staying on it, since the
    approach along a stable manifold takes fewer."""
    arrival_delay: float = 0.1
    """The default delay allowed at a terminus, as a fraction of the flight time: enough to ease a
    correction, and too little to leave the family of transfers."""


SETTINGS = TcmSettings()


class Tcm(Stage[Trajectory]):
    """Trajectory correction maneuvers: the least Δv to a transfer's target after a launch error.

    The target is an orbit or the transfer's terminus, and the model is the transfer's. The Δv is
    that of all burns after the launch, the insertion included. With `errors`, the value is the
    sample at the 99th percentile.
    """

    nominal: Trajectory
    """The transfer as designed, from the launch on. Revolutions on `orbit` after its last burn are
    left out."""
    orbit: Orbit | Trajectory | None = None
    """The periodic or quasi-periodic orbit for which it was designed. Without it, the aim is the
    terminus at which the nominal ends."""
    launch_error: Speed | tuple[Length, Length, Length, Speed, Speed, Speed] | None = None
    """An error along the launch velocity, or in each coordinate of the model's frame."""
    errors: LaunchSigmas | Covariance | None = None
    """For a Monte Carlo study: a table of standard deviations, or else a 6 × 6 covariance matrix in
    km and km/s in the model's frame."""
    samples: int | None = Field(None, ge=1, le=100_000)
    """The number of errors drawn from `errors`. By default 100."""
    tolerance: float | None = Field(None, ge=0, le=0.1)
    """With `errors`, a sample is warm-started from a similar one if its cost is then within this
    fraction of the optimum's estimate. By default 0.005. With 0, each is optimised in full."""
    earliest: PositiveDuration = Duration(DAY_S)
    """The least time from the launch to the first burn."""
    spacing: NotNegative[Duration] = Duration(DAY_S)
    """The least time between two burns."""
    burns: int = Field(4, ge=2, le=20)
    """The most burns, the insertion included. Those that shrink to nothing are dropped."""
    insertion: Literal["orbit", "tube", "rendezvous"] | Fraction = "orbit"
    """Anywhere on the orbit, on its stable tube, at a target that moves along the orbit in step
    with the nominal, or at this share of its period from phase zero."""
    target_phase: Fraction | None = None
    """For a rendezvous, the share of the period from phase zero at which the target is when the
    nominal ends. By default it is then at the point nearest the nominal's end."""
    max_duration: PositiveDuration | None = None
    """The latest arrival. By default half a revolution after the nominal's, a whole one along the
    tube, or at a terminus a tenth of the flight time."""
    min_altitude: NotNegative[Length] = Length(0.0)
    """The least height of a pass of any body. By default zero: the surface."""

    metrics: ClassVar = {
        "burns": "The number of burns.",
        "dv_per_error": "The derivative of Δv by an error along the launch velocity.",
        "dv_per_day_m_s": "The derivative of Δv by `earliest`, per day.",
        "primer": "The primer vector's greatest length from `earliest` on. Above 1, a burn helps.",
        "mean_m_s": "With `errors`, the mean Δv of the samples that were corrected.",
        "p99_m_s": "Their 99th percentile.",
        "lost": "The fraction of the samples for which no correction was found.",
    }
    tables: ClassVar = {
        "burns": "Each burn's day, size and components in the model's frame.",
        "sensitivity": "The derivative of Δv by each coordinate of the launch, per km or per km/s.",
        "primer": "The primer vector's length along the flight.",
        "samples": "With `errors`: each error, and its Δv or why it has none.",
    }

    @model_validator(mode="after")
    def _check_error_keys(self) -> Self:
        self.one_of("launch_error", "errors")
        for key in ("samples", "tolerance"):
            if getattr(self, key) is not None and self.errors is None:
                raise InputError("There is nothing to draw from. Give errors.", key)
        if self.target_phase is not None and self.insertion != "rendezvous":
            raise InputError("It is only for insertion = 'rendezvous'. Remove it.", "target_phase")
        return self

    def check(self, context: Context) -> None:
        dimensional_system(context)
        model, legs = self.model or self.nominal.model, self.nominal.legs
        if any(leg.thrust is not None for leg in legs):
            raise InputError("It must be made of coasts and impulses, not thrust.", "nominal")
        if any(leg.imported or leg.model != self.nominal.model for leg in legs):
            raise InputError("It is no true trajectory of one model. Refine it first.", "nominal")
        if not same_dynamics(model, self.nominal.model):
            raise InputError("The nominal is of another model. Refine it first.", "model")
        self._problem(context)

    def run(self, context: Context) -> Result:
        problem, model = self._problem(context), self.nominal.model
        target = problem.destination if isinstance(problem, OrbitReoptimization) else None
        if (
            target
            and (stay := target.time_near_orbit) > SETTINGS.approach_revolutions * target.revolution
        ):
            logging.getLogger("tubeway").warning(
                "The nominal spends its last %.0f d near the orbit, and all of that is optimised "
                "too, which is slow. For the transfer alone, give a `launch` as the nominal.",
                stay * model.time_days,
            )
        if self.errors is not None:
            return self._monte_carlo(problem, context)
        if isinstance(self.launch_error, Speed):
            error = self.launch_error.of(model) * self._along_velocity
        else:
            error = np.array([part.of(model) for part in self.launch_error or ()])
        with context.progress("Correcting") as advance:
            shown = replace(problem, callback=lambda cost_m_s: advance(note=f"{cost_m_s:.3f} m/s"))
            return self._build_result(problem, shown.corrected(error))

    @property
    def _along_velocity(self) -> Array:
        """A unit state error along the launch velocity, relative to the nearest body."""
        first = self.nominal.legs[0]
        relative = [
            first.states[0] - first.model.state_of(b, first.t[0]) for b in first.model.masses
        ]
        return np.r_[0.0, 0.0, 0.0, unit(min(relative, key=lambda state: norm(state[:3]))[3:])]

    @property
    def _units(self) -> Array:
        """The km and km/s in the model's units."""
        return np.repeat([self.nominal.model.length_km, self.nominal.model.speed_m_s / 1e3], 3)

    def _problem(self, context: Context) -> Reoptimization:
        """Build the correction problem, and check that its limits leave room for a solution."""
        model, launch = self.nominal.model, float(self.nominal.legs[0].t[0])
        limits: dict[str, Any] = {
            "earliest": launch + self.earliest.of(model),
            "spacing": self.spacing.of(model),
            "min_altitude_km": self.min_altitude.of(model) * model.length_km,
        }
        latest = launch + self.max_duration.of(model) if self.max_duration else None
        problem: Reoptimization
        if self.orbit is None:
            problem = self._to_terminus(latest, limits)
        else:
            problem = self._to_orbit(self.orbit, context, latest, limits)
        if problem.earliest >= (end := min(problem.nominal.legs[-1].t[-1], problem.latest)):
            days = (end - launch) * model.time_days
            raise InputError(
                f"The first burn must come before the arrival, at {days:.6g} d. Give less.",
                "earliest",
            )
        if self.orbit is not None and problem.earliest + problem.spacing >= problem.latest:
            raise InputError("It leaves no time for a second burn. Shorten it.", "spacing")
        at_end = self.orbit is not None or problem.burns < self.burns
        if self.burns < (least := len(problem.planned) + at_end):
            raise InputError(f"With the nominal's own, this needs at least {least}.", "burns")
        return problem

    def _to_terminus(self, latest: float | None, limits: dict[str, Any]) -> TerminusReoptimization:
        nominal = self.nominal
        if nominal.end is None:
            raise InputError(
                "The nominal ends at no terminus. Give the orbit for which it was designed.",
                "orbit",
            )
        if self.insertion != "orbit":
            raise InputError(
                "It needs `orbit`. For the nominal's terminus, remove it.", "insertion"
            )
        launch, arrival = nominal.legs[0].t[0], nominal.legs[-1].t[-1]
        if latest is None:
            latest = min(
                arrival + SETTINGS.arrival_delay * (arrival - launch), nominal.model.span[1]
            )
        burns = self.burns - bool(nominal.end.orbit)
        return TerminusReoptimization(nominal=nominal, latest=latest, burns=burns, **limits)

    def _to_orbit(
        self,
        orbit: Orbit | Trajectory,
        context: Context,
        latest: float | None,
        limits: dict[str, Any],
    ) -> OrbitReoptimization:
        nominal, model = self.nominal, self.nominal.model
        target, last = Destination.of(nominal, orbit, context.system), nominal.legs[-1]
        if (
            len(nominal.legs) > 1
            and target.time_near_orbit
            >= np.ptp(last.t)
            > SETTINGS.approach_revolutions * target.revolution
        ):
            # A mission that stays on the orbit has arrived with its last burn.
            last = Leg(model, last.t[:1], last.states[:1])
            nominal = Trajectory((*nominal.legs[:-1], last), nominal.start)
            target = Destination.of(nominal, orbit, context.system)
        if self.insertion == "tube":
            target = target.with_tube()
        elif self.insertion == "rendezvous":
            target = target.with_rendezvous(last, self.target_phase)
        phase = (
            None
            if isinstance(self.insertion, str)
            else target.phase_at(self.insertion, "insertion")
        )
        arrival, stay = (
            float(last.t[-1]),
            0.0 if phase is None else max(phase - target.arrival, 0.0),
        )
        if latest is None:
            latest = arrival + stay + target.revolution * (1.0 if target.tube else 0.5)
        if latest > arrival + SETTINGS.max_revolutions * target.revolution:
            raise InputError(
                f"It is over {SETTINGS.max_revolutions} revolutions after the nominal's arrival. "
                "Shorten it.",
                "max_duration",
            )
        return OrbitReoptimization(
            nominal=nominal,
            destination=target,
            phase=phase,
            latest=latest,
            burns=self.burns,
            **limits,
        )

    def _monte_carlo(self, problem: Reoptimization, context: Context) -> Result:
        """Correct each of many random errors, and report the one at the 99th percentile."""
        assert self.errors is not None
        factor = (
            launch_error_factor(self.errors, self.nominal.model, self._along_velocity[3:])
            / self._units
        )
        errors = (
            context.rng().standard_normal((self.samples or SETTINGS.samples, len(factor))) @ factor
        )
        tolerance = SETTINGS.tolerance if self.tolerance is None else self.tolerance
        dv_m_s, reasons = correct_samples(replace(problem, tolerance=tolerance), errors, context)
        if not len(costs := dv_m_s[np.isfinite(dv_m_s)]):
            raise SolverError(f"No sample could be corrected. The first: {reasons[0]}")

        warn_if_few(len(costs))
        if len(costs) < len(errors):
            logging.getLogger("tubeway").warning(
                "%d of %d samples were lost, and the cost is the others'. The first: %s",
                *(len(errors) - len(costs), len(errors), next(filter(None, reasons))),
            )
        chosen = errors[np.nanargmin(np.abs(dv_m_s - p99(costs)))]
        cost_figure = histogram("The cost of correcting the launch", "Δv (m/s)", costs)
        result = self._build_result(problem, problem.corrected(chosen), cost_figure)
        result.metrics |= {
            "mean_m_s": float(costs.mean()),
            "p99_m_s": float(p99(costs)),
            "lost": 1 - len(costs) / len(errors),
        }
        columns = dict(zip(COMPONENTS_KM, (errors * self._units).T, strict=True))
        result.tables["samples"] = Table(columns | {"dv_m_s": dv_m_s, "reason": reasons})
        return result

    def _build_result(
        self, problem: Reoptimization, found: CorrectedTransfer, *first: Figure
    ) -> Result:
        """The metrics, tables and figures of one correction. The figures `first` lead the rest."""
        trajectory, model = found.trajectory, problem.model
        t = np.concatenate([leg.t for leg in trajectory.legs])
        costates = found.costates()
        days = (model.seconds(t) - model.seconds(t[0])) / DAY_S
        primer = norm(costates[:, 3:]) / model.speed_m_s
        burns = _burn_table(trajectory, days)
        metrics = {
            "burns": len(burns),
            "dv_per_error": costates[0] @ self._along_velocity / model.speed_m_s,
            "dv_per_day_m_s": found.cost_per_delay / model.time_days,
            "primer": primer[t >= problem.earliest].max(initial=1.0),
        }
        gradient = {
            "coordinate": np.array(COMPONENTS_KM),
            "dv_per_unit_m_s": costates[0] / self._units,
        }
        tables = {
            "burns": burns,
            "sensitivity": Table(gradient),
            "primer": Table({"days": days, "primer": primer}),
        }

        def figures() -> Iterator[Figure]:
            yield from first
            yield from self._trajectory_figures(problem, trajectory)
            figure = Figure("The primer vector: a burn helps where it is above 1", "days", "length")
            rows = np.column_stack([days, primer])
            marked = rows[_burn_rows(trajectory)]  # the primer vector omits a terminus's burn
            figure.line(rows, "primer").points(marked, "burns", size=9).rule(y=1.0)
            figure.rule(x=self.earliest.of(model) * model.time_days)
            yield figure.limits(y=(0.0, 1.5 * metrics["primer"]))

        return Result(trajectory, metrics, tables, figures)

    def _trajectory_figures(
        self, problem: Reoptimization, trajectory: Trajectory
    ) -> Iterator[Figure]:
        """The standard figures, with the target orbit and the nominal added to the scene."""
        standard = standard_figures(trajectory)
        if isinstance(scene := standard[0], Scene):
            if isinstance(problem, OrbitReoptimization):
                scene.leg(problem.destination.path, "orbit", "pale")
            for index, leg in enumerate(self.nominal.legs):
                scene.leg(leg, "" if index else "nominal", "faint")
        yield from standard


def _burn_rows(trajectory: Trajectory) -> Array:
    """The index, among the samples of all legs, of the first sample after each midcourse burn."""
    return np.cumsum([len(leg.t) for leg in trajectory.legs])[:-1]


def _burn_table(trajectory: Trajectory, days: Array) -> Table:
    """Each burn's day, size and components. `days` are those of the samples of all legs."""
    states, rows = np.concatenate([leg.states for leg in trajectory.legs]), _burn_rows(trajectory)
    impulses = (states[rows] - states[rows - 1])[:, 3:] * trajectory.model.speed_m_s
    if trajectory.end and trajectory.end.orbit:
        rows = np.r_[rows, len(states) - 1]
        impulses = np.vstack([impulses, _insertion_burn(trajectory)])
    components = {f"dv{axis}_m_s": impulses[:, i] for i, axis in enumerate("xyz")}
    return Table({"days": days[rows], "dv_m_s": norm(impulses)} | components)


def _insertion_burn(trajectory: Trajectory) -> Array:
    """The burn into the last terminus's orbit, in m/s on the model's axes."""
    if not trajectory.end_m_s:
        return np.zeros(3)
    table, last = trajectory.burn_table(), trajectory.legs[-1]
    rotation = inertial_axes(last.model, last.t[-1:], last.states[-1:])[0, 3:, 3:]
    burn_km_s = [table[f"dv_{axis}_m_s"][-1] / 1e3 for axis in "xyz"]
    return np.linalg.solve(rotation, burn_km_s) * last.model.speed_m_s

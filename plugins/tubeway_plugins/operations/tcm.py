"""The `tcm` stage: the cheapest correction of a launch error, or of many drawn at random."""

import logging
from collections.abc import Iterator
from dataclasses import replace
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
from tubeway_plugins.models.checks import flies_alike
from tubeway_plugins.operations.destination import Destination
from tubeway_plugins.operations.dispersions import (
    Covariance,
    LaunchSigmas,
    NotNegative,
    launch_spread,
    measured_system,
)
from tubeway_plugins.operations.percentiles import histogram, p99, warn_if_few
from tubeway_plugins.operations.recovery import (
    CorrectedTransfer,
    OrbitRecovery,
    Recovery,
    TerminusRecovery,
)
from tubeway_plugins.operations.segments import inertial_axes
from tubeway_plugins.operations.study import costs_of
from tubeway_plugins.results import COMPONENTS_KM

SAMPLES = 100
TOLERANCE = 0.005  # a tenth of the sampling error of a mean of that many
LONGEST = 10  # revolutions of the orbit after the nominal's arrival
LINGERING = 2  # revolutions near the orbit: more than the approach along a tube takes
LATE = 0.1  # of the flight time: enough to ease a correction, and too little to leave the family
Share: TypeAlias = Annotated[float, Field(ge=0, le=1)]


class Tcm(Stage[Trajectory]):
    """The cheapest way to a transfer's orbit or terminus after a faulty launch, in its model.

    Its Δv is that of all burns after the launch, the insertion included. With `errors`, the
    value is the sample at the 99th percentile.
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
    """With `errors`, a sample is adapted from a like one if its cost is then within this fraction
    of the optimum's estimate. By default 0.005. With 0, each is optimised in full."""
    earliest: PositiveDuration = Duration(DAY_S)
    """The least time from the launch to the first burn."""
    spacing: NotNegative[Duration] = Duration(DAY_S)
    """The least time between two burns."""
    burns: int = Field(4, ge=2, le=20)
    """The most burns, the insertion included. Those that shrink to nothing are dropped."""
    insertion: Literal["orbit", "tube", "rendezvous"] | Share = "orbit"
    """Anywhere on the orbit, on its stable tube, at a target that moves along the orbit in step
    with the nominal, or at this share of its period from phase zero."""
    target_phase: Share | None = None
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
    def _one_study(self) -> Self:
        self.one_of("launch_error", "errors")
        for key in ("samples", "tolerance"):
            if getattr(self, key) is not None and self.errors is None:
                raise InputError("There is nothing to draw from. Give errors.", key)
        if self.target_phase is not None and self.insertion != "rendezvous":
            raise InputError("It is only for insertion = 'rendezvous'. Remove it.", "target_phase")
        return self

    def check(self, context: Context) -> None:
        measured_system(context)
        model, legs = self.model or self.nominal.model, self.nominal.legs
        if any(leg.thrust is not None for leg in legs):
            raise InputError("It must be made of coasts and impulses, not thrust.", "nominal")
        if any(leg.imported or leg.model != self.nominal.model for leg in legs):
            raise InputError("It is no true trajectory of one model. Refine it first.", "nominal")
        if not flies_alike(model, self.nominal.model):
            raise InputError("The nominal is of another model. Refine it first.", "model")
        self._recovery(context)

    def run(self, context: Context) -> Result:
        recovery, model = self._recovery(context), self.nominal.model
        goal = recovery.destination if isinstance(recovery, OrbitRecovery) else None
        if goal and (stay := goal.lingering) > LINGERING * goal.revolution:
            logging.getLogger("tubeway").warning(
                "The nominal spends its last %.0f d near the orbit, and all of that is optimised "
                "too, which is slow. For the transfer alone, give a `launch` as the nominal.",
                stay * model.time_days,
            )
        if self.errors is not None:
            return self._study(recovery, context)
        if isinstance(self.launch_error, Speed):
            error = self.launch_error.of(model) * self._forward
        else:
            error = np.array([part.of(model) for part in self.launch_error or ()])
        with context.progress("Correcting") as advance:
            shown = replace(recovery, callback=lambda cost_m_s: advance(note=f"{cost_m_s:.3f} m/s"))
            return self._result(recovery, shown.corrected(error))

    @property
    def _forward(self) -> Array:
        """A unit change of speed at the launch, as seen in the model's frame from the body left."""
        first = self.nominal.legs[0]
        seen = [first.states[0] - first.model.state_of(b, first.t[0]) for b in first.model.masses]
        return np.r_[0.0, 0.0, 0.0, unit(min(seen, key=lambda state: norm(state[:3]))[3:])]

    @property
    def _units(self) -> Array:
        """The km and km/s in the model's units."""
        return np.repeat([self.nominal.model.length_km, self.nominal.model.speed_m_s / 1e3], 3)

    def _recovery(self, context: Context) -> Recovery:
        """The problem, once its limits are seen to leave room for a solution."""
        model, launch = self.nominal.model, float(self.nominal.legs[0].t[0])
        limits: dict[str, Any] = {
            "earliest": launch + self.earliest.of(model),
            "spacing": self.spacing.of(model),
            "min_altitude_km": self.min_altitude.of(model) * model.length_km,
        }
        latest = launch + self.max_duration.of(model) if self.max_duration else None
        recovery: Recovery
        if self.orbit is None:
            recovery = self._to_terminus(latest, limits)
        else:
            recovery = self._to_orbit(self.orbit, context, latest, limits)
        if recovery.earliest >= (end := min(recovery.nominal.legs[-1].t[-1], recovery.latest)):
            days = (end - launch) * model.time_days
            raise InputError(
                f"The first burn must come before the arrival, at {days:.6g} d. Give less.",
                "earliest",
            )
        if self.orbit is not None and recovery.earliest + recovery.spacing >= recovery.latest:
            raise InputError("It leaves no time for a second burn. Shorten it.", "spacing")
        at_end = self.orbit is not None or recovery.burns < self.burns
        if self.burns < (least := len(recovery.planned) + at_end):
            raise InputError(f"With the nominal's own, this needs at least {least}.", "burns")
        return recovery

    def _to_terminus(self, latest: float | None, limits: dict[str, Any]) -> TerminusRecovery:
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
            latest = min(arrival + LATE * (arrival - launch), nominal.model.span[1])
        burns = self.burns - bool(nominal.end.orbit)
        return TerminusRecovery(nominal=nominal, latest=latest, burns=burns, **limits)

    def _to_orbit(
        self,
        orbit: Orbit | Trajectory,
        context: Context,
        latest: float | None,
        limits: dict[str, Any],
    ) -> OrbitRecovery:
        nominal, model = self.nominal, self.nominal.model
        goal, last = Destination.of(nominal, orbit, context.system), nominal.legs[-1]
        if len(nominal.legs) > 1 and goal.lingering >= np.ptp(last.t) > LINGERING * goal.revolution:
            # A mission that stays on the orbit has arrived with its last burn.
            last = Leg(model, last.t[:1], last.states[:1])
            nominal = Trajectory((*nominal.legs[:-1], last), nominal.start)
            goal = Destination.of(nominal, orbit, context.system)
        if self.insertion == "tube":
            goal = goal.with_tube()
        elif self.insertion == "rendezvous":
            goal = goal.with_rendezvous(last, self.target_phase)
        phase = (
            None if isinstance(self.insertion, str) else goal.phase_at(self.insertion, "insertion")
        )
        arrival, stay = float(last.t[-1]), 0.0 if phase is None else max(phase - goal.arrival, 0.0)
        if latest is None:
            latest = arrival + stay + goal.revolution * (1.0 if goal.tube else 0.5)
        if latest > arrival + LONGEST * goal.revolution:
            raise InputError(
                f"It is over {LONGEST} revolutions after the nominal's arrival. Shorten it.",
                "max_duration",
            )
        return OrbitRecovery(
            nominal=nominal,
            destination=goal,
            phase=phase,
            latest=latest,
            burns=self.burns,
            **limits,
        )

    def _study(self, recovery: Recovery, context: Context) -> Result:
        """Correct each of many errors as if it were the only one."""
        assert self.errors is not None
        spread = launch_spread(self.errors, self.nominal.model, self._forward[3:]) / self._units
        errors = context.rng().standard_normal((self.samples or SAMPLES, len(spread))) @ spread
        tolerance = TOLERANCE if self.tolerance is None else self.tolerance
        dv_m_s, reasons = costs_of(replace(recovery, tolerance=tolerance), errors, context)
        if not len(costs := dv_m_s[np.isfinite(dv_m_s)]):
            raise SolverError(f"No sample could be corrected. The first: {reasons[0]}")

        warn_if_few(len(costs))
        if len(costs) < len(errors):
            logging.getLogger("tubeway").warning(
                "%d of %d samples were lost, and the cost is the others'. The first: %s",
                *(len(errors) - len(costs), len(errors), next(filter(None, reasons))),
            )
        chosen = errors[np.nanargmin(np.abs(dv_m_s - p99(costs)))]
        spent = histogram("The cost of correcting the launch", "Δv (m/s)", costs)
        result = self._result(recovery, recovery.corrected(chosen), spent)
        result.metrics |= {
            "mean_m_s": float(costs.mean()),
            "p99_m_s": float(p99(costs)),
            "lost": 1 - len(costs) / len(errors),
        }
        columns = dict(zip(COMPONENTS_KM, (errors * self._units).T, strict=True))
        result.tables["samples"] = Table(columns | {"dv_m_s": dv_m_s, "reason": reasons})
        return result

    def _result(self, recovery: Recovery, found: CorrectedTransfer, *first: Figure) -> Result:
        trajectory, model = found.trajectory, recovery.model
        t = np.concatenate([leg.t for leg in trajectory.legs])
        states = np.concatenate([leg.states for leg in trajectory.legs])
        costates = found.costates()
        days = (model.seconds(t) - model.seconds(t[0])) / DAY_S
        primer = norm(costates[:, 3:]) / model.speed_m_s

        joins = np.cumsum([len(leg.t) for leg in trajectory.legs])[:-1]
        impulses = (states[joins] - states[joins - 1])[:, 3:] * model.speed_m_s
        marked = joins  # the primer vector is not that of a terminus's burn
        if trajectory.end and trajectory.end.orbit:
            joins, impulses = (
                np.r_[joins, len(t) - 1],
                np.vstack([impulses, _insertion(trajectory)]),
            )
        burns = {"days": days[joins], "dv_m_s": norm(impulses)}
        burns |= {f"dv{axis}_m_s": impulses[:, i] for i, axis in enumerate("xyz")}
        metrics = {
            "burns": len(joins),
            "dv_per_error": costates[0] @ self._forward / model.speed_m_s,
            "dv_per_day_m_s": found.per_delay / model.time_days,
            "primer": primer[t >= recovery.earliest].max(initial=1.0),
        }
        gradient = {
            "coordinate": np.array(COMPONENTS_KM),
            "dv_per_unit_m_s": costates[0] / self._units,
        }
        tables = {
            "burns": Table(burns),
            "sensitivity": Table(gradient),
            "primer": Table({"days": days, "primer": primer}),
        }

        def figures() -> Iterator[Figure]:
            yield from first
            standard = standard_figures(trajectory)
            if isinstance(scene := standard[0], Scene):
                if isinstance(recovery, OrbitRecovery):
                    scene.leg(recovery.destination.path, "orbit", "pale")
                for index, leg in enumerate(self.nominal.legs):
                    scene.leg(leg, "" if index else "nominal", "faint")
            yield from standard
            figure = Figure("The primer vector: a burn helps where it is above 1", "days", "length")
            rows = np.column_stack([days, primer])
            figure.line(rows, "primer").points(rows[marked], "burns", size=9).rule(y=1.0)
            figure.rule(x=self.earliest.of(model) * model.time_days)
            yield figure.limits(y=(0.0, 1.5 * metrics["primer"]))

        return Result(trajectory, metrics, tables, figures)


def _insertion(trajectory: Trajectory) -> Array:
    """The burn into the last terminus's orbit, in m/s on the model's axes."""
    if not trajectory.end_m_s:
        return np.zeros(3)
    table, last = trajectory.burn_table(), trajectory.legs[-1]
    turn = inertial_axes(last.model, last.t[-1:], last.states[-1:])[0, 3:, 3:]
    burn_km_s = [table[f"dv_{axis}_m_s"][-1] / 1e3 for axis in "xyz"]
    return np.linalg.solve(turn, burn_km_s) * last.model.speed_m_s

"""The `budget` stage: the Δv and the propellant of flying a trajectory with errors."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from tubeway import (
    DAY_S,
    Array,
    Context,
    Duration,
    Epoch,
    Figure,
    InputError,
    Mass,
    PositiveDuration,
    Result,
    SolverError,
    Spec,
    Speed,
    Stage,
    Table,
    Trajectory,
    norm,
    unit,
)
from tubeway_plugins.models.checks import check_same_model
from tubeway_plugins.operations import budget_tables
from tubeway_plugins.operations.arrival import Arrival
from tubeway_plugins.operations.budget_tables import BudgetSamples
from tubeway_plugins.operations.dispersions import Dispersions, Errors, NotNegative
from tubeway_plugins.operations.guidance import Regulator
from tubeway_plugins.operations.local_dynamics import osculating_conic
from tubeway_plugins.operations.monte_carlo import MonteCarlo
from tubeway_plugins.operations.percentiles import p99, p99_bound, warn_if_few
from tubeway_plugins.operations.schedule import INSTANT_S, Maneuver, Schedule, Scheduler
from tubeway_plugins.operations.solar_pressure import solar_pressure_error

STANDARD_GRAVITY_M_S2 = 9.80665

log = logging.getLogger("tubeway")


@dataclass(frozen=True)
class BudgetSettings:
    """The default spacing of a budget's corrections, and the thresholds of its warning."""

    turnaround_s: float = 12 * 3600.0
    """The time that operations need for a tracking pass, an orbit determination and an upload."""
    spacing_fraction: float = 0.25
    """The longest default spacing, as a fraction of the system's unit of time. A deviation near L1
    or L2 doubles in about that time."""
    warn_miss_cost: float = 0.05
    """The misses at arrival draw a warning only if removing them would take this fraction of the
    budget, so that they matter to it."""
    warn_miss_size: float = 0.003
    """They must also exceed this fraction of the local scales, which is more than navigation
    usually leaves: 5 km or 0.2° at the Moon."""


SETTINGS = BudgetSettings()


class Spacecraft(Spec):
    """The mass and the engine, for the rocket equation."""

    mass: Mass
    """The wet mass at the start, after any burn of the launcher."""
    specific_impulse: PositiveDuration
    """The exhaust speed over standard gravity, such as "225 s"."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.mass.value <= 0:
            raise InputError(f"It must be positive, not {self.mass}.", "mass")
        if not self.specific_impulse.dimensional:
            words = f'It needs a unit. Did you mean "{self.specific_impulse.value:g} s"?'
            raise InputError(words, "specific_impulse")
        return self

    def propellant_kg(self, dv_m_s: Array) -> Array:
        """The propellant for a Δv from the wet mass, by the rocket equation."""
        exhaust_m_s = self.specific_impulse.value * STANDARD_GRAVITY_M_S2
        return -self.mass.value * np.expm1(-dv_m_s / exhaust_m_s)


class Budget(Stage[Table]):
    """The Δv and the propellant of a trajectory, with errors of insertion, navigation and burns.

    Monte Carlo samples are flown in closed loop in the trajectory's own model. The value has a row
    for each burn, planned or statistical. The burn from the first terminus is the launcher's.
    """

    trajectory: Trajectory
    """A propagated trajectory, with impulses, thrust or neither. Refine an imported one first."""
    errors: Errors
    """The errors of insertion, navigation, execution and forces: one sigma on each inertial
    axis."""
    corrections: Annotated[list[Duration | Epoch], Field(max_length=10_000)] | None = None
    """The times of the statistical corrections, from the start or as dates. By default the stage
    places them where they save most."""
    earliest: PositiveDuration = Duration(SETTINGS.turnaround_s)
    """The least time from the start to a correction. A planned burn before that is not adjusted."""
    spacing: PositiveDuration | None = None
    """The least time from a placed correction to any other burn, and between two orbit
    determinations. By default 12 h, or a quarter of the system's unit of time if that is less."""
    min_saving: NotNegative[Speed] = Speed(1e-4)
    """A correction is placed only if it saves about this much. Raise it for fewer."""
    thrust_margin: float = Field(0.1, gt=0, le=1)
    """By how much the thrust on an arc may be changed, as a fraction of the arc's peak."""
    samples: int = Field(1000, ge=1, le=1_000_000)
    """The number of Monte Carlo samples."""
    spacecraft: Spacecraft | None = None
    """The wet mass and the specific impulse, for `propellant_kg`. By default those of the
    trajectory's engine, if it has one."""
    margin: float = Field(0.0, ge=0, le=1)
    """The fraction by which the Δv is raised for `propellant_kg`, such as 0.05."""

    metrics: ClassVar = {
        "planned_m_s": "The trajectory's Δv, less the burn from its first terminus.",
        "mean_m_s": "The mean Δv of the samples that arrive, the planned burns included.",
        "p99_m_s": "Its 99th percentile.",
        "p99_bound_m_s": "Its upper bound at 95% confidence, given 299 samples or more.",
        "lost": "The fraction of the samples that crashed, strayed or did not arrive.",
        "corrections": "The number of statistical corrections.",
        "propellant_kg": "With `spacecraft`, the propellant for `p99_m_s` × (1 + `margin`).",
        "arrival_*": "The 99th percentile of the size of each error in the table `arrival`.",
    }
    tables: ClassVar = {
        "arrival": "The mean, the sigma and the 99th percentile of each error at the end.",
        "samples": "Each sample's Δv and errors at the end, or why it was lost.",
    }

    def check(self, context: Context) -> None:
        nominal = self.trajectory
        if any(leg.imported for leg in nominal.legs):
            raise InputError("It was read from a file, not flown. Refine it first.", "trajectory")
        if nominal.system and not nominal.system.dimensional:
            raise InputError(
                "A cost in m/s needs units. Add length and time to its system.", "trajectory"
            )
        if nominal.days <= 0:
            raise InputError("It has no duration, so there is nothing to fly.", "trajectory")
        if self.margin and not self._spacecraft:
            raise InputError(
                "It only raises the propellant. Add spacecraft, or remove it.", "margin"
            )
        check_same_model(self.model, nominal.model)
        for leg in nominal.legs:
            solar_pressure_error(self.errors.solar_pressure, leg.model)
        self._given_corrections()

    def run(self, context: Context) -> Result:
        arrival, dispersions = Arrival.at_end_of(self.trajectory), self._dispersions
        scheduler, misses = self._scheduler(arrival), arrival.miss_matrix()
        with context.progress("Placing the corrections"):
            if (corrections := self._given_corrections()) is None:
                corrections = scheduler.candidates()
                if len(corrections):
                    least_km_s = self.min_saving.of(arrival.model) * arrival.model.speed_m_s / 1e3
                    regulator = Regulator(scheduler.schedule(corrections), misses, dispersions)
                    corrections = corrections[regulator.select_corrections(least_km_s)]
            schedule = scheduler.schedule(corrections)
            schedule = schedule._replace(
                points=Regulator(schedule, misses, dispersions).design_gains()
            )
        outcome = self._run_monte_carlo(schedule, arrival, context)
        return self._build_result(outcome, len(corrections))

    @property
    def _spacecraft(self) -> Spacecraft | None:
        if self.spacecraft or not (engine := self.trajectory.engine):
            return self.spacecraft
        return Spacecraft(mass=engine.mass, specific_impulse=engine.specific_impulse)

    @property
    def _dispersions(self) -> Dispersions:
        first = self.trajectory.legs[0]
        direction = unit(osculating_conic(first.model, first.t[0], first.states[0]).state[3:])
        return self.errors.dispersions(self.trajectory.model, direction)

    def _seconds(self, duration: Duration) -> float:
        model = self.trajectory.model
        return duration.of(model) * model.time_s

    def _given_corrections(self) -> Array | None:
        """The times of `corrections`, in seconds on the trajectory's clock."""
        if self.corrections is None:
            return None
        first, times = self.trajectory.legs[0], list[float]()
        date, duration_s = first.model.date(float(first.t[0])), self.trajectory.days * DAY_S
        for index, given in enumerate(self.corrections):
            key = f"corrections.{index}"
            if isinstance(given, Duration):
                after_s = self._seconds(given)
            elif date:
                after_s = given.seconds - date.seconds
            else:
                raise InputError('The trajectory has no dates. Give a time such as "3 d".', key)
            when = f"It is {after_s / DAY_S:.6g} d after the start"
            if after_s < self._seconds(self.earliest) - INSTANT_S:
                raise InputError(
                    f"{when}, which is before `earliest`. Lower that, or put it off.", key
                )
            if after_s > duration_s + INSTANT_S:
                raise InputError(
                    f"{when}, but the flight takes {self.trajectory.days:.6g} d. Give less.", key
                )
            if any(abs(after_s - other) < INSTANT_S for other in times):
                raise InputError(f"{when}, as another is. Remove one.", key)
            times.append(after_s)
        return first.seconds[0] + np.sort(times)

    def _scheduler(self, arrival: Arrival) -> Scheduler:
        nominal, start_s = self.trajectory, float(self.trajectory.legs[0].seconds[0])
        units_s = [leg.system.time_s for leg in nominal.legs if leg.system]
        default_s = min(
            [SETTINGS.turnaround_s, *(SETTINGS.spacing_fraction * unit_s for unit_s in units_s)]
        )
        return Scheduler(
            nominal,
            earliest=start_s + self._seconds(self.earliest),
            spacing=self._seconds(self.spacing) if self.spacing else default_s,
            thrust_margin=self.thrust_margin,
            unloadings=start_s + self.errors.unloadings_s(nominal.model, nominal.days * DAY_S),
            disturbance=solar_pressure_error(self.errors.solar_pressure, nominal.model),
            handover=arrival.handover_s,
        )

    def _run_monte_carlo(
        self, schedule: Schedule, arrival: Arrival, context: Context
    ) -> BudgetSamples:
        """Fly the samples in closed loop, and add the insertion burn at the terminus."""
        segments, points, maneuvers = schedule
        nominal, count = self.trajectory, len(points) - bool(arrival.event)
        plan = MonteCarlo(segments[:count], points[:count], self._dispersions)
        flown = plan.run(context, self.samples)
        reasons, survived = flown.reasons.copy(), flown.reasons == ""
        if survived.any():
            delivery = arrival.deliver(segments[-1], flown.deviations[survived])
            reasons[survived] = delivery.reasons
        if not (arrived := reasons == "").any():
            raise SolverError(
                f"All {self.samples} samples were lost. The first: {reasons[0]} {self._remedy}"
            )

        kept, burns_m_s = arrived[survived], 1e3 * flown.burns[arrived, 1:]
        if nominal.end and nominal.end.orbit:
            draws = context.rng(0, 1).standard_normal((self.samples, 3))[arrived]
            executed_m_s = delivery.insertion_m_s[kept] * norm([1, 0, 0] + self.errors.burn * draws)
            burns_m_s = np.column_stack([burns_m_s, executed_m_s])
            end_s = float(nominal.legs[-1].seconds[-1])
            maneuvers = [*maneuvers, Maneuver("insertion", end_s, nominal.end_m_s / 1e3)]
        errors = {name: column[kept] for name, column in delivery.errors.items()}
        misses_m_s, distances = delivery.misses_m_s[kept], flown.distances[arrived]
        return BudgetSamples(
            nominal, maneuvers, burns_m_s, distances, errors, misses_m_s, reasons.astype(str)
        )

    @property
    def _remedy(self) -> str:
        if self.corrections is not None:
            return "Give more corrections, or leave them to the stage."
        return "Try a shorter earliest or spacing, smaller errors, or a design with higher passes."

    def _build_result(self, outcome: BudgetSamples, corrections: int) -> Result:
        nominal, totals = self.trajectory, outcome.totals_m_s
        burns, arrival = budget_tables.burns(outcome), budget_tables.arrival(outcome)
        metrics: dict[str, Any] = {
            "planned_m_s": nominal.midcourse_m_s + nominal.end_m_s,
            "mean_m_s": float(totals.mean()),
            "p99_m_s": float(p99(totals)),
            "lost": 1 - len(totals) / self.samples,
            "corrections": corrections,
        }
        if (bound := p99_bound(totals)) is not None:
            metrics["p99_bound_m_s"] = bound
        if spacecraft := self._spacecraft:
            raised = (1 + self.margin) * np.r_[0.0, burns["running_p99_m_s"]]
            spent_kg = spacecraft.propellant_kg(raised)
            burns = replace(burns, columns=burns.columns | {"propellant_kg": np.diff(spent_kg)})
            metrics["propellant_kg"] = float(spent_kg[-1])
        metrics |= {f"arrival_{name}": float(arrival[name][-1]) for name in outcome.errors}
        self._warn(outcome, metrics["p99_m_s"])

        def figures() -> Iterator[Figure]:
            return budget_tables.figures(outcome, burns)

        tables = {"arrival": arrival, "samples": budget_tables.samples(outcome)}
        return Result(burns, metrics, tables, figures)

    def _warn(self, outcome: BudgetSamples, p99_m_s: float) -> None:
        """Warn of too few samples, of lost samples, and of misses that are costly to remove."""
        warn_if_few(len(outcome.totals_m_s))
        if len(lost := outcome.reasons[outcome.reasons != ""]):
            log.warning(
                "%d of %d samples were lost, and the budget is the others'. The first: %s %s",
                *(len(lost), self.samples, lost[0], self._remedy),
            )
        distance_km, time_s = Arrival.at_end_of(self.trajectory).scales
        notable_m_s = max(
            SETTINGS.warn_miss_cost * p99_m_s, SETTINGS.warn_miss_size * 1e3 * distance_km / time_s
        )
        if (miss_m_s := float(p99(outcome.misses_m_s))) > notable_m_s:
            log.warning(
                "The samples miss the trajectory's end by what would take about %.3g m/s to remove "
                "(at 99%%), and that is not in the budget. %s",
                *(miss_m_s, self._remedy),
            )

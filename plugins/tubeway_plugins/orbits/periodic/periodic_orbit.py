"""The stage that closes a given state and period, or a row of a catalog."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from tubeway import (
    Array,
    Context,
    FilePath,
    InputError,
    Length,
    Model,
    Orbit,
    PositiveDuration,
    Result,
    SolverError,
    Speed,
    Stage,
    Table,
    states_at,
)
from tubeway_plugins.models.checks import check_autonomous
from tubeway_plugins.models.collisions import collision_radii
from tubeway_plugins.orbits.periodic.catalog import PERTURBED, read_catalog, read_row
from tubeway_plugins.orbits.periodic.member import MULTIPLIERS, result_of
from tubeway_plugins.orbits.periodic.rounding import fit_to_digits, rounding_errors
from tubeway_plugins.phase_space.energy import AtEnergy
from tubeway_plugins.phase_space.periodic.continuation import both_ways
from tubeway_plugins.phase_space.periodic.conversion import (
    as_orbit,
    correct_rough_guess,
    guess_through,
)
from tubeway_plugins.phase_space.periodic.corrector import correct
from tubeway_plugins.phase_space.periodic.cycle import Cycle, distances, three_body
from tubeway_plugins.phase_space.periodic.homotopy import continue_into
from tubeway_plugins.phase_space.periodic.resonance import correct_resonant_guess
from tubeway_plugins.phase_space.periodic.targets import Target


@dataclass(frozen=True)
class FitSettings:
    """What is accepted as a guess, and the tuning of the fit. Lengths are relative to the orbit's
    size."""

    longest_period: float = 500.0
    """In units of time. A longer one is most likely a number of days that has lost its unit."""
    period_rounding: float = 2e-3
    """A period so near, relatively, to a multiple of the model's is that multiple, given to three
    digits."""
    max_correction: float = 0.1
    """An orbit that is farther from the given state and period is not the one that was meant."""
    negligible: float = 1e-9
    """A misfit, or a motion out of the plane, that is only rounding."""
    digit_slack: float = 1.5
    """The fit to the digits is taken if it moves no number by more than this times its rounding
    error."""
    iterations: int = 8
    """Of the Gauss–Newton fit along the family, which has one unknown."""
    difference_step: float = 1e-5
    """Along the family: far above the corrector's error, and within the linear range."""
    longest_step: float = 0.03
    """It keeps each prediction within the corrector's reach."""


SETTINGS = FitSettings()

log = logging.getLogger("tubeway")


class PeriodicOrbit(AtEnergy, Stage[Orbit]):
    """The periodic orbit nearest to a state and a period, or to a row of a file or a table.

    With `jacobi` or `energy`, it is the nearest member of that orbit's family at that energy.
    In a model that repeats in time the state is at t = 0, and the period a multiple of the model's.
    """

    state: tuple[Length, Length, Length, Speed, Speed, Speed] | None = None
    """A state on the orbit, in the rotating frame, from the barycentre."""
    period: PositiveDuration | None = None
    """The period that goes with `state`."""
    file: FilePath | None = None
    """A CSV or JSON file, as JPL's catalog, its API or a `family` stage gives it."""
    table: Table | None = None
    """The value of a `family` stage, or its table `branches`."""
    row: int | None = Field(None, ge=1)
    """The row of the file or the table, counted from 1 below the header."""
    id: int | None = Field(None, ge=-(10**15), le=10**15)
    """The row's id, in place of `row`."""

    needs_energy: ClassVar[bool] = False
    metrics: ClassVar[Mapping[str, str]] = {
        "correction": "How far the given state and period were from closing, relative to the orbit."
    }
    tables: ClassVar[Mapping[str, str]] = MULTIPLIERS

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        source, choice = (
            self.one_of("state", "file", "table"),
            self.one_of("row", "id", required=False),
        )
        if (source == "state") != (self.period is not None):
            raise InputError("Give a period with a state, and only with a state.", "period")
        if source == "state" and choice:
            raise InputError(f"A state has no rows. Leave out '{choice}'.", choice)
        return self

    def check(self, context: Context) -> None:
        model = context.model
        if not (model.has_rotating_frame and model.period):
            check_autonomous(model)
        self.check_conserved(model)
        given, system = self._given(context)[0], context.system
        state, period = given[:6], given[6]
        source = self.one_of("state", "file", "table")
        if (distances(system, state) < collision_radii(system) / 10).any():
            raise InputError("The state is at a body's centre. Give another on the orbit.", source)
        if not 1e-7 < period <= SETTINGS.longest_period:
            raise InputError(
                f"The period is {period:.6g} units of time, and must lie between 1e-7 and "
                f"{SETTINGS.longest_period:g}. A bare number is nondimensional; "
                'write days as "14 d".',
                "period" if self.state else source,
            )
        if (
            model.period
            and abs(_whole_periods(model, period) / period - 1) > SETTINGS.period_rounding
        ):
            raise InputError(
                f"The model '{model.use}' repeats every {model.period:.9g} units of time, and "
                f"{period:.9g} is no multiple of that. Give one, or use the model 'cr3bp'.",
                "period" if self.state else source,
            )

    def _given(self, context: Context) -> tuple[Array, Array, str | None]:
        """The state and the period, their errors of rounding, and any warning about their μ."""
        if self.state and self.period:
            parts = [*self.state, self.period]
            given = np.array([part.of(context.system) for part in parts])
            units = [x / q.value if q.value else 0.0 for x, q in zip(given, parts, strict=True)]
            return given, rounding_errors([part.value for part in parts]) * units, None
        table = read_catalog(self.file) if self.file else self.table
        assert table is not None
        source = "file" if self.file else "table"
        if PERTURBED in table.notes | table.columns and not self.model:
            raise InputError(
                f"The {source} lists the orbits of a perturbed model. Give that model.", "model"
            )
        given, warning = read_row(table, context.system, source, self.row, self.id)
        return given, rounding_errors(given.tolist()), warning

    def run(self, context: Context) -> Result:
        given, errors, warning = self._given(context)
        if warning:
            log.warning("%s%s", f"{self.file.name}: " if self.file else "", warning)
        cycle, correction = _find_orbit(context.model, given, errors)
        if _became_planar(cycle, given):
            log.warning(
                "The state is out of the plane, but the periodic orbit nearest to it is planar. "
                "Give more digits, or ask for the orbit by its family, as `halo` with `az` does."
            )
        if self.has_energy:
            cycle = Target("jacobi", self.jacobi_in(context.system)).nearest([both_ways(cycle)])
        return replace(result_of(cycle, context.model), metrics={"correction": correction})


def _whole_periods(model: Model, period: float) -> float:
    assert model.period
    return model.period * max(round(period / model.period), 1)


def _find_orbit(model: Model, given: Array, errors: Array) -> tuple[Cycle, float]:
    """The orbit near a state and a period, and how far it is from them.

    If a perturbed model has none, the CR3BP's orbit near them is continued into that model.
    """
    try:
        if model.period:
            cycle = correct_resonant_guess(model, given[:6], _whole_periods(model, given[6]))
        else:
            cycle = nearest(model, given, errors)
        return cycle, _correction(cycle, given)
    except SolverError as error:
        if model.is_cr3bp or model.period:
            raise
        try:
            plain = nearest(three_body(model.system), given, errors)
            _correction(plain, given)
        except SolverError:
            raise error from None
    cycle = continue_into(plain, model, "This orbit")
    log.warning("The state and period fit only the CR3BP. That orbit was continued into the model.")
    return cycle, float(np.linalg.norm(misfit(cycle, given, _scales(cycle))))


def _correction(cycle: Cycle, given: Array) -> float:
    """The distance of an orbit from a state and a period. It refuses one that is too far."""
    correction = float(np.linalg.norm(misfit(cycle, given, _scales(cycle))))
    if correction > SETTINGS.max_correction:
        raise SolverError(
            f"No periodic orbit is near this state and period. The nearest found has a period "
            f"of {cycle.period:.6g}, and differs by {correction:.0%} of its size. "
            "Check the system's mu, and that the state is in its rotating frame."
        )
    return correction


def nearest(model: Model, given: Array, errors: Array) -> Cycle:
    """The orbit that a state and a period were rounded from, or else the one that fits best."""
    cycle = fit_along_family(correct_rough_guess(guess_through(model, given[:6], given[6])), given)
    lost = _became_planar(cycle, given)
    if not lost and np.linalg.norm(misfit(cycle, given, _scales(cycle))) < SETTINGS.negligible:
        return cycle
    found = fit_to_digits(model, given, errors)
    if found is None or not (
        lost or (np.abs(found - given) <= SETTINGS.digit_slack * errors).all()
    ):
        return cycle
    with suppress(SolverError):
        other = correct_rough_guess(guess_through(model, found[:6], found[6]))
        if np.linalg.norm(misfit(other, given, _scales(other))) <= SETTINGS.max_correction:
            return other
    return cycle


def _scales(cycle: Cycle) -> Array:
    """The factors that make a state's coordinates relative to an orbit's size and speed."""
    return cycle.weights[:6] * np.sqrt(len(cycle.phases))


def _became_planar(cycle: Cycle, given: Array) -> bool:
    """Whether an orbit has lost the motion out of the plane that the given state has."""
    scales = _scales(cycle)[2::3]
    wanted, found = np.abs(given[2:6:3] * scales).max(), np.abs(cycle.nodes[:, 2::3] * scales).max()
    return bool(wanted > SETTINGS.negligible and found < wanted / 100)


def misfit(cycle: Cycle, given: Array, scales: Array) -> Array:
    """By how much an orbit misses a state, where it comes nearest, and a period."""
    path, state = cycle.path, given[:6]
    if not cycle.model.autonomous:
        return np.append((as_orbit(cycle).state - state) * scales, cycle.period / given[6] - 1)
    t = path.t[np.linalg.norm((path.states - state) * scales, axis=1).argmin()]
    for _ in range(4):
        here = states_at(path, t)
        offset, flow = (here - state) * scales, path.model.field(0.0, here) * scales
        t -= offset @ flow / (flow @ flow)
    return np.append(offset, cycle.period / given[6] - 1)


def fit_along_family(cycle: Cycle, given: Array) -> Cycle:
    """The member of a family that best fits a state and a period, by the Gauss–Newton method."""
    misfit_of = partial(misfit, given=given, scales=_scales(cycle))

    def member_at(step: float) -> Cycle:
        return correct(cycle.with_unknowns(cycle.unknowns + step * cycle.tangent)) or cycle

    miss = misfit_of(cycle)
    for _ in range(SETTINGS.iterations):
        if np.linalg.norm(miss) < 1e-12:
            break
        step = SETTINGS.difference_step
        if not (slope := (misfit_of(member_at(step)) - miss) / step).any():
            break
        better = member_at(
            np.clip(
                -(slope @ miss) / (slope @ slope), -SETTINGS.longest_step, SETTINGS.longest_step
            )
        )
        if np.linalg.norm(smaller := misfit_of(better)) >= np.linalg.norm(miss):
            break
        cycle, miss = better, smaller
    return cycle

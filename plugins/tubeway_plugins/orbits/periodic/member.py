"""What the stages of the named families share: the choice of one member, in any model."""

import math
import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from functools import partial
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from tubeway import (
    Context,
    Figure,
    InputError,
    Model,
    Orbit,
    Result,
    SolverError,
    Stage,
    Table,
    standard_figures,
)
from tubeway_plugins.models.checks import check_autonomous
from tubeway_plugins.phase_space.periodic import families
from tubeway_plugins.phase_space.periodic.continuation import Branch
from tubeway_plugins.phase_space.periodic.conversion import as_orbit
from tubeway_plugins.phase_space.periodic.cycle import Cycle, three_body
from tubeway_plugins.phase_space.periodic.homotopy import closest_member, counterpart
from tubeway_plugins.phase_space.periodic.resonance import in_resonance, multipliers
from tubeway_plugins.phase_space.periodic.symmetry import has_every_symmetry
from tubeway_plugins.phase_space.periodic.targets import KEYS, Choice, Target

MULTIPLIERS = {"multipliers": "In a model that repeats in time, the six Floquet multipliers."}


class Member(Choice, Stage[Orbit]):
    """One member of a family, chosen by `jacobi`, `energy`, `period`, `ax`, `ay` or `az`."""

    near: Choice | None = None
    """Which of several matching members to take. By default the first from the family's start."""
    resonance: str | None = None
    """The choice in a model that repeats in time. `"9:2"` is nine revolutions in two periods."""
    phase: float | None = Field(None, ge=0, le=1)
    """With `resonance`, about which fraction of a revolution has been flown at t = 0."""

    metrics: ClassVar[Mapping[str, str]] = {}
    tables: ClassVar[Mapping[str, str]] = MULTIPLIERS
    family: ClassVar[str]
    planar: ClassVar[bool] = False
    starts_in_any_model: ClassVar[bool] = True
    """Whether the family can be followed from its start in any model with the CR3BP's integral and
    symmetries. If not, or without those, a member of the CR3BP is continued into the model."""

    @field_validator("resonance")
    @classmethod
    def _a_ratio(cls, ratio: str | None) -> str | None:
        return None if ratio is None else "{}:{}".format(*parse_ratio(ratio))

    @model_validator(mode="after")
    def _one_quantity(self) -> Self:
        self.one_of(*KEYS, "resonance")
        if self.phase is not None and not self.resonance:
            raise InputError("Only an orbit with a `resonance` has one. Leave it out.", "phase")
        return self

    @abstractmethod
    def branches(self, model: Model) -> Iterable[Branch]:
        """The family, or its northern half, in pieces from its start."""

    def check(self, context: Context) -> None:
        model = context.model
        self._check_model(model)
        for prefix, choice in [("", None if self.resonance else self), ("near.", self.near)]:
            if choice and choice.target(context.system, prefix).key == "az" and self.planar:
                raise InputError(
                    f"The family '{self.family}' is planar. Choose its member by ax or ay.",
                    f"{prefix}az",
                )
            if choice and not self.resonance:
                choice.check_conserved(model, prefix)

    def _check_model(self, model: Model) -> None:
        if not (model.has_rotating_frame and model.period):
            check_autonomous(model)
            if self.resonance:
                raise InputError(
                    f"This model '{model.use}' is the same at all times, so it has no period to "
                    "resonate with. Give the orbit's `period`, or a model such as 'bicircular'.",
                    "resonance",
                )
        elif not self.resonance:
            ratio = Fraction(model.period / self.period.of(model) if self.period else 2)
            ratio = ratio.limit_denominator(4) or Fraction(1, 4)
            raise InputError(
                f"The model '{model.use}' repeats every {model.period:.6g} units of time, and "
                f'so must the orbit. Give a resonance, such as "{ratio.numerator}:'
                f"{ratio.denominator}\". For any other, carry the orbit of the model 'cr3bp' into "
                "it with a 'refine' stage.",
                "model",
            )

    def find(self, model: Model, target: Target) -> Cycle:
        """The northern member with a value, in a model that has all of the CR3BP's symmetries."""
        return target.find(self.branches(model), self._near(model))

    def _near(self, model: Model) -> Target | None:
        assert model.system
        return self.near.target(model.system) if self.near else None

    def run(self, context: Context) -> Result:
        model = context.model
        with context.progress(f"Following the {self.family} family"):
            if self.resonance:
                cycle = self._find_resonant(model, *parse_ratio(self.resonance))
            elif model.is_cr3bp or (
                self.starts_in_any_model and model.has_jacobi and has_every_symmetry(model)
            ):
                cycle = self._mirror_if_south(self.find(model, self.target(context.system)))
            else:
                plain = partial(self._closest_in_cr3bp, three_body(model.system))
                what, point = f"The {self.family} family", getattr(self, "point", "L1")
                cycle = counterpart(model, self.target(context.system), plain, what, point)
        point, branch = getattr(self, "point", None), getattr(self, "branch", None)
        return result_of(cycle, model, family=self.family, point=point, branch=branch)

    def _mirror_if_south(self, cycle: Cycle) -> Cycle:
        return families.mirrored(cycle) if getattr(self, "branch", None) == "south" else cycle

    def _closest_in_cr3bp(self, plain: Model, target: Target) -> Cycle:
        """The CR3BP's member with a value or, since a model shifts their range, nearest to it."""
        try:
            return self._mirror_if_south(self.find(plain, target))
        except SolverError:
            return self._mirror_if_south(closest_member(target, self.branches(plain)))

    def _find_resonant(self, model: Model, revolutions: int, periods: int) -> Cycle:
        assert model.period
        target = Target("period", periods * model.period / revolutions)
        try:
            cycle = self._mirror_if_south(self.find(three_body(model.system), target))
        except SolverError as error:
            raise SolverError(f"The CR3BP has no orbit for {self.resonance}. {error}") from None
        exact = cycle.with_unknowns(np.append(cycle.unknowns[:-1], target.value))
        what = f"The {self.resonance} {self.family} orbit"
        return in_resonance(exact, model, revolutions, self.phase or 0.0, what, self._near(model))


def parse_ratio(ratio: str) -> tuple[int, int]:
    """The two sides of a ratio in lowest terms."""
    if not (match := re.fullmatch(r"\s*([1-9]\d?)\s*[:/∶]\s*([1-9]\d?)\s*", ratio)):
        raise InputError(f'{ratio!r:.40} is not a ratio of small numbers. Write it as "3:2".')
    p, q = map(int, match.groups())
    if (common := math.gcd(p, q)) > 1:
        raise InputError(f'Write {p}:{q} in lowest terms, as "{p // common}:{q // common}".')
    return p, q


def result_of(cycle: Cycle, model: Model, **names: str | None) -> Result:
    """An orbit as a stage's result. A resonant one comes with its multipliers."""
    orbit = as_orbit(cycle, model, **names)
    if model.autonomous:
        return Result(orbit)
    table = multipliers(cycle)
    return Result(orbit, {}, {"multipliers": table}, lambda: _figures(orbit, table))


def _figures(orbit: Orbit, table: Table) -> Iterator[Figure]:
    yield from standard_figures(orbit)
    angles = np.degrees(np.arctan2(table["imaginary"], table["real"]))
    chart = Figure("Floquet multipliers", "argument (deg)", "log₁₀ of modulus")
    chart.points(np.column_stack([angles, np.log10(table["modulus"])]), "multipliers", size=9)
    yield chart.rule(y=0.0, name="unit circle").limits(x=(-190, 190))

"""The selection of one member of a family by its energy, its period or an amplitude."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import ClassVar, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from tubeway import (
    DAY_S,
    InputError,
    PositiveDuration,
    PositiveLength,
    SolverError,
    System,
    merge_intervals,
)
from tubeway_plugins.phase_space.energy import AtEnergy
from tubeway_plugins.phase_space.periodic.continuation import Branch
from tubeway_plugins.phase_space.periodic.corrector import correct
from tubeway_plugins.phase_space.periodic.cycle import Cycle

AMPLITUDES = ("ax", "ay", "az")
KEYS = ("jacobi", "energy", "period", *AMPLITUDES)


class Target(NamedTuple):
    """A nondimensional value of one of the `KEYS`."""

    key: str
    value: float

    def measure(self, cycle: Cycle) -> float:
        """An orbit's value of the key."""
        if self.key in AMPLITUDES:
            return float(cycle.amplitudes[AMPLITUDES.index(self.key)])
        if self.key == "period":
            return cycle.period
        return cycle.jacobi if self.key == "jacobi" else cycle.system.energy_of(cycle.jacobi)

    def miss(self, cycle: Cycle) -> float:
        """By how much an orbit exceeds the value."""
        return self.measure(cycle) - self.value

    def find(self, branches: Iterable[Branch], near: "Target | None" = None) -> Cycle:
        """The first member that has the value, or else the one that comes closest to `near`."""
        seen: list[Branch] = []

        def matches() -> Iterator[Cycle]:
            for branch in branches:
                seen.append(branch)
                yield from branch.zeros(self.miss)

        if near is None:
            found = next(matches(), None)
        else:
            found = min(matches(), key=lambda cycle: abs(near.miss(cycle)), default=None)
        if found := found or self._member_at_junction(seen):
            return found
        raise self.out_of_range(seen)

    def _member_at_junction(self, branches: list[Branch]) -> Cycle | None:
        """The orbit at a family's junction with another, for a value that rounding put past it."""
        if self.key not in ("jacobi", "period"):
            return None
        for end in (end for b in branches for end in (b.start, b.at(len(b.steps)))):
            if (
                abs(miss := self.miss(end)) < 1e-8 * abs(self.value)
                and np.abs(end.node_rates).max() > 1e-6
            ):
                held = end.gradients[int(self.key == "period")]
                unknowns = end.unknowns - miss * held / (held @ held)
                return correct(Cycle(end.model, end.phases, unknowns, 0 * held), held)
        return None

    def nearest(self, pieces: Iterable[Sequence[Branch]]) -> Cycle:
        """Like `find`, but the match that is fewest steps from a start, in either direction.

        Each piece is the branches that leave one start. The pieces are tried in turn.
        """
        seen: list[Branch] = []
        for ways in filter(None, pieces):
            if abs(self.miss(ways[0].start)) < 1e-13:
                return ways[0].start
            for steps in zip_longest(*ways):
                for way, step in zip(ways, steps, strict=True):
                    if step and self.miss(step.first) * self.miss(step.last) <= 0:
                        return self.find([way])
            seen += ways
        return self.find(seen)

    def out_of_range(self, branches: list[Branch]) -> SolverError:
        """The error for a value that no branch reaches, with the range that they do."""
        if not branches:
            return SolverError("This family could not be continued to this mass ratio.")
        system, joined = (
            branches[0].start.system,
            merge_intervals(b.span(self.measure) for b in branches),
        )
        ranges = " and ".join(
            f"from {self._format(low, system)} to {self._format(high, system)}"
            for low, high in joined
        )
        ends = ", and where ".join(dict.fromkeys(str(branch.end) for branch in branches))
        return SolverError(
            f"No member of the family has {self.key} = {self._format(self.value, system)}. "
            f"Its {self.key} runs {ranges}. The family ends where {ends}."
        )

    def describe_value(self, cycle: Cycle, value: float | None = None) -> str:
        """The key with an orbit's value of it, or with another value, in the system's units."""
        value = self.measure(cycle) if value is None else value
        return f"{self.key} = {self._format(value, cycle.system)}"

    def _format(self, value: float, system: System) -> str:
        if system.dimensional and self.key in AMPLITUDES:
            return f"{abs(round(value * system.length_km, 3)):.7g} km"
        if system.dimensional and self.key == "period":
            return f"{value:.9g} ({value * system.time_s / DAY_S:.7g} d)"
        return f"{round(value, 12) + 0.0:.10g}"


class Choice(AtEnergy):
    """One quantity that tells the members of a family apart."""

    period: PositiveDuration | None = None
    """The period."""
    ax: PositiveLength | None = None
    """Half the extent in x."""
    ay: PositiveLength | None = None
    """The largest |y|."""
    az: PositiveLength | None = None
    """The largest |z|."""

    needs_energy: ClassVar[bool] = False

    @model_validator(mode="after")
    def _one_quantity(self) -> Self:
        self.one_of(*KEYS)
        return self

    def target(self, system: System, prefix: str = "") -> Target:
        """The given key and its value in a system's units. `prefix` leads to it in the stage."""
        key = next(key for key in KEYS if getattr(self, key) is not None)
        given = getattr(self, key)
        try:
            return Target(key, given if isinstance(given, float) else given.of(system))
        except InputError as error:
            raise InputError(str(error), prefix + key) from None

"""One step of a continuation, and the members and singular points that lie within it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import TypeAlias

import numpy as np

from tubeway import Array, SolverError
from tubeway_plugins.phase_space.periodic.corrector import correct_all, determinant
from tubeway_plugins.phase_space.periodic.cycle import Cycle

TestFunction: TypeAlias = Callable[[Cycle], float]
"""A number that varies along a family, and is zero at a member that is sought."""


@dataclass(frozen=True)
class StepSettings:
    """The tuning of the work within one step of a continuation."""

    turn: float = 0.15
    """The radians through which the tangent should turn in a step, so that a cubic follows the
    family closely."""
    bracket: float = 1 / 12
    """The share of an interval that is kept about the secant's estimate of a zero. Its ends then
    stay clear of a singular member, where Newton's method fails."""
    fine_share: float = 1 / 128
    """The share of a step to which a sign change is narrowed to tell what it is: two such
    brackets."""
    singular_share: float = 1e-3
    """The share to which a bifurcation is narrowed: three brackets. Interpolation does the rest."""
    length_slack: float = 1.3
    """A bracket that is this much longer than its share of the step spans two families."""
    proportion: float = 0.1
    """How nearly the rates of the period and the Jacobi constant must reverse in proportion, for
    both to count as turning at one member."""
    stack: int = 40
    """The members that are corrected together: enough to hide NumPy's cost for each call."""


SETTINGS = StepSettings()


def jacobi_rate(cycle: Cycle) -> float:
    """How the Jacobi constant changes along the family. It is zero at a fold."""
    return float(cycle.rates[0])


def _hermite_matrix(s: Array) -> Array:
    """The matrix that gives the coefficients, from s¹ on, of a Hermite polynomial p.

    It acts on p(s) − p(0) at the places `s`, followed by the slopes at 0 and at `s`.
    """
    powers = np.arange(1, 2 * len(s) + 2)
    rows = s[:, None] ** powers, powers * np.append(0.0, s)[:, None] ** (powers - 1)
    return np.linalg.inv(np.concatenate(rows))


_CUBIC = _hermite_matrix(np.ones(1))


@dataclass(frozen=True, eq=False)
class Step:
    """The stretch of a family between two members on one mesh."""

    first: Cycle
    last: Cycle
    neighbours: tuple[Cycle, ...] = ()
    """Further members close by on that mesh, which make the guesses better."""
    _brackets: dict[TestFunction, tuple["Step", float]] = field(default_factory=dict, init=False)

    @cached_property
    def length(self) -> float:
        return self.first.length(self.last.unknowns - self.first.unknowns)

    @property
    def turn(self) -> float:
        """The angle between the two tangents."""
        a, b = self.first, self.last
        return a.length(b.tangent / a.length(b.tangent) - a.tangent)

    @cached_property
    def _polynomial(self) -> Array:
        """The coefficients, from s¹ on, of Hermite's polynomial through the members."""
        a, b, others = self.first, self.last, (self.last, *self.neighbours)
        rises = np.array([member.unknowns for member in others]) - a.unknowns
        if not self.neighbours:  # s runs along the tangents, which may point off a singular member
            return _CUBIC @ [rises[0], *(m.tangent * m.length(rises[0]) for m in (a, b))]
        chord = rises[0] * (a.weights / self.length) ** 2  # and here along the chord
        tangents = np.array([member.tangent for member in (a, *others)])
        slopes = tangents / (tangents @ chord)[:, None]
        return _hermite_matrix(rises @ chord) @ np.concatenate([rises, slopes])

    def curve(self, s: float | Array) -> tuple[Array, Array]:
        """Guesses at the unknowns and their rates, from `first` at s = 0 to `last` at s = 1."""
        powers, terms = np.arange(1, len(self._polynomial) + 1), self._polynomial
        return self.first.unknowns + s**powers @ terms, powers * s ** (powers - 1) @ terms

    def guess(self, s: float) -> Cycle:
        """A guess at the member part of the way along, or beyond."""
        unknowns, rates = self.curve(s)
        return self.first.with_unknowns(unknowns).with_tangent(rates)

    def at(self, s: float) -> Cycle:
        """The member part of the way along."""
        if not 0 < s < 1:
            return self.last if s > 0 else self.first
        return _correct_stack(self.first, *self.curve(np.array([[s]])))[0]

    def brackets(self, test: TestFunction, share: float) -> Iterator["Step"]:
        """Ever shorter parts in which a test function changes sign, down to a `share` of it."""
        part, left, straddled = self, 1.0, True
        yield part
        while left > share:
            if test not in part._brackets:
                before, after = test(part.first), test(part.last)
                # Straddle the likely zero, and so keep off a singular point. After a miss, halve.
                middle = np.clip(before / (before - after), SETTINGS.bracket, 1 - SETTINGS.bracket)
                s = (
                    middle + SETTINGS.bracket * np.array([-0.5, 0.5])
                    if straddled
                    else np.array([0.5])
                )
                ends = [part.first, *_correct_stack(part.first, *part.curve(s[:, None])), part.last]
                k = next(k for k, end in enumerate(ends[1:]) if (test(end) > 0) != (before > 0))
                part._brackets[test] = Step(ends[k], ends[k + 1]), np.diff([0, *s, 1])[k]
            part, fraction = part._brackets[test]
            left, straddled = left * fraction, fraction <= 0.5
            yield part

    def final_bracket(self, test: TestFunction, share: float) -> "Step":
        """The shortest of the `brackets`."""
        return [*self.brackets(test, share)][-1]

    def is_on_one_branch(self) -> bool:
        """Whether one family joins the two members, and the step has not jumped to another.

        Such a jump, across an imperfect bifurcation, changes the sign of the determinant or of the
        Jacobi constant's rate. On one branch the members on either side of that change converge as
        it is narrowed.
        """
        checked = self
        for sign in (jacobi_rate, determinant):
            # At a junction both change sign, and one search will do.
            if sign(self.first) * sign(self.last) < 0 and (
                checked is self or sign(checked.first) * sign(checked.last) > 0
            ):
                try:
                    checked = self.final_bracket(sign, SETTINGS.fine_share)
                except SolverError:
                    return False
                if (
                    checked.turn > SETTINGS.turn
                    or checked.length > SETTINGS.length_slack * SETTINGS.fine_share * self.length
                ):
                    return False
        return True

    def reaches_junction(self) -> bool:
        """Whether the family meets one of more symmetry, or a point, and returns as its own image.

        Only there do the Jacobi constant and the period turn together. Close by, a slow period's
        rate drowns in rounding, so it is enough that both reverse in proportion from farther off.
        """
        if jacobi_rate(self.first) * jacobi_rate(self.last) >= 0:
            return False
        for part in self.brackets(jacobi_rate, SETTINGS.fine_share):
            (c0, t0), (c1, t1) = part.first.rates, part.last.rates
            if abs(t0 * c1 - t1 * c0) < SETTINGS.proportion * abs(t0 * c1):
                return True
        return t0 * t1 < (1e-8 * self.first.period) ** 2

    def locate_singularity(
        self, test: TestFunction, share: float = SETTINGS.singular_share
    ) -> Cycle:
        """A test function's zero at a bifurcation, interpolated since the corrector fails there."""
        step = self.final_bracket(test, share)
        before, after = test(step.first), test(step.last)
        return step.guess(before / (before - after))


def correct_members(parts: Iterable[tuple[Step, Array]]) -> Iterator[Cycle]:
    """The members at fractions within steps. Those on one mesh are corrected together."""
    for _, same in groupby(parts, lambda part: id(part[0].first.phases)):
        steps, fractions = zip(*same, strict=True)
        curves = (step.curve(s[:, None]) for step, s in zip(steps, fractions, strict=True))
        unknowns, rates = map(np.concatenate, zip(*curves, strict=True))
        for k in range(0, len(unknowns), SETTINGS.stack):
            yield from _correct_stack(
                steps[0].first, unknowns[k : k + SETTINGS.stack], rates[k : k + SETTINGS.stack]
            )


def _correct_stack(mesh: Cycle, unknowns: Array, rates: Array) -> list[Cycle]:
    guesses = mesh.with_unknowns(unknowns).with_tangent(rates)
    found = correct_all(guesses)
    if None in found:
        raise SolverError(
            f"The family was lost at a Jacobi constant of {guesses.jacobi[found.index(None)]:.9g}. "
            "Ask for a member a little farther off."
        )
    return list(filter(None, found))

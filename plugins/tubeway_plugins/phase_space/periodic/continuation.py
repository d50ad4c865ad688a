"""Pseudo-arclength continuation of periodic orbits, through folds, to the family's end.

Each step predicts a member by Hermite extrapolation, and corrects it normal to the tangent.
Its length follows the angle through which the tangent turns. Members and bifurcations are then
found as the zeros of test functions. See
Doedel et al., "Elemental periodic orbits associated with the libration points in the circular
restricted 3-body problem".
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import count
from typing import NamedTuple

import numpy as np
import scipy

from tubeway import Array
from tubeway_plugins.models.collisions import collision_radii
from tubeway_plugins.phase_space.periodic.corrector import correct
from tubeway_plugins.phase_space.periodic.cycle import Cycle, remesh
from tubeway_plugins.phase_space.periodic.step import SETTINGS as STEP
from tubeway_plugins.phase_space.periodic.step import (
    Step,
    TestFunction,
    correct_members,
    jacobi_rate,
)
from tubeway_plugins.phase_space.periodic.symmetry import is_mirrored


@dataclass(frozen=True)
class ContinuationSettings:
    """The control of the step, and where a family ends. A step of 1 is the orbit's own size."""

    first_step: float = 0.04
    """It is short enough for a straight prediction. The step then adapts to the curvature."""
    first_singular_step: float = 0.01
    """From a libration point or a bifurcation the tangent is rough, and another family is near."""
    longest_step: float = 0.15
    """It keeps two zeros of a test function from falling into one step where the family is
    straight."""
    shortest_step: float = 1e-6
    """If even this fails, the family ends."""
    growth: float = 2.0
    """The largest factor by which a step exceeds, or falls short of, the one before."""
    turn_allowance: float = 2.0
    """A step is refused if its tangent turns by this many times the angle aimed at."""
    singular_miss: float = 2.0
    """From a singular start, how many step lengths the corrected member may lie from its
    prediction."""
    collision_share: float = 0.5
    """The share of the way to a collision that one step may cover."""
    least_neighbour: float = 0.2
    """A neighbouring step joins the interpolation only if it has this share of the length. A
    shorter one would magnify its rounding."""
    end_margin: float = 0.03
    """The share of the last step by which test functions stay short of a singular end."""
    at_rest: float = 1e-3
    """A family has shrunk to a point if the rates of its nodes fall by this factor in one step."""
    same_member: float = 1e-8
    """A family is closed if it returns this near to its first Jacobi constant and period: well
    above the corrector's error."""
    farthest: float = 10.0
    """In units of the distance between the primaries. Beyond it an orbit has left the system."""
    max_steps: int = 600
    """It ends a family that would go on for ever."""
    max_arcs: int = 10_000
    """The same in arcs over all steps, since orbits with many arcs cost more."""


SETTINGS = ContinuationSettings()
CLOSED, JOINED = "it closes on itself", "it joins another family"
SHRUNK = "it shrinks to a libration point"


class Limit(NamedTuple):
    """A bound on a family, which is followed while `test` is positive. `reason` is for messages."""

    test: TestFunction
    reason: str


class Branch:
    """A family in one direction from a member, continued lazily as far as it is iterated.

    A *place* on it is a number whose whole part counts steps, and whose fraction lies within the
    next. A `singular` start is a libration point or a bifurcation.
    """

    def __init__(self, start: Cycle, limit: Limit | None = None, singular: bool = False) -> None:
        self.start, self.limit, self.singular = start, limit, singular
        self.steps: list[Step] = []
        self.end: str | None = None
        """Why the family goes no farther, once that is known."""
        self._step_length = SETTINGS.first_singular_step if singular else SETTINGS.first_step

    def __iter__(self) -> Iterator[Step]:
        for k in count():
            while k == len(self.steps):
                if self.end:
                    return
                self._advance()
            yield self.steps[k]

    @property
    def limited(self) -> bool:
        """Whether it has ended at its limit."""
        return self.limit is not None and self.end == self.limit.reason

    def at(self, place: float) -> Cycle:
        """The member at a place that has been reached, whatever has been followed since."""
        k = max(math.ceil(place) - 1, 0)
        return (
            self._with_neighbours(self.steps[k], k, -1, -2).at(place - k)
            if self.steps
            else self.start
        )

    def along(self, places: Array) -> Iterator[Cycle]:
        """The members at ascending places of a branch that has ended."""
        # Its two ends are given as they are, since Newton's method may be singular there.
        inner = places[(places > 0) & (places < len(self.steps))]
        parts = ((k, inner[inner // 1 == k] - k) for k in np.unique(inner // 1).astype(int))
        yield from [self.start] * np.count_nonzero(places <= 0)
        yield from correct_members(
            (self._with_neighbours(self.steps[k], k, -1, 1, 2, -2), s) for k, s in parts
        )
        if self.steps:
            yield from [self.steps[-1].last] * np.count_nonzero(places >= len(self.steps))

    def _with_neighbours(self, step: Step, k: int, *offsets: int) -> Step:
        """The k-th step, with members of up to two steps at `offsets` to raise its degree."""
        # The first and the last step may reach a singular member, whose tangent is inexact.
        last = len(self.steps) - 1 if self.end and not self.limited else math.inf
        # Where no symmetry pins them, nodes slide along their orbits, and lie on no smooth curve.
        pinned = is_mirrored(
            step.last.model, step.last.phases, step.last.unknowns * step.last.weights
        )
        if not (pinned and self.singular <= k < last):
            return step

        def usable(j: int) -> bool:
            if not self.singular <= j < min(last, len(self.steps)):
                return False
            other = self.steps[j]
            return (
                other.first.phases is step.first.phases
                and other.length > SETTINGS.least_neighbour * step.length
            )

        others = [k + offset for offset in offsets if usable(k + offset)][:2]
        ends = (self.steps[j].first if j < k else self.steps[j].last for j in others)
        return replace(step, neighbours=tuple(ends))

    def brackets(self, test: TestFunction) -> Iterator[tuple[float, float]]:
        """The pairs of places, in order, between which a test function changes sign.

        Where it turns back just short of zero, that extreme is searched for a pair of zeros.
        """
        values = [test(self.start)]
        for k, step in enumerate(self):
            values.append(test(step.last))
            if (values[-2] > 0) != (values[-1] > 0):
                yield k, k + 1
            elif k and (values[-3] > 0) == (values[-2] > 0):
                a, b, c = np.abs(values[-3:])
                if b < min(a, c) and 2 * b < max(a, c):
                    place, value = self.extreme(test, k, -math.copysign(1, values[-2]))
                    if (value > 0) != (values[-2] > 0):
                        yield from [(k - 1, place), (place, k + 1)]

    def zeros(self, test: TestFunction) -> Iterator[Cycle]:
        """The members, in order, at which a test function is zero."""
        for low, high in self.brackets(test):
            yield _find_zero(self.at, test, low, high)

    def regular(self, member: Cycle) -> Cycle:
        """The member itself or, if it is the family's singular end, a member just short of that."""
        ending = self.end in (JOINED, SHRUNK) and member is self.steps[-1].last
        return self._short_of_the_end if ending else member

    @cached_property
    def _short_of_the_end(self) -> Cycle:
        return self.steps[-1].at(1 - SETTINGS.end_margin)

    def singularities(self, test: TestFunction) -> Iterator[tuple[float, Cycle]]:
        """Like `zeros` at bifurcations, where the corrector is singular, with rough places."""
        for low, high in self.brackets(lambda cycle: test(self.regular(cycle))):
            k = math.floor(low)
            if high > k + 1:  # two steps may differ in their mesh
                if (test(self.at(low)) > 0) == (test(self.at(k + 1)) > 0):
                    low = k = k + 1
                else:
                    high = k + 1
            if k == 0 and self.singular:
                continue
            whole = self.steps[k]
            cycle = Step(whole.at(low - k), self.regular(whole.at(high - k))).locate_singularity(
                test
            )
            yield k + Step(whole.first, cycle).length / whole.length, cycle

    def extreme(self, test: TestFunction, k: int, sign: float) -> tuple[float, float]:
        """The place and the value of a maximum (`sign` 1) or minimum (−1) within a step of k."""
        found = scipy.optimize.minimize_scalar(
            lambda place: -sign * test(self.at(place)), bounds=(k - 1, k + 1), method="bounded"
        )
        return found.x, -sign * found.fun

    def span(self, test: TestFunction) -> tuple[float, float]:
        """The least and the greatest value of a test function on the whole branch."""
        values = [test(self.start), *(test(step.last) for step in self)]
        for sign, k in [(-1, int(np.argmin(values))), (1, int(np.argmax(values)))]:
            if 0 < k < len(self.steps):
                values.append(self.extreme(test, k, sign)[1])
        return min(values), max(values)

    def _advance(self) -> None:
        """Take one more step, as long as the family's curvature allows, or find that it ends."""
        here = self.steps[-1].last if self.steps else self.start
        if self.steps and (moved := remesh(here)) is not here:
            here = correct(moved) or here
        from_singularity, length = self.singular and not self.steps, self._step_length
        while length > SETTINGS.shortest_step:
            guess = self._predict(here, length)
            if there := correct(guess):
                step = Step(here, there)
                miss = here.length(there.unknowns - guess.unknowns) / length
                bend = max(step.turn, 2 * miss, 1e-9)
                gentle = bend < SETTINGS.turn_allowance * STEP.turn
                # At a singular start the tangent is only a direction in which to look.
                if (
                    miss < SETTINGS.singular_miss
                    if from_singularity
                    else gentle and step.is_on_one_branch()
                ):
                    break
            length /= 2
        else:
            self.end = "the corrector can follow it no farther"
            return

        most = SETTINGS.growth if length == self._step_length else 1.0
        growth = np.clip(STEP.turn / bend, 1 / SETTINGS.growth, most)
        # The root of a periapsis radius passes through zero at a collision: never step across.
        shrinking = (np.sqrt(here.closest_approaches / step.last.closest_approaches) - 1).max()
        growth = min(growth, SETTINGS.collision_share / max(shrinking, 1e-9))
        self._step_length = min(length * growth, SETTINGS.longest_step)
        step, self.end = self._trim_to_end(step, from_singularity)
        self.steps.append(step)

    def _predict(self, here: Cycle, length: float) -> Cycle:
        """A guess at the next member: along the last steps' polynomial, or along the tangent."""
        if len(self.steps) > 1 and (step := self.steps[-1]).last is here:
            return self._with_neighbours(step, len(self.steps) - 1, -1).guess(
                1 + length / step.length
            )
        return here.with_unknowns(here.unknowns + length * here.tangent)

    def _trim_to_end(self, step: Step, from_singularity: bool) -> tuple[Step, str | None]:
        """The part of a step that belongs to the family, and why it ends there, if it does."""
        first, last, end = step.first, step.last, None
        if not from_singularity and step.reaches_junction():
            # The rate is odd about that member, so nearly straight, and a wide bracket will do.
            last = step.locate_singularity(jacobi_rate, STEP.fine_share)
            at_rest = (
                np.abs(last.node_rates).max() < SETTINGS.at_rest * np.abs(first.node_rates).max()
            )
            end = SHRUNK if at_rest else JOINED
        if self.limit and self.limit.test(last) < 0:
            part, (test, end) = Step(first, last), self.limit
            if last is step.last:
                part = self._with_neighbours(step, len(self.steps), -1, -2)
            last = _find_zero(part.at, test, 0, 1)
        elif not self.singular and self.steps and (home := self._return_to_start(step)):
            last, end = home, CLOSED
        elif (hit := last.closest_approaches < collision_radii(last.system)).any():
            body = last.system.secondary if hit[1] else last.system.primary
            end = f"it collides with the centre of the body '{body.name}'"
        elif np.abs(last.nodes[:, :3]).max() > SETTINGS.farthest:
            end = "it leaves the system"
        elif len(self.steps) + 1 >= min(SETTINGS.max_steps, SETTINGS.max_arcs // len(last.phases)):
            end = f"it has been followed for {len(self.steps) + 1} steps"
        return Step(first, last), end

    def _return_to_start(self, step: Step) -> Cycle | None:
        """The member of a step at which a closed family is back at its start."""

        def offset(cycle: Cycle) -> Array:
            return np.array([cycle.jacobi - self.start.jacobi, cycle.period - self.start.period])

        before, after, heading = offset(step.first), offset(step.last), self.start.rates
        if not (before @ heading < 0 < after @ heading and before @ after < 0):
            return None
        member = _find_zero(step.at, lambda cycle: float(offset(cycle) @ heading), 0, 1)
        return member if np.abs(offset(member)).max() < SETTINGS.same_member else None


def _find_zero(
    member: Callable[[float], Cycle], test: TestFunction, low: float, high: float
) -> Cycle:
    """The member between two places at which a test function changes sign."""
    member = cache(member)
    return member(scipy.optimize.brentq(lambda s: test(member(s)), low, high, xtol=1e-12))


def both_ways(start: Cycle, limit: Limit | None = None, singular: bool = False) -> list[Branch]:
    """The branches along a member's tangent and against it."""
    return [Branch(way, limit, singular) for way in (start, start.with_tangent(-start.tangent))]

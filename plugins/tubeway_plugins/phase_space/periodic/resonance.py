"""Periodic orbits of a model that repeats in time, whose periods are multiples of the model's.

An orbit of the CR3BP that makes p revolutions in q of the model's periods is periodic at any phase.
Under the further forces it gains or loses energy over that cycle, by an amount that depends on the
phase: Melnikov's function. It survives where that is zero. So the orbit is continued into the
model at one phase, with the gain left open, and then the phase is moved.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice, pairwise

import numpy as np
import scipy

from tubeway import Array, Model, SolverError, Table, norm, unit
from tubeway_plugins.phase_space.periodic.conversion import count_loops, guess_through, phase_zero
from tubeway_plugins.phase_space.periodic.corrector import gaps
from tubeway_plugins.phase_space.periodic.cycle import Cycle
from tubeway_plugins.phase_space.periodic.forced_corrector import SETTINGS as FORCED
from tubeway_plugins.phase_space.periodic.forced_corrector import (
    ForcedOrbit,
    correct_forced,
    scaled_unknowns,
)
from tubeway_plugins.phase_space.periodic.homotopy import SETTINGS as HOMOTOPY
from tubeway_plugins.phase_space.periodic.homotopy import describe_failure
from tubeway_plugins.phase_space.periodic.step import TestFunction
from tubeway_plugins.phase_space.periodic.targets import Target


@dataclass(frozen=True)
class ResonanceSettings:
    """The tuning of the continuation and of the search in phase. Lengths are relative to the
    orbit's size."""

    first_step: float = 0.04
    """Of the pseudo-arclength continuation. It is short enough for a straight prediction."""
    longest_step: float = 0.05
    """The predictor is only a straight line, and other branches lie near."""
    shortest_step: float = 1e-6
    """If even this fails, the branch ends."""
    max_steps: int = 120
    """It ends a branch that winds on without reaching the whole model."""
    max_turn: float = 0.3
    """The radians through which the tangent may turn in a step."""
    turn_safety: float = 0.6
    """The share of that at which the next step aims, so that few are refused."""
    shares_past_fold: int = 12
    """The strengths of the forces that are tried beyond a fold, in geometric progression."""
    least_share: float = 0.02
    """Where that progression starts at the earliest, so that its trials are not spent near zero."""
    restarts: int = 2
    """How many of the orbits found there are followed, since each costs two continuations."""
    phase_trials: int = 12
    """The phases that are tried in one period of Melnikov's function, which has few harmonics."""
    balanced: float = 1e-13
    """An energy gain below this is lost in the integrator's rounding."""
    block_growth: float = 1e3
    """The growth over a part of an orbit at which its small multipliers are still accurate."""


SETTINGS = ResonanceSettings()


def in_resonance(
    cycle: Cycle, model: Model, revolutions: int, phase: float, what: str, near: Target | None
) -> Cycle:
    """Some revolutions of an orbit of the CR3BP, as a periodic orbit of a model.

    It is the one that at t = 0 is nearest to `phase`, a fraction of one revolution. Of several
    it is the one closest to `near`, or else the least unstable.
    """

    def rank(found: Cycle) -> float:
        return abs(near.miss(found)) if near else multipliers(found)["modulus"][0]

    phases = cycle.phases - phase_zero(cycle)[0] / cycle.period - phase
    phases = (np.arange(revolutions)[:, None] + phases).ravel() / revolutions
    unknowns = np.append(np.tile(cycle.unknowns[:-1], revolutions), revolutions * cycle.period)
    repeated = Cycle(cycle.model, phases, unknowns, 0 * unknowns)
    return _zero_energy_gain(_continue_to_model(repeated, model, what, rank), revolutions, what)


def correct_resonant_guess(model: Model, state: Array, period: float) -> Cycle:
    """The periodic orbit near a state at t = 0, given a multiple of the model's period."""
    guess = guess_through(model, state, period)
    if not (orbit := _correct_in_model(guess, model)):
        gap = norm(gaps(guess) * guess.weights[:-1])
        raise SolverError(
            f"No periodic orbit is near this state at t = 0: its arcs miss by {gap:.2g} of its "
            "size. Give more digits, or ask for the orbit by its family and `resonance`."
        )
    return _zero_energy_gain(
        orbit, max(round(count_loops(orbit.cycle.path.states) + 0.5), 1), "This orbit"
    )


def _correct_in_model(guess: Cycle, model: Model) -> ForcedOrbit | None:
    """The orbit near a guess under all of the forces, at the same phase."""
    weights = guess.weights[:-1]
    return correct_forced(guess, model, scaled_unknowns(guess, 1.0, weights), weights)


def _continue_to_model(cycle: Cycle, model: Model, what: str, rank: TestFunction) -> ForcedOrbit:
    """The orbit in the whole model: at once if it moves little, or else by arclength."""
    if (orbit := _correct_in_model(cycle, model)) and cycle.length(
        orbit.cycle.unknowns - cycle.unknowns
    ) < HOMOTOPY.max_miss:
        return orbit
    weights, growing = cycle.weights[:-1], np.append(0 * cycle.unknowns[1:], 1.0)
    first = correct_forced(cycle, model, scaled_unknowns(cycle, 0.0, weights), weights, growing)
    if not first:
        raise SolverError(describe_failure(what, cycle, model, 0.0))
    if orbit:  # it is the same orbit if the tangent points at it
        chord = scaled_unknowns(orbit.cycle, 1.0, weights) - scaled_unknowns(cycle, 0.0, weights)
        if norm(unit(chord) - first.tangent) < SETTINGS.max_turn / 2:
            return orbit
    if (fold := _follow_branch(first, model, weights)).share == 1:
        return fold
    for beyond in islice(_orbits_past_fold(first, fold, model, weights), SETTINGS.restarts):
        ways = beyond, beyond._replace(tangent=-beyond.tangent)  # a second fold joins two branches
        ends = (_follow_branch(way, model, weights) for way in ways)
        if orbits := sorted((end for end in ends if end.share == 1), key=lambda r: rank(r.cycle)):
            sizes = " and ".join(Target("ay", 0.0).describe_value(orbit.cycle) for orbit in orbits)
            logging.getLogger("tubeway").warning(
                "%s turns back on the way from the CR3BP, at %.0f%% of what this model adds to it. "
                "Past that gap its trend leads to %s. The first is taken, and `near` can choose. "
                "Its revolutions may differ much from each other.",
                *(what, 100 * fold.share, sizes),
            )
            return orbits[0]
    raise SolverError(describe_failure(what, fold.cycle, model, fold.share))


def _follow_branch(here: ForcedOrbit, model: Model, weights: Array) -> ForcedOrbit:
    """The orbit with the greatest share, up to the whole, on the branch that leads on from one."""
    farthest, step, least = here, SETTINGS.first_step, here.share / 2
    for _ in range(SETTINGS.max_steps):
        if here.share == 1 or here.share < least or step < SETTINGS.shortest_step:
            break
        start, left = (
            scaled_unknowns(here.cycle, here.share, weights),
            FORCED.share_scale * (1 - here.share),
        )
        arriving = step * here.tangent[-1] >= left
        step = left / here.tangent[-1] if arriving else step
        guess, bend = start + step * here.tangent, np.inf
        orbit = correct_forced(
            here.cycle, model, guess, weights, None if arriving else here.tangent
        )
        if orbit and orbit.share <= 1:
            miss = float(norm(scaled_unknowns(orbit.cycle, orbit.share, weights) - guess))
            bend = max(2 * miss / step, float(norm(orbit.tangent - here.tangent)) * (not arriving))
        if orbit and bend < SETTINGS.max_turn:
            here, farthest = orbit, max(farthest, orbit, key=lambda each: each.share)
            step = min(
                step * min(SETTINGS.turn_safety * SETTINGS.max_turn / max(bend, 1e-9), 2),
                SETTINGS.longest_step,
            )
        else:
            step /= 2
    return farthest


def _orbits_past_fold(
    first: ForcedOrbit, fold: ForcedOrbit, model: Model, weights: Array
) -> Iterator[ForcedOrbit]:
    """Orbits under stronger forces than those at which the branch from the CR3BP turns back.

    It turns where one of the orbit's oscillations comes into resonance with the cycle, and grows.
    Past the resonance that oscillation is small again, so the guesses are the trend without it.
    """
    mode, trend = unit(np.append(fold.tangent[:-1], 0.0)), first.tangent / first.tangent[-1]
    trend, start = trend - (trend @ mode) * mode, scaled_unknowns(first.cycle, 0.0, weights)
    growing = np.append(0 * weights, 1.0)
    for share in np.geomspace(
        max(fold.share, SETTINGS.least_share), 1, SETTINGS.shares_past_fold + 1
    )[1:]:
        guess = start + FORCED.share_scale * share * trend
        orbit = correct_forced(
            first.cycle, model, guess, weights, growing if share < 1 else None, True
        )
        if orbit and norm(scaled_unknowns(orbit.cycle, share, weights) - guess) < norm(
            guess - start
        ):
            yield orbit


def _zero_energy_gain(orbit: ForcedOrbit, revolutions: int, what: str) -> Cycle:
    """The orbit at the nearest zero of Melnikov's function, found by a scan and Brent's method."""
    cycle, known = orbit.cycle, {0.0: orbit}
    assert cycle.model.period

    step = cycle.model.period / revolutions / SETTINGS.phase_trials

    @cache
    def energy_gain(delay: float) -> float:
        while delay not in known:
            near = min(known, key=lambda other: abs(other - delay))
            guess = replace(known[near].cycle, phases=cycle.phases + delay / cycle.period)
            if found := _correct_in_model(guess, cycle.model):
                known[delay] = found
            elif not step / 8 < abs(delay - near) < 1.1 * step or math.isnan(
                energy_gain((near + delay) / 2)
            ):
                return math.nan
        return (
            0.0 if abs(known[delay].energy_gain) < SETTINGS.balanced else known[delay].energy_gain
        )

    if not energy_gain(0.0):
        return cycle
    # A symmetric orbit is off its balance only by rounding, so the first trials are very near.
    for inner, outer in pairwise([0.0, 1e-6, *range(1, SETTINGS.phase_trials // 2 + 2)]):
        brackets = [(way * inner * step, way * outer * step) for way in (-1, 1)]
        zeros = [
            _find_zero(energy_gain, *ends)
            for ends in brackets
            if energy_gain(ends[0]) * energy_gain(ends[1]) <= 0
        ]
        if zeros := [delay for delay in zeros if abs(energy_gain(delay)) < 100 * SETTINGS.balanced]:
            return known[min(zeros, key=abs)].cycle
    least = min(abs(each.energy_gain) for each in known.values())
    raise SolverError(
        f"{what} reaches this model from the CR3BP, but closes at none of the {len(known)} phases "
        f"tried: it misses by at least {least:.2g} of its size. Try another `phase` or resonance, "
        "or have `refine` find a trajectory near it."
    )


def _find_zero(function: Callable[[float], float], one: float, other: float) -> float:
    try:
        return scipy.optimize.brentq(function, one, other, xtol=1e-14)
    except ValueError:  # the corrector failed in between
        return one


def multipliers(cycle: Cycle) -> Table:
    """Floquet's multipliers, the largest first.

    The monodromy matrix of many unstable revolutions loses all but its largest to rounding. So the
    orbit is cut into n parts of modest growth, and the matrix that passes each on to the next has
    the multipliers' n-th roots for its eigenvalues.
    """
    scales = cycle.weights[:6]
    parts: list[Array] = [np.eye(6)]
    for stm in cycle.stms * scales[:, None] / scales:
        if np.abs(parts[-1]).max() > SETTINGS.block_growth:
            parts.append(np.eye(6))
        parts[-1] = stm @ parts[-1]
    roots = np.linalg.eigvals(np.roll(scipy.linalg.block_diag(*parts), 6, axis=0)).astype(complex)
    values = roots[np.argsort(np.abs(np.angle(roots) - 1e-7))[:6]] ** len(parts)
    values.imag[np.abs(values.imag) < 1e-10 * np.abs(values)] = 0.0
    values = values[np.lexsort((-values.imag, -np.log(np.abs(values)).round(8)))]
    return Table({"real": values.real, "imaginary": values.imag, "modulus": np.abs(values)})

"""Periodic orbits of a model that repeats in time, whose periods are multiples of the model's.

An orbit of the CR3BP that makes p revolutions in q of the model's periods is periodic at any phase.
Under the further forces it gains or loses energy over that cycle, by an amount that depends on the
phase: Melnikov's function. It survives where that is zero. So the orbit is continued into the
model at one phase, with the gain left open, and then the phase is moved.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from itertools import islice, pairwise

import numpy as np
import scipy

from tubeway import Array, Model, SolverError, Table, norm, unit
from tubeway_plugins.phase_space.periodic.closing import phase_zero, through, turns_of
from tubeway_plugins.phase_space.periodic.corrector import gaps
from tubeway_plugins.phase_space.periodic.cycle import Cycle
from tubeway_plugins.phase_space.periodic.homotopy import LEAP, ending
from tubeway_plugins.phase_space.periodic.rings import WHOLE, Ring, place, ring_at
from tubeway_plugins.phase_space.periodic.step import Measure
from tubeway_plugins.phase_space.periodic.targets import Target

BALANCED = 1e-13  # of the orbit's size: a gain that is lost in the integrator's rounding
TRIALS = 12  # phases that are tried in one period of Melnikov's function
FIRST_STEP, LONGEST_STEP, SHORTEST_STEP, MOST_STEPS = 0.04, 0.05, 1e-6, 120
TURN = 0.3  # radians that the tangent may turn in a step
LEAPS = 12  # strengths of the forces that are tried beyond a fold
BLOCK = 1e3  # the growth over a part of an orbit at which its small multipliers are still exact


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
    return _balanced(_continued(repeated, model, what, rank), revolutions, what)


def closed_in_time(model: Model, state: Array, period: float) -> Cycle:
    """The periodic orbit near a state at t = 0, given a multiple of the model's period."""
    guess = through(model, state, period)
    if not (ring := _near(guess, model)):
        gap = norm(gaps(guess) * guess.weights[:-1])
        raise SolverError(
            f"No periodic orbit is near this state at t = 0: its arcs miss by {gap:.2g} of its "
            "size. Give more digits, or ask for the orbit by its family and `resonance`."
        )
    return _balanced(ring, max(round(turns_of(ring.cycle.path.states) + 0.5), 1), "This orbit")


def _near(guess: Cycle, model: Model) -> Ring | None:
    weights = guess.weights[:-1]
    return ring_at(guess, model, place(guess, 1.0, weights), weights)


def _continued(cycle: Cycle, model: Model, what: str, rank: Measure) -> Ring:
    """The ring in the whole model: at once if it moves little, or else by arclength."""
    if (ring := _near(cycle, model)) and cycle.length(ring.cycle.unknowns - cycle.unknowns) < LEAP:
        return ring
    weights, growing = cycle.weights[:-1], np.append(0 * cycle.unknowns[1:], 1.0)
    first = ring_at(cycle, model, place(cycle, 0.0, weights), weights, growing)
    if not first:
        raise SolverError(ending(what, cycle, model, 0.0))
    if ring:  # it is the same orbit if the tangent points at it
        chord = place(ring.cycle, 1.0, weights) - place(cycle, 0.0, weights)
        if norm(unit(chord) - first.tangent) < TURN / 2:
            return ring
    if (fold := _followed(first, model, weights)).share == 1:
        return fold
    for beyond in islice(_past_the_fold(first, fold, model, weights), 2):
        ways = beyond, beyond._replace(tangent=-beyond.tangent)  # a second fold joins two branches
        ends = (_followed(way, model, weights) for way in ways)
        if rings := sorted((end for end in ends if end.share == 1), key=lambda r: rank(r.cycle)):
            sizes = " and ".join(Target("ay", 0.0).stated(ring.cycle) for ring in rings)
            logging.getLogger("tubeway").warning(
                "%s turns back on the way from the CR3BP, at %.0f%% of what this model adds to it. "
                "Past that gap its trend leads to %s. The first is taken, and `near` can choose. "
                "Its revolutions may differ much from each other.",
                *(what, 100 * fold.share, sizes),
            )
            return rings[0]
    raise SolverError(ending(what, fold.cycle, model, fold.share))


def _followed(here: Ring, model: Model, weights: Array) -> Ring:
    """The ring with the greatest share, up to the whole, on the branch that leads on from one."""
    farthest, stride, least = here, FIRST_STEP, here.share / 2
    for _ in range(MOST_STEPS):
        if here.share == 1 or here.share < least or stride < SHORTEST_STEP:
            break
        start, left = place(here.cycle, here.share, weights), WHOLE * (1 - here.share)
        arriving = stride * here.tangent[-1] >= left
        stride = left / here.tangent[-1] if arriving else stride
        guess, bend = start + stride * here.tangent, np.inf
        ring = ring_at(here.cycle, model, guess, weights, None if arriving else here.tangent)
        if ring and ring.share <= 1:
            miss = float(norm(place(ring.cycle, ring.share, weights) - guess))
            bend = max(2 * miss / stride, float(norm(ring.tangent - here.tangent)) * (not arriving))
        if ring and bend < TURN:
            here, farthest = ring, max(farthest, ring, key=lambda each: each.share)
            stride = min(stride * min(0.6 * TURN / max(bend, 1e-9), 2), LONGEST_STEP)
        else:
            stride /= 2
    return farthest


def _past_the_fold(first: Ring, fold: Ring, model: Model, weights: Array) -> Iterator[Ring]:
    """Rings under stronger forces than those at which the branch from the CR3BP turns back.

    It turns where one of the orbit's oscillations comes into resonance with the cycle, and grows.
    Past the resonance that oscillation is small again, so the guesses are the trend without it.
    """
    mode, trend = unit(np.append(fold.tangent[:-1], 0.0)), first.tangent / first.tangent[-1]
    trend, start = trend - (trend @ mode) * mode, place(first.cycle, 0.0, weights)
    growing = np.append(0 * weights, 1.0)
    for share in np.geomspace(max(fold.share, 0.02), 1, LEAPS + 1)[1:]:
        guess = start + WHOLE * share * trend
        ring = ring_at(first.cycle, model, guess, weights, growing if share < 1 else None, True)
        if ring and norm(place(ring.cycle, share, weights) - guess) < norm(guess - start):
            yield ring


def _balanced(ring: Ring, revolutions: int, what: str) -> Cycle:
    """The orbit at the nearest phase at which it gains no energy."""
    cycle, known = ring.cycle, {0.0: ring}
    assert cycle.model.period

    step = cycle.model.period / revolutions / TRIALS

    @cache
    def gain(delay: float) -> float:
        while delay not in known:
            near = min(known, key=lambda other: abs(other - delay))
            guess = replace(known[near].cycle, phases=cycle.phases + delay / cycle.period)
            if found := _near(guess, cycle.model):
                known[delay] = found
            elif not step / 8 < abs(delay - near) < 1.1 * step or math.isnan(
                gain((near + delay) / 2)
            ):
                return math.nan
        return 0.0 if abs(known[delay].gain) < BALANCED else known[delay].gain

    if not gain(0.0):
        return cycle
    # A symmetric orbit is off its balance only by rounding, so the first trials are very near.
    for inner, outer in pairwise([0.0, 1e-6, *range(1, TRIALS // 2 + 2)]):
        brackets = [(way * inner * step, way * outer * step) for way in (-1, 1)]
        zeros = [_zero(gain, *ends) for ends in brackets if gain(ends[0]) * gain(ends[1]) <= 0]
        if zeros := [delay for delay in zeros if abs(gain(delay)) < 100 * BALANCED]:
            return known[min(zeros, key=abs)].cycle
    least = min(abs(each.gain) for each in known.values())
    raise SolverError(
        f"{what} reaches this model from the CR3BP, but closes at none of the {len(known)} phases "
        f"tried: it misses by at least {least:.2g} of its size. Try another `phase` or resonance, "
        "or have `refine` find a trajectory near it."
    )


def _zero(function: Callable[[float], float], one: float, other: float) -> float:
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
        if np.abs(parts[-1]).max() > BLOCK:
            parts.append(np.eye(6))
        parts[-1] = stm @ parts[-1]
    roots = np.linalg.eigvals(np.roll(scipy.linalg.block_diag(*parts), 6, axis=0)).astype(complex)
    values = roots[np.argsort(np.abs(np.angle(roots) - 1e-7))[:6]] ** len(parts)
    values.imag[np.abs(values.imag) < 1e-10 * np.abs(values)] = 0.0
    values = values[np.lexsort((-values.imag, -np.log(np.abs(values)).round(8)))]
    return Table({"real": values.real, "imaginary": values.imag, "modulus": np.abs(values)})

"""Dormand and Prince's method of order 8 for many arcs at once, each with its own steps.

Further forces take hundreds of NumPy operations, which cost about as much for one state as for a
few hundred. So the short arcs that `verify` flies go far quicker together. The coefficients are
SciPy's, and the control of the step is that of Hairer, Nørsett and Wanner, "Solving Ordinary
Differential Equations I", §II.4 and §II.10.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.integrate import DOP853

from tubeway import Array, Flight, Math


@dataclass(frozen=True)
class StepControl:
    """The factors on a step's length. They are SciPy's, so that a batch takes like steps."""

    safety: float = 0.9
    """On the length that would just meet the tolerance."""
    least: float = 0.2
    """The most by which a step shrinks at once."""
    greatest: float = 10.0
    """The most by which it grows."""


SETTINGS = StepControl()
STAGES = DOP853.n_stages


def fly_batch(flight: Flight, arcs: Array, tolerance: float) -> None:
    """Fly arcs that have no events, samples or transition matrices."""
    t, ends, states = flight.t0[arcs], flight.t1[arcs], flight.states[arcs].T
    planned, tried = np.full(len(arcs), np.inf), 0
    while len(arcs):
        until, p = zip(*map(flight.window, t.tolist(), ends.tolist()), strict=True)
        # Plain numbers cost less than arrays, and most often one window holds for all.
        shared = all(values is p[0] for values in p)
        rates = partial(_rates, flight, p[0].tolist() if shared else list(np.transpose(p)))
        room = np.array(until) - t
        after = np.where(np.abs(room) <= planned, until, t + np.copysign(planned, room))
        moved, error = _step(rates, t, states, after - t, tolerance)

        good, length = error < 1, np.abs(after - t)
        factor = np.fmin(
            np.fmax(SETTINGS.safety * error**-0.125, SETTINGS.least), SETTINGS.greatest
        )
        t, states = np.where(good, after, t), np.where(good, moved, states)
        planned, tried = factor * length, tried + 1
        arrived = t == ends
        stuck = ~good & (planned < np.maximum(10 * np.spacing(np.abs(t)), 1e-6 * flight.instant))
        failed = ~arrived & (stuck | (tried > 4 * flight.max_steps))
        for which, reason in (arrived, flight.ARRIVED), (failed, flight.FAILED):
            flight.end(arcs[which], t[which], states.T[which], reason)
        going = ~(arrived | failed)
        arcs, t, ends, planned, states = (x[..., going] for x in (arcs, t, ends, planned, states))


def _rates(flight: Flight, p: list, t: Array, states: Array) -> Array:
    accelerations = flight.model.accelerations(t, list(states), p, Math())
    return np.array(np.broadcast_arrays(*states[3:], *accelerations))


def _step(
    rates: Callable[[Array, Array], Array], t: Array, states: Array, h: Array, tolerance: float
) -> tuple[Array, Array]:
    """The states after one step each, and their errors over what is allowed."""
    slopes = np.zeros((STAGES, *states.shape))
    for stage, (weights, share) in enumerate(zip(DOP853.A, DOP853.C, strict=True)):
        slopes[stage] = rates(t + share * h, states + h * np.tensordot(weights, slopes, 1))
    moved = states + h * np.tensordot(DOP853.B, slopes, 1)
    allowed = tolerance * (0.1 + np.maximum(np.abs(states), np.abs(moved)))
    fifth, third = (
        ((np.tensordot(weights[:STAGES], slopes, 1) / allowed) ** 2).sum(axis=0)
        for weights in (DOP853.E5, DOP853.E3)
    )
    return moved, np.abs(h) * fifth / np.sqrt(6 * (fifth + 0.01 * third) + 1e-300)

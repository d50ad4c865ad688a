"""SciPy's Dormand–Prince method of order 8, calling the model's equations with NumPy."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from scipy.integrate import DOP853
from scipy.optimize import brentq

from tubeway import Array, Flight, Integrator, Math
from tubeway_plugins.integrators.dop853_batch import fly_batch


@dataclass(frozen=True)
class Dop853Settings:
    """The tuning of `dop853`."""

    tolerance: float = 1e-13
    """The default, which leaves a margin above `best_tolerance`."""
    best_tolerance: float = 2.3e-14
    """SciPy takes none below a hundred times the rounding."""
    probes: int = 9
    """Where in each step the events are evaluated: one more than the terms of the dense output."""
    least_batch: int = 8
    """For fewer arcs, plain numbers are quicker than arrays."""
    largest_batch: int = 1024
    """More arcs would not fit in the processor's cache."""


SETTINGS = Dop853Settings()
PROBES = np.linspace(0.0, 1.0, SETTINGS.probes)
COMPLEX_STEP = 1e-100  # its square is far below rounding, and far above underflow
M = Math()


class Dop853(Integrator):
    """An explicit Runge–Kutta method of order 8. It needs no compiler, and is far slower."""

    def fly(self, flight: Flight, arcs: Iterator[int]) -> None:
        with np.errstate(all="ignore"):
            if _suits_batches(flight):
                while some := list(islice(arcs, SETTINGS.largest_batch)):
                    fly_batch(flight, np.array(some), _tolerance(flight))
            for arc in arcs:
                flight.end(arc, *_fly_arc(flight, arc))


def _suits_batches(flight: Flight) -> bool:
    """Whether a model with further `forces` is asked for the ends of many arcs, and no more."""
    plain = not (flight.events or flight.density or flight.stm)
    return (
        plain
        and len(flight.states) >= SETTINGS.least_batch
        and bool(getattr(flight.model, "forces", ()))
    )


def _tolerance(flight: Flight) -> float:
    return max(flight.tolerance or SETTINGS.tolerance, SETTINGS.best_tolerance)


def _fly_arc(flight: Flight, arc: int) -> tuple[float, Array, int]:
    t, end, state = flight.t0[arc], flight.t1[arc], flight.states[arc]
    if flight.stm:
        state = np.concatenate([state, np.eye(6).ravel()])
    tolerance, steps = _tolerance(flight), 0
    while t != end:
        until, values = flight.window(t, end)
        p, q = flight.split(values)
        rates = partial(_rates, flight, p)
        if not np.isfinite(rates(t, state)).all():
            return t, state, flight.FAILED
        solver = DOP853(rates, t, state, until, rtol=tolerance, atol=tolerance / 10)
        while solver.status == "running":
            solver.step()
            steps += 1
            if solver.status == "failed" or steps > 4 * flight.max_steps:
                return solver.t, solver.y, flight.FAILED
            if not (flight.events or flight.density):
                continue
            path = solver.dense_output()
            zeros = _zeros(flight, p, q, path)
            stop = next((z for z in zeros if flight.cross(arc, z[1], z[0], path(z[0])[:6])), None)
            if flight.density:
                last, count = stop[0] if stop else solver.t, -(-flight.density // 3)
                times = np.linspace(solver.t_old, last, count, endpoint=False)
                flight.sample(arc, times, path(times)[:6].T)
            if stop:
                return stop[0], path(stop[0]), stop[1]
        t, state = until, solver.y
    return t, state, flight.ARRIVED


def _rates(flight: Flight, p: list[float], t: float, state: Array) -> Array:
    accelerations = flight.model.accelerations
    if not flight.stm:
        plain = state.tolist()  # far quicker than NumPy's scalars, but they raise at a pole
        try:
            return np.array([*plain[3:], *accelerations(t, plain, p, M)])
        except ArithmeticError:
            return np.full(6, np.nan)
    # An imaginary step along each column of the matrix gives that column's rate.
    stepped = state[:6, None] + 1j * COMPLEX_STEP * state[6:].reshape(6, 6)
    rates = np.array([*stepped[3:], *np.broadcast_arrays(*accelerations(t, list(stepped), p, M))])
    return np.concatenate([rates[:, 0].real, rates.imag.ravel() / COMPLEX_STEP])


def _zeros(flight: Flight, p: list[float], q: list[list[float]], path: Any) -> list[tuple]:
    """The times and indices of the events' zeros in one step, in the order flown."""
    model, step = flight.model, path.t - path.t_old

    def values(fractions: Array, indices: Any) -> list[Array]:
        t = path.t_old + step * fractions
        state, bodies = list(path(t)[:6]), model.body_states(t, p, M)
        return [flight.events[k].value(t, state, bodies, q[k], M) for k in indices]

    found = []
    for index, probed in enumerate(values(PROBES, range(len(q))) if q else ()):
        if np.abs(probed).min() > np.ptp(probed):
            continue
        for fraction, rising in _roots(lambda s, k=index: values(s, [k])[0], probed):  # type: ignore[misc]
            if flight.events[index].direction != (-1 if rising == (step > 0) else 1):
                found.append((fraction, index))
    return [(path.t_old + step * fraction, index) for fraction, index in sorted(found)]


def _roots(function: Callable[[Array], Array], probed: Array) -> Iterator[tuple[float, bool]]:
    """The zeros in (0, 1]. Probing the extremes too finds a pair that lies between two probes."""
    if not np.isfinite(probed).all():
        return
    turns: Array = np.polynomial.Chebyshev.fit(PROBES, probed, len(PROBES) - 1).deriv().roots()
    points = np.union1d(PROBES, [s.real for s in turns if s.imag == 0 and 0 < s.real < 1])
    values = function(points)
    for i in np.flatnonzero((values[:-1] != 0) & (values[:-1] * values[1:] <= 0)):
        root = brentq(lambda s: function(np.array([s]))[0], *points[i : i + 2], xtol=1e-15)
        yield root, bool(values[i] < 0)

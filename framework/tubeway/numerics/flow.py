"""The entry points to propagation. Times and states are in the model's own units."""

import logging
import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tubeway.errors import InputError, SolverError
from tubeway.numerics import settings
from tubeway.numerics.events import Event
from tubeway.numerics.integrator import Arcs, Flight
from tubeway.space.arrays import Array
from tubeway.space.leg import Leg
from tubeway.space.model import Model
from tubeway.space.orbit import Orbit

MAX_STEPS = 5_000_000  # over 100,000 revolutions, and a few seconds for an arc that is stuck


def propagate(
    model: Model,
    states: ArrayLike,
    t0: ArrayLike,
    t1: ArrayLike,
    *,
    events: Event | Sequence[Event] = (),
    impacts: bool | Mapping[str, float] = False,
    stm: bool = False,
    tolerance: float | None = None,
    max_steps: int = MAX_STEPS,
) -> Arcs:
    """Fly one state or many from `t0` to `t1`, forward or backward, on all cores.

    `states`, `t0` and `t1` broadcast together. With `impacts` an arc ends on a body's surface,
    or, if that is a radius in the model's units for each of some bodies, on those spheres instead.
    The default `tolerance` is the integrator's best. An arc that turns non-finite, or takes over
    `max_steps`, is marked as `failed` and does not disturb the others.
    """
    options = {"stm": stm, "tolerance": tolerance, "max_steps": max_steps}
    flight, arcs = _run(model, states, t0, t1, events, impacts, **options)
    if not settings.in_stage.get():
        ends = arcs.t.ravel(), arcs.states.reshape(-1, 6)
        _log_cautions(model, [(flight.t0, flight.states), ends])
    return arcs


def fly(
    model: Model,
    states: ArrayLike,
    t0: ArrayLike,
    t1: ArrayLike,
    *,
    events: Event | Sequence[Event] = (),
    impacts: bool | Mapping[str, float] = False,
    tolerance: float | None = None,
    density: int = 8,
    samples: int | None = None,
) -> list[Leg]:
    """Like `propagate`, but return each arc as a leg, in forward time, sampled for plotting.

    Each step gives `density` samples. Whenever all legs together pass `samples`, that is halved,
    down to one a step, which bounds the memory of a very long flight.
    """
    options = {"stm": False, "tolerance": tolerance, "max_steps": MAX_STEPS, "density": density}
    flight, arcs = _run(model, states, t0, t1, events, impacts, samples=samples, **options)
    if arcs.failed.any():
        raise SolverError(
            f"The integration failed at t = {arcs.t[arcs.failed][0]:.9g}, "
            f"in a collision with a body's centre or after the limit of {MAX_STEPS:,} steps."
        )
    paths = list(flight._paths()) if arcs.t.size else []
    if not settings.in_stage.get():
        _log_cautions(model, paths)
    return [Leg(model, *path) for path in paths]


def states_at(leg: Leg | Orbit, t: ArrayLike) -> Array:
    """A leg's states at any times, flown from the nearest samples, so that no error builds up.

    An orbit stands for its path, repeated. A leg with thrust, or from a file, is interpolated.
    """
    t = np.asarray(t, float)
    if isinstance(leg, Orbit):
        t, leg = t % leg.period, leg.path
    elif not isinstance(leg, Leg):
        words = (
            "Give an Orbit or a Leg, such as a result's `value` or one of a trajectory's `legs`."
        )
        raise InputError(f"A {type(leg).__name__} has no states to fly from. {words}")
    if leg.imported or leg.thrust is not None:
        return leg.interpolate(t)
    nearest = np.searchsorted((leg.t[1:] + leg.t[:-1]) / 2, t)
    return propagate(leg.model, leg.states[nearest], leg.t[nearest], t).states


def _log_cautions(model: Model, paths: list[tuple[Array, Array]]) -> None:
    """Log the first of a model's warnings about some paths, each given as times and states."""
    for path in paths:
        for words in model.validity_warnings(*path):
            logging.getLogger("tubeway").warning("%s", words)
            return


def _run(
    model: Model,
    states: ArrayLike,
    t0: ArrayLike,
    t1: ArrayLike,
    events: Event | Sequence[Event],
    impacts: bool | Mapping[str, float],
    **options: Any,
) -> tuple[Flight, Arcs]:
    """Check and broadcast the arguments, and fly the arcs. `options` are those of `Flight`."""
    if not isinstance(model, Model):
        words = "A system's is `Model.three_body(system)`, and an orbit's is its `model`."
        raise InputError(f"Give a Model, not a {type(model).__name__}. {words}", "model")
    if model._fault:
        raise InputError(f"{type(model).__name__}.{model._fault}", "model")
    states = np.asarray(states, float)
    if states.shape[-1:] != (6,):
        raise InputError(f"A state has six numbers, but the states have the shape {states.shape}.")
    if options["tolerance"] is not None and not 0 < options["tolerance"] < 1:
        raise InputError("A tolerance must lie between 0 and 1. Try 1e-12.", "tolerance")
    shape = np.broadcast(states[..., 0], t0, t1).shape
    starts, times = np.empty((*shape, 6)), np.empty((2, *shape))
    starts[...], times[0], times[1] = states, t0, t1
    events, surfaces = _with_impacts(model, events, impacts)
    flight = Flight(model, starts.reshape(-1, 6), times.reshape(2, -1), events, **options)
    _fly_on_threads(flight)
    return flight, flight._arcs(shape, surfaces)


def _with_impacts(
    model: Model, given: Event | Sequence[Event], impacts: bool | Mapping[str, float]
) -> tuple[list[Event], dict[str, int]]:
    """The given events, checked, then any bodies' surfaces, and the index of each body's."""
    events, surfaces = [given] if isinstance(given, Event) else list(given), {}
    for index, event in enumerate(events):
        if not isinstance(event, Event):
            words = 'Make one, as with `Event.plane("y", direction=1)` or `Event(function)`.'
            raise InputError(f"{event!r:.60} is not an Event. {words}", "events")
        if event.body and event.body not in model.masses:
            events[index] = replace(event, body=model.body(event.body).name)
    if not isinstance(impacts, Mapping):
        bodies = model.masses.values() if impacts else ()
        impacts = {body.name: body.radius_km / model.length_km for body in bodies}
    for name, radius in impacts.items():
        if radius > 0:
            body = model.body(name).name
            surfaces[body] = len(events)
            events.append(Event.sphere(body, radius, stop=1, record=False))
    return events, surfaces


def _fly_on_threads(flight: Flight) -> None:
    """Fly every arc. Threads draw from one queue, which an interrupt or an error empties."""
    integrator, count = settings.load_integrator(settings.chosen_integrator()), len(flight.states)
    queue = iter(range(count))
    threads = count // integrator.arcs_per_thread(flight) if integrator.threaded else 1
    threads = min(threads, settings.workers()) if threads > 1 else 1
    if threads <= 1 or flight._max_samples:  # the density must not change under another thread
        integrator.fly(flight, queue)
        return
    stopped = threading.Event()

    def work() -> None:
        try:
            integrator.fly(flight, takewhile(lambda _: not stopped.is_set(), queue))
        except BaseException:
            stopped.set()
            raise

    with ThreadPoolExecutor(threads - 1) as pool:
        try:
            others = [pool.submit(work) for _ in range(threads - 1)]
            work()
        except BaseException:
            stopped.set()
            raise
        for other in others:
            other.result()

"""Ready checks for the authors of plugins. Each raises `AssertionError` and says what is wrong."""

import json
from fnmatch import fnmatchcase
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.testing import assert_allclose
from numpy.typing import ArrayLike

from tubeway import registry
from tubeway.engine.solving import solve
from tubeway.engine.specs import declared_metrics, value_type
from tubeway.engine.stage import Result, Stage
from tubeway.engine.verify import defects, other_integrator
from tubeway.errors import TubewayError
from tubeway.numerics.events import AXES, Event
from tubeway.numerics.flow import fly, propagate
from tubeway.numerics.settings import integrator_name, using
from tubeway.report.figure import figure_json
from tubeway.space.arrays import Array, norm
from tubeway.space.force import Force
from tubeway.space.functions import NUMERIC
from tubeway.space.model import Model
from tubeway.space.values import Table, Value
from tubeway.store.packing import pack, unpack

__all__ = [
    "check_breaks",
    "check_derivatives",
    "check_force",
    "check_forces",
    "check_frames",
    "check_integrators",
    "check_model",
    "check_result",
    "check_stage",
]


def check_model(
    model: Model, state: ArrayLike, duration: float = 1.0, *, velocity_forces: bool = False
) -> None:
    """Every check of a model, along an arc from `state` that keeps clear of its bodies.

    The arc starts at the model's `start_time`, and all is in the model's own units. Set
    `velocity_forces` if a true force, such as drag, depends on velocity: it skips `check_forces`.
    """
    if system := model.system:
        own = {system.primary.name, system.secondary.name}
        assert own & model.masses.keys(), f"body_states must use the system's names: {sorted(own)}."
    check_breaks(model, duration)
    check_derivatives(model, state, duration)
    check_integrators(model, state, duration)
    check_frames(model, state, duration)
    if not velocity_forces:
        check_forces(model, state, duration)
    listed = [part for key in dict(model).values() if type(key) is tuple for part in key]
    named = (registry.claims_to("force", f.use) for f in listed if isinstance(f, Force))
    if registry.claims_to("model", model.use) and all(named):
        ends = [_propagate(m, state, duration).states for m in (model, unpack(pack(model)))]
        _assert_states_close(
            ends[1], ends[0], 1e-12, "The model flies otherwise once it has been stored."
        )


def check_force(force: Force, model: Model, state: ArrayLike, duration: float = 1.0) -> None:
    """Every check of a force, once it is added to a built-in model, along an arc from `state`."""
    _check_documented(type(force), "force")
    forces: Any = getattr(model, "forces", None)
    assert forces is not None, f"The model '{model.use}' takes no `forces`. Give a built-in one."
    try:
        forced = model.replace(forces=[*(other for other in forces if other != force), force])
    except TubewayError as error:
        raise AssertionError(str(error)) from error
    check_breaks(forced, duration)

    t = model.start_time + duration * np.array([0.1, 0.4, 0.9])
    states, acting = propagate(forced, state, model.start_time, t).states, force.for_model(forced)
    bodies = {name: forced.state_of(name, t) for name in forced.masses}

    def acceleration(rows: Any) -> Array:
        places = {name: list(place[rows].T) for name, place in bodies.items()}
        p = acting.parameters(forced, t[0])
        terms = acting.accelerations(t[rows], list(states[rows].T), places, p, NUMERIC)
        return np.stack(np.broadcast_arrays(*terms, t[rows])[:3], axis=-1)

    message = "The force gives otherwise for arrays than for numbers. Keep each term apart."
    _assert_close(
        acceleration(slice(None)), np.array([acceleration(row) for row in range(3)]), 1e-9, message
    )
    check_model(forced, state, duration, velocity_forces=True)


def check_breaks(model: Model, duration: float = 1.0) -> None:
    """The model's `breaks` ascend, and its parameters change at no other time."""
    start, end = sorted([model.start_time, model.start_time + duration])
    edges = np.r_[start, model.breaks(start, end), end]
    assert (np.diff(edges) > 0).all(), "`breaks` must ascend, and lie between `start` and `end`."
    for first, last in pairwise(edges):
        times = np.linspace(first, last, 2 + max(64 // len(edges), 4))
        times[[0, -1]] += 1e-4 * (last - first) * np.array([1, -1])
        for before, after in pairwise(times.tolist()):
            assert np.array_equal(model.parameters(before), model.parameters(after)), (
                f"The parameters change between t = {before:.9g} and {after:.9g}, where `breaks` "
                "gives no time, so arcs would fly on with stale ones. Define `breaks`."
            )


def check_derivatives(model: Model, state: ArrayLike, duration: float = 1.0) -> None:
    """The state transition matrix agrees with central differences of the flow."""
    start = np.asarray(state, float)
    arc = _propagate(model, start, duration, stm=True)
    scale = _scale(np.stack([start, arc.states]))
    steps = 1e-7 * np.diag(scale)
    ahead, behind = _propagate(model, start + np.stack([steps, -steps]), duration).states
    differences, exact = (ahead - behind).T / 2e-7, arc.stm * scale
    message = "The state transition matrix is not the derivative of the flow."
    _assert_close(exact / scale[:, None], differences / scale[:, None], 1e-4, message)


def check_integrators(model: Model, state: ArrayLike, duration: float = 1.0) -> None:
    """The integrator in force and another, or else a tighter tolerance, fly alike.

    It compares states, transition matrices and events, forward and backward, and a leg's samples.
    """
    name, tolerance = other_integrator(integrator_name())
    first = _propagate(model, state, duration).states
    with using(name):
        second = _propagate(model, state, duration, tolerance=tolerance).states
    message = f"'{name}' and '{integrator_name()}' disagree. Do the equations branch, or use self?"
    _assert_states_close(second, first, 1e-8, message)

    t0, t1, scale = model.start_time, model.start_time + duration, _scale(first)
    middle = _propagate(model, state, duration / np.pi).states  # and not at the end of a round step
    axis = int(np.abs(middle[3:]).argmax())  # the arc is sure to cut this plane
    plane = partial(Event.plane, AXES[axis], middle[axis])
    starts, times = np.stack([np.asarray(state, float), first]), np.array([t0, t1])

    def flights(tolerance: float | None) -> dict[str, Array]:
        flown = partial(propagate, model, starts, times, times[::-1], tolerance=tolerance)
        watched = flown(events=[plane(direction=1), plane(direction=-1)])
        stopped = flown(events=[plane(stop=1)])
        stm = _propagate(model, state, duration, stm=True, tolerance=tolerance).stm
        return {
            "the number of crossings of events": watched.counts,
            "the states at events": np.vstack([hits.states for hits in watched.hits]) / scale,
            "which event ends an arc": stopped.ended + 1,
            "the time at which an event ends an arc": stopped.t - t0,
            "the state transition matrix": stm * scale / scale[:, None],
        }

    ours, (leg,) = flights(None), fly(model, state, t0, t1)
    with using(name):
        theirs = flights(tolerance)
        samples = propagate(model, state, t0, leg.t[:: len(leg.t) // 8 + 1], tolerance=tolerance)
    for what, found in ours.items():
        _assert_close(
            found, theirs[what], 1e-6, f"'{name}' and '{integrator_name()}' disagree on {what}."
        )
    assert len(leg.t) > 2, f"'{integrator_name()}' gives no samples. Call Flight.sample."
    _assert_states_close(
        leg.states[:: len(leg.t) // 8 + 1], samples.states, 1e-6, "The samples are off the arc."
    )


def check_forces(model: Model, state: ArrayLike, duration: float = 1.0) -> None:
    """On inertial axes the acceleration does not depend on velocity, as with gravity or sunlight.

    So the Coriolis terms are those of the frame. Terms of position alone are not checked.
    """
    t, middle = model.start_time + duration / 2, _propagate(model, state, duration / 2).states
    states = middle + np.vstack([np.zeros(6), np.diag(_scale(middle))[3:]])
    times = t + 1e-4 * duration * np.array([[-1.0], [1.0]]) * np.ones(4)
    moved = states + (times - t)[..., None] * model.field(np.full(4, t), states)
    seconds, (before, after) = model.to_inertial(times, moved)
    found = (after - before)[:, 3:] / (seconds[1] - seconds[0])[:, None]
    message = (
        "On inertial axes the acceleration depends on velocity. Do the Coriolis terms match "
        "to_inertial? If a true force does so, give check_model velocity_forces=True."
    )
    _assert_close(found[1:], found[[0, 0, 0]], 1e-4, message)


def check_frames(model: Model, state: ArrayLike, duration: float = 1.0) -> None:
    """The maps to and from inertial axes are inverses, and velocity is position's rate."""
    step = 1e-4 * duration
    t = model.start_time + duration * np.linspace(0.1, 1, 7) + step * np.array([[-1], [0], [1]])
    flown = propagate(model, state, model.start_time, t).states
    seconds, inertial = model.to_inertial(t, flown)
    assert np.shape(seconds) == t.shape, "to_inertial must give times of the shape that it takes."
    assert inertial.shape == flown.shape, "to_inertial must give states of the shape that it takes."
    t_again, again = model.from_inertial(seconds, inertial)
    _assert_close(t_again, t, 1e-10, "from_inertial does not undo to_inertial's map of time.")
    _assert_states_close(
        again, flown, 1e-10, "from_inertial does not undo to_inertial's map of states."
    )

    paths = {"the spacecraft": inertial}
    paths |= {body: model.to_inertial(t, model.state_of(body, t))[1] for body in model.masses}
    for name, (before, at, after) in paths.items():
        rate = (after - before)[:, :3] / (seconds[2] - seconds[0])[:, None]
        _assert_close(
            at[:, 3:], rate, 1e-4, f"The inertial velocity of {name} is not its position's rate."
        )


def check_stage(use: "str | type[Stage[Any]]", /, **keys: Any) -> Result:
    """Solve a stage as `tubeway.solve` does, check it and its result, and return the result."""
    cls = registry.load("stage", use)
    _check_documented(cls, "stage")
    result = solve(cls, **keys)
    check_result(cls, result)
    again = solve(cls, **keys).metrics
    np.testing.assert_equal(again, result.metrics, "It is not repeatable. Use context.rng().")
    with using(keys.get("integrator")):
        name, tolerance = other_integrator(integrator_name())
    with using(name):
        found = defects(result.value, tolerance)
    assert found is None or found.ok, f"Its value does not fly with '{name}': {found}."
    return result


def check_result(use: "str | type[Stage[Any]]", result: Result) -> None:
    """A result is what its stage declares, it survives the store, and its figures draw."""
    cls = registry.load("stage", use)
    if kind := value_type(cls):
        assert isinstance(result.value, kind), f"The value is not the declared {kind.__name__}."
    assert isinstance(result.value, Value | None), "The value must be a tubeway.Value, or None."
    if cls.metrics is not None:
        declared = declared_metrics(cls)
        declared |= result.value.metrics if isinstance(result.value, Value) else {}
        assert not (extra := _undeclared(result.metrics, declared)), f"Declare the metrics {extra}."
        assert not (extra := _undeclared(result.tables, cls.tables)), f"Declare the tables {extra}."
    assert all(isinstance(table, Table) for table in result.tables.values()), "Tables are Tables."
    try:
        json.dumps(result.metrics)
        stored = unpack(pack([result.value, result.tables]))[0]
    except TypeError as error:
        raise AssertionError(f"The result cannot be stored. {error}") from error
    if isinstance(value := result.value, Value):
        measures = [v.measure(value.system) for v in (stored, value)]
        for name, metric in measures[1].items():
            if not isinstance(metric, str):
                assert_allclose(measures[0][name], metric, 1e-9, 1e-9, err_msg=f"{name} changed.")
    for figure in result.draw():
        json.dumps(figure_json(figure))


def _check_documented(cls: Any, kind: str) -> None:
    undocumented = [key for key, field in cls.model_fields.items() if not field.description]
    assert cls.__doc__, f"The {kind} needs a docstring, for the reference."
    assert not undocumented, f"These keys need a docstring, for the reference: {undocumented}."


def _undeclared(found: Any, patterns: Any) -> list[str]:
    return [name for name in found if not any(fnmatchcase(name, p) for p in patterns)]


def _propagate(model: Model, states: ArrayLike, duration: float, **options: Any) -> Any:
    try:
        arcs = propagate(model, states, model.start_time, model.start_time + duration, **options)
    except TubewayError as error:
        raise AssertionError(str(error)) from error
    assert arcs.arrived.all(), "The arc failed. Choose one that keeps clear of the bodies."
    return arcs


def _scale(states: Array) -> Array:
    """A scale for each of the six coordinates: the largest distance, and the largest speed."""
    return np.repeat(norm(states.reshape(-1, 2, 3)).max(axis=0), 3)


def _assert_states_close(found: Array, wanted: Array, tolerance: float, message: str) -> None:
    _assert_close(found / _scale(wanted), wanted / _scale(wanted), tolerance, message)


def _assert_close(found: Array, wanted: Array, tolerance: float, message: str) -> None:
    assert_allclose(found, wanted, 0, tolerance * np.abs(wanted).max(), False, message)

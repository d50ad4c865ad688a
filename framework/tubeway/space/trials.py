"""The states and times at which a model's equations are tried, to find what it can do."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from tubeway.errors import InputError
from tubeway.space.arrays import Array, norm
from tubeway.space.bodies import Body
from tubeway.space.functions import NUMERIC
from tubeway.space.systems import System
from tubeway.space.units import DAY_S, Scales

ROUNDING = 1e-13  # of an acceleration: two that differ by less are the same
LATER = np.array([0.0, 0.377, 1.93, 5.21, 23.7, 171.3])  # trial times, in no simple ratio
HEIGHTS = np.array([1.01, 1.3, 4.0])  # trial distances in radii, where drag and harmonics act
# Trial states of unit size. They lie all round a body, and one is in its shadow on either side.
DIRECTIONS = np.array(
    [
        [0.60, 0.48, 0.64, 0.31, -0.52, 0.23],
        [-0.36, -0.80, 0.48, -0.47, 0.19, 0.61],
        [0.9936, 0.08, -0.08, 0.13, 0.71, -0.37],
        [-0.9936, 0.08, 0.08, 0.59, -0.29, -0.43],
    ]
)


class Dynamics(Scales, Protocol):
    """The members of `Model` that the trials use. It documents them."""

    @property
    def system(self) -> System | None: ...
    @property
    def start_time(self) -> float: ...
    @property
    def span(self) -> tuple[float, float]: ...
    @property
    def masses(self) -> dict[str, Body]: ...
    @property
    def mirror_symmetries(self) -> frozenset[str]: ...
    def parameters(self, t: float) -> Any: ...
    def accelerations(self, t: Any, state: Any, p: Any, m: Any) -> Any: ...
    def body_states(self, t: Any, p: Any, m: Any) -> Mapping[str, Any]: ...
    def to_inertial(self, t: Array, states: Array) -> tuple[Array, Array]: ...
    def three_body(self, system: System) -> "Dynamics": ...


def is_inertial(model: Dynamics) -> bool:
    """Whether times are seconds, and states km and km/s on inertial axes."""
    t = model.start_time + LATER[:4]
    seconds, states = model.to_inertial(t, DIRECTIONS.copy())
    return np.array_equal(seconds, t) and np.array_equal(states, DIRECTIONS)


def trial_states(model: Dynamics) -> Array:
    """States just above each body, and last some in the open space between them."""
    t, size = model.start_time, model.system.length_km if model.system else 0.0
    bodies = model.body_states(t, model.parameters(t), NUMERIC)
    size = (size or 50 * max(body.radius_km for body in model.masses.values())) or model.length_km
    scale = np.repeat([1.0, 1 / time_unit(model)], 3) / model.length_km
    near = [
        np.array(bodies[name], float) + DIRECTIONS * scale * np.repeat([height, size], 3)
        for name, body in model.masses.items()
        for height in HEIGHTS * (body.radius_km or 0.01 * size)
    ]
    return np.vstack([*near, 1.37 * size * scale * DIRECTIONS, 0.71 * size * scale * DIRECTIONS])


def accelerations(model: Dynamics, t: Any, states: Array, p: Any = None) -> Array:
    """The accelerations of an array of states, by default with the parameters of the start."""
    p = model.parameters(model.start_time) if p is None else p
    with np.errstate(all="ignore"):
        terms = model.accelerations(t, list(np.moveaxis(states, -1, 0)), p, NUMERIC)
    return np.stack(np.broadcast_arrays(*terms, t, states[..., 0])[:3], axis=-1)


def same(first: Array, second: Array) -> bool:
    """Whether two arrays of accelerations differ by rounding alone.

    Near a small body that of the position counts, so more is allowed where they are large.
    """
    size = norm(second)
    allowed = ROUNDING * size * np.maximum(1, 10 * size / size.min())
    return bool((norm(first - second) <= allowed).all())


def time_unit(model: Dynamics) -> float:
    """A time in which things change: the system's unit, or else a day where times are seconds."""
    if is_inertial(model):
        return model.system.time_s if model.system else DAY_S
    return model.system.time_s / model.time_s if model.system else 1.0


def instants(model: Dynamics) -> list[tuple[float, Any]]:
    """The trial times at which the model is defined, each with its parameters."""
    found = []
    for t in np.clip(model.start_time + time_unit(model) * LATER, *model.span):
        try:
            found.append((float(t), model.parameters(float(t))))
        except InputError:  # beyond its tables
            break
    return found

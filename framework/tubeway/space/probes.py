"""The states and times at which a model's equations are evaluated to find its properties.

A plugin's model need not say whether it is autonomous, periodic or symmetric. `traits` finds that
by comparing its accelerations at these probes, which are generic: they lie in no plane of symmetry,
and their times are in no simple ratio.
"""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from tubeway.errors import InputError
from tubeway.space.arrays import Array, norm
from tubeway.space.bodies import Body
from tubeway.space.functions import NUMERIC
from tubeway.space.systems import System
from tubeway.space.units import DAY_S, Scales

ROUNDING = 1e-13  # relative: two accelerations that differ by less are equal
PROBE_TIMES = np.array([0.0, 0.377, 1.93, 5.21, 23.7, 171.3])  # in units of `time_unit`
PROBE_RADII = np.array([1.01, 1.3, 4.0])  # in a body's radii, where drag and harmonics act
# Positions of unit length all round a body. Two lie near the x axis, where its shadow may be.
UNIT_STATES = np.array(
    [
        [0.60, 0.48, 0.64, 0.31, -0.52, 0.23],
        [-0.36, -0.80, 0.48, -0.47, 0.19, 0.61],
        [0.9936, 0.08, -0.08, 0.13, 0.71, -0.37],
        [-0.9936, 0.08, 0.08, 0.59, -0.29, -0.43],
    ]
)


class Dynamics(Scales, Protocol):
    """The members of `Model` that the probes use. It documents them."""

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
    t = model.start_time + PROBE_TIMES[:4]
    seconds, states = model.to_inertial(t, UNIT_STATES.copy())
    return np.array_equal(seconds, t) and np.array_equal(states, UNIT_STATES)


def probe_states(model: Dynamics) -> Array:
    """States close above each body, followed by eight in the open space between the bodies."""
    t, size = model.start_time, model.system.length_km if model.system else 0.0
    bodies = model.body_states(t, model.parameters(t), NUMERIC)
    size = (size or 50 * max(body.radius_km for body in model.masses.values())) or model.length_km
    scale = np.repeat([1.0, 1 / time_unit(model)], 3) / model.length_km
    near = [
        np.array(bodies[name], float) + UNIT_STATES * scale * np.repeat([height, size], 3)
        for name, body in model.masses.items()
        for height in PROBE_RADII * (body.radius_km or 0.01 * size)
    ]
    return np.vstack([*near, 1.37 * size * scale * UNIT_STATES, 0.71 * size * scale * UNIT_STATES])


def accelerations(model: Dynamics, t: Any, states: Array, p: Any = None) -> Array:
    """The accelerations of an array of states, by default with the parameters of the start."""
    p = model.parameters(model.start_time) if p is None else p
    with np.errstate(all="ignore"):
        terms = model.accelerations(t, list(np.moveaxis(states, -1, 0)), p, NUMERIC)
    return np.stack(np.broadcast_arrays(*terms, t, states[..., 0])[:3], axis=-1)


def agree(first: Array, second: Array) -> bool:
    """Whether two arrays of accelerations differ by rounding alone.

    Close to a small body the rounding of the position dominates, so the tolerance grows faster
    than the acceleration does.
    """
    size = norm(second)
    allowed = ROUNDING * size * np.maximum(1, 10 * size / size.min())
    return bool((norm(first - second) <= allowed).all())


def time_unit(model: Dynamics) -> float:
    """The model's characteristic time: its system's unit, or else a day if times are seconds."""
    if is_inertial(model):
        return model.system.time_s if model.system else DAY_S
    return model.system.time_s / model.time_s if model.system else 1.0


def probe_times(model: Dynamics) -> list[tuple[float, Any]]:
    """The probe times at which the model is defined, each with its parameters."""
    found = []
    for t in np.clip(model.start_time + time_unit(model) * PROBE_TIMES, *model.span):
        try:
            found.append((float(t), model.parameters(float(t))))
        except InputError:  # beyond its tables
            break
    return found

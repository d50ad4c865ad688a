"""The states that pass a body at a given distance and Jacobi constant."""

import numpy as np

from tubeway import Array, Model, System
from tubeway_plugins.phase_space.patching import frame_rate


def periapses(
    where: System | Model,
    center: Array,
    radius: float,
    jacobi: float | Array,
    argument: Array,
    node: Array,
    inclination: Array,
    climb: float = 0.0,
) -> Array:
    """Rotating states at a distance from a body, with the given inertial plane and path angle.

    They are NaN where the Jacobi constant allows no such motion. `where` is a model that has one,
    or a system, which stands for its CR3BP.
    """
    if isinstance(where, System):
        rate, jacobi_of = 1.0, where.jacobi
    else:
        rate, jacobi_of = frame_rate(where), where.jacobi_constant
    tilt, flat = np.sin(inclination), np.cos(inclination)
    tilt = tilt * (np.abs(tilt) >= 1e-9)
    # The parts in the xy plane are complex numbers, which the line of nodes turns.
    line, cos, sin = np.exp(1j * node), np.cos(argument), np.sin(argument)
    out = _vectors(line * (cos + 1j * flat * sin), tilt * sin)
    cos, sin = np.cos(argument + (np.pi / 2 - climb)), np.sin(argument + (np.pi / 2 - climb))
    heading = _vectors(line * (cos + 1j * flat * sin), tilt * sin)
    frame = out @ np.array([[0.0, rate * radius, 0.0], [-rate * radius, 0.0, 0.0], [0.0] * 3])
    states = np.concatenate([center[:3] + radius * out, 0 * out], axis=-1)
    # The rotating velocity is speed × heading − frame, and the Jacobi constant gives its size.
    along = np.vecdot(heading, frame)
    with np.errstate(invalid="ignore"):
        speed = along + np.sqrt(along**2 - np.vecdot(frame, frame) + jacobi_of(states) - jacobi)
    states[..., 3:] = speed[..., None] * heading - frame
    return states


def _vectors(planar: Array, z: Array) -> Array:
    vectors = np.empty((*np.shape(planar), 3))
    vectors[..., 0], vectors[..., 1], vectors[..., 2] = planar.real, planar.imag, z
    return vectors

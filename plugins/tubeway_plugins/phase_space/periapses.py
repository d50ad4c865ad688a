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
    flight_path_angle: float = 0.0,
) -> Array:
    """Rotating states at a distance from a body, with the given inertial plane and path angle.

    `argument` is the argument of latitude, `node` the longitude of the ascending node, and
    `flight_path_angle` is zero at an apse. All are in radians.

    The states are NaN where the Jacobi constant allows no such motion. `where` is a model that has
    one, or a system, which stands for its CR3BP.
    """
    if isinstance(where, System):
        rate, jacobi_of = 1.0, where.jacobi
    else:
        rate, jacobi_of = frame_rate(where), where.jacobi_constant
    sin_i, cos_i = np.sin(inclination), np.cos(inclination)
    sin_i = sin_i * (np.abs(sin_i) >= 1e-9)
    # The parts in the xy plane are complex numbers, which the line of nodes turns.
    node_line, cos, sin = np.exp(1j * node), np.cos(argument), np.sin(argument)
    radial = _vectors(node_line * (cos + 1j * cos_i * sin), sin_i * sin)
    cos, sin = (
        np.cos(argument + (np.pi / 2 - flight_path_angle)),
        np.sin(argument + (np.pi / 2 - flight_path_angle)),
    )
    heading = _vectors(node_line * (cos + 1j * cos_i * sin), sin_i * sin)
    frame_velocity = radial @ np.array(
        [[0.0, rate * radius, 0.0], [-rate * radius, 0.0, 0.0], [0.0] * 3]
    )
    states = np.concatenate([center[:3] + radius * radial, 0 * radial], axis=-1)
    # The rotating velocity is speed × heading − frame_velocity, of a size that C fixes.
    along = np.vecdot(heading, frame_velocity)
    with np.errstate(invalid="ignore"):
        speed = along + np.sqrt(
            along**2 - np.vecdot(frame_velocity, frame_velocity) + jacobi_of(states) - jacobi
        )
    states[..., 3:] = speed[..., None] * heading - frame_velocity
    return states


def _vectors(planar: Array, z: Array) -> Array:
    vectors = np.empty((*np.shape(planar), 3))
    vectors[..., 0], vectors[..., 1], vectors[..., 2] = planar.real, planar.imag, z
    return vectors

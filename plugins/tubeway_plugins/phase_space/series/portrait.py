"""The reduced flow's Poincaré map on q₃ = 0.

Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and Space Mission Design",
§6.8. The angle in the (q₃, p₃) plane serves as the time, so that every orbit is back on the section
after 2π, and all fly together with no events.
"""

import numpy as np

from tubeway import Array, norm, propagate, unit
from tubeway_plugins.phase_space.series.reduction import CenterManifold, integrate, spread

PLANAR = np.array([1.0, 0.0, 1.0, 0.0])


def returns(manifold: CenterManifold, points: Array, count: int, tolerance: float = 1e-8) -> Array:
    """The next `count` returns of points on the section, along a new first axis."""

    def by_angle(points: Array) -> Array:
        rates, (_, q, _, p) = manifold.field(points), points.T
        return rates * ((q * q + p * p) / (p * rates[:, 1] - q * rates[:, 3]))[:, None]

    return integrate(by_angle, points, 2 * np.pi * np.arange(1, count + 1), tolerance)


def rising(manifold: CenterManifold, jacobi: float, planar: Array) -> Array:
    """Points of the plane, given the p₃ that brings them to an energy."""
    return manifold.at_energy(jacobi, np.tile([0.0, 0.0, 0.0, 1.0], (len(planar), 1)), planar)


def rim(manifold: CenterManifold, jacobi: float, count: int = 181) -> Array:
    """The planar Lyapunov orbit, which bounds the section."""
    angle = np.linspace(0, 2 * np.pi, count)
    return manifold.at_energy(jacobi, np.c_[np.sin(angle), 0 * angle, np.cos(angle), 0 * angle])


def seeds(manifold: CenterManifold, jacobi: float, count: int) -> Array:
    """Points on the lines from the vertical orbit, through any halo orbits, out to the rim."""
    places, rough = spread(500) * PLANAR, manifold.truncated(min(manifold.order, 9))
    places[:, 0] = np.abs(places[:, 0])  # the map is symmetric, and the vertical orbit on its axis
    places[:60, 0], places[:60, 2] = 0.0, np.linspace(-0.6, 0.6, 60)
    sizes = 0.97 * norm(places)[:, None]
    trials = rising(rough, jacobi, sizes * rough.at_energy(jacobi, unit(places)))
    trials[np.isnan(trials).any(axis=1)] = trials[30]
    moves = norm((returns(rough, trials, 1, 1e-6)[0] - trials) * PLANAR)
    center = trials[np.argmin(moves[:60])] * PLANAR
    aside = trials[:, 0] > 0.5 * trials[:, 0].max()
    heading = unit(trials[aside][np.argmin((moves / trials[:, 3])[aside])] * PLANAR - center)
    edge = manifold.at_energy(jacobi, heading[None], center)[0]
    planar = center + np.outer(1 - (1 - (np.arange(count) + 0.5) / count) ** 1.3, edge - center)
    planar[1::2, 0] *= -1
    return rising(manifold, jacobi, planar)


def in_the_plane(manifold: CenterManifold, points: Array) -> Array:
    """The states at which the orbits through points of the section cross z = 0, close by."""
    states = manifold.to_states(points)
    for _ in range(3):
        states = propagate(manifold.model, states, 0.0, -states[..., 2] / states[..., 5]).states
    return states

"""The reduced flow's Poincaré map on q₃ = 0.

Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and Space Mission Design",
§6.8. The angle in the (q₃, p₃) plane serves as the time, so that every orbit is back on the section
after 2π, and all fly together with no events.
"""

from dataclasses import dataclass

import numpy as np

from tubeway import Array, norm, propagate, unit
from tubeway_plugins.phase_space.series.reduction import CenterManifold, integrate, sphere_points

PLANAR = np.array([1.0, 0.0, 1.0, 0.0])


@dataclass(frozen=True)
class PortraitSettings:
    """The tuning of the choice of orbits for a portrait. It affects only which are drawn."""

    trials: int = 500
    """The points that are mapped once to locate the fixed points: the vertical and halo orbits."""
    axis_trials: int = 60
    """Those of them that lie on the axis of symmetry, where the vertical orbit is."""
    axis_extent: float = 0.6
    """How far along that axis they reach, as a fraction of the way to the boundary."""
    max_radius: float = 0.97
    """How near the boundary any trial goes. On it p₃ = 0, and the map is singular."""
    trial_order: int = 9
    """The order of the series for the trials, which need only be rough."""
    trial_tolerance: float = 1e-6
    """The integrator's tolerance for them."""
    spacing_exponent: float = 1.3
    """Above 1, it crowds the orbits toward the boundary, where the halo islands are."""


SETTINGS = PortraitSettings()


def returns(manifold: CenterManifold, points: Array, count: int, tolerance: float = 1e-8) -> Array:
    """The next `count` returns of points on the section, along a new first axis."""

    def by_angle(points: Array) -> Array:
        rates, (_, q, _, p) = manifold.field(points), points.T
        return rates * ((q * q + p * p) / (p * rates[:, 1] - q * rates[:, 3]))[:, None]

    return integrate(by_angle, points, 2 * np.pi * np.arange(1, count + 1), tolerance)


def lift_to_energy(manifold: CenterManifold, jacobi: float, planar: Array) -> Array:
    """Give points of the (q₂, p₂) plane the positive p₃ that brings them to an energy."""
    return manifold.at_energy(jacobi, np.tile([0.0, 0.0, 0.0, 1.0], (len(planar), 1)), planar)


def boundary(manifold: CenterManifold, jacobi: float, count: int = 181) -> Array:
    """The planar Lyapunov orbit, which bounds the section."""
    angle = np.linspace(0, 2 * np.pi, count)
    return manifold.at_energy(jacobi, np.c_[np.sin(angle), 0 * angle, np.cos(angle), 0 * angle])


def initial_points(manifold: CenterManifold, jacobi: float, count: int) -> Array:
    """Points on the lines from the vertical orbit, through any halo orbits, to the boundary.

    Those orbits are the map's fixed points, and are located as the trial points that move least.
    """
    rough, on_axis = (
        manifold.truncated(min(manifold.order, SETTINGS.trial_order)),
        SETTINGS.axis_trials,
    )
    places, extent = sphere_points(SETTINGS.trials) * PLANAR, SETTINGS.axis_extent
    places[:, 0] = np.abs(places[:, 0])  # the map is symmetric, and the vertical orbit on its axis
    places[:on_axis, 0], places[:on_axis, 2] = 0.0, np.linspace(-extent, extent, on_axis)
    sizes = SETTINGS.max_radius * norm(places)[:, None]
    trials = lift_to_energy(rough, jacobi, sizes * rough.at_energy(jacobi, unit(places)))
    trials[np.isnan(trials).any(axis=1)] = trials[on_axis // 2]
    moves = norm((returns(rough, trials, 1, SETTINGS.trial_tolerance)[0] - trials) * PLANAR)

    center = trials[np.argmin(moves[:on_axis])] * PLANAR
    off_axis = trials[:, 0] > 0.5 * trials[:, 0].max()
    halo = trials[off_axis][np.argmin((moves / trials[:, 3])[off_axis])] * PLANAR
    edge = manifold.at_energy(jacobi, unit(halo - center)[None], center)[0]
    fractions = 1 - (1 - (np.arange(count) + 0.5) / count) ** SETTINGS.spacing_exponent
    planar = center + np.outer(fractions, edge - center)
    planar[1::2, 0] *= -1
    return lift_to_energy(manifold, jacobi, planar)


def to_section_states(manifold: CenterManifold, points: Array) -> Array:
    """The rotating states at which the orbits through points of q₃ = 0 cross z = 0.

    The two sections nearly coincide, so three Newton steps in time suffice.
    """
    states = manifold.to_states(points)
    for _ in range(3):
        states = propagate(manifold.model, states, 0.0, -states[..., 2] / states[..., 5]).states
    return states

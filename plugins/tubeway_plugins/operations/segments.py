"""A reference path cut into segments, each with its state transition matrices.

A deviation is a sample's state less the reference's at the same time, in km and km/s, on axes that
the caller chooses.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tubeway import Array, Leg, Model, propagate, states_at

Axes = Callable[[Model, Array, Array], Array]
"""From a model, n times and n states to the n matrices that turn a difference into a deviation."""
Disturbance = Callable[[Model, Array, Array], Array]
"""From the same to n accelerations, in the model's frame and units."""


@dataclass(frozen=True)
class Segment:
    """A coast between two control points, linearised at a series of times, the knots."""

    model: Model
    t: Array
    """The times of the knots. The first and the last are the control points."""
    states: Array
    """The model's states there."""
    axes: Array
    """The matrices that turn a difference from those states into a deviation."""
    transitions: Array
    """The state transition matrices of a deviation, from the first knot to each."""
    response: Array
    """The deviation at the end that one sigma of the disturbing acceleration causes."""

    def perturbed_states(self, deviations: Array, knot: int = 0) -> Array:
        """The model's states of samples that have these deviations at a knot."""
        return self.states[knot] + np.linalg.solve(self.axes[knot], deviations.T).T


def inertial_axes(model: Model, t: Array, states: Array) -> Array:
    """The `Axes` of deviations on inertial axes, which the legs of a trajectory share."""
    probes = np.tile(np.eye(7, 6), (len(t), 1, 1))  # the map is affine, so any seven states do
    mapped = model.to_inertial(t[:, None].repeat(7, axis=1), probes)[1]
    return (mapped[:, :6] - mapped[:, 6:]).mT


def segments_of(
    leg: Leg, boundaries: Array, knots: Array, axes: Axes, disturbance: Disturbance | None
) -> list[Segment]:
    """A leg's segments between ascending times, of which two may be the same.

    Planned thrust depends on time alone, so it drops out of the equation of a deviation and acts
    only through the reference's position. A segment of a thrust leg is therefore the coast that
    osculates the leg at the segment's middle, which is right to second order in its length.
    """
    model, powered = leg.model, leg.thrust is not None
    t = np.union1d(
        boundaries, [] if powered else knots[(knots > boundaries[0]) & (knots < boundaries[-1])]
    )
    states = states_at(leg, t)
    starts, middles = states[:-1], (t[:-1] + t[1:]) / 2
    if powered:
        starts = propagate(model, states_at(leg, middles), middles, t[:-1]).states
    arcs = propagate(model, starts, t[:-1], t[1:], stm=True)
    matrices = axes(model, t, states)
    steps = matrices[1:] @ arcs.stm @ np.linalg.inv(matrices[:-1])

    rates = np.zeros((len(t), 6))  # at which the disturbance changes the deviation
    if disturbance:
        rates = (matrices[..., 3:] @ disturbance(model, t, states)[..., None])[..., 0]

    segments = []
    for first, last in pairwise(np.searchsorted(t, boundaries)):
        transitions, response = [np.eye(6)], np.zeros(6)
        for k in range(first, last):
            transitions.append(steps[k] @ transitions[-1])
            half = (t[k + 1] - t[k]) / 2  # the trapezoidal rule
            response = steps[k] @ (response + half * rates[k]) + half * rates[k + 1]
        part = slice(first, last + 1)
        path = (
            np.array([starts[first], arcs.states[first]])
            if powered and last > first
            else states[part]
        )
        segments.append(
            Segment(model, t[part], path, matrices[part], np.array(transitions), response)
        )
    return segments

"""First members from Kepler's problem, and the continuation of an orbit in the mass ratio.

Hénon, "Generating Families in the Restricted Three-Body Problem".
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tubeway import Array, Model, System
from tubeway_plugins.models.collisions import collision_radii
from tubeway_plugins.phase_space.periodic.corrector import correct
from tubeway_plugins.phase_space.periodic.cycle import Cycle, arc_count, remesh


@dataclass(frozen=True)
class KeplerSettings:
    """The tuning of the first members, and of the continuation in the mass ratio."""

    circle_radius: float = 0.03
    """In Hill radii. So near the secondary, the primary's tide is under 10⁻⁴ of its pull."""
    below_surface: float = 0.9
    """In radii of the secondary. The family starts below the surface, so that it holds every orbit
    above."""
    light_mu: float = 1e-6
    """A mass ratio at which an ellipse that avoids the secondary is a good guess."""
    clearance: float = 0.04
    """An ellipse collides where its least distance from the secondary has a minimum below this. It
    allows for the grid of eccentricities, 0.01."""
    first_step: float = 0.5
    """Of the continuation, in ln μ."""
    longest_step: float = 2.0
    """It nearly doubles the Hill radius."""
    shortest_step: float = 4e-3
    """If even this fails, the orbit has met a fold."""
    growth: float = 1.5
    """After a success. A failure halves the step, so this is less than 2."""
    max_miss: float = 0.03
    """Of the orbit's size. One that lands farther from its prediction may belong to another
    family."""
    max_steps: int = 150
    """It bounds the work on an orbit that keeps failing."""


SETTINGS = KeplerSettings()


def circular(system: System, sense: int) -> Cycle | None:
    """A low circular orbit of the secondary, prograde (1) or retrograde (−1), facing outward."""
    surface = system.secondary.radius_km / system.length_km or math.inf
    radius = max(
        min(SETTINGS.circle_radius * system.hill_radius, SETTINGS.below_surface * surface),
        2 * collision_radii(system)[1],
    )
    rate = sense * math.sqrt(system.mu / radius**3) - 1

    def states(t: Array) -> Array:
        r = radius * np.exp(1j * rate * t)
        return _planar(1 - system.mu + r, 1j * rate * r)

    guess = Cycle.along(Model.three_body(system), 2 * np.pi / abs(rate), states, arc_count(0.0))
    return correct(guess, guess.gradients[1])


def ellipse(p: int, q: int, e: float, conjunction: bool, t: Array) -> Array:
    """Rotating states on an ellipse about the primary that is flown p times in q of the frame's.

    At t = 0 it has an apse on the x axis. The apse nearer the secondary's circle is either in
    `conjunction` with the secondary, or as far from it as the resonance allows.
    """
    other_apse, other_side = (not conjunction and p % 2 == parity for parity in (0, 1))
    n, first = p / q, np.pi * ((p > q) != other_apse)
    mean, a = first + n * t, n ** (-2 / 3)
    anomaly = mean + 0.85 * e * np.sign(np.sin(mean))
    for _ in range(12):  # Newton's method on Kepler's equation
        anomaly -= (anomaly - e * np.sin(anomaly) - mean) / (1 - e * np.cos(anomaly))
    cos, sin, flattening = np.cos(anomaly), np.sin(anomaly), math.sqrt(1 - e * e)
    r = a * (cos - e + 1j * flattening * sin)
    v = a * n * (1j * flattening * cos - sin) / (1 - e * cos)
    turn = np.exp(1j * (first - t + np.pi * other_side))
    return _planar(turn * r, turn * (v - 1j * r))


def _planar(r: Array, v: Array) -> Array:
    return np.column_stack([r.real, r.imag, 0 * r.real, v.real, v.imag, 0 * r.real])


def clear_eccentricities(p: int, q: int, conjunction: bool) -> list[tuple[float, float]]:
    """The ranges of eccentricity between those at which the ellipse collides."""
    e, t = np.linspace(0.0, 0.98, 99), np.linspace(0, 2 * np.pi * q, 400 * max(p, q))
    clearance = np.array(
        [np.hypot(*(ellipse(p, q, each, conjunction, t)[:, :2] - [1, 0]).T).min() for each in e]
    )
    inner = clearance[1:-1]
    collides = (inner < clearance[:-2]) & (inner <= clearance[2:]) & (inner < SETTINGS.clearance)
    return list(pairwise([0.0, *e[1:-1][collides].tolist(), 1.0]))


def resonant_orbit(system: System, p: int, q: int, e: float, conjunction: bool) -> Cycle | None:
    """The orbit that a p:q ellipse becomes as the secondary gains its mass.

    Its tangent points to higher eccentricities, and so to lower Jacobi constants.
    """
    light, period = System.parse({"mu": min(system.mu, SETTINGS.light_mu)}), 2 * np.pi * q

    def guess(e: float) -> Cycle:
        model, arcs = Model.three_body(light), arc_count(period, p)
        return Cycle.along(model, period, lambda t: ellipse(p, q, e, conjunction, t), arcs)

    cycle = correct(remesh(guess(e).with_tangent(guess(e + 1e-6).unknowns - guess(e).unknowns)))
    return cycle and continue_in_mu(cycle, system, local=False)


def continue_in_mu(cycle: Cycle, system: System, local: bool) -> Cycle | None:
    """An orbit continued to another system's mass ratio, or None if it is lost on the way.

    A `local` one circles the secondary, and its predictions are scaled with the Hill radius.
    """
    step = SETTINGS.first_step
    for _ in range(SETTINGS.max_steps):
        mu, left = cycle.system.mu, math.log(system.mu / cycle.system.mu)
        next_mu = mu * math.exp(math.copysign(step, left))
        there = system if abs(left) <= step else System.parse({"mu": next_mu})
        guess = _rescale(remesh(cycle), there, (there.mu / mu) ** (1 / 3) if local else None)
        found = correct(guess)
        if found and guess.length(found.unknowns - guess.unknowns) < SETTINGS.max_miss:
            if there is system:
                return found
            cycle, step = found, min(SETTINGS.growth * step, SETTINGS.longest_step)
        elif (step := step / 2) < SETTINGS.shortest_step:
            break
    return None


def _rescale(cycle: Cycle, system: System, growth: float | None) -> Cycle:
    """The same motion about the primary or, magnified, about the secondary of another system."""
    body = 0 if growth is None else 1
    nodes = (cycle.nodes - [body - cycle.system.mu, 0, 0, 0, 0, 0]) * (growth or 1)
    nodes[:, 0] += body - system.mu
    tangent = np.append(cycle.tangent[:-1] * (growth or 1), cycle.tangent[-1])
    return Cycle(Model.three_body(system), cycle.phases, np.append(nodes, cycle.period), tangent)


def half_turn_image(cycle: Cycle) -> Cycle | None:
    """The orbit half a turn about the secondary from a given one, as Hill's problem has it."""
    signs = np.append(np.tile([-1, -1, 1], 2 * len(cycle.phases)), 1)
    centre = np.append(np.tile([1 - cycle.system.mu, 0, 0, 0, 0, 0], len(cycle.phases)), 0)
    unknowns = centre + (cycle.unknowns - centre) * signs
    return correct(cycle.with_unknowns(unknowns, cycle.tangent * signs))

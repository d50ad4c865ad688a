"""The linear motion about a libration point.

Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and Space Mission Design",
§2.6 and §6.4.
"""

import cmath
import math
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from tubeway import Array, Model, System

Point: TypeAlias = Literal["L1", "L2", "L3", "L4", "L5"]
Collinear: TypeAlias = Literal["L1", "L2", "L3"]
POINTS = ("L1", "L2", "L3", "L4", "L5")
ROUTH_MU = (1 - math.sqrt(23 / 27)) / 2


class Mode(NamedTuple):
    """The motion Re(`vector` exp(`rate` t)) about the point."""

    rate: complex
    vector: Array

    @property
    def frequency(self) -> float:
        """The angular frequency."""
        return self.rate.imag

    def at(self, t: Array | float) -> Array:
        """The offsets in state from the point at some times."""
        return np.multiply.outer(np.exp(self.rate * np.asarray(t)), self.vector).real


class Modes(NamedTuple):
    """The modes of one point. The vectors have x = 1, but the vertical one has z = 1.

    At L1 to L3 `unstable` and `stable` are real. At L4 and L5 they are the long-period oscillation
    and its conjugate, up to Routh's mass ratio, and `planar` is the short-period one.
    """

    planar: Mode
    vertical: Mode
    unstable: Mode
    stable: Mode


def linear_modes(where: System | Model, point: str) -> Modes:
    """The eigenvalues and eigenvectors of the flow at a libration point.

    `where` is an autonomous model, or a system, which stands for its CR3BP.
    """
    if isinstance(where, System):
        return _cr3bp_modes(where, point)
    assert where.system
    return _cr3bp_modes(where.system, point) if where.is_cr3bp else _numerical_modes(where, point)


def _numerical_modes(model: Model, point: str) -> Modes:
    """The modes from a Jacobian by differences of the sixth order, which is good to 1e-12."""
    state, system = model.libration_point(point), model.system
    assert system
    step = 3e-3 * min(np.linalg.norm(state[:3] - [x - system.mu, 0, 0]) for x in (0, 1))
    offsets = step * np.array([1, 2, 3])[:, None, None] * np.eye(6)
    differences = model.field(0.0, state + offsets) - model.field(0.0, state - offsets)
    rates, vectors = np.linalg.eig(np.tensordot([45, -9, 1], differences, 1).T / (60 * step))
    rates = np.where(np.abs(rates.real) < 1e-10, 0, rates.real) + 1j * rates.imag
    by_vertical_share = np.argsort(
        np.linalg.norm(vectors[2::3], axis=0) / np.linalg.norm(vectors, axis=0)
    )
    vertical = max(by_vertical_share[4:], key=lambda k: rates[k].imag)
    _, *slow, fast = sorted(by_vertical_share[:4], key=lambda k: (rates[k].imag, rates[k].real))
    if abs(rates[slow[1]].imag - rates[fast].imag) < 1e-9:  # beyond Routh's ratio: the one grows
        fast, slow[1] = sorted([fast, slow[1]], key=lambda k: rates[k].real)

    def mode(k: int, axis: int) -> Mode:
        vector = vectors[:, k] / vectors[axis, k]
        if "xy" in model.mirror_symmetries:
            vector[(np.arange(6) % 3 == 2) != (axis == 2)] = 0.0
        return Mode(complex(rates[k]), vector)

    return Modes(mode(fast, 0), mode(vertical, 2), mode(slow[1], 0), mode(slow[0], 0))


def _cr3bp_modes(system: System, point: str) -> Modes:
    """The modes in closed form, from the Hessian of the effective potential."""
    mu, position = system.mu, system.point(point)[:3]
    hessian = np.diag([1.0, 1.0, 0.0])
    for mass, x in [(1 - mu, -mu), (mu, 1 - mu)]:
        r = position - [x, 0, 0]
        hessian += mass * (3 * np.outer(r, r) / (r @ r) - np.eye(3)) / (r @ r) ** 1.5
    (xx, xy, _), (_, yy, _), (_, _, zz) = hessian

    def in_plane(rate: complex) -> Mode:
        shape = np.array([1, (rate**2 - xx) / (2 * rate + xy), 0])
        return Mode(rate, np.concatenate([shape, rate * shape]))

    # The squares of the rates solve s² + b s + c = 0.
    b, c = 4 - xx - yy, xx * yy - xy * xy
    fast = (-b - cmath.sqrt(b * b - 4 * c)) / 2
    slow = cmath.sqrt(complex((c / fast).real, abs((c / fast).imag)))
    nu = 1j * math.sqrt(-zz)
    vertical = Mode(nu, np.array([0, 0, 1, 0, 0, nu]))
    return Modes(in_plane(1j * cmath.sqrt(-fast)), vertical, in_plane(slow), in_plane(-slow))

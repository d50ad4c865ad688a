"""The third-order approximation of a halo orbit about L1 or L2.

Richardson, "Analytic construction of periodic orbits about the collinear points", in the notation
of Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and Space Mission
Design", §6.6. Lengths are in units of γ, the distance from the point to the secondary.
"""

import math
from typing import NamedTuple

import numpy as np

from tubeway import Array, System


class Harmonics(NamedTuple):
    """x and z as series of cos kτ, and y of sin kτ, for k from 0 to 3 and τ = `frequency` t."""

    frequency: float
    terms: Array

    def states(self, t: Array) -> Array:
        """The states at an array of times."""
        rates = self.frequency * np.arange(4)
        waves = np.exp(1j * np.outer(t, rates))
        terms = self.terms.T * [1, -1j, 1]
        return np.hstack([(waves @ terms).real, (1j * rates * waves @ terms).real])

    def crossings(self) -> Array:
        """The two states on the xz plane, at τ = 0 and at τ = π."""
        (x0, x1, x2, x3), (_, y1, y2, y3), (z0, z1, z2, z3) = self.terms.tolist()
        even = [x0 + x2, 0.0, z0 + z2, 0.0, self.frequency * 2 * y2, 0.0]
        odd = [x1 + x3, 0.0, z1 + z3, 0.0, self.frequency * (y1 + 3 * y3), 0.0]
        return np.array(
            [[a + sign * b for a, b in zip(even, odd, strict=True)] for sign in (1, -1)]
        )


def richardson(system: System, point: str, az: float) -> Harmonics:
    """The halo orbit whose first harmonic in z is `az`, in the system's frame and units."""
    mu, x, side = system.mu, system.point(point).item(0), 1 if point == "L1" else -1
    gamma = abs(x - 1 + mu)
    c2, c3, c4 = (
        (side**n * mu + (-1) ** n * (1 - mu) * (gamma / (1 - side * gamma)) ** (n + 1)) / gamma**3
        for n in (2, 3, 4)
    )
    w = math.sqrt((2 - c2 + math.sqrt(9 * c2**2 - 8 * c2)) / 2)
    k = (w**2 + 1 + 2 * c2) / (2 * w)
    d1 = 3 * w**2 / k * (k * (6 * w**2 - 1) - 2 * w)
    d2 = 8 * w**2 / k * (k * (11 * w**2 - 1) - 2 * w)

    a21 = 3 * c3 * (k**2 - 2) / (4 * (1 + 2 * c2))
    a22 = 3 * c3 / (4 * (1 + 2 * c2))
    a23 = -3 * c3 * w / (4 * k * d1) * (3 * k**3 * w - 6 * k * (k - w) + 4)
    a24 = -3 * c3 * w / (4 * k * d1) * (2 + 3 * k * w)
    b21 = -3 * c3 * w / (2 * d1) * (3 * k * w - 4)
    b22 = 3 * c3 * w / d1
    d21 = -c3 / (2 * w**2)

    # The forcing terms of the third harmonics: two in x (p) and two in y (q).
    p1, q1 = (
        3 * c3 * (2 * a23 - k * b21) + c4 * (2 + 3 * k**2),
        4 * c3 * (k * a23 - b21) + k * c4 * (4 + k**2),
    )
    p2, q2 = c3 * (k * b22 + d21 - 2 * a24) - c4, 4 * c3 * (k * a24 - b22) + k * c4
    along, across = 9 * w**2 + 1 - c2, 9 * w**2 + 1 + 2 * c2
    a31 = (along * p1 / 2 - 9 * w * q1 / 4) / d2
    a32 = -(3 * along * p2 / 2 + 9 * w * q2 / 4) / d2
    b31 = 3 * (across * q1 - 8 * w * p1) / (8 * d2)
    b32 = (9 * w * p2 + 3 * across * q2 / 8) / d2
    d31 = 3 * (4 * c3 * a24 + c4) / (64 * w**2)
    d32 = 3 * (4 * c3 * (a23 - d21) + c4 * (4 + k**2)) / (64 * w**2)

    d3 = 2 * w * (w * (1 + k**2) - 2 * k)
    s1 = 1.5 * c3 * (2 * a21 * (k**2 - 2) - a23 * (k**2 + 2) - 2 * k * b21)
    s1 = (s1 - 3 / 8 * c4 * (3 * k**4 - 8 * k**2 + 8)) / d3
    s2 = 1.5 * c3 * (2 * a22 * (k**2 - 2) + a24 * (k**2 + 2) + 2 * k * b22 + 5 * d21)
    s2 = (s2 + 3 / 8 * c4 * (12 - k**2)) / d3
    l1 = -1.5 * c3 * (2 * a21 + a23 + 5 * d21) - 3 / 8 * c4 * (12 - k**2) + 2 * w**2 * s1
    l2 = 1.5 * c3 * (a24 - 2 * a22) + 9 / 8 * c4 + 2 * w**2 * s2

    az /= gamma
    ax = math.sqrt(-(l2 * az**2 + w**2 - c2) / l1)
    xx, zz = ax**2, az**2
    terms = gamma * np.array([
        [x / gamma + a21 * xx + a22 * zz, -ax, a23 * xx - a24 * zz, ax * (a31 * xx - a32 * zz)],
        [0, k * ax, b21 * xx - b22 * zz, ax * (b31 * xx - b32 * zz)],
        [-3 * d21 * ax * az, az, d21 * ax * az, az * (d32 * xx - d31 * zz)],
    ])  # fmt: skip
    return Harmonics(w * (1 + s1 * xx + s2 * zz), terms)

"""A small halo orbit of the CR3BP by differential correction of Richardson's approximation.

It needs no continuation from the Lyapunov family. A halo orbit crosses the xz plane twice, at right
angles. An arc is flown forward from one crossing and another backward from the other, each for a
quarter of the period, and Newton's method makes them meet. The rest follows by symmetry.
"""

import math
from dataclasses import dataclass

import numpy as np

from tubeway import Array, Leg, Math, Model, Orbit, fly, propagate
from tubeway_plugins.phase_space.periodic.richardson import richardson
from tubeway_plugins.phase_space.periodic.symmetry import ABOUT_XZ_PLANE


@dataclass(frozen=True)
class SmallHaloSettings:
    """Where Richardson's approximation is trusted, and when Newton's method ends.

    γ is the distance from the libration point to the secondary.
    """

    largest_amplitude: float = 0.5
    """In γ. The series is of third order in the amplitude, so it is a poor guess beyond this."""
    largest_mu: float = 0.05
    """With a heavier secondary the series is not relied on, and the family is continued."""
    longest_step: float = 0.5
    """In γ. A longer step may lead to another family."""
    tolerance: float = 2e-16
    """The iteration ends when the next step, predicted from the last two, is lost in rounding."""
    rounding: float = 1e-12
    """It also ends after a step this short, where rounding spoils that prediction."""
    iterations: int = 10
    """Convergence is quadratic, so about five suffice from a usable guess."""


SETTINGS = SmallHaloSettings()
# The unknowns beside the period: x and ẏ of both crossings, and z of the near one.
FREE = np.array([0, 0, 1, 1, 1]), np.array([0, 4, 0, 2, 4])
SENSES = np.array([1.0, -1.0])


def small_halo(model: Model, point: str, az: float, **names: str | None) -> Orbit | None:
    """The halo orbit of L1 or L2 whose z is `az` at phase zero, or None if this method fails.

    `az` is nondimensional, and negative for a southern orbit. `names` are its family and branch.
    """
    system = model.system
    assert system
    scale = abs(system.point(point)[0] - 1 + system.mu)
    if abs(az) > SETTINGS.largest_amplitude * scale or system.mu > SETTINGS.largest_mu:
        return None
    far_first = slice(None, None, 1 if point == "L1" else -1)
    # The series' amplitude is that of its first harmonic, which one proportion turns into `az`.
    harmonic = az * az / richardson(system, point, az).crossings()[far_first][0, 2]
    series = richardson(system, point, harmonic)
    crossings = series.crossings()[far_first]
    crossings[0, 2] = az
    if not (period := _correct(model, crossings, 2 * math.pi / series.frequency, scale)):
        return None

    state = crossings[0]
    (half,), whole = (
        fly(model, state, 0.0, period / 2),
        propagate(model, state, 0.0, period, stm=True),
    )
    t = np.concatenate([half.t, period - half.t[-2::-1]])
    states = np.concatenate([half.states, half.states[-2:0:-1] * ABOUT_XZ_PLANE, [state]])
    orbit = Orbit(
        Leg(model, t, states), whole.stm, math.dist(whole.states, state), point=point, **names
    )
    return orbit if abs(orbit.amplitudes[2] / abs(az) - 1) < 1e-9 else None


def _correct(model: Model, crossings: Array, period: float, scale: float) -> float | None:
    """Correct the two crossings in place, and give the period, or None on failure."""
    jacobian, parameters, previous = np.empty((6, 6)), model.parameters(0.0), 0.0
    for _ in range(SETTINGS.iterations):
        arcs = propagate(model, crossings, 0.0, period / 4 * SENSES, stm=True)
        ahead, behind = arcs.states
        meeting = ahead.tolist()
        jacobian[:, :2], jacobian[:, 2:5] = -arcs.stm[0, :, ::4], arcs.stm[1, :, ::2]
        jacobian[:, 5] = *meeting[3:], *model.accelerations(0.0, meeting, parameters, Math())
        step = np.linalg.solve(jacobian, ahead - behind)
        *changes, delay = step.tolist()
        if not math.hypot(*changes) < SETTINGS.longest_step * scale:
            return None
        crossings[FREE] += step[:5]
        period, length = period - 2 * delay, math.hypot(*changes, delay)
        if length**3 < SETTINGS.tolerance * previous**2 or length < SETTINGS.rounding:
            return period
        previous = length
    return None

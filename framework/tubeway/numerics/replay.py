"""Flight under a leg's own thrust, which is a cubic spline in time through its samples.

That is how an exported leg is defined. SciPy's Dormand–Prince method flies it, and shares nothing
with the collocation by which the corrector designed it.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from tubeway.errors import SolverError
from tubeway.numerics.flow import fly, states_at
from tubeway.space.arrays import Array, norm
from tubeway.space.leg import Leg
from tubeway.space.propulsion import thrust_scales

TOLERANCE = 1e-11  # far below the error of the spline, whose kinks a tighter one would crawl over


def replay(leg: Leg, state: ArrayLike) -> Leg:
    """A leg flown again from another first state, at the same times and with the same thrust.

    The thrust keeps its acceleration and its direction on the model's axes, as in an open loop.
    """
    if leg.thrust is None or len(leg.t) == 1:
        (arc,) = fly(leg.model, state, leg.t[0], leg.t[-1])
        return replace(leg, states=states_at(arc, leg.t), imported=False)
    fractions = (leg.t - leg.t[0]) / np.ptp(leg.t)
    flown = fly_under_thrust(leg, np.array([state], float), leg.t[:1], leg.t[-1:], fractions)[:, 0]
    if not np.isfinite(flown).all():
        raise SolverError("A flight under thrust failed, in a collision with a body's centre.")
    return replace(leg, states=flown, imported=False)


def fly_under_thrust(leg: Leg, states: Array, t0: Array, t1: Array, fractions: Array) -> Array:
    """The states of n arcs under a leg's thrust, from `states` at `t0` toward `t1`.

    They are given at k `fractions` of each arc's time, as a k × n × 6 array in the model's units.
    It is all NaN if any arc fails.
    """
    from scipy.integrate import solve_ivp
    from scipy.interpolate import CubicSpline

    model, thrust, durations = leg.model, CubicSpline(leg.t, leg.thrust), t1 - t0

    def rates(fraction: float, flat: Array) -> Array:
        t = t0 + fraction * durations
        found, (gain, clock) = model.field(t, flat.reshape(-1, 6)), thrust_scales(model, t)
        found[:, 3:] += thrust(t) * (gain * clock * model.time_s)[:, None]
        return (durations[:, None] * found).ravel()

    sizes = np.abs(leg.states).reshape(-1, 2, 3).max(axis=(0, 2))
    sizes[1] += norm(np.asarray(leg.thrust)).max() * np.ptp(leg.seconds) / model.speed_m_s
    floor = TOLERANCE * np.tile(sizes.repeat(3), len(states)) + 1e-300
    with np.errstate(all="ignore"):
        if np.isfinite(rates(0.0, states.ravel())).all():
            found = solve_ivp(
                rates, (0, 1), states.ravel(), "DOP853", fractions, rtol=TOLERANCE, atol=floor
            )
            if found.success:
                return found.y.T.reshape(len(fractions), -1, 6)
    return np.full((len(fractions), *states.shape), np.nan)

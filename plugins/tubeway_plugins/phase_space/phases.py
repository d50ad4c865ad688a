"""Places on a periodic orbit, and the stretches between them."""

import numpy as np

from tubeway import Array, Leg, Orbit, norm, states_at, view


def along(orbit: Orbit, phase: float, length: float) -> Leg:
    """The leg that follows an orbit for some time from a phase, with t = 0 at its start.

    In a model that changes with time, it starts at the time that the phase stands for.
    """
    turns = np.arange(int((phase + length) // orbit.period) + 1)
    t = (orbit.path.t[:-1] + orbit.period * turns[:, None]).ravel() - phase
    states = np.tile(orbit.path.states[:-1], (len(turns), 1))
    inside = (t > 1e-9) & (t < length - 1e-9)
    ends = states_at(orbit.path, np.array([phase, phase + length]) % orbit.period)
    t = np.r_[0.0, t[inside], length] + (0.0 if orbit.model.autonomous else phase)
    return Leg(orbit.model, t, np.vstack([ends[0], states[inside], ends[1]]))


def phase_near(orbit: Orbit, leg: Leg, index: int) -> float:
    """The phase at which an orbit is nearest to one sample of a leg, by successive grids.

    Velocity counts for less than position, since the leg may join the orbit with a burn.
    """
    state: Array = view(leg.model, leg.t[[index]], leg.states[[index]], orbit.system)[0]
    phases = np.linspace(0, orbit.period, 401)
    for _ in range(4):
        miss = orbit.path.interpolate(phases % orbit.period) - state
        best = phases[np.argmin(norm(miss * [1, 1, 1, 0.3, 0.3, 0.3]))]
        phases = best + (phases[1] - phases[0]) * np.linspace(-1, 1, 41)
    return float(best % orbit.period)

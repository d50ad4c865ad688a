"""Patched three-body problems: two systems that share a body, with the angle between them free."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tubeway import Array, Leg, Math, Model


def frame_rate(model: Model) -> float:
    """The rate at which an autonomous model's frame turns, in its own units."""
    if model.is_cr3bp:
        return 1.0
    x, y, _, vx, vy, _ = _secondary_from_primary(model, 0.0)
    return float((x * vy - y * vx) / (x * x + y * y) * model.time_s)


def longitude(model: Model, seconds: float) -> float:
    """The inertial angle of the secondary, as seen from the primary."""
    x, y = _secondary_from_primary(model, model.time_at(seconds))[:2]
    return float(np.arctan2(y, x))


def _secondary_from_primary(model: Model, t: Array | float) -> Array:
    assert model.system
    place = model.state_of(model.system.secondary.name, t)
    return model.relative(model.system.primary.name, t, place)


def polar(model: Model, hub: str, states: Array) -> Array:
    """Cylindrical states about a body, with the angle dropped: r, 0, z, then the velocity."""
    if model.is_cr3bp:  # the result does not depend on the frame's angle, so it need not be turned
        x = states[..., 0] - model.body_states(0.0, model.parameters(0.0), Math())[hub][0]
        y, z, vx, vy, vz = (states[..., k] for k in range(1, 6))
        vx, vy, length, speed = vx - y, vy + x, model.length_km, model.length_km / model.time_s
    else:
        x, y, z, vx, vy, vz = np.moveaxis(model.relative(hub, 0.0, states), -1, 0)
        length = speed = 1.0
    found, r = np.zeros(states.shape), np.sqrt(x * x + y * y)
    found[..., 0], found[..., 2], found[..., 5] = r, z, vz
    found[..., 3], found[..., 4] = (x * vx + y * vy) / r, (x * vy - y * vx) / r
    return found * [length, length, length, speed, speed, speed]


def in_sequence(legs: Sequence[Leg]) -> list[Leg]:
    """Three-body legs on one clock from zero, each new system turned so that the legs meet."""
    done = [replace(legs[0], t=legs[0].t - legs[0].t[0])]
    for leg in legs[1:]:
        last = done[-1]
        t, model = leg.t - leg.t[0] + last.seconds[-1] / leg.model.time_s, last.model
        if leg.system and leg.system != last.system:
            (hub,) = last.model.masses.keys() & leg.model.masses.keys()
            here = last.model.relative(hub, last.t[-1], last.states[-1])
            there = Model.three_body(leg.system).relative(hub, t[0], leg.states[0])
            turn = np.arctan2(here[1], here[0]) - np.arctan2(there[1], there[0])
            model = Model.three_body(leg.system, phase=turn % (2 * np.pi))
        done.append(replace(leg, model=model, t=t))
    return done


def when_aligned(first: Leg, second: Leg, hub: str) -> tuple[Leg, Leg]:
    """Legs of two systems on one clock, from the first time after zero at which they meet.

    The models may be any autonomous ones. They need no key for their phase, since the angle between
    the two frames takes every value within a synodic period.
    """

    def leaving(seconds: float) -> tuple[Leg, Leg]:
        one = replace(first, t=first.t - first.t[0] + first.model.time_at(seconds))
        return one, replace(
            second, t=second.t - second.t[0] + second.model.time_at(one.seconds[-1])
        )

    one, other = leaving(0.0)
    here = one.model.relative(hub, one.t[-1], one.states[-1])
    there = other.model.relative(hub, other.t[0], other.states[0])
    lag = np.arctan2(there[1], there[0]) - np.arctan2(here[1], here[0])
    rates = [frame_rate(leg.model) / leg.model.time_s for leg in (first, second)]
    synodic_rate = rates[0] - rates[1]
    return leaving(float(lag / synodic_rate % (2 * np.pi / abs(synodic_rate))))

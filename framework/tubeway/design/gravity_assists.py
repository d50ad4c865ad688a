"""The way from a terminus to an arc that passes one of that body's moons, by patched conics.

Few arcs leave a flyby toward the terminus by chance. But a pass is cheap to move, and all that the
flyby keeps is the speed at infinity. So each pass is priced as the flyby that would turn one of the
terminus's ellipses onto it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import pi, tau

import numpy as np

from tubeway.design.terminus_end import Aim, AtTerminus, rotate
from tubeway.space.arrays import Array, norm, unit


@dataclass(frozen=True)
class AssistSettings:
    """The ellipses that are tried, and the prices of what a flyby cannot mend."""

    radial_speeds: tuple[float, float, int] = (-0.5, 1.2, 52)
    """At the moon, in circular speeds: the least, the greatest and their number."""
    tilt: float = 0.5
    """In radians, from the moon's plane, where the inclination is free."""
    excess_price: float = 0.7
    """Of a difference in v∞. It is below 1 by the Oberth effect of a burn at the flyby."""
    miss_price: float = 0.6
    """Of moving the pass, in v∞ for each length of the lever arm."""


SETTINGS = AssistSettings()


def aim_through_flyby(
    target: AtTerminus,
    moon: str,
    t: Array,
    states: Array,
    lever_km: Array,
    *,
    radii_km: tuple[float, float],
    sense: int,
    planar: bool,
    delay_m_s: Callable[[Array], Array],
) -> tuple[Aim, Array]:
    """For periapses at a moon of arcs that fly in `sense`, the terminus's states and the flybys'.

    `radii_km` bounds the flyby, and `delay_m_s` prices n × m times at the terminus.
    """
    model, side = target.model, -sense
    gm, own_gm = model.body(target.center).gm, model.body(moon).gm
    place, motion = np.split(model.relative(target.center, t, model.state_of(moon, t)), 2, axis=1)
    r, v = np.split(model.relative(moon, t, states), 2, axis=1)
    excess = np.sqrt(np.maximum(np.vecdot(v, v) - 2 * own_gm / norm(r), 1e-4 * np.vecdot(v, v)))
    outer = rotate(unit(v), unit(r), -side * np.arcsin(1 / (1 + norm(r) * excess**2 / own_gm)))

    # The ellipses from the terminus's periapsis to the moon, by their radial speed there.
    distance, lowest, out = norm(place)[:, None], target._radii_km[0], unit(place)
    radial = np.linspace(*SETTINGS.radial_speeds) * np.sqrt(gm / distance)
    squared = (radial**2 + 2 * gm * (1 / lowest - 1 / distance)) / (1 - (lowest / distance) ** 2)
    momentum, axis = lowest * np.sqrt(squared), 1 / (2 / lowest - squared / gm)
    eccentric = np.arctan2(distance * radial / np.sqrt(gm * axis), 1 - distance / axis) % tau
    seconds = (eccentric - (1 - lowest / axis) * np.sin(eccentric)) * np.sqrt(axis**3 / gm)
    times = t[:, None] - side * seconds / model.time_s
    anomaly = np.arctan2(momentum * radial / gm, momentum**2 / gm / distance - 1)
    counted = bool(target.count_burn and target.terminus.orbit)
    own_m_s = 1e3 * np.sqrt(squared) * counted + delay_m_s(times)

    # Their v∞ at the moon, in two planes, and the part of it that no flyby turns into the arc's.
    pole = unit(np.cross(place, motion))
    tilts = (0.0, pi) if planar else (-SETTINGS.tilt, SETTINGS.tilt)
    tried = [rotate(pole, np.cross(out, pole), np.full(len(t), tilt)) for tilt in tilts]
    normals = np.stack([target._plane(t, out, normal)[0] for normal in tried], axis=1)
    inner = (side * radial)[:, None, :, None] * out[:, None, None] - motion[:, None, None]
    inner = (
        inner
        + (momentum / distance)[:, None, :, None] * np.cross(normals, out[:, None])[:, :, None]
    )
    speed = (norm(inner) + excess[:, None, None]) / 2
    turn = np.arccos(np.clip(np.vecdot(unit(inner), outer[:, None, None]), -1, 1))
    unturned = np.maximum(turn - 2 * np.arcsin(1 / (1 + radii_km[0] * speed**2 / own_gm)), 0)
    gap_m_s = 1e3 * (
        SETTINGS.excess_price * np.abs(norm(inner) - excess[:, None, None]) + unturned * speed
    )
    best = np.nan_to_num(gap_m_s + own_m_s[:, None], nan=np.inf).reshape(len(t), -1).argmin(axis=1)
    row, (plane, k) = np.arange(len(t)), np.divmod(best, radial.shape[1])

    # The best ellipse's state at the terminus, and the periapsis that turns its v∞ to the arc's.
    normal, inner, speed = normals[row, plane], unit(inner[row, plane, k]), speed[row, plane, k]
    up = rotate(out, np.cross(normal, out), -side * anomaly[row, k])
    seen = np.c_[lowest * up, np.sqrt(squared[row, k, None]) * np.cross(normal, up)]
    aim = target._aim(times[row, k].clip(*model.span), seen, distance[:, 0], sense)
    radius = (own_gm / speed**2 * (1 / np.sin(turn[row, plane, k] / 2) - 1)).clip(*radii_km)
    fastest = np.sqrt(speed**2 + 2 * own_gm / radius)
    flyby = np.c_[
        radius[:, None] * side * unit(inner - outer), fastest[:, None] * unit(inner + outer)
    ]
    gap_m_s = (
        aim.gap_m_s
        + gap_m_s[row, plane, k]
        + 1e3 * SETTINGS.miss_price * excess * norm(r) / lever_km
    )
    return aim._replace(gap_m_s=gap_m_s), model.absolute(moon, t, flyby)

"""A trajectory's burns as an operator needs them: when, which way, and what for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from tubeway.space.arrays import Array, norm, unit
from tubeway.space.epochs import Epoch
from tubeway.space.leg import Leg, jump
from tubeway.space.model import Model
from tubeway.space.terminus import Terminus
from tubeway.space.units import DAY_S
from tubeway.space.values import Table


@dataclass(frozen=True)
class RoleSettings:
    """The thresholds by which a burn is called a departure, an insertion or a flyby."""

    near_periapsis: float = 2.0
    """A burn within this many periapsis radii counts as being at the periapsis."""
    far_apoapsis: float = 10.0
    """A conic leaves the body if its apoapsis is this many times the burn's distance."""
    max_hill_radii: float = 0.5
    """Further from a body than this, the osculating conic about it means little."""


SETTINGS = RoleSettings()


@dataclass(frozen=True)
class Burn:
    """An impulse of a"""

    kind: Literal["start", "midcourse", "end"]
    """Whether it leaves the first terminus's orbit, enters the last one's, or is any other."""
    days: float
    """The time since the trajectory's start."""
    dv_m_s: float
    """The size."""


class Impulse(NamedTuple):
    """A burn's time and state, and its change of velocity in inertial km/s."""

    model: Model
    t: float
    body: str
    before: Array
    """The state just before it, about `body`, in inertial km and km/s."""
    change: Array


def burn_table(
    burns: Sequence[Burn], legs: Sequence[Leg], start: Terminus | None, end: Terminus | None
) -> Table:
    """A row for each burn. A system that has only a μ has `time` and `dv`, in its own units."""
    impulses, system = list(_impulses(burns, legs, start, end)), legs[-1].system
    days = float(legs[-1].seconds[-1] - legs[0].seconds[0]) / DAY_S
    unitless = system is not None and not system.dimensional
    time, speed, per_day, per_km_s = (
        ("time", "", DAY_S, 1) if unitless else ("days", "_m_s", 1, 1e3)
    )
    columns = {
        "kind": np.array([burn.kind for burn in burns], str),
        time: np.array([burn.days * per_day for burn in burns]),
        f"dv{speed}": np.array([burn.dv_m_s for burn in burns]) * (per_km_s / 1e3),
    }
    if epoch := legs[0].model.date(float(legs[0].t[0])):
        dates = [Epoch(epoch.seconds + burn.days * DAY_S) for burn in burns]
        columns["date"] = np.array([date._civil() for date in dates], str)
        columns["t_tdb_s"] = np.array([date.seconds for date in dates])
    roles = [_role(*pair, days) for pair in zip(burns, impulses, strict=True)]
    columns |= {"role": np.array(roles, str), "body": np.array([i.body for i in impulses], str)}

    changes = per_km_s * np.reshape([i.change for i in impulses], (-1, 3))
    r, v = np.hsplit(np.reshape([i.before for i in impulses], (-1, 6)), 2)
    with np.errstate(invalid="ignore"):  # a path straight up has no normal
        along, normal = unit(v), unit(np.cross(r, v))
    local = [np.vecdot(changes, axis) for axis in (along, normal, np.cross(along, normal))]
    parts = zip("xyzvnb", [*changes.T, *local], strict=True)
    return Table(columns | {f"dv_{axis}{speed}": part + 0.0 for axis, part in parts})


def _impulses(
    burns: Sequence[Burn], legs: Sequence[Leg], start: Terminus | None, end: Terminus | None
) -> Iterator[Impulse]:
    start_s, joins = legs[0].seconds[0], pairwise(legs)
    for burn in burns:
        if burn.kind == "start" and start:
            yield _at_terminus(start, legs[0], 0, burn)
        elif burn.kind == "end" and end:
            yield _at_terminus(end, legs[-1], -1, burn)
        else:  # the next join at that time and of that size, since some joins have no burn
            leg, change = next(
                (before, change)
                for before, after in joins
                if np.isclose((after.seconds[0] - start_s) / DAY_S, burn.days, 1e-12, 1e-12)
                for change in [jump(before, after)[3:]]
                if np.isclose(1e3 * norm(change), burn.dv_m_s, equal_nan=True)
            )
            t, state = float(leg.t[-1]), leg.states[-1]
            radii = _hill_radii(leg.model, t)
            relative = {name: leg.model.relative(name, t, state) for name in radii}
            body = next(name for name in radii if not norm(relative[name][:3]) > radii[name])
            yield Impulse(leg.model, t, body, relative[body], change)


def _at_terminus(terminus: Terminus, leg: Leg, row: int, burn: Burn) -> Impulse:
    """The impulse between a terminus's orbit and the trajectory.

    It is the least change of velocity that reaches the orbit, so it lies along the gradient of its
    own size with respect to the velocity, which central differences give.
    """
    model, t = leg.model, float(leg.t[row])
    relative = model.relative(terminus.body, t, leg.states[row])
    steps = 1e-5 * norm(relative[3:]) * np.eye(6)[3:]
    near = model.absolute(terminus.body, t, relative + np.vstack([steps, -steps]))
    squares = terminus.burn_m_s(model, t, near) ** 2
    excess = burn.dv_m_s / 1e3 * unit(squares[:3] - squares[3:])
    if burn.kind == "end":
        return Impulse(model, t, terminus.body, relative, -excess)
    return Impulse(model, t, terminus.body, relative - np.append(np.zeros(3), excess), excess)


def _hill_radii(model: Model, t: float) -> dict[str, float]:
    """Each body's Hill radius in km, from the lightest body to the heaviest, which has no limit."""
    bodies = sorted(model.masses.values(), key=lambda body: body.gm)
    places = [model.to_inertial(np.array(t), model.state_of(b.name, t))[1][:3] for b in bodies]
    return {
        body.name: min(
            (
                float(norm(places[k] - places[index]) * np.cbrt(body.gm / (3 * bodies[k].gm)))
                for k in range(index + 1, len(bodies))
                if bodies[k].gm
            ),
            default=np.inf,
        )
        for index, body in enumerate(bodies)
    }


def _role(burn: Burn, impulse: Impulse, days: float) -> str:
    """What a burn does: by its place in the trajectory, or else by the conics on its two sides."""
    if burn.kind == "start" or (burn.kind == "midcourse" and burn.days == 0):
        return "departure"
    if burn.kind == "end" or burn.days == days:
        return "insertion"
    model, t, body, before, change = impulse
    gm, r, hill = model.body(body).gm, before[:3], _hill_radii(model, t)[body]
    if not gm or norm(r) > SETTINGS.max_hill_radii * hill:
        return "midcourse"
    v = np.array([before[3:], before[3:] + change])
    momenta = np.cross(r, v)
    eccentricity = norm(np.cross(v, momenta) / gm - unit(r))
    semi_latus = np.vecdot(momenta, momenta) / gm
    if (norm(r) > SETTINGS.near_periapsis * semi_latus / (1 + eccentricity)).any():
        return "midcourse"
    arrives, leaves = semi_latus > (1 - eccentricity) * min(SETTINGS.far_apoapsis * norm(r), hill)
    return [["midcourse", "departure"], ["insertion", "flyby"]][int(arrives)][int(leaves)]

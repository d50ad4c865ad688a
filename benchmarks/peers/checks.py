"""How accurate two sides' answers are, and whether they are answers to the same question."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import spiceypy
from peers import work
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

import tubeway
from tubeway import Array, norm, unit

SYSTEM = tubeway.Model.named("cr3bp", system={"name": "earth-moon", "mu": work.MU}).system
SAMPLED = 10  # orbits or arcs that are flown again


class Verdict(NamedTuple):
    """The `errors` are ours and the peer's, where something outside both can measure them."""

    errors: tuple[float, float] | None
    difference: float
    allowed: float
    unit: str = ""


def flown(state: Array, duration: float) -> Array:
    """SciPy's flight at its best, which shares no code with any side."""

    def rates(t: float, state: Array) -> list[float]:
        (x, y, z, vx, vy, vz), mu = state.tolist(), work.MU
        earth = (1 - mu) * ((x + mu) ** 2 + y * y + z * z) ** -1.5
        moon = mu * ((x - 1 + mu) ** 2 + y * y + z * z) ** -1.5
        ax = x + 2 * vy - earth * (x + mu) - moon * (x - 1 + mu)
        return [vx, vy, vz, ax, y - 2 * vx - (earth + moon) * y, -(earth + moon) * z]

    return solve_ivp(rates, (0, duration), state, "DOP853", rtol=3e-14, atol=1e-16).y[:, -1]


def _worst(error: Callable[[Array], float], *sides: Array) -> Any:
    return tuple(max(map(error, side[:: max(len(side) // SAMPLED, 1)])) for side in sides)


def _closure(orbit: Array) -> float:
    return float(norm(flown(orbit[:6], orbit[6]) - orbit[:6]))


def halo(ours: Array, theirs: Array) -> Verdict:
    """The closure after a period, and the difference in the Jacobi constant or the period."""
    a, b = (np.array([SYSTEM.jacobi(side[0, :6]), side[0, 6]]) for side in (ours, theirs))
    return Verdict(_worst(_closure, ours, theirs), np.abs(a - b).max(), 1e-5)


def family(ours: Array, theirs: Array) -> Verdict:
    """The closure, and how far their periods are from ours at equal Jacobi constants."""
    own, other = (SYSTEM.jacobi(side[:, :6]) for side in (ours, theirs))
    if len(ours) != len(theirs) or abs(np.ptp(other) / np.ptp(own) - 1) > 0.05:
        raise ValueError("The two tables do not cover the same members of the family.")
    difference = np.abs(CubicSpline(-own, ours[:, 6])(-other) - theirs[:, 6]).max()
    return Verdict(_worst(_closure, ours, theirs), difference, 1e-6)


def tube(ours: Array, theirs: Array) -> Verdict:
    """The error at an arc's end, and the distance between the ends of the arcs of phase zero.

    Other arcs differ a little in phase from side to side.
    """
    if len(ours) != len(theirs):
        raise ValueError(f"One tube has {len(ours)} arcs, and the other {len(theirs)}.")
    errors = _worst(lambda arc: norm(flown(arc[0], work.DURATION) - arc[1]), ours, theirs)
    return Verdict(errors, norm(ours[0, 1] - theirs[0, 1]), 1e-5)


def connection(ours: Array, theirs: Array) -> Verdict:
    """How far, on the section, their nearest candidate is from each of our connections."""
    return Verdict(None, KDTree(theirs.reshape(-1, 6)).query(ours)[0].max(), 0.01)


def center_manifold(ours: Array, theirs: Array) -> Verdict:
    """The relative difference in the norm of each degree's terms, which no swap of axes changes."""
    return Verdict(None, np.abs(theirs / ours - 1).max(), 1e-8)


def _pulsating(nodes: Array, model: tubeway.Model) -> Array:
    """Positions from the Moon, in axes that turn with it and scale with its distance."""
    moon = model.state_of("moon", nodes[:, 0])
    x, z = unit(moon[:, :3]), unit(np.cross(moon[:, :3], moon[:, 3:]))
    arm = (nodes[:, 1:4] - moon[:, :3]) / norm(moon[:, :3])[:, None]
    return work.LENGTH_KM * np.column_stack([np.vecdot(arm, e) for e in (x, np.cross(z, x), z)])


def ephemeris(ours: Array, theirs: Array) -> Verdict:
    """The miss from one node to the next, and the distance between the paths.

    Many true trajectories lie near one halo orbit, so the two need only be neighbours.
    """
    bodies = ["earth", "moon", "sun"]
    model = tubeway.Model.named("ephemeris", center="earth", bodies=bodies, epoch=work.EPOCH)
    earth, *others = model.masses.values()

    def rates(t: float, state: Array) -> Array:
        r = state[:3]
        a = -earth.gm * r / norm(r) ** 3
        for body in others:
            place = spiceypy.spkgps(body.naif, t, "J2000", earth.naif)[0]
            a += body.gm * ((place - r) / norm(place - r) ** 3 - place / norm(place) ** 3)
        return np.concatenate([state[3:], a])

    def miss_km(pair: Array) -> float:
        arc = solve_ivp(rates, pair[:, 0], pair[0, 1:], "DOP853", rtol=1e-13, atol=1e-13)
        return float(norm(arc.y[:3, -1] - pair[1, 1:4]))

    sides = ours[:: len(ours) // len(theirs)], theirs
    with model.spice.loaded():
        errors = tuple(max(map(miss_km, np.stack([s[:-1], s[1:]], axis=1))) for s in sides)
    apart = KDTree(_pulsating(ours, model)).query(_pulsating(theirs, model))[0].max()
    return Verdict(errors, apart, 0.1 * work.REAL_Z_KM, "km")


def judge(name: str, ours: list, theirs: list) -> Verdict:
    """The verdict of the check above that is named for the work."""
    return globals()[name](np.array(ours), np.array(theirs))

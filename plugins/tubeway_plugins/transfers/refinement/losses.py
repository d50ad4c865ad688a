"""The pieces of a guess that a refined trajectory has lost: orbits and flybys that nothing held."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np
import scipy

from tubeway import DAY_S, Leg, Model, Terminus, Trajectory, norm
from tubeway_plugins.transfers.refinement.holding import Holding, OrbitPiece
from tubeway_plugins.transfers.refinement.passes import Pass, passes

# Of an orbit's half-width. Counterparts in the ephemeris stray by up to a tenth of it.
STRAY = 0.25
STATED = 1.1  # the factor by which the radius of a flyby may drift, if a piece has it as a terminus
INCIDENTAL = 2.0  # the same for any other, which a change of model moves as a matter of course
CLOSE_HILLS, CLOSE_RADII = 0.25, 5.0  # a pass is a flyby within these of a secondary, or a primary
SLIP = 0.25  # of the flight time, by which a flyby may come sooner or later and still be the same
MOST_POINTS = 200_000  # at which a path is compared with an orbit


def losses(
    found: Trajectory, pieces: Sequence[Trajectory], guess: Sequence[Leg], holding: Holding
) -> Iterator[str]:
    """For each lost piece, words that say by how much, and how to hold it."""
    for piece in holding.orbits:
        if not piece.asked.within and (words := _lost_orbit(found, piece, guess)):
            yield words
    for body, flyby, factor in _flybys(pieces, holding):
        if body in found.model.masses:
            nearest_km = _counterpart_km(found, body, flyby, guess)
            if abs(np.log(nearest_km / flyby.radius_km)) > np.log(factor):
                surface_km = found.model.body(body).radius_km
                was, now = (_length(found.model, km - surface_km) for km in (flyby[2], nearest_km))
                yield (
                    f"The flyby of {body} is lost: its altitude has moved from {was} to {now}. "
                    f'To hold it, add via = [{{ body = "{body}", altitude = "{was}" }}].'
                )


def _lost_orbit(found: Trajectory, piece: OrbitPiece, guess: Sequence[Leg]) -> str | None:
    orbit, stay, model = piece.asked.orbit, piece.stay(guess), found.model
    half_width_km = np.ptp(orbit.path.states[:, :3], axis=0).max() / 2 * orbit.model.length_km
    every = 1 + sum(len(leg.t) for leg in found.legs) // MOST_POINTS
    t = np.concatenate([leg.t for leg in found.legs])[::every]
    states = np.concatenate([leg.states for leg in found.legs])[::every]
    even = np.linspace(t[0], t[-1], min(4 * len(t), MOST_POINTS))
    km = np.interp(even, t, stay.distances_km(model, t, states))
    # The stretch that is nearest to the orbit, among all that are as long as the piece.
    count = int(np.clip(stay.duration / (even[1] - even[0]), 1, len(even)))
    stray_km = scipy.ndimage.maximum_filter1d(km, count, mode="constant", cval=np.inf).min()
    if not stray_km > STRAY * half_width_km:
        return None
    days = f" of {stay.duration * model.time_s / DAY_S:.4g} days" * orbit.system.dimensional
    return (
        f"The orbit of piece {piece.number} is lost: no stretch{days} keeps nearer to it than "
        f"{_length(model, stray_km)}, and the closest approach is {_length(model, km.min())}. "
        f'To hold it, add within = "{_length(model, float(f"{half_width_km / 8:.1g}"))}" to that '
        "piece, as in { orbit, revolutions, within }."
    )


def _flybys(pieces: Sequence[Trajectory], holding: Holding) -> Iterator[tuple[str, Pass, float]]:
    """The flybys of the design that are not held, each with the factor by which it may drift."""
    legs = [leg for piece in pieces for leg in piece.legs]
    firsts = list(accumulate(len(piece.legs) for piece in pieces))
    stated: dict[tuple[str, int], Terminus] = {
        (place.body, first): place
        for first, (before, after) in zip(firsts, pairwise(pieces), strict=False)
        for place in (before.end, after.start)
        if place
    }
    on_orbits = {piece.leg for piece in holding.orbits}
    if len(on_orbits) == len(legs):
        return
    held = {(place.body, *flyby[:2]) for flyby, place in holding.flybys}
    for body in dict.fromkeys(name for leg in legs for name in leg.model.masses):
        for flyby in passes(legs, body):
            leg = legs[flyby.leg]
            if flyby.leg in on_orbits or (body, *flyby[:2]) in held:
                continue
            joins = [flyby.leg] * (flyby.sample < 2) + [flyby.leg + 1] * (
                flyby.sample > len(leg.t) - 3
            )
            if any((body, first) in stated for first in joins):
                yield body, flyby, STATED
            elif flyby.radius_km < _close_km(leg.model, body):
                yield body, flyby, INCIDENTAL


def _close_km(model: Model, body: str) -> float:
    if system := model.system_of(body):
        return CLOSE_HILLS * system.hill_radius * system.length_km
    return CLOSE_RADII * model.body(body).radius_km


def _counterpart_km(found: Trajectory, body: str, flyby: Pass, guess: Sequence[Leg]) -> float:
    """The radius of the trajectory's pass that is most like a flyby's, at about the same time."""
    legs, (first, last) = found.legs, (found.legs[0].t[0], found.legs[-1].t[-1])
    share = (guess[flyby.leg].t[flyby.sample] - guess[0].t[0]) / (guess[-1].t[-1] - guess[0].t[0])
    t, slip = first + share * (last - first), SLIP * (last - first)
    radii = [p.radius_km for p in passes(legs, body) if abs(legs[p.leg].t[p.sample] - t) < slip]
    if not radii:
        times, states = np.hstack([g.t for g in legs]), np.vstack([g.states for g in legs])
        km = norm(found.model.relative(body, times, states)[:, :3])
        radii = [km[np.abs(times - t) <= max(slip, np.abs(times - t).min())].min()]
    return float(min(radii, key=lambda km: abs(np.log(km / flyby.radius_km))))


def _length(model: Model, km: float) -> str:
    """A length as a scenario states it."""
    if model.system and not model.system.dimensional:
        return f"{km:.4g}"
    return f"{km:.0f} km" if km >= 100 else f"{km:.3g} km"

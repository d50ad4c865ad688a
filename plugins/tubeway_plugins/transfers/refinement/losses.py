"""The pieces of a guess that a refined trajectory has lost: orbits and flybys that nothing held."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import scipy

from tubeway import DAY_S, Leg, Model, Terminus, Trajectory, norm
from tubeway_plugins.transfers.refinement.holding import Holds, OrbitPiece
from tubeway_plugins.transfers.refinement.passes import Pass, passes


@dataclass(frozen=True)
class LossSettings:
    """How far a piece may move before it counts as lost."""

    orbit_share: float = 0.25
    """Of an orbit's half-width. Its counterparts in the ephemeris stray by up to a tenth of
    that."""
    terminus_factor: float = 1.1
    """The factor by which a flyby's radius may change, if a piece has it as a terminus."""
    other_factor: float = 2.0
    """The same for any other flyby, which a change of model is bound to move."""
    flyby_hill_radii: float = 0.25
    """A pass within this distance of a secondary is a flyby."""
    flyby_body_radii: float = 5.0
    """The same for a body that circles no other."""
    time_share: float = 0.25
    """Of the flight time, by which a flyby may come sooner or later and still be the same."""
    max_points: int = 200_000
    """At which a path is compared with an orbit. It bounds the memory."""


SETTINGS = LossSettings()


def lost_pieces(
    found: Trajectory, pieces: Sequence[Trajectory], guess: Sequence[Leg], holds: Holds
) -> Iterator[str]:
    """For each lost piece, words that say by how much, and how to hold it."""
    for piece in holds.orbits:
        if not piece.asked.within and (words := _lost_orbit(found, piece, guess)):
            yield words
    for body, flyby, factor in _flybys(pieces, holds):
        if body in found.model.masses:
            nearest_km = _matching_pass_km(found, body, flyby, guess)
            if abs(np.log(nearest_km / flyby.radius_km)) > np.log(factor):
                surface_km = found.model.body(body).radius_km
                was, now = (
                    _format_length(found.model, km - surface_km) for km in (flyby[2], nearest_km)
                )
                yield (
                    f"The flyby of {body} is lost: its altitude has moved from {was} to {now}. "
                    f'To hold it, add via = [{{ body = "{body}", altitude = "{was}" }}].'
                )


def _lost_orbit(found: Trajectory, piece: OrbitPiece, guess: Sequence[Leg]) -> str | None:
    """The warning, if no stretch of the trajectory keeps near a piece's orbit for long enough."""
    orbit, stay, model = piece.asked.orbit, piece.stay(guess), found.model
    half_width_km = np.ptp(orbit.path.states[:, :3], axis=0).max() / 2 * orbit.model.length_km
    every = 1 + sum(len(leg.t) for leg in found.legs) // SETTINGS.max_points
    t = np.concatenate([leg.t for leg in found.legs])[::every]
    states = np.concatenate([leg.states for leg in found.legs])[::every]
    even = np.linspace(t[0], t[-1], min(4 * len(t), SETTINGS.max_points))
    km = np.interp(even, t, stay.distances_km(model, t, states))
    # The stretch that is nearest to the orbit, among all that are as long as the piece.
    count = int(np.clip(stay.duration / (even[1] - even[0]), 1, len(even)))
    stray_km = scipy.ndimage.maximum_filter1d(km, count, mode="constant", cval=np.inf).min()
    if not stray_km > SETTINGS.orbit_share * half_width_km:
        return None
    within_km = float(f"{half_width_km / 8:.1g}")
    stray, closest, within = (_format_length(model, x) for x in (stray_km, km.min(), within_km))
    days = f" of {stay.duration * model.time_s / DAY_S:.4g} days" * orbit.system.dimensional
    return (
        f"The orbit of piece {piece.number} is lost: no stretch{days} keeps nearer to it than "
        f"{stray}, and the closest approach is {closest}. "
        f'To hold it, add within = "{within}" to that '
        "piece, as in { orbit, revolutions, within }."
    )


def _flybys(pieces: Sequence[Trajectory], holds: Holds) -> Iterator[tuple[str, Pass, float]]:
    """The flybys of the design that are not held, each with the factor by which it may drift."""
    legs = [leg for piece in pieces for leg in piece.legs]
    firsts = list(accumulate(len(piece.legs) for piece in pieces))
    stated: dict[tuple[str, int], Terminus] = {
        (place.body, first): place
        for first, (before, after) in zip(firsts, pairwise(pieces), strict=False)
        for place in (before.end, after.start)
        if place
    }
    on_orbits = {piece.leg for piece in holds.orbits}
    if len(on_orbits) == len(legs):
        return
    held = {(place.body, *flyby[:2]) for flyby, place in holds.flybys}
    for body in dict.fromkeys(name for leg in legs for name in leg.model.masses):
        for flyby in passes(legs, body):
            leg = legs[flyby.leg]
            if flyby.leg in on_orbits or (body, *flyby[:2]) in held:
                continue
            at_start, at_end = flyby.sample < 2, flyby.sample > len(leg.t) - 3
            joins = [flyby.leg] * at_start + [flyby.leg + 1] * at_end
            if any((body, first) in stated for first in joins):
                yield body, flyby, SETTINGS.terminus_factor
            elif flyby.radius_km < _flyby_radius_km(leg.model, body):
                yield body, flyby, SETTINGS.other_factor


def _flyby_radius_km(model: Model, body: str) -> float:
    if system := model.system_of(body):
        return SETTINGS.flyby_hill_radii * system.hill_radius * system.length_km
    return SETTINGS.flyby_body_radii * model.body(body).radius_km


def _matching_pass_km(found: Trajectory, body: str, flyby: Pass, guess: Sequence[Leg]) -> float:
    """The radius of the trajectory's pass that is most like a flyby's, at about the same time."""
    legs, (first, last) = found.legs, (found.legs[0].t[0], found.legs[-1].t[-1])
    share = (guess[flyby.leg].t[flyby.sample] - guess[0].t[0]) / (guess[-1].t[-1] - guess[0].t[0])
    t, tolerance = first + share * (last - first), SETTINGS.time_share * (last - first)
    radii = [
        p.radius_km for p in passes(legs, body) if abs(legs[p.leg].t[p.sample] - t) < tolerance
    ]
    if not radii:
        times, states = np.hstack([g.t for g in legs]), np.vstack([g.states for g in legs])
        km = norm(found.model.relative(body, times, states)[:, :3])
        radii = [km[np.abs(times - t) <= max(tolerance, np.abs(times - t).min())].min()]
    return float(min(radii, key=lambda km: abs(np.log(km / flyby.radius_km))))


def _format_length(model: Model, km: float) -> str:
    """A length as a scenario states it."""
    if model.system and not model.system.dimensional:
        return f"{km:.4g}"
    return f"{km:.0f} km" if km >= 100 else f"{km:.3g} km"

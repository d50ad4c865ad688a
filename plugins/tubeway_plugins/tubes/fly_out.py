"""The flight of all of a tube's arcs: how long each lasts, and how close any comes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tubeway import Arcs, Array, Context, Event, Model, norm, propagate
from tubeway_plugins.models.collisions import stopping_radii


@dataclass(frozen=True)
class TubeFlightSettings:
    """The tuning of `fly_out`."""

    batch: int = 20_000
    """The arcs between reports of progress. It also bounds the memory."""
    pilot_arcs: int = 16
    """The arcs that give the first bound on the closest approach. Few others then come inside
    it."""


SETTINGS = TubeFlightSettings()


class TubeFlight(NamedTuple):
    """Each arc's time, the least distance of any from the secondary, and how many hit a body."""

    durations: Array
    closest_km: float
    impacts: int


def fly_out(
    context: Context, model: Model, starts: Array, t0: Array, time: float, tolerance: float | None
) -> TubeFlight:
    """Fly arcs from the times `t0` for a signed `time`, or until they hit a body.

    Finding every periapsis would cost as much as the flight itself. So a few pilot arcs give an
    upper bound on the closest approach to the secondary, and only the arcs that come inside it are
    flown again for their periapses.
    """
    assert model.system
    secondary, count = model.system.secondary.name, len(starts)
    place, radii = model.state_of(secondary, 0.0)[:3], stopping_radii(model)
    surface, others = radii[secondary], radii | {secondary: 0.0}
    durations, crashed = np.empty(count), np.empty(count, bool)

    def fly_arcs(which: Array, event: Event, impacts: dict[str, float]) -> Arcs:
        coasts = starts[which], t0[which], t0[which] + time
        arcs = propagate(model, *coasts, events=event, impacts=impacts, tolerance=tolerance)
        durations[which], crashed[which] = arcs.t - t0[which], arcs.ended >= 0
        return arcs

    def closest(which: Array) -> float:
        arcs = fly_arcs(which, Event.periapsis(secondary), radii)
        states = np.concatenate([starts[which], arcs.states, arcs.hits[0].states])
        return float(np.nanmin(norm(states[:, :3] - place)))

    nearest = norm(starts[:, :3] - place).argmin()  # a pilot, so that no other arc starts inside
    pilots = (nearest + np.arange(0, count, -(-count // SETTINGS.pilot_arcs))) % count
    least, rest = closest(pilots), np.delete(np.arange(count), pilots)
    with context.progress("Flying the tube", len(rest)) as advance:
        for part in np.array_split(rest, 1 + count // SETTINGS.batch):
            above_surface = least > surface * (1 + 1e-9)
            radius = least if above_surface else surface
            bound = Event.sphere(secondary, radius, stop=1, record=False)
            inside = part[fly_arcs(part, bound, others).ended == 0]
            if above_surface and len(inside):
                least = min(least, closest(inside))
            advance(len(part))
    return TubeFlight(durations, least * model.length_km, int(crashed.sum()))

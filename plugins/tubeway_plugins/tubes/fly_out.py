"""The flight of all of a tube's arcs: how long each lasts, and how close any comes."""

from typing import NamedTuple

import numpy as np

from tubeway import Arcs, Array, Context, Event, Model, norm, propagate
from tubeway_plugins.models.collisions import stopping_radii

BATCH = 20_000  # arcs between reports of progress
SCOUTS = 16


class Flown(NamedTuple):
    """Each arc's time, the least distance of any from the secondary, and how many hit a body."""

    durations: Array
    closest_km: float
    impacts: int


def fly_out(
    context: Context, model: Model, starts: Array, t0: Array, time: float, tolerance: float | None
) -> Flown:
    """Fly arcs until they hit a body or their time is up.

    A stop at every periapsis would cost as much as the flight itself. So a few scouts set a
    distance to beat, and only the arcs that come inside it are flown again for their periapses.
    """
    assert model.system
    secondary, count = model.system.secondary.name, len(starts)
    place, radii = model.state_of(secondary, 0.0)[:3], stopping_radii(model)
    surface, others = radii[secondary], radii | {secondary: 0.0}
    durations, crashed = np.empty(count), np.empty(count, bool)

    def flight(which: Array, event: Event, impacts: dict[str, float]) -> Arcs:
        coasts = starts[which], t0[which], t0[which] + time
        arcs = propagate(model, *coasts, events=event, impacts=impacts, tolerance=tolerance)
        durations[which], crashed[which] = arcs.t - t0[which], arcs.ended >= 0
        return arcs

    def closest(which: Array) -> float:
        arcs = flight(which, Event.periapsis(secondary), radii)
        states = np.concatenate([starts[which], arcs.states, arcs.hits[0].states])
        return float(np.nanmin(norm(states[:, :3] - place)))

    nearest = norm(starts[:, :3] - place).argmin()  # a scout, so that no other arc starts inside
    scouts = (nearest + np.arange(0, count, -(-count // SCOUTS))) % count
    least, rest = closest(scouts), np.delete(np.arange(count), scouts)
    with context.progress("Flying the tube", len(rest)) as advance:
        for part in np.array_split(rest, 1 + count // BATCH):
            beatable = least > surface * (1 + 1e-9)
            gate = Event.sphere(secondary, least if beatable else surface, stop=1, record=False)
            inside = part[flight(part, gate, others).ended == 0]
            if beatable and len(inside):
                least = min(least, closest(inside))
            advance(len(part))
    return Flown(durations, least * model.length_km, int(crashed.sum()))

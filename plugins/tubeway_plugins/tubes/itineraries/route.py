"""An itinerary as a list of stays, and how far along it each of many orbits gets."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tubeway import Array, Event, Leg, Model, fly, propagate
from tubeway_plugins.phase_space.realms import REALMS, Gates, neck_between
from tubeway_plugins.phase_space.sections import Realm

SECONDARY_TURN, WINDING = 7.0, 4.0  # time units: ample for one of each
OWN_GATE, FAR_SIDE, EXITS, X_AXIS = 0, 1, 2, 5  # the places of a stay's events


class Stay(NamedTuple):
    """A flight from the gate of a realm, forward or backward in time, to the gate of the next.

    `turns` counts the revolutions in the realm, and `windings` those in the neck on the way out.
    None is any number. With no next realm the stay ends when its revolutions are done.
    """

    sense: int
    realm: Realm
    next: Realm | None
    turns: int | None = None
    windings: int | None = None
    direct: bool = False
    """Whether it must not cross its own gate again."""

    @property
    def about_secondary(self) -> bool:
        return self.realm == "secondary"

    @property
    def crossings(self) -> int:
        """The least number of further crossings of the realm's sections."""
        return (self.turns or 0) * (2 if self.about_secondary else 1)


class StayArcs(NamedTuple):
    """One stay of the orbits that reached it. `progress` is 1 for those that kept to it."""

    orbits: Array
    progress: Array
    t0: Array
    starts: Array
    t1: Array
    ends: Array


@dataclass(frozen=True)
class Route:
    """Stays that lead away from a crossing of x = 1 − μ: all those one way in time, then the rest.

    `necks` holds the range in x within which a crossing of y = 0 is half a turn about a point.
    """

    model: Model
    gates: Gates
    stays: Sequence[Stay]
    necks: Mapping[str, tuple[float, float]]
    longest: float | None
    floor: float
    """The least distance from the secondary."""

    def fly_stays(self, states: Array) -> Iterator[StayArcs]:
        """Each stay in turn, of the orbits that have kept to all those before."""
        orbits, sense = np.flatnonzero(np.isfinite(states).all(axis=1)), 0
        for stay in self.stays:
            if stay.sense != sense:
                sense, t, now = stay.sense, np.zeros(len(orbits)), states[orbits]
            progress, until, ends = self._fly_stay(stay, t, now)
            yield StayArcs(orbits, progress, t, now, until, ends)
            orbits, t, now = (part[progress == 1] for part in (orbits, until, ends))

    def scores(self, states: Array) -> Array:
        """How many stays each state's orbit keeps to, with credit for a part of the next."""
        scores = np.zeros(len(states))
        for stay in self.fly_stays(states):
            scores[stay.orbits] += stay.progress
        return scores

    def _events(self, stay: Stay) -> list[Event]:
        """Its own gate, the far side of the primary, the other two gates, the floor, and y = 0."""
        gates, wound, about_secondary = self.gates, stay.windings is not None, stay.about_secondary
        too_many = stay.crossings + 1 + about_secondary if stay.turns is not None else 0
        stop = 1 if stay.direct else stay.crossings if stay.next is None else too_many
        far = gates.section("exterior" if about_secondary else stay.realm)
        return [
            gates.event(stay.realm, stop=stop if about_secondary else 0, record=wound),
            replace(far.event(self.model, 0 if about_secondary else stop), record=False),
            *gates.exits(stay.realm),
            Event.sphere(gates.system.secondary.name, self.floor, stop=1, record=False),
            *([Event.plane("y")] if wound else []),
        ]

    def _max_time(self, stay: Stay) -> float:
        """The longest time of a stay, with its sign. By default ample for its turns, or for two."""
        turn = SECONDARY_TURN if stay.about_secondary else self.gates.synodic
        usual = turn * (stay.turns + 1 if stay.turns else 3) + WINDING * (stay.windings or 0)
        return stay.sense * (self.longest or usual)

    def _fly_stay(self, stay: Stay, t: Array, states: Array) -> tuple[Array, Array, Array]:
        """Each orbit's progress, and the time and state at which it ends."""
        end, events = t + self._max_time(stay), self._events(stay)
        count, wanted = len(t), stay.crossings
        arcs = propagate(self.model, states, t, end, events=events, impacts=True, max_steps=200_000)

        counter = OWN_GATE if stay.about_secondary else FAR_SIDE
        crossings, others = arcs.counts[:, counter], [r for r in REALMS if r != stay.realm]
        kept = arcs.ended == (counter if stay.next is None else EXITS + others.index(stay.next))
        kept &= crossings >= wanted
        # Partial credit leads a search toward many revolutions, and toward the wall of a tube.
        progress = np.where(kept, 1.0, 0.4 * np.minimum(crossings, wanted) / max(wanted, 1))
        if stay.next and stay.windings is not None:
            own, halves, left = arcs.hits[OWN_GATE], arcs.hits[X_AXIS], stay.sense * t
            np.maximum.at(left, own.arc, stay.sense * own.t)
            low, high = self.necks[neck_between(stay.realm, stay.next)]
            x, vy = halves.states[:, [0, 4]].T
            inside = (low < x) & (x < high) & (stay.sense * halves.t > left[halves.arc])
            # An orbit about the point runs clockwise. A path that grazes y = 0 has not gone round.
            inside &= vy * (x - (low + high) / 2) < 0
            windings = np.bincount(halves.arc[inside], minlength=count) // 2
            lingering = (stay.sense * arcs.t - left) * (windings < stay.windings)
            off = kept & (windings != stay.windings)
            progress[off] = 0.9 - 0.5 / (1 + lingering[off])
        return progress, arcs.t, arcs.states

    def leg(self, state: Array) -> Leg:
        """The whole orbit of a state that keeps to the route, from time zero."""
        legs: list[Leg] = []
        for stay, each in zip(self.stays, self.fly_stays(state[None]), strict=True):
            # The same events give the same steps and rounding, which a sensitive orbit needs.
            end, events = each.t0 + self._max_time(stay), self._events(stay)
            legs += fly(self.model, each.starts, each.t0, end, events=events, impacts=True)
        legs.sort(key=lambda leg: leg.t[0])
        t = np.concatenate([legs[0].t[:1], *(leg.t[1:] for leg in legs)])
        states = np.concatenate([legs[0].states[:1], *(leg.states[1:] for leg in legs)])
        return Leg(self.model, t - t[0], states)

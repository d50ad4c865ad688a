"""An escape or a capture through a neck, in any model and within an engine's limits.

It is the method of `arcs`, which flies many spirals at once but only under steady thrust in the
three-body problem. Here one spiral is flown by `Guidance`, and a coast is tried from every sample.
"""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.stats import qmc

from tubeway import Engine, Event, Leg, Model, RotatingFrame, SolverError, Terminus, norm, propagate
from tubeway_plugins.transfers.low_thrust import wells
from tubeway_plugins.transfers.low_thrust.arcs import CLEAR, LONGEST_COAST
from tubeway_plugins.transfers.low_thrust.guidance import Guidance, coast
from tubeway_plugins.transfers.low_thrust.qlaw import Conic
from tubeway_plugins.transfers.low_thrust.sampling import merged, part_of, thinned
from tubeway_plugins.transfers.low_thrust.steering import Point

SPIRALS = 3  # that get through, of which the cheapest is kept
MOST_ARCS = 100_000  # of one spiral, far more than the most revolutions that a stage takes
OPEN = 2.0  # coasts are tried once the two-body energy is above −2 GM over the Hill radius
MARGIN = (
    0.02  # of a capture's Δv, by which its last mass is overestimated to keep within the thrust
)


@dataclass(frozen=True, eq=False)
class Passage:
    """A spiral between an orbit and a neck: an escape (`sense` 1) or a capture (−1)."""

    model: Model
    engine: Engine
    place: Terminus
    sense: int
    neck: str

    def legs(self, orbits: int) -> list[Leg]:
        """In forward time, with a revolution about the planet. The orbit is at the epoch."""
        wet_kg = self.engine.mass.value
        if self.sense > 0:
            return self._cheapest(orbits, wet_kg, 0.0)
        # A capture is flown back from a mass that is not yet known. A first flight finds the Δv,
        # and the second must end no lighter than the spacecraft, which then needs no more thrust.
        spent = 800 * wells.speed_at(self.model, self.place) / self.engine.exhaust_m_s
        trial = self._cheapest(orbits, wet_kg * np.exp(-spent), 0.0)
        spent = np.log(Point.on(trial[0], 0).mass_kg / Point.on(trial[-1], -1).mass_kg)
        legs = self._cheapest(orbits, wet_kg * np.exp(-(1 - MARGIN) * spent), wet_kg)
        scale = wet_kg / Point.on(legs[0], 0).mass_kg
        return [replace(g, mass_kg=g.mass_kg * scale) for g in legs if g.mass_kg is not None]

    def _cheapest(self, orbits: int, mass_kg: float, least_kg: float) -> list[Leg]:
        model, place, t = self.model, self.place, self.model.start_time
        pole, tilt = model.pole(place.body, t), place.inclination.value if place.inclination else 0
        turns = qmc.Halton(2, scramble=False).random(min(orbits, 8 * SPIRALS))
        size = place.radius_km(model), wells.speed_at(model, place)
        states = model.absolute(place.body, t, wells.periapses(*size, pole, tilt, turns))
        ways = (self._way(Point(t, state, mass_kg), least_kg) for state in states)
        if not (found := list(islice(filter(None, ways), SPIRALS))):
            raise SolverError(
                f"None of {len(states)} spirals about {place.body} coasts through {self.neck}. "
                "Try the other neck, or less thrust."
            )
        return min(found, key=lambda g: Point.on(g[0], 0).mass_kg / Point.on(g[-1], -1).mass_kg)

    def _way(self, start: Point, least_kg: float) -> list[Leg] | None:
        """The spiral from a point, cut at the first sample from which a coast gets through."""
        model, body, sense, last = self.model, self.place.body, self.sense, -int(self.sense > 0)
        near, far = (self.engine.start_coast, self.engine.end_coast)[::sense]
        arcs = [coast(model, start, sense * near.of(model))] if near else []
        guidance = Guidance(model, body, self.engine, sense=sense)
        try:
            for arc, _ in islice(
                guidance.arcs(Point.on(arcs[0], last) if arcs else start), MOST_ARCS
            ):
                if (row := self._through(arc, least_kg)) is not None:
                    break
                if wells.distance_km(model, body, arc.t, arc.states).max() > CLEAR * self._hill_km:
                    return None
                arcs.append(arc)
            else:
                return None
        except SolverError:  # it hit a body
            return None
        index, out = row
        arcs.append(part_of(arc, slice(index + 1) if sense > 0 else slice(index, None)))
        spiral = thinned(merged(arcs[::sense]), body)
        cut, hub = Point.on(arc, index), wells.lineage(model, body)[1]
        leaving = coast(model, cut, out - cut.t)
        beyond, gm = Point.on(leaving, last), model.body(hub).gm
        period = Conic.of(gm, model.relative(hub, beyond.t, beyond.state)).period_s(gm)
        lasts = min(float(period) / model.time_s, 16 * np.pi * self._radian)
        circling = coast(model, beyond, sense * max(lasts, far.of(model) if far else 0.0))
        return [*spiral, leaving, circling] if sense > 0 else [circling, leaving, *spiral]

    @property
    def _hill_km(self) -> float:
        return wells.hill_km(self.model, self.place.body)

    @property
    def _radian(self) -> float:
        """The time in which the body moves a radian along its orbit."""
        system = self.model.system_of(self.place.body)
        assert system
        return system.time_s / self.model.time_s

    def _through(self, arc: Leg, least_kg: float) -> tuple[int, float] | None:
        """An arc's first sample whose coast gets through the neck, and when that is clear of it."""
        model, body, system = self.model, self.place.body, self.model.system_of(self.place.body)
        assert system and arc.mass_kg is not None
        seen = model.relative(body, arc.t, arc.states)
        depth = 1 / norm(seen[:, :3]) - OPEN / self._hill_km
        free = norm(seen[:, 3:]) ** 2 / 2 > model.body(body).gm * depth
        free &= (arc.mass_kg >= least_kg) & (norm(seen[:, :3]) < CLEAR * self._hill_km)
        rows = np.flatnonzero(free)[:: self.sense][1:]
        if arc.thrust is None or not len(rows):
            return None
        t, sphere = arc.t[rows], Event.sphere(body, CLEAR * self._hill_km / model.length_km, stop=1)
        ends = np.clip(t + self.sense * LONGEST_COAST * self._radian, *model.span)
        coasts = propagate(model, arc.states[rows], t, ends, events=sphere, impacts=True)
        x, y = RotatingFrame(model, system).from_model(coasts.t, coasts.states).T[:2]
        through = (coasts.ended == 0) & ((np.hypot(x + system.mu, y) > 1) == (self.neck == "L2"))
        first = int(through.argmax())
        return (int(rows[first]), float(coasts.t[first])) if through.any() else None

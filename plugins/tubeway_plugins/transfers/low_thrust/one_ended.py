"""An escape or a capture through a neck, in any model and within an engine's limits.

The method is that of `one_ended_cr3bp`, which flies many spirals at once but only under steady
thrust in the three-body problem. Here one spiral at a time is flown by `Guidance`, and a coast is
tried from every sample.
"""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.stats import qmc

from tubeway import Engine, Event, Leg, Model, RotatingFrame, SolverError, Terminus, norm, propagate
from tubeway_plugins.transfers.low_thrust import geometry
from tubeway_plugins.transfers.low_thrust.guidance import Guidance, coast
from tubeway_plugins.transfers.low_thrust.one_ended_cr3bp import NECK
from tubeway_plugins.transfers.low_thrust.qlaw import Conic
from tubeway_plugins.transfers.low_thrust.sampling import merge_arcs, part_of, thin_samples
from tubeway_plugins.transfers.low_thrust.steering import Point


@dataclass(frozen=True)
class OneEndedSettings:
    """The tuning that this method adds to `NeckSettings`."""

    spirals: int = 3
    """That get through, of which the cheapest is kept. Each is a whole flight."""
    max_starts: int = 24
    """The most starts that are tried for them."""
    max_arcs: int = 100_000
    """Of one spiral: far more than the most revolutions that the stage accepts."""
    energy_depth: float = 2.0
    """Coasts are tried once the two-body energy is above minus this times GM over the Hill radius.
    The necks open near 1.5."""
    dv_estimate: float = 0.8
    """A capture's Δv over the orbit's speed, for the first estimate of its final mass."""
    mass_margin: float = 0.02
    """The share of the Δv by which that mass is then overestimated, to keep within the thrust."""


SETTINGS = OneEndedSettings()


@dataclass(frozen=True, eq=False)
class OneEndedSpiral:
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
        spent = (
            1e3
            * SETTINGS.dv_estimate
            * geometry.speed_at(self.model, self.place)
            / self.engine.exhaust_m_s
        )
        trial = self._cheapest(orbits, wet_kg * np.exp(-spent), 0.0)
        spent = np.log(Point.on(trial[0], 0).mass_kg / Point.on(trial[-1], -1).mass_kg)
        legs = self._cheapest(orbits, wet_kg * np.exp(-(1 - SETTINGS.mass_margin) * spent), wet_kg)
        scale = wet_kg / Point.on(legs[0], 0).mass_kg
        return [replace(g, mass_kg=g.mass_kg * scale) for g in legs if g.mass_kg is not None]

    def _cheapest(self, orbits: int, mass_kg: float, least_kg: float) -> list[Leg]:
        """The cheapest of a few spirals with `mass_kg` on the orbit and `least_kg` or more at
        cutoff."""
        model, place, t = self.model, self.place, self.model.start_time
        pole, tilt = model.pole(place.body, t), place.inclination.value if place.inclination else 0
        turns = qmc.Halton(2, scramble=False).random(min(orbits, SETTINGS.max_starts))
        size = place.radius_km(model), geometry.speed_at(model, place)
        states = model.absolute(place.body, t, geometry.periapses(*size, pole, tilt, turns))
        spirals = (self._spiral_from(Point(t, state, mass_kg), least_kg) for state in states)
        if not (found := list(islice(filter(None, spirals), SETTINGS.spirals))):
            raise SolverError(
                f"None of {len(states)} spirals about {place.body} coasts through {self.neck}. "
                "Try the other neck, or less thrust."
            )
        return min(found, key=lambda g: Point.on(g[0], 0).mass_kg / Point.on(g[-1], -1).mass_kg)

    def _spiral_from(self, start: Point, least_kg: float) -> list[Leg] | None:
        """The spiral from a point, cut at the first sample from which a coast gets through."""
        model, body, sense, last = self.model, self.place.body, self.sense, -int(self.sense > 0)
        near, far = (self.engine.start_coast, self.engine.end_coast)[::sense]
        arcs = [coast(model, start, sense * near.of(model))] if near else []
        guidance = Guidance(model, body, self.engine, sense=sense)
        try:
            for arc, _ in islice(
                guidance.arcs(Point.on(arcs[0], last) if arcs else start), SETTINGS.max_arcs
            ):
                if (row := self._first_exit(arc, least_kg)) is not None:
                    break
                if (
                    geometry.distance_km(model, body, arc.t, arc.states).max()
                    > NECK.clear * self._hill_km
                ):
                    return None
                arcs.append(arc)
            else:
                return None
        except SolverError:  # it hit a body
            return None
        index, out = row
        arcs.append(part_of(arc, slice(index + 1) if sense > 0 else slice(index, None)))
        spiral = thin_samples(merge_arcs(arcs[::sense]), body)
        cutoff, central = Point.on(arc, index), geometry.parent_chain(model, body)[1]
        leaving = coast(model, cutoff, out - cutoff.t)
        beyond, gm = Point.on(leaving, last), model.body(central).gm
        period = Conic.of(gm, model.relative(central, beyond.t, beyond.state)).period_s(gm)
        lasts = min(float(period) / model.time_s, 2 * np.pi * NECK.max_axis**1.5 * self._radian)
        revolution = coast(model, beyond, sense * max(lasts, far.of(model) if far else 0.0))
        return [*spiral, leaving, revolution] if sense > 0 else [revolution, leaving, *spiral]

    @property
    def _hill_km(self) -> float:
        return geometry.hill_km(self.model, self.place.body)

    @property
    def _radian(self) -> float:
        """The time in which the body moves a radian along its orbit."""
        system = self.model.system_of(self.place.body)
        assert system
        return system.time_s / self.model.time_s

    def _first_exit(self, arc: Leg, least_kg: float) -> tuple[int, float] | None:
        """An arc's first sample whose coast gets through the neck, and when that is clear of it."""
        model, body, system = self.model, self.place.body, self.model.system_of(self.place.body)
        assert system and arc.mass_kg is not None
        relative = model.relative(body, arc.t, arc.states)
        depth = 1 / norm(relative[:, :3]) - SETTINGS.energy_depth / self._hill_km
        free = norm(relative[:, 3:]) ** 2 / 2 > model.body(body).gm * depth
        free &= (arc.mass_kg >= least_kg) & (norm(relative[:, :3]) < NECK.clear * self._hill_km)
        rows = np.flatnonzero(free)[:: self.sense][1:]
        if arc.thrust is None or not len(rows):
            return None
        t, sphere = (
            arc.t[rows],
            Event.sphere(body, NECK.clear * self._hill_km / model.length_km, stop=1),
        )
        ends = np.clip(t + self.sense * NECK.max_coast * self._radian, *model.span)
        coasts = propagate(model, arc.states[rows], t, ends, events=sphere, impacts=True)
        x, y = RotatingFrame(model, system).from_model(coasts.t, coasts.states).T[:2]
        through = (coasts.ended == 0) & ((np.hypot(x + system.mu, y) > 1) == (self.neck == "L2"))
        first = int(through.argmax())
        return (int(rows[first]), float(coasts.t[first])) if through.any() else None

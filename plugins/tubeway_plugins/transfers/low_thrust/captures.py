"""The capture by a body: a first guess from two fans, which the corrector makes true and cheap."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from math import pi

import numpy as np

from tubeway import Array, Condition, Leg, Model, SolverError, Terminus, unit
from tubeway_plugins.spice.origins import is_ephemeris
from tubeway_plugins.transfers.low_thrust import wells
from tubeway_plugins.transfers.low_thrust.fans import Cloud, Fan, Match, matches
from tubeway_plugins.transfers.low_thrust.guidance import coast
from tubeway_plugins.transfers.low_thrust.qlaw import Conic, Goal, across_of, cross
from tubeway_plugins.transfers.low_thrust.sampling import part_of
from tubeway_plugins.transfers.low_thrust.steering import Point
from tubeway_plugins.transfers.low_thrust.trip import Trip

log = logging.getLogger("tubeway.spirals")

ARRIVALS, DEPARTURES = 64, 192  # the starts of the two fans
CUTS = 1200  # of each fan, which leave gaps of about 1% of the orbital speed
BEYOND = 0.7  # of the difference in orbital speed: the most that one side of a transfer supplies
GUESSES = 6  # that go to the corrector before a capture is given up
ROUNDS = 6  # of the corrector on a capture
Z = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class Capture:
    """The way from beyond a body's Hill sphere onto an orbit of it."""

    trip: Trip
    place: Terminus
    """The orbit."""
    km_s2: float
    from_km: float
    """How far from the hub the spacecraft comes."""
    moon: str | None = None
    """A moon of the body, in whose plane the orbit must lie."""

    @property
    def hub(self) -> str:
        """The body that this one circles."""
        return wells.lineage(self.trip.model, self.place.body)[1]

    @cached_property
    def _model(self) -> Model:
        system = self.trip.model.system_of(self.place.body)
        assert system
        return Model.three_body(system)

    @property
    def period(self) -> float:
        """The body's own, in the units of the trip's model."""
        return 2 * pi * self._model.time_s / self.trip.model.time_s

    @property
    def gap_km_s(self) -> float:
        """The difference between the body's speed and the circular one where the spacecraft is."""
        speeds = np.sqrt(
            self.trip.model.body(self.hub).gm / np.r_[self._model.length_km, self.from_km]
        )
        return float(np.ptp(speeds))

    @property
    def hohmann(self) -> float:
        """The time of a Hohmann transfer from there."""
        return self.period / 2 * ((1 + self.from_km / self._model.length_km) / 2) ** 1.5

    def _cloud(self, duration: float, gap_km_s: float) -> Cloud:
        """The fan backward from the orbit, with coasts that reach back for some time."""
        model, place, rng = self._model, self.place, self.trip.rng
        turns = _spread(ARRIVALS, 2, rng)
        tilt = place.inclination.value if place.inclination else 0.0
        radius_km, speed = place.radius_km(self.trip.model), wells.speed_at(self.trip.model, place)
        states = model.absolute(place.body, 0.0, wells.periapses(radius_km, speed, Z, tilt, turns))
        km_s = Conic.of(model.body(place.body).gm, np.array([radius_km, 0, 0, 0, speed, 0])).speed
        fan = Fan(
            model, place.body, self.hub, np.zeros(ARRIVALS), states, -1, self.km_s2,
            float(km_s) + BEYOND * gap_km_s, self.from_km > model.length_km,
        )  # fmt: skip
        cuts = fan.cuts(int(CUTS * self.trip.effort**0.5), rng)
        lasts = max(duration * self.trip.model.time_s / model.time_s, 0.0)
        return Cloud(fan, cuts, fan.coasts(cuts, lasts))

    @cached_property
    def near(self) -> Cloud:
        """The fan for a spacecraft that is on the `approach` already."""
        hill = wells.hill_km(self.trip.model, self.place.body) / self._model.length_km
        return self._cloud(self.spiral_time + self.period, hill * self._model.speed_m_s / 1e3)

    @cached_property
    def far(self) -> Cloud:
        """The fan for a spacecraft that comes straight from another well."""
        return self._cloud(
            min(self.spiral_time + 2 * self.hohmann, self.trip.longest), self.gap_km_s
        )

    @property
    def spiral_time(self) -> float:
        """About how long the thrust takes between the neck and the orbit."""
        model = self.trip.model
        axis_km = sum(wells.apses_km(model, self.place)) / 2
        return 0.7 * np.sqrt(model.body(self.place.body).gm / axis_km) / self.km_s2 / model.time_s

    def approach(self, t: float) -> Goal:
        """The orbit about the hub from which the cheapest captures on this side come."""
        model, cloud, gm = self._model, self.near, self.trip.model.body(self.hub).gm
        points = cloud.points([self.place.body])
        conic = Conic.of(gm, model.relative(self.hub, points.t, points.states))
        axis_km = gm / conic.speed**2
        side = (axis_km > model.length_km) == (self.from_km > model.length_km)
        if not side.any():
            raise SolverError(
                f"No spiral of this thrust leads down to the orbit of {self.place.body}."
            )
        km_s = cloud.km_s[points.coast]
        cheap = side & (km_s <= np.quantile(km_s[side], 0.3))
        axis, e = np.median(axis_km[cheap]), np.median(conic.eccentricity[cheap])
        plane = wells.plane_of(self.trip.model, self.place.body, t)
        return Goal(gm, axis * (1 - e), axis * (1 + e), plane, 0.0)

    def conditions(self, t: float) -> tuple[Condition, ...]:
        """What the corrector must meet beyond the terminus."""
        if not self.moon:
            return ()
        model, plane = self.trip.model, wells.plane_of(self.trip.model, self.moon, t)
        axes = np.c_[first := across_of(plane, Z), cross(plane, first)]

        def tilt(t: Array, states: Array, extras: Array) -> Array:
            return unit(cross(*np.hsplit(model.relative(self.place.body, t, states), 2))) @ axes

        return (Condition(f"the plane of {self.moon}", tilt),)


def captured(capture: Capture, body: str, point: Point | None, latest: float) -> list[Leg]:
    """From a point about a body, or from the trip's start, onto a capture's orbit.

    The body is the capture's hub, or circles it. `latest` is the time by which it should end, for a
    start at the opening of the window.
    """
    trip, errors = capture.trip, []
    began = point.t if point else trip.opens
    for match, guess in islice(guesses(capture, body, point, latest), GUESSES):
        lasts = guess[-1].t[-1] - guess[0].t[0]
        log.debug("A guess for the capture by %s: %s", capture.place.body, match[3:])
        try:
            found = trip.corrected(
                guess,
                point,
                capture.place,
                longest=max(min(latest - began, 1.5 * lasts), 0.9 * lasts),
                rounds=ROUNDS,
                conditions=capture.conditions(guess[-1].t[-1]),
            )
            return list(found.trajectory.legs)
        except SolverError as error:
            log.debug("It was dropped: %s", error)
            errors.append(f"The best guess had a gap of {1e3 * match.gap_km_s:,.0f} m/s. {error}")
    words = errors[0] if errors else "No arc from the start comes near one that leads there."
    raise SolverError(
        f"No capture by {capture.place.body} was found. {words} Allow more time, a wider window "
        "or more thrust, or try another seed."
    )


def best_delay(capture: Capture, body: str, point: Point, latest: float) -> float:
    """How much later within the window a spiral should start, for the bodies to stand well."""
    found = next(guesses(capture, body, point, latest, capture.trip.window), None)
    return float(np.clip(found[1][0].t[0] - point.t, 0, capture.trip.window)) if found else 0.0


def guesses(
    capture: Capture, body: str, point: Point | None, latest: float, delays: float = 0.0
) -> Iterator[tuple[Match, list[Leg]]]:
    """The fans' matches as legs in the trip's model. With `delays` the point may start later."""
    trip, hub = capture.trip, capture.hub
    model = _lighter(trip.model, hub, body, capture.place.body)
    began = point.t if point else trip.opens
    here = point or Point(began, trip.model.state_of(body, began), trip.engine.mass.value)
    km_s2, gm = trip.rocket(here).km_s2, model.body(body).gm
    waiting = None
    if point is None:
        t, seen = _launches(trip, model)
        escape_km_s = Conic.of(gm, seen[0]).speed * (not trip.start.c3)
    else:
        seen = trip.model.relative(body, point.t, point.state)
        conic = Conic.of(gm, seen)
        escape_km_s, turn = conic.speed, float(conic.period_s(gm)) / model.time_s
        wait = turn if delays else _synodic(capture, body, turn)
        waiting = coast(trip.model, point, min(wait, max((latest - began) / 2, turn)))
        rows = np.unique(np.linspace(0, len(waiting.t) - 2, DEPARTURES).astype(int))
        rows = rows if not delays else np.resize(rows, DEPARTURES)
        seen = trip.model.relative(body, waiting.t[rows], waiting.states[rows])
        t = waiting.t[rows] + delays * trip.rng.permutation(len(rows)) / len(rows)
    if body == hub:
        arrival, km_s = capture.near, 0.15 * escape_km_s
        coasting = km_s / km_s2 / model.time_s + capture.period
    else:
        km_s = escape_km_s + BEYOND * capture.gap_km_s
        coasting = min(km_s / km_s2 / model.time_s + 2 * capture.hohmann, latest - began)
        arrival = capture.far
    own_km = wells.distance_km(model, hub, began, model.state_of(capture.place.body, began))
    fan = Fan(
        model, body, hub, t, model.absolute(body, t, seen), 1, km_s2, float(km_s),
        bool(own_km > capture.from_km),
    )  # fmt: skip
    cuts = fan.cuts(int(CUTS * trip.effort**0.5), trip.rng, float(own_km) * (body != hub))
    departure = Cloud(fan, cuts, fan.coasts(cuts, coasting))
    waited = waiting.t[rows] - began if waiting else np.zeros(len(t))
    haste = km_s2 * model.time_s * (1.0 if trip.quickest else 0.01)
    for match in matches(departure, arrival, waited, latest - began, haste):
        legs = [_moved(leg, trip.model, body) for leg in match.departure]
        legs += [_moved(leg, trip.model, capture.place.body) for leg in match.arrival]
        if waiting and rows[match.start] and not delays:
            legs.insert(0, part_of(waiting, slice(rows[match.start] + 1)))
        yield match, legs


def _spread(count: int, dimensions: int, rng: np.random.Generator) -> Array:
    """Halton's even points in the unit cube."""
    from scipy.stats import qmc  # slow to import, and `transfer` imports this module

    return qmc.Halton(dimensions, rng=rng).random(count)


def _synodic(capture: Capture, body: str, turn: float) -> float:
    """The wait in which the spacecraft meets every phase of the capturing body, within reason."""
    model = capture.trip.model
    if body != capture.hub and (system := model.system_of(body)):
        if capture.trip.window:  # which has set the phase
            return 2 * turn
        turn = 2 * pi * system.time_s / model.time_s
    synodic = 1 / max(abs(1 / turn - 1 / capture.period), 1e-300)
    return min(max(synodic, capture.period * (body == capture.hub)), 4 * max(turn, capture.period))


def _launches(trip: Trip, model: Model) -> tuple[Array, Array]:
    """Times in the window and relative states at the start, near the plane of its body's orbit."""
    place, draws = trip.start, _spread(DEPARTURES, 3, trip.rng)
    t = trip.opens + trip.window * draws[:, 0]
    if place.inclination:
        pole, tilt = trip.model.pole(place.body, trip.opens), place.inclination.value
    else:
        pole, tilt = wells.plane_of(model, place.body, trip.opens), 0.0
    size = place.radius_km(trip.model), wells.speed_at(trip.model, place)
    heavier = np.sqrt(model.body(place.body).gm / trip.model.body(place.body).gm)
    return t, wells.periapses(size[0], size[1] * heavier, pole, tilt, draws[:, 1:])


def _lighter(model: Model, hub: str, *bodies: str) -> Model:
    """For arcs between planets, an ephemeris without the moons, which are dear to fly."""
    if hub != "sun" or not is_ephemeris(model):
        return model
    names = tuple(dict.fromkeys((hub, *bodies)))
    return Model.named(
        "tubeway:ephemeris", center=hub, bodies=names, kernels=model.kernels, epoch=model.epoch
    )


def _moved(leg: Leg, model: Model, body: str) -> Leg:
    """A leg of `_lighter` in the whole model, placed by a body near it and by the Sun far away."""
    if leg.model is model:
        return leg
    near, far = (
        model.absolute(b, leg.t, leg.model.relative(b, leg.t, leg.states)) for b in (body, "sun")
    )
    share = np.exp(-wells.distance_km(model, body, leg.t, near) / wells.hill_km(model, body))
    return replace(leg, model=model, states=far + share[:, None] * (near - far))

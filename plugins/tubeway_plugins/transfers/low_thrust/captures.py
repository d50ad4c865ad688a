"""The capture by a body: a first guess from `matching`, which the corrector then optimises."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from math import pi

import numpy as np

from tubeway import Array, Condition, Leg, Model, SolverError, Terminus, unit
from tubeway_plugins.spice.origins import is_ephemeris
from tubeway_plugins.transfers.low_thrust import geometry
from tubeway_plugins.transfers.low_thrust.guidance import coast
from tubeway_plugins.transfers.low_thrust.matching import ArcFamily, CoastFamily, Match, matches
from tubeway_plugins.transfers.low_thrust.problem import SpiralProblem
from tubeway_plugins.transfers.low_thrust.qlaw import (
    Conic,
    TargetOrbit,
    cross,
    perpendicular_toward,
)
from tubeway_plugins.transfers.low_thrust.sampling import part_of
from tubeway_plugins.transfers.low_thrust.steering import Point

log = logging.getLogger("tubeway.spirals")

Z = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True)
class CaptureSettings:
    """The sizes of the two families of arcs, and the corrector's work on their matches."""

    arrivals: int = 64
    """The starts of the backward family: nodes and phases on the final orbit."""
    departures: int = 192
    """Those of the forward one, which must cover the dates too."""
    cutoffs: int = 1200
    """Of each family, at an effort of 1. They leave mismatches of about 1% of the orbital speed."""
    max_share: float = 0.7
    """The most of the difference in orbital speed that one side of a transfer supplies."""
    approach_dv: float = 0.15
    """The most Δv from the approach orbit to a match, over that orbit's speed."""
    spiral_dv: float = 0.7
    """The Δv between the neck and the orbit, over the orbit's speed, for estimates of time."""
    cheap_quantile: float = 0.3
    """The approach orbit is the median of this cheapest share of the arrivals."""
    max_wait: float = 4.0
    """For the phase of the capturing body, in the longer of the two periods."""
    time_cost: float = 0.01
    """When fuel is minimised, time costs this share of what the engine gives in it, to break ties.
    """
    guesses: int = 6
    """That go to the corrector before a capture is given up."""
    duration_range: tuple[float, float] = 0.9, 1.5
    """The time that the corrector may use, over the guess's: at least, and at most."""
    rounds: int = 6
    """Of the corrector on a capture. The last three are for the switching times."""


SETTINGS = CaptureSettings()


@dataclass(frozen=True, eq=False)
class Capture:
    """The problem of getting from beyond a body's Hill sphere onto an orbit of it."""

    problem: SpiralProblem
    place: Terminus
    """The orbit."""
    km_s2: float
    from_km: float
    """The distance from the central body at which the spacecraft starts."""
    moon: str | None = None
    """A moon of the body, in whose plane the orbit must lie."""

    @property
    def central(self) -> str:
        """The body that this one circles."""
        return geometry.parent_chain(self.problem.model, self.place.body)[1]

    @cached_property
    def _model(self) -> Model:
        system = self.problem.model.system_of(self.place.body)
        assert system
        return Model.three_body(system)

    @property
    def period(self) -> float:
        """The body's orbital period, in the units of the problem's model."""
        return 2 * pi * self._model.time_s / self.problem.model.time_s

    @property
    def speed_difference_km_s(self) -> float:
        """The difference between the body's speed and the circular one where the spacecraft is."""
        speeds = np.sqrt(
            self.problem.model.body(self.central).gm / np.r_[self._model.length_km, self.from_km]
        )
        return float(np.ptp(speeds))

    @property
    def hohmann_time(self) -> float:
        """The time of a Hohmann transfer from there."""
        return self.period / 2 * ((1 + self.from_km / self._model.length_km) / 2) ** 1.5

    def _arrivals(self, duration: float, speed_difference_km_s: float) -> CoastFamily:
        """The family backward from the orbit, with coasts that reach back for some time."""
        model, place, rng = self._model, self.place, self.problem.rng
        turns = _halton(SETTINGS.arrivals, 2, rng)
        tilt = place.inclination.value if place.inclination else 0.0
        radius_km, speed = (
            place.radius_km(self.problem.model),
            geometry.speed_at(self.problem.model, place),
        )
        states = model.absolute(
            place.body, 0.0, geometry.periapses(radius_km, speed, Z, tilt, turns)
        )
        km_s = Conic.of(model.body(place.body).gm, np.array([radius_km, 0, 0, 0, speed, 0])).speed
        family = ArcFamily(
            model=model,
            body=place.body,
            central=self.central,
            t=np.zeros(SETTINGS.arrivals),
            states=states,
            sense=-1,
            km_s2=self.km_s2,
            km_s=float(km_s) + SETTINGS.max_share * speed_difference_km_s,
            outward=self.from_km > model.length_km,
        )
        cutoffs = family.cutoffs(int(SETTINGS.cutoffs * self.problem.effort**0.5), rng)
        duration = max(duration * self.problem.model.time_s / model.time_s, 0.0)
        return CoastFamily(family, cutoffs, family.coasts(cutoffs, duration))

    @cached_property
    def near_arrivals(self) -> CoastFamily:
        """The arrivals for a spacecraft that is on the `approach` orbit already."""
        hill = geometry.hill_km(self.problem.model, self.place.body) / self._model.length_km
        return self._arrivals(self.spiral_time + self.period, hill * self._model.speed_m_s / 1e3)

    @cached_property
    def far_arrivals(self) -> CoastFamily:
        """The arrivals for a spacecraft that comes straight from another body."""
        return self._arrivals(
            min(self.spiral_time + 2 * self.hohmann_time, self.problem.longest),
            self.speed_difference_km_s,
        )

    @property
    def spiral_time(self) -> float:
        """About how long the thrust takes between the neck and the orbit."""
        model = self.problem.model
        axis_km = sum(geometry.apses_km(model, self.place)) / 2
        return (
            SETTINGS.spiral_dv
            * np.sqrt(model.body(self.place.body).gm / axis_km)
            / self.km_s2
            / model.time_s
        )

    def approach(self, t: float) -> TargetOrbit:
        """The orbit about the central body from which the cheapest captures on this side come."""
        model, arrivals, gm = (
            self._model,
            self.near_arrivals,
            self.problem.model.body(self.central).gm,
        )
        points = arrivals.points([self.place.body])
        conic = Conic.of(gm, model.relative(self.central, points.t, points.states))
        axis_km = gm / conic.speed**2
        side = (axis_km > model.length_km) == (self.from_km > model.length_km)
        if not side.any():
            raise SolverError(
                f"No spiral of this thrust leads down to the orbit of {self.place.body}."
            )
        km_s = arrivals.km_s[points.coast]
        cheap = side & (km_s <= np.quantile(km_s[side], SETTINGS.cheap_quantile))
        axis, e = np.median(axis_km[cheap]), np.median(conic.eccentricity[cheap])
        plane = geometry.plane_of(self.problem.model, self.place.body, t)
        return TargetOrbit(gm, axis * (1 - e), axis * (1 + e), plane, 0.0)

    def conditions(self, t: float) -> tuple[Condition, ...]:
        """What the corrector must meet beyond the terminus."""
        if not self.moon:
            return ()
        model, plane = self.problem.model, geometry.plane_of(self.problem.model, self.moon, t)
        axes = np.c_[first := perpendicular_toward(plane, Z), cross(plane, first)]

        def tilt(t: Array, states: Array, extras: Array) -> Array:
            return unit(cross(*np.hsplit(model.relative(self.place.body, t, states), 2))) @ axes

        return (Condition(f"the plane of {self.moon}", tilt),)


def solve_capture(capture: Capture, body: str, point: Point | None, latest: float) -> list[Leg]:
    """The legs from a point about a body, or from the problem's start, onto a capture's orbit.

    The body is the capture's central body, or circles it. `latest` is the time by which it should
    end, for a start at the opening of the window.
    """
    problem, errors = capture.problem, []
    began = point.t if point else problem.earliest_start
    for match, guess in islice(guesses(capture, body, point, latest), SETTINGS.guesses):
        duration = guess[-1].t[-1] - guess[0].t[0]
        log.debug("A guess for the capture by %s: %s", capture.place.body, match[3:])
        try:
            found = problem.correct(
                guess,
                point,
                capture.place,
                longest=float(
                    np.clip(latest - began, *np.multiply(SETTINGS.duration_range, duration))
                ),
                rounds=SETTINGS.rounds,
                conditions=capture.conditions(guess[-1].t[-1]),
            )
            return list(found.trajectory.legs)
        except SolverError as error:
            log.debug("It was dropped: %s", error)
            errors.append(
                f"The best guess had a mismatch of {1e3 * match.mismatch_km_s:,.0f} m/s. {error}"
            )
    words = errors[0] if errors else "No arc from the start comes near one that leads there."
    raise SolverError(
        f"No capture by {capture.place.body} was found. {words} Allow more time, a wider window "
        "or more thrust, or try another seed."
    )


def best_delay(capture: Capture, body: str, point: Point, latest: float) -> float:
    """How much later within the window a spiral should start, for the best phase of the bodies."""
    found = next(guesses(capture, body, point, latest, capture.problem.window), None)
    return float(np.clip(found[1][0].t[0] - point.t, 0, capture.problem.window)) if found else 0.0


def guesses(
    capture: Capture, body: str, point: Point | None, latest: float, delays: float = 0.0
) -> Iterator[tuple[Match, list[Leg]]]:
    """The matches as legs in the problem's model. The point may be up to `delays` late."""
    problem, central = capture.problem, capture.central
    model = _without_moons(problem.model, central, body, capture.place.body)
    began = point.t if point else problem.earliest_start
    here = point or Point(began, problem.model.state_of(body, began), problem.engine.mass.value)
    km_s2, waiting = problem.rocket(here).km_s2, None
    if point is None:
        t, relative = _launches(problem, model)
        escape_km_s = Conic.of(model.body(body).gm, relative[0]).speed * (not problem.start.c3)
    else:
        conic = Conic.of(model.body(body).gm, problem.model.relative(body, point.t, point.state))
        escape_km_s, period = conic.speed, float(conic.period_s(model.body(body).gm)) / model.time_s
        wait = period if delays else _phasing_time(capture, body, period)
        waiting = coast(problem.model, point, min(wait, max((latest - began) / 2, period)))
        rows = np.unique(np.linspace(0, len(waiting.t) - 2, SETTINGS.departures).astype(int))
        rows = rows if not delays else np.resize(rows, SETTINGS.departures)
        relative = problem.model.relative(body, waiting.t[rows], waiting.states[rows])
        t = waiting.t[rows] + delays * problem.rng.permutation(len(rows)) / len(rows)
    arrival = capture.near_arrivals if body == central else capture.far_arrivals
    starts = t, model.absolute(body, t, relative)
    departure = _departures(
        capture, model, body, starts, km_s2, float(escape_km_s), (began, latest)
    )
    waited = waiting.t[rows] - began if waiting else np.zeros(len(t))
    time_cost = km_s2 * model.time_s * (1.0 if problem.quickest else SETTINGS.time_cost)
    for match in matches(departure, arrival, waited, latest - began, time_cost):
        legs = [_into_full_model(leg, problem.model, body) for leg in match.departure]
        legs += [_into_full_model(leg, problem.model, capture.place.body) for leg in match.arrival]
        if waiting and rows[match.start] and not delays:
            legs.insert(0, part_of(waiting, slice(rows[match.start] + 1)))
        yield match, legs


def _departures(
    capture: Capture,
    model: Model,
    body: str,
    starts: tuple[Array, Array],
    km_s2: float,
    escape_km_s: float,
    interval: tuple[float, float],
) -> CoastFamily:
    """The forward family from some times and states about a body, within an interval of time."""
    problem, central, (began, latest) = capture.problem, capture.central, interval
    if body == central:
        km_s = SETTINGS.approach_dv * escape_km_s
        coasting = km_s / km_s2 / model.time_s + capture.period
    else:
        km_s = escape_km_s + SETTINGS.max_share * capture.speed_difference_km_s
        coasting = min(km_s / km_s2 / model.time_s + 2 * capture.hohmann_time, latest - began)
    target_km = float(
        geometry.distance_km(model, central, began, model.state_of(capture.place.body, began))
    )
    outward = target_km > capture.from_km
    family = ArcFamily(
        model, body, central, *starts, sense=1, km_s2=km_s2, km_s=km_s, outward=outward
    )
    cutoffs = family.cutoffs(
        int(SETTINGS.cutoffs * problem.effort**0.5), problem.rng, target_km * (body != central)
    )
    return CoastFamily(family, cutoffs, family.coasts(cutoffs, coasting))


def _halton(count: int, dimensions: int, rng: np.random.Generator) -> Array:
    """Points of Halton's low-discrepancy sequence in the unit cube."""
    from scipy.stats import qmc  # slow to import, and `transfer` imports this module

    return qmc.Halton(dimensions, rng=rng).random(count)


def _phasing_time(capture: Capture, body: str, period: float) -> float:
    """The wait in which the capturing body takes every phase: the synodic period, with a cap."""
    model = capture.problem.model
    if body != capture.central and (system := model.system_of(body)):
        if capture.problem.window:  # which has set the phase
            return 2 * period
        period = 2 * pi * system.time_s / model.time_s
    synodic = 1 / max(abs(1 / period - 1 / capture.period), 1e-300)
    return min(
        max(synodic, capture.period * (body == capture.central)),
        SETTINGS.max_wait * max(period, capture.period),
    )


def _launches(problem: SpiralProblem, model: Model) -> tuple[Array, Array]:
    """Times in the window and relative states at the start, near the plane of its body's orbit."""
    place, draws = problem.start, _halton(SETTINGS.departures, 3, problem.rng)
    t = problem.earliest_start + problem.window * draws[:, 0]
    if place.inclination:
        pole, tilt = problem.model.pole(place.body, problem.earliest_start), place.inclination.value
    else:
        pole, tilt = geometry.plane_of(model, place.body, problem.earliest_start), 0.0
    size = place.radius_km(problem.model), geometry.speed_at(problem.model, place)
    heavier = np.sqrt(model.body(place.body).gm / problem.model.body(place.body).gm)
    return t, geometry.periapses(size[0], size[1] * heavier, pole, tilt, draws[:, 1:])


def _without_moons(model: Model, central: str, *bodies: str) -> Model:
    """For arcs between planets, an ephemeris without the moons, which are slow to integrate."""
    if central != "sun" or not is_ephemeris(model):
        return model
    names = tuple(dict.fromkeys((central, *bodies)))
    return Model.named(
        "tubeway:ephemeris", center=central, bodies=names, kernels=model.kernels, epoch=model.epoch
    )


def _into_full_model(leg: Leg, model: Model, body: str) -> Leg:
    """A leg of `_without_moons` in the whole model, relative to a body near it and else the Sun."""
    if leg.model is model:
        return leg
    near, far = (
        model.absolute(b, leg.t, leg.model.relative(b, leg.t, leg.states)) for b in (body, "sun")
    )
    share = np.exp(-geometry.distance_km(model, body, leg.t, near) / geometry.hill_km(model, body))
    return replace(leg, model=model, states=far + share[:, None] * (near - far))

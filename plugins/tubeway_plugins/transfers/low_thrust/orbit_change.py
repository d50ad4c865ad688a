"""A spiral about one body: the tuned feedback law, and the corrector for its last revolutions.

A feedback law comes near its target but cannot settle on it. Once the Δv to go is about what the
engine gives in half a revolution, the law chatters, so the corrector takes over.
"""

from contextlib import suppress
from dataclasses import dataclass
from math import inf

import numpy as np

from tubeway import Event, Leg, SolverError, Terminus, propagate
from tubeway_plugins.transfers.low_thrust.averaging import forecast, tune_gains
from tubeway_plugins.transfers.low_thrust.elements import revolutions
from tubeway_plugins.transfers.low_thrust.geometry import distance_km, hill_km, parent_chain
from tubeway_plugins.transfers.low_thrust.guidance import Guidance, coast
from tubeway_plugins.transfers.low_thrust.problem import SpiralProblem
from tubeway_plugins.transfers.low_thrust.qlaw import Conic, QLaw, TargetOrbit
from tubeway_plugins.transfers.low_thrust.sampling import merge_arcs, part_of, thin_samples
from tubeway_plugins.transfers.low_thrust.steering import Point


@dataclass(frozen=True)
class OrbitChangeSettings:
    """When the feedback law is tuned and stopped, and how its end is corrected."""

    stop_dv: float = 0.4
    """The law stops when the Δv to go is this share of one revolution's, before it chatters."""
    max_stop_dv: float = 0.1
    """But under a strong engine, not before it is this share of the target's speed."""
    stall_revolutions: int = 8
    """After so many without progress, plus a tenth of those flown, the law has stalled."""
    stall_limits: tuple[float, float] = 10.0, 0.02
    """The corrector can finish a stalled spiral within this many times the stopping Δv, or this
    share of the target's speed."""
    moon_clearance: float = 1.5
    """In Hill radii. Near its target, a spiral that comes so close to a moon is left to the
    capture."""
    min_tuned_revolutions: int = 3
    """Below it the averaged motion says little."""
    min_saving: float = 0.02
    """The least share of the Δv for which the engine is switched off at all."""
    max_apoapsis: float = 0.45
    """The apoapsis that the law avoids, in Hill radii."""
    apoapsis_room: float = 1.3
    """Or this many times the target's, if that is more."""
    max_flights: int = 4
    """Of a spiral in the true model, to bring its time within the limit."""
    time_margin: float = 0.02
    """The share by which a new tuning aims below the limit, and the least slack worth tuning for.
    """
    time_used: float = 0.9
    """A spiral that uses this share of its time is not tuned again."""
    corrected_revolutions: tuple[int, ...] = (2, 5, 12)
    """The revolutions at the end that the corrector takes over, in turn until it succeeds."""
    tail_durations: tuple[float, ...] = 0.7, 1.1, 1.3
    """Their time over the guess's: the least worth trying, the usual, and that of a last attempt.
    """
    rounds: int = 3
    """Of the corrector. They gain nearly all there is, on so small a share of the Δv."""


SETTINGS = OrbitChangeSettings()


def fly_spiral(
    problem: SpiralProblem,
    point: Point,
    body: str,
    target: TargetOrbit,
    allowed: float,
    stop_dv: float = SETTINGS.stop_dv,
) -> list[Leg]:
    """Fly the feedback law from a point to near a target, on the least fuel within `allowed`.

    If that time is infinite, the spiral is the quickest. The averaged motion knows no shadow and no
    perturbation, so a spiral that turns out late or early is tuned again for a time that is scaled
    to match.
    """
    model, rocket = problem.model, problem.rocket(point)
    floor_km = problem.floor_km(body)
    conic = Conic.of(target.gm, model.relative(body, point.t, point.state))
    ceiling_km = max(
        SETTINGS.max_apoapsis * hill_km(model, body), SETTINGS.apoapsis_room * target.apoapsis_km
    )
    plain = QLaw(target, conic, min(floor_km, 0.99 * target.periapsis_km), ceiling_km)
    if forecast(plain, rocket).revolutions < SETTINGS.min_tuned_revolutions:
        return _fly_law(problem, point, body, plain, stop_dv)

    def attempt(law: QLaw) -> list[Leg] | None:
        with suppress(SolverError):
            return _fly_law(problem, point, body, law, stop_dv)
        return None

    quickest = tune_gains(plain, rocket, None, problem.rng)
    least_s, asked_s = float(forecast(quickest, rocket).seconds), allowed * model.time_s
    in_time: list[list[Leg]] = []
    for _ in range(SETTINGS.max_flights * (allowed < inf and not problem.quickest)):
        if asked_s < (1 + SETTINGS.time_margin) * least_s:
            break
        law = tune_gains(quickest, rocket, asked_s, problem.rng)
        if forecast(law, rocket).km_s > (1 - SETTINGS.min_saving) * forecast(quickest, rocket).km_s:
            break
        if not (legs := attempt(law)):
            asked_s = (asked_s + least_s) / 2
            continue
        share, expected_s = (legs[-1].t[-1] - point.t) / allowed, forecast(law, rocket).seconds
        if share <= 1:
            in_time.append(legs)
            if share > SETTINGS.time_used or expected_s < SETTINGS.time_used * asked_s:
                break
        asked_s = (1 - SETTINGS.time_margin) * float(expected_s) / share
    if in_time:
        return max(in_time, key=lambda legs: Point.on(legs[-1], -1).mass_kg)
    return attempt(quickest) or _fly_law(problem, point, body, plain, stop_dv)


def _fly_law(
    problem: SpiralProblem, point: Point, body: str, law: QLaw, stop_dv: float
) -> list[Leg]:
    """The law's legs until it is near its target, makes no more progress, or comes near a moon."""
    model, target, arcs = problem.model, law.target, list[Leg]()
    period_s = 2 * np.pi * target.gm / target.speed**3
    moons = [name for name in model.masses if parent_chain(model, name)[1:2] == [body]]
    least, kept, turns, turns_then = inf, 0, 0.0, 0.0
    for arc, dv_to_go in Guidance(model, body, problem.engine, law).arcs(point):
        if dv_to_go < least:
            least, kept, turns_then = dv_to_go, len(arcs), turns
        near = stop_dv * period_s * problem.rocket(Point.on(arc, 0)).km_s2
        near = min(near, SETTINGS.max_stop_dv * target.speed)
        if dv_to_go < near or (least < 3 * near and _near_a_moon(problem, arc, moons)):
            break
        if turns - turns_then > SETTINGS.stall_revolutions + turns / 10:
            if least > max(np.multiply(SETTINGS.stall_limits, [near, target.speed])):
                raise SolverError(
                    f"The spiral about {body} stalls {1e3 * least:,.0f} m/s short of its target, "
                    "where other forces undo the thrust. Raise the thrust."
                )
            break
        arcs.append(arc)
        turns += revolutions(arc, body)[-1]
    legs = merge_arcs(arcs[:kept])
    floor_km = problem.floor_km(body)
    if (low_km := min((leg.distances_km(body)[0] for leg in legs), default=inf)) < floor_km:
        raise SolverError(
            f"The spiral about {body} dips {floor_km - low_km:,.1f} km below the least altitude. "
            "Lower min_altitude, or raise the orbits."
        )
    return legs


def _near_a_moon(problem: SpiralProblem, arc: Leg, moons: list[str]) -> bool:
    """Whether an arc comes so near a moon that its orbit is no longer the law's to steer."""
    return any(
        distance_km(problem.model, moon, arc.t, arc.states).min()
        < SETTINGS.moon_clearance * hill_km(problem.model, moon)
        for moon in moons
    )


def split_before_end(legs: list[Leg], body: str, turns: float) -> tuple[list[Leg], list[Leg]]:
    """Split legs in two, some revolutions before their end."""
    for k in reversed(range(len(legs))):
        swept = revolutions(legs[k], body)
        if swept[-1] > turns:
            at = int(np.clip(np.searchsorted(swept, swept[-1] - turns), 1, len(swept) - 1))
            head, tail = part_of(legs[k], slice(at + 1)), part_of(legs[k], slice(at, None))
            if at < 4:  # too short a stub for a spline
                return legs[:k], legs[k:]
            return [*legs[:k], head], [*[tail] * (len(tail.t) > 1), *legs[k + 1 :]]
        turns -= swept[-1]
    return [], legs


def correct_arrival(
    problem: SpiralProblem,
    point: Point,
    legs: list[Leg],
    place: Terminus,
    latest: float,
    whole: bool = False,
) -> list[Leg]:
    """Correct the end of a spiral onto a terminus's orbit, by the time `latest` if possible.

    The legs start at `point`. With `whole` that is the problem's start, which the corrector may
    move if it takes over all the legs.
    """
    errors = []
    for turns in SETTINGS.corrected_revolutions:
        head, tail = split_before_end(legs, place.body, turns)
        first = Point.on(head[-1], -1) if head else point
        guess = [
            *tail,
            _last_coast(problem, Point.on(legs[-1], -1) if legs else point, place, turns),
        ]
        duration = guess[-1].t[-1] - first.t
        for longest in _time_limits(duration, latest - first.t):
            try:
                fixed = None if whole and not head else first
                found = problem.correct(
                    guess, fixed, place, longest=longest, rounds=SETTINGS.rounds
                )
                return [*thin_samples(head, place.body), *found.trajectory.legs]
            except SolverError as error:
                errors.append(error)
    raise SolverError(
        f"The spiral comes near the orbit of {place.body}, but not onto it. {errors[0]}"
    )


def _time_limits(guessed: float, left: float) -> list[float]:
    """The limits to try on a corrected end: within the time left if it may fit, and then beyond."""
    least, usual, most = (share * guessed for share in SETTINGS.tail_durations)
    if left >= usual:
        return [usual]
    return [left, most] if left > least else [most]


def _last_coast(problem: SpiralProblem, point: Point, place: Terminus, turns: float) -> Leg:
    """A coast for the thrust that the corrector still needs. On an ellipse it ends at periapsis."""
    model, gm = problem.model, problem.model.body(place.body).gm
    conic = Conic.of(gm, model.relative(place.body, point.t, point.state))
    period = float(conic.period_s(gm)) / model.time_s
    end_coast = (
        problem.engine.end_coast.of(model)
        if problem.engine.end_coast and place is problem.end
        else 0.0
    )
    end = point.t + end_coast + period * (0.3 + turns / 5)
    if place.orbit != "circular":
        state = coast(model, point, end - point.t).states[-1]
        periapsis = Event.periapsis(place.body, stop=1)
        end = float(propagate(model, state, end, end + 1.5 * period, events=periapsis).t)
    return coast(model, point, end - point.t)

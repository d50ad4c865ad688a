"""A low-thrust transfer from well to well, as one continuous trajectory.

It is built in the order flown, so every piece starts from the true state and mass that the one
before left. Deep in a well the feedback law flies, and between wells the corrector joins them. If
the whole has few enough revolutions, the corrector then optimises it from end to end, which frees
the orbits at which the pieces were joined.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from math import inf, pi

import numpy as np

from tubeway import Array, Context, Engine, Leg, Length, SolverError, Terminus, Trajectory, norm
from tubeway_plugins.transfers.low_thrust import wells
from tubeway_plugins.transfers.low_thrust.captures import Capture, best_delay, captured, log
from tubeway_plugins.transfers.low_thrust.escapes import best_node, escaped
from tubeway_plugins.transfers.low_thrust.guidance import coast
from tubeway_plugins.transfers.low_thrust.history import total_revolutions
from tubeway_plugins.transfers.low_thrust.orbit_change import landed, spiral
from tubeway_plugins.transfers.low_thrust.qlaw import Conic, Goal
from tubeway_plugins.transfers.low_thrust.sampling import thinned
from tubeway_plugins.transfers.low_thrust.steering import Point
from tubeway_plugins.transfers.low_thrust.trip import Trip

SHALLOW = 0.7  # an orbit whose apoapsis is above this share of the handover's needs no spiral
ABOVE_MOON = 1.35  # times a moon's distance: the orbit onto which its planet captures
LEVEL = 0.95  # the cosine of an inclination below which the node matters little to an escape
DIRECT = 2.5  # revolutions about the hub, within which two wells are joined in one piece
OPTIMISED = 60  # revolutions, times `effort`, up to which the corrector takes the whole
ROUNDS = 10  # of the corrector on the whole
LATER_SHARE = 0.3  # of their due of the spare time, since their estimates have slack already
SLACK = 1.2  # on the estimate of a later spiral's time


class Voyage:
    """The legs so far, and the steps that add to them."""

    def __init__(self, trip: Trip, note: Callable[[str], None] = lambda words: None) -> None:
        self.trip, self.model, self.note = trip, trip.model, note
        self.legs: list[Leg] = []
        self.up, hub, self.down = wells.wells_between(trip.model, trip.start.body, trip.end.body)
        assert hub
        self.hub, self.opens = hub, trip.opens
        self.switching: Array | None = None
        self._node = 0.0
        self._captured: list[str] = []
        self._captures: dict[str, Capture] = {}
        radius_km = sum(wells.apses_km(trip.model, trip.start)) / 2 if not self.up else 0.0
        state = trip.model.absolute(trip.start.body, trip.opens, radius_km * np.eye(6)[0])
        self._first = Point(trip.opens, state, trip.engine.mass.value)
        self._deep_end = self._is_deep(trip.end)

    def flown(self) -> Trajectory:
        """The whole transfer. Its time and its fuel may be beyond the trip's limits."""
        self._climb()
        for body in self.down[len(self._captured) :]:
            self._approach(body)
        self.descend()
        return Trajectory(
            tuple(self._optimised()), self.trip.start, self.trip.end, engine=self.trip.engine
        )

    # ---- Where it is

    @property
    def point(self) -> Point:
        """The end of the legs. Until the start is chosen, a point near it stands for it."""
        if self.legs:
            return Point.on(self.legs[-1], -1)
        return self._first

    def begin(self, goal: Goal) -> None:
        """Start on the terminus's orbit where a goal is nearest, and coast as the engine asks."""
        trip, rest = self.trip, self.trip.engine.start_coast
        state = wells.best_start(self.model, trip.start, self.opens, goal)
        state = wells.turned(self.model, trip.start.body, self.opens, state, self._node)
        self._first = Point(self.opens, state, trip.engine.mass.value)
        self.legs = [coast(self.model, self._first, rest.of(self.model))] if rest else []

    def _conic(self, body: str) -> Conic:
        t, state, _ = self.point
        return Conic.of(self.model.body(body).gm, self.model.relative(body, t, state))

    def _km_s2(self, body: str | None = None) -> float:
        """The acceleration now or, near enough, at a body that is still to come."""
        point = self.point
        if body:
            point = point._replace(state=self.model.state_of(body, point.t))
        return self.trip.rocket(point).km_s2

    # ---- The orbits between the pieces

    def _handover(self, body: str) -> Goal:
        """The circular orbit about a body from which an escape starts."""
        radius = wells.handover_km(self.model, body, self._km_s2(body))
        return Goal(
            self.model.body(body).gm,
            radius,
            radius,
            wells.plane_of(self.model, body, self.opens),
            None,
        )

    def _is_deep(self, place: Terminus) -> bool:
        high = wells.apses_km(self.model, place)[1]
        return high < SHALLOW * wells.handover_km(self.model, place.body, self._km_s2(place.body))

    def _capture(self, body: str, from_km: float) -> Capture:
        """The capture by one of the bodies on the way down."""
        model, end, km_s2 = self.model, self.trip.end, self._km_s2(body)
        radius, moon = wells.handover_km(model, body, km_s2), None
        if body != end.body:
            moon = self.down[self.down.index(body) + 1]
            radius = max(radius, ABOVE_MOON * model.body(moon).distance_km)
            place = Terminus(body=body, radius=Length(radius), orbit="circular")
        elif self._deep_end:
            place = Terminus(
                body=body, radius=Length(radius), orbit="circular", inclination=end.inclination
            )
        else:
            place = end
        return Capture(self.trip, place, km_s2, from_km, moon)

    def _distance_km(self, body: str) -> float:
        return float(norm(wells.orbit_of(self.model, body, self.point.t)[:3]))

    # ---- The time that each piece may take

    def _spiral_time(self, body: str, from_km: float, to_km: float) -> float:
        speeds = np.sqrt(self.model.body(body).gm / np.array([from_km, to_km]))
        dark = 1.4 if body in self.trip.engine.shadows else 1.0
        return SLACK * dark * float(np.ptp(speeds)) / self._km_s2(body) / self.model.time_s

    def _later(self, bodies: list[str]) -> tuple[float, float]:
        """About how long the captures by some bodies take, and the spirals after each of them."""
        model, end, joins, spirals = self.model, self.trip.end, 0.0, 0.0
        for body in bodies:
            capture = self._capture(body, 0.0)
            joins += 2.5 * capture.period + capture.spiral_time
        first = self.down.index(bodies[0]) - 1 if bodies else len(self.down) - 1
        for body, inner in pairwise([*self.down[max(first, 0) :], ""]):
            radius = self._capture(body, 0.0).place.radius_km(model)
            if inner:
                spirals += self._spiral_time(
                    body, radius, ABOVE_MOON * model.body(inner).distance_km
                )
            elif self._deep_end:
                low, high = wells.apses_km(model, end)
                spirals += self._spiral_time(end.body, radius, (low + high) / 2) * (
                    1 + (high - low) / (high + low)
                )
        rest = self.trip.engine.end_coast
        return joins + (rest.of(model) if rest else 0.0), spirals

    @property
    def _deadline(self) -> float:
        began = self.legs[0].t[0] if self.legs else self.opens
        return (
            min(began + self.trip.longest, self.model.span[1] - 1.0)
            if self.trip.longest < inf
            else inf
        )

    def _allowed(self, body: str, goal: Goal, joins: float, spirals: float) -> float:
        """The time for a spiral. What is to spare goes mostly to it, and a little to later ones."""
        own = float(goal.to_go(self._conic(body))) / self._km_s2() / self.model.time_s
        left = self._deadline - self.point.t - joins - spirals
        if left == inf or left <= own:
            return left
        return left - LATER_SHARE * (left - own) * spirals / (own + spirals + 1e-300)

    # ---- The steps

    def _climb(self) -> None:
        """Out of every well below the hub, and into the first on the way down if that is near."""
        trip, model = self.trip, self.model
        if not self.up:
            self.begin(self._goal_about_hub(sum(wells.apses_km(model, trip.start)) / 2))
            return
        top = self.up[-1]
        capture = self._capture(self.down[0], self._distance_km(top)) if self.down else None
        own = model.system_of(top)
        assert own
        if capture and capture.gap_km_s / self._km_s2() > DIRECT * 2 * pi * own.time_s:
            capture = None
        if capture and len(self.up) == 1 and not self._is_deep(trip.start):
            self._join(capture, top, None)
            return
        self._rise()
        if not capture:
            self.note(f"escaping from {top}")
            goal = self._goal_about_hub(self._distance_km(top))
            if (
                len(self.up) == 1
                and abs(self._conic(top).normal @ model.pole(top, self.opens)) < LEVEL
            ):
                self._node = best_node(trip, self.point, top, goal)
                self._rise()
            self.legs += escaped(trip, self.point, top, goal)
            return
        if trip.window:
            self.opens += best_delay(capture, top, self.point, self._latest(capture))
            self._rise()
        self._join(capture, top, self.point)

    def _rise(self) -> None:
        """From the start to the orbit from which the last well below the hub is left."""
        trip = self.trip
        self.legs = []
        self.begin(self._handover(trip.start.body))
        for k, body in enumerate(self.up):
            goal = self._handover(body)
            if k:
                self.note(f"escaping from {self.up[k - 1]}")
                radius = max(goal.periapsis_km, ABOVE_MOON * self._distance_km(self.up[k - 1]))
                goal = replace(goal, periapsis_km=radius, apoapsis_km=radius)
                self.legs += escaped(trip, self.point, self.up[k - 1], goal)
            if k or self._is_deep(trip.start):
                self.note(f"spiralling out from {body}")
                self.legs += thinned(spiral(trip, self.point, body, goal, inf, settled=1.0), body)

    def _goal_about_hub(self, from_km: float) -> Goal:
        if self.down:
            return self._approaching(self.down[0], from_km).approach(self.opens)
        return wells.goal_of(self.model, self.trip.end, self.opens)

    def _approaching(self, body: str, from_km: float) -> Capture:
        """The capture by a body from its parent's realm, made once since its fan is dear."""
        if body not in self._captures:
            self._captures[body] = self._capture(body, from_km)
        return self._captures[body]

    def _approach(self, body: str) -> None:
        """About a body's parent to near the orbit from which it captures, and then the capture."""
        hub = wells.lineage(self.model, body)[1]
        from_km = self.model.body(hub).gm / float(self._conic(hub).speed) ** 2
        capture = self._approaching(body, from_km)
        goal = capture.approach(self.point.t)
        allowed = self._allowed(hub, goal, *self._later(self.down[self.down.index(body) :]))
        self.note(f"spiralling about {hub}")
        self.legs += thinned(spiral(self.trip, self.point, hub, goal, allowed), hub)
        self._join(capture, hub, self.point)

    def _latest(self, capture: Capture) -> float:
        """When a capture should end, to leave time for what follows."""
        later = sum(self._later(self.down[self.down.index(capture.place.body) + 1 :]))
        left = self._deadline - self.point.t
        return self.point.t + max(left - later, left / 2)

    def _join(self, capture: Capture, body: str, point: Point | None) -> None:
        self.note(f"finding the capture by {capture.place.body}")
        self.legs += captured(capture, body, point, self._latest(capture))
        self._captured.append(capture.place.body)

    def descend(self) -> None:
        """About the end's body, onto its orbit."""
        trip, end = self.trip, self.trip.end
        if self.down and not self._deep_end:
            return
        self.note(f"spiralling to the orbit of {end.body}")
        point, goal = self.point, wells.goal_of(self.model, end, self.point.t)
        turn = 2 * pi * goal.gm / goal.speed**3 / self.model.time_s
        rest = trip.engine.end_coast.of(self.model) if trip.engine.end_coast else 0.0
        allowed = self._deadline - point.t - rest - 1.5 * turn
        legs = spiral(trip, point, end.body, goal, allowed)
        self.note(f"settling on the orbit of {end.body}")
        self.legs += landed(trip, point, legs, end, self._deadline, whole=not self.legs)

    def _optimised(self) -> list[Leg]:
        """The legs after the corrector has had the whole, if they are few enough and it gains."""
        trip, legs = self.trip, self.legs
        turns = total_revolutions(legs)
        if turns > OPTIMISED * trip.effort:
            return legs
        self.note("optimising the whole")
        lasts = legs[-1].t[-1] - legs[0].t[0]
        longest = trip.longest if trip.longest < inf else lasts
        try:
            found = trip.corrected(legs, None, trip.end, longest=longest, rounds=ROUNDS)
        except SolverError as error:
            log.debug("The whole was not optimised: %s", error)
            return legs
        old, new = Trajectory(tuple(legs)), found.trajectory
        gains = new.days < old.days if trip.quickest else new.dv_m_s < old.dv_m_s
        if not (gains or lasts > longest):
            return legs
        self.switching = found.switching
        return list(new.legs)


def travelled(trip: Trip, context: Context) -> tuple[Trajectory, Array | None]:
    """A trip's trajectory within its limits, and any switching function of the whole."""
    with context.progress("Spiralling") as advance:
        voyage = Voyage(trip, lambda words: advance(0, words))
        path = voyage.flown()
    check_limits(path, trip.engine, trip.longest)
    return path, voyage.switching


def check_limits(path: Trajectory, engine: Engine, longest: float = inf) -> None:
    """Refuse a trajectory that takes too long or burns too much, and say what would do."""
    allowed_days = longest * path.model.time_days
    if path.days > allowed_days * (1 + 1e-8):
        raise SolverError(
            f"The engine is too weak for {allowed_days:.5g} days: the quickest spiral found takes "
            f"{path.days:.5g}. Allow that, or raise the thrust to a little over "
            f"{engine.thrust.value * path.days / allowed_days:.3g} N."
        )
    if engine.fuel and (path.fuel_kg or 0.0) > engine.fuel.value:
        raise SolverError(
            f"The spiral needs {path.fuel_kg:.4g} kg of fuel, and the engine has {engine.fuel}. "
            "Carry more, raise the specific impulse, or allow more time for coasts."
        )

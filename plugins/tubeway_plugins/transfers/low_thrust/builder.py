"""The assembly of a low-thrust transfer between two orbits, as one continuous trajectory.

1. A spiral and an escape lead out from each body below the central one.
2. A spiral about the parent and a capture lead in to each body on the way down.
3. A last spiral ends on the final orbit.
4. If the whole has few enough revolutions, the corrector optimises it from end to end, which frees
   the orbits at which the pieces were joined.

The pieces are built in the order flown, so each starts from the true state and mass. Spirals fly
the feedback law, and captures come from the corrector.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from math import inf, pi

import numpy as np

from tubeway import Array, Context, Engine, Leg, Length, SolverError, Terminus, Trajectory, norm
from tubeway_plugins.transfers.low_thrust import geometry
from tubeway_plugins.transfers.low_thrust.captures import Capture, best_delay, log, solve_capture
from tubeway_plugins.transfers.low_thrust.elements import total_revolutions
from tubeway_plugins.transfers.low_thrust.escapes import best_node, solve_escape
from tubeway_plugins.transfers.low_thrust.guidance import coast
from tubeway_plugins.transfers.low_thrust.orbit_change import correct_arrival, fly_spiral
from tubeway_plugins.transfers.low_thrust.problem import SpiralProblem
from tubeway_plugins.transfers.low_thrust.qlaw import Conic, TargetOrbit
from tubeway_plugins.transfers.low_thrust.sampling import thin_samples
from tubeway_plugins.transfers.low_thrust.steering import Point


@dataclass(frozen=True)
class BuilderSettings:
    """Which pieces a transfer has, and how its time is shared among them."""

    no_spiral_above: float = 0.7
    """An orbit whose apoapsis is above this share of the handover radius needs no spiral."""
    above_moon: float = 1.35
    """A planet captures onto an orbit this many times as high as its moon's, clear of that moon."""
    planar_cosine: float = 0.95
    """Where the inclination's cosine is above this, the node matters little to an escape."""
    direct_revolutions: float = 2.5
    """Two bodies are joined in one piece if the thrust between them takes no more revolutions."""
    optimised_revolutions: int = 60
    """The most that the corrector optimises whole, times `effort`. Its work grows with them."""
    rounds: int = 10
    """Of the corrector on the whole."""
    capture_periods: float = 2.5
    """The time set aside for a capture's phasing and coast, in the body's periods."""
    arrival_periods: float = 1.5
    """That for the correction onto the final orbit, in its periods."""
    time_slack: float = 1.2
    """The factor on the estimate of a later spiral's time."""
    shadow_slack: float = 1.4
    """A further one if the engine stops in that body's shadow."""
    later_share: float = 0.3
    """Later spirals get only this share of their part of the spare time: they have slack."""


BUILDER = BuilderSettings()


class SpiralBuilder:
    """The legs so far, and the steps that add to them."""

    def __init__(
        self, problem: SpiralProblem, note: Callable[[str], None] = lambda words: None
    ) -> None:
        self.problem, self.model, self.note = problem, problem.model, note
        self.legs: list[Leg] = []
        self.escapes, central, self.captures = geometry.bodies_between(
            problem.model, problem.start.body, problem.end.body
        )
        assert central
        self.central, self.earliest_start = central, problem.earliest_start
        self.switching: Array | None = None
        self._node = 0.0
        self._captured: list[str] = []
        self._cache: dict[str, Capture] = {}
        model, start = problem.model, problem.start
        radius_km = 0.0 if self.escapes else sum(geometry.apses_km(model, start)) / 2
        state = model.absolute(start.body, problem.earliest_start, radius_km * np.eye(6)[0])
        self._first = Point(problem.earliest_start, state, problem.engine.mass.value)
        self._end_needs_spiral = self._needs_spiral(problem.end)

    def build(self) -> Trajectory:
        """The whole transfer. Its time and its fuel may be beyond the problem's limits."""
        self._depart()
        for body in self.captures[len(self._captured) :]:
            self._approach(body)
        self.descend()
        problem, legs = self.problem, tuple(self._optimise_whole())
        return Trajectory(legs, problem.start, problem.end, engine=problem.engine)

    # ---- The current state

    @property
    def point(self) -> Point:
        """The end of the legs. Until the start is chosen, a point near it stands for it."""
        if self.legs:
            return Point.on(self.legs[-1], -1)
        return self._first

    def begin(self, target: TargetOrbit) -> None:
        """Choose the start on its orbit that suits a target best, and fly any `start_coast`."""
        problem, wait = self.problem, self.problem.engine.start_coast
        state = geometry.best_start(self.model, problem.start, self.earliest_start, target)
        state = geometry.rotate_node(
            self.model, problem.start.body, self.earliest_start, state, self._node
        )
        self._first = Point(self.earliest_start, state, problem.engine.mass.value)
        self.legs = [coast(self.model, self._first, wait.of(self.model))] if wait else []

    def _conic(self, body: str) -> Conic:
        t, state, _ = self.point
        return Conic.of(self.model.body(body).gm, self.model.relative(body, t, state))

    def _km_s2(self, body: str | None = None) -> float:
        """The acceleration now or, approximately, at a body that is still to come."""
        point = self.point
        if body:
            point = point._replace(state=self.model.state_of(body, point.t))
        return self.problem.rocket(point).km_s2

    # ---- The orbits between the pieces

    def _handover(self, body: str) -> TargetOrbit:
        """The circular orbit about a body from which an escape starts."""
        radius = geometry.handover_km(self.model, body, self._km_s2(body))
        plane = geometry.plane_of(self.model, body, self.earliest_start)
        return TargetOrbit(self.model.body(body).gm, radius, radius, plane, None)

    def _needs_spiral(self, place: Terminus) -> bool:
        handover_km = geometry.handover_km(self.model, place.body, self._km_s2(place.body))
        return geometry.apses_km(self.model, place)[1] < BUILDER.no_spiral_above * handover_km

    def _capture(self, body: str, from_km: float) -> Capture:
        """The capture by one of the bodies on the way down."""
        model, end, km_s2 = self.model, self.problem.end, self._km_s2(body)
        radius, moon = geometry.handover_km(model, body, km_s2), None
        if body != end.body:
            moon = self.captures[self.captures.index(body) + 1]
            radius = max(radius, BUILDER.above_moon * model.body(moon).distance_km)
            place = Terminus(body=body, radius=Length(radius), orbit="circular")
        elif self._end_needs_spiral:
            place = Terminus(
                body=body, radius=Length(radius), orbit="circular", inclination=end.inclination
            )
        else:
            place = end
        return Capture(self.problem, place, km_s2, from_km, moon)

    def _distance_km(self, body: str) -> float:
        return float(norm(geometry.orbit_of(self.model, body, self.point.t)[:3]))

    # ---- The time that each piece may take

    def _spiral_time(self, body: str, from_km: float, to_km: float) -> float:
        speeds = np.sqrt(self.model.body(body).gm / np.array([from_km, to_km]))
        shadows = BUILDER.shadow_slack if body in self.problem.engine.shadows else 1.0
        km_s = BUILDER.time_slack * shadows * float(np.ptp(speeds))
        return km_s / self._km_s2(body) / self.model.time_s

    def _time_needed(self, bodies: list[str]) -> tuple[float, float]:
        """Estimates of the time for the captures by some bodies, and for the spirals after them."""
        model, end, capture_time, spiral_time = self.model, self.problem.end, 0.0, 0.0
        for body in bodies:
            capture = self._capture(body, 0.0)
            capture_time += BUILDER.capture_periods * capture.period + capture.spiral_time
        first = self.captures.index(bodies[0]) - 1 if bodies else len(self.captures) - 1
        for body, inner in pairwise([*self.captures[max(first, 0) :], ""]):
            radius = self._capture(body, 0.0).place.radius_km(model)
            if inner:
                spiral_time += self._spiral_time(
                    body, radius, BUILDER.above_moon * model.body(inner).distance_km
                )
            elif self._end_needs_spiral:
                low, high = geometry.apses_km(model, end)
                eccentricity = (high - low) / (high + low)
                circular = self._spiral_time(end.body, radius, (low + high) / 2)
                spiral_time += circular * (1 + eccentricity)
        end_coast = self.problem.engine.end_coast
        return capture_time + (end_coast.of(model) if end_coast else 0.0), spiral_time

    @property
    def _deadline(self) -> float:
        if self.problem.longest == inf:
            return inf
        began = self.legs[0].t[0] if self.legs else self.earliest_start
        return min(began + self.problem.longest, self.model.span[1] - 1.0)

    def _time_allowed(
        self, body: str, target: TargetOrbit, capture_time: float, spiral_time: float
    ) -> float:
        """The time for a spiral. What is to spare goes mostly to it, and a little to later ones."""
        own = float(target.dv_to_go(self._conic(body))) / self._km_s2() / self.model.time_s
        left = self._deadline - self.point.t - capture_time - spiral_time
        if left == inf or left <= own:
            return left
        spare = BUILDER.later_share * (left - own)
        return left - spare * spiral_time / (own + spiral_time + 1e-300)

    # ---- The steps

    def _depart(self) -> None:
        """Escape from each body below the central one, straight into a capture that is near."""
        problem, model = self.problem, self.model
        if not self.escapes:
            self.begin(self._central_target(sum(geometry.apses_km(model, problem.start)) / 2))
            return
        outermost = self.escapes[-1]
        capture = self._direct_capture(outermost)
        if capture and len(self.escapes) == 1 and not self._needs_spiral(problem.start):
            self._add_capture(capture, outermost, None)
            return
        self._spiral_out()
        if not capture:
            self._escape(outermost)
            return
        if problem.window:
            self.earliest_start += best_delay(capture, outermost, self.point, self._latest(capture))
            self._spiral_out()
        self._add_capture(capture, outermost, self.point)

    def _direct_capture(self, body: str) -> Capture | None:
        """The first capture, if it can be reached from a body with no spiral between them."""
        if not self.captures:
            return None
        capture = self._capture(self.captures[0], self._distance_km(body))
        system = self.model.system_of(body)
        assert system
        longest_s = BUILDER.direct_revolutions * 2 * pi * system.time_s
        return None if capture.speed_difference_km_s / self._km_s2() > longest_s else capture

    def _escape(self, body: str) -> None:
        """Escape into the central body's realm. An inclined start gets its best node first."""
        self.note(f"escaping from {body}")
        target = self._central_target(self._distance_km(body))
        cosine = self._conic(body).normal @ self.model.pole(body, self.earliest_start)
        if len(self.escapes) == 1 and abs(cosine) < BUILDER.planar_cosine:
            self._node = best_node(self.problem, self.point, body, target)
            self._spiral_out()
        self.legs += solve_escape(self.problem, self.point, body, target)

    def _spiral_out(self) -> None:
        """Fly from the start to the orbit from which the last escape begins."""
        problem = self.problem
        self.legs = []
        self.begin(self._handover(problem.start.body))
        for k, body in enumerate(self.escapes):
            target = self._handover(body)
            if k:
                self.note(f"escaping from {self.escapes[k - 1]}")
                radius = max(
                    target.periapsis_km, BUILDER.above_moon * self._distance_km(self.escapes[k - 1])
                )
                target = replace(target, periapsis_km=radius, apoapsis_km=radius)
                self.legs += solve_escape(problem, self.point, self.escapes[k - 1], target)
            if k or self._needs_spiral(problem.start):
                self.note(f"spiralling out from {body}")
                self.legs += thin_samples(
                    fly_spiral(problem, self.point, body, target, inf, stop_dv=1.0), body
                )

    def _central_target(self, from_km: float) -> TargetOrbit:
        if self.captures:
            return self._cached_capture(self.captures[0], from_km).approach(self.earliest_start)
        return geometry.target_of(self.model, self.problem.end, self.earliest_start)

    def _cached_capture(self, body: str, from_km: float) -> Capture:
        """The capture by a body from its parent's realm. It is kept, since its arcs are costly."""
        if body not in self._cache:
            self._cache[body] = self._capture(body, from_km)
        return self._cache[body]

    def _approach(self, body: str) -> None:
        """Spiral about a body's parent to the approach orbit, and add the capture."""
        central = geometry.parent_chain(self.model, body)[1]
        from_km = self.model.body(central).gm / float(self._conic(central).speed) ** 2
        capture = self._cached_capture(body, from_km)
        target = capture.approach(self.point.t)
        allowed = self._time_allowed(
            central, target, *self._time_needed(self.captures[self.captures.index(body) :])
        )
        self.note(f"spiralling about {central}")
        self.legs += thin_samples(
            fly_spiral(self.problem, self.point, central, target, allowed), central
        )
        self._add_capture(capture, central, self.point)

    def _latest(self, capture: Capture) -> float:
        """When a capture should end, to leave time for what follows."""
        later = sum(self._time_needed(self.captures[self.captures.index(capture.place.body) + 1 :]))
        left = self._deadline - self.point.t
        return self.point.t + max(left - later, left / 2)

    def _add_capture(self, capture: Capture, body: str, point: Point | None) -> None:
        self.note(f"finding the capture by {capture.place.body}")
        self.legs += solve_capture(capture, body, point, self._latest(capture))
        self._captured.append(capture.place.body)

    def descend(self) -> None:
        """Spiral about the end's body onto the final orbit, unless the capture ended on it."""
        problem, end = self.problem, self.problem.end
        if self.captures and not self._end_needs_spiral:
            return
        self.note(f"spiralling to the orbit of {end.body}")
        point, target = self.point, geometry.target_of(self.model, end, self.point.t)
        period = 2 * pi * target.gm / target.speed**3 / self.model.time_s
        end_coast = problem.engine.end_coast.of(self.model) if problem.engine.end_coast else 0.0
        allowed = self._deadline - point.t - end_coast - BUILDER.arrival_periods * period
        legs = fly_spiral(problem, point, end.body, target, allowed)
        self.note(f"correcting onto the orbit of {end.body}")
        self.legs += correct_arrival(problem, point, legs, end, self._deadline, whole=not self.legs)

    def _optimise_whole(self) -> list[Leg]:
        """The legs optimised from end to end, if they are short enough and that improves them."""
        problem, legs = self.problem, self.legs
        turns = total_revolutions(legs)
        if turns > BUILDER.optimised_revolutions * problem.effort:
            return legs
        self.note("optimising the whole")
        duration = legs[-1].t[-1] - legs[0].t[0]
        longest = problem.longest if problem.longest < inf else duration
        try:
            found = problem.correct(legs, None, problem.end, longest=longest, rounds=BUILDER.rounds)
        except SolverError as error:
            log.debug("The whole was not optimised: %s", error)
            return legs
        old, new = Trajectory(tuple(legs)), found.trajectory
        gains = new.days < old.days if problem.quickest else new.dv_m_s < old.dv_m_s
        if not (gains or duration > longest):
            return legs
        self.switching = found.switching
        return list(new.legs)


def design_spiral(problem: SpiralProblem, context: Context) -> tuple[Trajectory, Array | None]:
    """A problem's trajectory within its limits, and any switching function of the whole."""
    with context.progress("Spiralling") as advance:
        builder = SpiralBuilder(problem, lambda words: advance(0, words))
        path = builder.build()
    check_limits(path, problem.engine, problem.longest)
    return path, builder.switching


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

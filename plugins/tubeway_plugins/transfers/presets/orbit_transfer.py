"""The `orbit-transfer` stage: off one periodic orbit and onto another, with a period on each.

Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and Space Mission Design",
§5.5.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import inf, tau
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tubeway import (
    DAY_S,
    Context,
    Figure,
    InputError,
    Leg,
    Model,
    OnOrbit,
    Orbit,
    PositiveDuration,
    Result,
    Route,
    Scene,
    Stage,
    Trajectory,
    fly,
    search,
    standard_figures,
)
from tubeway_plugins.keys import blamed
from tubeway_plugins.models.checks import check_dated
from tubeway_plugins.phase_space.periodic.lookup import relatives
from tubeway_plugins.results import DELAY, delay
from tubeway_plugins.transfers import findings
from tubeway_plugins.transfers.ends import min_altitudes_km, tubes_of
from tubeway_plugins.transfers.refinement.shift import shift_km
from tubeway_plugins.transfers.transfer import EFFORT

SIZES = np.array([0.35, 0.45, 0.55])  # the ay, in Hill radii, tried for an orbit in `resize`


class OrbitTransfer(Stage[Trajectory]):
    """The cheapest transfer between two periodic orbits, of one system or of two.

    It begins and ends with one period close to each orbit.
    """

    origin: Orbit
    """The orbit to leave."""
    target: Orbit
    """The orbit to reach."""
    resize: list[Literal["origin", "target"]] = []
    """The orbits for which another member of the family will do."""
    max_duration: PositiveDuration
    """The longest flight, the two periods included."""
    burns: int = Field(3, ge=1, le=20)
    """The most burns."""
    window: PositiveDuration | None = None
    """In the ephemeris or a four-body model, start within this time after its epoch."""
    effort: float = EFFORT
    """A factor on the length of the search."""

    metrics: ClassVar = {
        "origin_shift_km": "The largest distance from the origin during the first period.",
        "target_shift_km": "The largest distance from the target during the last period.",
        "origin_ay_km": "The largest |y| of the orbit that is left.",
        "target_ay_km": "The largest |y| of the orbit that is reached.",
        "guess_m_s": "The search's estimate for the guess from which the transfer was corrected.",
        **DELAY,
    }

    @model_validator(mode="after")
    def _dated(self) -> Self:
        if self.model:
            check_dated(self.model)
        return self

    def check(self, context: Context) -> None:
        model = self._model()
        for orbit in self.origin, self.target:
            with blamed("model"):
                model.body(orbit.system.primary.name)
                model.body(orbit.system.secondary.name)
        least = sum(orbit.period * orbit.model.time_days for orbit in (self.origin, self.target))
        if self._days(context) <= least:
            taken = f"{least:.1f} d" if self.origin.system.dimensional else f"{least * DAY_S:.4g}"
            raise InputError(f"The two periods alone take {taken}. Allow more.", "max_duration")

    def _days(self, context: Context) -> float:
        return self.max_duration.of(context.model) * context.model.time_days

    def _model(self) -> Model:
        """The given model, or else the simplest that has both systems."""
        first, second = self.origin.system, self.target.system
        if self.model or first == second:
            return self.model or self.origin.model
        if first.primary.name == second.primary.name and first.name != second.name:
            return Model.named("tubeway:concentric", system=second, moons=[first.secondary.name])
        for inner, outer in (first, second), (second, first):
            if inner.primary.name == outer.secondary.name:
                return Model.named("tubeway:bicircular", system=inner)
        raise InputError(
            f"{first.name} and {second.name} must be one system, or share one body.", "target"
        )

    def run(self, context: Context) -> Result:
        route = self._route(context)
        found = search(route, context, effort=self.effort, front=0)
        best, model = found.designs[0], route.model
        assert isinstance(best.start, OnOrbit) and isinstance(best.end, OnOrbit)
        ends, legs = {"origin": best.start, "target": best.end}, list(best.trajectory.legs)
        metrics: dict[str, Any] = {"guess_m_s": best.guess_m_s}
        for (key, end), k in zip(ends.items(), (0, -1), strict=True):
            leg, period = legs[k], end.revolution * end.path.model.time_s / model.time_s
            (turn,) = fly(model, leg.states[k], leg.t[k], leg.t[k] + (period if k else -period))
            first, second = (leg, turn) if k else (turn, leg)
            legs[k] = Leg(
                model, np.r_[first.t[:-1], second.t], np.r_[first.states[:-1], second.states]
            )
            metrics[f"{key}_shift_km"] = shift_km([turn], [end.path], end.system)
            metrics[f"{key}_ay_km"] = end.orbit.measure(None)["ay_km"]
        if model.autonomous:
            legs = [Leg(model, leg.t - legs[0].t[0], leg.states) for leg in legs]
        path = Trajectory(tuple(legs))

        def figures() -> Iterator[Figure]:
            for name, end in ends.items():
                scene = Scene(f"The {name} orbit: {end.system.name}", end.system).bodies()
                scene.libration_points().trajectory(path).leg(end.path, name, "#2a9d8f")
                yield scene.focus(1.8 * end.system.hill_radius * end.system.length_km)
            yield from standard_figures(path)
            yield findings.front_figure(route, found)

        return Result(path, metrics | delay(path, self.model), figures=figures)

    def _route(self, context: Context) -> Route:
        """The transfer between the two periods."""
        model, days = self._model(), self._days(context)
        sides = [self._members(model, key) for key in ("origin", "target")]
        first, last = (
            max(end.revolution * end.path.model.time_days for end in side) for side in sides
        )
        if first + last >= days:  # the larger members take too long
            sides = [side[:1] for side in sides]
            first, last = (own.period * own.model.time_days for own in (self.origin, self.target))
        window = None
        if not (model.autonomous or (model.free_phase and not self.window)):
            beat = abs(1 / self.origin.system.time_s - 1 / self.target.system.time_s) * model.time_s
            opens = model.start_time + first / model.time_days
            window = self.window.of(model) if self.window else tau / beat if beat else 0.0
            window += opens - model.start_time
            sides[0] = [replace(end, dates=(opens, inf)) for end in sides[0]]
        starts, ends = (
            [own for end in side for own in (end, *tubes_of(end, key))]
            for side, key in zip(sides, ("start", "end"), strict=True)
        )
        duration = 0.0, (days - first - last) / model.time_days
        keys: dict[str, Any] = {
            "burns": self.burns,
            "min_altitude_km": min_altitudes_km(model, None),
        }
        return Route(model, starts, ends, duration, window=window, **keys)

    def _members(self, model: Model, key: str) -> list[OnOrbit]:
        orbit: Orbit = getattr(self, key)
        others = (
            relatives(orbit, "ay", SIZES * orbit.system.hill_radius) if key in self.resize else []
        )
        return [OnOrbit(model, member) for member in (orbit, *others) if member]

"""The `lunar-transfer` stage: the front of Δv against flight time between a planet and its moon."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from tubeway import (
    DAY_S,
    Altitude,
    AtTerminus,
    Context,
    Figure,
    InputError,
    Length,
    Model,
    PositiveDuration,
    Result,
    Route,
    SolverError,
    Stage,
    System,
    Terminus,
    Trajectory,
    norm,
    search,
    standard_figures,
)
from tubeway_plugins.keys import blamed
from tubeway_plugins.models.checks import check_dated
from tubeway_plugins.phase_space.conics import baselines
from tubeway_plugins.phase_space.termini import check_flight_path_angle, check_terminus
from tubeway_plugins.results import DELAY, NOTICE, c3_km2_s2, columns_of, delay, table_in
from tubeway_plugins.transfers import findings
from tubeway_plugins.transfers.ends import min_altitudes_km
from tubeway_plugins.transfers.presets.one_energy import at_one_energy
from tubeway_plugins.transfers.transfer import model_duration

QUICKEST, LONGEST = 0.05, 200.0  # time units; a quicker flight is all but a straight line
HIGHEST = 0.6  # a terminus's radius: of the moon's distance, or of its Hill radius
ARCS = 125_000  # `arcs` at an effort of 1. The default is more, as the best family is a thin one


class LunarTransfer(Stage[Trajectory]):
    """The cheapest transfer between a planet and its moon, in either direction, in a given time.

    It searches direct transfers, interior ones through L1 and, in a model with the Sun, exterior
    ones with ballistic capture, with or without flybys of the moon on the way.
    """

    start: Terminus
    """Where to start: at the planet, or at the moon for a return."""
    end: Terminus
    """Where to end."""
    max_duration: PositiveDuration
    """The longest flight."""
    burns: int = Field(2, ge=0, le=10)
    """The most midcourse burns."""
    min_altitude: Altitude = Length(100.0)
    """The least height of a flyby. By default 100 km."""
    window: PositiveDuration | None = None
    """In the ephemeris, start within this time after the epoch. By default one synodic month."""
    arcs: int = Field(200_000, ge=1000, le=100_000_000)
    """The length of the search: about how many arcs it flies, or fewer in a slow model."""
    front: int = Field(8, ge=0, le=100)
    """How many quicker transfers to correct for the front."""

    metrics: ClassVar = {
        "arrival_c3_km2_s2": "Twice the two-body energy about the last body, before the last burn.",
        "patched_conic_m_s": "The Hohmann transfer between the same termini, by patched conics.",
        "apoapsis_km": "The greatest distance from the planet.",
        "flybys": "The number of passes through the moon's realm on the way.",
        **DELAY,
        **NOTICE,
    }
    tables: ClassVar = {"front": "The cheapest transfer found for each flight time, and its kind."}

    def check(self, context: Context) -> None:
        model, system = context.model, self._system(context.model)
        for key, place in ("start", self.start), ("end", self.end):
            check_terminus(model, place, key)
            check_flight_path_angle(place, key)
            radius = place.radius_km(model) / system.length_km
            most = HIGHEST * (system.hill_radius if place.body == system.secondary.name else 1.0)
            if radius > most:
                raise InputError(f"Keep it within {most * system.length_km:.0f} km.", key)
        if self.max_duration.of(model) * model.time_s > LONGEST * system.time_s:
            most_days = LONGEST * system.time_s / DAY_S
            raise InputError(f"The limit is {most_days:.0f} d. Shorten it.", "max_duration")
        check_dated(model)
        with blamed("min_altitude"):
            self.min_altitude.of(model)
        if self.window and not model.has_dates:
            raise InputError("A circular model has no dates. Leave it out.", "window")

    def _system(self, model: Model) -> System:
        """The system of the termini's two bodies."""
        with blamed("start"):
            first = model.body(self.start.body)
        with blamed("end"):
            second = model.body(self.end.body)
        for planet, moon in (first, second), (second, first):
            if moon.parent == planet.name and (system := model.system_of(moon.name)):
                return system
        raise InputError(
            f"The termini must be at a planet and its moon, not at {first.name} and {second.name}.",
            "end",
        )

    def run(self, context: Context) -> Result:
        model, system = context.model, self._system(context.model)
        if self.max_duration.of(model) * model.time_s < QUICKEST * system.time_s:
            least = f"{QUICKEST * system.time_s / DAY_S:.2g} d" if system.dimensional else QUICKEST
            raise SolverError(f"max_duration cannot be met: no flight under {least} is searched.")
        if self.window or model.autonomous or model.free_phase:
            window = self.window.of(model) if self.window else None
        else:  # it may wait for the Sun to come round
            window = model.period or _synodic_s(model, system) / model.time_s
        route = Route(
            model,
            [AtTerminus(model, self.start)],
            [AtTerminus(model, self.end)],
            (0.0, model_duration(model, self.max_duration.of(model), window)),
            window=window,
            burns=self.burns,
            min_altitude_km=min_altitudes_km(model, self.min_altitude),
        )
        short = min(1.0, (0.3 + route.duration[1] * model.time_s / system.time_s / 20) ** 2)
        found = search(route, context, effort=max(short * self.arcs / ARCS, 0.1), front=self.front)
        limit, floors_km = route.duration[1], min_altitudes_km(model, self.min_altitude)
        if ballistic := at_one_energy(model, self.start, self.end, limit, floors_km):
            own = {key: getattr(ballistic, key) for key in ("trajectory", "cost_m_s", "nodes")}
            found = replace(found, designs=[*found.designs, replace(found.designs[0], **own)])
        rows, best = [_described(own.trajectory, system) for own in found.front], found.front[-1]
        path = best.trajectory
        metrics = {key: rows[-1][key] for key in ("apoapsis_km", "flybys")} | {
            "arrival_c3_km2_s2": c3_km2_s2(path.legs[-1], -1, self.end.body),
            "patched_conic_m_s": baselines(path)["patched_conic_m_s"],
            **delay(path, self.model),
            **findings.notice(route if self.window else replace(route, window=None), best),
        }

        def figures() -> Iterator[Figure]:
            yield from standard_figures(path)
            planet = self.start if self.start.body == system.primary.name else self.end
            time_s = (
                np.pi
                * ((1 + planet.radius_km(model) / system.length_km) / 2) ** 1.5
                * system.time_s
            )
            hohmann = np.array([time_s / DAY_S, metrics["patched_conic_m_s"]])
            yield findings.front_figure(route, found, hohmann)

        return Result(path, metrics, {"front": table_in(system, columns_of(rows))}, figures)


def _synodic_s(model: Model, system: System) -> float:
    """The time in which the moon comes round to the Sun again, or else its period."""
    outer = model.system_of(system.primary.name)
    return 2 * np.pi / (1 / system.time_s - (1 / outer.time_s if outer else 0.0))


def _described(transfer: Trajectory, system: System) -> dict[str, Any]:
    """A row of the front."""
    planet, moon = (
        np.concatenate(
            [norm(g.model.relative(body.name, g.t, g.states)[:, :3]) for g in transfer.legs]
        )
        for body in (system.primary, system.secondary)
    )
    near = moon < system.hill_radius * system.length_km
    turns = np.count_nonzero(np.diff(np.sign(np.diff(planet[~near]))) > 0)
    kind = "exterior" if planet.max() > 2 * system.length_km else "interior" if turns else "direct"
    keys = "days", "dv_m_s", "start_m_s", "midcourse_m_s", "end_m_s"
    flybys = int(np.count_nonzero(np.diff(near))) // 2
    more = {"kind": kind, "flybys": flybys, "apoapsis_km": planet.max()}
    return {key: getattr(transfer, key) for key in keys} | more

"""The `spiral` stage: a capture, an escape, or a transfer between two orbits, under low thrust.

Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and Space Mission Design",
§10.6. With one terminus the spiral is flown away from its orbit, a capture backward in time, and
the thrust ends as soon as a coast gets out through the chosen neck. With two, see `builder`.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import inf, pi
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tubeway import (
    DAY_S,
    Acceleration,
    Altitude,
    Body,
    Context,
    Engine,
    Figure,
    InputError,
    JacobiOrbit,
    Leg,
    Mass,
    Model,
    PositiveDuration,
    Result,
    RotatingFrame,
    Stage,
    System,
    Table,
    Terminus,
    Thrust,
    Trajectory,
    standard_figures,
)
from tubeway_plugins.keys import blamed
from tubeway_plugins.models.checks import check_dated
from tubeway_plugins.phase_space.patching import in_sequence
from tubeway_plugins.phase_space.termini import check_terminus
from tubeway_plugins.results import DELAY, delay, table_in
from tubeway_plugins.transfers.ends import min_altitudes_km
from tubeway_plugins.transfers.low_thrust.builder import check_limits, design_spiral
from tubeway_plugins.transfers.low_thrust.elements import element_figures, total_revolutions
from tubeway_plugins.transfers.low_thrust.geometry import bodies_between
from tubeway_plugins.transfers.low_thrust.one_ended import OneEndedSpiral
from tubeway_plugins.transfers.low_thrust.one_ended_cr3bp import Cr3bpSpiral
from tubeway_plugins.transfers.low_thrust.problem import (
    SpiralProblem,
    check_orbit,
    check_revolutions,
)
from tubeway_plugins.transfers.low_thrust.steering import frame_rate
from tubeway_plugins.transfers.low_thrust.tangential import SteadyThrust

STEADY = {"mass": "1000 kg", "specific_impulse": "1e6 s"}
"""The engine that stands for a steady acceleration. 10 km/s takes a thousandth of its mass, and any
less would be lost in the corrector's rounding. It starts weaker by as much."""
BETWEEN_TWO = ("max_duration", "window", "minimize", "min_altitude", "effort")


class Spiral(Stage[Trajectory]):
    """A low-thrust spiral of up to thousands of revolutions, between two orbits or to or from one.

    With `end` alone it is a capture, and with `start` alone an escape. Those start, or end, with
    one coasting revolution about the planet.
    """

    start: Terminus | None = None
    """The orbit to leave: a circle or an ellipse, with its inclination."""
    end: Terminus | None = None
    """The orbit to reach, about the same body or any other."""
    through: Literal["L1", "L2"] | None = None
    """The neck to pass, if there is only one terminus."""
    engine: Engine | None = None
    """The engine, with any limits on when it runs."""
    acceleration: Acceleration | None = None
    """A steady acceleration, in place of `engine`."""
    thrust: Thrust | None = None
    """A steady force, in place of `engine`. It needs `mass` and `specific_impulse`."""
    mass: Mass | None = None
    """The mass at the start."""
    specific_impulse: PositiveDuration | None = None
    """The engine's specific impulse, such as "3000 s"."""
    max_duration: PositiveDuration | None = None
    """The longest flight between two orbits. With it the spiral coasts where that saves fuel."""
    window: PositiveDuration | None = None
    """Start within this time after the model's epoch, if the phases of two bodies matter."""
    minimize: Literal["dv", "time"] = "dv"
    """Whether a transfer between two orbits spends the least fuel or the least time."""
    min_altitude: Altitude | None = None
    """The least height of a pass of any body. By default a twentieth of its radius."""
    effort: float = Field(1.0, ge=0.05, le=1000)
    """The corrector optimises a whole transfer of up to 60 revolutions times this."""
    orbits: int = Field(128, ge=8, le=100_000)
    """With one terminus, the most phases and planes of its orbit that are tried."""

    metrics: ClassVar = {
        "thrust_days": "The time under thrust.",
        "coast_days": "The rest.",
        "revolutions": "How many there are, each about the body that is circled fastest.",
        "fuel_fraction": "The share of the mass that is spent, given `specific_impulse`.",
        "fuel_kg": "The fuel, given `mass` too.",
        **DELAY,
    }
    tables: ClassVar = {"arcs": "Each thrust or coast arc: kind, system, start_days, days, dv_m_s."}

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if not self._places or any(
            not p.orbit or isinstance(p.orbit, JacobiOrbit) for p in self._places.values()
        ):
            raise ValueError('Give start, end or both, each with orbit = "circular" or an ellipse.')
        for key, place in self._places.items():
            for unmet in "flight_path_angle", "latitude", "longitude", "daylight":
                if getattr(place, unmet):
                    remedy = "A spiral meets only a height and an inclination. Leave it out."
                    raise InputError(remedy, f"{key}.{unmet}")
        if (len(self._places) == 1) != (self.through is not None):
            raise InputError("Give it with one terminus, and leave it out with two.", "through")
        for key in BETWEEN_TWO if self.through else ():
            if getattr(self, key) != type(self).model_fields[key].default:
                raise InputError("It needs both start and end. Leave it out.", key)
        given = self.one_of("acceleration", "thrust", "engine")
        if given == "thrust" and not (self.mass and self.specific_impulse):
            raise InputError("It needs mass and specific_impulse.", "thrust")
        for key in ("mass", "specific_impulse") if given == "engine" else ():
            if getattr(self, key):
                raise InputError("The engine has its own. Leave this out.", key)
        if self.mass and not self.specific_impulse:
            raise InputError("It has no effect without specific_impulse. Add that.", "mass")
        for key in ("acceleration", "thrust", "mass"):
            if getattr(self, key) and getattr(self, key).value <= 0:
                raise InputError("It must be positive.", key)
        return self

    @property
    def _places(self) -> dict[str, Terminus]:
        return {key: place for key, place in (("start", self.start), ("end", self.end)) if place}

    def _model(self) -> Model:
        """The given model or, in place of none or of a CR3BP, the least one that has the bodies."""
        if self.model and not self.model.is_cr3bp:
            return self.model
        system, bodies = self.system, {key: place.body for key, place in self._places.items()}
        if system:
            pair = system.secondary.name, system.primary.name
            if set(bodies.values()) <= set(pair[: len(bodies)]):  # a neck is the secondary's
                return self.model or Model.three_body(system)
        if len(set(bodies.values())) == 1:
            key, body = bodies.popitem()
            return Model.three_body(_system_of(body, system, key))
        systems = [_system_of(body, system, key) for key, body in bodies.items() if body != "sun"]
        for own in systems:
            if own.primary.name in bodies.values():
                return Model.three_body(own)
        other, own = systems[0], systems[-1]
        if other is own or other.primary.name != own.primary.name:
            raise InputError(
                "The termini are not at two moons of one planet, nor at a body and its moon. "
                "Give a model that has them both, such as the ephemeris.",
                "end",
            )
        if other == system:
            other, own = own, other
        return Model.named("tubeway:concentric", system=own, moons=[other.secondary.name])

    def _engine(self, model: Model) -> Engine:
        """The engine that is flown."""
        if self.engine:
            return self.engine
        if self.acceleration:
            m_s2 = self.acceleration.of(model) * model.speed_m_s / model.time_s
            return Engine.model_validate({"thrust": f"{999 * m_s2} N", **STEADY})
        assert self.thrust and self.mass
        return Engine.model_validate(
            {"thrust": self.thrust, "mass": self.mass, "specific_impulse": self._impulse(model)}
        )

    def _impulse(self, model: Model) -> str:
        assert self.specific_impulse
        return f"{self.specific_impulse.of(model) * model.time_s} s"

    def _problem(self, model: Model, context: Context) -> SpiralProblem:
        assert self.start and self.end
        window = self.window.of(model) if self.window else 0.0
        up, _, down = bodies_between(model, self.start.body, self.end.body)
        if model.free_phase and up and down and not self.window:
            systems = [model.system_of(body) for body in (up[-1], down[0])]
            rates = [model.time_s / system.time_s for system in systems if system]
            window = 2 * pi / float(np.ptp(rates))
        return SpiralProblem(
            model=model,
            start=self.start,
            end=self.end,
            engine=self._engine(model),
            earliest_start=model.start_time,
            window=window,
            longest=self.max_duration.of(model) if self.max_duration else inf,
            quickest=self.minimize == "time",
            min_altitude_km=min_altitudes_km(model, self.min_altitude),
            effort=self.effort,
            rng=context.rng(),
        )

    def check(self, context: Context) -> None:
        model, thrust_key = self._model(), self.one_of("acceleration", "thrust", "engine") or ""
        check_dated(model)
        for key, place in self._places.items():
            check_terminus(model, place, key)
        if not self.through:
            self._problem(model, context).check(thrust_key)
            return
        ((key, place),), engine = self._places.items(), self._engine(model)
        if not model.system_of(place.body):
            parent = model.body(place.body).parent
            words = f"Add {parent} to the model." if parent else "Give a planet or a moon."
            raise InputError(f"{place.body} circles no other body, so it has no neck. {words}", key)
        if self.engine:
            self.engine.check(model)
        frame_rate(model)
        check_orbit(model, place, key)
        check_revolutions(model, place, engine.thrust_n / engine.mass.value / 1e3, key=thrust_key)

    def _through_neck(self, model: Model, engine: Engine) -> list[Leg]:
        (place,), sense = self._places.values(), 1 if self.start else -1
        assert self.through
        system = model.system_of(place.body)
        if (
            system
            and model.is_cr3bp
            and not (self.engine or model.date(0.0))
            and place.orbit == "circular"
        ):
            km_s2 = engine.thrust_n / engine.mass.value / 1e3
            if self.acceleration:
                km_s2 = self.acceleration.of(system) * system.length_km / system.time_s**2
            steady = SteadyThrust(km_s2, 1e3 * km_s2 / engine.exhaust_m_s * bool(self.thrust))
            arc = Cr3bpSpiral(system, steady, place, sense, self.through)
            return in_sequence(arc.with_revolution(arc.shortest_exit(self.orbits)))
        return OneEndedSpiral(model, engine, place, sense, self.through).legs(self.orbits)

    def run(self, context: Context) -> Result:
        model = self._model()
        engine = self._engine(model)
        if self.through:
            with context.progress("Spiralling"):
                legs = tuple(self._through_neck(model, engine))
        else:
            legs = design_spiral(self._problem(model, context), context)[0].legs
        if self.acceleration:
            legs = tuple(replace(leg, mass_kg=None) for leg in legs)
        known = None if legs[0].mass_kg is None else engine
        trajectory = Trajectory(legs, self.start, self.end, engine=known)
        check_limits(trajectory, engine)

        metrics = {
            "thrust_days": trajectory.thrust_days,
            "coast_days": max(trajectory.days - trajectory.thrust_days, 0.0),
            "revolutions": total_revolutions(legs),
            **({} if self.through else delay(trajectory, self.model)),
        }
        if self.specific_impulse:
            engine = engine.replace(
                specific_impulse=self._impulse(model), mass=self.mass or engine.mass
            )
        if self.engine or self.specific_impulse:
            fuel_kg = trajectory.fuel_kg or float(engine.fuel_kg(trajectory.dv_m_s))
            metrics["fuel_fraction"] = fuel_kg / engine.mass.value
            if self.engine or self.mass:
                metrics["fuel_kg"] = fuel_kg
        tables = {"arcs": arcs_table(trajectory)}
        return Result(trajectory, metrics, tables, lambda: _figures(trajectory))


def arcs_table(trajectory: Trajectory) -> Table:
    """A row for each leg."""
    arcs = [Trajectory((leg,)) for leg in trajectory.legs]
    days = np.array([arc.days for arc in arcs])
    columns = {
        "kind": np.array(["coast" if leg.thrust is None else "thrust" for leg in trajectory.legs]),
        "system": np.array([arc.system.name if arc.system else "" for arc in arcs]),
        "start_days": np.cumsum(days) - days,
        "days": days,
        "dv_m_s": np.array([arc.dv_m_s for arc in arcs]),
    }
    return table_in(trajectory.system, columns)


def _system_of(name: str, given: System | None, key: str) -> System:
    """The system of a body and the one that it circles."""
    if given and given.secondary.name == name:
        return given
    with blamed(key):
        body = Body.named(name)
    if body.parent is None:
        raise InputError(f"{name} circles no other body. Give a planet or a moon.", key)
    return System.parse(f"{body.parent}-{name}")


def _figures(trajectory: Trajectory) -> Iterator[Figure]:
    yield from standard_figures(trajectory)
    places = [place for place in (trajectory.start, trajectory.end) if place]
    if len(places) == 1 and (system := trajectory.model.system_of(places[0].body)):
        figure = Figure("The Jacobi constant", "days", "C")
        for leg in trajectory.legs:
            days = (leg.seconds - trajectory.legs[0].seconds[0]) / DAY_S
            states = RotatingFrame(leg.model, system).from_model(leg.t, leg.states)
            name, color = ("coast", "path") if leg.thrust is None else ("thrust", "burn")
            figure.line(np.c_[days, system.jacobi(states)], name, color)
        yield figure
    yield from element_figures(trajectory)

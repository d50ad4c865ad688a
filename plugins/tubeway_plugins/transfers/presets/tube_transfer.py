"""The keys that `launch` and `earth-return` have in common, and the route that they state."""

from abc import abstractmethod
from functools import partial
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from tubeway import (
    DAY_S,
    Altitude,
    ApseConstraint,
    AtTerminus,
    Context,
    InputError,
    Manifold,
    OnOrbit,
    Orbit,
    PositiveDuration,
    PositiveLength,
    Result,
    Route,
    Stage,
    System,
    Terminus,
    Trajectory,
    search,
)
from tubeway_plugins.keys import blamed
from tubeway_plugins.models.checks import check_dated
from tubeway_plugins.phase_space.termini import check_flight_path_angle, check_terminus
from tubeway_plugins.results import DELAY, NOTICE, delay
from tubeway_plugins.transfers import findings
from tubeway_plugins.transfers.ends import min_altitudes_km, on_orbit, tubes_of
from tubeway_plugins.transfers.transfer import EFFORT, model_duration

USUAL_DURATION, LONGEST_DURATION = (
    10.0,
    30.0,
)  # flight times that are searched, in the system's units
UNDATED_EFFORT = 0.4  # in the orbit's own model, where there is no date to search for
NEAR_PRIMARY, NEAR_SECONDARY = 0.35, 0.5  # of the system's length, and of the Hill radius


class TubeTransfer(Stage[Trajectory]):
    """A transfer between a terminus and an orbit."""

    orbit: Orbit | Trajectory
    """A periodic or quasi-periodic orbit of a three-body model."""
    max_duration: PositiveDuration | None = None
    """The longest flight. By default 10 of the system's units of time, and 30 at most."""
    minimize: Literal["dv", "midcourse"] = "dv"
    """Whether the burn at the terminus counts too, or only the others."""
    burns: int = Field(2, ge=0, le=10)
    """The most midcourse burns, one at the orbit included. Unlike in `refine` it is a limit, and
    zero asks for a free transfer."""
    offset: PositiveLength | None = None
    """How far from the orbit a flight along its tube ends or begins. By default as for `tube`."""
    min_altitude: Altitude | None = None
    """The least height of a pass of any body. By default a twentieth of its radius."""
    window: PositiveDuration | None = None
    """In the ephemeris or a four-body model, start within this time after its epoch."""

    effort: float = EFFORT
    """A factor on the length of the search."""

    metrics: ClassVar = DELAY | NOTICE
    tables: ClassVar = {"transfers": "The different transfers that were found, the best first."}
    homeward: ClassVar[bool]

    @property
    @abstractmethod
    def place(self) -> Terminus:
        """The terminus."""

    @property
    @abstractmethod
    def share(self) -> float | None:
        """Where on the orbit the burn must be, as a share of its length in time."""

    @abstractmethod
    def apse_constraint(self, end: OnOrbit) -> ApseConstraint | None:
        """What a key asks the transfer to do on its way, given the orbit as an end."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        """Refuse what shows before the orbit exists."""
        if self.model:
            check_dated(self.model)
        if self.system and not self.model:  # a model may bring another system than the orbit's
            self._check_body(self.system)
            self._check_duration(self.system)
        return self

    def _check_body(self, system: System) -> None:
        if self.place.body not in (names := (system.primary.name, system.secondary.name)):
            key, choices = "end" if self.homeward else "start", " or ".join(names)
            raise InputError(f"The orbit's system has no {self.place.body}. Choose {choices}.", key)

    def _check_duration(self, system: System) -> None:
        if self.max_duration and self.max_duration.of(system) > LONGEST_DURATION * (1 + 1e-9):
            days = f" ({int(LONGEST_DURATION * system.time_s / DAY_S)} d)" * system.dimensional
            hint = ' For days, write the unit, as in "120 d".' * system.dimensional
            raise InputError(
                f"No flight over {LONGEST_DURATION:g} units of time{days} is searched. Shorten it."
                + hint * (not self.max_duration.dimensional),
                "max_duration",
            )

    def check(self, context: Context) -> None:
        self._route()

    def _route(self) -> Route:
        key, other = ("end", "start") if self.homeward else ("start", "end")
        own, model, system = self.orbit.model, self.model or self.orbit.model, self.orbit.system
        if own.has_dates or system is None:
            words = "Give one such as a halo stage finds, and the ephemeris as this stage's model."
            raise InputError(f"It must be an orbit of a three-body model. {words}", "orbit")
        if self.share is not None and not self.burns:
            raise InputError("A burn at a given place on the orbit needs at least 1.", "burns")
        self._check_body(system)
        self._check_duration(system)
        check_terminus(model, self.place, key)
        check_flight_path_angle(self.place, key)
        with blamed("model"):
            for name in own.masses:
                model.body(name)
        with blamed("orbit"):
            orbit = on_orbit(model, self.orbit, other, self.share)
        at_secondary = self.place.body == system.secondary.name
        realm = NEAR_SECONDARY * system.hill_radius if at_secondary else NEAR_PRIMARY
        if not (radius_km := self.place.radius_km(own)) > 0:
            raise InputError("The terminus is at the body's centre. Give it a radius.", key)
        if radius_km > realm * system.length_km:
            limit = f"{realm * system.length_km:.6g}{' km' * system.dimensional}"
            raise InputError(
                f"It lies beyond {limit} from the body, among the tubes. Lower it.", key
            )
        if self.window and orbit.in_own_model:
            raise InputError("It needs a model with other dynamics than the orbit's.", "window")
        offset = self.offset.of(own) if self.offset else None
        if offset and offset > 100 * Manifold.default_offset(system):
            raise InputError("It is over a hundredth of the Hill radius. Lower it.", "offset")

        tubes = tubes_of(orbit, other, offset) if self.share is None else []
        sides = (
            [AtTerminus(model, self.place, count_burn=self.minimize == "dv")],
            tubes + [orbit] * bool(self.burns or not tubes),
        )
        scale, pinned = own.time_s / model.time_s, self.share is not None
        window = model_duration(model, scale * self.window.of(own), 0.0) if self.window else None
        longest = scale * (self.max_duration.of(own) if self.max_duration else USUAL_DURATION)
        return Route(
            model,
            sides[self.homeward],
            sides[not self.homeward],
            (0.0, model_duration(model, longest, window)),
            window=window,
            burns=self.burns,
            min_altitude_km=min_altitudes_km(model, self.min_altitude, own),
            apse_constraint=self.apse_constraint(orbit),
            burn_at=(pinned and self.homeward, pinned and not self.homeward),
        )

    def run(self, context: Context) -> Result:
        route = self._route()
        share = (
            (UNDATED_EFFORT if route.burns else UNDATED_EFFORT / 2)
            if route.model.autonomous
            else 1.0
        )
        found = search(route, context, effort=self.effort * share)
        best = found.designs[0]
        metrics = delay(best.trajectory, self.model) | findings.notice(route, best)
        tables = {"transfers": findings.table_of(found.designs)}
        return Result(best.trajectory, metrics, tables, partial(findings.figures, route, found))

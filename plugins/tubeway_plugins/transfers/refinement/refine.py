"""The `refine` stage: carry a design into a model, and correct it there."""

import logging
from collections.abc import Iterator
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tubeway import (
    Altitude,
    Context,
    Engine,
    Figure,
    InputError,
    Leg,
    Length,
    Model,
    PositiveDuration,
    Result,
    Scene,
    Solution,
    Stage,
    Stay,
    System,
    Terminus,
    Trajectory,
    Transition,
    edge_notice,
    standard_figures,
)
from tubeway_plugins.models.checks import check_dated
from tubeway_plugins.phase_space.termini import check_terminus
from tubeway_plugins.results import DELAY, LIFTOFF, NOTICE, delay, liftoff
from tubeway_plugins.spice.origins import is_ephemeris
from tubeway_plugins.transfers import powered
from tubeway_plugins.transfers.max_eclipse import MaxEclipse, eclipse_limit
from tubeway_plugins.transfers.refinement import finite_burns
from tubeway_plugins.transfers.refinement.correction import RefinedGuess, Refinement
from tubeway_plugins.transfers.refinement.holding import Holds
from tubeway_plugins.transfers.refinement.losses import lost_pieces
from tubeway_plugins.transfers.refinement.pieces import Guess, Revolutions, as_list, pieces_of
from tubeway_plugins.transfers.refinement.shift import shift_km

TIE_M_S = 1e-3  # of two dates whose costs differ by less, the one nearer to its guess wins
REROUTED = "To meet the end's angles cheaply, it leaves the guess's route after the stay."


class Refine(Stage[Trajectory]):
    """The cheapest true trajectory near a guess, in any model, between the same termini."""

    trajectory: Guess
    """A trajectory, revolutions of an orbit, or a list of these to be joined in order."""
    start: Terminus | None = None
    """Where to start. By default the guess's own terminus."""
    end: Terminus | None = None
    """Where to end. By default the guess's own terminus."""
    via: list[Terminus] = Field([], max_length=100)
    """Flybys of the guess to hold, in order: `[{ body = "moon", altitude = "6500 km" }]`."""
    minimize: Literal["dv", "midcourse", "time"] = "dv"
    """Whether all burns count, or only those between the termini. With an engine, the time."""
    engine: Engine | None = None
    """Finite thrust in place of every burn that counts. By default the guess's own engine."""
    max_duration: PositiveDuration | None = None
    """The longest flight. With an engine, by default the guess's and the time of its burns."""
    window: PositiveDuration | None = None
    """Start within this time after the model's epoch, when the bodies' phases fit the design."""
    burns: int = Field(0, ge=0, le=100)
    """Add midcourse burns where they save fuel, until there are this many with the guess's own.
    Unlike in `launch` it is no limit: the guess keeps its burns, and by default none is added."""
    min_altitude: Altitude = Length(0.0)
    """The least height above any body, but at the termini. By default zero: the surface."""
    max_eclipse: MaxEclipse | None = None
    """The longest eclipse, penumbra included: a time, or `{ earth = "0 min", moon = "1 h" }`."""

    metrics: ClassVar = {
        "shift_km": "The largest distance from the path of the guess, in the rotating frame.",
        "stray_km": "The largest distance from an orbit's path, in the stays that `within` holds.",
        "stay_days": "The time in those stays.",
        **DELAY,
        **LIFTOFF,
        **NOTICE,
        **powered.METRICS,
        **finite_burns.METRICS,
    }
    tables: ClassVar = {**powered.TABLES, **finite_burns.TABLES}

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        """Refuse what shows before the guess exists. A trajectory may bring its own dates."""
        first = self.trajectory[0] if isinstance(self.trajectory, list) else self.trajectory
        if self.model and (self.window or isinstance(first, Revolutions)):
            check_dated(self.model)
        if self.model:
            eclipse_limit(self.model, self.max_eclipse)
        for key, place in ("start", self.start), ("end", self.end):
            if place and self.system and not self.model:
                check_terminus(Model.three_body(self.system), place, key)
        for number, place in enumerate(self.via):
            if place.orbit:
                raise InputError("A flyby enters no orbit. Remove it.", f"via.{number}.orbit")
        return self

    def check(self, context: Context) -> None:
        model, pieces = context.model, pieces_of(self.trajectory)
        powered.check_keys(engine := self._engine(pieces), self.minimize, None)
        if engine:
            limit = self.max_duration.of(model) if self.max_duration else np.inf
            powered.check_engine(engine, model, limit)
        elif any(piece.thrust_days for piece in pieces):
            words = "Give one: { thrust, mass, specific_impulse }."
            raise InputError(f"The guess has thrust, but names no engine. {words}", "engine")
        if not is_ephemeris(pieces[0].model):
            check_dated(model)
        for key, place in zip(("start", "end"), self._termini(pieces), strict=True):
            if place:
                check_terminus(model, place, key)
        for number, place in enumerate(self.via):
            check_terminus(model, place, f"via.{number}")
        eclipse_limit(model, self.max_eclipse)
        self._check_duration(model, pieces)

    def _check_duration(self, model: Model, pieces: list[Trajectory]) -> None:
        """Refuse a `max_duration` that is too short for the revolutions that were asked for."""
        given = as_list(self.trajectory)
        held = Holds.of(given, pieces, self.via, model).held
        held_days = sum(piece.share * pieces[piece.number - 1].days for piece in held)
        if self.max_duration and self.max_duration.of(model) * model.time_days < held_days * 0.999:
            raise InputError(
                f"The revolutions that `within` holds take {held_days:.4g} days alone. "
                "Raise it, or ask for fewer.",
                "max_duration",
            )
        if self.max_duration and not any(isinstance(piece, Trajectory) for piece in given):
            # With no terminus to reach, the corrector would meet the limit by cutting them short.
            share = self.max_duration.of(model) * model.time_days / sum(p.days for p in pieces)
            if share < 1 - 1e-9:
                raise InputError(
                    f"It covers only {share:.1%} of the revolutions. Raise it, or ask for fewer.",
                    "max_duration",
                )

    def run(self, context: Context) -> Result:
        work = self._problem(context)
        engine, pieces, holds = self._engine(work.pieces), work.pieces, work.holds
        system = self.system or pieces[0].system
        bodies = {system.primary.name, system.secondary.name} if system else set()
        system = system if bodies <= work.transition.model.masses.keys() else None
        quickest = self.minimize == "time" and work.engine is not None
        (solution, guess, rerouted), moved_km = _best(work.solve_on_dates(), quickest, system)
        metrics: dict[str, Any] = {"shift_km": moved_km}
        tables = {}
        if engine and not work.engine:
            impulsive, solution = solution, work.with_finite_burns(solution, engine)
            metrics["shift_km"] = shift_km(solution.trajectory.legs, guess, system)
            metrics["gravity_loss_m_s"] = solution.cost_m_s - impulsive.cost_m_s
            tables = finite_burns.tables_of(impulsive.trajectory, solution.trajectory)
        trajectory = solution.trajectory
        metrics |= (
            delay(trajectory, self.model) | liftoff(trajectory) | powered.metrics_of(trajectory)
        )
        if stays := [piece.stay(guess) for piece in holds.held]:
            legs = [stay.leg(solution.nodes) for stay in stays]
            metrics["stray_km"] = max(map(Stay.stray_km, stays, legs))
            metrics["stay_days"] = sum(Trajectory((leg,)).days for leg in legs)

        lost = list(lost_pieces(trajectory, pieces, guess, holds))
        for words in lost:
            logging.getLogger("tubeway").warning("refine: %s", words)
        edge = edge_notice(trajectory, window=work.window, max_duration=work.max_duration)
        if notice := " ".join(filter(None, [*lost, REROUTED * rerouted, edge])):
            metrics["notice"] = notice
        tables |= powered.tables_of(trajectory)
        return Result(trajectory, metrics, tables, lambda: _figures(solution, guess))

    def _problem(self, context: Context) -> Refinement:
        """The keys in the model's units. It has the engine only if the guess has thrust."""
        model, pieces = context.model, pieces_of(self.trajectory)
        holds = Holds.of(as_list(self.trajectory), pieces, self.via, model)
        transition = Transition(pieces, model)
        return Refinement(
            context,
            pieces,
            holds,
            transition,
            termini=self._termini(pieces),
            minimize=self.minimize,
            window=self.window.of(model) if self.window else None,
            max_duration=self.max_duration.of(model) if self.max_duration else np.inf,
            burns=self.burns,
            min_altitude_km=self.min_altitude.of(transition.model) * transition.model.length_km,
            eclipse_limit=eclipse_limit(transition.model, self.max_eclipse),
            engine=self._engine(pieces) if any(piece.thrust_days for piece in pieces) else None,
        )

    def _engine(self, pieces: list[Trajectory]) -> Engine | None:
        return self.engine or next((piece.engine for piece in pieces if piece.engine), None)

    def _termini(self, pieces: list[Trajectory]) -> tuple[Terminus | None, Terminus | None]:
        return self.start or pieces[0].start, self.end or pieces[-1].end


def _best(
    found: list[RefinedGuess], quickest: bool, system: System | None
) -> tuple[RefinedGuess, float]:
    """The cheapest or quickest of the dates' solutions, and its distance from its guess in km."""
    least_m_s = min(one.solution.cost_m_s for one in found)
    tied = [one for one in found if one.solution.cost_m_s < least_m_s + TIE_M_S]
    if quickest:
        tied = [min(found, key=lambda one: one.solution.trajectory.days)]
    shifts_km = [shift_km(one.solution.trajectory.legs, one.guess, system) for one in tied]
    return tied[np.argmin(shifts_km)], min(shifts_km)


def _figures(solution: Solution, guess: list[Leg]) -> Iterator[Figure]:
    figures = standard_figures(trajectory := solution.trajectory)
    if isinstance(scene := figures[0], Scene):
        for leg in guess:
            scene.leg(leg, "guess" if leg is guess[0] else "", "pale")
    yield from figures
    yield from powered.figures(trajectory, solution.switching)

    # A moon that the path keeps away from has no standard figure, but shaped the choice of date.
    model, places = trajectory.model, (trajectory.start, trajectory.end)
    for moon in model.masses.values():
        title = f"{(moon.parent or '').title()}–{moon.name.title()} rotating frame"
        visited = any(place and place.body == moon.parent for place in places)
        drawn = any(title in figure.title for figure in figures)
        if visited and not drawn and (system := model.system_of(moon.name)):
            scene = Scene(title, system, moon.parent).bodies().libration_points()
            yield scene.trajectory(trajectory).focus(1.5 * system.length_km)

"""The `propagate` stage: a coast from a state, an orbit or orbital elements."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from tubeway import (
    DAY_S,
    Array,
    Body,
    Context,
    Duration,
    Epoch,
    Event,
    Figure,
    InputError,
    Leg,
    Model,
    Orbit,
    Result,
    Stage,
    Trajectory,
    Transition,
    fly,
    propagate,
    standard_figures,
)
from tubeway_plugins.keys import Coordinates, blamed, state_in
from tubeway_plugins.models.checks import check_dated, check_outside_bodies, date_of
from tubeway_plugins.phase_space.conics import semi_major_axis
from tubeway_plugins.phase_space.sections import BookSection, Section
from tubeway_plugins.results import COMPONENTS, YEAR_S, table_in
from tubeway_plugins.transfers.propagation.elements import Elements

MAX_DURATION = 1e5  # in the system's time units; a model with no system is bounded by its kernels
MAX_SAMPLES = 4_000_000  # a coast with more is sampled less densely, which bounds its memory
MAX_STEPS = 5_000_000  # the limit of `fly`


class Propagate(Stage[Trajectory]):
    """A coast, forward or backward, in any model. It ends early where it hits a body."""

    state: Orbit | Trajectory | Coordinates | None = None
    """Six coordinates in the model's own frame, an orbit's phase zero, or a trajectory's end."""
    elements: Elements | None = None
    """Osculating elements, in place of `state`."""
    duration: Duration | None = None
    """How long to fly. Negative is backward."""
    until: Epoch | None = None
    """The date to fly to, in place of `duration`. The model needs an epoch."""
    events: list[BookSection | Section] = Field([], max_length=20)
    """Sections whose crossings are listed."""
    stop: int | None = Field(None, ge=1)
    """End at this crossing of the first of `events`."""

    metrics: ClassVar = {
        "crossings": "The number of crossings of `events`.",
        "impact": "1 if the coast ends on a body's surface, else 0.",
    }
    tables: ClassVar = {"events": "Each crossing: the event's number, t, days and the state."}

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        self.one_of("state", "elements")
        self.one_of("duration", "until")
        if self.stop and not self.events:
            raise InputError("There is nothing to stop at. Add a section to events.", "stop")
        return self

    def _initial_conditions(self, context: Context) -> tuple[Model, float, float, Array]:
        """The model, the first and last times, and the first state."""
        model, t0 = context.model, context.model.start_time
        dated = isinstance(self.state, Trajectory) and date_of(self.state.model) is not None
        if not dated:
            check_dated(model)
        if self.elements:
            state = self.elements.state(model)
        elif isinstance(self.state, tuple):
            state = state_in(model, self.state)
        else:
            assert self.state
            leg, i = (
                (self.state.path, 0) if isinstance(self.state, Orbit) else (self.state.legs[-1], -1)
            )
            sample = Leg(leg.model, leg.t[[i]], leg.states[[i]])
            transition = Transition([Trajectory((sample,))], model)
            (start,) = transition.guess(transition.start_times()[0])
            model, t0, state = start.model, float(start.t[0]), start.states[0]

        if self.duration:
            return model, t0, t0 + self.duration.of(model), state
        if self.until is None or (zero := date_of(model)) is None:
            raise InputError("A date needs a model with an epoch. Give a duration.", "until")
        return model, t0, float(model.time_at(self.until.seconds - zero)), state

    def check(self, context: Context) -> None:
        model, t0, t1, state = self._initial_conditions(context)
        key, system = "duration" if self.duration else "until", model.system
        if t0 == t1 or (system and abs(t1 - t0) * model.time_s > MAX_DURATION * system.time_s):
            raise InputError(
                f"The coast must last over 0 and up to {MAX_DURATION:g} time units.", key
            )
        with blamed(key):
            model.breaks(*sorted((t0, t1)))  # refuses a date outside the kernels
        check_outside_bodies(model, t0, state, "elements" if self.elements else "state")
        self._events(model)

    def _events(self, model: Model) -> list[Event]:
        with blamed("events"):
            sections = [Section.in_model(given, model, "events") for given in self.events]
            stops = [self.stop or 0, *[0] * len(sections)]
            return [s.event(model, stop) for s, stop in zip(sections, stops, strict=False)]

    def _check_steps(self, model: Model, t0: float, t1: float, state: Array) -> None:
        """Refuse a coast of too many steps. All is tried only if its first 1% has too many."""
        events = [replace(event, record=False) for event in self._events(model)]
        for share in 0.01, 1.0:
            end, steps = t0 + share * (t1 - t0), int(share * MAX_STEPS)
            arc = propagate(model, state, t0, end, events=events, impacts=True, max_steps=steps)
            if not (arc.failed and np.isfinite(arc.states).all()):
                return
        raise InputError(
            f"A coast may take {MAX_STEPS:,} steps of the integrator, and those cover only "
            f"{(arc.t - t0) / (t1 - t0):.2%} of this one. Shorten it, or fly it in several stages.",
            "duration" if self.duration else "until",
        )

    def run(self, context: Context) -> Result:
        model, t0, t1, state = self._initial_conditions(context)
        self._check_steps(model, t0, t1, state)
        crossings: list[tuple[float, ...]] = []
        events = [_recording(event, n, crossings) for n, event in enumerate(self._events(model), 1)]
        (leg,) = fly(model, state, t0, t1, events=events, impacts=True, samples=MAX_SAMPLES)

        rows = np.reshape(crossings, (-1, 8))
        number, t, *coordinates = rows[np.argsort(np.abs(rows[:, 1] - t0), kind="stable")].T
        columns = {
            "event": number.astype(int),
            "t": t,
            "days": (model.seconds(t) - model.seconds(t0)) / DAY_S,
            **dict(zip(COMPONENTS, coordinates, strict=True)),
        }
        stopped = np.count_nonzero(number == 1) == self.stop
        early = leg.t[-1] - leg.t[0] < (1 - 1e-12) * abs(t1 - t0)
        metrics = {"crossings": len(t), "impact": int(early and not stopped)}
        tables = {"events": table_in(model.system, columns)} if events else {}
        trajectory = Trajectory((leg,))
        return Result(trajectory, metrics, tables, lambda: self._figures(trajectory))

    def _figures(self, trajectory: Trajectory) -> Iterator[Figure]:
        yield from standard_figures(trajectory)
        system = trajectory.system
        if self.elements and (system is None or system.dimensional):
            yield _axis_figure(trajectory.legs[0], self.elements.center_in(trajectory.model))


def _recording(event: Event, number: int, crossings: list[tuple[float, ...]]) -> Event:
    """The event, made to list each of its crossings, since `fly` returns only the samples."""

    def record_crossing(t: float, state: Array) -> bool:
        if counts := event.where is None or bool(event.where(t, state)):
            crossings.append((number, t, *state))
        return counts

    return replace(event, where=record_crossing, record=False)


def _axis_figure(leg: Leg, body: str) -> Figure:
    model, zero = leg.model, date_of(leg.model)
    years = leg.seconds / YEAR_S + (0 if zero is None else 2000 + zero / YEAR_S)
    axis_km = semi_major_axis(model.body(body).gm, model.relative(body, leg.t, leg.states))
    unit_km, name = (Body.named("earth").distance_km, "au") if body == "sun" else (1.0, "km")
    figure = Figure(f"The semi-major axis about {body.title()}", x="year", y=f"a ({name})")
    return figure.line(np.c_[years, axis_km / unit_km])

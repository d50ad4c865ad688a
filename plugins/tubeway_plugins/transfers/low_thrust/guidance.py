"""Flying a feedback law in a model, within the engine's limits.

The law is sampled: at least once a revolution it sees the osculating orbit and gives multipliers,
toward which the steering ramps during the next arc. So the thrust's direction never jumps while
the engine runs, and the law itself need not be smooth or compiled. The engine is off where the
thrust would be ineffective and in the shadows that the engine names.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tubeway import Array, Engine, Leg, Model, Shadow, SolverError, fly, merge_intervals, norm
from tubeway_plugins.transfers.low_thrust.qlaw import Command, Conic, QLaw, primer
from tubeway_plugins.transfers.low_thrust.steering import TANGENTIAL, Point, Ramp, steered_model


@dataclass(frozen=True)
class GuidanceSettings:
    """How often the law is sampled, and the margins on the engine's limits."""

    max_dv: float = 0.02
    """Between two samples of the law, over the circular speed."""
    approach_share: float = 0.25
    """The same over the Δv to go, so that the steering's lag cannot overshoot the target."""
    min_arc: float = 0.02
    """In revolutions. It keeps the engine from chattering."""
    max_axis: float = 4.0
    """Near escape, a revolution counts as no longer than that of a circle this many times as far.
    """
    shadow_divisions: int = 64
    """Of a step near a shadow. The engine is then off for some seconds too long."""
    shadow_slope: float = 1.5
    """A bound on how fast the distance from a shadow changes along the path: 1, with a margin."""
    power_margin: float = 1e-4
    """The share by which the force stays below that available, since it is only linear over an arc.
    """
    power_attempts: int = 8
    """At fitting the force's ramp, each with four times the margin of the last."""


SETTINGS = GuidanceSettings()


@dataclass(frozen=True, eq=False)
class Guidance:
    """A spacecraft that spirals about one body."""

    model: Model
    body: str
    engine: Engine
    law: QLaw | None = None
    """Without one the thrust is along the velocity, and raises the orbit in the order flown."""
    sense: float = 1.0
    """Whether it is flown forward (1) or backward (−1) in time."""

    def arcs(self, start: Point) -> Iterator[tuple[Leg, float]]:
        """An endless run of short arcs in the order flown, each with the Δv to go at its start."""
        point, running, last = start, True, -1 if self.sense > 0 else 0
        multipliers, newtons = None, np.inf
        while True:
            conic = Conic.of(self._gm, self.model.relative(self.body, point.t, point.state))
            command, period = self._command(conic), self._period(conic, point)
            if running:
                km_s = min(
                    SETTINGS.max_dv * conic.speed, SETTINGS.approach_share * command.dv_to_go
                )
                needed = km_s * 1e3 * point.mass_kg / self.engine.thrust_n / self.model.time_s
                duration = self.sense * float(
                    np.clip(needed, 2 * SETTINGS.min_arc * period, period)
                )
                both = command.multipliers if multipliers is None else multipliers
                ramp = Ramp(duration, (both, command.multipliers), (newtons,) * 2, self._exhaust)
                leg, running = self._thrust(point, ramp, command, period)
            else:
                leg, running = self._coast(point, command, period)
            multipliers, newtons = None, np.inf
            if leg is None:
                continue
            point = Point.on(leg, last)
            if running and leg.thrust is not None:
                multipliers = command.multipliers
                newtons = float(norm(leg.thrust[last])) * point.mass_kg
            self._check(point)
            yield leg, float(command.dv_to_go)

    @property
    def _gm(self) -> float:
        return self.model.body(self.body).gm

    @property
    def _exhaust(self) -> float:
        return self.engine.exhaust_m_s

    def _command(self, conic: Conic) -> Command:
        if self.law:
            return self.law.command(conic)
        return Command(self.sense * TANGENTIAL, np.array(0.0), np.array(np.inf))

    def _period(self, conic: Conic, point: Point) -> float:
        """The osculating period in the model's units, capped for an orbit near escape."""
        distance = norm(self.model.relative(self.body, point.t, point.state)[:3])
        longest = 2 * np.pi * np.sqrt((SETTINGS.max_axis * distance) ** 3 / self._gm)
        return min(float(conic.period_s(self._gm)), float(longest)) / self.model.time_s

    def _thrust(
        self, point: Point, ramp: Ramp, command: Command, period: float
    ) -> tuple[Leg | None, bool]:
        """A thrust arc, if the Sun allows one, and whether the engine runs on after it."""
        leg, ramp = self._fit_to_power(point, ramp)
        elapsed, effective = self._effective(leg, point, command)
        idle = elapsed[~effective & (elapsed > SETTINGS.min_arc * period)]
        dark = [first for first, _ in self._eclipses(leg, point)]
        until = min([np.inf, *idle[:1], *dark])
        if until < SETTINGS.min_arc * period / 10:
            return None, False
        if until < elapsed[-1]:
            leg = steered_model(self.model, self.body).arc(point, ramp, until / abs(ramp.duration))
        return leg, until == np.inf

    def _fit_to_power(self, point: Point, ramp: Ramp) -> tuple[Leg, Ramp]:
        """The arc, with the strongest ramp of force that is nowhere above what the Sun allows."""
        model, engine = steered_model(self.model, self.body), self.engine
        first = min(ramp.newtons[0], float(available_n(self.model, engine, point.t, point.state)))
        last = first
        for attempt in range(SETTINGS.power_attempts):
            ramp = ramp._replace(newtons=(first, last))
            leg = model.arc(point, ramp)
            if not engine.full_power_within:
                return leg, ramp
            share = (leg.t - point.t) / ramp.duration
            most = available_n(self.model, engine, leg.t, leg.states)[share > 0]
            share = share[share > 0]
            if (first + (last - first) * share <= most).all() and (
                attempt or first == engine.thrust_n
            ):
                return leg, ramp
            last = (
                first + ((most - first) / share).min() - SETTINGS.power_margin * 4**attempt * first
            )
        raise SolverError("The power changes too fast along the spiral for the thrust to follow.")

    def _coast(self, point: Point, command: Command, period: float) -> tuple[Leg, bool]:
        """A coast until thrust is effective and allowed, and whether that came in a revolution."""
        leg = coast(self.model, point, self.sense * period)
        elapsed, effective = self._effective(leg, point, command)
        eclipses = self._eclipses(leg, point)
        exits = np.array([last for _, last in eclipses if last < elapsed[-1]])
        times = np.r_[elapsed[effective], exits[np.interp(exits, elapsed, effective) > 0.5]]
        times = times[times > min([SETTINGS.min_arc * period, *exits / 2])]
        for first, last in eclipses:
            times = times[(times < first - SETTINGS.min_arc * period) | (times >= last)]
        if not len(times):
            return leg, False
        return coast(self.model, point, self.sense * times.min()), True

    def _effective(self, leg: Leg, point: Point, command: Command) -> tuple[Array, Array]:
        """In the order flown: each sample's time since the point, and whether thrust pays there."""
        relative = self.model.relative(self.body, leg.t, leg.states).T
        length = norm(np.transpose(primer(command.multipliers, relative[:3], relative[3:])))
        order = slice(None, None, int(self.sense))
        return np.abs(leg.t - point.t)[order], (length >= command.cutoff)[order]

    def _eclipses(self, leg: Leg, point: Point) -> list[tuple[float, float]]:
        """The times since the point between which the engine must be off.

        They are a little wide, since a step counts as dark unless it is shown to be sunlit. That
        takes two evaluations of the shadow, where `find_eclipses` takes twenty for exact times.
        """
        found = []
        for body in self.engine.shadows:
            shadow = Shadow(self.model, body)
            if (doubtful := np.flatnonzero(_may_be_dark(shadow, leg.t, leg.states))).size:
                t = np.linspace(
                    leg.t[doubtful], leg.t[doubtful + 1], SETTINGS.shadow_divisions + 1
                ).T
                dark = _may_be_dark(shadow, t, leg.interpolate(t))
                steps = np.sort(np.abs(np.c_[t[:, :-1][dark], t[:, 1:][dark]] - point.t))
                steps[:, 1] += 2 * np.diff(steps)[:, 0]  # so that the next arc starts in plain sun
                found += steps.tolist()
        return merge_intervals(found)

    def _check(self, point: Point) -> None:
        """Refuse to go on from a surface, or with no fuel."""
        for body in self.model.masses.values():
            offset = point.state[:3] - self.model.state_of(body.name, point.t)[:3]
            if norm(offset) * self.model.length_km < body.radius_km * (1 + 1e-9):
                raise SolverError(f"The spiral about {self.body} hits {body.name}.")
        if point.mass_kg < 0.01 * self.engine.mass.value:
            raise SolverError(f"The spiral about {self.body} burns 99% of the spacecraft's mass.")


def _may_be_dark(shadow: Shadow, t: Array, states: Array) -> Array:
    """Which steps along the last axis of `t` are long enough to touch a shadow and come back."""
    margin = shadow.margin_km(t, states)
    path = shadow.model.relative(shadow.body, t, states)[..., :3]
    return margin[..., 1:] + margin[..., :-1] < SETTINGS.shadow_slope * norm(np.diff(path, axis=-2))


def available_n(model: Model, engine: Engine, t: Array | float, states: Array) -> Array:
    """The mean force that the engine can give at some states, shadows aside."""
    return engine.thrust_n * engine.power_share(model, t, states)


def coast(model: Model, point: Point, duration: float) -> Leg:
    """A coast from a point, forward or backward. It ends on a surface."""
    (leg,) = fly(model, point.state, point.t, point.t + duration, impacts=True)
    return replace(leg, mass_kg=np.full(len(leg.t), point.mass_kg))

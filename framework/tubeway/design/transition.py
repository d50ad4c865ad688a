"""The transition of a design into another model or to another date, as a first guess.

Each sample keeps its place in the rotating frame of the system that governs it. Where that frame
pulsates, speeds and the clock scale as Kepler's laws ask, so the motion near each body stays true.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from tubeway.errors import InputError
from tubeway.space.arrays import Array, norm, unit
from tubeway.space.bodies import Body
from tubeway.space.frames import RotatingFrame
from tubeway.space.leg import Leg
from tubeway.space.model import Model
from tubeway.space.systems import System
from tubeway.space.trajectory import Trajectory
from tubeway.space.units import DAY_S


@dataclass(frozen=True)
class TransitionSettings:
    """How dates are proposed, and which system governs a sample."""

    dates: int = 30
    """Those compared by their tides, where no phase decides: about one a day in a month."""
    date_spacing: float = 1 / 8
    """Of the window, between two that are proposed, so that each is a different attempt."""
    misfit: float = 0.05
    """In rad² above the least. The corrector can absorb the 13° or so that this stands for."""
    moon_hills: float = 4.0
    """A moon governs within so many Hill radii, which takes in its libration orbits."""
    secondary_hills: float = 0.15
    """Within so many Hill radii a sample follows the secondary itself, and not its frame."""
    beyond_moon: float = 1.6
    """The distance from a planet, over its moon's, beyond which the Sun governs."""


SETTINGS = TransitionSettings()


@dataclass(frozen=True)
class Segment:
    """Samples of a leg that one system governs. `seconds` count from the start of the design."""

    leg: int
    source: RotatingFrame
    target: RotatingFrame
    t: Array
    states: Array
    seconds: Array
    thrust: Array | None


class Transition:
    """A design on its way into another model, or to another date in its own.

    `pieces` is a trajectory, or several that are laid end to end, each on a clock of its own.
    `start_times` proposes dates, `guess` gives the legs from one, and `continue_to` corrects them.
    """

    def __init__(self, pieces: Trajectory | Sequence[Trajectory], model: Model) -> None:
        pieces = [pieces] if isinstance(pieces, Trajectory) else pieces
        self._legs = [leg for piece in pieces for leg in piece.legs]
        clocks = np.cumsum([0.0, *(DAY_S * piece.days for piece in pieces)])
        self._design_s = [
            leg.seconds - piece.legs[0].seconds[0] + clock
            for piece, clock in zip(pieces, clocks, strict=False)
            for leg in piece.legs
        ]
        self._unchanged = len(pieces) == 1 and all(leg.model == model for leg in self._legs)
        guide = max(pieces, key=lambda piece: len(self._encounters_of(piece, model)))
        self._encounters = self._encounters_of(guide, model)
        angles = {
            name: angle - seconds / system.time_s
            for name, (system, seconds, angle) in self._encounters.items()
        }
        self.model = model if self._unchanged else model.phased(angles)
        """The model, with any phases that it left unset taken from the design."""
        self.epoch_s = float(self.model.seconds(self.model.start_time))
        """The model's seconds at its epoch, at which a window opens."""

    def start_times(self, window_s: float | None = None) -> list[float]:
        """The model's seconds at which a start fits the design to the bodies' phases, best first.

        A design with dates keeps them. Otherwise the search runs from the model's epoch over the
        window, which by default is one cycle of the phases. If the design has no phase to fit, the
        best start is that at which the bodies that it ignores disturb it least.
        """
        first = self._legs[0]
        if window_s is None and self._unchanged:
            return [float(first.seconds[0])]
        own, other = _zero_date(first.model), _zero_date(self.model)
        if window_s is None and own is not None and other is not None:
            return [float(first.seconds[0] + own - other)]
        rates = sorted(1 / system.time_s for system, _, _ in self._encounters.values())
        if len(rates) < 2:
            return self._least_tide(window_s) if window_s else [self.epoch_s]
        cycle_s = 2 * np.pi / np.diff(rates).min()
        window_s = cycle_s if window_s is None else window_s
        count = int(np.clip(60 * window_s * rates[-1], 100, 200_000))  # one to a degree
        times = self.epoch_s + np.linspace(0, window_s, count)
        misfit = self._misfit(times)
        edged = np.r_[np.inf, misfit, np.inf]
        lows = np.flatnonzero((misfit <= edged[:-2]) & (misfit < edged[2:]))
        lows = lows[misfit[lows] < misfit.min() + SETTINGS.misfit]
        return times[lows[np.argsort(misfit[lows].round(3), kind="stable")]].tolist()

    def guess(self, start_s: float) -> list[Leg]:
        """One leg in the model for each of the design's, with the same samples, from a time.

        They are near, but are not, a trajectory of it. Thrust turns with the rotating frame.
        """
        model, first = self.model, self._legs[0]
        if self._unchanged and start_s == first.seconds[0]:
            return [Leg(model, leg.t, leg.states, thrust=leg.thrust) for leg in self._legs]
        real = model.has_dates and all(leg.model.has_dates for leg in self._legs)
        if real and abs(start_s - first.seconds[0]) < 1e-3:
            return [
                Leg(
                    model,
                    leg.t,
                    model.recenter(leg.model, leg.t, leg.states, imported=leg.imported),
                    thrust=leg.thrust,
                )
                for leg in self._legs
            ]
        parts: list[list[tuple[Array, ...]]] = [[] for _ in self._legs]
        clocks = self._map_times(np.array([start_s]), [s.seconds for s in self._segments])
        for segment, seconds in zip(self._segments, clocks, strict=True):
            t = model.time_at(seconds[0])
            states = _map_states(segment, t)
            parts[segment.leg].append((t, states, *_map_thrust(segment, t, states)))
        columns = (map(np.concatenate, zip(*part, strict=True)) for part in parts)
        return [
            Leg(model, t, states, thrust=next(iter(more), None)) for t, states, *more in columns
        ]

    def _least_tide(self, window_s: float) -> list[float]:
        """Starts that lie well apart, in order of the tide from the bodies new to the design."""
        known = {name for leg in self._legs for name in leg.model.masses}
        new_bodies = [body for name, body in self.model.masses.items() if name not in known]

        def tide(leg: Leg, body: Body) -> float:
            """The integral of the gravity gradient along a leg."""
            distance = norm(self.model.relative(body.name, leg.t, leg.states)[:, :3])
            return float(np.trapezoid(body.gm / distance**3, leg.seconds))

        if not new_bodies:
            return [self.epoch_s]
        times = self.epoch_s + window_s * (np.arange(SETTINGS.dates) + 0.5) / SETTINGS.dates
        tides = [sum(tide(leg, b) for leg in self.guess(t) for b in new_bodies) for t in times]
        chosen: list[float] = []
        for time in times[np.argsort(tides, kind="stable")]:
            if all(abs(time - other) > window_s * SETTINGS.date_spacing for other in chosen):
                chosen.append(float(time))
        return chosen

    def _encounters_of(
        self, piece: Trajectory, model: Model
    ) -> dict[str, tuple[System, float, float]]:
        """For each shared secondary: when the piece is nearest to it, and its angle then."""
        found: dict[str, tuple[float, tuple[System, float, float]]] = {}
        plane = None
        for leg in piece.legs:
            clock = next(c for own, c in zip(self._legs, self._design_s, strict=True) if own is leg)
            for system in _systems(leg.model, model):
                name, frame = system.secondary.name, RotatingFrame(leg.model, system)
                distance = norm(leg.model.relative(name, leg.t, leg.states)[:, :3])
                i = np.argmin(distance)
                plane = _plane(frame, leg.t[i]) if plane is None else plane
                if name not in found or distance[i] < found[name][0]:
                    angle = float(_angle(frame, leg.t[i], plane))
                    found[name] = distance[i], (system, clock[i], angle)
        return {name: encounter for name, (_, encounter) in found.items()}

    def _misfit(self, starts_s: Array) -> Array:
        """The sum of the squared errors in the secondaries' relative phases, for each start."""
        plane, errors = None, []
        for system, seconds, angle in self._encounters.values():
            own = [s.seconds[0] <= seconds <= s.seconds[-1] for s in self._segments]
            asked = [np.full(int(inside), seconds) for inside in own]
            t = self.model.time_at(self._map_times(starts_s, asked)[own.index(True)][:, 0])
            frame = RotatingFrame(self.model, self.model.system_of(system.secondary.name) or system)
            plane = _plane(frame, t[0]) if plane is None else plane
            errors.append(_angle(frame, t, plane) - angle)
        return (np.angle(np.exp(1j * (np.array(errors[1:]) - errors[0]))) ** 2).sum(axis=0)

    def _map_times(self, starts_s: Array, asked: Sequence[Array]) -> list[Array]:
        """The model's seconds, by start, for some of the design's seconds in each segment."""
        now, clocks, segments = starts_s, [], self._segments
        ends = [*(s.seconds[0] for s in segments[1:]), segments[-1].seconds[-1]]
        for segment, end, seconds in zip(segments, ends, asked, strict=True):
            system, length = segment.target.system, end - segment.seconds[0]
            source = _clock_rate(segment.source, segment.t) / segment.source.system.time_s
            elapsed = _integral(source, segment.seconds)
            wanted = np.interp(np.append(seconds, end), segment.seconds, elapsed)
            wanted[-1] += (end - segment.seconds[-1]) * source[-1]
            grid = np.arange(
                now.min(), now.max() + 1.1 * length + 0.1 * system.time_s, system.time_s / 30
            )
            rate = _clock_rate(segment.target, self.model.time_at(grid)) / system.time_s
            table = _integral(rate, grid)
            mapped = np.interp(np.interp(now, grid, table)[:, None] + wanted, table, grid)
            clocks.append(mapped[:, :-1])
            now = mapped[:, -1]
        return clocks

    @cached_property
    def _segments(self) -> list[Segment]:
        segments = []
        for index, (leg, clock) in enumerate(zip(self._legs, self._design_s, strict=True)):
            if not (systems := _systems(leg.model, self.model)):
                raise InputError(
                    f"The model lacks the bodies of the design, {' and '.join(leg.model.masses)}. "
                    "Add them to it.",
                    "model",
                )
            owner = _governing(leg, systems)
            for first, last in pairwise([0, *1 + np.flatnonzero(np.diff(owner)), len(owner)]):
                system, part = systems[owner[first]], slice(first, last)
                there = self.model.system_of(system.secondary.name) or system
                frames = (
                    RotatingFrame(leg.model, system, kepler=True),
                    RotatingFrame(self.model, there, kepler=True),
                )
                thrust = None if leg.thrust is None else leg.thrust[part]
                segments.append(
                    Segment(index, *frames, leg.t[part], leg.states[part], clock[part], thrust)
                )
        return segments


def _systems(source: Model, target: Model) -> list[System]:
    """The systems, with the source's constants, whose two bodies both models have."""
    found = (source.system_of(name) for name in source.masses if name in target.masses)
    own = (s for s in found if s and s.primary.name in target.masses)
    return sorted(own, key=lambda system: system != source.system)


def _governing(leg: Leg, systems: list[System]) -> Array:
    """The index of the system that governs each sample.

    The least rank wins. First comes a moon that is near, then the moon whose orbit is nearest, then
    a planet about the Sun, and last the moons of a planet that has been left behind.
    """
    ranks = []
    for system in systems:
        primary, secondary = (
            norm(leg.model.relative(body.name, leg.t, leg.states)[:, :3]) / system.length_km
            for body in (system.primary, system.secondary)
        )
        hills = secondary / system.hill_radius
        if system.primary.parent:
            ratio = np.maximum(primary, 1 / primary).clip(max=1.5)
            rank = np.where(hills < SETTINGS.moon_hills, -1 / hills, ratio) + 1e-6 * secondary
            ranks.append(np.where(primary > SETTINGS.beyond_moon, 10 + primary, rank))
        else:
            ranks.append(5 + hills / (1 + hills))
    return np.argmin(ranks, axis=0)


def _map_states(segment: Segment, t: Array) -> Array:
    """The states in the target model. Near a planet they follow it, not its barycentre."""
    source, target, name = segment.source, segment.target, segment.source.system.secondary.name
    rotating = source.from_model(segment.t, segment.states)
    before = source.from_model(segment.t, source.model.state_of(name, segment.t))
    after = target.from_model(t, target.model.state_of(name, t))
    hills = norm((rotating - before)[:, :3]) / source.system.hill_radius
    near = 1 / (1 + (hills / SETTINGS.secondary_hills) ** 4)
    return target.to_model(t, rotating + near[:, None] * (after - before))


def _map_thrust(segment: Segment, t: Array, moved: Array) -> list[Array]:
    """The thrust, if there is any, with the same size and direction in the rotating frame."""
    if segment.thrust is None:
        return []
    sizes = norm(segment.thrust)[:, None]
    directions = np.where(sizes > 0, segment.thrust, 1.0)
    nudge = np.c_[0 * directions, unit(directions)] / segment.source.model.speed_m_s
    return [
        sizes
        * unit((_map_states(replace(segment, states=segment.states + nudge), t) - moved)[:, 3:])
    ]


def _zero_date(model: Model) -> float | None:
    """The TDB seconds past J2000 at which the model's own are zero, if it has a calendar."""
    date = model.date(model.start_time)
    return None if date is None else date.seconds - float(model.seconds(model.start_time))


def _integral(rates: Array, times: Array) -> Array:
    """The running integral by the trapezoidal rule, from zero."""
    return np.r_[0.0, np.cumsum(np.diff(times) * (rates[1:] + rates[:-1]) / 2)]


def _clock_rate(frame: RotatingFrame, t: Array) -> Array:
    """How much faster than on average a pulsating frame's clock runs."""
    return (norm(frame.separation(t)[..., :3]) / frame.system.length_km) ** -1.5


def _plane(frame: RotatingFrame, t: float) -> Array:
    """Two axes in a system's plane, the first as near as can be to the inertial x axis."""
    arm = frame.separation(t)
    pole = unit(np.cross(arm[:3], arm[3:]))
    y = unit(np.cross(pole, [1.0, 0.0, 0.0]))
    return np.array([np.cross(y, pole), y])


def _angle(frame: RotatingFrame, t: Array, plane: Array) -> Array:
    """The secondary's longitude on the axes of a plane."""
    x, y = plane @ frame.separation(t)[..., :3].T
    return np.arctan2(y, x)

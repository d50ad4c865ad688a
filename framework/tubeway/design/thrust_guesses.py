"""First guesses under thrust, by random forward and backward shooting from the two ends.

1. Each arc leaves its end on a coast or along a tube, and spends a random Δv at a fixed angle to
   its velocity, everywhere or only near periapsis.
2. Forward and backward arcs are compared at common times. A pair's Δv is estimated as the arcs' own
   and that which would close their mismatch.
3. The best pair of each kind is blended into one path, whose thrust follows by inverse dynamics.
   That may exceed the engine's, which the corrector allows of a guess.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import pi, tau
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from tubeway.design.ends import End, SamplingHints
from tubeway.design.route import Route
from tubeway.design.terminus_end import AtTerminus
from tubeway.numerics.shooting.conditions import TerminusBurn
from tubeway.numerics.shooting.nodes import Node, local_scales, nodes_along
from tubeway.numerics.shooting.transcription import is_planar
from tubeway.space.arrays import Array, norm, unit
from tubeway.space.leg import Leg
from tubeway.space.propulsion import Engine
from tubeway.space.trajectory import Trajectory


@dataclass(frozen=True)
class ThrustGuessSettings:
    """The tuning of the random arcs. Times are in local time scales."""

    arcs: int = 700
    """From each end, at an effort of 1. Every pair of them is a candidate."""
    match_times: int = 24
    """The evenly spaced times of a flight at which arcs are compared."""
    pairs: int = 400
    """The nearest pairs that are kept at each of those times."""
    step: float = 0.25
    """Of the Runge–Kutta method. Its error is far below a guess's mismatch."""
    max_steps: int = 700
    """About 25 revolutions. An arc that needs more is left to a feedback law."""
    floor_share: float = 0.98
    """An arc stops below this share of a body's least distance, so one may start on that floor."""
    schedules: int = 6
    """The pairs of a start and a flight time that are tried, where these are free."""
    duration_ratios: tuple[float, float] = 0.85, 0.62
    """Each flight time over the one before: for the least fuel, which favours long flights, and for
    the least time."""
    ballistic_share: float = 0.12
    """The share of the arcs that have no thrust."""
    periapsis_share: float = 0.5
    """The share that thrust only near periapsis, where energy is changed most cheaply."""
    delayed_share: float = 0.4
    """The share that coast first, for up to half of the flight."""
    tangential_bias: float = 0.45
    """From 0 to 0.5: how strongly the thrust's azimuth gathers along and against the velocity."""
    blend_time: float = 2.0
    """On each side of a match point, over which its mismatch is spread."""
    stride: float = 0.45
    """Between the nodes of a guess: a little finer than the corrector's own mesh."""
    end_samples: int = 2000
    """Of an end, among which the nearest to a caller's guess is taken."""


GUESSES = ThrustGuessSettings()


class Guess(NamedTuple):
    """Nodes with the route's conditions, the ends that they meet, and an estimate of the Δv."""

    nodes: list[Node]
    start: End
    end: End
    m_s: float


@dataclass(frozen=True)
class ArcBundle:
    """The arcs from one side. The histories run over the steps, and then over the arcs."""

    ends: list[End]
    own: Array
    """Each arc's state on its end, before any step onto a tube."""
    phases: Array
    t: Array
    states: Array
    thrust: Array
    match_steps: Array
    """For each match time and arc, the step that reaches it, or −1."""
    m_s: Array
    """The Δv spent so far."""
    angle: Array
    """The time that has passed, in local time scales."""
    time_scale: Array


def steered_guesses(
    route: Route, engine: Engine, quickest: bool, arcs: int, rng: np.random.Generator
) -> Iterator[Guess]:
    """The best guess of each kind, the most promising first.

    Its kind is its start, its flight time, and the number of half revolutions that it makes.
    """
    model, (starts, durations) = route.model, _schedules(route, quickest, rng)
    owner = np.arange(arcs) % len(starts)
    forward, backward = (
        _propagate_bundle(route, engine, sense, starts[owner], durations[owner], rng)
        for sense in (1, -1)
    )
    rows = [
        np.c_[found, np.full(len(found), group)]
        for group, duration in enumerate(durations)
        for found in _nearest_pairs(
            route, forward, backward, np.flatnonzero(owner == group), duration
        )
    ]
    m_s, angle, *indices = np.concatenate([np.empty((0, 6)), *rows]).T
    match, first, second, group = np.array(indices, int)
    seconds = durations[group] * model.time_s
    load = engine.fuel_kg(m_s) * engine.exhaust_m_s / engine.thrust_n / seconds
    # `load` is the share of the flight for which the engine must run. Above 1 it is too weak.
    score = seconds * np.maximum(load, 1 + load / 10) if quickest else m_s * np.maximum(load, 1)
    order = np.argsort(score, kind="stable")
    bests = []
    for fine in 1, 3:  # a short flight has few kinds, so they are then told apart more finely
        kinds = np.c_[group, fine * angle // pi, 3 * fine * match // GUESSES.match_times][order]
        bests += order[np.sort(np.unique(kinds, axis=0, return_index=True)[1])].tolist()
    for row in dict.fromkeys(bests):
        leg = _blend_arcs(route, forward, backward, first[row], second[row], match[row])
        nodes = nodes_along(leg, stride=GUESSES.stride)
        ends = []
        for k, side, arc in (0, forward, first[row]), (-1, backward, second[row]):
            ends.append(side.ends[arc])
            nodes[k] = _on_end(ends[-1], nodes[k], side.own[arc], side.phases[arc])
        yield Guess(route._with_time_bounds(nodes, ends[1]), ends[0], ends[1], float(m_s[row]))


def given_guess(route: Route, path: Trajectory, rng: np.random.Generator) -> Guess:
    """A path from near a start to near an end, put on the nearest of each."""
    nodes, ends, hints = nodes_along(path, stride=0.5), list[End](), _sampling_hints(route, rng)
    for k, side, sense in (0, route.starts, 1), (-1, route.ends, -1):
        node, t, nearest = nodes[k], np.full(GUESSES.end_samples, nodes[k].t), []
        for end in side:
            samples = end.sample(
                t, rng.random((GUESSES.end_samples, 5)), hints._replace(sense=sense)
            )
            misses = norm(
                end._miss(t, np.tile(node.state, (GUESSES.end_samples, 1)), samples.states)
            )
            nearest.append((misses.min(), end, samples.phase[misses.argmin()]))
        _, end, phase = min(nearest, key=lambda found: found[0])
        nodes[k], ends = _on_end(end, node, node.state, phase), [*ends, end]
    return Guess(route._with_time_bounds(nodes, ends[1]), ends[0], ends[1], path.midcourse_m_s)


def _on_end(end: End, node: Node, state: Array, phase: float) -> Node:
    return replace(end.node(node.t, state, float(phase)), thrust=node.thrust)


def _schedules(route: Route, quickest: bool, rng: np.random.Generator) -> tuple[Array, Array]:
    """The times of the start and the flight times to try."""
    (shortest, longest), (first, last) = route.duration, route.departure
    if first == last and (shortest == longest or np.ptp(route.arrival) == 0):
        return np.array([first]), np.array([route.arrival[1] - first])
    starts = first + (last - first) * (rng.permutation(GUESSES.schedules) + 0.5) / GUESSES.schedules
    durations = np.maximum(
        longest * GUESSES.duration_ratios[quickest] ** np.arange(-1, GUESSES.schedules - 1),
        shortest,
    )
    ends = np.clip(starts + durations.clip(max=longest), *route.arrival)
    starts = np.clip(starts, ends - longest, ends - shortest).clip(first, last)
    return starts[ends > starts], (ends - starts)[ends > starts]


def _sampling_hints(route: Route, rng: np.random.Generator) -> SamplingHints:
    """What the ends need to know to be sampled, with no burn."""
    model, t = route.model, np.full(16, route.departure[0])
    rough = SamplingHints(1, model.length_km, 0.0, False, False)
    sides = route.starts[0], route.ends[0]
    first, last = (
        end.sample(t.clip(*end.dates), rng.random((16, 5)), rough).states for end in sides
    )
    distance_km = float(norm((last - first)[:, :3]).mean()) * model.length_km
    flat = [Node(t[0], first[0] * [1, 1, 0, 1, 1, 0])]
    planar = all(end.planar for end in (*route.starts, *route.ends)) and is_planar(model, flat)
    return SamplingHints(
        1, distance_km, distance_km / route.duration[1] / model.time_s, planar, False
    )


def _sample_ends(
    side: Sequence[End], t: Array, hints: SamplingHints, rng: np.random.Generator
) -> tuple[list[End], Array, Array, Array]:
    """For each arc its end, the end's own state, the arc's first state, and the phase."""
    which, own, flown, phases = (
        rng.integers(len(side), size=len(t)),
        *np.empty((2, len(t), 6)),
        0 * t,
    )
    for index, end in enumerate(side):
        rows = which == index
        samples = end.sample(t[rows], rng.random((rows.sum(), 5)), hints)
        own[rows], flown[rows], phases[rows] = (
            samples.states,
            samples.transfer_states,
            samples.phase,
        )
        if isinstance(end, AtTerminus) and end.terminus.orbit and end.count_burn:
            own[rows] = flown[rows] = TerminusBurn(end.model, end.terminus).on_orbit(
                t[rows], own[rows]
            )
    return [side[index] for index in which], own, flown, phases


def _propagate_bundle(
    route: Route,
    engine: Engine,
    sense: int,
    starts: Array,
    durations: Array,
    rng: np.random.Generator,
) -> ArcBundle:
    """Arcs from one side, each through its whole flight time or until it hits a body."""
    model, count, hints = (
        route.model,
        len(starts),
        _sampling_hints(route, rng)._replace(sense=sense),
    )
    origin = starts + durations * (sense < 0)
    ends, own, states, phases = _sample_ends(
        route.starts if sense > 0 else route.ends, origin, hints, rng
    )
    steering = RandomSteering(route, engine, ends[0].center, origin, states, durations, hints, rng)
    floors_km = np.array([[route._floors_km.get(name, 0.0)] for name in model.masses])

    t, matches = origin.copy(), GUESSES.match_times
    match_steps, match = np.full((matches, count), -1), np.ones(count, int)
    m_s, angle, time_scale = np.zeros((3, count))
    live, history = np.arange(count), []
    for step in range(GUESSES.max_steps):
        _, distances_km, time_scale_s = local_scales(model, t[live], states[live])
        time_scale[live], thrust = time_scale_s / model.time_s, np.zeros((count, 3))
        live = live[(distances_km > GUESSES.floor_share * floors_km).all(axis=0)]
        left = origin[live] + sense * durations[live] * match[live] / matches - t[live]
        reached = np.abs(left) < 1e-6 * durations[live]
        match_steps[match[live[reached]] % matches, live[reached]] = step
        match[live[reached]] += 1
        left = np.abs(left) + reached * durations[live] / matches
        live, left = live[match[live] <= matches], left[match[live] <= matches]
        h = left / np.ceil(left / (GUESSES.step * time_scale[live]))
        if len(live):
            thrust[live] = steering.thrust(live, t[live], states[live], m_s[live], h)
        history.append([column.copy() for column in (t, states, thrust, m_s, angle, time_scale)])
        if not len(live):
            break
        states[live] = _runge_kutta(route, t[live], states[live], thrust[live], sense * h)
        t[live] += sense * h
        m_s[live] += norm(thrust[live]) * h * model.time_s
        angle[live] += h / time_scale[live]
    times, path, accelerations, *sums = map(np.array, zip(*history, strict=True))
    return ArcBundle(ends, own, phases, times, path, accelerations, match_steps, *sums)


class RandomSteering:
    """Each arc's random control: its Δv, its angles to the velocity, and when it may thrust."""

    def __init__(
        self,
        route: Route,
        engine: Engine,
        center: str,
        origin: Array,
        states: Array,
        durations: Array,
        hints: SamplingHints,
        rng: np.random.Generator,
    ) -> None:
        self.model, self.engine, self.center, self.origin = route.model, engine, center, origin
        model, (size, turn, tilt, gate, delay) = route.model, rng.random((5, len(origin)))
        radius_km = norm(model.relative(center, origin, states)[:, :3])
        useful_m_s = 1e3 * (np.sqrt(model.body(center).gm / radius_km) + hints.speed_km_s)
        able_m_s = engine.thrust_n / engine.mass.value * durations * model.time_s
        self.most_m_s = (
            np.minimum(useful_m_s, able_m_s) * _thresholded(size, GUESSES.ballistic_share) ** 1.5
        )
        azimuth = tau * turn - GUESSES.tangential_bias * np.sin(2 * tau * turn)
        elevation = pi / 2 * (2 * tilt - 1) ** 3 * (not hints.planar)
        level = np.cos(elevation) * [np.cos(azimuth), np.sin(azimuth)]
        self.directions = np.c_[level.T, np.sin(elevation)]
        self.min_cos_anomaly = -1 + 1.3 * _thresholded(gate, 1 - GUESSES.periapsis_share) ** 2
        self.delays = durations * 0.5 * _thresholded(delay, 1 - GUESSES.delayed_share)

    def thrust(self, arcs: Array, t: Array, states: Array, m_s: Array, h: Array) -> Array:
        """The acceleration of some arcs over their next steps, in m/s² on the model's axes."""
        model, engine, seen = self.model, self.engine, self.model.relative(self.center, t, states)
        r, v = seen[:, :3], seen[:, 3:]
        momentum = np.cross(r, v)
        apse = unit(np.cross(v, momentum) / model.body(self.center).gm - unit(r))
        on = np.nan_to_num(np.vecdot(apse, unit(r))) >= self.min_cos_anomaly[arcs] - 1e-9
        on &= np.abs(t - self.origin[arcs]) >= self.delays[arcs]
        full = engine.thrust_n / (engine.mass.value - engine.fuel_kg(m_s))
        full = full * engine.power_share(model, t, states)
        size = on * np.clip((self.most_m_s[arcs] - m_s) / (h * model.time_s), 0.0, full)
        axes = np.stack([unit(v), unit(np.cross(v, momentum)), unit(momentum)], axis=-1)
        nudged = model.absolute(
            self.center, t, seen + np.c_[0 * r, np.vecdot(axes, self.directions[arcs, None])]
        )
        return size[:, None] * unit((nudged - states)[:, 3:])


def _thresholded(draws: Array, share: float) -> Array:
    """Map uniform draws so that a share of them are zero, and the others uniform from 0 to 1."""
    return np.maximum(draws - share, 0.0) / (1 - share)


def _runge_kutta(route: Route, t: Array, states: Array, thrust: Array, h: Array) -> Array:
    """One classical step of the fourth order, under a steady thrust."""
    model, step = route.model, h[:, None]
    acceleration = np.c_[0 * thrust, thrust] * model.time_s / model.speed_m_s
    rates = [model.field(t, states) + acceleration]
    for share in (0.5, 0.5, 1.0):
        rates.append(model.field(t + share * h, states + share * step * rates[-1]) + acceleration)
    return states + step * (rates[0] + 2 * rates[1] + 2 * rates[2] + rates[3]) / 6


def _nearest_pairs(
    route: Route, forward: ArcBundle, backward: ArcBundle, arcs: Array, duration: float
) -> Iterator[Array]:
    """For each match time, rows of the nearest pairs: Δv, angle, that time's index, both arcs."""
    for match in range(1, GUESSES.match_times):
        a, b = (
            arcs[forward.match_steps[match, arcs] >= 0],
            arcs[backward.match_steps[GUESSES.match_times - match, arcs] >= 0],
        )
        if not (len(a) and len(b)):
            continue
        i, j = (
            (forward.match_steps[match, a], a),
            (backward.match_steps[GUESSES.match_times - match, b], b),
        )
        first, second = forward.states[i], backward.states[j]
        closing_time = np.minimum.outer(forward.time_scale[i], backward.time_scale[j]).clip(
            max=duration / 4
        )
        mismatch = (
            cdist(first[:, 3:], second[:, 3:]) + cdist(first[:, :3], second[:, :3]) / closing_time
        )
        m_s = np.add.outer(forward.m_s[i], backward.m_s[j]) + mismatch * route.model.speed_m_s
        angle = np.add.outer(forward.angle[i], backward.angle[j])
        # Each arc's best partner, so that no one arc takes all the places.
        rows = (
            np.r_[np.arange(len(a)), m_s.argmin(axis=0)],
            np.r_[m_s.argmin(axis=1), range(len(b))],
        )
        found = np.c_[m_s[rows], angle[rows], np.full(len(rows[0]), match), a[rows[0]], b[rows[1]]]
        yield found[np.argsort(found[:, 0], kind="stable")[: GUESSES.pairs]]


def _blend_arcs(
    route: Route, forward: ArcBundle, backward: ArcBundle, first: int, second: int, match: int
) -> Leg:
    """Join two arcs by adding to each a cubic in time, so that they meet halfway between them."""
    model, halves = route.model, []
    halves_at = (
        (forward, first, forward.match_steps[match, first]),
        (backward, second, backward.match_steps[GUESSES.match_times - match, second]),
    )
    middle = sum(bundle.states[step, arc] for bundle, arc, step in halves_at) / 2
    for bundle, arc, step in halves_at:
        t, states, thrust = (
            own[: step + 1, arc] for own in (bundle.t, bundle.states, bundle.thrust)
        )
        whole = t[-1] - t[0]
        reach = np.copysign(
            min(GUESSES.blend_time * bundle.time_scale[step, arc], abs(whole)), whole
        )
        s = (1 + (t - t[-1]) / reach).clip(0, 1)[:, None]
        dr, dv = np.split(middle - states[-1], 2)
        square, cube = 3 * dr - reach * dv, reach * dv - 2 * dr
        blended = (
            states + np.c_[s**2 * (square + s * cube), s * (2 * square + 3 * s * cube) / reach]
        )
        needed = (s > 0) * (2 * square + 6 * s * cube) / reach**2
        needed += (model.field(t, states) - model.field(t, blended))[:, 3:]
        halves.append((t, blended, thrust + needed * model.speed_m_s / model.time_s))
    t, states, thrust = (np.concatenate([a, b[-2::-1]]) for a, b in zip(*halves, strict=True))
    return Leg(model, t, states, thrust=thrust)

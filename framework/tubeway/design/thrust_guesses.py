"""First guesses under thrust: arcs from both ends under simple steering, joined where they meet.

An arc leaves its end on a coast or along a tube, and spends a random Δv at a fixed angle to its
velocity, everywhere or only near periapsis. Arcs from the two ends are compared at common times.
The nearest pair of each kind is bent into one path, whose thrust follows by inverse dynamics. That
may be more than the engine has, which the corrector then mends.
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

ARCS = 700  # from each end, at an effort of 1; every pair of them is a candidate
TICKS = 24  # the times in a flight at which arcs are compared
STEP = 0.25  # local time scales, in a Runge–Kutta step: its error is far below a guess's gaps
MOST_STEPS = 700  # some 25 revolutions; an arc that needs more is left to a feedback law
SCHEDULES = 6  # the starts and flight times that are tried, where these are free
SHORTER = {False: 0.85, True: 0.62}  # each flight time over the last, by whether time is the cost
BALLISTIC, GATED, DELAYED = 0.12, 0.5, 0.4  # the shares with no thrust, near periapsis, and late
BEND = 2.0  # time scales on each side of a meeting, over which its gap is spread
PAIRS = 400  # the nearest that are kept at each tick
PLACES = 2000  # samples of an end, among which the nearest to a given guess is taken


class Guess(NamedTuple):
    """Nodes with the route's conditions, the ends that they meet, and an estimate of the Δv."""

    nodes: list[Node]
    start: End
    end: End
    m_s: float


@dataclass(frozen=True)
class Cloud:
    """Arcs from one side. The histories run over the steps, and then over the arcs."""

    ends: list[End]
    own: Array
    phases: Array
    t: Array
    states: Array
    thrust: Array
    ticks: Array
    """For each tick and arc, the step that reaches it, or −1."""
    m_s: Array
    turned: Array
    """The time scales that have passed."""
    pace: Array


def steered_guesses(
    route: Route, engine: Engine, quickest: bool, arcs: int, rng: np.random.Generator
) -> Iterator[Guess]:
    """The best guess of each kind, the most promising first.

    Its kind is its start, its flight time, and the number of half revolutions that it makes.
    """
    model, (starts, durations) = route.model, _schedules(route, quickest, rng)
    owner = np.arange(arcs) % len(starts)
    forward, backward = (
        _flown(route, engine, sense, starts[owner], durations[owner], rng) for sense in (1, -1)
    )
    rows = [
        np.c_[found, np.full(len(found), group)]
        for group, duration in enumerate(durations)
        for found in _meetings(route, forward, backward, np.flatnonzero(owner == group), duration)
    ]
    m_s, turned, *indices = np.concatenate([np.empty((0, 6)), *rows]).T
    tick, first, second, group = np.array(indices, int)
    seconds = durations[group] * model.time_s
    load = engine.fuel_kg(m_s) * engine.exhaust_m_s / engine.thrust_n / seconds
    score = seconds * np.maximum(load, 1 + load / 10) if quickest else m_s * np.maximum(load, 1)
    order = np.argsort(score, kind="stable")
    bests = []
    for fine in 1, 3:  # a short flight has few kinds, so they are then told apart more finely
        kinds = np.c_[group, fine * turned // pi, 3 * fine * tick // TICKS][order]
        bests += order[np.sort(np.unique(kinds, axis=0, return_index=True)[1])].tolist()
    for row in dict.fromkeys(bests):
        leg = _joined(route, forward, backward, first[row], second[row], tick[row])
        nodes = nodes_along(leg, stride=0.45)
        ends = []
        for k, side, arc in (0, forward, first[row]), (-1, backward, second[row]):
            ends.append(side.ends[arc])
            nodes[k] = _on_end(ends[-1], nodes[k], side.own[arc], side.phases[arc])
        yield Guess(route._bounded(nodes, ends[1]), ends[0], ends[1], float(m_s[row]))


def given_guess(route: Route, path: Trajectory, rng: np.random.Generator) -> Guess:
    """A path from near a start to near an end, put on the nearest of each."""
    nodes, ends, crossing = nodes_along(path, stride=0.5), list[End](), _crossing(route, rng)
    for k, side, sense in (0, route.starts, 1), (-1, route.ends, -1):
        node, t, nearest = nodes[k], np.full(PLACES, nodes[k].t), []
        for end in side:
            samples = end.sample(t, rng.random((PLACES, 5)), crossing._replace(sense=sense))
            misses = norm(end._miss(t, np.tile(node.state, (PLACES, 1)), samples.states))
            nearest.append((misses.min(), end, samples.phase[misses.argmin()]))
        _, end, phase = min(nearest, key=lambda found: found[0])
        nodes[k], ends = _on_end(end, node, node.state, phase), [*ends, end]
    return Guess(route._bounded(nodes, ends[1]), ends[0], ends[1], path.midcourse_m_s)


def _on_end(end: End, node: Node, state: Array, phase: float) -> Node:
    return replace(end.node(node.t, state, float(phase)), thrust=node.thrust)


def _schedules(route: Route, quickest: bool, rng: np.random.Generator) -> tuple[Array, Array]:
    """The times of the start and the flight times to try."""
    (shortest, longest), (first, last) = route.duration, route.departure
    if first == last and (shortest == longest or np.ptp(route.arrival) == 0):
        return np.array([first]), np.array([route.arrival[1] - first])
    starts = first + (last - first) * (rng.permutation(SCHEDULES) + 0.5) / SCHEDULES
    durations = np.maximum(longest * SHORTER[quickest] ** np.arange(-1, SCHEDULES - 1), shortest)
    ends = np.clip(starts + durations.clip(max=longest), *route.arrival)
    starts = np.clip(starts, ends - longest, ends - shortest).clip(first, last)
    return starts[ends > starts], (ends - starts)[ends > starts]


def _crossing(route: Route, rng: np.random.Generator) -> SamplingHints:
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


def _sampled(
    side: Sequence[End], t: Array, crossing: SamplingHints, rng: np.random.Generator
) -> tuple[list[End], Array, Array, Array]:
    """For each arc its end, the end's own state, the arc's first state, and the phase."""
    which, own, flown, phases = (
        rng.integers(len(side), size=len(t)),
        *np.empty((2, len(t), 6)),
        0 * t,
    )
    for index, end in enumerate(side):
        rows = which == index
        samples = end.sample(t[rows], rng.random((rows.sum(), 5)), crossing)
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


def _flown(
    route: Route,
    engine: Engine,
    sense: int,
    starts: Array,
    durations: Array,
    rng: np.random.Generator,
) -> Cloud:
    """Arcs from one side, each through its whole flight time or until it hits a body."""
    model, count, crossing = route.model, len(starts), _crossing(route, rng)._replace(sense=sense)
    origin = starts + durations * (sense < 0)
    ends, own, states, phases = _sampled(
        route.starts if sense > 0 else route.ends, origin, crossing, rng
    )
    steering = Steering(route, engine, ends[0].center, origin, states, durations, crossing, rng)
    floors_km = np.array([[route._floors_km.get(name, 0.0)] for name in model.masses])

    t, ticks, tick = origin.copy(), np.full((TICKS, count), -1), np.ones(count, int)
    m_s, turned, pace = np.zeros((3, count))
    live, history = np.arange(count), []
    for step in range(MOST_STEPS):
        _, distances_km, pace_s = local_scales(model, t[live], states[live])
        pace[live], thrust = pace_s / model.time_s, np.zeros((count, 3))
        live = live[(distances_km > 0.98 * floors_km).all(axis=0)]
        left = origin[live] + sense * durations[live] * tick[live] / TICKS - t[live]
        reached = np.abs(left) < 1e-6 * durations[live]
        ticks[tick[live[reached]] % TICKS, live[reached]] = step
        tick[live[reached]] += 1
        left = np.abs(left) + reached * durations[live] / TICKS
        live, left = live[tick[live] <= TICKS], left[tick[live] <= TICKS]
        h = left / np.ceil(left / (STEP * pace[live]))
        if len(live):
            thrust[live] = steering.thrust(live, t[live], states[live], m_s[live], h)
        history.append([column.copy() for column in (t, states, thrust, m_s, turned, pace)])
        if not len(live):
            break
        states[live] = _runge_kutta(route, t[live], states[live], thrust[live], sense * h)
        t[live] += sense * h
        m_s[live] += norm(thrust[live]) * h * model.time_s
        turned[live] += h / pace[live]
    times, path, pushes, *sums = map(np.array, zip(*history, strict=True))
    return Cloud(ends, own, phases, times, path, pushes, ticks, *sums)


class Steering:
    """For each arc: its Δv, its angles to the velocity about a body, and when it may thrust."""

    def __init__(
        self,
        route: Route,
        engine: Engine,
        home: str,
        origin: Array,
        states: Array,
        durations: Array,
        crossing: SamplingHints,
        rng: np.random.Generator,
    ) -> None:
        self.model, self.engine, self.home, self.origin = route.model, engine, home, origin
        model, (size, turn, tilt, gate, delay) = route.model, rng.random((5, len(origin)))
        radius_km = norm(model.relative(home, origin, states)[:, :3])
        useful_m_s = 1e3 * (np.sqrt(model.body(home).gm / radius_km) + crossing.speed_km_s)
        able_m_s = engine.thrust_n / engine.mass.value * durations * model.time_s
        self.most_m_s = np.minimum(useful_m_s, able_m_s) * _beyond(size, BALLISTIC) ** 1.5
        azimuth = tau * turn - 0.45 * np.sin(2 * tau * turn)  # mostly along the velocity or against
        elevation = pi / 2 * (2 * tilt - 1) ** 3 * (not crossing.planar)
        level = np.cos(elevation) * [np.cos(azimuth), np.sin(azimuth)]
        self.aims = np.c_[level.T, np.sin(elevation)]
        self.gates = -1 + 1.3 * _beyond(gate, 1 - GATED) ** 2  # the least cosine of the anomaly
        self.delays = durations * 0.5 * _beyond(delay, 1 - DELAYED)

    def thrust(self, arcs: Array, t: Array, states: Array, m_s: Array, h: Array) -> Array:
        """The acceleration of some arcs over their next steps, in m/s² on the model's axes."""
        model, engine, seen = self.model, self.engine, self.model.relative(self.home, t, states)
        r, v = seen[:, :3], seen[:, 3:]
        momentum = np.cross(r, v)
        apse = unit(np.cross(v, momentum) / model.body(self.home).gm - unit(r))
        on = np.nan_to_num(np.vecdot(apse, unit(r))) >= self.gates[arcs] - 1e-9
        on &= np.abs(t - self.origin[arcs]) >= self.delays[arcs]
        full = engine.thrust_n / (engine.mass.value - engine.fuel_kg(m_s))
        full = full * engine.power_share(model, t, states)
        size = on * np.clip((self.most_m_s[arcs] - m_s) / (h * model.time_s), 0.0, full)
        axes = np.stack([unit(v), unit(np.cross(v, momentum)), unit(momentum)], axis=-1)
        nudged = model.absolute(
            self.home, t, seen + np.c_[0 * r, np.vecdot(axes, self.aims[arcs, None])]
        )
        return size[:, None] * unit((nudged - states)[:, 3:])


def _beyond(genes: Array, share: float) -> Array:
    """Zero for a share of some genes, and from 0 to 1 for the others."""
    return np.maximum(genes - share, 0.0) / (1 - share)


def _runge_kutta(route: Route, t: Array, states: Array, thrust: Array, h: Array) -> Array:
    """One classical step of the fourth order, under a steady thrust."""
    model, step = route.model, h[:, None]
    push = np.c_[0 * thrust, thrust] * model.time_s / model.speed_m_s
    rates = [model.field(t, states) + push]
    for share in (0.5, 0.5, 1.0):
        rates.append(model.field(t + share * h, states + share * step * rates[-1]) + push)
    return states + step * (rates[0] + 2 * rates[1] + 2 * rates[2] + rates[3]) / 6


def _meetings(
    route: Route, forward: Cloud, backward: Cloud, arcs: Array, duration: float
) -> Iterator[Array]:
    """For each tick, rows of the nearest pairs: the Δv, the time scales, the tick and the arcs."""
    for tick in range(1, TICKS):
        a, b = arcs[forward.ticks[tick, arcs] >= 0], arcs[backward.ticks[TICKS - tick, arcs] >= 0]
        if not (len(a) and len(b)):
            continue
        i, j = (forward.ticks[tick, a], a), (backward.ticks[TICKS - tick, b], b)
        first, second = forward.states[i], backward.states[j]
        lever = np.minimum.outer(forward.pace[i], backward.pace[j]).clip(max=duration / 4)
        gaps = cdist(first[:, 3:], second[:, 3:]) + cdist(first[:, :3], second[:, :3]) / lever
        m_s = np.add.outer(forward.m_s[i], backward.m_s[j]) + gaps * route.model.speed_m_s
        turned = np.add.outer(forward.turned[i], backward.turned[j])
        # Each arc's best partner, so that no one arc takes all the places.
        rows = (
            np.r_[np.arange(len(a)), m_s.argmin(axis=0)],
            np.r_[m_s.argmin(axis=1), range(len(b))],
        )
        found = np.c_[m_s[rows], turned[rows], np.full(len(rows[0]), tick), a[rows[0]], b[rows[1]]]
        yield found[np.argsort(found[:, 0], kind="stable")[:PAIRS]]


def _joined(
    route: Route, forward: Cloud, backward: Cloud, first: int, second: int, tick: int
) -> Leg:
    """Two arcs, each bent by a cubic in time so that they meet halfway across their gap."""
    model, halves = route.model, []
    meetings = (
        (forward, first, forward.ticks[tick, first]),
        (backward, second, backward.ticks[TICKS - tick, second]),
    )
    middle = sum(cloud.states[step, arc] for cloud, arc, step in meetings) / 2
    for cloud, arc, step in meetings:
        t, states, thrust = (own[: step + 1, arc] for own in (cloud.t, cloud.states, cloud.thrust))
        whole = t[-1] - t[0]
        reach = np.copysign(min(BEND * cloud.pace[step, arc], abs(whole)), whole)
        s = (1 + (t - t[-1]) / reach).clip(0, 1)[:, None]
        dr, dv = np.split(middle - states[-1], 2)
        square, cube = 3 * dr - reach * dv, reach * dv - 2 * dr
        bent = states + np.c_[s**2 * (square + s * cube), s * (2 * square + 3 * s * cube) / reach]
        needed = (s > 0) * (2 * square + 6 * s * cube) / reach**2
        needed += (model.field(t, states) - model.field(t, bent))[:, 3:]
        halves.append((t, bent, thrust + needed * model.speed_m_s / model.time_s))
    t, states, thrust = (np.concatenate([a, b[-2::-1]]) for a, b in zip(*halves, strict=True))
    return Leg(model, t, states, thrust=thrust)

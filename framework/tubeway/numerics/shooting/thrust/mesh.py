"""Fresh nodes for a plan: at every switch of the engine, and evenly spread between the switches."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from tubeway.errors import SolverError
from tubeway.numerics.shooting.nodes import Node, breakpoints
from tubeway.numerics.shooting.spans import spans_of
from tubeway.numerics.shooting.thrust.collocation import Flown, steering
from tubeway.numerics.shooting.thrust.plan import STRIDE, Plan
from tubeway.space.arrays import Array, norm, unit
from tubeway.space.leg import Leg
from tubeway.space.shadows import find_eclipses
from tubeway.space.trajectory import Trajectory

FEWEST = 20  # segments in a whole plan, so that a slow one can still place its arcs
TURN = 0.6  # rad, of the thrust in a segment: its steering then loses under 1e-5 of the impulse
MASS_SHARE = 0.04  # spent in a segment: the trapezium rule over its samples then gives the Δv
ALONG = 3.0  # times as many nodes under a condition along the path, which holds only at nodes
FULL = 1e-3  # a throttle this near to 0 or 1 is off or on
SLIVER, NOTHING = 5e-5, 1e-6  # of the whole impulse: too little for a new arc, and for any arc
ALIKE = 0.03  # two throttles whose ratio is this near to 1 are one arc's
SMOOTH = 0.1  # rad; a smaller jump of the thrust at a node is an error of the mesh, and is closed
CLUSTER, PAUSE = 0.25, 0.01  # time scales: pulses within the one, or as close as the other, merge
ORDER, SAFETY = 6, 5.0  # how an error is taken to fall, short of the rule's 12, and a margin on it
SNAP = 3e-3  # time scales: a switch this near to a shadow's edge is at that edge


def remeshed(plan: Plan, lock: bool) -> Plan:
    """The same path and thrust on fresh nodes. With `lock` each segment is on or off."""
    rate = plan.overdrive * plan.problem.full_rate
    edges, throttles = plan.t, np.nan_to_num(plan.impulses / (rate * np.diff(plan.t)), posinf=0.0)
    if lock and not plan.locked:
        edges, throttles = _pulses(plan, throttles.clip(max=1.0))
    whole = float(throttles @ np.diff(edges))
    throttles = np.where(throttles * np.diff(edges) > NOTHING * whole / len(edges), throttles, 0.0)
    levels = (throttles > 0) * 1.0 if lock else throttles * (throttles > FULL * throttles.max())
    jumps = np.abs(np.diff(levels)) > ALIKE * np.maximum(levels[1:], levels[:-1])
    switches, eclipses = edges[1:-1][jumps], _eclipses(plan)
    if len(eclipses):
        reach = SNAP * np.interp(switches, plan.t, plan.scales[:, 2])
        apart = np.abs(switches[:, None] - eclipses.ravel()).min(axis=1)
        switches = np.union1d(switches[apart > reach], eclipses)

    nodes = _nodes(plan, switches, edges, _density(plan, edges, throttles), NOTHING * whole)
    t = np.array([node.t for node in nodes])

    def integral(values: Array) -> Array:
        return np.diff(np.interp(t, edges, np.r_[0.0, np.cumsum(values * np.diff(edges))]))

    impulses, middles = rate * integral(throttles), (t[1:] + t[:-1]) / 2
    if lock:
        impulses = np.maximum(impulses, plan.problem.full_rate * np.diff(t))
        impulses *= integral(throttles > 0) > np.diff(t) / 2
    dark = np.searchsorted(eclipses.ravel(), middles) % 2 == 1
    keys = {"locked": lock, "dark": dark, "settled": False, "switching": None}
    fresh = replace(plan, nodes=nodes, impulses=impulses, directions=_directions(plan, t), **keys)
    return replace(fresh, impulses=impulses * ~(dark | fresh.coasting))


def refined(plan: Plan, errors: Array) -> Plan:
    """The plan, set to have shorter segments where their errors exceed an even share of 1."""
    factors = (SAFETY * len(errors) * np.nan_to_num(errors, nan=np.inf)) ** (1 / ORDER)
    rates = np.where(factors > 1, factors.clip(1.5, 4) / (np.diff(plan.t) + 1e-300), 0.0)
    rates = np.maximum(rates * (plan.angles > 1e-6), _fineness(plan))
    return replace(plan, fineness=(plan.t[:-1] - plan.t[0], rates))


def _fineness(plan: Plan) -> Array:
    """The plan's `fineness` at the middle of each segment."""
    times, rates = plan.fineness
    middles = (plan.t[1:] + plan.t[:-1]) / 2 - plan.t[0]
    return rates[(np.searchsorted(times, middles) - 1).clip(min=0)]


def flown_to(plan: Plan, t: Array) -> Array:
    """The states at some times. Each segment's gap is spread along it."""
    problem, (index, shares) = plan.problem, _located(plan, t)
    count = len(plan.impulses)
    segments = plan.segments.at(np.r_[np.arange(count), index])
    flown = Flown(problem.model, problem.engine, segments, 0.0, np.r_[np.ones(count), shares])
    ends, states = np.split(flown.ends[:, :6], [count])
    states += shares[:, None] * (plan.states[1:] - ends)[index]
    if not np.isfinite(states).all():
        raise SolverError("The guess cannot be flown; it may pass through a body's centre.")
    return states


def _located(plan: Plan, t: Array) -> tuple[Array, Array]:
    """The segment that holds each time, and the share of it that has passed."""
    index = (np.searchsorted(plan.t, t, "right") - 1).clip(0, len(plan.impulses) - 1)
    return index, np.nan_to_num((t - plan.t[index]) / np.diff(plan.t)[index]).clip(0, 1)


def _pulses(plan: Plan, throttles: Array) -> tuple[Array, Array]:
    """The same impulses at full thrust: the times of the pieces, and whether each is on.

    A throttled segment's pulse joins the neighbour that has more thrust. Between two full ones its
    coast is in the middle, and between two idle ones the pulse is.
    """
    durations = np.diff(plan.t)
    sliver = plan.impulses < SLIVER * plan.impulses.sum()
    throttles = np.where(throttles > 1 - FULL, 1.0, throttles * ~(sliver & (throttles < 0.5)))
    left, right = np.r_[0.0, throttles[:-1]], np.r_[throttles[1:], 0.0]
    left *= np.r_[0.0, durations[:-1]] > 0.2 * durations * (1 - throttles)  # or it is a short burn
    right *= np.r_[durations[1:], 0.0] > 0.2 * durations * (1 - throttles)
    between, idle = (left == 1) & (right == 1), 1 - throttles
    first = np.select([between, left > right, left < right], [throttles / 2, 0.0, idle], idle / 2)
    second = first + np.where(between, idle, throttles)
    edges = plan.t[:-1, None] + durations[:, None] * np.c_[0 * first, first, second.clip(max=1)]
    edges = np.maximum.accumulate(np.append(edges, plan.t[-1]).clip(max=plan.t[-1]))
    on = np.c_[between, ~between, between].ravel() * 1.0
    kept = np.diff(edges) > 1e-9 * durations.repeat(3)
    return _gathered(plan, np.append(edges[:-1][kept], edges[-1]), on[kept])


def _gathered(plan: Plan, edges: Array, on: Array) -> tuple[Array, Array]:
    """The same, with each brief cluster of pulses as one.

    The switching function is level over a short burn, so the steps leave its throttle anywhere.
    """
    changes = np.flatnonzero(np.diff(on, prepend=0, append=0))
    arcs, marks = edges[changes].reshape(-1, 2), plan.t[breakpoints(plan.nodes)]
    angles = np.interp(arcs, plan.t, np.r_[0.0, np.cumsum(plan.angles)])
    gathered, first = list[float](), 0
    for last in range(len(arcs)):
        if last + 1 < len(arcs):
            pause = angles[last + 1, 0] - angles[last, 1]
            brief = angles[last + 1, 1] - angles[first, 0] < CLUSTER or pause < PAUSE
            if brief and not ((marks >= arcs[last, 1]) & (marks <= arcs[last + 1, 0])).any():
                continue
        own, first = arcs[first : last + 1], last + 1
        lengths = own[:, 1] - own[:, 0]
        idle = np.ptp(own) - lengths.sum()
        lead = np.clip(
            np.average(own.mean(axis=1), weights=lengths) - own[0, 0] - lengths.sum() / 2, 0, idle
        )
        lead = 0.0 if own[0, 0] in marks else idle if own[-1, 1] in marks else lead
        gathered += (
            [own[0, 0] + lead, own[-1, 1] - idle + lead] if len(own) > 1 else own[0].tolist()
        )
    edges = np.union1d(plan.t, gathered)
    return edges, np.asarray(np.searchsorted(gathered, (edges[1:] + edges[:-1]) / 2) % 2, float)


def _density(plan: Plan, edges: Array, throttles: Array) -> Array:
    """The number of segments that are wanted up to each edge."""
    problem, durations = plan.problem, np.diff(plan.t) + 1e-300
    index = _located(plan, (edges[1:] + edges[:-1]) / 2)[0]
    motion = np.maximum(plan.angles / durations / STRIDE, FEWEST / np.ptp(plan.t))
    for span, first, last in spans_of(plan.nodes):
        motion[first:last] *= ALONG if span.along else 1.0
    motion = np.maximum(motion, _fineness(plan))
    turning = norm(plan.segments.turns).sum(axis=1) / durations / TURN
    flow = plan.overdrive * problem.full_rate / problem.engine.exhaust_m_s / MASS_SHARE
    draining = throttles * flow / np.abs(plan.masses_kg[1:][index])
    rates = np.max([motion[index], (throttles > 0.5) * turning[index], draining], axis=0)
    return np.r_[0.0, np.cumsum(rates * np.diff(edges))]


def _nodes(plan: Plan, switches: Array, edges: Array, density: Array, instant: float) -> list[Node]:
    """The marked nodes, and plain ones at the switches and between them."""
    marks, times = breakpoints(plan.nodes), []
    for first, last in pairwise(plan.t[marks].tolist()):
        fixed = [first]
        for switch in switches[(switches > first) & (switches < last - instant)].tolist():
            if switch > fixed[-1] + instant:
                fixed.append(switch)
        counts, own = np.interp([*fixed, last], edges, density), []
        for start, (low, high) in zip(fixed, pairwise(counts), strict=True):
            even = np.linspace(low, high, max(int(high - low + 0.85), 1) + 1)[1:-1]
            own += [start, *np.interp(even, density, edges).tolist()]
        times.append(own[1:])
    states = iter(flown_to(plan, np.array([t for own in times for t in own])))
    nodes = plan.nodes[:1]
    for own, mark in zip(times, marks[1:], strict=True):
        nodes += [*(Node(t, next(states)) for t in own), plan.nodes[mark]]
    return nodes


def _directions(plan: Plan, t: Array) -> Array:
    """The old thrust's directions on the segments between new times, joined at the nodes."""
    inside = t[:-1, None] + np.diff(t)[:, None] * [1e-4, 0.5, 1 - 1e-4]
    index, shares = _located(plan, inside.ravel())
    rotations = steering(plan.segments.turns[index], shares[:, None])[:, 0]
    found = np.vecdot(rotations, plan.directions[index, 1][:, None]).reshape(-1, 3, 3)
    joined = np.flatnonzero(norm(found[1:, 0] - found[:-1, 2]) < SMOOTH)
    found[joined, 2] = found[joined + 1, 0] = unit(found[joined, 2] + found[joined + 1, 0])
    return found


def _eclipses(plan: Plan) -> Array:
    """The start and the end of each stretch in the shadows that stop the engine."""
    model, bodies = plan.problem.model, plan.problem.engine.shadows
    if not bodies:
        return np.empty((0, 2))
    t = np.unique(np.interp(np.arange(0, len(plan.t) - 0.9, 0.25), range(len(plan.t)), plan.t))
    path = Trajectory((Leg(model, t, flown_to(plan, t)),))
    merged: list[list[float]] = []
    for start, end in sorted((e.start_s, e.end_s) for b in bodies for e in find_eclipses(path, b)):
        if merged and start <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], end)
        else:
            merged.append([start, end])
    return model.time_at(np.reshape(merged, (-1, 2)))

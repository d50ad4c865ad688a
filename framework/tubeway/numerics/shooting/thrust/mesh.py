"""Mesh generation: a node at every switch of the engine, and evenly spread ones between them."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from tubeway.errors import SolverError
from tubeway.numerics.shooting.nodes import Node, breakpoints
from tubeway.numerics.shooting.spans import spans_of
from tubeway.numerics.shooting.thrust.collocation import Collocation, steering_rotations
from tubeway.numerics.shooting.thrust.plan import PLAN, Plan
from tubeway.space.arrays import Array, norm, unit
from tubeway.space.leg import Leg
from tubeway.space.shadows import find_eclipses
from tubeway.space.trajectory import Trajectory


@dataclass(frozen=True)
class MeshSettings:
    """The tuning of the mesh. Times are in local time scales, and angles in radians."""

    min_segments: int = 20
    """In a whole plan, so that a slow one can still place its arcs."""
    max_turn: float = 0.6
    """Of the thrust in a segment. Its steering then loses under 1e-5 of the impulse."""
    max_mass_share: float = 0.04
    """Spent in a segment, so that the trapezium rule over its samples gives the Δv."""
    path_condition_density: float = 3.0
    """The factor on the number of nodes under a path condition, which holds only at nodes."""
    throttle_tolerance: float = 1e-3
    """A throttle this near to 0 or 1 is off or on."""
    min_new_arc: float = 5e-5
    """The least share of the whole impulse for which an arc is made."""
    min_arc: float = 1e-6
    """The least share for which one is kept."""
    same_throttle: float = 0.03
    """Two throttles whose ratio is this near to 1 have no switch between them."""
    min_neighbour: float = 0.2
    """A pulse joins the next segment's only if that lasts this share of the pulse's own coast."""
    smooth_jump: float = 0.1
    """A smaller jump in the thrust's direction at a node is an error of the mesh, and is closed."""
    cluster_length: float = 0.25
    """Pulses that all lie within this time merge into one."""
    min_pause: float = 0.01
    """So do pulses with less than this between them."""
    error_order: int = 6
    """The order with which refinement takes errors to fall: cautiously, half the rule's."""
    error_safety: float = 5.0
    """The factor by which it aims below the allowed error."""
    refinement: tuple[float, float] = 1.5, 4.0
    """The least and the greatest factor on the density in one refinement."""
    shadow_snap: float = 3e-3
    """A switch this near to a shadow's edge is put at that edge."""


SETTINGS = MeshSettings()


def remesh(plan: Plan, bang_bang: bool) -> Plan:
    """The same path and thrust on a new mesh.

    With `bang_bang` each segment is on or off, and throttled segments become pulses of equal
    impulse. Shadows that stop the engine get nodes at their edges.
    """
    rate = plan.thrust_factor * plan.problem.impulse_rate
    edges, throttles = plan.t, np.nan_to_num(plan.impulses / (rate * np.diff(plan.t)), posinf=0.0)
    if bang_bang and not plan.bang_bang:
        edges, throttles = _round_to_pulses(plan, throttles.clip(max=1.0))
    whole = float(throttles @ np.diff(edges))
    throttles = np.where(
        throttles * np.diff(edges) > SETTINGS.min_arc * whole / len(edges), throttles, 0.0
    )
    levels = (
        (throttles > 0) * 1.0
        if bang_bang
        else throttles * (throttles > SETTINGS.throttle_tolerance * throttles.max())
    )
    jumps = np.abs(np.diff(levels)) > SETTINGS.same_throttle * np.maximum(levels[1:], levels[:-1])
    switches, eclipses = edges[1:-1][jumps], _eclipses(plan)
    if len(eclipses):
        reach = SETTINGS.shadow_snap * np.interp(switches, plan.t, plan.scales[:, 2])
        apart = np.abs(switches[:, None] - eclipses.ravel()).min(axis=1)
        switches = np.union1d(switches[apart > reach], eclipses)

    nodes = _place_nodes(
        plan, switches, edges, _cumulative_density(plan, edges, throttles), SETTINGS.min_arc * whole
    )
    t = np.array([node.t for node in nodes])

    def integral(values: Array) -> Array:
        return np.diff(np.interp(t, edges, np.r_[0.0, np.cumsum(values * np.diff(edges))]))

    impulses, middles = rate * integral(throttles), (t[1:] + t[:-1]) / 2
    if bang_bang:
        impulses = np.maximum(impulses, plan.problem.impulse_rate * np.diff(t))
        impulses *= integral(throttles > 0) > np.diff(t) / 2
    eclipsed = np.searchsorted(eclipses.ravel(), middles) % 2 == 1
    fresh = replace(
        plan,
        nodes=nodes,
        impulses=impulses,
        directions=_resample_directions(plan, t),
        bang_bang=bang_bang,
        eclipsed=eclipsed,
        converged=False,
        switching=None,
    )
    return replace(fresh, impulses=impulses * ~(eclipsed | fresh.coasting))


def refine_mesh(plan: Plan, errors: Array) -> Plan:
    """Raise `min_density` where a segment's error exceeds an even share of the allowed sum, 1."""
    factors = (SETTINGS.error_safety * len(errors) * np.nan_to_num(errors, nan=np.inf)) ** (
        1 / SETTINGS.error_order
    )
    rates = np.where(
        factors > 1, factors.clip(*SETTINGS.refinement) / (np.diff(plan.t) + 1e-300), 0.0
    )
    rates = np.maximum(rates * (plan.angles > 1e-6), _min_density(plan))
    return replace(plan, min_density=(plan.t[:-1] - plan.t[0], rates))


def _min_density(plan: Plan) -> Array:
    """The plan's `min_density` at the middle of each segment."""
    times, rates = plan.min_density
    middles = (plan.t[1:] + plan.t[:-1]) / 2 - plan.t[0]
    return rates[(np.searchsorted(times, middles) - 1).clip(min=0)]


def states_at(plan: Plan, t: Array) -> Array:
    """The states at some times. The defect at each segment's end is spread linearly along it."""
    problem, (index, shares) = plan.problem, _locate(plan, t)
    count = len(plan.impulses)
    segments = plan.segments.at(np.r_[np.arange(count), index])
    flown = Collocation(problem.model, problem.engine, segments, 0.0, np.r_[np.ones(count), shares])
    ends, states = np.split(flown.ends[:, :6], [count])
    states += shares[:, None] * (plan.states[1:] - ends)[index]
    if not np.isfinite(states).all():
        raise SolverError("The guess cannot be flown; it may pass through a body's centre.")
    return states


def _locate(plan: Plan, t: Array) -> tuple[Array, Array]:
    """The segment that holds each time, and the share of it that has passed."""
    index = (np.searchsorted(plan.t, t, "right") - 1).clip(0, len(plan.impulses) - 1)
    return index, np.nan_to_num((t - plan.t[index]) / np.diff(plan.t)[index]).clip(0, 1)


def _round_to_pulses(plan: Plan, throttles: Array) -> tuple[Array, Array]:
    """Replace partial throttles by pulses at full thrust with the same impulse.

    It returns the times that bound the pieces, and whether each is on. A segment's pulse joins the
    neighbour that has more thrust. Between two full segments its coast is in the middle, and
    between two idle ones the pulse is.
    """
    durations = np.diff(plan.t)
    negligible = plan.impulses < SETTINGS.min_new_arc * plan.impulses.sum()
    throttles = np.where(
        throttles > 1 - SETTINGS.throttle_tolerance,
        1.0,
        throttles * ~(negligible & (throttles < 0.5)),
    )
    left, right = np.r_[0.0, throttles[:-1]], np.r_[throttles[1:], 0.0]
    left *= np.r_[0.0, durations[:-1]] > SETTINGS.min_neighbour * durations * (1 - throttles)
    right *= np.r_[durations[1:], 0.0] > SETTINGS.min_neighbour * durations * (1 - throttles)
    between, idle = (left == 1) & (right == 1), 1 - throttles
    first = np.select([between, left > right, left < right], [throttles / 2, 0.0, idle], idle / 2)
    second = first + np.where(between, idle, throttles)
    edges = plan.t[:-1, None] + durations[:, None] * np.c_[0 * first, first, second.clip(max=1)]
    edges = np.maximum.accumulate(np.append(edges, plan.t[-1]).clip(max=plan.t[-1]))
    on = np.c_[between, ~between, between].ravel() * 1.0
    kept = np.diff(edges) > 1e-9 * durations.repeat(3)
    return _merge_pulses(plan, np.append(edges[:-1][kept], edges[-1]), on[kept])


def _merge_pulses(plan: Plan, edges: Array, on: Array) -> tuple[Array, Array]:
    """Merge each short cluster of pulses into one, about their mean time.

    The switching function is flat over a short burn, so the convex steps leave its throttle
    undetermined, and rounding would split it.
    """
    changes = np.flatnonzero(np.diff(on, prepend=0, append=0))
    arcs, marks = edges[changes].reshape(-1, 2), plan.t[breakpoints(plan.nodes)]
    angles = np.interp(arcs, plan.t, np.r_[0.0, np.cumsum(plan.angles)])
    merged, first = list[float](), 0
    for last in range(len(arcs)):
        if last + 1 < len(arcs):
            pause = angles[last + 1, 0] - angles[last, 1]
            brief = (
                angles[last + 1, 1] - angles[first, 0] < SETTINGS.cluster_length
                or pause < SETTINGS.min_pause
            )
            if brief and not ((marks >= arcs[last, 1]) & (marks <= arcs[last + 1, 0])).any():
                continue
        own, first = arcs[first : last + 1], last + 1
        lengths = own[:, 1] - own[:, 0]
        idle = np.ptp(own) - lengths.sum()
        lead = np.clip(
            np.average(own.mean(axis=1), weights=lengths) - own[0, 0] - lengths.sum() / 2, 0, idle
        )
        lead = 0.0 if own[0, 0] in marks else idle if own[-1, 1] in marks else lead
        merged += [own[0, 0] + lead, own[-1, 1] - idle + lead] if len(own) > 1 else own[0].tolist()
    edges = np.union1d(plan.t, merged)
    return edges, np.asarray(np.searchsorted(merged, (edges[1:] + edges[:-1]) / 2) % 2, float)


def _cumulative_density(plan: Plan, edges: Array, throttles: Array) -> Array:
    """The number of segments that the motion, the steering and the mass need up to each edge."""
    problem, durations = plan.problem, np.diff(plan.t) + 1e-300
    index = _locate(plan, (edges[1:] + edges[:-1]) / 2)[0]
    motion = np.maximum(
        plan.angles / durations / PLAN.stride, SETTINGS.min_segments / np.ptp(plan.t)
    )
    for span, first, last in spans_of(plan.nodes):
        motion[first:last] *= SETTINGS.path_condition_density if span.along else 1.0
    motion = np.maximum(motion, _min_density(plan))
    turning = norm(plan.segments.turns).sum(axis=1) / durations / SETTINGS.max_turn
    mass_rate = (
        plan.thrust_factor
        * problem.impulse_rate
        / problem.engine.exhaust_m_s
        / SETTINGS.max_mass_share
    )
    draining = throttles * mass_rate / np.abs(plan.masses_kg[1:][index])
    rates = np.max([motion[index], (throttles > 0.5) * turning[index], draining], axis=0)
    return np.r_[0.0, np.cumsum(rates * np.diff(edges))]


def _place_nodes(
    plan: Plan, switches: Array, edges: Array, density: Array, instant: float
) -> list[Node]:
    """Keep the marked nodes, and put plain ones at the switches and evenly in `density` between
    them.

    Switches that are less than `instant` apart share a node.
    """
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
    states = iter(states_at(plan, np.array([t for own in times for t in own])))
    nodes = plan.nodes[:1]
    for own, mark in zip(times, marks[1:], strict=True):
        nodes += [*(Node(t, next(states)) for t in own), plan.nodes[mark]]
    return nodes


def _resample_directions(plan: Plan, t: Array) -> Array:
    """The thrust's directions on the segments between new times, made continuous at the nodes."""
    inside = t[:-1, None] + np.diff(t)[:, None] * [1e-4, 0.5, 1 - 1e-4]
    index, shares = _locate(plan, inside.ravel())
    rotations = steering_rotations(plan.segments.turns[index], shares[:, None])[:, 0]
    found = np.vecdot(rotations, plan.directions[index, 1][:, None]).reshape(-1, 3, 3)
    joined = np.flatnonzero(norm(found[1:, 0] - found[:-1, 2]) < SETTINGS.smooth_jump)
    found[joined, 2] = found[joined + 1, 0] = unit(found[joined, 2] + found[joined + 1, 0])
    return found


def _eclipses(plan: Plan) -> Array:
    """The start and the end of each stretch in the shadows that stop the engine."""
    model, bodies = plan.problem.model, plan.problem.engine.shadows
    if not bodies:
        return np.empty((0, 2))
    t = np.unique(np.interp(np.arange(0, len(plan.t) - 0.9, 0.25), range(len(plan.t)), plan.t))
    path = Trajectory((Leg(model, t, states_at(plan, t)),))
    merged: list[list[float]] = []
    for start, end in sorted((e.start_s, e.end_s) for b in bodies for e in find_eclipses(path, b)):
        if merged and start <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], end)
        else:
            merged.append([start, end])
    return model.time_at(np.reshape(merged, (-1, 2)))

"""A plan as a sparse nonlinear problem, with the mass and the thrust among its unknowns.

Each node has the fuel spent so far. Each segment has an impulse vector J and a slack variable s,
the impulse that its fuel is charged for, with |J| <= s <= thrust × duration. That is the lossless
convexification of Açıkmeşe and Ploen, "Convex Programming Approach to Powered Descent Guidance for
Mars Landing": an optimum wastes no fuel, so it has |J| = s. The limit is linear in the nodes'
times, so these stay free.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import Any

import numpy as np
from scipy import sparse

from tubeway.numerics.shooting.blocks import PathConditionBlock
from tubeway.numerics.shooting.nodes import Condition
from tubeway.numerics.shooting.thrust.collocation import (
    DURATION,
    IMPULSE,
    MASS,
    SLACK,
    START,
    TIME,
    Collocation,
    steering_rotations,
)
from tubeway.numerics.shooting.thrust.plan import PLAN, Plan
from tubeway.numerics.shooting.transcription import Limits, Transcription
from tubeway.space.arrays import Array, norm, unit
from tubeway.space.model import Model
from tubeway.space.shadows import Shadow

THRUST = "the engine's thrust"  # the name of the rows that limit it


@dataclass(frozen=True)
class TranscriptionSettings:
    """The scaling of the unknowns, and where the path constraints are imposed."""

    min_dv_m_s: float = 0.1
    """The fuel is scaled as if it gave at least this, so that a free transfer has a scale."""
    initial_dv: float = 0.1
    """The scale of the fuel for a guess that spends none, over the least local speed."""
    step_tolerance: float = 5e-8
    """Of the collocation in convex steps: half that of their cone programs."""
    max_strides: float = 2.0
    """The length to which a segment may grow before the mesh is renewed."""
    max_growth: float = 1.2
    """The factor by which a segment that is longer already may grow."""
    near_floor: float = 1.3
    """Nodes within this many times a body's least distance are constrained to keep above it."""
    periapsis_reach: float = 2.5
    """Within this many times that range, so is the osculating periapsis of the lowest node."""
    min_eccentricity: float = 0.05
    """Below it the periapsis is ill-defined, and the nodes are as low as it."""
    shadow_margin: float = 2e-5
    """How far outside a shadow the engine stops, over the distance from the body."""
    fuel_margins: tuple[float, float] = 1e-4, 1e-7
    """The share of the fuel that the steps leave for the closing of the defects, and that which the
    closing leaves for rounding."""


SETTINGS = TranscriptionSettings()


class ThrustSegments:
    """The continuity rows: each segment's end in the next node's coordinates, and its fuel.

    A segment's unknowns are its first time and state and its last time, as for a coast, and then J,
    s and the fuel spent before it.
    """

    def __init__(self, problem: "ThrustTranscription", rows: Array, controls: Array) -> None:
        self.problem, self.rows = problem, rows
        self.columns = np.hstack([problem.segments.columns, controls])
        self._x, self._t = np.empty(0), np.empty(0)

    def values(self, x: Array) -> Array:
        if not np.array_equal(x, self._x):
            self._fly(x)
        fuel = self.problem.fuel_of(self._collocation.ends[:, 6])
        return np.column_stack([self._z1[:, self.problem.axes], fuel])

    def jacobian(self, x: Array) -> Array:
        self.values(x)
        problem, raw = self.problem, self._collocation.derivatives()
        scaling, axes, time_unit = problem.scaling, problem.axes, problem.time_unit
        self.slopes = np.concatenate(
            [(self.inverse @ raw[:, :6])[:, axes], -raw[:, 6:] / problem.fuel_unit_kg], axis=1
        )
        """The rows' derivatives by the columns of `Collocation.derivatives`."""
        slopes, node, half = self.slopes, np.arange(len(x)), len(axes) // 2
        both = np.r_[node, node + 1]
        drift0, drift1 = np.split(scaling.drift(both, self._t[both], np.r_[self._z0, self._z1]), 2)
        leave = slopes[..., TIME] - slopes[..., DURATION]
        leave += np.vecdot(slopes[..., START], drift0[:, None])
        arrive = slopes[..., DURATION].copy()
        arrive[:, :-1] -= np.vecdot(self.inverse, drift1[:, None])[:, axes]
        units = problem.impulse_units[:, None, None]
        parts = [
            time_unit * leave[..., None],
            slopes[..., START] @ self._matrix[:-1][..., axes],
            time_unit * arrive[..., None],
            units * slopes[..., IMPULSE][..., :half],
            units * slopes[..., SLACK, None],
            -problem.fuel_unit_kg * slopes[..., MASS, None],
        ]
        return np.concatenate(parts, axis=-1)

    def _fly(self, x: Array) -> None:
        problem, count, size = self.problem, len(x), len(self.problem.axes)
        t = problem.scaling.t + problem.time_unit * np.append(x[:, 0], x[-1, 1 + size])
        if not np.array_equal(t, self._t):
            self._origin, self._matrix = problem.scaling.affine(np.arange(count + 1), t)
            self._t, self.inverse = t, np.linalg.inv(self._matrix[1:])
        origin = self._origin
        self._z0, impulse = np.zeros((count, 6)), np.zeros((count, 3))
        self._z0[:, problem.axes], impulse[:, : size // 2] = x[:, 1 : 1 + size], x[:, 2 + size : -2]
        segments = problem.plan.segments._replace(
            t=self._t[:-1],
            duration=np.diff(self._t),
            states=origin[:-1] + np.vecdot(self._matrix[:-1], self._z0[:, None]),
            mass_kg=problem.engine.mass.value - problem.fuel_unit_kg * x[:, -1],
            impulse=problem.impulse_units[:, None] * impulse,
            slack=problem.impulse_units * x[:, -2],
        )
        keys: dict[str, Any] = {} if problem.exact else {"tolerance": SETTINGS.step_tolerance}
        warm_start = self._collocation if self._x.size else None
        self._collocation: Collocation = Collocation(
            problem.model, problem.engine, segments, warm_start=warm_start, **keys
        )
        self._z1 = np.vecdot(self.inverse, (self._collocation.ends[:, :6] - origin[1:])[:, None])
        self._x = x.copy()


class ImpulseNorms:
    """|J| on the segments under thrust, for the equations |J| = s."""

    def __init__(self, rows: Array, columns: Array) -> None:
        self.rows, self.columns = rows[:, None], columns

    def values(self, x: Array) -> Array:
        return norm(x)[:, None]

    def jacobian(self, x: Array) -> Array:
        return np.nan_to_num(unit(x))[:, None]


class ImpulseLimits:
    """Minus each segment's largest impulse: the thrust factor × the thrust × the duration."""

    def __init__(self, rows: Array, columns: Array, full: Array, steps: Array) -> None:
        self.rows, self.columns, self.full, self.steps = rows[:, None], columns, full, steps

    def values(self, x: Array) -> Array:
        return x[:, 2:] * self.jacobian(x)[:, :, 2]

    def jacobian(self, x: Array) -> Array:
        by_time, now = self.steps * x[:, 2], self.full + self.steps * (x[:, 1] - x[:, 0])
        return np.column_stack([by_time, -by_time, -now])[:, None]


class ThrustTranscription(Transcription):
    """The unknowns and the constraints for one plan.

    By default the engine's limit is an inequality, for the convex steps. With `exact`, equations
    hold each arc at full thrust, for Newton's method.
    """

    def __init__(self, plan: Plan, exact: bool = False) -> None:
        self.plan, self.exact, self.engine = plan, exact, plan.problem.engine
        least = SETTINGS.min_dv_m_s * self.engine.mass.value
        if plan.cost == inf and not plan.impulses.any():  # a bare coast gives no hint of the scale
            speed_m_s = plan.scales[:, 1].min() * plan.problem.model.speed_m_s
            least *= max(SETTINGS.initial_dv * speed_m_s / SETTINGS.min_dv_m_s, 1.0)
        total = max(float(plan.impulses.sum()), least)
        self.fuel_unit_kg = total / self.engine.exhaust_m_s
        longest = PLAN.stride * plan.segments.scales[:, 2].clip(max=np.ptp(plan.t) / 4)
        self.impulse_units = np.minimum(
            plan.thrust_factor * plan.problem.impulse_rate * longest, total
        )
        self.powered = ~plan.coasting & (True if plan.eclipsed is None else ~plan.eclipsed)
        """Which segments may have thrust."""
        if plan.bang_bang:
            self.powered &= plan.impulses > 0
        super().__init__(plan.problem.model, plan.nodes, plan.problem.limits)

        self.free = np.ones(len(self.start), bool)
        """Which unknowns may change."""
        self.free[self.controls[~self.powered]] = self.free[self.fuel[0]] = False
        self.free[self.thrust_factor] = not exact
        for index, node in enumerate(plan.nodes):
            if node.fixed or (node.held and not exact):
                self.free[index * self.width + (not node.fixed) : (index + 1) * self.width] = False

    def fuel_of(self, mass_kg: Array) -> Array:
        """The scaled fuel that has been spent when the spacecraft has this mass."""
        return (self.engine.mass.value - mass_kg) / self.fuel_unit_kg

    def jacobian(self, x: Array) -> sparse.coo_array:
        found = super().jacobian(x)
        found.data *= self.free[found.col]
        return found

    # ---- The rows

    def _join(self) -> None:
        """Each segment ends at the next node, and keeps to the engine's limit."""
        plan, size, count = self.plan, len(self.axes), len(self.plan.impulses)
        vectors = np.column_stack([plan.segments.impulse[:, : size // 2], plan.impulses])
        vectors *= (self.powered / self.impulse_units)[:, None]
        self.controls = self._unknowns(vectors.ravel()).reshape(count, -1)
        """The columns of each segment's J and s."""
        self.fuel = self._unknowns(self.fuel_of(plan.masses_kg))
        (self.thrust_factor,) = self._unknowns(np.ones(1))
        """The column of the thrust factor, as a share of the plan's."""
        for index in range(1, count + 1):
            for axis in range(size):
                self._row("continuity", {index * self.width + 1 + axis: -1.0})
        masses = [self._row("continuity", {column: -1.0}) for column in self.fuel[1:]]
        rows = np.column_stack([self.segments.rows, masses])
        self.flights = ThrustSegments(self, rows, np.c_[self.controls, self.fuel[:-1]])
        self.blocks = [self.flights]

        self._limit_thrust()
        if plan.problem.quickest and self.engine.fuel:
            spare = SETTINGS.fuel_margins[self.exact]
            most = self.engine.fuel.value * (1 - spare) / self.fuel_unit_kg
            self._row("the fuel on board", {self.fuel[-1]: 1.0}, -inf, most)

    def _limit_thrust(self) -> None:
        """Bound each segment's impulse by its duration: from above, and if bang-bang from below."""
        plan, name, powered = self.plan, THRUST, np.flatnonzero(self.powered)
        rates = plan.problem.impulse_rate / self.impulse_units[powered]
        full, steps = rates * np.diff(plan.t)[powered], rates * self.time_unit
        times, own = self.width * np.c_[powered, powered + 1], self.controls[powered]
        for k in range(len(powered)) if plan.bang_bang else ():
            terms = {own[k, -1]: 1.0, times[k, 0]: steps[k], times[k, 1]: -steps[k]}
            self._row(name, terms, full[k], full[k] if self.exact else inf)
        if self.exact:
            rows = np.array([self._row(name, {column: -1.0}) for column in own[:, -1]], int)
            self.blocks.append(ImpulseNorms(rows, own[:, :-1]))
        else:
            rows = np.array([self._row(name, {s: 1.0}, -inf, 0.0) for s in own[:, -1]], int)
            columns = np.c_[times, np.full(len(powered), self.thrust_factor)]
            self.blocks.append(
                ImpulseLimits(rows, columns, *plan.thrust_factor * np.array([full, steps]))
            )
            self._row(name, {self.thrust_factor: 1.0}, 1 / plan.thrust_factor, inf)

    def _schedule(self, limits: Limits) -> None:
        """Bound the times and the segments' lengths. Only the proximal term stops nodes sliding."""
        plan, last = self.plan, len(self.nodes) - 1
        for index, node in enumerate(self.nodes):
            bounds = node.earliest, node.latest
            if index == 0 and bounds == (-inf, inf) and not limits.free_start:
                bounds = node.t, node.t
            if bounds != (-inf, inf) and not node.fixed:
                lower, upper = np.subtract(bounds, node.t) / self.time_unit
                self._row("a bound on a time", {index * self.width: 1.0}, lower, upper)
        time_scale, durations = plan.segments.scales[:, 2], np.diff(plan.t)
        longest = np.maximum(
            SETTINGS.max_strides * PLAN.stride * time_scale, SETTINGS.max_growth * durations
        )
        for k in range(last):
            step = self.time_unit / time_scale[k]
            upper = inf if self.exact else (longest[k] - durations[k]) / time_scale[k]
            terms = {k * self.width: -step, (k + 1) * self.width: step}
            self._row("the order of the nodes", terms, -durations[k] / time_scale[k], upper)
        if limits.max_duration < inf:
            self._apart("max_duration", 0, last, -inf, limits.max_duration)
        self._impose_floors()
        self._impose_shadows()

    def _impose_floors(self) -> None:
        """Keep the low nodes, and the osculating periapsis at each low pass, above each body's
        floor."""
        plan, model = self.plan, self.model
        plain = np.array([not (node.conditions or node.fixed or node.flyby) for node in plan.nodes])
        for body, floor_km in plan.problem.floors_km.items():
            radius, periapsis, eccentricity, rising = _conic(model, body, plan.t, plan.states)
            before = np.flatnonzero(~rising[:-1] & rising[1:] & plain[:-1] & plain[1:])
            nearest = before + (radius[before + 1] < radius[before])
            low = (radius < SETTINGS.periapsis_reach * SETTINGS.near_floor * floor_km) & (
                eccentricity > SETTINGS.min_eccentricity
            )
            margin, name = plan.floor_margins.get(body, 0.0), f"the least altitude at {body}"
            near = np.flatnonzero(plain & (radius < SETTINGS.near_floor * floor_km))
            for part, nodes in (0, near), (1, nearest[low[nearest]]):
                self._impose_at_nodes(
                    name, partial(_log_clearance, model, body, floor_km, part), nodes, margin
                )

    def _impose_shadows(self) -> None:
        """Keep outside each shadow the nodes at which the engine stops for it and starts again."""
        if (eclipsed := self.plan.eclipsed) is not None and eclipsed.any():
            edges = (eclipsed[:-1] & self.powered[1:]) | (eclipsed[1:] & self.powered[:-1])
            shadows = [Shadow(self.model, body) for body in self.engine.shadows]
            nodes = 1 + np.flatnonzero(edges)
            self._impose_at_nodes(
                "no thrust in shadow",
                partial(_shadow_clearance, shadows),
                nodes,
                SETTINGS.shadow_margin,
            )

    def _impose_at_nodes(
        self, name: str, function: Callable[..., Array], nodes: Array, least: float
    ) -> None:
        if len(nodes):
            condition = Condition(name, function, lower=least)
            points = PathConditionBlock(
                self.segments, nodes[:, None], condition, np.empty(0, int), 1.0
            )
            points.rows = np.array([[self._row(name, {}, least, inf)] for _ in nodes])
            self.blocks.append(points)

    # ---- Reading a solution

    def plan_at(self, x: Array) -> Plan:
        """The plan at x."""
        plan, vectors = self.plan, np.zeros((len(self.controls), 3))
        vectors[:, : len(self.axes) // 2] = x[self.controls[:, :-1]]
        sizes = np.maximum(x[self.controls[:, -1]], 0.0) if plan.bang_bang else norm(vectors)
        middle = np.where(norm(vectors)[:, None] > 0, unit(vectors), plan.directions[:, 1])
        return replace(
            plan,
            nodes=self.moved(x),
            impulses=sizes * self.impulse_units,
            directions=segment_directions(plan.segments.turns, middle),
            thrust_factor=1.0
            if self.exact
            else max(float(x[self.thrust_factor]) * plan.thrust_factor, 1.0),
        )

    def primers(self, multipliers: Array) -> tuple[Array, Array]:
        """Lawden's primer vector at each segment's start, middle and end, and the cost of its s.

        Thrust pays where the middle vector is longer than that cost. Both belong to the last point
        at which the Jacobian was taken.
        """
        flights = self.flights
        own = multipliers[flights.rows]
        gradient = np.einsum("nk,nkj->nj", own, flights.slopes)
        end = np.einsum("nk,nkj->nj", own[:, :-1], flights.inverse[:, self.axes, 3:])
        return -np.stack([gradient[:, 3:6], gradient[:, IMPULSE], end], axis=1), gradient[:, SLACK]


def segment_directions(turns: Array, middle: Array) -> Array:
    """The directions at the start, the middle and the end of each segment."""
    rotations = steering_rotations(turns, np.broadcast_to([0.0, 0.5, 1.0], (len(turns), 3)))
    return np.vecdot(rotations, middle[:, None, None])


def _conic(model: Model, body: str, t: Array, states: Array) -> tuple[Array, ...]:
    """About a body: the radius, the osculating periapsis and eccentricity, and whether it rises."""
    gm, (r, v) = model.body(body).gm, np.split(model.relative(body, t, states), 2, axis=1)
    semilatus = norm(np.cross(r, v)) ** 2 / gm
    eccentricity = np.sqrt(np.abs(1 + semilatus * (np.vecdot(v, v) / gm - 2 / norm(r))))
    return norm(r), semilatus / (1 + eccentricity), eccentricity, np.vecdot(r, v) > 0


def _log_clearance(
    model: Model, body: str, floor_km: float, part: int, t: Array, states: Array, extras: Array
) -> Array:
    return np.log(_conic(model, body, t, states)[part] / floor_km)


def _shadow_clearance(shadows: list[Shadow], t: Array, states: Array, extras: Array) -> Array:
    """About the angle from the nearest shadow, as seen from the body that casts it."""
    angles = [
        own.margin_km(t, states) / norm(own.model.relative(own.body, t, states)[:, :3])
        for own in shadows
    ]
    return np.min(angles, axis=0)

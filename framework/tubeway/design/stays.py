"""A stay: a coast that keeps near an orbit for some time, in any model."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from math import inf, sqrt
from typing import Any

import numpy as np

from tubeway.errors import InputError
from tubeway.numerics.flow import propagate
from tubeway.numerics.shooting.blocks import MAX_STEPS
from tubeway.numerics.shooting.coasts import clean_nodes, legs_of
from tubeway.numerics.shooting.nodes import Condition, Node, Span
from tubeway.numerics.shooting.spans import oversample
from tubeway.space.arrays import Array, norm
from tubeway.space.frames import RotatingFrame
from tubeway.space.leg import Leg, as_legs
from tubeway.space.model import Model
from tubeway.space.orbit import Orbit
from tubeway.space.systems import System
from tubeway.space.trajectory import Trajectory

MARGIN = 2e-3  # of `within_km`, by which the nodes keep inside it; the path bulges less than that
CHECKED = np.array([1, 2, 3]) / 3  # of the rest of a revolution, where the distance is checked
ROUNDING = (
    1e-5  # of `within_km` and of `duration`, so that no rounding takes a stay over its limits
)


@dataclass(frozen=True, eq=False)
class Stay:
    """A coast of at least some time that keeps within some distance of an orbit.

    The distance is from the orbit's three-body path, at any phase, in its system's rotating and
    pulsating frame. So a stay means the same in every model, where the orbit need not be periodic.
    """

    model: Model
    """The model in which the stay is flown."""
    orbit: Orbit | Trajectory
    """A periodic orbit, or the trajectory of a quasi-periodic one."""
    _: KW_ONLY
    duration: float = 0.0
    """The least time, in the model's units."""
    within_km: float = inf
    """The limit on `stray_km`."""
    name: str = "the stay"
    """What an error calls it. No two stays of a guess share a name."""

    def __post_init__(self) -> None:
        if not self.within_km > 0:
            raise InputError(f"No path keeps within {self.within_km:g} km. Give more.", "within")
        RotatingFrame(self.model, self._system)  # it refuses a model that lacks the two bodies

    def over(self, nodes: Sequence[Node], first: int = 0, last: int = -1) -> list[Node]:
        """The nodes, with the stay from the one at the index `first` to that at `last`.

        Burns between the two are dropped. A burn at either gets a node of its own, just outside
        the stay, so that the corrector can move it away.
        """
        first, last = first % len(nodes), last % len(nodes)
        before, after = list(nodes[:first]), list(nodes[last + 1 :])
        inside = [replace(node, burn=False) for node in nodes[first : last + 1]]
        opening, closing = nodes[first], nodes[last]
        if opening.burn or first == last:
            before, inside[0] = [*before, opening], Node(opening.t, opening.state)
        if first == last:
            inside *= 2
        elif closing.burn:
            arrival = propagate(self.model, inside[-2].state, inside[-2].t, closing.t).states
            inside[-1] = Node(closing.t, np.r_[closing.state[:3], arrival[3:]])
            after = [closing, *after]
        return [*before, *self._span.over(inside), *after]

    def leg(self, nodes: Sequence[Node]) -> Leg:
        """The stay as it is flown, given the nodes of a solution."""
        nodes = clean_nodes(nodes)
        first, last = self._span.indices(nodes)
        return legs_of(self.model, nodes[first : last + 1])[0]

    def stray_km(self, legs: Leg | Sequence[Leg]) -> float:
        """The largest distance of some legs, of any model, from the orbit's path."""
        return max(float(self.distances_km(g.model, *oversample(g)).max()) for g in as_legs(legs))

    def distances_km(self, model: Model, t: Array, states: Array) -> Array:
        """The distance from the orbit's path of each of n states of any model."""
        places = RotatingFrame(model, self._system).from_model(t, states)[:, :3]
        curve, times, tree = self._path
        nearest = tree.query(np.nan_to_num(places, posinf=0, neginf=0))[1].clip(max=len(times) - 3)
        early, phase, late = (times[nearest + k] for k in range(3))
        for _ in range(4):  # Newton's method, for the foot of the perpendicular
            offset, tangent = curve(phase) - places, curve(phase, 1)
            squared = np.vecdot(tangent, tangent)
            slope = np.maximum(squared + np.vecdot(offset, curve(phase, 2)), 0.01 * squared)
            phase = np.clip(phase - np.vecdot(offset, tangent) / (slope + 1e-300), early, late)
        return norm(curve(phase) - places) * self._system.length_km

    @cached_property
    def _revolution_conditions(self) -> tuple[tuple[Condition, ...], tuple[Condition, ...]]:
        """Conditions on the first and the last node of a stay that is shorter than the period.

        Flown back from the one and on from the other, the coast must keep within the limit for a
        whole revolution. Otherwise an arc that only skirts the orbit would pass for a stay on it.
        """
        period_s = (
            self.orbit.period * self.orbit.model.time_s if isinstance(self.orbit, Orbit) else 0
        )
        reach = (period_s / self.model.time_s - self.duration) / 2
        if reach <= 0 or self.within_km == inf:
            return (), ()
        (near,) = self._span.along

        def excess(sense: int, t: Array, states: Array, extras: Array) -> Array:
            times = t[:, None] + sense * reach * CHECKED
            arcs = propagate(self.model, states[:, None], t[:, None], times, max_steps=MAX_STEPS)
            return near.function(arcs.t.ravel(), arcs.states.reshape(-1, 6), extras).reshape(
                times.shape
            )

        before, after = (replace(near, function=partial(excess, sense)) for sense in (-1, 1))
        return (before,), (after,)

    @property
    def _system(self) -> System:
        if self.orbit.system is None:
            raise InputError("A stay needs an orbit of a three-body system.", "orbit")
        return self.orbit.system

    @cached_property
    def _path(self) -> tuple[Any, Array, Any]:
        """The orbit as a spline; close times on it, and one more at each end; their places."""
        from scipy.interpolate import CubicHermiteSpline
        from scipy.spatial import KDTree

        closed, system = isinstance(self.orbit, Orbit), self._system
        legs = [self.orbit.path] if isinstance(self.orbit, Orbit) else self.orbit.legs
        states = np.vstack([RotatingFrame(g.model, system).from_model(g.t, g.states) for g in legs])
        t, kept = np.unique(np.hstack([g.seconds for g in legs]) / system.time_s, return_index=True)
        curve = CubicHermiteSpline(
            t, states[kept, :3], states[kept, 3:], extrapolate="periodic" if closed else True
        )
        t = np.interp(np.arange(8 * len(t) - 7) / 8, np.arange(len(t)), t)
        beyond = (t[-2] - t[-1] + t[0], t[-1] + t[1] - t[0]) if closed else (t[0], t[-1])
        return curve, np.r_[beyond[0], t, beyond[1]], KDTree(curve(t))

    @cached_property
    def _span(self) -> Span:
        span = Span(self.name, shortest=self.duration * (1 + ROUNDING), coast=True)
        if self.within_km == inf:
            return span
        limit_km = self.within_km * (1 - ROUNDING)
        size_km = max(self._system.hill_radius * self._system.length_km, limit_km)

        def excess(t: Array, states: Array, extras: Array) -> Array:
            """Near the limit, the distance beyond it. Unlike that, it is smooth on the orbit."""
            distances_km = self.distances_km(self.model, t, states)
            return (sqrt(2) * np.hypot(distances_km, limit_km) - 2 * limit_km) / size_km

        near = Condition(f"{self.name} within {self.within_km:g} km", excess, upper=0.0)
        return replace(span, along=(near,), margin=MARGIN * limit_km / size_km)

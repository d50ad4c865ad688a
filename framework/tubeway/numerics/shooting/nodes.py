"""The nodes of a shooting problem, the conditions on them, and where to put them."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import pairwise
from math import ceil, inf
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from tubeway.errors import InputError
from tubeway.space.arrays import Array, norm
from tubeway.space.leg import Leg, as_legs
from tubeway.space.model import Model
from tubeway.space.terminus import Terminus
from tubeway.space.trajectory import LEAST_BURN_M_S, Trajectory


@dataclass(frozen=True, eq=False)
class Condition:
    """`lower <= function(t, states, extras) <= upper` at one node.

    With neither bound the function must be zero. With one, the other side is open.
    """

    name: str
    """What an error calls it if it is not met, such as `"the arrival"`."""
    function: Callable[[Array, Array, Array], Array]
    """From n times, states and rows of `extras` to n numbers or rows.

    It must be smooth, and should change by about 1 when the node moves by its distance from the
    nearest body.
    """
    _: KW_ONLY
    lower: ArrayLike | None = None
    """The least value, or one for each number in a row."""
    upper: ArrayLike | None = None
    """The greatest value, or one for each number in a row."""
    extras: tuple[float, ...] = ()
    """First guesses of further unknowns, such as a phase on an orbit."""
    cost: bool = False
    """Whether it is no constraint but a burn in m/s, whose size is minimised with the rest."""

    def __post_init__(self) -> None:
        if np.any(np.greater(*self._bounds)):
            raise InputError(f"lower is above upper, so nothing can meet '{self.name}'. Swap them.")

    @property
    def _bounds(self) -> tuple[ArrayLike, ArrayLike]:
        lower, upper = self.lower, self.upper
        if lower is None and upper is None:
            return 0.0, 0.0
        return -inf if lower is None else lower, inf if upper is None else upper


@dataclass(frozen=True, eq=False)
class Span:
    """What is asked of the stretch between two nodes: of its length, its two ends and its path.

    `over` puts it on the two nodes, which may then move in time like any others. It stays with
    them while the nodes between are renewed and burns come and go. Spans may overlap.
    """

    name: str
    """What an error calls it, such as `"the stay"`. No two spans of a guess share a name."""
    _: KW_ONLY
    shortest: float = 0.0
    """The least time from the first node to the last, in the model's units."""
    longest: float = inf
    """The greatest time."""
    ends: tuple[Condition, ...] = ()
    """Conditions that tie the two nodes. Each function takes n × 2 times and n × 2 × 6 states."""
    along: tuple[Condition, ...] = ()
    """Inequalities that hold at every instant from the first node to the last."""
    margin: float = 1e-4
    """How far inside those bounds the nodes between keep, so that the path between them does."""
    coast: bool = False
    """Whether no burn may come between the two nodes. They themselves may have one."""

    def __post_init__(self) -> None:
        for key in ("ends", "along"):
            if isinstance(getattr(self, key), Condition):
                object.__setattr__(self, key, (getattr(self, key),))
        if self.shortest > self.longest:
            raise InputError(f"shortest is above longest, so nothing can meet '{self.name}'.")
        for condition in (*self.ends, *self.along):
            if condition.extras or condition.cost:
                words = "Put that on one of the nodes."
                raise InputError(
                    f"In a span, '{condition.name}' can have no extras or cost. {words}"
                )
        for condition in self.along:
            lower, upper = condition._bounds
            if np.any(np.subtract(upper, lower) <= 2 * self.margin):
                raise InputError(
                    f"'{condition.name}' leaves a path no room. Give it a lower or an upper bound, "
                    "or two that are more than twice the span's margin apart."
                )

    def over(self, nodes: Sequence["Node"], first: int = 0, last: int = -1) -> list["Node"]:
        """The nodes, with this span from the one at the index `first` to that at `last`."""
        nodes = list(nodes)
        for index in (first, last):
            nodes[index] = replace(nodes[index], spans=(*nodes[index].spans, self))
        return nodes

    def indices(self, nodes: Sequence["Node"]) -> tuple[int, int]:
        """Where its first and its last node are now, such as among a solution's nodes."""
        found = [i for i, node in enumerate(nodes) for own in node.spans if own.name == self.name]
        if len(found) != 2 or found[0] == found[1]:
            raise InputError(
                f"The span '{self.name}' must be on two nodes, but is on those at {found}. "
                "Put it there once with `over`, and give each span a name of its own.",
                "nodes",
            )
        return found[0], found[1]


@dataclass(frozen=True, eq=False)
class Node:
    """A point of the guess, and what is asked of it."""

    t: float
    """The time, in the model's units."""
    state: Array
    """The state, in the model's frame."""
    _: KW_ONLY
    burn: bool = False
    """Whether an impulse comes just before that state."""
    conditions: tuple[Condition, ...] = ()
    """What the time and the state must meet."""
    earliest: float = -inf
    """The least time."""
    latest: float = inf
    """The greatest time."""
    fixed: bool = False
    """Whether neither the time nor the state may change."""
    held: bool = False
    """Whether the state may move to make the guess continuous, but not to make it cheaper."""
    flyby: Terminus | None = None
    """A periapsis at which the node must be, with any energy. With `burn` the flyby is powered."""
    spans: tuple[Span, ...] = ()
    """The spans that begin or end here. `Span.over` sets them."""
    thrust: Array | None = None
    """The engine's mean acceleration from here to the next node, in m/s² on the model's axes."""

    def __post_init__(self) -> None:
        if isinstance(self.conditions, Condition):
            object.__setattr__(self, "conditions", (self.conditions,))

    @property
    def plain(self) -> bool:
        """Whether the node only cuts a coast, so that it may be moved or dropped."""
        timed = self.earliest > -inf or self.latest < inf
        asked = self.conditions or self.flyby or self.spans
        return not (self.burn or asked or timed or self.fixed or self.held)


def breakpoints(nodes: Sequence[Node]) -> list[int]:
    """The indices of the two ends, and of the nodes between that are not plain."""
    return [i for i, node in enumerate(nodes) if i in (0, len(nodes) - 1) or not node.plain]


def local_scales(model: Model, t: Array, states: Array) -> tuple[list[str], Array, Array]:
    """The bodies' names, each state's distance from each in km, and its time scale in seconds.

    The time scale is the least, over the bodies, of √(r³/GM) and r/v: about a radian of motion.
    """
    t = np.broadcast_to(t, (1 + len(model.masses), *states.shape[:-1]))
    every = np.array([states, *(model.state_of(name, t[0]) for name in model.masses)])
    inertial = model.to_inertial(t, every)[1]
    seen = inertial[0] - inertial[1:]
    gm = np.array([[body.gm] for body in model.masses.values()])
    distance, speed = norm(seen[..., :3]), norm(seen[..., 3:])
    rate = np.maximum(np.sqrt(gm / distance**3), speed / distance).max(axis=0)
    return list(model.masses), distance, 1 / rate


def nodes_along(legs: Sequence[Leg] | Leg | Trajectory, *, stride: float = 1.0) -> list[Node]:
    """Nodes on the samples of a guess, about `stride` local time scales apart.

    The legs share one model and need not be true or meet. A burn begins each leg but the first,
    unless some leg has thrust and the velocity does not jump there.
    """
    if not stride > 0:
        raise InputError(f"The stride must be positive, not {stride}. About 1 is usual.", "stride")
    legs = legs.legs if isinstance(legs, Trajectory) else as_legs(legs)
    nodes: list[Node] = []
    powered = any(leg.thrust is not None for leg in legs)
    for number, leg in enumerate(legs, 1):
        first, *rest = nodes_on_leg(leg, stride)
        jump_m_s = norm(leg.states[0, 3:] - legs[number - 2].states[-1, 3:]) * leg.model.speed_m_s
        burn = bool(nodes) and bool(jump_m_s > LEAST_BURN_M_S or not powered)
        nodes += [replace(first, burn=burn), *(rest if number == len(legs) else rest[:-1])]
    return nodes


def nodes_on_leg(leg: Leg, stride: float, time_scales_s: Array | None = None) -> list[Node]:
    """Plain nodes on a leg's samples, about `stride` time scales apart, its two ends included."""
    if time_scales_s is None:
        time_scales_s = local_scales(leg.model, leg.t, leg.states)[2]
    rates = 1 / time_scales_s
    turned = np.append(0.0, np.cumsum(np.diff(leg.seconds) * (rates[1:] + rates[:-1]) / 2))
    marks = np.linspace(0.0, turned[-1], ceil(turned[-1] / stride) + 1)[1:-1]
    picks = np.unique([0, *np.searchsorted(turned, marks), len(leg.t) - 1])
    nodes = [Node(float(leg.t[i]), leg.states[i]) for i in picks]
    for k, (first, last) in enumerate(pairwise(picks)) if leg.thrust is not None else ():
        t, thrust = leg.t[first : last + 1], cast(Array, leg.thrust)[first : last + 1]
        if size := norm(whole := np.trapezoid(thrust, t, axis=0)):
            mean = np.trapezoid(norm(thrust), t) / np.ptp(t)
            nodes[k] = replace(nodes[k], thrust=mean * whole / size)
    return nodes

"""A limit on the length of eclipses, and how a trajectory is brought within it.

It is an active-set method. Each eclipse that is too long gets a node at its middle, from which the
path must be out of the penumbra half the limit before and after. For a limit of zero that node is
the nearest approach to the shadow, and must itself be outside. The trajectory is corrected, its
eclipses are found again, and so on until none is too long. The cost thus grows with the number of
eclipses in the way, and not with the length of the flight.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from tubeway.errors import InputError, SolverError
from tubeway.numerics.flow import propagate, states_at
from tubeway.numerics.shooting.coasts import clean_nodes
from tubeway.numerics.shooting.nodes import Condition, Node
from tubeway.space.arrays import Array, norm
from tubeway.space.model import Model
from tubeway.space.shadows import Eclipse, Shadow, shaded
from tubeway.space.trajectory import Trajectory

log = logging.getLogger("tubeway.shooting")


@dataclass(frozen=True)
class EclipseLimitSettings:
    """The active-set method's steps and margins."""

    rounds: int = 16
    """Of finding eclipses and correcting, since mending one may make another."""
    least_share: float = 1 / 8
    """Of the way out of a shadow in one round. Where so little fails, less fails too."""
    margin_s: float = 1.0
    """By which an eclipse is held under its limit, for the error of its roots."""
    clearance: float = 1e-3
    """Of the body's radius, by which a path keeps out where the limit is zero."""
    lift: float = 0.1
    """Of that radius, by which a planar guess is lifted, to give it a gradient out of plane."""
    difference_s: float = 16.0
    """Either side of a nearest approach, over which the margin's derivative is taken."""


SETTINGS = EclipseLimitSettings()


class Corrected(Protocol):
    """A trajectory with its nodes, as a `Solution` and a `Design` are."""

    @property
    def trajectory(self) -> Trajectory: ...
    @property
    def nodes(self) -> list[Node]: ...


C = TypeVar("C", bound=Corrected)


@dataclass(frozen=True, eq=False)
class EclipseLimit:
    """The longest eclipse that each of some bodies may cause, from the first touch of penumbra."""

    model: Model
    """The model, which needs the Sun."""
    longest_s: Mapping[str, float]
    """The limit in seconds, by the body's name. Zero forbids any eclipse."""

    def __post_init__(self) -> None:
        named = {Shadow(self.model, body).body: limit for body, limit in self.longest_s.items()}
        if not all(limit >= 0 for limit in named.values()):
            raise InputError('No eclipse is shorter than nothing. Give "0 min" or more.')
        object.__setattr__(self, "longest_s", named)

    def excess_s(self, trajectory: Trajectory) -> float:
        """The sum of the times by which eclipses are too long."""
        return sum(map(self._over_s, self._exceeded(trajectory)))

    def impose(self, found: C, correct: Callable[[list[Node]], C]) -> C:
        """A `Solution` or a `Design` within the limit, or a `SolverError` with the nearest reached.

        `correct` turns nodes into another of the same, as `partial(shoot, model)` does.
        """
        share, too_long = 1.0, self._exceeded(found.trajectory)
        nearest = too_long[:1]
        for _ in range(SETTINGS.rounds):
            if not too_long or share < SETTINGS.least_share:
                break
            nodes = clean_nodes(found.nodes)
            for eclipse in too_long:
                nodes = self._constrain(nodes, found.trajectory, eclipse, share)
            try:
                found, share = correct(nodes), min(2 * share, 1.0)
            except SolverError as failure:
                log.debug("%g of the way out of the shadows is too far. %s", share, failure)
                share /= 2
                continue
            too_long = self._exceeded(found.trajectory)
            nearest = [min(nearest + too_long[:1], key=self._over_s)]
            log.debug(
                "Eclipses over the limit: %s minutes.", [round(e.minutes, 2) for e in too_long]
            )
        if too_long:
            worst = nearest[0]
            raise SolverError(
                f"max_eclipse cannot be met: the nearest found is {worst.minutes:.1f} min in the "
                f"shadow of {worst.body}, and the limit is {self.longest_s[worst.body] / 60:g}."
            )
        return found

    def _exceeded(self, trajectory: Trajectory) -> list[Eclipse]:
        """The eclipses that are too long, the worst first. Their umbra is not sought."""
        found = [
            Eclipse(body, start_s, end_s, np.nan)
            for body in self.longest_s
            for start_s, end_s in shaded(trajectory, body).tolist()
        ]
        return sorted((own for own in found if self._over_s(own) > 0), key=self._over_s)[::-1]

    def _over_s(self, eclipse: Eclipse) -> float:
        return eclipse.end_s - eclipse.start_s - self.longest_s[eclipse.body]

    def _constrain(
        self, nodes: list[Node], path: Trajectory, eclipse: Eclipse, share: float
    ) -> list[Node]:
        """The nodes with a condition that takes an eclipse a `share` of the way to its limit."""
        model, shadow = self.model, Shadow(self.model, eclipse.body)
        first, last = model.time_at([eclipse.start_s, eclipse.end_s])
        length_s = max(self.longest_s[eclipse.body] - SETTINGS.margin_s, 0.0)
        nodes = list(nodes)
        for index, node in enumerate(nodes):
            for old in _eclipse_conditions(node) if first <= node.t <= last else ():
                if old.shadow.body == eclipse.body:
                    if old.whole:  # a burn in the shadow made it longer than the node's coast
                        length_s = max(
                            old.length_s - self._over_s(eclipse) - SETTINGS.margin_s, 0.0
                        )
                    others = tuple(c for c in nodes[index].conditions if c.function is not old)
                    nodes[index] = replace(node, conditions=others)

        at_start = eclipse.start_s <= path.legs[0].seconds[0] + 1e-3
        at_end = eclipse.end_s >= path.legs[-1].seconds[-1] - 1e-3
        sides: tuple[int, ...]
        if at_start or at_end:
            index, sides = (0, (1,)) if at_start else (-1, (-1,))
        else:
            t, sides = float(first + last) / 2, (-1, 1)
            leg = next(leg for leg in path.legs if leg.t[-1] >= t)
            index = int(np.searchsorted([node.t for node in nodes], t))
            state = states_at(leg, t)
            if not state[2::3].any():
                state[2] = SETTINGS.lift * model.body(eclipse.body).radius_km / model.length_km
            nodes.insert(index, Node(t, state, thrust=nodes[index - 1].thrust))
        node = nodes[index]
        condition = _EclipseCondition(shadow, length_s, sides, whole=share == 1).condition(
            node, share
        )
        nodes[index] = replace(node, conditions=(*node.conditions, condition))
        return nodes


def without_eclipse_conditions(nodes: Sequence[Node]) -> list[Node]:
    """The nodes without the conditions that `EclipseLimit.impose` has put on them."""
    return [
        replace(
            n,
            conditions=tuple(
                c for c in n.conditions if not isinstance(c.function, _EclipseCondition)
            ),
        )
        for n in nodes
    ]


def _eclipse_conditions(node: Node) -> list["_EclipseCondition"]:
    return [c.function for c in node.conditions if isinstance(c.function, _EclipseCondition)]


@dataclass(frozen=True, eq=False)
class _EclipseCondition:
    """The function of a condition that keeps one eclipse to `length_s`.

    `sides` are the ways in time in which the eclipse reaches from its node: both from its middle,
    and one from an end of the trajectory. `whole` says that it is no step on the way to the limit.
    """

    shadow: Shadow
    length_s: float
    sides: tuple[int, ...]
    whole: bool

    def condition(self, node: Node, share: float) -> Condition:
        """To be a `share` of the way from a node's own margin to that which is needed."""
        now = float(self(np.array([node.t]), node.state[None], np.empty((1, 0)))[0, 0])
        lower, upper = [min(now, 0.0) * (1 - share), 0.0], [np.inf, 0.0]
        name, rows = f"max_eclipse at {self.shadow.body}", len(self.sides)
        return Condition(name, self, lower=lower[:rows], upper=upper[:rows])

    def __call__(self, t: Array, states: Array, extras: Array) -> Array:
        """The mean margin at the eclipse's ends and, from its middle, the margin's mean slope."""
        shadow, model = self.shadow, self.shadow.model
        reach_s = self.length_s / len(self.sides) or SETTINGS.difference_s
        then = model.time_at(np.add.outer(reach_s * np.array(self.sides), model.seconds(t)))
        margins = shadow.margin_km(then, propagate(model, states, t, then).states)
        spare_km = SETTINGS.clearance * model.body(shadow.body).radius_km
        margin = margins.mean(axis=0) if self.length_s else shadow.margin_km(t, states) - spare_km
        seen = model.relative(shadow.body, t, states)
        slope = (margins[-1] - margins[0]) / (2 * reach_s * norm(seen[:, 3:]))
        return np.column_stack([margin / norm(seen[:, :3]), slope][: len(self.sides)])

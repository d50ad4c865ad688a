"""An orbit's counterpart in another model: the trajectory there that is nearest to its revolutions.

It differs with the date and the phase. So a search first aims at the orbit itself, carried into the
model's pulsating frame. A candidate that survives gets a counterpart through its date and phase,
along which it may still slide, and at last one to meet exactly.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from tubeway.design.ends import End, Rendezvous
from tubeway.design.orbit_end import OnOrbit
from tubeway.errors import TubewayError
from tubeway.numerics.screening.iterates import Iterate
from tubeway.numerics.screening.rounds import screen
from tubeway.numerics.screening.settings import Round
from tubeway.numerics.shooting.coasts import clean_nodes, legs_of
from tubeway.numerics.shooting.nodes import Node
from tubeway.space.model import Model
from tubeway.space.orbit import Orbit
from tubeway.space.systems import System
from tubeway.space.trajectory import Trajectory


@dataclass(frozen=True)
class CounterpartSettings:
    """How a counterpart is corrected from the orbit's revolutions."""

    slack: float = 0.5
    """Revolutions by which a candidate may slide along one, either way, to reach any phase."""
    stride: float = 0.8
    """Local time scales between its nodes, which screening then neither splits nor merges."""
    closing: Round = Round(steps=5, smoothing=1.0, surcharge=np.inf)
    """A round with no burns, in which the proximal term keeps it near the orbit."""
    rounds: int = 3
    """At most. One that needs more has left the orbit's neighbourhood."""
    closed: float = 1e-7
    """Of the system's unit of speed: the gaps of a converged counterpart are worth less."""


SETTINGS = CounterpartSettings()


@dataclass(frozen=True, eq=False)
class Counterpart(OnOrbit):
    """A counterpart as an orbit in its own right, which is met at any time."""

    _: KW_ONLY
    origin: OnOrbit

    @property
    def system(self) -> System:
        return self.origin.system

    @property
    def in_own_model(self) -> bool:
        return False

    @property
    def center(self) -> str:
        return self.origin.center

    @property
    def revolution(self) -> float:
        return self.origin.revolution * self.origin.path.model.time_s / self.model.time_s


@dataclass(frozen=True, eq=False)
class OnCounterpart(Rendezvous):
    """The last counterpart of a candidate, which it meets exactly."""

    _: KW_ONLY
    origin: OnOrbit

    @property
    def center(self) -> str:
        return self.origin.center


def needs_counterpart(end: End) -> bool:
    """Whether an end is an orbit that is not yet a trajectory of the transfer's model."""
    return isinstance(end, OnOrbit) and not end.in_own_model


def next_counterparts(
    model: Model, ends: Sequence[tuple[OnOrbit, Node]], sense: int
) -> list[tuple[End, Node] | None]:
    """For ends that need one, and their nodes, the next counterpart and the node on it, or None."""
    guesses = [revolutions(end, node, sense) for end, node in ends]
    iterates = {
        i: Iterate(nodes, np.zeros(len(nodes)), 1.0) for i, nodes in enumerate(guesses) if nodes
    }
    closed: dict[int, list[Node]] = {}
    for _ in range(SETTINGS.rounds):
        moved = screen(model, list(iterates.values()), {}, SETTINGS.closing) if iterates else []
        iterates = dict(zip(iterates, moved, strict=True))
        for index, iterate in list(iterates.items()):
            system = ends[index][0].system
            if iterate.merit_m_s < SETTINGS.closed * 1e3 * system.length_km / system.time_s:
                closed[index] = iterates.pop(index).nodes
    return [_on(*ends[i], closed[i]) if i in closed else None for i in range(len(ends))]


def revolutions(end: OnOrbit, node: Node, sense: int) -> list[Node]:
    """The orbit's nodes about a candidate's end, or none where the model cannot place them."""
    phase, reach = (
        end._phase_of(node),
        np.array([-2 * SETTINGS.slack, end.counterpart_revolutions + 2 * SETTINGS.slack]),
    )
    first, last = np.sort(phase - sense * reach * end.revolution)
    if not isinstance(end.orbit, Orbit):
        first, phase, last = np.clip([first, phase, last], *end.path.t[[0, -1]])
    try:
        nodes = end._nodes(node.t, first, last, phase, SETTINGS.stride)
    except TubewayError:
        return []
    anchor = int(np.argmin([abs(own.t - node.t) for own in nodes]))
    nodes[anchor] = replace(nodes[anchor], earliest=node.t, latest=node.t)
    return nodes


def trajectory_through(model: Model, nodes: list[Node]) -> Trajectory:
    """The trajectory that some continuous nodes stand for."""
    return Trajectory(tuple(legs_of(model, clean_nodes(nodes))))


def _on(end: OnOrbit, node: Node, line: list[Node]) -> tuple[End, Node]:
    path, t = trajectory_through(end.model, line), node.t
    origin = end.origin if isinstance(end, Counterpart) else end
    pinned = origin.phases is not None and origin.phases[0] == origin.phases[1]
    slack = (
        SETTINGS.slack
        * origin.revolution
        * origin.path.model.time_s
        / end.model.time_s
        * (not pinned)
    )
    near = max(t - slack, line[0].t), min(t + slack, line[-1].t)
    if isinstance(end, Counterpart):
        dates = max(near[0], node.earliest), min(near[1], node.latest)
        dates = (
            dates if dates[0] <= dates[1] else (float(np.clip(t, node.earliest, node.latest)),) * 2
        )
        fresh: End = OnCounterpart(end.model, path, dates=dates, origin=origin)
        node = replace(node, earliest=dates[0], latest=dates[1])
    else:
        fresh = Counterpart(end.model, path, dates=end.dates, phases=near, origin=origin)
    return fresh, replace(node, conditions=fresh.node(t, node.state, t).conditions)

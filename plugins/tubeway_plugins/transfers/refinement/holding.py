"""What `refine` is told to hold, as spans and flybys on the nodes of its guess."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from math import inf
from typing import Self

import numpy as np

from tubeway import InputError, Leg, Model, Node, Stay, Terminus, Trajectory, nodes_along
from tubeway_plugins.transfers.refinement.passes import Pass, passes
from tubeway_plugins.transfers.refinement.pieces import Revolutions

# A stay lasts at least this share of its piece, so that the fraction of a revolution which joins
# two neighbours is held too, and they still have room to meet it sooner or later.
MIN_STAY_SHARE = 0.9


@dataclass(frozen=True)
class OrbitPiece:
    """Revolutions of an orbit, as one of a guess's pieces and legs."""

    number: int
    leg: int
    asked: Revolutions
    share: float
    """The share of the leg's time for which the stay must last."""

    def stay(self, guess: Sequence[Leg]) -> Stay:
        """The stay that these revolutions ask for, in the model of the guess."""
        leg, within, own = guess[self.leg], self.asked.within, self.asked.orbit.model
        return Stay(
            leg.model,
            self.asked.orbit,
            duration=self.share * float(leg.t[-1] - leg.t[0]),
            within_km=within.of(own) * own.length_km if within else inf,
            name=f"the stay of piece {self.number}",
        )


@dataclass(frozen=True)
class Holds:
    """The orbits of a guess, held or not, and the passes that `via` holds."""

    orbits: list[OrbitPiece]
    flybys: list[tuple[Pass, Terminus]]

    @classmethod
    def of(
        cls,
        given: Sequence[Trajectory | Revolutions],
        pieces: Sequence[Trajectory],
        via: Sequence[Terminus],
        model: Model,
    ) -> Self:
        """`pieces` are the `given` ones as trajectories. It refuses a flyby that they lack."""
        firsts, orbits = [0, *accumulate(len(piece.legs) for piece in pieces)], []
        for k, (asked, piece) in enumerate(zip(given, pieces, strict=True)):
            if isinstance(asked, Revolutions):
                share = asked.revolutions * asked.orbit.period / np.ptp(piece.legs[0].t)
                orbits.append(OrbitPiece(k + 1, firsts[k], asked, max(share, MIN_STAY_SHARE)))
        return cls(orbits, _match_flybys([g for piece in pieces for g in piece.legs], via, model))

    @property
    def held(self) -> list[OrbitPiece]:
        """The orbits that have a `within`."""
        return [piece for piece in self.orbits if piece.asked.within]

    def nodes(self, guess: Sequence[Leg], burns: bool, near: bool = True) -> list[Node]:
        """Nodes on the guess, with all that is held, and with or without a burn at each join.

        Without `near`, the stays keep their times but not their distances.
        """
        # A burn begins each leg, so an insertion's single sample is of use only at either end.
        nodes = nodes_along([g for g in guess if len(g.t) > 1 or g is guess[0] or g is guess[-1]])
        nodes = [replace(node, burn=node.burn and burns) for node in nodes]
        slack = 1e-9 * (nodes[-1].t - nodes[0].t)  # the legs' clocks meet only to rounding

        def index(t: float) -> int:
            return int(np.searchsorted([node.t for node in nodes], t))

        for found, place in self.flybys:
            t, state = guess[found.leg].t[found.sample], guess[found.leg].states[found.sample]
            if nodes[i := index(t - slack)].t > t + slack:
                nodes.insert(i, Node(float(t), state, thrust=nodes[i - 1].thrust))
            nodes[i] = replace(nodes[i], flyby=place)
        for piece in self.held:
            first, last = guess[piece.leg].t[[0, -1]]
            stay = piece.stay(guess) if near else replace(piece.stay(guess), within_km=inf)
            nodes = stay.over(nodes, index(first + slack) - 1, index(last - slack))
        return nodes


def _match_flybys(
    legs: Sequence[Leg], via: Sequence[Terminus], model: Model
) -> list[tuple[Pass, Terminus]]:
    """A periapsis of the legs for each flyby, in the same order, by dynamic programming.

    The match has the least sum of the logarithms of the ratios of their radii.
    """
    chains: list[tuple[float, list[Pass]]] = [(0.0, [])]
    for number, place in enumerate(via):
        extended = []
        for found in passes(legs, place.body):
            if before := [c for c in chains if not c[1] or c[1][-1][:2] < found[:2]]:
                misfit, chain = min(before)
                misfit += abs(np.log(found.radius_km / place.radius_km(model)))
                extended.append((misfit, [*chain, found]))
        if not (chains := extended):
            raise InputError(
                f"The guess has no periapsis at {place.body} between "
                f"{'the flyby before this one and its end' if number else 'its ends'}. "
                "`via` holds a flyby that is there, and `start` and `end` the ends.",
                f"via.{number}",
            )
    return list(zip(min(chains)[1], via, strict=True))

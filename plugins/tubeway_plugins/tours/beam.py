"""A stochastic beam search through the resonances, on the patched Keplerian map.

The idea is that of Koon, Lo, Marsden and Ross, "Dynamical Systems, the Three-Body Problem and Space
Mission Design", §10.2 to 10.4: a small burn moves a later flyby into a lobe, which carries the
orbit into the next resonance. Each generation has three steps.

1. Every path of the beam branches on random tangential burns at an apse.
2. The branches coast through the next flybys, which shows those that enter a lobe. They are ranked
   there as in A*, by the Δv spent and an estimate of the Δv to go.
3. The best distinct branches, with fitness sharing to keep them diverse, are the next beam.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import tau

import numpy as np
from scipy.ndimage import map_coordinates

from tubeway import Array
from tubeway_plugins.tours.ellipses import Ellipses, tisserand, wrapped
from tubeway_plugins.tours.patched_map import ORIGIN, TARGET, PatchedMap
from tubeway_plugins.tours.selection import first_in_group, rank_in_group


@dataclass(frozen=True)
class BeamSettings:
    """The tuning of the beam search. A burn is measured by its relative change of the next apse."""

    max_burn: tuple[float, float] = 0.04, 0.2
    """The coefficients of the price of time and of its cube in the largest burn. A hurried path
    needs large burns, and a slow one only corrections."""
    depleted_burn: float = 0.03
    """The largest burn of a depleted beam, whose paths may all be about to hit the moon. It shifts
    a flyby by about a radian."""
    burn_range: float = 300.0
    """The largest burn over the least. Sizes are log-uniform, since each flyby amplifies a burn."""
    apse_cell: float = 0.06
    """In Hill radii. Branches in one cell of both apses and of the angle are duplicates."""
    angle_cell: float = 0.15
    """That cell's width in the angle from the target, in radians."""
    niche: tuple[float, float] = 0.25, 1.0
    """The niches of fitness sharing, in Hill radii of the two apses. The first is that at the
    origin, which sets the Jacobi constant and so is resolved more finely."""
    sharing: float = 0.2
    """The penalty for each e-fold of better branches in a niche, in Hill radii of progress."""
    stored: int = 3
    """The branches that are stored for matching, over those that go on. Runners-up cost no more
    flight, and make a match likelier."""
    close_flyby: float = 0.1
    """In Hill radii. Where a pass changes the orbit by more, the moon is too near for a burn."""
    flyby_reach: float = 2.5
    """The distance from a moon's orbit, in Hill radii, beyond which its flybys fade."""
    table_nodes: int = 200
    """On each axis of the tables of the cost to go."""
    table_margin: float = 0.3
    """How far those reach past the moons and the arrivals, in the logarithm of an apse."""


SETTINGS = BeamSettings()


class CostToGo:
    """The search's heuristic: the Δv from an ellipse to the cheapest of some arrivals.

    It blends two estimates. In one, burns make the whole change of both apses. In the other, flybys
    do all that they can, and burns only change the Jacobi constant at the target, which its flybys
    conserve. `ends` are the arrivals' last ellipses, at the apse far from the target.
    """

    def __init__(self, leg_map: PatchedMap, ends: Ellipses) -> None:
        self.leg_map, speed = leg_map, leg_map.speed_m_s
        radii = np.array([ends.next_apse, ends.this_apse], float)
        self.low = min(radii.min(), *(m.radius for m in leg_map.moons)) - SETTINGS.table_margin
        high = max(radii.max(), *(m.radius for m in leg_map.moons)) + SETTINGS.table_margin
        self.cell = (high - self.low) / SETTINGS.table_nodes
        costs = np.full((SETTINGS.table_nodes + 1, SETTINGS.table_nodes + 1), np.inf)
        cells = np.rint((radii - self.low) / self.cell).astype(int)
        np.minimum.at(costs, tuple(cells), ends.cost_m_s)
        slope = speed * self.cell / 4  # near a circle, Δv/v is Δr/4r at the other apse
        self.burns_m_s = _lower_envelope(_lower_envelope(costs, slope).T, slope).T

        jacobi = self._jacobi(ends)
        self.jacobis = np.linspace(jacobi.min(), jacobi.max() + 1e-9, SETTINGS.table_nodes)
        # A burn at the far apse changes the Jacobi constant by about its own size.
        shifts = speed * np.abs(self.jacobis[:, None] - jacobi)
        self.arrivals_m_s = (ends.cost_m_s + shifts).min(axis=1)

    def __call__(self, paths: Ellipses, price: float) -> Array:
        """The estimate in which burns do the share `price` of the work."""
        leg_map, origin = self.leg_map, self.leg_map.moons[ORIGIN]
        paths = leg_map.shift_eccentricity(paths, TARGET, -1)
        far, near = np.sort([paths.this_apse, paths.next_apse], axis=0)[:: leg_map.direction]
        places = (np.array([near, far]) - self.low) / self.cell
        burns_m_s = map_coordinates(self.burns_m_s, places, order=1, mode="nearest")

        jacobi, (low, high) = self._jacobi(paths), self.jacobis[[0, -1]]
        # While the origin is within reach, its flybys may still open the target's neck.
        beyond_origin = (
            np.abs(far - origin.radius) / origin.table.hill - SETTINGS.flyby_reach
        ).clip(0, 1)
        beyond = np.maximum(low - jacobi, 0) + beyond_origin * np.maximum(jacobi - high, 0)
        flybys_m_s = np.interp(jacobi, self.jacobis, self.arrivals_m_s)
        flybys_m_s += leg_map.speed_m_s * beyond
        return price * burns_m_s + (1 - price) * flybys_m_s

    def _jacobi(self, paths: Ellipses) -> Array:
        """Tisserand's parameter, with respect to the target."""
        radius = self.leg_map.moons[TARGET].radius
        return tisserand(*np.exp(np.array([paths.this_apse, paths.next_apse], float) - radius))


@dataclass(frozen=True)
class Generation:
    """The branches that one step of the search stores, each just after its burn."""

    branches: Ellipses
    parent: Array
    """Each one's row in the generation before, or among the roots."""


@dataclass(frozen=True)
class Beam:
    """One search, for paths that are cheap at one price of time. Steps are half revolutions."""

    leg_map: PatchedMap
    roots: Ellipses
    """The first apses that are clear of the origin, before the target acts there."""
    cost_to_go: CostToGo
    price: float
    """The price of time, from 0 to 1: the weight of the Δv that flybys have yet to supply."""
    horizon: float
    """The time up to which they are followed."""
    stride: int
    """The steps between two burns. It is odd, so that they come at both apses in turn."""
    lookahead: int
    """The steps that a branch coasts before it is ranked."""
    width: int
    """The branches that go on from each generation."""
    offspring: int
    """The branches that are tried in each."""

    def run(self, rng: np.random.Generator) -> list[Generation]:
        """The generations, until the time is up or the best score stops falling."""
        generations: list[Generation] = []
        with np.errstate(all="ignore"):
            parents = self.leg_map.flyby(self.roots, TARGET)
            rows, may_burn = (
                np.arange(len(parents)),
                parents.target_flybys_m_s < self._close_flyby_m_s(TARGET),
            )
            best_m_s: list[float] = []
            while len(parents):
                picks, branches = self._branch(parents, may_burn, rng)
                step = len(generations) * self.stride
                chosen, score_m_s = self._select(
                    self._look_ahead(branches, step), SETTINGS.stored * self.width
                )
                generations.append(Generation(branches[chosen], rows[picks[chosen]]))
                best_m_s.append(score_m_s)

                parents = branches[chosen[: self.width]]
                *_, before, parents = parents, *self.flight(parents, step, self.stride)
                changes = np.abs(parents.next_apse - before.this_apse)
                hill = self.leg_map.moons[self.side(step + self.stride)].table.hill
                rows = np.flatnonzero(parents.t < self.horizon)
                parents, may_burn = parents[rows], changes[rows] < SETTINGS.close_flyby * hill
                if self._stalled(best_m_s):
                    break
        return generations

    def side(self, step: int) -> int:
        """The moon, `ORIGIN` or `TARGET`, that acts at the end of so many steps."""
        return (TARGET + step) % 2

    def flight(self, paths: Ellipses, step: int, count: int) -> Iterator[Ellipses]:
        """The `count` ellipses that follow those of a given step."""
        for later in range(step + 1, step + count + 1):
            paths = self.leg_map.flyby(self.leg_map.coast(paths), self.side(later))
            yield paths

    def trace_back(
        self, generations: list[Generation], row: int, steps: int
    ) -> tuple[int, Ellipses]:
        """The root of a branch of the last generation, and its path to `steps` after its burn."""
        path: list[Ellipses] = []
        for number in range(len(generations) - 1, -1, -1):
            branch = generations[number].branches[row : row + 1]
            with np.errstate(all="ignore"):
                path[:0] = [branch, *self.flight(branch, number * self.stride, steps)]
            row, steps = int(generations[number].parent[row]), self.stride - 1
        return row, Ellipses.joined(*path)

    def _close_flyby_m_s(self, which: int) -> float:
        """The Δv that a pass must be worth to count as close."""
        return (
            SETTINGS.close_flyby * self.leg_map.moons[which].table.hill * self.leg_map.speed_m_s / 4
        )

    def _look_ahead(self, branches: Ellipses, step: int) -> Ellipses:
        """Coast the branches to where they are ranked."""
        for ahead in self.flight(branches, step, self.lookahead):
            if not (ahead.t < self.horizon).any():
                break
        return ahead

    def _stalled(self, best_m_s: list[float]) -> bool:
        """Whether the best score has not fallen in twice the lookahead."""
        span = 2 * -(-self.lookahead // self.stride)
        return len(best_m_s) > span and min(best_m_s[-span:]) >= min(best_m_s[:-span])

    def _branch(
        self, parents: Ellipses, may_burn: Array, rng: np.random.Generator
    ) -> tuple[Array, Ellipses]:
        """The children and their parents' rows: each parent as it is, then random burns."""
        parents = replace(
            parents,
            origin_angle=wrapped(parents.origin_angle),
            target_angle=wrapped(parents.target_angle),
        )
        may_burn = np.flatnonzero(may_burn | ~may_burn.any())
        picks = np.r_[: len(parents), rng.choice(may_burn, max(self.offspring - len(parents), 0))]
        largest = SETTINGS.max_burn[0] * self.price + SETTINGS.max_burn[1] * self.price**3
        depleted = len(parents) < self.width / 10
        boost = max(SETTINGS.depleted_burn / largest, 1.0) if depleted else 1.0
        sizes = largest * boost / (SETTINGS.burn_range * boost) ** rng.random(len(picks))
        changes = sizes * rng.choice([-1, 1], len(picks))
        changes[: len(parents)] = 0
        return picks, self.leg_map.burn(parents[picks], changes.astype(np.float32))

    def _select(self, ends: Ellipses, count: int) -> tuple[Array, float]:
        """The rows of the `count` best distinct branches, the best first, and the best score."""
        alive = np.flatnonzero(np.isfinite(ends.this_apse + ends.next_apse + ends.target_angle))
        ends = ends[alive]
        scores = ends.cost_m_s + ends.dose_m_s + self.cost_to_go(ends, self.price)
        order = np.argsort(scores, kind="stable")
        ends, scores = ends[order], scores[order]
        hill = self.leg_map.moons[ORIGIN].table.hill
        apses = np.sort([ends.this_apse, ends.next_apse], axis=0)[:: self.leg_map.direction] / hill
        cells = np.floor(
            [*(apses / SETTINGS.apse_cell), ends.target_angle % tau / SETTINGS.angle_cell]
        ).astype(int)
        distinct = first_in_group(cells.T @ [1 << 40, 1 << 20, 1])

        # Fitness sharing: a branch is penalised for each better one on a similar orbit.
        niches = np.floor(apses[:, distinct].T / SETTINGS.niche).astype(int) @ [1 << 20, 1]
        by_niche = np.argsort(niches, kind="stable")
        ranks = rank_in_group(niches)[by_niche]
        crowding = SETTINGS.sharing * self.price * hill * self.leg_map.speed_m_s * np.log1p(ranks)
        shared = np.argsort(scores[distinct[by_niche]] + crowding, kind="stable")[:count]
        return alive[order[distinct[by_niche[shared]]]], float(scores.min(initial=np.inf))


def _lower_envelope(costs: Array, slope: float) -> Array:
    """The least of each row's costs, each raised by `slope` for every column that it lies away."""
    ramp = slope * np.arange(costs.shape[1])
    rising = np.minimum.accumulate(costs - ramp, axis=1) + ramp
    return np.minimum(
        rising, np.minimum.accumulate((costs + ramp)[:, ::-1], axis=1)[:, ::-1] - ramp
    )

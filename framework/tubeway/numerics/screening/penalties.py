"""The terms of the convex subproblem: smoothed absolute values and norms of linearised functions.

A term costs `price` × (√(r² + smoothing²) − smoothing), where r is how far it is beyond its bounds.
That is the pseudo-Huber loss. With a high price it is an exact penalty for a constraint, and with
the price of a unit of speed it is a burn.

The unknowns `x` have a row for each node: its time, then its scaled coordinates, then any extras.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from tubeway.space.arrays import Array

JUST_BEYOND = 1e-12  # a bound: a constraint that is first taken to be there has its greatest weight


@dataclass(eq=False)
class NormalEquations:
    """A block-tridiagonal least-squares problem. The last axis of each array is the node."""

    diagonal: Array
    """Each node's own block. Only its upper triangle is read."""
    coupling: Array
    """The block that ties each node's unknowns, by row, to the next node's."""
    gradient: Array
    """The gradient at a step of zero."""


class Penalties(ABC):
    """Like terms, along the last axis of each array."""

    owner: Array
    """The guess of each term."""
    values: Array
    """The functions at the point of linearisation."""
    predicted: Array
    """Their linear prediction after the last step, from which the weights follow."""
    weights: Array
    """Those of the next least-squares problem."""
    targets: Array | float = 0.0
    """The values toward which that problem pulls."""

    @abstractmethod
    def linearise(self, x: Array) -> Array:
        """Take the values and derivatives at x. Give the guesses for which they are not finite."""

    @abstractmethod
    def reweight(self) -> None:
        """Set `weights` and `targets`, so that the squares touch the terms at `predicted`."""

    @abstractmethod
    def add_to(self, equations: NormalEquations) -> None:
        """Add the weighted squares to the normal equations."""

    @abstractmethod
    def predict(self, step: Array) -> None:
        """Set `predicted` for a step."""

    @abstractmethod
    def cost(self) -> Array:
        """Each term at `predicted`."""

    @abstractmethod
    def violation(self) -> Array:
        """How far each constraint is beyond its bounds at `values`. It is zero for a burn."""

    @property
    def multipliers(self) -> Array:
        """The derivative of the last least-squares problem's optimum with respect to each value."""
        return self.weights * (self.predicted - self.targets)


class Defects(Penalties):
    """The jumps where each coast meets the next node: one norm in position and one in velocity.

    There is a term for every node, so that neighbours are plain slices. That of a guess's last node
    is zero. The nodes run along the last axis, which makes NumPy's inner loops long.

    - `evaluate`: from x to the jumps after the nodes at `first`, and their derivatives with respect
      to that node's time and coordinates and the next node's time.
    - `price`, `smoothing`: a row for the positions and one for the velocities.
    - `burns`: the size of each jump in velocity so far.
    - `coasting`: where that jump is a constraint, since no burn is allowed.
    """

    def __init__(
        self,
        owner: Array,
        size: int,
        evaluate: Callable[[Array, Array], tuple[Array, Array]],
        price: Array,
        smoothing: Array,
        burns: Array,
        coasting: Array,
    ) -> None:
        self.owner, self.size, self.evaluate = owner, size, evaluate
        self.first = np.flatnonzero(np.diff(owner) == 0)
        self.price, self.smoothing = price * (np.diff(owner, append=-1) == 0), smoothing
        self.coasting = coasting
        self.slopes = np.zeros((size, size + 2, len(owner)))
        self.predicted = np.zeros((size, len(owner)))
        self.predicted[size // 2] = burns

    def linearise(self, x: Array) -> Array:
        values, slopes = self.evaluate(self.first, x)
        lost = ~np.isfinite(values.sum(axis=1) + slopes.sum(axis=(1, 2)))
        values[lost], slopes[lost] = 0.0, 0.0
        self.values = np.zeros(self.predicted.shape)
        self.values[:, self.first] = values.T
        self.slopes[..., self.first] = slopes.transpose(1, 2, 0)
        return self.owner[self.first[lost]]

    def reweight(self) -> None:
        self.weights = (self.price / self._smoothed()).repeat(self.size // 2, axis=0)

    def add_to(self, equations: NormalEquations) -> None:
        own, coordinates = self.size + 1, np.arange(1, self.size + 1)
        weighted = self.slopes * self.weights[:, None]
        products = np.einsum("kin,kjn->ijn", weighted, self.slopes)
        gradient = np.einsum("kin,kn->in", weighted, self.values)
        equations.diagonal[:own, :own] += products[:own, :own]
        equations.gradient[:own] += gradient[:own]
        # The next node's time has the last of the slopes, and its coordinates have −1.
        equations.coupling[:own, 0] += products[:own, own]
        equations.coupling[:own, 1:own] -= weighted[:, :own].swapaxes(0, 1)
        equations.diagonal[0, 0, 1:] += products[own, own, :-1]
        equations.diagonal[0, 1:own, 1:] -= weighted[:, own, :-1]
        equations.diagonal[coordinates, coordinates, 1:] += self.weights[:, :-1]
        equations.gradient[0, 1:] += gradient[own, :-1]
        equations.gradient[1:own, 1:] -= (self.weights * self.values)[:, :-1]

    def predict(self, step: Array) -> None:
        own = np.ascontiguousarray(step[:, : self.size + 1].T)
        following = np.roll(own, -1, axis=1) * (self.price[0] > 0)
        change = np.einsum("kin,in->kn", self.slopes, np.vstack([own, following[:1]]))
        self.predicted = self.values + change - following[1:]

    def cost(self) -> Array:
        return (self.price * (self._smoothed() - self.smoothing)).sum(axis=0)

    def violation(self) -> Array:
        position, velocity = self.norms(self.values)
        return np.maximum(position, velocity * self.coasting)

    def norms(self, jumps: Array) -> Array:
        """The lengths of some jumps: a row in position and one in velocity."""
        return np.sqrt((jumps**2).reshape(2, self.size // 2, -1).sum(axis=1))

    def _smoothed(self) -> Array:
        return np.sqrt(self.norms(self.predicted) ** 2 + self.smoothing**2)


class ScalarPenalties(Penalties):
    """Terms of one number each, between `lower` and `upper`."""

    price: Array
    smoothing: Array | float
    lower: Array | float
    upper: Array | float
    is_burn: Array | bool = False

    def _take(self, values: Array) -> None:
        if not hasattr(self, "predicted"):
            nearly_met = np.clip(values, self.lower - JUST_BEYOND, self.upper + JUST_BEYOND)
            self.predicted = np.where(self.is_burn, values, nearly_met)
        self.values = values

    def reweight(self) -> None:
        self.targets = self._within_bounds(self.predicted)
        excess = self.predicted - self.targets
        binding = (excess != 0) | (self.lower == self.upper)
        self.weights = binding * self.price / np.sqrt(excess**2 + self.smoothing**2)

    def cost(self) -> Array:
        excess = self.predicted - self._within_bounds(self.predicted)
        return self.price * (np.sqrt(excess**2 + self.smoothing**2) - self.smoothing)

    def violation(self) -> Array:
        return np.where(self.is_burn, 0.0, np.abs(self.values - self._within_bounds(self.values)))

    def _within_bounds(self, values: Array) -> Array:
        return np.minimum(np.maximum(values, self.lower), self.upper)


@dataclass(frozen=True, eq=False)
class NodeTerms:
    """How the k values of one function are priced, at each of m nodes."""

    node: Array
    price: Array
    """One for each node."""
    smoothing: float
    _: KW_ONLY
    lower: ArrayLike = 0.0
    upper: ArrayLike = 0.0
    is_burn: bool = False


class NodePenalties(ScalarPenalties):
    """The values of all the functions that depend on a single node, sorted by node.

    For each of `functions`, `evaluate` gives the m × k values at x, and their derivatives with
    respect to the node's row of x.
    """

    def __init__(
        self,
        owner: Array,
        functions: Sequence[NodeTerms],
        evaluate: Callable[[Array], list[tuple[Array, Array]]],
    ) -> None:
        self.functions, self.evaluate, self._node_owner = functions, evaluate, owner

    def linearise(self, x: Array) -> Array:
        found = self.evaluate(x)
        if not hasattr(self, "node"):
            self._lay_out([values.shape for values, _ in found])
        values = np.concatenate([values.ravel() for values, _ in found])[self._order]
        slopes = np.concatenate([slopes.reshape(-1, x.shape[1]) for _, slopes in found])
        self.slopes = np.ascontiguousarray(slopes[self._order].T)
        lost = ~np.isfinite(values + self.slopes.sum(axis=0))
        values[lost], self.slopes[:, lost] = 0.0, 0.0
        self._take(values)
        return self.owner[lost]

    def add_to(self, equations: NormalEquations) -> None:
        if not len(self.node):
            return
        weighted, nodes = self.slopes * self.weights, self.node[self._starts]
        products = weighted[:, None] * self.slopes
        gradient = weighted * (self.values - self.targets)
        equations.diagonal[..., nodes] += np.add.reduceat(products, self._starts, axis=-1)
        equations.gradient[:, nodes] += np.add.reduceat(gradient, self._starts, axis=-1)

    def predict(self, step: Array) -> None:
        self.predicted = self.values + np.einsum("ir,ri->r", self.slopes, step[self.node])

    def _lay_out(self, shapes: Sequence[tuple[int, ...]]) -> None:
        """Spread each function's constants over its values, whose number only a call can tell."""

        def spread(constant: Callable[[NodeTerms], ArrayLike]) -> Array:
            pairs = zip(self.functions, shapes, strict=True)
            return np.concatenate([np.broadcast_to(constant(f), s).ravel() for f, s in pairs])

        node = spread(lambda f: f.node[:, None])
        self._order = order = np.argsort(node, kind="stable")
        self.node, self.owner = node[order], self._node_owner[node[order]]
        self._starts = np.flatnonzero(np.diff(self.node, prepend=-1))
        self.price = spread(lambda f: f.price[:, None])[order]
        self.smoothing = spread(lambda f: f.smoothing)[order]
        self.lower, self.upper = spread(lambda f: f.lower)[order], spread(lambda f: f.upper)[order]
        self.is_burn = spread(lambda f: f.is_burn)[order]


@dataclass(eq=False)
class Intervals(ScalarPenalties):
    """Bounds on the time from each node at `first` to that at `last`, multiplied by `scale`."""

    owner: Array
    first: Array
    last: Array
    scale: Array
    initial: Array
    """The values at x = 0."""
    price: Array
    smoothing: float
    lower: Array | float
    upper: Array | float

    def linearise(self, x: Array) -> Array:
        self._take(self.initial + self.change(x[:, 0]))
        return self.owner[~np.isfinite(self.values)]

    def add_to(self, equations: NormalEquations) -> None:
        """Only for neighbours. Longer intervals do not fit the band: see `Subproblem`."""
        active = np.flatnonzero(self.weights)
        first, weighted = self.first[active], (self.weights * self.scale)[active]
        product = weighted * self.scale[active]
        gradient = weighted * (self.values - self.targets)[active]
        equations.coupling[0, 0, first] -= product
        for node, sign in (first, -1), (first + 1, 1):
            equations.diagonal[0, 0, node] += product
            equations.gradient[0, node] += sign * gradient

    def predict(self, step: Array) -> None:
        self.predicted = self.values + self.change(step[:, 0])

    def change(self, times: Array) -> Array:
        """The change in the values for shifts of the nodes' times, given along the last axis."""
        return self.scale * (times[..., self.last] - times[..., self.first])

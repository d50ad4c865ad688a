"""The loop of elites: keep the best of each niche, and mutate those at every scale.

Mouret and Clune, "Illuminating search spaces by mapping elites". The niches keep many families
alive at once, and the small mutations follow the thin ones that random samples only graze.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from tubeway.design.rows import Rows
from tubeway.space.arrays import Array

HALF_WEIGHT_RANK = 20  # has half the offspring of the best, so that no one family takes over


@dataclass(frozen=True)
class Elites(Rows):
    """What some trials found. A subclass adds whatever else it keeps of each."""

    genes: Array
    """A row of numbers for each, from which it can be made again. Random ones are from 0 to 1."""
    cost: Array
    """What is to be least. A row whose cost is not finite is dropped."""
    niche: Array
    """Whole numbers. Only those of one niche compete for a place."""

    def fittest(self, keep: int = 1) -> Self:
        """The `keep` cheapest of each niche, the cheapest of all first."""
        order = np.lexsort((self.cost, self.niche))
        order = order[np.isfinite(self.cost[order])]
        niches = self.niche[order]
        order = order[np.arange(len(order)) - np.searchsorted(niches, niches) < keep]
        return self[order[np.argsort(self.cost[order], kind="stable")]]

    def _selection_weights(self) -> Array:
        """How many offspring each of the `fittest` gets, in proportion. It falls with the rank."""
        return rank_weights(np.arange(len(self)))


def rank_weights(ranks: Array) -> Array:
    """Selection weights that fall with the rank, counted from 0."""
    return 1 / (HALF_WEIGHT_RANK + ranks)


E = TypeVar("E", bound=Elites)


def evolve(
    trial: Callable[[Array], E],
    first: E,
    rng: np.random.Generator,
    *,
    size: int,
    fresh: float = 0.0,
    keep: int = 1,
    scales: tuple[float, float] = (1e-4, 0.2),
    choices: Sequence[int] = (),
    offspring: Callable[[E, int, np.random.Generator], Array] | None = None,
) -> Iterator[E]:
    """The elites, the cheapest first: those of `first`, then of each generation without end.

    - `trial`: from rows of genes to what they find, which may be any number of rows for each.
    - `size`: the rows of genes in a generation.
    - `fresh`: the share of them that is drawn at random. All are while there is no elite.
    - `keep`: the places in each niche.
    - `scales`: the least and the greatest size of a mutation. A gene wraps round from 1 to 0.
    - `choices`: the genes that pick one of several things, and so are never mutated.
    - `offspring`: a mutation of your own, in place of that which `scales` and `choices` describe.
      From the elites, a count and `rng` it makes so many rows of genes, which may have any range.
    """

    def mutants(elites: E, count: int, rng: np.random.Generator) -> Array:
        weights = elites._selection_weights()
        return mutate(
            rng.choice(elites.genes, count, p=weights / weights.sum()), rng, scales, choices
        )

    elites, shape = first.fittest(keep), (size, first.genes.shape[1])
    while True:
        yield elites
        genes = rng.random(shape) if fresh or not len(elites) else np.empty(shape)
        if bred := round(size * (1 - fresh)) * bool(len(elites)):
            genes[:bred] = (offspring or mutants)(elites, bred, rng)
        elites = elites.joined(elites, trial(genes)).fittest(keep)


def mutate(
    parents: Array, rng: np.random.Generator, scales: tuple[float, float], choices: Sequence[int]
) -> Array:
    """Rows of genes, each moved at its own scale between `scales`, except in its `choices`."""
    sizes = scales[0] * (scales[1] / scales[0]) ** rng.random((len(parents), 1))
    steps = sizes * rng.normal(size=parents.shape)
    steps[:, list(choices)] = 0.0
    return (parents + steps) % 1

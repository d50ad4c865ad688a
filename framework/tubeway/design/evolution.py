"""The matches of a hop: elites that evolve on islands, and the independent matches of a restart."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from math import ceil, inf

import numpy as np

from tubeway.design.arcs import GENES, Gene
from tubeway.design.elites import evolve, mutate
from tubeway.design.hops import Hop
from tubeway.design.matches import Matches
from tubeway.design.matching import match
from tubeway.design.route import Route
from tubeway.engine.context import Context

log = logging.getLogger("tubeway.search")


@dataclass(frozen=True)
class EvolutionSettings:
    """How many arcs are flown, at an effort of 1, and how they are shared out."""

    arcs: int = 28_000
    """For one hop in a model with no breaks. They take about as long as their screening."""
    breaks: int = 120
    """So many breaks in a model's parameters double what an arc costs, and halve their number."""
    islands: int = 4
    """Tasks that evolve apart for an epoch, and then share their elites."""
    epochs: int = 3
    """At an effort of up to 3. A longer search has more, and not larger ones, to save memory."""
    generations: int = 4
    """In an epoch. More would leave each too few arcs to fill the SIMD lanes and the niches."""
    fresh: float = 0.15
    """The share of a later generation that is still drawn at random, to find new families."""
    restart_arcs: float = 0.07
    """Of the hop's arcs, in each of a restart's two generations."""
    restart_matches: float = 1 / 3
    """For each of those arcs. Further down the list, few matches can be closed."""
    restart_parents: float = 0.2
    """The same for those that are mutated. Each has two or three mutants, so none takes over."""
    restart_scales: tuple[float, float] = (0.01, 0.1)
    """Of a restart's mutations: wide enough to leave the parent's valley."""


SETTINGS = EvolutionSettings()


def evolve_matches(
    route: Route, number: int, context: Context, effort: float, report: Callable[..., None]
) -> Matches:
    """The best match of each niche of a route's hop. Each task is reported, with the least cost."""
    hop, elites = route._hops[number], None
    size = ceil(_arcs(route, hop) * effort / evolution_tasks(effort) / SETTINGS.generations)
    for epoch in range(_epochs(effort)):
        streams, found = [context.rng(number, epoch, k) for k in range(SETTINGS.islands)], []
        for island in context.map(partial(_epoch, hop, elites, size), streams):
            found.append(island)
            report(1, inf if route.via else min(own.cost.min(initial=inf) for own in found))
        elites = Matches.joined(*found).fittest()
        log.debug("%d elites, the cheapest %s m/s", len(elites), elites.cost[:8].round(1))
    assert elites is not None
    return elites


def evolution_tasks(effort: float) -> int:
    """How many tasks the evolution of one hop takes."""
    return SETTINGS.islands * _epochs(effort)


def fresh_matches(route: Route, hop: Hop, rng: np.random.Generator) -> Matches:
    """Matches of which no two share an arc: of random arcs, then of more and of mutants."""
    size = ceil(SETTINGS.restart_arcs * _arcs(route, hop))
    count = ceil(SETTINGS.restart_matches * size)
    first = match(hop, rng.random((size, 2 * GENES))).unrelated(count)
    if not len(first):
        return first
    parents = first.genes[: ceil(SETTINGS.restart_parents * size)]
    parents = np.resize(parents, (size // 2, 2 * GENES))
    mutants = mutate(parents, rng, SETTINGS.restart_scales, _choices(hop))
    second = match(hop, np.vstack([mutants, rng.random(parents.shape)])).unrelated(count)
    return Matches.joined(first, second).unrelated(count)


def _epochs(effort: float) -> int:
    return SETTINGS.epochs * ceil(effort / 3)


def _arcs(route: Route, hop: Hop) -> float:
    """How many arcs evolution flies from each side of a hop, at an effort of 1."""
    breaks = len(hop.model.breaks(hop.departure[0], hop.departure[0] + hop.duration[1]))
    shares = (1 + breaks / SETTINGS.breaks) * len(hop.senses) ** 2 * len(route._hops) ** 0.5
    return SETTINGS.arcs / shares


def _epoch(hop: Hop, elites: Matches | None, size: int, rng: np.random.Generator) -> Matches:
    """An island's elites after an epoch. Most of the first is spent on random arcs."""
    trial, generations = partial(match, hop), SETTINGS.generations
    if elites is None:
        elites = trial(rng.random(((generations - 1) * size, GENES * len(hop.senses))))
        generations = 1
    evolving = evolve(trial, elites, rng, size=size, fresh=SETTINGS.fresh, choices=_choices(hop))
    return next(islice(evolving, generations, None))


def _choices(hop: Hop) -> list[int]:
    """The genes that pick one of several things, and so are never mutated."""
    sides = range(len(hop.senses))
    return [side * GENES + gene for side in sides for gene in (Gene.END, Gene.PERIAPSIS)]

"""The parts of a region on which a score is high, however thin, and their areas.

This is adaptive multilevel splitting, or subset simulation: Au and Beck, "Estimation of small
failure probabilities in high dimensions by subset simulation". The best samples are copied, and
the copies walk at random within the part that is as good, so they always fill it evenly. It asks
nothing of the part's shape, which may be in pieces or spiral without end.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely
from scipy.stats import qmc

from tubeway import Array, Context


@dataclass(frozen=True)
class SubsetSettings:
    """The tuning of the subset simulation."""

    samples: int = 2048
    """At each level. An area's error falls as the root of this."""
    selection: int = 10
    """The best one in so many samples sets the next level, as is usual for the method."""
    goal_samples: int = 100
    """That must reach the goal to end the search, for an area good to about a tenth."""
    rise_samples: int = 10
    """That must beat a level for it to rise, lest all the copies descend from one."""
    rounds: int = 60
    """At most. Each may shrink the area tenfold, so this is beyond what a double resolves."""
    patience: int = 5
    """Rounds running with no rise, after which one better sample will do, or the search ends."""
    moves: int = 2
    """Metropolis steps of each copy in a round. Each costs a flight of every sample."""
    step_power: float = 0.7
    """A step is the area's share to a random power between this and 1. A thin part is a thread, and
    steps of about its width separate the copies best: longer ones nearly all fall outside."""


SETTINGS = SubsetSettings()


class LevelSet(NamedTuple):
    """Uniform samples of the set where the score is at least some whole number, and its area."""

    points: Array
    area: float
    error: float
    """The area's standard error, as a share of it."""


def subset_simulation(
    context: Context,
    region: shapely.Geometry,
    score: Callable[[Array], Array],
    goal: int,
    explore: bool,
) -> list[LevelSet]:
    """The parts with scores of at least 1, 2, … `goal`, or as many of them as were found.

    With `explore` the samples also take long steps. They then find more of a part's pieces, and
    tell its area less well.
    """
    rng = context.rng()
    points = _sample_region(region, rng)
    extent = 3.5 * points.std(axis=0)  # the width of an even spread is √12 deviations
    scores, area, level, idle = score(points), region.area, 0.0, 0
    ancestors, least_power = np.arange(len(points)), 0.0 if explore else SETTINGS.step_power
    parts: list[LevelSet] = []

    with context.progress("Mapping the regions", goal) as advance:
        for _ in range(SETTINGS.rounds):
            better = np.sort(scores[scores > level])[::-1]
            if len(better) >= (SETTINGS.rise_samples if idle < SETTINGS.patience else 1):
                level, idle = (
                    better[min(len(better) - 1, SETTINGS.samples // SETTINGS.selection)],
                    0,
                )
                level = goal if (scores >= goal).sum() >= SETTINGS.goal_samples else level
                for whole in range(len(parts) + 1, int(level) + 1):
                    within = scores >= whole
                    error = _relative_error(ancestors[within])
                    parts.append(LevelSet(points[within], area * within.mean(), error))
                    advance()
                kept = np.flatnonzero(scores >= level)
                area *= len(kept) / len(scores)
                copies = np.resize(rng.permutation(kept), SETTINGS.samples)
                points, scores, ancestors = points[copies], scores[copies], ancestors[copies]
            elif (idle := idle + 1) > SETTINGS.patience:
                break
            if level >= goal:
                break
            for _ in range(SETTINGS.moves):
                sizes = (area / region.area) ** rng.uniform(least_power, 1.0, (len(points), 1)) / 5
                trials = points + sizes * extent * rng.normal(size=points.shape)
                inside = np.flatnonzero(shapely.contains_xy(region, *trials.T))
                good = (found := score(trials[inside])) >= level
                points[inside[good]], scores[inside[good]] = trials[inside[good]], found[good]
            advance(0, note=f"area {area:.2g}")
    return parts


def _sample_region(region: shapely.Geometry, rng: np.random.Generator) -> Array:
    """Sobol points in a region: about twice as many as each later level has."""
    low, high = np.reshape(region.bounds, (2, 2))
    share = region.area / np.prod(high - low)
    power = min(int(np.log2(2 * SETTINGS.samples / share) + 0.5), 22)
    points = low + (high - low) * qmc.Sobol(2, seed=rng).random_base2(power)
    return points[shapely.contains_xy(region, *points.T)]


def _relative_error(ancestors: Array) -> float:
    """The relative error of an area whose samples descend from these of the first ones.

    Each of those adds an independent term to the estimate, in proportion to its descendants.
    """
    shares = np.bincount(ancestors) / len(ancestors)
    return float(np.sqrt(shares @ shares))

"""The services that the engine gives a running stage."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from tubeway.engine.progress import bar
from tubeway.engine.workers import map_in_order
from tubeway.errors import InputError
from tubeway.space.model import Model
from tubeway.space.spec import Spec
from tubeway.space.systems import System
from tubeway.space.trajectory import Trajectory

A = TypeVar("A")
B = TypeVar("B")
_three_body = lru_cache(maxsize=256)(Model.three_body)
ORIGINS: WeakKeyDictionary[Trajectory, Spec] = WeakKeyDictionary()
"""The stage that made each trajectory, for as long as the trajectory lives."""


class Context:
    """A stage's system and model, its random numbers, progress bars and workers.

    The engine makes it. To run a stage by hand, use `tubeway.solve`.
    """

    def __init__(
        self,
        system: System | None = None,
        model: Model | None = None,
        seed: int = 0,
        models: Mapping[str, Model] | None = None,
    ) -> None:
        self._system, self._model, self._seed, self._models = system, model, seed, models or {}

    @property
    def has_system(self) -> bool:
        """Whether there is a system. A stage in the ephemeris may have none."""
        return self._system is not None

    @property
    def system(self) -> System:
        """The stage's system."""
        if self._system is None:
            raise InputError(
                'There is no system. Add one, such as system = "earth-moon".', "system"
            )
        return self._system

    @property
    def model(self) -> Model:
        """The stage's model: the given one, or its system's CR3BP."""
        return self._model or _three_body(self.system)

    def rng(self, *stream: int) -> np.random.Generator:
        """Random numbers that depend only on the scenario's seed and on `stream`."""
        return np.random.default_rng([self._seed, *stream])

    def label(self, model: Model) -> str:
        """A model's name in the scenario, or else its plugin's."""
        return next((name for name, known in self._models.items() if known is model), model.use)

    def stage_of(self, trajectory: Trajectory) -> Spec | None:
        """The `Stage` whose value a trajectory is, if it ran in this scenario or in a `solve`."""
        return ORIGINS.get(trajectory)

    def progress(
        self, description: str, total: float | None = None
    ) -> AbstractContextManager[Callable[..., None]]:
        """A progress bar on standard error: `with context.progress("arcs", 10) as advance`.

        `advance(steps=1, note=None)` moves it on, and may show a note such as the best cost so far.
        """
        return bar(description, total)

    def map(self, function: Callable[[A], B], items: Iterable[A]) -> Iterator[B]:
        """`function` of each item, in order, on other processes or machines.

        Both must pickle, as closures do. The function travels with every item, and starting the
        processes takes seconds, so give each item a good share of the work.
        """
        return map_in_order(function, items)

"""The key `forces`, which every built-in model has."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from tubeway import Array, Body, Force, InputError, Math, Model, Terms, did_you_mean, file_sha256
from tubeway_plugins.forces.orientation import Axes


class ForceSum:
    """A model's forces by name, each with its own slice of one list of parameters."""

    def __init__(self, model: Model, forces: Mapping[str, Force]) -> None:
        self.forces = forces
        counts = [len(force.parameters(model, model.start_time)) for force in forces.values()]
        self.size = sum(counts)
        self._slices = [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]

    def parameters(self, model: Model, t: float) -> Array:
        """All their parameters."""
        return np.concatenate([[], *(force.parameters(model, t) for force in self.forces.values())])

    def breaks(self, model: Model, start: float, end: float) -> Array:
        """The times at which any of those changes."""
        each = (force.breaks(model, start, end) for force in self.forces.values())
        times = reduce(np.union1d, each, np.empty(0))
        return times[(start < times) & (times < end)]

    def terms(
        self, t: Any, state: Terms, bodies: Mapping[str, Terms], p: Terms, m: Any
    ) -> Iterator[tuple[str, Terms]]:
        """Each one's name and accelerations. `p` ends with their parameters."""
        own = p[len(p) - self.size :]
        for (name, force), part in zip(self.forces.items(), self._slices, strict=True):
            yield name, force.accelerations(t, state, bodies, own[part], m)


class Forced(Model):
    """A model whose parameters end with those of its `forces`."""

    forces: tuple[Force, ...] = ()
    """Further forces, such as `[{ use = "gravity-field", body = "moon", degree = 20 }]`."""

    @property
    @abstractmethod
    def frame_rate(self) -> float:
        """The rate at which the model's frame turns about z."""

    @abstractmethod
    def axes_of(self, body: Body, zonal: bool) -> Axes:
        """The axes of a body's gravity field. For a `zonal` one the pole is enough."""

    @cached_property
    def force_sum(self) -> ForceSum:
        """`forces`, as they act in this model."""
        placed: dict[str, Force] = {}
        for index, force in enumerate(self.forces):
            try:
                acting = self._check_force(force.for_model(self))
                placed[_label(force, acting, placed)] = acting
            except InputError as error:
                key = ".".join(["forces", str(index), *filter(None, [error.key])])
                raise InputError(str(error), key) from None
        return ForceSum(self, placed)

    def provenance(self) -> dict[str, str]:
        keys = [key for force in self.forces for key in dict(force).values()]
        return {str(key): file_sha256(key) for key in keys if isinstance(key, Path)}

    def validity_warnings(self, t: Array, states: Array) -> list[str]:
        forces = self.force_sum.forces.values() if self.forces else ()
        return [words for force in forces if (words := force.validity_warning(self, t, states))]

    def exported_forces(self) -> dict[str, Any]:
        """The part of `exported` that lists the forces, if there are any."""
        listed = self.model_dump(mode="json", include={"forces"}, exclude_none=True)
        return listed if self.forces else {}

    def __getstate__(self) -> dict[str, Any]:
        """Leave `force_sum` out of a pickle: another process makes its own."""
        state = super().__getstate__()
        return state | {
            "__dict__": {k: v for k, v in state["__dict__"].items() if k != "force_sum"}
        }

    def _check_force(self, force: Force) -> Force:
        """Evaluate a force once, and refuse it if it asks for a missing body or lacks a term."""
        t, places = self.start_time, enumerate(self.masses)
        bodies = _Bodies({name: list(np.full(6, float(index))) for index, name in places})
        with np.errstate(all="ignore"):
            state, p = list(np.full(6, -0.123)), list(force.parameters(self, t))
            if (count := len(force.accelerations(t, state, bodies, p, Math()))) != 3:
                raise InputError(f"{type(force).__name__} gives {count} accelerations. Give three.")
        return force


class _Bodies(dict[str, Sequence[float]]):
    def __missing__(self, name: str) -> NoReturn:
        raise InputError(f"The model has no body '{name}'. {did_you_mean(str(name), self)}")


def _label(given: Force, placed: Force, earlier: Mapping[str, Force]) -> str:
    """A name for tables and figures, such as "moon gravity-field"."""
    body = getattr(placed, "body", None)
    label = f"{body} {given.use}" if isinstance(body, str) else given.use
    if label in earlier and type(given).__module__.startswith("tubeway_plugins."):
        raise InputError(f"The model has this force, {label}, twice. Remove it once.")
    return f"{label} {len(earlier) + 1}" if label in earlier else label

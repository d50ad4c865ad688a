"""The bounds of `[require]`, which are checked once the stages have run."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from pydantic import NonNegativeFloat, model_validator

from tubeway.space.spec import Spec

RELATIVE_SLACK = 1e-9  # a metric that sits on its bound must not fail by rounding


class Bound(Spec):
    """What a metric must meet. A list is compared item by item."""

    min: float | list[float] | None = None
    """The least that it may be."""
    max: float | list[float] | None = None
    """The most that it may be."""
    value: float | list[float] | None = None
    """What it must be, in place of `min` and `max`."""
    within: NonNegativeFloat | list[NonNegativeFloat] | None = None
    """How far it may be from `value`."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = self.model_dump(exclude_none=True)
        if not given or not (given.keys() <= {"min", "max"} or given.keys() == {"value", "within"}):
            raise ValueError("Give min, max or both, or else value and within.")
        if len({len(bound) for bound in given.values() if isinstance(bound, list)}) > 1:
            raise ValueError(
                "The lists differ in length. Give each an item for each of the metric's."
            )
        if np.any(np.greater(*self._range())):
            raise ValueError("min is above max, so nothing can meet it. Swap them.")
        return self

    def _range(self) -> tuple[Any, Any]:
        if self.value is not None and self.within is not None:
            return np.subtract(self.value, self.within), np.add(self.value, self.within)
        low, high = self.min, self.max
        return np.array(-np.inf if low is None else low), np.array(np.inf if high is None else high)

    def holds(self, metric: Any) -> bool:
        """Whether a metric meets the bound. One that is absent, or NaN, does not."""
        low, high = self._range()
        shape = np.broadcast_shapes(low.shape, high.shape)
        try:
            found = np.atleast_1d(np.asarray(metric, float))
        except (TypeError, ValueError):
            return False
        if found.shape != shape if shape else found.size == 0:
            return False
        return bool(
            np.all(
                (found >= low - RELATIVE_SLACK * abs(low))
                & (found <= high + RELATIVE_SLACK * abs(high))
            )
        )

    def excess(self, metric: Any) -> float:
        """How far a metric lies outside the bound: negative inside, and −inf if not a number."""
        low, high = self._range()
        try:
            found = np.asarray(metric, float)
            return float(np.nan_to_num(np.maximum(low - found, found - high).max(), nan=-np.inf))
        except (TypeError, ValueError):
            return -np.inf

    def __str__(self) -> str:
        if self.value is not None:
            return f"{_format(self.value)} ± {_format(self.within)}"
        if self.min is not None and self.max is not None:
            return f"{_format(self.min)} to {_format(self.max)}"
        return f"≤ {_format(self.max)}" if self.min is None else f"≥ {_format(self.min)}"


def _format(bound: Any) -> str:
    return f"[{', '.join(map(_format, bound))}]" if isinstance(bound, list) else f"{bound:.12g}"


def check_bound(name: str, bound: Bound, found: Sequence[Any]) -> dict[str, Any]:
    """The verdict on a metric's values, one for each case, showing the worst."""
    unmet = [metric for metric in found if not bound.holds(metric)]
    worst = max(unmet or found, key=bound.excess)
    verdict = {"name": name, "bound": str(bound), "value": worst, "met": not unmet}
    cases = {"cases_unmet": len(unmet), "cases_absent": sum(metric is None for metric in found)}
    return verdict | (cases if len(found) > 1 else {})


def in_cases(verdict: Mapping[str, Any]) -> str:
    """In how many of a sweep's cases a requirement is not met, as words to follow "unmet"."""
    if not (count := verdict.get("cases_unmet")):
        return ""
    absent = verdict.get("cases_absent")
    return f" in {count} case{'s' * (count > 1)}" + (f", {absent} with no value" if absent else "")

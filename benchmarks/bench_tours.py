"""How sure `moon-tour` is: its costs over four seeds, and what looking ahead to the lobes gains.

`tour-on-real-dates` is timed too, if `jup365` or the reference data's stand-in for it is at hand.
"""

import resource
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import mean
from typing import Any
from unittest import mock

from harness import Row

import tubeway
from tubeway_plugins.tours import beam, planner, search

STAND_IN = Path(__file__).parents[2] / "shared/data/kernels/galilean_l12_2031_2035.bsp"
SEEDS = range(4)

Costs = dict[str, list[float]]


def rows() -> Iterator[Row]:
    yield from _real_dates()
    petit = costs("petit-grand-tour")
    yield from spreads("petit-grand-tour", petit)
    yield Row("petit-grand-tour: the dearest", max(petit["tour"]), target=1120, unit="m/s")
    yield from spreads("resonant-transfer", costs("resonant-transfer"))
    yield from spreads("multi-moon-orbiter", costs("multi-moon-orbiter"))
    yield from _lobes_against_the_beam_alone()


def costs(scenario: str, changes: dict[str, Any] | None = None) -> Costs:
    """Each stage's Δv with each seed."""
    found: Costs = {}
    for seed in SEEDS:
        run = tubeway.run(scenario, {**(changes or {}), "seed": seed}, store=False)
        for stage, result in run.stages.items():
            found.setdefault(stage, []).append(result.metrics["dv_m_s"])
    return found


def spreads(scenario: str, found: Costs) -> Iterator[Row]:
    """The range of each stage's costs, which should be within 3% or 5 m/s."""
    for stage, own in found.items():
        name = f"{scenario}, {stage}: spread of {', '.join(f'{cost:.1f}' for cost in own)}"
        yield Row(name, max(own) - min(own), target=max(0.03 * min(own), 5.0), unit="m/s")


def timed_spreads(scenario: str, seconds: float, changes: dict[str, Any]) -> Iterator[Row]:
    """A scenario's mean time, which should be within `seconds`, its memory and its spread."""
    start = time.perf_counter()
    found = costs(scenario, changes)
    yield Row(scenario, (time.perf_counter() - start) / len(SEEDS), target=seconds)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    yield Row(f"{scenario}: peak memory", megabytes, target=2000, unit="MB")
    yield from spreads(scenario, found)


def _real_dates() -> Iterator[Row]:
    kernels = {"models.real.kernels": [str(STAND_IN)]} if STAND_IN.is_file() else {}
    try:
        yield from timed_spreads("tour-on-real-dates", 300, kernels)
    except tubeway.InputError as error:
        print(f"tour-on-real-dates is left out. {error}", file=sys.stderr)


def _lobes_against_the_beam_alone() -> Iterator[Row]:
    """One search of `resonant-transfer`, against one that ranks each branch at its next burn.

    That one cannot see which branches enter a lobe. It tries and stores as many more branches as it
    flies each less far.
    """
    factor = search.SETTINGS.lookahead
    with tubeway.using(workers=1), _tuned(planner, paths_per_search=sys.maxsize):
        guided = costs("resonant-transfer")
        with (
            _tuned(search, lookahead=1, least_work=0, offspring=factor * search.SETTINGS.offspring),
            _tuned(beam, stored=factor * beam.SETTINGS.stored),
        ):
            alone = costs("resonant-transfer")
    for stage, own in guided.items():
        name = f"resonant-transfer, {stage}: mean, against the beam alone"
        yield Row(name, mean(own), mean(alone[stage]), target=1, unit="m/s")


def _tuned(module: Any, **changes: Any) -> Any:
    """A context in which some of a solver's settings are changed."""
    return mock.patch.object(module, "SETTINGS", replace(module.SETTINGS, **changes))

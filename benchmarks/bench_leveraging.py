"""Leveraged tours: their table of transfers against SciPy, and `enceladus-tour` over four seeds."""

import time
import tomllib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from bench_tours import timed_spreads
from harness import Row
from scipy.optimize import brentq

import tubeway
from tubeway_plugins.tours.leveraging import transfers
from tubeway_plugins.tours.leveraging.planner import Planner
from tubeway_plugins.tours.moon_tour import MoonTour

SCENARIO = Path(__file__).parents[1] / "scenarios" / "enceladus-tour.toml"
SAMPLE = 200  # transfers that SciPy solves


def rows() -> Iterator[Row]:
    scenario = tomllib.loads(SCENARIO.read_text("utf-8"))
    model = tubeway.Model.named(**scenario["models"]["saturnian"])
    keys = {k: v for k, v in scenario["stages"]["tour"].items() if k not in ("use", "model")}
    grid = Planner(MoonTour(**keys).request(model), tubeway.Context(model.system, model, 0)).grid

    began = time.process_time()
    count = len(transfers.return_transfers(grid))
    table = time.process_time() - began
    yield Row(f"{count:,} leveraging transfers, in CPU time", table, count * _brent(), 100)
    yield from timed_spreads("enceladus-tour", 1200, {})


def _brent() -> float:
    """The CPU time in which Brent's method solves one transfer, on the same formulas."""

    def phase(pump: float, slow: float) -> float:
        return transfers._EllipsePair(1.05 * slow, slow, pump, 1).timing(1, 1, 5, 2)[2] - 1

    began = time.process_time()
    for slow in np.linspace(0.08, 0.15, SAMPLE):
        brentq(phase, 0.01, 1.5, (slow,), xtol=1e-5)
    return (time.process_time() - began) / SAMPLE

"""The search for leveraged tours: its table against SciPy, and its spread over seeds."""

import time
import tomllib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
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
    request = MoonTour(**keys).request(model)
    planners = [Planner(request, tubeway.Context(model.system, model, seed)) for seed in range(4)]

    began = time.process_time()
    count = len(transfers.return_transfers(planners[0].grid))
    table = time.process_time() - began
    yield Row(f"{count:,} leveraging transfers, in CPU time", table, count * _brent(), 100)

    began = time.process_time()
    costs = [planner.search().costs_m_s.min() for planner in planners]
    yield Row("The search to Enceladus, in CPU time", (time.process_time() - began) / 4, target=60)
    yield Row("  its estimate's spread over four seeds", 100 * np.ptp(costs) / min(costs), unit="%")


def _brent() -> float:
    """The CPU time in which Brent's method solves one transfer, on the same formulas."""

    def phase(pump: float, slow: float) -> float:
        return transfers._EllipsePair(1.05 * slow, slow, pump, 1).timing(1, 1, 5, 2)[2] - 1

    began = time.process_time()
    for slow in np.linspace(0.08, 0.15, SAMPLE):
        brentq(phase, 0.01, 1.5, (slow,), xtol=1e-5)
    return (time.process_time() - began) / SAMPLE

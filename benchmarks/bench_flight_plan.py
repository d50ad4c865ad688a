"""A year's eclipses and contacts, and a launch period of 21 days."""

import tomllib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Row, timed

import tubeway

YEAR_S = 365.25 * 86400
GOLDSTONE = {"latitude": "35.43 deg", "longitude": "-116.89 deg", "min_elevation": "10 deg"}


def scanned(path: tubeway.Trajectory, step_s: float) -> list[np.ndarray]:
    """The baseline: the same margins at a fixed step, which misses whatever is shorter."""
    (leg,) = path.legs
    t = np.arange(leg.t[0], leg.t[-1], step_s)
    states = leg.interpolate(t)
    return [shadow.margin_km(t, states) < 0 for shadow in tubeway.Shadow.all_in(leg.model)]


def visibility() -> Iterator[Row]:
    real = tubeway.Model.named("ephemeris", center="moon", epoch="2030-01-01")
    nrho = tubeway.solve("halo", system="earth-moon", point="L2", branch="south", period="6.5624 d")
    year = tubeway.solve("refine", trajectory={"orbit": nrho, "revolutions": 56}, model=real).value
    found = timed(lambda: tubeway.find_eclipses(year), cpu=True)
    yield Row("A year's eclipses on Gateway's orbit", found, target=2)
    scan = timed(lambda: scanned(year, 60.0), repeat=1, warm=False, cpu=True)
    yield Row("The same, against a scan of each minute", found, scan)
    keys = {"trajectory": year, "stations": [GOLDSTONE]}
    whole = timed(lambda: tubeway.solve("visibility", **keys), repeat=1, cpu=True)
    yield Row("The whole stage, with one station", whole)

    t = real.start_time
    low = tubeway.Trajectory(tubeway.fly(real, [2037, 0, 0, 0, 1.42, 0.62], t, t + YEAR_S))
    found = timed(lambda: tubeway.find_eclipses(low), repeat=1, warm=False, cpu=True)
    yield Row("A year's eclipses 300 km over the Moon", found)


def rows() -> Iterator[Row]:
    yield from visibility()
    path = Path(__file__).parents[1] / "scenarios" / "flight-plan.toml"
    stages = tomllib.loads(path.read_text("utf-8"))["stages"]
    others = {f"stages.{name}": None for name in stages.keys() - {"transfer", "period"}}
    run = tubeway.run(path, others | {"require": None}, store=False)
    yield Row(
        "A launch period of 21 days", run.summary()["stages"]["period"]["seconds"], target=300
    )

"""Spirals: the compiled feedback law against a Python right-hand side, and whole flights."""

import resource
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from harness import Row, timed

import tubeway
from tubeway_plugins.transfers.low_thrust.guidance import Guidance
from tubeway_plugins.transfers.low_thrust.qlaw import Conic, QLaw, TargetOrbit
from tubeway_plugins.transfers.low_thrust.steering import Point

MOONS = Path(__file__).parents[2] / "shared" / "data" / "kernels" / "galilean_l12_2031_2035.bsp"
PETROPOULOS = {  # each end's periapsis, apoapsis (altitudes in km) and inclination; N, kg and s
    "A": ((552, 692, None), (35202, 36042, None), (1, 300, 3100)),
    "B": ((361, 35895, 7.05), (35787, 35787, 0), (0.35, 2000, 2000)),
    "C": ((1000, 4689, None), (2622, 44622, None), (9.3, 300, 3100)),
}


def orbit(low: float, high: float, degrees: float | None) -> dict:
    """A terminus at the Earth."""
    shape = "circular" if low == high else {"apoapsis_altitude": f"{high} km"}
    tilt = None if degrees is None else f"{degrees} deg"
    return {"body": "earth", "altitude": f"{low} km", "orbit": shape, "inclination": tilt}


def feedback() -> Row:
    """Twenty revolutions from a transfer orbit under the same law, by each integrator."""
    model = tubeway.Model.three_body("earth-moon")
    engine = tubeway.Engine(thrust="0.35 N", mass="2000 kg", specific_impulse="2000 s")
    gm, seen = model.body("earth").gm, np.array([6739, 0, 0, 0, 10.02, 1.24])
    target = TargetOrbit(gm, 42165, 42165, np.eye(3)[2], 0.0)
    guidance = Guidance(model, "earth", engine, QLaw(target, Conic.of(gm, seen), 6500, np.inf))
    start, seconds = Point(0.0, model.absolute("earth", 0.0, seen), 2000.0), []
    for name in ("taylor", "dop853"):
        with tubeway.using(name):
            seconds.append(timed(lambda: list(islice(guidance.arcs(start), 20)), 1, cpu=True))
    return Row("20 revolutions of the Q-law, against SciPy", *seconds, target=5)


def measured(name: str, result: tubeway.Result, began: float, most_s: float) -> Iterator[Row]:
    """A flight's CPU time and its figures."""
    yield Row(f"{name}: CPU time", time.process_time() - began, target=most_s)
    for key, unit in ("dv_m_s", "m/s"), ("fuel_kg", "kg"), ("days", "d"):
        if key in result.metrics:
            yield Row(f"{name}: {key}", result.metrics[key], unit=unit)


def rows() -> Iterator[Row]:
    yield feedback()
    alone = tubeway.Model.named("ephemeris", center="earth", bodies=["earth"], epoch="2030-01-01")
    for case, (start, end, (newtons, kg, s)) in PETROPOULOS.items():
        engine = {"thrust": f"{newtons} N", "mass": f"{kg} kg", "specific_impulse": f"{s} s"}
        keys = {"start": orbit(*start), "end": orbit(*end), "engine": engine, "minimize": "time"}
        began = time.process_time()
        found = tubeway.solve("spiral", model=alone, **keys)
        yield from measured(f"Petropoulos's case {case}", found, began, 30)
    scenarios: dict[str, dict] = {
        "callisto-low-thrust": {},
        "callisto-ganymede-low-thrust": {},
        "smart-1": {},
    }
    if MOONS.is_file():  # the reference data's stand-in for jup365
        scenarios["earth-to-callisto"] = {"models.real.kernels[0]": str(MOONS)}
    for name, changes in scenarios.items():
        began = time.process_time()
        with tubeway.using(workers=1):
            (found,) = tubeway.run(name, changes, store=False).stages.values()
        yield from measured(name, found, began, 900)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    yield Row("peak memory", megabytes, target=2000, unit="MB")

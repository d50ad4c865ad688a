"""The three records of `low-thrust-records` from no guess, and from one guess against ASSET.

That guess is the optimum for an engine half as strong again. tubeway runs with its defaults, to the
optimum. ASSET's time is that of its quickest mesh that comes within a share of the optimum's fuel.
Times are CPU seconds on one core.
"""

import json
import os
import resource
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from bench_peers import ENVIRONMENT, HERE, install
from harness import Row, timed

import tubeway

RECORDS_KG = {"halo_to_halo": 26.069, "nrho_to_dro": 22.604, "gto_to_halo": 134.16}
STRONGER = 1.5
WITHIN = 1e-3, 2e-4


def optimum_near(guess: tubeway.Trajectory, engine: tubeway.Engine) -> tubeway.Trajectory:
    """The optimum near a guess, between its own two ends."""
    first, *between, last = tubeway.nodes_along(guess, stride=0.5)
    nodes = [replace(first, fixed=True), *between, replace(last, fixed=True)]
    return tubeway.shoot(guess.model, nodes, engine=engine).trajectory


def in_asset(python: Path, guess: tubeway.Trajectory, best: tubeway.Trajectory) -> list[dict]:
    """What ASSET makes of the same guess on each mesh that it tries."""
    model, engine, rows = guess.model, best.engine, []
    for leg in guess.legs:
        thrust = 1e-9 + 0 * leg.states[:, :3] if leg.thrust is None else leg.thrust
        aims = thrust / np.linalg.norm(thrust, axis=1)[:, None]
        throttles = aims * (0.01 if leg.thrust is None else 0.99)  # just inside the bounds
        rows.append(np.c_[leg.states, leg.mass_kg / engine.mass.value, leg.t, throttles])
    problem = {
        "mu": model.system.mu,
        "acceleration": engine.thrust_n / engine.mass.value * model.time_s / model.speed_m_s,
        "exhaust": engine.exhaust_m_s / model.speed_m_s,
        "guess": np.vstack([*(own[:-1] for own in rows), rows[-1][-1]]).tolist(),
        "spent": best.fuel_kg / engine.mass.value,
        "shares": WITHIN,
    }
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "problem.json")).write_text(json.dumps(problem), "utf-8")
        libraries = {"LD_LIBRARY_PATH": str(python.parents[1] / "lib")}  # Intel's OpenMP
        command = [python, HERE / "with_asset.py", path]
        printed = subprocess.check_output(command, env=os.environ | ENVIRONMENT | libraries)
    return json.loads(printed.splitlines()[-1])


def against_asset(python: Path, name: str, record: tubeway.Trajectory) -> Iterator[Row]:
    engine = record.engine
    guess = optimum_near(record, engine.replace(thrust=f"{STRONGER * engine.thrust.value} N"))
    best = optimum_near(guess, engine)
    theirs = [own for own in in_asset(python, guess, best) if own["converged"]]
    seconds = timed(partial(optimum_near, guess, engine), warm=False, cpu=True)
    for share in WITHIN:
        title = f"{name}: from a guess, against ASSET to {share:.2%}"
        if near := [own["seconds"] for own in theirs if own["excess"] < share]:
            yield Row(title, seconds, min(near), 1)
        else:
            yield Row(f"{title}, which it misses", seconds)


def rows() -> Iterator[Row]:
    python, records = install("asset"), {}
    with tubeway.using(workers=1):
        for name, published_kg in RECORDS_KG.items():
            others = {f"stages.{other}": None for other in RECORDS_KG if other != name}
            start = time.process_time()
            run = tubeway.run("low-thrust-records", others | {"require": None}, store=False)
            yield Row(f"{name}: from no guess", time.process_time() - start, target=120)
            records[name] = run.stages[name].value
            yield Row(f"{name}: fuel", records[name].fuel_kg, published_kg, 0.999, "kg")
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        yield Row("Peak memory", peak_mb, target=2000, unit="MB")
        for name, record in records.items():
            yield from against_asset(python, name, record)

"""This checkout against the last release, on the same work and one core, in CPU time.

The release is installed under `build/` from its commit, with this environment's versions of the
dependencies. `make bench ONLY=release:ganymede-europa` times one piece of work alone, named as
in `SPEEDUPS` or in `bench_peers.TITLES`.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from bench_peers import ROOT, TITLES, compile_sources, measure
from harness import Row

VERSION, COMMIT = "1.0.0", "ab4b208"
HOME = ROOT / "build" / f"tubeway-{VERSION}"
SPEEDUPS = {
    "ganymede-europa": 2,
    "lunar-transfer": 3,
    "resonant-transfer": 3,
    "multi-moon-orbiter": 3,
}
"""How many times as fast as the release each scenario must be."""
SEARCHES = ("lunar-transfer", "resonant-transfer", "multi-moon-orbiter")
"""Those that must also cost no more Δv than the release's, to within `ROUNDING_M_S`."""
ROUNDING_M_S = 0.05
RUNS = 2  # of each side, in turns. The least counts, so that neither pays for compiling


class Timing(NamedTuple):
    """A run's CPU seconds, and the Δv of each stage that has one."""

    seconds: float
    dv_m_s: dict[str, float]


def install() -> Path:
    """The interpreter of the release's environment."""
    uv, environment = Path(sys.executable).with_name("uv"), HOME / "environment"
    frozen = [uv, "pip", "freeze", "-q", "--exclude-editable", "-p", sys.executable]
    pins, installed = subprocess.check_output(frozen, text=True), HOME / "installed.txt"
    if not installed.exists() or installed.read_text() != pins:
        source = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, capture_output=True)
        if source.returncode:
            sys.exit(f"The commit {COMMIT} of {VERSION} is missing. Use a clone with its history.")
        with tarfile.open(fileobj=io.BytesIO(source.stdout)) as archive:
            archive.extractall(HOME / "source", filter="data")
        (constraints := HOME / "constraints.txt").write_text(pins)
        subprocess.run([uv, "venv", "-q", "--clear", "-p", sys.executable, environment], check=True)
        wanted = ["-p", environment, "-c", constraints, HOME / "source"]
        subprocess.run([uv, "pip", "install", "-q", "--compile-bytecode", *wanted], check=True)
        installed.write_text(pins)
    return environment / "bin" / "python"


def run(python: Path | str, name: str) -> Timing:
    """`tubeway run` of the release's own scenario file, from the start of Python to the store."""
    scenario = HOME / "source" / "scenarios" / f"{name}.toml"
    command = [python, "-m", "tubeway", "run", scenario, "--workers", "1", "--json"]
    with tempfile.TemporaryDirectory() as folder:
        before = sum(os.times()[2:4])
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        seconds = sum(os.times()[2:4]) - before
    if done.returncode:
        raise RuntimeError(f"{name} failed under {python}:\n{done.stderr}")
    metrics = {stage: it["metrics"] for stage, it in json.loads(done.stdout)["stages"].items()}
    return Timing(seconds, {stage: it["dv_m_s"] for stage, it in metrics.items() if "dv_m_s" in it})


def scenario_rows(release: Path, name: str) -> Iterator[Row]:
    turns = [(run(sys.executable, name), run(release, name)) for _ in range(RUNS)]
    ours, theirs = (min(side, key=lambda run: run.seconds) for side in zip(*turns, strict=True))
    yield Row(name, ours.seconds, theirs.seconds, SPEEDUPS[name])
    for stage, dv_m_s in ours.dv_m_s.items():
        baseline = theirs.dv_m_s[stage]
        least_ratio = baseline / (baseline + ROUNDING_M_S) if name in SEARCHES else None
        yield Row(f"  Δv of {stage}", dv_m_s, baseline, least_ratio, "m/s")


def rows(only: str | None = None) -> Iterator[Row]:
    if only and only not in SPEEDUPS | TITLES:
        sys.exit(f"There is no row {only}. Choose from: {', '.join(SPEEDUPS | TITLES)}.")
    release = install()
    compile_sources()
    for name in SPEEDUPS:
        if only in (None, name):
            yield from scenario_rows(release, name)
    # The work that `make bench-peers` gives to hiten and e2m2e too, where it has its targets.
    for name, title in TITLES.items():
        if only in (None, name):
            ours, theirs = (
                measure(python, "tubeway", name) for python in (sys.executable, release)
            )
            yield Row(f"{title}: first run", ours["first"], theirs["first"])
            yield Row(f"{title}: warm", ours["warm"], theirs["warm"])

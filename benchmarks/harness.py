"""Runs the benchmarks and prints their table: `python benchmarks/harness.py [SUBJECT...]`.

Each `bench_SUBJECT.py` has a function `rows` that yields a `Row` for each thing that it measures.
`SUBJECT:PART` passes `PART` to a function that can measure one part alone.
"""

import math
import runpy
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple


class Row(NamedTuple):
    """A measurement in `unit`, where less is better.

    With a `baseline`, `target` is the least ratio baseline / measured. Without one it is the most
    that `measured` may be.
    """

    name: str
    measured: float
    baseline: float | None = None
    target: float | None = None
    unit: str = "s"


def timed(
    work: Callable[[], object], repeat: int = 3, warm: bool = True, cpu: bool = False
) -> float:
    """The least wall time, or CPU time, of some calls, in seconds, after one that warms up."""
    clock = time.process_time if cpu else time.perf_counter
    if warm:
        work()
    best = math.inf
    for _ in range(repeat):
        start = clock()
        work()
        best = min(best, clock() - start)
    return best


def _amount(number: float | None, unit: str) -> str:
    if number is None:
        return ""
    if unit == "s" and number < 1:
        number, unit = (number * 1e3, "ms") if number >= 1e-3 else (number * 1e6, "µs")
    digits = 6 if unit == "m/s" else 3
    return f"{float(f'{number:.{digits}g}'):g} {unit}"


def _cells(row: Row) -> list[str]:
    ratio = None if row.baseline is None else row.baseline / row.measured
    cells = [row.name, _amount(row.measured, row.unit), _amount(row.baseline, row.unit)]
    cells.append(_amount(ratio, "×"))
    if row.target is None:
        return [*cells, "", ""]
    met = row.measured <= row.target if ratio is None else ratio >= row.target
    target = f"≤ {_amount(row.target, row.unit)}" if ratio is None else f"≥ {row.target:.3g} ×"
    return [*cells, target, "met" if met else "MISSED"]


def main(subjects: list[str]) -> int:
    """Print Markdown tables. The exit status is 1 if a target is missed."""
    files = {p.stem.removeprefix("bench_"): p for p in Path(__file__).parent.glob("bench_*.py")}
    if unknown := {subject.partition(":")[0] for subject in subjects} - files.keys():
        sys.exit(f"There is no benchmark {unknown.pop()}. Choose from: {', '.join(sorted(files))}.")
    if len(subjects) != 1:  # each in a process of its own, since peak memory is inherited
        every = subjects or sorted(files.keys() - {"peers", "fields", "thrust"})
        return max(subprocess.call([sys.executable, __file__, subject]) for subject in every)
    line = "| {:<58} | {:>10} | {:>10} | {:>8} | {:>10} | {:<6} |".format
    print(f"\n{line(subjects[0], 'Measured', 'Baseline', 'Ratio', 'Target', '')}")
    print(line(*["---"] * 6))
    missed = False
    subject, *part = subjects[0].split(":", 1)
    for row in runpy.run_path(str(files[subject]))["rows"](*part):
        print(line(*_cells(row)), flush=True)
        missed |= _cells(row)[-1] == "MISSED"
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

"""A least-fuel transfer in ASSET: `python with_asset.py PROBLEM.json` prints JSON.

It is Legendre–Gauss–Lobatto collocation of order 5, with a throttle vector whose norm is at most 1,
as in ASSET's own low-thrust examples. The guess's samples set the spacing of the mesh. Each mesh
is timed, in CPU seconds on one thread, without building the equations.
"""

import json
import sys
import time
from pathlib import Path

import asset_asrl as ast
import numpy as np

SEGMENTS = 24, 48, 96, 192, 384
CONTROL = "BlockConstant"  # with "FirstOrderSpline" it took longer, and spent more, on every mesh
MIN_THROTTLE = 1e-6  # the least throttle, since its norm has no derivative at zero
MOST_ITERATIONS = 300


class Equations(ast.OptimalControl.ODEBase):
    """The three-body problem, with a mass that starts at 1."""

    def __init__(self, mu: float, acceleration: float, exhaust: float) -> None:
        stack, given = ast.VectorFunctions.stack, ast.OptimalControl.ODEArguments(7, 3)
        r, v, mass, throttle = given.head3(), given.segment3(3), given[6], given.UVec()
        gravity = (r - np.array([-mu, 0, 0])).normalized_power3() * (mu - 1)
        gravity = gravity - (r - np.array([1 - mu, 0, 0])).normalized_power3() * mu
        frame = stack([r[0] + 2 * v[1], r[1] - 2 * v[0]]).padded_lower(1)
        total = gravity + frame + acceleration * throttle / mass
        super().__init__(stack([v, total, throttle.norm() * (-acceleration / exhaust)]), 7, 3)


def solve(equations: Equations, guess: np.ndarray, segments: int) -> dict:
    """The time, the share of the mass that is spent, and whether it converged."""
    start = time.process_time()
    times = np.interp(np.linspace(0, len(guess) - 1, segments + 1), range(len(guess)), guess[:, 7])
    phase = equations.phase("LGL5")
    phase.setTraj(list(guess), (times - times[0]) / np.ptp(times), np.ones(segments, int))
    phase.setControlMode(CONTROL)
    phase.addBoundaryValue("Front", range(8), guess[0, :8])
    phase.addBoundaryValue("Back", [*range(6), 7], guess[-1, [*range(6), 7]])
    phase.addLUNormBound("Path", [8, 9, 10], MIN_THROTTLE, 1.0, 1.0)
    phase.addValueObjective("Back", 6, -1.0)
    phase.setThreads(1, 1)
    phase.optimizer.set_OptLSMode("AUGLANG")
    phase.optimizer.set_MaxLSIters(2)
    phase.optimizer.set_MaxIters(MOST_ITERATIONS)
    phase.optimizer.set_BoundFraction(0.997)
    phase.optimizer.set_deltaH(1e-6)
    phase.optimizer.set_PrintLevel(3)
    converged = int(phase.optimize()) <= 1  # to its tolerances, or to its acceptable ones
    return {
        "mesh": segments,
        "seconds": time.process_time() - start,
        "spent": 1 - phase.returnTraj()[-1][6],
        "converged": converged,
    }


def main(path: str) -> None:
    """Refine the mesh until the fuel is as wanted. A mesh that counts gets the best of 3 times."""
    problem, found = json.loads(Path(path).read_text("utf-8")), []
    equations = Equations(problem["mu"], problem["acceleration"], problem["exhaust"])
    for segments in SEGMENTS:
        found.append(solve(equations, np.array(problem["guess"]), segments))
        found[-1]["excess"] = abs(found[-1]["spent"] / problem["spent"] - 1)
        if found[-1]["converged"] and found[-1]["excess"] < max(problem["shares"]):
            again = (solve(equations, np.array(problem["guess"]), segments) for _ in range(2))
            found[-1]["seconds"] = min(own["seconds"] for own in (found[-1], *again))
        if found[-1]["converged"] and found[-1]["excess"] < min(problem["shares"]):
            break
    print("\n" + json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""A tube of 5,000 arcs against SciPy, which is timed on every hundredth arc, and bare heyoka."""

from collections.abc import Iterator

import numpy as np
from baseline import drift, heyoka_arcs, scipy_arcs
from harness import Row, timed

import tubeway

ARCS, DURATION = 5000, 6.0


def rows() -> Iterator[Row]:
    orbit = tubeway.solve("halo", system="earth-moon", point="L1", branch="north", az="15000 km")
    keys = {"kind": "unstable", "realm": "secondary", "count": ARCS, "duration": DURATION}
    tube = tubeway.solve("tube", orbit=orbit, **keys).value
    system, sample = tube.system, tube.starts[::100]
    each, ends = scipy_arcs(system, sample, DURATION, 1e-13)

    def arcs() -> tubeway.Arcs:
        return tubeway.propagate(tube.model, tube.starts, 0, DURATION, impacts=True)

    def stage() -> tubeway.Result:
        return tubeway.solve("tube", orbit=orbit, **keys)

    bare = heyoka_arcs(system, DURATION)
    with tubeway.using(workers=1):
        # In turns, so that a drift of the machine's speed touches all alike.
        works = arcs, stage, lambda: bare(tube.starts)
        turns = [[timed(work, 1, cpu=True) for work in works] for _ in range(5)]
        one, stage_s, bare_s = np.min(turns, axis=0).tolist()
    yield Row("A tube of 5,000 arcs, in CPU time on one core", one, each * ARCS, 50)
    yield Row("  against bare heyoka", one, bare_s, 0.7)
    apart = np.median(np.abs(bare(tube.starts) - arcs().states).max(axis=1))
    yield Row("  median difference from its last states", apart, target=1e-9, unit="")
    yield Row("  the whole stage, from the orbit", stage_s, each * ARCS, 50)
    yield Row("  the whole stage, against bare heyoka's arcs alone", stage_s, bare_s, 1 / 1.6)
    yield Row("  on all cores, in wall time, against one", timed(arcs), one)
    ours = drift(system, sample, arcs().states[::100])
    yield Row("  drift of the Jacobi constant", ours, drift(system, sample, ends), 1, unit="")

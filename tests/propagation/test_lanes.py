"""What is particular to the compiled integrator: lanes, threads, and its absence."""

import _thread
import itertools
import subprocess
import sys

import numpy as np
import pytest

from tubeway import Event, Model, fly, propagate, using

pytest.importorskip("heyoka")

EARTH_MOON = Model.three_body("earth-moon")
CLOUD = [0.8234, 0, 0, 0, 0.1263, 0] + 1e-4 * np.random.default_rng(0).normal(size=(2000, 6))
PERIAPSES = {"events": [Event.periapsis("moon")], "impacts": True}


def test_the_integrators_agree_on_events():
    flown = []
    for name in ("taylor", "dop853"):
        with using(name):
            flown.append(propagate(EARTH_MOON, CLOUD[:6], 0, 4, **PERIAPSES))
    taylor, dop853 = flown
    assert (taylor.counts == dop853.counts).all() and (taylor.ended == dop853.ended).all()
    assert taylor.hits[0].states == pytest.approx(dop853.hits[0].states, abs=1e-7)


def test_the_same_bits_on_any_number_of_workers_and_in_any_order(taylor):
    with using(workers=1):
        one = propagate(EARTH_MOON, CLOUD, 0, 5, **PERIAPSES)
    with using(workers=3):
        three = propagate(EARTH_MOON, CLOUD, 0, 5, **PERIAPSES)
        backward = propagate(EARTH_MOON, CLOUD[::-1], 0, 5, **PERIAPSES)
    assert (one.states == three.states).all() and (one.states == backward.states[::-1]).all()
    assert all((a == b).all() for a, b in zip(one.hits[0], three.hits[0], strict=True))


@pytest.mark.parametrize("tolerance", [None, 1e-12, 1e-7])
def test_a_low_periapsis_is_found_once(taylor, tolerance):
    arcs = propagate(EARTH_MOON, CLOUD, 0, 5, tolerance=tolerance, max_steps=2000, **PERIAPSES)
    hits = arcs.hits[0]
    assert not arcs.failed.any() and len(hits.t) > len(CLOUD)
    assert np.diff(hits.t)[np.diff(hits.arc) == 0].min() > 1e-2


def test_long_legs_in_one_batch_are_those_flown_alone(taylor):
    legs = fly(EARTH_MOON, CLOUD[:11], 0, 40)
    alone = fly(EARTH_MOON, CLOUD[9], 0, 40)[0]
    assert len(alone.t) > 2500 and (legs[9].t == alone.t).all()
    assert legs[9].states == pytest.approx(alone.states, abs=1e-13)


def _interrupt():
    _thread.interrupt_main()


def _crash():
    raise ZeroDivisionError


@pytest.mark.parametrize(
    ("upset", "error"), [(_interrupt, KeyboardInterrupt), (_crash, ZeroDivisionError)]
)
def test_an_interrupt_or_an_error_stops_every_thread(taylor, upset, error):
    calls, starts = itertools.count(), np.tile(CLOUD, (50, 1))

    def where(t, state):
        return upset() if next(calls) == 500 else True

    before = propagate(EARTH_MOON, CLOUD[:20], 0, 5, **PERIAPSES)
    with using(workers=2), pytest.raises(error):
        propagate(
            EARTH_MOON, starts, 0, 5, events=[Event.periapsis("moon", where=where)], impacts=True
        )
    assert next(calls) < len(starts) / 4
    assert (propagate(EARTH_MOON, CLOUD[:20], 0, 5, **PERIAPSES).states == before.states).all()


def test_without_heyoka_there_is_one_notice_and_the_same_answer():
    program = """
import sys
sys.modules["heyoka"] = None
import tubeway
model = tubeway.Model.three_body("earth-moon")
for _ in range(2):
    print(tubeway.propagate(model, [0.8234, 0, 0, 0, 0.1263, 0], 0, 1).states[0])
"""
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert done.stderr.count("\n") == 1 and "conda-forge" in done.stderr
    expected = propagate(EARTH_MOON, [0.8234, 0, 0, 0, 0.1263, 0], 0, 1).states[0]
    assert float(done.stdout.split()[0]) == pytest.approx(expected, abs=1e-11)

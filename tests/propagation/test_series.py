"""What is particular to the Taylor stepper of smooth models: recurrences, zeros, logs and cache."""

import numpy as np
import pytest

from tubeway import Event, Model, fly, propagate, using
from tubeway_plugins.integrators import code_cache
from tubeway_plugins.integrators.series import stepper
from tubeway_plugins.models.cr3bp import Cr3bp

pytest.importorskip("heyoka")
pytest.importorskip("llvmlite")

EARTH_MOON = Model.three_body("earth-moon")
START = [0.5, 0.1, 0.05, 0.1, 0.8, 0.02]


class Ornate(Cr3bp):
    """Every kind of operation, on constants, on linear functions of time and on the state."""

    def gravity_accelerations(self, t, state, p, m):
        x, y, z, vx, _, vz = state
        ax, ay, az = super().gravity_accelerations(t, state, p, m)
        trig = m.sin(2 * t + p[0]) * m.cos(x * t) + m.tan(y / 3) + m.atan2(y, 2 + x) + m.atan(t)
        inverse = m.asin(z) + m.acos(x / 3) + m.log(2 + y) + m.sqrt(2 + vx) / (1 + t * t)
        rest = m.sinh(z) * m.cosh(y) + m.tanh(vz) + m.erf(x) + m.exp(-t) + m.pow(2 + x, y) + z**3
        powers = (t - 0.3) ** 2 + m.pow(2.0, x) + (1 + t) ** -2 + x / p[0] / 1e3 + 1 / (2 + y)
        return ax + trig / 50, ay + inverse / 50, az + (rest + powers) / 50


def test_every_recurrence_and_its_variation_agree_with_dop853():
    model = Ornate(system="earth-moon")
    assert stepper.form_of(model)
    ours = propagate(model, START, 0, 1, stm=True)
    with using("dop853"):
        theirs = propagate(model, START, 0, 1, stm=True)
    assert ours.states == pytest.approx(theirs.states, abs=1e-11)
    assert ours.stm == pytest.approx(theirs.stm, abs=1e-9)


def _product(t, state, q, m):
    return (t - q[0]) * (t - q[1]) * (t - q[2])


@pytest.mark.parametrize("zeros", [(0.3, 0.3 + 1e-6, 0.31), (0.01, 0.02, 0.03), (0.2, 0.5, 0.9)])
def test_zeros_that_share_a_step_are_all_found(zeros):
    hits = propagate(EARTH_MOON, START, 0, 1, events=Event(_product, zeros)).hits[0]
    assert hits.t == pytest.approx(zeros, abs=1e-11)


def test_a_zero_at_the_end_of_a_step_counts_once():
    ends = fly(EARTH_MOON, START, 0, 3, density=1, events=Event(_product, (-1, -1, -1)))[0]
    for t, state in zip(ends.t[1:-1], ends.states[1:-1], strict=True):
        hits = propagate(EARTH_MOON, START, 0, 3, events=Event.plane("x", state[0])).hits[0]
        assert np.count_nonzero(np.abs(hits.t - t) < 1e-6) == 1


def test_a_function_that_is_always_zero_has_no_crossings():
    assert propagate(EARTH_MOON, [0.5, 0, 0, 0, 0.9, 0], 0, 9, events=Event.plane("z")).counts == 0


def test_full_logs_and_pauses_change_no_bit():
    never = Event.plane("y", stop=1, where=lambda t, state: False)
    plain, paused = (
        propagate(EARTH_MOON, START, 0, 6000, events=e) for e in (Event.plane("y"), never)
    )
    assert plain.counts[0] > stepper.SETTINGS.log_length and paused.counts[0] == 0
    assert (np.diff(plain.hits[0].t) > 0.1).all() and (plain.states == paused.states).all()


def test_a_damaged_file_in_the_cache_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert code_cache.cached_code("recipe", lambda: b"first") == b"first"
    assert code_cache.cached_code("recipe", lambda: b"second") == b"first"
    (file,) = (tmp_path / "tubeway" / "code").iterdir()
    file.write_bytes(file.read_bytes()[:-1])
    assert code_cache.cached_code("recipe", lambda: b"third") == b"third"

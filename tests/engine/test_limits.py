"""What is inside a stated limit works in 6 GB, and what cannot work is refused at once."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import tubeway
from tubeway import InputError, Leg, Model
from tubeway.numerics import machine
from tubeway.report import viewpoint
from tubeway.report.scene import tube_arcs
from tubeway_plugins.transfers.propagation import propagate as coasts
from tubeway_plugins.transfers.refinement import shift
from tubeway_plugins.transfers.refinement.pieces import along

EARTH_MOON = Model.three_body("earth-moon")
LOOP = [0.3, 0, 0, 0, 1.2, 0.1]


@pytest.fixture(scope="module")
def halo():
    return tubeway.solve(
        "halo", system="earth-moon", point="L2", branch="south", az="13000 km"
    ).value


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_tubes_arcs_are_picked_in_little_memory(halo):
    tube = tubeway.solve("tube", orbit=halo, kind="stable", realm="exterior", duration=1.0).value
    many = {k: getattr(tube, k).repeat(2500, axis=0) for k in ("phases", "starts", "durations")}
    assert peak_bytes(lambda: tube_arcs(replace(tube, **many), 40)) < 4 * many["phases"].nbytes


def test_a_shift_is_the_same_in_blocks_and_their_memory_is_bounded(halo, monkeypatch):
    def shifted(turns):
        guess = along(halo, 0.0, turns * halo.period)
        states = guess.states.copy()
        states[-200, 2] += 1e-3
        return shift.shift_km([Leg(guess.model, guess.t, states)], [guess], halo.system)

    whole = shifted(10)
    monkeypatch.setattr(shift, "BLOCK", 500)
    assert 100 < whole < 385 and shifted(10) == pytest.approx(whole)
    assert peak_bytes(lambda: shifted(40)) < 2 * peak_bytes(lambda: shifted(10))


@pytest.mark.parametrize("integrator", ["taylor", "dop853"])
def test_a_long_flight_is_sampled_less_densely_but_no_less_truly(integrator, monkeypatch):
    if integrator == "taylor":
        pytest.importorskip("heyoka")
    with tubeway.using(integrator):
        (full,), (thin,) = (tubeway.fly(EARTH_MOON, LOOP, 0, 5, samples=n) for n in (None, 400))
    assert len(thin.t) < 0.6 * len(full.t) and (thin.states[-1] == full.states[-1]).all()
    assert thin.interpolate(full.t)[:, :3] == pytest.approx(full.states[:, :3], abs=2e-5)


def test_a_thinned_drawing_keeps_its_ends_and_its_closest_approach(monkeypatch):
    (leg,) = tubeway.fly(EARTH_MOON, LOOP, 0, 20)
    monkeypatch.setattr(viewpoint, "MAX_DRAWN", 200)
    (thin,) = viewpoint.drawable([leg])
    assert len(thin.t) < 400 and (thin.t[[0, -1]] == [0, 20]).all()
    for body in "earth", "moon":
        seen = [EARTH_MOON.relative(body, g.t, g.states)[:, :3] for g in (leg, thin)]
        assert len({np.linalg.norm(places, axis=1).min() for places in seen}) == 1


def test_a_coast_of_too_many_steps_is_refused_unless_it_ends_early(monkeypatch):
    monkeypatch.setattr(coasts, "MAX_STEPS", 20_000)
    keys = {"system": "earth-moon", "elements": {"semi_major_axis": "7000 km"}, "duration": "99 yr"}
    with pytest.raises(InputError, match=r"20,000 steps .* only 0\.\d\d% of this"):
        tubeway.solve("propagate", **keys)
    stopped = tubeway.solve("propagate", events=[{"periapsis": "moon"}], stop=50, **keys)
    assert stopped.metrics["crossings"] == 50


@pytest.mark.parametrize(
    ("use", "key"), [("refine", "trajectory"), ("tube", "count"), ("impact-map", "grid")]
)
def test_what_cannot_fit_is_refused_before_it_begins(halo, monkeypatch, use, key):
    keys = {
        "refine": {"trajectory": [{"orbit": halo, "revolutions": 9000}] * 99},
        "tube": {"orbit": halo, "kind": "stable", "realm": "exterior", "duration": 1, key: 10**7},
        "impact-map": {"system": "jupiter-europa", "jacobi": 3.01, "grid": 5000, "duration": 1},
    }
    monkeypatch.setattr(machine, "memory_bytes", lambda: 1e9)
    with pytest.raises(InputError, match="GB of memory, and there are 1.0 GB") as refusal:
        tubeway.solve(use, **keys[use])
    assert refusal.value.key == key


def test_running_out_of_memory_is_not_called_a_bug(command, install, toys):
    hook = "import tubeway\n@tubeway.hookimpl\ndef tubeway_stages(): return {'greedy': Greedy}\n"
    install("greedy", hook + "class Greedy(tubeway.Stage):\n def run(self, context): bytes(2**60)")
    status, _, errors = command("run", toys('stages.big.use = "greedy"'))
    assert status == 1 and "stages.big" in errors and "ran out of memory" in errors
    assert "bug" not in errors


HALO = 'stages.orbit = { use = "halo", point = "L2", branch = "south", az = "13000 km" }\n'
CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9, 6 * 10**9))
from tubeway.cli import main
main(["run", "large.toml", "--workers", "1", "--report", "large.html"])
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        'use = "refine", trajectory = { orbit = "@orbit", revolutions = 10000 }',
        'use = "tube", orbit = "@orbit", kind = "stable", realm = "exterior", duration = 0.1, '
        "count = 10000000",
        'use = "propagate", elements = { semi_major_axis = "150000 km" }, duration = 100000',
    ],
    ids=["refine", "tube", "coast"],
)
def test_a_stage_at_its_limit_is_run_and_drawn_in_6_gb(spawn, tmp_path, keys):
    pytest.importorskip("resource")
    (tmp_path / "large.toml").write_text(f'system = "earth-moon"\n{HALO}stages.it = {{ {keys} }}')
    (tmp_path / "capped.py").write_text(CAPPED)
    _, errors = (process := spawn("capped")).communicate()
    assert process.returncode == 0 and "memory" not in errors and "crashed" not in errors, errors

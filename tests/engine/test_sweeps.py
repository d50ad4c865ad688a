import json
import subprocess

import loky
import numpy as np
import pytest

import tubeway
from tubeway.engine.requirements import Bound, check_bound
from tubeway.engine.sweep import main_metrics
from tubeway.engine.sweep_values import sweep_values
from tubeway.engine.workers import connect

GRID = """\
system = "earth-moon"

[stages.fixed]
use = "cut"
size = 0.5
log = '{log}'

[stages.rod]
use = "cut"
log = '{log}'

[stages.whole]
use = "join"
parts = ["@fixed", "@rod"]

[sweep]
"stages.rod.size" = [1, 13, 3, 200]
stages.whole.extra = {{ first = 0, last = 20, count = 3 }}
"""


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log"


def sizes(log):
    return [float(line.split()[0]) for line in log.read_text().splitlines()]


def assert_same(one, other):
    np.testing.assert_equal(one.stages["sweep"].value.columns, other.stages["sweep"].value.columns)


@pytest.mark.parametrize(
    ("first", "last", "values"),
    [
        (1, 5, [1, 3, 5]),
        (0.1, 0.5, [0.1, 0.3, 0.5]),
        ("-7 m/s", "7m/s", ["-7 m/s", "0 m/s", "7 m/s"]),
        ("12 h", "2 days", ["12 h", "30 h", "48 h"]),
        (
            "2030-01-01 TDB",
            "2030-01-02 TDB",
            [f"2030-01-0{d}:00:00 TDB" for d in ("1T00", "1T12", "2T00")],
        ),
    ],
)
def test_ranges(first, last, values):
    assert sweep_values({"first": first, "last": last, "count": 3}) == values


def test_each_case_is_a_row_and_unaffected_stages_run_once(toys, log):
    run = tubeway.run(toys(GRID.format(log=log)), workers=1)
    table = tubeway.Run.load(run.number).stages["sweep"].value
    assert (run.status, list(run.stages)) == ("ok", ["fixed", "sweep"])
    assert run.stages["sweep"].metrics == {"rows": 12, "failed": 6, "unmet": 0}
    assert list(table.columns)[:3] == ["stages.rod.size", "stages.whole.extra", "status"]
    assert table["whole.size"][6:9].tolist() == [3.5, 13.5, 23.5]
    assert "unlucky" in table["reason"][3]
    assert "The longest is 100." in table["reason"][-1]
    assert sizes(log)[:3] == [0.5, 1, 3]
    assert tubeway.Run.load(case=8).stages["whole"].value.marks == [13.5]


def test_a_swept_system_reaches_only_the_stages_that_take_it(toys):
    stages = {"own": {"use": "cut", "system": "sun-mars"}, "taken": {"use": "cut"}}
    sweep = {"system": ["earth-moon", "sun-earth"]}
    run = tubeway.run({"system": "earth-moon", "stages": stages, "sweep": sweep}, workers=1)
    assert list(run.stages) == ["own", "sweep"]
    assert run.stages["sweep"].value["taken.size_km"] == pytest.approx([384400, 1.496e8], rel=1e-3)


def test_a_swept_key_needs_no_other_value_and_every_case_is_verified(command, toys):
    sweep = '[sweep]\nsystem = ["earth-moon"]\nstages.arc.kick = [0, 0.01, 0.02]'
    path = toys(f'[stages.arc]\nuse = "coast"\n{sweep}')
    assert command("run", path, "--workers", 1)[0] == 0
    found = json.loads(command("verify", "--json")[1])["stages"]
    assert {k: row["ok"] for k, row in found.items()} == {f"arc[{n}]": n == 1 for n in (1, 2, 3)}
    assert command("verify", "--case", 1)[0] == 0
    assert "Cases: 1." in command("check", path, "--set", "stages.arc.kick=0")[1]


def test_a_bound_on_a_swept_stage_applies_to_each_case(command, toys, log):
    path = toys(GRID.format(log=log) + '[require]\n"whole.size" = { max = 22 }')
    good = ["--set", "sweep.stages.rod.size=[1, 3]", "--workers", 1]
    status, out, _ = command("run", path, *good)
    assert status == 1
    assert "unmet in 1 case" in out
    assert tubeway.Run.load().stages["sweep"].value["status"].tolist() == ["ok"] * 5 + ["unmet"]
    assert command("run", path, *good, "--set", "require.whole.size.max=24")[0] == 0


def test_the_verdict_shows_the_worst_case():
    assert check_bound("a.b", Bound(max=0), [0.02, None, 0.92, 0.0]) == {
        **{"name": "a.b", "bound": "≤ 0", "value": 0.92, "met": False},
        **{"cases_unmet": 3, "cases_absent": 1},
    }
    assert check_bound("a.b", Bound(min=1, max=9), [5, 8.5, 2])["value"] == 8.5


def test_the_main_metrics_are_the_required_the_costs_and_the_last():
    names = ["orbit.period", "orbit.jacobi", "keep.burns", "keep.yearly_m_s"]
    table = tubeway.Table(dict.fromkeys(names, np.arange(3.0)))
    assert main_metrics(table, [], ["orbit.jacobi"]) == [names[k] for k in (1, 3, 2, 0)]


def test_a_case_shows_its_own_outcome(command, toys, log):
    bounds = '"whole.size" = { max = 22 }\n"fixed.size" = { max = 1 }\n"sweep.failed" = { max = 0 }'
    tubeway.run(toys(GRID.format(log=log) + f"[require]\n{bounds}"), workers=1)
    assert tubeway.Run.load().stages["sweep"].value["case"].tolist() == list(range(1, 13))
    met, unmet, failed = (tubeway.Run.load(case=number) for number in (1, 9, 10))
    assert [verdict["value"] for verdict in met.requirements] == [0.5, 1.5]
    assert met.overrides == ["stages.rod.size=1", "stages.whole.extra=0"]
    assert (met.status, unmet.status, unmet.unmet) == ("ok", "unmet", ["whole.size"])
    assert (failed.status, failed.error) == ("failed", "stages.rod: The longest is 100.")
    assert "no case 13" in command("show", "--case", 13)[2]


def test_a_key_that_is_set_is_not_swept_however_it_is_spelt(command, toys):
    path = toys('stages.a = { use = "cut", gate = [5, "x"] }\nsweep."stages.a.gate[0]" = [7, 8]')
    assert "Cases" not in command("check", path, "--set", "stages.a.gate.0=9")[1]


def test_stages_check_themselves_before_a_sweep(command, toys, log):
    path = toys(GRID.format(log=log))
    assert command("check", path, "--set", "sweep.stages.rod.size=[13, 1]")[0] == 0
    many = ["--set", "sweep.stages.whole.extra.count=300"]
    for settings in (["sweep.stages.rod.size=[13]"], ["stages.fixed.size=13", *many]):
        status, _, err = command("check", path, "--set", *settings)
        assert (status, "unlucky" in err) == (2, True)


def test_a_sweep_whose_every_case_fails_has_failed(toys, log):
    with pytest.raises(tubeway.SolverError, match="Every case"):
        tubeway.run(toys(GRID.format(log=log)), {"sweep.stages.rod.size": [101]}, workers=1)


def test_reuse_goes_on_after_an_interruption(command, toys, log):
    path = toys(GRID.format(log=log) + '[require]\n"rod.size" = { max = 9 }')
    moods = ['sweep={"stages.rod.mood" = ["calm", "interrupt"], "stages.rod.size" = [1, 2]}']
    assert command("run", path, "--workers", 1, "--set", *moods)[0] == 130
    assert tubeway.Run.load().stages["sweep"].metrics["rows"] == 2
    assert tubeway.Run.load().requirements == []
    log.unlink()
    sweep = {"stages.rod.size": [1, 2, 3]}
    resumed = tubeway.run(path, {"sweep": sweep}, reuse=True, workers=1)
    assert sizes(log) == [3]
    assert_same(resumed, tubeway.run(path, {"sweep": sweep}, workers=1))


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"stages.rod.sise": [1]}, "Did you mean 'size'"),
        ({"stages.rodd.size": [1]}, "Did you mean 'rod'"),
        ({"rod.size": [1]}, "Begin the key"),
        ({"stages.rod.length": ["1 km", "1 s"]}, "With '1 s'"),
        ({"stages.rod.size": []}, "Give a list"),
        ({"stages.rod.length": {"first": "1 km", "last": "1 s", "count": 2}}, "differ in kind"),
        ({"stages.rod.length": {"first": "1,5 km", "last": "2 km", "count": 2}}, "in one piece"),
        ({"stages.rod.length": {"first": "5 000 m", "last": "6 km", "count": 2}}, "in one piece"),
        ({"stages.rod.length": {"first": "1 m", "last": "1e999 m", "count": 2}}, "not a number"),
        ({"seed": {"first": 1, "last": 2, "count": 10**9}}, "100000"),
        (dict.fromkeys(["seed", "stages.rod.size"], list(range(1, 1000))), "limit of 100000"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_runs(toys, log, sweep, message):
    with pytest.raises(tubeway.InputError, match=message):
        tubeway.run(toys(GRID.format(log=log)), {"sweep": sweep})
    assert not log.exists()


@pytest.mark.parametrize(("count", "sign"), [(3, '"size = 2"'), (12, "image/png")])
def test_the_figures_show_a_metric_against_two_keys(toys, log, count, sign):
    sweep = {"stages.whole.extra": list(range(14)), "stages.rod.size": list(range(1, count + 1))}
    run = tubeway.run(toys(GRID.format(log=log)), {"sweep": sweep}, workers=1)
    figures = {figure.title.split()[0]: figure for figure in run.stages["sweep"].draw()}
    assert sign in json.dumps(figures["whole.size"]._json())


def test_processes_give_the_same_table(toys, log):
    loky.get_reusable_executor().shutdown()  # its workers may not have seen the toys
    path = toys(GRID.format(log=log))
    assert_same(tubeway.run(path, workers=2), tubeway.run(path, workers=1))


def test_workers_do_not_outlive_a_killed_run(toys, log, spawn, until):
    text = GRID.format(log=log).replace("[stages.rod]", "[stages.rod]\ngate = [0, 'never']")
    process = spawn("tubeway", "run", toys(text), "--workers", 2)
    until(lambda: log.exists() and len(sizes(log)) > 1)
    process.kill()
    process.communicate(timeout=60)  # its pipes close only when the workers have gone too
    assert tubeway.Run.load().status == "interrupted"


@pytest.fixture
def cluster(toys, spawn, until, tmp_path):
    """A Dask scheduler's address and process, and those of its two workers, all on loopback."""
    pytest.importorskip("distributed")
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--scheduler-file", about := tmp_path / "scheduler.json"]
    scheduler = spawn("distributed.cli.dask_scheduler", "--port", 0, *local, **quiet)
    until(lambda: about.exists() and about.read_text().endswith("}"))
    address = json.loads(about.read_text())["address"]
    options = ["--nthreads", 1, "--no-nanny", *local]
    workers = [spawn("distributed.cli.dask_worker", *options, **quiet) for _ in range(2)]
    return address, scheduler, workers


def test_a_lost_scheduler_is_named(toys, log, spawn, until, cluster):
    address, scheduler, _ = cluster
    text = GRID.format(log=log).replace("[stages.rod]", "[stages.rod]\ngate = [3, 'never']")
    process = spawn("tubeway", "run", toys(text), "--scheduler", address)
    until(lambda: log.exists() and 3 in sizes(log))
    scheduler.kill()
    assert "was lost" in process.communicate(timeout=120)[1]
    assert tubeway.Run.load().status == "failed"


@pytest.mark.slow
def test_a_cluster_gives_every_row_though_a_worker_is_killed(
    toys, log, spawn, until, cluster, tmp_path
):
    address, _, workers = cluster
    with connect(address) as client:
        client.wait_for_workers(2, timeout=120)
        draws = tubeway.solve("spread", scheduler=address).metrics["draws"]
    connect.cache_clear()
    assert draws == tubeway.solve("spread", workers=1).metrics["draws"]

    gate = tmp_path / "gate"
    text = GRID.format(log=log).replace("[1, 13, 3, 200]", "[1, 2, 50, 60, 70, 200]")
    path = toys(text.replace("[stages.rod]", f"[stages.rod]\ngate = [50, '{gate}']"))
    process = spawn("tubeway", "run", path, "--scheduler", address)
    until(lambda: log.exists() and f"0.0 {workers[0].pid}\n" in log.read_text())
    workers[0].kill()
    gate.touch()
    assert process.wait(120) == 0, process.stderr.read()
    on_cluster = tubeway.Run.load()
    assert on_cluster.stages["sweep"].metrics == {"rows": 18, "failed": 3, "unmet": 0}
    assert_same(on_cluster, tubeway.run(path, workers=1))

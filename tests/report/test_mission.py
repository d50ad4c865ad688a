"""What leads a report and a summary, and what its timeline holds."""

import json
import re
from dataclasses import replace

import numpy as np
import plotly.graph_objects as go
import pytest

import tubeway
from tubeway import Model, Trajectory, fly
from tubeway.engine.reporting import leading_stage
from tubeway.report import playback, size_limit
from tubeway.report.mission import Mission
from tubeway.report.packing import decoded

SCENARIO = """
system = "earth-moon"
[stages.orbit]
use = "lyapunov"
point = "L1"
jacobi = 3.17
[stages.coast]
use = "propagate"
model = { use = "cr3bp", epoch = "2031-03-01T06:00:00" }
state = [0.5, 0, 0, 0, 0.9, 0]
duration = "37.123456 h"
[stages.points]
use = "libration-points"
[require]
"coast.days" = { max = 2 }
"""


def events(trajectory, kind):
    return [event for event in Mission("", trajectory, {}).events if event.kind == kind]


def figures_in(page):
    found = re.findall(r'<script type="application/json">(.*?)</script>', page.read_text("utf-8"))
    return [json.loads(figure) for figure in found]


def test_the_timeline_has_the_flyby_the_eclipse_and_the_burn(swingby):
    eclipse, flyby, burn = Mission("", swingby, {}).events
    assert (flyby.what, flyby.size) == ("Moon flyby", "alt. 500 km")
    assert flyby.start_s == pytest.approx(2 * 86400, abs=1)
    assert (burn.what, burn.size, burn.start_s) == ("Midcourse burn", "12.3 m/s", 3 * 86400)
    assert eclipse.what == "Eclipse by Moon"
    assert (eclipse.start_s + eclipse.end_s) / 2 == pytest.approx(flyby.start_s, abs=30)


def test_the_periapses_of_an_orbit_and_the_ends_of_a_path_are_no_flybys(swingby):
    nrho = tubeway.solve("halo", system="earth-moon", point="L2", period="6.5624 d").value
    assert events(Trajectory(fly(nrho.model, nrho.state, 0, 3 * nrho.period)), "flyby") == []
    leg = swingby.legs[0]
    arrival = fly(leg.model, leg.states[0], leg.t[0], leg.t[0] + 2 * 86400)
    assert events(Trajectory(arrival), "flyby") == []


def test_an_insertion_far_from_any_body_names_none():
    model = Model.three_body("sun-earth")
    (coast,) = fly(model, [1.012, 0, 0.002, 0, -0.005, 0], 0, 0.1)
    inserted = tubeway.Leg(model, coast.t[-1:], coast.states[-1:] + [0, 0, 0, 1e-4, 0, 0])
    (burn,) = events(Trajectory((coast, inserted)), "burn")
    assert burn.what == "Insertion burn"


def test_no_flyby_is_made_up_where_a_file_has_a_gap(swingby):
    leg = swingby.legs[0]
    apart = leg.t - leg.t[0] - 2 * 86400
    parts = [apart < -3600, apart > 3600]
    legs = [tubeway.Leg(leg.model, leg.t[rows], leg.states[rows], imported=True) for rows in parts]
    mission = Mission("", Trajectory(legs), {})
    assert mission.events == [] and len(playback.playback([mission])["paths"][0]["breaks"]) == 1


def test_a_diff_takes_plotlys_own_figures(run_of, halo, tmp_path):
    runs = [run_of(number, stage=halo) for number in (1, 2)]
    for k, run in enumerate(runs):
        dates = go.Scatter(x=["2030-01-01", "2030-02-01"], y=[1, k])
        run.stages["stage"].figures = [
            go.Figure(dates, {"title": "dates", "xaxis_range": ["2030-01-01", "2030-03-01"]}),
            go.Figure(go.Surface(z=k * np.eye(5)), {"title": "hill", "scene_aspectmode": "data"}),
        ]
    runs[0].report(page := tmp_path / "diff.html", against=runs[1])
    shown = [(figure["title"], len(figure["data"])) for figure in figures_in(page)]
    assert shown == [("dates", 2), ("hill · run 1", 1), ("hill · run 2", 1)]


def test_a_distant_pass_of_a_moon_is_a_flyby():
    model = Model.three_body("jupiter-europa")
    periapsis = [1 - model.system.mu + 0.045, 0, 0, 0, -0.03, 0]
    path = Trajectory(fly(model, tubeway.propagate(model, periapsis, 0, -4).states, -4, 4))
    (flyby,) = events(path, "flyby")
    assert -flyby.weight == pytest.approx(path.closest_km("europa"), rel=1e-5)


def test_thrust_arcs_join_across_legs_and_part_where_the_engine_stops():
    model = Model.three_body("earth-moon")
    state, legs = [0.5, 0, 0, 0, 0.9, 0], []
    for k, size in enumerate([1e-4, 2e-4, None, 0.0, 1e-4]):
        (leg,) = fly(model, state, 0.1 * k, 0.1 * (k + 1))
        thrust = None if size is None else np.tile([0, size, 0], (len(leg.t), 1))
        legs.append(replace(leg, thrust=thrust))
        state = leg.states[-1]
    arcs = [(e.start_s, e.end_s, e.weight) for e in events(Trajectory(legs), "thrust arc")]
    expected = 0.1 * model.time_s * np.array([[0, 2, 3e-4], [4, 5, 1e-4]])
    np.testing.assert_allclose(arcs, expected)


def test_eclipses_are_called_unknown_and_not_absent_without_a_sun(tour, halo):
    assert "need a model with the Sun" in Mission("", tour, {}).event_summary
    lit = Trajectory(fly(Model.three_body("sun-earth"), [0.99, 0, 0, 0, 0, 0], 0, 0.1))
    assert Mission("", lit, {}).event_summary == "No eclipse."


def test_the_terminal_leads_with_the_design_and_json_keeps_every_digit(command, tmp_path):
    (path := tmp_path / "coast.toml").write_text(SCENARIO)
    out = command("run", path)[1]
    order = ["coast  propagate", "Total Δv", "2031-03-01 06:00 UTC", "cr3bp: Earth, Moon"]
    places = [out.index(words) for words in [*order, "requirement", "orbit  lyapunov"]]
    assert places == sorted(places)
    assert "1.5468 d" in out and "1.54681" not in out
    assert command("show")[1] == out
    days = json.loads(command("show", "--json")[1])["stages"]["coast"]["metrics"]["days"]
    assert days == pytest.approx(37.123456 / 24, rel=1e-9)


def test_the_stage_that_leads(run_of, halo, tour, swingby):
    table = tubeway.Table({"x": [1.0]})
    assert leading_stage(run_of(a=tour, b=swingby, c=halo, d=table)) == "b"
    assert leading_stage(run_of(a=halo, b=table)) == "b"
    assert leading_stage(run_of(a=tour, sweep=table)) == "sweep"
    assert leading_stage(run_of()) is None
    run = run_of(designed=tour, flown=swingby)
    run._records["flown"].plugin = "import"
    assert leading_stage(run) == "designed"


def test_a_failed_run_and_a_notice_show_on_the_first_screen(run_of, tour, tmp_path):
    run = run_of(guess=tour)
    run.status, run.error = "failed", "No transfer was found."
    run._records["guess"].metrics["notice"] = "It misses the orbit."
    run.report(page := tmp_path / "report.html")
    opening = page.read_text("utf-8").partition("<main>")[0]
    for words in ("No transfer was found.", "which had finished", "It misses the orbit."):
        assert words in opening


def test_a_system_with_only_a_mu_plays_without_units(command, tmp_path, caplog):
    stage = {"use": "propagate", "state": [0.1, 0.6, 0, 0, 0.1, 0], "duration": 2}
    run = tubeway.run({"system": {"mu": 0.3}, "stages": {"coast": stage}})
    run.report(page := tmp_path / "report.html")
    aside = re.search("<aside>.*</aside>", page.read_text("utf-8"))[0] + command("show")[1]
    assert aside.count("Flight time") == 2 and not re.search(r"m/s|\bkm|\bday", aside)
    assert not caplog.records


def test_diff_writes_a_report_that_overlays_two_runs(command, tmp_path):
    (path := tmp_path / "coast.toml").write_text(SCENARIO)
    command("run", path)
    command("run", path, "--set", "stages.orbit.jacobi=3.16")
    status, out, _ = command("diff", 1, 2, "--json", "--report", page := tmp_path / "diff.html")
    assert status == 0 and "orbit.period" in json.loads(out)["differences"]
    (figure,) = [f for f in figures_in(page) if "orbit · run 1" in str(f)]
    heights = {
        t["name"]: np.nanmax(decoded(t["y"])) for t in figure["data"] if "orbit" in t["name"]
    }
    for number in (1, 2):
        ay_km = tubeway.Run.load(number).stages["orbit"].metrics["ay_km"]
        assert heights[f"orbit · run {number}"] == pytest.approx(ay_km, rel=1e-3)
    assert figure["layout"]["yaxis"]["range"][1] > max(heights.values())
    assert command("diff", 1, 2, "--report", path)[0] == 2  # the scenario is not overwritten
    assert command("diff", 1, 2, "--report", tmp_path / "absent" / "diff.html")[0] == 2


def test_designs_that_share_no_frame_are_shown_apart(run_of, tour, swingby, tmp_path):
    run_of(1, a=tour).report(page := tmp_path / "diff.html", against=run_of(2, b=swingby))
    html = page.read_text("utf-8")
    assert html.count('class="overview"') == 2 and "no frame in common" in html
    assert "only in run 2" in html


@pytest.mark.slow
def test_a_report_that_would_be_too_large_is_thinned_and_says_so(run_of, spiral, tmp_path):
    path = spiral(400)
    run_of(a=path).report(page := tmp_path / "report.html")
    assert page.stat().st_size < 10**7 and "thinned to fit" not in str(figures_in(page))
    run_of(**dict.fromkeys("abcdef", path)).report(page)
    assert 0.9 * size_limit.MAX_BYTES < page.stat().st_size < 10**7
    thinned = [figure for figure in figures_in(page) if "thinned to fit" in figure["title"]]
    inertial = next(figure for figure in thinned if figure["title"].startswith("Inertial"))
    curve = next(trace for trace in inertial["data"] if trace.get("name") == "thrust")
    assert np.nanmax(decoded(curve["x"])) == pytest.approx(40000, rel=0.02)
    assert len(decoded(curve["customdata"])) == len(decoded(curve["x"]))


def test_a_path_with_too_many_revolutions_to_play_says_what_is_left_out(spiral):
    (path,) = playback.playback([Mission("", spiral(400), {})], 50_000)["paths"]
    assert "left out" in path["note"] and len(path["breaks"]) == 1
    assert len(json.dumps(path)) < 51_000

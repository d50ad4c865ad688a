"""`launch-period` and launch sites, on direct transfers to the Moon, which are quick to find."""

import json

import numpy as np
import pytest
from astropy.coordinates import EarthLocation

import tubeway
from tubeway import Epoch, InputError, testing

DAY = 86400.0
LEO = {"body": "earth", "altitude": "200 km", "orbit": "circular"}
LLO = {"body": "moon", "altitude": "100 km", "orbit": "circular"}
CAPE = {"latitude": "28.6 deg", "longitude": "-80.6 deg"}
AZIMUTHS = {"min": "72 deg", "max": "108 deg"}
ENGINE = {"thrust": "1 N", "mass": "100 kg", "specific_impulse": "2000 s"}
SCENARIO = """
system = "earth-moon"

[models.real]
use = "ephemeris"
center = "earth"
epoch = "2030-03-01"

[stages.transfer]
use = "transfer"
model = "@real"
start.body = "earth"
start.altitude = "200 km"
start.orbit = "circular"
start.site = { latitude = "28.6 deg", longitude = "-80.6 deg", azimuth = { min = "72 deg", max = "108 deg" } }
end = { body = "moon", altitude = "100 km", orbit = "circular" }
window = "1 d"
max_duration = "5 d"
effort = 0.05

[stages.period]
use = "launch-period"
transfer = "@transfer"
window = "4 d"
best_run = "2 d"
effort = 0.25

[stages.sky]
use = "visibility"
trajectory = "@period.3"
"""  # noqa: E501


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("period")
    (folder / "period.toml").write_text(SCENARIO, "utf-8")
    return tubeway.run(folder / "period.toml", store=str(folder / "runs.db")), folder


def check_launch(path, row):
    """From the row's date and azimuth alone, a circular orbit must lead to the first state."""
    model, leg = path.model, path.legs[0]
    liftoff = Epoch.parse(str(row["liftoff_date"])).seconds
    place = np.array([q.value for q in EarthLocation.from_geodetic(-80.6, 28.6).geocentric])
    up = place / np.linalg.norm(place)
    east = np.cross([0, 0, 1], up) / np.hypot(*up[:2])
    azimuth = np.radians(row["azimuth_deg"])
    heading = np.sin(azimuth) * east + np.cos(azimuth) * np.cross(up, east)
    up, heading = (
        np.array([up, heading]) @ model.body_fixed_axes("earth", np.array([liftoff]))[0, :3, :3]
    )
    angle = (leg.t[0] - liftoff) * np.sqrt(398600.4355 / 6578.137**3)
    r, v = np.split(leg.states[0], 2)
    assert 6578.137 * (np.cos(angle) * up + np.sin(angle) * heading) == pytest.approx(r, abs=5)
    assert np.cos(angle) * heading - np.sin(angle) * up == pytest.approx(
        v / np.linalg.norm(v), abs=1e-3
    )
    assert 72 - 1e-3 <= row["azimuth_deg"] <= 108 + 1e-3


@pytest.mark.slow
def test_a_transfer_is_launched_from_its_site(solved):
    result = solved[0].stages["transfer"]
    check_launch(result.value, result.metrics)
    assert 3900 < result.metrics["dv_m_s"] < 4000


@pytest.mark.slow
def test_each_day_has_a_transfer_that_starts_in_it(solved, refly):
    result = solved[0].stages["period"]
    testing.check_result("launch-period", result)
    table, metrics = result.value, result.metrics
    assert (metrics["rows"], metrics["failed"]) == (4, 0)
    assert [date[:10] for date in table["start_date"]] == [f"2030-03-0{k}" for k in (1, 2, 3, 4)]
    given = solved[0].stages["transfer"].metrics
    assert table["dv_m_s"][int(given["delay_days"] + 1e-6)] < given["dv_m_s"] + 0.02
    for k, path in enumerate(table.trajectories):
        refly(path)
        check_launch(path, {key: table[key][k] for key in table})
        assert table["onboard_m_s"][k] == path.dv_m_s - path.start_m_s < 880 and path.days < 5.0001
        moon = path.model.state_of("moon", path.legs[-1].t[-1])[:3]  # toward which it leaves
        aim = np.degrees(np.arcsin(moon[2] / np.linalg.norm(moon)))
        assert table["declination_deg"][k] == pytest.approx(aim, abs=3)
    pairs = np.maximum(table["onboard_m_s"][1:], table["onboard_m_s"][:-1])
    assert (metrics["run_first_row"], metrics["run_worst_m_s"]) == (pairs.argmin() + 1, pairs.min())
    assert table["in_best_run"].sum() == 2 and metrics["worst_m_s"] == pairs.max()


@pytest.mark.slow
def test_a_day_is_exported_and_verified(solved, command):
    (run, folder), store = solved, ("--store", solved[1] / "runs.db")
    assert command("export", run.number, "period.3", "-o", folder / "day.json", *store)[0] == 0
    start = json.loads((folder / "day.json").read_text("utf-8"))["legs"][0]["t"][0]
    assert Epoch(start).iso("UTC").startswith("2030-03-03")
    status, _, errors = command("export", run.number, "period.5", "-o", folder / "no.json", *store)
    assert status == 2 and "from 1 to 4" in errors
    status, output, _ = command("verify", run.number, "--json", *store)
    assert status == 0 and "period.4" in json.loads(output)["stages"]


@pytest.mark.slow
def test_with_a_fixed_arrival_a_day_too_late_keeps_a_row_with_the_reason(solved):
    changes = {"arrival": "fixed", "window": "8 d", "step": "2 d", "best_run": "8 d"}
    changes = {f"stages.period.{key}": given for key, given in changes.items()}
    changes["stages.sky.trajectory"] = "@period.1"
    run = tubeway.run(
        solved[1] / "period.toml", changes, store=str(solved[1] / "runs.db"), reuse=True
    )
    assert run.summary()["stages"]["transfer"]["reused"]
    result, arrival = run.stages["period"], run.stages["transfer"].metrics["end_date"]
    table = result.value
    assert table["end_date"][:2].tolist() == [arrival] * 2
    assert np.isnan(table["onboard_m_s"][3]) and "cannot be met" in table["reason"][3]
    assert table["start_date"][3] == "2030-03-07T00:00:00 UTC" and result.metrics["failed"] >= 1
    assert "no best run" in result.metrics["notice"] and result.draw()
    with pytest.raises(InputError, match="Row 4 has no trajectory. The dates"):
        table.trajectory(4)


@pytest.fixture(scope="module")
def unsolved():
    """Makes a trajectory pass for the value of a `transfer` stage with some keys."""
    from tubeway.engine.context import ORIGINS
    from tubeway.engine.specs import build_stage, plugin_of

    def make(model=None, **keys):
        model = model or {"use": "ephemeris", "center": "earth", "epoch": "2030-03-01"}
        given = {"system": "earth-moon", "model": model, "start": LEO, "end": LLO}
        stage = build_stage(plugin_of("stage", {"use": "transfer"}), given | keys)
        t = stage.model.start_time + np.array([0, DAY / stage.model.time_s])
        path = tubeway.Trajectory(tubeway.Leg(stage.model, t, np.ones((2, 6))))
        ORIGINS[path] = stage
        return path

    return make


@pytest.mark.parametrize(
    ("transfer", "keys", "words"),
    [
        ({"max_duration": "5 d"}, {"step": "4 d"}, "longer than the window"),
        ({"max_duration": "5 d"}, {"step": "1 min"}, "4,320 rows"),
        ({"max_duration": "5 d"}, {"best_run": "4 d"}, "longer than the window"),
        ({"duration": "5 d"}, {"arrival": "fixed"}, "exact duration"),
        ({"max_duration": "5 d", "model": {"use": "cr3bp"}}, {}, "same on every day"),
        ({"max_duration": "5 d", "engine": ENGINE}, {}, "only transfers with impulses"),
    ],
)
def test_a_bad_period_is_refused(unsolved, transfer, keys, words):
    with pytest.raises(InputError, match=words):
        tubeway.solve("launch-period", transfer=unsolved(**transfer), window="3 d", **keys)


def test_only_a_transfer_stage_has_keys_to_inherit(unsolved):
    other = tubeway.Trajectory(unsolved(max_duration="5 d").legs)
    with pytest.raises(InputError, match="must come from a `transfer` stage"):
        tubeway.solve("launch-period", transfer=other, window="3 d")


@pytest.mark.parametrize(
    ("azimuth", "degrees"),
    [
        (AZIMUTHS, (28.44, 33.25)),
        ("180 deg", (90, 90)),
        ({"min": "350 deg", "max": "10 deg"}, (81.22, 98.78)),
    ],
)
def test_the_azimuths_give_the_inclinations(azimuth, degrees):
    site = tubeway.LaunchSite(**CAPE, azimuth=azimuth)
    assert np.degrees(site._inclinations(tubeway.Body.named("earth"))) == pytest.approx(
        degrees, abs=0.01
    )


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"start": LEO | {"site": CAPE}}, "azimuth: It is missing"),
        (
            {"start": LEO | {"site": CAPE | {"azimuth": {"min": "108 deg", "max": "72 deg"}}}},
            "Swap",
        ),
        (
            {"start": LEO | {"site": CAPE | {"azimuth": AZIMUTHS, "latitude": "98 deg"}}},
            "off the globe",
        ),
        (
            {"start": LEO | {"site": CAPE | {"azimuth": AZIMUTHS}, "inclination": "30 deg"}},
            "only one",
        ),
        ({"end": LLO | {"site": CAPE | {"azimuth": AZIMUTHS}}}, "start is launched"),
        (
            {"start": LEO | {"site": CAPE | {"azimuth": AZIMUTHS}}, "model": {"use": "cr3bp"}},
            "ephemeris",
        ),
    ],
)
def test_a_bad_launch_site_is_refused(unsolved, keys, words):
    with pytest.raises(InputError, match=words):
        unsolved(max_duration="5 d", **keys)


@pytest.mark.slow
def test_a_period_from_an_orbit_of_another_model_keeps_to_its_limit_on_eclipses(refly):
    nrho = tubeway.solve("halo", system="earth-moon", point="L2", branch="south", period="6.5624 d")
    model = {"use": "ephemeris", "center": "moon", "epoch": "2031-09-10"}
    keys = {"start": nrho, "end": LLO, "max_duration": "1 d", "max_eclipse": "20 min"}
    given = tubeway.solve("transfer", model=model, effort=0.05, **keys)
    table = tubeway.solve("launch-period", transfer=given, window="3 d", effort=0.25).value
    assert np.floor(table["delay_days"] + 1e-6).tolist() == [0, 1, 2]
    assert table["onboard_m_s"] == pytest.approx(given.metrics["dv_m_s"], abs=40)
    for path in table.trajectories:
        refly(path)
        assert all(own.minutes <= 20 for own in tubeway.find_eclipses(path))

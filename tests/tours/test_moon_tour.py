"""Whole tours, checked by measures that share no code with the search."""

import json
import re
import subprocess

import numpy as np
import pytest

import tubeway
from tubeway import testing

JOVIAN = {"use": "concentric", "system": "jupiter-europa", "moons": ["ganymede"]}
URANIAN = {"use": "concentric", "system": "uranus-titania", "moons": ["oberon"]}


def circular(body, **keys):
    return {"body": body, "altitude": "100 km", "orbit": "circular", **keys}


def seen_from(tour, body):
    return np.vstack([leg.model.relative(body, leg.t, leg.states) for leg in tour.legs])


def inclination_deg(seen):
    spin = np.cross(seen[:3], seen[3:])
    return np.degrees(np.arccos(spin[2] / np.linalg.norm(spin)))


def capture(tour, body):
    """The turns about a moon as the planet sees them, and the sides of the entry and the exit."""
    system = tour.model.system_of(body)
    r = seen_from(tour, body)[:, :3]
    arm = seen_from(tour, system.primary.name)[:, :3] - r
    place = (r @ [1, 1j, 0]) / (arm @ [1, 1j, 0])
    inside = np.flatnonzero(np.linalg.norm(r, axis=1) < system.hill_radius * system.length_km)
    stays = np.split(inside, 1 + np.flatnonzero(np.diff(inside) > 1))
    turns = max(np.ptp(np.unwrap(np.angle(place[stay]))[[0, -1]]) for stay in stays) / (2 * np.pi)
    return int(turns), *np.sign(place[inside[[0, -1]]].real)


@pytest.fixture(scope="module")
def outward():
    """From an orbit of Titania to a capture by Oberon, with the phase given."""
    return tubeway.solve(
        "moon-tour",
        model=URANIAN | {"phases": {"oberon": "40 deg"}},
        stops=[circular("titania"), {"body": "oberon", "loops": 2, "altitude": "300 km"}],
        max_duration="40 d",
        radiation_radius="500000 km",
        beam=40,
    )


def test_a_tour_keeps_its_limits_and_flies(outward, refly):
    tour, metrics = outward.value, outward.metrics
    assert metrics["days"] <= 40 + 1e-6
    assert metrics["delay_days"] >= 0
    assert metrics["dv_m_s"] < metrics["patched_conic_m_s"] * 1.1
    assert metrics["lowest_altitude_km"] == pytest.approx(100, abs=0.01)
    assert 0 < metrics["radiation_days"] < metrics["days"]
    assert tour.model.phases["oberon"].value == pytest.approx(np.radians(40))
    refly(tour)


def test_a_last_capture_has_its_loops_and_ends_at_a_periapsis(outward):
    tour = outward.value
    loops, entry, _ = capture(tour, "oberon")
    assert (loops, entry) == (2, -1)
    assert outward.metrics["capture_loops"] == [2]
    assert tour.closest_km("oberon") == pytest.approx(761.4 + 300, abs=0.01)
    r, v = np.split(seen_from(tour, "oberon")[-1], 2)
    assert abs(r @ v) < 1e-6 * np.linalg.norm(r) * np.linalg.norm(v)


def test_the_front_falls_with_time_and_holds_the_tour(outward):
    front = outward.tables["front"]
    flown = front["status"] == "corrected"
    assert set(front["status"][~flown]) == {"estimate"}
    assert (np.diff(front["days"]) >= 0).all()
    assert (np.diff(front["days"][~flown]) > 0).all()
    assert (np.diff(front["dv_m_s"][~flown]) < 0).all()
    assert front["dv_m_s"][flown] == pytest.approx([outward.metrics["dv_m_s"]])
    testing.check_result("moon-tour", outward)


def test_too_little_time_gives_the_quickest_tour_that_was_found():
    keys = {"model": JOVIAN, "stops": [circular("ganymede"), circular("europa")], "beam": 30}
    with pytest.raises(tubeway.SolverError, match="Raise max_duration") as caught:
        tubeway.solve("moon-tour", max_duration="1 d", **keys)
    days, dv_m_s = re.search(r"takes ([\d.]+) days and about (\d+) m/s", str(caught.value)).groups()
    assert 2 < float(days) < 20
    assert int(dv_m_s) > 1120  # to leave one orbit and enter the other, by Villac and Scheeres


@pytest.mark.slow
def test_a_resonant_tour_may_end_in_an_inclined_orbit(refly):
    stops = [{"body": "ganymede"}, circular("europa", inclination="70 deg")]
    found = tubeway.solve("moon-tour", model=JOVIAN, stops=stops, max_duration="250 d", beam=100)
    tour = found.value
    assert capture(tour, "ganymede") == (1, 1, -1)
    assert inclination_deg(seen_from(tour, "europa")[-1]) == pytest.approx(70, abs=1e-4)
    assert found.metrics["dv_m_s"] < 0.65 * found.metrics["patched_conic_m_s"]
    assert set(found.tables["flybys"]["moon"]) == {"ganymede", "europa"}
    refly(tour)


@pytest.mark.slow
def test_three_moons_in_a_hurry(refly):
    model = {"use": "concentric", "system": "saturn-rhea", "moons": ["dione", "tethys"]}
    stops = [circular("rhea"), {"body": "dione"}, circular("tethys")]
    found = tubeway.solve("moon-tour", model=model, stops=stops, max_duration="50 d", beam=60)
    assert found.metrics["days"] <= 50 + 1e-6
    assert capture(found.value, "dione") == (1, 1, -1)
    refly(found.value)


@pytest.mark.slow
def test_one_loop_at_ganymede_and_four_at_europa(refly):
    """Koon, Lo, Marsden and Ross, "The Genesis Trajectory and Heteroclinic Connections", Fig. 13.

    Its burn saves a little over half of Hohmann's 2,822 m/s.
    """
    stops = [{"body": "ganymede", "loops": 1}, {"body": "europa", "loops": 4}]
    found = tubeway.solve("moon-tour", model=JOVIAN, stops=stops, max_duration="40 d", beam=100)
    assert capture(found.value, "ganymede") == (1, 1, -1)
    assert capture(found.value, "europa")[:2] == (4, 1)
    assert found.metrics["dv_m_s"] < 2822 / 2
    refly(found.value)


@pytest.mark.slow
def test_in_to_a_stay_at_io_and_out_again(refly):
    stops = [{"body": "europa"}, circular("io", altitude="300 km", stay="3 d"), {"body": "europa"}]
    model = JOVIAN | {"moons": ["io"]}
    least = {"io": "250 km", "europa": "400 km"}
    found = tubeway.solve(
        "moon-tour", model=model, stops=stops, max_duration="120 d", min_altitude=least, beam=60
    )
    tour, (days,) = found.value, found.metrics["stay_days"]
    assert 3 <= days < 4
    assert found.metrics["capture_loops"] == [1, 1]
    assert tour.closest_km("europa") > 1560.8 + 399.99

    arrival, departure = (b for b in tour.burns if b.dv_m_s > 300 and 0 < b.days < tour.days)
    assert departure.days - arrival.days == pytest.approx(days)
    since = np.concatenate([leg.seconds for leg in tour.legs]) - tour.legs[0].seconds[0]
    during = (since > 86400 * arrival.days) & (since < 86400 * departure.days)
    heights_km = np.linalg.norm(seen_from(tour, "io")[during, :3], axis=1) - 1821.5
    assert 250 < heights_km.min() < 300 < heights_km.max() + 1 < 350
    testing.check_result("moon-tour", found)
    refly(tour)


@pytest.mark.slow
def test_captures_and_floors_hold_on_real_dates(shared, refly):
    model = {
        "use": "ephemeris",
        "center": "jupiter",
        "bodies": ["jupiter", "io", "europa", "ganymede", "callisto", "sun"],
        "kernels": [shared / "data/kernels/galilean_l12_2031_2035.bsp"],
        "j2": True,
        "epoch": "2033-05-01",
    }
    stops = [{"body": "europa", "loops": 2}, {"body": "ganymede", "loops": 2, "altitude": "500 km"}]
    found = tubeway.solve(
        "moon-tour", model=model, stops=stops, window="10 d", max_duration="120 d", beam=100
    )
    assert found.metrics["capture_loops"] == [2, 2]
    assert 0 <= found.metrics["delay_days"] <= 10 + 1e-6
    assert found.value.closest_km("ganymede") == pytest.approx(2631.2 + 500, abs=0.1)
    assert found.metrics["lowest_altitude_km"] > 99.99
    assert found.metrics["dv_m_s"] < 0.4 * found.metrics["patched_conic_m_s"]
    testing.check_result("moon-tour", found)
    refly(found.value)


@pytest.mark.slow
def test_a_weight_on_radiation_buys_days_with_burns():
    keys = {"model": JOVIAN, "stops": [circular("ganymede"), circular("europa")], "beam": 60}
    free, wary = (
        tubeway.solve("moon-tour", max_duration="230 d", minimize=minimize, **keys).metrics
        for minimize in ("dv", {"radiation_day": "10 m/s"})
    )
    assert wary["radiation_days"] < 0.7 * free["radiation_days"]
    assert (
        0 < wary["dv_m_s"] - free["dv_m_s"] < 10 * (free["radiation_days"] - wary["radiation_days"])
    )


@pytest.mark.slow
def test_the_quicker_tours_of_the_front_can_be_exported_and_used(command, reflight, tmp_path):
    (path := tmp_path / "tour.toml").write_text(
        """
        [stages.tour]
        use = "moon-tour"
        model = { use = "concentric", system = "uranus-titania", moons = ["oberon"] }
        stops = [{ body = "titania" }, { body = "oberon", altitude = "100 km", orbit = "circular" }]
        max_duration = "150 d"
        front = 2
        beam = 30

        [stages.again]
        use = "refine"
        trajectory = "@tour.front.1"
        model = { use = "concentric", system = "uranus-titania", moons = ["oberon"] }
        """
    )
    assert command("run", path)[0] == 0
    front = tubeway.Run.load().stages["tour"].tables["front"]
    flown = front["status"] == "corrected"
    assert front["tour"][flown].tolist() == [1, 2, 3]
    assert command("export", "last", "tour.front.2", "-o", tmp_path / "second.json")[0] == 0
    exported = json.loads((tmp_path / "second.json").read_text("utf-8"))
    assert not reflight.faults(exported, reflight.findings(exported))
    assert sum(b["dv_m_s"] for b in exported["burns"]) == pytest.approx(front["dv_m_s"][flown][1])
    status, _, errors = command("export", "last", "tour.front.4", "-o", tmp_path / "none.json")
    assert status
    assert "from 1 to 3" in errors


@pytest.mark.slow
def test_a_failed_leg_is_named_with_those_before_it():
    model = URANIAN | {"moons": ["umbriel", "oberon"]}
    stops = [
        circular("umbriel"),
        {"body": "titania"},
        {"body": "oberon", "loops": 12, "inclination": "90 deg"},
    ]
    with pytest.raises(tubeway.SolverError, match="Leg 2, Titania to Oberon, failed") as caught:
        tubeway.solve("moon-tour", model=model, stops=stops, max_duration="120 d", beam=30)
    assert re.search(r"Umbriel to Titania was found: day [\d.]+, and [\d.]+ m/s", str(caught.value))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "max_duration"),
    [
        pytest.param({"body": "titania"}, "200 d", id="resonant"),
        pytest.param(
            {"body": "titania", "altitude": "300 km", "c3": "0.2 km2/s2"}, "150 d", id="leveraged"
        ),
    ],
)
def test_a_cluster_gives_the_same_tour(spawn, until, tmp_path, first, max_duration):
    pytest.importorskip("distributed")
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--scheduler-file", about := tmp_path / "scheduler.json"]
    spawn("distributed.cli.dask_scheduler", "--port", 0, *local, **quiet)
    until(lambda: about.exists() and about.read_text().endswith("}"))
    for _ in range(2):
        spawn("distributed.cli.dask_worker", "--nthreads", 1, "--no-nanny", *local, **quiet)
    keys = {"model": URANIAN, "stops": [first, circular("oberon")], "beam": 30}
    here, there = (
        tubeway.solve("moon-tour", max_duration=max_duration, scheduler=scheduler, **keys)
        for scheduler in (None, json.loads(about.read_text())["address"])
    )
    assert there.metrics == here.metrics
    assert np.array_equal(there.value.legs[-1].states, here.value.legs[-1].states)

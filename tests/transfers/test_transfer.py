"""`transfer`, against textbook optima, flown missions and the statement of each end."""

import logging
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import tubeway
from tubeway import InputError, Model, SolverError, norm, solve, unit
from tubeway_plugins.transfers.ends import Place

EARTH_KM, MOON_KM = 6378.137, 1737.4
PARKING = {"body": "earth", "altitude": "200 km", "orbit": "circular"}
LUNAR = {"body": "moon", "altitude": "100 km", "orbit": "circular"}
ENTRY = {"body": "earth", "altitude": "122 km", "flight_path_angle": "-6 deg"}


def transfer(**keys):
    return solve("transfer", **{"effort": 0.1} | keys)


def real(epoch, bodies=("earth", "moon", "sun")):
    return Model.named("ephemeris", center="earth", bodies=bodies, epoch=epoch, system="earth-moon")


def seen(path, body, end):
    leg = path.legs[end]
    return np.split(leg.model.relative(body, leg.t[end], leg.states[end]), 2)


def inclination_deg(path, body, end):
    pole = path.model.pole(body, path.legs[end].t[end])
    return np.degrees(np.arccos(unit(np.cross(*seen(path, body, end))) @ pole))


def off_orbit(orbit, state):
    """The distance of a state from an orbit's nearest, in all six coordinates."""
    phases = np.linspace(0, orbit.period, 2001)
    for _ in range(4):
        gaps = norm(tubeway.states_at(orbit, phases) - state)
        phases = phases[gaps.argmin()] + (phases[1] - phases[0]) * np.linspace(-1, 1, 201)
    return gaps.min()


@pytest.fixture(scope="module")
def nrho():
    return solve("halo", system="earth-moon", point="L2", branch="south", period="6.5624 d").value


@pytest.fixture(scope="module")
def dro():
    return solve("dro", system="earth-moon", ax="70000 km").value


@pytest.fixture(scope="module")
def descent(nrho):
    return transfer(start=nrho, end=LUNAR | {"inclination": "90 deg"}, max_duration="0.5 d")


def test_between_two_circles_it_finds_hohmanns_transfer():
    end = {"body": "earth", "radius": "20000 km", "orbit": "circular"}
    found = transfer(system="earth-moon", start=PARKING, end=end, max_duration="6 h").value
    gm, low, high = found.model.body("earth").gm, EARTH_KM + 200, 20_000
    axis = (low + high) / 2
    burns = [abs(np.sqrt(gm * (2 / r - 1 / axis)) - np.sqrt(gm / r)) for r in (low, high)]
    assert found.dv_m_s == pytest.approx(1e3 * sum(burns), abs=0.3)  # the Moon's tide is less
    assert found.days * 86400 == pytest.approx(np.pi * np.sqrt(axis**3 / gm), rel=0.02)


def test_gateway_descends_for_less_than_whitley_and_martinezs_730_m_s(nrho, descent, refly):
    path = descent.value
    assert 680 < path.dv_m_s < 705
    assert off_orbit(nrho, path.legs[0].states[0]) < 1e-7
    assert norm(seen(path, "moon", -1)[0]) == pytest.approx(MOON_KM + 100, abs=1e-4)
    assert inclination_deg(path, "moon", -1) == pytest.approx(90, abs=1e-5)
    assert "max_duration" in descent.metrics["notice"]
    refly(path)


def test_the_front_falls_to_the_result_and_is_drawn(descent):
    front = descent.tables["front"]
    assert (np.diff(front["days"]) > 0).all() and (np.diff(front["dv_m_s"]) < 0).all()
    assert front["dv_m_s"][-1] == descent.tables["families"]["dv_m_s"][0] == descent.value.dv_m_s
    assert descent.draw()[-1].title == "Δv against flight time"


@pytest.mark.slow
def test_ranges_a_launchers_energy_and_an_ellipse(refly):
    start = {
        "body": "earth",
        "altitude": {"min": "200 km", "max": "400 km"},
        "inclination": {"min": "20 deg", "max": "30 deg"},
        "c3": {"max": "-2.1 km2/s2"},
    }
    end = LUNAR | {"orbit": {"apoapsis_altitude": "5000 km"}}
    found = transfer(system="earth-moon", start=start, end=end, max_duration="6 d", burns=2)
    path, gm = found.value, found.value.model.body("moon").gm
    r, v = seen(path, "moon", -1)
    wanted = np.sqrt(gm * (2 / norm(r) - 2 / (2 * MOON_KM + 5100)))
    assert path.end_m_s == pytest.approx(1e3 * (norm(v) - wanted), abs=1e-3)
    assert path.start_m_s == 0 and path.dv_m_s < 480
    assert found.metrics["c3_km2_s2"] <= -2.1 + 1e-6
    assert 200 - 1e-4 <= norm(seen(path, "earth", 0)[0]) - EARTH_KM <= 400 + 1e-4
    assert 20 - 1e-5 <= inclination_deg(path, "earth", 0) <= 30 + 1e-5
    assert path.start.c3.value == pytest.approx(found.metrics["c3_km2_s2"])
    assert np.isfinite(np.array(path.burn_table()["dv_m_s"], float)).all()
    refly(path)


def test_two_states_of_one_coast_are_joined_for_nothing(dro):
    last = tubeway.states_at(dro, 1.0)
    keys = {"system": "earth-moon", "start": {"state": list(dro.state)}, "duration": 1.0}
    path = transfer(end={"state": list(last)}, **keys).value
    assert path.dv_m_s < 1e-3
    assert path.legs[-1].t[-1] == pytest.approx(1.0)
    assert path.legs[-1].states[-1] == pytest.approx(last, abs=1e-8)


@pytest.mark.slow
def test_a_phase_fixes_the_place_and_the_workers_change_nothing(nrho, dro):
    keys = {"start": {"on": nrho, "phase": 0.5}, "end": dro, "max_duration": "8 d", "burns": 2}
    alone, shared = (transfer(workers=count, **keys).value for count in (1, 2))
    assert alone.legs[0].states[0] == pytest.approx(
        tubeway.states_at(nrho, nrho.period / 2), abs=1e-7
    )
    assert off_orbit(dro, alone.legs[-1].states[-1]) < 1e-7
    assert len(alone.burns) <= 2
    assert np.array_equal(alone.legs[-1].states, shared.legs[-1].states)


def test_a_free_return_in_the_three_body_model(refly):
    via = [{"body": "moon", "altitude": "6500 km"}]
    keys = {"start": PARKING, "via": via, "end": ENTRY, "max_duration": "10 d", "burns": 0}
    path = transfer(system="earth-moon", **keys).value
    r, v = seen(path, "earth", -1)
    assert path.midcourse_m_s == 0
    assert path.closest_km("moon") == pytest.approx(MOON_KM + 6500, abs=0.1)
    assert np.degrees(np.arcsin(unit(r) @ unit(v))) == pytest.approx(-6, abs=1e-5)
    refly(path)


@pytest.mark.slow
def test_in_an_outside_model_whose_time_is_an_anomaly_the_limit_is_real_time(nrho):
    source = Path(__file__).parents[2] / "examples/elliptic-eclipses/elliptic_eclipses/elliptic.py"
    model = runpy.run_path(str(source))["Elliptic"](
        system="earth-moon", eccentricity=0.0549, anomaly="180 deg"
    )
    path = transfer(model=model, start=nrho, end=LUNAR, max_duration="0.5 d").value
    assert 0.45 < path.days <= 0.5 + 1e-6
    assert norm(seen(path, "moon", -1)[0]) == pytest.approx(MOON_KM + 100, abs=1e-4)
    assert 680 < path.dv_m_s < 720


def test_the_requirement_in_the_way_is_named_with_the_best_without_it(dro):
    with pytest.raises(SolverError, match=r"meets the burns\. Without it.* \d+\.\d m/s"):
        transfer(start=dro, end=LUNAR, max_duration="3 d", burns=0, effort=0.05)


def test_an_interrupt_reports_the_best_so_far(nrho, caplog, monkeypatch):
    plain, calls = tubeway.Context.map, []

    def interrupted(self, function, items):
        if len(calls) == 2:
            raise KeyboardInterrupt
        calls.append(function)
        return plain(self, function, items)

    monkeypatch.setattr(tubeway.Context, "map", interrupted)
    with caplog.at_level(logging.WARNING), pytest.raises(KeyboardInterrupt):
        transfer(start=nrho, end=LUNAR, max_duration="0.5 d", workers=1)
    assert "interrupted: the best so far costs about 7" in caplog.text


@pytest.mark.slow
def test_a_stay_in_the_orbits_own_model_is_on_the_orbit(dro, refly):
    via = [{"on": dro, "stay": "6 d"}]
    found = transfer(
        start=PARKING, via=via, end=ENTRY, max_duration="26 d", minimize="midcourse", effort=0.3
    )
    assert found.metrics["stay_days"] >= 6
    assert found.metrics["stray_km"] < 1
    assert found.value.midcourse_m_s < 750
    refly(found)


@pytest.mark.slow
def test_queqiao_reaches_the_lunar_l2_by_a_powered_flyby(refly):
    """It flew 100 km over the Moon on 25 May 2018, with a burn of about 200 m/s."""
    orbit = solve("halo", system="earth-moon", point="L2", branch="south", az="13000 km").value
    start, model = PARKING | {"inclination": "28.5 deg"}, real("2018-05-20T12:00:00")
    keys = {"window": "1 d", "max_duration": "25 d", "minimize": "midcourse", "effort": 0.4}
    path = transfer(model=model, start=start, end=orbit, min_altitude="100 km", **keys).value
    assert path.midcourse_m_s < 330
    assert path.closest_km("moon") < MOON_KM + 1000
    assert inclination_deg(path, "earth", 0) == pytest.approx(28.5, abs=1e-5)
    last = path.legs[-1]
    (turn,) = tubeway.fly(model, last.states[-1], last.t[-1], last.t[-1] + 25 * 86400)
    assert tubeway.Stay(model, orbit).stray_km(turn) < 15_000
    refly(path)


@pytest.mark.slow
def test_a_return_from_a_polar_lunar_orbit_on_a_real_date(refly):
    start = LUNAR | {"inclination": "90 deg"}
    keys = {"model": real("2030-06-01"), "window": "2 d", "max_duration": "5 d", "effort": 0.2}
    found = transfer(start=start, end=ENTRY, **keys)
    assert 780 < found.value.dv_m_s < 900  # Apollo's quicker returns took about 1,000 m/s
    assert -1e-6 <= found.metrics["delay_days"] <= 2 + 1e-6
    refly(found)


@pytest.mark.slow
def test_a_rendezvous_with_an_imported_trajectory(tmp_path, refly):
    model = real("2030-01-01")
    state = ["60000 km", "0 km", "0 km", "0 km/s", "2.4 km/s", "0.9 km/s"]
    tubeway.Format.save(
        solve("propagate", model=model, state=state, duration="4 d").value, tmp_path / "other.oem"
    )
    other = solve("import", file=str(tmp_path / "other.oem"), model=model).value
    start = PARKING | {"inclination": "28.5 deg"}
    path = transfer(model=model, start=start, end={"on": other}, window="1 d", effort=0.2).value
    last = path.legs[-1]
    there = tubeway.states_at(other.legs[0], last.t[-1])
    assert norm(last.states[-1, :3] - there[:3]) < 1e-3
    assert norm(last.states[-1, 3:] - there[3:]) < 1e-6
    assert 3900 < path.dv_m_s < 4150  # Hohmann's, in one plane, takes 4,080
    refly(path)


@pytest.mark.slow
def test_into_a_three_dimensional_orbit_of_phobos(refly):
    high, low = (solve("dro", system="mars-phobos", ax=f"{km} km").value for km in (100, 50))
    keys = {"width": "20 km", "mode": "vertical", "revolutions": 10}
    target = solve("quasi-halo", orbit=low, **keys).value
    path = transfer(start=high, end=target, max_duration="0.8 d", effort=0.2).value
    leg = target.legs[0]
    states = leg.interpolate(np.linspace(leg.t[0], leg.t[-1], 400_000))
    assert norm(states - path.legs[-1].states[-1]).min() < 1e-6
    assert 4 < path.dv_m_s < 9
    refly(path)


@pytest.mark.slow
def test_a_dask_cluster_finds_the_same_transfer(nrho, descent):
    from distributed import LocalCluster

    keys = {"start": nrho, "end": LUNAR | {"inclination": "90 deg"}, "max_duration": "0.5 d"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster:
        found = transfer(scheduler=cluster.scheduler_address, **keys)
        tubeway.engine.workers.connect(cluster.scheduler_address).close()
    assert found.metrics == descent.metrics


STATE = {"state": ["50000 km", "0 km", "0 km", "0 km/s", "2.8 km/s", "0 km/s"]}
REAL = {"use": "ephemeris", "center": "earth", "epoch": "2030-01-01"}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"start": {"body": "earth", "altitude": "200 km"}}, "start: Nothing sets the speed"),
        ({"start": PARKING | {"c3": "0 km2/s2"}}, "only one of orbit and c3"),
        ({"start": {"body": "earth", "altitude": "200 km", "c3": "-90 km2/s2"}}, "no periapsis"),
        ({"end": LUNAR | {"body": "mars"}}, r"end\.body: .*no body 'mars'"),
        ({"end": LUNAR | {"altitude": {"min": "9 km", "max": "1 km"}}}, r"end\.altitude: .*Swap"),
        ({"end": LUNAR | {"orbit": {"period": "1 h"}}}, "below its periapsis"),
        ({"end": LUNAR | {"date": "2030-01-05"}}, r"end\.date: .*no calendar"),
        ({"end": ENTRY | {"flight_path_angle": "6 deg"}}, "Change its sign"),
        ({"end": LUNAR | {"altitud": "5 km"}}, "Did you mean 'altitude'"),
        ({"max_duration": None}, "Nothing limits"),
        ({"duration": "3 d"}, "only one of"),
        ({"window": "3 d"}, "same at every time"),
        ({"via": [LUNAR]}, r"via\[0\]\.orbit: A flyby has no orbit"),
        ({"model": REAL, "end": LUNAR | {"date": "2029-12-01"}, "window": "1 d"}, "cannot be met"),
        ({"model": REAL, "end": LUNAR | {"date": "2999-01-01"}}, r"end\.date: "),
        ({"model": REAL, "max_duration": "900 yr"}, "kernel"),
        ({"model": REAL | {"epoch": None}}, "needs a date"),
        (
            {
                "model": REAL,
                "start": STATE | {"date": "2030-01-01"},
                "end": STATE | {"date": "2030-02-01"},
            },
            "cannot be met",
        ),
    ],
)
def test_bad_input_is_refused_before_any_search(keys, words, monkeypatch):
    monkeypatch.delattr(tubeway.Context, "map")
    plain = {"system": "earth-moon", "start": PARKING, "end": LUNAR, "max_duration": "6 d"}
    with pytest.raises(InputError) as refusal:
        transfer(**plain | keys)
    assert re.search(words, f"{refusal.value.key}: {refusal.value}")


def test_a_terminus_takes_a_range_of_inclinations_and_refuses_one_beyond_180_deg():
    place = {"body": "earth", "altitude": "200 km", "orbit": "circular"}
    assert Place(**place, inclination={"min": "20 deg", "max": "30 deg"}).inclination.max
    with pytest.raises((InputError, ValueError), match="inclination"):
        Place(**place, inclination={"min": "20 deg", "max": "200 deg"})


def test_a_stay_beyond_the_time_limit_is_refused(dro):
    with pytest.raises(InputError, match="stays alone take 9 d"):
        transfer(start=PARKING, via=[{"on": dro, "stay": "9 d"}], end=ENTRY, max_duration="8 d")

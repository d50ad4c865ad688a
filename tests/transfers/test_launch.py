import numpy as np
import pytest

import tubeway
from tubeway import InputError, Model, SolverError, norm, solve, unit

PARKING = {"body": "earth", "altitude": "185 km", "orbit": "circular"}
LUNAR_PARKING = {"body": "moon", "altitude": "100 km", "orbit": "circular"}


@pytest.fixture(scope="module")
def halo():
    return solve("halo", system="sun-earth", point="L1", branch="north", az="120000 km").value


@pytest.fixture(scope="module")
def wide_halo():
    return solve("halo", system="sun-earth", point="L1", branch="north", ay="780000 km").value


@pytest.fixture(scope="module")
def lyapunov():
    return solve("lyapunov", system="earth-moon", point="L1", jacobi=3.17212).value


def launch(orbit, start=PARKING, **keys):
    return solve("launch", orbit=orbit, start=start, **({"minimize": "midcourse"} | keys))


def quick(orbit, start=PARKING, **keys):
    """A short search, which is enough where the keys leave few families."""
    return launch(orbit, start, effort=0.2, **keys)


def ephemeris(epoch="2026-03-01"):
    return Model.named("ephemeris", center="earth", bodies=["earth", "moon", "sun"], epoch=epoch)


def first_state(trajectory):
    leg = trajectory.legs[0]
    return np.split(leg.model.relative(trajectory.start.body, leg.t[0], leg.states[0]), 2)


def inclination_deg(trajectory):
    leg = trajectory.legs[0]
    pole = leg.model.pole(trajectory.start.body, leg.t[0])
    return np.degrees(np.arccos(unit(np.cross(*first_state(trajectory))) @ pole))


def miss_km(trajectory, path):
    """How far from an orbit's path a transfer ends, in the orbit's rotating frame."""
    last, system = trajectory.legs[-1], path.system
    end = tubeway.view(last.model, last.t[-1], last.states[-1], system)
    places = path.interpolate(np.linspace(path.t[0], path.t[-1], 400_000))[:, :3]
    return norm(places - end[:3]).min() * system.length_km


def test_the_books_free_transfer_of_336_days(halo, refly):
    found = launch(halo, max_duration="400 d", burns=0).value
    r, v = first_state(found)
    assert found.midcourse_m_s == 0
    assert found.days == pytest.approx(336, abs=4)  # it depends a little on the tube's offset
    assert norm(r) == pytest.approx(6378.137 + 185, abs=1e-4)
    assert unit(r) @ unit(v) == pytest.approx(0, abs=1e-8)
    assert miss_km(found, halo.path) < 151
    refly(found)


def test_the_books_insertion_of_20_3_m_s_is_found_and_beaten(halo):
    found = launch(halo, max_duration="230 d", burns=1)
    costs, days = (found.tables["transfers"][key] for key in ("midcourse_m_s", "days"))
    assert np.abs(costs - 20.3).min() < 0.05
    assert found.value.midcourse_m_s == costs.min() < 11.1
    assert len(found.value.burns) == 2
    assert (costs[days < 60] > 100).all()  # none is cut short while it still winds onto the orbit


@pytest.mark.slow
def test_a_transfer_at_the_time_limit_is_found_from_a_guess_beyond_it(halo):
    """With this seed, every guess near it takes too long."""
    found = launch(halo, max_duration="230 d", seed=1).value
    assert found.midcourse_m_s < 11.1
    assert found.days <= 230 + 1e-6


def test_isee_3_inserts_at_the_lowest_point_of_the_halo(halo, refly):
    found = quick(halo, max_duration="130 d", insertion=0.5, burns=1).value
    assert found.legs[-1].states[-1, 2] == pytest.approx(halo.path.states[:, 2].min(), rel=1e-4)
    assert found.burns[-1].days == found.days == pytest.approx(114, abs=5)
    assert found.midcourse_m_s == pytest.approx(32.3, abs=1.1)
    assert miss_km(found, halo.path) < 10
    refly(found)


def test_the_periapse_papers_631_m_s_between_the_tube_and_a_lunar_orbit(lyapunov):
    found = quick(lyapunov, LUNAR_PARKING, max_duration="16 d", burns=0, minimize="dv").value
    assert found.dv_m_s == found.start_m_s == pytest.approx(631, abs=0.5)


def test_a_planar_free_transfer_meets_an_inclination_of_zero(lyapunov):
    start = LUNAR_PARKING | {"inclination": "0 deg"}
    found = quick(lyapunov, start, max_duration="16 d", burns=0).value
    assert found.midcourse_m_s == 0
    assert inclination_deg(found) == pytest.approx(0, abs=1e-5)


@pytest.mark.slow
def test_the_periapse_papers_four_lunar_revolutions_cost_less_than_3794_m_s(lyapunov, refly):
    start = PARKING | {"altitude": "200 km"}
    keys = {"max_duration": "50 d", "loops": 5, "burns": 1, "min_altitude": "100 km"}
    found = launch(lyapunov, start, minimize="dv", **keys).value
    distance = np.concatenate(
        [norm(g.model.relative("moon", g.t, g.states)[:, :3]) for g in found.legs]
    )
    lowest = (distance[1:-1] < distance[:-2]) & (distance[1:-1] <= distance[2:])
    assert (distance[1:-1][lowest] < 30_000).sum() >= 5
    assert found.dv_m_s < 3460
    assert found.closest_km("moon") > 1837.3
    refly(found)


@pytest.mark.slow
def test_a_polar_orbit_of_europa_keeps_its_inclination(refly):
    orbit = solve("halo", system="jupiter-europa", point="L2", branch="north", az="3000 km").value
    start = {"body": "europa", "altitude": "100 km", "orbit": "circular", "inclination": "90 deg"}
    found = launch(orbit, start, max_duration="3 d", burns=1).value
    assert inclination_deg(found) == pytest.approx(90, abs=1e-5)
    assert found.days <= 3 + 1e-9
    assert miss_km(found, orbit.path) < 2
    refly(found)


@pytest.mark.slow
def test_a_lissajous_orbit_is_a_target_too(refly):
    keys = {"point": "L2", "ay": "700000 km", "az": "300000 km", "revolutions": 5, "order": 11}
    orbit = solve("lissajous", system="sun-earth", **keys).value
    found = launch(orbit, max_duration="230 d").value
    assert found.midcourse_m_s < 35
    assert miss_km(found, orbit.legs[0]) < 160
    refly(found)


@pytest.mark.slow
def test_a_near_rectilinear_orbit_is_reached_by_a_powered_flyby(refly):
    orbit = solve("halo", system="earth-moon", point="L2", branch="south", period="6.5624 d").value
    found = launch(orbit, max_duration="12 d").value
    assert found.midcourse_m_s < 450
    assert 1.05 * 1737.4 - 0.01 < found.closest_km("moon") < 2500
    refly(found)


def test_in_the_ephemeris_a_free_transfer_stays_free(wide_halo, refly):
    model = ephemeris()
    result = quick(wide_halo, max_duration="230 d", model=model, window="20 d", burns=0)
    found = result.value
    assert found.model.use == "ephemeris"
    assert found.midcourse_m_s == 0
    assert 0 <= found.legs[0].t[0] - model.start_time <= 20 * 86400
    assert result.metrics["delay_days"] * 86400 == pytest.approx(
        found.legs[0].t[0] - model.start_time
    )
    assert found.days <= 230
    assert miss_km(found, wide_halo.path) < 40_000
    refly(found)


@pytest.mark.slow
def test_in_the_ephemeris_the_inclination_is_from_the_equator(halo, refly):
    start = PARKING | {"inclination": "28.5 deg"}
    found = launch(halo, start, max_duration="230 d", model=ephemeris()).value
    assert inclination_deg(found) == pytest.approx(28.5, abs=1e-5)
    assert found.midcourse_m_s < 40
    assert found.days <= 230 + 1e-6
    assert miss_km(found, halo.path) < 20_000
    refly(found)


@pytest.mark.slow
def test_the_date_is_chosen_with_the_inclination_in_force(refly):
    """The calmest dates of this window cost 7 m/s or more, and it is better to start sooner."""
    orbit = solve("halo", system="sun-earth", point="L2", branch="south", az="420000 km").value
    model = ephemeris("2031-12-25T12:20:00").replace(bodies=["earth", "moon", "sun", "jupiter"])
    start = PARKING | {"altitude": "250 km", "inclination": "28.5 deg"}
    found = launch(orbit, start, max_duration="120 d", model=model, window="20 d")
    assert inclination_deg(found.value) == pytest.approx(28.5, abs=1e-5)
    assert found.value.midcourse_m_s < 6.8
    assert 0 <= found.metrics["delay_days"] <= 20
    assert found.value.days <= 120 + 1e-6
    assert miss_km(found.value, orbit.path) < 40_000
    refly(found.value)


def test_c3_is_that_of_the_first_burn_and_no_delay_is_given_without_a_date(halo):
    metrics = quick(halo, max_duration="120 d", insertion=0.5, burns=1).metrics
    circular = np.sqrt(halo.model.body("earth").gm / (6378.137 + 185))
    speed = circular + metrics["start_m_s"] / 1e3
    assert metrics["c3_km2_s2"] == pytest.approx(speed**2 - 2 * circular**2, abs=0.01)
    assert "delay_days" not in metrics


UNDATED = {"use": "ephemeris", "center": "earth"}
TURNS = {"orbit": "@orbit", "revolutions": 2}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"use": "launch", "orbit": "@orbit", "start": LUNAR_PARKING}, "has no moon"),
        ({"use": "launch", "orbit": "@orbit", "start": PARKING, "max_duration": 120}, "Shorten"),
        ({"use": "launch", "orbit": "@orbit", "start": PARKING, "model": UNDATED}, "needs a date"),
        ({"use": "refine", "trajectory": TURNS, "model": UNDATED}, "needs a date"),
        ({"use": "refine", "trajectory": "@orbit", "model": UNDATED, "window": "9 d"}, "a date"),
        ({"use": "refine", "trajectory": TURNS, "start": LUNAR_PARKING}, "moon"),
    ],
)
def test_what_needs_no_orbit_is_refused_before_any_stage_runs(keys, words):
    impossible = {"use": "halo", "point": "L1", "az": "1e8 km"}
    with pytest.raises(InputError, match=rf"stages\.next.*{words}"):
        tubeway.run(
            {"system": "sun-earth", "stages": {"orbit": impossible, "next": keys}}, store=False
        )


@pytest.mark.slow
def test_the_same_seed_gives_the_same_design(halo):
    keys = {"max_duration": "120 d", "insertion": 0.5, "burns": 1, "seed": 3}
    first, second = (quick(halo, **keys).value.legs[0].states for _ in range(2))
    assert np.array_equal(first, second)


@pytest.mark.slow
def test_too_little_time_is_named_with_the_best_found(halo):
    with pytest.raises(SolverError, match=r"max_duration.*takes 333\.\d d and 0\.0 m/s"):
        launch(halo, max_duration="230 d", burns=0)


@pytest.mark.slow
def test_an_inclination_out_of_reach_is_named_with_the_best_found(wide_halo):
    with pytest.raises(SolverError, match=r"meets the inclination.*inclination of \d+\.\d deg"):
        quick(wide_halo, PARKING | {"inclination": "0 deg"}, max_duration="230 d", burns=0)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"start": PARKING | {"altitude": "-5 km"}}, "below the surface"),
        ({"start": {"body": "earth", "radius": "6000 km"}}, "inside earth"),
        ({"start": {"body": "earth", "altitude": "2e6 km"}}, "beyond"),
        ({"start": PARKING | {"body": "mars"}}, "no mars. Choose sun or earth"),
        ({"start": PARKING | {"latitude": "28 deg"}}, "needs the ephemeris"),
        ({"start": PARKING | {"flight_path_angle": "-3 deg"}}, "Change its sign"),
        ({"min_altitude": "-1 km"}, "below the surface"),
        ({"insertion": 0.5, "burns": 0}, "at least 1"),
        ({"insertion": 1.5}, "insertion"),
        ({"offset": "100000 km"}, "Lower it"),
        ({"max_duration": "5 yr"}, r"No flight over 30 units of time \(1743 d\)"),
        ({"max_duration": 120}, "write the unit"),
        ({"window": "10 d"}, "other dynamics"),
        ({"model": {"use": "ephemeris", "center": "earth"}}, "needs a date"),
    ],
)
def test_bad_input_is_refused(halo, keys, words):
    with pytest.raises(InputError, match=words):
        launch(halo, **keys)

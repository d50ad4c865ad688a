"""Corrections of launch errors, against chapter 8 of Koon, Lo, Marsden and Ross."""

import re
import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from tubeway import (
    InputError,
    Model,
    SolverError,
    Terminus,
    Trajectory,
    fly,
    norm,
    propagate,
    solve,
    states_at,
    testing,
    unit,
)
from tubeway_plugins.operations.tcm import Tcm
from tubeway_plugins.results import COMPONENTS_KM
from tubeway_plugins.transfers.refinement.pieces import along, phase_near

GENESIS = tomllib.loads(
    (Path(__file__).parents[2] / "scenarios/genesis-tcm.toml").read_text("utf-8")
)
PARKING = {"body": "earth", "altitude": "185 km", "orbit": "circular"}
HALO = {"system": "sun-earth", "point": "L1", "branch": "north", "az": "120000 km"}


@cache
def genesis(name):
    keys = dict(GENESIS["stages"][name])
    return solve(keys.pop("use"), system=GENESIS["system"], **keys).value


def tcm(**keys):
    return solve("tcm", **{"nominal": genesis("nominal"), "orbit": genesis("target")} | keys)


@cache
def case(error_m_s=-3.0, days=3.0, burns=2, insertion="orbit"):
    longest = "300 d" if insertion == "tube" else "180 d"
    keys = {"burns": burns, "insertion": insertion, "max_duration": longest}
    return tcm(launch_error=f"{error_m_s} m/s", earliest=f"{days} d", **keys)


def distance_km(orbit, state):
    places = states_at(orbit.path, np.linspace(0, orbit.period, 50_000))[:, :3]
    return norm(places - state[:3]).min() * orbit.model.length_km


def test_revolutions_after_the_last_burn_are_left_out():
    orbit = solve("halo", **HALO).value
    keys = {"orbit": orbit, "start": PARKING, "max_duration": "120 d", "minimize": "midcourse"}
    transfer = solve("launch", burns=1, **keys).value
    last = transfer.legs[-1]
    stay = along(orbit, phase_near(orbit, last, -1), 3 * orbit.period)
    stay = replace(stay, t=stay.t + last.t[-1])
    mission = replace(transfer, legs=(*transfer.legs[:-1], stay))
    short, long = (
        tcm(nominal=nominal, orbit=orbit, launch_error="-3 m/s", burns=2).metrics
        for nominal in (transfer, mission)
    )
    assert long["dv_m_s"] == pytest.approx(short["dv_m_s"], abs=0.01)
    assert long["days"] == pytest.approx(short["days"], abs=1)


def test_the_books_example(refly):
    found = case(burns=4)
    assert 44.5 < found.metrics["dv_m_s"] < 45.029
    burns = found.tables["burns"]
    assert burns["days"][:2] == pytest.approx([3.0, 110.8], abs=2)
    assert burns["dv_m_s"][:2] == pytest.approx([33.7, 11.3], abs=1)
    assert burns["dv_m_s"].sum() == pytest.approx(found.value.dv_m_s)
    assert len(burns) < 4
    assert burns["dv_m_s"].min() > 0.01

    launch, planned = found.value.legs[0].states[0], genesis("nominal").legs[0].states[0]
    assert launch[:3].tolist() == planned[:3].tolist()
    assert (norm(launch[3:]) - norm(planned[3:])) * found.value.model.speed_m_s == pytest.approx(-3)
    orbit, last = genesis("target"), found.value.legs[-1].states[-1]
    assert distance_km(orbit, propagate(orbit.model, last, 0, orbit.period).states) < 50
    testing.check_result(Tcm, found)
    refly(found)


def test_the_books_rendezvous():
    """Its target crosses y = 0 when the nominal ends, and a nearest point is 0.07 d before that."""
    keys = {"launch_error": "-3 m/s", "earliest": "3 d", "burns": 2, "insertion": "rendezvous"}
    found = tcm(target_phase=0.5, **keys)
    assert found.tables["burns"]["dv_m_s"] == pytest.approx([33.7002, 11.3289], abs=0.02)
    assert found.tables["burns"]["days"] == pytest.approx([3, 110.7969], abs=0.1)
    assert 45.02 < found.metrics["dv_m_s"] <= 45.029
    assert found.metrics["dv_per_error"] == pytest.approx(-10.7341, abs=0.005)
    assert found.metrics["dv_per_day_m_s"] == pytest.approx(4.8231, abs=0.01)


def test_a_rendezvous_meets_a_target_that_passes_the_nominals_end(refly):
    orbit, nominal = genesis("target"), genesis("nominal").legs[-1]
    found = case(7.0, 5.0, 2, "rendezvous")
    last = found.value.legs[-1]
    assert found.value.days > genesis("nominal").days + 10
    then = propagate(orbit.model, last.states[-1], last.t[-1], nominal.t[-1]).states
    gap_km = norm((then - nominal.states[-1])[:3]) * orbit.model.length_km
    assert gap_km == pytest.approx(distance_km(orbit, nominal.states[-1]), abs=0.1)
    assert found.value.dv_m_s > case(7.0, 5.0, 2).value.dv_m_s
    refly(found)


@cache
def to_the_moon(**end):
    """Five days that end at a perilune over the pole."""
    model = Model.three_body("earth-moon")
    perilune = model.absolute("moon", 0.0, np.array([1837.4, 0, 0, 0, 0, 2.45]))
    place = Terminus(body="moon", altitude="100 km", inclination="90 deg", **end)
    return Trajectory(tuple(fly(model, perilune, 0.0, -5 / model.time_days)), end=place)


def test_a_terminus_needs_no_orbit(refly):
    nominal = to_the_moon(orbit="circular")
    found = solve("tcm", nominal=nominal, launch_error="5 m/s", burns=2)
    last, burns = found.value.legs[-1], found.tables["burns"]
    r, v = np.split(last.model.relative("moon", last.t[-1], last.states[-1]), 2)
    assert [norm(r), unit(r) @ unit(v), np.cross(r, v)[2]] == pytest.approx(
        [1837.4, 0, 0], abs=1e-4
    )
    assert found.metrics["burns"] == len(burns) == 2
    assert burns["dv_m_s"].sum() == pytest.approx(found.value.dv_m_s)
    assert burns["dv_m_s"][-1] == pytest.approx(1e3 * norm(v) - 1633.5, abs=0.1)
    insertion = np.array([burns[f"dv{axis}_m_s"][-1] for axis in "xyz"])
    assert unit(insertion) @ unit(last.states[-1, 3:]) == pytest.approx(-1, abs=1e-4)

    other = solve("tcm", nominal=nominal, launch_error="5.2 m/s", burns=2).metrics
    slope = (other["dv_m_s"] - found.metrics["dv_m_s"]) / 0.2
    assert slope == pytest.approx(found.metrics["dv_per_error"], rel=0.02)
    testing.check_result(Tcm, found)
    refly(found)
    with pytest.raises(InputError, match="It needs `orbit`"):
        solve("tcm", nominal=nominal, launch_error="1 m/s", insertion="tube")


@pytest.mark.slow
def test_a_flyby_keeps_its_jacobi_constant():
    nominal = to_the_moon()
    found = solve("tcm", nominal=nominal, launch_error="5 m/s").value
    ends = [(path.legs[-1].t[-1], path.legs[-1].states[-1]) for path in (nominal, found)]
    planned, flown = (nominal.end.jacobi(nominal.model, *end) for end in ends)
    assert flown == pytest.approx(planned, abs=1e-7)
    assert 1 < found.dv_m_s < 20


@pytest.mark.slow
def test_adapted_samples_cost_what_optimised_ones_do(monkeypatch):
    from tubeway_plugins.operations.reoptimization import Reoptimization

    guesses, solve_ = [], Reoptimization._solve
    monkeypatch.setattr(
        Reoptimization, "_solve", lambda *a, **k: guesses.append(k.get("rounds")) or solve_(*a, **k)
    )
    keys = {"errors": {"speed": "3 m/s", "position": "1 km"}, "samples": 18, "burns": 2}
    adapted = tcm(workers=1, **keys).tables["samples"]["dv_m_s"]
    in_full = guesses.count(None)
    optimised = tcm(workers=1, tolerance=0, **keys).tables["samples"]["dv_m_s"]
    assert in_full < 14
    assert adapted == pytest.approx(optimised, rel=0.005)
    assert (adapted > optimised - 1e-3).all()


def test_the_tube_leads_to_the_orbit_with_no_further_burn(refly):
    found = case(days=4.0, burns=4, insertion="tube")
    assert found.metrics["dv_m_s"] < 49.1817
    assert found.value.burns[-1].days < 120 < found.value.days <= 300 + 1e-6
    assert distance_km(genesis("target"), found.value.legs[-1].states[-1]) < 200
    refly(found)


@pytest.mark.parametrize("insertion", ["orbit", "tube"])
def test_the_sensitivities_are_those_of_finite_differences(insertion):
    def cost(error_m_s, days):
        return case(error_m_s, days, 2, insertion).metrics["dv_m_s"]

    metrics = case(-3.0, 3.0, 2, insertion).metrics
    by_error = (cost(-2.95, 3.0) - cost(-3.05, 3.0)) / 0.1
    by_delay = (cost(-3.0, 3.05) - cost(-3.0, 2.95)) / 0.1
    assert metrics["dv_per_error"] == pytest.approx(by_error, rel=2e-3)
    assert metrics["dv_per_day_m_s"] == pytest.approx(by_delay, rel=2e-3)


def test_a_six_vector_and_its_gradient():
    base, step = (
        np.array([2, -1, 3, 1e-3, -2e-3, 1e-3]),
        np.array([1, 2, -2, 2e-3, 1e-3, 3e-3]) / 50,
    )

    def found(error):
        units = ["km"] * 3 + ["km/s"] * 3
        return tcm(launch_error=[f"{e} {u}" for e, u in zip(error, units, strict=True)], burns=2)

    before, after = found(base - step), found(base + step)
    gradient = (sum(end.tables["sensitivity"]["dv_per_unit_m_s"] for end in (before, after))) / 2
    assert gradient @ (2 * step) == pytest.approx(
        after.value.dv_m_s - before.value.dv_m_s, rel=0.01
    )


def test_the_primer_says_when_another_burn_helps():
    two, more = case(7.0, 5.0, 2), case(7.0, 5.0, 4)
    assert two.metrics["primer"] > 1.03
    assert more.metrics["primer"] == pytest.approx(1, abs=0.02)
    assert more.metrics["burns"] == 3
    assert more.value.dv_m_s < min(two.value.dv_m_s - 0.05, 105.896)
    primer = more.tables["primer"]
    at_burns = np.interp(more.tables["burns"]["days"], primer["days"], primer["primer"])
    assert at_burns == pytest.approx(1, abs=2e-3)


def test_a_tiny_last_burn_does_not_put_off_the_arrival():
    two, four = case(0.0, 2.0, 2).metrics, case(0.0, 2.0, 4).metrics
    assert four["burns"] == 2
    assert four["days"] == pytest.approx(two["days"], abs=0.5)
    assert four["dv_m_s"] == pytest.approx(two["dv_m_s"], abs=1e-4)


def test_burns_keep_their_spacing():
    found = tcm(launch_error="7 m/s", earliest="5 d", spacing="60 d", burns=3, max_duration="180 d")
    assert np.diff(found.tables["burns"]["days"]).min() > 60 - 1e-6
    assert found.value.dv_m_s > case(7.0, 5.0, 4).value.dv_m_s


@pytest.mark.parametrize(("share", "burns"), [(0.15, 2), (0.5, 3)])
def test_insertion_at_a_given_phase(share, burns):
    orbit = genesis("target")
    found = tcm(launch_error="-3 m/s", earliest="3 d", insertion=share, burns=burns)
    wanted = states_at(orbit.path, share * orbit.period)
    assert found.value.legs[-1].states[-1] == pytest.approx(wanted, abs=1e-10)
    assert 44.7 < found.value.dv_m_s < 100
    assert found.metrics["burns"] <= burns


def test_a_monte_carlo_study_follows_the_single_cases():
    keys = {"earliest": "3 d", "burns": 2, "seed": 3, "workers": 1}
    found = tcm(errors={"speed": "4 m/s"}, samples=4, **keys)
    samples, ahead = found.tables["samples"], unit(genesis("nominal").legs[0].states[0, 3:])
    errors_m_s = 1e3 * np.column_stack([samples[axis] for axis in COMPONENTS_KM[3:]]) @ ahead
    book = np.interp(errors_m_s, [-15, -7, 0, 7, 15], [174.0, 88.43, 13.4, 85.49, 168.0])
    assert samples["dv_m_s"] == pytest.approx(book, rel=0.05)
    assert found.metrics["mean_m_s"] == pytest.approx(samples["dv_m_s"].mean())
    assert found.metrics["mean_m_s"] < found.metrics["p99_m_s"] <= found.value.dv_m_s
    assert found.metrics["lost"] == 0
    testing.check_result(Tcm, found)


@pytest.fixture
def odd_ones_fail(monkeypatch):
    """Stands in for the optimiser: errors with x > 0 fail, and the rest cost the same."""
    from tubeway_plugins.operations.reoptimization import Reoptimization

    true, answers = Reoptimization.corrected, []

    def corrected(self, error):
        if error[0] > 0:
            raise SolverError("No way.")
        answers[:] = answers or [true(self, error)]
        return answers[0]

    monkeypatch.setattr(Reoptimization, "corrected", corrected)


@pytest.mark.usefixtures("odd_ones_fail")
def test_samples_have_the_covariance_and_the_lost_ones_stay(caplog):
    factor = np.random.default_rng(0).normal(size=(4, 6)) * [1, 1, 1, 1e-3, 1e-3, 1e-3]
    covariance = factor.T @ factor
    found = tcm(errors=covariance.tolist(), samples=4000, burns=2, workers=1)
    samples = found.tables["samples"]
    drawn = np.cov([samples[axis] for axis in COMPONENTS_KM])
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert drawn / scale == pytest.approx(covariance / scale, abs=0.08)
    assert found.metrics["lost"] == pytest.approx((samples["x_km"] > 0).mean())
    assert set(samples["reason"][np.isnan(samples["dv_m_s"])]) == {"No way."}
    assert "of 4000 samples were lost" in caplog.text


def test_a_launch_that_falls_back_cannot_be_corrected():
    with pytest.raises(SolverError, match="crashes after"):
        tcm(launch_error="-4 km/s")


def unit_matrix(**entries):
    matrix = np.eye(6)
    for name, entry in entries.items():
        matrix[int(name[1]), int(name[2])] = entry
    return matrix.tolist()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"errors": unit_matrix(_01=2, _10=2)}, "not positive semi-definite"),
        ({"errors": unit_matrix(_55=-1e-14)}, "not positive semi-definite"),
        ({"errors": unit_matrix(_01=0.5)}, "not symmetric"),
        ({"errors": [[1.0]]}, "6 rows of 6"),
        ({"errors": {"speed": "-7 m/s"}}, "cannot be negative"),
        ({}, "Give one of"),
        ({"launch_error": "1 m/s", "errors": unit_matrix()}, "only one"),
        ({"launch_error": "1 m/s", "samples": 10}, "Give errors"),
        ({"launch_error": "1 m/s", "tolerance": 0}, "Give errors"),
        ({"launch_error": "1 m/s", "orbit": None}, "ends at no terminus"),
        ({"launch_error": "1 m/s", "target_phase": 0.5}, "only for insertion = 'rendezvous'"),
        ({"launch_error": "1 m/s", "earliest": "111 d"}, "before the arrival, at 110.9"),
        ({"launch_error": "1 m/s", "earliest": "60 d", "max_duration": "50 d"}, "at 50 d"),
        ({"launch_error": "1 m/s", "spacing": "-1 d"}, "cannot be negative"),
        ({"launch_error": "1 m/s", "spacing": "1 yr"}, "no time for a second burn"),
        ({"launch_error": "1 m/s", "max_duration": "100 yr"}, "over 10 revolutions"),
        (
            {"launch_error": "1 m/s", "model": {"use": "bicircular", "system": "earth-moon"}},
            "model",
        ),
    ],
)
def test_bad_input(keys, words):
    with pytest.raises(InputError, match=words):
        tcm(**keys)


def test_another_orbit_is_refused():
    with pytest.raises(InputError, match="km from this orbit"):
        tcm(launch_error="1 m/s", orbit=solve("halo", **HALO | {"point": "L2"}))


@pytest.mark.slow
def test_a_seed_gives_one_study_on_any_number_of_workers():
    keys = {"errors": {"velocity": "3 m/s"}, "samples": 9, "burns": 2, "seed": 5}
    one, two = (tcm(workers=n, **keys).tables["samples"]["dv_m_s"] for n in (1, 2))
    assert one.tolist() == two.tolist()


@pytest.mark.slow
def test_against_the_books_tables(shared):
    """Table 8.5.2, and every third cell of Table 8.4.2."""
    book = (shared / "papers/mission-design-book.txt").read_text("utf-8")

    def figures(table, count):
        return [float(x) for x in re.findall(r"\d+\.\d{4}", book.split(table)[1])[:count]]

    cells = [(error, days, 4, "orbit") for error in range(-7, 8) for days in range(1, 6)]
    rows = list(zip(cells, figures("TABLE 8.4.2.", 75), strict=True))[::3]
    for (error, days, *_), published in rows[1::3]:  # and every ninth on the book's own terms
        keys = {"insertion": "rendezvous", "target_phase": 0.5, "max_duration": "180 d"}
        found = tcm(launch_error=f"{error} m/s", earliest=f"{days} d", **keys).value.dv_m_s
        assert 0.985 * published < found < 1.006 * published, (error, days)
    cells = [(error, days, 4, "tube") for days in (3, 4, 5) for error in range(-3, -8, -1)]
    for cell, published in [*rows, *zip(cells, figures("TABLE 8.5.2.", 15), strict=True)]:
        # With no error the book's one trajectory is given costs from 13.29 to 13.46.
        slack = 0.05 if cell[0] else 0.1
        assert 0.94 * published < case(*cell).value.dv_m_s < published + slack, cell


def check_launch(orbit, refly, **keys):
    """An error of 1 m/s, put right after a day, costs a few times that."""
    nominal = solve("launch", orbit=orbit, start=PARKING, **keys).value
    for insertion in ("orbit", "tube"):
        found = solve(
            "tcm", nominal=nominal, orbit=orbit, launch_error="1 m/s", insertion=insertion
        )
        assert 3 < found.value.dv_m_s < nominal.midcourse_m_s + 15
        assert 3 < found.metrics["dv_per_error"] < 15
        assert found.value.model == nominal.model
        testing.check_result(Tcm, found)
        refly(found)
    return nominal


@pytest.mark.slow
def test_a_launch_in_the_ephemeris(refly):
    real = {"use": "ephemeris", "center": "earth", "epoch": "2030-01-01", "system": "sun-earth"}
    orbit = solve("halo", **HALO)
    nominal = check_launch(orbit, refly, model=real, max_duration="130 d", minimize="midcourse")
    with pytest.raises(InputError, match="the time sets the phase"):
        solve("tcm", nominal=nominal, orbit=orbit, launch_error="1 m/s", insertion=0.5)


@pytest.mark.slow
def test_a_free_launch_to_a_lissajous_orbit(refly):
    size = {"ay": "600000 km", "az": "150000 km", "revolutions": 5}
    orbit = solve("lissajous", system="sun-earth", point="L2", **size)
    check_launch(orbit, refly, max_duration="300 d", minimize="midcourse")


@pytest.mark.slow
def test_a_lunar_flyby_under_the_sun(refly):
    orbit = solve("halo", system="earth-moon", point="L2", branch="south", az="13000 km")
    sunlit = {"use": "bicircular", "system": "earth-moon"}
    nominal = check_launch(orbit, refly, model=sunlit, max_duration="30 d")

    keys = {"nominal": nominal, "orbit": orbit, "launch_error": "1 m/s", "burns": 3}
    early, late = (solve("tcm", earliest=f"{days} d", **keys).metrics for days in (0.9, 1.1))
    slope = (early["dv_per_day_m_s"] + late["dv_per_day_m_s"]) / 2
    assert slope == pytest.approx((late["dv_m_s"] - early["dv_m_s"]) / 0.2, rel=0.02)
    with pytest.raises(InputError, match="at least 3"):
        solve("tcm", **keys | {"burns": 2})

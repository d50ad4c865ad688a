"""The Δv budget, against linear covariance analysis and against flights by other means."""

import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import norm as gaussian

from tubeway import (
    Engine,
    InputError,
    Leg,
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
)
from tubeway_plugins.operations.budget import Budget
from tubeway_plugins.operations.monte_carlo import MonteCarlo
from tubeway_plugins.operations.percentiles import p99_bound

ERRORS = {"position": "1 km", "velocity": "1 cm/s", "burn": 0.01}
LAUNCHED = ERRORS | {"insertion": {"position": "10 km", "velocity": "1 m/s"}}
MOON = {"body": "moon", "altitude": "100 km", "inclination": "90 deg", "orbit": "circular"}
CR3BP = Model.three_body("earth-moon")
DAY = 1 / CR3BP.time_days
UNITS = np.repeat([CR3BP.length_km, CR3BP.speed_m_s / 1e3], 3)


def approach(model, place, seen, days, t=None):
    """A flight to a state about a body, in km and km/s, with a burn of 20 m/s halfway."""
    t, half = model.start_time if t is None else t, days / 2 / model.time_days
    (late,) = fly(model, model.absolute(place["body"], t, np.array(seen, float)), t, t - half)
    burn = np.eye(6)[4] * 20 / model.speed_m_s
    (early,) = fly(model, late.states[0] - burn, t - half, t - 2 * half)
    return Trajectory((early, late), end=Terminus(**place))


@cache
def lunar():
    return approach(CR3BP, MOON, [1837.4, 0, 0, 0, 0, 2.45], 6)


@cache
def drift():
    """Four days of a distant retrograde orbit, with no burn and no terminus."""
    return Trajectory(tuple(fly(CR3BP, [0.8, 0, 0, 0, 0.526, 0], 0.0, 4 * DAY)))


def budget(**keys):
    usual = {"trajectory": lunar(), "errors": LAUNCHED, "samples": 300, "seed": 1, "workers": 1}
    return solve("budget", **usual | keys)


@cache
def usual():
    return budget(spacecraft={"mass": "680 kg", "specific_impulse": "225 s"}, margin=0.05)


def inertial(t):
    """From a difference of rotating states to one in inertial km and km/s, written out."""
    turn = np.array([[np.cos(t), -np.sin(t), 0], [np.sin(t), np.cos(t), 0], [0, 0, 1]])
    spin = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 0]])
    return UNITS[:, None] * np.block([[turn, np.zeros((3, 3))], [turn @ spin, turn]])


def transition(leg, start, end):
    stm = propagate(CR3BP, states_at(leg, start), start, end, stm=True).stm
    return inertial(end) @ stm @ np.linalg.inv(inertial(start))


def rms(table):
    return np.hypot(table["mean_m_s"], table["sigma_m_s"])


def test_the_samples_agree_with_a_linear_covariance_analysis(monkeypatch):
    """The analysis here shares only the gains with the stage."""
    plans, run = [], MonteCarlo.run
    monkeypatch.setattr(MonteCarlo, "run", lambda *given: plans.append(given[0]) or run(*given))
    found = budget(corrections=["12 h", "2 d", "4 d", "5.5 d"], samples=4000)
    gains = [point.gain for point in plans[0].points if point.gain is not None]

    (early, late), start = lunar().legs, lunar().legs[0].t[0]
    times = start + DAY * np.array([0, 0.5, 2, 3, 4, 5.5, 6])
    covariance, navigation = np.diag([1e2] * 3 + [1e-6] * 3), np.diag([1.0] * 3 + [1e-10] * 3)
    control, sizes = np.eye(6)[:, 3:], []
    for k, gain in enumerate([*gains, None]):
        step = transition(early if k < 3 else late, times[k], times[k + 1])
        covariance = step @ covariance @ step.T
        if gain is not None:
            squared = np.trace(gain @ (covariance + navigation) @ gain.T) + (k == 2) * 0.020**2
            closed, noise = np.eye(6) + control @ gain, gain @ navigation @ gain.T
            noise += 0.01**2 * squared * np.eye(3)
            covariance = closed @ covariance @ closed.T + control @ noise @ control.T
            sizes.append(1e3 * np.sqrt(squared * (1 + 3 * 0.01**2)))
    assert rms(found.value)[:5] == pytest.approx(sizes, rel=0.04)

    # The perilune is on the x axis, and the motion along z: x moves its height, and y its plane.
    errors = found.tables["arrival"]
    assert errors["altitude_km"][1] == pytest.approx(np.sqrt(covariance[0, 0]), rel=0.04)
    assert errors["altitude_km"][2] == pytest.approx(2.576 * np.sqrt(covariance[0, 0]), rel=0.08)
    tilt_deg = np.degrees(np.sqrt(covariance[4, 4]) / 2.45)
    assert errors["inclination_deg"][1] == pytest.approx(tilt_deg, rel=0.04)


def test_two_corrections_are_battins_guidance_to_a_fixed_time_of_arrival():
    (leg,), errors = drift().legs, {"insertion": {"velocity": "1 m/s"}}
    found = budget(trajectory=drift(), errors=errors, corrections=["1 d", "4 d"], samples=4000)
    spread, ahead = transition(leg, 0.0, DAY)[:, 3:], transition(leg, DAY, 4 * DAY)
    first = -np.linalg.solve(ahead[:3, 3:], ahead[:3] @ spread)
    second = ahead[3:] @ spread + ahead[3:, 3:] @ first
    wanted = [np.linalg.norm(first), np.linalg.norm(second)]
    assert rms(found.value) == pytest.approx(wanted, rel=0.03)
    assert found.metrics["arrival_position_km"] < 0.02 * norm(ahead[:3] @ spread).max() / 1e3


def test_a_launchs_errors_may_be_along_its_velocity_or_a_covariance_matrix():
    """With no correction, the miss is the error carried forward."""
    (leg,), keys = drift().legs, {"trajectory": drift(), "earliest": "9 d", "samples": 1000}
    ahead = (inertial(0.0) @ (leg.states[0] - CR3BP.state_of("moon", 0.0)))[3:]
    error = np.r_[0, 0, 0, 1e-4 * ahead / norm(ahead)]
    sigma_km = norm((transition(leg, 0.0, 4 * DAY) @ error)[:3])
    for given in {"speed": "10 cm/s"}, np.outer(error, error).tolist():
        misses = budget(errors={"insertion": given}, **keys).tables["samples"]["position_km"]
        assert np.sqrt(np.mean(misses**2)) == pytest.approx(sigma_km, rel=0.05)


def test_the_table_adds_up():
    table, metrics, nominal = usual().value, usual().metrics, lunar()
    assert metrics["planned_m_s"] == pytest.approx(nominal.dv_m_s)
    assert table["planned_m_s"].sum() == pytest.approx(nominal.dv_m_s)
    assert table["mean_m_s"].sum() == pytest.approx(metrics["mean_m_s"])
    assert table["running_p99_m_s"][-1] == pytest.approx(metrics["p99_m_s"])
    assert metrics["mean_m_s"] < metrics["p99_m_s"] <= metrics["p99_bound_m_s"]
    assert metrics["p99_m_s"] < table["p99_m_s"].sum()
    assert (table["kind"] == "statistical").sum() == metrics["corrections"] > 1
    assert table["burn"][[0, -1]].tolist() == ["TCM-1", "Insertion"]
    assert table["days"][0] == pytest.approx(0.5)
    assert np.diff(table["days"]).min() > 0.5 - 1e-6
    assert table["sigma_m_s"][-1] == pytest.approx(0.01 * nominal.end_m_s, rel=0.15)

    burnt = 680 * (1 - np.exp(-1.05 * metrics["p99_m_s"] / (225 * 9.80665)))
    assert metrics["propellant_kg"] == pytest.approx(burnt)
    assert table["propellant_kg"].sum() == pytest.approx(burnt)
    assert (metrics["lost"], len(usual().tables["samples"])) == (0, 300)
    testing.check_result(Budget, usual())


def test_no_errors_cost_nothing():
    metrics = budget(errors={}, samples=2).metrics
    assert metrics["p99_m_s"] == pytest.approx(metrics["planned_m_s"], abs=1e-4)
    assert metrics["arrival_position_km"] < 1e-3


def test_the_placed_corrections_beat_even_ones_and_can_be_given_back():
    table = usual().value
    days = table["days"][table["kind"] == "statistical"]
    same = budget(corrections=[f"{day!r} d" for day in days.tolist()]).metrics
    even = budget(corrections=["1 d", "2 d", "4 d", "5 d"]).metrics
    assert same["mean_m_s"] == pytest.approx(usual().metrics["mean_m_s"], abs=1e-3)
    assert same["mean_m_s"] < even["mean_m_s"]
    assert same["arrival_altitude_km"] < even["arrival_altitude_km"]


def test_a_later_first_correction_costs_more_and_a_higher_bar_leaves_fewer():
    soon, late = (budget(trajectory=drift(), earliest=t).metrics for t in ("12 h", "2 d"))
    assert late["mean_m_s"] > 1.5 * soon["mean_m_s"]
    assert budget(min_saving="30 m/s").metrics["corrections"] < usual().metrics["corrections"]


def test_a_seed_decides_each_sample_whatever_their_number():
    all_of = usual().tables["samples"]["dv_m_s"]
    assert budget(samples=20).tables["samples"]["dv_m_s"] == pytest.approx(all_of[:20], abs=1e-6)
    assert budget(samples=20, seed=2).tables["samples"]["dv_m_s"] != pytest.approx(all_of[:20])


def test_lost_samples_keep_their_rows_and_reasons(caplog):
    found = budget(corrections=[], earliest="10 d")
    samples = found.tables["samples"]
    lost = samples["lost"] == 1
    assert 0.1 < lost.mean() == pytest.approx(found.metrics["lost"])
    assert (np.isnan(samples["dv_m_s"]) == lost).all()
    assert ((samples["reason"] != "") == lost).all()
    assert any("hits moon" in reason for reason in samples["reason"])
    assert samples["altitude_km"][~lost].min() > -100
    assert f"{lost.sum()} of 300 samples were lost" in caplog.text
    assert "not in the budget" in caplog.text
    testing.check_result(Budget, found)

    with pytest.raises(SolverError, match="All 3 samples were lost. The first: It strays"):
        budget(errors={"insertion": {"velocity": "50 km/s"}}, samples=3)


def test_a_percentile_from_few_samples_is_warned_of(caplog):
    assert "p99_bound_m_s" in budget(samples=299).metrics
    assert not caplog.text
    assert "p99_bound_m_s" not in budget(samples=100).metrics
    assert "from 100 samples is not to be trusted: there is a chance of 37%" in caplog.text


def test_an_execution_error_in_percent_is_noticed(caplog):
    Budget(trajectory=drift(), errors={"burn": 0.05})
    assert not caplog.text
    Budget(trajectory=drift(), errors={"burn": 0.5})
    assert "error of 50%. For 0.5%, give 0.005." in caplog.text
    with pytest.raises(InputError, match="such as 0.01 for 1%"):
        budget(errors={"burn": "1%"})


def test_the_bound_holds_in_19_studies_of_20():
    studies = np.random.default_rng(0).standard_normal((1000, 1000))
    held = np.mean([p99_bound(costs) > gaussian.ppf(0.99) for costs in studies])
    assert 0.95 < held < 0.99


@cache
def powered(bias=(0.0, 0.0, 0.0)):
    """Three days at 0.2 mm/s² along x, by SciPy, with a bias on the thrust."""
    thrust = 2e-4 * (np.eye(3)[0] + bias)
    push = np.r_[0, 0, 0, thrust] * CR3BP.time_s / CR3BP.speed_m_s
    t, start = np.linspace(0, 3 * DAY, 400), [0.94, 0, 0, 0, 0.55, 0.1]
    options = {"method": "DOP853", "t_eval": t, "rtol": 1e-11, "atol": 1e-12}
    states = solve_ivp(lambda t, s: CR3BP.field(t, s) + push, t[[0, -1]], start, **options).y.T
    return Trajectory((Leg(CR3BP, t, states, thrust=np.tile(thrust, (len(t), 1))),))


def test_an_engines_bias_moves_a_sample_as_true_thrust_does():
    keys = {"errors": {"burn": 0.01}, "earliest": "10 d", "samples": 3}
    samples = budget(trajectory=powered(), **keys).tables["samples"]
    biases = 0.01 * np.random.default_rng([1, 0]).spawn(2)[0].standard_normal((3, 4))[:, :3]
    for k, bias in enumerate(biases):
        true = powered(tuple(bias))
        miss_km = norm((true.legs[0].states - powered().legs[0].states)[-1, :3]) * UNITS[0]
        assert samples["position_km"][k] == pytest.approx(miss_km, rel=0.03)
        assert samples["dv_m_s"][k] == pytest.approx(true.dv_m_s, rel=1e-6)


def test_thrust_is_trimmed_within_its_margin():
    engine = Engine(thrust="0.1 N", mass="500 kg", specific_impulse="3000 s")
    keys = {"trajectory": replace(powered(), engine=engine), "errors": ERRORS}
    free, tight, steered = (
        budget(**keys | more) for more in ({"earliest": "10 d"}, {"thrust_margin": 0.001}, {})
    )
    assert steered.value["burn"].tolist() == ["Thrust-1"]
    assert steered.value["planned_m_s"] == pytest.approx([2e-4 * 3 * 86400])
    misses = [found.metrics["arrival_position_km"] for found in (steered, tight, free)]
    assert 5 * misses[0] < misses[1] < misses[2]
    added = tight.tables["samples"]["dv_m_s"] - free.tables["samples"]["dv_m_s"]
    assert 0 < np.abs(added).max() < 0.00104 * powered().dv_m_s
    assert steered.metrics["propellant_kg"] == pytest.approx(
        engine.fuel_kg(steered.metrics["p99_m_s"])
    )
    testing.check_result(Budget, steered)


def test_an_entry_is_aimed_at_its_angle(caplog):
    place = {"body": "earth", "altitude": "125 km", "flight_path_angle": "-8 deg"}
    slope = np.radians(-8)
    seen = [6503.137, 0, 0, 11.02 * np.sin(slope), 11.02 * np.cos(slope), 0]
    nominal = approach(CR3BP, place, seen, 4, t=1.0)
    steered = budget(trajectory=nominal)
    assert not caplog.text
    free = budget(trajectory=nominal, earliest="9 d")
    assert steered.metrics["lost"] == 0
    assert steered.metrics["arrival_flight_path_angle_deg"] < 0.1
    assert free.metrics["arrival_flight_path_angle_deg"] > 1
    assert "Insertion" not in steered.value["burn"]


def test_legs_of_two_models_carry_the_errors_across():
    """A bicircular model whose Sun weighs next to nothing is the CR3BP by another name."""
    other = Model.named("bicircular", system="earth-moon", sun_mass=1e-9)
    early, late = lunar().legs
    patched = replace(lunar(), legs=(replace(early, model=other), late))
    keys = {"corrections": ["12 h", "4 d", "5.5 d"], "samples": 20}
    assert budget(trajectory=patched, **keys).value["mean_m_s"] == pytest.approx(
        budget(**keys).value["mean_m_s"], rel=1e-3
    )


def test_unloading_the_wheels_costs_corrections():
    unloading = {"dv": "10 cm/s", "interval": "6 h"}
    found = budget(errors=LAUNCHED | {"unloading": unloading}).metrics
    assert found["mean_m_s"] > usual().metrics["mean_m_s"] + 0.3
    assert found["arrival_altitude_km"] > 2 * usual().metrics["arrival_altitude_km"]


@pytest.mark.slow
def test_the_ephemeris_with_dates_and_sunlight():
    sunlight = {"use": "solar-pressure", "area_m2": 20, "mass_kg": 500}
    bodies = {"center": "earth", "bodies": ["earth", "moon", "sun"], "forces": [sunlight]}
    real = Model.named("ephemeris", epoch="2030-03-07T00:00:00 UTC", **bodies)
    place = {"body": "moon", "altitude": "100 km", "orbit": {"period": "12 h"}}
    nominal = approach(real, place, [1837.4, 0, 0, 0, 0, 2.45], 6)
    keys = {"trajectory": nominal, "corrections": ["2030-03-02T00:00:00 UTC", "5 d"]}
    found = budget(errors={"solar_pressure": 0.1}, **keys)
    assert found.value["date"][0] == "2030-03-02T00:00:00 UTC"
    assert found.value["days"] == pytest.approx([1, 3, 5, 6], abs=1e-6)
    # A tenth of 2.4e-7 m/s² drifts the last day's flight by 90 m.
    assert 0.03 < found.metrics["arrival_position_km"] < 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["petit-grand-tour", "callisto-low-thrust"])
def test_a_shipped_tour_and_spiral(name):
    path = Path(__file__).parents[2] / f"scenarios/{name}.toml"
    scenario = tomllib.loads(path.read_text("utf-8"))
    (keys,) = scenario["stages"].values()
    keys |= {"model": scenario["models"]["jovian"]} if "model" in keys else {}
    nominal = solve(keys.pop("use"), system=scenario.get("system"), **keys).value
    metrics = budget(trajectory=nominal, errors=ERRORS).metrics
    assert metrics["lost"] == 0
    assert metrics["planned_m_s"] < metrics["p99_m_s"] < 1.05 * metrics["planned_m_s"]
    assert metrics["arrival_altitude_km"] < 20


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"errors": {"position": "-1 km"}}, "cannot be negative"),
        ({"errors": {"burn": -0.01}}, "errors.burn"),
        ({"errors": {"solar_pressure": 0.05}}, "no Sun"),
        ({"corrections": ["6 h"]}, "before `earliest`"),
        ({"corrections": ["7 d"]}, "the flight takes 6 d"),
        ({"corrections": ["1 d", "24 h"]}, "as another is"),
        ({"corrections": ["2030-01-01"]}, "has no dates"),
        ({"errors": {"insertion": [[1.0]]}}, "6 rows of 6"),
        ({"samples": 0}, "samples"),
        ({"margin": 0.05}, "Add spacecraft"),
        ({"margin": 5, "spacecraft": {"mass": "1 kg", "specific_impulse": "1 s"}}, "margin"),
        ({"spacecraft": {"mass": "0 kg", "specific_impulse": "225 s"}}, "must be positive"),
        ({"spacecraft": {"mass": "680 kg", "specific_impulse": 225}}, 'mean "225 s"'),
        ({"model": {"use": "bicircular", "system": "earth-moon"}}, "flies in the model of"),
    ],
)
def test_bad_input(keys, words):
    with pytest.raises(InputError, match=words):
        budget(**keys)


def test_a_trajectory_that_will_not_do():
    (leg,) = drift().legs
    with pytest.raises(InputError, match="Refine it first"):
        budget(trajectory=Trajectory((replace(leg, imported=True),)))
    with pytest.raises(InputError, match="needs units"):
        budget(trajectory=Trajectory((replace(leg, model=Model.three_body({"mu": 0.01})),)))
    with pytest.raises(InputError, match="no duration"):
        budget(trajectory=Trajectory((Leg(CR3BP, leg.t[:1], leg.states[:1]),)))

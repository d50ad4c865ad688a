"""Station-keeping, against linear theory and against what each rule promises."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize

from tubeway import (
    Event,
    InputError,
    Model,
    Terminus,
    Trajectory,
    fly,
    norm,
    propagate,
    solve,
    states_at,
    testing,
)
from tubeway_plugins.operations import strategies
from tubeway_plugins.operations.reference import Reference
from tubeway_plugins.operations.station_keeping import StationKeeping
from tubeway_plugins.transfers.refinement.pieces import along

ERRORS = {"position": "1 km", "velocity": "1 cm/s", "burn": 0.01}
ORBITS = {
    "far": {"system": "sun-earth", "point": "L1", "branch": "north", "az": "120000 km"},
    "nrho": {"system": "earth-moon", "point": "L2", "branch": "south", "period": "6.5624 d"},
}


@cache
def halo(name="far"):
    return solve("halo", **ORBITS[name]).value


def keep(**keys):
    usual = {"reference": halo(), "interval": "30 d", "errors": ERRORS, "samples": 200, "seed": 1}
    return solve("station-keeping", **usual | keys)


def yearly(**keys):
    found = keep(**keys).metrics
    assert found["lost"] == 0
    return found["yearly_m_s"]


def transition(orbit, start, length):
    state = states_at(orbit.path, start % orbit.period)
    return propagate(orbit.model, state, 0, length, stm=True).stm


def test_floquet_control_costs_what_linear_theory_says():
    """Each burn undoes the last error of navigation, grown for an interval, and adds its own."""
    orbit, model = halo(), halo().model
    step, costs = 30 / model.time_days, []
    sigmas = np.repeat([1 / model.length_km, 0.01 / model.speed_m_s], 3)
    for k in range(1, 13):
        values, vectors = np.linalg.eig(transition(orbit, k * step, orbit.period).T)
        now = vectors[:, np.argmax(np.abs(values))].real
        before = now @ transition(orbit, (k - 1) * step, step)
        sigma = np.hypot(norm(now * sigmas), norm(before * sigmas)) / norm(now[3:])
        costs.append(np.sqrt(2 / np.pi) * sigma * model.speed_m_s)
    found = keep(samples=2000, workers=1, errors=ERRORS | {"burn": 0})
    assert found.metrics["yearly_m_s"] == pytest.approx(sum(costs), rel=0.02)
    assert found.tables["history"]["burn_m_s"][1:] == pytest.approx(costs, rel=0.08)
    testing.check_result(StationKeeping, found)


def test_the_target_point_burn_minimises_the_books_cost():
    orbit, rng = halo(), np.random.default_rng(0)
    weights = [f.T @ f for f in rng.normal(size=(2, 4, 6))]
    targets, q = [(0.4, weights[0]), (1.1, weights[1])], np.diag([5.0, 1.0, 2.0])
    deviation, reference = rng.normal(size=6), Reference.of(orbit, orbit.system, 3.0)
    gains = strategies.target_point(reference, np.array([0.7]), [0, 1, 2], targets, q).gains
    terms = [(transition(orbit, 0.7, after), weight) for after, weight in targets]

    def cost(dv):
        after = deviation + np.r_[0, 0, 0, dv]
        return dv @ q @ dv + sum(after @ stm.T @ r @ stm @ after for stm, r in terms)

    assert gains[0] @ deviation == pytest.approx(minimize(cost, np.zeros(3)).x, abs=1e-4)


def test_the_x_crossing_burn_restores_vx_in_the_full_model():
    orbit = halo("nrho")
    reference, t = Reference.of(orbit, orbit.system, 5 * orbit.period), np.array([orbit.period])
    deviation = 1e-6 * np.array([1.0, -2.0, 1.0, 3.0, 2.0, -1.0])
    burn = strategies.x_crossing(reference, t, [0, 1, 2], 3).gains[0] @ deviation
    starts = orbit.state + deviation + [np.zeros(6), np.r_[0, 0, 0, burn]]
    third = Event.plane("y", direction=1, stop=3)
    drifting, steered = propagate(orbit.model, starts, 0, 10, events=[third]).states[:, 3]
    assert abs(steered) < 0.01 * abs(drifting)


def test_no_errors_cost_nothing():
    found = keep(errors={}, samples=1).metrics
    assert found["yearly_m_s"] < 1e-5
    assert found["farthest_km"] < 0.01


def test_the_distance_is_watched_between_trackings():
    """With no burns, the record is that of a free flight, which is farthest at perilune."""
    orbit, errors = halo("nrho"), {"insertion": {"velocity": "10 cm/s"}}
    keys = {"interval": "6.5 d", "duration": "13 d", "min_burn": "1 km/s", "samples": 1}
    found = keep(reference=orbit, errors=errors, **keys).metrics
    kick = np.random.default_rng([1, 0]).standard_normal(6)[3:] * 0.1 / orbit.model.speed_m_s
    (leg,) = fly(orbit.model, orbit.state + np.r_[0, 0, 0, kick], 0, 13 / orbit.model.time_days)
    apart_km = norm((leg.states - states_at(orbit.path, leg.t % orbit.period))[:, :3]) * 384400
    assert apart_km.max() > 2 * apart_km[-1]
    assert found["farthest_km"] == pytest.approx(apart_km.max(), rel=0.03)


def test_an_error_in_solar_pressure_moves_a_sample_as_the_force_does():
    """With no burns, each sample is where a model with its own solar pressure puts it."""

    def sunlit(beta):
        return Model.three_body("sun-earth", forces=[{"use": "solar-pressure", "beta": beta}])

    orbit = solve("halo", model=sunlit(2e-5), **ORBITS["far"]).value
    keys = {"reference": orbit, "duration": "60 d", "min_burn": "1 km/s", "samples": 3}
    found = keep(errors={"solar_pressure": 0.05}, **keys).value["farthest_km"]
    draws = np.random.default_rng([1, 0]).spawn(2)[0].standard_normal((3, 4))[:, 3]
    end = 60 / orbit.model.time_days
    for draw, distance_km in zip(draws, found, strict=True):
        true = propagate(sunlit(2e-5 * (1 + 0.05 * draw)), orbit.state, 0, end).states
        miss_km = norm((true - states_at(orbit, end))[:3]) * orbit.model.length_km
        assert distance_km == pytest.approx(miss_km, rel=2e-3)

    # At L1 the Sun pulls with 6.05 mm/s², so this acceleration is the same error.
    same = keep(errors={"solar_pressure": "6.05e-9 m/s2"}, **keys).value["farthest_km"]
    assert same == pytest.approx(found, rel=0.01)


def test_unloading_the_wheels_costs_what_linear_theory_says():
    """With perfect navigation, each burn undoes the unstable part of the last three unloadings."""
    orbit, model = halo(), halo().model
    step, costs = 30 / model.time_days, []
    for k in range(1, 13):
        values, vectors = np.linalg.eig(transition(orbit, k * step, orbit.period).T)
        now = vectors[:, np.argmax(np.abs(values))].real
        ago = step * np.array([2, 1, 1e-9]) / 3
        grown = [(now @ transition(orbit, k * step - a, a))[3:] for a in ago]
        costs.append(np.sqrt(2 / np.pi) * 0.01 * np.linalg.norm(grown) / norm(now[3:]))
    found = keep(errors={"unloading": {"dv": "1 cm/s", "interval": "10 d"}}, samples=1000)
    assert found.metrics["yearly_m_s"] == pytest.approx(sum(costs), rel=0.03)
    assert found.tables["history"]["burn_m_s"][1:] == pytest.approx(costs, rel=0.1)


def test_fewer_axes_cost_more():
    assert yearly() <= yearly(axes="xy") < yearly(axes="x") < 1.5 * yearly()


def test_a_burns_error_costs_fuel():
    assert yearly(errors=ERRORS | {"burn": 0.15}) > 1.1 * yearly()


@pytest.mark.parametrize(
    ("keys", "least", "most"),
    [
        ({}, 36, 36),
        ({"spacing": "30 d"}, 12, 12),
        ({"min_burn": "5 cm/s"}, 5, 15),
        ({"min_error": "200 km"}, 2, 10),
        ({"skip_shrinking": True, "strategy": "target-point"}, 15, 33),
        ({"skip_shrinking": True, "strategy": "target-point", "max_error": "1 m"}, 36, 36),
    ],
)
def test_rules_skip_burns(keys, least, most):
    found = keep(interval="10 d", **keys)
    assert least <= found.metrics["burns"] <= most
    assert found.metrics["lost"] == 0
    if "min_burn" in keys:
        assert (found.value["dv_m_s"] > 0.048 * found.value["burns"]).all()


def test_heavier_targets_hold_the_spacecraft_closer_for_more_fuel():
    loose = keep(strategy="target-point").metrics
    tight = keep(
        strategy="target-point", targets=[{"after": "30 d", "position": [1e4] * 3}]
    ).metrics
    assert tight["farthest_km"] < loose["farthest_km"]
    assert tight["yearly_m_s"] > loose["yearly_m_s"]


def test_lost_samples_are_counted_and_kept(caplog):
    free, bounded = keep(), keep(max_distance="150 km")
    strayed = free.value["farthest_km"] > 150
    assert 0 < strayed.mean() < 1
    assert bounded.value["lost"].tolist() == strayed.tolist()
    assert ["strays" in reason for reason in bounded.value["reason"]] == strayed.tolist()
    assert bounded.metrics["lost"] == strayed.mean()
    assert bounded.tables["history"]["lost"][-1] == pytest.approx(strayed.mean())
    assert bounded.value["dv_m_s"][~strayed].tolist() == free.value["dv_m_s"][~strayed].tolist()

    doomed = keep(min_burn="1 km/s", duration="3 yr")
    assert (doomed.metrics["lost"], doomed.metrics["rows"]) == (1, 200)
    assert "200 of 200 samples were lost" in caplog.text
    testing.check_result(StationKeeping, doomed)


def test_a_seed_decides_the_result():
    one, threads = (keep(samples=600, workers=n).value["dv_m_s"].tolist() for n in (1, 2))
    assert one == threads
    assert keep(samples=50).value["dv_m_s"] == pytest.approx(one[:50], rel=1e-6)
    assert keep(samples=50, seed=2).value["dv_m_s"] != pytest.approx(one[:50], rel=1e-2)


@pytest.mark.slow
def test_processes_give_the_same_result():
    one, two = (keep(samples=2100, workers=n).value["dv_m_s"].tolist() for n in (1, 2))
    assert one == two


@pytest.mark.parametrize("strategy", ["floquet", "target-point", "x-crossing"])
def test_a_trajectory_costs_what_its_orbit_does(strategy):
    year = Trajectory((along(halo(), 0.0, 365.25 / halo().model.time_days),))
    cost = yearly(strategy=strategy)
    assert 0.3 < cost < 0.5
    assert yearly(reference=year, strategy=strategy) == pytest.approx(cost, rel=0.03)


def test_the_references_own_burns_are_flown_and_not_charged():
    orbit = halo()
    first = along(orbit, 0.0, 1.0)
    kicked = first.states[-1] + [0, 0, 0, 0, 0, 5 / orbit.model.speed_m_s]
    reference = Trajectory((first, *fly(orbit.model, kicked, 1.0, 2.5)))
    assert keep(reference=reference, errors={}, samples=1).metrics["farthest_km"] < 0.01
    assert 0.2 < yearly(reference=reference) < 0.5


def test_a_mission_is_kept_from_its_insertion_and_refused_without_one():
    orbit, place = halo(), Terminus(body="earth", altitude="185 km")
    stay = along(orbit, 0.0, 2 * orbit.period)
    (approach,) = fly(orbit.model, stay.states[0] + [0, 0, 0, 0.01, 0, 0], 0.0, -1.0)
    mission = Trajectory((approach, stay), start=place)
    assert yearly(reference=mission) == yearly(reference=Trajectory((stay,)))
    with pytest.raises(InputError, match="Give the orbit itself"):
        keep(reference=Trajectory((stay,), start=place))


def test_x_crossing_holds_the_phase_of_an_nrho_and_floquet_does_not():
    keys = {"reference": halo("nrho"), "interval": None, "samples": 30}
    found = keep(strategy="x-crossing", **keys)
    assert found.metrics["lost"] == 0
    assert 1 < found.metrics["yearly_m_s"] < 2
    assert np.diff(found.tables["history"]["days"])[:-1] == pytest.approx(6.5624, abs=1e-3)
    assert keep(strategy="floquet", **keys).metrics["lost"] > 0.5


def test_a_stable_orbit_has_no_floquet_control_but_has_target_points():
    keys = {"interval": "7 d", "samples": 20}
    keys["reference"] = solve("dro", system="earth-moon", period="14 d")
    with pytest.raises(InputError, match="no real unstable mode"):
        keep(**keys)
    found = keep(strategy="target-point", **keys)
    burns = found.tables["history"]["burn_m_s"]
    assert found.metrics["lost"] == 0
    assert burns[-10:].mean() == pytest.approx(burns[5:15].mean(), rel=0.3)


def test_another_system():
    orbit = solve("lyapunov", system="jupiter-europa", point="L2", ay="4000 km")
    errors = {"position": "10 m", "velocity": "1 mm/s"}
    keys = {"reference": orbit, "interval": "8 h", "duration": "10 d", "errors": errors}
    assert yearly(axes="xy", **keys) == pytest.approx(
        yearly(strategy="target-point", **keys), rel=0.5
    )


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["floquet", "target-point"])
def test_the_real_solar_system_costs_about_the_same(strategy):
    real = {"use": "ephemeris", "center": "earth", "epoch": "2030-01-01"}
    cost = yearly(strategy=strategy)
    assert yearly(strategy=strategy, model=real) == pytest.approx(cost, rel=0.05)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"errors": {"position": "-1 km"}}, "cannot be negative"),
        ({"errors": {"insertion": {"velocity": "-1 cm/s"}}}, "cannot be negative"),
        ({"errors": {"burn": -0.01}}, "errors.burn"),
        ({"errors": {"solar_pressure": 5}}, "Give 0.05 for 5%"),
        ({"errors": {"solar_pressure": "-1e-9 m/s2"}}, "cannot be negative"),
        ({"errors": {"solar_pressure": 0.05}}, "no solar pressure of which to take 0.05"),
        ({"errors": {"unloading": {"dv": "-1 cm/s", "interval": "1 d"}}}, "cannot be negative"),
        ({"errors": {"unloading": {"dv": "1 cm/s", "interval": "1 s"}}}, "20000 unloadings"),
        ({"min_burn": "-1 cm/s"}, "cannot be negative"),
        ({"interval": "2 yr"}, "ends before any burn"),
        ({"interval": "1 s"}, "over 20000 trackings"),
        ({"duration": "10000 yr"}, "limited to"),
        ({"interval": "1 d", "samples": 1_000_000}, "the limit is"),
        ({"strategy": "target-point", "targets": [{"after": "100 yr"}]}, "beyond measure"),
        ({"horizon": 3}, "only for strategy = 'x-crossing'"),
        ({"max_error": "1 km"}, "skip_shrinking"),
        ({"max_error": "1 km", "min_error": "2 km", "skip_shrinking": True}, "below min_error"),
        ({"strategy": "target-point", "burn_weight": [1, 0, 1]}, "positive definite"),
        ({"strategy": "target-point", "burn_weight": [1, 1]}, "3 rows of 3"),
        ({"strategy": "target-point", "targets": [{"after": 1, "position": -1}]}, "semi-definite"),
    ],
)
def test_bad_input(keys, words):
    with pytest.raises(InputError, match=words):
        keep(**keys)


def test_a_reference_that_will_not_do():
    with pytest.raises(InputError, match="lasts only 58"):
        keep(reference=Trajectory((along(halo(), 0.0, 1.0),)), duration="1 yr")
    with pytest.raises(InputError, match="needs units"):
        keep(reference=solve("lyapunov", system={"mu": 0.01}, point="L1", jacobi=3.15))
    planar = solve("lyapunov", system="earth-moon", point="L1", jacobi=3.15)
    with pytest.raises(InputError, match="these axes"):
        keep(reference=planar, axes="z", interval="3 d", duration="30 d")
    with pytest.raises(InputError, match="has no Sun"):
        keep(reference=planar, errors={"solar_pressure": "1e-8 m/s2"})

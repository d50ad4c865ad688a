"""The corrector under thrust, against closed forms, Pontryagin's principle and reflights."""

from dataclasses import replace

import numpy as np
import pytest

import tubeway
from tubeway import Engine, Leg, Model, Node, SolverError, Trajectory, nodes_along, shoot
from tubeway.engine.verify import defects
from tubeway.numerics.shooting.thrust.guess import initial_plan
from tubeway.numerics.shooting.thrust.plan import ThrustProblem
from tubeway.numerics.shooting.thrust.transcription import ThrustTranscription
from tubeway.numerics.shooting.transcription import Limits

CALEB = {"name": "earth-moon", "mu": 0.012150584269940354, "length": "384399 km"}
MODEL = Model.three_body(CALEB | {"time": "375188.798 s"})
L2_HALO = [1.160797311, 0, -0.12269696820337475, 0, -0.20768326513738075, 0]
L1_HALO = [0.848710153000088, 0, 0.17388998538319206, 0, 0.26350093896218163, 0]
NRHO = [1.021968177, 0, -0.18206, 0, -0.103140143, 0]
DRO = [0.983368093, 0.259208967, 0, 0.351341295, -0.008333464, 0]
ION = Engine(thrust="0.5 N", mass="1000 kg", specific_impulse="2000 s")


def blended(first, last, days, model=MODEL):
    """Nodes on a smooth blend of the coasts from two fixed states, with the thrust it needs."""
    t = model.start_time + np.linspace(0, days / model.time_days, 800)
    legs = tubeway.fly(model, [first, last], t[[0, -1]], t[[-1, 0]])
    early, late = (leg.interpolate(t) for leg in legs)
    s = np.clip(((t - t[0]) / np.ptp(t) - 0.2) / 0.6, 0, 1)[:, None]
    states = early + s**2 * (3 - 2 * s) * (late - early)
    states[:, 3:] += 10 * s * (1 - s) / np.ptp(t) * (late - early)[:, :3]
    needed = np.gradient(states[:, 3:], t, axis=0) - model.field(t, states)[:, 3:]
    leg = Leg(model, t, states, thrust=needed * model.speed_m_s / model.time_s)
    start, *between, end = nodes_along(leg, stride=0.5)
    return [replace(start, fixed=True), *between, replace(end, fixed=True)]


def throttle(leg, engine):
    return np.linalg.norm(leg.thrust, axis=1) * leg.mass_kg / engine.thrust.value


def arcs(path):
    return [leg for leg in path.legs if leg.thrust is not None]


@pytest.fixture(scope="module")
def solved():
    return shoot(MODEL, blended(L2_HALO, L1_HALO, 20), engine=ION)


@pytest.fixture(scope="module")
def earth():
    return Model.named("ephemeris", center="earth", bodies=["earth", "sun"], epoch="2030-03-20")


def circular(radius_km, **keys):
    return {"body": "earth", "radius": f"{radius_km} km", "orbit": "circular", **keys}


def spiral(model, inner_km, outer_km, km_s2):
    """Edelbaum's slow spiral in the equator, under thrust along the velocity."""
    gm = model.body("earth").gm
    fast, slow = np.sqrt(gm / np.array([inner_km, outer_km]))
    seconds = np.linspace(0, (fast - slow) / km_s2, 3000)
    speed = (fast - km_s2 * seconds)[:, None]
    angle = (fast**4 - speed**4) / (4 * km_s2 * gm)
    up, ahead = (np.c_[np.cos(a), np.sin(a), 0 * a] for a in (angle, angle + np.pi / 2))
    states = np.c_[gm / speed**2 * up, speed * ahead + 2 * km_s2 * gm / speed**3 * up]
    leg = Leg(model, model.start_time + seconds, states, thrust=1e3 * km_s2 * ahead)
    return nodes_along(leg, stride=0.5), 1e3 * (fast - slow)


def test_calebs_nrho_to_dro_from_a_blend_of_two_coasts():
    found = shoot(MODEL, blended(NRHO, DRO, 21.2), engine=ION)
    assert found.optimal and found.trajectory.fuel_kg == pytest.approx(22.604, abs=0.003)


def test_the_thrust_is_on_or_off_and_flies(solved, refly):
    path = solved.trajectory
    assert path.burns == () and defects(path).ok
    assert np.concatenate([throttle(leg, ION) for leg in arcs(path)]) == pytest.approx(1, abs=1e-9)
    assert path.fuel_kg == pytest.approx(0.5 * path.thrust_days * 86400 / 2000 / 9.80665)
    assert path.fuel_kg == pytest.approx(1000 * -np.expm1(-path.midcourse_m_s / 19613.3))
    assert refly(path)["thrust_m_s"] == pytest.approx(path.midcourse_m_s, rel=1e-6)
    assert np.allclose([path.legs[0].states[0], path.legs[-1].states[-1]], [L2_HALO, L1_HALO])


def test_the_switching_function_is_positive_just_on_the_arcs(solved):
    t, switching = solved.switching.T
    on = np.any([(leg.t[0] < t) & (t < leg.t[-1]) for leg in arcs(solved.trajectory)], axis=0)
    assert switching[on].min() > -0.005 and switching[~on].max() < 0.005
    assert switching[on].max() > 0.05 and switching[~on].min() < -0.05


def test_a_solution_is_a_guess_that_closes_at_once(solved):
    again = shoot(MODEL, solved.nodes, engine=ION, rounds=0)
    assert again.trajectory.fuel_kg == pytest.approx(solved.trajectory.fuel_kg, rel=1e-3)
    with pytest.raises(tubeway.InputError, match="Give the engine"):
        shoot(MODEL, solved.nodes)


@pytest.mark.slow
def test_the_thrust_that_an_error_names_is_enough_and_near_the_least(solved):
    with pytest.raises(SolverError, match="too weak") as failure:
        shoot(MODEL, solved.nodes, engine=ION.replace(thrust="0.1 N"))
    least = float(str(failure.value).split(" can is ")[1].split()[0])
    path = shoot(MODEL, solved.nodes, engine=ION.replace(thrust=f"{least} N")).trajectory
    assert 0.1 < least < 0.5 and 0.85 * 20 < path.thrust_days < 20


@pytest.mark.slow
def test_the_least_time_thrusts_throughout_unless_the_fuel_is_short(solved):
    end = tubeway.AtState(MODEL, np.array(L1_HALO)).node(solved.nodes[-1].t, np.array(L1_HALO), 0)
    nodes = [*solved.nodes[:-1], end]
    quickest = shoot(MODEL, nodes, engine=ION, minimize="time").trajectory
    assert quickest.thrust_days == pytest.approx(quickest.days) and quickest.days < 13
    frugal = shoot(MODEL, nodes, engine=ION.replace(fuel="22 kg"), minimize="time").trajectory
    assert 21.99 < frugal.fuel_kg <= 22 and quickest.days < frugal.days < 20


def test_too_little_fuel_is_refused_with_what_it_takes(solved):
    with pytest.raises(SolverError, match=r"takes 18\.5\d* kg of fuel, and 15 kg is on board"):
        shoot(MODEL, solved.nodes, engine=ION.replace(fuel="15 kg"))


def test_a_duty_cycle_and_coasts_at_the_ends(solved):
    engine = ION.replace(duty_cycle=0.9, start_coast="1 d", end_coast="12 h")
    path = shoot(MODEL, solved.nodes, engine=engine).trajectory
    assert max(throttle(leg, engine).max() for leg in arcs(path)) == pytest.approx(0.9)
    assert arcs(path)[0].t[0] * MODEL.time_days >= 1 - 1e-9
    assert arcs(path)[-1].t[-1] * MODEL.time_days <= 19.5 + 1e-9
    assert path.fuel_kg > solved.trajectory.fuel_kg and defects(path).ok


@pytest.mark.slow
def test_a_floor_holds_between_the_nodes(solved):
    floor_km = 1.3 * solved.trajectory.closest_km("moon")
    path = shoot(MODEL, solved.nodes, engine=ION, min_altitude_km={"moon": floor_km - 1737.4})
    assert path.trajectory.closest_km("moon") == pytest.approx(floor_km * 1.01, rel=0.01002)


@pytest.mark.slow
def test_a_slow_spiral_costs_edelbaums_difference_of_speeds(earth):
    nodes, dv_m_s = spiral(earth, 20000, 24000, 2e-6)
    keys = {"start": circular(20000), "end": circular(24000), "minimize": "time"}
    path = shoot(earth, nodes, engine=ION.replace(thrust="2 N"), **keys).trajectory
    assert path.burns == () and path.midcourse_m_s == pytest.approx(dv_m_s, rel=0.01)


@pytest.mark.slow
def test_no_thrust_in_shadow_and_less_far_from_the_sun(earth, refly):
    engine = ION.replace(thrust="4 N", shadows=["earth"], full_power_within="0.9 au")
    ends = {"start": circular(20000, inclination="0 deg"), "end": circular(24000, inclination=0)}
    nodes = spiral(earth, 20000, 24000, 2e-6)[0]
    path = shoot(earth, nodes, engine=engine, max_duration=2.5 * 86400, **ends).trajectory
    eclipses = tubeway.find_eclipses(path)
    assert len(eclipses) >= 5  # at the equinox, in every revolution
    for leg in arcs(path):
        assert not any(e.start_s < leg.t[-1] and leg.t[0] < e.end_s for e in eclipses)
        au = np.linalg.norm(earth.relative("sun", leg.t, leg.states)[:, :3], axis=1) / 149597870.7
        assert throttle(leg, engine) == pytest.approx((0.9 / au) ** 2)
    assert defects(path).ok
    refly(path)


@pytest.mark.slow
def test_a_burns_gravity_loss_grows_with_the_square_of_its_length(earth):
    """Robbins, "An Analytical Study of the Impulsive Approximation": under (ωt)²Δv/24."""
    gm, t, inner, outer = earth.body("earth").gm, earth.start_time, 7000, 12000
    axis, speed = (inner + outer) / 2, np.sqrt(gm * (2 / inner - 2 / (inner + outer)))
    legs = tubeway.fly(earth, [inner, 0, 0, 0, speed, 0], t, t + np.pi * np.sqrt(axis**3 / gm))
    ends = {"start": circular(inner), "end": circular(outer), "max_duration": 6000}
    impulsive, losses = shoot(earth, nodes_along(legs), **ends), []
    for newtons in 2000, 1000:
        engine = {"thrust": f"{newtons} N", "mass": "1000 kg", "specific_impulse": "450 s"}
        path = shoot(earth, impulsive.nodes, engine=engine, **ends).trajectory
        bounds = (
            gm / r**3 * np.ptp(leg.t) ** 2 * Trajectory((leg,)).midcourse_m_s / 24
            for r, leg in zip((inner, outer), arcs(path), strict=True)
        )
        losses.append(path.dv_m_s - impulsive.cost_m_s)
        assert path.burns == () and 0 < losses[-1] < sum(bounds)
    assert losses[1] / losses[0] == pytest.approx(4, rel=0.1)


def test_a_stop_in_free_space_takes_the_time_of_newtons_law():
    """From rest to rest, far from the Earth: full thrust one way, and then the other."""
    model = Model.named("ephemeris", center="earth", bodies=["earth"], epoch="2030-01-01")
    first, t, way_km = np.array([1e7, 0, 0, 0, 0, 0.0]), model.start_time, 2e5
    last = first + [0, way_km, 0, 0, 0, 0]
    there = tubeway.Condition("there", lambda t, s, _: (s - last) / [*[1e7] * 3, *[0.2] * 3])
    nodes = [Node(t, first, fixed=True), Node(t + 1.6e6, last, conditions=(there,))]
    engine = ION.replace(specific_impulse="1e6 s")
    path = shoot(model, nodes, engine=engine, minimize="time").trajectory
    assert path.days * 86400 == pytest.approx(2 * np.sqrt(way_km / 5e-7), rel=2e-3)


@pytest.mark.parametrize("use", ["cr3bp", "bicircular"])
def test_the_variational_equations_agree_with_differences(use):
    model = Model.named(use, system="earth-moon")
    engine = ION.replace(specific_impulse="100 s")
    engine = engine.replace(full_power_within="0.5 au") if use == "bicircular" else engine
    problem = ThrustProblem(model, engine, Limits(), {})
    plan = initial_plan(problem, blended(L2_HALO, L1_HALO, 20, model)[8:14])
    rows = ThrustTranscription(replace(plan, bang_bang=True), exact=True)
    step = np.random.default_rng(0).normal(size=len(rows.start)) * 1e-5 * rows.free
    change = (rows.values(rows.start + step) - rows.values(rows.start - step)) / 2
    assert rows.jacobian(rows.start) @ step == pytest.approx(change, abs=2e-9)


def test_an_integrator_of_six_states_is_enough(solved):
    with tubeway.using("dop853"):
        path = shoot(MODEL, solved.nodes, engine=ION.replace(thrust="0.55 N")).trajectory
    assert path.fuel_kg < solved.trajectory.fuel_kg and defects(path).ok


def test_verify_finds_thrust_beyond_the_engine_and_a_wrong_mass(solved):
    path = solved.trajectory
    assert defects(path).engine_error < 2e-5
    weaker = defects(replace(path, engine=ION.replace(thrust="0.49 N")))
    assert not weaker.ok and weaker.engine_error == pytest.approx(0.5 / 0.49 - 1, rel=0.01)
    thirstier = defects(replace(path, engine=ION.replace(specific_impulse="1900 s")))
    assert not thirstier.ok and thirstier.engine_error == pytest.approx(0.05, rel=0.05)

import re

import numpy as np
import pytest

from tubeway import InputError, Model, SolverError, Trajectory, find_eclipses, solve
from tubeway.engine.verify import defects
from tubeway.space.leg import jump

TITAN = {"body": "titan", "altitude": "3000 km", "orbit": "circular"}
CAPTURE = {"through": "L1", "acceleration": "1 mm/s2"}
ENGINE = {"thrust": "2 N", "mass": "800 kg", "specific_impulse": "2000 s"}


@pytest.mark.parametrize(("key", "neck"), [("start", "L1"), ("end", "L2")])
def test_a_steady_force_obeys_the_rocket_equation(key, neck, refly):
    found = solve("spiral", through=neck, orbits=32, **{key: TITAN}, **ENGINE)
    burnt_kg = 2 / (2000 * 9.80665) * found.metrics["thrust_days"] * 86400
    assert found.metrics["fuel_kg"] == pytest.approx(burnt_kg, rel=1e-6)
    circular_m_s = 1e3 * np.sqrt(8978.1 / 5574.8)
    assert 0.3 * circular_m_s < found.metrics["dv_m_s"] < circular_m_s
    far = found.value.legs[-1 if key == "start" else 0]
    assert (np.linalg.norm(far.states[:, :2], axis=1).mean() > 1) == (neck == "L2")
    refly(found)


@pytest.mark.slow
def test_two_moons_are_joined_with_no_impulse(refly):
    start, end = (
        {"body": b, "altitude": "500 km", "orbit": "circular"} for b in ("titania", "oberon")
    )
    found = solve("spiral", start=start, end=end, acceleration="0.5 mm/s2", orbits=32).value
    jumps = np.array([jump(a, b) for a, b in zip(found.legs, found.legs[1:], strict=False)])
    assert np.abs(jumps[:, :3]).max() < 1e-3
    assert np.abs(jumps[:, 3:]).max() < 1e-9
    assert {leg.model.use for leg in found.legs} == {"concentric"}
    assert (
        max(np.linalg.norm(g.thrust, axis=1).max() for g in found.legs if g.thrust is not None)
        <= 5e-4
    )
    refly(found)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"end": TITAN, "acceleration": "1 mm/s2"}, "one terminus"),
        ({"end": TITAN, "through": "L1", "thrust": "1 N"}, "needs mass"),
        ({"end": TITAN, "through": "L1", "acceleration": "1e-9 m/s2"}, "revolutions"),
        ({"end": TITAN | {"latitude": "10 deg"}, **CAPTURE}, "only a height and an inclination"),
        ({"end": TITAN | {"flight_path_angle": "-5 deg"}, **CAPTURE}, "only a height"),
        ({"end": TITAN | {"body": "sun"}, **CAPTURE}, "circles no other body"),
        ({"end": TITAN, "mass": "5 kg", **CAPTURE}, "without specific_impulse"),
        ({"start": TITAN, "end": TITAN | {"body": "io"}, "acceleration": "1 mm/s2"}, "one planet"),
    ],
)
def test_bad_input(keys, words):
    with pytest.raises(InputError, match=words):
        solve("spiral", **keys)


def forces_n(trajectory):
    powered = [leg for leg in trajectory.legs if leg.thrust is not None]
    return np.concatenate([np.linalg.norm(g.thrust, axis=1) * g.mass_kg for g in powered])


@pytest.mark.slow
@pytest.mark.parametrize(("key", "neck"), [("start", "L2"), ("end", "L1")])
def test_a_neck_is_passed_from_an_inclined_orbit_in_another_model(key, neck, refly):
    model = Model.named("concentric", system="saturn-titan", moons=["rhea"])
    place = TITAN | {"inclination": "60 deg"}
    found = solve("spiral", model=model, through=neck, engine=ENGINE, **{key: place})
    plain = solve("spiral", through=neck, orbits=32, **{key: place}, **ENGINE)
    assert found.metrics["dv_m_s"] == pytest.approx(plain.metrics["dv_m_s"], rel=0.1)
    assert found.metrics["start_m_s"] + found.metrics["end_m_s"] < 1e-6
    assert found.value.legs[0].mass_kg[0] == pytest.approx(800)
    assert forces_n(found.value).min() > 1.99 and forces_n(found.value).max() < 2 + 1e-12
    far = found.value.legs[-1 if key == "start" else 0]
    assert (np.linalg.norm(far.states[:, :2], axis=1).mean() > 1) == (neck == "L2")
    refly(found)


def orbit(body, km, degrees=None, apoapsis_km=None):
    shape = {"apoapsis_altitude": f"{apoapsis_km} km"} if apoapsis_km else "circular"
    tilt = {} if degrees is None else {"inclination": f"{degrees} deg"}
    return {"body": body, "altitude": f"{km} km", "orbit": shape, **tilt}


def elements(result, index):
    """The periapsis's and the apoapsis's altitude and the inclination, at one end."""
    path = result.value
    leg, body = path.legs[index], (path.start, path.end)[index].body
    r, v = np.split(leg.model.relative(body, leg.t[index], leg.states[index]), 2)
    gm, h = leg.model.body(body).gm, np.cross(r, v)
    e = np.linalg.norm(np.cross(v, h) / gm - r / np.linalg.norm(r))
    tilt = np.arccos(np.clip(h @ leg.model.pole(body, leg.t[index]) / np.linalg.norm(h), -1, 1))
    return *(h @ h / gm / np.array([1 + e, 1 - e]) - leg.model.body(body).radius_km), np.degrees(
        tilt
    )


MARS = {"start": orbit("mars", 9000, 25), "end": orbit("mars", 14000, 10)}
HALL = {"thrust": "1.5 N", "mass": "500 kg", "specific_impulse": "2000 s"}


def test_a_climb_with_a_plane_change_at_mars_is_quicker_than_edelbaums(refly):
    found = solve("spiral", **MARS, engine=HALL, minimize="time")
    v0, v1 = 1e3 * np.sqrt(42828.37 / (3396.19 + np.array([9000, 14000])))
    edelbaum = np.sqrt(v0**2 + v1**2 - 2 * v0 * v1 * np.cos(np.pi / 2 * np.radians(15)))
    assert 0.9 * edelbaum < found.metrics["dv_m_s"] < edelbaum
    assert found.metrics["coast_days"] < 1e-3 * found.metrics["days"]
    np.testing.assert_allclose(elements(found, 0), [9000, 9000, 25], atol=1e-3)
    np.testing.assert_allclose(elements(found, -1), [14000, 14000, 10], atol=1e-3)
    assert "Periapsis and apoapsis" in [figure.title for figure in found.draw()]
    refly(found)


@pytest.mark.slow
def test_an_engine_that_is_too_weak_gives_a_time_that_will_do():
    with pytest.raises(SolverError, match="too weak for 1 days") as refusal:
        solve("spiral", **MARS, engine=HALL, max_duration="1 d")
    days = float(re.search(r"takes ([\d.]+\d)", str(refusal.value))[1]) + 1e-3
    assert solve("spiral", **MARS, engine=HALL, max_duration=f"{days} d").metrics["days"] <= days
    with pytest.raises(SolverError, match=r"needs [\d.]+ kg of fuel"):
        solve("spiral", **MARS, engine=HALL | {"fuel": "5 kg"})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "end", "engine", "days"),
    [
        pytest.param(
            orbit("earth", 552, None, 692),
            orbit("earth", 35202, None, 36042),
            (1, 300, 3100),
            14.7,
            id="A",
        ),
        pytest.param(
            orbit("earth", 361, 7.05, 35895),
            orbit("earth", 35787, 0),
            (0.35, 2000, 2000),
            139.5,
            id="B",
        ),
        pytest.param(
            orbit("earth", 1000, None, 4689),
            orbit("earth", 2622, None, 44622),
            (9.3, 300, 3100),
            1.5,
            id="C",
        ),
    ],
)
def test_petropouloss_cases(start, end, engine, days):
    keys = dict(zip(HALL, map("{} {}".format, engine, ("N", "kg", "s")), strict=True))
    alone = Model.named("ephemeris", center="earth", bodies=["earth"], epoch="2030-01-01")
    found = solve("spiral", model=alone, start=start, end=end, engine=keys, minimize="time")
    assert found.metrics["days"] < days and found.metrics["end_m_s"] < 1e-3


@pytest.mark.slow
def test_every_limit_holds_from_a_transfer_orbit_with_j2():
    model = Model.named(
        "ephemeris", center="earth", bodies=["earth", "sun", "moon"], epoch="2030-03-10", j2=True
    )
    limits = {"duty_cycle": 0.9, "shadows": ["earth"], "full_power_within": "0.95 au"}
    engine = HALL | limits | {"thrust": "0.7 N", "start_coast": "2 d", "end_coast": "1 d"}
    ends = {"start": orbit("earth", 300, 20, 35786), "end": orbit("earth", 35786, 0)}
    path = solve("spiral", model=model, **ends, engine=engine, max_duration="35 d").value
    powered = [leg for leg in path.legs if leg.thrust is not None]
    assert 30 < path.days <= 35 and path.end_m_s < 1e-3 and len(find_eclipses(path, "earth")) > 20
    assert powered[0].t[0] - path.legs[0].t[0] > 2 * 86400 - 1e-3
    assert path.legs[-1].t[-1] - powered[-1].t[-1] > 86400 - 1e-3
    for leg in powered:
        au = np.linalg.norm(model.relative("sun", leg.t, leg.states)[:, :3], axis=1) / 149597870.7
        assert (
            np.linalg.norm(leg.thrust, axis=1) * leg.mass_kg < 0.63 * (0.95 / au) ** 2 + 1e-6
        ).all()
        assert not find_eclipses(Trajectory((leg,)), "earth")
    assert defects(path).ok


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "end", "acceleration"),
    [
        pytest.param(orbit("dione", 200, 90), orbit("rhea", 300, 45), "0.4 mm/s2", id="two-moons"),
        pytest.param(orbit("moon", 2000, 90), orbit("earth", 35786, 10), "1 mm/s2", id="to-planet"),
        pytest.param(orbit("neptune", 9e5, 20), orbit("triton", 500, 70), "1 mm/s2", id="to-moon"),
    ],
)
def test_inclined_orbits_of_two_bodies_are_joined(start, end, acceleration):
    found = solve("spiral", start=start, end=end, acceleration=acceleration, effort=0.1)
    for index, place in (0, start), (-1, end):
        km, degrees = (float(place[key].split()[0]) for key in ("altitude", "inclination"))
        np.testing.assert_allclose(elements(found, index), [km, km, degrees], rtol=1e-5)
    assert not found.value.burns and defects(found.value).ok

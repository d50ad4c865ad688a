"""`engine` on `transfer` and `refine`, and thrust in `compare`, the exports and the store."""

import csv
import json

import numpy as np
import pytest

import tubeway
from tubeway import InputError, Model, SolverError, Trajectory, solve
from tubeway.engine.verify import defects
from tubeway.store.packing import pack, unpack

ION = {"thrust": "0.5 N", "mass": "1000 kg", "specific_impulse": "2000 s"}
MODEL = Model.three_body("earth-moon")
REAL = Model.named("ephemeris", center="earth", epoch="2030-03-20", system="earth-moon")
SYSTEM = {"system": "earth-moon"}


def orbit(use, **keys):
    return solve(use, **SYSTEM | keys).value


def on(path, index, expected):
    """Whether a path's first or last state is on an orbit."""
    state = path.legs[index].states[index]
    phases = expected.period * np.linspace(0, 1, 4001)
    phase = phases[np.linalg.norm(tubeway.states_at(expected, phases) - state, axis=1).argmin()]
    near = tubeway.states_at(expected, phase + expected.period * np.linspace(-1, 1, 2001) / 4000)
    return np.linalg.norm(near - state, axis=1).min() < 1e-5


@pytest.fixture(scope="module")
def dros():
    return orbit("dro", ax="50000 km"), orbit("dro", ax="40000 km")


@pytest.fixture(scope="module")
def impulsive(dros):
    """Half a revolution between two retrograde orbits, with a burn at each end."""
    first, last = (tubeway.OnOrbit(MODEL, own) for own in dros)
    coast = tubeway.nodes_along(tubeway.fly(MODEL, dros[0].state, 0, dros[0].period / 2))
    half = dros[1].period / 2
    arrival = last.node(coast[-1].t, tubeway.states_at(dros[1], half), half)
    nodes = [
        first.node(0.0, dros[0].state, 0.0),
        tubeway.Node(0.0, dros[0].state, burn=True),
        *coast[1:-1],
        tubeway.Node(arrival.t, arrival.state, conditions=arrival.conditions, burn=True),
    ]
    return tubeway.shoot(MODEL, nodes, max_duration=1.1 * coast[-1].t, rounds=4).trajectory


@pytest.fixture(scope="module")
def finite(impulsive):
    return solve("refine", trajectory=impulsive, engine=ION | {"thrust": "2 N"})


def test_refine_turns_impulses_into_arcs_and_lists_each_loss(finite, refly):
    path, rows, metrics = finite.value, finite.tables["finite_burns"], finite.metrics
    assert path.burns == () and defects(path).ok and len(rows) == 2
    assert rows["finite_m_s"].sum() == pytest.approx(metrics["midcourse_m_s"])
    assert rows["gravity_loss_m_s"].sum() == pytest.approx(metrics["gravity_loss_m_s"], abs=1e-3)
    assert abs(metrics["gravity_loss_m_s"]) < 0.1 * metrics["dv_m_s"]
    assert finite.tables["arcs"]["fuel_kg"].sum() == pytest.approx(metrics["fuel_kg"])
    assert refly(finite)["thrust_m_s"] == pytest.approx(metrics["dv_m_s"], rel=1e-5)
    figures = {figure.title: figure._json()["data"] for figure in finite.figures()}
    assert [trace["name"] for trace in figures["Thrust and switching function"]] == [
        "thrust",
        "switching function",
    ]
    assert "thrust direction" in [trace.get("name") for trace in next(iter(figures.values()))]


@pytest.mark.slow
def test_a_design_moves_into_the_ephemeris_and_to_another_date(finite, refly):
    moved = solve("refine", trajectory=finite.value, model=REAL)
    later = solve(
        "refine", trajectory=moved.value, model=REAL.replace(epoch="2030-04-02"), window="1 d"
    )
    assert later.metrics["start_date"].startswith("2030-04-0")
    for found in moved, later:
        assert found.value.engine == finite.value.engine and defects(found.value).ok
        assert found.metrics["fuel_kg"] == pytest.approx(finite.metrics["fuel_kg"], rel=0.3)
        refly(found)


def test_a_design_moves_into_a_pulsating_outside_model(finite, outside):
    model = outside.Elliptic(system="earth-moon", eccentricity=0.055)
    moved = solve("refine", trajectory=finite.value, model=model)
    assert defects(moved.value).ok and defects(moved.value).thrust_error < 1e-4
    assert moved.metrics["fuel_kg"] == pytest.approx(finite.metrics["fuel_kg"], rel=0.3)


def test_compare_repeats_the_thrust(finite):
    sun = Model.named("bicircular", **SYSTEM, sun_phase="30 deg")
    errors = solve("compare", trajectory=finite.value, models=[MODEL, sun]).metrics
    assert errors["cr3bp_error_km"] < 1 and errors["bicircular_error_km"] > 50


def test_the_exports_and_the_store_keep_the_mass_and_the_engine(finite, tmp_path):
    path, left_kg = finite.value, 1000 - finite.metrics["fuel_kg"]
    for name in "a.json", "a.csv":
        tubeway.Format.save(path, tmp_path / name)
    exported = json.loads((tmp_path / "a.json").read_text("utf-8"))
    assert tubeway.Engine(**exported["engine"]) == path.engine
    assert exported["legs"][-1]["mass_kg"][-1] == pytest.approx(left_kg)
    lines = (tmp_path / "a.csv").read_text("utf-8").splitlines()
    *_, last = csv.DictReader(line for line in lines if not line.startswith("#"))
    assert float(last["mass_kg"]) == pytest.approx(left_kg)
    stored = unpack(pack(path))
    assert stored.engine == path.engine and stored.fuel_kg == path.fuel_kg


def test_thrust_with_no_engine_cannot_be_refined(finite):
    with pytest.raises(InputError, match="names no engine"):
        solve("refine", trajectory=Trajectory(finite.value.legs))


ENDS = {"start": {"state": [0.8, 0, 0, 0, 0.1, 0]}, "end": {"state": [1.15, 0, 0, 0, 0.1, 0]}}


@pytest.mark.parametrize(
    ("engine", "more", "words"),
    [
        ({"thrust": "0.5 kg"}, {}, "not one of thrust"),
        ({"thrust": "0 N"}, {}, "positive"),
        ({"mass": 1000}, {}, "needs a unit"),
        ({"specific_impulse": 2000}, {}, '"2000 s"'),
        ({"specific_impulse": "20 km/s"}, {}, "not one of duration"),
        ({"fuel": "1200 kg"}, {}, "not less than the mass"),
        ({"duty_cycle": 1.2}, {}, "duty_cycle"),
        ({"shadows": ["earth"]}, {}, "has no Sun"),
        ({"shadows": ["mon"]}, {"model": Model.named("bicircular", **SYSTEM)}, "mean 'moon'"),
        ({"shadows": "earth"}, {}, "has no Sun"),
        ({"shadows": True}, {}, "Name the bodies"),
        ({"full_power_within": "1 au"}, {}, "has no Sun"),
        ({"full_power_within": 1.5}, {}, '"1.5 au"'),
        ({"start_coast": "15 d", "end_coast": "6 d"}, {}, "coasts take 21 d of the 20"),
        ({}, {"burns": 2}, "as many as pay"),
        ({}, {"engine": None, "minimize": "time"}, "Add an engine"),
        ({}, {"max_duration": None, "duration": "9 d", "minimize": "time"}, "Give a max_duration"),
        ({}, {"system": {"mu": 0.01}, "max_duration": 3.0}, "only a mu"),
    ],
)
def test_bad_input_is_refused_before_any_search(engine, more, words):
    with pytest.raises(InputError, match=words):
        solve("transfer", **SYSTEM | ENDS | {"max_duration": "20 d", "engine": ION | engine} | more)


@pytest.mark.slow
def test_an_engine_that_is_too_weak_is_told_the_thrust_that_would_do(dros):
    keys = {"start": dros[0], "end": dros[1], "max_duration": "6 d", "effort": 0.15}
    with pytest.raises(SolverError, match=r"too weak: 0.01 N cannot do it in 6 d") as failure:
        solve("transfer", engine=ION | {"thrust": "0.01 N"}, **keys)
    least = str(failure.value).split(" can is ")[1].split()[0]
    found = solve("transfer", engine=ION | {"thrust": f"{least} N"}, **keys)
    assert found.metrics["thrust_days"] > 0.8 * 6


@pytest.mark.slow
def test_an_engine_that_is_a_little_too_weak_is_told_the_time_that_would_do(dros):
    ends = {"start": dros[0].state, "end": tubeway.states_at(dros[1], dros[1].period / 2)}
    keys = {key: {"state": state.tolist()} for key, state in ends.items()}
    keys |= SYSTEM | {"engine": ION, "effort": 0.1}
    with pytest.raises(SolverError, match="least time found for this engine") as failure:
        solve("transfer", duration="3 d", **keys)
    days = float(str(failure.value).split()[-2])
    found = solve("transfer", max_duration=f"{days} d", **keys).metrics
    assert days > 3 and found["thrust_days"] > 0.8 * days


PAIRS = {
    "halos": (
        ("halo", {"point": "L1", "branch": "north", "az": "20000 km"}),
        ("halo", {"point": "L2", "branch": "south", "az": "30000 km"}),
    ),
    "lyapunovs": (
        ("lyapunov", {"point": "L1", "jacobi": 3.15}),
        ("lyapunov", {"point": "L2", "jacobi": 3.12}),
    ),
    "retrograde": (("dro", {"ax": "70000 km"}), ("dro", {"ax": "30000 km"})),
    "lyapunov to retrograde": (
        ("lyapunov", {"point": "L1", "jacobi": 3.05}),
        ("dro", {"ax": "60000 km"}),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS)
def test_pairs_of_orbits_cost_little_more_than_with_impulses(pair, refly):
    start, end = (orbit(use, **keys) for use, keys in PAIRS[pair])
    keys = {"start": start, "end": end, "max_duration": "30 d", "effort": 0.25}
    found, impulses = solve("transfer", engine=ION, **keys), solve("transfer", **keys)
    path = found.value
    assert path.burns == () and path.days <= 30 + 1e-6 and defects(path).ok
    assert on(path, 0, start) and on(path, -1, end)
    assert found.metrics["dv_m_s"] < 1.25 * impulses.metrics["dv_m_s"] + 2
    refly(found)


@pytest.mark.slow
def test_the_least_time_is_at_full_thrust_and_no_time_less_will_do(dros):
    keys = {"start": dros[0], "end": dros[1], "engine": ION, "effort": 0.15}
    found = solve("transfer", max_duration="20 d", minimize="time", **keys).metrics
    assert found["thrust_days"] == pytest.approx(found["days"], rel=1e-3)
    with pytest.raises(SolverError, match="too weak"):
        solve("transfer", max_duration=f"{0.9 * found['days']} d", **keys)


@pytest.mark.slow
def test_a_stay_on_the_way_and_an_orbit_at_the_end(dros, refly):
    low = {"body": "moon", "altitude": "8000 km", "orbit": "circular"}
    via = [{"on": dros[1], "stay": "3 d"}]
    engine = ION | {"thrust": "20 N", "specific_impulse": "320 s"}
    keys = {"engine": engine, "max_duration": "14 d", "effort": 0.15}
    found = solve("transfer", start=dros[0], via=via, end=low, **keys)
    assert found.metrics["stay_days"] >= 3 and found.metrics["stray_km"] < 1
    assert found.value.burns == () and defects(found.value).ok
    refly(found)

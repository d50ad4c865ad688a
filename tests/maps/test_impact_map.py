"""`impact-map`, against von Kirchbach and others and against two-body theory."""

import numpy as np
import pytest

import tubeway
from tubeway import InputError, solve
from tubeway_plugins.maps import grid_map
from tubeway_plugins.maps.launches import hits_primary, resonant_sine, thresholds

EUROPA = tubeway.System.parse(
    {
        "name": "jupiter-europa",
        "mu": 2.52789e-5,
        "length": "671000 km",
        "radii": ["71492 km", "1565 km"],
    }
)
SPHERE = {"beta": "90 deg", "delta": ["-90 deg", "90 deg"]}


def impact_map(**keys):
    return solve("impact-map", **{"system": EUROPA, "grid": [24, 12], "duration": 10} | keys)


def flown(result, **point):
    return solve("map-point", map=result, **point)


def test_launches_start_as_in_the_papers_equations_4_and_5():
    start = (
        flown(impact_map(jacobi=2.9), at={"alpha_deg": 40, "beta_deg": 25}).value.legs[0].states[0]
    )
    place, throw = complex(start[0] - 1 + EUROPA.mu, start[1]), complex(*start[3:5])
    assert abs(place) * 671000 == pytest.approx(1565, abs=0.01)
    assert np.angle([place, throw], deg=True) == pytest.approx([40, 40 + 25 - 90])
    assert EUROPA.jacobi(start) == pytest.approx(2.9, abs=1e-13)


def test_the_two_thresholds_bound_the_two_body_strip():
    appears, splits = thresholds(EUROPA)
    assert (appears, splits) == pytest.approx((2.68509, 0.92976), abs=1e-5)
    near = np.array([appears + 1e-6, appears - 1e-6, splits + 1e-6, splits - 1e-6])
    assert list(hits_primary(EUROPA, near, np.array([0, -1, 0]))) == [False, True, True, False]


@pytest.mark.parametrize(("jacobi", "reached"), [(2.692, False), (2.687, True)])
def test_the_three_body_threshold_is_near_2_689(jacobi, reached):
    result = impact_map(jacobi=jacobi, grid=[120, 20], duration=3)
    assert (result.metrics["primary_fraction"] > 0) == reached


@pytest.mark.parametrize(
    "keys",
    [
        {"jacobi": 2.0},
        {"jacobi": 0.5, "duration": 40},
        {"jacobi": 2.0, "direction": "backward"},
        {"jacobi": 1.5, **SPHERE},
        {"jacobi": 2.0, "system": "saturn-enceladus", "gamma": "20 deg"},
    ],
)
def test_two_body_theory_predicts_impacts_on_the_primary(keys):
    metrics = impact_map(grid=[61, 23], **keys).metrics
    assert 1 - metrics["two_body_agreement"] < metrics["primary_fraction"] / 10


@pytest.mark.parametrize(("own", "europas"), [(1, 1), (2, 1), (1, 2), (3, 2)])
def test_returns_lie_on_the_two_body_resonances(own, europas):
    """Some throw near each resonance comes back, and at its time."""
    theta = np.degrees(np.arcsin(resonant_sine(2.8, own, europas)))
    window = [f"{theta + side} deg" for side in (-3, 3)]
    keys = {"alpha": window, "beta": "90 deg", "grid": 300, "duration": 2 * np.pi * europas + 0.5}
    table = impact_map(jacobi=2.8, **keys).value
    times = table["time"][table["fate"] == "secondary"]
    assert np.abs(times - 2 * np.pi * europas).min() < 0.1


def test_arrivals_mirror_launches():
    forth, back = (impact_map(jacobi=2.6, direction=way).value for way in ("forward", "backward"))
    assert (forth["fate"] == back["fate"][::-1]).all()
    assert forth["time"] == pytest.approx(back["time"][::-1], abs=1e-7)
    turn = forth["impact_longitude_deg"] + back["impact_longitude_deg"][::-1]
    assert turn[forth["fate"] != "free"] == pytest.approx(360, abs=1e-4)


def test_the_spatial_map_holds_the_planar_one():
    tilts = ["-60 deg", "60 deg"]
    whole = impact_map(jacobi=2.5, grid=[24, 12, 3, 3], delta=tilts, gamma=tilts)
    plane = (whole.value["delta_deg"] == 0) & (whole.value["gamma_deg"] == 0)
    assert (whole.value["fate"][plane] == impact_map(jacobi=2.5).value["fate"]).all()
    latitudes = whole.value["impact_latitude_deg"].reshape(24, 12, 9)
    assert latitudes == pytest.approx(-latitudes[..., ::-1], abs=1e-6, nan_ok=True)
    assert "δ = 0°, γ = 0°" in whole.draw()[0].title


def test_a_row_flies_to_its_time_and_place(refly):
    result = impact_map(jacobi=3.005, **SPHERE)
    row, table = 100, result.value
    point = flown(result, row=row + 1)
    leg = point.value.legs[0]
    x, y, z = (leg.states[-1, :3] - [1 - EUROPA.mu, 0, 0]) * 671000
    assert (
        point.metrics["fate"] == table["fate"][row] == "secondary"
        and leg.t[-1] == table["time"][row]
    )
    longitude, latitude = (
        np.radians(table[f"impact_{k}_deg"][row]) for k in ("longitude", "latitude")
    )
    assert complex(x, y) == pytest.approx(1565 * np.cos(latitude) * np.exp(1j * longitude))
    assert z == pytest.approx(1565 * np.sin(latitude))
    refly(point)


@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_tubes_part_what_leaves_from_what_falls_back(direction):
    result = impact_map(jacobi=3.00355, duration=6, direction=direction)
    tubes = result.tables["tubes"]
    assert set(tubes["point"]) == {"L1", "L2"}
    for neck in ("L1", "L2"):
        rows = np.flatnonzero((tubes["point"] == neck) & (tubes["realm"] == "secondary"))
        row = rows[tubes["time"][rows].argmin()]
        ends = []
        for step in (-0.01, 0.01):
            at = {"alpha_deg": tubes["alpha_deg"][row], "beta_deg": tubes["beta_deg"][row] + step}
            ends.append(np.abs(flown(result, at=at).value.legs[0].states[:, 0] - 1).max())
        assert min(ends) < 0.025 and max(ends) > 0.04


def test_a_level_throw_too_slow_to_rise_lands_at_once():
    result = impact_map(jacobi=3.015, beta="0 deg", grid=20)
    assert result.metrics["secondary_fraction"] == 1 and result.value["time"].max() < 1e-3
    assert result.draw()


def test_arcs_that_fail_are_counted_and_spare_the_rest(capfd):
    """Straight back at C = 2 is a free fall, and this primary has no surface to stop it."""
    keys = {"system": {"mu": 1e-12, "radii": [0, 1e-7]}, "jacobi": 2, "duration": 2}
    result = impact_map(**keys, alpha=["0 deg", "360 deg"], beta="90 deg", grid=6)
    assert list(result.value["fate"]) == ["free"] * 4 + ["failed", "free"]
    assert result.metrics["failures"] == 1 and capfd.readouterr().err == ""


def test_chunks_and_processes_change_no_bit(monkeypatch):
    whole = impact_map(jacobi=2.9, workers=1).value
    monkeypatch.setattr(grid_map, "SETTINGS", grid_map.MapSettings(revolutions_per_chunk=1))
    spread = impact_map(jacobi=2.9, workers=2).value
    for name, column in whole.columns.items():
        np.testing.assert_array_equal(spread[name], column)


def test_both_integrators_give_the_same_fates():
    keys = {"jacobi": 2.3, "grid": [6, 3], "duration": 3}
    usual, other = impact_map(**keys).value, impact_map(**keys, integrator="dop853").value
    assert (usual["fate"] == other["fate"]).all() and len(set(usual["fate"])) > 1
    assert usual["time"] == pytest.approx(other["time"], abs=1e-8)


def test_only_places_where_motion_is_possible_have_rows():
    assert 0 < len(impact_map(jacobi=3.021585, duration=0.1).value) < 24 * 12


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"jacobi": 3.1}, r"surface of europa.*below 3\.0215"),
        ({"energy": -1.55}, "an energy above -1.5108"),
        ({"jacobi": 3, "grid": [10_000, 10_000]}, "limit is 25,000,000"),
        ({"jacobi": 3, "grid": [4, 4, 4]}, "one count for each of: alpha_deg, beta_deg"),
        ({"jacobi": 3, "beta": ["0 deg", "200 deg"]}, "between 0 and 180"),
        ({"jacobi": 3, "beta": ["90 deg", "10 deg"]}, "lower to a higher"),
        ({"jacobi": 3, "alpha": 90}, "90 deg"),
        ({"jacobi": 3, "alpha": "0 deg", "beta": "0 deg", "grid": 5}, "Give some angle a range"),
        ({"jacobi": 3, "duration": 1e6}, "Shorten"),
        ({"jacobi": 3, "radius": "1000 km"}, "inside europa"),
        ({"jacobi": 3, "system": {"mu": 0.01}}, "radii"),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(InputError, match=message):
        impact_map(**keys)


@pytest.mark.parametrize(
    ("point", "message"),
    [({"row": 289}, "1 to 288"), ({"at": {"x": 1}}, "alpha_deg and beta_deg"), ({}, "at, row")],
)
def test_bad_points(point, message):
    with pytest.raises(InputError, match=message):
        flown(impact_map(jacobi=2.9, duration=0.1), **point)


@pytest.mark.parametrize(("direction", "jacobi"), [("forward", 2.65), ("backward", 0.5)])
def test_an_impact_has_the_speed_and_the_revolutions_of_its_own_arc(direction, jacobi):
    found = impact_map(jacobi=jacobi, direction=direction, duration=40, grid=[36, 18])
    table = found.value
    struck = table["fate"] != "free"
    assert np.isnan(table["revolutions"][~struck]).all()
    order = np.flatnonzero(struck)[np.argsort(table["time"][struck])]
    for row in order[[0, len(order) // 2, -2, -1]]:
        leg = flown(found, row=int(row) + 1).value.legs[0]
        x, y = leg.states[:, 0] + EUROPA.mu, leg.states[:, 1]
        turns = (np.diff(np.unwrap(np.arctan2(y, x))).sum() + np.ptp(leg.t)) / (2 * np.pi)
        assert table["revolutions"][row] == pytest.approx(turns, abs=1e-4)

    # Jacobi's integral fixes the speed at Europa's surface, but for the frame's own 0.03 km/s.
    home, unit = table["fate"] == "secondary", EUROPA.length_km / EUROPA.time_s
    speed = unit * np.sqrt(3 - jacobi + 2 * EUROPA.mu * 671000 / 1565)
    assert table["impact_speed_km_s"][home] == pytest.approx(speed, abs=0.04)
    assert table["impact_speed_km_s"][table["fate"] == "primary"].min() > 55  # escape is at 59.5

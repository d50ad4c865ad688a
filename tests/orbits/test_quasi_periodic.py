import numpy as np
import pytest

import tubeway
from tubeway import norm
from tubeway_plugins.phase_space.series.lindstedt import lindstedt
from tubeway_plugins.phase_space.series.neck import Neck

SUN_EARTH = {"system": "sun-earth", "point": "L1"}


def series_of(system, point, order, halo=False):
    return lindstedt(Neck(tubeway.System.parse(system), point), order, halo, lambda: None)


def test_the_halo_series_has_richardsons_constants():
    (omega, delta), (s2, l2) = series_of("sun-earth", "L1", 3, halo=True).frequencies[0, :2]
    s1, l1 = series_of("sun-earth", "L1", 3, halo=True).frequencies[2, 0]
    assert [omega, -delta, -l1, -l2] == pytest.approx(
        [2.08645, 0.29221, -15.9656, 1.7409], abs=1e-4
    )
    assert [s1 / omega, s2 / omega] == pytest.approx([-0.82466, 0.12110], abs=1e-5)


@pytest.mark.parametrize("order", [2, 3, 6])
def test_the_lissajous_series_has_the_order_that_it_claims(order):
    series, misses = series_of("earth-moon", "L2", order), []
    model = tubeway.Model.three_body("earth-moon")
    for size in (0.02, 0.01):
        omega, nu = series.rates(size, 2 * size)
        start, end = series.states(size, 2 * size, [0.3, 0.3 + omega], [0.7, 0.7 + nu])
        misses.append(norm(tubeway.propagate(model, start, 0, 1).states - end))
    assert np.log2(misses[0] / misses[1]) == pytest.approx(order + 1, abs=0.4)


def test_the_domain_of_convergence_grows_with_the_order():
    keys = {"ay": "100000 km", "az": "100000 km", "revolutions": 1, **SUN_EARTH}
    low, high = (tubeway.solve("lissajous", order=n, **keys).tables["convergence"] for n in (5, 15))
    assert (np.hypot(high["alpha"], high["beta"]) > 2 * np.hypot(low["alpha"], low["beta"])).all()


@pytest.mark.parametrize(
    "system, point, ay, az, within_reach",
    [
        ("saturn-enceladus", "L2", 100, 200, True),
        ("earth-moon", "L1", 22000, 25000, False),
        ("sun-earth", "L2", 750000, 700000, False),
    ],
)
def test_a_lissajous_orbit_is_true_and_has_its_amplitudes(
    system, point, ay, az, within_reach, refly
):
    keys = {"ay": f"{ay} km", "az": f"{az} km", "revolutions": 25, "order": 15}
    result = tubeway.solve("lissajous", system=system, point=point, **keys)
    assert [result.metrics["ay_km"], result.metrics["az_km"]] == pytest.approx([ay, az], rel=0.01)
    assert (result.metrics["reach"] > 1) == within_reach
    assert result.metrics["dv_m_s"] == 0
    refly(result)


def test_the_phases_place_the_start():
    keys = {"ay": "3000 km", "az": "2000 km", "revolutions": 1, "order": 5, **SUN_EARTH}
    trajectory = tubeway.solve("lissajous", phases=["90 deg", "120 deg"], **keys).value
    start = trajectory.legs[0].states[0, 1:3] * trajectory.system.length_km
    assert start == pytest.approx([3000, -1000], abs=10)


@pytest.mark.parametrize("system, point, az", [("sun-earth", "L1", 3e5), ("earth-moon", "L2", 1e4)])
@pytest.mark.parametrize("branch", ["north", "south"])
def test_the_halo_series_agrees_with_the_corrected_halo(system, point, az, branch):
    keys = {"system": system, "point": point, "az": f"{az} km"}
    series = tubeway.solve("lissajous", halo=branch, revolutions=1, **keys)
    orbit = tubeway.solve("halo", branch=branch, **keys)
    assert series.metrics["days"] == pytest.approx(orbit.metrics["period_days"], rel=1e-7)
    assert series.metrics["jacobi"] == pytest.approx(orbit.metrics["jacobi"], abs=1e-8)
    z = series.value.legs[0].states[:, 2]
    assert (z.max() > -z.min()) == (branch == "north")


@pytest.mark.parametrize(
    "family, keys, width",
    [
        ("halo", {"branch": "north", "az": "300000 km", **SUN_EARTH}, 100000),
        (
            "halo",
            {"system": "earth-moon", "point": "L2", "branch": "south", "period": "6.56 d"},
            500,
        ),
        ("dro", {"system": "earth-moon", "period": "13 d"}, 5000),
    ],
)
def test_a_quasi_halo_keeps_to_its_torus(family, keys, width, refly):
    orbit = tubeway.solve(family, **keys).value
    result = tubeway.solve("quasi-halo", orbit=orbit, width=f"{width} km", revolutions=8)
    path = tubeway.states_at(orbit.path, np.linspace(0, orbit.period, 8000))[:, :3]
    samples = result.value.legs[0].states[::5, :3]
    apart_km = [norm(path - r).min() * orbit.system.length_km for r in samples]
    assert max(apart_km) == pytest.approx(width, rel=0.02)
    assert result.metrics["jacobi"] == pytest.approx(orbit.jacobi, abs=1e-9)
    refly(result)


def test_a_thin_torus_turns_as_the_monodromy_matrix_does():
    orbit = tubeway.solve("halo", branch="north", az="300000 km", **SUN_EARTH).value
    result = tubeway.solve("quasi-halo", orbit=orbit, width="100 km", revolutions=1)
    turn = np.angle(np.linalg.eigvals(orbit.monodromy)).max()
    expected = np.array([2 * np.pi, turn]) / orbit.period
    assert result.metrics["frequencies"] == pytest.approx(expected, rel=1e-5)


@pytest.fixture(scope="module", params=["lissajous", "quasi-halo"])
def wandering(request):
    if request.param == "lissajous":
        keys = {"ay": "250000 km", "az": "150000 km", "order": 12, **SUN_EARTH}
    else:
        orbit = tubeway.solve("halo", branch="north", az="300000 km", **SUN_EARTH)
        keys = {"orbit": orbit, "width": "30000 km"}
    return tubeway.solve(request.param, revolutions=4, **keys)


def test_tube_accepts_them(wandering):
    keys = {"kind": "unstable", "realm": "secondary", "duration": "300 d", "count": 20}
    assert tubeway.solve("tube", orbit=wandering, **keys).metrics["closest_km"] < 5e5


def test_refine_accepts_them(wandering):
    refined = tubeway.solve("refine", trajectory=wandering)
    assert refined.metrics["dv_m_s"] == 0
    ends = [result.value.legs[-1].states[-1] for result in (wandering, refined)]
    assert ends[0] == pytest.approx(ends[1], abs=1e-7)


@pytest.mark.slow
def test_what_is_out_of_reach_is_refused():
    with pytest.raises(tubeway.SolverError, match="was found has ay = 6[0-9]{5} km"):
        tubeway.solve("lissajous", ay="900000 km", az="50000 km", order=12, **SUN_EARTH)
    with pytest.raises(tubeway.SolverError, match="converges only to az"):
        tubeway.solve("lissajous", halo="north", az="1200000 km", **SUN_EARTH)
    with pytest.raises(tubeway.InputError, match="must be from"):
        tubeway.solve("lissajous", ay="9e6 km", az="50000 km", **SUN_EARTH)
    orbit = tubeway.solve("halo", branch="north", az="300000 km", **SUN_EARTH)
    with pytest.raises(tubeway.SolverError, match="only to a width"):
        tubeway.solve("quasi-halo", orbit=orbit, width="900000 km")


def test_an_orbit_with_no_centre_has_no_torus():
    orbit = tubeway.solve("lyapunov", jacobi=3.0008, **SUN_EARTH)  # beyond the halos' bifurcation
    with pytest.raises(tubeway.InputError, match="No torus"):
        tubeway.solve("quasi-halo", orbit=orbit, width="1000 km")


@pytest.mark.parametrize("mode", ["planar", "vertical"])
def test_either_mode_of_a_stable_orbit_of_phobos(mode, refly):
    orbit = tubeway.solve("dro", system="mars-phobos", ax="50 km").value
    result = tubeway.solve("quasi-halo", orbit=orbit, width="10 km", mode=mode, revolutions=25)
    assert result.metrics["width_km"] == pytest.approx(10, rel=1e-3)
    assert result.metrics["az_km"] == pytest.approx(10 * (mode == "vertical"), abs=0.3)
    refly(result)


def test_a_mode_that_is_unstable_is_refused():
    orbit = tubeway.solve("lyapunov", system="earth-moon", point="L1", jacobi=3.18).value
    with pytest.raises(tubeway.InputError, match="no stable planar oscillation"):
        tubeway.solve("quasi-halo", orbit=orbit, width="100 km", mode="planar")

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tubeway
from tubeway import unit
from tubeway_plugins.phase_space.series.polynomials import Algebra, evaluate, gradient, span
from tubeway_plugins.phase_space.series.reduction import sphere_points
from tubeway_plugins.phase_space.three_sphere import three_sphere

AXES = ("x", "y", "z", "vx", "vy", "vz")


@pytest.fixture(scope="module")
def sun_earth():
    return tubeway.solve("center-manifold", system="sun-earth", point="L1", order=10)


@given(st.integers(1, 4), st.integers(2, 4), st.integers(0, 1000))
def test_the_bracket_is_that_of_the_gradients(m, n, seed):
    rng, algebra = np.random.default_rng(seed), Algebra(6)
    f, g, bracket = np.zeros((3, span(6, 6).stop))
    for polynomial, degree in (f, m), (g, n):
        polynomial[span(6, degree)] = rng.normal(size=len(polynomial[span(6, degree)]))
    parts = algebra.brackets(m, g[span(6, n)], n)
    bracket[span(6, m + n - 2)] = sum(part @ f[span(6, m)] for part in parts)
    point = rng.normal(size=6)
    df, dg = evaluate(gradient(6, f), point), evaluate(gradient(6, g), point)
    assert evaluate(bracket, point) == pytest.approx(df[:3] @ dg[3:] - df[3:] @ dg[:3])


def test_the_coefficients_are_those_that_hiten_finds(sun_earth):
    table = sun_earth.tables["hamiltonian"]
    powers = zip(table["q2"], table["p2"], table["q3"], table["p3"], strict=True)
    found = dict(zip(powers, table["coefficient"], strict=True))
    hiten = {  # version 0.5.4, with mu = 3.0404234e-6
        (2, 1, 0, 0): 6.5165140304398295e-01,
        (1, 1, 1, 1): 6.2490402335744100e-02,
        (2, 1, 2, 0): -1.9849089559630551e-01,
        (4, 6, 0, 0): -1.3083408976399447e-01,
        (10, 0, 0, 0): -1.1150991903779882e-03,
    }
    assert [found[key] for key in hiten] == pytest.approx(list(hiten.values()), abs=1e-9)


@pytest.mark.parametrize("system, point", [("earth-moon", "L2"), ({"mu": 0.5}, "L1")])
def test_the_error_falls_with_the_order_of_the_series(system, point):
    manifold = tubeway.solve("center-manifold", system=system, point=point, order=6).value
    wide, narrow = (manifold.errors(size * sphere_points(20)).max() for size in (0.1, 0.05))
    assert 0.7 * 2**6 < wide / narrow < 1.5 * 2**7


def test_the_changes_of_coordinates_undo_each_other_and_keep_the_energy(sun_earth):
    manifold, normal = sun_earth.value, np.random.default_rng(0).normal(0, 0.03, (20, 6))
    states = manifold.to_states(normal)
    assert manifold.from_states(states) == pytest.approx(normal, abs=1e-10)
    height = manifold.neck.height(manifold.system.jacobi(states))
    assert evaluate(manifold.hamiltonian, normal) == pytest.approx(height, abs=1e-10)


def test_the_saddles_action_is_an_integral_of_the_true_flow(sun_earth):
    manifold = sun_earth.value
    start = manifold.to_states([0.01, 0.1, -0.05, 0.04, 0.02, 0.1])
    q1, _, _, p1, _, _ = manifold.from_states(
        tubeway.propagate(manifold.model, start, 0, 0.7).states
    )
    assert q1 > 0.05
    assert q1 * p1 == pytest.approx(0.01 * 0.04, rel=1e-6)


@pytest.mark.parametrize("family, keys", [("lyapunov", {}), ("halo", {"branch": "south"})])
def test_the_three_sphere_holds_the_periodic_orbits_and_their_directions(sun_earth, family, keys):
    sphere = three_sphere(sun_earth.value, 3.0008)
    orbit = tubeway.solve(family, system="sun-earth", point="L1", jacobi=3.0008, **keys).value
    places = unit(sphere.neck.linear(orbit.path.states)[:, [1, 2, 4, 5]])
    assert np.abs(sphere.states(places) - orbit.path.states).max() < 10 * sphere.error < 1e-7
    values, vectors = np.linalg.eig(orbit.monodromy)
    for kind, index in ("unstable", np.abs(values).argmax()), ("stable", np.abs(values).argmin()):
        direction = unit(sphere.directions(orbit.state[None], kind)[0])
        assert abs(direction @ vectors[:, index].real) == pytest.approx(1, abs=1e-7)


@pytest.mark.slow
def test_the_sphere_is_corrected_beyond_the_reach_of_a_short_series():
    keys = {"system": "earth-moon", "point": "L1", "order": 3, "jacobi": 3.15, "samples": 100}
    result = tubeway.solve("center-manifold", **keys)
    manifold, states = result.value, np.column_stack([result.tables["sphere"][a] for a in AXES])
    assert manifold.system.jacobi(states) == pytest.approx(3.15, abs=1e-12)
    assert result.metrics["sphere_error_km"] < 1
    for time in (-3.0, 3.0):  # the saddle magnifies an error over a thousand times
        flown = tubeway.propagate(manifold.model, states, 0.0, time).states
        assert np.abs(flown[:, 0] - manifold.neck.state[0]).max() < 0.05


def test_a_sphere_out_of_reach_is_refused():
    with pytest.raises(tubeway.SolverError, match="out of reach"):
        tubeway.solve("center-manifold", system="earth-moon", point="L2", order=5, jacobi=3.0)


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"point": "L4"}, "L1"),
        ({"point": "L1", "order": 2}, "order"),
        ({"point": "L1", "jacobi": 3.3}, "closed"),
        ({"point": "L1", "model": {"use": "bicircular"}}, "cr3bp"),
    ],
)
def test_bad_input_is_refused(keys, message):
    with pytest.raises(tubeway.InputError, match=message):
        tubeway.solve("center-manifold", system="earth-moon", **keys)

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import tubeway
from tubeway import norm

MU = 9.537e-4
JUPITER = {"name": "sun-jupiter", "mu": MU}


def lyapunov(point, system=JUPITER, **keys):
    return tubeway.solve("lyapunov", system=system, point=point, **keys).value


def distance_from(orbit, state):
    path = tubeway.states_at(orbit.path, np.linspace(0, orbit.period, 20_000))
    return norm(path - state).min()


def test_the_two_heteroclinic_connections_of_sun_jupiter(refly):
    l1, l2 = (lyapunov(point, energy=-1.5185) for point in ("L1", "L2"))
    result = tubeway.solve("connection", origin=l1, target=l2, crossings=2)
    table, (leg,) = result.tables["connections"], result.value.legs
    assert np.abs(table["y"]) == pytest.approx([0.041141, 0.042237], abs=1e-6)
    assert np.abs(table["vy"]) == pytest.approx([0.061003, 0.013448], abs=1e-6)
    assert result.metrics["days"] == table["days"].min()
    assert max(distance_from(l1, leg.states[0]), distance_from(l2, leg.states[-1])) < 5e-5
    assert len(result.draw()) > 3
    refly(result)


def test_symmetric_homoclinic_points_part_the_orbits_that_enter_from_those_that_turn_back():
    orbit = lyapunov("L2", jacobi=3.027484426527168)
    result = tubeway.solve("connection", origin=orbit, target=orbit, realm="exterior")
    table = result.tables["connections"]
    symmetric = np.abs(table["vx"]) < 1e-6
    assert (symmetric.sum(), len(table)) == (4, 8)
    assert result.metrics["unresolved"] == 0
    assert table["vx"].sum() == pytest.approx(0, abs=1e-6)  # the others are mirror pairs

    def field(_, state):
        x, y, u, v = state
        a, b = (1 - MU) / np.hypot(x + MU, y) ** 3, MU / np.hypot(x - 1 + MU, y) ** 3
        return [u, v, x + 2 * v - a * (x + MU) - b * (x - 1 + MU), y - 2 * u - (a + b) * y]

    def inside(_, state):
        return np.hypot(*state[:2]) - 1.02

    def enters(x):
        speed = np.sqrt(orbit.system.jacobi([x, 0, 0, 0, 0, 0]) - orbit.jacobi)
        options = {"rtol": 1e-10, "atol": 1e-12, "events": inside}
        return solve_ivp(field, (0, 18), [x, 0, 0, speed], "DOP853", **options).status == 1

    inside.terminal = True
    assert all(enters(x - 1e-5) != enters(x + 1e-5) for x in table["x"][symmetric])


@pytest.mark.slow
def test_connections_chain_in_earth_moon(refly):
    l1, l2 = (lyapunov(point, "earth-moon", jacobi=3.15) for point in ("L1", "L2"))
    out = tubeway.solve("connection", origin=l1, target=l2, crossings=2)
    back = tubeway.solve("connection", origin=l2, target=l1, crossings=2)
    there, here = (result.tables["connections"] for result in (out, back))
    assert there["days"][:6] == pytest.approx(here["days"][:6], rel=1e-4)  # mirror images
    assert there["closest_km"].min() > 1737.4
    chain = tubeway.solve("refine", trajectory=[out, {"orbit": l2, "revolutions": 2}, back])
    assert chain.metrics["dv_m_s"] < 1e-4
    refly(chain)


def test_what_cannot_connect_is_named():
    l1, l2 = (lyapunov(point, energy=-1.5185) for point in ("L1", "L2"))
    with pytest.raises(tubeway.InputError, match="one energy"):
        tubeway.solve("connection", origin=l1, target=lyapunov("L2", energy=-1.518))
    with pytest.raises(tubeway.InputError, match="no branch in the exterior"):
        tubeway.solve("connection", origin=l1, target=l2, realm="exterior")
    with pytest.raises(tubeway.InputError, match="no tube") as caught:
        stable = tubeway.solve("dro", system=JUPITER, energy=-1.49)
        tubeway.solve("connection", origin=stable, target=stable)
    assert caught.value.key == "origin"
    with pytest.raises(tubeway.SolverError, match="come within"):
        tubeway.solve("connection", origin=l1, target=l2)
    with pytest.raises(tubeway.SolverError, match="only 2"):
        tubeway.solve("connection", origin=l1, target=l2, crossings=2, row=3)


def test_connections_that_amplify_rounding_are_found_in_mirror_pairs():
    orbit = lyapunov("L1", "earth-moon", jacobi=3.15)
    keys = {"origin": orbit, "target": orbit, "crossings": 2}
    table = tubeway.solve("connection", **keys).tables["connections"]
    assert len(table) >= 9 and (np.diff(table["time"]) > -1e-5).all()
    assert table["time"][6] == pytest.approx(table["time"][7], abs=1e-5)
    last = tubeway.solve("connection", row=len(table), **keys)
    assert last.metrics["days"] == pytest.approx(table["days"][-1], abs=1e-4)
    assert last.metrics["closest_km"] == pytest.approx(table["closest_km"][-1], abs=0.1)
    assert last.metrics["dv_m_s"] == 0 and last.metrics["unresolved"] > 0

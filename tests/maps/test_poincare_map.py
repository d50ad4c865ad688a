import numpy as np
import pytest

import tubeway
from tubeway import norm

AXES = ("x", "y", "z", "vx", "vy", "vz")
RISING = {"y": 0, "direction": "rising"}


def states_of(table):
    return np.column_stack([table[axis] for axis in AXES])


@pytest.fixture(scope="module")
def manifold():
    return tubeway.solve("center-manifold", system="sun-earth", point="L1", order=10).value


@pytest.fixture(scope="module")
def portrait(manifold):
    return tubeway.solve("poincare-map", manifold=manifold, jacobi=3.0008, orbits=20, crossings=50)


def test_the_reduced_map_is_the_true_flows(manifold, portrait):
    states = states_of(portrait.value).reshape(20, 50, 6)
    assert np.abs(states[..., 2]).max() < 1e-12
    assert manifold.system.jacobi(states) == pytest.approx(3.0008, abs=1e-7)
    # Half a turn forward from one crossing meets half a turn backward from the next.
    event = [tubeway.Event.plane("z", stop=1, direction=-1)]
    ahead = tubeway.propagate(manifold.model, states[:, 7], 0, 3, events=event).states
    behind = tubeway.propagate(manifold.model, states[:, 8], 0, -3, events=event).states
    assert norm((ahead - behind)[:, :3]).max() < 3e-3 * manifold.neck.gamma


def test_the_islands_surround_the_halo_orbits(manifold, portrait):
    halo = tubeway.solve(
        "halo", system="sun-earth", point="L1", branch="north", jacobi=3.0008
    ).value
    x, y = halo.path.states[np.abs(halo.path.states[:, 2]).argmin(), :2]
    curves = states_of(portrait.value).reshape(20, 50, 6)
    for side in (1, -1):
        islands = curves[(side * curves[..., 1] > 0).all(axis=1)][..., :2] - [x, side * abs(y)]
        assert ((islands.min(axis=1) < 0) & (islands.max(axis=1) > 0)).all(axis=1).any()
    assert len(portrait.draw()) == 2


def test_an_energy_beyond_the_series_is_refused(manifold):
    with pytest.raises(tubeway.InputError, match=r"Keep it above 3\.0006"):
        tubeway.solve("poincare-map", manifold=manifold, jacobi=3.0004)
    with pytest.raises(tubeway.InputError, match="closed"):
        tubeway.solve("poincare-map", manifold=manifold, energy=-1.6)


def test_a_periodic_orbit_is_a_fixed_point():
    orbit = tubeway.solve("dro", system="earth-moon", period="10 d").value
    section = {"y": 0, "direction": "rising" if orbit.state[4] > 0 else "falling"}
    keys = {"states": [orbit.state.tolist()], "section": section, "crossings": 5}
    table = tubeway.solve("poincare-map", system="earth-moon", **keys).value
    assert table["t"] == pytest.approx(orbit.period * np.arange(1, 6))
    assert states_of(table) == pytest.approx(np.tile(orbit.state, (5, 1)), abs=1e-9)


def test_a_map_goes_on_from_its_own_table_in_a_model_that_depends_on_time():
    keys = {"model": {"use": "bicircular", "system": "earth-moon"}, "section": RISING}
    starts = [[0.3, 0, 0.02, 0, 1.5, 0], [0.4, 0, 0, 0, 1.1, 0.1]]
    first, both = (
        tubeway.solve("poincare-map", states=starts, crossings=n, **keys) for n in (1, 2)
    )
    second = tubeway.solve("poincare-map", states=first.value, crossings=1, **keys).value
    assert states_of(second) == pytest.approx(states_of(both.value)[1::2], abs=1e-10)


def test_a_map_in_the_ephemeris():
    model = {"use": "ephemeris", "center": "earth", "bodies": ["earth", "moon", "sun"]}
    keys = {"states": [[42164, 0, 0, 0, 3.07466, 0]], "section": RISING, "duration": "3.5 d"}
    table = tubeway.solve("poincare-map", model=model | {"epoch": "2030-01-01"}, **keys).value
    assert np.diff(table["t"]) == pytest.approx([86164, 86164], abs=20)


@pytest.mark.parametrize(
    "keys, error, message",
    [
        ({}, tubeway.InputError, "Give one of"),
        ({"states": [[0.5, 0, 0, 0, 1, 0]]}, tubeway.InputError, "Give a section"),
        ({"states": [[0.988, 0, 0, 0, 1, 0]], "section": "U1"}, tubeway.InputError, "inside moon"),
        ({"states": [], "section": "U1"}, tubeway.InputError, "at least one"),
        ({"states": tubeway.Table({"x": [1.0]}), "section": "U1"}, tubeway.InputError, "vx"),
        ({"states": [[0.5] * 6], "section": "U1", "jacobi": 3}, tubeway.InputError, "no meaning"),
        ({"states": [[0.5] * 6], "section": "U1", "orbits": 3}, tubeway.InputError, "no meaning"),
        ({"states": [[0.3, 0, 0, 0, 1.5, 0]], "section": {"z": 1}}, tubeway.SolverError, "None of"),
    ],
)
def test_bad_input_is_refused(keys, error, message):
    with pytest.raises(error, match=message):
        tubeway.solve("poincare-map", system="earth-moon", crossings=2, **keys)


def test_an_ellipse_keeps_its_axis_and_its_apse_falls_behind_the_secondary():
    axis, e, angle = 1.5 ** (2 / 3), 0.15, np.radians(40)
    r, speed = axis * (1 - e), np.sqrt((1 + e) / (axis * (1 - e)))
    along, across = np.array([np.cos(angle), np.sin(angle), 0]), [-np.sin(angle), np.cos(angle), 0]
    state = [*(r * along), *np.multiply(speed - r, across)]
    keys = {"system": {"mu": 1e-12}, "section": {"y": 0}, "crossings": 9}
    found = tubeway.solve("poincare-map", states=[state], **keys)
    table = found.value
    assert table["semi_major_axis"] == pytest.approx(axis)
    assert table["eccentricity"] == pytest.approx(e)
    behind = np.radians(table["apse_angle_deg"]) - (angle - table["t"])
    assert np.exp(1j * behind) == pytest.approx(1, abs=1e-6)

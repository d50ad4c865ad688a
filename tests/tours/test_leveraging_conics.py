"""The patched-conic transfers of leveraged tours, against SciPy's two-body flights."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import tubeway
from tubeway_plugins.tours.ellipses import wrapped
from tubeway_plugins.tours.leveraging.cost_to_go import Graph
from tubeway_plugins.tours.leveraging.encounters import SETTINGS, disturbance_m_s
from tubeway_plugins.tours.leveraging.tisserand import Grid
from tubeway_plugins.tours.leveraging.transfers import intermoon_transfers, return_transfers
from tubeway_plugins.tours.moons import Moon


@pytest.fixture(scope="module")
def grid():
    model = tubeway.Model.named("concentric", system="uranus-titania", moons=["oberon"])
    moons = [Moon(model, name) for name in ("titania", "oberon")]
    return Grid.for_moons(moons, {"titania": 840.0, "oberon": 810.0}, {})


@pytest.fixture(scope="module")
def table(grid):
    return return_transfers(grid)


def arrival(grid, transfer, t, leveraged):
    """The miss, in radii of the last moon's orbit, and the v∞ and pump angle there."""
    here, there = (grid.moons[grid.moon[k]] for k in (transfer.level, transfer.next_level))
    v, next_v = grid.v_infinity[[transfer.level, transfer.next_level]]
    place = np.exp(1j * here.longitude(t))
    state = np.array([place, place * 1j * (1 + v * np.exp(-1j * float(transfer.pump)))])

    def flown(state, duration):
        def field(_, s):
            return [s[1], -s[0] / abs(s[0]) ** 3]

        return solve_ivp(
            field, (0, duration * here.rate), state, "DOP853", rtol=1e-10, atol=1e-10
        ).y[:, -1]

    state = flown(state, float(transfer.burn_time))
    if leveraged:  # to lower v∞ is to round the orbit: faster at apoapsis, slower at periapsis
        way = np.sign(v - next_v) * np.sign(abs(state[0]) - 1)
        state[1] *= 1 + way * float(transfer.cost_m_s) / here.speed_m_s / abs(state[1])
    r, velocity = flown(state, float(transfer.duration) - float(transfer.burn_time))
    radius = there.system.length_km / here.system.length_km
    place = np.exp(1j * there.longitude(t + float(transfer.duration)))
    excess = velocity * np.sqrt(radius) / (1j * place) - 1
    return abs(r / radius - place), abs(excess), -np.angle(excess)


def test_a_return_meets_its_moon_at_the_next_level(grid, table):
    rows = np.random.default_rng(0).choice(len(table), 12)
    assert (table.next_level[rows] > table.level[rows]).any()
    assert (table.next_level[rows] < table.level[rows]).any()
    for transfer in (table[row] for row in rows):
        miss, v, pump = arrival(grid, transfer, 0.0, leveraged=True)
        assert miss < 3e-4
        assert v == pytest.approx(grid.v_infinity[transfer.next_level], rel=3e-3)
        assert abs(wrapped(pump - transfer.next_pump)) < 3e-3


def test_a_burn_at_the_far_apse_changes_v_infinity_by_several_times_its_size(grid, table):
    change = np.abs(grid.v_infinity[table.level] - grid.v_infinity[table.next_level])
    tangent = (change > 0) & (np.abs(table.pump) < 0.5)
    leverage = (change * grid.speed_m_s[table.level])[tangent] / table.cost_m_s[tangent]
    assert 4 < leverage.min() < leverage.max() < 12


@pytest.mark.parametrize("pair", [(0, 1), (1, 0)])
def test_an_intermoon_transfer_meets_the_other_moon_at_its_true_phase(grid, pair):
    rng = np.random.default_rng(1)
    level = rng.choice(np.flatnonzero(grid.moon == pair[0]), 60)
    pump, t = rng.uniform(-np.pi, np.pi, 60), rng.uniform(0, 100, 60)
    row, found = intermoon_transfers(grid, pair, level, pump, t)
    assert (np.abs(wrapped(found.pump - pump[row])) <= grid.turn[level[row]] + 1e-9).all()
    for k in rng.choice(len(row), 5, replace=False):
        miss, v, angle = arrival(grid, found[k], t[row[k]], leveraged=False)
        assert miss < 2e-3 and abs(wrapped(angle - found.next_pump[k])) < 0.02
        assert v == pytest.approx(grid.v_infinity[found.next_level[k]], rel=0.02)


def test_a_pass_that_was_not_planned_is_charged_and_the_planned_flybys_are_not(grid):
    level = np.full(200, np.flatnonzero(grid.moon == 0)[-5])
    t = np.linspace(0, 50, 200)
    row, found = intermoon_transfers(grid, (0, 1), level, np.full(200, 0.6), t)
    usual = np.median(disturbance_m_s(grid, found, t[row]))
    assert usual < 20
    found.duration[:] += 2 * np.pi  # now the meeting is on the way, and no longer the flyby
    found.burn_time[:] = found.duration
    assert np.median(disturbance_m_s(grid, found, t[row])) > 1000 * SETTINGS.impulse_share


def test_the_cost_to_go_is_concave_in_the_price_of_time_and_at_most_that_of_stopping(grid, table):
    finish_m_s = np.where(grid.moon == 0, grid.v_infinity * grid.speed_m_s, np.inf)
    graph = Graph(grid, table, finish_m_s)
    low, middle, high = (graph.costs(price) for price in (0.5, 1.0, 1.5))
    assert np.isfinite(middle).all() and (middle <= finish_m_s[grid.centers[0]] + 1e-3).all()
    assert (low <= middle).all() and (middle >= (low + high) / 2 - 1e-3).all()
    assert (middle < 0.8 * finish_m_s[grid.centers[0]])[grid.moon[grid.centers[0]] == 0].any()

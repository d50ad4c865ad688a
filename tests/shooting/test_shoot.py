from dataclasses import replace

import numpy as np
import pytest

import tubeway
from tubeway import (
    Condition,
    InputError,
    Leg,
    Model,
    SolverError,
    Terminus,
    fly,
    nodes_along,
    shoot,
)
from tubeway.numerics.shooting.corrector import Corrector, Descent, Iterate
from tubeway.numerics.shooting.transcription import Limits, Transcription, assemble

KEPLER = Model.three_body({"name": "earth-moon", "mu": 1e-12})
GM = KEPLER.body("earth").gm


def ellipse(low_km, high_km, model=KEPLER, error=1.0):
    """Half of a conic from its lower apse, with the speed there a little wrong."""
    speed = np.sqrt(2 * GM * high_km / low_km / (low_km + high_km)) * error
    half = np.pi * np.sqrt(((low_km + high_km) / 2) ** 3 / GM) / model.time_s
    start = model.absolute("earth", 0.0, np.array([0, low_km, 0, -speed, 0, 0]))
    return fly(model, start, 0, half)


def circular(radius_km, **keys):
    return Terminus(body="earth", radius=f"{radius_km} km", orbit="circular", **keys)


def hohmann_m_s(low, high):
    a = (low + high) / 2
    return 1e3 * sum(abs(np.sqrt(GM * (2 / r - 1 / a)) - np.sqrt(GM / r)) for r in (low, high))


def test_it_finds_hohmanns_transfer_and_drops_a_useless_burn(refly):
    nodes = nodes_along(ellipse(7000, 42164, error=1.01))
    nodes[3] = replace(nodes[3], burn=True)
    found = shoot(KEPLER, nodes, start=circular(7000), end=circular(42164))
    assert found.optimal
    assert [burn.kind for burn in found.trajectory.burns] == ["start", "end"]
    assert found.trajectory.dv_m_s == pytest.approx(hohmann_m_s(7000, 42164), abs=1e-3)
    refly(found.trajectory)


def test_both_integrators_give_the_same_solution():
    nodes, ends = nodes_along(ellipse(7000, 20000, error=1.002)), [circular(7000), circular(20000)]
    with tubeway.using("dop853"):
        found = shoot(KEPLER, nodes, start=ends[0], end=ends[1], rounds=0)
    assert found.trajectory.dv_m_s == pytest.approx(hohmann_m_s(7000, 20000), abs=1e-3)


def rendezvous(start_shift=0.0):
    """Between two fixed states, with a burn after the start and one at the end."""
    model = Model.named("bicircular", system="earth-moon", sun_phase=1.0)
    (leg,) = fly(model, [0.82, 0, 0.03, 0, 0.15, 0], 0, 1.5)
    nodes = nodes_along([leg], stride=0.4)
    nodes[0] = replace(
        nodes[0], fixed=True, state=nodes[0].state + [0, 0, 0, 1e-3 + start_shift, 0, 0]
    )
    nodes[1] = replace(nodes[1], burn=True, earliest=0.1)
    nodes[-1] = replace(nodes[-1], fixed=True, burn=True)
    return shoot(model, nodes)


def test_the_multipliers_are_the_costs_derivatives():
    found, step = rendezvous(), 1e-5
    by_speed = (rendezvous(step).cost_m_s - rendezvous(-step).cost_m_s) / (2 * step)
    assert found.costates[0, 3] == pytest.approx(by_speed, rel=5e-3)


def test_a_burn_is_added_where_it_pays():
    """A plane change is far cheaper with a burn on the way than at the two ends alone."""
    (leg,) = ellipse(7000, 42164)
    nodes = nodes_along([leg], stride=0.5)
    nodes[0] = replace(nodes[0], fixed=True)
    nodes[1] = replace(nodes[1], burn=True, latest=nodes[1].t)
    lifted = nodes[-1].state + [0, 0, 0.004, 0, 0, 0]
    nodes[-1] = replace(nodes[-1], state=lifted, fixed=True, burn=True)
    assert shoot(KEPLER, nodes, burns=3).cost_m_s < 0.7 * shoot(KEPLER, nodes).cost_m_s


def test_a_pass_is_lifted_to_the_least_altitude():
    model = Model.three_body("earth-moon")
    perilune = model.absolute("moon", 0.0, np.array([1760.0, 0, 0, 0, 2.5, 0]))
    before, after = fly(model, perilune, 0, [-0.1, 0.1])
    leg = Leg(model, np.r_[before.t[:-1], after.t], np.vstack([before.states[:-1], after.states]))
    found = shoot(model, nodes_along([leg]), min_altitude_km=100).trajectory
    assert found.closest_km("moon") == pytest.approx(1837.4, abs=0.01)


def test_what_cannot_be_met_is_named():
    nodes = nodes_along(ellipse(7000, 42164))
    never = Condition("a wish", lambda t, states, extras: 1 + states[:, 0] ** 2)
    nodes[-1] = replace(nodes[-1], conditions=(never,))
    with pytest.raises(SolverError, match=r"miss by up to .* km .* not met: a wish"):
        shoot(KEPLER, nodes)


@pytest.mark.parametrize(
    "model",
    [
        Model.named("bicircular", system="earth-moon"),
        Model.named("ephemeris", center="earth", system="earth-moon", epoch="2030-01-01"),
    ],
    ids=lambda model: model.use,
)
def test_derivatives_agree_with_differences(model):
    t = model.start_time
    start = model.absolute("moon", t, np.array([9000.0, 0, 2000, 0, 0.9, 0.2]))
    nodes = nodes_along(fly(model, start, t, t + 1e5 / model.time_s))
    height = Condition(
        "height", lambda t, s, e: model.relative("moon", t, s)[:, 2] / 9000 * e[:, 0], extras=(1.0,)
    )
    nodes[1] = replace(nodes[1], burn=True, conditions=(height,))
    problem, rng = Transcription(model, nodes, Limits()), np.random.default_rng(0)
    x, way = problem.start, rng.normal(size=len(problem.start))
    way[: len(nodes) * 7 : 7] *= 0.1
    weights, step = rng.normal(size=len(problem.lower)), 1e-4 * way

    first = (problem.values(x + step) - problem.values(x - step)) / 2e-4
    assert problem.jacobian(x) @ way == pytest.approx(first, abs=1e-4)
    second = weights @ (problem.jacobian(x + step) - problem.jacobian(x - step)) / 2e-4
    hessian = assemble(problem.hessian(x, weights), (len(x), len(x)))
    assert hessian @ way == pytest.approx(second, abs=3e-3 * np.abs(second).max())


def test_a_condition_is_kept_whatever_its_name():
    nodes = nodes_along(ellipse(7000, 42164))
    wish = Condition("a periapsis", lambda t, states, extras: states[:, 2])
    nodes[1] = replace(nodes[1], burn=True, conditions=(wish,))
    found = shoot(KEPLER, nodes, start=circular(7000), end=circular(42164))
    assert any(wish in node.conditions for node in found.nodes)


def test_a_fixed_node_returns_the_extras_that_were_found():
    nodes = nodes_along(ellipse(7000, 42164))
    three = Condition("three", lambda t, states, extras: extras - 3, extras=(2.9,))
    nodes[0] = replace(nodes[0], fixed=True, conditions=(three,))
    assert shoot(KEPLER, nodes).nodes[0].conditions[0].extras == pytest.approx([3])


def test_one_leg_may_be_given_twice():
    (leg,) = ellipse(7000, 42164)
    assert len(nodes_along([leg, leg])) == 2 * len(nodes_along([leg])) - 1


def ending_with(conditions):
    nodes = nodes_along(ellipse(7000, 42164)[0])
    return [*nodes[:-1], replace(nodes[-1], conditions=conditions)]


@pytest.mark.parametrize(
    ("bounds", "found"),
    [({}, 0), ({"lower": -1}, 0.5), ({"lower": 1}, 1), ({"upper": 1}, 0.5), ({"upper": -1}, -1)],
)
def test_a_lone_bound_leaves_the_other_side_open(bounds, found):
    free = Condition("free", lambda t, states, extras: extras, extras=(0.5,), **bounds)
    (met,) = shoot(KEPLER, ending_with(free)).nodes[-1].conditions
    assert met.extras == pytest.approx([found], abs=1e-8)


def test_a_trajectory_and_the_keys_of_a_terminus_are_accepted():
    nodes = nodes_along(tubeway.Trajectory(ellipse(7000, 42164)[0]))
    found = shoot(KEPLER, nodes, end={"body": "earth", "radius": "42000 km"}).trajectory
    assert found.legs[0].distances_km("earth")[1] == pytest.approx(42000)


def test_a_problem_that_is_put_wrongly_is_refused():
    with pytest.raises(InputError, match="lower is above upper"):
        Condition("x", lambda t, states, extras: states[:, 0], lower=1, upper=0)
    with pytest.raises(InputError, match="backward in time"):
        shoot(KEPLER, ending_with(())[::-1])
    with pytest.raises(InputError, match="nodes_along"):
        shoot(KEPLER, ellipse(7000, 42164))
    with pytest.raises(InputError, match="a number or a row for each"):
        shoot(KEPLER, ending_with(Condition("x", lambda t, s, e: [s[:, 1], s[:, 3]])))
    with pytest.raises(SolverError, match="not finite at the guess: a root"):
        shoot(KEPLER, ending_with(Condition("a root", lambda t, s, e: np.sqrt(-1 - t))))


def test_too_many_conditions_fail_quietly(capfd):
    nodes = ending_with(Condition("everything", lambda t, states, extras: states - 0.5))
    with pytest.raises(SolverError, match="everything"):
        shoot(KEPLER, [replace(nodes[0], fixed=True), *nodes[1:]])
    assert capfd.readouterr() == ("", "")


def with_a_split_burn(share, late):
    """From a fixed state to a periapsis, with a share of the burn at apoapsis `late` after it."""
    (first,) = ellipse(7000, 20000)
    t, impulse = first.t[-1], 0.01 * first.states[-1] * [0, 0, 0, 1, 1, 1]
    (second,) = fly(KEPLER, first.states[-1] + (1 - share) * impulse, t, t * (1 + late))
    (third,) = fly(KEPLER, second.states[-1] + share * impulse, second.t[-1], 2 * t)
    nodes = nodes_along([first, second, third])
    return [replace(nodes[0], fixed=True), *nodes[1:]]


RAISED = Terminus(body="earth", radius="7200 km", orbit="circular")


@pytest.mark.parametrize("rounds", [0, 30])
def test_two_burns_that_coincide_are_merged(rounds):
    nodes = with_a_split_burn(0.5, 1e-5)
    found = shoot(KEPLER, nodes, end=RAISED, minimize="midcourse", rounds=rounds)
    speeds = [np.sqrt(GM * (2 / 20000 - 2 / (20000 + low))) for low in (7000, 7200)]
    (burn,) = [burn for burn in found.trajectory.burns if burn.kind == "midcourse"]
    if rounds:
        assert found.optimal
        assert burn.dv_m_s == pytest.approx(1e3 * (speeds[1] - speeds[0]), abs=1e-3)


def test_a_burn_of_millimetres_a_second_is_dropped_even_if_the_rounds_run_out():
    nodes = with_a_split_burn(1e-4, 0.5)
    problem = Transcription(KEPLER, nodes, Limits())
    start = Iterate(problem, problem.start)
    assert 1e-3 < min(start.burns_m_s.values()) < 1e-2
    found, _ = Descent(Corrector(KEPLER, Limits(), {}, 1.0), start, 0).run(0, None)
    assert len(found.burns_m_s) == 1 and found.cost_m_s < start.cost_m_s + 1e-3

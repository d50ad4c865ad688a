"""`propagate`, `fly` and `states_at`, with each integrator."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tubeway import Event, InputError, Model, SolverError, fly, propagate, states_at, using

EARTH_MOON = Model.three_body("earth-moon")
MU = EARTH_MOON.system.mu
MOON = np.array([1 - MU, 0, 0, 0, 0, 0])
LUNAR = MOON + [0.05, 0, 0.01, 0, 0.36, 0.05]  # an eccentric orbit with a period near 0.45


def distance(states):
    return np.linalg.norm((states - MOON)[..., :3], axis=-1)


def test_arenstorf_orbit_closes(integrator):
    """Hairer, Nørsett and Wanner, "Solving Ordinary Differential Equations I", §II.0."""
    model = Model.three_body({"mu": 0.012277471})
    start = np.array([0.994, 0, 0, 0, -2.00158510637908252240537862224, 0])
    end = propagate(model, start, 0, 17.0652165601579625588917206249)
    assert end.arrived
    assert end.states == pytest.approx(start, abs=1e-8)


@pytest.mark.parametrize("use", ["cr3bp", "bicircular"])
def test_agrees_with_another_method(integrator, use):
    model = Model.named(use, system="earth-moon")
    truth = solve_ivp(model.field, (0.3, -0.4), LUNAR, "LSODA", rtol=1e-12, atol=1e-13).y[:, -1]
    assert propagate(model, LUNAR, 0.3, -0.4).states == pytest.approx(truth, abs=1e-8)


def test_states_and_times_broadcast(integrator):
    starts = LUNAR + 1e-3 * np.arange(2)[:, None, None]
    arcs = propagate(EARTH_MOON, starts, 0.0, [0.1, 0.0, -0.2], events=[Event.plane("y")])
    assert arcs.states.shape == (2, 3, 6) and arcs.counts.shape == (2, 3, 1)
    assert (arcs.states[:, 1] == starts[:, 0]).all()
    alone = propagate(EARTH_MOON, starts[1, 0], 0.0, -0.2, events=[Event.plane("y")])
    assert (arcs.states[1, 2] == alone.states).all()


def test_no_arcs(integrator):
    arcs = propagate(EARTH_MOON, np.empty((0, 6)), 0, 1, events=[Event.plane("y")])
    assert arcs.states.shape == arcs.hits[0].states.shape == (0, 6)
    assert fly(EARTH_MOON, np.empty((0, 6)), 0, 1) == []


@pytest.mark.parametrize("end", [0.3, -0.3])
def test_transition_matrix_matches_differences(integrator, end):
    steps = 1e-7 * np.eye(6)
    ahead, behind = propagate(EARTH_MOON, LUNAR + np.array([steps, -steps]), 0, end).states
    stm = propagate(EARTH_MOON, LUNAR, 0, end, stm=True).stm
    assert stm == pytest.approx((ahead - behind).T / 2e-7, rel=1e-5, abs=1e-5)
    assert np.linalg.det(stm) == pytest.approx(1, abs=1e-9)


def test_events_are_the_same_in_both_directions_of_time(integrator):
    events = [Event.periapsis("moon"), Event.apoapsis("moon"), Event.plane("y", direction=1)]
    start = propagate(EARTH_MOON, LUNAR, 0, 0.05).states
    forth = propagate(EARTH_MOON, start, 0, 1.5, events=events)
    back = propagate(EARTH_MOON, forth.states, 1.5, 0, events=events)
    assert forth.counts.min() >= 2
    for there, again in zip(forth.hits, back.hits, strict=True):
        assert again.t[::-1] == pytest.approx(there.t, abs=1e-9)
        assert list(there.number) == list(range(1, len(there.t) + 1))
    lowest, highest, rising = (hits.states for hits in forth.hits)
    assert distance(lowest).max() < distance(highest).min()
    assert np.abs(rising[:, 1]).max() < 1e-12 and (rising[:, 4] > 0).all()


def test_stop_counts_only_what_passes_the_test(integrator):
    every = propagate(EARTH_MOON, LUNAR, 0, 2, events=[Event.plane("y")]).hits[0]
    near_side = Event.plane("y", where=lambda t, state: state[0] < MOON[0], stop=2, record=False)
    arcs = propagate(EARTH_MOON, LUNAR, 0, 2, events=[near_side])
    assert every.t[0] > 0.1, "the zero at the start is no crossing"
    assert arcs.ended == 0 and not arcs.arrived and not len(arcs.hits[0].t)
    assert arcs.t == pytest.approx(every.t[2], abs=1e-11)


def test_an_event_entered_and_left_within_one_step(integrator):
    lowest = propagate(EARTH_MOON, LUNAR, 0, 1, events=[Event.periapsis("moon", stop=1)])
    graze = Event.sphere("moon", distance(lowest.states) * (1 + 1e-8))
    times = propagate(EARTH_MOON, LUNAR, 0, lowest.t + 0.05, events=[graze]).hits[0].t
    assert len(times) == 2 and 0 < times[1] - times[0] < 1e-4
    assert times.mean() == pytest.approx(lowest.t, abs=1e-8)


def test_events_on_one_surface_are_all_reported(integrator):
    events = [Event.plane("y", direction=direction) for direction in (0, 1, -1)]
    both, rising, falling = propagate(EARTH_MOON, LUNAR, 0, 1.5, events=events).counts
    assert both == rising + falling and min(rising, falling) >= 2


def test_impacts_end_on_the_surface(integrator):
    starts = [MOON + [0.02, 0, 0, 0, 0, 0], [0.1, 0, 0, -1, 0, 0], LUNAR]
    surface = Event.sphere(
        "moon", 1737.4 / 384400
    )  # the user's own, which must not hide the impact
    arcs = propagate(EARTH_MOON, starts, 0, 0.5, impacts=True, events=[surface])
    assert list(arcs.crashed("moon")) == [True, False, False]
    assert list(arcs.crashed()) == [True, True, False]
    assert distance(arcs.states[0]) * 384400 == pytest.approx(1737.4, abs=1e-6)
    assert np.hypot(arcs.states[1, 0] + MU, arcs.states[1, 1]) * 384400 == pytest.approx(6378.137)


def test_failures_spare_their_batch_and_the_log(integrator, capfd):
    starts = np.array([LUNAR, MOON, np.full(6, np.nan), *(LUNAR + 1e-4 * np.eye(6)), LUNAR])
    events = [Event.periapsis("moon")]
    arcs = propagate(EARTH_MOON, starts, 0, 0.4, events=events)
    assert list(np.flatnonzero(arcs.failed)) == [1, 2]
    assert (
        arcs.states[[0, -1]] == propagate(EARTH_MOON, LUNAR, 0, 0.4, events=events).states
    ).all()
    assert capfd.readouterr() == ("", "")
    with pytest.raises(SolverError, match="collision"):
        fly(EARTH_MOON, MOON, 0, 1)


def test_too_many_steps_fail_the_arc(integrator):
    assert list(propagate(EARTH_MOON, LUNAR, 0, [0.01, 100], max_steps=50).failed) == [False, True]


def test_bad_requests_are_refused():
    with pytest.raises(SolverError, match="not finite"):
        propagate(EARTH_MOON, LUNAR, 0, np.inf)
    with pytest.raises(InputError, match="Did you mean 'moon'"):
        propagate(EARTH_MOON, LUNAR, 0, 1, events=[Event.periapsis("mon")])
    with pytest.raises(InputError, match="taylor"), using("tailor"):
        pass


@pytest.mark.parametrize("end", [1.0, -1.0])
def test_a_leg_lies_on_its_arc_in_forward_time(integrator, end):
    leg = fly(EARTH_MOON, LUNAR, 0, end)[0]
    assert (np.diff(leg.t) > 0).all() and {leg.t[0], leg.t[-1]} == {0, end}
    t = end * np.linspace(0.03, 0.97, 5)
    truth = propagate(EARTH_MOON, LUNAR, 0, t).states
    assert states_at(leg, t) == pytest.approx(truth, abs=1e-9)
    assert leg.interpolate(t)[:, :3] == pytest.approx(truth[:, :3], abs=1e-8)


def test_a_leg_ends_at_its_event(integrator):
    leg = fly(EARTH_MOON, LUNAR, 0, 5, events=[Event.plane("y", stop=1)])[0]
    assert leg.states[-1, 1] == pytest.approx(0, abs=1e-12) and (leg.states[1:-1, 1] > 0).all()


def test_bad_arguments_are_named():
    model = Model.three_body("earth-moon")
    with pytest.raises(InputError, match="six numbers"):
        propagate(model, [0.8, 0, 0], 0, 1)
    with pytest.raises(InputError, match="between 0 and 1"):
        propagate(model, [0.8, 0, 0, 0, 0.1, 0], 0, 1, tolerance=-1e-9)
    with pytest.raises(InputError, match="no axis 'w'"):
        Event.plane("w")


def test_impacts_may_give_a_radius_for_each_body():
    model = EARTH_MOON
    falling = [1 - model.system.mu, 0.0, 0.05, 0.0, 0.0, -0.5]
    arc = propagate(model, falling, 0.0, 1.0, impacts={"Moon": 0.02})
    assert arc.crashed("moon")
    distance = np.linalg.norm((arc.states - model.state_of("moon", arc.t))[:3])
    assert distance == pytest.approx(0.02, rel=1e-9)

from dataclasses import replace

import numpy as np
import pytest

from tubeway import (
    Model,
    SolverError,
    Terminus,
    Trajectory,
    Transition,
    continue_to,
    fly,
    nodes_along,
    shoot,
    view,
)

START = Terminus(body="earth", altitude="200 km", orbit="circular")
END = Terminus(body="moon", altitude="3000 km", orbit="circular")


def real(**keys):
    return Model.named("ephemeris", **{"center": "earth", "epoch": "2031-03-05"} | keys)


@pytest.fixture(scope="module")
def design():
    """A direct flight to the Moon in the CR3BP, from the nearest of some arcs."""
    model, angles = Model.three_body("earth-moon"), np.radians(np.arange(215.0, 250.0))
    x, y = np.cos(angles), np.sin(angles)
    seen = np.c_[6578 * x, 6578 * y, 0 * x, -10.925 * y, 10.925 * x, 0 * x]
    legs = fly(model, model.absolute("earth", 0.0, seen), 0.0, 1.1)
    leg = min(legs, key=lambda leg: abs(leg.distances_km("moon")[0] - 4737))
    last = np.linalg.norm(model.relative("moon", leg.t, leg.states)[:, :3], axis=1).argmin()
    nodes = nodes_along(fly(model, leg.states[0], 0.0, leg.t[last]))
    return shoot(model, nodes, start=START, end=END, rounds=0).trajectory


@pytest.fixture(scope="module")
def dated(design):
    transition = Transition(design, real())
    nodes = nodes_along(transition.guess(transition.start_times()[0]))
    return continue_to(transition.model, nodes, start=START, end=END, rounds=0)


def inclination(leg, index, body):
    r, v = np.split(leg.model.relative(body, leg.t[index], leg.states[index]), 2)
    normal = np.cross(r, v) / np.linalg.norm(np.cross(r, v))
    return np.degrees(np.arccos(normal @ leg.model.pole(body, leg.t[index])))


def test_a_guess_keeps_its_place_in_the_rotating_frame(design):
    transition = Transition(design, real())
    (leg,) = transition.guess(transition.epoch_s)
    places = view(leg.model, leg.t, leg.states, "earth-moon")[:, :3]
    assert places == pytest.approx(design.legs[0].states[:, :3], abs=1e-9)
    assert leg.t[0] == real().start_time


def test_a_design_becomes_a_true_flight_on_a_date(design, dated, refly):
    assert dated.trajectory.dv_m_s == pytest.approx(design.dv_m_s, rel=0.03)
    refly(dated.trajectory)


def test_a_dated_design_keeps_its_dates_about_another_centre(dated):
    transition = Transition(dated.trajectory, real(center="moon", epoch="2040-01-01"))
    (leg,) = transition.guess(transition.start_times()[0])
    assert np.array_equal(leg.t, dated.trajectory.legs[0].t)
    assert np.linalg.norm(leg.states[-1, :3]) == pytest.approx(4737.4, abs=0.01)


@pytest.mark.slow
def test_a_solution_goes_on_to_another_date_and_inclination(dated, refly):
    model, later = dated.trajectory.model, dated.nodes[0].t + 9 * 86400
    start = START.replace(inclination="51.6 deg")
    found = continue_to(model, dated.nodes, start=start, end=END, start_time=later, rounds=0)
    (leg,) = found.trajectory.legs
    assert leg.t[0] == pytest.approx(later, abs=1e-3)
    assert inclination(leg, 0, "earth") == pytest.approx(51.6, abs=1e-5)
    assert found.trajectory.closest_km("moon") == pytest.approx(4737.4, abs=0.01)
    refly(found.trajectory)


def test_a_new_terminus_replaces_the_one_that_a_solution_had(design):
    first = shoot(design.model, nodes_along(design), start=START, end=END, rounds=0)
    lower = shoot(design.model, first.nodes, end=END.replace(altitude="2000 km"), rounds=0)
    assert lower.trajectory.closest_km("moon") == pytest.approx(3737.4, abs=0.01)
    assert lower.trajectory.closest_km("earth") == pytest.approx(design.closest_km("earth"))


def test_an_angle_out_of_reach_gives_the_nearest(design):
    nodes = nodes_along(Trajectory(design.legs))
    nodes[-1] = replace(nodes[-1], fixed=True)
    with pytest.raises(SolverError, match=r"inclination at earth .* nearest found is 0\.0 deg"):
        continue_to(design.model, nodes, start=START.replace(inclination="40 deg"), rounds=0)

"""The pieces of the tour search, against two-body theory and paths drawn by hand."""

from fractions import Fraction

import numpy as np
import pytest

import tubeway
from tubeway_plugins.tours.captures import longest_transit
from tubeway_plugins.tours.ellipses import tisserand
from tubeway_plugins.tours.moon_tour import MoonTour
from tubeway_plugins.tours.moons import Moon
from tubeway_plugins.tours.selection import first_in_group, pareto_front, rank_in_group
from tubeway_plugins.tours.stops import Stop
from tubeway_plugins.tours.summary import days_within, resonance
from tubeway_plugins.tours.visits import sample_visits
from tubeway_plugins.tours.waypoints import Waypoint, legs_of

MODEL = tubeway.Model.named(
    "concentric", system="jupiter-europa", moons=["ganymede"], phases={"ganymede": "70 deg"}
)
GANYMEDE = Moon(MODEL, "ganymede")


def ellipse(low_km, high_km):
    speed = np.sqrt(2 * MODEL.body("jupiter").gm * high_km / low_km / (low_km + high_km))
    return MODEL.absolute("jupiter", 0.0, np.array([-low_km, 0, 0, 0, -speed, 0]))


def test_a_moon_is_at_rest_in_its_own_frame_at_all_times():
    t = np.linspace(0, 2000, 7)
    rotating = GANYMEDE.rotating(t, MODEL.state_of("ganymede", t))
    planet = GANYMEDE.rotating(t, MODEL.state_of("jupiter", t))
    assert np.abs(rotating - GANYMEDE.center).max() < 1e-12
    assert np.abs(planet - [-GANYMEDE.system.mu, 0, 0, 0, 0, 0]).max() < 1e-10
    assert np.allclose(GANYMEDE.from_rotating(t, planet), MODEL.state_of("jupiter", t), atol=1e-10)


def test_tisserands_parameter_is_the_jacobi_constant_far_from_the_moon():
    jacobi = GANYMEDE.system.jacobi(GANYMEDE.rotating(0.0, ellipse(7e5, 1e6)))
    apses = np.array([7e5, 1e6]) / GANYMEDE.system.length_km
    assert tisserand(*apses) == pytest.approx(jacobi, abs=5 * GANYMEDE.system.mu)


def test_europa_is_in_the_two_to_one_resonance_with_ganymede():
    assert resonance(GANYMEDE, MODEL.length_km) == Fraction(2, 1)


def test_time_inside_a_radius_follows_keplers_equation():
    axis_km, eccentricity = 3e5, 0.3
    period_s = 2 * np.pi * np.sqrt(axis_km**3 / MODEL.body("jupiter").gm)
    start = ellipse(axis_km * (1 - eccentricity), axis_km * (1 + eccentricity))
    orbit = tubeway.Trajectory(tubeway.fly(MODEL, start, 0.0, period_s / MODEL.time_s))
    share = days_within(orbit, axis_km)[-1] / orbit.days
    assert share == pytest.approx(0.5 - eccentricity / np.pi, abs=1e-3)


@pytest.mark.parametrize("turns", [0.5, 1.5, -2.5])
def test_loops_are_whole_turns_inside_the_hill_sphere(turns):
    along = np.linspace(-1, 1, 2001)
    angle = np.pi * turns * np.clip(1.5 * along, -1, 1)
    radius = GANYMEDE.system.hill_radius * (0.2 + 1.5 * along**4)
    path = np.tile(GANYMEDE.center, (len(along), 1))
    path[:, :2] += radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    assert longest_transit(GANYMEDE, path).loops() == pytest.approx(abs(turns))


@pytest.mark.parametrize("direction", [-1, 1])
def test_captures_go_from_neck_to_neck_with_their_loops(direction):
    system = GANYMEDE.system
    waypoint = Waypoint(GANYMEDE, Stop(body="ganymede", loops=2), -direction, direction, 2731.2)
    found = sample_visits(waypoint, 0.1, 10, np.random.default_rng(0))
    for path in found.paths(GANYMEDE):
        x, y = (path.states - GANYMEDE.center)[:, :2].T
        assert x[0] * direction < 0 < x[-1] * direction
        assert 2 < np.ptp(np.unwrap(np.arctan2(y, x))[[0, -1]]) / (2 * np.pi) < 3.5
        assert path.distances_km("ganymede")[0] > 2731.2
        assert 3 < system.jacobi(path.states[0]) < system.jacobi(system.point("L2"))


def test_the_front_is_what_nothing_beats():
    days, cost = np.random.default_rng(0).integers(0, 40, (2, 200))
    beaten = (days[:, None] >= days) & (cost[:, None] >= cost)
    beaten &= (days[:, None] > days) | (cost[:, None] > cost)
    front = pareto_front(days, cost.astype(float))
    best = set(zip(days[~beaten.any(axis=1)], cost[~beaten.any(axis=1)], strict=True))
    assert list(zip(days[front], cost[front], strict=True)) == sorted(best)


def test_rows_are_ranked_within_their_groups():
    groups = np.array([7, 3, 7, 7, 3, 9])
    assert rank_in_group(groups).tolist() == [0, 0, 1, 2, 1, 0]
    assert first_in_group(groups).tolist() == [0, 1, 5]


@pytest.mark.parametrize(
    ("keys", "passed"),
    [({}, ["ganymede"]), ({"assists": []}, []), ({"max_duration": "60 d"}, [])],
)
def test_a_moon_between_two_stops_is_passed_through_its_necks_if_it_may_be(keys, passed):
    model = MODEL.replace(moons=["io", "callisto", "ganymede"])
    stops = [{"body": "io"}, {"body": "europa"}, {"body": "callisto"}]
    legs = legs_of(MoonTour(**{"stops": stops, "max_duration": "4 yr"} | keys).request(model))
    assert [target.moon.name for _, target in legs] == ["europa", *passed, "callisto"]
    assert {(end.entry_realm, end.exit_realm) for leg in legs for end in leg} == {(-1, 1)}


def test_a_tour_that_turns_back_leaves_by_the_neck_of_its_entry():
    orbit = {"body": "ganymede", "altitude": "200 km", "orbit": "circular"}
    stops = [{"body": "ganymede"}, {"body": "europa"}, orbit, {"body": "europa"}]
    legs = legs_of(MoonTour(stops=stops, max_duration="4 yr", begin="interior").request(MODEL))
    sides = [(end.entry_realm, end.exit_realm) for leg in legs for end in leg]
    assert sides == [(-1, -1), (1, 1), (1, 1), (-1, 0), (0, -1), (1, -1)]

import numpy as np
import pytest

from tubeway import InputError, SolverError, solve
from tubeway_plugins.tubes.joins.local_search import close_gap, reduce_burn


def tube(system, point, jacobi, kind, realm, duration):
    orbit = solve("lyapunov", system=system, point=point, jacobi=jacobi)
    return solve("tube", orbit=orbit, kind=kind, realm=realm, duration=duration, count=10)


def seen_from_the_planet(leg, index):
    """Seconds, km and km/s, worked out from the exported numbers alone."""
    model, t, (x, y, _, vx, vy, _) = leg.model.exported(), leg.t[index], leg.states[index]
    turn, place = np.exp(1j * (model["phase"] + t)), x + model["mu"] + 1j * y
    km, s = model["length_km"], model["time_s"]
    return t * s, turn * place * km, turn * (vx + 1j * vy + 1j * place) * km / s


def test_two_uranian_moons_join_in_inertial_space_and_refine(refly):
    """Outward, about another planet."""
    found = solve(
        "patch-point",
        origin=tube("uranus-titania", "L2", 3.002, "unstable", "exterior", 13),
        target=tube("uranus-oberon", "L1", 3.002, "stable", "interior", 11),
        start={"body": "titania", "altitude": "200 km", "orbit": "circular"},
        end={"body": "oberon", "altitude": "200 km", "orbit": "circular"},
    )
    first, second = found.value.legs
    (t0, r0, v0), (t1, r1, v1) = seen_from_the_planet(first, -1), seen_from_the_planet(second, 0)
    assert abs(t1 - t0) < 1e-6
    assert abs(r1 - r0) < 1e-3
    assert 1e3 * abs(v1 - v0) == pytest.approx(found.metrics["midcourse_m_s"], abs=1e-6)
    assert found.metrics["dv_m_s"] < found.metrics["patched_conic_m_s"]

    model = {"use": "concentric", "system": "uranus-oberon", "moons": ["titania"]}
    tour = solve("refine", trajectory=found, model=model, min_altitude="200 km")
    assert tour.metrics["dv_m_s"] == pytest.approx(found.metrics["dv_m_s"], rel=0.15)
    assert tour.value.closest_km("titania") == pytest.approx(988.9, abs=2e-3)
    assert tour.metrics["closest_km"] == pytest.approx(961.4, abs=2e-3)
    refly(tour)


def test_within_one_system_it_finds_the_free_heteroclinic_connection(refly):
    system = {"name": "sun-jupiter", "mu": 9.537e-4}
    found = solve(
        "patch-point",
        origin=tube(system, "L1", 3.036, "unstable", "secondary", 6),
        target=tube(system, "L2", 3.036, "stable", "secondary", 6),
    )
    assert found.metrics["dv_m_s"] < 0.1
    refly(found)


def test_an_arc_that_cannot_be_flown_ends_the_polishing():
    def misses(x):
        return np.where(x[:, :1] > 0, np.nan, np.ones(9))

    x, bounds = np.zeros(4), np.array([[-1.0] * 4, [1.0] * 4])
    assert close_gap(misses, x, bounds, None) is None
    assert reduce_burn(misses, x, bounds, 0.1).tolist() == x.tolist()


def test_tubes_that_do_not_meet_say_how_near_they_came():
    with pytest.raises(SolverError, match=r"stay [\d,]+ km apart.*from jupiter.*moon-tour"):
        solve(
            "patch-point",
            origin=tube("jupiter-callisto", "L1", 3.005, "unstable", "interior", 8),
            target=tube("jupiter-io", "L2", 3.005, "stable", "exterior", 8),
        )


@pytest.mark.parametrize(
    ("target", "words"),
    [
        (("earth-moon", "L2", 3.16, "stable", "exterior", 1), "share no body"),
        (("jupiter-io", "L2", 3.005, "unstable", "exterior", 1), 'kind = "stable"'),
    ],
)
def test_bad_input(target, words):
    origin = tube("jupiter-europa", "L1", 3.003, "unstable", "interior", 8)
    with pytest.raises(InputError, match=words):
        solve("patch-point", origin=origin, target=tube(*target))


def test_the_cheapest_join_does_not_hang_on_rounding():
    ends = {
        "start": {"body": "ganymede", "altitude": "100 km"},
        "end": {"body": "europa", "altitude": "100 km", "orbit": "circular"},
    }
    costs = []
    for nudge in 0, 1e-11:
        leave = tube("jupiter-ganymede", "L1", 3.0061 + nudge, "unstable", "interior", "15 d")
        arrive = tube("jupiter-europa", "L2", 3.0028 + nudge, "stable", "exterior", "10 d")
        costs.append(solve("patch-point", origin=leave, target=arrive, **ends).metrics["dv_m_s"])
    assert max(costs) < 1437 and np.ptp(costs) < 1


def test_a_network_lists_the_joins_of_the_tubes_that_face_each_other():
    leave = tube("jupiter-ganymede", "L1", 3.0061, "unstable", "interior", "15 d")
    arrive = tube("jupiter-europa", "L2", 3.0028, "stable", "exterior", "10 d")
    away = tube("jupiter-europa", "L1", 3.0028, "stable", "interior", "10 d")
    table = solve("tube-network", tubes=[leave, arrive, away]).value
    assert (list(table["origin"]), list(table["target"])) == (["ganymede"], ["europa"])
    assert table["dv_m_s"][0] == solve("patch-point", origin=leave, target=arrive).metrics["dv_m_s"]
    with pytest.raises(InputError, match="No unstable tube faces"):
        solve("tube-network", tubes=[leave, away])

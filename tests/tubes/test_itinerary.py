from itertools import groupby

import numpy as np
import pytest
import shapely

import tubeway
from tubeway import norm

JUPITER = {"name": "sun-jupiter", "mu": 9.537e-4}
NAMES = {"X": "exterior", "J": "secondary", "S": "interior"}


def itinerary(word, system=JUPITER, **keys):
    return tubeway.solve("itinerary", system=system, realms=[NAMES[c] for c in word], **keys)


def word_of(result):
    """The realms of a trajectory, by other marks than the stage's own."""
    system, states = result.value.system, result.value.legs[0].states
    radius, hill = norm(states[:, :3] + [system.mu, 0, 0]), system.hill_radius
    near = (np.abs(radius - 1) < 0.3 * hill) & (states[:, 0] > 0.5)
    marks = np.select([radius < 1 - 1.45 * hill, near, radius > 1 + 1.45 * hill], list("SJX"), "")
    return "".join(mark for mark, _ in groupby(marks[marks != ""]))


def test_the_direct_passage_is_the_overlap_of_two_tubes():
    insides = []
    for point, kind in ("L2", "unstable"), ("L1", "stable"):
        orbit = tubeway.solve("lyapunov", system=JUPITER, point=point, energy=-1.515)
        section = {"x": 1 - JUPITER["mu"], "direction": "falling"}
        keys = {"kind": kind, "realm": "secondary", "duration": 6, "section": section}
        cut = tubeway.solve("tube", orbit=orbit, **keys).tables["cuts"]
        insides.append(shapely.make_valid(shapely.Polygon(np.column_stack([cut["y"], cut["vy"]]))))
    result = itinerary("XJS", energy=-1.515, revolutions=[0, 0, 0])
    assert result.metrics["area"] == pytest.approx((insides[0] & insides[1]).area, rel=0.03)
    # A tube's area is its orbit's action. A few of the orbits within hit Jupiter.
    path = tubeway.solve("lyapunov", system=JUPITER, point="L2", energy=-1.515).value.path
    x, y, _, vx, vy, _ = path.states.T
    action = np.trapezoid((vx - y) * vx + (vy + x) * vy, path.t)
    assert 0.93 < result.tables["regions"]["area"][0] / action < 1
    assert word_of(result) == "XJS"


@pytest.mark.slow
def test_the_books_passage_takes_two_revolutions():
    with pytest.raises(tubeway.SolverError, match=r"as far as exterior, \[secondary\]"):
        itinerary("XJS", energy=-1.519, revolutions=["any", 0, "any"])
    result = itinerary("XJS", energy=-1.519, revolutions=[0, 2, 0])
    x, y = (result.value.legs[0].states[:, :2] - [1 - JUPITER["mu"], 0]).T
    assert np.ptp(np.unwrap(np.arctan2(y, x))) / (2 * np.pi) == pytest.approx(2.5, abs=0.4)


@pytest.mark.parametrize(
    "word, system, jacobi",
    [
        ("XJSJX", "jupiter-europa", 3.0028),  # its cuts run into Europa
        pytest.param("SJXJS", "earth-moon", 3.15, marks=pytest.mark.slow),
        pytest.param("JSJ", "earth-moon", 3.18, marks=pytest.mark.slow),
        pytest.param("JX", "sun-earth", 3.0008, marks=pytest.mark.slow),
    ],
)
def test_an_itinerary_is_flown_clear_of_the_secondary(word, system, jacobi, refly):
    result = itinerary(word, system, jacobi=jacobi, min_altitude="200 km")
    assert word_of(result) == word
    assert result.metrics["closest_km"] > result.value.system.secondary.radius_km + 200
    regions = result.tables["regions"]
    assert len(regions) == len(word) - 1 and (np.diff(regions["area"]) < 0).all()
    assert regions["probability"] == pytest.approx(np.cumprod(regions["conditional_probability"]))
    assert len(result.draw()) > len(regions)
    refly(result)


@pytest.mark.slow
def test_each_winding_adds_a_period_of_the_lyapunov_orbit():
    keys = {"energy": -1.515, "revolutions": [0, 0, 0]}
    once, twice = (itinerary("XJS", windings=["any", n], **keys) for n in (1, 2))
    orbit = tubeway.solve("lyapunov", system=JUPITER, point="L1", energy=-1.515)
    longer = twice.metrics["days"] - once.metrics["days"]
    assert longer == pytest.approx(orbit.metrics["period_days"], rel=0.25)
    thinner = once.metrics["area"] / twice.metrics["area"]
    assert 0.2 < thinner / (2 * orbit.metrics["stability"]) < 5


@pytest.mark.slow
def test_an_itinerary_closes_into_a_periodic_orbit(refly):
    result = itinerary("SJS", energy=-1.5185, periodic=True, revolutions=[1, 1, 1])
    (leg,) = result.value.legs
    assert tubeway.propagate(leg.model, leg.states[0], 0, leg.t[-1]).states == pytest.approx(
        leg.states[0], abs=1e-8
    )
    assert leg.model.system.energy_of(leg.model.system.jacobi(leg.states[0])) == pytest.approx(
        -1.5185, abs=1e-10
    )
    assert word_of(result) == "SJS"
    refly(result)


@pytest.mark.parametrize(
    "word, keys, message",
    [
        ("XS", {}, "No neck leads from 'exterior' to 'interior'"),
        ("JJ", {}, "follows itself"),
        ("XJS", {"energy": -1.5195}, "L2 is closed.*above -1.5192"),
        ("XJS", {"revolutions": [1]}, "Give 3 entries"),
        ("JSJ", {"revolutions": [1, 0, 1]}, "at least one turn"),
        ("XJS", {"windings": [2, 2]}, "refine"),
        ("XJS", {"periodic": True}, "end in its first realm"),
    ],
)
def test_bad_input_is_refused(word, keys, message):
    with pytest.raises(tubeway.InputError, match=message):
        itinerary(word, **{"energy": -1.515} | keys)


@pytest.mark.slow
def test_seeds_agree_on_a_winding_and_scatter_its_area_by_the_stated_error():
    keys = {"energy": -1.515, "revolutions": [0, 0, 0], "windings": ["any", 1]}
    runs = [itinerary("XJS", seed=seed, **keys).metrics for seed in range(8)]
    areas, errors = ([run[name] for run in runs] for name in ("area", "area_error"))
    assert np.ptp([run["days"] for run in runs]) < 500  # none only grazes y = 0 in the neck
    assert 0.4 < np.std(areas, ddof=1) / np.mean(errors) < 2.5

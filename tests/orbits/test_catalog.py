"""Every family against JPL's Three-Body Periodic Orbit Catalog.

`pytest -m slow -s` on this file prints the rows that docs/periodic-orbits.md summarises.
"""

import numpy as np
import pytest

import tubeway

SYSTEM = {
    "name": "earth-moon",
    "mu": 1.215058560962404e-2,
    "length": "389703.264829278 km",
    "time": "382981.289129055 s",
}
FAMILIES = [
    *(f"lyapunov_L{n}" for n in "123"),
    *(f"halo_L{n}_{side}" for n in "123" for side in ("north", "south")),
    *(f"{use}_L{n}" for use in ("vertical", "axial") for n in "12345"),
    *(f"{use}_{side}" for use in ("butterfly", "dragonfly") for side in ("north", "south")),
    *["dro", "dpo", "lpo_east", "lpo_west"],
    *(f"{use}_period_L{n}" for use in ("short", "long") for n in "45"),
]

# Some of its rows, for a clone that lacks the file: Jacobi constant, period and stability index.
TYPED = {
    "lyapunov_L1": (2.97705954242142, 4.86172069625936, 99.1527290076821),
    "halo_L1_north": (2.52949078835069, 2.930451337158659, 74.6892800533163),
    "halo_L2_south": (3.07898465863903, 3.21975030829118, 127.712867127265),
    "vertical_L2": (1.04499083345634, 6.260523543271186, 126.406780262849),
    "axial_L1": (3.00468967228143, 4.0132427339286085, 229.92894811475),
    "butterfly_north": (3.05827036471417, 2.7516536418808517, 1.05506486262215),
    "dro": (2.64357910965267, 6.080656161992854, 1.0),
    "short_period_L4": (2.7054105100601, 6.429068451487992, 1.0),
}


@pytest.fixture(scope="module")
def catalog(shared):
    return tubeway.Format.load(shared / "data" / "orbits" / "jpl_earth_moon_families.csv")


def stage_of(family):
    use, *words = family.replace("_period", "-period").split("_")
    return use, {"point" if word[0] == "L" else "branch": word for word in words}


@pytest.mark.parametrize("family", TYPED)
def test_a_typed_member(family):
    (use, keys), (jacobi, period, stability) = stage_of(family), TYPED[family]
    near = {"jacobi": round(jacobi, 1)}
    found = tubeway.solve(use, system=SYSTEM, period=period, near=near, **keys).metrics
    assert found["jacobi"] == pytest.approx(jacobi, abs=1e-8)
    assert found["stability"] == pytest.approx(stability, rel=1e-4)


def compare(catalog, family, count):
    """The largest errors in C and in stability, over members spread from end to end."""
    use, keys = stage_of(family)
    rows, errors = np.flatnonzero(catalog["family"] == family), []
    for row in rows[np.unique(np.linspace(0, len(rows) - 1, count).round().astype(int))]:
        jacobi, period, stability = (
            float(catalog[k][row]) for k in ("jacobi", "period", "stability")
        )
        result = tubeway.solve(use, system=SYSTEM, period=period, near={"jacobi": jacobi}, **keys)
        found = result.metrics
        errors.append([abs(found["jacobi"] - jacobi), abs(found["stability"] / stability - 1)])
        assert errors[-1][0] < 1e-6
        assert errors[-1][1] < (0.01 if found["periapsis_km"] < 3000 else 0.002)
        if use not in ("axial", "vertical"):  # of these the catalog mixes mirror images
            place = [catalog[axis][row] for axis in "xyz"]
            path = result.value.path.states[:, :3]
            spacing = np.linalg.norm(np.diff(path, axis=0), axis=1)
            assert (np.linalg.norm(path[1:] - place, axis=1) < spacing).any()
    return len(errors), *np.max(errors, axis=0)


def test_no_family_is_left_out(catalog):
    assert set(catalog["family"]) == set(FAMILIES)


@pytest.mark.parametrize(
    "family", ["lyapunov_L2", "halo_L2_south", "axial_L1", "vertical_L5", "dragonfly_north", "dro"]
)
def test_a_few_members(catalog, family):
    assert compare(catalog, family, 4)[0] == 4


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_members_across_the_whole_range(catalog, family):
    count, jacobi, stability = compare(catalog, family, 25)
    print(f"\n| `{family}` | {count} | {jacobi:.0e} | {stability:.0e} |")
    assert count == 25

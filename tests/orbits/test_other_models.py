"""Libration points, orbits and tubes in autonomous models, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import tubeway
from tubeway import InputError, SolverError, System, propagate, solve
from tubeway_plugins.phase_space.periodic.conversion import as_cycle
from tubeway_plugins.phase_space.periodic.homotopy import counterpart
from tubeway_plugins.phase_space.periodic.targets import Target

SYSTEM = System.parse("earth-moon")
MU = SYSTEM.mu
KINDS = {
    "radiation": {"radiation": 0.01},
    "push": {"push": (1e-3, 2e-3, 1e-3)},
    "twist": {"twist": 2e-3},
    "drag": {"drag": 0.01},
}


@pytest.fixture(scope="module")
def models(outside):
    return {kind: outside.Outside(system=SYSTEM, **keys) for kind, keys in KINDS.items()}


def flown(model, state, period):
    """With none of tubeway's integrators."""
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-13}
    return solve_ivp(model.field, (0, period), state, **options).y[:, -1]


def jacobi(model, states):
    r, v = states[..., :3], states[..., 3:]
    far, near = (np.linalg.norm(r - [x, 0, 0], axis=-1) for x in (-MU, 1 - MU))
    gravity = (1 - MU) * (1 - model.radiation) / far + MU / near
    pushed = (r - [0, 0, 1]) @ model.push
    return (r[..., :2] ** 2).sum(-1) + 2 * (gravity + pushed) - (v**2).sum(-1)


@pytest.mark.parametrize(
    ("kind", "conserves", "mirrors"),
    [
        ("radiation", True, "x xy xz"),
        ("push", True, ""),
        ("twist", False, "xz"),
        ("drag", False, "xy"),
    ],
)
def test_the_integral_and_the_symmetries_are_found(models, kind, conserves, mirrors):
    model = models[kind]
    assert (model.has_jacobi, sorted(model.mirror_symmetries)) == (conserves, mirrors.split())
    states = np.random.default_rng(0).normal([1, 0, 0, 0, 0, 0], 0.3, (50, 6))
    wanted = jacobi(model, states) if conserves else SYSTEM.jacobi(states)
    assert model.jacobi_constant(states) == pytest.approx(wanted, abs=1e-11)


def test_the_points_under_radiation(models):
    found, q = solve("libration-points", model=models["radiation"]).metrics, 0.99
    x = brentq(lambda x: x - q * (1 - MU) / (x + MU) ** 2 + MU / (x + MU - 1) ** 2, 0.5, 0.95)
    assert found["l1_x"] == pytest.approx(x, abs=1e-11)
    assert np.hypot(found["l4_x"] + MU, found["l4_y"]) == pytest.approx(q ** (1 / 3), abs=1e-12)
    c2 = q * (1 - MU) / (x + MU) ** 3 + MU / (1 - MU - x) ** 3
    root = np.sqrt(9 * c2**2 - 8 * c2)
    rates = [found[f"l1_{name}"] for name in ("growth", "planar_frequency", "vertical_frequency")]
    assert rates == pytest.approx(np.sqrt([(c2 - 2 + root) / 2, (2 - c2 + root) / 2, c2]), rel=1e-9)


def test_points_that_are_swept_away_are_left_out(outside, caplog):
    result = solve("libration-points", model=outside.Outside(system=SYSTEM, push=(0.05, 0, 0.01)))
    assert list(result.value["point"]) == ["L1", "L2", "L3"] and result.metrics["l1_z"] > 1e-3
    assert "vanishes at" in caplog.text
    assert all(figure.to_plotly() for figure in result.draw()[:1])


@pytest.mark.parametrize("kind", ["radiation", "push", "twist"])
@pytest.mark.parametrize(
    ("use", "keys"),
    [
        ("lyapunov", {"point": "L1", "ay": 0.1}),
        ("halo", {"point": "L2", "branch": "south", "az": 0.05}),
        ("halo", {"point": "L2", "period": 1.6}),
        ("vertical", {"point": "L1", "az": 0.1}),
        ("dro", {"period": 3.0}),
        pytest.param("butterfly", {"period": 3.5}, marks=pytest.mark.slow),
        pytest.param("dpo", {"period": 3.0}, marks=pytest.mark.slow),
        pytest.param("resonant", {"ratio": "3:2", "period": 12.0}, marks=pytest.mark.slow),
    ],
)
def test_members_close_and_resemble_the_plain_ones(models, kind, use, keys):
    result, plain = solve(use, model=models[kind], **keys), solve(use, system=SYSTEM, **keys).value
    orbit = result.value
    assert flown(models[kind], orbit.state, orbit.period) == pytest.approx(orbit.state, abs=1e-7)
    assert 1e-5 < np.abs(orbit.state - plain.state)[:3].max() < 0.05
    sizes = dict(zip(("ax", "ay", "az", "period"), [*orbit.amplitudes, orbit.period], strict=True))
    assert all(sizes[key] == pytest.approx(keys[key], rel=1e-7) for key in keys.keys() & sizes)
    assert ("jacobi" in result.metrics) == (kind != "twist")


@pytest.mark.parametrize("kind", ["radiation", "push"])
def test_a_member_by_the_models_own_constant(models, kind):
    orbit = solve("lyapunov", model=models[kind], point="L2", jacobi=3.1).value
    assert jacobi(models[kind], orbit.path.states) == pytest.approx(3.1, abs=1e-10)


@pytest.mark.slow
def test_a_shadow_on_the_point_does_not_make_another_family_pass_for_the_halos():
    force = {"use": "solar-pressure", "beta": 0.002, "shadows": ["earth"]}
    shaded, lit = (
        tubeway.Model.named("cr3bp", system="sun-earth", forces=[force | keys])
        for keys in ({}, {"shadows": []})
    )
    one, other = (solve("halo", model=m, point="L2", az="200000 km").value for m in (shaded, lit))
    assert one.state == pytest.approx(other.state, abs=1e-9)  # it never enters the shadow


def test_an_energy_is_refused_where_none_is_kept(models):
    with pytest.raises(InputError, match="no Jacobi constant"):
        solve("lyapunov", model=models["twist"], point="L2", jacobi=3.1)


def test_a_family_that_ends_on_the_way_says_how_far_it_got(outside, models):
    with pytest.raises(SolverError, match="at 0% of .* change the energy"):
        solve("halo", model=models["drag"], point="L2", az=0.05)
    strong = outside.Outside(system=SYSTEM, push=(0.05, 0, 0.001))
    with pytest.raises(SolverError, match=r"ends on the way from the CR3BP, at \d\d(\.\d)?% .* km"):
        solve("short-period", model=strong, point="L4", ax=0.05)


def test_an_isolated_orbit_is_found_and_has_no_family(outside):
    model = outside.Outside(system=SYSTEM, drag=0.05, cruise=0.2)
    plain = solve("lyapunov", system=SYSTEM, point="L1", ay=0.095).value
    orbit = solve(
        "periodic-orbit", model=model, state=plain.state.tolist(), period=plain.period
    ).value
    assert flown(model, orbit.state, orbit.period) == pytest.approx(orbit.state, abs=1e-7)
    with pytest.raises(SolverError, match="isolated"):
        solve("family", orbit=orbit)


def test_a_family_branches_where_the_models_halos_begin(models):
    model, plain = models["radiation"], solve("lyapunov", system=SYSTEM, point="L1", ay=0.03)
    family = solve("family", orbit=plain, model=model, until={"ay": 0.08}, count=5)
    smallest = solve("halo", model=model, point="L1", az=1e-4)
    assert family.metrics["branch_jacobi"] == pytest.approx([smallest.metrics["jacobi"]], abs=1e-6)
    row = solve("periodic-orbit", table=family.value, row=3, model=model)
    assert row.metrics["correction"] < 1e-9
    with pytest.raises(InputError, match="perturbed model"):
        solve("periodic-orbit", table=family.value, row=3)


def test_a_family_does_without_an_integral(models):
    orbit = solve("halo", model=models["twist"], point="L2", az=0.05).value
    family = solve(
        "family", orbit=solve("dro", model=orbit.model, period=1.0), until={"period": 1.5}, count=4
    )
    assert "jacobi" not in family.value.columns and "jacobi_min" not in family.metrics
    assert family.metrics["period_max"] == pytest.approx(1.5)
    member = solve("periodic-orbit", table=family.value, row=4, model=orbit.model).value
    values = np.linalg.eigvals(member.monodromy)
    indices = np.sort(((values + 1 / values) / 2).real)[[0, 2]]
    assert sorted(family.value[name][3] for name in ("index_1", "index_2")) == pytest.approx(
        indices
    )
    assert all(figure.to_plotly() for figure in family.draw())


@pytest.mark.parametrize("kind", ["stable", "unstable"])
def test_a_tube_shrinks_onto_its_orbit_by_the_multiplier(outside, kind):
    model = outside.Outside(system=SYSTEM, drag=0.05, cruise=0.2)  # its flow is not symplectic
    plain = solve("lyapunov", system=SYSTEM, point="L1", ay=0.095).value
    orbit = solve(
        "periodic-orbit", model=model, state=plain.state.tolist(), period=plain.period
    ).value
    tube = solve(
        "tube", orbit=orbit, kind=kind, realm="secondary", duration=3, count=4, offset=1e-8
    ).value
    ends = propagate(model, tube.starts, 0.0, -tube.sense * orbit.period / 2).states
    there = tubeway.states_at(orbit, tube.phases + orbit.period / 2)
    assert np.linalg.norm((ends - there)[:, :3], axis=1).max() < 1e-9


def test_the_tube_of_a_displaced_point(models):
    model = models["push"]
    tube = solve(
        "tube", model=model, point="L1", kind="unstable", realm="interior", duration=1
    ).value
    back = propagate(model, tube.starts[0], 0.0, -1.0).states
    assert (
        np.abs(model.field(0.0, back)).max() < 0.1 * np.abs(model.field(0.0, tube.starts[0])).max()
    )


def test_a_connection_keeps_the_models_constant(models):
    model = models["radiation"]
    ends = [solve("lyapunov", model=model, point=point, jacobi=3.13) for point in ("L1", "L2")]
    (leg,) = solve("connection", origin=ends[0], target=ends[1], crossings=2).value.legs
    assert jacobi(model, leg.states) == pytest.approx(3.13, abs=1e-7)
    for end, state in zip(ends, leg.states[[0, -1]], strict=True):
        assert (
            np.linalg.norm(
                end.value.path.interpolate(np.linspace(0, end.value.period, 9999)) - state, axis=1
            ).min()
            < 1e-3
        )
    with pytest.raises(InputError, match="different models"):
        solve(
            "connection",
            origin=ends[0],
            target=solve("lyapunov", system=SYSTEM, point="L2", jacobi=3.13),
        )


@pytest.mark.parametrize(
    ("use", "keys"),
    [
        ("periapse-map", {"jacobi": 3.14, "grid": 12}),
        ("impact-map", {"jacobi": 3.0, "grid": 6, "duration": 3}),
    ],
)
def test_a_maps_points_have_the_models_constant(models, use, keys):
    result = solve(use, model=models["radiation"], **keys)
    (leg,) = solve("map-point", map=result, row=3).value.legs
    assert jacobi(models["radiation"], leg.states) == pytest.approx(keys["jacobi"], abs=1e-8)


@pytest.mark.parametrize("kind", ["radiation", pytest.param("push", marks=pytest.mark.slow)])
def test_a_lissajous_orbit_grows_from_the_models_own_point(models, kind):
    model = models[kind]
    result = solve("lissajous", model=model, point="L1", ay=0.02, az=0.015, revolutions=30)
    (leg,) = result.value.legs
    assert np.abs(leg.states[:, 1:3]).max(axis=0) == pytest.approx([0.02, 0.015], rel=0.01)
    assert np.abs(leg.states[:, 0] - model.libration_point("L1")[0]).max() < 0.01
    assert np.ptp(jacobi(model, leg.states)) < 1e-9
    assert flown(model, leg.states[0], leg.t[40]) == pytest.approx(leg.states[40], abs=1e-8)
    assert "reach" not in result.metrics and not result.tables


def test_what_needs_the_cr3bps_series_says_so(models):
    with pytest.raises(InputError, match="use the stage 'halo'"):
        solve("lissajous", model=models["radiation"], point="L1", az=0.01, halo="north")
    with pytest.raises(InputError, match="normal form is a series"):
        solve("center-manifold", model=models["radiation"], point="L1")
    with pytest.raises(InputError, match="moves L1 itself"):
        solve("lissajous", model=models["push"], point="L1", ay=0.01, az=1e-5)


def test_a_value_that_no_continued_member_has_is_refused_with_the_nearest():
    model = tubeway.Model.three_body("earth-moon")
    member = as_cycle(tubeway.solve("halo", model=model, point="L1", az=0.05).value)
    with pytest.raises(
        tubeway.SolverError, match="no member with period = 9 .* nearest has period"
    ):
        counterpart(model, Target("period", 9.0), lambda _: member, "The family", "L1")

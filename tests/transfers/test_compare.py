import pytest

from tubeway import Format, InputError, Leg, Model, Trajectory, fly, norm, solve
from tubeway_plugins.transfers.refinement.compare import force_sizes_m_s2

START = 9.5e8


def ephemeris(center, *others, **keys):
    return Model.named("ephemeris", center=center, bodies=[center, *others], **keys)


@pytest.fixture(scope="module")
def design():
    """Two days far from the Moon, with a burn between them."""
    model = ephemeris("moon", "earth", "sun")
    (first,) = fly(model, [-17000, 21000, -58000, -0.045, -0.051, 0.14], START, START + 86400)
    state = first.states[-1] + [0, 0, 0, 0.02, 0, 0]
    return Trajectory((first, *fly(model, state, START + 86400, START + 172800)))


def test_the_same_forces_about_another_centre_repeat_a_trajectory_with_its_burn(design):
    models = [design.model, ephemeris("earth", "moon", "sun"), ephemeris("moon", "earth")]
    found = solve("compare", trajectory=design, models=models)
    own, recentered, sunless = found.value["error_km"]
    assert own < 1e-6 and recentered < 0.1 and sunless > 10
    assert (
        found.metrics["ephemeris_3_error_km"] == sunless == found.tables["errors"]["error_km"][-1]
    )


def test_a_missing_bodys_error_grows_as_its_pull_predicts(design):
    hour = fly(design.model, design.legs[0].states[0], START, START + 3600)
    found = solve("compare", trajectory=Trajectory(hour), models=[ephemeris("moon", "earth")])
    predicted_km = 1e-3 * force_sizes_m_s2(hour[0])["sun"][0] * 3600**2 / 2
    assert found.metrics["ephemeris_error_km"] == pytest.approx(predicted_km, rel=0.02)


def test_a_file_about_a_barycentre_is_not_taken_to_be_about_the_planet(design, tmp_path):
    leg, whole = design.legs[0], ephemeris("earth barycenter")
    states = leg.states + leg.model.spice.states(301, 3, leg.t)
    Format.save(Leg(whole, leg.t, states, imported=True), path := tmp_path / "a.oem")
    found = solve("compare", trajectory=solve("import", file=path), models=[design.model])
    assert found.metrics["ephemeris_error_km"] < 1e-3


def test_another_moon_pulls_an_orbit_of_europa_aside():
    orbit = solve("lyapunov", system="jupiter-europa", point="L2", jacobi=3.003)
    alone = Model.three_body("jupiter-europa")
    pulled = Model.named("concentric", system="jupiter-europa", moons=["ganymede"])
    found = solve("compare", trajectory=orbit, models=[alone, pulled], refine=True)
    assert found.metrics["cr3bp_error_km"] < 1e-3 < 10 < found.metrics["concentric_error_km"]
    assert found.metrics["concentric_dv_m_s"] < 0.01
    assert found.metrics["concentric_shift_km"] < found.metrics["concentric_error_km"]
    *_, forces = found.draw()
    assert {trace.name for trace in forces.to_plotly().data} == {"Europa", "Jupiter", "Ganymede"}


def test_the_suns_tide_in_the_bicircular_model_has_its_known_size():
    model = Model.named("bicircular", system="earth-moon")
    (leg,) = fly(model, [1.15, 0, 0, 0, 0, 0], 0, 0.1)
    arm_km = norm(model.relative("moon", 0.0, leg.states[0])[:3])  # in line with the Sun
    tide = 1e3 * 2 * 1.327e11 * arm_km / 1.491e8**3
    assert force_sizes_m_s2(leg)["sun"][0] == pytest.approx(tide, rel=0.005)


def test_a_model_that_cannot_hold_the_trajectory_is_named(design):
    orbit = solve("lyapunov", system="earth-moon", point="L1", jacobi=3.18)
    with pytest.raises(InputError, match="needs a date"):
        solve("compare", trajectory=orbit, models=[design.model])
    with pytest.raises(InputError, match="In the model cr3bp: The model lacks the bodies"):
        solve("compare", trajectory=orbit, models=[Model.three_body("jupiter-europa")])


def test_each_force_has_its_size_and_the_cost_of_leaving_it_out():
    keys = {"center": "moon", "epoch": "2030-01-01 TDB"}
    light = {"use": "solar-pressure", "area_m2": 10, "mass_kg": 100, "reflectivity": 1}
    dark, lit = (Model.named("ephemeris", **keys, forces=f) for f in ([], [light]))
    span = [30e3, 0, 0, 0, 0.4, 0], lit.start_time, lit.start_time + 7200
    path = Trajectory(fly(lit, *span))
    result = solve("compare", trajectory=path, models=[dark, lit])
    forces, sizes = result.tables["forces"], result.tables["accelerations"]
    assert list(forces["force"]) == ["earth", "sun", "earth", "sun", "solar-pressure"]
    a = 0.1 * 4.54e-6 / 0.983**2  # in January
    wanted = {"mean_m_s2": a, "dv_m_s": 7200 * a, "error_m_s": 7200 * a, "error_km": 25920 * a}
    assert {key: forces[key][-1] for key in wanted} == pytest.approx(wanted, rel=0.02)
    assert forces["error_km"][-1] == pytest.approx(result.metrics["ephemeris_1_error_km"], 1e-5)
    assert sizes["acceleration_m_s2"][sizes["force"] == "solar-pressure"] == pytest.approx(a, 0.02)


def test_an_outside_model_may_name_its_forces(outside):
    class Named(outside.Outside):
        def force_terms(self, t, state, p, m):
            yield "push", p[2:5]

    pushed = Named(system="earth-moon", push=(0.0, 0.0, 1e-3))
    path = Trajectory(fly(pushed, [0.5, 0.5, 0, 0, 0, 0], 0.0, 0.05))
    models = [pushed, outside.Outside(system="earth-moon")]
    forces = solve("compare", trajectory=path, models=models).tables["forces"]
    assert list(forces["force"]) == ["push"]
    assert forces["error_km"][0] == pytest.approx(1e-3 * 0.05**2 / 2 * pushed.length_km, rel=0.01)

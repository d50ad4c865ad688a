import numpy as np
import pytest

import tubeway
from tubeway import Epoch, Model, norm

AU_KM, YEAR_S = 149_597_870.7, 365.25 * 86400


def history(comet):
    """A comet's years, and its states from the Sun and from Jupiter."""
    (leg,) = tubeway.run(comet).stages["history"].value.legs
    return 2000 + leg.t / YEAR_S, leg.states, leg.model.relative("jupiter", leg.t, leg.states)


@pytest.mark.slow
def test_oterma_hops_from_the_2_3_resonance_to_the_3_2_and_back():
    years, states, seen = history("comet-oterma")
    axis_km = 1 / (2 / norm(states[:, :3]) - norm(states[:, 3:]) ** 2 / 1.32712440041e11)
    periods = (np.interp([1920, 1950, 1980], years, axis_km) / (5.2029 * AU_KM)) ** 1.5
    assert periods == pytest.approx([3 / 2, 2 / 3, 3 / 2], rel=0.1)
    assert years[np.argmin(norm(seen[:, :3]))] == pytest.approx(1963.28, abs=0.05)


@pytest.mark.slow
def test_gehrels_3_is_a_moon_of_jupiter_around_1970():
    years, _, seen = history("comet-gehrels3")
    distance_km = norm(seen[:, :3])
    bound = norm(seen[:, 3:]) ** 2 / 2 < 126712764.1 / distance_km
    assert bound[(years > 1968) & (years < 1973)].all()
    assert not bound[years > 1976].any()
    nearest = Epoch((years[np.argmin(distance_km)] - 2000) * YEAR_S)
    assert nearest.iso().startswith("1970-08")


@pytest.mark.parametrize(
    ("system", "az", "center", "bodies", "epoch"),
    [
        ("earth-moon", "20000 km", "earth", ["moon", "sun", "jupiter"], "1969-07-20"),
        ("sun-earth", "400000 km", "earth", ["moon", "sun", "jupiter"], "2044-06-07"),
        ("sun-mars", "200000 km", "mars", ["sun", "jupiter"], "2022-01-24"),
    ],
)
def test_halo_orbits_survive_in_the_real_solar_system(system, az, center, bodies, epoch, refly):
    orbit = tubeway.solve("halo", system=system, point="L2", branch="north", az=az)
    model = Model.named("ephemeris", center=center, bodies=bodies, epoch=epoch)
    real = tubeway.solve("refine", trajectory={"orbit": orbit, "revolutions": 2}, model=model)
    assert real.metrics["dv_m_s"] == 0
    assert 10 < real.metrics["shift_km"] < 0.05 * orbit.metrics["ay_km"]
    assert real.value.legs[0].t[0] == Epoch.parse(epoch).seconds
    refly(real)


@pytest.fixture(params=["keplerian", "jpl"])
def galilean_kernel(request, spice, write_spk, tmp_path):
    """JPL's moons, or for any clone, moons on ellipses of their size, shape and tilt."""
    if request.param == "jpl":
        return request.getfixturevalue("shared") / "data/kernels/s960730a.bsp"
    t = Epoch.parse("1995-09-01 TDB").seconds + 3600.0 * np.arange(24 * 100)
    moons = {
        501: (421_800, 0.004, 0.0),
        502: (671_100, 0.009, 0.5),
        503: (1_070_400, 0.001, 0.2),
        504: (1_882_700, 0.007, 0.3),
    }
    paths = {599: (5, t, np.zeros((len(t), 6)))}
    for naif, (axis_km, eccentricity, tilt_deg) in moons.items():
        periapsis_km, tilt = axis_km * (1 - eccentricity), np.radians(25 + tilt_deg)
        elements = [periapsis_km, eccentricity, tilt, 0, naif, 2 * naif, t[0], 1.26692e8]
        paths[naif] = (599, t, np.array([spice.conics(elements, time) for time in t]))
    return write_spk(tmp_path / "moons.bsp", paths)


@pytest.mark.slow
def test_the_ganymede_europa_tour_flies_among_the_real_moons(galilean_kernel, refly):
    bodies = ["jupiter", "io", "europa", "ganymede", "callisto", "sun"]
    real = {"use": "ephemeris", "center": "jupiter", "bodies": bodies, "epoch": "1995-09-10 TDB"}
    changes = {
        "models.real": real | {"kernels": [str(galilean_kernel)]},
        "stages.tour.model": "@real",
        "stages.tour.window": "40 d",
    }
    tour = tubeway.run("ganymede-europa", changes).stages["tour"]
    assert tour.metrics["dv_m_s"] < 1600 and tour.metrics["days"] <= 25
    assert 0 <= tour.metrics["delay_days"] <= 40
    assert tour.value.closest_km("ganymede") == pytest.approx(2631.2 + 100, abs=0.01)
    assert tour.value.closest_km("europa") == pytest.approx(1560.8 + 100, abs=0.01)
    refly(tour)

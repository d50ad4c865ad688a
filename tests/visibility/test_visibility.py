"""The `visibility` stage, against Astropy, SPICE and dense scans."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import GCRS, ITRS, AltAz, CartesianRepresentation, EarthLocation
from astropy.time import Time

import tubeway
from tubeway import Epoch, InputError, Trajectory, testing

DAY = 86400.0
GOLDSTONE = {"name": "Goldstone", "latitude": "35.43 deg", "longitude": "-116.89 deg"}


@pytest.fixture(scope="module")
def real():
    return tubeway.Model.named("ephemeris", center="earth", epoch="2020-03-01")


def flown(model, body, state, days):
    t = model.start_time
    start = model.absolute(body, t, np.array(state, float))
    return Trajectory(tubeway.fly(model, start, t, t + days * DAY / model.time_s))


@pytest.fixture(scope="module")
def low(real):
    return flown(real, "earth", [7000, 0, 0, 0, 4.7, 5.9], 1)


def seconds_of(path, table):
    start = path.legs[0].seconds[0] + DAY * table["start_days"]
    return np.column_stack([start, start + 60 * table["minutes"]])


def astropy_elevation(path, location, seconds):
    """Geometric, from the station's own place, with no refraction."""
    when = Time(2451545.0, seconds / DAY, format="jd", scale="tdb")
    place = CartesianRepresentation(tubeway.states_at(path.legs[0], seconds)[:, :3].T * units.km)
    fixed = GCRS(place, obstime=when).transform_to(ITRS(obstime=when)).cartesian
    seen = ITRS(fixed - location.get_itrs().cartesian, obstime=when, location=location)
    return seen.transform_to(AltAz(obstime=when, location=location)).alt.deg


def test_contacts_begin_and_end_at_the_mask_by_astropy(low):
    location = EarthLocation.from_geodetic(-116.89, 35.43, 1000)
    station = {"location": location, "min_elevation": "10 deg"}
    result = tubeway.solve("visibility", trajectory=low, stations=[station])
    testing.check_result("visibility", result)
    table = result.tables["contacts"]
    edges = seconds_of(low, table)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("astropy.utils.iers.conf.auto_download", False)
        assert astropy_elevation(low, location, edges.ravel()) == pytest.approx(10, abs=1e-3)
        scan = astropy_elevation(low, location, np.arange(*low.legs[0].t[[0, -1]], 60))
        highest = astropy_elevation(low, location, np.linspace(*edges[0], 500)).max()
    assert len(table) == np.sum(np.diff(1 * (scan > 10)) > 0) > 2
    assert table["max_elevation_deg"][0] == pytest.approx(highest, abs=0.01)
    assert result.metrics["coverage"] == pytest.approx(table["minutes"].sum() / 1440)
    assert Epoch.parse(str(table["start_date"][0])).seconds == pytest.approx(edges[0, 0], abs=0.51)


def test_a_pass_that_barely_clears_the_mask_is_found(low):
    passes = tubeway.solve("visibility", trajectory=low, stations=[GOLDSTONE]).tables["contacts"]
    mask = f"{passes['max_elevation_deg'].max() - 1e-3} deg"
    found = tubeway.solve(
        "visibility", trajectory=low, stations=[GOLDSTONE | {"min_elevation": mask}]
    )
    assert len(minutes := found.tables["contacts"]["minutes"]) == 1 and minutes[0] < 5 / 60


def test_an_earth_location_is_a_station(low):
    location = EarthLocation.from_geodetic(-116.89, 35.43)
    location.info.name = "Goldstone"
    found = tubeway.solve(
        "visibility", trajectory=low, stations=[location, GOLDSTONE | {"name": "B"}]
    )
    table = found.tables["contacts"]
    one, other = (table["minutes"][table["station"] == name] for name in ("Goldstone", "B"))
    assert len(one) and one == pytest.approx(other, abs=1e-4)
    assert found.metrics["coverage"] == pytest.approx(one.sum() / 1440, rel=1e-4)


def test_the_moon_hides_an_orbiter_from_a_station(real):
    path = flown(real, "moon", [1900, 0, 0, 0, 1.5, 0.55], 0.5)
    everywhere = GOLDSTONE | {"min_elevation": "-89.9 deg"}
    table = tubeway.solve("visibility", trajectory=path, stations=[everywhere]).tables["contacts"]
    t = np.arange(*path.legs[0].t[[0, -1]], 20.0)
    place = [q.to_value("km") for q in EarthLocation.from_geodetic(-116.89, 35.43).geocentric]
    station = place @ real.body_fixed_axes("earth", t)[:, :3, :3]
    craft = path.legs[0].interpolate(t)[:, :3] - station
    moon = real.state_of("moon", t)[:, :3] - station
    aside = np.linalg.norm(np.cross(moon, craft), axis=1) / np.linalg.norm(craft, axis=1)
    hidden = (aside < 1737.4) & (np.vecdot(craft, craft) > np.vecdot(moon, craft))
    seen = seconds_of(path, table).ravel().searchsorted(t, "right") % 2 == 1
    assert 0.2 < hidden.mean() < 0.5 and np.array_equal(seen, ~hidden)


def test_the_sun_angle_is_that_of_spice():
    import spiceypy

    model = tubeway.Model.named("ephemeris", center="earth", epoch="2024-04-01")
    t = model.start_time + DAY * np.linspace(0, 25, 200)
    path = Trajectory(tubeway.Leg(model, t, 0.9 * model.state_of("moon", t)))
    found = tubeway.solve("visibility", trajectory=path)
    (row,) = seconds_of(path, found.tables["conjunctions"])  # the solar eclipse of 8 April

    def angle(time):
        lines = (spiceypy.spkpos(b, time, "J2000", "NONE", "EARTH")[0] for b in ("MOON", "SUN"))
        return np.degrees(spiceypy.vsep(*lines))

    with model.spice.loaded():
        assert [angle(time) for time in row] == pytest.approx([3, 3], abs=1e-5)
        least = min(map(angle, np.linspace(*row, 2000)))
    assert found.metrics["least_sun_angle_deg"] == pytest.approx(least, abs=1e-4)
    assert found.tables["conjunctions"]["least_angle_deg"] == pytest.approx([least], abs=1e-4)


def test_a_model_adds_the_bodies_that_the_flight_lacked(real):
    alone = tubeway.Model.named("ephemeris", center="earth", bodies=["earth"], epoch="2020-03-01")
    path = flown(alone, "earth", [7000, 0, 0, 0, 4.7, 5.9], 0.2)
    with pytest.raises(InputError, match="has no Sun"):
        tubeway.solve("visibility", trajectory=path)
    found = tubeway.solve("visibility", trajectory=path, model=real).metrics
    assert found["eclipses"] >= 3 and found["longest_moon_eclipse_minutes"] == 0
    assert 30 < found["longest_earth_eclipse_minutes"] == found["longest_eclipse_minutes"] < 37


def test_an_orbit_of_a_circular_model_has_eclipses_but_no_dates():
    orbit = tubeway.solve("lyapunov", system="sun-earth", point="L2", ay="200000 km")
    result = tubeway.solve("visibility", trajectory=orbit)
    table = result.tables["eclipses"]
    assert "start_date" not in table.columns and not table["umbra_minutes"].any()  # past its tip
    assert len(table) == 3 and table["minutes"][0] == pytest.approx(table["minutes"][2], rel=1e-5)
    with pytest.raises(InputError, match="Refine the trajectory into the ephemeris"):
        tubeway.solve("visibility", trajectory=orbit, stations=[GOLDSTONE])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"latitude": "-116.89 deg"}, "latitude.*off the globe"),
        ({"longitude": "400 deg"}, "longitude.*off the globe"),
        ({"altitude": "1000 km"}, "altitude.*off the globe"),
        ({"altitude": 12}, "altitude.*needs a unit"),
        ({"latitude": 35.43}, 'Did you mean "35.43 deg"'),
        ({"min_elevation": "90 deg"}, "min_elevation.*no mask"),
        ({"body": "mars"}, "no body 'mars'"),
        ({"location": "Goldstone"}, "one EarthLocation"),
        ({}, "called 'Goldstone' too"),
    ],
)
def test_a_bad_station_is_refused(low, changes, words):
    stations = [GOLDSTONE | changes] + [GOLDSTONE] * (not changes)
    with pytest.raises(InputError, match=words):
        tubeway.solve("visibility", trajectory=low, stations=stations)

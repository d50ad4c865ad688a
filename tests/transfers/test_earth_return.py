import numpy as np
import pytest

from tubeway import InputError, Model, SolverError, norm, propagate, solve, unit

ENTRY = {"body": "earth", "altitude": "125 km", "flight_path_angle": "-8 deg"}
FREE = {"burns": 0, "effort": 0.3}  # along a tube there is only the phase to search for
PARKING = {"body": "earth", "altitude": "185 km", "orbit": "circular"}


@pytest.fixture(scope="module")
def halo():
    return solve("halo", system="sun-earth", point="L1", branch="north", ay="780000 km").value


@pytest.fixture(scope="module")
def direct(halo):
    return solve("earth-return", orbit=halo, end=ENTRY, max_duration="240 d", **FREE).value


@pytest.fixture(scope="module")
def outbound(halo):
    return solve("launch", orbit=halo, start=PARKING, max_duration="230 d", **FREE).value


def ephemeris(epoch):
    return Model.named("ephemeris", center="earth", bodies=["earth", "moon", "sun"], epoch=epoch)


def entry(trajectory):
    """The altitude in km, then the flight-path angle and the Sun's height in degrees."""
    leg = trajectory.legs[-1]
    model, t = leg.model, leg.t[-1]
    r, v = np.split(model.relative("earth", t, leg.states[-1]), 2)
    sun = model.relative("earth", t, model.state_of("sun", t))[:3] if "sun" in model.masses else r
    return norm(r) - 6378.137, *np.degrees(
        np.arcsin(unit(np.array([v, sun])).dot(unit(r)).clip(-1, 1))
    )


def place_below(trajectory):
    """The latitude and longitude of the end, in degrees, by Astropy alone."""
    from astropy import coordinates, time, units
    from astropy.utils import iers

    leg = trajectory.legs[-1]
    when = time.Time(2451545.0, leg.t[-1] / 86400, format="jd", scale="tdb")
    seen = coordinates.GCRS(
        coordinates.CartesianRepresentation(leg.states[-1, :3] * units.km), obstime=when
    )
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        fixed = seen.transform_to(coordinates.ITRS(obstime=when)).spherical
    return [fixed.lat.deg, fixed.lon.deg]


def test_the_direct_return_from_l1_is_free_and_enters_by_night(halo, direct, refly):
    altitude_km, slope_deg, sun_deg = entry(direct)
    assert direct.dv_m_s == 0
    assert (altitude_km, slope_deg) == pytest.approx((125, -8), abs=1e-4)
    assert sun_deg < 0
    assert direct.closest_km("earth") == pytest.approx(6503.137)
    refly(direct)


def test_the_return_leaves_on_the_unstable_tube(halo, direct):
    """Flown backward for a period, its start comes nearer to the orbit."""
    places = halo.path.interpolate(np.linspace(0, halo.period, 2_000_000))[:, :3]
    states = propagate(halo.model, direct.legs[0].states[0], 0.0, [0.0, -halo.period / 2]).states
    now, earlier = (norm(places - state[:3]).min() for state in states)
    assert earlier < now / 5 < 1e-6 / 5


@pytest.mark.slow
def test_genesis_comes_home_by_way_of_l2_for_nothing_and_by_day(halo, refly):
    keys = {"via": "L2", "max_duration": "470 d", "offset": "200 km", "burns": 0}
    found = solve("earth-return", orbit=halo, end=ENTRY, **keys).value
    assert found.dv_m_s == 0
    assert found.days == pytest.approx(443, abs=1)
    assert (found.legs[0].states[:, 0].max() - 1) * halo.system.length_km > 1.1e6
    assert entry(found)[2] > 0
    refly(found)


def test_a_steep_entry_from_a_given_place(halo, refly):
    end = ENTRY | {"flight_path_angle": "-45 deg"}
    keys = {"departure": 0.5, "burns": 1, "max_duration": "130 d", "effort": 0.2}
    found = solve("earth-return", orbit=halo, end=end, **keys).value
    assert entry(found)[:2] == pytest.approx((125, -45), abs=1e-4)
    assert found.legs[0].states[0] == pytest.approx(
        halo.path.interpolate(halo.period / 2), abs=1e-7
    )
    assert [burn.days for burn in found.burns] == [0]
    refly(found)


@pytest.mark.slow
def test_daylight_rules_out_the_direct_return(halo):
    with pytest.raises(SolverError, match=r"meets the daylight.*219\.\d d"):
        solve(
            "earth-return",
            orbit=halo,
            end=ENTRY | {"daylight": True},
            max_duration="240 d",
            **FREE,
        )


@pytest.mark.slow
def test_in_the_ephemeris_it_enters_over_a_given_place(halo, refly):
    end, model = ENTRY | {"latitude": "-30 deg", "longitude": "135 deg"}, ephemeris("2026-03-01")
    found = solve("earth-return", orbit=halo, end=end, max_duration="300 d", model=model).value
    assert place_below(found) == pytest.approx([-30, 135], abs=1e-5)
    assert entry(found)[:2] == pytest.approx((125, -8), abs=1e-4)
    assert found.legs[0].t[0] == model.start_time
    assert found.dv_m_s < 50
    refly(found)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"via": "L1"}, "Give L2"),
        ({"end": ENTRY | {"flight_path_angle": "8 deg"}}, "negative on entry"),
        ({"end": ENTRY | {"body": "moon"}}, "no moon"),
        ({"end": ENTRY | {"longitude": "10 deg"}}, "needs the ephemeris"),
    ],
)
def test_bad_input_is_refused(halo, keys, words):
    with pytest.raises(InputError, match=words):
        solve("earth-return", **({"orbit": halo, "end": ENTRY} | keys))


# ---- Whole missions, joined by `refine`


def test_pieces_join_with_no_burn_in_their_own_model(halo, outbound, direct, refly):
    pieces = [outbound, {"orbit": halo, "revolutions": 1}, direct]
    found = solve("refine", trajectory=pieces, minimize="midcourse")
    stay = (found.value.days - outbound.days - direct.days) / (halo.period * halo.model.time_days)
    assert 1 <= stay < 2
    assert found.value.midcourse_m_s == 0
    assert found.metrics["shift_km"] < 1000
    assert entry(found.value)[:2] == pytest.approx((125, -8), abs=1e-4)
    refly(found)


@pytest.mark.slow
def test_a_mission_meets_an_inclination_and_a_landing_site_on_another_date(
    halo, outbound, direct, refly
):
    model = ephemeris("2031-02-01")
    found = solve(
        "refine",
        trajectory=[outbound, {"orbit": halo, "revolutions": 0}, direct],
        model=model,
        window="28 d",
        minimize="midcourse",
        start=PARKING | {"inclination": "51.6 deg"},
        end=ENTRY | {"latitude": "-15 deg", "longitude": "135 deg"},
    )
    leg = found.value.legs[0]
    pole = unit(np.cross(leg.states[0, :3], leg.states[0, 3:])) @ model.pole("earth", leg.t[0])
    assert np.degrees(np.arccos(pole)) == pytest.approx(51.6, abs=1e-5)
    assert place_below(found.value) == pytest.approx([-15, 135], abs=1e-5)
    assert 0 <= found.metrics["delay_days"] <= 28
    assert found.value.midcourse_m_s < 30
    refly(found)


def test_the_date_is_chosen_to_keep_away_from_the_moon(outbound):
    """On this epoch itself the design would pass the Moon closely."""
    keys = {"model": ephemeris("2001-08-17"), "window": "20 d", "minimize": "midcourse"}
    found = solve("refine", trajectory=outbound, **keys)
    assert found.value.closest_km("moon") > 250_000
    assert 4 < found.metrics["delay_days"] <= 20


def test_a_dated_return_moves_to_another_centre(direct):
    dated = solve("refine", trajectory=direct, model=ephemeris("2030-01-01")).value
    lunar = dated.model.replace(center="moon")
    moved = solve("refine", trajectory=dated, model=lunar).value
    assert moved.days == pytest.approx(dated.days, abs=0.01)
    assert entry(moved)[:2] == pytest.approx((125, -8), abs=1e-4)


def test_pieces_out_of_order_are_refused(halo, outbound):
    with pytest.raises(InputError, match=r"Piece 2 begins .* km from the end of piece 1"):
        solve("refine", trajectory=[halo, outbound])


def test_a_latitude_above_the_inclination_is_refused(direct):
    end = ENTRY | {"latitude": "60 deg", "inclination": "28.5 deg"}
    with pytest.raises(InputError, match="passes over the latitude"):
        solve("refine", trajectory=direct, end=end, model=ephemeris("2030-01-01"))


def test_revolutions_are_not_cut_short_to_fit_a_time_limit(halo):
    with pytest.raises(InputError, match="covers only 28.* of the revolutions"):
        solve("refine", trajectory={"orbit": halo, "revolutions": 2}, max_duration="100 d")

"""Whatever a file states about its time scale, frame, units, centre and object is heeded."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tubeway import Epoch, Format, InputError, Model, propagate, solve, standard_figures
from tubeway_plugins.spice.kernels import Kernels

MIDNIGHT = Epoch.parse("2026-03-01 TDB").seconds
COLUMNS = "epoch,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s,frame,center\n"
ROWS = (
    "2026-03-01T00:00:00,42164,0,0,0,3.0747,0,ICRF,earth\n"
    "2026-03-01T00:10:00,42123.648714,1844.23146,0,-0.134483,3.071757,0,ICRF,earth\n"
)
GEOSTATIONARY = [42123.648714270, 1844.231459944, 0, -0.134482827, 3.071757488, 0]
TILTED = """\\begindata
FRAME_TILTED = 1400001
FRAME_1400001_NAME = 'TILTED'
FRAME_1400001_CLASS = 4
FRAME_1400001_CLASS_ID = 1400001
FRAME_1400001_CENTER = 399
TKFRAME_1400001_RELATIVE = 'ECLIPJ2000'
TKFRAME_1400001_SPEC = 'MATRIX'
TKFRAME_1400001_MATRIX = ( 1 0 0 0 1 0 0 0 1 )
\\begintext
"""


def with_column(name, *cells):
    rows = zip(ROWS.splitlines(), cells * (2 // len(cells)), strict=True)
    return f"{COLUMNS.strip()},{name}\n" + "".join(f"{row},{cell}\n" for row, cell in rows)


# ---- Time scales


def test_the_time_system_of_a_column_and_of_a_comment(inputs):
    assert Format.load(inputs / "time_system_column.csv").legs[0].t[0] == MIDNIGHT
    first = Format.load(inputs / "time_system_comment.csv").legs[0].t[0]
    assert first == Epoch.parse("2030-03-04 TDB").seconds


@pytest.mark.parametrize(
    "text",
    [
        with_column("Time Scale", "tdb"),
        with_column("timesys", "ET"),
        "# Time system: TDB (barycentric)\n" + COLUMNS + ROWS,
        "Time scale:,TDB,,\n" + COLUMNS + ROWS,
        "# frame=ICRF, time_scale=TDB, units: km and km/s\n" + COLUMNS + ROWS,
        COLUMNS.replace("epoch", "Epoch (TDB)") + ROWS,
        "# TIME_SYSTEM = TDB\n# REF_FRAME = EME2000\n# CENTER_NAME = EARTH\n"
        + (COLUMNS + ROWS).replace(",frame,center", "").replace(",ICRF,earth", ""),
        "# Frame: inertial, about the planet\n" + COLUMNS + ROWS.replace(":00,", ":00 TDB,"),
    ],
)
def test_other_ways_to_state_a_time_scale(saved, caplog, text):
    assert Format.load(saved(text, "a.csv")).legs[0].t.tolist() == [MIDNIGHT, MIDNIGHT + 600]
    assert not caplog.text


def test_each_row_may_have_a_scale_of_its_own(saved):
    (leg,) = Format.load(saved(with_column("time_system", "TT", "TAI"), "a.csv")).legs
    assert np.diff(leg.t) == pytest.approx(632.184, abs=1e-5)


def test_a_scale_in_prose_is_warned_of(saved, caplog):
    Format.load(saved("# All times are in TDB\n" + COLUMNS + ROWS, "a.csv"))
    assert "line 1 names TDB, but the dates are read as UTC" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# TIME_SYSTEM = UTC\n" + with_column("time_system", "TDB"), "as 'TDB' and as 'UTC'"),
        (with_column("time_system", "TDB").replace(":00,", ":00Z,"), "as 'Z' and as 'TDB'"),
        (with_column("time_system", "TDB", ""), "line 3: The row has no time scale"),
        ("# TIME_SYSTEM = TCB\n" + COLUMNS + ROWS, "'TCB' is unknown"),
        ("# REF_FRAME = ECLIPJ2000\n" + COLUMNS + ROWS, "as 'ICRF' and as 'ECLIPJ2000'"),
        ("# Center: Moon\n" + COLUMNS + ROWS, "as 'earth' and as 'Moon'"),
        ("# Units: km, m/s\n" + COLUMNS + ROWS, "units are given as 'km, m/s'"),
        (with_column("velocity_unit", "km/day"), "units are given as 'km/day'"),
        (with_column("norad_id", "25544", "20580"), "holds '25544', '20580'"),
    ],
)
def test_a_contradiction_is_refused(saved, text, message):
    with pytest.raises(InputError, match=f"a.csv.*{message}"):
        Format.load(saved(text, "a.csv"))


def test_horizons_ut_before_1962_is_ut1(inputs, saved):
    (leg,) = Format.load(path := inputs / "horizons_ut_1950.txt").legs
    dates = ["1950-01-19T00:00:28.951", "1968-05-24T00:00:38.664", "2000-01-01T12:01:04.184"]
    assert Epoch.iso_all(leg.t) == dates
    with pytest.raises(InputError, match="line 13: UT before 1962 is UT1.*Ask for TDB"):
        Format.load(saved(path.read_text().replace("delta-T", "other")))


def test_a_plain_horizons_table_has_its_delta_t_on_the_line_of_the_date(inputs, saved):
    header = (inputs / "horizons_ut_1950.txt").read_text().split("            JDUT")[0]
    entry = "2433300.5 = A.D. 1950-Jan-19 00:00:00.0000 UT  [del_T=     28.950881 s]\n1 2 3\n4 5 6"
    (leg,) = Format.load(saved(f"{header}JDUT\nX Y Z\nVX VY VZ\n$$SOE\n{entry}\n$$EOE\n")).legs
    assert Epoch.iso_all(leg.t) == ["1950-01-19T00:00:28.951"]


# ---- Objects


def test_two_objects_are_refused_unless_one_is_picked(inputs):
    with pytest.raises(InputError, match="'SAT-A', 'SAT-B'. Set target"):
        solve("import", file=inputs / "two_objects.csv")
    (leg,) = solve("import", file=inputs / "two_objects.csv", target="sat-b").value.legs
    assert (len(leg.t), leg.states[0, 0]) == (3, 29747.197010)
    with pytest.raises(InputError, match="'SAT-A', 'SAT-B'. Set target"):
        solve("import", file=inputs / "two_objects.csv", target="SAT-C")


def test_an_object_is_picked_from_an_oem(inputs, saved):
    first, _, second = (inputs / "burn_after_1ms.oem").read_text().rpartition("PROBE")
    (leg,) = Format.load(saved(f"{first}LANDER{second}"), target="Lander").legs
    assert leg.states[0, 5] == 0.1


def test_a_name_for_each_row_is_no_object(saved):
    assert len(Format.load(saved(with_column("name", "start", "end"), "a.csv")).legs[0].t) == 2


# ---- Frames


def test_gmats_ecliptic_is_read_as_the_ecliptic(inputs):
    states = Format.load(inputs / "gmat_ecliptic.oem").legs[0].states
    assert_allclose(states[1], GEOSTATIONARY, atol=1e-8)


def test_a_bodys_equator_in_horizons_is_named(inputs):
    with pytest.raises(InputError, match="line 8: .*'Body Mean Equator and Node of Date'.*ICRF"):
        Format.load(inputs / "body_equator.txt")


def vallado(frame, state, center="EARTH"):
    """His example 3-15, which `tests/ephemeris/test_orientation.py` cites."""
    keys = f"CENTER_NAME = {center}\nREF_FRAME = {frame}\nTIME_SYSTEM = UTC"
    row = f"2004-04-06T07:51:28.386009 {state}"
    return f"CCSDS_OEM_VERS = 2.0\nMETA_START\n{keys}\nMETA_STOP\n{row}\n"


@pytest.mark.parametrize(
    ("frame", "state"),
    [
        ("ITRF2000", "-1033.479383 7901.295275 6380.356596 -3.22563652 -2.87245145 5.53192445"),
        ("TEME", "5094.180162 6127.644660 6380.344533 -4.74613149 0.78581804 5.53193129"),
    ],
)
def test_an_earth_fixed_or_teme_file(saved, frame, state):
    (read,) = Format.load(saved(vallado(frame, state))).legs[0].states
    assert_allclose(read[:3], [5102.508958, 6123.011401, 6378.136928], atol=4e-4)
    assert_allclose(read[3:], [-4.74322016, 0.79053650, 5.53375528], atol=1e-6)


def test_an_equator_of_date_is_frozen_at_the_frames_epoch(saved):
    text = vallado("MOD\nREF_FRAME_EPOCH = 2000-01-01T12:00:00", "7000 0 0 0 7 0")
    assert_allclose(Format.load(saved(text)).legs[0].states[0], [7000, 0, 0, 0, 7, 0], atol=1e-3)
    with pytest.raises(InputError, match="'TOD' about mars may mean its equator or the Earth's"):
        Format.load(saved(vallado("TOD", "7000 0 0 0 2 0", "MARS")))


@pytest.mark.parametrize("where", ["stage", "model"])
def test_a_frame_that_a_kernel_defines(inputs, saved, where):
    path = saved((inputs / "gmat_ecliptic.oem").read_text().replace("MJ2000Ec", "TILTED"))
    keys = {"kernels": [saved(TILTED, "tilted.tf")]}
    keys = keys if where == "stage" else {"model": Model.named("ephemeris", center="earth", **keys)}
    assert_allclose(
        solve("import", file=path, **keys).value.legs[0].states[1], GEOSTATIONARY, atol=1e-8
    )


# ---- Centres


@pytest.mark.parametrize("center", ["jupiter", "jupiter barycenter"])
def test_a_planets_centre_is_kept_where_no_kernel_can_move_it(inputs, tmp_path, caplog, center):
    model = Model.named("ephemeris", center=center)
    placed = solve("import", file=inputs / "about_jupiter.oem", model=model)
    Format.save(placed, path := tmp_path / "again.oem")
    assert "CENTER_NAME = JUPITER\n" in path.read_text() and not caplog.text
    assert Format.load(path).legs[0].states[0, 0] == -410335.373018322


def test_a_barycentre_stands_in_for_its_planet_with_a_warning(inputs, tmp_path, caplog):
    path, warning = inputs / "about_jupiter.oem", "centre of jupiter, so its barycentre stands in"
    solve("import", file=path, model=Model.named("ephemeris", center="sun", bodies=["jupiter"]))
    assert caplog.text.count(warning) == 1
    Format.save(Format.load(path), tmp_path / "a.oem", center="sun")
    assert caplog.text.count(warning) == 2


def test_with_a_kernel_the_numbers_move_to_the_barycentre(inputs, shared, tmp_path):
    path, kernel = inputs / "about_jupiter.oem", shared / "data/kernels/jup310-2015-03-02.bsp"
    (own,), spice = Format.load(path).legs, Kernels.of(kernel)
    model = Model.named("ephemeris", center="jupiter", kernels=[kernel])
    Format.save(solve("import", file=path, model=model), again := tmp_path / "again.oem")
    assert "CENTER_NAME = JUPITER BARYCENTER\n" in again.read_text()
    moved = Format.load(again).legs[0].states[0]
    assert_allclose(moved - own.states[0], spice.states(599, 5, own.t[0]), atol=1e-8)

    Format.save(solve("import", file=path, kernels=[kernel]), again, center="sun")
    moved = Format.load(again).legs[0].states[0]
    assert_allclose(moved - own.states[0], spice.states(599, 10, own.t[0]), atol=1e-3)


@pytest.mark.parametrize("gm", [True, False])
def test_a_file_about_an_asteroid(inputs, gm):
    kernels = [inputs / "vesta.tpc"] * gm
    model = Model.named("ephemeris", center="vesta", bodies=["vesta"], kernels=kernels)
    for keys in {"model": model}, {"kernels": kernels}:
        read = solve("import", file=inputs / "about_vesta.oem", **keys).value
        (leg,) = read.legs
        assert leg.states[:, 0].tolist() == [950, 946.554072401, 936.241399270]
        assert leg.model.body("vesta").gm == 17.288 * gm
    assert all(figure.to_plotly().data for figure in standard_figures(read))
    if not gm:
        with pytest.raises(InputError, match="No kernel gives the mass of vesta"):
            propagate(leg.model, leg.states[0], leg.t[0], leg.t[1])


# ---- Forms


def test_accelerations_on_some_rows_only(inputs):
    states = Format.load(inputs / "some_accelerations.oem").legs[0].states
    assert len(states) == 3 and states[1].tolist() == GEOSTATIONARY


@pytest.mark.parametrize(
    "name", ["short_step.oem", "stk_states.e", "horizons_ut_1950.txt", "time_system_comment.csv"]
)
def test_a_gzipped_file_reads_the_same(inputs, saved, name):
    zipped = gzip.compress((inputs / name).read_bytes())
    (plain,), (leg,) = (
        Format.load(inputs / name).legs,
        Format.load(saved(zipped, f"{name}.gz")).legs,
    )
    assert (leg.t == plain.t).all() and (leg.states == plain.states).all()
    with pytest.raises(InputError, match="cut.gz' is gzipped, and cut short"):
        Format.load(saved(zipped[:-20], "cut.gz"))

"""The Earth's frames, the names of frames, and rotation models that replace ours."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tubeway import Epoch, InputError, Model
from tubeway.space.bodies import BODIES
from tubeway_plugins.spice.kernels import Kernels

# Vallado, Crawford, Hujsak and Kelso, "Revisiting Spacetrack Report #3", appendix C, and Vallado,
# "Fundamentals of Astrodynamics and Applications", example 3-15: one state in each frame.
WHEN = Epoch.parse("2004-04-06T07:51:28.386009 UTC").seconds
GCRF = [5102.508958, 6123.011401, 6378.136928, -4.74322016, 0.79053650, 5.53375528]
VALLADO = {
    "ITRF": [-1033.4793830, 7901.2952754, 6380.3565958, -3.225636520, -2.872451450, 5.531924446],
    "PEF": [-1033.4750313, 7901.3055856, 6380.3445328, -3.225632747, -2.872442511, 5.531931288],
    "TEME": [5094.18016210, 6127.64465950, 6380.34453270, -4.746131487, 0.785818041, 5.531931288],
}
OLD_MARS = """\\begindata
BODY499_POLE_RA = ( 317.68143 -0.1061 0 )
BODY499_POLE_DEC = ( 52.88650 -0.0609 0 )
BODY499_PM = ( 176.630 350.89198226 0 )
{}
\\begintext
"""


@pytest.mark.parametrize("frame", VALLADO)
def test_vallados_state_in_the_earths_frames(frame):
    miss = Kernels.of().axes(frame, WHEN) @ GCRF - VALLADO[frame]
    # His UT1 and pole differ from Bulletin A's by 30 cm at this height.
    assert np.abs(miss[:3]).max() < 4e-4 and np.abs(miss[3:]).max() < 1e-6


def test_far_ahead_the_terrestrial_frame_is_erfas_with_utc_for_ut1():
    import erfa

    t = Epoch.parse("2060-01-01T06:00:00 UTC").seconds
    day = 2473459.5
    exact = erfa.c2t06a(day, 0.25 + 69.184 / 86400, day, 0.25, 0.0, 0.0)
    earth = Model.named("ephemeris", center="earth")
    assert_allclose(earth.body_fixed_axes("earth", np.array([t]))[0, :3, :3], exact, atol=1e-10)


def test_the_earth_turns_evenly_through_a_leap_second():
    t = Epoch.parse("2016-12-31T23:59:60 UTC").seconds + np.arange(-40.0, 40)
    rates = np.linalg.norm(Kernels.of().axes("ITRF", t)[:, 3, :3], axis=1)
    assert_allclose(rates, 7.292115e-5, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "same"),
    [
        ("MJ2000Ec", "ECLIPJ2000"),
        ("EMO2000", "ECLIPJ2000"),
        ("MJ2000Eq", "J2000"),
        ("ITRF2000", "ITRF"),
        ("ITRF-97", "ITRF"),
        ("ITRF93", "ITRF"),
    ],
)
def test_other_programs_names_for_a_frame(name, same):
    assert (Kernels.of().axes(name, WHEN) == Kernels.of().axes(same, WHEN)).all()


@pytest.mark.parametrize("name", ["J2000Ec2", "MOON_J2000", "EME1950", "IAU_MOON_PA", "IAU_MAAT"])
def test_no_advice_names_a_frame_with_other_axes(name):
    with pytest.raises(InputError, match=f"no frame '{name}'. Add a kernel that defines it"):
        Kernels.of().axes(name, WHEN)


def test_the_earlier_rotation_models_of_naif_replace_ours(spice, shared):
    spice.furnsh(str(path := shared / "data/kernels/pck00010.tpc"))
    for name in BODIES.keys() - {"hyperion"}:
        theirs = spice.sxform("J2000", f"IAU_{name}", 9e8)
        assert_allclose(Kernels.of(path).axes(f"IAU_{name}", 9e8), theirs, atol=1e-14)


@pytest.mark.parametrize("angles", ["", "BODY4_NUT_PREC_ANGLES = ( 169.51 -15916.2801 )"])
def test_none_of_our_periodic_terms_survives_beneath_a_new_pole(spice, tmp_path, angles):
    (path := tmp_path / "mars.tpc").write_text(OLD_MARS.format(angles))
    spice.furnsh(str(path))
    kernels = Kernels.of(path)
    assert_allclose(kernels.axes("IAU_MARS", 9e8), spice.sxform("J2000", "IAU_MARS", 9e8))
    if angles:  # ours for Phobos would be read against them
        with pytest.raises(InputError, match="IAU_PHOBOS"):
            kernels.axes("IAU_PHOBOS", 9e8)
    else:
        assert_allclose(kernels.axes("IAU_PHOBOS", 9e8), Kernels.of().axes("IAU_PHOBOS", 9e8))

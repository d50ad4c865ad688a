"""`transfer` with an engine, where an end is flown as a spiral."""

import numpy as np
import pytest

from tubeway import InputError, solve
from tubeway.engine.verify import defects

LOW = {"body": "moon", "altitude": "500 km", "inclination": "60 deg", "orbit": "circular"}
HIGH = {"body": "earth", "altitude": "60000 km", "orbit": "circular"}
ENGINE = {"thrust": "0.5 N", "mass": "500 kg", "specific_impulse": "2000 s"}


@pytest.mark.slow
def test_from_a_state_down_to_a_low_orbit_of_the_moon():
    """The search under thrust flies from a distant retrograde orbit, and a spiral does the rest."""
    keys = {"system": "earth-moon", "engine": ENGINE, "max_duration": "40 d", "effort": 0.1}
    start = {"state": [1.08, 0, 0, 0, -0.47, 0]}
    found = solve("transfer", start=start, end=LOW, **keys)
    path = found.value
    np.testing.assert_allclose(path.legs[0].states[0], start["state"], atol=1e-8)
    r, v = np.split(path.model.relative("moon", path.legs[-1].t[-1], path.legs[-1].states[-1]), 2)
    normal = np.cross(r, v) / np.linalg.norm(np.cross(r, v))
    assert (np.linalg.norm(r), normal[2]) == pytest.approx((2237.4, 0.5), rel=1e-6)
    assert path.end_m_s < 1e-3 and path.days <= 40 and defects(path).ok
    assert "Periapsis and apoapsis" in [figure.title for figure in found.draw()]


@pytest.mark.slow
def test_from_a_low_orbit_of_the_moon_out_to_a_state():
    keys = {"system": "earth-moon", "engine": ENGINE, "max_duration": "40 d", "effort": 0.1}
    end = {"state": [1.08, 0, 0, 0, -0.47, 0]}
    path = solve("transfer", start=LOW, end=end, **keys).value
    np.testing.assert_allclose(path.legs[-1].states[-1], end["state"], atol=1e-8)
    assert path.start_m_s < 1e-3 and path.days <= 40 + 1e-6 and defects(path).ok


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"duration": "90 d"}, "cannot be timed exactly"),
        ({"max_duration": "90 d", "engine": ENGINE | {"thrust": "1 mN"}}, "revolutions"),
    ],
)
def test_what_a_spiral_cannot_meet_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        solve("transfer", system="earth-moon", start=HIGH, end=LOW, **{"engine": ENGINE} | keys)

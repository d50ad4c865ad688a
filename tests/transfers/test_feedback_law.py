"""The Q-law against closed forms, and its flight within an engine's limits."""

from itertools import takewhile

import numpy as np
import pytest

from tubeway import Engine, InputError, Model, Trajectory, find_eclipses, using
from tubeway.engine.verify import defects
from tubeway_plugins.transfers.low_thrust.averaging import Rocket, forecast, tune_gains
from tubeway_plugins.transfers.low_thrust.guidance import Guidance
from tubeway_plugins.transfers.low_thrust.qlaw import Conic, QLaw, TargetOrbit, primer
from tubeway_plugins.transfers.low_thrust.sampling import merge_arcs
from tubeway_plugins.transfers.low_thrust.steering import Point, frame_rate

EARTH, Z = 398600.4, np.array([0.0, 0.0, 1.0])
ION = Rocket(1e-3 / 300, 30.4)


def periapsis(gm, low_km, high_km, degrees):
    speed, tilt = np.sqrt(2 * gm * high_km / low_km / (low_km + high_km)), np.radians(degrees)
    return np.array([low_km, 0, 0, 0, speed * np.cos(tilt), speed * np.sin(tilt)])


def law_between(gm, first, last):
    target = TargetOrbit(gm, *last[:2], Z, np.radians(last[2]))
    return QLaw(target, Conic.of(gm, periapsis(gm, *first)), 0.9 * min(first[0], last[0]), np.inf)


def test_the_primer_is_the_gradient_of_keplers_integrals():
    weights, state = np.split(np.random.default_rng(1).normal(size=13), [7])

    def weighted(r, v):
        return weights @ np.r_[v @ v / 2, np.cross(r, v), np.cross(v, np.cross(r, v))]

    r, v = state[:3], state[3:]
    gradient = [weighted(r, v + 1e-20j * axis).imag / 1e-20 for axis in np.eye(3)]
    np.testing.assert_allclose(primer(weights, r, v), gradient, rtol=1e-12)


@pytest.mark.parametrize(
    ("gm", "first", "last"),
    [
        (EARTH, (7000, 0), (42164, 0)),
        (EARTH, (7000, 28.5), (42164, 0)),
        (42828.4, (20000, 10), (4000, 60)),
        (17.3, (950, 170), (400, 150)),
    ],
)
def test_between_circles_it_needs_edelbaums_dv_or_a_little_less(gm, first, last):
    """Edelbaum holds the yaw through each half turn. Varying it saves up to a few percent."""
    (r0, i0), (r1, i1) = first, last
    v0, v1, turn = np.sqrt(gm / r0), np.sqrt(gm / r1), np.radians(i1 - i0)
    edelbaum = np.sqrt(v0**2 + v1**2 - 2 * v0 * v1 * np.cos(np.pi / 2 * turn))
    found = forecast(law_between(gm, (r0, r0, i0), (r1, r1, i1)), ION).km_s
    assert (0.95 if turn else 0.999) * edelbaum < found < 1.001 * edelbaum


def test_tuning_saves_time_and_with_time_to_spare_saves_fuel():
    law, rng = law_between(EARTH, (6739, 42273, 7), (42165, 42165, 0)), np.random.default_rng(0)
    plain, quick = forecast(law, ION), forecast(tune_gains(law, ION, None, rng), ION)
    assert quick.seconds < 0.98 * plain.seconds
    patient = forecast(tune_gains(law, ION, 2 * float(quick.seconds), rng), ION)
    assert patient.seconds < 2.01 * quick.seconds
    apogee, circular = periapsis(EARTH, 6739, 42273, 0)[4] * 6739 / 42273, np.sqrt(EARTH / 42165)
    impulse = np.sqrt(apogee**2 + circular**2 - 2 * apogee * circular * np.cos(np.radians(7)))
    assert impulse < patient.km_s < 0.78 * quick.km_s


def flown(model, body, engine, first, last, until_km_s):
    gm, t = model.body(body).gm, model.start_time
    start = Point(t, model.absolute(body, t, periapsis(gm, *first)), engine.mass.value)
    law = law_between(gm, first, last)
    arcs = takewhile(
        lambda arc: arc[1] > until_km_s, Guidance(model, body, engine, law).arcs(start)
    )
    return law, Trajectory(tuple(merge_arcs([leg for leg, _ in arcs])))


def test_the_flight_in_a_rotating_frame_costs_what_the_averaged_motion_says():
    model = Model.three_body("earth-moon")
    engine = Engine(thrust="1 N", mass="300 kg", specific_impulse="3100 s")
    law, path = flown(model, "earth", engine, (12000, 12000, 20), (30000, 30000, 0), 0.08)
    assert path.dv_m_s + 80 == pytest.approx(1e3 * forecast(law, ION).km_s, rel=0.015)
    assert path.fuel_kg == pytest.approx(engine.fuel_kg(path.dv_m_s), rel=1e-6)
    assert defects(path).thrust_error < 2e-3


def test_both_integrators_fly_the_same_spiral():
    model = Model.three_body("earth-moon")
    engine = Engine(thrust="3 N", mass="300 kg", specific_impulse="3100 s")
    ends = []
    for name in ("taylor", "dop853"):
        with using(name):
            path = flown(model, "earth", engine, (20000, 20000, 5), (24000, 24000, 0), 0.3)[1]
        ends.append(path.legs[-1].states[-1])
    np.testing.assert_allclose(*ends, atol=1e-7)


def test_the_engine_keeps_to_its_duty_cycle_its_power_and_the_sunlight():
    model = Model.three_body("sun-mars")
    limits = {"duty_cycle": 0.9, "shadows": ["mars"], "full_power_within": "1 au"}
    engine = Engine(thrust="3 N", mass="500 kg", specific_impulse="2000 s", **limits)
    _, path = flown(model, "mars", engine, (5000, 5000, 10), (6000, 6000, 10), 0.03)
    eclipses = find_eclipses(path, "mars")
    assert len(eclipses) > 8
    for leg in (leg for leg in path.legs if leg.thrust is not None):
        assert not find_eclipses(Trajectory((leg,)), "mars")
        au = np.linalg.norm(model.relative("sun", leg.t, leg.states)[:, :3], axis=1) / 149597870.7
        throttle = np.linalg.norm(leg.thrust, axis=1) * leg.mass_kg / (3 * 0.9 / au**2)
        assert throttle.min() > 0.999 and throttle.max() < 1 + 1e-12
    dark_days = sum(eclipse.minutes for eclipse in eclipses) / 1440
    assert path.days - path.thrust_days < 1.05 * dark_days


def test_a_pulsating_frame_is_refused():
    class Pulsating(type(Model.three_body("earth-moon"))):
        def to_inertial(self, t, states):
            seconds, inertial = super().to_inertial(t, states)
            return seconds, inertial * (1 + 0.05 * np.cos(t))[..., None]

    with pytest.raises(InputError, match="pulsates"):
        frame_rate(Pulsating(system="earth-moon"))

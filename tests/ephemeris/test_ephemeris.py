import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

from tubeway import (
    Body,
    Epoch,
    InputError,
    Leg,
    Model,
    RotatingFrame,
    Trajectory,
    Transition,
    propagate,
)
from tubeway_plugins.spice.windows import shared_windows

DAY, AU_KM = 86400.0, 149_597_870.7
NRHO = np.array([1.0221, 0.0, -0.1821, 0.0, -0.1033, 0.0])


def ephemeris(center, *bodies, **keys):
    return Model.named("ephemeris", center=center, bodies=bodies or None, **keys)


def horizons(path):
    """A vector table's TDB seconds and states, in its own units."""
    rows = path.read_text().split("$$SOE\n")[-1].split("$$EOE")[0]
    days = np.array(re.findall(r"(?m)^(\d+\.\d+) =", rows), float) - 2451545.0
    return days * DAY, np.array(re.findall(r"[XYZ] ?= ?(\S+)", rows), float).reshape(-1, 6)


@pytest.mark.parametrize("year", [1550, 1910, 2030, 2649])
@pytest.mark.parametrize("center", ["moon", "sun"])
def test_the_fit_is_de440(spice, center, year):
    model = ephemeris(center, "sun", "mercury", "earth", "moon", "jupiter")
    t = Epoch.parse(f"{year}-01-01").seconds + np.linspace(0, 70 * DAY, 97)
    for body in model.masses.values():
        direct = np.array(
            [spice.spkgeo(body.naif, s, "J2000", model.body(center).naif)[0] for s in t]
        )
        miss = model.state_of(body.name, t) - direct
        assert np.abs(miss[:, :3]).max() <= 1e-13 * np.abs(direct[:, :3]).max()
        assert np.abs(miss[:, 3:]).max() < 1e-8


@pytest.mark.parametrize("file", ["s960730a.bsp", "jup310-2015-03-02.bsp"])
def test_the_fit_reaches_the_edges_of_a_short_kernel(spice, shared, galilean, file):
    model = galilean.replace(kernels=[path := shared / "data/kernels" / file])
    spice.furnsh(str(path))
    first, last = model.span
    assert (first, last) == tuple(spice.spkcov(str(path), 501))
    t = np.linspace(first, last, 301)
    for moon in "io", "callisto":
        direct = np.array([spice.spkgeo(model.body(moon).naif, s, "J2000", 599)[0] for s in t])
        assert np.abs(model.state_of(moon, t) - direct).max() < 1e-5
    for start, end in (last - 3600, last), (first + 3600, first):
        assert propagate(model, [1.5e6, 0, 0, 0, 9, 0], start, end).arrived
    with pytest.raises(InputError, match="cover io only from .* and not on"):
        propagate(model, [1.5e6, 0, 0, 0, 9, 0], last - 3600, last + 1)


def test_windows_shorten_for_a_fast_moon_and_skip_a_gap(spice, write_spk, tmp_path):
    def phobos(name, start):
        t = np.linspace(start, start + 2 * DAY, 3000)
        states = [spice.conics([9234, 0.015, 0.4, 1, 2, 3, 0, 42828.4], s) for s in t]
        return write_spk(tmp_path / name, {401: (4, t, states), 499: (4, t, np.zeros((3000, 6)))})

    files = [phobos("early.bsp", 1000.0), phobos("late.bsp", 5 * DAY)]
    model = ephemeris("mars", "phobos", kernels=files)
    t = np.linspace(*model.span, 200)
    truth = np.array([spice.conics([9234, 0.015, 0.4, 1, 2, 3, 0, 42828.4], s) for s in t])
    assert np.abs(model.state_of("phobos", t) - truth).max() < 1e-6
    assert 3600 < np.median(np.diff(model.breaks(*model.span))) < 4 * 3600
    assert model.replace(epoch=Epoch(6 * DAY)).span == (5 * DAY, 7 * DAY)
    with pytest.raises(InputError, match="phobos only from .* and from "):
        model.breaks(DAY, 6 * DAY)


def test_the_windows_do_not_depend_on_the_order_of_the_questions(cislunar):
    t = cislunar.start_time + np.linspace(0, 200 * DAY, 41)
    answers = []
    for order in slice(None), slice(None, None, -1):
        shared_windows.cache_clear()
        model = cislunar.replace()
        answers.append(np.array([model.state_of("earth", s) for s in t[order]])[order])
    assert np.array_equal(*answers)


def test_threads_may_fit_different_models_at_once(spice):
    models = [ephemeris("earth", "moon", planet) for planet in ("venus", "mars", "saturn")]
    jobs = [(model, -3e9 + 40 * DAY * k) for k in range(12) for model in models]
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda job: job[0].state_of("moon", job[1]), jobs))
    assert_allclose(found, [spice.spkgeo(301, t, "J2000", 399)[0] for _, t in jobs], atol=1e-7)


def test_a_planet_is_its_barycenter_unless_a_moon_is_listed():
    def earth(*bodies):
        body = ephemeris("sun", *bodies).body("earth")
        return body.naif, round(body.gm), body.radius_km

    assert earth("earth") == earth("Earth Barycenter") == earth(3) == (3, 403503, 6378.137)
    assert earth("earth", "moon") == (399, 398600, 6378.137)
    assert list(ephemeris("moon").masses) == ["moon", "earth", "sun"]
    assert list(ephemeris("earth barycenter").masses) == ["earth", "sun"]
    assert list(ephemeris("sun", system="sun-jupiter").masses) == ["sun", "jupiter"]


def test_the_planets_move_mars_as_de440_does(spice):
    model = ephemeris("sun", "mercury", "venus", "earth", "jupiter", "saturn", "uranus", "neptune")
    start, end = (spice.spkgeo(4, t, "J2000", 10)[0] for t in (0.0, 30 * DAY))
    assert norm(propagate(model, start, 0.0, 30 * DAY).states[:3] - end[:3]) < 5


def test_the_center_does_not_change_the_path(cislunar):
    t0, other = cislunar.start_time, cislunar.replace(center="earth")
    start, t1 = RotatingFrame(cislunar, cislunar.system).to_model(t0, NRHO), t0 + 2 * DAY
    here = propagate(cislunar, start, t0, t1).states
    there = propagate(other, other.absolute("moon", t0, start), t0, t1).states
    # What is left is the Earth's oblateness, which moves DE440's Moon and not the spacecraft.
    assert norm(other.relative("moon", t1, there) - here) < 0.05


@pytest.mark.parametrize(("file", "within_km"), [("capstone_nrho", 17.1), ("artemis1_dro", 0.1)])
def test_flown_missions_are_followed(shared, file, within_km):
    t, states = horizons(shared / f"data/flown/{file}_horizons.txt")
    model = ephemeris("moon", "earth", "sun", "jupiter", "venus")
    flown = propagate(model, states[0], t[0], t[-1]).states
    assert norm(flown[:3] - states[-1, :3]) < within_km


def test_jupiters_j2_keeps_callisto_on_its_horizons_path(shared):
    moons = [Body.named(name) for name in ("io", "europa", "ganymede", "callisto")]
    tables = [horizons(shared / f"data/galilean/{moon.name}_horizons.txt") for moon in moons]
    *inner, callisto = (states * np.repeat([AU_KM, AU_KM / DAY], 3) for _, states in tables)
    jupiter, t = Body.named("jupiter"), tables[0][0]
    # Callisto circles the barycentre of all that is inside it, where each moon acts as a ring.
    shares = [moon.gm / jupiter.system_gm for moon in moons[:3]]
    states = callisto - np.tensordot(shares, inner, 1)
    rings = np.dot(shares, [(moon.distance_km / jupiter.radius_km) ** 2 / 2 for moon in moons[:3]])
    misses = []
    for j2 in False, True, 0.0146965 + rings:
        flown = propagate(ephemeris("jupiter", "sun", j2=j2), states[:-1:20], t[:-1:20], t[1::20])
        misses.append(np.mean(norm(flown.states[:, :3] - states[1::20, :3], axis=1)))
    assert misses[0] > 1.5 * misses[1] > 2 * misses[2]


def test_j2_turns_a_sun_synchronous_orbit_once_a_year():
    model = ephemeris("earth", "moon", j2=True)
    radius, tilt = 6378.137 + 800, np.radians(98.6)
    speed = np.sqrt(model.body("earth").gm / radius)
    start = [radius, 0, 0, 0, speed * np.cos(tilt), speed * np.sin(tilt)]
    end = propagate(model, start, 0.0, 10 * DAY).states
    normal = np.cross(end[:3], end[3:])
    assert np.degrees(np.arctan2(normal[0], -normal[1])) == pytest.approx(9.856, rel=0.01)


@pytest.mark.parametrize("center", ["sun", "earth"])
def test_sunlight_presses_at_4_54_micropascals(center):
    sail = {"area_m2": 20.0, "mass_kg": 100.0, "reflectivity": 1.5}
    model = ephemeris(center, "sun", "earth", solar_pressure=sail)
    state = model.state_of("sun", 0.0) + [0, AU_KM, 0, 0, 0, 0]
    push = model.field(0.0, state) - model.replace(solar_pressure=None).field(0.0, state)
    assert_allclose(push, [0, 0, 0, 0, 4.54e-6 * 1.5 * 0.2 / 1e3, 0], rtol=1e-3, atol=1e-18)
    assert_allclose(model.perturbations(0.0, state)["solar pressure"], push[3:], atol=1e-18)


def test_the_transition_matrix_gives_the_derivative_by_epoch(cislunar):
    t0, flight, step = cislunar.start_time, 5 * DAY, 32.0
    start = RotatingFrame(cislunar, cislunar.system).to_model(t0, NRHO)
    arc = propagate(cislunar, start, t0, t0 + flight, stm=True)
    exact = cislunar.field(t0 + flight, arc.states) - arc.stm @ cislunar.field(t0, start)
    epochs = t0 + np.array([-step, step])
    before, after = propagate(cislunar, start, epochs, epochs + flight).states
    assert_allclose(exact, (after - before) / (2 * step), rtol=1e-6)


def test_the_poles_are_the_iaus(cislunar, spice):
    t = np.array([0.0, 1e9])
    ecliptic = spice.pxform("J2000", "ECLIPJ2000", 0.0)[2]
    for body, degrees in ("earth", 23.44), ("moon", 1.54), ("sun", 7.25):
        tilt = np.degrees(np.arccos(cislunar.pole(body, t) @ ecliptic))
        assert tilt == pytest.approx([degrees] * 2, abs=0.05)


def test_a_model_survives_pickling_and_its_own_json(cislunar):
    model = cislunar.replace(j2=True, solar_pressure={"area_m2": 1, "mass_kg": 50})
    stored = Model.named("ephemeris", **model.model_dump(mode="json", exclude_unset=True))
    for copy in pickle.loads(pickle.dumps(model)), stored:
        assert copy.exported() == model.exported()
        assert np.array_equal(copy.parameters(copy.start_time), model.parameters(model.start_time))
    assert not {"j2", "solar_pressure"} & cislunar.exported().keys()


@pytest.mark.parametrize("center", ["earth", "sun"])
@pytest.mark.parametrize("forward", [True, False])
def test_a_low_orbit_keeps_to_the_earth_when_the_moon_is_added_or_removed(center, forward):
    """Without the Moon, "earth" is the barycentre of the two. Only a distant path keeps to that."""
    models = [
        ephemeris(center, "earth", "sun", *moon, epoch="2030-01-01") for moon in ([], ["moon"])
    ]
    source, target = models if forward else models[::-1]
    t = source.start_time + np.array([0.0, 60.0])
    about_earth = np.array([[6778.0, 0, 0, 0, 7.67, 0], [1.5e6, 0, 0, 0, 0.3, 0]])
    leg = Leg(source, t, source.absolute("earth", t, about_earth))

    (moved,) = Transition(Trajectory(leg), target).guess(t[0])
    assert_allclose(target.relative("earth", t, moved.states)[0], about_earth[0], atol=1e-6)
    from_sun = [g.model.relative("sun", t, g.states)[1] for g in (moved, leg)]
    assert_allclose(*from_sun, atol=0.01, rtol=0)

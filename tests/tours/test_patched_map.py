"""The tabulated map on which tours are sought, against flights in the full models."""

from dataclasses import replace

import numpy as np
import pytest

import tubeway
from tubeway_plugins.tours.ellipses import Ellipses, nearest_apse, share_within, state_at_apse
from tubeway_plugins.tours.moon_tour import MoonTour
from tubeway_plugins.tours.moons import Moon, rotate
from tubeway_plugins.tours.patched_map import ORIGIN, TARGET, PatchedMap

STOPS = [{"body": "ganymede"}, {"body": "europa"}]
CIRCULAR = tubeway.Model.named("concentric", system="jupiter-europa", moons=["ganymede"])


def map_in(model):
    request = MoonTour(stops=STOPS, max_duration="100 d").request(model)
    return PatchedMap.between(Moon(model, "ganymede"), Moon(model, "europa"), request)


def apoapses(leg_map, t, longitude, high_km, low_km):
    radii = np.log(np.array([[high_km], [low_km]]) / leg_map.length_km) + 0 * t
    angles = [longitude - own.moon.longitude(t) for own in leg_map.moons]
    return Ellipses(*radii, *angles, *np.zeros((4, len(t))))


def europa_flybys(model, leg_map, high_km=9e5, low_km=7.02e5):
    """The change of the apoapsis in km, by the map and by flight, for passes about a lobe."""
    rng, (ganymede, europa) = np.random.default_rng(0), (own.moon for own in leg_map.moons)
    gm = europa.system.primary.gm
    half = np.pi * np.sqrt(((high_km + low_km) / 2) ** 3 / gm) / model.time_s
    t = model.start_time + rng.uniform(0, 20, 300) / europa.rate
    longitude = europa.longitude(t + half) + rng.uniform(-0.1, 0.1, len(t)) - np.pi
    far = np.all([np.cos(longitude - ganymede.longitude(t + k * half)) < 0.3 for k in (0, 2)], 0)
    t, longitude = t[far], longitude[far]

    paths = leg_map.coast(apoapses(leg_map, t, longitude, high_km, low_km))
    mapped_km = leg_map.length_km * np.exp(leg_map.flyby(paths, TARGET).next_apse)
    seen = rotate(state_at_apse(gm, high_km + 0 * t, low_km + 0 * t, longitude), europa.plane)
    arcs = tubeway.propagate(model, model.absolute("jupiter", t, seen), t, t + 2 * half)
    flown = rotate(model.relative("jupiter", arcs.t, arcs.states), europa.plane.T)
    return mapped_km - high_km, nearest_apse(gm, flown, 1)[0] - high_km


@pytest.fixture(scope="module")
def circular():
    return map_in(CIRCULAR)


def test_a_flyby_on_the_map_is_that_of_the_flight(circular):
    mapped_km, flown_km = europa_flybys(CIRCULAR, circular)
    assert np.ptp(flown_km) > 40_000
    assert np.abs(mapped_km - flown_km).max() < 0.03 * np.ptp(flown_km)


def test_the_backward_map_undoes_the_forward_one(circular):
    t, longitude = np.random.default_rng(1).uniform(0, 60, (2, 2000))
    start = apoapses(circular, t, longitude, 1.0e6, 7.2e5)
    after = circular.flyby(start, ORIGIN)
    mirrored = Ellipses(
        after.this_apse,
        after.next_apse,
        -after.target_angle,
        -after.origin_angle,
        *np.zeros((4, 2000)),
    )
    back = circular.backward.flyby(mirrored, TARGET)
    changes = np.abs(after.next_apse - start.next_apse)
    assert changes.max() > 0.02
    assert np.abs(back.next_apse - start.next_apse).max() < 0.03 * changes.max()


def test_europas_forced_eccentricity_is_found_and_used(shared):
    model = tubeway.Model.named(
        "ephemeris",
        center="jupiter",
        bodies=["jupiter", "europa", "ganymede"],
        kernels=[shared / "data/kernels/galilean_l12_2031_2035.bsp"],
        epoch="2032-01-01",
    )
    leg_map = map_in(model)
    europa = leg_map.moons[TARGET]
    assert abs(europa.forced) == pytest.approx(0.0094, abs=3e-4)  # Lainey's theory
    assert 2 * np.pi / europa.moon.rate / 86400 == pytest.approx(3.551181, abs=1e-4)

    mapped_km, flown_km = europa_flybys(model, leg_map)
    round_km, _ = europa_flybys(
        model, replace(leg_map, moons=(leg_map.moons[ORIGIN], europa._replace(forced=0j)))
    )
    assert np.nanstd(mapped_km - flown_km) < 0.4 * np.nanstd(round_km - flown_km)


def test_the_share_of_time_within_a_radius_follows_keplers_equation():
    found = share_within(np.array([0.7, 1.1, 0.2]), np.array([1.3, 1.5, 0.9]), 1.0)
    assert found == pytest.approx([0.5 - 0.3 / np.pi, 0, 1])

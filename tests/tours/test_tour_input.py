"""What `moon-tour` refuses before it searches."""

import pytest

import tubeway
from tubeway_plugins.spice import catalog

JOVIAN = {"use": "concentric", "system": "jupiter-europa", "moons": ["ganymede", "callisto"]}
BOUND = {"altitude": "100 km", "orbit": "circular"}
FLYBY = {"altitude": "500 km", "c3": "2 km2/s2"}


def stops(*names):
    return [{"body": name} if isinstance(name, str) else name for name in names]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"stops": stops("ganymede", "titan")}, "moons of one planet"),
        ({"stops": stops("ganymede", "jupiter")}, "moons of one planet"),
        ({"stops": stops("europa", "io")}, "has no io"),
        ({"stops": stops("rhea", "dione")}, "concentric model of saturn"),
        ({"stops": stops("ganymede", "europe")}, "europa"),
        ({"stops": stops("ganymede")}, "at least 2"),
        ({"stops": stops("ganymede", "ganymede")}, "repeat a moon"),
        (
            {"stops": stops("callisto", {"body": "ganymede", "stay": "9 d"}, "europa")},
            "needs an orbit",
        ),
        (
            {"stops": stops("ganymede", {"body": "europa", **BOUND, "stay": "9 d"})},
            "no stay is flown",
        ),
        (
            {"stops": stops("callisto", {"body": "ganymede", **BOUND, "stay": "100 d"}, "europa")},
            "stays alone take 100 days",
        ),
        ({"assists": ["io"]}, "no moon 'io'. Choose from europa, ganymede, callisto"),
        ({"min_altitude": {"jupiter": "1 km"}}, "no moon 'jupiter'"),
        (
            {
                "stops": stops("ganymede", {"body": "europa", **BOUND}),
                "min_altitude": {"Europa": "200 km"},
            },
            "below min_altitude, 200 km",
        ),
        ({"stops": stops("ganymede", {"body": "europa", **FLYBY})}, "Only the first"),
        ({"stops": stops({"body": "ganymede", **FLYBY, "c3": "-1 km2/s2"}, "europa")}, "hyperbola"),
        (
            {"stops": stops({"body": "ganymede", "altitude": {"max": "900 km"}}, "europa")},
            "one altitude",
        ),
        ({"minimize": {"radiation_day": "-1 m/s"}}, "negative"),
        ({"front": -1}, "0"),
        ({"stops": stops("ganymede", {"body": "europa", "loops": 2, **BOUND})}, "Remove loops"),
        ({"stops": stops("ganymede", {"body": "europa", "orbit": "circular"})}, "altitude, radius"),
        ({"stops": stops("ganymede", {"body": "europa", "altitude": "50 km"})}, "min_altitude"),
        ({"stops": stops("ganymede", {"body": "europa", "altitude": "9000 km"})}, "Stay below"),
        ({"stops": stops("ganymede", {"body": "europa", "inclination": "200 deg"})}, "180 deg"),
        ({"stops": stops({"body": "ganymede", **BOUND}, "europa"), "begin": "exterior"}, "Remove"),
        (
            {"stops": stops("ganymede", {"body": "europa", **BOUND, "orbit": {"jacobi": 30}})},
            "No orbit with jacobi = 30",
        ),
        ({"min_altitude": "-1 km"}, "below the surface"),
        ({"model": {"use": "cr3bp", "system": "jupiter-europa"}}, "concentric model"),
    ],
)
def test_bad_input_is_refused_with_the_remedy(keys, words):
    given = {"model": JOVIAN, "stops": stops("ganymede", "europa"), "max_duration": "100 d"}
    with pytest.raises(tubeway.InputError, match=words):
        tubeway.solve("moon-tour", **given | keys)


@pytest.mark.parametrize(
    ("keys", "key"),
    [({"window": "5 yr"}, "window"), ({"window": "30 d", "max_duration": "6 yr"}, "max_duration")],
)
def test_dates_past_the_kernel_are_refused_with_those_that_it_covers(shared, keys, key):
    model = {
        "use": "ephemeris",
        "center": "jupiter",
        "bodies": ["jupiter", "europa", "ganymede"],
        "kernels": [shared / "data/kernels/galilean_l12_2031_2035.bsp"],
        "epoch": "2032-01-01",
    }
    given = {"model": model, "stops": stops("ganymede", "europa"), "max_duration": "100 d"}
    with pytest.raises(tubeway.InputError, match=r"cover 203\d-\d\d-\d\d to 203\d") as caught:
        tubeway.solve("moon-tour", **given | keys)
    assert caught.value.key == key


def test_dates_past_an_excerpt_are_refused_with_the_command_that_fetches_them(shared, monkeypatch):
    excerpt = (shared / "data/kernels/galilean_l12_2031_2035.bsp").resolve()
    monkeypatch.setattr(catalog, "excerpts", lambda name: [excerpt] * (name == "jup365"))
    model = {
        "use": "ephemeris",
        "center": "jupiter",
        "bodies": ["jupiter", "europa", "ganymede"],
        "kernels": [excerpt],
        "epoch": "2032-01-01",
    }
    words = r"`tubeway kernels fetch jup365 --from 2031-12-\S+ --to 2039-01-\S+`"
    with pytest.raises(tubeway.InputError, match=words):
        tubeway.solve(
            "moon-tour", model=model, stops=stops("ganymede", "europa"), max_duration="6 yr"
        )

"""Every shipped scenario meets its requirements, and what it designs flies."""

import re
import tomllib
from pathlib import Path

import pytest

import tubeway
from tubeway import testing
from tubeway.engine.verify import verify

COLUMNS = Path(__file__).with_name("columns.txt")
HEADLINES = {
    "capstone",
    "europa-impact-map",
    "gateway-nrho",
    "genesis",
    "jupiter-comet",
    "lunar-gateway",
    "lunar-transfer",
    "multi-moon-orbiter",
}
STAND_INS = {"jup365": "galilean_l12_2031_2035.bsp"}  # for kernels that must be fetched
BEYOND_SHARED_TOOL = {  # these are flown again by `reflight.py` alone
    "earth-to-callisto",  # `refly.py` takes over ten minutes in the low orbit of Callisto
    "smart-1",  # it loads three kernels for each of about 1,900 legs, and SPICE holds 5,300
}


def scenarios():
    for path in sorted((Path(__file__).parents[1] / "scenarios").glob("*.toml")):
        slow = re.search(r"(?m)^# slow\b", path.read_text("utf-8"))
        marks = [pytest.mark.slow] + [pytest.mark.headline] * (path.stem in HEADLINES)
        yield pytest.param(path, id=path.stem, marks=marks if slow else [])


def stand_ins(path, request):
    """Overrides that put the reference data's short kernels in the place of fetched ones."""
    models = tomllib.loads(path.read_text("utf-8")).get("models", {})
    return {
        f"models.{name}.kernels[{index}]": str(
            request.getfixturevalue("shared") / "data" / "kernels" / STAND_INS[kernel]
        )
        for name, model in models.items()
        for index, kernel in enumerate(model.get("kernels", []))
        if kernel in STAND_INS
    }


def has_independent_equations(value):
    legs = [value.path] if isinstance(value, tubeway.Orbit) else getattr(value, "legs", [])
    plain = [
        not (g.imported or {"j2", "solar_pressure", "forces"} & g.model.exported().keys())
        for g in legs
    ]
    return bool(plain) and all(plain)


def columns(scenario, run):
    """A line for the scenario, and one for each column of each of its tables."""
    yield scenario
    for name, result in run.stages.items():
        tables = {name: result.value} | {f"{name}.{key}": t for key, t in result.tables.items()}
        for key, table in tables.items():
            if isinstance(table, tubeway.Table):
                yield from (f"{scenario} {key} {column}" for column in table.columns)


def check_columns(scenario, run, pin):
    """See `test_contract.py`, which also holds that no scenario is left unpinned."""
    found = set(columns(scenario, run))
    pinned = {row for row in COLUMNS.read_text("utf-8").splitlines() if row.split()[0] == scenario}
    assert sorted(pinned - found) == []
    if pin:
        with COLUMNS.open("a", encoding="utf-8") as file:
            file.write("".join(f"{row}\n" for row in sorted(found - pinned)))
    elif pinned:
        assert sorted(found - pinned) == [], "Pin the new columns with --pin."


@pytest.mark.parametrize("path", list(scenarios()))
def test_scenario(path, tmp_path, caplog, refly, pytestconfig, request):
    fresh = tubeway.run(path, stand_ins(path, request))
    assert fresh.requirements, "A shipped scenario states what it must reach."
    assert [verdict for verdict in fresh.requirements if not verdict["met"]] == []

    run = tubeway.Run.load(fresh.number, case=1 if "sweep" in fresh.stages else None)
    for name, stage in run.summary()["stages"].items():
        testing.check_result(stage["use"], run.stages[name])
    check_columns(path.stem, run, pytestconfig.getoption("pin"))
    run.report(tmp_path / "report.html")
    assert [entry.getMessage() for entry in caplog.records if entry.name == "tubeway"] == []

    assert {name: found for name, found in verify(run).items() if not found.ok} == {}
    for result in run.stages.values():
        if has_independent_equations(result.value):
            refly(result.value, shared_tool=path.stem not in BEYOND_SHARED_TOOL)


CIRCULAR = {"altitude": "100 km", "orbit": "circular"}
MOONS = [{"body": "ganymede", **CIRCULAR}, {"body": "europa", **CIRCULAR}]


@pytest.mark.slow
@pytest.mark.headline
@pytest.mark.parametrize(
    ("keys", "days", "published_m_s"),
    [
        pytest.param({}, 25, 1660, id="gomez"),
        pytest.param({"stops": MOONS, "begin": None}, 373, 1250, id="campagnola-russell"),
    ],
)
def test_a_published_tour_is_beaten_on_its_own_terms(keys, days, published_m_s, refly):
    changes = {f"stages.tour.{k}": v for k, v in (keys | {"max_duration": f"{days} d"}).items()}
    tour = tubeway.run("petit-grand-tour", changes | {"require": None}).stages["tour"]
    assert tour.metrics["dv_m_s"] < published_m_s and tour.metrics["days"] <= days
    refly(tour)

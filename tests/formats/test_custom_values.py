"""A plugin's own value exports with no work by its author."""

import csv
import json
from dataclasses import dataclass

import numpy as np
import pytest

from tubeway import Format, InputError, System, Value


@dataclass(frozen=True, eq=False)
class Spectrum(Value):
    t: np.ndarray
    places: np.ndarray
    roots: np.ndarray
    notes: dict
    home: System
    nothing: None = None

    tag = "spectrum/1"


@pytest.fixture
def value():
    notes = {"name": "=1+1", "gain": 0.1, "runs": [[1.0], [2.0, np.nan]]}
    places, roots = np.arange(6.0).reshape(3, 2), np.array([1 + 2j, 3j])
    return Spectrum(np.array([0.0, 0.5, np.inf]), places, roots, notes, System.parse("earth-moon"))


def test_json_has_every_field(value, tmp_path):
    Format.save(value, tmp_path / "a.json")
    written = json.loads((tmp_path / "a.json").read_text())
    assert written["type"] == "spectrum/1"
    assert written["fields"].pop("home")["mu"] == value.home.mu
    assert written["fields"] == {
        "t": [0.0, 0.5, None],
        "places": [[0, 1], [2, 3], [4, 5]],
        "roots": {"real": [1, 0], "imaginary": [2, 3]},
        "notes": {"name": "=1+1", "gain": 0.1, "runs": [[1.0], [2.0, None]]},
        "nothing": None,
    }


def test_csv_has_a_column_for_each_array_and_number(value, tmp_path):
    Format.save(value, tmp_path / "a.csv")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [row["places_1"] for row in rows] == ["1.0", "3.0", "5.0"]
    assert [row["roots.imaginary"] for row in rows] == ["2.0", "3.0", ""]
    assert [row["notes.runs.1"] for row in rows] == ["2.0", "", ""]
    assert {(row["notes.gain"], row["notes.name"]) for row in rows} == {("0.1", "'=1+1")}


def test_it_has_no_frame(value, tmp_path):
    with pytest.raises(InputError, match="frame"):
        Format.save(value, tmp_path / "a.json", frame="inertial")


def test_a_stored_one_exports_from_the_command_line(toys, command, tmp_path):
    assert command("run", toys('[stages.rod]\nuse = "cut"\nsize = 7.0\n'))[0] == 0
    for name in "rod.json", "rod.csv":
        assert command("export", 1, "rod", "-o", tmp_path / name)[0] == 0
    assert json.loads((tmp_path / "rod.json").read_text())["fields"]["marks"][-1] == 7.0
    assert Format.load(tmp_path / "rod.csv")["marks"][-1] == 7.0

"""Fixtures that all the tests share."""

import json
import os
import runpy
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

import tubeway
from tubeway import registry

SHARED = Path(__file__).parents[2] / "shared"

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--pin", action="store_true", help="Write what tests pin: columns, the stages' table."
    )


@pytest.fixture(autouse=True)
def _own_store(tmp_path, monkeypatch):
    monkeypatch.setenv("TUBEWAY_STORE", f"sqlite:///{tmp_path / 'tubeway.db'}")


@pytest.fixture(scope="session", autouse=True)
def _one_core_each():
    """Under xdist the tests are already spread over the cores."""
    with tubeway.using(workers=1 if "PYTEST_XDIST_WORKER" in os.environ else None):
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data beside the checkout."""
    if not (SHARED / "data").is_dir():
        pytest.skip("The reference data, ../shared/data, is absent.")
    return SHARED


@pytest.fixture(scope="session")
def reflight():
    """The functions of `reflight.py`."""
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("reflight.py"))))


@pytest.fixture(scope="session")
def outside():
    """The models of `outside.py`."""
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("outside.py"))))


@pytest.fixture(scope="session")
def refly(tmp_path_factory, reflight):
    """Exports a trajectory, an orbit or a result, and has independent programs fly it again.

    They are `reflight.py` and, where it is present, `../shared/tools/refly.py`. It fails the test
    on any fault, and returns the findings of the first.
    """

    def check(value, shared_tool=True):
        path = tmp_path_factory.mktemp("refly") / "trajectory.json"
        tubeway.Format.save(value, path)
        exported = json.loads(path.read_text("utf-8"))
        found = reflight.findings(exported)
        assert not reflight.faults(exported, found), found
        if shared_tool and (program := SHARED / "tools" / "refly.py").is_file():
            tool = runpy.run_path(str(program))
            assert not tool["faults"](exported, theirs := tool["refly"](exported)), theirs
        return found

    return check


@pytest.fixture
def command(capsys):
    """Runs `tubeway ARGUMENTS...` in this process. Returns the exit status, output and errors."""
    from tubeway.cli import main

    def call(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code or 0, *capsys.readouterr())

    return call


@pytest.fixture
def spawn(tmp_path):
    """Starts `python -m MODULE ARGUMENTS...`. What still runs when the test ends is killed."""
    started = []

    def start(module, *arguments, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
        line = [sys.executable, "-m", module, *map(str, arguments)]
        started.append(subprocess.Popen(line, cwd=tmp_path, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture(scope="session")
def until():
    """Waits for a condition to hold."""

    def wait(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline, "It never happened."
            time.sleep(0.05)

    return wait


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Installs a module's text as a plugin, for this process and those that it starts."""
    from tubeway.engine.steps import versions

    site = tmp_path / "site"
    site.mkdir()
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)

    def forget():
        registry.forget()
        versions.cache_clear()

    def add(name, text):
        about = site / f"{name}-1.0.dist-info"
        about.mkdir()
        (about / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (about / "entry_points.txt").write_text(f"[tubeway]\n{name} = {name}\n")
        (site / f"{name}.py").write_text(text, "utf-8")
        if name in sys.modules:  # an earlier test's copy of it is gone
            sys.modules[name].__file__ = str(site / f"{name}.py")
        monkeypatch.syspath_prepend(site)
        forget()

    yield add
    shutil.rmtree(site)
    forget()


@pytest.fixture
def toys(install, tmp_path):
    """Installs `toys.py`, and gives a function that writes a scenario file."""
    install("toys", Path(__file__).with_name("toys.py").read_text("utf-8"))

    def write(text, name="toy.toml"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write

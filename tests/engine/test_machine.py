"""What tubeway takes from the machine: its cores, its memory, its processor and its terminal."""

import os
import re
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from tubeway.engine import progress
from tubeway.engine.session import session
from tubeway.numerics import machine
from tubeway_plugins.integrators import code_cache

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
NEEDED = {r.name: r for r in map(Requirement, PROJECT["project"]["dependencies"])}


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    """Puts the process on 64 cores, in made-up control groups."""

    def join(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")
        machine._cpu_quota.cache_clear()

    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    yield join
    machine._cpu_quota.cache_clear()


def version_1(quota):
    return {"cpu/cpu.cfs_quota_us": quota, "cpu/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "9900000 100000"}, 64),
        ("0::/job/step", {"job/cpu.max": "400000 100000", "job/step/cpu.max": "max 100000"}, 4),
        ("4:cpu,cpuacct:/docker/abc\n0::/", version_1("300000"), 3),
        ("4:cpu,cpuacct:/", version_1("-1"), 64),
        ("4:cpuset:/", version_1("300000"), 64),
    ],
)
def test_a_cpu_quota_limits_the_workers(control_groups, membership, files, cores):
    from contextvars import Context

    from tubeway.numerics.settings import workers

    control_groups(membership, files)
    assert Context().run(workers) == cores  # a new context has no `using`


@pytest.mark.parametrize(
    ("membership", "name"),
    [("0::/job", "memory.max"), ("4:memory:/", "memory/memory.limit_in_bytes")],
)
def test_a_containers_memory_is_all_that_there_is(control_groups, membership, name):
    control_groups(membership, {name: "123456789", "job/memory.max": "max"})
    assert machine.memory_bytes() == 123456789


def test_each_kind_of_processor_has_its_own_compiled_code(tmp_path, monkeypatch):
    state = pytest.importorskip("heyoka").llvm_state
    monkeypatch.setattr(code_cache, "CPU_INFO", tmp_path / "cpuinfo")

    def folder(info):
        (tmp_path / "cpuinfo").write_text(info)
        state.set_diskcache_path(tmp_path)
        code_cache.use_this_processors_cache.__wrapped__()
        return Path(state.get_diskcache_path())

    before = state.get_diskcache_path()
    try:
        new = folder("cpu MHz\t: 3000\nflags\t\t: sse2 avx2 avx512f\n")
        alike = folder("cpu MHz\t: 2000\nflags\t\t: avx512f avx2 sse2\n")
        others = {folder(i) for i in ("flags\t\t: sse2 avx2", "Features\t: asimd sve", "")}
    finally:
        state.set_diskcache_path(before)
    assert new == alike and new.parent == tmp_path and len(others | {new}) == 4


def test_compiled_code_goes_to_the_processors_folder_alone(spawn, tmp_path):
    pytest.importorskip("heyoka")
    (tmp_path / "coast.py").write_text(
        "import sys; sys.modules['llvmlite'] = None\n"  # so that heyoka flies even this model
        "import tubeway as t; t.propagate(t.Model.three_body('earth-moon'), [0.5] * 6, 0, 1)"
    )
    assert spawn("coast", env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)}).wait() == 0
    (own,) = (tmp_path / "heyoka").iterdir()
    assert own.is_dir() and list(own.iterdir())


@pytest.mark.parametrize(
    ("where", "wheel"),
    [
        ({}, True),
        ({"platform_machine": "aarch64", "python_version": "3.14"}, True),
        ({"python_version": "3.15"}, False),
        ({"platform_machine": "ppc64le"}, False),
        ({"implementation_name": "pypy"}, False),
        ({"sys_platform": "darwin"}, False),
    ],
)
def test_heyoka_is_required_only_where_it_has_a_wheel(where, wheel):
    usual = {"sys_platform": "linux", "platform_machine": "x86_64", "python_version": "3.11"}
    assert NEEDED["heyoka"].marker.evaluate(usual | where) == wheel


def test_every_dependency_has_a_lower_bound_for_ci_to_try():
    assert [name for name, needed in NEEDED.items() if not needed.specifier] == []


def test_progress_is_logged_where_there_is_no_terminal(monkeypatch, until, tmp_path):
    monkeypatch.setattr(progress, "LOG_EVERY_S", 0.01)
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    with (log := tmp_path / "log").open("w") as file, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", file)
        with progress.bars() as shown, session(bars=shown), progress.bar("tour"):
            with progress.bar("Searching", 8) as advance:
                advance(1, "412 m/s")
                advance()
                until(lambda: "] tour: Searching 25% (412 m/s)\n" in log.read_text())
            until(lambda: log.read_text().endswith("] tour\n"))
    assert all(re.match(r"\[0:\d\d:\d\d\] tour", line) for line in log.read_text().splitlines())

"""The limits of jobs and containers, on copies of the files in which Linux states them."""

import os

import pytest

import jaxepi as jx
from jaxepi import machine

MB = 10**6
LAYOUTS = {
    "a step of a job, in version 2": (
        "0::/slurm/job/step",
        "1 0 0:1 / {0} rw shared:4 - cgroup2 cgroup2 rw",
        {
            "slurm/job/step/memory.max": "max",
            "slurm/job/step/cpu.max": "max 100000",
            "slurm/job/memory.max": 300 * MB,
            "slurm/job/memory.current": 250 * MB,
            "slurm/job/memory.stat": f"anon 1\nactive_file {50 * MB}\ninactive_file {100 * MB}",
            "slurm/cpu.max": "250000 100000",
        },
    ),
    "a container, in version 1": (
        "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n0::/",
        "1 0 0:1 /docker/abc {0}/memory rw - cgroup cgroup rw,memory\n"
        "2 0 0:2 /docker/abc {0}/cpu rw - cgroup cgroup rw,cpu,cpuacct",
        {
            "memory/memory.limit_in_bytes": 300 * MB,
            "memory/memory.usage_in_bytes": 130 * MB,
            "memory/memory.stat": f"inactive_file 7\ntotal_inactive_file {30 * MB}",
            "cpu/cpu.cfs_quota_us": 150000,
            "cpu/cpu.cfs_period_us": 50000,
        },
    ),
}


@pytest.fixture
def inside(tmp_path, monkeypatch):
    def enter(groups, mounts, files):
        for name, text in {"cgroup": groups, "mountinfo": mounts.format(tmp_path), **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(machine, "_PROCESS", tmp_path)
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)

    return enter


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_limit_counts_and_cached_files_do_not(inside, layout):
    inside(*LAYOUTS[layout])
    assert machine.usable_cores() == 3
    assert (machine.total_memory(), machine.free_memory()) == (300 * MB, 200 * MB)
    grid = {"g": {"start": 0.1, "stop": 1, "num": 500_000}}
    with pytest.raises(jx.InputError, match=r"but 200(\.0)? MB of memory is free"):
        jx.sweep(jx.models.ContactSIS(), jx.analyses.Trajectory(), grid=grid)


def test_without_limits_the_whole_machine_counts(inside):
    files = {"memory/memory.limit_in_bytes": 2**63 - 4096, "cpu/cpu.cfs_quota_us": -1}
    inside(*LAYOUTS["a container, in version 1"][:2], files | {"cpu/cpu.cfs_period_us": 100000})
    assert machine.usable_cores() == 64
    assert machine.total_memory() == machine.psutil.virtual_memory().total

"""Limits on memory and CPU, read from imitations of Linux's files."""

import os
import sys

import psutil
import pytest

from glrl_fast.engine.runtime import quotas
from tests.processes import run_python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="cgroups are Linux's")
MB, NO_LIMIT = 10**6, 2**63 - 4096
V1 = """3 1 0:3 / {}/memory rw - cgroup cgroup rw,memory
4 1 0:4 / {}/cpu rw - cgroup cgroup rw,cpu,cpuacct"""
V2 = "2 1 0:2 / {} rw shared:4 - cgroup2 cgroup2 rw,nsdelegate"
MACHINES = {  # /proc/self/cgroup, /proc/self/mountinfo, the files, megabytes left, cores
    "systemd": (
        "0::/user.slice/job.scope",
        V2,
        {
            "user.slice/memory.max": 90 * MB,
            "user.slice/memory.current": 80 * MB,
            "user.slice/memory.stat": f"anon 1\nactive_file {5 * MB}\ninactive_file {25 * MB}",
            "user.slice/cpu.max": "250000 100000",
            "user.slice/job.scope/memory.max": "max",
            "user.slice/job.scope/memory.current": 10 * MB,
            "user.slice/job.scope/cpu.max": "max 100000",
        },
        40,
        3,
    ),
    "Slurm": (
        "5:memory:/slurm/job_7/step_0\n4:cpu,cpuacct:/slurm/job_7\n3:cpuset:/other\n0::/",
        V1,
        {
            "memory/memory.limit_in_bytes": NO_LIMIT,
            "memory/slurm/job_7/memory.limit_in_bytes": 70 * MB,
            "memory/slurm/job_7/memory.usage_in_bytes": 30 * MB,
            "memory/slurm/job_7/memory.stat": f"inactive_file 0\ntotal_inactive_file {10 * MB}",
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": NO_LIMIT,
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
            "cpu/slurm/job_7/cpu.cfs_quota_us": 20000,
            "cpu/slurm/job_7/cpu.cfs_period_us": 100000,
        },
        50,
        1,
    ),
    "a container that sees only its branch": (
        "5:memory:/docker/a1/inner",
        "3 1 0:3 /docker/a1 {} ro - cgroup cgroup rw,memory",
        {"inner/memory.stat": f"hierarchical_memory_limit {60 * MB}"},
        60,
        8,
    ),
    "a container with its own namespace": (
        "0::/",
        V2,
        {"memory.max": 20 * MB, "memory.current": 21 * MB, "cpu.max": "6400000 100000"},
        0,
        8,
    ),
    "nonsense": ("?\n0::/", f"\n- -\n{V2}", {"memory.max": "", "memory.stat": "a b c"}, 999, 8),
}


@pytest.mark.parametrize("machine", MACHINES)
def test_the_tightest_limit_counts(machine, tmp_path, monkeypatch):
    groups, mounts, files, megabytes, cores = MACHINES[machine]
    root = tmp_path / "control groups"
    (tmp_path / "cgroup").write_text(groups)
    (tmp_path / "mountinfo").write_text(mounts.replace("{}", str(root).replace(" ", r"\040")))
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{content}\n")
    free = psutil.virtual_memory()._replace(available=999 * MB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: free)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8))
    monkeypatch.setattr(quotas, "PROCESS", tmp_path)
    assert (quotas.available_bytes(), quotas.cores()) == (megabytes * MB, cores)


def test_systems_without_cgroups_affinity_or_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(quotas, "PROCESS", tmp_path / "none")
    monkeypatch.delattr(os, "sched_getaffinity")
    monkeypatch.delattr(psutil, "RLIMIT_AS")
    assert quotas.cores() == os.cpu_count()
    assert 0 < quotas.available_bytes() <= psutil.virtual_memory().total


def test_the_cores_follow_affinity():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        assert quotas.cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.parametrize(("limit", "held"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_what_is_left_under_a_ulimit_can_be_had_and_no_more(limit, held):
    code = f"""
import psutil, resource
from glrl_fast.engine.runtime.quotas import available_bytes
resource.setrlimit(resource.{limit}, (psutil.Process().memory_info().{held} + 10**8,) * 2)
left = available_bytes()
bytes(int(0.9 * left))
try:
    bytes(int(1.1 * left))
except MemoryError:
    print("refused")
"""
    assert run_python(code).stdout == "refused\n"

"""What this process may use. Containers, Slurm and systemd limit it through Linux's cgroups."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

PROCESS = Path("/proc/self")


def _lines(file: Path) -> list[str]:
    try:
        return os.fsdecode(file.read_bytes()).splitlines()
    except OSError:
        return []


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of all above it, for each limits what is below."""
    own = {}
    for line in _lines(PROCESS / "cgroup"):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in _lines(PROCESS / "mountinfo"):
        mount, _, system = line.partition(" - ")
        kind, options = system.partition(" ")[0], system.rpartition(" ")[2].split(",")
        if kind in own and (kind == "cgroup2" or controller in options):
            root, folder = map(_unescaped, mount.split(" ")[3:5])  # a container sees only a branch
            below = own[kind].relative_to(root) if own[kind].is_relative_to(root) else Path()
            yield from (Path(folder, group) for group in (below, *below.parents))


def _numbers(group: Path, *files: str) -> list[int]:
    """Those in the files that exist. "No limit" is written as max or −1, and is left out."""
    words = (word for file in files for line in _lines(group / file) for word in line.split())
    return [int(word) for word in words if word.isdecimal()]


def cores() -> int:
    """The cores that this process may run on, or as many as its CPU quota can keep busy."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [count or 1]
    for group in _groups("cpu"):
        match _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period] if quota and period:
                limits.append(math.ceil(quota / period))
    return min(limits)


def _room_in(group: Path) -> float:
    """The limit, less what all the group's processes hold. Cached files give way when asked."""
    statistics = {}
    for line in _lines(group / "memory.stat"):
        with contextlib.suppress(ValueError):
            name, value = line.split()
            statistics[name.removeprefix("total_")] = int(value)  # the totals come last
    limits = _numbers(group, "memory.max", "memory.limit_in_bytes")
    limit = min([*limits, statistics.get("hierarchical_memory_limit", math.inf)])
    used = sum(_numbers(group, "memory.current", "memory.usage_in_bytes"))
    cached = statistics.get("active_file", 0) + statistics.get("inactive_file", 0)
    return limit - max(used - cached, 0)


def available_bytes() -> float:
    """The least that is left of the machine's memory, of each cgroup's, and under `ulimit`."""
    import psutil

    rooms = [psutil.virtual_memory().available, *map(_room_in, _groups("memory"))]
    if hasattr(psutil, "RLIMIT_AS"):  # Windows has no such limits, and macOS does not enforce them
        process = psutil.Process()
        held = process.memory_info()
        for kind, used in ((psutil.RLIMIT_AS, held.vms), (psutil.RLIMIT_DATA, held.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                rooms.append(limit - used)
    return max(min(rooms), 0)

"""How many cores this process may really use."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath


def available_cores(proc: Path = Path("/proc/self")) -> int:
    """The cores that affinity allows, or the tightest CPU quota of our cgroups, rounded up, if that is less.

    dask's count is not used: it misses a quota on a parent, which is where systemd and Kubernetes set it.
    """
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = (_quota(folder) for folder in _cgroup_folders(proc))
    return min([allowed, *(math.ceil(quota) for quota in quotas if quota > 0)])


def _cgroup_folders(proc: Path) -> Iterator[Path]:
    """Our cgroups and their visible ancestors, as cgroups(7) and proc_pid_mountinfo(5) describe them."""
    try:
        memberships, mounts = (os.fsdecode((proc / name).read_bytes()).splitlines() for name in ("cgroup", "mountinfo"))
    except OSError:
        return
    ours = {}
    for line in memberships:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "cpu" in controllers.split(","):
            ours["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in mounts:
        place, _, source = line.partition(" - ")
        kind, options = source.partition(" ")[0], source.rpartition(" ")[2].split(",")
        if kind not in ours or (kind == "cgroup" and "cpu" not in options):
            continue
        root, mount_point = map(_unescaped, place.split()[3:5])
        # A container sees only its own branch, mounted at the top.
        inside = ours[kind].relative_to(root) if ours[kind].is_relative_to(root) else PurePosixPath()
        yield from (Path(mount_point, folder) for folder in (inside, *inside.parents) if ".." not in folder.parts)


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _quota(folder: Path) -> float:
    """In cores. Without a quota, version 1 writes -1 and version 2 "max"."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError, ZeroDivisionError):
            quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
            return quota / period
    return -1

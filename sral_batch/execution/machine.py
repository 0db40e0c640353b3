"""What this machine offers: its usable cores, and stand-ins where a container or compute node has no home folder."""

import atexit
import gc
import getpass
import math
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath


def collect_garbage_seldom() -> None:
    """Have Python look for cycles less often, or it keeps revisiting the million tuples of a mission's names.

    At exit it does not look at all, which takes a third of a second with pandas loaded.
    """
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def available_cores(proc: Path = Path("/proc/self")) -> int:
    """Count the cores that affinity allows, or the tightest CPU quota of our cgroups, rounded up, if that is less.

    dask's count is not used: it misses a quota on a parent cgroup, which is where systemd and Kubernetes set it.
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
        root, mount_point = map(unescaped, place.split()[3:5])
        # A container sees only its own branch, mounted at the top.
        inside = ours[kind].relative_to(root) if ours[kind].is_relative_to(root) else PurePosixPath()
        yield from (Path(mount_point, folder) for folder in (inside, *inside.parents) if ".." not in folder.parts)


def unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _quota(folder: Path) -> float:
    """A cgroup's CPU quota in cores, or -1. Without a quota, version 1 writes -1 and version 2 "max"."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError, ZeroDivisionError):
            quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
            return quota / period
    return -1


def ensure_home() -> None:
    """Set a dummy HOME where the user has none: Snakemake will neither start nor build its parser without."""
    if os.environ.get("HOME") == "" or not os.path.isabs(os.path.expanduser("~")):
        os.environ["HOME"] = "/nonexistent"


def ensure_user_name() -> None:
    """Set USER where a container's user has only a number: Snakemake logs the name, and fails without one."""
    try:
        getpass.getuser()
    except (KeyError, OSError):
        os.environ["USER"] = str(os.getuid())


def divert_caches(spare: Path) -> None:
    """Send the caches of matplotlib and fontconfig to `spare` in child processes, if their own folders are unusable."""
    cache = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    config = os.environ.get("XDG_CONFIG_HOME") or "~/.config"
    chosen = os.environ.get("MPLCONFIGDIR")
    if not all(map(_is_usable, [chosen] if chosen else [f"{cache}/matplotlib", f"{config}/matplotlib"])):
        os.environ["MPLCONFIGDIR"] = str(spare / "matplotlib")
    if not _is_usable(cache):
        os.environ["XDG_CACHE_HOME"] = str(spare)


def _is_usable(folder: str) -> bool:
    """Whether a folder can be written to, or made. A missing home folder is never made."""
    if folder.startswith("~") and not os.path.isdir(os.path.expanduser("~")):
        return False
    path = Path(os.path.expanduser(folder)).absolute()
    nearest = next(each for each in (path, *path.parents) if os.path.lexists(each))
    try:  # Permissions do not tell: root may be squashed, or the quota used up.
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError:
        return False
    return True

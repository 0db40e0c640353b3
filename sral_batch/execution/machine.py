"""What this machine offers: its usable cores, and stand-ins where a container or compute node has no home folder."""

import atexit
import gc
import getpass
import os
import tempfile
from pathlib import Path


def collect_garbage_seldom() -> None:
    """Have Python look for cycles less often, or it keeps revisiting the million tuples of a mission's names.

    At exit it does not look at all, which takes a third of a second with pandas loaded.
    """
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def available_cores() -> int:
    """Count the cores that this process may use, by its CPU affinity and its container's quota."""
    from dask.system import cpu_count  # It takes longer to import than the command takes to print its help.

    return cpu_count()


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


def ignore_matplotlib_settings() -> None:
    """Hide the user's settings from matplotlib, before it is imported. It fails on a backend that is not installed."""
    os.environ.pop("MPLBACKEND", None)
    os.environ["MATPLOTLIBRC"] = os.devnull


def divert_caches(spare: Path) -> None:
    """Send the caches of child processes, such as matplotlib's, to `spare` if their own folders are unusable."""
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

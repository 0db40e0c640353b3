"""Do without a home folder, as in a container, under a service account or on a compute node."""

import getpass
import os
import tempfile
from pathlib import Path


def with_a_home() -> dict[str, str]:
    """Our environment, with a name for the home where the user has none: Snakemake will not start without."""
    known = os.environ.get("HOME") != "" and os.path.isabs(os.path.expanduser("~"))
    return dict(os.environ) if known else os.environ | {"HOME": "/nonexistent"}


def name_the_user() -> None:
    """Snakemake logs the user's name, and fails where a container's user has only a number."""
    try:
        getpass.getuser()
    except (KeyError, OSError):
        os.environ["USER"] = str(os.getuid())


def divert_caches(spare: Path) -> None:
    """Where matplotlib and fontconfig cannot write to their usual folders, send our children's to `spare`."""
    cache = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    config = os.environ.get("XDG_CONFIG_HOME") or "~/.config"
    chosen = os.environ.get("MPLCONFIGDIR")
    if not all(map(_is_usable, [chosen] if chosen else [f"{cache}/matplotlib", f"{config}/matplotlib"])):
        os.environ["MPLCONFIGDIR"] = str(spare / "matplotlib")
    if not _is_usable(cache):
        os.environ["XDG_CACHE_HOME"] = str(spare)


def _is_usable(folder: str) -> bool:
    """Whether it can be written to, or made. A home that is missing is not ours to make."""
    if folder.startswith("~") and not os.path.isdir(os.path.expanduser("~")):
        return False
    path = Path(os.path.expanduser(folder)).absolute()
    nearest = next(each for each in (path, *path.parents) if os.path.lexists(each))
    try:  # Permissions do not tell: root may be squashed, or the quota used up.
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError:
        return False
    return True

"""Check the paths that a run writes to: outside its archives, writable, and with enough free space."""

import os
import shutil
from itertools import filterfalse
from pathlib import Path

from sral_batch import layout
from sral_batch.archive.sources import lies_in_product
from sral_batch.config.model import Config
from sral_batch.config.spelling import is_remote
from sral_batch.errors import RunError, UsageError
from sral_batch.fingerprint import fingerprint
from sral_batch.wording import size_text


def extracts_folder(config: Config) -> Path:
    return Path(config.extracts or Path(config.out) / layout.EXTRACTS)


def owner_of(out: Path) -> str:
    """The mark that tells the runs into one results folder from others that share its extracts."""
    return fingerprint(os.path.realpath(out))


def check_paths(config: Config) -> None:
    """Refuse a config that would make the run write into its archive, before anything is created."""
    if not config.archives:
        raise UsageError("archives: name at least one, on the command line or in the config")
    out, extracts = Path(config.out).resolve(), extracts_folder(config).resolve()
    for key, folder in (("out", out), ("extracts", extracts)):
        if folder.exists() and not folder.is_dir():
            raise UsageError(f"{key}: {folder} is a file, not a folder")
    if config.scratch and not os.path.isdir(config.scratch):
        raise UsageError(f"scratch: {config.scratch} is not a folder")
    replaced = [out / part for part in (layout.WORK, layout.TABLES, layout.FIGURES, layout.RECORDS)]
    if extracts == out or any(map(extracts.is_relative_to, replaced)):
        raise UsageError(f"extracts: {extracts} is taken by the results; choose a folder of its own")
    for archive in filterfalse(is_remote, config.archives):
        real = Path(os.path.realpath(archive))
        if (
            real == out
            or any(map(real.is_relative_to, replaced))
            or (out.is_relative_to(real) and lies_in_product(out))
        ):
            raise UsageError(f"out: the results in {config.out} would be written into the archive {archive}")
        if real == extracts or (extracts.is_relative_to(real) and not extracts.is_relative_to(out)):
            raise UsageError(f"extracts: {extracts} lies in the archive {archive}, which is never written to")
    if lies_in_product(extracts):
        raise UsageError(f"extracts: {extracts} lies inside a product, which is never written to")


def _nearest(folder: Path) -> Path:
    """The folder itself if it exists, or else its nearest parent that does."""
    return next(each for each in (folder, *folder.parents) if each.exists())


def free_bytes(folder: Path) -> int:
    """The free space on the disk where a folder is, or will be."""
    return shutil.disk_usage(_nearest(folder)).free


def check_writable(extracts: Path) -> None:
    """Raise RunError if the store of extracts cannot be changed."""
    if not os.access(_nearest(extracts), os.W_OK):
        raise RunError(f"the extracts in {extracts} cannot be changed: the folder is read-only, or not yours")


def check_space(folder: Path, needed: int) -> None:
    """Raise RunError unless so many bytes of extracts can be written to the folder."""
    if needed:
        check_writable(folder)
    if needed > (free := free_bytes(folder)):
        raise RunError(
            f"not enough free space in {folder}: the extracts need about {size_text(needed)}, and {size_text(free)}"
            " are free. Make room, select less, or name another disk with --extracts"
        )

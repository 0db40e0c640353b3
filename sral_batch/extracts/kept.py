"""The store's notes of what runs with keep_removed have selected. Those extracts are to outlive their products."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from sral_batch import atomic
from sral_batch.config.model import SELECTION_LISTS, Config
from sral_batch.errors import UsageError
from sral_batch.fingerprint import fingerprint

PREFIX = "_kept-"
"""Parquet readers pass over a name with a leading underscore."""


def note_kept(store: Path, config: Mapping[str, Any]) -> None:
    """Note the selection of a run, if it keeps removed products. `config` is as `Config.for_results` gives it.

    Each selection has a file of its own, so that runs which share a store need no lock.
    """
    if not config.get("keep_removed"):
        return
    selection = {key: config[key] for key in (*SELECTION_LISTS, "start", "end") if config.get(key)}
    if not (path := store / f"{PREFIX}{fingerprint(selection)}.json").exists():
        with suppress(OSError):  # A store may be read-only to this user.
            atomic.write_json(path, selection)


def kept_selections(store: Path) -> list[Config]:
    """Read the noted selections. Raises UsageError if one is damaged, since nothing may then be freed."""
    selections = []
    for path in sorted(store.glob(f"{PREFIX}*.json")):
        try:
            selections.append(Config.model_validate_json(path.read_bytes()))
        except ValueError:
            raise UsageError(f"{path} is damaged: delete it, and run once with --keep-removed") from None
    return selections

"""Open summary.json. Snakemake imports this module, so it imports no large library."""

from pathlib import Path
from typing import Any

from sral_batch import atomic, migrate


def read_summary(path: Path) -> dict[str, Any]:
    """Read the summary of a run, in today's format. It is empty if the file is missing or broken."""
    return migrate.summary(atomic.read_json(path, {}))

"""What a job on products says of its own result, so that the next plan can tell whether to use it again."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from sral_batch import layout
from sral_batch.pipeline.index import Index
from sral_batch.pipeline.json_files import read_record, write_record


@dataclass
class Outcome:
    """The content of a job's outcome.json."""

    failures: int = 0
    """The number of copies that could not be read. --retry-unreadable repeats a job that has any."""
    n_renewable: int = 0
    """The number of its products that are there, and have an old extract. --upgrade-extracts repeats it for those."""
    stale: bool = False
    """Whether the result must not be used again, as when a file changed after its listing, or was out of reach."""
    read: list[str] = field(default_factory=list)
    """The products that the job opened."""
    run: str = ""
    n_bytes: int = 0
    """The size of all that the job wrote."""


def write_outcome(folder: Path, outcome: Outcome, run: str) -> None:
    """Finish a job of this run, whose other files are in the folder."""
    outcome.run, outcome.n_bytes = run, _bytes_written(folder)
    write_record(folder / layout.OUTCOME, outcome)


def whole_outcome(folder: Path) -> Outcome | None:
    """Read the outcome of the job in a folder. None if it is not finished, or a file of it is missing or cut."""
    try:
        outcome = read_record(Outcome, folder / layout.OUTCOME)
    except (FileNotFoundError, ValueError):
        return None
    return outcome if outcome.n_bytes == _bytes_written(folder) else None


def _bytes_written(folder: Path) -> int:
    return sum(
        os.stat(f"{parent}/{name}").st_size
        for parent, _, names in os.walk(folder)
        for name in names
        if not name.startswith(".") and name not in (layout.MANIFEST, layout.OUTCOME)
    )


def n_products_read(out: Path, index: Index) -> int:
    """Count the products that the jobs of this very run have opened."""
    paths = (out / layout.outcome_file(stage, key) for stage, keys in index.jobs.items() for key in keys)
    outcomes = (read_record(Outcome, path) for path in paths)
    return len({product for outcome in outcomes if outcome.run == index.run for product in outcome.read})

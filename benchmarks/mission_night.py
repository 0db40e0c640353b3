"""Time what cron starts on a whole mission, beside an earlier commit: a dry run, a run with no change, and a night.

Both versions work on one archive. Each audits the first cycle, and copies its own jobs to the other cycles with its own
`multiplying`. Each then reads the beginning of one more cycle, and the timed night adds to that cycle. So it reads its
new products, and judges those of the night before from their extracts, as a real night does.
"""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks import inputs
from benchmarks.measuring import Cost, expect, measure
from sral_batch import load_tables

A_NIGHT = 400
BEFORE = 500
"""The products that the last cycle has before the timed night. With fewer it would share a job with the cycle before,
whose copied extracts hold no records."""
MULTIPLY = """
import pathlib, sys
from benchmarks.multiplying import delay_intervals, multiply
archive, out = map(pathlib.Path, sys.argv[1:])
multiply(archive, out)
delay_intervals(out)
"""


@dataclass(frozen=True)
class Version:
    """A version of sral-batch, with its own results of the archive."""

    label: str
    python: tuple[str, ...]
    archive: Path
    out: Path
    cores: int

    def run(self, label: str, *words: object, reads: int | None = None) -> Cost:
        command = ("-m", "sral_batch", "run", self.archive, "--out", self.out, "--cores", self.cores, *words)
        _look_at_every_file(self.archive)
        cost = measure(f"{self.label}: {label}", *self.python, *command)
        if reads is not None:
            n_read = json.loads((self.out / "summary.json").read_text())["n_products_read"]
            expect(n_read == reads, f"{self.label}: {label} read {n_read} products, not {reads}")
        return cost


def _look_at_every_file(archive: Path) -> None:
    """Bring the archive's folders into the kernel's cache, or the version that goes first would do that for both."""
    for folder, _, files in os.walk(archive):
        for file in files:
            os.stat(f"{folder}/{file}")


def prepare(version: Version, count: int) -> None:
    """Give a version the results of a mission of `count` products, and of BEFORE more."""
    shutil.rmtree(version.out, ignore_errors=True)
    version.run("the first cycle", "--cycles", inputs.FIRST_CYCLE)
    measure(f"{version.label}: copying its jobs", *version.python, "-c", MULTIPLY, version.archive, version.out)
    with _continued(version.archive, count, BEFORE):
        version.run("the night before", reads=BEFORE)


def time_runs(earlier: Version, today: Version, count: int) -> dict[str, list[Cost]]:
    """Time the three runs of two prepared versions in turn. Returns the costs of both, by what the user does."""
    versions, costs = (earlier, today), {}
    with _continued(today.archive, count, BEFORE):
        costs["`run --dry-run`"] = [version.run("dry run", "--dry-run") for version in versions]
        costs["`run` with no change"] = [version.run("no change", reads=0) for version in versions]
    with _continued(today.archive, count, BEFORE + A_NIGHT):
        costs[f"`run` with {A_NIGHT} new"] = [version.run("the night", reads=A_NIGHT) for version in versions]
    columns = ["product", "mode", "verdict", "offset_db"]
    then, now = (load_tables(version.out, "products")["products"][columns] for version in versions)
    expect(now["product"].nunique() == count + BEFORE + A_NIGHT, "products are missing")
    expect(now.equals(then), "the versions differ in a verdict or an offset")
    return costs


@contextmanager
def _continued(archive: Path, count: int, n_new: int) -> Iterator[None]:
    """Add so many products to the archive, for as long as the block runs."""
    remove_nights(archive)
    inputs.continue_mission(archive, count, n_new, archive / "new")
    try:
        yield
    finally:
        remove_nights(archive)


def remove_nights(archive: Path) -> None:
    """Take the nights' products out of the archive, which may be kept for another time."""
    shutil.rmtree(archive / "new", ignore_errors=True)

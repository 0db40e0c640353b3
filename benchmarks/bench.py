"""What the cases share: running sral-batch and the plain scripts, and the audits that several of them build on."""

import argparse
import json
import shutil
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import page_cache
from benchmarks.archives import Archives
from benchmarks.measuring import Cost, expect, expect_close, measure
from sral_batch import load_tables

SRAL = (sys.executable, "-m", "sral_batch")
BOTH_BANDS = ("--band", "ku,c")
FOUR_DECIMALS_DB = 5e-5
"""The tolerance for Pu and for learnt sums, which are stored in steps of 1e-4 dB."""


def plain_script(name: str) -> Path:
    return Path(__file__).with_name(f"plain_{name}.py")


def half_orbits(count: int) -> str:
    """A number of products, as the table's column of inputs gives it."""
    return {1: "one half orbit", 28: "a day: 28 half orbits", 770: "a cycle: 770 half orbits"}.get(
        count, f"{count:,} half orbits"
    )


@dataclass(frozen=True)
class Results:
    """An archive, and the folder for its results."""

    archive: Path
    out: Path
    cores: int

    def summary(self) -> Any:
        return json.loads((self.out / "summary.json").read_text())

    def table(self, name: str) -> pd.DataFrame:
        return load_tables(self.out, name)[name]

    def run(self, label: str, *words: object, reads: int | None = None, **how: Any) -> Cost:
        """Time `sral-batch run`, which must read so many products."""
        cost = measure(label, *SRAL, "run", self.archive, "--out", self.out, "--cores", self.cores, *words, **how)
        expect(reads is None or self.summary()["n_products_read"] == reads, f"{label} did not read {reads} products")
        return cost

    def first_run(self, label: str, *words: object, cold: bool = False, **how: Any) -> Cost:
        """Time a run with no earlier results, and with the archive in the page cache unless it is to be `cold`."""
        shutil.rmtree(self.out, ignore_errors=True)
        page_cache.prepare(self.archive, cold)
        return self.run(label, *words, reads=len(list(self.archive.iterdir())), **how)

    def expect_numbers(self, plain: pd.DataFrame) -> None:
        """Hold the products table to each number of the plain script, in the bands of the run."""
        plain = plain.rename(columns={"sigma0_db": "sigma0_mean_db"})
        if "c" not in self.summary()["config"]["band"]:
            plain = plain.query("mode != 'c'")
        plain, found = (each.set_index(["product", "mode"]).sort_index() for each in (plain, self.table("products")))
        expect(found.index.equals(plain.index), "the baseline has other products or modes")
        for column in plain.columns:
            given = plain[column].notna()
            tolerance = {"tolerance": FOUR_DECIMALS_DB} if column == "sigma0_mean_db" else {}
            expect_close(column, found[column][given], plain[column][given], **tolerance)

    def describe_extracts(self) -> None:
        extracts, products = map(page_cache.files_in, (self.out / "extracts", self.archive))
        size, whole = (sum(path.stat().st_size for path in files) for files in (extracts, products))
        print(
            f"    extracts: {size / 1e6:,.0f} MB, {size / whole:.2%} of the products' {whole / 1e6:,.0f} MB,"
            f" in {len(extracts)} files; the results folder has {len(page_cache.files_in(self.out))} in all"
        )


@dataclass(frozen=True)
class Plain:
    """A run of the plain script for Level 1."""

    cost: Cost
    table: pd.DataFrame


@dataclass
class Audit:
    """Results in both bands, with the cost of their first run."""

    results: Results
    first: Cost
    is_changed: bool = False

    def run_with(self, *words: object) -> Cost:
        """Time another run with further options. It must open no product."""
        self.is_changed = True
        return self.results.run(" ".join(map(str, words)), *BOTH_BANDS, *words, reads=0)


@dataclass
class Bench:
    """One round of cases. It runs the plain script and the shared audit once on each archive."""

    archives: Archives
    top: Path
    options: argparse.Namespace
    turn: int
    folder: Path = field(init=False)
    """The running case's own folder."""
    _plain: dict[Path, Plain] = field(default_factory=dict)
    _audits: dict[int, Audit] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        """Delete all that the cases have written."""
        shutil.rmtree(self.top, ignore_errors=True)
        self.folder = self.top

    def begin(self, case: str) -> None:
        """Give the next case an empty folder, and delete that of the last."""
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder = self.top / case
        self.folder.mkdir(parents=True)

    def results(self, archive: Path) -> Results:
        return Results(archive, self.folder / "results", self.options.cores)

    def script(self, label: str, script: Path, *words: object) -> tuple[Cost, Path]:
        """Time a baseline's script. Returns its cost, and the file with what it printed."""
        printed = self.folder / f"{script.stem}.txt"
        return measure(label, sys.executable, script, *words, output=printed), printed

    def plain(self, archive: Path, script: Path | None = None, cold: bool = False) -> Plain:
        """The plain script on an archive, with the C band and the sample of waveforms."""
        if archive not in self._plain:
            page_cache.prepare(archive, cold)
            n_processes = min(self.options.cores, len(list(archive.iterdir())))
            cost, printed = self.script(
                "the plain script", script or self.options.plain, archive, n_processes, "--sigma0"
            )
            self._plain[archive] = Plain(cost, pd.read_csv(printed))
        return self._plain[archive]

    def audited(self, count: int) -> Audit:
        """The audit of so many half orbits in folders, as its first run left it."""
        if count not in self._audits:
            results = Results(self.archives.folders(count), self.top / f"audited-{count}", self.options.cores)
            self._audits[count] = Audit(results, results.first_run("the first run", *BOTH_BANDS))
        audit = self._audits[count]
        if audit.is_changed:
            audit.results.run("undoing another case's options", *BOTH_BANDS, reads=0, quiet=True)
            audit.is_changed = False
        return audit

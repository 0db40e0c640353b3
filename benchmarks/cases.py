"""The cases. Each prints its costs, and fails if a run did not do the work that it is timed for."""

import argparse
import json
import shutil
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import inputs, mission_night, releases
from benchmarks.archives import Archives
from benchmarks.measuring import Cost, expect, measure
from benchmarks.multiplying import delay_intervals, multiply
from sral_batch import load_tables

HERE = Path(__file__).parent
SRAL = (sys.executable, "-m", "sral_batch")
BOTH_BANDS = ("--band", "ku,c")
MEAN = (
    "import sys, sral_batch; data = sral_batch.open_records(sys.argv[1], satellite='S3B', mode='sar');"
    " print(float(data.residual_db.where(data.agc_db.notnull()).mean()))"
)


def files_in(folder: Path) -> list[Path]:
    return [path for path in folder.rglob("*") if path.is_file()]


@dataclass(frozen=True)
class Bench:
    """A case takes its inputs from `archives`, and returns what measures them."""

    archives: Archives
    folder: Path
    """Empty at the start of each case."""
    options: argparse.Namespace

    @property
    def out(self) -> Path:
        return self.folder / "results"

    def _summary(self) -> Any:
        return json.loads((self.out / "summary.json").read_text())

    def _table(self, name: str) -> pd.DataFrame:
        return load_tables(self.out, name)[name]

    def _run(self, label: str, archive: Path, *words: object, reads: int | None = None, **how: Any) -> Cost:
        command = (*SRAL, "run", archive, "--out", self.out, "--cores", self.options.cores, *words)
        cost = measure(label, *command, **how)
        expect(reads is None or self._summary()["n_products_read"] == reads, f"{label} did not read {reads} products")
        return cost

    def _first_run(self, label: str, archive: Path, *words: object, **how: Any) -> Cost:
        shutil.rmtree(self.out, ignore_errors=True)
        return self._run(label, archive, *words, reads=len(list(archive.iterdir())), **how)

    def _plain(self, archive: Path) -> Cost:
        command = (sys.executable, self.options.plain, archive, self.options.cores, "--sigma0")
        return measure("plain xarray", *command, output=self.folder / "plain.csv")

    def _against_plain(self, archive: Path, baseline_s: float | None) -> None:
        first = self._first_run("sral-batch, first run", archive, *BOTH_BANDS)
        if baseline_s:
            self._expect_plain_numbers()
            print(f"    {baseline_s / first.wall_s:.1f} times as fast, with the same numbers")
        self._extracts(archive)
        self._run("with no change", archive, *BOTH_BANDS, reads=0)
        again = self._run("judged again, at another tolerance", archive, *BOTH_BANDS, "--tolerance-db", 0.02, reads=0)
        print(f"    {again.wall_s / first.wall_s:.0%} of the first run's time")
        self._mean_of_records()

    def _mean_of_records(self) -> None:
        """Take the mean residual through `open_records`, and hold it to that of the products table."""
        measure(
            "open_records, the mean residual", sys.executable, "-c", MEAN, self.out, output=self.folder / "mean.txt"
        )
        rows = self._table("products").query("mode == 'sar'")
        expected_db = np.average(rows["residual_mean_db"].astype(float), weights=rows["n_compared"].astype(float))
        expect(abs(float((self.folder / "mean.txt").read_text()) - expected_db) < 1e-9, "the records have another mean")

    def _expect_plain_numbers(self) -> None:
        """Hold the products table to each number that the baseline gave. Pu is stored in steps of 1e-4 dB."""
        plain = pd.read_csv(self.folder / "plain.csv").rename(columns={"sigma0_db": "sigma0_mean_db"})
        plain, found = (each.set_index(["product", "mode"]).sort_index() for each in (plain, self._table("products")))
        expect(found.index.equals(plain.index), "the baseline has other products or modes")
        for column in plain.columns:
            given = plain[column].notna()
            off = (found[column].astype(float) - plain[column])[given].abs()
            expect((off <= (5e-5 if column == "sigma0_mean_db" else 1e-6)).all(), f"{column} is not the baseline's")

    def _extracts(self, archive: Path) -> None:
        extracts = files_in(self.out / "extracts")
        size, whole = (sum(path.stat().st_size for path in files) for files in (extracts, files_in(archive)))
        print(
            f"    extracts: {size / 1e6:,.0f} MB, {size / whole:.2%} of the products' {whole / 1e6:,.0f} MB,"
            f" in {len(extracts)} files; the results folder has {len(files_in(self.out))} in all"
        )

    def cycle(self) -> Callable[[], None]:
        """A cycle of half orbits in folders: the whole command with its extracts and report, then judged again"""
        archive = self.archives.folders(self.options.products)
        return lambda: self._against_plain(archive, self._plain(archive).wall_s if self.options.plain else None)

    def release(self) -> Callable[[], None]:
        """A cycle's first run, in turn with that of an earlier commit, which must give the same tables"""
        archive, commit = self.archives.folders(self.options.products), self.options.commit
        words = ("-m", "sral_batch", "run", archive, "--out", self.out, "--cores", self.options.cores)
        commands = {
            commit: (*releases.python(self.archives.release(commit)), *words),
            "today": (*releases.python(), *words),
        }

        def first_run(label: str, **how: Any) -> Cost:
            shutil.rmtree(self.out, ignore_errors=True)
            return measure(label, *commands[label], **how)

        def run() -> None:
            cycles, seconds = [], {label: list[float]() for label in commands}
            for label in commands:  # These runs also fill the page cache.
                first_run(label, weigh_job=True)
                cycles.append(self._table("cycles"))
            pd.testing.assert_frame_equal(cycles[0], cycles[1][cycles[0].columns], rtol=0, atol=1e-9)
            for turn in range(self.options.rounds):  # Each goes first in turn, since a machine's speed drifts.
                for label in list(commands)[:: -1 if turn % 2 else 1]:
                    seconds[label].append(first_run(label).wall_s)
            then, today = (np.array(each) for each in seconds.values())
            print(
                f"    median {np.median(today):.1f} s against {np.median(then):.1f} s;"
                f" by round {np.round(today / then, 2)}"
            )

        return run

    def zips(self) -> Callable[[], None]:
        """Zipped half orbits, against unzipping and then the plain script; then judged again"""
        archive, unpacked = self.archives.zips(self.options.zips), self.folder / "unzipped"

        def baseline_s() -> float:
            script = 'printf "%s\\0" "$1"/*.zip | xargs -0 -P "$3" -I {} "$4" -m zipfile -e {} "$2"'
            words = (archive, unpacked, self.options.cores, sys.executable)
            seconds = measure("unzip, on all cores", "sh", "-c", script, "sh", *words).wall_s
            seconds += self._plain(unpacked).wall_s
            shutil.rmtree(unpacked)
            return seconds

        return lambda: self._against_plain(archive, baseline_s() if self.options.plain else None)

    def zipped_cycle(self) -> Callable[[], None]:
        """A whole cycle of zips, then judged again"""
        archive = self.archives.linked_zips(self.options.products)
        return lambda: self._against_plain(archive, None)

    def pairs(self) -> Callable[[], None]:
        """Two processings of a cycle: what comparing them adds to auditing both"""
        archive = self.archives.twins(self.options.products)

        def run() -> None:
            alone = self._first_run("audit both", archive, "--no-compare")
            compared = self._first_run("audit and compare", archive)
            pairs, n_records = self._table("pairs"), self._table("products")["n_records"].sum()
            expect(2 * pairs["n_matched"].sum() == n_records, "not every record was matched")
            expect((pairs["delta_mean_db"] - inputs.TWIN_OFFSET_DB).abs().max() < 1e-3, "a difference is wrong")
            print(f"    comparing adds {compared.wall_s / alone.wall_s - 1:.0%}")

        return run

    def nights(self) -> Callable[[], None]:
        """A cycle that arrives over many nightly runs: the files that it leaves"""
        products, archive = sorted(self.archives.folders(self.options.products).iterdir()), self.folder / "archive"

        def run() -> None:
            seconds = []
            for night in np.array_split(np.arange(len(products)), self.options.nights):
                for at in night:
                    inputs.link(products[at] / "measurement.nc", archive, products[at].stem)
                seconds.append(self._run("a night", archive, reads=len(night), quiet=True).wall_s)
            print(f"  {len(seconds)} nights: the first {seconds[0]:.1f} s, the last {seconds[-1]:.1f} s")
            self._extracts(archive)

        return run

    def spread(self) -> Callable[[], None]:
        """The same products in one cycle, and two to a cycle"""
        count = self.options.spread
        together, apart = self.archives.folders(count), self.archives.folders(count, passes_a_cycle=2)

        def run() -> None:
            one = self._first_run(f"{count} in one cycle", together)
            many = self._first_run(f"{count} over {-(-count // 2)} cycles", apart)
            print(f"    {many.wall_s / one.wall_s:.2f} times as long")

        return run

    def faulty(self) -> Callable[[], None]:
        """A clean cycle, and cycles in which every product is faulty"""
        count = self.options.products
        clean = self.archives.folders(count)
        kinds = {"four faults in turn": tuple(inputs.FAULTS), "noise, which no cause fits": ("noise",)}
        archives = {label: self.archives.faulty(count, *faults) for label, faults in kinds.items()}

        def run() -> None:
            baseline = self._first_run("clean", clean)
            expect(self._summary()["verdicts"]["consistent"] == count, "a clean product is not consistent")
            for label, archive in archives.items():
                cost, products = self._first_run(label, archive), self._table("products")
                expect(products["cause"].notna().all(), "a faulty product has no cause")
                causes = ", ".join(sorted(set(products["cause"])))
                print(f"    {cost.wall_s / baseline.wall_s:.2f} times as long, with the causes {causes}")

        return run

    def length(self) -> Callable[[], None]:
        """The same number of records, in usual products and in ones ten times as long"""
        counts = {1: 10 * self.options.long, 10: self.options.long}
        archives = {
            f"{count} products of length {times}": self.archives.long(count, times) for times, count in counts.items()
        }

        def run() -> None:
            for label, archive in archives.items():
                self._first_run(label, archive, weigh_job=True)

        return run

    def rcs(self) -> Callable[[], None]:
        """The cross section of a half-orbit L1A"""
        (file, packed), table, powers = self.archives.l1a(), self.folder / "rcs.parquet", self.folder / "pu.npy"

        def run() -> None:
            print(f"  (one L1A of {file.stat().st_size / 1e9:.2f} GB)")
            command = (*SRAL, "rcs", "--out", table, "--cores", self.options.cores)
            plain = measure("plain numpy loop, one core", sys.executable, HERE / "plain_numpy.py", file, powers)
            ours = measure("sral-batch rcs", *command, file)
            np.testing.assert_allclose(pd.read_parquet(table)["pu_db"], np.load(powers), rtol=0, atol=1e-9)
            print(f"    {plain.wall_s / ours.wall_s:.1f} times as fast, with the same Pu to 1e-9 dB")
            measure("two degrees of latitude", *command, file, "--box=-180,0,180,2")
            measure("from a zip", *command, packed)
            self._first_run("audit of the zip", packed.parent)

        return run

    def mission(self) -> Callable[[], None]:
        """A whole mission of short products, with one pass in 77 faulty"""
        return self._mission(all_faulty=False)

    def faulty_mission(self) -> Callable[[], None]:
        """A whole mission of short products that are all faulty"""
        return self._mission(all_faulty=True)

    @property
    def _whole_cycles(self) -> int:
        """The products of a mission of two satellites, with one cycle in ten a reprocessing."""
        return int(2 * 10 * 770 * self.options.tens)

    def mission_night(self) -> Callable[[], None]:
        """A dry run, a run with no change and a night of new products on a mission, in turn with an earlier commit"""
        count, commit = self._whole_cycles, self.options.commit
        archive = self.archives.mission(count, all_faulty=False)
        mission_night.remove_nights(archive)
        earlier, today = (
            mission_night.Version(label, python, archive, self.folder / label, self.options.cores)
            for label, python in (
                (commit, releases.python(self.archives.release(commit))),
                ("today", releases.python()),
            )
        )
        kept = self.archives.results(f"{commit}-{count}", earlier.out, lambda: mission_night.prepare(earlier, count))

        def run() -> None:
            shutil.copytree(kept, earlier.out)
            mission_night.prepare(today, count)
            mission_night.time_runs(earlier, today, count)

        return run

    def memory(self) -> Callable[[], None]:
        """The plan, tables and report of a mission that is all faulty, from one cycle's jobs copied to the others"""
        count = self._whole_cycles
        archive = self.archives.mission(count, all_faulty=True)

        def run() -> None:
            self._run("the first cycle", archive, "--cycles", inputs.FIRST_CYCLE)
            multiply(archive, self.out)
            delay_intervals(self.out)
            self._run(f"{count:,}: plan, tables, report", archive, reads=0)
            summary, products = self._summary(), self._table("products")
            expect(summary["n_products"] == products["product"].nunique() == count, "products are missing")
            expect(not summary["verdicts"]["consistent"], "a faulty product is consistent")
            self._run(f"{count:,}: with no change", archive, reads=0)
            print(f"    report.html has {(self.out / 'report.html').stat().st_size / 1e6:.1f} MB")

        return run

    def _mission(self, all_faulty: bool) -> Callable[[], None]:
        archives = {count: self.archives.mission(count, all_faulty) for count in self.options.mission}
        store = ("--extracts", self.options.extracts) if self.options.extracts else ()

        def run() -> None:
            for count, archive in archives.items():
                shutil.rmtree(self.out, ignore_errors=True)
                self._run(f"{count:,}: dry run", archive, *store, "--dry-run")
                self._run(f"{count:,}: whole run", archive, *store)
                summary = self._summary()
                expect(summary["n_products"] == count, "products are missing")
                expect(not (all_faulty and summary["verdicts"]["consistent"]), "a faulty product is consistent")
                print(f"    it read {summary['n_products_read']:,} products")
                self._run(f"{count:,}: with no change", archive, *store, reads=0)
                (self.out / "summary.json").unlink()
                self._run(f"{count:,}: plan, tables, report", archive, *store, reads=0)
                print(f"    report.html has {(self.out / 'report.html').stat().st_size / 1e6:.1f} MB")

        return run

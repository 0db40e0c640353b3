"""The cases. Each prints its costs, and fails if sral-batch and its baseline give different numbers."""

import argparse
import shutil
import sys
import tempfile
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import inputs
from benchmarks.measuring import Cost, measure
from sral_batch import load_tables

HERE = Path(__file__).parent
SRAL = (sys.executable, "-m", "sral_batch")
CASES = ("cycle", "zips", "shards", "length", "rcs", "mission")


class Bench:
    def __init__(self, folder: Path, options: argparse.Namespace) -> None:
        self.folder, self.options = folder, options

    @cached_property
    def l1b(self) -> Path:
        given = self.options.product
        path = Path(shutil.copy(given, self.folder)) if given else inputs.full_l1b(self.folder)
        print(f"  (one half-orbit L1B of {path.stat().st_size / 1e6:.0f} MB)")
        return path

    def _run(self, label: str, archive: Path, *words: str) -> Cost:
        return measure(
            label, *SRAL, "run", archive, "--out", f"{archive}-results", "--cores", self.options.cores, *words
        )

    def _plain(self, archive: Path) -> Cost:
        command = (sys.executable, self.options.plain, archive, self.options.cores)
        return measure("plain xarray", *command, output=self.folder / "plain.csv")

    def _verdict(self, archive: Path, baseline_s: float, ours: Cost) -> None:
        plain = pd.read_csv(self.folder / "plain.csv").set_index(["product", "mode"]).sort_index()
        found = load_tables(f"{archive}-results", "products")["products"].set_index(["product", "mode"]).sort_index()
        pd.testing.assert_frame_equal(found[plain.columns], plain, check_dtype=False, rtol=0, atol=1e-6)
        print(f"  {baseline_s / ours.wall_s:.1f} times as fast, with the same numbers to 1e-6 dB")

    def cycle(self) -> None:
        """770 half orbits in one shard, the whole command with its report"""
        archive = inputs.linked_archive(self.l1b, self.folder / "cycle", 770)
        plain, ours = self._plain(archive), self._run("sral-batch", archive)
        self._verdict(archive, plain.wall_s, ours)
        self._run("again, with no change", archive)

    def zips(self) -> None:
        """Zipped half orbits, against unzipping and then the plain script"""
        archive, unpacked = (
            inputs.zipped_archive(self.l1b, self.folder / "zips", self.options.zips),
            self.folder / "unzipped",
        )
        script = 'printf "%s\\0" "$1"/*.zip | xargs -0 -P "$3" -I {} "$4" -m zipfile -e {} "$2"'
        unzip = measure(
            "unzip, on all cores", "sh", "-c", script, "sh", archive, unpacked, self.options.cores, sys.executable
        )
        plain = self._plain(unpacked)
        shutil.rmtree(unpacked)
        self._verdict(archive, unzip.wall_s + plain.wall_s, self._run("sral-batch", archive))
        shutil.rmtree(archive)

    def shards(self) -> None:
        """Many small shards, where start-up is most of the cost"""
        self._run("200 shards of 4 products", inputs.linked_archive(self.l1b, self.folder / "shards", 800, 4))

    def length(self) -> None:
        """The same number of records, in usual products and in ones ten times as long"""
        for count, times in ((400, 1), (40, 10)):
            file = inputs.full_l1b(Path(tempfile.mkdtemp(dir=self.folder)), times * inputs.HALF_ORBIT_RECORDS)
            self._run(
                f"{count} products of length {times}",
                inputs.linked_archive(file, self.folder / f"length-{times}", count),
            )

    def rcs(self) -> None:
        """The cross section of a half-orbit L1A"""
        file, table, powers = inputs.full_l1a(self.folder / "l1a"), self.folder / "rcs.parquet", self.folder / "pu.npy"
        print(f"  (one L1A of {file.stat().st_size / 1e9:.2f} GB)")
        command = (*SRAL, "rcs", "--out", table, "--cores", self.options.cores)
        plain = measure("plain numpy loop, one core", sys.executable, HERE / "plain_numpy.py", file, powers)
        ours = measure("sral-batch rcs", *command, file)
        np.testing.assert_allclose(pd.read_parquet(table)["pu_db"], np.load(powers), rtol=0, atol=1e-9)
        print(f"  {plain.wall_s / ours.wall_s:.1f} times as fast, with the same Pu to 1e-9 dB")
        measure("two degrees of latitude", *command, file, "--box=-180,0,180,2")
        packed = inputs.zipped(file, self.folder / "l1a-zip" / f"{file.parent.stem}.zip")
        measure("from a zip", *command, packed)
        self._run("audit of the zip", packed.parent)

    def mission(self) -> None:
        """A whole mission of short products, and a tenth of one"""
        for count in (20_000, 200_000):
            archive = inputs.mission(self.folder / f"mission-{count}", count)
            out = Path(f"{archive}-results")
            self._run(f"{count:,}: dry run", archive, "--dry-run")
            self._run(f"{count:,}: whole run", archive)
            self._run(f"{count:,}: with no change", archive)
            for stage in ("tables", "report", "publish"):
                shutil.rmtree(out / ".sral-batch" / stage)
            self._run(f"{count:,}: plan, tables, report", archive)
            print(f"  report.html has {(out / 'report.html').stat().st_size / 1e6:.1f} MB")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--zips", type=int, default=150, help="how many zips")
    parser.add_argument("--product", type=Path, help="an S3B half-orbit measurement.nc, in place of the simulated one")
    parser.add_argument("--plain", type=Path, default=HERE / "plain_xarray.py", help="another baseline script")
    parser.add_argument("--keep", type=Path, help="work in this new folder, and keep it (up to 25 GB)")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.keep or Path(scratch)).absolute()
        folder.mkdir(exist_ok=not options.keep)
        bench = Bench(folder, options)
        for case in options.cases:
            print(f"{case}: {getattr(Bench, case).__doc__}", flush=True)
            getattr(bench, case)()


main()

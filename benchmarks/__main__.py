"""Time whole commands on simulated archives. The other modules with a `main` are run by their own names."""

import argparse
import compileall
import shutil
import tempfile
from pathlib import Path

from benchmarks import inputs
from benchmarks.archives import Archives
from benchmarks.cases import HERE, Bench
from sral_batch.bundle import PACKAGE

CASES = (
    "cycle", "release", "zips", "zipped_cycle", "pairs", "nights", "spread", "faulty", "length", "rcs",
    "memory", "mission_night", "mission", "faulty_mission",
)  # fmt: skip


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("cases", nargs="+", choices=CASES)
    add("--cores", type=int, default=2)
    add("--products", type=int, default=770, help="in a cycle: for cycle, zipped_cycle, pairs, nights and faulty")
    add("--commit", default="7705614", help="for release and mission_night: the commit to hold this checkout against")
    add("--rounds", type=int, default=4, help="for release: how often each is timed")
    add("--zips", type=int, default=150, help="how many zips")
    add("--nights", type=int, default=27, help="how many nightly runs")
    add("--spread", type=int, default=200, help="how many products to spread over cycles")
    add("--long", type=int, default=40, help="how many products of ten times the length")
    add("--mission", type=int, nargs="+", default=[20_000, 200_000], help="the sizes of the missions, even numbers")
    add("--tens", type=int, default=13, help="for memory and mission_night: tens of cycles; 13 are 200,200 products")
    add("--records", type=int, default=inputs.HALF_ORBIT_RECORDS, help="in each mode of a simulated product")
    add("--product", type=Path, help="an S3B half-orbit measurement.nc, in place of the simulated one")
    add("--plain", type=Path, default=HERE / "plain_xarray.py", help="another baseline script")
    add("--no-plain", dest="plain", action="store_const", const=None, help="leave the baseline out")
    add("--extracts", type=Path, help="keep a mission's extracts here, so that the next time reads no product")
    add("--keep", type=Path, help="keep the inputs and the last results here, and use those inputs again (30 GB)")
    add("--prepare", action="store_true", help="only build the inputs, in the folder of --keep")
    options = parser.parse_args()
    if options.prepare and not options.keep:
        parser.error("--prepare needs --keep")
    return options


def main() -> None:
    options = parse()
    compileall.compile_dir(PACKAGE, quiet=1)  # As pip does, and as a first run does where it may.
    with tempfile.TemporaryDirectory() as scratch:
        top = (options.keep or Path(scratch)).absolute()
        archives = Archives(top / "inputs", options.records, options.product)
        for case in options.cases:
            print(f"{case}: {getattr(Bench, case).__doc__}", flush=True)
            folder = top / "runs" / case
            run = getattr(Bench(archives, folder, options), case)()
            if not options.prepare:
                shutil.rmtree(folder, ignore_errors=True)
                folder.mkdir(parents=True)
                run()


main()

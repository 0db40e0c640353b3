"""Time whole commands beside their baselines on simulated archives, and print one Markdown table.

The other modules with a `main` are run by their own names.
"""

import argparse
import compileall
import tempfile
import traceback
from collections.abc import Iterator
from pathlib import Path

from benchmarks import inputs
from benchmarks.archives import Archives
from benchmarks.bench import Bench, plain_script
from benchmarks.cases import CASES, WAYS_IN
from benchmarks.table import Row, markdown
from sral_batch.bundle import PACKAGE


def parse() -> argparse.Namespace:
    listing = (
        f"  {name:<16}{case.rows.__doc__} [{', '.join(map(str, case.sizes))}]" + " *" * (name in WAYS_IN)
        for name, case in CASES.items()
    )
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog="\n".join(["cases, with their sizes:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("cases", nargs="*", default=list(WAYS_IN), help="default: those with a * below")
    add("--size", choices=("small", "large"), help="only this input of each case that has two")
    add("--count", type=int, help="this size in place of a case's own, which is in products unless it says otherwise")
    add("--rounds", type=int, default=1, help="time everything so often, and give the medians")
    add("--cores", type=int, default=2)
    add("--records", type=int, default=inputs.HALF_ORBIT_RECORDS, help="in each mode of a simulated half orbit")
    add("--product", type=Path, help="an S3B half-orbit measurement.nc, in place of the simulated one")
    add("--standard", type=Path, help="a marine S3A Level-2 file of 005, in place of the simulated standard one")
    add("--plain", type=Path, default=plain_script("xarray"), help="another baseline script for Level 1")
    add("--commit", default="7705614", help="for release and mission_night: the commit to hold this checkout against")
    add("--extracts", type=Path, help="keep a mission's extracts here, so that the next time reads no product")
    add("--keep", type=Path, help="keep the inputs here, and use them again. The default cases need 25 GB")
    options = parser.parse_args()
    if unknown := [name for name in options.cases if name not in CASES]:
        parser.error(f"no such case: {', '.join(unknown)}")
    return options


def chosen(options: argparse.Namespace) -> Iterator[tuple[str, int]]:
    """The name and the size of each case to run."""
    part = {"small": slice(1), "large": slice(-1, None), None: slice(None)}[options.size]
    for name in options.cases:
        for size in [options.count] if options.count else CASES[name].sizes[part]:
            yield name, size


def main() -> None:
    options = parse()
    compileall.compile_dir(PACKAGE, quiet=1)  # As pip does, and as a first run does where it may.
    rows, failures = list[Row](), list[str]()
    with tempfile.TemporaryDirectory() as scratch:
        top = (options.keep or Path(scratch)).absolute()
        archives = Archives(top / "inputs", options.records, options.product, options.standard)
        for turn in range(options.rounds):
            bench = Bench(archives, top / "runs", options, turn)
            for name, size in chosen(options):
                print(f"{name}, {size:,}: {CASES[name].rows.__doc__}", flush=True)
                bench.begin(name)
                try:
                    rows += CASES[name].rows(bench, size) or []
                except Exception as failure:  # The other cases' figures are still worth having.
                    failures.append(f"{name}, {size:,}: {failure}")
                    traceback.print_exc()
            bench.clear()
    if rows:
        print(f"\n{markdown(rows)}")
    if failures:
        raise SystemExit("\n".join(["These have no row, since their figures do not count:", *failures]))


main()

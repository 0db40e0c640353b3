"""The parts of a run that grow with a whole mission: the plan, the tables and the report."""

import html
import json
import re
import shutil
import sys
from pathlib import Path

from benchmarks import inputs, releases
from benchmarks import mission_night as night
from benchmarks.bench import SRAL, Bench, plain_script
from benchmarks.measuring import Cost, expect, measure
from benchmarks.multiplying import delay_intervals, multiply
from benchmarks.report import in_chromium, write_mission_tables
from benchmarks.table import Row

WRITE_REPORT = """
import json, pathlib, sys
from sral_batch.report.page import write_report
out = pathlib.Path(sys.argv[1])
summary = json.loads((out / "summary.json").read_text())
write_report(out / "tables", summary, out / "report.html", out / "figures", out / "cycles.csv", int(sys.argv[2]))
"""


def report(bench: Bench, count: int) -> list[Row]:
    """Writing the report from the tables of a mission, with one product in a hundred faulty"""
    ours, page = _write_report(bench, count, 0.01)
    theirs, printed = bench.script("pandas and matplotlib", plain_script("report"), page.parent, bench.folder)
    legend = re.search(r'data-legend="([^"]*)"', page.read_text())
    n_shown = legend and json.loads(html.unescape(legend[1]))["n"]
    expect(n_shown == int(printed.read_text()) == count, "the timeline has other products than the baseline")
    baseline = "pandas and matplotlib: five figures and two tables"
    return [Row("The report of a mission, from its tables", f"{count:,} products", baseline, theirs, ours)]


def browser(bench: Bench, count: int) -> None:
    """Opening and zooming the report of a mission. It needs chromium"""
    for share in (0.01, 1):
        print(f"    {in_chromium(_write_report(bench, count, share)[1])}")


def _write_report(bench: Bench, count: int, faulty_share: float) -> tuple[Cost, Path]:
    """Time the report of so many simulated products. Returns its cost and its page."""
    demo, out = bench.top / "demo", bench.folder / f"faulty-{faulty_share}"
    if not demo.exists():
        measure("the demo", *SRAL, "demo", "--out", demo, quiet=True)
    write_mission_tables(demo, out, count, faulty_share)
    cost = measure(
        f"the report, {faulty_share:.0%} faulty", sys.executable, "-c", WRITE_REPORT, out, bench.options.cores
    )
    _describe_page(out)
    return cost, out / "report.html"


def _describe_page(out: Path) -> None:
    print(f"    report.html has {(out / 'report.html').stat().st_size / 1e6:.1f} MB")


def mission_night(bench: Bench, count: int) -> list[Row]:
    """A dry run, a run with no change and a night on a mission, beside --commit. Its size is a multiple of 15,400"""
    archive, commit = bench.archives.mission(count, all_faulty=False), bench.options.commit
    night.remove_nights(archive)
    earlier, today = (
        night.Version(label, python, archive, bench.folder / label, bench.options.cores)
        for label, python in ((commit, releases.python(bench.archives.release(commit))), ("today", releases.python()))
    )
    kept = bench.archives.results(f"{commit}-{count}", earlier.out, lambda: night.prepare(earlier, count))
    shutil.copytree(kept, earlier.out)
    night.prepare(today, count)
    return [
        Row(action, f"a mission: {count:,} short products", f"commit {commit}", *costs)
        for action, costs in night.time_runs(earlier, today, count).items()
    ]


def memory(bench: Bench, count: int) -> None:
    """The plan, tables and report of a faulty mission, from copies of one cycle's jobs. Its size is as that above"""
    results = bench.results(bench.archives.mission(count, all_faulty=True))
    results.run("the first cycle", "--cycles", inputs.FIRST_CYCLE)
    multiply(results.archive, results.out)
    delay_intervals(results.out)
    results.run("plan, tables, report", reads=0)
    summary = results.summary()
    expect(summary["n_products"] == results.table("products")["product"].nunique() == count, "products are missing")
    expect(not summary["verdicts"]["consistent"], "a faulty product is consistent")
    results.run("with no change", reads=0)
    _describe_page(results.out)


def mission(bench: Bench, count: int) -> None:
    """A whole mission of an even number of short products, with one pass in 77 faulty"""
    _mission(bench, count, all_faulty=False)


def faulty_mission(bench: Bench, count: int) -> None:
    """The same, with every product faulty"""
    _mission(bench, count, all_faulty=True)


def _mission(bench: Bench, count: int, all_faulty: bool) -> None:
    results = bench.results(bench.archives.mission(count, all_faulty))
    store = ("--extracts", bench.options.extracts) if bench.options.extracts else ()
    results.run("dry run", *store, "--dry-run")
    results.run("whole run", *store)
    summary = results.summary()
    expect(summary["n_products"] == count, "products are missing")
    expect(not (all_faulty and summary["verdicts"]["consistent"]), "a faulty product is consistent")
    print(f"    it read {summary['n_products_read']:,} products")
    results.run("with no change", *store, reads=0)
    (results.out / "summary.json").unlink()
    results.run("plan, tables, report", *store, reads=0)
    _describe_page(results.out)

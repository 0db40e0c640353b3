"""The first run on an archive, with its extracts and its report."""

import sys
from pathlib import Path

import pandas as pd

from benchmarks import inputs, page_cache
from benchmarks.bench import BOTH_BANDS, Bench, half_orbits, plain_script
from benchmarks.measuring import expect, expect_close, measure
from benchmarks.table import Row
from sral_batch.simulate.level2 import Kind

PLAIN = "the plain script"
PYTHON_RUN = "import sys, sral_batch; sral_batch.run(sys.argv[1], out=sys.argv[2], cores=int(sys.argv[3]), band='ku,c')"
UNZIP = 'printf "%s\\0" "$1"/*.zip | xargs -0 -P "$3" -I {} "$4" -m zipfile -e {} "$2"'


def against_plain(bench: Bench, archive: Path, described: str, script: Path | None = None, cold: bool = False) -> Row:
    """Time `run` with no options beside the plain script, or beside another script of its kind."""
    plain, results = bench.plain(archive, script, cold), bench.results(archive)
    ours = results.first_run("sral-batch run", cold=cold)
    results.expect_numbers(plain.table)
    return Row("`run`", described, PLAIN, plain.cost, ours)


def run(bench: Bench, count: int) -> list[Row]:
    """`run` on half orbits in folders"""
    return [against_plain(bench, bench.archives.folders(count), half_orbits(count))]


def cycle(bench: Bench, count: int) -> list[Row]:
    """`run --band ku,c` on half orbits in folders, and again with no change"""
    plain, audit = bench.plain(bench.archives.folders(count)), bench.audited(count)
    audit.results.expect_numbers(plain.table)
    audit.results.describe_extracts()
    audit.results.run("with no change", *BOTH_BANDS, reads=0)
    return [Row("`run --band ku,c`", half_orbits(count), PLAIN, plain.cost, audit.first)]


def python_run(bench: Bench, count: int) -> list[Row]:
    """`sral_batch.run` from Python, which also loads the tables"""
    results = bench.results(bench.archives.folders(count))
    plain = bench.plain(results.archive)
    page_cache.prepare(results.archive)
    ours = measure("sral_batch.run", sys.executable, "-c", PYTHON_RUN, results.archive, results.out, results.cores)
    results.expect_numbers(plain.table)
    return [Row("`sral_batch.run`, in both bands", half_orbits(count), PLAIN, plain.cost, ours)]


def zips(bench: Bench, count: int) -> list[Row]:
    """`run` on zips as the Data Store delivers them"""
    results, unpacked = bench.results(bench.archives.zips(count)), bench.folder / f"unzipped-{count}"
    page_cache.prepare(results.archive)
    unzip = measure(
        "unzip, in a pool", "sh", "-c", UNZIP, "sh", results.archive, unpacked, results.cores, sys.executable
    )
    plain, ours = bench.plain(unpacked), results.first_run("sral-batch run")
    results.expect_numbers(plain.table)
    return [Row("`run`", f"{count} zips", f"unzip and {PLAIN}, in a pool", unzip + plain.cost, ours)]


def level2(bench: Bench, count: int) -> list[Row]:
    """`run --level L2` on standard files"""
    return [_level2(bench, count, "standard")]


def level2_enhanced(bench: Bench, count: int) -> list[Row]:
    """`run --level L2` on enhanced files"""
    return [_level2(bench, count, "enhanced")]


def _level2(bench: Bench, count: int, kind: Kind) -> Row:
    results = bench.results(bench.archives.level2(count, kind))
    page_cache.prepare(results.archive)
    theirs, printed = bench.script("xarray in a pool", plain_script("level2"), results.archive, results.cores)
    ours = results.first_run("sral-batch run", "--level", "L2")
    _expect_same_rows(results.table("level2_offsets"), pd.read_csv(printed), ["product", "variable"])
    return Row("`run --level L2`", f"{count} {kind} files", "xarray in a pool", theirs, ours)


def reprocessing(bench: Bench, count: int) -> list[Row]:
    """`run` on half orbits and their reprocessed twins, which it audits and compares"""
    results = bench.results(bench.archives.twins(count))
    page_cache.prepare(results.archive)
    theirs, printed = bench.script("xarray in a pool", plain_script("compare"), results.archive, results.cores)
    ours = results.first_run("sral-batch run")
    pairs = results.table("pairs")
    _expect_same_rows(pairs, pd.read_csv(printed), ["reference", "candidate", "mode"])
    expect(2 * pairs["n_matched"].sum() == results.table("products")["n_records"].sum(), "not every record was matched")
    expect_close("the difference", pairs["delta_mean_db"], [inputs.TWIN_OFFSET_DB] * len(pairs))
    baseline = "xarray in a pool: the differences alone, with no audit"
    return [Row("`run` on a reprocessing", f"{count} pairs of half orbits", baseline, theirs, ours)]


def _expect_same_rows(found: pd.DataFrame, plain: pd.DataFrame, keys: list[str]) -> None:
    """Hold a table to each column of the baseline's."""
    found, plain = (each.set_index(keys).sort_index() for each in (found, plain))
    expect(found.index.equals(plain.index), "the baseline has other rows")
    for column in plain.columns:
        expect_close(column, found[column], plain[column])

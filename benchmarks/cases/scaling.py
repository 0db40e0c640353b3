"""How a first run's cost depends on the shape of the archive, and how it compares with an earlier commit's."""

import shutil

import numpy as np
import pandas as pd

from benchmarks import inputs, page_cache, releases
from benchmarks.bench import BOTH_BANDS, Bench, half_orbits
from benchmarks.measuring import expect, measure
from benchmarks.table import Row

A_NIGHT = 28


def release(bench: Bench, count: int) -> list[Row]:
    """A first run beside that of --commit, which must give the same tables. With --rounds each goes first in turn"""
    results, commit = bench.results(bench.archives.folders(count)), bench.options.commit
    pythons = {commit: releases.python(bench.archives.release(commit)), "today": releases.python()}
    words = ("-m", "sral_batch", "run", results.archive, "--out", results.out, "--cores", results.cores)
    page_cache.prepare(results.archive)
    costs, cycles = {}, {}
    for label in list(pythons)[:: -1 if bench.turn % 2 else 1]:
        shutil.rmtree(results.out, ignore_errors=True)
        costs[label], cycles[label] = measure(label, *pythons[label], *words), results.table("cycles")
    pd.testing.assert_frame_equal(cycles[commit], cycles["today"][cycles[commit].columns], rtol=0, atol=1e-9)
    return [Row("`run`", half_orbits(count), f"commit {commit}", costs[commit], costs["today"])]


def zipped_cycle(bench: Bench, count: int) -> list[Row]:
    """Zips that are links to one file, beside the same products in folders"""
    audit, results = bench.audited(count), bench.results(bench.archives.linked_zips(count))
    ours = results.first_run("zips", *BOTH_BANDS)
    results.expect_numbers(audit.results.table("products")[["product", "mode", "n_compared", "residual_mean_db"]])
    return [Row("`run --band ku,c`", f"{count} zips", "the same in folders", audit.first, ours)]


def nights(bench: Bench, count: int) -> None:
    """Half orbits that arrive over many nightly runs: the files that they leave"""
    products, results = sorted(bench.archives.folders(count).iterdir()), bench.results(bench.folder / "archive")
    seconds = []
    for night in np.array_split(np.arange(count), max(1, count // A_NIGHT)):
        for at in night:
            inputs.link(products[at] / "measurement.nc", results.archive, products[at].stem)
        seconds.append(results.run("a night", reads=len(night), quiet=True).wall_s)
    print(f"  {len(seconds)} nights: the first {seconds[0]:.1f} s, the last {seconds[-1]:.1f} s")
    results.describe_extracts()


def spread(bench: Bench, count: int) -> list[Row]:
    """The same products in one cycle, and two to a cycle"""
    together = bench.results(bench.archives.folders(count)).first_run("in one cycle")
    apart = bench.results(bench.archives.folders(count, passes_a_cycle=2)).first_run("two to a cycle")
    return [Row("`run`", f"{count} half orbits, two to a cycle", "the same in one cycle", together, apart)]


def faulty(bench: Bench, count: int) -> list[Row]:
    """Clean half orbits, and ones that are all faulty"""
    results, rows = bench.results(bench.archives.folders(count)), []
    clean = results.first_run("clean")
    expect(results.summary()["verdicts"]["consistent"] == count, "a clean product is not consistent")
    for label, faults in {
        "four faults in turn": tuple(inputs.FAULTS),
        "noise, which no cause fits": ("noise",),
    }.items():
        results = bench.results(bench.archives.faulty(count, *faults))
        rows.append(Row("`run`", f"{count} half orbits with {label}", "clean ones", clean, results.first_run(label)))
        causes = results.table("products")["cause"]
        expect(causes.notna().all(), "a faulty product has no cause")
        print(f"    the causes: {', '.join(sorted(set(causes)))}")
    return rows


def length(bench: Bench, count: int) -> None:
    """A job's memory for the same records in half orbits, and in so many products of ten times their length"""
    for times, n_products in {1: 10 * count, 10: count}.items():
        results = bench.results(bench.archives.of_length(n_products, times * bench.options.records))
        results.first_run(f"{n_products} products of length {times}", weigh_job=True)

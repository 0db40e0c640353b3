"""The commands that take one product, and need no run."""

import json

import numpy as np
import pandas as pd

from benchmarks import inputs, page_cache
from benchmarks.bench import SRAL, Bench, plain_script
from benchmarks.measuring import expect_close, measure
from benchmarks.table import Row


def explain(bench: Bench, n_records: int) -> list[Row]:
    """`explain` of an L1B of so many records"""
    is_whole = n_records == inputs.HALF_ORBIT_RECORDS
    archive = bench.archives.folders(1) if is_whole else bench.archives.of_length(1, n_records)
    (product,), explained = archive.iterdir(), bench.folder / "explained.json"
    page_cache.prepare(archive)
    theirs, printed = bench.script("the plain script", bench.options.plain, archive, 1)
    ours = measure("sral-batch explain", *SRAL, "explain", product, "--json", output=explained)
    modes = json.loads(explained.read_text())["modes"]
    for plain in pd.read_csv(printed).itertuples():
        found = modes[plain.mode]
        expect_close("n_compared", found["n_compared"], plain.n_compared)
        expect_close("the mean residual", found["fits"]["bc004"]["residual_mean_db"], plain.residual_mean_db)
    described = "one half orbit" if is_whole else f"one product of {n_records:,} records"
    return [Row("`explain`", described, "the plain script, without waveforms", theirs, ours)]


def rcs(bench: Bench, n_bursts: int) -> list[Row]:
    """`rcs` of an L1A of so many bursts. A half orbit has 235,000"""
    file, cores = bench.archives.l1a(n_bursts), bench.options.cores
    table, powers = bench.folder / "rcs.parquet", bench.folder / "pu.npy"
    page_cache.prepare(file.parent)
    theirs, _ = bench.script("netCDF4 and numpy", plain_script("numpy"), file, powers, cores)
    ours = measure("sral-batch rcs", *SRAL, "rcs", file, "--out", table, "--cores", cores)
    expect_close("Pu", pd.read_parquet(table)["pu_db"], np.load(powers))
    described = f"an L1A of {n_bursts:,} bursts, {file.stat().st_size / 1e6:,.0f} MB"
    return [Row("`rcs`", described, "netCDF4 and numpy, in a pool", theirs, ours)]

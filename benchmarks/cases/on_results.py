"""What a user does with the results of a run. The cases of one size share one audit."""

import sys

import netCDF4
import numpy as np
import pandas as pd
import pyarrow.dataset as ds
import yaml

from benchmarks import inputs, page_cache
from benchmarks.bench import FOUR_DECIMALS_DB, SRAL, Bench, half_orbits, plain_script
from benchmarks.measuring import expect, expect_close, measure
from benchmarks.table import Row

MEAN = """
import sys, sral_batch
records = sral_batch.open_records(sys.argv[1], satellite="S3B", mode="sar")
print(records.sizes["time"], float(records.agc_db.mean()))
"""
PLAIN_MEAN = """
import sys, pyarrow.compute as pc, pyarrow.dataset as ds
agc_db = ds.dataset(sys.argv[1] + "/extracts").to_table(["agc_db"], filter=pc.field("mode") == "sar")["agc_db"]
print(len(agc_db), pc.mean(agc_db).as_py())
"""
OFFSETS_AT = """
import sys, numpy as np, sral_batch
np.save(sys.argv[3], sral_batch.offsets_at(sys.argv[1], np.load(sys.argv[2]), satellite="S3B", mode="sar"))
"""
EDGE = np.timedelta64(3, "s")
"""`offsets_at` reaches a little past a product's ends, which the plain join does not."""


def open_records(bench: Bench, count: int) -> list[Row]:
    """The mean of one variable through `open_records`"""
    out, printed = bench.audited(count).results.out, bench.folder / "mean.txt"
    page_cache.prepare(out / "extracts")
    theirs = measure("pyarrow", sys.executable, "-c", PLAIN_MEAN, out, output=printed)
    expected = np.loadtxt(printed)
    ours = measure("open_records", sys.executable, "-c", MEAN, out, output=printed)
    expect_close("the number of records or their mean", np.loadtxt(printed), expected)
    baseline = "pyarrow on that column of the extracts"
    return [Row("A mean of one variable through `open_records`", half_orbits(count), baseline, theirs, ours)]


def fit(bench: Bench, count: int) -> list[Row]:
    """`fit` of the Ku band's constants"""
    results, learnt = bench.audited(count).results, bench.folder / "learnt.yaml"
    page_cache.prepare(results.out / "extracts")
    theirs, printed = bench.script("pyarrow and numpy", plain_script("fit"), results.out / "extracts", results.cores)
    ours = measure("sral-batch fit", *SRAL, "fit", results.out, "--name", "mine", "--to", learnt, "--band", "ku")
    (sums,) = yaml.safe_load(learnt.read_text())["calibrations"]["mine"]["learnt"]["S3B"].values()
    plain = pd.read_csv(printed, index_col="mode")
    for column in plain.columns:
        expect_close(column, [sums[mode][column] for mode in plain.index], plain[column], FOUR_DECIMALS_DB)
    return [Row("`fit`", half_orbits(count), "pyarrow and numpy on the extracts, in a pool", theirs, ours)]


def offsets_at(bench: Bench, count: int) -> list[Row]:
    """`offsets_at` for each second of the products, and of a day before and after"""
    out = bench.audited(count).results.out
    given, plain, found = (bench.folder / f"{name}.npy" for name in ("times", "plain", "found"))
    start, stop = inputs.specification(0, 1).start, inputs.specification(count - 1, 1).stop
    start, stop = (np.datetime64(each.replace(tzinfo=None), "s") for each in (start, stop))
    times = np.arange(start - np.timedelta64(1, "D"), stop + np.timedelta64(1, "D")).astype("M8[us]")
    np.save(given, times := times[(abs(times - start) > EDGE) & (abs(times - stop) > EDGE)])
    theirs, _ = bench.script("pandas", plain_script("offsets"), out, given, plain)
    ours = measure("offsets_at", sys.executable, "-c", OFFSETS_AT, out, given, found)
    expect_close("an offset", np.load(found), np.load(plain))
    described = f"{len(times) / 1e6:.2f} million times, {count} half orbits"
    return [Row("`offsets_at`", described, "pandas on the offsets table", theirs, ours)]


def correct(bench: Bench, count: int) -> list[Row]:
    """`correct` of audited half orbits"""
    results, plain, copies = bench.audited(count).results, bench.folder / "plain", bench.folder / "copies"
    page_cache.prepare(results.archive)
    words = (results.archive, plain, inputs.TWIN_OFFSET_DB, results.cores)
    theirs, _ = bench.script("copy, add, MD5", plain_script("correct"), *words)
    page_cache.prepare(plain, cold=True)  # Or the disk would still be busy with them.
    ours = measure("sral-batch correct", *SRAL, "correct", results.out, "--to", copies, "--cores", results.cores)
    for product in results.archive.iterdir():
        files = [folder / product.name / "measurement.nc" for folder in (copies, plain)]
        expect(files[0].exists(), f"{product.name} has no copy")
        with netCDF4.Dataset(files[0]) as found, netCDF4.Dataset(files[1]) as expected:
            for name in inputs.KU_SCALE_FACTORS:
                expect_close(name, found[name][:].filled(np.nan), expected[name][:].filled(np.nan))
    return [Row("`correct`", half_orbits(count), "copy, add with netCDF4 and take the MD5, in a pool", theirs, ours)]


def records(bench: Bench, count: int) -> list[Row]:
    """`run --records` on an audited archive"""
    audit = bench.audited(count)
    products = audit.results.table("products")
    ours = audit.run_with("--records")
    written = ds.dataset(audit.results.out / "records", partitioning="hive")
    expect(written.count_rows() == products["n_records"].sum(), "records are missing")
    sums_db = [np.nansum(batch[0].to_numpy(zero_copy_only=False)) for batch in written.to_batches(["residual_db"])]
    mean_db = np.average(products["residual_mean_db"].astype(float), weights=products["n_compared"].astype(float))
    expect_close("the mean residual", sum(sums_db) / products["n_compared"].sum(), mean_db)
    return [Row("`run --records` on an audited archive", half_orbits(count), "its first run", audit.first, ours)]


def tolerance(bench: Bench, count: int) -> list[Row]:
    """`run` on an audited archive, at another tolerance"""
    audit = bench.audited(count)
    columns = ["product", "mode", "n_compared", "residual_mean_db", "residual_median_db", "sigma0_mean_db"]
    before = audit.results.table("products")[columns]
    ours = audit.run_with("--tolerance-db", 0.02)
    expect(audit.results.summary()["config"]["tolerance_db"] == 0.02, "the results are at the old tolerance")
    audit.results.expect_numbers(before)
    return [Row("`run` at another tolerance", half_orbits(count), "its first run", audit.first, ours)]

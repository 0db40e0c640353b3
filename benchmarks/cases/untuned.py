"""First runs on products that differ from those which the reader was tuned to."""

from benchmarks import page_cache
from benchmarks.bench import Bench, half_orbits, plain_script
from benchmarks.cases.first_runs import against_plain
from benchmarks.measuring import expect
from benchmarks.table import Row
from benchmarks.variants import Variant


def one_chunk(bench: Bench, count: int) -> list[Row]:
    """`run` on half orbits with one chunk a variable"""
    archive = bench.archives.variants(count, "one-chunk", Variant(chunk=10**9))
    return [against_plain(bench, archive, f"{half_orbits(count)}, one chunk a variable")]


def long_chunks(bench: Bench, count: int) -> list[Row]:
    """`run` on half orbits in chunks of 1,000 records"""
    archive = bench.archives.variants(count, "long-chunks", Variant(chunk=1000))
    return [against_plain(bench, archive, f"{half_orbits(count)}, in chunks of 1,000 records")]


def gates_256(bench: Bench, count: int) -> list[Row]:
    """`run` on half orbits with 256 gates and a factor for each record. It ignores --plain"""
    archive = bench.archives.variants(count, "gates-256", Variant(doubled_gates=True))
    described = f"{half_orbits(count)}, 256 gates and a factor for each record"
    return [against_plain(bench, archive, described, plain_script("xarray"))]


def marine_mask(bench: Bench, count: int) -> list[Row]:
    """`run` on half orbits whose records far inland are left out"""
    archive = bench.archives.variants(count, "marine-mask", Variant(marine_mask=True))
    return [against_plain(bench, archive, f"{half_orbits(count)}, cut by the marine mask")]


def cold_cache(bench: Bench, count: int) -> list[Row]:
    """`run` on distinct files that are not in the page cache"""
    archive = bench.archives.copies(count)
    row = against_plain(bench, archive, f"{half_orbits(count)}, cold page cache", cold=True)
    least_mb = sum(path.stat().st_size for path in page_cache.files_in(archive)) / 1e6 / 50
    expect(min(row.theirs.disk_mb, row.ours.disk_mb) > least_mb, "the files stayed in memory: give --keep on a disk")
    return [row]

"""Every container gives the product's own bytes, or a message that says what to do."""

import bz2
import gzip
import io
import lzma
import os
import random
import struct
import tarfile
import zipfile

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

from sral_batch.archive import spool
from sral_batch.archive.containers import companions, open_measurement
from sral_batch.archive.discovery import list_archive
from sral_batch.archive.names import known_name, level2_rank
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Limits
from sral_batch.errors import Failure, UnreadableProduct
from sral_batch.migrate import failure_reason
from sral_batch.reading.level1 import open_level1
from sral_batch.reading.measurement import contents_of, open_netcdf

import making

A, B, C = (making.name(start) for start in (0, 100, 200))
L2 = A.replace("SR_1_SRA", "SR_2_WAT")
LIMITS = Limits()
COMPRESS = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lambda content: lzma.compress(content, preset=0)}


def netcdf(product, title="IPF SRAL Level 1 Measurement"):
    dataset = netCDF4.Dataset("small", "w", format="NETCDF3_CLASSIC", memory=0)
    dataset.setncatts({"product_name": f"{product}.SEN3", "title": title})
    return bytes(dataset.close()).ljust(5000, b"\1")


def files_of(*products, separator="/"):
    inner = {"measurement.nc": netcdf, "xfdumanifest.xml": str.encode, "acquisition.nc": lambda _: b"acquired"}
    return {f"{name}.SEN3{separator}{file}": make(name) for name in products for file, make in inner.items()}


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(files, form=tarfile.PAX_FORMAT):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w", format=form) as tar:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            if isinstance(content, str):
                entry.type, entry.linkname = tarfile.LNKTYPE, content
                tar.addfile(entry)
            else:
                entry.size = len(content)
                tar.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


def put(archive, files):
    for name, content in files.items():
        (archive / name).parent.mkdir(parents=True, exist_ok=True)
        (archive / name).write_bytes(content)


def survey(archive, limits=LIMITS):
    """Each product's measurement bytes or its failure, and what could not be identified."""
    listing = list_archive(str(archive))
    found, problems = [(name.product, source) for name, source in listing.found], []
    for source in listing.unnamed:
        known = contents_of(source, limits)
        found += [(product, source) for product in known.products]
        problems += [known] if known.problem else []
    results = {}
    for product, source in sorted(found, key=lambda each: -level2_rank(os.path.basename(each[1].file))):  # Best last.
        try:
            with open_netcdf(source, product, limits) as (measurement, _):
                results[product] = b"".join(measurement.content.blocks())
        except UnreadableProduct as error:
            results[product] = error.failure
    return results, problems


def assert_failure(failure, code, words):
    """It has this code and these words. Its message alone, as an earlier release stored it, gives the same code."""
    assert words in failure.message
    assert (failure.reason, failure_reason(failure.message)) == (code, code), failure.message


INNER = {
    ".nc": lambda: netcdf(A),
    ".tar": lambda: tarred(files_of(A)),
    ".SEN3.zip": lambda: zipped(files_of(A)),
    ".stored.zip": lambda: zipped(files_of(A), zipfile.ZIP_STORED),
    ".bzip2.zip": lambda: zipped(files_of(A), zipfile.ZIP_BZIP2),
    ".lzma.zip": lambda: zipped(files_of(A), zipfile.ZIP_LZMA),
    ".windows.zip": lambda: zipped({f"{A}.SEN3\\": b""} | files_of(A, separator="\\")),
    ".windows.tar": lambda: tarred(files_of(A, separator="\\")),
    ".summed.zip": lambda: zipped({f"{A}.SEN3.md5": b"0", f"{B}.zip.sha1": b"0", "MD5SUMS": b"0"} | files_of(A)),
    ".prefixed.zip": lambda: b"#!/bin/sh\n" + zipped(files_of(A)),
    ".zip.tar": lambda: tarred({"readme": b"", f"{A}.zip": zipped(files_of(A))}),
    ".nameless.zip": lambda: zipped({"download.zip": zipped({"measurement.nc.gz": gzip.compress(netcdf(A))})}),
}


@pytest.mark.parametrize("outer", ["", *COMPRESS])
@pytest.mark.parametrize("inner", INNER)
def test_any_compression_around_any_container_is_read_under_any_name(tmp_path, inner, outer):
    content = COMPRESS.get(outer, bytes)(INNER[inner]())
    for at, file in enumerate((f"{A}{inner}{outer}", f"order{inner}{outer}", "$value", f"copy of {A}.bak")):
        put(tmp_path / str(at), {file: content})
        assert survey(tmp_path / str(at)) == ({A: netcdf(A)}, [])


@pytest.mark.parametrize(
    "files",
    [
        {f"{name}.gz" if name.endswith(".nc") else name: gzip.compress(content) if name.endswith(".nc") else content
         for name, content in files_of(A).items()},
        {f"{A}.tar.bz2": bz2.compress(tarred(files_of(B, A, C)))},
        {f"{A}.tar": tarred({f"{A}.zip": zipped(files_of(A))})},
    ],
)  # fmt: skip
def test_the_manifest_and_companions_are_the_products_own(archive, files):
    put(archive, files)
    ((_, source),) = list_archive(str(archive)).found
    with open_measurement(source, A, LIMITS, with_manifest=True) as measurement:
        assert (measurement.file, measurement.manifest) == ("measurement.nc", A.encode())
    others = {each.path.name: b"".join(each.blocks()) for each in companions(source, A, "measurement.nc", LIMITS)}
    assert others == {"acquisition.nc": b"acquired"}


@pytest.mark.parametrize("pack", [zipped, lambda files: gzip.compress(tarred(files))])
def test_each_product_of_a_mixed_order_gets_its_own_file(archive, pack):
    lacking = making.name(300)
    files = {"a/measurement.nc": netcdf(A), "b/measurement.nc": netcdf(B), f"{C}.nc": netcdf(C)}
    put(archive, {"order": pack(files), "more": pack({f"{lacking}.SEN3/xfdumanifest.xml": b""} | files_of(A))})
    results, problems = survey(archive)
    assert_failure(results.pop(lacking), "no_measurement_file", "holds no netCDF measurement file")
    assert (results, problems) == ({name: netcdf(name) for name in (A, B, C)}, [])


def test_a_zip_whose_files_could_all_be_the_product_is_ambiguous(archive):
    put(archive, {f"{A}.zip": zipped({"one.nc": netcdf(B), "two.nc": netcdf(C)})})
    assert_failure(survey(archive)[0][A], "ambiguous", "none is known as this product's")


def with_method(number):
    content = bytearray(zipped({"measurement.nc": netcdf(A)}))
    for at in (8, content.index(b"PK\1\2") + 10):
        struct.pack_into("<H", content, at, number)
    return bytes(content)


def last_part():
    content = bytearray(zipped(files_of(A))[100:])
    struct.pack_into("<HH", content, len(content) - 18, 1, 1)
    return bytes(content)


@pytest.mark.parametrize(
    ("suffix", "content", "advice", "code"),
    [
        (
            ".7z",
            b"7z\xbc\xaf\x27\x1c" + bytes(99),
            "7z archive, which is not supported: unpack it",
            "unsupported_format",
        ),
        (".part1.rar", b"Rar!\x1a\x07\1\0", "rar archive, which is not supported: unpack it", "unsupported_format"),
        (".tar.zst", b"\x28\xb5\x2f\xfd" + bytes(99), "zstd, which is not supported: unpack it", "unsupported_format"),
        (".7z.gz", gzip.compress(b"7z\xbc\xaf\x27\x1c"), "7z archive", "unsupported_format"),
        (".zip", with_method(9), "(Deflate64), which is not supported: unpack it", "unsupported_format"),
        (".zip", last_part(), "split zip", "unsupported_format"),
        (".z01", b"PK\7\x08" + zipped(files_of(A))[:200], "join the parts", "unsupported_format"),
        (".zip.001", zipped(files_of(A))[:200], "join the parts", "unsupported_format"),
        (".sqsh", b"hsqs" + bytes(999), "unpack it, or move it away", "unknown_format"),
        (".nc.gz", gzip.compress(netcdf(A))[:-9], "gzip file is truncated", "truncated"),
        (".nc.bz2", bz2.compress(netcdf(A))[:-20], "bzip2 file is truncated", "truncated"),
        (".nc.xz", lzma.compress(netcdf(A))[:-20], "xz file is truncated", "truncated"),
        (".nc.gz", gzip.compress(b"<html>503</html>"), "a web page", "unknown_format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_reported_with_its_remedy(tmp_path, suffix, content, advice, code):
    for at, file in enumerate((f"{A}{suffix}", f"{A}.SEN3/{A}{suffix}")):
        put(tmp_path / str(at), {file: content})
        assert_failure(survey(tmp_path / str(at))[0][A], code, advice)
    if suffix != ".sqsh":
        put(tmp_path / "unnamed", {f"order{suffix}": content})
        (problem,) = survey(tmp_path / "unnamed")[1]
        assert_failure(problem.problem, code, advice)


def test_only_sidecars_and_unfinished_downloads_are_passed_over(archive):
    suffixes = ".zip.md5 .SHA512 .xml.gz -ql.jpeg .geojson .zip.part .zip.aria2 .zip.crdownload .zip:Zone.Identifier"
    put(archive, {f"{A}{suffix}": b"x" for suffix in suffixes.split()})
    put(archive, {f".{A}.zip.Ab3dE9": b"PK\3\4", "README": b"Ours", "notes.gz": gzip.compress(b"Ours")})
    assert survey(archive) == ({}, [])


def test_a_product_in_the_folder_of_another_is_not_lost(archive):
    put(archive, files_of(A) | {f"{A}.SEN3/{B}.zip": zipped(files_of(B))})
    assert survey(archive) == ({A: netcdf(A), B: netcdf(B)}, [])


def test_compression_is_held_to_the_limits(archive, monkeypatch):
    monkeypatch.setattr(spool, "IN_MEMORY", 1000)
    onion = netcdf(C)
    for _ in range(9):
        onion = gzip.compress(onion)
    put(archive, {f"{A}.nc.gz": gzip.compress(netcdf(A)), f"{B}.nc.bz2": bz2.compress(bytes(3 << 20)), C: onion})
    results, _ = survey(archive, Limits(max_unpacked_gb=0.001))
    assert results[A] == netcdf(A)
    assert_failure(results[B], "too_large", "max_unpacked_gb")
    assert_failure(results[C], "unsupported_format", "packed again")


@pytest.mark.parametrize("form", [tarfile.PAX_FORMAT, tarfile.GNU_FORMAT, tarfile.USTAR_FORMAT])
@pytest.mark.parametrize("junk", [b"\xff" * 20, bytes(512)], ids=["scrambled", "zeroed"])
@pytest.mark.parametrize("hit", [A, B])
def test_a_bad_tar_header_is_reported_and_hides_no_later_product(archive, form, junk, hit):
    content = bytearray(tarred(files_of(A, B, C), form))
    at = content.index(netcdf(hit)) - 512
    content[at : at + len(junk)] = junk
    put(archive, {"order.tar.gz": gzip.compress(content)})
    results, (problem,) = survey(archive)
    assert_failure(problem.problem, "damaged", "the tar is truncated or damaged")
    assert_failure(results.pop(hit), "damaged", "the tar is truncated or damaged")
    assert results == {name: netcdf(name) for name in (A, B, C) if name != hit}


def test_tars_may_be_joined_and_hold_hard_links_but_not_end_early(archive):
    linked = files_of(B) | {f"{C}.SEN3/measurement.nc": f"{B}.SEN3/measurement.nc"}
    content = tarred(files_of(A)) + tarred(linked)
    put(archive, {"order.tar": content})
    assert survey(archive) == ({A: netcdf(A), B: netcdf(B), C: netcdf(B)}, [])
    put(archive, {"order.tar": content[: content.index(b"acquired") + 512]})
    results, (problem,) = survey(archive)
    assert results == {A: netcdf(A)}
    assert_failure(problem.problem, "truncated", "no end mark")


@pytest.mark.parametrize("kind", [tarfile.XHDTYPE, tarfile.GNUTYPE_LONGNAME])
def test_a_huge_extended_tar_header_is_not_read(archive, monkeypatch, kind):
    def fromtarfile(cls, tar):  # As in patched CPython, where a subclass's frombuf is not called.
        entry = tarfile.TarInfo.frombuf(tar.fileobj.read(512), tar.encoding, tar.errors)
        entry.offset = tar.fileobj.tell() - 512
        return entry._proc_member(tar)

    monkeypatch.setattr(tarfile.TarInfo, "fromtarfile", classmethod(fromtarfile))
    header = tarfile.TarInfo("huge")
    header.type, header.size = kind, 1 << 30
    put(archive, {f"{A}.tar": header.tobuf(tarfile.GNU_FORMAT) + bytes(2048)})
    assert_failure(survey(archive)[0][A], "damaged", "a header of more than")


def test_no_damage_to_a_container_loses_a_product_or_changes_a_byte(archive):
    noise = random.Random(0)
    for name in (".SEN3.zip", ".bzip2.zip", ".lzma.zip", *(f".nc{outer}" for outer in COMPRESS)):
        sound = INNER[name]() if name in INNER else COMPRESS[name[3:]](netcdf(A))
        for _ in range(25):
            content = bytearray(sound)
            content[noise.randrange(len(content))] ^= 1 << noise.randrange(8)
            put(archive, {A: content})
            result = survey(archive)[0][A]
            if isinstance(result, Failure):
                assert failure_reason(result.message) == result.reason, result.message
            else:
                assert result == netcdf(A)


@pytest.mark.parametrize("block", [512, 4096])
def test_a_user_block_is_skipped(archive, tmp_path, block):
    content = b"# notes".ljust(block) + making.netcdf_of(making.product(tmp_path)).read_bytes()
    put(archive, {"pass.dat": content})
    assert survey(archive) == ({A: content}, [])
    with open_level1(known_name(A), Source.of(str(archive / "pass.dat")), LIMITS) as product:
        np.testing.assert_allclose(product.field("agc_ku", "sar")[[0, 80, 160]], [30, 31, 32])


@pytest.mark.parametrize(
    "hold", [h5py.File, lambda path: h5py.File(path, "r+"), netCDF4.Dataset, xr.open_dataset], ids=range(4)
)
@pytest.mark.parametrize("fast", [True, False])
def test_a_file_that_the_caller_has_open_is_read(tmp_path, hold, fast):
    path = making.netcdf_of(making.product(tmp_path, seconds=1))
    with hold(path) as held:
        with open_level1(known_name(A), Source.of(str(path)), LIMITS, fast=fast) as product:
            assert product.field("agc_ku", "sar")[0] == 30
        assert held["surf_type_l1b_echo_plrm"][0] == 0


LEVEL2_NAMES = {
    "old": [f"{word}_measurement.nc" for word in ("enhanced", "standard", "reduced")],
    "G62": [
        f"S3A_SR_2_WAT_{code}__NT_080_200_20230304T120000_20230304T120010_G62.nc" for code in ("ENH", "STD", "RED")
    ],
}


@pytest.mark.parametrize("names", LEVEL2_NAMES)
@pytest.mark.parametrize("best", range(3))
def test_the_best_level2_file_is_read_wherever_it_lies(tmp_path, names, best):
    flat = {file: netcdf(L2, file) for file in reversed(LEVEL2_NAMES[names][best:])}
    folder = {f"{L2}.SEN3/{file}": content for file, content in flat.items()}
    forms = [folder, {f"{L2}.zip": zipped(folder)}, {f"{L2}.zip": zipped(flat)}, {"order.zip": zipped(flat)}]
    forms += [{"order.tgz": gzip.compress(tarred(folder | files_of(B)))}, {f"{L2}.tar": tarred(flat)}]
    for at, files in enumerate(forms):
        put(tmp_path / str(at), files)
        results, problems = survey(tmp_path / str(at))
        assert (results[L2], problems) == (flat[LEVEL2_NAMES[names][best]], [])


def test_a_broken_level2_file_concerns_only_level2(archive):
    put(archive, dict.fromkeys((LEVEL2_NAMES["old"][1], LEVEL2_NAMES["G62"][0], "measurement.nc"), b"CDF\1 cut"))
    assert [problem.level2_only for problem in survey(archive)[1]] == [True, False, True]

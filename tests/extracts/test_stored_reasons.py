"""The codes of failures that other releases stored: earlier ones with only a sentence, later ones with new codes."""

import json
import zlib

import pyarrow.parquet as pq
import pytest

from sral_batch.errors import Reason
from sral_batch.extracts.store import Store
from sral_batch.migrate import failure_reason

import making
from making import product
from running import assert_same_tables, audit

NAME = making.name()
WRONG_MD5 = f"the MD5 of measurement.nc is {'0a' * 16}, but the manifest says {'1b' * 16}"
# As commits 3cef1f6 and 04cb3b8 wrote them. They stay as they are when today's messages change.
SENTENCES = {
    "no_access": ["it cannot be opened: Permission denied", "the folder cannot be listed: Permission denied"],
    "dangling_link": ["it is a link to something that does not exist"],
    "empty_file": ["the file is empty"],
    "unknown_format": [
        "it is not a regular file",
        "it is not a zip or tar: it begins with b'hsqs'",
        "it is not a netCDF file, a zip or a tar: it begins with b'a: b'; unpack it, or move it away if it is no"
        " product",
        "it is a web page or a server's error message, saved as a netCDF file",
        "measurement.nc is not a netCDF file",
    ],
    "unsupported_format": [
        "it is a 7z archive, which is not supported: unpack it (7z x), or pack it as a zip",
        "it is one part of a split zip or other archive: join the parts (zip -s 0, 7z x or cat), or unpack them",
        "the zip uses compression method 9 (Deflate64), which is not supported: unpack it (7z x), or zip it again",
        "the zip uses compression method 12, not deflate: unpack it",
        "the zip is encrypted: unpack it",
        "the zip is encrypted",
        "it is packed again more than 4 times over: unpack it",
        "the tar holds products that are packed again: unpack it",
    ],
    "truncated": [
        "the netCDF file is truncated: it has 9000 of its 18000 bytes",
        "the netCDF file is truncated: its variables do not fit in it",
        "the packed netCDF file ends before its stated size",
        "the zip is truncated or damaged: it has no valid directory (File is not a zip file)",
        "the zip is truncated or damaged: a member ends before its stated size",
        "the tar is truncated or damaged (unexpected end of data)",
        "the xz file is truncated or damaged (Compressed file ended before the end-of-stream marker was reached)",
        "the tar is truncated or damaged, and may hide files (it has no end mark): fetch it again",
    ],
    "damaged": [
        "the zip is damaged: a member fails its CRC or outgrows its stated size",
        "the zip is damaged: a member does not inflate (Invalid data stream)",
        "the tar is truncated or damaged, and may hide files (a bad header at byte 512): fetch it again",
        "the netCDF file is truncated or damaged (NetCDF: HDF error)",
        "alt_l1b_echo_plrm has a damaged chunk (Error -3 while decompressing data: incorrect data check)",
        "agc_ku_l1b_echo_sar_ku has a damaged chunk index",
        "the file is damaged, or cannot be read (OSError: it cannot be opened: past the limit)",
    ],
    "no_measurement_file": ["the folder holds no netCDF measurement file", "the zip holds no netCDF measurement file"],
    "ambiguous": [
        "the zip holds 2 netCDF files, and none is known as this product's",
        "the tar holds 3 netCDF files, and none is this product's",
        f"it holds copies of {NAME} that differ, and only the first is read: unpack it",
    ],
    "wrong_type": [
        "the name says L1B, but the file is a Level-2 (SR_2_WAT) product",
        "the name says Level 2, but the file is of type SR_1_SRA___",
        "it is no L1B measurement file: scale_factor_ku_l1b_echo_sar_ku is missing (its title is 'past the limit')",
        "it is no Level-2 measurement file: it has no Ku-band sigma0 and no scale factor",
        "it is of type SR_1_CAL___, not a Level-1 SRAL product",
    ],
    "missing_variable": ["the variable agc_ku_l1b_echo_sar_ku is missing", "it has no latitude or no longitude"],
    "bad_variable": [
        "the variable alt_20_ku has shape (3,), not (200,)",
        "the variable alt_20_ku has 2 dimensions, not 1",
        "alt_20_ku does not hold numbers",
        "alt_20_ku has chunks of 900000000 values, far more than it holds",
        "the time unit 'past the limit' is not understood",
        "the calendar 'tai' is not understood",
    ],
    "too_large": [
        "measurement.nc unpacks to 0.0315 GB, past the limit max_unpacked_gb = 0.02",
        "the file is empty.nc unpacks to 17 GB, past the limit max_unpacked_gb = 16",
        "alt_l1b_echo_sar_ku has 3000000000 records, past the limit max_records = 2000000",
        "the manifest has 17000000 bytes, past the limit of 16000000",
        "it has 65 sigma0 variables, past the limit of 64",
    ],
    "timed_out": ["reading it timed out, past the limit max_seconds = 5"],
    "crashed": ["it crashed its reader twice (Segmentation fault)"],
    "md5_mismatch": [WRONG_MD5],
    "bad_manifest": [
        "the manifest declares XML entities, which are never expanded",
        "the manifest is not valid XML (syntax error: line 1, column 0)",
    ],
    "unidentified": [
        "not identified: its name is no product's",
        "not identified: its name is no product's, and nothing is downloaded only to see what it is",
        "not identified: neither its file name nor its product_name attribute is a product's name",
    ],
    "hides_products": [
        f"it bears one product's name, but also holds {NAME} and 2 more: unpack it, or give it a name of no product"
    ],
    "unfetched": [
        "this copy could not be fetched: the connection broke",
        "it could not be fetched for its cross sections: the service fell silent",
        "its extract is missing or damaged, and the next run downloads it",
    ],
    "changed": ["it has changed since its audit: run the audit again"],
    "removed": ["it has left the archive, and an extract holds no echoes"],
    "extract_lost": [
        "it has left the archive, and its extract is missing or damaged",
        "this pack is damaged, and removed products whose extracts were in it are lost",
    ],
}
PREFIXES = (
    "",
    "enhanced_measurement.nc: ",
    "not identified: order/past the limit.nc: ",
    "the file is empty, it cannot be opened.nc: ",
    "the MD5 of this, but the manifest says that.nc: ",
)


@pytest.mark.parametrize("code", SENTENCES)
def test_a_released_sentence_gives_its_code_whatever_file_it_names(code):
    for message in (prefix + sentence for sentence in SENTENCES[code] for prefix in PREFIXES):
        assert failure_reason(message) == code, message


def test_of_several_copies_the_first_gives_the_code_unless_one_has_a_wrong_md5():
    assert failure_reason("the file is empty; another copy: the zip is encrypted") == "empty_file"
    assert failure_reason(f"the file is empty; another copy: {WRONG_MD5}") == "md5_mismatch"


def store_with_code(store, code):
    """Rewrite the store with this code for every failure, or with None as a release without codes wrote it."""
    for pack in store.glob("*.parquet"):
        metadata = {key: value for key, value in pq.read_metadata(pack).metadata.items() if key.startswith(b"sral")}
        entries = json.loads(metadata[b"sral_batch_entries"])
        for entry in entries:
            for key in ("reason", "md5_reason"):
                if entry.pop(key) and code:
                    entry[key] = code
        text = json.dumps(entries)
        metadata |= {b"sral_batch_entries": text, b"sral_batch_entries_crc32": str(zlib.crc32(f"2{text}".encode()))}
        pq.write_table(pq.read_table(pack).replace_schema_metadata(metadata), pack)


@pytest.mark.parametrize("code", [None, "from_a_later_release"])
def test_a_store_with_no_codes_or_unknown_ones_gives_the_tables_of_a_fresh_run(archive, tmp_path, code):
    assert code not in list(Reason)
    making.edit(edited := product(archive, 0, 1), "surf_type_l1b_echo_plrm", 0, to=3)
    (empty := archive / f"{making.name(100)}.zip").touch()
    (archive / "pass.nc").write_text("<html>503</html>")
    options = {"extracts": tmp_path / "store", "verify_md5": True}
    fresh = audit(archive, tmp_path / "fresh", **options)
    assert [fresh.row(each)["reason"] for each in (edited, empty)] == ["md5_mismatch", "empty_file"]
    assert fresh["problems"]["reason"].tolist() == ["unknown_format"]

    store_with_code(tmp_path / "store", code)
    assert Store.scan(tmp_path / "store").damaged == []
    again = audit(archive, tmp_path / "again", **options)
    assert again.n_read == 0
    assert_same_tables(again, fresh)

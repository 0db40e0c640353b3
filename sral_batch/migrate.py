"""Turn every released format into today's, in memory, as it is opened. No other module knows of an earlier format.

| commit  | released                                   |
|---------|--------------------------------------------|
| 3cef1f6 | results 1, calibrations 1, copy marks 1    |
| 04cb3b8 | extracts 1, history 1, copy marks 2        |
| 7705614 | extracts 2, the last listing, copy marks 3 |

Calibrations and accepted.txt have not changed since their release, and need nothing here.

Each function takes what a file holds and returns what today's file would hold; what is today's already passes
unchanged. The sentences, codes and keys are spelled out as those releases wrote them, so they never follow today's
code. Snakemake imports this module, so large libraries are imported only where they are needed.
"""

import base64
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from sral_batch import atomic
from sral_batch.baselines import baseline_of
from sral_batch.errors import Failure, Reason
from sral_batch.versioned_parquet import VersionedParquet

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

Json = dict[str, Any]

# Failures. Up to 04cb3b8, results and extracts say why a product failed only in a sentence.

_ANOTHER_COPY = "; another copy: "
# Each pattern is a whole sentence, so that the words of a file's name or title within it cannot decide the code.
_SENTENCES = {
    Reason.NO_ACCESS: ("it cannot be opened: .*", "the folder cannot be listed: .*"),
    Reason.DANGLING_LINK: ("it is a link to something that does not exist",),
    Reason.EMPTY_FILE: ("the file is empty",),
    Reason.UNKNOWN_FORMAT: (
        "it is not a regular file",
        "it is not a [^:]*: it begins with .*",
        "it is a web page or a server's error message, saved as [^:]*",
        "[^:]* is not a netCDF file",
    ),
    Reason.UNSUPPORTED_FORMAT: (
        "it is [^:]*, which is not supported: unpack it .*",
        "it is one part of a split zip or other archive: .*",
        "the zip uses compression method [^:]*: unpack it.*",
        "the zip is encrypted(?:: unpack it)?",
        r"(?:it is packed again more than \d+ times over|the \w+ holds products that are packed again): unpack it",
    ),
    Reason.TRUNCATED: (
        "the netCDF file is truncated: (?:it has|its variables) .*",
        "the packed netCDF file ends before its stated size",
        "the zip is truncated or damaged: (?:it has no valid directory|a member ends) .*",
        r"the (?:tar|\w+ file) is truncated or damaged \((?:unexpected end of data|Compressed file ended before.*)\)",
        r"the tar is truncated or damaged, and may hide files \(it has no end mark\): fetch it again",
    ),
    Reason.NO_MEASUREMENT_FILE: (r"the \w+ holds no netCDF measurement file",),
    Reason.AMBIGUOUS: (
        r"the \w+ holds \d+ netCDF files, and none is (?:known as )?this product's",
        r"it holds copies of \w+ that differ, and only the first is read: unpack it",
    ),
    Reason.WRONG_TYPE: (
        "the name says [^:]*, but the file is [^:]*",
        r"it is no \S+ measurement file: .*",
        r"it is of type \w+, not a Level-1 SRAL product",
    ),
    Reason.MISSING_VARIABLE: (r"the variable \S+ is missing", "it has no latitude or no longitude"),
    Reason.BAD_VARIABLE: (
        r"the variable \S+ has (?:shape [^:]*|\d+ dimensions, not 1)",
        r"\S+ does not hold numbers",
        r"\S+ has chunks of \d+ values, far more than it holds",
        "the (?:time unit|calendar) .* is not understood",
    ),
    Reason.TOO_LARGE: (
        r".* unpacks to \S+ GB, past the limit max_unpacked_gb = \S+",
        r"\S+ has \d+ records, past the limit max_records = \d+",
        r"(?:the manifest has \d+ bytes|it has \d+ sigma0 variables), past the limit of \d+",
    ),
    Reason.TIMED_OUT: (r"reading it timed out, past the limit max_seconds = \S+",),
    Reason.CRASHED: (r"it crashed its reader twice \(.*\)",),
    Reason.MD5_MISMATCH: ("the MD5 of .* is [0-9a-f]{32}, but the manifest says .*",),
    Reason.BAD_MANIFEST: (
        "the manifest declares XML entities, which are never expanded",
        r"the manifest is not valid XML \(.*\)",
    ),
    Reason.UNIDENTIFIED: (
        "its name is no product's(?:, and nothing is downloaded only to see what it is)?",
        "neither its file name nor its product_name attribute is a product's name",
    ),
    Reason.HIDES_PRODUCTS: ("it bears one product's name, but also holds .*",),
    Reason.UNFETCHED: (
        "(?:this copy could not be fetched|it could not be fetched for its cross sections): .*",
        "its extract is missing or damaged, and the next run downloads it",
    ),
    Reason.CHANGED: ("it has changed since its audit: run the audit again",),
    Reason.REMOVED: ("it has left the archive, and an extract holds no echoes",),
    Reason.EXTRACT_LOST: (
        "it has left the archive, and its extract is missing or damaged",
        "this pack is damaged, and removed products whose extracts were in it are lost",
    ),
    # This is also the default. These sentences are listed since they end in a library's words, which may be any.
    Reason.DAMAGED: (
        r"(?:the file is damaged|\S+ has a damaged chunk|the [\w ]+ is truncated or damaged)[\w, ]* \(.*\)",
    ),
}
_ACCESS_AS_DAMAGE = (
    r"(?:.*: )?(?:it crashed its reader twice \(Bus error\)"
    r"|the [\w ]+ is (?:truncated or )?damaged(?:, or cannot be read)? \("
    r"(?:(?:\w+: )?\[Errno (?!22]|75])\d+] .*|\w*MemoryError: .*|Cannot allocate memory|No such device)\).*)"
)


def failure_reason(message: str) -> Reason:
    """Find the code for a released message on why a file could not be read. An unknown message counts as damage.

    A message on several copies gets the code of the first, unless any has a wrong MD5.
    """
    matches = map(_any_sentence().fullmatch, message.split(_ANOTHER_COPY))
    reasons = [Reason(match.lastgroup or "") if match else Reason.DAMAGED for match in matches]
    return Reason.MD5_MISMATCH if Reason.MD5_MISMATCH in reasons else reasons[0]


def stored_failure(message: str, code: str | None) -> Failure | None:
    """Restore a failure from the store of extracts. None if the message is empty.

    The message gives the reason where an earlier release stored no code, or a later one stored a code unknown here.
    """
    if not message:
        return None
    if hides_access_failure(message):
        return Failure(Reason.NO_ACCESS, message)
    try:
        return Failure(Reason(code or ""), message)
    except ValueError:
        return Failure(failure_reason(message), message)


def hides_access_failure(message: str) -> bool:
    """Whether a message on damage or a crash, as releases up to commit 0e48093 stored it, quotes a system's error."""
    return re.fullmatch(_ACCESS_AS_DAMAGE, message, re.DOTALL) is not None


@cache
def _any_sentence() -> re.Pattern[str]:
    """Compile the sentences, with a group for each code. They may follow "not identified: " or a file's "NAME: "."""
    groups = "|".join(f"(?P<{reason}>{'|'.join(patterns)})" for reason, patterns in _SENTENCES.items())
    return re.compile(f"(?:.*?: )??(?:{groups})", re.DOTALL)


# Extracts


def pack_headers(text: str, version: str) -> str:
    """Give the headers of a pack of this format version in zlib and base 64. Version 1 has bare JSON."""
    return base64.b64encode(zlib.compress(text.encode(), 0)).decode() if version == "1" else text


def pack_entry(stored: Json) -> Json:
    """Give an entry of a pack every key, a known code for each of its failures, and what its extract `lacks`."""
    entry: Json = {"strays": (), "passed_over": (), "complete": True, "content_version": 0} | stored
    entry["reason"] = _code(entry["failure"], entry.get("reason"))
    if entry["md5"] not in (None, "verified", "not stated"):
        entry["md5_reason"] = _code(entry["md5"], entry.get("md5_reason"))
    entry["passed_over"] = [(_code(message, code), message) for code, message in entry["passed_over"]]
    entry["lacks"] = _LACKS_BY_CONTENT_VERSION.get(entry["content_version"], ())
    is_level2 = entry["product"][4:8] == "SR_2"
    # A file that has its manifest's MD5 has not been corrected.
    if is_level2 and "waveforms" in entry["lacks"] and entry["md5"] != "verified":
        entry["lacks"] += ("sigma0_attributes",)
    if is_level2 and entry["content_version"] < _FIRST_WITH_C_BAND_SIGMA0:
        entry["lacks"] += ("c_band_sigma0",)
    return entry


_FIRST_WITH_C_BAND_SIGMA0 = 4
_LACKS_BY_CONTENT_VERSION = {
    0: ("time_units", "waveforms", "lrm_count"),
    1: ("time_units", "waveforms"),
    2: ("time_units",),
}


def _code(message: str, code: str | None) -> Reason | None:
    """Find the code of a stored failure. None if the message is empty."""
    failure = stored_failure(message, code)
    return failure.reason if failure else None


def extract_header(stored: Json) -> Json:
    """Add to the header of an extract what it `lacks`, and the code of damaged times.

    The extract's checksum is that of the header as it is stored.
    """
    lacks, modes = [], dict(stored["modes"])
    if "content_version" not in stored:
        lacks += ["waveforms", "sigma0_attributes"] if stored["sigma0"] else ["waveforms"]
    if stored["sigma0"] and stored.get("content_version", 0) < _FIRST_WITH_C_BAND_SIGMA0:
        lacks.append("c_band_sigma0")
    for mode, records in stored["modes"].items():
        if hides_access_failure(records["time_problem"]):
            lacks.append("times")
        elif _DAMAGED_TIMES.match(records["time_problem"]):
            modes[mode] = records | {"time_reason": Reason.DAMAGED}
    return stored | {"lacks": list(dict.fromkeys(lacks)), "modes": modes}


_DAMAGED_TIMES = re.compile(r"\S+ has a damaged chunk|the file is damaged")


# Corrected copies


def copy_mark(stored: Json) -> Json:
    """Give the mark of a corrected copy every key. Those before version 3 may state no rules and no source file."""
    return {"source_file": ""} | stored | {"origin": {"rules": None} | stored["origin"]}


# Tables

TABLE_VERSIONS = ("1",)
"""The earlier format versions of tables. Version 1 may have `n_no_speed` and `judged`, which are not read."""
FIRST_TABLES = frozenset({
    "inventory", "products", "offsets", "outliers", "cycles", "histograms", "profiles", "cells", "passes", "pairs",
    "pair_cycles", "coverage", "changes", "drift", "problems", "rcs", "rcs_passes",
})  # fmt: skip
"""The tables that every release wrote. Results may lack any other, which then has no rows."""
_NO_SCALE_FACTOR = "no scale factor could be compared, for that takes both enhanced files: see level2_pairs for sigma0"


def product_reason(row: Mapping[str, Any]) -> Reason | None:
    """Find the code for a row of the products table from its verdict and message. None if the product was audited."""
    verdict, message = row["verdict"], row["message"]
    if verdict == "unreadable":
        return failure_reason(message)
    if verdict == "unfetched":
        return Reason.UNFETCHED
    if verdict != "not_auditable":
        return None
    if message.startswith("no enhanced file"):
        return Reason.NO_ENHANCED_FILE
    if not message.startswith("no valid record"):
        return Reason.NO_CONSTANTS
    is_all_lrm = "left out: in LRM" in message and "left out: too isolated" not in message
    return Reason.LRM if is_all_lrm else Reason.NO_VALID_RECORD


def _acceptance_status(row: Mapping[str, Any]) -> str:
    """Find the status for a row of acceptance from its flag and reasons. What was only incomplete had failed."""
    if row["passed"]:
        return "passed"
    return "unjudged" if row["reasons"] == _NO_SCALE_FACTOR else "failed"


class _LaterColumn(NamedTuple):
    """How a column follows from those of a table that was written before it existed."""

    sources: list[str]
    of_row: Callable[[Mapping[str, Any]], object]


_LATER_COLUMNS = {
    ("products", "present"): _LaterColumn(["verdict"], lambda _: True),
    ("products", "reason"): _LaterColumn(["verdict", "message"], product_reason),
    ("products", "baseline"): _LaterColumn(
        ["processing_baseline", "collection"], lambda row: baseline_of(row["processing_baseline"], row["collection"])
    ),
    ("problems", "reason"): _LaterColumn(["message"], lambda row: failure_reason(row["message"])),
    ("changes", "duration_days"): _LaterColumn(["step_db"], lambda _: 0.0),
    ("changes", "share_seen"): _LaterColumn(["step_db"], lambda _: 1.0),
    ("cells", "processing_level"): _LaterColumn(["lat"], lambda _: 1),
    ("passes", "processing_level"): _LaterColumn(["role"], lambda _: 1),
    ("acceptance", "status"): _LaterColumn(["passed", "reasons"], _acceptance_status),
    ("acceptance", "not_judged"): _LaterColumn(["message"], lambda row: row["message"]),
}


Read = Callable[[list[str]], "pa.Table"]
"""A function that gives the named columns of a table."""


def table_column(table: str, field: "pa.Field", n_rows: int, read: Read, read_products: Read) -> "pa.Array":
    """Make a column that a table's file lacks: from its other columns and the products table, or else of nulls."""
    import pyarrow as pa

    if field.name == "baseline" and table in _BASELINES:
        return _BASELINES[table](read, read_products)
    later = _LATER_COLUMNS.get((table, field.name))
    if later is None:
        return pa.nulls(n_rows, field.type)
    return pa.array([later.of_row(row) for row in read(later.sources).to_pylist()], field.type)


def _baselines_of_products(read: Read, read_products: Read) -> "pa.Array":
    """Look up the baseline of each row's product."""
    import pyarrow.compute as pc

    products = read_products(["product", "baseline"])
    return products["baseline"].take(pc.index_in(read(["product"])["product"], products["product"])).combine_chunks()


def _baselines_of_periods(read: Read, read_products: Read) -> "pa.Array":
    """List the baselines of the products in each period, as '005.01, 005.02': a change of baseline cut no period."""
    import pandas as pd
    import pyarrow as pa

    processing = ["satellite", "product_type", "line", "collection", "platform"]
    columns = [*processing, "timeliness", "start", "stop"]
    products = read_products([*columns, "mode", "superseded", "baseline"]).to_pandas()
    products = products[products["mode"].notna() & ~products["superseded"]].fillna({"timeliness": ""})
    periods = read(columns).to_pandas()
    # Both tables are numbered together, since a key may be null.
    numbers = pd.concat([periods, products]).groupby(processing, dropna=False).ngroup().to_numpy()
    by_processing = dict(iter(products.groupby(numbers[len(periods) :])))
    texts = []
    for number, period in zip(numbers, periods.itertuples(), strict=False):
        own = by_processing.get(number, products[:0])
        own = own[(own["start"] >= period.start) & (own["stop"] <= period.stop)]
        stated = own.loc[own["timeliness"].isin(period.timeliness.split(", ")), "baseline"].dropna().unique()
        collection = None if pd.isna(period.collection) else period.collection
        texts.append(", ".join(sorted(stated)) or baseline_of(None, collection))
    return pa.array(texts, pa.string())


_BASELINES = dict.fromkeys(("offsets", "offset_exceptions", "level2_offsets"), _baselines_of_products)
_BASELINES["offset_periods"] = _baselines_of_periods


# summary.json

_UNKNOWN_IDS = re.compile(r"accepted\.txt names no known finding by (.*)\.")


def summary(stored: Json) -> Json:
    """Give a summary the count of every verdict and state and of unaccounted products, and its `unknown_ids`."""
    if stored.get("format_version") != 1 or "archive_roots" not in stored:
        return stored
    # 04cb3b8 names them only in its last warning.
    named = _UNKNOWN_IDS.fullmatch(stored["warnings"][-1]) if stored["warnings"] else None
    lacking: Json = {"unknown_ids": named[1].split(", ") if named else [], "n_unaccounted_products": 0}
    verdicts = stored["verdicts"] | {"unfetched": stored["verdicts"].get("unfetched", 0)}
    consistent, not_audited = verdicts["consistent"], verdicts["not_auditable"] + verdicts["unfetched"]
    faulty = stored["n_products"] - consistent - not_audited
    lacking["states"] = {"consistent": consistent, "not_audited": not_audited, "faulty": faulty, "replaced": 0}
    return stored | {key: value for key, value in lacking.items() if key not in stored} | {"verdicts": verdicts}


# The history of findings

_KIND_ORDER = ("difference", "verdict", "step", "no_data", "gap")
_MODE = re.compile(r"\b(?:SAR|PLRM)\b")
_SIZE = re.compile(r"(?<=the median residual is )\S+")
_SLOPE = re.compile(r"(?<=with a slope of )\S+")


def history_content(stored: Json) -> Json:
    """Give the findings in the JSON of a history their templates and slopes, and their order. 04cb3b8 has none."""
    if all("template" in finding["account"] for finding in stored["findings"]):
        return stored
    findings = [finding | {"account": _with_template(finding["account"])} for finding in stored["findings"]]
    return stored | {"findings": sorted(findings, key=lambda finding: _KIND_ORDER.index(finding["kind"]))}


def _with_template(description: Json) -> Json:
    """Add to the description of a cause its slope, and its message with the mode, size and slope left open."""
    if not description["cause"] or description["size_db"] is None:
        return description
    template = description["message"].replace("$", "$$")
    slope = _SLOPE.search(template)
    for pattern, field in ((_MODE, "$mode"), (_SIZE, "$size"), (_SLOPE, "$slope")):
        template = pattern.sub(field, template, count=1)
    return description | {"slope": float(slope[0]) if slope else None, "template": template}


# What 3cef1f6 reported, as a history. It had no ids, and its findings were the products that need attention. It also
# showed gaps, steps, passed-over files and a lack of constants, so those are not new either, nor is a reprocessing
# that fails for them alone. It was silent on products with no valid record and on pairs that differ, so those are
# new, once.

_FIRST_SELECTION = "first release"
_SELECTION_KEYS = (
    "satellite", "baseline", "platform", "timeliness", "line", "level", "cycles", "start", "end", "archives",
    "reference", "candidate",
)  # fmt: skip
_COMPARISON = ["satellite", "product_type", "reference_processing", "candidate_processing"]


def history_of_reports(out: Path) -> "tuple[Json, pa.Table] | None":
    """Make the JSON and the members of a history from what 3cef1f6 reported in this results folder, or give None.

    The history has no findings, and a reported member with no id for all that the user was shown.
    """
    reported = out / ".sral-batch/reported.json"
    note = atomic.read_json(reported, {})
    if note.get("format_version") != 1:
        return None
    import pyarrow as pa

    time = datetime.fromtimestamp(int(reported.stat().st_mtime), UTC)
    config = atomic.read_json(out / "summary.json", {}).get("config", {})
    members = [faulty := _faulty_members(note["findings"])]
    # The tables may be those of a later run, which was killed before it had reported them.
    if note.get("key") == atomic.read_json(out / ".sral-batch/published.json", {}).get("key"):
        with suppress(OSError, pa.ArrowInvalid):  # What damaged tables held is reported again.
            shown = list(_members_in_tables(out / "tables", config.get("archives", [])))
            members += [*shown, *_members_of_comparisons(out / "tables", faulty)]
    selection = {key: config[key] for key in _SELECTION_KEYS if key in config}
    content = {"revision": "", "time": time.isoformat(), "findings": [], "views": {_FIRST_SELECTION: selection}}
    return content, _member_rows(members, time)


def _faulty_members(keys: list[str]) -> "pd.DataFrame":
    """Make a member of each reported key, as 'PRODUCT sar outliers' or 'PRODUCT None unreadable'."""
    import pandas as pd

    texts = pd.Series(keys, dtype="str")
    members = pd.DataFrame({"product": texts.str[:94], "detail": texts.str[95:]})
    return members.assign(
        unit=members["detail"].str.startswith("None ").map({True: "unread", False: "cause"}),
        start=_time_in_name(members["product"], 16),
        stop=_time_in_name(members["product"], 32),
    )


def _members_in_tables(tables: Path, archives: list[str]) -> Iterator["pd.DataFrame"]:
    """Yield the members for the products with no constants, the files that were passed over, and the steps."""
    products = _read(tables, "products", ["product", "start", "stop", "verdict", "n_no_constants"])
    lacking = products[(products["verdict"] == "not_auditable") & (products["n_no_constants"] > 0)]
    yield lacking.drop_duplicates("product").assign(unit="no_constants", detail="")

    problems = _read(tables, "problems", ["path", "stage"])
    within = problems["path"].map(lambda path: _within_archive(path, archives))
    yield problems.assign(unit="problem", product=within, other=problems["path"], detail=problems["stage"])

    steps = _read(tables, "changes", ["satellite", "quantity", "mode", "product_before", "product_after", "step_db"])
    yield steps.assign(
        unit="step",
        product=steps["product_after"],
        other=steps["product_before"],
        detail=steps["satellite"].str.cat(steps[["quantity", "mode"]], " "),
        start=_time_in_name(steps["product_before"], 16),
        stop=_time_in_name(steps["product_after"], 16),
        size_db=steps["step_db"],
    )


def _members_of_comparisons(tables: Path, faulty: "pd.DataFrame") -> Iterator["pd.DataFrame"]:
    """Yield the members for the gaps, and for each reprocessing that fails for those or for `faulty` products."""
    import pandas as pd

    gaps = _read(tables, "coverage", [*_COMPARISON, "missing_from", "start", "stop"])
    details = gaps["satellite"].str.cat(gaps[[*_COMPARISON[1:], "missing_from"]], " | ")
    yield gaps.assign(unit="coverage", product="", detail=details)

    products = _read(tables, "products", ["product", "start", "stop"]).drop_duplicates("product")
    for comparison, own in gaps[gaps["missing_from"] == "candidate"].sort_values("start").groupby(_COMPARISON):
        last_begun = own["start"].searchsorted(products["stop"]) - 1
        in_a_gap = (last_begun >= 0) & (own["stop"].array[last_begun] > products["start"].array)
        on_the_whole = pd.DataFrame({"product": [""]})
        for members in (products[in_a_gap], on_the_whole):
            yield members.assign(unit="failure", detail=" | ".join([*map(str, comparison), "shortfall"]))

    faulty = faulty.drop_duplicates("product")
    compared = pd.concat([_read(tables, "pair_cycles", _COMPARISON), gaps[_COMPARISON]]).drop_duplicates()
    for satellite, product_type, *processings in compared.itertuples(index=False):
        own = faulty[faulty["product"].str.startswith(f"{satellite}_{product_type}")]
        yield own.assign(unit="failure", detail=" | ".join([satellite, product_type, *processings, "attention"]))


def _member_rows(members: "list[pd.DataFrame]", time: datetime) -> "pa.Table":
    """Join members as the rows of a history, each reported by a run at this time."""
    import pandas as pd
    import pyarrow as pa

    word, instant = pa.dictionary(pa.int32(), pa.string()), pa.timestamp("us", tz="UTC")
    kinds = {
        "unit": word, "id": word, "product": pa.string(), "detail": word, "other": pa.string(), "start": instant,
        "stop": instant, "size_db": pa.float64(), "folder": word, "view": word, "joined": instant, "told": pa.bool_(),
        "seen": pa.bool_(),
    }  # fmt: skip
    rows = pd.concat(members, ignore_index=True).reindex(columns=list(kinds))
    rows = rows.assign(id="", folder=None, view=_FIRST_SELECTION, joined=time, told=True, seen=False)
    rows["other"] = rows["other"].astype("str").fillna("")
    return pa.table({name: pa.array(rows[name].tolist(), kind, from_pandas=True) for name, kind in kinds.items()})


def _read(tables: Path, name: str, columns: list[str]) -> "pd.DataFrame":
    import pyarrow.parquet as pq

    with (tables / f"{name}.parquet").open("rb") as stream:
        frame: pd.DataFrame = pq.ParquetFile(stream).read(columns, use_threads=False).to_pandas()
    return frame


def _time_in_name(products: "pd.Series[str]", position: int) -> "pd.Series[Any]":
    """Parse the time that begins at this position of products' names: 16 for the start, and 32 for the stop."""
    import pandas as pd

    return pd.to_datetime(products.str[position : position + 15], format="%Y%m%dT%H%M%S", utc=True)


def _within_archive(path: str, archives: list[str]) -> str:
    """Give a path relative to the outermost archive that holds it, or else as it is."""
    holding = [archive for archive in archives if path.startswith(archive.rstrip("/") + "/")]
    return path.removeprefix(min(holding, key=len)).lstrip("/") if holding else path


# The file catalogue. Up to 7705614 a results folder has its parts in files of their own, and in its tables.

_LAST_LISTING = ".history/listing.parquet"
REPLACED_FILES = (_LAST_LISTING,)
"""What a run deletes in a results folder once it has published a catalogue."""


def last_listing(out: Path) -> "tuple[Json, pa.Table] | None":
    """Make the notes and the rows of a catalogue from the last listing of 7705614. None if the folder has none."""
    import pyarrow as pa
    import pyarrow.compute as pc

    def converted(header: Json, rows: pa.Table) -> tuple[Json, pa.Table]:
        notes = {"volumes": header["volumes"], "streams": header.get("streams", [])}
        no_number = pa.repeat(0, len(rows))
        columns = {"state": pc.if_else(rows["listed"], "listed", "unseen"), "size": no_number, "mtime_ns": no_number}
        return notes, pa.table({"product": rows["product"], "file": rows["file"]} | columns)

    remedy = "restore it, or delete it while every volume is mounted"
    stored = VersionedParquet(1, b"sral_batch_listing_version", b"header", "the last listing", remedy)
    return stored.read(out / _LAST_LISTING, converted)


def identities(extracts: Path) -> list[Json]:
    """Give the fields of each `Identity` in a store's _identities.json. None if that is missing or damaged."""
    stored = atomic.read_json(extracts / "_identities.json", {})
    try:
        found = [_identity(*row) for row in stored["files"]] if stored["reader_version"] == 1 else []
    except (LookupError, TypeError, ValueError):
        return []
    # A file in which nothing was found may have been out of reach, or may hold SRAL's variables under no header.
    # One that was unidentified may be told by the rest of its header.
    settled = (each for each in found if not (each["problem"] and each["problem"].reason == Reason.UNIDENTIFIED))
    return [each for each in settled if each["products"] or each["problem"]]


def _identity(*row: Any) -> Json:
    file, relative, size, mtime_ns, max_unpacked_gb, products, message, level2, *code = row
    return {
        "file": file,
        "relative": relative,
        "size": size,
        "mtime_ns": mtime_ns,
        "max_unpacked_gb": max_unpacked_gb,
        "products": tuple(products),
        "problem": stored_failure(message, code[0] if code else None),
        "level2": level2,
    }


def freed_products(out: Path) -> list[str]:
    """List the products whose extracts `prune` has freed since the tables of a results folder were published."""
    note = atomic.read_json(out / ".sral-batch/freed.json", {})
    status = (out / "tables/products.parquet").stat()
    return list(note["products"]) if note.get("tables") == [status.st_size, status.st_mtime_ns] else []


def publication(stored: Json) -> Json:
    """Give published.json today's keys. No plan has its key, so the next run replaces the results."""
    if "marks" not in stored:
        return stored
    marks = stored["marks"]
    return {"key": "", "seal": "", "revision": marks["revision"], "time": marks["time"], "reported": marks["told"]}

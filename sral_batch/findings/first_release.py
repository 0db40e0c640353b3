"""Turn what the first release reported into a history. It had no ids, and fewer kinds of finding.

Its findings were the products that need attention. It also showed gaps, steps, passed-over files and a lack of
constants, so those are not new either, nor is a reprocessing that fails for them alone. It was silent on products with
no valid record and on pairs that differ: those are new, once.
"""

from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sral_batch import atomic, layout
from sral_batch.archive.names import known_name
from sral_batch.errors import UsageError
from sral_batch.findings.detection import member_table, members_of
from sral_batch.findings.detectors import absences, products, reprocessing, steps
from sral_batch.findings.model import FindingHistory
from sral_batch.findings.scope import COLUMNS, selection_of
from sral_batch.tables.frames import records_of, unix_seconds
from sral_batch.tables.rows.compare import COMPARISON
from sral_batch.tables.storage import read_frame

SELECTION = "first release"
"""The key of that release's selection in the history."""


def inherited_history(out: Path) -> FindingHistory | None:
    """Make a history of what the first release reported in this results folder. None if it never ran there."""
    note = atomic.read_json(out / layout.REPORTED, {})
    if note.get("format_version") != 1:
        return None
    time = datetime.fromtimestamp(int((out / layout.REPORTED).stat().st_mtime), UTC)
    # The tables may be those of a later run, which was killed before it had reported them.
    tables_reported = note.get("key") == atomic.read_json(out / layout.PUBLISHED, {}).get("key")
    config = atomic.read_json(out / layout.SUMMARY, {}).get("config", {})
    return inherit(note["findings"], time, config, out / layout.TABLES if tables_reported else None)


def inherit(reported: list[str], time: datetime, config: dict[str, Any], tables: Path | None) -> FindingHistory:
    """Make a history with no findings, and with a reported member for all that the first release showed.

    `reported` are its keys, as 'PRODUCT sar outliers'. `time`, `config` and `tables` are of the run that reported them.
    """
    keys = pd.Series(reported, dtype="str")
    names, details = keys.str[:94], keys.str[95:]
    starts, stops = (names.map(lambda name, end=end: getattr(known_name(name), end)) for end in ("start", "stop"))
    members = members_of(keys.to_frame(), product=names, detail=details, start=starts, stop=stops)
    unread = products.DETAIL.matches(members, mode=products.NO_MODE)
    parts = [("cause", members[~unread]), ("unread", members[unread])]
    with suppress(UsageError, OSError):  # What damaged tables held is reported again.
        parts += list(_members_in_tables(tables, members, config) if tables else ())
    constants = {"id": "", "folder": None, "selection": SELECTION, "joined": time, "reported": True, "seen": False}
    table = pa.concat_tables(member_table(part, detector=name, **constants) for name, part in parts)
    return FindingHistory("", time, [], {SELECTION: selection_of(config)}, table)


def _members_in_tables(
    tables: Path, faulty: pd.DataFrame, config: dict[str, Any]
) -> Iterator[tuple[str, pd.DataFrame]]:
    """The members that the first release showed in its tables, each batch with the name of its detector."""
    yield "no_constants", members_of(products.lacking_constants(read_frame(tables, "products", COLUMNS)))
    yield "problem", absences.problem_members(read_frame(tables, "problems"), config.get("archives", []))
    if len(changes := read_frame(tables, "changes")):
        yield "step", steps.step_members(changes)
    gaps = read_frame(tables, "coverage")
    yield "coverage", reprocessing.gap_members(gaps)
    listed = read_frame(tables, "products", ["product", "start", "stop"]).drop_duplicates("product")
    for _, own in gaps[gaps["missing_from"] == "candidate"].groupby(list(COMPARISON)):
        comparison, own = records_of(own.head(1))[0], own.sort_values("start")
        last_begun = np.searchsorted(unix_seconds(own["start"]), unix_seconds(listed["stop"])) - 1
        in_a_gap = (last_begun >= 0) & (unix_seconds(own["stop"])[last_begun] > unix_seconds(listed["start"]))
        yield "failure", reprocessing.shortfall_members(listed[in_a_gap], comparison)
        yield "failure", reprocessing.overall_shortfall(comparison)
    comparisons = [read_frame(tables, "pair_cycles", list(COMPARISON)), gaps[list(COMPARISON)]]
    faulty = faulty.drop_duplicates("product")
    for row in records_of(pd.concat(comparisons).drop_duplicates()):
        own = faulty[faulty["product"].str.startswith(f"{row['satellite']}_{row['product_type']}")]
        yield "failure", reprocessing.attention_members(own, row)

"""What the first release told its user, as a history: it had no ids, and fewer kinds of finding.

Its findings were the products that need attention. It also put gaps, steps, passed-over files and a
lack of constants before the reader, so those are not new either, nor is a reprocessing that fails for them alone.
It kept quiet on hollow products and on pairs that differ: those are new, once.
"""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sral_batch.archive.names import known_name
from sral_batch.errors import UsageError
from sral_batch.findings.detection import members_of
from sral_batch.findings.detectors import absences, products, reprocessing, steps
from sral_batch.findings.model import FindingHistory
from sral_batch.findings.reconcile import History, member_table
from sral_batch.findings.scope import COLUMNS, view_of
from sral_batch.tables.frames import records_of, unix_seconds
from sral_batch.tables.storage import read_frame

VIEW = "first release"


def inherit(reported: list[str], time: datetime, config: dict[str, Any], tables: Path | None) -> History:
    """`reported` are as 'PRODUCT sar outliers'. `tables` and `config` are of the run that reported them."""
    identities = pd.Series(reported, dtype="str")
    names = identities.str[:94]
    starts, stops = (names.map(lambda name, end=end: getattr(known_name(name), end)) for end in ("start", "stop"))
    members = members_of(identities.to_frame(), product=names, detail=identities.str[95:], start=starts, stop=stops)
    unread = members["detail"].str.startswith("None ")
    parts = [("cause", members[~unread]), ("unread", members[unread])]
    with suppress(UsageError, OSError):  # What damaged tables held is told again.
        parts += list(_shown(tables, members, config) if tables else ())
    constants = {"id": "", "folder": None, "view": VIEW, "joined": time, "told": True, "seen": False}
    table = pa.concat_tables(member_table(part, unit=unit, **constants) for unit, part in parts)
    return History(FindingHistory("", time, [], {VIEW: view_of(config)}), table)


def _shown(tables: Path, faulty: pd.DataFrame, config: dict[str, Any]) -> Iterator[tuple[str, pd.DataFrame]]:
    yield "no_constants", members_of(products.lacking_constants(read_frame(tables, "products", COLUMNS)))
    yield "problem", absences.problem_members(read_frame(tables, "problems"), config.get("archives", []))
    if len(changes := read_frame(tables, "changes")):
        yield "step", steps.step_members(changes)
    gaps = read_frame(tables, "coverage")
    yield "coverage", reprocessing.gap_members(gaps)
    listed = read_frame(tables, "products", ["product", "start", "stop"]).drop_duplicates("product")
    for _, own in gaps[gaps["missing_from"] == "candidate"].groupby(reprocessing.SIDES):
        key, own = reprocessing.sides_key(records_of(own.head(1))[0]), own.sort_values("start")
        last_begun = np.searchsorted(unix_seconds(own["start"]), unix_seconds(listed["stop"])) - 1
        in_a_gap = (last_begun >= 0) & (unix_seconds(own["stop"])[last_begun] > unix_seconds(listed["start"]))
        yield "failure", reprocessing.shortfall_members(listed[in_a_gap], key)
        yield "failure", reprocessing.shortfall_member(key)
    sides = [read_frame(tables, "pair_cycles", reprocessing.SIDES), gaps[reprocessing.SIDES]]
    faulty = faulty.drop_duplicates("product")
    for row in records_of(pd.concat(sides).drop_duplicates()):
        own = faulty[faulty["product"].str.startswith(f"{row['satellite']}_{row['product_type']}")]
        yield "failure", reprocessing.attention_members(own, reprocessing.sides_key(row))

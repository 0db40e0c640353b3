"""The parts of the page that go by the findings' status, which changes without a new report being drawn."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from sral_batch.report import sentences
from sral_batch.tables.rows.findings import STATUSES, UNSETTLED, FindingRow

SLOTS = ("headline", "findings", "unchecked")
IN_SIGHT = 8
"""Findings beyond these are folded away, so that the verdict on a reprocessing stays near the top."""
MOST = 500
MODE_WORD = re.compile(r"\b(?:SAR|PLRM)\b")


@dataclass
class Entry:
    """A finding, with its twin of the other mode if that says the same."""

    row: FindingRow
    message: str
    ids: list[str] = field(default_factory=list)


@cache
def templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def with_findings(page: str, findings: Sequence[FindingRow], summary: Mapping[str, Any]) -> str:
    """The page with these findings in place of any that it had. One of an earlier release stays as it is."""
    counts = {status: sum(row["status"] == status for row in findings) for status in STATUSES}
    ordered = sorted(findings, key=lambda row: STATUSES.index(row["status"]))
    unsettled = [row for row in ordered if row["status"] in UNSETTLED]
    settled = {status: [row for row in ordered if row["status"] == status] for status in STATUSES[2:]}
    values = {
        "headline": sentences.headline(summary, counts),
        "unsettled": entries(unsettled[:MOST]),
        "n_beyond": max(len(unsettled) - MOST, 0),
        "settled": {status: (len(rows), entries(rows[:MOST])) for status, rows in settled.items() if rows},
        "in_sight": IN_SIGHT,
        "most": MOST,
        "not_checked": summary.get("not_checked", []),
    }
    template = templates().get_template("opening.html")
    for slot in SLOTS:
        # Users' text is escaped, so that only the template can have written these marks.
        before, opened, rest = page.partition(f"<!--{slot}-->")
        _, closed, after = rest.partition(f"<!--/{slot}-->")
        if closed:
            page = before + opened + template.render(values, slot=slot) + closed + after
    return page


def entries(rows: Sequence[FindingRow]) -> list[Entry]:
    """The findings in their order, with those that differ only in their mode as one."""
    found: list[Entry] = []
    waiting: dict[tuple[object, ...], Entry] = {}
    for row in rows:
        key = (row["status"], row["why"], row["example"], MODE_WORD.sub("", row["message"], count=1))
        if (twin := waiting.get(key)) and {twin.row["mode"], row["mode"]} == {"sar", "plrm"}:
            twin.message = MODE_WORD.sub("SAR and PLRM", twin.message, count=1)
            del waiting[key]
        else:
            found.append(twin := Entry(row, sentences.shortened(row["message"])))
            waiting[key] = twin
        twin.ids.append(row["id"])
    return found

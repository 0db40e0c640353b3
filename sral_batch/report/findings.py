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
FIGURE = re.compile(r"[+-]\d+\.\d+(?:e[+-]\d+)?")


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
    """The findings in their order, with those that differ only in their mode, and by rounding, as one."""
    found: list[Entry] = []
    waiting: dict[tuple[object, ...], Entry] = {}
    for row in rows:
        message = sentences.shortened(row["message"])
        key = (row["status"], row["why"], row["example"], FIGURE.sub("#", MODE_WORD.sub("", message, count=1)))
        twin = waiting.pop(key, None)
        if twin and (both := _for_both({twin.row["mode"]: twin.message, row["mode"]: message})):
            twin.message = both
        else:
            found.append(twin := Entry(row, message))
            waiting[key] = twin
        twin.ids.append(row["id"])
    return found


def _for_both(messages: Mapping[str | None, str]) -> str | None:
    """One sentence, in which figures that differ stand as 'SAR's / PLRM's'. None if they are further apart."""
    if messages.keys() != {"sar", "plrm"}:
        return None
    pairs = list(zip(FIGURE.findall(messages["sar"]), FIGURE.findall(messages["plrm"]), strict=False))
    if any(abs(float(sar) - float(plrm)) > sentences.SAME_DB for sar, plrm in pairs):
        return None
    joined = (" / ".join(dict.fromkeys(pair)) for pair in pairs)
    return MODE_WORD.sub("SAR and PLRM", FIGURE.sub(lambda _: next(joined), messages["sar"]), count=1)

"""The parts of the report that show the findings. Their statuses change without a new report being drawn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from string import Template
from typing import Any

import jinja2

from sral_batch import shell
from sral_batch.findings.modes import by_fault
from sral_batch.physics.channels import KU_MODES
from sral_batch.report import sentences
from sral_batch.report.local_paths import LocalPaths
from sral_batch.tables.codes import Verdict
from sral_batch.tables.modes import in_mode_order, side_by_side
from sral_batch.tables.rows.findings import STATUSES, UNSETTLED, FindingRow
from sral_batch.wording import cause_figures, mode_names

SLOTS = ("headline", "findings", "unchecked")
"""The parts, each between two HTML comments with its name."""
UNFOLDED = 8
"""Findings beyond these are folded away, so that the verdict on a reprocessing stays near the top."""
KINDS = ("unmounted", "difference", "verdict", "check", "step", "stray", "no_data", "repeated", "gap")
"""The kinds of finding, the gravest first. A kind that is not listed comes first too."""
VERDICTS = (
    Verdict.NOT_AUDITABLE,
    Verdict.UNFETCHED,
    Verdict.UNREADABLE,
    Verdict.OUTLIERS,
    Verdict.UNEXPLAINED,
    Verdict.OTHER_CALIBRATION,
)
"""The gravest last. A wrong number that looks right is worse than a product that cannot be read."""
MOST = 500
"""The most findings that one list holds."""


@dataclass
class Entry:
    """One line of a list of findings: a finding, or those of several modes that say the same."""

    rows: list[FindingRow]

    @property
    def row(self) -> FindingRow:
        """The first finding, which stands for all but in mode and figures."""
        return self.rows[0]

    @property
    def ids(self) -> list[str]:
        """The ids of all its findings."""
        return [row["id"] for row in self.rows]

    @property
    def title(self) -> str:
        """What was found, in a few words, with its modes unless it is in both of the Ku band."""
        title, modes = self.row["title"] or self.row["cause"] or self.message, [row["mode"] for row in self.rows]
        return title if modes == [None] or set(modes) == set(KU_MODES) else f"{title}, {mode_names(modes)}"

    @property
    def message(self) -> str:
        """One sentence for all its modes, in which figures that differ stand as '+0.201 / +0.199'."""
        if len(self.rows) == 1:
            return sentences.shortened(self.row["message"])
        figures = [cause_figures(row["size_db"], row["slope"]) for row in in_mode_order(self.rows)]
        joined = {name: side_by_side(each[name] for each in figures) for name in figures[0]}
        modes = mode_names(row["mode"] for row in self.rows)
        return sentences.shortened(Template(self.row["template"] or "").substitute(joined, mode=modes))


@cache
def templates(paths: LocalPaths) -> jinja2.Environment:
    """The Jinja environment of the report's templates, which shows none of these paths."""
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        finalize=paths,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def with_findings(page: str, findings: Sequence[FindingRow], summary: Mapping[str, Any], out: Path) -> str:
    """Return the page of the results folder `out` with these findings in place of any that it had.

    A page without the slots stays as it is.
    """
    found = entries(findings)
    unsettled = [entry for entry in found if entry.row["status"] in UNSETTLED]
    settled = {status: [entry for entry in found if entry.row["status"] == status] for status in STATUSES[2:]}
    values = {
        "headline": headline(summary, found),
        "unsettled": unsettled[:MOST],
        "n_beyond": max(len(unsettled) - MOST, 0),
        "settled": {status: (len(each), each[:MOST]) for status, each in settled.items() if each},
        "accept_example": accept_command(out, unsettled),
        "unfolded": UNFOLDED,
        "most": MOST,
        "not_checked": summary.get("not_checked", []),
    }
    template = templates(LocalPaths.of(summary, out)).get_template("opening.html")
    for slot in SLOTS:
        # Users' text is escaped, so that only the template can have written these comments.
        before, opened, rest = page.partition(f"<!--{slot}-->")
        _, closed, after = rest.partition(f"<!--/{slot}-->")
        if closed:
            page = before + opened + template.render(values, slot=slot) + closed + after
    return page


def accept_command(out: Path, found: Sequence[Entry]) -> str | None:
    """The command that accepts, in the results folder `out`, the first entry that needs a decision, if one does."""
    return next((shell.command("accept", out, *entry.ids, why="TEXT") for entry in _undecided(found)), None)


def _undecided(found: Sequence[Entry]) -> list[Entry]:
    """The entries that need a decision: those that are new or open, but for an expected change of baseline."""
    return [entry for entry in found if entry.row["status"] in UNSETTLED and not entry.row["expected"]]


def entries(rows: Sequence[FindingRow]) -> list[Entry]:
    """List the findings by status, the gravest first. Those that differ only in their mode are one entry."""
    groups = by_fault(rows, lambda row: (row["status"], row["why"], row["example"]))
    return sorted(map(Entry, groups), key=lambda entry: _gravity(entry.row))


def _gravity(row: FindingRow) -> tuple[float, ...]:
    """The sort key of a finding: its status, its kind and verdict, and then its number of products and its size."""
    kind = KINDS.index(row["kind"]) if row["kind"] in KINDS else 0
    verdict = -VERDICTS.index(row["verdict"]) if row["verdict"] in VERDICTS else 0
    is_expected, size_db = bool(row["expected"]), abs(row["size_db"] or 0)
    return STATUSES.index(row["status"]), is_expected, kind, verdict, -row["n_products"], -size_db


def count_by_status(found: Sequence[Entry]) -> dict[str, int]:
    """Count the entries in each status. A fault in both modes counts once, as it is listed once."""
    return {status: sum(entry.row["status"] == status for entry in found) for status in STATUSES}


def headline(summary: Mapping[str, Any], found: Sequence[Entry]) -> tuple[str, str]:
    """The state of a run in one line, and its tone: good, mixed or bad."""
    # Level 2 with no enhanced file has no record to compare, and still gets its offsets.
    audited = summary["n_compared"] or (summary.get("level2") or {}).get("n_products")
    lead, counts = "" if audited else "Nothing could be audited. ", count_by_status(found)
    if undecided := _undecided(found):
        total, n_new = len(undecided), count_by_status(undecided)["new"]
        new = {0: "none of them new", total: "all of them new"}.get(n_new, f"{n_new:,} of them new")
        if total == 1:
            return f"{lead}1 {'new' if n_new else 'open'} finding needs attention.", "bad"
        return f"{lead}{total:,} findings need attention, {new}.", "bad"
    if n_expected := counts["new"] + counts["open"]:
        if n_expected == 1:
            return f"{lead}The only new finding is an expected change of baseline.", "mixed"
        return f"{lead}The {n_expected:,} new findings are expected changes of baseline.", "mixed"
    if not summary.get("all_clear"):
        return f"{lead}No finding is open, but that is no all-clear: see what was not checked.", "mixed"
    if accepted := counts["accepted"]:
        return f"No finding is open, and {accepted:,} {'is' if accepted == 1 else 'are'} accepted.", "good"
    return "All is well in what was checked: no finding is open.", "good"

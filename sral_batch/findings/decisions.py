"""The user's decisions in accepted.txt, and the status that each finding has under them.

The file has a line for each decision. People may edit it, and sral-batch only ever appends to it. Snakemake imports
this module, so it imports no large library.
"""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from sral_batch.config.limited_input import not_utf8, read_limited
from sral_batch.config.times import time_span
from sral_batch.errors import UsageError
from sral_batch.findings.model import RESOLVED, SEEN, Finding
from sral_batch.findings.modes import by_fault
from sral_batch.tables.codes import NEEDS_ATTENTION
from sral_batch.tables.rows.findings import STATUSES, UNSETTLED, FindingRow

FILE = "accepted.txt"
MAX_BYTES = 20_000_000
MAX_DECISIONS = 50_000
MAX_HEAD = 1000
"""The most characters of a decision before its reason."""
PREAMBLE = """\
# Accepted findings, one a line. Delete a line to take a decision back. The next run follows any edit.
# Before the reason stand the limits of what was accepted. Delete a limit to accept more:
#   from, until  the period, in UTC
#   products     how many there may be
#   seen         only the products that the finding had by that run
"""
LINE_END = re.compile(r"\r\n|\r|\n")
FILLED_LINE = re.compile(r"\S.*")
WHY = re.compile(r"\swhy\s*:", re.IGNORECASE)
KIND = "[a-z_]+"
ID = re.compile(f"{KIND}-[0-9a-f]+")
LIMITS = ("from", "until", "products", "seen")
TIME_FORMS = "2024-03-06, 2024-03-06T12:00:00Z or 20240306T120000"
"""Examples of a limit's time. It can hold no space."""


@dataclass(frozen=True)
class Decision:
    """A line of accepted.txt: the finding's id, the reason, and the limits of what was accepted. None is no limit."""

    id: str
    why: str
    start: datetime | None = None
    stop: datetime | None = None
    n_products: int | None = None
    seen: datetime | None = None

    @classmethod
    def on(cls, finding: Finding, why: str) -> "Decision":
        """Make the decision that accepts a finding as it stands, and no more."""
        if not finding.has_extent:
            return cls(finding.id, why, seen=finding.last_seen)
        return cls(finding.id, why, finding.start, finding.stop, finding.n_products, finding.last_seen)

    def covers(self, finding: Finding) -> bool:
        """Whether the finding lies within all the limits."""
        return (
            (self.start is None or finding.start is None or self.start <= finding.start)
            and (self.stop is None or finding.stop is None or finding.stop <= self.stop)
            and (self.n_products is None or finding.n_products <= self.n_products)
            # A history that is younger than the decision cannot tell; there the period and the count decide.
            and (self.seen is None or finding.last_grown <= max(self.seen, finding.first_seen))
        )

    def line(self) -> str:
        """The decision as a line of accepted.txt."""
        values = (self.start, self.stop, self.n_products, self.seen)
        limits = [
            f"{key}={value:%Y-%m-%dT%H:%M:%SZ}" if isinstance(value, datetime) else f"{key}={value}"
            for key, value in zip(LIMITS, values, strict=True)
            if value is not None
        ]
        return " ".join([self.id, *limits, f"why: {self.why}"])


def one_line(text: str) -> str:
    """Put a text on one printable line. A second line in accepted.txt would be read as a decision."""
    words = " ".join(text.split())
    return "".join(char if char.isprintable() or char in "\u200c\u200d" else repr(char)[1:-1] for char in words)


def read_decisions(out: Path) -> list[Decision]:
    """Read the decisions of a results folder. Raises UsageError for a line that cannot be understood."""
    path, decisions = out / FILE, []
    for number, line in _decision_lines(path, _read(path)):
        try:
            decisions += _parse(line)
        except ValueError as error:
            raise UsageError(f"{path.absolute()}, line {number}: {error}") from None
    return decisions


def _decision_lines(path: Path, text: str) -> list[tuple[int, str]]:
    """The lines that are neither blank nor comments, with their numbers. Raises UsageError if they are too many."""
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    lines, number, position = list[tuple[int, str]](), 1, 0
    for found in FILLED_LINE.finditer(text):
        if not found[0].startswith("#"):
            number, position = number + text.count("\n", position, found.start()), found.start()
            lines.append((number, found[0].rstrip()))
            if len(lines) > MAX_DECISIONS:
                raise UsageError(f"{path.absolute()} is too large: the limit is {MAX_DECISIONS:,} decisions")
    return lines


def add_decisions(out: Path, findings: Sequence[Finding], why: str, today: datetime) -> None:
    """Append a decision on each finding to accepted.txt.

    One write to the end keeps the user's edits, links and permissions, and what another process adds meanwhile.
    """
    path = out / FILE
    text = _read(path)
    content = _addition(text, findings, why, today).encode()
    n_bytes = (path.stat().st_size if path.exists() else 0) + len(content)
    n_decisions = len(_decision_lines(path, text)) + len(findings)
    if n_bytes > MAX_BYTES or n_decisions > MAX_DECISIONS:
        raise UsageError(
            f"{path.absolute()} would pass its limit of {MAX_BYTES / 1e6:g} MB or {MAX_DECISIONS:,} decisions,"
            " so nothing was accepted. Delete the lines of resolved findings"
        )
    with path.open("ab", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size
        try:
            while content:
                content = content[file.write(content) :]
            os.fsync(file.fileno())
        except OSError:  # Half a line could accept more than was meant.
            file.truncate(size)
            raise


def _addition(text: str, findings: Sequence[Finding], why: str, today: datetime) -> str:
    """The decisions on these findings as they are appended to a file that holds `text`, with that file's line ends."""
    lines = []
    if not text:
        lines += PREAMBLE.splitlines()
    elif not text.endswith(("\r", "\n")):
        lines.append("")
    for finding in findings:
        lines += ["", f"# {today:%Y-%m-%d}: {one_line(finding.description.message)}", Decision.on(finding, why).line()]
    ending = found[0] if (found := LINE_END.search(text)) else "\n"
    return "".join(line + ending for line in lines)


def _read(path: Path) -> str:
    """Read the text of accepted.txt, which is empty if there is no such file. Raises UsageError unless it is UTF-8."""
    try:
        content = read_limited(path.absolute(), MAX_BYTES)
    except (FileNotFoundError, NotADirectoryError):
        if path.is_symlink():
            raise UsageError(f"{path.absolute()} is a link to something that does not exist") from None
        return ""
    except OSError as error:
        raise UsageError(f"cannot read {path.absolute()}: {error.strerror}") from None
    if b"\0" in content:  # UTF-16 with no byte-order mark would pass for UTF-8.
        raise not_utf8(path.absolute(), content.partition(b"\0")[0])
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        raise not_utf8(path.absolute(), error.object[: error.start]) from None


def _parse(line: str) -> list[Decision]:
    """Parse a line that is no comment, into a decision for each of its ids. Raises ValueError with the cause."""
    if line.startswith(("<<<<<<<", "=======", ">>>>>>>")):
        raise ValueError("a merge has left its conflict marks here")
    head, *rest = WHY.split(line, maxsplit=1)
    ids, words = _leading_ids(head)
    why = "".join(rest).strip()
    if not why:
        raise ValueError("the reason is lacking: end the line with 'why: TEXT'")
    limits = _limits(words)
    n_products = _count(limits["products"]) if "products" in limits else None
    start, stop, seen = (_time(key, limits[key]) if key in limits else None for key in ("from", "until", "seen"))
    if start and stop and stop < start:
        raise ValueError("until lies before from")
    return [Decision(each, why, start, stop, n_products, seen) for each in ids]


def _leading_ids(head: str) -> tuple[list[str], list[str]]:
    """Split what stands before a decision's reason into the ids that it begins with, and the words after them."""
    head = " ".join(head.split())
    if len(head) > MAX_HEAD:
        raise ValueError(f"it is too long: the limit is {MAX_HEAD:,} characters before 'why:'")
    words, ids = re.sub(" ?= ?", "=", head).split(), list[str]()
    while words:
        parts = words[0].lower().replace(",", " ").split()
        if not all(map(ID.fullmatch, parts)):
            break
        ids += parts
        del words[0]
    if not ids:
        raise ValueError(f"{head.split()[0]!r} is no finding's id. Begin a comment with #")
    return ids, words


def _limits(words: list[str]) -> dict[str, str]:
    """Parse words such as products=3 into the text of each limit, by its key."""
    limits: dict[str, str] = {}
    for word in words:
        key, equals, value = word.partition("=")
        if key.lower() not in LIMITS or not equals:
            raise ValueError(f"{word!r} is no limit. There are {', '.join(f'{each}=' for each in LIMITS)}")
        if key.lower() in limits:
            raise ValueError(f"{key} is given twice")
        limits[key.lower()] = value
    return limits


def _count(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise ValueError(f"products: {text!r} is no whole number")
    return int(text)


def _time(key: str, text: str) -> datetime:
    """Parse the time of a limit, in UTC unless it names a zone. A date includes its whole day."""
    try:
        first, last = time_span(text, TIME_FORMS)
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None
    return first if key == "from" else last


@dataclass(frozen=True)
class Statuses:
    """The rows of the findings table, and what summary.json says of them."""

    rows: list[FindingRow]
    n_new: int
    """The summary's n_new_findings: each new mode of a product that needs attention, and each other new finding."""
    unknown_ids: list[str]
    """The ids in accepted.txt that the history lacks."""

    def applied_to(self, summary: dict[str, Any]) -> dict[str, Any]:
        """Return the summary with these statuses in place of any that it had."""
        counts = Counter(row["status"] for row in self.rows)
        level2 = summary["level2"]
        checked_any = summary["n_compared"] or level2["n_products"] > level2["n_lacking_an_offset"]
        n_unsettled = sum(counts[status] for status in UNSETTLED)
        n_doubts = n_unsettled + level2["n_unjudged_reprocessings"] + summary["n_unaccounted_products"]
        return {key: value for key, value in summary.items() if key != "findings"} | {
            "warnings": self._warnings(summary),
            "unknown_ids": self.unknown_ids,
            "all_clear": bool(checked_any) and not n_doubts,
            "finding_counts": {status: counts[status] for status in STATUSES},
            "n_new_findings": self.n_new,
            "findings": self._new_first(summary["findings"]),
        }

    def _warnings(self, summary: dict[str, Any]) -> list[str]:
        """A summary's warnings, with that on unknown ids renewed. It is the last."""
        warnings = list(summary["warnings"][:-1] if summary.get("unknown_ids") else summary["warnings"])
        if self.unknown_ids:
            warnings.append(f"{FILE} names no known finding by {', '.join(self.unknown_ids)}.")
        return warnings

    def _new_first(self, products: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Sort a summary's products that need attention, the new ones first. One is new only while its finding is."""
        new = {row["id"] for row in self.rows if row["status"] == "new"}
        marked = [each | {"new": each["new"] and each["id"] in new} for each in products]
        return sorted(marked, key=lambda each: (not each["new"], each["product"], str(each["mode"])))


def assign_statuses(
    findings: Sequence[Finding], decisions: Sequence[Decision], time: datetime, reported: bool
) -> Statuses:
    """Give each detected or resolved finding its status, for a run at this time.

    `reported` says that an earlier run has reported these very findings, so that none is new.
    """
    unknown_ids = sorted({decision.id for decision in decisions} - {finding.id for finding in findings})
    by_id = _decisions_by_id(findings, decisions)
    rows, n_new = [], 0
    for finding in findings:
        if finding.state == RESOLVED:
            rows.append(_finding_row(finding, "resolved", finding.last_seen, by_id.get(finding.id, [])))
        elif finding.state == SEEN:
            made = by_id.get(finding.id, [])
            covering = [decision for decision in made if decision.covers(finding)]
            status = "accepted" if covering else _undecided_status(finding, reported)
            rows.append(_finding_row(finding, status, max(time, finding.last_seen), covering or made))
            if status == "new":
                n_new += finding.n_unreported if finding.description.verdict in NEEDS_ATTENTION else 1
    rows.sort(key=lambda row: STATUSES.index(row["status"]))
    return Statuses(rows, n_new, unknown_ids)


def _decisions_by_id(findings: Sequence[Finding], decisions: Sequence[Decision]) -> dict[str, list[Decision]]:
    """The decisions that bear on each id: its own, and those on the same fault in another mode."""
    by_id = defaultdict(list)
    for decision in decisions:
        by_id[decision.id].append(decision)
    for ids in ids_by_fault(findings):
        shared = [decision for each in ids for decision in by_id.get(each, [])]
        by_id.update((each, shared) for each in ids)
    return by_id


def _undecided_status(finding: Finding, reported: bool) -> str:
    """The status of a detected finding that no decision covers. An expected one is accepted once it has been told."""
    if finding.n_unreported and not reported:
        return "new"
    return "accepted" if finding.description.expected else "open"


def ids_by_fault(findings: Iterable[Finding]) -> list[list[str]]:
    """The ids of each fault that the last run found in several modes. A decision on one of them holds for all."""
    rows = [_finding_row(each, "open", each.last_seen, []) for each in findings if each.state == SEEN]
    groups = by_fault(rows, lambda row: row["example"])
    return [[row["id"] for row in group] for group in groups if len(group) > 1]


def fails(summary: dict[str, Any], fail_on: str | None) -> bool:
    """Whether a run's summary has a finding in a status that --fail-on names."""
    failing = {"new": ("new",), "open": UNSETTLED, None: ()}[fail_on]
    return any(summary["finding_counts"][status] for status in failing)


def _finding_row(finding: Finding, status: str, last_seen: datetime, decisions: list[Decision]) -> FindingRow:
    description, new = finding.description, status == "new"
    return FindingRow(
        id=finding.id,
        kind=finding.kind,
        status=status,
        message=description.message,
        first_seen=finding.first_seen,
        last_seen=last_seen,
        satellite=description.satellite,
        processing=description.processing,
        mode=description.mode,
        verdict=description.verdict,
        cause=description.cause,
        start=finding.start,
        stop=finding.stop,
        size_db=description.size_db,
        n_products=finding.n_products,
        n_new_products=finding.n_unreported_products if new else 0,
        example=(new and finding.unreported_example) or finding.example,
        next_step=description.next_step,
        why=decisions[-1].why if decisions else (status == "accepted" and description.expected) or None,
        template=description.template,
        slope=description.slope,
        title=description.title or None,
        expected=bool(description.expected),
    )

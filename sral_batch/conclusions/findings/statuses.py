"""Each finding's status, for the table and for summary.json alike."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sral_batch.conclusions.findings.decisions import FILE, Decision
from sral_batch.conclusions.findings.ledger import RESOLVED, SEEN, Finding, Ledger
from sral_batch.tables.rows.findings import STATUSES, UNSETTLED, FindingRow
from sral_batch.tables.verdicts import NEEDS_ATTENTION

FINDINGS_STATUS = 3
"""The exit status of --fail-on and --strict."""
KIND_ORDER = ("difference", "verdict", "step", "no_data", "gap")
UNKNOWN_IDS = f"{FILE} names no known finding by"


@dataclass(frozen=True)
class Statuses:
    rows: list[FindingRow]
    n_news: int
    """As n_new_findings has always counted: a product that needs attention by its modes. Any other finding is one."""
    unknown_ids: list[str]

    def summary(self, summary: dict[str, Any]) -> dict[str, Any]:
        """The summary with these statuses in place of any that it had."""
        counts = Counter(row["status"] for row in self.rows)
        new = {row["id"] for row in self.rows if row["status"] == "new"}
        products = [each | {"new": each["new"] and each["id"] in new} for each in summary["findings"]]
        products.sort(key=lambda each: (not each["new"], each["product"], str(each["mode"])))
        warnings = [each for each in summary["warnings"] if not each.startswith(UNKNOWN_IDS)]
        warnings += [f"{UNKNOWN_IDS} {', '.join(self.unknown_ids)}."] if self.unknown_ids else []
        level2 = summary["level2"]
        evidence = summary["n_compared"] or level2["n_products"] > level2["n_lacking_an_offset"]
        doubts = level2["n_unjudged_reprocessings"] + sum(counts[status] for status in UNSETTLED)
        return {key: value for key, value in summary.items() if key != "findings"} | {
            "warnings": warnings,
            "all_clear": bool(evidence) and not doubts,
            "finding_counts": {status: counts[status] for status in STATUSES},
            "n_new_findings": self.n_news,
            "findings": products,
        }


def settle(ledger: Ledger, decisions: Sequence[Decision], time: datetime, told: bool) -> Statuses:
    """For a run at this time. `told`: an earlier run has reported all that the ledger sees."""
    by_id = defaultdict(list)
    for decision in decisions:
        by_id[decision.id].append(decision)
    rows, n_news = [], 0
    for finding in ledger.findings:
        if finding.state == RESOLVED:
            rows.append(_row(finding, "resolved", finding.last_seen, by_id.get(finding.id, [])))
        elif finding.state == SEEN:
            made = by_id.get(finding.id, [])
            covering = [decision for decision in made if decision.covers(finding)]
            status = "accepted" if covering else "new" if finding.n_untold and not told else "open"
            rows.append(_row(finding, status, max(time, finding.last_seen), covering or made))
            if status == "new":
                n_news += finding.n_untold if finding.account.verdict in NEEDS_ATTENTION else 1
    # The sort is stable, so each kind keeps its own order.
    rows.sort(key=lambda row: (STATUSES.index(row["status"]), KIND_ORDER.index(row["kind"])))
    return Statuses(rows, n_news, sorted(by_id.keys() - {finding.id for finding in ledger.findings}))


def fails(summary: dict[str, Any], fail_on: str | None) -> bool:
    failing = {"new": UNSETTLED[:1], "open": UNSETTLED, None: ()}[fail_on]
    return any(summary["finding_counts"][status] for status in failing)


def _row(finding: Finding, status: str, last_seen: datetime, decisions: list[Decision]) -> FindingRow:
    account, new = finding.account, status == "new"
    return FindingRow(
        id=finding.id,
        kind=finding.kind,
        status=status,
        message=account.message,
        first_seen=finding.first_seen,
        last_seen=last_seen,
        satellite=account.satellite,
        processing=account.processing,
        mode=account.mode,
        verdict=account.verdict,
        cause=account.cause,
        start=finding.start,
        stop=finding.stop,
        size_db=account.size_db,
        n_products=finding.n_products,
        n_new_products=finding.n_untold_products if new else 0,
        example=(new and finding.untold_example) or finding.example,
        next_step=account.next_step,
        why=decisions[-1].why if decisions else None,
    )

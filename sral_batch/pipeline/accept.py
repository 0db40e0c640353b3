"""Accept findings: record the decisions, and show them in the published results."""

import difflib
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from sral_batch import layout, shell
from sral_batch.errors import RunError, UsageError
from sral_batch.findings.decisions import add_decisions, ids_by_fault, one_line, read_decisions
from sral_batch.findings.history import read_history
from sral_batch.findings.model import MERGED, RESOLVED, SEEN, UNSELECTED, Finding
from sral_batch.pipeline import statuses
from sral_batch.pipeline.lock import locked


@dataclass(frozen=True)
class Accepted:
    """What `accept_findings` did."""

    recorded: list[Finding]
    skipped: dict[str, str]
    """The findings that needed no decision: the reason, by id."""
    shown: bool
    """The table, the summary and the report already show the decisions."""


def accept_findings(out: Path, ids: Sequence[str], why: str) -> Accepted:
    """Accept these findings in the results folder `out`, or none if an id is unknown.

    During a run the decisions are only recorded, and the results show them after the next run.
    """
    if not (why := one_line(why)):
        raise UsageError("--why: give the reason, for those who read the decision later")
    findings = _chosen(out, ids)
    standing = {
        (decision.id, decision.why)
        for decision in read_decisions(out)
        if decision.id in findings and decision.covers(findings[decision.id])
    }
    over = {RESOLVED: "it is resolved", MERGED: "its products now belong to another finding"}
    skipped = {name: "it is accepted already" for name in findings if (name, why) in standing}
    skipped |= {name: over[each.state] for name, each in findings.items() if each.state in over}
    recorded = [finding for name, finding in findings.items() if name not in skipped]
    if recorded:
        add_decisions(out, recorded, why, statuses.now())
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(out))
        except RunError:
            return Accepted(recorded, skipped, shown=False)
        return Accepted(recorded, skipped, statuses.show_decisions(out))


def is_accepted(out: Path, kind: str, topic: str) -> bool:
    """Whether a decision covers the standing finding of this kind and topic in a results folder."""
    history, decisions = read_history(out / layout.HISTORY, with_members=False), read_decisions(out)
    return any(
        decision.id == finding.id and decision.covers(finding)
        for finding in (history.findings if history else [])
        if (finding.kind, finding.description.topic) == (kind, topic) and finding.state in (SEEN, UNSELECTED)
        for decision in decisions
    )


def known_ids(out: Path, typed: Sequence[str], known: Collection[str], consequence: str = "") -> list[str]:
    """The ids in some typed words. Raises UsageError if there is none, or if any is not known."""
    wanted = [name for text in typed for name in text.lower().replace(",", " ").split()]
    if not wanted:
        raise UsageError("name the findings by their ids")
    if unknown := [name for name in wanted if name not in known]:
        near = difflib.get_close_matches(unknown[0], known, n=1, cutoff=0.85)
        hint = f"Did you mean {near[0]}?" if near else f"To list them: {shell.command('findings', out.absolute())}"
        raise UsageError(f"{out} has no finding {', '.join(map(repr, unknown))}{consequence}. {hint}")
    return wanted


def _chosen(out: Path, ids: Sequence[str]) -> dict[str, Finding]:
    """Look up the typed ids in the history, with their other modes. Raises UsageError if any is unknown."""
    history = read_history(out / layout.HISTORY, with_members=False)
    if history is None:
        held = "no history of findings" if (out / layout.SUMMARY).is_file() else "no results"
        raise UsageError(f"{out} holds {held}: first run {shell.run_command(out)}")
    known = {finding.id: finding for finding in history.findings}
    wanted = known_ids(out, ids, known, ", so nothing was accepted")
    together = {name: ids for ids in ids_by_fault(history.findings) for name in ids}
    return {each: known[each] for name in wanted for each in together.get(name, [name])}

"""The command that records a decision on findings."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def accept(
    results: Annotated[Path, Argument(metavar="DIR", help="The results of a run.")],
    ids: Annotated[list[str], Argument(metavar="ID...", help="The findings, as the run and the report name them.")],
    why: Annotated[str, Option(metavar="TEXT", help="The reason, for those who read the decision later.")],
) -> None:
    """Accept findings, and record why in DIR/accepted.txt. One that spreads is new again."""
    from sral_batch.cli.terminal import say
    from sral_batch.conclusions.findings.decisions import FILE
    from sral_batch.pipeline import accepting

    out = results.expanduser()
    accepted = accepting.accept(out, ids, why)
    for finding in accepted.recorded:
        say(f"Accepted {finding.id}: {finding.account.message}")
    for name, reason in accepted.skipped.items():
        say(f"Left {name} alone: {reason}.")
    if accepted.recorded:
        say(f"Recorded in {out / FILE}.{'' if accepted.shown else ' The results will show it after the next run.'}")

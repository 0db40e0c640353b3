"""The command that frees extracts."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from sral_batch.cli import options


def prune(
    results: Annotated[Path, Argument(metavar="DIR", help="The results of a run.")], dry_run: options.DryRun = False
) -> None:
    """Free the extracts that the last run into DIR did not use."""
    from sral_batch.cli.terminal import say
    from sral_batch.pipeline.places import size_text
    from sral_batch.pipeline.pruning import pruning
    from sral_batch.report.sentences import counted

    out = results.expanduser().absolute()
    with pruning(out, dry_run) as plan:
        folder = plan.store.folder
        if not plan.surpluses and not plan.damaged:
            say(f"Nothing to free in {folder}: the last run used all of it.")
            return
        damaged = f" and {counted(len(plan.damaged), 'damaged pack')}" if plan.damaged else ""
        amount = size_text(plan.n_bytes)
        say(f"To free in {folder}: {amount}, in {counted(plan.n_extracts, 'unused extract')}{damaged}.")
        if plan.n_removed:
            say(f"Warning: the last run's archives lack {counted(plan.n_removed, 'product')} of these.")
        if not folder.is_relative_to(out):
            say(
                "Warning: other results folders may share these extracts. They would read their products again,"
                " and lose those that have left the archives."
            )
        if dry_run:
            say("Dry run: nothing was freed.")
        else:
            plan.carry_out()
            say(f"Freed {amount}.")

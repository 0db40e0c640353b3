"""What a run prints before and after its jobs."""

from pathlib import Path
from typing import Any

from sral_batch.cli.closing import closing_lines
from sral_batch.cli.progress import downloads_text
from sral_batch.pipeline.places import free_bytes, size_text
from sral_batch.pipeline.plan import Plan
from sral_batch.report.sentences import counted

SHOWN = 10


def say(text: str) -> None:
    """Text from names and headers must not steer the terminal."""
    print("".join(char if char.isprintable() else repr(char)[1:-1] for char in text), flush=True)


def announce(plan: Plan, dry_run: bool) -> None:
    jobs = plan.index.jobs["correct" if plan.index.correcting else "audit"].values()
    pending = [job for job in jobs if job.pending]
    if plan.index.correcting:
        products = sum(job.n_products for job in pending)
        say(f"To correct: {counted(products, 'product')} in {counted(len(pending), 'job')}.")
        for line in downloads_text(plan):
            say(line)
        return
    selected = f"{counted(plan.index.n_products, 'product')} in {counted(len(jobs), 'job')}"
    from_extracts = sum(job.n_products for job in pending) - plan.n_to_read
    judged = f" To judge from extracts: {from_extracts:,}." if from_extracts else ""
    say(f"Selected {selected}. To read: {counted(plan.n_to_read, 'product')}.{judged}")
    for line in downloads_text(plan):
        say(line)
    folder = Path(plan.index.extracts)
    if plan.extract_bytes:
        free = free_bytes(folder)
        lack = ", which is not enough" if free < plan.extract_bytes else ""
        say(f"Their extracts need about {size_text(plan.extract_bytes)} in {folder}; {size_text(free)} are free{lack}.")
    for pack in plan.store.damaged if plan.store else ():
        say(f"Warning: {folder / pack} is damaged. Its extracts are made again where the products are there.")
    for warning in plan.warnings if dry_run else ():
        say(f"Warning: {warning}")


def conclude(summary: dict[str, Any], out: Path) -> None:
    print()
    for line in closing_lines(summary, out):
        say(line)


def list_uncorrected(rows: list[dict[str, str]]) -> None:
    remarked = [row for row in rows if row["message"]]
    for row in remarked[:SHOWN]:
        say(f"{row['status']}: {row['product']}: {row['message']}")
    if len(remarked) > SHOWN:
        say(f"... and {len(remarked) - SHOWN:,} more")

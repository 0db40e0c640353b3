"""Take an audit from its plan to its published results, for the command `run` and for `sral_batch.run`."""

from collections.abc import Callable
from typing import Any

from sral_batch import atomic, layout
from sral_batch.config.model import Config
from sral_batch.errors import NeedsAttention, RunError
from sral_batch.findings.decisions import fails
from sral_batch.pipeline import publication, statuses
from sral_batch.pipeline.launch import Launch, run_snakemake
from sral_batch.pipeline.news import fails_strict, notifying_of_break, report_news
from sral_batch.pipeline.outcomes import n_products_read
from sral_batch.pipeline.plan import Plan
from sral_batch.pipeline.session import audit_session


def audit_in_silence(config: Config, cores: int | None, profile: str) -> None:
    """Plan and run an audit, and print nothing. Raises NeedsAttention if `strict` or `fail_on` asks for it."""
    with notifying_of_break(config.notify):
        launch = Launch.of(config, cores, profile, dry_run=False, extra=())
        with audit_session(config, launch.cores, dry_run=False) as plan:
            summary = carry_out(plan, launch)
            assert summary is not None
            report_news(config, plan.out, plan.index.key)
    if fails(summary, config.fail_on):
        raise NeedsAttention(f"there are {config.fail_on} findings: see {plan.out / layout.REPORT}")
    if fails_strict(config, summary):
        raise NeedsAttention(f"a product needs attention: see {plan.out / layout.REPORT}")


def carry_out(plan: Plan, launch: Launch, tick: Callable[[], None] = lambda: None) -> dict[str, Any] | None:
    """Run a plan's jobs, and return the summary of its results. `tick` is called a few times a second.

    None if the user's options kept Snakemake from publishing, as a dry run does. Raises RunError if it fails.
    """
    has_jobs = not plan.index.is_done or launch.may_force
    if has_jobs:
        run_snakemake(plan, launch, tick)
    if launch.dry_run:
        return None
    if not publication.is_published(plan.out, plan.index.key):
        if launch.extra:
            return None
        raise RunError(f"Snakemake ended without publishing the results in {plan.out}")
    if plan.index.is_done:
        statuses.count_as_run(plan.out, n_products_read(plan.out, plan.index) if has_jobs else 0)
    summary: dict[str, Any] = atomic.read_json(plan.out / layout.SUMMARY)
    return summary

"""The rule publish: put the results in place."""

from pathlib import Path

from sral_batch.pipeline.publish import publish
from sral_batch.pipeline.stages.context import Context


def run(context: Context) -> None:
    """Publish the run's tables, report, history and catalogue in the results folder."""
    publish(Path(), context.index)

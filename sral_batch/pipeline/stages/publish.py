"""The last stage: put the results in place."""

from pathlib import Path

from sral_batch.pipeline.manifests import Outcome
from sral_batch.pipeline.publish import publish
from sral_batch.pipeline.stages.context import Context


def run(context: Context) -> Outcome:
    """Publish the files of the tables and report jobs in the results folder."""
    publish(Path(), context.index)
    return Outcome()

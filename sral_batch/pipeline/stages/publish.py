"""Put the results in place."""

from pathlib import Path

from sral_batch.pipeline.manifests import Outcome
from sral_batch.pipeline.publish import publish
from sral_batch.pipeline.stages.context import Context


def run(context: Context) -> Outcome:
    publish(Path(), context.index)
    return Outcome()

"""List what became of every product that `correct` was given."""

from pathlib import Path

from sral_batch.correction.listing import write_list
from sral_batch.errors import RunError
from sral_batch.pipeline import layout
from sral_batch.pipeline.manifests import CorrectionsManifest, Outcome
from sral_batch.pipeline.publish import prune_stage
from sral_batch.pipeline.stages.context import Context


def run(context: Context) -> Outcome:
    manifest, index = context.manifest(CorrectionsManifest), context.index
    listing = Path(manifest.dest, layout.CORRECTIONS)
    rows = write_list(listing, [layout.job_folder("correct", key) for key in index.jobs["correct"]], manifest.skipped)
    for stage in ("correct", "corrections"):
        prune_stage(Path(), stage, {index.key, *index.jobs["correct"]})
    if refused := [row for row in rows if row["status"] == "refused"]:
        first = f"{refused[0]['product']}: {refused[0]['message']}"
        raise RunError(f"{len(refused)} of {len(rows)} products refused, as {listing} lists. The first is {first}")
    return Outcome()

"""The rule corrections: list what became of every product of `correct`."""

import shutil
from pathlib import Path

from sral_batch import layout
from sral_batch.correction.listing import Status, outdated_warning, write_corrections
from sral_batch.errors import RunError
from sral_batch.pipeline.manifests import CorrectionsManifest
from sral_batch.pipeline.publish import prune_stage
from sral_batch.pipeline.stages.context import Context


def run(context: Context) -> None:
    """Write corrections.csv from the rows of all jobs. Raises RunError if a product failed to get its copy.

    Snakemake deletes the outputs of a job that fails, so the rule's output is only a copy of the list.
    """
    manifest, index = context.manifest(CorrectionsManifest), context.index
    listing = Path(manifest.dest, layout.CORRECTIONS)
    rows = write_corrections(
        listing, [layout.job_folder("correct", key) for key in index.jobs["correct"]], manifest.skipped
    )
    for stage in ("correct", "corrections"):
        prune_stage(Path(), stage, {index.key, *index.jobs["correct"]})
    unplanned = set(manifest.unplanned)
    refused = [row for row in rows if row["status"] == Status.REFUSED]
    not_made = [row for row in rows if row["status"] == Status.OUTDATED and row["product"] not in unplanned]
    if failed := refused or not_made:
        count = f"{len(failed)} of {len(rows)} products {'refused' if refused else 'could not be corrected again'}"
        error = f"{count}, as {listing} lists. The first is {failed[0]['product']}: {failed[0]['message']}"
        warning = outdated_warning((row["status"] for row in rows), listing.parent)
        raise RunError(f"{error}. {warning}" if warning else error)
    shutil.copyfile(listing, context.folder / layout.CORRECTIONS)

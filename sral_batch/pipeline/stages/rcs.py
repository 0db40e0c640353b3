"""The cross sections of a job's L1A products over the configured sites."""

from contextlib import nullcontext
from functools import partial
from typing import Any

from sral_batch.archive.remote.store import Parts
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import Unfetched, UnreadableProduct
from sral_batch.execution.isolation import isolated
from sral_batch.extracts.supply import Receipt, Shelf, Supply, supplied
from sral_batch.pipeline.manifests import Outcome, RcsManifest
from sral_batch.pipeline.stages.context import Context
from sral_batch.pipeline.stages.downloads import Downloads
from sral_batch.pipeline.stages.parts import Kept, Part, problem
from sral_batch.rcs.bursts import Request, cross_sections, pass_means
from sral_batch.reading.audited import Audited
from sral_batch.tables.rows.products import ProblemRow

Passes = list[dict[str, Any]]


def _crossed(supply: Supply, kept: Kept, requests: list[Request]) -> list[Request]:
    """The extract has the track, so a product that is over no site is not opened."""
    track = kept.extract(supply).modes["sar"]
    if {"lat", "lon"} & set(track.absent):
        raise UnreadableProduct("it has no latitude or no longitude")
    return [each for each in requests if each.site and each.site.contains(track.lat, track.lon).any()]


def _over_sites(audited: Audited, settings: AuditSettings, requests: list[Request]) -> Passes:
    with audited.open(settings.limits) as product:
        passes = [cross_sections(product, settings, request) for request in requests]
    return [columns for columns in passes if len(columns["record"])]


def _measure(
    shelf: Shelf, settings: AuditSettings, requests: list[Request], downloads: Downloads | None, kept: Kept
) -> tuple[Passes, list[ProblemRow], Receipt]:
    audited, receipt = kept.audited, Receipt()

    def work(product: Audited) -> Passes:
        return isolated(_over_sites, (product, settings, crossed), settings.limits.max_seconds)

    try:
        with downloads.reader() if downloads else nullcontext():
            crossed, receipt = supplied(shelf, _crossed, kept, requests)
        if not crossed:
            return [], [], receipt
        if not audited.rows["sar"]["present"]:
            raise UnreadableProduct("it has left the archive, and an extract holds no echoes")
        receipt.read.add(audited.name.product)
        return downloads.opening(audited, Parts.MEASUREMENT, work) if downloads else work(audited), [], receipt
    except UnreadableProduct as error:
        return [], [problem("rcs", audited, error)], receipt
    except Unfetched as error:
        receipt.stale = True
        cause = Unfetched(f"it could not be fetched for its cross sections: {error}")
        return [], [problem("fetch", audited, cause)], receipt


def run(context: Context) -> Outcome:
    manifest = context.manifest(RcsManifest)
    part = Part(context, context.running(manifest.settings))
    requests = [Request(manifest.calibration, manifest.atmosphere_db, site=site) for site in manifest.sites]
    products = [kept for kept in part.audited().values() if kept.audited.name.level == "L1A" and kept.is_current]
    downloads = Downloads(context, part.settings.limits) if context.job.downloads else None
    task = partial(_measure, part.shelf, part.settings, requests, downloads)
    with part.writing() as tables:
        for passes, problems, receipt in (downloads or context.workers).map(task, products):
            part.receipt.add(receipt)
            part.problems += problems
            for columns in passes:
                tables["rcs"].add_columns(columns)
                tables["rcs_passes"].add_row(pass_means(columns))
    return part.outcome()

"""The rcs stage: the radar cross sections of a job's L1A products over the configured sites."""

from contextlib import nullcontext
from functools import partial
from typing import Any

from sral_batch.archive.remote.store import Parts
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import Failure, Reason, Unfetched, UnreadableProduct
from sral_batch.execution.readers import isolated
from sral_batch.extracts.loader import ExtractLoader, ReadLog, StoreConfig, with_loader
from sral_batch.physics.channels import SAR
from sral_batch.pipeline.manifests import RcsManifest
from sral_batch.pipeline.outcomes import Outcome
from sral_batch.pipeline.stages.context import Context, problem_row
from sral_batch.pipeline.stages.downloads import Downloads
from sral_batch.pipeline.stages.extract_job import ExtractJob, StoredProduct
from sral_batch.rcs import RcsRequest, cross_sections, pass_means
from sral_batch.reading.level1 import AuditedProduct
from sral_batch.tables.rows.products import ProblemRow

Passes = list[dict[str, Any]]


def _crossed(loader: ExtractLoader, stored: StoredProduct, requests: list[RcsRequest]) -> list[RcsRequest]:
    """The requests whose site a product passes over, by its extract: one that is over no site is not opened."""
    track = stored.extract(loader).modes[SAR.mode]
    if {"lat", "lon"} & set(track.absent):
        raise UnreadableProduct("it has no latitude or no longitude", reason=Reason.MISSING_VARIABLE)
    return [each for each in requests if each.site and each.site.contains(track.lat, track.lon).any()]


def _over_sites(audited: AuditedProduct, settings: AuditSettings, requests: list[RcsRequest]) -> Passes:
    """Open a product, and give the columns of the rcs table for each site."""
    with audited.open(settings.limits) as product:
        passes = [cross_sections(product, settings, request) for request in requests]
    return [columns for columns in passes if len(columns["record"])]


def _measure(
    store_config: StoreConfig,
    settings: AuditSettings,
    requests: list[RcsRequest],
    downloads: Downloads | None,
    stored: StoredProduct,
) -> tuple[Passes, list[ProblemRow], ReadLog]:
    """Measure one product over the sites that it crosses. A failure becomes a row of the problems table."""
    audited, log = stored.audited, ReadLog()

    def work(product: AuditedProduct) -> Passes:
        return isolated(_over_sites, (product, settings, crossed), settings.limits.max_seconds)

    try:
        with downloads.readers if downloads else nullcontext():
            crossed, log = with_loader(store_config, _crossed, stored, requests)
        if not crossed:
            return [], [], log
        if not audited.rows[SAR.mode]["present"]:
            raise UnreadableProduct("it has left the archive, and an extract holds no echoes", reason=Reason.REMOVED)
        log.read.add(audited.name.product)
        return downloads.opening(audited, Parts.MEASUREMENT, work) if downloads else work(audited), [], log
    except UnreadableProduct as error:
        return [], [problem_row("rcs", audited.source.path, error.failure)], log
    except Unfetched as error:
        log.stale = True
        cause = Failure(Reason.UNFETCHED, f"it could not be fetched for its cross sections: {error}")
        return [], [problem_row("fetch", audited.source.path, cause)], log


def run(context: Context) -> Outcome:
    """Measure the current L1A products of this job's audit over each site."""
    manifest = context.manifest(RcsManifest)
    job = ExtractJob(context, manifest.settings)
    requests = [RcsRequest(manifest.calibration, manifest.atmosphere_db, site=site) for site in manifest.sites]
    products = [
        each for each in job.audited_products().values() if each.audited.name.level == "L1A" and each.is_current
    ]
    downloads = Downloads(context, job.settings.limits) if context.job.downloads else None
    with job.writing() as tables:

        def write(_: StoredProduct, measured: tuple[Passes, list[ProblemRow], ReadLog]) -> None:
            passes, problems, log = measured
            job.log.add(log)
            job.problems += problems
            for columns in passes:
                tables["rcs"].add_columns(columns)
                tables["rcs_passes"].add_row(pass_means(columns))
            context.advance(1)

        measure = partial(_measure, job.store_config, job.settings, requests, downloads)
        (downloads or context.workers).for_each(measure, products, write)
    return job.finish()

"""The cross sections of one shard's L1A products over the configured sites."""

from functools import partial
from pathlib import Path
from typing import Any

from sral_batch.audit.audited import Audited, Failure, attempt
from sral_batch.config.settings import AuditSettings
from sral_batch.config.sites import Site
from sral_batch.execution.outcome import Outcome
from sral_batch.execution.spread import Workers
from sral_batch.rcs.bursts import Request, cross_sections, pass_means
from sral_batch.tables.shards import audited_in, write_problems
from sral_batch.tables.storage import writing


def over_sites(audited: Audited, settings: AuditSettings, requests: list[Request]) -> list[dict[str, Any]]:
    with audited.open(settings.limits) as product:
        passes = [cross_sections(product, settings, request) for request in requests]
    return [columns for columns in passes if len(columns["record"])]


def run(manifest: dict[str, Any], settings: AuditSettings, folder: Path, workers: Workers) -> Outcome:
    requests = [
        Request(manifest["calibration"], manifest["atmosphere_db"], site=Site(**site)) for site in manifest["sites"]
    ]
    products = [
        product
        for product in audited_in(manifest["audits"]).values()
        if product.name.level == "L1A" and product.rows and not product.rows["sar"]["superseded"]
    ]
    failures = []
    with writing(folder, "rcs") as bursts, writing(folder, "rcs_passes") as passes:
        for result in workers.map(partial(attempt, over_sites, settings, (requests,)), products):
            if isinstance(result, Failure):
                failures.append(result)
                continue
            for columns in result:
                bursts.add_columns(columns)
                passes.add_row(pass_means(columns))
    return write_problems(folder, "rcs", failures)

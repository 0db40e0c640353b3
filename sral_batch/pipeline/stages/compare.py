"""The compare stage: split the differences of a job's pairs of products, from their extracts."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from sral_batch import layout
from sral_batch.compare.difference import Allowed, Pair, PairedProduct, compare_scale_factors
from sral_batch.compare.profile_sums import TWIN_SUMS, JobSums
from sral_batch.compare.record_differences import TRACE_KEYS, trace_rank
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import UnreadableProduct
from sral_batch.execution.workers import in_batches
from sral_batch.extracts.loader import ExtractLoader
from sral_batch.level2.differences import OwnOffsets, compare_sigma0
from sral_batch.pipeline.manifests import CompareManifest
from sral_batch.pipeline.outcomes import Outcome
from sral_batch.pipeline.stages.context import Context, problem_row
from sral_batch.pipeline.stages.extract_job import ExtractJob, StoredProduct
from sral_batch.reading.sigma0_variables import OCEAN_SIGMA0
from sral_batch.tables.rows.products import ProblemRow
from sral_batch.tables.schemas import TableRow
from sral_batch.tables.storage import read_table

Compared = tuple[list[TableRow], list[ProblemRow]]
TRACES = "difference_traces"
"""Its rows come as blocks of columns, of which a job keeps only the largest."""


class Group(NamedTuple):
    """A product, and the pairs in which it is the longer one. Its extract is loaded once for all of them."""

    anchor: StoredProduct
    partners: list[tuple[Pair, StoredProduct]]


def run(context: Context) -> Outcome:
    """Compare the pairs of a job. Those with an unreadable, superseded or misnamed product are left out."""
    manifest = context.manifest(CompareManifest)
    job = ExtractJob(context, manifest.settings)
    products, by_anchor = job.audited_products(), defaultdict(list)
    for pair in map(Pair._make, manifest.pairs):
        if all(_is_comparable(products[name.product]) for name in (pair.reference, pair.candidate)):
            by_anchor[pair.anchor.product].append((pair, products[pair.partner.product]))
    groups = [Group(products[anchor], partners) for anchor, partners in by_anchor.items()]
    traces: dict[tuple[object, ...], Mapping[str, Any]] = {}
    sums = JobSums()
    with job.writing() as tables:

        def write(_: object, compared: Compared) -> None:
            rows, problems = compared
            job.problems += problems
            for name, row in rows:
                if name == TRACES:
                    key = tuple(row[column] for column in TRACE_KEYS)
                    traces[key] = min(traces.get(key, row), row, key=trace_rank)
                elif name == TWIN_SUMS:
                    sums.add(row)
                else:
                    tables[name].add_row(row)

        allowed = Allowed(manifest.max_delta_db, manifest.expect_power_db)
        compare = partial(_compare, job.settings, allowed, _ocean_offsets_db(context))
        job.for_each_batch(compare, in_batches(groups, context.workers.width()), write)
        for trace in traces.values():
            tables[TRACES].add_columns(trace)
        for block in sums.blocks():
            tables[TWIN_SUMS].add_columns(block)
    return job.finish()


def _ocean_offsets_db(context: Context) -> OwnOffsets:
    """The offsets of Level 2's ocean sigma0 at 1 Hz, from the audit jobs that this job follows."""
    folders = (layout.job_folder("audit", key) for key in context.job.audits)
    parts = (read_table(folder, "level2_own_offsets", ["product", "variable", "offset_db"]) for folder in folders)
    rows = (row for part in parts for row in part.to_pylist() if row["variable"] in OCEAN_SIGMA0.values())
    return {(row["product"], row["variable"]): row["offset_db"] for row in rows}


def _is_comparable(product: StoredProduct) -> bool:
    """Whether a product is current, and of the satellite that its name says."""
    name, rows = product.audited.name, product.audited.rows
    return product.is_current and any(row["header_satellite"] in (None, name.satellite) for row in rows.values())


def _compare(
    settings: AuditSettings, allowed: Allowed, offsets_db: OwnOffsets, loader: ExtractLoader, groups: Sequence[Group]
) -> Compared:
    rows, problems = list[TableRow](), list[ProblemRow]()

    def load(product: StoredProduct) -> PairedProduct | None:
        try:
            return PairedProduct(product.extract(loader), product.audited.rows)
        except UnreadableProduct as error:
            problems.append(problem_row("compare", product.audited.source.path, error.failure))
            return None

    for anchor, partners in groups:
        own = load(anchor)
        for pair, partner in partners:
            if own and (other := load(partner)):
                reference, candidate = (own, other) if pair.anchor is pair.reference else (other, own)
                rows += compare_scale_factors(pair, reference, candidate, settings, allowed)
                rows += compare_sigma0(pair, reference, candidate, offsets_db)
    return rows, problems

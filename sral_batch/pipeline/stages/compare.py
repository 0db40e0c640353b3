"""Compare the pairs of a job, from their extracts."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

from sral_batch.compare import difference
from sral_batch.compare.difference import Pair, PairedProduct
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import UnreadableProduct
from sral_batch.extracts.loader import ExtractLoader, ReadLog, StoreConfig, with_loader
from sral_batch.level2 import differences
from sral_batch.pipeline.manifests import CompareManifest, Outcome
from sral_batch.pipeline.stages.context import Context, JobOutput, StoredProduct, in_batches, problem_row
from sral_batch.tables.rows.products import ProblemRow
from sral_batch.tables.schemas import TableRow

COMPARISONS: tuple[Callable[[Pair, PairedProduct, PairedProduct, AuditSettings], Iterable[TableRow]], ...] = (
    difference.compare_scale_factors,
    differences.compare_sigma0,
)


class Group(NamedTuple):
    """A product, and the pairs of which it is the anchor."""

    anchor: StoredProduct
    partners: list[tuple[Pair, StoredProduct]]


Compared = tuple[list[TableRow], list[ProblemRow]]


def _compare(loader: ExtractLoader, groups: Sequence[Group], settings: AuditSettings) -> Compared:
    rows, problems = list[TableRow](), list[ProblemRow]()

    def twin(kept: StoredProduct) -> PairedProduct | None:
        try:
            return PairedProduct(kept.extract(loader), kept.audited.rows)
        except UnreadableProduct as error:
            problems.append(problem_row("compare", kept.audited.source.path, error.failure))
            return None

    for anchor, partners in groups:
        own = twin(anchor)
        for pair, partner in partners:
            if own and (other := twin(partner)):
                reference, candidate = (own, other) if pair.anchor is pair.reference else (other, own)
                rows += [row for compare in COMPARISONS for row in compare(pair, reference, candidate, settings)]
    return rows, problems


def _in_reader(store_config: StoreConfig, settings: AuditSettings, groups: Sequence[Group]) -> tuple[Compared, ReadLog]:
    return with_loader(store_config, _compare, groups, settings)


def _is_comparable(kept: StoredProduct) -> bool:
    """It counts, and it is of the satellite that its name says."""
    name, rows = kept.audited.name, kept.audited.rows
    return kept.is_current and any(row["header_satellite"] in (None, name.satellite) for row in rows.values())


def run(context: Context) -> Outcome:
    manifest = context.manifest(CompareManifest)
    part = JobOutput(context, context.running(manifest.settings))
    products, by_anchor = part.audited(), defaultdict(list)
    for pair in map(Pair._make, manifest.pairs):
        if all(_is_comparable(products[name.product]) for name in (pair.reference, pair.candidate)):
            by_anchor[pair.anchor.product].append((pair, products[pair.partner.product]))
    groups = [Group(products[anchor], partners) for anchor, partners in by_anchor.items()]
    task, batches = partial(_in_reader, part.store_config, part.settings), in_batches(groups, context.workers.width())
    with part.writing() as tables:
        for (rows, problems), log in context.workers.map_batches(task, batches):
            part.log.add(log)
            part.problems += problems
            for name, row in rows:
                tables[name].add_row(row)
    return part.outcome()

"""Cut a selection into jobs by the work that it holds.

A shard is one satellite, collection, platform and cycle. It is never cut, since its job pools its records.
Shards are put together along a fixed tree, so that new products change their own job and leave the others.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from sral_batch.archive.names import ProductName
from sral_batch.migration.spans import share_track
from sral_batch.pipeline.manifests import Item

# A cycle of half orbits, with room to spare. Several shards make one job as long as they stay below both.
MOST_PRODUCTS = 1000
MOST_BYTES = 60e9
CYCLE_BITS = 10

Shard = tuple[str, str, str, int]


def shard_of(name: ProductName) -> Shard:
    return name.satellite, name.collection or "x", name.platform or "x", name.cycle or 0


def label(names: Sequence[ProductName]) -> str:
    """What a job's shards have in common, as S3A-005-O-080, for people who read logs."""
    *common, cycles = ({*values} for values in zip(*map(shard_of, names), strict=True))
    words = [str(min(values)) if len(values) == 1 else "all" for values in common]
    return "-".join([*words, "to".join(f"{cycle:03}" for cycle in sorted({min(cycles), max(cycles)}))])


def into_jobs(items: Sequence[Item]) -> list[list[Item]]:
    """Within a job, the products keep the order of their shards and names."""
    home = _joined_by_reissues(items)
    units = defaultdict(list)
    for item in sorted(items, key=lambda item: (shard_of(item.name), item.name.product)):
        *processing, cycle = home[shard_of(item.name)]
        units[(*processing, *f"{cycle:0{CYCLE_BITS}b}")].append(item)
    return list(_cut(dict(sorted(units.items())), 0))


def _joined_by_reissues(items: Sequence[Item]) -> dict[Shard, Shard]:
    """The shard that each goes with: a product and the issues that may supersede it are judged in one job."""
    shards = {item.name.product: shard_of(item.name) for item in items}
    home = {shard: shard for shard in shards.values()}
    links = {
        (shards[item.name.product], shards[later])
        for item in items
        for later, span in item.later
        if share_track(span, item.name.span_s)
    }
    for one, other in sorted(link for link in links if link[0] != link[1]):
        kept, moved = sorted((home[one], home[other]))
        home = {shard: kept if place == moved else place for shard, place in home.items()}
    return home


def _cut(units: dict[tuple[object, ...], list[Item]], depth: int) -> Iterator[list[Item]]:
    items = [item for unit in units.values() for item in unit]
    if len(units) == 1 or (
        len(items) <= MOST_PRODUCTS and sum(item.copies[0].source.size for item in items) <= MOST_BYTES
    ):
        yield items
        return
    branches: dict[object, dict[tuple[object, ...], list[Item]]] = defaultdict(dict)
    for path, unit in units.items():
        branches[path[depth]][path] = unit
    for branch in branches.values():
        yield from _cut(branch, depth + 1)

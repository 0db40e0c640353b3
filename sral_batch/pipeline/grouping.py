"""Group the selected products into jobs of about equal work.

A shard is the products of one satellite, collection, platform and cycle. It is never cut, since its job pools its
records. Shards are put together along a fixed tree, so that new products change their own job and leave the others.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from sral_batch.archive.names import ProductName, known_name
from sral_batch.intervals import share_track
from sral_batch.pipeline.items import Item

# A cycle of half orbits, with room to spare. Several shards make one job as long as they stay below both.
MAX_PRODUCTS = 1000
MAX_BYTES = 60e9
CYCLE_BITS = 10

Shard = tuple[str, str, str, int]


def shard_of(name: ProductName) -> Shard:
    return name.satellite, name.collection or "x", name.platform or "x", name.cycle or 0


def label(names: Sequence[ProductName]) -> str:
    """Name a job for people who read logs, by what its shards have in common, as S3A-005-O-080."""
    *common, cycles = ({*values} for values in zip(*map(shard_of, names), strict=True))
    words = [str(min(values)) if len(values) == 1 else "all" for values in common]
    return "-".join([*words, "to".join(f"{cycle:03}" for cycle in sorted({min(cycles), max(cycles)}))])


def into_jobs(items: Sequence[Item]) -> list[list[Item]]:
    """Group products into jobs. Within a job they are in the order of their shards and names."""
    shards, shard_groups = defaultdict[Shard, list[Item]](list), defaultdict[tuple[object, ...], list[Item]](list)
    for item in items:
        shards[shard_of(item.name)].append(item)
    joined_to = _joined_by_reissues(shards)
    for shard in sorted(shards):
        *processing, cycle = joined_to[shard]
        shard_groups[(*processing, *f"{cycle:0{CYCLE_BITS}b}")] += sorted(
            shards[shard], key=lambda item: item.name.product
        )
    return list(_cut(dict(sorted(shard_groups.items())), 0))


def _joined_by_reissues(shards: dict[Shard, list[Item]]) -> dict[Shard, Shard]:
    """Map each shard to the one it goes with: a product and the issues that may supersede it need the same job."""
    joined_to = {shard: shard for shard in shards}
    links = {
        (shard, shard_of(known_name(later)))
        for shard, items in shards.items()
        for item in items
        for later, interval in item.later
        if share_track(interval, item.name.interval_s)
    }
    for one, other in sorted(link for link in links if link[0] != link[1]):
        kept, moved = sorted((joined_to[one], joined_to[other]))
        joined_to = {shard: kept if place == moved else place for shard, place in joined_to.items()}
    return joined_to


def _cut(shard_groups: dict[tuple[object, ...], list[Item]], depth: int) -> Iterator[list[Item]]:
    """Split groups of shards, keyed by their path in the tree, at this depth and below until each part fits a job."""
    items = [item for group in shard_groups.values() for item in group]
    if len(shard_groups) == 1 or (
        len(items) <= MAX_PRODUCTS and sum(item.copies[0].source.size for item in items) <= MAX_BYTES
    ):
        yield items
        return
    branches: dict[object, dict[tuple[object, ...], list[Item]]] = defaultdict(dict)
    for path, group in shard_groups.items():
        branches[path[depth]][path] = group
    for branch in branches.values():
        yield from _cut(branch, depth + 1)

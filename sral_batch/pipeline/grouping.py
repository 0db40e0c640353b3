"""Cut a selection into jobs by the work that it holds.

A shard is one satellite, collection, platform and cycle. It is never cut, since its job pools its records.
Shards are put together along a fixed tree, so that new products change their own job and leave the others.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from sral_batch.archive.names import ProductName, known_name
from sral_batch.intervals import share_track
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
    shards, units = defaultdict[Shard, list[Item]](list), defaultdict[tuple[object, ...], list[Item]](list)
    for item in items:
        shards[shard_of(item.name)].append(item)
    home = _joined_by_reissues(shards)
    for shard in sorted(shards):
        *processing, cycle = home[shard]
        units[(*processing, *f"{cycle:0{CYCLE_BITS}b}")] += sorted(shards[shard], key=lambda item: item.name.product)
    return list(_cut(dict(sorted(units.items())), 0))


def _joined_by_reissues(shards: dict[Shard, list[Item]]) -> dict[Shard, Shard]:
    """The shard that each goes with: a product and the issues that may supersede it are judged in one job."""
    home = {shard: shard for shard in shards}
    links = {
        (shard, shard_of(known_name(later)))
        for shard, items in shards.items()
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

"""Which extracts the last run used, and which of the others could not be made again. `prune` may free the rest."""

import os
from collections import defaultdict
from collections.abc import Iterable

import pyarrow.compute as pc

from sral_batch.archive.names import level2_rank
from sral_batch.archive.sources import Source
from sral_batch.catalogue.model import Catalogue, Role, State, sources
from sral_batch.config.settings import Limits
from sral_batch.extracts.model import Entry
from sral_batch.extracts.store import Store


class ExtractUse:
    """What the last run into a results folder made of the store's entries."""

    def __init__(self, catalogue: Catalogue, store: Store, archives: Iterable[str], limits: Limits) -> None:
        """`archives` are that run's, both as they were named and by their real paths."""
        self._store, self._limits = store, limits
        self._roots = tuple(os.path.join(root, "") for root in archives)
        listed = catalogue.in_state(State.LISTED)
        self._listed = _by_product(sources(listed))
        self._audited = _by_product(sources(listed.filter(pc.is_valid(listed["role"]))))
        self._removed = catalogue.copies(Role.COUNTED, Role.UNREADABLE, listed=False)

    def used(self, product: str) -> list[Entry]:
        """List the entries of each copy of a product that the run found and audited."""
        return [entry for _, entry in self._store.copies(product, self._audited[product], self._limits) if entry]

    def last_traces(self, product: str) -> list[Entry]:
        """List a product's unused entries that reading could not give again, and that no other extract replaces."""
        if product in self._removed and (audited := self._store.entry_for(product, self._removed[product])):
            latest = [entry for _, entry in self._store.kept_copies(product) if entry]
            return [audited, *(entry for entry in latest if _part(entry) != _part(audited))]
        return [entry for entry in self.unreplaced(product) if not self._is_on_disk(entry)]

    def unreplaced(self, product: str) -> list[Entry]:
        """List a product's latest entries that the run did not use, and that no other extract replaces."""
        used = [entry for entry in self.used(product) if entry.location]
        return [entry for _, entry in self._store.kept_copies(product) if entry and not self._is_replaced(entry, used)]

    def _is_replaced(self, entry: Entry, used: list[Entry]) -> bool:
        """Whether the run used the same extract, or another of the same file of the product from the same archives."""
        is_ours = (entry.file + os.sep).startswith(self._roots)
        return any(
            each.location == entry.location or ((is_ours or each.file == entry.file) and _part(each) == _part(entry))
            for each in used
        )

    def _is_on_disk(self, entry: Entry) -> bool:
        """Whether the file that was read is still there, unchanged: where the run listed it, or in another archive."""
        if any(each.failure and each.read_ns > entry.read_ns for each in self._store.entries[entry.product]):
            return False  # It has failed to be read since.
        files = [source.file for source in self._listed[entry.product]]
        if not entry.file.startswith(self._roots):
            files.append(entry.file)
        as_read = (Source(file, entry.size, entry.mtime_ns) for file in files)
        return any(not each.service and not each.has_changed() and os.access(each.file, os.R_OK) for each in as_read)


def _by_product(files: Iterable[tuple[str, Source]]) -> dict[str, list[Source]]:
    by_product = defaultdict(list)
    for product, source in files:
        by_product[product].append(source)
    return by_product


def _part(entry: Entry) -> int:
    """Tell the enhanced, standard and reduced file of Level 2 apart, since none replaces another."""
    return level2_rank(os.path.basename(entry.file))

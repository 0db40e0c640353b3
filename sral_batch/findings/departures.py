"""Compare a run's inventory with the last listing: count the products that have gone, and write the next listing."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from sral_batch import layout
from sral_batch.archive.names import known_name
from sral_batch.archive.paths import lies_in_any
from sral_batch.archive.sources import path_from_text, printable
from sral_batch.config.spelling import is_remote
from sral_batch.errors import UsageError
from sral_batch.findings.history import NEXT_LISTING, last_report
from sral_batch.findings.last_listing import ListingHeader, write_listing
from sral_batch.findings.scope import passed_over
from sral_batch.results import Results
from sral_batch.schedule import StreamMemory
from sral_batch.tables.frames import is_in
from sral_batch.tables.storage import read_frame

FILES = pa.schema([("product", pa.string()), ("file", pa.string()), ("listed", pa.bool_())])


class Departures(NamedTuple):
    """How a run's inventory differs from the last listing."""

    products: set[str]
    """Those that have gone."""
    n_products_left: int
    """Their number, with those that a killed run counted and did not tell of."""
    files: pa.Table
    """The rows of the next listing."""

    def write(self, results: Results, revision: str, streams: list[StreamMemory]) -> None:
        """Write the next listing beside the run's tables."""
        header = ListingHeader(revision, self.n_products_left, results.volumes.known, streams)
        write_listing(results.folder / NEXT_LISTING, header, self.files)


def find_departures(results: Results, last: tuple[ListingHeader, pa.Table] | None, out: Path) -> Departures:
    """Compare the run's inventory with the `last` listing of the results folder `out`."""
    now = results.frame("inventory", ["product", "file"]).assign(listed=True)
    earlier, n_unreported = _earlier_files(last, out)
    absent = earlier[~is_in(earlier["file"], now["file"]) | ~is_in(earlier["product"], now["product"])]
    absent = absent.assign(elsewhere=is_in(absent["product"], now["product"]))
    archives, hidden = set(map(printable, results.config.archives)), passed_over(results)
    exists = cache(lambda folder: os.path.lexists(path_from_text(folder)))
    on_unmounted = {each for volume in results.volumes.unmounted for each in volume.files}
    gone, kept = set(), []
    for product, file, listed, elsewhere in absent.itertuples(index=False):
        in_archives = lies_in_any(file, archives)
        if is_remote(file):  # A service lists only what is selected.
            has_gone = in_archives and results.config.selects(known_name(product))
            kept.append(False)
        else:
            has_gone = listed and not elsewhere and (in_archives or not exists(os.path.dirname(file)))
            unseen = not elsewhere and (not in_archives or (bool(hidden) and lies_in_any(file, hidden)))
            kept.append(unseen or (product, file) in on_unmounted)
        if has_gone and not elsewhere:
            gone.add(product)
    remembered = absent.loc[pd.Series(kept, absent.index, bool), ["product", "file"]].assign(listed=False)
    files = pa.concat_tables(pa.Table.from_pandas(each, FILES, preserve_index=False) for each in (now, remembered))
    return Departures(gone, len(gone) + n_unreported, files)


def _earlier_files(last: tuple[ListingHeader, pa.Table] | None, out: Path) -> tuple[pd.DataFrame, int]:
    """The rows of the last listing, and the products that its run counted as gone if it was killed before it told."""
    if last:
        (header, files), report = last, last_report(out)
        return files.to_pandas(), 0 if report and report.revision == header.revision else header.n_products_left
    with suppress(UsageError, OSError):  # Results of an earlier release have only their inventory.
        return read_frame(out / layout.TABLES, "inventory", ["product", "file"]).assign(listed=True), 0
    return FILES.empty_table().to_pandas(), 0

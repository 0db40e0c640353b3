"""The ocean values of a run with each piece of track once, from the blocks and seconds that the audit jobs wrote."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sral_batch.physics.arrays import Floats, Indices
from sral_batch.physics.channels import KU_MODES, PLRM
from sral_batch.reading.sigma0_variables import OCEAN_SIGMA0
from sral_batch.results import Results
from sral_batch.series import choice
from sral_batch.series.choice import Choice
from sral_batch.tables.frames import PROCESSING, index_in, processing_name, records_of
from sral_batch.tables.rows.series import KU_MINUS_C
from sral_batch.tables.storage import empty_table

NO_CYCLE = -1
"""The cycle of a product whose name gives none."""
MODES = (*KU_MODES, KU_MINUS_C)
ReadSeconds = Callable[["pd.Series[str]"], Iterable[pa.Table]]
"""A function that gives the parts of ocean_seconds that hold the rows of these products, and others."""


@dataclass(frozen=True)
class OceanTrack:
    """One satellite's values in one mode, with each piece of track once."""

    keys: dict[str, Any]
    """The columns that its products share, and `mode`."""
    blocks: pd.DataFrame
    """The columns of ocean_blocks in order of time, with `rank` in the place of product and mode, and `cycle`."""
    seconds: Callable[[Indices], pd.DataFrame]
    """A function that gives the same of ocean_seconds, for the products of these ranks."""


@dataclass(frozen=True)
class OceanValues:
    """The ocean values of all the products of a run. It must have its table states."""

    results: Results
    read_seconds: ReadSeconds

    @cached_property
    def products(self) -> pd.DataFrame:
        """The `choice.ranked` products with their cycle, their `processing` in words, and their `version`.

        That is a number which those share that are of one line and baseline.
        """
        modes = self.results.frame("products", [*choice.COLUMNS, "cycle"])
        products = choice.ranked(modes, self.results.frame("states", ["product", "state", "verdict"]))
        processings = products.groupby(PROCESSING, dropna=False, sort=False)
        names = pd.array([processing_name(row) for row in records_of(processings.head(1))], "str")
        versions = products.groupby(["line", "baseline"], dropna=False).ngroup()
        products = products[
            ["product", "satellite", "product_type", "level", *PROCESSING, "baseline", "cycle", "standing"]
        ]
        processing = pd.Categorical(names.take(processings.ngroup().to_numpy()))
        cycle = products["cycle"].to_numpy(int, na_value=NO_CYCLE)
        return products.assign(processing=processing, version=versions, cycle=cycle).astype({"baseline": "category"})

    def tracks(self, keys: Sequence[str], mode: str) -> Iterator[OceanTrack]:
        """The track in one mode of each group of products that share these columns, and have values."""
        if (blocks := self._blocks[mode]).empty:
            return
        group = self.products.groupby(list(keys), dropna=False, observed=True).ngroup().to_numpy()
        intervals = self._intervals[PLRM.mode if mode == KU_MINUS_C else mode]
        interval_group, block_group = (group[rows["rank"].to_numpy()] for rows in (intervals, blocks))
        for number in np.unique(block_group):
            (shared,) = records_of(self.products[list(keys)].take([np.argmax(group == number)]))
            chosen = Choice.of(intervals[interval_group == number])
            yield self._track(shared | {"mode": mode}, blocks[block_group == number], chosen)

    def _track(self, keys: dict[str, Any], blocks: pd.DataFrame, chosen: Choice) -> OceanTrack:
        """Take the blocks that are chosen whole, and the chosen seconds of those that are cut."""

        def seconds(ranks: Indices) -> pd.DataFrame:
            parts = []
            for part in chain([empty_table("ocean_seconds")], self.read_seconds(self.products["product"].take(ranks))):
                rows = self._numbered(part.filter(pc.field("mode") == keys["mode"]))
                is_chosen = chosen.owners[chosen.piece_at(rows["time_s"].to_numpy())] == rows["rank"]
                parts.append(rows[is_chosen & rows["rank"].isin(ranks)])
            return self._completed(pd.concat(parts), keys["mode"])

        is_whole, has_any = chosen.owns(*(blocks[key].to_numpy() for key in ("rank", "start_s", "stop_s")))
        cut = np.unique(blocks["rank"][has_any & ~is_whole])
        rows = self._completed(blocks[is_whole & ~blocks["rank"].isin(cut)], keys["mode"])
        if len(cut):
            rows = pd.concat([rows, seconds(cut)]).sort_values("time_s", ignore_index=True)
        return OceanTrack(keys, rows, seconds)

    def _completed(self, rows: pd.DataFrame, mode: str) -> pd.DataFrame:
        """Put rows of one mode in order of time, and give them their cycle and any offset of Level 2."""
        ranks = rows["rank"].to_numpy()
        offset_db = rows["offset_db"].to_numpy()
        if mode in self._level2_offsets_db:
            offset_db = np.where(np.isnan(offset_db), self._level2_offsets_db[mode][ranks], offset_db)
        rows = rows.assign(offset_db=offset_db, cycle=self.products["cycle"].to_numpy()[ranks])
        return rows.sort_values("time_s", ignore_index=True)

    @cached_property
    def _level2_offsets_db(self) -> dict[str, Floats]:
        """By mode and rank, the offset of a Level-2 product's ocean sigma0 at 1 Hz. NaN for any other."""
        found: dict[str, Floats] = {}
        if (self.products["level"] == "L2").any():
            table = self.results.table("level2_offsets", ["product", "variable", "offset_db"])
            for mode, variable in OCEAN_SIGMA0.items():
                own = table.filter(pc.field("variable") == variable)
                at = index_in(self.products["product"], own["product"])
                found[mode] = np.r_[own["offset_db"].to_numpy(), np.nan][at]
        return found

    @cached_property
    def _blocks(self) -> dict[str, pd.DataFrame]:
        return self._by_mode("ocean_blocks")

    @cached_property
    def _intervals(self) -> dict[str, pd.DataFrame]:
        return self._by_mode("record_intervals")

    def _by_mode(self, name: str) -> dict[str, pd.DataFrame]:
        """Read a table's `_numbered` rows. Its texts would take more memory than the rest, so it comes in parts."""
        parts = defaultdict(list)
        for rows in chain([empty_table(name)], self.results.row_groups(name)):
            numbered, modes = self._numbered(rows), index_in(rows["mode"], MODES)
            for at, mode in enumerate(MODES):
                parts[mode].append(numbered[modes[numbered.index] == at])
        return {mode: pd.concat(parts.pop(mode), ignore_index=True) for mode in MODES}

    def _numbered(self, rows: pa.Table) -> pd.DataFrame:
        """The numbers in the rows of the products that have a rank, with that. The index is each row's position."""
        names = rows["product"].combine_chunks().dictionary_encode()
        ranks = index_in(names.dictionary, self.products["product"]) if len(rows) else np.zeros(0, np.int64)
        columns = {key: rows[key].to_numpy() for key in rows.column_names if key not in ("product", "mode")}
        frame = pd.DataFrame(columns | {"rank": ranks[names.indices.to_numpy()]}, copy=False)
        return frame[frame["rank"] >= 0]

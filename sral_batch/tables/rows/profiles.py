"""The rows of the tables on where twins differ in sigma0: by latitude, by surface and on the map."""

from typing import Annotated, TypedDict

from sral_batch.tables.columns import Column, count, db, text
from sral_batch.tables.rows.compare import ComparisonColumns

PLACE_DEG = 5
"""The width of a band of latitude, and of a cell of the map."""
BY_LATITUDE, BY_SURFACE, BY_CELL = "latitude", "surface", "cell"


class ProfileKeys(ComparisonColumns):
    """The columns by which twins are pooled. Timelinesses stay apart, since they share the twins of one track."""

    reference_timeliness: str | None
    candidate_timeliness: str | None
    mode: Annotated[str, text("sar or plrm")]


PROFILE_KEYS = tuple(ProfileKeys.__annotations__)


def _sum(unit: str, description: str) -> Column:
    return Column("real", unit, description)


class Sums(TypedDict):
    """Sums of the twins' differences, from which their mean and its error follow. A block is 20 s of one pair."""

    n_records: Annotated[float, _sum("1", "Twins")]
    sum_db: Annotated[float, db("The sum of their differences")]
    record_squares: Annotated[float, _sum("dB2", "The sum of their squares")]
    n_blocks: Annotated[float, _sum("1", "Blocks")]
    block_squares: Annotated[float, _sum("dB2", "Over blocks, the sum of each one's sum squared")]
    block_products: Annotated[float, db("Over blocks, the sum of each one's sum times its count")]
    block_weights: Annotated[float, _sum("1", "Over blocks, the sum of each one's count squared")]
    n_pairs: Annotated[float, _sum("1", "Pairs of products")]
    pair_squares: Annotated[float, _sum("dB2", "As block_squares, over pairs")]
    pair_products: Annotated[float, db("As block_products, over pairs")]
    pair_weights: Annotated[float, _sum("1", "As block_weights, over pairs")]


SUMS = tuple(Sums.__annotations__)


class TwinSumRow(ProfileKeys, Sums):
    """A row per compare job, two processings, mode, the candidate's cycle and place."""

    cycle: int | None
    place: Annotated[int, count("The number of a band of latitude, a surface type or a cell")]


class TwinProfileRow(ProfileKeys):
    """A row per pair of processings, mode and place.

    It has the difference of twins in sigma0 beyond the constants, and at Level 2 beyond the system bias too. Each twin
    counts three times: in a band of latitude, over a surface type, and in a cell of the map.
    """

    by: Annotated[str, text(f"The kind of place: {BY_LATITUDE}, {BY_SURFACE} or {BY_CELL}")]
    lat: Annotated[
        float | None, Column("real", "degrees_north", f"Centre of the band or cell, {PLACE_DEG} degrees wide")
    ]
    lon: Annotated[float | None, Column("real", "degrees_east", "Centre of the cell, -180 to 180")]
    surface: Annotated[
        str | None, text("ocean, enclosed_sea_or_lake, continental_ice, land or unknown; null for a band or a cell")
    ]
    delta_sigma0_db: Annotated[float, db("The mean of candidate minus reference, beyond the constants")]
    error_db: Annotated[float | None, db("Its standard error; null if the twins lie within 20 s of one pair")]
    n_records: Annotated[int, count("Sampled twins at Level 1, and twins of ocean sigma0 at 1 Hz at Level 2")]
    n_pairs: Annotated[int, count("The pairs of products that those twins come from")]

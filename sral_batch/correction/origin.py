"""What a corrected copy was made from, as its marks record it."""

import json
from typing import TypedDict, cast

from sral_batch import migrate
from sral_batch.audit.verdict import Judgement
from sral_batch.config.settings import AuditSettings
from sral_batch.reading.header import ConstantSum, MarkConstants
from sral_batch.reading.level1 import AuditedProduct
from sral_batch.tables.codes import Verdict
from sral_batch.tables.rows.products import CorrectionRow

FORMAT_VERSION = 3


class Origin(TypedDict):
    """What a copy depends on, besides its constants. While both stay the same it is left alone. Copies store these."""

    format_version: int
    source: list[int]
    """The source's size, and its modification time in ns."""
    calibration: str
    offsets_db: dict[str, float | None]
    rules: str | None
    """A digest of the constants, and the tolerance, where they decide record by record."""


class Mark(TypedDict):
    """The JSON in a copy's MARK_ORIGIN attribute: what it was made from, and its row of the corrections list."""

    origin: Origin
    row: CorrectionRow
    source_file: str


def origin_of(audited: AuditedProduct, settings: AuditSettings) -> Origin:
    """The origin that a copy of this product would have now."""
    rows = audited.rows.values()
    plain = all(row["verdict"] in (Verdict.CONSISTENT, Verdict.NOT_AUDITABLE) for row in rows)
    satellite = next(iter(rows))["header_satellite"] or audited.name.satellite
    return Origin(
        format_version=FORMAT_VERSION,
        source=[audited.source.size, audited.source.mtime_ns],
        calibration=settings.target_calibration,
        offsets_db={mode: row["offset_db"] for mode, row in audited.rows.items()},
        rules=None if plain else f"{settings.calibrations.digest(satellite)[:16]} {settings.tolerance_db}",
    )


def parse_mark(text: str, product: str) -> Mark | None:
    """Parse a MARK_ORIGIN attribute. None unless it is whole, and is this product's."""
    try:
        mark = migrate.copy_mark(json.loads(text))
        origin = mark["origin"]
        whole = {"format_version", "source", "calibration"} <= origin.keys() and isinstance(origin["offsets_db"], dict)
        return cast(Mark, mark) if whole and mark["row"]["product"] == product else None
    except (ValueError, LookupError, TypeError, AttributeError):
        return None


def constants_of(judgements: list[Judgement], settings: AuditSettings) -> MarkConstants:
    """The constants that a product's offsets are from and to, for each side and mode that it has records of."""
    sums = [
        ConstantSum.of(settings.calibrations.get(name), each.residuals.satellite, side, each.residuals.mode)
        for each in judgements
        for name in dict.fromkeys([*each.offsets_db, settings.target_calibration])
        for side in each.residuals.n_by_side
    ]
    return MarkConstants(tuple(sums), round(judgements[0].tolerance_db - settings.tolerance_db, 4) + 0.0)

"""What a Level-2 product says of its own sigma0: the calibration, the system bias, and so the offset."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sral_batch.archive.names import ProductName, known_name
from sral_batch.audit.judgement import Judgement
from sral_batch.audit.learnt import learnt_remarks
from sral_batch.audit.level2_evidence import evidence_of
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.extract import Extract
from sral_batch.reading.header import SYSTEM_BIASES
from sral_batch.reading.sigma0 import Sigma0Variable, sigma0_variable
from sral_batch.tables.rows.level2 import OwnOffsetRow, Sigma0Offset, SourceRow
from sral_batch.tables.schemas import TableRow

UNBIASED_RETRACKERS = frozenset({"ocog", "ice_sheet", "ice", "leading_edge_ice", "sea_ice_sheet"})
"""What real comments say of each, for a file that has lost them."""
SPAN_LEEWAY_S = 2
"""The names of a product and of its source round the same instant differently."""


class Bias(NamedTuple):
    included: bool | None
    value_db: float | None
    remark: str = ""


def rows(extract: Extract, judgements: list[Judgement], settings: AuditSettings) -> Iterator[TableRow]:
    if not extract.sigma0:
        return
    for row in offsets(extract, judgements, settings):
        yield "level2_own_offsets", row
    for source in extract.header.sources:
        share = _share(extract.name, known_name(source))
        yield "level2_sources", SourceRow(product=extract.name.product, source=source, share=share)


def explained(extract: Extract, judgements: list[Judgement], settings: AuditSettings) -> list[dict[str, Any]]:
    keys = [key for key in Sigma0Offset.__annotations__ if key != "product"]
    return [{key: dict(row)[key] for key in keys} for row in offsets(extract, judgements, settings)]


def offsets(extract: Extract, judgements: list[Judgement], settings: AuditSettings) -> Iterator[OwnOffsetRow]:
    """A row for each sigma0 variable, from this product alone."""
    by_mode = {each.comparison.mode: evidence_of(extract, each, judgements, settings) for each in judgements}
    for variable in filter(None, map(sigma0_variable, extract.sigma0)):
        evidence, bias = by_mode[variable.mode], _bias(extract, variable)
        valid = np.isfinite(extract.sigma0[variable.name].sigma0_db)
        n_valid, remarks = int(np.count_nonzero(valid)), [bias.remark]
        track = extract.track_of(variable.name)
        n_lrm = int(np.count_nonzero(valid & track.in_lrm))
        if n_lrm:
            remarks.append(f"{n_lrm:,} of its {n_valid:,} values are in LRM, which the note does not cover")
            if bias.included and variable.mode == "sar":  # In LRM it has the bias that PLRM has.
                bias = bias._replace(value_db=extract.header.plrm_bias_db if n_lrm == n_valid else None)
        elif track.op_mode is None:
            remarks.append("the file does not give the operating mode, so SAR is assumed")
        remarks += learnt_remarks([settings.target_calibration], settings)
        constants_db = None if n_lrm and n_lrm == n_valid else evidence.constants_db
        known = not n_lrm and constants_db is not None and bias.value_db is not None
        yield OwnOffsetRow(
            product=extract.name.product,
            variable=variable.name,
            calibration=evidence.calibration,
            calibration_by=evidence.by,
            constants_db=constants_db,
            system_bias_db=bias.value_db,
            offset_db=round((constants_db or 0) - (bias.value_db or 0), 10) + 0.0 if known else None,
            message="; ".join(filter(None, (evidence.remark, *remarks))),
            target_calibration=settings.target_calibration,
            mode=variable.mode,
            has_system_bias=bias.included,
            n_valid=n_valid,
            n_lrm=n_lrm,
            is_open=evidence.is_open,
            on_calibration=evidence.remark,
            on_variable="; ".join(filter(None, remarks)),
        )


def _bias(extract: Extract, variable: Sigma0Variable) -> Bias:
    says = extract.sigma0[variable.name].comment_has_bias
    if variable.is_ocean:
        if says is False:
            return Bias(None, None, "the evidence conflicts: ocean sigma0 has a system bias, but its comment says no")
    elif says is None and variable.retracker not in UNBIASED_RETRACKERS:
        return Bias(None, None, "its comment does not say whether it includes a system bias")
    elif not says:
        return Bias(False, 0.0)
    stated = extract.header.sar_bias_db if variable.mode == "sar" else extract.header.plrm_bias_db
    if stated is None:
        return Bias(True, None, f"it includes a system bias, but the header states no {SYSTEM_BIASES[variable.mode]}")
    return Bias(True, stated)


def _share(name: ProductName, source: ProductName) -> int:
    (start, stop), (first, last) = name.span_s, source.span_s
    if first - SPAN_LEEWAY_S <= start and stop <= last + SPAN_LEEWAY_S:
        return 100
    return 100 * max(min(stop, last) - max(start, first), 0) // (stop - start)

"""The rows of the tables about the sigma0 of Level-2 products."""

from datetime import datetime
from typing import Annotated, TypedDict

from sral_batch.tables.columns import count, db, flag, text
from sral_batch.tables.rows.compare import Overlap, PooledPairs

Variable = Annotated[str, text("A Ku-band sigma0 variable, as sig0_ocean_20_ku")]
VariableMode = Annotated[str, text("sar or plrm: the scale factor that the variable was made with")]


class Sigma0Offset(TypedDict):
    """What to add to one sigma0 variable of a product, and the terms that it is made of."""

    product: str
    variable: Variable
    calibration: Annotated[str | None, text("The calibration that the variable carries; null if it is not known")]
    calibration_by: Annotated[
        str | None,
        text("How the calibration is known: corrected, fitted, level1 or declared; see level2.md. Null if it is not"),
    ]
    constants_db: Annotated[float | None, db("The target minus that calibration")]
    system_bias_db: Annotated[
        float | None, db("What the product added to this variable: 0 where it adds none, null if it is not known")
    ]
    offset_db: Annotated[
        float | None,
        db("constants_db minus system_bias_db. Add it to have sigma0 on the target's constants with no system bias"),
    ]
    message: Annotated[str, text("Why there is no offset, or a remark; empty if there is none")]
    target_calibration: str
    mode: VariableMode
    has_system_bias: Annotated[bool | None, flag("The variable includes a system bias; null if nothing says")]
    n_valid: Annotated[int, count("Its values that are not fill")]
    n_outside: Annotated[int, count("Those of them outside the header's period, as in a file joined from several")]


class Level2OffsetRow(Sigma0Offset):
    """A row per Level-2 product and Ku-band sigma0 variable."""

    satellite: str
    product_type: str
    start: datetime
    stop: datetime
    cycle: int | None
    collection: str | None
    processing_baseline: str | None
    superseded: bool
    baseline: str | None


class OwnOffsetRow(Sigma0Offset):
    """A row per Level-2 product and variable, from that product alone."""

    is_open: Annotated[bool, flag("Its own records say nothing of the calibration, so Level 1 may")]
    follows_level1: Annotated[bool, flag("The Level-1 products that its header names are evidence of its values")]
    takes_one_offset: Annotated[bool, flag("It is in dB, and constants_db and system_bias_db hold for all its values")]
    n_lrm: Annotated[int, count("Its values that are in LRM")]
    on_calibration: Annotated[str, text("The part of the message that is about the calibration")]
    on_variable: Annotated[str, text("The rest of it")]


class SourceRow(TypedDict):
    """A row per Level-2 product and Level-1 product that its header names."""

    product: str
    source: Annotated[str, text("The Level-1 product")]
    share: Annotated[int, count("How much of the Level-2 product's time it covers", "%")]


class Level2CycleKeys(TypedDict, total=False):
    """The columns by which Level-2 pairs are pooled, apart from their calibrations."""

    satellite: str
    product_type: str
    reference_processing: str
    candidate_processing: str
    reference_timeliness: str | None
    candidate_timeliness: str | None
    cycle: Annotated[int | None, count("The candidate's cycle")]
    variable: Variable
    mode: VariableMode


class _PairKeys(TypedDict, total=False):
    reference: str
    candidate: str
    variable: Variable


class _Total(TypedDict, total=False):
    n_matched: Annotated[
        int, count("Records matched, valid in both products and in SAR; over ocean for ocean variables")
    ]
    delta_mean_db: Annotated[
        float | None, db("Mean sigma0, candidate minus reference. Add it to the reference to join the two")
    ]
    delta_std_db: float | None


class _Parts(TypedDict, total=False):
    delta_constants_db: Annotated[float | None, db("The part due to the calibrations' constants; null if unknown")]
    delta_system_bias_db: Annotated[
        float | None, db("The part of the difference that is due to the system bias; null if unknown")
    ]
    delta_unexplained_db: Annotated[
        float | None, db("The rest: waveforms, retracker, atmosphere and rounding. Null unless both parts are known")
    ]


class _Remark(TypedDict, total=False):
    message: str


class DifferenceRow(_PairKeys, _Total, Level2CycleKeys, Overlap, _Remark, total=False):
    """A row per pair of Level-2 products and variable, before their calibrations are settled."""


class _Calibrations(TypedDict, total=False):
    reference_calibration: Annotated[str | None, text("The reference's calibration in level2_offsets")]
    candidate_calibration: str | None


class Level2PairRow(_PairKeys, _Total, _Parts, Level2CycleKeys, _Calibrations, Overlap, _Remark, total=False):
    """A row per pair of Level-2 products that overlap in time, and sigma0 variable."""


class Level2PairCycleRow(Level2CycleKeys, _Calibrations, PooledPairs, _Total, _Parts):
    """A row per pair of Level-2 processings, cycle of the candidate and variable, pooled over records."""


LEVEL2_CYCLE_KEYS = (*Level2CycleKeys.__annotations__, *_Calibrations.__annotations__)
LEVEL2_PARTS = tuple(_Parts.__annotations__)

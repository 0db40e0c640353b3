"""What an audit is told, in a form that is cheap to hand to a job or a reader."""

from dataclasses import dataclass, field

from sral_batch.config.limits import Limits
from sral_batch.physics.calibration import DEFAULT_TARGET, Calibrations

DEFAULT_TOLERANCE_DB = 0.016
"""The rounding bound: three fields stored in steps of 0.01 dB, and two constants given to 0.001 dB."""
NOTE_LIMIT_DB = 0.01
"""What section 3 of the note states. A correct real product exceeds it."""
DEFAULT_MAX_OUTLIERS = 100


@dataclass(frozen=True)
class AuditSettings:
    calibrations: Calibrations
    tolerance_db: float = DEFAULT_TOLERANCE_DB
    target_calibration: str = DEFAULT_TARGET
    max_outliers: int = DEFAULT_MAX_OUTLIERS
    verify_md5: bool = False
    limits: Limits = field(default_factory=Limits)

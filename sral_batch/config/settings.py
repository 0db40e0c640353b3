"""The settings that jobs and reader processes are given, as plain records that need no pydantic."""

from dataclasses import dataclass, field

from sral_batch.errors import Reason, UnreadableProduct
from sral_batch.physics.calibration import DEFAULT_TARGET, Calibrations
from sral_batch.physics.channels import KU

DEFAULT_TOLERANCE_DB = 0.016
"""The rounding bound: three fields stored in steps of 0.01 dB, and two constants given to 0.001 dB."""
NOTE_LIMIT_DB = 0.01
"""The largest residual that section 3 of the note allows. A correct real product exceeds it."""
DEFAULT_MAX_OUTLIERS = 100


@dataclass(frozen=True)
class Access:
    """How remote archives are reached. It holds no secret, and changes no result."""

    max_connections: int = 4
    max_retries: int = 5
    stall_seconds: float = 20.0
    eumetsat_url: str | None = None
    s3_anonymous: bool = False
    s3_endpoint: str | None = None
    ca_bundle: str | None = None


@dataclass(frozen=True)
class Limits:
    """What one product may cost, and where it is unpacked and fetched.

    The defaults lie well above a half-orbit L1A, the largest real product.
    """

    max_unpacked_gb: float = 16.0
    max_records: int = 2_000_000
    max_seconds: float = 900.0
    scratch: str | None = None
    access: Access = Access()

    def check_size(self, member: str, size: int) -> None:
        """Raise UnreadableProduct if a file unpacks to more than max_unpacked_gb. `size` is in bytes."""
        if size > self.max_unpacked_gb * 1e9:
            raise UnreadableProduct(
                f"{member} unpacks to {size / 1e9:.3g} GB, past the limit max_unpacked_gb = {self.max_unpacked_gb:g}",
                reason=Reason.TOO_LARGE,
            )

    def check_records(self, variable: str, length: int) -> None:
        """Raise UnreadableProduct if a variable has more than max_records."""
        if length > self.max_records:
            raise UnreadableProduct(
                f"{variable} has {length} records, past the limit max_records = {self.max_records}",
                reason=Reason.TOO_LARGE,
            )


@dataclass(frozen=True)
class AuditSettings:
    """All that the audit of a product depends on, other than the product."""

    calibrations: Calibrations
    tolerance_db: float = DEFAULT_TOLERANCE_DB
    target_calibration: str = DEFAULT_TARGET
    max_outliers: int = DEFAULT_MAX_OUTLIERS
    verify_md5: bool = False
    limits: Limits = field(default_factory=Limits)
    bands: tuple[str, ...] = (KU,)

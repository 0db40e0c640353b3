"""The errors that sral-batch raises on purpose, and the codes that say why a product was not audited."""

import errno
from enum import StrEnum
from typing import NamedTuple, Self


class Code(StrEnum):
    """A value of the tables' column `reason`."""

    meaning: str
    """Its line in the manual."""

    def __new__(cls, code: str, meaning: str = "") -> Self:
        reason = str.__new__(cls, code)
        reason._value_, reason.meaning = code, meaning
        return reason


class Reason(Code):
    """Why a product or file could not be read, audited or checked."""

    NO_ACCESS = "no_access", "The file cannot be opened or read, or the folder cannot be listed"
    DANGLING_LINK = "dangling_link", "A link leads to something that does not exist"
    UNMOUNTED = "unmounted", "A volume that held products at an earlier run is not mounted"
    EMPTY_FILE = "empty_file", "The file has no bytes"
    UNKNOWN_FORMAT = "unknown_format", "It is no netCDF file, zip or tar: a saved web page, for example"
    UNSUPPORTED_FORMAT = "unsupported_format", "It is split, encrypted, or packed in a way that is not supported"
    TRUNCATED = "truncated", "The file, or the zip or tar around it, ends early"
    DAMAGED = "damaged", "Its bytes fail a checksum, or cannot be decoded"
    NO_MEASUREMENT_FILE = "no_measurement_file", "The folder, zip or tar holds no netCDF measurement file"
    AMBIGUOUS = "ambiguous", "A zip or tar holds several files that could be this product's"
    WRONG_TYPE = "wrong_type", "It is another kind of product than its name says"
    MISSING_VARIABLE = "missing_variable", "A variable that is needed is absent"
    BAD_VARIABLE = "bad_variable", "A variable has the wrong shape or type"
    TOO_LARGE = "too_large", "It exceeds a limit of size, such as `max_unpacked_gb` or `max_records`"
    TIMED_OUT = "timed_out", "Reading it took longer than `max_seconds`. The next run tries again"
    CRASHED = "crashed", "Its reader process crashed or was killed, twice. The next run tries again"
    MD5_MISMATCH = "md5_mismatch", "Its MD5 is not the one in its manifest"
    BAD_MANIFEST = "bad_manifest", "Its manifest is not valid XML, or declares entities"
    UNIDENTIFIED = "unidentified", "Neither its file name nor its header names a product"
    HIDES_PRODUCTS = "hides_products", "A zip or tar bears one product's name, and also holds others"
    UNFETCHED = "unfetched", "The download failed this time"
    CHANGED = "changed", "The file has changed since its audit"
    REMOVED = "removed", "It has left the archive, and has no extract that holds what is needed"
    EXTRACT_LOST = "extract_lost", "It has left the archive, and its extract is missing or damaged"
    OLD_EXTRACT = "old_extract", "Its extract, or its reference's, lacks Pu or the C band; see `--upgrade-extracts`"
    NO_BAND = "no_band", "The file has no variables for this band"
    NO_VALID_RECORD = "no_valid_record", "The mode is absent or empty, or all its records have a fill value"
    NO_CONSTANTS = "no_constants", "No calibration has constants for its satellite, side and mode"
    NO_ENHANCED_FILE = "no_enhanced_file", "Level 2 without the enhanced file, which alone has the scale factor"
    LRM = "lrm", "Its records are in LRM, which the note does not cover"
    NO_MODE = "no_mode", "Only in `checks`: the file has no record of this mode"
    NO_WAVEFORMS = "no_waveforms", "Only in `checks`: the reference or the twin has no waveform to compare"
    NO_REFERENCE = "no_reference", "Only in `checks`: the reference has no valid record of its track"
    NO_TWIN = "no_twin", "Only in `checks`: no product of the reprocessing has come for its track"
    NOT_COMPARED = "not_compared", "Only in `checks`: none of its records could be compared with the reference"
    NO_SERIES = "no_series", "Only in `checks`: it is in no series of sig0_cal that could be fitted"
    FILL = "fill", "Only in `unchecked`: some of its records have a fill value or an impossible one"
    FILTERED = "filtered", "Only in `unchecked`: it is outside the selection"
    UNSUPPORTED = "unsupported", "Only in `unchecked`: it is of a type or level that the run does not audit"
    MISSING = "missing", "Only in `unchecked`: the catalogue lists it, and the archives lack it"
    UNACCOUNTED = "unaccounted", "Only in `unchecked`: it was selected, but has no result. That is a bug: report it"


TRANSIENT = (Reason.NO_ACCESS, Reason.DANGLING_LINK, Reason.TIMED_OUT, Reason.CRASHED)
"""The faults of one night. A file may be on tape, a disk slow, and a reader killed for a neighbour's memory."""


class Failure(NamedTuple):
    """Why something could not be read: a code for programs, and a sentence for people."""

    reason: Reason
    message: str

    @property
    def is_transient(self) -> bool:
        """Whether it says nothing of the file's content. It is then never stored, and the next run tries again."""
        return self.reason in TRANSIENT


class SralBatchError(Exception):
    """Base of the errors below."""

    exit_status = 1


class UsageError(SralBatchError, ValueError):
    """Wrong usage or config, a missing archive, or no product in it."""

    exit_status = 2


class UnreadableProduct(SralBatchError):
    """A product is broken, or is not what its name says. `reason` is the code that the products table would give."""

    def __init__(self, *args: object, reason: Reason = Reason.DAMAGED) -> None:
        super().__init__(*args)
        self.reason = reason

    @classmethod
    def of(cls, failure: Failure) -> "UnreadableProduct":
        return cls(failure.message, reason=failure.reason)

    @property
    def failure(self) -> Failure:
        return Failure(self.reason, str(self))


class Unfetched(SralBatchError):
    """A remote product could not be fetched this time. That says nothing of the product."""


class RunError(SralBatchError):
    """The run itself broke, through no fault of a product."""


class NeedsAttention(SralBatchError):
    """A run has published its results, and they hold what `strict` or `fail_on` was set to fail on."""

    exit_status = 3


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def describe(error: SralBatchError | OSError) -> str:
    """An error as one line for the terminal or a log."""
    return f"the disk is full: {error}" if is_disk_full(error) else str(error)

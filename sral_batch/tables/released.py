"""What released formats lack, worked out as they are loaded.

Results and extracts up to commit 04cb3b8 say why a product failed only in a sentence. This is the one place that reads
such a sentence. The patterns are those releases' words, so they never change with today's messages.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

from sral_batch.errors import Reason
from sral_batch.tables.codes import Verdict

_WRONG_MD5 = r"the MD5 of .* but the manifest says"
_NO_SCALE_FACTOR = "no scale factor could be compared, for that takes both enhanced files: see level2_pairs for sigma0"
_SENTENCES = {
    Reason.NO_ACCESS: r"it cannot be opened|the folder cannot be listed",
    Reason.DANGLING_LINK: r"it is a link to something",
    Reason.EMPTY_FILE: r"the file is empty",
    Reason.UNKNOWN_FORMAT: r"it is not a (?:regular file|netCDF file|zip or tar)|it is a web page",
    Reason.UNSUPPORTED_FORMAT: r"which is not supported|one part of a split|the zip is encrypted|it is packed again",
    Reason.TRUNCATED: r"is truncated:|no valid directory|ends before its stated size|\(it has no end mark\)"
    r"|\(unexpected end of data\)|\(Compressed file ended before",
    Reason.NO_MEASUREMENT_FILE: r"holds no netCDF measurement file",
    Reason.AMBIGUOUS: r"none is known as this product's|that differ, and only the first is read",
    Reason.WRONG_TYPE: r"the name says \S+(?: 2)?, but the file is|it is no \S+ measurement file|it is of type",
    Reason.MISSING_VARIABLE: r"the variable \S+ is missing|it has no latitude or no longitude",
    Reason.BAD_VARIABLE: r"the variable \S+ has |does not hold numbers|values, far more than it holds",
    Reason.TIMED_OUT: r"reading it timed out",
    Reason.TOO_LARGE: r"past the limit",
    Reason.CRASHED: r"it crashed its reader",
    Reason.BAD_MANIFEST: r"the manifest (?:declares|is not valid)",
    Reason.UNIDENTIFIED: r"its name is no product's|neither its file name nor",
    Reason.HIDES_PRODUCTS: r"it bears one product's name",
    Reason.UNFETCHED: r"could not be fetched|and the next run downloads it",
    Reason.CHANGED: r"it has changed since its audit",
    Reason.REMOVED: r"an extract holds no echoes",
    Reason.EXTRACT_LOST: r"it has left the archive, and its extract|this pack is damaged",
}
_ANY_SENTENCE = re.compile("|".join(f"(?P<{reason}>{pattern})" for reason, pattern in _SENTENCES.items()))


def failure_reason(message: str) -> Reason:
    """The code for a released sentence on why a file could not be read. Of several copies, that of the first."""
    if re.search(_WRONG_MD5, message):
        return Reason.MD5_MISMATCH
    found = _ANY_SENTENCE.search(message.partition("; another copy: ")[0])
    return Reason(found.lastgroup or "") if found else Reason.DAMAGED


def _product_reason(row: Mapping[str, Any]) -> Reason | None:
    message = row["message"]
    if row["verdict"] == Verdict.UNREADABLE:
        return failure_reason(message)
    if row["verdict"] == Verdict.UNFETCHED:
        return Reason.UNFETCHED
    if row["verdict"] != Verdict.NOT_AUDITABLE:
        return None
    if message.startswith("no enhanced file"):
        return Reason.NO_ENHANCED_FILE
    if not message.startswith("no valid record"):
        return Reason.NO_CONSTANTS
    if "left out: too isolated" in message:
        return Reason.NO_SPEED
    return Reason.LRM if "left out: in LRM" in message else Reason.NO_VALID_RECORD


Fill = tuple[tuple[str, ...], Callable[[Mapping[str, Any]], object]]
"""The stored columns that a later column follows from, and the function that gives it for a row of those."""

LATER_COLUMNS: dict[tuple[str, str], Fill] = {
    ("products", "present"): (("verdict",), lambda _: True),
    ("products", "reason"): (("verdict", "message"), _product_reason),
    ("problems", "reason"): (("message",), lambda row: failure_reason(row["message"])),
    ("cells", "processing_level"): (("lat",), lambda _: 1),
    ("passes", "processing_level"): (("role",), lambda _: 1),
    ("acceptance", "judged"): (("reasons",), lambda row: row["reasons"] != _NO_SCALE_FACTOR),
}
"""By table and column. Any other column that a release did not write is null."""

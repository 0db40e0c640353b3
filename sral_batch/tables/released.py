"""Work out what the formats of earlier releases lack, as they are loaded.

Results and extracts up to commit 04cb3b8 say why a product failed only in a sentence. This is the one place that reads
such a sentence. The patterns are those releases' words, so they never change with today's messages.
"""

import re
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from sral_batch.errors import Failure, Reason
from sral_batch.tables.codes import Status, Verdict

_NO_SCALE_FACTOR = "no scale factor could be compared, for that takes both enhanced files: see level2_pairs for sigma0"
_ANOTHER_COPY = "; another copy: "
# Each pattern is a whole sentence, so that the words of a file's name or title within it cannot decide the code.
_SENTENCES = {
    Reason.NO_ACCESS: ("it cannot be opened: .*", "the folder cannot be listed: .*"),
    Reason.DANGLING_LINK: ("it is a link to something that does not exist",),
    Reason.EMPTY_FILE: ("the file is empty",),
    Reason.UNKNOWN_FORMAT: (
        "it is not a regular file",
        "it is not a [^:]*: it begins with .*",
        "it is a web page or a server's error message, saved as [^:]*",
        "[^:]* is not a netCDF file",
    ),
    Reason.UNSUPPORTED_FORMAT: (
        "it is [^:]*, which is not supported: unpack it .*",
        "it is one part of a split zip or other archive: .*",
        "the zip uses compression method [^:]*: unpack it.*",
        "the zip is encrypted(?:: unpack it)?",
        r"(?:it is packed again more than \d+ times over|the \w+ holds products that are packed again): unpack it",
    ),
    Reason.TRUNCATED: (
        "the netCDF file is truncated: (?:it has|its variables) .*",
        "the packed netCDF file ends before its stated size",
        "the zip is truncated or damaged: (?:it has no valid directory|a member ends) .*",
        r"the (?:tar|\w+ file) is truncated or damaged \((?:unexpected end of data|Compressed file ended before.*)\)",
        r"the tar is truncated or damaged, and may hide files \(it has no end mark\): fetch it again",
    ),
    Reason.NO_MEASUREMENT_FILE: (r"the \w+ holds no netCDF measurement file",),
    Reason.AMBIGUOUS: (
        r"the \w+ holds \d+ netCDF files, and none is (?:known as )?this product's",
        r"it holds copies of \w+ that differ, and only the first is read: unpack it",
    ),
    Reason.WRONG_TYPE: (
        "the name says [^:]*, but the file is [^:]*",
        r"it is no \S+ measurement file: .*",
        r"it is of type \w+, not a Level-1 SRAL product",
    ),
    Reason.MISSING_VARIABLE: (r"the variable \S+ is missing", "it has no latitude or no longitude"),
    Reason.BAD_VARIABLE: (
        r"the variable \S+ has (?:shape [^:]*|\d+ dimensions, not 1)",
        r"\S+ does not hold numbers",
        r"\S+ has chunks of \d+ values, far more than it holds",
        "the (?:time unit|calendar) .* is not understood",
    ),
    Reason.TOO_LARGE: (
        r".* unpacks to \S+ GB, past the limit max_unpacked_gb = \S+",
        r"\S+ has \d+ records, past the limit max_records = \d+",
        r"(?:the manifest has \d+ bytes|it has \d+ sigma0 variables), past the limit of \d+",
    ),
    Reason.TIMED_OUT: (r"reading it timed out, past the limit max_seconds = \S+",),
    Reason.CRASHED: (r"it crashed its reader twice \(.*\)",),
    Reason.MD5_MISMATCH: ("the MD5 of .* is [0-9a-f]{32}, but the manifest says .*",),
    Reason.BAD_MANIFEST: (
        "the manifest declares XML entities, which are never expanded",
        r"the manifest is not valid XML \(.*\)",
    ),
    Reason.UNIDENTIFIED: (
        "its name is no product's(?:, and nothing is downloaded only to see what it is)?",
        "neither its file name nor its product_name attribute is a product's name",
    ),
    Reason.HIDES_PRODUCTS: ("it bears one product's name, but also holds .*",),
    Reason.UNFETCHED: (
        "(?:this copy could not be fetched|it could not be fetched for its cross sections): .*",
        "its extract is missing or damaged, and the next run downloads it",
    ),
    Reason.CHANGED: ("it has changed since its audit: run the audit again",),
    Reason.REMOVED: ("it has left the archive, and an extract holds no echoes",),
    Reason.EXTRACT_LOST: (
        "it has left the archive, and its extract is missing or damaged",
        "this pack is damaged, and removed products whose extracts were in it are lost",
    ),
    # This is also the default. These sentences are listed since they end in a library's words, which may be any.
    Reason.DAMAGED: (
        r"(?:the file is damaged|\S+ has a damaged chunk|the [\w ]+ is truncated or damaged)[\w, ]* \(.*\)",
    ),
}
_ACCESS_AS_DAMAGE = (
    r"(?:.*: )?(?:it crashed its reader twice \(Bus error\)"
    r"|the [\w ]+ is (?:truncated or )?damaged(?:, or cannot be read)? \("
    r"(?:(?:\w+: )?\[Errno (?!22]|75])\d+] .*|\w*MemoryError: .*|Cannot allocate memory|No such device)\).*)"
)


def failure_reason(message: str) -> Reason:
    """Find the code for a released message on why a file could not be read. An unknown message counts as damage.

    A message on several copies gets the code of the first, unless any has a wrong MD5.
    """
    matches = map(_any_sentence().fullmatch, message.split(_ANOTHER_COPY))
    reasons = [Reason(match.lastgroup or "") if match else Reason.DAMAGED for match in matches]
    return Reason.MD5_MISMATCH if Reason.MD5_MISMATCH in reasons else reasons[0]


def stored_failure(message: str, code: str | None) -> Failure | None:
    """Restore a failure from the store of extracts. None if the message is empty.

    The message gives the reason where an earlier release stored no code, or a later one stored a code unknown here.
    """
    if not message:
        return None
    if hides_access_failure(message):
        return Failure(Reason.NO_ACCESS, message)
    try:
        return Failure(Reason(code or ""), message)
    except ValueError:
        return Failure(failure_reason(message), message)


def hides_access_failure(message: str) -> bool:
    """Whether a message on damage or a crash, as releases up to commit 0e48093 stored it, quotes a system's error."""
    return re.fullmatch(_ACCESS_AS_DAMAGE, message, re.DOTALL) is not None


@cache
def _any_sentence() -> re.Pattern[str]:
    """Compile the sentences, with a group for each code. They may follow "not identified: " or a file's "NAME: "."""
    groups = "|".join(f"(?P<{reason}>{'|'.join(patterns)})" for reason, patterns in _SENTENCES.items())
    return re.compile(f"(?:.*?: )??(?:{groups})", re.DOTALL)


def _product_reason(row: Mapping[str, Any]) -> Reason | None:
    """Find the code for a released row of the products table. None if the product was audited."""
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


def _acceptance_status(row: Mapping[str, Any]) -> Status:
    """Find the status for a released row of acceptance. Those releases failed what was only incomplete."""
    return Status.PASSED if row["passed"] else Status.UNJUDGED if row["reasons"] == _NO_SCALE_FACTOR else Status.FAILED


Fill = tuple[tuple[str, ...], Callable[[Mapping[str, Any]], object]]
"""The stored columns that a later column follows from, and the function that gives it for a row of those."""

LATER_COLUMNS: dict[tuple[str, str], Fill] = {
    ("products", "present"): (("verdict",), lambda _: True),
    ("products", "reason"): (("verdict", "message"), _product_reason),
    ("problems", "reason"): (("message",), lambda row: failure_reason(row["message"])),
    ("changes", "duration_days"): (("step_db",), lambda _: 0.0),
    ("changes", "share_seen"): (("step_db",), lambda _: 1.0),
    ("cells", "processing_level"): (("lat",), lambda _: 1),
    ("passes", "processing_level"): (("role",), lambda _: 1),
    ("acceptance", "judged"): (("reasons",), lambda row: row["reasons"] != _NO_SCALE_FACTOR),
    ("acceptance", "status"): (("passed", "reasons"), _acceptance_status),
}
"""How to fill each column that earlier releases lack, by table and column. Any other missing column is null."""

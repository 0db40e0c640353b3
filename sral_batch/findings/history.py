"""Read and write the history of findings.

It is one Parquet file, so that it is replaced whole: a row per member, and the rest as JSON in its metadata. The rule
findings writes the next history, and publishing puts it in place.

Snakemake imports this module, so it imports no large library.
"""

import json
from collections.abc import Mapping
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import TypeAdapter

from sral_batch import migrate
from sral_batch.findings.model import Finding, FindingHistory
from sral_batch.versioned_parquet import VersionedParquet

if TYPE_CHECKING:
    import pyarrow as pa

FORMAT = VersionedParquet(
    version=1,
    version_key=b"sral_batch_history_version",
    content_key=b"ledger",
    subject="the history of findings",
    remedy="restore it, or delete it, and every finding will be new again",
)
STORED_NAMES = {
    "detector": "unit",
    "description": "account",
    "selection": "view",
    "selections": "views",
    "reported": "told",
    "n_unreported": "n_untold",
    "n_unreported_products": "n_untold_products",
    "unreported_example": "untold_example",
}
"""What the files call these fields and columns."""
_NAMES_IN_CODE = {stored: name for name, stored in STORED_NAMES.items()}


def with_stored_names(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Rename the keys of a record to those of the files."""
    return {STORED_NAMES.get(key, key): value for key, value in fields.items()}


def with_names_in_code(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Undo `with_stored_names`."""
    return {_NAMES_IN_CODE.get(key, key): value for key, value in fields.items()}


def write_history(path: Path, history: FindingHistory) -> None:
    """Write the history to this file, atomically."""
    content = {
        "revision": history.revision,
        "time": history.time,
        "findings": [with_stored_names(each) for each in _findings_adapter().dump_python(history.findings)],
        "selections": history.selections,
    }
    # pydantic's own JSON would refuse the undecodable bytes that a path may hold.
    content = json.loads(json.dumps(content, default=lambda time: time.isoformat()))
    members = history.members.rename_columns([STORED_NAMES.get(name, name) for name in history.members.column_names])
    FORMAT.write(path, with_stored_names(content), members)


def read_history(path: Path, *, with_members: bool) -> FindingHistory | None:
    """Read the history in this file. None if there is no file; UsageError if it is damaged or of another format.

    Only `reconcile` needs the members, of which a mission has 400,000. Without them their table has no columns.
    """
    return FORMAT.read(path, _restored, columns=None if with_members else [])


def inherited_history(out: Path) -> FindingHistory | None:
    """Make a history for a results folder that has none, of what has been reported there. None if nothing has."""
    reported = migrate.history_of_reports(out)
    return _restored(*reported) if reported else None


@cache
def _findings_adapter() -> TypeAdapter[list[Finding]]:
    return TypeAdapter(list[Finding])


def _restored(stored: dict[str, Any], members: "pa.Table") -> FindingHistory:
    """Rebuild a history from the JSON and the rows of its file."""
    content = with_names_in_code(migrate.history_content(stored))
    return FindingHistory(
        content["revision"],
        datetime.fromisoformat(content["time"]),
        _findings_adapter().validate_python([with_names_in_code(each) for each in content["findings"]]),
        content["selections"],
        members.rename_columns([_NAMES_IN_CODE.get(name, name) for name in members.column_names]),
    )


def revision(path: Path) -> str | None:
    """The revision of the history in this file. None if there is no file; UsageError if it cannot be read."""
    history = read_history(path, with_members=False)
    return history.revision if history else None

"""Detect what the run never got to see: unmounted volumes, products that a catalogue lists, and files passed over."""

import os
from collections.abc import Iterator

import numpy as np
import pandas as pd

from sral_batch.archive.names import known_name
from sral_batch.archive.paths import lies_in, lies_in_any
from sral_batch.archive.sources import path_from_text
from sral_batch.errors import Reason
from sral_batch.findings.detection import Detection, by_processing, match_by_key, members_of, needs_rows_in
from sral_batch.findings.model import Description
from sral_batch.findings.scope import Scope
from sral_batch.physics.arrays import Indices, Mask
from sral_batch.wording import counted, period, sentence

LOSSES = {
    "discovery": "passed over, and may hide products",
    "extracts": "damaged among the extracts",
    "fetch": "not fetched",
    "compare": "not compared",
    "records": "left out of the records",
    "rcs": "left out of the cross sections",
}
"""What befell a file or folder, by the stage of its row in the problems table."""


def detect_unmounted(scope: Scope) -> Iterator[Detection]:
    """Detect each volume that is not mounted. Its products are the members, each with its file as `other`."""
    for mount_point, files in scope.out_of_reach.groupby("volume"):
        rows = files[["product", "file"]].drop_duplicates("product")
        names = list(map(known_name, rows["product"]))
        rows = rows.assign(start=[name.start for name in names], stop=[name.stop for name in names])
        description = Description(
            topic=str(mount_point),
            message=f"The volume at {mount_point} is not mounted. It held {counted(len(rows))} {period(rows)}."
            " Their findings and decisions are kept for when it is back.",
            title=f"{mount_point} is not mounted",
            next_step="Mount it and run again. If it has gone for good, accept this finding and remove the folder"
            " or the links that stood for it.",
        )
        yield Detection(description, members_of(rows, detail=mount_point, other=rows["file"]))


def mounted_again(scope: Scope, members: pd.DataFrame) -> Mask:
    """Which products of a volume the run has looked for where they lay, or has found elsewhere."""
    archives = set(scope.archives)
    looked: Mask = np.array([lies_in_any(file, archives) and not scope.hides(file) for file in members["other"]], bool)
    return looked | scope.selected(members["product"])


@needs_rows_in("missing")
def detect_missing(scope: Scope) -> Iterator[Detection]:
    """Detect the products that the catalogue lists and the archives lack, by satellite and processing."""
    missing = scope.results.frame("missing")
    for satellite, processing, rows in by_processing(missing[~missing["product"].isin(scope.awaited_products)]):
        older = int(rows["older_issue"].sum())
        held = f" They hold an older issue of {older:,} of them." if older else ""
        description = Description(
            topic=f"{satellite} {processing}",
            message=f"{satellite} {processing}: the archives lack {counted(len(rows))} {period(rows)} that the"
            f" catalogue lists.{held}",
            title="missing from the archives",
            next_step="The table missing names them. Download them.",
            satellite=satellite,
            processing=processing,
        )
        yield Detection(description, members_of(rows))


def listed_again(scope: Scope, members: pd.DataFrame) -> Mask:
    """Which missing products the run now holds, or has asked the same catalogue about."""
    catalogue = scope.config.catalogue
    asked = [key for key, selection in scope.earlier_selections.items() if selection.get("catalogue") == catalogue]
    selected = np.array([scope.config.selects(known_name(product)) for product in members["product"]], bool)
    listed: Mask = selected & members["selection"].isin(asked).to_numpy(bool)
    return listed | scope.selected(members["product"])


def problem_members(problems: pd.DataFrame, archives: list[str]) -> pd.DataFrame:
    """Make members of rows of the problems table, with the stage as detail.

    `product` is the path within the archive, which stays the same when the archive moves. `other` is the whole path.
    """

    def within(path: str) -> str:
        archive = min((each for each in archives if lies_in(path, each)), key=len, default="")
        return (archive and path.removeprefix(archive).lstrip("/")) or path

    return members_of(problems, product=problems["path"].map(within), other=problems["path"], detail=problems["stage"])


@needs_rows_in("problems")
def detect_problems(scope: Scope) -> Iterator[Detection]:
    """Detect the files and folders that were passed over, by stage."""
    problems = scope.results.frame("problems")
    # What the audit found broken has failed the check intact.
    problems = problems[(problems["reason"] != Reason.UNMOUNTED) & (problems["stage"] != "audit")]
    for stage, rows in problems.drop_duplicates(["stage", "path"]).groupby("stage"):
        first = rows.iloc[0]
        count = "1 file or folder was" if len(rows) == 1 else f"{len(rows):,} files or folders were"
        description = Description(
            topic=str(stage),
            message=f"{count} {LOSSES.get(str(stage), f'passed over in {stage}')}{'. The first' * (len(rows) > 1)}:"
            f" {first['path']}: {sentence(first['message'])}",
            title=LOSSES.get(str(stage), "passed over"),
            next_step="The table problems gives each cause. Mend it, or move what is no product out of the archive.",
        )
        yield Detection(description, problem_members(rows, scope.archives))


def match_by_path(members: pd.DataFrame, earlier: pd.DataFrame) -> Indices:
    """Match by the whole path, which holds under another archive root, or else by the path within the archive."""
    whole = match_by_key(members.assign(product=members["other"]), earlier.assign(product=earlier["other"]))
    return np.where(whole >= 0, whole, match_by_key(members, earlier))


def visited_again(scope: Scope, members: pd.DataFrame) -> Mask:
    """Which passed-over paths the run has taken through the same stage, or has found to be gone."""
    config = scope.config
    ran = {"extracts": config.keep_removed, "compare": config.compare, "records": config.records, "rcs": config.sites}
    visited = scope.selects_as_much(members) & ~members["detail"].isin([key for key in ran if not ran[key]]).to_numpy(
        bool
    )
    for at, (stage, path) in enumerate(members[["detail", "other"]].itertuples(index=False)):
        if stage == "discovery" and any(lies_in(path, archive) for archive in scope.archives):
            there = os.path.lexists(path_from_text(path)) or not os.path.isabs(path)
            visited[at] = visited[at] or not there
        visited[at] &= not scope.hides(path)
    return visited

"""Find the volumes that held products at the last run and are not mounted now."""

import os
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from sral_batch.archive.discovery import Problem
from sral_batch.archive.names import known_name
from sral_batch.archive.paths import RealPaths, any_nested, lies_in, lies_in_any, upwards
from sral_batch.archive.sources import path_from_text, printable
from sral_batch.archive.volumes import ListedFile, Mounts, Unmounted, Volume, Volumes, request_mount
from sral_batch.config.model import Config
from sral_batch.errors import Failure, Reason
from sral_batch.findings.decisions import read_decisions
from sral_batch.findings.history import HISTORY, read_history
from sral_batch.findings.last_listing import read_listing
from sral_batch.findings.model import SEEN, UNMOUNTED, UNSELECTED
from sral_batch.pipeline.inventory import Inventory
from sral_batch.wording import counted


class _EarlierFile(NamedTuple):
    """A row of the last listing, and what this run found of it."""

    listed: ListedFile
    in_last_run: bool
    in_place: bool
    moved: bool
    """Its product is in a file that the last listing lacks."""


def remembered_volumes(config: Config) -> list[Volume]:
    """Read the volumes of earlier runs, and ask for the automounted ones. Call it before the archives are listed."""
    last = read_listing(Path(config.out), with_files=False)
    volumes = last[0].volumes if last else []
    for volume in volumes:
        if any_nested(volume.archives, config.archives):
            request_mount(volume.mount_point)
    return volumes


def check_volumes(config: Config, remembered: list[Volume], found: Inventory) -> Volumes:
    """Decide which remembered volumes are not mounted, and give each a problem in the inventory.

    Raises the error of an archive that could not be listed or is empty, unless such a volume explains it.
    """
    mounts, archives = Mounts(), set(config.archives)
    known = {volume.mount_point: volume for volume in remembered}
    changed = {
        point: volume
        for point, volume in known.items()
        if any_nested(volume.archives, archives) and mounts.file_system(point) != volume.file_system
    }
    files = _earlier_files(config, found, set(changed)) if changed else {}
    unmounted = []
    for point, volume in sorted(changed.items()):
        file_system = mounts.file_system(point)
        lacking = _lacking(volume, files.get(point, []), is_mount_point=file_system is not None)
        accepted = bool(lacking) and volume.unmounted and _is_accepted(Path(config.out), point)
        if lacking and not (accepted and not os.path.lexists(point)):
            known[point] = replace(volume, unmounted=True)
            unmounted.append(Unmounted(point, _paths_to(point, lacking, archives), lacking, accepted))
        elif file_system is None:
            del known[point]
            if others := [archive for archive in volume.archives if not lies_in_any(archive, archives)]:
                known[point] = replace(volume, archives=others)  # This run cannot speak for those.
    away = {volume.mount_point for volume in unmounted}
    for archive, folders in found.real_folders.items():
        for point, file_system in mounts.holding(folders).items():
            if point not in away:
                earlier = known[point].archives if point in known else []
                known[point] = Volume(point, file_system, sorted({archive, *earlier}))
    for archive, error in found.refusals.items():
        if not any(any_nested(volume.paths, [archive]) for volume in unmounted):
            raise error
    if unmounted:
        _replace_problems(found, unmounted)
    return Volumes([known[point] for point in sorted(known)], unmounted)


def _earlier_files(config: Config, found: Inventory, mount_points: set[str]) -> dict[str, list[_EarlierFile]]:
    """The last listing's files in this run's archives, by the outermost of these mount points that each leads below."""
    last = read_listing(Path(config.out), with_files=True)
    rows = list(zip(*last[1].to_pydict().values(), strict=True)) if last else []
    now = {
        ListedFile(name.product, printable(source.file))
        for name, sources in found.copies.items()
        for source in (*sources, *found.stand_ins.get(name, ()))
        if not source.problem
    }
    stand_ins = {printable(source.file) for sources in found.stand_ins.values() for source in sources}
    new = now - {(product, file) for product, file, _ in rows}
    moved = {product for product, file in new if file not in stand_ins}
    archives, real, files = set(config.archives), RealPaths(), defaultdict(list)
    for product, file, in_last_run in rows:
        path, listed = path_from_text(file), ListedFile(product, file)
        if lies_in_any(path, archives) and (above := mount_points.intersection(upwards(real.of(path)))):
            files[min(above, key=len)].append(_EarlierFile(listed, in_last_run, listed in now, product in moved))
    return files


def _lacking(volume: Volume, files: list[_EarlierFile], is_mount_point: bool) -> list[ListedFile]:
    """The files that are missing for lack of a volume. None are if its data have been moved to another disk."""
    if volume.unmounted:  # What the last run found here had been written to the bare mount point.
        files = [each for each in files if not each.in_last_run]
    lacking = sorted(each.listed for each in files if not (each.in_place or each.moved))
    held = [each.listed for each in files if each.in_place or each.moved]
    if is_mount_point:  # It is another file system, or the same under another name.
        return [] if held else lacking
    if lacking and len(held) > len(lacking) and not volume.unmounted:
        # The oldest may have aged out since the move. An old copy beneath the mount would lack the newest.
        oldest_held = min(known_name(product).start for product, _ in held)
        if all(known_name(product).start < oldest_held for product, _ in lacking):
            return []
    return lacking


def _is_accepted(out: Path, mount_point: str) -> bool:
    """Whether a decision covers the standing finding of this volume."""
    history, decisions = read_history(out / HISTORY, with_members=False), read_decisions(out)
    return any(
        decision.id == finding.id and decision.covers(finding)
        for finding in (history.findings if history else [])
        if (finding.kind, finding.description.topic) == (UNMOUNTED, printable(mount_point))
        and finding.state in (SEEN, UNSELECTED)
        for decision in decisions
    )


def _paths_to(mount_point: str, files: list[ListedFile], archives: set[str]) -> list[str]:
    """The outermost paths within the archives by which these files lead below a mount point."""
    real, paths = RealPaths(), set[str]()
    for _, file in files:
        if not lies_in_any(path := path_from_text(file), paths):
            leading = (each for each in upwards(path) if lies_in_any(each, archives))
            paths.add(min((each for each in leading if lies_in(real.of(each), mount_point)), key=len, default=path))
    return sorted(paths)


def _replace_problems(found: Inventory, unmounted: list[Unmounted]) -> None:
    """Put one problem for each volume in place of the broken links and unlistable folders that it leaves behind."""
    paths = {path for volume in unmounted for path in volume.paths}
    for name, sources in list(found.copies.items()):
        found.copies[name] = [each for each in sources if not (each.problem and lies_in_any(each.file, paths))]
        if not found.copies[name]:
            del found.copies[name]
    found.problems = [problem for problem in found.problems if problem.path not in paths]
    for volume in unmounted:
        count = counted(len({product for product, _ in volume.files}))
        message = f"the volume at {volume.mount_point}, which held {count}, is not mounted"
        path = volume.paths[0] if len(volume.paths) == 1 else volume.mount_point
        found.problems.append(Problem(path, Failure(Reason.UNMOUNTED, message)))
    found.problems.sort()

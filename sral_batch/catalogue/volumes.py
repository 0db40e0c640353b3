"""Find the volumes that held products at an earlier run and are not mounted now."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from os.path import lexists
from typing import NamedTuple

from sral_batch.archive.discovery import Problem
from sral_batch.archive.mounts import Mounts, request_mount
from sral_batch.archive.names import known_name
from sral_batch.archive.paths import RealPaths, any_nested, lies_in, lies_in_any, upwards
from sral_batch.archive.sources import path_from_text, printable
from sral_batch.catalogue.listing import Listing
from sral_batch.catalogue.model import Catalogue, State, Volume, values
from sral_batch.config.spelling import is_remote
from sral_batch.errors import Failure, Reason
from sral_batch.wording import counted


class ListedFile(NamedTuple):
    """A file that a run found a product in."""

    product: str
    file: str


@dataclass(frozen=True)
class Unmounted:
    """A volume that this run lacks, with what lay on it."""

    mount_point: str
    paths: list[str]
    """The folders and links by which the archives lead to it."""
    files: list[ListedFile]
    accepted: bool
    """The user has accepted its finding, so the other products are judged without waiting for it."""

    @property
    def problem(self) -> Problem:
        count = counted(len({product for product, _ in self.files}))
        message = f"the volume at {self.mount_point}, which held {count}, is not mounted"
        return Problem(self.paths[0] if len(self.paths) == 1 else self.mount_point, Failure(Reason.UNMOUNTED, message))


@dataclass(frozen=True)
class Volumes:
    """The volumes to remember after a run, and those of them that it lacks."""

    known: list[Volume] = field(default_factory=list)
    unmounted: list[Unmounted] = field(default_factory=list)

    @property
    def hidden(self) -> set[str]:
        """The paths within the archives that lead to a volume which is not mounted."""
        return {path for volume in self.unmounted for path in volume.paths}


class _EarlierFile(NamedTuple):
    """A file of the catalogue, and what this run found of it."""

    listed: ListedFile
    in_last_run: bool
    is_held: bool
    """It is in its place, or its product is in a file that the catalogue lacks."""


def request_mounts(catalogue: Catalogue, archives: Sequence[str]) -> None:
    """Ask for the automounted volumes that these archives have reached before. Call it before they are listed."""
    for volume in catalogue.notes.volumes:
        if any_nested(volume.archives, archives):
            request_mount(volume.mount_point)


def check_volumes(
    catalogue: Catalogue, archives: Collection[str], found: Listing, is_accepted: Callable[[str], bool]
) -> Volumes:
    """Decide which of the catalogue's volumes are not mounted, and give each a problem in the listing.

    `is_accepted` says whether the user has accepted the absence of the volume at a mount point. Raises the error of an
    archive that could not be listed or is empty, unless such a volume explains it.
    """
    mounts, archives = Mounts(), set(archives)
    known = {volume.mount_point: volume for volume in catalogue.notes.volumes}
    changed = {
        point: volume
        for point, volume in known.items()
        if any_nested(volume.archives, archives) and mounts.file_system(point) != volume.file_system
    }
    files = _earlier_files(catalogue, archives, found, set(changed)) if changed else {}
    unmounted = []
    for point, volume in sorted(changed.items()):
        is_mount_point = mounts.file_system(point) is not None
        lacking = _lacking(volume, files.get(point, []), is_mount_point)
        accepted = bool(lacking) and volume.unmounted and is_accepted(printable(point))
        is_given_up = accepted and not lexists(point)
        if lacking and not is_given_up:
            known[point] = replace(volume, unmounted=True)
            unmounted.append(Unmounted(point, _paths_to(point, lacking, archives), lacking, accepted))
        elif not is_mount_point:
            _forget(known, point, archives)
    _add_mounted(known, mounts, found.real_folders, away={volume.mount_point for volume in unmounted})
    volumes = Volumes([known[point] for point in sorted(known)], unmounted)
    _explain_problems(found, volumes)
    return volumes


def _forget(known: dict[str, Volume], point: str, archives: Collection[str]) -> None:
    """Forget that these archives reach a volume. This run cannot speak for other archives that do."""
    volume = known.pop(point)
    if others := [archive for archive in volume.archives if not lies_in_any(archive, archives)]:
        known[point] = replace(volume, archives=others)


def _add_mounted(known: dict[str, Volume], mounts: Mounts, folders: Mapping[str, set[str]], away: set[str]) -> None:
    """Note the volumes that each archive's real folders lie on, but for whatever stands in for those that are away."""
    for archive, real_folders in folders.items():
        for point, file_system in mounts.holding(real_folders).items():
            if point not in away:
                earlier = known[point].archives if point in known else []
                known[point] = Volume(point, file_system, sorted({archive, *earlier}))


def _earlier_files(
    catalogue: Catalogue, archives: Collection[str], found: Listing, mount_points: set[str]
) -> dict[str, list[_EarlierFile]]:
    """The catalogue's files in this run's archives, by the outermost of these mount points that each leads below."""
    not_gone = catalogue.in_state(State.LISTED, State.UNSEEN, State.UNMOUNTED)
    states = {ListedFile(product, file): state for product, file, state in values(not_gone, "product", "file", "state")}
    now = {
        ListedFile(name.product, printable(source.file))
        for name, sources in found.copies.items()
        for source in (*sources, *found.stand_ins.get(name, ()))
        if not source.problem
    }
    stand_ins = {printable(source.file) for sources in found.stand_ins.values() for source in sources}
    moved = {product for product, file in now - states.keys() if file not in stand_ins}
    real, files = RealPaths(), defaultdict(list)
    for listed, state in states.items():
        path = path_from_text(listed.file)
        if is_remote(path) or not lies_in_any(path, archives):
            continue
        if above := mount_points.intersection(upwards(real.of(path))):
            is_held = listed in now or listed.product in moved
            files[min(above, key=len)].append(_EarlierFile(listed, state == State.LISTED, is_held))
    return files


def _lacking(volume: Volume, files: list[_EarlierFile], is_mount_point: bool) -> list[ListedFile]:
    """The files that are missing for lack of a volume. None are if its data have been moved to another disk."""
    if volume.unmounted:  # What the last run found here had been written to the bare mount point.
        files = [each for each in files if not each.in_last_run]
    lacking = sorted(each.listed for each in files if not each.is_held)
    held = [each.listed for each in files if each.is_held]
    if is_mount_point:  # It is another file system, or the same under another name.
        return [] if held else lacking
    if lacking and len(held) > len(lacking) and not volume.unmounted:
        # The oldest may have aged out since the move. An old copy beneath the mount would lack the newest.
        oldest_held = min(known_name(product).start for product, _ in held)
        if all(known_name(product).start < oldest_held for product, _ in lacking):
            return []
    return lacking


def _paths_to(mount_point: str, files: list[ListedFile], archives: Collection[str]) -> list[str]:
    """The outermost paths within the archives by which these files lead below a mount point."""
    real, paths = RealPaths(), set[str]()
    for _, file in files:
        if not lies_in_any(path := path_from_text(file), paths):
            leading = (each for each in upwards(path) if lies_in_any(each, archives))
            paths.add(min((each for each in leading if lies_in(real.of(each), mount_point)), key=len, default=path))
    return sorted(paths)


def _explain_problems(found: Listing, volumes: Volumes) -> None:
    """Put one problem for each volume in place of the errors, broken links and unlistable folders that it causes."""
    hidden = volumes.hidden
    for archive, error in found.refusals.items():
        if not any_nested(hidden, [archive]):
            raise error
    if not hidden:
        return
    for name, sources in list(found.copies.items()):
        found.copies[name] = [each for each in sources if not (each.problem and lies_in_any(each.file, hidden))]
        if not found.copies[name]:
            del found.copies[name]
    unexplained = [problem for problem in found.problems if problem.path not in hidden]
    found.problems = sorted([*unexplained, *(volume.problem for volume in volumes.unmounted)])

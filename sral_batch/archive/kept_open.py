"""Keep a zip or tar of many products open from one product to the next, so that it is gone through only once."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import count

from sral_batch.archive.spool import Bytes
from sral_batch.archive.unpacking import Container, Member
from sral_batch.config.settings import Limits
from sral_batch.errors import UnreadableProduct

MOST_KEPT = 3
"""A product may have a copy in each of several."""


class KeptContainer:
    """An open zip or tar on disk, and the members that have been met in it so far."""

    def __init__(self, file: str, limits: Limits, content: Bytes, container: Container, resources: ExitStack) -> None:
        self.content = content
        self.resources = resources
        self._key = _key(file, limits)
        self._container = container
        self._members: list[Member] = []
        self._damage: UnreadableProduct | None = None
        self._is_usable = True

    def serves(self, file: str, limits: Limits) -> bool:
        """Whether it is this file as it is now, and no read of it has failed."""
        is_sound = self._is_usable and not self.content.failure
        return is_sound and self._key is not None and self._key[0] == file and self._key == _key(file, limits)

    def from_start(self) -> Container:
        """The container as if it had just been opened."""
        return Container(self._container.kind, self._all_members())

    def _all_members(self) -> Iterator[Member]:
        for at in count():
            if at == len(self._members) and not self._read_on():
                break
            yield self._members[at]
        if damage := self._damage:
            raise type(damage)(str(damage), reason=damage.reason)

    def _read_on(self) -> bool:
        """Add the next member. False if there is none."""
        try:
            self._members.append(next(self._container.members))
        except StopIteration:
            return False
        except UnreadableProduct as error:
            self._damage = error
            return False
        except BaseException:
            self._is_usable = False
            raise
        return True


_kept: list[KeptContainer] = []
"""The one that was opened last is at the end."""


def find(file: str, limits: Limits) -> KeptContainer | None:
    """The container that is kept for a file. None if it has to be opened."""
    return next((each for each in _kept if each.serves(file, limits)), None)


def keep(container: KeptContainer) -> KeptContainer:
    """Keep a container, in place of the oldest. Only a process that reads one product at a time may do so."""
    _kept.append(container)
    if len(_kept) > MOST_KEPT:
        _kept.pop(0).resources.close()
    return container


def _key(file: str, limits: Limits) -> tuple[object, ...] | None:
    try:
        status = os.stat(file)
    except OSError:
        return None
    return file, status.st_ino, status.st_size, status.st_ctime_ns, limits

"""The errors that sral-batch raises on purpose. Each message names its cause in plain words."""

import errno


class SralBatchError(Exception):
    """Base of the errors below."""

    exit_status = 1


class UsageError(SralBatchError, ValueError):
    """Wrong usage or config, a missing archive, or no product in it."""

    exit_status = 2


class UnreadableProduct(SralBatchError):
    """A product is broken, or is not what its name says."""


class Unfetched(SralBatchError):
    """A remote product could not be fetched this time. That says nothing of the product."""


class RunError(SralBatchError):
    """The run itself broke, through no fault of a product."""


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def describe(error: SralBatchError | OSError) -> str:
    """One line for the terminal or a log."""
    return f"the disk is full: {error}" if is_disk_full(error) else str(error)

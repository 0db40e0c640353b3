"""The command that records a decision on findings."""


def accept() -> None:
    """Accept findings, and record why."""
    raise NotImplementedError

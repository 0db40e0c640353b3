"""The command that learns a calibration."""


def fit() -> None:
    """Learn a calibration from a run's extracts."""
    raise NotImplementedError

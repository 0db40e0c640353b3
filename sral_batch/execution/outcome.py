"""What a finished job tells the next plan."""

from dataclasses import dataclass, field


@dataclass
class Outcome:
    failures: int = 0
    """Products that could not be read. --retry-unreadable runs such a job again."""
    stale: bool = False
    """A file changed between the listing and the reading, so the result must not be used again."""
    constants: dict[str, str] = field(default_factory=dict)
    """The digest of each other satellite's constants that a header called for."""

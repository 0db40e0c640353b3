"""The paths within a results folder.

All are relative to that folder. Snakemake runs there, so it never sees a user's path, in which it would take braces for
wildcards.
"""

from pathlib import Path

WORK = Path(".sral-batch")
"""The jobs' folders and logs. It may be deleted between runs."""
INDEX = WORK / "index.json"
"""The jobs of the current run. Cluster jobs read it and never list the archive."""
PUBLISHED = WORK / "published.json"
"""Which job's results are in place, with the size and time of each file."""
REPORTED = WORK / "reported.json"
"""Which findings the last finished run reported. Those of a killed run are still new to the user."""
LOGS = WORK / "logs"

REPORT = Path("report.html")
SUMMARY = Path("summary.json")
OFFSETS_CSV = Path("offsets.csv")
CYCLES_CSV = Path("cycles.csv")
TABLES = Path("tables")
FIGURES = Path("figures")
RECORDS = Path("records")
EXTRACTS = Path("extracts")
CORRECTIONS = Path("corrections.csv")
"""The list of corrected copies. It lies in the destination of `correct`, not in the results."""

SHARD_STAGES = ("fetch", "audit", "compare", "records", "rcs", "correct")
"""The stages that have a job for each group of products, in the order in which they run."""
DONE = "done.json"


def job_folder(stage: str, key: str) -> Path:
    return WORK / stage / key


def done_file(stage: str, key: str) -> Path:
    """The file that marks a job as finished: its one output for Snakemake, written after all the others."""
    return job_folder(stage, key) / DONE


def manifest_file(stage: str, key: str) -> Path:
    """The file that holds a job's inputs."""
    return job_folder(stage, key) / "manifest.json"


def progress_file(stage: str, key: str) -> Path:
    """The file in which a job notes the share of its products that is done."""
    return job_folder(stage, key) / ".progress"


def log_file(stage: str, key: str) -> Path:
    return LOGS / stage / f"{key}.log"


def bytes_file(stage: str, key: str) -> Path:
    """The file in which a job notes how many bytes it has downloaded."""
    return progress_file(stage, key).with_name(".bytes")

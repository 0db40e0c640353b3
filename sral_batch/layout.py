"""Where things lie in a results folder.

Paths are relative to it. Snakemake runs there, so it never sees a user's path, in which it would take
braces for wildcards.
"""

from pathlib import Path

WORK = Path(".sral-batch")
INDEX = WORK / "index.json"
"""The jobs of the current run. Cluster jobs read it and never list the archive."""
PUBLISHED = WORK / "published.json"
REPORTED = WORK / "reported.json"
"""The findings of the last run that reached its end. Those of a killed run are still new to the user."""
LOGS = WORK / "logs"

REPORT = Path("report.html")
SUMMARY = Path("summary.json")
CYCLES_CSV = Path("cycles.csv")
TABLES = Path("tables")
FIGURES = Path("figures")
RECORDS = Path("records")
EXTRACTS = Path("extracts")
CORRECTIONS = Path("corrections.csv")
"""In the destination of `correct`."""

SHARD_STAGES = ("fetch", "audit", "compare", "records", "rcs", "correct")
DONE = "done.json"


def job_folder(stage: str, key: str) -> Path:
    return WORK / stage / key


def done_file(stage: str, key: str) -> Path:
    """A job's one output in Snakemake's eyes, written after all the others."""
    return job_folder(stage, key) / DONE


def manifest_file(stage: str, key: str) -> Path:
    return job_folder(stage, key) / "manifest.json"


def progress_file(stage: str, key: str) -> Path:
    return job_folder(stage, key) / ".progress"


def log_file(stage: str, key: str) -> Path:
    return LOGS / stage / f"{key}.log"


def bytes_file(stage: str, key: str) -> Path:
    """Where a job tells how much it has downloaded."""
    return progress_file(stage, key).with_name(".bytes")

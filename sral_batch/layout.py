"""The paths within a results folder. All are relative to that folder, which is the working directory of every job."""

from pathlib import Path

REPORT = Path("report.html")
SUMMARY = Path("summary.json")
OFFSETS_CSV = Path("offsets.csv")
REDELIVER_CSV = Path("redeliver.csv")
UNDELIVERED_CSV = Path("undelivered.csv")
CYCLES_CSV = Path("cycles.csv")
TABLES = Path("tables")
FIGURES = Path("figures")
RECORDS = Path("records")
EXTRACTS = Path("extracts")
CORRECTIONS = Path("corrections.csv")
"""The list of corrected copies. It lies in the destination of `correct`, not in the results."""

MEMORY = Path(".history")
"""What a results folder remembers from run to run."""
CATALOGUE = MEMORY / "catalogue.parquet"
HISTORY = MEMORY / "findings.parquet"
LAST_REPORT = MEMORY / "reported.json"
"""Which findings the last finished run reported. Those of a killed run are still new to the user."""
SCHEDULE = MEMORY / "schedule.json"
"""That the folder has scheduled runs, for which other runs must leave the news."""

WORK = Path(".sral-batch")
"""The jobs' folders and logs. It may be deleted between runs."""
INDEX = WORK / "index.json"
"""The jobs of the current run. Cluster jobs read it and never list the archive."""
PUBLISHED = WORK / "published.json"
"""Which run's results are in place."""
HALTED = WORK / "halted.json"
"""Where a job leaves a usage error, such as refused credentials, that must end the whole run."""
LOGS = WORK / "logs"
CACHE = WORK / "cache"
"""For the libraries' caches, where the user has no home folder."""

LISTING = WORK / "discover" / "listing.parquet"
"""The files that the plan found in the archives."""
RUN_MANIFEST = WORK / "discover" / "manifest.json"
"""The run's settings, and all else that the plan found."""
DISCOVERED = WORK / "discover" / "catalogue.parquet"
"""The file catalogue with this run's listing, before the audit."""
INVENTORY = WORK / "discover" / "inventory.parquet"
"""The inventory before the audit, which tells the duplicates."""

SHARD_STAGES = ("fetch", "audit", "compare", "records", "rcs", "correct")
"""The stages that have a job for each group of products, in the order in which they run."""
RUN_FOLDERS = ("tables", "report", "corrections")
"""The folders of the jobs that take the whole run. The rules aggregate and findings share the first."""

# The files in a job's folder, beside its tables.
MANIFEST = "manifest.json"
OUTCOME = "outcome.json"
FETCHED = "fetched.json"
NEXT_CATALOGUE = "next.catalogue"
NEXT_HISTORY = "next.history"


def job_folder(stage: str, key: str) -> Path:
    return WORK / stage / key


def manifest_file(stage: str, key: str) -> Path:
    """The file that holds a job's inputs. A fetch job has the key and the manifest of its audit job."""
    return job_folder("audit" if stage == "fetch" else stage, key) / MANIFEST


def outcome_file(stage: str, key: str) -> Path:
    """The file in which a job on products says whether its result may be used again. It is written last."""
    return job_folder(stage, key) / OUTCOME


def progress_file(stage: str, key: str) -> Path:
    """The file in which a job notes the share of its products that is done."""
    return job_folder(stage, key) / ".progress"


def bytes_file(stage: str, key: str) -> Path:
    """The file in which a job notes how many bytes it has downloaded."""
    return job_folder(stage, key) / ".bytes"


def log_file(stage: str, key: str | None = None) -> Path:
    """The log of a job. The jobs of the rules discover and publish have no key."""
    return LOGS / stage / f"{key}.log" if key else LOGS / f"{stage}.log"

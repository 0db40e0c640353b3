"""The list of a run's jobs, and what each may use."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from sral_batch import atomic, layout, typed
from sral_batch.config.settings import Access

FORMAT_VERSION = 2

# A job's weight is the megabytes that it reads, and at least this much for each product.
LEAST_WEIGHT_MB = 8
WORTH_A_WORKER_MB = 200
"""Less than this is read in the time that a worker takes to start."""
PLENTY_A_WORKER_MB = 8000
CLUSTER_THREADS = 8
SLOWEST_DOWNLOAD_MB_S = 1
"""The rate of a quota that is used up."""
MOST_DOWNLOAD_MIN = 600
"""Partitions refuse longer jobs. One that runs out of time is repeated."""


@dataclass
class Job:
    n_products: int
    weight_mb: float
    audits: list[str] = field(default_factory=list)
    """The keys of the audits that it reads."""
    pending: bool = True
    threads: int = 1
    n_to_read: int = 0
    downloads: bool = False
    """It may download. One such job runs at a time, and has all of the run's connections."""
    n_to_download: int = 0
    download_bytes: int = 0


@dataclass
class Index:
    key: str = ""
    """Names the results, or the correction, after all that goes into them."""
    n_products: int = 0
    jobs: dict[str, dict[str, Job]] = field(default_factory=dict)
    """By stage and key."""
    correcting: bool = False
    scheduler: str | None = None
    scratch: str | None = None
    access: Access = field(default_factory=Access)
    extracts: str = ""
    owner: str = ""
    """Marks the drafts that the run leaves among the extracts."""
    run: str = ""
    """Tells this run from every other, also from one with the same jobs."""

    def save(self, path: Path) -> None:
        atomic.write_json(path, {"format_version": FORMAT_VERSION, **typed.plain(self)})

    @classmethod
    def load(cls, path: Path) -> "Index":
        return typed.restore(cls, atomic.read_json(path))

    def n_products_read(self, out: Path) -> int:
        """By the jobs that have run in this run."""
        outcomes = (atomic.read_json(out / done, {}) for done in self.outputs())
        return len({product for each in outcomes if each.get("run") == self.run for product in each["read"]})

    def share_cores(self, cores: int) -> None:
        """Give each job its threads, so that one job and hundreds both fill the cores.

        A large job takes many, since the last of several one-thread jobs would leave the other cores idle.
        """
        for by_key in self.jobs.values():
            pending_mb = sum(job.weight_mb for job in by_key.values() if job.pending)
            for job in by_key.values():
                share = cores if job.downloads else cores * job.weight_mb / max(pending_mb, job.weight_mb)
                wanted = min(max(round(share), job.weight_mb / PLENTY_A_WORKER_MB), job.weight_mb / WORTH_A_WORKER_MB)
                on_workers = self.scheduler and not job.downloads
                job.threads = 1 if on_workers else max(1, min(math.ceil(wanted), cores, job.n_products))

    def outputs(self) -> list[str]:
        return [str(layout.done_file(stage, key)) for stage, by_key in self.jobs.items() for key in by_key]

    def inputs(self, stage: str, key: str) -> list[str]:
        if stage == "audit":  # The job that fetches for it has its key.
            return [str(layout.done_file("fetch", key))] if key in self.jobs.get("fetch", {}) else []
        return [str(layout.done_file("audit", audit)) for audit in self.jobs[stage][key].audits]

    def threads(self, stage: str, key: str) -> int:
        return self.jobs[stage][key].threads

    def downloads(self, stage: str, key: str) -> int:
        """Of the resource of that name, of which a run has one."""
        return int(self.jobs[stage][key].downloads)

    def memory_mb(self, stage: str, key: str, attempt: int) -> int:
        if stage in layout.SHARD_STAGES:
            return (500 + 500 * self.threads(stage, key)) * attempt
        return (1000 + self.n_products * 3000 // 200_000) * attempt

    def runtime_min(self, stage: str, key: str, attempt: int) -> int:
        """Half an hour, in which a product may hang, the time to read at 50 MB/s a thread, and to download."""
        job = self.jobs.get(stage, {}).get(key)
        if job is None:
            return 30 * attempt
        downloading = min(job.download_bytes / 1e6 / SLOWEST_DOWNLOAD_MB_S / 60, MOST_DOWNLOAD_MIN)
        return (30 + math.ceil(job.weight_mb / job.threads / 50 / 60)) * attempt + math.ceil(downloading)


def weight_mb(sizes: list[int]) -> float:
    return sum(max(size / 1e6, LEAST_WEIGHT_MB) for size in sizes)


CONNECTION_BYTES_S = 20e6
"""The quota that the Copernicus Data Space states for a connection."""


def download_seconds(n_bytes: int, n_products: int, max_connections: int) -> float:
    """At the stated quota. A product comes over one connection."""
    return n_bytes / CONNECTION_BYTES_S / max(min(max_connections, n_products), 1)

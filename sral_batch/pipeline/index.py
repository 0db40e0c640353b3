"""The index of a run: its jobs, and the threads, memory and time of each. Snakemake's rules read only this."""

import math
from dataclasses import dataclass, field

from sral_batch import layout
from sral_batch.config.settings import Access

# A job's weight is the megabytes that it reads, and at least this much for each product.
MIN_WEIGHT_MB = 8
MIN_MB_PER_THREAD = 200
"""Less than this is read in the time that a reader process takes to start."""
MAX_MB_PER_THREAD = 8000
"""A job with more than this a thread takes further threads, however many other jobs there are."""
CLUSTER_THREADS = 8
"""The most threads of a cluster job, unless the user names a number."""
SLOWEST_DOWNLOAD_MB_S = 1
"""The rate that a service allows once its quota is used up."""
MAX_DOWNLOAD_MINUTES = 600
"""The most time to ask for, since partitions refuse longer jobs. A job that runs out of time is repeated."""


@dataclass
class Job:
    """One job of a stage: its size, and whether it has to run."""

    n_products: int
    weight_mb: float
    audits: list[str] = field(default_factory=list)
    """The keys of the audit jobs that it follows."""
    pending: bool = True
    threads: int = 1
    downloads: bool = False
    """Whether it may download. One such job runs at a time, and has all of the run's connections."""
    n_to_download: int = 0
    download_bytes: int = 0


@dataclass(frozen=True)
class Rereading:
    """Which products a run opens again, although the store has an entry for them."""

    everything: bool = False
    failures: bool = False
    old_extracts: bool = False


@dataclass
class Index:
    """The jobs of a run, and the options on how to run them, which change no result."""

    key: str = ""
    """The name of the jobs that take the whole run: a hash of all their inputs."""
    n_products: int = 0
    jobs: dict[str, dict[str, Job]] = field(default_factory=dict)
    """The jobs by stage and key."""
    correcting: bool = False
    scheduler: str | None = None
    scratch: str | None = None
    access: Access = field(default_factory=Access)
    extracts: str = ""
    owner: str = ""
    """The mark on this results folder's unfinished packs, in a store that several may share."""
    run: str = ""
    """A random id, which tells this run from another with the same jobs."""
    roots: list[str] = field(default_factory=list)
    """The real paths of the archives on disk."""
    mount_points: list[str] = field(default_factory=list)
    """Those of the volumes that the plan found mounted."""
    records: bool = False
    """Whether the run publishes every record."""
    rereading: Rereading = Rereading()
    is_done: bool = False
    """Whether the plan found its results in place, so that no job has to run."""

    def share_cores(self, cores: int) -> None:
        """Give each job its threads, so that one job and hundreds both fill the cores.

        A large job takes many, since the last of several one-thread jobs would leave the other cores idle.
        """
        for by_key in self.jobs.values():
            pending_mb = sum(job.weight_mb for job in by_key.values() if job.pending)
            for job in by_key.values():
                share = cores if job.downloads else cores * job.weight_mb / max(pending_mb, job.weight_mb)
                wanted = min(max(round(share), job.weight_mb / MAX_MB_PER_THREAD), job.weight_mb / MIN_MB_PER_THREAD)
                on_workers = self.scheduler and not job.downloads
                job.threads = 1 if on_workers else max(1, min(math.ceil(wanted), cores, job.n_products))

    def threads(self, stage: str, key: str) -> int:
        return self.jobs[stage][key].threads

    def downloads(self, stage: str, key: str) -> int:
        """How much a job takes of Snakemake's resource `sral_downloads`, of which a run has one."""
        return int(self.jobs[stage][key].downloads)

    def memory_mb(self, stage: str, key: str, attempt: int) -> int:
        """The memory to ask for. It grows with each attempt."""
        if stage in layout.SHARD_STAGES:
            return (500 + 500 * self.threads(stage, key)) * attempt
        return (1000 + self.n_products * 3000 // 200_000) * attempt

    def runtime_min(self, stage: str, key: str, attempt: int) -> int:
        """The minutes to ask for: 30 in which a product may hang, and those to read at 50 MB/s a thread and to
        download.
        """
        job = self.jobs.get(stage, {}).get(key)
        if job is None:
            return 30 * attempt
        downloading = min(job.download_bytes / 1e6 / SLOWEST_DOWNLOAD_MB_S / 60, MAX_DOWNLOAD_MINUTES)
        return (30 + math.ceil(job.weight_mb / job.threads / 50 / 60)) * attempt + math.ceil(downloading)


def weight_mb(sizes: list[int]) -> float:
    """The work of reading files of these sizes, in megabytes."""
    return sum(max(size / 1e6, MIN_WEIGHT_MB) for size in sizes)


CONNECTION_BYTES_S = 20e6
"""The quota that the Copernicus Data Space states for a connection."""


def download_seconds(n_bytes: int, n_products: int, max_connections: int) -> float:
    """The time that downloads take at the stated quota. A product comes over one connection."""
    return n_bytes / CONNECTION_BYTES_S / max(min(max_connections, n_products), 1)

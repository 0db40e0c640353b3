"""A real one-node SLURM, a real dask cluster and real file systems. Run by `make test-cluster`, as root."""

import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import distributed
import psutil
import pytest

import sral_batch
from sral_batch.errors import RunError
from sral_batch.execution import workers

import making
import servers
from making import product, snapshot
from running import ROOT, SNAKEMAKE, SRAL, assert_same_tables, call, sral, start, trapped, wait_for

pytestmark = pytest.mark.cluster

ON_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
SLURM_CONF = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={state}/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
KillWait=2
StateSaveLocation={state}
SlurmdSpoolDir={state}/spool
SlurmctldPidFile={state}/slurmctld.pid
SlurmdPidFile={state}/slurmd.pid
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=closed Nodes={host} Default=YES State=INACTIVE
PartitionName=audits Nodes={host} State=UP
PartitionName=urgent Nodes={host} State=UP PriorityTier=10
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
"""


@pytest.fixture(scope="module", autouse=True)
def loopback_only():
    assert os.geteuid() == 0 and set(psutil.net_if_stats()) >= {"lo"}, "run this with make test-cluster"
    assert not any(each.isup for each in psutil.net_if_stats().values()), "not in a fresh network namespace"
    call(["ip", "link", "set", "lo", "up"])
    # With 127.0.0.1 alone, getaddrinfo takes the machine to have no IPv4.
    call(["ip", "address", "add", "127.0.0.2/8", "dev", "lo"])


@contextmanager
def daemon(*command, **options):
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def mounted(folder, *words):
    folder.mkdir(parents=True, exist_ok=True)
    call(["mount", *map(str, words), folder])
    try:
        yield folder
    finally:
        call(["umount", "--lazy", folder])


def output(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout


@pytest.fixture(scope="module")
def slurm():
    with ExitStack() as stack:
        state, host = Path(stack.enter_context(tempfile.TemporaryDirectory())), socket.gethostname().split(".")[0]
        state.chmod(0o755)
        # The job-step plugin drops SLURM_CONF, so the default folder is covered, in this namespace alone.
        etc = stack.enter_context(mounted(Path("/etc/slurm"), "-t", "tmpfs", "tmpfs"))
        (etc / "slurm.conf").write_text(SLURM_CONF.format(host=host, state=state))
        (etc / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        (state / "hosts").write_text(f"127.0.0.1 localhost {socket.gethostname()} {host}\n")
        call(["mount", "--bind", state / "hosts", "/etc/hosts"])
        stack.callback(call, ["umount", "/etc/hosts"])
        (state / "munge.key").write_bytes(os.urandom(128))
        (state / "munge.key").chmod(0o400)
        files = [f"--{kind}-file={state}/munge.{kind}" for kind in ("key", "pid", "seed", "log")]
        stack.enter_context(daemon("munged", "--foreground", f"--socket={state}/munge.socket", *files))
        wait_for((state / "munge.socket").exists, 30)
        stack.enter_context(daemon("slurmctld", "-D"))
        stack.enter_context(daemon("slurmd", "-D", "-N", host))
        wait_for(lambda: "idle" in output("sinfo", "-h", "-p", "audits", "-o", "%T"), 60)
        stack.callback(output, "scancel", "--user=root")
        yield


@pytest.fixture
def local(archive, tmp_path):
    """The tables of a local run, on an archive that uses every stage."""
    for at in range(4):
        product(archive, 100 * at, bias=0.2 * (at == 1))
    product(archive, tail="MR1_R_NT_G62", bias=0.46)
    product(archive, 0, 1, level="l1a", iq=making.tone(9), fields={"lat": -20.2, "lon": 292.4})
    (archive / f"{making.name(900)}.zip").touch()
    sral("run", archive, "--out", tmp_path / "local", "--site", "uyuni")
    return sral_batch.load_tables(tmp_path / "local")


def held_product(archive):
    (note := archive / f"{making.name(200)}.SEN3" / "hang.txt").touch()
    return note


def test_slurm_gives_the_local_tables_though_a_job_is_cancelled(slurm, archive, local, tmp_path):
    held, out = held_product(archive), tmp_path / "résultats du cluster"
    site = ("--profile", "slurm", "--slurm-partition", "audits", "--slurm-account", "0042")
    with start("run", archive, "--out", out, "--site", "uyuni", *site, env=trapped(tmp_path)) as process:
        try:
            wait_for(lambda: held.read_text() or process.poll() is not None)
            assert process.poll() is None, process.stdout.read()
            job = psutil.Process(int(held.read_text())).environ()["SLURM_JOB_ID"]
            assert output("squeue", "-h", "-j", job, "-o", "%a %P %m %l").split() == [
                "0042",
                "audits",
                "1000M",
                "31:00",
            ]
            call(["scancel", job])
            wait_for(lambda: "CANCELLED" in output("squeue", "-h", "-t", "all", "-j", job, "-o", "%T"))
        finally:
            held.unlink()
        assert process.wait(900) == 0, process.stdout.read()
    assert "COMPLETED 2000M 1:02:00" in output("squeue", "-h", "-t", "all", "-o", "%T %m %l")
    assert_same_tables(out, local)

    # From within a job, as scrontab runs it.
    command = shlex.join([*SRAL, "correct", str(out), "--to", str(tmp_path / "copies"), *site])
    call(["sbatch", "--wait", "-p", "audits", "--mem=2G", "-o", tmp_path / "job.log", "--wrap", command], cwd=tmp_path)
    assert "5 corrected" in (tmp_path / "job.log").read_text()


@contextmanager
def forgetful_slurm():
    """The controller drops a job as soon as it ends, as it does between two of Snakemake's rarer queries."""
    conf = Path("/etc/slurm/slurm.conf")
    usual = conf.read_text()
    try:
        conf.write_text(usual + "MinJobAge=2\n")
        call(["scontrol", "reconfigure"])
        yield
    finally:
        conf.write_text(usual)
        call(["scontrol", "reconfigure"])


def test_a_run_ends_though_slurm_forgets_its_jobs_and_keeps_the_site_with_the_users_resources(slurm, archive, tmp_path):
    held = product(archive) / "hang.txt"
    held.touch()
    words = ["--profile", "slurm", "--slurm-partition", "audits", "--slurm-account", "geo"]
    words += ["--", "--default-resources", "disk_mb=7", "--latency-wait", 1]
    environment = trapped(tmp_path) | {"HOME": "/proc/no-home", "SQUEUE_PARTITION": "closed"}
    with forgetful_slurm(), start("run", archive, "--out", tmp_path / "out", *words, env=environment) as process:
        try:
            wait_for(lambda: held.read_text() or process.poll() is not None)
            assert process.poll() is None, process.stdout.read()
            job = psutil.Process(int(held.read_text())).environ()["SLURM_JOB_ID"]
            assert output("squeue", "-h", "-j", job, "-o", "%a %P").split() == ["geo", "audits"]
            # Snakemake sleeps through the job's failure, and must still try it again.
            (snakemake,) = psutil.Process(process.pid).children()
            snakemake.suspend()
            call(["scancel", job])
            wait_for(lambda: job not in output("squeue", "-h", "-t", "all", "-o", "%i").split())
            snakemake.resume()
            held.unlink()
            log = process.communicate(timeout=600)[0]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 0 and "Trying to restart" in log, log
    assert set(sral_batch.load_tables(tmp_path / "out")["products"]["verdict"]) == {"consistent"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("to", ["the group", "every process"])
def test_a_signal_cancels_the_jobs_though_sigint_was_ignored_at_the_start(slurm, archive, tmp_path, number, to):
    (held := product(archive) / "hang.txt").touch()
    words = ("run", archive, "--out", tmp_path / "out", "--profile", "slurm", "--slurm-partition", "audits")
    options = {"env": trapped(tmp_path), "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_IGN)}
    with start(*words, **options) as process:
        try:
            wait_for(lambda: held.read_text() or process.poll() is not None)
            job = psutil.Process(int(held.read_text())).environ()["SLURM_JOB_ID"]
            for child in psutil.Process(process.pid).children() if to == "every process" else ():
                child.send_signal(number)
            os.killpg(process.pid, number)
            assert process.wait(120)
            wait_for(lambda: "CANCELLED" in output("squeue", "-h", "-t", "all", "-j", job, "-o", "%T"), 30)
            assert not output("squeue", "-h")
        finally:
            held.unlink()


def test_a_job_that_is_preempted_for_good_is_tried_again(slurm, archive, tmp_path):
    (held := product(archive) / "hang.txt").touch()
    words = ("run", archive, "--out", tmp_path / "out", "--profile", "slurm", "--slurm-partition", "audits")
    with start(*words, env=trapped(tmp_path)) as process:
        try:
            wait_for(lambda: held.read_text() or process.poll() is not None)
            job = psutil.Process(int(held.read_text())).environ()["SLURM_JOB_ID"]
            call(["sbatch", "--wait", "-p", "urgent", "--mem=16000", "-o", os.devnull, "--wrap", "true"], cwd=tmp_path)
            assert "PREEMPTED" in output("squeue", "-h", "-t", "all", "-j", job, "-o", "%T")
        finally:
            held.unlink()
        assert process.wait(900) == 0, process.stdout.read()


def test_plain_snakemake_submits_to_slurm(slurm, archive, tmp_path):
    product(archive)
    (tmp_path / "config.yaml").write_text("archives: archive\nout: results")
    words = ["--profile", "workflow/profiles/slurm"]
    words += ["--default-resources", "slurm_partition=audits", "--configfile", tmp_path / "config.yaml"]
    assert "submitted with SLURM jobid" in call(SNAKEMAKE, *words, cwd=ROOT)
    assert set(sral_batch.load_tables(tmp_path / "results")["products"]["verdict"]) == {"consistent"}


def test_the_manuals_scrontab_recipe_mails_the_news(slurm, archive, tmp_path):
    product(archive, bias=0.2)
    (tmp_path / "audit.yaml").write_text(f"archives: {archive}\nslurm_partition: audits\nas_of: 2023-03-06\n")
    (tmp_path / "venv").symlink_to(sys.prefix)
    (tmp_path / "mail").write_text('#!/bin/sh\n{ echo "$@"; cat; } > draft.txt && mv draft.txt mailed.txt\n')
    (tmp_path / "mail").chmod(0o755)
    (recipe,) = re.findall(r"^#SCRON.*?(?=^```)", (ROOT / "docs/cluster.md").read_text(), re.MULTILINE | re.DOTALL)
    here = {"=long": f"=audits --chdir={tmp_path}", "$HOME/audit": tmp_path, '"mail ': '"./mail '}
    for theirs, ours in here.items():
        assert theirs in recipe
        recipe = recipe.replace(theirs, str(ours))
    # Debian's SLURM lacks scrontab, which would submit these options and this command with a login's environment.
    options, line = recipe.splitlines()
    call(["sbatch", *options.split()[1:], "--export=NONE", "--get-user-env", "--wrap", line.split(" ", 5)[5]])
    wait_for((tmp_path / "mailed.txt").exists, 600)
    address, count, finding, *_, report = (tmp_path / "mailed.txt").read_text().splitlines()
    assert (address, count) == ("-s sral-batch root", "Findings: 1 new") and "constant_bias" in finding
    assert report == f"Report: {tmp_path}/results/report.html"


def test_dask_gives_the_local_tables_though_a_worker_is_killed(archive, local, tmp_path):
    held, address, dask = held_product(archive), "tcp://127.0.0.1:8786", [sys.executable, "-m", "dask"]
    worker = (*dask, "worker", address, "--nthreads", 1, "--no-nanny", *ON_LOOPBACK)
    with (
        daemon(*dask, "scheduler", "--port", 8786, *ON_LOOPBACK),
        daemon(*worker, env=trapped(tmp_path), cwd="/") as one,
        daemon(*worker, env=trapped(tmp_path), cwd="/") as other,
        start("run", archive, "--out", tmp_path / "dask", "--site", "uyuni", "--dask-scheduler", address) as process,
    ):
        try:
            wait_for(lambda: held.read_text() or process.poll() is not None)
            assert process.poll() is None, process.stdout.read()
            busy = psutil.Process(int(held.read_text())).ppid()
            assert busy in (one.pid, other.pid)
            os.kill(busy, signal.SIGKILL)
        finally:
            held.unlink()
        assert process.wait(900) == 0, process.stdout.read()
    assert_same_tables(tmp_path / "dask", local)


@contextmanager
def empty_dask_cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster:
        yield cluster


def absolute_values(cluster, numbers):
    results = []
    workers.Workers(1, cluster.scheduler_address).for_each(abs, numbers, lambda _, result: results.append(result))
    return results


def test_an_adaptive_dask_cluster_is_made_to_start_its_first_worker(monkeypatch):
    monkeypatch.setattr(workers, "WORKER_WAIT_SECONDS", 90)
    with empty_dask_cluster() as cluster:
        cluster.adapt(minimum=0, maximum=1)
        assert absolute_values(cluster, range(0, -150, -1)) == list(range(150))


def test_a_dask_cluster_that_gets_no_worker_is_given_up(monkeypatch):
    monkeypatch.setattr(workers, "WORKER_WAIT_SECONDS", 1)
    with empty_dask_cluster() as cluster, pytest.raises(RunError, match="has no worker"):
        absolute_values(cluster, [1])


def test_a_dask_worker_that_joins_late_with_another_version_is_refused(tmp_path):
    shutil.copytree(Path(sral_batch.__file__).parent, tmp_path / "sral_batch")
    (tmp_path / "sral_batch/execution/workers.py").write_text("# Another version may lack any function of ours.")
    consumed = []
    with empty_dask_cluster() as cluster, ExitStack() as daemons:

        def replace_the_worker(seconds, _):
            consumed.append(seconds)
            if len(consumed) == 1:
                cluster.scale(0)
                wait_for(lambda: not cluster.scheduler.workers)
                worker = (sys.executable, "-m", "dask", "worker", cluster.scheduler_address, "--no-nanny", *ON_LOOPBACK)
                daemons.enter_context(daemon(*worker, cwd=tmp_path))

        cluster.scale(1)
        with pytest.raises(RunError, match="another version of sral-batch"):
            workers.Workers(1, cluster.scheduler_address).for_each(time.sleep, [0, *[0.5] * 100], replace_the_worker)
    assert consumed[0] == 0 and len(consumed) < 101


def test_a_read_only_archive_and_a_disk_that_really_fills(archive, tmp_path):
    product(archive)
    with (
        mounted(tmp_path / "read-only", "--bind", "-o", "ro", archive) as products,
        mounted(tmp_path / "disk", "-t", "tmpfs", "-o", "size=8m", "tmpfs") as disk,
    ):
        command = ("run", products, "--out", disk / "results")

        def results():
            return {
                name: stamp
                for name, stamp in snapshot(disk / "results").items()
                if not name.startswith((".", "extracts"))
            }

        sral(*command)
        before = results()
        product(archive, 100)
        for free in (0, 40_000, 300_000, 1_200_000):
            (disk / "ballast").write_bytes(bytes(max(shutil.disk_usage(disk).free - free, 0)))
            assert re.search("the disk is full|not enough free space", sral(*command, status=1))
            assert results() == before
            (disk / "ballast").unlink()
        assert "2 products" in sral(*command)


def test_cluster_jobs_keep_within_the_connections_of_the_run(slurm, archive, tmp_path):
    """Two cycles, each listed as so large that it makes a job. Their cross sections download on the cluster."""
    env, out = os.environ | servers.eumdac_environment(tmp_path / "eumdac"), tmp_path / "out"
    with servers.DataStore() as store:
        for at in range(6):
            fields = {"lat": -20.2, "lon": 292.4}
            held = store.add(product(archive, at, 1, cycle=80 + at // 3, level="l1a", iq=making.tone(9), fields=fields))
            held.listed_kb, store.rate = 15_000_000, len(held.zipped) / 5
        (tmp_path / "config.yaml").write_text(f"eumetsat_url: {store.url}\nmax_connections: 2\nslurm_partition: audits")
        options = ("--config", tmp_path / "config.yaml", "--profile", "slurm", "--site", "uyuni")
        assert "in 2 jobs" in sral("run", f"eumetsat:{servers.COLLECTION}", "--out", out, *options, env=env)
        assert (len(store.requests("measurement_l1a.nc")), store.most_busy) == (12, 2)
    assert len(sral_batch.load_tables(out)["rcs_passes"]) == 6

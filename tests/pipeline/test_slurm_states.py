"""The states that Snakemake's SLURM plugin is given, from commands that print what SLURM's would."""

import os

import pytest

from sral_batch.pipeline import slurm


@pytest.mark.parametrize(
    ("accounted", "queued", "given"),
    [
        ("CANCELLED by 1000", "", "CANCELLED"),
        ("CANCELLED+", None, "CANCELLED"),
        ("PREEMPTED", "", "FAILED"),
        ("PREEMPTED", "PREEMPTED", "FAILED"),
        ("PREEMPTED", "PENDING", "PENDING"),  # It has been requeued.
        ("PREEMPTED", None, None),
        ("REQUEUED", "", "UNKNOWN"),
        ("SUSPENDED", "SUSPENDED", "SUSPENDED"),
        ("RUNNING", "", "RUNNING"),
        ("COMPLETED", "COMPLETING", "COMPLETED"),
        ("", "PENDING", "PENDING"),
        ("", "", "UNKNOWN"),
        (None, "PREEMPTED", "FAILED"),
        (None, "", "UNKNOWN"),
    ],
)
def test_a_job_that_has_ended_is_never_taken_for_one_that_goes_on(
    tmp_path, monkeypatch, capfd, accounted, queued, given
):
    """An empty state is that of a job which the command does not list, and None that of a command that fails."""
    for command, state in (("sacct", accounted), ("squeue", queued)):
        script = "exit 1" if state is None else f"echo '17|{state}'" if state else ":"
        (tmp_path / command).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / command).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    (submitted := tmp_path / "submitted").mkdir()
    (submitted / "17").touch()
    os.utime(submitted / "17", (0, 0))
    assert slurm.stand_in(submitted, "sacct", ["-X", "--parsable2", "--name", "run"]) == 0
    assert capfd.readouterr().out == (f"17|{given}\n" if given else "")

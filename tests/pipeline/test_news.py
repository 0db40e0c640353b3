"""No alert is lost: to a mailer that fails, to a run by hand, or to a run that breaks."""

import shlex
import shutil
import signal

import pytest

import sral_batch

from making import product
from running import ROOT, SNAKEMAKE, call, here, start, summary, trapped, unwrapped, wait_for

WATCH = ("--watch", "--as-of", "2023-03-07")


@pytest.fixture
def mail(tmp_path):
    class Mail:
        path = tmp_path / "mail box.txt"
        command = f"cat >> {shlex.quote(str(path))}"

        def take(self):
            text = self.path.read_text() if self.path.exists() else None
            self.path.unlink(missing_ok=True)
            return text

    return Mail()


@pytest.fixture
def run(archive, tmp_path):
    product(archive), product(archive, 10, bias=0.2)
    return lambda *words, **options: here("run", archive, "--out", tmp_path / "out", *words, **options)


@pytest.mark.parametrize("watch", [WATCH, ()], ids=["watch", "plain"])
@pytest.mark.parametrize("failing", ["exit 75", "no-such-mailer", "kill $$"])
def test_a_finding_stays_new_until_the_command_has_succeeded(run, mail, tmp_path, watch, failing):
    assert "the findings stay new" in run(*watch, "--notify", failing, status=1)
    assert "stays new for this folder's scheduled runs" in unwrapped(run(*watch))
    run(*watch, "--notify", mail.command, "--fail-on", "new", status=3)
    count, finding, *_, report = mail.take().splitlines()
    assert count == "Findings: 1 new" and "constant_bias" in finding and report.endswith("out/report.html")
    run(*watch, "--notify", mail.command, "--fail-on", "new")
    assert mail.take() is None and "mail box" not in str(summary(tmp_path / "out"))


def test_a_run_by_hand_shows_the_news_and_leaves_them_to_the_watch(run, archive, tmp_path):
    run(*WATCH)
    product(archive, 20, bias=3.0)
    for _ in range(2):
        assert "stays new for this folder's scheduled runs" in unwrapped(run("--fail-on", "new", status=3))
    sral_batch.run(archive, out=tmp_path / "out")
    assert "+3.0" in run(*WATCH, "--fail-on", "new", status=3)
    assert run(*WATCH, "--fail-on", "new") == ""

    product(archive, 30, bias=1.9)
    run("--fail-on", "new", status=3)
    (tmp_path / "out/.history/schedule.json").unlink()
    run("--fail-on", "new", status=3), run("--fail-on", "new")


def test_the_command_hears_of_a_run_that_breaks_but_not_of_a_dry_run(run, archive, mail, tmp_path):
    (config := tmp_path / "audit.yaml").write_text(f'notify: "{mail.command}"\ntolerence_db: 1\n')
    run("--config", config, status=2)
    assert "the run broke" in (text := mail.take()) and "tolerence_db" in text
    shutil.rmtree(archive)
    run("--notify", mail.command, "--dry-run", status=2)
    assert mail.take() is None
    run("--notify", mail.command, status=2)
    assert str(archive) in mail.take()
    with pytest.raises(sral_batch.UsageError):
        sral_batch.run(archive, out=tmp_path / "out", notify=mail.command)
    assert str(archive) in mail.take()
    assert "notify" in run("--notify", " ", status=2)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_the_command_hears_of_a_run_that_is_ended_though_it_began_with_sigint_ignored(archive, mail, tmp_path, number):
    (held := product(archive) / "hang.txt").touch()
    options = {"env": trapped(tmp_path), "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_IGN)}
    with start("run", archive, "--out", tmp_path / "out", "--notify", mail.command, **options) as process:
        try:
            wait_for(held.read_text)
            process.send_signal(number)
            assert process.wait(60) and "terminated or interrupted" in mail.take()
        finally:
            held.unlink()


def test_plain_snakemake_notifies_too(archive, mail, tmp_path):
    product(archive, bias=0.2)
    for command, status, is_mailed in (("exit 1", 1, False), (mail.command, 0, True), (mail.command, 0, False)):
        (tmp_path / "config.yaml").write_text(f'archives: archive\nout: results\nnotify: "{command}"')
        words = ("-s", ROOT / "Snakefile", "--cores", 1, "--configfile", tmp_path / "config.yaml")
        call(SNAKEMAKE, *words, cwd=tmp_path, status=status)
        assert ("constant_bias" in (mail.take() or "")) == is_mailed

"""Run the code of this checkout, or of an earlier commit in front of today's dependencies."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).absolute().parent.parent


def install(commit: str, site: Path) -> None:
    """Install a commit's package in a folder, with that commit's benchmarks beside it. Needs the git history."""
    source = f"git+{ROOT.as_uri()}@{commit}"
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--no-deps", "-t", site, source], check=True)
    packed = subprocess.run(["git", "-C", ROOT, "archive", commit, "benchmarks"], check=True, stdout=subprocess.PIPE)
    subprocess.run(["tar", "-x", "-C", site], input=packed.stdout, check=True)


def python(site: Path = ROOT) -> tuple[str, ...]:
    """The command for a Python that imports sral_batch and benchmarks from this folder."""
    return "env", f"PYTHONPATH={site}", sys.executable, "-P"

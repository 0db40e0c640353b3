"""Where the Snakefile, the profiles and the data files are: in the wheel, or in the checkout."""

from pathlib import Path

PACKAGE = Path(__file__).resolve().parent
ROOT = PACKAGE / "_bundle" if (PACKAGE / "_bundle").is_dir() else PACKAGE.parent

SNAKEFILE = ROOT / "Snakefile"
MODULE = ROOT / "workflow" / "Snakefile"
PROFILES = ROOT / "workflow" / "profiles"
CALIBRATIONS = ROOT / "config" / "calibrations.yaml"
DEFAULT_CONFIG = ROOT / "config" / "config.yaml"

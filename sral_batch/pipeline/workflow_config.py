"""The settings of a run under Snakemake: from its command line, or from a workflow that imports ours."""

import difflib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sral_batch import bundle
from sral_batch.config.files import absolute, check_parsed, load_config
from sral_batch.config.model import Config
from sral_batch.config.yaml_input import read_yaml
from sral_batch.errors import UsageError
from sral_batch.pipeline.invocation import Invocation

CORRECT_TO = "correct_to"
"""The key that asks for corrected copies in place of an audit."""
USUAL_CONFIG = Path("config", "config.yaml")
SLIP_LIKENESS = 0.85
"""A key that is so much like one of ours, by difflib's measure, is taken for a slip."""


@dataclass(frozen=True)
class WorkflowConfig:
    """What Snakemake is to do."""

    config: Config
    folder: str
    """The results folder as the user's rules and targets spell it, since Snakemake matches paths as text."""
    correct_to: Path | None


def workflow_config(invocation: Invocation, given: Mapping[str, Any], is_root: bool) -> WorkflowConfig:
    """Gather the settings, where `given` is the Snakefile's `config`. Raises UsageError if they are wrong.

    `is_root` says that Snakemake was started on our root Snakefile.
    """
    is_imported = invocation.depth > 0 and not is_root
    files, options = ([], _our_keys(given)) if is_imported else _command_line(invocation)
    if is_imported:  # Snakemake's YAML has parsed these, but for the values of --config.
        check_parsed({key: value for key, value in options.items() if invocation.options.get(key) != value}, "config")
    dest = options.pop(CORRECT_TO, None)
    config = load_config(files, options)
    spellings = [options.get("out"), *(read_yaml(file).get("out") for file in reversed(files))]
    typed = os.path.expanduser(str(next(filter(None, spellings), Config().out)))
    folder = config.out if os.path.isabs(typed) else os.path.relpath(config.out)
    if config.fail_on and not is_root:
        raise UsageError(
            "fail_on: Snakemake lets only the Snakefile that it was started on set the exit status. Start it on"
            " sral-batch's root Snakefile, or leave the key out and have a rule of your own fail on"
            " finding_counts in summary.json"
        )
    return WorkflowConfig(
        config.model_copy(update={"out": absolute(invocation.with_module_prefix(folder), Path.cwd())}),
        folder,
        Path(absolute(str(dest), Path.cwd())) if dest is not None else None,
    )


def _command_line(invocation: Invocation) -> tuple[list[Path], dict[str, Any]]:
    """The config files and the options of a Snakemake that was started on our own Snakefile."""
    files, options = invocation.config_files, invocation.options
    if not files:
        files = [USUAL_CONFIG if USUAL_CONFIG.is_file() else bundle.DEFAULT_CONFIG]
        if read_yaml(files[0]).get("out") == Config().out:
            options.setdefault("out", Config().out)  # In the working directory, and not in config/.
    return files, options


def _our_keys(given: Mapping[str, Any]) -> dict[str, Any]:
    """Take our keys from a config that may have the user's own beside them. Raises UsageError for a misspelt one."""
    ours = [*Config.model_fields, CORRECT_TO]
    unset = [key for key in ours if key not in given]
    for key in given:
        if key not in ours and (meant := difflib.get_close_matches(str(key).lower(), unset, 1, SLIP_LIKENESS)):
            raise UsageError(
                f"config: unknown key {key!r}. Did you mean {meant[0]}? If it is a key of your own, give the module a"
                " `config:` without it"
            )
    return {key: value for key, value in given.items() if key in ours}

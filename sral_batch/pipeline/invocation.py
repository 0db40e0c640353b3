"""How Snakemake was called. This is the one module that looks into its `workflow` object.

Apart from `workflow.cores`, Snakemake's manual promises a Snakefile none of these attributes, and offers no other way
to them. tests/pipeline/test_launch.py holds each to the installed version. Those on the DAG and the executor are set
only once the Snakefile has been parsed.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from snakemake.exceptions import WorkflowError

INNER_ATTRIBUTES = (
    "config_settings",
    "dag",
    "dag_settings",
    "dryrun",
    "executor_plugin",
    "included_stack",
    "is_main_process",
    "local_exec",
    "modifier",
    "register_resource",
    "scheduler",
)


@dataclass(frozen=True)
class Invocation:
    """One start of Snakemake."""

    workflow: Any

    @property
    def depth(self) -> int:
        """How many Snakefiles lead to the one that is being parsed, as a module or by `include:`."""
        return len(self.workflow.included_stack) - 1

    @property
    def options(self) -> dict[str, Any]:
        """The values of --config alone. `config` mixes them with those of files, whose paths start elsewhere."""
        return dict(self.workflow.config_settings.config)

    @property
    def config_files(self) -> list[Path]:
        """The files of --configfile. We read them again, since Snakemake's YAML takes an unquoted 010 for 8."""
        return [Path(file) for file in self.workflow.config_settings.configfiles]

    @property
    def cores(self) -> int | None:
        try:
            return int(self.workflow.cores)
        except WorkflowError:  # A cluster's profile need not name any.
            return None

    @property
    def is_main(self) -> bool:
        """Whether the user started this Snakemake. A cluster job parses the Snakefile too, and must not plan."""
        return bool(self.workflow.is_main_process)

    @property
    def runs_jobs(self) -> bool:
        """Whether this is a real run, and neither a dry one nor --dag, --report, --summary or their like."""
        return self.workflow.executor_plugin is not None and not self.workflow.dryrun

    @property
    def submits_jobs(self) -> bool:
        return not self.workflow.local_exec

    @property
    def forces_all(self) -> bool:
        return bool(self.workflow.dag_settings.forceall)

    @property
    def forces_any(self) -> bool:
        return bool(self.forces_all or self.workflow.dag_settings.forcerun or self.workflow.dag_settings.forcetargets)

    @property
    def has_finished(self) -> bool:
        """Whether every job that had to run has succeeded, those of a workflow that imports ours too."""
        has_begun = self.workflow.scheduler is not None
        return has_begun and not any(True for _ in self.workflow.dag.needrun_jobs())

    def with_module_prefix(self, path: str) -> str:
        """Where a path of the module that is being parsed lies, under the `prefix:` that it was imported with."""
        return str(self.workflow.modifier.path_modifier.replace_prefix(path))

    def limit(self, resource: str, amount: int) -> None:
        """Declare how much there is of a resource of ours. A module's profile is not read, so none could say it."""
        self.workflow.register_resource(resource, amount)

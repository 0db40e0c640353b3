"""How Snakemake was called. This is the one place that looks into its `workflow` object.

Apart from `workflow.cores`, its manual promises a Snakefile none of these attributes, and offers no
other way to them. tests/test_launch.py holds each to the installed version.
"""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from snakemake.exceptions import WorkflowError

INNER_ATTRIBUTES = (
    "register_resource",
    "config_settings",
    "is_main_process",
    "local_exec",
    "output_settings",
    "scheduling_settings",
)


@dataclass(frozen=True)
class Invocation:
    workflow: Any

    @property
    def options(self) -> dict[str, Any]:
        """Those of --config alone: `config` mixes them with the files', whose paths start elsewhere."""
        return dict(self.workflow.config_settings.config)

    @property
    def config_files(self) -> list[Path]:
        """To be read again, since Snakemake's YAML takes an unquoted 010 for 8."""
        return [Path(file) for file in self.workflow.config_settings.configfiles]

    @property
    def cores(self) -> int | None:
        try:
            return int(self.workflow.cores)
        except WorkflowError:  # A cluster's profile need not name any.
            return None

    @property
    def is_main(self) -> bool:
        """Each cluster job parses the Snakefile again, and must neither plan nor lock."""
        return bool(self.workflow.is_main_process)

    @property
    def is_dry_run(self) -> bool:
        return bool(self.workflow.output_settings.dryrun)

    @property
    def forces_all(self) -> bool:
        """From the command line, since `workflow` learns it only after the Snakefile is parsed."""
        return not {"--forceall", "-F"}.isdisjoint(sys.argv)

    @property
    def runs_jobs(self) -> bool:
        """Known once the Snakefile is parsed. `onstart` cannot tell: it is skipped when nothing is to be done."""
        return self.is_main and not self.is_dry_run and self.workflow.scheduling_settings is not None

    def limit(self, resource: str, amount: int) -> None:
        """A profile can set such a limit too, but a user's --resources would replace it."""
        self.workflow.register_resource(resource, amount)

    def lift_local_rate_limit(self) -> None:
        """The limit on jobs a second spares a cluster, and no option turns it off.

        Locally its timers multiply with every finished job until they take a core, and the last delays the exit.
        """
        if self.workflow.local_exec:
            self.workflow.scheduling_settings.max_jobs_per_timespan = None

from snakemake.utils import min_version

from sral_batch.pipeline.slurm import remember_jobs
from sral_batch.pipeline.snakefile import JOB, prepare

min_version("9.27")

RUN = prepare(workflow, config)


workdir: RUN.folder


RUN.enter()


onstart:
    remember_jobs()


report: "workflow/report/workflow.rst"


wildcard_constraints:
    key=r"[\w-]+",


rule all:
    input:
        RUN.target,


include: "workflow/rules/audit.smk"
include: "workflow/rules/migration.smk"
include: "workflow/rules/rcs.smk"
include: "workflow/rules/results.smk"
include: "workflow/rules/correct.smk"

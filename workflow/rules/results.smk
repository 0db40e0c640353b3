# One job, since both stages load the same libraries, and a cluster would queue each.
rule aggregate_tables:
    """Join exactly the jobs of this run, draw the conclusions, and make the report from the tables."""
    input:
        shards=RUN.index.outputs(),
    output:
        tables=RUN.output("tables"),
        report=RUN.output("report"),
        page=report(RUN.output("report", "report.html"), caption="../report/page.rst", category="Audit"),
        offsets=report(RUN.output("report", "offsets.csv"), caption="../report/offsets.rst", category="Audit"),
        cycles=report(RUN.output("report", "cycles.csv"), caption="../report/cycles.rst", category="Audit"),
    log:
        RUN.log("tables"),
    threads: 2
    resources:
        mem_mb=RUN.memory_mb("tables"),
        runtime=RUN.runtime_min("tables"),
    shell:
        "{JOB} tables,report {wildcards.key} {threads} 2>&1 | tee {log}"


# Snakemake deletes a job's outputs before it runs it, so the results themselves must not be outputs.
rule publish_results:
    """Put the new results in place of the earlier ones, and prune what is no longer needed."""
    input:
        tables=RUN.output("tables"),
        report=RUN.output("report"),
    output:
        RUN.output("publish"),
    log:
        RUN.log("publish"),
    localrule: True
    shell:
        "{JOB} publish {wildcards.key} 1 2>&1 | tee {log}"

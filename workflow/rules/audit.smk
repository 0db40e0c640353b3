# It runs where Snakemake does: the connections set its pace, it waits in no queue, and it ends with the run.
rule fetch_shard:
    """Download a job's remote products, and keep their extracts."""
    output:
        RUN.output("fetch"),
    log:
        RUN.log("fetch"),
    localrule: True
    priority: 1
    retries: 0
    threads: RUN.threads("fetch")
    resources:
        downloads=1,
    shell:
        "{JOB} fetch {wildcards.key} {threads} 2>&1 | tee {log}"


# No product is an input: its key is a hash of them, so an output that exists is up to date.
rule audit_shard:
    """Extract the new products of a job, and judge every record of all of them."""
    input:
        fetched=lambda wildcards: RUN.index.inputs("audit", wildcards.key),
    output:
        RUN.output("audit"),
    log:
        RUN.log("audit"),
    threads: RUN.threads("audit")
    resources:
        mem_mb=RUN.memory_mb("audit"),
        runtime=RUN.runtime_min("audit"),
    shell:
        "{JOB} audit {wildcards.key} {threads} 2>&1 | tee {log}"

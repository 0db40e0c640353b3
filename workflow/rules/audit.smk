# It has no input: its key is a hash of its products, so an output that exists is up to date.
rule audit_shard:
    """Recompute and judge every record of one satellite, collection, platform and cycle."""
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

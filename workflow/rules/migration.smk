rule compare_shard:
    """Split the difference between a job's products and their counterparts."""
    input:
        audits=RUN.audits("compare"),
    output:
        RUN.output("compare"),
    log:
        RUN.log("compare"),
    threads: RUN.threads("compare")
    resources:
        mem_mb=RUN.memory_mb("compare"),
        runtime=RUN.runtime_min("compare"),
    shell:
        "{JOB} compare {wildcards.key} {threads} 2>&1 | tee {log}"


rule write_records:
    """Write every record of a job's products to Parquet."""
    input:
        audits=RUN.audits("records"),
    output:
        RUN.output("records"),
    log:
        RUN.log("records"),
    threads: RUN.threads("records")
    resources:
        mem_mb=RUN.memory_mb("records"),
        runtime=RUN.runtime_min("records"),
    shell:
        "{JOB} records {wildcards.key} {threads} 2>&1 | tee {log}"

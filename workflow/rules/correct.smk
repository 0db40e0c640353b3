rule correct_shard:
    """Write copies of a job's products with the offset applied."""
    output:
        RUN.output("correct"),
    log:
        RUN.log("correct"),
    threads: RUN.threads("correct")
    resources:
        mem_mb=RUN.memory_mb("correct"),
        runtime=RUN.runtime_min("correct"),
        downloads=lambda wildcards: RUN.index.downloads("correct", wildcards.key),
    shell:
        "{JOB} correct {wildcards.key} {threads} 2>&1 | tee {log}"


rule list_corrections:
    """List what became of every product, and fail if one was refused."""
    input:
        shards=RUN.index.outputs(),
    output:
        RUN.output("corrections"),
    log:
        RUN.log("corrections"),
    localrule: True
    retries: 0
    shell:
        "{JOB} corrections {wildcards.key} 1 2>&1 | tee {log}"

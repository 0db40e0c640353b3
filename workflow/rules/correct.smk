CORRECTED = SRAL.tables("correct", ["corrections"]) | {"outcome": SRAL.job_file("correct", layout.OUTCOME)}


rule correct:
    """Write copies of a job's products with the offset applied."""
    input:
        manifest=SRAL.planned(layout.manifest_file("correct", "{key}")),
    output:
        **CORRECTED,
    log:
        SRAL.log("correct"),
    threads: SRAL.threads("correct")
    resources:
        mem_mb=SRAL.memory_mb("correct"),
        runtime=SRAL.runtime_min("correct"),
        sral_downloads=SRAL.downloads("correct"),
    params:
        job=SRAL.command("correct"),
    shell:
        "{params.job} {threads} {wildcards.key} 2>&1 | tee {log:q}"


rule corrections:
    """List what became of every product, and fail if one was refused."""
    input:
        manifest=SRAL.planned(layout.manifest_file("corrections", "{key}")),
        corrected=SRAL.of_every_job("correct", CORRECTED.values()),
    output:
        listing=SRAL.job_file("corrections", layout.CORRECTIONS),
    log:
        SRAL.log("corrections"),
    localrule: True
    retries: 0
    params:
        job=SRAL.command("corrections"),
    shell:
        "{params.job} {threads} {wildcards.key} 2>&1 | tee {log:q}"

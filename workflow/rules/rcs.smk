rule measure_sites:
    """Compute the radar cross section of a job's L1A passes over the sites."""
    input:
        audits=RUN.audits("rcs"),
    output:
        RUN.output("rcs"),
    log:
        RUN.log("rcs"),
    threads: RUN.threads("rcs")
    resources:
        mem_mb=RUN.memory_mb("rcs"),
        runtime=RUN.runtime_min("rcs"),
        downloads=lambda wildcards: RUN.index.downloads("rcs", wildcards.key),
    shell:
        "{JOB} rcs {wildcards.key} {threads} 2>&1 | tee {log}"
